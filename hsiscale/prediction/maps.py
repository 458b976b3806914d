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
from hsiscale.grid import Window
from hsiscale.model.trained import Model
from hsiscale.prediction.matching import match_bands, match_values
from hsiscale.prediction.predictor import (
    PLAIN,
    MapRules,
    Predictor,
    has_probabilities,
    make_predictor,
)
from hsiscale.prediction.tiling import Tile, chunk_shape, plan_tiles, predict_tiles
from hsiscale.scenes.scene import Scene
from hsiscale.storage.journal import Journal
from hsiscale.version import __version__
from hsiscale.writers.opening import open_writers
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
    """A model made ready for a scene. `side` overrides the size of the chunks."""

    model: Model
    scene: Scene
    predictor: Predictor
    side: int | None = None

    @property
    def tags(self) -> dict[str, str]:
        """What the outputs record of how they were made."""
        described = self.model.describe()
        settings = {key: described[key] for key in ("kind", "window", "units", "rank", "smoothing")}
        settings |= described.get("settings", {})
        settings["min_confidence"] = self.predictor.rules.min_confidence
        if self.predictor.rules.unknown:
            settings["unknown"] = True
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
        return Raster(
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


def prepare_prediction(
    model: Model,
    scene: Scene,
    *,
    resample: bool = False,
    rules: MapRules = PLAIN,
    side: int | None = None,
) -> Prediction:
    """Find the model's bands in the scene, check their values, and fold both into a predictor."""
    match = match_bands(model, scene, resample)
    match = match_values(model, scene, match)
    return Prediction(model, scene, make_predictor(model, match, rules), side)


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
    journal = _open_journal(journal_path, prediction, layers, shape) if journal_path else None
    rasters = [prediction.raster(layer, target) for layer, target in targets.items()]
    done, remaining = _split_by_progress(tiles, journal)
    counts = np.zeros(np.iinfo(predictor.legend.dtype).max + 1, np.int64)  # Of pixels, by code.

    with open_writers(rasters, folder) as writers, stage(title, len(tiles)) as advance:

        def write(area: Window, arrays: list[np.ndarray]) -> None:
            for layer, writer, array in zip(layers, writers, arrays, strict=True):
                writer.write(area, array)
                if layer == "classes":
                    counts[:] += np.bincount(array.ravel(), minlength=len(counts))
            advance()

        if journal is not None:
            for tile in done:
                write(tile.area, journal[_journal_key(tile.area)])
        with closing(predict_tiles(scene, predictor, remaining, layers)) as results:
            for area, arrays in results:
                if journal is not None:
                    journal[_journal_key(area)] = arrays
                write(area, arrays)

        # Checked before the writers close, so that an empty map never appears.
        summary = _summarise(prediction, counts)
        is_empty = "classes" in layers and not summary["classified_pixels"]
        if is_empty and not predictor.rules.drops_pixels:
            raise SceneError(f"{scene.name} has no pixel with data in all the model's bands.")
    return summary


def _open_journal(
    path: Path, prediction: Prediction, layers: tuple[str, ...], shape: tuple[int, int]
) -> Journal:
    """Open the journal of finished tiles, which refuses to resume any other work than this."""
    scene = prediction.scene
    predictor = prediction.predictor
    job = {
        "scene": repr((scene.fingerprint, scene.grid, scene.nodata)),
        "model": prediction.model.id,
        "settings": repr((layers, shape, predictor.bands, predictor.rules)),
        "version": __version__,
    }
    return Journal(path, job)


def _split_by_progress(tiles: list[Tile], journal: Journal | None) -> tuple[list[Tile], list[Tile]]:
    """Return the tiles that the journal holds, and those that remain."""
    done, remaining = [], []
    for tile in tiles:
        if journal is not None and _journal_key(tile.area) in journal:
            done.append(tile)
        else:
            remaining.append(tile)
    if done:
        log.info(f"Resuming: {len(done):,} of {len(tiles):,} tiles are already done.")
    return done, remaining


def _journal_key(area: Window) -> str:
    """Return the name of a tile in the journal."""
    return " ".join(map(str, area))


def _summarise(prediction: Prediction, counts: np.ndarray) -> MapSummary:
    grid = prediction.scene.grid
    classes = [
        ClassCount(code=code, name=name, color=colour, pixels=int(counts[code]))
        for code, name, colour in prediction.predictor.legend
    ]
    classified = sum(entry["pixels"] for entry in classes)
    return MapSummary(
        width=grid.width,
        height=grid.height,
        classified_pixels=classified,
        nodata_pixels=grid.window.size - classified,
        classes=classes,
    )
