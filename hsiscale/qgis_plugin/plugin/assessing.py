"""Draw a sample, and Assess."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

from qgis.core import (
    QgsProcessing,
    QgsProcessingOutputNumber,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterFeatureSink,
    QgsProcessingParameterNumber,
    QgsProcessingParameterRasterLayer,
)

from .algorithm import REPORT_SUFFIXES, Algorithm
from .job import Job
from .output_layers import REFERENCE_FIELD, offer_classes, read_layer, write_layer
from .summaries import log_assessment, log_errors, log_report, log_sample, log_value_errors
from .vectors import area_flags, export_labels

_FIGURES = ("OVERALL_ACCURACY", "KAPPA", "MEAN_ABSOLUTE_ERROR", "RMSE", "R2")
_LOGS = {"classes": log_assessment, "fractions": log_errors, "quantity": log_value_errors}


class DrawSample(Algorithm):
    NAME = "sample"
    TITLE = "Draw a sample"
    HELP = (
        "Draws random points in each class of a map. Fill in each point's <b>reference</b> field "
        "with its true class, and then run Assess with the same extent.\n"
        "Given the map's <b>Confidence</b>, it instead suggests the doubtful places where more "
        "labels would help most. Those points cannot measure the map."
    )

    def initAlgorithm(self, configuration: Mapping[str, object] | None = None) -> None:
        self.addParameter(QgsProcessingParameterRasterLayer("INPUT", "Map"))
        title = "Points (in each class, or in all if doubtful)"
        self.addParameter(QgsProcessingParameterNumber("COUNT", title, defaultValue=50, minValue=1))
        title = "Confidence (to suggest doubtful places)"
        self.addParameter(QgsProcessingParameterRasterLayer("CONFIDENCE", title, optional=True))
        self.add_area()
        self.add_options()
        points = QgsProcessing.SourceType.TypeVectorPoint
        self.addParameter(QgsProcessingParameterFeatureSink("OUTPUT", "Sample", points))

    def perform(self, job: Job) -> dict[str, object]:
        count = self.parameterAsInt(*job.asking("COUNT"))
        confidence = job.raster_flag("CONFIDENCE", "--confidence")
        design = [f"--count={count}", *confidence] if confidence else [f"--per-class={count}"]
        arguments = job.scene_arguments() + area_flags(job) + design
        result = job.run([*arguments, "--output=sample.gpkg"])
        log_sample(job.feedback, result)
        # Doubtful places need not include every class, so their list would be incomplete.
        names = [entry["name"] for entry in result["classes"]] if result["stratified"] else []
        points = read_layer(str(job.folder / "sample.gpkg"))
        return write_layer(job, "OUTPUT", points, partial(offer_classes, names))


class Assess(Algorithm):
    NAME = "assess"
    TITLE = "Assess"
    HELP = (
        "Compares a class map, from any tool, with reference points or polygons. Numbers are "
        "matched as codes, and text through the map's legend.\n"
        "With the points from Draw a sample, the accuracy is that of the whole map, and each "
        "class gets an area, with 95% intervals. For another tool's random points in each class, "
        "tick <b>Stratified sample</b>.\n"
        "A map of fractions is compared with polygons finer than its pixels, or with fields of "
        "measured shares. For a quantity, choose its field as the class field."
    )

    def initAlgorithm(self, configuration: Mapping[str, object] | None = None) -> None:
        self.add_scene("Map", "Further maps (of other plots or tiles)")
        self.add_labels("References")
        self.add_class_field(REFERENCE_FIELD, fractions=True)
        title = "Stratified sample (from another tool)"
        self.addParameter(QgsProcessingParameterBoolean("STRATIFIED", title, defaultValue=False))
        self.add_area()
        self.add_options()
        self.add_report()
        for name in _FIGURES:
            self.addOutput(QgsProcessingOutputNumber(name, name.replace("_", " ").capitalize()))

    def perform(self, job: Job) -> dict[str, object]:
        arguments = job.scene_arguments() + area_flags(job) + export_labels(job)
        arguments += job.claim("REPORT", REPORT_SUFFIXES)
        if self.parameterAsBoolean(*job.asking("STRATIFIED")):
            arguments.append("--design=stratified")
        result = job.run(arguments)
        outputs = job.publish()
        _LOGS[result["target"]](job.feedback, result)
        log_report(job.feedback, outputs)
        return {**outputs, **self.figures(result)}
