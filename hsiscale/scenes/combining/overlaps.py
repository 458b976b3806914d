"""Where scenes show the same ground, and how the values of one go with the other's there."""

import logging
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
import shapely
from scipy.cluster.hierarchy import DisjointSet

from hsiscale.bands.dates import dates_in, day_in
from hsiscale.engine.scheduling import Job, run_stage, stream_results
from hsiscale.errors import listed
from hsiscale.grid import Grid, Window
from hsiscale.scenes.band_matching import wavelengths_agree
from hsiscale.scenes.combining.canvas import short_path
from hsiscale.scenes.combining.regridding import on_other_grid, pixels_across
from hsiscale.scenes.gains import Gains, declared
from hsiscale.scenes.nodata import as_floats, is_nodata
from hsiscale.scenes.pieces import load_pieces, reading_job
from hsiscale.scenes.reader import Piece
from hsiscale.scenes.scene import Scene

log = logging.getLogger(__name__)

_OUTLINE_ROWS = 9
_MOST_PIXEL_RATIO = 3
_NEIGHBOURS = 4  # A scene keeps its largest overlaps, so that the work is in step with the scenes.
_SAME_GROUND = 0.85  # Scenes that each share so much with the other are repeated looks at it.
_SIDE_LAP = 0.5  # Lines of one campaign share less than this, if their names have other days.
_CAMPAIGN_DAYS = 7
_MOST_ON_ONE_GRID = 40  # More are a series of dates.
_MOST_FOLDERS = 2
_AVIRIS_DATE = r"\bf(\d{6})(?=t\d\d)"

_WINDOWS, _WINDOW_SIDE = 12, 32  # That are read along an overlap.
_CELL_SIDE = 4  # Means of so many pixels a side hardly notice noise, or a shift of one pixel.
_LEAST_CELLS = 12
_MOST_GAIN = 3  # A cloud follows the ground below it by far less than its inverse.
_CLEAR_SHARE = 0.3  # At least so much of an overlap must show the same ground in both.
_TRIED_CELLS = 24
_OUTLIER = 2.5  # Times the usual misfit.
_REFITS = 4
USUAL_OFFSET = 0.1  # As a share of the values.
_INDEPENDENT = 0.25  # Of the cells, in their errors.
_MOST_MISFIT = 0.9  # As a share of the cells' spread. With no pattern in common it is 1.4.
_RATIO_RANGE = 1.3  # Of a band's, round its likely slope. A dark band's offset may be all of it.
_NEGLIGIBLE = 0.003  # As a share of the values.
_SIGNIFICANT = 3  # Standard errors.


class Overlap(NamedTuple):
    """Two scenes by their indices, the coarser first, and their shared ground in its pixels."""

    first: int
    second: int
    ground: shapely.Geometry


class Tie(NamedTuple):
    """How two scenes' physical values go together, band by band.

    `slope` is how many times as much the second varies, `doubt` the variance of its log, and
    `ratio` what it would be with no offset. The means are of the same ground.
    """

    slope: np.ndarray
    doubt: np.ndarray
    ratio: np.ndarray
    first_mean: np.ndarray
    second_mean: np.ndarray


def find_overlaps(scenes: Sequence[Scene], are_separate: bool) -> list[Overlap]:
    """Return the overlaps of scenes that should look alike, as dates should not.

    `are_separate` is the user's word, which makes dates of scenes that mostly overlap.
    """
    dates = _dates(scenes)
    grids = Counter(scene.grid for scene in scenes)
    boxes = {
        number: _moved(_box(scene.grid.window.grown(-1)), scene.grid, scenes[0].grid)
        for number, scene in enumerate(scenes)
        if grids[scene.grid] <= _MOST_ON_ONE_GRID
    }
    near = [(a, b) for a, b in _meeting(boxes) if _of_one_campaign(dates[a], dates[b])]
    numbers = sorted({number for pair in near for number in pair})
    outlines = stream_results(_outline_job(scenes[number]) for number in numbers)
    outline_of = dict(zip(numbers, outlines, strict=True))
    found, repeated = [], set()
    for a, b in near:
        a, b = (b, a) if pixels_across(scenes[b].grid, scenes[a].grid) < 0.99 else (a, b)
        mine, theirs = outline_of[a], _moved(outline_of[b], scenes[b].grid, scenes[a].grid)
        ground, may_differ = mine & theirs, are_separate or dates[a] != dates[b]
        if ground.area > (_SIDE_LAP if may_differ else _SAME_GROUND) * max(mine.area, theirs.area):
            repeated |= {a, b}
        elif ground.area:
            found.append(Overlap(a, b, ground))
    if found and 2 * len(repeated) > len(numbers):  # A few would be lines that were flown again.
        names = listed((scenes[number].name for number in sorted(repeated)), 2)
        log.info(f"{names} show the same ground as others, so they are dates, and not balanced.")
        found = [one for one in found if not repeated & {one.first, one.second}]
    return _largest(found, len(scenes))


