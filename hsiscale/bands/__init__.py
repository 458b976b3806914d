"""What is known about a scene's bands."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, Literal

from hsiscale.errors import SettingsError

MAX_BANDS = 4096
NO_DATE = -1  # For a band that the dates share, such as a height model.

_NANOMETRES_IN_UNIT = {
    r"nm|nanomet(er|re)s?": 1.0,
    r"[uµμ]m|micron?s?|micromet(er|re)s?": 1e3,
    r"mm|millimet(er|re)s?": 1e6,
    r"m|met(er|re)s?": 1e9,
    r"angstroms?": 0.1,
}
_NANOMETRES_IN_CENTIMETRE = 1e7
_NO_UNIT = ("", "unknown", "<unspecified>")
_MOST_MICROMETRES = 30  # Thermal bands end below this, and no band in nanometres is so short.
_NANOMETRES_IN_MICROMETRE = 1e3
_MOST_REFLECTED_MICROMETRES = 3
# Whole numbers that label bands are wavelengths only if they could hardly be band numbers.
_SHORTEST_NM = 350
_MOST_BAND_NUMBER = 430  # NEON's 426 bands are the most among the common sensors.
_LONGEST_NM = 15_000
_NUMBER_AS_NAME = r"(?:band[ _]?)?(?P<number>\d{1,5}(?:\.\d+)?)"
_WAVELENGTH_IN_NAME = (
    r"(?<![\d.])(?P<number>\d{1,6}(?:\.\d+)?)\s*(?P<unit>nanomet\w+|micromet\w+|nm\b|[uµμ]m\b)"
)


# A layer of quality, such as flags, a mask or an angle, only describes the pixels.
Role = Literal["spectrum", "height", "quality"]


@dataclass(frozen=True)
class Band:
    """Wavelength and width are in nanometres; the physical value is stored × scale + offset.

    Attributes:
        name: What its file or array calls it.
        source: In a stack, the name of its file, with `:3` for the third of several bands.
        date: In a stack of several dates, a number that tells its own from the others.
        role: What it measures. `bands.keys` fixes these two when a scene or model is opened.
    """

    wavelength: float | None = None
    fwhm: float | None = None
    good: bool = True
    scale: float = 1.0
    offset: float = 0.0
    name: str | None = None
    source: str | None = None
    date: int = field(default=NO_DATE, compare=False, repr=False)
    role: Role = field(default="spectrum", compare=False, repr=False)

    def __post_init__(self) -> None:
        # Files seldom give a width's unit. No band is as wide as its wavelength, so one that
        # seems to be was in nanometres all along, and has been taken for micrometres.
        if self.wavelength and self.fwhm and self.fwhm >= self.wavelength:
            width = round(self.fwhm / _NANOMETRES_IN_MICROMETRE, ndigits=6)
            object.__setattr__(self, "fwhm", width if width < self.wavelength else None)


def bands_from(count: int, **columns: Sequence[Any] | None) -> tuple[Band, ...]:
    """Return the bands from a list for each field of `Band` that a file has.

    Files write 0 or "" for what they do not know, and that field then keeps its default.
    """
    flags = columns.pop("good", None) or [True] * count
    given = {key: values for key, values in columns.items() if values}
    known = ({key: given[key][n] for key in given if given[key][n]} for n in range(count))
    return tuple(Band(good=bool(flag), **rest) for flag, rest in zip(flags, known, strict=True))


def wavelengths(bands: Sequence[Band]) -> list[float | None] | None:
    """Return each band's wavelength, or None if no band has one."""
    found = [band.wavelength for band in bands]
    return found if any(value is not None for value in found) else None


def date_count(bands: Iterable[Band]) -> int:
    return max(len({band.date for band in bands} - {NO_DATE}), 1)


def split_source(source: str) -> tuple[str, str | None]:
    """Return the file's name in a `Band.source`, and the band's number if it has several."""
    stem, colon, number = source.rpartition(":")
    return (stem, number) if colon and number.isdigit() else (source, None)


def source_file(band: Band) -> str:
    """Return the name of the file that a stack's band came from, or "" for any other band."""
    return split_source(band.source or "")[0]


