"""The layers that the algorithms return, and how they look once loaded."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial

from qgis.core import (
    QgsCategorizedSymbolRenderer,
    QgsEditorWidgetSetup,
    QgsFeature,
    QgsFields,
    QgsFillSymbol,
    QgsLineSymbol,
    QgsMarkerSymbol,
    QgsPalettedRasterRenderer,
    QgsProcessingException,
    QgsRasterLayer,
    QgsRendererCategory,
    QgsSingleSymbolRenderer,
    QgsVectorLayer,
    QgsWkbTypes,
)
from qgis.PyQt.QtGui import QColor
from qgis.PyQt.QtXml import QDomDocument

from .delivery.open_files import files_closed
from .inputs import Snapshot
from .job import Job
from .process import JsonObject
from .vectors import make_feature, make_fields

REFERENCE_FIELD = "reference"
IS_A_MAP = "hsiscale/map"  # A property of the layers that show a map of classes.

# What the layer of suspects takes from `classify --json`, with each field's type.
_FINDINGS = {"class": "string", "looks_like": "string", "probability": "double", "pixels": "long"}
SUSPECT_COLOUR = "#ff00ff"  # No land cover is drawn in magenta.


def style_map(job: Job, summary: JsonObject, name: str = "OUTPUT") -> None:
    """Give the map its style when it loads. Processing ignores the `.qml` file beside it."""
    restyle = partial(colour_classes, summary["classes"])
    if summary["target"] != "classes":
        restyle = partial(import_style, (job.folder / f"{name.lower()}.qml").read_bytes())
    job.placing.expect(name, job.destinations[name], restyle)


def write_suspects(job: Job, suspects: Sequence[JsonObject]) -> dict[str, object]:
    """Write a copy of each label that looks like another class, to the SUSPECTS parameter."""
    labels = job.inputs.read("LABELS")
    shapes = {label.id(): label.geometry() for label in labels.features}
    fields = make_fields({"label_id": "long", **_FINDINGS})
    features = []
    for suspect in suspects:
        values = [suspect["fid"], *(suspect[name] for name in _FINDINGS)]
        features.append(make_feature(fields, shapes[suspect["fid"]], values))
    return write_layer(job, "SUSPECTS", labels._replace(fields=fields, features=features), _outline)


def read_layer(source: str) -> Snapshot:
    """Return a layer that hsiscale wrote, without its ids. It is open until all of it is read."""
    layer = QgsVectorLayer(source, "", "ogr")
    fields = QgsFields()
    for field in layer.fields():
        if field.name() != "fid":
            fields.append(field)

    def features() -> Iterator[QgsFeature]:
        for row in layer.getFeatures():
            yield make_feature(fields, row.geometry(), [row[name] for name in fields.names()])

    return Snapshot("", fields, layer.crs(), layer.wkbType(), features())


def write_layer(
    job: Job, name: str, layer: Snapshot, on_load: Callable[[QgsVectorLayer], None]
) -> dict[str, object]:
    """Write an output layer, unless it is skipped, and return its entry in the results."""
    with files_closed([job.placing.destination(name)]):
        sink, identifier = job.algorithm.parameterAsSink(
            *job.asking(name), layer.fields, layer.geometry_type, layer.crs
        )
        if sink is None:
            return {}
        if not all(map(sink.addFeature, layer.features)):
            raise QgsProcessingException(f"Cannot write {identifier}: {sink.lastError()}")
        del sink  # The only way to close its file.
    job.placing.expect(name, identifier, on_load)
    return {name: identifier}


def colour_classes(classes: Sequence[JsonObject], layer: QgsRasterLayer) -> None:
    """Set the legend, and keep whatever transparency the user gave the layer or a class."""
    earlier = layer.renderer()
    is_legend = isinstance(earlier, QgsPalettedRasterRenderer)
    alphas = {entry.label: entry.color.alpha() for entry in earlier.classes()} if is_legend else {}
    palette = []
    for entry in classes:
        colour = QColor(entry["color"])
        colour.setAlpha(alphas.get(entry["name"], 255))
        palette.append(QgsPalettedRasterRenderer.Class(entry["code"], colour, entry["name"]))
    renderer = QgsPalettedRasterRenderer(layer.dataProvider(), 1, palette)
    renderer.copyCommonProperties(earlier)
    layer.setCustomProperty(IS_A_MAP, True)
    layer.setRenderer(renderer)


def colour_polygons(field: str, classes: Sequence[JsonObject], layer: QgsVectorLayer) -> None:
    categories = []
    for entry in classes:
        fill = QgsFillSymbol.createSimple({"color": entry["color"], "outline_width": "0.1"})
        categories.append(QgsRendererCategory(entry["name"], fill, entry["name"]))
    if categories:  # A quantity has none.
        layer.setRenderer(QgsCategorizedSymbolRenderer(field, categories))
        layer.setCustomProperty(IS_A_MAP, True)


def import_style(qml: bytes, layer: QgsRasterLayer) -> None:
    opacity = layer.opacity()
    document = QDomDocument()
    document.setContent(qml)
    layer.importNamedStyle(document)
    layer.setOpacity(opacity)


def _outline(layer: QgsVectorLayer) -> None:
    """Draw a bright line round each feature, which leaves the map beneath it in view."""
    line = {"outline_color": SUSPECT_COLOUR, "outline_width": "0.7"}
    if layer.geometryType() == QgsWkbTypes.GeometryType.PolygonGeometry:
        symbol = QgsFillSymbol.createSimple({**line, "style": "no"})
    elif layer.geometryType() == QgsWkbTypes.GeometryType.LineGeometry:
        symbol = QgsLineSymbol.createSimple(line)
    else:
        symbol = QgsMarkerSymbol.createSimple({**line, "color": "0,0,0,0", "size": "4"})
    layer.setRenderer(QgsSingleSymbolRenderer(symbol))
    layer.setDisplayExpression('"class" || \' looks like \' || "looks_like"')


def offer_classes(class_names: list[str], layer: QgsVectorLayer) -> None:
    """Make the reference field a drop-down list of the classes, if there are any."""
    if class_names:
        setup = QgsEditorWidgetSetup("ValueMap", {"map": [{name: name} for name in class_names]})
        layer.setEditorWidgetSetup(layer.fields().lookupField(REFERENCE_FIELD), setup)
