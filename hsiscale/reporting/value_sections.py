"""The report's pictures of a map of cover fractions or of quantities, and of its errors."""

from functools import partial

import matplotlib
import numpy as np

from hsiscale.assessment.fractions import FractionAccuracy
from hsiscale.assessment.quantities import QuantityAccuracy
from hsiscale.legend import Legend
from hsiscale.plots import mapped_against_measured, mapped_against_true
from hsiscale.prediction.layers import UNCERTAINTY
from hsiscale.reporting import previews
from hsiscale.reporting.content import ReportContent, Variables
from hsiscale.reporting.images import css_gradient, picture_url, plot_url
from hsiscale.reporting.sheets import Sheet, sheet_of_maps, sheet_of_scenes
from hsiscale.scenes.maps import legend_of_bands

_SHADES = matplotlib.colormaps["viridis"]
_DOUBT_SHADES = matplotlib.colormaps["magma"]
_MOST_PICTURED = 12  # Classes, the largest first.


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
        "pictures": {title: picture_url(one) for title, one in (pictures | by_class).items()},
        "colour_bars": dict.fromkeys(by_class, (0, css_gradient(_SHADES), 1)),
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
            bars[title] = low, css_gradient(shades), high
    return {"pictures": {k: picture_url(one) for k, one in pictures.items()}, "colour_bars": bars}


def quantity_errors_section(errors: QuantityAccuracy) -> Variables:
    plots = {
        entry["name"]: plot_url(partial(mapped_against_measured, true=true, mapped=mapped))
        for entry, true, mapped in zip(
            errors.quantities[:_MOST_PICTURED], *map(np.transpose, errors._plotted), strict=False
        )
    }
    return {"value_errors": errors, "scatter_plots": plots}
