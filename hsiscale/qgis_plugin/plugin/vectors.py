"""Vector layers as the user sees them, written to GeoPackages for hsiscale.

A layer may be in memory or in a database, filtered, selected or half edited, so its own file,
if it has one, will not do.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsCoordinateTransformContext,
    QgsFeature,
    QgsFeedback,
    QgsFields,
    QgsGeometry,
    QgsProcessingException,
    QgsProcessingFeatureSourceDefinition,
    QgsVectorFileWriter,
    QgsVectorLayer,
    QgsWkbTypes,
)
from qgis.PyQt.QtCore import QVariant

from .class_checks import check_export
from .colours import label_style
from .inputs import Snapshot
from .job import Job
from .parameters import flag_of
from .process import check_cancelled

_ID_FIELD = "hsiscale_fid"
_LONGEST_NAME = 60


def read_label_layer(job: Job, parameters: Mapping[str, object]) -> None:
    """Note the file and the style of the LABELS parameter, on the thread that owns its layer."""
    value = parameters.get("LABELS")
    if isinstance(value, QgsProcessingFeatureSourceDefinition):  # As for a selection.
        value = value.source
    layer = job.algorithm.parameterAsVectorLayer({"LABELS": value}, "LABELS", job.context)
    if layer is not None:
        if job.context.temporaryLayerStore().mapLayer(layer.id()) is not None:
            layer.loadDefaultStyle()  # Processing opens a file without the style saved with it.
        job.placing.labels_id = layer.id()
        job.protected.append(layer.source().partition("|")[0])
    job.label_style = label_style(layer, job.text("FIELD"), job.placing.earlier_layers("OUTPUT"))


def export_labels(job: Job) -> list[str]:
    """Write the labels, and return the flags for them and their fields."""
    fields = job.algorithm.parameterAsFields(*job.asking("FIELD"))
    if not job.algorithm.parameterDefinition("FIELD").allowMultiple():  # Its name may have a ";".
        fields = [job.text("FIELD")]
    layer = job.inputs.read("LABELS")
    path = write_snapshot(layer, job.folder, next(iter(fields), ""), job.label_style, job.feedback)
    job.layer_names[path.name] = layer.name
    arguments = [f"--labels={path.name}", *(f"--field={field}" for field in fields if field)]
    if job.algorithm.parameterDefinition("FRACTION_FIELD"):
        measured = job.algorithm.parameterAsFields(*job.asking("FRACTION_FIELD"))
        arguments += [f"--fraction-field={field}" for field in measured]
    return arguments


def area_flags(job: Job) -> list[str]:
    """Return the EXTENT and MASK parameters, as hsiscale's options of those names."""
    box = job.inputs.extent
    corners = f"{box.xMinimum()!r},{box.yMinimum()!r},{box.xMaximum()!r},{box.yMaximum()!r}"
    return [f"--extent={corners}"] * (not box.isNull()) + export_area(job, "MASK")


def export_area(job: Job, name: str) -> list[str]:
    """Write the polygons to keep, if that parameter is set, and return its flag."""
    if name not in job.inputs.features:
        return []
    polygons = [feature for feature in job.inputs.read(name).features if feature.hasGeometry()]
    if not polygons:
        raise QgsProcessingException(
            f"The {name.lower()} has no polygons to keep. Check its selection."
        )
    return [export_shapes(job, name, polygons)]


def export_shapes(job: Job, name: str, features: Iterable[QgsFeature]) -> str:
    """Write a parameter's features without their fields, and return the flag of the same name."""
    layer, path = job.inputs.features[name], job.folder / f"exported-{name.lower()}.gpkg"
    shapes = (make_feature(QgsFields(), feature.geometry(), []) for feature in features)
    _write_features(path, shapes, QgsFields(), layer.crs, job.feedback)
    job.layer_names[path.name] = layer.name
    return f"{flag_of(name)}={path.name}"


def classes_of(layer: Snapshot, class_field: str) -> dict[int, object]:
    """Return each feature's class by its id. If there is no such field, hsiscale says so."""
    if class_field not in layer.fields.names():
        return {}
    return {feature.id(): feature[class_field] for feature in layer.features}


def write_snapshot(
    layer: Snapshot, folder: Path, class_field: str, style: bytes | None, feedback: QgsFeedback
) -> Path:
    """Write a GeoPackage that keeps the features' ids, with any style beside it."""
    if not layer.features:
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
        for feature in layer.features
    )
    # The report names suspect labels by this file and their ids.
    stem = re.sub(r"[^\w -]", "_", layer.name)[:_LONGEST_NAME]
    path = folder / f"{stem} (layer).gpkg"
    _write_features(path, rows, fields, layer.crs, feedback)
    if class_field in names:
        check_export(path, _ID_FIELD, class_field, classes_of(layer, class_field))
    if style:
        path.with_suffix(".qml").write_bytes(style)
    return path


def _write_features(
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
