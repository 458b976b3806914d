"""How far a map of measured quantities is from references, or from held-out labels."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from hsiscale.assessment.fractions import Plotted
from hsiscale.assessment.leakage import Leakage, left_out
from hsiscale.errors import LabelError, SceneError, counted, listed, warn
from hsiscale.labels.neighbourhoods import stored_at
from hsiscale.labels.quantities import at_labels, in_columns
from hsiscale.labels.table import Labels
from hsiscale.options import MapOptions
from hsiscale.scenes.combining.canvas import Canvas, Places
from hsiscale.scenes.maps import UNCERTAINTY_TAG, legend_of_bands, physical
from hsiscale.training.data.survey import in_extents
from hsiscale.training.data.training_set import TrainingSet
from hsiscale.training.pipeline import Trained
from hsiscale.wording import figure

log = logging.getLogger(__name__)

_LEAST_IN_EXTENT = 20


@dataclass(frozen=True, repr=False, eq=False)
class QuantityAccuracy:
    """Errors of mapped less measured values, for the first quantity and for each."""

    r2: float | None
    rmse: float
    mean_absolute_error: float
    bias: float
    quantities: list[dict[str, Any]]
    method: str
    _plotted: Plotted
    _doubt: str
    _target: ClassVar[str] = "quantity"

    def to_dict(self) -> dict[str, Any]:
        """Return the figures as `hsiscale assess --json` prints them.

        Returns
        -------
        dict

        Examples
        --------
        >>> figures = hsiscale.assess("height.tif", "stems.gpkg").to_dict()
        >>> figures["quantities"][0]["name"]
        'height'
        """
        figures = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return {"target": self._target, **figures}

    def __repr__(self) -> str:
        return "; ".join(
            f"{one['name']}: RMSE {figure(one['rmse'])}, bias {figure(one['bias'])}"
            + ("" if one["r2"] is None else f", R² {one['r2']:.2f}")
            for one in self.quantities
        )


def summarise_values(
    true: np.ndarray, mapped: np.ndarray, names: Sequence[str], method: str
) -> QuantityAccuracy:
    """Work out the figures for (labels, quantities) values, in which NaN is a blank."""
    errors = mapped.astype(float) - true
    is_tested = np.isfinite(errors).any(axis=0)
    entries: list[dict[str, Any]] = []
    no_better = []
    for index in np.flatnonzero(is_tested).tolist():
        known = np.isfinite(errors[:, index])
        of_map, of_mean = errors[known, index], true[known, index] - true[known, index].mean()
        entries.append(
            {
                "name": names[index],
                "count": len(of_map),
                "r2": float(1 - of_map @ of_map / (of_mean @ of_mean)) if of_mean.any() else None,
                "rmse": float(np.sqrt(np.mean(of_map**2))),
                "mean_absolute_error": float(np.abs(of_map).mean()),
                "bias": float(of_map.mean()),
            }
        )
        gains = of_mean**2 - of_map**2
        if gains.mean() <= 2 * gains.std() / np.sqrt(len(gains)):  # Chance could give as much.
            no_better.append(names[index])
    doubt = (
        f"The map of {listed(no_better)} is no better than the mean of the measurements, as far as "
        "they can show. Do not rely on it."
    ) * bool(no_better)
    method = f"{method} {doubt}".strip()
    first = {key: entries[0][key] for key in ("r2", "rmse", "mean_absolute_error", "bias")}
    plotted = Plotted.some_of(true[:, is_tested], mapped[:, is_tested])
    return QuantityAccuracy(
        **first, quantities=entries, method=method, _plotted=plotted, _doubt=doubt
    )


def assess_quantities(maps: Canvas, references: Labels) -> QuantityAccuracy:
    """Compare maps with references that are already on their canvas. Bands match by name."""
    raster, true = maps.scene, references.quantities
    assert true is not None
    names = legend_of_bands(maps.parts[0].scene).names
    if any(UNCERTAINTY_TAG in scene.tags for _, scene in maps.parts):
        raise SceneError("That is the --uncertainty of a map. Give the map itself, and no other.")
    if len(names) == len(references.legend) == 1 and names != references.legend.names:
        log.info(f"The map's {names[0]} is compared with {references.legend.names[0]}.")
        names = references.legend.names
    true = in_columns(names, references.legend, true)
    if np.isnan(true).all():
        raise LabelError(
            f"The references' quantities ({listed(references.legend.names)}) are not among the "
            f"bands of {raster.name} ({listed(names)}). Give them the same names."
        )
    stored = at_labels(partial(stored_at, raster, raster.all_bands), references)
    mapped = physical(raster, stored.T, np.nan).T
    has_data = np.isfinite(mapped - true).any(axis=1)
    if not has_data.any():
        raise LabelError(
            f"No reference lies on a pixel of {raster.name} with data. Check their CRS."
        )
    if lost := int((~has_data).sum()):
        warn(f"Left out {counted(lost, 'reference')} where {raster.name} has no data.")

    pixels = references.with_plots
    leakage, is_label = Leakage(), np.zeros(len(pixels), bool)
    for top, scene in maps.parts:
        rows, cols = pixels.rows - top, pixels.cols
        on_scene = scene.grid.window.holds(rows, cols)
        is_label[on_scene] = leakage.find(rows[on_scene], cols[on_scene], scene)
    is_label = has_data & is_label[: len(references)]
    kept = has_data & ~is_label
    leakage.check(others=int(kept.sum()))
    method = f"From {counted(int(kept.sum()), 'reference')}.{left_out(is_label.sum())}"
    return summarise_values(true[kept], mapped[kept], names, method)


def estimate_quantities(
    training_set: TrainingSet, trained: Trained, places: Places, options: MapOptions
) -> QuantityAccuracy:
    sample, held_out = training_set.tested, trained.held_out
    labels, quantities = sample.labels, trained.model.quantities
    assert held_out is not None and labels.quantities is not None
    mapped = np.column_stack(
        [one.values(of) for one, of in zip(quantities, held_out.T, strict=True)]
    )
    mean, spread = np.array(quantities)[:, :2].T
    true = mean + spread * labels.quantities
    tested = ~np.isnan(held_out[:, 0])
    manner = "by place" if labels.groups is None else "by group"
    where, caveat = "", "It holds for the map as far as the labels are typical of it."
    if sample.in_library.any():
        manner = "in runs of rows" if labels.groups is None else manner
        caveat = "The map is only so good where the scene's spectra are like the library's."
    elif training_set.extents:
        inside = tested & in_extents(labels, training_set.extents)
        where = " of the whole scene, since the extent has too few"
        if inside.sum() >= _LEAST_IN_EXTENT:
            tested, where = inside, " in the extent"
    if labels.plots:
        caveat += " The errors are those of plots' means, and one pixel's may be larger."
    method = (
        f"From {counted(int(tested.sum()), 'label')}{where}, held out {manner} in "
        f"{sample.fold_count} folds. {caveat}"
    )
    return summarise_values(true[tested], mapped[tested], labels.legend.names, method)
