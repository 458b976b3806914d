"""From the paths that a user gives to scenes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from hsiscale.errors import SceneError, SettingsError, listed, warn
from hsiscale.scenes.combining import mosaic, stack
from hsiscale.scenes.formats import open_file
from hsiscale.scenes.masking import with_mask, with_nodata
from hsiscale.scenes.options import ReadOptions
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import PathLike, Paths, absolute, expand, stem_of


@dataclass(frozen=True)
class SceneOptions:
    nodata: float | None = None
    mask: PathLike | None = None
    variable: str | None = None
    band_axis: str | None = None

    def __post_init__(self) -> None:
        if self.band_axis not in (None, "first", "last"):
            raise SettingsError(f"--band-axis is first or last, not {self.band_axis!r}.")

    def open(self, path: str) -> Scene:
        scene = open_file(path, ReadOptions(self.variable, self.band_axis))
        stem, mark = stem_of(path), f" {self.variable} {self.band_axis}"
        scene = replace(
            scene, stem=stem, files=(path, *scene.files), fingerprint=scene.fingerprint + mark
        )
        return with_nodata(scene, self.nodata)

    def masked(self, scene: Scene) -> Scene:
        return with_mask(scene, absolute(self.mask) if self.mask else None)


def by_grid(files: Sequence[Scene]) -> list[list[Scene]]:
    """The files in groups that share a grid, in the order given."""
    groups: dict[tuple[int, ...], list[list[Scene]]] = {}
    ordered = []
    for file in files:
        similar = groups.setdefault((file.grid.height, file.grid.width), [])
        place = file.grid.transform
        near = (g for g in similar if g[0].grid.transform.almost_equals(place, _step(file)))
        group = next((g for g in near if g[0].grid.matches(file.grid)), None)
        if group is None:
            similar.append(group := [])
            ordered.append(group)
        group.append(file)
    return ordered


def _step(file: Scene) -> float:
    return abs(file.grid.transform.determinant) ** 0.5


def _repeats(group: list[Scene], layout: list[int]) -> list[list[Scene]]:
    """Two tiles can lie in the very same place. They show as twice the files of the other tiles,
    whose numbers of bands are `layout`."""
    size, times = len(layout), len(group) // len(layout)
    if times > 1 and len(group) % size == 0:
        by_kind = [group[start::times] for start in range(times)]
        by_tile = [group[start : start + size] for start in range(0, len(group), size)]
        fits = [
            way
            for way in (by_kind, by_tile)
            if all([len(f.bands) for f in w] == layout for w in way)
        ]
        if len(fits) == 1 or (fits and size == 1):
            warn(f"{listed(files[0].name for files in fits[0])} are tiles in the same place.")
            return fits[0]
    return [group]


def open_scenes(paths: Paths, options: SceneOptions, tiles: bool = True) -> list[Scene]:
    """Files on one grid stack. With `tiles`, stacks whose pixels line up form one scene."""
    groups = by_grid([options.open(path) for path in expand(paths)])
    layout = [len(file.bands) for file in min(groups, key=len)]
    stacks = [stack(files) for group in groups for files in _repeats(group, layout)]
    if tiles and len(stacks) > 1 and stacks[0].grid.georeferenced:
        places = [place for scene in stacks if (place := stacks[0].grid.locate(scene.grid))]
        if len(places) == len(stacks):
            stacks = [mosaic(stacks, places)]
    return [options.masked(scene) for scene in stacks]


def open_one(paths: Paths, options: SceneOptions) -> Scene:
    first, *others = open_scenes(paths, options)
    if others:
        raise SceneError(
            f"{first.name} and {others[0].name} lie on different grids, so they are neither a "
            "stack nor tiles of one scene. Open them one at a time."
        )
    return first
