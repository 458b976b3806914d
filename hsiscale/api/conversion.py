"""Datasets and bare arrays as DataArrays."""

import math
from collections.abc import Hashable
from dataclasses import replace
from typing import TypeAlias

import dask.array as da
import numpy as np
import xarray as xr

from hsiscale.api.lazy import files_behind, remember_files
from hsiscale.bands.keys import has_ancillary_name
from hsiscale.bands.sensors import cloud_flags_in
from hsiscale.errors import SceneError, listed, warn
from hsiscale.scenes.arrays.band_metadata import band_coordinates, read_bands
from hsiscale.scenes.arrays.dataarray import declared_nodata
from hsiscale.scenes.arrays.dimensions import band_dim, spatial_dims
from hsiscale.scenes.formats.unnamed_axes import BANDS_FIRST, find_axes
from hsiscale.scenes.formats.variables import FLAG_ATTRIBUTES
from hsiscale.scenes.nodata import storable_nodata
from hsiscale.scenes.reader import ReadOptions

Cube: TypeAlias = xr.DataArray | xr.Dataset | np.ndarray | da.Array

_PLACE_VARIABLES = ("lat", "latitude", "lon", "longitude")
_GRID_ATTRIBUTES = ("crs", "epsg", "transform", "spec", "grid_mapping", "_CRS")


def as_dataarray(
    cube: Cube, band_axis: str | None = None, *, keep_flags: bool = False
) -> xr.DataArray:
    """Return any kind of cube as a DataArray, which is the cube itself if it is one.

    A Dataset's variables become bands with their names, but for flags and masks unless
    `keep_flags`. `band_axis` ("first" or "last") is for a NumPy array whose shape and values
    leave that in doubt.
    """
    if isinstance(cube, xr.DataArray):
        return cube
    if isinstance(cube, xr.Dataset):
        return remember_files(_from_dataset(cube, keep_flags), files_behind(cube))
    if isinstance(cube, np.ndarray | da.Array):
        return _from_bare_array(cube, band_axis)
    raise SceneError(
        f"Expected an xarray.DataArray, a Dataset or a NumPy array, not {type(cube).__name__}. "
        "To read a file, call open_cube."
    )


def without_flagged(array: xr.DataArray, source: object) -> xr.DataArray:
    """Return the array with no data where a variable or a band of its source, such as SCL, says."""
    planes: dict[Hashable, xr.DataArray] = {}
    if isinstance(source, xr.Dataset):
        planes = dict(source.data_vars)
    elif isinstance(source, xr.DataArray) and (dim := band_dim(source)) in source.indexes:
        names = (
            name for name in source.indexes[dim] if isinstance(name, str) and cloud_flags_in(name)
        )
        planes = {name: source.sel({dim: name}, drop=True) for name in names}
    for name, plane in planes.items():
        if flags := cloud_flags_in(str(name)):
            plane = plane.squeeze([dim for dim in plane.dims if dim not in array.dims], drop=True)
            codes = _without_band_dim(plane).fillna(0).astype(np.int64)
            is_clear = ~codes.isin(flags.classes) if flags.bits is None else codes & flags.bits == 0
            nodata = _nodata(array)
            pixels = array.variable if nodata is not None else array.variable.astype(np.float32)
            cleared = pixels.where(is_clear.variable, np.nan if nodata is None else nodata)
            array = array.copy(deep=False, data=cleared.transpose(*array.dims).data)
    return array


def _from_bare_array(pixels: np.ndarray | da.Array, band_axis: str | None) -> xr.DataArray:
    if pixels.dtype.kind not in "biuf":
        raise SceneError(f"The array holds {pixels.dtype} values. Convert it to real numbers.")
    if pixels.ndim not in (2, 3) or not pixels.size:
        raise SceneError(
            f"The array has the shape {pixels.shape}. Give one of (bands, rows, columns) or "
            "(rows, columns, bands), or a DataArray with named dimensions."
        )
    mapped_file = pixels.filename if isinstance(pixels, np.memmap) else None
    if isinstance(pixels, np.ma.MaskedArray):
        pixels = np.ma.filled(pixels.astype(np.float32), np.nan)
    try:
        axes = find_axes("array", pixels, ReadOptions(band_axis=band_axis))
    except SceneError:
        raise SceneError(
            f"The array has the shape {pixels.shape}, and its bands could come first or last. "
            'Say which with open_cube(array, band_axis="first") or band_axis="last".'
        ) from None
    if axes != BANDS_FIRST:
        pixels = pixels[np.newaxis] if axes.band is None else pixels.transpose(2, 0, 1)
    array = xr.DataArray(pixels, dims=("band", "y", "x"), name="cube")
    return remember_files(array, [str(mapped_file)] if mapped_file else [])


