"""The spectra of labelled pixels."""

import json

import xarray as xr

from hsiscale.api.cubes import as_scene
from hsiscale.api.labels import LabelSource, Names, aligned_with_cube, as_labels, label_options
from hsiscale.api.progress import with_progress
from hsiscale.api.provenance import files_behind
from hsiscale.options import Replacing
from hsiscale.scenes.combining.canvas import training_canvas
from hsiscale.storage.paths import PathLike
from hsiscale.workflow.spectra import coordinates_of, labelled_spectra, save_spectra


@with_progress()
def spectra(
    cube: xr.DataArray,
    labels: LabelSource,
    path: PathLike | None = None,
    *,
    field: Names = None,
    overwrite: bool = False,
) -> xr.DataArray:
    """Return the labelled pixels' spectra, and plot or export them as `hsiscale spectra` does.

    Parameters
    ----------
    cube : xarray.DataArray
        The scene.
    labels : array, GeoDataFrame, path or list of paths
        In any form that a classifier's `fit` takes.
    path : path, optional
        A plot to write, `.png` or `.svg`; or a table or a library, `.csv` or `.sli`.
    field : str, optional
        The attribute that holds the class.
    overwrite : bool
        Whether to replace an earlier output.

    Returns
    -------
    xarray.DataArray
        (spectrum, band), with `class_name`, `x`, `y` and any `wavelength`. `fit` takes it as a
        library.

    Examples
    --------
    >>> cube = hsiscale.open_cube("scene.tif")
    >>> found = hsiscale.spectra(cube, "plots.gpkg", "spectra.png", field="class")
    >>> found.groupby("class_name").median().sizes["class_name"]
    4
    """
    canvas = training_canvas([as_scene(cube)])
    own = as_labels(aligned_with_cube(labels, cube), canvas.scene.grid, label_options(field))
    found = labelled_spectra(canvas, own)
    if path is not None:
        inputs = [*files_behind(cube), *(file for origin in own.origins for file in origin.paths)]
        save_spectra(found, canvas, path, inputs, Replacing(overwrite=overwrite))
    x, y = coordinates_of(found.labels, canvas)
    by_spectrum = {"class_name": found.class_names, "x": x, "y": y}
    coords = {name: ("spectrum", values) for name, values in by_spectrum.items()}
    if found.wavelengths is not None:
        coords["wavelength"] = "band", found.wavelengths
    attrs = {"legend": json.dumps(own.legend.to_json())}
    return xr.DataArray(found.values, coords, ("spectrum", "band"), "library", attrs)
