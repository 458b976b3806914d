"""Landsat, Sentinel-2, HLS and SNAP's products, built to their makers' layouts."""

import json
import os
import shutil
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import rasterio
from hypothesis import given
from hypothesis import strategies as st
from rasterio import Affine

import hsiscale
from tests.samples import CRS, QUICK, TRANSFORM, read, refused, run, run_json, write_envi, write_tif

pytestmark = pytest.mark.filterwarnings("error::hsiscale.HsiscaleWarning")

ROWS = np.indices((60, 72))[0]
PIXELS = np.random.default_rng(0).integers(1000, 9000, (13, 60, 72), np.uint16)
MSI = ["B01", "B02", "B03", "B04", "B05", "B06", "B07", "B08", "B8A", "B09", "B10", "B11", "B12"]


def landsat(level="L2SP", form="txt", sensor="LC08", pixels=PIXELS, day=10):
    """Rows 0 to 5 each have one of QA_PIXEL's bits 1 to 6, of which the first four are cloud."""
    product = f"{sensor}_{level}_192023_202306{day}_20230620_02_T1"
    os.mkdir(product)
    numbers = range(1, 10) if sensor == "LC08" else (1, 2, 3, 4, 5, 7)
    for number, band in zip(numbers, pixels, strict=False):
        if level == "L1TP" or number < 8:
            write_tif(f"{product}/{product}_{'SR_' * (level == 'L2SP')}B{number}.TIF", band)
    write_tif(
        f"{product}/{product}_QA_PIXEL.TIF", np.where(ROWS < 6, 2 << ROWS % 6, 21824).astype("u2")
    )
    write_tif(f"{product}/{product}_ST_CDIST.TIF", ROWS.astype("i2"))
    groups = {"LEVEL1_RADIOMETRIC_RESCALING": ("2.0000E-05", "-0.100000")}
    if level == "L2SP":
        groups["LEVEL2_SURFACE_REFLECTANCE_PARAMETERS"] = ("2.75e-05", "-0.2")
    groups = {
        group: {
            f"REFLECTANCE_{key}_BAND_{number}": value
            for key, value in zip(("MULT", "ADD"), values, strict=True)
            for number in numbers
        }
        for group, values in groups.items()
    }
    line, whole = {
        "txt": ("  {0} = {1}\r\n", "GROUP = {0}\n{1}END_GROUP = {0}\n"),
        "xml": ("<{0}>{1}</{0}>", "<{0}>{1}</{0}>"),
        "json": ("", ""),
    }[form]
    text = "".join(
        whole.format(group, "".join(line.format(*pair) for pair in keys.items()))
        for group, keys in groups.items()
    )
    Path(f"{product}/{product}_MTL.{form}").write_text(text or json.dumps(groups))
    return product


def hls(kind, bands, day=161, cloudy=ROWS < 0):
    product = f"HLS.{kind}.T33UWU.2023{day}T100559.v2.0"
    os.mkdir(product)
    for code, band in bands.items():
        write_tif(f"{product}/{product}.{code}.tif", band.astype("i2"), nodata=-9999)
    write_tif(f"{product}/{product}.Fmask.tif", np.where(cloudy, 66, 96).astype("u1"), nodata=255)
    write_tif(f"{product}/{product}.SZA.tif", (3000 + ROWS).astype("u2"))
    return product


def write_jp2(path, pixels, step):
    os.makedirs(os.path.dirname(path), exist_ok=True)
    pixels = pixels.reshape(-1, 60, 72)[:, ::step, ::step]
    count, height, width = pixels.shape
    place = TRANSFORM @ Affine.scale(step)
    with rasterio.open(
        path, "w", "JP2OpenJPEG", width, height, count, CRS, place, pixels.dtype,
        QUALITY=100, REVERSIBLE="YES",
    ) as file:  # fmt: skip
        file.write(pixels)


