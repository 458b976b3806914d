"""The estimator of cover fractions."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr

from hsiscale.api import tables
from hsiscale.api.cubes import Cube
from hsiscale.api.estimator_base import Cubes, Estimator, Group, LabelSources
from hsiscale.api.labels import Names, label_options
from hsiscale.api.libraries import LibrarySource
from hsiscale.api.predictions import ExtentLike
from hsiscale.api.progress import with_progress
from hsiscale.api.results import FractionAssessment
from hsiscale.options import ONLY_FOR_CLASSES, MapOptions, several
from hsiscale.prediction.layers import FRACTIONS
from hsiscale.storage.paths import PathLike


class Rank1Unmixer(Estimator):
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
    _refused = ONLY_FOR_CLASSES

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
        cube : xarray.DataArray, xarray.Dataset or numpy.ndarray, or a list of them
            The scene. A list trains one model on several scenes with the same bands.
        labels : xarray.DataArray, numpy.ndarray, GeoDataFrame or path, or a list of them
            Points or polygons, an array of classes that may be finer than the cube, or an array
            of fractions as (class, y, x). Give fine polygons themselves, since `open_labels` keeps
            only one class for each pixel. A table of spectra takes fractions as (rows, classes).
        field, group, library, checkpoint : optional
            As for `Rank1FNN.fit`.
        fraction_field : str or list of str, optional
            The attributes that each hold a class's measured share. What is left is `other`.
        min_cover : float, optional
            The share of a pixel that must be labelled, for it to count. By default it is 0.9.
        force : bool, default False
            Whether to go on although a check of fitness failed.

        Returns
        -------
        self

        Examples
        --------
        >>> cube = hsiscale.open_cube("scene.tif")
        >>> hsiscale.Rank1Unmixer().fit(cube, library="library.csv", field="class").classes_
        array([1, 2, 3, 4])
        """
        options = label_options(field, min_cover=min_cover)
        options = replace(options, fraction_field=several(fraction_field))
        return self._fit_to(cube, labels, library, options, group, checkpoint, force)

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
        cube : xarray.DataArray, xarray.Dataset or numpy.ndarray
            A scene with the bands that the model was trained on.
        resample, unknown, extent : optional
            As for `Rank1FNN.predict`.
        force : bool, default False
            Whether to go on although a check of fitness failed.

        Returns
        -------
        xarray.DataArray
            Lazy fractions as (class, y, x), which sum to 1, with NaN for nodata.

        Examples
        --------
        >>> fractions = hsiscale.load_model("unmixer.npz").predict(hsiscale.open_cube("scene.tif"))
        >>> fractions["class_name"].values.tolist(), round(float(fractions.sum("class").max()), 3)
        (['crop', 'forest', 'town', 'water'], 1.0)
        """
        options = MapOptions(resample=resample, unknown=unknown, extent=extent)
        return self._predict(cube, FRACTIONS, options, force)

    @with_progress()
    def estimate(self, *, extent: ExtentLike = None) -> FractionAssessment:
        """Return the error on the labels that `fit` held out in turn.

        Pure labels and libraries cannot show a map's error, so with those it raises an error.

        Parameters
        ----------
        extent : path, box, GeoDataFrame or geometry, optional
            Only the labels in this part of the cube count.

        Returns
        -------
        FractionAssessment

        Examples
        --------
        >>> model = hsiscale.Rank1Unmixer().fit(hsiscale.open_cube("scene.tif"), "survey.gpkg")
        >>> [entry["name"] for entry in model.estimate().classes]
        ['crop', 'forest', 'town', 'water']
        """
        return self._estimate(MapOptions(), extent)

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
