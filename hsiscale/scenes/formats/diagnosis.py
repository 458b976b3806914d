"""What a file seems to be when no format could read it, and what to do about it."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager

from hsiscale.errors import InterruptionError, SceneError
from hsiscale.scenes.formats.containers import describe_folder
from hsiscale.storage.archives import is_archive, open_seekable, outer_file
from hsiscale.storage.paths import (
    UnreadableError,
    display_path,
    is_local,
    is_url,
    is_zarr,
    open_binary,
    suffix,
)

_START_BYTES = 2048
_AGAIN = "Copy or download it again."
_VECTOR = (
    "seems to be a vector file, not a scene. Give it with --labels, --mask or --exclude, and put "
    "any pattern after those in quotes."
)
_TABLE = "seems to be a table, not a scene. If it lists labelled points, give it with --labels."
_RAW = "seems to be raw pixels with no header. Put its ENVI .hdr file beside it."
_UNFINISHED = "seems to be a download that has not finished. Wait for it, or start it again."

# Each pattern is matched at the start of the file, from the top down.
_BY_CONTENT = {
    rb"\Z": f"is empty. {_AGAIN}",
    rb"version https://git-lfs": (
        "is a Git LFS pointer, not the file itself. Run `git lfs pull` in its repository."
    ),
    rb"(?is)(\xef\xbb\xbf)?\s*(<\?xml[^>]*>\s*)?(<!--.*?-->\s*)?<(!doctype html|html|head|body)": (
        "is a web page, most likely a login or error page in place of the download. "
        "Log in, or put the login in ~/.netrc, and fetch it again."
    ),
    rb"(?s)<\?xml[^>]*>\s*<Error>": (
        "is a server's error message in place of the download. "
        "Check your access and whether the link has expired, and fetch it again."
    ),
    rb"\x0e\x03\x13\x01": (
        "is an HDF4 file, which hsiscale cannot read. "
        "Convert it to GeoTIFF with QGIS, or a gdal_translate that has the HDF4 driver."
    ),
    rb"7z\xbc\xaf\x27\x1c": "is a 7z archive. Unpack it, and give the scene inside.",
    rb"Rar!\x1a\x07": "is a RAR archive. Unpack it, and give the scene inside.",
    rb"%PDF": "is a PDF document, not a scene. Give the image that it describes.",
    rb"LASF": "is a lidar point cloud, not a scene. Make a raster of it first.",
    rb"(?s)PK\x03\x04.{26}header\.npy": (
        "seems to be a hsiscale model, not a scene. Give it with --model."
    ),
    rb"(?s)PK\x03\x04.{26}\w+\.npy": (
        "is an archive of NumPy arrays. If it is a model, give it with --model. "
        "Otherwise save the cube alone, with numpy.save."
    ),
    rb"\x00\x00\x27\x0a|fgb\x03": _VECTOR,  # A Shapefile, or FlatGeobuf.
    rb'(?s)\s*\{.*"stac_version"': (
        "is a STAC record, which only describes a scene. Give the URL of one of its assets."
    ),
    rb'(?s)\s*\{.*"Feature(Collection)?"': _VECTOR,
}
_BY_SUFFIX = {
    (".shp", ".shx", ".dbf", ".gpkg", ".geojson", ".kml", ".kmz", ".gml", ".gpx"): _VECTOR,
    (".csv", ".tsv", ".xlsx", ".xls", ".ods"): _TABLE,
    (".crdownload", ".part", ".partial", ".download"): _UNFINISHED,
    (".pkl", ".pickle", ".joblib", ".pt", ".pth", ".onnx"): (
        "seems to be another program's model or saved object, not a scene. "
        "Save the cube as GeoTIFF, netCDF or .npy."
    ),
    (".qgs", ".qgz", ".aprx", ".mxd", ".qml", ".lyrx"): (
        "is a GIS project or style, which holds no pixels. Give the layer's own file."
    ),
    (".xml", ".json", ".prj", ".tfw"): (
        "seems to be metadata, with no pixels. Give the image that it describes, "
        "and keep the two in one folder."
    ),
}
_TIFF_START = rb"II[*+]\x00|MM\x00[*+]"
_NAMES_BY_START = {
    _TIFF_START: ("TIFF", (".tif", ".tiff")),
    rb"\x89HDF": ("HDF5 or netCDF", (".h5", ".nc", ".nc4", ".hdf5", ".he5", ".mat")),
    rb"CDF[\x01\x02]": ("netCDF", (".nc", ".nc4")),
    rb"\x93NUMPY": ("NumPy", (".npy",)),
    rb"PK\x03\x04": ("ZIP", (".zip",)),
}
_COMPRESSED_START = rb"\x1f\x8b|BZh|\xfd7zXZ|\x28\xb5\x2f\xfd"
_RAW_SUFFIXES = (".img", ".dat", ".bsq", ".bil", ".bip", ".raw", ".bin", ".hyspex")


@contextmanager
def explaining_failure(path: str) -> Iterator[None]:
    """Replace a library's complaint about the file with what it seems to be, if that is known."""
    try:
        yield
    except UnreadableError as error:
        if finding := _diagnose(path):
            raise SceneError(f"{display_path(path)} {finding}") from error
        raise
    except InterruptionError:
        # A whole file on a server may only have met a failing network, so just its content counts.
        start = _start_of(path) if is_url(outer_file(path)) else None
        if start and (finding := _by_content(start)):
            raise SceneError(f"{display_path(path)} {finding}") from None
        raise


def _diagnose(path: str) -> str | None:
    if os.path.isdir(path):
        return None if is_zarr(path) else describe_folder(path)
    start = _start_of(path)
    if start is None:
        return None
    return _by_content(start) or _by_suffix(suffix(path)) or _as_damaged(path, start)


def _start_of(path: str) -> bytes | None:
    """Return the first bytes of a file, or None if even they cannot be read."""
    if not is_local(outer_file(path)) and not is_url(outer_file(path)):
        return None
    # A login page is often served whole, whatever range is asked for.
    for opener in (open_seekable, lambda url: open_binary(url, streamed=True)):
        try:
            with opener(path) as file:
                return file.read(_START_BYTES)
        except Exception:  # The failure that is being explained says more than this one.
            continue
    return None


def _by_content(start: bytes) -> str | None:
    return next((text for pattern, text in _BY_CONTENT.items() if re.match(pattern, start)), None)


def _by_suffix(file_suffix: str) -> str | None:
    return next((text for suffixes, text in _BY_SUFFIX.items() if file_suffix in suffixes), None)


def _as_damaged(path: str, start: bytes) -> str | None:
    """Explain a file that starts like a format that we read, or has the name of one."""
    for pattern, (name, suffixes) in _NAMES_BY_START.items():
        if re.match(pattern, start):
            if suffix(path) in suffixes:
                return f"starts as {name}, but is truncated or damaged. {_AGAIN}"
            return f"seems to be {name}. Check that it is whole, and end its name in {suffixes[0]}."
    if is_archive(path):
        return f"is truncated or damaged, or no archive. {_AGAIN}"
    if re.match(_COMPRESSED_START, start):
        return "is compressed, or truncated. Unpack it, and give the scene inside."
    if suffix(path) in _RAW_SUFFIXES:
        return _RAW
    if re.fullmatch(rb"[^\x00-\x08\x0e-\x1f]+", start) and suffix(path) not in (".vrt", ".hdr"):
        return "holds text, not a scene. If it lists labels, give it with --labels."
    return None
