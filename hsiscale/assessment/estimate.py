"""The accuracy of a map, from held-out labels and from the model's confidence across the scene.

docs/assessment.md explains the method and its limits.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hsiscale.assessment import metrics
from hsiscale.assessment.result import Accuracy, Tested, summarise
from hsiscale.assessment.suspects import find_confused_pairs, find_suspects, label_units
from hsiscale.engine.progress import stage
from hsiscale.errors import LabelError, counted, listed
from hsiscale.labels.table import NO_FEATURE, Labels, Pixels
from hsiscale.options import MapOptions
from hsiscale.prediction.points import predicted_at
from hsiscale.prediction.predictor import make_predictor
from hsiscale.scenes.combining.canvas import Places
from hsiscale.scenes.masks.extent import Extent
from hsiscale.training.blas import one_blas_thread
from hsiscale.training.data.folds import count_by_class
from hsiscale.training.data.prototypes import unlike_in_survey
from hsiscale.training.data.sample import Sample, label_weights
from hsiscale.training.data.survey import in_extents
from hsiscale.training.data.training_set import TrainingSet
from hsiscale.training.learners.networks import softmax
from hsiscale.training.pipeline import Trained, validate
from hsiscale.training.policy import POLICY
from hsiscale.training.validation.calibration import fit_temperature
from hsiscale.training.validation.scores import independent_labels, log_of

_LEAST_OF_A_CLASS = 3  # Polygons or points, in each of two classes.
_LEAST_IN_ALL = 6
_LEAST_BLOCKS = 16  # A patch of so many blocks is large enough to test itself.
_GROUPS_FROM_OUTSIDE = 3  # What all of a class's polygons or points outside an extent count for.
_MOST_MIXED = 50_000  # Pixels to test, of those that `--min-cover` left out.
# What more labels could not mend, which widens the interval.
_METHOD_ERROR = 0.035
_PURITY_ERROR = 0.1  # Downwards: polygons miss the mixed pixels, which are the hardest.
_FOLDS_ERROR = 0.4  # Upwards, as a share of the errors: the folds' quick models see fewer labels.
_WORTH_OF_A_GROUP = 1.4  # In independent labels, since its pixels do not all err together.
_TOO_FEW = (
    "Too few labels for an honest estimate of accuracy. Give at least two classes three "
    "separate polygons or points each, or three groups with --group."
)


class NoEstimateError(LabelError):
    """The labels can train a model, but cannot say how good its map is."""


class _Outcome(NamedTuple):
    """The class that some pixels were given, as an index into the legend, and its probability."""

    classes: np.ndarray
    confidence: np.ndarray

    @classmethod
    def of(cls, probabilities: np.ndarray) -> "_Outcome":
        return cls(probabilities.argmax(axis=1), probabilities.max(axis=1))


class _Tests(NamedTuple):
    """Labels that a model never saw, with what it gave them, and whether it knows their class."""

    labels: Labels
    is_learnt: np.ndarray
    given: _Outcome
    groups: np.ndarray


@one_blas_thread()
def estimate_accuracy(
    training_set: TrainingSet, trained: Trained, places: Places, options: MapOptions
) -> Accuracy:
    """Estimate the accuracy of the map's unlabelled pixels, among those that the options keep."""
    sample = training_set.sample
    if not len(sample.labels):
        raise NoEstimateError(
            "A library cannot show how accurate the map is. To measure it, draw points with "
            "`hsiscale sample`, and assess the map with them."
        )
    if training_set.seeks_one_class:
        raise NoEstimateError(
            "Labels of one class cannot show how much else the map takes for it. To measure it, "
            "draw points with `hsiscale sample`, and assess the map with them."
        )
    is_testable = _testable_classes(sample)
    _require_enough_labels(sample, is_testable)
    held_out, on_survey = _probabilities(training_set, trained)

    # Pixels that the map leaves as nodata are not in it. NaN, for untested labels, fails too.
    is_held_out = held_out.max(axis=1) >= options.min_confidence
    is_tested = is_held_out & is_testable[sample.labels.classes]
    is_mapped = on_survey.max(axis=1) >= options.min_confidence
    if options.unknown:
        is_mapped &= ~unlike_in_survey(training_set, trained.model)
    if len(np.unique(sample.groups[is_tested])) < 2 or not is_mapped.any():
        raise NoEstimateError(_TOO_FEW)
    if training_set.settings.preset == "paper":  # It is not calibrated, and the estimate must be.
        temperature = fit_temperature(
            log_of(held_out[is_tested]),
            sample.labels.classes[is_tested],
            label_weights(sample.labels[is_tested], on_survey.mean(axis=0)),
        )
        held_out, on_survey = (softmax(log_of(p) / temperature) for p in (held_out, on_survey))

    labels = sample.labels[is_tested]
    tested = _Outcome.of(held_out[is_tested])
    right = tested.classes == labels.classes
    tests = _Tests(labels, np.ones(len(labels), bool), tested, sample.groups[is_tested])
    from_polygons = sample.polygon_share > 0.5
    method = _method(training_set, is_tested)
    if mixed := training_set.labels.mixed:
        tests = _with_mixed(tests, mixed, training_set, trained, options)
        from_polygons = True
        method += " The pixels that lie too little inside their polygons to train are tested too."
    overall, interval = _for_the_map(
        tests, on_survey[is_mapped], training_set.extents, from_polygons
    )
    untested = [name for code, name, _ in labels.legend if code not in labels.codes]
    if untested:
        method += f" Not tested, for want of a second polygon or group: {listed(untested)}."
    matrix = metrics.confusion(labels.classes, tested.classes, len(labels.legend))
    # Even a class that has only itself to be tested on can show a confusion.
    of_all = sample.labels.classes[is_held_out], held_out[is_held_out].argmax(axis=1)
    pairs = find_confused_pairs(metrics.confusion(*of_all, len(labels.legend)), labels.legend)
    plain = summarise(matrix, labels.legend, method, tested=Tested(labels, right, places))
    return replace(
        plain,
        overall_accuracy=overall,
        interval=interval,
        held_out_accuracy=plain.overall_accuracy,
        untested=untested,
        suspects=find_suspects(training_set, held_out, places),
        confused_pairs=pairs,
        _from_polygons=from_polygons,
    )


