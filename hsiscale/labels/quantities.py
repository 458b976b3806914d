"""Labels as measured values.

Each file claims a value of a quantity for a pixel, or for a plot, whose value is the mean of its
pixels. The claims on one pixel are averaged.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from hsiscale.errors import LabelError, counted, listed, stop_unless_forced, warn
from hsiscale.grid import OwnedPixels
from hsiscale.labels.fields import first_named_field, numbers_in_field, numeric_fields
from hsiscale.labels.samples import MAP_VALUE_FIELD, REFERENCE_FIELD
from hsiscale.labels.table import NO_FEATURE, Labels, Pixels
from hsiscale.labels.thinning import draws_at
from hsiscale.legend import Legend
from hsiscale.options import LabelOptions
from hsiscale.vectors.features import Features

UNNAMED = "value"
_MOST_PLOT_PIXELS = 1000  # A sample of so many stands for a larger plot.
_PIXELS_AT_A_TIME = 50_000
_USUAL_BLANKS = (-99, -999, -9999, -99999, -32767, -32768, 9999, 99999, 32767, 65535)
_HUGE = 1e38  # GDAL and R mark nodata with the largest float32.
_APART = 0.1  # Of the other values' range: how far beyond them a code for a blank lies.
_MOST_DISAGREEMENT = 0.5  # Between rasters on one pixel, in standard deviations of their values.


def legend_of_quantities(names: Sequence[str], title: str) -> Legend:
    legend, _ = Legend.of_values(list(names), title, in_order=True)
    if len(legend) < len(names):
        raise LabelError(f"{title} gives a quantity twice: {listed(names)}. Give each once.")
    return legend


def blank_codes(values: np.ndarray, title: str, further: Sequence[float] = ()) -> list[float]:
    """Return such values as -9999, which stand for no measurement, and say so."""
    distinct = np.unique(values[np.isfinite(values)])
    is_usual = np.isin(distinct, [*_USUAL_BLANKS, *further]) | (np.abs(distinct) > _HUGE)
    others = distinct[~is_usual]
    if not len(others):
        return []
    margin = _APART * np.ptp(others)
    codes = distinct[(distinct < others[0] - margin) | (distinct > others[-1] + margin)].tolist()
    if codes:
        warn(f"{title}: took {listed(f'{code:g}' for code in codes)} for no measurement.")
    return codes


def values_in_fields(features: Features, options: LabelOptions) -> tuple[Legend, np.ndarray]:
    """Return the quantities that a table has, and (features, quantities) with NaN for blanks."""
    wanted = options.field or options.mapped
    fields = {name: field for name in wanted if (field := first_named_field(features, [name]))}
    is_sample = REFERENCE_FIELD in features.columns and MAP_VALUE_FIELD in features.columns
    if is_sample and not fields and len(wanted) <= 1:
        fields = {wanted[0] if wanted else UNNAMED: REFERENCE_FIELD}
    if not fields:
        numeric = numeric_fields(features)
        if options.field or len(numeric) != 1:
            lack = f"no field {' or '.join(map(repr, options.field))}" if options.field else ""
            raise LabelError(
                f"{features.title} has {lack or counted(len(numeric), 'field') + ' of numbers'}. "
                f"Choose from {listed(numeric or features.columns, 20) or 'none'} with --field."
            )
        fields = {numeric[0]: numeric[0]}
    remedy = "Give a number there, or a blank if nothing was measured; or check --field."
    columns = []
    for field in fields.values():
        values = numbers_in_field(features, field, remedy)
        values[values == options.labels_nodata] = np.nan
        values[np.isin(values, blank_codes(values, f"{features.title}, {field}"))] = np.nan
        columns.append(values)
    return legend_of_quantities(list(fields), features.title), np.column_stack(columns)


def plot_pixels(batches: Iterable[OwnedPixels], areas: np.ndarray) -> OwnedPixels:
    """Gather each owner's pixels, unless most of its area, in pixels, lies off the scene."""
    rates = _MOST_PLOT_PIXELS / np.maximum(areas, 1)
    covered = np.zeros(len(areas))
    kept = []
    for batch in batches:
        covered += np.bincount(batch.owners, batch.shares, len(areas))
        kept.append(batch.take(draws_at(batch.rows, batch.cols) < rates[batch.owners]))
    pixels = OwnedPixels.joined(kept)
    pixels = pixels.take(np.argsort(pixels.owners, kind="stable"))
    return pixels.take((2 * covered >= areas)[pixels.owners])


