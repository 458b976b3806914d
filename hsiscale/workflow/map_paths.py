"""Where the layers of each scene's map go."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict

from hsiscale.errors import OutputError
from hsiscale.options import MapFiles
from hsiscale.storage.claims import Outputs, check_folder
from hsiscale.storage.outputs import RASTER_SUFFIXES
from hsiscale.storage.paths import absolute, suffix

_NAME = "{name}"  # In an output's path, it stands for each scene's name.


def layer_paths(
    files: MapFiles, stem: str, several: bool, target: str = "classes"
) -> dict[str, str]:
    """Return the path of each layer that is wanted, for a scene that may be one of `several`.

    The first is the model's `target`.
    """
    layers = {target: files.output} | asdict(files)
    del layers["output"]
    return {
        layer: _path_for_scene(path, layer, stem, several) for layer, path in layers.items() if path
    }


def claim_layers(outputs: Outputs, paths: Mapping[str, str]) -> dict[str, str]:
    return {layer: outputs.claim(path, RASTER_SUFFIXES) for layer, path in paths.items()}


def is_per_scene(files: MapFiles) -> bool:
    """Whether the output asks for a map of each scene."""
    return _NAME in files.output or _is_folder(files.output)


def check_folders(files: MapFiles) -> None:
    """Check, before a batch starts, the folders that all its scenes will write to."""
    for path in layer_paths(files, _NAME, several=True).values():
        if _NAME not in os.path.dirname(path):
            check_folder(absolute(path))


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
        is_map = layer in ("classes", "fractions")
        return os.path.join(path, f"{stem}.tif" if is_map else f"{stem}_{layer}.tif")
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