def _testable_classes(sample: Sample) -> np.ndarray:
    """Mark the classes that have more than one polygon or group, in more than one fold."""
    labels = sample.labels
    has_several = count_by_class(labels.groups_or(sample.patches), labels) > 1
    is_vast = count_by_class(sample.groups, labels) >= _LEAST_BLOCKS
    return np.asarray((has_several | is_vast) & (count_by_class(sample.folds, labels) > 1))


def _require_enough_labels(sample: Sample, is_testable: np.ndarray) -> None:
    groups = count_by_class(sample.groups, sample.labels)[is_testable]  # A long polygon is several.
    two_well_labelled = np.count_nonzero(groups >= _LEAST_OF_A_CLASS) >= 2
    if not two_well_labelled and (len(groups) < 2 or groups.sum() < _LEAST_IN_ALL):
        raise NoEstimateError(_TOO_FEW)


def _probabilities(training_set: TrainingSet, trained: Trained) -> tuple[np.ndarray, np.ndarray]:
    """Return those of the sample's labels when held out, and those of its survey in the map."""
    sample = training_set.sample
    steps = 1 + (sample.fold_count if trained.held_out is None else 0)
    with stage("Estimating accuracy", steps) as advance:
        held_out = validate(training_set, trained, advance)
        on_survey = _in_the_map(training_set, trained, sample.survey)
        advance()
    return held_out, on_survey


def _in_the_map(training_set: TrainingSet, trained: Trained, pixels: Pixels) -> np.ndarray:
    return predicted_at(training_set.scene, pixels, [make_predictor(trained.model)])


