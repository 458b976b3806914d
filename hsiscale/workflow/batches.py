"""Which of a batch's files make up each scene."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace

from hsiscale.bands.dates import dates_in
from hsiscale.bands.names import match_names, words_in
from hsiscale.errors import HsiscaleError, SceneError, listed
from hsiscale.model.trained import Model
from hsiscale.options import SceneOptions
from hsiscale.scenes.combining.balancing import balanced
from hsiscale.scenes.combining.canvas import short_path
from hsiscale.scenes.combining.grouping import group_by_grid, with_layers_joined
from hsiscale.scenes.combining.stacking import stacked_bands
from hsiscale.scenes.opening import is_by_name, masked_by_files, open_part, say_how_read, stacked
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import display_path

# Takes the name of a scene or a file, and what went wrong with it.
RecordFailure = Callable[[str, HsiscaleError], None]


def open_batch(
    paths: Sequence[str], model: Model, options: SceneOptions, record_failure: RecordFailure
) -> list[Scene]:
    """Open each file as a scene, except that files on one grid may stack as the model's bands."""
    bands = len(model.bands)
    files: list[Scene | None] = []
    for path in paths:
        try:
            files.append(open_part(path, options))
        except HsiscaleError as error:
            files.append(None)
            record_failure(display_path(path), error)
    opened = [file for file in files if file]
    groups = group_by_grid(opened) if opened else []
    if None in files:
        runs = _runs_round_broken(files, groups, bands, record_failure)
    elif options.stack:
        runs = [opened]
    else:
        groups = with_layers_joined(groups, opened, tiles=False, bands_needed=len(model.used))
        runs = [run for group in groups for run in _named_sets(group, model) or _runs(group, bands)]
    # All are masked before any is mapped: reading a vector file silences every thread's warnings.
    shared = tuple(pattern for pattern in options.exclude if not is_by_name(pattern))
    for_each_scene = replace(options, exclude=tuple(filter(is_by_name, options.exclude)))
    scenes = []
    for run in runs:
        try:
            scenes += masked_by_files([stacked(run, options)], for_each_scene)
        except HsiscaleError as error:
            record_failure(run[0].name, error)
    scenes = masked_by_files(scenes, SceneOptions(exclude=shared))
    if scenes:
        say_how_read(len(paths), len(scenes), scenes)
    return balanced(scenes, model, options.separate)


def _named_sets(files: list[Scene], model: Model) -> list[list[Scene]] | None:
    """Return the files by their date, folder or name, if that gives any scene the model's bands.

    Going by their order instead, a missing file would join the rest of its scene to the next.
    """
    if any(len(file.bands) >= len(model.used) for file in files):
        return None
    dates = dates_in([short_path(file.files[0]) for file in files])
    clues: list[Sequence[object]] = [
        dates,
        [os.path.dirname(file.files[0]) for file in files],
        [words_in(file.stem)[:-1] for file in files],
        [words_in(file.stem)[1:] for file in files],
    ]
    for keys in clues:
        sets: dict[object, list[Scene]] = {}
        for file, key in zip(files, keys, strict=True):
            sets.setdefault(key, []).append(file)
        largest = stacked_bands(max(sets.values(), key=_band_count))
        # A folder or a word may as well stand for one band of all the scenes.
        is_scene = keys is dates or match_names(model.bands, largest, model.used).places
        if is_scene and len(model.used) <= len(largest) <= len(model.bands):
            return list(sets.values())
    return None


def _band_count(files: Sequence[Scene | None]) -> int:
    return sum(len(file.bands) for file in files if file)


def _runs(files: list[Scene], bands: int) -> list[list[Scene]]:
    """Cut the files into runs of so many bands, or if that leaves some over, into single ones."""
    runs: list[list[Scene]] = [[]]
    for file in files:
        runs[-1].append(file)
        if _band_count(runs[-1]) == bands:
            runs.append([])
    return [[file] for file in files] if runs[-1] else runs[:-1]


def _runs_round_broken(
    files: list[Scene | None], groups: list[list[Scene]], bands: int, record_failure: RecordFailure
) -> list[list[Scene]]:
    """Return the scenes that have all their files, where the broken ones are None.

    A broken file keeps its place, or its neighbours from two dates would close up into one stack.
    """
    if all(len(file.bands) >= bands for file in files if file):
        return [[file] for file in files if file]
    sets = _equal_sets(files, groups, bands) or [
        [file] if len(file.bands) >= bands else [file, None] for file in files if file
    ]
    runs = []
    for members in sets:
        found = [file for file in members if file]
        if len(found) == len(members):
            runs.append(found)
        elif found:
            error = SceneError(
                f"It has {_band_count(found)} of the model's {bands} bands, and the rest may be in "
                "a file that failed. Mend that file, or leave out all of its scene."
            )
            record_failure(listed(file.name for file in found), error)
    return runs


def _equal_sets(
    files: list[Scene | None], groups: list[list[Scene]], bands: int
) -> list[list[Scene | None]] | None:
    """Return the files as scenes of equally many, listed scene by scene or else band by band."""
    grid_of = {file: number for number, group in enumerate(groups) for file in group}

    def could_be_scene(members: list[Scene | None]) -> bool:
        found = _band_count(members)
        has_bands = found < bands if None in members else found == bands
        return has_bands and len({grid_of[file] for file in members if file}) <= 1

    for size in range(2, len(files) + 1):
        count, left_over = divmod(len(files), size)
        if left_over:
            continue
        layouts = [[files[start : start + size] for start in range(0, len(files), size)]]
        by_band = [files[start::count] for start in range(count)]
        each_scene_has_its_own_grid = 1 < len(groups) == sum(map(any, by_band))
        if each_scene_has_its_own_grid:  # Nothing else can show that order.
            layouts.append(by_band)
        for sets in layouts:
            if all(map(could_be_scene, sets)) and any(None not in members for members in sets):
                return sets
    return None
