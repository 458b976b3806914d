"""Run inside QGIS by `screenshots.py`: follows the tutorial through the dialogs."""

import os
import traceback
from pathlib import Path

import processing
import pyplugin_installer
from osgeo import gdal
from qgis.core import (
    QgsCategorizedSymbolRenderer,
    QgsFillSymbol,
    QgsProject,
    QgsRasterLayer,
    QgsRendererCategory,
    QgsVectorLayer,
)
from qgis.PyQt.QtCore import QEventLoop, Qt, QTimer
from qgis.PyQt.QtWidgets import QApplication, QDockWidget, QTextEdit, QToolBar, QTreeView
from qgis.utils import iface

DATA = Path(os.environ["HSISCALE_TEST_DATA"], "nc_landsat")
COLOURS = {
    "agriculture": "#f0d264",
    "developed": "#c8443c",
    "forest": "#1f6b3a",
    "herbaceous": "#a8d672",
    "sediment": "#d9c8b0",
    "shrubland": "#8a8f3c",
    "water": "#2f7fd1",
}
project = QgsProject.instance()
window = iface.mainWindow()


def wait(seconds):
    loop = QEventLoop()
    QTimer.singleShot(int(1000 * seconds), loop.quit)
    loop.exec()


def photograph(widget, name):
    wait(1)
    while iface.mapCanvas().isDrawing():
        wait(0.2)
    iface.messageBar().clearWidgets()
    wait(1)
    widget.grab().save(f"qgis-{name}.png")


def open_layers():
    files = sorted(map(str, DATA.glob("lsat7_2000_[1-5]0.tif")))  # Band 7 covers less ground.
    bands = gdal.BuildVRT("", files, separate=True)
    gdal.Translate("scene.tif", bands, outputSRS="EPSG:3358")
    scene = QgsRasterLayer(os.path.abspath("scene.tif"), "scene")
    project.addMapLayer(scene)
    plots = QgsVectorLayer(str(DATA / "landsat96_polygons.shp"), "plots")
    categories = [
        QgsRendererCategory(name, QgsFillSymbol.createSimple({"color": colour}), name)
        for name, colour in COLOURS.items()
    ]
    plots.setRenderer(QgsCategorizedSymbolRenderer("label", categories))
    project.addMapLayer(plots)
    wait(1)
    project.setCrs(plots.crs())
    for layer in (scene, plots):
        project.layerTreeRoot().findLayer(layer).setExpanded(False)
    iface.setActiveLayer(plots)
    return scene, plots


def arrange_window():
    for bar in window.findChildren(QToolBar):
        if bar.parent() is window:
            bar.hide()
    for dock in window.findChildren(QDockWidget):
        dock.setVisible(dock.objectName() in ("Layers", "ProcessingToolbox"))
    toolbox = window.findChild(QDockWidget, "ProcessingToolbox")
    toolbox.searchBox.setText("hsiscale")
    toolbox.findChild(QTreeView).expandAll()
    window.statusBar().hide()
    window.resize(1060, 600)
    docks = [window.findChild(QDockWidget, "Layers"), toolbox]
    window.resizeDocks(docks, [210, 230], Qt.Orientation.Horizontal)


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
