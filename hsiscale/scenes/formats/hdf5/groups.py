"""The groups of a netCDF file or a Zarr store, each as an xarray Dataset."""

import warnings
from collections.abc import Iterator
from typing import IO, TYPE_CHECKING, Any

import h5py
import xarray as xr

from hsiscale.scenes.formats.hdf5.reader import check_depth, is_hdf5, names_in, open_hdf5, source_of
from hsiscale.scenes.formats.variables import natural_order
from hsiscale.storage.paths import filesystem, is_url, is_zarr, suffix
from hsiscale.storage.remote import escaped, storage_options

if TYPE_CHECKING:
    import zarr

ROOT = ""


def is_store(path: str) -> bool:
    """Return whether the path is a Zarr store, and not a netCDF file."""
    return suffix(path) == ".zarr" or is_zarr(path)


def group_names(path: str) -> list[str]:
    """Return the path of each group at any depth, starting with `ROOT`."""
    if is_store(path):
        import zarr

        node = zarr.open(escaped(path), mode="r", storage_options=zarr_options(path))
        return [ROOT, *_zarr_groups(node, path)] if isinstance(node, zarr.Group) else [ROOT]
    if not is_hdf5(path):
        return [ROOT]
    with open_hdf5(path) as file:
        names = names_in(file, path)
        return [ROOT, *(name for name in names if file.get(name, getclass=True) is h5py.Group)]


def _zarr_groups(parent: "zarr.Group", path: str) -> Iterator[str]:
    for _, group in sorted(parent.groups(), key=lambda named: natural_order(named[0])):
        check_depth(group.path, path)
        yield group.path
        yield from _zarr_groups(group, path)


def zarr_options(path: str) -> dict[str, object] | None:
    """Return the logins that Zarr needs for a store, or None for a local one."""
    if not is_url(path):
        return None
    filesystem(path)  # Names the extra if it is missing.
    return storage_options(path)


def open_group(path: str, group: str) -> xr.Dataset:
    """Open one group, without reading its arrays."""
    if is_store(path):
        dataset = _open_zarr(path, group)
        return dataset[sorted(dataset.variables, key=lambda name: natural_order(str(name)))]
    if is_hdf5(path):
        return _open_undecoded(source_of(path), group, engine="h5netcdf", phony_dims="sort")
    return _open_undecoded(source_of(path), group, engine="scipy")


def _open_undecoded(source: str | IO[bytes], group: str, **options: Any) -> xr.Dataset:
    """Open a group with its values as stored, since the model allows for their scale and nodata."""
    return xr.open_dataset(
        source,
        group=group or None,
        # With "all", xarray forgets the name of a grid mapping that lies in another group.
        decode_coords="all" if group == ROOT else True,
        mask_and_scale=False,
        decode_times=False,
        decode_timedelta=False,
        cache=False,
        **options,
    )


def _open_zarr(path: str, group: str) -> xr.Dataset:
    import zarr

    options = zarr_options(path)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
            return _open_undecoded(escaped(path), group, engine="zarr", storage_options=options)
    except (KeyError, ValueError):  # A store that was written without xarray names no axes.
        node = zarr.open(escaped(path), path=group, mode="r", storage_options=options)
        arrays = dict(node.arrays()) if isinstance(node, zarr.Group) else {"array": node}
        return xr.Dataset({name: _as_variable(array) for name, array in arrays.items()})


def _as_variable(array: "zarr.Array") -> xr.Variable:
    """Wrap a Zarr array. Axes with no names get the same ones in all arrays of one shape."""
    import dask.array

    attrs = dict(array.attrs)
    dims = attrs.get("_ARRAY_DIMENSIONS") or getattr(array.metadata, "dimension_names", None)
    return xr.Variable(
        dims=dims or [f"axis_{axis}_of_{length}" for axis, length in enumerate(array.shape)],
        data=dask.array.from_zarr(array),
        attrs=attrs,
        encoding={"chunks": array.chunks},
    )
