"""A scene's predictions, streamed into files."""

import json
import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import NotRequired, TypedDict

import numpy as np

from hsiscale.errors import (
    ModelError,
    OutsideExtentError,
    SceneError,
    forced_tags,
    forcing,
    is_forcing,
)
from hsiscale.grid import Grid
from hsiscale.model.trained import Model
from hsiscale.options import MapOptions
from hsiscale.prediction.fitness import Fitting
from hsiscale.prediction.matching import match_bands
from hsiscale.prediction.predictor import (
    BY_CLASS,
    Predictor,
    has_probabilities,
    make_predictor,
)
from hsiscale.prediction.seasons import require_same_season
from hsiscale.prediction.tiling import TileTask, chunk_shape, plan_tiles, run_tasks
from hsiscale.scenes.fraction_rasters import FRACTIONS_TAG
from hsiscale.scenes.masks.extent import Extent
from hsiscale.scenes.scene import Scene
from hsiscale.scenes.spectra import Look, looks_at
from hsiscale.storage.versions import unchanged
from hsiscale.version import __version__
from hsiscale.writers.opening import writing_rasters
from hsiscale.writers.probabilities import with_probability_type
from hsiscale.writers.rasters import Raster


class ClassCount(TypedDict):
    code: int
    name: str
    color: str
    pixels: float  # Of fractions, their sum.


class MapSummary(TypedDict):
    """What `--json` says about a map."""

    target: str
    width: int
    height: int
    classified_pixels: int
    nodata_pixels: int
    classes: list[ClassCount]
    filled_pixels: NotRequired[int]  # Those with a class that lacked some of their dates.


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
        """The map's."""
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

    def raster(self, layer: str, target: str) -> Raster:
        """Describe the file that holds a layer."""
        legend = self.model.legend
        is_class_map = layer == "classes"
        fractions_text = json.dumps(legend.to_json())
        raster = Raster(
            target=target,
            grid=self.grid,
            dtype=legend.dtype if is_class_map else np.dtype(np.float32),
            nodata=legend.nodata if is_class_map else math.nan,
            variable=layer,
            band_names=legend.names if layer in BY_CLASS else (layer,),
            legend=legend if is_class_map else None,
            tags=self.tags | ({FRACTIONS_TAG: fractions_text} if layer == "fractions" else {}),
            sparse=bool(self.scene.footprints) or self.extent.polygons is not None,
        )
        if has_probabilities((layer,)):
            return with_probability_type(raster, self.options.probability_type)
        return raster


def require_layers(model: Model, layers: Collection[str], options: MapOptions) -> None:
    wants_probabilities = options.min_confidence or {"probabilities", "confidence"} & {*layers}
    if model.target == "fractions" and wants_probabilities:
        raise ModelError(
            "The model gives cover fractions, which have no probabilities or confidence. "
            "Leave out --probabilities, --confidence and --min-confidence."
        )


def prepare_prediction(
    model: Model,
    scene: Scene,
    options: MapOptions,
    extent: Extent,
    layers: Collection[str] = ("classes",),
    *,
    is_trained_on: bool = False,
    may_be_unlike: bool = False,
) -> Prediction:
    """Find the model's bands in the scene, check that it fits, and fold both into a predictor."""
    require_layers(model, layers, options)
    match = match_bands(model, scene, options.resample)
    if not is_trained_on:
        require_same_season(model, scene, match.nearest_bands)
    may_be_unlike |= options.unknown or list(layers) == ["dissimilarity"]
    fitting = Fitting(
        model,
        match,
        scene.fill_in(match.bands),
        scene.name,
        scene.bands,
        checks_units=not is_trained_on,
        checks_likeness=not may_be_unlike,
    )
    make = partial(make_predictor, model, options=options, dissimilarity="dissimilarity" in layers)
    tags = forced_tags(model.record.get("tags", {}))
    check = partial(_checked_predictor, fitting, make, tags, is_forcing())
    prediction = Prediction(model, scene, make(fitting.declared()), options, extent, tags, check)
    return prediction if scene.reader.lazy else prediction.checked()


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
    prediction: Prediction, targets: Mapping[str, str], folder: Path, title: str = "Mapping"
) -> MapSummary:
    """Write each layer to its target in one pass, and count the pixels of each class.

    `folder` keeps the finished tiles, and those that are there already are reused.
    """
    scene = prediction.scene
    predictor = prediction.predictor
    layers = tuple(targets)
    shape = chunk_shape(
        scene, predictor, prediction.options.chunk, with_probabilities=has_probabilities(layers)
    )
    tiles = plan_tiles(scene, predictor.halo, shape, prediction.extent)
    rasters = [prediction.raster(layer, target) for layer, target in targets.items()]
    job = {
        "scene": repr((scene.fingerprint, scene.grid, scene.nodata)),
        "model": prediction.model.id,
        "settings": repr((shape, predictor.bands, prediction.tags["HSISCALE_SETTINGS"])),
    }
    with writing_rasters(title, rasters, folder, job, len(tiles)) as spool:
        remaining = [tile for tile in tiles if tile.in_map not in spool.done]
        task = TileTask(scene, predictor, layers, spool.writing)
        with unchanged(scene.versions):
            spool.extend(run_tasks(task.encode, task, scene, remaining))
        # Checked before the files are made, so that an empty map never appears.
        drops_pixels = predictor.unknown or predictor.min_confidence > 0
        if prediction.model.target in layers and not spool.counts.any() and not drops_pixels:
            if prediction.is_cropped:
                raise OutsideExtentError(f"{scene.name} has no pixel with data in the extent.")
            raise SceneError(f"{scene.name} has no pixel with data in all the model's bands.")
        summary = summarise_map(prediction, spool.counts)
        if predictor.gaps:
            summary["filled_pixels"] = int(spool.filled)
        return summary


def summarise_map(prediction: Prediction, counts: np.ndarray) -> MapSummary:
    """`counts` has the pixels of each class in turn, or what its fractions add up to.

    It is empty if neither were written.
    """
    grid = prediction.grid
    classes = [
        ClassCount(code=code, name=name, color=colour, pixels=float(count))
        for (code, name, colour), count in zip(prediction.predictor.legend, counts, strict=False)
    ]
    classified = round(counts.sum())
    return MapSummary(
        target=prediction.model.target,
        width=grid.width,
        height=grid.height,
        classified_pixels=classified,
        nodata_pixels=grid.window.size - classified,
        classes=classes,
    )
