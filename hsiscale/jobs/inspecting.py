"""`info`, `explain` and `convert`."""

from collections.abc import Sequence

from hsiscale.assessment import explanation
from hsiscale.jobs import JsonObject
from hsiscale.jobs.reports import write_report
from hsiscale.jobs.targets import Targets
from hsiscale.model.store import open_model
from hsiscale.reporting.content import REPORT_SUFFIXES
from hsiscale.reporting.descriptions import describe_files, describe_scene
from hsiscale.scenes.opening import SceneOptions, open_one
from hsiscale.scenes.probing import check_readable
from hsiscale.storage.paths import display_path, expand, file_name


def info(paths: Sequence[str], options: SceneOptions) -> JsonObject:
    """Describe a model, a scene or a map."""
    return describe_files(paths, options)


def explain(
    path: str, *, top: int | None, select: int | None, report: str | None, overwrite: bool
) -> JsonObject:
    """List a model's `top` bands, and `select` so many that are not alike."""
    report = Targets(expand(path), overwrite).claim_optional(report, REPORT_SUFFIXES)
    model = open_model(path)
    explained = explanation.explain(model)
    if report:
        write_report(report, title=f"Model {file_name(path)}", model=model)
    result = explained.to_dict(top)
    if select:
        result["selected"] = explained.select(select)
    result["report"] = display_path(report) if report else None
    return result


def convert(
    paths: Sequence[str], options: SceneOptions, output: str, *, chunk: int | None, overwrite: bool
) -> JsonObject:
    """Write a scene as a Zarr cube."""
    from hsiscale.writers.zarr_store import write_cube

    scene = open_one(paths, options)
    target = Targets(scene.files, overwrite).claim(output, (".zarr",))
    check_readable([scene])
    write_cube(scene, target, chunk)
    return describe_scene(scene) | {"output": display_path(target)}
