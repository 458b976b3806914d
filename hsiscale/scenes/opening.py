"""From the paths that a user gives to scenes."""

import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from operator import itemgetter

from hsiscale.bands import date_count
from hsiscale.errors import SceneError, counted, listed, stop_unless_forced, warn
from hsiscale.model.trained import Model
from hsiscale.options import SceneOptions
from hsiscale.scenes.combining.balancing import balanced
from hsiscale.scenes.combining.grouping import (
    Group,
    camera_cubes_apart,
    group_by_grid,
    separated,
    with_layers_joined,
    with_tiles_apart,
)
from hsiscale.scenes.combining.mosaics import aligned_places, mosaic
from hsiscale.scenes.combining.regridding import centres_within
from hsiscale.scenes.combining.shared_bands import joint_clouds, with_bands
from hsiscale.scenes.combining.stacking import stack
from hsiscale.scenes.formats import open_file
from hsiscale.scenes.formats.products.band_files import own_clouds
from hsiscale.scenes.masks.clouds import without_clouds
from hsiscale.scenes.masks.masking import with_exclusions, with_mask, with_nodata
from hsiscale.scenes.reader import ReadOptions
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import PathLike, Paths, display_path, expand, stem_of, suffix
from hsiscale.vectors.reading import side_files

log = logging.getLogger(__name__)

_NEARLY_ALL = 0.8
_NAME = "{name}"  # In the path of a mask, it stands for the name of each scene.


def open_part(path: str, options: SceneOptions) -> Scene:
    """Open one file. Masks are left until the files have been combined."""
    scene = open_file(path, ReadOptions(variables=options.variable, band_axis=options.band_axis))
    fingerprint = f"{scene.fingerprint} {options.variable} {options.band_axis}"
    picked = bool(options.variable)
    scene = replace(scene, stem=stem_of(path), fingerprint=fingerprint, picked=picked)
    return with_nodata(scene, options.nodata)


def masked(scene: Scene, options: SceneOptions) -> Scene:
    """Return the scene without all that the options drop."""
    return masked_by_files([without_clouds(scene, options)], options)[0]


def mask_files(options: SceneOptions) -> list[str]:
    """Return the files that may be read to mask a scene."""
    given = filter(None, (options.mask, *options.exclude))
    return [file for path in given for file in expand(os.fspath(path).replace(_NAME, "*"))]


def is_by_name(pattern: PathLike) -> bool:
    """Whether it stands for a file of each scene's own."""
    return _NAME in os.fspath(pattern)


def masked_by_files(scenes: Sequence[Scene], options: SceneOptions) -> list[Scene]:
    """Apply `--mask` and `--exclude`. An exclusion must meet a scene, or its own one by name."""

    def files(pattern: PathLike, scene: Scene) -> list[str]:
        found = expand(os.fspath(pattern).replace(_NAME, scene.stem))
        parts = {part for file in found if suffix(file) == ".shp" for part in side_files(file)}
        return [file for file in found if file not in parts]

    mask = options.mask
    if mask or options.exclude:
        scenes = [replace(scene, unmasked=scene.unmasked or scene) for scene in scenes]
    scenes = [with_mask(scene, files(mask, scene)) if mask else scene for scene in scenes]
    for pattern in options.exclude:
        before = scenes
        scenes = [with_exclusions(scene, files(pattern, scene)) for scene in scenes]
        missed = [
            scene for scene, unchanged in zip(scenes, before, strict=True) if scene is unchanged
        ]
        if missed and (len(missed) == len(scenes) or is_by_name(pattern)):
            stop_unless_forced(
                "mask",
                f"{listed(map(display_path, files(pattern, missed[0])), 2)} does not overlap "
                f"{missed[0].name}, so --exclude would drop nothing",
                "Check its CRS",
            )
    return scenes


