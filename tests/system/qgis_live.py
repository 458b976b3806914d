"""Run inside QGIS by `test_qgis_live.py`: edits labels under a live map, and finishes the map.

Each step records what it saw in `seen.json`, and leaves a picture of the window.
"""

import json
import os
import signal
import sys
import time
import traceback
from collections import Counter
from pathlib import Path

import processing
import pyplugin_installer
from osgeo import gdal
from qgis.core import (
    QgsApplication,
    QgsCoordinateReferenceSystem,
    QgsFeature,
    QgsGeometry,
    QgsProject,
    QgsRectangle,
    QgsVectorLayer,
)
from qgis.gui import QgsVertexMarker
from qgis.PyQt.QtCore import QTimer
from qgis.PyQt.QtGui import QColor
from qgis.utils import iface

sys.path.append(os.environ["HSISCALE_TEST_SCRIPTS"])
from qgis_windows import DATA, arrange_window, open_layers, photograph, wait

project, canvas = QgsProject.instance(), iface.mapCanvas()
FOREST = QgsRectangle(636300, 216400, 636600, 216700)
ticks = []


def toolbar():
    return QgsApplication.processingRegistry().providerById("hsiscale").toolbar


def servers():
    """The process ids of the live maps that this QGIS has started."""
    found = []
    for folder in Path("/proc").glob("[0-9]*"):
        try:
            is_child = f"PPid:\t{os.getpid()}\n" in (folder / "status").read_text()
            if is_child and b"\0live\0" in (folder / "cmdline").read_bytes():
                found.append(int(folder.name))
        except OSError:
            pass
    return found


def settle(name):
    """Wait for the map, and return what the user would see."""
    wait(0.2)
    while toolbar().status.text().startswith(("Learning", "Mapping")):
        wait(0.05)
    messages = [item.text() for item in iface.messageBar().items()]
    photograph(iface.mainWindow(), name)
    layer = toolbar().session.layer if toolbar().session else None
    seen = {"status": toolbar().status.text(), "messages": messages, "servers": servers()}
    if layer is None:
        return seen
    image = canvas.grab().toImage()
    spots = [(x, y) for x in range(0, image.width(), 4) for y in range(0, image.height(), 4)]
    drawn = Counter(QColor(image.pixel(x, y)).name() for x, y in spots)
    legend = {entry.label: entry.color.name() for entry in layer.renderer().classes()}
    gdal.Translate(f"{name}.tif", layer.source())
    return seen | {"drawn": {label: drawn[colour] / len(spots) for label, colour in legend.items()}}


def add_label(layer, box, name):
    feature = QgsFeature(layer.fields())
    feature.setGeometry(QgsGeometry.fromRect(box))
    feature["label"] = name
    layer.addFeature(feature)


def classify(name):
    parameters = {"INPUT": scene, "LABELS": plots, "FIELD": "label", "ESTIMATE": False}
    processing.run("hsiscale:classify", {**parameters, "OUTPUT": os.path.abspath(f"{name}.tif")})


def switch_on():
    toolbar().switch.trigger()
    dialog = toolbar()._dialog
    dialog.setParameters({"INPUT": scene.id(), "LABELS": plots.id(), "FIELD": "label"})
    dialog.runButton().click()
    while toolbar().session is None:
        wait(0.1)
    seen = settle("live-on")
    order = [node.name() for node in project.layerTreeRoot().findLayers()]
    return seen | {"order": order, "active": iface.activeLayer().name()}


def draw_a_new_class():
    plots.startEditing()
    ticks.clear()
    add_label(plots, FOREST, "<b>pine</b>")
    wait(0.3)
    while toolbar().status.text().startswith("Learning"):
        wait(0.05)
    longest_pause = max(later - earlier for earlier, later in zip(ticks, ticks[1:]))  # noqa: B905, RUF007
    seen = settle("live-drawn")
    classify("classified")
    return seen | {"longest_pause": longest_pause}


def correct_it_quickly():
    (new,) = plots.editBuffer().addedFeatures()
    for name in ("one", "two", "three", "forest"):
        plots.changeAttributeValue(new, plots.fields().lookupField("label"), name)
        wait(0.15)
    return settle("live-corrected")


def show_doubts():
    toolbar().doubts.trigger()
    wait(0.5)
    rings = [item for item in canvas.scene().items() if isinstance(item, QgsVertexMarker)]
    inside = [canvas.extent().contains(place) for place in toolbar().session.places]
    return settle("live") | {"rings": len(rings), "inside": inside}


