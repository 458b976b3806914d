"""All that differs between one kind of map and another."""

from abc import abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from hsiscale.assessment.result import Assessed
from hsiscale.finishing.merging import Merging
from hsiscale.grid import Window
from hsiscale.labels.reading import LabelReading, LabelSource
from hsiscale.libraries.labelling import with_library
from hsiscale.model.trained import Model
from hsiscale.options import AssessOptions, LabelOptions, MapOptions
from hsiscale.prediction.layers import Layer
from hsiscale.reporting.content import ReportContent, Variables
from hsiscale.scenes.combining.canvas import Places
from hsiscale.scenes.scene import Scene
from hsiscale.training.data.training_set import TrainingSet
from hsiscale.training.pipeline import Trained
from hsiscale.training.rules import TrainingRules
from hsiscale.training.validation.calibration import Calibrated
from hsiscale.training.validation.fold_models import FoldModels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from hsiscale.assessment.zones import Contents


class Target(TrainingRules):
    """A kind of map, from its labels to its report. The methods are in the order of a job.

    Attributes:
        name: What models, `--holds` and `--json` call it.
        layers: Those that its models can give. The first is the map itself.
        has_classes: Whether its legend names classes, which have areas.
    """

    name: ClassVar[str]
    label_reading: ClassVar[LabelReading]
    layers: ClassVar[tuple[Layer, ...]]
    has_classes: ClassVar[bool] = True
    with_library = staticmethod(with_library)

    @abstractmethod
    def calibrate(
        self, training_set: TrainingSet, model: Model, folds: FoldModels, scene_shares: np.ndarray
    ) -> Calibrated:
        """Finish a model by what its folds say. `scene_shares` are the classes' of the scene."""

    @abstractmethod
    def estimate(
        self, training_set: TrainingSet, trained: Trained, places: Places, options: MapOptions
    ) -> Assessed:
        """Say how good the map is from the held-out labels, or raise `NoEstimateError`."""

    @abstractmethod
    def assess(
        self,
        rasters: Sequence[Scene],
        references: Sequence[LabelSource],
        labelling: LabelOptions,
        options: AssessOptions,
    ) -> Assessed:
        """Compare maps from any tool with references."""

    @abstractmethod
    def merged(self, raster: Scene, merging: Merging, least_pixels: int, folder: Path) -> Scene:
        """Return the map with its classes merged and, if it `has_patches`, sieved."""

    @abstractmethod
    def zone_columns(self, contents: "Contents") -> list[tuple[str, np.ndarray]]:
        """Return the columns that `zonal` gives for each class."""

    @abstractmethod
    def draw(self, ax: "Axes", raster: Scene, view: Window) -> "Axes":
        """Draw a part of the map, with its legend."""

    @abstractmethod
    def map_section(self, content: ReportContent) -> Variables:
        """Return the report's pictures of the map."""

    @abstractmethod
    def accuracy_section(self, assessment: Assessed) -> Variables:
        """Return what the report's template needs for an assessment of this kind."""
