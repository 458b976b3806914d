"""The estimators, and opening a saved one of any kind."""

from typing import Any, ClassVar, Generic, Self, TypeVar, cast

import numpy as np
import xarray as xr

from hsiscale.api import tables
from hsiscale.api.cubes import Cube, as_dataarray
from hsiscale.api.estimator_base import Cubes, Estimator, Group, LabelSources
from hsiscale.api.labels import LabelsLike, Names, aligned_with_cube, label_options
from hsiscale.api.libraries import LibrarySource
from hsiscale.api.maps import assess
from hsiscale.api.predictions import ExtentLike
from hsiscale.api.progress import with_progress
from hsiscale.api.results import Assessment, FractionAssessment, QuantityAssessment
from hsiscale.model.file import open_model
from hsiscale.options import ONLY_FOR_CLASSES, MapOptions
from hsiscale.prediction.layers import (
    CLASSES,
    FRACTIONS,
    PROBABILITIES,
    QUANTITY,
    UNCERTAINTY,
    Layer,
)
from hsiscale.storage.paths import PathLike

_Errors = TypeVar("_Errors", FractionAssessment, QuantityAssessment)


class _Classifier(Estimator):
    _estimator_type = "classifier"

    @with_progress()
    def estimate(
        self, *, min_confidence: float = 0.0, unknown: bool = False, extent: ExtentLike = None
    ) -> Assessment:
        """Estimate the accuracy of the map of the cube that the model was fitted to.

        It uses the folds of `fit`, which hold out whole polygons or points in turn.

        Parameters
        ----------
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
        return self._estimate(MapOptions(min_confidence=min_confidence, unknown=unknown), extent)

    def predict(
        self,
        cube: Cube,
        *,
        min_confidence: float = 0.0,
        resample: bool = False,
        unknown: bool = False,
        extent: ExtentLike = None,
        force: bool = False,
    ) -> xr.DataArray:
        """Map a cube. Nothing is computed until the result is written, plotted or read.

        Parameters
        ----------
        cube : xarray.DataArray, xarray.Dataset or numpy.ndarray
            A scene with the bands that the model was trained on. A table of spectra gives a
            NumPy array, with a row for each.
        min_confidence : float
            Pixels whose highest probability is lower become nodata.
        resample : bool
            Whether to interpolate bands that the cube lacks from its neighbouring wavelengths.
        unknown : bool
            Whether pixels whose `dissimilarity` is above 1 become nodata.
        extent : path, box, GeoDataFrame or geometry, optional
            Crops the map to polygons, or to (xmin, ymin, xmax, ymax) in the cube's coordinates.
            Outside the polygons is nodata, and inside them it is that part of the whole map.
        force : bool, default False
            Whether to go on although a check of fitness failed.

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
        return self._predict(cube, CLASSES, options, force)

    def predict_proba(
        self, cube: Cube, *, resample: bool = False, extent: ExtentLike = None, force: bool = False
    ) -> xr.DataArray:
        """Give each pixel a probability of each class. The highest is the map's confidence.

        Parameters
        ----------
        cube, resample, extent, force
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
        return self._predict(cube, PROBABILITIES, options, force)

    @with_progress()
    def score(
        self, cube: Cube, labels: LabelsLike, *, field: Names = None, force: bool = False
    ) -> float:
        """Return the share of the labelled pixels that the map of a cube gets right.

        As in scikit-learn, labels that trained the model count too, which draws a warning.
        `assess` leaves those out and gives further figures, and `split_groups` holds some back.

        Parameters
        ----------
        cube, labels, field, force
            As for `fit`, with one cube. Classes that came as text are matched by name.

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
        if tables.is_table(cube, labels):
            return float(np.mean(self.predict(cube) == np.ravel(cast(Any, labels))))
        references = aligned_with_cube(labels, as_dataarray(cube))
        found = assess(self.predict(cube, force=force), references, field, force=True)
        return cast(Assessment, found).overall_accuracy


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

    _fixed: ClassVar = {"kind": "logistic"}


