"""One self-contained HTML page about a map, an assessment or a model."""

import base64
import importlib.metadata
import io
import itertools
import platform
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache

import jinja2
import matplotlib.image
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hsiscale import plots
from hsiscale.assessment.explanation import explain
from hsiscale.assessment.result import Accuracy
from hsiscale.bands import format_band_numbers
from hsiscale.grid import Window
from hsiscale.labels.pixels import Labels
from hsiscale.legend import Legend
from hsiscale.model.trained import Model
from hsiscale.prediction.maps import Prediction
from hsiscale.reporting import previews
from hsiscale.scenes.scene import Scene
from hsiscale.version import __version__

_LIBRARIES = ("numpy", "numba", "scipy", "dask", "xarray", "rasterio")
_RIGHT_COLOUR = "#2f6fb3"
_WRONG_COLOUR = "#e8431f"
_PALE_BLACK = 0.78  # The grey that black becomes, in the map under the dots.
_PALE_CONTRAST = 0.2
_SIDE_PER_DOT_RADIUS = 300

Variables = dict[str, object]  # Of a template.


@dataclass(frozen=True)
class ReportContent:
    """What a report shows; each part may be missing. `facts` are lines on how to repeat the run."""

    title: str
    model: Model | None = None
    assessment: Accuracy | None = None
    prediction: Prediction | None = None
    class_map: Scene | None = None
    pixel_counts: Mapping[int, int] | None = None
    remark: str = ""
    facts: Mapping[str, str] | None = None


def render_page(content: ReportContent) -> bytes:
    versions = [f"hsiscale {__version__}", f"Python {platform.python_version()}"]
    versions += [f"{name} {importlib.metadata.version(name)}" for name in _LIBRARIES]
    facts = {**(content.facts or {}), "Versions": ", ".join(versions)}
    page = _template("page").render(
        content=content,
        run=facts,
        **_map_section(content),
        **_accuracy_section(content.assessment),
        **_model_section(content.model),
    )
    return page.encode(errors="replace")


def notebook_view(model: Model | None = None, assessment: Accuracy | None = None) -> str:
    """Return the page's sections on a model or an accuracy, as HTML for a notebook's cell."""
    return _template("notebook").render(**_accuracy_section(assessment), **_model_section(model))


@cache
def _template(name: str) -> jinja2.Template:
    loader = jinja2.PackageLoader("hsiscale.reporting")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    environment.filters["percent"] = _percent
    environment.filters["number"] = _number
    return environment.get_template(f"{name}.html")


def _percent(value: float | None) -> str:
    return "–" if value is None else f"{value:.1%}"


def _number(value: float) -> str:
    """Show a whole or large number without decimals, and any other in three digits."""
    return f"{value:,.0f}" if value >= 100 or value % 1 == 0 else f"{value:.3g}"


def _accuracy_section(assessment: Accuracy | None) -> Variables:
    if assessment is None:
        return {}
    matrix = assessment.confusion
    shares = matrix / np.maximum(matrix.sum(axis=1, keepdims=True), 1)
    # The root lets rare errors show.
    return {"assessment": assessment, "shades": np.round(shares**0.5, 2).tolist()}


def _model_section(model: Model | None) -> Variables:
    if model is None:
        return {}
    explanation = explain(model)
    described = model.describe()
    settings = described.get("settings", {})
    losses = model.record.get("loss", [])
    return {
        "explanation": explanation,
        "plots": {
            "Importance of the bands": _plot_url(lambda ax: plots.bands(ax, explanation.bands)),
            "Spatial factors": _plot_url(lambda ax: plots.spatial(ax, explanation.spatial)),
            "Loss in training": _plot_url(lambda ax: plots.loss(ax, losses)),
        },
        "model": {
            "Model": "{kind}, {units} {activation} units of rank {rank}, id {id}".format_map(
                described
            ),
            "Chosen": described.get("chosen", ""),
            "Settings": ", ".join(f"{name} {value}" for name, value in settings.items()),
            "Bands": f"{format_band_numbers(model.used)} of {len(model.bands)}",
        },
    }


