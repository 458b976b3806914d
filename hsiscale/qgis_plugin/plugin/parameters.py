"""The dialogs' parameters. Most under *Advanced* come from hsiscale's own list of options."""

from __future__ import annotations

import json
from pathlib import Path
from typing import NamedTuple

from qgis.core import (
    QgsProcessingParameterBoolean,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterEnum,
    QgsProcessingParameterField,
    QgsProcessingParameterNumber,
    QgsProcessingParameterString,
)


def flag_of(name: str) -> str:
    """Return such as --min-cover for MIN_COVER."""
    return "--" + name.lower().replace("_", "-")


def advanced(parameter: QgsProcessingParameterDefinition) -> QgsProcessingParameterDefinition:
    parameter.setFlags(parameter.flags() | QgsProcessingParameterDefinition.Flag.FlagAdvanced)
    return parameter


def label_field(name: str, title: str, **settings: object) -> QgsProcessingParameterField:
    return QgsProcessingParameterField(name, title, parentLayerParameterName="LABELS", **settings)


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


def options_of(command: str) -> list[Option]:
    listed = json.loads(Path(__file__).with_name("options.json").read_text())
    return [Option(**entry) for entry in listed[command]]
