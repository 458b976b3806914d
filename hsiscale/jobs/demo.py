"""`demo`: Indian Pines, from the copy that ships in TensorLy."""

import io
import os
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from affine import Affine
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from rasterio.crs import CRS
from tensorly.datasets import load_indian_pines

from hsiscale.assessment.comparison import assess_labels
from hsiscale.errors import OutputError
from hsiscale.grid import Grid
from hsiscale.jobs.assessing import open_map
from hsiscale.jobs.reports import write_report
from hsiscale.jobs.targets import REPORT_SUFFIXES, Targets
from hsiscale.labels.pixels import Labels
from hsiscale.legend import Legend, rgb
from hsiscale.model.store import MODEL_SUFFIXES, save_model
from hsiscale.prediction.maps import Prediction, prepare_prediction, write_maps
from hsiscale.reporting import previews
from hsiscale.scenes.dataarray import from_dataarray
from hsiscale.scenes.scene import Scene
from hsiscale.storage.outputs import RASTER_SUFFIXES, workspace, write_bytes
from hsiscale.storage.paths import display_path
from hsiscale.training import pipeline, splits
from hsiscale.training.settings import Settings

CREDIT = (
    "Data: AVIRIS Indian Pines, by Baumgardner, Biehl and Landgrebe, Purdue University, "
    "doi:10.4231/R7RX991C, CC BY 3.0. The scene has no georeferencing, so its grid is nominal."
)
REMARK = (
    "Trained on 50 random pixels a class, and tested on all the others. Those lie in the same "
    "fields, which flatters the figure; `hsiscale classify` holds out whole polygons instead."
)
_CLASSES = (
    "Alfalfa, Corn no-till, Corn min-till, Corn, Grass and pasture, Grass and trees, "
    "Mowed pasture, Windrowed hay, Oats, Soybean no-till, Soybean min-till, Soybean clean, "
    "Wheat, Woods, Buildings and drives, Stone and steel towers"
)
_OUTPUTS = {
    "map.tif": RASTER_SUFFIXES,
    "map.png": (".png",),
    "model.npz": MODEL_SUFFIXES,
    "report.html": REPORT_SUFFIXES,
}


def demo(folder: str, overwrite: bool) -> dict[str, Any]:
    try:
        os.makedirs(folder, exist_ok=True)
    except OSError as error:
        raise OutputError(f"Cannot make the folder {folder}: {error.strerror}.") from None
    targets = Targets([], overwrite)
    paths = [targets.claim(os.path.join(folder, name), ends) for name, ends in _OUTPUTS.items()]
    map_path, picture_path, model_path, report_path = paths
    scene, labels = _indian_pines()
    chosen = splits.at_random(labels, 50, np.random.default_rng(0))
    model = pipeline.train(pipeline.prepare_training(scene, labels[chosen], Settings()))
    prediction = prepare_prediction(model, scene)
    with workspace(map_path) as scratch:
        write_maps(prediction, {"classes": map_path}, scratch)
    raster = open_map(map_path)
    assessment = assess_labels(raster, labels[~chosen], None)
    save_model(model, model_path)
    write_bytes(picture_path, _picture(prediction, raster))
    subject = {"model": model, "assessment": assessment, "prediction": prediction, "map": raster}
    write_report(report_path, title="Indian Pines", remark=f"{REMARK} {CREDIT}", **subject)
    return {
        "outputs": [display_path(path) for path in paths],
        "accuracy": assessment.to_dict(),
        "accuracy_remark": REMARK,
        "credit": CREDIT,
    }


def _indian_pines() -> tuple[Scene, Labels]:
    data = load_indian_pines()
    truth, centres = np.asarray(data.ticks[0]), np.asarray(data.ticks[1], float)
    pixels = np.asarray(data.tensor).astype(np.uint16)
    cube = xr.DataArray(pixels, {"wavelength": ("band", centres)}, ("y", "x", "band"))
    grid = Grid(
        len(truth),
        truth.shape[1],
        Affine(20, 0, 500_000, 0, -20, 4_480_000),
        CRS.from_epsg(32616).to_wkt(),
    )
    rows, cols = (axis.astype(np.int32) for axis in np.nonzero(truth))
    names = dict(enumerate(_CLASSES.split(", "), 1))
    labels = Labels(rows, cols, truth[rows, cols].astype(np.uint16), Legend.of(names, names))
    return replace(from_dataarray(cube, "Indian Pines"), grid=grid), labels


def _picture(prediction: Prediction, raster: Scene) -> bytes:
    scene, legend = prediction.scene, prediction.model.legend
    colours = {code: rgb(colour) for code, _, colour in legend}
    pictures = {
        "Indian Pines": previews.in_colour(scene, prediction.model.used, scene.grid.window)[0],
        "Map from 50 labels a class": previews.in_classes(
            previews.preview(raster, [0], scene.grid.window)[0], colours
        ),
    }
    figure, file = Figure((10, 4.1), dpi=110, layout="constrained"), io.BytesIO()
    for ax, (title, picture) in zip(figure.subplots(1, 2), pictures.items(), strict=True):
        ax.imshow(picture, interpolation="nearest")
        ax.set_title(title)
        ax.set_axis_off()
    handles = [Patch(color=colour, label=name) for _, name, colour in legend]
    figure.legend(handles=handles, loc="outside right center", frameon=False)
    figure.savefig(file, format="png")
    return file.getvalue()
