"""Run inside QGIS by `test_qgis_panel.py`: from Potsdam's tiles to a finished and checked map.

The analyst answers from `truth.tif`. Each step records what it saw in `seen.json`, and leaves a
picture of the window.
"""

import json
import os
import signal
import sqlite3
import sys
import time
import traceback
from collections import Counter
from contextlib import closing, suppress
from pathlib import Path

import processing
from osgeo import gdal
from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsFeature,
    QgsGeometry,
    QgsRectangle,
    QgsVectorLayer,
)
from qgis.PyQt.QtCore import QPoint, QTimer
from qgis.PyQt.QtGui import QColor
from qgis.utils import iface

sys.path.append(os.environ["HSISCALE_TEST_SCRIPTS"])
from qgis_hands import (
    CONTROL,
    RIGHT,
    SHIFT,
    canvas,
    click,
    double_click,
    drag,
    hover,
    install,
    on_canvas,
    press,
    settle,
    until,
    when_asked,
)
from qgis_windows import arrange_window, photograph, project, wait, window

TILES = sorted(Path(os.environ["HSISCALE_TEST_DATA"], "enmap_potsdam/images").glob("*.tif"))
NAMES = ["", "town", "grass", "forest", "water"]
LAKE, WOOD, OTHER_WOOD = (366390, 5805240), (364650, 5809050), (368400, 5804750)
ticks = []


def truth_at(x, y):
    file = gdal.Open("truth.tif")
    col, row = gdal.ApplyGeoTransform(gdal.InvGeoTransform(file.GetGeoTransform()), x, y)
    return NAMES[file.ReadRaster(int(col), int(row), 1, 1)[0]]


def servers():
    """The process ids of the programs that this QGIS has started for its panel."""
    found = []
    for folder in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            is_child = f"PPid:\t{os.getpid()}\n" in (folder / "status").read_text()
            if is_child and b"\0live\0" in (folder / "cmdline").read_bytes():
                found.append(int(folder.name))
    return found


def on_disk():
    """The labels as another program would find them, were QGIS killed now."""
    with closing(sqlite3.connect(*Path().glob("*-labels-*.gpkg"))) as file:
        return Counter(name for (name,) in file.execute("SELECT class FROM labels"))


def look(name):
    """Wait for hsiscale, and return what the user would see."""
    settle(panel)
    messages = [item.text() for item in iface.messageBar().items()]
    photograph(window, name)
    image = canvas.grab().toImage()
    spots = [(x, y) for x in range(0, image.width(), 4) for y in range(0, image.height(), 4)]
    nodes = project.layerTreeRoot().findLayers()
    return {
        "text": panel.text.toPlainText(),
        "hint": panel.hint.text(),
        "classes": {one.name: one.labels for one in panel.classes.classes},
        "on_disk": on_disk(),
        "visible": [node.name() for node in nodes if node.isVisible()],
        "colours": len({QColor(image.pixel(*spot)).name() for spot in spots}),
        "messages": messages,
        "servers": servers(),
    }


def answer(name):
    """Press the class's number, or type it if it is new."""
    names = [one.name for one in panel.classes.classes]
    press(str(names.index(name) + 1) if name in names else f"c{name}\n")
    until(lambda: name in [one.name for one in panel.classes.classes])


def row_of(name):
    row = [one.name for one in panel.classes.classes].index(name)
    rectangle = panel.classes.visualItemRect(panel.classes.topLevelItem(row))
    return panel.classes.viewport(), rectangle.center()


def open_the_tiles():
    photograph(window, "0-empty")
    os.symlink(TILES[0].parent, "tiles")
    when_asked(" ".join(f'"tiles/{tile.name}"' for tile in TILES), "potsdam")
    click(panel.opener.open, QPoint(10, 10))
    until(lambda: panel.session and panel.session.scene)
    seen = look("1-opened")
    titles = [panel.picture.currentText()]
    for _ in range(3):
        press("v")
        titles.append(panel.picture.currentText())
    return seen | {"titles": titles}


def click_before_any_class():
    click(*on_canvas(*LAKE))
    return look("2-no-class")


