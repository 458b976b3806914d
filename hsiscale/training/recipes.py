"""Recipes for a network, and the weights from which each starts."""

import math
from dataclasses import dataclass

import numpy as np

from hsiscale.model.weights import Weights


@dataclass(frozen=True)
class Recipe:
    """The units are shared evenly among `widths`, the σ of the Gaussians that they start as."""

    whitening: str
    widths: tuple[float, ...]
    decay: float

    @property
    def window(self) -> int:
        return 2 * math.ceil(2 * max(self.widths)) + 1

    def unit_groups(self, units: int) -> np.ndarray:
        """Each unit's index into `widths`."""
        return np.arange(units) * len(self.widths) // units

    def __str__(self) -> str:
        widths = "+".join(f"{width:g}" for width in self.widths)
        return f"whitening {self.whitening}, width {widths}, decay {self.decay:g}"


def gaussian(width: float, window: int) -> np.ndarray:
    """Taps that sum to 1, and are 0 beyond 2σ. An infinite width gives the plain average."""
    distance = np.abs(np.arange(window) - window // 2)
    taps = np.exp(-0.5 * (distance / max(width, 1e-3)) ** 2) * (distance < 2 * width + 1)
    return taps / taps.sum()


def initial_weights(
    taps: np.ndarray,
    depth: int,
    rank: int,
    classes: int,
    modes: tuple[int, ...],
    logistic: bool,
    variance: float,
    rng: np.random.Generator,
) -> Weights:
    """taps: (window, units). `variance` is that of all the inputs together."""
    units = taps.shape[1]
    spatial = np.repeat(taps[:, None], rank, 1)
    # Terms of one unit that started alike in space would stay alike, and add nothing.
    later = (np.arange(rank) > 0)[:, None]
    down, across = (spatial * (1 + later * rng.normal(size=spatial.shape)) for _ in range(2))
    spectral = rng.normal(size=(depth, rank, units)) / math.sqrt(variance * rank)
    return Weights(
        spectral=spectral * (0.1 if logistic else 1),
        down=down,
        across=across,
        bias=np.zeros(units),
        output=np.eye(classes)
        if logistic
        else rng.normal(size=(units, classes)) / math.sqrt(units),
        output_bias=np.zeros(classes),
        modes=tuple(rng.normal(size=(size, rank, units)) for size in modes),
    )
