import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

import hsiscale
from tests import samples

matplotlib.use("Agg")
settings.register_profile(
    "quick", derandomize=True, deadline=None, max_examples=40, database=None,
    suppress_health_check=list(HealthCheck),
)  # fmt: skip
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    """Training keeps its labels' places in the user's cache folder."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("HSISCALE_TEST_DATA")
    if not folder:
        pytest.skip("HSISCALE_TEST_DATA does not name the folder of real scenes")
    return Path(folder)


@pytest.fixture(scope="session")
def farm():
    return samples.farm()


@pytest.fixture(scope="session")
def model(farm):
    """Trained on the farm, with a window and smoothing, so that halos matter."""
    return hsiscale.Rank1FNN(**samples.FIXED | {"smoothing": 2}).fit(farm.cube, farm.train)


@pytest.fixture(scope="session")
def expected(model, farm):
    return model.predict(farm.cube).values


@pytest.fixture
def files(farm, model):
    """scene.tif, labels.tif and model.npz in the working folder."""
    samples.write_tif("scene.tif", farm.pixels, wavelengths=samples.WAVELENGTHS)
    samples.write_tif("labels.tif", farm.train)
    model.save("model.npz")


@pytest.fixture(scope="module")
def cluster():
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as started:
        yield started


@pytest.fixture
def client(cluster):
    from distributed import Client

    with Client(cluster) as connected:
        yield connected


@pytest.fixture(scope="session")
def town():
    return samples.town()


@pytest.fixture
def town_files(town):
    """town.tif, library.csv and survey.gpkg in the working folder."""
    samples.write_tif("town.tif", town.pixels, wavelengths=samples.WAVELENGTHS)
    town.write_library("library.csv")
    town.write_survey("survey.gpkg")
