"""Products as their makers deliver them: loose, in a folder or in an archive, with their flags."""

import io
import itertools
import os
import pickle
import tarfile
import tempfile
import zipfile
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio

import hsiscale
from hsiscale.errors import SceneError
from hsiscale.storage import archives
from hsiscale.storage.paths import expand
from tests import product_samples as products
from tests.product_samples import CENTRES, CLOUDY, PIXELS, flagged, opened, packed, pixels_of
from tests.samples import CRS, TRANSFORM, write_envi, write_tif

PRODUCTS = {
    **{
        f"enmap {kind}": partial(products.enmap, kind)
        for kind in ("TIF", "BSQ", "BIL", "BIP", "JP2")
    },
    "desis": products.desis,
    "tanager": products.tanager,
    "emit radiance": products.emit,
    "emit with a later mask": partial(products.emit, mask_version="002"),
    "aviris": products.aviris,
    "aviris with another mapping": partial(products.aviris, "albers"),
    "aviris with no coordinates": partial(products.aviris, "projection", coordinates=False),
    "tanager swath": partial(products.tanager, "SWATHS"),
    "pace swath": products.pace,
}
PACKINGS = {
    "loose": lambda source: source,
    "zip": partial(packed, name="a b.ZIP"),
    "stored zip": partial(packed, name="a.zip", compression=zipfile.ZIP_STORED),
    "tar": partial(packed, name="a.tar"),
    "zip in a tar.gz": lambda source: packed(packed(source, "a.zip"), "a.tar.gz"),
}


@pytest.fixture
def scratch(monkeypatch):
    folder = Path("scratch").absolute()
    folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("product", "packing"),
    [
        *itertools.product(PRODUCTS, ["loose", "zip"]),
        *itertools.product(
            ["enmap TIF", "enmap BIL", "emit radiance"], ["stored zip", "tar", "zip in a tar.gz"]
        ),
    ],
)
def test_a_product_has_its_pixels_bands_place_and_clouds(product, packing):
    scene = opened(PACKINGS[packing](PRODUCTS[product]()))
    assert np.array_equal(pixels_of(scene), PIXELS)
    assert [band.wavelength for band in scene.bands] == CENTRES
    assert scene.nodata in (-9999, -32767, -32768)
    if "swath" in product:
        assert scene.grid.crs is None and not scene.grid.georeferenced
    else:
        assert (scene.grid.crs_name, scene.grid.transform) == (CRS, TRANSFORM)
    if "aviris" not in product:
        assert np.array_equal(flagged(scene), CLOUDY)


def test_scales_widths_and_bad_bands_come_from_the_product():
    assert {(band.fwhm, band.scale) for band in opened(products.desis()).bands} == {(7, 1e-4)}
    assert {(band.scale, band.offset) for band in opened(products.pace()).bands} == {(2e-5, 0.05)}
    assert [band.good for band in opened(products.tanager()).bands] == [True] * 4 + [False]


def test_tanager_in_the_south_and_by_its_epsg_code():
    path = products.tanager(structure=products.STRUCTURE.replace("=33", "=-33"))
    assert opened(path).grid.crs_name == "EPSG:32733"
    with h5py.File(path, "r+") as file:
        file["HDFEOS/GRIDS/HYP"].attrs["epsg_code"] = 32610
    assert opened(path).grid.crs_name == "EPSG:32610"
    assert not pixels_of(opened(path, "surface_reflectance_uncertainty")).any()


@pytest.mark.parametrize(
    ("build", "pattern"),
    [(products.enmap, "*CIRRUS*"), (products.desis, "*QUALITY-2*"), (products.emit, "*MASK*")],
)
def test_a_missing_file_of_flags_is_named(build, pattern):
    folder = build()
    (flags,) = Path(folder).glob(pattern)
    flags.unlink()
    with pytest.raises(SceneError, match=flags.name):
        hsiscale.open_cube(folder, drop_clouds=True)
    assert hsiscale.open_cube(folder).notnull().any()


@pytest.mark.parametrize(
    ("build", "pattern"), [(products.desis, "*QUALITY-2*"), (products.emit, "*MASK*")]
)
def test_a_file_of_many_flags_is_one_band_as_a_mask(build, pattern):
    (flags,) = Path(build()).glob(pattern)
    assert np.array_equal(pixels_of(opened(flags, classes=True)), [CLOUDY])


def test_the_real_emit_mask_and_neon_crop(data):
    (path,) = data.glob("products/EMIT_L2A_MASK*")
    with h5py.File(path) as file:
        in_swath = file["mask"][:][..., [0, 1, 3, 4]].sum(axis=-1) > 0
        rows, cols = file["location/glt_y"][:], file["location/glt_x"][:]
    expected = (rows > 0) & (cols > 0) & in_swath[rows - 1, cols - 1]
    assert np.array_equal(pixels_of(opened(path, classes=True)), [expected])
    assert opened(path).bands[5].name == "AOD550"
    neon = opened(data / "products/ex.h5")
    assert (neon.grid.crs_name, pixels_of(neon).shape) == ("EPSG:32611", (426, 30, 30))


