"""EMIT L2A reflectance, placed on its map grid through the product's lookup table."""

from collections.abc import Sequence
from dataclasses import dataclass

import h5py
import numpy as np
from affine import Affine

from hsiscale.bands import Band
from hsiscale.grid import Grid, Window
from hsiscale.scenes.formats.bare import BANDS_LAST, PLANE
from hsiscale.scenes.formats.hdf5 import Hdf5Reader, is_hdf5, open_hdf5, scalar
from hsiscale.scenes.options import ReadOptions
from hsiscale.scenes.reader import Reader
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import display_path, fingerprint_files

_SWATH = "reflectance"
_ROW_TABLE = "location/glt_y"
_COLUMN_TABLE = "location/glt_x"
_NODATA = -9999.0


def open_scene(path: str, options: ReadOptions) -> Scene | None:
    if not is_hdf5(path):
        return None
    with open_hdf5(path) as file:
        if _SWATH not in file or _COLUMN_TABLE not in file:
            return None
        bands = _bands(file["sensor_band_parameters"])
        fingerprint = fingerprint_files(path)
        reader = LookupReader(
            swath=Hdf5Reader(path, fingerprint, _SWATH, BANDS_LAST),
            row_table=Hdf5Reader(path, fingerprint, _ROW_TABLE, PLANE),
            column_table=Hdf5Reader(path, fingerprint, _COLUMN_TABLE, PLANE),
        )
        return Scene(
            name=display_path(path),
            grid=_grid(file),
            bands=bands,
            dtype=np.dtype(np.float32),
            nodata=_NODATA,
            reader=reader,
            fingerprint=fingerprint,
        )


def _bands(parameters: h5py.Group) -> tuple[Band, ...]:
    centres = parameters["wavelengths"][:].tolist()
    widths = parameters["fwhm"][:].tolist() if "fwhm" in parameters else [None] * len(centres)
    flags = np.asarray(parameters.get("good_wavelengths", np.ones(len(centres)))).tolist()
    return tuple(
        Band(wavelength=centre, fwhm=width, good=flag != 0)
        for centre, width, flag in zip(centres, widths, flags, strict=False)
    )


def _grid(file: h5py.File) -> Grid:
    height, width = file[_COLUMN_TABLE].shape
    transform = Affine.from_gdal(*np.asarray(file.attrs["geotransform"], float).tolist())
    return Grid(height, width, transform, crs=scalar(file.attrs["spatial_ref"]))


@dataclass(frozen=True)
class LookupReader(Reader):
    """Reads a swath onto a map grid, through tables of each map pixel's row and column in it.

    The tables count from 1, with 0 where the swath did not pass.
    """

    swath: Hdf5Reader
    row_table: Hdf5Reader
    column_table: Hdf5Reader

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        rows = _swath_indices(self.row_table, window)
        cols = _swath_indices(self.column_table, window)
        seen = (rows >= 0) & (cols >= 0)
        # Both arrays have their bands last, as the file does, so that a spectrum is one copy.
        out = np.full((*window.shape, len(bands)), _NODATA, np.float32)
        if seen.any():
            rows = rows[seen]
            cols = cols[seen]
            part = Window.around(rows, cols)
            spectra = np.moveaxis(self.swath(part, bands), 0, -1)
            out[seen] = spectra[rows - part.top, cols - part.left]
        return np.moveaxis(out, -1, 0)


def _swath_indices(table: Hdf5Reader, window: Window) -> np.ndarray:
    """Read a table as indices from 0, which are negative where the swath did not pass."""
    (numbers,) = table(window, bands=[0])
    return np.maximum(np.nan_to_num(numbers).astype(int), 0) - 1
