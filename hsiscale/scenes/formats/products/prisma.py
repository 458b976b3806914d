"""PRISMA L2D: its VNIR and SWIR cubes as one, in order of wavelength."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import h5py
import numpy as np
from affine import Affine
from rasterio.crs import CRS

from hsiscale.bands import Band
from hsiscale.errors import SceneError
from hsiscale.grid import Grid, Window
from hsiscale.scenes.formats.hdf5.reader import Hdf5Reader, bare_dataset, open_hdf5, scalar
from hsiscale.scenes.formats.unnamed_axes import AxisPositions
from hsiscale.scenes.reader import Reader, ReadOptions
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import display_path
from hsiscale.storage.versions import fingerprint_files

_SWATHS = "HDFEOS/SWATHS"
_DATA_FIELDS = f"{_SWATHS}/PRS_L2D_HCO/Data Fields"
_DETECTORS = ("Vnir", "Swir")  # As the attributes spell them.
_AXES = AxisPositions(y=0, band=1, x=2)
_PIXEL_METRES = 30.0
_FULL_SCALE = 65535  # The stored value for the top of a detector's range.
_NODATA = _FULL_SCALE


class BandSource(NamedTuple):
    """Where a band is stored: in which of `_DETECTORS`' cubes, and at which position there."""

    cube: int
    position: int


def open_scene(path: str, options: ReadOptions) -> Scene | None:
    with open_hdf5(path) as file:
        if _DATA_FIELDS not in file:
            if any(name.startswith("PRS_L") for name in file.get(_SWATHS, ())):
                raise SceneError(
                    f"{display_path(path)} is a PRISMA swath with no map grid. Order L2D."
                )
            return None
        fingerprint = fingerprint_files(path)
        bands = dict(_usable_bands(file.attrs))
        sources = tuple(sorted(bands, key=lambda source: bands[source].wavelength or 0))
        names = [f"{_DATA_FIELDS}/{detector.upper()}_Cube" for detector in _DETECTORS]
        cubes = tuple(Hdf5Reader(path, fingerprint, name, _AXES) for name in names)
        return replace(
            bare_dataset(path, fingerprint, file[names[0]], _AXES),
            grid=_grid(file.attrs, file[names[0]]),
            bands=tuple(bands[source] for source in sources),
            nodata=_NODATA,
            reader=PrismaReader(cubes, sources),
        )


def _usable_bands(attrs: h5py.AttributeManager) -> Iterator[tuple[BandSource, Band]]:
    """Yield the bands that have a wavelength and are not flagged as off."""
    for cube, detector in enumerate(_DETECTORS):
        low = scalar(attrs[f"L2Scale{detector}Min"])
        high = scalar(attrs[f"L2Scale{detector}Max"])
        centres = attrs[f"List_Cw_{detector}"]
        flags = attrs.get(f"List_Cw_{detector}_Flags", np.ones(len(centres)))
        widths = attrs.get(f"List_Fwhm_{detector}", np.zeros(len(centres)))
        for position in np.flatnonzero((centres > 0) & (flags != 0)).tolist():
            band = Band(
                wavelength=float(centres[position]),
                fwhm=float(widths[position]) or None,
                scale=(high - low) / _FULL_SCALE,
                offset=low,
            )
            yield BandSource(cube, position), band


def _grid(attrs: h5py.AttributeManager, cube: h5py.Dataset) -> Grid:
    height, _, width = cube.shape
    # What the product calls its corner is the centre of the first pixel.
    left = scalar(attrs["Product_ULcorner_easting"]) - _PIXEL_METRES / 2
    top = scalar(attrs["Product_ULcorner_northing"]) + _PIXEL_METRES / 2
    transform = Affine(_PIXEL_METRES, 0, left, 0, -_PIXEL_METRES, top)
    crs = CRS.from_epsg(int(scalar(attrs["Epsg_Code"]))).to_wkt()
    return Grid(height, width, transform, crs)


@dataclass(frozen=True)
class PrismaReader(Reader):
    """Joins the two cubes. `sources` has an entry for each band of the scene.

    The product's fill, 0, is also a true value in dark bands. So a pixel is no data only if it
    is 0 throughout both cubes, and it then gets a value that no other pixel is left with.
    """

    cubes: tuple[Hdf5Reader, ...]
    sources: tuple[BandSource, ...]

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        cubes = [self._read_cube(cube, window) for cube in range(len(self.cubes))]
        wanted = (self.sources[band] for band in bands)
        out = np.stack([cubes[source.cube][source.position] for source in wanted])
        np.minimum(out, _NODATA - 1, out=out)
        has_data = np.any([pixels.any(axis=0) for pixels in cubes], axis=0)
        out[:, ~has_data] = _NODATA
        return out

    def _read_cube(self, cube: int, window: Window) -> np.ndarray:
        """Read a cube up to its last usable band."""
        last = max(source.position for source in self.sources if source.cube == cube)
        return self.cubes[cube](window, range(last + 1))
