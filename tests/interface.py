"""Everything that programs can depend on, as lists of plain names."""

import dataclasses
import inspect
import json
from pathlib import Path

import numpy as np
import rasterio
import typer.main
import xarray as xr

import hsiscale
from hsiscale.cli.commands import app
from tests.samples import QUICK, TRANSFORM, read, run, run_json, write_tif

# Run in this order, in a folder with the fixtures `files` and `town_files`.
JSON_COMMANDS = {
    "classify": f"classify scene.tif --labels labels.tif -o map.tif --confidence c.tif {QUICK}",
    "train": f"train scene.tif --labels labels.tif -o trained.npz {QUICK}",
    "predict": "predict scene.tif --model model.npz -o predicted.tif",
    "assess": "assess map.tif --labels labels.tif --design stratified --force",
    "sample": "sample map.tif -o points.gpkg",
    "explain": "explain model.npz --select 3",
    "info of a scene": "info scene.tif",
    "info of a model": "info model.npz",
    "convert": "convert scene.tif -o cube.zarr",
    "demo": "demo",
    "info of two grids": "info scene.tif coarse.tif",
    "info of a map": "info map.tif",
    "qgis-plugin": "qgis-plugin",
    "compile": "compile",
    "spectra": "spectra scene.tif --labels labels.tif -o spectra.csv",
    "finish": "finish map.tif --min-area 4px -o final.gpkg",
    "zonal": "zonal map.tif --zones final.gpkg -o zones.csv",
    "unmix": "unmix town.tif --labels survey.gpkg -o fractions.tif",
    "assess of fractions": "assess fractions.tif --labels survey.gpkg --force",
    "info of a library": "info library.csv",
}


def command_options():
    """Such as "classify --output"."""
    found = []
    for name, command in typer.main.get_command(app).commands.items():
        for parameter in [] if command.hidden else command.params:
            flags = [*parameter.opts, *parameter.secondary_opts]
            for flag in (flag for flag in flags if flag.startswith("-")):
                found.append(f"{name} {flag}")
                found.append(f"{name} {flag} takes {_values_taken(parameter)}")
                if not parameter.required:
                    found.append(f"{name} {flag} is optional")
    return sorted(found)


def _values_taken(option):
    if option.is_flag:
        return "no value"
    return "several values" if option.multiple else "one value"


def python_names():
    """Such as "Rank1FNN.fit", "Rank1FNN.fit(labels)" and, for a position, "Rank1FNN.fit(2: labels)"."""
    found = []
    for name in hsiscale.__all__:
        value = getattr(hsiscale, name)
        found += [name, *_parameters(name, value)]
        if inspect.isclass(value) and not issubclass(value, BaseException):
            fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
            for member in {*dir(value), *(field.name for field in fields)}:
                if not member.startswith("_"):
                    path = f"{name}.{member}"
                    found += [path, *_parameters(path, getattr(value, member, None))]
    return sorted(found)


def _parameters(path, value):
    is_estimator = inspect.isclass(value) and hasattr(value, "fit")
    if not (inspect.isfunction(value) or is_estimator):
        return []
    found = []
    for position, parameter in enumerate(inspect.signature(value).parameters.values()):
        found.append(f"{path}({parameter.name})")
        if parameter.default is not parameter.empty:
            found.append(f"{path}({parameter.name}={parameter.default!r})")
        if parameter.kind == parameter.POSITIONAL_OR_KEYWORD:
            found.append(f"{path}({position}: {parameter.name})")
    return found


def json_fields():
    """Such as "classify: maps.classes.pixels"."""
    found = set()
    write_tif("coarse.tif", read("scene.tif"), transform=TRANSFORM @ rasterio.Affine.scale(3))
    labels = read("labels.tif")
    labels[4:8, 4:8] = 3  # In a field of class 1, so that there is a suspect to describe.
    write_tif("labels.tif", labels)
    for title, line in JSON_COMMANDS.items():
        found |= {f"{title}: {path}" for path in _field_paths(run_json(line))}
    Path("broken.tif").touch()
    batch = run_json("predict scene.tif broken.tif --model model.npz -o {name}-map.tif", code=2)
    found |= {f"batch: {path}" for path in _field_paths(batch)}
    events = run("predict scene.tif --model model.npz -o watched.tif --progress json").stderr
    found |= {f"progress: {key}" for line in events.splitlines() for key in json.loads(line)}
    return sorted(found)


def output_records():
    """Such as "tag HSISCALE_MODEL" and "classes attribute legend"."""
    run("predict scene.tif --model model.npz -o tagged.tif")
    with rasterio.open("tagged.tif") as file:
        found = [f"tag {name}" for name in file.tags()]
        found += [f"setting {name}" for name in json.loads(file.tags()["HSISCALE_SETTINGS"])]
    model, cube = hsiscale.load_model("model.npz"), hsiscale.open_cube("scene.tif")
    for array in (model.predict(cube), model.predict_proba(cube), model.dissimilarity(cube)):
        found += [f"{array.name} attribute {name}" for name in array.attrs]
        found += [f"{array.name} coordinate {name}" for name in array.coords]
    found += [f"sample field {name}" for name in hsiscale.draw_sample("tagged.tif").columns]
    return sorted(found)


def _field_paths(value):
    if isinstance(value, list):
        return {path for item in value for path in _field_paths(item)}
    if isinstance(value, dict):
        return set(value) | {f"{key}.{path}" for key in value for path in _field_paths(value[key])}
    return set()


# Of the cube in fixtures/cube-v1-dates.zarr.
BANDS = {
    "wavelength": [490.0, 560.0, 665.0],
    "fwhm": [65.0, 35.0, 30.0],
    "good_band": [1, 0, 1],
    "band_scale": [0.0001, 0.0001, 0.0002],
    "band_offset": [-0.1, -0.1, 0.0],
    "band_name": ["blue", "green", "red"],
    "band_source": ["B02", "B03", "B04"],
}


def cube_for(kind, cube):
    """The cube that the stored model of this kind maps, made from the stored cube."""
    if kind == "time":
        return xr.concat([cube, cube.copy(data=cube.values[::-1])], "time")
    if kind == "gaps":  # Four dates, of which each lacks some columns.
        dates = xr.concat(
            [cube[date::4].drop_vars(["band", "wavelength"]) for date in range(4)], "time"
        )
        return dates.where(
            (dates != -9999)
            & (xr.DataArray(np.arange(14), dims="x") != xr.DataArray(np.arange(4), dims="time"))
        )
    if kind == "integers":  # Enough bands for the product in integers.
        return xr.concat([cube, cube.copy(data=cube.values[::-1] // 2)], "band").drop_vars(
            ["band", "wavelength"]
        )
    if kind == "stack":  # Matched by the names of its files, which come in another order.
        for number in range(3):
            write_tif(f"B{number + 2}.tif", cube.values[8 * number])
        return hsiscale.open_cube(["B4.tif", "B2.tif", "B3.tif"])
    return cube
