"""The points that `hsiscale sample` wrote, once someone has filled in their references."""

import numpy as np

from hsiscale.errors import LabelError
from hsiscale.grid import Grid
from hsiscale.labels.table import DrawnPoints
from hsiscale.vectors.features import Features

REFERENCE_FIELD = "reference"
MAP_VALUE_FIELD = "map_value"  # What a map of fractions or quantities has in its first band.
SCENE_SHARE_FIELD = "like_share"  # Of a first place: how much of the scene is like it.
# The size of the class in which a point was drawn. Both names fit a Shapefile.
STRATUM_HECTARES, STRATUM_PIXELS = "stratum_ha", "stratum_px"


def how_drawn(features: Features) -> str | None:
    """Return "stratified" or "suggested" for a file from `hsiscale sample`, and otherwise None."""
    fields = set(features.columns)
    is_of_classes = {"map_code", REFERENCE_FIELD} <= fields
    is_drawn = is_of_classes or MAP_VALUE_FIELD in fields
    if (is_drawn and {"confidence", "dissimilarity"} & fields) or SCENE_SHARE_FIELD in fields:
        return "suggested"
    return "stratified" if is_of_classes else None


def drawn_points(features: Features, grid: Grid, crs: str | None) -> DrawnPoints | None:
    """Return how and where the points of a stratified sample were drawn."""
    if how_drawn(features) != "stratified":
        return None
    import shapely

    from hsiscale.vectors.placing import to_pixel_coordinates
    from hsiscale.vectors.tables import parse_number

    def numbers(field: str) -> np.ndarray:
        column = features.columns.get(field, [None] * len(features.geometries))
        cells = [None if cell == "" else cell for cell in column]
        try:
            return np.array([parse_number(c) if isinstance(c, str) else c for c in cells], float)
        except ValueError:
            raise LabelError(
                f"{features.title} has text in its field {field}. Restore it."
            ) from None

    cols, rows, _, _ = np.nan_to_num(
        shapely.bounds(to_pixel_coordinates(features, grid, crs)).T, nan=-1
    )
    sizes = np.fmin(numbers(STRATUM_HECTARES), numbers(STRATUM_PIXELS))
    return DrawnPoints(numbers("map_code"), sizes, *np.floor([rows, cols]).astype(np.int64))
