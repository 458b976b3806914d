"""The bands, scales and flags of the common multispectral sensors, known by their products' names.

A band's code means another colour on each: `B5` is infrared on Landsat 8, and red edge on
Sentinel-2. So a band of a known sensor is given its wavelength, and is matched by that.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import NamedTuple

from hsiscale.bands import Band

# Such as `SR_B4`, `B04_10m` or `band4`.
_BAND_IN_NAME = re.compile(
    r"(?<![a-z\d])(?:S[RT]_)?B(?:and)?0*(?P<number>\d{1,2}A?)(?:_\d0m)?(?![a-z\d])", re.IGNORECASE
)

Colours = Mapping[str, tuple[float, float]]  # By a band's code, its centre and width in nanometres.


class CloudFlags(NamedTuple):
    """Cloud, cirrus and shadow in a quality band: any of these bits, or else one of the classes."""

    bits: int | None = None
    classes: tuple[int, ...] = ()


class Storage(NamedTuple):
    """How the maker stores a band's file, if its name fits the pattern and it has this type."""

    pattern: str
    dtype: str
    nodata: int
    scale: float = 1.0
    offset: float = 0.0


@dataclass(frozen=True)
class Sensor:
    """A sensor, or a product made from one.

    Attributes:
        pattern: Found in the name of each of its files, or of their folder.
        spectrum: The bands that a whole product opens as.
        others: Thermal, panchromatic and the like, which are read only if their files are given.
        flag_files: What may stand in place of the band's code, in the name of the file of flags.
    """

    pattern: str
    spectrum: Colours
    others: Colours = field(default_factory=dict)
    storage: tuple[Storage, ...] = ()
    flag_files: tuple[str, ...] = ()

    def described(self, band: Band, name: str) -> Band:
        """Return the band with the wavelength of the code in this name, if it had none."""
        colour = {**self.spectrum, **self.others}.get(band_code(name) or "")
        if band.wavelength or not colour:
            return band
        return replace(band, wavelength=float(colour[0]), fwhm=float(colour[1]))


# By the name of a quality band, or the end of its file's.
_CLOUD_FLAGS = {
    r"qa_pixel": CloudFlags(bits=0b11110),  # Dilated cloud, cirrus, cloud and shadow.
    r"hls\W.*fmask(\.subset)?": CloudFlags(bits=0b1110),  # Cloud, its surroundings and shadow.
    r"qa60": CloudFlags(bits=0b11 << 10),  # Opaque cloud and cirrus.
    # Shadow, cloud of medium and of high probability, and cirrus.
    r"scl(_\d0m)?|scene_classification": CloudFlags(classes=(3, 8, 9, 10)),
}
_FLAGS_BY_ENDING = [
    (re.compile(rf"(?<![a-z\d])(?:{pattern})$", re.IGNORECASE), flags)
    for pattern, flags in _CLOUD_FLAGS.items()
]

_TM = {
    "B1": (485, 70),
    "B2": (560, 80),
    "B3": (660, 60),
    "B4": (835, 130),
    "B5": (1650, 200),
    "B7": (2215, 270),
}
_MSS = {"B1": (550, 100), "B2": (650, 100), "B3": (750, 100), "B4": (950, 300)}
_EARLY_MSS = dict(zip(("B4", "B5", "B6", "B7"), _MSS.values(), strict=True))  # Landsat 1 to 3.
_OLI = {
    "B1": (443, 16),
    "B2": (482, 60),
    "B3": (561, 57),
    "B4": (655, 37),
    "B5": (865, 28),
    "B6": (1609, 85),
    "B7": (2201, 187),
}
_OLI_OTHERS = {"B8": (590, 172), "B9": (1373, 20), "B10": (10895, 590), "B11": (12005, 1010)}
_MSI = {
    "B1": (443, 21),
    "B2": (493, 66),
    "B3": (560, 36),
    "B4": (665, 31),
    "B5": (704, 15),
    "B6": (740, 15),
    "B7": (783, 20),
    "B8": (833, 106),
    "B8A": (865, 21),
    "B9": (945, 20),
    "B10": (1374, 31),
    "B11": (1614, 91),
    "B12": (2202, 175),
}
# HLS adjusts these bands of Sentinel-2 to Landsat's.
_AS_OLI = {"B1": "B1", "B2": "B2", "B3": "B3", "B4": "B4", "B8A": "B5", "B11": "B6", "B12": "B7"}
_S30 = _MSI | {code: _OLI[same] for code, same in _AS_OLI.items()}
# Water vapour and cirrus, which HLS leaves uncorrected.
_S30_OTHERS = {code: _S30.pop(code) for code in ("B9", "B10")}
_TM_OTHERS = {"B6": (11450, 2100), "B8": (710, 380)}

