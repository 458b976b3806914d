"""A grid as xarray coordinates, in the conventions of CF and rioxarray."""

import json
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from affine import Affine
from rasterio.crs import CRS
from rasterio.errors import CRSError

from hsiscale.errors import SceneError
from hsiscale.grid import IDENTITY, ControlPoint, Grid, apply_transform
from hsiscale.scenes.arrays.corners import (
    CORNERS_ATTRIBUTE,
    Spacing,
    attribute_transform,
    find_corners,
    lies_on,
)
from hsiscale.scenes.arrays.dimensions import spatial_dims

# A coordinate as xarray takes it: its dimension (or none), its values and its attributes.
Coordinate = tuple[str | tuple[()], np.ndarray, dict[str, str]]
Attributes = Mapping[Hashable, Any]

# How far, in pixels, a coordinate may lie from where a transform puts it.
_STORED_TOLERANCE = 1e-4  # For the stored transform to stand.
_EVEN_TOLERANCE = 0.02  # For the coordinates to count as evenly spaced.

_LATITUDE_NAMES = ("lat", "latitude")
_MOST_SWATH_INDEX = 100_000  # Coordinates that step by 1 from further out are metres.

_POLE = 90
_FULL_CIRCLE = 360
_FINEST_METRES = 0.01  # Finer pixels, next to a projection's origin, are degrees.
_REMEDY = "If it was reprojected, give it the right CRS with .rio.write_crs."


def grid_coordinates(grid: Grid) -> dict[str, Coordinate]:
    """Return the coordinates from which `read_grid` would find this grid again.

    A rotated grid has no x and y; `pixel_row` and `pixel_column` keep a slice in its place.
    A grid of control points has only its pixels' numbers, as in rioxarray.
    """
    if grid.gcps:
        grid = replace(grid, transform=IDENTITY)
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
        attrs["crs_wkt"] = attrs["spatial_ref"] = grid.crs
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
    height, width = array.sizes[y], array.sizes[x]
    mapping = _find_grid_mapping(array)
    crs = _read_crs(array, mapping, y, x)
    transform = _read_transform(array, y, x, _stored_transform(mapping), crs)
    if gcps := _control_points(mapping, transform):
        return Grid.of_control_points(height, width, gcps, crs)
    grid = Grid(height, width, transform, crs)
    if _is_swath(array, y, x, grid):
        return Grid(height, width)
    _require_fitting_crs(grid, y)
    return grid


def placing_coordinates(
    array: xr.DataArray, y: Hashable, x: Hashable
) -> dict[Hashable, xr.Variable]:
    """Return the array's spatial coordinates, with which another array has the same grid.

    They are made to hold all that the array's attributes say about its place.
    """
    coords = {
        name: coord.variable for name, coord in array.coords.items() if set(coord.dims) <= {y, x}
    }
    mapping = _find_grid_mapping(array)
    stored = _stored_transform(mapping)
    coords |= _noted_corners(array, find_corners(array, y, x, stored))

    grid = read_grid(array, y, x)
    # rioxarray trusts a rotated grid's transform, even after slicing.
    is_sliceable = "pixel_row" in coords
    in_attributes = stored is None and attribute_transform(array) is not None
    if is_sliceable or in_attributes or (grid.crs and not mapping):
        dims = {"y": y, "x": x}
        for name, (dim, values, attrs) in grid_coordinates(grid).items():
            variable = xr.Variable((dims[dim],) if dim else (), values, attrs)
            if name not in dims:
                coords[name] = variable
            elif grid.georeferenced:  # The array's own stay, so that xarray aligns the two.
                coords.setdefault(dims[name], variable)
    return coords


def with_corners_of(cube: xr.DataArray, array: xr.DataArray) -> xr.DataArray:
    """Return an array that borrowed the cube's coordinates, with a note if those mark corners."""
    y, x = spatial_dims(cube)
    stored = _stored_transform(_find_grid_mapping(cube))
    corners = find_corners(cube, y, x, stored)
    if not all(dim in array.coords and np.isin(array[dim], cube[dim]).all() for dim in corners):
        return array
    return array.assign_coords(_noted_corners(array, corners))


def _noted_corners(
    array: xr.DataArray, corners: Mapping[Hashable, Spacing]
) -> dict[Hashable, xr.Variable]:
    """Return the coordinates that mark corners, each with the attribute that says so."""
    attrs = {dim: array[dim].attrs | {CORNERS_ATTRIBUTE: list(corners[dim])} for dim in corners}
    return {dim: xr.Variable((dim,), array[dim].values, attrs[dim]) for dim in corners}


