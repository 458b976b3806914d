"""What differs in validation between a map of classes and a map of cover fractions."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hsiscale.kernels.pointwise import Rows
from hsiscale.model.trained import Model
from hsiscale.training.data.training_set import TrainingSet
from hsiscale.training.validation import calibration, scores
from hsiscale.training.validation.fold_models import FoldModels


class Target(NamedTuple):
    """`loss` is that of logits for held-out rows, for each label's worth of evidence."""

    loss: Callable[[np.ndarray, Rows], float]
    calibrate: Callable[[TrainingSet, Model, FoldModels, np.ndarray], calibration.Calibrated]


TARGETS = {
    "classes": Target(
        loss=lambda logits, rows: scores.brier_score(logits, rows.classes, rows.weights),
        calibrate=calibration.calibrate_classes,
    ),
    "fractions": Target(loss=scores.log_error, calibrate=calibration.calibrate_fractions),
}
