"""The files that come with a product: its metadata, and its flags for clouds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from xml.etree import ElementTree

import numpy as np

from hsiscale.bands import Band
from hsiscale.bands.sensors import CloudFlags
from hsiscale.errors import SceneError
from hsiscale.grid import Window
from hsiscale.scenes.nodata import is_nodata
from hsiscale.scenes.reader import Reader
from hsiscale.scenes.scene import MissingFlags, Scene
from hsiscale.storage.paths import display_path, open_binary

_LARGEST_BYTES = 64 << 20  # EnMAP's takes 4 MB.
_NOT_ZERO = CloudFlags()


def read_metadata(path: str) -> bytes:
    with open_binary(path) as file:
        return file.read(_LARGEST_BYTES)


def parse_metadata(path: str) -> ElementTree.Element:
    try:
        return ElementTree.fromstring(read_metadata(path))
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise damaged(path, f"is damaged ({error})") from error


def number_in(path: str, what: str, text: str | None) -> float:
    """Return the finite number that the file gives for something, or refuse the file."""
    try:
        value = float(text or "")
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise damaged(path, f"has {(text or '')[:20]!r} for {what}, which is no number")
    return value


def damaged(path: str, finding: str) -> SceneError:
    return SceneError(f"{display_path(path)} {finding}. Copy or download it again.")


def flag_scene(source: Scene, layers: Sequence[int] = (0,), codes: CloudFlags = _NOT_ZERO) -> Scene:
    """Return a scene that is 1 where a layer has one of the bits or classes, or else is not 0."""
    return replace(
        source,
        bands=(Band(),),
        dtype=np.dtype(np.uint8),
        nodata=None,
        reader=FlagReader(source.reader, source.nodata, tuple(layers), *codes),
        fingerprint=f"{source.fingerprint} {list(layers)} {codes.bits} {list(codes.classes)}",
        class_names={},
        class_colours={},
        clouds=None,
    )


def checked_flags(scene: Scene, found: Sequence[Scene], wanted: str) -> list[Scene | MissingFlags]:
    """Return flags that have the very pixels of their scene. With none, name what is `wanted`."""
    for flags in found:
        if not scene.grid.matches(flags.grid):
            raise SceneError(
                f"{flags.name} and {scene.name} lie on different grids. Use the files of one "
                "product, or add --keep-clouds and give the flags to --exclude."
            )
    return [*found] or [MissingFlags(wanted)]


@dataclass(frozen=True)
class FlagReader(Reader):
    """Joins layers of flags. A layer's nodata flags nothing."""

    source: Reader
    nodata: float | None
    layers: tuple[int, ...]
    bits: int | None
    classes: tuple[int, ...]

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        values = self.source(window, self.layers)
        if self.bits is not None:
            flagged = (np.nan_to_num(values).astype(np.int64) & self.bits) != 0
        else:
            flagged = np.isin(values, self.classes) if self.classes else values != 0
        flagged &= ~is_nodata(values, self.nodata)
        return flagged.any(axis=0, keepdims=True).astype(np.uint8)
