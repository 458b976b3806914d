"""The usual ways to unmix. `python -m benchmarks.unmixers SCENE LIBRARY OUTPUT` runs the forest.

Given a pickled forest in place of the library, it only maps. It prints how long mapping took.
"""

import pickle
import sys
import time
from pathlib import Path

import numpy as np
import scipy.optimize
from sklearn.ensemble import RandomForestRegressor
from sklearn.kernel_ridge import KernelRidge

_MIXTURES_A_CLASS = 1000
_SUM_WEIGHT = 30  # Of the equation that the shares sum to 1, beside bands that are at most 1.


def read_library(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return the spectra, and their classes as fractions of 1."""
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    return table[:, 1:], 1.0 * (table[:, :1] == np.unique(table[:, 0]))


def _mixed(spectra: np.ndarray, fractions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return labels as they are, or if all are pure, mixtures of them as EnMAP-Box makes."""
    if (fractions.max(axis=1) < 1).any():
        return spectra, fractions
    rng = np.random.default_rng(0)
    count = _MIXTURES_A_CLASS * fractions.shape[1]
    chances = (fractions @ fractions.sum(axis=0)) ** -0.5
    shares = np.zeros((count, len(spectra)))
    for own, size in zip(shares, rng.choice(4, count, p=[0.1, 0.45, 0.35, 0.1]) + 1, strict=True):
        np.add.at(
            own, rng.choice(len(own), size, p=chances / chances.sum()), rng.dirichlet([1] * size)
        )
    return shares @ spectra, shares @ fractions


def forest_of(spectra: np.ndarray, fractions: np.ndarray) -> RandomForestRegressor:
    forest = RandomForestRegressor(100, max_features="sqrt", random_state=0, n_jobs=2)
    return forest.fit(*_mixed(spectra, fractions)).set_params(n_jobs=1)


def least_squares(spectra: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Return each spectrum's share of each pixel, with none below 0 and a sum of 1."""
    unit = spectra.max()
    matrix = np.column_stack([spectra / unit, np.full(len(spectra), _SUM_WEIGHT)]).T
    targets = np.column_stack([pixels / unit, np.full(len(pixels), _SUM_WEIGHT)])
    return np.array([scipy.optimize.nnls(matrix, target, maxiter=5000)[0] for target in targets])


def usual_methods(
    spectra: np.ndarray, fractions: np.ndarray, pixels: np.ndarray
) -> dict[str, np.ndarray]:
    """Return each one's (pixels, classes). Least squares needs pure labels."""
    found = {"Forest": forest_of(spectra, fractions).predict(pixels)}
    if (fractions.max(axis=1) == 1).all():
        found["Least squares"] = least_squares(spectra, pixels) @ fractions
    spectra, fractions = _mixed(spectra, fractions)
    centre, unit = pixels.mean(axis=0), pixels.std(axis=0) * pixels.shape[1] ** 0.5
    usual = fractions.mean(axis=0)
    ridge = KernelRidge(0.01, kernel="rbf", gamma=0.15)
    ridge.fit((spectra - centre) / unit, fractions - usual)
    shares = (usual + ridge.predict((pixels - centre) / unit)).clip(1e-9, 1)
    return found | {"Kernel ridge": shares / shares.sum(axis=1, keepdims=True)}


def _map_with_forest(scene: str, labels: Path, output: str) -> None:
    """Under `dask.array.map_blocks` on two threads, from GeoTIFF to COG."""
    import dask.array
    import rioxarray

    is_trained = labels.suffix == ".pickle"
    trees = pickle.loads(labels.read_bytes()) if is_trained else forest_of(*read_library(labels))
    start = time.perf_counter()
    cube = rioxarray.open_rasterio(scene, chunks=(-1, 256, 256), lock=False)

    def unmix(block: np.ndarray) -> np.ndarray:
        spectra = np.ascontiguousarray(block.reshape(len(block), -1).T, np.float32)
        return trees.predict(spectra).T.reshape(-1, *block.shape[1:]).astype(np.float32)

    template = cube[: trees.n_outputs_].drop_attrs(deep=False)
    fractions = dask.array.map_blocks(
        unmix, cube.data, chunks=template.chunks, meta=np.empty((0, 0, 0), "f4")
    )
    result = template.copy(data=fractions.compute(num_workers=2))
    result.rio.to_raster(output, driver="COG", dtype="float32", num_threads=2)
    print(time.perf_counter() - start)


if __name__ == "__main__":
    _map_with_forest(sys.argv[1], Path(sys.argv[2]), sys.argv[3])