def to_nanometres(values: Sequence[float], unit: str | None) -> list[float] | None:
    """Convert wavelengths or wavenumbers to nanometres, or return None for any other unit.

    With no unit, the size of the values tells micrometres from nanometres. Any widths come after
    the wavelengths, and `Band` mends those that turn out to have another unit.
    """
    unit = (unit or "").strip().lower()
    if unit in _NO_UNIT:
        unit = "um" if _seem_micrometres(values) else "nm"
    if re.fullmatch(r"wavenumbers?|cm-1", unit):
        return [_NANOMETRES_IN_CENTIMETRE / value for value in values] if all(values) else None
    for pattern, nanometres in _NANOMETRES_IN_UNIT.items():
        if re.fullmatch(pattern, unit):
            return [round(float(value) * nanometres, ndigits=6) for value in values]
    return None


def _seem_micrometres(values: Sequence[float]) -> bool:
    first = next((float(value) for value in values if value > 0), 0.0)
    # A first wavelength such as 0.45 settles it, even if widths in nanometres follow.
    starts_small = first < _MOST_REFLECTED_MICROMETRES and not first.is_integer()
    return starts_small or max(values, default=0) < _MOST_MICROMETRES


def with_named_wavelengths(bands: tuple[Band, ...]) -> tuple[Band, ...]:
    """Return the bands with the wavelengths that names such as `Band_503` give, if they had none.

    It takes the whole list to tell, since `Band_400` may as well be the 400th band.
    """
    numbers = []
    for band in bands:
        match = re.fullmatch(_NUMBER_AS_NAME, band.name or "", re.IGNORECASE)
        if band.wavelength or not match:
            return bands
        numbers.append(float(match["number"]))
    centres = to_nanometres(numbers, unit=None)
    if not centres or not _are_wavelengths(numbers, centres):
        return bands
    pairs = zip(bands, centres, strict=True)
    return tuple(replace(band, wavelength=centre) for band, centre in pairs)


def _are_wavelengths(numbers: list[float], in_nanometres: list[float]) -> bool:
    if min(in_nanometres) < _SHORTEST_NM or max(in_nanometres) > _LONGEST_NM:
        return False
    if not all(number.is_integer() for number in numbers):
        return True
    steps = {after - before for before, after in pairwise(sorted(set(numbers)))}
    return max(numbers) > _MOST_BAND_NUMBER and max(steps, default=0) > 1


def wavelength_in_name(name: str | None) -> float | None:
    """Return the wavelength in a band's name, such as `band 1 (418.24 Nanometers)`."""
    match = re.search(_WAVELENGTH_IN_NAME, name or "", re.IGNORECASE)
    converted = to_nanometres([float(match["number"])], match["unit"]) if match else None
    return converted[0] if converted else None


def parse_band_numbers(text: str) -> tuple[int, ...]:
    """Return the band numbers, which count from 1, in a list such as `1-50,60,72`."""
    with_tight_dashes = re.sub(r"\s*-\s*", "-", text.strip(" ,"))
    parts = re.split(r"[,\s]+", with_tight_dashes)
    return tuple(number for part in parts for number in _parse_band_range(part))


def _parse_band_range(text: str) -> range:
    if match := re.fullmatch(r"(?P<first>[0-9]{1,6})(?:-(?P<last>[0-9]{1,6}))?", text):
        first = int(match["first"])
        last = int(match["last"] or first)
        if 1 <= first <= last <= MAX_BANDS:
            return range(first, last + 1)
    raise SettingsError(
        f"--bands cannot take {text!r}. Give band numbers from 1, such as 1-50,60,72."
    )


def consecutive_runs(indices: Iterable[int]) -> list[range]:
    """Group indices into runs of consecutive ones: 0, 1, 2, 7 gives range(0, 3), range(7, 8)."""
    numbers = list(indices)
    if numbers and numbers == list(whole := range(numbers[0], numbers[0] + len(numbers))):
        return [whole]  # The usual case, for which every read asks.
    jumps = [(before, after) for before, after in pairwise(numbers) if after != before + 1]
    firsts = numbers[:1] + [after for _, after in jumps]
    lasts = [before for before, _ in jumps] + numbers[-1:]
    return [range(first, last + 1) for first, last in zip(firsts, lasts, strict=True)]


def format_band_numbers(indices: Iterable[int]) -> str:
    """Write indices, which count from 0, as a list that `parse_band_numbers` reads."""
    runs = consecutive_runs(index + 1 for index in indices)
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
