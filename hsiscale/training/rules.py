"""What training needs to know of a kind of map, and the settings that follow from it."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar, NamedTuple

import numpy as np

from hsiscale.kernels.pointwise import Rows
from hsiscale.labels.table import Labels
from hsiscale.options import Settings
from hsiscale.training.policy import POLICY

_PAPER_SWEEPS = {"fnn": 15, "logistic": 10}  # Of the alternating solver.


class Choices(NamedTuple):
    """The parts of the recipes to try, in every combination."""

    whitenings: tuple[str, ...]
    widths: tuple[tuple[float, ...], ...]
    decays: tuple[float, ...]

    def for_synthetic_mixtures(self) -> "Choices":
        """Those cannot show what neighbours do, and whitening would magnify how they are unreal."""
        return self._replace(whitenings=("none",), widths=((0.0,),))


class TrainingRules(ABC):
    """The first half of a `Target`.

    Attributes:
        has_patches: Whether a map is made of patches, within which all pixels are the same.
    """

    has_patches: ClassVar[bool]

    @abstractmethod
    def preset(self) -> Settings:
        """Return the settings for whatever the user leaves open."""

    @abstractmethod
    def choices(self, settings: Settings, labels: Labels) -> Choices:
        """Return what validation may choose among."""

    @abstractmethod
    def loss(self, logits: np.ndarray, held_out: Rows) -> float:
        """Return the loss by which recipes are compared, for each label's worth of evidence."""

    def trust(self, evidence: float) -> float:
        """Return how fast a recipe's vote falls with its loss, given so many labels' worth."""
        return POLICY.trust * evidence

    @property
    def trial_iterations(self) -> int:
        return POLICY.iterations // 2

    def completed(self, settings: Settings) -> Settings:
        """Fill in the preset's values. `auto` leaves some to validation."""
        preset = self.preset()
        if settings.preset == "paper":
            preset = Settings(
                window=5,
                hidden=75 if settings.kind == "fnn" else None,
                whitening="none",
                decay=1e-4,
                smoothing=0,
                class_weight="none",
                solver="alternating",
                iterations=300 if settings.solver == "lbfgs" else _PAPER_SWEEPS[settings.kind],
            )
        return replace(preset, **settings.to_json())
