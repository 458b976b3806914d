"""The two classifiers, and opening a saved estimator of any kind."""

from typing import Any, ClassVar, Self, cast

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
from hsiscale.api.regressor import Rank1Regressor
from hsiscale.api.results import Assessment
from hsiscale.api.unmixer import Rank1Unmixer
from hsiscale.model.file import open_model
from hsiscale.options import MapOptions
from hsiscale.prediction.layers import CLASSES, PROBABILITIES
from hsiscale.storage.paths import PathLike


class _Classifier(Estimator):
    _estimator_type = "classifier"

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
            else 0, means unlabelled. A list of cubes needs a list of labels.
        field : str or list of str, optional
            The attribute with the classes, in a GeoDataFrame or a file.
        group : str or array, optional
            An attribute such as the plot or the day, or a value for each row of a table. Labels
            that share it are held out together.
        library : xarray.DataArray, path or list of paths, optional
            Labelled spectra: the result of `open_library`, or what that takes.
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

    @with_progress()
    def estimate(
        self,
        *,
        min_confidence: float = 0.0,
        unknown: bool = False,
        extent: ExtentLike = None,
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
        cube : xarray.DataArray, xarray.Dataset or numpy.ndarray
            As for `predict`.
        resample, extent : optional
            As for `predict`.
        force : bool, default False
            Whether to go on although a check of fitness failed.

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
        cube : xarray.DataArray, xarray.Dataset or numpy.ndarray
            As for `predict`.
        labels : xarray.DataArray, numpy.ndarray, GeoDataFrame or path
            As for `fit`. Classes that came as text are matched by name.
        field : str or list of str, optional
            As for `fit`.
        force : bool, default False
            Whether to go on although a check of fitness failed.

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
        array = as_dataarray(cube)
        references = aligned_with_cube(labels, array)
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


_ESTIMATORS: dict[
    tuple[str, str], type[Rank1FNN | Rank1Logistic | Rank1Unmixer | Rank1Regressor]
] = {
    ("classes", "fnn"): Rank1FNN,
    ("classes", "logistic"): Rank1Logistic,
    ("fractions", "fnn"): Rank1Unmixer,
    ("quantity", "fnn"): Rank1Regressor,
}


def load_model(path: PathLike) -> Rank1FNN | Rank1Logistic | Rank1Unmixer | Rank1Regressor:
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
