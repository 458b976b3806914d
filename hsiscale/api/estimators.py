"""The two classifiers."""

from collections.abc import Iterable, Sequence
from dataclasses import fields
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

import numpy as np
import xarray as xr

from hsiscale import plots
from hsiscale.api.cubes import as_scene
from hsiscale.api.labels import LabelSource, aligned_with_cube, as_labels
from hsiscale.api.predictions import predict_layer
from hsiscale.api.results import Assessment
from hsiscale.assessment.estimate import estimate_accuracy
from hsiscale.assessment.explanation import Explanation, explain
from hsiscale.bands import parse_band_numbers
from hsiscale.errors import LabelError, ModelError
from hsiscale.labels.pixels import join_labels
from hsiscale.model.store import MODEL_SUFFIXES, open_model, save_model
from hsiscale.model.trained import Model
from hsiscale.prediction.predictor import MapRules
from hsiscale.scenes.canvas import Places, training_canvas
from hsiscale.scenes.probing import check_readable
from hsiscale.storage.outputs import check_output
from hsiscale.storage.paths import PathLike
from hsiscale.training.pipeline import train
from hsiscale.training.problem import Problem, prepare_training
from hsiscale.training.settings import Settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Cubes = xr.DataArray | Sequence[xr.DataArray]
LabelSources = LabelSource | Sequence[LabelSource]

# The constructors' arguments. The kind is given by the class.
_PARAMETERS = tuple(field.name for field in fields(Settings) if field.name != "kind")


class _Classifier:
    _kind: ClassVar[str]

    def __init__(
        self,
        *,
        preset: str = "auto",
        window: int | None = None,
        hidden: int | None = None,
        rank: int = 1,
        bands: Iterable[int] | str | None = None,
        width: float | None = None,
        whitening: str | None = None,
        decay: float | None = None,
        smoothing: int | None = None,
        class_weight: str | None = None,
        solver: str | None = None,
        iterations: int | None = None,
        seed: int = 0,
    ) -> None:
        """Each argument is the command's option of that name. The preset fills in each None."""
        numbers = parse_band_numbers(bands) if isinstance(bands, str) else bands
        self._settings = Settings(
            kind=self._kind,
            preset=preset,
            window=window,
            hidden=hidden,
            rank=rank,
            bands=None if numbers is None else tuple(numbers),
            width=width,
            whitening=whitening,
            decay=decay,
            smoothing=smoothing,
            class_weight=class_weight,
            solver=solver,
            iterations=iterations,
            seed=seed,
        )
        self._trained: Model | None = None

    def fit(self, cube: Cubes, labels: LabelSources) -> Self:
        """Train on a cube and its labels, or on a list of cubes and a list of labels.

        Labels come from `open_labels`, or are a (y, x) array of codes in which the nodata value,
        or else 0, means unlabelled.
        """
        problem, _ = self._problem(cube, labels)
        self._trained = train(problem).model
        return self

    def estimate(self, cube: Cubes, labels: LabelSources) -> Assessment:
        """The accuracy to expect of the map that `fit` and `predict` would give of this cube.

        It trains a model of its own, and leaves this one as it is.
        """
        problem, places = self._problem(cube, labels)
        return Assessment._of(estimate_accuracy(problem, train(problem), places))

    def _problem(self, cube: Cubes, labels: LabelSources) -> tuple[Problem, Places]:
        """Lay the cubes on one canvas, with their labels, ready to train on."""
        cubes, sources = _as_lists(cube, labels)
        scenes = [as_scene(one) for one in cubes]
        canvas, places = training_canvas(scenes)
        parts = [
            (top, as_labels(aligned_with_cube(source, one), grid))
            for one, source, (top, grid) in zip(cubes, sources, places, strict=True)
        ]
        check_readable(scenes)
        return prepare_training(canvas, join_labels(parts), self._settings), places

    def predict(
        self,
        cube: xr.DataArray,
        *,
        min_confidence: float = 0.0,
        resample: bool = False,
        unknown: bool = False,
    ) -> xr.DataArray:
        """A lazy (y, x) array of class codes.

        Pixels with less than `min_confidence` become nodata, and with `unknown` so do those whose
        `dissimilarity` is above 1. With `resample`, bands that the cube
        lacks are interpolated from its neighbouring wavelengths.
        """
        rules = MapRules(min_confidence=min_confidence, unknown=unknown)
        return predict_layer(self._model, cube, "classes", resample=resample, rules=rules)

    def predict_proba(self, cube: xr.DataArray, *, resample: bool = False) -> xr.DataArray:
        """A lazy (class, y, x) array of probabilities, with NaN for nodata."""
        return predict_layer(self._model, cube, "probabilities", resample=resample)

    def dissimilarity(self, cube: xr.DataArray, *, resample: bool = False) -> xr.DataArray:
        """A lazy (y, x) array of how unlike every label each pixel is, with NaN for nodata.

        Above 1, a pixel lies outside the model's experience.
        """
        rules = MapRules(dissimilarity=True)
        return predict_layer(self._model, cube, "dissimilarity", resample=resample, rules=rules)

    def explain(self) -> Explanation:
        """The bands in order of importance, and the spatial factors."""
        return explain(self._model)

    def describe(self) -> dict[str, Any]:
        """The classes, the settings and what was chosen: what `hsiscale info --json` prints."""
        return self._model.describe()

    @property
    def classes_(self) -> np.ndarray:
        """The class codes, in the order of the probabilities."""
        return np.array(self._model.legend.codes)

    def plot_loss(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the loss in training on Matplotlib axes, and return them."""
        return plots.loss(plots.axes(ax), self._model.record.get("loss", []))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the model as one `.npz` file."""
        save_model(self._model, check_output(path, overwrite, MODEL_SUFFIXES))

    @property
    def _model(self) -> Model:
        if self._trained is None:
            raise ModelError("The model is not trained yet. Call fit first, or load_model.")
        return self._trained

    def __repr__(self) -> str:
        values = {name: getattr(self._settings, name) for name in _PARAMETERS}
        given = [
            f"{name}={value!r}"
            for name, value in values.items()
            if value != getattr(Settings, name)
        ]
        return f"{type(self).__name__}({', '.join(given)})"

    def _repr_html_(self) -> str | None:
        from hsiscale.reporting.page import notebook_view

        return notebook_view(self._trained) if self._trained else None


def _as_lists(cube: Cubes, labels: LabelSources) -> tuple[list[xr.DataArray], list[LabelSource]]:
    """Return the cubes, and the labels of each, whether one was given or several."""
    if not isinstance(cube, list | tuple):
        return [cast(xr.DataArray, cube)], [cast(LabelSource, labels)]
    if not isinstance(labels, list | tuple) or len(labels) != len(cube) or not cube:
        raise LabelError("Give a list of cubes a list of labels, one for each.")
    return list(cube), list(labels)


class Rank1FNN(_Classifier):
    """A network with one hidden layer, in which each unit's weight is a rank-1 tensor."""

    _kind = "fnn"


class Rank1Logistic(_Classifier):
    """Logistic regression with a rank-1 weight for each class. It takes no `hidden`."""

    _kind = "logistic"


def load_model(path: PathLike) -> Rank1FNN | Rank1Logistic:
    """Open a model that `save` or `hsiscale train` wrote."""
    model = open_model(path)
    recorded = model.record.get("settings", {})
    settings = {name: value for name, value in recorded.items() if name in _PARAMETERS}
    estimator = Rank1FNN(**settings) if model.kind == "fnn" else Rank1Logistic(**settings)
    estimator._trained = model
    return estimator
