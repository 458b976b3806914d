"""Labels from points, lines and polygons, with a class, shares or values in their fields."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import shapely

from hsiscale.errors import LabelError
from hsiscale.grid import Grid, OwnedPixels
from hsiscale.labels.cover import class_covers, count_mixed, reaches_cover, with_min_cover
from hsiscale.labels.fields import class_appearance, class_values, find_class_field, groups_apart
from hsiscale.labels.fractions import shares_in_fields, states_shares
from hsiscale.labels.omissions import LabelCounts
from hsiscale.labels.quantities import claims_of_plots, plot_pixels, values_in_fields
from hsiscale.labels.samples import STRATUM_HECTARES, STRATUM_PIXELS, how_drawn
from hsiscale.labels.table import Claims, DrawnPoints, Labels, Origin, Pixels
from hsiscale.labels.thinning import Collector, Sampling
from hsiscale.legend import Legend
from hsiscale.options import LabelOptions
from hsiscale.scenes.combining.canvas import Places
from hsiscale.vectors.burning import BurntTile, claimed_pixels, covered_pixels, listed_pixels, only
from hsiscale.vectors.features import Features
from hsiscale.vectors.placing import to_pixel_coordinates
from hsiscale.vectors.tables import parse_number

_Placed = list[tuple[int, Grid, np.ndarray]]  # Each scene's place, and the shapes in its pixels.


def labels_of_features(
    features: Features, places: Places, options: LabelOptions, sampling: Sampling, claims: Claims
) -> Labels:
    features = replace(features, in_pixels=features.in_pixels or options.in_pixels)
    _require_placeable(features, places)
    features, groups = groups_apart(features, options)
    measure = None
    if claims is Claims.VALUES:
        legend, values = values_in_fields(features, options)
        has_class = np.isfinite(values).any(axis=1)
    elif claims is Claims.SHARES and states_shares(features, options):
        measure, shares = shares_in_fields(features, options)
        legend, has_class = measure.legend, np.ones(len(features.geometries), bool)
    else:
        legend, codes, has_class = classes_of_features(features, options)
    has_shape = ~(shapely.is_missing(features.geometries) | shapely.is_empty(features.geometries))
    usable = replace(features, geometries=only(features.geometries, has_class & has_shape))
    placed = [(top, grid, to_pixel_coordinates(usable, grid, options.wkt)) for top, grid in places]

    if claims is Claims.VALUES:
        batches = (part.moved(top) for top, grid, of in placed for part in covered_pixels(of, grid))
        areas = np.nan_to_num(np.min([shapely.area(shapes) for _, _, shapes in placed], axis=0))
        pixels = plot_pixels(batches, areas)
        labels = claims_of_plots(pixels, values, legend)
        on_scene = np.bincount(pixels.owners, minlength=len(values)) > 0
    elif measure:
        collector = Collector(np.array(legend.codes), sampling)
        labels = measure.describing(collector.collect(_measured_shares(placed, shares), legend))
        on_scene = _meet_a_scene(placed)
    elif claims is Claims.SHARES:
        labels = Collector(codes, sampling).collect(_covered_shares(placed, codes), legend)
        on_scene = _meet_a_scene(placed)
    else:
        labels, on_scene = _by_centres(placed, legend, codes, options, sampling)

    if groups is not None:
        owners = _nearest_features(labels, placed) if labels.features is None else labels.features
        labels = replace(labels, groups=groups[owners])

    outside = int((has_class & has_shape & ~on_scene).sum())
    has_no_crs = not (features.crs or options.wkt or features.in_pixels)
    is_assumed = has_no_crs and any(grid.crs and grid.georeferenced for _, grid in places)
    account = LabelCounts(
        features=len(has_class),
        no_class=int((~has_class).sum()),
        no_geometry=int((has_class & ~has_shape).sum()),
        outside=outside,
        outside_with_no_crs=outside if is_assumed else 0,
    )
    origin = Origin(
        file=features.name,
        fids=np.arange(1, len(has_class) + 1) if features.fids is None else features.fids,
        drawn=how_drawn(features),
        points=_drawn_points(features, places[0][1], options.wkt),
        layer=features.layer if len(features.file_layers) > 1 else None,
        file_layers=features.file_layers,
    )
    return replace(labels, account=labels.account + account, origins=(origin,))


def _nearest_features(labels: Labels, placed: _Placed) -> np.ndarray:
    """Return the feature nearest each pixel's centre, for labels that only cover a share of it."""
    nearest = np.zeros(len(labels), int)
    for top, grid, shapes in placed:
        on_scene = grid.window.holds(labels.rows - top, labels.cols)
        centres = shapely.points(labels.cols[on_scene] + 0.5, labels.rows[on_scene] - top + 0.5)
        nearest[on_scene] = shapely.STRtree(shapes).nearest(centres)
    return nearest


def classes_of_features(
    features: Features, options: LabelOptions
) -> tuple[Legend, np.ndarray, np.ndarray]:
    """Return the legend, each feature's code, and whether each has a class at all."""
    field = find_class_field(features, options.field)
    values = class_values(features.columns[field])
    negative = {value for value in values if isinstance(value, int) and value < 0}
    unlabelled = {options.labels_nodata, *negative}
    values = [None if value in unlabelled else value for value in values]
    names, colours = class_appearance(features, field, values)
    if how_drawn(features):  # Its other fields are of the map, and not of the references.
        names, colours = {}, {}
    legend, codes = Legend.of_values(values, features.title, names, colours)
    return legend, codes, np.array([value is not None for value in values], bool)


