"""Labels from a raster of class codes, on the scene's grid or on any other."""

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hsiscale.errors import LabelError, SceneError, warn
from hsiscale.grid import Grid, Window
from hsiscale.labels.omissions import LabelCounts
from hsiscale.labels.pixels import Origin
from hsiscale.labels.source import Source
from hsiscale.labels.sources.antimeridian import meetings
from hsiscale.labels.sources.painted import PaintedReader, as_one_band
from hsiscale.labels.sources.plausibility import refuse_noise, undeclared_ground
from hsiscale.labels.thinning import Collector
from hsiscale.legend import MAX_CODE
from hsiscale.options import LabelOptions
from hsiscale.scenes.class_rasters import (
    class_plane,
    has_negatives,
    labelled_pixels,
    unlabelled_value,
    windows_of,
)
from hsiscale.scenes.combining.canvas import Places
from hsiscale.scenes.combining.regridding import regrid
from hsiscale.scenes.formats import open_file
from hsiscale.scenes.read_options import ReadOptions
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import display_path
from hsiscale.storage.versions import unchanged
from hsiscale.vectors.unreadable import refuse_known_suffix

# A raster with more pixels than this to each of the scene's loses enough labels for a warning.
_FINER_RATIO = 2
# A larger raster is searched for negative values only where it lies on the scene.
_MOST_PIXELS_SEARCHED = 1 << 26


class PixelBatch(NamedTuple):
    """Labelled pixels: rows and columns as int32, and codes as uint16."""

    rows: np.ndarray
    cols: np.ndarray
    codes: np.ndarray


def read_sources(path: str, places: Places, options: LabelOptions) -> Iterator[Source]:
    raster = open_label_raster(path, options)
    with unchanged(raster.versions):
        source = source_of_raster(raster, places, options)
    yield source


def open_label_raster(path: str, options: LabelOptions) -> Scene:
    """Open a raster of classes, in any format that a scene can have."""
    return as_one_band(open_raster(path, options))


def open_raster(path: str, options: LabelOptions) -> Scene:
    is_plain_path = os.path.isabs(path) and not path.startswith("/vsi")
    if is_plain_path and not os.path.exists(path):
        raise LabelError(f"{display_path(path)} does not exist. Check the path.")
    refuse_known_suffix(path)
    for field in options.field[:-1]:
        with suppress(SceneError):  # The name may be meant for another file.
            return open_file(path, ReadOptions((field,), classes=True))
    return open_file(path, ReadOptions(options.field[-1:], classes=True))


def source_of_raster(raster: Scene, places: Places, options: LabelOptions) -> Source:
    """Return the pixels that the raster labels on the scenes."""
    if len(places) > 1 and not raster.grid.georeferenced:
        raise LabelError(
            f"{raster.name} has no georeferencing to tell which scene it labels. "
            "Name it after its scene, as in leaf1_mask.png for leaf1.hdr."
        )
    views = [(top, view) for top, grid in places for view in views_on(raster, grid, options)]
    blanks = unlabelled_values(raster, [view for _, view in views], options)
    refuse_noise(raster, blanks)
    collector = Collector(classes=np.arange(MAX_CODE + 1), keep_rare=options.keep_rare)
    is_outside = True
    for top, view in views:
        for window in windows_of(view):
            is_outside = False
            plane = _read_plane(view, window)
            labelled, code_plane = class_plane(plane, blanks, raster.name)
            collector.add_plane(window.moved(top, 0), labelled, code_plane)
    if is_outside:
        warn(f"{raster.name} lies outside the scene, and was left out.")
    elif len(views) == 1:
        [(_, view)] = views
        _warn_of_lost_labels(raster, view)
    pixels = collector.finish()
    codes = np.flatnonzero(collector.counts).tolist()
    index_of_code = (np.cumsum(collector.counts > 0) - 1).astype(np.uint16)
    assumes_zero = 0 in blanks and options.labels_nodata is None and 0 not in raster.class_names
    is_painted = isinstance(raster.reader, PaintedReader)  # Its codes are made up.
    values = {code: raster.class_names[code] if is_painted else code for code in codes}
    return Source(
        rows=pixels.rows,
        cols=pixels.cols,
        owners=index_of_code[pixels.owners],
        values=list(values.values()),
        names=dict(raster.class_names.items()),
        colours={values.get(code, code): colour for code, colour in raster.class_colours.items()},
        account=LabelCounts(outside_rasters=int(is_outside), zero_unlabelled=int(assumes_zero)),
        origin=Origin(raster.name, fids=np.zeros(0, np.int64), paths=raster.files),
        found={values[code]: int(collector.counts[code]) for code in codes},
    )


def raster_batches(raster: Scene, grid: Grid, options: LabelOptions) -> Iterator[PixelBatch]:
    """Yield all the pixels that a raster labels on the grid, a window at a time."""
    views = views_on(raster, grid, options)
    blanks = unlabelled_values(raster, views, options)
    for view in views:
        for window in windows_of(view):
            plane = _read_plane(view, window)
            yield PixelBatch(*labelled_pixels(plane, window, blanks, raster.name))


def views_on(raster: Scene, grid: Grid, options: LabelOptions) -> list[Scene]:
    """Return the raster as it appears on the grid: twice, if it meets it a turn apart too."""
    own_grid = replace(raster.grid, crs=options.wkt or raster.grid.crs or grid.crs)
    views = []
    for meeting in meetings(own_grid, grid):
        moved = replace(raster, grid=replace(raster.grid, transform=meeting.raster.transform))
        views.append(regrid(moved, meeting.scene, options.wkt))
    return views


def unlabelled_values(
    raster: Scene, views: list[Scene], options: LabelOptions
) -> tuple[float | None, ...]:
    """Return what is unlabelled beside nodata and negative values, and warn of the latter.

    0 is unlabelled only in a raster that has no other way to say so.
    """
    named_zero = unlabelled_value(raster) if 0 in raster.class_names else None
    searched = [raster] if raster.grid.window.size <= _MOST_PIXELS_SEARCHED else views
    is_signed = raster.dtype.kind in "if"
    if is_signed and any(has_negatives(each, but=options.labels_nodata) for each in searched):
        message = f"{raster.name} has negative values, which are taken as unlabelled."
        if 0 not in (raster.nodata, options.labels_nodata, named_zero):
            message += " 0 is then a class; if it is unlabelled too, add --labels-nodata 0."
        warn(message)
    elif options.labels_nodata is None:
        ground = undeclared_ground(raster)
        return (unlabelled_value(raster),) if ground is None else (ground, named_zero)
    return options.labels_nodata, named_zero


def _read_plane(view: Scene, window: Window) -> np.ndarray:
    """Return the window as (y, x) floats, with NaN for nodata and for negative values."""
    [plane] = view.reader(window, [0])
    return np.where(plane < 0, np.float32(np.nan), plane)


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