def label_by_click_and_drag():
    press("water\n")  # The click before has put the cursor in the box.
    click(*on_canvas(*LAKE))
    first = look("3-first-label")
    press("c<b>wood</b>\n")
    ticks.clear()
    drag(WOOD, (WOOD[0] + 150, WOOD[1] - 150), (WOOD[0] + 400, WOOD[1] - 200))
    settle(panel)
    longest_pause = max(later - earlier for earlier, later in zip(ticks, ticks[1:]))  # noqa: B905, RUF007
    hover(*OTHER_WOOD)
    seen = look("4-painted") | {"first": first, "longest_pause": longest_pause}
    curves = [len(panel.plot.of_cursor), *(len(curve) for _, curve in panel.plot.of_classes)]
    return seen | {"curves": curves}


def undo_and_redo():
    counts = []
    for modifiers in (CONTROL, CONTROL, CONTROL | SHIFT, CONTROL | SHIFT):
        press("z", modifiers)
        settle(panel)
        counts.append(sum(on_disk().values()))
    return counts


def rename_and_merge():
    press("ctrees\n")
    click(*on_canvas(*OTHER_WOOD))
    settle(panel)
    for old in ("<b>wood</b>", "trees"):
        when_asked("forest" if old != "trees" else "Forest")
        double_click(*row_of(old))
        settle(panel)
    return look("5-merged")


def be_asked():
    press("a")
    asked = []
    for number in range(34):
        until(lambda: panel.walk.place)
        place = panel.walk.place
        asked.append([place["x"], place["y"], canvas.extent().contains(place["x"], place["y"])])
        if number == 12:
            look("6-asked")
        press("n") if number == 3 else answer(truth_at(place["x"], place["y"]))
    press("\0")
    return look("7-answered") | {"asked": asked}


def see_the_doubt():
    press("d")
    seen = look("8-doubt")
    press("dm")
    seen |= {"hidden": look("8-hidden")}
    press("m")
    return seen


def make_a_slip_and_find_it():
    slip = OTHER_WOOD[0] + 330, OTHER_WOOD[1] - 330
    click(*row_of("water"))
    drag(slip, (slip[0] - 200, slip[1]))
    seen = look("9-suspect")
    line = panel.text.document().find("water looks like")
    click(panel.text.viewport(), panel.text.cursorRect(line).center() - QPoint(12, 0))
    look("9-at-suspect")
    centre = canvas.center()
    click(*on_canvas(centre.x(), centre.y()), RIGHT)
    panel.session.zoom_out()
    return seen | {"distance": centre.distance(*slip), "erased": look("9-erased")}


def draw_with_the_tools_of_qgis():
    before = on_disk()
    iface.actionAddFeature().trigger()
    answer("forest")
    for across, down in ((0, 0), (200, 0), (200, 200)):
        click(*on_canvas(WOOD[0] - 300 + across, WOOD[1] - 400 - down))
    click(*on_canvas(*WOOD), RIGHT)
    settle(panel)
    return on_disk() - before


def click_as_hsiscale_is_killed():
    before, (server,) = on_disk(), servers()
    click(*row_of("forest"))
    os.kill(server, signal.SIGSTOP)
    click(*on_canvas(WOOD[0] + 300, WOOD[1] + 150))
    os.kill(server, signal.SIGKILL)
    return look("10-killed") | {"killed": server, "added": on_disk() - before}


def write_and_go_on():
    when_asked("first")
    click(panel.write)
    written = look("11-written")
    gdal.Translate("live.tif", panel.session.live.layer.source())
    click(*on_canvas(WOOD[0] + 500, WOOD[1] - 450))
    return {"written": written, "edited": look("11-edited")}


def finish():
    when_asked("final")
    click(panel.write)
    settle(panel)
    click(panel.finish)
    until(lambda: panel.dialog.isVisible())
    photograph(panel.dialog, "12-finish")
    click(panel.dialog.runButton())
    until(lambda: len(panel.session.written_maps()) == 4)
    panel.dialog.close()
    return look("13-finished")


def check():
    labels, texts = on_disk(), []
    click(panel.check)
    until(lambda: panel.walk and "answered" in panel.hint.text())
    press("z", CONTROL)
    press("a1b")  # A slip of the finger, which the next answer mends.
    for number in range(1, 61):
        answer(truth_at(*canvas.center()))
        if number in (12, 60):
            texts.append(look(f"14-checking-{number}"))
    click(panel.check)
    return look("15-checked") | {"during": texts, "labels_changed": on_disk() != labels}


