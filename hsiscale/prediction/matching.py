"""Finding a model's bands in another scene."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hsiscale.bands import NO_DATE, Band, format_band_numbers, source_file, wavelengths
from hsiscale.errors import ModelError, listed, stop_unless_forced, warn
from hsiscale.model.trained import Gaps, Model
from hsiscale.scenes.band_matching import WantedBands, centres
from hsiscale.scenes.gaps import GapFiller
from hsiscale.scenes.scene import Scene

_LEAST_BROAD_NM = 30  # Two sensors' bands are of one colour if one is so wide, and holds the other.
_FARTHEST_NEIGHBOUR = 1.5  # To interpolate from, in the scene's usual spacings.


@dataclass(frozen=True)
class Match:
    """The values that the model expects are scene[bands] @ matrix + offset, at each step."""

    bands: tuple[int, ...]
    matrix: np.ndarray
    offset: np.ndarray

    @property
    def nearest_bands(self) -> list[int]:
        """For each band that the model uses, the scene's band that gives most of it."""
        return [self.bands[row] for row in np.abs(self.matrix).argmax(axis=0)]

    def applied_to(self, spectra: np.ndarray) -> np.ndarray:
        return np.asarray(np.tensordot(spectra, self.matrix, 1) + self.offset)


def match_bands(model: Model, scene: Scene, resample: bool = False) -> Match:
    """Say which of the scene's bands give each of the model's, or refuse the scene."""
    lengths = [len(factor) for factor in model.weights.modes]
    expected = tuple(zip(model.modes, lengths, strict=True))
    # A dimension of length 1, such as the one date of a search, changes nothing.
    if _longer_than_one(scene.modes) != _longer_than_one(expected):
        raise ModelError(
            f"The model's further dimensions are {dict(expected) or 'none'}, and those of "
            f"{scene.name} are {dict(scene.modes) or 'none'}. Give it a cube like its first."
        )
    if scene.bands == model.bands:
        return Match(model.used, np.eye(len(model.used)), np.zeros(len(model.used)))
    weights = _band_weights(model, scene, resample)
    bands = np.flatnonzero(weights.any(axis=1))
    if bad := [band for band in bands.tolist() if not scene.bands[band].good]:
        stop_unless_forced(
            "bands",
            f"The model uses bands that {scene.name} flags as bad: {format_band_numbers(bad)}",
            "Train without them (--bands)",
        )
    _warn_of_unused_files(model, scene, bands.tolist())
    return Match(tuple(bands.tolist()), weights[bands], np.zeros(len(model.used)))


def _warn_of_unused_files(model: Model, scene: Scene, used: list[int]) -> None:
    """Warn if a stack has another date, or room for one, that the model's did not."""
    dates = [band.date for band in scene.bands]
    other_dates = set(dates) - {NO_DATE} - {dates[index] for index in used}
    has_room = len(scene.bands) >= 2 * len(model.bands) and not wavelengths(scene.bands)
    files = [source_file(band) for band in scene.bands]
    unused = set(files) - {files[index] for index in used} - {""}
    if unused and len(scene.bands) > len(model.bands) and (other_dates or has_room):
        warn(
            f"The model has no use for {listed(sorted(unused), 4)}. If that is another date or "
            "scene, add --separate for a map of each."
        )


def _longer_than_one(modes: Sequence[tuple[str, int]]) -> list[tuple[str, int]]:
    return [(name, length) for name, length in modes if length > 1]


def _band_weights(model: Model, scene: Scene, resample: bool) -> np.ndarray:
    """Return the (scene's bands, model's bands in use) weights that make the one of the other.

    A band that the scene lacks comes from its neighbours with `resample`, or else from another
    sensor's band of the same colour.
    """
    wanted = WantedBands(model.bands, list(model.used), "the model", ModelError)
    places = wanted.places_in(scene, trust_wavelengths=resample)
    wavelengths_wanted, offered = centres(model.bands), centres(scene.bands)
    weights = np.zeros((len(offered), len(model.used)))
    lacking = []
    stand_ins = []
    for column, (index, place) in enumerate(zip(model.used, places, strict=True)):
        wavelength = wavelengths_wanted[index]
        is_repeated = (wavelengths_wanted == wavelength).sum() > 1
        if place is not None:
            weights[place, column] = 1
        elif resample and not is_repeated and (blend := _blend(scene, wavelength)) is not None:
            weights[:, column] = blend
        elif (
            (nearest := wanted.nearest_in(scene, index)) is not None
            and _stands_in(scene.bands[nearest], model.bands[index])
            and not weights[nearest].any()
        ):
            weights[nearest, column] = 1
            stand_ins.append(f"{offered[nearest]:g} nm for {wavelength:g}")
        else:
            lacking.append(f"{wavelength:g}")
    if lacking:
        remedy = "Train on both sensors' range with --bands" if resample else "Try --resample"
        raise ModelError(
            f"{scene.name} ({len(offered)} bands) lacks {len(lacking)} of the model's "
            f"{len(model.used)} bands, at the wavelengths {listed(lacking, 4)} nm. "
            f"{remedy}, or train again{'' if resample else ' with the --bands that both have'}."
        )
    if stand_ins:
        warn(
            f"{scene.name} seems to come from another sensor than the model, and its nearest bands "
            f"are used: {listed(dict.fromkeys(stand_ins), 4)}."
        )
    return weights


def _stands_in(band: Band, other: Band) -> bool:
    """Whether two sensors' broad bands are of one colour."""
    if not (band.wavelength and band.fwhm and other.wavelength and other.fwhm):
        return False
    width = max(band.fwhm, other.fwhm)
    return width >= _LEAST_BROAD_NM and abs(band.wavelength - other.wavelength) < width / 2


def _blend(scene: Scene, wavelength: float) -> np.ndarray | None:
    """Return the weights of the scene's bands that interpolate linearly between good neighbours.

    There are none for a wavelength beyond the scene's range, or in a wide gap.
    """
    good = np.where([band.good for band in scene.bands], centres(scene.bands), np.nan)
    order = np.argsort(good)[: np.isfinite(good).sum()]  # NaN sorts last.
    if len(order) < 2:
        return None
    known = good[order]
    above = int(np.clip(np.searchsorted(known, wavelength), 1, len(known) - 1))
    below = above - 1
    low, high = known[below], known[above]
    gap = min(abs(wavelength - low), abs(wavelength - high))
    if gap > _FARTHEST_NEIGHBOUR * np.median(np.diff(known)):
        return None
    share = np.clip((wavelength - low) / (high - low or 1), 0, 1)
    weights = np.zeros(len(good))
    weights[order[below]] = 1 - share
    weights[order[above]] = share
    return weights


def gap_filler(model: Model, match: Match | None) -> GapFiller | None:
    """Return what fills gaps in the scene's own bands and units, unless they are interpolated."""
    gaps = model.gaps
    if gaps is None or match is None:
        return GapFiller(gaps) if gaps else None
    if not (np.count_nonzero(match.matrix) == len(match.bands) == len(model.used)):
        return None
    steps = model.whitening.steps
    columns = np.abs(match.matrix).argmax(axis=1)
    order = (np.arange(steps)[:, None] * len(columns) + columns).ravel()
    scale = np.tile(match.matrix.sum(axis=1), steps)
    mean = (gaps.mean[order] - np.tile(match.offset[columns], steps)) / scale
    return GapFiller(Gaps(gaps.dates[order], mean, gaps.noise[order] / scale, gaps.loadings[order]))
