"""How unlike every label a pixel is: its distance from the nearest of the model's prototypes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hsiscale.errors import ModelError
from hsiscale.grid import Window
from hsiscale.kernels.forward import Scores
from hsiscale.kernels.nearest import nearest_distances
from hsiscale.kernels.simd import aligned, padded
from hsiscale.model.trained import Model, Prototypes
from hsiscale.model.weights import Weights
from hsiscale.prediction.folding import FoldedNetwork, NetworkInput, fold_network
from hsiscale.prediction.matching import Match

UNLIKE = 1.0  # Above this, a pixel lies outside the model's experience.
_ROWS_AT_A_TIME = 64  # Bounds the memory of the coordinates.


def prototypes_of(model: Model) -> Prototypes:
    if model.prototypes is None:
        raise ModelError(
            "This model comes from an earlier hsiscale, and does not remember its labels. "
            "Train it again to use --dissimilarity or --unknown."
        )
    return model.prototypes


class Dissimilarity(NamedTuple):
    """`coordinates` is a linear network, whose logits place a pixel among the `prototypes`."""

    coordinates: FoldedNetwork
    prototypes: np.ndarray
    leeway: float

    @classmethod
    def of(cls, model: Model, match: Match | None) -> "Dissimilarity":
        prototypes = prototypes_of(model)
        depth = prototypes.points.shape[1]
        taps = np.tile(prototypes.taps[:, None, None], depth)
        identity = Weights(
            spectral=np.eye(depth)[:, None],
            down=taps,
            across=taps,
            bias=np.zeros(depth),
            output=np.eye(depth),
            output_bias=np.zeros(depth),
        )
        linear = replace(
            model,
            activation="identity",
            weights=identity,
            whitening=replace(model.whitening, basis=prototypes.basis),
            guide=np.zeros((depth, 0)),
            smoothing=0,
        )
        return cls(fold_network(linear, match), prototypes.points, prototypes.leeway)

    @property
    def halo(self) -> int:
        return self.coordinates.net.window // 2 + bool(self.leeway)

    def measure(self, pixels: NetworkInput, nodata: float | None, area: Window) -> np.ndarray:
        """Return an area of the (bands, y, x) pixels as (y, x) float32, with NaN for nodata."""
        depth = self.prototypes.shape[1]
        out = np.empty(area.shape, np.float32)
        for top in range(area.top, area.bottom, _ROWS_AT_A_TIME):
            strip = area._replace(top=top, bottom=min(top + _ROWS_AT_A_TIME, area.bottom))
            outer = strip.grown(1)
            points = aligned(*outer.shape, padded(depth))
            found = np.full(outer.shape, -1, np.int16)
            canvas = Scores(found, points, guides=aligned(0, 0, 0), wants_logits=True)
            self.coordinates.fill(canvas, pixels, nodata, outer)
            points[..., depth:] = 0  # The kernel pads its logits with a huge negative number.
            distances = nearest_distances(points.reshape(outer.size, -1), self.prototypes)
            distances = np.where(found < 0, np.float32(np.nan), distances.reshape(outer.shape))
            contrast = _contrast(points, found >= 0) if self.leeway else 0
            allowed = np.maximum(1, np.float32(self.leeway) * contrast)
            strip.within(area).cut(out)[...] = distances[1:-1, 1:-1] / allowed
        return out


def _contrast(points: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Return how far each inner pixel of (y, x, coordinates) lies from its farthest neighbour."""
    down = np.square(np.diff(points[:, 1:-1], axis=0)).sum(axis=2)
    down *= valid[1:, 1:-1] & valid[:-1, 1:-1]
    across = np.square(np.diff(points[1:-1], axis=1)).sum(axis=2)
    across *= valid[1:-1, 1:] & valid[1:-1, :-1]
    return np.sqrt(np.max([down[1:], down[:-1], across[:, 1:], across[:, :-1]], axis=0))
