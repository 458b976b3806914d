"""Telling a scene whose values were scaled or offset from one that just shows other ground.

A change of cover moves spectra along the directions in which the training scene varied. So scale
and offset are estimated by generalised least squares, which all but ignores those directions. It
needs only the mean, spread and correlation that every model holds.
"""

from dataclasses import dataclass

import numpy as np

from hsiscale.model.trained import Prototypes, Whitening

_RIDGE = 1e-3  # On the correlations, so that directions with next to no variance decide nothing.
_LEAST_PIXELS = 20

# These limits were set on halves and small crops of nine real scenes, with 6 to 369 bands.
_LEAST_OFFSET = 0.7  # In the median band's standard deviations.
_LEAST_SCALE = 1.5
_MOST_MISFIT_AFTER = 4.0
_LEAST_GAIN = 1.8  # The misfit must fall by this factor.
_GAIN_IN_REVERSE = 4
_LEAST_VARIETY = 0.5  # Of the training scene's spread. A crop of one cover has less.
_FAR_MISFIT = 25.0
_COST_OF_BOTH = 0.3

_BRIGHT_QUANTILE = 0.98
_ROUNDING = 0.08  # A number this near a usual one is reported as that.
_USUAL_LEADING_DIGITS = (1, 2, 4, 5, 10)


@dataclass(frozen=True)
class Shift:
    """A scene's values are those that the model expects × scale + offset."""

    scale: float = 1.0
    offset: float = 0.0

    def undone(self, values: np.ndarray) -> np.ndarray:
        return (values - self.offset) / self.scale

    def describe(self) -> str:
        """Return such as `scaled by about 2`."""
        parts = []
        if self.scale != 1:
            parts.append(f"scaled by about {_rounded(self.scale):g}")
        if self.offset != 0:
            parts.append(f"offset by about {_rounded(self.offset):+g}")
        return " and ".join(parts)


def brightness_ratio(mean: np.ndarray, spread: np.ndarray, values: np.ndarray) -> float:
    """Return how many times as large (pixels, steps, bands) are as a scene of these statistics."""
    # Bright pixels decide, since a scene of water is dark in any units.
    brightness = np.quantile(np.abs(values).mean(axis=(1, 2)), _BRIGHT_QUANTILE)
    return float(brightness / (np.abs(mean) + spread).mean())


def misfit(whitening: Whitening, values: np.ndarray) -> float:
    """Return about 1 for the training scene itself, and more the less the values are like it."""
    return _TrainingScene(whitening).misfit(values)


def among_labels(whitening: Whitening, prototypes: Prototypes, values: np.ndarray) -> np.ndarray:
    """Return (pixels, steps, bands) in the prototypes' coordinates."""
    standard = (values - whitening.mean) / whitening.spread
    return np.tensordot(standard, prototypes.basis, 1).reshape(len(values), -1)


def to_nearest_label(prototypes: Prototypes, points: np.ndarray) -> np.ndarray:
    squares = (prototypes.points**2).sum(axis=1) - 2 * points @ prototypes.points.T
    return np.asarray(np.sqrt(np.maximum(squares.min(axis=1) + (points**2).sum(axis=1), 0)))


def is_reversed(whitening: Whitening, values: np.ndarray) -> bool:
    """Whether the values fit, and far better, with their bands in the reverse order."""
    training = _TrainingScene(whitening)
    after = training.misfit(values[..., ::-1])
    return after < _MOST_MISFIT_AFTER and training.misfit(values) > _GAIN_IN_REVERSE * after


def find_shift(whitening: Whitening, values: np.ndarray) -> Shift | None:
    """Return the shift that explains why (pixels, steps, bands) differ from the training scene."""
    if len(values) < _LEAST_PIXELS:
        return None
    training = _TrainingScene(whitening)
    before = training.misfit(values)

    def explains(shift: Shift) -> bool:
        restored = shift.undone(values)
        after = training.misfit(restored)
        # One unusual cover can pass for a shift, so it must be much further out to count.
        is_varied = training.variety(restored) > _LEAST_VARIETY
        if not is_varied and before < _FAR_MISFIT:
            return False
        return after < _MOST_MISFIT_AFTER and before > _LEAST_GAIN * after

    mean, ones = whitening.mean, np.ones_like(whitening.mean)
    (offset,) = training.regress(values - mean, [ones])
    (scale,) = training.regress(values, [mean])
    both = Shift(*training.regress(values, [mean, ones]))
    candidates = []
    if abs(offset) > _LEAST_OFFSET * np.median(whitening.spread):
        candidates.append(Shift(offset=offset))
    if _is_large(scale):
        candidates.append(Shift(scale=scale))
    if _is_large(both.scale) and before > _FAR_MISFIT:  # Two free numbers explain more by chance.
        candidates.append(both)
    fitting = [shift for shift in candidates if explains(shift)]
    return min(fitting, key=lambda shift: training.cost(shift, values), default=None)


def _is_large(scale: float) -> bool:
    return scale > _LEAST_SCALE or 0 < scale < 1 / _LEAST_SCALE


class _TrainingScene:
    """Compares (pixels, steps, bands) with the training scene's statistics."""

    def __init__(self, whitening: Whitening) -> None:
        self.mean = whitening.mean
        self.spread = whitening.spread
        variances, directions = whitening.principal_axes
        variances = np.maximum(variances, 0)
        self.sphering = directions / np.sqrt(variances + _RIDGE)
        self.share_of_directions = float((variances / (variances + _RIDGE)).mean())

    def regress(self, values: np.ndarray, spectra: list[np.ndarray]) -> list[float]:
        """Return how much of each spectrum the median pixel holds."""
        of_sphered = np.linalg.pinv(self._sphered(np.array(spectra)).T)
        of_values = of_sphered.reshape(-1, *self.mean.shape) @ self.sphering.T / self.spread
        return np.median(np.tensordot(values, of_values, ([1, 2], [1, 2])), axis=0).tolist()

    def misfit(self, values: np.ndarray) -> float:
        """Add the median pixel's squared Mahalanobis distance to that of the mean, per band."""
        centred = values - self.mean
        of_pixels = np.median((self._sphered(centred) ** 2).mean(axis=1))
        of_mean = ((centred.mean(axis=0) / self.spread) ** 2).mean()
        return float(of_pixels + of_mean)

    def cost(self, shift: Shift, values: np.ndarray) -> float:
        """Return a number that is lower for a likelier shift, like a Gaussian's deviance.

        Dividing by a large scale shrinks every distance, and the logarithm makes up for that.
        """
        shrinking = 2 * self.share_of_directions * np.log(shift.scale)
        is_both = shift.scale != 1 and shift.offset != 0
        return self.misfit(shift.undone(values)) + shrinking + (_COST_OF_BOTH if is_both else 0)

    def variety(self, values: np.ndarray) -> float:
        """Return the values' spread, as a share of the training scene's."""
        return float(np.median(values.std(axis=0) / self.spread))

    def _sphered(self, values: np.ndarray) -> np.ndarray:
        return np.tensordot(values / self.spread, self.sphering, 1).reshape(len(values), -1)


def _rounded(number: float) -> float:
    """Return a usual number such as 2 or 1,000 if one is near, and otherwise two digits."""
    power = np.copysign(10 ** np.floor(np.log10(abs(number))), number)
    usual = min(power * np.array(_USUAL_LEADING_DIGITS), key=lambda near: abs(near / number - 1))
    return float(usual if abs(usual / number - 1) < _ROUNDING else f"{number:.2g}")
