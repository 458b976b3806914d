"""Labels from points, lines and polygons, with the class in one of their fields."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hsiscale.errors import LabelError
from hsiscale.labels.fields import class_appearance, class_values, find_class_field
from hsiscale.labels.layer_classes import with_class_fields
from hsiscale.labels.omissions import LabelCounts
from hsiscale.labels.pixels import Origin, Pixels
from hsiscale.labels.samples import drawn_points, how_drawn
from hsiscale.labels.source import ClassValue, OwnedPixels, Source
from hsiscale.labels.thinning import Collector, joined
from hsiscale.options import LabelOptions
from hsiscale.scenes.combining.canvas import Places
from hsiscale.vectors.features import Features
from hsiscale.vectors.reading import read_layers, side_files


class _CanvasClaims(NamedTuple):
    """What the features claim on all the scenes.

    Attributes:
        kept: The pixels, each with the feature that labels it.
        pixel_counts: How many pixels each feature claimed, before sampling and `--min-cover`.
        mixed: How many of the kept pixels lie mostly outside their class's polygons.
        under_cover: How many features `--min-cover` left without a pixel.
        dropped: The pixels that it left out.
    """

    kept: OwnedPixels
    pixel_counts: np.ndarray
    mixed: int
    under_cover: int
    dropped: OwnedPixels | None


def read_sources(path: str, places: Places, options: LabelOptions) -> Iterator[Source]:
    """Yield a source for each chosen layer of the file."""
    paths = (path, *side_files(path))
    for features in with_class_fields(read_layers(path, options.layer), options):
        source = source_of_features(features, places, options)
        yield replace(source, origin=source.origin._replace(paths=paths))


def source_of_features(features: Features, places: Places, options: LabelOptions) -> Source:
    """Return the pixels that the features claim. Unusable features lose their geometry."""
    import shapely

    features = replace(features, in_pixels=features.in_pixels or options.in_pixels)
    require_placeable(features, places)
    field, values = classes_of_features(features, options)
    points = drawn_points(features, places[0][1], options.wkt)
    geometries = features.geometries
    no_class = np.array([value is None for value in values])
    no_geometry = shapely.is_missing(geometries) | shapely.is_empty(geometries)
    geometries[no_class | no_geometry] = None
    claims = _claims_on_canvas(features, values, places, options)
    found = Counter[ClassValue]()
    for value, count in zip(values, claims.pixel_counts.tolist(), strict=True):
        found[value] += count
    appearance = class_appearance(features, field, values)
    account = _account(geometries, claims, no_class=no_class, no_geometry=no_geometry)
    return Source(
        rows=claims.kept.rows,
        cols=claims.kept.cols,
        owners=claims.kept.owners,
        values=values,
        names=appearance.names,
        colours=appearance.colours,
        account=account.in_assumed_crs(is_crs_assumed(features, places, options)),
        origin=Origin(
            file=features.name,
            fids=np.arange(1, len(values) + 1) if features.fids is None else features.fids,
            drawn=how_drawn(features),
            points=points,
            layer=features.layer if len(features.file_layers) > 1 else None,
        ),
        found=found,
        mixed=claims.dropped,
        file_layers=features.file_layers,
    )


def is_crs_assumed(features: Features, places: Places, options: LabelOptions) -> bool:
    has_none = not (features.crs or options.wkt or features.in_pixels)
    return has_none and any(grid.crs and grid.georeferenced for _, grid in places)


def require_placeable(features: Features, places: Places) -> None:
    if not len(features.geometries):
        raise LabelError(f"{features.title} holds no features. Save the labels again.")
    if features.in_pixels and len(places) > 1 and any(features.geometries):
        raise LabelError(
            f"{features.name} is in pixels, so it cannot tell which scene it labels. "
            "Name it after its scene, or give labels with a CRS."
        )


def classes_of_features(features: Features, options: LabelOptions) -> tuple[str, list[ClassValue]]:
    """Return the field of classes, and each feature's class."""
    field = find_class_field(features, options.field)
    values = class_values(features.columns[field])
    return field, [None if _means_unlabelled(value, options) else value for value in values]


def _means_unlabelled(value: ClassValue, options: LabelOptions) -> bool:
    return value == options.labels_nodata or (isinstance(value, int) and value < 0)


def _claims_on_canvas(
    features: Features, values: Sequence[ClassValue], places: Places, options: LabelOptions
) -> _CanvasClaims:
    from hsiscale.labels.cover import count_mixed, reaches_cover, with_min_cover
    from hsiscale.vectors.burning import BurntTile, Claims, claimed_pixels
    from hsiscale.vectors.placing import to_pixel_coordinates

    class_numbers = {value: number for number, value in enumerate(dict.fromkeys(values))}
    classes = np.array([class_numbers[value] for value in values])
    collector = Collector(classes, options.keep_rare)
    placed = [to_pixel_coordinates(features, grid, options.wkt) for _, grid in places]
    for (top, grid), geometries in zip(places, placed, strict=True):
        for batch in claimed_pixels(geometries, grid):
            if isinstance(batch, BurntTile):
                collector.add_plane(batch.tile.moved(top, 0), batch.mask, batch.owner)
            else:
                collector.add(OwnedPixels(batch.rows + top, batch.cols, batch.owners))
    claimed = collector.finish()

    parts = []
    mixed = 0
    for (top, grid), geometries in zip(places, placed, strict=True):
        own = claimed.take(grid.window.moved(top, 0).holds(claimed.rows, claimed.cols))
        claims = Claims(own.rows - top, own.cols, own.owners)
        if options.min_cover is None:
            mixed += 0 if collector.is_sample else count_mixed(claims, geometries, classes)
        elif collector.is_sample:
            enough = reaches_cover(claims, geometries, classes, options.min_cover)
            claims = Claims(*(column[enough] for column in claims))
        else:
            claims = with_min_cover(claims, geometries, classes, grid, options.min_cover)
        parts.append(OwnedPixels(claims.rows + top, claims.cols, claims.owners))
    kept = joined(parts)
    had_pixels = np.bincount(claimed.owners, minlength=len(values)) > 0
    has_pixels = np.bincount(kept.owners, minlength=len(values)) > 0
    under_cover = int((had_pixels & ~has_pixels).sum())
    dropped = None
    if options.min_cover is not None:
        keys = Pixels(claimed.rows, claimed.cols).keys()
        dropped = claimed.take(~np.isin(keys, Pixels(kept.rows, kept.cols).keys()))
    return _CanvasClaims(kept, collector.counts, mixed, under_cover, dropped)


def _account(
    geometries: np.ndarray, claims: _CanvasClaims, no_class: np.ndarray, no_geometry: np.ndarray
) -> LabelCounts:
    """Count the features by what became of them."""
    import shapely

    pixel_counts = claims.pixel_counts
    on_scene = pixel_counts > 0
    is_point = shapely.get_dimensions(geometries) <= 0  # A missing geometry has -1.
    points_outside = np.maximum(shapely.get_num_coordinates(geometries) - pixel_counts, 0)
    return LabelCounts(
        features=len(geometries),
        points=int(is_point.sum()),
        no_class=int(no_class.sum()),
        no_geometry=int((no_geometry & ~no_class).sum()),
        outside=int((~on_scene & ~no_class & ~no_geometry).sum()),
        outside_points=int(points_outside[is_point & on_scene].sum()),
        under_cover=claims.under_cover,
        claimed_pixels=len(claims.kept.owners),
        mixed_pixels=claims.mixed,
    )
