import numpy as np
import rasterio
from distributed import LocalCluster

from tests.samples import run


def test_an_adaptive_cluster_with_no_worker_grows_for_the_job(files, expected):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=0, **options) as cluster:
        cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=100)
        run("predict scene.tif --model model.npz -o map.tif --scheduler", cluster.scheduler_address)
    with rasterio.open("map.tif") as written:
        assert np.array_equal(written.read(1), expected)
