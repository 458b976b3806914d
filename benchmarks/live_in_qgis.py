"""Run inside QGIS by `whole_job.live_map`: times edits until the canvas has drawn their map."""

import json
import os
import time
from pathlib import Path

import processing
import pyplugin_installer
from qgis.core import (
    QgsApplication,
    QgsFeature,
    QgsGeometry,
    QgsProject,
    QgsRasterLayer,
    QgsRectangle,
    QgsVectorLayer,
)
from qgis.PyQt.QtCore import QEventLoop, QTimer
from qgis.utils import iface

EDITS = 7
VIEW = 600, 400  # Pixels of the scene.


def wait(seconds):
    loop = QEventLoop()
    QTimer.singleShot(int(1000 * seconds), loop.quit)
    loop.exec()


def time_edits():
    pyplugin_installer.instance().installFromZipFile(os.path.abspath("hsiscale.zip"))
    project, canvas = QgsProject.instance(), iface.mapCanvas()
    scene = project.addMapLayer(QgsRasterLayer(os.environ["SCENE"], "scene"))
    labels = project.addMapLayer(QgsVectorLayer(os.environ["LABELS"], "labels"))
    canvas.setFixedSize(*VIEW)
    wait(1)
    pixel = scene.rasterUnitsPerPixelX()
    canvas.setExtent(
        QgsRectangle.fromCenterAndSize(scene.extent().center(), *(pixel * n for n in VIEW))
    )
    processing.run("hsiscale:live", {"INPUT": scene, "LABELS": labels, "FIELD": "class"})
    toolbar = QgsApplication.processingRegistry().providerById("hsiscale").toolbar
    drawn = []
    canvas.mapCanvasRefreshed.connect(
        lambda: drawn.append((time.monotonic(), toolbar.status.text()))
    )

    def until_drawn():
        wait(0.2)
        drawn.clear()
        while not (times := [when for when, status in drawn if status.startswith("Up to date")]):
            wait(0.05)
        wait(1)
        return times[0]

    until_drawn()
    labels.startEditing()
    seconds = []
    for earlier in list(labels.getFeatures())[:: labels.featureCount() // EDITS][:EDITS]:
        # The scene is mirrored every 288 pixels, so the class is the same that far away.
        shape = QgsGeometry(earlier.geometry())
        is_west = shape.centroid().asPoint().x() < scene.extent().center().x()
        shape.translate(288 * pixel * (1 if is_west else -1), 0)
        feature = QgsFeature(earlier)
        feature.setGeometry(shape)
        start = time.monotonic()
        labels.addFeature(feature)
        seconds.append(until_drawn() - start)
    Path("seconds.json").write_text(json.dumps(seconds))


def main():
    try:
        time_edits()
    finally:
        os._exit(0)


QTimer.singleShot(0, main)
