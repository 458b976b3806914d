"""From a prediction to its files. A job that resumes knows its own by their tags."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from hsiscale.assessment.areas import has_areas, hectares_of_any_pixel, uniform_hectares
from hsiscale.assessment.scanning import ClassSizes, class_sizes
from hsiscale.engine.scheduling import beside
from hsiscale.errors import HsiscaleError
from hsiscale.legend import Legend
from hsiscale.prediction.layers import Layer
from hsiscale.prediction.maps import MapCounts, Prediction, write_maps
from hsiscale.scenes.formats import open_file
from hsiscale.scenes.maps import as_map
from hsiscale.scenes.reader import ReadOptions
from hsiscale.scenes.scene import Scene
from hsiscale.storage.claims import Outputs
from hsiscale.storage.paths import display_path
from hsiscale.workflow import ClassSize, MapSummary
from hsiscale.workflow.fitting import TRAINING_TAG
from hsiscale.writers.opening import MAP_JOURNAL

log = logging.getLogger(__name__)


def save_map(
    prediction: Prediction,
    destinations: Mapping[Layer, str],
    outputs: Outputs,
    title: str = "Mapping",
) -> MapSummary | None:
    """Write each layer to its claimed path. Return a summary, or None if a run did so before."""
    prediction = prediction.checked()
    tags = prediction.tags
    first, *_ = destinations.values()
    with outputs.holding(list(destinations.values()), lambda path: _is_own(path, tags)) as folder:
        # A journal is left if the run stopped among the files, which may then lack their legends.
        may_be_done = outputs.resume and not (folder / MAP_JOURNAL).exists()
        if may_be_done and all(
            has_tags(destination, tags) for destination in destinations.values()
        ):
            log.info(f"{display_path(first)} is already done.")
            return None
        with beside(partial(hectares_of_any_pixel, prediction.grid)):  # The summary will ask again.
            counts = write_maps(prediction, destinations, folder, title)
        return _summary(prediction, first, counts)


def summary_of_saved(prediction: Prediction, destination: str) -> MapSummary:
    """Return what `save_map` did, by counting the pixels of its finished map."""
    sizes = _measured(prediction, destination)
    if prediction.model.quantities:
        return _summary(prediction, destination, MapCounts(np.array([sizes.pixels_with_data])))
    counts = sizes.pixels[list(prediction.model.legend.codes)]
    counts *= sizes.pixels_with_data / (counts.sum() or 1)  # Stored fractions are rounded.
    return _summary(prediction, destination, MapCounts(counts))


def _measured(prediction: Prediction, destination: str) -> ClassSizes:
    """Read a finished map, but not the space between a mosaic's tiles, which may be vast."""
    mapped = prediction.extent.window
    parts = (window & mapped for window in prediction.scene.data_windows)
    footprints = tuple(part.within(mapped) for part in parts if part.size)
    raster = as_map(open_file(destination, ReadOptions(classes=True)))
    return class_sizes(replace(raster, footprints=footprints))


def _summary(prediction: Prediction, destination: str, counts: MapCounts) -> MapSummary:
    """The map is measured again only if its pixels differ in area."""
    grid, legend, pixels = prediction.grid, prediction.model.legend, counts.classes
    legend = Legend.of(()) if prediction.model.quantities else legend
    hectares = None
    if len(pixels) and legend and has_areas(grid):
        each = uniform_hectares(grid)
        hectares = (
            each * pixels if each else _measured(prediction, destination).hectares[[*legend.codes]]
        )
    summary = MapSummary(
        output=display_path(destination),
        target=prediction.model.target,
        width=grid.width,
        height=grid.height,
        classified_pixels=round(pixels.sum()),
        nodata_pixels=grid.window.size - round(pixels.sum()),
        classes=sized_classes(legend, pixels, hectares),
    )
    if counts.filled is not None:
        summary["filled_pixels"] = counts.filled
    return summary


def sized_classes(
    legend: Legend, pixels: np.ndarray, hectares: np.ndarray | None
) -> list[ClassSize]:
    areas = [None] * len(legend) if hectares is None else hectares.tolist()
    return [
        ClassSize(code=code, name=name, color=colour, pixels=round(count), hectares=area)
        for (code, name, colour), count, area in zip(legend, pixels, areas, strict=False)
    ]


def measured_classes(raster: Scene, legend: Legend) -> list[ClassSize]:
    sizes, codes = class_sizes(raster), list(legend.codes)
    hectares = sizes.hectares[codes] if has_areas(raster.grid) else None
    return sized_classes(legend, sizes.pixels[codes], hectares)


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
