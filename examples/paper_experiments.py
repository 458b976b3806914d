"""Rerun the experiments of Makantasis et al. (2018), beside its rivals.

It uses Indian Pines, unless --cube and --truth name other files, such as PaviaU.mat and
PaviaU_gt.mat. Every figure is the overall accuracy in percent, as a mean over the runs.
"""

import argparse
import warnings
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import RFE
from sklearn.linear_model import LogisticRegression
from sklearn.neural_network import MLPClassifier
from sklearn.svm import SVC
from tensorly.datasets import load_indian_pines

import hsiscale

Method = Callable[[np.ndarray, int], np.ndarray]  # From training labels and a seed to a map.


class Experiment:
    def __init__(self, cube: xr.DataArray, truth: np.ndarray, runs: int, options: dict) -> None:
        pixels = cube.transpose("y", "x", "band").values.astype(np.float32)
        self.spectra = (pixels - pixels.mean((0, 1))) / np.maximum(pixels.std((0, 1)), 1e-12)
        self.truth, self.runs, self.options = truth, runs, options

    def split(self, size: int, seed: int) -> np.ndarray:
        return hsiscale.split_random(self.truth, size, seed=seed)[0].values

    def accuracy(self, method: Method, size: int, runs: int | None = None) -> float:
        scores = []
        for seed in range(runs or self.runs):
            train = self.split(size, seed)
            scores.append(
                (method(train, seed) == self.truth)[(self.truth > 0) & (train == 0)].mean()
            )
        return 100 * float(np.mean(scores))

    def fit(self, spectra: np.ndarray, train: np.ndarray, kind: type, **settings: object) -> object:
        settings = {"preset": "paper"} | self.options | settings
        if kind is hsiscale.Rank1Logistic:
            settings.pop("hidden", None)
        return kind(**settings).fit(_cube(spectra), train)

    def tensor(
        self, kind: type = hsiscale.Rank1FNN, reduce: Callable | None = None, **settings: object
    ) -> Method:
        def method(train: np.ndarray, seed: int) -> np.ndarray:
            spectra = reduce(train) if reduce else self.spectra
            return (
                self.fit(spectra, train, kind, seed=seed, **settings).predict(_cube(spectra)).values
            )

        return method

    def deep(self, network: Callable) -> Method:
        return lambda train, seed: network(self.spectra, train, self.truth > 0, seed)

    def vector(self, classifier: object, window: int = 5) -> Method:
        """A baseline on flattened windows, as in the paper."""
        margin = [(window // 2,) * 2] * 2 + [(0, 0)]
        windows = np.lib.stride_tricks.sliding_window_view(
            np.pad(self.spectra, margin, "edge"), (window, window), (0, 1)
        )

        def method(train: np.ndarray, seed: int) -> np.ndarray:
            classifier.fit(windows[train > 0].reshape((train > 0).sum(), -1), train[train > 0])
            classes, (rows, cols) = np.zeros_like(train), np.nonzero(self.truth)
            for start in range(0, len(rows), 2000):
                part = rows[start : start + 2000], cols[start : start + 2000]
                classes[part] = classifier.predict(windows[part].reshape(len(part[0]), -1))
            return classes

        return method


class GramSVC:
    """scikit-learn's SVC on a kernel matrix from BLAS, which is far faster for long vectors."""

    def __init__(self, kernel: str, cost: float) -> None:
        self.kernel, self.svc = kernel, SVC(kernel="precomputed", C=cost)

    def gram(self, x: np.ndarray) -> np.ndarray:
        inner = x @ self.x.T / x.shape[1]
        if self.kernel == "linear":
            return inner
        return np.exp(2 * inner - (x**2).mean(1)[:, None] - (self.x**2).mean(1))

    def fit(self, x: np.ndarray, y: np.ndarray) -> None:
        self.x = x
        self.svc.fit(self.gram(x), y)

    def predict(self, x: np.ndarray) -> np.ndarray:
        return self.svc.predict(self.gram(x))


def _cube(spectra: np.ndarray) -> xr.DataArray:
    return xr.DataArray(spectra, dims=("y", "x", "band"))


def table(title: str, columns: list, rows: dict[str, Callable[[int], float]]) -> None:
    print(
        f"\n| {title} | "
        + " | ".join(map(str, columns))
        + " |\n"
        + "|---" * (len(columns) + 1)
        + "|"
    )
    for name, cell in rows.items():
        print(
            f"| {name} | " + " | ".join(f"{cell(column):.2f}" for column in columns) + " |",
            flush=True,
        )


def classifiers(lab: Experiment, sizes: list[int]) -> None:
    units = lab.options["hidden"]
    methods = {
        "Rank-1 FNN": lab.tensor(),
        "Fully connected network": lab.vector(
            MLPClassifier(units, "logistic", max_iter=100, random_state=0)
        ),
        "RBF SVM": lab.vector(GramSVC("rbf", 100)),
        "RBF SVM, single pixels": lab.vector(GramSVC("rbf", 100), 1),
        "Tensor logistic regression": lab.tensor(hsiscale.Rank1Logistic),
        "Vector logistic regression": lab.vector(LogisticRegression()),
        "Linear SVM": lab.vector(GramSVC("linear", 100)),
    }
    if find_spec("torch"):
        from deep_rivals import autoencoder_map, cnn_map

        methods |= {"Stacked autoencoder": lab.deep(autoencoder_map), "CNN": lab.deep(cnn_map)}
    else:
        print("The stacked autoencoder and the CNN need PyTorch, which the benchmark extra has.")
    table(
        "Labels a class",
        sizes,
        {name: lambda n, m=m: lab.accuracy(m, n) for name, m in methods.items()},
    )


def sweeps(lab: Experiment, size: int) -> None:
    methods = {f"Window {s}": lab.tensor(window=s) for s in (3, 5, 7, 9, 11)}
    methods |= {f"{q} units": lab.tensor(hidden=q) for q in (50, 75, 100, 125)}
    table(
        "Labels a class",
        [size],
        {name: lambda n, m=m: lab.accuracy(m, n) for name, m in methods.items()},
    )


def band_selection(lab: Experiment, size: int) -> None:
    """The rank-1 network on a few bands, where the paper used a CNN."""
    spectra, flat = lab.spectra, lab.spectra.reshape(-1, lab.spectra.shape[2])

    def explained(train: np.ndarray) -> hsiscale.Explanation:
        return lab.fit(spectra, train, hsiscale.Rank1Logistic).explain()

    def eliminated(train: np.ndarray, count: int) -> np.ndarray:
        selector = RFE(LogisticRegression(), n_features_to_select=count, step=10)
        return spectra[..., selector.fit(spectra[train > 0], train[train > 0]).support_]

    ways = {
        "Tensor weights": lambda t, n: spectra[
            ..., [b["band"] - 1 for b in explained(t).bands[:n]]
        ],
        "Tensor weights, no near-duplicates": lambda t, n: spectra[
            ..., np.array(explained(t).select(n)) - 1
        ],
        "Recursive elimination": eliminated,
        "Principal components": lambda t, n: PCA(n).fit_transform(flat).reshape(*t.shape, n),
    }
    rows = {
        name: lambda n, w=w: lab.accuracy(lab.tensor(reduce=lambda t: w(t, n)), size)
        for name, w in ways.items()
    }
    table("Bands", [n for n in (10, 20) if n <= flat.shape[1]], rows)


def pictures(lab: Experiment, size: int, folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    train = lab.split(size, 0)
    model = lab.fit(lab.spectra, train, hsiscale.Rank1FNN)
    figure = Figure((10, 4), layout="constrained")
    loss, error = figure.subplots(1, 2)
    model.plot_loss(loss)
    rounds = [n for n in (1, 2, 3, 5, 10, 15) if n <= lab.options.get("iterations", 15)]
    error.plot(
        rounds, [100 - lab.accuracy(lab.tensor(iterations=n), size, 1) for n in rounds], "o-"
    )
    error.set(xlabel="Iteration", ylabel="Test error (%)", ylim=(0, None), xticks=rounds)
    figure.savefig(folder / "convergence.png")

    classes, test = model.predict(_cube(lab.spectra)).compute(), lab.truth * (train == 0)
    figure = Figure((12, 5.5), layout="constrained")
    errors, matrix = figure.subplots(1, 2)
    errors.imshow(
        np.array([[1, 1, 1], [0.8, 0.8, 0.8], [0.9, 0.2, 0.1]])[
            (test > 0) * (1 + (classes.values != test))
        ]
    )
    errors.set(title="Test pixels, with errors in red", xticks=[], yticks=[])
    hsiscale.assess(classes, test).plot_confusion(matrix)
    figure.savefig(folder / "errors.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cube")
    parser.add_argument("--truth", help="labels for the cube; 0 means none")
    parser.add_argument("--hidden", type=int, default=75, help="the paper has 100 for Pavia")
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument(
        "--sizes", type=int, nargs="+", default=[50, 100, 150, 200], help="labels a class"
    )
    parser.add_argument("--sweep-runs", type=int, default=3, help="after the first table")
    parser.add_argument("--iterations", type=int)
    parser.add_argument("-o", "--output", type=Path, default=Path("paper-figures"))
    arguments = parser.parse_args()
    if bool(arguments.cube) != bool(arguments.truth):
        parser.error("--cube and --truth go together")
    if arguments.cube:
        cube = hsiscale.open_cube(arguments.cube)
        truth = hsiscale.open_labels(arguments.truth, cube).values
    else:
        data = load_indian_pines()
        cube, truth = _cube(data.tensor), np.asarray(data.ticks[0])
    warnings.simplefilter("ignore", ConvergenceWarning)
    options = {k: v for k, v in vars(arguments).items() if k in ("hidden", "iterations") and v}
    lab, sizes = Experiment(cube, truth, arguments.runs, options), arguments.sizes
    classifiers(lab, sizes)
    lab.runs = min(arguments.sweep_runs, arguments.runs)
    sweeps(lab, sizes[0])
    band_selection(lab, sizes[min(1, len(sizes) - 1)])
    pictures(lab, sizes[0], arguments.output)


if __name__ == "__main__":
    main()
