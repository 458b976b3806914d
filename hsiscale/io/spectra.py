"""A quick look at a scene's values."""

from collections.abc import Sequence

import numpy as np

from hsiscale.engine.scheduling import stream
from hsiscale.io.scene import Piece, Scene, floats, job, load

_PLACES, _ROWS, _PIXELS = 4, 64, 400


def sample_spectra(scene: Scene, bands: Sequence[int]) -> np.ndarray:
    """(pixels, steps, bands) from a few places, or from more if those have no data."""
    cells = scene.cells(*scene.chunk_shape())
    # Decoding several blocks of a compressed file would add much to the time of a small job.
    count = 1 if scene.coded and len(cells) < 256 else _PLACES
    for places in ((np.arange(count) + 0.5) / count, np.linspace(0.03, 0.97, 12)):
        windows = [scene.clip(cells[i]) for i in dict.fromkeys((places * len(cells)).astype(int))]
        tops = [(w, max((w.top + w.bottom - _ROWS) // 2, w.top)) for w in windows if w]
        parts = [window & window._replace(top=top, bottom=top + _ROWS) for window, top in tops]
        jobs = [job(_read, [scene.piece(window, bands)], scene.steps) for window in parts]
        spectra = np.concatenate(list(stream(jobs)))
        if len(spectra):
            break
    return spectra


def _read(pieces: list[Piece], steps: int) -> np.ndarray:
    _, pixels, nodata = next(load(pieces))
    return some_spectra(pixels, nodata, steps)


def some_spectra(pixels: np.ndarray, nodata: float | None, steps: int) -> np.ndarray:
    """A few hundred of the pixels, with NaN for nodata, less those that are empty or all fill."""
    step = max(int((pixels[0].size / _PIXELS) ** 0.5), 1)
    spectra = floats(pixels[:, ::step, ::step], nodata).reshape(len(pixels), -1).T
    varied = (spectra != spectra[:, :1]).any(1) | (len(pixels) == 1)
    return spectra[np.isfinite(spectra).any(1) & varied].reshape(-1, steps, len(pixels) // steps)


def empty_bands(spectra: np.ndarray, bands: Sequence[int]) -> list[int]:
    """The bands that are nodata throughout a sample which has data in others."""
    return np.array(bands)[np.isnan(spectra).all((0, 1)) & (len(spectra) > 0)].tolist()
