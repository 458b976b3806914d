"""A scheduler and two workers in network namespaces of their own, over TLS, reading from S3."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.samples import QUICK, ROOT, WAVELENGTHS, read, run, write_tif
from tests.system.waiting import until

HOSTS = {"client": "10.77.0.1", "scheduler": "10.77.0.2", "one": "10.77.0.3", "two": "10.77.0.4"}
SCHEDULER = f"tls://{HOSTS['scheduler']}:8786"
S3 = {
    "AWS_ENDPOINT_URL": f"http://{HOSTS['client']}:9000",
    "AWS_ACCESS_KEY_ID": "dummy-key",
    "AWS_SECRET_ACCESS_KEY": "dummy-secret",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
    "CPL_AWS_AUTODETECT_EC2": "NO",
    "no_proxy": "*",
}


def on(host):
    return ["ip", "netns", "exec", f"hsiscale-{os.getpid()}-{host}"]


@pytest.fixture
def network():
    names = {host: on(host)[-1] for host in HOSTS}
    hub = names["client"]
    steps = [f"netns add {name}" for name in names.values()]
    steps += [f"-n {hub} link add br0 type bridge", f"-n {hub} link set br0 up"]
    for host, name in names.items():
        if name != hub:
            steps += [f"-n {hub} link add to-{host} type veth peer name br0 netns {name}"]
            steps += [f"-n {hub} link set to-{host} master br0 up", f"-n {name} link set br0 up"]
        steps += [f"-n {name} address add {HOSTS[host]}/24 dev br0", f"-n {name} link set lo up"]
    try:
        for step in steps:
            subprocess.run(["ip", *step.split()], check=True)
        yield
    finally:
        for name in names.values():
            subprocess.run(["ip", "netns", "delete", name])


def test_the_map_from_an_isolated_cluster_equals_the_local_one(network, start, files, farm):
    write_tif(
        "cog.tif",
        farm.pixels,
        WAVELENGTHS,
        tiled=True,
        blockxsize=16,
        blockysize=16,
        compress="deflate",
    )
    run("convert scene.tif -o cube.zarr --chunk 32")
    run(f"classify scene.tif --labels labels.tif -o local.tif --no-estimate {QUICK}")
    os.mkdir("private")
    settings = subprocess.check_output([ROOT / "deploy" / "make-certificates.sh", "tls"], text=True)
    plain = os.environ | S3 | {"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "5s"}
    secure = plain | dict(line.split("=", 1) for line in settings.splitlines())

    def client(*command, env=secure):
        return subprocess.run(
            [*on("client"), *command], env=env, capture_output=True, text=True, timeout=180
        )

    def bucket(code):
        done = client(sys.executable, "-c", f"import s3fs; s3 = s3fs.S3FileSystem(); {code}")
        assert done.returncode == 0, done.stderr

    moto = start(*on("client"), "moto_server", "-H", HOSTS["client"], "-p", 9000, env=plain)
    options = [
        "--protocol",
        "tls",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--interface",
        "br0",
    ]
    scheduler = start(*on("scheduler"), "dask", "scheduler", *options, env=secure)
    for host in ("one", "two"):  # The client's folder is hidden from them.
        hidden = 'mount -t tmpfs none private && exec "$@"'
        start(
            *on(host),
            "sh",
            "-c",
            hidden,
            "-",
            "dask",
            "worker",
            SCHEDULER,
            "--nthreads",
            1,
            *options,
            env=secure,
        )
    until(
        lambda: (
            "Running on" in moto.log.read_text()
            and scheduler.log.read_text().count("Register worker") == 2
        )
    )
    bucket(
        "s3.mkdir('data'); s3.put('cog.tif', 'data/cog.tif'); s3.put('cube.zarr', 'data/cube.zarr', recursive=True)"
    )

    job = f"hsiscale classify s3://data/cog.tif --labels labels.tif -o private/map.tif --no-estimate {QUICK} --chunk 16"
    first = client(*job.split(), "--save-model", "s3://data/model.npz", "--scheduler", SCHEDULER)
    assert first.returncode == 0, first.stderr
    assert np.array_equal(read("private/map.tif"), read("local.tif"))
    readers = {
        line.split()[0] for line in moto.log.read_text().splitlines() if "GET /data/cog.tif" in line
    }
    assert {HOSTS["one"], HOSTS["two"]} <= readers

    job = f"hsiscale predict s3://data/cube.zarr --model s3://data/model.npz -o s3://data/map.tif --confidence s3://data/c.zarr --scheduler {SCHEDULER}"
    second = client(*job.split())
    assert second.returncode == 0, second.stderr
    bucket(
        "s3.get(['data/map.tif', 'data/map.qml', 'data/model.npz', 'data/c.zarr/.zmetadata'], 'private/fetched/')"
    )
    assert np.array_equal(read("private/fetched/map.tif"), read("local.tif"))
    kept = b"".join(path.read_bytes() for path in Path("private/fetched").iterdir())
    assert b"dummy-secret" not in kept + (first.stderr + second.stderr).encode()
    assert "--overwrite" in client(*job.split()).stderr

    stranger = client(
        *job.split(),
        "--overwrite",
        env=plain | {"DASK_DISTRIBUTED__COMM__TLS__CA_FILE": "tls/ca.pem"},
    )
    assert stranger.returncode == 2 and "certificates" in stranger.stderr

    os.rename("scene.tif", "private/scene.tif")
    unseen = client(
        *f"hsiscale predict private/scene.tif --model model.npz -o no.tif --scheduler {SCHEDULER}".split()
    )
    assert (
        unseen.returncode == 2
        and f"tls://{HOSTS['one']}" in unseen.stderr
        and not Path("no.tif").exists()
    )
