"""The ECOSTRESS library's text files, and those of the ASTER library before it."""

import re

import numpy as np

from hsiscale.errors import LabelError
from hsiscale.libraries.numbers import columns_after, fields_in, require_channels
from hsiscale.libraries.spectra import NAME_FIELD, PERCENT, Spectra, in_nanometres, measured
from hsiscale.storage.paths import display_path, stem_of

_HEADER = r"(?s:.*?)^Number of X Values:.*\s+(Additional Information:.*)?\s*?[\r\n]"


def read_text(text: str, path: str) -> list[Spectra]:
    file = display_path(path)
    if ".ancillary" in stem_of(path).lower():
        return []
    header = re.match(_HEADER, text, re.MULTILINE)
    columns = columns_after(header[0], text, file) if header else np.zeros((0, 0))
    if header is None or len(columns) != 2:
        raise LabelError(f"{file} needs its header, and then two columns. Copy it again.")
    fields = fields_in(header[0], ":")
    stated, values = columns
    require_channels(fields.get("Number of X Values"), len(values), file)
    x_unit, y_unit = (fields.get(f"{axis} Units", "").lower() for axis in "XY")
    if "reflect" not in y_unit:
        raise LabelError(f"{file} holds {y_unit or 'no unit'}, and not reflectance. Leave it out.")
    wavelengths = in_nanometres(stated, "cm-1" if "wavenumber" in x_unit else None, file)
    values = measured(values) / (PERCENT if re.search("percent|%", y_unit) else 1)
    fields[NAME_FIELD] = " ".join(fields.pop("Name", stem_of(path)).split())
    attributes = {field: [value] for field, value in fields.items()}
    return [Spectra(file, values, wavelengths, attributes, is_reflectance=True)]
