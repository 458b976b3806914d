"""Run inside QGIS: a colleague has only the ZIP. What happened goes to `seen.json`."""

import json
import os
import traceback
from collections import Counter
from pathlib import Path

import processing
import pyplugin_installer
from qgis.core import (
    QgsApplication,
    QgsFeature,
    QgsFeatureRequest,
    QgsFillSymbol,
    QgsProject,
    QgsRasterLayer,
    QgsVectorLayer,
)
from qgis.PyQt.QtCore import QEventLoop, QTimer
from qgis.PyQt.QtWidgets import QApplication, QProgressBar, QPushButton, QTextEdit
from qgis.utils import iface

DATA = Path(os.environ["HSISCALE_TEST_DATA"], "nc_landsat")
BANDS = sorted(map(str, DATA.glob("lsat7_2000_[1-5]0.tif")))
ENVIRONMENT = Path(QgsApplication.qgisSettingsDirPath(), "hsiscale")
project = QgsProject.instance()


def wait(seconds):
    loop = QEventLoop()
    QTimer.singleShot(int(1000 * seconds), loop.quit)
    loop.exec()


def log_of(dialog):
    return dialog.findChild(QTextEdit, "txtLog").toPlainText()


def follow(dialog, cancel_at=None):
    """Wait for a dialog's run to end, and return its log and the values of its bar."""
    values = []
    while not dialog.runButton().isEnabled():
        values.append(dialog.findChild(QProgressBar, "progressBar").value())
        if cancel_at and cancel_at in log_of(dialog):
            dialog.cancelButton().click()
        wait(0.2)
    seen = {"log": log_of(dialog), "bar": values, "has_environment": ENVIRONMENT.exists()}
    dialog.close()
    return seen


def run_dialog(name, parameters, cancel_at=None):
    dialog = processing.createAlgorithmDialog(f"hsiscale:{name}", parameters)
    dialog.show()
    dialog.runButton().click()
    return follow(dialog, cancel_at)


def accept_the_offer():
    buttons = iface.messageBar().findChildren(QPushButton)
    (button,) = (item for item in buttons if item.text() == "Set up hsiscale")
    iface.mainWindow().grab().save("offer.png")
    button.click()
    (dialog,) = (
        window
        for window in QApplication.topLevelWidgets()
        if window.isVisible() and window.windowTitle() == "Set up hsiscale"
    )
    return follow(dialog)


def canvas(picture):
    """Return the layers, and how many of the canvas's pixels have each class's colour."""
    wait(1)
    while iface.mapCanvas().isDrawing():
        wait(0.2)
    iface.messageBar().clearWidgets()
    wait(1)
    iface.mainWindow().grab().save(picture)
    image = iface.mapCanvas().grab().toImage()
    rows, cols = range(0, image.height(), 2), range(0, image.width(), 2)
    drawn = Counter(image.pixelColor(col, row).name() for row in rows for col in cols)
    (class_map,) = project.mapLayersByName("Map")
    colours = {entry.label: entry.color.name() for entry in class_map.renderer().classes()}
    return {
        "layers": [node.name() for node in project.layerTreeRoot().findLayers()],
        "active": iface.activeLayer().name(),
        "colours": colours,
        "drawn": {name: drawn[colour] for name, colour in colours.items()},
    }


def use(seen):
    pyplugin_installer.instance().installFromZipFile(os.environ["HSISCALE_PLUGIN"])
    scene = project.addMapLayer(QgsRasterLayer(BANDS[0], "scene"))
    file = QgsVectorLayer(str(DATA / "landsat96_polygons.shp"))
    plots = file.materialize(QgsFeatureRequest().setFilterExpression("id IN (1, 5, 6)"))
    plots.setName("plots")
    plots.renderer().setSymbol(QgsFillSymbol.createSimple({"style": "no"}))
    project.addMapLayer(plots)
    job = {"INPUT": scene.id(), "MORE_INPUTS": BANDS[1:], "LABELS": plots.id(), "FIELD": "label"}

    seen["before"] = run_dialog("classify", job)
    seen["no python"] = run_dialog("setup", {"PYTHON": "/bin/false"})
    seen["no network"] = run_dialog("setup", {})
    os.environ.update(PIP_NO_INDEX="1", PIP_FIND_LINKS=os.environ["HSISCALE_WHEELS"])
    seen["cancelled"] = run_dialog("setup", {}, cancel_at="Processing ")
    seen["set up"] = accept_the_offer()

    seen["first"] = run_dialog("classify", job) | canvas("first.png")
    plots.startEditing()
    for polygon in file.getFeatures("label = 'sediment'"):
        drawn = QgsFeature(plots.fields())
        drawn.setGeometry(polygon.geometry())
        drawn["label"] = "bare"
        plots.addFeature(drawn)
    seen["second"] = run_dialog("classify", job) | canvas("second.png")


def dismiss_questions():
    if dialog := QApplication.activeModalWidget():
        dialog.reject()


def main():
    timer = QTimer(interval=1000, timeout=dismiss_questions)
    timer.start()
    seen = {}
    try:
        use(seen)
    except Exception:
        seen["crash"] = traceback.format_exc()
    Path("seen.json").write_text(json.dumps(seen, indent=1))
    os._exit(0)  # Quitting would ask about the unsaved layers.


QTimer.singleShot(0, main)