def _dates(scenes: Sequence[Scene]) -> list[str | None]:
    """Take them from the files' names, or else from the nearest folders that have any."""
    for folders in range(_MOST_FOLDERS + 1):
        names = [short_path(scene.files[0], folders) if scene.files else "" for scene in scenes]
        dates = dates_in([re.sub(_AVIRIS_DATE, r"20\1", name) for name in names])
        if any(dates):
            break
    return dates


def _of_one_campaign(date: str | None, other: str | None) -> bool:
    if date == other or date is None or other is None:
        return True
    day, other_day = day_in(date), day_in(other)
    if not (day and other_day):
        return False
    return abs(365 * (int(date[:4]) - int(other[:4])) + day - other_day) <= _CAMPAIGN_DAYS


def _have_same_bands(scene: Scene, other: Scene) -> bool:
    names, other_names = ([band.name or "" for band in one.bands] for one in (scene, other))
    is_reordered = names != other_names and sorted(names) == sorted(other_names)
    is_alike = len(names) == len(other_names) and not is_reordered
    return is_alike and wavelengths_agree(scene.bands, other.bands)


def _box(window: Window) -> shapely.Polygon:
    return shapely.box(window.left, window.top, window.right, window.bottom)


def _moved(shape: shapely.Geometry, grid: Grid, other: Grid) -> shapely.Geometry:
    """Return a convex shape in one grid's columns and rows, in those of the other."""
    cols, rows = shapely.get_coordinates(shape).T
    points = np.column_stack(on_other_grid(rows, cols, grid, other)[::-1])
    return shapely.MultiPoint(points[np.isfinite(points).all(axis=1)]).convex_hull


def _meeting(shapes: dict[int, shapely.Geometry]) -> list[tuple[int, int]]:
    numbers, geometries = np.array(list(shapes), int), np.array(list(shapes.values()), object)
    first, second = numbers[shapely.STRtree(geometries).query(geometries, "intersects")].tolist()
    return sorted((a, b) for a, b in zip(first, second, strict=True) if a < b)


