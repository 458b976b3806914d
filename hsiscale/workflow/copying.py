"""From a raster that the caller computed to a file of classes or of values."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hsiscale.assessment.scanning import classified_pixels, scan_planes
from hsiscale.engine.scheduling import stream_results
from hsiscale.errors import OutputError
from hsiscale.grid import Window
from hsiscale.legend import Legend
from hsiscale.scenes.class_rasters import unlabelled_value
from hsiscale.scenes.nodata import as_floats
from hsiscale.scenes.pieces import load_piece, reading_job
from hsiscale.scenes.reader import Piece
from hsiscale.scenes.scene import Scene
from hsiscale.storage.claims import Outputs
from hsiscale.storage.versions import unchanged
from hsiscale.workflow.mapping import has_tags
from hsiscale.writers.blocks import BlockMaker
from hsiscale.writers.opening import writing_rasters
from hsiscale.writers.parcels import Parcel, Writing
from hsiscale.writers.probabilities import with_probability_type
from hsiscale.writers.rasters import Layout, Raster

_ARRAY_TAG = "HSISCALE_ARRAY"  # Its other tags are those of the map that it was computed from.
_PROBABILITY_SLACK = 0.001  # Rounding can leave a probability just outside 0 to 1.


def save_raster(
    scene: Scene,
    target: str,
    outputs: Outputs,
    *,
    variable: str,
    band_names: Sequence[str],
    probability_type: str,
) -> None:
    """Write the raster to a claimed target. `variable` is its name in a Zarr store."""
    with outputs.holding([target], lambda path: has_tags(path, {_ARRAY_TAG: scene.id})) as folder:
        raster = _describe_raster(scene, target, variable, band_names)
        if outputs.resume:  # Only then, so that the file does not depend on the array's chunks.
            raster = replace(raster, tags={**raster.tags, _ARRAY_TAG: scene.id})
        if raster.legend is None:
            raster = with_probability_type(raster, probability_type)
        shape = scene.chunk_shape()
        windows = scene.cells(*shape)
        job = {"array": scene.fingerprint, "settings": repr((shape, raster.legend))}
        unlabelled = unlabelled_value(scene)
        with writing_rasters("Writing", [raster], folder, job, len(windows)) as spool:
            jobs = [
                reading_job(
                    _encode,
                    [scene.piece(window, scene.all_bands)],
                    window,
                    spool.writing,
                    unlabelled,
                )
                for window in windows
                if window not in spool.done
            ]
            with unchanged(scene.versions):
                spool.extend(stream_results(jobs))


def _describe_raster(scene: Scene, target: str, variable: str, names: Sequence[str]) -> Raster:
    """Decide what the file will hold: classes with a legend, or bands of float32."""
    if len(scene.bands) == 1 and (scene.class_names or scene.dtype.kind in "iu"):
        legend = _find_legend(scene)
        return Raster(
            target=target,
            grid=scene.grid,
            dtype=legend.dtype,
            nodata=legend.nodata,
            variable="classes",
            band_names=("classes",),
            legend=legend,
            tags=scene.tags,
        )
    if len(names) != len(scene.bands):
        names = [str(band + 1) for band in scene.all_bands]
    return Raster(
        target=target,
        grid=scene.grid,
        dtype=np.dtype(np.float32),
        nodata=math.nan,
        variable=variable,
        band_names=tuple(names),
        tags=scene.tags,
    )


def _find_legend(scene: Scene) -> Legend:
    """Return the legend that a map declares, or else one of the codes that it holds."""
    if len(scene.class_names) > 1:  # A single name may be only the one that `write_map` gives 0.
        codes = set(scene.class_names)
    else:
        codes = set()
        for window, plane in scan_planes("Finding classes", scene):
            _, _, found = classified_pixels(scene, window, plane)
            codes.update(np.unique(found).tolist())
    # Even a map of nodata alone needs a class in its legend.
    return Legend.of(codes or [1], scene.class_names, scene.class_colours)


def _encode(
    pieces: list[Piece], window: Window, writing: Writing, unlabelled: float | None
) -> Parcel:
    """Read a window, check that the file can hold its values, and return it as blocks."""
    (piece,) = pieces
    (layout,) = writing.layouts
    values = as_floats(load_piece(piece), piece.nodata)
    if layout.codes:
        values = _as_classes(values, layout, unlabelled)
    elif layout.scale:
        _require_probabilities(values)
    maker = BlockMaker(writing)
    maker.add(window, [values])
    return maker.parcel()


def _require_probabilities(values: np.ndarray) -> None:
    strays = values[(values < -_PROBABILITY_SLACK) | (values > 1 + _PROBABILITY_SLACK)]
    if len(strays):
        raise OutputError(
            f"The map holds the value {strays[0]:g}, and an integer --probability-type holds only "
            "values from 0 to 1. Use float32."
        )


def _as_classes(values: np.ndarray, layout: Layout, unlabelled: float | None) -> np.ndarray:
    """Return values in the file's type and nodata, and refuse codes that its legend lacks."""
    known = np.isin(values, layout.codes)
    blank = ~np.isfinite(values) | (values == unlabelled) | (values == layout.nodata)
    strays = values[~known & ~blank]
    if len(strays):
        raise OutputError(
            f"The map holds the value {strays[0]:g}, which is not in its legend. "
            "Update or delete its `legend` attribute."
        )
    return np.where(known, values, layout.nodata).astype(layout.dtype)
