"""Bands as the coordinates and attributes of an xarray array."""

import math
from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from hsiscale.bands import Band, to_nanometres, wavelength_in_name
from hsiscale.scenes.coordinates import Coordinate
from hsiscale.scenes.dimensions import WAVELENGTH_NAMES


def band_coordinates(bands: Sequence[Band]) -> dict[str, Coordinate]:
    """Return the coordinates from which `read_bands` would find these bands again.

    A coordinate is left out if it would hold only the default.
    """
    coords: dict[str, Coordinate] = {"band": ("band", np.arange(1, len(bands) + 1), {})}
    lengths = {
        "wavelength": [band.wavelength for band in bands],
        "fwhm": [band.fwhm for band in bands],
    }
    for name, values in lengths.items():
        if any(value is not None for value in values):
            filled = [math.nan if value is None else value for value in values]
            coords[name] = ("band", np.array(filled, float), {"units": "nm"})
    if not all(band.good for band in bands):
        coords["good_band"] = ("band", np.array([band.good for band in bands], np.uint8), {})
    if any(band.scale != 1 for band in bands):
        coords["band_scale"] = ("band", np.array([band.scale for band in bands], float), {})
    if any(band.offset != 0 for band in bands):
        coords["band_offset"] = ("band", np.array([band.offset for band in bands], float), {})
    return coords


def read_bands(array: xr.DataArray, dim: Hashable | None, count: int) -> tuple[Band, ...]:
    """Return what the array says about the `count` bands along its dimension `dim`."""
    metadata = _BandMetadata(array, dim, count)
    centres, widths = metadata.centres_and_widths()
    flags = metadata.per_band("good_band", "bbl", "good_wavelengths") or [1.0] * count
    scales = metadata.per_band("band_scale", "scales") or metadata.repeated("scale_factor", 1.0)
    offsets = metadata.per_band("band_offset", "offsets") or metadata.repeated("add_offset", 0.0)
    return tuple(
        Band(
            wavelength=centres[index] or None,
            fwhm=widths[index] or None,
            good=flags[index] != 0,
            scale=scales[index] or 1.0,
            offset=offsets[index],
        )
        for index in range(count)
    )


class _BandMetadata:
    """Looks up a value for each band, in an array's coordinates or else its attributes."""

    def __init__(self, array: xr.DataArray, dim: Hashable | None, count: int) -> None:
        self.attrs = array.attrs
        self.count = count
        self.coords = {
            str(name).lower(): coord for name, coord in array.coords.items() if coord.dims == (dim,)
        }

    def per_band(self, *names: str) -> list[float] | None:
        """Return the values under the first name that has a number for every band."""
        for name in names:
            found = self.coords[name] if name in self.coords else self.attrs.get(name, ())
            values = np.ravel(found)
            if len(values) == self.count and values.dtype.kind in "biuf":
                return values.astype(float).tolist()
        return None

    def repeated(self, name: str, default: float) -> list[float]:
        """Return an attribute for each band, though it may hold one value for all."""
        values = np.ravel(self.attrs.get(name, default)).astype(float).tolist()
        return values if len(values) == self.count else [values[0]] * self.count

    def centres_and_widths(self) -> tuple[Sequence[float | None], Sequence[float | None]]:
        """Return both in nanometres, with 0 or None for one that is unknown."""
        if centres := self.per_band(*WAVELENGTH_NAMES):
            widths = self.per_band("fwhm") or [0.0] * self.count
            # They are converted together, so that a guess at their unit holds for both.
            lengths = to_nanometres(np.nan_to_num(centres + widths).tolist(), self._unit())
            if lengths:
                return lengths[: self.count], lengths[self.count :]
        unknown = [None] * self.count
        names = np.ravel(self.attrs.get("long_name", ())).tolist()
        if len(names) == self.count:
            return [wavelength_in_name(str(name)) for name in names], unknown
        return unknown, unknown

    def _unit(self) -> str | None:
        for name in WAVELENGTH_NAMES:
            if name in self.coords and (unit := self.coords[name].attrs.get("units")):
                return unit
        return self.attrs.get("wavelength_units") or None
