"""Classify, and Apply a model."""

from __future__ import annotations

import os
from collections.abc import Mapping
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
    QgsProcessingParameterFeatureSink,
    QgsProcessingParameterFile,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterMultipleLayers,
    QgsProcessingParameterRasterDestination,
    QgsProcessingParameterRasterLayer,
)

from .algorithm import REPORT_SUFFIXES, Algorithm
from .area import area_flags
from .class_checks import check_classes_read
from .colours import label_style
from .job import Job
from .output_layers import style_map, write_suspects
from .parameters import flag_of
from .process import check_cancelled
from .rasters import input_raster, nodata_flags, scene_arguments
from .summaries import log_classification, log_report
from .vectors import export_labels, label_layer

if TYPE_CHECKING:
    from .process import JsonObject

_RASTER_SUFFIXES = (".tif", ".tiff")
_MODEL_FILTER = "hsiscale models (*.npz)"
_FURTHER_RASTERS = {
    "CONFIDENCE": "Confidence",
    "PROBABILITIES": "Probabilities",
    "DISSIMILARITY": "Dissimilarity",
}


class _MappingAlgorithm(Algorithm):
    """An algorithm that takes a scene and writes a map."""

    SUBJECT: str  # A run with another value of this parameter is no rerun, but another job.

    def add_scene(self) -> None:
        self.addParameter(QgsProcessingParameterRasterLayer("INPUT", "Scene"))
        self.addParameter(
            QgsProcessingParameterMultipleLayers(
                "MORE_INPUTS",
                "Further bands or tiles",
                QgsProcessing.SourceType.TypeRaster,
                optional=True,
            )
        )

    def add_further_rasters(self) -> None:
        for name, title in _FURTHER_RASTERS.items():
            parameter = QgsProcessingParameterRasterDestination(
                name, title, optional=True, createByDefault=False
            )
            if name == "CONFIDENCE":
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
                own = self.parameterAsString(parameters, self.SUBJECT, context)
                self.placing.subject = " ".join([*subject, own])
        return True

    def perform(self, job: Job) -> dict[str, object]:
        destinations = {
            name: self.parameterAsOutputLayer(job.parameters, name, job.context)
            for name in ("OUTPUT", *_FURTHER_RASTERS)
        }
        with job.work_folder(beside=destinations["OUTPUT"]):
            first = input_raster(job)
            others = self.parameterAsLayerList(job.parameters, "MORE_INPUTS", job.context)
            arguments = scene_arguments(job, [first, *others])
            arguments += nodata_flags(job, first) + area_flags(job, first)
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
            style_map(job, destinations["OUTPUT"], result["maps"][0]["classes"])
            return self.conclude(job, result)

    def own_arguments(self, job: Job) -> list[str]:
        """Return what the command needs beside the scene, the area and the rasters."""
        raise NotImplementedError

    def conclude(self, job: Job, result: JsonObject) -> dict[str, object]:
        return job.publish()


class Classify(_MappingAlgorithm):
    NAME = "classify"
    TITLE = "Classify"
    SUBJECT = "FIELD"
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
        self.add_area()
        self.add_advanced(
            QgsProcessingParameterBoolean("ESTIMATE", "Estimate the accuracy", defaultValue=True)
        )
        self.add_options()
        self.addParameter(QgsProcessingParameterRasterDestination("OUTPUT", "Map"))
        self.add_report()
        self.addParameter(
            QgsProcessingParameterFeatureSink("SUSPECTS", "Suspect labels", optional=True)
        )
        self.addParameter(
            QgsProcessingParameterFileDestination(
                "MODEL", "Model", _MODEL_FILTER, optional=True, createByDefault=False
            )
        )
        self.add_further_rasters()
        self.addOutput(QgsProcessingOutputNumber("OVERALL_ACCURACY", "Estimated overall accuracy"))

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
        job.inputs.append(self._labels_file)
        if job.placing.destination("SUSPECTS"):
            job.check_is_free(Path(job.placing.destination("SUSPECTS")).absolute())
        self._labels = export_labels(job, self._style)
        arguments = list(self._labels.arguments)
        if model:
            arguments.append(f"--save-model={model.name}")
        if report:
            arguments.append(f"--report={report.name}")
        if not self.parameterAsBoolean(job.parameters, "ESTIMATE", job.context):
            arguments.append("--no-estimate")
        return arguments

    def conclude(self, job: Job, result: JsonObject) -> dict[str, object]:
        check_classes_read(result["model"]["classes"], self._labels.classes)
        check_cancelled(job.feedback)
        outputs = write_suspects(job, self._labels, result["suspects"])
        outputs.update(job.publish())
        accuracy = result["accuracy"]
        outputs["OVERALL_ACCURACY"] = accuracy["overall_accuracy"] if accuracy else None
        log_classification(job.feedback, result)
        log_report(job.feedback, outputs)
        return outputs

    def _file_output(self, job: Job, name: str) -> str:
        return self.parameterAsFileOutput(job.parameters, name, job.context)


class ApplyModel(_MappingAlgorithm):
    NAME = "predict"
    TITLE = "Apply a model"
    SUBJECT = "MODEL"
    HELP = (
        "Maps a scene with a model that Classify saved. For many scenes, use Run as Batch "
        "Process.\n"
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
