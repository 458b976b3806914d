"""What a label buys, for an analyst who answers from a complete reference map.

    python -m benchmarks.labelling CASES [NAME...] --draws 5

Each case gives only its scene and its references. It draws docs/images/answers.png too.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from scipy import ndimage
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.ensemble import RandomForestClassifier
from sklearn.metrics import average_precision_score, f1_score, normalized_mutual_info_score
from sklearn.pipeline import make_pipeline

import hsiscale
from benchmarks.cases import Draw, score_all
from benchmarks.measuring import header, row
from hsiscale.api.cubes import as_scene
from hsiscale.workflow.first_look import clusters_of

_SCENES = (
    "pines-squares",
    "houston-squares",
    "slovenia-squares",
    "gewata-squares",
    "floods-squares",
)
_FIRST_SEED = 200  # The defaults were chosen on lower ones.
_ROUNDS, _PLACES = 3, 20
_PLOT = Path(__file__).parents[1] / "docs" / "images" / "answers.png"
_WAYS = {
    "suggested": "hsiscale's places",
    "random": "Random places",
    "forest": "A forest's least confident pixels",
}

Figures = dict[str, float]


class Analyst:
    """Labels are masks of the pixels whose true class is known."""

    def __init__(self, draw: Draw) -> None:
        case = Draw(draw.folder).load()
        self.cube, self.truth = case.cube, case.references
        self.known = self.truth > 0
        self.codes = np.unique(self.truth[self.known])
        self.rng = np.random.default_rng(draw.seed)
        lowest, highest = (
            ndimage.minimum_filter(self.truth, 3),
            ndimage.maximum_filter(self.truth, 3),
        )
        self.can_tell = self.known & (lowest == highest)

    def points(self, among: np.ndarray, count: int) -> np.ndarray:
        drawn = self.rng.permutation(np.flatnonzero(among))[:count]
        return np.isin(np.arange(among.size), drawn).reshape(among.shape)

    def squares(self, code: int, count: int, side: int) -> np.ndarray:
        """Draw squares well inside a class, and keep large ones off its boundaries."""
        inside = np.pad(self.truth == code, 1)
        depth = ndimage.distance_transform_cdt(inside, "chessboard")[1:-1, 1:-1]
        of_centre, of_edge = np.minimum((2, 1) if side == 3 else (4, 2), depth.max())
        centres = self.points(depth >= of_centre, count)
        return ndimage.maximum_filter(centres, side) & (depth >= of_edge)

    def squares_of_each(self, count: int, side: int) -> np.ndarray:
        return np.any([self.squares(code, count, side) for code in self.codes], axis=0)

    def fit(self, labelled: np.ndarray) -> hsiscale.Rank1FNN:
        return hsiscale.Rank1FNN().fit(self.cube, self.truth * labelled)

    def accuracy(self, model: hsiscale.Rank1FNN, left_out: np.ndarray) -> float:
        right = model.predict(self.cube).values == self.truth
        return 100 * right[self.known & ~left_out].mean()

    def pixel_at(self, x: float, y: float) -> tuple[int, int]:
        return np.abs(self.cube.y.values - y).argmin(), np.abs(self.cube.x.values - x).argmin()


def corrections(analyst: Analyst) -> Figures:
    polygons = analyst.squares_of_each(3, 15)
    points = analyst.points(analyst.known & ~polygons, 80)
    both = polygons | points
    alone, together = (analyst.accuracy(analyst.fit(labels), both) for labels in (points, both))
    return {"Polygons and points, beside the points alone": together - alone}


def _next_places(
    analyst: Analyst, way: str, model: hsiscale.Rank1FNN, labelled: np.ndarray, free: np.ndarray
) -> np.ndarray:
    if way == "random":
        return analyst.points(free, _PLACES)
    places = np.zeros_like(free)
    if way == "forest":
        spectra = analyst.cube.values.transpose(1, 2, 0)
        forest = RandomForestClassifier(random_state=0)
        forest.fit(spectra[labelled], analyst.truth[labelled])
        confidence = forest.predict_proba(spectra[free]).max(axis=1)
        places.flat[np.flatnonzero(free)[np.argsort(confidence)[:_PLACES]]] = True
        return places
    is_free = xr.DataArray(free, dims=("y", "x"))
    classes = model.predict(analyst.cube).compute()
    confidence = model.predict_proba(analyst.cube).max("class").where(is_free)
    found = hsiscale.suggest_places(
        classes.copy(data=classes.values * free), confidence=confidence, count=_PLACES
    )
    for x, y in zip(found["x"], found["y"], strict=True):
        places[analyst.pixel_at(x, y)] = True
    return places


def questions(analyst: Analyst) -> Figures:
    """A place on a boundary cannot be answered, and is wasted. hsiscale makes every map."""
    start = analyst.squares_of_each(2, 3)
    first_model = analyst.fit(start)
    figures = {}
    for way in _WAYS:
        asked, labelled, model = start.copy(), start, first_model
        figures[f"{way} 0"] = analyst.accuracy(model, start)
        for done in range(1, _ROUNDS + 1):
            asked |= _next_places(analyst, way, model, labelled, analyst.known & ~asked)
            labelled = start | (asked & analyst.can_tell)
            model = analyst.fit(labelled)
            figures[f"{way} {done}"] = analyst.accuracy(model, labelled)
        if way == "suggested":
            answerable = 100 * analyst.can_tell[asked & ~start].mean()
    gain = figures[f"suggested {_ROUNDS}"] - figures[f"random {_ROUNDS}"]
    return figures | {
        "Suggested places, beside random ones": gain,
        "Suggested places that can be answered": answerable,
    }


def mistake(analyst: Analyst) -> Figures:
    right = analyst.squares_of_each(4, 3)
    commonest = np.bincount(analyst.truth[analyst.known]).argmax()
    wrong = analyst.squares(commonest, 1, 9) & ~right
    code = analyst.rng.choice(analyst.codes[analyst.codes != commonest])
    clean = analyst.fit(right)
    spoilt = hsiscale.Rank1FNN().fit(analyst.cube, np.where(wrong, code, analyst.truth * right))
    before, after = (analyst.accuracy(model, right | wrong) for model in (clean, spoilt))
    first = spoilt.estimate().suspects[:1]
    return {
        "What a wrong polygon costs": before - after,
        "It is the first suspect": 100
        * any(wrong[analyst.pixel_at(s["x"], s["y"])] for s in first),
        "Suspects among right labels (a count)": len(clean.estimate().suspects),
    }


def one_class(analyst: Analyst) -> Figures:
    """Four small squares of the second commonest class are the only labels."""
    code = np.argsort(np.bincount(analyst.truth[analyst.known]))[-2]
    labelled = analyst.squares(code, 4, 3)
    tested = analyst.known & ~labelled
    true = analyst.truth[tested] == code
    found = analyst.fit(labelled).predict_proba(analyst.cube).values[0][tested]
    pixels = analyst.cube.values.astype(float)
    scene = pixels[:, np.isfinite(pixels).all(axis=0)]
    sought = pixels[:, labelled].mean(axis=1) - scene.mean(axis=1)
    filtered = np.linalg.lstsq(np.cov(scene), sought, rcond=1e-9)[0] @ pixels[:, tested]
    return {
        "One class: average precision": 100 * average_precision_score(true, found),
        "The matched filter's": 100 * average_precision_score(true, filtered),
        "One class: F1": 100 * f1_score(true, found > 0.5),
    }


def first_look(analyst: Analyst) -> Figures:
    """With no labels: 40 first places, and as many clusters as there are classes."""
    cube, truth = analyst.cube.where(analyst.known), analyst.truth[analyst.known]
    seed = int(analyst.rng.integers(1000))
    typical = clusters_of(as_scene(cube), 40, seed, []).typical
    asked = np.zeros_like(analyst.known)
    asked[typical.rows, typical.cols] = True
    ours, by_chance = (
        analyst.accuracy(analyst.fit(labels), labels)
        for labels in (asked, analyst.points(analyst.known, 40))
    )
    count = len(analyst.codes)
    clusters = hsiscale.cluster(analyst.cube, count, seed=seed).values[analyst.known]
    pixels = np.moveaxis(analyst.cube.values, 0, -1)
    peer = make_pipeline(PCA(min(10, len(cube))), KMeans(count, random_state=seed))
    usual = peer.fit(pixels[np.isfinite(pixels).all(axis=2)]).predict(pixels[analyst.known])
    return {
        "First places, beside random ones": ours - by_chance,
        "Clusters: mutual information": 100 * normalized_mutual_info_score(truth, clusters),
        "That of k-means": 100 * normalized_mutual_info_score(truth, usual),
    }


_TRIALS = {
    trial.__name__: trial for trial in (corrections, questions, mistake, one_class, first_look)
}


def score(trials: list[str], draw: Draw) -> Figures:
    analyst = Analyst(draw)
    return {title: figure for name in trials for title, figure in _TRIALS[name](analyst).items()}


def plot_answers(means: pd.Series) -> None:
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    rounds = np.arange(_ROUNDS + 1)
    for (way, title), marker in zip(_WAYS.items(), "os^", strict=True):
        accuracies = [means[f"{way} {done}"] for done in rounds]
        axes.plot(rounds * _PLACES, accuracies, marker=marker, label=title)
    axes.set(xlabel="Places asked", ylabel="Overall accuracy (%)", xticks=rounds * _PLACES)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(_PLOT, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", default=_SCENES)
    parser.add_argument("--draws", type=int, default=5)
    parser.add_argument("--trials", nargs="+", choices=_TRIALS, default=list(_TRIALS))
    arguments = parser.parse_args()
    seeds = range(_FIRST_SEED, _FIRST_SEED + arguments.draws)
    fresh = {
        name: [Draw(min(arguments.folder.glob(f"{name}*")), seed=seed) for seed in seeds]
        for name in arguments.cases
    }
    table = pd.DataFrame(
        {
            name: pd.DataFrame(s).mean()
            for name, s in score_all(partial(score, arguments.trials), fresh).items()
        }
    )
    table["Mean"] = table.mean(axis=1)
    header("Trial", *table)
    for title, figures in table.iterrows():
        row(title, *(f"{figure:.1f}" for figure in figures))
    if "questions" in arguments.trials:
        plot_answers(table["Mean"])


if __name__ == "__main__":
    main()
