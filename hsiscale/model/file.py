"""A model's file: one `.npz`, with no pickles."""

import io
import json
import math
import tokenize
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from functools import partial
from typing import IO, Any

import numpy as np

from hsiscale.bands import MAX_BANDS, Band, split_source
from hsiscale.bands.keys import with_keys
from hsiscale.bands.sensors import with_known_wavelengths
from hsiscale.errors import HsiscaleError, ModelError
from hsiscale.kernels.activation import ACTIVATIONS
from hsiscale.kernels.forward import GUIDES
from hsiscale.legend import Legend
from hsiscale.model.trained import Gaps, Model, Prototypes, Quantity, Whitening
from hsiscale.model.weights import Weights
from hsiscale.storage.outputs import write_bytes
from hsiscale.storage.paths import (
    PathLike,
    absolute,
    display_path,
    is_url,
    open_binary,
    with_retries,
)
from hsiscale.version import MODEL_FORMAT_VERSION

Header = dict[str, Any]
Shape = tuple[int, ...]

_FORMAT = "hsiscale-model"
_PLAIN_VERSION = 3  # Of a model with no quantities and no gains, so that its readers open it.
_BAND_FIELDS = ("wavelength", "fwhm", "good", "scale", "offset", "name", "source")
_PROTOTYPE_ARRAYS = ("basis", "taps", "points")
_LARGEST_HEADER_BYTES = 64 << 20
_LARGEST_BYTES = 1 << 31
_LARGEST_RADIUS = 100  # Of a window or of the smoothing.
_MOST_PROTOTYPES = 1 << 16
_DAMAGE = (
    tokenize.TokenError,  # From an array's damaged header, in Python 3.12 and later.
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, MemoryError),
    *(LookupError, TypeError, ValueError, HsiscaleError),
)
MODEL_SUFFIXES = (".npz",)


def model_bytes(model: Model) -> bytes:
    is_plain = not (model.quantities or any(model.record.get("lights", {}).values()))
    header = {
        "format": _FORMAT,
        "format_version": _PLAIN_VERSION if is_plain else MODEL_FORMAT_VERSION,
        "kind": model.kind,
        "target": model.target,
        "activation": model.activation,
        "bands": [{name: getattr(band, name) for name in _BAND_FIELDS} for band in model.bands],
        "bands_used": [index + 1 for index in model.used],
        "modes": model.modes,
        "classes": model.legend.to_json(),
        "smoothing": model.smoothing,
        "smoothing_as_prior": model.smoothing_as_prior,
        "sharp_smoothing": model.sharp_smoothing,
        "temperature": model.temperature,
        "quantities": [quantity._asdict() for quantity in model.quantities],
        "record": model.record,
    }
    names = Weights.array_names(len(model.modes))
    arrays: dict[str, Any] = dict(zip(names, model.weights.arrays, strict=True))
    arrays |= asdict(model.whitening) | {"guide": model.guide}
    if model.prototypes:
        arrays |= {f"prototype_{key}": getattr(model.prototypes, key) for key in _PROTOTYPE_ARRAYS}
        header["boundary_leeway"] = model.prototypes.leeway
    if model.gaps:
        arrays |= {f"gap_{name}": a for name, a in asdict(model.gaps).items()}
    file = io.BytesIO()
    np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
    return file.getvalue()


def read_model(file: IO[bytes], name: str) -> Model:
    """Read a model of any format so far. No array is loaded until all the shapes fit together."""
    try:
        with zipfile.ZipFile(file) as archive:
            header = _read_header(archive, name)
            shapes = _declared_shapes(archive)
            arrays = {key: _read_array(archive, key) for key in _checked_names(header, shapes)}
        if not all(np.isfinite(array).all() for array in arrays.values()):
            raise ValueError("it holds values that are not finite")
        model = _build(header, arrays)
        _check_values(model)
    except ModelError:
        raise
    except _DAMAGE as error:
        raise ModelError(
            f"{name} is damaged or is not an hsiscale model ({error}). "
            "Copy it again, or make one with `hsiscale train`."
        ) from error
    return model


