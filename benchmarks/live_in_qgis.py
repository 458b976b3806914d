"""Run inside QGIS by `whole_job.live_map`: times edits until the canvas has drawn their map."""

import json
import os
import sys
import time
import traceback
from pathlib import Path

import pyplugin_installer
import qgis.utils
from osgeo import gdal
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
    connection, live, events = panel.session.connection, panel.session.live, []
    show = live.show

    def show_and_note(answer, layer):
        events.append(("shown", time.monotonic(), gdal.Open(answer["output"]).ReadAsArray()))
        show(answer, layer)

    live.show = show_and_note
    canvas.renderStarting.connect(lambda: events.append(("started", time.monotonic())))
    canvas.mapCanvasRefreshed.connect(lambda: events.append(("drawn", time.monotonic())))

    def until_idle():
        wait(0.5)
        while connection.is_busy:
            wait(0.2)
        wait(1)

    def when_drawn(shown):
        """A drawing that began before the map was shown does not count."""
        kinds = [event[0] for event in events]
        return events[kinds.index("drawn", kinds.index("started", shown))][1]

    until_idle()
    labels.startEditing()
    seconds, finals = [], []
    for earlier in list(labels.getFeatures())[:: labels.featureCount() // EDITS][:EDITS]:
        # The scene is mirrored every 288 pixels, so the class is the same that far away.
        shape = QgsGeometry(earlier.geometry())
        is_west = shape.centroid().asPoint().x() < scene.extent().center().x()
        shape.translate(288 * pixel * (1 if is_west else -1), 0)
        feature = QgsFeature(earlier)
        feature.setGeometry(shape)
        events.clear()
        start = time.monotonic()
        labels.addFeature(feature)
        until_idle()
        draft, *later = (n for n, event in enumerate(events) if event[0] == "shown")
        if not later:  # Those pixels already had the label.
            continue
        final = later[-1]
        seconds.append(when_drawn(draft) - start)
        finals.append((when_drawn(final) - start, (events[draft][2] == events[final][2]).mean()))
    Path("seconds.json").write_text(json.dumps(seconds))
    Path("finals.json").write_text(json.dumps(finals))


def main():
    try:
        time_edits()
    except Exception:
        traceback.print_exc(file=sys.__stderr__)
    finally:
        os._exit(0)


QTimer.singleShot(0, main)
