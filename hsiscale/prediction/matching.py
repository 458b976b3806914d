"""Finding a model's bands in another scene."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hsiscale.bands import Band, format_band_numbers, source_file, wavelength_in_name, wavelengths
from hsiscale.errors import ModelError, listed, stop_unless_forced, warn
from hsiscale.model.trained import Gaps, Model
from hsiscale.scenes.band_names import NameMatch, has_own_names, match_names
from hsiscale.scenes.dates import NO_DATE, dates_of
from hsiscale.scenes.gaps import GapFiller
from hsiscale.scenes.scene import Scene

log = logging.getLogger(__name__)

# When two wavelengths are those of one band.
_TOLERANCES_PER_WIDTH = 5
_USUAL_SPACING_NM = 10.0
_ROUNDING_NM = 0.51  # Some headers round to whole nanometres.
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
    dates = dates_of(scene.bands)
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

    Bands are matched by name where their wavelengths allow it, or else by position, or else by
    wavelength.
    """
    named = match_names(model.bands, scene.bands, model.used)
    wanted = _wavelengths(model.bands)
    offered = _wavelengths(scene.bands)
    enough_offered = np.isfinite(offered).sum() >= min(len(model.used), len(offered))
    has_wavelengths = enough_offered and np.isfinite(wanted[list(model.used)]).all()

    if named.places and _wavelengths_agree(model, scene, named.places):
        if not has_wavelengths:
            _report_match_by_name(model, scene, named)
        return np.eye(len(offered))[:, named.places]
    if named.places and named.own_names and _has_independent_names(scene) and not resample:
        disagreement = f"The names and the wavelengths of the bands in {scene.name} disagree"
        weights = np.eye(len(offered))[:, named.places]
        if not np.array_equal(wanted, offered):  # Or the bands moved, and their wavelengths stayed.
            weights = _weights_without_names(model, scene, resample)
        stop_unless_forced("bands", disagreement, "Correct one of them, or remove it")
        return weights

    if named.doubt and not has_wavelengths:
        unlike = f"The bands of {scene.name} are not named like the model's: {named.doubt}"
        remedy = "Give it the same bands, rename them, or train again"
        if named.conflict or len(wanted) != len(offered):
            raise ModelError(f"{unlike}. {remedy}.")
        stop_unless_forced("bands", unlike, remedy)
    elif len(wanted) == len(offered) and not has_wavelengths:
        _warn_if_order_is_unchecked(model, scene)
    return _weights_without_names(model, scene, resample)


def _wavelengths_agree(model: Model, scene: Scene, places: list[int]) -> bool:
    """Whether the scene's bands at these places could be those that the model uses."""
    used = list(model.used)
    gaps = np.abs(_wavelengths(model.bands)[used] - _wavelengths(scene.bands)[places])
    # An unknown wavelength is NaN, which is never too far from anything.
    return not (gaps > _tolerances(model.bands)[used]).any()


def _has_independent_names(scene: Scene) -> bool:
    """Whether the bands have names that are neither numbers nor their wavelengths spelt out."""
    spelt_out = any(wavelength_in_name(band.name) for band in scene.bands)
    return has_own_names(scene.bands) and not spelt_out


def _report_match_by_name(model: Model, scene: Scene, named: NameMatch) -> None:
    if named.guessed:
        warn(
            f"The bands of {scene.name} are numbered in another order than the model's, and were "
            "matched by those numbers."
        )
    elif named.doubt:
        warn(
            f"The bands of {scene.name} are not named like the model's: {named.doubt}. "
            "They were matched by the names of their files."
        )
    elif named.places != list(model.used):
        log.info("The bands come in another order than in training, and are matched by name.")


def _warn_if_order_is_unchecked(model: Model, scene: Scene) -> None:
    """Warn if the model knows which band is which, and the scene does not say."""
    if wavelengths(model.bands) and not wavelengths(scene.bands):
        warn(f"{scene.name} has no wavelengths, so its bands are taken in the model's order.")
    elif has_own_names(model.bands) and not has_own_names(scene.bands):
        order = listed(band.name or "unnamed" for band in model.bands)
        warn(f"{scene.name} has no band names, so its bands are taken to be {order}.")


