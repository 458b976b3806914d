"""A quick model after a small change of the labels: the last one, with its output layer moved.

The labels that changed pull it. The other labels and the survey hold it where it was.
"""

from dataclasses import replace

import numpy as np

from hsiscale.labels.table import Labels
from hsiscale.model.trained import Model
from hsiscale.training.data.training_set import TrainingSet
from hsiscale.training.learners.compaction import tidied
from hsiscale.training.learners.networks import GaussianNetwork, softmax
from hsiscale.training.policy import POLICY

_RIDGE = 1e-3
_NEW = -1  # In place of a class's column. As an index it picks the column added for new classes.
_UNSEEN = 4.0  # How far below the usual logit that of a new class starts.


def drafted(
    model: Model, network: GaussianNetwork, before: TrainingSet, labels: Labels
) -> Model | None:
    """Return None if the labels have changed too much. `network` is that of the model."""
    old, legend = before.labels, labels.legend
    columns = np.array([_index(name, old.legend.names) for name in legend.names])
    # A pixel's key and the column of its class say together whether it had that label.
    known = old.keys() * len(old.legend) + old.classes
    is_old = np.isin(labels.keys() * len(old.legend) + columns[labels.classes], known)
    changed = labels[~is_old | (columns[labels.classes] == _NEW)]
    if before.seeks_one_class or len(legend) < 2 or len(changed) > len(old):
        return None
    changed = changed[:: len(changed) // POLICY.most_drafted + 1]

    sample = before.examples
    held = np.vstack([network.hidden(sample.survey_features), network.hidden(sample.features)])
    held = np.column_stack([held, np.ones(len(held), np.float32)])
    layer = np.vstack([network.weights.output, network.weights.output_bias])
    of_new_class = layer.mean(axis=1, keepdims=True)
    of_new_class[-1] -= _UNSEEN  # The last row has the biases.
    layer = np.hstack([layer, of_new_class.astype(float)])[:, columns]
    hidden = network.hidden(before.surveyor.features_at(changed))
    has_data = np.isfinite(hidden).all(axis=1)
    if has_data.any():
        pulling = np.column_stack([hidden, np.ones(len(hidden))])[has_data]
        layer = layer + _pull(layer, pulling, changed.classes[has_data], held)

    weights = replace(network.weights, output=layer[:-1], output_bias=layer[-1])
    draft = before.model(
        replace(network, weights=weights).with_spatial_factors(before.settings.window)
    )
    guide = draft.guide * (POLICY.edge_sharpness if model.sharp_smoothing else 1)
    return tidied(
        replace(model, weights=draft.weights, whitening=draft.whitening, guide=guide, legend=legend)
    )


def _index(name: str, names: tuple[str, ...]) -> int:
    return names.index(name) if name in names else _NEW


def _pull(
    layer: np.ndarray, pulling: np.ndarray, classes: np.ndarray, held: np.ndarray
) -> np.ndarray:
    """Return a change that gives the pulling rows their classes, and hardly moves the held."""
    spread = (held.T @ held).astype(float) / len(held)
    spread += _RIDGE * np.diag(np.diag(spread)) + 1e-12 * np.eye(len(spread))
    directions = np.linalg.solve(spread, pulling.T)
    influence = pulling @ directions  # Of a step for each row, on every row's logits.
    rate = 2 / np.abs(influence).sum(axis=1, keepdims=True)
    logits, truth = pulling @ layer, np.eye(layer.shape[1])[classes]
    steps = np.zeros_like(logits)
    for _ in range(POLICY.draft_iterations):
        found = softmax(logits + influence @ steps)
        is_unsure = (found * truth).sum(axis=1, keepdims=True) < POLICY.draft_sure
        steps += rate * is_unsure * (truth - found)
    return np.asarray(directions @ steps)
