"""Draw a sample, and Assess."""

from __future__ import annotations

from collections.abc import Mapping

from qgis.core import (
    QgsProcessing,
    QgsProcessingOutputNumber,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterFeatureSink,
    QgsProcessingParameterNumber,
    QgsProcessingParameterRasterLayer,
)

from .algorithm import REPORT_SUFFIXES, Algorithm
from .area import area_flags
from .job import Job
from .output_layers import REFERENCE_FIELD, write_sample
from .summaries import log_assessment, log_errors, log_report, log_sample, log_value_errors
from .vectors import export_labels

_FIGURES = ("OVERALL_ACCURACY", "KAPPA", "MEAN_ABSOLUTE_ERROR", "RMSE", "R2")
_LOGS = {"classes": log_assessment, "fractions": log_errors, "quantity": log_value_errors}


def _map_arguments(job: Job) -> list[str]:
    """Return the class map's file, and the flags that leave parts of it out."""
    return [*job.scene_arguments(), *area_flags(job)]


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
        self.addParameter(
            QgsProcessingParameterNumber(
                "COUNT",
                "Points (in each class, or in all if doubtful)",
                defaultValue=50,
                minValue=1,
            )
        )
        self.addParameter(
            QgsProcessingParameterRasterLayer(
                "CONFIDENCE", "Confidence (to suggest doubtful places)", optional=True
            )
        )
        self.add_area()
        self.add_options()
        self.addParameter(
            QgsProcessingParameterFeatureSink(
                "OUTPUT", "Sample", QgsProcessing.SourceType.TypeVectorPoint
            )
        )

    def perform(self, job: Job) -> dict[str, object]:
        count = self.parameterAsInt(job.parameters, "COUNT", job.context)
        confidence = job.raster_flag("CONFIDENCE", "--confidence")
        design = [f"--count={count}", *confidence] if confidence else [f"--per-class={count}"]
        with job.work_folder(beside=None):
            points = job.folder / "sample.gpkg"
            result = job.run([*_map_arguments(job), *design, f"--output={points.name}"])
            log_sample(job.feedback, result)
            # Doubtful places need not include every class, so their list would be incomplete.
            classes = result["classes"] if result["stratified"] else []
            return write_sample(job, points, [entry["name"] for entry in classes])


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
        self.add_labels("References", default_field=REFERENCE_FIELD, fractions=True)
        self.addParameter(
            QgsProcessingParameterBoolean(
                "STRATIFIED", "Stratified sample (from another tool)", defaultValue=False
            )
        )
        self.add_area()
        self.add_options()
        self.add_report()
        for name in _FIGURES:
            self.addOutput(QgsProcessingOutputNumber(name, name.replace("_", " ").capitalize()))

    def perform(self, job: Job) -> dict[str, object]:
        destination = self.parameterAsFileOutput(job.parameters, "REPORT", job.context)
        with job.work_folder(beside=destination):
            arguments = [*_map_arguments(job), *export_labels(job).arguments]
            report = job.claim("REPORT", destination, REPORT_SUFFIXES)
            if report:
                arguments.append(f"--report={report.name}")
            if self.parameterAsBoolean(job.parameters, "STRATIFIED", job.context):
                arguments.append("--design=stratified")
            result = job.run(arguments)
            outputs = job.publish()
        _LOGS[result["target"]](job.feedback, result)
        log_report(job.feedback, outputs)
        return {**outputs, **{name: result.get(name.lower()) for name in _FIGURES}}
