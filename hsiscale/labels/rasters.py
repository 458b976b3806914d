"""Labels from a raster of classes or of fractions, on the scene's grid or on any other."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from affine import Affine

from hsiscale.errors import LabelError, SceneError, stop_unless_forced, warn
from hsiscale.grid import Grid, OwnedPixels, Window
from hsiscale.labels.antimeridian import meetings
from hsiscale.labels.fractions import Measure
from hsiscale.labels.omissions import LabelCounts
from hsiscale.labels.painted import PaintedReader, as_one_band
from hsiscale.labels.plausibility import refuse_noise, undeclared_ground
from hsiscale.labels.table import Labels, Origin
from hsiscale.labels.thinning import Collector, Sampling
from hsiscale.legend import MAX_CODE, Legend, check_codes
from hsiscale.options import LabelOptions
from hsiscale.scenes.class_rasters import class_plane, has_negatives, unlabelled_value, windows_of
from hsiscale.scenes.combining.canvas import Places
from hsiscale.scenes.combining.regridding import pixels_across, regrid
from hsiscale.scenes.formats import open_file
from hsiscale.scenes.maps import as_map, legend_of_bands, physical, sampled, seems_to_hold
from hsiscale.scenes.masks.masking import with_nodata
from hsiscale.scenes.reader import ReadOptions
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import UnreadableError, display_path

# A raster with more pixels than this to each of the scene's loses enough labels for a warning.
_FINER_RATIO = 2
# A larger raster is searched for negative values only where it lies on the scene.
_MOST_PIXELS_SEARCHED = 1 << 26
_MOST_PARTS = 16  # Along each side of a pixel. More would change a share by under a point or two.
_PARTS_AT_A_TIME = 1024  # Along each side of a tile.


class _View(NamedTuple):
    """The raster on a scene's grid, with each pixel cut into so many `parts` along each side."""

    top: int
    raster: Scene
    parts: int

    def tiles(self) -> Iterator[tuple[Window, np.ndarray]]:
        """Yield windows of the canvas, each with its parts' (bands, y, x) values, or NaN."""
        raster, parts = self.raster, self.parts
        top, bottom, left, right = raster.data_windows[0] & raster.grid.window
        covered = Window(top // parts, -(-bottom // parts), left // parts, -(-right // parts))
        side = _PARTS_AT_A_TIME // parts
        for tile in covered.tiles(side, side):
            values = raster.reader(Window(*(parts * edge for edge in tile)), raster.all_bands)
            yield tile.moved(self.top, 0), np.where(values < 0, np.float32(np.nan), values)

    def shares(self, of_parts: np.ndarray, owners: np.ndarray, tile: Window) -> OwnedPixels:
        """Average the (owners, y, x) shares of a tile's parts over its pixels."""
        height, width = tile.shape
        by_pixel = of_parts.reshape(-1, height, self.parts, width, self.parts).mean(axis=(2, 4))
        return OwnedPixels.of_planes(by_pixel, owners).moved(tile.top, tile.left)


def open_raster(path: str, options: LabelOptions) -> Scene:
    is_plain_path = os.path.isabs(path) and not path.startswith("/vsi")
    if is_plain_path and not os.path.exists(path):
        raise LabelError(f"{display_path(path)} does not exist. Check the path.")
    for field in options.field[:-1]:
        with suppress(SceneError):  # The name may be meant for another file.
            return open_file(path, ReadOptions((field,), classes=True))
    try:
        return open_file(path, ReadOptions(options.field[-1:], classes=True))
    except UnreadableError as error:
        raise LabelError(
            f"{error} If it holds shapes or a table, export those as a GeoPackage, CSV or .xlsx."
        ) from error


def labels_of_raster(
    raster: Scene, places: Places, options: LabelOptions, sampling: Sampling, by_cover: bool
) -> Labels:
    """Return the classes under the pixels' centres, or `by_cover` the shares of the pixels."""
    if len(places) > 1 and not raster.grid.georeferenced:
        raise LabelError(
            f"{raster.name} has no georeferencing to tell which scene it labels. "
            "Name it after its scene, as in leaf1_mask.png for leaf1.hdr."
        )
    declared = with_nodata(raster, options.labels_nodata)
    is_measured = by_cover and seems_to_hold(declared) in ("fractions", "quantity")
    raster = as_map(declared, "fractions") if is_measured else as_one_band(raster)
    views = [view for top, grid in places for view in _views(raster, top, grid, options, by_cover)]
    if is_measured:
        labels = _measured_shares(raster, views, sampling)
    else:
        labels = _classes(raster, views, options, sampling, by_cover)
    is_outside = not any(next(windows_of(view.raster), None) for view in views)
    if is_outside:
        warn(f"{raster.name} lies outside the scene, and was left out.")
    elif len(views) == 1 and not by_cover:
        _warn_of_lost_labels(raster, views[0].raster)
    account = labels.account + LabelCounts(rasters=1, outside_rasters=int(is_outside))
    origin = Origin(raster.name, fids=np.zeros(0, np.int64), paths=raster.files)
    return replace(labels, account=account, origins=(origin,))


def _classes(
    raster: Scene, views: list[_View], options: LabelOptions, sampling: Sampling, by_cover: bool
) -> Labels:
    blanks, account = _unlabelled_values(raster, views, options)
    refuse_noise(raster, blanks)
    collector = Collector(np.arange(MAX_CODE + 1), sampling)
    for view in views:
        for tile, [plane] in view.tiles():
            labelled, codes = class_plane(plane, blanks, raster.name)
            if by_cover:
                present = np.flatnonzero(np.bincount(codes[labelled]))
                of_parts = labelled & (codes == present[:, None, None])
                collector.add(view.shares(of_parts, present, tile))
            else:
                collector.add_plane(tile, labelled, codes)
    check_codes(list(collector.found), raster.name)
    is_painted = isinstance(raster.reader, PaintedReader)  # Its codes are made up.
    legend = Legend.of(collector.found, raster.class_names, raster.class_colours, not is_painted)
    return replace(collector.labels(collector.finish(), legend), account=account)


def _measured_shares(raster: Scene, views: list[_View], sampling: Sampling) -> Labels:
    bands, sample = legend_of_bands(raster), sampled(raster)
    colours = {name: colour for code, name, colour in bands if code not in bands.uncoloured}
    measure = Measure.of(sample[:, (sample >= 0).all(axis=0)], bands.names, raster.name, colours)
    classes = np.arange(len(measure.legend))
    batches = (
        view.shares(measure.shares(physical(raster, stored, np.nan)), classes, tile)
        for view in views
        for tile, stored in view.tiles()
    )
    collector = Collector(np.array(measure.legend.codes), sampling)
    return measure.describing(collector.collect(batches, measure.legend))


def all_labels_of(raster: Scene, grid: Grid, options: LabelOptions) -> Iterator[Labels]:
    """Yield all the pixels that a raster of classes labels on the grid, a window at a time."""
    raster = as_one_band(raster)
    views = _views(raster, 0, grid, options, by_cover=False)
    blanks, account = _unlabelled_values(raster, views, options)
    for view in views:
        for tile, [plane] in view.tiles():
            labelled, codes = class_plane(plane, blanks, raster.name)
            rows, cols = np.array(np.nonzero(labelled), np.int32)
            codes = codes[labelled]
            legend = Legend.of(np.flatnonzero(np.bincount(codes)), raster.class_names)
            yield Labels(rows + tile.top, cols + tile.left, codes, legend, account=account)


def _views(
    raster: Scene, top: int, grid: Grid, options: LabelOptions, by_cover: bool
) -> list[_View]:
    """Return the raster as it appears on the grid: twice, if it meets it a turn apart too."""
    source = replace(raster.grid, crs=options.wkt or raster.grid.crs or grid.crs)
    across = pixels_across(source, grid) if by_cover else 1
    if across < 0.5 and raster.holds:
        stop_unless_forced(
            "labels",
            f"{raster.name} is coarser than the scene, so its shares are not those of the pixels",
            "Give finer labels, or average the scene onto their grid",
        )
    parts = min(max(math.ceil(across - 0.01), 1), _MOST_PARTS)
    if parts > 1:
        finer = grid.transform @ Affine.scale(1 / parts) if grid.georeferenced else grid.transform
        grid = Grid(parts * grid.height, parts * grid.width, finer, grid.crs)
    bands = raster.bands[:1] if raster.holds else raster.bands  # `regrid` refuses more than one.
    views = []
    for meeting in meetings(source, grid):
        moved = replace(raster.grid, transform=meeting.raster.transform)
        view = regrid(replace(raster, grid=moved, bands=bands), meeting.scene, options.wkt)
        views.append(_View(top, replace(view, bands=raster.bands), parts))
    return views


def _unlabelled_values(
    raster: Scene, views: list[_View], options: LabelOptions
) -> tuple[tuple[float | None, ...], LabelCounts]:
    """Return what is unlabelled beside nodata and negative values, and warn of the latter.

    0 is unlabelled only in a raster that has no other way to say so, which the account notes.
    """
    named_zero = unlabelled_value(raster) if 0 in raster.class_names else None
    is_small = raster.grid.window.size <= _MOST_PIXELS_SEARCHED
    searched = [raster] if is_small else [view.raster for view in views]
    blank = options.labels_nodata
    if raster.dtype.kind in "if" and any(has_negatives(each, but=blank) for each in searched):
        message = f"{raster.name} has negative values, which are taken as unlabelled."
        if 0 not in (raster.nodata, blank, named_zero):
            message += " 0 is then a class; if it is unlabelled too, add --labels-nodata 0."
        warn(message)
    elif blank is None:
        blank = undeclared_ground(raster) or unlabelled_value(raster)
    assumes_zero = blank == 0 and options.labels_nodata is None and 0 not in raster.class_names
    return (blank, named_zero), LabelCounts(zero_unlabelled=int(assumes_zero))


def _warn_of_lost_labels(raster: Scene, view: Scene) -> None:
    """Warn if some of the raster's pixels have no pixel of the scene to label."""
    if not (raster.grid.georeferenced and view.grid.georeferenced):
        return
    extent = view.footprints[0]
    scene_with_margin = view.grid.window.grown(1)  # The extent includes the pixel at its far edge.
    if (extent & scene_with_margin) != extent:
        warn(f"{raster.name} reaches beyond the scene; any labels there were left out.")
    if raster.grid.window.size > _FINER_RATIO * extent.size:
        warn(f"{raster.name} is finer than the scene; only labels at its pixels' centres count.")
