"""Each format of library: real files, and made-up ones as people save them."""

import json
import shutil
import struct
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pyogrio.raw
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hsiscale
from hsiscale.libraries.formats import tables
from tests.samples import run, run_json

WAVELENGTHS = [450, 550, 650, 850, 1650]


def numbers(values, comma=False, separator="\t"):
    text = separator.join(map(str, values))
    return text.replace(".", ",") if comma else text


def columns(*lists, **how):
    return [numbers(row, **how) for row in zip(*lists, strict=True)]


def percent(values):
    return [round(100 * value, 4) for value in values]


MICRONS = [wavelength / 1000 for wavelength in WAVELENGTHS]
# Each gives the lines of a file with one spectrum, from its values and whether decimals have commas.
TEXTS = {
    "rows.csv": lambda v, c: [
        numbers(["name", *WAVELENGTHS], separator=";"),
        "oak;" + numbers(v, c, ";"),
    ],
    "columns.txt": lambda v, c: ["Wavelength (µm)\toak", *columns(MICRONS, v, comma=c)],
    "oak.txt": lambda v, c: columns(WAVELENGTHS, v, comma=c, separator="  "),
    "plot.txt": lambda v, c: [
        "ENVI ASCII Plot File [Thu Apr 13 22:39:42 2017]",
        "Column 1: Wavelength",
        "Column 2: oak~~2##255,0,0",
        *columns(WAVELENGTHS, v, comma=c, separator="   "),
    ],
    "tree.spectrum.txt": lambda v, c: [
        "Name: oak",
        "Type: Vegetation",
        "X Units: Wavelength (micrometers)",
        "Y Units:Reflectance (percent)",
        "Number of X Values: 5",
        "Additional Information: none",
        "",
        *columns(MICRONS, percent(v), comma=c),
    ],
    "tree.asc": lambda v, c: [
        "USGS Digital Spectral Library splib06a",
        "-" * 52,
        "oak   W1R1Fa AREF",
        "copy of sprlf02a r 932",
        *columns(MICRONS, v, [0] * 5, comma=c),
    ],
    "oak.sig": lambda v, c: [
        "/*** Spectra Vista SIG Data ***/",
        "data= ",
        *columns(WAVELENGTHS, [9] * 5, [1] * 5, percent(v), comma=c, separator="  "),
    ],
    "oak.sed": lambda v, c: [
        "Channels: 5",
        "Data:",
        "Wvl\tRad. (Ref.)\tRad. (Target)",
        *columns(WAVELENGTHS, [100] * 5, percent(v), comma=c),
    ],
    "oak.SED": lambda v, c: [
        "Channels: 5",
        "Data:",
        "Chan.#\tWvl\tRad. (Ref.)\tRad. (Target)",
        *columns(range(5), WAVELENGTHS, [100] * 5, percent(v), comma=c),
    ],
    "imported.geojson": lambda v, c: [
        json.dumps(
            {
                "type": "Feature",
                "geometry": None,
                "properties": {"name": "oak"}
                | {
                    field: {"y": values, "x": MICRONS, "xUnit": "μm"}
                    for field, values in {"Reference": [9] * 5, "Reflectance": v}.items()
                },
            }
        )
    ],
    "oak.geojson": lambda v, c: [
        json.dumps(
            {
                "type": "Feature",
                "geometry": None,
                "properties": {"name": "oak", "profiles": {"y": v, "x": MICRONS, "xUnit": "μm"}},
            }
        )
    ],
}
REFLECTANCES = st.lists(st.integers(1, 9999).map(lambda n: n / 10_000), min_size=5, max_size=5)


def asd_bytes(values):
    header = bytearray(484)
    header[:3], header[186], header[199] = b"as7", 1, 2
    struct.pack_into("<ff", header, 191, 450, 100)
    struct.pack_into("<H", header, 204, len(values))
    white = np.linspace(1000, 3000, len(values))
    reference_header = b"\xff\xff" + bytes(16) + struct.pack("<H", 2) + b"ok"
    return bytes(header) + (white * values).tobytes() + reference_header + white.tobytes()


