"""The live map: `classify` for one view after another, keeping all that has not changed."""

import math
from collections.abc import Callable

import numpy as np
import shapely

from hsiscale.assessment.suggestions import doubtful_places
from hsiscale.errors import ChangedFileError, SceneError, warnings_to
from hsiscale.grid import Window
from hsiscale.options import MapOptions, Replacing
from hsiscale.prediction.layers import CLASSES, CONFIDENCE
from hsiscale.prediction.maps import prepare_prediction
from hsiscale.scenes.combining.canvas import Canvas
from hsiscale.scenes.masks.extent import Extent, place_extent, read_extent
from hsiscale.storage.claims import Outputs
from hsiscale.storage.versions import require_unchanged
from hsiscale.training.data.statistics import KeptBlocks
from hsiscale.workflow import JsonObject
from hsiscale.workflow.assessing import open_map
from hsiscale.workflow.classifying import TrainingFiles
from hsiscale.workflow.fitting import Fit, Training, fit
from hsiscale.workflow.mapping import save_map
from hsiscale.writers.vector_files import placed

_MOST_PIXELS = 1 << 22  # Of a larger view only the middle is mapped, to keep up with the user.
_DOUBTFUL_PLACES = 10


class LiveMap:
    """The scene is opened once, and a model is trained only when the labelled pixels change."""

    def __init__(self, source_with: Callable[[str], TrainingFiles], options: MapOptions) -> None:
        """`source_with` takes a file of labels. Labels that have changed come under a new name."""
        self._source_with = source_with
        self._options = options
        self._canvas: Canvas | None = None
        self._blocks: KeptBlocks = {}
        self._labels = ""
        self._fit: Fit | None = None

    def update(self, labels: str, view: object, output: str, confidence: str) -> JsonObject:
        """Read the labels, and write the map and the confidence of a box."""
        fitted = self._current_fit(labels)
        scene = fitted.training.canvas.scene
        extent = place_extent(read_extent(view, scene.grid), scene)
        shown = Extent(_middle(extent.window))
        outputs = Outputs(scene.files, Replacing())
        files = {CLASSES: output, CONFIDENCE: confidence}
        destinations = {layer: outputs.claim(path, (".tif",)) for layer, path in files.items()}
        # While the first labels are drawn, most of a scene is unlike them.
        prediction = prepare_prediction(
            fitted.model,
            scene,
            self._options,
            shown,
            destinations,
            is_trained_on=True,
            may_be_unlike=True,
        )
        summary = save_map(prediction, destinations, outputs)
        return {**(summary or {}), "is_whole_view": shown.window == extent.window}

    def _current_fit(self, labels: str) -> Fit:
        try:
            require_unchanged(self._canvas.scene.versions if self._canvas else ())
        except ChangedFileError:
            self._canvas = None
        if self._canvas and self._fit and labels == self._labels:
            return self._fit
        source = self._source_with(labels)
        training = source.read(self._canvas) if self._canvas else self._first_training(source)
        if self._fit is None or not _is_the_same(self._fit.training, training):
            self._fit = fit(training, kept=self._blocks)
        self._labels = labels
        return self._fit

    def _first_training(self, source: TrainingFiles) -> Training:
        canvas = source.open()
        if len(canvas.parts) > 1:
            raise SceneError(
                "The rasters lie on different grids, so they are neither bands nor tiles of one "
                "scene. Align them first."
            )
        training = source.read(canvas).decoded()
        self._canvas, self._blocks, self._fit = training.canvas, {}, None
        return training


def places_in_doubt(output: str, confidence: str) -> list[tuple[float, float]]:
    """Return the x and y of the places in a map where a label would help most, worst first."""
    raster = open_map(output)
    with warnings_to(lambda message: None):  # That fewer fit into a small view.
        points = doubtful_places(raster, open_map(confidence, holds="quantity"), _DOUBTFUL_PLACES)
    centres = placed(shapely.points(points.cols + 0.5, points.rows + 0.5), raster.grid)
    return shapely.get_coordinates(centres).tolist()


def _is_the_same(one: Training, other: Training) -> bool:
    """The folds follow the polygons, so those must be the same as well as the pixels."""
    features = [np.asarray(training.labels.features) for training in (one, other)]
    return one.id == other.id and np.array_equal(features[0], features[1])


def _middle(window: Window) -> Window:
    height, width = window.shape
    cut = max(1 - math.sqrt(_MOST_PIXELS / window.size), 0) / 2
    rows, cols = int(height * cut), int(width * cut)
    return Window(window.top + rows, window.bottom - rows, window.left + cols, window.right - cols)
