"""ENVI's `map info`, and the other fields of a header that place a scene on the Earth."""

import re
import uuid
from dataclasses import replace

from rasterio.crs import CRS
from rasterio.io import MemoryFile

from hsiscale.errors import SceneError, warn
from hsiscale.grid import Grid
from hsiscale.scenes.formats.envi.header import Header

# The start of the header of a tiny image, and that image.
_STAND_IN_HEADER = "ENVI\nsamples = 2\nlines = 2\nbands = 1\ndata type = 1\ninterleave = bsq\n"
_STAND_IN_PIXELS = bytes(4)

# The reference pixel's column and row, its easting and northing, and a pixel's width and height.
_NUMBER_COUNT = 6
_BAND_S_NORTHINGS = (3.5e6, 4.5e6)  # UTM's latitude band S runs from 32° to 40° north.


def map_grid(map_info: str, height: int, width: int, header: Header | None = None) -> Grid:
    """Return the grid that `map info` describes, with any other such fields of the header.

    GDAL interprets them, on a tiny image in memory, so that maps lie where a GIS shows the scene.
    """
    text = _STAND_IN_HEADER
    if map_info:
        text += f"map info = {{{_standardised(map_info)}}}\n"
    for key in ("projection info", "coordinate system string", "geo points"):
        if header and header.get(key):
            separator = ",\n" if key == "geo points" else ","  # GDAL drops long lines.
            text += f"{key} = {{{separator.join(header.texts(key))}}}\n"
    folder = uuid.uuid4().hex
    with (
        MemoryFile(text.encode("ascii", "replace"), dirname=folder, filename="grid.hdr"),
        MemoryFile(_STAND_IN_PIXELS, dirname=folder, filename="grid.img") as file,
        file.open(driver="ENVI") as dataset,
    ):
        grid = Grid.of_dataset(dataset)
    crs = None if grid.crs and grid.crs.startswith("LOCAL_CS") else grid.crs
    if grid.gcps:  # `geo points` are latitudes and longitudes, which GDAL does not say.
        return Grid.of_control_points(height, width, grid.gcps, CRS.from_epsg(4326).to_wkt())
    return replace(grid, height=height, width=width, crs=crs)


def _standardised(map_info: str) -> str:
    """Return `map info` without the makers' own spellings, which GDAL would misread."""
    projection, *rest = (_standard_item(item) for item in map_info.split(","))
    numbers, details = rest[:_NUMBER_COUNT], rest[_NUMBER_COUNT:]
    try:
        _col, _row, _easting, northing, _pixel_width, _pixel_height = map(float, numbers)
    except ValueError:
        raise SceneError(f"Cannot read the map info {{{map_info}}}. Correct the header.") from None
    if projection.upper() == "UTM" and len(details) >= 2:
        zone, hemisphere, *others = details
        if len(hemisphere) == 1:
            details = [zone, _hemisphere_of(hemisphere.upper(), northing), *others]
    return ", ".join([projection, *numbers, *details])


def _standard_item(item: str) -> str:
    """Tidy the spaces, and write an item such as `Units  meters` as `units=meters`."""
    item = " ".join(item.split())
    return re.sub(r"(?i)^(?P<key>units|rotation)[ =]+", lambda m: m["key"].lower() + "=", item)


def _hemisphere_of(letter: str, northing: float) -> str:
    """Return North or South for a latitude band, which Resonon writes in their place.

    N to X lie north of the equator. S may also be short for South, so the northing decides.
    """
    if letter != "S":
        return "North" if letter >= "N" else "South"
    lowest, highest = _BAND_S_NORTHINGS
    if lowest < northing < highest:
        warn("The map info's hemisphere is `S`, taken as latitude band S, in the north.")
        return "North"
    return "South"
