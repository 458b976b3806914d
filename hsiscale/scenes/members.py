"""The scenes that make up a stack, a mosaic or a canvas: what they must share, and pass on."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypedDict

import numpy as np

from hsiscale.bands import Band
from hsiscale.errors import SceneError
from hsiscale.scenes.scene import Scene

_SAME_WAVELENGTH_NM = 1
_SAME_SCALING = 1e-6  # As a share of the scale or offset.


class Origin(TypedDict):
    """The fields of a `Scene` that say where it came from."""

    name: str
    fingerprint: str
    files: tuple[str, ...]


def joint_origin(members: Sequence[Scene]) -> Origin:
    """Return a name, a fingerprint and files that cover all the members."""
    return Origin(
        name=f"{members[0].name} with {len(members) - 1} more",
        fingerprint=" ".join(member.fingerprint for member in members),
        files=tuple(file for member in members for file in member.files),
    )


def stored_alike(members: Sequence[Scene]) -> bool:
    """Return whether all have one type and one nodata value."""
    # As text, NaN equals NaN.
    return len({(member.dtype, repr(member.nodata)) for member in members}) == 1


def common_bands(members: Sequence[Scene]) -> tuple[Band, ...]:
    """Return the bands that all members must have. One is good only if it is in all of them."""
    first, *others = members
    for other in others:
        _check_same_bands(first, other)
    return tuple(
        replace(band, good=all(member.bands[index].good for member in members))
        for index, band in enumerate(first.bands)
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
            f"{len(other.bands)}. Files stack only on one grid, and tiles need the same "
            "bands: resample them onto one grid, or give each tile all its files."
        )
    for number, (band, other_band) in enumerate(zip(first.bands, other.bands, strict=True), 1):
        if difference := _difference(band, other_band):
            raise SceneError(
                f"{first.name} and {other.name} differ in the {difference} of band {number}. "
                "Train on one, and map the other with `hsiscale predict`."
            )


def _difference(a: Band, b: Band) -> str | None:
    """Return the word for what two bands differ in, if they do."""
    if a.wavelength and b.wavelength and abs(a.wavelength - b.wavelength) > _SAME_WAVELENGTH_NM:
        return "wavelength"
    if not np.allclose([a.scale, a.offset], [b.scale, b.offset], rtol=_SAME_SCALING, atol=0):
        return "scaling"
    return None