def test_the_real_enmap_archive(data):
    path = data / "products/enmap_L2A_gtif_qualification.zip"
    with pytest.raises(SceneError, match=r"SPECTRAL_IMAGE\.TIF is empty"):
        opened(path)
    with zipfile.ZipFile(path) as real, zipfile.ZipFile("a.zip", "w") as archive:
        (metadata,) = (name for name in real.namelist() if name.endswith("METADATA.XML"))
        archive.writestr(metadata, real.read(metadata))
        image = write_tif("a.tif", np.ones((218, 4, 4), "i2"))
        archive.write(image, metadata.replace("METADATA.XML", "SPECTRAL_IMAGE.TIF"))
    first = opened("a.zip").bands[0]
    assert (first.wavelength, first.fwhm, first.scale) == (423.03, 6.93, 1e-4)


@pytest.mark.parametrize("build", [products.enmap, products.tanager])
def test_a_worker_unpacks_for_itself_and_leaves_nothing(build, scratch):
    scene = opened(packed(build(), "a.zip"))
    assert os.path.abspath("a.zip") in scene.files
    sent = pickle.dumps(scene.reader)
    archives._cached_archive.cache_clear()
    assert not list(scratch.iterdir())
    assert np.array_equal(pickle.loads(sent)(scene.grid.window, [3, 1]), PIXELS[[3, 1]])


@pytest.mark.parametrize("packing", ["stored zip", "tar"])
@pytest.mark.parametrize("build", [products.desis, products.tanager])
def test_stored_members_are_read_in_place(build, packing, scratch):
    assert np.array_equal(pixels_of(opened(PACKINGS[packing](build()))), PIXELS)
    assert not list(scratch.iterdir())


def test_a_replaced_archive_is_read_anew():
    first = opened(packed(write_tif("a.tif", PIXELS), "a.zip"))
    second = opened(packed(write_tif("a.tif", PIXELS[:2]), "a.zip"))
    assert first.fingerprint != second.fingerprint
    assert np.array_equal(pixels_of(second), PIXELS[:2])


def test_one_of_several_rasters_is_named_as_in_a_folder():
    Path("bands").mkdir()
    for number in (1, 2):
        write_tif(f"bands/B{number}.TIF", PIXELS[number])
    with pytest.raises(SceneError, match=r"folder with several rasters.* .bands/\*\.TIF"):
        opened("bands")
    with pytest.raises(SceneError, match=r"several rasters.*as in a\.tar/bands/B1\.TIF"):
        opened(packed("bands", "a.tar"))
    with pytest.raises(SceneError, match=r"a\.tar holds no B3\.TIF"):
        opened("a.tar/B3.TIF")
    planes = [pixels_of(opened(path))[0] for path in expand("a.tar/*/B?.TIF")]
    assert np.array_equal(planes, PIXELS[1:3])


def test_a_truncated_member_is_refused_by_its_own_name():
    Path("in").mkdir()
    os.truncate(write_envi("in/a.img", PIXELS), 500)
    with pytest.raises(SceneError, match=r"^a\.zip/in/a\.img is truncated"):
        opened(packed("in", "a.zip"))


def test_names_and_links_that_lead_outside_are_never_written(scratch):
    image = Path(write_tif("a.tif", PIXELS)).read_bytes()
    outside = Path("outside.tif").absolute()
    with tarfile.open("a.tar.gz", "w:gz") as archive:
        link = tarfile.TarInfo("link.tif")
        link.type = tarfile.SYMTYPE
        link.linkname = str(outside)
        archive.addfile(link)
        for name in (
            "../../../outside.tif",
            "..\\outside.tif",
            outside.as_posix()[len(outside.drive) :],
        ):
            record = tarfile.TarInfo(name)
            record.size = len(image)
            archive.addfile(record, io.BytesIO(image))
    assert np.array_equal(pixels_of(opened("a.tar.gz")), PIXELS)
    assert sorted(os.listdir()) == ["a.tar.gz", "a.tif", "scratch"]
    assert [path.name for path in scratch.rglob("*.tif")] == ["outside.tif"]


@pytest.mark.parametrize("name", ["a.zip", "a.tgz"])
@pytest.mark.parametrize(
    ("limit", "value"),
    [("MOST_MEMBERS", 1), ("MOST_UNPACKED_BYTES", 10**6), ("_ALWAYS_ALLOWED_BYTES", 10**6)],
)
def test_an_archive_past_a_limit_is_refused_unopened(name, limit, value, scratch, monkeypatch):
    monkeypatch.setattr(archives, limit, value)
    Path("in").mkdir()
    Path("in/a.tif").write_bytes(bytes(4 * 10**6))
    with pytest.raises(SceneError, match="more than the limit"):
        opened(packed("in", name))
    assert not list(scratch.iterdir())


def test_enmap_radiance_has_zero_for_its_background():
    folder = products.enmap()
    write_tif(f"{folder}/{products.ENMAP}-SPECTRAL_IMAGE.TIF", PIXELS.astype("u2"))
    assert opened(folder).nodata == 0


def test_flags_of_another_scene_are_refused():
    folder = products.enmap()
    moved = TRANSFORM @ rasterio.Affine.translation(2, 0)
    write_tif(f"{folder}/{products.ENMAP}-QL_QUALITY_CLOUD.TIF", products.row(0), transform=moved)
    with pytest.raises(SceneError, match="different grids"):
        opened(folder).clouds()
