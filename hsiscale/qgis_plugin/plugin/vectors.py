"""Vector layers as the user sees them, written to GeoPackages for hsiscale.

A layer may be in memory or in a database, filtered, selected or half edited, so its own file,
if it has one, will not do.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsCoordinateTransformContext,
    QgsFeature,
    QgsFeedback,
    QgsFields,
    QgsGeometry,
    QgsProcessingAlgorithm,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeatureSourceDefinition,
    QgsVectorFileWriter,
    QgsVectorLayer,
    QgsWkbTypes,
)
from qgis.PyQt.QtCore import QVariant

from .class_checks import check_export
from .job import Job
from .process import check_cancelled

_ID_FIELD = "hsiscale_fid"
_LONGEST_NAME = 60


class Labels(NamedTuple):
    """Exported labels. They are copies, as the user may remove the layer while the job runs."""

    geometries: dict[int, QgsGeometry]  # By each feature's id, which the file keeps.
    classes: dict[int, object]
    geometry_type: QgsWkbTypes.Type
    crs: QgsCoordinateReferenceSystem
    arguments: list[str]


class Snapshot(NamedTuple):
    """A layer's features as they were at one moment."""

    name: str
    fields: QgsFields
    crs: QgsCoordinateReferenceSystem
    features: list[QgsFeature]


def export_labels(job: Job, style: bytes | None = None) -> Labels:
    fields = job.algorithm.parameterAsFields(job.parameters, "FIELD", job.context)
    if not job.algorithm.parameterDefinition("FIELD").allowMultiple():  # Its name may have a ";".
        fields = [job.algorithm.parameterAsString(job.parameters, "FIELD", job.context)]
    class_field = next(iter(fields), "")
    source = job.inputs.features["LABELS"]
    layer = Snapshot(source.name, source.fields, source.crs, list(source.iterator))
    path = write_snapshot(layer, job.folder, class_field, style, job.feedback)
    job.layer_names[path.name] = layer.name
    arguments = [f"--labels={path.name}", *(f"--field={field}" for field in fields if field)]
    if job.algorithm.parameterDefinition("FRACTION_FIELD"):
        measured = job.algorithm.parameterAsFields(job.parameters, "FRACTION_FIELD", job.context)
        arguments += [f"--fraction-field={field}" for field in measured]
    return Labels(
        geometries={feature.id(): feature.geometry() for feature in layer.features},
        classes=classes_of(layer, class_field),
        geometry_type=source.geometry_type,
        crs=layer.crs,
        arguments=arguments,
    )


def classes_of(layer: Snapshot, class_field: str) -> dict[int, object]:
    """Return each feature's class by its id. If there is no such field, hsiscale says so."""
    if class_field not in layer.fields.names():
        return {}
    return {feature.id(): feature[class_field] for feature in layer.features}


def write_snapshot(
    layer: Snapshot, folder: Path, class_field: str, style: bytes | None, feedback: QgsFeedback
) -> Path:
    """Write a GeoPackage that keeps the features' ids, with any style beside it."""
    features = layer.features
    if not features:
        raise QgsProcessingException(
            f"“{layer.name}” has no features to use. Check its filter and its selection."
        )
    # The id comes first. Anywhere else, QGIS 3.42 and 3.44 shift the other columns by one.
    fields = make_fields({_ID_FIELD: "long"})
    # The other fields go too, since they may hold the classes' names or colours.
    for field in layer.fields:
        is_plain = field.isNumeric() or field.type() in (QVariant.String, QVariant.Date)
        if field.name() == class_field or (is_plain and field.name().lower() != "fid"):
            field.setLength(0)  # A Shapefile's text may outgrow it.
            fields.append(field)
    names = fields.names()[1:]
    rows = (
        make_feature(fields, feature.geometry(), [feature.id(), *(feature[name] for name in names)])
        for feature in features
    )
    # The report names suspect labels by this file and their ids.
    stem = re.sub(r"[^\w -]", "_", layer.name)[:_LONGEST_NAME]
    path = folder / f"{stem} (layer).gpkg"
    write_features(path, rows, fields, layer.crs, feedback)
    if class_field in names:
        check_export(path, _ID_FIELD, class_field, classes_of(layer, class_field))
    if style:
        path.with_suffix(".qml").write_bytes(style)
    return path


def write_features(
    path: Path,
    features: Iterable[QgsFeature],
    fields: QgsFields,
    crs: QgsCoordinateReferenceSystem,
    feedback: QgsFeedback,
) -> None:
    """Write a GeoPackage of the features."""
    options = QgsVectorFileWriter.SaveVectorOptions()
    options.driverName = "GPKG"
    options.fileEncoding = "UTF-8"
    options.layerOptions = [f"FID={_ID_FIELD}", "GEOMETRY_NAME=hsiscale_geom", "SPATIAL_INDEX=NO"]
    writer = QgsVectorFileWriter.create(
        str(path), fields, QgsWkbTypes.Type.Unknown, crs, QgsCoordinateTransformContext(), options
    )
    try:
        for feature in features:
            check_cancelled(feedback)
            if writer.hasError() != QgsVectorFileWriter.WriterError.NoError:
                break
            writer.addFeature(feature)
        if writer.hasError() != QgsVectorFileWriter.WriterError.NoError:
            raise QgsProcessingException(f"Cannot write {path}: {writer.errorMessage()}")
    finally:
        del writer  # The only way to close its file.


def make_fields(types: Mapping[str, str]) -> QgsFields:
    """Return fields of the types that a memory layer names, which are the same in Qt 5 and 6."""
    query = "&".join(f"field={name}:{kind}" for name, kind in types.items())
    return QgsVectorLayer(f"None?{query}", "", "memory").fields()


def make_feature(fields: QgsFields, geometry: QgsGeometry, values: list[object]) -> QgsFeature:
    feature = QgsFeature(fields)
    feature.setGeometry(geometry)
    feature.setAttributes(values)
    return feature


def label_layer(
    algorithm: QgsProcessingAlgorithm,
    parameters: Mapping[str, object],
    context: QgsProcessingContext,
) -> QgsVectorLayer | None:
    """Return the layer of the LABELS parameter, with its style."""
    value = parameters.get("LABELS")
    if isinstance(value, QgsProcessingFeatureSourceDefinition):  # As for a selection.
        value = value.source
    layer = algorithm.parameterAsVectorLayer({"LABELS": value}, "LABELS", context)
    if layer is not None and context.temporaryLayerStore().mapLayer(layer.id()) is not None:
        layer.loadDefaultStyle()  # Processing opens a file without the style saved with it.
    return layer
