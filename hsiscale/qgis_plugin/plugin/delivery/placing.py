"""Where outputs go in the project: into their layers of the last run, or under the labels."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

from qgis.core import (
    QgsLayerTreeLayer,
    QgsMapLayer,
    QgsProcessing,
    QgsProcessingContext,
    QgsProcessingFeedback,
    QgsProcessingLayerPostProcessorInterface,
    QgsProcessingOutputLayerDefinition,
    QgsProject,
)
from qgis.utils import iface

from .open_files import layers_on, move_layer, on_main_thread

_ORIGIN = "hsiscale/origin"  # A layer's property, by which a rerun knows its temporary outputs.
_TOP_DOWN = (
    *("SUSPECTS", "POLYGONS", "OUTPUT", "CONFIDENCE"),
    *("UNCERTAINTY", "DISSIMILARITY", "PROBABILITIES"),
)


class _Output(NamedTuple):
    source: str  # A file, or the id of a layer in memory.
    restyle: Callable[[QgsMapLayer], None] | None


class Placing:
    """The layers of one run.

    Attributes:
        subject: What the run is about. Its temporary outputs replace those of the last run on the
            same subject. With none, they never replace any.
        labels_id: The layer that stays active and on top, if any.
        scene_id: The layer that must not hide the outputs.
    """

    def __init__(self, parameters: Mapping[str, object]) -> None:
        self.subject = ""
        self.labels_id = ""
        self.scene_id = ""
        self._parameters = parameters
        self._outputs: dict[str, _Output] = {}  # By parameter.
        self._shown: dict[str, str] = {}  # Each output's layer, once it has one.

    def expect(
        self, name: str, source: str, restyle: Callable[[QgsMapLayer], None] | None = None
    ) -> None:
        """Record an output. `restyle` is called with each layer that comes to show it."""
        self._outputs[name] = _Output(source, restyle)

    def destination(self, name: str) -> str:
        """Return an output's parameter as the user gave it, which may ask for a temporary one."""
        value = self._parameters.get(name)
        if isinstance(value, QgsProcessingOutputLayerDefinition):
            value = value.sink.staticValue()
        return value if isinstance(value, str) else ""

    def earlier_layers(self, name: str) -> list[QgsMapLayer]:
        """Return the layers that an output will replace."""
        origin = self._origin(name)
        if not origin:
            return layers_on(self.destination(name)) if self.destination(name) else []
        return [
            layer
            for layer in QgsProject.instance().mapLayers().values()
            if layer.customProperty(_ORIGIN) == _mark(origin, layer)
        ]

    def place(self, context: QgsProcessingContext) -> dict[str, object]:
        """Update the earlier layers, and leave the other outputs for Processing to load.

        Return the ids of the layers in memory that have taken over an output.
        """
        taken_over: dict[str, object] = {}

        def update(name: str, output: _Output, layer: QgsMapLayer) -> None:
            in_memory = context.getMapLayer(output.source)
            if in_memory is not None and layer.providerType() == "memory":
                move_layer(layer, in_memory.source())
                layer.dataProvider().addFeatures(list(in_memory.getFeatures()))
                layer.updateExtents()
                taken_over[name] = layer.id()
            else:
                move_layer(layer, output.source)
            self._adopt(name, layer)

        for name, output in self._outputs.items():
            is_loaded = context.willLoadLayerOnCompletion(output.source)
            is_temporary = is_loaded and self._origin(name)
            for layer in self.earlier_layers(name) if is_temporary else layers_on(output.source):
                on_main_thread(partial(update, name, output, layer))
            if is_loaded and name in self._shown:
                waiting = context.layersToLoadOnCompletion()
                del waiting[output.source]
                context.setLayersToLoadOnCompletion(waiting)
            elif is_loaded:
                details = context.layerToLoadOnCompletionDetails(output.source)
                details.setPostProcessor(_OnLoad(partial(self._add, name)))
        return taken_over

    def _origin(self, name: str) -> str:
        """Return what a temporary output shares with that of a rerun. Other outputs have none."""
        value = self._parameters.get(name)
        is_temporary = self.destination(name) in (QgsProcessing.TEMPORARY_OUTPUT, "memory:")
        if self.subject and is_temporary and isinstance(value, QgsProcessingOutputLayerDefinition):
            return f"{self.subject} {name} {value.destinationName}"  # A model names its outputs.
        return ""

    def _adopt(self, name: str, layer: QgsMapLayer) -> None:
        self._shown[name] = layer.id()
        if self._origin(name):
            layer.setCustomProperty(_ORIGIN, _mark(self._origin(name), layer))
        restyle = self._outputs[name].restyle
        if restyle:
            restyle(layer)
        layer.triggerRepaint()
        labels = QgsProject.instance().mapLayer(self.labels_id)
        if iface and labels is not None:
            iface.setActiveLayer(labels)

    def _add(self, name: str, layer: QgsMapLayer) -> None:
        """Put a new layer under the labels, and under those outputs that belong above it."""
        root = QgsProject.instance().layerTreeRoot()
        order = [node.layerId() for node in root.findLayers()]
        if self.labels_id in order and layer.id() in order:
            raise_above(self.labels_id, self.scene_id)
            higher = [self._shown.get(other, "") for other in _TOP_DOWN[: _TOP_DOWN.index(name)]]
            above = [layer_id for layer_id in (self.labels_id, *higher) if layer_id in order][-1]
            move_node(root.findLayer(layer.id()), root.findLayer(above), below=True)
        self._adopt(name, layer)


def _mark(origin: str, layer: QgsMapLayer) -> str:
    """A layer that the user has since saved or duplicated no longer fits this, and is theirs."""
    return f"{origin} {layer.id()} {layer.source()}"


def raise_above(layer_id: str, other_id: str) -> None:
    """Move a layer in the legend, if the other would hide it."""
    root = QgsProject.instance().layerTreeRoot()
    order = [node.layerId() for node in root.findLayers()]
    if layer_id in order and other_id in order[: order.index(layer_id)]:
        move_node(root.findLayer(layer_id), root.findLayer(other_id), below=False)


def move_node(node: QgsLayerTreeLayer, beside: QgsLayerTreeLayer, below: bool) -> None:
    """A node moves as a copy, which comes first: a layer with no node leaves the project."""
    group = beside.parent()
    group.insertChildNode(group.children().index(beside) + below, node.clone())
    node.parent().removeChildNode(node)


class _OnLoad(QgsProcessingLayerPostProcessorInterface):
    """Calls a function with an output layer once QGIS has added it to the project."""

    def __init__(self, function: Callable[[QgsMapLayer], None]) -> None:
        super().__init__()
        self._function = function
        _waiting.append(self)

    def postProcessLayer(
        self, layer: QgsMapLayer, context: QgsProcessingContext, feedback: QgsProcessingFeedback
    ) -> None:
        self._function(layer)


# QGIS keeps only the C++ half of a post-processor, and the Python half must outlive the algorithm.
_waiting: list[_OnLoad] = []
