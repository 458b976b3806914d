"""A layer of labels. Its classes are the categories of its style, so one may have no label yet."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from qgis.core import (
    QgsCategorizedSymbolRenderer,
    QgsCoordinateReferenceSystem,
    QgsCoordinateTransformContext,
    QgsEditFormConfig,
    QgsFeatureRequest,
    QgsGeometry,
    QgsProcessingException,
    QgsRendererCategory,
    QgsSymbol,
    QgsVectorFileWriter,
    QgsVectorLayer,
    QgsVectorLayerUtils,
    QgsWkbTypes,
)
from qgis.PyQt.QtGui import QColor

from ..colours import class_text
from ..vectors import Snapshot, make_fields
from .saving import Saver

CLASS_FIELD = "class"
_OWN = "hsiscale/labels"  # A property of the layers that the panel made.


class LabelClass(NamedTuple):
    """`colour` is empty until the class is in the layer's style."""

    name: str
    colour: str
    labels: int = 0


def open_or_create(path: Path, crs: QgsCoordinateReferenceSystem) -> QgsVectorLayer:
    if not path.exists():
        options = QgsVectorFileWriter.SaveVectorOptions()
        options.driverName, options.layerName = "GPKG", "labels"
        fields, shapes = make_fields({CLASS_FIELD: "string"}), QgsWkbTypes.Type.MultiPolygon
        context = QgsCoordinateTransformContext()
        QgsVectorFileWriter.create(str(path), fields, shapes, crs, context, options)
    opening = QgsVectorLayer.LayerOptions()
    opening.skipCrsValidation = True
    layer = QgsVectorLayer(str(path), "Labels", "ogr", opening)
    if not layer.isValid():
        raise QgsProcessingException(f"Cannot open {path}. Move it away, or choose other labels.")
    layer.setCrs(crs)  # A GeoPackage with none is read as geographic.
    layer.setCustomProperty(_OWN, True)
    form = layer.editFormConfig()
    form.setSuppress(QgsEditFormConfig.FeatureFormSuppress.SuppressOn)
    layer.setEditFormConfig(form)
    return layer


def likely_field(layer: QgsVectorLayer) -> str:
    """Return the field by which it is styled, or else one that is called so, or one of text."""
    renderer, fields = layer.renderer(), layer.fields()
    styled = renderer.classAttribute() if isinstance(renderer, QgsCategorizedSymbolRenderer) else ""
    names = [styled, CLASS_FIELD, *(field.name() for field in fields if not field.isNumeric())]
    found = [index for index in map(fields.lookupField, filter(None, names)) if index >= 0]
    return str(fields[found[0] if found else len(fields) - 1].name()) if len(fields) else ""


