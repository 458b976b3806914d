"""The binary files of ASD's spectrometers, in versions 1 to 8 of the format."""

import struct

import numpy as np

from hsiscale.errors import LabelError
from hsiscale.libraries.formats.instruments import over_white, reading
from hsiscale.libraries.spectra import Spectra
from hsiscale.storage.paths import display_path, open_binary

# The signature, what was measured, the first wavelength and the step, the type, and the channels.
_HEADER = struct.Struct("<3s183xB4xffB4xH278x")
# Whether a white reference was taken, and the length of the remark that comes before it.
_REFERENCE_HEADER = struct.Struct("<H16xH")
_VALUE_TYPES = ("<f4", "<i4", "<f8")
_REFLECTANCE = 1


def read_file(path: str) -> list[Spectra]:
    with open_binary(path) as file:
        content = file.read()
    try:
        signature, measure, first, step, type_code, channels = _HEADER.unpack_from(content)
        if not signature.lower().startswith(b"as"):
            raise ValueError("it has another signature")
        target = np.frombuffer(content, _VALUE_TYPES[type_code], channels, _HEADER.size)
        white = None
        if signature != b"ASD":  # Version 1 keeps no reference, and stores the ratio itself.
            start = _HEADER.size + target.nbytes
            was_taken, remark_length = _REFERENCE_HEADER.unpack_from(content, start)
            start += _REFERENCE_HEADER.size + remark_length
            white = np.frombuffer(content, target.dtype, channels, start) if was_taken else None
    except (struct.error, ValueError, IndexError) as error:
        raise LabelError(f"{display_path(path)} is no whole ASD file. Copy it again.") from error
    if white is None and not (signature == b"ASD" and measure == _REFLECTANCE):
        raise LabelError(
            f"{display_path(path)} has raw counts and no white reference. Leave it out, or export "
            "its reflectance or radiance as text."
        )
    values = target if white is None else over_white(target, white)
    return [reading(path, first + step * np.arange(channels), values, is_reflectance=True)]
