"""Run inside QGIS: installs the plugin, uses it, and writes what happened to `seen.json`."""

import json
import os
import shutil
import sys
import time
import traceback
from collections import Counter
from glob import glob
from pathlib import Path
from unittest import mock

import processing
import pyplugin_installer
import qgis.utils
from processing.core.ProcessingConfig import ProcessingConfig
from processing.gui.BatchAlgorithmDialog import BatchAlgorithmDialog
from processing.gui.Postprocessing import handleAlgorithmResults
from processing.tools.dataobjects import createContext
from qgis.core import (
    Qgis,
    QgsApplication,
    QgsCategorizedSymbolRenderer,
    QgsFeature,
    QgsFeatureRequest,
    QgsFillSymbol,
    QgsGeometry,
    QgsPalettedRasterRenderer,
    QgsProcessingAlgRunnerTask,
    QgsProcessingFeatureSourceDefinition,
    QgsProcessingFeedback,
    QgsProcessingModelAlgorithm,
    QgsProcessingModelChildAlgorithm,
    QgsProcessingModelChildParameterSource,
    QgsProcessingOutputLayerDefinition,
    QgsProject,
    QgsRasterLayer,
    QgsRectangle,
    QgsRendererCategory,
    QgsVectorLayer,
)
from qgis.PyQt.QtCore import QEventLoop, QTimer
from qgis.PyQt.QtGui import QColor

DATA = Path(os.environ["HSISCALE_TEST_DATA"])
FOLDER = Path("Mes données à Zürich").absolute()
BERLIN = str(FOLDER / "berlin/EnMAP_BerlinUrbanGradient.bsq")
BERLIN_LABELS = str(FOLDER / "berlin/LandCov_BerlinUrbanGradient.shp")
CAROLINA = [str(path) for path in sorted(DATA.glob("nc_landsat/lsat7_*.tif"))]
CAROLINA_SCENE = {"INPUT": CAROLINA[0], "MORE_INPUTS": CAROLINA[1:]}
# Columns 100 to 300 and rows 50 to 150 of the scene.
CAROLINA_EXTENT = "633384,639084,223839,226689"
QUICK = {"WIDTH": 1, "WHITENING": 1, "DECAY": 0.002, "HIDDEN": 16, "ITERATIONS": 25, "SMOOTHING": 1}
COLOURS = {
    "agriculture": "#ffee00",
    "developed": "#aa0011",
    "forêt": "#005522",
    "herbaceous": "#99dd55",
    "sediment": "#ccbb99",
    "shrubland": "#778833",
    "water": "#0033ff",
}
project = QgsProject.instance()


class Log(QgsProcessingFeedback):
    def __init__(self):
        super().__init__()
        self.seen = {"info": [], "warnings": [], "errors": [], "progress": []}
        self.progressChanged.connect(self.seen["progress"].append)

    def pushInfo(self, text):
        self.seen["info"].append(text)

    def pushWarning(self, text):
        self.seen["warnings"].append(text)

    def reportError(self, text, fatalError=False):
        self.seen["errors"].append(text)


def run(name, parameters, log=None):
    """Run an algorithm in the background and load its layers, as its dialog does."""
    log = log or Log()
    algorithm = QgsApplication.processingRegistry().createAlgorithmById(f"hsiscale:{name}")
    context = createContext(log)
    outcome = {}
    loop = QEventLoop()

    def finish(ok, results):
        outcome.update(ok=ok, results={key: value or None for key, value in results.items()})
        loop.quit()

    task = QgsProcessingAlgRunnerTask(algorithm, parameters, context, log)
    task.executed.connect(finish)
    QgsApplication.taskManager().addTask(task)
    loop.exec()
    seen = {key: list(values) for key, values in log.seen.items()}
    if outcome["ok"]:
        handleAlgorithmResults(algorithm, context, log)
    return outcome | seen


def loaded(destination, name=""):
    definition = QgsProcessingOutputLayerDefinition(str(destination), project)
    definition.destinationName = name
    return definition


def legend(path):
    (layer,) = (item for item in project.mapLayers().values() if item.source() == str(path))
    return {entry.label: entry.color.name() for entry in layer.renderer().classes()}


