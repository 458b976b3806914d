"""What a GDAL dataset says about its bands."""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

from hsiscale.bands import Band, to_nanometres, wavelength_in_name
from hsiscale.scenes.formats.widths import widths_in_nanometres

if TYPE_CHECKING:
    from rasterio.io import DatasetReader


_LENGTH = re.compile(r"(?P<number>[-+]?[\d.]+(?:[eE][-+]?\d+)?)\s*(?P<unit>[^\W\d]*)")


class _Spectral(NamedTuple):
    """A band's wavelength in nanometres, and that and its width as the file states them."""

    centre: float | None
    stated: float | None
    width: float | None


def read_bands(dataset: "DatasetReader", indexes: Sequence[int]) -> tuple[Band, ...]:
    """Return the bands with these numbers, which count from 1."""
    file_unit = _lower_keys(dataset.tags()).get("wavelength_units")
    # Rasterio builds each of these anew whenever it is asked.
    descriptions = dataset.descriptions
    scales = dataset.scales
    offsets = dataset.offsets
    tags = {index: _lower_keys(dataset.tags(index)) for index in indexes}
    spectral = [
        _read_spectral(dataset, index, tags[index], descriptions[index - 1], file_unit)
        for index in indexes
    ]
    widths = widths_in_nanometres(
        widths=[band.width for band in spectral],
        stated=[band.stated for band in spectral],
        centres=[band.centre for band in spectral],
    )
    return tuple(
        Band(
            wavelength=band.centre,
            fwhm=width,
            good=tags[index].get("bbl", "1").strip() not in ("0", "0.0"),
            scale=scales[index - 1] or 1.0,
            offset=offsets[index - 1],
            name=(descriptions[index - 1] or "").strip() or None,
        )
        for index, band, width in zip(indexes, spectral, widths, strict=True)
    )


def _lower_keys(tags: Mapping[str, str]) -> dict[str, str]:
    return {key.lower(): value for key, value in tags.items()}


def _read_spectral(
    dataset: "DatasetReader",
    index: int,
    tags: Mapping[str, str],
    description: str | None,
    file_unit: str | None,
) -> _Spectral:
    """Look for a band's wavelength in its tags, in its description, and in GDAL's own domain."""
    width, _ = _length(tags.get("fwhm"))
    stated, own_unit = _length(tags.get("wavelength"))
    if centre := _in_nanometres(stated, own_unit or tags.get("wavelength_units") or file_unit):
        return _Spectral(centre, stated, width)
    if centre := wavelength_in_name(description):
        return _Spectral(centre, centre, width)
    # This domain comes last because GDAL rounds what it puts there.
    imagery = dataset.tags(index, ns="IMAGERY")
    stated, _ = _length(imagery.get("CENTRAL_WAVELENGTH_UM"))
    imagery_width, _ = _length(imagery.get("FWHM_UM"))
    return _Spectral(_in_nanometres(stated, "um"), stated, imagery_width or width)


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
