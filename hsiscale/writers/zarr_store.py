"""Zarr stores that both xarray and GDAL open. docs/outputs.md describes them."""

import json
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from hsiscale.engine.scheduling import Job, run_stage
from hsiscale.errors import OutputError
from hsiscale.grid import Grid, Window
from hsiscale.scenes.arrays.band_metadata import band_coordinates
from hsiscale.scenes.arrays.coordinates import grid_coordinates
from hsiscale.scenes.pieces import load_pieces, reading_job
from hsiscale.scenes.reader import Piece
from hsiscale.scenes.scene import Scene
from hsiscale.storage import outputs
from hsiscale.storage.parts import part_bytes
from hsiscale.storage.paths import is_url
from hsiscale.storage.versions import unchanged
from hsiscale.version import CUBE_FORMAT_VERSION
from hsiscale.writers.encoded_batches import BlockEntry, Writing, read_entries
from hsiscale.writers.encoding import zarr_compressor
from hsiscale.writers.rasters import Raster
from hsiscale.writers.staging import Staging

_CUBE_CHUNK_BYTES = 32 << 20
_LEAST_CUBE_SIDE = 32
_MOST_CUBE_SIDE = 1024
_MOST_JOB_BYTES = 256 << 20


def _create(
    path: Path,
    name: str,
    *,
    grid: Grid,
    leading: Mapping[str, int],
    coords: Mapping[str, tuple],
    attributes: Mapping[str, Any],
    dtype: np.dtype,
    nodata: float | None,
    side: int,
) -> None:
    """Create an empty array in Zarr's version 2, since GDAL cannot read zarr-python's version 3.

    `leading` has the size of each dimension before y and x, and `coords` their coordinates as
    (dimension, values, attributes).
    """
    group = zarr.open_group(path, mode="w", zarr_format=2)
    coords = {**coords, **grid_coordinates(grid)}
    for key, (dimension, values, attrs) in coords.items():
        coordinate = group.create_array(
            key,
            shape=values.shape,
            chunks=values.shape,
            dtype=values.dtype,  # GDAL reads text only of a fixed width.
            fill_value=None,
            attributes=attrs | {"_ARRAY_DIMENSIONS": [dimension] if dimension else []},
        )
        coordinate[...] = values
    dimensions = [*leading, "y", "x"]
    described: dict[str, Any] = {
        **attributes,
        "_ARRAY_DIMENSIONS": dimensions,
        "grid_mapping": "spatial_ref",
        "coordinates": " ".join(key for key in coords if key not in dimensions),
    }
    if grid.crs:
        described["_CRS"] = {"wkt": grid.crs}
    group.create_array(
        name,
        shape=(*leading.values(), grid.height, grid.width),
        chunks=(*leading.values(), min(side, grid.height), min(side, grid.width)),
        dtype=dtype,
        fill_value=nodata,
        order="C",
        compressors=zarr_compressor(),
        attributes=described,
    )


def _seal(path: Path, name: str, least_chunks: int) -> None:
    """Record how many chunks the store has, so that a reader notices if some are lost."""
    chunks = sum(entry[0].isdigit() for entry in os.listdir(path / name))
    if chunks < least_chunks:
        raise OutputError("The workers did not write to this machine's disk. Use a shared folder.")
    array = zarr.open_array(path, path=name, mode="r")
    attrs: dict[str, Any] = {
        "hsiscale_format_version": CUBE_FORMAT_VERSION,
        "hsiscale_chunks": [chunks, *array.shape, *array.chunks],
    }
    zarr.open_group(path, mode="r+").attrs.update(attrs)
    zarr.consolidate_metadata(str(path))


def assemble(raster: Raster, output: int, staging: Staging, folder: Path) -> Path:
    """Make a store in the folder, from one output's blocks, and return it."""
    path = folder / "whole.zarr"
    layout = staging.writing.layouts[output]
    attrs: dict[str, Any] = {key.lower(): value for key, value in raster.tags.items()}
    if raster.legend:
        attrs["legend"] = json.dumps(raster.legend.to_json())
    if raster.scale:
        attrs["scale_factor"] = raster.scale
    if len(raster.band_names) > 1:
        attrs["class_names"] = list(raster.band_names)
    _create(
        path,
        raster.variable,
        grid=raster.grid,
        leading={"class": layout.bands} if layout.bands > 1 else {},
        coords={},
        attributes=attrs,
        dtype=raster.dtype,
        nodata=raster.nodata,
        side=layout.side,
    )
    entries = staging.entries_of(output)
    size = sum(entry.size for entry in entries)
    step = max(len(entries) * part_bytes(size) // (size or 1), 1)
    chunks = str(path / raster.variable)
    jobs = [
        Job(_write_chunks, (staging.writing, entries[first : first + step], chunks))
        for first in range(0, len(entries), step)
    ]
    staging.copy_out(jobs, size)
    _seal(path, raster.variable, least_chunks=len(entries))
    return path


def _write_chunks(writing: Writing, entries: Sequence[BlockEntry], folder: str) -> None:
    for entry, content in zip(entries, read_entries(writing.block_stores, entries), strict=True):
        output, _, row, col = entry.block
        band_axis = "0." if writing.layouts[output].bands > 1 else ""
        # Not truncated, since a task that seemed lost may run twice at once.
        path = Path(folder, f"{band_axis}{row}.{col}")
        path.touch()
        with open(path, "r+b") as file:
            file.write(content)


def write_cube(scene: Scene, destination: str, side: int | None = None) -> None:
    """Each job reads a chunk and writes it, so pixels never pass through the client."""
    if is_url(destination):
        raise OutputError(f"{destination} is a URL. Convert to a folder, and then copy the store.")
    largest_that_fits = 2 ** int(math.log2(_CUBE_CHUNK_BYTES / scene.pixel_bytes) // 2)
    side = side or min(max(largest_that_fits, _LEAST_CUBE_SIDE), _MOST_CUBE_SIDE)
    path = outputs.workspace_of(destination) / "whole.zarr"
    _create(
        path,
        "cube",
        grid=scene.grid,
        leading=dict(scene.modes) | {"band": len(scene.bands)},
        coords=band_coordinates(scene.bands),
        attributes={},
        dtype=scene.dtype,
        nodata=scene.nodata,
        side=side,
    )
    jobs = [
        reading_job(_copy, [scene.piece(window, scene.all_bands)], str(path), window)
        for window in _job_windows(scene, side)
    ]
    with unchanged(scene.versions):
        list(run_stage("Converting", jobs))
    _seal(path, "cube", least_chunks=len(jobs))
    outputs.publish(path, destination)


def _job_windows(scene: Scene, side: int) -> Sequence[Window]:
    """Return windows of whole chunks of the store and, as nearly as can be, blocks of the file."""
    blocks = scene.chunk_shape() if scene.whole_blocks else (side, side)
    height, width = (math.ceil(size / side) * side for size in blocks)
    most_chunks_across = max(_MOST_JOB_BYTES // (scene.pixel_bytes * height * side), 1)
    width = min(width, most_chunks_across * side)
    return [window for cell in scene.cells(height, width) if (window := scene.clip(cell))]


def _copy(pieces: list[Piece], path: str, window: Window) -> None:
    if not os.path.isdir(path):
        raise OutputError(f"A worker cannot see {path}. Convert to a shared folder.")
    array = zarr.open_array(path, path="cube", mode="r+").with_config({"write_empty_chunks": True})
    for _, pixels, _ in load_pieces(pieces):
        array[..., *window.slices] = pixels.reshape(*array.shape[:-2], *window.shape)
