"""Comparing maps with reference polygons, each as a whole. The maps may be many plots."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from hsiscale.assessment.leakage import Leakage, left_out
from hsiscale.assessment.matching import confusion_of
from hsiscale.assessment.result import Accuracy, summarise
from hsiscale.assessment.zones import measure_zones, require_pixels
from hsiscale.errors import counted, stop_unless_forced, warn
from hsiscale.labels.fields import class_appearance
from hsiscale.labels.samples import how_drawn
from hsiscale.labels.source import ClassValue
from hsiscale.labels.sources.features import classes_of_features
from hsiscale.legend import check_codes
from hsiscale.options import LabelOptions
from hsiscale.scenes.scene import Scene
from hsiscale.vectors.features import Features


def assess_features(
    rasters: Sequence[Scene], layers: Sequence[Features], options: LabelOptions, once: bool
) -> Accuracy:
    """Count each feature `once`, as its commonest class, or else count each of its pixels."""
    for features in filter(how_drawn, layers):
        stop_unless_forced(
            "references",
            f"{features.title} is from `hsiscale sample`, and its points would not be weighted",
            "Assess one map with a random sample of that map, and without --by-feature",
        )
    leakage = Leakage()
    pairs = Counter[tuple[ClassValue, int]]()
    names: dict[ClassValue, str] = {}
    missed = trained = 0
    for features in layers:
        field, values = classes_of_features(features, options)
        names |= class_appearance(features, field, values).names
        has_class = np.array([value is not None for value in values], bool)
        zones = replace(
            features,
            geometries=np.where(has_class, features.geometries, np.full(1, None)),
            in_pixels=features.in_pixels or options.in_pixels,
        )
        contents = measure_zones(rasters, zones, options.wkt, leakage)
        missed += int((has_class & (contents.pixels + contents.trained == 0)).sum())
        trained += int(((contents.trained > 0) if once else contents.trained).sum())
        counts = contents.amounts.astype(int)
        if once:
            counts = (counts > 0) & (np.arange(len(contents.legend)) == contents.commonest[:, None])
            counts[contents.trained > 0] = False
        for zone, column in np.argwhere(counts).tolist():
            pairs[values[zone], contents.legend.codes[column]] += int(counts[zone, column])
    leakage.check(others=pairs.total())
    require_pixels(pairs.total(), layers[0])

    classes = list(dict.fromkeys(value for value, _ in pairs))
    textual = not all(isinstance(value, int) for value in classes)
    code_of = {v: n if textual else cast(int, v) for n, v in enumerate(classes)}
    check_codes(list(code_of.values()), layers[0].title)
    named = {code_of[v]: names.get(v, str(v)) for v in classes if textual or v in names}
    joint = replace(
        rasters[0],
        class_names=contents.legend.names_by_code if contents.legend.named else {},
        class_colours=contents.legend.colours_by_code,
    )
    by_codes = Counter({(code_of[value], mapped): n for (value, mapped), n in pairs.items()})
    legend, matrix, _ = confusion_of(joint, by_codes, named, textual)

    method = f"From {counted(pairs.total(), 'reference pixel')}."
    if once:
        method = (
            f"From {counted(pairs.total(), 'feature')}, each counted once by its commonest class."
        )
    if missed:
        method += f" Another {counted(missed, 'feature')} lay on no classified pixel."
        warn(f"Left out {counted(missed, 'feature')} that lay on no classified pixel.")
    return summarise(matrix, legend, method + left_out(trained))
