"""What `info` says of scenes, maps, libraries and models."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hsiscale.bands import wavelengths
from hsiscale.errors import warn
from hsiscale.legend import Legend
from hsiscale.libraries.reading import Library, is_library, read_library
from hsiscale.model.file import MODEL_SUFFIXES, open_model
from hsiscale.options import Replacing, SceneOptions
from hsiscale.scenes.formats.envi_image import HeaderOnlyError
from hsiscale.scenes.formats.polygon_maps import is_polygons, open_polygon_map
from hsiscale.scenes.maps import as_map, declared_legend
from hsiscale.scenes.opening import open_one, open_scenes
from hsiscale.scenes.scene import Scene
from hsiscale.scenes.spectra import empty_bands, looks_at
from hsiscale.storage.paths import PathLike, Paths, expand, suffix
from hsiscale.workflow.first_look import write_pictures
from hsiscale.workflow.mapping import measured_classes


def describe_files(
    paths: Paths,
    options: SceneOptions,
    fields: Sequence[str] = (),
    picture: PathLike | None = None,
    replacing: Replacing | None = None,
) -> dict[str, Any]:
    """Describe a model, a library or a scene. Scenes on different grids are under `scenes`."""
    files = expand(paths)
    options = replace(options, keep_clouds=not options.drop_clouds)
    if picture:
        scene = open_one(files, options)
        written = write_pictures(scene, picture, replacing or Replacing())
        return describe_sampled(scene) | {"picture": written}
    if len(files) == 1 and suffix(files[0]) in MODEL_SUFFIXES:
        model = open_model(files[0])
        return model.describe() | {"wavelengths": wavelengths(model.bands)}
    if len(files) == 1 and suffix(files[0]) == ".gpkg" and is_polygons(files[0]):
        return describe_sampled(open_polygon_map(files[0]))
    if all(map(is_library, files)):
        return describe_library(read_library(files, fields, as_labels=False))
    try:
        scenes = open_scenes(files, options)
    except HeaderOnlyError as error:
        if len(files) > 1:
            raise
        warn(str(error))
        return describe_scene(error.scene) | {"classes": []}
    descriptions = [describe_sampled(scene) for scene in scenes]
    return descriptions[0] if len(descriptions) == 1 else {"scenes": descriptions}


def describe_library(library: Library) -> dict[str, Any]:
    """Its `wavelengths` are all that any spectrum has, and its `fields` may hold classes."""
    classes = [value for value in library.classes if value is not None]
    counts = Counter(library.names.get(value) or str(value) for value in classes)
    stated = [part.wavelengths for part in library.parts if part.wavelengths is not None]
    is_one_list = all(np.array_equal(of_part, stated[0]) for of_part in stated)
    centres = stated and (stated[0] if is_one_list else np.unique(np.concatenate(stated))).tolist()
    values = [part.values[np.isfinite(part.values)] for part in library.parts]
    return {
        "name": library.name,
        "spectra": len(library.classes),
        "bands": len(centres) or library.parts[0].values.shape[1],
        "wavelengths": centres or None,
        "largest_value": max((float(part.max()) for part in values if len(part)), default=None),
        "fields": list(dict.fromkeys(field for part in library.parts for field in part.columns)),
        "classes": [{"name": name, "spectra": count} for name, count in sorted(counts.items())],
    }


def describe_sampled(scene: Scene) -> dict[str, Any]:
    """Describe a scene, from a sample that shows its empty bands. A map is read whole."""
    samples = (look.spectra for look in looks_at(scene, scene.all_bands))
    spectra = next(filter(len, samples), np.zeros(0))
    described = describe_scene(scene, empty=empty_bands(spectra, scene.all_bands))
    if legend := declared_legend(scene):
        described["classes"] = measured_classes(as_map(scene), legend)
    return described


def describe_scene(scene: Scene, empty: Sequence[int] = ()) -> dict[str, Any]:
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
        "classes": (declared_legend(scene) or Legend.of(())).to_json(),
    }
