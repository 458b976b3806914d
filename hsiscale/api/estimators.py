"""The two classifiers."""

from collections.abc import Iterable, Sequence
from dataclasses import fields
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr

from hsiscale import plots
from hsiscale.api.cubes import as_scene
from hsiscale.api.labels import aligned_with_cube, as_labels
from hsiscale.api.predictions import predicted
from hsiscale.api.results import Assessment
from hsiscale.assessment.estimate import estimate_accuracy
from hsiscale.assessment.explanation import Explanation, explain
from hsiscale.bands import parse_band_numbers
from hsiscale.errors import LabelError, ModelError
from hsiscale.labels.pixels import join_labels
from hsiscale.model.store import MODEL_SUFFIXES, open_model, save_model
from hsiscale.model.trained import Model
from hsiscale.scenes.combining import training_canvas
from hsiscale.scenes.probing import check_readable
from hsiscale.storage.outputs import check_output
from hsiscale.storage.paths import PathLike
from hsiscale.training.pipeline import Problem, prepare_training, train
from hsiscale.training.settings import Settings

Cubes = xr.DataArray | Sequence[xr.DataArray]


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
            self._kind, preset, window, hidden, rank, None if numbers is None else tuple(numbers),
            width, whitening, decay, smoothing, class_weight, solver, iterations, seed,
        )  # fmt: skip
        self._trained: Model | None = None

    def fit(self, cube: Cubes, labels: Any) -> Self:
        """Train on a cube and its labels, or on a list of cubes and a list of labels.

        Labels come from `open_labels`, or are a (y, x) array of codes in which the nodata value,
        or else 0, means unlabelled.
        """
        self._trained = train(self._problem(cube, labels))
        return self

    def estimate(self, cube: Cubes, labels: Any) -> Assessment:
        """The accuracy to expect of `fit`, from labels held out in whole polygons or blocks.

        It trains a model of its own, and leaves this one as it is.
        """
        return Assessment._of(estimate_accuracy(self._problem(cube, labels)))

    def _problem(self, cube: Any, labels: Any) -> Problem:
        several = isinstance(cube, list | tuple)
        cubes, each = (cube, labels) if several else ([cube], [labels])
        if not isinstance(each, list | tuple) or len(each) != len(cubes) or not cubes:
            raise LabelError("Give a list of cubes a list of labels, one for each.")
        scenes = [as_scene(one)[0] for one in cubes]
        canvas, places = training_canvas(scenes)
        each = list(map(aligned_with_cube, each, cubes))
        parts = [(top, as_labels(own, grid)) for (top, grid), own in zip(places, each, strict=True)]
        check_readable(scenes)
        return prepare_training(canvas, join_labels(parts), self._settings)

    def predict(
        self, cube: xr.DataArray, *, min_confidence: float = 0.0, resample: bool = False
    ) -> xr.DataArray:
        """A lazy (y, x) array of class codes.

        Pixels with less than `min_confidence` become nodata. With `resample`, bands that the cube
        lacks are interpolated from its neighbouring wavelengths.
        """
        return predicted(self._model, cube, "classes", resample, min_confidence)

    def predict_proba(self, cube: xr.DataArray, *, resample: bool = False) -> xr.DataArray:
        """A lazy (class, y, x) array of probabilities, with NaN for nodata."""
        return predicted(self._model, cube, "probabilities", resample, 0.0)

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

    def plot_loss(self, ax: Any = None) -> Any:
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
        values = {f.name: getattr(self._settings, f.name) for f in fields(Settings)[1:]}
        given = [f"{k}={v!r}" for k, v in values.items() if v != getattr(Settings, k)]
        return f"{type(self).__name__}({', '.join(given)})"

    def _repr_html_(self) -> str | None:
        from hsiscale.reporting.page import notebook_view

        return notebook_view(self._trained) if self._trained else None


class Rank1FNN(_Classifier):
    """A network with one hidden layer, in which each unit's weight is a rank-1 tensor."""

    _kind = "fnn"


class Rank1Logistic(_Classifier):
    """Logistic regression with a rank-1 weight for each class. It takes no `hidden`."""

    _kind = "logistic"


def load_model(path: PathLike) -> Rank1FNN | Rank1Logistic:
    """Open a model that `save` or `hsiscale train` wrote."""
    model = open_model(path)
    known = {field.name for field in fields(Settings)} - {"kind"}
    settings = {k: v for k, v in model.record.get("settings", {}).items() if k in known}
    estimator = (Rank1FNN if model.kind == "fnn" else Rank1Logistic)(**settings)
    estimator._trained = model
    return estimator
