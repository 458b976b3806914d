"""A quick look at a scene's values."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hsiscale.engine.scheduling import stream_results
from hsiscale.errors import warn
from hsiscale.grid import Window
from hsiscale.scenes.nodata import as_floats, is_nodata
from hsiscale.scenes.pieces import load_piece, reading_job
from hsiscale.scenes.reader import Piece
from hsiscale.scenes.scene import MAX_SIDE, Scene
from hsiscale.scenes.zero_edges import count_zeros

_FIRST_CELLS = 4  # The first look takes some rows from each of so many cells.
_FIRST_ROWS = 64
_FURTHER_CELLS = (7, 61)  # Each further look takes so many whole cells.
_SMALL_SCENE_CELLS = 256
_CORNER_SIDE = 32
_CHEAP_BLOCK_BYTES = 8 << 20
_SPECTRA_PER_WINDOW = 400
_BANDS_CHECKED = 4  # About so many bands show whether a pixel has any data.

_FEW_BANDS = 4
_FILL_SHARE = 0.002  # A value is a likely fill in more than this share and number of pixels.
_FILL_PIXELS = 2


class Look(NamedTuple):
    """`spectra` is (pixels, steps, bands) with NaN for no data, and `zeros` is `count_zeros`'s."""

    spectra: np.ndarray
    zeros: np.ndarray


def look_at(scene: Scene, bands: Sequence[int], complete: bool = True) -> Look:
    """Sample a few places in the scene.

    It looks further, within bounds, until it has a pixel with all the bands. Unless `complete`,
    a pixel with any of them will do.
    """
    cells = scene.cells(*scene.chunk_shape())
    # Decoding several blocks of a compressed file would add much to the time of a small job.
    costly = scene.whole_blocks and len(cells) < _SMALL_SCENE_CELLS
    looks = [(1 if costly else _FIRST_CELLS, _FIRST_ROWS)]
    looks += [(cell_count, MAX_SIDE) for cell_count in _FURTHER_CELLS]
    samples: list[Look] = []
    for cell_count, row_count in looks:
        windows = [_middle_rows(window, row_count) for window in _spread(scene, cells, cell_count)]
        if not samples:
            windows += _corners(scene, cells)
        pieces = [scene.piece(window, bands) for window in windows]
        # The first look is cheap, so one job takes it: a batch has one for each scene.
        in_one_job = not samples and not scene.reader.lazy
        groups = [pieces] if in_one_job else [[piece] for piece in pieces]
        samples += stream_results(
            reading_job(_sample_pieces, group, scene.steps) for group in groups
        )
        spectra, zeros = _joined(samples)
        enough = np.isfinite(spectra).all(axis=(1, 2)).any() if complete else len(spectra) > 0
        if enough:
            break
    return Look(spectra, zeros)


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
    """Return up to about `count` pixels of the windows, as `some_spectra` does."""
    each = math.ceil(count / len(windows))
    pieces = ([scene.piece(window, bands)] for window in windows)
    jobs = (reading_job(_spectra_of, piece, scene.steps, each) for piece in pieces)
    return np.concatenate(list(stream_results(jobs)))


def _spectra_of(pieces: list[Piece], steps: int, count: int) -> np.ndarray:
    [piece] = pieces
    return some_spectra(load_piece(piece), piece.nodata, steps, count)


def _sample_pieces(pieces: list[Piece], steps: int) -> Look:
    looks = []
    for piece in pieces:
        pixels = load_piece(piece)
        spectra = some_spectra(pixels, piece.nodata, steps)
        looks.append(Look(spectra, count_zeros(pixels, piece.nodata)))
    return _joined(looks)


def _joined(looks: Sequence[Look]) -> Look:
    spectra = np.concatenate([look.spectra for look in looks])
    return Look(spectra, np.sum([look.zeros for look in looks], axis=0))


def some_spectra(
    pixels: np.ndarray, nodata: float | None, steps: int, count: int = _SPECTRA_PER_WINDOW
) -> np.ndarray:
    """Return a few hundred pixels with data, as (pixels, steps, bands) with NaN for no data."""
    checked = pixels[:: max(len(pixels) // _BANDS_CHECKED, 1)]
    rows, cols = np.nonzero(~is_nodata(checked, nodata).all(axis=0))
    chosen = np.random.default_rng(0).permutation(len(rows))[:count]
    spectra = as_floats(pixels[:, rows[chosen], cols[chosen]], nodata).T
    return spectra.reshape(-1, steps, len(pixels) // steps)


def count_fills(spectra: np.ndarray) -> Counter[float]:
    """Count the pixels of (pixels, bands) that hold one value in every band, by that value."""
    _, band_count = spectra.shape
    is_flat = (spectra == spectra[:, :1]).all(axis=1)
    values = spectra[is_flat, 0]
    if band_count <= _FEW_BANDS:  # Grey pixels are then ordinary.
        values = values[values <= 0]
    return Counter(values.tolist())


def warn_of_fills(name: str, fills: Counter[float], pixels: int) -> None:
    """Warn if the commonest value from `count_fills`, among so many pixels, looks like nodata."""
    for value, count in fills.most_common(1):
        if count > max(_FILL_SHARE * pixels, _FILL_PIXELS):
            warn(
                f"Some pixels in {name} are {value:.9g} in every band, and count as data. "
                f"If that is a fill value, add --nodata {value:.9g}."
            )


def empty_bands(spectra: np.ndarray, bands: Sequence[int]) -> list[int]:
    """Return the bands that are nodata throughout a sample which has data in others."""
    if not len(spectra):
        return []
    return np.array(bands)[np.isnan(spectra).all(axis=(0, 1))].tolist()
