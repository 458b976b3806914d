"""One self-contained HTML page about a map, an assessment or a model."""

import base64
import importlib.metadata
import io
import platform
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import jinja2
import matplotlib.image
import numpy as np
from matplotlib.figure import Figure

from hsiscale import plots
from hsiscale.assessment.explanation import explain
from hsiscale.assessment.result import Accuracy
from hsiscale.bands import format_band_numbers
from hsiscale.grid import Window
from hsiscale.legend import Legend, rgb
from hsiscale.model.trained import Model
from hsiscale.prediction.maps import Prediction
from hsiscale.reporting import previews
from hsiscale.scenes.scene import Scene
from hsiscale.version import __version__

_LIBRARIES = ("numpy", "numba", "scipy", "dask", "xarray", "rasterio")
_RIGHT, _WRONG = "#2f6fb3", "#e8431f"


@dataclass(frozen=True)
class ReportContent:
    """What a report shows; each part may be missing. `facts` are lines on how to repeat the run."""

    title: str
    model: Model | None = None
    assessment: Accuracy | None = None
    prediction: Prediction | None = None
    map: Scene | None = None
    pixels: Mapping[int, int] | None = None
    remark: str = ""
    facts: Mapping[str, str] | None = None


def render_page(subject: ReportContent) -> bytes:
    versions = [f"hsiscale {__version__}", f"Python {platform.python_version()}"]
    versions += [f"{name} {importlib.metadata.version(name)}" for name in _LIBRARIES]
    facts = {**(subject.facts or {}), "Versions": ", ".join(versions)}
    parts = _pictures(subject) | _parts(subject.model, subject.assessment)
    return _template("page").render(subject=subject, run=facts, **parts).encode(errors="replace")


def notebook_view(model: Model | None = None, assessment: Accuracy | None = None) -> str:
    return _template("notebook").render(**_parts(model, assessment))


@cache
def _template(name: str) -> jinja2.Template:
    loader = jinja2.PackageLoader("hsiscale.reporting")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    environment.filters["percent"] = lambda value: "–" if value is None else f"{value:.1%}"
    environment.filters["number"] = lambda v: f"{v:,.0f}" if v >= 100 or v % 1 == 0 else f"{v:.3g}"
    return environment.get_template(f"{name}.html")


def _parts(model: Model | None, assessment: Accuracy | None) -> dict[str, Any]:
    parts: dict[str, Any] = {"assessment": assessment}
    if assessment:
        shares = assessment.confusion / np.maximum(assessment.confusion.sum(1, keepdims=True), 1)
        parts["shades"] = np.round(shares**0.5, 2).tolist()
    if model:
        explanation, described = explain(model), model.describe()
        settings = ", ".join(f"{k} {v}" for k, v in described.get("settings", {}).items())
        parts["explanation"] = explanation
        parts["plots"] = {
            "Importance of the bands": _plot(lambda ax: plots.bands(ax, explanation.bands)),
            "Spatial factors": _plot(lambda ax: plots.spatial(ax, explanation.spatial)),
            "Loss in training": _plot(lambda ax: plots.loss(ax, model.record.get("loss", []))),
        }
        parts["model"] = {
            "Model": "{kind}, {units} {activation} units of rank {rank}, id {id}".format(
                **described
            ),
            "Chosen": described.get("chosen", ""),
            "Settings": settings,
            "Bands": f"{format_band_numbers(model.used)} of {len(model.bands)}",
        }
    return parts


def _pictures(subject: ReportContent) -> dict[str, Any]:
    raster, prediction, assessment = subject.map, subject.prediction, subject.assessment
    if raster is None:
        return {}
    wide = previews.view_of(raster, overviews=True)
    close = previews.view_of(prediction.scene) if prediction else wide
    codes = {view: previews.preview(raster, [0], view)[0] for view in {close, wide}}
    legend = prediction.model.legend if prediction else _with_all(assessment, raster, codes[wide])
    colours = {code: rgb(colour) for code, _, colour in legend}
    maps = {view: previews.in_classes(values, colours) for view, values in codes.items()}

    def titled(title: str, view: Window) -> str:
        part = f", rows {view.top} to {view.bottom}, columns {view.left} to {view.right}"
        return title + part * (view != raster.grid.window)

    pictures = {titled("Map", close): maps[close]}
    if prediction:
        colour, bands = previews.in_colour(prediction.scene, prediction.predictor.bands, close)
        title = "Scene in bands {}, {} and {}".format(*(band + 1 for band in bands))
        shades = matplotlib.colormaps["viridis"](previews.confidence(prediction, close))
        pictures = {title: colour} | pictures | {"Confidence, from 0 (dark) to 1 (yellow)": shades}
    pictures[titled("Map", wide)] = maps[wide]
    if assessment and assessment._errors:
        title = titled("Tested pixels: right in blue, wrong in red", wide)
        pictures[title] = _errors(maps[wide], assessment, wide)
    return {"pictures": {t: _picture(p) for t, p in pictures.items()}, "legend": legend}


def _with_all(assessment: Accuracy | None, raster: Scene, codes: np.ndarray) -> Legend:
    """The map may show classes that no reference met."""
    legend = Legend.from_json(assessment.classes if assessment else [])
    seen = set(np.unique(codes[codes > 0]).astype(int).tolist()) | set(legend.codes)
    names = dict(raster.class_names) | {code: name for code, name, _ in legend}
    return Legend.of(seen, names, dict(raster.class_colours) | {code: c for code, _, c in legend})


def _errors(classes: np.ndarray, assessment: Accuracy, view: Window) -> np.ndarray:
    """Dots on a pale copy of the map."""
    assert assessment._errors
    (labels, right), picture = assessment._errors, classes.copy()
    picture[..., :3] = 0.78 + 0.2 * classes[..., :3].mean(2, keepdims=True)
    step, dot = -(-max(view.shape) // previews.SIDE), max(picture.shape[:2]) // 300
    for chosen, colour in ((right, _RIGHT), (~right, _WRONG)):
        shown = labels[chosen & view.holds(labels.rows, labels.cols)]
        rows, cols = (shown.rows - view.top) // step, (shown.cols - view.left) // step
        for down, across in np.ndindex(2 * dot + 1, 2 * dot + 1):
            y = np.clip(rows + down - dot, 0, picture.shape[0] - 1)
            x = np.clip(cols + across - dot, 0, picture.shape[1] - 1)
            picture[y, x] = (*np.divide(rgb(colour), 255), 1)
    return picture


def _picture(rgba: np.ndarray) -> str:
    return _data_url(lambda file: matplotlib.image.imsave(file, rgba.clip(0, 1), format="png"))


def _plot(draw: Callable[[Any], Any]) -> str:
    figure = Figure((4.4, 3.2), dpi=170, layout="constrained")
    draw(figure.subplots()).spines[["top", "right"]].set_visible(False)
    return _data_url(lambda file: figure.savefig(file, format="png"))


def _data_url(save: Callable[[io.BytesIO], None]) -> str:
    file = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        save(file)
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()
