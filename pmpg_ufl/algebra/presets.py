"""Named sets of PETSc options, and how a user's options combine with them."""

import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from petsctools import flatten_parameters

from ..support.cholesky import factorisation
from ..support.errors import InputError

_AUGMENTED, _SCHUR, _VELOCITY = (
    f"{__package__}.preconditioners.{name}." for name in ("augmented", "schur", "velocity")
)


def _prefixed(prefix: str, options: Mapping[str, Any]) -> dict[str, Any]:
    return {prefix + key: value for key, value in options.items()}


class Setting(NamedTuple):
    """What a preset depends on. `unknowns` counts the velocity's, and `thin` tells of layers of thin cells."""

    symmetric: bool
    pointwise: bool
    ranks: int
    unknowns: int
    thin: bool
    steady: bool


def needs_entries(keys: Collection[str]) -> bool:
    """Whether these options replace a part of "fieldsplit" by one that may need entries, or symmetry."""
    return any(re.match(r"pc_|ksp_type|fieldsplit_(?!1_(lumped|mixed|highest|thin)_)", key) for key in keys)


def _direct(setting: Setting, given: Collection[str]) -> dict[str, Any]:
    symmetric, serial = setting.symmetric, setting.ranks == 1
    if not setting.pointwise:
        # Rows that span cells would widen the augmented matrix, so the KKT matrix itself is factored.
        return {"ksp_type": "preonly", "mat_mumps_icntl_14": 100} | factorisation(symmetric, serial=False)
    krylov = {"ksp_type": "fgmres", "ksp_rtol": 1e-6, "ksp_max_it": 60} if setting.steady else {"ksp_type": "preonly"}
    return (
        krylov
        | {"pc_type": "python", "pc_python_type": _AUGMENTED + "AugmentedLagrangian"}
        | _prefixed("augmented_", factorisation(symmetric, serial, pivots=setting.steady))
    )


_SOR = {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"}


def _velocity_options(setting: Setting) -> dict[str, Any]:
    symmetric, serial = setting.symmetric, setting.ranks == 1
    smoother = {"ksp_type": "gmres", "ksp_max_it": 2, "pc_type": "bjacobi", "sub_pc_factor_shift_type": "nonzero"}
    if setting.thin:
        # In the mesh's own order, the incomplete factor of thin tetrahedra is unstable.
        smoother["sub_pc_factor_mat_ordering_type"] = "rcm"
    return (
        {"pc_python_type": _VELOCITY + ("Diffusion" if symmetric else "Transport")}
        | _prefixed("multigrid_", {"pc_type": "gamg"} | _prefixed("mg_levels_", _SOR if symmetric else smoother))
        | _prefixed("local_", {"pc_type": "icc"} if serial else {"pc_type": "asm", "sub_pc_type": "icc"})
    )


def _schur_options(setting: Setting, given: Collection[str]) -> dict[str, Any]:
    factor = factorisation(True, setting.ranks == 1)
    if setting.ranks > 1 and setting.unknowns < 500_000 and not any("highest_" in key for key in given):
        # Each rank applies so small a factor sooner than all of them do together.
        factor = {"pc_type": "redundant"} | _prefixed("redundant_", factorisation(True, serial=True))
    options = {"pc_python_type": _SCHUR + "LumpedMass"} | _prefixed("highest_", factor)
    # FGMRES needs no symmetry, so one sweep does.
    smoother = _SOR if needs_entries(given) else _SOR | {"pc_sor_local_forward": None}
    for prefix, threshold in ("lumped_", {}), ("mixed_", {"pc_gamg_threshold": 0.02}):
        inner = {"pc_type": "gamg", "pc_gamg_aggressive_coarsening": 0} | threshold
        # Options that the user gives for these are meant for multigrid with PETSc's own smoother.
        if not any(key.startswith("fieldsplit_1_" + prefix) for key in given):
            inner = factor if setting.thin and setting.pointwise else inner | _prefixed("mg_levels_", smoother)
        options |= _prefixed(prefix, inner)
    return options


def _fieldsplit(setting: Setting, given: Collection[str]) -> dict[str, Any]:
    symmetric, is_large = setting.symmetric, setting.unknowns > 200_000 * setting.ranks
    is_cheap = symmetric and not needs_entries(given)
    inner = {"ksp_type": "preonly", "pc_type": "python"}
    return {
        "ksp_type": "fgmres",
        # Newton's method makes up for a loose solve.
        "ksp_rtol": 1e-8 if symmetric else 1e-4,
        # Each iteration keeps two more vectors.
        "ksp_gmres_restart": 15 if is_large and is_cheap else 200,
        "ksp_max_it": 1000,
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        # Solving for the velocity twice pays only while that is cheap.
        "pc_fieldsplit_schur_fact_type": "full" if is_cheap else "upper",
        **_prefixed("fieldsplit_0_", inner | _velocity_options(setting)),
        **_prefixed("fieldsplit_1_", inner | _schur_options(setting, given)),
    }


PRESETS = {"direct": _direct, "fieldsplit": _fieldsplit}


def flattened(given: Any) -> dict[str, Any]:
    """`solver_parameters` as a flat dict."""
    if given is None or isinstance(given, str):
        return {} if given is None else {"preset": given}
    if not isinstance(given, Mapping):
        raise InputError(f"solver_parameters must be one of {list(PRESETS)} or a dict of PETSc options, not {given!r}.")
    return flatten_parameters(dict(given))


def base(name: str | None, given: Mapping[str, Any], setting: Setting) -> dict[str, Any]:
    """What the `given` options override: a preset, or next to nothing if they stand alone."""
    if name is None and given["pc_type"] in ("lu", "cholesky"):
        return {"ksp_type": "preonly", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
    if name is None:
        return {"ksp_rtol": 1e-8}
    if name not in PRESETS:
        raise InputError(f"There is no solver preset {name!r}. Choose from {list(PRESETS)}, or pass PETSc options.")
    return PRESETS[name](setting, given)
