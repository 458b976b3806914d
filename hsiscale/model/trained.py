"""A trained model: everything that prediction needs, and a record of how it was made."""

import hashlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hsiscale.bands import Band
from hsiscale.legend import Legend
from hsiscale.model.weights import Weights, per_step


@dataclass(frozen=True)
class Whitening:
    """components = ((stored values - mean) / spread) @ basis, over the bands in use."""

    mean: np.ndarray  # (steps, bands)
    spread: np.ndarray  # (bands,)
    basis: np.ndarray  # (bands, components)
    correlation: np.ndarray  # (bands, bands)

    @property
    def projection(self) -> np.ndarray:
        """From centred stored values at all steps to components at all steps."""
        return per_step(self.basis / self.spread[:, None], len(self.mean))


@dataclass(frozen=True)
class Model:
    """`used` indexes `bands`, the training scene's. `modes` names the further dimensions.

    `smoothing` is the radius of the filter on probabilities, and `guide` (components at all steps,
    up to 8) gives the image whose edges it keeps. Probabilities are then raised to the power
    1 / `temperature` and normalised.
    """

    kind: str
    activation: str
    weights: Weights
    whitening: Whitening
    guide: np.ndarray
    bands: tuple[Band, ...]
    used: tuple[int, ...]
    modes: tuple[str, ...]
    legend: Legend
    smoothing: int = 0
    temperature: float = 1.0
    record: dict[str, Any] = field(default_factory=dict)

    @property
    def id(self) -> str:
        """A digest of what decides the map."""
        digest = hashlib.sha256(repr((self.legend, self.smoothing, self.temperature)).encode())
        for array in (*self.weights.arrays, self.whitening.mean, self.whitening.basis):
            digest.update(np.ascontiguousarray(array, np.float32).tobytes())
        return digest.hexdigest()[:16]

    def describe(self) -> dict[str, Any]:
        _, rank, units = self.weights.spectral.shape
        return {
            "id": self.id,
            "kind": self.kind,
            "activation": self.activation,
            "window": self.weights.window,
            "units": units,
            "rank": rank,
            "smoothing": self.smoothing,
            "temperature": self.temperature,
            "bands": len(self.bands),
            "bands_used": [index + 1 for index in self.used],
            "modes": list(self.modes),
            "classes": self.legend.to_json(),
        } | {key: value for key, value in self.record.items() if key != "loss"}
