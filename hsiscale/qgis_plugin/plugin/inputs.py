"""All that a job needs of the project's layers, taken on the thread that owns them.

The user may remove a layer while the job runs, and QGIS crashes if the job then touches it.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsFeature,
    QgsFeatureRequest,
    QgsFields,
    QgsMapLayer,
    QgsProcessingAlgorithm,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeatureSource,
    QgsRectangle,
    QgsWkbTypes,
)

from .rasters import Raster


class Snapshot(NamedTuple):
    """A layer's features as they were at one moment. They need no layer."""

    name: str
    fields: QgsFields
    crs: QgsCoordinateReferenceSystem
    geometry_type: QgsWkbTypes.Type
    features: Iterable[QgsFeature]


class Inputs:
    """By parameter, for those that are set.

    Attributes:
        parameters: With each layer's id in place of the layer.
        extent: In the CRS of the first raster.
    """

    def __init__(
        self,
        algorithm: QgsProcessingAlgorithm,
        parameters: Mapping[str, object],
        context: QgsProcessingContext,
    ) -> None:
        self.parameters = {name: _without_layers(value) for name, value in parameters.items()}
        self.rasters: dict[str, list[Raster]] = {}
        self.features: dict[str, Snapshot] = {}
        self.extent = QgsRectangle()
        self._sources: list[object] = []  # The iterator of a selection ends with its source.
        for definition in algorithm.parameterDefinitions():
            name, kind = definition.name(), definition.type()
            asked, value = (parameters, name, context), parameters.get(name)
            is_optional = definition.flags() & definition.Flag.FlagOptional
            if is_optional and not isinstance(value, QgsMapLayer) and not value:
                continue
            if kind in ("raster", "multilayer"):
                if kind == "raster":
                    layers = [algorithm.parameterAsRasterLayer(*asked)]
                else:
                    layers = algorithm.parameterAsLayerList(*asked)
                if None in layers or (isinstance(value, list) and len(layers) < len(value)):
                    raise QgsProcessingException(algorithm.invalidRasterError(parameters, name))
                self.rasters[name] = [Raster.of(layer) for layer in layers]
            elif kind == "source":
                source = algorithm.parameterAsSource(*asked)
                if source is None:
                    raise QgsProcessingException(algorithm.invalidSourceError(parameters, name))
                self.features[name] = _features_of(source)
                self._sources.append(source)
            elif kind == "extent":
                self.extent = algorithm.parameterAsExtent(*asked, self.rasters["INPUT"][0].crs)

    def read(self, name: str) -> Snapshot:
        """Return a parameter's features as a list. They are fetched here, on the job's thread."""
        layer = self.features[name]
        self.features[name] = layer._replace(features=list(layer.features))
        return self.features[name]


def _features_of(source: QgsProcessingFeatureSource) -> Snapshot:
    """Take even invalid shapes, which hsiscale repairs."""
    unchecked = QgsProcessingFeatureSource.Flag.FlagSkipGeometryValidityChecks
    iterator = source.getFeatures(QgsFeatureRequest(), unchecked)
    return Snapshot(
        source.sourceName(), source.fields(), source.sourceCrs(), source.wkbType(), iterator
    )


def _without_layers(value: object) -> object:
    if isinstance(value, list):
        return [_without_layers(each) for each in value]
    return value.id() if isinstance(value, QgsMapLayer) else value
