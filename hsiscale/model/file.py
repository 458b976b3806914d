"""The model file: one `.npz` of arrays and JSON. docs/formats.md describes it."""

import json
import zipfile
import zlib
from dataclasses import asdict
from typing import IO, Any

import numpy as np

from hsiscale.bands import Band
from hsiscale.errors import HsiscaleError, ModelError
from hsiscale.kernels.activation import ACTIVATIONS
from hsiscale.kernels.forward import GUIDES
from hsiscale.legend import Legend
from hsiscale.model.trained import Model, Whitening
from hsiscale.model.weights import Weights

FORMAT_VERSION = 1
_FORMAT = "hsiscale-model"
_WEIGHTS = ("spectral", "down", "across", "bias", "output", "output_bias")
_WHITENING = ("mean", "spread", "basis", "correlation")
_LARGEST_BYTES = 1 << 31


def write_model(model: Model, file: IO[bytes]) -> None:
    header = {
        "format": _FORMAT,
        "format_version": FORMAT_VERSION,
        "kind": model.kind,
        "activation": model.activation,
        "bands": [asdict(band) for band in model.bands],
        "bands_used": [index + 1 for index in model.used],
        "modes": model.modes,
        "classes": model.legend.to_json(),
        "smoothing": model.smoothing,
        "temperature": model.temperature,
        "record": model.record,
    }
    arrays: dict[str, Any] = dict(zip(_names(model.modes), model.weights.arrays, strict=True))
    arrays |= asdict(model.whitening) | {"guide": model.guide}
    np.savez_compressed(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


def read_model(file: IO[bytes], name: str) -> Model:
    try:
        with zipfile.ZipFile(file) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _LARGEST_BYTES:
                raise ValueError("it is far too large")
        file.seek(0)
        with np.load(file, allow_pickle=False) as arrays:
            header = json.loads(arrays["header"].tobytes())
            if header["format"] != _FORMAT:
                raise ValueError("it has another format")
            if header["format_version"] > FORMAT_VERSION:
                raise ModelError(
                    f"{name} is a model of format version {header['format_version']}, and this "
                    f"hsiscale reads up to {FORMAT_VERSION}. Upgrade hsiscale."
                )
            model = _build(header, arrays)
        _check(model)
    except ModelError:
        raise
    except (
        *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, MemoryError),
        *(LookupError, TypeError, ValueError, HsiscaleError),
    ) as error:
        raise ModelError(
            f"{name} is damaged or is not an hsiscale model ({error}). "
            "Copy it again, or make one with `hsiscale train`."
        ) from error
    return model


def _names(modes: tuple[str, ...]) -> list[str]:
    return [*_WEIGHTS, *(f"mode_{index}" for index in range(len(modes)))]


def _build(header: dict[str, Any], arrays: Any) -> Model:
    modes = tuple(header["modes"])
    return Model(
        kind=header["kind"],
        activation=header["activation"],
        weights=Weights.from_arrays([arrays[key] for key in _names(modes)]),
        whitening=Whitening(*(arrays[key] for key in _WHITENING)),
        guide=arrays["guide"],
        bands=tuple(Band(**band) for band in header["bands"]),
        used=tuple(int(number) - 1 for number in header["bands_used"]),
        modes=modes,
        legend=Legend.from_json(header["classes"]),
        smoothing=int(header["smoothing"]),
        temperature=float(header["temperature"]),
        record=dict(header["record"]),
    )


def _check(model: Model) -> None:
    """The kernels trust these shapes."""
    weights, whitening = model.weights, model.whitening
    depth, rank, units = weights.spectral.shape
    bands, classes = len(model.used), len(model.legend)
    steps = int(np.prod([len(mode) for mode in weights.modes]))
    shapes = [
        *((f, (len(f), rank, units)) for f in (weights.spectral, weights.down, *weights.modes)),
        (weights.across, weights.down.shape),
        (weights.bias, (units,)),
        (weights.output, (units, classes)),
        (weights.output_bias, (classes,)),
        (whitening.mean, (steps, bands)),
        (whitening.spread, (bands,)),
        (whitening.basis, (bands, depth)),
        (whitening.correlation, (bands, bands)),
        (model.guide, (steps * depth, min(model.guide.shape[-1], GUIDES))),
    ]
    if any(array.shape != shape or not array.size for array, shape in shapes):
        raise ValueError("its arrays do not fit together")
    if not all(np.isfinite(array).all() for array, _ in shapes) or (whitening.spread <= 0).any():
        raise ValueError("it holds values that are not finite")
    sound = (
        model.kind in ("fnn", "logistic")
        and model.activation in ACTIVATIONS
        and weights.window % 2 == 1
        and 0 <= model.smoothing < 100
        and model.temperature > 0
        and all(0 <= index < len(model.bands) for index in model.used)
    )
    if not sound:
        raise ValueError("its header holds impossible values")