def zoom_in_another_crs():
    toolbar().doubts.trigger()
    project.setCrs(QgsCoordinateReferenceSystem("EPSG:4326"))
    canvas.zoomByFactor(0.3)
    return settle("live-zoomed")


def save_the_project():
    project.write(os.path.abspath("project.qgs"))
    again = QgsProject()
    again.read(os.path.abspath("project.qgs"))
    return sorted(node.name() for node in again.layerTreeRoot().findLayers())


def crash():
    (server,) = servers()
    os.kill(server, signal.SIGKILL)
    wait(0.5)
    return settle("live-crashed") | {"killed": server}


def leave_no_label():
    plots.rollBack()
    plots.setSubsetString("label = 'lava'")
    seen = settle("live-refused")
    plots.setSubsetString("")
    return seen | {"afterwards": settle("live-again")}


def switch_off():
    folder = toolbar().session.plan.folder
    files = len(list(folder.rglob("*.tif")))
    toolbar().switch.trigger()
    wait(1)
    layers = sorted(layer.name() for layer in project.mapLayers().values())
    return {"servers": servers(), "layers": layers, "files": files, "folder": folder.exists()}


def finish_and_summarise():
    project.setCrs(plots.crs())
    parameters = {"INPUT": os.path.abspath("classified.tif"), "OUTPUT": "TEMPORARY_OUTPUT"}
    finishing = {"MIN_AREA": "2ha", "MERGE": "green=forest,shrubland\nopen=herbaceous,sediment"}
    made = processing.runAndLoadResults(
        "hsiscale:finish", {**parameters, **finishing, "POLYGONS": "TEMPORARY_OUTPUT"}
    )
    polygons = project.mapLayer(made["POLYGONS"])
    zones = processing.run("hsiscale:zonal", {**parameters, "ZONES": plots})["OUTPUT"]
    labels = {"LABELS": plots, "FIELD": "label"}
    assessing = {"INPUT": made["OUTPUT"], "BY_FEATURE": True, "FORCE": True, **labels}
    spectra = {"INPUT": scene, "OUTPUT": os.path.abspath("spectra.png"), **labels}
    processing.run("hsiscale:spectra", spectra)
    canvas.setExtent(scene.extent())
    photograph(iface.mainWindow(), "finished")
    return {
        "classes": sorted({feature["class"] for feature in polygons.getFeatures()}),
        "smallest": min(feature["hectares"] for feature in polygons.getFeatures()),
        "zones": [[zone["label"], str(zone["map_class"])] for zone in zones.getFeatures()],
        "accuracy": processing.run("hsiscale:assess", assessing)["OVERALL_ACCURACY"],
    }


def open_finished_files():
    layers = [QgsVectorLayer(os.path.abspath(name)) for name in ("own.gpkg", "other.shp")]
    return [
        {one.label(): one.symbol().color().name() for one in layer.renderer().categories()}
        for layer in layers
    ]


def die_while_it_is_on():
    return switch_on()["servers"]


STEPS = [
    switch_on,
    draw_a_new_class,
    correct_it_quickly,
    show_doubts,
    zoom_in_another_crs,
    save_the_project,
    crash,
    leave_no_label,
    switch_off,
    finish_and_summarise,
    open_finished_files,
    die_while_it_is_on,
]


def main():
    global scene, plots
    seen = {}
    try:
        pyplugin_installer.instance().installFromZipFile(os.path.abspath("hsiscale.zip"))
        for part in DATA.glob("landsat96_polygons.*"):
            Path(part.name).write_bytes(part.read_bytes())
        scene, plots = open_layers(Path.cwd())
        arrange_window(toolbox=False)
        canvas.setExtent(scene.extent())
        canvas.zoomByFactor(0.6)
        clock = QTimer(interval=10, timeout=lambda: ticks.append(time.monotonic()))
        clock.start()
        for step in STEPS:
            try:
                seen[step.__name__] = step()
            except Exception:
                seen[step.__name__] = {"crash": traceback.format_exc()}
            Path("seen.json").write_text(json.dumps(seen, indent=1, default=str))
    except Exception:
        os.write(2, traceback.format_exc().encode())
    finally:
        os._exit(0)  # As a crash would, it closes nothing.


QTimer.singleShot(0, main)
