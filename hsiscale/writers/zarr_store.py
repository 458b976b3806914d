"""Zarr stores that both xarray and GDAL open. docs/formats.md describes them."""

import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from hsiscale.engine.scheduling import run_stage
from hsiscale.errors import OutputError
from hsiscale.grid import Grid, Window
from hsiscale.scenes.band_metadata import band_coordinates
from hsiscale.scenes.coordinates import grid_coordinates
from hsiscale.scenes.pieces import load_pieces, reading_job
from hsiscale.scenes.reader import Piece
from hsiscale.scenes.scene import Scene
from hsiscale.storage import outputs
from hsiscale.storage.paths import is_url
from hsiscale.version import CUBE_FORMAT_VERSION
from hsiscale.writers.rasters import Raster


def _create(
    path: Path, name: str, grid: Grid, sizes: dict[str, int], coords: dict[str, Any], **array: Any
) -> Any:
    """An empty array in Zarr's version 2, since GDAL cannot read zarr-python's version 3."""
    import numcodecs
    import zarr

    group = zarr.open_group(path, mode="w", zarr_format=2)
    coords = coords | grid_coordinates(grid)
    for key, (dims, values, attrs) in coords.items():
        attrs = attrs | {"_ARRAY_DIMENSIONS": [dims] if dims else []}
        dtype = str if values.dtype.kind == "U" else values.dtype
        layout = {"shape": values.shape, "chunks": values.shape, "dtype": dtype, "fill_value": None}
        group.create_array(key, attributes=attrs, **layout)[...] = values
    sizes = sizes | {"y": grid.height, "x": grid.width}
    attrs = array.pop("attributes") | {
        "_ARRAY_DIMENSIONS": list(sizes),
        "grid_mapping": "spatial_ref",
        "coordinates": " ".join(key for key in coords if key not in sizes),
    }
    if grid.crs:
        attrs["_CRS"] = {"wkt": grid.crs}
    side = array.pop("side")
    return group.create_array(
        name,
        shape=tuple(sizes.values()),
        chunks=tuple(min(side, n) if dim in "yx" else n for dim, n in sizes.items()),
        compressors=numcodecs.Blosc("lz4", 5, numcodecs.Blosc.SHUFFLE),
        attributes=attrs,
        **array,
    )


def _seal(path: Path, name: str, least: int = 0) -> None:
    import zarr

    chunks = sum(entry[0].isdigit() for entry in os.listdir(path / name))
    if chunks < least:
        raise OutputError("The workers did not write to this machine's disk. Use a shared folder.")
    array = zarr.open_array(path, path=name, mode="r")
    record = [chunks, *array.shape, *array.chunks]
    attrs: dict[str, Any] = {
        "hsiscale_format_version": CUBE_FORMAT_VERSION,
        "hsiscale_chunks": record,
    }
    zarr.open_group(path, mode="r+").attrs.update(attrs)
    zarr.consolidate_metadata(str(path))


def read_tags(path: str) -> dict[str, str]:
    import zarr

    arrays = zarr.open_group(path, mode="r").array_values()
    return {key.upper(): str(value) for array in arrays for key, value in array.attrs.items()}


class ZarrWriter:
    """A map, or probabilities, or confidence."""

    def __init__(self, raster: Raster, folder: Path) -> None:
        self.raster, self.path = raster, folder / "whole.zarr"
        attrs = {key.lower(): value for key, value in raster.tags.items()}
        if raster.legend:
            attrs["legend"] = json.dumps(raster.legend.to_json())
        count = len(raster.band_names)
        self.array = _create(
            self.path,
            raster.variable,
            raster.grid,
            {"class": count} if count > 1 else {},
            {},
            attributes=attrs | ({"class_names": list(raster.band_names)} if count > 1 else {}),
            dtype=raster.dtype,
            fill_value=raster.nodata,
            side=512 if count == 1 else 256,
        )

    def write(self, window: Window, pixels: np.ndarray) -> None:
        self.array[..., *window.slices] = pixels if len(pixels) > 1 else pixels[0]

    def finish(self) -> None:
        _seal(self.path, self.raster.variable)

    def publish(self) -> None:
        outputs.publish(self.path, self.raster.target)

    def close(self) -> None:
        pass


def write_cube(scene: Scene, target: str, side: int | None = None) -> None:
    """Each job reads a chunk and writes it, so pixels never pass through the client."""
    if is_url(target):
        raise OutputError(f"{target} is a URL. Convert to a folder, and then copy the store.")
    depth = len(scene.bands) * scene.steps * scene.dtype.itemsize
    side = side or 2 ** int(np.clip(math.log2((32 << 20) / depth) // 2, 5, 10))
    with outputs.workspace(target) as folder:
        path = folder / "whole.zarr"
        _create(
            path,
            "cube",
            scene.grid,
            dict(scene.modes) | {"band": len(scene.bands)},
            band_coordinates(scene.bands),
            attributes={},
            dtype=scene.dtype,
            fill_value=scene.nodata,
            side=side,
        )
        # A job takes whole chunks of the store and, as nearly as it can, whole blocks of the file.
        blocks = scene.chunk_shape() if scene.whole_blocks else (side, side)
        rows, cols = (-(-size // side) * side for size in blocks)
        cols = min(cols, max((256 << 20) // (depth * rows * side), 1) * side)
        windows = [window for cell in scene.cells(rows, cols) if (window := scene.clip(cell))]
        jobs = [
            reading_job(_copy, [scene.piece(w, scene.all_bands)], str(path), w) for w in windows
        ]
        for _ in run_stage("Converting", jobs):
            pass
        _seal(path, "cube", len(jobs))
        outputs.publish(path, target)


def _copy(pieces: list[Piece], path: str, window: Window) -> None:
    import zarr

    if not os.path.isdir(path):
        raise OutputError(f"A worker cannot see {path}. Convert to a shared folder.")
    array = zarr.open_array(path, path="cube", mode="r+").with_config({"write_empty_chunks": True})
    for _, pixels, _ in load_pieces(pieces):
        array[..., *window.slices] = pixels.reshape(*array.shape[:-2], *window.shape)
