"""`finish` and `zonal` on a large, speckled map, beside a quarter of it."""

from pathlib import Path

import numpy as np
import pyogrio.raw
import rasterio
import rasterio.features
import shapely

from benchmarks import scenes
from benchmarks.measuring import HSISCALE, command, row

SIDE = 10_000
_SPECKS = 0.02  # Of the pixels.
_ZONE_SIDE = 40
_LEAST_PIXELS = 25


def _write_map(path: Path, side: int) -> np.ndarray:
    """Indian Pines' fields, with specks of random classes. Its unlabelled pixels are a class."""
    along = scenes.mirrored(0, side)
    codes = scenes.pines()[1][along][:, along] + 1
    rng = np.random.default_rng(0)
    specks = rng.integers(0, codes.size, int(_SPECKS * codes.size))
    codes.ravel()[specks] = rng.integers(0, 18, len(specks))
    place = {"crs": scenes.CRS, "transform": scenes.TRANSFORM, "nodata": 0}
    with rasterio.open(path, "w", "COG", side, side, 1, dtype="uint8", **place) as file:
        file.write(codes, 1)
    return codes


def _write_zones(path: Path, side: int) -> None:
    cols, rows = np.mgrid[0:side:_ZONE_SIDE, 0:side:_ZONE_SIDE].reshape(2, -1)
    corners = (
        scenes.TRANSFORM @ (cols, rows),
        scenes.TRANSFORM @ (cols + _ZONE_SIDE, rows + _ZONE_SIDE),
    )
    boxes = shapely.to_wkb(shapely.box(*corners[0], *corners[1]))
    path.unlink(missing_ok=True)
    pyogrio.raw.write(str(path), boxes, [], [], geometry_type="Polygon", crs=scenes.CRS)


def large_maps(folder: Path) -> None:
    source, zones, sieved = folder / "map.tif", folder / "zones.gpkg", folder / "sieved.tif"
    sieve = ["finish", source, "--min-area", f"{_LEAST_PIXELS}px", "-o"]
    jobs = {
        "`finish --min-area`, to a raster": [*sieve, sieved],
        "The same, to polygons": [*sieve, folder / "sieved.gpkg"],
        "`finish` to polygons, with no sieve": ["finish", source, "-o", folder / "all.gpkg"],
        "`zonal`, with a zone for each 40 × 40": [
            "zonal",
            source,
            "--zones",
            zones,
            "-o",
            folder / "zones.csv",
        ],
    }
    costs = []
    for side in (SIDE // 2, SIDE):
        codes = _write_map(source, side)
        _write_zones(zones, side)
        for earlier in ("sieved.gpkg", "all.gpkg"):
            (folder / earlier).unlink(missing_ok=True)
        costs.append([command([*HSISCALE, *line, "--overwrite"]) for line in jobs.values()])
        with rasterio.open(sieved) as file:
            whole = rasterio.features.sieve(codes, _LEAST_PIXELS, mask=codes > 0)
            if not np.array_equal(file.read(1), whole):
                raise RuntimeError("the sieve is not GDAL's")
    for work, small, large in zip(jobs, *costs, strict=True):
        row(
            work, "a quarter of the map", large, small, f"{large.seconds / small.seconds:.1f} of it"
        )
