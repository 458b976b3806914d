"""The report's pictures of each kind of map, with its scene, its confidence and its errors.

Each is a URL that holds its PNG, so that a page needs no other file.
"""

import base64
import io
import itertools
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import matplotlib
import matplotlib.image
import matplotlib.patheffects
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, to_hex
from matplotlib.figure import Figure

from hsiscale.assessment.result import Accuracy
from hsiscale.assessment.values import FractionAccuracy, QuantityAccuracy
from hsiscale.grid import Grid
from hsiscale.legend import Legend
from hsiscale.plots import mapped_against_measured, mapped_against_true
from hsiscale.prediction.layers import CONFIDENCE, UNCERTAINTY
from hsiscale.reporting import previews
from hsiscale.reporting.content import ReportContent, Variables
from hsiscale.reporting.sheets import Sheet, sheet_of_maps, sheet_of_scenes
from hsiscale.scenes.maps import legend_of_bands
from hsiscale.scenes.scene import Scene

_CONFIDENCE_TITLE = "Confidence"
_SUSPECTS_INCHES = 6
_RIGHT_COLOUR = "#2f6fb3"
_WRONG_COLOUR = "#e8431f"
_PALE_BLACK = 0.78  # The grey that black becomes, in the map under the dots.
_PALE_CONTRAST = 0.2
_SIDE_PER_DOT_RADIUS = 300
_SHADES = matplotlib.colormaps["viridis"]
_DOUBT_SHADES = matplotlib.colormaps["magma"]
_MOST_PICTURED = 12  # Classes, the largest first.


def class_section(content: ReportContent) -> Variables:
    """Draw the scene, the map, the confidence and the errors, as far as the content has them.

    A scene costs more to read than its map, so it may be shown in a closer view. The map is then
    drawn in both.
    """
    class_map, prediction = content.maps[0]
    assessment = content.assessment if isinstance(content.assessment, Accuracy) else None
    wide = sheet_of_maps(content.maps)
    (codes,) = wide.map_bands()
    legend = prediction.model.legend if prediction else _legend_of_map(class_map, codes, assessment)
    whole_map = previews.in_classes(codes, legend)

    pictures = {}
    if prediction:
        close = sheet_of_scenes(wide)
        title, picture = close.scene_in_colour()
        pictures[title] = picture
        close_codes = codes if close is wide else close.map_bands()[0]
        pictures[close.titled("Map")] = previews.in_classes(close_codes, legend)
        pictures[_CONFIDENCE_TITLE] = _SHADES(close.predicted(CONFIDENCE)[0])
    pictures[wide.titled("Map")] = whole_map
    if assessment and assessment._tested:
        tested, right, scenes = assessment._tested
        places = np.full((2, len(tested)), np.nan)
        for top, grid in scenes if class_map.grid.crs else scenes[:1]:
            own = grid.window.holds(tested.rows - top, tested.cols)
            places[:, own] = wide.at(tested.rows[own] - top + 0.5, tested.cols[own] + 0.5, grid)
        title = wide.titled("Tested pixels: right in blue, wrong in red")
        pictures[title] = _picture_of_errors(whole_map, places, right)
    urls = {title: _picture_url(picture) for title, picture in pictures.items()}
    if assessment and assessment.suspects and (class_map.grid.crs or len(content.maps) == 1):
        x, y = np.array([(suspect["x"], suspect["y"]) for suspect in assessment.suspects]).T
        title = wide.titled("Labels that look wrong, by their numbers below")
        urls[title] = _suspects_url(whole_map, wide.at(y, x, Grid(1, 1, crs=class_map.grid.crs)))
    return {
        "pictures": urls,
        "colour_bars": {_CONFIDENCE_TITLE: (0, _css_gradient(_SHADES), 1)},
        "legend": legend,
    }


def _suspects_url(map_picture: np.ndarray, places: np.ndarray) -> str:
    """Draw a numbered ring round each suspect that has a row and a column in the picture."""
    height, width, _ = map_picture.shape
    inches = _SUSPECTS_INCHES / max(height, width)
    figure = Figure(figsize=(max(width * inches, 1), max(height * inches, 1)), dpi=120)
    ax = figure.add_axes((0, 0, 1, 1))
    ax.set_axis_off()
    ax.imshow(map_picture, extent=(0, width, height, 0), interpolation="nearest")
    ax.autoscale(False)
    outline = [matplotlib.patheffects.withStroke(linewidth=4.5, foreground="black")]
    ring: dict[str, Any] = {"markersize": 18, "markeredgewidth": 2, "fillstyle": "none"}
    text: dict[str, Any] = {"ha": "center", "va": "center", "size": 14, "weight": "bold"}
    text |= {"textcoords": "offset points", "color": "white", "path_effects": outline}
    for number, (row, col) in enumerate(places.T, 1):
        if np.isfinite(row):
            ax.plot(col, row, "wo", path_effects=outline, **ring)
            towards_centre = -1 if col > width / 2 else 1
            ax.annotate(str(number), (col, row), (22 * towards_centre, 0), **text)
    return data_url(lambda file: figure.savefig(file, format="png"))


