"""The scenes that make up a stack, a mosaic or a canvas: what they must share, and pass on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypedDict, cast

import numpy as np

from hsiscale.bands import Band
from hsiscale.errors import SceneError
from hsiscale.grid import Window
from hsiscale.model.trained import Lights
from hsiscale.scenes.band_matching import WantedBands
from hsiscale.scenes.reader import Piece, Reader
from hsiscale.scenes.scene import MissingFlags, Scene
from hsiscale.storage.versions import Version

OpenFlags = Callable[[], Sequence[Scene | MissingFlags]]


class JointOrigin(TypedDict):
    """The fields of a `Scene` that say where it came from."""

    name: str
    fingerprint: str
    files: tuple[str, ...]
    versions: tuple[Version, ...]
    drops_clouds: bool
    lights: Lights


def joint_origin(members: Sequence[Scene]) -> JointOrigin:
    """Return a name, a fingerprint and files that cover all the members."""
    return JointOrigin(
        name=f"{members[0].name} with {len(members) - 1} more",
        fingerprint=" ".join(member.fingerprint for member in members),
        files=tuple(file for member in members for file in member.files),
        versions=tuple(version for member in members for version in member.versions),
        drops_clouds=any(member.drops_clouds for member in members),
        lights={key: gains for member in members for key, gains in member.lights.items()},
    )


def joint_clouds(members: Sequence[Scene]) -> OpenFlags | None:
    """Return what opens the cloud flags of all the members that have any."""
    openers = [member.clouds for member in members if member.clouds]
    return partial(_open_all, openers) if openers else None


def _open_all(openers: Sequence[OpenFlags]) -> list[Scene | MissingFlags]:
    """Return each raster of flags once, though every band of a product leads to it."""
    found = (flags for opener in openers for flags in opener())
    return list({getattr(flags, "fingerprint", flags): flags for flags in found}.values())


def stored_alike(members: Sequence[Scene]) -> bool:
    """Return whether all have one type and one nodata value."""
    # As text, NaN equals NaN.
    return len({(member.dtype, repr(member.nodata)) for member in members}) == 1


def in_one_band_order(members: Sequence[Scene]) -> list[Scene]:
    """Return the members with their bands in the first one's order, by wavelength or by name."""
    first, *others = members
    return [first, *(with_bands(other, _band_order(first, other)) for other in others)]


def _band_order(first: Scene, other: Scene) -> list[int]:
    """Return where each of the first scene's bands is in the other, which must have no more."""
    if len(other.bands) != len(first.bands) or other.modes != first.modes:
        raise SceneError(
            f"{first.name} has {len(first.bands)} bands and {other.name}, on another grid, has "
            f"{len(other.bands)}. Files stack only if they cover one area, and tiles need the same "
            "bands: resample them onto one grid, or give each tile all its files."
        )
    wanted = WantedBands(first.bands, list(first.all_bands), first.name, SceneError)
    places = wanted.used if first.bands == other.bands else wanted.places_in(other)
    if None in places:
        raise SceneError(
            f"{first.name} and {other.name} differ in the wavelength of band "
            f"{places.index(None) + 1}. Train on one, and map the other with `hsiscale predict`."
        )
    return cast(list[int], places)


def with_bands(scene: Scene, order: list[int]) -> Scene:
    if order == list(scene.all_bands):
        return scene
    bands = tuple(scene.bands[index] for index in order)
    fingerprint = (
        f"{scene.fingerprint} {order}" if len(order) < len(scene.bands) else scene.fingerprint
    )
    return replace(
        scene, bands=bands, reader=ReorderedReader(scene.reader, order), fingerprint=fingerprint
    )


@dataclass(frozen=True)
class ReorderedReader(Reader):
    """Reads band `order[n]` of the source as band n."""

    source: Reader
    order: list[int]

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        return self.source(window, [self.order[band] for band in bands])

    def narrowed(self, window: Window) -> Reader:
        return replace(self, source=self.source.narrowed(window))

    def piece(self, window: Window, bands: Sequence[int]) -> Piece | None:
        return self.source.piece(window, [self.order[band] for band in bands])


def common_bands(members: Sequence[Scene]) -> tuple[Band, ...]:
    """Return the bands that all members must have. One is good only if it is in all of them."""
    return tuple(
        replace(band, good=all(member.bands[index].good for member in members))
        for index, band in enumerate(members[0].bands)
    )


def refuse_modes(members: Sequence[Scene]) -> None:
    """Refuse a member with a further dimension, such as time."""
    for member in members:
        if member.modes:
            dimension, _ = member.modes[0]
            raise SceneError(
                f"{member.name} has a {dimension} dimension, so it cannot be combined "
                "with other files. Join them in xarray."
            )
