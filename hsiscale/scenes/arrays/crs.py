"""The CRS of an xarray array, from wherever its library keeps one."""

from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr
from rasterio.crs import CRS
from rasterio.errors import CRSError

from hsiscale.errors import SceneError
from hsiscale.grid import Grid, apply_transform
from hsiscale.scenes.arrays.corners import Spacing, attribute_transform, lies_on

_POLE = 90
_FULL_CIRCLE = 360
_FINEST_METRES = 0.01  # Finer pixels, next to a projection's origin, are degrees.
_REMEDY = "If it was reprojected, give it the right CRS with .rio.write_crs."


def read_crs(
    array: xr.DataArray, mapping: Mapping[Hashable, object], y: Hashable, x: Hashable
) -> str | None:
    """Return the CRS as WKT. Latitudes and longitudes that name none are on WGS 84.

    `mapping` has the attributes of the grid mapping. That decides, since libraries that reproject
    an array rewrite it, and may leave the array's own attributes as they were.
    """
    crs = _from_mapping(mapping) or _from_attributes(array, y, x)
    if not crs and str(y).lower().startswith("lat"):
        crs = CRS.from_epsg(4326)
    return crs.to_wkt() if crs else None


def require_fitting_crs(grid: Grid, y: Hashable) -> None:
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


def _from_mapping(mapping: Mapping[Hashable, object]) -> CRS | None:
    if wkt := mapping.get("spatial_ref") or mapping.get("crs_wkt"):
        return _parsed(wkt)
    if "grid_mapping_name" in mapping:
        import pyproj

        return _parsed(pyproj.CRS.from_cf(dict(mapping)).to_wkt())
    return None


def _from_attributes(array: xr.DataArray, y: Hashable, x: Hashable) -> CRS | None:
    """Return the CRS that GDAL, stackstac or odc-geo leave outside a grid mapping."""
    epsg = array.coords["epsg"].values if "epsg" in array.coords else array.attrs.get("epsg")
    statements = [
        array.attrs.get("_CRS", {}).get("wkt"),
        array.attrs.get("crs"),
        _epsg_name(epsg),
        array[x].attrs.get("crs"),
    ]
    stated = [_parsed(statement) for statement in statements if statement]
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


def _parsed(statement: object) -> CRS:
    try:
        return CRS.from_user_input(statement)
    except (CRSError, ValueError):
        raise SceneError(
            f"The array's CRS, {str(statement)[:60]!r}, is not one that PROJ knows. "
            "Give it one with .rio.write_crs."
        ) from None
