"""Where a job's outputs go, settled before the work starts."""

import os
import threading
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from hsiscale.errors import OutputError
from hsiscale.prediction.predictor import MapRules
from hsiscale.scenes.scene import Scene
from hsiscale.storage.inputs import FilesInUse
from hsiscale.storage.outputs import RASTER_SUFFIXES, check_folder, check_output
from hsiscale.storage.paths import absolute, suffix
from hsiscale.writers.probabilities import check_probability_type

_NAME = "{name}"  # In an output's path, it stands for each scene's name.


class Targets:
    """Checks each output against the inputs, and against the outputs before it."""

    def __init__(self, inputs: Iterable[str], overwrite: bool) -> None:
        self._taken = FilesInUse(inputs)
        self._lock = threading.Lock()  # The scenes of a batch claim their outputs from threads.
        self._overwrite = overwrite

    def protect(self, scenes: Iterable[Scene]) -> None:
        """Count every file that the scenes read, such as their headers, among the inputs."""
        with self._lock:
            self._taken.add_inputs(file for scene in scenes for file in scene.files)

    def claim(self, path: str, suffixes: tuple[str, ...], *, resumed: bool = False) -> str:
        """Return the absolute path of an output, or refuse it.

        If `resumed`, a file that is there comes from the interrupted run, and may be replaced.
        """
        with self._lock:
            target = check_output(path, self._overwrite or resumed, suffixes, self._taken)
            self._taken.add(target)
        return target

    def claim_optional(self, path: str | None, suffixes: tuple[str, ...]) -> str | None:
        return self.claim(path, suffixes) if path else None

    def claim_rasters(self, paths: Mapping[str, str], *, resumed: bool = False) -> dict[str, str]:
        """Claim the path of each layer."""
        return {
            layer: self.claim(path, RASTER_SUFFIXES, resumed=resumed)
            for layer, path in paths.items()
        }


@dataclass(frozen=True)
class MapOptions:
    """Which layers to write and where, and how to predict them."""

    output: str
    probabilities: str | None = None
    probability_type: str = "float32"
    confidence: str | None = None
    min_confidence: float = 0.0
    dissimilarity: str | None = None
    unknown: bool = False
    chunk: int | None = None

    def __post_init__(self) -> None:
        check_probability_type(self.probability_type)

    @property
    def rules(self) -> MapRules:
        return MapRules(self.min_confidence, self.unknown, dissimilarity=bool(self.dissimilarity))

    @property
    def per_scene(self) -> bool:
        """Whether the output asks for a map of each scene."""
        return _NAME in self.output or _is_folder(self.output)

    def check_folders(self) -> None:
        """Check, before a batch starts, the folders that all its scenes will write to."""
        for path in self.paths(_NAME, several=True).values():
            if _NAME not in os.path.dirname(path):
                check_folder(absolute(path))

    def paths(self, stem: str, several: bool) -> dict[str, str]:
        """Return the path of each layer for a scene, which may be one of `several`."""
        layers = {
            "classes": self.output,
            "probabilities": self.probabilities,
            "confidence": self.confidence,
            "dissimilarity": self.dissimilarity,
        }
        return {
            layer: _path_for_scene(path, layer, stem, several)
            for layer, path in layers.items()
            if path
        }


def _is_folder(path: str) -> bool:
    return path.endswith(("/", os.sep)) or (
        os.path.isdir(path) and suffix(path) not in RASTER_SUFFIXES
    )


def _path_for_scene(path: str, layer: str, stem: str, several: bool) -> str:
    """Put the scene's name into the path that the user gave, where it is needed."""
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


def distinct_stems(stems: Sequence[str]) -> list[str]:
    """Number the stems that repeat, as those of scenes from different folders can."""
    totals = Counter(stems)
    seen = Counter[str]()
    names = []
    for stem in stems:
        seen[stem] += 1
        names.append(f"{stem}_{seen[stem]}" if totals[stem] > 1 else stem)
    return names
