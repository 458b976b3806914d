"""`unmix` beside the usual methods: its error on a folder of cases, its speed and its memory.

A case is a folder with arguments.json, the scene and labels as `hsiscale unmix` takes them, and
truth.tif, which has a band for each class under its name.
"""

import argparse
import json
import os
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import rasterio

import hsiscale
from benchmarks import scenes, unmixers
from benchmarks.measuring import HSISCALE, Cost, command, hardware, header, row
from benchmarks.whole_job import SIDE
from hsiscale.options import LabelOptions, SceneOptions, Settings
from hsiscale.workflow.classifying import TrainingFiles

_PEER = [sys.executable, "-m", "benchmarks.unmixers"]
_CLASSES = (2, 6, 11, 14, 16)  # Of Indian Pines: corn, grass, soybean, woods and towers.
_PEERS_SIDE = 1024  # The forest's rate is measured on such a scene,
_LEAST_SQUARES_PIXELS = 20_000  # and that of least squares on so many pixels.


def _labels(arguments: list[str]) -> tuple[np.ndarray, np.ndarray, np.ndarray, tuple[str, ...]]:
    """Return the cube, and the labels' spectra and fractions as hsiscale reads them."""
    given = dict(zip(arguments[1::2], ([value] for value in arguments[2::2]), strict=True))
    options = LabelOptions(
        field=given.get("--field", ()), fraction_field=given.get("--fraction-field", ())
    )
    files = TrainingFiles(
        *(arguments[:1], given.get("--labels", ()), Settings(fractions=True), SceneOptions()),
        *(options, given.get("--library", ())),
    )
    labels = files.read(files.open()).labels
    cube = hsiscale.open_cube(arguments[0]).values.astype(float)
    spectra, fractions = cube[:, labels.rows, labels.cols].T, labels.fractions
    if library := labels.library:
        classes = np.searchsorted(labels.legend.codes, library.codes)
        spectra = np.vstack([spectra, library.values])
        fractions = np.vstack([fractions, np.eye(len(labels.legend))[classes]])
    covered = np.isfinite(spectra).all(axis=0)
    return cube[covered], spectra[:, covered], fractions, labels.legend.names


def _errors(case: Path, folder: Path) -> dict[str, float]:
    """Return each method's mean absolute error, in points."""
    arguments = json.loads((case / "arguments.json").read_text())
    output = folder / "fractions.tif"
    line = [*HSISCALE, "unmix", *arguments, "-o", output, "--overwrite"]
    subprocess.run(line, check=True, capture_output=True)
    with rasterio.open(case / "truth.tif") as file:
        tested = np.isfinite(file.read(1))
        truth = dict(zip(file.descriptions, file.read()[:, tested], strict=True))
    cube, spectra, fractions, names = _labels(arguments)
    with rasterio.open(output) as file:
        found = {"hsiscale": file.read()[:, tested].T}
    found |= unmixers.usual_methods(spectra, fractions, cube[:, tested].T)

    def error(mapped: np.ndarray) -> float:
        by_name = dict(zip(names, mapped.T, strict=True))
        return 100 * np.mean([abs(by_name.get(name, 0) - true) for name, true in truth.items()])

    return {method: error(mapped) for method, mapped in found.items()}


def errors(cases: Path, folder: Path) -> None:
    methods = ("hsiscale", "Least squares", "Forest", "Kernel ridge")
    header("Case", *methods)
    ours, best = [], []
    for truth in sorted(cases.glob("*/truth.tif")):
        found = _errors(truth.parent, folder)
        row(truth.parent.name, *(f"{found[m]:.1f}" if m in found else "" for m in methods))
        ours.append(found.pop("hsiscale"))
        best.append(min(found.values()))
    print(f"\nMean {np.mean(ours):.2f}; of the best usual method in each, {np.mean(best):.2f}")


