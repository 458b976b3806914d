"""Coordinates that mark the corners of pixels, as stackstac's do, and not their centres."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr
from affine import Affine

from hsiscale.errors import warn

# On a coordinate of corners: the `Spacing` of the pixels whose corners they were at first.
CORNERS_ATTRIBUTE = "pixel_corners"
_TOLERANCE = 1e-3  # Pixels.
_AFFINE_TERMS = 6


class Spacing(NamedTuple):
    """The size of a pixel along one dimension, and the outer edge of the first."""

    step: float
    origin: float


def attribute_transform(array: xr.DataArray) -> Affine | None:
    """Return the transform in the array's attributes, which slicing does not keep up to date."""
    found = array.attrs.get("transform")
    if found is None:  # rioxarray removes that attribute, but leaves stackstac's `spec`.
        found = getattr(array.attrs.get("spec"), "transform", None)
    if not isinstance(found, Affine | tuple | list | np.ndarray):
        return None
    try:
        transform = Affine(*map(float, list(found)[:_AFFINE_TERMS]))
    except (TypeError, ValueError):
        return None
    return None if transform.is_degenerate else transform


def find_corners(
    array: xr.DataArray, y: Hashable, x: Hashable, stored: Affine | None
) -> dict[Hashable, Spacing]:
    """Return the pixels whose corners the coordinates mark, for each dimension where they do.

    `stored` is the transform in the array's grid mapping, if it has one.
    """
    if not all(dim in array.coords and array[dim].dtype.kind in "iuf" for dim in (y, x)):
        return {}
    noted = {
        dim: Spacing(*map(float, array[dim].attrs[CORNERS_ATTRIBUTE]))
        for dim in (y, x)
        if CORNERS_ATTRIBUTE in array[dim].attrs
    }
    if noted:
        return {dim: pixels for dim, pixels in noted.items() if _are_corners(array[dim], pixels)}

    from_stackstac = "epsg" in array.coords or "spec" in array.attrs
    transform = attribute_transform(array)
    if transform is None:
        return _guess_corners(array, y, x) if from_stackstac and stored is None else {}
    original = {y: Spacing(transform.e, transform.f), x: Spacing(transform.a, transform.c)}
    # A library that resampled the array has stored a new transform, and given it centres.
    may_be_coarser = from_stackstac and stored in (None, transform)
    fits = not (transform.b or transform.d) and all(
        _are_corners(array[dim], pixels) and (may_be_coarser or _stride(array[dim], pixels) == 1)
        for dim, pixels in original.items()
    )
    return original if fits else {}


def lies_on(coordinate: xr.DataArray, pixels: Spacing) -> bool:
    """Whether a coordinate could have come from these pixels, by slicing or coarsening."""
    return _is_whole(2 * _positions(coordinate, pixels))


def _are_corners(coordinate: xr.DataArray, pixels: Spacing) -> bool:
    """Whether the values are corners of these pixels, or means of such corners."""
    positions = _positions(coordinate, pixels)
    stride = _stride(coordinate, pixels)
    if not (stride and lies_on(coordinate, pixels)):
        return False
    if stride % 2:
        return _is_whole(positions)
    # Means of an even number of corners look like centres, and the reverse. Corners are stackstac's
    # default, so they are assumed unless the values lie in the very middle of whole blocks.
    return not _is_whole(positions / stride - 0.5)


def _guess_corners(array: xr.DataArray, y: Hashable, x: Hashable) -> dict[Hashable, Spacing]:
    """Recognise stackstac's corners with no attributes: it snaps them to multiples of a pixel."""
    guessed = {}
    for dim, direction in ((y, -1), (x, 1)):
        steps = np.diff(array[dim].values.astype(float))
        if not (len(steps) and steps.all()):
            return {}
        guessed[dim] = Spacing(step=direction * abs(float(steps.mean())), origin=0.0)
        if not _is_whole(_positions(array[dim], guessed[dim])):
            return {}
    warn(
        "The array has lost its `transform` attribute, and its coordinates are taken as the "
        "top-left corners of its pixels, as stackstac gives them. Use keep_attrs=True to be sure."
    )
    return guessed


def _positions(coordinate: xr.DataArray, pixels: Spacing) -> np.ndarray:
    return (coordinate.values.astype(float) - pixels.origin) / pixels.step


def _stride(coordinate: xr.DataArray, pixels: Spacing) -> int:
    """Return how many of these pixels lie from one value to the next, to the nearest."""
    steps = np.diff(_positions(coordinate, pixels))
    return round(abs(float(np.nan_to_num(steps[0])))) if len(steps) else 1


def _is_whole(numbers: np.ndarray) -> bool:
    return bool((np.abs(numbers - np.round(numbers)) < _TOLERANCE).all())
