"""Telling by their names the layers that describe the pixels, and are no bands of them."""

import re
from collections.abc import Sequence

from hsiscale.bands import Band, source_file, split_source
from hsiscale.scenes.band_names import words_in
from hsiscale.sensors import band_code

# A layer with one of these words in its name describes the pixels, and is no band of them.
_ANCILLARY_WORD = re.compile(
    r"qa\d*|qc|quality|flags?|f?masks?|scl|clouds?|nodata|uncertainty|unc"
    r"|zenith|azimuth|[sv][za]a|aot|wvp|labels?|gt|truth|class|classes|classification"
)
# Further such layers, by the names that Landsat, Sentinel-2 and Planet give them.
_OF_A_PRODUCT = re.compile(
    r"(?<![a-z\d])(st_(b\d+|cdist|[tud]rad|atran|emis|emsd)|atmos_opacity|bqa"
    r"|tci|pvi|msk|udm2?|cloudmask)(?![a-z])",
    re.IGNORECASE,
)
# With one of these, a name such as ndvi_cloud_free is that of data after all.
_DATA_WORDS = {"free", "masked", "removed", "filled", "corrected", "point"}
_OF_A_CUBE = {"mask", "qa", "quality", "flags", "unc", "uncertainty"}


_HEIGHTS = re.compile(r"(?<![a-z])(n?d[est]m|chm)(?![a-z])|height|elevation", re.IGNORECASE)


def is_height(band: Band) -> bool:
    return _HEIGHTS.search(f"{band.name} {band.source}") is not None


def has_ancillary_name(name: str) -> bool:
    words = re.split(r"[\W_]+", name.rpartition("/")[2].lower())
    return any(_ANCILLARY_WORD.fullmatch(word) for word in words)


def quality_bands(bands: Sequence[Band]) -> dict[int, str]:
    """Return the indices and names of the flags, masks, angles and previews among the bands."""
    files = {source_file(band) for band in bands if band.source}
    shared = set.intersection(*(set(words_in(file)) for file in files)) if files else set()
    found = {}
    for index, band in enumerate(bands):
        file, place = split_source(band.source or "")
        file = file.rpartition("/")[2]
        own_words = [word for word in words_in(file) if word not in shared]
        if place:  # A cube's name says much about its making, so only its last word counts.
            own_words = [word for word in own_words[-1:] if word in _OF_A_CUBE]
        in_file_name = "_".join(own_words)
        if _OF_A_PRODUCT.search(file) or _is_quality(in_file_name, band):
            found[index] = file
        elif _OF_A_PRODUCT.search(band.name or "") or _is_quality(band.name or "", band):
            found[index] = band.name or ""
    return found if len(found) < len(bands) else {}


def _is_quality(name: str, band: Band) -> bool:
    words = words_in(name)
    is_spectral = band.wavelength or any(band_code(word) for word in words)
    return has_ancillary_name(name) and not is_spectral and _DATA_WORDS.isdisjoint(words)
