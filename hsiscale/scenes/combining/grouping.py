"""What several files are to each other: which of them make up one stack.

Grids say which files could be, and their wavelengths and names say whether they are.
"""

import re
from collections.abc import Sequence
from itertools import chain

import numpy as np

from hsiscale.bands import NO_DATE, Band
from hsiscale.bands.dates import dates_in
from hsiscale.bands.keys import with_keys
from hsiscale.bands.names import has_own_names, match_names, words_in
from hsiscale.bands.sensors import band_code
from hsiscale.errors import SceneError, listed, warn
from hsiscale.grid import Grid, Window, overlapping
from hsiscale.scenes.band_matching import wavelengths_agree
from hsiscale.scenes.combining.canvas import named_after, short_path
from hsiscale.scenes.combining.mosaics import aligned_places, mosaic
from hsiscale.scenes.combining.regridding import centres_within
from hsiscale.scenes.combining.stacking import same_places, stacked_bands
from hsiscale.scenes.scene import Scene

Group = list[Scene]  # Files that stack, in the order given.

_MOSTLY = 0.5  # Tiles overlap by less, and the layers of one place by more.
_NEARLY_ALL = 0.85  # What files share, if they only seem to be layers and are stacked even so.
_OTHER_COLOUR = 0.02  # A share of the mean wavelength, by which two sets of bands differ.
_COLOUR_WORD = re.compile(r"blue|green|red|rededge|nir|swir\d*|pan|coastal|ndvi|d[est]m|chm|height")
_LEAST_CAMERA_BANDS = 5  # With fewer, images of one size may well be the parts of a stack.


def group_by_grid(files: Sequence[Scene]) -> list[Group]:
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
        return wavelengths_agree(bands, other_bands)
    only_cubes = len(files) == len(others) == 1 and len(bands) > 1
    if only_cubes and not (has_own_names(bands) and has_own_names(other_bands)):
        return True
    named = match_names(bands, other_bands, range(len(bands)))
    return named.places is not None and not named.doubt


def _groups_on_one_grid(files: Sequence[Scene]) -> list[Group]:
    groups = []
    groups_by_shape: dict[tuple[int, int], list[Group]] = {}
    for file in files:
        candidates = groups_by_shape.setdefault(file.grid.window.shape, [])
        for group in candidates:
            if _same_grid(group[0].grid, file.grid):
                group.append(file)
                break
        else:
            groups.append([file])
            candidates.append(groups[-1])
    return groups


def _same_grid(grid: Grid, other: Grid) -> bool:
    # `matches` is slow for thousands of tiles, so those a pixel or more apart are ruled out first.
    return grid.transform.almost_equals(other.transform, other.pixel_side) and grid.matches(other)


def with_tiles_apart(groups: list[Group]) -> list[Group]:
    """Split any group that holds several tiles. The smallest shows which files make up one."""
    tile_bands = _band_counts(min(groups, key=len))
    return [files for group in groups for files in _split_into_tiles(group, tile_bands)]


def _split_into_tiles(group: list[Scene], tile_bands: list[int]) -> list[Group]:
    """Return the files of each tile in a group, which as a rule is just one tile.

    Two tiles can lie in the very same place, and then show as twice the files of the others.
    `tile_bands` has the number of bands in each file of one tile.
    """
    per_tile = len(tile_bands)
    tile_count, left_over = divmod(len(group), per_tile)
    if tile_count <= 1 or left_over:
        return [group]
    # The files of tiles 1 and 2 may be listed as a1 a2 b1 b2, or as a1 b1 a2 b2.
    alternating = [group[start::tile_count] for start in range(tile_count)]
    consecutive = [group[n * per_tile : (n + 1) * per_tile] for n in range(tile_count)]
    splits = [alternating] if per_tile == 1 else [alternating, consecutive]
    fitting = [tiles for tiles in splits if all(_band_counts(tile) == tile_bands for tile in tiles)]
    if len(fitting) != 1:
        return [group]
    (tiles,) = fitting
    if group[0].grid.georeferenced:
        warn(f"{listed(files[0].name for files in tiles)} are tiles in the same place.")
    return tiles


def _band_counts(files: Sequence[Scene]) -> list[int]:
    return [len(file.bands) for file in files]


def separated(group: Group, is_only_group: bool) -> list[Group]:
    """Return the group's dates, each with any layer that has none, or else its files one by one.

    Beside other groups, one with no dates stays whole, as a plot and its heights should.
    """
    dates = _dates_of_files(group)
    if set(dates) != {NO_DATE}:
        return [
            [file for file, of_file in zip(group, dates, strict=True) if of_file in (date, NO_DATE)]
            for date in dict.fromkeys(date for date in dates if date != NO_DATE)
        ]
    return [[file] for file in group] if is_only_group else [group]


def _dates_of_files(group: Group) -> list[int]:
    bands = with_keys(tuple(stacked_bands(group)))
    return [bands[first].date for first in np.cumsum([0, *_band_counts(group)[:-1]])]


def camera_cubes_apart(group: Group, labels: Sequence[str]) -> list[Group]:
    """Split cubes that have nothing in common but their size, if a mask is named after one."""
    first, *others = group
    if first.grid.georeferenced or not others or len(first.bands) == 1:
        return [group]
    if set(_band_counts(others)) != {len(first.bands)}:
        return [group]
    if not all(wavelengths_agree(first.bands, other.bands) for other in others):
        return [group]
    names = listed((file.name for file in group), most=3)
    with_masks = {named_after(path, group) for path in labels} - {None}
    is_camera = len(first.bands) >= _LEAST_CAMERA_BANDS or first.bands[0].wavelength
    if len(with_masks) > 1:
        return [[file] for file in group]
    if with_masks and first.bands[0].wavelength:
        warn(
            f"{names} are taken as separate scenes, since the labels are named after one. "
            "If they are dates of one scene, add --stack."
        )
        return [[file] for file in group]
    if is_camera and not _have_own_dates(group):
        raise SceneError(
            f"{names} have the same size and bands, and nothing says what they are to each other. "
            "Add --stack if they are dates of one scene, or --separate if each is a scene."
        )
    return [group]


