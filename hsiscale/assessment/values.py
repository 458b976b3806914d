"""How far a map of cover fractions or of quantities is from references, or held-out labels."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hsiscale.assessment.areas import has_areas
from hsiscale.assessment.estimate import NoEstimateError
from hsiscale.assessment.leakage import Leakage, left_out
from hsiscale.assessment.matching import former_classes
from hsiscale.assessment.result import Assessed
from hsiscale.assessment.scanning import class_sizes
from hsiscale.errors import LabelError, SceneError, counted, listed, warn
from hsiscale.labels.fractions import OTHER
from hsiscale.labels.neighbourhoods import stored_at
from hsiscale.labels.quantities import at_labels, in_columns
from hsiscale.labels.table import Labels
from hsiscale.legend import Legend
from hsiscale.options import MapOptions
from hsiscale.scenes.combining.canvas import Canvas, Places
from hsiscale.scenes.maps import UNCERTAINTY_TAG, legend_of_bands, physical
from hsiscale.scenes.scene import Scene
from hsiscale.training.data.mixtures import hold_mixtures
from hsiscale.training.data.survey import in_extents
from hsiscale.training.data.training_set import TrainingSet
from hsiscale.training.pipeline import Trained
from hsiscale.wording import figure

log = logging.getLogger(__name__)

_MOST_PLOTTED = 20_000
_SHARE_WORDS = r"[ _]?(fraction|frac|share|cover|percent|pct)[ _]?"
_LEAST_GROUPS = 10  # Points, or parts of polygons.
_LEAST_IN_EXTENT = 20  # Measurements.


class Plotted(NamedTuple):
    """Some of the references, as (pixels, bands)."""

    true: np.ndarray
    mapped: np.ndarray

    @classmethod
    def some_of(cls, true: np.ndarray, mapped: np.ndarray) -> "Plotted":
        shown = np.random.default_rng(0).permutation(len(true))[:_MOST_PLOTTED]
        return cls(true[shown], mapped[shown])


@dataclass(frozen=True, repr=False, eq=False)
class FractionAccuracy(Assessed):
    """Errors of mapped less true shares from 0 to 1, over all the classes and for each."""

    mean_absolute_error: float
    rmse: float
    bias: float
    classes: list[dict[str, Any]]
    method: str
    _plotted: Plotted
    _target = "fractions"

    def __repr__(self) -> str:
        return (
            f"Mean absolute error {100 * self.mean_absolute_error:.1f} points, "
            f"RMSE {100 * self.rmse:.1f}"
        )


def _summarise_fractions(
    true: np.ndarray,
    mapped: np.ndarray,
    legend: Legend,
    method: str,
    referenced: np.ndarray,
    hectares: np.ndarray | None = None,
) -> FractionAccuracy:
    """Work out the figures for (pixels, classes) fractions.

    Overall, only the `referenced` classes count. Absent ones would make any map look better.
    """

    def figures(errors: np.ndarray) -> dict[str, Any]:
        return {
            "mean_absolute_error": float(np.abs(errors).mean(dtype=float)),
            "rmse": float(np.sqrt(np.square(errors).mean(dtype=float))),
            "bias": float(errors.mean(dtype=float)),
        }

    errors = mapped - true
    classes = [
        entry | figures(errors[:, index]) | {"true_share": float(true[:, index].mean(dtype=float))}
        for index, entry in enumerate(legend.to_json())
    ]
    for entry, area in zip(classes, () if hectares is None else hectares, strict=False):
        entry["area_ha"] = float(area)
    plotted = Plotted.some_of(true, mapped)
    return FractionAccuracy(
        **figures(errors[:, referenced]), classes=classes, method=method, _plotted=plotted
    )


def _require_data(has_data: np.ndarray, raster: Scene, noun: str) -> None:
    """Stop if the map has data at no reference, and warn of those at which it has none."""
    if not has_data.any():
        raise LabelError(
            f"No reference lies on a pixel of {raster.name} with data. Check their CRS."
        )
    if lost := int((~has_data).sum()):
        warn(f"Left out {counted(lost, noun)} where {raster.name} has no data.")


def assess_fractions(raster: Scene, references: Labels) -> FractionAccuracy:
    """Compare a map with references that are already on its grid."""
    mapped = physical(raster, stored_at(raster, raster.all_bands, references).T, np.nan).T
    has_data = np.isfinite(mapped).all(axis=1)
    _require_data(has_data, raster, "reference pixel")
    references, mapped = references[has_data], mapped[has_data]

    leakage = Leakage()
    is_label = leakage.find(references.rows, references.cols, raster)
    references, mapped = references[~is_label], mapped[~is_label]
    leakage.check(others=len(references))
    method = f"From {counted(len(references), 'reference pixel')}.{left_out(is_label.sum())}"
    if not hold_mixtures(references):
        method += " Nearly all are of one class, so these are the errors of pure pixels."

    legend, of_bands, of_references = _matched(raster, references.legend)
    codes = list(legend_of_bands(raster).codes)
    hectares = class_sizes(raster).hectares[codes] @ of_bands if has_areas(raster.grid) else None
    assert references.fractions is not None
    true, mapped = references.fractions @ of_references, mapped @ of_bands
    referenced = np.asarray(of_references.any(axis=0))
    if len(raster.bands) == 1:  # It says nothing of what the rest of a pixel is.
        matched = np.flatnonzero(of_bands[0])
        legend = legend.with_codes(np.array(legend.codes)[matched])
        true, mapped, referenced = true[:, matched], mapped[:, matched], referenced[matched]
        hectares = None if hectares is None else hectares[matched]
    return _summarise_fractions(true, mapped, legend, method, referenced, hectares)


def _band_called_like(value: str | int, bands: Legend) -> str | int:
    """Return the band's name for a field such as `tree_cover`, or else the value as it is."""
    text = str(value).casefold()
    plain = re.sub(_SHARE_WORDS, "", text)
    names = [name.casefold() for name in bands.names]
    return plain if plain in names and text not in names else value