def open_scenes(
    paths: Paths,
    options: SceneOptions,
    tiles: bool = True,
    *,
    labels: Sequence[str] = (),
    model: Model | None = None,
) -> list[Scene]:
    """Open the files, stack those of one place, and say how they were read.

    Args:
        tiles: Whether stacks whose pixels all line up form one scene.
        labels: The files of labels, whose names may tell camera cubes apart.
        model: Files that have as many bands are not joined to those on other grids, and all are
            brought to its light.
    """
    files = [open_part(path, options) for path in expand(paths)]
    tiles = tiles and not options.separate
    groups = [files] if options.stack else with_tiles_apart(group_by_grid(files))
    if options.separate:
        groups = [part for group in groups for part in separated(group, len(groups) == 1)]
    elif not options.stack:
        if model is None:
            groups = [part for group in groups for part in camera_cubes_apart(group, labels)]
        groups = with_layers_joined(groups, files, tiles, len(model.used) if model else None)
    # Clouds go before tiles are joined, so that a clear one shows through.
    stacks = [stacked(group, options) for group in groups]
    if places := tiles and aligned_places(stacks):
        scenes = [mosaic(balanced(stacks, model), places)]
        say_how_read(len(files), len(stacks), scenes)
        return masked_by_files(scenes, options)
    say_how_read(len(files), len(stacks), stacks)
    return balanced(masked_by_files(stacks, options), model, options.separate)


def stacked(files: Group, options: SceneOptions) -> Scene:
    """Return the files as one scene, without any clouds. Those of a date spare the other dates."""
    scene = stack(files)
    scene = replace(
        scene, keeps_light=not options.balance, unmasked=scene if scene.clouds else None
    )
    main = max(files, key=lambda file: len(file.bands))
    if len(files) > 1 and main.grid.georeferenced and not main.grid.matches(scene.grid):
        share = centres_within(scene.grid, main.grid).size / main.grid.window.size
        if share < _NEARLY_ALL:
            warn(f"The other files cover only {share:.0%} of {main.name}, and so will the map.")
    if options.keep_clouds or not scene.clouds or date_count(scene.bands) == 1:
        return without_clouds(scene, options)
    dates = [band.date for band in scene.bands]
    parts = _parts_by_date(files, dates)
    clouds = {
        date: joint_clouds([part for of_part, part in parts if of_part == date])
        for date in set(dates)
    }
    runs = [
        replace(stack([part for _, part in run]), clouds=clouds[date])
        for date, run in groupby(parts, key=itemgetter(0))
    ]
    cleared = stack([without_clouds(run, options) if run.clouds else run for run in runs])
    return replace(
        cleared,
        name=scene.name,
        bands=scene.bands,
        keeps_light=scene.keeps_light,
        unmasked=scene.unmasked,
    )


def _parts_by_date(files: Group, dates: Sequence[int]) -> list[tuple[int, Scene]]:
    """Return the files with their dates, and one of several dates in runs of bands."""
    parts = []
    remaining = iter(dates)
    for file in files:
        for date, run in groupby(file.all_bands, key=lambda _: next(remaining)):
            part = with_bands(file, list(run))
            has_own_flags = part is not file and own_clouds(file)
            parts.append((date, replace(part, clouds=own_clouds(part)) if has_own_flags else part))
    return parts


def say_how_read(file_count: int, stack_count: int, scenes: Sequence[Scene]) -> None:
    first = scenes[0]
    size = (
        f"{first.grid.width:,} × {first.grid.height:,} pixels, {counted(len(first.bands), 'band')}"
    )
    if (dates := first.steps if first.modes else date_count(first.bands)) > 1:
        size += f" {'at each of' if first.modes else 'from'} {dates} dates"
    files_each, left_over = divmod(file_count, stack_count)
    each = f", each of {files_each} files" if files_each > 1 and not left_over else ""
    if file_count == 1:
        log.info(f"Read {first.name} as one scene: {size}.")
    elif len(scenes) > 1:
        log.info(f"Read {file_count:,} files as {len(scenes):,} separate scenes{each}.")
    elif stack_count > 1:
        log.info(f"Read {file_count:,} files as {stack_count:,} tiles of one scene{each}: {size}.")
    else:
        log.info(f"Read {file_count:,} files as the bands of one scene: {size}.")
    if any(scene.drops_clouds for scene in scenes):
        log.info("What the product flags as cloud or shadow is left out. --keep-clouds keeps it.")


def open_one(paths: Paths, options: SceneOptions, model: Model | None = None) -> Scene:
    """Open files that must form a single scene."""
    first, *others = open_scenes(paths, options, model=model)
    if others:
        raise SceneError(
            f"{first.name} and {others[0].name} are separate scenes, on different grids. "
            "Open them one at a time, or add --stack if they are bands or dates of one."
        )
    return first
