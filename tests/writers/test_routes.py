"""Workers write the outputs' bytes themselves, or else pass them through the client."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from affine import Affine

from hsiscale.storage import block_stores, parts
from hsiscale.writers import geotiff, staging
from hsiscale.writers.staging import Staging
from tests.s3_servers import s3_server
from tests.samples import TRANSFORM, WAVELENGTHS, interrupted, read, run, write_tif
from tests.system.waiting import until

PREDICT = "predict scene.tif --model model.npz --chunk 100"


@pytest.fixture
def on_threads(files, farm):
    """The bytes of the map and the probabilities of a scene with seams and overviews."""
    write_tif("scene.tif", np.tile(farm.pixels, (1, 12, 12)), WAVELENGTHS)
    run(PREDICT, "-o", "own.tif", "--probabilities", "own-p.tif", "--confidence", "own.zarr")
    return Path("own.tif").read_bytes(), Path("own-p.tif").read_bytes()


@pytest.fixture
def through_client(monkeypatch):
    """Counts the bytes of encoded batches that reach the client, and of parts that it writes."""
    counts = {"parcels": 0, "parts": 0}
    append, read_entries = Staging.append, geotiff.read_entries

    def appending(self, encoded_batch):
        counts["parcels"] += len(encoded_batch.content)
        append(self, encoded_batch)

    def reading(block_stores, entries):
        counts["parts"] += sum(entry.size for entry in entries)
        return read_entries(block_stores, entries)

    monkeypatch.setattr(Staging, "append", appending)
    monkeypatch.setattr(geotiff, "read_entries", reading)
    monkeypatch.setattr(staging, "_FEW_BYTES", 0)
    return counts


@pytest.fixture
def cut_off(client):
    """A function that hides the block stores from so many of the two workers."""

    def hide():
        block_stores.shown = {
            kind: kind.is_within_reach
            for kind in (block_stores.BlockStore, block_stores.BucketBlockStore)
        }
        for kind in block_stores.shown:
            kind.is_within_reach = lambda self: False

    def show():
        for kind, method in vars(block_stores).pop("shown", {}).items():
            kind.is_within_reach = method

    def hide_from(count):
        client.run(show)
        if count:
            client.run(hide, workers=list(client.nthreads())[:count])

    yield hide_from
    client.run(show)


@pytest.mark.parametrize("step", [64, 1000, 50_000])
def test_a_file_is_the_same_however_it_is_cut_into_parts(files, monkeypatch, step):
    run(PREDICT, "-o", "map.tif", "--probabilities", "whole.tif", "--probability-type", "uint8")
    monkeypatch.setattr(geotiff, "part_bytes", lambda size: step)
    run(PREDICT, "-o", "again.tif", "--probabilities", "cut.tif", "--probability-type", "uint8")
    assert Path("cut.tif").read_bytes() == Path("whole.tif").read_bytes()


def test_no_file_has_more_parts_than_s3_takes():
    for size in (1, 160_000 << 20, 5 << 40):
        assert parts.part_bytes(size) >= 5 << 20
        assert size / parts.part_bytes(size) <= 10_000


@pytest.mark.parametrize("hidden", [0, 1, 2])
def test_only_workers_that_cannot_reach_the_disk_send_bytes(
    on_threads, through_client, cut_off, hidden
):
    cut_off(hidden)
    run(PREDICT, "-o", "map.tif", "--probabilities", "p.tif", "--confidence", "c.zarr")
    assert (Path("map.tif").read_bytes(), Path("p.tif").read_bytes()) == on_threads
    xr.testing.assert_equal(xr.open_zarr("c.zarr"), xr.open_zarr("own.zarr"))
    assert bool(through_client["parcels"]) == bool(hidden)
    assert bool(through_client["parts"]) == bool(hidden)


@pytest.mark.parametrize(("first", "then"), [(0, 2), (2, 0)])
def test_a_map_begun_on_one_route_resumes_on_the_other(
    on_threads, cut_off, client, monkeypatch, first, then
):
    line = f"{PREDICT} -o map.tif --probabilities p.tif"
    cut_off(first)
    interrupted(monkeypatch, line, Staging, "append", 4)
    # The interrupted job's last tasks end, as they would before anyone could resume it.
    until(lambda: not any(client.run(lambda dask_worker: len(dask_worker.active_keys)).values()))
    cut_off(then)
    assert "tiles are already done" in run(line, "--resume").stderr
    assert (Path("map.tif").read_bytes(), Path("p.tif").read_bytes()) == on_threads


@pytest.fixture(params=["moto", "seaweedfs"])
def bucket(request, client, monkeypatch):
    """A boto3 client for the bucket `maps` of a server of S3, which the workers know too."""
    import boto3

    with s3_server(request.param) as settings:

        def settle():
            import s3fs

            os.environ.update(settings)
            s3fs.S3FileSystem.clear_instance_cache()

        for name, value in settings.items():
            monkeypatch.setenv(name, value)
        settle()
        client.run(settle)
        s3 = boto3.client("s3")
        s3.create_bucket(Bucket="maps")
        yield s3


@pytest.mark.parametrize("hidden", [0, 2])
def test_an_upload_appears_whole_after_an_interruption_and_leaves_nothing_else(
    on_threads, through_client, cut_off, bucket, monkeypatch, hidden
):
    def keys():
        return {item["Key"] for item in bucket.list_objects_v2(Bucket="maps").get("Contents", [])}

    monkeypatch.setattr(parts, "_PART_BYTES", 5 << 20)
    cut_off(hidden)
    line = f"{PREDICT} -o s3://maps/map.tif --probabilities s3://maps/p.tif"
    interrupted(monkeypatch, line, geotiff, "publish", 1)
    assert all(".partial/" in key for key in keys())
    bucket.create_multipart_upload(Bucket="maps", Key="p.tif")  # As a killed run would leave it.

    assert "tiles are already done" in run(line, "--resume").stderr
    stored = [bucket.get_object(Bucket="maps", Key=key) for key in ("map.tif", "p.tif")]
    assert tuple(each["Body"].read() for each in stored) == on_threads
    assert stored[1]["ETag"].endswith('-3"')  # S3 counts the parts there.
    assert keys() == {"map.tif", "map.tif.aux.xml", "map.qml", "p.tif"}
    assert not bucket.list_multipart_uploads(Bucket="maps").get("Uploads")
    assert bool(through_client["parcels"]) == bool(through_client["parts"]) == bool(hidden)
    assert not list(Path().glob("*.partial"))


@pytest.mark.parametrize("bucket", ["seaweedfs"], indirect=True)
def test_a_campaign_in_a_bucket_with_keys_of_narrow_rights(files, farm, expected, bucket):
    def as_key(key, line):
        command = [sys.executable, "-m", "hsiscale", *line.split()]
        environment = os.environ | {"AWS_ACCESS_KEY_ID": key}
        return subprocess.run(command, env=environment, capture_output=True, text=True)

    for name, left, gain in (("a.tif", 0, 1), ("b.tif", 30, 0.8)):
        place = TRANSFORM @ Affine.translation(left, 0)
        write_tif(name, gain * farm.pixels[:, :, left : left + 42], WAVELENGTHS, transform=place)
        bucket.upload_file(name, "maps", f"lines/{name}")
    predict = "predict s3://maps/lines/*.tif --model model.npz -o s3://maps/out/ --resume"
    for line in (
        f"{predict} --workers 2",
        predict,
        "finish s3://maps/out/*.tif -o s3://maps/all.tif",
    ):
        done = as_key("writer", line)
        assert done.returncode == 0, done.stderr
    bucket.download_file("maps", "all.tif", "all.tif")
    assert (read("all.tif") == expected).mean() > 0.98

    denied = as_key("reader", "finish s3://maps/out/a.tif -o s3://maps/no.tif")
    assert denied.returncode == 2 and "Cannot write s3://maps/no.tif" in denied.stderr
    assert "Denied" in denied.stderr
