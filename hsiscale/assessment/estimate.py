"""The accuracy of a map, from held-out labels and from the model's confidence across the scene.

docs/assessment.md explains the method and its limits.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hsiscale.assessment import metrics
from hsiscale.assessment.result import Accuracy, Tested, summarise
from hsiscale.assessment.suspects import find_confused_pairs, find_suspects, label_units
from hsiscale.engine.progress import stage
from hsiscale.errors import LabelError, counted, listed
from hsiscale.prediction.dissimilarity import UNLIKE
from hsiscale.prediction.points import probabilities_at
from hsiscale.prediction.predictor import PLAIN, MapRules, make_predictor
from hsiscale.scenes.combining.canvas import Places
from hsiscale.training.blas import one_blas_thread
from hsiscale.training.data.class_weights import label_weights
from hsiscale.training.data.prototypes import survey_dissimilarity
from hsiscale.training.data.training_set import TrainingSet
from hsiscale.training.pipeline import Trained, cross_validate_paper
from hsiscale.training.validation.calibration import fit_temperature
from hsiscale.training.validation.scores import independent_labels, log_of, softmax

_LEAST_OF_A_CLASS = 3  # Polygons or points, in each of two classes.
_LEAST_IN_ALL = 6
# What more labels could not mend, which widens the interval.
_METHOD_ERROR = 0.03
_PURITY_ERROR = (
    0.1  # Polygons miss the mixed pixels, which the model can get wrong with confidence.
)


class TooFewLabelsError(LabelError):
    def __init__(self) -> None:
        super().__init__(
            "Too few labels for an honest estimate of accuracy. Give at least two classes three "
            "polygons or points each."
        )


class _Outcome(NamedTuple):
    """The class that some pixels were given, as an index into the legend, and its probability."""

    classes: np.ndarray
    confidence: np.ndarray

    @classmethod
    def of(cls, probabilities: np.ndarray) -> "_Outcome":
        return cls(probabilities.argmax(axis=1), probabilities.max(axis=1))


@one_blas_thread()
def estimate_accuracy(
    training_set: TrainingSet, trained: Trained, places: Places, rules: MapRules = PLAIN
) -> Accuracy:
    """Estimate the accuracy of the map's unlabelled pixels, among those that `rules` keep."""
    sample = training_set.sample
    _require_enough_labels(training_set)
    held_out, on_survey = _probabilities(training_set, trained)

    # Pixels that the map leaves as nodata are not in it. NaN, for untested labels, fails too.
    is_tested = held_out.max(axis=1) >= rules.min_confidence
    is_mapped = on_survey.max(axis=1) >= rules.min_confidence
    if rules.unknown:
        is_mapped &= (
            survey_dissimilarity(sample, training_set.sample_space, trained.model) <= UNLIKE
        )
    if len(np.unique(sample.groups[is_tested])) < 2 or not is_mapped.any():
        raise TooFewLabelsError
    if trained.held_out is None:  # The paper's network is not calibrated, and the estimate must be.
        temperature = fit_temperature(
            log_of(held_out[is_tested]),
            sample.labels.classes[is_tested],
            label_weights(sample.labels.classes[is_tested], on_survey.mean(axis=0)),
        )
        held_out, on_survey = (softmax(log_of(p) / temperature) for p in (held_out, on_survey))

    labels = sample.labels[is_tested]
    tested = _Outcome.of(held_out[is_tested])
    right = tested.classes == labels.classes
    from_polygons = sample.mostly_polygons
    overall, interval = _for_the_map(
        labels.classes, tested, sample.groups[is_tested], on_survey[is_mapped], from_polygons
    )
    matrix = metrics.confusion(labels.classes, tested.classes, len(labels.legend))
    plain = summarise(
        matrix, labels.legend, _method(training_set, is_tested), tested=Tested(labels, right)
    )
    return replace(
        plain,
        overall_accuracy=overall,
        interval=interval,
        held_out_accuracy=plain.overall_accuracy,
        suspects=find_suspects(sample, held_out, places),
        confused_pairs=find_confused_pairs(matrix, labels.legend),
        _from_polygons=from_polygons,
    )


def _require_enough_labels(training_set: TrainingSet) -> None:
    sample = training_set.sample
    classes = sample.labels.classes
    features = _count_by_class(label_units(sample), classes)
    groups = _count_by_class(sample.groups, classes)  # A long polygon is several.
    two_well_labelled = np.count_nonzero(np.maximum(features, groups) >= _LEAST_OF_A_CLASS) >= 2
    testable = features[features > 1]
    if not two_well_labelled and (len(testable) < 2 or testable.sum() < _LEAST_IN_ALL):
        raise TooFewLabelsError


def _count_by_class(numbers: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Count the distinct numbers among each class's labels."""
    _, firsts = np.unique(numbers, return_index=True)
    return np.bincount(classes[firsts], minlength=classes.max() + 1)


def _probabilities(training_set: TrainingSet, trained: Trained) -> tuple[np.ndarray, np.ndarray]:
    """Return those of the sample's labels when held out, and those of its survey in the map."""
    sample = training_set.sample
    held_out = trained.held_out
    with stage(
        "Estimating accuracy", 1 if held_out is not None else sample.fold_count + 1
    ) as advance:
        if held_out is None:
            held_out = cross_validate_paper(training_set, advance)
        predictors = [make_predictor(trained.model)]
        on_survey = probabilities_at(
            training_set.scene, sample.survey, predictors, np.zeros(len(sample.survey), np.int8)
        )
        advance()
    return held_out, on_survey


def _for_the_map(
    true_classes: np.ndarray,
    tested: _Outcome,
    groups: np.ndarray,
    on_survey: np.ndarray,
    from_polygons: bool,
) -> tuple[float, tuple[float, float]]:
    """Return the map's accuracy and its interval.

    Where the model is less sure of the map than of the held-out labels, it is taken to be that
    much less right. That allows for pure labels, and for the classes' shares of the map. So the
    labels themselves weigh only by the root of those shares, or the few of one large class would
    decide the figure.
    """
    shares = on_survey.mean(axis=0)
    weights = label_weights(true_classes, np.sqrt(shares))
    held_out_accuracy = weights @ (tested.classes == true_classes)
    drop_in_confidence = weights @ tested.confidence - on_survey.max(axis=1).mean()
    accuracy = float(np.clip(held_out_accuracy - drop_in_confidence, 0, 1))

    evidence = independent_labels(groups, label_weights(true_classes, shares))
    low, high = metrics.wilson_interval(accuracy, evidence)
    below = math.hypot(accuracy - low, _PURITY_ERROR if from_polygons else _METHOD_ERROR)
    above = math.hypot(high - accuracy, _METHOD_ERROR)
    return accuracy, (max(accuracy - below, 0.0), min(accuracy + above, 1.0))


def _method(training_set: TrainingSet, is_tested: np.ndarray) -> str:
    sample = training_set.sample
    tested = sample.labels[is_tested]
    groups = counted(
        len(np.unique(sample.groups[is_tested])), "polygon or point", "polygons or points"
    )
    method = (
        f"From {counted(len(tested), 'labelled pixel')} in {groups}, held out in "
        f"{sample.fold_count} folds, weighted by each class's share of the map, and corrected by "
        "the model's confidence across the scene."
    )
    if untested := [name for code, name, _ in tested.legend if code not in tested.codes]:
        method += f" Classes that could not be tested: {listed(untested)}."
    return method
