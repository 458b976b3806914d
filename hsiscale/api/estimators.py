"""The two classifiers."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

import numpy as np
import xarray as xr

from hsiscale import plots
from hsiscale.api.cubes import Cube, as_dataarray, as_scene, files_behind
from hsiscale.api.labels import LabelSource, Names, aligned_with_cube, as_labels, label_options
from hsiscale.api.maps import assess
from hsiscale.api.predictions import ExtentLike, predict_layer
from hsiscale.api.progress import with_progress
from hsiscale.api.results import Assessment
from hsiscale.assessment.explanation import Explanation, explain
from hsiscale.errors import LabelError, ModelError, SettingsError
from hsiscale.labels.pixels import join_labels
from hsiscale.model.store import MODEL_SUFFIXES, open_model, save_model
from hsiscale.model.trained import Model
from hsiscale.options import MapOptions, Replacing, Settings, TrainingOptions
from hsiscale.scenes.combining.canvas import training_canvas
from hsiscale.scenes.masks.extent import place_on_each
from hsiscale.storage.claims import one_output
from hsiscale.storage.outputs import workspace
from hsiscale.storage.paths import PathLike, absolute
from hsiscale.workflow.fitting import Fit, Training, fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Cubes = Cube | Sequence[Cube]
LabelSources = LabelSource | Sequence[LabelSource]

_PARAMETERS = tuple(field.name for field in fields(TrainingOptions))


@dataclass(kw_only=True, eq=False, repr=False)
class _Classifier(TrainingOptions):
    _kind: ClassVar[str]

    def __post_init__(self) -> None:
        self._trained: Model | None = None
        self._fit: Fit | None = None
        self._training_files: list[str] = []
        self.set_params(**self.get_params())

    def __getstate__(self) -> dict[str, Any]:
        """Leave the fit out of a pickle, since it holds on to the cube."""
        return vars(self) | {"_fit": None}

    @property
    def _settings(self) -> Settings:
        return Settings(kind=self._kind, **self.get_params())

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the constructor's arguments, so that `sklearn.base.clone` can copy the classifier.

        Parameters
        ----------
        deep : bool
            Has no effect, since no argument is itself an estimator.

        Returns
        -------
        dict
            Each argument as it was given. `describe` says what training chose for a None.

        Examples
        --------
        >>> hsiscale.Rank1FNN(bands="1-5").get_params()["bands"]
        '1-5'
        """
        return {name: getattr(self, name) for name in _PARAMETERS}

    def set_params(self, **params: Any) -> Self:
        """Change some of the constructor's arguments, for the next `fit`.

        Parameters
        ----------
        **params
            The new values, by name.

        Returns
        -------
        self

        Examples
        --------
        >>> hsiscale.Rank1FNN().set_params(smoothing=0, seed=7)
        Rank1FNN(smoothing=0, seed=7)
        """
        if unknown := [name for name in params if name not in _PARAMETERS]:
            raise SettingsError(
                f"{type(self).__name__} has no parameter {unknown[0]!r}. "
                f"Choose from {', '.join(_PARAMETERS)}."
            )
        # The very objects are kept, as scikit-learn's clone wants, unless one use would empty them.
        given: dict[str, Any] = {
            name: tuple(v) if isinstance(v, Iterator) else v for name, v in params.items()
        }
        Settings(kind=self._kind, **self.get_params() | given)  # Checks them.
        vars(self).update(given)
        return self

    @with_progress()
    def fit(
        self,
        cube: Cubes,
        labels: LabelSources,
        *,
        field: Names = None,
        checkpoint: PathLike | None = None,
    ) -> Self:
        """Train on a cube and its labels.

        Parameters
        ----------
        cube : xarray.DataArray, xarray.Dataset or numpy.ndarray, or a list of them
            The scene. A list trains one model on several scenes with the same bands.
        labels : xarray.DataArray, numpy.ndarray, GeoDataFrame or path, or a list of them
            The result of `open_labels`, or a (y, x) array of codes in which the nodata value, or
            else 0, means unlabelled. A list of cubes needs a list of labels.
        field : str or list of str, optional
            The attribute with the classes, in a GeoDataFrame or a file.
        checkpoint : path, optional
            A name under which to keep each finished round, in the folder `NAME.partial`. If the
            call is interrupted, the same call goes on from there. The folder goes at the end.

        Returns
        -------
        self

        Examples
        --------
        >>> cube = hsiscale.open_cube("scene.tif")
        >>> labels = hsiscale.open_labels("plots.gpkg", like=cube, field="class")
        >>> hsiscale.Rank1FNN().fit(cube, labels).classes_
        array([1, 2, 3, 4])
        """
        training, files = self._training(cube, labels, field)
        with (
            workspace(absolute(checkpoint), resume=True) if checkpoint else nullcontext() as folder
        ):
            self._fit = fit(training, folder)
        self._trained, self._training_files = self._fit.model, files
        self._fit.warn_of_missing_classes()
        return self

    @with_progress()
    def estimate(
        self,
        cube: Cubes | None = None,
        labels: LabelSources | None = None,
        *,
        field: Names = None,
        min_confidence: float = 0.0,
        unknown: bool = False,
        extent: ExtentLike = None,
    ) -> Assessment:
        """Estimate the accuracy of the map of the cube that the model was fitted to.

        It uses the folds of `fit`, which hold out whole polygons or points in turn. Given another
        cube or other labels, it trains a model of its own, and leaves this one as it is.

        Parameters
        ----------
        cube : xarray.DataArray, xarray.Dataset or numpy.ndarray, or a list of them
            As for `fit`. By default, the one that `fit` was given.
        labels : xarray.DataArray, numpy.ndarray, GeoDataFrame or path, or a list of them
            As for `fit`.
        field : str or list of str, optional
            As for `fit`.
        min_confidence, unknown, extent : optional
            As for `predict`. The estimate is of the pixels that such a map gives a class.

        Returns
        -------
        Assessment
            Its `suspects` are the labels that look wrong, and its `confused_pairs` the classes
            that are hard to tell apart.

        Examples
        --------
        >>> cube = hsiscale.open_cube("scene.tif")
        >>> labels = hsiscale.open_labels("plots.gpkg", like=cube, field="class")
        >>> estimate = hsiscale.Rank1FNN().fit(cube, labels).estimate()
        >>> estimate.overall_accuracy > 0.8, estimate.suspects
        (True, [])
        """
        options = MapOptions(min_confidence=min_confidence, unknown=unknown)
        fitted = self._fit
        if cube is not None and labels is not None:
            training, _ = self._training(cube, labels, field)
            if fitted is None or fitted.training.id != training.id:
                fitted = fit(training)
        elif fitted is None or cube is not None or labels is not None:
            raise ModelError("Give estimate a cube and its labels, or call fit first.")
        extents = place_on_each(extent, [scene for _, scene in fitted.training.canvas.parts])
        return Assessment._of(fitted.within(extents).estimate(options))

    def _training(
        self, cube: Cubes, labels: LabelSources, field: Names
    ) -> tuple[Training, list[str]]:
        """Return the cubes on one canvas with their labels, and the files that they came from."""
        cubes, sources = _as_lists(cube, labels)
        canvas = training_canvas([as_scene(one) for one in cubes])
        parts = [
            (top, as_labels(aligned_with_cube(source, one), grid, label_options(field)))
            for one, source, (top, grid) in zip(cubes, sources, canvas.places, strict=True)
        ]
        joined = join_labels(parts)
        files = [file for given in (*cubes, *sources) for file in files_behind(given)]
        return Training(canvas, joined, self._settings), [*files, *joined.files]

    def predict(
        self,
        cube: Cube,
        *,
        min_confidence: float = 0.0,
        resample: bool = False,
        unknown: bool = False,
        extent: ExtentLike = None,
    ) -> xr.DataArray:
        """Map a cube. Nothing is computed until the result is written, plotted or read.

        Parameters
        ----------
        cube : xarray.DataArray, xarray.Dataset or numpy.ndarray
            A scene with the bands that the model was trained on.
        min_confidence : float
            Pixels whose highest probability is lower become nodata.
        resample : bool
            Whether to interpolate bands that the cube lacks from its neighbouring wavelengths.
        unknown : bool
            Whether pixels whose `dissimilarity` is above 1 become nodata.
        extent : path, box, GeoDataFrame or geometry, optional
            Crops the map to polygons, or to (xmin, ymin, xmax, ymax) in the cube's coordinates.
            Outside the polygons is nodata, and inside them it is that part of the whole map.

        Returns
        -------
        xarray.DataArray
            Lazy class codes as (y, x), with the classes' names and colours in its `legend`.

        Examples
        --------
        >>> model = hsiscale.load_model("model.npz")
        >>> classes = model.predict(hsiscale.open_cube("scene.tif"))
        >>> classes.shape, classes.dtype
        ((60, 72), dtype('uint8'))
        """
        options = MapOptions(
            min_confidence=min_confidence, resample=resample, unknown=unknown, extent=extent
        )
        return predict_layer(self._model, cube, "classes", options)

    def predict_proba(
        self, cube: Cube, *, resample: bool = False, extent: ExtentLike = None
    ) -> xr.DataArray:
        """Give each pixel a probability of each class. The highest is the map's confidence.

        Parameters
        ----------
        cube : xarray.DataArray, xarray.Dataset or numpy.ndarray
            As for `predict`.
        resample, extent : optional
            As for `predict`.

        Returns
        -------
        xarray.DataArray
            Lazy probabilities as (class, y, x), with NaN for nodata.

        Examples
        --------
        >>> model = hsiscale.load_model("model.npz")
        >>> probabilities = model.predict_proba(hsiscale.open_cube("scene.tif"))
        >>> probabilities["class_name"].values.tolist()
        ['crop', 'forest', 'town', 'water']
        >>> probabilities.max("class").shape
        (60, 72)
        """
        options = MapOptions(resample=resample, extent=extent)
        return predict_layer(self._model, cube, "probabilities", options)

    def dissimilarity(
        self, cube: Cube, *, resample: bool = False, extent: ExtentLike = None
    ) -> xr.DataArray:
        """Measure how unlike every label each pixel is. Above 1 is outside the model's experience.

        Parameters
        ----------
        cube : xarray.DataArray, xarray.Dataset or numpy.ndarray
            As for `predict`.
        resample, extent : optional
            As for `predict`.

        Returns
        -------
        xarray.DataArray
            Lazy values as (y, x), with NaN for nodata.

        Examples
        --------
        >>> model = hsiscale.load_model("model.npz")
        >>> unlike = model.dissimilarity(hsiscale.open_cube("scene.tif"))
        >>> float(unlike.mean()) < 1
        True
        """
        options = MapOptions(resample=resample, extent=extent)
        return predict_layer(self._model, cube, "dissimilarity", options)

    @with_progress()
    def score(self, cube: Cube, labels: LabelSource, *, field: Names = None) -> float:
        """Return the share of the labelled pixels that the map of a cube gets right.

        Labels that the model was trained on flatter it; `split_groups` holds some out. `assess`
        gives further figures.

        Parameters
        ----------
        cube : xarray.DataArray, xarray.Dataset or numpy.ndarray
            As for `predict`.
        labels : xarray.DataArray, numpy.ndarray, GeoDataFrame or path
            As for `fit`. Classes that came as text are matched by name.
        field : str or list of str, optional
            As for `fit`.

        Returns
        -------
        float

        Examples
        --------
        >>> cube = hsiscale.open_cube("scene.tif")
        >>> labels = hsiscale.open_labels("plots.gpkg", like=cube, field="class")
        >>> hsiscale.load_model("model.npz").score(cube, labels) > 0.9
        True
        """
        array = as_dataarray(cube)
        references = aligned_with_cube(labels, array)
        return assess(self.predict(array), references, field).overall_accuracy

    def explain(self) -> Explanation:
        """Rank the model's bands, and show how far round a pixel it looks.

        Returns
        -------
        Explanation

        Examples
        --------
        >>> best = hsiscale.load_model("model.npz").explain().bands[0]
        >>> list(best), best["importance"]
        (['band', 'wavelength', 'importance'], 1.0)
        """
        return explain(self._model)

    def describe(self) -> dict[str, Any]:
        """Return the classes, the settings and what was chosen, as `hsiscale info --json` does.

        Returns
        -------
        dict

        Examples
        --------
        >>> hsiscale.load_model("model.npz").describe()["classes"][-1]
        {'code': 4, 'name': 'water', 'color': '#2f6fb3'}
        """
        return self._model.describe()

    @property
    def classes_(self) -> np.ndarray:
        """The class codes, in the order of the probabilities.

        Examples
        --------
        >>> hsiscale.load_model("model.npz").classes_
        array([1, 2, 3, 4])
        """
        return np.array(self._model.legend.codes)

    def plot_loss(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the loss at each iteration of training.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> hsiscale.load_model("model.npz").plot_loss().get_xlabel()
        'Iteration'
        """
        return plots.loss(plots.axes(ax), self._model.record.get("loss", []))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the model as one file, for `load_model` and `hsiscale predict`.

        Parameters
        ----------
        path : path
            A name or a URL that ends in `.npz`.
        overwrite : bool
            Whether to replace a file there. One that `fit` read is never replaced.

        Examples
        --------
        >>> hsiscale.load_model("model.npz").save("copy.npz")
        """
        model = self._model
        replacing = Replacing(overwrite=overwrite)
        with one_output(path, MODEL_SUFFIXES, self._training_files, replacing) as target:
            save_model(model, target)

    @property
    def _model(self) -> Model:
        if self._trained is None:
            raise ModelError("The model is not trained yet. Call fit first, or load_model.")
        return self._trained

    def __repr__(self) -> str:
        changed = [
            f"{name}={value!r}"
            for name, value in self.get_params().items()
            if repr(value) != repr(getattr(TrainingOptions, name))
        ]
        return f"{type(self).__name__}({', '.join(changed)})"

    def _repr_html_(self) -> str | None:
        from hsiscale.reporting.page import notebook_view

        return notebook_view(self._trained) if self._trained else None


def _as_lists(cube: Cubes, labels: LabelSources) -> tuple[list[xr.DataArray], list[LabelSource]]:
    """Return the cubes, and the labels of each, whether one was given or several."""
    if not isinstance(cube, list | tuple):
        return [as_dataarray(cast(Cube, cube))], [cast(LabelSource, labels)]
    if not isinstance(labels, list | tuple) or len(labels) != len(cube) or not cube:
        raise LabelError("Give a list of cubes a list of labels, one for each.")
    return [as_dataarray(one) for one in cube], list(labels)


class Rank1FNN(_Classifier):
    """A network with one hidden layer, in which each unit's weight is a rank-1 tensor.

    Each argument is the command's option of that name, and becomes an attribute. The preset fills
    in each None.

    Parameters
    ----------
    preset : {"auto", "paper"}
        "auto" chooses the open settings by validation on the labels. "paper" trains the network
        of Makantasis et al. (2018).
    window : int, optional
        The side in pixels of the square that is seen round each pixel. It is odd, and at most 51.
    hidden : int, optional
        The number of hidden units.
    rank : int
        Each weight is a sum of so many rank-1 terms.
    bands : list of int or str, optional
        The bands to use, counted from 1, such as `[1, 2, 3]` or `"1-50,60"`.
    width : float, optional
        The standard deviation in pixels at which the spatial factors start.
    whitening : str, optional
        How the bands are decorrelated: "mnf", "half" or "none".
    decay : float, optional
        The penalty on the weights.
    smoothing : int, optional
        The radius of the filter on the probabilities. 0 switches it off.
    class_weight : str, optional
        How much more the labels of a rare class count: "auto", "balanced" or "none".
    solver : str, optional
        "lbfgs" moves all the weights at once, and "alternating" one mode at a time.
    iterations : int, optional
        How long the solver runs.
    seed : int
        The same data and seed give the same model.

    Examples
    --------
    >>> hsiscale.Rank1FNN(bands="1-20", seed=1)
    Rank1FNN(bands='1-20', seed=1)
    """

    _kind = "fnn"


class Rank1Logistic(_Classifier):
    """Logistic regression with a rank-1 weight for each class. Its methods are `Rank1FNN`'s.

    Parameters
    ----------
    preset, window, rank, bands, width, whitening, decay : optional
        As for `Rank1FNN`.
    smoothing, class_weight, solver, iterations, seed : optional
        As for `Rank1FNN`.
    hidden : None
        It has no hidden units, and refuses a number.

    Examples
    --------
    >>> hsiscale.Rank1Logistic(preset="paper")
    Rank1Logistic(preset='paper')
    """

    _kind = "logistic"


def load_model(path: PathLike) -> Rank1FNN | Rank1Logistic:
    """Open a model that `save`, `hsiscale train` or `--save-model` wrote.

    Parameters
    ----------
    path : path
        The `.npz` file, or its URL.

    Returns
    -------
    Rank1FNN or Rank1Logistic
        A trained classifier.

    Examples
    --------
    >>> model = hsiscale.load_model("model.npz")
    >>> model.predict(hsiscale.open_cube("scene.tif")).dims
    ('y', 'x')
    """
    model = open_model(path)
    recorded = model.record.get("settings", {})
    settings = {name: value for name, value in recorded.items() if name in _PARAMETERS}
    estimator = Rank1FNN(**settings) if model.kind == "fnn" else Rank1Logistic(**settings)
    estimator._trained = model
    return estimator