def carolina_labels():
    """Return the polygons in memory, drawn hollow, with forest renamed in an unsaved edit."""
    file = QgsVectorLayer(str(DATA / "nc_landsat/landsat96_polygons.shp"))
    layer = project.addMapLayer(file.materialize(QgsFeatureRequest()))
    layer.setName("my plots")
    categories = []
    for name, colour in COLOURS.items():
        symbol = QgsFillSymbol.createSimple({"color": colour, "style": "no"})
        categories.append(QgsRendererCategory(name, symbol, name))
    layer.setRenderer(QgsCategorizedSymbolRenderer("label", categories))
    layer.startEditing()
    for feature in list(layer.getFeatures("label = 'forest'")):
        layer.changeAttributeValue(feature.id(), 0, "forêt")
    return layer


def classify_carolina():
    labels = carolina_labels()
    lake = max(labels.getFeatures("label = 'water'"), key=lambda item: item.geometry().area())
    forest = min(labels.getFeatures("label = 'forêt'"), key=lambda item: item.id())
    labels.deleteFeature(forest.id())
    forest["label"] = "developed"
    labels.addFeature(forest)
    forest = labels.getFeature(min(labels.allFeatureIds()))  # An unsaved one has a negative id.
    unnamed = QgsFeature(labels.fields())
    unnamed.setGeometry(lake.geometry())
    labels.addFeature(unnamed)
    outputs = {
        "OUTPUT": loaded(FOLDER / "carte d'été.tif"),
        "CONFIDENCE": str(FOLDER / "confidence.tif"),
        "MODEL": str(FOLDER / "carolina.npz"),
        "REPORT": str(FOLDER / "report.html"),
        "SUSPECTS": loaded("TEMPORARY_OUTPUT"),
    }
    seen = run(
        "classify", CAROLINA_SCENE | {"LABELS": labels.id(), "FIELD": "label"} | QUICK | outputs
    )
    suspects = project.mapLayer(seen["results"]["SUSPECTS"])
    return seen | {
        "legend": legend(FOLDER / "carte d'été.tif"),
        "colours": COLOURS,
        "mislabelled": [forest.id(), "developed", "forêt", forest.geometry().area()],
        "suspects": [
            [*item.attributes()[:3], item.geometry().area()] for item in suspects.getFeatures()
        ],
        "suspect_outline": suspects.renderer().symbol().symbolLayer(0).strokeColor().name(),
    }


def classify_a_selection_in_an_extent():
    labels = carolina_labels()
    labels.selectByExpression("label IN ('water', 'forêt', 'developed')")
    selection = QgsProcessingFeatureSourceDefinition(labels.id(), selectedFeaturesOnly=True)
    parameters = {"LABELS": selection, "FIELD": "label", "EXTENT": CAROLINA_EXTENT}
    output = FOLDER / "part.tif"
    outputs = {"OUTPUT": loaded(output), "REPORT": str(FOLDER / "part.html")}
    seen = run("classify", CAROLINA_SCENE | parameters | QUICK | outputs)
    return seen | {"legend": legend(output)}


def apply_a_model_in_an_extent():
    parameters = {"MODEL": str(FOLDER / "carolina.npz"), "EXTENT": CAROLINA_EXTENT}
    return run("predict", CAROLINA_SCENE | parameters | {"OUTPUT": str(FOLDER / "applied.tif")})


def sample_and_assess():
    class_map = {"INPUT": str(FOLDER / "carte d'été.tif")}
    drawn = run("sample", class_map | {"COUNT": 4, "OUTPUT": loaded("TEMPORARY_OUTPUT")})
    points = project.mapLayer(drawn["results"]["OUTPUT"])
    reference = points.fields().lookupField("reference")
    points.startEditing()
    for point in list(points.getFeatures()):
        points.changeAttributeValue(point.id(), reference, point["map_class"])
    parameters = {"LABELS": points.id(), "FIELD": "reference", "STRATIFIED": True}
    return run("assess", class_map | parameters) | {
        "points": points.featureCount(),
        "choices": [
            name for entry in points.editorWidgetSetup(reference).config()["map"] for name in entry
        ],
    }