_LANDSAT_STORAGE = (
    Storage(r"_02(_\w\w)?_SR_B", "uint16", nodata=0, scale=2.75e-5, offset=-0.2),
    Storage(r"_L1\w\w_", "uint16", nodata=0),
    Storage(r"_L1\w\w_", "uint8", nodata=0),
)
_HLS_STORAGE = (Storage(r"S30|L30.*B0\d", "int16", nodata=-9999, scale=1e-4),)
_landsat = partial(Sensor, storage=_LANDSAT_STORAGE, flag_files=("QA_PIXEL",))

SENTINEL_2 = Sensor(
    r"T\d\d[A-Z]{3}_\d{8}T\d{6}|S2[A-D](?![a-z\d])|sentinel[-_ ]?2",
    _MSI,
    storage=(Storage(r"T\d\d[A-Z]{3}_\d{8}T\d{6}_B", "uint16", nodata=0),),
    flag_files=("SCL_20m", "SCL", "SCL_60m"),
)
_SENSORS = (
    Sensor(r"HLS\W?L30", _OLI, _OLI_OTHERS, _HLS_STORAGE, ("Fmask",)),
    Sensor(r"HLS\W?S30", _S30, _S30_OTHERS, _HLS_STORAGE, ("Fmask",)),
    _landsat(r"LM0[45]_|LM[45]\d{13}", _MSS),
    _landsat(r"LM0[1-3]_|LM[1-3]\d{13}", _EARLY_MSS),
    _landsat(r"L[CO]0[89]_|L[CO][89]\d{13}|landsat[-_ ]?[89](?!\d)", _OLI, _OLI_OTHERS),
    _landsat(r"L(T0[45]|E07)_|L(T[45]|E7)\d{13}|landsat[-_ ]?[457](?!\d)", _TM, _TM_OTHERS),
    SENTINEL_2,
)


@lru_cache(maxsize=64)  # Each band of a file asks the same.
def sensor_in(*names: str) -> Sensor | None:
    """Return the sensor after which one of these is named. An earlier name goes first."""
    for name in names:
        for sensor in _SENSORS:
            if re.search(rf"(?<![a-z\d])(?:{sensor.pattern})", name, re.IGNORECASE):
                return sensor
    return None


def band_code(name: str) -> str | None:
    """Return the last band's code in a name, such as `B8A`, with no leading zero."""
    numbers = _BAND_IN_NAME.findall(name)
    return f"B{numbers[-1].upper()}" if numbers else None


def with_code_replaced(name: str, replacement: str) -> str:
    """Return the name of another file of the same product, from a name with a band's code."""
    *_, last = _BAND_IN_NAME.finditer(name)
    return name[: last.start()] + replacement + name[last.end() :]


def cloud_flags_in(name: str) -> CloudFlags | None:
    """Return the flags that a band or a file of this name holds, if they are known."""
    return next((flags for ending, flags in _FLAGS_BY_ENDING if ending.search(name)), None)


def with_known_wavelengths(bands: Sequence[Band], file: str = "", folder: str = "") -> list[Band]:
    """Return the bands with the wavelengths that their codes have, if the names tell the sensor.

    `file` is the name of the file that they all come from, unless each has its own `source`.
    """
    codes = {band_code(band.name or "") for band in bands}
    by_codes = SENTINEL_2 if "B8A" in codes else None  # No other sensor has one.
    described = []
    for band in bands:
        own_file, several, _ = (band.source or file).partition(":")
        sensor = sensor_in(own_file, folder) or by_codes
        is_alone = not several if band.source else len(bands) == 1
        name = own_file if is_alone and band_code(own_file) else band.name or ""
        is_count = not name or re.search(r"band[ _]\d|^band\d+$", name, re.IGNORECASE)
        described.append(sensor.described(band, name) if sensor and not is_count else band)
    return described
