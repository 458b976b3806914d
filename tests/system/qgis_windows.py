"""For scripts that run inside QGIS: a tidy window, and pictures of it."""

from qgis.core import (
    QgsProject,
)
from qgis.PyQt.QtCore import QEventLoop, Qt, QTimer
from qgis.PyQt.QtWidgets import QDockWidget, QToolBar, QTreeView
from qgis.utils import iface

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
