"""The report's pictures of the scene, the map, its confidence and its errors."""

import itertools
from collections.abc import Mapping, Sequence
from functools import partial

import matplotlib
import matplotlib.patheffects
import numpy as np
from matplotlib.figure import Figure

from hsiscale.assessment.areas import uniform_hectares
from hsiscale.assessment.result import Accuracy, Suspect
from hsiscale.assessment.scanning import class_sizes
from hsiscale.grid import Grid, Window, apply_transform
from hsiscale.labels.table import Labels
from hsiscale.legend import Legend
from hsiscale.prediction.layers import CONFIDENCE
from hsiscale.reporting import previews
from hsiscale.reporting.content import ReportContent, Variables
from hsiscale.reporting.images import css_gradient, data_url, picture_url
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
    class_map = content.class_map
    prediction = content.prediction
    assessment = content.assessment if isinstance(content.assessment, Accuracy) else None
    assert class_map is not None
    wide = previews.view_of_map(class_map, prediction)
    close = previews.view_of_scene(prediction) if prediction else wide
    codes = {view: previews.preview_of_map(class_map, view) for view in {close, wide}}
    if prediction:
        legend = prediction.model.legend
    else:
        legend = _legend_of_map(class_map, codes[wide], assessment)
    maps = {view: previews.in_classes(values, legend) for view, values in codes.items()}

    titled = partial(previews.titled, raster=class_map)

    pictures = {}
    if prediction:
        title, picture = previews.scene_in_colour(prediction, close)
        pictures[title] = picture
        pictures[titled("Map", close)] = maps[close]
        pictures[_CONFIDENCE_TITLE] = _CONFIDENCE_COLOURS(
            previews.predicted(prediction, close, CONFIDENCE)[0]
        )
    pictures[titled("Map", wide)] = maps[wide]
    if assessment and assessment._tested:
        tested, right, grid = assessment._tested
        place = grid.locate(class_map.grid) or class_map.grid.window  # The map may be cropped.
        title = titled("Tested pixels: right in blue, wrong in red", wide)
        pictures[title] = _picture_of_errors(
            maps[wide], wide.moved(place.top, place.left), tested, right
        )
    urls = {title: picture_url(picture) for title, picture in pictures.items()}
    if assessment and assessment.suspects:
        title = titled("Labels that look wrong, by their numbers below", wide)
        urls[title] = _suspects_url(maps[wide], wide, class_map.grid, assessment.suspects)
    return {
        "pictures": urls,
        "colour_bars": {_CONFIDENCE_TITLE: (0, css_gradient(_CONFIDENCE_COLOURS), 1)},
        "legend": legend,
        "hectares": _hectares(class_map, content.pixel_counts),
    }


def _hectares(class_map: Scene, pixel_counts: Mapping[int, int] | None) -> dict[int, float]:
    """Return each class's area by its code, if the map has a place on the Earth."""
    grid = class_map.grid
    if not (pixel_counts and grid.crs and grid.georeferenced):
        return {}
    if uniform := uniform_hectares(grid):
        return {code: count * uniform for code, count in pixel_counts.items()}
    measured = class_sizes(class_map).hectares
    return {code: float(measured[code]) for code in pixel_counts}


def _suspects_url(
    map_picture: np.ndarray, view: Window, grid: Grid, suspects: Sequence[Suspect]
) -> str:
    """Draw a numbered ring round each suspect that lies in the view."""
    height, width = view.shape
    inches = _SUSPECTS_INCHES / max(height, width)
    figure = Figure(figsize=(max(width * inches, 1), max(height * inches, 1)), dpi=120)
    ax = figure.add_axes((0, 0, 1, 1))
    ax.set_axis_off()
    ax.imshow(
        map_picture, extent=(view.left, view.right, view.bottom, view.top), interpolation="nearest"
    )
    outline = [matplotlib.patheffects.withStroke(linewidth=4.5, foreground="black")]
    for number, suspect in enumerate(suspects, 1):
        col, row = apply_transform(~grid.transform, suspect["x"], suspect["y"])
        if view.top <= row < view.bottom and view.left <= col < view.right:
            ax.plot(
                col,
                row,
                "wo",
                markersize=18,
                markeredgewidth=2,
                fillstyle="none",
                path_effects=outline,
                scalex=False,
                scaley=False,
            )
            towards_centre = -1 if col > (view.left + view.right) / 2 else 1
            ax.annotate(
                str(number),
                (col, row),
                (22 * towards_centre, 0),
                textcoords="offset points",
                ha="center",
                va="center",
                color="white",
                size=14,
                weight="bold",
                path_effects=outline,
            )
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
