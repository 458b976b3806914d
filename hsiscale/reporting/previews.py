"""Small pictures of large rasters, at a cost that does not grow with them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from hsiscale.engine.scheduling import stream_results
from hsiscale.grid import Window
from hsiscale.legend import Legend, check_codes, rgb
from hsiscale.prediction.layers import Layer
from hsiscale.prediction.maps import Prediction
from hsiscale.prediction.tiling import TileTask, plan_tiles, run_tasks
from hsiscale.reporting.pictures import STRETCH_PERCENTILES
from hsiscale.scenes import maps
from hsiscale.scenes.formats.gdal.reader import GdalReader
from hsiscale.scenes.nodata import as_floats
from hsiscale.scenes.pieces import load_piece, reading_job
from hsiscale.scenes.reader import Piece
from hsiscale.scenes.scene import Scene

_MOST_SIDE = 720  # Of a picture, in pixels.
_MOST_BYTES = 1 << 29  # To read for a picture; beyond that it shows a part of the scene.
_MOST_LAZY_PIXELS = 2048**2  # To compute of a Dask array, each of which may stand for a spectrum.
_SPARSEST = 50  # Tiles that cover less than one part in so many of the grid would be specks.
_SCORE_BYTES = 256  # Allowed for each pixel's probabilities.


def view_of(scene: Scene, whole: Window, overviews: bool = False) -> Window:
    """Return a window of the scene if it is cheap to draw, or else a part that has data."""
    stored = sum((window & whole).size for window in scene.data_windows)
    is_dense = stored * _SPARSEST > whole.size
    is_small = stored * scene.pixel_bytes <= _MOST_BYTES
    if is_dense and (is_small or (overviews and _has_overviews(scene))):
        return whole
    return _middle(scene, whole)


def view_of_map(class_map: Scene, prediction: Prediction | None) -> Window:
    """Return the part of a map that is cheap to draw. A lazy one costs as much as its scene."""
    whole = class_map.grid.window
    if not class_map.reader.lazy:
        return view_of(class_map, whole, overviews=True)
    if prediction:
        return view_of_scene(prediction)
    return whole if whole.size <= _MOST_LAZY_PIXELS else _middle(class_map, whole)


def view_of_scene(prediction: Prediction) -> Window:
    """Return the part of a map for which its scene is cheap to draw."""
    mapped = prediction.extent.window
    return view_of(prediction.scene, mapped).within(mapped)


def _middle(scene: Scene, whole: Window) -> Window:
    largest = max((window & whole for window in scene.data_windows), key=lambda window: window.size)
    row = (largest.top + largest.bottom) // 2
    col = (largest.left + largest.right) // 2
    side = min(math.isqrt(_MOST_BYTES // scene.pixel_bytes), _MOST_SIDE)
    return Window(row, row, col, col).grown(side // 2) & largest


def step_of(view: Window) -> int:
    """Return n, where a picture of the view shows every nth row and column."""
    return math.ceil(max(view.shape) / _MOST_SIDE)


def _has_overviews(scene: Scene) -> bool:
    return isinstance(scene.reader, GdalReader) and scene.reader.has_overviews


def preview(scene: Scene, bands: Sequence[int], view: Window) -> np.ndarray:
    """Return a small (bands, y, x) float32 copy of the view, with NaN for nodata."""
    out, step = _blank(len(bands), view), step_of(view)
    if step > 1 and isinstance(scene.reader, GdalReader) and scene.reader.has_overviews:
        return as_floats(scene.reader.reduced(view, bands, out.shape[1:]), scene.nodata)

    windows = [part for tile in view.tiles(*scene.chunk_shape()) if (part := scene.clip(tile))]
    areas = [window.within(view) for window in windows]
    jobs = (
        reading_job(
            _load_thinned,
            [scene.piece(window, bands)],
            *(slice(-start % step, None, step) for start in (area.top, area.left)),
        )
        for window, area in zip(windows, areas, strict=True)
    )
    for area, pixels in zip(areas, stream_results(jobs), strict=True):
        _paste(out, pixels[: len(bands)], area, step)  # The first step of any further dimension.
    return out


def _load_thinned(pieces: list[Piece], rows: slice, cols: slice) -> np.ndarray:
    (piece,) = pieces
    return as_floats(load_piece(piece)[:, rows, cols], piece.nodata)


def preview_of_bands(raster: Scene, view: Window) -> np.ndarray:
    """Return a small (bands, y, x) copy of a map, with NaN for nodata."""
    stored = preview(raster, raster.all_bands, view)
    return stored if raster.holds == "classes" else maps.physical(raster, stored, np.nan)


def legend_of_map(class_map: Scene, codes: np.ndarray) -> Legend:
    """Return the classes that a map declares, with any others among these of its codes."""
    found = np.unique(codes[np.isfinite(codes)]).tolist()
    check_codes(found, class_map.name)
    return maps.legend_of_map(class_map, found)


def ramp_of(values: np.ndarray) -> tuple[float, float]:
    """Return the ends of a ramp that shows most of these values. They are never the same."""
    known = values[np.isfinite(values)]
    low, high = np.percentile(known, STRETCH_PERCENTILES).tolist() if len(known) else (0, 1)
    return low, high if high > low else low + (abs(low) or 1)


def predicted(prediction: Prediction, view: Window, layer: Layer) -> np.ndarray:
    """Return a small (bands, y, x) layer, predicted afresh since the run may not have kept it."""
    scene, predictor = prediction.scene, prediction.predictor
    extent = replace(prediction.extent, window=_in_scene(prediction, view))
    tiles = plan_tiles(scene, predictor.halo, scene.chunk_shape(extra_bytes=_SCORE_BYTES), extent)
    task = TileTask(scene, predictor, (layer,))
    out, step = _blank(len(layer.band_names(predictor.legend)), view), step_of(view)
    for area, (values,) in chain.from_iterable(run_tasks(task.predict, task, scene, tiles)):
        _paste(out, values[:, -area.top % step :: step, -area.left % step :: step], area, step)
    return out


def _blank(bands: int, view: Window) -> np.ndarray:
    return np.full((bands, *(math.ceil(n / step_of(view)) for n in view.shape)), np.nan, np.float32)


def _paste(out: np.ndarray, thinned: np.ndarray, area: Window, step: int) -> None:
    """Put every nth pixel of an area of the view into its preview."""
    row, col = math.ceil(area.top / step), math.ceil(area.left / step)
    out[:, row : row + thinned.shape[1], col : col + thinned.shape[2]] = thinned


def _in_scene(prediction: Prediction, view: Window) -> Window:
    return view.moved(prediction.extent.window.top, prediction.extent.window.left)


def titled(title: str, view: Window, raster: Scene) -> str:
    if view == raster.grid.window:
        return title
    return f"{title}, rows {view.top} to {view.bottom}, columns {view.left} to {view.right}"


def under_map(prediction: Prediction, view: Window, bands: Sequence[int]) -> np.ndarray:
    """Return a small copy of the scene under a view of its map. Bands may repeat."""
    distinct = sorted(set(bands))
    found = preview(prediction.scene, distinct, _in_scene(prediction, view))
    return found[list(map(distinct.index, bands))]


def is_cheap(views: Sequence[tuple[Prediction, Window]]) -> bool:
    """Whether the scenes under these views of their maps can all be drawn."""
    return sum(view.size * one.scene.pixel_bytes for one, view in views) <= _MOST_BYTES


def in_classes(codes: np.ndarray, legend: Legend) -> np.ndarray:
    """Return an RGBA picture of a map's codes, which is transparent where they are no class."""
    picture = np.zeros((*codes.shape, 4))
    for code, _, colour in legend:
        picture[codes == code] = rgba(colour)
    return picture


def blended(fractions: np.ndarray, legend: Legend) -> np.ndarray:
    """Return an RGBA picture in which each class's colour counts by its share of the pixel."""
    colours = np.array([rgba(colour) for colour in legend.colours])
    return np.tensordot(np.nan_to_num(fractions), colours, (0, 0)).clip(0, 1)


def rgba(colour: str) -> tuple[float, ...]:
    """Return `#rrggbb` as opaque red, green, blue and alpha, from 0 to 1."""
    return (*np.divide(rgb(colour), 255), 1)
