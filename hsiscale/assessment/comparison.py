"""Comparing any class map with references, which may be a stratified random sample."""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from hsiscale.assessment.areas import has_areas
from hsiscale.assessment.leakage import Leakage, left_out
from hsiscale.assessment.matching import confusion_of, require_references
from hsiscale.assessment.metrics import estimate_from_strata
from hsiscale.assessment.result import Accuracy, Tested, summarise
from hsiscale.assessment.scanning import CHUNK_SIDE, NO_CLASS, class_sizes, codes_at, scanned_legend
from hsiscale.errors import LabelError, counted, listed, stop_unless_forced, warn
from hsiscale.labels.rasters import all_labels_of, open_raster
from hsiscale.labels.reading import LabelSource, read_labels
from hsiscale.labels.table import DrawnPoints, Labels, Origin
from hsiscale.legend import Legend
from hsiscale.options import LabelOptions
from hsiscale.scenes.scene import Scene
from hsiscale.vectors.reading import is_vector

_MOST_SHOWN = 20_000  # References that are kept for the report's picture of the errors.
_CODE_RANGE = 1 << 16
_MOST_PIXELS_PER_POINT = 2  # On average; features that cover more are not single points.
_LEAST_COVERED = 0.95  # Of the map, by the strata. Sieving and burning polygons move a little.
_CHANCE_MARGIN = 2  # Labels that stand for so many times their own area were not met by chance.


def assess_classes(
    raster: Scene, sources: Sequence[LabelSource], options: LabelOptions, design: str | None = None
) -> Accuracy:
    """Compare a map with references. A single raster of them is never held whole."""
    first, *others = sources
    if isinstance(first, str) and not (others or is_vector(first) or design):
        return _compare(raster, all_labels_of(open_raster(first, options), raster.grid, options))
    labels = read_labels([(source, [(0, raster.grid)]) for source in sources], options)
    if is_stratified_sample(labels.origins, design):
        return assess_sample(raster, labels)
    return _compare(raster, (labels[indices] for indices in labels.blocks(CHUNK_SIDE)))


def _compare(raster: Scene, batches: Iterable[Labels]) -> Accuracy:
    """Count the pairs of codes, in memory that does not grow with the references."""
    rng = np.random.default_rng(0)
    counts = Counter[tuple[int, int]]()
    unclassified = trained = 0
    shown = np.zeros((4, 0), np.int64)  # Rows, columns, the references' codes and the map's.
    share_shown = 1.0
    leakage = Leakage()
    names: dict[int, str] = {}
    for labels in batches:
        names |= labels.legend.names_by_code
        mapped = codes_at(raster, labels.rows, labels.cols)
        pairs = np.array([labels.rows, labels.cols, labels.codes, mapped], np.int64)
        pairs = pairs[:, mapped != NO_CLASS]
        unclassified += int((mapped == NO_CLASS).sum())
        is_label = leakage.find(pairs[0], pairs[1], raster)
        trained += int(is_label.sum())
        _, _, true, mapped = pairs = pairs[:, ~is_label]
        keys, repeats = np.unique(true * _CODE_RANGE + mapped, return_counts=True)
        for key, count in zip(keys.tolist(), repeats.tolist(), strict=True):
            counts[divmod(key, _CODE_RANGE)] += count
        shown = np.hstack([shown, pairs[:, rng.random(len(true)) < share_shown]])
        while shown.shape[1] > _MOST_SHOWN:
            shown = shown[:, rng.random(shown.shape[1]) < 0.5]
            share_shown /= 2
    leakage.check(others=counts.total())
    require_references(counts.total(), raster)
    if labels.account.zero_unlabelled:
        _require_no_class_0(raster, counts)

    method = f"From {counted(counts.total(), 'reference pixel')}.{left_out(trained)}"
    if unclassified:
        where = f"outside {raster.mask_name}, or " if raster.mask_name else ""
        where += f"where {raster.name} has no class"
        method += f" Another {unclassified:,} lay {where}, and are not counted."
        warn(f"Left out {counted(unclassified, 'reference pixel')} {where}.")
    references = Legend.of(names, names, numbered=labels.legend.numbered)
    legend, matrix, recode = confusion_of(raster, counts, references)
    rows, cols, true, mapped = shown
    codes = np.array([recode[code] for code in true.tolist()], np.uint16)
    tested = Tested(Labels(rows, cols, codes, legend), codes == mapped, [(0, raster.grid)])
    return summarise(matrix, legend, method, tested=tested)


def _require_no_class_0(raster: Scene, counts: Counter[tuple[int, int]]) -> None:
    """References whose 0 was taken for unlabelled would hide the errors of a map's class 0."""
    references, mapped = map(set, zip(*counts, strict=True))
    is_binary = len(references) == 1 and raster.nodata != 0 and 0 in scanned_legend(raster).codes
    if 0 in mapped or is_binary:
        stop_unless_forced(
            "labels",
            f"0 is a class in {raster.name}, and the references do not say what their 0 is",
            "Give --labels-nodata 0 if it is unlabelled, or another value if it is a class. If 0 "
            "is no class in the map, give --nodata 0",
        )


