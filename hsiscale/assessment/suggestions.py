"""Places where a label would help: in doubt, unlike each other, and plain enough to answer.

The least confident pixels are poor questions. They lie on boundaries, where nobody can say what a
pixel is, and they repeat one confusion many times. So each pixel gets a worth, candidates are drawn
by it, and the places are chosen one by one, each lowering the worth of those that are like it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load on first use, which spares the other commands their time.

from hsiscale.assessment.sampling import Points, PointTable, point_table
from hsiscale.assessment.scanning import NO_CLASS, read_plane, read_window, scan_planes
from hsiscale.errors import SceneError, counted, warn
from hsiscale.grid import Window
from hsiscale.labels.thinning import draws_at
from hsiscale.prediction.dissimilarity import UNLIKE
from hsiscale.scenes.maps import physical
from hsiscale.scenes.nodata import as_floats
from hsiscale.scenes.scene import Scene

DEFAULT_COUNT = 30
_CONFIDENCE_SLACK = 0.001  # Rounding can leave a confidence just outside 0 to 1.
_CANDIDATES = 2000  # And ten more for each place.
_DOUBT_POWER = 3
_WORTH_ON_BOUNDARY = 0.001  # Not 0, so that a speckled map still gives places.
# Within these distances, two places ask much the same question.
_LIKE_IN_CLASSES = 0.7  # Between the classes' shares of the pixels around them.
_LIKE_IN_PLACE = 3  # In spacings of points spread evenly.
_LEAST_APART = 0.25  # In those spacings.
_AROUND = np.mgrid[-4:5:2, -4:5:2].reshape(2, -1)  # Steps to the pixels that describe a place.
_HALO = int(_AROUND.max())

# From the guide's values and the map's codes to each pixel's worth, which is 0 for no place.
_Worth = Callable[[np.ndarray, np.ndarray], np.ndarray]


class _Candidates(NamedTuple):
    """`values` are the guide's, and `around` has the map's codes at the steps of `_AROUND`."""

    rows: np.ndarray
    cols: np.ndarray
    values: np.ndarray
    worth: np.ndarray
    around: np.ndarray


def doubtful_places(raster: Scene, confidence: Scene, count: int) -> PointTable:
    """Return places where the model is in doubt, the least confident first."""

    def worth(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
        if (np.abs(values - 0.5) > 0.5 + _CONFIDENCE_SLACK).any():
            raise SceneError(
                f"{confidence.name} has values outside 0 to 1. Give a --confidence raster."
            )
        doubt = scipy.ndimage.gaussian_filter(np.nan_to_num(1 - values), 1)
        # Beyond the map's edge lies no class, so the pixels there are not plain either.
        lowest = scipy.ndimage.minimum_filter(codes, 3, mode="constant", cval=NO_CLASS - 1)
        is_plain = lowest == scipy.ndimage.maximum_filter(codes, 3)
        doubt = np.maximum(doubt, _CONFIDENCE_SLACK)
        return np.asarray(doubt**_DOUBT_POWER * np.where(is_plain, 1, _WORTH_ON_BOUNDARY))

    points = _suggested(raster, confidence, count, worth)
    if not len(points.rows):
        raise SceneError(f"{confidence.name} is nodata throughout, so there is nothing to sample.")
    points = points.take(np.argsort(points.scores, kind="stable"))
    return point_table(raster, points, {"confidence": points.scores})


def unlike_places(raster: Scene, dissimilarity: Scene, count: int) -> PointTable:
    """Return places amid areas that are unlike every label, the most unlike first."""

    def worth(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
        # The least of its neighbours, so that a lake wins over a glint of one pixel.
        steady = scipy.ndimage.minimum_filter(np.nan_to_num(values, nan=np.inf), size=3)
        return np.where(steady > UNLIKE, steady, 0)

    points = _suggested(raster, dissimilarity, count, worth)
    if not len(points.rows):
        raise SceneError(
            f"No area of {dissimilarity.name} is unlike every label. For doubtful places, "
            "use --confidence."
        )
    points = points.take(np.argsort(-points.scores, kind="stable"))
    return point_table(raster, points, {"dissimilarity": points.scores})


def _suggested(raster: Scene, guide: Scene, count: int, worth: _Worth) -> Points:
    if not raster.grid.matches(guide.grid):
        raise SceneError(f"{guide.name} is not on the grid of {raster.name}. Use one run's files.")
    most = _CANDIDATES + 10 * count
    none = np.zeros(0, int)
    found = _Candidates(none, none, none, none, around=none.reshape(0, _AROUND.shape[1]))
    pixels = 0
    for window, _ in scan_planes("Sampling", guide):
        more, usable = _candidates_in(raster, guide, window, worth, most)
        found = _Candidates(*map(np.concatenate, zip(found, more, strict=True)))
        drawn = _drawn(found.rows, found.cols, found.worth, most)
        found = _Candidates(*(column[drawn] for column in found))
        pixels += usable
    chosen = _unlike_each_other(found, count, spacing=(pixels / count) ** 0.5)
    if 0 < len(chosen) < count:
        warn(f"Only {counted(len(chosen), 'point')} fit that far apart.")
    codes = found.around[:, _AROUND.shape[1] // 2]
    codes = np.where(codes == NO_CLASS, np.nan_to_num(raster.nodata or 0), codes)
    return Points(found.rows, found.cols, codes, found.values).take(chosen)


def _candidates_in(
    raster: Scene, guide: Scene, window: Window, worth: _Worth, most: int
) -> tuple[_Candidates, int]:
    """Return some pixels of a window, and how many could be suggested."""
    outer = window.grown(_HALO) & raster.grid.window
    values = physical(guide, read_plane(guide, outer)[None], guide.nodata)[0]
    classes = as_floats(read_window(raster, outer)[0], raster.nodata)
    if raster.holds != "classes":  # Only where it has data counts.
        classes *= 0
    codes = np.nan_to_num(classes, nan=NO_CLASS).astype(np.int32)
    worths = worth(values, codes)
    usable = np.isfinite(values) & (worths > 0)
    # A mask makes NaN of the map; nodata that --min-confidence or --unknown made is worth a label.
    if raster.dtype.kind == "f":
        usable &= np.isfinite(classes)
    inner = window.within(outer)
    rows, cols = np.nonzero(inner.cut(usable))
    rows, cols, count = rows + inner.top, cols + inner.left, len(rows)
    drawn = _drawn(rows + outer.top, cols + outer.left, worths[rows, cols], most)
    rows, cols = rows[drawn], cols[drawn]
    down, across = _AROUND + _HALO
    around = np.pad(codes, _HALO, "edge")[rows[:, None] + down, cols[:, None] + across]
    place = rows + outer.top, cols + outer.left
    return _Candidates(*place, values[rows, cols], worths[rows, cols], around), count


def _drawn(rows: np.ndarray, cols: np.ndarray, worth: np.ndarray, most: int) -> np.ndarray:
    """Return the indices of a draw by worth. A pixel's luck is its own, so chunks do not matter."""
    return np.argsort(-np.log(draws_at(rows, cols)) / worth)[:most]


def _unlike_each_other(found: _Candidates, count: int, spacing: float) -> np.ndarray:
    """Choose up to `count` candidates. `spacing` is that of as many points spread evenly."""
    if not len(found.rows):
        return np.zeros(0, int)
    classes = np.unique(found.around, return_inverse=True)[1].reshape(found.around.shape)
    mix = np.zeros((len(classes), classes.max() + 1))
    np.add.at(mix, (np.arange(len(classes))[:, None], classes), 1 / _AROUND.shape[1])
    worth = found.worth.astype(float)
    chosen: list[int] = []
    while len(chosen) < count and worth.any():
        best = int(worth.argmax())
        chosen.append(best)
        apart = np.hypot(found.rows - found.rows[best], found.cols - found.cols[best]) / spacing
        unlike = ((mix - mix[best]) ** 2).sum(axis=1) / _LIKE_IN_CLASSES**2
        unlike += (apart / _LIKE_IN_PLACE) ** 2
        worth *= (1 - np.exp(-unlike)) * (apart >= _LEAST_APART)
    return np.array(chosen)
