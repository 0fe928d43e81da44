"""Time derivatives of noisy series, by Gaussian-process regression.

The data choose the time scale, so a slow signal is smoothed over many frames, and a clean one is differentiated to high
order. The posterior variance covers both the noise and a frame rate that is too low, also at the ends.
"""

import numpy as np
import scipy.sparse

#: The most frames that one derivative reads.
STENCIL = 41


def _kernel(t: np.ndarray, scale: float) -> np.ndarray:
    return np.exp(-0.5 * ((t[..., None] - t[..., None, :]) / scale) ** 2)


def _most_likely(t: np.ndarray, values: np.ndarray, noise: float, width: int) -> tuple[float, float]:
    """The time scale and the variance of the signal, about a mean that is not known."""
    contrasts = np.linalg.qr(np.eye(width)[:, 1:] - 1 / width)[0]
    starts = np.unique(np.linspace(0, len(t) - width, min(2 * len(t) // width, 6)).astype(int))
    blocks = starts[:, None] + np.arange(width)
    data = contrasts.T @ values[blocks]
    moments = data @ data.swapaxes(1, 2) / values.shape[1]
    strengths = np.geomspace(1e-2, 1e2 * max(moments.trace(axis1=1, axis2=2).max() / noise, 1), 50)[:, None, None]
    found = []
    step, span = np.median(np.diff(t)), np.ptp(t[blocks], axis=1).max()
    for scale in np.geomspace(0.7 * step, 3 * span + 30 * step, 24):
        sizes, directions = np.linalg.eigh(contrasts.T @ _kernel(t[blocks], scale) @ contrasts)
        expected = noise * (1 + strengths * np.maximum(sizes, 0) / sizes.max())
        seen = (directions * (moments @ directions)).sum(axis=1)
        # Two or three frames leave the scale open, and then the longest one is taken.
        costs = (np.log(expected) + seen / expected).sum(axis=(1, 2)) - 0.1 * np.log(scale)
        found.append((costs.min(), scale, noise * strengths.flat[costs.argmin()] / sizes.max()))
    return min(found)[1:]


def derivative(t: np.ndarray, values: np.ndarray, noise: float) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """The matrix of ∂/∂t for series like these columns, with noise of this variance, and its error's variance."""
    count, width = len(t), min(len(t), STENCIL)
    noise = max(noise, 1e-11 * values.var(axis=0).mean())
    if count == 1 or not noise:
        return scipy.sparse.csr_array((count, count)), np.zeros(count)
    scale, signal = _most_likely(t, values, noise, width)
    stencils = np.clip(np.arange(count) - width // 2, 0, count - width)[:, None] + np.arange(width)
    offsets = (t[stencils] - t[:, None]) / scale
    # Frames at even times share their weights.
    _, first, pattern = np.unique(offsets.round(9), axis=0, return_index=True, return_inverse=True)
    weights, variances = np.empty((len(first), width)), np.empty(len(first))
    # The border makes the weights add up to zero.
    matrix = np.ones((width + 1, width + 1))
    matrix[-1, -1] = 0
    for index, stencil in enumerate(offsets[first]):
        matrix[:-1, :-1] = _kernel(stencil, 1) + max(noise / signal, 1e-14) * np.eye(width)
        slopes = np.r_[stencil * np.exp(-0.5 * stencil**2), 0]
        weights[index] = np.linalg.solve(matrix, slopes)[:-1]
        variances[index] = signal * max(1 - weights[index] @ slopes[:-1], 0)
    entries = weights[pattern].ravel() / scale, stencils.ravel(), width * np.arange(count + 1)
    return scipy.sparse.csr_array(entries, (count, count)), variances[pattern] / scale**2
