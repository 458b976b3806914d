"""From a prediction to its files. A job that resumes knows its own by their tags."""

import logging
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace

from hsiscale.assessment.areas import has_areas, uniform_hectares
from hsiscale.assessment.scanning import ClassSizes, class_sizes
from hsiscale.errors import HsiscaleError
from hsiscale.prediction.maps import MapSummary, Prediction, summarise_map, write_maps
from hsiscale.scenes.formats import open_file
from hsiscale.scenes.read_options import ReadOptions
from hsiscale.storage.claims import Outputs
from hsiscale.storage.paths import display_path
from hsiscale.workflow import JsonObject
from hsiscale.workflow.fitting import TRAINING_TAG
from hsiscale.writers.opening import MAP_JOURNAL

log = logging.getLogger(__name__)


def save_map(
    prediction: Prediction, targets: Mapping[str, str], outputs: Outputs, title: str = "Mapping"
) -> JsonObject | None:
    """Write each layer to its claimed target. Return a summary, or None if a run did so before."""
    prediction = prediction.checked()
    tags = prediction.tags
    first, *_ = targets.values()
    with outputs.holding(list(targets.values()), lambda path: _is_own(path, tags)) as folder:
        # A journal is left if the run stopped among the files, which may then lack their legends.
        may_be_done = outputs.resume and not (folder / MAP_JOURNAL).exists()
        if may_be_done and all(has_tags(target, tags) for target in targets.values()):
            log.info(f"{display_path(first)} is already done.")
            return None
        made = write_maps(prediction, targets, folder, title)
        return _summary(
            prediction, first, made, lambda: _measured(prediction, targets[prediction.model.target])
        )


def summary_of_saved(prediction: Prediction, target: str) -> JsonObject:
    """Return what `save_map` did, by counting the pixels of its finished map."""
    sizes = _measured(prediction, target)
    counts = sizes.pixels[list(prediction.model.legend.codes)]
    counts *= sizes.pixels_with_data / (counts.sum() or 1)  # Stored fractions are rounded.
    return _summary(prediction, target, summarise_map(prediction, counts), lambda: sizes)


def _measured(prediction: Prediction, target: str) -> ClassSizes:
    """Read a finished map, but not the space between a mosaic's tiles, which may be vast."""
    mapped = prediction.extent.window
    parts = (window & mapped for window in prediction.scene.data_windows)
    footprints = tuple(part.within(mapped) for part in parts if part.size)
    raster = open_file(target, ReadOptions(classes=True))
    return class_sizes(replace(raster, footprints=footprints))


def _summary(
    prediction: Prediction, output: str, made: MapSummary, measure: Callable[[], ClassSizes]
) -> JsonObject:
    """Add the map's name and each class's hectares. It is measured if its pixels differ in area."""
    classes: list[JsonObject] = [{**entry, "hectares": None} for entry in made["classes"]]
    if classes and has_areas(prediction.grid):
        if each := uniform_hectares(prediction.grid):
            classes = [entry | {"hectares": each * entry["pixels"]} for entry in classes]
        else:
            hectares = measure().hectares
            classes = [entry | {"hectares": hectares[entry["code"]]} for entry in classes]
    classes = [entry | {"pixels": round(entry["pixels"])} for entry in classes]
    return {"output": display_path(output), **made, "classes": classes}


def has_tags(path: str, tags: Mapping[str, str]) -> bool:
    with suppress(HsiscaleError):
        return tags.items() <= open_file(path, ReadOptions()).tags.items()
    return False


def _is_own(path: str, tags: Mapping[str, str]) -> bool:
    """Whether the file is this map, or this scene's from the same training on another processor."""
    if has_tags(path, tags):
        return True
    if TRAINING_TAG not in tags or has_tags(path, {"HSISCALE_MODEL": tags["HSISCALE_MODEL"]}):
        return False
    return has_tags(path, {name: tags[name] for name in (TRAINING_TAG, "HSISCALE_SCENE")})
