"""Files built to each maker's layout."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio

import hsiscale
from tests.samples import CRS, TRANSFORM, WAVELENGTHS, run_json, write_tif


@pytest.mark.parametrize(
    "name", ["product", "product/E-SPECTRAL_IMAGE.TIF", "product/E-METADATA.XML"]
)
def test_enmap(farm, name):
    Path("product").mkdir()
    farm_pixels = farm.pixels.copy()
    farm_pixels[5] = -32768
    write_tif("product/E-SPECTRAL_IMAGE.TIF", farm_pixels)
    bands = "".join(
        f"<bandID number='{n}'><wavelengthCenterOfBand>{w}</wavelengthCenterOfBand><FWHMOfBand>7"
        "</FWHMOfBand><GainOfBand>0.0001</GainOfBand><OffsetOfBand>0</OffsetOfBand></bandID>"
        for n, w in enumerate(WAVELENGTHS, 1)
    )
    text = f"<level_X><specific><bandCharacterisation>{bands}</bandCharacterisation></specific></level_X>"
    Path("product/E-METADATA.XML").write_text(text)
    found = run_json("info", name)
    assert (found["nodata"], found["bad_bands"], found["scales"][0]) == (-32768, [6], 1e-4)
    assert found["wavelengths"] == WAVELENGTHS.tolist()


def test_emit_lies_on_its_map_grid():
    swath = np.arange(24, dtype="f4").reshape(2, 4, 3)
    with h5py.File("EMIT_L2A_RFL.nc", "w") as file:
        file["reflectance"] = swath
        file["sensor_band_parameters/wavelengths"] = [400.0, 500.0, 1400.0]
        file["sensor_band_parameters/good_wavelengths"] = [1, 1, 0]
        file["location/glt_x"], file["location/glt_y"] = [[0, 4], [1, 2]], [[0, 1], [2, 2]]
        file.attrs["geotransform"] = [10, 0.001, 0, 50, 0, -0.001]
        file.attrs["spatial_ref"] = np.bytes_(rasterio.CRS.from_epsg(4326).to_wkt())
    cube = hsiscale.open_cube("EMIT_L2A_RFL.nc")
    assert cube[0].values.tolist() == [[-9999, 9], [12, 15]] and cube.rio.nodata == -9999
    assert cube.rio.crs == "EPSG:4326" and cube.x.values.tolist() == [10.0005, 10.0015]
    assert cube.good_band.values.tolist() == [1, 1, 0]


def test_prisma_joins_its_cubes_in_order_of_wavelength():
    parts = {"Vnir": ([0, 900, 500], 0.0, 0.5), "Swir": ([2000, 1000, 0], 0.1, 0.9)}
    with h5py.File("PRS_L2D.he5", "w") as file:
        for part, (centres, low, high) in parts.items():
            cube = np.tile(np.array(centres, "u2")[None, :, None], (2, 1, 4))
            cube[0, :, 0] = cube[1, 1, 1] = 0
            file[f"HDFEOS/SWATHS/PRS_L2D_HCO/Data Fields/{part.upper()}_Cube"] = cube
            file.attrs.update(
                {
                    f"List_Cw_{part}": np.array(centres, "f4"),
                    f"L2Scale{part}Min": low,
                    f"L2Scale{part}Max": high,
                }
            )
        file.attrs.update(
            Epsg_Code=32633, Product_ULcorner_easting=400_015, Product_ULcorner_northing=5_799_985
        )
    cube = hsiscale.open_cube("PRS_L2D.he5")
    assert (
        cube[:, 1, 3].values.tolist() == cube.wavelength.values.tolist() == [500, 900, 1000, 2000]
    )
    assert (cube.rio.crs, cube.rio.transform()) == (CRS, TRANSFORM)
    assert np.argwhere((cube == cube.rio.nodata).any("band").values).tolist() == [[0, 0]]
    np.testing.assert_allclose(cube.band_scale * 65535 + cube.band_offset, [0.5, 0.5, 0.9, 0.9])


def test_neon(farm):
    with h5py.File("NEON_reflectance.h5", "w") as file:
        group = file.create_group("OSBS/Reflectance")
        data = group.create_dataset(
            "Reflectance_Data", data=farm.pixels.transpose(1, 2, 0), compression="gzip"
        )
        data.attrs.update(Scale_Factor=[10000.0], Data_Ignore_Value=-9999.0)
        group.attrs["Band_Window_1_Nanometers"] = [440, 480]
        group["Metadata/Spectral_Data/Wavelength"] = WAVELENGTHS
        group["Metadata/Coordinate_System/EPSG Code"] = b"32633"
        group["Metadata/Coordinate_System/Map_Info"] = (
            b"UTM,  1.000,  1.000,  400000.00,  5800000.0,  3.0e+001,  3.0e+001,  33,  North,  WGS-84,  units=Meters, 0"
        )
    cube = hsiscale.open_cube("NEON_reflectance.h5")
    assert np.array_equal(cube, farm.pixels) and (cube.rio.crs, cube.rio.transform()) == (
        CRS,
        TRANSFORM,
    )
    assert (cube.rio.nodata, cube.band_scale[0]) == (-9999, 1e-4)
    assert run_json("info NEON_reflectance.h5")["bad_bands"] == [3, 4]
