"""Classify, Unmix, Regress, and Apply a model."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

from qgis.core import (
    QgsProcessingException,
    QgsProcessingMultiStepFeedback,
    QgsProcessingOutputNumber,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterFeatureSink,
    QgsProcessingParameterFile,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterNumber,
    QgsProcessingParameterRasterDestination,
    QgsProcessingParameterRasterLayer,
    QgsProcessingParameterString,
)

from .algorithm import REPORT_SUFFIXES, Algorithm
from .class_checks import check_classes_read
from .job import Job
from .output_layers import style_map, write_suspects
from .parameters import advanced, label_field
from .process import JsonObject, check_cancelled
from .summaries import log_classification, log_errors, log_report, log_value_errors
from .vectors import area_flags, classes_of, export_labels, read_label_layer

_MODEL_FILTER = "hsiscale models (*.npz)"


class _MappingAlgorithm(Algorithm):
    """An algorithm that takes a scene and writes a map."""

    SUBJECT: str  # A run with another value of this parameter is no rerun, but another job.
    FURTHER_RASTERS: tuple[str, ...] = ("CONFIDENCE", "PROBABILITIES", "DISSIMILARITY")

    def add_map(self, title: str = "Map") -> None:
        self.add_options()
        self.addParameter(QgsProcessingParameterRasterDestination("OUTPUT", title))

    def add_further_outputs(self) -> None:
        for name in self.FURTHER_RASTERS:
            raster = QgsProcessingParameterRasterDestination(
                name, name.capitalize(), optional=True, createByDefault=False
            )
            self.addParameter(raster if name in ("CONFIDENCE", "UNCERTAINTY") else advanced(raster))

    def read_layers(self, job: Job, parameters: Mapping[str, object]) -> None:
        scene = self.parameterAsRasterLayer(parameters, "INPUT", job.context)
        job.placing.scene_id = scene.id()
        if not isinstance(job.feedback, QgsProcessingMultiStepFeedback):  # No row of a batch.
            mask = self.parameterAsVectorLayer(parameters, "MASK", job.context)
            subject = [self.NAME, scene.source(), "" if mask is None else mask.source()]
            job.placing.subject = " ".join([*subject, job.text(self.SUBJECT)])

    def perform(self, job: Job) -> dict[str, object]:
        arguments = job.scene_arguments() + area_flags(job)
        for name in filter(job.destinations.get, ("OUTPUT", *self.FURTHER_RASTERS)):
            arguments += job.claim(name)
            job.placing.expect(name, job.destinations[name])
        result = job.run(arguments + self.own_arguments(job))
        if Path(result["maps"][0]["output"]).stem != "output":  # Each got a map under its name.
            raise QgsProcessingException(
                "The rasters lie on different grids, so they are neither bands nor tiles of "
                "one scene. Align them first, or map each by itself with Run as Batch Process."
            )
        for name in filter(job.destinations.get, ("OUTPUT", "UNCERTAINTY")):
            style_map(job, result["maps"][0], name)
        return self.conclude(job, result)

    def own_arguments(self, job: Job) -> list[str]:
        """Return what the command needs beside the scene, the area and the rasters."""
        raise NotImplementedError

    def conclude(self, job: Job, result: JsonObject) -> dict[str, object]:
        return job.publish()


class _TrainingAlgorithm(_MappingAlgorithm):
    """An algorithm that first learns from labels, a library, or both."""

    SUBJECT = "FIELD"

    def add_library(self, field: str = "Its class field", is_advanced: bool = False) -> None:
        for parameter in (
            QgsProcessingParameterFile("LIBRARY", "Spectral library", optional=True),
            QgsProcessingParameterString("LIBRARY_FIELD", field, optional=True),
        ):
            self.addParameter(advanced(parameter) if is_advanced else parameter)
        title = "Folder of spectra (with a folder in it for each class)"
        folder = QgsProcessingParameterFile.Behavior.Folder
        spectra = QgsProcessingParameterFile("LIBRARY_FOLDER", title, folder, optional=True)
        self.addParameter(advanced(spectra))

    def add_map(self, title: str = "Map") -> None:
        self.add_area()
        groups = "Field of groups to hold out together (such as the plot)"
        self.addParameter(advanced(label_field("GROUP", groups, optional=True)))
        estimate = QgsProcessingParameterBoolean("ESTIMATE", "Estimate the accuracy", True)
        self.addParameter(advanced(estimate))
        super().add_map(title)
        self.add_report()

    def add_further_outputs(self) -> None:
        self.addParameter(
            QgsProcessingParameterFileDestination(
                "MODEL", "Model", _MODEL_FILTER, optional=True, createByDefault=False
            )
        )
        super().add_further_outputs()

    def read_layers(self, job: Job, parameters: Mapping[str, object]) -> None:
        super().read_layers(job, parameters)
        read_label_layer(job, parameters)

    def own_arguments(self, job: Job) -> list[str]:
        files = job.claim("MODEL", (".npz",), "--save-model") + job.claim("REPORT", REPORT_SUFFIXES)
        if job.placing.destination("SUSPECTS"):
            job.check_is_free(Path(job.placing.destination("SUSPECTS")).absolute())
        arguments = export_labels(job) if "LABELS" in job.inputs.features else []
        for name in ("LIBRARY", "LIBRARY_FOLDER"):
            arguments += job.file_flag(name, "--library")
        arguments += job.flag("LIBRARY_FIELD", "--field") + job.flag("GROUP", "--group") + files
        if not self.parameterAsBoolean(*job.asking("ESTIMATE")):
            arguments.append("--no-estimate")
        return arguments

    def conclude(self, job: Job, result: JsonObject) -> dict[str, object]:
        outputs = job.publish()
        self.summarise(job, result)
        log_report(job.feedback, outputs)
        return {**outputs, **self.figures(result["accuracy"] or {})}

    def summarise(self, job: Job, result: JsonObject) -> None:
        raise NotImplementedError


class Classify(_TrainingAlgorithm):
    NAME = "classify"
    TITLE = "Classify"
    HELP = (
        "Learns your classes from labelled polygons or points, maps the scene, and estimates how "
        "accurate the map is.\n"
        "<b>Labels</b> are used as you see them, with their filter and unsaved edits. Ten small "
        "polygons a class teach more than one large one. If the layer has a categorized style, "
        "the map takes its colours.\n"
        "<b>Further bands or tiles</b> is for a scene in several files.\n"
        "<b>Extent</b> maps only a part of the scene. Labels outside it still train, and the "
        "estimate and the report describe that part.\n"
        "<b>Suspect labels</b> are those that look like another class. Check them, and run again.\n"
        "Advanced settings that are not set are chosen from your labels."
    )

    def initAlgorithm(self, configuration: Mapping[str, object] | None = None) -> None:
        self.add_scene()
        self.add_labels("Labels")
        self.add_class_field("class")
        self.add_library(is_advanced=True)
        self.add_map()
        self.addParameter(
            QgsProcessingParameterFeatureSink("SUSPECTS", "Suspect labels", optional=True)
        )
        self.add_further_outputs()
        self.addOutput(QgsProcessingOutputNumber("OVERALL_ACCURACY", "Estimated overall accuracy"))

    def conclude(self, job: Job, result: JsonObject) -> dict[str, object]:
        if "spectra" not in result["model"]["labels"]:  # A library brings classes of its own.
            classes = classes_of(job.inputs.read("LABELS"), job.text("FIELD"))
            check_classes_read(result["model"]["classes"], classes)
        check_cancelled(job.feedback)
        return {**write_suspects(job, result["suspects"]), **super().conclude(job, result)}

    def summarise(self, job: Job, result: JsonObject) -> None:
        log_classification(job.feedback, result)


class Unmix(_TrainingAlgorithm):
    NAME = "unmix"
    TITLE = "Unmix"
    FURTHER_RASTERS = ("DISSIMILARITY",)
    HELP = (
        "Maps each class's share of each pixel, as a band for each class. It learns from labels, "
        "from a spectral library, or from both.\n"
        "<b>Labels</b> may be points or polygons on pure pixels, or polygons finer than the pixels "
        "that cover them wholly. If they hold measured shares, choose those fields; what the "
        "shares leave over becomes the class <i>other</i>.\n"
        "<b>Spectral library</b> is a file from ENVI, EnMAP-Box, a spreadsheet or a spectrometer. "
        "With no class field, each spectrum's name is its class.\n"
        "The map opens with its three largest classes in red, green and blue."
    )

    def initAlgorithm(self, configuration: Mapping[str, object] | None = None) -> None:
        self.add_scene()
        self.add_labels("Labels", optional=True)
        self.add_class_field(None, fractions=True)
        self.add_library()
        self.add_map("Fractions")
        self.add_further_outputs()
        self.addOutput(QgsProcessingOutputNumber("MEAN_ABSOLUTE_ERROR", "Held-out mean error"))

    def summarise(self, job: Job, result: JsonObject) -> None:
        if result["accuracy"]:
            log_errors(job.feedback, result["accuracy"])
        elif result["accuracy_remark"]:
            job.feedback.pushInfo(result["accuracy_remark"])


class Regress(_TrainingAlgorithm):
    NAME = "regress"
    TITLE = "Regress"
    FURTHER_RASTERS = ("UNCERTAINTY", "DISSIMILARITY")
    HELP = (
        "Maps a measured quantity, such as a height, a depth or a leaf's nitrogen, and says how "
        "large its error is. It learns from any of these.\n"
        "<b>Measurements</b> are points, or plots whose value is the mean of their pixels. Each "
        "field that you choose gives a band.\n"
        "<b>Measured raster</b> is such as heights from LiDAR, on any grid.\n"
        "<b>Spectral library</b> is a table of spectra with a column of the quantity.\n"
        "<b>Uncertainty</b> is each value's standard deviation. It grows where a pixel is unlike "
        "the measured ones."
    )

    def initAlgorithm(self, configuration: Mapping[str, object] | None = None) -> None:
        self.add_scene()
        self.add_labels("Measurements", optional=True)
        self.addParameter(label_field("FIELD", "Fields to map", allowMultiple=True, optional=True))
        self.addParameter(
            QgsProcessingParameterRasterLayer("LABEL_RASTER", "Measured raster", optional=True)
        )
        self.add_library("Its column to map")
        self.add_map()
        self.add_further_outputs()
        self.addOutput(QgsProcessingOutputNumber("R2", "Held-out R²"))
        self.addOutput(QgsProcessingOutputNumber("RMSE", "Held-out RMSE"))

    def own_arguments(self, job: Job) -> list[str]:
        measured = job.raster_flag("LABEL_RASTER", "--labels")
        return [*dict.fromkeys(super().own_arguments(job)), *measured]

    def summarise(self, job: Job, result: JsonObject) -> None:
        if result["accuracy"]:
            log_value_errors(job.feedback, result["accuracy"])


class Cluster(_MappingAlgorithm):
    NAME = "cluster"
    TITLE = "Find clusters"
    SUBJECT = "COUNT"
    FURTHER_RASTERS = ()
    HELP = "Maps the scene's natural clusters, with no labels. Name them with Finish a map."

    def initAlgorithm(self, configuration: Mapping[str, object] | None = None) -> None:
        self.add_scene()
        self.addParameter(
            QgsProcessingParameterNumber("COUNT", "Clusters", defaultValue=12, minValue=2)
        )
        self.add_area()
        self.add_map("Clusters")

    def own_arguments(self, job: Job) -> list[str]:
        return [f"--count={self.parameterAsInt(*job.asking('COUNT'))}"]


class ApplyModel(_MappingAlgorithm):
    NAME = "predict"
    TITLE = "Apply a model"
    SUBJECT = "MODEL"
    FURTHER_RASTERS = (*_MappingAlgorithm.FURTHER_RASTERS, "UNCERTAINTY")
    HELP = (
        "Maps a scene with a saved model. For many scenes, use Run as Batch Process.\n"
        "A model holds for scenes of the same sensor, processing and season. It cannot tell when "
        "they differ only a little, so check each map."
    )

    def initAlgorithm(self, configuration: Mapping[str, object] | None = None) -> None:
        self.add_scene()
        self.addParameter(QgsProcessingParameterFile("MODEL", "Model", fileFilter=_MODEL_FILTER))
        self.add_area()
        self.add_map()
        self.add_further_outputs()

    def own_arguments(self, job: Job) -> list[str]:
        return job.file_flag("MODEL", "--model")
