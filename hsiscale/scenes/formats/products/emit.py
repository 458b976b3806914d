"""EMIT's reflectance, radiance and mask, placed on the map through their lookup table."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import h5py
import numpy as np
from affine import Affine

from hsiscale.bands import Band
from hsiscale.errors import SceneError, listed
from hsiscale.grid import Grid, Window
from hsiscale.scenes.formats.hdf5.reader import Hdf5Reader, is_hdf5, open_hdf5, scalar
from hsiscale.scenes.formats.products.flags import checked_flags, flag_scene
from hsiscale.scenes.formats.unnamed_axes import BANDS_LAST, PLANE
from hsiscale.scenes.reader import Reader, ReadOptions
from hsiscale.scenes.scene import MissingFlags, Scene
from hsiscale.storage.archives import outer_file
from hsiscale.storage.paths import display_path, file_name, find_beside, names_beside, with_retries
from hsiscale.storage.versions import fingerprint_files

_MASK = "mask"
_SWATHS = ("reflectance", "radiance", _MASK)
_FILE_NAME = re.compile(r"EMIT_(?:L1B_RAD|L2A_RFL)(?P<version>_\d{3}(?=_))?(?P<granule>.*)")
# The layers that NASA's guide drops. The aggregate flag would drop all water too.
_CLOUD_LAYERS = (
    "cloud flag",
    "cirrus flag",
    "spacecraft flag",
    "dilated cloud flag",
    "spectf-cloud flag",  # From version 2 of the mask.
)
_ROW_TABLE = "location/glt_y"
_COLUMN_TABLE = "location/glt_x"
_NODATA = -9999.0


def open_scene(path: str, options: ReadOptions) -> Scene | None:
    if not is_hdf5(path):
        return None
    with open_hdf5(path) as file:
        swath = next((name for name in _SWATHS if isinstance(file.get(name), h5py.Dataset)), None)
        if swath is None or _COLUMN_TABLE not in file:
            return None
        parameters = file["sensor_band_parameters"]
        if swath == _MASK:
            bands = tuple(Band(name=scalar(name)) for name in parameters["mask_bands"][:])
        else:
            bands = _bands(parameters)
        _, _, stored_bands = file[swath].shape
        if len(bands) != stored_bands:
            raise SceneError(
                f"{display_path(path)} describes {len(bands)} bands, and holds {stored_bands}. "
                "Download it again."
            )
        fingerprint = fingerprint_files(path)
        reader = LookupReader(
            swath=Hdf5Reader(path, fingerprint, swath, BANDS_LAST),
            row_table=Hdf5Reader(path, fingerprint, _ROW_TABLE, PLANE),
            column_table=Hdf5Reader(path, fingerprint, _COLUMN_TABLE, PLANE),
        )
        height, width = file[_COLUMN_TABLE].shape
        transform = Affine.from_gdal(*np.asarray(file.attrs["geotransform"], float).tolist())
        scene = Scene(
            name=display_path(path),
            grid=Grid(height, width, transform, crs=scalar(file.attrs["spatial_ref"])),
            bands=bands,
            dtype=np.dtype(np.float32),
            nodata=_NODATA,
            reader=reader,
            fingerprint=fingerprint,
            files=(outer_file(path),),
        )
    if swath == _MASK:
        return _cloud_flags(scene) if options.classes else scene
    return replace(scene, clouds=partial(_clouds, path, scene))


def _cloud_flags(mask: Scene) -> Scene:
    names = [str(band.name).strip().lower() for band in mask.bands]
    layers = [index for index, name in enumerate(names) if name in _CLOUD_LAYERS]
    if not layers:
        raise SceneError(
            f"{mask.name} has no cloud flag, only {listed(names)}. Use the granule's L2A mask."
        )
    return flag_scene(mask, layers)


def _clouds(path: str, scene: Scene) -> list[Scene | MissingFlags]:
    """Open the granule's L2A mask, which lies beside its radiance or reflectance."""
    match = _FILE_NAME.search(file_name(path))
    if match is None:
        return [MissingFlags("the granule's EMIT_L2A_MASK file (both under NASA's names)")]
    start = file_name(path)[: match.start()] + "EMIT_L2A_MASK"
    expected = start + (match["version"] or "") + match["granule"]
    # The mask has versions of its own.
    any_version = re.compile(rf"{re.escape(start)}_\d{{3}}{re.escape(match['granule'])}")
    others = sorted(filter(any_version.fullmatch, names_beside(path) or ()), reverse=True)
    file = find_beside(path, [expected, *others])
    if file is None:
        return [MissingFlags(expected)]
    flags = with_retries(file, partial(open_scene, file, ReadOptions(classes=True)))
    if flags is None or len(flags.bands) != 1:
        raise SceneError(f"{display_path(file)} is no EMIT mask. Download it again.")
    return checked_flags(scene, [flags], expected)


def _bands(parameters: h5py.Group) -> tuple[Band, ...]:
    centres = parameters["wavelengths"][:].tolist()
    widths = parameters["fwhm"][:].tolist() if "fwhm" in parameters else [None] * len(centres)
    flags = np.asarray(parameters.get("good_wavelengths", np.ones(len(centres)))).tolist()
    return tuple(
        Band(wavelength=centre, fwhm=width, good=flag != 0)
        for centre, width, flag in zip(centres, widths, flags, strict=False)
    )


@dataclass(frozen=True)
class LookupReader(Reader):
    """Reads a swath onto a map grid, through tables of each map pixel's row and column in it.

    The tables count from 1, with 0 where the swath did not pass.
    """

    swath: Hdf5Reader
    row_table: Hdf5Reader
    column_table: Hdf5Reader

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        rows = np.nan_to_num(self.row_table(window, bands=[0])[0]).astype(int)
        cols = np.nan_to_num(self.column_table(window, bands=[0])[0]).astype(int)
        seen = (rows > 0) & (cols > 0)
        # Both arrays have their bands last, as the file does, so that a spectrum is one copy.
        out = np.full((*window.shape, len(bands)), _NODATA, np.float32)
        if seen.any():
            rows, cols = rows[seen] - 1, cols[seen] - 1
            part = Window.around(rows, cols)
            spectra = np.moveaxis(self.swath(part, bands), 0, -1)
            out[seen] = spectra[rows - part.top, cols - part.left]
        return np.moveaxis(out, -1, 0)
