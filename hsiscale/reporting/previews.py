"""Small pictures of large rasters, at a cost that does not grow with them."""

from collections.abc import Sequence

import numpy as np

from hsiscale.engine.scheduling import run_stage
from hsiscale.grid import Window
from hsiscale.prediction.maps import Prediction
from hsiscale.prediction.tiling import Tile, predict_tiles
from hsiscale.scenes.formats.gdal_reader import GdalReader
from hsiscale.scenes.nodata import as_floats
from hsiscale.scenes.pieces import load_pieces, reading_job
from hsiscale.scenes.reader import Piece
from hsiscale.scenes.scene import Scene

SIDE = 720
_MOST_BYTES = 1 << 29  # To read for a picture; beyond that it shows a part of the scene.
_TRUE_COLOUR = (640, 550, 460)


def view_of(scene: Scene, overviews: bool = False) -> Window:
    """The whole scene if that is cheap to draw, and otherwise a part where it has data."""
    whole = scene.grid.window
    depth = len(scene.bands) * scene.steps * scene.dtype.itemsize
    stored = sum(window.size for window in scene.footprints or [whole])
    crowded = stored * 50 > whole.size  # Far-flung tiles would be specks.
    if crowded and (stored * depth <= _MOST_BYTES or (overviews and _has_overviews(scene))):
        return whole
    largest = max(scene.footprints or [whole], key=lambda window: window.size)
    row, col = (largest.top + largest.bottom) // 2, (largest.left + largest.right) // 2
    half = min(int((_MOST_BYTES / depth) ** 0.5), SIDE) // 2
    return Window(row, row, col, col).grown(half) & largest


def _has_overviews(scene: Scene) -> bool:
    return isinstance(scene.reader, GdalReader) and scene.reader.has_overviews


def preview(scene: Scene, bands: Sequence[int], view: Window) -> np.ndarray:
    """(bands, y, x) float32 with NaN for nodata, at most SIDE a side."""
    step = -(-max(view.shape) // SIDE)
    height, width = (-(-size // step) for size in view.shape)
    if step > 1 and isinstance(scene.reader, GdalReader) and _has_overviews(scene):
        return as_floats(scene.reader.reduced(view, bands, (height, width)), scene.nodata)
    out = np.full((len(bands), height, width), np.nan, np.float32)
    parts = [window for tile in view.tiles(*scene.chunk_shape()) if (window := scene.clip(tile))]
    corners = [(-(-(w.top - view.top) // step), -(-(w.left - view.left) // step)) for w in parts]
    jobs = [
        reading_job(
            _every,
            [scene.piece(w, bands)],
            view.top + y * step - w.top,
            view.left + x * step - w.left,
            step,
        )
        for w, (y, x) in zip(parts, corners, strict=True)
    ]
    for (y, x), pixels in zip(corners, run_stage("Drawing", jobs), strict=True):
        out[:, y : y + pixels.shape[1], x : x + pixels.shape[2]] = pixels[: len(bands)]
    return out


def _every(pieces: list[Piece], top: int, left: int, step: int) -> np.ndarray:
    _, pixels, nodata = next(load_pieces(pieces))
    return as_floats(pixels[:, top::step, left::step], nodata)


def confidence(prediction: Prediction, view: Window) -> np.ndarray:
    """(y, x), predicted afresh, since the run may not have kept it."""
    scene, predictor, step = prediction.scene, prediction.predictor, -(-max(view.shape) // SIDE)
    out = np.full(view.shape, np.nan, np.float16)
    areas = [
        area for tile in view.tiles(*scene.chunk_shape(None, 256)) if (area := scene.clip(tile))
    ]
    tiles = [Tile(area, scene.clip(area.grown(predictor.halo)) or area) for area in areas]
    for area, (values,) in predict_tiles(scene, predictor, tiles, ("confidence",)):
        area.within(view).cut(out)[...] = values[0]
    return out[::step, ::step].astype(np.float32)


def in_colour(scene: Scene, usable: Sequence[int], view: Window) -> tuple[np.ndarray, list[int]]:
    """An RGBA picture, in true colour where the wavelengths allow, and the bands that it shows."""
    known = [band for band in usable if scene.bands[band].wavelength]
    centres = np.array([scene.bands[band].wavelength for band in known], float)
    if known and all(np.abs(centres - target).min() < 60 for target in _TRUE_COLOUR):
        bands = [known[np.abs(centres - target).argmin()] for target in _TRUE_COLOUR]
    else:  # The visible bands come first in most sensors.
        places = [round(share * len(usable)) for share in (0.14, 0.09, 0.04)]
        bands = [
            usable[min(i, len(usable) - 1)] for i in (places if len(usable) > 20 else (2, 1, 0))
        ]
    distinct = sorted(set(bands))
    pixels = preview(scene, distinct, view)[[distinct.index(band) for band in bands]]
    valid = np.isfinite(pixels).all(0)
    low, high = np.percentile(pixels[:, valid] if valid.any() else np.eye(3), (2, 98), axis=1)
    stretched = (pixels.transpose(1, 2, 0) - low) / np.maximum(high - low, 1e-30)
    return np.dstack([np.nan_to_num(stretched).clip(0, 1) ** 0.8, valid]), bands


def in_classes(codes: np.ndarray, colours: dict[int, tuple[int, ...]]) -> np.ndarray:
    """An RGBA picture of a preview of a map."""
    picture = np.zeros((*codes.shape, 4))
    for code, colour in colours.items():
        picture[codes == code] = (*np.divide(colour, 255), 1)
    return picture