def _read_transform(
    array: xr.DataArray, y: Hashable, x: Hashable, stored: Affine | None, crs: str | None
) -> Affine:
    corners = find_corners(array, y, x, stored)
    if stored is None:
        stored = _transform_by_attributes(array, y, x)
    if stored.b or stored.d:
        return _rotated_transform(array, stored, y, x)
    across = _spacing(array, x, Spacing(step=stored.a, origin=stored.c), crs, corners.get(x))
    down = _spacing(array, y, Spacing(step=stored.e, origin=stored.f), crs, corners.get(y))
    return Affine(across.step, 0, across.origin, 0, down.step, down.origin)


def _transform_by_attributes(array: xr.DataArray, y: Hashable, x: Hashable) -> Affine:
    """Return the `transform` attribute, with a check for an array that has no other place."""
    transform = attribute_transform(array)
    if transform is None:
        return IDENTITY
    if y in array.coords and x in array.coords:
        return IDENTITY if transform.b or transform.d else transform
    original_shape = getattr(array.attrs.get("spec"), "shape", None)
    if original_shape is None:
        raise SceneError(
            "The array has no x and y coordinates, and its `transform` attribute is wrong if it "
            "was sliced. Give it coordinates, or its transform with .rio.write_transform."
        )
    if tuple(original_shape) != (array.sizes[y], array.sizes[x]):
        raise SceneError(
            "The array was sliced and has no x and y coordinates, so its place is unknown. "
            "Load it without xy_coords=False."
        )
    return transform


def _is_swath(array: xr.DataArray, y: Hashable, x: Hashable, grid: Grid) -> bool:
    """Whether each pixel has its own latitude, and the rows and columns are only numbered."""
    latitudes = [array[name] for name in array.coords if str(name).lower() in _LATITUDE_NAMES]
    latitudes = [coord for coord in latitudes if set(coord.dims) == {y, x}]
    if not latitudes or (grid.crs and CRS.from_wkt(grid.crs).is_projected):
        return False
    if np.array_equal(latitudes[0].isel({x: 0}), array[y]):  # A regular grid that repeats itself.
        return False
    transform = grid.transform
    whole_steps = float(transform.a).is_integer() and float(transform.e).is_integer()
    return whole_steps and max(abs(transform.c), abs(transform.f)) < _MOST_SWATH_INDEX


def _find_grid_mapping(array: xr.DataArray) -> Attributes:
    """Return the attributes of the coordinate that holds the CRS and the transform."""
    declared = array.encoding.get("grid_mapping"), array.attrs.get("grid_mapping")
    for name in (*declared, "spatial_ref", "crs"):
        if name in array.coords:
            return array.coords[name].attrs
    return {}


def _stored_transform(mapping: Attributes) -> Affine | None:
    stored = mapping.get("GeoTransform", "")
    terms = stored.split() if isinstance(stored, str) else list(stored)
    return Affine.from_gdal(*map(float, terms)) if terms else None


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


def _spacing(
    array: xr.DataArray, dim: Hashable, stored: Spacing, crs: str | None, corners: Spacing | None
) -> Spacing:
    """Return the spacing of a dimension's coordinates, in the exact stored terms if they fit.

    `corners` are the pixels whose corners the coordinates mark, unless they mark centres.
    """
    if dim not in array.coords or array[dim].dtype.kind not in "iuf":
        return stored
    values = array[dim].values
    centres = values.astype(float) + (corners.step / 2 if corners else 0)
    index = np.arange(len(centres))
    unplaced = crs is None and stored == Spacing(step=1, origin=0)
    if unplaced and np.array_equal(centres, index):  # They only number the pixels.
        return stored
    rounding = 2 * np.spacing(np.abs(values).max()) if values.dtype.kind == "f" else 0

    cropped = round((centres[0] - stored.origin) / stored.step - 0.5)
    error = np.abs(stored.origin + stored.step * (index + cropped + 0.5) - centres).max()
    if error <= _STORED_TOLERANCE * abs(stored.step) + rounding:
        return Spacing(stored.step, origin=stored.origin + stored.step * cropped)

    intervals = len(centres) - 1
    step = float(centres[-1] - centres[0]) / intervals if intervals else stored.step
    error = np.abs(centres[0] + step * index - centres).max()
    if not step or error > _EVEN_TOLERANCE * abs(step) + rounding:
        raise SceneError(
            f"The {dim} coordinates are not evenly spaced. Resample to a regular grid."
        )
    return Spacing(step, origin=float(centres[0]) - step / 2)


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
    elif "_transform" in array[x].encoding:  # odc-geo numbers the centres of the pixels.
        rows = array[y].values - 0.5
        cols = array[x].values - 0.5
    else:
        return stored
    down = _slice_spacing(rows)
    across = _slice_spacing(cols)
    return stored @ Affine(across.step, 0, across.origin, 0, down.step, down.origin)


