"""What the user asked for. None leaves a choice to the preset."""

import math
import numbers
from dataclasses import asdict, dataclass, replace

from hsiscale.bands import MAX_BANDS
from hsiscale.errors import SettingsError
from hsiscale.training.policy import POLICY

_CHOICES = {
    "kind": ("fnn", "logistic"),
    "preset": ("auto", "paper"),
    "whitening": ("mnf", "half", "none"),
    "solver": ("lbfgs", "alternating"),
    "class_weight": ("auto", "balanced", "none"),
}
_WHOLE_NUMBER_RANGES = {
    "window": (1, 51),
    "hidden": (1, 4096),
    "rank": (1, 16),
    "smoothing": (0, 25),
    "iterations": (1, 100_000),
    "seed": (0, 2**63),
}
_WIDEST = 12
_PAPER_SWEEPS = {"fnn": 15, "logistic": 10}  # Of the alternating solver.


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The training options, each under the name of its flag. docs/training.md explains them."""

    kind: str = "fnn"
    preset: str = "auto"
    window: int | None = None
    hidden: int | None = None
    rank: int = 1
    bands: tuple[int, ...] | None = None
    width: float | None = None
    whitening: str | None = None
    decay: float | None = None
    smoothing: int | None = None
    class_weight: str | None = None
    solver: str | None = None
    iterations: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        """Check each value, and store NumPy's numbers as Python's, which JSON can hold."""
        for name, choices in _CHOICES.items():
            self._require(name, getattr(self, name) in choices, " or ".join(choices))
        for name, (low, high) in _WHOLE_NUMBER_RANGES.items():
            value = getattr(self, name)
            sound = isinstance(value, numbers.Integral) and low <= int(value) <= high
            self._require(name, sound, f"a whole number from {low} to {high}")
            object.__setattr__(self, name, None if value is None else int(value))
        for name in ("width", "decay"):
            value = getattr(self, name)
            sound = isinstance(value, numbers.Real) and 0 <= float(value) < math.inf
            self._require(name, sound, "a number from 0")
            object.__setattr__(self, name, None if value is None else float(value))
        if self.window is not None:
            self._require("window", self.window % 2 == 1, "odd, so that it has a centre")
        if self.width is not None:
            self._require("width", self.width <= _WIDEST, f"at most {_WIDEST}")
        if self.bands is not None:
            sound = all(isinstance(n, numbers.Integral) and 1 <= n <= MAX_BANDS for n in self.bands)
            self._require("bands", sound and len(self.bands) > 0, "a list of numbers from 1")
            object.__setattr__(self, "bands", tuple(sorted({int(n) for n in self.bands})))
        if self.kind == "logistic" and self.hidden is not None:
            raise SettingsError("Logistic regression has no hidden units. Leave out --hidden.")

    def _require(self, name: str, sound: bool, rule: str) -> None:
        value = getattr(self, name)
        left_open = value is None and getattr(Settings, name) is None
        if not sound and not left_open:
            raise SettingsError(f"--{name.replace('_', '-')} must be {rule}, not {value!r}.")

    @property
    def activation(self) -> str:
        if self.kind == "logistic":
            return "identity"
        return "sigmoid" if self.preset == "paper" else "relu"

    @property
    def trains_spatial_factors(self) -> bool:
        """Whether training needs each label's whole window, and not just its smoothed pixel."""
        return self.preset == "paper" or self.rank > 1 or self.solver == "alternating"

    def to_json(self) -> dict[str, object]:
        values = asdict(self) | {"bands": self.bands and list(self.bands)}
        return {name: value for name, value in values.items() if value is not None}

    def completed(self) -> "Settings":
        """Fill in the preset's values for what is still open; `auto` leaves some to validation."""
        preset = Settings(solver="lbfgs", iterations=POLICY.iterations, class_weight="auto")
        if self.preset == "paper":
            preset = Settings(
                window=5,
                hidden=75 if self.kind == "fnn" else None,
                whitening="none",
                decay=1e-4,
                smoothing=0,
                class_weight="none",
                solver="alternating",
                iterations=300 if self.solver == "lbfgs" else _PAPER_SWEEPS[self.kind],
            )
        given = {name: value for name, value in asdict(self).items() if value is not None}
        return replace(preset, **given)
