"""The colours and names of classes, from a QGIS vector style."""

from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from hsiscale.legend import parse_colour
from hsiscale.vectors.features import Style


def read_style(document: str | bytes) -> Style | None:
    """The categories of a QGIS vector style, if it has any."""
    try:
        renderer = ElementTree.fromstring(document).find("renderer-v2[@type='categorizedSymbol']")
    except (ElementTree.ParseError, LookupError, ValueError):
        return None
    if renderer is None:
        return None
    symbols = {symbol.get("name"): symbol for symbol in renderer.findall("symbols/symbol")}
    colours, names = {}, {}
    for category in renderer.findall("categories/category"):
        value, symbol = category.get("value", ""), symbols.get(category.get("symbol"), Element(""))
        names[value] = category.get("label", "")
        spelt = [option.get("value") for option in symbol.findall(".//Option[@name='color']")]
        spelt += [option.get("v") for option in symbol.findall(".//prop[@k='color']")]
        if spelt and (colour := parse_colour(spelt[0])):
            colours[value] = colour
    return Style(renderer.get("attr", "").strip('"'), colours, names)
