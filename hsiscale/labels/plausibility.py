"""Signs that a raster's values are not all classes."""

import numpy as np

from hsiscale.errors import LabelError, stop_unless_forced, warn
from hsiscale.labels.omissions import LabelCounts
from hsiscale.legend import MAX_CODE, check_codes
from hsiscale.options import LabelOptions
from hsiscale.scenes.class_rasters import has_negatives, sample_planes, unlabelled_value
from hsiscale.scenes.nodata import is_nodata
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import suffix

_USUAL_GROUNDS = (255, 999, 9999, 65535)
_FAR_BELOW = 4  # A ground is so many times any code. In grey levels, 255 is just the brightest.
_BLANK_COLOURS = ("#ffffff", "#000000")
_LEAST_VALUES = 3  # A ground and two classes.
_LEAST_NOISY_VALUES = 8
_LEAST_ALIKE = 0.25  # Of a true class's labelled neighbours are of that class.
# A larger raster is searched for negative values only where it lies on the scene.
_MOST_PIXELS_SEARCHED = 1 << 26


def unlabelled_values(
    raster: Scene, views: list[Scene], options: LabelOptions
) -> tuple[tuple[float | None, ...], LabelCounts]:
    """Return what is unlabelled beside nodata and negative values, and warn of the latter.

    0 is unlabelled only in a raster that has no other way to say so, which the account notes.
    """
    named_zero = unlabelled_value(raster) if 0 in raster.class_names else None
    is_small = raster.grid.window.size <= _MOST_PIXELS_SEARCHED
    searched = [raster] if is_small else views
    blank = options.labels_nodata
    if raster.dtype.kind in "if" and any(has_negatives(each, but=blank) for each in searched):
        message = f"{raster.name} has negative values, which are taken as unlabelled."
        if 0 not in (raster.nodata, blank, named_zero):
            message += " 0 is then a class; if it is unlabelled too, add --labels-nodata 0."
        warn(message)
    elif blank is None:
        blank = _undeclared_ground(raster) or unlabelled_value(raster)
    assumes_zero = blank == 0 and options.labels_nodata is None and 0 not in raster.class_names
    return (blank, named_zero), LabelCounts(zero_unlabelled=int(assumes_zero))


def _undeclared_ground(raster: Scene) -> int | None:
    """Return a value such as 255 if it seems to mean unlabelled, and refuse one that may."""
    values = np.concatenate(sample_planes(raster), axis=None)
    codes, counts = np.unique(values[~is_nodata(values, raster.nodata)], return_counts=True)
    if len(codes) < _LEAST_VALUES or codes[-1] > _USUAL_GROUNDS[-1]:
        return None
    commonest, largest = int(codes[counts.argmax()]), int(codes[-1])
    is_blank = raster.class_colours.get(commonest) in _BLANK_COLOURS and commonest != 0
    ground = commonest if is_blank else largest
    if ground in raster.class_names or not (is_blank or ground in _USUAL_GROUNDS):
        return None
    stands_apart = is_blank or _FAR_BELOW * int(codes[-2]) < ground
    is_most = ground == commonest and 2 * counts.max() > counts.sum() and raster.nodata is None
    if stands_apart and is_most:
        zero = ", and 0 for a class" if 0 in codes else ""
        warn(
            f"Most of {raster.name} is {ground}, which is taken for unlabelled{zero}. "
            "If another value means unlabelled, name it with --labels-nodata."
        )
        return ground
    has_no_other_ground = raster.nodata is None and 0 not in codes and ground == commonest
    if (stands_apart or is_most or has_no_other_ground) and ground <= MAX_CODE:
        raise LabelError(
            f"{raster.name} holds {ground}, which may be a class or may mean unlabelled. Name the "
            f"value that is unlabelled, as with --labels-nodata {ground} or --labels-nodata 0."
        )
    return None


def is_lossy(raster: Scene) -> bool:
    return any(suffix(file) in (".jpg", ".jpeg") for file in raster.files)


def refuse_noise(raster: Scene, blanks: tuple[float | None, ...]) -> None:
    """Stop if most values are specks among other values, as compression and resampling leave."""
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
    check_codes(np.arange(len(distinct)), raster.name)  # Too many for classes is the plainer fault.
    is_noisy = specks >= _LEAST_NOISY_VALUES and 2 * specks > len(distinct)
    if (is_noisy and not raster.class_names) or (is_lossy(raster) and specks):
        stop_unless_forced(
            "labels",
            f"{raster.name} has {len(distinct):,} values, of which {specks:,} are specks, as from "
            "JPEG or resampling, and each would be a class",
            "Save the mask as PNG or TIFF, and resize it only by the nearest pixel",
        )
