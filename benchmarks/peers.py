"""Peers that run as commands of their own: `python -m benchmarks.peers JOB ARGUMENTS`."""

import pickle
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

THREADS = 2


def read(path: str) -> None:
    """Read a file once, in the way that suits it best, and keep nothing."""
    if path.endswith(".zarr"):
        import zarr

        array = zarr.open_array(path, path="cube", mode="r")
        side, (rows, cols) = array.shape[1], array.chunks[1:]

        def one(corner: tuple[int, int]) -> None:
            array[:, corner[0] : corner[0] + rows, corner[1] : corner[1] + cols]
    else:
        import rasterio

        with rasterio.open(path) as file:
            side, (rows, cols), driver = file.width, file.block_shapes[0], file.driver
            interleaved = file.interleaving == rasterio.enums.Interleaving.pixel
        if driver == "ENVI":
            return _read_raw(path)
        rows, local = max(rows, 16), threading.local()

        def one(corner: tuple[int, int]) -> None:
            with rasterio.Env(GDAL_CACHEMAX=64 << 20, GTIFF_DIRECT_IO="YES"):
                local.file = getattr(local, "file", None) or rasterio.open(path)
                out = np.empty((rows, cols, 200) if interleaved else (200, rows, cols), np.int16)
                window = (corner[0], corner[0] + rows), (corner[1], corner[1] + cols)
                local.file.read(window=window, out=out.transpose(2, 0, 1) if interleaved else out)

    with ThreadPoolExecutor(THREADS) as pool:
        list(pool.map(one, [(y, x) for y in range(0, side, rows) for x in range(0, side, cols)]))


def _read_raw(path: str) -> None:
    stored = np.memmap(path, np.uint8, "r")
    with ThreadPoolExecutor(THREADS) as pool:
        list(pool.map(lambda part: part.copy().size, np.array_split(stored, len(stored) >> 24)))


def forest(scene: str, model: str, output: str) -> None:
    """A scikit-learn forest under `dask.array.map_blocks`, from GeoTIFF to COG."""
    import dask.array
    import rioxarray

    trees = pickle.loads(Path(model).read_bytes())
    cube = rioxarray.open_rasterio(scene, chunks=(-1, 256, 256), lock=False)

    def classify(block: np.ndarray) -> np.ndarray:
        spectra = np.ascontiguousarray(block.reshape(len(block), -1).T, np.float32)
        return trees.predict(spectra).reshape(block.shape[1:]).astype(np.uint8)

    classes = dask.array.map_blocks(classify, cube.data, drop_axis=0, meta=np.empty((0, 0), "u1"))
    result = cube[0].copy(data=classes.compute(num_workers=THREADS))
    result.attrs = {}
    result.rio.to_raster(output, driver="COG", dtype="uint8", resampling="mode")


if __name__ == "__main__":
    {"read": read, "forest": forest}[sys.argv[1]](*sys.argv[2:])
