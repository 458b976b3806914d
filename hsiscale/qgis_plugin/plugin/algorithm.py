"""What the algorithms share."""

from __future__ import annotations

from collections.abc import Mapping

from qgis.core import (
    QgsProcessing,
    QgsProcessingAlgorithm,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeedback,
    QgsProcessingParameterExtent,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterMultipleLayers,
    QgsProcessingParameterRasterLayer,
)
from qgis.PyQt.QtGui import QIcon

from .job import Job
from .parameters import advanced, label_field, options_of
from .process import JsonObject

REPORT_SUFFIXES = (".html", ".htm")
POLYGONS = QgsProcessing.SourceType.TypeVectorPolygon


class Algorithm(QgsProcessingAlgorithm):
    """A subclass names itself, lists its parameters in `initAlgorithm`, and has `perform`."""

    NAME: str
    TITLE: str
    HELP: str

    def name(self) -> str:
        return self.NAME

    def displayName(self) -> str:
        return self.TITLE

    def shortHelpString(self) -> str:
        return self.HELP

    def tags(self) -> list[str]:
        topics = ["classification", "supervised", "hyperspectral", "land cover", "accuracy"]
        return [*topics, "unmixing", "regression"]

    def icon(self) -> QIcon:
        return self.provider().icon() if self.provider() else super().icon()

    def createInstance(self) -> Algorithm:
        return type(self)()

    def prepareAlgorithm(
        self,
        parameters: Mapping[str, object],
        context: QgsProcessingContext,
        feedback: QgsProcessingFeedback,
    ) -> bool:
        """This and `postProcessAlgorithm` run on the thread that owns the project's layers."""
        try:
            self._job: Job | Exception = Job(self, parameters, context, feedback)
            self.read_layers(self._job, parameters)
        except QgsProcessingException as error:  # A task that fails here never says that it ended.
            self._job = error
        self._outputs: dict[str, object] = {}
        return True

    def processAlgorithm(
        self,
        parameters: Mapping[str, object],
        context: QgsProcessingContext,
        feedback: QgsProcessingFeedback | None,
    ) -> dict[str, object]:
        if isinstance(self._job, Exception):
            raise self._job
        self._job.context, self._job.feedback = context, feedback or QgsProcessingFeedback()
        with self._job.work_folder():
            self._outputs = self.perform(self._job)
        return self._outputs

    def postProcessAlgorithm(
        self, context: QgsProcessingContext, feedback: QgsProcessingFeedback
    ) -> dict[str, object]:
        placed = self._job.placing.place(context) if isinstance(self._job, Job) else {}
        return {**self._outputs, **placed}

    def read_layers(self, job: Job, parameters: Mapping[str, object]) -> None:
        """Take what is needed of the layers beyond `job.inputs`, on the thread that owns them."""

    def perform(self, job: Job) -> dict[str, object]:
        """Do the work, and return the outputs by name."""
        raise NotImplementedError

    def add_scene(self, title: str = "Scene", further: str = "Further bands or tiles") -> None:
        self.addParameter(QgsProcessingParameterRasterLayer("INPUT", title))
        self.addParameter(
            QgsProcessingParameterMultipleLayers(
                "MORE_INPUTS", further, QgsProcessing.SourceType.TypeRaster, optional=True
            )
        )

    def add_labels(self, title: str, optional: bool = False) -> None:
        kinds = [QgsProcessing.SourceType.TypeVectorAnyGeometry]
        self.addParameter(
            QgsProcessingParameterFeatureSource("LABELS", title, kinds, optional=optional)
        )

    def add_class_field(self, default: str | None, fractions: bool = False) -> None:
        """With `fractions`, fields of measured shares may stand in for the field of classes."""
        field = label_field("FIELD", "Class field", defaultValue=default, optional=fractions)
        self.addParameter(field)
        if fractions:
            title = "Fields of measured shares (for fractions, in place of a class field)"
            shares = label_field("FRACTION_FIELD", title, allowMultiple=True, optional=True)
            self.addParameter(shares)

    def add_area(self) -> None:
        self.addParameter(QgsProcessingParameterExtent("EXTENT", "Extent", optional=True))
        title = "Mask (keep only what is inside these polygons)"
        mask = QgsProcessingParameterFeatureSource("MASK", title, [POLYGONS], optional=True)
        self.addParameter(advanced(mask))

    def add_report(self) -> None:
        kinds = "HTML files (*.html)"
        report = QgsProcessingParameterFileDestination("REPORT", "Report", kinds, optional=True)
        self.addParameter(report)

    def add_options(self) -> None:
        for option in options_of(self.NAME):
            self.addParameter(advanced(option.definition()))

    def figures(self, accuracy: JsonObject) -> dict[str, object]:
        """Return the outputs that are numbers, which have the names that hsiscale gives them."""
        names = (one.name() for one in self.outputDefinitions() if one.type() == "outputNumber")
        return {name: accuracy.get(name.lower()) for name in names}
