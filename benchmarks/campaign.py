"""Flight lines under different lights: what balancing restores, and what 200 of them cost.

    python -m benchmarks.campaign CASES [--folder DIR]

Three lines are cut from each case's scene, with labels on the first alone.
"""

import argparse
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import rasterio
import rasterio.warp
from affine import Affine
from scipy.ndimage import gaussian_filter

from benchmarks import scenes
from benchmarks.cases import Case, Draw
from benchmarks.measuring import HSISCALE, command, header, row

CASES = ("pines-100", "pavia-squares.a", "samson-squares.a", "houston", "gewata-squares.a")
SPANS = ((0, 0.45), (0.33, 0.73), (0.61, 1))  # Of the scene's width.
TRIALS = {
    "Gains, an offset and noise": {},
    "A cloud and its shadow in one overlap": {"cloud": True},
    "Rotated grids": {"angles": (0, 7, -11)},
    "Rotated, and a pixel off": {"angles": (0, 7, -11), "shift": 1},
}
LEAST_GAIN, MOST_GAIN = 0.7, 1.25
OFFSET, NOISE = 0.05, 0.02  # Of a band's mean, and of its spread.
LABELS_A_CLASS = 50
LINE_SHAPE, LINE_STEP, LINE_BANDS = (1024, 128), 96, 100


