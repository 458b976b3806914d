"""Cubes as DataArrays."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from hsiscale.api.conversion import Cube, as_dataarray, without_flagged
from hsiscale.api.lazy import files_behind, origin_of, remember_files, remembered
from hsiscale.api.progress import with_progress
from hsiscale.errors import SceneError, forcing, listed
from hsiscale.grid import Window
from hsiscale.legend import Legend
from hsiscale.model.trained import Model
from hsiscale.options import MapOptions, Replacing, SceneOptions, several
from hsiscale.scenes.arrays.band_metadata import band_coordinates
from hsiscale.scenes.arrays.coordinates import grid_coordinates
from hsiscale.scenes.arrays.dataarray import from_dataarray, legend_attribute
from hsiscale.scenes.arrays.dimensions import find_dims
from hsiscale.scenes.chunks import chunk_shape_for
from hsiscale.scenes.combining.balancing import balanced
from hsiscale.scenes.masks.clouds import has_cloud_class
from hsiscale.scenes.masks.masking import as_floats_with_nan, with_nodata
from hsiscale.scenes.opening import masked, open_one
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import PathLike, Paths
from hsiscale.storage.versions import fingerprint_files
from hsiscale.workflow.inspecting import convert

_MOST_CHUNK_BYTES = 512 << 20


@dataclass(frozen=True)
class _OpenedCube:
    """A scene that `open_cube` opened, as the (*modes, band, y, x) array that Dask slices."""

    scene: Scene
    side: int | None
    reopen: Callable[..., xr.DataArray]  # For a model, or with its clouds.

    def __getitem__(self, key: tuple[int | slice, ...]) -> np.ndarray:
        """Read only the bands and the window that the key picks."""
        *mode_keys, band_key, row_key, col_key = key
        *mode_sizes, band_count, height, width = self.shape
        bands = np.atleast_1d(np.arange(band_count)[band_key])
        rows = np.atleast_1d(np.arange(height)[row_key])
        cols = np.atleast_1d(np.arange(width)[col_key])
        if not (len(bands) and len(rows) and len(cols)):
            return np.broadcast_to(np.zeros((), self.dtype), self.shape)[key].copy()
        window = Window.around(rows, cols)
        pixels = self.scene.reader(window, bands.tolist())
        if not pixels.flags.writeable:  # A view of the file would change with it.
            pixels = pixels.copy(order="K")
        pixels = pixels.reshape(*mode_sizes, len(bands), *window.shape)
        # What is left to do: step through the window, and drop the axes that an integer picked.
        in_bands = slice(None) if isinstance(band_key, slice) else 0
        in_rows = slice(None, None, row_key.step) if isinstance(row_key, slice) else 0
        in_cols = slice(None, None, col_key.step) if isinstance(col_key, slice) else 0
        return pixels[(*mode_keys, in_bands, in_rows, in_cols)]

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

    @property
    def source_files(self) -> tuple[str, ...]:
        """What `files_behind` finds in the graph of any array that is made from this one."""
        return self.scene.files


def open_cube(
    paths: Paths | Cube,
    *,
    chunk: int | None = None,
    nodata: float | None = None,
    mask: PathLike | None = None,
    exclude: Paths | None = None,
    keep_clouds: bool = False,
    drop_clouds: bool = False,
    variable: str | Sequence[str] | None = None,
    band_axis: str | None = None,
    stack: bool = False,
    balance: bool = True,
    force: bool = False,
) -> xr.DataArray:
    """Open a scene lazily, as (band, y, x) in the file's own type, chunked in space.

    Parameters
    ----------
    paths : path, list of paths, or array
        A file, URL or pattern. Several files give a stack if they hold other bands or dates of
        one place, and otherwise the tiles of one scene.
        A NumPy array, a DataArray or a Dataset is opened too,
        so that the other arguments can be applied to it.
    chunk : int, optional
        The side of a chunk in pixels. By default it suits the file's layout.
    nodata : float, optional
        A value that means no data, beside any that the file declares.
    mask : path, optional
        Polygons, or a raster that is not 0, where there is data.
    exclude : path or list of paths, optional
        Polygons, or rasters that are not 0, where there is no data, such as a cloud mask.
    keep_clouds : bool, default False
        Whether to keep what the product itself flags as cloud, cirrus or shadow, which is
        otherwise no data.
    drop_clouds : bool, default False
        Whether to insist on dropping those, and raise an error if the flags are missing.
    variable : str or list of str, optional
        The arrays to read from a file or a Dataset with several. They stack as bands, in order.
    band_axis : str, optional
        "first" or "last": where the bands are in an array whose axes have no names.
    stack : bool, default False
        Whether all the files are the bands of one scene, over the area that they share.
    balance : bool, default True
        Whether to bring overlapping tiles to one light, and later the cubes of one `fit`.
    force : bool, default False
        Whether to go on although a check of fitness failed.

    Returns
    -------
    xarray.DataArray
        Backed by Dask. Its coordinates hold the grid, and any wavelengths in nanometres.

    Examples
    --------
    >>> cube = hsiscale.open_cube("scene.tif")
    >>> dict(cube.sizes)
    {'band': 24, 'y': 60, 'x': 72}
    >>> hsiscale.open_cube(cube.values.transpose(1, 2, 0), band_axis="last").shape
    (24, 60, 72)
    """
    chunk = MapOptions(chunk=chunk).chunk
    options = SceneOptions(
        nodata=nodata,
        mask=mask,
        exclude=several(exclude),
        keep_clouds=keep_clouds,
        drop_clouds=drop_clouds,
        variable=several(variable),
        band_axis=band_axis,
        stack=stack,
        balance=balance,
    )
    return _open_cube(paths, options, chunk, force)


def _open_cube(
    source: Paths | Cube,
    options: SceneOptions,
    chunk: int | None,
    force: bool,
    model: Model | None = None,
    keep_clouds: bool = False,
) -> xr.DataArray:
    options = replace(options, keep_clouds=True, drop_clouds=False) if keep_clouds else options
    with forcing(force):
        scene = replace(_open_scene(source, options, model), keeps_light=not options.balance)
    if (scene.drops_clouds or options.drop_clouds) and scene.dtype.kind != "f":
        scene = as_floats_with_nan(scene)  # So that xarray leaves the clouds out of sums too.
    opened = _OpenedCube(scene, chunk, partial(_open_cube, source, options, chunk, force))
    *leading, _, _ = opened.shape
    chunks = (*leading, *scene.chunk_shape(chunk))
    meta = np.empty((0,) * opened.ndim, scene.dtype)
    name = f"cube-{tokenize(scene.fingerprint, chunks, chunk)}"
    data = da.from_array(opened, chunks, name=name, fancy=False, meta=meta)
    fill = {} if scene.nodata is None else {"_FillValue": scene.dtype.type(scene.nodata)}
    cube = xr.DataArray(
        remembered(data, opened),
        coords=band_coordinates(scene.bands) | grid_coordinates(scene.grid),
        dims=(*(name for name, _ in scene.modes), "band", "y", "x"),
        name="cube",
        attrs=fill | legend_attribute(scene),
    )
    cube.encoding["grid_mapping"] = "spatial_ref"
    return remember_files(cube, scene.files)


def _open_scene(source: Paths | Cube, options: SceneOptions, model: Model | None) -> Scene:
    if isinstance(source, np.ndarray) and source.dtype.kind in "OU" and source.ndim == 1:
        return open_one(source.tolist(), options, model)
    if not isinstance(source, xr.DataArray | xr.Dataset | np.ndarray | da.Array):
        return open_one(source, options, model)
    chosen = source
    if isinstance(source, xr.Dataset) and options.variable:
        chosen = _with_variables(source, options.variable)
    array = as_dataarray(chosen, options.band_axis, keep_flags=bool(options.variable))
    cleared = array if options.keep_clouds else without_flagged(array, source)
    scene = replace(as_scene(cleared), picked=bool(options.variable))
    if cleared is not array:
        scene = replace(scene, drops_clouds=not options.drop_clouds)
        options = replace(options, drop_clouds=False)
    return masked(with_nodata(scene, options.nodata), options)


def _with_variables(dataset: xr.Dataset, names: Sequence[str]) -> xr.Dataset:
    """Return the Dataset with only these rasters, in this order."""
    if missing := [name for name in names if name not in dataset.data_vars]:
        raise SceneError(
            f"The Dataset has no variable {listed(missing)}. "
            f"Choose among {listed(dataset.data_vars)}."
        )
    describing = [name for name, variable in dataset.data_vars.items() if variable.ndim < 2]
    return dataset.set_coords(describing)[list(names)]


def for_classes(array: xr.DataArray, source: Cube, legend: Legend) -> xr.DataArray:
    """Return the source's array without its flagged clouds, unless they are one of the classes."""
    opened = _as_opened(array)
    if has_cloud_class(legend):
        return opened.reopen(keep_clouds=True) if opened and opened.scene.drops_clouds else array
    return without_flagged(array, source)


