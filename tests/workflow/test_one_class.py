"""One class or one spectrum is sought, and the scene's own pixels stand for all else."""

import numpy as np
from sklearn.metrics import f1_score

from tests import samples
from tests.samples import box, point, read, run, run_json, write_tif, write_vector


def test_a_few_squares_of_one_class_find_the_rest_of_it(farm):
    write_tif("scene.tif", farm.pixels)
    corners = np.argwhere(farm.truth[::12, ::12] == 2)[:4] * 12 + 4
    squares = [box(top, top + 3, left, left + 3) for top, left in corners]
    write_vector("weed.gpkg", squares, kind=["weed"] * 4)
    result = run_json("classify scene.tif --labels weed.gpkg -o map.tif --report map.html")
    assert [entry["name"] for entry in result["model"]["classes"]] == ["weed", "other"]
    assert result["model"]["labels"]["pixels"] == [36, 0]
    assert f1_score((farm.truth == 2).ravel(), (read("map.tif") == 1).ravel()) > 0.8
    assert result["accuracy"] is None and "hsiscale sample" in result["accuracy_remark"]


def test_the_random_pixels_still_count_as_references(farm):
    write_tif("scene.tif", farm.pixels)
    write_vector("weed.gpkg", [point(*np.argwhere(farm.truth == 2)[100])], code=[7])
    run("classify scene.tif --labels weed.gpkg -o map.tif")
    write_tif("truth.tif", np.where(farm.truth == 2, 7, 8).astype("u1"))
    found = run_json("assess map.tif --labels truth.tif")
    assert np.sum(found["confusion"]) == farm.truth.size - 1


def test_one_spectrum_gives_its_shares_and_its_pixels(town, town_files):
    spectrum = 10_000 * town.reflectance(samples.WAVELENGTHS)[1]
    np.savetxt("forest.txt", np.column_stack([samples.WAVELENGTHS, spectrum]))
    result = run_json("unmix town.tif --library forest.txt -o shares.tif")
    assert [entry["name"] for entry in result["model"]["classes"]] == ["forest", "other"]
    assert abs(read("shares.tif")[0] - town.fractions[1]).mean() < 0.08
    run("classify town.tif --library forest.txt -o map.tif")
    clear = abs(town.fractions[1] - 0.5) > 0.2
    assert f1_score(town.fractions[1][clear] > 0.5, read("map.tif")[clear] == 1) > 0.9


def test_pure_points_of_one_class_give_its_shares(town, town_files):
    pure = [point(*pixel) for pixel in np.argwhere(town.fractions[1] == 1)[::40]]
    write_vector("forest.gpkg", pure, kind=["forest"] * len(pure))
    run("unmix town.tif --labels forest.gpkg -o shares.tif")
    assert abs(read("shares.tif")[0] - town.fractions[1]).mean() < 0.08
