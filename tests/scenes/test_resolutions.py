import numpy as np
import pytest
from rasterio import Affine

import hsiscale
from hsiscale.options import SceneOptions
from hsiscale.scenes.opening import open_scenes
from tests.samples import QUICK, TRANSFORM, WAVELENGTHS, read, run, write_tif

STEPS = {"B01": 6, "B02": 1, "B05": 2, "B08": 1, "B11": 2}


def write_bands(pixels, prefix=""):
    """Write a file for each band, and return them all as they look on the finest grid."""
    planes = []
    for (name, step), plane in zip(STEPS.items(), pixels, strict=False):
        coarse = plane[::step, ::step]
        write_tif(f"{prefix}{name}.tif", coarse, transform=TRANSFORM @ Affine.scale(step))
        planes.append(np.kron(coarse, np.ones((step, step), int))[: len(plane), : plane.shape[1]])
    return np.array(planes)


@pytest.mark.parametrize("chunk", [None, 13])
@pytest.mark.parametrize("shape", [(60, 72), (57, 67)])
def test_bands_stack_on_the_finest_grid_for_any_chunks(farm, chunk, shape):
    wanted = write_bands(farm.pixels[:, : shape[0], : shape[1]])
    cube = hsiscale.open_cube("B*.tif", chunk=chunk)
    assert cube.dtype == np.int16 and cube.rio.transform() == TRANSFORM
    assert np.array_equal(cube, wanted)


def test_fine_pixels_beyond_a_coarse_band_are_nodata(farm):
    write_tif("B02.tif", farm.pixels[0, :57])
    write_tif("B01.tif", farm.pixels[1, :54:6, ::6], transform=TRANSFORM @ Affine.scale(6))
    coarse = hsiscale.open_cube("B*.tif").values[0]
    assert np.isnan(coarse[54:]).all() and np.isfinite(coarse[:54]).all()


@pytest.mark.parametrize("centres", [WAVELENGTHS, None])
def test_one_cube_at_two_resolutions_stays_two_scenes(farm, centres):
    write_tif("a.tif", farm.pixels, centres)
    write_tif("b.tif", farm.pixels[:, ::2, ::2], centres, transform=TRANSFORM @ Affine.scale(2))
    assert len(open_scenes(["a.tif", "b.tif"], SceneOptions())) == 2


def test_a_batch_of_dates_gets_a_fine_map_for_each(farm):
    write_tif("labels.tif", farm.train)
    for date in ("20200501", "20200601"):
        write_bands(farm.pixels[::5], prefix=f"{date}_")
    run(
        "classify 20200501_*.tif --labels labels.tif -o map.tif --save-model m.npz "
        f"--no-estimate {QUICK}"
    )
    run("predict 2020*.tif --model m.npz -o map_{name}.tif")
    assert read("map.tif").shape == (60, 72)
    assert np.array_equal(read("map_20200601_B01.tif"), read("map.tif"))
