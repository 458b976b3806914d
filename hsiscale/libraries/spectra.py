"""What a library's file gives: spectra on one list of wavelengths, with their attributes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from hsiscale.bands import to_nanometres
from hsiscale.errors import LabelError
from hsiscale.vectors.features import Features, Style

NAME_FIELD = "name"
PERCENT = 100
_DELETED = -999  # This, or anything lower, marks a deleted channel: USGS writes -1.23e34.


@dataclass(frozen=True)
class Spectra:
    """Spectra that share their channels.

    Attributes:
        file: What messages call their file.
        values: (spectra, channels) float32, with NaN for a channel that is missing or bad.
        wavelengths: (channels,) in nanometres and in any order, or None if the file has none.
        columns: Each spectrum's attributes by their field, with `NAME_FIELD` among them.
        widths: (channels,), the full width at half maximum in nanometres, if the file has it.
        is_reflectance: Whether the format says that the values are reflectance, with white at 1.
        channel_names: What the file calls its channels, if it gives no wavelengths.
    """

    file: str
    values: np.ndarray
    wavelengths: np.ndarray | None
    columns: Mapping[str, Sequence[object]]
    widths: np.ndarray | None = None
    is_reflectance: bool = False
    styles: list[Style] = field(default_factory=list)
    channel_names: Sequence[str] = ()

    def __len__(self) -> int:
        return len(self.values)

    @property
    def table(self) -> Features:
        """The attributes, as features that have no geometry."""
        return Features(self.file, np.full(len(self), None), self.columns, None, self.styles)

    @property
    def names(self) -> list[str]:
        return ["" if name is None else str(name) for name in self.columns[NAME_FIELD]]


def measured(values: Sequence[object] | np.ndarray) -> np.ndarray:
    """Return (spectra, channels) float32, with NaN in place of any mark for a deleted channel."""
    with np.errstate(over="ignore"):
        values = np.array(values, np.float32, ndmin=2)
    values[~((values > _DELETED) & (values < np.inf))] = np.nan
    return values


def in_nanometres(stated: Sequence[float] | np.ndarray, unit: str | None, file: str) -> np.ndarray:
    """Convert wavelengths. With no known unit, their size tells micrometres from nanometres."""
    stated = np.asarray(stated, float)
    is_sound = len(stated) and np.isfinite(stated).all() and (stated > 0).all()
    if not is_sound:
        raise LabelError(f"{file} has wavelengths that make no sense. Give them in nanometres.")
    return np.array(to_nanometres(stated.tolist(), unit) or to_nanometres(stated.tolist(), None))
