"""A scene's predictions, streamed into files."""

import json
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hsiscale.errors import (
    OutsideExtentError,
    SceneError,
    forced_tags,
    forcing,
    is_forcing,
    warn,
)
from hsiscale.grid import Grid
from hsiscale.model.trained import Model
from hsiscale.options import MapOptions
from hsiscale.prediction.fitness import EmptyBandsError, Fitting
from hsiscale.prediction.layers import DISSIMILARITY, UNCERTAINTY, Layer
from hsiscale.prediction.matching import describe_lacking, match_bands
from hsiscale.prediction.predictor import (
    Predictor,
    make_predictor,
)
from hsiscale.prediction.seasons import require_same_season
from hsiscale.prediction.tiling import TileTask, chunk_shape, plan_tiles, run_tasks
from hsiscale.scenes.maps import UNCERTAINTY_TAG, bands_tag
from hsiscale.scenes.masks.extent import Extent
from hsiscale.scenes.scene import Scene
from hsiscale.scenes.spectra import Look, looks_at
from hsiscale.storage.versions import unchanged
from hsiscale.version import __version__
from hsiscale.writers.opening import writing_rasters
from hsiscale.writers.rasters import Raster, with_probability_type


class MapCounts(NamedTuple):
    """Each class's pixels' worth, if the map itself was written, and those that lacked a date."""

    classes: np.ndarray
    filled: int | None = None


@dataclass(frozen=True, eq=False)
class Prediction:
    """A model made ready for a scene.

    Attributes:
        extent: The part of the scene that the map covers.
        model_tags: The tags of the model, with any checks that were overridden for this scene.
        unchecked: For the caller's Dask array, whose values are checked only when it is computed.
    """

    model: Model
    scene: Scene
    predictor: Predictor
    options: MapOptions
    extent: Extent
    model_tags: Mapping[str, str]
    unchecked: Callable[[Iterable[Look]], tuple[Predictor, dict[str, str]]] | None = None

    def checked(self) -> "Prediction":
        """Return the prediction as a look at the scene settles it."""
        if self.unchecked is None:
            return self
        scene, extent = self.scene, self.extent
        cells = scene.cells(*scene.chunk_shape(), within=extent.window)
        with unchanged(scene.versions):
            looks = looks_at(scene, self.predictor.bands, list(filter(extent.part, cells)))
            predictor, tags = self.unchecked(looks)
        return replace(self, predictor=predictor, model_tags=tags, unchecked=None)

    @property
    def is_cropped(self) -> bool:
        return not self.extent.is_all_of(self.scene)

    @property
    def grid(self) -> Grid:
        """The output's grid, cropped to the extent."""
        return self.scene.grid.part(self.extent.window) if self.is_cropped else self.scene.grid

    @cached_property
    def tags(self) -> dict[str, str]:
        """What the outputs record of how they were made."""
        described = self.model.describe()
        settings = {key: described[key] for key in ("kind", "window", "units", "rank", "smoothing")}
        settings |= described.get("settings", {})
        settings["min_confidence"] = self.options.min_confidence
        if self.options.unknown:
            settings["unknown"] = True
        if self.options.probability_type != "float32":
            settings["probability_type"] = self.options.probability_type
        if self.is_cropped:
            settings["extent"] = self.extent.describe()
        return {
            "HSISCALE_VERSION": __version__,
            "HSISCALE_MODEL": self.model.id,
            "HSISCALE_SCENE": self.scene.id,
            "HSISCALE_SETTINGS": json.dumps(settings),
            **self.model_tags,
        }

    def raster(self, layer: Layer, destination: str) -> Raster:
        """Describe the file that holds a layer."""
        legend = self.model.legend
        tags = self.tags
        if layer.tag:
            ramps = [
                (0, 2 * quantity.error) if layer == UNCERTAINTY else quantity.usual_range
                for quantity in self.model.quantities
            ]
            tags = tags | {layer.tag: bands_tag(legend, ramps)}
        if layer == UNCERTAINTY:
            tags[UNCERTAINTY_TAG] = "standard deviation"
        raster = Raster(
            destination=destination,
            grid=self.grid,
            dtype=layer.dtype(legend),
            nodata=layer.nodata(legend),
            variable=layer.name,
            band_names=layer.band_names(legend),
            legend=legend if layer.has_codes else None,
            tags=tags,
            sparse=bool(self.scene.footprints) or self.extent.polygons is not None,
        )
        if layer.from_probabilities:
            return with_probability_type(raster, self.options.probability_type)
        return raster

    def is_the_map(self, layer: Layer) -> bool:
        """Whether the layer is what the model is for, and no by-product."""
        return layer.name == self.model.target


