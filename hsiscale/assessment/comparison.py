"""Comparing any class map with references."""

from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from hsiscale.assessment.result import Accuracy, summarise
from hsiscale.assessment.scanning import SIDE, class_hectares, read_plane, require_one_band
from hsiscale.errors import LabelError, SettingsError, counted, listed, warn
from hsiscale.grid import Window
from hsiscale.labels.pixels import Labels
from hsiscale.labels.reading import LabelOptions, open_label_raster, raster_batches, read_labels
from hsiscale.legend import MAX_CODE, Legend, check_codes
from hsiscale.scenes.class_rasters import unlabelled_value
from hsiscale.scenes.nodata import is_nodata
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import Paths, expand
from hsiscale.vectors.reading import is_vector

Batches = Iterable[tuple[np.ndarray, ...]]  # Rows, columns and codes, each from a small area.
_SHOWN = 20_000


def assess_files(
    raster: Scene, paths: Paths, options: LabelOptions, design: str | None
) -> Accuracy:
    files = expand(paths)
    if len(files) == 1 and not is_vector(files[0]):
        source = open_label_raster(files[0], options)
        batches = raster_batches(source, raster.grid, options)
        return compare(raster, batches, dict(source.class_names), False, design)
    labels = read_labels(files, [(0, raster.grid)], options, each_point=True)
    if design and labels.features is not None and len(labels) > 2 * len(np.unique(labels.features)):
        warn("The references are not single points, so the intervals are far too narrow.")
    return assess_labels(raster, labels, design)


def assess_labels(raster: Scene, labels: Labels, design: str | None) -> Accuracy:
    parts = (labels[indices] for indices in labels.blocks(SIDE))
    names = {code: name for code, name, _ in labels.legend if name != str(code)}
    batches = ((part.rows, part.cols, part.codes) for part in parts)
    return compare(raster, batches, names, labels.textual, design)


def compare(
    raster: Scene, batches: Batches, names: dict[int, str], textual: bool, design: str | None
) -> Accuracy:
    """`names` are the references' own. If `textual`, their codes mean nothing outside them."""
    if design not in (None, "stratified"):
        raise SettingsError(f"--design can only be stratified, not {design!r}.")
    require_one_band(raster)
    pairs, shown, lost, total = Counter[tuple[int, int]](), np.zeros((4, 0), int), 0, 0
    rng, keep = np.random.default_rng(0), 1.0
    for batch, off_map in _paired(raster, batches):
        lost, total = lost + off_map, total + batch.shape[1]
        cells, counts = np.unique(batch[2] << 16 | batch[3], return_counts=True)
        pairs.update({divmod(int(c), 1 << 16): int(n) for c, n in zip(cells, counts, strict=True)})
        shown = np.hstack([shown, batch[:, rng.random(batch.shape[1]) < keep]])
        while shown.shape[1] > _SHOWN:
            shown, keep = shown[:, rng.random(shown.shape[1]) < 0.5], keep / 2
    if not total:
        raise LabelError(
            f"No reference lies on a classified pixel of {raster.name}. Check their CRS."
        )
    method = f"From {counted(total, 'reference pixel')}."
    if lost:
        hint = " If 0 is a class, name another --nodata." * (unlabelled_value(raster) == 0)
        method += f" Another {lost:,} lay on nodata or unclassified pixels, and are not counted."
        warn(f"Left out {counted(lost, 'reference pixel')} where {raster.name} has no class.{hint}")
    hectares = class_hectares(raster) if design else np.zeros(0)
    in_map = {mapped for _, mapped in pairs} | set(np.flatnonzero(hectares).tolist())
    recode = _recoding(raster, in_map, sorted({own for own, _ in pairs}), names, textual)
    known = {recode[own]: name for own, name in names.items() if own in recode} | dict(
        raster.class_names
    )
    legend = Legend.of(in_map | set(recode.values()), known, raster.class_colours)
    matrix = np.zeros((len(legend),) * 2, np.int64)
    for (own, mapped), count in pairs.items():
        matrix[legend.codes.index(recode[own]), legend.codes.index(mapped)] += count
    codes = np.array([recode[own] for own in shown[2].tolist()], np.uint16)
    errors = Labels(shown[0], shown[1], codes, legend), codes == shown[3]
    if not design:
        return summarise(matrix, legend, method, errors=errors)
    _check_strata(legend, matrix.sum(0), hectares[list(legend.codes)])
    method += " Weighted by area, for points drawn at random within each map class."
    return summarise(matrix, legend, method, hectares=hectares[list(legend.codes)], errors=errors)


def _paired(raster: Scene, batches: Batches) -> Iterator[tuple[np.ndarray, int]]:
    """Rows, columns, reference codes and map codes, and how many references met no class."""
    for rows, cols, codes in batches:
        if len(rows):
            window = Window.around(rows, cols)
            values = read_plane(raster, window)[rows - window.top, cols - window.left]
            blank = is_nodata(values, raster.nodata) | is_nodata(values, unlabelled_value(raster))
            check_codes(np.unique(values[~blank]), raster.name)
            columns = [column[~blank] for column in (rows, cols, codes, values)]
            yield np.array(columns, np.int64), int(blank.sum())


def _recoding(
    raster: Scene, in_map: set[int], used: list[int], names: dict[int, str], textual: bool
) -> dict[int, int]:
    """The map's code for each of the references' codes."""
    by_name = {name: code for code, name in raster.class_names.items() if name != str(code)}
    if not textual:
        clashes = [names[c] for c in used if by_name.get(names.get(c, ""), c) != c]
        if not clashes:
            return {code: code for code in used}
        warn(f"The map has other codes for {listed(clashes)}, so classes are matched by name.")
    loosely = {name.casefold(): code for name, code in by_name.items()}
    loosely = {str(code): code for code in (*in_map, *raster.class_names)} | loosely
    texts = {code: names.get(code, str(code)) for code in used}
    recode = {code: by_name.get(t, loosely.get(t.casefold())) for code, t in texts.items()}
    if all(code is None for code in recode.values()):
        known = f"its classes are {listed(by_name)}" if by_name else "it has no class names"
        raise LabelError(
            f"The references' classes ({listed(texts.values())}) are not in the legend of "
            f"{raster.name}: {known}. Choose a field with the map's names or codes (--field)."
        )
    if unknown := [texts[code] for code, found in recode.items() if found is None]:
        warn(f"The map has no class {listed(unknown)}; those references count as errors.")
    spare = (c for c in range(1, MAX_CODE) if c not in in_map and c not in raster.class_names)
    return {code: next(spare) if found is None else found for code, found in recode.items()}


def _check_strata(legend: Legend, counts: np.ndarray, hectares: np.ndarray) -> None:
    names = np.array(legend.names, object)
    if len(unsampled := names[(hectares > 0) & (counts == 0)]):
        raise LabelError(
            "A stratified estimate needs references in every map class, and these have none: "
            f"{listed(unsampled)}. Draw points with `hsiscale sample`, or leave out --design."
        )
    if len(lonely := names[counts == 1]):
        warn(f"With just one reference in {listed(lonely)}, the intervals are too narrow.")
