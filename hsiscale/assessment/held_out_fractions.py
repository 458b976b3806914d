"""The error of a map of cover fractions, from the labels that each fold's network never saw."""

import numpy as np

from hsiscale.assessment.estimate import NoEstimateError
from hsiscale.assessment.fractions import FractionAccuracy, summarise_errors
from hsiscale.errors import counted
from hsiscale.training.data.survey import in_extents
from hsiscale.training.data.training_set import TrainingSet
from hsiscale.training.pipeline import Trained
from hsiscale.training.purity import hold_mixtures

_LEAST_GROUPS = 10  # Points, or parts of polygons.


def estimate_fractions(training_set: TrainingSet, trained: Trained) -> FractionAccuracy:
    sample, held_out = training_set.sample, trained.held_out
    assert held_out is not None and sample.labels.fractions is not None
    if not hold_mixtures(sample.labels):
        raise NoEstimateError(
            "The labels are pure, or nearly all, so the map's error on mixed pixels is unknown. "
            "To measure it, assess the map with finer polygons or measured fractions."
        )
    tested = ~np.isnan(held_out[:, 0])
    where = ""
    if training_set.extents:
        inside = tested & in_extents(sample.labels, training_set.extents)
        if len(np.unique(sample.groups[inside])) >= _LEAST_GROUPS:
            tested, where = inside, " in the extent"
        else:
            where = " of the whole scene, since the extent has too few"
    if len(np.unique(sample.groups[tested])) < _LEAST_GROUPS:
        raise NoEstimateError(
            f"Too few labels for an honest error. Give at least {_LEAST_GROUPS} separate ones."
        )
    method = (
        f"From {counted(int(tested.sum()), 'labelled pixel')}{where}, held out in "
        f"{sample.fold_count} folds. It holds for the map as far as the labels are typical of it."
    )
    true = sample.labels.fractions[tested]
    return summarise_errors(true, held_out[tested], sample.labels.legend, method, true.any(axis=0))
