"""A library's spectra, as a scene's sensor would have measured them."""

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from hsiscale.bands import Band
from hsiscale.bands.names import has_own_names, match_names
from hsiscale.errors import LabelError, warn
from hsiscale.libraries.spectra import Spectra

_WIDTH_IN_SIGMAS = 2.3548
# A band's Gaussian response is sampled at these many σ from its centre, each with an equal weight.
_RESPONSE = np.array([NormalDist().inv_cdf(step / 202) for step in range(1, 202)])
_WIDEST_UNSTATED_NM = 30  # A band of unknown width is as wide as its spacing, up to this.
# A library is interpolated across a gap as wide as the band, or as the larger of these.
_GAP_NM = 20
_GAP_SHARE = 0.02  # Of the wavelength.


def resampled(spectra: Spectra, bands: Sequence[Band], scene_name: str) -> np.ndarray:
    """Return (spectra, bands) float32, with NaN where a spectrum does not cover a band."""
    centres = np.array([band.wavelength for band in bands], float)
    channels = spectra.values.shape[1]
    if (by_name := _by_name(spectra, bands, scene_name)) is not None:
        return by_name
    if spectra.wavelengths is None or np.isnan(centres).all():
        lacking = spectra.file if spectra.wavelengths is None else scene_name
        if channels != len(bands):
            raise LabelError(
                f"{lacking} has no wavelengths, by which to match the library's {channels:,} "
                f"channels with the scene's {len(bands):,} bands. Put them in its header or titles."
            )
        if spectra.wavelengths is not None or not np.isnan(centres).all():
            warn(f"{lacking} has no wavelengths, so the library's channels are taken in order.")
        return spectra.values
    if channels == len(bands) and np.allclose(spectra.wavelengths, centres, rtol=0, atol=0.51):
        return spectra.values

    known = np.flatnonzero(~np.isnan(centres))
    widths = np.array([band.fwhm for band in bands], float)[known]
    unstated = np.minimum(_spacing(centres[known]), _WIDEST_UNSTATED_NM)
    widths = np.where(np.isnan(widths), unstated, widths)
    own_widths = _spacing(spectra.wavelengths) if spectra.widths is None else spectra.widths
    out = np.full((len(spectra), len(bands)), np.nan, np.float32)
    patterns: dict[bytes, list[int]] = {}
    for index, values in enumerate(spectra.values):
        patterns.setdefault(np.isnan(values).tobytes(), []).append(index)
    for members in map(np.array, patterns.values()):
        present = np.flatnonzero(~np.isnan(spectra.values[members[0]]))
        present = present[np.argsort(spectra.wavelengths[present], kind="stable")]
        if len(present) > 1:
            stated = spectra.wavelengths[present]
            weights = _weights(stated, own_widths[present], centres[known], widths)
            out[np.ix_(members, known)] = spectra.values[np.ix_(members, present)] @ weights
    return out


def _by_name(spectra: Spectra, bands: Sequence[Band], scene_name: str) -> np.ndarray | None:
    """Find the bands as a model's are found, if both sides name them."""
    channels = [Band(name=name) for name in spectra.channel_names]
    if not (channels and has_own_names(channels)):
        return None
    matches = [match_names(bands, channels, [index]) for index in range(len(bands))]
    if not any(match.places for match in matches):
        if doubt := next((match.doubt for match in matches if match.doubt), None):
            raise LabelError(
                f"The channels of {spectra.file} are not named like the bands of {scene_name}: "
                f"{doubt}. Give them the same names, or their wavelengths."
            )
        return None
    lacking = np.full(len(spectra), np.nan, np.float32)
    columns = [spectra.values[:, match.places[0]] if match.places else lacking for match in matches]
    return np.column_stack(columns)


def _spacing(wavelengths: np.ndarray) -> np.ndarray:
    """Return how far each wavelength is from the nearest other."""
    distinct, places = np.unique(wavelengths, return_inverse=True)
    gaps = np.diff(distinct, prepend=-np.inf, append=np.inf)
    return np.minimum(gaps[:-1], gaps[1:])[places]


def _weights(
    channels: np.ndarray, channel_widths: np.ndarray, centres: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """Return (channels, bands), with NaN for a band that the sorted channels do not cover.

    A channel has been blurred by its own width already, so only the rest of the band's is added.
    """
    blurred_by = np.interp(centres, channels, channel_widths)
    further = np.sqrt(np.maximum(widths**2 - blurred_by**2, 0))
    points = centres + np.outer(_RESPONSE, further / _WIDTH_IN_SIGMAS)
    places = np.interp(points, channels, np.arange(len(channels)))
    below = np.minimum(places.astype(int), len(channels) - 2)
    share_above = places - below
    weights = np.zeros((len(channels), len(centres)))
    np.add.at(weights, (below, np.arange(len(centres))), 1 - share_above)
    np.add.at(weights, (below + 1, np.arange(len(centres))), share_above)

    widest_gap = np.maximum(np.maximum(_GAP_NM, _GAP_SHARE * centres), widths)
    is_between = (points >= channels[0]) & (points <= channels[-1])
    is_between &= channels[below + 1] - channels[below] <= widest_gap
    nearest = np.minimum(np.abs(points - channels[below]), np.abs(points - channels[below + 1]))
    covered = (is_between | (nearest <= widths / 4)).mean(axis=0) > 0.75
    return np.where(covered, weights / len(_RESPONSE), np.nan).astype(np.float32)
