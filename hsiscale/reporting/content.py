"""What a report shows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from hsiscale.assessment.result import Assessed
from hsiscale.labels.spectra import LabelledSpectra
from hsiscale.model.trained import Model
from hsiscale.prediction.maps import Prediction
from hsiscale.scenes.scene import Scene

REPORT_SUFFIXES = (".html", ".htm")
Variables = dict[str, object]  # Of a template.


class ShownMap(NamedTuple):
    raster: Scene
    prediction: Prediction | None = None


@dataclass(frozen=True)
class ReportContent:
    """What a report shows; each part may be missing. `job` lets `--resume` know its own page."""

    title: str
    model: Model | None = None
    assessment: Assessed | None = None
    maps: Sequence[ShownMap] = ()
    sizes: Sequence[Mapping[str, Any]] = ()  # Each class's pixels and hectares.
    spectra: LabelledSpectra | None = None
    remark: str = ""
    warnings: Sequence[str] = ()
    command: str | None = None
    job: str = ""
