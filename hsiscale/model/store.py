"""Model files, on a disk or at a URL."""

import io
from functools import partial

from hsiscale.errors import ModelError
from hsiscale.model.file import read_model, write_model
from hsiscale.model.trained import Model
from hsiscale.storage.outputs import write_bytes
from hsiscale.storage.paths import (
    PathLike,
    absolute,
    display_path,
    is_url,
    open_binary,
    with_retries,
)

MODEL_SUFFIXES = (".npz",)


def model_bytes(model: Model) -> bytes:
    buffer = io.BytesIO()
    write_model(model, buffer)
    return buffer.getvalue()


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
