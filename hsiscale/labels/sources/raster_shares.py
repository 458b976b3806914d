"""Shares of pixels from a raster: of fractions, or of classes that may be finer than the scene."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from affine import Affine

from hsiscale.errors import stop_unless_forced, warn
from hsiscale.grid import Grid, Window
from hsiscale.labels.omissions import LabelCounts
from hsiscale.labels.pixels import Origin
from hsiscale.labels.shares import Claimant, Measure, Shares
from hsiscale.labels.source import ClassValue
from hsiscale.labels.sources.painted import PaintedReader, as_one_band
from hsiscale.labels.sources.rasters import unlabelled_values, views_on
from hsiscale.options import LabelOptions
from hsiscale.scenes.class_rasters import class_plane, sample_planes, windows_of
from hsiscale.scenes.combining.canvas import Places
from hsiscale.scenes.combining.regridding import pixels_across
from hsiscale.scenes.fraction_rasters import PERCENT, as_fractions, fraction_legend, holds_fractions
from hsiscale.scenes.nodata import as_floats
from hsiscale.scenes.scene import Scene

_MOST_PARTS = 16  # Along each side of a pixel. More would change a share by under a point or two.
_MOST_CLASSES = 50
_MOST_CLASSES_TO_100 = 15  # Where the largest value is just 100. WorldCover has 11.
_PARTS_AT_A_TIME = 1024  # Along each side of a tile.


class _View(NamedTuple):
    """The raster on a scene's grid, with each pixel cut into so many `parts` along each side."""

    top: int
    raster: Scene
    parts: int


def claimant_of_raster(raster: Scene, places: Places, options: LabelOptions) -> Claimant:
    origin = Origin(raster.name, fids=np.zeros(0, np.int64), paths=raster.files)
    is_measured = holds_fractions(raster) or _holds_percent(raster)
    raster = raster if is_measured else as_one_band(raster)
    views = [view for top, grid in places for view in _views(raster, top, grid, options)]
    is_outside = not any(next(windows_of(view.raster), None) for view in views)
    account = LabelCounts(outside_rasters=int(is_outside))
    if is_outside:
        warn(f"{raster.name} lies outside the scene, and was left out.")
    if is_measured:
        legend = fraction_legend(raster)
        sample = [np.ravel(sample_planes(raster, band)) for band in raster.all_bands]
        stated = _stated(raster, options, as_floats(np.array(sample), raster.nodata))
        measure = Measure.of(stated[:, ~np.isnan(stated).any(axis=0)], legend.names, raster.name)
        batches = _batches(views, lambda values: measure.shares(_stated(raster, options, values)))
        has_rest = len(measure.classes) > len(legend)
        colours: dict[ClassValue, str] = {name: colour for _, name, colour in legend}
        return Claimant(
            measure.classes, {}, colours, batches, account, origin, is_measured, has_rest
        )

    blanks = unlabelled_values(raster, [view.raster for view in views], options)
    codes = _codes_in(raster, views, blanks)
    is_painted = isinstance(raster.reader, PaintedReader)  # Its codes are made up.
    values = {code: raster.class_names[code] if is_painted else code for code in codes}
    return Claimant(
        values=list(values.values()),
        names=dict(raster.class_names.items()),
        colours={values.get(code, code): colour for code, colour in raster.class_colours.items()},
        batches=_batches(views, partial(np.equal, np.reshape(codes, (-1, 1, 1)))),
        account=account,
        origin=origin,
    )


def _holds_percent(raster: Scene) -> bool:
    """Whether one band of whole numbers has too many up to 100 for them to be classes."""
    if len(raster.bands) > 1 or raster.class_names or raster.class_colours:
        return False
    values = np.unique(as_floats(np.array(sample_planes(raster)), raster.nodata))
    count = np.count_nonzero((values >= 0) & (values <= PERCENT))
    return bool(
        count > (_MOST_CLASSES_TO_100 if np.nanmax(values, initial=0) == PERCENT else _MOST_CLASSES)
    )


def _stated(raster: Scene, options: LabelOptions, stored: np.ndarray) -> np.ndarray:
    """Return the fractions that (bands, ...) values state, with NaN for what is unlabelled."""
    fractions = as_fractions(raster, stored)
    return np.where((fractions < 0) | (stored == options.labels_nodata), np.nan, fractions)


def _views(raster: Scene, top: int, grid: Grid, options: LabelOptions) -> list[_View]:
    across = pixels_across(replace(raster.grid, crs=options.wkt or raster.grid.crs), grid)
    parts = min(max(math.ceil(across - 0.01), 1), _MOST_PARTS)
    if across < 0.5 and holds_fractions(raster):
        stop_unless_forced(
            "labels",
            f"{raster.name} is coarser than the scene, so its shares are not those of the pixels",
            "Give finer labels, or average the scene onto their grid",
        )
    transform = grid.transform @ Affine.scale(1 / parts) if grid.georeferenced else grid.transform
    fine = Grid(parts * grid.height, parts * grid.width, transform, grid.crs)
    one_band = replace(raster, bands=raster.bands[:1])
    views = views_on(one_band, fine if parts > 1 else grid, options)
    return [_View(top, replace(view, bands=raster.bands), parts) for view in views]


def _tiles(view: _View) -> Iterator[tuple[Window, np.ndarray]]:
    """Yield windows of the scene, each with the (bands, y, x) values of its pixels' parts."""
    raster, parts = view.raster, view.parts
    top, bottom, left, right = raster.data_windows[0] & raster.grid.window
    covered = Window(top // parts, -(-bottom // parts), left // parts, -(-right // parts))
    side = _PARTS_AT_A_TIME // parts
    for tile in covered.tiles(side, side):
        yield tile, raster.reader(Window(*(parts * edge for edge in tile)), raster.all_bands)


def _codes_in(raster: Scene, views: list[_View], blanks: tuple[float | None, ...]) -> list[int]:
    found: set[int] = set()
    for view in views:
        for _, [plane] in _tiles(view):
            labelled, codes = class_plane(np.where(plane < 0, np.nan, plane), blanks, raster.name)
            found.update(np.flatnonzero(np.bincount(codes[labelled])).tolist())
    return sorted(found)


def _batches(views: list[_View], shares_of: Callable[[np.ndarray], np.ndarray]) -> Iterator[Shares]:
    """`shares_of` gives (classes, y, x) shares for the raster's (bands, y, x) values."""
    for view in views:
        for tile, values in _tiles(view):
            height, width = tile.shape
            by_pixel = shares_of(values).reshape(-1, height, view.parts, width, view.parts)
            yield Shares.of_planes(view.top + tile.top, tile.left, by_pixel.mean(axis=(2, 4)))
