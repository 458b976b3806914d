"""Comparing any class map with references."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hsiscale.assessment.leakage import Leakage
from hsiscale.assessment.matching import map_codes_of, warn_of_other_codes
from hsiscale.assessment.result import Accuracy, Tested, summarise
from hsiscale.assessment.scanning import CHUNK_SIDE, class_hectares, read_plane, require_one_band
from hsiscale.errors import LabelError, counted, listed, warn
from hsiscale.grid import Window
from hsiscale.labels.pixels import Labels
from hsiscale.labels.reading import read_labels
from hsiscale.labels.sources.rasters import open_label_raster, raster_batches
from hsiscale.legend import Legend, check_codes
from hsiscale.options import LabelOptions
from hsiscale.scenes.class_rasters import unlabelled_value
from hsiscale.scenes.nodata import is_nodata
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import Paths, expand
from hsiscale.vectors.reading import is_vector

Batch = tuple[np.ndarray, np.ndarray, np.ndarray]  # Rows, columns and codes, from a small area.
_MOST_SHOWN = 20_000  # References that are kept for the report's picture of the errors.
_CODE_RANGE = 1 << 16
_MOST_PIXELS_PER_POINT = 2  # On average; features that cover more are not single points.


def assess_files(
    raster: Scene, paths: Paths, options: LabelOptions, design: str | None
) -> Accuracy:
    """Compare a map with references in files. A single raster is never held whole."""
    files = expand(paths)
    if len(files) == 1 and not is_vector(files[0]):
        source = open_label_raster(files[0], options)
        batches = raster_batches(source, raster.grid, options)
        return _compare(raster, batches, dict(source.class_names), textual=False, design=design)
    labels = read_labels(files, [(0, raster.grid)], options, each_point=True)
    if design and labels.features is not None:
        features = len(np.unique(labels.features))
        if len(labels) > _MOST_PIXELS_PER_POINT * features:
            warn("The references are not single points, so the intervals are far too narrow.")
    _warn_of_design(labels, design)
    return assess_labels(raster, labels, design)


def _warn_of_design(labels: Labels, design: str | None) -> None:
    """Points from `hsiscale sample` show how they were drawn, and that decides what they mean."""
    for origin in labels.origins:
        if origin.drawn == "stratified" and not design:
            warn(
                f"{origin.file} was drawn within each class of the map, so rare classes count for "
                "too much here. Add --design stratified."
            )
        elif origin.drawn == "suggested":
            warn(
                f"{origin.file} holds doubtful places, not a random sample, so the map is better "
                "than they suggest. Draw points with `hsiscale sample --per-class`."
            )


def assess_labels(raster: Scene, labels: Labels, design: str | None) -> Accuracy:
    """Compare a map with references that are already on its grid."""
    parts = (labels[indices] for indices in labels.blocks(CHUNK_SIDE))
    names = {code: name for code, name, _ in labels.legend if name != str(code)}
    batches = ((part.rows, part.cols, part.codes) for part in parts)
    return _compare(raster, batches, names, textual=labels.textual, design=design)


class _Pairs(NamedTuple):
    """References, each with its own code and the map's."""

    rows: np.ndarray
    cols: np.ndarray
    reference: np.ndarray
    mapped: np.ndarray

    def take(self, chosen: np.ndarray) -> "_Pairs":
        return _Pairs(*(column[chosen] for column in self))

    def plus(self, other: "_Pairs") -> "_Pairs":
        return _Pairs(*map(np.concatenate, zip(self, other, strict=True)))


class _Tally(NamedTuple):
    """The outcome of looking up every reference in the map.

    Attributes:
        counts: Of pixels, by the reference's code and the map's.
        unclassified: How many references lay where the map has no class.
        shown: A random sample of the others, for the report.
        leakage: How many of them were training labels.
    """

    counts: Counter[tuple[int, int]]
    unclassified: int
    shown: _Pairs
    leakage: Leakage


def _compare(
    raster: Scene,
    batches: Iterable[Batch],
    names: dict[int, str],
    *,
    textual: bool,
    design: str | None,
) -> Accuracy:
    """Compare a map with references whose classes have these `names`.

    If `textual`, the references came as text, and their codes mean nothing to the map.
    """
    require_one_band(raster)
    tally = _tally(raster, batches)
    method = _describe_references(raster, tally)
    if not design:  # A random sample may meet labels.
        method += tally.leakage.remark()
    hectares_by_code = class_hectares(raster) if design else np.zeros(0)

    with_area = np.flatnonzero(hectares_by_code).tolist()
    legend, matrix, recode = confusion_of(raster, tally.counts, names, textual, with_area)

    shown = tally.shown
    codes = np.array([recode[code] for code in shown.reference.tolist()], np.uint16)
    tested = Tested(
        Labels(shown.rows, shown.cols, codes, legend), codes == shown.mapped, raster.grid
    )
    if not design:
        return summarise(matrix, legend, method, tested=tested)

    hectares = hectares_by_code[list(legend.codes)]
    _check_strata(legend, matrix.sum(axis=0), hectares)
    method += " Weighted by area, for points drawn at random within each map class."
    return summarise(matrix, legend, method, hectares=hectares, tested=tested)


