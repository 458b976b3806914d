"""Spectral libraries, and the spectra of labels, as DataArrays."""

import json
from typing import TypeAlias, cast

import numpy as np
import xarray as xr

from hsiscale.api.cubes import as_scene
from hsiscale.api.labels import (
    LabelsLike,
    Names,
    aligned_with_cube,
    are_paths,
    as_labels,
    label_options,
)
from hsiscale.api.lazy import files_behind, remember_files
from hsiscale.api.progress import with_progress
from hsiscale.errors import LabelError
from hsiscale.labels.fields import class_values
from hsiscale.legend import Legend, parse_legend
from hsiscale.libraries.reading import Library, read_library
from hsiscale.libraries.spectra import NAME_FIELD, Spectra, in_nanometres, measured
from hsiscale.options import Replacing
from hsiscale.scenes.combining.canvas import training_canvas
from hsiscale.storage.paths import PathLike, Paths
from hsiscale.workflow.spectra import coordinates_of, labelled_spectra, plot_library, save_spectra

LibrarySource: TypeAlias = xr.DataArray | Paths


def open_library(paths: Paths, field: Names = None) -> xr.DataArray:
    """Open labelled spectra, for `fit` to learn from beside other labels or in their place.

    Parameters
    ----------
    paths : path, pattern or list of those
        Files of spectra, or folders of them. Where there are several folders, each is a class.
    field : str or list of str, optional
        The attribute with the classes. Each file takes the first that it has. Without one, a
        spectrum's name is its class.

    Returns
    -------
    xarray.DataArray
        The values as (spectrum, band), with NaN where a spectrum has none. Its coordinates are
        `wavelength` in nanometres, and each spectrum's `name`, `class_name`, `file` and other
        fields. `fit` takes any selection of it, or an array of your own with `wavelength` and
        `class_name` or a trait.

    Examples
    --------
    >>> library = hsiscale.open_library("library.csv", field="class")
    >>> library.dims, sorted(set(library["class_name"].values.tolist()))
    (('spectrum', 'band'), ['crop', 'forest', 'town', 'water'])
    """
    library = read_library(paths, label_options(field).field, as_labels=False)
    parts = library.parts
    classes = [value for value in library.classes if value is not None]
    class_names = [None if v is None else library.names.get(v) or str(v) for v in library.classes]
    values, channels = _on_one_list(library)

    def of_each(by_part: list[object]) -> tuple[str, np.ndarray]:
        return "spectrum", np.repeat(by_part, list(map(len, parts)))  # type: ignore[arg-type]

    fields = dict.fromkeys(title for part in parts for title in part.columns if title)
    attributes = {
        title: [cell for part in parts for cell in part.columns.get(title, [None] * len(part))]
        for title in fields
        if title not in ("spectrum", "band")
    }
    array = xr.DataArray(
        values,
        dims=("spectrum", "band"),
        name="library",
        coords={
            **{k: ("spectrum", np.fromiter(cells, object)) for k, cells in attributes.items()},
            "name": ("spectrum", [name for part in parts for name in part.names]),
            "class_name": ("spectrum", np.array(class_names, object)),
            "file": of_each([part.file for part in parts]),
            "is_reflectance": of_each([part.is_reflectance for part in parts]),
            **channels,
        },
    )
    if library.names or library.colours:
        legend, _ = Legend.of_values(classes, library.name, library.names, library.colours)
        array.attrs["legend"] = json.dumps(legend.to_json())
    return remember_files(array, library.files)


def _on_one_list(library: Library) -> tuple[np.ndarray, dict[str, tuple[str, np.ndarray]]]:
    """Return the values on all the wavelengths that any part has, and those as coordinates."""
    first = library.parts[0]
    stated = [part.wavelengths for part in library.parts if part.wavelengths is not None]
    layouts = {
        (part.values.shape[1], np.asarray(part.wavelengths).tobytes(), *part.channel_names)
        for part in library.parts
    }
    if len(layouts) == 1:
        names = np.array(first.channel_names, object) if first.channel_names else None
        known = {"wavelength": first.wavelengths, "fwhm": first.widths, "band_name": names}
        coords = {name: ("band", values) for name, values in known.items() if values is not None}
        return np.concatenate([part.values for part in library.parts]), coords
    if len(stated) < len(library.parts):
        raise LabelError(f"Only some spectra of {library.name} have wavelengths. Open those alone.")
    wavelengths = np.unique(np.concatenate(stated))
    blocks = [np.full((len(part), len(wavelengths)), np.nan, np.float32) for part in library.parts]
    for block, part, centres in zip(blocks, library.parts, stated, strict=True):
        block[:, np.searchsorted(wavelengths, centres)] = part.values
    return np.concatenate(blocks), {"wavelength": ("band", wavelengths)}


