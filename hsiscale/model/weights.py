"""The weights of a rank-1 network. Tensor logistic regression has an identity output layer."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hsiscale.kernels.layers import Layers, pack


@dataclass(frozen=True)
class Weights:
    """Each factor is (length, rank, units).

    `spectral` runs over whitened components, `down` and `across` over the window's rows and
    columns, and each of `modes` over a further dimension such as time.
    """

    spectral: np.ndarray
    down: np.ndarray
    across: np.ndarray
    bias: np.ndarray  # (units,)
    output: np.ndarray  # (units, classes)
    output_bias: np.ndarray  # (classes,)
    modes: tuple[np.ndarray, ...] = ()

    @classmethod
    def from_arrays(cls, arrays: Sequence[np.ndarray]) -> "Weights":
        spectral, down, across, bias, output, output_bias, *modes = arrays
        return cls(spectral, down, across, bias, output, output_bias, tuple(modes))

    @property
    def arrays(self) -> list[np.ndarray]:
        first = [self.spectral, self.down, self.across, self.bias, self.output, self.output_bias]
        return [*first, *self.modes]

    @property
    def window(self) -> int:
        return len(self.down)

    @property
    def channel_factor(self) -> np.ndarray:
        """The Khatri-Rao product of the further modes and the spectrum, which varies fastest."""
        product = self.spectral
        for mode in reversed(self.modes):
            product = (mode[:, None] * product).reshape(-1, *product.shape[1:])
        return product

    def layers(self, activation: str, reach: np.ndarray | None = None) -> Layers:
        factors = self.channel_factor, self.down, self.across
        return pack(*factors, self.bias, self.output, self.output_bias, activation, reach)

    def widened(self, window: int) -> "Weights":
        """The same function, with zeros round its spatial factors."""
        margin = [((window - self.window) // 2,) * 2, (0, 0), (0, 0)]
        return replace(self, down=np.pad(self.down, margin), across=np.pad(self.across, margin))


def merge(members: Sequence[Weights]) -> Weights:
    """One wider network whose logits are the mean of the members'."""
    window = max(member.window for member in members)
    columns = list(zip(*(member.widened(window).arrays for member in members), strict=True))
    by_unit = [np.concatenate(parts, -1) for parts in columns[:4] + columns[6:]]
    output = [np.concatenate(columns[4]) / len(members), np.mean(columns[5], 0)]
    return Weights.from_arrays(by_unit[:4] + output + by_unit[4:])


def per_step(matrix: np.ndarray, steps: int) -> np.ndarray:
    """A matrix over the bands, applied alike at each step of the further modes."""
    return np.kron(np.eye(steps), matrix)
