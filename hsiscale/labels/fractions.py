"""Labels as each class's share of a pixel.

Each file claims shares of pixels for its classes: a polygon what it covers, a point all of its
pixel, and a measurement what it says. A pixel is a label once the claims cover nearly all of it.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hsiscale.errors import LabelError, counted, listed, warn
from hsiscale.grid import LEAST_SHARE
from hsiscale.labels.fields import first_named_field, numbers_in_field, possible_class_fields
from hsiscale.labels.omissions import LabelCounts
from hsiscale.labels.table import Labels
from hsiscale.legend import Legend
from hsiscale.options import LabelOptions
from hsiscale.scenes.maps import PERCENT, whole_of
from hsiscale.vectors.features import Features

log = logging.getLogger(__name__)

OTHER = "other"  # The class that takes what measured fractions leave over.
_SLACK = 0.02  # Rounded fractions need not sum to exactly 1.
_USUAL_COVER = 0.9


def in_shares_of_one(stated: np.ndarray, has_percent_sign: np.ndarray, file: str) -> np.ndarray:
    """Convert (classes, labels) values. A blank becomes 0 where the others fill the pixel."""
    is_percent = whole_of(np.where(has_percent_sign, 0, np.nan_to_num(stated))) != 1
    if is_percent:
        log.info(f"The fractions in {file} are taken to be in percent.")
    shares = stated / np.where(has_percent_sign | is_percent, PERCENT, 1)
    is_full = np.nansum(shares, axis=0) >= 1 - _SLACK
    return np.where(is_full, np.nan_to_num(shares), shares)


class Measure(NamedTuple):
    """The classes whose shares a file states, and then `OTHER` if it `has_rest`."""

    legend: Legend
    has_rest: bool

    @classmethod
    def of(
        cls,
        shares: np.ndarray,
        names: Sequence[str],
        file: str,
        colours: Mapping[str, str] | None = None,
    ) -> "Measure":
        """Judge by (classes, labels) shares, of which none is missing."""
        sums = shares.sum(axis=0)
        if np.sum(sums > 1 + 5 * _SLACK) > len(sums) // 10 or sums.max(initial=0) > 2:
            raise LabelError(
                f"The fractions in {file} ({listed(names)}) add up to as much as {sums.max():.0%}. "
                "Give shares from 0 to 1, or percent, of classes that do not overlap."
            )
        leaves_some = len(names) == 1 or (sums < 1 - _SLACK).any()
        has_rest = bool(leaves_some) and OTHER not in map(str.casefold, names)
        classes = [*names, OTHER] if has_rest else names
        legend, _ = Legend.of_values(classes, file, colours=colours, in_order=True)
        if len(legend) < len(classes):
            raise LabelError(f"{file} gives a class twice: {listed(names)}. Give each once.")
        return cls(legend, has_rest)

    def shares(self, stated: np.ndarray) -> np.ndarray:
        """Return (classes, ...) shares that sum to 1, or to 0 where a value is missing."""
        shares = np.zeros((len(self.legend), *stated.shape[1:]), np.float32)
        shares[: len(stated)] = stated
        folded = [name.casefold() for name in self.legend.names]
        if OTHER in folded:
            shares[folded.index(OTHER)] += np.maximum(1 - shares.sum(axis=0), 0)
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(shares / shares.sum(axis=0))

    def describing(self, labels: Labels) -> Labels:
        told_apart = frozenset(self.legend.codes) if self.has_rest else None
        return replace(labels, told_apart=told_apart, account=LabelCounts(measured=1))


def states_shares(features: Features, options: LabelOptions) -> bool:
    """Whether the fields are to be read as measured shares, and not as classes."""
    if options.fraction_field:
        return not options.field or bool(first_named_field(features, options.fraction_field))
    if not (options.field or features.class_field or possible_class_fields(features)):
        raise LabelError(
            f"{features.title} has no field of classes. If it holds measured shares, name each "
            f"of their fields with --fraction-field: it has {listed(features.columns, 20)}."
        )
    return False


def shares_in_fields(features: Features, options: LabelOptions) -> tuple[Measure, np.ndarray]:
    """Return how the fields state their shares, and those as (classes, features)."""
    stated = np.full((len(options.fraction_field), len(features.geometries)), np.nan)
    has_percent_sign = np.zeros(stated.shape, bool)
    for row, wanted in enumerate(options.fraction_field):
        field = first_named_field(features, [wanted])
        if field is None:
            raise LabelError(
                f"{features.title} has no field {wanted!r}. "
                f"Choose from {listed(features.columns, 20) or 'none'} with --fraction-field."
            )
        stated[row] = numbers_in_field(features, field, "For a field of classes, use --field.")
        cells = features.columns[field]
        has_percent_sign[row] = [str(cell).strip().endswith("%") for cell in cells]
    stated[(stated < 0) | (stated == options.labels_nodata)] = np.nan
    stated = in_shares_of_one(stated, has_percent_sign, features.title)
    is_complete = ~np.isnan(stated).any(axis=0)
    if lost := int((~is_complete).sum()):
        warn(f"{features.title}: left out {counted(lost, 'feature')} with a blank share.")
    measure = Measure.of(stated[:, is_complete], options.fraction_field, features.title)
    return measure, measure.shares(stated)


def summed_shares(claims: Labels, name: str, options: LabelOptions) -> Labels:
    """Return the pixels that are covered well enough. Claims that overlap are averaged."""
    if options.fraction_field and not claims.account.measured:
        raise LabelError(f"{name} has no field {listed(options.fraction_field)}. Check the name.")
    if not len(claims):
        return replace(claims, fractions=np.zeros((0, 0), np.float32))
    claims = with_rest(claims, name)
    legend = claims.legend
    if claims.told_apart and len(legend) == 1:
        raise LabelError(f"The files in {name} measure different classes. Give each the same ones.")
    _, firsts, pixel_of_claim = np.unique(claims.keys(), return_index=True, return_inverse=True)
    fractions = np.zeros((len(firsts), len(legend)), np.float32)
    np.add.at(fractions, (pixel_of_claim, claims.classes), claims.shares_or_ones)
    cover = fractions.sum(axis=1)
    least = _USUAL_COVER if options.min_cover is None else options.min_cover
    kept = cover >= least - LEAST_SHARE
    remedy = "Draw all that lies in the pixels, give points, or lower --min-cover."
    if not kept.any():
        raise LabelError(f"The labels in {name} cover no pixel by {least:.0%}. {remedy}")
    lost = np.array(legend.names, object)[fractions.any(axis=0) & ~fractions[kept].any(axis=0)]
    if len(lost):
        warn(f"{name}: left out {listed(lost)}, in no pixel that is {least:.0%} labelled. {remedy}")
    elif fractions[~kept].sum() > fractions[kept].sum():
        partly = counted(int((~kept).sum()), "pixel")
        warn(f"{name}: left out {partly} that are under {least:.0%} labelled. {remedy}")
    fractions = fractions[kept] / cover[kept, None]
    codes = np.array(legend.codes, np.uint16)[fractions.argmax(axis=1)]
    pixels = claims[firsts[kept]]
    return replace(pixels, codes=codes, features=None, shares=None, fractions=fractions)


def with_rest(labels: Labels, name: str) -> Labels:
    """Merge further classes into `OTHER`, if the rest of a measured pixel may be any of them."""
    legend, told_apart = labels.legend, labels.told_apart
    further = [entry.name for entry in legend if told_apart and entry.code not in told_apart]
    if not (told_apart and further):
        return labels
    warn(
        f"{name}: {listed(further)} will be mapped together as `{OTHER}`, since the measured "
        "shares do not tell them apart."
    )
    rest = next(entry.code for entry in legend if entry.name.casefold() == OTHER)
    new_codes = {code: code if code in told_apart else rest for code in legend.codes}
    return labels.under(legend.with_codes(told_apart), new_codes)
