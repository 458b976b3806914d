"""PRISMA L2D: its VNIR and SWIR cubes as one, in order of wavelength."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from affine import Affine
from rasterio.crs import CRS

from hsiscale.bands import Band
from hsiscale.errors import SceneError
from hsiscale.grid import Grid, Window
from hsiscale.scenes.formats.hdf5 import Hdf5Reader, open_hdf5, scalar
from hsiscale.scenes.options import ReadOptions
from hsiscale.scenes.reader import Reader
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import display_path, fingerprint_files

_FIELDS = "HDFEOS/SWATHS/PRS_L2D_HCO/Data Fields"
_PIXEL = 30.0
_FILL = 65535


@dataclass(frozen=True)
class PrismaReader(Reader):
    """`sources` gives each band's cube and its index there."""

    cubes: tuple[Hdf5Reader, ...]
    sources: tuple[tuple[int, int], ...]

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        every = [range(1 + max(i for c, i in self.sources if c == cube)) for cube in (0, 1)]
        cubes = [reader(window, indices) for reader, indices in zip(self.cubes, every, strict=True)]
        out = np.stack([cubes[cube][index] for cube, index in (self.sources[b] for b in bands)])
        # The product's fill, 0, is also a true value in dark bands; only all zeros are no data.
        np.minimum(out, _FILL - 1, out=out)
        out[:, ~(cubes[0].any(0) | cubes[1].any(0))] = _FILL
        return out


def open_scene(path: str, options: ReadOptions) -> Scene | None:
    with open_hdf5(path) as file:
        if _FIELDS not in file:
            if any(name.startswith("PRS_L") for name in file.get("HDFEOS/SWATHS", ())):
                raise SceneError(
                    f"{display_path(path)} is a PRISMA swath with no map grid. Order L2D."
                )
            return None
        attrs, mark, found = file.attrs, fingerprint_files(path), []
        for cube, part in enumerate(("Vnir", "Swir")):
            low, high = (scalar(attrs[f"L2Scale{part}{end}"]) for end in ("Min", "Max"))
            centres = attrs[f"List_Cw_{part}"]
            flags = attrs.get(f"List_Cw_{part}_Flags", np.ones(len(centres)))
            widths = attrs.get(f"List_Fwhm_{part}", np.zeros(len(centres)))
            for index in np.flatnonzero((centres > 0) & (flags != 0)).tolist():
                lengths = float(centres[index]), float(widths[index]) or None
                found.append((Band(*lengths, True, (high - low) / 65535, low), (cube, index)))
        found.sort(key=lambda entry: entry[0].wavelength or 0)
        names = [f"{_FIELDS}/{part}_Cube" for part in ("VNIR", "SWIR")]
        cubes = tuple(Hdf5Reader(path, mark, name, (1, 0, 2)) for name in names)
        height, _, width = file[names[0]].shape
        # The corner is the centre of the first pixel.
        x, y = (scalar(attrs[f"Product_ULcorner_{axis}"]) for axis in ("easting", "northing"))
        transform = Affine(_PIXEL, 0, x - _PIXEL / 2, 0, -_PIXEL, y + _PIXEL / 2)
        crs = CRS.from_epsg(int(scalar(attrs["Epsg_Code"]))).to_wkt()
        reader = PrismaReader(cubes, tuple(source for _, source in found))
        layout: dict[str, Any] = {**cubes[0].layout(file[names[0]]), "reader": reader}
        return Scene(
            name=display_path(path),
            grid=Grid(height, width, transform, crs),
            bands=tuple(band for band, _ in found),
            nodata=_FILL,
            **layout,
        )
