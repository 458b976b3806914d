"""Each band's key: its wavelength, name, date and role. The rest of the package only reads it.

It takes the whole list to tell them. `Band_400` may be the 400th band, and a name with a date in it
matters only beside one with another.
"""

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import lru_cache

from hsiscale.bands import NO_DATE, Band, Role, source_file, split_source, with_named_wavelengths
from hsiscale.bands.dates import dates_in
from hsiscale.bands.names import words_in
from hsiscale.bands.sensors import band_code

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


@lru_cache(maxsize=64)  # A scene is copied many times, and a campaign's have the same bands.
def with_keys(bands: tuple[Band, ...]) -> tuple[Band, ...]:
    """Return the bands with their dates and roles, and with any wavelengths in their names."""
    bands = with_named_wavelengths(bands)
    keys = zip(bands, _dates(bands), _roles(bands), strict=True)
    return tuple(replace(band, date=date, role=role) for band, date, role in keys)


def has_ancillary_name(name: str) -> bool:
    words = re.split(r"[\W_]+", name.rpartition("/")[2].lower())
    return any(_ANCILLARY_WORD.fullmatch(word) for word in words)


def _roles(bands: Sequence[Band]) -> list[Role]:
    """Tell them by name. A raster with nothing but layers of quality is meant to be used."""
    files = {source_file(band) for band in bands if band.source}
    shared = set.intersection(*(set(words_in(file)) for file in files)) if files else set()
    describes = [_only_describes(band, shared) for band in bands]
    roles: list[Role] = [
        "height" if _HEIGHTS.search(f"{band.name} {band.source}") else "spectrum" for band in bands
    ]
    if all(describes):
        return roles
    return ["quality" if flag else role for role, flag in zip(roles, describes, strict=True)]


def _only_describes(band: Band, shared_words: set[str]) -> bool:
    """Whether it is a flag, mask, angle or preview. `shared_words` are in every file's name."""
    file, place = split_source(band.source or "")
    file = file.rpartition("/")[2]
    words = [word for word in words_in(file) if word not in shared_words]
    if place:  # A cube's name says much about its making, so only its last word counts.
        words = [word for word in words[-1:] if word in _OF_A_CUBE]
    is_of_a_product = _OF_A_PRODUCT.search(file) or _OF_A_PRODUCT.search(band.name or "")
    names = ("_".join(words), band.name or "")
    return bool(is_of_a_product) or any(_is_quality(name, band) for name in names)


def _is_quality(name: str, band: Band) -> bool:
    words = words_in(name)
    is_spectral = band.wavelength or any(band_code(word) for word in words)
    return has_ancillary_name(name) and not is_spectral and _DATA_WORDS.isdisjoint(words)


def _dates(bands: Sequence[Band]) -> list[int]:
    """Return each band's date, counted from 0, or NO_DATE. A scene of one date has only that.

    Dates come from names. Failing that, the nth repeat of a wavelength or a name is the nth date.
    """
    in_names = dates_in([band.name or "" for band in bands])
    for keys in (in_names, dates_in([source_file(band) for band in bands]), _repeats(bands)):
        numbers = {key: n for n, key in enumerate(dict.fromkeys(k for k in keys if k is not None))}
        if len(numbers) > 1 and 2 * keys.count(None) <= len(bands):
            return [NO_DATE if key is None else numbers[key] for key in keys]
    return [NO_DATE] * len(bands)


def _repeats(bands: Sequence[Band]) -> list[int | None]:
    """Return how often each band came before, for those that repeat as often as any does."""
    band_counts = Counter(map(source_file, bands))

    def kind(band: Band) -> Hashable:
        file, place = split_source(band.source or "")
        if band.wavelength:
            return round(band.wavelength)
        if place:
            return place, band_counts[file]
        name = file.rpartition("/")[2] or band.name or ""
        return band_code(name) or name

    kinds = [kind(band) for band in bands]
    totals = Counter(kinds)
    most = max(totals.values()) if len(totals) > 1 else 0
    seen = Counter[Hashable]()
    repeats = []
    for each in kinds:
        repeats.append(seen[each] if totals[each] == most else None)
        seen[each] += 1
    return repeats
