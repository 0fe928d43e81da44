"""The scalars in a checkpoint."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np

from ..forms.formulation import Formulation
from ..stepping.state import RunState, State
from ..support.parallel import anywhere


def to_store(flow: Formulation, run: RunState) -> tuple[dict[str, fd.Function], dict[str, Any]]:
    """The fields, and the entries of the header."""
    scalars, newest = flow.scalars, run.states[0]
    if not scalars:
        return {}, {}
    parts = {str(age): scalars.functions(state.scalars) for age, state in enumerate(run.states)}
    if newest.outflows is not None:
        parts["outflows"] = scalars.at_nodes(newest.outflows)
    if run.linearisation is not None and run.linearisation.scalars is not None:
        parts["anchor"] = scalars.functions(run.linearisation.scalars)
    fields = {f"scalar{index}_{key}": field for key, own in parts.items() for index, field in enumerate(own)}
    return fields, {"scalars": [own.name for own in scalars], "scales": np.asarray(newest.scales).tolist()}


class StoredScalars:
    """Pairs a flow's scalars with those of a file: by name, or in order if there are as many under other names."""

    def __init__(self, flow: Formulation, header: dict[str, Any]) -> None:
        self._flow, self._scales = flow, np.array(header.get("scales", []))
        ours, theirs = [own.name for own in flow.scalars], header.get("scalars", [])
        if len(ours) == len(theirs):
            spare = (name for name in ours if name not in theirs)
            theirs = [name if name in ours else next(spare) for name in theirs]
        self._keys = [f"scalar{theirs.index(name)}" if name in theirs else None for name in ours]
        #: The space of each stored scalar that is wanted, by the start of its fields' names.
        self.spaces = {key: own.space for key, own in zip(self._keys, flow.scalars, strict=True) if key}
        #: What the user should know.
        self.remarks = [
            f"has no scalar {name!r}, which keeps its present values" for name in ours if name not in theirs
        ]
        self.remarks += [f"has a scalar {name!r}, which this problem lacks" for name in theirs if name not in ours]

    def joined(self, values: dict[str, np.ndarray], part: Any) -> np.ndarray | None:
        """All the scalars of one age, or their "outflows" or "anchor". None if some are missing."""
        found: list[Any] = [values.get(f"{key}_{part}") for key in self._keys]
        return None if not found or any(own is None for own in found) else np.concatenate(found)

    def reordered(self, numbers: Sequence[float]) -> list[float]:
        """One for each of the flow's scalars, out of one for each of the file's."""
        return [numbers[int(key.removeprefix("scalar"))] if key else 0.0 for key in self._keys if numbers]

    def added_to(self, states: list[State], values: dict[str, np.ndarray]) -> list[State]:
        """These states with their scalars. If some are missing the scheme starts afresh."""
        scalars, scales = self._flow.scalars, self._flow.scales.values()
        if not scalars:
            return states
        if None in self._keys:
            parts = [
                values[f"{key}_0"] if key else own.T.dat.data_ro for key, own in zip(self._keys, scalars, strict=True)
            ]
            return [states[0]._replace(scalars=np.concatenate(parts), scales=scales, reactions=None)]
        fits = scales.shape == self._scales.shape
        states = [
            state._replace(scalars=self.joined(values, age), scales=self._scales if fits else scales)
            for age, state in enumerate(states)
        ]
        outflows = self.joined(values, "outflows")
        # Under new conditions the old reactions mean nothing.
        if outflows is None or not fits or anywhere(scalars.comm, np.delete(outflows, scalars.nodes).any()):
            return [states[0]._replace(reactions=None), *states[1:]]
        return [states[0]._replace(outflows=outflows[scalars.nodes]), *states[1:]]
