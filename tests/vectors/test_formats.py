"""Workbooks, ENVI's regions and the Semi-Automatic Classification Plugin's training input."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pyproj
import pytest

import hsiscale
from hsiscale import HsiscaleError, HsiscaleWarning
from hsiscale.vectors.formats import workbooks
from tests.samples import CRS, box, point, write_vector

pytestmark = pytest.mark.filterwarnings("ignore::hsiscale.HsiscaleWarning")

PIXELS = {"Forêt": [(2, 3), (2, 4)], "water": [(20, 40)]}  # Rows and columns.
PAINTED = np.zeros((60, 72), "u1")
PAINTED[2, 3:5] = 1
PAINTED[20, 40] = 2
SHAPES = [box(2, 3, 3, 5), box(20, 21, 40, 41)]


def workbook():
    openpyxl = pytest.importorskip("openpyxl")
    book = openpyxl.Workbook()
    book.active.append(["Notes on the survey"])
    sheet = book.create_sheet("Points")
    for row in ([], ["Survey of May"], [], [None, "Easting", "Northing", "Cover"]):
        sheet.append(row)
    for name, pixels in PIXELS.items():
        for place in pixels:
            centre = point(*place)
            sheet.append([None, centre.x + 0.25, f"{centre.y:.1f}".replace(".", ","), name])
            sheet.append([])
    sheet.append([None, 400_100, None, "water"])
    book.save("a.xlsx")
    return "a.xlsx"


def envi_text(titles=";   ID     X     Y", row="{n:6}{x:6}{y:6}", first=1, encoding="utf-8"):
    lines = ["; ENVI Output of ROIs (4.8)", "; Number of ROIs: 2", "; File Dimension: 72 x 60"]
    for name, pixels in PIXELS.items():
        lines += [";", f"; ROI name: {name} [Red] {len(pixels)} points"]
        lines += ["; ROI rgb value: {255, 0, 16}", f"; ROI npts: {len(pixels)}"]
    lines.append(titles)
    for pixels in PIXELS.values():
        lines += [row.format(n=n, x=x + first, y=y + first) for n, (y, x) in enumerate(pixels, 1)]
        lines.append("")
    Path("a.txt").write_bytes("\r\n".join(lines).encode(encoding))
    return "a.txt"


def envi_xml(encoding="utf-8"):
    ring = " ".join(f"{x} {y}" for x, y in SHAPES[0].exterior.coords)
    text = f"""<?xml version="1.0" encoding="UTF-8"?>
    <RegionsOfInterest version="1.1">
      <Region name="Forêt" color="255,0,16"><GeometryDef>
        <CoordSysStr>{pyproj.CRS(CRS).to_wkt("WKT1_ESRI")}</CoordSysStr>
        <Polygon><Exterior><LinearRing><Coordinates>{ring}</Coordinates></LinearRing></Exterior>
        </Polygon>
      </GeometryDef></Region>
      <Region name="water" color="0,0,255"><PixelDef>
        <SpatialRef>none</SpatialRef><Coordinates>40 20</Coordinates>
      </PixelDef></Region>
    </RegionsOfInterest>"""
    Path("a.xml").write_bytes(text.encode(encoding))
    return "a.xml"


def scp():
    write_vector(
        "t.shp", SHAPES, MC_ID=[1, 2], MC_info=list(PIXELS), C_ID=[5, 6], C_info=["oak", "lake"]
    )
    with zipfile.ZipFile("a.scp", "w", zipfile.ZIP_DEFLATED) as archive:
        for part in sorted(Path().glob("t.*")):
            archive.write(part)
    return "a.scp"


def scpx():
    write_vector(
        "geometry.gpkg", SHAPES, roi_id=["s1", "s2"], class_id=[5, 6], macroclass_id=[1, 2]
    )
    with zipfile.ZipFile("a.scpx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write("geometry.gpkg")
        archive.writestr(
            "macroclasses.xml",
            '<macroclasses version="1"><macroclass id="1" name="Forêt" color="#ff0010"/>'
            '<macroclass id="2" name="water" color="#0000ff"/></macroclasses>',
        )
    return "a.scpx"


@pytest.mark.parametrize(
    "write",
    [
        workbook,
        envi_text,
        lambda: envi_text(encoding="cp1252"),
        lambda: envi_text(";\tID\tX\tY\tB1", "{n}\t{x},0\t{y},0\t0,25", encoding="utf-16"),
        lambda: envi_text("File X, File Y, Map X, Map Y", "{x}, {y}, 1.5, 2.5", first=0),
        envi_xml,
        lambda: envi_xml("utf-16"),
        scp,
        scpx,
    ],
)
def test_each_format_gives_its_pixels_and_names(farm, write):
    labels = hsiscale.open_labels(write(), farm.cube)
    assert np.array_equal(labels, PAINTED)
    assert [entry["name"] for entry in json.loads(labels.legend)] == list(PIXELS)


@pytest.mark.parametrize("write", [envi_text, envi_xml, scpx])
def test_regions_keep_their_colours(farm, write):
    assert json.loads(hsiscale.open_labels(write(), farm.cube).legend)[0]["color"] == "#ff0010"


@pytest.mark.parametrize("further_bytes", [24, 540])
def test_an_unticked_region_is_left_out(farm, further_bytes):
    row = [("id", "U64"), ("codes", "i2", 2), ("name", "U512"), ("selected", "i1")]
    table = np.zeros(2, [*row, ("rest", f"V{further_bytes}")])
    table["id"], table["selected"] = ["s2", "s1"], [0, 1]
    with zipfile.ZipFile(scpx(), "a") as archive:
        archive.writestr("table", table.tobytes())
    assert np.array_equal(hsiscale.open_labels("a.scpx", farm.cube), np.where(PAINTED == 1, 1, 0))


def test_a_row_with_a_blank_coordinate_is_counted(farm):
    with pytest.warns(HsiscaleWarning, match="1 feature with no geometry, or a blank coordinate"):
        hsiscale.open_labels(workbook(), farm.cube)


def test_pixels_of_another_image_or_of_a_cut_file_are_refused(farm):
    with pytest.raises(HsiscaleError, match="72 × 60, and the scene is 70 × 60"):
        hsiscale.open_labels(envi_text(), farm.cube[:, :, 2:])
    Path("a.txt").write_bytes(Path("a.txt").read_bytes()[:-20])
    with pytest.raises(HsiscaleError, match=r"2 rows of pixels.*promise 3"):
        hsiscale.open_labels("a.txt", farm.cube)


def test_a_workbook_past_the_size_limit_is_refused(farm, monkeypatch):
    monkeypatch.setattr(workbooks, "MOST_DOCUMENT_BYTES", 1000)
    with pytest.raises(HsiscaleError, match="unpacks to"):
        hsiscale.open_labels(workbook(), farm.cube)


def damaged(content, rng):
    """The content cut short, or with a few bytes lost or changed."""
    start = rng.integers(len(content))
    rest = [b"", content[start + 3 :], rng.bytes(2) + content[start + 2 :]][rng.integers(3)]
    return content[:start] + rest


def damage_a_member(path, rng):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    name = rng.choice(sorted(members))
    members[name] = damaged(members[name], rng)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


@pytest.mark.parametrize("write", [workbook, envi_text, envi_xml, scp, scpx])
def test_damage_gives_labels_or_our_own_error_and_leaves_no_file(farm, write):
    path = Path(write())
    whole = path.read_bytes()
    files = sorted(Path().iterdir())
    rng = np.random.default_rng(0)
    refusals = 0
    for attempt in range(20):
        if attempt % 2 and whole.startswith(b"PK"):
            path.write_bytes(whole)
            damage_a_member(path, rng)
        else:
            path.write_bytes(damaged(whole, rng))
        try:
            assert hsiscale.open_labels(path, farm.cube).shape == PAINTED.shape
        except HsiscaleError as error:
            assert path.name in str(error) or "CRS" in str(error)
            refusals += 1
    assert refusals and sorted(Path().iterdir()) == files
