"""`info`, `explain` and `convert`."""

import math
from collections.abc import Sequence
from typing import Any

from hsiscale.assessment import explanation
from hsiscale.bands import wavelengths
from hsiscale.errors import warn
from hsiscale.jobs.reports import write_report
from hsiscale.jobs.targets import REPORT_SUFFIXES, Targets
from hsiscale.model.store import MODEL_SUFFIXES, open_model
from hsiscale.scenes.formats.envi import HeaderOnlyError
from hsiscale.scenes.opening import SceneOptions, open_one, open_scenes
from hsiscale.scenes.probing import check_readable
from hsiscale.scenes.scene import Scene
from hsiscale.scenes.spectra import empty_bands, sample_spectra
from hsiscale.storage.paths import display_path, expand, file_name, suffix


def info(paths: Sequence[str], options: SceneOptions) -> dict[str, Any]:
    """Scenes on different grids are listed under `scenes`."""
    files = expand(paths)
    if len(files) == 1 and suffix(files[0]) in MODEL_SUFFIXES:
        model = open_model(files[0])
        return model.describe() | {"wavelengths": wavelengths(model.bands)}
    try:
        scenes = open_scenes(files, options)
    except HeaderOnlyError as error:
        if len(files) > 1:
            raise
        warn(str(error))
        return _described(error.scene, [])
    samples = (sample_spectra(scene, scene.all_bands, complete=False) for scene in scenes)
    found = [
        _described(s, empty_bands(x, s.all_bands)) for s, x in zip(scenes, samples, strict=True)
    ]
    return found[0] if len(found) == 1 else {"scenes": found}


def _described(scene: Scene, empty: list[int]) -> dict[str, Any]:
    grid, nodata = scene.grid, scene.nodata
    return {
        "name": scene.name,
        "width": grid.width,
        "height": grid.height,
        "bands": len(scene.bands),
        "modes": dict(scene.modes),
        "dtype": scene.dtype.name,
        "nodata": nodata if nodata is None or math.isfinite(nodata) else str(nodata),
        "crs": grid.crs_name,
        "transform": list(grid.transform[:6]),
        "wavelengths": wavelengths(scene.bands),
        "bad_bands": [i + 1 for i, band in enumerate(scene.bands) if not band.good or i in empty],
        "scales": [band.scale for band in scene.bands],
        "offsets": [band.offset for band in scene.bands],
    }


def explain(
    path: str, top: int | None, select: int | None, report: str | None, overwrite: bool
) -> dict[str, Any]:
    report = Targets(expand(path), overwrite).optional(report, REPORT_SUFFIXES)
    model = open_model(path)
    explained = explanation.explain(model)
    if report:
        write_report(report, title=f"Model {file_name(path)}", model=model)
    selected = {"selected": explained.select(select)} if select else {}
    return explained.to_dict(top) | selected | {"report": report and display_path(report)}


def convert(
    paths: Sequence[str], options: SceneOptions, output: str, chunk: int | None, overwrite: bool
) -> dict[str, Any]:
    from hsiscale.writers.zarr_store import write_cube

    scene = open_one(paths, options)
    target = Targets(scene.files, overwrite).claim(output, (".zarr",))
    check_readable([scene])
    write_cube(scene, target, chunk)
    return _described(scene, []) | {"output": display_path(target)}
