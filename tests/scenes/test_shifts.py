import numpy as np
import pytest
import rasterio

import hsiscale
from hsiscale.model.trained import Whitening
from hsiscale.scenes.shifts import find_shift
from tests.samples import ROOT

pytestmark = pytest.mark.filterwarnings("error::hsiscale.HsiscaleWarning")

BERLIN = "enmap_berlin/EnMAP_BerlinUrbanGradient.bsq"
FLOODS = "floods/Spain_7370579_S2Hand.tif"
COAST = "aberystwyth/sen2_20210527_aber_subset.tif"


def spectra(pixels, most=200):
    flat = pixels.reshape(len(pixels), -1).T.astype(float)
    return np.random.default_rng(0).permutation(flat)[:most, np.newaxis]


def halves(path):
    """Yield the statistics of each half of a scene, with the pixels of the other."""
    with rasterio.open(path) as file:
        top, bottom = np.array_split(file.read(), 2, axis=1)
    for trained, other in ((top, bottom), (bottom, top)):
        sample = spectra(trained, 5000)[:, 0]
        correlation = np.corrcoef(sample.T)
        yield Whitening(sample.mean(0)[np.newaxis], sample.std(0), None, correlation), other


@pytest.mark.parametrize("path", [BERLIN, FLOODS])
def test_the_shift_of_a_real_scene_is_named(data, path):
    for whitening, other in halves(data / path):
        assert find_shift(whitening, spectra(other) + 1000).describe() == "offset by about +1000"
        assert find_shift(whitening, spectra(other) - 1000).describe() == "offset by about -1000"
        assert find_shift(whitening, spectra(other) * 2).describe() == "scaled by about 2"


@pytest.mark.parametrize("path", [BERLIN, FLOODS, COAST])
def test_other_parts_of_a_real_scene_are_no_shift_however_dark_or_bright(data, path):
    for whitening, other in halves(data / path):
        _, height, width = other.shape
        corners = [(y, x) for y in range(0, height - 9, 10) for x in range(0, width - 9, 10)]
        crops = sorted((other[:, y : y + 10, x : x + 10] for y, x in corners), key=np.mean)
        for part in (other, crops[0], crops[-1]):
            assert find_shift(whitening, spectra(part)) is None


@pytest.mark.parametrize("chunks", [None, 30])
def test_an_offset_stops_python(model, farm, chunks):
    cube = farm.cube + 1000
    with pytest.raises(hsiscale.HsiscaleError, match=r"offset by about \+1000"):
        model.predict(cube.chunk(chunks) if chunks else cube).compute()


def test_a_declared_offset_does_not(model, farm, expected):
    cube = (farm.cube + 1000).assign_attrs(add_offset=-1000)
    assert (model.predict(cube) == expected).mean() > 0.999


def test_a_model_of_format_1_is_checked_too():
    model = hsiscale.load_model(ROOT / "tests/fixtures/model-v1.npz")
    cube = hsiscale.open_cube(ROOT / "tests/fixtures/cube-v1.zarr").load()
    with pytest.raises(hsiscale.HsiscaleError, match="scaled by about 2"):
        model.predict(cube.where(cube != -9999) * 2)