def is_library_array(source: object) -> bool:
    return isinstance(source, xr.DataArray) and "spectrum" in source.dims


def as_library(source: LibrarySource, fields: tuple[str, ...], has_classes: bool = True) -> Library:
    if are_paths(source):
        return read_library(cast(Paths, source), fields if has_classes else (), has_classes)
    coords = source.coords if isinstance(source, xr.DataArray) and source.ndim == 2 else ()
    field = next((name for name in (*fields, "class_name") if name in coords), None)
    if not (
        isinstance(source, xr.DataArray) and is_library_array(source) and field and source.size
    ):
        raise LabelError(
            "A library must be files, or one DataArray of (spectrum, band) with a class_name or "
            "the --field for each spectrum. See open_library."
        )
    source = source.transpose("spectrum", ...)
    count = len(source)

    def coordinate(name: str, otherwise: object) -> np.ndarray:
        return np.broadcast_to(np.asarray(source.coords.get(name, otherwise)), count)

    files, is_reflectance = coordinate("file", "the library"), coordinate("is_reflectance", False)
    names = coordinate("name", source[field])
    values = measured(source.values)
    columns = {str(k): v.values for k, v in source.coords.items() if v.dims == ("spectrum",)}
    wavelengths = widths = None
    if "wavelength" in source.coords:
        stated = source["wavelength"]
        wavelengths = in_nanometres(stated.values, stated.attrs.get("units"), "The library")
        if "fwhm" in source.coords:
            widths = source["fwhm"].values * wavelengths / stated.values
    parts = []
    for run in np.split(np.arange(count), np.flatnonzero(files[1:] != files[:-1]) + 1):
        # The channels that only other files have are none of this one's.
        kept = ~np.isnan(values[run]).all(axis=0) | (wavelengths is None or len(run) == count)
        parts.append(
            Spectra(
                file=str(files[run[0]]),
                values=values[run][:, kept],
                wavelengths=None if wavelengths is None else wavelengths[kept],
                columns={k: v[run].tolist() for k, v in (columns | {NAME_FIELD: names}).items()},
                widths=None if widths is None else widths[kept],
                is_reflectance=bool(is_reflectance[run[0]]),
                channel_names=np.ravel(source.coords.get("band_name", [])).tolist(),
            )
        )
    known_names, colours = parse_legend(source.attrs.get("legend"))
    code_of = {name: code for code, name in known_names.items()}
    classes = [code_of.get(str(v), v) for v in class_values(coordinate(field, None).tolist())]
    return Library(
        name="the library",
        parts=parts,
        classes=classes,
        names=dict(known_names.items()),
        colours=dict(colours.items()),
        files=tuple(files_behind(source)),
    )


@with_progress()
def spectra(
    cube: xr.DataArray,
    labels: LabelsLike | None = None,
    path: PathLike | None = None,
    *,
    field: Names = None,
    overwrite: bool = False,
) -> xr.DataArray:
    """Return the labelled pixels' spectra, and plot or export them as `hsiscale spectra` does.

    Parameters
    ----------
    cube : xarray.DataArray
        The scene; or a library from `open_library`, which needs no labels and can be plotted.
    labels : array, GeoDataFrame, path or list of paths, optional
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
    if labels is None:
        library = as_library(cube, label_options(field).field)
        if path is not None:
            plot_library(library, (), path, Replacing(overwrite=overwrite))
        return cube
    canvas = training_canvas([as_scene(cube)])
    scene_labels = as_labels(
        aligned_with_cube(labels, cube), canvas.scene.grid, label_options(field)
    )
    found = labelled_spectra(canvas, scene_labels)
    if path is not None:
        label_files = [file for origin in scene_labels.origins for file in origin.paths]
        inputs = [*files_behind(cube), *label_files]
        save_spectra(found, canvas, path, inputs, Replacing(overwrite=overwrite))
    x, y = coordinates_of(found.labels, canvas)
    by_spectrum = {"class_name": found.class_names, "x": x, "y": y}
    coords = {name: ("spectrum", values) for name, values in by_spectrum.items()}
    if found.wavelengths is not None:
        coords["wavelength"] = "band", found.wavelengths
    else:
        coords["band_name"] = "band", found.band_names
    attrs = {"legend": json.dumps(scene_labels.legend.to_json())}
    return xr.DataArray(found.values, coords, ("spectrum", "band"), "library", attrs)
