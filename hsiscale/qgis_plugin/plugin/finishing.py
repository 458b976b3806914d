"""Finish a map, Summarise by zones, and Spectra."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from pathlib import Path

from qgis.core import (
    QgsFields,
    QgsProcessing,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeedback,
    QgsProcessingParameterFeatureSink,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterRasterDestination,
    QgsProcessingParameterString,
    QgsProcessingUtils,
    QgsVectorLayer,
)

from .algorithm import Algorithm
from .area import export_polygons
from .colours import label_style
from .job import Job
from .output_layers import colour_polygons, copy_layer, style_map, write_layer
from .parameters import flag_of
from .vectors import export_labels, label_layer, make_feature, write_features

_POLYGONS = QgsProcessing.SourceType.TypeVectorPolygon


class Finish(Algorithm):
    NAME = "finish"
    TITLE = "Finish a map"
    HELP = (
        "Joins maps, merges classes, removes small patches, and crops, in that order. It gives a "
        "raster, polygons with their class and hectares, or both. Names and colours stay.\n"
        "<b>Least area</b> is such as 0.5ha, 200m2 or 9px. A smaller patch joins its largest "
        "neighbour, and nodata never changes.\n"
        "<b>Classes to merge</b> has a line such as forest=pine,oak for each new class."
    )

    def initAlgorithm(self, configuration: Mapping[str, object] | None = None) -> None:
        self.add_scene("Map", "Further maps (to join to it)")
        for parameter in (
            QgsProcessingParameterString("MIN_AREA", "Least area (such as 0.5ha)", optional=True),
            QgsProcessingParameterString(
                "MERGE", "Classes to merge", multiLine=True, optional=True
            ),
            QgsProcessingParameterFeatureSource(
                "EXTENT", "Area to crop to", [_POLYGONS], optional=True
            ),
            QgsProcessingParameterRasterDestination("OUTPUT", "Finished map", optional=True),
            QgsProcessingParameterFeatureSink("POLYGONS", "Polygons", _POLYGONS, optional=True),
        ):
            self.addParameter(parameter)
        self.add_options()

    def perform(self, job: Job) -> dict[str, object]:
        destination = self.parameterAsOutputLayer(job.parameters, "OUTPUT", job.context)
        with job.work_folder(beside=destination):
            arguments = job.scene_arguments() + export_polygons(job, "EXTENT")
            for name in ("MIN_AREA", "MERGE"):
                lines = self.parameterAsString(job.parameters, name, job.context).splitlines()
                arguments += [f"{flag_of(name)}={line}" for line in lines if line.strip()]
            raster = job.claim("OUTPUT", destination, (".tif", ".tiff"))
            if not (raster or job.parameters.get("POLYGONS")):
                raise QgsProcessingException("Ask for the finished map, its polygons, or both.")
            outputs: dict[str, object] = {}
            if raster:
                result = job.run([*arguments, f"--output={raster.name}"])
                style_map(job, destination, result)
            if job.parameters.get("POLYGONS") and (not raster or result["target"] == "classes"):
                result = job.run([*arguments, "--output=polygons.gpkg"])
                source = f"{job.folder / 'polygons.gpkg'}|layername=classes"
                restyle = partial(colour_polygons, "class", result["classes"])
                outputs = copy_layer(job, "POLYGONS", source, restyle)
            for entry in result["classes"]:
                if entry["hectares"] is not None:
                    job.feedback.pushInfo(f"{entry['name']}: {entry['hectares']:,.2f} ha")
            return {**outputs, **job.publish()}


class Zonal(Algorithm):
    NAME = "zonal"
    TITLE = "Summarise by zones"
    HELP = (
        "Gives each crown, field or district its commonest class, that class's share, and the "
        "hectares of every class. For fractions or a quantity it gives each band's mean.\n"
        "Where maps overlap, the first counts."
    )

    def initAlgorithm(self, configuration: Mapping[str, object] | None = None) -> None:
        self.add_scene("Map", "Further maps (of other plots or tiles)")
        self.addParameter(QgsProcessingParameterFeatureSource("ZONES", "Zones", [_POLYGONS]))
        self.add_options()
        self.addParameter(QgsProcessingParameterFeatureSink("OUTPUT", "Summarised", _POLYGONS))

    def perform(self, job: Job) -> dict[str, object]:
        """Only shapes go to hsiscale, so the zones' own fields keep every type that QGIS has."""
        source = job.inputs.features["ZONES"]
        zones = list(source.iterator)
        with job.work_folder(beside=None):
            shapes = (make_feature(QgsFields(), zone.geometry(), []) for zone in zones)
            path = job.folder / "exported-zones.gpkg"
            write_features(path, shapes, QgsFields(), source.crs, job.feedback)
            job.layer_names[path.name] = source.name
            result = job.run(
                [*job.scene_arguments(), f"--zones={path.name}", "--output=table.gpkg"]
            )
            measured = QgsVectorLayer(str(job.folder / "table.gpkg"), "", "ogr")
            added = measured.fields()
            added.remove(added.lookupField("fid"))
            rows = [[row[name] for name in added.names()] for row in measured.getFeatures()]
            del measured  # It holds its file open.
        fields = QgsProcessingUtils.combineFields(source.fields, added)
        class_field = fields.names()[len(source.fields)]
        return write_layer(
            job,
            "OUTPUT",
            (
                make_feature(fields, zone.geometry(), [*zone.attributes(), *rows[number]])
                for number, zone in enumerate(zones)
            ),
            fields=fields,
            geometry_type=source.geometry_type,
            crs=source.crs,
            on_load=partial(colour_polygons, class_field, result["classes"]),
        )


class Spectra(Algorithm):
    NAME = "spectra"
    TITLE = "Plot or export spectra"
    HELP = (
        "Plots each class's spectra with their spread, as a .png or .svg file. As a .csv file it "
        "writes the labelled pixels' spectra, which Classify and Unmix take as a library."
    )

    def initAlgorithm(self, configuration: Mapping[str, object] | None = None) -> None:
        self.add_scene()
        self.add_labels("Labels", default_field="class")
        self.add_options()
        kinds = "PNG files (*.png);;SVG files (*.svg);;CSV files (*.csv)"
        self.addParameter(QgsProcessingParameterFileDestination("OUTPUT", "Spectra", kinds))

    def prepareAlgorithm(
        self,
        parameters: Mapping[str, object],
        context: QgsProcessingContext,
        feedback: QgsProcessingFeedback,
    ) -> bool:
        field = self.parameterAsString(parameters, "FIELD", context)
        labels = label_layer(self, parameters, context)
        self._style = label_style(labels, field, [])
        self._labels_file = labels.source().partition("|")[0] if labels is not None else ""
        return super().prepareAlgorithm(parameters, context, feedback)

    def perform(self, job: Job) -> dict[str, object]:
        destination = self.parameterAsFileOutput(job.parameters, "OUTPUT", job.context)
        with job.work_folder(beside=destination):
            job.protected.append(self._labels_file)
            arguments = job.scene_arguments() + export_labels(job, self._style).arguments
            path = job.claim("OUTPUT", destination, (".png", ".svg", ".csv"))
            job.run([*arguments, f"--output={path.name if path else ''}"])
            outputs = job.publish()
        job.feedback.pushInfo(f"Wrote {Path(destination).absolute().as_uri()}")
        return outputs
