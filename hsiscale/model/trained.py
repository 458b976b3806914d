"""A trained model: everything that prediction needs, and a record of how it was made."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hsiscale.bands import Band
from hsiscale.legend import Legend
from hsiscale.model.weights import Weights, per_step

_NOT_DESCRIBED = ("loss", "tags", "days", "lights")
# By a digest of each training scene, the gains and the offsets that balanced it, or neither.
Lights = dict[str, list[list[float]]]


@dataclass(frozen=True)
class Whitening:
    """components = ((stored values - mean) / spread) @ basis, over the bands in use.

    Attributes:
        mean: (steps, bands)
        spread: (bands,)
        basis: (bands, components)
        correlation: (bands, bands), for choosing bands that are not alike.
    """

    mean: np.ndarray
    spread: np.ndarray
    basis: np.ndarray
    correlation: np.ndarray

    @property
    def steps(self) -> int:
        return len(self.mean)

    @property
    def projection(self) -> np.ndarray:
        """From centred stored values at all steps to components at all steps."""
        return per_step(self.basis / self.spread[:, None], self.steps)

    @cached_property
    def principal_axes(self) -> tuple[np.ndarray, np.ndarray]:
        """The correlation's eigenvalues and vectors, which every scene of a batch needs."""
        return np.linalg.eigh(self.correlation)


@dataclass(frozen=True)
class Prototypes:
    """Labels that stand for them all, in coordinates where a distance above 1 is unlike any.

    Attributes:
        basis: (bands, coordinates), which takes the place of `Whitening.basis`.
        taps: (window,), the filter down and across that steadies a pixel's coordinates.
        points: (prototypes, steps × coordinates)
        leeway: A pixel beside a boundary is a mixture, and may lie this share of its distance from
            its most different neighbour away from every label.
    """

    basis: np.ndarray
    taps: np.ndarray
    points: np.ndarray
    leeway: float = 0.0


@dataclass(frozen=True)
class Gaps:
    """How a pixel's dates go together: stored values = mean + noise × (loadings @ factors + error).

    The factors and the errors are independent, with a variance of 1.

    Attributes:
        dates: (steps × bands,), each value's date, or -1 for one that all the dates share.
        mean: (steps × bands,)
        noise: (steps × bands,)
        loadings: (steps × bands, factors)
    """

    dates: np.ndarray
    mean: np.ndarray
    noise: np.ndarray
    loadings: np.ndarray


class Quantity(NamedTuple):
    """How one output of a network becomes a measured value: mean + spread × output.

    Attributes:
        mean, spread, least, greatest: Of the labels.
        error: The standard deviation of a value near the mean, in a pixel like the labels.
        error_growth: How much the log of that grows with each `spread` of the value.
    """

    mean: float
    spread: float
    least: float
    greatest: float
    error: float = 0.0
    error_growth: float = 0.0

    def values(self, outputs: np.ndarray) -> np.ndarray:
        """They keep to one side of 0, if the labels did."""
        bounds = -np.inf if self.least < 0 else 0, np.inf if self.greatest > 0 else 0
        return np.clip(self.mean + self.spread * outputs, *bounds)

    def standardised(self, values: np.ndarray) -> np.ndarray:
        return (values - self.mean) / self.spread

    def usual_errors(self, values: np.ndarray) -> np.ndarray:
        within_labels = self.standardised(np.clip(values, self.least, self.greatest))
        return np.asarray(self.error * np.exp(self.error_growth * within_labels))

    @property
    def usual_range(self) -> tuple[float, float]:
        """The ends of a ramp that shows most values well."""
        reach = 2 * self.spread
        return max(self.least, self.mean - reach), min(self.greatest, self.mean + reach)


@dataclass(frozen=True)
class Model:
    """A network with all that surrounds it.

    Attributes:
        kind: "fnn" or "logistic".
        guide: (steps × components, up to 8), which gives the image whose edges smoothing keeps.
        bands: Those of the training scene.
        used: The indices of the bands that the model reads.
        modes: The names of the further dimensions.
        smoothing: The radius of the filter on the probabilities.
        smoothing_as_prior: Whether the filtered probabilities only weigh a pixel's own, so that a
            confident pixel keeps its class. Otherwise they replace them.
        sharp_smoothing: Whether it stops at fainter edges; see `kernels.smoothing.smooth`.
        temperature: At the end, probabilities are raised to 1 / temperature, and normalised.
        prototypes: For the dissimilarity. A model of format 1 has none.
        gaps: For filling a pixel's missing dates. Without it, such a pixel is nodata.
        target: "classes"; "fractions" if the probabilities are each class's share of a pixel; or
            "quantity", in which case the legend only names the `quantities`.
        record: How it was trained. Its maps carry any "tags" that are in there, "days" has the
            time of year of its scenes, and "lights" their `Lights`.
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
    smoothing_as_prior: bool = False
    sharp_smoothing: bool = False
    temperature: float = 1.0
    prototypes: Prototypes | None = None
    gaps: Gaps | None = None
    target: str = "classes"
    quantities: tuple[Quantity, ...] = ()
    record: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def id(self) -> str:
        """A digest of what decides the map."""
        digest = hashlib.sha256(repr((self.legend, self.smoothing, self.temperature)).encode())
        for array in (*self.weights.arrays, self.whitening.mean, self.whitening.basis):
            digest.update(np.ascontiguousarray(array, np.float32).tobytes())
        if self.smoothing_as_prior:  # Only then, so that the models of format 1 keep their ids.
            digest.update(b"prior")
        digest.update(np.array(self.quantities).tobytes())
        return digest.hexdigest()[:16]

    def describe(self) -> dict[str, Any]:
        """Return what `hsiscale info --json` prints."""
        _, rank, units = self.weights.spectral.shape
        return {
            "id": self.id,
            "kind": self.kind,
            "target": self.target,
            "activation": self.activation,
            "window": self.weights.window,
            "units": units,
            "rank": rank,
            "smoothing": self.smoothing,
            "temperature": self.temperature,
            "bands": len(self.bands),
            "bands_used": [index + 1 for index in self.used],
            "modes": list(self.modes),
            "classes": [] if self.quantities else self.legend.to_json(),
            "quantities": [
                {"name": name, "least": quantity.least, "greatest": quantity.greatest}
                for name, quantity in zip(self.legend.names, self.quantities, strict=False)
            ],
        } | {key: value for key, value in self.record.items() if key not in _NOT_DESCRIBED}