def in_light_of(model: Model, array: xr.DataArray) -> Scene:
    """Return the cube as a scene, with the gains that training gave it or its tiles."""
    scene, opened = as_scene(array), _as_opened(array)
    if opened is None or len(scene.lights) < 2:
        return balanced([scene], model)[0]
    remembered = model.record.get("lights", {})
    if scene.lights.items() <= remembered.items() or not any((remembered | scene.lights).values()):
        return scene
    return as_scene(opened.reopen(model))


def as_scene(cube: Cube, name: str = "the cube") -> Scene:
    """Return the cube as a scene, which reads from its file if the pixels are `open_cube`'s."""
    cube = as_dataarray(cube)
    scene = from_dataarray(_with_bounded_chunks(cube), name)
    scene = replace(scene, files=tuple(files_behind(cube)))
    described = repr((scene.grid, scene.bands, scene.nodata))
    opened = _as_opened(cube)
    if opened is None:
        # Dask's name for a file's array need not change when the file does.
        files = fingerprint_files(*filter(os.path.exists, scene.files)) if scene.reader.lazy else ""
        return replace(scene, fingerprint=f"{scene.fingerprint} {files} {described}")
    # The caller may have changed the coordinates or the nodata value, but not the pixels.
    file = opened.scene
    same_nodata = repr(scene.nodata) == repr(file.nodata)  # As text, so that NaN equals NaN.
    is_as_opened = same_nodata and scene.bands == file.bands and scene.grid.matches(file.grid)
    return replace(
        scene,
        name=file.name,
        reader=file.reader,
        block=file.block,
        whole_blocks=file.whole_blocks,
        fingerprint=file.fingerprint if is_as_opened else f"{file.fingerprint} {described}",
        versions=file.versions,
        mask_name=file.mask_name,
        tags=file.tags,
        picked=file.picked,
        lights=file.lights if is_as_opened else {},
        keeps_light=file.keeps_light,
        drops_clouds=file.drops_clouds,
        days=scene.days or file.days,
        footprints=file.footprints if same_nodata else (),
    )