def _read_header(archive: zipfile.ZipFile, name: str) -> Header:
    shape, dtype = _declared(archive, "header")
    if math.prod(shape) * dtype.itemsize > _LARGEST_HEADER_BYTES:
        raise ValueError("its header is far too large")
    header = json.loads(_read_array(archive, "header").tobytes())
    if header["format"] != _FORMAT:
        raise ValueError("it has another format")
    if header["format_version"] > MODEL_FORMAT_VERSION:
        raise ModelError(
            f"{name} is a model of format version {header['format_version']}, and this "
            f"hsiscale reads up to {MODEL_FORMAT_VERSION}. Upgrade hsiscale."
        )
    return header


def _declared(archive: zipfile.ZipFile, key: str) -> tuple[Shape, np.dtype]:
    """Return an array's shape and type, from the first bytes of its entry."""
    with archive.open(f"{key}.npy") as entry:
        if np.lib.format.read_magic(entry) != (1, 0):
            raise ValueError(f"its array {key} has an odd header")
        shape, _, dtype = np.lib.format.read_array_header_1_0(entry)
    return shape, dtype


def _declared_shapes(archive: zipfile.ZipFile) -> dict[str, Shape]:
    keys = {name.removesuffix(".npy") for name in archive.namelist()} - {"header"}
    declared = {key: _declared(archive, key) for key in keys}
    if any(dtype.kind != "f" for _, dtype in declared.values()):
        raise ValueError("it holds arrays that are not numbers")
    size = sum(math.prod(shape) * dtype.itemsize for shape, dtype in declared.values())
    if size > _LARGEST_BYTES:
        raise ValueError("it is far too large")
    return {key: shape for key, (shape, _) in declared.items()}


def _read_array(archive: zipfile.ZipFile, key: str) -> np.ndarray:
    with archive.open(f"{key}.npy") as entry:
        array = np.lib.format.read_array(entry, allow_pickle=False)
        if entry.read(1):  # Reaching the end is also what checks the entry's CRC.
            raise ValueError(f"its array {key} is too long")
    return array


