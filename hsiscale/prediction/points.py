"""Prediction at labelled pixels alone."""

from collections.abc import Sequence

import numpy as np

from hsiscale.engine.scheduling import run_stage
from hsiscale.grid import Window
from hsiscale.labels.neighbourhoods import batch_neighbourhoods, neighbourhoods
from hsiscale.labels.pixels import Labels
from hsiscale.prediction.predictor import Predictor, predict_chunk
from hsiscale.scenes.pieces import load_pieces, reading_job
from hsiscale.scenes.reader import Piece
from hsiscale.scenes.scene import Scene


def probabilities_at(
    title: str, scene: Scene, labels: Labels, predictors: Sequence[Predictor], which: np.ndarray
) -> np.ndarray:
    """(labels, classes), each label by the predictor that `which` gives it."""
    groups = batch_neighbourhoods(neighbourhoods(scene, labels, max(p.halo for p in predictors)))
    jobs = [
        reading_job(
            _at_pixels,
            [scene.piece(part.window, predictors[0].bands) for part in group],
            tuple(predictors),
            tuple((*part.positions(labels), which[part.indices]) for part in group),
        )
        for group in groups
    ]
    out = np.empty((len(labels), len(predictors[0].legend)), np.float32)
    for group, results in zip(groups, run_stage(title, jobs), strict=True):
        for part, result in zip(group, results, strict=True):
            out[part.indices] = result
    return out


def _at_pixels(
    pieces: list[Piece], predictors: Sequence[Predictor], places: Sequence[Sequence[np.ndarray]]
) -> list[np.ndarray]:
    results = [np.empty((len(rows), len(predictors[0].legend)), np.float32) for rows, *_ in places]
    for index, pixels, nodata in load_pieces(pieces):
        rows, cols, which = places[index]
        for number in np.unique(which):
            mine = which == number
            area = Window.around(rows[mine], cols[mine])
            (chances,) = predict_chunk(predictors[number], pixels, nodata, area, ("probabilities",))
            results[index][mine] = chances[:, rows[mine] - area.top, cols[mine] - area.left].T
    return results
