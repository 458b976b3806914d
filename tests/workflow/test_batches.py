"""Each scene of a job is mapped from its own files and its own bands."""

import itertools
import os
from pathlib import Path

import numpy as np
import pytest
import rasterio

import hsiscale
from tests.samples import FIXED, QUICK, TRANSFORM, WAVELENGTHS, read, run, run_json, write_tif

PARTS = {"a": slice(0, 12), "b": slice(12, 24)}
NAMES = [f"day{day}_{part}" for day in range(3) for part in PARTS]


@pytest.mark.parametrize("listed", ["by scene", "by band, on their own grids"])
@pytest.mark.parametrize("broken", [*itertools.combinations(NAMES, 2), *zip(NAMES)], ids=" ".join)
def test_broken_files_fail_their_own_scenes_and_no_dates_are_mixed(files, farm, broken, listed):
    os.mkdir("maps")
    for day, (part, bands) in itertools.product(range(3), PARTS.items()):
        place = TRANSFORM @ rasterio.Affine.translation(0 if listed == "by scene" else 100 * day, 0)
        pixels = np.roll(farm.pixels[bands], 12 * day, axis=1)
        write_tif(f"day{day}_{part}.tif", pixels, WAVELENGTHS[bands], transform=place)
    for name in broken:
        Path(f"{name}.tif").write_bytes(b"")
    patterns = "day*.tif" if listed == "by scene" else "day*a.tif day*b.tif"
    run(f"predict {patterns} --model model.npz -o maps/", code=2)
    whole_days = [day for day in range(3) if not any(f"day{day}" in name for name in broken)]
    assert sorted(path.stem for path in Path("maps").glob("*.tif")) == [
        f"day{day}_a" for day in whole_days
    ]
    for day in whole_days:
        truth = np.roll(farm.truth, 12 * day, axis=0)
        assert (read(f"maps/day{day}_a.tif") == truth).mean() > 0.9


def test_halves_of_two_dates_never_make_a_scene(files, farm):
    os.mkdir("maps")
    for name in NAMES[:4]:
        write_tif(f"{name}.tif", farm.pixels[PARTS[name[-1]]])
    for name in ("day0_b", "day1_a"):
        Path(f"{name}.tif").write_bytes(b"")
    found = run_json("predict day*.tif --model model.npz -o maps/", code=2)
    assert found["maps"] == []
    assert len(found["failed"]) == 4


def test_each_training_scene_is_mapped_in_its_own_order_of_bands(files, farm):
    place = TRANSFORM @ rasterio.Affine.translation(100.5, 0)
    write_tif("other.tif", farm.pixels[::-1], WAVELENGTHS[::-1], transform=place)
    run(f"classify scene.tif other.tif --labels labels.tif -o map.tif {QUICK}")
    assert (read("map_scene.tif") == farm.truth).mean() > 0.9
    assert np.array_equal(read("map_other.tif"), read("map_scene.tif"))


@pytest.mark.parametrize(("trained", "mapped"), [(1, 5), (5, 1), (5, 9)])
def test_other_bands_of_the_same_cube_are_refused(farm, trained, mapped):
    cube = hsiscale.open_cube(write_tif("plain.tif", farm.pixels))
    model = hsiscale.Rank1FNN(**FIXED).fit(cube.sel(band=slice(trained, trained + 3)), farm.train)
    with pytest.raises(hsiscale.HsiscaleError, match="not named like those of the model"):
        model.predict(cube.sel(band=slice(mapped, mapped + 3)))
