"""`explain` and `convert`."""

from hsiscale.assessment import explanation
from hsiscale.model.file import open_model
from hsiscale.options import Replacing
from hsiscale.reporting.content import REPORT_SUFFIXES, ReportContent
from hsiscale.scenes.pieces import check_readable
from hsiscale.scenes.scene import Scene
from hsiscale.storage.claims import one_output
from hsiscale.storage.paths import PathLike, display_path, file_name
from hsiscale.workflow import JsonObject
from hsiscale.workflow.describing import describe_scene
from hsiscale.workflow.reports import write_report


def explain(
    path: str, *, top: int | None, select: int | None, report: str | None, replacing: Replacing
) -> JsonObject:
    """List a model's `top` bands, and `select` so many that are not alike."""
    with one_output(report, REPORT_SUFFIXES, [path], replacing) as destination:
        model = open_model(path)
        if destination:
            write_report(destination, ReportContent(f"Model {file_name(path)}", model=model))
    explained = explanation.explain(model)
    selected = {"selected": explained.select(select)} if select else {}
    return explained.to_dict(top) | selected | {"report": display_path(destination) or None}


def convert(scene: Scene, output: PathLike, chunk: int | None, replacing: Replacing) -> JsonObject:
    """Write a scene as a Zarr cube."""
    from hsiscale.writers.zarr_store import write_cube

    with one_output(output, (".zarr",), scene.files, replacing) as destination:
        check_readable([scene])
        write_cube(scene, destination, chunk)
    return describe_scene(scene) | {"output": display_path(destination)}