def _matched(raster: Scene, references: Legend) -> tuple[Legend, np.ndarray, np.ndarray]:
    """Return the classes to compare, and matrices that give them from each side's own.

    Where one side has `other`, that takes the classes which only the other side names.
    """
    of_raster = legend_of_bands(raster)
    named = [entry.code if entry.name == str(entry.code) else entry.name for entry in references]
    if len(of_raster) == 1 and len(references) == 2 and references.names[1] == OTHER:
        named[0] = of_raster.names[0]  # One measured share, and one band, whatever they are called.
    now = {
        name.casefold(): of_raster.names_by_code.get(new) for _, name, new in former_classes(raster)
    }
    named = [
        now.get(str(value).casefold()) or _band_called_like(value, of_raster) for value in named
    ]
    renamed, codes = Legend.of_values(list(map(str, named)), "The references", in_order=True)
    both, (_, new_codes) = Legend.join([of_raster, renamed])
    reference_codes = np.array([new_codes[code] for code in codes.tolist()])
    pairs = zip(
        references.names, map(both.names_by_code.get, reference_codes.tolist()), strict=True
    )
    if guessed := [
        f"{a} as {b}"
        for a, b in pairs
        if b in of_raster.names and a.casefold() not in (str(b).casefold(), *now)
    ]:
        warn(f"The references' classes are taken to be the map's: {listed(guessed)}.")
    map_codes = np.array(of_raster.codes)
    other = next((code for code, name, _ in both if name.casefold() == OTHER), None)
    only_map = ~np.isin(map_codes, reference_codes)
    only_references = ~np.isin(reference_codes, map_codes)
    if set(map_codes[~only_map].tolist()) <= {other}:
        raise LabelError(
            f"The references' classes ({listed(references.names)}) are not among the bands of "
            f"{raster.name} ({listed(of_raster.names)}). Give them the same names."
        )
    if other in reference_codes.tolist() and only_map.any():
        log.info(f"`{OTHER}` takes the map's {listed(np.array(of_raster.names)[only_map])}.")
        map_codes[only_map] = other
    if other in of_raster.codes:
        reference_codes[only_references] = other
    unknown = [
        both.names_by_code[code] for code in reference_codes.tolist() if code not in map_codes
    ]
    if unknown and len(of_raster) > 1:
        warn(f"The map has no class {listed(unknown)}, and counts as having none of it anywhere.")
    legend = both.with_codes([*map_codes, *reference_codes])
    of_bands, of_references = (
        np.equal.outer(codes, legend.codes).astype(np.float32)
        for codes in (map_codes, reference_codes)
    )
    return legend, of_bands, of_references


def estimate_fractions(
    training_set: TrainingSet, trained: Trained, places: Places, options: MapOptions
) -> FractionAccuracy:
    sample, held_out = training_set.sample, trained.held_out
    assert held_out is not None and sample.labels.fractions is not None
    if not hold_mixtures(sample.labels):
        raise NoEstimateError(
            "The labels are pure, or nearly all, so the map's error on mixed pixels is unknown. "
            "To measure it, assess the map with finer polygons or measured fractions."
        )
    tested = ~np.isnan(held_out[:, 0])
    where = ""
    if training_set.extents:
        inside = tested & in_extents(sample.labels, training_set.extents)
        if len(np.unique(sample.groups[inside])) >= _LEAST_GROUPS:
            tested, where = inside, " in the extent"
        else:
            where = " of the whole scene, since the extent has too few"
    if len(np.unique(sample.groups[tested])) < _LEAST_GROUPS:
        raise NoEstimateError(
            f"Too few labels for an honest error. Give at least {_LEAST_GROUPS} separate ones."
        )
    method = (
        f"From {counted(int(tested.sum()), 'labelled pixel')}{where}, held out in "
        f"{sample.fold_count} folds. It holds for the map as far as the labels are typical of it."
    )
    true = sample.labels.fractions[tested]
    return _summarise_fractions(
        true, held_out[tested], sample.labels.legend, method, true.any(axis=0)
    )


@dataclass(frozen=True, repr=False, eq=False)
class QuantityAccuracy(Assessed):
    """Errors of mapped less measured values, for the first quantity and for each."""

    r2: float | None
    rmse: float
    mean_absolute_error: float
    bias: float
    quantities: list[dict[str, Any]]
    method: str
    _plotted: Plotted
    _doubt: str
    _target = "quantity"

    def __repr__(self) -> str:
        return "; ".join(
            f"{one['name']}: RMSE {figure(one['rmse'])}, bias {figure(one['bias'])}"
            + ("" if one["r2"] is None else f", R² {one['r2']:.2f}")
            for one in self.quantities
        )


def _summarise_quantities(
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
    _require_data(has_data, raster, "reference")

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
    return _summarise_quantities(true[kept], mapped[kept], names, method)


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
    return _summarise_quantities(true[tested], mapped[tested], labels.legend.names, method)
