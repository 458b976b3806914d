"""Labels from a raster of class codes, on the scene's grid or on any other."""

import os
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from hsiscale.errors import LabelError, warn
from hsiscale.grid import Grid
from hsiscale.labels.account import Account
from hsiscale.labels.options import LabelOptions
from hsiscale.labels.pixels import Origin
from hsiscale.labels.source import ClassValue, Source
from hsiscale.scenes.canvas import Places
from hsiscale.scenes.class_rasters import labelled_pixels, unlabelled_value, windows_of
from hsiscale.scenes.formats import open_file
from hsiscale.scenes.options import ReadOptions
from hsiscale.scenes.regridding import regrid
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import display_path

# A raster with more pixels than this to each of the scene's loses enough labels for a warning.
_FINER_RATIO = 2


class PixelBatch(NamedTuple):
    """Labelled pixels: rows and columns as int32, and codes as uint16."""

    rows: np.ndarray
    cols: np.ndarray
    codes: np.ndarray


def read_source(path: str, places: Places, options: LabelOptions) -> Source:
    return source_of_raster(open_label_raster(path, options), places, options)


def open_label_raster(path: str, options: LabelOptions) -> Scene:
    """Open a raster of classes, in any format that a scene can have."""
    is_plain_path = os.path.isabs(path) and not path.startswith("/vsi")
    if is_plain_path and not os.path.exists(path):
        raise LabelError(f"{display_path(path)} does not exist. Check the path.")
    return open_file(path, ReadOptions(options.fields, classes=True))


def source_of_raster(raster: Scene, places: Places, options: LabelOptions) -> Source:
    """Return the pixels that the raster labels on the scenes."""
    if len(places) > 1 and not raster.grid.georeferenced:
        raise LabelError(f"{raster.name} has no georeferencing to tell which scene it labels.")
    batches = [
        batch._replace(rows=batch.rows + np.int32(top))
        for top, grid in places
        for batch in raster_batches(raster, grid, options)
    ]
    is_outside = not batches
    if is_outside:
        warn(f"{raster.name} lies outside the scene, and was left out.")
        nowhere = np.zeros(0, np.int32)
        batches = [PixelBatch(rows=nowhere, cols=nowhere, codes=np.zeros(0, np.uint16))]
    elif len(places) == 1:
        [(_, grid)] = places
        _warn_of_lost_labels(raster, grid, options)
    distinct_codes, owners = _distinct(np.concatenate([batch.codes for batch in batches]))
    return Source(
        rows=np.concatenate([batch.rows for batch in batches]),
        cols=np.concatenate([batch.cols for batch in batches]),
        owners=owners,
        values=distinct_codes,
        names=_by_value(raster.class_names),
        colours=_by_value(raster.class_colours),
        account=Account(outside_rasters=int(is_outside)),
        origin=Origin(raster.name, fids=np.zeros(0, np.int64)),
    )


def raster_batches(raster: Scene, grid: Grid, options: LabelOptions) -> Iterator[PixelBatch]:
    """Yield the pixels that a raster labels on the grid, a window at a time."""
    on_grid = regrid(raster, grid, options.wkt)
    blanks = (unlabelled_value(raster),)
    for window in windows_of(on_grid):
        [plane] = on_grid.reader(window, [0])
        yield PixelBatch(*labelled_pixels(plane, window, blanks, raster.name))


def _warn_of_lost_labels(raster: Scene, grid: Grid, options: LabelOptions) -> None:
    """Warn if some of the raster's pixels have no pixel of the scene to label."""
    if not (raster.grid.georeferenced and grid.georeferenced):
        return
    extent = regrid(raster, grid, options.wkt).footprints[0]
    scene_with_margin = grid.window.grown(1)  # The extent includes the pixel at its far edge.
    if (extent & scene_with_margin) != extent:
        warn(f"{raster.name} reaches beyond the scene; any labels there were left out.")
    if raster.grid.window.size > _FINER_RATIO * extent.size:
        warn(f"{raster.name} is finer than the scene; only labels at its pixels' centres count.")


def _distinct(codes: np.ndarray) -> tuple[list[int], np.ndarray]:
    """Return the distinct codes and each pixel's index among them, without sorting the pixels."""
    is_present = np.bincount(codes) > 0
    index_of_code = (np.cumsum(is_present) - 1).astype(np.uint16)
    return np.flatnonzero(is_present).tolist(), index_of_code[codes]


def _by_value(by_code: Mapping[int, str]) -> dict[ClassValue, str]:
    """Copy a raster's names or colours into a mapping that any class value can be looked up in."""
    return dict(by_code.items())