def _from_dataset(dataset: xr.Dataset, keep_flags: bool) -> xr.DataArray:
    """Return the Dataset's one cube, or else its rasters as bands."""
    # Some variables only say where the others are, or what their bands are.
    dataset = dataset.set_coords(
        [n for n in dataset.data_vars if dataset[n].ndim < 2 or str(n).lower() in _PLACE_VARIABLES]
    )
    if all(spatial := spatial_dims(dataset)):  # odc-stac gives even one date a dimension.
        single = [dim for dim, size in dataset.sizes.items() if size == 1]
        kept = (*spatial, band_dim(dataset))
        dataset = dataset.squeeze([dim for dim in single if dim not in kept])
    rasters = {
        name: variable
        for name, variable in dataset.data_vars.items()
        if variable.dtype.kind in "biuf" and all(dim in variable.dims for dim in spatial if dim)
    }
    if not rasters:
        raise SceneError("The Dataset has no variable with rows and columns. Check its dimensions.")
    cubes = {name: raster for name, raster in rasters.items() if _is_cube(raster, rasters)}
    if not (cubes or keep_flags):
        rasters = _without_flags(rasters)
    if len(cubes) > 1:
        raise SceneError(
            f"The Dataset holds several cubes: {listed(map(str, cubes))}. "
            f"Choose one, as in dataset[{next(iter(cubes))!r}]."
        )
    array = next(iter(cubes.values())).copy(deep=False) if cubes else _stacked(rasters)
    array.attrs = dataset.attrs | array.attrs
    return array


def _without_flags(rasters: dict[Hashable, xr.DataArray]) -> dict[Hashable, xr.DataArray]:
    """Leave out the variables that describe the pixels, as is done for those of a file."""
    flags = [
        name
        for name, raster in rasters.items()
        if has_ancillary_name(str(name)) or any(key in raster.attrs for key in FLAG_ATTRIBUTES)
    ]
    if not flags or len(flags) == len(rasters):
        return rasters
    warn(
        f"These variables of the Dataset are not taken as bands: {listed(flags)}. "
        "To choose the bands yourself, call open_cube(dataset, variable=[...])."
    )
    return {name: raster for name, raster in rasters.items() if name not in flags}


def _is_cube(raster: xr.DataArray, rasters: dict[Hashable, xr.DataArray]) -> bool:
    """Whether a variable has bands of its own, and is not one band among the rasters."""
    if dim := band_dim(raster):
        return raster.sizes[dim] > 1 or len(rasters) == 1
    return len(rasters) == 1 and raster.ndim == 3


def _stacked(rasters: dict[Hashable, xr.DataArray]) -> xr.DataArray:
    """Return the variables as bands, in float32 with NaN if their types or fill values differ."""
    planes = {name: _without_band_dim(raster) for name, raster in rasters.items()}
    (first_name, first), *others = planes.items()
    for name, plane in others:
        if set(plane.dims) != set(first.dims):
            raise SceneError(
                f"The Dataset's {first_name} has the dimensions {first.dims}, and {name} has "
                f"{plane.dims}. Choose the bands, as in dataset[[{first_name!r}, ...]]."
            )
    # As text, NaN equals NaN.
    alike = len({(plane.dtype, repr(_nodata(plane))) for plane in planes.values()}) == 1
    variables = [_pixels(plane, as_floats=not alike) for plane in planes.values()]
    pixels = xr.Variable.concat([one.transpose(*first.dims) for one in variables], dim="band")

    bands = [replace(read_bands(planes[name], None, count=1)[0], name=str(name)) for name in planes]
    names = {"band": ("band", [band.name for band in bands])}
    array = xr.DataArray(pixels.data, coords=first.coords, dims=pixels.dims, name="cube")
    array = array.assign_coords(band_coordinates(bands) | names)
    array.attrs = {key: first.attrs[key] for key in _GRID_ATTRIBUTES if key in first.attrs}
    nodata = _nodata(first) if alike else math.nan
    if nodata is not None:
        array.attrs["_FillValue"] = array.dtype.type(nodata)
    if mapping := first.encoding.get("grid_mapping"):
        array.encoding["grid_mapping"] = mapping
    return array


def _without_band_dim(raster: xr.DataArray) -> xr.DataArray:
    dim = band_dim(raster)
    return (raster.squeeze(dim) if dim else raster).drop_vars("band", errors="ignore")


def _nodata(plane: xr.DataArray) -> float | None:
    return storable_nodata(declared_nodata(plane), plane.dtype)


def _pixels(plane: xr.DataArray, as_floats: bool) -> xr.Variable:
    """Return a variable's values, without loading any that are still in their file."""
    variable = plane.variable
    if not variable.chunks and not getattr(variable, "_in_memory", True):
        variable = variable.chunk("auto")
    if not as_floats:
        return variable
    floats = variable.astype(np.float32)
    nodata = _nodata(plane)
    return floats if nodata is None else floats.where(variable != nodata)
