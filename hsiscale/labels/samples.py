"""The points that `hsiscale sample` wrote, once someone has filled in their references."""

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
