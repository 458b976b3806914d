"""For scripts that run inside QGIS: North Carolina in a tidy window, and pictures of it."""

import os
from pathlib import Path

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
from qgis.PyQt.QtWidgets import QDockWidget, QToolBar, QTreeView
from qgis.utils import iface

DATA = Path(os.environ.get("HSISCALE_TEST_DATA", ""), "nc_landsat")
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


def open_layers(labels_folder=DATA):
    files = sorted(map(str, DATA.glob("lsat7_2000_[1-5]0.tif")))  # Band 7 covers less ground.
    bands = gdal.BuildVRT("", files, separate=True)
    gdal.Translate("scene.tif", bands, outputSRS="EPSG:3358")
    scene = QgsRasterLayer(os.path.abspath("scene.tif"), "scene")
    project.addMapLayer(scene)
    plots = QgsVectorLayer(str(labels_folder / "landsat96_polygons.shp"), "plots")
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


def arrange_window(toolbox=True):
    for bar in window.findChildren(QToolBar):
        if bar.parent() is window:
            bar.hide()
    for dock in window.findChildren(QDockWidget):
        dock.setVisible(
            dock.objectName() in ("Layers", "ProcessingToolbox" if toolbox else "hsiscale")
        )
    tools = window.findChild(QDockWidget, "ProcessingToolbox")
    tools.searchBox.setText("hsiscale")
    tools.findChild(QTreeView).expandAll()
    window.statusBar().hide()
    window.resize(1100, 680)
    docks = [window.findChild(QDockWidget, "Layers"), tools]
    window.resizeDocks(docks, [170, 230], Qt.Orientation.Horizontal)