def _outline_job(scene: Scene) -> Job[shapely.Geometry]:
    """A line that was flown at an angle fills only a strip of its grid, which a few rows show."""
    rows = np.unique(np.linspace(0, scene.grid.height - 1, _OUTLINE_ROWS).astype(int)).tolist()
    windows = [w for row in rows if (w := scene.clip(Window(row, row + 1, 0, scene.grid.width)))]
    good = [index for index in scene.all_bands if scene.bands[index].good] or [0]
    bands = good[:: max(len(good) // 3, 1)]
    pieces = [replace(scene, blanks_fill=True).piece(window, bands) for window in windows]
    return reading_job(_outline, pieces, windows)


def _outline(pieces: list[Piece], windows: Sequence[Window]) -> shapely.Geometry:
    spans = []
    for position, pixels, nodata in load_pieces(pieces):
        top, bottom, left, _ = windows[position]
        if len(cols := left + np.flatnonzero(~is_nodata(pixels, nodata).all(axis=0))):
            spans.append(_box(Window(top, bottom, cols[0], cols[-1] + 1)))
    return shapely.GeometryCollection(spans).convex_hull


def _largest(overlaps: list[Overlap], scene_count: int) -> list[Overlap]:
    """Keep each scene's few largest, and any other that alone joins two groups of scenes."""
    kept, counts, groups = [], Counter[int](), DisjointSet(range(scene_count))
    for one in sorted(overlaps, key=lambda one: -round(one.ground.area)):
        if groups.merge(one.first, one.second) or min(counts[n] for n in one[:2]) < _NEIGHBOURS:
            counts.update(one[:2])
            kept.append(one)
    return kept


def measure_ties(scenes: Sequence[Scene], overlaps: Sequence[Overlap]) -> Iterator[Tie | None]:
    """Yield the tie of each overlap, or None if it is too small, too cloudy or too changed."""
    jobs = [_tie_job(scenes[first], scenes[second], ground) for first, second, ground in overlaps]
    return run_stage("Balancing", jobs)


def _tie_job(first: Scene, second: Scene, ground: shapely.Geometry) -> Job[Tie | None]:
    is_too_fine = pixels_across(second.grid, first.grid) > _MOST_PIXEL_RATIO
    if is_too_fine or not _have_same_bands(first, second):
        return Job(type(None), ())
    pairs = []
    for window in filter(None, map(first.clip, _windows_along(ground))):
        left, top, right, bottom = _moved(_box(window), first.grid, second.grid).bounds
        if other := second.clip(Window(int(top), int(bottom) + 1, int(left), int(right) + 1)):
            pairs.append((window, other))
    blanking = [replace(scene, blanks_fill=True) for scene in (first, second)]
    pieces = [
        scene.piece(window, scene.all_bands)
        for pair in pairs
        for scene, window in zip(blanking, pair, strict=True)
    ]
    grids = tuple((first.grid.part(mine), second.grid.part(theirs)) for mine, theirs in pairs)
    is_light = np.array([band.good and band.role == "spectrum" for band in first.bands])
    scalings = declared(first.bands), declared(second.bands)
    return reading_job(_tie_of_pieces, pieces, grids, *scalings, is_light)


def _windows_along(ground: shapely.Geometry) -> Iterator[Window]:
    """Yield a square from each of some slices across the ground's longer side."""
    left, top, right, bottom = np.round(ground.bounds).astype(int).tolist()
    bounds = Window(top, bottom, left, right)
    is_tall = bounds.shape[0] >= bounds.shape[1]
    starts = range(top if is_tall else left, bottom if is_tall else right, _WINDOW_SIDE)
    for index in np.unique(np.linspace(0, len(starts) - 1, _WINDOWS).round()) if starts else ():
        along = starts[int(index)], starts[int(index)] + _WINDOW_SIDE
        strip = Window(*along, left, right) if is_tall else Window(top, bottom, *along)
        if (part := ground & _box(strip)).area:
            across = round(part.centroid.x if is_tall else part.centroid.y) - _WINDOW_SIDE // 2
            span = across, across + _WINDOW_SIDE
            yield (Window(*along, *span) if is_tall else Window(*span, *along)) & bounds


def _tie_of_pieces(
    pieces: list[Piece],
    grids: Sequence[tuple[Grid, Grid]],
    first_scaling: Gains,
    second_scaling: Gains,
    is_light: np.ndarray,
) -> Tie | None:
    """The pieces are a window of the first scene and then the second's, and so on."""
    read = {at: as_floats(pixels, nodata) for at, pixels, nodata in load_pieces(pieces)}
    cells = [_cell_means(read[2 * n], read[2 * n + 1], *pair) for n, pair in enumerate(grids)]
    both = np.concatenate([np.zeros((0, 2, len(is_light))), *cells])
    if len(both) < _LEAST_CELLS:
        return None
    known = np.isfinite(both).all(axis=1)
    bands = np.flatnonzero(is_light & (known.mean(axis=0) > 0.5))
    both = both[known[:, bands].all(axis=1)]
    if len(both) < _LEAST_CELLS or not len(bands):
        return None
    first, second = first_scaling(both[:, 0])[:, bands], second_scaling(both[:, 1])[:, bands]
    if (tie := fit_tie(first, second)) is None:
        return None
    whole = _agreement(np.zeros(len(is_light)))
    for values, found in zip(whole, tie, strict=True):
        values[bands] = found
    return whole


def _cell_means(first: np.ndarray, second: np.ndarray, grid: Grid, other: Grid) -> np.ndarray:
    """Return (cells, 2, bands): the means of both over the pixels that they share in each cell."""
    rows, cols = np.indices(grid.window.shape)
    other_rows, other_cols = on_other_grid(rows + 0.5, cols + 0.5, grid, other)
    inside = other.window.holds(other_rows, other_cols)
    under = second[:, other_rows[inside].astype(int), other_cols[inside].astype(int)]
    pairs = np.stack([first[:, inside], under]).transpose(2, 0, 1)
    shared = np.isfinite(pairs).any(axis=2).all(axis=1)
    cells = (rows // _CELL_SIDE * grid.width + cols // _CELL_SIDE)[inside][shared]
    order = np.argsort(cells, kind="stable")
    _, starts, counts = np.unique(cells[order], return_index=True, return_counts=True)
    sums = np.add.reduceat(pairs[shared][order], starts, dtype=float)
    return np.asarray(sums / counts[:, None, None])[2 * counts >= _CELL_SIDE**2]


def fit_tie(first: np.ndarray, second: np.ndarray) -> Tie | None:
    """Fit two scenes' (cells, bands), leaving out the cells with a cloud or a moved shadow."""
    kept = _on_one_line(first, second)
    for _ in range(_REFITS):
        if kept.sum() < _LEAST_CELLS * _CLEAR_SHARE:
            return None
        tie = _plain_tie(first[kept], second[kept])
        spread = np.maximum(second[kept].std(axis=0), np.finfo(np.float32).tiny)
        fitted = (first - tie.first_mean) * tie.slope + tie.second_mean
        misfits = _size((second - fitted) / spread)
        kept = misfits <= _OUTLIER * np.median(misfits[kept])
    misfit, level = _size(misfits[kept]), _size(tie.second_mean / spread)
    change = _size(_size((fitted - first)[kept] / spread))
    if change <= max(_SIGNIFICANT * misfit / np.sqrt(kept.sum()), _NEGLIGIBLE * level):
        return _agreement(tie.first_mean)
    is_gain = abs(np.log(np.median(tie.slope))) < np.log(_MOST_GAIN)
    # On ground with no pattern, such as open water, a gain cannot be told from an offset.
    return tie if is_gain and misfit < _MOST_MISFIT else None


def _agreement(mean: np.ndarray) -> Tie:
    return Tie(np.ones(len(mean)), np.zeros(len(mean)), np.ones(len(mean)), mean, mean.copy())


def _size(values: np.ndarray) -> np.ndarray:
    """Return the root mean square along the last axis."""
    return np.asarray(np.sqrt(np.square(values).mean(axis=-1)))


def _on_one_line(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Mark the cells whose brightness lies on the line that fits some share of them best."""
    scale = np.maximum(np.median(np.abs(first), axis=0), first.std(axis=0)) + np.finfo(float).tiny
    x, y = (first / scale).mean(axis=1), (second / scale).mean(axis=1)
    tried = np.argsort(x, kind="stable")[np.linspace(0, len(x) - 1, _TRIED_CELLS).astype(int)]
    a, b = np.array(list(combinations(tried, 2))).T
    with np.errstate(all="ignore"):  # Lines through two of the cells, and through one and 0.
        slopes = np.append((y[a] - y[b]) / (x[a] - x[b]), y[tried] / x[tried])
    likely = (slopes > 1 / _MOST_GAIN) & (slopes < _MOST_GAIN)
    slopes, through = slopes[likely, None], np.append(a, tried)[likely, None]
    if not len(slopes):
        return np.zeros(len(x), bool)
    distances = np.abs(y - y[through] - slopes * (x - x[through])) / np.sqrt(slopes)
    widths = np.quantile(distances, _CLEAR_SHARE, axis=1)
    return np.asarray(distances[widths.argmin()] <= _OUTLIER**2 * widths.min())


def _plain_tie(first: np.ndarray, second: np.ndarray) -> Tie:
    """The slope is the ratio of the spreads, which neither noise nor a shift in place flattens.

    A band that varies little says little about that, so its ratio of means counts for more.
    """
    first_mean, second_mean = first.mean(axis=0), second.mean(axis=0)
    first_variance, second_variance = first.var(axis=0), second.var(axis=0)
    covariance = np.maximum(((first - first_mean) * (second - second_mean)).mean(axis=0), 0)
    with np.errstate(all="ignore"):
        explained = np.nan_to_num(covariance**2 / (first_variance * second_variance))
        of_spreads = np.nan_to_num(np.sqrt(second_variance / first_variance), nan=1, posinf=1)
        of_means = second_mean / first_mean
    of_spreads = np.clip(of_spreads, 1 / _MOST_GAIN**2, _MOST_GAIN**2)
    doubt = (1 - explained.clip(max=1)) / (_INDEPENDENT * len(first) * explained**4 + 1e-12)
    weight = USUAL_OFFSET**2 / (USUAL_OFFSET**2 + doubt)
    usual = np.exp(np.average(np.log(of_spreads), weights=weight))
    likely = of_spreads**weight * usual ** (1 - weight)
    ratio = np.where(np.isnan(of_means), likely, of_means)
    ratio = ratio.clip(likely / _RATIO_RANGE, likely * _RATIO_RANGE)
    slope = of_spreads**weight * ratio ** (1 - weight)
    return Tie(slope, doubt * weight, ratio, first_mean, second_mean)
