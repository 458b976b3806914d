"""`demo`: a map of Indian Pines, and the tutorial's data."""

import io
import os
from dataclasses import replace

import numpy as np
import rasterio.features
import scipy.ndimage
import shapely
import xarray as xr
from affine import Affine
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from rasterio.crs import CRS
from rasterio.io import MemoryFile
from tensorly.datasets import load_indian_pines

from hsiscale.assessment.comparison import assess_classes
from hsiscale.engine.progress import expect_stages
from hsiscale.errors import OutputError
from hsiscale.grid import Grid
from hsiscale.labels.table import Labels
from hsiscale.legend import Legend
from hsiscale.model.file import save_model
from hsiscale.options import LabelOptions, MapOptions, Replacing, Settings
from hsiscale.prediction.layers import CLASSES
from hsiscale.prediction.maps import Prediction, prepare_prediction
from hsiscale.reporting import previews
from hsiscale.reporting.content import ReportContent, ShownMap
from hsiscale.reporting.sheets import sheet_of_maps
from hsiscale.scenes.arrays.dataarray import from_dataarray
from hsiscale.scenes.combining.canvas import training_canvas
from hsiscale.scenes.masks.extent import Extent
from hsiscale.scenes.scene import Scene
from hsiscale.storage.claims import Outputs
from hsiscale.storage.outputs import write_bytes
from hsiscale.storage.paths import display_path, suffix
from hsiscale.training.data import splits
from hsiscale.training.pipeline import stage_count
from hsiscale.workflow import JsonObject
from hsiscale.workflow.assessing import open_map
from hsiscale.workflow.fitting import Training, fit
from hsiscale.workflow.mapping import save_map
from hsiscale.workflow.reports import write_report
from hsiscale.writers.legend_files import polygon_style
from hsiscale.writers.vector_files import Batch, VectorLayer, placed, write_layer

CREDIT = (
    "Data: AVIRIS Indian Pines, by Baumgardner, Biehl and Landgrebe, Purdue University, "
    "doi:10.4231/R7RX991C, CC BY 3.0. The scene has no georeferencing, so its grid is nominal."
)
REMARK = (
    "Trained on 50 random pixels a class, and tested on all the others. Those lie in the same "
    "fields, so expect less on fields that have no label."
)
_CLASSES = (
    "Alfalfa, Corn no-till, Corn min-till, Corn, Grass and pasture, Grass and trees, "
    "Mowed pasture, Windrowed hay, Oats, Soybean no-till, Soybean min-till, Soybean clean, "
    "Wheat, Woods, Buildings and drives, Stone and steel towers"
)
_FOR_THE_TUTORIAL = ("scene.tif", "fields.gpkg", "plots.gpkg")
_TRAINING_PIXELS_PER_CLASS = 50
_NOMINAL_TRANSFORM = Affine(20, 0, 500_000, 0, -20, 4_480_000)  # Pixels of 20 m, in Indiana.
_NOMINAL_EPSG = 32616
_PLOTS_A_FIELD = 2
_PLOT_SIDE = 3


def demo(folder: str, replacing: Replacing) -> JsonObject:
    """Classify Indian Pines, and write the map, a picture, the model, a report and its data."""
    try:
        os.makedirs(folder, exist_ok=True)
    except OSError as error:
        raise OutputError(f"Cannot make the folder {folder}: {error.strerror}.") from None
    outputs = Outputs([], replacing)
    names = ("map.tif", "map.png", "model.npz", "report.html", *_FOR_THE_TUTORIAL)
    destinations = [outputs.claim(os.path.join(folder, name), (suffix(name),)) for name in names]
    map_path, picture_path, model_path, report_path, scene_path, fields, plots = destinations

    expect_stages(stage_count("auto") + 2)  # With the map and the report.
    scene, labels = _indian_pines()
    for_training = splits.at_random(labels, _TRAINING_PIXELS_PER_CLASS, np.random.default_rng(0))
    with outputs.holding(destinations):
        fitted = fit(Training(training_canvas([scene]), labels[for_training], Settings()))
        model = fitted.model
        whole = Extent(scene.grid.window)
        prediction = prepare_prediction(model, scene, MapOptions(), whole, [CLASSES])
        save_map(prediction, {CLASSES: map_path}, outputs)
        class_map = open_map(map_path)
        assessment = assess_classes(class_map, [labels[~for_training]], LabelOptions())
        save_model(model, model_path)
        remark = f"{REMARK} {CREDIT}"
        shown, spectra = [ShownMap(class_map, prediction)], fitted.spectra()
        content = ReportContent("Indian Pines", model, assessment, shown, (), spectra, remark)
        write_report(report_path, content)
        write_scene(scene_path, scene)
        write_fields_and_plots(fields, plots, scene, labels)
        write_bytes(picture_path, _picture(prediction, class_map))
    return {
        "outputs": [display_path(path) for path in destinations],
        "accuracy": assessment.to_dict(),
        "accuracy_remark": REMARK,
        "credit": CREDIT,
    }


