"""EnMAP-Box's libraries: a GeoPackage or GeoJSON with each spectrum as JSON in one field."""

import json
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyogrio

from hsiscale.errors import LabelError, counted, warn
from hsiscale.libraries.numbers import are_band_numbers
from hsiscale.libraries.spectra import NAME_FIELD, Spectra, in_nanometres, measured
from hsiscale.storage.paths import display_path
from hsiscale.vectors.formats.ogr import ogr_dataset, reading_with_ogr
from hsiscale.vectors.styles import styles_of_layer

_NO_WAVELENGTHS = ("-", "band number", "band index", "index")
_FEATURES_AT_A_TIME = 1000  # As text, a spectrum takes ten times the memory of its values.


def read_file(path: str) -> list[Spectra]:
    file = display_path(path)
    dataset = ogr_dataset(path)
    with reading_with_ogr():
        layers = [name for name, _ in pyogrio.list_layers(dataset)]
    found = []
    for number, layer in enumerate(layers):
        if layer != "layer_styles":
            found += _read_layer(dataset, number, layer, path)
    if not found:
        raise LabelError(
            f"{file} has no field of spectra. If it holds points or polygons, give it to --labels. "
            "If an early EnMAP-Box wrote it, save it again with a current one."
        )
    return found


def _read_layer(dataset: str | bytes, number: int, layer: str, path: str) -> list[Spectra]:
    file = display_path(path)
    # By their wavelengths, with the unit: each spectrum's values and attributes.
    groups = defaultdict[tuple[str, bytes], list[tuple[np.ndarray, dict[str, object]]]](list)
    profile_field = None
    count = 0
    while records := _records(dataset, number, skip=count):
        for record in records:
            count += 1
            profile_field = profile_field or _field_of_spectra(record)
            if profile := _profile(record.get(profile_field or "")):
                try:
                    channels, values = _channels_and_values(profile)
                except (TypeError, ValueError):
                    raise LabelError(f"Spectrum {count} of {file} is damaged. Remove it.") from None
                name = next((v for f, v in record.items() if f.lower() == NAME_FIELD), None)
                attributes = {f: value for f, value in record.items() if not _is_data(value)}
                groups[channels].append((values, attributes | {NAME_FIELD: name}))
    if groups and (lacking := count - sum(map(len, groups.values()))):
        warn(f"{file}: left out {counted(lacking, 'feature')} with no spectrum.")
    return [
        Spectra(
            file=file,
            values=measured([values for values, _ in members]),
            wavelengths=in_nanometres(np.frombuffer(stated), unit, file) if stated else None,
            columns={field: [row.get(field) for _, row in members] for field in members[0][1]},
            styles=styles_of_layer(path, layer),
        )
        for (unit, stated), members in groups.items()
    ]


def _field_of_spectra(record: dict[str, object]) -> str | None:
    """Imported readings have the white reference first, then the target, and then their ratio."""
    fields = {field.lower(): field for field in record if _profile(record[field])}
    ranked = sorted(fields, key=lambda name: (name != "reflectance", name == "reference"))
    return fields[ranked[0]] if ranked else None


def _records(dataset: str | bytes, layer: int, skip: int) -> Sequence[dict[str, object]]:
    with reading_with_ogr():
        metadata, _, _, arrays = pyogrio.raw.read(
            dataset,
            layer,
            read_geometry=False,
            skip_features=skip,
            max_features=_FEATURES_AT_A_TIME,
        )
    rows = zip(*(array.tolist() for array in arrays), strict=True)
    return [dict(zip(metadata["fields"], row, strict=True)) for row in rows]


def _is_data(value: object) -> bool:
    return isinstance(value, bytes | dict) or (isinstance(value, str) and value.startswith("{"))


def _profile(value: Any) -> dict[str, Any] | None:
    """Return a field's spectrum, if it is one. Early versions pickled it, which is not safe."""
    if not _is_data(value):
        return None
    try:
        profile = value if isinstance(value, dict) else json.loads(value)
    except (ValueError, RecursionError):
        return None
    return profile if isinstance(profile, dict) and profile.get("y") else None


def _channels_and_values(profile: dict[str, Any]) -> tuple[tuple[str, bytes], np.ndarray]:
    values = np.array(profile["y"], float)
    stated = np.array(profile.get("x") or np.arange(len(values)), float)
    good = np.array(profile.get("bbl") or np.ones(len(values)), bool)
    if not values.shape == stated.shape == good.shape == (len(values),):
        raise ValueError("its lists differ in length")
    unit = str(profile.get("xUnit") or "")
    counts_bands = unit.lower() in _NO_WAVELENGTHS or are_band_numbers(stated)
    channels = (str(len(values)), b"") if counts_bands else (unit, stated.tobytes())
    return channels, measured(np.where(good, values, np.nan))[0]
