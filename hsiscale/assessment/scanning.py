"""Going through a map chunk by chunk."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hsiscale.assessment.areas import hectares_of_any_pixel, pixel_hectares
from hsiscale.engine.progress import stage
from hsiscale.engine.scheduling import Job, stream_results
from hsiscale.errors import SceneError
from hsiscale.grid import Window
from hsiscale.labels.table import Pixels
from hsiscale.legend import MAX_CODE, Legend
from hsiscale.scenes.maps import amounts_in, classes_in, legend_of_map
from hsiscale.scenes.nodata import is_nodata
from hsiscale.scenes.pieces import load_piece, reading_job
from hsiscale.scenes.reader import Piece
from hsiscale.scenes.scene import Scene

CHUNK_SIDE = 1024
NO_CLASS = -1


def read_plane(raster: Scene, window: Window) -> np.ndarray:
    """Read a window of a one-band raster, as (y, x)."""
    [plane] = read_window(raster, window)
    return plane


def read_window(raster: Scene, window: Window) -> np.ndarray:
    return _reading_job(raster, window)()


def _reading_job(raster: Scene, window: Window) -> Job:
    return reading_job(_load, [raster.piece(window, raster.all_bands)])


def _load(pieces: list[Piece]) -> np.ndarray:
    (piece,) = pieces
    return load_piece(piece)


def scan(title: str, raster: Scene) -> Iterator[tuple[Window, np.ndarray]]:
    """Yield each chunk that has data as (bands, y, x), in a stage with this title."""
    side = CHUNK_SIDE >> math.ceil(math.log(len(raster.bands), 4))
    windows = [window for cell in raster.cells(side, side) if (window := raster.clip(cell))]
    with stage(title, len(windows)) as advance:
        results = stream_results(_reading_job(raster, window) for window in windows)
        for window, pixels in zip(windows, results, strict=True):
            if not is_nodata(pixels, raster.nodata).all():
                yield window, pixels
            advance()


def scan_planes(title: str, raster: Scene) -> Iterator[tuple[Window, np.ndarray]]:
    """Yield each chunk of a one-band raster that has data, as (y, x)."""
    if len(raster.bands) * raster.steps != 1:
        raise SceneError(f"{raster.name} has {len(raster.bands)} bands. Give a raster with one.")
    return ((window, plane) for window, [plane] in scan(title, raster))


def read_pixels(raster: Scene, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Read pixels that lie near each other, as (bands, pixels)."""
    window = Window.around(rows, cols)
    return read_window(raster, window)[:, rows - window.top, cols - window.left]


def codes_at(raster: Scene, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Return the map's code at each of some pixels, or NO_CLASS, as also beyond its edge."""
    codes = np.full(len(rows), NO_CLASS)
    inside = np.flatnonzero(raster.grid.window.holds(rows, cols))
    for block in Pixels(rows[inside], cols[inside]).blocks(CHUNK_SIDE):
        in_block = inside[block]
        [values] = read_pixels(raster, rows[in_block], cols[in_block])
        has_class, found = classes_in(raster, values)
        codes[in_block[has_class]] = found[has_class]
    return codes


class ClassSizes(NamedTuple):
    """The arrays are indexed by the classes' codes. A map with no CRS has 0 hectares."""

    pixels: np.ndarray
    hectares: np.ndarray
    pixels_with_data: int


def class_sizes(raster: Scene) -> ClassSizes:
    """Measure the classes of a map. Fractions count as they are, even if they do not sum to 1."""
    pixels, hectares = np.zeros((2, MAX_CODE + 1))
    each = hectares_of_any_pixel(raster.grid)
    with_data = 0
    for window, stored in scan("Measuring areas", raster):
        has_data, contents = amounts_in(raster, stored)
        with_data += int(has_data.sum())
        for codes, amounts in contents:
            pixels += np.bincount(codes, amounts, MAX_CODE + 1)
            if each is None:
                areas = amounts * pixel_hectares(raster.grid, window)[has_data]
                hectares += np.bincount(codes, areas, MAX_CODE + 1)
    return ClassSizes(pixels, hectares if each is None else each * pixels, with_data)


def scanned_legend(raster: Scene) -> Legend:
    """Return the classes that the map names, and any others that it holds."""
    legend = legend_of_map(raster, np.flatnonzero(class_sizes(raster).pixels).tolist())
    return legend or Legend.of([1])  # Even a map of nodata alone needs a class in its legend.
