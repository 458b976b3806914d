"""Which classes `--merge` joins, and a map that is read with those classes, or in part."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hsiscale.errors import SettingsError, listed
from hsiscale.grid import Window
from hsiscale.legend import MAX_CODE, Legend
from hsiscale.options import several
from hsiscale.scenes.maps import classes_in, physical
from hsiscale.scenes.masks.extent import Extent
from hsiscale.scenes.reader import Reader
from hsiscale.scenes.scene import Scene


class Merging(NamedTuple):
    """`new_codes` has the code in `legend` for each of the old ones."""

    legend: Legend
    new_codes: dict[int, int]


def merged(legend: Legend, given: Sequence[str] | Mapping[str, Iterable[str | int]]) -> Merging:
    """A new class takes the code and the colour of its first member, or of its old namesake."""
    groups: list[tuple[str, list[str]]]
    if isinstance(given, Mapping):
        groups = [(str(name), list(map(str, several(old)))) for name, old in given.items()]
    else:
        groups = [_parsed(text, legend) for text in several(given)]
    names = legend.names_by_code
    new_names: dict[int, str] = {}
    for name, members in groups:
        for code in (_code_of(member, legend) for member in members):
            if new_names.setdefault(code, name) != name:
                raise SettingsError(
                    f"--merge puts {names[code]} in both {new_names[code]} and {name}. Choose one."
                )
    code_of_name: dict[str, int] = {}
    for code, name in names.items():
        namesake = next((new for new, _ in groups if new.casefold() == name.casefold()), None)
        if namesake and new_names.setdefault(code, namesake) == namesake:
            code_of_name.setdefault(namesake, code)
    for code, name in new_names.items():
        code_of_name.setdefault(name, code)
    new_codes = {
        code: code_of_name[new_names[code]] if code in new_names else code for code in names
    }
    return Merging(
        Legend.of(new_codes.values(), names | new_names, legend.colours_by_code), new_codes
    )


def _parsed(text: str, legend: Legend) -> tuple[str, list[str]]:
    """Split NEW=OLD,OLD. A comma that is part of a class's name stays."""
    name, _, rest = text.partition("=")
    if not (name.strip() and rest.strip()):
        raise SettingsError(f"--merge cannot take {text!r}. Write it as forest=pine,oak.")
    parts = rest.split(",")
    members = []
    while parts:
        lengths = range(len(parts), 1, -1)
        length = next((n for n in lengths if ",".join(parts[:n]).strip() in legend.names), 1)
        members.append(",".join(parts[:length]).strip())
        parts = parts[length:]
    return name.strip(), members


def _code_of(member: str, legend: Legend) -> int:
    """Find a class by its name, or else by that in another case, or else by its code."""
    for matches in (
        [code for code, name, _ in legend if name == member],
        [code for code, name, _ in legend if name.casefold() == member.casefold()],
        [code for code in legend.codes if str(code) == member],
    ):
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise SettingsError(
                f"The map has several classes {member!r}. Give --merge their codes."
            )
    raise SettingsError(
        f"The map has no class {member!r} to --merge. Choose from {listed(legend.names, 30)}."
    )


def _narrowed(raster: Scene, window: Window) -> Scene:
    """A joined map is too heavy to send with every job."""
    return replace(
        raster,
        reader=raster.reader.narrowed(window),
        footprints=(),
        fingerprint="",
        files=(),
        versions=(),
    )


@dataclass(frozen=True)
class LegendPlaces(Reader):
    """Gives each pixel's place in the merged legend, counted from 1, and 0 for no class."""

    raster: Scene
    merging: Merging

    @property
    def dtype(self) -> np.dtype:
        return np.min_scalar_type(len(self.merging.legend))

    def narrowed(self, window: Window) -> Reader:
        return replace(self, raster=_narrowed(self.raster, window))

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        legend, new_codes = self.merging
        by_code = np.zeros(MAX_CODE + 2, self.dtype)
        by_code[list(new_codes)] = np.searchsorted(legend.codes, list(new_codes.values())) + 1
        has_class, codes = classes_in(self.raster, self.raster.reader(window, bands))
        return np.asarray(by_code[codes] * has_class)


@dataclass(frozen=True)
class Codes(Reader):
    """Turns `LegendPlaces` back into the legend's codes and its nodata."""

    positions: Reader
    legend: Legend

    def narrowed(self, window: Window) -> Reader:
        return replace(self, positions=self.positions.narrowed(window))

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        codes = np.array([self.legend.nodata, *self.legend.codes], self.legend.dtype)
        return np.asarray(codes[self.positions(window, bands)])


@dataclass(frozen=True)
class MergedFractions(Reader):
    """Gives float32, with a band for each class of the merged legend, and NaN for nodata."""

    raster: Scene
    merging: Merging

    def narrowed(self, window: Window) -> Reader:
        return replace(self, raster=_narrowed(self.raster, window))

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        raster, (legend, new_codes) = self.raster, self.merging
        fractions = physical(raster, raster.reader(window, raster.all_bands), raster.nodata)
        new_of_band = np.array(list(new_codes.values()))
        return np.stack(
            [fractions[new_of_band == legend.codes[band]].sum(axis=0) for band in bands]
        )


@dataclass(frozen=True)
class _Cropped(Reader):
    source: Reader
    extent: Extent
    nodata: float | None

    def _area(self, window: Window) -> Window:
        return window.moved(self.extent.window.top, self.extent.window.left)

    def narrowed(self, window: Window) -> Reader:
        return replace(self, source=self.source.narrowed(self._area(window)))

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        area = self._area(window)
        pixels = self.source(area, bands)
        pixels[:, ~self.extent.covers(area)] = self.nodata
        return pixels


def cropped(raster: Scene, extent: Extent) -> Scene:
    """Return the extent's window of a map, with nodata outside its polygons."""
    if extent.is_all_of(raster):
        return raster
    reader = _Cropped(raster.reader, extent, raster.nodata)
    parts = ((window & extent.window).within(extent.window) for window in raster.footprints)
    footprints = tuple(part for part in parts if part.size)
    return replace(
        raster, grid=raster.grid.part(extent.window), reader=reader, footprints=footprints
    )
