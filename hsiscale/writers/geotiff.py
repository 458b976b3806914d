"""Cloud-Optimized GeoTIFFs, with their legends."""

import os
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

import rasterio
from rasterio._err import CPLE_BaseError

from hsiscale.engine.scheduling import Job
from hsiscale.errors import warn
from hsiscale.scenes.maps import legend_of_names, tagged_ramp
from hsiscale.storage import outputs
from hsiscale.storage.block_stores import BlockStore
from hsiscale.storage.parts import SharedFile, Upload, part_bytes
from hsiscale.storage.paths import display_path
from hsiscale.writers.encoded_batches import BlockEntry, read_entries
from hsiscale.writers.legend_files import (
    STYLE_MARK,
    auxiliary_file,
    fraction_style,
    ramp_style,
    raster_style,
)
from hsiscale.writers.rasters import Raster
from hsiscale.writers.staging import Staging
from hsiscale.writers.tiff_header import LEADER_BYTES, TRAILER_BYTES, make_header


class Assembled(NamedTuple):
    """A COG beside its sidecars. Of an upload only the header is there, and `complete` ends it."""

    path: Path
    complete: Callable[[], None] | None


def assemble(
    raster: Raster, output: int, staging: Staging, folder: Path, upload: Upload | None
) -> Assembled:
    """Write a COG and its sidecars into the folder, from one output's blocks."""
    path = folder / "whole.tif"
    layout = staging.writing.layouts[output]
    entries = staging.entries_of(output)
    try:
        header = make_header(raster, layout, {entry.block: entry.size for entry in entries}, path)
        path.write_bytes(header)
        _check_description(raster, path)
    except CPLE_BaseError as error:
        raise OSError(str(error)) from error
    receipts = _write_parts(upload or SharedFile(str(path)), header, entries, staging)
    if raster.legend:
        auxiliary = Path(f"{path}.aux.xml")
        existing = auxiliary.read_bytes() if auxiliary.exists() else None
        auxiliary.write_bytes(auxiliary_file(raster.legend, existing))
        path.with_suffix(".qml").write_bytes(raster_style(raster.legend))
    elif layout.of_fractions:
        legend = legend_of_names(raster.band_names, raster.tags)
        path.with_suffix(".qml").write_bytes(fraction_style(legend, staging.counts))
    elif layout.of_quantities:
        ramp = tagged_ramp(raster.tags, raster.band_names[0])
        path.with_suffix(".qml").write_bytes(ramp_style(*ramp))
    return Assembled(path, partial(upload.complete, receipts) if upload else None)


def _write_parts(
    file: SharedFile | Upload, header: bytes, entries: Sequence[BlockEntry], staging: Staging
) -> list[str]:
    """Have a job write each stretch of the file, from the blocks that reach into it."""
    sizes = [LEADER_BYTES + entry.size + TRAILER_BYTES for entry in entries]
    starts = list(accumulate(sizes, initial=len(header)))
    size = starts.pop()
    step = part_bytes(size)
    jobs = []
    for number, start in enumerate(range(0, size, step)):
        first = max(bisect_right(starts, start) - 1, 0)
        in_part = tuple(entries[first : bisect_left(starts, start + step)])
        skipped = max(start - starts[first], 0) if in_part else 0
        part = _FilePart(number, start, step, header[start : start + step], in_part, skipped)
        jobs.append(Job(_write_part, (file, staging.writing.block_stores, part)))
    receipts = staging.copy_out(jobs, size)
    if isinstance(file, SharedFile) and file.size() != size:
        raise OSError("part of the file was lost")
    return receipts


class _FilePart(NamedTuple):
    """`header` is what it has of that. The first `skipped` bytes of its blocks lie before it."""

    number: int
    start: int
    size: int
    header: bytes
    entries: Sequence[BlockEntry]
    skipped: int


def _write_part(
    file: SharedFile | Upload, block_stores: Sequence[BlockStore], part: _FilePart
) -> str:
    content = bytearray(part.header)
    for block in read_entries(block_stores, part.entries):
        content += len(block).to_bytes(LEADER_BYTES, "little")
        content += block
        content += block[-TRAILER_BYTES:]
    del content[part.skipped + part.size :]
    del content[: part.skipped]
    return file.write(part.number, part.start, content)


def _check_description(raster: Raster, path: Path) -> None:
    """Check the part that GDAL wrote, since it can lose a write without raising an error."""
    grid = raster.grid
    with rasterio.open(path) as cog:
        _, control_points_crs = cog.gcps
        has_moved = not grid.gcps and cog.transform != grid.transform
        if has_moved or (grid.crs and not (cog.crs or control_points_crs)):
            raise OSError("its georeferencing was lost")
        if cog.shape != grid.window.shape or cog.nodata is None:
            raise OSError("its description was lost")


def publish(raster: Raster, assembled: Assembled) -> None:
    path, complete = assembled
    style = os.path.splitext(raster.destination)[0] + ".qml"
    is_theirs = outputs.starts_with(style, STYLE_MARK) is False
    if is_theirs and path.with_suffix(".qml").exists():
        warn(f"{display_path(style)} is yours, or another layer's. It was kept; QGIS may apply it.")
    outputs.publish(path, raster.destination, None if is_theirs else style, complete)
