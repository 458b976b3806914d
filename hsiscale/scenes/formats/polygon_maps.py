"""The polygons that `finish` wrote, read as a map on the grid from which they were traced."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from affine import Affine

from hsiscale.bands import Band
from hsiscale.errors import SceneError, warn
from hsiscale.grid import Grid, Window
from hsiscale.legend import Legend, parse_legend
from hsiscale.scenes.formats.gdal.classes import LEGEND_TAG
from hsiscale.scenes.reader import Reader
from hsiscale.scenes.scene import Scene, own_tags, reading_tag
from hsiscale.storage.paths import display_path, stem_of, suffix
from hsiscale.storage.versions import fingerprint_files
from hsiscale.vectors.reading import read_features

if TYPE_CHECKING:
    import shapely

LAYER = "classes"
_GRID_TAG = "HSISCALE_GRID"


def tags_of_polygons(raster: Scene, legend: Legend) -> dict[str, str]:
    grid = raster.grid
    return {
        **raster.tags,
        LEGEND_TAG: json.dumps(legend.to_json(), ensure_ascii=False),
        _GRID_TAG: json.dumps([grid.height, grid.width, grid.transform[:6], grid.crs]),
    }


def is_polygons(path: str) -> bool:
    """A GeoPackage may as well hold a raster."""
    return suffix(path) in (".shp", ".geojson") or (suffix(path) == ".gpkg" and bool(_tags(path)))


def open_polygon_map(path: str) -> Scene:
    """A polygon's class is its field `class`, so one that was corrected in a GIS counts as that."""
    from hsiscale.vectors.placing import to_pixel_coordinates

    tags = _tags(path)
    if _GRID_TAG not in tags:
        raise SceneError(
            f"{display_path(path)} is not a raster, nor a GeoPackage from `hsiscale finish`. "
            "Give the map as one of those."
        )
    with reading_tag(_GRID_TAG, display_path(path)):
        height, width, transform, crs = json.loads(tags.pop(_GRID_TAG))
        grid = Grid(int(height), int(width), Affine(*transform), crs)
    names, colours = parse_legend(tags.get(LEGEND_TAG))
    features = read_features(path, LAYER)
    if not {"class", "code"} <= set(features.columns):
        raise SceneError(f"{features.name} has lost its field `class` or `code`. Finish it again.")
    by_name = {name: code for code, name in names.items()}
    codes = []
    for name, code in zip(features.columns["class"], features.columns["code"], strict=True):
        if not name:
            warn(f"{features.name} has polygons with no `class`, which count as nodata.")
        elif name not in by_name:
            warn(f"{features.name} has a class that its map did not have: {name!r}.")
            by_name[str(name)] = max(names) + 1
            names[max(names) + 1] = str(name)
        is_unchanged = isinstance(code, int) and names.get(code) == name
        if name and code is not None and not is_unchanged:
            warn(
                f"{features.name} has polygons whose `code` is not their `class`. The class counts."
            )
        codes.append(code if is_unchanged else by_name.get(str(name), np.nan))
    return Scene(
        name=display_path(path),
        grid=grid,
        bands=(Band(),),
        dtype=np.dtype(np.float32),
        nodata=np.nan,
        reader=_BurningReader(to_pixel_coordinates(features, grid), np.array(codes, np.float32)),
        fingerprint=fingerprint_files(path),
        stem=stem_of(path),
        files=(path,),
        tags=own_tags(tags),
        class_names=names,
        class_colours=colours,
    )


def _tags(path: str) -> dict[str, str]:
    import pyogrio

    from hsiscale.vectors.formats.ogr import reading_with_ogr

    with suppress(OSError), reading_with_ogr():
        return pyogrio.read_info(path, layer=LAYER)["layer_metadata"] or {}
    return {}


@dataclass(frozen=True)
class _BurningReader(Reader):
    polygons: np.ndarray
    codes: np.ndarray

    @cached_property
    def _tree(self) -> "shapely.STRtree":
        import shapely

        return shapely.STRtree(self.polygons)

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        import shapely

        from hsiscale.vectors.burning import burn

        box = shapely.box(window.left, window.top, window.right, window.bottom)
        near = np.sort(self._tree.query(box))  # Of polygons that overlap, the last counts.
        plane = np.full(window.shape, np.nan, np.float32)
        numbers = burn(self.polygons[near], window, numbered=True)
        plane[numbers > 0] = self.codes[near][numbers[numbers > 0] - 1]
        return plane[np.newaxis]
