"""Comparing any class map with references."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hsiscale.assessment.leakage import Leakage, left_out
from hsiscale.assessment.matching import confusion_of, names_of, require_references
from hsiscale.assessment.random_samples import assess_sample, is_stratified_sample
from hsiscale.assessment.result import Accuracy, Tested, summarise
from hsiscale.assessment.scanning import CHUNK_SIDE, NO_CLASS, codes_at, require_one_band
from hsiscale.errors import counted, warn
from hsiscale.labels.pixels import Labels
from hsiscale.labels.reading import read_labels
from hsiscale.labels.sources.rasters import open_label_raster, raster_batches
from hsiscale.options import LabelOptions
from hsiscale.scenes.class_rasters import unlabelled_value
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import Paths, expand
from hsiscale.vectors.reading import is_vector

Batch = tuple[np.ndarray, np.ndarray, np.ndarray]  # Rows, columns and codes, from a small area.
_MOST_SHOWN = 20_000  # References that are kept for the report's picture of the errors.
_CODE_RANGE = 1 << 16


def assess_files(
    raster: Scene, paths: Paths, options: LabelOptions, design: str | None
) -> Accuracy:
    """Compare a map with references in files. A single raster is never held whole."""
    files = expand(paths)
    if len(files) == 1 and not is_vector(files[0]) and not design:
        source = open_label_raster(files[0], options)
        batches = raster_batches(source, raster.grid, options)
        return _compare(raster, batches, dict(source.class_names), textual=False)
    labels = read_labels(files, [(0, raster.grid)], options, each_point=True)
    return assess_labels(raster, labels, design)


def assess_labels(raster: Scene, labels: Labels, design: str | None) -> Accuracy:
    """Compare a map with references that are already on its grid."""
    require_one_band(raster)
    if is_stratified_sample(labels.origins, design):
        return assess_sample(raster, labels)
    parts = (labels[indices] for indices in labels.blocks(CHUNK_SIDE))
    batches = ((part.rows, part.cols, part.codes) for part in parts)
    return _compare(raster, batches, names_of(labels), textual=labels.textual)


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

    def counted(self) -> Counter[tuple[int, int]]:
        keys, repeats = np.unique(self.reference * _CODE_RANGE + self.mapped, return_counts=True)
        codes = (divmod(key, _CODE_RANGE) for key in keys.tolist())
        return Counter(dict(zip(codes, repeats.tolist(), strict=True)))


class _Tally(NamedTuple):
    """The outcome of looking up every reference in the map.

    Attributes:
        counts: Of pixels, by the reference's code and the map's.
        unclassified: How many references lay where the map has no class.
        trained: How many are left out because they trained the map.
        shown: A random sample of those that count, for the report.
    """

    counts: Counter[tuple[int, int]]
    unclassified: int
    trained: int
    shown: _Pairs


def _compare(
    raster: Scene, batches: Iterable[Batch], names: dict[int, str], *, textual: bool
) -> Accuracy:
    """Compare a map with references whose classes have these `names`.

    If `textual`, the references came as text, and their codes mean nothing to the map.
    """
    require_one_band(raster)
    tally = _tally(raster, batches)
    method = _describe_references(raster, tally)
    legend, matrix, recode = confusion_of(raster, tally.counts, names, textual)
    shown = tally.shown
    codes = np.array([recode[code] for code in shown.reference.tolist()], np.uint16)
    tested = Tested(
        Labels(shown.rows, shown.cols, codes, legend), codes == shown.mapped, raster.grid
    )
    return summarise(matrix, legend, method, tested=tested)


def _tally(raster: Scene, batches: Iterable[Batch]) -> _Tally:
    """Count the pairs of codes, in memory that does not grow with the references."""
    rng = np.random.default_rng(0)
    counts = Counter[tuple[int, int]]()
    unclassified = trained = 0
    shown = _Pairs(*np.zeros((len(_Pairs._fields), 0), np.int64))
    share_shown = 1.0
    leakage = Leakage()
    for rows, cols, codes in batches:
        pairs = _Pairs(rows, cols, codes.astype(np.int64), codes_at(raster, rows, cols))
        pairs = pairs.take(pairs.mapped != NO_CLASS)
        unclassified += len(rows) - len(pairs.rows)
        is_label = leakage.find(pairs.rows, pairs.cols, raster)
        trained += int(is_label.sum())
        pairs = pairs.take(~is_label)
        counts += pairs.counted()
        shown = shown.plus(pairs.take(rng.random(len(pairs.rows)) < share_shown))
        while len(shown.rows) > _MOST_SHOWN:
            shown = shown.take(rng.random(len(shown.rows)) < 0.5)
            share_shown /= 2
    leakage.check(others=counts.total())
    return _Tally(counts, unclassified, trained, shown)


def _describe_references(raster: Scene, tally: _Tally) -> str:
    """Say how many references count. Warn if some do not, and refuse if none does."""
    total = tally.counts.total()
    require_references(total, raster)
    method = f"From {counted(total, 'reference pixel')}.{left_out(tally.trained)}"
    if lost := tally.unclassified:
        where = f"outside {raster.mask_name}, or " if raster.mask_name else ""
        where += f"where {raster.name} has no class"
        method += f" Another {lost:,} lay {where}, and are not counted."
        message = f"Left out {counted(lost, 'reference pixel')} {where}."
        if unlabelled_value(raster) == 0:
            message += " If 0 is a class, name another --nodata."
        warn(message)
    return method
