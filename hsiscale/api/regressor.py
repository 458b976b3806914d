"""The estimator of measured quantities."""

from typing import ClassVar, Self, cast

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
from hsiscale.api.results import QuantityAssessment
from hsiscale.options import ONLY_FOR_CLASSES, MapOptions
from hsiscale.prediction.layers import QUANTITY, UNCERTAINTY
from hsiscale.storage.paths import PathLike


class Rank1Regressor(Estimator):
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
    """

    _fixed: ClassVar = {"quantity": True}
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
        checkpoint: PathLike | None = None,
        force: bool = False,
    ) -> Self:
        """Train on a cube and its measurements, on a library with traits, or on both.

        Parameters
        ----------
        cube : xarray.DataArray, xarray.Dataset or numpy.ndarray, or a list of them
            The scene, several scenes, or a table with a spectrum in each row.
        labels : xarray.DataArray, numpy.ndarray, GeoDataFrame or path, or a list of them
            Points, plots, or a raster on any grid in which NaN is unmeasured. For a table, a
            value for each row, or a column for each quantity.
        field : str or list of str, optional
            The attribute of each quantity.
        group, library, checkpoint : optional
            As for `Rank1FNN.fit`.
        force : bool, default False
            Whether to go on although a check of fitness failed.

        Returns
        -------
        self

        Examples
        --------
        >>> cube = hsiscale.open_cube("scene.tif")
        >>> model = hsiscale.Rank1Regressor().fit(cube, "stems.gpkg", field="height")
        >>> model.describe()["quantities"][0]["name"]
        'height'
        """
        return self._fit_to(cube, labels, library, label_options(field), group, checkpoint, force)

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
            Lazy values as (y, x), or as (quantity, y, x) for several, with NaN for nodata.

        Examples
        --------
        >>> hsiscale.load_model("regressor.npz").predict(hsiscale.open_cube("scene.tif")).dims
        ('y', 'x')
        """
        options = MapOptions(resample=resample, unknown=unknown, extent=extent)
        return self._predict(cube, QUANTITY, options, force)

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
    def estimate(self, *, extent: ExtentLike = None) -> QuantityAssessment:
        """Return the errors on the labels that `fit` held out in turn, by place or by group.

        Parameters
        ----------
        extent : path, box, GeoDataFrame or geometry, optional
            Only the labels in this part of the cube count.

        Returns
        -------
        QuantityAssessment

        Examples
        --------
        >>> model = hsiscale.Rank1Regressor().fit(hsiscale.open_cube("scene.tif"), "stems.gpkg")
        >>> model.estimate().r2 > 0.8
        True
        """
        return self._estimate(MapOptions(), extent)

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
