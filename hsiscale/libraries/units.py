"""Bringing a library to a scene's units, or refusing one that cannot be brought there.

Files seldom declare their units, and some declare the wrong ones. So the values decide: each
spectrum is compared with the scene's pixel that has most nearly its shape.
"""

import math
import re
from collections.abc import Sequence

import numpy as np

from hsiscale.errors import listed, stop_unless_forced, warn
from hsiscale.labels.table import LibraryLabels
from hsiscale.scenes.scene import Scene

_COMPARED = 200  # Spectra and pixels.
# How far the brightness may be from a power of ten, as a ratio. Beyond that, the library's spectra
# would stand for other mixtures than the scene's.
_NEAR_USUAL_FACTOR = 1.7  # 1, 100 or 10,000, or one over those.
_NEAR_OTHER_FACTOR = 1.5
# The share of a spectrum that the most similar one on the other side leaves unexplained. For nine
# real libraries beside two scenes it was up to 0.13. With one side as radiance, it was 0.33 or
# more, and 0.16 or more on the bands below 1,000 nm alone.
_MOST_MISFIT = 0.15
# Berlin's own water was 0.40 from its scene, and its soil 2.4 times as bright.
_LEEWAY_IF_SOUGHT = 3
# An offset is a share of the scene's darkest values that leaves this much less unexplained.
_OFFSET_SHARES = (0.5, 0.75, 0.9, 1.0)
_OFFSET_GAIN = 2
_LEAST_OFFSET = 0.2  # Of the scene's mean. Haze adds less.
_DARK_THINGS = r"(?i)shad(e|ow)|water|black"
# A single spectrum, beside the scene's pixels.
_TIMES_THE_BRIGHTEST = 8
_SHARE_OF_THE_MEDIAN = 0.02


def in_scene_units(
    library: LibraryLabels,
    scene: Scene,
    bands: Sequence[int],
    pixels: np.ndarray,
    is_sought: bool = False,
) -> np.ndarray:
    """Return the spectra on these bands, as the scene would store them.

    `pixels` is a sample of the scene, as stored (pixels, bands). One material that `is_sought`
    may fill no pixel, so it is allowed to be far less like them.
    """
    scale, offset = np.array([(scene.bands[i].scale, scene.bands[i].offset) for i in bands]).T
    pixels = pixels * scale + offset
    pixels = pixels[pixels.mean(axis=1) > 0] if (pixels.mean(axis=1) > 0).any() else pixels
    spectra = library.values[:, list(bands)].astype(float)
    # A library that was taken from the scene's stored values has their offset too.
    as_stored = spectra * scale + offset
    if offset.any() and _distance(as_stored, pixels) < _distance(spectra, pixels, any_factor=True):
        spectra = as_stored
    leeway = _LEEWAY_IF_SOUGHT if is_sought else 1
    _check_offset(spectra, pixels, library.name, scene.name)
    _check_shapes(spectra, pixels, library.name, scene.name, leeway)
    for group in np.unique(library.unit_groups):
        in_group = library.unit_groups == group
        name = library.name if in_group.all() else library.titles[in_group][0].partition(" (")[0]
        spectra[in_group] *= _factor(spectra[in_group], pixels, name, scene.name, leeway)
    _check_each(spectra, pixels, library.titles, scene.name)
    return np.asarray((spectra - offset) / scale, np.float32)


def _some(spectra: np.ndarray) -> np.ndarray:
    return spectra[:: math.ceil(len(spectra) / _COMPARED)]


def _lengths(spectra: np.ndarray) -> np.ndarray:
    return np.maximum(np.linalg.norm(spectra, axis=1), np.finfo(np.float32).tiny)


def _brightness(spectra: np.ndarray, pixels: np.ndarray) -> float:
    """Return how many times as bright the scene is as the library, where they are most alike."""
    spectra = _some(spectra)
    most_alike = (spectra @ pixels.T / _lengths(pixels)).argmax(axis=1)
    return float(np.median(_lengths(pixels)[most_alike] / _lengths(spectra)))


def _distance(spectra: np.ndarray, pixels: np.ndarray, any_factor: bool = False) -> float:
    """Return how far a spectrum lies from the nearest pixel, as a rule."""
    factor = 10 ** round(math.log10(_brightness(spectra, pixels))) if any_factor else 1
    gaps = [_lengths(pixels - factor * spectrum).min() for spectrum in _some(spectra)]
    return float(np.median(gaps))


