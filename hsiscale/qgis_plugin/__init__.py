"""The QGIS plugin: its source is in `plugin/`, and `archive` zips it for *Install from ZIP*."""
