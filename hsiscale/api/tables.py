"""Tables of spectra, with a row for each, as scikit-learn passes them.

A table trains as a scene whose pixels lie apart, so that no row is another's neighbour.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hsiscale.api.cubes import as_scene
from hsiscale.errors import LabelError, SceneError, listed, stop_unless_forced
from hsiscale.grid import Window
from hsiscale.labels.fractions import Measure, in_shares_of_one
from hsiscale.labels.quantities import UNNAMED, blank_codes, legend_of_quantities, with_quantities
from hsiscale.labels.table import Labels
from hsiscale.legend import MAX_CODE, Legend
from hsiscale.libraries.formats.tables import channel_columns
from hsiscale.model.trained import Model
from hsiscale.options import MapOptions, Settings
from hsiscale.prediction.layers import Layer
from hsiscale.prediction.predictor import make_predictor, predict_chunk
from hsiscale.scenes.combining.canvas import training_canvas
from hsiscale.workflow.fitting import Training

_NODATA = (-9999, -32767, -32768)
_OTHER_UNITS = 30  # So many times brighter or darker than the labels. Percent are 100 times.
_LEAST_TO_JUDGE = 5  # Rows. Fewer may all be dark.
_ROWS_ACROSS = 32
_ROWS_AT_A_TIME = 1 << 16


def is_table(spectra: object, labels: object = None, model: Model | None = None) -> bool:
    """Whether these are rows of spectra. A bare 2-D array may also be an image of one band."""
    if isinstance(spectra, xr.DataArray):
        return "spectrum" in spectra.dims
    if not isinstance(spectra, np.ndarray) or spectra.ndim != 2:
        return isinstance(spectra, pd.DataFrame)
    if model:
        return "table" in model.record or len(model.bands) > 1
    if not isinstance(labels, np.ndarray | pd.Series | pd.DataFrame | list | tuple):
        return False
    shape = np.shape(labels)
    is_image = len(shape) > 1 and shape[0] * spectra.shape[1] == shape[1] * len(spectra)
    return not (is_image or len(shape) > 2 or hasattr(labels, "geometry"))


def _values_of(spectra: Any, dtype: type = np.float32) -> np.ndarray:
    if isinstance(spectra, xr.DataArray):
        spectra = spectra.transpose("spectrum", ...)
    try:
        return np.asarray(spectra, dtype)
    except ValueError as error:
        raise SceneError(f"The table must hold only the bands' values: {error}.") from None


def _spectra_of(spectra: Any) -> np.ndarray:
    values = _values_of(spectra)
    return np.where(np.isin(values, _NODATA), np.float32(np.nan), values)


def _measurements(truth: Any) -> np.ndarray:
    """Return (rows, columns), with NaN for such codes as -9999."""
    values = _values_of(pd.DataFrame(truth), float).copy()
    for column in values.T:
        column[np.isin(column, blank_codes(column, "The labels"))] = np.nan
    return values


def _as_cube(spectra: Any, labels: Labels) -> xr.DataArray:
    values = _spectra_of(spectra)
    shape = values.shape[1], labels.rows.max() + 1, labels.cols.max() + 1
    cube = xr.DataArray(np.full(shape, np.nan, np.float32), dims=("band", "y", "x"))
    cube.values[:, labels.rows, labels.cols] = values.T
    if isinstance(spectra, xr.DataArray):
        return cube.assign_coords({k: v for k, v in spectra.coords.items() if v.dims == ("band",)})
    stated = channel_columns([str(title) for title in getattr(spectra, "columns", ())])
    is_whole = len(stated) == len(cube)
    return cube.assign_coords(wavelength=("band", [*stated.values()])) if is_whole else cube


def training_of(
    spectra: Any, truth: Any, groups: Any, settings: Settings
) -> tuple[Training, dict[str, Any]]:
    """Return what to learn, and what the model must remember to answer in the caller's terms."""
    count = len(spectra)
    if np.ndim(truth) == 0 or len(truth) != count or not count:
        raise LabelError(f"The table has {count:,} rows. Give it as many labels.")
    if groups is not None and np.shape(groups) != (count,):
        raise LabelError("With a table, give --group a value for each row.")
    rows, cols = 2 * np.array(np.divmod(np.arange(count), _ROWS_ACROSS), np.int32)
    numbers = None if groups is None else pd.factorize(np.asarray(groups))[0]
    labels = Labels(rows, cols, np.ones(count, np.uint16), Legend.of([1]), groups=numbers)
    table = pd.DataFrame(truth)
    names = [title if isinstance(title, str) else f"{UNNAMED} {title}" for title in table.columns]
    are_numbers = all(dtype.kind == "f" for dtype in table.dtypes)
    record: dict[str, Any] = {"shape": np.shape(truth)[1:]}
    if settings.quantity:
        values = _measurements(table)
        labels = with_quantities(labels, legend_of_quantities(names, "The labels"), values)
        has_label = np.isfinite(values).any(axis=1)
    elif settings.fractions and (are_numbers or len(names) > 1):
        stated = in_shares_of_one(_measurements(table).T, np.array(False), "the labels")
        has_label = np.isfinite(stated).all(axis=0)
        measure = Measure.of(stated[:, has_label], names, "the labels")
        shares, legend = measure.shares(stated).T, measure.legend
        codes = np.array(legend.codes, np.uint16)[shares.argmax(axis=1)]
        labels = replace(labels, legend=legend, codes=codes, fractions=shares)
    else:
        indices, classes = pd.factorize(table.iloc[:, 0], sort=True)
        labels, has_label = _with_classes(labels, indices, classes.tolist()), indices >= 0
        if len(names) > 1:
            raise LabelError("A classifier takes one class for each row.")
        if settings.fractions:
            labels = replace(labels, fractions=np.eye(len(classes), dtype="f4")[indices])
        record = {"classes": classes.tolist()}
    if isinstance(spectra, pd.DataFrame):
        record["columns"] = [*map(str, spectra.columns)]
    canvas = training_canvas([as_scene(_as_cube(spectra, labels), "the table")])
    return Training(canvas, labels[has_label], replace(settings, window=1, smoothing=0)), record


