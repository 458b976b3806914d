"""Proof that hsiscale got the classes of the layer. A fault on the way would give a wrong map."""

from __future__ import annotations

import math
import sqlite3
import unicodedata
from collections.abc import Iterable, Mapping
from contextlib import closing
from pathlib import Path

from qgis.core import Qgis, QgsProcessingException

from .process import JsonObject

_PLAIN = (str, int, float)  # Not dates or NULL, which QGIS and a file spell differently.


def check_export(
    path: Path, id_field: str, class_field: str, classes: Mapping[int, object]
) -> None:
    """Read the GeoPackage back without QGIS, and compare each feature's class with the layer's."""
    with closing(sqlite3.connect(str(path))) as file:
        (table,) = file.execute("SELECT table_name FROM gpkg_contents").fetchone()
        names = map(_quoted, (id_field, class_field, table))
        query = "SELECT {}, {} FROM {}".format(*names)  # nosec B608  # Each name is quoted.
        written = dict(file.execute(query))
    for feature, value in classes.items():
        # An unsaved edit may be "3" in a field of numbers, and a blank or NaN becomes NULL.
        is_comparable = isinstance(value, _PLAIN) and _bare(value) not in ("", "nan", "null")
        if is_comparable and not _is_same(written.get(feature), value):
            raise _mismatch(f"feature {feature} is {value!r}, and became {written.get(feature)!r}")


def check_classes_read(read: Iterable[JsonObject], classes: Mapping[int, object]) -> None:
    """Refuse a class that the layer has under neither its name nor its code."""
    if not any(isinstance(value, _PLAIN) for value in classes.values()):
        return
    known = {_bare(value) for value in classes.values()} | {"other"}  # Beside a single class.
    for entry in read:
        if _bare(entry["name"]) not in known and _bare(entry["code"]) not in known:
            raise _mismatch(f"it read a class {entry['name']!r}, which the field does not have")


def _is_same(one: object, other: object) -> bool:
    if isinstance(one, float) and isinstance(other, float):  # QGIS rounds to the field's precision.
        return math.isclose(one, other, rel_tol=1e-6)
    return _bare(one) == _bare(other)


def _bare(value: object) -> str:
    """Return a class without what hsiscale may tidy away, such as spaces, or the 0 of 3.0."""
    text = unicodedata.normalize("NFC", str(int(value) if isinstance(value, bool) else value))
    visible = "".join(letter for letter in text if letter.isprintable() and letter != " ")
    try:
        return str(float(visible.replace(",", ".")))
    except ValueError:
        return visible.casefold()


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _mismatch(detail: str) -> QgsProcessingException:
    return QgsProcessingException(
        f"The labels did not reach hsiscale as they are in the layer: {detail}. Nothing was "
        f"written. This is a fault of the plugin in QGIS {Qgis.version()}, so please report it. "
        "Until it is mended, save the layer and use the hsiscale command."
    )
