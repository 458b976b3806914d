"""The xarray face: validate, call down, wrap the result."""

import rioxarray  # noqa: F401  # Gives every result its `.rio`.

from hsiscale.api.cubes import open_cube, write_cube
from hsiscale.api.estimators import (
    Rank1FNN,
    Rank1Logistic,
    Rank1Regressor,
    Rank1Unmixer,
    load_model,
)
from hsiscale.api.labels import open_labels, split_groups, split_random
from hsiscale.api.libraries import open_library, spectra
from hsiscale.api.maps import assess, cluster, finish, write_map, zonal
from hsiscale.api.results import Assessment, FractionAssessment, QuantityAssessment
from hsiscale.api.samples import draw_sample, suggest_places
from hsiscale.api.showing import describe, plot_map, write_report
from hsiscale.assessment.explanation import Explanation

__all__ = [
    "Assessment",
    "Explanation",
    "FractionAssessment",
    "QuantityAssessment",
    "Rank1FNN",
    "Rank1Logistic",
    "Rank1Regressor",
    "Rank1Unmixer",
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
