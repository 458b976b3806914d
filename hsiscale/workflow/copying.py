"""From a raster that the caller computed to a file of classes or of values."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hsiscale.assessment.scanning import scanned_legend
from hsiscale.engine.scheduling import stream_results
from hsiscale.errors import OutputError
from hsiscale.grid import Window
from hsiscale.scenes.maps import as_map, legend_of_map
from hsiscale.scenes.nodata import as_floats
from hsiscale.scenes.pieces import load_piece, reading_job
from hsiscale.scenes.reader import Piece
from hsiscale.scenes.scene import Scene
from hsiscale.storage.claims import Outputs
from hsiscale.storage.versions import unchanged
from hsiscale.workflow.mapping import has_tags
from hsiscale.writers.blocks import BlockMaker
from hsiscale.writers.encoded_batches import EncodedBatch, Writing
from hsiscale.writers.opening import writing_rasters
from hsiscale.writers.rasters import BlockLayout, Raster, with_probability_type

_ARRAY_TAG = "HSISCALE_ARRAY"  # Its other tags are those of the map that it was computed from.
_PROBABILITY_SLACK = 0.001  # Rounding can leave a probability just outside 0 to 1.


def save_raster(
    scene: Scene,
    destination: str,
    outputs: Outputs,
    variable: str,
    band_names: Sequence[str],
    probability_type: str = "float32",
) -> None:
    """Write the raster to a claimed destination. `variable` is its name in a Zarr store."""
    tag = {_ARRAY_TAG: scene.id}
    with outputs.holding([destination], lambda path: has_tags(path, tag)) as folder:
        if len(scene.bands) == 1 and (scene.class_names or scene.dtype.kind in "iu"):
            scene = as_map(scene, "classes")
        raster = _describe_raster(scene, destination, variable, band_names)
        raster = replace(raster, tags=scene.tags, sparse=bool(scene.footprints))
        if outputs.resume:  # Only then, so that the file does not depend on the array's chunks.
            raster = replace(raster, tags={**raster.tags, **tag})
        if raster.legend is None:
            raster = with_probability_type(raster, probability_type)
        shape = scene.chunk_shape()
        windows = scene.cells(*shape)
        job = {"array": scene.fingerprint, "settings": repr((shape, raster.legend))}
        with writing_rasters("Writing", [raster], folder, job, len(windows)) as staging:
            jobs = [
                reading_job(
                    _encode, [scene.piece(window, scene.all_bands)], window, staging.writing
                )
                for window in windows
                if window not in staging.done
            ]
            with unchanged(scene.versions):
                staging.extend(stream_results(jobs))


def _describe_raster(scene: Scene, destination: str, variable: str, names: Sequence[str]) -> Raster:
    """Decide what the file will hold: classes with a legend, or bands of float32."""
    if scene.holds == "classes":
        legend = legend_of_map(scene) or scanned_legend(scene)
        storage = scene.grid, legend.dtype, legend.nodata
        return Raster(destination, *storage, "classes", band_names=("classes",), legend=legend)
    if len(names) != len(scene.bands):
        names = [str(band + 1) for band in scene.all_bands]
    return Raster(destination, scene.grid, np.dtype(np.float32), math.nan, variable, tuple(names))


def _encode(pieces: list[Piece], window: Window, writing: Writing) -> EncodedBatch:
    """Read a window, check that the file can hold its values, and return it as blocks."""
    (piece,) = pieces
    (layout,) = writing.layouts
    values = as_floats(load_piece(piece), piece.nodata)
    if layout.codes:
        values = _as_classes(values, layout)
    elif layout.scale:
        strays = values[(values < -_PROBABILITY_SLACK) | (values > 1 + _PROBABILITY_SLACK)]
        if len(strays):
            raise OutputError(
                f"The map holds the value {strays[0]:g}, and an integer --probability-type holds "
                "only values from 0 to 1. Use float32."
            )
    maker = BlockMaker(writing)
    maker.add(window, [values])
    return maker.encoded_batch()


def _as_classes(values: np.ndarray, layout: BlockLayout) -> np.ndarray:
    """Return values in the file's type and nodata, and refuse codes that its legend lacks."""
    known = np.isin(values, layout.codes)
    blank = ~np.isfinite(values) | (values == layout.nodata)
    strays = values[~known & ~blank]
    if len(strays):
        raise OutputError(
            f"The map holds the value {strays[0]:g}, which is not in its legend. "
            "Update or delete its `legend` attribute."
        )
    return np.where(known, values, layout.nodata).astype(layout.dtype)
