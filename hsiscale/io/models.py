"""Model files, on a disk or at a URL."""

import io

from hsiscale.errors import ModelError
from hsiscale.io.outputs import write_bytes
from hsiscale.io.paths import PathLike, absolute, is_url, open_binary, patiently, shown
from hsiscale.model.file import read_model, write_model
from hsiscale.model.trained import Model

MODELS = (".npz",)


def model_bytes(model: Model) -> bytes:
    buffer = io.BytesIO()
    write_model(model, buffer)
    return buffer.getvalue()


def save_model(model: Model, target: str) -> None:
    write_bytes(target, model_bytes(model))


def open_model(path: PathLike) -> Model:
    source = absolute(path)
    try:
        file = (
            patiently(source, lambda: open_binary(source))
            if is_url(source)
            else open_binary(source)
        )
    except OSError as error:
        reason = "it does not exist" if isinstance(error, FileNotFoundError) else error.strerror
        raise ModelError(
            f"Cannot read the model {shown(source)}: {reason}. Check the path."
        ) from None
    with file:
        return read_model(file, shown(source))