class LabelLayer:
    """Shapes are in the layer's CRS. `current` is the class of the next label, by any tool."""

    def __init__(self, layer: QgsVectorLayer, field: str) -> None:
        self.layer, self.field = layer, field
        self.current = ""
        self.saver = Saver(layer, self._fill_in_blanks)

    def snapshot(self) -> Snapshot:
        layer = self.layer
        features = list(layer.getFeatures())
        return Snapshot(layer.name(), layer.fields(), layer.crs(), layer.wkbType(), features)

    def classes(self) -> list[LabelClass]:
        request = QgsFeatureRequest().setFlags(QgsFeatureRequest.Flag.NoGeometry)
        counts = Counter(_name(feature[self._index]) for feature in self.layer.getFeatures(request))
        colours = {_name(one.value()): one.symbol().color().name() for one in self._categories()}
        names = filter(None, {**colours, **counts})
        return [LabelClass(name, colours.get(name, ""), counts[name]) for name in names]

    def as_class(self, typed: str) -> str:
        """Return the class that a typed name stands for, which may be a new one."""
        name = typed.strip()
        if self.layer.fields()[self._index].isNumeric() and not name.isdecimal():
            raise QgsProcessingException(f"The field {self.field} holds numbers, so type a number.")
        return next((c.name for c in self.classes() if c.name.casefold() == name.casefold()), name)

    def give_colours(self, colours: Mapping[str, str]) -> None:
        """Add to the style those of these classes that it lacks."""
        categories = self._categories()
        styled = {_name(category.value()) for category in categories}
        for name in (name for name in colours if name not in styled):
            symbol = QgsSymbol.defaultSymbol(self.layer.geometryType())
            symbol.setColor(QColor(colours[name]))
            symbol.setOpacity(0.7)
            symbol.symbolLayer(0).setStrokeColor(QColor("white"))  # It shows on the live map.
            categories.append(QgsRendererCategory(name, symbol, name))
        self._style(categories)

    def rename(self, old: str, new: str) -> None:
        """The name of another class merges the two, and none removes a class that has no labels."""
        ids = [one.id() for one in self.layer.getFeatures() if _name(one[self._index]) == old]
        if ids and not new:
            raise QgsProcessingException(f"{old} has labels. Erase those first, or merge it.")
        with self._editing():
            for feature_id in ids:
                self.layer.changeAttributeValue(feature_id, self._index, new)
        categories = self._categories()
        is_gone = not new or new in (_name(category.value()) for category in categories)
        for category in [one for one in categories if _name(one.value()) == old]:
            category.setValue(None if is_gone else new)
            category.setLabel(new)
            categories = [one for one in categories if not (is_gone and one is category)]
        self._style(categories)
        self.current = new if self.current == old else self.current

    def add(self, shape: QgsGeometry, name: str) -> None:
        """Label a shape, in place of any other class there. A layer of points gets one within."""
        layer = self.layer
        if layer.geometryType() == QgsWkbTypes.GeometryType.LineGeometry:
            raise QgsProcessingException(f"“{layer.name()}” holds lines. Use QGIS's own tools.")
        if layer.subsetString():
            raise QgsProcessingException(f"Clear the filter of “{layer.name()}” to add labels.")
        is_of_points = layer.geometryType() == QgsWkbTypes.GeometryType.PointGeometry
        with self._editing():
            for other in list(layer.getFeatures(shape.boundingBox())):
                is_other_class = _name(other[self._index]) != name
                if is_other_class and shape.intersection(other.geometry()).area() > 0:
                    layer.deleteFeature(other.id())
                    rest = other.geometry().difference(shape)
                    self._add(rest, dict(enumerate(other.attributes())))
            self._add(shape.pointOnSurface() if is_of_points else shape, {self._index: name})

    def erase(self, shape: QgsGeometry) -> None:
        """Remove the newest label that a shape touches."""
        found = self.layer.getFeatures(shape.boundingBox())
        ids = [feature.id() for feature in found if feature.geometry().intersects(shape)]
        if ids:
            with self._editing():
                self.layer.deleteFeature(max(ids))

    @property
    def _index(self) -> int:
        return int(self.layer.fields().lookupField(self.field))

    def _add(self, shape: QgsGeometry, values: Mapping[int, object]) -> None:
        keys = self.layer.dataProvider().pkAttributeIndexes()
        values = {index: value for index, value in values.items() if index not in keys}
        for part in [] if shape.isEmpty() else shape.coerceToType(self.layer.wkbType()):
            self.layer.addFeature(QgsVectorLayerUtils.createFeature(self.layer, part, values))

    @contextmanager
    def _editing(self) -> Iterator[None]:
        if not (self.layer.isEditable() or self.layer.startEditing()):
            raise QgsProcessingException(
                f"“{self.layer.name()}” cannot be edited. Save a copy, and choose that as Labels."
            )
        self.layer.beginEditCommand("Edit the labels")
        try:
            yield
        finally:
            self.layer.endEditCommand()
        self.saver.save()
        self.layer.triggerRepaint()

    def _fill_in_blanks(self) -> None:
        for feature_id, feature in self.layer.editBuffer().addedFeatures().items():
            if self.current and not _name(feature[self._index]):
                self.layer.changeAttributeValue(feature_id, self._index, self.current)

    def _categories(self) -> list[QgsRendererCategory]:
        renderer = self.layer.renderer()
        is_by_class = (
            isinstance(renderer, QgsCategorizedSymbolRenderer)
            and self.layer.fields().lookupField(renderer.classAttribute()) == self._index
        )
        return list(renderer.categories()) if is_by_class else []

    def _style(self, categories: list[QgsRendererCategory]) -> None:
        self.layer.setRenderer(QgsCategorizedSymbolRenderer(self.field, categories))
        self.layer.emitStyleChanged()
        self.layer.triggerRepaint()
        if self.layer.customProperty(_OWN):  # The command takes the colours from there too.
            file = Path(self.layer.source().partition("|")[0])
            self.layer.saveNamedStyle(str(file.with_suffix(".qml")))


def _name(value: object) -> str:
    """A blank has no name, and nor has a category of several values."""
    return class_text(value) if isinstance(value, (str, int, float)) else ""
