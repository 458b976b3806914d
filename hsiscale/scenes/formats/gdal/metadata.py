"""What a GDAL dataset says about its bands."""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress

from rasterio.io import DatasetReader

from hsiscale.bands import Band, bands_from, to_nanometres, wavelength_in_name
from hsiscale.scenes.formats.widths import widths_in_nanometres

_LENGTH = re.compile(r"(?P<number>[-+]?[\d.]+(?:[eE][-+]?\d+)?)\s*(?P<unit>[^\W\d]*)")


def read_bands(dataset: DatasetReader, indexes: Sequence[int]) -> tuple[Band, ...]:
    """Return the bands with these numbers, which count from 1."""
    file_unit = _lower_keys(dataset.tags()).get("wavelength_units")
    names, scales, offsets = (
        [of_all_bands[index - 1] for index in indexes]
        for of_all_bands in (dataset.descriptions, dataset.scales, dataset.offsets)
    )
    tags = [_lower_keys(dataset.tags(index)) for index in indexes]
    bands = zip(indexes, tags, names, strict=True)
    spectral = (_read_spectral(dataset, *band, file_unit) for band in bands)
    centres, stated, widths = zip(*spectral, strict=True)
    return bands_from(
        len(indexes),
        wavelength=centres,
        fwhm=widths_in_nanometres(widths, stated, centres),
        good=[of_band.get("bbl", "1").strip() not in ("0", "0.0") for of_band in tags],
        scale=scales,
        offset=offsets,
        name=[(name or "").strip() for name in names],
    )


def _lower_keys(tags: Mapping[str, str]) -> dict[str, str]:
    return {key.lower(): value for key, value in tags.items()}


def _read_spectral(
    dataset: DatasetReader, index: int, tags: dict[str, str], name: str | None, unit: str | None
) -> tuple[float | None, float | None, float | None]:
    """Return a band's wavelength in nanometres, and that and its width as the file states them."""
    width, _ = _length(tags.get("fwhm"))
    stated, own_unit = _length(tags.get("wavelength"))
    if centre := _in_nanometres(stated, own_unit or tags.get("wavelength_units") or unit):
        return centre, stated, width
    if centre := wavelength_in_name(name):
        return centre, centre, width
    # GDAL's own domain comes last, because it rounds what it puts there.
    imagery = dataset.tags(index, ns="IMAGERY")
    stated, _ = _length(imagery.get("CENTRAL_WAVELENGTH_UM"))
    imagery_width, _ = _length(imagery.get("FWHM_UM"))
    return _in_nanometres(stated, "um"), stated, imagery_width or width


def _length(text: str | None) -> tuple[float | None, str]:
    """Return the number in a tag such as `503` or `503 nm`, if it is a length, and its unit."""
    if match := _LENGTH.fullmatch((text or "").strip()):
        with suppress(ValueError):
            if 0 < (number := float(match["number"])) < math.inf:
                return number, match["unit"]
    return None, ""


def _in_nanometres(number: float | None, unit: str | None) -> float | None:
    converted = to_nanometres([number], unit) if number else None
    return converted[0] if converted and 0 < converted[0] < math.inf else None
