"""A library is brought to the scene's bands and units, or refused."""

import os
from pathlib import Path

import numpy as np
import pytest
import rasterio

from hsiscale.bands import Band
from hsiscale.libraries.resampling import resampled
from hsiscale.libraries.spectra import Spectra
from tests import samples
from tests.samples import read, refused, run_json

UNMIX = "unmix town.tif --library library.csv --field class --decay 0.0003 -o f.tif"
FINE = np.arange(350.0, 1101)


def on_bands(wavelengths, values, *bands):
    spectra = Spectra("lib", np.array([values], "f4"), wavelengths, {"name": ["a"]})
    return resampled(spectra, bands, "scene")[0]


@pytest.mark.parametrize("width", [10, 40, 120])
@pytest.mark.parametrize("order", [1, -1])
def test_a_band_sees_a_line_as_two_gaussians_combine(width, order):
    line = np.exp(-0.5 * ((FINE - 700) / 8) ** 2)
    depth = 8 / np.hypot(8, width / 2.3548)
    found = on_bands(FINE[::order], line[::order], Band(700, width))
    assert found == pytest.approx([depth], rel=0.02)


def test_a_library_from_the_same_sensor_is_not_blurred_again():
    centres = np.arange(400.0, 500, 10)
    values = np.arange(10) % 2
    assert on_bands(centres, values, *(Band(c, 10) for c in centres[2:6])).tolist() == [0, 1, 0, 1]


def test_one_lost_channel_is_bridged_but_no_gap_and_no_end():
    values = np.where((FINE == 500) | ((FINE > 600) & (FINE < 700)), np.nan, 1)
    found = on_bands(FINE, values, *(Band(centre, 10) for centre in (500, 650, 1120)), Band())
    np.testing.assert_allclose(found, [1, np.nan, np.nan, np.nan], rtol=1e-5)


