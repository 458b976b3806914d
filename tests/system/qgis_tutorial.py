"""Run inside QGIS by `screenshots.py`: follows the tutorial through the dialogs."""

import os
import sys
import traceback

import processing
import pyplugin_installer
from qgis.core import (
    QgsVectorLayer,
)
from qgis.PyQt.QtCore import QTimer
from qgis.PyQt.QtWidgets import QApplication, QTextEdit
from qgis.utils import iface

sys.path.append(os.environ["HSISCALE_TEST_SCRIPTS"])
from qgis_windows import DATA, arrange_window, open_layers, photograph, project, wait, window


def run_dialog(name, parameters, picture=None):
    """Fill in an algorithm's dialog, press Run, and return its results."""
    dialog = processing.createAlgorithmDialog(f"hsiscale:{name}", parameters)
    dialog.resize(860, 850)
    dialog.show()
    if picture:
        photograph(dialog, picture)
    dialog.runButton().click()
    while not dialog.runButton().isEnabled():
        wait(0.2)
    with open("log.txt", "a") as log:
        print(dialog.findChild(QTextEdit, "txtLog").toPlainText(), file=log)
    dialog.hide()
    return dialog.results()


def follow_tutorial():
    pyplugin_installer.instance().installFromZipFile(os.path.abspath("hsiscale.zip"))
    scene, plots = open_layers()
    arrange_window()
    run_dialog(
        "classify", {"INPUT": scene.id(), "LABELS": plots.id(), "FIELD": "label"}, "classify"
    )
    for layer in (scene, plots):
        project.layerTreeRoot().findLayer(layer).setItemVisibilityChecked(False)
    iface.mapCanvas().setExtent(scene.extent())
    iface.mapCanvas().refresh()
    window.findChild(QTextEdit, "txtDescription").hide()  # It has the report's temporary path.
    photograph(window, "map")

    (class_map,) = project.mapLayersByName("Map")
    run_dialog("sample", {"INPUT": class_map.id()})
    points = project.addMapLayer(QgsVectorLayer(str(DATA / "landsat96_points.shp"), "points"))
    run_dialog("assess", {"INPUT": class_map.id(), "LABELS": points.id(), "FIELD": "label"})


def dismiss_questions():
    if dialog := QApplication.activeModalWidget():
        os.write(2, f"Dismissed: {dialog.windowTitle()}\n".encode())
        dialog.reject()


def main():
    timer = QTimer(interval=1000, timeout=dismiss_questions)
    timer.start()
    try:
        follow_tutorial()
    except Exception:
        os.write(2, traceback.format_exc().encode())  # QGIS has taken over sys.stderr.
        os._exit(1)
    os._exit(0)  # Quitting would ask about the unsaved project.


QTimer.singleShot(0, main)
