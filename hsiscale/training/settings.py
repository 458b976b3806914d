"""What the user asked for. None leaves a choice to the preset."""

import math
import numbers
from dataclasses import asdict, dataclass, replace
from typing import Any

from hsiscale.bands import MAX_BANDS
from hsiscale.errors import SettingsError

_CHOICES = {
    "kind": ("fnn", "logistic"),
    "preset": ("auto", "paper"),
    "whitening": ("mnf", "half", "none"),
    "solver": ("lbfgs", "alternating"),
    "class_weight": ("auto", "balanced", "none"),
}
_SWEEPS = {"fnn": 15, "logistic": 10}  # Of the alternating solvers.
_WHOLE = {
    "window": (1, 51),
    "hidden": (1, 4096),
    "rank": (1, 16),
    "smoothing": (0, 25),
    "iterations": (1, 100_000),
    "seed": (0, 2**63),
}


@dataclass(frozen=True)
class Settings:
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
        for name, choices in _CHOICES.items():
            self._require(name, getattr(self, name) in choices, " or ".join(choices))
        for name, (low, high) in _WHOLE.items():
            value = getattr(self, name)
            sound = isinstance(value, numbers.Integral) and low <= int(value) <= high
            self._require(name, sound, f"a whole number from {low} to {high}")
            object.__setattr__(self, name, value and int(value))
        for name in ("width", "decay"):
            value = getattr(self, name)
            sound = isinstance(value, numbers.Real) and 0 <= float(value) < math.inf
            self._require(name, sound, "a number from 0")
            object.__setattr__(self, name, value and float(value))
        self._require("window", (self.window or 1) % 2 == 1, "odd, so that it has a centre")
        self._require("width", (self.width or 0) <= 12, "at most 12")
        if self.bands is not None:
            sound = all(isinstance(n, numbers.Integral) and 1 <= n <= MAX_BANDS for n in self.bands)
            self._require("bands", sound and len(self.bands) > 0, "a list of numbers from 1")
            object.__setattr__(self, "bands", tuple(sorted({int(n) for n in self.bands})))
        if self.kind == "logistic" and self.hidden is not None:
            raise SettingsError("Logistic regression has no hidden units. Leave out --hidden.")

    def _require(self, name: str, sound: bool, rule: str) -> None:
        value = getattr(self, name)
        if not sound and (value is not None or getattr(Settings, name) is not None):
            raise SettingsError(f"--{name.replace('_', '-')} must be {rule}, not {value!r}.")

    @property
    def activation(self) -> str:
        if self.kind == "logistic":
            return "identity"
        return "sigmoid" if self.preset == "paper" else "relu"

    def to_json(self) -> dict[str, Any]:
        values = asdict(self) | {"bands": self.bands and list(self.bands)}
        return {name: value for name, value in values.items() if value is not None}

    def completed(self) -> "Settings":
        """With the preset's values for what is still open; `auto` leaves some to validation."""
        preset: dict[str, Any] = {"solver": "lbfgs", "iterations": 60, "class_weight": "auto"}
        if self.preset == "paper":
            preset = {
                "window": 5,
                "hidden": 75 if self.kind == "fnn" else None,
                "whitening": "none",
                "decay": 1e-4,
                "smoothing": 0,
                "class_weight": "none",
                "solver": "alternating",
                "iterations": 300 if self.solver == "lbfgs" else _SWEEPS[self.kind],
            }
        return replace(self, **{k: v for k, v in preset.items() if getattr(self, k) is None})
