"""Labels from a raster of classes, fractions or quantities, on the scene's grid or any other."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from affine import Affine

from hsiscale.crs import transformer
from hsiscale.errors import LabelError, SceneError, listed, stop_unless_forced, warn
from hsiscale.grid import Grid, OwnedPixels, Window, apply_transform
from hsiscale.labels import quantities
from hsiscale.labels.fractions import Measure
from hsiscale.labels.omissions import LabelCounts
from hsiscale.labels.painted import PaintedReader, as_one_band
from hsiscale.labels.plausibility import refuse_noise, unlabelled_values
from hsiscale.labels.table import Claims, Labels, Origin
from hsiscale.labels.thinning import Collector, Sampling
from hsiscale.legend import MAX_CODE, Legend, check_codes
from hsiscale.options import LabelOptions
from hsiscale.scenes.class_rasters import class_plane, sample_planes, windows_of
from hsiscale.scenes.combining.canvas import Places
from hsiscale.scenes.combining.regridding import RegriddedReader, pixels_across, regrid
from hsiscale.scenes.combining.shared_bands import with_bands
from hsiscale.scenes.formats import open_file
from hsiscale.scenes.maps import as_map, legend_of_bands, physical, sampled, seems_to_hold
from hsiscale.scenes.masks.masking import with_nodata
from hsiscale.scenes.nodata import as_floats
from hsiscale.scenes.reader import ReadOptions
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import UnreadableError, display_path, stem_of

# A raster with more pixels than this to each of the scene's loses enough labels for a warning.
_FINER_RATIO = 2
_MOST_PARTS = 16  # Along each side of a pixel. More would change a share by under a point or two.
_LEAST_KNOWN = 0.5  # Of a pixel, for the mean of a finer raster to stand for it.
_LEAST_PIXELS_A_CELL = 2
_LATTICE_POINTS = 17  # Along each side of a grid, to find the longitudes that it spans.
_PARTS_AT_A_TIME = 1024  # Along each side of a tile.


class _View(NamedTuple):
    """The raster on a scene's grid, with each pixel cut into so many `parts` along each side."""

    top: int
    raster: Scene
    parts: int

    def tiles(self, least: float = 0) -> Iterator[tuple[Window, np.ndarray]]:
        """Yield windows of the canvas, each with its parts' (bands, y, x) values, or NaN."""
        raster, parts = self.raster, self.parts
        top, bottom, left, right = raster.data_windows[0] & raster.grid.window
        covered = Window(top // parts, -(-bottom // parts), left // parts, -(-right // parts))
        side = _PARTS_AT_A_TIME // parts
        for tile in covered.tiles(side, side):
            values = raster.reader(Window(*(parts * edge for edge in tile)), raster.all_bands)
            yield tile.moved(self.top, 0), np.where(values < least, np.float32(np.nan), values)

    def means(self, of_parts: np.ndarray, tile: Window) -> np.ndarray:
        """Average the (planes, y, x) values of a tile's parts over its pixels."""
        height, width = tile.shape
        by_pixel = of_parts.reshape(-1, height, self.parts, width, self.parts)
        return np.asarray(by_pixel.mean(axis=(2, 4)))

    def shares(self, of_parts: np.ndarray, owners: np.ndarray, tile: Window) -> OwnedPixels:
        return OwnedPixels.of_planes(self.means(of_parts, tile), owners).moved(tile.top, tile.left)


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
    raster: Scene, places: Places, options: LabelOptions, sampling: Sampling, claims: Claims
) -> Labels:
    if len(places) > 1 and not raster.grid.georeferenced:
        raise LabelError(
            f"{raster.name} has no georeferencing to tell which scene it labels. "
            "Name it after its scene, as in leaf1_mask.png for leaf1.hdr."
        )
    declared = with_nodata(raster, options.labels_nodata)
    by_cover = claims is not Claims.PIXELS
    is_measured = claims is Claims.SHARES and seems_to_hold(declared) in ("fractions", "quantity")
    if claims is Claims.VALUES:
        raster = _with_quantities(declared, options)
    else:
        raster = as_map(declared, "fractions") if is_measured else as_one_band(raster)
    views = [view for top, grid in places for view in _views(raster, top, grid, options, by_cover)]
    if claims is Claims.VALUES:
        labels = _measured_values(raster, views, sampling)
    elif is_measured:
        labels = _measured_shares(raster, views, sampling)
    else:
        labels = _classes(raster, views, options, sampling, by_cover)
    is_outside = not any(next(windows_of(view.raster), None) for view in views)
    if is_outside:
        warn(f"{raster.name} lies outside the scene, and was left out.")
    elif len(views) == 1 and not by_cover:
        _warn_of_lost_labels(raster, views[0].raster)
    account = labels.account + LabelCounts(rasters=1, outside_rasters=int(is_outside))
    cells = 0 if labels.features is None else labels.features.max(initial=-1) + 1
    origin = Origin(raster.name, fids=np.arange(cells), paths=raster.files)
    return replace(labels, account=account, origins=(origin,))


def _classes(
    raster: Scene, views: list[_View], options: LabelOptions, sampling: Sampling, by_cover: bool
) -> Labels:
    blanks, account = unlabelled_values(raster, [view.raster for view in views], options)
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


