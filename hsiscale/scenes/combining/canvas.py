"""Scenes on different grids as one canvas to train on, and which of them a mask is named after."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hsiscale.bands.names import words_in
from hsiscale.grid import Grid, Window
from hsiscale.scenes.combining.shared_bands import common_bands, in_one_band_order, joint_origin
from hsiscale.scenes.combining.units import in_one_unit
from hsiscale.scenes.reader import Piece, Reader
from hsiscale.scenes.scene import Scene
from hsiscale.storage.archives import readable_path
from hsiscale.storage.paths import stem_of

_GAP_ROWS = 512  # No model's window reaches across so many.

# Several scenes lie one below another on a canvas. This is each one's first row, and its grid.
Places = Sequence[tuple[int, Grid]]
_MOST_FOLDERS = 3  # As in plant_a/scan/capture/cube.hdr.


class PlacedScene(NamedTuple):
    """A scene, and the row of the canvas at which it starts."""

    top: int
    scene: Scene


class Canvas(NamedTuple):
    """`scene` is the whole canvas, and `parts` are its scenes, with their bands in its order."""

    scene: Scene
    parts: list[PlacedScene]

    @property
    def places(self) -> Places:
        return [(top, scene.grid) for top, scene in self.parts]


def training_canvas(scenes: Sequence[Scene]) -> Canvas:
    if len(scenes) == 1:
        return Canvas(scenes[0], [PlacedScene(0, scenes[0])])
    scenes = in_one_unit(in_one_band_order(scenes))
    bands = common_bands(scenes)
    placed = _one_below_another([replace(scene, bands=bands) for scene in scenes])
    footprints = tuple(
        window.moved(down=top, across=0) for top, scene in placed for window in scene.data_windows
    )
    extent = Window.union(footprints)
    canvas = replace(
        scenes[0],
        grid=Grid(height=extent.bottom, width=extent.right),
        bands=bands,
        nodata=math.nan,
        dtype=np.dtype(np.float32),
        reader=CanvasReader(placed),
        footprints=footprints,
        **joint_origin(scenes),
    )
    return Canvas(canvas, placed)


def _one_below_another(scenes: Sequence[Scene]) -> list[PlacedScene]:
    """Start each scene at a multiple of the gap, more than one gap below the last."""
    placed = []
    top = 0
    for scene in scenes:
        placed.append(PlacedScene(top, scene))
        next_multiple = (scene.grid.height // _GAP_ROWS + 1) * _GAP_ROWS
        top += next_multiple + _GAP_ROWS
    return placed


class CanvasReader(Reader):
    """Hands each window to the one scene that it meets. It reads nothing itself."""

    def __init__(self, placed: list[PlacedScene]) -> None:
        self.placed = placed

    def piece(self, window: Window, bands: Sequence[int]) -> Piece:
        top, scene = next(part for part in reversed(self.placed) if part.top <= window.top)
        return scene.piece(window.moved(down=-top, across=0), bands)


def short_path(path: str, folders: int = 1) -> str:
    """Return a file's name without its ending, and then those of the folders round it."""
    around = readable_path(path).replace("\\", "/").split("/")[-2::-1]
    return " ".join([stem_of(path), *around[:folders]])


def places_for(path: str, canvas: Canvas) -> Places:
    """Return the scenes that a file labels. With no georeferencing, its name tells which."""
    scenes = [scene for _, scene in canvas.parts]
    if len(scenes) < 2 or any(scene.grid.georeferenced for scene in scenes):
        return canvas.places
    index = named_after(path, scenes)
    return canvas.places if index is None else [canvas.places[index]]


def named_after(path: str, scenes: Sequence[Scene]) -> int | None:
    """Return the index of the one scene whose name is in that of this file.

    Failing that, the words that tell it from the other scenes will do, and then its folders.
    """
    files = [scene.files[0] if scene.files else scene.stem for scene in scenes]
    for folders in range(_MOST_FOLDERS + 1):
        names = [words_in(short_path(file, folders)) for file in files]
        words = words_in(short_path(path, folders))
        shared = set.intersection(*map(set, names))
        whole = [
            n for n, name in enumerate(names) if f" {' '.join(name)} " in f" {' '.join(words)} "
        ]
        distinct = [set(name) - shared for name in names]
        in_part = [n for n, part in enumerate(distinct) if part and part.issubset(words)]
        for fitting in (whole, in_part):
            longest = [n for n in fitting if len(names[n]) == max(len(names[m]) for m in fitting)]
            if len(longest) == 1:
                return longest[0]
    return None
