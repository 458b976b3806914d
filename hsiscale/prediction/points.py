"""Prediction at a list of pixels, without mapping what lies between them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from hsiscale.grid import Window
from hsiscale.labels.neighbourhoods import Positions, values_at
from hsiscale.labels.table import Pixels
from hsiscale.prediction import layers
from hsiscale.prediction.predictor import Predictor, predict_chunk
from hsiscale.scenes.scene import Scene

# As `predict_chunk`, with its layers chosen.
Predict = Callable[[Predictor, np.ndarray, float | None, Window], list[np.ndarray]]
PROBABILITIES = partial(predict_chunk, layers=[layers.PROBABILITIES])
DISSIMILARITY = partial(predict_chunk, layers=[layers.DISSIMILARITY])


def predicted_at(
    scene: Scene,
    pixels: Pixels,
    predictors: Sequence[Predictor],
    predictor_of_pixel: np.ndarray | None = None,
    predict: Predict = PROBABILITIES,
) -> np.ndarray:
    """Return a row of the layers' bands for each pixel, with NaN for nodata.

    The predictors share bands and a legend.
    """
    return values_at(
        scene,
        predictors[0].bands,
        pixels,
        _Layers(tuple(predictors), predict),
        halo=max(predictor.halo for predictor in predictors),
        fill=np.nan,
        groups=predictor_of_pixel,
    )


@dataclass(frozen=True)
class _Layers:
    predictors: tuple[Predictor, ...]
    predict: Predict

    def __call__(self, pixels: np.ndarray, nodata: float | None, wanted: Positions) -> np.ndarray:
        area = Window.around(wanted.rows, wanted.cols)
        results = self.predict(self.predictors[wanted.groups[0]], pixels, nodata, area)
        rows, cols = wanted.rows - area.top, wanted.cols - area.left
        return np.concatenate([layer[:, rows, cols] for layer in results]).T
