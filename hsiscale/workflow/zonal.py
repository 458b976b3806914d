"""`zonal`: a table of what the maps hold in each zone."""

import datetime
import json
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, count
from typing import NamedTuple

import numpy as np
import shapely

from hsiscale.assessment.zones import Contents, measure_zones, require_pixels
from hsiscale.errors import SettingsError, counted, listed, warn
from hsiscale.options import Replacing
from hsiscale.scenes.scene import Scene
from hsiscale.storage.claims import one_output
from hsiscale.storage.paths import PathLike, display_path, only_file, suffix
from hsiscale.storage.versions import unchanged
from hsiscale.targets import Target, target_of_map
from hsiscale.vectors.features import Features
from hsiscale.vectors.reading import is_vector, read_layers, side_files
from hsiscale.workflow import JsonObject
from hsiscale.writers.vector_files import (
    TABLE_SUFFIXES,
    VECTOR_SUFFIXES,
    Batch,
    VectorLayer,
    require_room,
    write_layer,
)


class Table(NamedTuple):
    """`fields` has only what was measured, with an entry for each zone."""

    fields: dict[str, np.ndarray]
    summary: JsonObject


class Zones(NamedTuple):
    features: Features
    files: Sequence[str] = ()


def read_zones(given: PathLike, layer: str | None) -> Zones:
    path = only_file(given)
    if not is_vector(path):
        raise SettingsError(f"--zones cannot take {display_path(path)}. Give a file of polygons.")
    first, *others = read_layers(path, [layer] if layer else [])
    if others:
        raise SettingsError(f"Several layers of {first.name} match. Name one with --layer.")
    return Zones(first, [path, *side_files(path)])


def zonal(
    rasters: Sequence[Scene], given: Zones, output: PathLike | None, replacing: Replacing
) -> Table:
    zones, zone_files = given
    inputs = [*zone_files, *(file for raster in rasters for file in raster.files)]
    with one_output(output, (*VECTOR_SUFFIXES, *TABLE_SUFFIXES), inputs, replacing) as destination:
        own_fields = _own_fields(destination, zones) if destination else {}
        require_room(destination, own_fields)
        with unchanged([version for raster in rasters for version in raster.versions]):
            contents = measure_zones(rasters, zones)
        require_pixels(contents.cover.sum(), zones)
        is_empty = contents.cover == 0
        if is_empty.any():
            warn(f"{counted(int(is_empty.sum()), 'zone')} lay on no mapped pixel, and got nothing.")
        target = target_of_map(rasters[0])
        fields = _measured(contents, target)
        if destination:
            _write(destination, zones, own_fields, fields)
    legend = contents.legend
    counts = np.bincount(contents.commonest[~is_empty], minlength=len(legend))
    classes = [entry | {"zones": int(n)} for entry, n in zip(legend.to_json(), counts, strict=True)]
    summary = {"output": display_path(destination), "zones": len(is_empty)}
    return Table(fields, summary | {"classes": classes if target.has_classes else []})


def _measured(contents: Contents, target: Target) -> dict[str, np.ndarray]:
    is_empty = contents.cover == 0
    fields: dict[str, np.ndarray] = {}
    if target.has_classes:
        commonest = np.array(contents.legend.names, object)[contents.commonest]
        fields["map_class"] = np.ma.array(commonest, mask=is_empty)
        fields["share"] = contents.means.max(axis=1)
    fields["pixels"] = np.maximum(contents.centres, ~is_empty).astype(int)
    for name, column in target.zone_columns(contents):
        fields[_free_name(name, fields)] = column
    return fields


def renamed_fields(zone_fields: Sequence[str], measured: Mapping[str, object]) -> dict[str, str]:
    """Return a name for each of the zones' own fields, which no measured one has."""
    names: dict[str, str] = {}
    for name in zone_fields:
        names[name] = _free_name(name, [*measured, *names.values()])
    if changed := [f"{old} is now {new}" for old, new in names.items() if old != new]:
        warn(f"The zones have fields with the names of results, so {listed(changed)}.")
    return names


def _free_name(name: str, taken: Iterable[str]) -> str:
    """Most formats ignore the case of a field's name."""
    folded = {other.casefold() for other in taken}
    candidates = chain([name], (f"{name}_{number}" for number in count(1)))
    return next(candidate for candidate in candidates if candidate.casefold() not in folded)


def _own_fields(destination: str, zones: Features) -> dict[str, np.ndarray]:
    columns = dict(zones.columns)
    if zones.fids is not None and "fid" not in columns:
        # The ids tie the rows to the zones, unless the output would count its shapes just so.
        first = 1 if suffix(destination) == ".gpkg" else 0
        is_count = (zones.fids == first + np.arange(len(zones.fids))).all()
        if suffix(destination) in TABLE_SUFFIXES or not is_count:
            columns = {"fid": zones.fids.tolist(), **columns}
    return {name: _typed(column) for name, column in columns.items()}


def _write(
    destination: str,
    zones: Features,
    zone_fields: Mapping[str, np.ndarray],
    measured: Mapping[str, np.ndarray],
) -> None:
    names = renamed_fields(list(zone_fields), measured)
    fields = {names[name]: column for name, column in zone_fields.items()} | dict(measured)
    kinds = {shape.geom_type for shape in zones.geometries if shape is not None}
    kind, geometries = "Unknown", zones.geometries
    if len(kinds) == 1:
        (kind,) = kinds
    elif kinds == {"Polygon", "MultiPolygon"}:
        is_single = shapely.get_type_id(geometries) == shapely.GeometryType.POLYGON
        kind, geometries = "MultiPolygon", geometries.copy()
        geometries[is_single] = shapely.multipolygons(geometries[is_single, None])
    write_layer(destination, VectorLayer("zones", kind, zones.crs, [Batch(geometries, fields)]))


def _typed(column: Sequence[object]) -> np.ndarray:
    """Return a field in the narrowest type that holds it, with its empty cells masked."""
    column = [json.dumps(v.tolist()) if isinstance(v, np.ndarray) else v for v in column]
    is_empty = [value is None or value != value for value in column]
    kinds = {type(value) for value, empty in zip(column, is_empty, strict=True) if not empty}
    dtypes: list[tuple[set[type], str]] = [
        ({bool}, "bool"),
        ({int}, "int64"),
        ({int, float}, "float64"),
        ({datetime.date}, "datetime64[D]"),
        ({datetime.datetime}, "datetime64[ms]"),
    ]
    dtype = next((dtype for held, dtype in dtypes if kinds and kinds <= held), None)
    if dtype is None:
        return np.ma.array(np.array(list(map(str, column)), object), mask=is_empty)
    values = [0 if empty else value for value, empty in zip(column, is_empty, strict=True)]
    return np.ma.array(np.array(values, object).astype(dtype), mask=is_empty)
