import dask.array
import numpy as np
import pytest
import rioxarray
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import hsiscale
from hsiscale.model.file import open_model
from hsiscale.scenes.formats.gdal.reader import GdalReader
from tests import definition
from tests.samples import FIXED, WAVELENGTHS, as_cube, read, run, write_tif


@pytest.fixture(scope="module")
def holed(farm):
    return farm.cube[:, :20, :23].where(np.random.default_rng(0).random((20, 23)) > 0.1)


@settings(max_examples=12)
@given(st.integers(1, 25), st.integers(1, 25), st.permutations(["band", "y", "x"]))
def test_any_chunks_and_any_order_give_the_same_probabilities(model, holed, rows, cols, order):
    chunked = holed.transpose(*order).chunk({"band": 7, "y": rows, "x": cols})
    assert np.array_equal(model.predict_proba(chunked), model.predict_proba(holed), equal_nan=True)


@pytest.mark.parametrize("chunk", [1, 3, 7, 16])
@pytest.mark.parametrize("compress", ["none", "deflate"])
def test_chunks_smaller_than_the_window_give_the_same_file(files, model, holed, chunk, compress):
    write_tif("a.tif", holed.values, WAVELENGTHS, compress=compress)
    run(f"predict a.tif --model model.npz -o map.tif --chunk {chunk}")
    assert np.array_equal(read("map.tif"), model.predict(holed))
    assert np.array_equal(model.predict(hsiscale.open_cube("a.tif", chunk=chunk)), read("map.tif"))


@pytest.mark.parametrize("bands", [None, "3-20", "1-4,9-24"])
@pytest.mark.parametrize(
    ("version", "layout"),
    [(2, {}), (2, {"dtype": ">f4"}), (3, {}), (3, {"shards": (24, 16, 16)})],
    ids=str,
)
def test_a_zarr_store_with_absent_chunks_gives_the_same_map(farm, holed, bands, version, layout):
    model = hsiscale.Rank1FNN(**FIXED, bands=bands).fit(farm.cube, farm.train)
    model.save("m.npz")
    cube = holed.astype("f4")
    cube[:, 8:16, 8:16] = np.nan
    encoding = {"chunks": (12, 8, 8), "_FillValue": np.nan} | layout
    cube.to_dataset(name="a").to_zarr("a.zarr", zarr_format=version, encoding={"a": encoding})
    run("predict a.zarr --model m.npz -o map.tif --chunk 8")
    assert np.array_equal(read("map.tif"), model.predict(cube))


def test_a_scene_smaller_than_the_window_is_classified(model, farm):
    tiny = farm.cube[:, :1, :3]
    assert model.predict(tiny).values.all()
    assert np.array_equal(model.predict(tiny.chunk(1)), model.predict(tiny))


def test_each_pixel_of_a_compressed_file_is_read_once(files, farm, monkeypatch):
    write_tif(
        "a.tif",
        farm.pixels,
        WAVELENGTHS,
        compress="deflate",
        tiled=True,
        blockxsize=16,
        blockysize=16,
    )
    counts, original = np.zeros((60, 72), int), GdalReader.framed

    def counted(self, window, bands, frame):
        counts[window.slices] += 1
        return original(self, window, bands, frame)

    classes = hsiscale.load_model("model.npz").predict(hsiscale.open_cube("a.tif", chunk=16))
    monkeypatch.setattr(GdalReader, "framed", counted)
    with dask.config.set(num_workers=1):
        hsiscale.write_map(classes, "map.tif")
    assert (counts == 1).all()


@pytest.mark.parametrize(
    "options", [{"hidden": 40}, {"rank": 2}, {"whitening": "none", "hidden": 5}], ids=str
)
def test_a_trained_model_is_the_papers_function_of_the_raw_bands(farm, holed, options):
    hsiscale.Rank1FNN(**FIXED | {"smoothing": 0} | options).fit(farm.cube, farm.train).save("m.npz")
    stored, (rows, cols) = open_model("m.npz"), np.nonzero(np.isfinite(holed.values[0]))
    components = (
        (holed.values.T - stored.whitening.mean) / stored.whitening.spread @ stored.whitening.basis
    )
    logits = (
        definition.logits(stored.weights, "relu", components.T, rows, cols) / stored.temperature
    )
    found = hsiscale.load_model("m.npz").predict_proba(holed).values[:, rows, cols].T
    np.testing.assert_allclose(
        found, np.exp(logits) / np.exp(logits).sum(1, keepdims=True), atol=1e-4
    )


def test_predicting_on_a_dask_array_computes_nothing_yet(model, farm):
    def forbidden(block):
        raise AssertionError

    data = farm.cube.chunk(30).data
    cube = farm.cube.copy(data=data.map_blocks(forbidden, meta=data._meta))
    assert model.predict(cube).chunks == ((30, 30), (30, 30, 12))


@pytest.mark.filterwarnings("ignore::hsiscale.HsiscaleWarning")
@pytest.mark.parametrize("options", [{}, {"chunks": 25}, {"masked": True}], ids=str)
def test_results_from_rioxarray_keep_their_place(files, model, expected, options):
    cube = rioxarray.open_rasterio("scene.tif", **options)
    classes = model.predict(cube)
    assert (classes.rio.crs, classes.rio.transform(), classes.rio.nodata) == (
        cube.rio.crs,
        cube.rio.transform(),
        0,
    )
    assert classes.x.equals(cube.x) and classes.plot().get_array().max() == 4
    classes.to_zarr("map.zarr", zarr_format=2)
    model.predict_proba(cube).to_zarr("p.zarr", zarr_format=2)
    stored = xr.open_zarr("map.zarr", decode_coords="all")["classes"]
    assert np.array_equal(stored, expected) and stored.rio.crs == cube.rio.crs


def test_chunks_of_whole_planes_are_split_before_their_bands_are_joined(model):
    planes = dask.array.zeros((24, 8192, 8192), chunks=(1, -1, -1), dtype="i2")
    classes = model.predict(as_cube(planes))
    assert np.prod(classes.data.chunksize) * 48 < 100e6
