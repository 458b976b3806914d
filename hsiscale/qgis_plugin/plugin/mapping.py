"""Classify, Unmix, Regress, and Apply a model."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from qgis.core import (
    QgsProcessing,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeedback,
    QgsProcessingMultiStepFeedback,
    QgsProcessingOutputNumber,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterFeatureSink,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterField,
    QgsProcessingParameterFile,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterNumber,
    QgsProcessingParameterRasterDestination,
    QgsProcessingParameterRasterLayer,
    QgsProcessingParameterString,
)

from .algorithm import REPORT_SUFFIXES, Algorithm
from .area import area_flags
from .class_checks import check_classes_read
from .colours import label_style
from .job import Job
from .output_layers import style_map, write_suspects
from .parameters import flag_of
from .process import check_cancelled
from .summaries import log_classification, log_errors, log_report, log_value_errors
from .vectors import export_labels, label_layer

if TYPE_CHECKING:
    from .process import JsonObject

_RASTER_SUFFIXES = (".tif", ".tiff")
_MODEL_FILTER = "hsiscale models (*.npz)"


class _MappingAlgorithm(Algorithm):
    """An algorithm that takes a scene and writes a map."""

    SUBJECT: str  # A run with another value of this parameter is no rerun, but another job.
    FURTHER_RASTERS: tuple[str, ...] = ("CONFIDENCE", "PROBABILITIES", "DISSIMILARITY")

    def add_further_rasters(self) -> None:
        for name in self.FURTHER_RASTERS:
            parameter = QgsProcessingParameterRasterDestination(
                name, name.capitalize(), optional=True, createByDefault=False
            )
            if name in ("CONFIDENCE", "UNCERTAINTY"):
                self.addParameter(parameter)
            else:
                self.add_advanced(parameter)

    def prepareAlgorithm(
        self,
        parameters: Mapping[str, object],
        context: QgsProcessingContext,
        feedback: QgsProcessingFeedback,
    ) -> bool:
        super().prepareAlgorithm(parameters, context, feedback)
        scene = self.parameterAsRasterLayer(parameters, "INPUT", context)
        if scene is not None:
            self.placing.scene_id = scene.id()
            if not isinstance(feedback, QgsProcessingMultiStepFeedback):  # No row of a batch.
                mask = self.parameterAsVectorLayer(parameters, "MASK", context)
                subject = [self.NAME, scene.source(), "" if mask is None else mask.source()]
                subject_name = self.parameterAsString(parameters, self.SUBJECT, context)
                self.placing.subject = " ".join([*subject, subject_name])
        return True

    def perform(self, job: Job) -> dict[str, object]:
        destinations = {
            name: self.parameterAsOutputLayer(job.parameters, name, job.context)
            for name in ("OUTPUT", *self.FURTHER_RASTERS)
        }
        with job.work_folder(beside=destinations["OUTPUT"]):
            arguments = job.scene_arguments() + area_flags(job)
            for name, destination in destinations.items():
                path = job.claim(name, destination, _RASTER_SUFFIXES)
                if path:
                    arguments.append(f"{flag_of(name)}={path.name}")
                    job.placing.expect(name, destination)
            result = job.run(arguments + self.own_arguments(job))
            if Path(result["maps"][0]["output"]).stem != "output":  # Each got a map under its name.
                raise QgsProcessingException(
                    "The rasters lie on different grids, so they are neither bands nor tiles of "
                    "one scene. Align them first, or map each by itself with Run as Batch Process."
                )
            style_map(job, destinations["OUTPUT"], result["maps"][0])
            if destinations.get("UNCERTAINTY"):
                style_map(job, destinations["UNCERTAINTY"], result["maps"][0], "UNCERTAINTY")
            return self.conclude(job, result)

    def own_arguments(self, job: Job) -> list[str]:
        """Return what the command needs beside the scene, the area and the rasters."""
        raise NotImplementedError

    def conclude(self, job: Job, result: JsonObject) -> dict[str, object]:
        return job.publish()


class _TrainingAlgorithm(_MappingAlgorithm):
    """An algorithm that first learns from labels, a library, or both."""

    SUBJECT = "FIELD"

    def add_library(
        self,
        add: Callable[[QgsProcessingParameterDefinition], object],
        field: str = "Its class field",
    ) -> None:
        add(QgsProcessingParameterFile("LIBRARY", "Spectral library", optional=True))
        add(QgsProcessingParameterString("LIBRARY_FIELD", field, optional=True))
        self.add_advanced(
            QgsProcessingParameterFile(
                "LIBRARY_FOLDER",
                "Folder of spectra (with a folder in it for each class)",
                QgsProcessingParameterFile.Behavior.Folder,
                optional=True,
            )
        )

    def add_settings(self) -> None:
        self.add_area()
        self.add_advanced(
            QgsProcessingParameterField(
                "GROUP",
                "Field of groups to hold out together (such as the plot)",
                parentLayerParameterName="LABELS",
                optional=True,
            )
        )
        self.add_advanced(
            QgsProcessingParameterBoolean("ESTIMATE", "Estimate the accuracy", defaultValue=True)
        )
        self.add_options()

    def add_model(self) -> None:
        self.addParameter(
            QgsProcessingParameterFileDestination(
                "MODEL", "Model", _MODEL_FILTER, optional=True, createByDefault=False
            )
        )

    def prepareAlgorithm(
        self,
        parameters: Mapping[str, object],
        context: QgsProcessingContext,
        feedback: QgsProcessingFeedback,
    ) -> bool:
        super().prepareAlgorithm(parameters, context, feedback)
        labels = label_layer(self, parameters, context)
        self.placing.labels_id = labels.id() if labels is not None else ""
        self._labels_file = labels.source().partition("|")[0] if labels is not None else ""
        field = self.parameterAsString(parameters, "FIELD", context)
        self._style = label_style(labels, field, self.placing.earlier_layers("OUTPUT"))
        return True

    def own_arguments(self, job: Job) -> list[str]:
        model = job.claim("MODEL", self._file_output(job, "MODEL"), (".npz",))
        report = job.claim("REPORT", self._file_output(job, "REPORT"), REPORT_SUFFIXES)
        job.protected.append(self._labels_file)
        if job.placing.destination("SUSPECTS"):
            job.check_is_free(Path(job.placing.destination("SUSPECTS")).absolute())
        arguments = []
        if "LABELS" in job.inputs.features:
            self._labels = export_labels(job, self._style)
            arguments += self._labels.arguments
        for name in filter(job.is_set, ("LIBRARY", "LIBRARY_FOLDER")):
            library = self.parameterAsFile(job.parameters, name, job.context)
            arguments.append(f"--library={os.path.abspath(library)}")
        if job.is_set("LIBRARY_FIELD"):
            field = self.parameterAsString(job.parameters, "LIBRARY_FIELD", job.context)
            arguments.append(f"--field={field}")
        if job.is_set("GROUP"):
            group = self.parameterAsString(job.parameters, "GROUP", job.context)
            arguments.append(f"--group={group}")
        if model:
            arguments.append(f"--save-model={model.name}")
        if report:
            arguments.append(f"--report={report.name}")
        if not self.parameterAsBoolean(job.parameters, "ESTIMATE", job.context):
            arguments.append("--no-estimate")
        return arguments

    def _file_output(self, job: Job, name: str) -> str:
        return self.parameterAsFileOutput(job.parameters, name, job.context)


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
        self.add_labels("Labels", default_field="class")
        self.add_library(self.add_advanced)
        self.add_settings()
        self.addParameter(QgsProcessingParameterRasterDestination("OUTPUT", "Map"))
        self.add_report()
        self.addParameter(
            QgsProcessingParameterFeatureSink("SUSPECTS", "Suspect labels", optional=True)
        )
        self.add_model()
        self.add_further_rasters()
        self.addOutput(QgsProcessingOutputNumber("OVERALL_ACCURACY", "Estimated overall accuracy"))

    def conclude(self, job: Job, result: JsonObject) -> dict[str, object]:
        if "spectra" not in result["model"]["labels"]:  # A library brings classes of its own.
            check_classes_read(result["model"]["classes"], self._labels.classes)
        check_cancelled(job.feedback)
        outputs = write_suspects(job, self._labels, result["suspects"])
        outputs.update(job.publish())
        accuracy = result["accuracy"]
        outputs["OVERALL_ACCURACY"] = accuracy["overall_accuracy"] if accuracy else None
        log_classification(job.feedback, result)
        log_report(job.feedback, outputs)
        return outputs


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
        self.add_labels("Labels", default_field="", optional=True, fractions=True)
        self.add_library(self.addParameter)
        self.add_settings()
        self.addParameter(QgsProcessingParameterRasterDestination("OUTPUT", "Fractions"))
        self.add_report()
        self.add_model()
        self.add_further_rasters()
        self.addOutput(QgsProcessingOutputNumber("MEAN_ABSOLUTE_ERROR", "Held-out mean error"))

    def conclude(self, job: Job, result: JsonObject) -> dict[str, object]:
        outputs = job.publish()
        errors = result["accuracy"]
        outputs["MEAN_ABSOLUTE_ERROR"] = errors["mean_absolute_error"] if errors else None
        if errors:
            log_errors(job.feedback, errors)
        elif result["accuracy_remark"]:
            job.feedback.pushInfo(result["accuracy_remark"])
        log_report(job.feedback, outputs)
        return outputs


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
        geometries = [QgsProcessing.SourceType.TypeVectorAnyGeometry]
        for parameter in (
            QgsProcessingParameterFeatureSource(
                "LABELS", "Measurements", geometries, optional=True
            ),
            QgsProcessingParameterField(
                "FIELD",
                "Fields to map",
                parentLayerParameterName="LABELS",
                allowMultiple=True,
                optional=True,
            ),
            QgsProcessingParameterRasterLayer("LABEL_RASTER", "Measured raster", optional=True),
        ):
            self.addParameter(parameter)
        self.add_library(self.addParameter, "Its column to map")
        self.add_settings()
        self.addParameter(QgsProcessingParameterRasterDestination("OUTPUT", "Map"))
        self.add_report()
        self.add_model()
        self.add_further_rasters()
        for name, title in (("R2", "Held-out R²"), ("RMSE", "Held-out RMSE")):
            self.addOutput(QgsProcessingOutputNumber(name, title))

    def own_arguments(self, job: Job) -> list[str]:
        measured = job.raster_flag("LABEL_RASTER", "--labels")
        return [*dict.fromkeys(super().own_arguments(job)), *measured]

    def conclude(self, job: Job, result: JsonObject) -> dict[str, object]:
        outputs, errors = job.publish(), result["accuracy"]
        if errors:
            log_value_errors(job.feedback, errors)
        log_report(job.feedback, outputs)
        return {**outputs, **{name: (errors or {}).get(name.lower()) for name in ("R2", "RMSE")}}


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
        self.add_options()
        self.addParameter(QgsProcessingParameterRasterDestination("OUTPUT", "Clusters"))

    def own_arguments(self, job: Job) -> list[str]:
        return [f"--count={self.parameterAsInt(job.parameters, 'COUNT', job.context)}"]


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
        self.add_options()
        self.addParameter(QgsProcessingParameterRasterDestination("OUTPUT", "Map"))
        self.add_further_rasters()

    def own_arguments(self, job: Job) -> list[str]:
        model = self.parameterAsFile(job.parameters, "MODEL", job.context)
        return [f"--model={os.path.abspath(model)}"]
