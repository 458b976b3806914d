"""`info`, `explain` and `convert`."""

import math
from collections.abc import Sequence

from hsiscale.assessment import explanation
from hsiscale.bands import wavelengths
from hsiscale.errors import warn
from hsiscale.jobs import JsonObject
from hsiscale.jobs.reports import write_report
from hsiscale.jobs.targets import REPORT_SUFFIXES, Targets
from hsiscale.model.store import MODEL_SUFFIXES, open_model
from hsiscale.scenes.formats.envi import HeaderOnlyError
from hsiscale.scenes.opening import SceneOptions, open_one, open_scenes
from hsiscale.scenes.probing import check_readable
from hsiscale.scenes.scene import Scene
from hsiscale.scenes.spectra import empty_bands, sample_spectra
from hsiscale.storage.paths import display_path, expand, file_name, suffix


def info(paths: Sequence[str], options: SceneOptions) -> JsonObject:
    """Describe a model or a scene. Scenes on different grids are listed under `scenes`."""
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
        return _describe(error.scene)
    descriptions = []
    for scene in scenes:
        spectra = sample_spectra(scene, scene.all_bands, complete=False)
        descriptions.append(_describe(scene, empty=empty_bands(spectra, scene.all_bands)))
    return descriptions[0] if len(descriptions) == 1 else {"scenes": descriptions}


def _describe(scene: Scene, empty: Sequence[int] = ()) -> JsonObject:
    """Describe a scene. The bands that were found `empty` count as bad."""
    grid = scene.grid
    nodata = scene.nodata
    bad = [index for index, band in enumerate(scene.bands) if not band.good or index in empty]
    return {
        "name": scene.name,
        "width": grid.width,
        "height": grid.height,
        "bands": len(scene.bands),
        "modes": dict(scene.modes),
        "dtype": scene.dtype.name,
        # JSON has no NaN and no infinity.
        "nodata": nodata if nodata is None or math.isfinite(nodata) else str(nodata),
        "crs": grid.crs_name,
        "transform": list(grid.transform[:6]),
        "wavelengths": wavelengths(scene.bands),
        "bad_bands": [index + 1 for index in bad],
        "scales": [band.scale for band in scene.bands],
        "offsets": [band.offset for band in scene.bands],
    }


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
    return _describe(scene) | {"output": display_path(target)}
