"""What each preset gives the settings that the user left open."""

from dataclasses import replace

from hsiscale.options import Settings
from hsiscale.training.policy import POLICY

_PAPER_SWEEPS = {"fnn": 15, "logistic": 10}  # Of the alternating solver.


def usual_iterations(settings: Settings) -> int:
    return POLICY.fraction_iterations if settings.fractions else POLICY.iterations


def completed(settings: Settings) -> Settings:
    """Fill in the preset's values. `auto` leaves some to validation."""
    preset = Settings(solver="lbfgs", iterations=usual_iterations(settings), class_weight="auto")
    if settings.fractions:
        preset = replace(preset, smoothing=0, class_weight="none")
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
