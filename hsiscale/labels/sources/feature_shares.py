"""Shares of pixels from features: what their polygons cover, or what their fields say."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from hsiscale.errors import LabelError, counted, listed, warn
from hsiscale.labels.fields import (
    class_appearance,
    class_values,
    first_named_field,
    possible_class_fields,
)
from hsiscale.labels.omissions import LabelCounts
from hsiscale.labels.pixels import Origin
from hsiscale.labels.shares import SLACK, Claimant, Measure, Shares
from hsiscale.labels.sources.features import classes_of_features, is_crs_assumed, require_placeable
from hsiscale.legend import check_codes
from hsiscale.options import LabelOptions
from hsiscale.scenes.combining.canvas import Places
from hsiscale.scenes.fraction_rasters import whole_of
from hsiscale.vectors.features import Features

_Placed = Sequence[np.ndarray]  # The geometries in the pixels of each scene.


def has_fraction_fields(features: Features, options: LabelOptions) -> bool:
    return first_named_field(features, options.fraction_field) is not None


def claimant_of_features(features: Features, places: Places, options: LabelOptions) -> Claimant:
    import shapely

    from hsiscale.vectors.placing import to_pixel_coordinates

    features = replace(features, in_pixels=features.in_pixels or options.in_pixels)
    require_placeable(features, places)
    placed = [to_pixel_coordinates(features, grid, options.wkt) for _, grid in places]
    origin = Origin(features.name, fids=np.zeros(0, np.int64))
    if has_fraction_fields(features, options):
        stated = _stated_fractions(features, options)
        is_complete = ~np.isnan(stated).any(axis=0)
        if lost := int((~is_complete).sum()):
            warn(f"{features.title}: left out {counted(lost, 'feature')} with a blank share.")
        measure = Measure.of(stated[:, is_complete], options.fraction_field, features.title)
        batches = _measured_shares(measure.shares(stated), placed, places)
        has_rest = len(measure.classes) > len(stated)
        claimant = Claimant(measure.classes, {}, {}, batches, LabelCounts(), origin, True, has_rest)
        has_value = np.ones(len(is_complete), bool)
    else:
        if options.fraction_field and not options.field:
            raise _no_fraction_field(features, options.fraction_field)
        if not (options.field or features.class_field or possible_class_fields(features)):
            raise LabelError(
                f"{features.title} has no field of classes. If it holds measured shares, name each "
                f"of their fields with --fraction-field: it has {listed(features.columns, 20)}."
            )
        field, values = classes_of_features(features, options)
        if measurements := [value for value in values if isinstance(value, float)]:
            check_codes(measurements[:1], features.title)
        has_value = np.array([value is not None for value in values])
        distinct = {value: None for value in values if value is not None}
        numbers = {value: number for number, value in enumerate(distinct)}
        classes = np.array([-1 if value is None else numbers[value] for value in values])
        batches = _covered_shares(classes, placed, places)
        appearance = class_appearance(features, field, values)
        claimant = Claimant(list(distinct), *appearance, batches, LabelCounts(), origin)

    no_geometry = shapely.is_missing(features.geometries) | shapely.is_empty(features.geometries)
    inside = np.zeros(len(has_value), bool)
    for (_, grid), geometries in zip(places, placed, strict=True):
        geometries[~has_value | no_geometry] = None
        left, top, right, bottom = shapely.bounds(geometries).T
        inside |= (right >= 0) & (left < grid.width) & (bottom >= 0) & (top < grid.height)
    account = LabelCounts(
        features=len(has_value),
        no_class=int((~has_value).sum()),
        no_geometry=int((has_value & no_geometry).sum()),
        outside=int((has_value & ~no_geometry & ~inside).sum()),
    )
    return claimant._replace(
        account=account.in_assumed_crs(is_crs_assumed(features, places, options))
    )


def _no_fraction_field(features: Features, wanted: Sequence[str]) -> LabelError:
    return LabelError(
        f"{features.title} has no field {listed(map(repr, wanted))}. "
        f"Choose from {listed(features.columns, 20) or 'none'} with --fraction-field."
    )


def _stated_fractions(features: Features, options: LabelOptions) -> np.ndarray:
    """Return (fields, features), with NaN for a value that is blank, negative or nodata."""
    from hsiscale.vectors.tables import parse_number

    stated = np.full((len(options.fraction_field), len(features.geometries)), np.nan)
    for row, wanted in zip(stated, options.fraction_field, strict=True):
        field = first_named_field(features, [wanted])
        if field is None:
            raise _no_fraction_field(features, [wanted])
        for index, value in enumerate(class_values(features.columns[field])):
            try:
                row[index] = parse_number(value.rstrip("%")) if isinstance(value, str) else value
            except ValueError:
                raise LabelError(
                    f"{features.title} has {value!r} in {field}, which is no share. "
                    "For a field of classes, use --field."
                ) from None
    stated[(stated < 0) | (stated == options.labels_nodata)] = np.nan
    # People leave a share of 0 blank, which is plain where the others fill the pixel.
    given = np.nan_to_num(stated)
    return np.where(given.sum(axis=0) >= (1 - SLACK) * whole_of(given), given, stated)


def _measured_shares(shares: np.ndarray, placed: _Placed, places: Places) -> Iterator[Shares]:
    """Give every pixel of a feature its (classes, features) shares."""
    for rows, cols, owners in _pixels_of(placed, places):
        for index, of_class in enumerate(shares):
            yield Shares(rows, cols, np.full(len(rows), index), of_class[owners])


def _covered_shares(classes: np.ndarray, placed: _Placed, places: Places) -> Iterator[Shares]:
    """Give a polygon's class what it covers of each pixel, and a point's or a line's all of it."""
    import shapely

    from hsiscale.labels.cover import class_covers

    thin = [np.where(shapely.area(own) > 0, np.full(1, None), own) for own in placed]
    for rows, cols, owners in _pixels_of(thin, places):
        yield Shares(rows, cols, classes[owners], np.ones(len(rows)))
    for (top, grid), geometries in zip(places, placed, strict=True):
        for cover in class_covers(geometries, classes, grid.window):
            shares = Shares.of_planes(top + cover.tile.top, cover.tile.left, cover.shares[None])
            yield shares._replace(classes=shares.classes + classes[cover.owners[0]])


def _pixels_of(placed: _Placed, places: Places) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield the canvas's rows and columns that features claim, and the index of each's feature."""
    from hsiscale.vectors.burning import BurntTile, claimed_pixels

    for (top, grid), geometries in zip(places, placed, strict=True):
        for batch in claimed_pixels(geometries, grid):
            if isinstance(batch, BurntTile):
                rows, cols = np.nonzero(batch.mask)
                owners = np.full(len(rows), batch.owner)
                yield rows + batch.tile.top + top, cols + batch.tile.left, owners
            else:
                yield batch.rows + top, batch.cols, batch.owners
