"""The outcome of comparing a map with references, and what the folds find wrong with labels."""

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, TypedDict

import numpy as np

from hsiscale.assessment.metrics import StratifiedEstimate, ratio
from hsiscale.errors import listed
from hsiscale.labels.table import Labels
from hsiscale.legend import Legend
from hsiscale.scenes.combining.canvas import Places

# `class` cannot be the name of a field in the other syntax.
Suspect = TypedDict(
    "Suspect",
    {
        "file": str | None,
        "layer": str | None,  # Only in a file of which several were read.
        "fid": int | None,
        "class": str,
        "looks_like": str,
        "probability": float,
        "pixels": int,
        "x": float,
        "y": float,
    },
)


class ConfusedPair(TypedDict):
    classes: list[str]
    share: float


class Tested(NamedTuple):
    """Some of the references, and whether the map is right at each. They lie on these `places`."""

    labels: Labels
    right: np.ndarray
    places: Places


class Assessed:
    """The figures for any kind of map. `api/results.py` describes those of each."""

    _target: ClassVar[str]

    def to_dict(self) -> dict[str, Any]:
        """Return the figures as `hsiscale assess --json` prints them.

        Returns
        -------
        dict

        Examples
        --------
        >>> figures = hsiscale.assess("map.tif", "reference.gpkg", field="class").to_dict()
        >>> figures["classes"][0]["name"]
        'crop'
        """
        return {"target": self._target, **self._figures()}

    def _figures(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}


@dataclass(frozen=True, repr=False, eq=False)
class Accuracy(Assessed):
    """The figures for a map of classes."""

    overall_accuracy: float
    mean_class_accuracy: float
    kappa: float
    confusion: np.ndarray
    classes: list[dict[str, Any]]
    method: str
    interval: tuple[float, float] | None = None
    held_out_accuracy: float | None = None
    untested: list[str] = field(default_factory=list)
    suspects: list[Suspect] = field(default_factory=list)
    confused_pairs: list[ConfusedPair] = field(default_factory=list)
    _tested: Tested | None = None
    _from_polygons: bool = False
    _target = "classes"

    def _figures(self) -> dict[str, Any]:
        figures: dict[str, Any] = {
            "overall_accuracy": self.overall_accuracy,
            "interval": list(self.interval) if self.interval else None,
            "mean_class_accuracy": self.mean_class_accuracy,
            "kappa": _finite_or_none(self.kappa),
            "confusion": self.confusion.tolist(),
            "classes": self.classes,
            "method": self.method,
        }
        if self.held_out_accuracy is not None:
            figures["held_out_accuracy"] = self.held_out_accuracy
            figures["untested"] = self.untested
        return figures

    def __repr__(self) -> str:
        if self.held_out_accuracy is not None and self.interval:
            low, high = self.interval
            return (
                f"Overall accuracy {self.overall_accuracy:.0%} (likely {low:.0%} to {high:.0%}), "
                f"estimated for the map; {self.held_out_accuracy:.0%} of held-out labels were right"
                f", and {self.mean_class_accuracy:.0%} as a mean per class"
                + (f"; not tested: {listed(self.untested)}" if self.untested else "")
            )
        bounds = " (95% interval {:.1%} to {:.1%})".format(*self.interval) if self.interval else ""
        return (
            f"Overall accuracy {self.overall_accuracy:.1%}{bounds}, mean per-class accuracy "
            f"{self.mean_class_accuracy:.1%}, kappa {self.kappa:.3f}"
        )


def summarise(
    matrix: np.ndarray,
    legend: Legend,
    method: str,
    estimate: StratifiedEstimate | None = None,
    tested: Tested | None = None,
) -> Accuracy:
    """Work out the figures for a confusion matrix of counts.

    With an `estimate`, the counts are a stratified sample's, and the figures are the whole map's.
    """
    columns = {"reference_pixels": matrix.sum(axis=1), "map_pixels": matrix.sum(axis=0)}
    weighted, interval = matrix, None
    if estimate:
        weighted = estimate.shares
        columns |= estimate.columns
        accuracy = float(np.trace(weighted))
        interval = max(accuracy - estimate.half_width, 0), min(accuracy + estimate.half_width, 1)
    right, referenced, mapped = np.diag(weighted), weighted.sum(axis=1), weighted.sum(axis=0)
    columns |= {
        "users_accuracy": ratio(right, mapped),
        "producers_accuracy": ratio(right, referenced),
        "f1": ratio(2 * right, mapped + referenced),
    }
    classes = [
        entry | {name: _finite_or_none(values[index].item()) for name, values in columns.items()}
        for index, entry in enumerate(legend.to_json())
    ]
    shares = weighted / weighted.sum()
    agreed, by_chance = np.trace(shares), shares.sum(axis=0) @ shares.sum(axis=1)
    return Accuracy(
        overall_accuracy=float(agreed),
        mean_class_accuracy=float(np.nanmean(columns["producers_accuracy"])),
        kappa=float(ratio(agreed - by_chance, 1 - by_chance)),
        confusion=matrix,
        classes=classes,
        method=method,
        interval=interval,
        _tested=tested,
    )


def _finite_or_none(value: float) -> float | None:
    return value if math.isfinite(value) else None