def _legend_of_map(class_map: Scene, codes: np.ndarray, assessment: Accuracy | None) -> Legend:
    """Return the assessed classes, with any of the map's that no reference met."""
    assessed = Legend.from_json(assessment.classes if assessment else [])
    of_map = previews.legend_of_map(class_map, codes)
    return Legend.of(
        {*of_map.codes, *assessed.codes},
        names=of_map.names_by_code | assessed.names_by_code,
        colours=of_map.colours_by_code | assessed.colours_by_code,
    )


def _picture_of_errors(
    map_picture: np.ndarray, places: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """Draw a dot for each tested pixel on a pale copy of the map, with the wrong ones on top."""
    picture = map_picture.copy()
    grey = map_picture[..., :3].mean(axis=2, keepdims=True)
    picture[..., :3] = _PALE_BLACK + _PALE_CONTRAST * grey
    height, width, _ = picture.shape
    radius = max(height, width) // _SIDE_PER_DOT_RADIUS
    for chosen, colour in ((right, _RIGHT_COLOUR), (~right, _WRONG_COLOUR)):
        rows, cols = places[:, chosen & np.isfinite(places[0])].astype(int)
        for down, across in itertools.product(range(-radius, radius + 1), repeat=2):
            y = np.clip(rows + down, 0, height - 1)
            x = np.clip(cols + across, 0, width - 1)
            picture[y, x] = previews.rgba(colour)
    return picture


def _sheets(content: ReportContent) -> tuple[Sheet, Sheet, dict[str, np.ndarray]]:
    """Return the sheet of the maps, that of any scenes, and the picture of those."""
    wide = sheet_of_maps(content.maps)
    close = sheet_of_scenes(wide)
    title, picture = close.scene_in_colour() if content.maps[0].prediction else ("", np.zeros(0))
    return wide, close, {close.titled(title): picture} if title else {}


def fraction_section(content: ReportContent) -> Variables:
    """Draw the scene, the classes' colours blended by their shares, and each class by itself."""
    legend = legend_of_bands(content.maps[0].raster)
    wide, _, pictures = _sheets(content)
    fractions = wide.map_bands()
    title = wide.titled("Classes' colours, blended by their shares")
    pictures[title] = previews.blended(fractions, legend)
    largest = np.sort(np.argsort(-np.nansum(fractions, axis=(1, 2)))[:_MOST_PICTURED])
    by_class = {f"Share of {legend.names[index]}": _SHADES(fractions[index]) for index in largest}
    return {
        "pictures": {title: _picture_url(one) for title, one in (pictures | by_class).items()},
        "colour_bars": dict.fromkeys(by_class, (0, _css_gradient(_SHADES), 1)),
        "legend": legend,
    }


def fraction_errors_section(errors: FractionAccuracy) -> Variables:
    true, mapped = errors._plotted
    legend = Legend.from_json(errors.classes)
    plots = {
        name: plot_url(partial(mapped_against_true, true=true[:, index], mapped=mapped[:, index]))
        for index, name in enumerate(legend.names[:_MOST_PICTURED])
    }
    return {"errors": errors, "scatter_plots": plots}


def quantity_section(content: ReportContent) -> Variables:
    """Draw the scene, and each quantity with its uncertainty."""
    raster, prediction = content.maps[0]
    wide, close, pictures = _sheets(content)
    bands, deviations = wide.map_bands(), close.predicted(UNCERTAINTY) if prediction else ()
    bars = {}
    for index, name in enumerate(legend_of_bands(raster).names[:_MOST_PICTURED]):
        shown = {wide.titled(name): (bands[index], _SHADES)}
        if len(deviations):
            shown[close.titled(f"Standard deviation of {name}")] = deviations[index], _DOUBT_SHADES
        for title, (values, shades) in shown.items():
            low, high = previews.ramp_of(values)
            pictures[title] = shades((values - low) / (high - low))
            bars[title] = low, _css_gradient(shades), high
    return {"pictures": {k: _picture_url(one) for k, one in pictures.items()}, "colour_bars": bars}


def quantity_errors_section(errors: QuantityAccuracy) -> Variables:
    plots = {
        entry["name"]: plot_url(partial(mapped_against_measured, true=true, mapped=mapped))
        for entry, true, mapped in zip(
            errors.quantities[:_MOST_PICTURED], *map(np.transpose, errors._plotted), strict=False
        )
    }
    return {"value_errors": errors, "scatter_plots": plots}


def _picture_url(rgba: np.ndarray) -> str:
    return data_url(lambda file: matplotlib.image.imsave(file, rgba.clip(0, 1), format="png"))


def _css_gradient(colours: Colormap) -> str:
    return ", ".join(map(to_hex, colours(np.linspace(0, 1, 9))))


def plot_url(draw: Callable[[Axes], object]) -> str:
    figure = Figure(figsize=(4.4, 3.2), dpi=170, layout="constrained")
    ax = figure.subplots()
    draw(ax)
    ax.spines[["top", "right"]].set_visible(False)
    return data_url(lambda file: figure.savefig(file, format="png"))


def data_url(save: Callable[[io.BytesIO], None]) -> str:
    """Return the PNG that `save` writes, as a URL that holds it."""
    file = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        save(file)
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()
