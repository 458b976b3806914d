"""Noticing references that a map was trained on.

A map carries a sketch of its training labels: a hash of each one's place, of which only the
smallest are kept. A reference whose hash is as small was a label if, and only if, it is listed.
"""

import base64
import zlib
from contextlib import suppress

import numpy as np

from hsiscale.errors import warn
from hsiscale.grid import Grid, apply_transform
from hsiscale.labels.pixels import Labels
from hsiscale.labels.thinning import draws_at
from hsiscale.scenes.combining.canvas import Canvas
from hsiscale.scenes.scene import Scene

_TAG = "HSISCALE_LABELS"
_SKETCHED = 256
_MUCH = 0.05  # The share of the references that may be training labels without a warning.
_HASH = np.dtype("<u4")
_OFF_ROUND = 0.318  # Of a pixel. No grid has its centres here, where rounding could move them.


def sketch_tags(labels: Labels, canvas: Canvas) -> dict[str, str]:
    """Return the tag that lets `Leakage` recognise these labels."""
    hashes = []
    for top, scene in canvas.parts:
        own = labels[scene.grid.window.holds(labels.rows - top, labels.cols)]
        hashes.append(_hashes(scene.grid, scene.id, own.rows - top, own.cols))
    smallest = np.unique(np.concatenate(hashes))[:_SKETCHED]
    sketch = base64.b64encode(smallest.astype(_HASH).tobytes()).decode()
    return {_TAG: sketch} if sketch else {}  # A file keeps no empty tag.


class Leakage:
    """Counts how many of a map's references were its training labels."""

    def __init__(self) -> None:
        self._checked = 0
        self._found = 0

    def add(self, rows: np.ndarray, cols: np.ndarray, raster: Scene) -> None:
        sketch = np.zeros(0, _HASH)
        with suppress(ValueError):  # Another program may have cut the tag short.
            sketch = np.frombuffer(base64.b64decode(raster.tags.get(_TAG, "")), _HASH)
        if len(sketch):
            hashes = _hashes(raster.grid, raster.tags.get("HSISCALE_SCENE", ""), rows, cols)
            if len(sketch) == _SKETCHED:
                hashes = hashes[hashes <= sketch.max()]
            self._checked += len(hashes)
            self._found += int(np.isin(hashes, sketch).sum())

    def remark(self) -> str:
        """Warn if many references were labels, and return a sentence on that for the method."""
        share = self._found / max(self._checked, 1)
        if share < _MUCH:
            return ""
        leaked = f"About {share:.0%} of the references lie where the map was trained"
        warn(f"{leaked}, so these figures flatter it. Assess it with a random sample.")
        return f" {leaked}."


def _hashes(grid: Grid, scene_id: str, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Hash places on the ground. Without a CRS, a place means something only in its own scene."""
    side = abs(grid.transform.determinant) ** 0.5
    x, y = apply_transform(grid.transform, cols + 0.5, rows + 0.5)
    across, down = (np.floor(axis / side + _OFF_ROUND).astype(np.int64) for axis in (x, y))
    salt = 0 if grid.crs else zlib.crc32(scene_id.encode())
    return (draws_at((down + salt) % 2**32, across % 2**32) * 2**32).astype(_HASH)
