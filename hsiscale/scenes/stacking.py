"""Scenes on one grid, as the bands of one scene."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hsiscale.grid import Window
from hsiscale.scenes.members import joint_origin, refuse_modes, stored_alike
from hsiscale.scenes.nodata import as_floats
from hsiscale.scenes.reader import Reader
from hsiscale.scenes.scene import Scene


def stack(scenes: Sequence[Scene]) -> Scene:
    """Return one scene with the bands of all, in float32 if their types or nodata differ."""
    if len(scenes) == 1:
        return scenes[0]
    refuse_modes(scenes)
    to_floats = not stored_alike(scenes)
    bands = tuple(
        replace(band, name=f"{scene.stem}:{number}")
        for scene in scenes
        for number, band in enumerate(scene.bands, 1)
    )
    layers = [Layer(scene.reader, scene.nodata, len(scene.bands)) for scene in scenes]
    # Chunks follow the blocks of the file that has the most to read.
    largest = max(scenes, key=lambda scene: len(scene.bands))
    return replace(
        largest,
        bands=bands,
        dtype=np.dtype(np.float32) if to_floats else largest.dtype,
        nodata=math.nan if to_floats else largest.nodata,
        reader=StackReader(layers, to_floats),
        **joint_origin(scenes),
    )


class Layer(NamedTuple):
    """One file of a stack."""

    reader: Reader
    nodata: float | None
    band_count: int


class StackReader(Reader):
    """Reads each band from the file that has it; with `to_floats`, as float32 with NaN."""

    def __init__(self, layers: list[Layer], to_floats: bool) -> None:
        self.layers = layers
        self.to_floats = to_floats

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        wanted = np.asarray(bands)
        parts = []
        positions: list[int] = []  # For each band that has been read, its place in `bands`.
        first_band = 0
        for layer in self.layers:
            in_layer = (wanted >= first_band) & (wanted < first_band + layer.band_count)
            if in_layer.any():
                pixels = layer.reader(window, (wanted[in_layer] - first_band).tolist())
                parts.append(as_floats(pixels, layer.nodata) if self.to_floats else pixels)
                positions += np.flatnonzero(in_layer).tolist()
            first_band += layer.band_count
        joined = np.concatenate(parts)
        return joined if positions == sorted(positions) else joined[np.argsort(positions)]
