"""Where the layers of each scene's map go."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict

from hsiscale.errors import ModelError, OutputError
from hsiscale.options import MapFiles, MapOptions
from hsiscale.prediction.layers import Layer
from hsiscale.storage.claims import Outputs, check_folder
from hsiscale.storage.outputs import RASTER_SUFFIXES
from hsiscale.storage.paths import absolute, suffix
from hsiscale.targets import Target

_NAME = "{name}"  # In an output's path, it stands for each scene's name.


def layer_paths(files: MapFiles, stem: str, several: bool, target: Target) -> dict[Layer, str]:
    """Return the path of each layer that is wanted, for a scene that may be one of `several`."""
    the_map, *others = target.layers
    paths = {the_map: _path_for_scene(files.output, "", stem, several)}
    for layer in others:
        if path := getattr(files, layer.name):
            paths[layer] = _path_for_scene(path, f"_{layer.name}", stem, several)
    return paths


def require_layers(files: MapFiles, options: MapOptions, target: Target) -> None:
    wanted = [name for name, path in asdict(files).items() if path and name != "output"]
    wanted += ["confidence"] if options.min_confidence else []
    if lacking := sorted(set(wanted) - {layer.name for layer in target.layers}):
        raise ModelError(
            f"A model of {target.name} gives no {' or '.join(lacking)}. "
            "Leave out the options for that."
        )


def claim_layers(outputs: Outputs, paths: Mapping[Layer, str]) -> dict[Layer, str]:
    return {layer: outputs.claim(path, RASTER_SUFFIXES) for layer, path in paths.items()}


def is_per_scene(files: MapFiles) -> bool:
    """Whether the output asks for a map of each scene."""
    return _NAME in files.output or _is_folder(files.output)


def check_folders(files: MapFiles, target: Target) -> None:
    """Check, before a batch starts, the folders that all its scenes will write to."""
    for path in layer_paths(files, _NAME, True, target).values():
        if _NAME not in os.path.dirname(path):
            check_folder(absolute(path))


def _is_folder(path: str) -> bool:
    is_plain_folder = os.path.isdir(path) and suffix(path) not in RASTER_SUFFIXES
    return is_plain_folder or path.endswith(("/", os.sep))


def _path_for_scene(path: str, ending: str, stem: str, several: bool) -> str:
    """Put the scene's name into the path that the user gave, where it is needed."""
    if _NAME in path:
        return path.replace(_NAME, stem)
    if _is_folder(path):
        if not several and not path.endswith(("/", os.sep)):
            raise OutputError(
                f"{path} is a folder. Name a file in it, or end the path with a slash."
            )
        return os.path.join(path, f"{stem}{ending}.tif")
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
