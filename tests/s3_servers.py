"""Servers of S3 on loopback: moto's mock, and SeaweedFS, which is a real one."""

import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from tests.system.waiting import until

SECRET = "dummy-secret"
# What SeaweedFS lets each key do.
RIGHTS = {"dummy": ["Admin"], "writer": ["Read", "List", "Write"], "reader": ["Read"]}


def _free_ports(count):
    with ExitStack() as stack:
        probes = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [probe.getsockname()[1] for probe in probes]


def _seaweedfs(folder):
    weed = os.environ.get("HSISCALE_TEST_WEED") or shutil.which("weed")
    if not weed:
        pytest.skip("SeaweedFS's `weed` is not on the PATH, nor named by HSISCALE_TEST_WEED")
    identities = [
        {"name": key, "credentials": [{"accessKey": key, "secretKey": SECRET}], "actions": actions}
        for key, actions in RIGHTS.items()
    ]
    Path(folder, "s3.json").write_text(json.dumps({"identities": identities}))
    parts = ("s3", "master", "volume", "filer")
    names = [f"{part}.port{kind}" for part in parts for kind in ("", ".grpc")]
    ports = dict(zip(names, _free_ports(len(names)), strict=True))
    line = [weed, "server", "-s3", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false"]
    line += [f"-dir={folder}", f"-s3.config={folder}/s3.json", "-s3.port.iceberg=0"]
    line += ["-master.volumeSizeLimitMB=64", "-volume.max=32", f"-s3.localSocket={folder}/s3"]
    line += [f"-filer.localSocket={folder}/filer"]
    return line + [f"-{name}={port}" for name, port in ports.items()], ports["s3.port"]


@contextmanager
def s3_server(kind):
    """Yield the variables that lead a client to it."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        (port,) = _free_ports(1)
        line = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]
        if kind == "seaweedfs":
            line, port = _seaweedfs(folder)
        with subprocess.Popen(line, cwd=folder, stderr=subprocess.DEVNULL) as server:
            try:
                until(lambda: socket.socket().connect_ex(("127.0.0.1", port)) == 0)
                yield {
                    "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
                    "AWS_ACCESS_KEY_ID": "dummy",
                    "AWS_SECRET_ACCESS_KEY": SECRET,
                    "AWS_DEFAULT_REGION": "us-east-1",
                    "AWS_EC2_METADATA_DISABLED": "true",
                    "no_proxy": "127.0.0.1",
                }
            finally:
                server.kill()
