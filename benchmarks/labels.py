"""How well hsiscale finds a class that has no label, and polygons that have the wrong one."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
from sklearn.metrics import roc_auc_score

import hsiscale
from benchmarks.cases import Case, Draw, parse_arguments, score_all
from benchmarks.measuring import header, row

_POLYGONS = 40
_TRIALS = 5


class Score(NamedTuple):
    auroc: float
    dropped: float
    both_found: float


def missing_class_auroc(case: Case, code: int) -> float:
    model = hsiscale.Rank1FNN().fit(case.cube, case.train * (case.train != code))
    tested = case.test > 0
    return roc_auc_score(case.test[tested] == code, model.dissimilarity(case.cube).values[tested])


def finds_two_wrong_polygons(case: Case, rng: np.random.Generator) -> bool:
    """Draw squares of 3 × 3 pixels inside patches, class by class, and give two a wrong class."""
    references = case.references
    pure = scipy.ndimage.minimum_filter(references, 3, mode="constant") == references
    pure &= scipy.ndimage.maximum_filter(references, 3) == references
    codes = [code for code in np.unique(references[pure]) if code]
    labels, centres = np.zeros_like(references), []
    for code in np.tile(codes, _POLYGONS):
        free = np.argwhere(
            pure & (references == code) & (scipy.ndimage.maximum_filter(labels, 5) == 0)
        )
        if len(free) and len(centres) < _POLYGONS:
            row, col = rng.choice(free)
            labels[row - 1 : row + 2, col - 1 : col + 2] = code
            centres.append((row, col))
    wrong = [centres[index] for index in rng.choice(len(centres), 2, replace=False)]
    for row, col in wrong:
        others = [code for code in codes if code != references[row, col]]
        labels[row - 1 : row + 2, col - 1 : col + 2] = rng.choice(others)
    suspects = hsiscale.Rank1FNN().fit(case.cube, labels).estimate().suspects[:3]
    places = {(suspect["x"], suspect["y"]) for suspect in suspects}
    return all((case.cube.x[col].item(), case.cube.y[row].item()) in places for row, col in wrong)


def score(draw: Draw) -> Score:
    case = draw.load()
    codes = np.intersect1d(case.train[case.train > 0], case.test)
    classes = hsiscale.Rank1FNN().fit(case.cube, case.train).predict(case.cube, unknown=True)
    rng = np.random.default_rng(np.flatnonzero(case.train))
    return Score(
        auroc=np.mean([missing_class_auroc(case, code) for code in codes]),
        dropped=(classes.values == 0)[case.test > 0].mean(),
        both_found=np.mean([finds_two_wrong_polygons(case, rng) for _ in range(_TRIALS)]),
    )


def main() -> None:
    scores = score_all(score, parse_arguments(__doc__, draws=1))
    header(
        "Case", "AUROC of a missing class", "Dropped with none missing", "Both wrong polygons found"
    )
    for name, own in scores.items():
        auroc, dropped, both_found = np.mean(own, axis=0)
        row(name, f"{auroc:.2f}", f"{dropped:.1%}", f"{both_found:.0%}")


if __name__ == "__main__":
    main()
