"""The public face of an accuracy, which can also draw itself."""

from typing import TYPE_CHECKING, Any

from hsiscale import plots
from hsiscale.assessment.result import Accuracy
from hsiscale.assessment.values import FractionAccuracy, QuantityAccuracy
from hsiscale.legend import Legend
from hsiscale.targets import TARGETS, Assessed

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _InNotebooks:
    def _repr_html_(self: Any) -> str:
        from hsiscale.reporting.page import notebook_view

        return notebook_view(accuracy=TARGETS[self._target].accuracy_section(self))


class Assessment(Accuracy, _InNotebooks):
    """A map's accuracy, from `assess` or a classifier's `estimate`. All figures are fractions.

    Of an estimate, the overall accuracy and its interval describe the map, and the other figures
    the held-out labels. In a notebook it displays as tables.

    Attributes
    ----------
    overall_accuracy : float
        The share that is right.
    interval : tuple of float, or None
        Bounds the overall accuracy with 95% confidence, where the design allows that.
    mean_class_accuracy : float
        The mean of the classes' producer's accuracies.
    kappa : float
        Cohen's kappa.
    confusion : numpy.ndarray
        Counts of pixels, with a row for each reference class and a column for each map class.
    classes : list of dict
        In the order of `confusion`: `code`, `name`, `color`, `users_accuracy`,
        `producers_accuracy`, `f1` and counts. A stratified design adds `area_ha` and
        `area_ha_ci95`.
    method : str
        How the figures were obtained.
    held_out_accuracy : float or None
        Of an estimate: the share of the held-out labels that were right.
    untested : list of str
        Of an estimate: the classes that had only one polygon, point or group, and so no test.
    suspects : list of dict
        Of an estimate: the labels that look wrong, worst first, each with its `file`, `fid`,
        `class`, `looks_like`, `probability`, `pixels`, `x` and `y`.
    confused_pairs : list of dict
        Of an estimate: two `classes`, and the `share` of them that are taken for each other.

    Examples
    --------
    >>> accuracy = hsiscale.assess("map.tif", "reference.gpkg", field="class")
    >>> accuracy.overall_accuracy > 0.9, accuracy.confusion.shape
    (True, (4, 4))
    """

    def plot_confusion(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the confusion matrix, with each cell shaded by its share of the reference class.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> accuracy = hsiscale.assess("map.tif", "reference.gpkg", field="class")
        >>> accuracy.plot_confusion().get_ylabel()
        'Reference'
        """
        class_names = [entry["name"] for entry in self.classes]
        return plots.confusion(plots.axes(ax), self.confusion, class_names)


class FractionAssessment(FractionAccuracy, _InNotebooks):
    """The errors of cover fractions, from `assess` or the unmixer's `estimate`.

    An error is the mapped share less the true one, each from 0 to 1.

    Attributes
    ----------
    mean_absolute_error, rmse, bias : float
        Over all the pixels and classes. Where the shares sum to 1, the classes' biases cancel.
    classes : list of dict
        Those three for each class, with its `code`, `name`, `color` and mean `true_share`. From
        `assess`, a map with a CRS adds the mapped `area_ha`.
    method : str
        How the figures were obtained.

    Examples
    --------
    >>> errors = hsiscale.assess("fractions.tif", "cover.gpkg")
    >>> errors.mean_absolute_error < errors.rmse
    True
    """

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the mapped shares against the true ones, in the classes' colours.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> hsiscale.assess("fractions.tif", "cover.gpkg").plot().get_xlabel()
        'True share'
        """
        return plots.fraction_errors(plots.axes(ax), *self._plotted, Legend.from_json(self.classes))


class QuantityAssessment(QuantityAccuracy, _InNotebooks):
    """The errors of measured quantities, from `assess` or the regressor's `estimate`.

    An error is the mapped value less the measured one.

    Attributes
    ----------
    r2, rmse, mean_absolute_error, bias : float
        Of the first quantity. R² is None if all the measurements are the same.
    quantities : list of dict
        Those four for each quantity, with its `name` and the `count` of its measurements.
    method : str
        How the figures were obtained, and whether a map is no better than the mean.

    Examples
    --------
    >>> errors = hsiscale.assess("height.tif", "stems.gpkg")
    >>> errors.mean_absolute_error < errors.rmse
    True
    """

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the first quantity's mapped values against the measured ones.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> hsiscale.assess("height.tif", "stems.gpkg").plot().get_xlabel()
        'Measured'
        """
        true, mapped = self._plotted
        return plots.mapped_against_measured(plots.axes(ax), true[:, 0], mapped[:, 0])


def public_assessment(found: Assessed) -> Any:
    """Return the figures as the subclass of theirs that can also draw itself."""
    (public,) = type(found).__subclasses__()
    return public(**vars(found))