class _OfValues(Estimator, Generic[_Errors]):
    _layer: ClassVar[Layer]
    _refused = ONLY_FOR_CLASSES

    def predict(
        self,
        cube: Cube,
        *,
        resample: bool = False,
        unknown: bool = False,
        extent: ExtentLike = None,
        force: bool = False,
    ) -> xr.DataArray:
        """Map a cube. Nothing is computed until the result is written, plotted or read.

        Parameters
        ----------
        cube, resample, unknown, extent, force
            As for `Rank1FNN.predict`.

        Returns
        -------
        xarray.DataArray
            Lazy, with NaN for nodata. Fractions are (class, y, x), and sum to 1. One quantity is
            (y, x), and several are (quantity, y, x).

        Examples
        --------
        >>> fractions = hsiscale.load_model("unmixer.npz").predict(hsiscale.open_cube("scene.tif"))
        >>> fractions["class_name"].values.tolist(), round(float(fractions.sum("class").max()), 3)
        (['crop', 'forest', 'town', 'water'], 1.0)
        >>> hsiscale.load_model("regressor.npz").predict(hsiscale.open_cube("scene.tif")).dims
        ('y', 'x')
        """
        options = MapOptions(resample=resample, unknown=unknown, extent=extent)
        return self._predict(cube, self._layer, options, force)

    @with_progress()
    def estimate(self, *, extent: ExtentLike = None) -> _Errors:
        """Return the errors on the labels that `fit` held out in turn, by place or by group.

        Pure labels and libraries cannot show the errors of fractions, so those raise an error.

        Parameters
        ----------
        extent : path, box, GeoDataFrame or geometry, optional
            Only the labels in this part of the cube count.

        Returns
        -------
        FractionAssessment or QuantityAssessment

        Examples
        --------
        >>> model = hsiscale.Rank1Unmixer().fit(hsiscale.open_cube("scene.tif"), "survey.gpkg")
        >>> [entry["name"] for entry in model.estimate().classes]
        ['crop', 'forest', 'town', 'water']
        >>> model = hsiscale.Rank1Regressor().fit(hsiscale.open_cube("scene.tif"), "stems.gpkg")
        >>> model.estimate().r2 > 0.8
        True
        """
        return self._estimate(MapOptions(), extent)


class Rank1Unmixer(_OfValues[FractionAssessment]):
    """A rank-1 network that gives each class's share of each pixel, as `hsiscale unmix` does.

    It also has `dissimilarity`, `explain`, `describe`, `save` and the other methods of `Rank1FNN`
    that do not depend on classes.

    Parameters
    ----------
    window, hidden, bands, width, whitening, decay, iterations, seed : optional
        As for `Rank1FNN`. What is left out is chosen from the labels.
    preset, rank, smoothing, class_weight, solver : None
        They are for classes, and it refuses any but their defaults.

    Examples
    --------
    >>> hsiscale.Rank1Unmixer(bands="1-20")
    Rank1Unmixer(bands='1-20')
    """

    _fixed: ClassVar = {"fractions": True}
    _layer = FRACTIONS

    @with_progress()
    def fit(
        self,
        cube: Cubes,
        labels: LabelSources | None = None,
        *,
        field: Names = None,
        group: Group = None,
        library: LibrarySource | None = None,
        fraction_field: Names = None,
        min_cover: float | None = None,
        checkpoint: PathLike | None = None,
        force: bool = False,
    ) -> Self:
        """Train on a cube and its labels, a library, or both.

        Parameters
        ----------
        cube, field, group, library, checkpoint, force
            As for `Rank1FNN.fit`.
        labels : xarray.DataArray, numpy.ndarray, GeoDataFrame or path, or a list of them
            Points or polygons, an array of classes that may be finer than the cube, or an array
            of fractions as (class, y, x). Give fine polygons themselves, since `open_labels` keeps
            only one class for each pixel. A table of spectra takes fractions as (rows, classes).
        fraction_field : str or list of str, optional
            The attributes that each hold a class's measured share. What is left is `other`.
        min_cover : float, optional
            The share of a pixel that must be labelled, for it to count. By default it is 0.9.

        Returns
        -------
        self

        Examples
        --------
        >>> cube = hsiscale.open_cube("scene.tif")
        >>> hsiscale.Rank1Unmixer().fit(cube, library="library.csv", field="class").classes_
        array([1, 2, 3, 4])
        """
        options = label_options(field, min_cover=min_cover, fraction_field=fraction_field)
        return self._fit_to(cube, labels, library, options, group, checkpoint, force)

    def score(self, spectra: Any, fractions: Any) -> float:
        """Return R² for a table, as scikit-learn expects. For a map, use `assess`.

        Parameters
        ----------
        spectra : numpy.ndarray or pandas.DataFrame
            A spectrum in each row.
        fractions : numpy.ndarray or pandas.DataFrame
            Their true shares from 0 to 1, as (rows, classes).

        Returns
        -------
        float
            The mean over the classes.

        Examples
        --------
        >>> import numpy as np
        >>> shares = np.random.default_rng(0).dirichlet([1, 1, 1], 60)
        >>> spectra = shares @ [[1, 5, 2, 3], [4, 1, 1, 2], [2, 2, 6, 1]]
        >>> hsiscale.Rank1Unmixer().fit(spectra, shares).score(spectra, shares) > 0.9
        True
        """
        return tables.r2_of(fractions, np.asarray(self.predict(spectra)), self._model.legend.names)


