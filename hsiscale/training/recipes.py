"""The recipes from which the committee's members are made."""

import math
import zlib
from dataclasses import dataclass
from itertools import product, starmap

import numpy as np

from hsiscale.kernels.simd import padded
from hsiscale.model.weights import gaussian_window
from hsiscale.options import Settings
from hsiscale.training.policy import POLICY
from hsiscale.training.rules import Choices


@dataclass(frozen=True)
class Recipe:
    """How to make one network.

    Attributes:
        whitening: The shaping of its inputs; see `Space`.
        widths: The σ of its Gaussian spatial factors. The units are shared evenly among them.
        decay: The weight decay.
        shaded: Whether it trains under random shade; see `copies`.
    """

    whitening: str
    widths: tuple[float, ...]
    decay: float
    shaded: bool = False

    @property
    def window(self) -> int:
        return gaussian_window(max(self.widths))

    def unit_groups(self, units: int) -> np.ndarray:
        """Return each unit's index into `widths`."""
        return np.arange(units) * len(self.widths) // units

    def generator(self, seed: int) -> np.random.Generator:
        """Return random numbers of the recipe's own, so that no two members start alike."""
        return np.random.default_rng([seed, zlib.crc32(str(self).encode())])

    def __str__(self) -> str:
        widths = "+".join(f"{width:g}" for width in self.widths)
        return f"whitening {self.whitening}, width {widths}, decay {self.decay:g}" + (
            ", shaded" if self.shaded else ""
        )


def candidates(settings: Settings, choices: Choices) -> list[Recipe]:
    """Return the recipes to try. Whatever the user set is left alone."""
    whitenings, widths, decays = choices
    shadings = [False] if settings.trains_spatial_factors or not POLICY.shade else [False, True]
    if settings.whitening:
        whitenings = (settings.whitening,)
    if settings.decay is not None:
        decays = (settings.decay,)
    if settings.width is not None:
        widths = ((settings.width,),)
    elif settings.window == 1:
        widths = ((0.0,),)
    return list(starmap(Recipe, product(whitenings, widths, decays, shadings)))


def paper_recipe(settings: Settings) -> Recipe:
    """Return the paper's one recipe, whose spatial factors start as the window's average."""
    width = math.inf if settings.width is None else settings.width
    return Recipe(settings.whitening or "none", (width,), settings.decay or 0.0)


# Each recipe of a committee, with its share of the vote. The shares sum to 1.
Votes = dict[Recipe, float]


def member_units(recipes: list[Recipe], settings: Settings, classes: int) -> list[int]:
    """Return the number of hidden units for each member of a committee."""
    if settings.kind == "logistic":
        return [classes] * len(recipes)
    if settings.hidden is not None:
        return [(settings.hidden + index) // len(recipes) for index in range(len(recipes))]
    wanted = usual_units(classes)
    return [len(recipe.widths) * padded(wanted // len(recipe.widths)) for recipe in recipes]


def usual_units(classes: int) -> int:
    return max(POLICY.least_units, 2 * classes)