def claims_of_plots(pixels: OwnedPixels, values: np.ndarray, legend: Legend) -> Labels:
    """Return a row for each of the (owners, quantities) values, in the middle of its pixels."""
    sizes = np.bincount(pixels.owners, minlength=len(values))
    down, across = (
        axis - np.bincount(pixels.owners, axis)[pixels.owners] / sizes[pixels.owners]
        for axis in (pixels.rows, pixels.cols)
    )
    order = np.lexsort((np.hypot(down, across), pixels.owners))
    middles = pixels.take(order[np.unique(pixels.owners[order], return_index=True)[1]])
    among, quantities = np.nonzero(np.isfinite(values[middles.owners]))
    rows, cols, owners, _ = middles.take(among)
    plots = pixels.take(sizes[pixels.owners] > 1)
    return Labels(
        rows,
        cols,
        np.array(legend.codes, np.uint16)[quantities],
        legend,
        features=owners,
        shares=values[owners, quantities],
        plots=plots if len(plots.rows) else None,
    )


def averaged_claims(claims: Labels, name: str, options: LabelOptions) -> Labels:
    """Return a label for each plot and for each other pixel, with its value of each quantity."""
    if not len(claims):
        return replace(claims, quantities=np.zeros((0, 0)))
    is_plot = _are_plots(claims)
    keys = claims.keys()
    if claims.features is not None:
        keys = np.where(is_plot, -1 - claims.features.astype(np.int64), keys)
    _, firsts, label_of_claim = np.unique(keys, return_index=True, return_inverse=True)
    cells = label_of_claim, claims.classes
    sums, counts = np.zeros((2, len(firsts), len(claims.legend)))
    np.add.at(sums, cells, claims.shares_or_ones)
    np.add.at(counts, cells, 1)
    means = sums / np.where(counts, counts, np.nan)

    is_shared = counts[cells] > 1
    if claims.account.rasters > 1 and is_shared.any():
        stated = claims.shares_or_ones[is_shared].astype(float)
        if 2 * np.std(stated - means[cells][is_shared]) > _MOST_DISAGREEMENT * np.std(stated):
            stop_unless_forced(
                "labels",
                f"{name} disagree where they overlap, so they may be different quantities",
                "Give each quantity a --field, which is the name of its file or its band",
            )
    return with_quantities(replace(claims[firsts], shares=None), claims.legend, means)


def with_quantities(labels: Labels, legend: Legend, quantities: np.ndarray) -> Labels:
    """A label counts as its rarest quantity's, so that samples and folds keep some of each."""
    is_measured = np.isfinite(quantities)
    rarest = np.where(is_measured, is_measured.sum(axis=0), np.inf).argmin(axis=1)
    codes = np.array(legend.codes, np.uint16)[rarest]
    return replace(labels, legend=legend, codes=codes, quantities=quantities)


def in_columns(names: Sequence[str], legend: Legend, quantities: np.ndarray) -> np.ndarray:
    """Return the legend's (labels, quantities) under these names, with NaN for any others."""
    columns = dict(zip(map(str.casefold, legend.names), quantities.T, strict=True))
    blank = np.full(len(quantities), np.nan)
    return np.column_stack([columns.get(name.casefold(), blank) for name in names])


def _are_plots(labels: Labels) -> np.ndarray:
    features = np.full(len(labels), NO_FEATURE) if labels.features is None else labels.features
    return np.isin(features, labels.plots.owners if labels.plots else [])


def at_labels(read: Callable[[Pixels], np.ndarray], labels: Labels) -> np.ndarray:
    """Return what `read` gives for each label. A plot gets its pixels' mean, leaving out NaN."""
    if labels.plots is None or labels.features is None:
        return read(labels)
    found = read(labels).astype(np.float32)
    indices = np.flatnonzero(_are_plots(labels))
    indices = indices[np.argsort(labels.features[indices])]
    plots = labels.plots.take(np.isin(labels.plots.owners, labels.features[indices]))
    sums = np.zeros((len(indices), found[0].size))
    known = np.zeros_like(sums)
    for first in range(0, len(plots.rows), _PIXELS_AT_A_TIME):
        rows, cols, owners, shares = plots.take(np.s_[first : first + _PIXELS_AT_A_TIME])
        values = read(Pixels(rows, cols)).reshape(len(rows), -1).astype(np.float32)
        weights = np.isfinite(values) * np.asarray(shares)[:, None]
        owners, starts = np.unique(owners, return_index=True)
        among = np.searchsorted(labels.features[indices], owners)
        sums[among] += np.add.reduceat(np.nan_to_num(values) * weights, starts)
        known[among] += np.add.reduceat(weights, starts)
    found[indices] = (sums / np.where(known, known, np.nan)).reshape(-1, *found.shape[1:])
    return found
