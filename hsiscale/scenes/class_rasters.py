"""Rasters of classes, such as labels and maps: which of their pixels have a class."""

from collections.abc import Iterator

import numpy as np

from hsiscale.grid import Window
from hsiscale.legend import check_codes
from hsiscale.scenes.nodata import is_nodata
from hsiscale.scenes.scene import Scene

_UNLABELLED = ("unclassified", "unlabelled", "unlabeled", "no data", "nodata", "background")


def unlabelled_value(raster: Scene) -> float | None:
    """The value that means no label, besides the raster's own nodata."""
    if 0 in raster.class_names:
        return 0 if raster.class_names[0].lower() in _UNLABELLED else None
    return 0 if raster.nodata is None else None


def labelled_pixels(
    plane: np.ndarray, window: Window, blanks: tuple[float | None, ...], name: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, columns and codes in a window of a label raster."""
    present = ~np.any([is_nodata(plane, blank) for blank in blanks], 0)
    rows, cols = (axis.astype(np.int32) for axis in np.nonzero(present))
    values = plane[present]
    check_codes(np.unique(values), name)
    return rows + window.top, cols + window.left, values.astype(np.uint16)


def windows_of(raster: Scene) -> Iterator[Window]:
    for footprint in raster.footprints or [raster.grid.window]:
        yield from (footprint & raster.grid.window).tiles(1024, 1024)