def suggest_doubtful_places():
    parameters = {
        "INPUT": str(FOLDER / "carte d'été.tif"),
        "CONFIDENCE": str(FOLDER / "confidence.tif"),
        "COUNT": 5,
        "EXTENT": CAROLINA_EXTENT,
    }
    west = project.addMapLayer(QgsVectorLayer("Polygon?crs=EPSG:3358", "west", "memory"))
    polygon = QgsFeature()
    polygon.setGeometry(QgsGeometry.fromRect(QgsRectangle(630000, 215000, 636000, 229000)))
    west.dataProvider().addFeature(polygon)
    seen = run("sample", parameters | {"MASK": west.id(), "OUTPUT": str(FOLDER / "doubtful.gpkg")})
    points = QgsVectorLayer(seen["results"]["OUTPUT"])
    return seen | {"places": [list(item.geometry().asPoint()) for item in points.getFeatures()]}


def berlin_in_a_model():
    """Classify with a filtered layer that has invalid polygons, then sample and assess the map."""
    labels = project.addMapLayer(QgsVectorLayer(BERLIN_LABELS, "land cover"))
    labels.setSubsetString("Level_2 <> 'Other'")
    fixed = QgsProcessingModelChildParameterSource.fromStaticValue
    the_map = QgsProcessingModelChildParameterSource.fromChildOutput("classify", "OUTPUT")
    references = {"LABELS": labels.id(), "FIELD": "Level_1"}
    # The extent is columns 10 to 50, which hold all the labels.
    options = QUICK | {"ESTIMATE": False, "EXTENT": "383772.37,384972.37,5815000,5819000"}
    outputs = {"MODEL": str(FOLDER / "berlin.npz"), "REPORT": str(FOLDER / "berlin.html")}
    steps = {
        "classify": {"INPUT": BERLIN} | references | options | outputs,
        "sample": {"INPUT": the_map, "COUNT": 3},
        "assess": {"INPUT": the_map, "FORCE": True} | references,  # They trained the map.
    }
    model = QgsProcessingModelAlgorithm()
    for name, parameters in steps.items():
        child = QgsProcessingModelChildAlgorithm(f"hsiscale:{name}")
        child.setChildId(name)
        for key, value in parameters.items():
            child.addParameterSources(key, [value if value is the_map else fixed(value)])
        model.addChildAlgorithm(child)
    context = createContext()
    results = processing.run(model, {}, context=context, feedback=Log())["CHILD_RESULTS"]
    class_map = QgsRasterLayer(results["classify"]["OUTPUT"])
    return {
        "classes": [entry.label for entry in class_map.renderer().classes()],
        "size": [class_map.width(), class_map.height()],
        "has_report": (FOLDER / "berlin.html").exists(),
        "points": context.getMapLayer(results["sample"]["OUTPUT"]).featureCount(),
        "accuracy": results["assess"]["OVERALL_ACCURACY"],
    }


def unmix_berlin():
    """Unmix with a library, assess with the polygons, and then learn from those instead."""
    library = {"LIBRARY": str(DATA / "envi/spectral_library/library_berlin.sli")}
    output = FOLDER / "fractions.tif"
    parameters = {"INPUT": BERLIN, "LIBRARY_FIELD": "level_1", "OUTPUT": loaded(output)}
    seen = run("unmix", parameters | library)
    (layer,) = (item for item in project.mapLayers().values() if item.source() == str(output))
    references = {"LABELS": BERLIN_LABELS, "FIELD": "Level_1"}
    return seen | {
        "shown": [layer.bandName(band) for band in layer.renderer().usesBands()],
        "brightest_red": layer.renderer().redContrastEnhancement().maximumValue(),
        "colours": len(colours_drawn(layer)),
        "assessed": run("assess", {"INPUT": str(output)} | references),
        "from_polygons": run("unmix", {"INPUT": BERLIN, "OUTPUT": "TEMPORARY_OUTPUT"} | references),
    }


