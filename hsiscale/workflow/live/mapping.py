"""The live map: `classify` for one view after another, keeping all that has not changed."""

import math
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from tempfile import TemporaryDirectory

import numpy as np
import shapely

from hsiscale.assessment.estimate import NoEstimateError
from hsiscale.assessment.suggestions import doubtful_places
from hsiscale.errors import LabelError, warnings_to
from hsiscale.grid import Window
from hsiscale.labels.table import Labels, Pixels
from hsiscale.model.trained import Model
from hsiscale.options import MapFiles, MapOptions, Replacing
from hsiscale.prediction.layers import CLASSES, CONFIDENCE
from hsiscale.prediction.maps import prepare_prediction
from hsiscale.scenes.combining.canvas import Canvas
from hsiscale.scenes.masks.extent import Extent, place_extent, read_extent
from hsiscale.scenes.scene import Scene
from hsiscale.storage import handles
from hsiscale.storage.claims import Outputs
from hsiscale.training.clustering import Clusters, find_clusters
from hsiscale.training.data.statistics import KeptBlocks
from hsiscale.training.learners.drafts import drafted
from hsiscale.workflow import JsonObject
from hsiscale.workflow.assessing import open_map
from hsiscale.workflow.classifying import TrainingFiles, classify
from hsiscale.workflow.fitting import Fit, Training, fit
from hsiscale.workflow.live.scene import LiveScene, curve
from hsiscale.workflow.mapping import save_map
from hsiscale.writers.vector_files import placed

_SMALL_SCENE = 1 << 18  # Pixels. It is mapped whole, so that moving the view needs no new map.
_MOST_PIXELS = 1 << 22  # Of a larger view only the middle is mapped, to keep up with the user.
_FIRST_PLACES = 24
_PLACES_AHEAD = 10  # So many can be answered while the model learns.
_LEAST_APART = 4  # Pixels, from a place that was asked about.
_MOST_SHAPES = 1000  # That are looked at to see which clusters have labels.

# A file of labels and its field of classes. Labels that have changed come under a new name.
Source = Sequence[str]