def take_own_labels_in_another_crs():
    layer = QgsVectorLayer("Point?crs=EPSG:4326&field=note:string&field=class:int", "own", "memory")
    project.addMapLayer(layer)
    project.setCrs(QgsCoordinateReferenceSystem("EPSG:3857"))
    wait(1)
    panel.layer.setLayer(layer)
    panel.layer.activated.emit(panel.layer.currentIndex())
    canvas.setFocus()
    settle(panel)
    press("cwater\n")
    refused = panel.text.toPlainText()
    panel.new_class.clear()
    for keys, place in (("7\n", LAKE), ("c3\n", WOOD)):
        press(keys)
        point = panel.session.to_canvas(QgsGeometry.fromWkt("POINT({} {})".format(*place)))
        click(*on_canvas(*point.asPoint()))
    seen = look("16-own") | {"refused": refused}
    project.removeMapLayer(layer.id())
    return seen | {"removed": look("16-removed")}


def close_the_project_and_go_on():
    folder = panel.session.connection.folder
    project.write()
    path = project.fileName()
    iface.newProject()
    wait(1)
    closed = {"servers": servers(), "folder": folder.exists(), "layers": panel.layer.count()}
    iface.addProject(path)
    saved = sorted(layer.name() for layer in project.mapLayers().values())
    click(panel.opener.resume)
    until(lambda: panel.session and panel.session.scene)
    return look("17-resumed") | {"closed": closed, "saved": saved}


def use_the_toolbox():
    labels = {"LABELS": panel.session.labels.layer, "FIELD": "class"}
    scene = {"INPUT": str(TILES[0]), "MORE_INPUTS": list(map(str, TILES[1:]))}
    temporary = {"OUTPUT": "TEMPORARY_OUTPUT"}
    processing.runAndLoadResults("hsiscale:cluster", {**scene, **temporary, "COUNT": 5})
    the_map = {"INPUT": os.path.abspath("final.tif")}
    zones = processing.run("hsiscale:zonal", {**the_map, **temporary, "ZONES": labels["LABELS"]})
    spectra = {"OUTPUT": os.path.abspath("spectra.png")}
    processing.run("hsiscale:spectra", {**scene, **labels, **spectra})
    layers = [QgsVectorLayer(os.path.abspath(name)) for name in ("own.gpkg", "other.shp")]
    return {
        "clusters": len(project.mapLayersByName("Clusters")[0].renderer().classes()),
        "zones": [
            [zone["class"], str(zone["map_class"])] for zone in zones["OUTPUT"].getFeatures()
        ],
        "colours": [
            {one.label(): one.symbol().color().name() for one in layer.renderer().categories()}
            for layer in layers
        ],
    }


def die_after_an_edit():
    layer = panel.session.labels.layer
    feature = QgsFeature(layer.fields())
    feature.setGeometry(QgsGeometry.fromRect(QgsRectangle(*WOOD, WOOD[0] + 60, WOOD[1] + 60)))
    feature["class"] = "last"
    layer.startEditing()
    layer.addFeature(feature)
    wait(0.05)
    return servers()


STEPS = [
    open_the_tiles,
    click_before_any_class,
    label_by_click_and_drag,
    undo_and_redo,
    rename_and_merge,
    be_asked,
    see_the_doubt,
    make_a_slip_and_find_it,
    draw_with_the_tools_of_qgis,
    click_as_hsiscale_is_killed,
    write_and_go_on,
    finish,
    check,
    take_own_labels_in_another_crs,
    close_the_project_and_go_on,
    use_the_toolbox,
    die_after_an_edit,
]


def main():
    global panel
    seen = {"errors": []}
    sys.excepthook = lambda *error: seen["errors"].append(traceback.format_exception(*error))
    try:
        panel = install()
        arrange_window(toolbox=False)
        clock = QTimer(interval=10, timeout=lambda: ticks.append(time.monotonic()))
        clock.start()
        for step in STEPS:
            seen[step.__name__] = step()
            Path("seen.json").write_text(json.dumps(seen, indent=1, default=str))
    except Exception:
        window.grab().save("qgis-stopped.png")
        os.write(2, f"{traceback.format_exc()}{seen['errors']}".encode())
    finally:
        os._exit(0)  # As a crash would, it closes nothing.


QTimer.singleShot(0, main)
