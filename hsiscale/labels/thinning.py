"""A sample of the labels, for when they cover more pixels than training can hold.

Each square of a fixed lattice draws a number from 0 to 1, and a class keeps its pixels in the
squares whose number is below the class's rate. Rates only fall as more labels are found, so
thinning on the way gives the same sample as thinning once at the end, in any order of reading.
Whole squares are kept because their pixels share the neighbours that training must read.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hsiscale.grid import Window
from hsiscale.labels.source import ClassValue, Source

MOST_LABELS = 10_000_000
SAMPLE_SIZE = 1_000_000
# A rare class keeps an equal share of the sample, within these bounds.
_RARE_CLASS_BOUNDS = (5_000, 50_000)
_SQUARE_SIDE = 16
_BATCH_PIXELS = 1 << 20


class OwnedPixels(NamedTuple):
    """Labelled pixels, each with the index of its feature or its raster value."""

    rows: np.ndarray
    cols: np.ndarray
    owners: np.ndarray

    def take(self, chosen: np.ndarray) -> "OwnedPixels":
        return OwnedPixels(self.rows[chosen], self.cols[chosen], self.owners[chosen])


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
        self._kept: list[OwnedPixels] = []
        self._uncounted: list[OwnedPixels] = []
        self._uncounted_pixels = 0

    @property
    def is_sample(self) -> bool:
        return bool(self.counts.sum() > MOST_LABELS)

    def add(self, batch: OwnedPixels) -> None:
        self._uncounted.append(batch)
        self._uncounted_pixels += len(batch.rows)
        if self._uncounted_pixels >= _BATCH_PIXELS:
            self._count_and_keep()

    def finish(self) -> OwnedPixels:
        """Return the pixels that are kept."""
        self._count_and_keep()
        return self._thinned(joined(self._kept))

    def _count_and_keep(self) -> None:
        batch = joined(self._uncounted)
        self._uncounted = []
        self._uncounted_pixels = 0
        self.counts += np.bincount(batch.owners, minlength=len(self.counts))
        self._kept.append(self._thinned(batch))
        if sum(len(kept.rows) for kept in self._kept) > MOST_LABELS:
            self._kept = [joined([self._thinned(kept) for kept in self._kept])]

    def _thinned(self, pixels: OwnedPixels) -> OwnedPixels:
        if not self.is_sample:
            return pixels
        rates = _rates(np.bincount(self.classes, self.counts), self._keep_rare)
        return _sample(pixels, rates[self.classes])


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
    if not len(pixels.rows):
        return pixels
    rows = pixels.rows // _SQUARE_SIDE
    cols = pixels.cols // _SQUARE_SIDE
    squares = Window.around(rows, cols)
    if squares.size < len(rows):  # It is then quicker to draw for each square, and look that up.
        _, width = squares.shape
        draws = _draws(*np.mgrid[squares.slices]).take(
            (rows - squares.top) * width + (cols - squares.left)
        )
    else:
        draws = _draws(rows, cols)
    return pixels.take(np.flatnonzero(draws < owner_rates.take(pixels.owners)))


def _draws(rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Return a number from 0 to 1 that depends only on the row and column, by SplitMix64."""
    bits = (rows.astype(np.uint64) << 32 | cols.astype(np.uint64)) + 0x9E3779B97F4A7C15
    bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9
    bits = (bits ^ bits >> 27) * 0x94D049BB133111EB
    return np.asarray((bits ^ bits >> 31) / 2.0**64)
