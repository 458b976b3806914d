"""Each step of a job, written once. The command, Python and QGIS only convert their arguments.

fitting       from scenes and labels to a model, and the estimate of its maps
mapping       from a model, a scene and an extent to files
copying       from a raster that the caller computed to a file
assessing     opening any map, comparing it with references, and drawing points from it
classifying   `train` and `classify`, which put those steps together from files to files
predicting    `predict`, with `batches` to tell a batch's scenes and `map_paths` to name its maps

Their results are below, as `--json` prints them. The fields are part of the public interface.
"""

from typing import Any, NotRequired, TypedDict

JsonObject = dict[str, Any]  # The description of a model, a scene, an accuracy or a class.


class ClassSize(TypedDict):
    code: int
    name: str
    color: str
    pixels: int  # Of fractions, their sum.
    hectares: float | None


class MapSummary(TypedDict):
    output: str
    target: str
    width: int
    height: int
    classified_pixels: int
    nodata_pixels: int
    classes: list[ClassSize]
    filled_pixels: NotRequired[int]  # Those with a class that lacked some of their dates.


class Predicted(TypedDict):
    maps: list[MapSummary]
    failed: list[dict[str, str]]


class Classified(TypedDict):
    maps: list[MapSummary]
    model: JsonObject
    report: str | None
    accuracy: JsonObject | None
    accuracy_remark: str | None
    suspects: list[JsonObject]
    confused_pairs: list[JsonObject]


class Finished(TypedDict):
    output: str
    target: str
    classes: list[ClassSize]
    polygons: int | None
