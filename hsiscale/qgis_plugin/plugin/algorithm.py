"""What the algorithms share."""

from __future__ import annotations

from collections.abc import Mapping

from qgis.core import (
    QgsProcessing,
    QgsProcessingAlgorithm,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeedback,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterExtent,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterField,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterMultipleLayers,
    QgsProcessingParameterRasterLayer,
)
from qgis.PyQt.QtGui import QIcon

from .delivery.placing import Placing
from .job import Job
from .parameters import options_of

REPORT_SUFFIXES = (".html", ".htm")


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
        return [
            "classification",
            "supervised",
            "hyperspectral",
            "land cover",
            "accuracy",
            "unmixing",
            "regression",
        ]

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
        self.placing = Placing(parameters)
        try:
            self._job: Job | Exception = Job(self, parameters, context, feedback, self.placing)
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
        self._outputs = self.perform(self._job)
        return self._outputs

    def postProcessAlgorithm(
        self, context: QgsProcessingContext, feedback: QgsProcessingFeedback
    ) -> dict[str, object]:
        return {**self._outputs, **self.placing.place(context)}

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

    def add_labels(
        self, title: str, default_field: str, optional: bool = False, fractions: bool = False
    ) -> None:
        """With `fractions`, fields of measured shares may stand in for the field of classes."""
        geometries = [QgsProcessing.SourceType.TypeVectorAnyGeometry]
        self.addParameter(
            QgsProcessingParameterFeatureSource("LABELS", title, geometries, optional=optional)
        )
        self.addParameter(
            QgsProcessingParameterField(
                "FIELD",
                "Class field",
                default_field or None,
                parentLayerParameterName="LABELS",
                optional=fractions,
            )
        )
        if fractions:
            self.addParameter(
                QgsProcessingParameterField(
                    "FRACTION_FIELD",
                    "Fields of measured shares (for fractions, in place of a class field)",
                    parentLayerParameterName="LABELS",
                    allowMultiple=True,
                    optional=True,
                )
            )

    def add_area(self) -> None:
        self.addParameter(QgsProcessingParameterExtent("EXTENT", "Extent", optional=True))
        self.add_mask()

    def add_mask(self) -> None:
        polygons = [QgsProcessing.SourceType.TypeVectorPolygon]
        self.add_advanced(
            QgsProcessingParameterFeatureSource(
                "MASK", "Mask (keep only what is inside these polygons)", polygons, optional=True
            )
        )

    def add_report(self) -> None:
        self.addParameter(
            QgsProcessingParameterFileDestination(
                "REPORT", "Report", "HTML files (*.html)", optional=True
            )
        )

    def add_options(self) -> None:
        for option in options_of(self.NAME):
            self.add_advanced(option.definition())

    def add_advanced(self, parameter: QgsProcessingParameterDefinition) -> None:
        parameter.setFlags(parameter.flags() | QgsProcessingParameterDefinition.Flag.FlagAdvanced)
        self.addParameter(parameter)
