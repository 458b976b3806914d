"""Looking at things: a map's plot, a report, and a description."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from hsiscale import plots
from hsiscale.api.class_maps import MapSource, open_map, scene_if_one
from hsiscale.api.cubes import Cube, as_scene
from hsiscale.api.estimator_base import Estimator
from hsiscale.api.progress import with_progress
from hsiscale.api.results import Assessment, FractionAssessment, QuantityAssessment
from hsiscale.errors import SettingsError, warn
from hsiscale.legend import Legend
from hsiscale.options import Replacing, SceneOptions
from hsiscale.reporting import previews
from hsiscale.reporting.content import REPORT_SUFFIXES, ReportContent, ShownMap
from hsiscale.storage.claims import one_output
from hsiscale.storage.paths import PathLike, Paths
from hsiscale.targets import Assessed, target_of_map
from hsiscale.workflow import reports
from hsiscale.workflow.describing import describe_files, describe_sampled
from hsiscale.workflow.first_look import small_pictures, surveyed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PICTURES = ("colour", "infrared", "components")


def plot_map(classes: MapSource, ax: "Axes | None" = None, *, picture: str = "colour") -> "Axes":
    """Draw a map with its legend, or a scene's picture, in the coordinates of its CRS.

    A large map is thinned to about 700 pixels a side. A GeoTIFF from `write_map` is drawn whole
    from its overviews, whatever its size. Of a lazy array that would take long to compute, only
    the middle is drawn, with a warning.

    Parameters
    ----------
    classes : xarray.DataArray, numpy.ndarray or path
        A prediction, labels, a cube, or a file. Fractions blend their classes' colours, and the
        first quantity gets a colour bar.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.
    picture : {"colour", "infrared", "components"}
        Of a scene: in true colour, in infrared, or by its least noisy components.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = hsiscale.plot_map("map.tif")
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['crop', 'forest', 'town', 'water']
    >>> ax.figure.savefig("map.png")
    """
    if picture not in _PICTURES:
        raise SettingsError(f"picture must be one of {', '.join(_PICTURES)}, not {picture!r}.")
    if scene := scene_if_one(classes):
        view, pictures = small_pictures(surveyed(scene))
        title, rgba = pictures[_PICTURES.index(picture)]
        ax = plots.class_map(plots.axes(ax), rgba, Legend.of(()), scene.grid, view)
        ax.set_title(previews.titled(title, view, scene), fontsize="medium")
        return ax
    given = open_map(classes)
    raster = given.raster
    view = previews.view_of_map(raster, given.prediction)
    ax = target_of_map(raster).draw(plots.axes(ax), raster, view)
    if view != raster.grid.window:
        part = f"rows {view.top:,} to {view.bottom:,}, columns {view.left:,} to {view.right:,}"
        ax.set_title(f"Part of the map: {part}", fontsize="medium")
        warn(
            f"The map is too large to draw quickly, so only {part} are shown. To see all of it, "
            "write it to a GeoTIFF with write_map, and plot that file."
        )
    return ax


@with_progress()
def write_report(
    path: PathLike,
    *,
    classes: MapSource | None = None,
    assessment: Assessment | FractionAssessment | QuantityAssessment | None = None,
    model: Estimator | None = None,
    title: str = "Classification report",
    overwrite: bool = False,
) -> None:
    """Write one HTML page that needs no other file, as the commands' `--report` does.

    Parameters
    ----------
    path : path
        The page, which ends in `.html`.
    classes : xarray.DataArray or path, optional
        A map to show. The result of `predict` brings its scene, confidence and model with it.
    assessment : Assessment, FractionAssessment or QuantityAssessment, optional
        From `assess` or `estimate`.
    model : Rank1FNN, Rank1Logistic, Rank1Unmixer or Rank1Regressor, optional
        A trained estimator, whose settings and bands to show.
    title : str
        The page's heading.
    overwrite : bool
        Whether to replace a file at `path`.

    Examples
    --------
    >>> classes = hsiscale.load_model("model.npz").predict(hsiscale.open_cube("scene.tif"))
    >>> accuracy = hsiscale.assess(classes, "reference.gpkg", field="class")
    >>> hsiscale.write_report("report.html", classes=classes, assessment=accuracy)
    """
    if classes is None and assessment is None and model is None:
        raise SettingsError("A report needs something to show. Give classes, assessment or model.")
    if not isinstance(assessment, Assessed | None):
        raise SettingsError("assessment must be the result of assess or estimate.")
    if not isinstance(model, Estimator | None):
        raise SettingsError("model must be a trained classifier. For a file, call load_model.")
    content = ReportContent(title=title, assessment=assessment)
    inputs: list[str] = []
    if classes is not None:
        given = open_map(classes)
        raster, prediction = given.raster, given.prediction
        inputs += raster.files
        own_model = prediction.model if prediction else None
        content = replace(content, maps=[ShownMap(raster, prediction)], model=own_model)
    if model is not None:
        spectra = model._fit.spectra() if model._fit else None  # A loaded model has none.
        content = replace(content, model=model._model, spectra=spectra)
        inputs += model._training_files
    with one_output(path, REPORT_SUFFIXES, inputs, Replacing(overwrite=overwrite)) as destination:
        reports.write_report(destination, content)


def describe(source: Cube | Paths) -> dict[str, Any]:
    """Describe a scene, a map, a library or a model's file, as `hsiscale info --json` does.

    Parameters
    ----------
    source : path, list of paths, or cube
        For files that need options, such as a variable's name, give the result of `open_cube`.

    Returns
    -------
    dict
        Of a scene or a map: `width`, `height`, `bands`, `dtype`, `nodata`, `crs`, `transform`,
        `wavelengths`, `bad_bands`, `classes` and more. Scenes on different grids are listed under
        `scenes`. Of a model: what its own `describe` returns, and `wavelengths`.

    Examples
    --------
    >>> scene = hsiscale.describe("scene.tif")
    >>> scene["width"], scene["height"], scene["bands"]
    (72, 60, 24)
    >>> [entry["name"] for entry in hsiscale.describe("map.tif")["classes"]]
    ['crop', 'forest', 'town', 'water']
    """
    if isinstance(source, xr.DataArray | xr.Dataset | np.ndarray):
        return describe_sampled(as_scene(source))
    return describe_files(source, SceneOptions())
