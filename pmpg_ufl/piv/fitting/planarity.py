"""Whether the divergence of the data is more than noise, and the mistakes in a file that it betrays."""

import numpy as np
import scipy.fft
import scipy.ndimage

from .basis import Basis
from .measurement import spread_out
from .streams import turned

#: What `read_piv` must take for (u, v), and the mistake that this mends.
_MISTAKES = {
    "u,-v": "v has the wrong sign, as if it were counted down the rows of the image while y points up",
    "v,u": "u and v are swapped, or x and y are",
    "v,-u": "u and v are swapped, and one has the wrong sign",
}


class Planarity:
    """`share` is the flow that sources in the plane drive, over the whole, or 0 if noise explains it.

    `broad` is its part in long waves, which no lack of resolution explains. `across` is the same for a measured third
    component, and `mistake` says how the file is wrong, if it is.
    """

    def __init__(self, basis: Basis, psi: np.ndarray, twin: np.ndarray) -> None:
        data, self._basis = basis.data, basis
        self._inside = ~basis.void[1::3, 1::3]
        self._inner = scipy.ndimage.binary_erosion(self._inside, iterations=2)
        self._state = self._smoothed(psi[frames := spread_out(len(psi), 3)], twin[frames])
        plane = basis.at_data.velocity(psi[frames])[..., data.covered]
        #: The energy of the flow about its mean, which is never mere round-off.
        self.flow = (self._spectra(psi[frames]) ** 2).mean(axis=0).sum() + 1e-8 * np.sum(plane**2) + 1e-300
        self.mistake = self._mistake()
        self.share, self.broad = self._shares(psi, twin)
        self.across = 0.0
        if data.w is not None and data.axis is None:
            w = np.nan_to_num(data.w[data.sample(100)][:, data.covered])
            # For the one frame of a mean flow, only the mean counts.
            square = np.mean((w.mean(axis=0) if len(psi) == 1 else w) ** 2)
            self.across = float(np.sqrt(square / (2 * np.mean(plane**2) + 1e-300)))

    def _spectra(self, coefficients: np.ndarray) -> np.ndarray:
        """The velocity of each frame in cosine waves, as (frame, wave, component). The longest come first."""
        spectra = []
        for row in coefficients:
            velocity = self._basis.at_quadrature.velocity(row)[:, 1::3, 1::3]
            velocity -= (velocity * self._inside).sum(axis=(1, 2), keepdims=True) / max(self._inside.sum(), 1)
            spectra.append(scipy.fft.dctn(velocity * self._inside, axes=(1, 2), norm="ortho").reshape(2, -1).T)
        lengths = np.hypot(*np.meshgrid(*(np.arange(n) / n for n in self._inside.shape), indexing="ij"))
        return np.array(spectra)[:, np.argsort(lengths, axis=None, kind="stable")[1:]]

    def _shares(self, psi: np.ndarray, twin: np.ndarray) -> tuple[float, float]:
        frames = np.unique(np.minimum(spread_out(len(psi), 24), max(len(psi) - 2, 0)))
        now, flow = self._spectra(twin[frames]), self.flow
        power, found = (now**2).sum(axis=2).mean(axis=0), [0.0]
        # Noise spreads over all waves, even that of overlapping windows. Sources fill the longest ones.
        few = min(12, len(power) // 2)
        if power[:few].mean() > 15 * (level := np.median(power[few : 6 * few])):
            found.append(power[: 6 * few].sum() - 6 * few * level)
        quarter = max(len(power) // 4, 1)
        if self.mistake or (power.sum() > 0.02 * flow and power[:quarter].mean() > 8 * power[-2 * quarter :].mean()):
            found.append(power.sum())
        # Noise is new in each frame.
        if len(psi) > 1:
            products = (now * self._spectra(twin[frames + 1])).sum(axis=2)
            for count in (few, 4 * few, 16 * few, len(power)):
                if products[:, :count].sum() > 4 * np.sqrt(len(frames) * (power[:count] ** 2).sum()):
                    found.append(products[:, :count].sum() / len(frames))
        return float(np.sqrt(max(found) / flow)), float(np.sqrt(min(max(found), power[: 4 * few].sum()) / flow))

    def _smoothed(self, psi: np.ndarray, twin: np.ndarray) -> np.ndarray:
        """The state of the data, with their divergence, at the points `_inner`."""
        streams = self._basis.at_quadrature
        whole = (streams.state(psi) - turned(streams.state(twin)))[..., 1::3, 1::3]
        return scipy.ndimage.gaussian_filter(whole * self._inside, 1.0, axes=(-2, -1))[..., self._inner]

    def better_axis(self) -> str:
        """A line along x or y about which the divergence all but vanishes, if there is one, as the user gives it."""
        data, (u, v, ux, _, _, vy), found = self._basis.data, self._state, []
        places = np.meshgrid(*(axis.points[1::3] for axis in reversed(self._basis.axes)))
        for name, at, radial in zip("xy", (place[self._inner] for place in places), (u, v), strict=True):
            for offset in np.linspace(-0.5, 1.5, 601) * np.ptp(own := getattr(data, name)) + own.min():
                squares = ((ux + vy) * (at - offset) + radial) ** 2 / ((at - offset) ** 2 + max(data.spacing) ** 2)
                found.append((squares.sum(), f"{name}={offset / data.scale:.3g}"))
        given = ux + vy if data.axis is None else sum(self._parts()[0])
        return min(found)[1] if min(found)[0] < 0.3 * np.sum(given**2) else ""

    def _parts(self) -> tuple[tuple[np.ndarray, np.ndarray], ...]:
        """The two parts of the divergence, which should cancel, and the same with u and v swapped."""
        basis, inner, (u, v, ux, uy, vx, vy) = self._basis, self._inner, self._state
        a, b = (
            np.multiply.outer(basis.data.axis.normal, basis.curvature[1::3, 1::3][inner]) if basis.data.axis else (0, 0)
        )
        return (ux + a * u, vy + b * v), (vx + a * v, uy + b * u)

    def _mistake(self) -> str:
        """Tries the other ways to pair the components with the axes."""
        given, swapped = self._parts()

        def imbalance(first: np.ndarray, second: np.ndarray) -> float:
            return float(np.sum((first + second) ** 2) / (np.sum(first**2 + second**2) + 1e-300))

        slight = np.sum(np.square(given)) * max(self._basis.data.spacing) ** 2 < 1e-10 * np.sum(self._state[:2] ** 2)
        # In plain rotation and shear both parts are small, so their imbalance says nothing.
        if slight or imbalance(*given) < 0.3 or np.sum(np.square(given)) < 0.02 * np.sum(np.square(swapped)):
            return ""
        others = imbalance(given[0], -given[1]), imbalance(*swapped), imbalance(swapped[0], -swapped[1])
        sizes = [np.sum(np.square(parts)) for parts in (given, swapped, swapped)]
        for (components, cause), other, size in zip(_MISTAKES.items(), others, sizes, strict=True):
            if other * size < 0.06 * imbalance(*given) * sizes[0] and other < 0.25:
                return (
                    f"It seems that {cause}: the divergence vanishes only for ({components}). Give read_piv "
                    f"components='{components}' (--components {components}), or change the dataset in that way."
                )
        ratio = -np.vdot(*given) / (np.vdot(given[1], given[1]) + 1e-300)
        if imbalance(given[0], ratio * given[1]) < 0.03 and (0 < ratio < 1 / 3 or ratio > 3):
            return (
                f"It seems that u and v, or x and y, are in different units: the divergence vanishes only if v or "
                f"1/y is multiplied by {ratio:.3g}."
            )
        return ""