def _require_placeable(features: Features, places: Places) -> None:
    if not len(features.geometries):
        raise LabelError(f"{features.title} holds no features. Save the labels again.")
    if features.in_pixels and len(places) > 1 and any(features.geometries):
        raise LabelError(
            f"{features.name} is in pixels, so it cannot tell which scene it labels. "
            "Name it after its scene, or give labels with a CRS."
        )


def _meet_a_scene(placed: _Placed) -> np.ndarray:
    meets = [
        shapely.intersects(shapely.envelope(shapes), shapely.box(0, 0, grid.width, grid.height))
        for _, grid, shapes in placed
    ]
    return np.asarray(np.any(meets, axis=0))


def _by_centres(
    placed: _Placed, legend: Legend, codes: np.ndarray, options: LabelOptions, sampling: Sampling
) -> tuple[Labels, np.ndarray]:
    """Return the labels, and whether each feature lies on a scene."""
    collector = Collector(codes, sampling)
    for top, grid, shapes in placed:
        for batch in claimed_pixels(shapes, grid):
            if isinstance(batch, BurntTile):
                collector.add_plane(batch.tile.moved(top, 0), batch.mask, batch.owner)
            else:
                collector.add(batch.moved(top))
    claimed = collector.finish()

    parts = []
    mixed = 0
    for top, grid, shapes in placed:
        pixels = claimed.take(grid.window.holds(claimed.rows - top, claimed.cols)).moved(-top)
        if options.min_cover is None:
            mixed += 0 if collector.is_sample else count_mixed(pixels, shapes, codes)
        elif collector.is_sample:
            pixels = pixels.take(reaches_cover(pixels, shapes, codes, options.min_cover))
        else:
            pixels = with_min_cover(pixels, shapes, codes, grid, options.min_cover)
        parts.append(pixels.moved(top))
    kept = OwnedPixels.joined(parts)
    dropped = None
    if options.min_cover is not None:
        keys = Pixels(claimed.rows, claimed.cols).keys()
        is_dropped = ~np.isin(keys, Pixels(kept.rows, kept.cols).keys())
        dropped = collector.labels(claimed.take(is_dropped), legend)

    had_pixels = np.bincount(claimed.owners, minlength=len(codes)) > 0
    has_pixels = np.bincount(kept.owners, minlength=len(codes)) > 0
    on_scene = collector.counts > 0
    is_point = shapely.get_dimensions(shapes) <= 0  # A missing geometry has -1.
    points_outside = np.maximum(shapely.get_num_coordinates(shapes) - collector.counts, 0)
    account = LabelCounts(
        points=int(is_point.sum()),
        outside_points=int(points_outside[is_point & on_scene].sum()),
        under_cover=int((had_pixels & ~has_pixels).sum()),
        claimed_pixels=len(kept.owners),
        mixed_pixels=mixed,
    )
    labels = collector.labels(kept, legend)
    return replace(labels, features=kept.owners, mixed=dropped, account=account), on_scene


def _covered_shares(placed: _Placed, codes: np.ndarray) -> Iterator[OwnedPixels]:
    """Give a polygon's class what it covers of each pixel, and a point's or a line's all of it."""
    for top, grid, shapes in placed:
        for pixels in listed_pixels(only(shapes, shapely.area(shapes) == 0), grid):
            yield pixels.moved(top)
        for owners, tile, shares in class_covers(shapes, codes, grid.window):
            yield OwnedPixels.of_planes(shares[None], owners[:1]).moved(top + tile.top, tile.left)


def _measured_shares(placed: _Placed, shares: np.ndarray) -> Iterator[OwnedPixels]:
    """Give every pixel of a feature its (classes, features) shares. The classes own the pixels."""
    for top, grid, shapes in placed:
        for rows, cols, features, _ in listed_pixels(shapes, grid):
            classes, among = np.nonzero(shares[:, features])
            stated = shares[classes, features[among]]
            yield OwnedPixels(rows[among] + top, cols[among], classes, stated)


def _drawn_points(features: Features, grid: Grid, crs: str | None) -> DrawnPoints | None:
    """Return how and where the points of a stratified sample were drawn."""
    if how_drawn(features) != "stratified":
        return None

    def numbers(field: str) -> np.ndarray:
        column = features.columns.get(field, [None] * len(features.geometries))
        cells = [None if cell == "" else cell for cell in column]
        try:
            return np.array([parse_number(c) if isinstance(c, str) else c for c in cells], float)
        except ValueError:
            message = f"{features.title} has text in its field {field}. Restore it."
            raise LabelError(message) from None

    bounds = shapely.bounds(to_pixel_coordinates(features, grid, crs))
    cols, rows, _, _ = np.nan_to_num(bounds.T, nan=-1)
    sizes = np.fmin(numbers(STRATUM_HECTARES), numbers(STRATUM_PIXELS))
    return DrawnPoints(numbers("map_code"), sizes, *np.floor([rows, cols]).astype(np.int64))
