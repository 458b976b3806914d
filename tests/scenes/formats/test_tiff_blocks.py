"""GeoTIFFs whose blocks hsiscale reads itself, against what was written and what GDAL reads."""

import numpy as np
import pytest
import rasterio
import tifffile

from hsiscale.errors import HsiscaleError
from hsiscale.grid import Window
from hsiscale.options import SceneOptions
from hsiscale.scenes.formats import decoded
from hsiscale.scenes.formats.gdal.reader import GdalReader
from hsiscale.scenes.opening import open_one
from tests import samples

TILED = {"tiled": True, "blockxsize": 32, "blockysize": 16}
CODINGS = [
    ("int16", {}),
    ("float32", {}),
    ("uint8", {"compress": "lzw"}),
    ("int16", {"compress": "deflate"}),
    ("int16", {"compress": "deflate", "predictor": 2}),
    ("int16", {"compress": "deflate", "predictor": 2, "endianness": "big"}),
    ("uint16", {"compress": "lzw", "predictor": 2}),
    ("uint16", {"compress": "deflate", "nbits": 12}),
    ("float32", {"compress": "zstd", "predictor": 2}),
    ("float32", {"compress": "zstd", "predictor": 3}),
    ("float64", {"compress": "deflate", "predictor": 3}),
]


def written(dtype, **options):
    pixels = (np.random.default_rng(0).random((12, 53, 75)) * 250).astype(dtype)
    samples.write_tif("scene.tif", pixels, interleave="pixel", **options)
    return pixels, open_one("scene.tif", SceneOptions())


@pytest.mark.parametrize("blocks", [TILED, {"blockysize": 7}], ids=["tiles", "strips"])
@pytest.mark.parametrize(("dtype", "coding"), CODINGS, ids=str)
def test_any_window_and_bands_are_read_as_written(dtype, coding, blocks):
    pixels, scene = written(dtype, **coding, **blocks)
    for window in (scene.grid.window, Window(15, 49, 31, 66), Window(52, 53, 74, 75)):
        for bands in (range(12), [9, 2, 3, 4]):
            assert np.array_equal(scene.reader(window, bands), window.cut(pixels)[bands])


@pytest.mark.parametrize("coding", [{}, {"compress": "deflate"}], ids=str)
def test_a_block_that_was_never_written_is_nodata(coding):
    shape = {"height": 32, "width": 64, "count": 12, "dtype": "int16", "nodata": -5}
    with rasterio.open("scene.tif", "w", sparse_ok=True, **shape, **TILED, **coding) as file:
        file.write(np.ones((12, 16, 32), np.int16), window=((0, 16), (0, 32)))
    pixels = open_one("scene.tif", SceneOptions()).reader(Window(8, 32, 0, 64), range(12))
    assert (pixels == 1).sum() == 12 * 8 * 32
    assert (pixels == -5).sum() == pixels.size - 12 * 8 * 32


def test_a_damaged_block_is_an_error():
    written("int16", compress="deflate", **TILED)
    with rasterio.open("scene.tif") as file:
        offset = int(file.get_tag_item("BLOCK_OFFSET_1_1", "TIFF", 1))
    with open("scene.tif", "r+b") as file:
        file.seek(offset + 100)
        file.write(bytes(500))
    scene = open_one("scene.tif", SceneOptions())
    with pytest.raises(HsiscaleError, match=r"scene\.tif"):
        scene.reader(scene.grid.window, range(12))


@pytest.mark.parametrize("room", [0, 1 << 30], ids=["into a file", "into memory"])
@pytest.mark.parametrize("interleave", ["pixel", "band"])
def test_a_scene_that_is_decoded_once_gives_the_same_map(monkeypatch, farm, interleave, room):
    monkeypatch.setattr(decoded, "_MOST_KEPT_BYTES", room)
    samples.write_tif("labels.tif", farm.train)
    samples.write_tif("scene.tif", farm.pixels, compress="deflate", interleave=interleave, **TILED)
    line = ["classify", "scene.tif", "--labels", "labels.tif", "--iterations", "5"]
    samples.run(*line, "-o", "plain.tif")
    monkeypatch.setattr(decoded, "_LEAST_BYTES", 0)
    monkeypatch.setattr("hsiscale.scenes.chunks._CHUNK_BYTES", 0)
    monkeypatch.setattr("hsiscale.scenes.chunks._LEAST_PIXELS", 1024)
    assert "Decoding" in samples.run(*line, "-o", "once.tif", "--progress", "json").stderr
    with rasterio.open("plain.tif") as plain, rasterio.open("once.tif") as once:
        assert np.array_equal(plain.read(), once.read())


def test_plain_tiles_are_mapped_in_place_as_they_are_from_memory(files, farm, expected):
    samples.write_tif("tiles.tif", farm.pixels, samples.WAVELENGTHS, interleave="pixel", **TILED)
    assert open_one("tiles.tif", SceneOptions()).reader.in_place(Window(3, 40, 5, 50), range(5))
    samples.run("predict", "tiles.tif", "--model", "model.npz", "-o", "map.tif", "--chunk", "23")
    with rasterio.open("map.tif") as file:
        assert np.array_equal(file.read(1), expected)


def test_a_predictor_that_gdal_does_not_report_is_undone():
    pixels = np.random.default_rng(0).integers(0, 9999, (20, 20, 9), np.uint16)
    layout = {"planarconfig": "contig", "photometric": "minisblack"}
    tifffile.imwrite("old.tif", pixels, compression=32946, predictor=True, **layout)
    scene = open_one("old.tif", SceneOptions())
    assert np.array_equal(scene.reader(scene.grid.window, range(9)), pixels.transpose(2, 0, 1))


@pytest.mark.parametrize("order", ["by band", "by row", "shuffled"])
@pytest.mark.parametrize("blocks", [TILED, {"blockysize": 7}], ids=["tiles", "strips"])
def test_a_plane_for_each_band_is_read_directly_in_any_order(files, farm, expected, blocks, order):
    shape = {"count": 24, "height": 60, "width": 72, "dtype": "int16", "interleave": "band"}
    rasterio.open("planes.tif", "w", sparse_ok=True, **shape, **blocks).close()
    height = blocks["blockysize"]
    parts = [(band, top) for band in range(24) for top in range(0, 60, height)]
    if order == "by row":
        parts.sort(key=lambda part: part[1])
    elif order == "shuffled":
        parts = np.random.default_rng(0).permutation(parts).tolist()
    for band, top in parts:  # A block takes its place in the file when that is closed.
        with rasterio.open("planes.tif", "r+") as file:
            rows = top, min(top + height, 60)
            file.write(farm.pixels[band, slice(*rows)], band + 1, window=(rows, (0, 72)))
    reader = open_one("planes.tif", SceneOptions()).reader
    assert not isinstance(reader, GdalReader)
    for window in (Window(0, 60, 0, 72), Window(15, 49, 31, 66), Window(59, 60, 71, 72)):
        for bands in (range(24), [9, 2, 3, 4], [5]):
            assert np.array_equal(reader(window, bands), window.cut(farm.pixels)[bands])
    if blocks is TILED:
        assert (reader.in_place(Window(3, 40, 5, 50), range(24)) is None) == (order == "shuffled")
    for chunk in (23, 72):
        samples.run(f"predict planes.tif --model model.npz -o {chunk}.tif --chunk {chunk}")
        assert np.array_equal(samples.read(f"{chunk}.tif"), expected)
