"""Going through a class map chunk by chunk."""

import math
from collections.abc import Iterator

import numpy as np

from hsiscale.assessment.areas import pixel_hectares
from hsiscale.engine.progress import stage
from hsiscale.engine.scheduling import Job, stream_results
from hsiscale.errors import SceneError
from hsiscale.grid import Window
from hsiscale.legend import MAX_CODE
from hsiscale.scenes.class_rasters import labelled_pixels, unlabelled_value
from hsiscale.scenes.fraction_rasters import as_fractions
from hsiscale.scenes.nodata import as_floats
from hsiscale.scenes.pieces import load_piece, reading_job
from hsiscale.scenes.reader import Piece
from hsiscale.scenes.scene import Scene

CHUNK_SIDE = 1024


def require_one_band(raster: Scene) -> None:
    if len(raster.bands) * raster.steps != 1:
        raise SceneError(f"{raster.name} has {len(raster.bands)} bands. Give a map with one.")


def read_plane(raster: Scene, window: Window) -> np.ndarray:
    """Read a window of a one-band raster, as (y, x)."""
    [plane] = _reading_job(raster, window)()
    return plane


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


def fraction_hectares(raster: Scene) -> np.ndarray | None:
    """Return the area that each band's class covers, if the map has a place on the Earth."""
    if not (raster.grid.crs and raster.grid.georeferenced):
        return None
    total = np.zeros(len(raster.bands))
    for window, fractions in scan_fractions("Measuring areas", raster):
        total += np.nansum(fractions * pixel_hectares(raster.grid, window), axis=(1, 2))
    return total


def classified_pixels(
    raster: Scene, window: Window, plane: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows, columns and codes of the pixels that have a class."""
    return labelled_pixels(plane, window, (raster.nodata, unlabelled_value(raster)), raster.name)


def class_hectares(raster: Scene) -> np.ndarray:
    """Return the mapped area of each class, indexed by its code."""
    total = np.zeros(MAX_CODE + 1)
    for window, plane in scan_planes("Measuring areas", raster):
        rows, cols, codes = classified_pixels(raster, window, plane)
        hectares = pixel_hectares(raster.grid, window)[rows - window.top, cols - window.left]
        total += np.bincount(codes, weights=hectares, minlength=len(total))
    return total
