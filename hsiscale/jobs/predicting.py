"""`predict`, for one scene or a batch."""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress

from hsiscale.engine.batches import run_batch
from hsiscale.errors import HsiscaleError
from hsiscale.jobs import JsonObject
from hsiscale.jobs.targets import MapOptions, Targets, distinct_stems
from hsiscale.model.store import open_model
from hsiscale.model.trained import Model
from hsiscale.prediction.maps import prepare_prediction, write_maps
from hsiscale.prediction.predictor import check_rules
from hsiscale.scenes.combining.stacking import stack
from hsiscale.scenes.edges import forget_edges
from hsiscale.scenes.formats.gdal import dataset as gdal
from hsiscale.scenes.opening import SceneOptions, group_by_grid, open_scenes
from hsiscale.scenes.probing import check_readable
from hsiscale.scenes.scene import Scene
from hsiscale.storage.outputs import workspace
from hsiscale.storage.paths import absolute, display_path, expand, stem_of, suffix
from hsiscale.writers import zarr_store

log = logging.getLogger(__name__)


def predict(
    paths: Sequence[str],
    model_path: str,
    *,
    options: SceneOptions,
    maps: MapOptions,
    overwrite: bool,
    resume: bool,
    resample: bool = False,
) -> JsonObject:
    """Map each scene with a saved model.

    In a batch, a scene that fails is listed under `failed`, and the others go on.
    """
    files = expand(paths)
    model = open_model(model_path)
    rules = maps.rules
    check_rules(model, rules)
    maps.check_folders()
    masks = options.mask_files
    targets = Targets(expand([*files, model_path, *masks]), overwrite)
    failed: list[JsonObject] = []

    def record_failure(name: str, error: HsiscaleError) -> None:
        if len(files) == 1:
            raise error
        log.error(f"{name}: {error}")
        failed.append({"scene": name, "error": str(error)})

    is_batch = maps.per_scene and len(files) > 1
    if is_batch:
        scenes = _open_batch(files, model, options, record_failure)
    else:
        scenes = open_scenes(files, options)
    several = is_batch or len(scenes) > 1
    targets.protect(scenes)
    if is_batch:  # `open_scenes` masks its own.
        scenes = _mask_batch(scenes, options, record_failure)
        targets.protect(scenes)  # Their files of cloud flags are known only now.
    # Named over all the files, so that a failure renames no other scene's map.
    stems = dict(zip(files, distinct_stems([stem_of(path) for path in files]), strict=True))

    def map_scene(scene: Scene) -> JsonObject | None:
        """Return the summary of the scene's map, or None if an earlier run made it."""
        prediction = prepare_prediction(
            model,
            scene,
            resample=resample,
            rules=rules,
            side=maps.chunk,
            probability_type=maps.probability_type,
        )
        outputs = maps.paths(stems[scene.files[0]], several)
        if several and resume and _is_finished(outputs, prediction.tags):
            log.info(f"{display_path(absolute(outputs['classes']))} is already done.")
            return None
        outputs = targets.claim_rasters(outputs)
        with workspace(outputs["classes"], resume) as folder:
            summary = write_maps(prediction, outputs, folder, folder / "map-0.resume")
        return {"output": display_path(outputs["classes"]), **summary}

    if several:
        summaries = _map_batch(scenes, map_scene, record_failure)
    else:
        check_readable(scenes)
        summaries = [map_scene(scene) for scene in scenes]
    return {"maps": [summary for summary in summaries if summary], "failed": failed}


def _map_batch(
    scenes: list[Scene],
    map_scene: Callable[[Scene], JsonObject | None],
    record_failure: Callable[[str, HsiscaleError], None],
) -> list[JsonObject | None]:
    """Map several scenes at a time, and return the summaries of those that succeed, in order."""
    scenes = _from_first_readable(scenes, record_failure)
    summaries = []
    try:
        with run_batch("Mapping", map_scene, scenes) as outcomes:
            for scene, outcome in zip(scenes, outcomes, strict=True):
                try:
                    summaries.append(outcome.result())
                except HsiscaleError as error:
                    record_failure(scene.name, error)
    finally:
        forget_edges()
    return summaries


def _from_first_readable(
    scenes: list[Scene], record_failure: Callable[[str, HsiscaleError], None]
) -> list[Scene]:
    """Return the scenes from the first that every worker can read. Those before it have failed.

    One scene shows that the workers are set up well. Asking them all about every scene would take
    longer than mapping a small one, whose own tasks will say if it cannot be read.
    """
    for position, scene in enumerate(scenes):
        try:
            check_readable([scene])
        except HsiscaleError as error:
            record_failure(scene.name, error)
        else:
            return scenes[position:]
    return []


def _open_batch(
    files: Sequence[str],
    model: Model,
    options: SceneOptions,
    record_failure: Callable[[str, HsiscaleError], None],
) -> list[Scene]:
    """Open each file as a scene, except that files on one grid may stack as the model's bands."""
    opened = []
    for path in files:
        try:
            opened.append(options.open(path))
        except HsiscaleError as error:
            record_failure(display_path(path), error)
    return [
        scene for group in group_by_grid(opened) for scene in _stack_runs(group, len(model.bands))
    ]


def _mask_batch(
    scenes: list[Scene], options: SceneOptions, record_failure: Callable[[str, HsiscaleError], None]
) -> list[Scene]:
    """Mask each scene, before any is mapped.

    Reading a vector file silences the warnings of all threads, so it would hide other scenes'.
    """
    masked = []
    for scene in scenes:
        try:
            masked.append(options.masked(scene))
        except HsiscaleError as error:
            record_failure(scene.name, error)
    return masked


def _stack_runs(files: list[Scene], bands: int) -> list[Scene]:
    """Stack consecutive files into scenes of so many bands, if they all divide up that way."""
    runs = []
    run: list[Scene] = []
    for file in files:
        run.append(file)
        if sum(len(member.bands) for member in run) == bands:
            runs.append(run)
            run = []
    files_left_over = bool(run)
    return files if files_left_over else [stack(run) for run in runs]


def _is_finished(outputs: dict[str, str], tags: dict[str, str]) -> bool:
    """Whether every output has this run's tags. That is enough, as they appear only when whole."""
    with suppress(OSError, ValueError):
        return all(tags.items() <= _read_tags(absolute(path)).items() for path in outputs.values())
    return False


def _read_tags(path: str) -> dict[str, str]:
    if suffix(path) != ".zarr":
        return gdal.read_tags(path)
    return zarr_store.read_tags(path)
