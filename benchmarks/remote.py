"""The bytes fetched for windows of a remote HDF5 file, beside those of the chunks that they touch.

    python -m benchmarks.remote

A server on loopback counts what it sends.
"""

import multiprocessing
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from hsiscale.grid import Window

SHAPE = (200, 480, 480)  # Bands, rows and columns: 92 MB as int16.
WINDOWS = (Window(0, 128, 0, 128), Window(200, 328, 170, 298), Window(440, 456, 30, 46))
LAYOUTS = {
    "tiles of all bands, gzip": {"chunks": (200, 64, 64), "compression": "gzip"},
    "tiles of all bands, plain": {"chunks": (200, 64, 64)},
    "tiles of one band, gzip": {"chunks": (1, 128, 128), "compression": "gzip"},
    "small cubes, gzip": {"chunks": (13, 30, 30), "compression": "gzip"},
}


class Traffic(NamedTuple):
    fetched_bytes: int
    requests: int
    chunk_bytes: int

    @property
    def ratio(self) -> float:
        return self.fetched_bytes / self.chunk_bytes


class Counters:
    """What the server has sent, in memory that its process shares."""

    def __init__(self, context: multiprocessing.context.SpawnContext) -> None:
        self.sent_bytes = context.Value("q", 0)
        self.requests = context.Value("q", 0)

    def reset(self) -> None:
        self.sent_bytes.value = 0
        self.requests.value = 0


def serve(folder: Path, counters: Counters, ports: multiprocessing.Queue) -> None:
    """Serve a folder's files, with ranges, until the process is ended."""

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"
        disable_nagle_algorithm = True

        def do_GET(self) -> None:
            path = folder / Path(self.path).name
            if not path.is_file():
                return self.send_error(404)
            size = path.stat().st_size
            asked = re.fullmatch(r"bytes=(?P<first>\d+)-(?P<last>\d+)", self.headers["Range"] or "")
            start = int(asked["first"]) if asked else 0
            end = min(int(asked["last"]) + 1, size) if asked else size
            self.send_response(206 if asked else 200)
            self.send_header("Content-Length", str(end - start))
            self.send_header("Content-Range", f"bytes {start}-{end - 1}/{size}")
            self.end_headers()
            if self.command == "GET":
                with counters.sent_bytes.get_lock():
                    counters.sent_bytes.value += end - start
                    counters.requests.value += 1
                with open(path, "rb") as file:
                    file.seek(start)
                    self.wfile.write(file.read(end - start))

        do_HEAD = do_GET

        def log_message(self, *_: object) -> None:
            pass

    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    ports.put(server.server_port)
    server.serve_forever()


@contextmanager
def counting_server(folder: Path) -> Iterator[tuple[str, Counters]]:
    """Give the URL of a server for the folder, and its counters."""
    context = multiprocessing.get_context("spawn")
    counters = Counters(context)
    ports = context.Queue()
    process = context.Process(target=serve, args=(folder, counters, ports))
    process.start()
    try:
        yield f"http://127.0.0.1:{ports.get(timeout=60)}", counters
    finally:
        process.kill()
        process.join()


def touched_bytes(cube: h5py.Dataset, window: Window) -> int:
    """Return the stored size of the chunks that hold any of the window."""
    _, height, width = cube.chunks
    sizes = []

    def add(chunk: h5py.h5d.StoreInfo) -> None:
        _, top, left = chunk.chunk_offset
        if (Window(top, top + height, left, left + width) & window).size:
            sizes.append(chunk.size)

    cube.id.chunk_iter(add)
    return sum(sizes)


def measure(path: Path, url: str, counters: Counters, windows: tuple[Window, ...]) -> Traffic:
    """Open the file through the server and read the windows. Opening it counts too."""
    from hsiscale.scenes.formats import open_file  # The server's process can do without it.
    from hsiscale.scenes.reader import ReadOptions

    counters.reset()
    scene = open_file(f"{url}/{path.name}", ReadOptions(band_axis="first"))
    chunk_bytes = 0
    with h5py.File(path) as file:
        for window in windows:
            pixels = scene.reader(window, scene.all_bands)
            assert np.array_equal(pixels, file["cube"][(slice(None), *window.slices)])
            chunk_bytes += touched_bytes(file["cube"], window)
    return Traffic(counters.sent_bytes.value, counters.requests.value, chunk_bytes)


def main() -> None:
    os.environ["no_proxy"] = "127.0.0.1"
    pixels = np.random.default_rng(0).integers(0, 4000, SHAPE, np.int16)
    print("| Chunks | Touched, MB | Fetched, MB | Ratio | Requests |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder, counting_server(Path(folder)) as (url, counters):
        for number, (name, layout) in enumerate(LAYOUTS.items()):
            path = Path(folder, f"cube_{number}.h5")
            with h5py.File(path, "w") as file:
                file.create_dataset("cube", data=pixels, **layout)
            traffic = measure(path, url, counters, WINDOWS)
            print(
                f"| {name} | {traffic.chunk_bytes / 1e6:.1f} | {traffic.fetched_bytes / 1e6:.1f} "
                f"| {traffic.ratio:.2f} | {traffic.requests} |"
            )


if __name__ == "__main__":
    main()