def _map_section(content: ReportContent) -> Variables:
    """Draw the scene, the map, the confidence and the errors, as far as the content has them.

    A scene costs more to read than its map, so it may be shown in a closer view. The map is then
    drawn in both.
    """
    class_map = content.class_map
    prediction = content.prediction
    assessment = content.assessment
    if class_map is None:
        return {}
    wide = previews.view_of(class_map, overviews=True)
    close = previews.view_of(prediction.scene) if prediction else wide
    codes = {view: previews.preview_of_map(class_map, view) for view in {close, wide}}
    if prediction:
        legend = prediction.model.legend
    else:
        legend = _legend_of_map(class_map, codes[wide], assessment)
    maps = {view: previews.in_classes(values, legend) for view, values in codes.items()}

    def titled(title: str, view: Window) -> str:
        if view == class_map.grid.window:
            return title
        return f"{title}, rows {view.top} to {view.bottom}, columns {view.left} to {view.right}"

    pictures = {}
    if prediction:
        colour, bands = previews.in_colour(prediction.scene, prediction.predictor.bands, close)
        red, green, blue = (band + 1 for band in bands)
        shades = matplotlib.colormaps["viridis"](previews.confidence(prediction, close))
        pictures[f"Scene in bands {red}, {green} and {blue}"] = colour
        pictures[titled("Map", close)] = maps[close]
        pictures["Confidence, from 0 (dark) to 1 (yellow)"] = shades
    pictures[titled("Map", wide)] = maps[wide]
    if assessment and assessment._errors:
        tested, right = assessment._errors
        title = titled("Tested pixels: right in blue, wrong in red", wide)
        pictures[title] = _picture_of_errors(maps[wide], wide, tested, right)
    urls = {title: _picture_url(picture) for title, picture in pictures.items()}
    return {"pictures": urls, "legend": legend}


def _legend_of_map(class_map: Scene, codes: np.ndarray, assessment: Accuracy | None) -> Legend:
    """Return the assessed classes, with any among the map's `codes` that no reference met."""
    assessed = Legend.from_json(assessment.classes if assessment else [])
    shown = set(np.unique(codes[codes > 0]).astype(int).tolist())
    names = dict(class_map.class_names)
    colours = dict(class_map.class_colours)
    for code, name, colour in assessed:
        names[code] = name
        colours[code] = colour
    return Legend.of(shown | set(assessed.codes), names, colours)


def _picture_of_errors(
    map_picture: np.ndarray, view: Window, tested: Labels, right: np.ndarray
) -> np.ndarray:
    """Draw a dot for each tested pixel on a pale copy of the map, with the wrong ones on top."""
    picture = map_picture.copy()
    grey = map_picture[..., :3].mean(axis=2, keepdims=True)
    picture[..., :3] = _PALE_BLACK + _PALE_CONTRAST * grey
    height, width, _ = picture.shape
    step = previews.step_of(view)
    radius = max(height, width) // _SIDE_PER_DOT_RADIUS
    in_view = view.holds(tested.rows, tested.cols)
    for chosen, colour in ((right, _RIGHT_COLOUR), (~right, _WRONG_COLOUR)):
        shown = tested[chosen & in_view]
        rows = (shown.rows - view.top) // step
        cols = (shown.cols - view.left) // step
        for down, across in itertools.product(range(-radius, radius + 1), repeat=2):
            y = np.clip(rows + down, 0, height - 1)
            x = np.clip(cols + across, 0, width - 1)
            picture[y, x] = previews.rgba(colour)
    return picture


def _picture_url(rgba: np.ndarray) -> str:
    return _data_url(lambda file: matplotlib.image.imsave(file, rgba.clip(0, 1), format="png"))


def _plot_url(draw: Callable[[Axes], object]) -> str:
    figure = Figure(figsize=(4.4, 3.2), dpi=170, layout="constrained")
    ax = figure.subplots()
    draw(ax)
    ax.spines[["top", "right"]].set_visible(False)
    return _data_url(lambda file: figure.savefig(file, format="png"))


def _data_url(save: Callable[[io.BytesIO], None]) -> str:
    """Return the PNG that `save` writes, as a URL that holds it."""
    file = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        save(file)
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()
