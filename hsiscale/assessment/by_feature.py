"""Comparing maps with reference polygons, each as a whole. The maps may be many plots."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hsiscale.assessment.leakage import Leakage, left_out
from hsiscale.assessment.matching import confusion_of
from hsiscale.assessment.result import Accuracy, summarise
from hsiscale.assessment.zones import measure_zones, require_pixels
from hsiscale.errors import counted, stop_unless_forced, warn
from hsiscale.labels.features import classes_of_features
from hsiscale.labels.samples import how_drawn
from hsiscale.legend import Legend
from hsiscale.options import LabelOptions
from hsiscale.scenes.scene import Scene
from hsiscale.vectors.burning import only
from hsiscale.vectors.features import Features

_MOST_TRAINED = 0.25  # Of a feature. Less may be the edge of a neighbour that trained the map.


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
    classes = [classes_of_features(features, options) for features in layers]
    references, new_codes = Legend.join([legend for legend, _, _ in classes])
    pairs = Counter[tuple[int, int]]()
    missed = trained = 0
    for features, (_, codes, has_class), recoding in zip(layers, classes, new_codes, strict=True):
        in_pixels = features.in_pixels or options.in_pixels
        zones = replace(
            features, geometries=only(features.geometries, has_class), in_pixels=in_pixels
        )
        contents = measure_zones(rasters, zones, options.wkt, leakage, by_cover=once)
        missed += int((has_class & (contents.cover + contents.trained == 0)).sum())
        counts, left = contents.amounts.round().astype(int), contents.trained
        if once:
            left = contents.trained > _MOST_TRAINED * (contents.cover + contents.trained)
            counts = np.eye(len(contents.legend), dtype=int)[contents.commonest]
            counts[left | (contents.cover == 0)] = 0
        trained += round(left.sum())
        for zone, column in np.argwhere(counts).tolist():
            pairs[recoding[codes[zone]], contents.legend.codes[column]] += int(counts[zone, column])
    leakage.check(others=pairs.total())
    require_pixels(pairs.total(), layers[0])
    joint = replace(
        rasters[0],
        class_names=contents.legend.names_by_code if contents.legend.named else {},
        class_colours=contents.legend.colours_by_code,
    )
    legend, matrix, _ = confusion_of(joint, pairs, references)

    method = f"From {counted(pairs.total(), 'reference pixel')}."
    if once:
        method = (
            f"From {counted(pairs.total(), 'feature')}, each counted once by its commonest class."
        )
    if missed:
        method += f" Another {counted(missed, 'feature')} lay on no classified pixel."
        warn(f"Left out {counted(missed, 'feature')} that lay on no classified pixel.")
    return summarise(matrix, legend, method + left_out(trained))
