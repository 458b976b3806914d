"""What an ENVI header says about its bands, its classes and its nodata."""

import math
from xml.etree import ElementTree

import numpy as np

from hsiscale.bands import Band, bands_from, to_nanometres, wavelength_in_name
from hsiscale.errors import warn
from hsiscale.legend import hex_colour
from hsiscale.scenes.formats.envi.header import Header
from hsiscale.scenes.formats.widths import widths_in_nanometres

_CHANNELS = 3  # Red, green and blue.


def read_bands(header: Header, count: int) -> tuple[Band, ...]:
    names = header.texts("band names")
    if len(names) != count:
        names = [""] * count
    stated = _per_band(header, "wavelength", count)
    widths = _per_band(header, "fwhm", count) or [0.0] * count
    centres = to_nanometres(stated, header.get("wavelength units"))
    if not centres:
        stated = centres = [wavelength_in_name(name) or 0.0 for name in names]
    factor, *_ = header.numbers("reflectance scale factor") or [1.0]
    divisor = factor if 0 < factor < math.inf else 1.0
    flags = _per_band(header, "bbl", count)
    gains = _per_band(header, "data gain values", count) or [1.0] * count
    return bands_from(
        count,
        wavelength=centres,
        fwhm=widths_in_nanometres(widths, stated, centres),
        good=flags,
        scale=[(gain or 1.0) / divisor for gain in gains],
        offset=[offset / divisor for offset in _per_band(header, "data offset values", count)],
        name=names,
    )


def _per_band(header: Header, key: str, count: int) -> list[float]:
    """Return a field's values if it has a finite one for every band, and otherwise none."""
    values = header.numbers(key)
    if values and len(values) != count:
        warn(f"{header.name} has {len(values)} values of `{key}` for {count} bands; ignored.")
        return []
    return values if all(map(math.isfinite, values)) else []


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
    return names | {0: "Unclassified"} if header.get("class names") else names


def read_class_colours(header: Header) -> dict[int, str]:
    """Return the colours by code."""
    levels = np.clip(np.nan_to_num(header.numbers("class lookup")), 0, 255)
    count = len(levels) // _CHANNELS
    colours = levels[: count * _CHANNELS].reshape(count, _CHANNELS)
    return {code: hex_colour(colour) for code, colour in enumerate(colours)}
