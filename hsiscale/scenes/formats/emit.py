"""EMIT L2A reflectance, placed on its map grid through the product's lookup table."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from affine import Affine

from hsiscale.bands import Band
from hsiscale.grid import Grid, Window
from hsiscale.scenes.formats.hdf5 import Hdf5Reader, is_hdf5, open_hdf5, scalar
from hsiscale.scenes.options import ReadOptions
from hsiscale.scenes.reader import Reader
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import display_path, fingerprint_files

_FILL = -9999.0


@dataclass(frozen=True)
class LookupReader(Reader):
    swath: Hdf5Reader
    rows: Hdf5Reader
    cols: Hdf5Reader

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        # The table counts from 1, with 0 where the swath did not pass.
        rows, cols = (np.nan_to_num(r(window, [0])[0]).astype(int) for r in (self.rows, self.cols))
        seen = (rows > 0) & (cols > 0)
        out = np.full((*window.shape, len(bands)), _FILL, np.float32)
        if seen.any():
            rows, cols = rows[seen] - 1, cols[seen] - 1
            part = Window.around(rows, cols)
            pixels = self.swath(part, bands).transpose(1, 2, 0)
            out[seen] = pixels[rows - part.top, cols - part.left]
        return out.transpose(2, 0, 1)


def open_scene(path: str, options: ReadOptions) -> Scene | None:
    if not is_hdf5(path):
        return None
    with open_hdf5(path) as file:
        if "reflectance" not in file or "location/glt_x" not in file:
            return None
        parameters, mark = file["sensor_band_parameters"], fingerprint_files(path)
        centres = parameters["wavelengths"][:].tolist()
        widths = parameters["fwhm"][:].tolist() if "fwhm" in parameters else [None] * len(centres)
        good = np.asarray(parameters.get("good_wavelengths", np.ones(len(centres)))) != 0
        height, width = file["location/glt_x"].shape
        transform = Affine.from_gdal(*np.asarray(file.attrs["geotransform"], float).tolist())
        tables = (Hdf5Reader(path, mark, f"location/glt_{axis}", (None, 0, 1)) for axis in "yx")
        return Scene(
            name=display_path(path),
            grid=Grid(height, width, transform, scalar(file.attrs["spatial_ref"])),
            bands=tuple(map(Band, centres, widths, good.tolist())),
            dtype=np.dtype(np.float32),
            nodata=_FILL,
            reader=LookupReader(Hdf5Reader(path, mark, "reflectance", (2, 0, 1)), *tables),
            fingerprint=mark,
        )
