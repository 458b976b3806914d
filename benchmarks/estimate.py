"""The accuracy that `classify` prints, beside the map's true accuracy."""

from typing import NamedTuple

import numpy as np

import hsiscale
from benchmarks.cases import Draw, parse_arguments, score_all
from benchmarks.measuring import header, row

_PARTLY_REFERENCED = ("pines", "pavia")  # Their true accuracy is known only inside the references.
_TESTED_ELSEWHERE = ("pines-fields", "neon", "amazon-polygons")  # Not a sample of the map.


class Score(NamedTuple):
    """In percent."""

    true: float
    printed: float
    low: float
    high: float
    held_out: float
    from_polygons: bool


def score(draw: Draw) -> Score:
    case = draw.load()
    if draw.folder.name.startswith(_PARTLY_REFERENCED):
        case = case.masked_to_references()
    estimate = hsiscale.Rank1FNN().fit(case.cube, case.train).estimate()
    classes = hsiscale.Rank1FNN().fit(case.cube, case.train).predict(case.cube)
    true = hsiscale.assess(classes, case.test).overall_accuracy
    figures = true, estimate.overall_accuracy, *estimate.interval, estimate.held_out_accuracy
    return Score(*(100 * figure for figure in figures), estimate._from_polygons)


def main() -> None:
    cases = parse_arguments(__doc__, draws=1)
    scores = score_all(score, {n: d for n, d in cases.items() if n not in _TESTED_ELSEWHERE})
    header("Case", "True", "Printed (interval)", "Held out")
    for name, own in scores.items():
        row(
            name,
            ", ".join(f"{s.true:.0f}" for s in own),
            ", ".join(f"{s.printed:.0f} ({s.low:.0f}–{s.high:.0f})" for s in own),
            ", ".join(f"{s.held_out:.0f}" for s in own),
        )
    every = [s for own in scores.values() for s in own]
    print()
    for title, from_polygons in (("points", False), ("polygons", True)):
        if errors := [abs(s.printed - s.true) for s in every if s.from_polygons == from_polygons]:
            print(f"Mean error from {title}: {np.mean(errors):.1f} points, in {len(errors)} draws")
    held = np.mean([s.low <= s.true <= s.high for s in every])
    width = np.median([s.high - s.low for s in every])
    print(f"The interval holds the truth in {held:.0%}, with a median width of {width:.0f} points")


if __name__ == "__main__":
    main()
