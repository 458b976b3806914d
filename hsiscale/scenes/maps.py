"""What a map holds: classes, fractions or a quantity. `as_map` says so once, for any tool's map."""

import json
import logging
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from hsiscale.bands import wavelengths
from hsiscale.errors import SceneError, counted, listed
from hsiscale.legend import MAX_CLASSES, Legend, parse_legend
from hsiscale.scenes.class_rasters import class_plane, sample_planes, unlabelled_value
from hsiscale.scenes.combining.shared_bands import with_bands
from hsiscale.scenes.masks.masking import with_nodata
from hsiscale.scenes.nodata import as_floats
from hsiscale.scenes.scene import Scene, reading_tag
from hsiscale.storage.paths import stem_of

log = logging.getLogger(__name__)

FRACTIONS_TAG = "HSISCALE_FRACTIONS"  # Has the legend, in the order of the bands.
QUANTITY_TAG = "HSISCALE_QUANTITY"  # The same, with the ends of a ramp for each band.
UNCERTAINTY_TAG = "HSISCALE_UNCERTAINTY"  # Beside that, on standard deviations.
PERCENT = 100
_TEN_THOUSANDTHS = 10_000
_OVERSHOOT = 1.5  # A regression may give a little over 1, but seldom this.
_MOST_FRACTIONS = 50
_COLOUR_BANDS = 3
_BRIGHTEST_CHANNEL = 255
# One band of whole numbers up to 100 is percent if it has more values than this. Where 100 is its
# largest, fewer will do: WorldCover has 11. A few larger values may be codes for no data.
_MOST_CLASSES, _MOST_CLASSES_TO_100, _MOST_CODES = 50, 15, 3
_ERROR_BAND = re.compile(r"(?i)(?<![a-z])(rmse?|mse|err(or)?s?|residuals?|uncertainty)(?![a-z])")
_OUR_QUANTITIES = ("confidence", "dissimilarity")


def as_map(raster: Scene, holds: str | None = None) -> Scene:
    """Settle what a raster holds, and with that its nodata and scale. Our own maps say it best."""
    is_ours = raster.tags and (raster.class_names or _tagged_as(raster))
    holds = seems_to_hold(raster) if is_ours or not holds else holds
    if holds is None:
        raise SceneError(
            f"{raster.name} seems to be a scene or a picture. Give a map of classes in one band, "
            "or of fractions; or say what it is with --holds."
        )
    if holds == "classes":
        raster = _with_classes(raster)
    elif holds == "fractions" and FRACTIONS_TAG not in raster.tags:
        raster = _in_shares_of_one(_without_error_bands(raster))
    return replace(raster, holds=holds)


def seems_to_hold(raster: Scene) -> str | None:
    """Our tags and any legend decide, and otherwise the values. A picture gives None."""
    if tagged := _tagged_as(raster):
        return tagged
    if len(raster.bands) > 1:
        return None if wavelengths(raster.bands) or _is_picture(raster) else "fractions"
    if raster.class_names:
        return "classes"
    if raster.tags and raster.bands[0].name in _OUR_QUANTITIES:
        return "quantity"
    values = sampled(raster)
    if not (has_decimals := values % 1 != 0).any():
        distinct = np.unique(values[values >= 0])
        most = _MOST_CLASSES_TO_100 if distinct.max(initial=0) == PERCENT else _MOST_CLASSES
        larger = (distinct > PERCENT).sum()
        is_percent = len(distinct) - larger > most and larger <= _MOST_CODES
        return "fractions" if is_percent else "classes"
    if whole_of(values) == 1:
        return "fractions"
    return "quantity" if has_decimals.mean() > 0.5 else "classes"  # Resampling blends a few.


def is_scene(raster: Scene) -> bool:
    """Whether it is no map. Fractions make one whole at most, and one falls as another rises."""
    if _tagged_as(raster) or len(raster.bands) * raster.steps == 1:
        return False
    if raster.modes or len(raster.bands) > _MOST_FRACTIONS or seems_to_hold(raster) is None:
        return True
    values = sampled(raster)
    if not values.size:
        return False
    sums = values.sum(axis=0)
    usual = np.median(sums)
    is_too_much = usual > _OVERSHOOT * whole_of(values) and abs(usual / _TEN_THOUSANDTHS - 1) > 0.05
    return bool(is_too_much or sums.var() > values.var(axis=1).sum())


def _tagged_as(raster: Scene) -> str | None:
    """Tags outlive arithmetic in Python, which may have turned a quantity into classes."""
    if QUANTITY_TAG in raster.tags and raster.dtype.kind == "f":
        return "quantity"
    return "fractions" if FRACTIONS_TAG in raster.tags else None


def bands_tag(legend: Legend, ramps: Sequence[tuple[float, float]] = ()) -> str:
    entries = legend.to_json()
    for entry, ramp in zip(entries, ramps, strict=False):
        entry["ramp"] = [*map(float, ramp)]
    return json.dumps(entries)


def tagged_ramp(tags: Mapping[str, str], band_name: str) -> tuple[float, float]:
    """Return the ends of a band's ramp, or of the first one's if the tag does not know it."""
    with reading_tag(QUANTITY_TAG, "The map"):
        entries = json.loads(tags[QUANTITY_TAG])
        low, high = next((e for e in entries if e["name"] == band_name), entries[0])["ramp"]
        return float(low), float(high)


def _is_picture(raster: Scene) -> bool:
    if len(raster.bands) != _COLOUR_BANDS:
        return False
    values = sampled(raster)
    is_grey, is_percent = (values == values[0]).all(), (values.sum(axis=0) <= PERCENT + 1).all()
    are_channels = (values % 1 == 0).all() and values.max(initial=0) <= _BRIGHTEST_CHANNEL
    return bool(are_channels and (is_grey or not is_percent))


