import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import hsiscale
from tests.samples import ROOT


def edited(path, **changes):
    arrays = dict(np.load("model.npz"))
    header = json.loads(arrays["header"].tobytes()) | changes.pop("header", {})
    np.savez(
        path, **arrays | changes | {"header": np.frombuffer(json.dumps(header).encode(), "u1")}
    )
    return path


def test_a_loaded_model_gives_the_same_probabilities(files, model, farm):
    loaded = hsiscale.load_model("model.npz")
    assert np.array_equal(loaded.predict_proba(farm.cube), model.predict_proba(farm.cube))
    assert loaded.describe() == model.describe()


def test_format_version_1_still_opens_and_gives_its_map():
    folder = ROOT / "tests" / "fixtures"
    cube, model = (
        hsiscale.open_cube(folder / "cube-v1.zarr"),
        hsiscale.load_model(folder / "model-v1.npz"),
    )
    assert (cube.rio.crs, cube.rio.nodata, cube.wavelength[1]) == ("EPSG:32633", -9999, 425)
    assert tuple(cube.rio.transform())[:6] == (30, 0, 400_000, 0, -30, 5_800_000)
    np.testing.assert_allclose(
        model.predict_proba(cube), np.load(folder / "probabilities-v1.npy"), atol=1e-4
    )


@pytest.mark.parametrize(
    "changes",
    [
        {"bias": np.zeros(3)},
        {"output_bias": np.full(4, np.nan)},
        {"down": np.array([None], object)},
        {"header": {"bands_used": [900] * 24}},
        {"header": {"classes": []}},
        {"header": {"format": "other"}},
    ],
)
def test_a_model_that_does_not_fit_together_is_refused(files, changes):
    with pytest.raises(hsiscale.HsiscaleError, match="damaged"):
        hsiscale.load_model(edited("bad.npz", **changes))


def test_no_flipped_byte_or_cut_gives_another_model(files, model):
    content = Path("model.npz").read_bytes()
    for at in range(0, len(content), len(content) // 60):
        for damaged in (content[:at], content[:at] + bytes([content[at] ^ 85]) + content[at + 1 :]):
            Path("bad.npz").write_bytes(damaged)
            try:
                assert hsiscale.load_model("bad.npz").describe() == model.describe()
            except hsiscale.HsiscaleError as error:
                assert "damaged" in str(error)


def test_a_later_format_asks_for_an_upgrade(files):
    with pytest.raises(hsiscale.HsiscaleError, match="Upgrade"):
        hsiscale.load_model(edited("later.npz", header={"format_version": 99}))


def test_an_array_of_a_wrong_shape_is_refused_before_it_is_loaded(files):
    edited("big.npz", bias=np.zeros(20_000_000, "f4"))
    tracemalloc.start()
    with pytest.raises(hsiscale.HsiscaleError, match="do not fit together"):
        hsiscale.load_model("big.npz")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5_000_000
