"""`predict`, for one scene or a batch."""

import logging
from collections import Counter
from collections.abc import Callable, Sequence

from hsiscale.engine.batches import result_of, run_batch
from hsiscale.errors import HsiscaleError, OutsideExtentError, warn
from hsiscale.model.file import open_model
from hsiscale.options import MapFiles, MapOptions, Replacing, SceneOptions
from hsiscale.prediction.dissimilarity import prototypes_of
from hsiscale.prediction.maps import prepare_prediction
from hsiscale.scenes.edges import forget_edges
from hsiscale.scenes.masks.clouds import options_for
from hsiscale.scenes.masks.extent import extent_files, place_on_each
from hsiscale.scenes.opening import mask_files, open_scenes
from hsiscale.scenes.pieces import check_readable
from hsiscale.scenes.scene import Scene
from hsiscale.storage.claims import Outputs
from hsiscale.storage.paths import expand, stem_of
from hsiscale.targets import TARGETS
from hsiscale.workflow import MapSummary, Predicted
from hsiscale.workflow.batches import RecordFailure, open_batch
from hsiscale.workflow.map_paths import (
    check_folders,
    claim_layers,
    distinct_stems,
    is_per_scene,
    layer_paths,
    require_layers,
)
from hsiscale.workflow.mapping import save_map, summary_of_saved

log = logging.getLogger(__name__)


def predict(
    paths: Sequence[str],
    model_path: str,
    reading: SceneOptions,
    files: MapFiles,
    options: MapOptions,
    replacing: Replacing,
) -> Predicted:
    """Map each scene with a saved model.

    In a batch, a scene that fails is listed under `failed`, and the others go on.
    """
    paths = expand(paths)
    model = open_model(model_path)
    if options.unknown or files.dissimilarity:
        prototypes_of(model)  # Refuses an old model once, and not for every scene.
    target = TARGETS[model.target]
    require_layers(files, options, target)
    check_folders(files, target)
    reading = options_for(model.legend, reading)
    overlays = [*mask_files(reading), *extent_files(options.extent)]
    outputs = Outputs([*paths, model_path, *overlays], replacing)
    failed: list[dict[str, str]] = []

    def record_failure(name: str, error: HsiscaleError) -> None:
        if isinstance(error, OutsideExtentError):
            warn(str(error))
        else:
            log.error(f"{name}: {error}")
            failed.append({"scene": name, "error": str(error)})

    is_batch = (is_per_scene(files) or reading.separate) and len(paths) > 1
    if is_batch:
        scenes = open_batch(paths, model, reading, record_failure)
    else:
        scenes = open_scenes(paths, reading, model=model)
    several = is_batch or len(scenes) > 1
    outputs.protect(file for scene in scenes for file in scene.files)
    placed = zip(scenes, place_on_each(options.extent, scenes) if scenes else [], strict=True)
    extents = {scene: extent for scene, extent in placed if extent}
    # Named over all the files, so that a failure renames no other scene's map.
    stems = dict(zip(paths, distinct_stems([stem_of(path) for path in paths]), strict=True))

    uses = Counter(file for scene in scenes for file in set(scene.files))

    def stem(scene: Scene) -> str:
        """Return that of the scene's first file, but for one that others share, such as heights."""
        return stems[min((file for file in scene.files if file in stems), key=uses.__getitem__)]

    def map_scene(scene: Scene) -> MapSummary | None:
        """Return the summary of the scene's map. A batch lists only those that it makes."""
        destinations = claim_layers(outputs, layer_paths(files, stem(scene), several, target))
        prediction = prepare_prediction(model, scene, options, extents[scene], destinations)
        summary = save_map(prediction, destinations, outputs)
        return (
            summary
            if summary or several
            else summary_of_saved(prediction, destinations[target.layers[0]])
        )

    if several:
        summaries = _map_batch(list(extents), map_scene, record_failure)
    else:
        check_readable(scenes)
        summaries = [map_scene(scene) for scene in scenes]
    return {"maps": [summary for summary in summaries if summary], "failed": failed}


def _map_batch(
    scenes: list[Scene],
    map_scene: Callable[[Scene], MapSummary | None],
    record_failure: RecordFailure,
) -> list[MapSummary | None]:
    """Map several scenes at a time, and return the summaries of those that succeed, in order."""
    scenes = _from_first_readable(scenes, record_failure)
    summaries = []
    try:
        with run_batch("Mapping", map_scene, scenes) as outcomes:
            for scene, outcome in zip(scenes, outcomes, strict=True):
                try:
                    summaries.append(result_of(outcome))
                except HsiscaleError as error:
                    record_failure(scene.name, error)
    finally:
        forget_edges()
    return summaries


def _from_first_readable(scenes: list[Scene], record_failure: RecordFailure) -> list[Scene]:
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
