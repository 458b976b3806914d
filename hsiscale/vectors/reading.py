"""Reading a vector file of any format, with a message for users if it cannot be read."""

import os
import re

from hsiscale.errors import LabelError
from hsiscale.storage.paths import display_path, is_local, suffix
from hsiscale.vectors.features import Features
from hsiscale.vectors.formats import FORMATS, reader_for


def is_vector(path: str) -> bool:
    """Whether the file's suffix is that of a vector format."""
    return suffix(path) in FORMATS


def read_features(path: str, layer: str | None = None) -> Features:
    """Read a file that `is_vector` accepts. `layer` chooses among several layers."""
    if is_local(path) and not os.path.exists(path):
        raise LabelError(f"{display_path(path)} does not exist. Check the path.")
    read_file = reader_for(suffix(path))
    try:
        return read_file(path, layer)
    except (OSError, ValueError) as error:
        raise LabelError(
            f"Cannot read {display_path(path)}: {_short_reason(error, path)}. "
            "Check that it is whole, with all its parts."
        ) from error


def _short_reason(error: Exception, path: str) -> str:
    """Return the error's first clause, with "it" for the file and for GDAL's copy in memory."""
    first_clause, _, _ = str(error).partition(";")
    reason = first_clause.replace(path, "it")
    return re.sub(r"'?/vsimem/\S+", "it", reason).rstrip(".")
