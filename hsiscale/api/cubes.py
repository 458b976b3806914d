"""Cubes as DataArrays."""

from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from hsiscale.api.lazy import new_name, origin_of, remembered
from hsiscale.errors import SceneError, SettingsError
from hsiscale.grid import Window
from hsiscale.scenes.chunks import chunk_shape_for
from hsiscale.scenes.coordinates import grid_coordinates
from hsiscale.scenes.dataarray import band_coordinates, find_dims, from_dataarray, legend_attribute
from hsiscale.scenes.opening import SceneOptions, open_one
from hsiscale.scenes.scene import Scene
from hsiscale.storage.outputs import check_output
from hsiscale.storage.paths import PathLike, Paths
from hsiscale.writers import zarr_store

_LARGEST_CHUNK = 512 << 20


@dataclass(frozen=True)
class _Opened:
    scene: Scene
    side: int | None

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        """Dask passes slices and integers, so a band or a window costs no more than itself."""
        picks = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        bands, rows, cols = (np.atleast_1d(pick) for pick in picks[-3:])
        if not (len(bands) and len(rows) and len(cols)):
            return np.broadcast_to(np.zeros((), self.dtype), self.shape)[key].copy()
        window = Window.around(rows, cols)
        pixels = self.scene.reader(window, bands.tolist())
        pixels = pixels.reshape(*self.shape[:-3], len(bands), *window.shape)
        strides = slice(None), *(slice(None, None, getattr(k, "step", None)) for k in key[-2:])
        rest = [own if np.ndim(pick) else 0 for pick, own in zip(picks[-3:], strides, strict=True)]
        return pixels[(*key[:-3], *rest)]

    @property
    def shape(self) -> tuple[int, ...]:
        scene = self.scene
        return *(size for _, size in scene.modes), len(scene.bands), *scene.grid.window.shape

    @property
    def dtype(self) -> np.dtype:
        return self.scene.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)


def open_cube(
    paths: Paths,
    *,
    chunk: int | None = None,
    nodata: float | None = None,
    mask: PathLike | None = None,
    variable: str | None = None,
    band_axis: str | None = None,
) -> xr.DataArray:
    """Open a scene lazily, as (band, y, x) in the file's own type, chunked in space.

    Several paths, or a pattern, give a stack of bands if they share a grid, and otherwise the
    tiles of one scene. `chunk` is the side of a chunk in pixels. `nodata` adds a value that means
    no data, and `mask` is a raster or polygons outside which there is none. `variable` and
    `band_axis` ("first" or "last") settle files that hold several arrays or name no axes.
    """
    check_chunk(chunk)
    scene = open_one(paths, SceneOptions(nodata, mask, variable, band_axis))
    opened = _Opened(scene, chunk)
    chunks = (*opened.shape[:-2], *scene.chunk_shape(chunk))
    meta = np.empty((0,) * opened.ndim, scene.dtype)
    data = da.from_array(opened, chunks, name=new_name("cube"), fancy=False, meta=meta)
    cube = xr.DataArray(
        remembered(data, opened),
        band_coordinates(scene.bands) | grid_coordinates(scene.grid),
        (*(name for name, _ in scene.modes), "band", "y", "x"),
        "cube",
        ({} if scene.nodata is None else {"_FillValue": scene.dtype.type(scene.nodata)})
        | legend_attribute(scene),
    )
    cube.encoding["grid_mapping"] = "spatial_ref"
    return cube


def check_chunk(chunk: int | None) -> None:
    if chunk is not None and not (isinstance(chunk, int | np.integer) and chunk >= 1):
        raise SettingsError(f"chunk is the side of a chunk in pixels, not {chunk!r}.")


def as_scene(cube: xr.DataArray, name: str = "the cube") -> tuple[Scene, int | None]:
    """The cube as a scene, and the side of its chunks if the user chose one."""
    if not isinstance(cube, xr.DataArray):
        raise SceneError(f"Expected an xarray.DataArray, not {type(cube).__name__}. See open_cube.")
    scene, opened = from_dataarray(chunked(cube), name), origin_of(cube, _Opened)
    axes = find_dims(cube)
    if opened is None or cube.dims != (*axes.modes, axes.band, axes.y, axes.x):
        return scene, None
    # The caller may have changed the coordinates or the nodata value, but not the pixels.
    file = opened.scene
    layout = {
        key: getattr(file, key)
        for key in ("name", "reader", "block", "whole_blocks", "fingerprint")
    }
    footprints = file.footprints if repr(scene.nodata) == repr(file.nodata) else ()
    bands = tuple(replace(a, name=b.name) for a, b in zip(scene.bands, file.bands, strict=True))
    return replace(scene, bands=bands, footprints=footprints, **layout), opened.side


def chunked(cube: xr.DataArray) -> xr.DataArray:
    """An array that xarray reads from its file on demand must not be loaded whole, and chunks of
    whole planes must not be joined into ones that outgrow memory."""
    if not cube.chunks and getattr(cube, "_in_memory", True):
        return cube
    axes = find_dims(cube)
    sizes = cube.sizes[axes.y], cube.sizes[axes.x]
    depth = cube.nbytes // max(sizes[0] * sizes[1], 1)
    if (
        cube.chunks
        and max(cube.variable.chunksizes[axes.y]) * max(cube.variable.chunksizes[axes.x]) * depth
        <= _LARGEST_CHUNK
    ):
        return cube
    rows, cols = chunk_shape_for(sizes, depth, (1, 1), False)
    return cube.copy(deep=False, data=cube.variable.chunk({axes.y: rows, axes.x: cols}).data)


def write_cube(
    cube: xr.DataArray, path: PathLike, *, chunk: int | None = None, overwrite: bool = False
) -> None:
    """Write a cube as a Zarr store that reads fast, and that both xarray and GDAL open."""
    check_chunk(chunk)
    zarr_store.write_cube(as_scene(cube)[0], check_output(path, overwrite, (".zarr",)), chunk)
