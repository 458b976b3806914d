"""ENVI images and classifications, by their header or their data file."""

import math
import os
import re
import uuid
from contextlib import suppress
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
from affine import Affine
from rasterio.io import MemoryFile

from hsiscale.bands import Band, to_nanometres, wavelength_in_name
from hsiscale.errors import SceneError, warn
from hsiscale.grid import Grid
from hsiscale.legend import hex_colour
from hsiscale.scenes.formats import gdal
from hsiscale.scenes.formats.envi_header import Header
from hsiscale.scenes.formats.raw import RawReader
from hsiscale.scenes.options import ReadOptions
from hsiscale.scenes.scene import Scene, check_size
from hsiscale.storage.paths import (
    display_path,
    fingerprint_files,
    is_local,
    is_url,
    open_binary,
    size_of,
    suffix,
)

_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
_ORDERS = {"bsq": (0, 1, 2), "bil": (1, 0, 2), "bip": (1, 2, 0)}
_DATA_SUFFIXES = ("", ".img", ".dat", ".bsq", ".bil", ".bip", ".raw", ".bin", ".hyspex", ".envi")
_CONTAINERS = r"tiff|erdas|nitf|hdf|netcdf|pci|jpeg|png|bmp|mrsid|ecw|er mapper|pds"
_LARGEST_HEADER = 16 << 20


class HeaderOnlyError(SceneError):
    """The data file is missing. The header still describes `scene`."""

    scene: Scene


def open_scene(path: str, options: ReadOptions) -> Scene | None:
    if not is_local(path) and not is_url(path):
        return None
    by_header = suffix(path) == ".hdr"
    header_path = path if by_header else _header_beside(path)
    if header_path is None:
        return None
    with open_binary(header_path) as file:
        content = file.read(_LARGEST_HEADER)
    if not by_header and b"ENVI" not in content[:64].replace(b"\0", b"").upper():
        return None
    header = Header(content, display_path(header_path))
    kind = header.get("file type").lower()
    if "library" in kind:
        raise SceneError(f"{display_path(path)} is a spectral library, not an image. Give a scene.")
    data = _data_beside(path, header.get("interleave").lower()) if by_header else path
    if data and re.search(_CONTAINERS, kind):  # The header only annotates another format.
        return gdal.open_scene(data, options)
    reader = _reader(header, data or path, fingerprint_files(header_path, data or path))
    scene = _describe(header, reader)
    if data is None:
        error = HeaderOnlyError(
            f"{display_path(path)} has no data file beside it. Put it there, with the same name "
            f"and no extension or one of {' '.join(_DATA_SUFFIXES[1:8])}."
        )
        error.scene = scene
        raise error
    reader.check()
    return scene


def _first_file(names: list[str]) -> str | None:
    return next((name for name in names if size_of(name) is not None), None)


def _header_beside(path: str) -> str | None:
    plain = path.removesuffix(".gz")
    stems = [path, plain] + ([os.path.splitext(plain)[0]] if suffix(plain) not in _IMAGES else [])
    return _first_file([stem + end for stem in dict.fromkeys(stems) for end in (".hdr", ".HDR")])


# A picture of a scene often lies beside it under the same name.
_IMAGES = (".png", ".jpg", ".jpeg", ".jp2", ".gpkg", ".bmp", ".gif")


def _data_beside(path: str, interleave: str) -> str | None:
    ends = ("", f".{interleave}", *_DATA_SUFFIXES[1:])
    spellings = [(end, end.upper(), end + ".gz") for end in ends]
    return _first_file([path[:-4] + end for spelling in spellings for end in spelling])


def _reader(header: Header, path: str, mark: str) -> RawReader:
    shape = header.integer("bands"), header.integer("lines"), header.integer("samples")
    check_size(header.name, *shape)
    code, interleave = header.integer("data type"), header.get("interleave").lower()
    if code not in _TYPES:
        raise SceneError(f"{header.name} has data type {code}, which is not a real number type.")
    if interleave not in _ORDERS and shape[0] > 1:
        raise SceneError(f"{header.name} needs `interleave = bsq`, `bil` or `bip`. Correct it.")
    if any(header.numbers("major frame offsets") + header.numbers("minor frame offsets")):
        raise SceneError(f"{header.name} has frame offsets. Convert it with gdal_translate.")
    return RawReader(
        path=path,
        fingerprint=mark,
        offset=header.integer("header offset", 0),
        dtype=np.dtype((">" if header.integer("byte order", 0) else "<") + _TYPES[code]),
        shape=shape,
        order=_ORDERS.get(interleave, _ORDERS["bsq"]),
        gzipped=bool(header.integer("file compression", 0)) or path.endswith(".gz"),
    )


