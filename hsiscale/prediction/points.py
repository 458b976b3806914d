"""Prediction at labelled pixels alone."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hsiscale.engine.scheduling import run_stage
from hsiscale.grid import Window
from hsiscale.labels.neighbourhoods import batch_neighbourhoods, neighbourhoods
from hsiscale.labels.pixels import Labels
from hsiscale.prediction.predictor import Predictor, predict_chunk
from hsiscale.scenes.pieces import load_pieces, reading_job
from hsiscale.scenes.reader import Piece
from hsiscale.scenes.scene import Scene


class _Pixels(NamedTuple):
    """Labelled pixels within a piece, and the index of the predictor for each."""

    rows: np.ndarray
    cols: np.ndarray
    which: np.ndarray


def probabilities_at(
    title: str, scene: Scene, labels: Labels, predictors: Sequence[Predictor], which: np.ndarray
) -> np.ndarray:
    """Return the (labels, classes) probabilities, where label i is judged by predictors[which[i]].

    The predictors share their bands and their legend. `title` names the stage.
    """
    halo = max(predictor.halo for predictor in predictors)
    groups = batch_neighbourhoods(neighbourhoods(scene, labels, halo))
    jobs = []
    for group in groups:
        pieces = [scene.piece(part.window, predictors[0].bands) for part in group]
        wanted = []
        for part in group:
            rows, cols = part.positions(labels)
            wanted.append(_Pixels(rows, cols, which[part.indices]))
        jobs.append(reading_job(_at_pixels, pieces, tuple(predictors), tuple(wanted)))
    probabilities = np.empty((len(labels), len(predictors[0].legend)), np.float32)
    for group, results in zip(groups, run_stage(title, jobs), strict=True):
        for part, result in zip(group, results, strict=True):
            probabilities[part.indices] = result
    return probabilities


def _at_pixels(
    pieces: list[Piece], predictors: Sequence[Predictor], wanted: Sequence[_Pixels]
) -> list[np.ndarray]:
    """Return the (pixels, classes) probabilities of the wanted pixels in each piece."""
    classes = len(predictors[0].legend)
    results = [np.empty((len(part.rows), classes), np.float32) for part in wanted]
    for position, pixels, nodata in load_pieces(pieces):
        part = wanted[position]
        for index in np.unique(part.which):
            chosen = part.which == index
            rows, cols = part.rows[chosen], part.cols[chosen]
            area = Window.around(rows, cols)
            (in_area,) = predict_chunk(predictors[index], pixels, nodata, area, ("probabilities",))
            results[position][chosen] = in_area[:, rows - area.top, cols - area.left].T
    return results
