"""Whether a scene's values fit a model. What is certain is put right; all else stops the job."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hsiscale.bands import Band, format_band_numbers
from hsiscale.errors import ModelError, stop_unless_forced, warn
from hsiscale.model.trained import Model
from hsiscale.prediction.matching import Match, gap_filler
from hsiscale.scenes.fill import Fill, zero_edges
from hsiscale.scenes.gains import declared
from hsiscale.scenes.shifts import (
    among_labels,
    brightness_ratio,
    find_shift,
    is_reversed,
    misfit,
    to_nearest_label,
)
from hsiscale.scenes.spectra import NEIGHBOURS_SHARE, Look, empty_bands

_COMPARED_PIXELS = 200
_LEAST_LABELS = 10  # Fewer cannot show how far apart like pixels lie.
_LEAST_PIXELS = 50  # Fewer may all be one odd thing, such as a roof.
_FACTORS = (1e4, 1e-4, 100, 0.01)  # Between reflectance, its ten-thousandths, and percent.
_MOST_RATIO = 30  # By which other ground can be brighter or darker.
# A scene is unlike its labels if its median dissimilarity is far above 1, or if that is clearly so
# and nearly all of it lies above 1. `benchmarks.fitness` shows how real scenes fare.
_FAR, _CLEARLY = 3, 1.5
_NEARLY_ALL = 0.9
MISSING_CLASS_REMEDY = "Label more of it, map less with --extent, or leave that out with --unknown"


class EmptyBandsError(ModelError):
    """The scene has no data in these bands, which a model may be able to do without."""

    def __init__(self, message: str, bands: Sequence[int] = ()) -> None:
        super().__init__(message)
        self.bands = bands


class _Failure(NamedTuple):
    check: str
    cause: str
    remedy: str


class _Units(NamedTuple):
    """One way to read a scene's values, and what to say if it is not simply what they declare."""

    match: Match
    remark: str = ""


