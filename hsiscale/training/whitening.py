"""The space of components in which training works, and the ways to weigh them."""

from dataclasses import dataclass

import numpy as np

from hsiscale.kernels.forward import GUIDES
from hsiscale.kernels.simd import LANES
from hsiscale.model.trained import Whitening
from hsiscale.model.weights import per_step
from hsiscale.training.statistics import Statistics

_SMOOTHEST, _LARGEST = 48, 16  # Components kept by their signal-to-noise ratio, and by variance.
_LOST_VARIANCE = 0.02
_TOTAL_VARIANCE = 16.0  # Gives a decay the same meaning for every scene and whitening.


@dataclass(frozen=True)
class Space:
    """Components, with a matrix for each whitening that turns them into a network's inputs."""

    whitening: Whitening
    shapings: dict[str, np.ndarray]
    guide: np.ndarray


def normalised(statistics: Statistics) -> Space:
    """The bands themselves, at mean 0 and variance 1."""
    spread, correlation, noise = _standardised(statistics)
    identity = np.eye(len(spread))
    axes = _axes(correlation)[1][:, :GUIDES]
    guide = _guide(axes, np.einsum("ij,ik,kj->", axes, noise, axes), len(statistics.mean))
    return Space(
        Whitening(statistics.mean, spread, identity, correlation), {"none": identity}, guide
    )


def whitened(statistics: Statistics) -> Space:
    """Uncorrelated components of variance 1, the least noisy first (minimum noise fraction).

    One space serves every whitening, so that networks trained with different ones can be merged.
    """
    spread, correlation, noise = _standardised(statistics)
    variances, axes = _axes(correlation)
    rank = int((variances > 1e-9 * variances[0]).sum())
    variances, sphere = variances[:rank], axes[:, :rank] / np.sqrt(variances[:rank])
    noise = sphere.T @ noise @ sphere
    smoothest = _axes(-noise)[1][:, :_SMOOTHEST]
    for count in range(_LARGEST, rank + _LARGEST, LANES):
        span = np.linalg.qr(np.hstack([smoothest, np.eye(rank)[:, :count]]))[0]
        if variances @ (1 - (span**2).sum(1)) <= _LOST_VARIANCE * variances.sum():
            break
    fractions, turn = _axes(-span.T @ noise @ span)
    fractions, span = np.maximum(-fractions, 1e-9), span @ turn
    variances, principal = _axes(span.T @ (variances[:, None] * span))
    shapings = {
        "mnf": np.diag(np.maximum(1 - fractions, 0.02)),
        "half": principal * np.maximum(variances, 0) ** 0.25,
        "none": principal * np.maximum(variances, 0) ** 0.5,
    }
    total = _TOTAL_VARIANCE / len(statistics.mean)
    edges = (shapings["mnf"] * fractions**-0.25)[:, :GUIDES]
    return Space(
        Whitening(statistics.mean, spread, sphere @ span, correlation),
        {name: matrix * np.sqrt(total / (matrix**2).sum()) for name, matrix in shapings.items()},
        _guide(edges, fractions @ (edges**2).sum(1), len(statistics.mean)),
    )


def _standardised(statistics: Statistics) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    spread = np.sqrt(np.diag(statistics.covariance))
    scale = np.outer(spread, spread)
    return spread, statistics.covariance / scale, statistics.noise / scale


def _axes(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues from the largest, and eigenvectors with a sign that rounding cannot flip."""
    values, vectors = np.linalg.eigh(matrix)
    values, vectors = values[::-1], vectors[:, ::-1]
    return values, vectors * np.where(np.cos(np.arange(len(values))) @ vectors < 0, -1, 1)


def _guide(directions: np.ndarray, noise: float, steps: int) -> np.ndarray:
    """Scaled so that the squared distance between neighbours is a half on average."""
    scaled = directions[:, : max(GUIDES // steps, 1)] / np.sqrt(4 * max(noise, 1e-12) * steps)
    return per_step(scaled, steps)[:, :GUIDES]