def _checked_names(header: Header, shapes: Mapping[str, Shape]) -> list[str]:
    """Return the names of the model's arrays, if their shapes fit. The kernels trust them."""
    bands = len(header["bands_used"])
    classes = len(header["classes"])
    components, rank, units = shapes["spectral"]
    window = shapes["down"][0]
    mode_lengths = [shapes[f"mode_{index}"][0] for index in range(len(header["modes"]))]
    steps = math.prod(mode_lengths)
    wanted: dict[str, Shape] = {
        "spectral": (min(components, bands), rank, units),
        "down": (window, rank, units),
        "across": (window, rank, units),
        "bias": (units,),
        "output": (units, classes),
        "output_bias": (classes,),
        "mean": (steps, bands),
        "spread": (bands,),
        "basis": (bands, components),
        "correlation": (bands, bands),
        "guide": (steps * components, min(shapes["guide"][-1], GUIDES)),
    }
    wanted |= {f"mode_{index}": (length, rank, units) for index, length in enumerate(mode_lengths)}
    windows = [window]
    if "prototype_points" in shapes:
        coordinates = min(shapes["prototype_basis"][-1], bands)
        count = min(shapes["prototype_points"][0], _MOST_PROTOTYPES)
        windows.append(shapes["prototype_taps"][0])
        wanted["prototype_basis"] = (bands, coordinates)
        wanted["prototype_taps"] = (windows[-1],)
        wanted["prototype_points"] = (count, steps * coordinates)
    if "gap_loadings" in shapes:
        wanted |= dict.fromkeys(("gap_dates", "gap_mean", "gap_noise"), (steps * bands,))
        wanted["gap_loadings"] = (steps * bands, min(shapes["gap_loadings"][-1], steps * bands))
    fits = wanted == shapes and all(min(shape) > 0 for shape in wanted.values())
    fits &= all(side % 2 == 1 and side // 2 < _LARGEST_RADIUS for side in windows)
    if not fits or steps * bands > MAX_BANDS:
        raise ValueError("its arrays do not fit together")
    return list(wanted)


def _build(header: Header, arrays: Mapping[str, np.ndarray]) -> Model:
    modes = tuple(header["modes"])
    prototypes = None
    if "prototype_points" in arrays:
        basis, taps, points = (arrays[f"prototype_{key}"] for key in _PROTOTYPE_ARRAYS)
        prototypes = Prototypes(basis, taps, points, float(header.get("boundary_leeway", 0)))
    gaps = None
    if "gap_loadings" in arrays:
        gaps = Gaps(*(arrays[f"gap_{field.name}"] for field in fields(Gaps)))
    tags = dict(header["record"].get("tags", {}))
    tags.pop("HSISCALE_LABELS", None)  # In older models, it gives away the places of the labels.
    return Model(
        kind=header["kind"],
        activation=header["activation"],
        weights=Weights.from_arrays([arrays[key] for key in Weights.array_names(len(modes))]),
        whitening=Whitening(*(arrays[field.name] for field in fields(Whitening))),
        guide=arrays["guide"],
        bands=_read_bands(header),
        used=tuple(int(number) - 1 for number in header["bands_used"]),
        modes=modes,
        legend=Legend.from_json(header["classes"]),
        smoothing=int(header["smoothing"]),
        smoothing_as_prior=bool(header.get("smoothing_as_prior", False)),
        sharp_smoothing=bool(header.get("sharp_smoothing", False)),
        temperature=float(header["temperature"]),
        prototypes=prototypes,
        gaps=gaps,
        target=header.get("target", "classes"),
        quantities=tuple(
            Quantity(*(float(entry[name]) for name in Quantity._fields))
            for entry in header.get("quantities", ())
        ),
        record={**header["record"], "tags": tags},
    )


def _read_bands(header: Header) -> tuple[Band, ...]:
    bands = [Band(**band) for band in header["bands"]]
    if not all(isinstance(text, str | None) for band in bands for text in (band.name, band.source)):
        raise ValueError("its bands have names that are not text")
    if header["format_version"] == 1:  # Its names were `file:1` even for a file's only band.
        names = {band.name for band in bands}
        for index, band in enumerate(bands):
            stem, _ = split_source(band.name or "")
            source = band.name if f"{stem}:2" in names else stem
            bands[index] = replace(band, name=None, source=source or None)
    return with_keys(tuple(with_known_wavelengths(bands)))  # Earlier releases knew no sensors.


def _check_values(model: Model) -> None:
    sound = (
        model.kind in ("fnn", "logistic")
        and model.target in ("classes", "fractions", "quantity")
        and len(model.quantities) == len(model.legend) * (model.target == "quantity")
        and all(np.isfinite(one).all() and one.spread > 0 for one in model.quantities)
        and model.activation in ACTIVATIONS
        and len(model.legend) == len(model.weights.output_bias)
        and 0 <= model.smoothing < _LARGEST_RADIUS
        and model.temperature > 0
        and (model.prototypes is None or 0 <= model.prototypes.leeway < math.inf)
        and (model.whitening.spread > 0).all()
        and all(0 <= index < len(model.bands) for index in model.used)
    )
    if gaps := model.gaps:
        sound &= gaps.noise.all() and gaps.dates.min() >= -1 and 1 <= gaps.dates.max() < MAX_BANDS
    for gain, offset in filter(None, dict(model.record.get("lights", {})).values()):
        sound &= len(gain) == len(model.bands) and np.isfinite([np.log(gain), offset]).all()
    if not sound:
        raise ValueError("it holds impossible values")


def save_model(model: Model, target: str) -> None:
    write_bytes(target, model_bytes(model))


def open_model(path: PathLike) -> Model:
    source = absolute(path)
    try:
        open_file = partial(open_binary, source)
        file = with_retries(source, open_file) if is_url(source) else open_file()
    except OSError as error:
        reason = "it does not exist" if isinstance(error, FileNotFoundError) else error.strerror
        raise ModelError(
            f"Cannot read the model {display_path(source)}: {reason}. Check the path."
        ) from None
    with file:
        return read_model(file, display_path(source))
