"""What cannot be read is named for what it is, and damage never gets past as a crash."""

import shutil
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from hsiscale.errors import HsiscaleError, SceneError
from hsiscale.storage import handles
from tests import product_samples as products
from tests.product_samples import PIXELS, opened, packed, pixels_of
from tests.samples import box, write_tif, write_vector

LOGIN_PAGE = b"\n<!DOCTYPE html>\n<html><title>Earthdata Login</title></html>"


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr("hsiscale.storage.paths._WAITS", ())


@pytest.mark.parametrize(
    ("name", "content", "expected"),
    [
        *[
            (name, LOGIN_PAGE, "web page.*netrc")
            for name in ("a.tif", "a.nc", "a.h5", "a.zip", "a.mat")
        ],
        ("a.tif", b'<?xml version="1.0"?>\n<Error><Code>AccessDenied</Code></Error>', "error page"),
        ("a.npy", b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_is_named_for_what_it_holds(name, content, expected):
    Path(name).write_bytes(content)
    with pytest.raises(SceneError, match=f"^{name} .*{expected}"):
        opened(name)


@pytest.mark.parametrize("name", ["a.gpkg", "a.shp", "a.geojson"])
def test_a_vector_file_is_sent_to_the_labels(name):
    Path("in").mkdir()
    path = write_vector(f"in/{name}", [box(0, 2, 0, 2)], kind=[1])
    with pytest.raises(SceneError, match=r"vector file.*--labels"):
        opened(path)
    with pytest.raises(SceneError, match=r"vector file.*--labels"):
        opened(packed("in", "a.zip"))


@pytest.mark.parametrize("name", ["a.hdf", "a.7z", "a.pdf", "a.he5", "a.bsq", "a.npz", "a.csv"])
@pytest.mark.parametrize("content", [b"", b"\x0e\x03\x13\x01" + bytes(99)], ids=["empty", "other"])
def test_any_other_file_gets_one_line_with_its_name(name, content):
    Path(name).write_bytes(content)
    with pytest.raises(SceneError, match=rf"\A.*{name}.*\Z"):
        opened(name)


@pytest.mark.parametrize("name", [None, "a.zip", "a.tar", "a.tgz"])
def test_half_a_download_is_called_truncated(name):
    path = Path(packed(products.tanager(), name) if name else products.tanager())
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 3])
    with pytest.raises(SceneError, match=r"truncated.*again"):
        opened(path)


def damaged(content, rng):
    """The content cut short, with a stretch removed, or with a few bytes changed."""
    start, end = sorted(rng.integers(len(content), size=2))
    changed = np.frombuffer(content, "u1").copy()
    changed[rng.integers(len(content), size=3)] = rng.integers(256, size=3)
    return [content[:start], content[:start] + content[end:], changed.tobytes()][rng.integers(3)]


def read_whole(path):
    scene = opened(path)
    for flags in scene.clouds() if scene.clouds else ():
        pixels_of(flags)
    return pixels_of(scene)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "build",
    [
        lambda: packed(products.desis(), "a.zip"),
        lambda: packed(products.desis(), "a.zip", zipfile.ZIP_STORED),
        lambda: packed(products.desis(), "a.tar"),
        lambda: packed(products.desis(), "a.tgz"),
        products.tanager,
        products.pace,
        products.aviris,
    ],
    ids=["zip", "stored zip", "tar", "tgz", "tanager", "pace", "aviris"],
)
def test_a_damaged_file_opens_or_gets_a_short_error(build):
    source = Path(build())
    rng = np.random.default_rng(0)
    messages = []
    for number in range(10):
        path = Path(f"{number}_{source.name}")
        path.write_bytes(damaged(source.read_bytes(), rng))
        try:
            read_whole(path)
        except HsiscaleError as error:
            messages.append(str(error))
    assert messages and all(len(text) < 500 and source.name in text for text in messages)


def test_a_compressed_archive_never_gives_changed_pixels():
    for name in ("a.zip", "a.tgz"):
        content = Path(packed(write_tif("a.tif", PIXELS), name)).read_bytes()
        for position in range(0, len(content), 61):
            changed = bytearray(content)
            changed[position] ^= 4
            Path(f"{position}{name}").write_bytes(changed)
            with suppress(SceneError):
                assert np.array_equal(read_whole(f"{position}{name}"), PIXELS)


@pytest.mark.filterwarnings("ignore")
def test_damaged_metadata_opens_or_is_named():
    rng = np.random.default_rng(0)
    (metadata,) = Path(products.desis()).glob("*.xml")
    whole = shutil.copy(metadata, "whole")

    def with_xml():
        metadata.write_bytes(damaged(Path(whole).read_bytes(), rng))
        return "desis"

    def with_structure():
        handles.forget()  # The last file is still open.
        text = damaged(products.STRUCTURE.encode(), rng).decode("latin-1")
        return products.tanager(structure=text)

    for build, name in ((with_xml, metadata.name), (with_structure, "StructMetadata")):
        for _ in range(20):
            try:
                assert np.array_equal(read_whole(build()), PIXELS)
            except SceneError as error:
                assert name.lower() in str(error).lower()  # Windows finds a file in either case.
