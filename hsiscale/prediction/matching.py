"""Finding a model's bands in another scene."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hsiscale.bands import Band, format_band_numbers
from hsiscale.errors import ModelError, listed, warn
from hsiscale.model.trained import Model
from hsiscale.scenes.scene import Scene
from hsiscale.scenes.spectra import count_fills, empty_bands, sample_spectra, warn_of_fills

log = logging.getLogger(__name__)
_COMPARED = 200  # Pixels, which are enough to tell one unit from another.


@dataclass(frozen=True)
class Match:
    """The values that the model expects are scene[bands] @ matrix + offset, at each step."""

    bands: tuple[int, ...]
    matrix: np.ndarray
    offset: np.ndarray


def match_bands(model: Model, scene: Scene, resample: bool = False) -> Match:
    """Refuses a scene that lacks the model's bands."""
    expected = tuple(zip(model.modes, map(len, model.weights.modes), strict=True))
    if scene.modes != expected:
        raise ModelError(
            f"The model's further dimensions are {dict(expected) or 'none'}, and those of "
            f"{scene.name} are {dict(scene.modes) or 'none'}. Give it a cube like its first."
        )
    weights = _weights(model, scene, resample)
    bands = np.flatnonzero(weights.any(1))
    if bad := [band for band in bands.tolist() if not scene.bands[band].good]:
        warn(f"The model uses bands that {scene.name} flags as bad: {format_band_numbers(bad)}.")
    return Match(tuple(bands.tolist()), weights[bands], np.zeros(len(model.used)))


def _weights(model: Model, scene: Scene, resample: bool) -> np.ndarray:
    """(the scene's bands, the bands in use)"""
    ours, theirs = _centres(model.bands), _centres(scene.bands)
    used, reach = list(model.used), _tolerances(model.bands)
    names, given = ([band.name or "" for band in bands] for bands in (model.bands, scene.bands))
    if names != given and sorted(names) == sorted(given) and len(set(names)) == len(names):
        log.info("The files come in another order than in training, and are matched by name.")
        return np.eye(len(names))[:, [given.index(names[index]) for index in used]]
    if len(ours) == len(theirs) and not (np.abs(ours - theirs) > reach)[used].any():
        if np.isfinite(ours).any() and np.isnan(theirs).all():
            warn(f"{scene.name} has no wavelengths, so its bands are taken in the model's order.")
        if not _reordered(ours, theirs):
            return np.eye(len(ours))[:, used]
    if np.isnan(ours[used]).any() or np.isnan(theirs).all():
        raise ModelError(
            f"The model was trained on {len(ours)} bands, and {scene.name} has {len(theirs)}"
            f"{' others' if len(ours) == len(theirs) else ''}, with no wavelengths to match them "
            "by. Give it the same bands, or train again."
        )
    weights, lacking = np.zeros((len(theirs), len(used))), []
    for column, index in enumerate(used):
        gaps = np.nan_to_num(np.abs(theirs - ours[index]), nan=np.inf)
        nearest = np.flatnonzero(gaps == gaps.min())
        twins = np.flatnonzero(ours == ours[index])  # Two dates repeat their wavelengths.
        if gaps.min() <= reach[index] and len(nearest) == len(twins):
            weights[nearest[np.searchsorted(twins, index)], column] = 1
        elif len(nearest) > len(twins) and len(set(theirs[nearest])) == 1:
            raise ModelError(
                f"{scene.name} has {len(nearest)} bands at {theirs[nearest[0]]:g} nm, as stacked "
                "dates do. For a map of each file, give -o a folder."
            )
        elif resample and len(twins) == 1 and (blend := _blend(scene, ours[index])) is not None:
            weights[:, column] = blend
        else:
            lacking.append(f"{ours[index]:g}")
    if lacking:
        remedy = "Train on both sensors' range with --bands" if resample else "Try --resample"
        raise ModelError(
            f"{scene.name} ({len(theirs)} bands) lacks {len(lacking)} of the model's {len(used)} "
            f"bands, at the wavelengths {listed(lacking, 4)} nm. {remedy}, or train again."
        )
    return weights


def _centres(bands: Sequence[Band]) -> np.ndarray:
    return np.array([band.wavelength for band in bands], float)


