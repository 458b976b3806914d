"""`finish`: join maps, merge classes, sieve and crop, and write a raster or polygons."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from hsiscale.assessment.matching import MERGED_TAG, merged_tag
from hsiscale.assessment.scanning import scan, scanned_legend
from hsiscale.errors import HsiscaleError, OutsideExtentError, SettingsError, forced_tags
from hsiscale.finishing.joining import joined
from hsiscale.finishing.merging import Merging, cropped, merged
from hsiscale.finishing.polygons import trace_patches
from hsiscale.finishing.sieving import least_pixels
from hsiscale.legend import Legend
from hsiscale.options import FinishOptions, Replacing
from hsiscale.scenes.formats.polygon_maps import LAYER, tags_of_polygons
from hsiscale.scenes.maps import legend_of_map
from hsiscale.scenes.masks.extent import extent_files, place_on_each
from hsiscale.scenes.scene import Scene, reading_tag
from hsiscale.storage import handles
from hsiscale.storage.claims import Outputs
from hsiscale.storage.outputs import RASTER_SUFFIXES
from hsiscale.storage.paths import PathLike, display_path, suffix
from hsiscale.storage.versions import unchanged
from hsiscale.targets import target_of_map
from hsiscale.workflow import Finished, JsonObject
from hsiscale.workflow.assessing import open_map
from hsiscale.workflow.copying import save_raster
from hsiscale.workflow.mapping import measured_classes
from hsiscale.writers.legend_files import polygon_style
from hsiscale.writers.vector_files import VECTOR_SUFFIXES, Batch, VectorLayer, placed, write_layer

_FINISH_TAG = "HSISCALE_FINISH"  # Lists what each finishing did, the first one first.
_JOB_TAG = "HSISCALE_FINISH_ID"  # By which `--resume` knows its own output.


def finish(
    rasters: Sequence[Scene],
    output: PathLike,
    options: FinishOptions,
    extent: object,
    replacing: Replacing,
) -> Finished:
    """The whole map is sieved before it is cropped, so that neighbouring extents fit together."""
    target = target_of_map(rasters[0])
    inputs = [file for raster in rasters for file in raster.files]
    outputs = Outputs([*inputs, *extent_files(extent)], replacing)
    destination = outputs.claim(output, (*RASTER_SUFFIXES, *VECTOR_SUFFIXES))
    as_polygons = suffix(destination) in VECTOR_SUFFIXES
    if not target.has_patches and (as_polygons or options.min_area):
        raise SettingsError(
            f"{rasters[0].name} is no map of classes, so it has no patches to sieve or to trace. "
            "Write a raster, without --min-area; or use `hsiscale zonal`."
        )
    versions = [version for raster in rasters for version in raster.versions]
    with unchanged(versions):
        raster = joined(rasters)
    least = least_pixels(options.min_area, raster.grid) if options.min_area else 0
    (part,) = place_on_each(extent, [raster])
    assert part is not None  # Or it would have raised.
    step = {
        "map": raster.stem,
        "min_area": options.min_area,
        "min_pixels": least or None,
        "extent": None if part.is_all_of(raster) else part.describe(),
    }
    raster = replace(raster, fingerprint=f"{raster.fingerprint} {options} {step}")
    if replacing.resume:
        raster = replace(raster, tags={**raster.tags, _JOB_TAG: raster.id})

    is_own = partial(_is_finished, raster.id)
    with outputs.holding([destination], is_own) as folder, unchanged(versions):
        old_legend = legend_of_map(raster) if rasters[1:] else scanned_legend(raster)
        merging = merged(old_legend, options.merge)
        raster = _with_record(raster, old_legend, merging, step)
        finished = cropped(target.merged(raster, merging, least, folder), part)
        classes = measured_classes(finished, merging.legend) if target.has_classes else []
        if not (any(one["pixels"] for one in classes) or next(scan("Cropping", finished), None)):
            raise OutsideExtentError(
                f"{raster.name} has no data there. Check --extent and --nodata."
            )
        polygons = _write_polygons(finished, merging.legend, destination) if as_polygons else None
        if not as_polygons:
            save_raster(finished, destination, outputs, target.name, merging.legend.names)
        handles.forget_all()  # Windows removes no open file.
    return {
        "output": display_path(destination),
        "target": target.name,
        "classes": classes,
        "polygons": polygons,
    }


def _is_finished(job: str, path: str) -> bool:
    """Only a raster and a GeoPackage can say which job wrote them."""
    with suppress(HsiscaleError):
        return open_map(path).tags.get(_JOB_TAG) == job
    return False


def _with_record(raster: Scene, old: Legend, merging: Merging, step: JsonObject) -> Scene:
    tags = forced_tags(raster.tags)
    with reading_tag(_FINISH_TAG, raster.name):
        tags[_FINISH_TAG] = json.dumps([*json.loads(tags.get(_FINISH_TAG, "[]")), step])
    if merging.legend != old:
        tags[MERGED_TAG] = merged_tag(raster, old, merging.new_codes)
    return replace(raster, tags=tags)


def _write_polygons(raster: Scene, legend: Legend, destination: str) -> int:
    """Return how many there are."""
    grid, names = raster.grid, legend.names_by_code
    counts = []

    def batches() -> Iterator[Batch]:
        for polygons, codes, hectares in trace_patches(raster):
            counts.append(len(codes))
            classes = np.array([names[code] for code in codes.tolist()], object)
            if len(codes):
                yield Batch(
                    placed(polygons, grid), {"class": classes, "code": codes, "hectares": hectares}
                )

    crs = grid.crs if grid.georeferenced else None
    tags = tags_of_polygons(raster, legend)
    write_layer(
        destination, VectorLayer(LAYER, "Polygon", crs, batches(), tags, polygon_style(legend))
    )
    return sum(counts)
