"""Going through a class map chunk by chunk."""

from collections.abc import Iterator

import numpy as np

from hsiscale.assessment.areas import pixel_hectares
from hsiscale.engine.progress import stage
from hsiscale.engine.scheduling import Job, stream_results
from hsiscale.errors import SceneError
from hsiscale.grid import Window
from hsiscale.legend import MAX_CODE
from hsiscale.scenes.class_rasters import labelled_pixels, unlabelled_value
from hsiscale.scenes.pieces import load_piece, reading_job
from hsiscale.scenes.reader import Piece
from hsiscale.scenes.scene import Scene

CHUNK_SIDE = 1024


def require_one_band(raster: Scene) -> None:
    if len(raster.bands) * raster.steps != 1:
        raise SceneError(f"{raster.name} has {len(raster.bands)} bands. Give a map with one.")


def read_plane(raster: Scene, window: Window) -> np.ndarray:
    """Read a window of a one-band raster, as (y, x)."""
    job = _plane_job(raster, window)
    return job()


def _plane_job(raster: Scene, window: Window) -> Job:
    return reading_job(_load_plane, [raster.piece(window, [0])])


def _load_plane(pieces: list[Piece]) -> np.ndarray:
    (piece,) = pieces
    return load_piece(piece)[0]


def scan_planes(title: str, raster: Scene) -> Iterator[tuple[Window, np.ndarray]]:
    """Yield each chunk of a one-band raster that has data, in a stage with this title."""
    require_one_band(raster)
    cells = raster.cells(CHUNK_SIDE, CHUNK_SIDE)
    windows = [window for cell in cells if (window := raster.clip(cell))]
    with stage(title, len(windows)) as advance:
        results = stream_results(_plane_job(raster, window) for window in windows)
        for window, plane in zip(windows, results, strict=True):
            yield window, plane
            advance()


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
