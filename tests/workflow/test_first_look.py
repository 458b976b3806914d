"""A scene with no labels: its pictures, its clusters, and the first places to label."""

import geopandas
import matplotlib.image
import numpy as np
import pytest
import rasterio
from affine import Affine
from sklearn.metrics import adjusted_rand_score

import hsiscale
from tests import samples
from tests.samples import WAVELENGTHS, box, read, refused, run, run_json, write_tif, write_vector


@pytest.fixture
def farm():
    """With little noise, so that its classes can be told without labels."""
    farm = samples.farm(noise=20)
    write_tif("scene.tif", farm.pixels, WAVELENGTHS)
    write_tif("labels.tif", farm.train)
    return farm


def test_the_pictures_take_their_bands_by_wavelength_in_any_order(farm):
    centres = np.array([1600, 460, 850, 640, 550])
    pixels = np.random.default_rng(0).random((5, 30, 40), "f4")
    pixels[:, :3] = np.nan
    write_tif("odd.tif", pixels, centres)
    assert run_json("info odd.tif --picture look.tif")["picture"] == "look.tif"
    with rasterio.open("look.tif") as file, rasterio.open("odd.tif") as scene:
        assert file.transform == scene.transform and file.descriptions[3] == "Infrared: red"
        drawn = file.read(masked=True)
    assert drawn.mask[:, :3].all() and not drawn.mask[:, 3:].any()
    assert np.isin(drawn[:, 3:], (0, 254)).mean() < 0.07
    for channel, band in enumerate([3, 4, 1, 2, 3, 4]):
        assert np.corrcoef(drawn[channel, 3:].ravel(), pixels[band, 3:].ravel())[0, 1] > 0.97


def test_a_picture_does_not_claim_true_colour_without_wavelengths(farm):
    write_tif("bare.tif", farm.pixels[:4])
    assert hsiscale.plot_map("bare.tif").get_title() == "Bands 3, 2 and 1"
    run("info bare.tif --picture look.png")
    height, width, _ = matplotlib.image.imread("look.png").shape
    assert width > 2 * height
    assert "already exists" in refused("info bare.tif --picture look.png")


@pytest.mark.parametrize("picture", ["colour", "infrared", "components"])
def test_plot_map_draws_a_cube(farm, picture):
    (image,) = hsiscale.plot_map(farm.cube, picture=picture).images
    assert image.get_array().shape == (*farm.truth.shape, 4)
    assert image.get_array()[..., :3].std() > 0.1


def test_clusters_find_the_classes_for_any_chunks_and_from_python(farm):
    sizes = [
        one["pixels"]
        for one in run_json("cluster scene.tif --count 4 -o c.tif")["maps"][0]["classes"]
    ]
    assert adjusted_rand_score(farm.truth.ravel(), read("c.tif").ravel()) > 0.9
    assert sizes == sorted(sizes, reverse=True)
    run("cluster scene.tif --count 4 -o again.tif --chunk 16 --threads 1")
    assert np.array_equal(read("again.tif"), read("c.tif"))
    assert np.array_equal(hsiscale.cluster(hsiscale.open_cube("scene.tif"), 4), read("c.tif"))
    named = run_json("finish c.tif --merge land=1,2,3 --merge lake=4 -o named.tif")
    assert [one["name"] for one in named["classes"]] == ["land", "lake"]


def test_the_clusters_of_an_extent_are_its_own(farm):
    write_vector("part.gpkg", [box(0, 12, 0, 12)], name=["one field"])
    run("cluster scene.tif --count 3 --extent part.gpkg -o c.tif")
    assert read("c.tif").shape == (12, 12) and set(read("c.tif").ravel()) == {1, 2, 3}


def test_a_scene_with_dates_is_clustered_and_drawn(farm):
    cube = farm.cube.expand_dims(time=2).copy()
    cube[1] = cube[1].values[::-1]
    assert adjusted_rand_score(farm.truth.ravel(), hsiscale.cluster(cube, 4).values.ravel()) > 0.9
    assert hsiscale.plot_map(cube).get_title() == "True colour"


@pytest.mark.parametrize("wavelengths", [WAVELENGTHS, None])
def test_the_first_places_meet_every_class_and_train_but_never_assess(farm, wavelengths):
    write_tif("bright.tif", farm.pixels.astype("f4") / 20_000, wavelengths)
    run("sample bright.tif --count 8 -o first.gpkg")
    places = geopandas.read_file("first.gpkg")
    with rasterio.open("bright.tif") as file:
        places["reference"] = [str(farm.truth[file.index(*p.coords[0])]) for p in places.geometry]
    assert set(places["reference"]) == set("1234") and places["like_share"].sum() == pytest.approx(
        1
    )
    table = hsiscale.suggest_places(hsiscale.open_cube("bright.tif"), count=8)
    np.testing.assert_allclose(table["x"], places.geometry.x)
    places.to_file("first.gpkg", layer="points")
    run("classify bright.tif --labels first.gpkg -o map.tif")
    assert (read("map.tif") == farm.truth).mean() > 0.9
    assert "no fair test" in refused("assess map.tif --labels first.gpkg")


def test_another_tools_fractions_are_not_taken_for_a_scene(town):
    write_tif("shares.tif", town.fractions[:3].astype("f4"))
    assert run_json("sample shares.tif --count 8")["target"] == "fractions"


def test_a_library_is_plotted_by_class(farm):
    run("spectra scene.tif --labels labels.tif -o library.csv")
    classes = run_json("spectra library.csv --field class -o library.png")["classes"]
    assert [one["spectra"] for one in classes] == np.bincount(farm.train.ravel())[1:].tolist()
    hsiscale.spectra(hsiscale.open_library("library.csv", "class"), path="again.png")
    assert np.array_equal(*map(matplotlib.image.imread, ("library.png", "again.png")))
    assert "--labels" in refused("spectra scene.tif -o scene.png")


@pytest.mark.parametrize("mask", ["mask-near.tif", "mask-far.tif"])
def test_a_picture_replaces_no_mask_even_one_that_misses_the_scene(farm, mask):
    ones = np.ones(farm.truth.shape, "u1")
    write_tif("mask-near.tif", ones)
    write_tif("mask-far.tif", ones, transform=samples.TRANSFORM @ Affine.translation(500, 0))
    assert "also an input" in refused(
        f"info scene.tif --mask mask-*.tif --picture {mask} --overwrite"
    )


def test_the_first_places_go_into_no_mask_even_one_that_misses_the_scene(farm):
    write_vector("mask-near.gpkg", [box(0, 40, 0, 40)], name=["near"])
    write_vector("mask-far.gpkg", [box(500, 540, 0, 40)], name=["far"])
    line = "sample scene.tif --count 4 --mask mask-*.gpkg -o mask-far.gpkg --overwrite"
    assert "also an input" in refused(line)
