"""From the paths that a user gives to scenes."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

from hsiscale.errors import SceneError, listed, warn
from hsiscale.grid import Grid
from hsiscale.options import SceneOptions
from hsiscale.scenes.band_names import has_own_names, match_names
from hsiscale.scenes.combining.mosaics import mosaic
from hsiscale.scenes.combining.resolutions import same_places
from hsiscale.scenes.combining.shared_bands import same_wavelengths
from hsiscale.scenes.combining.stacking import stack, stacked_bands
from hsiscale.scenes.formats import open_file
from hsiscale.scenes.masks.masking import with_exclusions, with_mask, with_nodata, without_clouds
from hsiscale.scenes.read_options import ReadOptions
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import Paths, absolute, expand, stem_of


def open_part(path: str, options: SceneOptions) -> Scene:
    """Open one file. Masks are left until the files have been combined."""
    scene = open_file(path, ReadOptions(variables=options.variable, band_axis=options.band_axis))
    fingerprint = f"{scene.fingerprint} {options.variable} {options.band_axis}"
    return with_nodata(replace(scene, stem=stem_of(path), fingerprint=fingerprint), options.nodata)


def masked(scene: Scene, options: SceneOptions) -> Scene:
    """Return the scene without all that the options drop."""
    return _masked_by_files(without_clouds(scene) if options.drop_clouds else scene, options)


def mask_files(options: SceneOptions) -> list[str]:
    """Return the files that are read to mask a scene."""
    return [file for path in (options.mask, *options.exclude) if path for file in expand(path)]


def _masked_by_files(scene: Scene, options: SceneOptions) -> Scene:
    if options.mask:
        scene = with_mask(scene, absolute(options.mask))
    return with_exclusions(scene, expand(options.exclude)) if options.exclude else scene


def open_scenes(paths: Paths, options: SceneOptions, tiles: bool = True) -> list[Scene]:
    """Open the files, and stack those of one place.

    With `tiles`, stacks whose pixels all line up form one scene.
    """
    files = [open_part(path, options) for path in expand(paths)]
    scenes = _stacks(group_by_grid(files))
    if options.drop_clouds:  # Before tiles are joined, so that a clear one shows through.
        scenes = [without_clouds(scene) for scene in scenes]
    if tiles:
        scenes = _mosaic_if_aligned(scenes)
    return [_masked_by_files(scene, options) for scene in scenes]


def open_one(paths: Paths, options: SceneOptions) -> Scene:
    """Open files that must form a single scene."""
    first, *others = open_scenes(paths, options)
    if others:
        raise SceneError(
            f"{first.name} and {others[0].name} lie on different grids, so they are neither a "
            "stack nor tiles of one scene. Open them one at a time."
        )
    return first


def group_by_grid(files: Sequence[Scene]) -> list[list[Scene]]:
    """Return the files in groups that can stack, in the order given.

    A group shares a grid, or holds other bands of one place at several resolutions.
    """
    groups = _groups_on_one_grid(files)
    position = {file: index for index, file in enumerate(files)}
    joined = []
    for indices in same_places([group[0].grid for group in groups]):
        of_place = [groups[index] for index in indices]
        if all(_repeats_bands(of_place[0], other) for other in of_place[1:]):
            joined += of_place
        else:
            joined.append(sorted(chain(*of_place), key=position.__getitem__))
    return sorted(joined, key=lambda group: position[group[0]])


def _repeats_bands(files: list[Scene], others: list[Scene]) -> bool:
    """Whether two groups seem to be one scene at two resolutions, and not parts of a stack."""
    bands, other_bands = stacked_bands(files), stacked_bands(others)
    if len(bands) != len(other_bands):
        return False
    if all(band.wavelength for band in (*bands, *other_bands)):
        return same_wavelengths(bands, other_bands)
    only_cubes = len(files) == len(others) == 1 and len(bands) > 1
    if only_cubes and not (has_own_names(bands) and has_own_names(other_bands)):
        return True
    named = match_names(bands, other_bands, range(len(bands)))
    return named.places is not None and not named.doubt


def _groups_on_one_grid(files: Sequence[Scene]) -> list[list[Scene]]:
    groups = []
    groups_by_shape: dict[tuple[int, int], list[list[Scene]]] = {}
    for file in files:
        candidates = groups_by_shape.setdefault(file.grid.window.shape, [])
        for group in candidates:
            if _same_grid(group[0].grid, file.grid):
                group.append(file)
                break
        else:
            new_group = [file]
            candidates.append(new_group)
            groups.append(new_group)
    return groups


def _same_grid(grid: Grid, other: Grid) -> bool:
    # `matches` is slow for thousands of tiles, so those a pixel or more apart are ruled out first.
    pixel_size = abs(other.transform.determinant) ** 0.5
    return grid.transform.almost_equals(other.transform, pixel_size) and grid.matches(other)


def _stacks(groups: list[list[Scene]]) -> list[Scene]:
    """Stack each group's files. The smallest group shows which files make up one tile."""
    tile_bands = _band_counts(min(groups, key=len))
    return [stack(files) for group in groups for files in _split_into_tiles(group, tile_bands)]


def _split_into_tiles(group: list[Scene], tile_bands: list[int]) -> list[list[Scene]]:
    """Return the files of each tile in a group, which as a rule is just one tile.

    Two tiles can lie in the very same place, and then show as twice the files of the others.
    `tile_bands` has the number of bands in each file of one tile.
    """
    files_per_tile = len(tile_bands)
    tile_count, left_over = divmod(len(group), files_per_tile)
    if tile_count <= 1 or left_over:
        return [group]
    # The files of tiles 1 and 2 may be listed as a1 a2 b1 b2, or as a1 b1 a2 b2.
    alternating = [group[start::tile_count] for start in range(tile_count)]
    consecutive = [
        group[start : start + files_per_tile] for start in range(0, len(group), files_per_tile)
    ]
    splits = [alternating] if files_per_tile == 1 else [alternating, consecutive]
    fitting = [
        split for split in splits if all(_band_counts(files) == tile_bands for files in split)
    ]
    if len(fitting) != 1:
        return [group]
    (tiles,) = fitting
    warn(f"{listed(files[0].name for files in tiles)} are tiles in the same place.")
    return tiles


def _band_counts(files: Sequence[Scene]) -> list[int]:
    return [len(file.bands) for file in files]


def _mosaic_if_aligned(scenes: list[Scene]) -> list[Scene]:
    """Return one mosaic if the pixels of all the scenes line up, or else the scenes."""
    grid = scenes[0].grid
    if len(scenes) == 1 or not grid.georeferenced:
        return scenes
    places = [place for scene in scenes if (place := grid.locate(scene.grid))]
    return [mosaic(scenes, places)] if len(places) == len(scenes) else scenes
