"""A scene's predictions, streamed into files."""

import hashlib
import json
import logging
import math
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict

import numpy as np

from hsiscale.engine.progress import stage
from hsiscale.errors import SceneError
from hsiscale.model.trained import Model
from hsiscale.prediction.matching import match_bands, match_values
from hsiscale.prediction.predictor import (
    PLAIN,
    MapRules,
    Predictor,
    has_probabilities,
    make_predictor,
)
from hsiscale.prediction.tiling import chunk_shape, encode_tiles, plan_tiles
from hsiscale.scenes.scene import Scene
from hsiscale.storage.journal import Journal
from hsiscale.version import __version__
from hsiscale.writers.opening import writing_rasters
from hsiscale.writers.probabilities import with_probability_type
from hsiscale.writers.rasters import Raster

log = logging.getLogger(__name__)


class ClassCount(TypedDict):
    code: int
    name: str
    color: str
    pixels: int


class MapSummary(TypedDict):
    """What `--json` says about a map."""

    width: int
    height: int
    classified_pixels: int
    nodata_pixels: int
    classes: list[ClassCount]


@dataclass(frozen=True, eq=False)
class Prediction:
    """A model made ready for a scene.

    Attributes:
        side: Overrides the size of the chunks.
        probability_type: How files store the probabilities and the confidence.
    """

    model: Model
    scene: Scene
    predictor: Predictor
    side: int | None = None
    probability_type: str = "float32"

    @property
    def tags(self) -> dict[str, str]:
        """What the outputs record of how they were made."""
        described = self.model.describe()
        settings = {key: described[key] for key in ("kind", "window", "units", "rank", "smoothing")}
        settings |= described.get("settings", {})
        settings["min_confidence"] = self.predictor.rules.min_confidence
        if self.predictor.rules.unknown:
            settings["unknown"] = True
        if self.probability_type != "float32":
            settings["probability_type"] = self.probability_type
        return {
            "HSISCALE_VERSION": __version__,
            "HSISCALE_MODEL": self.model.id,
            "HSISCALE_SCENE": hashlib.sha256(self.scene.fingerprint.encode()).hexdigest()[:16],
            "HSISCALE_SETTINGS": json.dumps(settings),
        }

    def raster(self, layer: str, target: str) -> Raster:
        """Describe the file that holds a layer."""
        legend = self.model.legend
        is_class_map = layer == "classes"
        raster = Raster(
            target=target,
            grid=self.scene.grid,
            dtype=legend.dtype if is_class_map else np.dtype(np.float32),
            nodata=legend.nodata if is_class_map else math.nan,
            variable=layer,
            band_names=legend.names if layer == "probabilities" else (layer,),
            legend=legend if is_class_map else None,
            tags=self.tags,
            sparse=bool(self.scene.footprints),
        )
        if has_probabilities((layer,)):
            return with_probability_type(raster, self.probability_type)
        return raster


def prepare_prediction(
    model: Model,
    scene: Scene,
    *,
    resample: bool = False,
    rules: MapRules = PLAIN,
    side: int | None = None,
    probability_type: str = "float32",
) -> Prediction:
    """Find the model's bands in the scene, check their values, and fold both into a predictor."""
    match = match_bands(model, scene, resample)
    match = match_values(model, scene, match)
    return Prediction(model, scene, make_predictor(model, match, rules), side, probability_type)


def write_maps(
    prediction: Prediction,
    targets: Mapping[str, str],
    folder: Path,
    journal_path: Path | None = None,
    title: str = "Mapping",
) -> MapSummary:
    """Write each layer to its target in one pass, and count the pixels of each class.

    `folder` holds the files until they are whole. Finished tiles are kept in the journal, and
    those that are already there are reused. `title` names the stage.
    """
    scene = prediction.scene
    predictor = prediction.predictor
    layers = tuple(targets)
    shape = chunk_shape(
        scene, predictor, prediction.side, with_probabilities=has_probabilities(layers)
    )
    tiles = plan_tiles(scene, predictor.halo, shape)
    rasters = [prediction.raster(layer, target) for layer, target in targets.items()]
    journal = _open_journal(journal_path, prediction, rasters, shape) if journal_path else None

    with stage(title, len(tiles)) as advance, writing_rasters(rasters, folder, journal) as spool:
        remaining = [tile for tile in tiles if tile.area not in spool.done]
        if spool.done:
            log.info(f"Resuming: {len(spool.done):,} of {len(tiles):,} tiles are already done.")
        for _ in spool.done:
            advance()
        with closing(encode_tiles(scene, predictor, remaining, layers, spool.layouts)) as parcels:
            for parcel in parcels:
                spool.append(parcel)
                for _ in parcel.areas:
                    advance()

        # Checked before the files are made, so that an empty map never appears.
        summary = _summarise(prediction, spool.counts)
        is_empty = "classes" in layers and not summary["classified_pixels"]
        if is_empty and not predictor.rules.drops_pixels:
            raise SceneError(f"{scene.name} has no pixel with data in all the model's bands.")
    return summary


def _open_journal(
    path: Path, prediction: Prediction, rasters: list[Raster], shape: tuple[int, int]
) -> Journal:
    """Open the journal of finished tiles, which refuses to resume any other work than this."""
    scene = prediction.scene
    predictor = prediction.predictor
    outputs = [(raster.variable, raster.dtype.name, raster.is_zarr) for raster in rasters]
    job = {
        "scene": repr((scene.fingerprint, scene.grid, scene.nodata)),
        "model": prediction.model.id,
        "settings": repr((outputs, shape, predictor.bands, predictor.rules)),
        "version": __version__,
    }
    return Journal(path, job)


def _summarise(prediction: Prediction, counts: np.ndarray) -> MapSummary:
    """`counts` has the pixels of each class in turn, and is empty if no classes were written."""
    grid = prediction.scene.grid
    classes = [
        ClassCount(code=code, name=name, color=colour, pixels=int(count))
        for (code, name, colour), count in zip(prediction.predictor.legend, counts, strict=False)
    ]
    classified = sum(entry["pixels"] for entry in classes)
    return MapSummary(
        width=grid.width,
        height=grid.height,
        classified_pixels=classified,
        nodata_pixels=grid.window.size - classified,
        classes=classes,
    )
