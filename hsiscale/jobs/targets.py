"""Where a job's outputs go, settled before the work starts."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from hsiscale.errors import OutputError
from hsiscale.prediction.predictor import check_min_confidence
from hsiscale.storage.outputs import RASTER_SUFFIXES, check_folder, check_output
from hsiscale.storage.paths import absolute, suffix

REPORT_SUFFIXES = (".html", ".htm")
_NAME = "{name}"


class Targets:
    """Checks each output against the inputs, and against the outputs before it."""

    def __init__(self, inputs: Iterable[str], overwrite: bool) -> None:
        self.taken, self.overwrite = list(inputs), overwrite

    def claim(self, path: str, suffixes: tuple[str, ...], ours: bool = False) -> str:
        self.taken.append(check_output(path, self.overwrite or ours, suffixes, self.taken))
        return self.taken[-1]

    def optional(self, path: str | None, suffixes: tuple[str, ...]) -> str | None:
        return self.claim(path, suffixes) if path else None

    def rasters(self, paths: Mapping[str, str], ours: bool = False) -> dict[str, str]:
        """If `ours`, any that exist come from the run that is being resumed."""
        return {layer: self.claim(path, RASTER_SUFFIXES, ours) for layer, path in paths.items()}


@dataclass(frozen=True)
class MapOptions:
    output: str
    probabilities: str | None = None
    confidence: str | None = None
    min_confidence: float = 0.0
    chunk: int | None = None

    def __post_init__(self) -> None:
        check_min_confidence(self.min_confidence)

    @property
    def each(self) -> bool:
        """Whether the output asks for a map of each scene."""
        return _NAME in self.output or _is_folder(self.output)

    def check_folders(self) -> None:
        """Of those that all the scenes of a batch share."""
        for path in self.paths(_NAME, several=True).values():
            if _NAME not in os.path.dirname(path):
                check_folder(absolute(path))

    def paths(self, stem: str, several: bool) -> dict[str, str]:
        """The path of each layer for one scene."""
        layers = {
            "classes": self.output,
            "probabilities": self.probabilities,
            "confidence": self.confidence,
        }
        return {k: _filled(path, k, stem, several) for k, path in layers.items() if path}


def _is_folder(path: str) -> bool:
    return path.endswith(("/", os.sep)) or (
        os.path.isdir(path) and suffix(path) not in RASTER_SUFFIXES
    )


def _filled(path: str, layer: str, stem: str, several: bool) -> str:
    if _NAME in path:
        return path.replace(_NAME, stem)
    if _is_folder(path):
        if not several and not path.endswith(("/", os.sep)):
            raise OutputError(
                f"{path} is a folder. Name a file in it, or end the path with a slash."
            )
        return os.path.join(path, f"{stem}.tif" if layer == "classes" else f"{stem}_{layer}.tif")
    start, end = os.path.splitext(path)
    return f"{start}_{stem}{end}" if several else path


def distinct(stems: Sequence[str]) -> list[str]:
    """Scenes of the same name, from different folders, are numbered."""
    totals, seen, names = Counter(stems), Counter[str](), []
    for stem in stems:
        seen[stem] += 1
        names.append(f"{stem}_{seen[stem]}" if totals[stem] > 1 else stem)
    return names