def _with_quantities(raster: Scene, options: LabelOptions) -> Scene:
    """Return the bands that are wanted, each under the name of its quantity."""
    wanted = options.field or options.mapped
    names = [band.name or f"{quantities.UNNAMED} {n}" for n, band in enumerate(raster.bands, 1)]
    spelling = {name.casefold(): name for name in wanted}
    if len(names) == 1:
        known = (spelling.get(name.casefold()) for name in (names[0], stem_of(raster.name)))
        names = [next(filter(None, known), wanted[0] if len(wanted) == 1 else quantities.UNNAMED)]
    elif len(names) == len(wanted) and not any(band.name for band in raster.bands):
        names = list(wanted)
    chosen = [n for n, name in enumerate(names) if name.casefold() in spelling or not wanted]
    if not chosen:
        raise LabelError(
            f"{raster.name} has no band {' or '.join(map(repr, wanted))}. Give --field the name "
            f"of {'the file' if len(names) == 1 else 'a band: ' + listed(names)}."
        )
    bands = (replace(band, name=name) for band, name in zip(raster.bands, names, strict=True))
    raster = with_bands(replace(raster, bands=tuple(bands)), chosen)
    stored = np.array([sample_planes(raster, band) for band in raster.all_bands])
    full_byte = [255] if raster.dtype == np.uint8 else []
    for code in quantities.blank_codes(as_floats(stored, raster.nodata), raster.name, full_byte):
        raster = with_nodata(raster, code)
    return replace(raster, holds="quantity")


def _measured_values(raster: Scene, views: list[_View], sampling: Sampling) -> Labels:
    """A finer raster is averaged over each pixel. Each cell of a coarser one is a plot."""
    legend = quantities.legend_of_quantities([str(band.name) for band in raster.bands], raster.name)
    collector = Collector(np.array(legend.codes), sampling)
    for view in views:
        for tile, stored in view.tiles(least=-np.inf):
            values = physical(raster, stored, np.nan)
            known = view.means(np.isfinite(values), tile)
            bands, rows, cols = measured = np.nonzero(known >= _LEAST_KNOWN)
            means = view.means(np.nan_to_num(values), tile)[measured] / known[measured]
            collector.add(OwnedPixels(rows + tile.top, cols + tile.left, bands, means))
    pixels = collector.finish()
    cells, pixels_a_cell = np.zeros(len(pixels.rows), np.int64), 1.0
    for top, placed, parts in views:
        assert isinstance(placed.reader, RegriddedReader)
        on_view = placed.grid.window.holds(pixels.rows - top, pixels.cols)
        if parts == 1:
            cells[on_view] = placed.reader.cells(pixels.rows[on_view] - top, pixels.cols[on_view])
            pixels_a_cell = pixels_across(placed.grid, placed.reader.source_grid) ** 2
    if pixels_a_cell < _LEAST_PIXELS_A_CELL or any(view.parts > 1 for view in views):
        return collector.labels(pixels, legend)
    distinct, owners = np.unique(cells, return_inverse=True)
    values = np.full((len(distinct), len(legend)), np.nan)
    values[owners, pixels.owners] = pixels.shares
    in_cells = pixels._replace(owners=owners, shares=np.ones(len(owners)))
    plots = quantities.plot_pixels([in_cells], np.full(len(values), pixels_a_cell))
    return quantities.claims_of_plots(plots, values, legend)


def all_labels_of(raster: Scene, grid: Grid, options: LabelOptions) -> Iterator[Labels]:
    """Yield all the pixels that a raster of classes labels on the grid, a window at a time."""
    raster = as_one_band(raster)
    views = _views(raster, 0, grid, options, by_cover=False)
    blanks, account = unlabelled_values(raster, [view.raster for view in views], options)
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
    if across < 0.5 and raster.holds == "fractions":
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
    for of_raster, of_scene in _meetings(source, grid):
        moved = replace(raster.grid, transform=of_raster.transform)
        view = regrid(replace(raster, grid=moved, bands=bands), of_scene, options.wkt)
        views.append(_View(top, replace(view, bands=raster.bands), parts))
    return views


def _meetings(raster: Grid, scene: Grid) -> list[tuple[Grid, Grid]]:
    """Return both grids for each way in which they overlap, if one in degrees moves by whole turns.

    There are two for a raster from -180 to 180 and a scene across the antimeridian.
    """
    found = []
    if raster.crs and scene.crs and raster.georeferenced and scene.georeferenced:
        from hsiscale.vectors.placing import is_geographic

        if is_geographic(scene.crs):
            found = [(raster, moved) for moved in _turned_to_meet(scene, raster)]
        elif is_geographic(raster.crs):
            found = [(moved, scene) for moved in _turned_to_meet(raster, scene)]
    return found or [(raster, scene)]


def _turned_to_meet(geographic: Grid, other: Grid) -> list[Grid]:
    """Return the grid in degrees at each turn at which it shares longitudes with the other."""
    spanned, others = (_longitudes(grid, str(geographic.crs)) for grid in (geographic, other))
    return [
        replace(geographic, transform=Affine.translation(shift, 0) @ geographic.transform)
        for shift in (0, -360, 360)
        if (others > spanned.min() + shift).any() and (others < spanned.max() + shift).any()
    ]


def _longitudes(grid: Grid, crs: str) -> np.ndarray:
    cols, rows = np.linspace(0, [grid.width, grid.height], _LATTICE_POINTS).T
    x, y = apply_transform(grid.transform, *np.meshgrid(cols, rows))
    if grid.crs != crs:
        x, y = transformer(str(grid.crs), crs).transform(x, y)
    longitudes = x[np.isfinite(x)]
    # Projected across the antimeridian, a grid reaches both ends, between the lattice's points.
    if grid.crs != crs and len(longitudes) and np.ptp(longitudes) > 180:
        longitudes = np.append(longitudes, [-180, 180])
    return np.asarray(longitudes)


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
