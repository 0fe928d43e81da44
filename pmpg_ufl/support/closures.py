"""The Python numbers and `Constant`s that a user's function reads by name, and builds into the UFL that it returns."""

import dis
from contextlib import suppress
from functools import lru_cache, partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import firedrake as fd
import numpy as np
import ufl

# A longer list or array holds records rather than parameters, and would be slow to look through at every step.
_LONGEST = 64
_LIBRARIES = ("pmpg_ufl.", "ufl.", "firedrake.")
_OPAQUE = (type, ModuleType, ufl.core.expr.Expr, ufl.Form)


@lru_cache(maxsize=256)
def _names(code: CodeType) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The global variables that some code reads, and all the names that it might read as attributes."""
    inner = [_names(item) for item in code.co_consts if isinstance(item, CodeType)]
    own = tuple(step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL")
    return sum((names for names, _ in inner), own), sum((names for _, names in inner), code.co_names)


def captured(item: Any, attributes: tuple[str, ...] = ("__call__",), depth: int = 6) -> list[Any]:
    """Those that `item` reaches through closures, globals, short containers and these attributes."""
    if isinstance(item, (FunctionType, MethodType)):
        function = getattr(item, "__func__", item)
        if (function.__module__ or "").startswith(_LIBRARIES) or not isinstance(function, FunctionType):
            return []
        variables, attributes = _names(function.__code__)
        reached = [getattr(item, "__self__", None), function.__defaults__, *map(function.__globals__.get, variables)]
        for cell in function.__closure__ or ():
            # A variable that has no value yet raises.
            with suppress(ValueError):
                reached.append(cell.cell_contents)
    elif isinstance(item, (int, float, str, fd.Constant)):
        return [item]
    elif item is None or isinstance(item, _OPAQUE):
        return []
    elif isinstance(item, partial):
        reached = [item.func, *item.args, *item.keywords.values()]
    elif isinstance(item, np.ndarray):
        reached = item.ravel().tolist() if item.size <= _LONGEST else []
    elif isinstance(item, (dict, list, tuple)):
        reached = list(item.values() if isinstance(item, dict) else item) if len(item) <= _LONGEST else []
    else:
        # Stored values and methods only, since a property may do anything.
        own, methods = getattr(item, "__dict__", {}), (getattr(type(item), name, None) for name in attributes)
        reached = [own[name] for name in attributes if name in own]
        reached += [MethodType(method, item) for method in methods if isinstance(method, FunctionType)]
    return [found for other in reached for found in captured(other, attributes, depth - 1)] if depth else []
