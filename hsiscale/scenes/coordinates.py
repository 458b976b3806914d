"""A grid as xarray coordinates, in the conventions of CF and rioxarray."""

import json
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from affine import Affine
from rasterio.crs import CRS

from hsiscale.errors import SceneError
from hsiscale.grid import IDENTITY, Grid, apply_transform

# A coordinate as xarray takes it: its dimension (or none), its values and its attributes.
Coordinate = tuple[str | tuple[()], np.ndarray, dict[str, str]]
Attributes = Mapping[Hashable, Any]
ControlPoint = tuple[float, ...]  # Row, column, x, y and perhaps z.

# How far, in pixels, a coordinate may lie from where a transform puts it.
_STORED_TOLERANCE = 1e-4  # For the stored transform to stand.
_EVEN_TOLERANCE = 0.02  # For the coordinates to count as evenly spaced.


class _Spacing(NamedTuple):
    """The size of a pixel along one dimension, and the outer edge of the first."""

    step: float
    origin: float


def grid_coordinates(grid: Grid) -> dict[str, Coordinate]:
    """Return the coordinates from which `read_grid` would find this grid again.

    A rotated grid has no x and y; `pixel_row` and `pixel_column` keep a slice in its place.
    """
    rows = np.arange(grid.height)
    cols = np.arange(grid.width)
    coords: dict[str, Coordinate] = {"spatial_ref": ((), np.array(0), _grid_mapping_of(grid))}
    if grid.rotated:
        coords["pixel_row"] = ("y", rows, {})
        coords["pixel_column"] = ("x", cols, {})
    else:
        transform = grid.transform
        coords["y"] = ("y", transform.f + transform.e * (rows + 0.5), {"axis": "Y"})
        coords["x"] = ("x", transform.c + transform.a * (cols + 0.5), {"axis": "X"})
    return coords


def _grid_mapping_of(grid: Grid) -> dict[str, str]:
    attrs = {"GeoTransform": " ".join(repr(float(term)) for term in grid.transform.to_gdal())}
    if grid.crs:
        attrs["crs_wkt"] = grid.crs
        attrs["spatial_ref"] = grid.crs
    if grid.gcps:
        features = [
            {
                "type": "Feature",
                "properties": {"id": str(number), "info": "", "row": row, "col": col},
                "geometry": {"type": "Point", "coordinates": place},
            }
            for number, (row, col, *place) in enumerate(grid.gcps, 1)
        ]
        attrs["gcps"] = json.dumps({"type": "FeatureCollection", "features": features})
    return attrs


def read_grid(array: xr.DataArray, y: Hashable, x: Hashable) -> Grid:
    """Return the grid of an array whose rows and columns are the dimensions `y` and `x`.

    Coordinates decide, since the stored transform goes stale when an array is sliced.
    """
    mapping = _find_grid_mapping(array)
    stored = _stored_transform(mapping)
    crs = _read_crs(mapping, array.attrs, geographic=str(y).lower().startswith("lat"))
    if stored.b or stored.d:
        transform = _rotated_transform(array, stored, y, x)
    else:
        across = _spacing(array, x, _Spacing(step=stored.a, origin=stored.c), crs)
        down = _spacing(array, y, _Spacing(step=stored.e, origin=stored.f), crs)
        transform = Affine(across.step, 0, across.origin, 0, down.step, down.origin)
    gcps = _control_points(mapping, transform)
    return Grid(
        height=array.sizes[y],
        width=array.sizes[x],
        transform=IDENTITY if gcps else transform,
        crs=crs,
        gcps=gcps,
    )


def _find_grid_mapping(array: xr.DataArray) -> Attributes:
    """Return the attributes of the coordinate that holds the CRS and the transform."""
    declared = array.encoding.get("grid_mapping"), array.attrs.get("grid_mapping")
    for name in (*declared, "spatial_ref", "crs"):
        if name in array.coords:
            return array.coords[name].attrs
    return {}


def _stored_transform(mapping: Attributes) -> Affine:
    stored = mapping.get("GeoTransform", "")
    terms = stored.split() if isinstance(stored, str) else list(stored)
    return Affine.from_gdal(*map(float, terms)) if terms else IDENTITY


