"""The cheapest route from a piece of a scene to the kernels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hsiscale.grid import Window
from hsiscale.kernels.raw_pixels import RawPixels, flattened
from hsiscale.kernels.simd import FLOAT_BYTES
from hsiscale.prediction.folding import Features, NetworkInput
from hsiscale.prediction.predictor import Predictor
from hsiscale.scenes.edges import read_with_edges
from hsiscale.scenes.pieces import load_piece
from hsiscale.scenes.reader import Piece, Reader, WindowRead


def pixels_for(
    predictor: Predictor, piece: Piece, cell: Window | None, run: str, pixel_bytes: int
) -> NetworkInput:
    """Read a piece. With a `cell`, the rest is the edges of others; see `read_with_edges`."""
    read, margin = piece.source, 2 * predictor.halo
    if piece.conversion or not isinstance(read, WindowRead):
        return load_piece(piece)
    feature_bytes = FLOAT_BYTES * predictor.network.front.features
    needs_pixels = predictor.gaps or predictor.dissimilarity
    if cell and not needs_pixels and feature_bytes <= pixel_bytes:
        reader = _FeatureReader(read.reader, predictor, piece.nodata)
        read = WindowRead(reader, read.window, read.bands)
        return Features(read_with_edges(read, cell, margin, run, feature_bytes).transpose(1, 2, 0))
    if raw := _in_place(read, predictor, piece.nodata):
        return raw
    return read_with_edges(read, cell, margin, run, pixel_bytes) if cell else load_piece(piece)


@dataclass(frozen=True)
class _FeatureReader(Reader):
    """Gives the network's features in place of the bands, so that no pixel need be copied."""

    source: Reader
    predictor: Predictor
    nodata: float | None

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        return self.framed(window, bands, window)

    def framed(self, window: Window, bands: Sequence[int], frame: Window) -> np.ndarray:
        read = WindowRead(self.source, window, bands)
        raw = _in_place(read, self.predictor, self.nodata)
        if raw is None:
            pixels = load_piece(Piece(read, self.nodata, fill=self.predictor.fill))
            raw = flattened(pixels, self.nodata)
        return self.predictor.network.features(raw, window, frame).transpose(2, 0, 1)


def _in_place(read: WindowRead, predictor: Predictor, nodata: float | None) -> RawPixels | None:
    """Return the pixels where they lie in the file, unless something must be done to them."""
    raw = None if predictor.gaps else read.reader.in_place(read.window, read.bands)
    if raw and (not predictor.fill or predictor.fill.is_absent_from(raw, nodata)):
        return raw.marking(nodata)
    return None
