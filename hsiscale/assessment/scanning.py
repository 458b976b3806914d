"""Going through a class map chunk by chunk."""

from collections.abc import Iterator

import numpy as np

from hsiscale.assessment.areas import pixel_hectares
from hsiscale.engine.progress import stage
from hsiscale.engine.scheduling import stream_results
from hsiscale.errors import SceneError
from hsiscale.grid import Window
from hsiscale.legend import MAX_CODE
from hsiscale.scenes.class_rasters import labelled_pixels, unlabelled_value
from hsiscale.scenes.pieces import load_pieces, reading_job
from hsiscale.scenes.reader import Piece
from hsiscale.scenes.scene import Scene

SIDE = 1024


def require_one_band(raster: Scene) -> None:
    if len(raster.bands) * raster.steps != 1:
        raise SceneError(f"{raster.name} has {len(raster.bands)} bands. Give a map with one.")


def read_plane(raster: Scene, window: Window) -> np.ndarray:
    return reading_job(_plane, [raster.piece(window, [0])])()


def _plane(pieces: list[Piece]) -> np.ndarray:
    return next(load_pieces(pieces))[1][0]


def planes(title: str, raster: Scene) -> Iterator[tuple[Window, np.ndarray]]:
    require_one_band(raster)
    windows = [window for cell in raster.cells(SIDE, SIDE) if (window := raster.clip(cell))]
    with stage(title, len(windows)) as advance:
        results = stream_results(
            reading_job(_plane, [raster.piece(window, [0])]) for window in windows
        )
        for window, plane in zip(windows, results, strict=True):
            yield window, plane
            advance()


def classified(raster: Scene, window: Window, plane: np.ndarray) -> tuple[np.ndarray, ...]:
    """The rows, columns and codes of the pixels that have a class."""
    return labelled_pixels(plane, window, (raster.nodata, unlabelled_value(raster)), raster.name)


def class_hectares(raster: Scene) -> np.ndarray:
    """The mapped area of every code."""
    total = np.zeros(MAX_CODE + 1)
    for window, plane in planes("Measuring areas", raster):
        rows, cols, codes = classified(raster, window, plane)
        areas = np.broadcast_to(pixel_hectares(raster.grid, window), window.shape)
        total += np.bincount(codes, areas[rows - window.top, cols - window.left], len(total))
    return total