def regress_reef():
    """Map depths from the soundings that are meant for training, and test with the others."""
    shutil.copytree(DATA / "measured/reef", FOLDER / "reef")  # QGIS writes beside what it opens.
    scene, soundings = (str(FOLDER / "reef" / n) for n in ("image.tif", "depth_sample.shp"))
    train, test = (QgsVectorLayer(soundings, name) for name in ("train", "test"))
    for layer in (train, test):
        layer.setSubsetString(f"note = '{layer.name()}'")
        project.addMapLayer(layer)
    paths = {name: FOLDER / f"{name}.tif" for name in ("depth", "doubt")}
    outputs = {"OUTPUT": loaded(paths["depth"]), "UNCERTAINTY": loaded(paths["doubt"])}
    seen = run("regress", {"INPUT": scene, "LABELS": train.id(), "FIELD": ["Z_Koreksi"]} | outputs)
    for name, path in paths.items():
        (layer,) = (item for item in project.mapLayers().values() if item.source() == str(path))
        ramp = layer.renderer()
        seen[name] = [ramp.classificationMin(), ramp.classificationMax(), len(colours_drawn(layer))]
    depth, temporary = str(paths["depth"]), {"OUTPUT": "TEMPORARY_OUTPUT"}
    return seen | {
        "assessed": run("assess", {"INPUT": depth, "LABELS": test.id(), "FIELD": "Z_Koreksi"}),
        "sampled": run("sample", {"INPUT": depth} | temporary),
        "from_raster": run("regress", {"INPUT": scene, "LABEL_RASTER": depth} | temporary),
    }


def berlin_in_a_batch():
    algorithm = QgsApplication.processingRegistry().createAlgorithmById("hsiscale:predict")
    dialog = BatchAlgorithmDialog(algorithm, qgis.utils.iface.mainWindow())
    panel = dialog.mainWidget()
    panel.addRow()
    outputs = [str(FOLDER / f"batch {number}.tif") for number in (1, 2)]
    for row, output in enumerate(outputs):
        for name, value in {"INPUT": BERLIN, "MODEL": str(FOLDER / "berlin.npz")}.items():
            wrapper = panel.wrappers[row][panel.parameter_to_column[name]]
            wrapper.setParameterValue(value, createContext())
        panel.tblParameters.cellWidget(row + 1, panel.parameter_to_column["OUTPUT"]).setValue(
            output
        )
    dialog.runAlgorithm()
    # Newer versions run the rows in the background, and need the dialog until the last has ended.
    tasks = QgsApplication.taskManager()
    deadline = time.monotonic() + 60
    while (tasks.count() or not os.path.exists(outputs[-1])) and time.monotonic() < deadline:
        loop = QEventLoop()
        QTimer.singleShot(100, loop.quit)
        loop.exec()
    return {"outputs": outputs, "written": [os.path.exists(output) for output in outputs]}


def processes_in(folder):
    """Return the processes whose working folder is, or was, within this one."""
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        try:
            if os.readlink(process / "cwd").startswith(str(folder)):
                found.append(int(process.name))
        except OSError:
            continue
    return found


def cancel_half_way():
    folder = FOLDER / "cancelled"
    folder.mkdir()
    (folder / "map.tif").write_text("an earlier map")
    log = Log()
    at_cancel = {}

    def cancel(percent):
        if percent >= 40 and not at_cancel:
            at_cancel.update(time=time.monotonic(), processes=processes_in(folder))
            log.cancel()

    log.progressChanged.connect(cancel)
    parameters = {"LABELS": carolina_labels().id(), "FIELD": "label"}
    outputs = {"OUTPUT": str(folder / "map.tif"), "REPORT": str(folder / "report.html")}
    seen = run("classify", CAROLINA_SCENE | parameters | QUICK | outputs, log)
    return seen | {
        "seconds": time.monotonic() - at_cancel["time"],
        "processes_before": at_cancel["processes"],
        "processes_after": processes_in(folder),
        "files": {path.name: path.read_text() for path in folder.iterdir()},
    }


def layer_order():
    return [node.name() for node in project.layerTreeRoot().findLayers()]


def colours_drawn(layer):
    """Return how many pixels the layer draws in each colour, through its own provider."""
    renderer = layer.renderer().clone()
    renderer.setInput(layer.dataProvider())
    renderer.setOpacity(1)
    block = renderer.block(1, layer.extent(), layer.width(), layer.height())
    rows, cols = range(0, layer.height(), 2), range(0, layer.width(), 2)
    return Counter(f"#{block.color(row, col) & 0xFFFFFF:06x}" for row in rows for col in cols)


