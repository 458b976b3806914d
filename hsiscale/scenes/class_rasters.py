"""Rasters of classes, such as labels and maps: which of their pixels have a class."""

from collections.abc import Iterator

import numpy as np

from hsiscale.grid import Window
from hsiscale.legend import MAX_CODE, check_codes
from hsiscale.scenes.nodata import is_nodata
from hsiscale.scenes.scene import Scene

_NO_CLASS_NAMES = ("unclassified", "unlabelled", "unlabeled", "no data", "nodata", "background")
_WINDOW_SIDE = 1024
_MOST_PIXELS_READ_WHOLE = 1 << 22
_SAMPLE_SIDE = 256
_SAMPLES_A_SIDE = 4


def unlabelled_value(raster: Scene) -> float | None:
    """Return 0 if it means "no label" in this raster, and None if it is a class.

    The name of class 0 decides. Without one, 0 is a class only if the raster declares nodata.
    """
    if 0 in raster.class_names:
        return 0 if raster.class_names[0].lower() in _NO_CLASS_NAMES else None
    return 0 if raster.nodata is None else None


def has_negatives(raster: Scene, but: float | None) -> bool:
    """Whether the raster has a value below 0, other than its nodata value and `but`."""
    for window in windows_of(raster):
        plane = raster.reader(window, [0])
        negatives = plane[plane < 0].astype(np.float32)
        if not (is_nodata(negatives, raster.nodata) | is_nodata(negatives, but)).all():
            return True
    return False


def class_plane(
    plane: np.ndarray, blanks: tuple[float | None, ...], name: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return a mask of the pixels that have a class, and the plane as uint16 codes."""
    labelled = ~np.any([is_nodata(plane, blank) for blank in blanks], axis=0)
    with np.errstate(invalid="ignore"):
        codes = plane.astype(np.uint16)
    if (labelled & ((codes != plane) | (codes > MAX_CODE))).any():
        check_codes(np.unique(plane[labelled]), name)
    return labelled, codes


def windows_of(raster: Scene) -> Iterator[Window]:
    """Yield windows that cover the raster's data, each small enough to read at once."""
    for footprint in raster.data_windows:
        yield from (footprint & raster.grid.window).tiles(_WINDOW_SIDE, _WINDOW_SIDE)


def sample_planes(raster: Scene, band: int = 0) -> list[np.ndarray]:
    """Return all of a small raster, or squares spread over a large one, as (y, x)."""
    whole = raster.grid.window
    windows = [whole]
    if whole.size > _MOST_PIXELS_READ_WHOLE:
        tops, lefts = (
            np.linspace(0, max(side - _SAMPLE_SIDE, 0), _SAMPLES_A_SIDE, dtype=int).tolist()
            for side in whole.shape
        )
        square = Window(0, _SAMPLE_SIDE, 0, _SAMPLE_SIDE)
        windows = [square.moved(top, left) & whole for top in tops for left in lefts]
    return [raster.reader(window, [band])[0] for window in windows]
