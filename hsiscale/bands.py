"""What is known about a scene's bands."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from hsiscale.errors import SettingsError

MAX_BANDS = 4096


@dataclass(frozen=True)
class Band:
    """Wavelength and width are in nanometres; the physical value is stored × scale + offset.

    A band of a stack has a `name` that tells which file it came from.
    """

    wavelength: float | None = None
    fwhm: float | None = None
    good: bool = True
    scale: float = 1.0
    offset: float = 0.0
    name: str | None = None


def wavelengths(bands: Sequence[Band]) -> list[float | None] | None:
    found = [band.wavelength for band in bands]
    return found if any(value is not None for value in found) else None


def to_nanometres(values: Sequence[float], unit: str | None) -> list[float] | None:
    """None if the unit is no length. With no unit, values that stay under 30 are micrometres."""
    unit = (unit or "").strip().lower()
    if unit in ("", "unknown", "<unspecified>"):
        unit = "um" if max(values, default=0) < 30 else "nm"
    if re.fullmatch(r"wavenumbers?|cm-1", unit):
        return [1e7 / value for value in values] if all(values) else None
    factors = {
        r"nm|nanomet(er|re)s?": 1.0,
        r"[uµμ]m|micron?s?|micromet(er|re)s?": 1e3,
        r"mm|millimet(er|re)s?": 1e6,
        r"m|met(er|re)s?": 1e9,
        r"angstroms?": 0.1,
    }
    for pattern, factor in factors.items():
        if re.fullmatch(pattern, unit):
            return [round(float(value) * factor, 6) for value in values]
    return None


def wavelength_in_name(name: str | None) -> float | None:
    """The wavelength in a band's name, such as `band 1 (418.24 Nanometers)`."""
    pattern = r"(?<![\d.])(\d{1,6}(?:\.\d+)?)\s*(nanomet\w+|micromet\w+|nm\b|[uµμ]m\b)"
    match = re.search(pattern, name or "", re.IGNORECASE)
    converted = to_nanometres([float(match[1])], match[2]) if match else None
    return converted[0] if converted else None


def parse_band_numbers(text: str) -> tuple[int, ...]:
    """Band numbers from a list such as `1-50,60,72`."""
    numbers: list[int] = []
    for part in re.split(r"[,\s]+", re.sub(r"\s*-\s*", "-", text.strip(" ,"))):
        match = re.fullmatch(r"([0-9]{1,6})(?:-([0-9]{1,6}))?", part)
        first, last = (int(match[1]), int(match[2] or match[1])) if match else (0, 0)
        if not 1 <= first <= last <= MAX_BANDS:
            raise SettingsError(
                f"--bands cannot take {part!r}. Give band numbers from 1, such as 1-50,60,72."
            )
        numbers += range(first, last + 1)
    return tuple(numbers)


def consecutive_runs(indices: Iterable[int]) -> list[range]:
    """The indices as stretches of consecutive ones."""
    found: list[range] = []
    for index in indices:
        start = found.pop().start if found and found[-1].stop == index else index
        found.append(range(start, index + 1))
    return found


def format_band_numbers(indices: Iterable[int]) -> str:
    """Indices from 0 as a list that `parse_numbers` reads."""
    return ",".join(
        f"{r.start + 1}-{r.stop}" if len(r) > 1 else str(r.stop) for r in consecutive_runs(indices)
    )
