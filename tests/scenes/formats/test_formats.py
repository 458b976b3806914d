"""Every format gives the pixels and the grid that were put in."""

import gzip
import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import scipy.io
import xarray as xr
import zarr

import hsiscale
from tests.samples import (
    CRS,
    TRANSFORM,
    WAVELENGTHS,
    as_cube,
    needs_gdal_with_blosc,
    read,
    refused,
    run,
    run_json,
    write_envi,
    write_tif,
)


def gzipped(pixels):
    write_envi("a.bsq", pixels, extra="file compression = 1")
    Path("a.bsq").write_bytes(gzip.compress(Path("a.bsq").read_bytes()))
    return "a.bsq"


def as_vrt(source):
    rasterio.shutil.copy(source, "a.vrt", driver="VRT")
    return "a.vrt"


def dataset(path, **options):
    def write(pixels):
        data = (
            as_cube(pixels).transpose(*options.pop("dims", ("band", "y", "x"))).to_dataset(name="r")
        )
        (data.to_netcdf if path.endswith(".nc") else data.to_zarr)(path, **options)
        return path

    return write


def converted(pixels):
    run("convert -o a.zarr --chunk 16", write_tif("a.tif", pixels))
    return "a.zarr"


def npy(array):
    np.save("a.npy", array)
    return "a.npy"


def bare_zarr(pixels):
    zarr.save_array("a.zarr", pixels)
    return "a.zarr"


def old_matlab(pixels):
    scipy.io.savemat("a.mat", {"c": pixels.transpose(1, 2, 0), "n": 3})
    return "a.mat"


def new_matlab(pixels):
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        file["cube"], file["wavelengths"] = pixels.transpose(1, 2, 0).T, WAVELENGTHS[None]
    return "a.mat"


TILED = {"tiled": True, "blockxsize": 16, "blockysize": 16}
PLACED = {
    "striped": lambda p: write_tif("a.tif", p),
    "band-interleaved": lambda p: write_tif("a.tif", p, interleave="band"),
    "big-endian": lambda p: write_tif("a.tif", p, endianness="big"),
    "tiled": lambda p: write_tif("a.tif", p, **TILED),
    "deflate": lambda p: write_tif("a.tif", p, compress="deflate", **TILED),
    "lzw strips": lambda p: write_tif("a.tif", p, compress="lzw"),
    "vrt": lambda p: as_vrt(write_tif("a.tif", p)),
    "bsq": lambda p: write_envi("a.img", p),
    "bil, big-endian, offset": lambda p: write_envi("a.dat", p.astype(">i2"), "bil", 13),
    "bip by its header": lambda p: write_envi("a", p.astype("f8"), "bip") + ".hdr",
    "gzipped": gzipped,
    "zarr 2": dataset("a.zarr", zarr_format=2),
    "zarr 3": dataset("a.zarr", zarr_format=3, consolidated=False, dims=("x", "band", "y")),
    "converted": converted,
    "netcdf 4": dataset("a.nc", engine="h5netcdf"),
    "netcdf 3": dataset("a.nc", engine="scipy"),
}
BARE = {
    "npy": npy,
    "npy, bands last": lambda p: npy(p.transpose(1, 2, 0).copy()),
    "npy, Fortran": lambda p: npy(np.asfortranarray(p.transpose(1, 2, 0))),
    "matlab": old_matlab,
    "matlab 7.3": new_matlab,
    "bare zarr": bare_zarr,
}


@pytest.mark.filterwarnings("ignore::hsiscale.HsiscaleWarning")
@pytest.mark.parametrize("name", [*PLACED, *BARE])
def test_each_format_gives_the_same_cube_and_the_same_map(name, farm, model, expected):
    path = (PLACED | BARE)[name](farm.pixels)
    cube = hsiscale.open_cube(path, chunk=25)
    assert cube.dims == ("band", "y", "x") and cube.chunks[0] == (24,)
    assert np.array_equal(cube, farm.pixels)
    assert np.array_equal(cube[[7, 2], 3:50:4, 9], farm.pixels[[7, 2], 3:50:4, 9])
    assert np.array_equal(cube[5, ::-1], farm.pixels[5, ::-1])
    model.save("model.npz")
    for chunk in ("", "--chunk 16"):
        run(f"predict {path} --model model.npz -o map.tif --overwrite {chunk}")
        assert np.array_equal(read("map.tif"), expected)
    with rasterio.open("map.tif") as file:
        wanted = (CRS, TRANSFORM) if name in PLACED else (None, rasterio.Affine.identity())
        assert (file.crs, file.transform) == wanted


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
def test_large_raw_files_read_the_same_whole_or_in_part(interleave):
    pixels = np.random.default_rng(0).integers(0, 9999, (40, 600, 800), np.int16)
    cube = hsiscale.open_cube(write_envi("a.img", pixels, interleave))
    assert np.array_equal(cube, pixels) and np.array_equal(cube[3:30, 5:, 7:], pixels[3:30, 5:, 7:])
    assert np.array_equal(cube[3:30, 5:], pixels[3:30, 5:])


