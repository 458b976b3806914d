"""The tutorial's scene and polygons, for someone who has no terminal."""

from __future__ import annotations

import os
from collections.abc import Mapping

from qgis.core import (
    QgsProcessingContext,
    QgsProcessingFeedback,
    QgsProcessingParameterFolderDestination,
    QgsProject,
    QgsRasterLayer,
    QgsVectorLayer,
)

from .algorithm import Algorithm
from .job import Job

_NEAR_INFRARED_RED_GREEN = (50, 27, 17)


class TutorialData(Algorithm):
    NAME = "demo"
    TITLE = "Tutorial data"
    HELP = (
        "Writes the Indian Pines scene, with polygons to label it and fields to check it, and "
        "opens them. It needs no download, and replaces no file."
    )

    def initAlgorithm(self, configuration: Mapping[str, object] | None = None) -> None:
        self.addParameter(QgsProcessingParameterFolderDestination("OUTPUT", "Folder"))

    def perform(self, job: Job) -> dict[str, object]:
        folder = os.path.abspath(job.text("OUTPUT"))
        job.feedback.pushInfo(job.run([f"--output={folder}"])["credit"])
        return {"OUTPUT": folder}

    def postProcessAlgorithm(
        self, context: QgsProcessingContext, feedback: QgsProcessingFeedback
    ) -> dict[str, object]:
        if not self._outputs:
            return {}
        folder, project = str(self._outputs["OUTPUT"]), QgsProject.instance()
        scene = QgsRasterLayer(os.path.join(folder, "scene.tif"), "scene")
        red, green, blue = _NEAR_INFRARED_RED_GREEN
        scene.renderer().setRedBand(red)
        scene.renderer().setGreenBand(green)
        scene.renderer().setBlueBand(blue)
        scene.setDefaultContrastEnhancement()
        fields, plots = (
            QgsVectorLayer(os.path.join(folder, f"{name}.gpkg|layername={name}"), name)
            for name in ("fields", "plots")
        )
        for layer in (scene, fields, plots):
            project.addMapLayer(layer, False)
            node = project.layerTreeRoot().insertLayer(0, layer)
            node.setExpanded(False)
            node.setItemVisibilityChecked(layer is scene)
        return self._outputs
