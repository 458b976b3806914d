"""An accuracy from labels that took no part in training or in choosing the settings."""

import numpy as np

from hsiscale.assessment import metrics
from hsiscale.assessment.result import Accuracy, summarise
from hsiscale.errors import LabelError, counted, listed
from hsiscale.prediction.points import probabilities_at
from hsiscale.prediction.predictor import make_predictor
from hsiscale.storage.journal import Journal
from hsiscale.training import splits
from hsiscale.training.pipeline import Problem, choose, fit

_SHARE, _USUAL_WINDOW, _LEAST_GAP = 1 / 3, 13, 3
_TURNS, _LABELS_IN_ALL_TURNS = 6, 100_000
_LEAST_GROUPS, _LEAST_PIXELS, _MOST_LABELS = 5, 10, 300_000


class TooFewLabelsError(LabelError):
    def __init__(self, reason: str = "") -> None:
        super().__init__(
            f"Too few labels for an honest estimate of accuracy: {reason}. "
            "Add polygons or points in more places."
        )


def estimate_accuracy(problem: Problem, journal: Journal | None = None) -> Accuracy:
    """Hold labels out, choose the settings without them, and test on them.

    They are tested in turns, each by a model of its own. Keeping a gap round all of them at once
    would leave so few labels that the estimate would say little about the delivered model.
    """
    rng = np.random.default_rng(problem.settings.seed)
    labels = splits.thinned(problem.labels, _MOST_LABELS, 64, rng)
    turns = int(np.clip(_LABELS_IN_ALL_TURNS // len(labels), 1, _TURNS))
    window = problem.settings.window or _USUAL_WINDOW
    held, groups, kind = splits.hold_out(labels, _SHARE, window, rng, turns)
    _require(labels.codes[held], groups[held], labels.codes[~held])
    plan = choose(problem, labels[~held].without_empty_classes())
    # No training pixel shares a window with a test pixel, or reaches it through the smoothing.
    gap = max(plan.window, plan.window // 2 + plan.smoothing + 1, _LEAST_GAP)
    mapped, tested = np.zeros(len(labels), int), np.zeros(len(labels), bool)
    for part in splits.in_turns(held, groups, turns):
        training = labels[splits.apart(labels, part, gap)].without_empty_classes()
        part &= np.isin(labels.codes, training.legend.codes) & (len(training.legend) > 1)
        if part.any():
            predictors = [make_predictor(fit(problem.scene, training, plan, journal))]
            which = np.zeros(part.sum(), "i1")
            chances = probabilities_at("Testing", problem.scene, labels[part], predictors, which)
            mapped[part], tested[part] = np.array(training.legend.codes)[chances.argmax(1)], True
    _require(labels.codes[tested], groups[tested], labels.codes)
    test, mapped, legend = labels[tested], mapped[tested], labels.legend
    method = (
        f"From {len(test):,} pixels held out in {len(np.unique(groups[tested])):,} whole {kind}, "
        f"unused in choosing the settings, and at least {gap} pixels from all that trained."
    )
    if untested := [name for code, name, _ in legend if code not in test.codes]:
        method += f" Classes that could not be tested: {listed(untested)}."
    matrix = metrics.confusion(test.classes, np.searchsorted(legend.codes, mapped), len(legend))
    right = mapped == test.codes
    interval = metrics.clustered_interval(right, groups[tested])
    return summarise(matrix, legend, method, interval, errors=(test, right))


def _require(tested: np.ndarray, groups: np.ndarray, trained: np.ndarray) -> None:
    count = len(np.unique(groups))
    if len(np.intersect1d(tested, trained)) < 2:
        raise TooFewLabelsError("fewer than two classes have labels far enough apart")
    if count < _LEAST_GROUPS or len(tested) < _LEAST_PIXELS:
        found = f"{counted(len(tested), 'pixel')} in {counted(count, 'separate place')}"
        raise TooFewLabelsError(f"only {found} could be held out")