def prepare_prediction(
    model: Model,
    scene: Scene,
    options: MapOptions,
    extent: Extent,
    layers: Collection[Layer],
    *,
    is_trained_on: bool = False,
    may_be_unlike: bool = False,
    empty: Sequence[int] = (),
) -> Prediction:
    """Find the model's bands in the scene, check that it fits, and fold both into a predictor."""
    match = match_bands(model, scene, options.resample, empty)
    if not is_trained_on:
        require_same_season(model, scene, match.nearest_bands)
    may_be_unlike |= options.unknown or list(layers) == [DISSIMILARITY]
    fitting = Fitting(
        model,
        match,
        scene.fill_in(match.bands),
        scene.name,
        scene.bands,
        checks_units=not is_trained_on,
        checks_likeness=not may_be_unlike,
    )
    make = partial(make_predictor, model, options=options, dissimilarity=DISSIMILARITY in layers)
    tags = forced_tags(model.record.get("tags", {}))
    check = partial(_checked_predictor, fitting, make, tags, is_forcing())
    prediction = Prediction(model, scene, make(fitting.declared()), options, extent, tags, check)
    try:
        prediction = prediction if scene.reader.lazy else prediction.checked()
    except EmptyBandsError as error:
        if empty:
            raise
        again = partial(prepare_prediction, may_be_unlike=may_be_unlike, empty=error.bands)
        return again(model, scene, options, extent, layers, is_trained_on=is_trained_on)
    if match.lacking:
        filled = describe_lacking(model, match.lacking)
        warn(f"{scene.name} lacks {filled}. The other bands stand in, which changes little.")
    return prediction


def _checked_predictor(
    fitting: Fitting,
    make: Callable[..., Predictor],
    tags: Mapping[str, str],
    force: bool,
    looks: Iterable[Look],
) -> tuple[Predictor, dict[str, str]]:
    """This may run much later, in a task of the caller's graph."""
    with forcing(force):
        match, fill = fitting.settled_by(looks)
        return make(match, fill=fill), forced_tags(tags)


def write_maps(
    prediction: Prediction, destinations: Mapping[Layer, str], folder: Path, title: str = "Mapping"
) -> MapCounts:
    """Write each layer to its destination in one pass, and count the pixels of each class.

    `folder` keeps the finished tiles, and those that are there already are reused.
    """
    scene = prediction.scene
    predictor = prediction.predictor
    layers = tuple(destinations)
    with_probabilities = any(layer.needs_scores for layer in layers)
    shape = chunk_shape(scene, predictor, prediction.options.chunk, with_probabilities)
    tiles = plan_tiles(scene, predictor.halo, shape, prediction.extent)
    rasters = [prediction.raster(layer, destination) for layer, destination in destinations.items()]
    job = {
        "scene": repr((scene.fingerprint, scene.grid, scene.nodata)),
        "model": prediction.model.id,
        "settings": repr((shape, predictor.bands, prediction.tags["HSISCALE_SETTINGS"])),
    }
    with writing_rasters(title, rasters, folder, job, len(tiles)) as staging:
        remaining = [tile for tile in tiles if tile.in_map not in staging.done]
        task = TileTask(scene, predictor, layers, staging.writing)
        with unchanged(scene.versions):
            staging.extend(run_tasks(task.encode, task, scene, remaining))
        # Checked before the files are made, so that an empty map never appears.
        drops_pixels = predictor.unknown or predictor.min_confidence > 0
        if prediction.is_the_map(layers[0]) and not staging.counts.any() and not drops_pixels:
            if prediction.is_cropped:
                raise OutsideExtentError(f"{scene.name} has no pixel with data in the extent.")
            raise SceneError(f"{scene.name} has no pixel with data in all the model's bands.")
        return MapCounts(staging.counts, int(staging.filled) if predictor.gaps else None)
