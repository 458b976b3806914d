"""The colours that the classes already have, as a `.qml` file from which hsiscale reads them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, tostring  # nosec B405  # It parses nothing.

from qgis.core import (
    QgsCategorizedSymbolRenderer,
    QgsPalettedRasterRenderer,
    QgsRasterLayer,
    QgsVectorLayer,
)


class _Category(NamedTuple):
    value: str
    label: str
    colour: str


def label_style(labels: QgsVectorLayer | None, field: str, maps: list[QgsRasterLayer]) -> bytes:
    """Return the categories of the labels, and then the legends of the maps that will be replaced.

    hsiscale gives a class the first colour that it finds, so a new class changes no other's.
    """
    root = Element("qgis")
    renderer = labels.renderer() if labels is not None else None
    if isinstance(renderer, QgsCategorizedSymbolRenderer):
        _add_renderer(root, renderer.classAttribute(), _categories_of_labels(renderer))
    for renderer in (layer.renderer() for layer in maps):
        if isinstance(renderer, QgsPalettedRasterRenderer):
            _add_renderer(root, field, _categories_of_map(renderer))
    return tostring(root)


def _categories_of_labels(renderer: QgsCategorizedSymbolRenderer) -> Iterator[_Category]:
    """Yield each category with its main colour, which for hollow polygons is the outline's."""
    for category in renderer.categories():
        is_merged = isinstance(category.value(), list)
        label = "" if is_merged else category.label()
        for member in category.value() if is_merged else [category.value()]:
            yield _Category(class_text(member), label, category.symbol().color().name())


def _categories_of_map(renderer: QgsPalettedRasterRenderer) -> Iterator[_Category]:
    """Yield each class under its code, for a field of numbers, and under its name."""
    classes = renderer.classes()
    yield from (_Category(class_text(entry.value), "", entry.color.name()) for entry in classes)
    yield from (_Category(entry.label, "", entry.color.name()) for entry in classes)


def _add_renderer(root: Element, field: str, entries: Iterator[_Category]) -> None:
    node = SubElement(root, "renderer-v2", type="categorizedSymbol", attr=field)
    categories = SubElement(node, "categories")
    symbols = SubElement(node, "symbols")
    for number, entry in enumerate(entries):
        symbol = SubElement(symbols, "symbol", name=str(number))
        SubElement(symbol, "Option", name="color", value=entry.colour)
        SubElement(categories, "category", value=entry.value, label=entry.label, symbol=str(number))


def class_text(value: object) -> str:
    """Return a category's value as hsiscale spells a class: trimmed, and 3.0 as 3."""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value).strip()
