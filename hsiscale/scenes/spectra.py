"""A quick look at a scene's values."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from hsiscale.engine.scheduling import stream_results
from hsiscale.errors import warn
from hsiscale.grid import Window
from hsiscale.scenes.nodata import as_floats, is_nodata
from hsiscale.scenes.pieces import load_pieces, reading_job
from hsiscale.scenes.reader import Piece
from hsiscale.scenes.scene import MAX_SIDE, Scene

_PLACES, _ROWS, _PIXELS = 4, 64, 400


def sample_spectra(scene: Scene, bands: Sequence[int], complete: bool = True) -> np.ndarray:
    """(pixels, steps, bands) from a few places. It looks further, within bounds, until it has
    pixels with all the bands, or unless `complete` with any."""
    cells, parts = scene.cells(*scene.chunk_shape()), list[np.ndarray]()
    # Decoding several blocks of a compressed file would add much to the time of a small job.
    first = 1 if scene.whole_blocks and len(cells) < 256 else _PLACES
    for count, rows in ((first, _ROWS), (7, MAX_SIDE), (61, MAX_SIDE)):
        places = dict.fromkeys(((np.arange(count) + 0.5) / count * len(cells)).astype(int))
        windows = [window for place in places if (window := scene.clip(cells[place]))]
        tops = [(w, max((w.top + w.bottom - rows) // 2, w.top)) for w in windows]
        middles = [window & window._replace(top=top, bottom=top + rows) for window, top in tops]
        if not parts and (len(cells) == 1 or not scene.whole_blocks):  # Fills lie at the edges.
            middles += filter(None, [scene.clip(Window(0, 8, 0, 64).moved(*cells[0][::2]))])
        parts += stream_results(
            reading_job(_read, [scene.piece(w, bands)], scene.steps) for w in middles
        )
        spectra = np.concatenate(parts)
        if (np.isfinite(spectra).all((1, 2)) | (not complete)).any():
            break
    return spectra


def _read(pieces: list[Piece], steps: int) -> np.ndarray:
    _, pixels, nodata = next(load_pieces(pieces))
    return some_spectra(pixels, nodata, steps)


def some_spectra(pixels: np.ndarray, nodata: float | None, steps: int) -> np.ndarray:
    """A few hundred of the pixels that have data, with NaN for the bands that they lack."""
    rows, cols = np.nonzero(~is_nodata(pixels[:: max(len(pixels) // 4, 1)], nodata).all(0))
    chosen = np.random.default_rng(0).permutation(len(rows))[:_PIXELS]
    spectra = as_floats(pixels[:, rows[chosen], cols[chosen]], nodata).T
    return spectra.reshape(-1, steps, len(pixels) // steps)


def count_fills(spectra: np.ndarray) -> Counter[float]:
    """The values that some pixels hold in every band. spectra: (pixels, bands)"""
    flat = spectra[(spectra == spectra[:, :1]).all(1), 0]
    # With few bands, grey pixels are ordinary.
    return Counter((flat if spectra.shape[1] > 4 else flat[flat <= 0]).tolist())


def warn_of_fills(name: str, fills: Counter[float], pixels: int) -> None:
    for value, count in fills.most_common(1):
        if count > max(0.002 * pixels, 2):
            warn(
                f"Some pixels in {name} are {value:.9g} in every band, and count as data. "
                f"If that is a fill value, add --nodata {value:.9g}."
            )


def empty_bands(spectra: np.ndarray, bands: Sequence[int]) -> list[int]:
    """The bands that are nodata throughout a sample which has data in others."""
    return np.array(bands)[np.isnan(spectra).all((0, 1)) & (len(spectra) > 0)].tolist()
