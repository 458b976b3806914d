"""Prediction at a list of pixels, without mapping what lies between them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hsiscale.grid import Window
from hsiscale.labels.neighbourhoods import Positions, values_at
from hsiscale.labels.pixels import Pixels
from hsiscale.prediction.predictor import Predictor, predict_chunk
from hsiscale.scenes.scene import Scene


def probabilities_at(
    scene: Scene, pixels: Pixels, predictors: Sequence[Predictor], predictor_of_pixel: np.ndarray
) -> np.ndarray:
    """Return (pixels, classes), with NaN for nodata. The predictors share bands and a legend."""
    return values_at(
        scene,
        predictors[0].bands,
        pixels,
        _Probabilities(tuple(predictors)),
        halo=max(predictor.halo for predictor in predictors),
        fill=np.nan,
        groups=predictor_of_pixel,
    )


@dataclass(frozen=True)
class _Probabilities:
    predictors: tuple[Predictor, ...]

    def __call__(self, pixels: np.ndarray, nodata: float | None, wanted: Positions) -> np.ndarray:
        out = np.empty((len(wanted.rows), len(self.predictors[0].legend)), np.float32)
        for group in np.unique(wanted.groups):
            chosen = wanted.groups == group
            rows, cols = wanted.rows[chosen], wanted.cols[chosen]
            area = Window.around(rows, cols)
            (found,) = predict_chunk(
                self.predictors[group], pixels, nodata, area, ("probabilities",)
            )
            out[chosen] = found[:, rows - area.top, cols - area.left].T
        return out
