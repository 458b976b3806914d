"""How often the checks of fitness stop a sound scene, and how often they miss a spoilt one.

    python -m benchmarks.fitness CASES

Sound scenes are each case's own, its crops of one cover, and its tiles. With `HSISCALE_TEST_DATA`,
other years of Landsat and other plots of NEON and EnMAP join them.
"""

import os
import tempfile
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from itertools import permutations
from pathlib import Path

import numpy as np
import xarray as xr

import hsiscale
from benchmarks.cases import Case, Draw, parse_arguments, score_all

CROP_SIDE = 12
CROPS = 20
LEAST_OF_ONE_COVER = 0.9
SPOILINGS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "divided by 10,000": lambda pixels: pixels / 1e4,
    "doubled": lambda pixels: 2 * pixels,
    "offset by half their mean": lambda pixels: pixels + np.nanmean(pixels) / 2,
    "bands in reverse": lambda pixels: pixels[::-1],
    "tilted, as radiance is": lambda p: p * np.linspace(1.8, 0.2, len(p))[:, None, None],
}
Outcomes = list[tuple[str, str]]  # Each trial's name, and what became of it.


def as_cube(pixels: np.ndarray) -> xr.DataArray:
    return xr.DataArray(np.ascontiguousarray(pixels, np.float32), dims=("band", "y", "x"))


def outcome(job: Callable[[], object]) -> str:
    try:
        job()
    except hsiscale.HsiscaleError:
        return "stopped"
    return "went on"


def predicted(model: hsiscale.Rank1FNN, pixels: np.ndarray) -> str:
    return outcome(lambda: model.predict(as_cube(pixels)))


def as_tiles(tiles: list[np.ndarray]) -> str:
    """Open the pixels as the tiles of one scene, side by side."""
    with tempfile.TemporaryDirectory() as folder:
        paths, left = [], 0
        for number, pixels in enumerate(tiles):
            _, height, width = pixels.shape
            coords = {"y": -0.5 - np.arange(height), "x": left + 0.5 + np.arange(width)}
            paths.append(Path(folder, f"{number}.tif"))
            as_cube(pixels).assign_coords(coords).rio.write_crs(32633).rio.to_raster(paths[-1])
            left += width
        return outcome(lambda: hsiscale.open_cube(paths))


def crops_of_one_cover(case: Case) -> Iterator[np.ndarray]:
    rng = np.random.default_rng(0)
    references, valid, found = case.references, case.valid, 0
    for row, col in rng.permutation(np.argwhere(references > 0))[:2000]:
        window = np.s_[..., row : row + CROP_SIDE, col : col + CROP_SIDE]
        share = (references[window] == references[row, col]).sum() / CROP_SIDE**2
        if share >= LEAST_OF_ONE_COVER and valid[window].all() and found < CROPS:
            found += 1
            yield case.cube.values[window]


def try_case(draw: Draw) -> Outcomes:
    case = draw.load()
    pixels = case.cube.values
    model = hsiscale.Rank1FNN().fit(as_cube(pixels), case.train)
    outcomes = [("The training scene", predicted(model, pixels))]
    outcomes += [("A crop of one cover", predicted(model, c)) for c in crops_of_one_cover(case)]
    for name, spoil in SPOILINGS.items():
        outcomes.append((f"Values {name}", predicted(model, spoil(pixels))))
    for across in (2, 3, 6) if case.valid.mean() > 0.5 else ():
        rows = np.array_split(pixels, across, axis=1)
        tiles = [tile for row in rows for tile in np.array_split(row, across, axis=2)]
        outcomes.append(("Tiles of one scene", as_tiles(tiles)))
        for name, spoil in SPOILINGS.items():
            spoilt = [spoil(t) if n == len(tiles) // 2 else t for n, t in enumerate(tiles)]
            outcomes.append((f"One tile's values {name}", as_tiles(spoilt)))
    return outcomes


def try_other_scenes(data: Path) -> Outcomes:
    outcomes = []
    foster = data / "measured" / "foster"
    years = [hsiscale.open_cube(path) for path in sorted(foster.glob("Landsat*.tif"))]
    cover = hsiscale.open_cube(foster / "ALS_metrics_cov_mean.tif").rio.reproject_match(years[0])[0]
    measured = np.argwhere((cover.values >= 0) & (cover.values <= 100))
    for count in (40, 400):
        rows, cols = np.random.default_rng(count).permutation(measured)[:count].T
        labels = np.zeros(cover.shape, np.uint8)
        shares = cover.values[rows, cols]
        labels[rows, cols] = 1 + np.digitize(shares, np.quantile(shares, [1 / 3, 2 / 3]))
        for year, other in permutations(years, 2):
            model = hsiscale.Rank1FNN().fit(year, labels)
            outcomes.append(("Another year", outcome(lambda: model.predict(other))))  # noqa: B023
    for images, labels, field in (
        ("neon_osbs/HSI", "neon_osbs/crowns.gpkg", "taxon"),
        ("enmap_potsdam/images", "enmap_potsdam/enmap_landcover_unstyled.tif", None),
    ):
        paths = sorted((data / images).glob("*.tif"))
        outcomes.append(("Tiles of one scene", outcome(lambda: hsiscale.open_cube(paths))))  # noqa: B023
        for half, others in permutations((paths[::2], paths[1::2])):
            cube = hsiscale.open_cube(half)
            model = hsiscale.Rank1FNN().fit(cube, data / labels, field=field)
            for path in others:
                found = outcome(lambda: model.predict(hsiscale.open_cube(path)))  # noqa: B023
                outcomes.append(("Another plot of a campaign", found))
    return outcomes


def main() -> None:
    scores = score_all(try_case, parse_arguments(__doc__, draws=1))
    outcomes = [one for draws in scores.values() for draw in draws for one in draw]
    if data := os.environ.get("HSISCALE_TEST_DATA"):
        outcomes += try_other_scenes(Path(data))
    counts = defaultdict[str, Counter[str]](Counter)
    for trial, found in outcomes:
        counts[trial][found] += 1
    print("| Input | Trials | Stopped |\n|---|---|---|")
    for trial, found in counts.items():
        print(f"| {trial} | {found.total()} | {found['stopped']} |")


if __name__ == "__main__":
    main()
