"""The points that `hsiscale sample` wrote, once someone has filled in their references."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hsiscale.errors import LabelError
from hsiscale.grid import Grid
from hsiscale.labels.pixels import DrawnPoints
from hsiscale.labels.source import ClassValue, Source
from hsiscale.vectors.features import Features

REFERENCE_FIELD = "reference"
# The size of the class in which a point was drawn. Both names fit a Shapefile.
STRATUM_HECTARES, STRATUM_PIXELS = "stratum_ha", "stratum_px"


def how_drawn(features: Features) -> str | None:
    """Return "stratified" or "suggested" for a file from `hsiscale sample`, and otherwise None."""
    if not {"map_code", REFERENCE_FIELD} <= set(features.columns):
        return None
    return "suggested" if {"confidence", "dissimilarity"} & set(features.columns) else "stratified"


def drawn_points(features: Features, grid: Grid, crs: str | None) -> DrawnPoints | None:
    """Return how and where the points of a stratified sample were drawn."""
    if how_drawn(features) != "stratified":
        return None
    import shapely

    from hsiscale.vectors.placing import to_pixel_coordinates

    def numbers(field: str) -> np.ndarray:
        cells = features.columns.get(field, [None] * len(features.geometries))
        try:
            return np.array([None if cell == "" else cell for cell in cells], float)
        except ValueError:
            raise LabelError(
                f"{features.title} has text in its field {field}. Restore it."
            ) from None

    cols, rows, _, _ = np.nan_to_num(
        shapely.bounds(to_pixel_coordinates(features, grid, crs)).T, nan=-1
    )
    sizes = np.fmin(numbers(STRATUM_HECTARES), numbers(STRATUM_PIXELS))
    return DrawnPoints(numbers("map_code"), sizes, *np.floor([rows, cols]).astype(np.int64))


def with_common_classes(sources: Sequence[Source]) -> list[Source]:
    """Restate the samples' references in the classes of the other label files.

    A reference may be a class's name, in any letter case, or its code in the map. Any other is a
    new class.
    """
    first_labels = [source for source in sources if not source.origin.drawn]
    classes = {value for source in first_labels for value in source.values if value is not None}
    if not classes:
        return list(sources)
    texts = sorted(value for value in classes if isinstance(value, str))
    known: dict[str, ClassValue] = {str(code): text for code, text in enumerate(texts, 1)}
    known |= {str(value).casefold(): value for value in sorted(classes, key=str)}
    for source in first_labels:
        known |= {name.casefold(): value for value, name in source.names.items() if name}

    samples = [source for source in sources if source.origin.drawn]
    references = {str(value) for source in samples for value in source.values if value is not None}
    new = sorted(text for text in references if text.casefold() not in known)
    new_names: dict[ClassValue, str] = {}
    numbers = [int(text) for text in new if text.isdecimal()]
    next_code = max([0, *numbers, *(int(value) for value in classes - set(texts))]) + 1
    for text in new:
        if texts or text.isdecimal():
            known.setdefault(text.casefold(), text if texts else int(text))
        elif text.casefold() not in known:
            known[text.casefold()] = next_code
            new_names[next_code] = text
            next_code += 1

    def restated(value: ClassValue) -> ClassValue:
        return value if value is None or value in classes else known[str(value).casefold()]

    return [
        replace(source, values=list(map(restated, source.values)), names=new_names, colours={})
        if source.origin.drawn
        else source
        for source in sources
    ]