def _library(path: Path, count: int) -> Path:
    """So many pixels of five classes of Indian Pines, with a little noise."""
    cube, truth = scenes.pines()
    rng = np.random.default_rng(0)
    lines = [",".join(["class", *(f"band {number + 1}" for number in range(scenes.BANDS))])]
    for code in _CLASSES:
        spectra = rng.choice(cube.values[:, truth == code].T, count // len(_CLASSES))
        spectra += rng.integers(-8, 9, spectra.shape, np.int16)
        lines += [",".join(map(str, [code, *spectrum])) for spectrum in spectra.tolist()]
    path.write_text("\n".join(lines))
    return path


def _unmix(scene: Path, library: Path) -> Cost:
    line = [*HSISCALE, "unmix", scene, "--library", library, "-o", scene.with_name("ours.tif")]
    line += ["--save-model", library.with_suffix(".npz"), "--overwrite", "--threads", 2]
    return command(line)


def _predict(scene: Path, model: Path) -> Cost:
    line = [*HSISCALE, "predict", scene, "--model", model, "-o", scene.with_name("ours.tif")]
    return command([*line, "--overwrite", "--threads", 2], repeats=2)


def _least_squares_rate(library: Path) -> float:
    """In pixels a second, for the solver alone on two threads."""
    spectra, _ = unmixers.read_library(library)
    pixels = scenes.pines()[0].values.reshape(scenes.BANDS, -1).T[:_LEAST_SQUARES_PIXELS]
    start = time.perf_counter()
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(partial(unmixers.least_squares, spectra), np.array_split(pixels, 2)))
    return len(pixels) / (time.perf_counter() - start)


def speed(side: int, folder: Path) -> None:
    header("Work", "hsiscale", "Beside", "Peer", "Ratio")
    library, large = _library(folder / "few.csv", 75), _library(folder / "many.csv", 10_000)
    scene = scenes.geotiff(folder / "enmap.tif", SIDE, **scenes.TILED)
    os.sync()
    forest = [*_PEER, scene, library, folder / "forest.tif"]
    turns = [(_unmix(scene, library), command(forest)) for _ in range(3)]
    ours, peer = map(min, zip(*turns, strict=True))
    ratio = f"{peer.seconds / ours.seconds:.1f}×"
    row(f"`unmix` on {SIDE} × {SIDE}", ours, "the forest", f"{peer.seconds:.1f} s", ratio)
    row("The same with 10,000 spectra", _unmix(scene, large), "", "", "")

    small = scenes.geotiff(folder / "enmap.tif", _PEERS_SIDE, **scenes.TILED)
    trees = folder / "forest.pickle"
    trees.write_bytes(pickle.dumps(unmixers.forest_of(*unmixers.read_library(library))))
    rates = {
        "the forest": _PEERS_SIDE**2
        / float(subprocess.check_output([*_PEER, small, trees, forest[-1]])),
        "least squares": _least_squares_rate(library),
    }
    model = library.with_suffix(".npz")
    row(f"`predict` on {_PEERS_SIDE} × {_PEERS_SIDE}", _predict(small, model), "", "", "")
    scene = scenes.geotiff(folder / "enmap.tif", side, **scenes.TILED)
    os.sync()
    ours = _predict(scene, model)
    for name, rate in rates.items():
        ratio = f"{side**2 / ours.seconds / rate:.0f}×"
        row(f"`predict` on {side} × {side}", ours, name, f"{rate:,.0f} px/s", ratio)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", type=Path, nargs="?", help="without it, speed is measured")
    parser.add_argument("--side", type=int, default=4096, help="of the largest scene")
    parser.add_argument("--folder", type=Path, help="for scratch files: 7 GB at the default side")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", hsiscale.HsiscaleWarning)
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        if arguments.cases:
            errors(arguments.cases, Path(folder))
        else:
            print(hardware())
            speed(arguments.side, Path(folder))


if __name__ == "__main__":
    main()
