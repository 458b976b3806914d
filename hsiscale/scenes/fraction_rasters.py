"""Rasters of cover fractions, with a band for each class, from hsiscale or from any other tool."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from hsiscale.errors import SceneError, counted
from hsiscale.legend import Legend, parse_legend
from hsiscale.scenes.class_rasters import sample_planes
from hsiscale.scenes.nodata import as_floats
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import stem_of

FRACTIONS_TAG = "HSISCALE_FRACTIONS"  # Has the legend, in the order of the bands.
PERCENT = 100
_OVERSHOOT = 1.5  # A regression may give a little over 1, but seldom this.
_COLOUR_BANDS = 3
_BRIGHTEST_CHANNEL = 101  # A picture has brighter ones, and percent has none.


def holds_fractions(raster: Scene) -> bool:
    """Whether a raster of labels holds fractions, and neither classes nor painted colours."""
    if FRACTIONS_TAG in raster.tags:
        return True
    if len(raster.bands) not in (1, _COLOUR_BANDS):
        return True
    if len(raster.bands) == 1 and raster.dtype.kind != "f" and raster.bands[0].scale == 1:
        return False
    values = _sampled(raster)
    if (values % 1 != 0).any():
        return len(values) > 1 or whole_of(values) == 1 or (values % 1 != 0).mean() > 0.5
    is_grey = (values == values[0]).all()
    return not is_grey and bool((values.sum(axis=0) <= _BRIGHTEST_CHANNEL).all())


def _sampled(raster: Scene) -> np.ndarray:
    """Return (bands, pixels) of some pixels with data."""
    stored = np.array([np.ravel(sample_planes(raster, band)) for band in raster.all_bands])
    values = as_fractions(raster, as_floats(stored, raster.nodata))
    return values[:, ~np.isnan(values).any(axis=0)]


def as_fractions(raster: Scene, stored: np.ndarray) -> np.ndarray:
    """Apply the bands' scales and offsets to (bands, ...) values."""
    scale, offset = np.array([(band.scale, band.offset) for band in raster.bands], np.float32).T
    return np.asarray((stored.T * scale + offset).T)


def whole_of(fractions: np.ndarray) -> int:
    """Return what stands for a whole pixel in (classes, pixels) values: 1, or 100 for percent."""
    return PERCENT if (fractions > _OVERSHOOT).any(axis=0).sum() > fractions.shape[1] // 100 else 1


def whole_of_map(raster: Scene, fractions: np.ndarray) -> int:
    """Return `whole_of` some of a map's values, or refuse a raster that is no such map."""
    whole = whole_of(fractions)
    if whole_of(fractions / whole) != 1:
        raise SceneError(
            f"{raster.name} has {counted(len(raster.bands), 'band')} with values up to "
            f"{np.nanmax(fractions):g}. Give a map of classes in one band, or of fractions."
        )
    return whole


def in_shares_of_one(raster: Scene) -> Scene:
    """Return a map whose fractions, if it has any, run to 1. Other rasters of bands are refused."""
    if FRACTIONS_TAG in raster.tags or len(raster.bands) == 1:
        return raster
    if not holds_fractions(raster):
        raise SceneError(f"{raster.name} seems to be a picture. Give a map of classes in one band.")
    whole = whole_of_map(raster, _sampled(raster))
    bands = (replace(b, scale=b.scale / whole, offset=b.offset / whole) for b in raster.bands)
    return replace(raster, bands=tuple(bands))


def is_map_of_fractions(raster: Scene) -> bool:
    return FRACTIONS_TAG in raster.tags or len(raster.bands) > 1


def fraction_legend(raster: Scene) -> Legend:
    names = [band.name or "" for band in raster.bands]
    return legend_of_bands(names if names != [""] else [stem_of(raster.name)], raster.tags)


def legend_of_bands(band_names: Sequence[str], tags: Mapping[str, str]) -> Legend:
    """Return a class for each band, in their order. One with no name is called by its number."""
    names, colours = parse_legend(tags.get(FRACTIONS_TAG))
    if list(band_names) in (list(names.values()), [""] * len(names)):
        return Legend.of(names, names, colours)
    colour_of = {names[code]: colour for code, colour in colours.items()}
    numbered = dict(enumerate(band_names, 1))
    return Legend.of(numbered, numbered, {n: colour_of.get(own, "") for n, own in numbered.items()})
