"""The uncertainty of a regression, by cause: the noise, and each thing that the model leaves out.

Each part is a covariance of the regression's `gradient`. A term that is left out shifts that by its product with the
slopes. Its size comes from the residual where the residual shows it.
"""

import numpy as np

from .regression import Regression

NOISE, THROUGH, WINDOW = "noise", "flow through the plane", "interrogation window"
RESOLUTION, FRAME_RATE, MISFIT = "resolution", "frame rate", "misfit"
#: The standard uncertainty of the square of a window that is not stated, in spacings. 50% overlap is 4, and 75% is 16.
_UNSTATED = 8.0


def budget(regression: Regression, squares: tuple[float, float] | None = None) -> dict[str, np.ndarray]:
    return {NOISE: regression.noise, **model_error(regression, squares)}


def model_error(regression: Regression, squares: tuple[float, float] | None = None) -> dict[str, np.ndarray]:
    """`squares` are those of `omitted`, from a regression with more test fields."""
    windows, slopes, viscous = regression.windows, regression.slopes[0], regression.viscous
    fit, count = windows.equations.fit, regression.count

    def along(term: np.ndarray) -> np.ndarray:
        shift = np.einsum("wpm,wm->p", slopes, term[:, :count])
        return np.outer(shift, shift)

    # A force of unknown shape does not average out over the frames. Its part along the viscous force cannot be seen,
    # and is taken to be a third of the rest.
    unknown = np.einsum("wpm,wqm->pq", slopes, slopes, optimize=True) / (9 * np.sqrt(slopes.shape[1]))
    drag, width = squares or omitted(regression)
    through = along(windows.dilating[0]) + drag * along(windows.drag[0])
    # What w carries across the plane is as large as what the sources add, and in turbulence it acts as a viscosity.
    real = min(fit.planarity.share**2 / (fit.curl_free + 1e-300), 1)
    through += real * (windows.dilating[0, :, :count] ** 2).sum() * unknown / 2
    # A flow that varies across the plane has friction across it too.
    varying = fit.planarity.share + min(3 * fit.planarity.broad, 0.02)
    through += (varying**2 + fit.planarity.across**4) * along(viscous)
    return {
        THROUGH: through,
        WINDOW: width * along(windows.filtered[0]) + (0.15 * fit.blur) ** 2 * along(viscous),
        # No residual shows the error of the quadrature.
        RESOLUTION: (2e-4 + 2 * fit.unresolved) ** 2 * along(viscous),
        FRAME_RATE: windows.sluggishness(count) ** 2 * along(viscous),
        MISFIT: regression.excess(2) * unknown,
    }


def omitted(regression: Regression) -> tuple[float, float]:
    """The mean squares of the rate of friction across the plane, and of the window's squared width in spacings.

    If the window was stated, what counts is the error of that.
    """
    windows, data = regression.windows, regression.windows.equations.fit.data
    # A window's weighting changes its effective width.
    prior = _UNSTATED if data.window is None else 0.1 + 0.25 * data.window**2 / np.prod(data.spacing)
    terms = np.stack([windows.drag, windows.filtered], axis=2)
    # Friction can be no more than all that the fit takes for viscosity.
    most = np.linalg.norm(regression.viscous) / (np.linalg.norm(terms[0, :, 0, : regression.count]) + 1e-150)
    (drag, width), variances = regression.amplitudes(terms, np.array([most / 2 + 1e-150, prior]) ** 2)
    # It makes a flow decay, so a steady one must show it more clearly.
    belief = np.clip((drag / np.sqrt(variances[0]) - (1.6 if windows.equations.changes else 3.2)) / 2, 0, 1)
    # In a flow that is seen to vary across the plane it is there, whether it shows or not.
    planarity = windows.equations.fit.planarity
    seen = min(max(planarity.broad / 0.003, planarity.across / 0.2), 1) ** 2
    return max(belief, seen) ** 2 * drag**2 + seen**2 * variances[0], width**2 + variances[1]