def _weights_without_names(model: Model, scene: Scene, resample: bool) -> np.ndarray:
    """Take the bands in order if no wavelength speaks against it, and otherwise by wavelength."""
    used = list(model.used)
    wanted = _wavelengths(model.bands)
    offered = _wavelengths(scene.bands)
    same_count = len(wanted) == len(offered)
    in_order = same_count and _wavelengths_agree(model, scene, used)
    if in_order and not _is_reordered(wanted, offered):
        return np.eye(len(wanted))[:, used]

    if np.isnan(wanted[used]).any() or np.isnan(offered).all():
        raise ModelError(
            f"The model was trained on {len(wanted)} bands, and {scene.name} has {len(offered)}"
            f"{' others' if same_count else ''}, with no wavelengths or names to match them "
            "by. Give it the same bands, or train again."
        )
    return _weights_by_wavelength(model, scene, resample)


def _weights_by_wavelength(model: Model, scene: Scene, resample: bool) -> np.ndarray:
    """Take each band from the scene's nearest, or with `resample` from its two neighbours."""
    wanted = _wavelengths(model.bands)
    offered = _wavelengths(scene.bands)
    tolerances = _tolerances(model.bands)
    weights = np.zeros((len(offered), len(model.used)))
    lacking = []
    stand_ins = []
    for column, index in enumerate(model.used):
        wavelength = wanted[index]
        gaps = np.nan_to_num(np.abs(offered - wavelength), nan=np.inf)
        nearest = np.flatnonzero(gaps == gaps.min())
        # Stacked dates repeat their wavelengths, and the model's nth repeat takes the scene's nth.
        repeats = np.flatnonzero(wanted == wavelength)
        own = nearest[np.searchsorted(repeats, index)] if len(nearest) == len(repeats) else None
        if own is not None and gaps.min() <= tolerances[index]:
            weights[own, column] = 1
        elif len(nearest) > len(repeats) and len(set(offered[nearest])) == 1:
            raise ModelError(
                f"{scene.name} has {len(nearest)} bands at {offered[nearest[0]]:g} nm, as stacked "
                "dates do. For a map of each, add --separate, or give -o a folder."
            )
        elif resample and len(repeats) == 1 and (blend := _blend(scene, wavelength)) is not None:
            weights[:, column] = blend
        elif (
            own is not None
            and _stands_in(scene.bands[own], model.bands[index])
            and not weights[own].any()
        ):
            weights[own, column] = 1
            stand_ins.append(f"{offered[nearest[0]]:g} nm for {wavelength:g}")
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


def _wavelengths(bands: Sequence[Band]) -> np.ndarray:
    """Return the wavelengths, with NaN for those that are unknown."""
    return np.array([band.wavelength for band in bands], float)


def _is_reordered(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether these are the same wavelengths in another order, as when two detectors overlap."""
    return np.array_equal(np.sort(first), np.sort(second)) and not np.array_equal(first, second)


def _tolerances(bands: Sequence[Band]) -> np.ndarray:
    """Return how far from each band a wavelength may be, and still be taken for it.

    That is a fifth of the band's width, or of the usual spacing, and at least what rounding moves.
    """
    centres = np.unique([band.wavelength for band in bands if band.wavelength])
    spacing = _USUAL_SPACING_NM
    if len(centres) > 1:
        spacing = min(np.median(np.diff(centres)), spacing)
    least = min(_ROUNDING_NM, spacing / 2)
    return np.array([max((band.fwhm or spacing) / _TOLERANCES_PER_WIDTH, least) for band in bands])


def _blend(scene: Scene, wavelength: float) -> np.ndarray | None:
    """Return the weights of the scene's bands that interpolate linearly between good neighbours.

    There are none for a wavelength beyond the scene's range, or in a wide gap.
    """
    centres = np.where([band.good for band in scene.bands], _wavelengths(scene.bands), np.nan)
    order = np.argsort(centres)[: np.isfinite(centres).sum()]  # NaN sorts last.
    if len(order) < 2:
        return None
    known = centres[order]
    above = int(np.clip(np.searchsorted(known, wavelength), 1, len(known) - 1))
    below = above - 1
    low, high = known[below], known[above]
    gap = min(abs(wavelength - low), abs(wavelength - high))
    if gap > _FARTHEST_NEIGHBOUR * np.median(np.diff(known)):
        return None
    share = np.clip((wavelength - low) / (high - low or 1), 0, 1)
    weights = np.zeros(len(centres))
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
