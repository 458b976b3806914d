"""A map of one or more measured quantities."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hsiscale import plots
from hsiscale.assessment.quantities import QuantityAccuracy, assess_quantities, estimate_quantities
from hsiscale.assessment.random_samples import is_stratified_sample
from hsiscale.bands import Band
from hsiscale.errors import SettingsError
from hsiscale.finishing.merging import MergedFractions, Merging
from hsiscale.grid import Window
from hsiscale.kernels.pointwise import Rows
from hsiscale.labels.reading import MEASURED_VALUES, LabelSource, read_labels
from hsiscale.labels.table import Labels
from hsiscale.libraries.labelling import with_measured_library
from hsiscale.options import WITHOUT_CLASSES, AssessOptions, LabelOptions, Settings
from hsiscale.prediction.layers import DISSIMILARITY, QUANTITY, UNCERTAINTY
from hsiscale.reporting import previews
from hsiscale.reporting.content import ReportContent, Variables
from hsiscale.scenes.combining.canvas import training_canvas
from hsiscale.scenes.maps import QUANTITY_TAG, bands_tag, legend_of_bands, sampled
from hsiscale.scenes.scene import Scene
from hsiscale.targets.base import Assessed, Target
from hsiscale.training.policy import POLICY
from hsiscale.training.rules import Choices
from hsiscale.training.validation import scores
from hsiscale.training.validation.calibration import calibrate_quantities

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from hsiscale.assessment.zones import Contents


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
        placed = [(source, maps.places) for source in references]
        labels = read_labels(placed, labelling, self.label_reading)
        is_stratified_sample(labels.origins, None)  # It refuses suggested places.
        return assess_quantities(maps, labels)

    def merged(self, raster: Scene, merging: Merging, least_pixels: int, folder: Path) -> Scene:
        if merging.legend != legend_of_bands(raster):
            raise SettingsError(f"{raster.name} holds a quantity. Leave out --merge.")
        tag = raster.tags.get(QUANTITY_TAG) or bands_tag(
            merging.legend, [previews.ramp_of(band) for band in sampled(raster)]
        )
        return replace(
            raster,
            reader=MergedFractions(raster, merging),
            dtype=np.dtype(np.float32),
            nodata=np.nan,
            bands=tuple(Band(name=name) for name in merging.legend.names),
            tags={**raster.tags, QUANTITY_TAG: tag},
        )

    def zone_columns(self, contents: "Contents") -> list[tuple[str, np.ndarray]]:
        means = contents.amounts / np.ma.masked_equal(contents.cover, 0)[:, None]
        return [(f"{name}_mean", means[:, n]) for n, name in enumerate(contents.legend.names)]

    def draw(self, ax: "Axes", raster: Scene, view: Window) -> "Axes":
        values, name = previews.preview_of_bands(raster, view)[0], legend_of_bands(raster).names[0]
        return plots.quantity_map(ax, values, name, previews.ramp_of(values), raster.grid, view)

    def map_section(self, content: ReportContent) -> Variables:
        from hsiscale.reporting import value_sections  # Matplotlib is slow to load.

        return value_sections.quantity_section(content)

    def accuracy_section(self, assessment: Assessed) -> Variables:
        from hsiscale.reporting import value_sections

        assert isinstance(assessment, QuantityAccuracy)
        return value_sections.quantity_errors_section(assessment)
