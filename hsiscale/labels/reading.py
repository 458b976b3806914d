"""From label files to labelled pixels, with an account of all that was left out."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hsiscale.errors import LabelError, SettingsError, counted, listed, warn
from hsiscale.grid import Grid
from hsiscale.labels.fields import Value, appearance, class_values, find_field
from hsiscale.labels.pixels import Labels
from hsiscale.legend import Legend, check_codes
from hsiscale.scenes.class_rasters import labelled_pixels, unlabelled_value, windows_of
from hsiscale.scenes.formats import open_file
from hsiscale.scenes.options import ReadOptions
from hsiscale.scenes.regridding import regrid
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import Paths, display_path, expand
from hsiscale.vectors.reading import is_vector, read_features

Places = Sequence[tuple[int, Grid]]  # Each scene's first row on the canvas, and its grid.
_NOTES = {
    "no_class": ("feature", "with no class"),
    "no_geometry": ("feature", "with no geometry"),
    "outside": ("feature", "outside the scene"),
    "outside_points": ("point", "of multipoints, outside the scene"),
    "contradicted_pixels": ("pixel", "with labels of different classes"),
}


@dataclass(frozen=True)
class LabelOptions:
    field: str | None = None
    layer: str | None = None
    crs: str | None = None

    @property
    def wkt(self) -> str | None:
        import pyproj

        try:
            return pyproj.CRS.from_user_input(self.crs).to_wkt() if self.crs else None
        except pyproj.exceptions.CRSError:
            raise SettingsError(
                f"--labels-crs cannot take {self.crs!r}. Give a code such as EPSG:32633."
            ) from None


@dataclass(frozen=True)
class _Source:
    """One file's pixels. `owners` indexes `values`, the class of each feature or raster value."""

    rows: np.ndarray
    cols: np.ndarray
    owners: np.ndarray
    values: list[Value]
    names: dict[Value, str]
    colours: dict[Value, str]
    notes: Counter[str]


def read_labels(
    paths: Paths, places: Places, options: LabelOptions, each_point: bool = False
) -> Labels:
    """With `each_point`, points that share a pixel all count, as references should."""
    files = expand(paths)
    sources = [
        _vector(path, places, options)
        if is_vector(path)
        else _raster(open_label_raster(path, options), places, options)
        for path in files
    ]
    return _assembled(sources, listed(map(display_path, files), 2), each_point)


def labels_of_raster(raster: Scene, grid: Grid) -> Labels:
    return _assembled([_raster(raster, [(0, grid)], LabelOptions())], raster.name, False)


def _assembled(sources: Sequence[_Source], name: str, each_point: bool) -> Labels:
    legend, code_of = _legend(sources, name)
    notes = sum((source.notes for source in sources), Counter[str]())
    firsts = np.cumsum([0] + [len(source.values) for source in sources])
    vectors = all(source.notes["features"] for source in sources)
    lookups = [np.array([code_of.get(v, 0) for v in s.values], np.uint16) for s in sources]
    labels = Labels(
        rows=_joined([source.rows for source in sources]),
        cols=_joined([source.cols for source in sources]),
        codes=_joined([table[s.owners] for table, s in zip(lookups, sources, strict=True)]),
        legend=legend,
        textual=any(isinstance(value, str) for value in code_of),
        features=_joined([s.owners + np.int32(n) for s, n in zip(sources, firsts, strict=False)])
        if vectors
        else None,
    )
    if not len(labels):
        raise LabelError(_nothing_found(name, notes))
    if not (each_point and vectors and notes["points"] == notes["features"]):
        labels = _one_to_a_pixel(labels, notes)
    for key, (noun, reason) in _NOTES.items():
        if notes[key]:
            involved = notes["contradicted"] if noun == "pixel" else 0
            among = f", from {counted(involved, 'feature')}" if involved else ""
            warn(f"{name}: left out {counted(notes[key], noun)} {reason}{among}.")
    keys = ("features", "contradicted", *_NOTES)
    return replace(labels, notes={key: notes[key] for key in keys})


def _joined(arrays: list[np.ndarray]) -> np.ndarray:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def _nothing_found(name: str, notes: Counter[str]) -> str:
    if notes["outside"] or notes["outside_rasters"]:
        return (
            f"The labels in {name} all lie outside the scene. Check that they belong to it, "
            "and name their CRS with --labels-crs if it is missing or wrong."
        )
    if notes["no_class"] or notes["no_geometry"]:
        lacking = "a class (check --field)" if notes["no_class"] else "a geometry"
        return f"{name} gives no labels: its features lack {lacking}."
    return f"{name} has no labels on the scene. Check --field, or the raster's nodata value."


