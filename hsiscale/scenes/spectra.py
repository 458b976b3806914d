"""A quick look at a scene's values."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hsiscale.engine.scheduling import Job, stream_results
from hsiscale.grid import Window
from hsiscale.scenes.fill import Fill, count_zeros
from hsiscale.scenes.gains import Gains
from hsiscale.scenes.nodata import as_floats, is_nodata
from hsiscale.scenes.pieces import load_piece, reading_job
from hsiscale.scenes.reader import Piece
from hsiscale.scenes.scene import Scene

_FIRST_CELLS = 4  # The first look takes some rows from each of so many cells.
_FIRST_ROWS = 64
_FURTHER_CELLS = (7, 61)  # Each further look takes so many whole cells.
_SMALL_SCENE_CELLS = 256
_CORNER_SIDE = 32
_CHEAP_BLOCK_BYTES = 8 << 20
_SPECTRA_PER_WINDOW = 100
_BANDS_CHECKED = 4  # About so many bands show whether a pixel has any data.
_STEADYING = np.outer([0.2, 0.6, 0.2], [0.2, 0.6, 0.2]).astype(np.float32)
NEIGHBOURS_SHARE = 1 - _STEADYING[1, 1]  # Of a steadied pixel.


class Look(NamedTuple):
    """Some of a scene's pixels. They have NaN for no data, and for fill.

    Attributes:
        spectra: (pixels, steps, bands)
        steadied: The same, each averaged with its neighbours.
        zeros: What `count_zeros` gives.
        has_fill: Whether any undeclared fill was seen.
    """

    spectra: np.ndarray
    steadied: np.ndarray
    zeros: np.ndarray
    has_fill: bool

    @classmethod
    def at(cls, pixels: np.ndarray, nodata: float | None, steps: int, fill: Fill) -> "Look":
        """Look at (bands, y, x)."""
        blanked = fill.blanked(pixels, nodata)
        rows, cols = _some_pixels(blanked, nodata, _SPECTRA_PER_WINDOW)
        near = np.arange(-1, 2)
        near_rows = np.clip(rows[:, None, None] + near[:, None], 0, pixels.shape[1] - 1)
        near_cols = np.clip(cols[:, None, None] + near, 0, pixels.shape[2] - 1)
        around = as_floats(blanked[:, near_rows, near_cols], nodata)
        spectra = around[..., 1, 1]
        steadied = np.tensordot(
            np.where(np.isnan(around), around[..., 1:2, 1:2], around), _STEADYING
        )
        shape = (len(rows), steps, len(pixels) // steps)
        zeros = count_zeros(blanked, nodata)
        return cls(
            spectra.T.reshape(shape), steadied.T.reshape(shape), zeros, blanked is not pixels
        )

    @classmethod
    def joined(cls, looks: Sequence["Look"]) -> "Look":
        spectra, steadied, zeros, has_fill = zip(*looks, strict=True)
        return cls(
            np.concatenate(spectra), np.concatenate(steadied), np.sum(zeros, 0), any(has_fill)
        )

    def without_spectra(self) -> "Look":
        return self._replace(spectra=self.spectra[:0], steadied=self.steadied[:0])


def looks_at(
    scene: Scene, bands: Sequence[int], cells: list[Window] | None = None
) -> Iterator[Look]:
    """Yield a look at a few places in the scene, or in these cells, and then wider ones."""
    cells = cells or scene.cells(*scene.chunk_shape())
    # Decoding several blocks of a compressed file would add much to the time of a small job.
    costly = scene.whole_blocks and len(cells) < _SMALL_SCENE_CELLS
    first = _spread(scene, cells, 1 if costly else _FIRST_CELLS)
    windows = [_middle_rows(window, _FIRST_ROWS) for window in first]
    fill = scene.fill_in(bands)

    def job(group: list[Window], corners: int = 0) -> Job:
        pieces = [scene.piece(window, bands) for window in group]
        return reading_job(_look_at_pieces, pieces, scene.steps, fill, corners)

    # The first look is cheap, so one job takes it: a batch has one for each scene.
    corners = _corners(scene, cells)
    (look,) = stream_results([job(corners + windows, len(corners))])
    yield look
    for count in _FURTHER_CELLS:
        wider = list(stream_results(job([window]) for window in _spread(scene, cells, count)))
        yield Look.joined([look.without_spectra(), *wider])


def _corners(scene: Scene, cells: list[Window]) -> list[Window]:
    """Return the first and the last corner, where fills lie, unless they are costly to decode."""
    block_bytes = math.prod(scene.block) * scene.pixel_bytes
    if len(cells) > 1 and scene.whole_blocks and block_bytes > _CHEAP_BLOCK_BYTES:
        return []
    square = Window(0, _CORNER_SIDE, 0, _CORNER_SIDE)
    first = square.moved(cells[0].top, cells[0].left)
    last = square.moved(cells[-1].bottom - _CORNER_SIDE, cells[-1].right - _CORNER_SIDE)
    return [window for corner in (first, last) if (window := scene.clip(corner))]


def _spread(scene: Scene, cells: list[Window], count: int) -> list[Window]:
    """Return the windows of data in up to `count` cells, evenly spread through the list."""
    positions = ((np.arange(count) + 0.5) / count * len(cells)).astype(int)
    windows = (scene.clip(cells[position]) for position in dict.fromkeys(positions))
    return [window for window in windows if window]


def _middle_rows(window: Window, count: int) -> Window:
    top = max((window.top + window.bottom - count) // 2, window.top)
    return window & window._replace(top=top, bottom=top + count)


def spectra_in(
    scene: Scene, windows: Sequence[Window], bands: Sequence[int], count: int
) -> np.ndarray:
    """Return up to about `count` pixels of the windows, as (pixels, steps, bands)."""
    each = math.ceil(count / len(windows))
    jobs = (spectra_job(scene, window, bands, each) for window in windows)
    return np.concatenate(list(stream_results(jobs)))


def spectra_job(scene: Scene, window: Window, bands: Sequence[int], count: int) -> Job:
    return reading_job(_spectra_of, [scene.piece(window, bands)], scene.steps, count)


def _spectra_of(pieces: list[Piece], steps: int, count: int) -> np.ndarray:
    [piece] = pieces
    pixels = load_piece(piece)
    rows, cols = _some_pixels(pixels, piece.nodata, count)
    return as_floats(pixels[:, rows, cols], piece.nodata).T.reshape(-1, steps, len(pixels) // steps)


def _look_at_pieces(pieces: list[Piece], steps: int, fill: Fill, corners: int) -> Look:
    """The first pieces are corners, which show fill, and stand for no other part of the scene."""
    looks = []
    for piece in pieces:
        look = Look.at(load_piece(piece._replace(conversion=None)), piece.nodata, steps, fill)
        if piece.conversion:  # Only now, since it would disguise zeros.
            gains = Gains(*(each.reshape(steps, -1) for each in piece.conversion.gains))
            look = look._replace(spectra=gains(look.spectra), steadied=gains(look.steadied))
        looks.append(look)
    return Look.joined([*(look.without_spectra() for look in looks[:corners]), *looks[corners:]])


def _some_pixels(
    pixels: np.ndarray, nodata: float | None, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and columns of up to `count` pixels with data."""
    checked = pixels[:: max(len(pixels) // _BANDS_CHECKED, 1)]
    rows, cols = np.nonzero(~is_nodata(checked, nodata).all(axis=0))
    chosen = np.random.default_rng(0).permutation(len(rows))[:count]
    return rows[chosen], cols[chosen]


def empty_bands(spectra: np.ndarray, bands: Sequence[int]) -> list[int]:
    """Return the bands that are nodata throughout a sample which has data in others."""
    if not len(spectra):
        return []
    return np.array(bands)[np.isnan(spectra).all(axis=(0, 1))].tolist()
