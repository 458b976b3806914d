"""Bands as the coordinates and attributes of an xarray array."""

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from hsiscale.bands import Band, bands_from, to_nanometres, wavelength_in_name
from hsiscale.errors import warn
from hsiscale.scenes.arrays.coordinates import Coordinate
from hsiscale.scenes.arrays.dimensions import WAVELENGTH_NAMES

_NAME_COORDINATES = ("band_name", "band_names", "long_name", "band_description", "common_name")
_NAME_ATTRIBUTES = ("long_name", "band_names", "descriptions")
_NUMBERS = "biuf"  # As NumPy's kinds of type.
_TEXTS = "USTO"


def band_coordinates(bands: Sequence[Band]) -> dict[str, Coordinate]:
    """Return the coordinates from which `read_bands` would find these bands again.

    A coordinate is left out if it would hold only the default.
    """
    coords: dict[str, Coordinate] = {"band": ("band", np.arange(1, len(bands) + 1), {})}
    for name in ("wavelength", "fwhm"):
        lengths = [getattr(band, name) for band in bands]
        if any(length is not None for length in lengths):
            coords[name] = ("band", np.array(lengths, float), {"units": "nm"})
    for name, values, default in (
        ("good_band", np.array([band.good for band in bands], np.uint8), 1),
        ("band_scale", np.array([band.scale for band in bands], float), 1),
        ("band_offset", np.array([band.offset for band in bands], float), 0),
        ("band_name", np.array([band.name or "" for band in bands], str), ""),
        ("band_source", np.array([band.source or "" for band in bands], str), ""),
    ):
        if (values != default).any():
            coords[name] = ("band", values, {})
    return coords


def read_bands(array: xr.DataArray, dim: Hashable | None, count: int) -> tuple[Band, ...]:
    """Return what the array says about the `count` bands along its dimension `dim`."""
    metadata = _BandMetadata(array, dim, count)
    names = metadata.names()
    centres, widths = metadata.centres_and_widths(names)
    bands = bands_from(
        count,
        wavelength=centres,
        fwhm=widths,
        good=metadata.numbers("good_band", "bbl", "good_wavelengths"),
        scale=metadata.numbers("band_scale", "scales") or metadata.repeated("scale_factor"),
        offset=metadata.numbers("band_offset", "offsets") or metadata.repeated("add_offset"),
        name=names,
        source=metadata.texts("band_source"),
    )
    metadata.warn_of_stale_attributes()
    return bands


