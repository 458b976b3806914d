"""What every source of fractions gives: the shares of pixels that its classes claim."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hsiscale.errors import LabelError, listed, warn
from hsiscale.labels.omissions import LabelCounts
from hsiscale.labels.pixels import Origin
from hsiscale.labels.source import ClassValue
from hsiscale.scenes.fraction_rasters import whole_of

log = logging.getLogger(__name__)

OTHER = "other"  # The class that takes what measured fractions leave over.
SLACK = 0.02  # Rounded fractions need not sum to exactly 1.


class Shares(NamedTuple):
    """Claims on pixels. `classes` are indices into the claimant's values."""

    rows: np.ndarray
    cols: np.ndarray
    classes: np.ndarray
    shares: np.ndarray

    @classmethod
    def of_planes(cls, top: int, left: int, planes: np.ndarray) -> "Shares":
        """Return the claims in (classes, y, x) shares, which start at this row and column."""
        classes, rows, cols = np.nonzero(planes > 0)
        return cls(rows + top, cols + left, classes, planes[classes, rows, cols])

    @classmethod
    def joined(cls, batches: Sequence["Shares"]) -> "Shares":
        types = (np.int32, np.int32, np.uint16, np.float32)
        columns = zip(*batches, strict=True) if batches else [[np.zeros(0)]] * len(types)
        pairs = zip(columns, types, strict=True)
        return cls(*(np.concatenate(column).astype(kind, copy=False) for column, kind in pairs))


class Claimant(NamedTuple):
    """One file or layer of labels.

    Attributes:
        values: Its classes, as the file gives them.
        names, colours: Of those classes that have any.
        batches: Its claims, which are worked out as they are asked for.
        is_measured: Whether it states the shares, in a field or a band for each class.
        has_rest: Whether its `OTHER` is what they leave over, and so may be any further class.
    """

    values: Sequence[ClassValue]
    names: Mapping[ClassValue, str]
    colours: Mapping[ClassValue, str]
    batches: Iterable[Shares]
    account: LabelCounts
    origin: Origin
    is_measured: bool = False
    has_rest: bool = False


def warn_of_rest(name: str, classes: Sequence[str]) -> None:
    if classes:
        warn(
            f"{name}: {listed(classes)} will be mapped together as `{OTHER}`, since the measured "
            "shares do not tell them apart."
        )


class Measure(NamedTuple):
    """How a file states its fractions.

    Attributes:
        whole: The value of a whole pixel: 1, or 100 for percent.
        classes: Those that it names, and then `OTHER` if they leave some of a pixel over.
    """

    whole: float
    classes: tuple[str, ...]

    @classmethod
    def of(cls, stated: np.ndarray, names: Sequence[str], file: str) -> "Measure":
        """Judge by (classes, labels) values, of which none is missing."""
        sums = stated.sum(axis=0)
        whole = whole_of(stated)
        if (
            np.sum(sums > (1 + 5 * SLACK) * whole) > len(sums) // 10
            or sums.max(initial=0) > 2 * whole
        ):
            raise LabelError(
                f"The fractions in {file} ({listed(names)}) add up to as much as {sums.max():.4g}. "
                "Give shares from 0 to 1, or percent, of classes that do not overlap."
            )
        if whole != 1:
            log.info(f"The fractions in {file} are taken to be in percent.")
        has_rest = len(names) == 1 or (sums < (1 - SLACK) * whole).any()
        is_named = OTHER in map(str.casefold, names)
        return cls(whole, (*names, OTHER) if has_rest and not is_named else tuple(names))

    def shares(self, stated: np.ndarray) -> np.ndarray:
        """Return (classes, ...) shares that sum to 1, or to 0 where a value is missing."""
        shares = np.zeros((len(self.classes), *stated.shape[1:]), np.float32)
        shares[: len(stated)] = stated / self.whole
        folded = [name.casefold() for name in self.classes]
        if OTHER in folded:
            shares[folded.index(OTHER)] += np.maximum(1 - shares.sum(axis=0), 0)
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(shares / shares.sum(axis=0))
