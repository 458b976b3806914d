"""One module for each format of vector file. Each has `read_file(path, layers)`.

It returns a list of `Features`, one for each layer that the names or patterns in `layers` choose.
A damaged file may raise `OSError` or `ValueError`, which `vectors.reading` turns into a message
for users.
"""

# The module for each suffix. It is imported only when such a file is read.
FORMATS = {
    ".csv": "delimited",
    ".tsv": "delimited",
    ".txt": "delimited",
    ".ods": "workbooks",
    ".xlsm": "workbooks",
    ".xlsx": "workbooks",
    ".scp": "scp",
    ".scpx": "scp",
    ".xml": "envi_xml",
    ".json": "labelme",
    ".fgb": "ogr",
    ".gdb": "ogr",
    ".geojson": "ogr",
    ".geojsonl": "ogr",
    ".gml": "ogr",
    ".gpkg": "ogr",
    ".gpx": "ogr",
    ".kml": "ogr",
    ".kmz": "ogr",
    ".shp": "ogr",
    ".shz": "ogr",
    ".sqlite": "ogr",
    ".tab": "ogr",
    ".zip": "ogr",
}
