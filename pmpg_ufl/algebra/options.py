"""The PETSc options of one solver: a preset, then the user's dict, then PETSc's database."""

from collections.abc import Mapping
from typing import Any

from firedrake.petsc import PETSc
from petsctools import OptionsManager

from ..forms.formulation import Formulation
from ..support.derived import derived, latest
from ..support.errors import InputError
from . import presets


class Options:
    def __init__(self, flow: Formulation, given: Any, prefix: str | None, steady: bool) -> None:
        self._given = dict(given) if isinstance(given, Mapping) else given
        self._steady, self._serial = steady, flow.comm.size == 1
        self._default = presets.default(flow.space.dim(), flow.dim, steady, presets.memory(flow.comm))
        self.prefix = OptionsManager({}, prefix, default_prefix="pmpg").options_prefix

    @property
    def parameters(self) -> dict[str, Any]:
        """The options in force. An edit of this dict counts from the next solve."""
        return latest(self._parameters)

    def manager(self, flow: Formulation) -> OptionsManager:
        parameters = self._parameters(flow.constraint.pointwise)
        return self._manager(*parameters, *parameters.values())

    @derived
    def _parameters(self, pointwise: bool) -> dict[str, Any]:
        database, given = OptionsManager({}, self.prefix).parameters, self._given
        if "preset" in database:
            given = (given if isinstance(given, dict) else {}) | {"preset": database.pop("preset")}
        return presets.resolve(given, self._default, self._steady, pointwise, self._serial) | database

    @derived
    def _manager(self, *keys_and_values: Any) -> OptionsManager:
        manager = OptionsManager(self.parameters, self.prefix)
        # The database wins over an edit too.
        self.parameters.update(
            {key: manager.parameters[key] for key in self.parameters if key not in manager.to_delete}
        )
        return manager


class petsc_errors:
    """A context that blames PETSc's errors on the options, which is where users cause them."""

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        if isinstance(error, PETSc.Error):
            cause = [line.split("] ", 1)[-1] for line in str(error).splitlines()[1:] if "() at " not in line]
            raise InputError(f"PETSc cannot use these solver_parameters: {' '.join(cause) or error}") from error
