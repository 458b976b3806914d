"""Signs that a raster's values are not all classes."""

import numpy as np

from hsiscale.errors import warn
from hsiscale.legend import MAX_CODE
from hsiscale.scenes.class_rasters import sample_planes
from hsiscale.scenes.nodata import is_nodata
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import suffix

_USUAL_GROUNDS = (255, 999, 9999, 65535)
_FAR_BELOW = 4  # A ground is so many times any code. In grey levels, 255 is just the brightest.
_LOSSY_SUFFIXES = (".jpg", ".jpeg")
_LEAST_NOISY_VALUES = 8
_LEAST_ALIKE = 0.25  # Of a true class's labelled neighbours are of that class.


def undeclared_ground(raster: Scene) -> int | None:
    """Return a value such as 255 if it seems to mean unlabelled, and warn of any that may."""
    values = np.concatenate(sample_planes(raster), axis=None)
    values = values[~is_nodata(values, raster.nodata)]
    largest = values.max(initial=0)
    codes = np.unique(values[values != largest])
    stands_apart = len(codes) > 1 and _FAR_BELOW * int(codes.max()) < largest
    if largest not in _USUAL_GROUNDS or not stands_apart or int(largest) in raster.class_names:
        return None
    ground = int(largest)
    if raster.nodata is None and 2 * (values == ground).sum() > len(values):
        zero = ", and 0 for a class" if 0 in codes else ""
        warn(
            f"Most of {raster.name} is {ground}, which is taken for unlabelled{zero}. "
            "If another value means unlabelled, name it with --labels-nodata."
        )
        return ground
    if ground <= MAX_CODE:  # Any other is refused.
        warn(
            f"{raster.name} holds {ground}, far above its other values, and that is taken for a "
            f"class. If it means unlabelled, add --labels-nodata {ground}."
        )
    return None


def warn_of_noise(raster: Scene, blanks: tuple[float | None, ...]) -> None:
    """Warn if most values are specks among other values, as compression and resampling leave."""
    is_lossy = any(suffix(file) in _LOSSY_SUFFIXES for file in raster.files)
    values, alike = [], []
    for plane in sample_planes(raster):
        labelled = ~np.any([is_nodata(plane, blank) for blank in (*blanks, raster.nodata)], axis=0)
        for lines, has_label in ((plane, labelled), (plane.T, labelled.T)):
            touching = has_label[1:] & has_label[:-1]
            values.append(lines[1:][touching])
            alike.append((lines[1:] == lines[:-1])[touching])
    distinct, indices = np.unique(np.concatenate(values), return_inverse=True)
    shares = np.bincount(indices, np.concatenate(alike)) / np.bincount(indices)
    specks = int((shares < _LEAST_ALIKE).sum())
    is_noisy = specks >= _LEAST_NOISY_VALUES and 2 * specks > len(distinct)
    if (is_noisy and not raster.class_names) or (is_lossy and specks):
        warn(
            f"{raster.name} has {len(distinct):,} values, of which {specks:,} are specks, as from "
            "JPEG or resampling, and each is taken for a class. Save the mask as PNG or TIFF, "
            "and resize it only by the nearest pixel."
        )