def is_stratified_sample(origins: Sequence[Origin], design: str | None) -> bool:
    """Whether the references are one, by the user's word or by their own fields."""
    for origin in origins:
        if origin.drawn == "suggested":
            stop_unless_forced(
                "references",
                f"{origin.file} holds suggested places, which are no fair test of a map",
                "Train on them, and draw random points with `hsiscale sample --per-class`",
            )
    drawn = [origin for origin in origins if origin.points]
    if drawn and len(drawn) < len(origins):
        stop_unless_forced(
            "references",
            f"{drawn[0].file} is a random sample, and cannot be weighed with other references",
            "Assess with each by itself",
        )
    return bool(design) or 0 < len(drawn) == len(origins)


def assess_sample(raster: Scene, labels: Labels) -> Accuracy:
    """Return figures for the whole map. Without a record of their strata, those are its classes."""
    features = len(labels if labels.features is None else np.unique(labels.features))
    if len(labels) > _MOST_PIXELS_PER_POINT * features:
        raise LabelError("A stratified sample must be of single points. Leave out --design.")
    mapped = codes_at(raster, labels.rows, labels.cols)
    labels, mapped = labels[mapped != NO_CLASS], mapped[mapped != NO_CLASS]
    require_references(len(labels), raster)
    measured = class_sizes(raster)
    by_code = measured.hectares if has_areas(raster.grid) else measured.pixels
    strata, sizes = _strata(raster, labels, mapped, by_code)

    leakage = Leakage()
    is_label = leakage.find(labels.rows, labels.cols, raster)
    points_in = Counter(strata.tolist())
    area_of_labels = sum(
        sizes[stratum] / points_in[stratum] for stratum in strata[is_label].tolist()
    )
    share_of_labels = leakage.label_count(raster) / max(measured.pixels_with_data, 1)
    if area_of_labels <= _CHANCE_MARGIN * share_of_labels * by_code.sum():
        is_label[:] = False  # A random sample may meet labels, which are part of the map.
    labels, mapped, strata = labels[~is_label], mapped[~is_label], strata[~is_label]
    leakage.check(others=len(labels))

    if unsampled := sorted(set(sizes) - set(strata.tolist())):
        raise LabelError(
            "A stratified estimate needs references in every class that was sampled, and these "
            f"have none: {listed(raster.class_names.get(code, code) for code in unsampled)}. "
            "Fill in their points, or draw new ones with `hsiscale sample`."
        )
    pairs = Counter(zip(labels.codes.tolist(), mapped.tolist(), strict=True))
    with_area = np.flatnonzero(by_code).tolist()
    legend, matrix, recode = confusion_of(raster, pairs, labels.legend, with_area)
    codes = np.array([recode[code] for code in labels.codes.tolist()], np.uint16)
    estimate = estimate_from_strata(
        np.searchsorted(sorted(sizes), strata),
        np.searchsorted(legend.codes, codes),
        np.searchsorted(legend.codes, mapped),
        np.array([sizes[stratum] for stratum in sorted(sizes)]),
        len(legend),
        by_code[list(legend.codes)] if has_areas(raster.grid) else None,
    )
    method = (
        f"From {counted(len(labels), 'random point')}, each weighted by the area of the class in "
        f"which it was drawn.{left_out(is_label.sum())}"
    )
    tested = Tested(
        Labels(labels.rows, labels.cols, codes, legend), codes == mapped, [(0, raster.grid)]
    )
    return summarise(matrix, legend, method, estimate=estimate, tested=tested)


def _strata(
    raster: Scene, labels: Labels, mapped: np.ndarray, by_code: np.ndarray
) -> tuple[np.ndarray, dict[int, float]]:
    """Return each reference's stratum, and the size of each stratum's part of this map."""
    own_classes = {code: by_code[code] for code in np.flatnonzero(by_code).tolist()}
    each = [origin.points for origin in labels.origins if origin.points]
    if not each or len(each) < len(labels.origins) or labels.features is None:
        return mapped, own_classes
    files = listed((origin.file for origin in labels.origins), 2)
    points = DrawnPoints(*map(np.concatenate, zip(*each, strict=True)))
    if np.isnan(points.strata).any():
        raise LabelError(f"{files} has points that were not drawn at random. Take those out.")
    strata = points.strata.astype(int)
    now = codes_at(raster, points.rows, points.cols)
    is_on_map = now != NO_CLASS
    is_same_map = (now == strata)[is_on_map].all()
    sizes = dict(zip(strata.tolist(), points.sizes.tolist(), strict=True))
    if not np.allclose([sizes[stratum] for stratum in strata.tolist()], points.sizes):
        if is_same_map:  # The file does not say, or has two draws.
            return mapped, own_classes
        raise LabelError(
            f"{files} was drawn from another map, and does not give one size for each of its "
            f"strata. Draw points from {raster.name} with `hsiscale sample`."
        )
    if sum(sizes.values()) < _LEAST_COVERED * by_code.sum():
        stop_unless_forced(
            "references",
            f"{files} was drawn from {sum(sizes.values()) / by_code.sum():.0%} of the area of "
            f"{raster.name}, and says nothing of the rest",
            "Give the same --extent or --mask, or draw points from the whole map",
        )
    elif is_same_map and set(own_classes) <= set(sizes):
        return mapped, {code: own_classes[code] for code in np.unique(strata[is_on_map]).tolist()}
    on_map = {
        stratum: sizes[stratum] * is_on_map[strata == stratum].mean()
        for stratum in np.unique(strata[is_on_map]).tolist()
    }
    return strata[labels.features], on_map
