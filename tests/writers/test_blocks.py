"""Files whose blocks the jobs encoded, read back with GDAL and xarray."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr

import hsiscale
from hsiscale.writers.staging import Staging
from tests.samples import TRANSFORM, as_cube, interrupted, read, refused, run, run_json, write_tif

PREDICT = "predict scene.tif --model model.npz -o map.tif"
VALIDATOR = ["/usr/bin/python3", "-m", "osgeo_utils.samples.validate_cloud_optimized_geotiff"]


def chances(bands=3, height=531, width=650):
    values = np.random.default_rng(0).random((bands, height, width), np.float32)
    values[:, 100:171, 31:300] = np.nan
    return values


def mean_of_squares(values):
    even = values[:, : values.shape[1] // 2 * 2, : values.shape[2] // 2 * 2]
    return xr.DataArray(even).coarsen(dim_1=2, dim_2=2).mean().values


@pytest.mark.parametrize("bands", [1, 3])
def test_floats_and_their_overview_come_back_from_a_file_that_no_chunking_changes(bands, caplog):
    values = chances(bands)
    hsiscale.write_map(as_cube(values).chunk({"y": 97, "x": 260}), "a.tif")
    hsiscale.write_map(as_cube(values), "b.tif")
    assert Path("a.tif").read_bytes() == Path("b.tif").read_bytes() and not caplog.records
    with rasterio.open("a.tif") as file:
        np.testing.assert_array_equal(file.read(), values)
        assert np.isnan(file.nodata)
        assert file.transform == TRANSFORM and file.crs.to_epsg() == 32633
    with rasterio.open("a.tif", overview_level=0) as file:
        np.testing.assert_allclose(file.read()[:, :-1], mean_of_squares(values), rtol=1e-6)


@pytest.mark.parametrize(("kind", "step"), [("uint8", 1 / 254), ("uint16", 1 / 65534)])
def test_integer_probabilities_declare_their_scale_and_keep_nodata(kind, step):
    values = chances()
    values[:, 0, :2] = 0, 1
    for path in ("p.tif", "p.zarr"):
        hsiscale.write_map(as_cube(values).chunk(200), path, probability_type=kind)
    close = {"atol": step / 2 + 1e-6, "rtol": 0}
    with rasterio.open("p.tif") as file:
        assert file.dtypes == (kind,) * 3
        scaled = file.read(masked=True) * np.array(file.scales)[:, None, None]
    np.testing.assert_allclose(scaled.filled(np.nan), values, **close)
    np.testing.assert_allclose(xr.open_zarr("p.zarr")["values"].values, values, **close)
    with rasterio.open("p.tif", overview_level=0) as file:
        halved = (file.read(masked=True) * step).filled(np.nan)
    np.testing.assert_allclose(halved[:, :-1], mean_of_squares(values), atol=step * 1.01)


def test_the_probability_type_applies_to_confidence_but_not_to_dissimilarity(files, farm, model):
    layers = "--probabilities p.tif --confidence c.tif --dissimilarity d.tif"
    run(f"{PREDICT} {layers} --probability-type uint8")
    exact = model.predict_proba(farm.cube).values
    np.testing.assert_allclose(read("p.tif") / 254, exact, atol=0.002)
    assert np.array_equal(read("c.tif"), read("p.tif").max(0)) and read("d.tif").dtype == "float32"


def test_a_type_that_cannot_hold_the_values_is_refused():
    assert "uint8, uint16 or float32" in refused(PREDICT, "--probability-type", "int8")
    with pytest.raises(hsiscale.HsiscaleError, match="from 0 to 1"):
        hsiscale.write_map(as_cube(chances(2, 9, 9) * 100), "p.tif", probability_type="uint8")
    assert not os.listdir()


def test_gdals_validator_accepts_dense_and_sparse_files(files, farm, expected):
    if not Path("/usr/lib/python3/dist-packages/osgeo_utils").exists() or sys.platform != "linux":
        pytest.skip("Debian's python3-gdal is not installed")
    hsiscale.write_map(as_cube(chances()), "dense.tif")
    write_tif("far.tif", farm.pixels, transform=TRANSFORM @ rasterio.Affine.translation(2000, 1500))
    run(PREDICT, "far.tif", "--probabilities", "p.tif", "--probability-type", "uint8")
    assert np.array_equal(read("map.tif")[1500:, 2000:], expected)
    assert np.count_nonzero(read("map.tif")) == 2 * expected.size
    with rasterio.open("map.tif", overview_level=2) as file:
        assert file.read(1)[-1, -1] == expected[-1, -1]
    for path in ("dense.tif", "map.tif", "p.tif"):
        said = subprocess.run([*VALIDATOR, "--full-check=yes", path], capture_output=True)
        assert b"is a valid cloud optimized" in said.stdout and b"warning" not in said.stdout, said


def test_a_crs_that_tiff_cannot_hold_and_odd_names_survive():
    crs = rasterio.CRS.from_proj4("+proj=eqearth +lon_0=11 +datum=WGS84")
    classes = as_cube(np.full((1, 5, 5), 300, "u2"))[0].rio.write_crs(crs)
    legend = [{"code": 300, "name": "Forêt <&> 森", "color": "#102030"}]
    hsiscale.write_map(classes.assign_attrs(legend=json.dumps(legend)), "map.tif")
    with rasterio.open("map.tif") as file:
        assert file.crs == crs and file.colormap(1)[300] == (16, 32, 48, 255)
        assert json.loads(file.tags()["HSISCALE_LEGEND"]) == legend


@pytest.mark.parametrize("damaged", [False, True])
def test_resuming_keeps_sound_blocks_and_makes_the_others_again(files, farm, monkeypatch, damaged):
    write_tif("scene.tif", np.tile(farm.pixels, (1, 5, 2)))
    line = f"{PREDICT} --probabilities p.zarr --chunk 128 --threads 1"
    whole = run_json(line.replace("map.", "whole.").replace("p.zarr", "whole.zarr"))
    interrupted(monkeypatch, line, Staging, "append", 4)
    if damaged:
        min(Path("map.tif.partial/blocks.resume").glob("*[0-9]"), key=os.path.getmtime).write_bytes(
            b"torn"
        )
    result = run(line, "--resume", "--json")
    assert f"{3 - damaged} of 6 tiles are already done" in result.stderr
    assert json.loads(result.stdout)["maps"][0]["classes"] == whole["maps"][0]["classes"]
    assert Path("map.tif").read_bytes() == Path("whole.tif").read_bytes()
    xr.testing.assert_equal(xr.open_zarr("p.zarr"), xr.open_zarr("whole.zarr"))
    assert not Path("map.tif.partial").exists()
