"""What all the estimators share."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

import numpy as np
import xarray as xr

from hsiscale import plots
from hsiscale.api import tables
from hsiscale.api.cubes import Cube, as_dataarray, as_scene, files_behind, for_classes
from hsiscale.api.labels import LabelsLike, Names, aligned_with_cube, as_sources, label_options
from hsiscale.api.libraries import LibrarySource, as_library, is_library_array
from hsiscale.api.predictions import ExtentLike, predict_layer
from hsiscale.api.progress import with_progress
from hsiscale.api.results import public_assessment
from hsiscale.assessment.explanation import Explanation, explain
from hsiscale.errors import LabelError, ModelError, SettingsError, forcing
from hsiscale.model.file import MODEL_SUFFIXES, save_model
from hsiscale.model.trained import Model
from hsiscale.options import LabelOptions, MapOptions, Replacing, Settings, TrainingOptions
from hsiscale.prediction.layers import DISSIMILARITY, Layer
from hsiscale.scenes.combining.balancing import balanced
from hsiscale.scenes.combining.canvas import Canvas, training_canvas
from hsiscale.scenes.masks.extent import place_on_each
from hsiscale.storage.claims import one_output
from hsiscale.storage.outputs import workspace
from hsiscale.storage.paths import PathLike, absolute
from hsiscale.targets import TARGETS
from hsiscale.workflow.compiling import compiling_beside
from hsiscale.workflow.fitting import Fit, Training, fit, read_training

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Cubes = Cube | Sequence[Cube]
LabelSources = LabelsLike | Sequence[LabelsLike]
Group = str | Sequence[object] | np.ndarray | None  # A field, or a value for each row of a table.

_PARAMETERS = tuple(field.name for field in fields(TrainingOptions))


@dataclass(kw_only=True, eq=False, repr=False)
class Estimator(TrainingOptions):
    _fixed: ClassVar[dict[str, Any]] = {}  # The settings that make it what it is.
    _refused: ClassVar[tuple[str, ...]] = ()  # The parameters that are not for its kind of map.
    _estimator_type: ClassVar[str] = "regressor"  # To scikit-learn.

    def __post_init__(self) -> None:
        self._trained: Model | None = None
        self._fit: Fit | None = None
        self._training_files: list[str] = []
        self.set_params(**self.get_params())

    def __getstate__(self) -> dict[str, Any]:
        """Leave the fit out of a pickle, since it holds on to the cube."""
        return vars(self) | {"_fit": None}

    def __sklearn_is_fitted__(self) -> bool:
        return self._trained is not None

    def __sklearn_tags__(self) -> Any:
        from sklearn import utils  # Only scikit-learn asks, so it is there.

        is_classifier = self._estimator_type == "classifier"
        return utils.Tags(
            self._estimator_type,
            utils.TargetTags(required=True, multi_output=not is_classifier),
            classifier_tags=utils.ClassifierTags() if is_classifier else None,
            regressor_tags=None if is_classifier else utils.RegressorTags(),
        )

    @property
    def _settings(self) -> Settings:
        return Settings(**self._fixed, **self.get_params())

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the constructor's arguments, so that `sklearn.base.clone` can copy the estimator.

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
        Settings(**self._fixed, **self.get_params() | given)  # Checks them.
        vars(self).update(given)
        return self

    @with_progress()
    def fit(
        self,
        cube: Cubes,
        labels: LabelSources | None = None,
        *,
        field: Names = None,
        group: Group = None,
        library: LibrarySource | None = None,
        checkpoint: PathLike | None = None,
        force: bool = False,
    ) -> Self:
        """Train on a cube and its labels, a library, or both.

        Parameters
        ----------
        cube : xarray.DataArray, xarray.Dataset or numpy.ndarray, or a list of them
            The scene. A list trains one model on several scenes with the same bands. A
            table with a spectrum in each row will do too, with a label for each row.
        labels : xarray.DataArray, numpy.ndarray, GeoDataFrame or path, or a list of them
            The result of `open_labels`, or a (y, x) array of codes in which the nodata value, or
            else 0, means unlabelled. A list of cubes needs a list of labels. A regressor takes
            points, plots, or a raster on any grid in which NaN is unmeasured; or for a table, a
            value for each row, or a column for each quantity.
        field : str or list of str, optional
            The attribute with the classes, or that of each quantity, in a GeoDataFrame or a file.
        group : str or array, optional
            An attribute such as the plot or the day, or a value for each row of a table. Labels
            that share it are held out together.
        library : xarray.DataArray, path or list of paths, optional
            Spectra with classes or traits: the result of `open_library`, or what that takes.
        checkpoint : path, optional
            A name under which to keep each finished round, in the folder `NAME.partial`. If the
            call is interrupted, the same call goes on from there. The folder goes at the end.
        force : bool, default False
            Whether to go on although a check of fitness failed.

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
        return self._fit_to(cube, labels, library, label_options(field), group, checkpoint, force)

    def _fit_to(
        self,
        cube: Cubes,
        labels: LabelSources | None,
        library: LibrarySource | None,
        options: LabelOptions,
        group: Group,
        checkpoint: PathLike | None,
        force: bool,
    ) -> Self:
        with (
            forcing(force),
            workspace(absolute(checkpoint), resume=True) if checkpoint else nullcontext() as folder,
            compiling_beside("training"),
        ):
            if tables.is_table(cube, labels) and library is None:
                training, record = tables.training_of(cube, labels, group, self._settings)
                self._fit, self._training_files = fit(training, folder), []
                model = self._fit.model
                self._trained = replace(model, record=model.record | {"table": record})
                return self
            options = replace(options, group=None if group is None else str(group))
            training, files = self._training(cube, labels, options, library)
            self._fit = fit(training.decoded(), folder)
        self._trained, self._training_files = self._fit.model, files
        self._fit.check_likeness()
        return self

    def _predict(self, cube: Cube, layer: Layer, options: MapOptions, force: bool) -> Any:
        """Return a lazy DataArray for a cube, and a NumPy array for a table."""
        if tables.is_table(cube, model=self._model):
            with forcing(force):
                return tables.predict_rows(self._model, cube, layer, options)
        return predict_layer(self._model, cube, layer, options, force)

    def _training(
        self,
        cube: Cubes,
        labels: LabelSources | None,
        options: LabelOptions,
        library: LibrarySource | None,
    ) -> tuple[Training, list[str]]:
        """Return the cubes on one canvas with their labels, and the files that they came from."""
        if library is None and is_library_array(labels):
            labels, library = None, cast(xr.DataArray, labels)
        has_classes = TARGETS[self._settings.target].has_classes
        originals, given = _as_lists(cube, labels)
        cubes = [as_dataarray(one) for one in originals]
        canvas = _canvas_of(cubes)
        sources = [
            (source, [(top, grid)])
            for one, its_labels, (top, grid) in zip(cubes, given, canvas.places, strict=False)
            for source in as_sources(
                aligned_with_cube(its_labels, one), grid, options, not has_classes
            )
        ]
        spectra = None if library is None else as_library(library, options.field, has_classes)
        training = read_training(canvas, sources, spectra, options, self._settings)
        legend = training.labels.legend
        cleared = [for_classes(*pair, legend) for pair in zip(cubes, originals, strict=True)]
        if any(one is not before for one, before in zip(cleared, cubes, strict=True)):
            training = replace(training, canvas=_canvas_of(cleared))
        files = [file for source in (*cubes, *given) for file in files_behind(source)]
        return training, [*files, *training.labels.files]

    def _estimate(self, options: MapOptions, extent: ExtentLike) -> Any:
        if self._fit is None:
            raise ModelError("Call fit first. A saved model does not keep its held-out labels.")
        extents = place_on_each(extent, [scene for _, scene in self._fit.training.canvas.parts])
        return public_assessment(self._fit.within(extents).estimate(options))

    def dissimilarity(
        self, cube: Cube, *, resample: bool = False, extent: ExtentLike = None, force: bool = False
    ) -> xr.DataArray:
        """Measure how unlike every label each pixel is. Above 1 is outside the model's experience.

        Parameters
        ----------
        cube, resample, extent, force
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
        return self._predict(cube, DISSIMILARITY, options, force)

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
        """The class codes, or a table's own classes, in the order of the probabilities.

        Examples
        --------
        >>> hsiscale.load_model("model.npz").classes_
        array([1, 2, 3, 4])
        """
        if self._trained is None or self._trained.quantities:
            raise AttributeError("Only a trained model of classes or fractions has classes_.")
        table = self._trained.record.get("table", {})
        return np.array(table.get("classes", self._trained.legend.codes))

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
        with one_output(path, MODEL_SUFFIXES, self._training_files, replacing) as destination:
            save_model(model, destination)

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


def _as_lists(cube: Cubes, labels: LabelSources | None) -> tuple[list[Cube], list[LabelsLike]]:
    """Return the cubes, and the labels of each, whether one was given or several."""
    if not isinstance(cube, list | tuple):
        return [cast(Cube, cube)], [] if labels is None else [cast(LabelsLike, labels)]
    if labels is None and cube:
        labels = []
    elif not isinstance(labels, list | tuple) or len(labels) != len(cube) or not cube:
        raise LabelError("Give a list of cubes a list of labels, one for each.")
    return list(cube), list(labels)


def _canvas_of(cubes: Sequence[xr.DataArray]) -> Canvas:
    scenes = [as_scene(one) for one in cubes]
    return training_canvas(balanced(scenes) if len(scenes) > 1 else scenes)
