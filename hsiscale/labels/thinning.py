"""A sample of the labels, for when they cover more pixels than training can hold.

Each square of a fixed lattice draws a number from 0 to 1, and a class keeps its pixels in the
squares whose number is below the class's rate. Rates only fall as more labels are found, so
thinning on the way gives the same sample as thinning once at the end, in any order of reading.
Whole squares are kept because their pixels share the neighbours that training must read.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hsiscale.grid import Window
from hsiscale.labels.source import ClassValue, OwnedPixels, Source

MOST_LABELS = 10_000_000
SAMPLE_SIZE = 1_000_000
# A rare class keeps an equal share of the sample, within these bounds.
_RARE_CLASS_BOUNDS = (5_000, 50_000)
_SQUARE_SIDE = 16


def joined(batches: Sequence[OwnedPixels]) -> OwnedPixels:
    """Return the batches end to end, as int32."""
    if not batches:
        return OwnedPixels(*np.zeros((3, 0), np.int32))
    columns = zip(*batches, strict=True)
    return OwnedPixels(*(np.concatenate(column, dtype=np.int32) for column in columns))


class Collector:
    """Gathers one source's pixels in bounded memory: all of them, or past the limit a sample.

    Attributes:
        classes: For each owner, a small number that stands for its class.
        counts: How many pixels each owner was found to have.
    """

    def __init__(self, classes: np.ndarray, keep_rare: bool) -> None:
        self.classes = classes
        self.counts = np.zeros(len(classes), np.int64)
        self._keep_rare = keep_rare
        self._class_counts = np.zeros(classes.max() + 1, np.int64)
        self._found = 0
        self._kept: list[OwnedPixels] = []
        self._held = 0

    @property
    def is_sample(self) -> bool:
        return self._found > MOST_LABELS

    def add(self, pixels: OwnedPixels) -> None:
        self._count(*np.unique(pixels.owners, return_counts=True))
        self._keep(pixels)

    def add_plane(self, window: Window, labelled: np.ndarray, owners: np.ndarray | int) -> None:
        """Add the pixels that a (y, x) mask marks. `owners` is a plane too, or one for them all.

        Once sampling has begun, pixels are listed only in the squares that may be kept.
        """
        if isinstance(owners, int):
            present = np.array([owners])
            self._count(present, np.array([np.count_nonzero(labelled)]))
        else:
            counts = np.bincount(owners[labelled])
            present = np.flatnonzero(counts)
            self._count(present, counts[present])
        if self.is_sample:
            highest_rate = self._class_rates()[self.classes[present]].max(initial=0)
            labelled = labelled & _squares_below(highest_rate, window)
        _, width = window.shape
        rows, cols = np.divmod(np.flatnonzero(labelled), width)
        own = np.broadcast_to(owners, window.shape)[rows, cols]
        self._keep(OwnedPixels(rows + window.top, cols + window.left, own))

    def finish(self) -> OwnedPixels:
        """Return the pixels that are kept."""
        return self._thinned(joined(self._kept))

    def _count(self, owners: np.ndarray, counts: np.ndarray) -> None:
        self.counts[owners] += counts
        np.add.at(self._class_counts, self.classes[owners], counts)
        self._found += int(counts.sum())

    def _keep(self, pixels: OwnedPixels) -> None:
        self._kept.append(joined([pixels]))
        self._held += len(pixels.rows)
        if self._held > MOST_LABELS:
            remaining = self.finish()
            self._kept = [remaining]
            self._held = len(remaining.rows)

    def _class_rates(self) -> np.ndarray:
        return _rates(self._class_counts, self._keep_rare)

    def _thinned(self, pixels: OwnedPixels) -> OwnedPixels:
        return _sample(pixels, self._class_rates()[self.classes]) if self.is_sample else pixels


def thin_sources(sources: Sequence[Source], keep_rare: bool) -> list[Source]:
    """Return the sources with a sample of their pixels, if between them they pass the limit."""
    found = Counter[ClassValue]()
    for source in sources:
        found.update(source.found)
    if found.total() <= MOST_LABELS:
        return list(sources)
    rate_of = dict(zip(found, _rates(np.array(list(found.values())), keep_rare), strict=True))
    thinned = []
    for source in sources:
        rates = np.array([rate_of.get(value, 1.0) for value in source.values])
        kept = _sample(OwnedPixels(source.rows, source.cols, source.owners), rates)
        thinned.append(replace(source, rows=kept.rows, cols=kept.cols, owners=kept.owners))
    return thinned


def _rates(counts: np.ndarray, keep_rare: bool) -> np.ndarray:
    """Return the share that each class keeps of this many pixels. It may be above 1."""
    common_rate = SAMPLE_SIZE / counts.sum()
    if not keep_rare:
        return np.full(len(counts), common_rate)
    least_pixels = np.clip(SAMPLE_SIZE / np.count_nonzero(counts), *_RARE_CLASS_BOUNDS)
    return np.asarray(np.maximum(common_rate, least_pixels / np.maximum(counts, 1)))


def _sample(pixels: OwnedPixels, owner_rates: np.ndarray) -> OwnedPixels:
    return pixels.take(draws_of_squares(pixels.rows, pixels.cols) < owner_rates[pixels.owners])


def draws_of_squares(rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Return the number that each pixel's square drew."""
    return draws_at(rows // _SQUARE_SIDE, cols // _SQUARE_SIDE)


def _squares_below(rate: float, window: Window) -> np.ndarray:
    """Mark, as (y, x), the window's pixels whose square drew less than the rate."""
    rows, row_heights = np.unique(
        np.arange(window.top, window.bottom) // _SQUARE_SIDE, return_counts=True
    )
    cols, col_widths = np.unique(
        np.arange(window.left, window.right) // _SQUARE_SIDE, return_counts=True
    )
    is_below = draws_at(rows[:, np.newaxis], cols) < rate
    return is_below.repeat(col_widths, axis=1).repeat(row_heights, axis=0)


def draws_at(rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Return a number from 0 to 1 that depends only on the row and column, by SplitMix64."""
    bits = (rows.astype(np.uint64) << 32 | cols.astype(np.uint64)) + 0x9E3779B97F4A7C15
    bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9
    bits = (bits ^ bits >> 27) * 0x94D049BB133111EB
    return np.asarray((bits ^ bits >> 31) / 2.0**64)
