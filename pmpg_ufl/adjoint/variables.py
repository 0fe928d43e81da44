"""Keeping the tape's view of the user's objects true, although solvers and users write into them behind its back."""

from typing import Any
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint_utils.blocks import NonlinearVariationalSolveBlock
from mpi4py import MPI
from pyadjoint import get_working_tape, no_annotations
from pyadjoint.block_variable import BlockVariable

from ..support.errors import InputError
from ..support.internals import has_saved_value, inputs
from ..support.parallel import anywhere

#: The hash of the values that each variable's object had when a solver last read or wrote it.
_SEEN: WeakKeyDictionary[BlockVariable, int] = WeakKeyDictionary()


def values_of(item: Any) -> list[np.ndarray]:
    return [part.dat.data_ro for part in item.subfunctions]


def overwritten(item: Any) -> None:
    """Part `item` from the value that the tape has saved for it."""
    if has_saved_value(item):
        item.create_block_variable()


def _digest(item: Any) -> int:
    return hash(tuple(part.tobytes() for part in values_of(item)))


def written(item: Any) -> BlockVariable:
    """The variable of a `Function` or `Constant` whose present value the tape knows."""
    _SEEN[item.block_variable] = _digest(item)
    return item.block_variable


@no_annotations
def present_variable(comm: MPI.Comm, item: Any) -> BlockVariable:
    """The same for one that may have changed off the tape."""
    variable, tape = item.block_variable, get_working_tape()
    if anywhere(comm, not all(map(np.array_equal, values_of(item), values_of(variable.saved_output)))):
        # A replay changes the saved value too, and that makes no new variable.
        changed = _SEEN[variable] != _digest(item) if variable in _SEEN else not tape.recompute_count
        if not any(variable in (*block.get_dependencies(), *block.get_outputs()) for block in tape.get_blocks()[::-1]):
            variable.save_output()
        elif anywhere(comm, changed):
            variable = item.create_block_variable()
    variable.save_output(overwrite=False)
    return written(item)


@no_annotations
def stop_clock(t: Any, first: int, strict: bool) -> None:
    """Give the present values to the blocks, from the `first` on, that hold a `Constant` `t` or a series.

    Firedrake tapes no `Constant` in a form, so it would replay all of them at the last time.
    """
    for block in get_working_tape().get_blocks()[first:]:
        for name, form in list(getattr(block, "__dict__", {}).items()):
            items = inputs(form) if isinstance(form, ufl.form.BaseForm) else []
            timed = [c for c in items if isinstance(c, fd.Constant) and (c is t or getattr(c, "computed", None))]
            if not timed:
                continue
            if not isinstance(block, NonlinearVariationalSolveBlock):
                setattr(
                    block, name, ufl.replace(form, {c: fd.Constant(c.values().reshape(c.ufl_shape)) for c in timed})
                )
            elif strict:
                raise InputError(
                    "A Firedrake solver on the tape uses the Constant t, or a series, which its replay would not "
                    "follow. Make t a Function on FunctionSpace(mesh, 'R', 0), and assign the series to another."
                )
