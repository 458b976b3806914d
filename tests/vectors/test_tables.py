import csv
import io
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import hsiscale
from hsiscale.bands import format_band_numbers, parse_band_numbers
from hsiscale.legend import hex_colour, parse_colour
from hsiscale.vectors.formats.delimited import read_table
from hsiscale.vectors.styles import read_styles
from hsiscale.vectors.tables import parse_number

NUMBERS = st.integers(-(10**9), 10**9).map(lambda n: n / 100)
ROWS = st.lists(
    st.tuples(NUMBERS, NUMBERS, st.text('aä;,"|z', min_size=1, max_size=5)), min_size=1, max_size=5
)


@pytest.mark.filterwarnings("ignore::hsiscale.HsiscaleWarning")
@given(
    rows=ROWS,
    separator=st.sampled_from(",;\t"),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    title=st.sampled_from(["", "sep=;\n", "Survey, May\n\n"]),
    header=st.sampled_from([("x", "y"), ("Easting (m)", "NORTHING (m)"), ("POINT_X", "POINT_Y")]),
)
def test_points_survive_however_a_spreadsheet_saves_them(
    rows, separator, decimal, encoding, title, header
):
    text = io.StringIO()
    lines = [(name, *(f"{v:.2f}".replace(".", decimal) for v in (x, y))) for x, y, name in rows]
    csv.writer(text, delimiter=separator).writerows([("class", *header), *lines, ("", "", "")])
    found = read_table((title + text.getvalue()).encode(encoding), "t")
    assert shapely.get_coordinates(found.geometries).tolist() == [[x, y] for x, y, _ in rows]
    assert found.columns == {"class": [name for *_, name in rows]}


@given(NUMBERS, st.sampled_from([(",", "."), (".", ","), (" ", ","), ("'", ".")]))
def test_separators_between_thousands(value, marks):
    assert parse_number(f"{value:,.2f}".translate({44: marks[0], 46: marks[1]})) == value


@given(st.binary(max_size=40))
@pytest.mark.filterwarnings("ignore::hsiscale.HsiscaleWarning")
def test_junk_gives_our_error_or_whole_rows(junk):
    with suppress(hsiscale.HsiscaleError):
        found = read_table(b"x,y,class\n" + junk, "t")
        assert len(found.geometries) == len(found.columns["class"])
    assert read_styles(junk) == []


@pytest.mark.parametrize(
    ("row", "words"), [("1,north,a", "line 3.*'north'"), ("1,5,2,5,a", "line 3, has 5 values")]
)
def test_a_bad_row_is_named(row, words):
    with pytest.raises(hsiscale.HsiscaleError, match=words):
        read_table(f"x,y,class\n1,2,a\n{row}\n".encode(), "t")


def test_latitude_and_longitude_are_wgs84_in_either_order(farm):
    import pyproj

    lon, lat = pyproj.Transformer.from_crs(32633, 4326, always_xy=True).transform(
        400_315, 5_799_835
    )
    Path("a.csv").write_text(f"Lat,Lon,Class\n{lat},{lon},7\n")
    assert np.argwhere(hsiscale.open_labels("a.csv", farm.cube).values == 7).tolist() == [[5, 10]]


@given(st.sets(st.integers(0, 60), min_size=1), st.tuples(*[st.integers(0, 255)] * 3))
def test_band_lists_and_colours_read_back(indices, colour):
    assert parse_band_numbers(format_band_numbers(sorted(indices))) == tuple(
        i + 1 for i in sorted(indices)
    )
    spelt = "#{:02x}{:02x}{:02x}".format(*colour)
    assert (
        parse_colour("{},{},{},255".format(*colour))
        == parse_colour(spelt.upper())
        == hex_colour(colour)
        == spelt
    )
