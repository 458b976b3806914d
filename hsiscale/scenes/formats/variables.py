"""Choosing among the arrays of a file that holds several, and stacking them as bands."""

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hsiscale.bands.keys import has_ancillary_name
from hsiscale.errors import SceneError, listed, warn
from hsiscale.grid import Window
from hsiscale.scenes.combining.stacking import stack
from hsiscale.scenes.reader import Reader, ReadOptions
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import display_path

FLAG_ATTRIBUTES = ("flag_values", "flag_masks", "flag_meanings")  # As CF names them.
TIME = "time"

_RGB_BANDS = 3
_COORDINATE_NAME = re.compile(
    r"(nav_)?(lat|lon|long|latitude|longitude)s?|[xy]c?|easting|northing|glt_[xy]|.*_(bnds|bounds)"
)


@dataclass(frozen=True)
class Variable:
    """An array in a file. `dims` is empty if its axes have no names."""

    shape: tuple[int, ...]
    dims: tuple[Hashable, ...] = ()
    is_flag: bool = False

    @classmethod
    def of(cls, array: Any, shape: tuple[int, ...], dims: tuple[Hashable, ...] = ()) -> "Variable":
        """Describe an array of h5py's or of xarray's."""
        is_flag = array.dtype == bool or any(key in array.attrs for key in FLAG_ATTRIBUTES)
        return cls(shape, dims, is_flag)

    @property
    def is_raster(self) -> bool:
        return sum(length > 1 for length in self.shape) >= 2

    @property
    def is_picture(self) -> bool:
        return _RGB_BANDS in (self.shape[0], self.shape[-1])

    @property
    def is_one_band(self) -> bool:
        """Whether it is a plane, or one plane for each date."""
        dims = self.dims or (None,) * len(self.shape)
        lengths = [length for length, dim in zip(self.shape, dims, strict=True) if dim != TIME]
        return sum(length > 1 for length in lengths) <= 2


Variables = Mapping[str, Variable]  # By name, after those of any groups: `group/name`.


def open_variables(
    path: str, variables: Variables, options: ReadOptions, open_one: Callable[[str], Scene]
) -> Scene:
    """Choose among a file's variables, open each by its name, and return them as one scene."""
    names = _choose(path, variables, options)
    dated = all(variables[name].is_one_band and TIME in variables[name].dims for name in names)
    return _stack(names, [open_one(name) for name in names], dated)


def _choose(path: str, variables: Variables, options: ReadOptions) -> list[str]:
    """Return the variables that were named, or else the one cube, or else the planes of a grid."""
    rasters = {name: variable for name, variable in variables.items() if variable.is_raster}
    if not rasters:
        raise SceneError(f"{display_path(path)} holds no array that could be a raster.")
    if len(rasters) == 1:  # A name may be meant for another of the job's files.
        return list(rasters)
    if options.variables:
        return _named(path, rasters, options)
    chosen = _likely_classes(rasters) if options.classes else _likely_bands(path, rasters)
    if not chosen:
        raise _no_choice(path, "several rasters", rasters, options)
    return chosen


def natural_order(name: str) -> list[str | int]:
    """Return a key that sorts `band_2` before `band_10`, for a file that keeps no order."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]


def short_name(name: str) -> str:
    """Return a variable's name without its groups."""
    return name.rpartition("/")[2]


def _named(path: str, rasters: Variables, options: ReadOptions) -> list[str]:
    chosen = []
    for given in options.variables:
        name = given.strip("/")
        matches = [name] if name in rasters else [n for n in rasters if short_name(n) == name]
        if len(matches) > 1:
            raise _no_choice(path, f"several rasters called {given!r}", rasters, options)
        if not matches and not options.classes:
            raise _no_choice(path, f"no raster {given!r}", rasters, options)
        chosen += matches
    if not chosen:
        raise _no_choice(path, f"no raster {options.variable!r}", rasters, options)
    # Of several fields, a file of labels takes the first that it has.
    return chosen[:1] if options.classes else chosen


def _likely_classes(rasters: Variables) -> list[str]:
    planes = [name for name, variable in rasters.items() if len(variable.shape) == 2]
    planes = [name for name in planes if not _is_coordinate(name)]
    return planes if len(planes) == 1 else []


def _likely_bands(path: str, rasters: Variables) -> list[str]:
    """Return the one cube, or the planes if there is no cube and they share a grid."""
    rasters = {name: variable for name, variable in rasters.items() if not _is_coordinate(name)}
    ancillary = [name for name in rasters if rasters[name].is_flag or has_ancillary_name(name)]
    cubes = [name for name, variable in rasters.items() if not variable.is_one_band]
    if cubes:
        cubes = [name for name in cubes if name not in ancillary] or cubes
        # A colour picture often comes with the cube.
        cubes = [name for name in cubes if not rasters[name].is_picture] or cubes
        return cubes if len(cubes) == 1 else []
    planes = [name for name in rasters if name not in ancillary]
    planes = [name for name in planes if TIME in rasters[name].dims] or planes
    if len({(rasters[name].shape, rasters[name].dims) for name in planes}) != 1:
        return []
    if left_out := [name for name in rasters if name not in planes]:
        warn(
            f"These variables of {display_path(path)} are not taken as bands: {listed(left_out)}. "
            "To choose the bands yourself, repeat --variable."
        )
    return planes


def _is_coordinate(name: str) -> bool:
    return _COORDINATE_NAME.fullmatch(short_name(name).lower()) is not None


def _no_choice(path: str, problem: str, rasters: Variables, options: ReadOptions) -> SceneError:
    choices = listed(
        f"{name} ({' × '.join(map(str, variable.shape))})" for name, variable in rasters.items()
    )
    remedy = "Choose one with --field" if options.classes else "Choose with --variable"
    return SceneError(f"{display_path(path)} has {problem}: {choices}. {remedy}.")


def _stack(names: Sequence[str], layers: Sequence[Scene], dated: bool) -> Scene:
    """Return one scene from a file's variables, whose names become those of its bands.

    With `dated`, each layer is one band, and has its dates in place of bands.
    """
    first, *others = layers
    if not others:
        return first
    for name, layer in zip(names, layers, strict=True):
        if not first.grid.matches(layer.grid):
            raise SceneError(
                f"{names[0]} and {name} in {first.name} lie on different grids. "
                "Choose variables of one grid with --variable."
            )
    short_names = [short_name(name) for name in names]
    labels = short_names if len(set(short_names)) == len(names) else names
    bands = []
    for label, layer in zip(labels, layers, strict=True):
        if dated or len(layer.bands) == 1:
            bands.append(replace(layer.bands[0], name=label))
        else:
            bands += [replace(band, name=f"{label}:{n}") for n, band in enumerate(layer.bands, 1)]
    stacked = stack(layers)
    dates = len(first.bands) if dated else 1
    return replace(
        stacked,
        name=first.name,
        bands=tuple(bands),
        reader=DatesReader(stacked.reader, dates) if dates > 1 else stacked.reader,
        modes=((TIME, dates),) if dates > 1 else (),
        fingerprint=f"{first.fingerprint} {list(names)}",
    )


@dataclass(frozen=True)
class DatesReader(Reader):
    """Gives the bands of each date in turn, from a source that has the dates of each band."""

    source: Reader
    dates: int

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        planes = [band * self.dates + date for date in range(self.dates) for band in bands]
        return self.source(window, planes)