def _factor(
    spectra: np.ndarray, pixels: np.ndarray, name: str, scene_name: str, leeway: float
) -> float:
    """Return the power of ten that brings the spectra to the pixels' size."""
    ratio = _brightness(spectra, pixels)
    usual, other = 100.0 ** round(math.log(ratio, 100)), 10.0 ** round(math.log10(ratio))
    factor = other if _apart(ratio, other) <= _NEAR_OTHER_FACTOR else usual
    if _apart(ratio, factor) > _NEAR_USUAL_FACTOR * leeway:
        stop_unless_forced(
            "units",
            f"The values in {scene_name} are about {ratio:.3g} times those in {name}, which is no "
            "usual change of units",
            "Convert both to the same reflectance, or declare the scene's scale",
        )
    if factor != 1:
        change = f"multiplied by {factor:,.0f}" if factor > 1 else f"divided by {1 / factor:,.0f}"
        warn(f"{name} is in other units than {scene_name}, so its values were {change}.")
    return factor


def _apart(first: float, second: float) -> float:
    return max(first / second, second / first)


def _check_offset(spectra: np.ndarray, pixels: np.ndarray, name: str, scene_name: str) -> None:
    """Stop if the pixels are far more like the spectra once one number is taken from each value."""
    offsets = np.quantile(pixels, 0.001) * np.array(_OFFSET_SHARES)
    misfits = [_unexplained(spectra, by=pixels - offset) for offset in offsets]
    offset = offsets[np.argmin(misfits)]
    explains = _OFFSET_GAIN * min(misfits) < _unexplained(spectra, by=pixels)
    if explains and offset > _LEAST_OFFSET * pixels.mean():
        stop_unless_forced(
            "units",
            f"The values in {scene_name} seem to be offset by {offset:.2g}, beside {name}",
            "Undo that, declare it in the scene, or give the product as it was delivered",
        )


def _check_shapes(
    spectra: np.ndarray, pixels: np.ndarray, name: str, scene_name: str, leeway: float
) -> None:
    """Stop at spectra that are unlike the scene's at any brightness.

    A library may lack some of the scene's materials, or have others, but hardly both for most.
    """
    misfit = min(_unexplained(pixels, by=spectra), _unexplained(spectra, by=pixels))
    if misfit > _MOST_MISFIT * leeway:
        stop_unless_forced(
            "likeness",
            f"The spectra in {name} differ in shape from those of {scene_name}, by {misfit:.0%}",
            "Check their wavelengths, and that neither is radiance beside the other's reflectance",
        )


def _unexplained(spectra: np.ndarray, by: np.ndarray) -> float:
    """Return the share of a spectrum, as a rule, that the nearest shape among the others leaves."""
    spectra = _some(spectra)
    cosines = (spectra @ by.T / _lengths(by)).max(axis=1) / _lengths(spectra)
    return float(np.median(np.sqrt(np.maximum(1 - cosines**2, 0))))


def _check_each(
    spectra: np.ndarray, pixels: np.ndarray, titles: np.ndarray, scene_name: str
) -> None:
    """Look for spectra that have other units than the rest of their library."""
    lengths = _lengths(spectra)
    median, brightest = np.quantile(_lengths(pixels), [0.5, 0.995])
    too_bright = lengths > _TIMES_THE_BRIGHTEST * brightest
    if too_bright.any() and lengths.max() > _TIMES_THE_BRIGHTEST * np.median(lengths):
        stop_unless_forced(
            "units",
            f"These spectra are far brighter than the others, and than anything in {scene_name}: "
            f"{listed(dict.fromkeys(titles[too_bright]), 3)}",
            "Give all in the same units",
        )
    too_dark = titles[(lengths < _SHARE_OF_THE_MEDIAN * median) & spectra.any(axis=1)]
    if unexplained := [title for title in too_dark if not re.search(_DARK_THINGS, title)]:
        stop_unless_forced(
            "units",
            f"These spectra are next to black beside {scene_name}: {listed(unexplained, 3)}",
            "Give all in the same units, or call them shade or water",
        )
