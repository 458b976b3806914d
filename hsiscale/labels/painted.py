"""Masks that were painted in colours, in an image editor or an annotation tool."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hsiscale.bands import Band
from hsiscale.errors import LabelError, counted, warn
from hsiscale.grid import Window
from hsiscale.labels.plausibility import is_lossy
from hsiscale.scenes.class_rasters import windows_of
from hsiscale.scenes.nodata import is_nodata
from hsiscale.scenes.reader import Reader
from hsiscale.scenes.scene import Scene

log = logging.getLogger(__name__)

_CHANNELS = (0, 1, 2)
_BLACK, _WHITE, _CLEAR = 0x000000, 0xFFFFFF, -1
_GROUNDS = {_CLEAR: "what is transparent", _BLACK: "black", _WHITE: "white"}
_GREY_STEP = 0x010101
_MOST_COLOURS = 64
_MOST_SHADES = 20_000  # With the blends along soft edges.


def as_one_band(raster: Scene) -> Scene:
    """Return a picture in red, green and blue as classes, named after their colours.

    Grey levels keep their values. Any other raster is returned as it is.
    """
    if len(raster.bands) != len(_CHANNELS) or raster.modes or raster.bands[0].wavelength:
        return raster
    pixels, solid = _count_colours(raster)
    if all(colour % _GREY_STEP == 0 or colour == _CLEAR for colour in pixels):
        return replace(raster, bands=raster.bands[:1])
    if is_lossy(raster):
        raise _not_painted(raster)
    ground = _ground(pixels)
    colours = sorted(set(pixels) - {ground, _CLEAR})
    # A soft brush leaves blends that fill no square. Dots do neither, but are of few colours.
    if len(colours) > 2 * len(solid - {ground, _CLEAR}) > 2:
        blends = sum(pixels[colour] for colour in colours if colour not in solid)
        colours = [colour for colour in colours if colour in solid]
        warn(f"{raster.name}: left out {counted(blends, 'pixel')} of blended colours along edges.")
    if len(colours) > _MOST_COLOURS:
        raise _not_painted(raster)
    names = {code: f"#{colour:06x}" for code, colour in enumerate(colours, 1)}
    unlabelled = _GROUNDS.get(ground, "grey") if ground in pixels else "none"
    say = warn if unlabelled == "grey" else log.info
    say(f"Read each colour of {raster.name} as a class, and {unlabelled} as unlabelled.")
    return replace(
        raster,
        bands=(Band(),),
        dtype=np.dtype(np.uint8),
        nodata=0,
        reader=PaintedReader(raster.reader, raster.nodata, np.array(colours)),
        class_names=names,
        class_colours=names,
    )


def _ground(pixels: Counter[int]) -> int:
    """Return white or grey if that is most of the picture, or it has no other ground."""
    [(commonest, count)] = pixels.most_common(1)
    usual = _CLEAR if _CLEAR in pixels else _BLACK
    stands_out = 2 * count > pixels.total() or usual not in pixels
    return commonest if commonest % _GREY_STEP == 0 and stands_out else usual


def _count_colours(raster: Scene) -> tuple[Counter[int], set[int]]:
    """Return the pixels of each colour, and the colours that fill a square of 2 × 2 somewhere."""
    pixels = Counter[int]()
    solid: set[int] = set()
    for window in windows_of(raster):
        channels = raster.reader(window, _CHANNELS)
        levels = channels[~is_nodata(channels, raster.nodata)]
        if ((levels < 0) | (levels > 255) | (levels % 1 != 0)).any():
            raise _not_painted(raster)
        plane = _colours(channels, raster.nodata)
        colours, counts = np.unique(plane, return_counts=True)
        pixels.update(dict(zip(colours.tolist(), counts.tolist(), strict=True)))
        corner = plane[:-1, :-1]
        fills = (corner == plane[1:, :-1]) & (corner == plane[:-1, 1:]) & (corner == plane[1:, 1:])
        solid.update(np.unique(corner[fills]).tolist())
        if len(pixels) > _MOST_SHADES:
            raise _not_painted(raster)
    return pixels, solid


def _colours(channels: np.ndarray, nodata: float | None) -> np.ndarray:
    red, green, blue = np.nan_to_num(channels).astype(np.int32)
    return np.where(is_nodata(channels, nodata).all(axis=0), _CLEAR, red << 16 | green << 8 | blue)


def _not_painted(raster: Scene) -> LabelError:
    return LabelError(
        f"{raster.name} has 3 bands, and too many colours for a painted mask. Give a raster with "
        "one band, or paint with a hard brush and save as PNG, since JPEG blurs the colours."
    )


@dataclass(frozen=True)
class PaintedReader(Reader):
    """Gives 1 for the first of the sorted `colours`, 2 for the second, and 0 for any other."""

    source: Reader
    nodata: float | None
    colours: np.ndarray

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        plane = _colours(self.source(window, _CHANNELS), self.nodata)
        codes = np.searchsorted(self.colours, plane) + 1
        return np.where(np.isin(plane, self.colours), codes, 0).astype(np.uint8)[np.newaxis]
