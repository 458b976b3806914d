"""Score a folder of cases with one set of defaults, beside the baselines.

Each case is a folder with scene.tif, train.tif and test.tif; 0 means unlabelled. A case called
NAME-N, such as pines-50, is drawn again at N pixels a class, and the mean is reported.
"""

import argparse
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.ndimage
import xarray as xr
from sklearn.ensemble import RandomForestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

import hsiscale
from benchmarks.measuring import header, row


def draws(case: Path, count: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    train, test = (hsiscale.open_cube(case / f"{part}.tif").values[0] for part in ("train", "test"))
    yield train, test
    if per_class := re.search(r"-(\d+)$", case.name):
        everything = xr.DataArray(train + test, dims=("y", "x"))
        for seed in range(1, count):
            parts = hsiscale.split_random(everything, int(per_class[1]), seed=seed)
            yield parts[0].values, parts[1].values


def smoothed_mnf(pixels: np.ndarray) -> np.ndarray:
    """30 components, smoothed with σ = 3: the strong cheap rival's inputs. pixels: (y, x, bands)"""
    valid = np.isfinite(pixels).all(2)
    pixels = (pixels - pixels[valid].mean(0)) / pixels[valid].std(0)
    steps = np.diff(pixels, axis=1)[valid[:, 1:] & valid[:, :-1]]
    noise = np.cov(steps.T) / 2 + 1e-6 * np.eye(pixels.shape[2])
    axes = scipy.linalg.eigh(np.cov(pixels[valid].T), noise)[1][:, -30:]
    sums, weights = (
        scipy.ndimage.gaussian_filter(values, (3, 3, 0))
        for values in (np.nan_to_num(pixels @ axes), valid[..., None] * 1.0)
    )
    return sums / np.maximum(weights, 1e-9)


def calibration_error(confidence: np.ndarray, right: np.ndarray) -> float:
    """The expected calibration error, over 15 bins of equal width."""
    bins = np.minimum(confidence * 15, 14).astype(int)
    return np.abs(np.bincount(bins, right - confidence)).sum() / len(right)


def score(cube: xr.DataArray, train: np.ndarray, test: np.ndarray, preset: str) -> list[float]:
    model = hsiscale.Rank1FNN(preset=preset).fit(cube, train)
    classes = model.predict(cube).compute()
    result = hsiscale.assess(classes, test)
    confidence = model.predict_proba(cube).values.max(0)[test > 0]
    error = calibration_error(confidence, (classes.values == test)[test > 0])
    return [100 * result.overall_accuracy, 100 * result.mean_class_accuracy, error]


def baselines(
    spectra: np.ndarray, smoothed: np.ndarray, train: np.ndarray, test: np.ndarray
) -> list[float]:
    svm = make_pipeline(StandardScaler(), SVC(C=100))
    rivals = (
        (RandomForestClassifier(100, random_state=0, n_jobs=-1), spectra),
        (svm, spectra),
        (svm, smoothed),
    )
    return [
        100 * model.fit(x[train > 0], train[train > 0]).score(x[test > 0], test[test > 0])
        for model, x in rivals
    ]


def estimate(cube: xr.DataArray, train: np.ndarray, preset: str) -> str:
    try:
        result = hsiscale.Rank1FNN(preset=preset).estimate(cube, train)
    except hsiscale.HsiscaleError:
        return "too few labels"
    return "{:.0f} ({:.0f} to {:.0f})".format(
        *(100 * np.array([result.overall_accuracy, *result.interval]))
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", help="all by default")
    parser.add_argument("--draws", type=int, default=10)
    parser.add_argument("--preset", default="auto")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", hsiscale.HsiscaleWarning)
    header(
        "Case",
        "Draws",
        "hsiscale",
        "Mean per class",
        "Forest",
        "SVM",
        "SVM on smoothed MNF",
        "Estimate",
        "Calibration error",
    )
    for name in arguments.cases or sorted(
        p.parent.name for p in arguments.folder.glob("*/scene.tif")
    ):
        case = arguments.folder / name
        cube = hsiscale.open_cube(case / "scene.tif").compute()
        spectra, splits = cube.values.transpose(1, 2, 0), list(draws(case, arguments.draws))
        smoothed = smoothed_mnf(spectra.astype(float))
        scores = [
            score(cube, *s, arguments.preset) + baselines(spectra, smoothed, *s) for s in splits
        ]
        overall, per_class, error, *others = np.mean(scores, 0)
        figures = (f"{value:.1f}" for value in (overall, per_class, *others))
        row(
            name,
            len(splits),
            *figures,
            estimate(cube, splits[0][0], arguments.preset),
            f"{error:.3f}",
        )


if __name__ == "__main__":
    main()
