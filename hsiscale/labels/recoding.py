"""Noticing that an array's values were recoded while its legend and fill value stayed behind.

xarray keeps attributes through `where` and arithmetic. So an array of labels also carries a few of
its own pixels, the witnesses, and what they hold later shows what became of each class.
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
from hsiscale.labels.pixels import Labels
from hsiscale.scenes.class_rasters import unlabelled_value
from hsiscale.scenes.scene import Scene

_WITNESSES_PER_CLASS = 6
_MOST_WITNESSES = 120  # Unless there are more classes, since each has one.
_TILE_SIDE = 1024
_UNLABELLED = -1
_REMEDY = 'To say what the values mean, set or delete attrs["legend"] and attrs["_FillValue"].'


class Witness(NamedTuple):
    """A pixel's centre in the grid's coordinates, and the code that it had."""

    x: float
    y: float
    code: int


def witness_note(labels: Labels, grid: Grid, legend_text: str) -> str:
    """Return JSON with pixels from all over each class, and one that is unlabelled."""
    per_class = int(np.clip(_MOST_WITNESSES // max(len(labels.legend), 1), 1, _WITNESSES_PER_CLASS))
    pixels = []
    for code in labels.legend.codes:
        own = np.flatnonzero(labels.codes == code)
        for index in own[np.linspace(0, len(own) - 1, min(per_class, len(own))).astype(int)]:
            pixels.append((int(labels.rows[index]), int(labels.cols[index]), code))
    taken = labels.rows.astype(np.int64) * grid.width + labels.cols
    first_free = int(np.isin(np.arange(len(labels) + 1), taken).argmin())
    if first_free < grid.window.size:
        pixels.append((*divmod(first_free, grid.width), _UNLABELLED))
    witnesses = [
        Witness(*apply_transform(grid.transform, col + 0.5, row + 0.5), code)
        for row, col, code in pixels
    ]
    return json.dumps({"valid_for": _digest(grid, legend_text), "pixels": witnesses})


def _digest(grid: Grid, legend_text: str) -> int:
    """Return a number that changes with the legend, and when witnesses cannot be found again."""
    steps = f"{grid.transform.a:.6g} {grid.transform.e:.6g}"
    shape = "" if grid.georeferenced else str(grid.window.shape)
    return zlib.crc32(f"{legend_text} {steps} {shape}".encode())


def read_witnesses(raster: Scene, note: object, legend_text: str) -> dict[int, np.ndarray] | None:
    """Return the values that each code's witnesses hold now, or None if the note does not apply."""
    try:
        content = json.loads(str(note))
        if content["valid_for"] != _digest(raster.grid, legend_text):
            return None
        witnesses = [Witness(float(x), float(y), int(code)) for x, y, code in content["pixels"]]
    except (KeyError, TypeError, ValueError):
        return None
    return values_now(raster, witnesses)


def values_now(raster: Scene, witnesses: Sequence[Witness]) -> dict[int, np.ndarray]:
    """Return the values that the raster holds at each code's witnesses."""
    x, y, codes = np.array(witnesses, float).reshape(-1, len(Witness._fields)).T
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


def without_stale_attributes(raster: Scene, witnesses: dict[int, np.ndarray]) -> Scene:
    """Return the raster without the names, and the fill value, that its values contradict."""
    moves = {}
    for code, values in witnesses.items():
        labelled = values[values >= 0]
        # One witness that has changed shows only that a label was corrected.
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
    [unlabelled] = witnesses.get(_UNLABELLED, np.array([math.nan]))
    if blank in targets and unlabelled != blank:
        raster = replace(raster, nodata=float(unlabelled))
        message += f" {blank:g} is now a class, and no longer means unlabelled."
    elif unlabelled >= 0 and unlabelled != blank:
        message += f" The unlabelled pixels now hold {unlabelled:g}, which counts as a class."
    warn(f"{message} {_REMEDY}")
    return replace(
        raster,
        class_names={code: name for code, name in raster.class_names.items() if code not in stale},
        class_colours={
            code: colour for code, colour in raster.class_colours.items() if code not in stale
        },
    )


def refuse_unlisted_codes(raster: Scene, labels: Labels) -> None:
    """Stop if the labels have codes that the array's legend lacks, so that it may be stale."""
    unlisted = [code for code in labels.legend.codes if code not in raster.class_names]
    if raster.class_names and unlisted:
        stop_unless_forced(
            "legend",
            f"The labels hold {listed(unlisted)}, which their legend lacks, so it may be stale",
            _REMEDY.removesuffix("."),
        )
