"""The live map's dialog, which is that of Classify without its outputs."""

from __future__ import annotations

import tempfile
from collections.abc import Mapping
from pathlib import Path

from qgis.core import (
    QgsProcessing,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeedback,
    QgsProcessingParameterField,
    QgsProcessingParameterVectorLayer,
    QgsProcessingUtils,
    QgsProject,
)

from ..algorithm import Algorithm
from ..area import export_polygons
from ..job import Job
from ..rasters import input_raster, scene_arguments
from .session import Plan


class StartLiveMap(Algorithm):
    NAME = "live"
    TITLE = "Live map"
    HELP = (
        "Maps the visible area, and maps it again whenever you edit the labels or move the view. "
        "It learns from all the labels, unsaved ones too, and shows what Classify would write.\n"
        "In the hsiscale toolbar, <b>Doubtful places</b> rings where a label would help most, "
        "<b>Classify…</b> writes the whole map, and <b>Live map</b> switches it off."
    )

    def initAlgorithm(self, configuration: Mapping[str, object] | None = None) -> None:
        self.add_scene()
        geometries = [QgsProcessing.SourceType.TypeVectorAnyGeometry]
        self.addParameter(QgsProcessingParameterVectorLayer("LABELS", "Labels", geometries))
        self.addParameter(QgsProcessingParameterField("FIELD", "Class field", "class", "LABELS"))
        self.add_mask()
        self.add_options()

    def prepareAlgorithm(
        self,
        parameters: Mapping[str, object],
        context: QgsProcessingContext,
        feedback: QgsProcessingFeedback,
    ) -> bool:
        labels = self.parameterAsVectorLayer(parameters, "LABELS", context)
        self._labels_id = "" if labels is None else labels.id()
        return super().prepareAlgorithm(parameters, context, feedback)

    def perform(self, job: Job) -> dict[str, object]:
        if self.provider().toolbar is None or not self._has_labels():
            raise QgsProcessingException(
                "The live map needs a QGIS window, and labels that are a layer of its project."
            )
        job.folder = Path(tempfile.mkdtemp(prefix="hsiscale-", dir=QgsProcessingUtils.tempFolder()))
        scene = input_raster(job)
        field = self.parameterAsString(job.parameters, "FIELD", job.context)
        arguments = [*scene_arguments(job), *export_polygons(job, "MASK"), f"--field={field}"]
        command = [*job.program.command, *job.with_options(arguments), "--progress=json"]
        self._plan = Plan(
            program=job.program._replace(command=command),
            folder=job.folder,
            terms=job.terms(),
            scene_id=scene.id(),
            scene_crs=scene.crs(),
            scene_extent=scene.extent(),
            labels_id=self._labels_id,
            field=field,
            parameters=dict(job.parameters),
        )
        return {}

    def postProcessAlgorithm(
        self, context: QgsProcessingContext, feedback: QgsProcessingFeedback
    ) -> dict[str, object]:
        if hasattr(self, "_plan") and self._has_labels():
            self.provider().toolbar.start(self._plan)
        return {}

    def _has_labels(self) -> bool:
        return QgsProject.instance().mapLayer(self._labels_id) is not None