def in_other_light(pixels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    bands = len(pixels)
    knots = rng.permutation(np.linspace(LEAST_GAIN, MOST_GAIN, 4))
    gains = np.interp(np.linspace(0, 3, bands), range(4), knots) * rng.normal(1, 0.01, bands)
    offsets = OFFSET * np.nanmean(pixels, axis=(1, 2)) * np.linspace(1.5, 0.5, bands)
    return pixels * gains[:, None, None] + rng.choice([-1, 1]) * offsets[:, None, None]


def with_cloud(pixels: np.ndarray) -> np.ndarray:
    """Cover a third of the left edge with a soft cloud, and a sixth with its shadow."""
    _, height, width = pixels.shape
    cover, shade = np.zeros((2, height, width))
    cover[height // 10 : height * 13 // 30, : width // 3] = 1
    shade[height // 2 : height * 2 // 3, : width // 3] = 0.6
    cover, shade = gaussian_filter(cover, 2), gaussian_filter(shade, 1)
    white = 2 * np.nanquantile(pixels, 0.99, axis=(1, 2))[:, None, None]
    return pixels * (1 - shade) * (1 - cover) + cover * white


def write(path: Path, pixels: np.ndarray, transform: Affine, nodata: float | None) -> Path:
    count, height, width = pixels.shape
    place = {"crs": scenes.CRS, "transform": transform, "nodata": nodata}
    with rasterio.open(path, "w", "GTiff", width, height, count, dtype=pixels.dtype, **place) as f:
        f.write(pixels)
    return path


def rotated(pixels: np.ndarray, transform: Affine, angle: float, fill: float):
    """Return the pixels on a larger grid that is turned about their centre, and its transform."""
    _, height, width = pixels.shape
    margin = round(max(height, width) * np.sin(np.radians(abs(angle))) / 2)
    turned = transform @ Affine.rotation(angle, (width / 2, height / 2))
    turned @= Affine.translation(-margin, -margin)
    out = np.full((len(pixels), height + 2 * margin, width + 2 * margin), fill, pixels.dtype)
    grids = {"src_transform": transform, "dst_transform": turned}
    crs = {"src_crs": scenes.CRS, "dst_crs": scenes.CRS}
    rasterio.warp.reproject(pixels, out, **grids, **crs, init_dest_nodata=False)
    return out, turned


def accuracy(case: Case, seed: int, lit: bool, flags=(), cloud=False, angles=(0, 0, 0), shift=0):
    """Return the share of the other lines' references that are right, of the labelled classes."""
    rng, light = np.random.default_rng(seed), np.random.default_rng(seed + 100)
    whole, references = case.cube.values.astype(np.float32), case.references
    spans = [slice(*(round(share * whole.shape[2]) for share in span)) for span in SPANS]
    labels = np.zeros_like(references[:, spans[0]])
    for code in np.unique(references[:, spans[0]])[1:]:
        places = rng.permutation(np.argwhere(references[:, spans[0]] == code))[:LABELS_A_CLASS]
        labels[tuple(places.T)] = code
    tested = references * np.isin(references, labels)
    tested[:, spans[0]] = 0
    with tempfile.TemporaryDirectory() as name:
        folder, lines, truths = Path(name), [], []
        for number, (span, angle) in enumerate(zip(spans, angles, strict=True)):
            pixels, truth = whole[:, :, span], tested[None, :, span]
            spread = np.nanstd(whole, axis=(1, 2))[:, None, None]
            pixels = pixels + NOISE * spread * rng.normal(size=pixels.shape)
            pixels = with_cloud(pixels) if cloud and number == 1 else pixels
            pixels = in_other_light(pixels, light) if lit and number else pixels
            place = scenes.TRANSFORM @ Affine.translation(span.start, shift * (number == 1))
            pixels, turned = rotated(pixels.astype(np.float32), place, angle, np.nan)
            truths.append(rotated(truth, place, angle, 0)[0][0])
            lines.append(write(folder / f"line{number}.tif", pixels, turned, np.nan))
        # Of the first line, only what no other line sees has labels.
        labels[:, spans[1].start - 2 :] = 0
        write(folder / "labels.tif", labels[None], scenes.TRANSFORM, 0)
        job = [
            "classify",
            *lines,
            "--labels",
            folder / "labels.tif",
            "-o",
            f"{folder}/map_{{name}}.tif",
        ]
        # In any light, half of a scene may be of classes that the first line lacks.
        command([*HSISCALE, *job, "--force", "--no-estimate", "--threads", "1", *flags])
        right = total = 0
        for number in (1, 2):
            truth = truths[number] * np.isin(truths[number], labels)
            with rasterio.open(folder / f"map_line{number}.tif") as file:
                right += ((file.read(1) == truth) & (truth > 0)).sum()
            total += (truth > 0).sum()
    return 100 * right / total


def scores(folder: Path, trial: str, seed: int) -> list[float]:
    case, how = Draw(folder).load(), TRIALS[trial]
    runs = ((False, ["--no-balance"]), (True, ["--no-balance"]), (True, []))
    return [accuracy(case, seed, lit, flags, **how) for lit, flags in runs]


def three_lines(cases: Path, seed: int) -> None:
    header("Lines", "Under one light", "Not balanced", "Balanced", "Largest loss in a scene")
    with ProcessPoolExecutor() as pool:
        for trial in TRIALS:
            futures = [pool.submit(scores, cases / name, trial, seed) for name in CASES]
            found = np.array([future.result() for future in futures])
            loss = (found[:, 0] - found[:, 2]).max()
            row(trial, *(f"{mean:.1f}" for mean in found.mean(axis=0)), f"{loss:.1f}")


def write_lines(folder: Path, count: int) -> list[Path]:
    """Each line of Indian Pines, repeated, is turned a little, and has its own light."""
    rng, (cube, classes) = np.random.default_rng(0), scenes.pines()
    cube = cube.values[:: len(cube) // LINE_BANDS].astype(np.float32)
    paths = []
    for number in range(count):
        place = Affine.translation(number * LINE_STEP, 0) @ Affine.rotation(number % 3 * 0.3)
        cols, rows = place @ tuple(np.indices(LINE_SHAPE)[::-1] + 0.5)
        along = scenes.mirrored(0, count * LINE_STEP + sum(LINE_SHAPE))
        rows, cols = along[rows.astype(int)], along[cols.astype(int).clip(0)]
        pixels = in_other_light(cube[:, rows, cols], rng) + rng.normal(0, 5, (1, *LINE_SHAPE))
        path = folder / f"line{number:03}.tif"
        paths.append(write(path, pixels.astype(np.int16), scenes.TRANSFORM @ place, None))
        if number == 0:
            labels = classes[rows, cols] * (rng.random(LINE_SHAPE) < 0.01)
            write(folder / "labels.tif", labels[None].astype(np.uint8), scenes.TRANSFORM, 0)
    return paths


def many_lines(folder: Path) -> None:
    lines, model = write_lines(folder, 200), folder / "model.npz"
    command([*HSISCALE, "train", lines[0], "--labels", folder / "labels.tif", "-o", model])

    def costs(count: int, *flags: str) -> list:
        maps = folder / f"maps{count}{''.join(flags)}"
        maps.mkdir()
        jobs = [
            ["predict", *lines[:count], "--model", model, "-o", f"{maps}/"],
            ["finish", f"{maps}/line*.tif", "-o", maps / "joined.tif"],
            ["finish", f"{maps}/line*.tif", "--min-area", "9px", "-o", maps / "joined.gpkg"],
        ]
        found = [command([*HSISCALE, *job, *flags]) for job in jobs]
        with rasterio.open(maps / "joined.tif") as file:
            return [*found, file.read()]

    header("Work", "50 lines", "200 lines", "Times as long")
    (*few, joined), (*many, _) = costs(50), costs(200)
    titles = (
        "`predict`, with balancing",
        "`finish` to one raster",
        "`finish --min-area` to polygons",
    )
    for title, small, large in zip(titles, few, many, strict=True):
        row(title, small, large, f"{large.seconds / small.seconds:.1f}")
    for flags in (("--threads", "1"), ("--workers", "2")):
        if not np.array_equal(costs(50, *flags)[-1], joined):
            raise RuntimeError(f"the map differs with {' '.join(flags)}")
    plain = ["predict", *lines, "--model", model, "-o", f"{folder}/{{name}}.plain.tif", "--force"]
    row("`predict --no-balance`", "", command([*HSISCALE, *plain, "--no-balance"]), "")
    for name, pattern in (("balanced", "maps200/line{}.tif"), ("not", "line{}.plain.tif")):
        with (  # These two lines show the same ground.
            rasterio.open(folder / pattern.format("000")) as near,
            rasterio.open(folder / pattern.format("198")) as far,
        ):
            print(f"Line 198 agrees with line 0, {name}: {(near.read() == far.read()).mean():.1%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", type=Path, nargs="?", help="without it, only the 200 lines")
    parser.add_argument("--folder", help="for 5 GB of lines; without it, only the cases")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if arguments.cases:
        three_lines(arguments.cases, arguments.seed)
    if arguments.folder:
        with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
            many_lines(Path(folder))


if __name__ == "__main__":
    main()
