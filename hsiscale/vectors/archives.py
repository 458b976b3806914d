"""ZIP archives of labels. They are read in place, and nothing is ever unpacked to disk."""

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

from hsiscale.errors import LabelError
from hsiscale.storage.paths import display_path, open_binary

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
