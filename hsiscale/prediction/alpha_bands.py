"""Models that were trained with a file's alpha band read the other way.

Their files may have been read as GDAL reads them: with the last of two or four bands as a mask
even if it holds a picture, and with the last of any other number as data even if it is a mask.
"""

import math

import numpy as np

from hsiscale.bands import wavelengths
from hsiscale.errors import warn
from hsiscale.model.trained import Model
from hsiscale.scenes.scene import Scene

_COUNTS_THAT_GDAL_MASKS = (1, 3)
_OPAQUE_VALUES = (1, 255, 32_767, 65_535)
_OPAQUE_TOLERANCE = 0.05


def weights_across_alpha(model: Model, scene: Scene) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the weights of the scene's bands and the offsets, if only the alpha band differs."""
    model_count, scene_count = len(model.bands), len(scene.bands)
    shared = min(model_count, scene_count)
    if any(band.name or band.source for band in model.bands):
        return None
    if wavelengths(model.bands[:shared]) not in (None, wavelengths(scene.bands[:shared])):
        return None
    weights = np.eye(scene_count, model_count)[:, list(model.used)]
    offsets = np.zeros(len(model.used))
    gdal_masks = shared in _COUNTS_THAT_GDAL_MASKS
    if scene.alpha == "data" and gdal_masks and scene_count == model_count + 1:
        warn(f"The model was trained without the last band of {scene.name}. Train again to use it.")
        return weights, offsets
    if scene.alpha != "mask" or model_count != scene_count + 1:
        return None
    if scene_count in model.used:
        position = list(model.used).index(scene_count)
        opaque = _opaque_value(model, position)
        if opaque is None:
            return None
        offsets[position] = opaque
    return weights, offsets


def _opaque_value(model: Model, position: int) -> int | None:
    """Return the opaque value, if the statistics of a band in use are those of an alpha band."""
    mean = float(model.whitening.mean[0, position])
    spread = float(model.whitening.spread[position])
    if mean <= 0:
        return None
    # For values that are all either 0 or v, the mean square divided by the mean is v.
    value = mean + spread**2 / mean
    matching = (v for v in _OPAQUE_VALUES if math.isclose(value, v, rel_tol=_OPAQUE_TOLERANCE))
    return next(matching, None)
