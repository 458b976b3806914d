"""Labelled pixels, as lists."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from hsiscale.errors import LabelError
from hsiscale.legend import MAX_CODE, Legend

_COLUMN_BITS = 31  # A key holds a column, which is an int32, below its row.
_GROUP_SIDE = 8  # Squares are ordered in groups of this many down and across.


NO_FEATURE = -1  # For a label from a raster, among labels from features.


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
        square_rows = (self.rows // side).astype(np.int64)
        square_cols = self.cols // side
        return (square_rows << _COLUMN_BITS) | square_cols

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
    """

    file: str
    fids: np.ndarray
    drawn: str | None = None
    layer: str | None = None
    paths: tuple[str, ...] = ()
    points: DrawnPoints | None = None


class LibraryLabels(NamedTuple):
    """A library's spectra on a scene's bands, still in the library's own units.

    Attributes:
        name: What messages call the library.
        values: (spectra, bands), with NaN where a spectrum does not cover a band.
        codes: Their classes.
        titles: What messages call each spectrum.
        unit_groups: A number for each, which those that must be in the same units share.
        paths: Every file that was read for it.
    """

    name: str
    values: np.ndarray
    codes: np.ndarray
    titles: np.ndarray
    unit_groups: np.ndarray
    paths: tuple[str, ...]


@dataclass(frozen=True)
class Labels(Pixels):
    """Pixels with their classes. Each array has one entry for each label.

    Attributes:
        codes: The classes' codes in the legend, as uint16.
        features: The number of the point or polygon behind each label, counted through all
            the `origins`. It is None if there are only rasters.
        notes: Counts of what was read, and of what was left out for each reason.
        textual: Whether the classes came as text, so that their codes are made up.
        origins: The files that the labels came from.
        mixed: The pixels that `--min-cover` left out. They test the map, but do not train it.
        fractions: (labels, classes), each class's share, if the labels are for cover fractions.
            `codes` then has the class with the largest share.
        has_rest: Whether the class `other` is what measured shares leave over, whatever that is.
        library: Further labels, which have no place in the scene.
    """

    codes: np.ndarray
    legend: Legend
    features: np.ndarray | None = None
    notes: Mapping[str, int] = field(default_factory=dict)
    textual: bool = False
    origins: tuple[Origin, ...] = ()
    mixed: "Labels | None" = None
    fractions: np.ndarray | None = None
    has_rest: bool = False
    library: LibraryLabels | None = None

    @classmethod
    def none(cls, of_fractions: bool) -> "Labels":
        """Return no labels and no classes, for a library to join."""
        fractions = np.zeros((0, 0), np.float32) if of_fractions else None
        rows, cols = np.zeros((2, 0), np.int32)
        return cls(rows, cols, np.zeros(0, np.uint16), Legend.of(()), fractions=fractions)

    def __getitem__(self, chosen: np.ndarray | slice | list[int]) -> Self:
        """Return the labels that a mask, indices or a slice chooses, under the same legend."""
        return replace(
            self,
            rows=self.rows[chosen],
            cols=self.cols[chosen],
            codes=self.codes[chosen],
            features=None if self.features is None else self.features[chosen],
            fractions=None if self.fractions is None else self.fractions[chosen],
        )

    def followed_by(self, other: "Labels") -> "Labels":
        """Return both one's pixels and classes. They must have the same legend."""
        both = self.plus(other)
        fractions = None
        if self.fractions is not None and other.fractions is not None:
            fractions = np.concatenate([self.fractions, other.fractions])
        codes = np.append(self.codes, other.codes)
        return Labels(both.rows, both.cols, codes, self.legend, fractions=fractions)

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
        if self.fractions is None:
            return self.counts
        return np.rint(self.fractions.sum(axis=0, dtype=float)).astype(int)

    @property
    def library_counts(self) -> np.ndarray:
        """How many of the library's spectra each class has."""
        classes = np.searchsorted(self.legend.codes, self.library.codes if self.library else [])
        return np.bincount(classes, minlength=len(self.legend))

    def without_empty_classes(self) -> "Labels":
        is_present = self.counts > 0 if self.fractions is None else self.fractions.any(axis=0)
        present = np.array(self.legend.codes, int)[is_present | (self.library_counts > 0)]
        return self.under(self.legend.with_codes(present))

    def under(self, legend: Legend) -> "Labels":
        """Return the labels under a legend that has further classes, or lacks empty ones."""
        if self.fractions is None:
            return replace(self, legend=legend)
        is_same = np.equal.outer(self.legend.codes, legend.codes).astype(np.float32)
        return replace(self, legend=legend, fractions=self.fractions @ is_same)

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
        arrays = [self.rows, self.cols, self.codes]
        arrays += [] if self.fractions is None else [self.fractions]
        arrays += [self.library.values, self.library.codes] if self.library else []
        for array in arrays:
            digest.update(np.ascontiguousarray(array).ravel().data)
        return digest.hexdigest()


