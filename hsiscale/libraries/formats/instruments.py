"""What the files of field spectrometers share: one reading, named after its file."""

import numpy as np

from hsiscale.libraries.spectra import NAME_FIELD, Spectra, in_nanometres, measured
from hsiscale.storage.paths import display_path, stem_of

# Where the air lets no sunlight through, target over reference is noise over noise.
_POSSIBLE_REFLECTANCE = (-0.1, 1.5)


def reading(path: str, stated: np.ndarray, values: np.ndarray, is_reflectance: bool) -> Spectra:
    file = display_path(path)
    values = measured(values)
    if is_reflectance:
        least, most = _POSSIBLE_REFLECTANCE
        values[(values < least) | (values > most)] = np.nan
    names = {NAME_FIELD: [stem_of(path)]}
    wavelengths = in_nanometres(stated, "nm", file)
    return Spectra(file, values, wavelengths, names, is_reflectance=is_reflectance)


def over_white(target: np.ndarray, white_reference: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return target / white_reference
