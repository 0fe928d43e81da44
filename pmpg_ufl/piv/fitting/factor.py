"""Banded systems with many right-hand sides."""

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.linalg.blas import dtrmm


class Factor:
    """The Cholesky factor R of a sum of banded matrices, RᵀR. Right-hand sides are rows.

    LAPACK solves with a band one vector at a time. In square blocks, many vectors cost a tenth as much each.
    """

    def __init__(self, *matrices: scipy.sparse.sparray) -> None:
        parts = [part if part.format == "dia" else _diagonals(part) for part in matrices]
        width, size = max(1, *(part.offsets.max() for part in parts)), parts[0].shape[0]
        bands = np.zeros((width + 1, size), order="F")
        for part in parts:
            upper = part.offsets >= 0
            bands[width - part.offsets[upper], : part.data.shape[1]] += part.data[upper]
        # A stream function and a pressure have a free constant, which this fixes.
        bands[-1] *= 1 + 1e-12
        bands = scipy.linalg.cholesky_banded(bands, overwrite_ab=True, check_finite=False)
        # Inside the band, this view is the full matrix.
        full = np.lib.stride_tricks.as_strided(bands.ravel("F")[width:], (size, size), (8, 8 * width))
        self._blocks = [slice(start, start + width) for start in range(0, size, width)]
        self._inverses = [scipy.linalg.lapack.dtrtri(np.triu(full[block, block]))[0] for block in self._blocks]
        self._couplings = [np.tril(full[a, b]) for a, b in zip(self._blocks, self._blocks[1:], strict=False)]

    def half_solve(self, right: np.ndarray) -> np.ndarray:
        """R⁻ᵀ times each row."""
        rows = np.array(right.reshape(-1, right.shape[-1]), order="F")
        for index, block in enumerate(self._blocks):
            if index:
                rows[:, block] -= rows[:, self._blocks[index - 1]] @ self._couplings[index - 1]
            rows[:, block] = dtrmm(1.0, self._inverses[index], rows[:, block], side=1)
        return rows.reshape(right.shape)

    def solve(self, right: np.ndarray) -> np.ndarray:
        rows = self.half_solve(right.reshape(-1, right.shape[-1]))
        for index, block in reversed(list(enumerate(self._blocks))):
            if index < len(self._couplings):
                rows[:, block] -= rows[:, self._blocks[index + 1]] @ self._couplings[index].T
            rows[:, block] = dtrmm(1.0, self._inverses[index], rows[:, block], side=1, trans_a=1)
        return np.ascontiguousarray(rows).reshape(right.shape)


def _diagonals(matrix: scipy.sparse.sparray) -> scipy.sparse.dia_array:
    """As `todia`, which warns of more than 100 diagonals."""
    entries = matrix.tocoo()
    offsets, rows = np.unique(entries.col - entries.row, return_inverse=True)
    bands = np.zeros((len(offsets), matrix.shape[1]))
    bands[rows, entries.col] = entries.data
    return scipy.sparse.dia_array((bands, offsets), shape=matrix.shape)
