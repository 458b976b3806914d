"""Run inside QGIS by `whole_job.live_map`: times edits until the canvas has drawn their map."""

import json
import os
import time
from pathlib import Path

import pyplugin_installer
import qgis.utils
from qgis.core import (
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
    panel = qgis.utils.plugins["hsiscale_qgis"].panel
    project.write(os.path.abspath("project.qgz"))
    panel.layer.setLayer(labels)
    panel.layer.activated.emit(panel.layer.currentIndex())
    panel.open([scene.source()])
    while not panel.session.scene:
        wait(0.5)
    wait(0.5)
    project.removeMapLayer(scene.id())
    scene = panel.session.picture
    pixel = scene.rasterUnitsPerPixelX()
    canvas.setExtent(
        QgsRectangle.fromCenterAndSize(scene.extent().center(), *(pixel * n for n in VIEW))
    )
    connection, drawn = panel.session.connection, []
    canvas.mapCanvasRefreshed.connect(
        lambda: drawn.append((time.monotonic(), connection.waits_for("map")))
    )

    def until_drawn():
        wait(0.2)
        drawn.clear()
        while not (times := [when for when, is_waiting in drawn if not is_waiting]):
            wait(0.05)
        while connection.is_busy:
            wait(0.2)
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
