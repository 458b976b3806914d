"""What the folds find wrong with the labels, in the form that `--json` prints."""

from typing import TypedDict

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
