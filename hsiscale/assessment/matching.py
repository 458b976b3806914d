"""Which of the map's classes each class of the references is."""

import json
from collections import Counter
from collections.abc import Iterable, Mapping

import numpy as np

from hsiscale.errors import LabelError, listed, stop_unless_forced, warn
from hsiscale.legend import MAX_CODE, Legend
from hsiscale.scenes.scene import Scene, reading_tag

MERGED_TAG = "HSISCALE_MERGED"
# Other codes would have to make so much more of the references right, and so many pixels more.
_CLEAR_SHARE = 0.25
_CLEAR_PIXELS = 10
_GOOD_MAP = 0.6  # They must also make a fair map of it, since a poor one agrees better by chance.


def merged_tag(raster: Scene, old: Legend, new_codes: Mapping[int, int]) -> str:
    """Return the tag by which references of the classes that were merged find their new ones."""
    earlier = [
        (code, name, new_codes[new])
        for code, name, new in former_classes(raster)
        if new in new_codes
    ]
    return json.dumps([*earlier, *((code, name, new_codes[code]) for code, name, _ in old)])


def former_classes(raster: Scene) -> list[tuple[int, str, int]]:
    """Return each former class's code and name, with the code that it now has."""
    with reading_tag(MERGED_TAG, raster.name):
        entries = json.loads(raster.tags.get(MERGED_TAG, "[]"))
        return [(int(code), str(name), int(new)) for code, name, new in entries]


def require_references(count: int, raster: Scene) -> None:
    if not count:
        raise LabelError(
            f"No reference lies on a classified pixel of {raster.name}. Check their CRS."
        )


def confusion_of(
    raster: Scene,
    counts: Counter[tuple[int, int]],
    references: Legend,
    further_codes: Iterable[int] = (),
) -> tuple[Legend, np.ndarray, dict[int, int]]:
    """Match the references' classes with the map's. `counts` is by those two codes.

    Return a legend, its confusion matrix, and its code for each of the references'.
    """
    map_codes = {mapped for _, mapped in counts} | set(further_codes)
    reference_codes = sorted({reference for reference, _ in counts})
    names = {
        code: name for code, name, _ in references if name != str(code) or not references.numbered
    }
    textual = not references.numbered
    recode = map_codes_of(raster, map_codes, reference_codes, names, textual)
    all_names = {recode[code]: name for code, name in names.items() if code in recode}
    all_names.update(raster.class_names)
    legend = Legend.of(map_codes | set(recode.values()), all_names, raster.class_colours)

    matrix = np.zeros((len(legend), len(legend)), np.int64)
    for (reference, mapped), count in counts.items():
        matrix[legend.codes.index(recode[reference]), legend.codes.index(mapped)] += count
    if not (textual and raster.class_names):
        _require_same_codes(matrix, legend, raster.name)
    return legend, matrix, recode


def map_codes_of(
    raster: Scene,
    map_codes: set[int],
    reference_codes: list[int],
    names: dict[int, str],
    textual: bool,
) -> dict[int, int]:
    """Return the map's code for each of the references' codes.

    Codes stay as they are, unless the references are text or the map has other codes for their
    names. Then classes are matched by name, and one that the map lacks gets a spare code.
    """
    by_name = {name: code for code, name in raster.class_names.items() if name != str(code)}
    if by_name and (strays := sorted(map_codes - set(raster.class_names))):
        stop_unless_forced(
            "legend",
            f"{raster.name} holds codes that its own legend lacks: {listed(strays)}",
            "If it was recoded, the names of its classes are wrong, so update or delete the legend",
        )
    namesakes = Counter(raster.class_names.get(code, code) for code in map_codes)
    if shared := [name for name, count in namesakes.items() if count > 1]:
        raise LabelError(
            f"{raster.name} has several codes for {listed(shared)}. Make one class of each name "
            "with `hsiscale finish --merge`, and assess that."
        )
    now = {code: new for code, _, new in former_classes(raster)}
    by_name = {
        name: new for code, name, new in former_classes(raster) if name != str(code)
    } | by_name
    if not textual:
        same = {code: now.get(code, code) for code in reference_codes}
        named = [code for code in reference_codes if names.get(code) in by_name]
        clashes = [names[code] for code in named if by_name[names[code]] != same[code]]
        if not clashes:
            if by_name and (strays := sorted(set(same.values()) - set(raster.class_names))):
                warn(
                    f"The references have codes that the legend of {raster.name} lacks: "
                    f"{listed(strays)}. They count as errors."
                )
            return same
        warn(f"The map has other codes for {listed(clashes)}, so classes are matched by name.")

    # Failing its exact name, a class may be given in another case, or as its code.
    loosely = {str(code): code for code in (*map_codes, *raster.class_names)}
    loosely |= {str(code): new for code, new in now.items()}
    loosely |= {name.casefold(): code for name, code in by_name.items()}
    texts = {code: names.get(code, str(code)) for code in reference_codes}
    found = {code: by_name.get(text, loosely.get(text.casefold())) for code, text in texts.items()}
    unknown = [texts[code] for code, match in found.items() if match is None]
    if len(unknown) == len(found):
        known = f"its classes are {listed(by_name)}" if by_name else "it has no class names"
        raise LabelError(
            f"The references' classes ({listed(texts.values())}) are not in the legend of "
            f"{raster.name}: {known}. Choose a field with the map's names or codes (--field)."
        )
    if unknown:
        warn(f"The map has no class {listed(unknown)}; those references count as errors.")
    taken = map_codes | set(raster.class_names)
    spare = (code for code in range(1, MAX_CODE) if code not in taken)
    return {code: next(spare) if match is None else match for code, match in found.items()}


def _require_same_codes(matrix: np.ndarray, legend: Legend, name: str) -> None:
    """Stop if the map and the references agree far better under another pairing of their codes."""
    from scipy.optimize import linear_sum_assignment

    references, mapped = linear_sum_assignment(matrix, maximize=True)
    best, total = matrix[references, mapped].sum(), matrix.sum()
    is_far_better = best - np.trace(matrix) >= max(_CLEAR_SHARE * total, _CLEAR_PIXELS)
    if is_far_better and best >= _GOOD_MAP * total:
        pairs = (
            f"{legend.codes[row]} as {legend.codes[col]}"
            for row, col in zip(references, mapped, strict=True)
            if row != col and matrix[row, col]
        )
        stop_unless_forced(
            "legend",
            f"The references and {name} seem to use different codes: {best / total:.0%} would "
            f"agree with the references' {listed(pairs)}",
            "Check --field and the map's legend",
        )
