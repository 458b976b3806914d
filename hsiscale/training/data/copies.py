"""Made-up copies of the labels, for what a few polygons never show.

Boundaries. People draw polygons inside patches, so their labels never lie near another class. Wide
units then look free of cost, and roads vanish from the map. So in such a label's copy a straight
edge runs nearby, with another label beyond it, or the pixel lies on a thin strip such as a road. A
unit sees as much of the far side as its Gaussian reaches. The pixel itself keeps its class.

Shade. Slope, shadow and sun change a whole spectrum by a factor. So each row is also kept under a
random one, for those members of the committee that are to pay little heed to brightness.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hsiscale.bands import Band
from hsiscale.kernels.pointwise import Rows
from hsiscale.kernels.product import multiply
from hsiscale.labels.table import Pixels
from hsiscale.model.trained import Whitening
from hsiscale.model.weights import per_step
from hsiscale.training.data.evidence import luck_of
from hsiscale.training.data.features import SmoothedPixels
from hsiscale.training.policy import POLICY

_THERMAL_NM = 3000
_DONORS = 2048
# The normal distribution, as a table. Loading SciPy's would add a tenth to a usual job.
_SIGMAS = np.linspace(-6, 6, 2401)
_SHARE_BELOW = np.array([math.erfc(-sigmas / math.sqrt(2)) / 2 for sigmas in _SIGMAS])


class Light(NamedTuple):
    """The part of a pixel's components that is reflected light: components @ matrix + offset."""

    matrix: np.ndarray
    offset: np.ndarray

    @classmethod
    def of(cls, whitening: Whitening, bands: Sequence[Band]) -> "Light":
        """`bands` are those in use. If only some have wavelengths, the others are not light."""
        is_light = np.array([band.role != "height" for band in bands])
        if any(band.wavelength for band in bands):
            is_light = np.array([0 < (band.wavelength or 0) < _THERMAL_NM for band in bands])
        darkness = np.array([-band.offset / band.scale for band in bands])
        of_light = is_light[:, None] * whitening.basis
        # The components have a variance of 1, so their covariance with the bands restores those.
        restoring = (whitening.correlation @ whitening.basis).T
        offset = (whitening.mean - darkness) / whitening.spread @ of_light
        matrix = per_step(restoring @ of_light, whitening.steps)
        return cls(matrix.astype(np.float32), offset.ravel().astype(np.float32))

    def of_pixels(self, features: np.ndarray) -> np.ndarray:
        light = multiply(features.reshape(-1, features.shape[2]), self.matrix) + self.offset
        return np.asarray(light.reshape(features.shape))

    def shaded(self, features: np.ndarray, luck: np.ndarray) -> np.ndarray:
        """Return (rows, widths, depth) with each row's light times a factor that its luck sets."""
        sigmas = np.interp(luck, _SHARE_BELOW, _SIGMAS)
        gains = np.exp(POLICY.shade * sigmas).astype(np.float32)[:, None, None]
        return features + (gains - 1) * self.of_pixels(features)

    def damped(self, shaping: np.ndarray) -> np.ndarray:
        """Return a shaping under which shade spreads the inputs no more than the scene does.

        After whitening, it could outweigh all else a thousand times, and stall the solver.
        """
        mean = self.offset.reshape(-1, len(shaping)).mean(axis=0) @ shaping
        size = np.linalg.norm(mean)
        if not size:
            return shaping
        along = shaping @ mean / size
        kept = np.linalg.norm(along) / np.hypot(np.linalg.norm(along), POLICY.shade * size)
        return np.asarray(shaping - (1 - kept) * np.outer(along, mean / size))


@dataclass(frozen=True)
class Copier:
    """Copies this `share` of the polygons' pixels. `donors` are labels to put beyond the edges."""

    donors: SmoothedPixels
    share: float
    light: Light | None = None

    def with_copies(self, rows: Rows, in_polygons: np.ndarray, keys: Pixels, seed: int) -> Rows:
        """Return the rows, and then those of polygons again, which share their weight.

        Fractions get no such copies, since what lies beside a pixel does change its own share.
        With `light`, each row's widths are followed by the same widths under its shade. `keys`
        has a pixel for each row, whose luck it takes.
        """
        donor, edge, strip, shade, shade_of_copy, turn = luck_of(keys, seed, "copies", 6).T
        in_polygons = in_polygons & (turn < self.share)
        has_boundaries = POLICY.farthest_edge and not rows.values.size and any(self.donors.widths)
        if has_boundaries and in_polygons.any():
            originals = np.flatnonzero(in_polygons)
            near_side = rows.features[originals]
            far_side = self.donors.values[(donor[originals] * len(self.donors)).astype(int)]
            foreign_share = _foreign_share(edge[originals], strip[originals], self.donors.widths)
            mixed = near_side + foreign_share[..., None] * (far_side - near_side)
            weights = np.where(in_polygons, rows.weights / 2, rows.weights)
            copies = rows.take(originals)._replace(features=mixed, weights=weights[originals])
            rows = rows._replace(weights=weights).plus(copies)
            shade = np.append(shade, shade_of_copy[originals])
        if self.light is None:
            return rows
        shaded = self.light.shaded(rows.features, shade)
        return rows._replace(features=np.concatenate([rows.features, shaded], axis=1))


def _foreign_share(edge: np.ndarray, strip: np.ndarray, widths: tuple[float, ...]) -> np.ndarray:
    """Return (rows, widths): how much of what each unit sees lies beyond an edge, by that luck."""
    distances = POLICY.farthest_edge * edge[:, None]
    on_strip = strip[:, None] < POLICY.share_on_strips
    beside_strip = 2 * _share_beyond(np.array(0.5), widths)  # The strip is one pixel wide.
    return np.where(on_strip, beside_strip, _share_beyond(distances, widths)).astype(np.float32)


def _share_beyond(distances: np.ndarray, widths: tuple[float, ...]) -> np.ndarray:
    """Return the share of each Gaussian that lies beyond a straight edge at these distances."""
    with np.errstate(divide="ignore"):
        return np.asarray(np.interp(-distances / np.array(widths), _SIGMAS, _SHARE_BELOW))


def draw_donors(rows: Rows, widths: tuple[float, ...]) -> SmoothedPixels:
    """Return labels class by class, each as often as its weight says.

    Drawing them as the loss weighs the classes, and not from the scene, keeps the edges fair: a
    rare class would otherwise claim every mixed pixel.
    """
    by_class = np.argsort(rows.classes, kind="stable")
    ends = np.cumsum(rows.weights[by_class], dtype=float)
    drawn = by_class[np.searchsorted(ends, (np.arange(_DONORS) + 0.5) * ends[-1] / _DONORS)]
    return SmoothedPixels(rows.features[drawn], widths)