def _read_crs(mapping: Attributes, array_attrs: Attributes, geographic: bool) -> str | None:
    """Return the CRS as WKT. Latitudes and longitudes that name none are on WGS 84."""
    from_gdal = array_attrs.get("_CRS", {})
    crs = (
        mapping.get("spatial_ref")
        or mapping.get("crs_wkt")
        or from_gdal.get("wkt")
        or array_attrs.get("crs")
    )
    if not crs and "grid_mapping_name" in mapping:
        import pyproj

        crs = pyproj.CRS.from_cf(dict(mapping)).to_wkt()
    if not crs and geographic:
        crs = "EPSG:4326"
    return CRS.from_user_input(crs).to_wkt() if crs else None


def _control_points(mapping: Attributes, transform: Affine) -> tuple[ControlPoint, ...]:
    """Return the ground control points, in the rows and columns of the array as it is now.

    A raster that has them has no transform of its own, so `transform` only says how it was sliced.
    """
    collection = mapping.get("gcps") or {"features": []}
    if isinstance(collection, str):
        collection = json.loads(collection)
    points = []
    for feature in collection["features"]:
        pixel = feature["properties"]
        col, row = apply_transform(~transform, pixel["col"], pixel["row"])
        points.append((row, col, *feature["geometry"]["coordinates"]))
    return tuple(points)


def _spacing(array: xr.DataArray, dim: Hashable, stored: _Spacing, crs: str | None) -> _Spacing:
    """Return the spacing of a dimension's coordinates, in the exact stored terms if they fit."""
    if dim not in array.coords or array[dim].dtype.kind not in "iuf":
        return stored
    values = array[dim].values
    centres = values.astype(float)
    index = np.arange(len(centres))
    unplaced = crs is None and stored == _Spacing(step=1, origin=0)
    if unplaced and np.array_equal(centres, index):  # They only number the pixels.
        return stored
    rounding = 2 * np.spacing(np.abs(values).max()) if values.dtype.kind == "f" else 0

    cropped = round((centres[0] - stored.origin) / stored.step - 0.5)
    error = np.abs(stored.origin + stored.step * (index + cropped + 0.5) - centres).max()
    if error <= _STORED_TOLERANCE * abs(stored.step) + rounding:
        return _Spacing(stored.step, origin=stored.origin + stored.step * cropped)

    intervals = len(centres) - 1
    step = float(centres[-1] - centres[0]) / intervals if intervals else stored.step
    error = np.abs(centres[0] + step * index - centres).max()
    if not step or error > _EVEN_TOLERANCE * abs(step) + rounding:
        raise SceneError(
            f"The {dim} coordinates are not evenly spaced. Resample to a regular grid."
        )
    return _Spacing(step, origin=float(centres[0]) - step / 2)


def _rotated_transform(array: xr.DataArray, stored: Affine, y: Hashable, x: Hashable) -> Affine:
    """Return the stored transform, moved and scaled to the slice that the array now is."""
    if "pixel_row" in array.coords:
        rows = array["pixel_row"].values
        cols = array["pixel_column"].values
    elif "xc" in array.coords:  # rioxarray gives every pixel its place.
        corner = [array[name].transpose(y, x)[:2, :2].values for name in ("xc", "yc")]
        centre_cols, centre_rows = apply_transform(~stored, *corner)
        rows = np.round(centre_rows[:, 0] - 0.5, decimals=4)
        cols = np.round(centre_cols[0, :] - 0.5, decimals=4)
    else:
        return stored
    down = _slice_spacing(rows)
    across = _slice_spacing(cols)
    return stored @ Affine(across.step, 0, across.origin, 0, down.step, down.origin)


def _slice_spacing(indices: np.ndarray) -> _Spacing:
    """Return the spacing, in pixels of the whole raster, of a slice that kept these indices."""
    step = float(indices[1] - indices[0]) if len(indices) > 1 else 1.0
    return _Spacing(step, origin=float(indices[0]) + 0.5 - step / 2)