def write_sli(folder, values, names, dtype="<f4"):
    values = np.array(values, dtype, ndmin=2)
    values.tofile(folder / "lib.sli")
    (folder / "lib.hdr").write_text(
        f"ENVI\nsamples = 5\nlines = {len(values)}\nbands = 1\nfile type = ENVI Spectral Library\n"
        f"data type = {4 + (values.itemsize == 8)}\nbyte order = {int(dtype[0] == '>')}\n"
        f"spectra names = {{{', '.join(names)}}}\nwavelength = {{{numbers(MICRONS, False, ', ')}}}"
    )
    return folder / "lib.sli"


@pytest.mark.parametrize("name", TEXTS)
@given(
    values=REFLECTANCES,
    comma=st.booleans(),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    last=st.integers(0, 3),
)
def test_a_text_gives_back_its_spectrum_however_it_was_saved(
    name, values, comma, ending, encoding, last
):
    with tempfile.TemporaryDirectory() as folder:
        text = ending.join(TEXTS[name](values, comma)) + ending * last
        Path(folder, name).write_bytes(text.encode(encoding))
        library = hsiscale.open_library(Path(folder, name))
    np.testing.assert_allclose(library, [values], rtol=1e-5)
    np.testing.assert_allclose(library.wavelength, WAVELENGTHS)
    assert library.class_name.values.tolist() == ["oak"]


@given(values=REFLECTANCES, dtype=st.sampled_from(["<f4", ">f4", "<f8", ">f8"]))
def test_a_binary_file_gives_back_its_spectrum(values, dtype):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "oak.001").write_bytes(asd_bytes(values))
        for path in (Path(folder, "oak.001"), write_sli(Path(folder), values, ["oak"], dtype)):
            np.testing.assert_allclose(hsiscale.open_library(path), [values], rtol=1e-5)


@pytest.mark.parametrize("name", [*TEXTS, "oak.asd", "lib.hdr"])
@given(start=st.floats(0, 1), length=st.integers(0, 600), inserted=st.binary(max_size=4))
def test_damage_gives_spectra_or_a_message_and_never_a_crash(name, start, length, inserted):
    values = [0.05, 0.1, 0.04, 0.5, 0.3]
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", hsiscale.HsiscaleWarning)
        path = Path(folder, name)
        write_sli(Path(folder), values, ["oak"])
        if name != "lib.hdr":
            is_text = name in TEXTS
            path.write_bytes(
                "\n".join(TEXTS[name](values, False)).encode() if is_text else asd_bytes(values)
            )
        content = path.read_bytes()
        at = int(start * len(content))
        path.write_bytes(content[:at] + inserted + content[at + length :])
        try:
            assert hsiscale.open_library(path).dims == ("spectrum", "band")
        except hsiscale.HsiscaleError as error:
            assert Path(name).stem in str(error)


@pytest.mark.parametrize(
    "text",
    [
        "Leaves, 2024\n\nid,X450,X550,X650,kind\n1,1,2,3,oak\n2,4,5,6,ash\n,,,,\n",
        "kind;Band 1 (450 nm);Band 2 (550 nm);Band 3 (650 nm)\noak;1;2;3\nash;4;5;6",
        ",0.45,0.55,0.65\noak,1,2,3\nash,4,5,6",
        "wavelength,1,2\nkind,oak,ash\n450,1,4\n550,2,5\n650,3,6",
        "band,wavelength,fwhm,oak,ash\n1,450,9,1,4\n2,550,9,2,5\n3,650,9,3,6",
        "oak,nm,remark,ash\n1,450,ok,4\n2,550,ok,5\n3,650,ok,6",
        ",wavelength,oak,ash\n0,450,1,4\n1,550,2,5\n2,650,3,6",
        "kind,4.5E+02,5.5E+02,650\noak,1,2,3\nash,4,5,6",
        "Wellenlänge;oak;ash;\n450,0;1;4;\n550,0;2;5;\n650,0;3;6;",
    ],
)
def test_a_table_is_read_whichever_way_it_lies(text):
    Path("t.csv").write_text(text, "utf-8")
    library = hsiscale.open_library("t.csv", field="kind")
    assert library.values.tolist() == [[1, 2, 3], [4, 5, 6]]
    assert library.wavelength.values.tolist() == [450, 550, 650]
    assert library.class_name.values.tolist() == ["oak", "ash"]


