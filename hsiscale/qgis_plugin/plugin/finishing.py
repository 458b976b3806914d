"""Finish a map, Summarise by zones, and Spectra."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from pathlib import Path

from qgis.core import (
    QgsProcessingException,
    QgsProcessingParameterFeatureSink,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterRasterDestination,
    QgsProcessingParameterString,
    QgsProcessingUtils,
)

from .algorithm import POLYGONS, Algorithm
from .job import Job
from .output_layers import colour_polygons, read_layer, style_map, write_layer
from .parameters import flag_of
from .vectors import export_area, export_labels, export_shapes, make_feature, read_label_layer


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
                "EXTENT", "Area to crop to", [POLYGONS], optional=True
            ),
            QgsProcessingParameterRasterDestination("OUTPUT", "Finished map", optional=True),
            QgsProcessingParameterFeatureSink("POLYGONS", "Polygons", POLYGONS, optional=True),
        ):
            self.addParameter(parameter)
        self.add_options()

    def perform(self, job: Job) -> dict[str, object]:
        arguments = job.scene_arguments() + export_area(job, "EXTENT")
        for name in ("MIN_AREA", "MERGE"):
            lines = job.text(name).splitlines()
            arguments += [f"{flag_of(name)}={line}" for line in lines if line.strip()]
        raster = job.claim("OUTPUT")
        if not (raster or job.parameters.get("POLYGONS")):
            raise QgsProcessingException("Ask for the finished map, its polygons, or both.")
        outputs: dict[str, object] = {}
        if raster:
            result = job.run(arguments + raster)
            style_map(job, result)
        if job.parameters.get("POLYGONS") and (not raster or result["target"] == "classes"):
            result = job.run([*arguments, "--output=polygons.gpkg"])
            polygons = read_layer(f"{job.folder / 'polygons.gpkg'}|layername=classes")
            restyle = partial(colour_polygons, "class", result["classes"])
            outputs = write_layer(job, "POLYGONS", polygons, restyle)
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
        self.addParameter(QgsProcessingParameterFeatureSource("ZONES", "Zones", [POLYGONS]))
        self.add_options()
        self.addParameter(QgsProcessingParameterFeatureSink("OUTPUT", "Summarised", POLYGONS))

    def perform(self, job: Job) -> dict[str, object]:
        """Only shapes go to hsiscale, so the zones' own fields keep every type that QGIS has."""
        zones = job.inputs.read("ZONES")
        exported = export_shapes(job, "ZONES", zones.features)
        result = job.run([*job.scene_arguments(), exported, "--output=table.gpkg"])
        table = read_layer(str(job.folder / "table.gpkg"))
        rows = [row.attributes() for row in table.features]
        fields = QgsProcessingUtils.combineFields(zones.fields, table.fields)
        features = (
            make_feature(fields, zone.geometry(), zone.attributes() + rows[number])
            for number, zone in enumerate(zones.features)
        )
        restyle = partial(colour_polygons, fields.names()[len(zones.fields)], result["classes"])
        return write_layer(job, "OUTPUT", zones._replace(fields=fields, features=features), restyle)


class Spectra(Algorithm):
    NAME = "spectra"
    TITLE = "Plot or export spectra"
    HELP = (
        "Plots each class's spectra with their spread, as a .png or .svg file. As a .csv file it "
        "writes the labelled pixels' spectra, which Classify and Unmix take as a library."
    )

    def initAlgorithm(self, configuration: Mapping[str, object] | None = None) -> None:
        self.add_scene()
        self.add_labels("Labels")
        self.add_class_field("class")
        self.add_options()
        kinds = "PNG files (*.png);;SVG files (*.svg);;CSV files (*.csv)"
        self.addParameter(QgsProcessingParameterFileDestination("OUTPUT", "Spectra", kinds))

    def read_layers(self, job: Job, parameters: Mapping[str, object]) -> None:
        read_label_layer(job, parameters)

    def perform(self, job: Job) -> dict[str, object]:
        arguments = job.scene_arguments() + export_labels(job)
        job.run(arguments + job.claim("OUTPUT", (".png", ".svg", ".csv")))
        outputs = job.publish()
        job.feedback.pushInfo(f"Wrote {Path(job.destinations['OUTPUT']).absolute().as_uri()}")
        return outputs
