"""NEON's airborne reflectance, as tiles or flight lines."""

from dataclasses import replace

import h5py
import numpy as np
from rasterio.crs import CRS

from hsiscale.bands import Band
from hsiscale.grid import Grid
from hsiscale.scenes.formats.envi.map_info import map_grid
from hsiscale.scenes.formats.hdf5.reader import Hdf5Reader, open_hdf5, scalar, storage_of
from hsiscale.scenes.formats.unnamed_axes import BANDS_LAST
from hsiscale.scenes.reader import ReadOptions
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import display_path
from hsiscale.storage.versions import fingerprint_files


def open_scene(path: str, options: ReadOptions) -> Scene | None:
    with open_hdf5(path) as file:
        sites = [site for site in file if f"{site}/Reflectance/Reflectance_Data" in file]
        if not sites:
            return None
        group = file[f"{sites[0]}/Reflectance"]
        cube = group["Reflectance_Data"]
        fingerprint = fingerprint_files(path)
        return Scene(
            name=display_path(path),
            grid=_grid(group["Metadata/Coordinate_System"], cube),
            bands=_bands(group, scale=1 / scalar(cube.attrs["Scale_Factor"])),
            nodata=scalar(cube.attrs["Data_Ignore_Value"]),
            reader=Hdf5Reader(path, fingerprint, cube.name, BANDS_LAST),
            fingerprint=fingerprint,
            **storage_of(cube, BANDS_LAST),
        )


def _grid(coordinate_system: h5py.Group, cube: h5py.Dataset) -> Grid:
    _, height, width = BANDS_LAST.cube_shape(cube.shape)
    grid = map_grid(scalar(coordinate_system["Map_Info"][()]), height, width)
    epsg_code = int(scalar(coordinate_system["EPSG Code"][()]))
    return replace(grid, crs=CRS.from_epsg(epsg_code).to_wkt())


def _bands(group: h5py.Group, scale: float) -> tuple[Band, ...]:
    centres = np.ravel(group["Metadata/Spectral_Data/Wavelength"]).tolist()
    widths = np.ravel(group.get("Metadata/Spectral_Data/FWHM", [0] * len(centres))).tolist()
    water_vapour_ranges = [
        np.ravel(limits) for name, limits in group.attrs.items() if name.startswith("Band_Window")
    ]
    return tuple(
        Band(
            wavelength=centre,
            fwhm=width or None,
            good=not any(low <= centre <= high for low, high in water_vapour_ranges),
            scale=scale,
        )
        for centre, width in zip(centres, widths, strict=True)
    )
