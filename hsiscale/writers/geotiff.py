"""Cloud-Optimized GeoTIFFs, with their legends.

GDAL words the georeferencing and the metadata, in a GeoTIFF of one pixel. tifffile writes those
tags into a directory for each level, with empty blocks, and is then told where the blocks will be.
"""

import io
import json
import math
import os
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import accumulate, repeat
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rasterio
import tifffile
from rasterio._err import CPLE_BaseError
from rasterio.control import GroundControlPoint

from hsiscale.engine.scheduling import Job
from hsiscale.errors import warn
from hsiscale.legend import rgb
from hsiscale.scenes.formats.gdal.classes import LEGEND_TAG
from hsiscale.scenes.maps import legend_of_names, tagged_ramp
from hsiscale.storage import outputs
from hsiscale.storage.block_stores import BlockStore
from hsiscale.storage.parts import SharedFile, Upload, part_bytes
from hsiscale.storage.paths import display_path
from hsiscale.writers import legend_files
from hsiscale.writers.encoded_batches import BlockEntry, read_entries
from hsiscale.writers.encoding import differencing
from hsiscale.writers.rasters import Block, BlockLayout, Raster
from hsiscale.writers.staging import Staging

# GDAL's layout puts a block's size before it, and repeats its last bytes after it.
LEADER_BYTES = 4
TRAILER_BYTES = 4

# How GDAL knows the file for a COG: https://gdal.org/drivers/raster/cog.html#header-ghost-area
_STRUCTURE = (
    b"LAYOUT=IFDS_BEFORE_DATA\n"
    b"BLOCK_ORDER=ROW_MAJOR\n"
    b"BLOCK_LEADER=SIZE_AS_UINT4\n"
    b"BLOCK_TRAILER=LAST_4_BYTES_REPEATED\n"
    b"KNOWN_INCOMPATIBLE_EDITION=NO\n "
)
_GHOST_AREA = b"GDAL_STRUCTURAL_METADATA_SIZE=%06d bytes\n%s" % (len(_STRUCTURE), _STRUCTURE)
_BIGTIFF_BYTES = 2_000_000_000  # Before compression. With overviews, less stays under 4 GiB.
_NODATA_TAG = 42113
_DESCRIPTIVE_TAGS = (
    33550,  # ModelPixelScale
    33922,  # ModelTiepoint
    34264,  # ModelTransformation
    34735,  # GeoKeyDirectory
    34736,  # GeoDoubleParams
    34737,  # GeoAsciiParams
    42112,  # GDAL_METADATA
    _NODATA_TAG,
)


def assemble(
    raster: Raster, output: int, staging: Staging, folder: Path, upload: Upload | None
) -> Callable[[], None]:
    """Write a COG and its sidecars into the folder, and return what puts them in place.

    With an `upload` the blocks go there, and the folder's file has only the header.
    """
    path = folder / "whole.tif"
    layout = staging.writing.layouts[output]
    entries = staging.entries_of(output)
    try:
        header = _make_header(raster, layout, {entry.block: entry.size for entry in entries}, path)
        path.write_bytes(header)
        _check_description(raster, path)
    except CPLE_BaseError as error:
        raise OSError(str(error)) from error
    receipts = _write_parts(upload or SharedFile(str(path)), header, entries, staging)
    style = path.with_suffix(".qml")
    if raster.legend:
        auxiliary = Path(f"{path}.aux.xml")
        existing = auxiliary.read_bytes() if auxiliary.exists() else None
        auxiliary.write_bytes(legend_files.auxiliary_file(raster.legend, existing))
        style.write_bytes(legend_files.raster_style(raster.legend))
    elif layout.of_fractions:
        legend = legend_of_names(raster.band_names, raster.tags)
        style.write_bytes(legend_files.fraction_style(legend, staging.counts))
    elif layout.of_quantities:
        ramp = tagged_ramp(raster.tags, raster.band_names[0])
        style.write_bytes(legend_files.ramp_style(*ramp))
    return partial(publish, raster, path, partial(upload.complete, receipts) if upload else None)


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


def publish(raster: Raster, path: Path, complete: Callable[[], None] | None) -> None:
    style = os.path.splitext(raster.destination)[0] + ".qml"
    is_theirs = outputs.starts_with(style, legend_files.STYLE_MARK) is False
    if is_theirs and path.with_suffix(".qml").exists():
        warn(f"{display_path(style)} is yours, or another layer's. It was kept; QGIS may apply it.")
    outputs.publish(path, raster.destination, None if is_theirs else style, complete)


