"""ZIP archives and XML documents of labels. They are read in place, and never unpacked to disk."""

import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from hsiscale.errors import LabelError
from hsiscale.storage.paths import display_path, open_binary
from hsiscale.storage.text import decode

MOST_VECTOR_BYTES = 2_000_000_000
MOST_DOCUMENT_BYTES = 200_000_000  # For a workbook or an XML document, which is parsed in memory.

# The last two stand for a password, and for a compression method that Python lacks.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, NotImplementedError)


@contextmanager
def open_archive(path: str, most_bytes: int) -> Iterator[zipfile.ZipFile]:
    """Open an archive whose files are whole, and no larger than this in all.

    Damage raises `OSError`. The checksums are tested here because GDAL can read past a bad one.
    """
    try:
        with open_binary(path) as file, zipfile.ZipFile(file) as archive:
            size = sum(member.file_size for member in archive.infolist())
            if size > most_bytes:
                raise LabelError(
                    f"{display_path(path)} unpacks to {size / 1e6:,.0f} MB, and the limit is "
                    f"{most_bytes / 1e6:,.0f} MB. Save the labels alone, as a GeoPackage or CSV."
                )
            if damaged := archive.testzip():
                raise OSError(f"its part {damaged!r} is damaged")
            yield archive
    except _DAMAGE as error:
        raise OSError(str(error) or "it ends too soon") from error


def member_names(archive: zipfile.ZipFile) -> list[str]:
    """Return the names of the files, without the copies of their attributes that macOS adds."""
    return [name for name in archive.namelist() if "__MACOSX" not in name]


def parse_xml(file: IO[bytes], name: str) -> Element:
    """Return the root element, or raise `ValueError`.

    The encoding is found from the bytes, since editors change it and leave the declaration.
    """
    content = file.read(MOST_DOCUMENT_BYTES + 1)
    if len(content) > MOST_DOCUMENT_BYTES:
        raise ValueError(f"it is past the limit of {MOST_DOCUMENT_BYTES / 1e6:.0f} MB")
    text = decode(content, name)
    if "<!ENTITY" in text:  # Entities can expand without bound.
        raise ValueError("it declares XML entities")
    try:
        return ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", text))
    except ElementTree.ParseError as error:
        raise ValueError(f"it is not well-formed XML ({error})") from error
