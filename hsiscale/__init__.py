"""Hyperspectral scenes and a few labels to maps of classes, cover fractions or quantities.

The names in `__all__` are public. Every module and every other name is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hsiscale.errors import HsiscaleError, HsiscaleWarning
from hsiscale.version import __version__

if TYPE_CHECKING:
    from hsiscale.api import *  # noqa: F403

# ruff: noqa: F405
__all__ = [
    "Assessment",
    "Explanation",
    "FractionAssessment",
    "HsiscaleError",
    "HsiscaleWarning",
    "QuantityAssessment",
    "Rank1FNN",
    "Rank1Logistic",
    "Rank1Regressor",
    "Rank1Unmixer",
    "__version__",
    "assess",
    "cluster",
    "describe",
    "draw_sample",
    "finish",
    "load_model",
    "open_cube",
    "open_labels",
    "open_library",
    "plot_map",
    "spectra",
    "split_groups",
    "split_random",
    "suggest_places",
    "write_cube",
    "write_map",
    "write_report",
    "zonal",
]


def __getattr__(name: str) -> Any:
    # Imported late, so that `hsiscale --help` does not wait for the numeric stack.
    if name in __all__:
        return getattr(import_module("hsiscale.api"), name)
    raise AttributeError(f"module 'hsiscale' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