def safe(level="2A", offset=-1000):
    """Rows 0 to 11 are cloud."""
    root, granule = f"S2B_MSIL{level}_20230610T100559.SAFE", "GRANULE/L_T33UWU_A1"
    start = "T33UWU_20230610T100559"
    layers = dict(zip(MSI, PIXELS, strict=True))
    if level == "2A":
        layers["SCL"] = np.select([ROWS < 2, ROWS < 4, ROWS < 8, ROWS < 12], [3, 8, 9, 10], 4)
        files = {
            f"R{size}m/{start}_{code}_{size}m": (layers[code].astype("u2"), size // 10)
            for size, codes in {60: "B02 B01 SCL", 20: "B02 B11 SCL", 10: "B08 B02"}.items()
            for code in codes.split()
        }
        steps, tag = "BOA_QUANTIFICATION_VALUE", "BOA_ADD_OFFSET"
    else:
        steps_of = {"B01": 6, "B02": 1, "B08": 1, "B11": 2}
        files = {f"{start}_{code}": (layers[code], step) for code, step in steps_of.items()}
        flags = np.array([ROWS < 6, (ROWS >= 6) & (ROWS < 12), ROWS > 30], "u1")
        write_jp2(f"{root}/{granule}/QI_DATA/MSK_CLASSI_B00.jp2", flags, 6)
        steps, tag = "QUANTIFICATION_VALUE", "RADIO_ADD_OFFSET"
    for name, (pixels, step) in files.items():
        write_jp2(f"{root}/{granule}/IMG_DATA/{name}.jp2", pixels, step)
    listed = "".join(f"<IMAGE_FILE>{granule}/IMG_DATA/{name}</IMAGE_FILE>" for name in files)
    offsets = "".join(f'<{tag} band_id="{n}">{offset - n}</{tag}>' for n in range(13) if offset)
    Path(root, f"MTD_MSIL{level}.xml").write_text(
        f'<n1:Product xmlns:n1="urn:s2">{listed}<{steps} unit="none">10000</{steps}>{offsets}</n1:Product>'
    )
    return root


def dimap():
    os.mkdir("subset.data")
    layers = {"B4": 665, "sun_zenith": 0, "B8": 842, "quality_scene_classification": 0}
    pixels = [PIXELS[0], PIXELS[1], PIXELS[2], np.where(ROWS < 12, 9, 4)]
    files = bands = ""
    for index, (name, wavelength) in enumerate([*layers.items(), ("virtual", 500)]):
        if name in layers:
            write_envi(f"subset.data/{name}.img", pixels[index][None].astype(">u2"))
            link = f'<DATA_FILE_PATH href="subset.data/{name}.hdr"/>'
            files += f"<Data_File>{link}<BAND_INDEX>{index}</BAND_INDEX></Data_File>"
        fields = {
            "BAND_INDEX": index, "BAND_NAME": name, "BAND_WAVELEN": wavelength, "BANDWIDTH": 30.0,
            "SCALING_FACTOR": "1.0E-4", "SCALING_OFFSET": -0.1, "NO_DATA_VALUE_USED": "true",
            "NO_DATA_VALUE": 0.0,
        }  # fmt: skip
        entry = "".join(f"<{tag}>{value}</{tag}>" for tag, value in fields.items())
        bands += f"<Spectral_Band_Info>{entry}</Spectral_Band_Info>"
    Path("subset.dim").write_text(
        f"<Dimap_Document><Data_Access><DATA_FILE_FORMAT>ENVI</DATA_FILE_FORMAT>{files}</Data_Access>"
        f"<Image_Interpretation>{bands}</Image_Interpretation></Dimap_Document>"
    )
    return "subset.dim"


def cloudy_rows(paths):
    cube = hsiscale.open_cube(paths)
    return np.flatnonzero(cube.isnull().all(["band", "x"])).tolist()


@pytest.mark.parametrize("form", ["txt", "xml", "json", "folder", "tar"])
@pytest.mark.parametrize(("level", "scaling"), [("L2SP", (2.75e-5, -0.2)), ("L1TP", (2e-5, -0.1))])
def test_landsat_opens_as_its_reflectance(level, scaling, form):
    product = landsat(level, "txt" if form in ("folder", "tar") else form)
    path = product if form == "folder" else f"{product}/{product}_MTL.{form}"
    if form == "tar":
        path = shutil.make_archive(product, "tar", product)
    cube = hsiscale.open_cube(path, keep_clouds=True)
    assert np.array_equal(cube, PIXELS[:7])
    assert cube.wavelength.values.tolist() == [443, 482, 561, 655, 865, 1609, 2201]
    assert set(zip(cube.band_scale.values, cube.band_offset.values, strict=True)) == {scaling}
    assert cube.rio.nodata == 0
    assert cloudy_rows(path) == [0, 1, 2, 3]


def test_landsats_loose_files_find_their_flags_and_leave_out_their_quality(farm):
    product = landsat(pixels=farm.pixels[::3].astype("u2"))
    assert cloudy_rows(f"{product}/*_SR_B[345].TIF") == [0, 1, 2, 3]
    write_tif("labels.tif", farm.train)
    found = run_json(f"train {product}/*.TIF --labels labels.tif -o m.npz {QUICK}")
    assert found["model"]["bands_used"] == [2, 3, 4, 5, 6, 7, 8]
    assert not run_json(f"predict {product} --model m.npz -o map.tif")["warnings"]
    assert (read("map.tif") == farm.truth).mean() > 0.8
    os.remove(f"{product}/{product}_QA_PIXEL.TIF")
    assert f"{product}_QA_PIXEL.TIF" in refused(f"info {product} --drop-clouds")


@pytest.mark.parametrize(
    ("level", "kept", "left_out"),
    [
        ("L1TP", "B1 B4 B6_VCID_1 B6_VCID_2", "BQA QA_PIXEL QA_RADSAT SAA SZA VAA VZA"),
        (
            "L2SP",
            "SR_B1 SR_B4",
            "QA_PIXEL QA_RADSAT SR_ATMOS_OPACITY SR_CLOUD_QA ST_ATRAN ST_B6 ST_CDIST ST_DRAD "
            "ST_EMIS ST_EMSD ST_QA ST_TRAD ST_URAD",
        ),
    ],
)
def test_of_all_the_files_of_landsat_7_only_the_bands_train(farm, level, kept, left_out):
    for layer, band in zip(f"{kept} {left_out}".split(), farm.pixels, strict=False):
        write_tif(f"LE07_{level}_038035_20190618_20200824_02_T1_{layer}.TIF", band.astype("u2"))
    write_tif("labels.tif", farm.train)
    found = run_json(f"train LE07*.TIF --labels labels.tif -o m.npz {QUICK}")
    assert len(found["model"]["bands_used"]) == len(kept.split())


def test_a_subset_of_hls_from_nasas_script_drops_its_clouds():
    product = "HLS.L30.T33UWU.2023161T100559.v2.0"
    write_tif(f"{product}.RED.subset.tif", PIXELS[0].astype("i2"), nodata=-9999)
    write_tif(f"{product}.FMASK.subset.tif", np.where(ROWS < 3, 66, 96).astype("u1"), nodata=255)
    assert cloudy_rows("*.subset.tif") == [0, 1, 2]


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize(("level", "offset"), [("2A", -1000), ("2A", 0), ("1C", -1000)])
def test_sentinel_2_opens_as_each_band_once_at_its_finest(level, offset, zipped):
    path = safe(level, offset)
    path = shutil.make_archive("product", "zip", ".", path) if zipped else path
    cube = hsiscale.open_cube(path, keep_clouds=True)
    steps = {0: 6, 1: 1, 7: 1, 11: 2}
    wanted = [
        np.kron(PIXELS[n, ::step, ::step], np.ones((step, step))) for n, step in steps.items()
    ]
    assert np.array_equal(cube, wanted)
    assert cube.wavelength.values.tolist() == [443, 493, 833, 1614]
    assert cube.rio.nodata == 0
    offsets = [(offset - n) / 10_000 if offset else 0 for n in steps]
    assert run_json(f"info {path}")["offsets"] == offsets
    assert cloudy_rows(path) == list(range(12))


@pytest.mark.parametrize("path", ["subset.dim", "subset.data", "."])
def test_snaps_product_opens_as_its_stored_spectral_bands(path):
    dimap()
    cube = hsiscale.open_cube(path, keep_clouds=True)
    assert np.array_equal(cube, PIXELS[[0, 2]])
    assert cube.wavelength.values.tolist() == [665, 842]
    assert cube.band_offset.values.tolist() == [-0.1, -0.1]
    assert cloudy_rows(path) == list(range(12))


@pytest.mark.parametrize(("name", "cloud"), [("SCL", 9), ("QA60", 2048), ("QA_PIXEL", 22280)])
def test_a_band_of_flags_inside_a_geotiff_drops_its_clouds(name, cloud):
    clear = {"SCL": 4, "QA60": 0, "QA_PIXEL": 21824}[name]
    write_tif("export.tif", np.array([PIXELS[0], np.where(ROWS < 3, cloud, clear)], "u2"))
    with rasterio.open("export.tif", "r+") as file:
        file.descriptions = "B4", name
    assert cloudy_rows("export.tif") == [0, 1, 2]


def test_a_model_moves_between_the_products_of_hls_by_colour(farm):
    bands = dict(zip(MSI, farm.pixels[:13], strict=True))
    same = dict(zip(MSI[:7], ["B01", "B02", "B03", "B04", "B8A", "B11", "B12"], strict=True))
    l30 = hls("L30", {code: bands[other] for code, other in same.items()})
    s30 = hls("S30", bands)
    write_tif("labels.tif", farm.train)
    run(f"classify {l30}/*.B*.tif --labels labels.tif -o l30.tif --save-model m.npz {QUICK}")
    for files in (s30, f"{s30}/*.B*.tif"):
        assert not run_json(f"predict {files} --model m.npz -o s30.tif --overwrite")["warnings"]
        assert np.array_equal(read("s30.tif"), read("l30.tif"))
    run(f"train {s30} --labels labels.tif -o s30.npz {QUICK}")
    assert "704, 740, 783" in refused(f"predict {l30} --model s30.npz -o map.tif")


def test_a_model_of_landsat_5_finds_its_colours_on_landsat_8(farm):
    pixels = farm.pixels[::3].astype("u2")
    older, newer = landsat(sensor="LT05", pixels=pixels[1:]), landsat(pixels=pixels)
    write_tif("labels.tif", farm.train)
    run(f"classify {older} --labels labels.tif -o tm.tif --save-model m.npz {QUICK}")
    (warning,) = run_json(f"predict {newer} --model m.npz -o oli.tif")["warnings"]
    assert "865 nm for 835" in warning
    assert np.array_equal(read("oli.tif"), read("tm.tif"))


@pytest.mark.parametrize("by_band", [False, True])
def test_the_clouds_of_a_date_spare_the_other_dates(by_band):
    bands = {"B04": PIXELS[0], "B05": PIXELS[1]}
    products = [hls("L30", bands, 161 + day, cloudy=day == ROWS) for day in range(3)]
    cube = hsiscale.open_cube(
        ["*/*B04.tif", "*/*B05.tif"] if by_band else products, drop_clouds=True
    )
    days = [0, 1, 2, 0, 1, 2] if by_band else [0, 0, 1, 1, 2, 2]
    assert np.array_equal(cube.isnull(), [day == ROWS for day in days])


@pytest.mark.parametrize("build", [landsat, safe, dimap])
def test_damaged_metadata_gives_a_scene_or_a_clear_error(build):
    path = build()
    (file,) = [*Path().glob("*/*MT[DL]*"), *Path().glob("*.dim")]
    whole = file.read_bytes()

    @given(
        st.integers(0, len(whole)), st.integers(0, 40), st.binary(max_size=4) | st.just(b"-1e999")
    )
    def check(start, length, inserted):
        file.write_bytes(whole[:start] + inserted + whole[start + length :])
        with suppress(hsiscale.HsiscaleError):
            assert hsiscale.open_cube(path).shape[1:] in ((60, 72), (30, 36), (10, 12))

    check()
    file.write_bytes(whole[: len(whole) // 2])
    assert "download it again" in refused(f"info {path}")


def test_each_date_inside_a_geotiff_has_its_own_flags():
    layers = [layer for day in range(3) for layer in (PIXELS[day], np.where(day == ROWS, 9, 4))]
    with rasterio.open(write_tif("export.tif", np.array(layers, "u2")), "r+") as file:
        file.descriptions = [f"2023050{day}_{name}" for day in (1, 2, 3) for name in ("B4", "SCL")]
    cube = hsiscale.open_cube("export.tif", drop_clouds=True)
    assert np.array_equal(cube.isnull(), [day == ROWS for day in (0, 0, 1, 1, 2, 2)])


def test_the_finest_files_of_sentinel_2_find_the_flags_in_the_next_folder():
    assert cloudy_rows(f"{safe()}/GRANULE/*/IMG_DATA/R10m/*.jp2") == list(range(12))


def test_a_model_that_knew_no_scale_keeps_its_map_beside_larger_layers(farm):
    product = landsat(pixels=farm.pixels[::3].astype("u2"))
    for number in range(5):
        write_tif(f"layer{number}.tif", 9 * farm.pixels[number + 1].astype("f4"))
    cube = hsiscale.open_cube([f"{product}/*_SR_B[345].TIF", "layer?.tif"], keep_clouds=True)
    unscaled = cube.drop_vars(["band_scale", "band_offset", "wavelength", "fwhm"])
    model = hsiscale.Rank1Logistic(width=1).fit(unscaled, farm.train)
    assert np.array_equal(model.predict(cube), model.predict(unscaled))


def test_a_model_of_sentinel_2_takes_landsats_red_for_its_own(farm):
    for code, same, band in (("B04", "B4", 0), ("B8A", "B5", 9), ("B11", "B6", 18)):
        write_tif(f"sentinel2_{code}.tif", farm.pixels[band])
        write_tif(f"landsat8_{same}.tif", farm.pixels[band])
    trained_on = hsiscale.open_cube("sentinel2_*.tif")
    model = hsiscale.Rank1Logistic(width=1).fit(trained_on, farm.train)
    with pytest.warns(hsiscale.HsiscaleWarning, match="655 nm for 665"):
        found = model.predict(hsiscale.open_cube("landsat8_*.tif"))
    assert np.array_equal(found, model.predict(trained_on))


def test_a_band_file_inside_a_safe_folder_has_its_products_offset():
    cube = hsiscale.open_cube(f"{safe()}/GRANULE/*/IMG_DATA/R10m/*.jp2")
    np.testing.assert_allclose(cube.band_offset, [-0.1001, -0.1007])


@pytest.mark.parametrize(
    ("name", "wavelength", "offset"),
    [
        ("LC08_CU_003008_20230610_20230620_02_SR_B4", 655, -0.2),
        ("LM05_L1TP_038035_19850618_20200824_02_T2_B4", 950, 0),
        ("LM02_L1TP_038035_19780618_20200824_02_T2_B4", 550, 0),
    ],
)
def test_landsats_tiles_and_its_first_scanner_have_their_own_bands(name, wavelength, offset):
    found = run_json("info", write_tif(f"{name}.TIF", PIXELS[0]))
    assert found["wavelengths"] == [wavelength] and (found.get("offsets") or [0]) == [offset]
