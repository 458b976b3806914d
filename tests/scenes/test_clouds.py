"""What a product flags as cloud gets no class, unless the user wants it mapped."""

import numpy as np
import pytest
import rasterio

import hsiscale
from tests.samples import FIXED, QUICK, point, read, refused, run, write_tif, write_vector

CLOUDY = np.indices((60, 72))[0] < 8
CLASSIFY = f"classify scene.tif --labels plots.gpkg -o map.tif {QUICK}"


@pytest.fixture
def layers(farm):
    bands = np.where(CLOUDY, farm.pixels + 4000, farm.pixels)
    layers = {f"band{number}x": band for number, band in enumerate(bands)}
    layers["SCL"] = np.where(CLOUDY, 9, 4).astype("i2")
    with rasterio.open(write_tif("scene.tif", np.array([*layers.values()])), "r+") as file:
        file.descriptions = list(layers)
    return layers


def write_plots(farm, above=None, first="crop"):
    rows, cols = np.nonzero(farm.train * (above is not None or ~CLOUDY))
    names = np.array([first, "forest", "town", "water"], object)[farm.train[rows, cols] - 1]
    names[CLOUDY[rows, cols]] = above
    write_vector("plots.gpkg", list(map(point, rows, cols)), kind=list(names))


@pytest.mark.parametrize("first", ["crop", "cloud forest"])
def test_clouds_are_dropped_unless_they_are_kept(layers, farm, first):
    write_plots(farm, first=first)
    run(CLASSIFY)
    assert np.array_equal(read("map.tif") == 0, CLOUDY)
    run(f"{CLASSIFY} --overwrite --keep-clouds")
    assert read("map.tif").all()
    assert "contradict" in refused(f"{CLASSIFY} --keep-clouds --drop-clouds")


def test_clouds_that_are_a_class_are_mapped_by_that_model(layers, farm):
    write_plots(farm, above="Clouds")
    run(f"{CLASSIFY} --save-model model.npz")
    run("predict scene.tif --model model.npz -o again.tif")
    cube = hsiscale.open_cube("scene.tif")
    in_python = hsiscale.load_model("model.npz").predict(cube).values
    for classes in (read("map.tif"), read("again.tif"), in_python):
        assert (classes[CLOUDY] == 1).mean() > 0.95


@pytest.mark.filterwarnings("ignore::hsiscale.HsiscaleWarning")
def test_a_datasets_flags_drop_its_clouds(layers, farm):
    dataset = farm.cube[0].drop_vars("wavelength").to_dataset(name="band0x")
    dataset = dataset.assign({name: (("y", "x"), layer) for name, layer in layers.items()})
    model = hsiscale.Rank1FNN(**FIXED).fit(dataset, farm.train)
    assert np.array_equal(model.predict(dataset) == 0, CLOUDY)
