"""What users are told about a trained model."""

import math

from hsiscale.errors import counted
from hsiscale.model.importance import spatial_importance
from hsiscale.model.trained import Model
from hsiscale.training.recipes import Votes

_MOSTLY_ALONE = 0.5  # The centre pixel's share of a window's weight.
_MOSTLY_NEIGHBOURS = 0.05


def describe_choice(model: Model, votes: Votes) -> str:
    """Return the details, for `info` and the report."""
    smoothing = "no smoothing"
    if model.smoothing:
        smoothing = f"smoothing radius {model.smoothing}"
        smoothing += " as a prior" if model.smoothing_as_prior else ""
    members = [str(recipe) for recipe in votes]
    if len(votes) > 1:
        members = [f"{vote:.0%} {recipe}" for recipe, vote in votes.items()]
    return f"window {model.weights.window}, {smoothing}; {' | '.join(members)}"


def summarise_choice(model: Model) -> str:
    """Return one plain sentence on how the model judges a pixel."""
    half = model.weights.window // 2
    reach = half + model.smoothing
    own_share = spatial_importance(model)[half, half]
    if not model.smoothing and (not half or math.isclose(own_share, 1)):
        return "Each pixel is judged by its own spectrum alone."
    neighbours = f"its neighbours, up to {counted(reach, 'pixel')} away"
    averages = model.smoothing and not model.smoothing_as_prior
    if own_share < _MOSTLY_NEIGHBOURS or averages:
        return f"Each pixel is judged together with {neighbours}, which suits large patches."
    if own_share > _MOSTLY_ALONE:
        return f"Each pixel is judged mostly by its own spectrum, and a little by {neighbours}."
    return f"Each pixel is judged by its own spectrum and by {neighbours}."
