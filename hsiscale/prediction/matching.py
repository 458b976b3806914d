"""Finding a model's bands in another scene."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hsiscale.bands import NO_DATE, Band, format_band_numbers, source_file, wavelengths
from hsiscale.errors import ModelError, listed, stop_unless_forced, warn
from hsiscale.model.trained import Gaps, Model
from hsiscale.scenes.band_matching import WantedBands, centres
from hsiscale.scenes.gaps import GapFiller
from hsiscale.scenes.scene import Scene

_LEAST_BROAD_NM = 30  # Two sensors' bands are of one colour if one is so wide, and holds the other.
_FARTHEST_NEIGHBOUR = 1.5  # To interpolate from, in the scene's usual spacings.
_MOST_LACKING = 0.1  # The share of a model's bands that may be filled from the others.
_MOST_LOST = 0.01  # Of the units' variance. On seven real scenes, that cost under half a point.
_RIDGE = 1e-4  # So that bands which are nearly the same do not magnify another sensor's noise.


@dataclass(frozen=True)
class Match:
    """The values that the model expects are scene[bands] @ matrix + offset, at each step.

    `lacking` has the places of those values that no band gives, until the match is `filled`.
    """

    bands: tuple[int, ...]
    matrix: np.ndarray
    offset: np.ndarray
    lacking: tuple[int, ...] = ()

    def filled(self, model: Model) -> "Match":
        """Give each lacking value the likeliest that the others allow, in the model's units."""
        if not self.lacking:
            return self
        mean, spread = model.whitening.mean[0], model.whitening.spread
        weights = _filling(model, self.lacking) * spread / spread[:, None]
        offset = (self.offset - mean) @ weights + mean
        return replace(self, matrix=self.matrix @ weights, offset=offset)

    @property
    def nearest_bands(self) -> list[int]:
        """For each band that the model uses, the scene's band that gives most of it."""
        return [self.bands[row] for row in np.abs(self.matrix).argmax(axis=0)]

    def applied_to(self, spectra: np.ndarray) -> np.ndarray:
        return np.asarray(np.tensordot(spectra, self.matrix, 1) + self.offset)


def match_bands(
    model: Model, scene: Scene, resample: bool = False, empty: Sequence[int] = ()
) -> Match:
    """Say which of the scene's bands give each of the model's, or refuse the scene.

    A few may be lacking, flagged as bad or `empty`, if the others can stand in for them.
    """
    lengths = [len(factor) for factor in model.weights.modes]
    expected = tuple(zip(model.modes, lengths, strict=True))
    # A dimension of length 1, such as the one date of a search, changes nothing.
    if _longer_than_one(scene.modes) != _longer_than_one(expected):
        raise ModelError(
            f"The model's further dimensions are {dict(expected) or 'none'}, and those of "
            f"{scene.name} are {dict(scene.modes) or 'none'}. Give it a cube like its first."
        )
    if scene.bands == model.bands and not empty:
        return Match(model.used, np.eye(len(model.used)), np.zeros(len(model.used)))
    weights = _band_weights(model, scene, resample)
    read = np.flatnonzero(weights.any(axis=1)).tolist()
    bad = [band for band in read if not scene.bands[band].good and scene.bands != model.bands]
    is_lacking = ~weights.any(axis=0) | weights[[*bad, *empty]].any(axis=0)
    if is_lacking.any() and can_do_without(model, np.flatnonzero(is_lacking).tolist()):
        weights[:, is_lacking] = 0
    elif absent := np.flatnonzero(~weights.any(axis=0)).tolist():
        remedy = "Train on both sensors' range with --bands" if resample else "Try --resample"
        raise ModelError(
            f"{scene.name} ({len(scene.bands)} bands) lacks {describe_lacking(model, absent)}. "
            f"{remedy}, or train again{'' if resample else ' with the --bands that both have'}."
        )
    elif bad:
        stop_unless_forced(
            "bands",
            f"The model uses bands that {scene.name} flags as bad: {format_band_numbers(bad)}",
            "Train without them (--bands)",
        )
    bands = np.flatnonzero(weights.any(axis=1)).tolist()
    _warn_of_unused_files(model, scene, bands)
    lacking = tuple(np.flatnonzero(~weights.any(axis=0)).tolist())
    return Match(tuple(bands), weights[bands], np.zeros(len(model.used)), lacking)


def describe_lacking(model: Model, places: Sequence[int]) -> str:
    indices = [model.used[place] for place in places]
    which = f"numbered {format_band_numbers(indices)}"
    if np.isfinite(lacked := centres(model.bands)[indices]).all():
        which = f"at the wavelengths {listed((f'{centre:g}' for centre in lacked), 4)} nm"
    return f"{len(places)} of the model's {len(model.used)} bands, {which}"


def _filling(model: Model, lacking: Sequence[int]) -> np.ndarray:
    """Return the matrix that keeps standardised values, but regresses the lacking on the others."""
    correlation = model.whitening.correlation
    present = np.delete(np.arange(len(correlation)), lacking)
    steadied = correlation[np.ix_(present, present)] + _RIDGE * np.eye(len(present))
    matrix = np.eye(len(correlation))
    matrix[lacking, lacking] = 0
    matrix[np.ix_(present, np.array(lacking))] = np.linalg.solve(
        steadied, correlation[present][:, lacking]
    )
    return matrix


def can_do_without(model: Model, lacking: Sequence[int]) -> bool:
    """Whether these are few bands, and filling them changes little of what the units see."""
    if len(lacking) > _MOST_LACKING * len(model.used) or model.modes or model.gaps:
        return False
    return lost_share(model, lacking) <= _MOST_LOST


def lost_share(model: Model, lacking: Sequence[int]) -> float:
    """Return the share of the units' variance that filling misses, each weighed by its outputs."""
    weights, correlation = model.weights, model.whitening.correlation
    sizes = weights.down.sum(axis=0) * weights.across.sum(axis=0)
    sizes = sizes * np.linalg.norm(weights.output, axis=1)
    units = model.whitening.basis @ (weights.channel_factor * sizes).sum(axis=1)
    errors = _filling(model, lacking) @ units - units
    return float((errors * (correlation @ errors)).sum() / (units * (correlation @ units)).sum())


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
    if stand_ins and weights.any(axis=0).mean() >= 1 - _MOST_LACKING:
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
