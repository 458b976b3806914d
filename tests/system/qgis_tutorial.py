"""Run inside QGIS by `screenshots.py`: follows the tutorial through the dialogs."""

import os
import sys
import traceback

import processing
import pyplugin_installer
from qgis.core import (
    QgsApplication,
)
from qgis.PyQt.QtCore import QTimer
from qgis.PyQt.QtWidgets import QApplication, QTextEdit
from qgis.utils import iface

sys.path.append(os.environ["HSISCALE_TEST_SCRIPTS"])
from qgis_windows import arrange_window, photograph, project, wait, window


def run_dialog(name, parameters):
    """Fill in an algorithm's dialog, press Run, and return its results."""
    dialog = processing.createAlgorithmDialog(f"hsiscale:{name}", parameters)
    dialog.show()
    dialog.runButton().click()
    while not dialog.runButton().isEnabled():
        wait(0.2)
    with open("log.txt", "a") as log:
        print(dialog.findChild(QTextEdit, "txtLog").toPlainText(), file=log)
    dialog.hide()
    return dialog.results()


def await_live_map(toolbar):
    wait(0.5)
    while not toolbar.status.text().startswith("Up to date"):
        wait(0.2)


def follow_tutorial():
    pyplugin_installer.instance().installFromZipFile(os.path.abspath("hsiscale.zip"))
    run_dialog("demo", {"OUTPUT": os.path.abspath("data")})
    (scene,), (plots,), (fields,) = map(project.mapLayersByName, ("scene", "plots", "fields"))
    arrange_window()
    iface.mapCanvas().setExtent(scene.extent())
    labelled = {"INPUT": scene.id(), "LABELS": plots.id(), "FIELD": "class"}

    toolbar = QgsApplication.processingRegistry().providerById("hsiscale").toolbar
    run_dialog("live", labelled)
    await_live_map(toolbar)
    toolbar.doubts.trigger()
    project.layerTreeRoot().findLayer(toolbar.session.layer).setExpanded(True)
    window.findChild(QTextEdit, "txtDescription").hide()  # It has temporary paths.
    photograph(window, "live")
    toolbar.switch.trigger()

    run_dialog("classify", labelled)
    (class_map,) = project.mapLayersByName("Map")
    merge = (
        "Corn=Corn no-till,Corn min-till\nSoybean=Soybean no-till,Soybean min-till,Soybean clean"
    )
    finishing = {"MIN_AREA": "1ha", "MERGE": merge, "POLYGONS": "TEMPORARY_OUTPUT"}
    run_dialog("finish", {"INPUT": class_map.id(), **finishing})
    (finished,) = project.mapLayersByName("Finished map")
    (polygons,) = project.mapLayersByName("Polygons")
    for node in project.layerTreeRoot().findLayers():
        node.setExpanded(node.layer() is polygons)
        node.setItemVisibilityChecked(node.layer() is polygons)
    photograph(window, "finished")
    run_dialog("sample", {"INPUT": finished.id()})
    run_dialog("assess", {"INPUT": finished.id(), "LABELS": fields.id(), "FIELD": "class"})
    run_dialog("zonal", {"INPUT": finished.id(), "ZONES": fields.id()})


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
