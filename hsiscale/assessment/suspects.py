"""Labels that look wrong, and classes that cannot be told apart, from the held-out folds."""

import numpy as np

from hsiscale.assessment.result import ConfusedPair, Suspect
from hsiscale.grid import apply_transform
from hsiscale.labels.table import NO_FEATURE, Labels
from hsiscale.legend import Legend
from hsiscale.model.weights import per_step
from hsiscale.scenes.combining.canvas import Places
from hsiscale.training.data.sample import Sample
from hsiscale.training.data.training_set import TrainingSet

_MOST_SUSPECTS = 20
_MOST_CANDIDATES = 1000  # Bounds the table of distances.
_WIDEST = 1.5  # Spectra are smoothed by up to this σ, or noise would make all distances alike.
_LEAST_DOUBT = 1.3  # Such as a point that is 90% another class, and 1.5 times nearer to that.
_SURE_EVIDENCE = 3  # A polygon's figures are steadier than a point's, by up to this factor.
_CONFUSED = 0.25  # The share of two classes' pixels that are taken for each other.
_LEAST_CONFUSED_PIXELS = 4


def label_units(sample: Sample) -> np.ndarray:
    """Return a number from 0 for each label's feature or, for a raster's, for its patch."""
    features = sample.labels.features
    units = sample.patches
    if features is not None:
        units = np.where(features == NO_FEATURE, -1 - sample.patches.astype(np.int64), features)
    return np.unique(units, return_inverse=True)[1]


def find_suspects(training_set: TrainingSet, held_out: np.ndarray, places: Places) -> list[Suspect]:
    """Return the features that seem to have the wrong class, those that weigh most first.

    A model that never saw such a feature takes it for another class. But it does so for a right
    label of a new kind too, which is far from every other label. A wrong one is near another class.
    """
    is_tested = np.isfinite(held_out).all(axis=1)
    sample = training_set.sample[np.flatnonzero(is_tested)]
    labels, units = sample.labels, label_units(sample)
    means = _means(held_out[is_tested], units)
    own_classes = labels.classes[np.unique(units, return_index=True)[1]]
    likeliest = means.argmax(axis=1)
    candidates = np.flatnonzero(likeliest != own_classes)
    candidates = candidates[np.argsort(-means[candidates].max(axis=1))][:_MOST_CANDIDATES]

    space = training_set.sample_space
    shaping = per_step(space.shapings["mnf"], space.whitening.steps)
    width = max(width for width in sample.features.widths if width <= _WIDEST)
    spectra = _means(sample.features.at_width(width), units) @ shaping
    nearer = _times_nearer(spectra, own_classes, likeliest, candidates)
    evidence = np.bincount(units, labels.evidence)[candidates]
    doubt = np.log(nearer) + means[candidates].max(axis=1)
    looks_wrong = np.minimum(evidence, _SURE_EVIDENCE) * doubt >= _LEAST_DOUBT
    worst_first = [candidates[at] for at in np.argsort(-evidence * doubt) if looks_wrong[at]]

    suspects: list[Suspect] = []
    for unit in worst_first[:_MOST_SUSPECTS]:
        of_unit = labels[units == unit]
        feature = NO_FEATURE if of_unit.features is None else int(of_unit.features[0])
        file, fid = of_unit.origin_of(feature)
        x, y = _position(of_unit, places)
        suspects.append(
            {
                "file": file,
                "layer": of_unit.layer_of(feature),
                "fid": fid,
                "class": labels.legend.names[own_classes[unit]],
                "looks_like": labels.legend.names[likeliest[unit]],
                "probability": round(float(means[unit].max()), 3),
                "pixels": len(of_unit),
                "x": x,
                "y": y,
            }
        )
    return suspects


def _means(values: np.ndarray, units: np.ndarray) -> np.ndarray:
    sizes = np.bincount(units)
    means = np.zeros((len(sizes), values.shape[1]))
    np.add.at(means, units, values / sizes[units, None])
    return means


def _times_nearer(
    spectra: np.ndarray, classes: np.ndarray, taken_for: np.ndarray, asked: np.ndarray
) -> np.ndarray:
    """Return each asked spectrum's distance to its own class, over that to the one it is taken for.

    Features that share its confusion are left out of its class, or one slip made twice would hide.
    """
    squares = (spectra**2).sum(axis=1)
    squares = np.maximum(squares[asked, None] - 2 * spectra[asked] @ spectra.T + squares, 1e-12)
    of_own = (classes == classes[asked, None]) & (taken_for != taken_for[asked, None])
    to_own = squares.min(axis=1, where=of_own, initial=np.inf)
    to_other = squares.min(axis=1, where=classes == taken_for[asked, None], initial=np.inf)
    # Where a whole class is taken for another, no one feature is to blame.
    are_known = np.isfinite(to_own) & np.isfinite(to_other)
    return np.sqrt(np.divide(to_own, to_other, out=np.full(len(asked), 1e-9), where=are_known))


def _position(labels: Labels, places: Places) -> tuple[float, float]:
    """Return the centre of the label that lies nearest their middle, in its scene's coordinates."""
    middle = np.linalg.norm(labels.places - labels.places.mean(axis=0), axis=1).argmin()
    row, col = labels.places[middle].tolist()
    top, grid = next(place for place in reversed(places) if place[0] <= row)
    return apply_transform(grid.transform, col + 0.5, row - top + 0.5)


def find_confused_pairs(matrix: np.ndarray, legend: Legend) -> list[ConfusedPair]:
    """Return the pairs whose held-out pixels are often taken for each other, worst first."""
    taken_for = matrix / np.maximum(matrix.sum(axis=1, keepdims=True), 1)
    shares = np.triu(taken_for + taken_for.T, k=1) / 2
    confused = (shares >= _CONFUSED) & (matrix + matrix.T >= _LEAST_CONFUSED_PIXELS)
    pairs = [
        ConfusedPair(
            classes=[legend.names[first], legend.names[second]],
            share=round(float(shares[first, second]), 3),
        )
        for first, second in np.argwhere(confused)
    ]
    return sorted(pairs, key=lambda pair: -pair["share"])
