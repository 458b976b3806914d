"""`predict`, for one scene or a batch."""

import itertools
import logging
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from hsiscale.errors import HsiscaleError
from hsiscale.jobs.targets import MapOptions, Targets, distinct
from hsiscale.model.store import open_model
from hsiscale.model.trained import Model
from hsiscale.prediction.maps import prepare_prediction, write_maps
from hsiscale.scenes.combining import stack
from hsiscale.scenes.formats import gdal
from hsiscale.scenes.opening import SceneOptions, by_grid, open_scenes
from hsiscale.scenes.probing import check_readable
from hsiscale.scenes.scene import Scene
from hsiscale.storage.outputs import workspace
from hsiscale.storage.paths import absolute, display_path, expand, stem_of, suffix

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
    maps.check_folders()
    targets = Targets(expand([*files, model_path, *filter(None, [options.mask])]), overwrite)
    written, failed = [], list[dict[str, str]]()

    def fail(name: str, error: HsiscaleError) -> None:
        if len(files) == 1:
            raise error
        log.error(f"{name}: {error}")
        failed.append({"scene": name, "error": str(error)})

    each = maps.each and len(files) > 1
    scenes = _batch(files, model, options, fail) if each else open_scenes(files, options)
    several = each or len(scenes) > 1
    targets.taken += [file for scene in scenes for file in scene.files]
    # Named over all the files, so that a failure renames no other scene's map.
    stems = dict(zip(files, distinct([stem_of(path) for path in files]), strict=True))
    for scene in scenes:
        try:
            check_readable([scene])
            masked = options.masked(scene) if each else scene
            prediction = prepare_prediction(
                model, masked, resample, maps.min_confidence, maps.chunk
            )
            outputs = maps.paths(stems[scene.files[0]], several)
            if several and resume and _finished(outputs, prediction.tags):
                log.info(f"{display_path(absolute(outputs['classes']))} is already done.")
                continue
            outputs = targets.rasters(outputs)
            with workspace(outputs["classes"], resume) as folder:
                counts = write_maps(prediction, outputs, folder, folder / "map-0.resume")
            written.append({"output": display_path(outputs["classes"])} | counts)
        except HsiscaleError as error:
            if not several:
                raise
            fail(scene.name, error)
    return {"maps": written, "failed": failed}


def _batch(files: Sequence[str], model: Model, options: SceneOptions, fail: Any) -> list[Scene]:
    """Each file is a scene, but runs of files on one grid stack to give the model's bands."""
    opened = []
    for path in files:
        try:
            opened.append(options.open(path))
        except HsiscaleError as error:
            fail(display_path(path), error)
    scenes = []
    for group in by_grid(opened):
        ends = np.cumsum([len(file.bands) for file in group])
        cuts = [0, *(np.flatnonzero(ends % len(model.bands) == 0) + 1).tolist()]
        whole = (len(cuts) - 1) * len(model.bands) == ends[-1] and cuts[-1] == len(group)
        scenes += [stack(group[a:b]) for a, b in itertools.pairwise(cuts)] if whole else group
    return scenes


def _finished(outputs: dict[str, str], tags: dict[str, str]) -> bool:
    """Outputs appear only when whole, so one with this run's tags needs nothing more."""
    with suppress(OSError, ValueError):
        return all(tags.items() <= _tags(absolute(p)).items() for p in outputs.values())
    return False


def _tags(path: str) -> dict[str, str]:
    if suffix(path) != ".zarr":
        return gdal.read_tags(path)
    from hsiscale.writers import zarr_store

    return zarr_store.read_tags(path)
