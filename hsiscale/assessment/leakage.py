"""Telling which references trained a map, with nothing in the map that gives their places away.

Labels may be nests or rare plants, and maps and models are handed on. So those carry only a
checksum of all the places together. The places stay in a file that only their user can read, under
that checksum. Where that file is missing, the checksum still knows the very same labels.
"""

import json
import os
import re
import zlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import product
from pathlib import Path
from zipfile import BadZipFile

import numpy as np
from affine import Affine
from numba.misc.appdirs import AppDirs
from rasterio.crs import CRS

from hsiscale.errors import is_forcing, stop_unless_forced
from hsiscale.grid import Grid, apply_transform
from hsiscale.labels.table import Labels
from hsiscale.labels.thinning import draws_at
from hsiscale.scenes.combining.canvas import Canvas
from hsiscale.scenes.combining.regridding import on_other_grid
from hsiscale.scenes.scene import Scene, reading_tag

_TAG = "HSISCALE_LABELS_ID"
_REGRIDDED_TAG = "HSISCALE_REGRIDDED"  # The CRS and pixel size of joined maps that had to move.
_OFF_ROUND = 0.318  # Of a pixel. No grid has its centres here, where rounding could move them.
_WORD = 1 << 32


def remember_places(labels: Labels, canvas: Canvas) -> dict[str, str]:
    """Keep the labels' places for their user, and return the tag by which `Leakage` finds them."""
    each, pixels = [], labels.with_plots
    for top, scene in canvas.parts:
        on_scene = pixels[scene.grid.window.holds(pixels.rows - top, pixels.cols)]
        each.append(_keys(scene.grid, scene.id, on_scene.rows - top, on_scene.cols))
    keys = np.unique(np.concatenate(each))
    if not len(keys):
        return {}
    checksum = f"{_checksum(keys):08x}"
    file = _private_file(checksum)
    if not len(_stored_keys(file)):
        with suppress(OSError):  # A container may have no home to write to.
            file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            unfinished = file.with_suffix(f".{os.urandom(4).hex()}.npz")
            np.savez_compressed(unfinished, steps=np.diff(keys, prepend=np.uint64(0)))
            unfinished.replace(file)
    return {_TAG: checksum}


def joined_tags(rasters: Sequence[Scene], grid: Grid) -> dict[str, str]:
    """Return the tags by which the labels of all these maps are found in one on this grid."""
    checksums = {checksum for raster in rasters for checksum in raster.tags.get(_TAG, "").split()}
    moved = {
        (one.grid.crs_name, one.grid.pixel_side) for one in rasters if not grid.locate(one.grid)
    }
    moved |= {(crs, side) for raster in rasters for crs, side in _earlier_lattices(raster)}
    tags = {_TAG: " ".join(sorted(checksums)), _REGRIDDED_TAG: json.dumps(sorted(moved))}
    return {name: text for name, text in tags.items() if checksums and text != "[]"}


def _earlier_lattices(raster: Scene) -> list[tuple[str | None, float]]:
    with reading_tag(_REGRIDDED_TAG, raster.name):
        return [
            (crs, float(side)) for crs, side in json.loads(raster.tags.get(_REGRIDDED_TAG, "[]"))
        ]


class Leakage:
    """Finds the references that were a map's training labels, and counts them."""

    def __init__(self) -> None:
        self.found = 0
        self._places: dict[str, np.ndarray] = {}  # By the maps' checksums.
        self._checksum = 0  # Of all the references so far.

    def label_count(self, raster: Scene) -> int:
        return len(self._places_of(raster.tags))

    def find(self, rows: np.ndarray, cols: np.ndarray, raster: Scene) -> np.ndarray:
        """Mark the pixels to leave out, since they trained the map. A forced job marks none."""
        places = self._places_of(raster.tags)
        keys = _keys(raster.grid, raster.tags.get("HSISCALE_SCENE", ""), rows, cols)
        self._checksum += _checksum(np.unique(keys))
        is_label = _are_among(keys, places)
        for crs, side in _earlier_lattices(raster):  # A label has moved by less than a pixel.
            lattice = Grid(1, 1, Affine.scale(side), crs and CRS.from_user_input(crs).to_wkt())
            down, across = np.subtract(
                on_other_grid(rows + 0.5, cols + 0.5, raster.grid, lattice), 0.5
            )
            for up, back in product((-1, 0, 1), repeat=2):
                is_label |= _are_among(_keys(lattice, "", down - up, across - back), places)
        self.found += int(is_label.sum())
        return is_label & (not is_forcing())

    def check(self, others: int) -> None:
        """Stop if the labels would count, or no reference but them is left."""
        are_the_labels = f"{self._checksum % _WORD:08x}" in " ".join(self._places)
        if are_the_labels or (self.found and (is_forcing() or not others)):
            which = (
                f"{self.found:,} of the references" if self.found and others else "The references"
            )
            stop_unless_forced(
                "references",
                f"{which} trained the map, so they flatter it",
                "Draw fresh points with `hsiscale sample`, or keep some labels out of training",
            )

    def _places_of(self, tags: Mapping[str, str]) -> np.ndarray:
        checksums = " ".join(re.findall(r"\b[0-9a-f]{8}\b", tags.get(_TAG, "")))
        if checksums not in self._places:
            each = [_stored_keys(_private_file(checksum)) for checksum in checksums.split()]
            self._places[checksums] = np.sort(np.concatenate([np.zeros(0, np.uint64), *each]))
        return self._places[checksums]


def _are_among(keys: np.ndarray, places: np.ndarray) -> np.ndarray:
    return np.searchsorted(places, keys, "right") > np.searchsorted(places, keys)


def _private_file(checksum: str) -> Path:
    return Path(AppDirs("hsiscale", appauthor=False).user_cache_dir, "labels", f"{checksum}.npz")


def _stored_keys(file: Path) -> np.ndarray:
    with suppress(OSError, ValueError, EOFError, BadZipFile), np.load(file) as stored:
        return np.cumsum(stored["steps"])
    return np.zeros(0, np.uint64)


def _keys(grid: Grid, scene_id: str, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Number places on the ground. Without a CRS, a place means something only in its own scene."""
    side = grid.pixel_side
    x, y = apply_transform(grid.transform, cols + 0.5, rows + 0.5)
    across, down = (np.floor(axis / side + _OFF_ROUND).astype(np.int64) for axis in (x, y))
    down += 0 if grid.crs else zlib.crc32(scene_id.encode())
    return (down % _WORD).astype(np.uint64) * _WORD + (across % _WORD).astype(np.uint64)


def _checksum(keys: np.ndarray) -> int:
    """It has too few bits to find places by, and those of parts add up to that of the whole."""
    return int((draws_at(keys // _WORD, keys % _WORD) * _WORD).astype(np.uint64).sum()) % _WORD


def left_out(count: int) -> str:
    """Return a sentence for an assessment's method."""
    return f" Another {count:,} trained the map, and are not counted." if count else ""