def _slice_spacing(indices: np.ndarray) -> Spacing:
    """Return the spacing, in pixels of the whole raster, of a slice that kept these indices."""
    step = float(indices[1] - indices[0]) if len(indices) > 1 else 1.0
    return Spacing(step, origin=float(indices[0]) + 0.5 - step / 2)


def _read_crs(array: xr.DataArray, mapping: Attributes, y: Hashable, x: Hashable) -> str | None:
    """Return the CRS as WKT. Latitudes and longitudes that name none are on WGS 84.

    `mapping` has the attributes of the grid mapping. That decides, since libraries that reproject
    an array rewrite it, and may leave the array's own attributes as they were.
    """
    crs = _crs_in_mapping(mapping) or _crs_in_attributes(array, y, x)
    if not crs and str(y).lower().startswith("lat"):
        crs = CRS.from_epsg(4326)
    return crs.to_wkt() if crs else None


def _require_fitting_crs(grid: Grid, y: Hashable) -> None:
    """Stop if the coordinates are degrees and the CRS is projected, or the reverse."""
    if not (grid.crs and grid.georeferenced):
        return
    crs = CRS.from_wkt(grid.crs)
    east, north = apply_transform(grid.transform, grid.width / 2, grid.height / 2)
    could_be_degrees = abs(north) <= _POLE and abs(east) <= _FULL_CIRCLE
    if crs.is_geographic and not could_be_degrees:
        raise SceneError(f"The array's CRS is in degrees, and its coordinates are not. {_REMEDY}")
    pixel_size = abs(grid.transform.determinant) ** 0.5
    seem_degrees = str(y).lower().startswith("lat") or pixel_size < _FINEST_METRES
    if crs.is_projected and could_be_degrees and seem_degrees:
        raise SceneError(
            f"The array's coordinates seem to be degrees, and its CRS is projected. {_REMEDY}"
        )


def _crs_in_mapping(mapping: Attributes) -> CRS | None:
    if wkt := mapping.get("spatial_ref") or mapping.get("crs_wkt"):
        return _parsed_crs(wkt)
    if "grid_mapping_name" in mapping:
        import pyproj

        return _parsed_crs(pyproj.CRS.from_cf(dict(mapping)).to_wkt())
    return None


def _crs_in_attributes(array: xr.DataArray, y: Hashable, x: Hashable) -> CRS | None:
    """Return the CRS that GDAL, stackstac or odc-geo leave outside a grid mapping."""
    epsg = array.coords["epsg"].values if "epsg" in array.coords else array.attrs.get("epsg")
    statements = [
        array.attrs.get("_CRS", {}).get("wkt"),
        array.attrs.get("crs"),
        _epsg_name(epsg),
        array[x].attrs.get("crs"),
    ]
    stated = [_parsed_crs(statement) for statement in statements if statement]
    if not stated:
        return None
    crs, *others = stated
    if any(other != crs and other.to_epsg() != crs.to_epsg() for other in others):
        raise SceneError(f"The array names several CRSs. {_REMEDY}")
    if _has_left_its_transform(array, y, x):
        raise SceneError(
            "The array's coordinates no longer fit its `transform` attribute, so its CRS, "
            f"{crs.to_string()}, may be out of date too. {_REMEDY}"
        )
    return crs


def _epsg_name(code: object) -> str | None:
    codes = np.ravel(np.asarray(code))
    if len(codes) != 1:
        return None
    digits = str(codes[0]).upper().removeprefix("EPSG:").removesuffix(".0")
    return f"EPSG:{digits}" if digits.isdigit() else None


def _has_left_its_transform(array: xr.DataArray, y: Hashable, x: Hashable) -> bool:
    transform = attribute_transform(array)
    if transform is None or transform.b or transform.d:
        return False
    original = {y: Spacing(transform.e, transform.f), x: Spacing(transform.a, transform.c)}
    return any(
        dim in array.coords and array[dim].dtype.kind in "iuf" and not lies_on(array[dim], pixels)
        for dim, pixels in original.items()
    )


def _parsed_crs(statement: object) -> CRS:
    try:
        return CRS.from_user_input(statement)
    except (CRSError, ValueError):
        raise SceneError(
            f"The array's CRS, {str(statement)[:60]!r}, is not one that PROJ knows. "
            "Give it one with .rio.write_crs."
        ) from None