def test_a_workbook_is_a_table():
    titles, row = ["name", "450", "550", "650"], ["oak", 0.1, 0.2, 0.3]
    cells = [np.array([value], object if value == "oak" else float) for value in row]
    pyogrio.raw.write("t.xlsx", None, cells, titles, driver="XLSX")
    np.testing.assert_allclose(hsiscale.open_library("t.xlsx"), [row[1:]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,450,550,650\noak,1,two,3", "line 2: 'two' is no number"),
        ("name,450,550,650\noak,1,2", "line 2, is cut short"),
        ("name;450;550;650\noak;870;990;1.234", "between the thousands"),
        ("nm;oak\n950;1\n990;2\n1.050;3\n1.150;4\n1.250;5", "'950' does not fit"),
        ("x,y,class\n400015,5799985,oak", "no spectra in a form"),
    ],
)
def test_a_doubtful_table_is_refused(text, message):
    Path("t.csv").write_text(text)
    with pytest.raises(hsiscale.HsiscaleError, match=message):
        hsiscale.open_library("t.csv")


def test_envis_table_of_classes_is_matched_by_name_and_not_by_order():
    path = write_sli(Path(), np.eye(3, 5), ["oak 1", "tile", "oak 2"])
    Path("lib.csv").write_text("spectra names;kind\ntile;roof\nOak 2;tree\noak 1;tree\n")
    assert hsiscale.open_library(path, "kind").class_name.values.tolist() == [
        "tree",
        "roof",
        "tree",
    ]


@pytest.mark.parametrize("given", ["lib", "lib/*"])
def test_a_folder_for_each_class_names_it(given):
    for kind, name in (("soil", "a.asd"), ("soil", "b.asd"), ("tree", "a.asd")):
        Path("lib", kind).mkdir(parents=True, exist_ok=True)
        Path("lib", kind, name).write_bytes(asd_bytes([0.1] * 5))
    Path("lib/soil/README.txt").write_text("Measured at noon.")
    assert hsiscale.open_library(given).class_name.values.tolist() == ["soil", "soil", "tree"]


# The values were read from each file's own text, or with another program.
@pytest.mark.parametrize(
    ("path", "count", "wavelength", "value"),
    [
        ("asd/group100000.asd", 1, 1250, 10124 / 27854),
        ("ecosis/excel_csv_example.csv", 6, 2500, 0.041569761),
        ("ecostress/a.spectrum.txt", 1, 302, 0.09),
        ("ecostress/soil.alfisol.fragiboralf*", 1, 13973.4, 0.017046),
        ("enmapbox/library.gpkg", 58, 2409, 1395),
        ("enmapbox/library_berlin.gpkg", 75, 2409, 3691.8154),
        ("enmapbox/libraryWithBadBands.geojson", 2, 560, 118),
        ("enmapbox/speclib.geojson", 5, 418.24, 0.032),
        ("../envi/spectral_library/library_berlin.hdr", 75, 2409, 3691.8154),
        ("sed/darwin.sed", 1, 351, 0.038824),
        ("sig/ACPL_D2_P1_T_1_000.sig", 1, 342, 0.0917),
        ("usgs/asphalt_gds366.27407.asc", 1, 353, 0.042675),
        ("usgs/splib07a_Brick*", 1, 351, 0.065851063),
    ],
)
def test_real_files_give_their_values(data, path, count, wavelength, value):
    library = hsiscale.open_library(data / "libraries" / path)
    channel = np.abs(library.wavelength.values - wavelength).argmin()
    assert len(library) == count
    assert library.wavelength[channel] == pytest.approx(wavelength, abs=0.01)
    assert library[0, channel] == pytest.approx(value, rel=1e-4)


