"""Noticing that a predicted map was recoded, while xarray kept its legend.

A few pixels of each class are noted as the prediction is computed in this process. What an array
with the same attributes holds there later shows what became of the class.
"""

import json
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import dask.array as da
import numpy as np

from hsiscale.errors import listed, warn
from hsiscale.grid import Grid, Window, apply_transform
from hsiscale.labels.recoding import CheckPixel, values_now
from hsiscale.scenes.scene import Scene

_LEAST_CHECK_PIXELS = 3
_MOST_CHECK_PIXELS = 8
_LOOKED_AT = 64  # Rows and columns of each chunk.


@lru_cache(maxsize=64)
def _noted(key: str) -> dict[int, list[CheckPixel]]:
    """Return the check pixels of a recent map by their codes, for the caller to read or add to."""
    return defaultdict(list)


def _key(tags: Mapping[str, str], legend: object) -> str:
    return json.dumps([sorted(tags.items()), str(legend)])


def noting_check_pixels(
    classes: da.Array, grid: Grid, tags: Mapping[str, str], legend: str
) -> da.Array:
    return classes.map_blocks(_note, grid, _key(tags, legend), meta=classes._meta)


def _note(classes: np.ndarray, grid: Grid, key: str, block_info: Any = None) -> np.ndarray:
    """Note pixels amid their own class, which a sieve or a majority filter would leave alone."""
    (top, _), (left, _) = block_info[0]["array-location"]
    rows, cols = np.meshgrid(
        *(np.arange(1, size - 1, size // _LOOKED_AT + 1) for size in classes.shape), indexing="ij"
    )
    codes = classes[rows, cols]
    around = [classes[rows + down, cols + across] for down in (-1, 0, 1) for across in (-1, 0, 1)]
    is_amid = (np.array(around) == codes).all(axis=0)
    noted = _noted(key)
    for code in np.unique(codes[is_amid]).tolist():
        of_class = np.flatnonzero(is_amid & (codes == code))
        room = max(_MOST_CHECK_PIXELS - len(noted[code]), 0)
        for index in of_class[:: len(of_class) // _MOST_CHECK_PIXELS + 1][:room]:
            centre = left + cols.flat[index] + 0.5, top + rows.flat[index] + 0.5
            noted[code].append(CheckPixel(*apply_transform(grid.transform, *centre), code))
    return classes


def without_stale_legend(raster: Scene, legend: object) -> Scene:
    """Drop the map's legend if all the check pixels of a class now have one other class."""
    if not (raster.tags and raster.class_names) or len(raster.bands) * raster.steps > 1:
        return raster
    noted = _noted(_key(raster.tags, legend))
    if raster.reader.lazy and not noted:  # Computing one of its chunks notes some.
        row, col = raster.grid.height // 2, raster.grid.width // 2
        raster.reader(Window(row, row + 1, col, col + 1), [0])
    names = raster.class_names
    check_pixels = [check_pixel for code in names for check_pixel in noted.get(code, ())]
    moves = []
    for code, values in values_now(raster, check_pixels).items():
        now = set(values.tolist())
        if len(values) >= _LEAST_CHECK_PIXELS and len(now) == 1 and now <= names.keys() - {code}:
            moves.append(f"{names[code]} is now {int(values[0])}")
    if not moves:
        return raster
    warn(
        f"The map was recoded after its legend was made ({listed(moves)}), so its classes have no "
        'names. To name them, set attrs["legend"].'
    )
    return replace(raster, class_names={}, class_colours={})
