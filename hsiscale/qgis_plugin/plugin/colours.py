"""The colours that the classes already have, as a `.qml` file from which hsiscale reads them."""

from __future__ import annotations

from xml.etree.ElementTree import Element, SubElement, tostring  # nosec B405  # It parses nothing.

from qgis.core import (
    QgsCategorizedSymbolRenderer,
    QgsPalettedRasterRenderer,
    QgsRasterLayer,
    QgsVectorLayer,
)
from qgis.PyQt.QtGui import QColor


def label_style(labels: QgsVectorLayer | None, field: str, maps: list[QgsRasterLayer]) -> bytes:
    """Return the categories of the labels, and then the legends of the maps that will be replaced.

    hsiscale gives a class the first colour that it finds, so a new class changes no other's.
    """
    root = Element("qgis")
    renderer = labels.renderer() if labels is not None else None
    if isinstance(renderer, QgsCategorizedSymbolRenderer):
        node = _add_renderer(root, renderer.classAttribute())
        for category in renderer.categories():
            is_merged = isinstance(category.value(), list)
            label = "" if is_merged else category.label()
            for member in category.value() if is_merged else [category.value()]:
                # The main colour, which for hollow polygons is the outline's.
                _add_category(node, class_text(member), label, category.symbol().color())
    for renderer in (layer.renderer() for layer in maps):
        if isinstance(renderer, QgsPalettedRasterRenderer):
            node = _add_renderer(root, field)
            for entry in renderer.classes():  # By code, for a field of numbers.
                _add_category(node, class_text(entry.value), "", entry.color)
            for entry in renderer.classes():
                _add_category(node, entry.label, "", entry.color)
    return tostring(root)


def _add_renderer(root: Element, field: str) -> Element:
    node = SubElement(root, "renderer-v2", type="categorizedSymbol", attr=field)
    node.extend([Element("categories"), Element("symbols")])
    return node


def _add_category(renderer: Element, value: str, label: str, colour: QColor) -> None:
    categories, symbols = renderer
    number = str(len(symbols))
    symbol = SubElement(symbols, "symbol", name=number)
    SubElement(symbol, "Option", name="color", value=colour.name())
    SubElement(categories, "category", value=value, label=label, symbol=number)


def class_text(value: object) -> str:
    """Return a category's value as hsiscale spells a class: trimmed, and 3.0 as 3."""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value).strip()
