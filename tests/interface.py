"""Everything that programs can depend on, as lists of plain names."""

import dataclasses
import inspect

import typer.main

import hsiscale
from hsiscale.cli.commands import app
from tests.samples import QUICK, run_json

# Run in this order, in a folder with scene.tif, labels.tif and model.npz.
JSON_COMMANDS = {
    "classify": f"classify scene.tif --labels labels.tif -o map.tif --confidence c.tif {QUICK}",
    "train": f"train scene.tif --labels labels.tif -o trained.npz {QUICK}",
    "predict": "predict scene.tif --model model.npz -o predicted.tif",
    "assess": "assess map.tif --labels labels.tif --design stratified",
    "sample": "sample map.tif -o points.gpkg",
    "explain": "explain model.npz --select 3",
    "info of a scene": "info scene.tif",
    "info of a model": "info model.npz",
    "convert": "convert scene.tif -o cube.zarr",
    "demo": "demo",
}


def command_options():
    """Such as "classify --output"."""
    found = []
    for name, command in typer.main.get_command(app).commands.items():
        for parameter in command.params:
            flags = [*parameter.opts, *parameter.secondary_opts]
            found += [f"{name} {flag}" for flag in flags if flag.startswith("-")]
    return sorted(found)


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
        if parameter.kind == parameter.POSITIONAL_OR_KEYWORD:
            found.append(f"{path}({position}: {parameter.name})")
    return found


def json_fields():
    """Such as "classify: maps.classes.pixels"."""
    found = set()
    for title, line in JSON_COMMANDS.items():
        found |= {f"{title}: {path}" for path in _field_paths(run_json(line))}
    return sorted(found)


def _field_paths(value):
    if isinstance(value, list):
        return {path for item in value for path in _field_paths(item)}
    if isinstance(value, dict):
        return set(value) | {f"{key}.{path}" for key in value for path in _field_paths(value[key])}
    return set()
