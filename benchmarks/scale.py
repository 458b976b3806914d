"""Large scenes, many labels and several workers. Prints docs/clusters.md's table."""

import argparse
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import rasterio

from benchmarks import files, scenes
from benchmarks.measuring import HSISCALE, Cost, command, hardware, header, row

TILE = 2304


def mosaics(folder: Path, tile: Path, model: Path) -> None:
    """The small scene runs before and after the large one, since a machine's speed drifts."""
    before, large, after = (
        files.predict(scenes.virtual_mosaic(folder, tile, *shape), model, 1)
        for shape in ((4, 5), (10, 20), (4, 5))
    )
    small = Cost(*np.mean([before, after], 0))
    row(
        "1.06 billion pixels to one COG, two threads",
        f"{large.seconds:.0f} s, {large.gibibytes:.2f} GiB",
    )
    row("Its time, beside a tenth of the pixels", f"{large.seconds / small.seconds:.1f}×")
    row(
        "Its memory, beside a tenth of the pixels",
        f"{large.gibibytes / small.gibibytes:.2f}×",
    )


def many_labels(folder: Path, tile: Path, model: Path) -> None:
    side = 2 * TILE
    along = np.tile(scenes.mirrored(0, TILE), 2)
    truth = scenes.pines()[1][along][:, along]
    grid = {"height": side, "width": side, "crs": scenes.CRS, "transform": scenes.TRANSFORM}
    with rasterio.open(folder / "dense.tif", "w", "GTiff", count=1, dtype="uint8", **grid) as file:
        file.write(truth, 1)
    options = ["--labels", folder / "dense.tif", "-o", folder / "dense.npz"]
    options += ["--memory", "2GiB", "--threads", 2]
    cost = command([*HSISCALE, "train", scenes.virtual_mosaic(folder, tile, 2, 2), *options])
    work = f"Training on {np.count_nonzero(truth) / 1e6:.1f} million labels with `--memory 2GiB`"
    row(work, f"{cost.seconds:.0f} s, {cost.gibibytes:.2f} GiB")


def two_workers(folder: Path, tile: Path, model: Path) -> None:
    """Each side maps the same pixels in all, start-up included."""

    def seconds(runs: int, workers: int, shape: tuple[int, int]) -> float:
        scene, start = scenes.virtual_mosaic(folder, tile, *shape), time.perf_counter()
        line = [*HSISCALE, "predict", scene, "--model", model, "--quiet", "--overwrite"]
        line += ["--workers", str(workers), "--threads", "1"]
        processes = [
            subprocess.Popen([*line, "-o", folder / f"{n}.tif"], stdout=subprocess.DEVNULL)
            for n in range(runs)
        ]
        if any(process.wait() for process in processes):
            raise RuntimeError("a run failed")
        return time.perf_counter() - start

    ratio = seconds(2, 1, (3, 3)) / seconds(1, 2, (3, 6))
    row("Two workers' throughput, beside two single-worker runs at once", f"{ratio:.0%}")


def main() -> None:
    parts = {part.__name__: part for part in (mosaics, many_labels, two_workers)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"{', '.join(parts)}; all by default")
    parser.add_argument("--folder", type=Path, help="for scratch files: 10 GB")
    arguments = parser.parse_args()
    print(hardware())
    header("Work", "Measured")
    with tempfile.TemporaryDirectory(dir=arguments.folder) as name:
        folder = Path(name)
        tile, model = (
            scenes.envi(folder / "tile.img", TILE, "bip"),
            scenes.model_file(folder, "paper"),
        )
        for part in arguments.parts or parts:
            parts[part](folder, tile, model)


if __name__ == "__main__":
    main()