def test_deleted_and_bad_channels_have_no_value(data):
    assert np.isnan(hsiscale.open_library(data / "libraries/usgs/lawn*")[0, 0])
    library = hsiscale.open_library(data / "libraries/enmapbox/libraryWithBadBands.geojson")
    assert np.isnan(library.values).tolist()[1] == [False, True, True, True]


def test_version_7_of_usgs_needs_its_wavelengths(data):
    shutil.copy(next(data.glob("libraries/usgs/splib07a_Brick*")), "brick.txt")
    with pytest.raises(hsiscale.HsiscaleError, match="file of Wavelengths"):
        hsiscale.open_library("brick.txt")


@pytest.mark.parametrize(
    ("path", "spectra"),
    [("envi", 3732), ("asd", 4), ("usgs", 4), ("ecostress", 4), ("enmapbox/library.gpkg", 58)],
)
def test_info_describes_a_library_or_its_folder(data, path, spectra):
    described = run_json("info", data / "libraries" / path)
    assert described["spectra"] == spectra
    assert 200 < min(described["wavelengths"]) < 500
    assert "Wavelengths" in run("info", data / "libraries" / path).stdout


@pytest.mark.parametrize("title", ["Total", "Grand total", "SUM", "StdDev"])
def test_a_spreadsheets_summary_row_is_no_spectrum(title):
    Path("rows.csv").write_text(
        f"name,class,450,550,650\na,oak,1,2,3\nb,Total,2,3,4\n{title},,3,5,7"
    )
    with pytest.warns(hsiscale.HsiscaleWarning, match=f"left out line 4, '{title}'"):
        library = hsiscale.open_library("rows.csv", field="class")
    assert library.values.tolist() == [[1, 2, 3], [2, 3, 4]]


@pytest.mark.parametrize("first", ["soil,900,1200,1500,2100", "water,600,500,700,100"])
def test_a_rising_spectrum_under_band_names_is_not_taken_for_wavelengths(first):
    text = f"class,B02,B03,B04,B8A\n{first}\nsand,1000,1400,1900,2600\nroof,5,9,2,7\n"
    (spectra,) = tables.read_text(text, "endmembers.csv")
    assert spectra.wavelengths is None
    assert spectra.channel_names == ["B02", "B03", "B04", "B8A"]
    assert spectra.values[1].tolist() == [1000, 1400, 1900, 2600]


def test_a_row_of_wavelengths_under_band_names_gives_the_wavelengths():
    text = "band,B02,B03,B04,B8A\nwavelength,492,560,665,865\nsand,1000,1400,1900,2600\n"
    (spectra,) = tables.read_text(text, "endmembers.csv")
    assert spectra.wavelengths.tolist() == [492, 560, 665, 865]


def test_rising_numbers_under_band_names_with_nothing_beside_them_are_ambiguous():
    text = "B02,B03,B04,B8A\n900,1200,1500,2100\n1000,1400,1900,2600\n"
    with pytest.raises(hsiscale.HsiscaleError, match="line 2, may be the bands' wavelengths or"):
        tables.read_text(text, "endmembers.csv")


def test_a_rising_spectrum_with_a_numbered_class_is_a_spectrum():
    text = "class,B02,B03,B04,B8A\n311,900,1200,1500,2100\n512,600,500,700,100\n"
    (spectra,) = tables.read_text(text, "endmembers.csv")
    assert spectra.values.tolist() == [[900, 1200, 1500, 2100], [600, 500, 700, 100]]