def _vector(path: str, places: Places, options: LabelOptions) -> _Source:
    import shapely

    from hsiscale.vectors.burning import in_pixels, pixels

    features = read_features(path, options.layer)
    if not len(features.geometries):
        raise LabelError(f"{features.name} holds no features. Save the labels again.")
    field = find_field(features, options.field)
    values = class_values(features.columns[field])
    classless = np.array([value is None for value in values])
    shapeless = shapely.is_missing(features.geometries) | shapely.is_empty(features.geometries)
    features.geometries[classless | shapeless] = None
    batches = [
        np.array([rows + top, cols, owners], np.int32)
        for top, grid in places
        for rows, cols, owners in pixels(in_pixels(features, grid, options.wkt), grid)
    ]
    rows, cols, owners = np.concatenate(batches, 1)
    claims = np.bincount(owners, minlength=len(values))
    placed, dotted = claims > 0, shapely.get_dimensions(features.geometries) <= 0
    strays = np.maximum(shapely.get_num_coordinates(features.geometries) - claims, 0)
    notes = Counter(
        features=len(values),
        points=int(dotted.sum()),
        outside_points=int(strays[dotted & placed].sum()),
        no_class=int(classless.sum()),
        no_geometry=int((shapeless & ~classless).sum()),
        outside=int((~placed & ~classless & ~shapeless).sum()),
    )
    return _Source(rows, cols, owners, values, *appearance(features, field, values), notes)


def open_label_raster(path: str, options: LabelOptions) -> Scene:
    if not os.path.exists(path) and os.path.isabs(path) and not path.startswith("/vsi"):
        raise LabelError(f"{display_path(path)} does not exist. Check the path.")
    return open_file(path, ReadOptions(options.field, classes=True))


def raster_batches(
    raster: Scene, grid: Grid, options: LabelOptions
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The rows, columns and codes of a label raster on the grid, a window at a time."""
    placed = regrid(raster, grid, options.wkt)
    for window in windows_of(placed):
        plane = placed.reader(window, [0])[0]
        yield labelled_pixels(plane, window, (unlabelled_value(raster),), raster.name)


def _raster(raster: Scene, places: Places, options: LabelOptions) -> _Source:
    notes = Counter[str]()
    if len(places) > 1 and not raster.grid.georeferenced:
        raise LabelError(f"{raster.name} has no georeferencing to tell which scene it labels.")
    batches = [
        (rows + np.int32(top), cols, codes)
        for top, grid in places
        for rows, cols, codes in raster_batches(raster, grid, options)
    ]
    if not batches:
        notes["outside_rasters"] = 1
        warn(f"{raster.name} lies outside the scene, and was left out.")
        batches = [(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0, np.uint16))]
    elif len(places) == 1 and raster.grid.georeferenced and places[0][1].georeferenced:
        extent = regrid(raster, places[0][1], options.wkt).footprints[0]
        if extent & places[0][1].window.grown(1) != extent:
            warn(f"{raster.name} reaches beyond the scene; any labels there were left out.")
        if raster.grid.window.size > 2 * extent.size:
            warn(
                f"{raster.name} is finer than the scene; only labels at its pixels' centres count."
            )
    rows, cols, codes = (np.concatenate(column) for column in zip(*batches, strict=True))
    present = np.bincount(codes) > 0
    owners = (np.cumsum(present) - 1).astype(np.uint16)[codes]
    values: list[Value] = [int(code) for code in np.flatnonzero(present)]
    names: dict[Value, str] = {code: name for code, name in raster.class_names.items()}  # noqa: C416
    colours: dict[Value, str] = {code: c for code, c in raster.class_colours.items()}  # noqa: C416
    return _Source(rows, cols, owners, values, names, colours, notes)


def _legend(sources: Sequence[_Source], name: str) -> tuple[Legend, dict[Value, int]]:
    """Integer classes keep their codes, and text classes count from 1 in sorted order."""
    values = {value for source in sources for value in source.values if value is not None}
    names = {key: text for source in sources for key, text in source.names.items()}
    colours = {key: colour for source in sources for key, colour in source.colours.items()}
    texts = sorted(value for value in values if isinstance(value, str))
    if texts and len(texts) < len(values):
        raise LabelError(f"{name} mix numeric and text classes. Use one kind in all the files.")
    check_codes(range(len(texts)) if texts else list(values), name)
    code_of: dict[Value, int] = {value: int(value) for value in values if not texts}
    if texts:
        code_of = {text: code for code, text in enumerate(texts, 1)}
        names = {text: text for text in texts}
        spellings = Counter(text.casefold() for text in texts)
        if twins := [text for text in texts if spellings[text.casefold()] > 1]:
            warn(f"{name}: {listed(twins)} differ only in letter case, and are separate classes.")
    named, coloured = (
        {code_of[k]: v for k, v in d.items() if k in code_of} for d in (names, colours)
    )
    return Legend.of(code_of.values(), named, coloured), code_of


def _one_to_a_pixel(labels: Labels, notes: Counter[str]) -> Labels:
    """In row order. A pixel that different classes claim teaches nothing, and is left out."""
    keys = labels.keys()
    order = np.argsort(keys, kind="stable")
    labels, keys = labels[order], keys[order]
    repeated = np.flatnonzero(keys[1:] == keys[:-1]) + 1
    if not len(repeated):
        return labels
    disputed = np.unique(keys[repeated[labels.codes[repeated] != labels.codes[repeated - 1]]])
    dropped = np.isin(keys, disputed)
    notes["contradicted_pixels"] = len(disputed)
    if labels.features is not None:
        notes["contradicted"] = len(np.unique(labels.features[dropped]))
    dropped[repeated] = True
    return labels[~dropped]
