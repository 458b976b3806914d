"""Going through a class map chunk by chunk."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hsiscale.assessment.areas import (
    has_areas,
    hectares_of_any_pixel,
    pixel_hectares,
)
from hsiscale.engine.progress import stage
from hsiscale.engine.scheduling import Job, stream_results
from hsiscale.errors import SceneError
from hsiscale.grid import Window
from hsiscale.labels.pixels import Pixels
from hsiscale.legend import MAX_CODE, Legend
from hsiscale.scenes.class_rasters import class_plane, labelled_pixels, unlabelled_value
from hsiscale.scenes.fraction_rasters import as_fractions, fraction_legend, is_map_of_fractions
from hsiscale.scenes.nodata import as_floats, is_nodata
from hsiscale.scenes.pieces import load_piece, reading_job
from hsiscale.scenes.reader import Piece
from hsiscale.scenes.scene import Scene

CHUNK_SIDE = 1024
NO_CLASS = -1


def require_one_band(raster: Scene) -> None:
    if len(raster.bands) * raster.steps != 1:
        raise SceneError(f"{raster.name} has {len(raster.bands)} bands. Give a map with one.")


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
    require_one_band(raster)
    return ((window, plane) for window, [plane] in scan(title, raster))


def scan_fractions(title: str, raster: Scene) -> Iterator[tuple[Window, np.ndarray]]:
    """Yield each chunk of a map of fractions, with NaN for nodata."""
    for window, stored in scan(title, raster):
        yield window, as_fractions(raster, as_floats(stored, raster.nodata))


def classified_pixels(
    raster: Scene, window: Window, plane: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows, columns and codes of the pixels that have a class."""
    return labelled_pixels(plane, window, (raster.nodata, unlabelled_value(raster)), raster.name)


def classes_in(raster: Scene, plane: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a mask of the pixels that have a class, and the plane as uint16 codes."""
    return class_plane(plane, (raster.nodata, unlabelled_value(raster)), raster.name)


def codes_at(raster: Scene, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Return the map's code at each of some pixels, or NO_CLASS, as also beyond its edge."""
    codes = np.full(len(rows), NO_CLASS)
    inside = np.flatnonzero(raster.grid.window.holds(rows, cols))
    for block in Pixels(rows[inside], cols[inside]).blocks(CHUNK_SIDE):
        own = inside[block]
        window = Window.around(rows[own], cols[own])
        values = read_plane(raster, window)[rows[own] - window.top, cols[own] - window.left]
        has_class, found = classes_in(raster, values)
        codes[own[has_class]] = found[has_class]
    return codes


class ClassSizes(NamedTuple):
    """The arrays are indexed by the classes' codes. A map with no CRS has 0 hectares."""

    pixels: np.ndarray
    hectares: np.ndarray
    pixels_with_data: int


def class_sizes(raster: Scene) -> ClassSizes:
    """Measure the classes of a map, or what its fractions add up to."""
    if is_map_of_fractions(raster):
        return _fraction_sizes(raster)
    pixels, hectares = np.zeros((2, MAX_CODE + 1))
    each = hectares_of_any_pixel(raster.grid)
    for window, plane in scan_planes("Measuring areas", raster):
        has_class, found = classes_in(raster, plane)
        pixels += np.bincount(found[has_class], minlength=MAX_CODE + 1)
        if each is None:
            areas = pixel_hectares(raster.grid, window)[has_class]
            hectares += np.bincount(found[has_class], areas, MAX_CODE + 1)
    return ClassSizes(pixels, hectares if each is None else each * pixels, int(pixels.sum()))


def _fraction_sizes(raster: Scene) -> ClassSizes:
    """Another tool's fractions need not add up to a whole pixel, and are taken as they are."""
    pixels, hectares = np.zeros((2, MAX_CODE + 1))
    each = hectares_of_any_pixel(raster.grid)
    codes = list(fraction_legend(raster).codes)
    with_data = 0
    for window, fractions in scan_fractions("Measuring areas", raster):
        with_data += int(np.count_nonzero(~np.isnan(fractions[0])))
        pixels[codes] += np.nansum(fractions, axis=(1, 2), dtype=float)
        if each is None:
            areas = fractions * pixel_hectares(raster.grid, window)
            hectares[codes] += np.nansum(areas, axis=(1, 2))
    return ClassSizes(pixels, hectares if each is None else each * pixels, with_data)


def fraction_hectares(raster: Scene) -> np.ndarray | None:
    """Return the area that each band's class covers, if the map has a place on the Earth."""
    if not has_areas(raster.grid):
        return None
    return _fraction_sizes(raster).hectares[list(fraction_legend(raster).codes)]


def legend_of_map(raster: Scene) -> Legend:
    """Return the classes that the map names, and any others that it holds."""
    if is_map_of_fractions(raster):
        return fraction_legend(raster)
    held = np.flatnonzero(class_sizes(raster).pixels).tolist()
    named = set(raster.class_names) - {unlabelled_value(raster), raster.nodata}
    return Legend.of([*held, *named] or [1], raster.class_names, raster.class_colours)


def measured_classes(raster: Scene, legend: Legend) -> list[dict[str, Any]]:
    """Return the legend's entries with their `pixels`, and their `hectares` or else None."""
    pixels, hectares, _ = class_sizes(raster)
    is_placed = has_areas(raster.grid)
    return [
        entry | {"pixels": round(pixels[code]), "hectares": hectares[code] if is_placed else None}
        for code, entry in zip(legend.codes, legend.to_json(), strict=True)
    ]