def _with_classes(raster: Scene) -> Scene:
    """0 is a class unless it is declared as nodata, or the map's legend has no class for it."""
    if len(raster.bands) * raster.steps != 1:
        raise SceneError(f"{raster.name} has {len(raster.bands)} bands. Give a map with one.")
    names = raster.class_names
    blanks = {raster.nodata}
    if names and (0 not in names or unlabelled_value(raster) == 0):
        raster, blanks = with_nodata(raster, 0), blanks | {0}
    return replace(raster, class_names={code: names[code] for code in names if code not in blanks})


def _without_error_bands(raster: Scene) -> Scene:
    """Tools for unmixing write their error of fit beside the fractions."""
    names = [band.name or "" for band in raster.bands]
    errors = [name for name in names if _ERROR_BAND.search(name)]
    if not 0 < len(errors) < len(names):
        return raster
    log.info(f"{raster.name}: left out {listed(errors)}, which is no fraction.")
    return with_bands(raster, [index for index, name in enumerate(names) if name not in errors])


def _in_shares_of_one(raster: Scene) -> Scene:
    values = sampled(raster)
    whole = whole_of(values)
    if whole != 1 and whole_of(values / whole) != 1:
        sums = np.quantile(values.sum(axis=0), [0.05, 0.95]) / _TEN_THOUSANDTHS
        whole = _TEN_THOUSANDTHS if np.allclose(sums, 1, atol=0.05) else whole
    is_too_large = values / whole > _OVERSHOOT
    if whole_of(values / whole) != 1 or (raster.dtype.kind != "f" and is_too_large.any()):
        raise SceneError(
            f"{raster.name} has {counted(len(raster.bands), 'band')} with values up to "
            f"{values.max():g}, which are neither shares nor percent. Give a map of classes in one "
            "band, or of fractions; name any code for no data with --nodata; or add --holds."
        )
    if whole != 1:
        log.info(f"{raster.name} is taken to hold fractions, from 0 to {whole:,}.")
    bands = (replace(b, scale=b.scale / whole, offset=b.offset / whole) for b in raster.bands)
    return replace(raster, bands=tuple(bands))


def whole_of(fractions: np.ndarray) -> int:
    """Return what stands for a whole pixel in (classes, pixels) values: 1, or 100 for percent."""
    return PERCENT if (fractions > _OVERSHOOT).any(axis=0).sum() > fractions.shape[1] // 100 else 1


def sampled(raster: Scene) -> np.ndarray:
    """Return the physical values of some pixels with data, as (bands, pixels)."""
    stored = np.array([np.ravel(sample_planes(raster, band)) for band in raster.all_bands])
    values = physical(raster, stored, raster.nodata)
    return values[:, ~np.isnan(values).any(axis=0)]


def physical(raster: Scene, stored: np.ndarray, nodata: float | None) -> np.ndarray:
    """Apply the bands' scales and offsets to (bands, ...) values, and give nodata as NaN."""
    scale, offset = np.array([(band.scale, band.offset) for band in raster.bands], np.float32).T
    return np.asarray((as_floats(stored, nodata).T * scale + offset).T)


def classes_in(raster: Scene, plane: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a mask of the pixels that have a class, and the plane as uint16 codes."""
    return class_plane(plane, (raster.nodata,), raster.name)


# The code of each pixel's class, or one code for them all; and how much of it each pixel has.
Amounts = Iterable[tuple[np.ndarray, np.ndarray]]


def amounts_in(raster: Scene, stored: np.ndarray) -> tuple[np.ndarray, Amounts]:
    """Return which pixels of (bands, ...) have data, and what those hold, in flat arrays."""
    if raster.holds == "classes":
        has_class, codes = classes_in(raster, stored[0])
        codes = codes[has_class]
        return has_class, [(codes, np.broadcast_to(1.0, codes.shape))]
    values = physical(raster, stored, raster.nodata)
    has_data = ~np.isnan(values).any(axis=0)
    bands = zip(legend_of_bands(raster).codes, values[:, has_data], strict=True)
    return has_data, ((np.broadcast_to(code, band.shape), band) for code, band in bands)


def legend_of_map(raster: Scene, held: Iterable[int] = ()) -> Legend:
    """Return the classes that a map declares, with any other codes that are `held`."""
    if raster.holds != "classes":
        return legend_of_bands(raster)
    return Legend.of([*held, *raster.class_names], raster.class_names, raster.class_colours)


def declared_legend(raster: Scene) -> Legend | None:
    """Return the classes of a raster that says it is a map. Any other scene has none."""
    is_map = 0 < len(raster.class_names) <= MAX_CLASSES and len(raster.bands) * raster.steps == 1
    return legend_of_map(as_map(raster)) if is_map or FRACTIONS_TAG in raster.tags else None


def legend_of_bands(raster: Scene) -> Legend:
    names = [band.name or "" for band in raster.bands]
    if names == [""] and QUANTITY_TAG not in raster.tags:
        names = [stem_of(raster.name)]
    return legend_of_names(names, raster.tags)


def legend_of_names(band_names: Sequence[str], tags: Mapping[str, str]) -> Legend:
    """Return a class for each band, in their order. One with no name is called by its number."""
    names, colours = parse_legend(tags.get(FRACTIONS_TAG) or tags.get(QUANTITY_TAG))
    if list(band_names) in (list(names.values()), [""] * len(names)):
        return Legend.of(names, names, colours)
    colour_of = {names[code]: colour for code, colour in colours.items()}
    numbered = dict(enumerate(band_names, 1))
    return Legend.of(numbered, numbered, {n: colour_of.get(b, "") for n, b in numbered.items()})
