"""What every kind of label source gives: one file's labels, before classes have codes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hsiscale.labels.omissions import LabelCounts
from hsiscale.labels.pixels import Origin

# A class as a file gives it: a number or text. None means no class.
ClassValue = int | float | str | None


class OwnedPixels(NamedTuple):
    """Labelled pixels, each with the index of its feature or its raster value."""

    rows: np.ndarray
    cols: np.ndarray
    owners: np.ndarray

    def take(self, chosen: np.ndarray) -> "OwnedPixels":
        return OwnedPixels(self.rows[chosen], self.cols[chosen], self.owners[chosen])


@dataclass(frozen=True)
class Source:
    """The pixels that one file labels. A pixel appears once for each feature that claims it.

    Attributes:
        rows: Each pixel's row on the canvas, as int32.
        cols: Each pixel's column, as int32.
        owners: For each pixel, an index into `values`.
        values: The class of each feature, or each distinct value of a raster.
        names: The names that the file gives its classes.
        colours: The colours that the file gives its classes, as `#rrggbb`.
        account: What was read, and what was left out.
        origin: The file, and its features' ids.
        found: How many pixels each class has in the file, before any sampling.
        mixed: The pixels that `--min-cover` left out.
        file_layers: The names of all the file's layers.
    """

    rows: np.ndarray
    cols: np.ndarray
    owners: np.ndarray
    values: Sequence[ClassValue]
    names: Mapping[ClassValue, str]
    colours: Mapping[ClassValue, str]
    account: LabelCounts
    origin: Origin
    found: Mapping[ClassValue, int]
    mixed: OwnedPixels | None = None
    file_layers: Sequence[str] = ()

    @property
    def has_features(self) -> bool:
        """Whether the owners are points, lines and polygons, and not a raster's values."""
        return self.account.features > 0
