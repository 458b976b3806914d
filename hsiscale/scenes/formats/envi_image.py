"""ENVI images and classifications, by their header or their data file."""

import re
from dataclasses import replace

import numpy as np

from hsiscale.errors import SceneError
from hsiscale.scenes.buffers import BIL, BIP, BSQ
from hsiscale.scenes.formats.envi import files as envi_files
from hsiscale.scenes.formats.envi import metadata
from hsiscale.scenes.formats.envi.header import Header
from hsiscale.scenes.formats.envi.map_info import map_grid
from hsiscale.scenes.formats.gdal import dataset as gdal
from hsiscale.scenes.formats.raw import RawReader
from hsiscale.scenes.reader import ReadOptions
from hsiscale.scenes.scene import Scene, check_size
from hsiscale.storage.paths import display_path, is_local, is_url, open_binary, suffix
from hsiscale.storage.versions import fingerprint_files

_DATA_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
_INTERLEAVES = {"bsq": BSQ, "bil": BIL, "bip": BIP}
# With such a `file type`, the header only annotates a file of another format.
_OTHER_FILE_TYPES = r"tiff|erdas|nitf|hdf|netcdf|pci|jpeg|png|bmp|mrsid|ecw|er mapper|pds"
_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


class HeaderOnlyError(SceneError):
    """The data file is missing. The header still describes `scene`."""

    scene: Scene


def open_scene(path: str, options: ReadOptions) -> Scene | None:
    if not is_local(path) and not is_url(path):
        return None
    by_header = suffix(path) == ".hdr"
    header_path = path if by_header else envi_files.header_beside(path)
    if header_path is None:
        return None
    content = envi_files.read_header_bytes(header_path)
    if not by_header and not envi_files.has_signature(content):
        return None
    header = Header(content, display_path(header_path))
    file_type = header.get("file type").lower()
    if "library" in file_type:
        raise SceneError(
            f"{display_path(path)} is a spectral library, not an image. Give it to --library."
        )
    interleave = header.get("interleave")
    data_path = envi_files.data_beside(path, interleave, file_type) if by_header else path
    if data_path is None:
        error = HeaderOnlyError(
            f"{display_path(header_path)} has no data file beside it. Put it there, with the same "
            f"name and no extension or one of {' '.join(envi_files.USUAL_DATA_SUFFIXES)}."
        )
        # The header stands in for the data file, since nothing will be read.
        error.scene = _describe(header, raw_reader(header, path, fingerprint_files(path, path)))
        raise error
    if re.search(_OTHER_FILE_TYPES, file_type) or _is_tiff(data_path):
        return gdal.open_annotated(data_path, header_path, options)
    reader = raw_reader(header, data_path, fingerprint_files(header_path, data_path))
    scene = _describe(header, reader)
    reader.check_length()
    return replace(scene, files=(data_path, header_path))


def _is_tiff(path: str) -> bool:
    """Whether a data file is a TIFF, whatever its header says. Raw values may be named so too."""
    if suffix(path) not in envi_files.TIFF_SUFFIXES:
        return False
    with open_binary(path) as file:
        return file.read(len(_TIFF_SIGNATURES[0])) in _TIFF_SIGNATURES


def raw_reader(header: Header, data_path: str, fingerprint: str) -> RawReader:
    """Return a reader for the layout that the header gives, or refuse that layout."""
    band_count = header.integer("bands")
    height = header.integer("lines")
    width = header.integer("samples")
    check_size(header.name, band_count, height, width)
    type_code = header.integer("data type")
    if type_code not in _DATA_TYPES:
        raise SceneError(
            f"{header.name} has data type {type_code}, which is not a real number type."
        )
    interleave = header.get("interleave").lower()
    if interleave not in _INTERLEAVES and band_count > 1:
        raise SceneError(f"{header.name} needs `interleave = bsq`, `bil` or `bip`. Correct it.")
    if any(header.numbers("major frame offsets") + header.numbers("minor frame offsets")):
        raise SceneError(f"{header.name} has frame offsets. Convert it with gdal_translate.")
    offset = header.integer("header offset", default=0)
    byte_order = ">" if header.integer("byte order", default=0) else "<"
    return RawReader(
        path=data_path,
        fingerprint=fingerprint,
        offset=offset,
        dtype=np.dtype(byte_order + _DATA_TYPES[type_code]),
        shape=(band_count, height, width),
        order=_INTERLEAVES.get(interleave, BSQ),
        gzipped=bool(header.integer("file compression", default=0)) or data_path.endswith(".gz"),
    )


def _describe(header: Header, reader: RawReader) -> Scene:
    band_count, height, width = reader.shape
    return Scene(
        name=display_path(reader.path),
        grid=map_grid(header.get("map info"), height, width, header),
        bands=metadata.read_bands(header, band_count),
        dtype=reader.dtype.newbyteorder("="),
        nodata=metadata.read_nodata(header, reader.path),
        reader=reader,
        block=(1, width),
        fingerprint=reader.fingerprint,
        class_names=metadata.read_class_names(header),
        class_colours=metadata.read_class_colours(header),
    )
