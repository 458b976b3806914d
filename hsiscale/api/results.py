"""The public face of an accuracy, which can also draw itself."""

from typing import TYPE_CHECKING, Self

from hsiscale import plots
from hsiscale.assessment.result import Accuracy

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Assessment(Accuracy):
    """A map's accuracy, as fractions.

    `confusion` counts pixels, with a row for each reference class and a column for each map class,
    in the order of `classes`. `interval` bounds the overall accuracy with 95% confidence, where
    the design allows that. `method` says how the figures were obtained.

    The result of `estimate` also has `held_out_accuracy`, `suspects` and `confused_pairs`. Its
    overall accuracy and interval describe the map, and its other figures the held-out labels.
    """

    @classmethod
    def _of(cls, accuracy: Accuracy) -> Self:
        return cls(**vars(accuracy))

    def plot_confusion(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the confusion matrix on Matplotlib axes, and return them."""
        class_names = [entry["name"] for entry in self.classes]
        return plots.confusion(plots.axes(ax), self.confusion, class_names)

    def _repr_html_(self) -> str:
        from hsiscale.reporting.page import notebook_view

        return notebook_view(assessment=self)
