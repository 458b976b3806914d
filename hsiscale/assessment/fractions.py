"""How far a map of cover fractions is from references, or from held-out labels."""

import logging
import re
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from hsiscale.assessment.estimate import NoEstimateError
from hsiscale.assessment.leakage import Leakage, left_out
from hsiscale.assessment.matching import former_classes
from hsiscale.assessment.scanning import hectares_by_class
from hsiscale.errors import LabelError, counted, listed, warn
from hsiscale.labels.fractions import OTHER
from hsiscale.labels.neighbourhoods import stored_at
from hsiscale.labels.table import Labels
from hsiscale.legend import Legend
from hsiscale.options import MapOptions
from hsiscale.scenes.combining.canvas import Places
from hsiscale.scenes.maps import legend_of_bands, physical
from hsiscale.scenes.scene import Scene
from hsiscale.training.data.mixtures import hold_mixtures
from hsiscale.training.data.survey import in_extents
from hsiscale.training.data.training_set import TrainingSet
from hsiscale.training.pipeline import Trained

log = logging.getLogger(__name__)

_MOST_PLOTTED = 20_000
_SHARE_WORDS = r"[ _]?(fraction|frac|share|cover|percent|pct)[ _]?"
_LEAST_GROUPS = 10  # Points, or parts of polygons.


class Plotted(NamedTuple):
    """Some of the references, as (pixels, bands)."""

    true: np.ndarray
    mapped: np.ndarray

    @classmethod
    def some_of(cls, true: np.ndarray, mapped: np.ndarray) -> "Plotted":
        shown = np.random.default_rng(0).permutation(len(true))[:_MOST_PLOTTED]
        return cls(true[shown], mapped[shown])


@dataclass(frozen=True, repr=False, eq=False)
class FractionAccuracy:
    """Errors of mapped less true shares from 0 to 1, over all the classes and for each."""

    mean_absolute_error: float
    rmse: float
    bias: float
    classes: list[dict[str, Any]]
    method: str
    _plotted: Plotted
    _target: ClassVar[str] = "fractions"

    def to_dict(self) -> dict[str, Any]:
        """Return the figures as `hsiscale assess --json` prints them.

        Returns
        -------
        dict

        Examples
        --------
        >>> figures = hsiscale.assess("fractions.tif", "cover.gpkg").to_dict()
        >>> figures["classes"][0]["name"]
        'crop'
        """
        figures = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return {"target": self._target, **figures}

    def __repr__(self) -> str:
        return (
            f"Mean absolute error {100 * self.mean_absolute_error:.1f} points, "
            f"RMSE {100 * self.rmse:.1f}"
        )


def summarise_errors(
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


def assess_fractions(raster: Scene, references: Labels) -> FractionAccuracy:
    """Compare a map with references that are already on its grid."""
    assert references.fractions is not None
    mapped = physical(raster, stored_at(raster, raster.all_bands, references).T, np.nan).T
    has_data = np.isfinite(mapped).all(axis=1)
    if not has_data.any():
        raise LabelError(
            f"No reference lies on a pixel of {raster.name} with data. Check their CRS."
        )
    if lost := int((~has_data).sum()):
        warn(f"Left out {counted(lost, 'reference pixel')} where {raster.name} has no data.")
    references, mapped = references[has_data], mapped[has_data]

    leakage = Leakage()
    is_label = leakage.find(references.rows, references.cols, raster)
    references, mapped = references[~is_label], mapped[~is_label]
    leakage.check(others=len(references))
    method = f"From {counted(len(references), 'reference pixel')}.{left_out(is_label.sum())}"
    if not hold_mixtures(references):
        method += " Nearly all are of one class, so these are the errors of pure pixels."

    legend, of_bands, of_references = _matched(raster, references.legend)
    in_bands = hectares_by_class(raster, legend_of_bands(raster))
    hectares = None if in_bands is None else in_bands @ of_bands
    assert references.fractions is not None
    true, mapped = references.fractions @ of_references, mapped @ of_bands
    referenced = np.asarray(of_references.any(axis=0))
    if len(raster.bands) == 1:  # It says nothing of what the rest of a pixel is.
        matched = np.flatnonzero(of_bands[0])
        legend = legend.with_codes(np.array(legend.codes)[matched])
        true, mapped, referenced = true[:, matched], mapped[:, matched], referenced[matched]
        hectares = None if hectares is None else hectares[matched]
    return summarise_errors(true, mapped, legend, method, referenced, hectares)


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
    only_map, only_references = (
        ~np.isin(map_codes, reference_codes),
        ~np.isin(reference_codes, map_codes),
    )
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
    return summarise_errors(true, held_out[tested], sample.labels.legend, method, true.any(axis=0))
