"""A scene's predictions, streamed into files."""

import hashlib
import json
import logging
import math
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hsiscale.engine.progress import stage
from hsiscale.errors import SceneError
from hsiscale.grid import Window
from hsiscale.model.trained import Model
from hsiscale.prediction.matching import match_bands, match_values
from hsiscale.prediction.predictor import Predictor, make_predictor
from hsiscale.prediction.tiling import chunk_shape, plan_tiles, predict_tiles
from hsiscale.scenes.scene import Scene
from hsiscale.storage.journal import Journal
from hsiscale.version import __version__
from hsiscale.writers.opening import open_writers
from hsiscale.writers.rasters import Raster

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Prediction:
    """A model made ready for a scene. `side` overrides the size of the chunks."""

    model: Model
    scene: Scene
    predictor: Predictor
    side: int | None = None

    @property
    def tags(self) -> dict[str, str]:
        described = self.model.describe()
        settings = {key: described[key] for key in ("kind", "window", "units", "rank", "smoothing")}
        settings |= described.get("settings", {})
        return {
            "HSISCALE_VERSION": __version__,
            "HSISCALE_MODEL": self.model.id,
            "HSISCALE_SCENE": hashlib.sha256(self.scene.fingerprint.encode()).hexdigest()[:16],
            "HSISCALE_SETTINGS": json.dumps(
                settings | {"min_confidence": self.predictor.min_confidence}
            ),
        }

    def raster(self, layer: str, target: str) -> Raster:
        legend, classes = self.model.legend, layer == "classes"
        return Raster(
            target=target,
            grid=self.scene.grid,
            dtype=legend.dtype if classes else np.dtype(np.float32),
            nodata=legend.nodata if classes else math.nan,
            variable=layer,
            band_names=legend.names if layer == "probabilities" else (layer,),
            legend=legend if classes else None,
            tags=self.tags,
            sparse=bool(self.scene.footprints),
        )


def prepare_prediction(
    model: Model,
    scene: Scene,
    resample: bool = False,
    min_confidence: float = 0.0,
    side: int | None = None,
) -> Prediction:
    match = match_values(model, scene, match_bands(model, scene, resample))
    return Prediction(model, scene, make_predictor(model, match, min_confidence), side)


def write_maps(
    prediction: Prediction, targets: Mapping[str, str], folder: Path, progress: Path | None = None
) -> dict[str, Any]:
    """Write each layer to its target in one pass, and count the pixels of each class.

    Finished tiles are kept in the journal at `progress`, and those already there are reused.
    """
    scene, predictor, layers = prediction.scene, prediction.predictor, tuple(targets)
    shape = chunk_shape(scene, predictor, prediction.side, layers != ("classes",))
    tiles = plan_tiles(scene, predictor.halo, shape)
    job = {
        "scene": repr((scene.fingerprint, scene.grid, scene.nodata)),
        "model": prediction.model.id,
        "settings": repr((layers, shape, predictor.bands, predictor.min_confidence)),
        "version": __version__,
    }
    journal = Journal(progress, job) if progress else None
    finished: Any = () if journal is None else journal
    done = [tile.area for tile in tiles if _key(tile.area) in finished]
    if done:
        log.info(f"Resuming: {len(done):,} of {len(tiles):,} tiles are already done.")
        tiles = [tile for tile in tiles if _key(tile.area) not in finished]
    legend = predictor.legend
    counts = np.zeros(np.iinfo(legend.dtype).max + 1, np.int64)
    rasters = [prediction.raster(layer, target) for layer, target in targets.items()]
    with (
        open_writers(rasters, folder) as opened,
        stage("Predicting", len(tiles) + len(done)) as advance,
    ):

        def write(area: Window, arrays: list[np.ndarray]) -> None:
            for layer, writer, array in zip(layers, opened, arrays, strict=True):
                writer.write(area, array)
                if layer == "classes":
                    counts[:] += np.bincount(array.ravel(), minlength=len(counts))
            advance()

        for area in done:
            write(area, finished[_key(area)])
        with closing(predict_tiles(scene, predictor, tiles, layers)) as results:
            for area, arrays in results:
                if journal is not None:
                    journal[_key(area)] = arrays
                write(area, arrays)
        classified = int(counts[list(legend.codes)].sum())
        if "classes" in layers and not classified and not predictor.min_confidence:
            raise SceneError(f"{scene.name} has no pixel with data in all the model's bands.")
    return {
        "width": scene.grid.width,
        "height": scene.grid.height,
        "classified_pixels": classified,
        "nodata_pixels": scene.grid.window.size - classified,
        "classes": [entry | {"pixels": int(counts[entry["code"]])} for entry in legend.to_json()],
    }


def _key(area: Window) -> str:
    return " ".join(map(str, area))
