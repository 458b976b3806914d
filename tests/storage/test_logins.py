"""GDAL's logins and bucket settings serve every format, and HDF5 fetches little."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest

from benchmarks import remote
from hsiscale.errors import HsiscaleError, SceneError, SettingsError
from hsiscale.grid import Window
from hsiscale.storage.paths import filesystem
from hsiscale.storage.remote import storage_options
from tests import product_samples as products
from tests.product_samples import CLOUDY, PIXELS, flagged, opened, pixels_of
from tests.samples import as_cube, write_envi, write_tif
from tests.storage.login_server import SIGNATURE

FILES = ["x_sr_hdf5.h5", "AV3_RFL_ORT.nc", "a.hdr", "a.zarr", "a.zip"]


@pytest.fixture(autouse=True)
def no_real_logins(monkeypatch):
    for name in os.environ:
        if name.startswith(("AWS_", "GDAL_HTTP_")):
            monkeypatch.delenv(name)
    for name in ("NETRC", "AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"):
        monkeypatch.setenv(name, os.path.abspath(name))
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "dummy-key")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "dummy-secret")
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("no_proxy", "127.0.0.1,localhost")
    monkeypatch.setattr("hsiscale.storage.paths._WAITS", ())


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        products.tanager()
        products.aviris()
        products.packed(products.desis(), "a.zip")
        write_envi("a.img", PIXELS)
        write_envi("vol d'été 5%.img", PIXELS)
        write_tif("a.tif", PIXELS)
        write_tif("vol d'été 5%.tif", PIXELS)
        Path("a.tif.aux.xml").write_text(
            '<PAMDataset><PAMRasterBand band="1"><Description>blue</Description></PAMRasterBand></PAMDataset>'
        )
        as_cube(PIXELS).to_dataset(name="cube").to_zarr("a.zarr", zarr_format=2)
    line = [sys.executable, Path(__file__).with_name("login_server.py")]
    with subprocess.Popen(line, cwd=folder, stdout=subprocess.PIPE, text=True) as process:
        port, other_port = process.stdout.readline().split()
        yield SimpleNamespace(
            host=f"127.0.0.1:{port}", port=port, other_port=other_port, log=folder / "logins.log"
        )
        process.kill()


@pytest.mark.parametrize("name", FILES)
def test_netrc_and_a_bearer_token_log_in(server, name, monkeypatch):
    Path("NETRC").write_text("machine 127.0.0.1 login me password dummy-password\n")
    assert np.array_equal(pixels_of(opened(f"http://{server.host}/basic/{name}")), PIXELS)
    monkeypatch.setenv("GDAL_HTTP_BEARER", "dummy-token")
    assert np.array_equal(pixels_of(opened(f"http://{server.host}/bearer/{name}")), PIXELS)


@pytest.mark.parametrize(
    ("rule", "variable", "value"),
    [
        ("basic", "GDAL_HTTP_USERPWD", "me:dummy-password"),
        ("basic", "GDAL_HTTP_NETRC_FILE", "logins"),
        ("bearer", "GDAL_HTTP_HEADERS", 'Accept: */*, "Authorization: Bearer dummy-token"'),
        ("bearer", "GDAL_HTTP_HEADER_FILE", "headers"),
    ],
)
def test_the_other_ways_to_log_in(server, rule, variable, value, monkeypatch):
    Path("logins").write_text("machine 127.0.0.1 login me password dummy-password\n")
    Path("headers").write_bytes(b"\xef\xbb\xbfAuthorization: Bearer dummy-token\r\n\r\n")
    url = f"http://{server.host}/{rule}/x_sr_hdf5.h5"
    with pytest.raises(HsiscaleError, match=r"401.*credentials"):
        opened(url)
    monkeypatch.setenv(variable, value)
    assert np.array_equal(flagged(opened(url)), CLOUDY)


@pytest.mark.parametrize("name", ["x_sr_hdf5.h5", "a.hdr", "a.zarr"])
def test_a_token_follows_no_redirect_to_another_server(server, name, monkeypatch):
    server.log.write_text("")
    monkeypatch.setenv("GDAL_HTTP_BEARER", "dummy-token")
    assert np.array_equal(pixels_of(opened(f"http://{server.host}/away/{name}")), PIXELS)
    seen = set(server.log.read_text().splitlines())
    assert seen == {f"{server.port} Bearer dummy-token", f"{server.other_port} None"}


@pytest.mark.parametrize("file", [".netrc", "_netrc"])
@pytest.mark.parametrize("name", ["a.tif", "x_sr_hdf5.h5", "a.hdr"])
def test_a_single_sign_on_serves_every_format(server, name, file, monkeypatch):
    monkeypatch.delenv("NETRC")
    monkeypatch.setenv("HOME", os.getcwd())
    Path(file).write_text("machine localhost login me password dummy-password\n")
    Path(file).chmod(0o600)
    assert np.array_equal(pixels_of(opened(f"http://{server.host}/earthdata/{name}")), PIXELS)


@pytest.mark.parametrize("name", ["a.tif", "x_sr_hdf5.h5", "a.hdr", "a.img"])
@pytest.mark.parametrize("path", ["signed/{}" + SIGNATURE, "link/{}"])
def test_a_signed_url_keeps_its_bytes(server, path, name):
    assert np.array_equal(pixels_of(opened(f"http://{server.host}/{path.format(name)}")), PIXELS)


@pytest.mark.parametrize("stem", ["vol d'été 5%", "vol%20d'%C3%A9t%C3%A9%205%25"])
@pytest.mark.parametrize("ending", [".tif", ".hdr"])
def test_a_url_may_be_escaped_or_not(server, stem, ending):
    assert np.array_equal(pixels_of(opened(f"http://{server.host}/open/{stem}{ending}")), PIXELS)


@pytest.mark.parametrize("name", [*FILES, "a.tif"])
def test_a_busy_server_loses_no_file(server, name, monkeypatch):
    monkeypatch.setattr("hsiscale.storage.paths._WAITS", (0.01,) * 20)
    scene = opened(f"http://{server.host}/busy/{name}")
    assert np.array_equal(pixels_of(scene), PIXELS)
    assert scene.bands == opened(f"http://{server.host}/open/{name}").bands


def test_a_signature_stays_out_of_messages_whatever_the_files_name(server):
    with pytest.raises(HsiscaleError, match="403") as raised:
        opened(f"http://{server.host}/signed/vol d'été.nc?signature=hunter2")
    assert "hunter2" not in str(raised.value)


def test_a_login_page_is_called_one(server):
    with pytest.raises(SceneError, match=r"web page.*netrc"):
        opened(f"http://{server.host}/page/a.nc")


@pytest.mark.parametrize(
    ("bucket", "variable", "value"),
    [("public", "AWS_NO_SIGN_REQUEST", "YES"), ("payer", "AWS_REQUEST_PAYER", "requester")],
)
def test_bucket_settings(server, bucket, variable, value, monkeypatch):
    monkeypatch.setenv("AWS_S3_ENDPOINT", server.host)
    monkeypatch.setenv("AWS_HTTPS", "NO")
    monkeypatch.setenv("AWS_VIRTUAL_HOSTING", "FALSE")
    with pytest.raises(HsiscaleError, match="credentials"):
        opened(f"s3://{bucket}/x_sr_hdf5.h5")
    monkeypatch.setenv(variable, value)
    for name in ("x_sr_hdf5.h5", "a.hdr", "a.zarr"):
        assert np.array_equal(pixels_of(opened(f"s3://{bucket}/{name}")), PIXELS)
    assert "anon" not in storage_options(f"s3://{bucket}/map.tif", writing=True)


@pytest.mark.parametrize(
    ("url", "package", "extra"),
    [("gs://b/a.h5", "gcsfs", "gcs"), ("az://b/a.h5", "adlfs", "azure")],
)
def test_a_missing_package_names_the_extra_that_holds_it(url, package, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(SettingsError, match=rf"hsiscale\[{extra}\]"):
        filesystem(url)


def test_windows_of_hdf5_fetch_at_most_twice_their_chunks(tmp_path):
    pixels = np.random.default_rng(0).integers(0, 4000, (20, 256, 256), np.int16)
    windows = (Window(0, 40, 0, 40), Window(100, 110, 200, 256))
    with remote.counting_server(tmp_path) as (url, counters):
        for name, layout in {
            "a.h5": {"chunks": (20, 32, 32)},
            "b.h5": {"chunks": (4, 32, 32), "compression": "gzip"},
        }.items():
            with h5py.File(name, "w") as file:
                file.create_dataset("cube", data=pixels, **layout)
            assert 1 <= remote.measure(tmp_path / name, url, counters, windows).ratio <= 2

        as_cube(pixels).to_dataset(name="cube").to_netcdf("plain.nc", engine="h5netcdf")
        scene = opened(f"{url}/plain.nc")
        counters.reset()
        assert np.array_equal(scene.reader(windows[1], [0, 1]), windows[1].cut(pixels[:2]))
        assert counters.requests.value < 15  # A request for each line would make 20.
