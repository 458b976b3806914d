"""The part of a scene to map. Unlike a mask it hides no pixel from training, or from a window."""

import hashlib
import logging
import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hsiscale.errors import OutsideExtentError, SettingsError, listed
from hsiscale.grid import Grid, Window, apply_transform
from hsiscale.scenes.masks.masking import PolygonReader, inside
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import absolute, display_path
from hsiscale.vectors.features import Features
from hsiscale.vectors.frames import features_of_frame, is_frame
from hsiscale.vectors.reading import is_vector, read_features, side_files

log = logging.getLogger(__name__)

_ROUNDING = 1e-3  # Of a pixel. An edge that is meant to follow the grid may be off by so much.
_BOX = "the box"


@dataclass(frozen=True)
class Extent:
    """A window of a scene. With `polygons`, in the scene's pixels, only what lies inside them."""

    window: Window
    polygons: np.ndarray | None = None

    def is_all_of(self, scene: Scene) -> bool:
        return self.polygons is None and self.window == scene.grid.window

    def moved(self, down: int) -> "Extent":
        import shapely

        if self.polygons is None:
            return Extent(self.window.moved(down, 0))
        polygons = shapely.transform(self.polygons, lambda points: points + np.array([0, down]))
        return Extent(self.window.moved(down, 0), polygons)

    def part(self, area: Window) -> "Extent | None":
        """Return all that a job on this area needs to know, or None if it lies outside."""
        if not (area & self.window).size:
            return None
        if self.polygons is None:
            return self
        import shapely

        box = shapely.box(area.left, area.top, area.right, area.bottom)
        near = self.polygons[shapely.intersects(self.polygons, box)]
        if shapely.covers(near, box).any():
            return Extent(self.window)
        return Extent(self.window, near) if len(near) else None

    def covers(self, area: Window) -> np.ndarray:
        """Mark, as (y, x), the pixels inside. The area must lie in the window."""
        if self.polygons is None:
            return np.ones(area.shape, bool)
        (plane,) = PolygonReader(self.polygons)(area, bands=[0])
        return plane.view(bool)

    def holds(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """Mark those of some scattered pixels that are inside."""
        inside = self.window.holds(rows, cols)
        if self.polygons is not None:
            import shapely

            centres = shapely.STRtree(shapely.points(cols + 0.5, rows + 0.5))
            inside &= np.isin(np.arange(len(rows)), centres.query(self.polygons, "contains")[1])
        return inside

    def describe(self) -> dict[str, object]:
        """Return what a map records of it."""
        described: dict[str, object] = self.window._asdict()
        if self.polygons is not None:
            outlines = b"".join(polygon.wkb for polygon in self.polygons)
            described["polygons"] = hashlib.sha256(outlines).hexdigest()[:16]
        return described


def read_extent(given: Any, first: Grid) -> Features | None:
    """Read what `--extent` gives. A box, or a Shapely geometry, is in the first scene's CRS."""
    if given is None:
        return None
    import shapely

    if hasattr(given, "to_frame") and hasattr(given, "crs"):  # A GeoSeries.
        given = given.to_frame("geometry")
    if is_frame(given):
        return features_of_frame(given)
    if extent_files(given):
        path = absolute(given)
        if not is_vector(path):
            raise SettingsError(
                f"--extent cannot take {display_path(path)!r}. Give a file of polygons, or a box "
                "as XMIN,YMIN,XMAX,YMAX. For a raster, use --mask."
            )
        return read_features(path)
    crs = first.crs if first.georeferenced else None
    if isinstance(given, shapely.Geometry):
        return Features("the geometry", np.array([given]), {}, crs)
    corners = _corners(given)
    _refuse_both_xs_first(corners, first)
    return Features(_BOX, np.array([shapely.box(*corners)]), {}, crs)


def _refuse_both_xs_first(corners: tuple[float, float, float, float], grid: Grid) -> None:
    """QGIS and terra write XMIN,XMAX,YMIN,YMAX. Read as ours, that is a vast box."""
    import shapely

    def share_on_scene(box: shapely.Polygon) -> float:
        return float((box & shapely.box(*_bounds(grid))).area / box.area)

    west, east, south, north = corners
    if west < east and south < north:
        meant = shapely.box(west, south, east, north)
        if share_on_scene(meant) > 0.5 and share_on_scene(shapely.box(*corners)) < 0.1:
            raise SettingsError(
                "--extent seems to be in the order XMIN,XMAX,YMIN,YMAX. Give XMIN,YMIN,XMAX,YMAX: "
                f"{west:.10g},{south:.10g},{east:.10g},{north:.10g}."
            )


def _bounds(grid: Grid) -> tuple[float, float, float, float]:
    x, y = apply_transform(grid.transform, *np.meshgrid([0, grid.width], [0, grid.height]))
    return x.min(), y.min(), x.max(), y.max()


def extent_files(given: object) -> list[str]:
    """Return the files that an extent is read from. A box has none."""
    is_box = isinstance(given, str) and re.fullmatch(r"[-+\d.eE,\s]*", given)
    if is_box or not isinstance(given, str | os.PathLike):
        return []
    return [absolute(given), *side_files(absolute(given))]


def _corners(box: Any) -> tuple[float, float, float, float]:
    try:
        numbers = re.split(r"\s*,\s*|\s+", box.strip()) if isinstance(box, str) else box
        west, south, east, north = map(float, numbers)
        if -math.inf < west < east < math.inf and -math.inf < south < north < math.inf:
            return west, south, east, north
    except (TypeError, ValueError):
        pass
    raise SettingsError(
        f"--extent cannot take {box!r}. Give polygons, or a box as XMIN,YMIN,XMAX,YMAX, with each "
        "minimum below its maximum."
    )


def place_extent(features: Features | None, scene: Scene) -> Extent:
    """Return the features as a part of the scene. With none, that is all of it."""
    grid = scene.grid
    if features is None:
        return Extent(grid.window)
    import shapely

    from hsiscale.vectors.burning import valid_parts
    from hsiscale.vectors.placing import to_pixel_coordinates

    parts = valid_parts(to_pixel_coordinates(features, grid))
    if not (shapely.area(parts) > 0).any():
        raise SettingsError(f"--extent needs polygons, and {features.name} has none.")
    on_scene = shapely.intersection(parts, shapely.box(0, 0, grid.width, grid.height))
    is_on_scene = shapely.area(on_scene) > _ROUNDING**2
    if not is_on_scene.any():
        raise _outside(features, scene)
    left, top, right, bottom = shapely.total_bounds(on_scene[is_on_scene])
    window = Window(*_whole_pixels(top, bottom), *_whole_pixels(left, right)) & grid.window
    if not scene.clip(window):
        raise _outside(features, scene)
    # An upright box takes every pixel that it touches.
    is_upright = math.isclose(shapely.area(parts).sum(), shapely.area(shapely.envelope(parts[0])))
    return Extent(window, None if features.name == _BOX and is_upright else parts[is_on_scene])


def place_on_each(given: object, scenes: Sequence[Scene]) -> list[Extent | None]:
    """Return each scene's part of an extent, or None if it has none. One of them must have."""
    features = read_extent(given, scenes[0].grid)
    extents: list[Extent | None] = []
    misses = []
    for scene in scenes:
        try:
            extents.append(place_extent(features, scene))
        except OutsideExtentError as error:
            extents.append(None)
            misses.append(error)
    if len(misses) == len(scenes):
        raise misses[0]
    if misses:
        outside = (scene.name for scene, extent in zip(scenes, extents, strict=True) if not extent)
        log.info(f"These lie outside the extent, and get no map: {listed(outside)}.")
    return extents


def within_extent(raster: Scene, given: object) -> Scene:
    """Return a map with no data outside an extent."""
    import shapely

    extent = place_extent(read_extent(given, raster.grid), raster)
    top, bottom, left, right = extent.window
    box = shapely.box([left], top, right, bottom)
    polygons = box if extent.polygons is None else extent.polygons
    mask_name = f"{raster.mask_name} or the extent" if raster.mask_name else "the extent"
    raster = replace(raster, files=(*raster.files, *extent_files(given)), mask_name=mask_name)
    return inside(raster, PolygonReader(polygons), extent.window)


def _whole_pixels(start: float, stop: float) -> tuple[int, int]:
    first = math.floor(start + _ROUNDING)
    return first, max(math.ceil(stop - _ROUNDING), first + 1)


def _outside(features: Features, scene: Scene) -> OutsideExtentError:
    bounds = ",".join(f"{value:.10g}" for value in _bounds(scene.grid))
    remedy = "Give the box in those coordinates" if features.name == _BOX else "Check its CRS"
    return OutsideExtentError(
        f"The extent lies outside {scene.name}, which spans {bounds}. {remedy}."
    )
