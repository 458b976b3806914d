"""All of a Cloud-Optimized GeoTIFF that comes before its blocks.

GDAL words the georeferencing and the metadata, in a GeoTIFF of one pixel. tifffile writes those
tags into a directory for each level, with empty blocks, and is then told where the blocks will be.
"""

import io
import itertools
import json
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rasterio
import tifffile
from rasterio.control import GroundControlPoint

from hsiscale.legend import rgb
from hsiscale.scenes.formats.gdal.classes import LEGEND_TAG
from hsiscale.writers.encoding import differencing
from hsiscale.writers.rasters import Block, BlockLayout, Raster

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


class _Tag(NamedTuple):
    """A tag in the form that tifffile takes."""

    code: int
    datatype: int
    length: int
    value: bytes


class _Description(NamedTuple):
    tags: list[_Tag]
    colour_table: np.ndarray | None


def make_header(
    raster: Raster, layout: BlockLayout, sizes: Mapping[Block, int], path: Path
) -> bytes:
    """Return the header for blocks of these sizes, which will follow it in this order.

    `path` is where the file will be. GDAL leaves an `.aux.xml` there if TIFF cannot hold the CRS.
    """
    _write_one_pixel(raster, path)
    header = _empty_directories(layout, _read_description(path))
    header_bytes = header.seek(0, io.SEEK_END)

    tables = [_blocks_of_level(layout, level) for level in range(layout.levels)]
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


def _blocks_of_level(layout: BlockLayout, level: int) -> tuple[int, int]:
    """Return how many blocks there are down and across."""
    height, width = layout.extent(level).shape
    return -(-height // layout.side), -(-width // layout.side)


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


def _read_description(path: Path) -> _Description:
    content = path.read_bytes()
    try:
        with tifffile.TiffFile(io.BytesIO(content)) as tiff:
            page = tiff.pages.first
            tags = []
            for tag in page.tags.values():
                if tag.code in _DESCRIPTIVE_TAGS:
                    value = content[tag.valueoffset : tag.valueoffset + tag.valuebytecount]
                    tags.append(_Tag(tag.code, int(tag.dtype), tag.count, value))
            colour_table = page.colormap
    except (ValueError, IndexError, tifffile.TiffFileError) as error:
        raise OSError("its description was lost") from error  # GDAL is silent on a full disk.
    return _Description(tags, colour_table)


def _empty_directories(layout: BlockLayout, description: _Description) -> io.BytesIO:
    """Return a TIFF with a directory for each level, in which every block is absent."""
    raster_bytes = layout.height * layout.width * layout.bands * layout.dtype.itemsize
    tags = description.tags
    has_bands = layout.bands > 1
    overview_tags = [tag for tag in tags if tag.code == _NODATA_TAG]
    header = io.BytesIO()
    with tifffile.TiffWriter(header, bigtiff=raster_bytes > _BIGTIFF_BYTES, byteorder="<") as tiff:
        tiff.filehandle.write(_GHOST_AREA)
        for level in range(layout.levels):
            shape = layout.extent(level).shape
            tiff.write(
                itertools.repeat(b""),
                shape=(*shape, layout.bands) if has_bands else shape,
                dtype=layout.dtype,
                tile=(layout.side, layout.side),
                compression="zlib",
                predictor=int(differencing(layout)),
                photometric="palette" if layout.codes else "minisblack",
                colormap=description.colour_table,
                planarconfig="contig" if has_bands else None,
                extrasamples=["unspecified"] * (layout.bands - 1) or None,
                subfiletype=tifffile.FILETYPE.REDUCEDIMAGE if level else None,
                extratags=[(*tag, False) for tag in (overview_tags if level else tags)],
                metadata=None,
                software=False,
            )
    return header
