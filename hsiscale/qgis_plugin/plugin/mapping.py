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
    QgsProcessingOutputNumber,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterFeatureSink,
    QgsProcessingParameterFile,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterMultipleLayers,
    QgsProcessingParameterRasterDestination,
    QgsProcessingParameterRasterLayer,
)

from . import parameters as options
from .algorithm import REPORT_SUFFIXES, Algorithm
from .area import Area
from .job import Job
from .output_layers import style_map, write_suspects
from .parameters import flag_of
from .rasters import input_raster, nodata_flags, scene_arguments
from .summaries import log_classification, log_report
from .vectors import Labels, export_labels, label_style

if TYPE_CHECKING:
    from .process import JsonObject

_RASTER_SUFFIXES = (".tif", ".tiff")
_MODEL_FILTER = "hsiscale models (*.npz)"
_FURTHER_RASTERS = {
    "CONFIDENCE": "Confidence",
    "PROBABILITIES": "Probabilities",
    "DISSIMILARITY": "Dissimilarity",
}
# The widest window and smoothing together reach so many pixels. With this margin round an extent,
# the pixels at its edge get the classes that they have in a map of the whole scene.
_MARGIN = 50
_TRAINED_PERCENT = 70  # Where the progress bar stands between `train` and `predict`.


class _Mapping:
    """The scene, the area and the rasters to write, as arguments for hsiscale."""

    def __init__(self, job: Job, destinations: Mapping[str, str]) -> None:
        self._job = job
        self._destination = destinations["OUTPUT"]
        first = input_raster(job)
        others = job.algorithm.parameterAsLayerList(job.parameters, "MORE_INPUTS", job.context)
        self.scene = scene_arguments(job, [first, *others])
        self.scene += nodata_flags(job, first) + job.flags(options.READING)
        self.area = Area(job, first)
        claimed = {
            name: job.claim(name, destination, _RASTER_SUFFIXES)
            for name, destination in destinations.items()
        }
        self._rasters = {name: path for name, path in claimed.items() if path}

    def map_flags(self) -> list[str]:
        outputs = [f"{flag_of(name)}={path.name}" for name, path in self._rasters.items()]
        return self.area.mask_flags(margin=_MARGIN) + outputs + self._job.flags(options.MAPPING)

    def finish(self, result: JsonObject) -> None:
        """Crop the rasters that hsiscale wrote to the extent, and style the map."""
        if len(result["maps"]) > 1:
            raise QgsProcessingException(
                "The rasters lie on different grids, so they are neither bands nor tiles of one "
                "scene. Align them first, or map each by itself with Run as Batch Process."
            )
        for path in self._rasters.values():
            self.area.crop(path)
        (written,) = result["maps"]
        style_map(self._job, self._destination, written["classes"])


class _MappingAlgorithm(Algorithm):
    """An algorithm that takes a scene and writes a map."""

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

    def perform(self, job: Job) -> dict[str, object]:
        destinations = {
            name: self.parameterAsOutputLayer(job.parameters, name, job.context)
            for name in ("OUTPUT", *_FURTHER_RASTERS)
        }
        with job.work_folder(beside=destinations["OUTPUT"]):
            return self.write_map(job, _Mapping(job, destinations))

    def write_map(self, job: Job, mapping: _Mapping) -> dict[str, object]:
        raise NotImplementedError


class Classify(_MappingAlgorithm):
    NAME = "classify"
    TITLE = "Classify"
    HELP = (
        "Learns your classes from labelled polygons or points, maps the scene, and estimates how "
        "accurate the map is.\n"
        "<b>Labels</b> are used as you see them, with their filter and unsaved edits. Ten small "
        "polygons a class teach more than one large one. If the layer has a categorized style, "
        "the map takes its colours.\n"
        "<b>Further bands or tiles</b> is for a scene in several files.\n"
        "<b>Extent</b> maps only a part of the scene. Labels outside it still train, but then "
        "there is no estimate and no report.\n"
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
        self.add_options(
            [
                options.NODATA,
                options.VARIABLE,
                *options.READING,
                *options.MAPPING,
                *options.TRAINING,
            ]
        )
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
        """Read the labels' style now, on the thread that owns their layer."""
        self._style = label_style(self, parameters, context)
        return True

    def write_map(self, job: Job, mapping: _Mapping) -> dict[str, object]:
        model = job.claim("MODEL", self._file_output(job, "MODEL"), (".npz",))
        report = job.claim("REPORT", self._file_output(job, "REPORT"), REPORT_SUFFIXES)
        labels = export_labels(job, self._style)
        if mapping.area.holds(self.parameterAsSource(job.parameters, "LABELS", job.context)):
            result = self._classify(job, mapping, labels, model, report)
        else:
            result = self._train_then_predict(job, mapping, labels, model)
        mapping.finish(result)
        outputs = job.publish()
        outputs.update(write_suspects(job, labels, result.get("suspects", [])))
        accuracy = result.get("accuracy")
        outputs["OVERALL_ACCURACY"] = accuracy["overall_accuracy"] if accuracy else None
        log_classification(job.feedback, result)
        log_report(job.feedback, outputs)
        return outputs

    def _file_output(self, job: Job, name: str) -> str:
        return self.parameterAsFileOutput(job.parameters, name, job.context)

    def _classify(
        self, job: Job, mapping: _Mapping, labels: Labels, model: Path | None, report: Path | None
    ) -> JsonObject:
        arguments = ["classify", *mapping.scene, *labels.arguments, *job.flags(options.TRAINING)]
        if model:
            arguments.append(f"--save-model={model.name}")
        if report:
            arguments.append(f"--report={report.name}")
        if not self.parameterAsBoolean(job.parameters, "ESTIMATE", job.context):
            arguments.append("--no-estimate")
        return job.run(arguments + mapping.map_flags())

    def _train_then_predict(
        self, job: Job, mapping: _Mapping, labels: Labels, model: Path | None
    ) -> JsonObject:
        """Train on the whole scene and map the extent; `classify` has one mask for both."""
        job.feedback.pushWarning(
            "Some labels lie outside the extent. They all train, but there will be no estimate, "
            "report or suspect labels. For those, clear the extent or select the labels inside it."
        )
        model_name = model.name if model else "model.npz"
        training = [*labels.arguments, *job.flags(options.TRAINING), f"--output={model_name}"]
        training += mapping.area.mask_flags(with_extent=False)
        predicting = [f"--model={model_name}", *mapping.map_flags()]
        job.run(["train", *mapping.scene, *training], progress=(0, _TRAINED_PERCENT))
        return job.run(["predict", *mapping.scene, *predicting], progress=(_TRAINED_PERCENT, 100))


class ApplyModel(_MappingAlgorithm):
    NAME = "predict"
    TITLE = "Apply a model"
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
        self.add_options(
            [options.NODATA, options.VARIABLE, *options.READING, *options.MAPPING, options.RESAMPLE]
        )
        self.addParameter(QgsProcessingParameterRasterDestination("OUTPUT", "Map"))
        self.add_further_rasters()

    def write_map(self, job: Job, mapping: _Mapping) -> dict[str, object]:
        model = os.path.abspath(self.parameterAsFile(job.parameters, "MODEL", job.context))
        arguments = ["predict", *mapping.scene, f"--model={model}", *mapping.map_flags()]
        mapping.finish(job.run(arguments + job.flags([options.RESAMPLE])))
        return job.publish()
