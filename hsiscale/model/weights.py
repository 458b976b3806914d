"""The weights of a rank-1 network. Tensor logistic regression has an identity output layer."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hsiscale.kernels.packed_weights import Layers, pack


@dataclass(frozen=True)
class Weights:
    """A unit's weight is the outer product of its factors, summed over the rank.

    Attributes:
        spectral: (components, rank, units), the factor over the whitened components.
        down: (window, rank, units), the factor over the window's rows.
        across: (window, rank, units), the factor over its columns.
        bias: (units,)
        output: (units, classes)
        output_bias: (classes,)
        modes: (length, rank, units) for each further dimension, such as time.
    """

    spectral: np.ndarray
    down: np.ndarray
    across: np.ndarray
    bias: np.ndarray
    output: np.ndarray
    output_bias: np.ndarray
    modes: tuple[np.ndarray, ...] = ()

    @classmethod
    def from_arrays(cls, arrays: Sequence[np.ndarray]) -> "Weights":
        """The inverse of `arrays`."""
        spectral, down, across, bias, output, output_bias, *modes = arrays
        return cls(spectral, down, across, bias, output, output_bias, tuple(modes))

    @staticmethod
    def array_names(mode_count: int) -> list[str]:
        """A name for each of `arrays`, as in a model file."""
        modes = [f"mode_{index}" for index in range(mode_count)]
        return ["spectral", "down", "across", "bias", "output", "output_bias", *modes]

    @property
    def arrays(self) -> list[np.ndarray]:
        """Every array, in the order of the fields."""
        factors = [self.spectral, self.down, self.across]
        return [*factors, self.bias, self.output, self.output_bias, *self.modes]

    @property
    def window(self) -> int:
        return len(self.down)

    @property
    def units(self) -> int:
        return len(self.bias)

    @property
    def channel_factor(self) -> np.ndarray:
        """(steps × components, rank, units): one factor for the further modes and the spectrum."""
        return khatri_rao([*self.modes, self.spectral])

    def layers(self, activation: str, reach: np.ndarray | None = None) -> Layers:
        """Lay the weights out for the kernels."""
        factors = self.channel_factor, self.down, self.across
        return pack(*factors, self.bias, self.output, self.output_bias, activation, reach)

    def with_window(self, window: int) -> "Weights":
        """Pad the spatial factors with zeros, or cut their ends off."""
        margin = (window - self.window) // 2
        if margin < 0:
            return replace(self, down=self.down[-margin:margin], across=self.across[-margin:margin])
        padding = [(margin, margin), (0, 0), (0, 0)]
        return replace(self, down=np.pad(self.down, padding), across=np.pad(self.across, padding))

    def with_units(self, chosen: np.ndarray) -> "Weights":
        """Keep only the units at these indices, in this order."""
        return Weights(
            spectral=self.spectral[..., chosen],
            down=self.down[..., chosen],
            across=self.across[..., chosen],
            bias=self.bias[chosen],
            output=self.output[chosen],
            output_bias=self.output_bias,
            modes=tuple(mode[..., chosen] for mode in self.modes),
        )

    def as_float32(self) -> "Weights":
        return Weights.from_arrays([array.astype(np.float32) for array in self.arrays])


def merge(members: Sequence[Weights], votes: Sequence[float]) -> Weights:
    """Return one wider network, whose logits are the members', weighted by votes that sum to 1."""
    voters = list(zip(members, votes, strict=True))
    window = max(member.window for member in members)
    members = [member.with_window(window) for member in members]
    factors_of_each_mode = zip(*(member.modes for member in members), strict=True)
    return Weights(
        spectral=np.concatenate([member.spectral for member in members], axis=-1),
        down=np.concatenate([member.down for member in members], axis=-1),
        across=np.concatenate([member.across for member in members], axis=-1),
        bias=np.concatenate([member.bias for member in members]),
        output=np.concatenate([vote * member.output for member, vote in voters]),
        output_bias=np.sum([vote * member.output_bias for member, vote in voters], axis=0),
        modes=tuple(np.concatenate(factors, axis=-1) for factors in factors_of_each_mode),
    )


def khatri_rao(factors: Sequence[np.ndarray]) -> np.ndarray:
    """Multiply factors of shape (length, ...) into one, in which the last varies fastest."""
    product = factors[-1]
    for factor in reversed(factors[:-1]):
        product = (factor[:, None] * product).reshape(-1, *product.shape[1:])
    return product


def khatri_rao_gradients(factors: Sequence[np.ndarray], gradient: np.ndarray) -> list[np.ndarray]:
    """Return the gradient of each factor, from that of their `khatri_rao` product."""
    if len(factors) == 1:
        return [gradient]
    tensor = gradient.reshape(*map(len, factors), *gradient.shape[1:])
    gradients = []
    for mode, factor in enumerate(factors):
        others = khatri_rao([*factors[:mode], *factors[mode + 1 :]])
        unfolded = np.moveaxis(tensor, mode, 0).reshape(len(factor), *others.shape)
        gradients.append((unfolded * others).sum(axis=1))
    return gradients


def per_step(matrix: np.ndarray, steps: int) -> np.ndarray:
    """Return a matrix that applies this one alike at each step of the further modes."""
    return np.kron(np.eye(steps), matrix)


def gaussian_window(width: float) -> int:
    """Return the side of the window that reaches 2σ."""
    return 2 * int(np.ceil(2 * width)) + 1


def gaussian(width: float, window: int) -> np.ndarray:
    """Return taps that sum to 1, and are 0 beyond 2σ. An infinite width gives the plain average."""
    distance = np.abs(np.arange(window) - window // 2)
    taps = np.exp(-0.5 * (distance / max(width, 1e-3)) ** 2) * (distance < 2 * width + 1)
    return taps / taps.sum()