@pytest.mark.parametrize(
    "layout", [{}, {"endianness": "big"}, {"sparse_ok": True, "nodata": -9}], ids=str
)
def test_large_windows_of_uncompressed_tiles_read_the_same(layout):
    pixels = np.random.default_rng(0).integers(0, 9999, (40, 600, 800), np.int16)
    pixels[:, 128:256, 256:384] = -9
    path = write_tif("a.tif", pixels, tiled=True, blockxsize=128, blockysize=128, **layout)
    cube = hsiscale.open_cube(path)
    assert np.array_equal(cube, pixels) and np.array_equal(cube[3:30, 5:, 7:], pixels[3:30, 5:, 7:])


@pytest.mark.parametrize("name", [n for n in PLACED | BARE if "zarr" not in n and n != "converted"])
def test_a_truncated_file_is_refused(name, farm, files):
    path = (PLACED | BARE)[name](farm.pixels)
    data = max(Path().glob("a*"), key=os.path.getsize)
    os.truncate(data, data.stat().st_size * 3 // 4)
    message = refused(f"predict {path} --model model.npz -o map.tif")
    assert "truncated" in message or "whole" in message


def test_a_truncated_envi_file_behind_a_vrt_is_refused(farm):
    as_vrt(write_envi("a.img", farm.pixels))
    os.truncate("a.img", 150_000)
    assert "truncated" in refused("info a.vrt")


def test_a_vrt_that_lost_its_source_is_refused(farm, files):
    as_vrt(write_tif("a.tif", farm.pixels))
    os.remove("a.tif")
    assert "a.tif" in refused("predict a.vrt --model model.npz -o map.tif")


def test_a_store_that_lost_a_chunk_is_refused(farm):
    os.remove(f"{converted(farm.pixels)}/cube/0.1.1")
    assert "truncated" in refused("info a.zarr")


def test_a_converted_cube_opens_in_xarray_and_gdal(farm):
    run("convert -o a.zarr", write_tif("a.tif", farm.pixels, WAVELENGTHS, nodata=-5))
    cube = xr.open_zarr("a.zarr", decode_coords="all")["cube"]
    assert (cube.rio.crs, cube.rio.transform(), cube.rio.encoded_nodata) == (CRS, TRANSFORM, -5)
    assert np.array_equal(cube, farm.pixels) and np.array_equal(cube.wavelength, WAVELENGTHS)
    needs_gdal_with_blosc()
    with rasterio.open("a.zarr") as file:
        assert (file.crs, file.transform, file.nodata) == (CRS, TRANSFORM, -5)
        assert np.array_equal(file.read(), farm.pixels)


def test_several_variables_are_listed_until_one_is_named(farm):
    xr.Dataset({"first": farm.cube, "second": farm.cube + 1}).to_netcdf("a.nc", engine="h5netcdf")
    message = refused("info a.nc")
    assert all(word in message for word in ("first", "second", "--variable"))
    assert np.array_equal(hsiscale.open_cube("a.nc", variable="second"), farm.pixels + 1)


def test_unnamed_axes_that_could_go_either_way_need_the_option():
    np.save("a.npy", np.random.default_rng(0).normal(size=(20, 30, 40)))
    assert "--band-axis" in refused("info a.npy")
    assert run_json("info a.npy --band-axis last")["bands"] == 40


@pytest.mark.parametrize(
    ("transform", "crs"),
    [
        (TRANSFORM @ rasterio.Affine.rotation(31.7), CRS),
        (rasterio.Affine(30, 0, 400_000.1, 0, 30, 5_800_000.7), CRS),
        (rasterio.Affine(1 / 3600, 0, 13.123456789, 0, -1 / 3600, 52.987654321), "EPSG:4326"),
        (rasterio.Affine.identity(), None),
    ],
)
def test_grids_come_out_exactly_as_they_went_in(transform, crs, farm, files, model):
    import rioxarray

    write_tif("a.tif", farm.pixels, WAVELENGTHS, transform=transform, crs=crs)
    run("convert a.tif -o a.zarr")
    run("predict a.zarr --model model.npz -o map.tif")
    run("predict a.tif --model model.npz -o map.zarr")
    hsiscale.write_map(hsiscale.open_cube("map.zarr")[0], "again.tif")
    for name in ("map.tif", "again.tif"):
        with rasterio.open(name) as file:
            assert (file.transform, file.crs) == (transform, crs)
    for cube in (
        hsiscale.open_cube("a.zarr"),
        rioxarray.open_rasterio("a.tif").assign_coords(wavelength=("band", WAVELENGTHS)),
    ):
        hsiscale.write_map(model.predict(cube[:, 10:, 7::2]), "part.tif", overwrite=True)
        with rasterio.open("part.tif") as file:
            np.testing.assert_allclose(
                file.xy(1, 1), rasterio.transform.xy(transform, 11, 9), rtol=1e-12
            )


def test_ground_control_points_reach_the_map(farm, files):
    corners = [(0, 0, 13.0, 52.0), (0, 72, 13.1, 52.01), (60, 0, 13.01, 51.9)]
    gcps = [rasterio.control.GroundControlPoint(*corner) for corner in corners]
    write_tif("a.tif", farm.pixels, WAVELENGTHS, transform=None, gcps=gcps, crs="EPSG:4326")
    run("convert a.tif -o a.zarr")
    run("predict a.zarr --model model.npz -o map.tif")
    with rasterio.open("map.tif") as file:
        assert [(p.row, p.col, p.x, p.y) for p in file.gcps[0]] == corners and file.gcps[
            1
        ] == "EPSG:4326"


def test_a_time_dimension_survives_conversion(farm):
    series = xr.concat([farm.cube, farm.cube + 5], "time")
    hsiscale.write_cube(series, "a.zarr")
    cube = hsiscale.open_cube("a.zarr")
    assert cube.dims == ("time", "band", "y", "x") and np.array_equal(cube[1, 3:5], series[1, 3:5])


def test_info_reads_every_real_header(data):
    headers = sorted(data.glob("envi/*/*.hdr"))
    assert len(headers) == 18
    for header in headers:
        if header.parent.name == "spectral_library":
            assert run_json("info", header)["spectra"] == 75
            assert "spectral library" in refused("convert -o cube.zarr", header)
            continue
        found = run_json("info", header)
        assert f"samples={found['width']}" in header.read_text("latin-1").replace(" ", "")
        if found["bands"] > 1:
            assert 340 < min(found["wavelengths"]) < max(found["wavelengths"]) < 2600


@pytest.mark.filterwarnings("ignore::hsiscale.HsiscaleWarning")
@pytest.mark.parametrize(
    "pattern", ["avirisng_rotated/*.img", "avirisng_radiance/*_img", "emit/*_ex", "headwall/*.raw"]
)
def test_real_envi_files_read_as_gdal_reads_them(data, pattern):
    source = next((data / "envi").glob(pattern))
    path = shutil.copytree(source.parent, "copy") + "/" + source.name
    cube = hsiscale.open_cube(path)
    with rasterio.open(path) as file:
        assert np.array_equal(cube, file.read())
        assert run_json("info", path)["transform"] == list(file.transform[:6])


def test_a_header_that_annotates_a_tiff_is_not_read_as_raw_pixels(farm):
    write_envi("a.tif.img", farm.pixels, extra="file type = TIFF")
    write_tif("a.tif", farm.pixels)
    assert np.array_equal(hsiscale.open_cube("a.tif.hdr"), farm.pixels)


def test_envi_keeps_its_geo_points_and_the_nodata_that_gdal_recorded(farm):
    write_envi(
        "a.img",
        farm.pixels,
        extra="; no map info\ngeo points = {1, 1, 52, 13, 9, 1, 52, 14, 1, 9, 51, 13}",
    )
    band = "<PAMRasterBand band='1'><NoDataValue>-7</NoDataValue></PAMRasterBand>"
    Path("a.img.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>")
    cube = hsiscale.open_cube("a.img")
    assert cube.rio.nodata == -7 and [(p.x, p.y) for p in cube.rio.get_gcps()] == [
        (13, 52),
        (14, 52),
        (13, 51),
    ]


def test_scenes_with_other_control_points_do_not_stack(farm):
    for name, east in (("a.tif", 13), ("b.tif", 15)):
        gcps = [rasterio.control.GroundControlPoint(row, 0, east, row) for row in range(3)]
        write_tif(name, farm.pixels, transform=None, gcps=gcps, crs="EPSG:4326")
    assert len(run_json("info a.tif b.tif")["scenes"]) == 2


def test_unsigned_values_in_a_signed_netcdf_type():
    stored = np.array([[[40_000, 65_535], [1, 2]]] * 2, "u2")
    attrs = {"_Unsigned": "true", "_FillValue": np.int16(-1)}
    xr.DataArray(stored.view("i2"), dims=("band", "y", "x"), name="r", attrs=attrs).to_netcdf(
        "a.nc", engine="scipy"
    )
    cube = hsiscale.open_cube("a.nc")
    assert np.array_equal(cube, stored) and cube.rio.nodata == 65_535


def test_a_crop_of_a_converted_store_is_not_truncated(farm):
    xr.open_zarr(converted(farm.pixels)).isel(y=slice(32)).to_zarr("b.zarr", zarr_format=2)
    assert np.array_equal(hsiscale.open_cube("b.zarr"), farm.pixels[:, :32])


def test_a_slice_of_a_rotated_cube_keeps_its_place_for_rioxarray(farm, model):
    turned = TRANSFORM @ rasterio.Affine.rotation(30)
    cube = hsiscale.open_cube(write_tif("a.tif", farm.pixels, WAVELENGTHS, transform=turned))
    assert model.predict(cube[:, 10:, 20:]).rio.transform() == turned @ rasterio.Affine.translation(
        20, 10
    )