def join_labels(parts: Sequence[tuple[int, Labels]]) -> Labels:
    """Put the labels of several scenes on one canvas. A part is a scene's first row and labels."""
    scenes = [labels for _, labels in parts]
    if len(scenes) == 1:
        return scenes[0]
    textual = all(labels.textual for labels in scenes)
    legends = [labels.legend for labels in scenes]
    if textual:
        legends = _recoded_by_name(legends)
    legend = _joined_legend(legends)

    def joined(each: Sequence[Labels]) -> Labels:
        codes = zip(legends, each, strict=True)
        rows = zip(parts, each, strict=True)
        return Labels(
            rows=np.concatenate([labels.rows + np.int32(top) for (top, _), labels in rows]),
            cols=np.concatenate([labels.cols for labels in each]),
            codes=np.concatenate(
                [np.array(own.codes, "u2")[labels.classes] for own, labels in codes]
            ),
            legend=legend,
        )

    mixed = joined([labels.mixed or labels[:0] for labels in scenes])
    origins = tuple(origin for labels in scenes for origin in labels.origins)
    features = _feature_numbers(scenes)
    recoded = (replace(labels, legend=own) for own, labels in zip(legends, scenes, strict=True))
    fractions = [own for labels in recoded if (own := labels.under(legend).fractions) is not None]
    return replace(
        joined(scenes),
        features=features,
        textual=textual,
        origins=origins,
        mixed=mixed,
        has_rest=any(labels.has_rest for labels in scenes),
        fractions=np.concatenate(fractions) if fractions else None,
    )


def _feature_numbers(scenes: Sequence[Labels]) -> np.ndarray:
    """Number the features on from scene to scene, as their origins are listed."""
    numbers = []
    earlier = 0
    for labels in scenes:
        own = np.full(len(labels), NO_FEATURE) if labels.features is None else labels.features
        numbers.append(np.where(own == NO_FEATURE, NO_FEATURE, own + earlier))
        earlier += sum(len(origin.fids) for origin in labels.origins)
    return np.concatenate(numbers)


def _recoded_by_name(legends: Sequence[Legend]) -> list[Legend]:
    """Return the legends with codes that count from 1 through the sorted names of them all."""
    names = sorted({name for legend in legends for name in legend.names})
    code_of = {name: code for code, name in enumerate(names, 1)}
    return [
        replace(legend, codes=tuple(code_of[name] for name in legend.names)) for legend in legends
    ]


def _joined_legend(legends: Iterable[Legend]) -> Legend:
    """Return one legend of all the classes. Each keeps the first of its colours that is free."""
    names: dict[int, str] = {}
    colours: dict[int, str] = {}
    for legend in legends:
        for code, name, colour in legend:
            if names.setdefault(code, name) != name:
                raise LabelError(f"Class {code} is both {names[code]} and {name}. Use one legend.")
            if colour not in colours.values():
                colours.setdefault(code, colour)
    return Legend.of(codes=names.keys(), names=names, colours=colours)
