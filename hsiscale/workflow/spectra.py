"""`spectra`: the labelled pixels as a plot, a table or a library."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hsiscale import plots
from hsiscale.bands import Band
from hsiscale.errors import SettingsError, counted, listed, warn
from hsiscale.grid import apply_transform
from hsiscale.labels.spectra import LabelledSpectra, read_spectra
from hsiscale.labels.table import Labels
from hsiscale.legend import Legend
from hsiscale.libraries.reading import Library, is_library, read_library
from hsiscale.libraries.resampling import resampled
from hsiscale.options import Replacing
from hsiscale.scenes.combining.canvas import Canvas
from hsiscale.storage.claims import one_output
from hsiscale.storage.outputs import publish, unfinished
from hsiscale.storage.paths import PathLike, Paths, display_path, expand, suffix
from hsiscale.storage.versions import unchanged
from hsiscale.training.data.evidence import stratified
from hsiscale.workflow import JsonObject
from hsiscale.writers.vector_files import write_csv

_PLOT_SUFFIXES = (".png", ".svg")
_MOST_SPECTRA = 100_000


def labelled_spectra(canvas: Canvas, labels: Labels) -> LabelledSpectra:
    if len(labels) > _MOST_SPECTRA:
        warn(
            f"Of the {len(labels):,} labelled pixels, about {_MOST_SPECTRA:,} were taken at random."
        )
        chosen, _ = stratified(labels, _MOST_SPECTRA, seed=0)
        labels = labels[chosen]
    with unchanged(canvas.scene.versions):
        spectra = read_spectra(replace(canvas.scene, blanks_fill=True), labels)
    if lost := len(labels) - len(spectra.labels):
        warn(f"Left out {counted(lost, 'labelled pixel')} on nodata, or outside any mask.")
    return spectra


def save_spectra(
    spectra: LabelledSpectra,
    canvas: Canvas,
    output: PathLike,
    inputs: Sequence[str],
    replacing: Replacing,
) -> JsonObject:
    files = [*inputs, *canvas.scene.files]
    with one_output(output, (".csv", ".sli", *_PLOT_SUFFIXES), files, replacing) as destination:
        kind, path = suffix(destination), unfinished(destination)
        if kind in _PLOT_SUFFIXES:
            _plot(path, spectra.wavelengths, spectra)
        elif kind == ".csv":
            _write_table(path, spectra, canvas)
        else:
            path.write_bytes(spectra.values.astype("<f4").tobytes())
            path.with_suffix(".hdr").write_bytes(_envi_header(spectra).encode())
        publish(path, destination)
    return _summary(spectra, destination)


def plot_library(
    source: Library | Paths, fields: Sequence[str], output: PathLike, replacing: Replacing
) -> JsonObject:
    """Plot each class of a library, at the wavelengths of its first file."""
    if not (isinstance(source, Library) or all(map(is_library, expand(source)))):
        raise SettingsError("Give a scene its --labels. Only a spectral library needs none.")
    library = source if isinstance(source, Library) else read_library(source, fields)
    legend, codes = Legend.of_values(library.classes, library.name, library.names, library.colours)
    first, *others = library.parts
    centres = first.wavelengths
    count = first.values.shape[1]
    bands = [Band(wavelength=None if centres is None else centres[n]) for n in range(count)]
    further = [resampled(part, bands, first.file) for part in others]
    values = np.concatenate([first.values, *further])
    has_class = np.array([value is not None for value in library.classes])
    places = np.zeros(has_class.sum(), np.int32)
    labels = Labels(places, places, codes[has_class], legend)
    found = LabelledSpectra(labels, values[has_class], tuple(bands))
    with one_output(output, _PLOT_SUFFIXES, library.files, replacing) as destination:
        _plot(unfinished(destination), centres, found)
        publish(unfinished(destination), destination)
    return _summary(found, destination)


def _summary(spectra: LabelledSpectra, destination: str) -> JsonObject:
    counts = zip(spectra.labels.legend.to_json(), spectra.labels.counts.tolist(), strict=True)
    classes = [entry | {"spectra": count} for entry, count in counts]
    return {"output": display_path(destination), "classes": classes}


def _plot(path: Path, wavelengths: np.ndarray | None, spectra: LabelledSpectra) -> None:
    figure = plots.spectra_figure(wavelengths, spectra.spreads(), spectra.labels.legend)
    with warnings.catch_warnings(action="ignore"):  # About letters that the font lacks.
        figure.savefig(path)


def coordinates_of(labels: Labels, canvas: Canvas) -> np.ndarray:
    """Return (2, labels): the x and y of each pixel's centre, in its own scene."""
    coordinates = np.zeros((2, len(labels)))
    for top, grid in canvas.places:
        from_top = labels.rows >= top
        centres = labels.cols[from_top] + 0.5, labels.rows[from_top] - top + 0.5
        coordinates[:, from_top] = apply_transform(grid.transform, *centres)
    return coordinates


def _write_table(path: Path, spectra: LabelledSpectra, canvas: Canvas) -> None:
    titles = spectra.band_names
    if spectra.wavelengths is not None:
        titles = [f"{centre:.7g} nm" for centre in spectra.wavelengths]
    places = coordinates_of(spectra.labels, canvas).T.tolist()
    rows = (
        [name, *place, *(None if np.isnan(value) else value for value in values)]
        for name, place, values in zip(spectra.class_names, places, spectra.values, strict=True)
    )
    write_csv(path, ["class", "x", "y", *titles], rows)


def _envi_header(spectra: LabelledSpectra) -> str:
    """Each spectrum is named by its class."""
    legend = spectra.labels.legend
    plain = {name: re.sub(r"[,;{}]", "_", name) for name in legend.names}
    if changed := [f"{old} is now {new}" for old, new in plain.items() if old != new]:
        warn(f"ENVI's names cannot hold commas or braces, so {listed(changed)}. A .csv keeps them.")
    count, bands = spectra.values.shape
    lists: dict[str, list[object]] = {
        "spectra names": [plain[name] for name in spectra.class_names],
        "bbl": [int(band.good) for band in spectra.bands],
    }
    lines = ["ENVI", "file type = ENVI Spectral Library", f"samples = {bands}", f"lines = {count}"]
    lines += [
        "bands = 1",
        "header offset = 0",
        "data type = 4",
        "interleave = bsq",
        "byte order = 0",
    ]
    if spectra.wavelengths is None:
        lists["band names"] = [re.sub(r"[,;{}]", "_", name) for name in spectra.band_names]
    else:
        lines.append("wavelength units = Nanometers")
        lists["wavelength"] = spectra.wavelengths.tolist()
        if all(band.fwhm for band in spectra.bands):
            lists["fwhm"] = [band.fwhm for band in spectra.bands]
    for key, values in lists.items():  # GDAL reads no line of over 10,000 characters.
        lines.append(f"{key} = {{\n " + ",\n ".join(map(str, values)) + "}")
    return "\n".join(lines) + "\n"
