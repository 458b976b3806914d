"""A sample of the labels, for when they cover more pixels than training can hold.

Each square of a fixed lattice draws a number from 0 to 1, and a class keeps its pixels in the
squares whose number is below the class's rate. Rates only fall as more labels are found, so
thinning on the way gives the same sample as thinning once at the end, in any order of reading.
Whole squares are kept because their pixels share the neighbours that training must read.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hsiscale.grid import OwnedPixels, Window
from hsiscale.labels.table import Labels
from hsiscale.legend import Legend

MOST_LABELS = 10_000_000
MOST_SHARES = 2_000_000  # Each of their pixels will have a value for every class.
SAMPLE_SIZE = 1_000_000
# A rare class keeps an equal share of the sample, within these bounds.
_RARE_CLASS_BOUNDS = (5_000, 50_000)
_SQUARE_SIDE = 16


class Sampling(NamedTuple):
    """Past the `limit` a sample is taken, which is even unless it `keeps_rare` classes."""

    limit: int
    keeps_rare: bool

    def rates(self, counts: np.ndarray) -> np.ndarray:
        """Return the share that each class keeps of this many pixels. It may be above 1."""
        common_rate = SAMPLE_SIZE / counts.sum()
        if not self.keeps_rare:
            return np.full(len(counts), common_rate)
        least_pixels = np.clip(SAMPLE_SIZE / np.count_nonzero(counts), *_RARE_CLASS_BOUNDS)
        return np.asarray(np.maximum(common_rate, least_pixels / np.maximum(counts, 1)))

    def thinned(self, labels: Labels) -> Labels:
        """Return a sample, if the files of these labels pass the limit between them."""
        found = np.array([labels.found.get(code, 0) for code in labels.legend.codes])
        if found.sum() <= self.limit:
            return labels
        rates = self.rates(found)[labels.classes]
        return labels[_draws_of_squares(labels.rows, labels.cols) < rates]


class Collector:
    """Gathers one file's pixels in bounded memory: all of them, or past the limit a sample.

    Attributes:
        codes: For each owner, the code of its class.
        counts: How many pixels each owner was found to have.
    """

    def __init__(self, codes: np.ndarray, sampling: Sampling) -> None:
        self.codes = codes
        self.counts = np.zeros(len(codes), np.int64)
        self._sampling = sampling
        self._class_counts = np.zeros(int(codes.max()) + 1, np.int64)
        self._kept: list[OwnedPixels] = []
        self._held = 0

    @property
    def is_sample(self) -> bool:
        return int(self._class_counts.sum()) > self._sampling.limit

    @property
    def found(self) -> dict[int, int]:
        """How many pixels each class has, by its code."""
        codes = np.flatnonzero(self._class_counts)
        return dict(zip(codes.tolist(), self._class_counts[codes].tolist(), strict=True))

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
            highest_rate = self._rates()[present].max(initial=0)
            labelled = labelled & _squares_below(highest_rate, window)
        _, width = window.shape
        rows, cols = np.divmod(np.flatnonzero(labelled), width)
        pixel_owners = np.broadcast_to(owners, window.shape)[rows, cols]
        self._keep(OwnedPixels(rows + window.top, cols + window.left, pixel_owners))

    def finish(self) -> OwnedPixels:
        """Return the pixels that are kept."""
        pixels = OwnedPixels.joined(self._kept)
        if not self.is_sample:
            return pixels
        rates = self._rates()[pixels.owners]
        return pixels.take(_draws_of_squares(pixels.rows, pixels.cols) < rates)

    def labels(self, pixels: OwnedPixels, legend: Legend) -> Labels:
        """Return some of the pixels as labels."""
        rows, cols, owners, shares = pixels
        codes = self.codes.astype(np.uint16)[owners]
        return Labels(rows, cols, codes, legend, shares=shares, found=self.found)

    def collect(self, batches: Iterable[OwnedPixels], legend: Legend) -> Labels:
        for batch in batches:
            self.add(batch)
        return self.labels(self.finish(), legend)

    def _count(self, owners: np.ndarray, counts: np.ndarray) -> None:
        self.counts[owners] += counts
        np.add.at(self._class_counts, self.codes[owners], counts)

    def _keep(self, pixels: OwnedPixels) -> None:
        self._kept.append(OwnedPixels.joined([pixels]))
        self._held += len(pixels.rows)
        if self._held > self._sampling.limit:
            self._kept = [self.finish()]
            self._held = len(self._kept[0].rows)

    def _rates(self) -> np.ndarray:
        """Return the share that each owner keeps."""
        return np.asarray(self._sampling.rates(self._class_counts)[self.codes])


def _draws_of_squares(rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Return the number that each pixel's square drew."""
    return draws_at(rows // _SQUARE_SIDE, cols // _SQUARE_SIDE)


def _squares_below(rate: float, window: Window) -> np.ndarray:
    """Mark, as (y, x), the window's pixels whose square drew less than the rate."""
    rows = np.arange(window.top, window.bottom) // _SQUARE_SIDE
    cols = np.arange(window.left, window.right) // _SQUARE_SIDE
    is_below = draws_at(np.unique(rows)[:, np.newaxis], np.unique(cols)) < rate
    return is_below[:, cols - cols[0]][rows - rows[0]]


def draws_at(rows: np.ndarray, cols: np.ndarray, turns: np.ndarray | int = 0) -> np.ndarray:
    """Return a number from 0 to 1 that depends only on the row, column and turn, by SplitMix64."""
    bits = rows.astype(np.uint64) << 32 | cols.astype(np.uint64)
    bits = bits + (np.atleast_1d(turns).astype(np.uint64) + 1) * 0x9E3779B97F4A7C15
    bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9
    bits = (bits ^ bits >> 27) * 0x94D049BB133111EB
    return np.asarray((bits ^ bits >> 31) / 2.0**64)
