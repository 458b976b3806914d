"""Score a folder of cases with one set of defaults, beside the rivals."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage

import hsiscale
from benchmarks.cases import Case, Draw, parse_arguments, score_all
from benchmarks.measuring import header, row
from benchmarks.rivals import rival_maps

# These take their training pixels at random from Indian Pines' fields, or from halves of them.
_LITERATURE = ("pines-5", "pines-15", "pines-50", "pines-100", "pines-200", "pines-disjoint")
_COMPLETE = 0.95  # Of the scene has a reference, or its boundaries are not all known.
_NEAR = 2  # Pixels from a boundary.


class Score(NamedTuple):
    """Accuracies in percent, by classifier."""

    overall: dict[str, float]
    near_boundaries: dict[str, float]
    mean_per_class: float
    calibration_error: float


def calibration_error(confidence: np.ndarray, right: np.ndarray) -> float:
    """The expected calibration error, over 15 bins of equal width."""
    bins = np.minimum(confidence * 15, 14).astype(int)
    return np.abs(np.bincount(bins, right - confidence)).sum() / len(right)


def near_boundaries(case: Case) -> np.ndarray:
    """Mark the pixels that have a reference of another class nearby."""
    references, side = case.references.astype(int), 2 * _NEAR + 1
    highest = scipy.ndimage.maximum_filter(references, side)
    lowest = scipy.ndimage.minimum_filter(np.where(references > 0, references, 1 << 16), side)
    return highest > lowest


def score(draw: Draw) -> Score:
    case = draw.load()
    model = hsiscale.Rank1FNN().fit(case.cube, case.train)
    classes = model.predict(case.cube).compute()
    maps = {"hsiscale": classes.values, **rival_maps(case)}
    tested = case.test > 0

    def accuracies(where: np.ndarray) -> dict[str, float]:
        return {name: 100 * (found == case.test)[where].mean() for name, found in maps.items()}

    is_complete = (case.references > 0)[case.valid].mean() >= _COMPLETE
    confidence = model.predict_proba(case.cube).values.max(0)[tested]
    return Score(
        overall=accuracies(tested),
        near_boundaries=accuracies(tested & near_boundaries(case)) if is_complete else {},
        mean_per_class=100 * hsiscale.assess(classes, case.test).mean_class_accuracy,
        calibration_error=calibration_error(confidence, (classes.values == case.test)[tested]),
    )


def means(tables: list[dict[str, float]]) -> dict[str, float]:
    return {name: np.mean([table[name] for table in tables]) for name in tables[0]}


def main() -> None:
    scores = score_all(score, parse_arguments(__doc__, draws=10))
    overall = {name: means([s.overall for s in own]) for name, own in scores.items()}
    classifiers = list(next(iter(overall.values())))
    header("Case", *classifiers, "hsiscale, mean per class", "Calibration error")
    for name, own in scores.items():
        row(
            name,
            *(f"{value:.1f}" for value in overall[name].values()),
            f"{np.mean([s.mean_per_class for s in own]):.1f}",
            f"{np.mean([s.calibration_error for s in own]):.3f}",
        )
    if drawn := [table for name, table in overall.items() if name not in _LITERATURE]:
        row(f"Mean of {len(drawn)} cases", *(f"{v:.1f}" for v in means(drawn).values()), "", "")
        leads = [table["hsiscale"] - max(table["Forest"], table["SVM"]) for table in drawn]
        print(f"\nLead over the better of forest and SVM: {np.mean(leads):+.1f}")
        print(f"Lead in the worst case: {min(leads):+.1f}")

    header("Near boundaries", *classifiers)
    for name, own in scores.items():
        if own[0].near_boundaries:
            row(name, *(f"{v:.1f}" for v in means([s.near_boundaries for s in own]).values()))


if __name__ == "__main__":
    main()
