"""A quick look at a scene's values."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from hsiscale.engine.scheduling import stream_results
from hsiscale.errors import warn
from hsiscale.grid import Window
from hsiscale.scenes.nodata import as_floats, is_nodata
from hsiscale.scenes.pieces import load_piece, reading_job
from hsiscale.scenes.reader import Piece
from hsiscale.scenes.scene import MAX_SIDE, Scene

_FIRST_CELLS = 4  # The first look takes some rows from each of so many cells.
_FIRST_ROWS = 64
_FURTHER_CELLS = (7, 61)  # Each further look takes so many whole cells.
_SMALL_SCENE_CELLS = 256
_CORNER = Window(top=0, bottom=8, left=0, right=64)
_SPECTRA_PER_WINDOW = 400
_BANDS_CHECKED = 4  # About so many bands show whether a pixel has any data.

_FEW_BANDS = 4
_FILL_SHARE = 0.002  # A value is a likely fill in more than this share and number of pixels.
_FILL_PIXELS = 2


def sample_spectra(scene: Scene, bands: Sequence[int], complete: bool = True) -> np.ndarray:
    """Return (pixels, steps, bands) from a few places in the scene, with NaN for no data.

    It looks further, within bounds, until it has a pixel with all the bands. Unless `complete`,
    a pixel with any of them will do.
    """
    cells = scene.cells(*scene.chunk_shape())
    # Decoding several blocks of a compressed file would add much to the time of a small job.
    costly = scene.whole_blocks and len(cells) < _SMALL_SCENE_CELLS
    looks = [(1 if costly else _FIRST_CELLS, _FIRST_ROWS)]
    looks += [(cell_count, MAX_SIDE) for cell_count in _FURTHER_CELLS]
    samples: list[np.ndarray] = []
    for cell_count, row_count in looks:
        windows = [_middle_rows(window, row_count) for window in _spread(scene, cells, cell_count)]
        corner_is_cheap = len(cells) == 1 or not scene.whole_blocks
        if not samples and corner_is_cheap:  # Fills lie at the edges.
            corner = scene.clip(_CORNER.moved(cells[0].top, cells[0].left))
            if corner:
                windows.append(corner)
        pieces = [scene.piece(window, bands) for window in windows]
        # The first look is cheap, so one job takes it: a batch has one for each scene.
        in_one_job = not samples and not scene.reader.lazy
        groups = [pieces] if in_one_job else [[piece] for piece in pieces]
        samples += stream_results(
            reading_job(_sample_pieces, group, scene.steps) for group in groups
        )
        spectra = np.concatenate(samples)
        enough = np.isfinite(spectra).all(axis=(1, 2)).any() if complete else len(spectra) > 0
        if enough:
            break
    return spectra


def _spread(scene: Scene, cells: list[Window], count: int) -> list[Window]:
    """Return the windows of data in up to `count` cells, evenly spread through the list."""
    positions = ((np.arange(count) + 0.5) / count * len(cells)).astype(int)
    windows = (scene.clip(cells[position]) for position in dict.fromkeys(positions))
    return [window for window in windows if window]


def _middle_rows(window: Window, count: int) -> Window:
    top = max((window.top + window.bottom - count) // 2, window.top)
    return window & window._replace(top=top, bottom=top + count)


def _sample_pieces(pieces: list[Piece], steps: int) -> np.ndarray:
    samples = [some_spectra(load_piece(piece), piece.nodata, steps) for piece in pieces]
    return np.concatenate(samples)


def some_spectra(pixels: np.ndarray, nodata: float | None, steps: int) -> np.ndarray:
    """Return a few hundred pixels with data, as (pixels, steps, bands) with NaN for no data."""
    checked = pixels[:: max(len(pixels) // _BANDS_CHECKED, 1)]
    rows, cols = np.nonzero(~is_nodata(checked, nodata).all(axis=0))
    chosen = np.random.default_rng(0).permutation(len(rows))[:_SPECTRA_PER_WINDOW]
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