@pytest.mark.usefixtures("town_files")
class TestInAJob:
    @pytest.mark.parametrize(
        ("factor", "said"),
        [(1, "multiplied by 10,000"), (100, "multiplied by 100"), (1e8, "divided by 10,000")],
    )
    def test_an_evident_factor_is_corrected_aloud(self, town, factor, said):
        town.write_library("library.csv", factor, FINE)
        [warning] = run_json(UNMIX)["warnings"]
        assert said in warning
        assert np.abs(read("f.tif") - town.fractions).mean() < 0.04

    @pytest.mark.parametrize("as_stored", [False, True])
    def test_the_scenes_scale_and_offset_are_followed(self, town, as_stored):
        samples.write_tif("town.tif", town.pixels + 1000, wavelengths=samples.WAVELENGTHS)
        with rasterio.open("town.tif", "r+") as file:
            file.scales, file.offsets = [1e-4] * 24, [-0.1] * 24
        town.write_library("library.csv", factor=1)
        if as_stored:
            spectra = 10_000 * town.reflectance(samples.WAVELENGTHS) + 1000
            lines = [["class", *samples.WAVELENGTHS], *zip(town.NAMES, *spectra.T, strict=True)]
            Path("library.csv").write_text("\n".join(",".join(map(str, line)) for line in lines))
        assert not any("units" in warning for warning in run_json(UNMIX)["warnings"])
        assert np.abs(read("f.tif") - town.fractions).mean() < 0.05

    def test_files_in_different_units_are_each_converted(self, town):
        town.write_library("library.csv", 1, FINE, classes=["crop", "forest"])
        town.write_library("more.csv", 10_000, classes=["town", "water"])
        run_json(f"{UNMIX} --library more.csv")
        assert np.abs(read("f.tif") - town.fractions).mean() < 0.04

    def test_one_file_in_other_units_on_the_same_channels_is_noticed(self, town):
        town.write_library("library.csv", 1, classes=["crop", "forest", "water"])
        town.write_library("more.csv", 100, classes=["town"])
        assert "more.csv" in refused(f"{UNMIX} --library more.csv")

    def test_bands_beyond_the_library_are_left_out_aloud(self, town):
        town.write_library("library.csv", wavelengths=FINE[FINE < 890])
        result = run_json(UNMIX)
        assert result["model"]["bands_used"] == list(range(1, 21))
        assert "not covered by library.csv: 21-24" in result["warnings"][0]

    @pytest.mark.parametrize("factor", [255, 1700])
    def test_a_factor_that_is_no_change_of_units_is_refused(self, town, factor):
        town.write_library("library.csv", factor)
        assert "no usual change of units" in refused(UNMIX)

    def test_reflectance_is_refused_for_a_scene_of_radiance(self, town):
        sun = np.exp(-0.5 * ((samples.WAVELENGTHS - 480) / 230) ** 2)[:, None, None]
        samples.write_tif("town.tif", town.pixels * sun, wavelengths=samples.WAVELENGTHS)
        assert "radiance" in refused(UNMIX)

    def test_a_scene_with_an_undeclared_offset_is_refused(self, town):
        samples.write_tif("town.tif", town.pixels + 1000, wavelengths=samples.WAVELENGTHS)
        assert "offset" in refused(UNMIX)

    def test_channels_that_were_blanked_with_0_are_left_out(self, town):
        spectra = 10_000 * town.reflectance(samples.WAVELENGTHS)
        spectra[:, 10:14] = 0
        lines = [["class", *samples.WAVELENGTHS], *zip(town.NAMES, *spectra.T, strict=True)]
        Path("library.csv").write_text("\n".join(",".join(map(str, line)) for line in lines))
        assert not {11, 12, 13, 14} & set(run_json(UNMIX)["model"]["bands_used"])

    def test_a_library_past_the_limits_is_refused(self):
        rows = (f"kind {number},1,2,3" for number in range(1001))
        Path("library.csv").write_text("\n".join(["class,500,600,700", *rows]))
        assert "more than 1,000 classes" in refused(UNMIX)
        os.truncate("library.csv", 513 << 20)
        assert "limit of 512 MiB" in refused(UNMIX)

    @pytest.mark.parametrize("names", ["B02 B03 B04 B8A B11 B12", "blue green red nir swir1 swir2"])
    @pytest.mark.parametrize("library", ["library.csv", "exported.csv", "exported.sli"])
    def test_bands_are_found_by_their_names_in_any_order(self, town, names, library):
        names, order = np.array(names.split()), [5, 0, 2, 1, 4, 3]
        for path, bands in {"first.tif": range(6), "town.tif": order}.items():
            with rasterio.open(samples.write_tif(path, town.pixels[::4][bands]), "r+") as file:
                file.descriptions = names[bands].tolist()
        spectra = 10_000 * town.reflectance(samples.WAVELENGTHS[::4])
        lines = [["class", *names], *zip(town.NAMES, *spectra.T, strict=True)]
        Path("library.csv").write_text("\n".join(",".join(map(str, line)) for line in lines))
        pure = np.argwhere(town.fractions > 0.99)
        points = [samples.point(row, col) for _, row, col in pure]
        samples.write_vector("pure.gpkg", points, kind=[town.NAMES[k] for k in pure[:, 0]])
        if library != "library.csv":
            run_json(f"spectra first.tif --labels pure.gpkg -o {library}")
        run_json(UNMIX.replace("library.csv", library))
        assert np.abs(read("f.tif") - town.fractions).mean() < 0.06

    def test_other_wavelengths_are_refused(self, town):
        town.write_library("library.csv", wavelengths=FINE + 8000)
        assert "too few wavelengths in common" in refused(UNMIX)

    def test_a_scene_with_no_wavelengths_needs_as_many_bands(self, town):
        samples.write_tif("town.tif", town.pixels[:20])
        assert "town.tif has no wavelengths" in refused(UNMIX)


def test_berlins_library_maps_berlin(data):
    scene = data / "enmap_berlin/EnMAP_BerlinUrbanGradient.bsq"
    library = data / "envi/spectral_library/library_berlin.sli"
    result = run_json("unmix -o f.tif --field level_1", scene, "--library", library)
    assert result["warnings"] == []
    survey = data / "enmap_berlin/LandCov_BerlinUrbanGradient.shp"
    errors = run_json("assess f.tif --field Level_1 --labels", survey)
    assert errors["mean_absolute_error"] < 0.09
