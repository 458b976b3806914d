"""`regress` beside the usual methods: its errors on folders of cases, its speed and its memory.

A case is a folder with arguments.json, the scene and labels as `hsiscale regress` takes them, and
truth.tif, which is NaN where nothing is tested. Give a folder of cases for each draw.
"""

import argparse
import json
import os
import subprocess
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
from sklearn.cross_decomposition import PLSRegression
from sklearn.ensemble import RandomForestRegressor
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits

import hsiscale
from benchmarks import scenes
from benchmarks.measuring import HSISCALE, command, hardware, header, row
from hsiscale.options import LabelOptions, SceneOptions, Settings
from hsiscale.workflow.classifying import TrainingFiles

_LABELS = 300
_PEERS_PIXELS = 20_000  # The Gaussian process's rate is measured on so many.


def gaussian_process(bands: int) -> Pipeline:
    kernel = ConstantKernel() * RBF(bands**0.5, (0.1, 1e4)) + WhiteKernel(0.1, (1e-6, 10))
    return make_pipeline(StandardScaler(), GaussianProcessRegressor(kernel, normalize_y=True))


def _peers(bands: int) -> dict:
    components = {"n_components": range(1, min(bands, 20) + 1)}
    plsr = GridSearchCV(PLSRegression(scale=False), components, scoring="neg_mean_squared_error")
    forest = RandomForestRegressor(max_features="sqrt", random_state=0)
    return {"PLSR": plsr, "Gaussian process": gaussian_process(bands), "Forest": forest}


def _labels(arguments: list[str], cube: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the labels' spectra and values as hsiscale reads them."""
    given = dict(zip(arguments[1::2], ([value] for value in arguments[2::2]), strict=True))
    files = TrainingFiles(
        *(arguments[:1], given.get("--labels", ()), Settings(quantity=True), SceneOptions()),
        *(LabelOptions(field=given["--field"]), given.get("--library", ())),
    )
    labels = files.read(files.open()).labels
    if library := labels.library:
        return library.values.astype(float), library.quantities[:, 0]
    return cube[:, labels.rows, labels.cols].T, labels.quantities[:, 0]


def _figures(case: Path, folder: Path) -> dict[str, float]:
    arguments = json.loads((case / "arguments.json").read_text())
    files = [folder / "values.tif", folder / "deviations.tif"]
    line = [*HSISCALE, "regress", *arguments, "-o", files[0], "--uncertainty", files[1]]
    result = json.loads(subprocess.check_output([*line, "--overwrite", "--json", "--quiet"]))
    truth, values, deviations = (rasterio.open(f).read(1) for f in (case / "truth.tif", *files))
    tested = np.isfinite(truth)
    cube = hsiscale.open_cube(arguments[0]).values.astype(float)
    found = {"hsiscale": values[tested]}
    for name, peer in _peers(len(cube)).items():
        found[name] = peer.fit(*_labels(arguments, cube)).predict(cube[:, tested].T)
    errors = {name: mapped - truth[tested] for name, mapped in found.items()}
    return {name: 1 - np.mean(e**2) / truth[tested].var() for name, e in errors.items()} | {
        "Printed ÷ true RMSE": result["accuracy"]["rmse"] / np.mean(errors["hsiscale"] ** 2) ** 0.5,
        "Within 1.96 σ": np.mean(abs(errors["hsiscale"]) < 1.96 * deviations[tested]),
    }


def errors(draws: list[Path], folder: Path) -> None:
    cases = [path.parent for draw in draws for path in sorted(draw.glob("*/arguments.json"))]
    table = pd.DataFrame([_figures(case, folder) for case in cases], [case.name for case in cases])
    table = table.groupby(level=0).mean()
    table.insert(4, "Best of those", table.iloc[:, 1:4].max(axis=1))
    table.loc["Mean"] = table.mean()
    header("Case", *table)
    for name, figures in table.iterrows():
        row(name, *(f"{figure:.2f}" for figure in figures))


def speed(side: int, folder: Path) -> None:
    """Each class of Indian Pines gets a value, and each label some noise."""
    cube, truth = scenes.pines()
    rng = np.random.default_rng(0)
    rows, cols = rng.permutation(np.argwhere(truth))[:_LABELS].T
    values = np.full(truth.shape, np.nan)
    values[rows, cols] = rng.normal(size=17)[truth[rows, cols]] + rng.normal(0, 0.3, _LABELS)
    hsiscale.Rank1Regressor().fit(cube, values).save(folder / "model.npz")

    scene = scenes.geotiff(folder / "scene.tif", side, **scenes.TILED)
    os.sync()
    line = [*HSISCALE, "predict", scene, "--model", folder / "model.npz", "-o", folder / "map.tif"]
    ours = command([*line, "--uncertainty", folder / "sd.tif", "--overwrite"], repeats=2)

    spectra = cube.values.astype(float)
    peer = gaussian_process(len(spectra)).fit(spectra[:, rows, cols].T, values[rows, cols])
    pixels = np.ascontiguousarray(spectra.reshape(len(spectra), -1).T[:_PEERS_PIXELS])
    start = time.perf_counter()
    with threadpool_limits(1), ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(partial(peer.predict, return_std=True), np.array_split(pixels, 10)))
    rate = len(pixels) / (time.perf_counter() - start)
    header("Work", "hsiscale", "Gaussian process", "Ratio")
    ratio = f"{side**2 / ours.seconds / rate:.0f}×"
    row(f"`predict --uncertainty` on {side} × {side}", ours, f"{rate:,.0f} px/s", ratio)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("draws", type=Path, nargs="*", help="without any, speed is measured")
    parser.add_argument("--side", type=int, default=4096)
    parser.add_argument("--folder", type=Path, help="for scratch files: 7 GB at the default side")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        if arguments.draws:
            errors(arguments.draws, Path(folder))
        else:
            print(hardware())
            speed(arguments.side, Path(folder))


if __name__ == "__main__":
    main()
