"""Scenes of any size with 200 int16 bands, made from Indian Pines, and models for them."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path

import numpy as np
import rasterio
import xarray as xr
from tensorly.datasets import load_indian_pines

import hsiscale

BANDS, CRS = 200, "EPSG:32616"
TILED = {"tiled": True, "blockxsize": 256, "blockysize": 256}
PLANES = TILED | {"interleave": "band"}
COG = {"tiled": True, "blockxsize": 512, "blockysize": 512, "compress": "deflate"}  # No overviews.
TRANSFORM = rasterio.Affine(20, 0, 500_000, 0, -20, 4_480_000)


@cache
def pines() -> tuple[xr.DataArray, np.ndarray]:
    data = load_indian_pines()
    pixels = np.ascontiguousarray(data.tensor.transpose(2, 0, 1), np.int16)
    return xr.DataArray(pixels, dims=("band", "y", "x")), np.asarray(data.ticks[0], np.uint8)


def training_labels() -> xr.DataArray:
    return hsiscale.split_random(xr.DataArray(pines()[1], dims=("y", "x")), 50)[0]


def model_file(folder: Path, preset: str) -> Path:
    path = folder / f"{preset}.npz"
    if not path.exists():
        hsiscale.Rank1FNN(preset=preset).fit(pines()[0], training_labels()).save(path)
    return path


def mirrored(first: int, count: int) -> np.ndarray:
    """The rows or columns of Indian Pines that a larger scene repeats."""
    return np.abs((np.arange(first, first + count) + 144) % 288 - 144)


def strips(side: int, rows: int = 256) -> Iterator[tuple[int, np.ndarray]]:
    """Noise keeps the repeats from compressing better than a real scene."""
    noise = np.random.default_rng(0).integers(-8, 9, (BANDS, min(rows, side), side), np.int16)
    wide = pines()[0].values[:, :, mirrored(0, side)]
    for top in range(0, side, rows):
        pixels = wide.take(mirrored(top, min(rows, side - top)), 1)
        pixels += noise[:, : pixels.shape[1]]
        yield top, pixels


def in_memory(side: int) -> xr.DataArray:
    pixels = np.concatenate([strip for _, strip in strips(side)], 1)
    return xr.DataArray(pixels, dims=("band", "y", "x"))


def geotiff(path: Path, side: int, **layout: object) -> Path:
    shape = {"height": side, "width": side, "count": BANDS, "dtype": "int16", "bigtiff": "yes"}
    options = {"crs": CRS, "transform": TRANSFORM, "num_threads": "all_cpus"} | shape | layout
    with rasterio.open(path, "w", "GTiff", **options) as file:
        for top, pixels in strips(side, int(str(layout.get("blockysize", 256)))):
            file.write(pixels, window=((top, top + pixels.shape[1]), (0, side)))
    return path


def envi(path: Path, side: int, interleave: str) -> Path:
    order = {"bsq": (0, 1, 2), "bil": (1, 0, 2), "bip": (1, 2, 0)}[interleave]
    shape = tuple((BANDS, side, side)[axis] for axis in order)
    stored = np.memmap(path, np.int16, "w+", shape=shape)
    for top, pixels in strips(side):
        stored.transpose(np.argsort(order))[:, top : top + pixels.shape[1]] = pixels
    stored.flush()
    path.with_suffix(".hdr").write_text(
        f"ENVI\nsamples = {side}\nlines = {side}\nbands = {BANDS}\ndata type = 2\n"
        f"interleave = {interleave}\nbyte order = 0\n"
        "map info = {UTM, 1, 1, 500000, 4480000, 20, 20, 16, North, WGS-84}\n"
    )
    return path


def virtual_mosaic(folder: Path, tile: Path, down: int, across: int) -> str:
    """Many names for one file's pixels, each in another place. Returns a pattern for them all."""
    with rasterio.open(tile) as file:
        side = file.width
    place = folder / f"mosaic-{down}x{across}"
    place.mkdir(exist_ok=True)
    header = tile.with_suffix(".hdr").read_text()
    for y, x in np.ndindex(down, across):
        name = place / f"{y}-{x}.img"
        name.unlink(missing_ok=True)
        name.symlink_to(tile)
        corner = f"{500_000 + 20 * side * x}, {4_480_000 - 20 * side * y}"
        name.with_suffix(".hdr").write_text(header.replace("500000, 4480000", corner))
    return str(place / "*.img")


def points_file(path: Path, rows: np.ndarray, cols: np.ndarray, classes: np.ndarray) -> Path:
    x, y = rasterio.transform.xy(TRANSFORM, rows, cols)
    lines = (f"{a},{b},{c}\n" for a, b, c in zip(x, y, classes, strict=True))
    path.write_text("x,y,class\n" + "".join(lines))
    return path
