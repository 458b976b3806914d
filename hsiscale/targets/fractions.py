"""A map of each class's share of each pixel."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hsiscale import plots
from hsiscale.assessment.fractions import FractionAccuracy, assess_fractions, estimate_fractions
from hsiscale.assessment.random_samples import is_stratified_sample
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
from hsiscale.options import WITHOUT_CLASSES, AssessOptions, LabelOptions, Settings
from hsiscale.prediction.layers import DISSIMILARITY, FRACTIONS
from hsiscale.reporting import previews
from hsiscale.reporting.content import ReportContent, Variables
from hsiscale.scenes.maps import FRACTIONS_TAG, bands_tag, legend_of_bands
from hsiscale.scenes.scene import Scene
from hsiscale.targets.base import Assessed, Target
from hsiscale.training.data.mixtures import hold_mixtures
from hsiscale.training.policy import POLICY
from hsiscale.training.rules import Choices
from hsiscale.training.validation import scores
from hsiscale.training.validation.calibration import calibrate_fractions

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from hsiscale.assessment.zones import Contents


class Fractions(Target):
    name = "fractions"
    label_reading = SHARES_OF_PIXELS
    layers = (FRACTIONS, DISSIMILARITY)
    has_patches = False
    calibrate = staticmethod(calibrate_fractions)
    estimate = staticmethod(estimate_fractions)

    def preset(self) -> Settings:
        return Settings(iterations=POLICY.fraction_iterations, **WITHOUT_CLASSES)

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
        labels = read_labels(placed, labelling, self.label_reading)
        is_stratified_sample(labels.origins, None)  # It refuses suggested places.
        return assess_fractions(raster, labels)

    def merged(self, raster: Scene, merging: Merging, least_pixels: int, folder: Path) -> Scene:
        return replace(
            raster,
            reader=MergedFractions(raster, merging),
            dtype=np.dtype(np.float32),
            nodata=np.nan,
            bands=tuple(Band(name=name) for name in merging.legend.names),
            tags={**raster.tags, FRACTIONS_TAG: bands_tag(merging.legend)},
        )

    def zone_columns(self, contents: "Contents") -> list[tuple[str, np.ndarray]]:
        return contents.columns("mean") + (
            [] if contents.hectares is None else contents.columns("ha")
        )

    def draw(self, ax: "Axes", raster: Scene, view: Window) -> "Axes":
        legend = legend_of_bands(raster)
        picture = previews.blended(previews.preview_of_bands(raster, view), legend)
        return plots.class_map(ax, picture, legend, raster.grid, view)

    def map_section(self, content: ReportContent) -> Variables:
        from hsiscale.reporting import value_sections  # Matplotlib is slow to load.

        return value_sections.fraction_section(content)

    def accuracy_section(self, assessment: Assessed) -> Variables:
        from hsiscale.reporting import value_sections

        assert isinstance(assessment, FractionAccuracy)
        return value_sections.fraction_errors_section(assessment)