def chosen_chunk(cube: xr.DataArray) -> int | None:
    """Return the side of the chunks that the user asked `open_cube` for, if any."""
    return opened.side if (opened := _as_opened(cube)) else None


def _as_opened(cube: xr.DataArray) -> _OpenedCube | None:
    """Return what `open_cube` opened, if the cube has those pixels along the same axes."""
    axes = find_dims(cube)
    same_axes = cube.dims == (*axes.modes, axes.band, axes.y, axes.x)
    return origin_of(cube, _OpenedCube) if same_axes else None


def _with_bounded_chunks(cube: xr.DataArray) -> xr.DataArray:
    """Return the cube in chunks that fit in memory with all their bands.

    An array that xarray reads from its file on demand would otherwise be loaded whole, and chunks
    of whole planes would be joined into huge ones.
    """
    if not cube.chunks and getattr(cube, "_in_memory", True):
        return cube
    axes = find_dims(cube)
    height, width = cube.sizes[axes.y], cube.sizes[axes.x]
    pixel_bytes = cube.nbytes // max(height * width, 1)
    if cube.chunks:
        sizes = cube.variable.chunksizes
        if max(sizes[axes.y]) * max(sizes[axes.x]) * pixel_bytes <= _MOST_CHUNK_BYTES:
            return cube
    rows, cols = chunk_shape_for((height, width), pixel_bytes, block=(1, 1), whole_blocks=False)
    return cube.copy(deep=False, data=cube.variable.chunk({axes.y: rows, axes.x: cols}).data)


@with_progress()
def write_cube(
    cube: Cube, path: PathLike, *, chunk: int | None = None, overwrite: bool = False
) -> None:
    """Write a cube as a Zarr store that reads fast, and that both xarray and GDAL open.

    Parameters
    ----------
    cube : xarray.DataArray, xarray.Dataset or numpy.ndarray
        The cube. It is computed a few chunks at a time.
    path : path
        A folder or URL that ends in ``.zarr``. It cannot be one that the cube is read from.
    chunk : int, optional
        The side of a stored chunk in pixels.
    overwrite : bool, default False
        Whether to replace a store that exists.

    Examples
    --------
    >>> hsiscale.write_cube(hsiscale.open_cube("scene.tif"), "scene.zarr")
    >>> hsiscale.open_cube("scene.zarr").shape
    (24, 60, 72)
    """
    convert(as_scene(cube), path, MapOptions(chunk=chunk).chunk, Replacing(overwrite=overwrite))


def as_map_scene(array: xr.DataArray, name: str) -> Scene:
    """Describe a map or labels. With a dimension of classes, the bands have the classes' names."""
    scene = as_scene(array, name)
    known = [name for name in ("class_name", "class", "quantity") if name in array.coords]
    names = np.ravel(array.coords[known[0]]).tolist() if known else []
    if len(names) != len(scene.bands):
        return scene
    bands = (replace(band, name=str(new)) for band, new in zip(scene.bands, names, strict=True))
    return replace(scene, bands=tuple(bands))
