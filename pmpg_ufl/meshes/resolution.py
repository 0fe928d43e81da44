"""How well a mesh resolves a field, from the decay of its Legendre coefficients (Mavriplis, 1994)."""

from typing import Any

import firedrake as fd
import numpy as np

from ..elements.cells import cell_nodes
from ..elements.reference import highest_modes
from ..support.parallel import total


class Resolution:
    """Means are taken over cells, not over the volume, so that fine cells count as much as their maker meant."""

    def __init__(self, V: Any) -> None:
        self._field, self._nodes, self._to_modes = fd.Function(V), cell_nodes(V), highest_modes(V)

    def __call__(self, u: np.ndarray) -> tuple[float, float]:
        """The root mean squares of the next coefficient, which the mesh lacks, and of the field about its mean."""
        comm = self._field.comm
        self._field.dat.data_wo[:] = u
        values = self._field.dat.data_ro_with_halos.T[:, self._nodes]
        sums = [np.square(values @ rows.T).sum() for rows in self._to_modes]
        lower, highest, cells, nodes, *mean = total(comm, np.array([*sums, len(self._nodes), len(u), *u.sum(axis=0)]))
        spread = np.sqrt(total(comm, np.square(u - np.divide(mean, nodes)).sum()) / nodes)
        return 0.6 * np.sqrt(highest / cells * min(highest / lower, 1)) if lower else 0.0, spread
