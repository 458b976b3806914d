"""The minimum mapping unit, by GDAL's sieve of the whole map."""

import itertools
import math
import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import rasterio
import rasterio.features
from rasterio._err import CPLE_BaseError

from hsiscale.assessment.areas import SQUARE_METRES_PER_HECTARE, has_areas, pixel_hectares
from hsiscale.engine.progress import stage
from hsiscale.errors import SceneError, SettingsError, stop_unless_forced, warn
from hsiscale.grid import Grid, Window
from hsiscale.scenes.formats import open_file
from hsiscale.scenes.formats.gdal.reader import cap_cache
from hsiscale.scenes.reader import Reader, ReadOptions

_AREA = r"(?P<number>\d+\.?\d*|\.\d+) ?(?P<unit>ha|m2|m²|px)"
_MOST_UNEVEN = 1.05  # GDAL's sieve takes one number of pixels for the whole map.
_STRIP_PIXELS = 1 << 22


def least_pixels(area: str, grid: Grid) -> int:
    """Return how many pixels a patch needs to have an area such as `0.5ha`."""
    found = re.fullmatch(_AREA, str(area).strip().lower())
    if not found:
        raise SettingsError(f"--min-area cannot take {area!r}. Give such as 0.5ha, 200m2 or 9px.")
    pixels = float(found["number"])
    if found["unit"] != "px":
        if not has_areas(grid):
            raise SettingsError(
                "The map has no CRS, so its areas are unknown. Give --min-area in px."
            )
        hectares = pixels if found["unit"] == "ha" else pixels / SQUARE_METRES_PER_HECTARE
        places = itertools.product(*((0, side // 2, side - 1) for side in grid.window.shape))
        counts = sorted(
            hectares / pixel_hectares(grid, Window(0, 1, 0, 1).moved(*at)).item() for at in places
        )
        fewest, pixels, most = counts[0], counts[len(counts) // 2], counts[-1]
        if most > _MOST_UNEVEN * fewest and math.ceil(most) > math.ceil(fewest):
            stop_unless_forced(
                "areas",
                f"The map's pixels differ in area, so that --min-area is {math.ceil(fewest):,} of "
                f"them in one part and {math.ceil(most):,} in another",
                "Project the map to equal areas first, or give --min-area in px",
            )
    return math.ceil(round(pixels, 6))


def sieved(patches: Reader, grid: Grid, dtype: np.dtype, least: int, folder: Path) -> Reader:
    """Return a reader of the sieved values. 0 is nodata, which neither grows nor shrinks.

    GDAL goes through files line by line, and its memory grows only with the number of patches.
    """
    cap_cache()
    profile = {"height": grid.height, "width": grid.width, "count": 1, "dtype": dtype.name}
    strips = list(grid.window.tiles(max(_STRIP_PIXELS // grid.width, 1), grid.width))
    with (
        stage("Sieving", len(strips) + 1) as advance,
        rasterio.open(folder / "whole.unsieved", "w+", "GTiff", **profile) as before,
        rasterio.open(folder / "sieved.tif", "w+", "GTiff", **profile) as after,
    ):
        with_data = 0
        for strip in strips:
            values = patches(strip, [0])
            before.write(values, window=((strip.top, strip.bottom), (0, grid.width)))
            with_data += int(np.count_nonzero(values))
            advance()
        source = rasterio.band(before, 1)
        # rasterio takes only bytes as a mask. GDAL clamps larger values to 255, so none becomes 0.
        mask = source._replace(dtype="uint8")
        size = max(min(least, grid.window.size - 1), 1)  # rasterio takes no more.
        try:
            rasterio.features.sieve(source, size, out=rasterio.band(after, 1), mask=mask)
        except (TypeError, UnboundLocalError):
            # rasterio 1.4 and 1.5 write the band, but fail to read it back. It is checked below.
            pass
        except CPLE_BaseError as error:
            raise OSError(str(error)) from error
        advance()
    with suppress(SceneError):
        reader = open_file(str(folder / "sieved.tif"), ReadOptions()).reader
        if sum(np.count_nonzero(reader(strip, [0])) for strip in strips) == with_data:
            if all(np.array_equal(reader(strip, [0]), patches(strip, [0])) for strip in strips):
                warn(
                    f"--min-area is {least:,} pixels, and changed nothing: no smaller patch lies "
                    "beside one so large. Check its unit."
                )
            return reader
    raise OSError("the sieved map was not stored whole")
