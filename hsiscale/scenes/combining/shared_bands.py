"""The scenes that make up a stack, a mosaic or a canvas: what they must share, and pass on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypedDict

import numpy as np

from hsiscale.bands import Band
from hsiscale.errors import SceneError, stop_unless_forced, warn
from hsiscale.grid import Window
from hsiscale.scenes.band_names import has_own_names, match_names
from hsiscale.scenes.reader import Piece, Reader
from hsiscale.scenes.scene import MissingFlags, Scene
from hsiscale.storage.versions import Version

OpenFlags = Callable[[], Sequence[Scene | MissingFlags]]

_SAME_WAVELENGTH_NM = 1


class JointOrigin(TypedDict):
    """The fields of a `Scene` that say where it came from."""

    name: str
    fingerprint: str
    files: tuple[str, ...]
    versions: tuple[Version, ...]
    drops_clouds: bool


def joint_origin(members: Sequence[Scene]) -> JointOrigin:
    """Return a name, a fingerprint and files that cover all the members."""
    return JointOrigin(
        name=f"{members[0].name} with {len(members) - 1} more",
        fingerprint=" ".join(member.fingerprint for member in members),
        files=tuple(file for member in members for file in member.files),
        versions=tuple(version for member in members for version in member.versions),
        drops_clouds=any(member.drops_clouds for member in members),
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
    others = [with_bands(other, _band_order(first, other)) for other in others]
    for other in others:
        _check_same_bands(first, other)
    return [first, *others]


def _band_order(first: Scene, other: Scene) -> list[int]:
    """Return where each of the first scene's bands is in the other."""
    in_order = list(other.all_bands)
    if len(first.bands) != len(other.bands) or first.bands == other.bands:
        return in_order  # Another number is refused.
    named = match_names(first.bands, other.bands, in_order)
    if all(band.wavelength for band in (*first.bands, *other.bands)):
        for order in (named.places, in_order, _order_by_wavelength(first, other)):
            if order and same_wavelengths(first.bands, [other.bands[index] for index in order]):
                return order
        return in_order

    unlike = f"The bands of {other.name} are not named like those of {first.name}: {named.doubt}"
    remedy = "Give both the same bands, or rename them"
    if named.conflict:
        raise SceneError(f"{unlike}. {remedy}.")
    if named.doubt:
        stop_unless_forced("bands", unlike, remedy)
    elif named.guessed:
        warn(f"{other.name} and {first.name} number their bands in another order, now matched.")
    elif not named.places and has_own_names(first.bands) != has_own_names(other.bands):
        warn(f"Only one of {first.name} and {other.name} names its bands. They are taken in order.")
    return named.places or in_order


def _order_by_wavelength(first: Scene, other: Scene) -> list[int]:
    first_order = np.argsort([band.wavelength or 0 for band in first.bands], kind="stable")
    other_order = np.argsort([band.wavelength or 0 for band in other.bands], kind="stable")
    ranks = np.argsort(first_order)
    return other_order[ranks].tolist()


def same_wavelengths(bands: Sequence[Band], others: Sequence[Band]) -> bool:
    """Return whether the bands, taken in order, differ in no wavelength that is known."""
    return not any(map(_wavelengths_differ, bands, others))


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


def _check_same_bands(first: Scene, other: Scene) -> None:
    if len(other.bands) != len(first.bands) or other.modes != first.modes:
        raise SceneError(
            f"{first.name} has {len(first.bands)} bands and {other.name}, on another grid, has "
            f"{len(other.bands)}. Files stack only if they cover one area, and tiles need the same "
            "bands: resample them onto one grid, or give each tile all its files."
        )
    for number, (band, other_band) in enumerate(zip(first.bands, other.bands, strict=True), 1):
        if _wavelengths_differ(band, other_band):
            raise SceneError(
                f"{first.name} and {other.name} differ in the wavelength of band {number}. "
                "Train on one, and map the other with `hsiscale predict`."
            )


def _wavelengths_differ(a: Band, b: Band) -> bool:
    if not (a.wavelength and b.wavelength):
        return False
    return abs(a.wavelength - b.wavelength) > _SAME_WAVELENGTH_NM