class Confusion(NamedTuple):
    """`recode` has the legend's code for each of the references'."""

    legend: Legend
    matrix: np.ndarray
    recode: dict[int, int]


def confusion_of(
    raster: Scene,
    counts: Counter[tuple[int, int]],
    names: dict[int, str],
    textual: bool,
    further_codes: Iterable[int] = (),
) -> Confusion:
    """Match the references' classes with the map's. `counts` is by those two codes."""
    map_codes = {mapped for _, mapped in counts} | set(further_codes)
    reference_codes = sorted({reference for reference, _ in counts})
    recode = map_codes_of(raster, map_codes, reference_codes, names, textual)
    all_names = {recode[code]: name for code, name in names.items() if code in recode}
    all_names.update(raster.class_names)
    legend = Legend.of(map_codes | set(recode.values()), all_names, raster.class_colours)

    matrix = np.zeros((len(legend), len(legend)), np.int64)
    for (reference, mapped), count in counts.items():
        matrix[legend.codes.index(recode[reference]), legend.codes.index(mapped)] += count
    warn_of_other_codes(matrix, legend, raster.name)
    return Confusion(legend, matrix, recode)


def _tally(raster: Scene, batches: Iterable[Batch]) -> _Tally:
    """Count the pairs of codes, in memory that does not grow with the references."""
    rng = np.random.default_rng(0)
    counts = Counter[tuple[int, int]]()
    unclassified = 0
    shown = _Pairs(*np.zeros((len(_Pairs._fields), 0), np.int64))
    share_shown = 1.0
    leakage = Leakage()
    for rows, cols, codes in batches:
        if not len(rows):
            continue
        pairs = _look_up(raster, rows, cols, codes)
        unclassified += len(rows) - len(pairs.rows)
        leakage.add(pairs.rows, pairs.cols, raster)
        keys, repeats = np.unique(pairs.reference * _CODE_RANGE + pairs.mapped, return_counts=True)
        for key, count in zip(keys.tolist(), repeats.tolist(), strict=True):
            counts[divmod(key, _CODE_RANGE)] += count
        shown = shown.plus(pairs.take(rng.random(len(pairs.rows)) < share_shown))
        while len(shown.rows) > _MOST_SHOWN:
            shown = shown.take(rng.random(len(shown.rows)) < 0.5)
            share_shown /= 2
    return _Tally(counts, unclassified, shown, leakage)


def _look_up(raster: Scene, rows: np.ndarray, cols: np.ndarray, codes: np.ndarray) -> _Pairs:
    """Pair references with the map's codes, leaving out those where it has no class."""
    window = Window.around(rows, cols)
    values = read_plane(raster, window)[rows - window.top, cols - window.left]
    blank = is_nodata(values, raster.nodata) | is_nodata(values, unlabelled_value(raster))
    check_codes(np.unique(values[~blank]), raster.name)
    return _Pairs(*(column[~blank].astype(np.int64) for column in (rows, cols, codes, values)))


def _describe_references(raster: Scene, tally: _Tally) -> str:
    """Say how many references count. Warn if some do not, and refuse if none does."""
    total = tally.counts.total()
    if not total:
        raise LabelError(
            f"No reference lies on a classified pixel of {raster.name}. Check their CRS."
        )
    method = f"From {counted(total, 'reference pixel')}."
    if lost := tally.unclassified:
        where = f"outside {raster.mask_name}, or " if raster.mask_name else ""
        where += f"where {raster.name} has no class"
        method += f" Another {lost:,} lay {where}, and are not counted."
        message = f"Left out {counted(lost, 'reference pixel')} {where}."
        if unlabelled_value(raster) == 0:
            message += " If 0 is a class, name another --nodata."
        warn(message)
    return method


def _check_strata(legend: Legend, counts: np.ndarray, hectares: np.ndarray) -> None:
    """Refuse a sample that misses a map class, and warn of a class with just one reference."""
    names = np.array(legend.names, object)
    unsampled = names[(hectares > 0) & (counts == 0)]
    if len(unsampled):
        raise LabelError(
            "A stratified estimate needs references in every map class, and these have none: "
            f"{listed(unsampled)}. Draw points with `hsiscale sample`, or leave out --design."
        )
    sampled_once = names[counts == 1]
    if len(sampled_once):
        warn(f"With just one reference in {listed(sampled_once)}, the intervals are too narrow.")
