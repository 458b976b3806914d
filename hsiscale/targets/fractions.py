"""A map of each class's share of each pixel."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hsiscale.assessment.fractions import FractionAccuracy, assess_fractions, estimate_fractions
from hsiscale.bands import Band
from hsiscale.errors import SettingsError
from hsiscale.finishing.merging import MergedFractions, Merging
from hsiscale.grid import Window
from hsiscale.kernels.pointwise import Rows
from hsiscale.labels.reading import (
    SHARES_OF_PIXELS,
    LabelSource,
    read_labels,
)
from hsiscale.labels.table import Labels
from hsiscale.legend import Legend
from hsiscale.options import AssessOptions, LabelOptions, Settings
from hsiscale.prediction.layers import DISSIMILARITY, FRACTIONS
from hsiscale.reporting import previews
from hsiscale.reporting.content import ReportContent, Variables
from hsiscale.scenes.maps import FRACTIONS_TAG, legend_of_bands
from hsiscale.scenes.scene import Scene
from hsiscale.targets.base import Assessed, Target
from hsiscale.training.data.mixtures import hold_mixtures
from hsiscale.training.policy import POLICY
from hsiscale.training.rules import Choices
from hsiscale.training.validation import scores
from hsiscale.training.validation.calibration import calibrate_fractions

if TYPE_CHECKING:
    from hsiscale.assessment.zones import Contents


class Fractions(Target):
    name = "fractions"
    label_reading = SHARES_OF_PIXELS
    layers = (FRACTIONS, DISSIMILARITY)
    has_patches = False
    calibrate = staticmethod(calibrate_fractions)
    estimate = staticmethod(estimate_fractions)

    def preset(self) -> Settings:
        iterations = POLICY.fraction_iterations
        return Settings(solver="lbfgs", iterations=iterations, class_weight="none", smoothing=0)

    def choices(self, settings: Settings, labels: Labels) -> Choices:
        choices = Choices(
            POLICY.fraction_whitenings, POLICY.fraction_widths, POLICY.fraction_decays
        )
        return choices if hold_mixtures(labels) else choices.for_synthetic_mixtures()

    def loss(self, logits: np.ndarray, held_out: Rows) -> float:
        return scores.log_error(logits, held_out)

    def assess(
        self,
        rasters: Sequence[Scene],
        references: Sequence[LabelSource],
        labelling: LabelOptions,
        options: AssessOptions,
    ) -> FractionAccuracy:
        raster, *others = rasters
        if others or options.by_feature or options.design:
            raise SettingsError(
                "Several maps at once, --by-feature and --design are for maps of classes. "
                "Assess one map of fractions at a time."
            )
        placed = [(source, [(0, raster.grid)]) for source in references]
        return assess_fractions(raster, read_labels(placed, labelling, self.label_reading))

    def merged(self, raster: Scene, merging: Merging, least_pixels: int, folder: Path) -> Scene:
        return replace(
            raster,
            reader=MergedFractions(raster, merging),
            dtype=np.dtype(np.float32),
            nodata=np.nan,
            bands=tuple(Band(name=name) for name in merging.legend.names),
            tags={**raster.tags, FRACTIONS_TAG: json.dumps(merging.legend.to_json())},
        )

    def zone_columns(self, contents: "Contents") -> list[tuple[str, np.ndarray]]:
        return contents.columns("mean") + (
            [] if contents.hectares is None else contents.columns("ha")
        )

    def picture(self, raster: Scene, view: Window) -> tuple[np.ndarray, Legend]:
        legend = legend_of_bands(raster)
        return previews.blended(previews.preview_of_fractions(raster, view), legend), legend

    def map_section(self, content: ReportContent) -> Variables:
        from hsiscale.reporting import fraction_section  # Matplotlib is slow to load.

        return fraction_section.fraction_section(content)

    def accuracy_section(self, assessment: Assessed) -> Variables:
        from hsiscale.reporting import fraction_section

        assert isinstance(assessment, FractionAccuracy)
        return fraction_section.errors_section(assessment)
