import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hsiscale
from hsiscale.scenes.formats.envi.header import Header
from tests.samples import refused, run_json, write_envi

PIXELS = np.arange(60, dtype="i2").reshape(3, 4, 5)
KEYS = st.from_regex(r"[a-z]{1,8}( [a-z]{1,8})?", fullmatch=True)
LISTS = st.lists(st.floats(allow_nan=False), min_size=1, max_size=20)


@given(
    st.dictionaries(KEYS, LISTS, max_size=5),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([",", " , ", ",\n  "]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "latin-1"]),
)
def test_lists_survive_any_layout(fields, newline, separator, encoding):
    lines = [f"{key.title()}  = {{ {separator.join(map(repr, v))} }}" for key, v in fields.items()]
    text = "\n".join(["ENVI", "; a = {comment", "description0 = {µm,\n x = 3}", *lines])
    header = Header(text.replace("\n", newline).encode(encoding), "h")
    assert {key: header.numbers(key) for key in header.fields if key != "description0"} == fields


@pytest.mark.filterwarnings("ignore::hsiscale.HsiscaleWarning")
@given(
    st.sampled_from(
        [
            "samples",
            "data type",
            "header offset",
            "wavelength",
            "bbl",
            "map info",
            "class lookup",
            "data ignore value",
        ]
    ),
    st.text("0123456789.,-e{} nafi\n", max_size=12),
)
def test_a_damaged_field_gives_our_error_or_the_files_own_pixels(key, value):
    write_envi("a.img", PIXELS)
    Path("a.hdr").write_text(Path("a.hdr").read_text() + f"{key} = {value}\n")
    with suppress(hsiscale.HsiscaleError):
        cube = hsiscale.open_cube("a.img").values
        assert key in ("samples", "data type") or np.array_equal(cube, PIXELS)


def test_fields_after_a_very_long_line_and_in_a_legacy_encoding_count():
    extra = f"description = {{{'é' * 40_000}}}\nData Ignore Value = 7\nwavelength units = µm\n"
    extra += "wavelength = {0.4125, 0.5, 2.1}\nBBL = {1, 0, 1}\nreflectance scale factor = 10000"
    found = run_json("info", write_envi("a.img", PIXELS, extra=extra, encoding="cp1252"))
    assert (found["nodata"], found["bad_bands"], found["scales"]) == (7, [2], [1e-4] * 3)
    assert found["wavelengths"] == [412.5, 500, 2100]


@pytest.mark.parametrize(
    ("key", "value", "word"),
    [("samples", 10**12, "limit"), ("bands", 10**9, "limit"), ("lines", 10**6, "truncated")],
)
def test_an_absurd_size_is_refused_at_once(key, value, word):
    write_envi("a.img", PIXELS)
    Path("a.hdr").write_text(re.sub(f"{key} = \\d+", f"{key} = {value}", Path("a.hdr").read_text()))
    assert word in refused("info a.img")


@pytest.mark.parametrize(
    ("zone", "code"), [("T", 32615), ("North", 32615), ("South", 32715), ("H", 32715)]
)
def test_a_latitude_band_gives_the_hemisphere(zone, code):
    extra = f"map info = {{UTM, 1, 1, 441342, 4855944, 0.04, 0.04, 15, {zone}, WGS-84, units  meters, rotation  0.000}}"
    found = run_json("info", write_envi("a.img", PIXELS, extra=extra))
    assert found["crs"] == f"EPSG:{code}" and found["transform"] == [
        0.04,
        0,
        441342,
        0,
        -0.04,
        4855944,
    ]


def test_a_comment_may_stand_inside_a_list():
    text = b"ENVI\nwavelength = {\n400,\n ; VNIR {old}, 450\n500,\n; SWIR\n1000\n; end}\nbands = 3"
    header = Header(text, "a.hdr")
    assert (header.numbers("wavelength"), header.integer("bands")) == ([400, 500, 1000], 3)