def rerun_with_a_new_class(outputs):
    """Classify with unstyled labels, recolour a class, add one that sorts first, and run again."""
    for layer in project.mapLayers().values():
        if layer.isEditable():
            layer.rollBack()
    project.clear()
    file = QgsVectorLayer(str(DATA / "nc_landsat/landsat96_polygons.shp"))
    labels = file.materialize(QgsFeatureRequest().setFilterExpression("id IN (1, 5, 6)"))
    labels.setName("plots")
    project.addMapLayer(labels)
    scene = project.addMapLayer(QgsRasterLayer(CAROLINA[0], "scene"))  # It hides the labels.
    parameters = CAROLINA_SCENE | {"INPUT": scene.id(), "LABELS": labels.id(), "FIELD": "label"}

    def classify():
        destinations = {name: loaded(path, name.title()) for name, path in outputs.items()}
        seen = run("classify", parameters | QUICK | destinations)
        (class_map,) = (
            layer
            for layer in project.mapLayers().values()
            if layer.source() == seen["results"].get("OUTPUT")
        )
        on_disk = QgsRasterLayer(class_map.source())
        (suspects,) = (item for item in project.mapLayers().values() if "uspects" in item.name())
        return class_map, seen | {
            "ids": sorted(project.mapLayers()),
            "order": [name.lower() for name in layer_order()],
            "active": qgis.utils.iface.activeLayer().name(),
            "legend": legend(class_map.source()),
            "drawn": colours_drawn(class_map),
            "in_file": colours_drawn(on_disk),
            "suspects": [item["label_id"] for item in suspects.getFeatures()],
        }

    class_map, first = classify()
    palette = class_map.renderer().classes()
    palette[0].color = QColor("#123456")
    class_map.setRenderer(QgsPalettedRasterRenderer(class_map.dataProvider(), 1, palette))
    class_map.renderer().setOpacity(0.5)
    (confidence,) = (layer for layer in project.mapLayers().values() if "onfid" in layer.name())
    confidence.dataProvider().bandStatistics(1)
    labels.startEditing()
    wrong = min(file.getFeatures("label = 'forest'"), key=lambda item: item.id())
    labels.deleteFeatures([item.id() for item in labels.getFeatures() if same_shape(item, wrong)])
    wrong["label"] = "water"
    labels.addFeature(wrong)
    for feature in file.getFeatures("label = 'sediment'"):
        feature["label"] = "bare"
        labels.addFeature(feature)
    _, second = classify()
    second["opacity"] = class_map.renderer().opacity()
    labels.rollBack()
    return {"first": first, "second": second}


def same_shape(feature, other):
    return feature.geometry().equals(other.geometry())


def rerun_into_temporary_layers():
    return rerun_with_a_new_class(
        dict.fromkeys(("OUTPUT", "CONFIDENCE", "SUSPECTS"), "TEMPORARY_OUTPUT")
    )


def rerun_into_files_that_must_be_closed():
    """As on Windows, where a file that is open cannot be replaced."""
    replace = os.replace

    def replace_unless_open(source, destination):
        if any(os.path.realpath(link) == str(destination) for link in glob("/proc/self/fd/*")):
            raise PermissionError(13, "The file is being used by another process")
        replace(source, destination)

    folder = FOLDER / "again"
    (folder / "elsewhere").mkdir(parents=True)
    outputs = {
        "OUTPUT": folder / "output.tif",
        "CONFIDENCE": folder / "elsewhere/confidence.tif",
        "SUSPECTS": folder / "suspects.gpkg",
    }
    with mock.patch("os.replace", replace_unless_open):
        return rerun_with_a_new_class(outputs)


def labels_that_change_on_the_way():
    """The export goes wrong as it did in QGIS 3.44, and then hsiscale reads another field."""
    vectors = sys.modules["hsiscale_qgis.vectors"]
    make_feature, job = vectors.make_feature, vectors.Job.run
    output = FOLDER / "changed.tif"
    parameters = {"INPUT": BERLIN, "LABELS": BERLIN_LABELS, "FIELD": "Level_1"}
    parameters |= QUICK | {"OUTPUT": str(output), "ESTIMATE": False}

    def shifted(fields, geometry, values):
        first, second = fields.lookupField("Level_1"), fields.lookupField("Level_2")
        values[first], values[second] = values[second], values[first]
        return make_feature(fields, geometry, values)

    def other_field(self, arguments):
        return job(self, [word.replace("Level_1", "Level_2") for word in arguments])

    with mock.patch.object(vectors, "make_feature", shifted):
        seen = {"export": run("classify", parameters)}
    with mock.patch.object(vectors.Job, "run", other_field):
        seen["reading"] = run("classify", parameters)
    return seen | {"written": output.exists()}


