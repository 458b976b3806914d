"""The space of components in which training works, and the ways to weigh them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hsiscale.kernels.forward import GUIDES
from hsiscale.model.trained import Whitening
from hsiscale.model.weights import per_step
from hsiscale.training.data.statistics import Statistics
from hsiscale.training.policy import POLICY


@dataclass(frozen=True)
class Space:
    """The components of a scene's pixels.

    Attributes:
        whitening: From stored values to components.
        shapings: For each choice of `--whitening`, a matrix from components to a network's inputs.
        guide: From components to the image whose edges the smoothing keeps.
    """

    whitening: Whitening
    shapings: dict[str, np.ndarray]
    guide: np.ndarray


class _Standardised(NamedTuple):
    """Covariances of the bands, after each has been divided by its `spread`."""

    spread: np.ndarray
    correlation: np.ndarray
    noise: np.ndarray


class _Eigen(NamedTuple):
    values: np.ndarray
    vectors: np.ndarray


def normalised(statistics: Statistics) -> Space:
    """Return the bands themselves, at mean 0 and variance 1, as in the paper."""
    spread, correlation, noise = _standardised(statistics)
    identity = np.eye(len(spread))
    directions = _eigen(correlation).vectors[:, :GUIDES]
    guide_noise = np.einsum("ij,ik,kj->", directions, noise, directions)
    return Space(
        whitening=Whitening(statistics.mean, spread, identity, correlation),
        shapings={"none": identity},
        guide=_guide(directions, guide_noise, statistics.steps),
    )


def whitened(statistics: Statistics) -> Space:
    """Return uncorrelated components of variance 1, the least noisy first (minimum noise fraction).

    One space serves every whitening, so that networks trained with different ones can be merged.
    """
    spread, correlation, band_noise = _standardised(statistics)
    variances, axes = _eigen(correlation)
    rank = int((variances > 1e-9 * variances[0]).sum())
    variances = variances[:rank]
    sphering = axes[:, :rank] / np.sqrt(variances)
    noise = sphering.T @ band_noise @ sphering
    if not statistics.pairs:  # With no neighbours to show noise, the faint components have most.
        noise = np.diag(1 - (variances / variances[0]) ** POLICY.signal_power)

    span = _kept_span(noise)
    negated_fractions, rotation = _eigen(-span.T @ noise @ span)
    noise_fractions = np.maximum(-negated_fractions, 1e-9)
    span = span @ rotation

    kept_variances, principal_axes = _eigen(span.T @ (variances[:, None] * span))
    shapings = {
        "mnf": np.diag(np.maximum(1 - noise_fractions, POLICY.least_signal)),
        "half": principal_axes * np.maximum(kept_variances, 0) ** 0.25,
        "none": principal_axes * np.maximum(kept_variances, 0) ** 0.5,
    }
    variance = POLICY.input_variance / statistics.steps
    directions = (shapings["mnf"] * noise_fractions**-0.25)[:, :GUIDES]
    return Space(
        whitening=Whitening(statistics.mean, spread, sphering @ span, correlation),
        shapings={
            name: matrix * np.sqrt(variance / (matrix**2).sum())
            for name, matrix in shapings.items()
        },
        guide=_guide(directions, noise_fractions @ (directions**2).sum(axis=1), statistics.steps),
    )


def _kept_span(noise: np.ndarray) -> np.ndarray:
    """Return orthonormal columns that span the least noisy components and the largest ones."""
    least_noisy = _eigen(-noise).vectors[:, : POLICY.least_noisy_components]
    largest = np.eye(len(noise))[:, : POLICY.largest_components]
    return np.linalg.qr(np.hstack([least_noisy, largest])).Q


def _standardised(statistics: Statistics) -> _Standardised:
    spread = np.sqrt(np.diag(statistics.covariance))
    scale = np.outer(spread, spread)
    return _Standardised(spread, statistics.covariance / scale, statistics.noise / scale)


def _eigen(matrix: np.ndarray) -> _Eigen:
    """Return eigenvalues from the largest, and vectors with a sign that rounding cannot flip."""
    values, vectors = np.linalg.eigh(matrix)
    values, vectors = values[::-1], vectors[:, ::-1]
    arbitrary_direction = np.cos(np.arange(len(values)))
    return _Eigen(values, vectors * np.where(arbitrary_direction @ vectors < 0, -1, 1))


def _guide(directions: np.ndarray, noise: float, steps: int) -> np.ndarray:
    """Scale the directions so that the squared distance between neighbours averages a half."""
    scaled = directions[:, : max(GUIDES // steps, 1)] / np.sqrt(4 * max(noise, 1e-12) * steps)
    return per_step(scaled, steps)[:, :GUIDES]
