"""`predict`, for one scene or a batch."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from hsiscale.errors import HsiscaleError
from hsiscale.io.combining import stack
from hsiscale.io.formats.gdal import read_tags
from hsiscale.io.models import open_model
from hsiscale.io.opening import SceneOptions, by_grid, open_scenes
from hsiscale.io.outputs import workspace
from hsiscale.io.paths import absolute, expand, shown
from hsiscale.io.probing import check_readable
from hsiscale.io.scene import Scene
from hsiscale.jobs.targets import MapOptions, Targets, distinct
from hsiscale.model.trained import Model
from hsiscale.prediction.maps import prepare, write_maps

log = logging.getLogger(__name__)


def predict(
    paths: Sequence[str],
    model_path: str,
    options: SceneOptions,
    maps: MapOptions,
    overwrite: bool,
    resume: bool,
    resample: bool = False,
) -> dict[str, Any]:
    """In a batch, a scene that fails is listed under `failed`, and the others go on."""
    files, model = expand(paths), open_model(model_path)
    targets = Targets([*files, absolute(model_path)], overwrite)
    written, failed = [], list[dict[str, str]]()

    def fail(name: str, error: HsiscaleError) -> None:
        if len(files) == 1:
            raise error
        log.error(f"{name}: {error}")
        failed.append({"scene": name, "error": str(error)})

    each = maps.each and len(files) > 1
    scenes = _batch(files, model, options, fail) if each else open_scenes(files, options)
    several = each or len(scenes) > 1
    for scene, stem in zip(scenes, distinct([scene.stem for scene in scenes]), strict=True):
        try:
            check_readable([scene])
            prediction = prepare(model, options.masked(scene) if each else scene, resample,
                                 maps.min_confidence, maps.chunk)  # fmt: skip
            outputs = maps.paths(stem, several)
            if several and resume and _finished(outputs, prediction.tags):
                log.info(f"{shown(absolute(outputs['classes']))} is already done.")
                continue
            outputs = targets.rasters(outputs)
            with workspace(outputs["classes"], resume) as folder:
                counts = write_maps(prediction, outputs, folder, folder / "map-0.resume")
            written.append({"output": shown(outputs["classes"])} | counts)
        except HsiscaleError as error:
            if not several:
                raise
            fail(scene.name, error)
    return {"maps": written, "failed": failed}


def _batch(files: Sequence[str], model: Model, options: SceneOptions, fail: Any) -> list[Scene]:
    """Each file is a scene, but files on one grid stack if that gives the model's bands."""
    opened = []
    for path in files:
        try:
            opened.append(options.open(path))
        except HsiscaleError as error:
            fail(shown(path), error)
    scenes = []
    for group in by_grid(opened):
        together = sum(len(file.bands) for file in group) == len(model.bands)
        scenes += [stack(group)] if together else group
    return scenes


def _finished(outputs: dict[str, str], tags: dict[str, str]) -> bool:
    """Outputs appear only when whole, so one with this run's tags needs nothing more."""
    with suppress(OSError):
        return all(tags.items() <= read_tags(absolute(p)).items() for p in outputs.values())
    return False
