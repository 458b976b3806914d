"""The parameters under *Advanced*, which are made from hsiscale's own list of its options."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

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
    """Return such as --min-cover for MIN_COVER."""
    return "--" + name.lower().replace("_", "-")


class Option(NamedTuple):
    """An entry of `options.json`. Empty, or at its first choice, it leaves hsiscale to decide."""

    name: str
    title: str
    kind: str
    is_on: bool  # Whether it is a switch that starts ticked.
    choices: dict[str, str]  # Each value's title.
    least: float | None
    most: float | None

    def definition(self) -> QgsProcessingParameterDefinition:
        if self.choices:
            titles = list(self.choices.values())
            return QgsProcessingParameterEnum(self.name, self.title, titles, defaultValue=0)
        if self.kind == "bool":
            return QgsProcessingParameterBoolean(self.name, self.title, defaultValue=self.is_on)
        if self.kind not in ("int", "float"):
            return QgsProcessingParameterString(self.name, self.title, optional=True)
        types = QgsProcessingParameterNumber.Type
        kind = types.Integer if self.kind == "int" else types.Double
        parameter = QgsProcessingParameterNumber(self.name, self.title, kind, optional=True)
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
        asked = parameters, self.name, context
        if self.kind == "bool":
            is_changed = algorithm.parameterAsBoolean(*asked) != self.is_on
            return [flag_of("no_" * self.is_on + self.name)] if is_changed else []
        value = algorithm.parameterAsString(*asked)
        if self.choices:
            index = algorithm.parameterAsEnum(*asked)
            value = list(self.choices)[index] if index else ""
        elif value and self.kind in ("int", "float"):
            read = algorithm.parameterAsInt if self.kind == "int" else algorithm.parameterAsDouble
            value = str(read(*asked))
        return [f"{flag_of(self.name)}={value}"] if value else []


def options_of(command: str) -> list[Option]:
    listed = json.loads(Path(__file__).with_name("options.json").read_text())
    return [Option(**entry) for entry in listed[command]]
