"""The PETSc options of one solver: a preset, then the user's dict, then PETSc's database."""

import re
from typing import Any, NamedTuple

from firedrake.petsc import PETSc
from petsctools import OptionsManager

from ..elements.traits import traits
from ..forms.formulation import Formulation
from ..support.derived import derived, latest
from ..support.errors import InputError
from ..support.memory import memory
from ..support.parallel import anywhere
from . import presets
from .choice import Choice
from .preconditioners.patch import thin_cells

# Options that only ask for output, set a limit or belong to the scalars, and so suit any preset.
_NEUTRAL = re.compile(r"ksp_(monitor|view|converged_reason|max_it)|mat_type|scalar_")


class Method(NamedTuple):
    """How the linear systems are solved. `preset` is None if the user's options stand alone."""

    options: OptionsManager
    preset: str | None
    symmetric: bool
    is_matrix_free: bool
    #: Whether the options leave it to the solver how far to solve.
    may_loosen: bool


class Options:
    def __init__(self, flow: Formulation, given: Any, prefix: str | None, symmetric: bool, steady: bool) -> None:
        self._given, self._comm = presets.flattened(given), flow.comm
        #: Whether the velocity block is symmetric. A time stepper may change that.
        self.symmetric = symmetric
        #: Whether the user has taken hold of the KSP on this rank, and may have adjusted it.
        self.is_ksp_held = False
        V, dim, room = flow.space, flow.mesh.geometric_dimension, memory(flow.comm)
        self.choice = Choice(V.dim(), dim, symmetric, flow.comm.size, room, V.cell_node_map().arity, traits(V))
        thin = thin_cells(flow.mesh) is not None
        self._setting = presets.Setting(symmetric, True, flow.comm.size, flow.space.dim(), thin, steady)
        self.prefix = OptionsManager({}, prefix, default_prefix="pmpg").options_prefix
        # Options without a preset may be meant for "direct". Taylor–Hood and thin cells make iterations dear.
        given = self._given | OptionsManager({}, self.prefix).parameters
        if not all(map(_NEUTRAL.match, given)) or thin or not flow.constraint.pointwise:
            self.choice.prefer_direct()
        if given.get("mat_type") == "matfree" and "pc_type" not in given:
            self._given.setdefault("preset", "fieldsplit")

    @property
    def parameters(self) -> dict[str, Any]:
        """The options in force. An edit of this dict counts from the next solve."""
        return latest(self._parameters)

    def _is_untouched(self) -> bool:
        """Whether the user has left all but the preset to the solver, which may then make another KSP."""
        is_plain = all(map(_NEUTRAL.match, self._chosen)) and self.parameters == self._base | self._chosen
        return is_plain and not anywhere(self._comm, self.is_ksp_held)

    def may_switch(self) -> bool:
        """Whether `choice` may still change the preset."""
        return self.preset == "fieldsplit" and self._is_open and self._is_untouched()

    def may_factor_jacobian(self) -> bool:
        """Whether implicit steps could be taken with "direct"."""
        is_direct = self.preset == "direct" or (self._is_open and self.choice.is_factor_cheap)
        return (
            is_direct and self.choice.fits(symmetric=False) and "mat_type" not in self._chosen and self._is_untouched()
        )

    def method(self, flow: Formulation) -> Method:
        if latest(self._parameters) is None or self.may_switch():
            self._default = self.choice.preset
        if self.symmetric != self._setting.symmetric:
            # An edit outlasts the preset that it was made in.
            self._given |= dict(item for item in self.parameters.items() if item not in self._base.items())
            self._setting = self._setting._replace(symmetric=self.symmetric)
        parameters = self._parameters(flow.constraint.pointwise, self._default, self.symmetric)
        return self._method(*parameters, *parameters.values())

    @derived
    def _parameters(self, pointwise: bool, default: str, symmetric: bool) -> dict[str, Any]:
        self._chosen = chosen = self._given | OptionsManager({}, self.prefix).parameters
        self._is_open = "preset" not in chosen
        self.preset = chosen.pop("preset", None if "pc_type" in self._given else default)
        setting = self._setting._replace(pointwise=pointwise)
        self._base = presets.base(self.preset, chosen if self.preset else self._given, setting)
        return self._base | chosen

    @derived
    def _method(self, *keys_and_values: Any) -> Method:
        parameters = self.parameters
        manager = OptionsManager(parameters, self.prefix)
        # The database wins over an edit too.
        parameters.update({key: manager.parameters[key] for key in parameters if key not in manager.to_delete})
        edited = {key for key in {*parameters, *self._base} if parameters.get(key, ...) != self._base.get(key, ...)}
        changed = [key for key in edited | set(self._chosen) if not _NEUTRAL.match(key)]
        may_loosen = self.preset is not None and not changed
        return Method(manager, self.preset, self.symmetric, self._is_matrix_free(changed), may_loosen)

    def _is_matrix_free(self, changed: list[str]) -> bool:
        kind = self.parameters.get("mat_type")
        is_possible = self.symmetric and self.parameters.get("pc_type") == "fieldsplit"
        if kind not in (None, "nest", "aij", "baij") and not (kind == "matfree" and is_possible):
            raise InputError(
                "mat_type must be 'nest' or 'aij', or else 'matfree' for explicit time steps with the preset "
                f"'fieldsplit'. Got {kind!r}."
            )
        if kind is not None:
            return kind == "matfree"
        return is_possible and self.preset == "fieldsplit" and not presets.needs_entries(changed)


class petsc_errors:
    """A context that blames PETSc's errors on the options, which is where users cause them."""

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        if isinstance(error, PETSc.Error):
            cause = [line.split("] ", 1)[-1] for line in str(error).splitlines()[1:] if "() at " not in line]
            raise InputError(f"PETSc cannot use these solver_parameters: {' '.join(cause) or error}") from error