def _indian_pines() -> tuple[Scene, Labels]:
    data = load_indian_pines()
    truth, wavelengths = data.ticks
    truth = np.asarray(truth)
    centres = np.asarray(wavelengths, float)
    pixels = np.asarray(data.tensor).astype(np.uint16)
    cube = xr.DataArray(pixels, {"wavelength": ("band", centres)}, ("y", "x", "band"))
    height, width = truth.shape
    grid = Grid(height, width, _NOMINAL_TRANSFORM, CRS.from_epsg(_NOMINAL_EPSG).to_wkt())
    rows, cols = (axis.astype(np.int32) for axis in np.nonzero(truth))
    names = dict(enumerate(_CLASSES.split(", "), start=1))
    legend = Legend.of(names.keys(), names)
    labels = Labels(rows, cols, truth[rows, cols].astype(np.uint16), legend)
    return replace(from_dataarray(cube, "Indian Pines"), grid=grid), labels


def _picture(prediction: Prediction, class_map: Scene) -> bytes:
    """Return a PNG of the scene beside its map."""
    legend = prediction.model.legend
    sheet = sheet_of_maps([ShownMap(class_map, prediction)])
    _, in_colour = sheet.scene_in_colour()
    in_classes = previews.in_classes(sheet.map_bands()[0], legend)
    pictures = {"Indian Pines": in_colour, "Map from 50 labels a class": in_classes}
    figure = Figure(figsize=(10, 4.1), dpi=110, layout="constrained")
    for ax, (title, picture) in zip(figure.subplots(1, 2), pictures.items(), strict=True):
        ax.imshow(picture, interpolation="nearest")
        ax.set_title(title)
        ax.set_axis_off()
    handles = [Patch(color=colour, label=name) for _, name, colour in legend]
    figure.legend(handles=handles, loc="outside right center", frameon=False)
    file = io.BytesIO()
    figure.savefig(file, format="png")
    return file.getvalue()


def write_scene(destination: str, scene: Scene) -> None:
    grid = scene.grid
    shape = {"height": grid.height, "width": grid.width, "count": len(scene.bands)}
    with MemoryFile() as memory:
        place = {"crs": grid.crs, "transform": grid.transform}
        with memory.open("GTiff", dtype=scene.dtype, **shape, **place) as file:
            file.write(scene.reader(grid.window, scene.all_bands))
            for number, band in enumerate(scene.bands, 1):
                file.update_tags(number, wavelength=band.wavelength, wavelength_units="nm")
        write_bytes(destination, memory.read())


def write_fields_and_plots(fields_path: str, plots_path: str, scene: Scene, truth: Labels) -> None:
    """The fields are the patches of the ground truth, and the plots small squares inside them."""
    grid, legend = scene.grid, truth.legend
    codes = np.zeros(grid.window.shape, np.uint8)
    codes[truth.rows, truth.cols] = truth.codes
    rng = np.random.default_rng(0)
    fields, plots = [], []
    for outline, code in rasterio.features.shapes(codes, codes > 0):
        field, name = shapely.geometry.shape(outline), legend.names_by_code[int(code)]
        fields.append((field, name))
        inside = rasterio.features.rasterize([field], codes.shape) > 0
        centres = np.argwhere(scipy.ndimage.binary_erosion(inside, np.ones((_PLOT_SIDE,) * 2)))
        places = rng.permutation(centres if len(centres) else np.argwhere(inside))
        for row, col in places[:_PLOTS_A_FIELD]:
            square = shapely.Point(col + 0.5, row + 0.5).buffer(_PLOT_SIDE / 2, cap_style="square")
            plots.append((square & field, name))
    for path, name, features in ((fields_path, "fields", fields), (plots_path, "plots", plots)):
        shapes, classes = np.array(features, object).T
        batch = Batch(placed(shapes, grid), {"class": classes})
        style = polygon_style(legend, outlined=True)
        write_layer(path, VectorLayer(name, "Polygon", grid.crs, [batch], style=style))
