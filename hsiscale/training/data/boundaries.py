"""Made-up boundaries between classes.

People draw polygons inside patches, so their labels never lie near another class. Wide units then
look free of cost, and roads vanish from the map. So such a label gets copies in which a straight
edge runs nearby, with another label beyond it, or in which it lies on a thin strip such as a road.
A unit sees as much of the far side as its Gaussian reaches. The pixel itself stays pure, and keeps
its class.
"""

import numpy as np
import scipy.special

from hsiscale.kernels.pointwise import Rows
from hsiscale.training.data.features import Features
from hsiscale.training.policy import POLICY


def with_boundaries(
    rows: Rows, copied: np.ndarray, donors: Features, copies: int, rng: np.random.Generator
) -> Rows:
    """Return the rows, followed by copies of those marked as `copied`, which share their weight.

    `donors` are labels to put beyond the edge. Drawing them as the loss weighs the classes, and not
    from the scene, keeps the edges fair: a rare class would otherwise claim every mixed pixel.
    """
    originals = np.tile(np.flatnonzero(copied), copies)
    if not len(originals) or not any(donors.widths):
        return rows
    distances = rng.uniform(0, POLICY.farthest_edge, (len(originals), 1))
    on_strip = rng.random((len(originals), 1)) < POLICY.share_on_strips
    beyond_edge = _share_beyond(distances, donors.widths)
    beside_strip = 2 * _share_beyond(np.array(POLICY.strip_width / 2), donors.widths)
    foreign_share = np.where(on_strip, beside_strip, beyond_edge).astype(np.float32)
    near_side = rows.features[originals]
    far_side = donors.values[rng.integers(len(donors), size=len(originals))]
    mixed = near_side + foreign_share[..., None] * (far_side - near_side)
    weights = np.where(copied, rows.weights / np.float32(copies + 1), rows.weights)
    return Rows(
        features=np.concatenate([rows.features, mixed]),
        classes=np.append(rows.classes, rows.classes[originals]),
        weights=np.append(weights, weights[originals]),
    )


def _share_beyond(distances: np.ndarray, widths: tuple[float, ...]) -> np.ndarray:
    """Return the share of each Gaussian that lies beyond a straight edge at these distances."""
    with np.errstate(divide="ignore"):
        return np.asarray(scipy.special.ndtr(-distances / np.array(widths)))


def draw_donors(
    features: Features, weights: np.ndarray, count: int, rng: np.random.Generator
) -> Features:
    """Draw labels, with chances in proportion to their weights."""
    chances = weights.astype(float)
    return features[rng.choice(len(features), count, p=chances / chances.sum())]