def codes_typed_as_text():
    """A drop-down list leaves text in a field of numbers, until the edit is saved."""
    labels = carolina_labels()
    for feature in list(labels.getFeatures()):
        labels.changeAttributeValue(feature.id(), 1, str(feature["id"]))
    parameters = {"LABELS": labels.id(), "FIELD": "id", "OUTPUT": "TEMPORARY_OUTPUT"}
    return run("classify", CAROLINA_SCENE | QUICK | parameters | {"ESTIMATE": False})


def mistakes():
    parameters = {"INPUT": BERLIN, "LABELS": BERLIN_LABELS, "FIELD": "Level_1"}
    parameters["OUTPUT"] = str(FOLDER / "mistaken.tif")
    part = str(FOLDER / "part.tif")
    return {
        "even window": run("classify", parameters | {"WINDOW": 4}),
        "group is class": run("classify", parameters | {"GROUP": "Level_1"}),
        "labels elsewhere": run(
            "classify", parameters | {"LABELS": carolina_labels().id(), "FIELD": "label"}
        ),
        "extent elsewhere": run("classify", parameters | {"EXTENT": "0,10,0,10"}),
        "suspects are labels": run("classify", parameters | {"SUSPECTS": BERLIN_LABELS}),
        "output is input": run("classify", parameters | {"INPUT": part, "OUTPUT": part}),
    }


def other_programs():
    parameters = {"INPUT": str(FOLDER / "part.tif"), "COUNT": 1, "OUTPUT": "TEMPORARY_OUTPUT"}
    link = FOLDER / "hsiscale"
    link.symlink_to(os.environ["HSISCALE_SCRIPT"])
    seen = {}
    ProcessingConfig.setSettingValue("HSISCALE_PROGRAM", str(link))
    seen["another"] = run("sample", parameters)
    link.unlink()
    seen["removed"] = run("sample", parameters)
    ProcessingConfig.setSettingValue("HSISCALE_PROGRAM", "/usr/bin/python3")
    seen["not installed"] = run("sample", parameters)
    ProcessingConfig.setSettingValue("HSISCALE_PROGRAM", "")
    return seen


def uninstall():
    qgis.utils.unloadPlugin("hsiscale_qgis")
    return {"providers": [item.id() for item in QgsApplication.processingRegistry().providers()]}


def install():
    shutil.copytree(DATA / "enmap_berlin", FOLDER / "berlin")
    pyplugin_installer.instance().installFromZipFile(os.environ["HSISCALE_PLUGIN"])
    # As QGIS has them on Windows and macOS, where they break any other Python.
    os.environ.update(PYTHONHOME="/nowhere", PROJ_LIB="/nowhere", GDAL_DATA="/nowhere")
    provider = QgsApplication.processingRegistry().providerById("hsiscale")
    return {
        "version": Qgis.version(),
        "algorithms": {item.id(): item.displayName() for item in provider.algorithms()},
    }


SCENARIOS = [
    install,
    classify_carolina,
    classify_a_selection_in_an_extent,
    apply_a_model_in_an_extent,
    sample_and_assess,
    suggest_doubtful_places,
    berlin_in_a_model,
    unmix_berlin,
    regress_reef,
    berlin_in_a_batch,
    cancel_half_way,
    mistakes,
    other_programs,
    labels_that_change_on_the_way,
    codes_typed_as_text,
    rerun_into_temporary_layers,
    rerun_into_files_that_must_be_closed,
    uninstall,
]


def main():
    seen = {}
    try:
        for scenario in SCENARIOS:
            try:
                seen[scenario.__name__] = scenario()
            except Exception:
                seen[scenario.__name__] = {"crash": traceback.format_exc()}
            Path("seen.json").write_text(json.dumps(seen, indent=1, default=str))
    finally:
        os._exit(0)  # Quitting would ask about the unsaved layers.


QTimer.singleShot(0, main)
