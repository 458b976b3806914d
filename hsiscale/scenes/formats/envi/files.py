"""Finding an ENVI header by its data file, and the data file by its header."""

import os

from hsiscale.storage.paths import file_name, find_beside, open_binary, suffix

USUAL_DATA_SUFFIXES = (".img", ".dat", ".bsq", ".bil", ".bip", ".raw", ".bin")
TIFF_SUFFIXES = (".tif", ".tiff")
_DATA_SUFFIXES = (*USUAL_DATA_SUFFIXES, ".hyspex", ".envi")
_PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".jp2", ".gpkg", ".bmp", ".gif")
_LARGEST_HEADER_BYTES = 16 << 20
_SIGNATURE_BYTES = 64


def read_header_bytes(path: str) -> bytes:
    with open_binary(path) as file:
        return file.read(_LARGEST_HEADER_BYTES)


def has_signature(content: bytes) -> bool:
    """Whether a header is ENVI's, since other formats have a .hdr too."""
    start = content[:_SIGNATURE_BYTES].replace(b"\0", b"")  # UTF-16 pads each letter.
    return b"ENVI" in start.upper()


def header_beside(data_path: str) -> str | None:
    """Find `scene.img.hdr` or `scene.hdr` for `scene.img`, which may also end in `.gz`."""
    name = file_name(data_path)
    unzipped = name.removesuffix(".gz")
    stems = [name, unzipped]
    # A picture of a scene often lies beside it under the same name, and the header is not its own.
    if suffix(unzipped) not in _PICTURE_SUFFIXES:
        stem, _ = os.path.splitext(unzipped)
        stems.append(stem)
    names = (stem + end for stem in dict.fromkeys(stems) for end in (".hdr", ".HDR"))
    return find_beside(data_path, names)


def data_beside(header_path: str, interleave: str, file_type: str) -> str | None:
    """Find the file that a header describes. A TIFF comes last, unless the header names one."""
    stem = file_name(header_path)[: -len(".hdr")]
    raw_suffixes = (f".{interleave.lower()}", *_DATA_SUFFIXES)
    if "tiff" in file_type.lower():
        suffixes = ("", *TIFF_SUFFIXES, *raw_suffixes)
    else:
        suffixes = ("", *raw_suffixes, *TIFF_SUFFIXES)
    names = (stem + spelling for end in suffixes for spelling in (end, end.upper(), end + ".gz"))
    return find_beside(header_path, dict.fromkeys(names))
