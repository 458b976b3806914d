"""Cloud-Optimized GeoTIFFs, with their legends."""

import os
from pathlib import Path

import rasterio
from rasterio._err import CPLE_BaseError

from hsiscale.errors import warn
from hsiscale.scenes.fraction_rasters import legend_of_bands
from hsiscale.storage import outputs
from hsiscale.storage.paths import display_path, open_binary
from hsiscale.writers.legend_files import STYLE_MARK, auxiliary_file, fraction_style, raster_style
from hsiscale.writers.rasters import Raster
from hsiscale.writers.spool import Spool
from hsiscale.writers.tiff_header import LEADER_BYTES, TRAILER_BYTES, make_header


def assemble(raster: Raster, output: int, spool: Spool, folder: Path) -> Path:
    """Write a COG and its sidecars into the folder, from one output's blocks, and return it."""
    path = folder / "whole.tif"
    blocks = [block for block in spool.blocks if block.output == output]
    blocks.sort(key=lambda block: (-block.level, block.row, block.col))  # The coarsest first.
    sizes = {block: spool.blocks[block].size for block in blocks}
    try:
        header = make_header(raster, spool.layouts[output], sizes, path)
        with open(path, "wb") as file:
            file.write(header)
            for block in blocks:
                content = spool.read(spool.blocks[block])
                file.write(len(content).to_bytes(LEADER_BYTES, "little"))
                file.write(content)
                file.write(content[-TRAILER_BYTES:])
        _check_description(raster, path)
    except CPLE_BaseError as error:
        raise OSError(str(error)) from error
    if raster.legend:
        auxiliary = Path(f"{path}.aux.xml")
        existing = auxiliary.read_bytes() if auxiliary.exists() else None
        auxiliary.write_bytes(auxiliary_file(raster.legend, existing))
        path.with_suffix(".qml").write_bytes(raster_style(raster.legend))
    elif spool.layouts[output].of_fractions:
        legend = legend_of_bands(raster.band_names, raster.tags)
        path.with_suffix(".qml").write_bytes(fraction_style(legend, spool.counts))
    return path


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


def publish(raster: Raster, path: Path) -> None:
    """Put a COG in place. An earlier one's sidecars go, as they would misdescribe it."""
    target = raster.target
    sidecars = {f"{target}{ending}": Path(f"{path}{ending}") for ending in outputs.GDAL_SIDECARS}
    style = os.path.splitext(target)[0] + ".qml"
    if _is_ours(style):
        sidecars[style] = path.with_suffix(".qml")
    elif path.with_suffix(".qml").exists():
        warn(f"{display_path(style)} is not hsiscale's style file. It was kept; QGIS may apply it.")
    outputs.publish_with_sidecars(path, target, sidecars)


def _is_ours(style: str) -> bool:
    try:
        with open_binary(style) as file:
            return file.read(len(STYLE_MARK)) == STYLE_MARK
    except FileNotFoundError:
        return True
