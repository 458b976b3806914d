"""The report's pictures of the scene, the map, its confidence and its errors."""

import itertools
from typing import Any

import matplotlib
import matplotlib.patheffects
import numpy as np
from matplotlib.figure import Figure

from hsiscale.assessment.result import Accuracy
from hsiscale.grid import Grid
from hsiscale.legend import Legend
from hsiscale.prediction.layers import CONFIDENCE
from hsiscale.reporting import previews
from hsiscale.reporting.content import ReportContent, Variables
from hsiscale.reporting.images import css_gradient, data_url, picture_url
from hsiscale.reporting.sheets import sheet_of_maps, sheet_of_scenes
from hsiscale.scenes.scene import Scene

_CONFIDENCE_TITLE = "Confidence"
_CONFIDENCE_COLOURS = matplotlib.colormaps["viridis"]
_SUSPECTS_INCHES = 6
_RIGHT_COLOUR = "#2f6fb3"
_WRONG_COLOUR = "#e8431f"
_PALE_BLACK = 0.78  # The grey that black becomes, in the map under the dots.
_PALE_CONTRAST = 0.2
_SIDE_PER_DOT_RADIUS = 300


def map_section(content: ReportContent) -> Variables:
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
        if close is not wide:
            pictures[close.titled("Map")] = previews.in_classes(close.map_bands()[0], legend)
        else:
            pictures[wide.titled("Map")] = whole_map
        pictures[_CONFIDENCE_TITLE] = _CONFIDENCE_COLOURS(close.predicted(CONFIDENCE)[0])
    pictures[wide.titled("Map")] = whole_map
    if assessment and assessment._tested:
        tested, right, scenes = assessment._tested
        places = np.full((2, len(tested)), np.nan)
        for top, grid in scenes if class_map.grid.crs else scenes[:1]:
            own = grid.window.holds(tested.rows - top, tested.cols)
            places[:, own] = wide.at(tested.rows[own] - top + 0.5, tested.cols[own] + 0.5, grid)
        title = wide.titled("Tested pixels: right in blue, wrong in red")
        pictures[title] = _picture_of_errors(whole_map, places, right)
    urls = {title: picture_url(picture) for title, picture in pictures.items()}
    if assessment and assessment.suspects and (class_map.grid.crs or len(content.maps) == 1):
        x, y = np.array([(suspect["x"], suspect["y"]) for suspect in assessment.suspects]).T
        title = wide.titled("Labels that look wrong, by their numbers below")
        urls[title] = _suspects_url(whole_map, wide.at(y, x, Grid(1, 1, crs=class_map.grid.crs)))
    return {
        "pictures": urls,
        "colour_bars": {_CONFIDENCE_TITLE: (0, css_gradient(_CONFIDENCE_COLOURS), 1)},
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
