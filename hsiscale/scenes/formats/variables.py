"""Choosing the raster among the arrays of a file that holds several."""

from collections.abc import Mapping, Sequence

from hsiscale.errors import SceneError, listed
from hsiscale.scenes.options import ReadOptions
from hsiscale.storage.paths import display_path

Shapes = Mapping[str, Sequence[int]]  # By the name of the variable.

_RGB_BANDS = 3


def choose_variable(path: str, shapes: Shapes, options: ReadOptions) -> str:
    """Return the variable that was named, or else the only one that could be the raster."""
    rasters = {name: shape for name, shape in shapes.items() if _could_be_raster(shape)}
    if not rasters:
        raise SceneError(f"{display_path(path)} holds no array that could be a raster.")
    if options.variable is not None and options.variable in rasters:
        return options.variable
    if len(rasters) == 1:  # The name may be meant for another of the job's files.
        return next(iter(rasters))
    likely = _likely_rasters(rasters, options.classes)
    if options.variable is None and len(likely) == 1:
        return likely[0]
    problem = f"no raster {options.variable!r}" if options.variable else "several rasters"
    choices = listed(f"{name} ({' × '.join(map(str, shape))})" for name, shape in rasters.items())
    option = "--field" if options.classes else "--variable"
    raise SceneError(f"{display_path(path)} has {problem}: {choices}. Choose one with {option}.")


def _could_be_raster(shape: Sequence[int]) -> bool:
    long_axes = sum(length > 1 for length in shape)
    return long_axes >= 2


def _likely_rasters(rasters: Shapes, classes: bool) -> list[str]:
    """Return the names of the planes if classes are wanted, and otherwise of the cubes."""
    if classes:
        return [name for name, shape in rasters.items() if len(shape) == 2]
    cubes = [name for name, shape in rasters.items() if len(shape) != 2]
    # A colour picture often comes with the cube.
    spectral = [name for name in cubes if _RGB_BANDS not in (rasters[name][0], rasters[name][-1])]
    return spectral or cubes
