"""What an HDF5 dataset's attributes, and the datasets near it, say about its values."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import h5py
import numpy as np

from hsiscale.bands import MAX_BANDS, bands_from, to_nanometres
from hsiscale.scenes.formats.hdf5.reader import bare_dataset, scalar
from hsiscale.scenes.formats.unnamed_axes import AxisPositions
from hsiscale.scenes.scene import Scene

# In lower case. An earlier name wins.
_NODATA_NAMES = ("_fillvalue", "missing_value", "nodata", "data_ignore_value", "fill_value")
_WAVELENGTH_NAMES = ("wavelength_3d", "wavelength3d", "wavelengths", "wavelength", "wl", "wvl")
_WIDTH_NAMES = ("fwhm",)
_GOOD_BAND_NAMES = ("good_wavelengths", "good_band", "bbl")
_METADATA_GROUPS = ("sensor_band_parameters", "metadata")


class _Numbers(NamedTuple):
    values: list[float]
    unit: str | None


def dataset_scene(path: str, fingerprint: str, dataset: h5py.Dataset, axes: AxisPositions) -> Scene:
    """Return a dataset as a scene with its bands and its nodata, but no place on the Earth."""
    scene = bare_dataset(path, fingerprint, dataset, axes)
    count = len(scene.bands)
    centres, widths = _centres_and_widths(dataset, count)
    flags = _per_band(dataset, _GOOD_BAND_NAMES, count)
    bands = bands_from(
        count,
        wavelength=[centre if 0 < centre < math.inf else None for centre in centres],
        fwhm=[width if 0 < width < math.inf else None for width in widths],
        good=flags.values if flags else None,
        scale=_scaling(dataset, "scale_factor", count),
        offset=_scaling(dataset, "add_offset", count),
    )
    return replace(scene, bands=bands, nodata=_nodata(dataset))


def has_wavelengths(dataset: h5py.Dataset, count: int) -> bool:
    """Return whether the file lists just so many wavelengths for the dataset."""
    return _per_band(dataset, _WAVELENGTH_NAMES, count) is not None


def _nodata(dataset: h5py.Dataset) -> float | None:
    keys = {key.lower(): key for key in dataset.attrs}
    for name in _NODATA_NAMES:
        if name in keys and (values := _as_numbers(dataset.attrs[keys[name]])):
            return values[0]
    return None


def _scaling(dataset: h5py.Dataset, name: str, count: int) -> list[float]:
    """Return one of CF's two attributes for each band, though it may hold one value for all."""
    values = _as_numbers(dataset.attrs.get(name, ()))
    if len(values) not in (1, count) or not np.isfinite(values).all():
        return []
    return values if len(values) == count else values * count


def _centres_and_widths(dataset: h5py.Dataset, count: int) -> tuple[list[float], list[float]]:
    """Return both in nanometres, or an empty list for what is unknown."""
    stored = _per_band(dataset, _WAVELENGTH_NAMES, count)
    centres = to_nanometres(stored.values, stored.unit) if stored else None
    if stored is None or centres is None or not max(stored.values) > 0:
        return [], []
    widths = _per_band(dataset, _WIDTH_NAMES, count)
    if widths is None:
        return centres, []
    if widths.unit:
        return centres, to_nanometres(widths.values, widths.unit) or []
    # No band is wider than its wavelength, so such widths are in nanometres already.
    if max(widths.values) > min(stored.values):
        return centres, widths.values
    nanometres_in_unit = max(centres) / max(stored.values)
    return centres, [width * nanometres_in_unit for width in widths.values]


def _per_band(dataset: h5py.Dataset, names: Sequence[str], count: int) -> _Numbers | None:
    """Return the nearest list under one of these names that has a number for every band."""
    # What a group says cannot be meant for just one of its planes.
    holders = [dataset] if count == 1 else _holders(dataset)
    lists = (found for holder in holders for found in _lists(holder, names))
    return next((found for found in lists if len(found.values) == count), None)


def _holders(dataset: h5py.Dataset) -> Iterator[h5py.Dataset | h5py.Group]:
    """Yield the dataset, and then the groups that may describe it, the nearest first."""
    yield dataset
    group = dataset
    while group.name != "/":
        group = group.parent
        yield group
        for key in group:
            if key.lower() in _METADATA_GROUPS and isinstance(group.get(key), h5py.Group):
                yield group[key]


def _lists(holder: h5py.Dataset | h5py.Group, names: Sequence[str]) -> Iterator[_Numbers]:
    """Yield the holder's attributes and small datasets that have one of these names."""
    attributes = {key.lower(): key for key in holder.attrs}
    children = {key.lower(): key for key in holder} if isinstance(holder, h5py.Group) else {}
    for name in names:
        if name in attributes:
            unit_names = (f"{name}_units", f"{name.removesuffix('s')}_units")
            yield _Numbers(_as_numbers(holder.attrs[attributes[name]]), _text(holder, unit_names))
        if name in children and _is_list(child := holder.get(children[name])):
            yield _Numbers(_as_numbers(child[()]), _text(child, ("units", "unit")))


def _is_list(node: object) -> bool:
    if not isinstance(node, h5py.Dataset) or not 0 < (node.size or 0) <= MAX_BANDS:
        return False
    # netCDF writes a dataset of zeros for a dimension that has no coordinate.
    return "not a netCDF variable" not in (_text(node, ("name",)) or "")


def _text(holder: h5py.Dataset | h5py.Group, names: Sequence[str]) -> str | None:
    for key in holder.attrs:
        if key.lower() in names and np.size(holder.attrs[key]):
            return str(scalar(holder.attrs[key]))
    return None


def _as_numbers(value: object) -> list[float]:
    values = np.ravel(np.asarray(value))
    return values.tolist() if values.dtype.kind in "biuf" else []
