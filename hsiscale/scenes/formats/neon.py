"""NEON's airborne reflectance, as tiles or flight lines."""

from dataclasses import replace

import numpy as np
from rasterio.crs import CRS

from hsiscale.bands import Band
from hsiscale.scenes.formats.envi import map_grid
from hsiscale.scenes.formats.hdf5 import Hdf5Reader, open_hdf5, scalar
from hsiscale.scenes.options import ReadOptions
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import display_path, fingerprint_files


def open_scene(path: str, options: ReadOptions) -> Scene | None:
    with open_hdf5(path) as file:
        site = next((s for s in file if f"{s}/Reflectance/Reflectance_Data" in file), None)
        if site is None:
            return None
        group = file[f"{site}/Reflectance"]
        data, system = group["Reflectance_Data"], group["Metadata/Coordinate_System"]
        centres = np.ravel(group["Metadata/Spectral_Data/Wavelength"]).tolist()
        widths = np.ravel(group.get("Metadata/Spectral_Data/FWHM", [0] * len(centres))).tolist()
        # These attributes give the ranges that water vapour spoils.
        wet = [np.ravel(v) for k, v in group.attrs.items() if k.startswith("Band_Window")]
        scale = 1 / scalar(data.attrs["Scale_Factor"])
        bands = [
            Band(centre, width or None, not any(a <= centre <= b for a, b in wet), scale)
            for centre, width in zip(centres, widths, strict=True)
        ]
        grid = map_grid(scalar(system["Map_Info"][()]), *data.shape[:2])
        crs = CRS.from_epsg(int(scalar(system["EPSG Code"][()]))).to_wkt()
        return Scene(
            name=display_path(path),
            grid=replace(grid, crs=crs),
            bands=tuple(bands),
            nodata=scalar(data.attrs["Data_Ignore_Value"]),
            **Hdf5Reader(path, fingerprint_files(path), data.name, (2, 0, 1)).layout(data),
        )