def _with_classes(labels: Labels, indices: np.ndarray, classes: list[Any]) -> Labels:
    """Whole numbers keep their codes, as in a file, so that a map of a cube has them too."""
    if len(classes) < 2 or any(isinstance(one, float) and one % 1 for one in classes):
        raise LabelError(
            f"The labels hold {listed(classes, 4)}, and a table needs two classes or more. "
            "For measured values, use Rank1Regressor."
        )
    are_codes = all(isinstance(one, int) and 0 <= one <= MAX_CODE for one in classes)
    codes = np.array(classes if are_codes else range(1, len(classes) + 1), np.uint16)
    legend = Legend.of(codes, dict(zip(codes.tolist(), map(str, classes), strict=True)))
    return replace(labels, legend=legend, codes=codes[indices])


def predict_rows(model: Model, spectra: Any, layer: Layer, options: MapOptions) -> np.ndarray:
    """Return a layer with a row for each spectrum, which counts as lying amid others like it."""
    record = model.record.get("table", {})
    if isinstance(spectra, pd.DataFrame) and "columns" in record:
        if lacking := [title for title in record["columns"] if title not in map(str, spectra)]:
            raise SceneError(f"The table lacks the model's columns {listed(lacking)}. Add them.")
        spectra = spectra.rename(columns=str)[record["columns"]]
    values = _spectra_of(spectra)
    if values.shape[1] != len(model.bands) or model.modes:
        raise SceneError(
            f"The table has {values.shape[1]:,} columns, and the model {len(model.bands):,} bands"
            f"{' on several dates' * bool(model.modes)}. Give it spectra like its labels'."
        )
    if layer.has_codes and "classes" in record and not np.isfinite(values[:, model.used]).all():
        raise SceneError("Some rows of the table have NaN, and so no class. Leave them out.")
    if layer.has_codes and "classes" in record and (options.unknown or options.min_confidence):
        raise SceneError("Every row of a table gets a class. Use predict_proba or dissimilarity.")
    _require_same_units(model, values[:, model.used])
    predictor = make_predictor(
        _for_lone_pixels(model), None, options, dissimilarity=bool(model.prototypes)
    )
    parts = []
    for rows in np.array_split(values[:, model.used], len(values) // _ROWS_AT_A_TIME + 1):
        pixels = np.ascontiguousarray(rows.T[:, None])
        (found,) = predict_chunk(predictor, pixels, np.nan, Window(0, 1, 0, len(rows)), [layer])
        parts.append(found[:, 0].T)
    found = np.concatenate(parts)
    if layer.has_codes and "classes" in record:
        return np.array(record["classes"])[np.searchsorted(model.legend.codes, found[:, 0])]
    if layer.per_class and "shape" in record:  # Without any `other` that the fractions gained.
        return found[:, : record["shape"][0]] if record["shape"] else found[:, 0]
    return found[:, 0] if found.shape[1] == 1 else found


def _require_same_units(model: Model, values: np.ndarray) -> None:
    sizes = np.linalg.norm(values[np.isfinite(values).all(axis=1)], axis=1)
    usual = np.linalg.norm([model.whitening.mean[0], model.whitening.spread])
    ratio = np.median(sizes) / usual if len(sizes) >= _LEAST_TO_JUDGE else 1
    if not 1 / _OTHER_UNITS < ratio < _OTHER_UNITS:
        cause = f"The table's values are about {ratio:.2g} times those of the model's labels"
        stop_unless_forced("units", cause, "Give them in the same units")


def _for_lone_pixels(model: Model) -> Model:
    down, across = (
        f.sum(axis=0, keepdims=True) for f in (model.weights.down, model.weights.across)
    )
    return replace(
        model,
        weights=replace(model.weights, down=down, across=across),
        prototypes=model.prototypes and replace(model.prototypes, taps=np.ones(1), leeway=0),
        smoothing=0,
    )


def r2_of(truth: Any, found: np.ndarray, names: Sequence[str]) -> float:
    """Return R² as a mean of the columns, leaving out blanks."""
    if isinstance(truth, pd.DataFrame) and set(truth) == set(names):
        truth = truth[list(names)]
    true = _measurements(truth).reshape(found.shape)
    return float(np.mean(1 - np.nanmean((found - true) ** 2, axis=0) / np.nanvar(true, axis=0)))
