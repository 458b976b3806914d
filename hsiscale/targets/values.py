"""The maps with a value in each band: the classes' shares of a pixel, or measured quantities."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hsiscale import plots
from hsiscale.assessment.comparison import is_stratified_sample
from hsiscale.assessment.values import (
    FractionAccuracy,
    QuantityAccuracy,
    assess_fractions,
    assess_quantities,
    estimate_fractions,
    estimate_quantities,
)
from hsiscale.bands import Band
from hsiscale.errors import SettingsError
from hsiscale.finishing.merging import MergedFractions, Merging
from hsiscale.grid import Window
from hsiscale.kernels.pointwise import Rows
from hsiscale.labels.reading import (
    MEASURED_VALUES,
    SHARES_OF_PIXELS,
    LabelReading,
    LabelSource,
    read_labels,
)
from hsiscale.labels.table import Labels
from hsiscale.libraries.labelling import with_measured_library
from hsiscale.options import WITHOUT_CLASSES, AssessOptions, LabelOptions, Settings
from hsiscale.prediction.layers import DISSIMILARITY, FRACTIONS, QUANTITY, UNCERTAINTY
from hsiscale.reporting import previews
from hsiscale.reporting.content import ReportContent, Variables
from hsiscale.scenes.combining.canvas import Places, training_canvas
from hsiscale.scenes.maps import FRACTIONS_TAG, QUANTITY_TAG, bands_tag, legend_of_bands, sampled
from hsiscale.scenes.scene import Scene
from hsiscale.targets.base import Assessed, Target
from hsiscale.training.data.mixtures import hold_mixtures
from hsiscale.training.policy import POLICY
from hsiscale.training.rules import Choices
from hsiscale.training.validation import scores
from hsiscale.training.validation.calibration import calibrate_fractions, calibrate_quantities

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
        labels = _read_references(references, [(0, raster.grid)], labelling, self.label_reading)
        return assess_fractions(raster, labels)

    def merged(self, raster: Scene, merging: Merging, least_pixels: int, folder: Path) -> Scene:
        return _merged_bands(raster, merging, {FRACTIONS_TAG: bands_tag(merging.legend)})

    def zone_columns(self, contents: "Contents") -> list[tuple[str, np.ndarray]]:
        areas = [] if contents.hectares is None else contents.columns("ha")
        return contents.columns("mean") + areas

    def draw(self, ax: "Axes", raster: Scene, view: Window) -> "Axes":
        legend = legend_of_bands(raster)
        picture = previews.blended(previews.preview_of_bands(raster, view), legend)
        return plots.class_map(ax, picture, legend, raster.grid, view)

    def map_section(self, content: ReportContent) -> Variables:
        from hsiscale.reporting import sections  # Matplotlib is slow to load.

        return sections.fraction_section(content)

    def accuracy_section(self, assessment: Assessed) -> Variables:
        from hsiscale.reporting import sections

        assert isinstance(assessment, FractionAccuracy)
        return sections.fraction_errors_section(assessment)


class Quantities(Target):
    name = "quantity"
    label_reading = MEASURED_VALUES
    layers = (QUANTITY, UNCERTAINTY, DISSIMILARITY)
    has_patches = False
    has_classes = False
    with_library = staticmethod(with_measured_library)
    calibrate = staticmethod(calibrate_quantities)
    estimate = staticmethod(estimate_quantities)

    def preset(self) -> Settings:
        return Settings(iterations=POLICY.quantity_iterations, **WITHOUT_CLASSES)

    def choices(self, settings: Settings, labels: Labels) -> Choices:
        count = min(len(labels) + labels.library_counts.max(), POLICY.most_fitted)
        decays = tuple(float(f"{penalty / count:.1g}") for penalty in POLICY.quantity_penalties)
        widths = POLICY.quantity_widths if len(labels) else ((0.0,),)
        return Choices(POLICY.whitenings, widths, decays)

    def loss(self, logits: np.ndarray, held_out: Rows) -> float:
        return scores.log_squared_error(logits, held_out)

    def trust(self, evidence: float) -> float:
        return POLICY.quantity_trust * math.sqrt(evidence)

    @property
    def trial_iterations(self) -> int:
        """The trials' errors become the model's, so they train as long."""
        return POLICY.quantity_iterations

    def assess(
        self,
        rasters: Sequence[Scene],
        references: Sequence[LabelSource],
        labelling: LabelOptions,
        options: AssessOptions,
    ) -> QuantityAccuracy:
        if options.design or labelling.fraction_field:
            raise SettingsError(
                f"{rasters[0].name} holds a quantity. Leave out --design and --fraction-field."
            )
        maps = training_canvas(rasters)
        labelling = replace(labelling, mapped=legend_of_bands(rasters[0]).names)
        labels = _read_references(references, maps.places, labelling, self.label_reading)
        return assess_quantities(maps, labels)

    def merged(self, raster: Scene, merging: Merging, least_pixels: int, folder: Path) -> Scene:
        if merging.legend != legend_of_bands(raster):
            raise SettingsError(f"{raster.name} holds a quantity. Leave out --merge.")
        tag = raster.tags.get(QUANTITY_TAG) or bands_tag(
            merging.legend, [previews.ramp_of(band) for band in sampled(raster)]
        )
        return _merged_bands(raster, merging, {QUANTITY_TAG: tag})

    def zone_columns(self, contents: "Contents") -> list[tuple[str, np.ndarray]]:
        means = contents.amounts / np.ma.masked_equal(contents.cover, 0)[:, None]
        return [(f"{name}_mean", means[:, n]) for n, name in enumerate(contents.legend.names)]

    def draw(self, ax: "Axes", raster: Scene, view: Window) -> "Axes":
        values, name = previews.preview_of_bands(raster, view)[0], legend_of_bands(raster).names[0]
        return plots.quantity_map(ax, values, name, previews.ramp_of(values), raster.grid, view)

    def map_section(self, content: ReportContent) -> Variables:
        from hsiscale.reporting import sections  # Matplotlib is slow to load.

        return sections.quantity_section(content)

    def accuracy_section(self, assessment: Assessed) -> Variables:
        from hsiscale.reporting import sections

        assert isinstance(assessment, QuantityAccuracy)
        return sections.quantity_errors_section(assessment)


def _read_references(
    sources: Sequence[LabelSource], places: Places, options: LabelOptions, reading: LabelReading
) -> Labels:
    labels = read_labels([(source, places) for source in sources], options, reading)
    is_stratified_sample(labels.origins, None)  # It refuses suggested places.
    return labels


def _merged_bands(raster: Scene, merging: Merging, tags: dict[str, str]) -> Scene:
    return replace(
        raster,
        reader=MergedFractions(raster, merging),
        dtype=np.dtype(np.float32),
        nodata=np.nan,
        bands=tuple(Band(name=name) for name in merging.legend.names),
        tags={**raster.tags, **tags},
    )
