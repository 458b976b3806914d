"""PACE OCI level 2, as surface or remote-sensing reflectance. It is a swath, with no map grid."""

from dataclasses import replace
from functools import partial

import h5py
import numpy as np

from hsiscale.bands.sensors import CloudFlags
from hsiscale.scenes.formats.hdf5.metadata import dataset_scene
from hsiscale.scenes.formats.hdf5.reader import is_hdf5, open_hdf5, scalar
from hsiscale.scenes.formats.products.flags import checked_flags, flag_scene
from hsiscale.scenes.formats.unnamed_axes import BANDS_LAST, PLANE
from hsiscale.scenes.formats.variables import short_name
from hsiscale.scenes.reader import ReadOptions
from hsiscale.scenes.scene import Scene
from hsiscale.storage.versions import fingerprint_files

_DATA = "geophysical_data"
_CUBES = ("rhos", "Rrs")
_FLAGS = "l2_flags"
_CLOUD_FLAG = "CLDICE"
_USUAL_CLOUD_BIT = 1 << 9


def open_scene(path: str, options: ReadOptions) -> Scene | None:
    if options.classes or len(options.variables) > 1 or not is_hdf5(path):
        return None
    with open_hdf5(path) as file:
        data = file.get(_DATA)
        if not isinstance(data, h5py.Group):
            return None
        names = [short_name(name) for name in options.variables] or _CUBES
        cubes = [data[name] for name in names if name in data and data[name].ndim == 3]
        if not cubes:
            return None
        fingerprint = fingerprint_files(path)
        scene = dataset_scene(path, fingerprint, cubes[0], BANDS_LAST)
        flags = []
        if _FLAGS in data and (bit := _cloud_bit(data[_FLAGS])):
            plane = dataset_scene(path, fingerprint, data[_FLAGS], PLANE)
            flags = [flag_scene(plane, codes=CloudFlags(bits=bit))]
    wanted = f"the flag {_CLOUD_FLAG} of {_FLAGS}"
    return replace(scene, clouds=partial(checked_flags, scene, flags, wanted))


def _cloud_bit(flags: h5py.Dataset) -> int | None:
    """Return the bit for cloud or ice, by the names that the flags give their bits."""
    if "flag_meanings" not in flags.attrs or "flag_masks" not in flags.attrs:
        return _USUAL_CLOUD_BIT
    meanings = str(scalar(flags.attrs["flag_meanings"])).split()
    masks = np.ravel(flags.attrs["flag_masks"]).tolist()
    return dict(zip(meanings, masks, strict=False)).get(_CLOUD_FLAG)
