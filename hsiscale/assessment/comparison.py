"""Comparing any class map with references."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from hsiscale.assessment.leakage import Leakage, left_out
from hsiscale.assessment.matching import confusion_of, require_references
from hsiscale.assessment.random_samples import assess_sample, is_stratified_sample
from hsiscale.assessment.result import Accuracy, Tested, summarise
from hsiscale.assessment.scanning import CHUNK_SIDE, NO_CLASS, codes_at, scanned_legend
from hsiscale.errors import counted, stop_unless_forced, warn
from hsiscale.labels.rasters import all_labels_of, open_raster
from hsiscale.labels.reading import LabelSource, read_labels
from hsiscale.labels.table import Labels
from hsiscale.legend import Legend
from hsiscale.options import LabelOptions
from hsiscale.scenes.scene import Scene
from hsiscale.vectors.reading import is_vector

_MOST_SHOWN = 20_000  # References that are kept for the report's picture of the errors.
_CODE_RANGE = 1 << 16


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


def _compare(raster: Scene, batches: Iterable[Labels]) -> Accuracy:
    """Count the pairs of codes, in memory that does not grow with the references."""
    rng = np.random.default_rng(0)
    counts = Counter[tuple[int, int]]()
    unclassified = trained = 0
    shown = _Pairs(*np.zeros((len(_Pairs._fields), 0), np.int64))
    share_shown = 1.0
    leakage = Leakage()
    names: dict[int, str] = {}
    for labels in batches:
        names |= labels.legend.names_by_code
        mapped = codes_at(raster, labels.rows, labels.cols)
        pairs = _Pairs(labels.rows, labels.cols, labels.codes.astype(np.int64), mapped)
        pairs = pairs.take(mapped != NO_CLASS)
        unclassified += len(labels) - len(pairs.rows)
        is_label = leakage.find(pairs.rows, pairs.cols, raster)
        trained += int(is_label.sum())
        pairs = pairs.take(~is_label)
        counts += pairs.counted()
        shown = shown.plus(pairs.take(rng.random(len(pairs.rows)) < share_shown))
        while len(shown.rows) > _MOST_SHOWN:
            shown = shown.take(rng.random(len(shown.rows)) < 0.5)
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
    codes = np.array([recode[code] for code in shown.reference.tolist()], np.uint16)
    tested = Labels(shown.rows, shown.cols, codes, legend)
    return summarise(
        matrix, legend, method, tested=Tested(tested, codes == shown.mapped, [(0, raster.grid)])
    )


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
