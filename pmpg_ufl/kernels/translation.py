"""From TSFC's kernel for one cell to the same statements on a `vec` of cells."""

import re
from typing import Any

import loopy
from pyop2.caching import disk_only_cache

_OWN = {"fabs", "fmax", "fmin"}
_CALL = re.compile(r"\b(?!for\b|if\b)([A-Za-z_]\w*)\(")


@disk_only_cache(hashkey=lambda kernel, comm: ("pmpg_ufl", kernel.cache_key), bcast=True)
def plain_source(kernel: Any, *, comm: Any) -> str:
    """The C of one of PyOP2's local kernels."""
    return loopy.generate_code_v2(kernel.code).device_code()


def vectorised(source: str, name: str) -> str:
    """C++ in which every number but those of the tables is a `vec`.

    A `vec` converts to no scalar, so a statement that this does not foresee fails to compile and cannot go wrong.
    """
    start = source.index(f"void {name}(")
    signature, body = source[start:].split("\n", 1)
    body = re.sub(r"^  double (\w+\[[^\]]*\] = \{)", r"  static const double \1", body, flags=re.M)
    body = re.sub(r"^  double ", "  vec ", body, flags=re.M)
    masks = set(re.findall(r"^  int8_t (\w+)", body, flags=re.M))
    body = re.sub(r"^  int8_t ", "  mask ", body, flags=re.M).replace("(int8_t) ", "")
    functions = set(_CALL.findall(body)) - _OWN
    body = _CALL.sub(r"each_\1(", body)

    def assignment(match: re.Match) -> str:
        return f"{match[1]} = {'truth' if match[2] in masks else 'spread'}({match[3]});"

    body = re.sub(r"^( +(\w+)(?:\[[^=]*\])?) = (.*);$", assignment, body, flags=re.M)
    wrappers = "".join(f"LANE_BY_LANE({function})\n" for function in sorted(functions))
    return f"{source[:start]}{wrappers}static {signature.replace('double', 'vec')}\n{body}"
