"""Whether a band that is tagged as alpha is a mask or a picture.

The tag alone does not tell. GDAL gives it to the last band of any four of bytes, which in aerial
photographs is the near infrared, and honours it only after one band or three.
"""

import numpy as np
from rasterio.enums import ColorInterp
from rasterio.io import DatasetReader

from hsiscale.errors import warn
from hsiscale.storage.paths import display_path

_MOST_PIXELS_READ_WHOLE = 1 << 20
_PATCHES_PER_SIDE = 7
_PATCH_SIDE = 32
_LEAST_OPAQUE_SHARE = 0.5  # Of a mask's pixels that are not 0. The others feather its edges.


def mask_bands(path: str, dataset: DatasetReader, is_expected: bool) -> tuple[int, ...]:
    """Return GDAL's numbers for the alpha bands that are masks, and say how they are taken.

    A mask that `is_expected`, as round painted labels, draws no warning.
    """
    meanings = zip(dataset.indexes, dataset.colorinterp, strict=True)
    tagged = tuple(index for index, meaning in meanings if meaning == ColorInterp.alpha)
    if len(tagged) in (0, dataset.count):
        return ()
    first = tagged[0]
    which = "The last band" if first == dataset.count else f"Band {first}"
    finding = f"{which} of {display_path(path)} is tagged as transparency"
    # Some programs tag every further band, and one of those that is empty is no mask.
    samples = [_sample(dataset, index) for index in tagged]
    if is_expected:  # Four classes' fractions in bytes are mostly nodata, if they are labels.
        samples = [values[values != dataset.nodata] for values in samples]
    if any(map(_is_picture, samples)):
        warn(f"{finding}, but holds a picture, and is used as data.")
        return ()
    if not is_expected:
        warn(f"{finding}, and is used as a mask.")
    return tagged


def _is_picture(values: np.ndarray) -> bool:
    visible = values[np.isfinite(values) & (values != 0)]
    return bool(visible.size and np.mean(visible == visible.max()) < _LEAST_OPAQUE_SHARE)


def _sample(dataset: DatasetReader, index: int) -> np.ndarray:
    """Return a small band's values, or those in patches all over a large one."""
    if dataset.height * dataset.width <= _MOST_PIXELS_READ_WHOLE:
        return dataset.read(index).ravel()
    patches = [
        dataset.read(index, window=(rows, cols)).ravel()
        for rows in _patch_ranges(dataset.height)
        for cols in _patch_ranges(dataset.width)
    ]
    return np.concatenate(patches)


def _patch_ranges(length: int) -> list[tuple[int, int]]:
    starts = (np.arange(_PATCHES_PER_SIDE) + 0.5) * length // _PATCHES_PER_SIDE
    return [(int(start), min(int(start) + _PATCH_SIDE, length)) for start in starts]
