"""The rasters that a model can give."""

import math
from dataclasses import dataclass

import numpy as np

from hsiscale.legend import Legend
from hsiscale.scenes.maps import FRACTIONS_TAG, QUANTITY_TAG


@dataclass(frozen=True)
class Layer:
    """One raster of results. It is computed by the property of `ChunkResults` that has its name.

    Attributes:
        has_codes: Whether it holds the legend's codes, of which overviews take the commonest. Any
            other is float32 with NaN for nodata, and overviews take its mean.
        per_class: Whether it has a band for each class or quantity, or else just one.
        from_probabilities: Whether it is made from those, and so can be stored as integers.
        tag: The one by which its file says what it holds, if its legend does not.
    """

    name: str
    has_codes: bool = False
    per_class: bool = False
    from_probabilities: bool = False
    tag: str | None = None

    @property
    def needs_scores(self) -> bool:
        """Whether it takes all of the network's outputs, and not just the largest."""
        return self.per_class or self.from_probabilities

    def band_names(self, legend: Legend) -> tuple[str, ...]:
        return legend.names if self.per_class else (self.name,)

    def dtype(self, legend: Legend) -> np.dtype:
        return legend.dtype if self.has_codes else np.dtype(np.float32)

    def nodata(self, legend: Legend) -> float:
        return legend.nodata if self.has_codes else math.nan


CLASSES = Layer("classes", has_codes=True)
FRACTIONS = Layer("fractions", per_class=True, from_probabilities=True, tag=FRACTIONS_TAG)
QUANTITY = Layer("quantity", per_class=True, tag=QUANTITY_TAG)
UNCERTAINTY = Layer("uncertainty", per_class=True, tag=QUANTITY_TAG)
PROBABILITIES = Layer("probabilities", per_class=True, from_probabilities=True)
CONFIDENCE = Layer("confidence", from_probabilities=True)
DISSIMILARITY = Layer("dissimilarity")
FILLED = Layer("filled")  # Marks the pixels that lacked a date. It is only counted.