def _describe(header: Header, reader: RawReader) -> Scene:
    count, height, width = reader.shape
    lookup = np.clip(np.nan_to_num(header.numbers("class lookup")), 0, 255)
    return Scene(
        name=display_path(reader.path),
        grid=map_grid(header.get("map info"), height, width, header),
        bands=_bands(header, count),
        dtype=reader.dtype.newbyteorder("="),
        nodata=next(iter(header.numbers("data ignore value")), _nodata_beside(reader.path)),
        reader=reader,
        block=(1, width),
        fingerprint=reader.fingerprint,
        class_names=_class_names(header),
        class_colours={i: hex_colour(lookup[3 * i : 3 * i + 3]) for i in range(len(lookup) // 3)},
    )


def _nodata_beside(path: str) -> float | None:
    """GDAL and QGIS may have recorded it in a file of their own."""
    with suppress(OSError, ValueError, ElementTree.ParseError):
        return float(ElementTree.parse(path + ".aux.xml").findtext("PAMRasterBand/NoDataValue", ""))
    return None


def _class_names(header: Header) -> dict[int, str]:
    """ENVI keeps class 0 for unclassified pixels, whatever it is called."""
    return dict(enumerate(header.texts("class names"))) | (
        {0: "Unclassified"} if header.get("class names") else {}
    )


def _bands(header: Header, count: int) -> tuple[Band, ...]:
    def each(key: str) -> list[float]:
        values = header.numbers(key)
        if values and len(values) != count:
            warn(f"{header.name} has {len(values)} values of `{key}` for {count} bands; ignored.")
        return values if len(values) == count and all(map(math.isfinite, values)) else []

    centres, widths = each("wavelength"), each("fwhm")
    lengths = to_nanometres(centres + widths, header.get("wavelength units")) if centres else None
    names = header.texts("band names")
    named = [wavelength_in_name(name) for name in names] if len(names) == count else [None] * count
    divisor = next(iter(header.numbers("reflectance scale factor")), 1.0)
    divisor = divisor if 0 < divisor < math.inf else 1.0
    columns = zip(
        lengths[:count] if lengths else named,
        lengths[count:] if lengths and widths else [None] * count,
        each("bbl") or [1] * count,
        each("data gain values") or [1.0] * count,
        each("data offset values") or [0.0] * count,
        strict=True,
    )
    return tuple(
        Band(centre or None, width or None, good != 0, (gain or 1.0) / divisor, offset / divisor)
        for centre, width, good, gain, offset in columns
    )


def map_grid(map_info: str, height: int, width: int, header: Header | None = None) -> Grid:
    """GDAL interprets `map info`, so that maps lie where a GIS shows the scene."""
    lines = ["ENVI", "samples = 2", "lines = 2", "bands = 1", "data type = 1", "interleave = bsq"]
    if map_info:
        lines.append(f"map info = {{{_standard(map_info)}}}")
    for key in ("projection info", "coordinate system string", "geo points"):
        if header and header.get(key):
            separator = ",\n" if key == "geo points" else ","  # GDAL drops long lines.
            lines.append(f"{key} = {{{separator.join(header.texts(key))}}}")
    folder, text = uuid.uuid4().hex, "\n".join([*lines, ""]).encode("ascii", "replace")
    with (
        MemoryFile(text, dirname=folder, filename="grid.hdr"),
        MemoryFile(bytes(4), dirname=folder, filename="grid.img") as file,
        file.open(driver="ENVI") as dataset,
    ):
        grid = gdal.grid_of(dataset)
    crs = None if (grid.crs or "").startswith("LOCAL_CS") else grid.crs
    return replace(grid, height=height, width=width, crs=crs)


def _standard(map_info: str) -> str:
    parts = [" ".join(part.split()) for part in map_info.split(",")]
    parts = [re.sub(r"(?i)^(units|rotation)[ =]+", lambda m: m[1].lower() + "=", p) for p in parts]
    try:
        Affine(*map(float, parts[1:7]))
    except (TypeError, ValueError):
        raise SceneError(f"Cannot read the map info {{{map_info}}}. Correct the header.") from None
    if parts[0].upper() == "UTM" and len(parts) > 8 and len(parts[8]) == 1:
        # Resonon writes the latitude band, in which N to X lie north of the equator.
        north = parts[8].upper() >= "N" and parts[8].upper() != "S"
        parts[8] = "North" if north or _mid_northern(parts) else "South"
    return ", ".join(parts)


def _mid_northern(parts: list[str]) -> bool:
    """S is either South or the latitude band from 32° to 40° north, whose northings are these."""
    if parts[8].upper() != "S" or not 3.5e6 < float(parts[4]) < 4.5e6:
        return False
    warn("The map info's hemisphere is `S`, taken as latitude band S, in the north.")
    return True