def _with_mixed(
    tests: _Tests, mixed: Labels, training_set: TrainingSet, trained: Trained, options: MapOptions
) -> _Tests:
    """Add the pixels that `--min-cover` left out, in proportion. They are as hard as the map's."""
    count = len(mixed) * len(training_set.sample.labels) // len(training_set.labels)
    rng = np.random.default_rng(training_set.settings.seed)
    mixed = mixed[np.sort(rng.permutation(len(mixed))[: min(count, _MOST_MIXED)])]
    probabilities = _in_the_map(training_set, trained, mixed)
    is_mapped = probabilities.max(axis=1) >= options.min_confidence
    mixed, given = mixed[is_mapped], _Outcome.of(probabilities[is_mapped])
    mixed = replace(mixed, weights=np.full(len(mixed), tests.labels.evidence.mean()))
    squares = np.unique(mixed.keys(POLICY.longest_group), return_inverse=True)[1]
    return _Tests(
        labels=tests.labels.followed_by(mixed),
        is_learnt=np.append(tests.is_learnt, np.isin(mixed.codes, trained.model.legend.codes)),
        given=_Outcome(*map(np.append, tests.given, given)),
        groups=np.append(tests.groups, tests.groups.max() + 1 + squares),
    )


def _for_the_map(
    tests: _Tests, on_survey: np.ndarray, extents: Sequence[Extent], from_polygons: bool
) -> tuple[float, tuple[float, float]]:
    """Return the map's accuracy and its interval.

    Where the model is less sure of the map than of the held-out labels, it is taken to be that
    much less right. That allows for pure labels, and for the classes' shares of the map. So the
    labels themselves weigh only by the root of those shares, or the few of one large class would
    decide the figure.
    """
    is_learnt = tests.is_learnt
    labels, groups = tests.labels[is_learnt], tests.groups[is_learnt]
    tested = _Outcome(*(column[is_learnt] for column in tests.given))
    shares = on_survey.mean(axis=0)
    relevance = _relevance(labels, groups, extents)
    weights = relevance * label_weights(labels, np.sqrt(shares))
    held_out_accuracy = weights @ (tested.classes == labels.classes)
    drop_in_confidence = weights @ tested.confidence - on_survey.max(axis=1).mean()
    accuracy = float(np.clip(held_out_accuracy - drop_in_confidence, 0, 1) * is_learnt.mean())

    evidence = independent_labels(groups, relevance * label_weights(labels, shares))
    low, high = metrics.wilson_interval(accuracy, _WORTH_OF_A_GROUP * evidence)
    below = math.hypot(accuracy - low, _PURITY_ERROR if from_polygons else _METHOD_ERROR)
    above = math.hypot(high - accuracy, _METHOD_ERROR, _FOLDS_ERROR * (1 - accuracy))
    return accuracy, (max(accuracy - below, 0.0), min(accuracy + above, 1.0))


def _relevance(labels: Labels, groups: np.ndarray, extents: Sequence[Extent]) -> np.ndarray:
    """Return weights that average 1 in each class. Labels inside the extents count for more."""
    classes = labels.classes
    if not extents:
        return np.ones(len(classes), np.float32)
    outside = ~in_extents(labels, extents)
    relevance = np.ones(len(classes))
    for index in np.unique(classes):
        of_class = classes == index
        groups_outside = len(np.unique(groups[of_class & outside]))
        relevance[of_class & outside] = min(_GROUPS_FROM_OUTSIDE / max(groups_outside, 1), 1)
        relevance[of_class] /= relevance[of_class].mean()
    return relevance


def _method(training_set: TrainingSet, is_tested: np.ndarray) -> str:
    sample = training_set.sample
    tested = sample.labels[is_tested]
    groups = _count_drawn(training_set, is_tested)
    method = (
        f"From {counted(len(tested), 'labelled pixel')} in {groups}, held out in "
        f"{sample.fold_count} folds, weighted by each class's share of the map, and corrected by "
        "the model's confidence across the scene."
    )
    if sample.labels.groups is not None:
        method += " Labels of one group were held out together."
    return method


def _count_drawn(training_set: TrainingSet, is_tested: np.ndarray) -> str:
    """Count the tested labels' features as the user would, with each of their pieces once."""
    sample = training_set.sample
    tested = len(np.unique(label_units(sample)[is_tested]))
    features = sample.labels.features
    if features is None or (features == NO_FEATURE).any():
        return counted(tested, "patch or point", "patches or points")
    drawn = sum(len(origin.fids) for origin in sample.labels.origins)
    of_all = f"{tested:,} of the " if tested < drawn else ""
    return of_all + counted(drawn, "polygon or point", "polygons or points")
