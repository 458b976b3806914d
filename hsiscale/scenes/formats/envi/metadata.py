"""What an ENVI header says about its bands, its classes and its nodata."""

import math
from collections.abc import Sequence
from xml.etree import ElementTree

import numpy as np

from hsiscale.bands import Band, to_nanometres, wavelength_in_name
from hsiscale.errors import warn
from hsiscale.legend import hex_colour
from hsiscale.scenes.formats.envi.header import Header
from hsiscale.scenes.formats.widths import widths_in_nanometres

_CHANNELS = 3  # Red, green and blue.


def read_bands(header: Header, count: int) -> tuple[Band, ...]:
    names = header.texts("band names")
    if len(names) != count:
        names = [""] * count
    centres, widths = _centres_and_widths(header, names)
    divisor = _reflectance_divisor(header)
    flags = _per_band(header, "bbl", count) or [1.0] * count
    gains = _per_band(header, "data gain values", count) or [1.0] * count
    offsets = _per_band(header, "data offset values", count) or [0.0] * count
    return tuple(
        Band(
            wavelength=centres[index] or None,
            fwhm=widths[index] or None,
            good=flags[index] != 0,
            scale=(gains[index] or 1.0) / divisor,
            offset=offsets[index] / divisor,
            name=names[index] or None,
        )
        for index in range(count)
    )


def _per_band(header: Header, key: str, count: int) -> list[float]:
    """Return a field's values if it has a finite one for every band, and otherwise none."""
    values = header.numbers(key)
    if values and len(values) != count:
        warn(f"{header.name} has {len(values)} values of `{key}` for {count} bands; ignored.")
        return []
    return values if all(map(math.isfinite, values)) else []


def _centres_and_widths(
    header: Header, names: Sequence[str]
) -> tuple[Sequence[float | None], Sequence[float | None]]:
    """Return both in nanometres, from their own fields or else from the bands' names."""
    count = len(names)
    stated = _per_band(header, "wavelength", count)
    widths = _per_band(header, "fwhm", count) or [0.0] * count
    if stated and (centres := to_nanometres(stated, header.get("wavelength units"))):
        return centres, widths_in_nanometres(widths, stated, centres)
    in_names = [wavelength_in_name(name) for name in names]
    return in_names, widths_in_nanometres(widths, stated=in_names, centres=in_names)


def _reflectance_divisor(header: Header) -> float:
    factors = header.numbers("reflectance scale factor")
    return factors[0] if factors and 0 < factors[0] < math.inf else 1.0


def read_nodata(header: Header, data_path: str) -> float | None:
    """Return the header's nodata, or else one that GDAL or QGIS recorded in a file of its own."""
    if declared := header.numbers("data ignore value"):
        return declared[0]
    try:
        sidecar = ElementTree.parse(data_path + ".aux.xml")
        return float(sidecar.findtext("PAMRasterBand/NoDataValue", ""))
    except (OSError, ValueError, ElementTree.ParseError):
        return None


def read_class_names(header: Header) -> dict[int, str]:
    """Return the names by code. ENVI keeps 0 for unclassified pixels, whatever it is called."""
    names = dict(enumerate(header.texts("class names")))
    if header.get("class names"):
        names[0] = "Unclassified"
    return names


def read_class_colours(header: Header) -> dict[int, str]:
    """Return the colours by code."""
    levels = np.clip(np.nan_to_num(header.numbers("class lookup")), 0, 255)
    count = len(levels) // _CHANNELS
    colours = levels[: count * _CHANNELS].reshape(count, _CHANNELS)
    return {code: hex_colour(colour) for code, colour in enumerate(colours)}
