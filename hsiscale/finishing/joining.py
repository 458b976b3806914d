"""Several maps as one. Each pixel is that of one map: the one whose edge is farthest away."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy  # Its submodules load on first use, which spares the other commands their time.

from hsiscale.assessment.leakage import joined_tags
from hsiscale.bands import Band
from hsiscale.engine.scheduling import Job, run_stage
from hsiscale.errors import FORCED_TAG, SceneError, listed, stop_unless_forced
from hsiscale.grid import Grid, Window, overlapping
from hsiscale.legend import MAX_CODE, Legend
from hsiscale.scenes.combining.regridding import (
    centres_within,
    common_lattice,
    on_other_grid,
    pixels_across,
)
from hsiscale.scenes.combining.shared_bands import joint_origin
from hsiscale.scenes.maps import classes_in, legend_of_bands, legend_of_map, physical
from hsiscale.scenes.nodata import is_nodata
from hsiscale.scenes.pieces import load_piece
from hsiscale.scenes.reader import Reader
from hsiscale.scenes.scene import Scene

_MOST_CELLS, _MOST_CELLS_IN_ALL = 1 << 18, 1 << 25  # In which the distances to the edge are kept.
_SIDE = 256  # Of the squares that are put together.
_READ_SIDE = 1024
_STEPS_IN_A_PIXEL = 4


def joined(rasters: Sequence[Scene]) -> Scene:
    """Return one map on the finest grid. Classes join by name, and no value is blended."""
    first, *others = rasters
    if not others:
        return first
    _require_one_kind(rasters)
    are_clusters = all(name.startswith("cluster ") for name in first.class_names.values())
    if first.class_names and are_clusters and "HSISCALE_MODEL" not in _shared_tags(rasters):
        cause = "The maps come from separate runs of `cluster`, whose numbers mean different things"
        stop_unless_forced("legend", cause, "Cluster all the scenes in one run")
    lattice = common_lattice([raster.grid for raster in rasters])
    places = [lattice.locate(one.grid) or centres_within(one.grid, lattice) for one in rasters]
    whole = Window.union(places)
    grid, places = lattice.part(whole), [place.within(whole) for place in places]
    cells = min(_MOST_CELLS, _MOST_CELLS_IN_ALL // len(rasters))
    jobs = [Job(_surveyed, (raster, grid, cells)) for raster in rasters]
    parts, held = zip(*run_stage("Reading the maps", jobs), strict=True)
    if first.holds == "classes":
        legend, new_codes = Legend.join(list(map(legend_of_map, rasters, held)))
        parts = tuple(replace(p, new_codes=new) for p, new in zip(parts, new_codes, strict=True))
        first = replace(
            first, class_names=legend.names_by_code, class_colours=legend.colours_by_code
        )
    names = legend_of_bands(first).names if first.holds != "classes" else ("classes",)
    reader = _JoinedReader(parts, np.array(places), grid, names)
    return replace(
        first,
        grid=grid,
        reader=reader,
        dtype=np.dtype(np.float32),
        nodata=math.nan,
        bands=tuple(Band(name=name) for name in names),
        block=(_SIDE, _SIDE),
        whole_blocks=False,
        footprints=tuple(places),
        tags=_shared_tags(rasters) | joined_tags(rasters, grid),
        stem=f"{first.stem} with {len(others)} more",
        **joint_origin(rasters),
    )


def _require_one_kind(rasters: Sequence[Scene]) -> None:
    first = rasters[0]
    for raster in rasters:
        if not raster.grid.georeferenced or bool(raster.grid.crs) != bool(first.grid.crs):
            unplaced = first if raster.grid.georeferenced and raster.grid.crs else raster
            raise SceneError(
                f"{unplaced.name} has no place on the ground, so it cannot be joined to the "
                "other maps. Georeference it, or finish it by itself."
            )
        if raster.holds != first.holds:
            raise SceneError(
                f"{first.name} holds {first.holds}, and {raster.name} {raster.holds}. "
                "Join maps of one kind, without their confidence or probabilities."
            )
        if first.holds != "classes" and sorted(_names(raster)) != sorted(_names(first)):
            raise SceneError(
                f"{first.name} has the bands {listed(_names(first))}, and {raster.name} has "
                f"{listed(_names(raster))}. Make the maps with one model."
            )


def _names(raster: Scene) -> list[str]:
    """A band with no name is known by its number."""
    return [band.name or str(number) for number, band in enumerate(raster.bands, 1)]


def _shared_tags(rasters: Sequence[Scene]) -> dict[str, str]:
    """Return what is true of all the maps, and each check that any was forced past."""
    tags = dict(sorted(set.intersection(*(set(raster.tags.items()) for raster in rasters))))
    forced = {check for raster in rasters for check in raster.tags.get(FORCED_TAG, "").split()}
    return tags | ({FORCED_TAG: " ".join(sorted(forced))} if forced else {})


@dataclass(frozen=True, eq=False)
class _Part:
    """One of the maps.

    Attributes:
        depths: For cells of `step` pixels a side, how far each is from the edge of the data, in
            fractions of the joined map's pixels. It has a border of cells.
        new_codes: The joined legend's code for each of its own.
    """

    raster: Scene
    depths: np.ndarray
    step: int
    new_codes: dict[int, int] | None = None

    def depth_at(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """Return 0 beyond the grid, and far from any data."""
        cells = [rows / self.step + 0.5, cols / self.step + 0.5]
        depths = scipy.ndimage.map_coordinates(self.depths, cells, np.float32, order=1)
        return np.asarray(depths * self.raster.grid.window.holds(rows, cols))

    def values_at(self, rows: np.ndarray, cols: np.ndarray, names: Sequence[str]) -> np.ndarray:
        """Return (bands, pixels) of the joined map, with NaN for nodata."""
        raster, window = self.raster, Window.around(rows, cols)
        stored = raster.reader(window, raster.all_bands)[:, rows - window.top, cols - window.left]
        if self.new_codes is None:
            own = legend_of_bands(raster).names if len(names) > 1 else names
            return physical(raster, stored, raster.nodata)[[own.index(name) for name in names]]
        by_code = np.zeros(MAX_CODE + 2, np.float32)
        by_code[list(self.new_codes)] = list(self.new_codes.values())
        has_class, codes = classes_in(raster, stored)
        return np.where(has_class, by_code[codes], np.float32(np.nan))


def _surveyed(raster: Scene, grid: Grid, most_cells: int) -> tuple[_Part, list[int]]:
    """Read a map once, for the edge of its data and any codes that it holds."""
    step = math.ceil(math.sqrt(raster.grid.window.size / most_cells))
    has_data = np.zeros([math.ceil(side / step) + 2 for side in raster.grid.window.shape], bool)
    held: set[int] = set()
    for window in raster.cells(_READ_SIDE, _READ_SIDE):
        (plane,) = load_piece(raster.piece(window, [0]))
        rows, cols = np.nonzero(~is_nodata(plane, raster.nodata))
        has_data[(rows + window.top) // step + 1, (cols + window.left) // step + 1] = True
        if raster.holds == "classes":
            has_class, codes = classes_in(raster, plane)
            held.update(np.flatnonzero(np.bincount(codes[has_class])).tolist())
    # Holes, as of clouds, are no edge.
    depths = scipy.ndimage.distance_transform_edt(scipy.ndimage.binary_fill_holes(has_data))
    depths *= _STEPS_IN_A_PIXEL * step / pixels_across(raster.grid, grid)
    depths = np.ceil(depths).clip(0, np.iinfo(np.uint16).max).astype(np.uint16)
    return _Part(raster, depths, step), sorted(held)


@dataclass(frozen=True, eq=False)
class _JoinedReader(Reader):
    """Gives float32, with NaN for nodata. `places` has the window round each part, in rows."""

    parts: Sequence[_Part]
    places: np.ndarray
    grid: Grid
    names: Sequence[str]

    def narrowed(self, window: Window) -> Reader:
        met = overlapping(self.places, window)
        return replace(self, parts=[self.parts[index] for index in met], places=self.places[met])

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        values = np.full((len(self.names), *window.shape), np.nan, np.float32)
        deepest = np.zeros(window.shape, np.float32)
        for index in overlapping(self.places, window):
            for square in (Window(*self.places[index]) & window).tiles(_SIDE, _SIDE):
                within = square.within(window)
                self._lay(self.parts[index], square, within.cut(values), within.cut(deepest))
        return values[list(bands)]

    def _lay(self, part: _Part, square: Window, values: np.ndarray, deepest: np.ndarray) -> None:
        """Put in those of the part's pixels that lie farther from an edge than any so far."""
        centre_rows, centre_cols = np.mgrid[square.slices] + 0.5
        rows, cols = on_other_grid(centre_rows, centre_cols, self.grid, part.raster.grid)
        depths = part.depth_at(rows, cols)
        wins = depths > deepest
        if wins.any():
            found = part.values_at(rows[wins].astype(int), cols[wins].astype(int), self.names)
            wins[wins] = has_data = ~np.isnan(found).any(axis=0)
            values[:, wins], deepest[wins] = found[:, has_data], depths[wins]