class LiveMap:
    """A model is trained only when the labelled pixels change."""

    def __init__(self, scene: LiveScene, options: MapOptions) -> None:
        self._scene = scene
        self._options = options
        self._canvas: Canvas | None = None  # That all the following are of.
        self._blocks: KeptBlocks = {}
        self._clusters: Clusters | None = None
        self._labels: Source = ()
        self._fit: Fit | None = None

    def map(
        self, labels: Source, view: Sequence[float], folder: str, draft: bool = False
    ) -> JsonObject:
        """Write the map and the confidence of a box into a folder; if asked, a quick `draft`."""
        quick = self._draft(labels) if draft else None
        model = quick or self._current_fit(labels).model
        assert self._fit
        scene = self._fit.training.canvas.scene
        window = whole = scene.grid.window
        if whole.size > _SMALL_SCENE:
            window = place_extent(read_extent(view, scene.grid), scene).window
        shown = _middle(window)
        written = self._write(model, scene, shown, folder) | {"is_draft": bool(quick)}
        return written | {"is_whole_view": shown == window, "is_whole_scene": shown == whole}

    def findings(self, labels: Source) -> JsonObject:
        """Return the estimate, the suspects, the confused pairs, and each class's spectrum."""
        fitted = self._current_fit(labels)
        found: JsonObject = {"accuracy": None, "remark": "", "suspects": [], "confused_pairs": []}
        try:
            estimate = fitted.estimate(self._options)
            found |= {name: getattr(estimate, name) for name in ("suspects", "confused_pairs")}
            found["accuracy"] = estimate.to_dict()
        except NoEstimateError as error:
            found["remark"] = str(error)
        spectra = fitted.spectra()
        assert spectra is not None
        medians = zip(spectra.labels.legend.names, spectra.spreads()[:, 1], strict=True)
        return found | {"curves": {name: curve(spectra.wavelengths, of) for name, of in medians}}

    def places(self, labels: Source | None, asked: Sequence[Sequence[float]]) -> JsonObject:
        """Return the next places to label: of each cluster with no label, and then those in doubt.

        `asked` has the positions so far. A vast scene is searched for doubt round the last one.
        """
        earlier = np.array([self._scene.pixel_at(x, y) for x, y in asked]).reshape(-1, 2)

        def new_among(pixels: Pixels) -> Pixels:
            apart = np.linalg.norm(pixels.places[:, None] - earlier, axis=2)
            return pixels[(apart >= _LEAST_APART).all(axis=1)]

        known = Labels.none()
        with suppress(LabelError):  # All of them may lie off the scene.
            known = self._training(labels).labels if labels else known
        found = new_among(self._first_places(known))
        if len(found) < _PLACES_AHEAD and labels and len(known):
            near = earlier[-1] if len(earlier) else known.places[-1]
            found = found.plus(new_among(self._in_doubt(labels, near, _PLACES_AHEAD + len(asked))))
        found = found[np.arange(len(found)) < _PLACES_AHEAD]
        centres = placed(shapely.points(found.cols + 0.5, found.rows + 0.5), self._scene.grid)
        places = [
            {"x": centre.x, "y": centre.y, "shape": self._scene.patch_at(row, col)}
            for centre, (row, col) in zip(centres, found.places.tolist(), strict=True)
        ]
        return {"places": [place for place in places if place["shape"]]}

    def write(self, labels: Source, output: str) -> JsonObject:
        """Write the whole map, just as `classify` does."""
        source = self._files(labels)
        written = classify(
            source, MapFiles(output=output), self._options, Replacing(), estimate=False
        )
        return dict(written["maps"][0])

    def _files(self, labels: Source) -> TrainingFiles:
        (path, field), source = labels, self._scene.source
        return replace(source, labels=[path], labelling=replace(source.labelling, field=(field,)))

    def _training(self, labels: Source) -> Training:
        return self._files(labels).read(self._current_canvas())

    def _current_canvas(self) -> Canvas:
        canvas, _ = self._scene.opened()
        if canvas is not self._canvas:
            self._canvas, self._blocks, self._clusters, self._fit = canvas, {}, None, None
        return canvas

    def _current_fit(self, labels: Source) -> Fit:
        canvas = self._current_canvas()
        if not (self._fit and labels == self._labels):
            training = self._training(labels)
            if self._fit is None or not _is_the_same(self._fit.training, training):
                self._fit = fit(training, kept=self._blocks if training.canvas is canvas else {})
            self._labels = labels
        return self._fit

    def _draft(self, labels: Source) -> Model | None:
        training, last = self._training(labels), self._fit
        if not (last and last.trained.network) or _is_the_same(last.training, training):
            return None
        if training.canvas is not last.training.canvas or training.settings.kind != "fnn":
            return None
        return drafted(last.model, last.trained.network, last.training_set, training.labels)

    def _write(self, model: Model, scene: Scene, window: Window, folder: str) -> JsonObject:
        outputs = Outputs(scene.files, Replacing())
        files = {
            layer: outputs.claim(os.path.join(folder, f"{layer.name}.tif"), (".tif",))
            for layer in (CLASSES, CONFIDENCE)
        }
        # While the first labels are drawn, most of a scene is unlike them.
        prediction = prepare_prediction(
            *(model, scene, self._options, Extent(window), files),
            is_trained_on=True,
            may_be_unlike=True,
        )
        summary = dict(save_map(prediction, files, outputs) or {})
        return {**summary, "output": files[CLASSES], "confidence": files[CONFIDENCE]}

    def _first_places(self, labels: Labels) -> Pixels:
        self._current_canvas()
        self._clusters = self._clusters or find_clusters(self._scene.opened()[1], _FIRST_PLACES, 0)
        has_label = np.zeros(len(self._clusters.shares), bool)
        if len(labels):
            shapes = np.arange(len(labels)) if labels.features is None else labels.features
            order = np.argsort(shapes, kind="stable")
            _, starts, sizes = np.unique(shapes[order], return_index=True, return_counts=True)
            middles = order[starts + sizes // 2][:: len(starts) // _MOST_SHAPES + 1]
            has_label[self._clusters.at(labels[middles])] = True
        return self._clusters.typical[~has_label]

    def _in_doubt(self, labels: Source, near: np.ndarray, count: int) -> Pixels:
        whole, (row, col) = self._scene.grid.window, near.tolist()
        around = Window(row, row, col, col).grown(math.isqrt(_MOST_PIXELS) // 2) & whole
        window = whole if whole.size <= _MOST_PIXELS else around
        fitted = self._current_fit(labels)
        with TemporaryDirectory() as folder, warnings_to(lambda message: None):  # That fewer fit.
            files = self._write(fitted.model, fitted.training.canvas.scene, window, folder)
            confidence = open_map(files["confidence"], holds="quantity")
            points = doubtful_places(open_map(files["output"]), confidence, count)
            handles.forget_all()
        return Pixels(points.rows + window.top, points.cols + window.left)


def _is_the_same(one: Training, other: Training) -> bool:
    """The folds follow the polygons, so those must be the same as well as the pixels."""
    features = [np.asarray(training.labels.features) for training in (one, other)]
    return one.id == other.id and np.array_equal(features[0], features[1])


def _middle(window: Window) -> Window:
    height, width = window.shape
    cut = max(1 - math.sqrt(_MOST_PIXELS / window.size), 0) / 2
    rows, cols = int(height * cut), int(width * cut)
    return Window(window.top + rows, window.bottom - rows, window.left + cols, window.right - cols)
