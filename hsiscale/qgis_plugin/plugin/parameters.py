"""The options under *Advanced*. Each is named after its flag, as MIN_COVER is for --min-cover."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from qgis.core import (
    QgsProcessingAlgorithm,
    QgsProcessingContext,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterEnum,
    QgsProcessingParameterNumber,
    QgsProcessingParameterString,
)


def flag_of(name: str) -> str:
    return "--" + name.lower().replace("_", "-")


@dataclass(frozen=True)
class Option:
    """An option whose value is text. Left empty, it is not passed, and hsiscale decides."""

    name: str
    label: str

    def definition(self) -> QgsProcessingParameterDefinition:
        return QgsProcessingParameterString(self.name, self.label, optional=True)

    def arguments(
        self,
        algorithm: QgsProcessingAlgorithm,
        parameters: Mapping[str, object],
        context: QgsProcessingContext,
    ) -> list[str]:
        text = algorithm.parameterAsString(parameters, self.name, context)
        return [f"{flag_of(self.name)}={text}"] if text else []


@dataclass(frozen=True)
class Number(Option):
    whole: bool = True
    least: float | None = None
    most: float | None = None

    def definition(self) -> QgsProcessingParameterDefinition:
        types = QgsProcessingParameterNumber.Type
        parameter = QgsProcessingParameterNumber(
            self.name, self.label, types.Integer if self.whole else types.Double, optional=True
        )
        if self.least is not None:
            parameter.setMinimum(self.least)
        if self.most is not None:
            parameter.setMaximum(self.most)
        return parameter

    def arguments(
        self,
        algorithm: QgsProcessingAlgorithm,
        parameters: Mapping[str, object],
        context: QgsProcessingContext,
    ) -> list[str]:
        if not algorithm.parameterAsString(parameters, self.name, context):
            return []
        read = algorithm.parameterAsInt if self.whole else algorithm.parameterAsDouble
        return [f"{flag_of(self.name)}={read(parameters, self.name, context)}"]


@dataclass(frozen=True)
class Choice(Option):
    """`choices` has the flag's value for each entry of the list. The first is the default."""

    choices: Mapping[str, str | None]

    def definition(self) -> QgsProcessingParameterDefinition:
        return QgsProcessingParameterEnum(self.name, self.label, list(self.choices), defaultValue=0)

    def arguments(
        self,
        algorithm: QgsProcessingAlgorithm,
        parameters: Mapping[str, object],
        context: QgsProcessingContext,
    ) -> list[str]:
        index = algorithm.parameterAsEnum(parameters, self.name, context)
        value = list(self.choices.values())[index]
        return [f"{flag_of(self.name)}={value}"] if value else []


@dataclass(frozen=True)
class Switch(Option):
    def definition(self) -> QgsProcessingParameterDefinition:
        return QgsProcessingParameterBoolean(self.name, self.label, defaultValue=False)

    def arguments(
        self,
        algorithm: QgsProcessingAlgorithm,
        parameters: Mapping[str, object],
        context: QgsProcessingContext,
    ) -> list[str]:
        is_on = algorithm.parameterAsBoolean(parameters, self.name, context)
        return [flag_of(self.name)] if is_on else []


NODATA = Number("NODATA", "Nodata value (beside the file's own)", whole=False)
VARIABLE = Option("VARIABLE", "Variable (in a file with several arrays)")
SEED = Number("SEED", "Random seed", least=0)
THREADS = Number("THREADS", "Threads", least=1)
RESAMPLE = Switch("RESAMPLE", "Interpolate the model's bands (for another sensor)")

READING = (Switch("DROP_CLOUDS", "Leave out clouds (as the product flags them)"), THREADS)
MAPPING = (
    Number("MIN_CONFIDENCE", "Least confidence to map a pixel", whole=False, least=0, most=1),
    Switch("UNKNOWN", "Leave out pixels that are unlike every label"),
)
TRAINING = (
    Number("MIN_COVER", "Least share of a pixel inside its polygon", whole=False, least=0, most=1),
    Option("BANDS", "Bands to use (such as 1-50,60)"),
    Number("WINDOW", "Window (odd, in pixels)", least=1),
    Number("SMOOTHING", "Smoothing radius (in pixels; 0 for none)", least=0),
    Choice(
        "CLASS_WEIGHT",
        "Weight of rare classes",
        {"Automatic": None, "Balanced": "balanced", "As labelled": "none"},
    ),
    Choice("KIND", "Classifier", {"Neural network": None, "Logistic regression": "logistic"}),
    Choice("PRESET", "Settings", {"Chosen from the labels": None, "As in the paper": "paper"}),
    Number("HIDDEN", "Hidden units", least=1),
    Number("RANK", "Rank", least=1),
    Number("WIDTH", "Width of the spatial factors (in pixels)", whole=False, least=0),
    Choice(
        "WHITENING", "Whitening", {"Automatic": None, "MNF": "mnf", "Half": "half", "None": "none"}
    ),
    Number("DECAY", "Weight decay", whole=False, least=0),
    Number("ITERATIONS", "Iterations", least=1),
    SEED,
)