class _BandMetadata:
    """Looks up a value for each band, in an array's coordinates or else its attributes.

    Coordinates follow the bands when those are selected or reordered, and attributes do not. So a
    list in the attributes is read through the band numbers, where the array still has them.
    """

    def __init__(self, array: xr.DataArray, dim: Hashable | None, count: int) -> None:
        self.attrs = array.attrs
        self.count = count
        self.coords = {
            str(name).lower(): coord for name, coord in array.coords.items() if coord.dims == (dim,)
        }
        self.index = self.coords.get(str(dim).lower())
        self.reordered: list[str] = []
        self.ignored: list[str] = []

    def numbers(self, *names: str) -> list[float] | None:
        """Return the values under the first name that has a number for every band."""
        values = self._coordinate(names, _NUMBERS)
        if values is None:
            values = self._attribute(names, _NUMBERS)
        return None if values is None else values.astype(float).tolist()

    def texts(self, *names: str) -> list[str] | None:
        """Return the first of these coordinates that holds text."""
        values = self._coordinate(names, _TEXTS)
        return None if values is None else _as_texts(values)

    def repeated(self, name: str) -> list[float] | None:
        """Return an attribute for each band, though it may hold one value for all."""
        values = np.ravel(self.attrs.get(name, ())).astype(float).tolist()
        return values[:1] * self.count if len(set(values)) == 1 else self.numbers(name)

    def names(self) -> list[str]:
        """Return each band's name, or else its number if the bands are not simply counted."""
        index = np.array([]) if self.index is None else self.index.values
        if index.dtype.kind in _TEXTS:
            return _as_texts(index)
        if names := self.texts(*_NAME_COORDINATES):
            return names
        if (listed := self._attribute(_NAME_ATTRIBUTES, _TEXTS)) is not None:
            return _as_texts(listed)
        counted = np.array_equal(index, np.arange(1, self.count + 1))
        if counted or not len(index) or "band_source" in self.coords:
            return [""] * self.count
        if index.dtype.kind == "M":
            return np.datetime_as_string(index, unit="auto").tolist()
        return [
            f"{value:g}" if isinstance(value, float) else str(value) for value in index.tolist()
        ]

    def centres_and_widths(
        self, names: Sequence[str]
    ) -> tuple[Sequence[float | None], list[float]]:
        """Return both in nanometres, for `bands_from`."""
        centres, unit = self._centres_and_unit()
        if centres:
            widths = self.numbers("fwhm", "full_width_half_max") or [0.0] * self.count
            # They are converted together, so that a guess at their unit holds for both.
            if lengths := to_nanometres(np.nan_to_num(centres + widths).tolist(), unit):
                return lengths[: self.count], lengths[self.count :]
        return [wavelength_in_name(name) for name in names], []

    def warn_of_stale_attributes(self) -> None:
        if self.reordered:
            warn(
                f"The array's bands have been reordered, so its attributes "
                f"({', '.join(self.reordered)}) were read by band number. If they were in the new "
                "order already, make them coordinates of the band dimension."
            )
        if self.ignored:
            warn(
                f"The array has {self.count} bands, so its attributes that list another number "
                f"({', '.join(self.ignored)}) were ignored. Make them coordinates of the band "
                "dimension before selecting bands."
            )

    def _centres_and_unit(self) -> tuple[list[float] | None, str | None]:
        default_unit = self.attrs.get("wavelength_units") or None
        for name in (*WAVELENGTH_NAMES, "center_wavelength"):
            if (centres := self._coordinate([name], _NUMBERS)) is not None:
                unit = self.coords[name].attrs.get("units") or default_unit
                return centres.astype(float).tolist(), unit
        if self.index is not None and self.index.dtype.kind in _NUMBERS:
            unit = str(self.index.attrs.get("units", ""))
            if unit and to_nanometres([1.0], unit):
                return self.index.values.astype(float).tolist(), unit
        return self.numbers(*WAVELENGTH_NAMES), default_unit

    def _coordinate(self, names: Sequence[str], kinds: str) -> np.ndarray | None:
        for name in names:
            if name in self.coords and self.coords[name].dtype.kind in kinds:
                return self.coords[name].values
        return None

    def _attribute(self, names: Sequence[str], kinds: str) -> np.ndarray | None:
        """Return the first of these attributes that still has a value for each band."""
        for name in names:
            values = np.ravel(self.attrs.get(name, ()))
            if not len(values) or values.dtype.kind not in kinds:
                continue
            if (picked := self._by_band_number(values)) is not None:
                if len(values) == self.count and picked.tolist() != values.tolist():
                    self.reordered.append(name)
                return picked
            if len(values) == self.count:
                return values
            if len(values) > 1 and (values == values[0]).all():
                return np.repeat(values[0], self.count)
            if len(values) > 1:
                self.ignored.append(name)
        return None

    def _by_band_number(self, values: np.ndarray) -> np.ndarray | None:
        """Return the values that the band numbers pick from a list of all the file's bands."""
        if self.index is None or self.index.dtype.kind not in "iu":
            return None
        numbers = self.index.values.astype(int)
        first = 0 if 0 in numbers else 1  # Rioxarray and `open_cube` count from 1.
        indices = numbers - first
        fits = len(values) >= self.count and indices.min() >= 0 and indices.max() < len(values)
        return values[indices] if fits else None


def _as_texts(values: np.ndarray) -> list[str]:
    """Return the values as strings, which are empty for any that are missing."""
    texts = []
    for value in values.tolist():
        if isinstance(value, bytes):
            value = value.decode(errors="replace")
        elif isinstance(value, tuple):  # From dimensions that were stacked into one.
            value = " ".join(map(str, value))
        texts.append(value.strip() if isinstance(value, str) else "")
    return texts
