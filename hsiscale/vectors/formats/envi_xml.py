"""ENVI's regions of interest as XML, which ENVI has written since version 5.1.

A `Region` holds shapes in a `GeometryDef`, with their CRS, and single pixels in a `PixelDef`.
"""

import re
from collections.abc import Iterator, Sequence
from xml.etree.ElementTree import Element

import numpy as np
import pyproj
import shapely

from hsiscale.errors import LabelError, warn
from hsiscale.storage.paths import display_path, open_binary
from hsiscale.vectors.archives import parse_xml
from hsiscale.vectors.features import Features
from hsiscale.vectors.formats.envi_regions import Frame, Region, features_of_regions, pixel_centres

_SIZE = r"dims=(?P<width>[0-9]+), *(?P<height>[0-9]+)"


def read_file(path: str, layers: Sequence[str]) -> list[Features]:
    """Return one `Features` for each CRS or image that the regions were drawn in."""
    name = display_path(path)
    with open_binary(path) as file:
        root = parse_xml(file, name)
    by_frame: dict[Frame, list[Region]] = {}
    for number, element in enumerate(root.iter("Region"), 1):
        class_name = element.get("name", "")
        try:
            shapes = list(_shapes(element)) or [(Frame(), None)]
        except shapely.errors.ShapelyError as error:
            raise ValueError(f"region {number} has a broken shape") from error
        if any("threshold" in child.tag.lower() for child in element):
            warn(f"{name}: left out the band threshold of {class_name}. Convert it to pixels.")
        for frame, shape in shapes:
            region = Region(number, class_name, element.get("color"), shape)
            by_frame.setdefault(frame, []).append(region)
    if not by_frame:
        raise LabelError(f"{name} holds no regions. Save them again.")
    return [features_of_regions(regions, frame, name) for frame, regions in by_frame.items()]


def _shapes(region: Element) -> Iterator[tuple[Frame, shapely.Geometry | None]]:
    for definition in region.findall("GeometryDef"):
        frame = Frame(crs=_crs(definition.findtext("CoordSysStr", "")))
        for element in definition:
            if element.tag != "CoordSysStr":
                yield frame, _shape(element)
    for definition in region.findall("PixelDef"):
        frame = Frame.of_image(re.search(_SIZE, definition.findtext("SpatialRef", "")))
        yield frame, pixel_centres(np.floor(_coordinates(definition)))


def _shape(element: Element) -> shapely.Geometry | None:
    kind = element.tag.lower()
    if kind == "polygon":
        exterior = element.find("Exterior")
        if exterior is None:
            return None
        rings = element.findall("Interior//Coordinates")
        return shapely.Polygon(_coordinates(exterior), [_coordinates(ring) for ring in rings])
    if "point" in kind:
        return shapely.MultiPoint(_coordinates(element))
    if "line" in kind:
        return shapely.MultiLineString([_coordinates(line) for line in element.iter("Coordinates")])
    return None


def _coordinates(element: Element) -> np.ndarray:
    """Return all the pairs of x and y within an element."""
    words = [word for part in element.iter("Coordinates") for word in (part.text or "").split()]
    numbers = np.array([float(word.rstrip(",").replace(",", ".")) for word in words])
    if len(numbers) % 2 or not np.isfinite(numbers).all():
        raise ValueError("its coordinates are not pairs of numbers")
    return numbers.reshape(-1, 2)


def _crs(text: str) -> str | None:
    if text.strip().lower() in ("", "none"):
        return None
    try:
        return pyproj.CRS.from_user_input(text.strip()).to_wkt()
    except pyproj.exceptions.CRSError as error:
        raise ValueError("its CoordSysStr is no CRS") from error
