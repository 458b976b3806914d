"""NEON's airborne reflectance, as tiles or flight lines."""

from dataclasses import replace

import h5py
import numpy as np
from rasterio.crs import CRS

from hsiscale.bands import Band
from hsiscale.scenes.formats.envi.map_info import map_grid
from hsiscale.scenes.formats.hdf5.reader import bare_dataset, open_hdf5, scalar
from hsiscale.scenes.formats.unnamed_axes import BANDS_LAST
from hsiscale.scenes.reader import ReadOptions
from hsiscale.scenes.scene import Scene
from hsiscale.storage.versions import fingerprint_files


def open_scene(path: str, options: ReadOptions) -> Scene | None:
    with open_hdf5(path) as file:
        sites = [site for site in file if f"{site}/Reflectance/Reflectance_Data" in file]
        if not sites:
            return None
        group = file[f"{sites[0]}/Reflectance"]
        cube = group["Reflectance_Data"]
        scene = bare_dataset(path, fingerprint_files(path), cube, BANDS_LAST)
        place = group["Metadata/Coordinate_System"]
        grid = map_grid(scalar(place["Map_Info"][()]), scene.grid.height, scene.grid.width)
        return replace(
            scene,
            grid=replace(grid, crs=CRS.from_epsg(int(scalar(place["EPSG Code"][()]))).to_wkt()),
            bands=_bands(group, scale=1 / scalar(cube.attrs["Scale_Factor"])),
            nodata=scalar(cube.attrs["Data_Ignore_Value"]),
        )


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
