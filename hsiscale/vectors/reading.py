"""Reading a vector file of any format, with a message for users if it cannot be read."""

import os
import re
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from pathlib import Path

from hsiscale.errors import LabelError
from hsiscale.storage.paths import (
    display_path,
    failed_download,
    is_local,
    is_url,
    open_binary,
    suffix,
)
from hsiscale.vectors.features import Features
from hsiscale.vectors.formats import FORMATS

_HEAD_BYTES = 2048
_RASTER_SUFFIXES = {".tif", ".tiff", ".hdr"}
# The suffixes of the further files that are read with a file.
_PARTS = {
    ".shp": (".shx", ".dbf", ".prj", ".cpg"),
    ".tab": (".dat", ".map", ".id"),
    ".gml": (".xsd", ".gfs"),
}


def is_vector(path: str) -> bool:
    """Whether the file is of a vector format. XML and ZIP files can also be rasters."""
    if suffix(path) == ".xml":
        return b"<RegionsOfInterest" in _head(path).replace(b"\0", b"")  # Also in UTF-16.
    if suffix(path) == ".zip":
        return not _is_zipped_raster(path)
    return suffix(path) in FORMATS


def _is_zipped_raster(path: str) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            suffixes = set(map(suffix, archive.namelist()))
    except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError):
        return False  # Reading it will name the damage.
    has_layers = any(FORMATS.get(each) == "ogr" for each in suffixes)
    return bool(suffixes & _RASTER_SUFFIXES) and not has_layers


def read_layers(path: str, layers: Sequence[str] = ()) -> list[Features]:
    """Read a file that `is_vector` accepts. Names or patterns choose among several layers."""
    if is_local(path):
        if not os.path.exists(path):
            raise LabelError(f"{display_path(path)} does not exist. Check the path.")
        if finding := failed_download(path):
            raise LabelError(finding)
    read_file = import_module(f"hsiscale.vectors.formats.{FORMATS[suffix(path)]}").read_file
    try:
        return read_file(path, layers)
    except (OSError, ValueError) as error:
        first_clause = str(error).partition(";")[0].replace(path, "it")
        reason = re.sub(r"'?/vsimem/\S+", "it", first_clause).rstrip(".")  # GDAL's copy in memory.
        raise LabelError(
            f"Cannot read {display_path(path)}: {reason}. "
            "Check that it is whole, with all its parts."
        ) from error


def read_features(path: str, layer: str | None = None) -> Features:
    """Read the one layer of a file that `is_vector` accepts, or the one of this name."""
    first, *others = read_layers(path, [layer or "*"])
    if others:
        raise LabelError(f"{first.name} has several layers. Save the one that you want by itself.")
    return first


def side_files(path: str) -> list[str]:
    """Return the files beside a vector file that are read with it: its parts, and its style."""
    if not os.path.isfile(path):
        return []
    suffixes = (*_PARTS.get(suffix(path), ()), ".qml")
    spellings = [spelling for each in suffixes for spelling in (each, each.upper())]
    files = (str(Path(path).with_suffix(spelling)) for spelling in spellings)
    return [file for file in files if os.path.exists(file)]


def _head(path: str) -> bytes:
    """Return the file's first bytes, or none if it cannot be opened, which its reader will say."""
    if os.path.isfile(path) or is_url(path):
        with suppress(OSError), open_binary(path) as file:
            return file.read(_HEAD_BYTES)
    return b""
