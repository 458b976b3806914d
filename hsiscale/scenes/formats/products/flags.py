"""A product's quality flags, as one band that is 1 where a pixel is flagged."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hsiscale.bands import Band
from hsiscale.errors import SceneError
from hsiscale.grid import Window
from hsiscale.scenes.nodata import is_nodata
from hsiscale.scenes.reader import Reader
from hsiscale.scenes.scene import Scene


def flag_scene(
    source: Scene,
    layers: Sequence[int] = (0,),
    bits: int | None = None,
    classes: Sequence[int] = (),
) -> Scene:
    """Return a scene that is 1 where a layer has one of the bits or classes, or else is not 0."""
    return replace(
        source,
        bands=(Band(),),
        dtype=np.dtype(np.uint8),
        nodata=None,
        reader=FlagReader(source.reader, source.nodata, tuple(layers), bits, tuple(classes)),
        fingerprint=f"{source.fingerprint} {list(layers)} {bits} {list(classes)}",
        class_names={},
        class_colours={},
        clouds=None,
    )


def check_same_grid(flags: Scene, scene: Scene) -> Scene:
    """Return the flags, if they have the very pixels of their scene."""
    if not scene.grid.matches(flags.grid):
        raise SceneError(
            f"{flags.name} and {scene.name} lie on different grids. "
            "Use the files of one product, or add --keep-clouds and give the flags to --exclude."
        )
    return flags


@dataclass(frozen=True)
class FlagReader(Reader):
    """Joins layers of flags. A layer's nodata flags nothing."""

    source: Reader
    nodata: float | None
    layers: tuple[int, ...]
    bits: int | None
    classes: tuple[int, ...] = ()

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        values = self.source(window, self.layers)
        if self.bits is not None:
            flagged = (np.nan_to_num(values).astype(np.int64) & self.bits) != 0
        else:
            flagged = np.isin(values, self.classes) if self.classes else values != 0
        flagged &= ~is_nodata(values, self.nodata)
        return flagged.any(axis=0, keepdims=True).astype(np.uint8)
