"""Cloud-Optimized GeoTIFFs, with their legends."""

import json
import os
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from rasterio._err import CPLE_BaseError
from rasterio.control import GroundControlPoint

from hsiscale.engine.scheduling import local_threads
from hsiscale.errors import warn
from hsiscale.grid import Window
from hsiscale.legend import rgb
from hsiscale.scenes.formats.gdal_metadata import LEGEND_TAG
from hsiscale.scenes.formats.gdal_reader import cap_cache
from hsiscale.storage import outputs
from hsiscale.storage.paths import display_path, is_url, open_binary
from hsiscale.writers.legend_files import STYLE_MARK, auxiliary_file, raster_style
from hsiscale.writers.overviews import halve
from hsiscale.writers.rasters import Raster

_BLOCK = 512


class CogWriter:
    """Windows go to a plain tiled GeoTIFF, and each overview to one beside it. Only blocks that
    were written are visited, so empty space is nearly free. GDAL then copies them to a COG.

    GDAL can lose a write without raising an error, as on a full disk. So the finished file is
    read back and compared with a checksum of every window.
    """

    def __init__(self, raster: Raster, folder: Path) -> None:
        cap_cache()
        self.raster, self.final = raster, folder / "whole.tif"
        self.paths = [folder / "plain.tif"]
        self.checksums: list[dict[Window, int]] = [{}]
        self.dataset = self._create(self.paths[0], *raster.grid.window.shape)
        self._describe()

    def _create(self, path: Path, height: int, width: int) -> Any:
        raster = self.raster
        shape = {"height": height, "width": width, "count": len(raster.band_names)}
        blocks = {"tiled": True, "blockxsize": 256, "blockysize": 256, "interleave": "band"}
        return rasterio.open(
            path, "w", "GTiff", dtype=raster.dtype, nodata=raster.nodata,
            sparse_ok=True, bigtiff="yes", **shape, **blocks,
        )  # fmt: skip

    def _describe(self) -> None:
        raster, grid, dataset = self.raster, self.raster.grid, self.dataset
        if grid.gcps:
            points = [GroundControlPoint(*point) for point in grid.gcps]
            dataset.gcps = points, rasterio.CRS.from_wkt(grid.crs) if grid.crs else rasterio.CRS()
        elif grid.crs:
            dataset.crs = rasterio.CRS.from_wkt(grid.crs)
        if grid.georeferenced and not grid.gcps:  # A GeoTIFF holds one or the other.
            dataset.transform = grid.transform
        dataset.descriptions = raster.band_names
        dataset.update_tags(**raster.tags)
        if raster.legend:
            dataset.update_tags(
                **{LEGEND_TAG: json.dumps(raster.legend.to_json(), ensure_ascii=False)}
            )
            dataset.write_colormap(
                1, {code: (*rgb(colour), 255) for code, _, colour in raster.legend}
            )

    def write(self, window: Window, pixels: np.ndarray) -> None:
        pixels = np.ascontiguousarray(pixels, self.raster.dtype)
        self.dataset.write(pixels, window=(window[:2], window[2:]))
        self.checksums[-1][window] = _checksum(pixels)

    def close(self) -> None:
        with suppress(CPLE_BaseError, OSError):
            self.dataset.close()

    def finish(self) -> None:
        try:
            while max(self.dataset.shape) > _BLOCK:
                self._add_overview()
            self.dataset.close()
            self._copy()
            self._verify()
        except CPLE_BaseError as error:
            raise OSError(str(error)) from error

    def _add_overview(self) -> None:
        """GDAL finds plain.tif.ovr, then plain.tif.ovr.ovr, and so on."""
        self.dataset.close()
        side = 2 * _BLOCK if len(self.raster.band_names) == 1 else _BLOCK // 2
        corners = {
            (tile.top // side * side, tile.left // side * side)
            for window in self.checksums[-1]
            for tile in window.tiles(side, side)
        }
        with rasterio.open(self.paths[-1]) as finer:
            self.paths.append(Path(f"{self.paths[-1]}.ovr"))
            self.checksums.append({})
            self.dataset = self._create(self.paths[-1], *((n + 1) // 2 for n in finer.shape))
            for top, left in sorted(corners):
                area = Window(top, top + side, left, left + side)
                area &= Window(0, finer.height, 0, finer.width)
                pixels = finer.read(window=(area[:2], area[2:]))
                self.write(Window(*((n + 1) // 2 for n in area)), halve(pixels, self.raster.nodata))

    def _copy(self) -> None:
        raster = self.raster
        size = raster.grid.window.size * len(raster.band_names) * raster.dtype.itemsize
        rasterio.shutil.copy(
            self.paths[0],
            self.final,
            driver="COG",
            blocksize=_BLOCK if len(raster.band_names) <= 32 else 128,
            compress="deflate",
            level=1 if raster.dtype.kind == "f" else 4,
            predictor="yes" if raster.dtype.kind == "f" else "no",
            overviews="force_use_existing",
            # Compressed size is unknown beforehand, and overviews add a third.
            bigtiff="yes" if size > 2_000_000_000 else "no",
            sparse_ok=raster.sparse,
            num_threads=min(local_threads(), 8),
        )

    def _verify(self) -> None:
        for level, checksums in enumerate(self.checksums):
            with rasterio.open(
                self.final, **({"overview_level": level - 1} if level else {})
            ) as cog:
                for window, checksum in checksums.items():
                    if _checksum(cog.read(window=(window[:2], window[2:]))) != checksum:
                        raise OSError("part of the file was lost")
        with rasterio.open(self.final) as cog:
            grid = self.raster.grid
            moved = not grid.gcps and cog.transform != grid.transform
            if moved or (grid.crs and not (cog.crs or cog.gcps[1])):
                raise OSError("its georeferencing was lost")
        auxiliary, legend = Path(f"{self.final}.aux.xml"), self.raster.legend
        if legend:
            existing = auxiliary.read_bytes() if auxiliary.exists() else None
            auxiliary.write_bytes(auxiliary_file(legend, existing))
            self.final.with_suffix(".qml").write_bytes(raster_style(legend))

    def publish(self) -> None:
        target = self.raster.target
        style = os.path.splitext(target)[0] + ".qml"
        sidecars = {Path(f"{self.final}.aux.xml"): target + ".aux.xml"}
        if _is_ours(style):
            sidecars[self.final.with_suffix(".qml")] = style
        elif self.raster.legend:
            warn(
                f"{display_path(style)} is not hsiscale's style file. "
                "It was kept; QGIS may apply it."
            )
        if is_url(target):  # An upload can fail, and must then leave the earlier map as it was.
            outputs.publish(self.final, target)
        # An earlier map's legend or overviews would misdescribe this one.
        for stale in (*sidecars.values(), target + ".ovr"):
            outputs.remove(stale)
        if not is_url(target):
            outputs.publish(self.final, target)
        for source, destination in sidecars.items():
            if source.exists():
                outputs.publish(source, destination)


def _checksum(pixels: np.ndarray) -> int:
    if pixels.dtype.kind == "f":  # NaN has many bit patterns, and GDAL drops the sign of zero.
        pixels = np.nan_to_num(pixels, nan=-1.0) + 0
    return zlib.crc32(pixels.data)


def _is_ours(style: str) -> bool:
    try:
        with open_binary(style) as file:
            return file.read(len(STYLE_MARK)) == STYLE_MARK
    except FileNotFoundError:
        return True