def _reordered(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """The same wavelengths in another order, as when two detectors overlap."""
    return np.array_equal(np.sort(ours), np.sort(theirs)) and not np.array_equal(ours, theirs)


def _tolerances(bands: Sequence[Band]) -> np.ndarray:
    """A fifth of a band's width, or of the usual spacing, and at least what rounding moves."""
    centres = np.unique([band.wavelength for band in bands if band.wavelength])
    spacing = min(np.median(np.diff(centres)), 10.0) if len(centres) > 1 else 10.0
    return np.array([max((band.fwhm or spacing) / 5, min(0.51, spacing / 2)) for band in bands])


def _blend(scene: Scene, wavelength: float) -> np.ndarray | None:
    """Linear interpolation between good neighbours. None beyond the range or in a wide gap."""
    centres = np.where([band.good for band in scene.bands], _centres(scene.bands), np.nan)
    order = np.argsort(centres)[: np.isfinite(centres).sum()]
    if len(order) < 2:
        return None
    known = centres[order]
    above = int(np.clip(np.searchsorted(known, wavelength), 1, len(known) - 1))
    low, high = known[above - 1 : above + 1]
    if min(abs(wavelength - low), abs(wavelength - high)) > 1.5 * np.median(np.diff(known)):
        return None
    share = np.clip((wavelength - low) / (high - low or 1), 0, 1)
    weights = np.zeros(len(centres))
    weights[order[above - 1 : above + 1]] = 1 - share, share
    return weights


def rescaled(model: Model, scene: Scene, match: Match) -> Match:
    """The match, converting from the scene's declared scaling to the model's."""
    theirs, ours = _scaling(scene.bands, match.bands), _scaling(model.bands, model.used)
    matrix = theirs[0][:, None] * match.matrix / ours[0]
    return Match(match.bands, matrix, (theirs[1] @ match.matrix - ours[1]) / ours[0])


def _scaling(bands: Sequence[Band], indices: Sequence[int]) -> np.ndarray:
    return np.array([(bands[index].scale, bands[index].offset) for index in indices]).T


def match_values(model: Model, scene: Scene, match: Match) -> Match:
    """`rescaled`, checked against a sample of the scene."""
    converted, spectra = rescaled(model, scene, match), sample_spectra(scene, match.bands)
    if dead := empty_bands(spectra, match.bands):
        raise ModelError(
            f"The model needs bands that are nodata in {scene.name}: {format_band_numbers(dead)}. "
            "Train without them (--bands)."
        )
    scalings = _scaling(scene.bands, match.bands), _scaling(model.bands, model.used)
    undeclared = any((pair == [[1], [0]]).all() for pair in scalings)
    if not np.isfinite(spectra).all((1, 2)).any() and not np.array_equal(*scalings):
        warn(f"{scene.name} and the model declare different scales, which could not be checked.")
    doubtful = undeclared and not np.array_equal(*scalings)
    if doubtful and _misfit(model, spectra, converted) and not _misfit(model, spectra, match):
        log.info("Only one of the model and the scene declares a scale; their stored values agree.")
        return match
    warn_if_odd(model, spectra, converted, scene.name)
    return converted


def warn_if_odd(model: Model, spectra: np.ndarray, match: Match, name: str) -> None:
    flat = spectra.reshape(len(spectra), spectra.shape[1] * spectra.shape[2])
    warn_of_fills(name, count_fills(flat), len(spectra))
    if ratio := _misfit(model, spectra, match):
        warn(
            f"The values in {name} lie far from those that the model was trained on (about "
            f"{ratio:.3g} times their size), so the map may be wrong. Check the scaling and units."
        )


def _misfit(model: Model, spectra: np.ndarray, match: Match) -> float | None:
    """The ratio of the magnitudes, if the values are far from the model's."""
    mean, spread = model.whitening.mean, model.whitening.spread
    varied = (np.ptp(spectra, axis=(1, 2)) > 0) | (spectra.shape[2] == 1)
    usable = np.flatnonzero(np.isfinite(spectra).all((1, 2)) & varied)
    if not len(usable):
        return None
    values = np.tensordot(spectra[usable[:: -(-len(usable) // _COMPARED)]], match.matrix, 1)
    values += match.offset
    distance = np.median(np.abs(values - mean) / spread)
    # Bright pixels decide, since a scene of water is dark in any units.
    ratio = np.quantile(np.abs(values).mean((1, 2)), 0.98) / (np.abs(mean) + spread).mean()
    return max(ratio, 1e-30) if distance > 5 or not 1 / 30 < ratio < 30 else None
