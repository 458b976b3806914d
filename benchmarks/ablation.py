"""What each rule and tuned value of training is worth: switch it off, or halve and double it.

Each row gives the change from the defaults in points, as a mean over the cases. The first rows
change only the seed, and so show the noise.
"""

import dataclasses
import zlib
from functools import partial
from typing import NamedTuple

import numpy as np

import hsiscale
from benchmarks.cases import Draw, parse_arguments, score_all
from benchmarks.measuring import header, row
from hsiscale.training.policy import POLICY

Change = dict[str, object]  # Of the policy's fields, or of the classifier's parameters.

_RULES: dict[str, Change] = {
    "Another seed": {"seed": 1},
    "A third seed": {"seed": 2},
    "No made-up boundaries": {"farthest_edge": 0},
    "Made-up boundaries beside any points": {"enough_points": 10**9},
    "No strips among them": {"share_on_strips": 0},
    "No shade": {"shade": 0},
    "No neighbours": {"neighbours": 0},
    "No vote": {"trust": 0},
    "One member": {"labels_in_all_members": 0, "least_members": 1},
    "Every member, whatever its vote": {"least_vote": 0},
    "Every pixel weighs the same": {"alike_pixels": 1},
    "No lean to common classes": {"prior_step": 0},
    "No least share for rare classes": {"least_class_weight": 0, "least_class_share": 0},
    "No fewer units": {"logit_error": 0, "most_compact_units": 10_000},
    "No fewer components": {"input_error": 0},
    "No smoothing": {"smoothing": 0},
    "No handicap for polygons' smoothing": {"clear_gain": 0},
    **{
        f"Without {field} {one}": {field: tuple(other for other in values if other != one)}
        for field, values in (("whitenings", POLICY.whitenings), ("widths", POLICY.widths))
        for one in values
    },
}
# No case has the labels, the size or the settings that reach these.
_UNREACHED = (
    *("many_labels", "full_passes", "gap_factors", "survey_square", "least_members"),
    *("spatial_freedom", "settled", "convex_steps", "spectral_steps"),
    "other_steps",
)
# `benchmarks.fractions` scores these.
_OF_FRACTIONS = (
    *("pure", "least_mixed_share", "mixtures", "darkest_part", "class_balance"),
    "synthetic_evidence",
    "fraction_iterations",
)
# Other jobs alone use these, and their own benchmarks score them.
_OF_OTHER_JOBS = (
    *("other_pixels", "one_class_penalty", "most_of_one_class", "filter_shrinkage"),
    *("least_free_share", "free_score", "threshold_gap", "signal_power"),
    *("quantity_iterations", "quantity_trust", "halvings", "least_reach", "units_per_quantity"),
    *("quantity_coordinates", "usual_error_growth", "library_shapes"),
    *("clustered_pixels", "cluster_components", "cluster_starts", "cluster_iterations"),
    *("most_drafted", "draft_iterations", "draft_sure", "patch_radius", "patch_tolerance"),
)
# `benchmarks.labels` scores these.
_OF_THE_DISSIMILARITY = (
    *("prototype_width", "prototype_coordinates", "most_prototypes", "boundary_leeway", "whisker"),
)


class Score(NamedTuple):
    """In percent. The estimate is far off where the references cover only part of a scene."""

    accuracy: float
    mean_per_class: float
    error_of_estimate: float


def _either_side(name: str, value: float) -> tuple[float, float]:
    if name == "sure":  # A probability near 1, so the doubt is what doubles and halves.
        return 1 - 2 * (1 - value), 1 - (1 - value) / 2
    return type(value)(value / 2), 2 * value


def changes() -> dict[str, Change]:
    left_alone = _UNREACHED + _OF_FRACTIONS + _OF_OTHER_JOBS + _OF_THE_DISSIMILARITY
    moved = {
        f"{name} {new:g}": {name: new}
        for name, value in dataclasses.asdict(POLICY).items()
        if isinstance(value, int | float) and name not in left_alone
        for new in _either_side(name, value)
    }
    return _RULES | moved


def score(change: Change, draw: Draw) -> Score:
    case = draw.load()
    defaults = dict(vars(POLICY))
    vars(POLICY).update({name: value for name, value in change.items() if name in defaults})
    try:
        parameters = {name: value for name, value in change.items() if name not in defaults}
        # With one seed for all the draws, its luck would not average out.
        parameters["seed"] = zlib.crc32(
            f"{draw.folder.name} {draw.seed} {change.get('seed')}".encode()
        )
        model = hsiscale.Rank1FNN(**parameters).fit(case.cube, case.train)
        found = hsiscale.assess(model.predict(case.cube), case.test)
        error = abs(model.estimate().overall_accuracy - found.overall_accuracy)
    finally:
        vars(POLICY).update(defaults)
    return Score(100 * found.overall_accuracy, 100 * found.mean_class_accuracy, 100 * error)


def main() -> None:
    cases = parse_arguments(__doc__, draws=3)

    def by_case(change: Change) -> np.ndarray:
        scores = score_all(partial(score, change), cases)
        return np.array([np.mean(own, axis=0) for own in scores.values()])

    defaults = by_case({})
    header("Change", "Accuracy", "In the worst case", "Mean per class", "Error of the estimate")
    row(
        "The defaults",
        f"{defaults[:, 0].mean():.2f}",
        "",
        *(f"{v:.2f}" for v in defaults.mean(0)[1:]),
    )
    for title, change in changes().items():
        differences = by_case(change) - defaults
        accuracy, per_class, error = differences.mean(axis=0)
        worst = f"{differences[:, 0].min():+.1f} ({list(cases)[differences[:, 0].argmin()]})"
        row(title, f"{accuracy:+.2f}", worst, f"{per_class:+.2f}", f"{error:+.2f}")


if __name__ == "__main__":
    main()