class Rank1Regressor(_OfValues[QuantityAssessment]):
    """A rank-1 network that maps measured quantities, as `hsiscale regress` does.

    It also has `dissimilarity`, `explain`, `describe`, `save` and the other methods of `Rank1FNN`
    that do not depend on classes.

    Parameters
    ----------
    window, hidden, bands, width, whitening, decay, iterations, seed : optional
        As for `Rank1FNN`. What is left out is chosen from the labels.
    preset, rank, smoothing, class_weight, solver : None
        They are for classes, and it refuses any but their defaults.

    Examples
    --------
    >>> hsiscale.Rank1Regressor(bands="1-20")
    Rank1Regressor(bands='1-20')
    >>> cube = hsiscale.open_cube("scene.tif")
    >>> model = hsiscale.Rank1Regressor().fit(cube, "stems.gpkg", field="height")
    >>> model.describe()["quantities"][0]["name"]
    'height'
    """

    _fixed: ClassVar = {"quantity": True}
    _layer = QUANTITY

    def uncertainty(
        self, cube: Cube, *, resample: bool = False, extent: ExtentLike = None, force: bool = False
    ) -> xr.DataArray:
        """Give each value's standard deviation, which grows as a pixel is less like the labels.

        Parameters
        ----------
        cube, resample, extent, force
            As for `Rank1FNN.predict`.

        Returns
        -------
        xarray.DataArray
            Shaped as from `predict`.

        Examples
        --------
        >>> model = hsiscale.load_model("regressor.npz")
        >>> float(model.uncertainty(hsiscale.open_cube("scene.tif")).min()) > 0
        True
        """
        return self._predict(cube, UNCERTAINTY, MapOptions(resample=resample, extent=extent), force)

    @with_progress()
    def score(
        self, cube: Cube, labels: LabelsLike, *, field: Names = None, force: bool = False
    ) -> float:
        """Return R², as a mean of the quantities. Labels that trained the model count too.

        Parameters
        ----------
        cube, labels, field, force
            As for `fit`.

        Returns
        -------
        float

        Examples
        --------
        >>> model = hsiscale.load_model("regressor.npz")
        >>> model.score(hsiscale.open_cube("scene.tif"), "stems.gpkg") > 0.8
        True
        """
        mapped = self.predict(cube, force=force)
        if tables.is_table(cube, labels):
            return tables.r2_of(labels, np.asarray(mapped), self._model.legend.names)
        references = aligned_with_cube(labels, as_dataarray(cube))
        found = cast(QuantityAssessment, assess(mapped, references, field, force=True))
        return float(np.array([entry["r2"] for entry in found.quantities], float).mean())


_AnyEstimator = Rank1FNN | Rank1Logistic | Rank1Unmixer | Rank1Regressor
_ESTIMATORS: dict[tuple[str, str], type[_AnyEstimator]] = {
    ("classes", "fnn"): Rank1FNN,
    ("classes", "logistic"): Rank1Logistic,
    ("fractions", "fnn"): Rank1Unmixer,
    ("quantity", "fnn"): Rank1Regressor,
}


def load_model(path: PathLike) -> _AnyEstimator:
    """Open a model that `save`, `hsiscale train` or `--save-model` wrote.

    Parameters
    ----------
    path : path
        The `.npz` file, or its URL.

    Returns
    -------
    Rank1FNN, Rank1Logistic, Rank1Unmixer or Rank1Regressor
        The trained estimator.

    Examples
    --------
    >>> model = hsiscale.load_model("model.npz")
    >>> model.predict(hsiscale.open_cube("scene.tif")).dims
    ('y', 'x')
    """
    model = open_model(path)
    recorded = model.record.get("settings", {})
    estimator = _ESTIMATORS[model.target, model.kind]()
    names = set(estimator.get_params()) - set(estimator._refused)
    estimator.set_params(**{name: value for name, value in recorded.items() if name in names})
    estimator._trained = model
    return estimator
