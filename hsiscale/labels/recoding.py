"""Noticing that an array's values were recoded while its legend and fill value stayed behind.

xarray keeps attributes through `where` and arithmetic. So an array of labels also carries a few of
its own pixels, the check pixels, and what they hold later shows what became of each class.
"""

import json
import math
import zlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hsiscale.errors import listed, stop_unless_forced, warn
from hsiscale.grid import Grid, Window, apply_transform
from hsiscale.labels.table import Labels
from hsiscale.scenes.class_rasters import unlabelled_value, windows_of
from hsiscale.scenes.scene import Scene

_CHECK_PIXELS_PER_CLASS = 6
_MOST_CHECK_PIXELS = 120  # Unless there are more classes, since each has one.
_TILE_SIDE = 1024
_UNLABELLED = -1
_REMEDY = 'To say what the values mean, set or delete attrs["legend"] and attrs["_FillValue"].'


class CheckPixel(NamedTuple):
    """A pixel's centre in the grid's coordinates, and the code that it had."""

    x: float
    y: float
    code: int


def check_pixel_note(labels: Labels, grid: Grid, legend_text: str) -> str:
    """Return JSON with pixels from all over each class, and one that is unlabelled."""
    per_class = min(_MOST_CHECK_PIXELS // max(len(labels.legend), 1) or 1, _CHECK_PIXELS_PER_CLASS)
    pixels = []
    for code in labels.legend.codes:
        of_class = np.flatnonzero(labels.codes == code)
        spread = np.linspace(0, len(of_class) - 1, min(per_class, len(of_class))).astype(int)
        pixels += [(int(labels.rows[i]), int(labels.cols[i]), code) for i in of_class[spread]]
    taken = labels.rows.astype(np.int64) * grid.width + labels.cols
    first_free = int(np.isin(np.arange(len(labels) + 1), taken).argmin())
    if first_free < grid.window.size:
        pixels.append((*divmod(first_free, grid.width), _UNLABELLED))
    check_pixels = [
        CheckPixel(*apply_transform(grid.transform, col + 0.5, row + 0.5), code)
        for row, col, code in pixels
    ]
    return json.dumps({"valid_for": _digest(grid, legend_text), "pixels": check_pixels})


def _digest(grid: Grid, legend_text: str) -> int:
    """Return a number that changes with the legend, and when check pixels cannot be found again."""
    steps = f"{grid.transform.a:.6g} {grid.transform.e:.6g}"
    shape = "" if grid.georeferenced else str(grid.window.shape)
    return zlib.crc32(f"{legend_text} {steps} {shape}".encode())


def read_check_pixels(
    raster: Scene, note: object, legend_text: str
) -> dict[int, np.ndarray] | None:
    """Return what each code's check pixels hold now, or None if the note does not apply."""
    try:
        content = json.loads(str(note))
        if content["valid_for"] != _digest(raster.grid, legend_text):
            return None
        pixels = [CheckPixel(float(x), float(y), int(code)) for x, y, code in content["pixels"]]
    except (KeyError, TypeError, ValueError):
        return None
    return values_now(raster, pixels)


def values_now(raster: Scene, check_pixels: Sequence[CheckPixel]) -> dict[int, np.ndarray]:
    """Return the values that the raster holds at each code's check pixels."""
    x, y, codes = np.array(check_pixels, float).reshape(-1, len(CheckPixel._fields)).T
    cols, rows = np.floor(apply_transform(~raster.grid.transform, x, y)).astype(int)
    by_tile = defaultdict(list)
    for index in np.flatnonzero(raster.grid.window.holds(rows, cols)):
        by_tile[rows[index] // _TILE_SIDE, cols[index] // _TILE_SIDE].append(index)
    values = defaultdict(list)
    for indices in by_tile.values():
        window = Window.around(rows[indices], cols[indices])
        [plane] = raster.reader(window, [0])
        for index in indices:
            now = plane[rows[index] - window.top, cols[index] - window.left]
            values[int(codes[index])].append(now)
    return {code: np.array(held, float) for code, held in values.items()}


def without_stale_attributes(raster: Scene, check_pixels: dict[int, np.ndarray]) -> Scene:
    """Return the raster without the names, and the fill value, that its values contradict."""
    moves = {}
    for code, values in check_pixels.items():
        labelled = values[values >= 0]
        # One check pixel that has changed shows only that a label was corrected.
        if code != _UNLABELLED and len(labelled) and (labelled != code).all():
            moves[code] = set(labelled.tolist())
    targets = set[float]().union(*moves.values())
    blank = unlabelled_value(raster) if raster.nodata is None else raster.nodata
    if targets <= {blank}:  # Classes that were only taken out leave the others' names true.
        return raster

    stale = [code for code in raster.class_names if code in targets or code in moves]
    message = (
        "The labels were recoded after their legend was made, so their values count, and these "
        f"names are dropped: {listed(raster.class_names[code] for code in stale)}."
    )
    [unlabelled] = check_pixels.get(_UNLABELLED, np.array([math.nan]))
    if blank in targets and unlabelled != blank:
        raster = replace(raster, nodata=float(unlabelled))
        message += f" {blank:g} is now a class, and no longer means unlabelled."
    elif unlabelled >= 0 and unlabelled != blank:
        message += f" The unlabelled pixels now hold {unlabelled:g}, which counts as a class."
    warn(f"{message} {_REMEDY}")
    names = {code: name for code, name in raster.class_names.items() if code not in stale}
    colours = {code: colour for code, colour in raster.class_colours.items() if code not in stale}
    return replace(raster, class_names=names, class_colours=colours)


def refuse_unlisted_codes(raster: Scene) -> None:
    """Stop if the array has codes that its legend lacks, so that the legend may be stale."""
    if not raster.class_names:
        return
    known = [*raster.class_names, raster.nodata or 0]
    planes = (raster.reader(window, [0]) for window in windows_of(raster))
    unknown = (plane[(plane >= 0) & ~np.isin(plane, known)] for plane in planes)
    if unlisted := {code for values in unknown for code in values.tolist()}:
        codes = listed(f"{code:g}" for code in sorted(unlisted))
        stop_unless_forced(
            "legend",
            f"The labels hold {codes}, which their legend lacks, so it may be stale",
            _REMEDY.removesuffix("."),
        )
