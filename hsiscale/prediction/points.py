"""Prediction at a list of pixels, without mapping what lies between them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hsiscale.grid import Window
from hsiscale.labels.neighbourhoods import Positions, values_at
from hsiscale.labels.pixels import Pixels
from hsiscale.prediction.predictor import Predictor, predict_chunk
from hsiscale.scenes.scene import Scene


def predicted_at(
    scene: Scene,
    pixels: Pixels,
    predictors: Sequence[Predictor],
    predictor_of_pixel: np.ndarray | None = None,
    layer: str = "probabilities",
) -> np.ndarray:
    """Return a row for each pixel, with NaN for nodata. The predictors share bands and a legend."""
    return values_at(
        scene,
        predictors[0].bands,
        pixels,
        _Layer(tuple(predictors), layer),
        halo=max(predictor.halo for predictor in predictors),
        fill=np.nan,
        groups=predictor_of_pixel,
    )


@dataclass(frozen=True)
class _Layer:
    predictors: tuple[Predictor, ...]
    layer: str

    def __call__(self, pixels: np.ndarray, nodata: float | None, wanted: Positions) -> np.ndarray:
        depth = len(self.predictors[0].legend) if self.layer == "probabilities" else 1
        out = np.empty((len(wanted.rows), depth), np.float32)
        for group in np.unique(wanted.groups):
            chosen = wanted.groups == group
            rows, cols = wanted.rows[chosen], wanted.cols[chosen]
            area = Window.around(rows, cols)
            (found,) = predict_chunk(self.predictors[group], pixels, nodata, area, (self.layer,))
            out[chosen] = found[:, rows - area.top, cols - area.left].T
        return out
