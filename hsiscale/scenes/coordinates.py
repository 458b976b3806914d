"""A grid as xarray coordinates, in the conventions of CF and rioxarray."""

import json
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from affine import Affine
from rasterio.crs import CRS

from hsiscale.errors import SceneError
from hsiscale.grid import IDENTITY, Grid, apply_transform


def grid_coordinates(grid: Grid) -> dict[str, Any]:
    """A rotated grid has no x and y; `pixel_row` and `pixel_column` keep a slice in its place."""
    transform = grid.transform
    attrs: dict[str, Any] = {"GeoTransform": " ".join(map(repr, map(float, transform.to_gdal())))}
    if grid.crs:
        attrs |= {"crs_wkt": grid.crs, "spatial_ref": grid.crs}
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
    rows, cols = np.arange(grid.height), np.arange(grid.width)
    coords: dict[str, Any] = {"spatial_ref": ((), np.array(0), attrs)}
    if grid.rotated:
        return coords | {"pixel_row": ("y", rows, {}), "pixel_column": ("x", cols, {})}
    return coords | {
        "y": ("y", transform.f + transform.e * (rows + 0.5), {"axis": "Y"}),
        "x": ("x", transform.c + transform.a * (cols + 0.5), {"axis": "X"}),
    }


def read_grid(array: xr.DataArray, y: Hashable, x: Hashable) -> Grid:
    """Coordinates decide, since the stored transform goes stale when an array is sliced."""
    names = [array.encoding.get("grid_mapping"), array.attrs.get("grid_mapping")]
    found = [name for name in (*names, "spatial_ref", "crs") if name in array.coords]
    attrs = array.coords[found[0]].attrs if found else {}
    numbers = attrs.get("GeoTransform", "")
    numbers = numbers.split() if isinstance(numbers, str) else list(numbers)
    stored = Affine.from_gdal(*map(float, numbers)) if numbers else IDENTITY
    crs = _crs(attrs, array.attrs, geographic=str(y).lower().startswith("lat"))
    if stored.b or stored.d:
        transform = _rotated(array, stored, y, x)
    else:
        a, c = _axis(array, x, stored.a, stored.c, crs)
        e, f = _axis(array, y, stored.e, stored.f, crs)
        transform = Affine(a, 0, c, 0, e, f)
    points = attrs.get("gcps") or {"features": []}
    gcps = [
        (point["properties"]["row"], point["properties"]["col"], *point["geometry"]["coordinates"])
        for point in (json.loads(points) if isinstance(points, str) else points)["features"]
    ]
    if gcps:  # A slice moves the points, and leaves the raster without a transform.
        gcps = [(*apply_transform(~transform, col, row)[::-1], *rest) for row, col, *rest in gcps]
        transform = IDENTITY
    return Grid(array.sizes[y], array.sizes[x], transform, crs, tuple(gcps))


def _crs(mapping: dict[Any, Any], own: dict[Any, Any], geographic: bool) -> str | None:
    gdal = own.get("_CRS", {})
    spelt = (
        mapping.get("spatial_ref") or mapping.get("crs_wkt") or gdal.get("wkt") or own.get("crs")
    )
    if not spelt and "grid_mapping_name" in mapping:
        import pyproj

        spelt = pyproj.CRS.from_cf(mapping).to_wkt()
    spelt = spelt or ("EPSG:4326" if geographic else None)
    return CRS.from_user_input(spelt).to_wkt() if spelt else None


def _axis(
    array: xr.DataArray, dim: Hashable, step: float, origin: float, crs: str | None
) -> tuple[float, float]:
    """The step and the first edge along a dimension."""
    if dim not in array.coords or array[dim].dtype.kind not in "iuf":
        return step, origin
    centres, count = array[dim].values.astype(float), array.sizes[dim]
    index = np.arange(count)
    if crs is None and (step, origin) == (1, 0) and np.array_equal(centres, index):
        return step, origin
    rounding = (
        2 * np.spacing(np.abs(array[dim].values).max()) if array[dim].dtype.kind == "f" else 0
    )
    shift = round((centres[0] - origin) / step - 0.5)
    if np.abs(origin + step * (index + shift + 0.5) - centres).max() <= 1e-4 * abs(step) + rounding:
        return step, origin + step * shift
    step = float(centres[-1] - centres[0]) / (count - 1) if count > 1 else step
    if not step or np.abs(centres[0] + step * index - centres).max() > 0.02 * abs(step) + rounding:
        raise SceneError(
            f"The {dim} coordinates are not evenly spaced. Resample to a regular grid."
        )
    return step, float(centres[0]) - step / 2


def _rotated(array: xr.DataArray, stored: Affine, y: Hashable, x: Hashable) -> Affine:
    if "pixel_row" in array.coords:
        rows, cols = array["pixel_row"].values[:2], array["pixel_column"].values[:2]
    elif "xc" in array.coords:  # rioxarray gives every pixel its place.
        corner = [array[name].transpose(y, x)[:2, :2].values for name in ("xc", "yc")]
        across, down = (np.round(values - 0.5, 4) for values in apply_transform(~stored, *corner))
        rows, cols = down[:, 0], across[0]
    else:
        return stored
    step_y, step_x = (float(v[1] - v[0]) if len(v) > 1 else 1.0 for v in (rows, cols))
    left, top = float(cols[0]) + 0.5 - step_x / 2, float(rows[0]) + 0.5 - step_y / 2
    return stored @ Affine(step_x, 0, left, 0, step_y, top)
