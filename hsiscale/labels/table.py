"""The table of labels, which every reader gives and every user of labels takes."""

import hashlib
from collections import Counter
from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import reduce
from typing import Any, NamedTuple, Self

import numpy as np

from hsiscale.grid import OwnedPixels
from hsiscale.labels.omissions import LabelCounts
from hsiscale.legend import MAX_CODE, Legend

_COLUMN_BITS = 31  # A key holds a column, which is an int32, below its row.
_GROUP_SIDE = 8  # Squares are ordered in groups of this many down and across.


NO_FEATURE = -1  # For a label from a raster, among labels from features.
NO_GROUP = -1


class Claims(Enum):
    """What a shape or a raster says of the pixels that it covers."""

    PIXELS = auto()  # The class at a pixel's centre has all of it.
    SHARES = auto()  # Each class has as much of a pixel as it covers.
    VALUES = auto()  # Their mean has a measured value.


@dataclass(frozen=True)
class Pixels:
    """A list of pixels, by their rows and columns as int32."""

    rows: np.ndarray
    cols: np.ndarray

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, chosen: np.ndarray | slice | list[int]) -> Self:
        """Return the pixels that a mask, indices or a slice chooses."""
        return replace(self, rows=self.rows[chosen], cols=self.cols[chosen])

    def plus(self, other: "Pixels") -> "Pixels":
        return Pixels(np.append(self.rows, other.rows), np.append(self.cols, other.cols))

    @property
    def places(self) -> np.ndarray:
        """(pixels, 2), each one's row and column."""
        return np.column_stack([self.rows, self.cols])

    def keys(self, side: int = 1) -> np.ndarray:
        """Return an int64 for each pixel that names its square, in a lattice of this side.

        Pixels in the same square have the same key, and keys sort the squares row by row.
        """
        return ((self.rows // side).astype(np.int64) << _COLUMN_BITS) | (self.cols // side)

    def blocks(self, side: int) -> list[np.ndarray]:
        """Return the pixels' indices, as an array for each square of this side that has any.

        The squares come group by group, and row by row within a group, so that those which are
        close in the list are close in the scene.
        """
        if not len(self):
            return []
        keys = self.keys(_GROUP_SIDE * side) * _GROUP_SIDE**2
        keys += (self.rows // side) % _GROUP_SIDE * _GROUP_SIDE  # The row within the group,
        keys += (self.cols // side) % _GROUP_SIDE  # and the column.
        order = np.argsort(keys, kind="stable").astype(np.int32)
        square_starts = np.flatnonzero(np.diff(keys[order])) + 1
        return np.split(order, square_starts)


class DrawnPoints(NamedTuple):
    """A stratified sample from `hsiscale sample`, with an entry for each point, filled in or not.

    Attributes:
        strata: The code of the map's class in which each was drawn.
        sizes: That class's hectares, or with no CRS its pixels. NaN if the file does not say.
        rows, cols: Where each lies on the first scene, or beyond it.
    """

    strata: np.ndarray
    sizes: np.ndarray
    rows: np.ndarray
    cols: np.ndarray


class Origin(NamedTuple):
    """A label file, or one of its layers.

    Attributes:
        fids: OGR's id for each of its features. A raster has none.
        drawn: "stratified" or "suggested", for points that `hsiscale sample` wrote.
        layer: The layer in which the ids count, if the file has several.
        paths: Every file that was read for it.
        points: Those of a stratified sample.
        file_layers: The names of all the file's layers.
    """

    file: str
    fids: np.ndarray
    drawn: str | None = None
    layer: str | None = None
    paths: tuple[str, ...] = ()
    points: DrawnPoints | None = None
    file_layers: Sequence[str] = ()


class LibraryLabels(NamedTuple):
    """A library's spectra on a scene's bands, still in the library's own units.

    Attributes:
        name: What messages call the library.
        values: (spectra, bands), with NaN where a spectrum does not cover a band.
        codes: Their classes.
        titles: What messages call each spectrum.
        unit_groups: A number for each, which those that must be in the same units share.
        paths: Every file that was read for it.
        groups: As in `Labels`.
        quantities: (spectra, quantities), as in `Labels`.
    """

    name: str
    values: np.ndarray
    codes: np.ndarray
    titles: np.ndarray
    unit_groups: np.ndarray
    paths: tuple[str, ...]
    groups: np.ndarray | None = None
    quantities: np.ndarray | None = None


@dataclass(frozen=True)
class Labels(Pixels):
    """Pixels with their classes. Each array has one entry for each label.

    Attributes:
        codes: The classes' codes in the legend, as uint16.
        features: The number of the point or polygon behind each label, counted through all
            the `origins`. It is None if there are only rasters.
        groups: A number for each label's value of `--group`, or NO_GROUP where it has none.
        weights: How much evidence each holds, where a lone point holds 1. Training sets them.
        shares: While labels of cover are read, the share of its pixel that each row claims. While
            quantities are, each row's value.
        found: How many pixels each class had, by its code, before any sampling.
        account: What was read and left out, until the user has been told.
        notes: The same afterwards, as models keep it.
        origins: The files that the labels came from.
        mixed: The pixels that `--min-cover` left out. They test the map, but do not train it.
        fractions: (labels, classes), each class's share, if the labels are for cover fractions.
            `codes` then has the class with the largest share.
        told_apart: If `other` is whatever measured shares leave over, the codes that they have.
        quantities: (labels, quantities), with NaN for what was not measured. The legend then names
            the quantities, and `codes` has the rarest of each label's.
        plots: The pixels of those `features` whose value is the mean of several, in their order.
            Such a plot is one label, which lies in its middle.
        library: Further labels, which have no place in the scene.
    """

    codes: np.ndarray
    legend: Legend
    features: np.ndarray | None = None
    groups: np.ndarray | None = None
    weights: np.ndarray | None = None
    shares: np.ndarray | None = None
    found: Mapping[int, int] = field(default_factory=dict)
    account: LabelCounts = field(default_factory=LabelCounts)
    notes: Mapping[str, int] = field(default_factory=dict)
    origins: tuple[Origin, ...] = ()
    mixed: "Labels | None" = None
    fractions: np.ndarray | None = None
    told_apart: frozenset[int] | None = None
    quantities: np.ndarray | None = None
    plots: OwnedPixels | None = None
    library: LibraryLabels | None = None

    @classmethod
    def none(cls) -> "Labels":
        """Return no labels and no classes, for a library to join."""
        rows, cols = np.zeros((2, 0), np.int32)
        return cls(rows, cols, np.zeros(0, np.uint16), Legend.of(()))

    def __getitem__(self, chosen: np.ndarray | slice | list[int]) -> Self:
        """Return the labels that a mask, indices or a slice chooses, under the same legend."""
        arrays = {name: v for name, v in vars(self).items() if isinstance(v, np.ndarray)}
        chosen_rows: dict[str, Any] = {name: array[chosen] for name, array in arrays.items()}
        return replace(self, **chosen_rows)

    def followed_by(self, other: "Labels") -> "Labels":
        """Return both one's pixels and classes. They must have the same legend."""
        both = self.plus(other)
        stacked: dict[str, Any] = {
            name: np.concatenate([getattr(self, name), getattr(other, name)])
            for name in ("codes", "fractions", "quantities")
            if getattr(self, name) is not None and getattr(other, name) is not None
        }
        weights = np.append(self.evidence, other.evidence)
        return Labels(both.rows, both.cols, legend=self.legend, weights=weights, **stacked)

    def moved(self, down: int) -> "Labels":
        rows = self.rows + np.int32(down)
        return replace(self, rows=rows, mixed=self.mixed.moved(down) if self.mixed else None)

    @property
    def with_plots(self) -> Pixels:
        """Each label's own pixel, and after those the pixels of any plots."""
        pixels = Pixels(self.rows, self.cols)
        return pixels.plus(Pixels(self.plots.rows, self.plots.cols)) if self.plots else pixels

    @property
    def shares_or_ones(self) -> np.ndarray:
        return np.ones(len(self), np.float32) if self.shares is None else self.shares

    def groups_or(self, numbers: np.ndarray) -> np.ndarray:
        """Number the user's groups from 0, with the given numbers for the labels that have none."""
        if self.groups is not None:
            numbers = np.where(self.groups == NO_GROUP, -1 - numbers, self.groups)
        return np.unique(numbers, return_inverse=True)[1]

    @property
    def evidence(self) -> np.ndarray:
        """The weights, or 1 for each label that has not been weighed."""
        return np.ones(len(self), np.float32) if self.weights is None else self.weights

    @property
    def class_evidence(self) -> np.ndarray:
        return np.bincount(self.classes, self.weights, len(self.legend))

    @property
    def classes(self) -> np.ndarray:
        """Each label's class, as an index into the legend."""
        index_of_code = np.zeros(MAX_CODE + 1, np.int16)
        index_of_code[list(self.legend.codes)] = np.arange(len(self.legend))
        return index_of_code[self.codes]

    @property
    def counts(self) -> np.ndarray:
        """How many labels each class of the legend has."""
        return np.bincount(self.classes, minlength=len(self.legend))

    @property
    def amounts(self) -> np.ndarray:
        """How many pixels' worth each class has: its labels, or what its fractions add up to."""
        if self.quantities is not None:
            return np.asarray(np.isfinite(self.quantities).sum(axis=0))
        if self.fractions is None:
            return self.counts
        return np.rint(self.fractions.sum(axis=0, dtype=float)).astype(int)

    @property
    def library_counts(self) -> np.ndarray:
        """How many of the library's spectra each class has."""
        if self.library and self.library.quantities is not None:
            return np.asarray(np.isfinite(self.library.quantities).sum(axis=0))
        classes = np.searchsorted(self.legend.codes, self.library.codes if self.library else [])
        return np.bincount(classes, minlength=len(self.legend))

    def without_empty_classes(self) -> "Labels":
        is_present = self.counts > 0 if self.fractions is None else self.fractions.any(axis=0)
        present = np.array(self.legend.codes, int)[is_present | (self.library_counts > 0)].tolist()
        return self.under(self.legend.with_codes(present), {code: code for code in present})

    def under(self, legend: Legend, new_codes: Mapping[int, int]) -> "Labels":
        """Return the labels under another legend. A class with no new code must be empty."""
        by_old_code = np.zeros(MAX_CODE + 1, np.uint16)
        by_old_code[list(new_codes)] = list(new_codes.values())
        library = self.library
        is_unchanged = all(old == new for old, new in new_codes.items())
        found = Counter[int]()
        for old, new in new_codes.items():
            found[new] += self.found.get(old, 0)
        in_order = [new_codes.get(code, -1) for code in self.legend.codes]
        becomes = np.equal.outer(in_order, legend.codes)
        told_apart = self.told_apart and frozenset(by_old_code[list(self.told_apart)].tolist())
        return replace(
            self,
            legend=legend,
            codes=self.codes if is_unchanged else by_old_code[self.codes],
            found=found,
            mixed=self.mixed.under(legend, new_codes) if self.mixed else None,
            fractions=None if self.fractions is None else self.fractions @ becomes.astype("f4"),
            told_apart=told_apart,
            library=library and library._replace(codes=by_old_code[library.codes]),
        )

    def origin_of(self, feature: int) -> tuple[str | None, int | None]:
        """Return the file and OGR's id for a value of `features`, where they are known."""
        if feature == NO_FEATURE:
            rasters = [origin.file for origin in self.origins if not len(origin.fids)]
            return rasters[0] if len(rasters) == 1 else None, None
        origin, fid = self._locate(feature)
        return origin.file if origin else None, fid

    def layer_of(self, feature: int) -> str | None:
        """Return the layer for a value of `features`, if its file has several."""
        origin, _ = self._locate(feature)
        return origin.layer if origin else None

    def _locate(self, feature: int) -> tuple[Origin | None, int | None]:
        for origin in self.origins:
            if 0 <= feature < len(origin.fids):
                return origin, int(origin.fids[feature])
            feature -= len(origin.fids)
        return None, None

    @property
    def files(self) -> tuple[str, ...]:
        """Every file that was read for the labels, which no output may replace."""
        paths = [path for origin in self.origins for path in origin.paths]
        return tuple(dict.fromkeys([*paths, *(self.library.paths if self.library else ())]))

    def digest(self) -> str:
        """Return text that changes when the pixels, their classes or the legend do."""
        digest = hashlib.sha256(repr(self.legend).encode())
        arrays: list[np.ndarray | None] = [self.rows, self.cols, self.codes]
        arrays += [self.groups, self.weights, self.fractions, self.quantities, *(self.plots or ())]
        if library := self.library:
            arrays += [library.values, library.codes, library.groups, library.quantities]
        for array in arrays:
            if array is not None:
                digest.update(np.ascontiguousarray(array).ravel().data)
        return digest.hexdigest()


def join_labels(parts: Sequence[Labels]) -> Labels:
    """Return the rows of several files end to end, with their classes joined by name."""
    if len(parts) == 1:
        return parts[0]
    has_shares = any(part.shares is not None for part in parts)  # Their order is that of the bands.
    legend, new_codes = Legend.join([part.legend for part in parts], in_order=has_shares)
    parts = [part.under(legend, codes) for part, codes in zip(parts, new_codes, strict=True)]
    mixed = [part.mixed for part in parts if part.mixed]
    told_apart = [part.told_apart for part in parts if part.told_apart]
    # Features are numbered on from part to part, as their origins are listed.
    firsts = np.cumsum([0, *(sum(len(origin.fids) for origin in part.origins) for part in parts)])
    plots = [
        part.plots._replace(owners=part.plots.owners + first)
        for part, first in zip(parts, firsts, strict=False)
        if part.plots
    ]
    return Labels(
        rows=np.concatenate([part.rows for part in parts]),
        cols=np.concatenate([part.cols for part in parts]),
        codes=np.concatenate([part.codes for part in parts]),
        legend=legend,
        features=_feature_numbers(parts, firsts),
        plots=OwnedPixels.joined(plots) if plots else None,
        groups=joined_groups([part.groups for part in parts], parts),
        shares=np.concatenate([part.shares_or_ones for part in parts]) if has_shares else None,
        found=sum((Counter(part.found) for part in parts), Counter[int]()),
        account=sum((part.account for part in parts), LabelCounts()),
        origins=tuple(origin for part in parts for origin in part.origins),
        mixed=reduce(Labels.followed_by, mixed) if mixed else None,
        told_apart=frozenset.intersection(*told_apart) if told_apart else None,
    )


def joined_groups(groups: Sequence[np.ndarray | None], parts: Sequence[Sized]) -> np.ndarray | None:
    """Return each part's groups end to end, or None if no part has any."""
    if all(numbers is None for numbers in groups):
        return None
    pairs = zip(groups, map(len, parts), strict=True)
    return np.concatenate([np.full(size, NO_GROUP) if of is None else of for of, size in pairs])


def _feature_numbers(parts: Sequence[Labels], firsts: np.ndarray) -> np.ndarray | None:
    if all(part.features is None for part in parts):
        return None
    numbers = []
    for part, first in zip(parts, firsts, strict=False):
        within = np.full(len(part), NO_FEATURE) if part.features is None else part.features
        numbers.append(np.where(within == NO_FEATURE, NO_FEATURE, within + first))
    return np.concatenate(numbers, dtype=np.int32)