def with_layers_joined(
    groups: list[Group], files: Sequence[Scene], tiles: bool, bands_needed: int | None
) -> list[Group]:
    """Join groups that are other bands or dates of one place, though their extents differ.

    `tiles` says whether groups that stay apart will be laid out as one scene. Groups that each have
    the `bands_needed` by a model stay apart.
    """
    if len(groups) == 1 or not all(group[0].grid.georeferenced for group in groups):
        return groups
    fewest_bands = min(sum(_band_counts(group)) for group in groups)
    each_will_do = bands_needed and fewest_bands >= bands_needed
    if not each_will_do and len(kinds := _by_kind(groups)) > 1:
        joined = _with_other_kinds(kinds, {file: index for index, file in enumerate(files)})
        return joined or groups
    if not tiles:
        return groups
    grid = groups[0][0].grid
    common, sizes = grid.window, []
    for group in groups:
        place = centres_within(group[0].grid, grid)
        if not (common := common & place).size:
            return groups
        sizes.append(place.size)
    are_aligned = all(grid.locate(group[0].grid) for group in groups)
    are_dates = _have_own_dates([group[0] for group in groups])
    are_layers = _may_be_other_bands(groups) or (are_dates and are_aligned)
    if are_layers and not each_will_do and common.size >= _NEARLY_ALL * max(sizes):
        return [list(files)]
    if common.size >= _MOSTLY * min(sizes) and (are_aligned or (are_dates and not each_will_do)):
        taken = "tiles, so the first hides the rest" if are_aligned else "separate scenes"
        warn(
            f"{listed((group[0].name for group in groups), most=3)} have the same bands and mostly "
            f"overlap. They are taken as {taken}. If they are dates of one scene, add --stack; "
            "for a map of each, add --separate."
        )
    return groups


def _may_be_other_bands(groups: list[Group]) -> bool:
    """Whether the groups are single bands that nothing identifies, or no two bands share a name."""
    bands = [stacked_bands(group) for group in groups]
    if len(bands[0]) == 1 and not _colour(bands[0][0]):
        return True
    names = [band.name for of_group in bands for band in of_group]
    return all(map(has_own_names, bands)) and len(set(names)) == len(names)


def _have_own_dates(files: Sequence[Scene]) -> bool:
    dates = dates_in([short_path(file.files[0]) for file in files])
    return len(set(dates) - {None}) == len(files)


def _colour(band: Band) -> str | None:
    """Return the code or the word by which the name of a band's file says which band it is."""
    name = band.name or band.source or ""
    words = [word for word in words_in(name) if _COLOUR_WORD.fullmatch(word)]
    return band_code(name) or " ".join(words) or None


def _by_kind(groups: list[Group]) -> list[list[Group]]:
    """Return the groups in sets that have the same bands, the set with the most bands first."""
    kinds: list[tuple[tuple[Band, ...], list[Group]]] = []
    for group in groups:
        bands = stacked_bands(group)
        for known, members in kinds:
            if not _are_other_bands(known, bands):
                members.append(group)
                break
        else:
            kinds.append((bands, [group]))
    return [members for _, members in sorted(kinds, key=lambda kind: -len(kind[0]))]


def _are_other_bands(bands: Sequence[Band], others: Sequence[Band]) -> bool:
    if len(bands) != len(others):
        return True
    if all(band.wavelength for band in (*bands, *others)):
        mine, theirs = (sum(band.wavelength or 0 for band in each) for each in (bands, others))
        return abs(mine - theirs) > _OTHER_COLOUR * mine
    return len(bands) == 1 and _colour(bands[0]) != _colour(others[0])


def _with_other_kinds(kinds: list[list[Group]], position: dict[Scene, int]) -> list[Group] | None:
    """Give each group of the first kind the files of every other kind that cover it.

    There is no result if a group would lack a kind, or a file would be left over.
    """
    main, *other_kinds = kinds
    grid = main[0][0].grid
    joined = [list(group) for group in main]
    places = [centres_within(group[0].grid, grid) for group in main]
    for layers in other_kinds:
        boxes = np.array([centres_within(layer[0].grid, grid) for layer in layers])
        used: set[int] = set()
        for group, place in zip(joined, places, strict=True):
            shared = {int(n): (Window(*boxes[n]) & place).size for n in overlapping(boxes, place)}
            if not shared:
                return None
            best, size = max(shared.items(), key=lambda pair: pair[1])
            if size < _MOSTLY * min(place.size, Window(*boxes[best]).size):
                return None
            files = layers[best]
            if size < place.size and len(shared) > 1 and len(main) < len(layers):
                files = _as_mosaic([layers[n] for n in shared], position) or files
            used |= {best} if files is layers[best] else set(shared)
            group += files
        if len(used) < len(layers):
            return None
    return [sorted(group, key=position.__getitem__) for group in joined]


def _as_mosaic(layers: list[Group], position: dict[Scene, int]) -> Group | None:
    """Return the tiles of one layer as if they were one file, which takes the first's position."""
    files = [file for layer in layers for file in layer]
    if len(files) > len(layers) or not (places := aligned_places(files)):
        return None
    whole = mosaic(files, places)
    position[whole] = position[files[0]]
    return [whole]
