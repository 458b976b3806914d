"""A model's bands in order of importance, and its spatial factors."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from hsiscale import plots
from hsiscale.errors import SettingsError
from hsiscale.model.importance import band_importance, distinct_bands, spatial_importance
from hsiscale.model.trained import Model

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BANDS_IN_REPR = 10


@dataclass(frozen=True, repr=False, eq=False)
class Explanation:
    """What a model uses, from a classifier's `explain`.

    Attributes
    ----------
    bands : list of dict
        The bands in use, best first, each with its number from 1 (`band`), its `wavelength` and
        its `importance`, which is 1 for the best.
    classes : list of dict
        Each class's `code`, `name` and `color`, and its own list of `bands`.
    spatial : numpy.ndarray
        Each pixel's share of the weight, as (window, window).
    row_factors : numpy.ndarray
        The filters down the window, as (units, rank, window).
    column_factors : numpy.ndarray
        The filters across it, likewise.
    mode_factors : dict of numpy.ndarray
        The factors of each further dimension, such as time, by its name.

    Examples
    --------
    >>> explanation = hsiscale.load_model("model.npz").explain()
    >>> len(explanation.bands), round(float(explanation.spatial.sum()), 3)
    (24, 1.0)
    """

    bands: list[dict[str, Any]]
    classes: list[dict[str, Any]]
    spatial: np.ndarray
    row_factors: np.ndarray
    column_factors: np.ndarray
    mode_factors: dict[str, np.ndarray]
    _model: Model

    def select(self, count: int) -> list[int]:
        """Choose important bands that are not near-duplicates of one another.

        Parameters
        ----------
        count : int
            How many.

        Returns
        -------
        list of int
            Their numbers from 1, best first, for a classifier's `bands`.

        Examples
        --------
        >>> chosen = hsiscale.load_model("model.npz").explain().select(5)
        >>> len(chosen)
        5
        >>> smaller = hsiscale.Rank1FNN(bands=chosen)
        """
        if count < 1:
            raise SettingsError(f"select needs at least 1 band, not {count}.")
        model = self._model
        overall = np.linalg.norm(band_importance(model), axis=1)
        chosen = distinct_bands(overall, model.whitening.correlation, count)
        return [model.used[index] + 1 for index in chosen]

    def to_dict(self, top: int | None = None) -> dict[str, Any]:
        """Return the explanation as `hsiscale explain --json` prints it.

        Parameters
        ----------
        top : int, optional
            How many bands to list. By default, all.

        Returns
        -------
        dict

        Examples
        --------
        >>> len(hsiscale.load_model("model.npz").explain().to_dict(top=3)["bands"])
        3
        """
        return {
            "bands": self.bands[:top],
            "classes": [entry | {"bands": entry["bands"][:top]} for entry in self.classes],
            "spatial": self.spatial.tolist(),
            "row_factors": self.row_factors.tolist(),
            "column_factors": self.column_factors.tolist(),
            "mode_factors": {name: factor.tolist() for name, factor in self.mode_factors.items()},
        }

    def plot_bands(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each band's importance against its wavelength.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> hsiscale.load_model("model.npz").explain().plot_bands().get_xlabel()
        'Wavelength (nm)'
        """
        return plots.bands(plots.axes(ax), self.bands)

    def plot_spatial(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each pixel's share of the weight in the window.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> hsiscale.load_model("model.npz").explain().plot_spatial().get_xlabel()
        'Columns from the centre'
        """
        return plots.spatial(plots.axes(ax), self.spatial)

    def __repr__(self) -> str:
        return (
            f"Explanation(best bands: {[entry['band'] for entry in self.bands[:_BANDS_IN_REPR]]})"
        )


def explain(model: Model) -> Explanation:
    weights = model.weights
    importance = band_importance(model)
    by_class = zip(model.legend.to_json(), importance.T, strict=True)
    by_mode = zip(model.modes, weights.modes, strict=True)
    return Explanation(
        bands=_ranked_bands(model, np.linalg.norm(importance, axis=1)),
        classes=[entry | {"bands": _ranked_bands(model, values)} for entry, values in by_class],
        spatial=spatial_importance(model),
        row_factors=weights.down.T,
        column_factors=weights.across.T,
        mode_factors={name: factor.T for name, factor in by_mode},
        _model=model,
    )


def _ranked_bands(model: Model, importance: np.ndarray) -> list[dict[str, Any]]:
    """List the bands in use, best first, with their importance as a share of the best's."""
    return [
        {
            "band": model.used[index] + 1,
            "wavelength": model.bands[model.used[index]].wavelength,
            "importance": float(importance[index] / (importance.max() or 1)),
        }
        for index in np.argsort(-importance, kind="stable")
    ]
