"""Labels that look wrong, and classes that cannot be told apart, from the held-out folds."""

import numpy as np

from hsiscale.assessment.result import ConfusedPair, Suspect
from hsiscale.grid import apply_transform
from hsiscale.labels.table import NO_FEATURE, Labels
from hsiscale.legend import Legend
from hsiscale.scenes.combining.canvas import Places
from hsiscale.training.data.sample import Sample
from hsiscale.training.validation.scores import log_of

_MOST_SUSPECTS = 20
_LEAST_PROBABILITY = 0.5  # Of the other class, on average over the feature's pixels.
_LEAST_ODDS = 3  # Of the other class against the feature's own.
_CONFUSED = 0.25  # The share of two classes' pixels that are taken for each other.
_LEAST_CONFUSED_PIXELS = 4


def label_units(sample: Sample) -> np.ndarray:
    """Return a number from 0 for each label's feature or, for a raster's, for its patch."""
    features = sample.labels.features
    units = sample.patches
    if features is not None:
        units = np.where(features == NO_FEATURE, -1 - sample.patches.astype(np.int64), features)
    return np.unique(units, return_inverse=True)[1]


def find_suspects(sample: Sample, held_out: np.ndarray, places: Places) -> list[Suspect]:
    """Return the features whose pixels are confidently taken for another class, worst first."""
    is_tested = np.isfinite(held_out).all(axis=1)
    labels = sample.labels[is_tested]
    _, firsts, units = np.unique(
        label_units(sample)[is_tested], return_index=True, return_inverse=True
    )
    sizes = np.bincount(units)
    means = np.zeros((len(sizes), held_out.shape[1]))
    np.add.at(means, units, held_out[is_tested] / sizes[units, None])

    own_classes = labels.classes[firsts]
    likeliest = means.argmax(axis=1)
    log_odds = log_of(means.max(axis=1)) - log_of(means[np.arange(len(means)), own_classes])
    # A class's only feature is judged by its own other half, which says nothing about the label.
    has_company = np.bincount(own_classes)[own_classes] > 1
    looks_wrong = has_company & (means.max(axis=1) >= _LEAST_PROBABILITY)
    looks_wrong &= log_odds >= np.log(_LEAST_ODDS)
    worst_first = [unit for unit in np.argsort(-log_odds, kind="stable") if looks_wrong[unit]]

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
