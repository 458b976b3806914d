"""`spectra`, and the report's plots of them."""

import re
from pathlib import Path

import geopandas
import numpy as np
import pytest
import rasterio
import shapely

import hsiscale
from hsiscale.bands import Band
from hsiscale.labels.spectra import LabelledSpectra
from hsiscale.labels.table import Labels
from hsiscale.legend import Legend
from tests.samples import CRS, QUICK, TRANSFORM, WAVELENGTHS, refused, run, write_envi, write_tif

NAMES = np.array(["", "=SUM(A1)", "$x^2$", "Forêt", "'-a", "e", "f"], object)


@pytest.fixture
def points(files, farm):
    """The labels' rows, columns and names, which are also in points.gpkg."""
    rows, cols = np.nonzero(farm.train)
    places = shapely.points(*TRANSFORM @ (cols + 0.5, rows + 0.5))
    names = NAMES[farm.train[rows, cols]]
    geopandas.GeoDataFrame({"class": names}, geometry=places, crs=CRS).to_file("points.gpkg")
    return rows, cols, names


@pytest.mark.parametrize("wavelengths", [WAVELENGTHS, None], ids=["nm", "numbers"])
@pytest.mark.parametrize("name", ["out.csv", "out.sli"])
def test_a_library_reads_back_the_scaled_pixels_and_their_classes(points, farm, name, wavelengths):
    rows, cols, names = points
    write_tif("scene.tif", farm.pixels, wavelengths)
    with rasterio.open("scene.tif", "r+") as file:
        file.scales = [1e-4] * file.count
    run("spectra scene.tif --labels points.gpkg -o", name)
    library = hsiscale.open_library(name)
    np.testing.assert_allclose(library.values, farm.pixels[:, rows, cols].T * 1e-4, rtol=1e-6)
    assert library["class_name"].values.tolist() == names.tolist()
    if wavelengths is not None:
        np.testing.assert_allclose(library["wavelength"], wavelengths, rtol=1e-6)
    assert "warning" not in run(f"train scene.tif -o m.npz {QUICK} --library", name).stderr


def test_a_librarys_header_never_replaces_the_scenes(points, farm):
    write_envi("cube.img", farm.pixels)
    assert "cube.hdr" in refused("spectra cube.img --labels labels.tif -o cube.sli --overwrite")


def test_the_spread_is_the_middle_80_percent_of_good_bands():
    values = np.column_stack([np.arange(101), np.arange(101)]).astype(np.float32)
    labels = Labels(*np.zeros((2, 101), np.int32), np.ones(101, np.uint16), Legend.of([1, 2]))
    spreads = LabelledSpectra(labels, values, (Band(), Band(good=False))).spreads()
    assert spreads[0, :, 0].tolist() == [10, 50, 90]
    assert np.isnan(spreads[0, :, 1]).all()
    assert np.isnan(spreads[1]).all()


def test_bad_bands_are_shown_where_the_good_ones_have_no_data():
    values = np.column_stack([np.full(101, np.nan), np.arange(101)]).astype(np.float32)
    labels = Labels(*np.zeros((2, 101), np.int32), np.ones(101, np.uint16), Legend.of([1]))
    spreads = LabelledSpectra(labels, values, (Band(), Band(good=False))).spreads()
    assert spreads[0, :, 1].tolist() == [10, 50, 90]


def test_the_plot_shows_names_as_they_are(points):
    run("spectra scene.tif --labels points.gpkg -o out.svg")
    assert "<!-- $x^2$ -->" in Path("out.svg").read_text()
    assert "DejaVuSans-24" in Path("out.svg").read_text()  # The glyph of a dollar sign.


def test_the_report_plots_all_the_spectra_and_each_confused_pair(points):
    frame = geopandas.read_file("points.gpkg")
    frame.loc[(frame["class"] == "Forêt") & (frame.index % 2 == 0), "class"] = "twin"
    frame.to_file("points.gpkg")
    run(f"classify scene.tif --labels points.gpkg -o map.tif --report r.html {QUICK}")
    page = Path("r.html").read_text("utf-8")
    assert "Spectra of the labels" in page
    assert re.search(r"twin.*</figcaption>\s*<img src=\"data:image/png", page)


def test_a_name_that_envi_cannot_hold_is_changed_with_a_warning(points):
    geopandas.read_file("points.gpkg").replace({"Forêt": "oak, {old}"}).to_file("points.gpkg")
    assert "is now oak_ _old_" in run("spectra scene.tif --labels points.gpkg -o a.sli").stderr
