"""The live map in the project: just under the labels, and never saved with it."""

from __future__ import annotations

from itertools import takewhile
from typing import TYPE_CHECKING

from qgis.core import (
    QgsColorRampShader,
    QgsLayerTreeLayer,
    QgsMapLayer,
    QgsProject,
    QgsRasterLayer,
    QgsRasterShader,
    QgsSingleBandPseudoColorRenderer,
    QgsVectorLayer,
)
from qgis.PyQt.QtCore import QTimer
from qgis.PyQt.QtGui import QColor
from qgis.PyQt.QtXml import QDomDocument
from qgis.utils import iface

from ..delivery.open_files import move_layer
from ..delivery.placing import move_node
from ..output_layers import SUSPECT_COLOUR, colour_classes

if TYPE_CHECKING:
    from ..process import JsonObject

_OPACITY = 0.45
_SURE, _IN_DOUBT = 0.9, 0.4  # Confidences.


def open_raster(path: str, name: str) -> QgsRasterLayer:
    options = QgsRasterLayer.LayerOptions()
    options.skipCrsValidation = True
    return QgsRasterLayer(path, name, "gdal", options)


def node_of(layer: QgsMapLayer | None) -> QgsLayerTreeLayer | None:
    return None if layer is None else QgsProject.instance().layerTreeRoot().findLayer(layer.id())


def is_visible(layer: QgsMapLayer | None) -> bool:
    node = node_of(layer)
    return node is not None and node.isVisible()


def set_visible(layer: QgsMapLayer | None, visible: bool) -> None:
    node = node_of(layer)
    if node is not None:
        node.setItemVisibilityChecked(visible)


def add_on_top(layer: QgsMapLayer) -> None:
    QgsProject.instance().addMapLayer(layer, False)
    QgsProject.instance().layerTreeRoot().insertLayer(0, layer).setExpanded(False)


def add_picture(layer: QgsRasterLayer) -> None:
    """It goes under the vector layers at the top, which may guide the labelling."""
    add_on_top(layer)
    _, *others = QgsProject.instance().layerTreeRoot().findLayers()
    vectors = list(takewhile(lambda node: isinstance(node.layer(), QgsVectorLayer), others))
    if vectors:
        move_node(node_of(layer), vectors[-1], below=True)


def put_under(layer: QgsMapLayer, labels: QgsMapLayer) -> None:
    """Add or move a layer, and leave the labels active."""
    if node_of(layer) is None:
        add_on_top(layer)
    nodes = QgsProject.instance().layerTreeRoot().findLayers()
    order = [node.layerId() for node in nodes]
    if labels.id() in order and order.index(layer.id()) != order.index(labels.id()) + 1:
        move_node(node_of(layer), node_of(labels), below=True)
        iface.setActiveLayer(labels)


class LiveLayer:
    """It shows the classes or their doubt, or is hidden."""

    def __init__(self, picture: QgsRasterLayer) -> None:
        self.is_wanted = True
        self.shows_doubt = False
        self._picture = picture
        self._map: JsonObject = {}
        self._id = ""

    @property
    def layer(self) -> QgsRasterLayer | None:
        return QgsProject.instance().mapLayer(self._id)

    def show(self, answer: JsonObject, labels: QgsMapLayer) -> None:
        self._map, self._labels = answer, labels
        if self.layer is not None:
            put_under(self.layer, labels)
        self.update()

    def update(self) -> None:
        layer = self.layer
        if not self._map:
            return
        if layer is None:  # It is the first, or the user has removed it.
            layer = open_raster(self._map["output"], "Live map")
            self._id = layer.id()
            put_under(layer, self._labels)
        move_layer(layer, self._map["confidence" if self.shows_doubt else "output"])
        layer.setCrs(self._picture.crs())
        if self.shows_doubt:
            _shade_doubt(layer)
        else:
            colour_classes(self._map["classes"], layer)
        layer.setOpacity(1 if self.shows_doubt else _OPACITY)
        layer.setName("Doubt" if self.shows_doubt else "Live map")
        layer.triggerRepaint()
        set_visible(layer, self.is_wanted or self.shows_doubt)

    def remove(self) -> None:
        """Not at once, since QGIS may be in the middle of removing layers."""
        layer_id, self._id, self._map = self._id, "", {}
        if layer_id:
            QTimer.singleShot(0, lambda: QgsProject.instance().removeMapLayer(layer_id))
            QTimer.singleShot(0, iface.mapCanvas().refresh)

    def keep_out_of(self, project: QDomDocument) -> None:
        """Take the layer out of a project that is being saved, since its file will not last."""
        for tag in ("maplayer", "layer-tree-layer"):
            found = project.elementsByTagName(tag)
            for element in [found.at(index).toElement() for index in range(found.count())]:
                own_id = element.attribute("id") or element.firstChildElement("id").text()
                if own_id == self._id:
                    element.parentNode().removeChild(element)


def _shade_doubt(layer: QgsRasterLayer) -> None:
    clear, strong = QColor(SUSPECT_COLOUR), QColor(SUSPECT_COLOUR)
    clear.setAlpha(0)
    strong.setAlpha(210)
    ramp, item = QgsColorRampShader(_IN_DOUBT, _SURE), QgsColorRampShader.ColorRampItem
    ramp.setColorRampItemList([item(_IN_DOUBT, strong, "In doubt"), item(_SURE, clear, "Sure")])
    shader = QgsRasterShader()
    shader.setRasterShaderFunction(ramp)
    renderer = QgsSingleBandPseudoColorRenderer(layer.dataProvider(), 1, shader)
    layer.setRenderer(renderer)
