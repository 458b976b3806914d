"""A map in which each pixel has one class."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hsiscale import plots
from hsiscale.assessment.comparison import assess_classes
from hsiscale.assessment.estimate import estimate_accuracy
from hsiscale.assessment.result import Accuracy
from hsiscale.errors import SettingsError
from hsiscale.finishing.merging import Codes, LegendPlaces, Merging
from hsiscale.grid import Window
from hsiscale.kernels.pointwise import Rows
from hsiscale.labels.reading import WHOLE_PIXELS, LabelSource, layers_of
from hsiscale.labels.table import Labels
from hsiscale.options import AssessOptions, LabelOptions, Settings
from hsiscale.prediction.layers import CLASSES, CONFIDENCE, DISSIMILARITY, PROBABILITIES
from hsiscale.reporting import previews
from hsiscale.reporting.content import ReportContent, Variables
from hsiscale.scenes.reader import Reader
from hsiscale.scenes.scene import Scene
from hsiscale.targets.base import Assessed, Target
from hsiscale.training.policy import POLICY
from hsiscale.training.rules import Choices
from hsiscale.training.validation import scores
from hsiscale.training.validation.calibration import calibrate_classes
from hsiscale.vectors.features import Features
from hsiscale.vectors.reading import is_vector

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from hsiscale.assessment.zones import Contents


class Classes(Target):
    name = "classes"
    label_reading = WHOLE_PIXELS
    layers = (CLASSES, PROBABILITIES, CONFIDENCE, DISSIMILARITY)
    has_patches = True
    calibrate = staticmethod(calibrate_classes)
    estimate = staticmethod(estimate_accuracy)

    def preset(self) -> Settings:
        return Settings(solver="lbfgs", iterations=POLICY.iterations, class_weight="auto")

    def choices(self, settings: Settings, labels: Labels) -> Choices:
        choices = Choices(POLICY.whitenings, POLICY.widths, (POLICY.decay,))
        if not len(labels):
            return choices.for_synthetic_mixtures()
        if settings.kind == "logistic":  # A class has one unit, so one width.
            widths = sorted({POLICY.prototype_width, *chain(*choices.widths)})
            return choices._replace(widths=tuple((width,) for width in widths))
        return choices

    def loss(self, logits: np.ndarray, held_out: Rows) -> float:
        return scores.brier_score(logits, held_out.classes, held_out.weights)

    def assess(
        self,
        rasters: Sequence[Scene],
        references: Sequence[LabelSource],
        labelling: LabelOptions,
        options: AssessOptions,
    ) -> Accuracy:
        if labelling.fraction_field:
            raise SettingsError(
                f"{rasters[0].name} is a map of classes. Leave out --fraction-field."
            )
        if len(rasters) == 1 and not options.by_feature:
            return assess_classes(rasters[0], references, labelling, options.design)
        from hsiscale.assessment.by_feature import assess_features  # Shapely is slow to load.

        shapes = [
            s
            for s in references
            if isinstance(s, Features) or (isinstance(s, str) and is_vector(s))
        ]
        if len(shapes) < len(references) or options.design or labelling.min_cover is not None:
            what = "--by-feature" if options.by_feature else "Assessing several maps at once"
            raise SettingsError(
                f"{what} needs polygons or points as references, "
                "and neither --design nor --min-cover."
            )
        layers = [layer for source in shapes for layer in layers_of(source, labelling)]
        return assess_features(rasters, layers, labelling, once=options.by_feature)

    def merged(self, raster: Scene, merging: Merging, least_pixels: int, folder: Path) -> Scene:
        from hsiscale.finishing.sieving import sieved

        legend, unsieved = merging.legend, LegendPlaces(raster, merging)
        positions: Reader = unsieved
        if least_pixels > 1:
            positions = sieved(unsieved, raster.grid, unsieved.dtype, least_pixels, folder)
        return replace(
            raster,
            reader=Codes(positions, legend),
            dtype=legend.dtype,
            nodata=legend.nodata,
            class_names=legend.names_by_code,
            class_colours=legend.colours_by_code,
        )

    def zone_columns(self, contents: "Contents") -> list[tuple[str, np.ndarray]]:
        return contents.columns("px" if contents.hectares is None else "ha")

    def draw(self, ax: "Axes", raster: Scene, view: Window) -> "Axes":
        (codes,) = previews.preview_of_bands(raster, view)
        legend = previews.legend_of_map(raster, codes)
        return plots.class_map(ax, previews.in_classes(codes, legend), legend, raster.grid, view)

    def map_section(self, content: ReportContent) -> Variables:
        from hsiscale.reporting import sections  # Matplotlib is slow to load.

        return sections.class_section(content)

    def accuracy_section(self, assessment: Assessed) -> Variables:
        assert isinstance(assessment, Accuracy)
        matrix = assessment.confusion
        shares = matrix / np.maximum(matrix.sum(axis=1, keepdims=True), 1)
        # The root lets rare errors show.
        return {"assessment": assessment, "shades": np.round(shares**0.5, 2).tolist()}
