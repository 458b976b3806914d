"""One module for each format of vector file. Each has `read_file(path, layer)`.

It returns `Features`. A damaged file may raise `OSError` or `ValueError`, which
`vectors.reading` turns into a message for users.
"""

from collections.abc import Callable
from importlib import import_module

from hsiscale.vectors.features import Features

# The module for each suffix. It is imported only when such a file is read.
FORMATS = {
    ".csv": "delimited",
    ".tsv": "delimited",
    ".txt": "delimited",
    ".fgb": "ogr",
    ".gdb": "ogr",
    ".geojson": "ogr",
    ".geojsonl": "ogr",
    ".gml": "ogr",
    ".gpkg": "ogr",
    ".gpx": "ogr",
    ".json": "ogr",
    ".kml": "ogr",
    ".kmz": "ogr",
    ".shp": "ogr",
    ".shz": "ogr",
    ".sqlite": "ogr",
    ".tab": "ogr",
    ".zip": "ogr",
}


def reader_for(suffix: str) -> Callable[[str, str | None], Features]:
    """Return the `read_file` for a suffix in the table."""
    return import_module(f"{__name__}.{FORMATS[suffix]}").read_file