def _make_header(
    raster: Raster, layout: BlockLayout, sizes: Mapping[Block, int], path: Path
) -> bytes:
    """Return the header for blocks of these sizes, which will follow it in this order.

    `path` is where the file will be. GDAL leaves an `.aux.xml` there if TIFF cannot hold the CRS.
    """
    _write_one_pixel(raster, path)
    header = _empty_directories(layout, path.read_bytes())
    header_bytes = header.seek(0, io.SEEK_END)

    shapes = (layout.extent(level).shape for level in range(layout.levels))
    tables = [[math.ceil(length / layout.side) for length in shape] for shape in shapes]
    offsets = [np.zeros(shape, np.int64) for shape in tables]  # 0 means that a block is absent.
    byte_counts = [np.zeros(shape, np.int64) for shape in tables]
    position = header_bytes
    for block, size in sizes.items():
        offsets[block.level][block.row, block.col] = position + LEADER_BYTES
        byte_counts[block.level][block.row, block.col] = size
        position += LEADER_BYTES + size + TRAILER_BYTES

    header.seek(0)
    with tifffile.TiffFile(header) as tiff:
        for level, page in enumerate(tiff.pages):
            tags = page.aspage().tags
            tags["TileOffsets"].overwrite(offsets[level].ravel().tolist())
            tags["TileByteCounts"].overwrite(byte_counts[level].ravel().tolist())
    content = header.getvalue()
    assert len(content) == header_bytes, "A tag was not overwritten in place."
    return content


def _write_one_pixel(raster: Raster, path: Path) -> None:
    """Have GDAL write a file with all that describes the raster, but for its size."""
    grid = raster.grid
    with rasterio.open(
        path,
        "w",
        driver="GTiff",
        height=1,
        width=1,
        count=len(raster.band_names),
        dtype=raster.dtype,
        nodata=raster.nodata,
        transform=grid.transform if grid.georeferenced and not grid.gcps else None,
        photometric="palette" if raster.legend else "minisblack",
        endianness="little",
    ) as dataset:
        if grid.gcps:
            points = [GroundControlPoint(*point) for point in grid.gcps]
            dataset.gcps = points, rasterio.CRS.from_wkt(grid.crs) if grid.crs else rasterio.CRS()
        elif grid.crs:
            dataset.crs = rasterio.CRS.from_wkt(grid.crs)
        dataset.descriptions = raster.band_names
        dataset.update_tags(**raster.tags)
        if raster.scale:
            dataset.scales = [raster.scale] * dataset.count
        if raster.legend:
            legend_text = json.dumps(raster.legend.to_json(), ensure_ascii=False)
            dataset.update_tags(**{LEGEND_TAG: legend_text})
            colours = {code: (*rgb(colour), 255) for code, _, colour in raster.legend}
            dataset.write_colormap(1, colours)


def _empty_directories(layout: BlockLayout, one_pixel: bytes) -> io.BytesIO:
    """Return a TIFF that is described as GDAL's is, with a directory of absent blocks a level."""
    tags = {}
    try:
        with tifffile.TiffFile(io.BytesIO(one_pixel)) as described:
            colour_table = described.pages.first.colormap
            for tag in described.pages.first.tags.values():
                if tag.code in _DESCRIPTIVE_TAGS:
                    value = one_pixel[tag.valueoffset : tag.valueoffset + tag.valuebytecount]
                    tags[tag.code] = (tag.code, int(tag.dtype), tag.count, value, False)
    except (ValueError, IndexError, tifffile.TiffFileError) as error:
        raise OSError("its description was lost") from error  # GDAL is silent on a full disk.
    raster_bytes = layout.height * layout.width * layout.bands * layout.dtype.itemsize
    has_bands = layout.bands > 1
    header = io.BytesIO()
    with tifffile.TiffWriter(header, bigtiff=raster_bytes > _BIGTIFF_BYTES, byteorder="<") as tiff:
        tiff.filehandle.write(_GHOST_AREA)
        for level in range(layout.levels):
            shape = layout.extent(level).shape
            tiff.write(
                repeat(b""),
                shape=(*shape, layout.bands) if has_bands else shape,
                dtype=layout.dtype,
                tile=(layout.side, layout.side),
                compression="zlib",
                predictor=int(differencing(layout)),
                photometric="palette" if layout.codes else "minisblack",
                colormap=colour_table,
                planarconfig="contig" if has_bands else None,
                extrasamples=["unspecified"] * (layout.bands - 1) or None,
                subfiletype=tifffile.FILETYPE.REDUCEDIMAGE if level else None,
                extratags=[tags[code] for code in tags if not level or code == _NODATA_TAG],
                metadata=None,
                software=False,
            )
    return header
