"""The report's pictures of a map of cover fractions, and of its errors."""

from functools import partial

import matplotlib
import numpy as np

from hsiscale.assessment.fractions import FractionAccuracy
from hsiscale.assessment.scanning import hectares_by_class
from hsiscale.legend import Legend
from hsiscale.plots import mapped_against_true
from hsiscale.reporting import previews
from hsiscale.reporting.content import ReportContent, Variables
from hsiscale.reporting.images import css_gradient, picture_url, plot_url
from hsiscale.scenes.maps import legend_of_bands

_SHADES = matplotlib.colormaps["viridis"]
_MOST_PICTURED = 12  # Classes, the largest first.


def fraction_section(content: ReportContent) -> Variables:
    """Draw the scene, the classes' colours blended by their shares, and each class by itself."""
    raster, prediction = content.class_map, content.prediction
    assert raster is not None
    legend = legend_of_bands(raster)
    view = previews.view_of_scene(prediction) if prediction else previews.view_of_map(raster, None)
    fractions = previews.preview_of_fractions(raster, view)
    pictures = {}
    if prediction:
        title, picture = previews.scene_in_colour(prediction, view)
        pictures[title] = picture
    title = previews.titled("Classes' colours, blended by their shares", view, raster)
    pictures[title] = previews.blended(fractions, legend)
    largest = np.sort(np.argsort(-np.nansum(fractions, axis=(1, 2)))[:_MOST_PICTURED])
    by_class = {f"Share of {legend.names[index]}": _SHADES(fractions[index]) for index in largest}
    hectares = hectares_by_class(raster, legend) if content.pixel_counts else None
    return {
        "pictures": {title: picture_url(one) for title, one in (pictures | by_class).items()},
        "colour_bars": dict.fromkeys(by_class, css_gradient(_SHADES)),
        "legend": legend,
        "hectares": {} if hectares is None else dict(zip(legend.codes, hectares, strict=True)),
    }


def errors_section(errors: FractionAccuracy) -> Variables:
    true, mapped = errors._plotted
    legend = Legend.from_json(errors.classes)
    plots = {
        name: plot_url(partial(mapped_against_true, true=true[:, index], mapped=mapped[:, index]))
        for index, name in enumerate(legend.names[:_MOST_PICTURED])
    }
    return {"errors": errors, "scatter_plots": plots}