@dataclass(frozen=True)
class Fitting:
    """A model and a scene whose bands have been matched. It holds no pixels, so a task can take it.

    Attributes:
        name, bands: The scene's.
        checks_units: False for a scene that the model has just been trained on.
        checks_likeness: False where pixels unlike every label are left out, or are what is sought.
    """

    model: Model
    match: Match
    fill: Fill
    name: str
    bands: Sequence[Band]
    checks_units: bool
    checks_likeness: bool

    def settled_by(self, looks: Iterable[Look]) -> tuple[Match, Fill]:
        """Return the match in the model's units, and the scene's fill, or stop the job.

        A few places may be unusual, so a failure counts only if a wider look shows it too.
        """
        units, failure = _Units(self.declared()), None
        for look in looks:
            if len((whole := self._whole_pixels(look)).spectra):
                is_second_opinion = failure is not None
                units, failure = self._judge(whole)
                if is_second_opinion or not failure:
                    break
        self._require_bands(look)
        if failure:
            stop_unless_forced(*failure)
        if units.remark:
            warn(units.remark)
        return units.match, self._fill_seen_in(look)

    def declared(self, factor: float = 1.0) -> Match:
        """Return the match that converts the scene's declared scaling to the model's."""
        scale, offset = declared(self.bands).of_bands(self.match.bands)
        model_scale, model_offset = declared(self.model.bands).of_bands(self.model.used)
        factors = np.where(self._spectral, factor, 1)
        physical_offset = factors * (offset @ self.match.matrix + self.match.offset)
        return replace(
            self.match,
            matrix=scale[:, None] * self.match.matrix * factors / model_scale,
            offset=(physical_offset - model_offset) / model_scale,
        ).filled(self.model)

    @property
    def _spectral(self) -> np.ndarray:
        """Mark the model's bands that share their units: all but heights, if it has others."""
        heights = np.array([self.model.bands[n].role == "height" for n in self.model.used])
        return heights if heights.all() else ~heights

    def _whole_pixels(self, look: Look) -> Look:
        """Return some pixels that have every band. Where few have, gaps are filled first."""
        pixels = np.stack([look.spectra, look.steadied])
        in_rows = pixels.reshape(2, len(look.spectra), math.prod(pixels.shape[2:]))
        for place in self._zero_edges(look):
            in_rows[:, in_rows[0, :, place] == 0, place] = np.nan
        filler = gap_filler(self.model, self.declared())
        if filler and in_rows.size and np.isfinite(in_rows[0]).all(axis=1).mean() < 0.5:
            pixels = filler.fill(in_rows.T, np.nan).pixels.T.reshape(pixels.shape)
        whole = np.flatnonzero(np.isfinite(pixels).all(axis=(0, 2, 3)))
        spectra, steadied = pixels[:, whole[:: len(whole) // _COMPARED_PIXELS + 1]]
        return look._replace(spectra=spectra, steadied=steadied)

    def _judge(self, look: Look) -> tuple[_Units, _Failure | None]:
        as_declared = _Units(self.declared())
        if not self.checks_units:
            return as_declared, self._unlikeness(look, as_declared.match)
        stored = self._as_stored()
        failure = self._failure(look, as_declared.match)
        if not (failure or stored):
            return as_declared, None
        choices = [as_declared, *stored, *map(self._scaled, _FACTORS)]
        fitting = [units for units in choices if not self._failure(look, units.match)]
        if fitting:
            whitening = self.model.whitening
            return min(
                fitting, key=lambda u: misfit(whitening, u.match.applied_to(look.spectra))
            ), None
        nearest = min(choices, key=lambda units: abs(np.log(self._ratio(look, units.match))))
        if stored and nearest is stored[0]:
            failure = self._failure(look, nearest.match)
        return nearest, failure

    def _as_stored(self) -> list[_Units]:
        """Where only one side declares a scale, the other may store its values in the same way."""
        scale, offset = declared(self.bands).of_bands(self.match.bands)
        model_scale, model_offset = declared(self.model.bands).of_bands(self.model.used)
        declares = ((scale != 1) | (offset != 0)) @ (self.match.matrix != 0)
        doubtful = declares != ((model_scale != 1) | (model_offset != 0))
        if not doubtful.any():
            return []
        converted = self.declared()
        matrix = np.where(doubtful, self.match.matrix, converted.matrix)
        offset = np.where(doubtful, self.match.offset, converted.offset)
        return [_Units(replace(converted, matrix=matrix, offset=offset).filled(self.model))]

    def _scaled(self, factor: float) -> _Units:
        change = f"multiplied by {factor:,.0f}" if factor > 1 else f"divided by {1 / factor:,.0f}"
        remark = f"{self.name} is in other units than the model, so its values were {change}."
        return _Units(self.declared(factor), remark)

    def _ratio(self, look: Look, match: Match) -> float:
        whitening, spectral = self.model.whitening, self._spectral
        values = match.applied_to(look.spectra)[..., spectral]
        ratio = brightness_ratio(whitening.mean[:, spectral], whitening.spread[spectral], values)
        return max(ratio, float(np.finfo(np.float32).tiny))

    def _failure(self, look: Look, match: Match) -> _Failure | None:
        remedy = "Undo that, declare the scale and offset in both scenes, or train on this one"
        if not 1 / _MOST_RATIO < (ratio := self._ratio(look, match)) < _MOST_RATIO:
            cause = f"The values in {self.name} are about {ratio:.3g} times the model's"
            return _Failure("units", cause, remedy)
        values = match.applied_to(look.spectra)
        if is_reversed(self.model.whitening, values):
            cause = f"The bands of {self.name} seem to be in the reverse of the model's order"
            return _Failure("bands", cause, "Give them in that order, or with their wavelengths")
        if shift := find_shift(self.model.whitening, values):
            cause = f"The values in {self.name} seem to be {shift.describe()}, beside the model's"
            return _Failure("units", cause, remedy)
        return self._unlikeness(look, match)

    def _unlikeness(self, look: Look, match: Match) -> _Failure | None:
        prototypes, whitening = self.model.prototypes, self.model.whitening
        # Labels of a quantity may lie on one lake, which even their own scene is mostly unlike.
        is_typical = self.model.record.get("unlike_share", 0) < 0.5
        is_checked = self.checks_likeness and is_typical and knows_its_labels(self.model)
        if not (prototypes and is_checked) or len(look.spectra) < _LEAST_PIXELS:
            return None

        # Steadying removes noise, but makes a mixture of a pixel at a boundary.
        pixels, steadied = (
            among_labels(whitening, prototypes, match.applied_to(spectra))
            for spectra in (look.spectra, look.steadied)
        )
        contrast = np.linalg.norm(pixels - steadied, axis=1) / NEIGHBOURS_SHARE
        nearest = np.minimum(*(to_nearest_label(prototypes, each) for each in (pixels, steadied)))
        nearest /= np.maximum(1, prototypes.leeway * contrast)
        unlike = (nearest > 1).mean()
        if np.median(nearest) < (_CLEARLY if unlike >= _NEARLY_ALL else _FAR):
            return None
        remedy = MISSING_CLASS_REMEDY
        if self.checks_units:
            remedy = "Check its bands and their order, its units and its season, or train on it"
        return _Failure(
            "likeness", f"About {unlike:.0%} of {self.name} is unlike every label", remedy
        )

    def _require_bands(self, look: Look) -> None:
        if self.model.gaps is None and (empty := empty_bands(look.spectra, self.match.bands)):
            raise EmptyBandsError(
                f"The model needs bands that are nodata in {self.name}: "
                f"{format_band_numbers(empty)}. Train without them (--bands).",
                empty,
            )

    def _zero_edges(self, look: Look) -> tuple[int, ...]:
        return zero_edges(look.zeros, [self.bands[index] for index in self.match.bands])

    def _fill_seen_in(self, look: Look) -> Fill:
        read, edges = self.match.bands, self._zero_edges(look)
        if look.has_fill:
            warn(f"Pixels of {self.name} with one value in every band are fill, and get no class.")
        if edges:
            numbers = format_band_numbers(sorted({read[place % len(read)] for place in edges}))
            warn(f"Along an edge of {self.name}, some bands are 0 ({numbers}). That is nodata.")
        return replace(self.fill, zero_edges=edges)


def knows_its_labels(model: Model) -> bool:
    """Whether its dissimilarity is sure enough to stop a job."""
    return model.prototypes is not None and len(model.prototypes.points) >= _LEAST_LABELS
