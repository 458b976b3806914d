"""A product in its folder, ZIP or tar: finding the scene among the files."""

import os
import posixpath
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager

from hsiscale.bands.sensors import band_code, sensor_in, with_code_replaced
from hsiscale.errors import InterruptionError, SceneError, listed
from hsiscale.storage.archives import Member, as_member, is_archive, open_archive
from hsiscale.storage.paths import (
    UnreadableError,
    display_path,
    failed_download,
    is_zarr,
    member_at,
    suffix,
)
from hsiscale.wording import quoted

_RASTER_SUFFIXES = (
    *(".tif", ".tiff", ".geotiff", ".jp2", ".jpeg2000"),
    *(".bsq", ".bil", ".bip", ".img"),
    *(".nc", ".nc4", ".h5", ".hdf5", ".he5", ".mat", ".npy"),
)
_ENVI_DATA_SUFFIXES = ("", ".dat", ".raw", ".bin", ".hyspex", ".envi")  # Only with a header.
_VECTOR_SUFFIXES = (".shp", ".gpkg", ".geojson", ".kml", ".gdbtable")
_ZARR_MARKERS = (".zgroup", ".zarray", "zarr.json")
# Makers' words for the rasters that come with a scene.
_COMPANION = re.compile(
    r"-QL_|(^|[_.-])(mask|rfluncert|unc|uncert|uncertainty|obs|loc|glt|igm|udm2?|quicklook"
    r"|browse|preview|thumbnail)([_.-]|$)",
    re.IGNORECASE,
)
# The file that speaks for a product of many rasters.
_PRODUCT_METADATA = re.compile(
    r"(^|/)(MTD_MSIL(1C|2A)\.xml|L[CETO][^/]+_MTL\.txt|[^/]+\.dim)$", re.I
)
_FOLDER_DEPTH = 3
_ARCHIVE_DEPTH = 2  # DLR delivers a ZIP inside a tar.


def scene_files(path: str) -> list[str]:
    """Return what to open for a path: the scene in a folder or archive, or else the path.

    That is several files only if they are the bands of a product with no metadata to read.
    """
    if os.path.isdir(path):
        if is_zarr(path):
            return [path]
        if suffix(path) == ".data" and os.path.isfile(snap := os.path.splitext(path)[0] + ".dim"):
            return [snap]
        found = _one_scene(_names_in_folder(path))
        # Any other folder may be a format of GDAL's.
        return [os.path.join(path, *name.split("/")) for name in found] or [path]
    if member := as_member(path) or member_at(path):
        if member.name not in (names := open_archive(member.archive).entries):
            raise SceneError(
                f"{display_path(member.archive)} holds no {member.name}. "
                f"It has {listed(names, most=4) or 'no files'}."
            )
        path = member.path
    files = [path]
    for _ in range(_ARCHIVE_DEPTH):
        if is_archive(files[0]):
            files = [Member(files[0], name).path for name in _scene_in_archive(files[0])]
    if is_archive(files[0]):
        raise SceneError(
            f"{display_path(files[0])} lies too deep among archives. Unpack them first."
        )
    return files


def _one_scene(names: Collection[str]) -> list[str]:
    """Return the file or files of the one scene among these, or none if there is not just one."""
    rasters = _likely_scenes(names)
    if len(rasters) == 1:
        return rasters
    metadata = [name for name in _visible(names) if _PRODUCT_METADATA.search(name)]
    if metadata:
        return metadata if len(metadata) == 1 else []
    sensor = sensor_in(*map(posixpath.basename, rasters))
    order = list(sensor.spectrum) if sensor else []
    bands = {
        name: code for name in rasters if (code := band_code(posixpath.basename(name))) in order
    }
    is_one_product = len({with_code_replaced(name, "") for name in bands}) == 1
    is_each_once = len(set(bands.values())) == len(bands)
    if not (is_one_product and is_each_once):
        return []
    return sorted(bands, key=lambda name: order.index(bands[name]))


@contextmanager
def explaining_failure(path: str) -> Iterator[None]:
    """Replace a library's complaint about a file that is no scene at all with what it is."""
    try:
        yield
    except (UnreadableError, InterruptionError):
        if finding := failed_download(path):
            raise SceneError(finding) from None
        if os.path.isdir(path) and not is_zarr(path):
            raise SceneError(f"{display_path(path)} {_describe_folder(path)}") from None
        if suffix(path) in _VECTOR_SUFFIXES:
            raise SceneError(
                f"{display_path(path)} seems to be a vector file, not a scene. Give it with "
                "--labels, --mask or --exclude, and put any pattern after those in quotes."
            ) from None
        raise


def _describe_folder(path: str) -> str:
    """Return what to tell a user who gave a folder that is no scene."""
    names = _likely_scenes(_names_in_folder(path))
    if not names:
        return "is a folder with no scene in it. Give the scene's file."
    pattern = posixpath.join(display_path(path), posixpath.dirname(names[0]), "*")
    return (
        f"is a folder with several rasters: {listed(names, most=4)}. Give one of them, "
        f"or a pattern such as {quoted(pattern + os.path.splitext(names[0])[1])}."
    )


def _scene_in_archive(path: str) -> list[str]:
    names = open_archive(path).entries
    shown = display_path(path)
    if found := _one_scene(names):
        return found
    scenes = _likely_scenes(names) or [name for name in _visible(names) if is_archive(name)]
    if len(scenes) == 1:
        return scenes
    if scenes:
        raise SceneError(
            f"{shown} holds several rasters: {listed(scenes, most=4)}. Name one, as in "
            f"{shown}/{scenes[0]}, or several with a quoted pattern in that place."
        )
    if any(suffix(name) in _VECTOR_SUFFIXES for name in names):
        raise SceneError(
            f"{shown} holds a vector file, not a scene. Give it with --labels or --mask."
        )
    if any(posixpath.basename(name) in _ZARR_MARKERS for name in names):
        raise SceneError(f"{shown} holds a Zarr store. Unpack it, and give the store's folder.")
    raise SceneError(
        f"{shown} holds no scene, only {listed(names, most=4) or 'an empty index'}. "
        "Check that it is the product, and not just its metadata."
    )


def _names_in_folder(folder: str) -> list[str]:
    """Return the files in a folder and a few levels below it, with forward slashes."""
    names = []
    for root, subfolders, files in os.walk(folder):
        parts = [] if root == folder else os.path.relpath(root, folder).split(os.sep)
        if len(parts) + 1 >= _FOLDER_DEPTH or is_zarr(root):
            subfolders.clear()
        names += ["/".join([*parts, file]) for file in files]
    return names


def _visible(names: Collection[str]) -> list[str]:
    """Return the names in order, without hidden files such as those that macOS adds."""
    return sorted(name for name in names if not posixpath.basename(name).startswith("."))


def _likely_scenes(names: Collection[str]) -> list[str]:
    """Return the rasters among these files, without masks and previews if there are others."""
    headers = {name.lower() for name in names if name.lower().endswith(".hdr")}

    def is_raster(name: str) -> bool:
        stem, extension = os.path.splitext(name.lower())
        if extension in _RASTER_SUFFIXES or f"{name.lower()}.hdr" in headers:
            return True
        return extension in _ENVI_DATA_SUFFIXES and f"{stem}.hdr" in headers

    rasters = [name for name in _visible(names) if is_raster(name)]
    spectral_images = [name for name in rasters if "-SPECTRAL_IMAGE" in name.upper()]
    others = [name for name in rasters if not _COMPANION.search(posixpath.basename(name))]
    return spectral_images or others or rasters
