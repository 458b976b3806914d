import logging
import os
import pty
import sys

import numpy as np
import pytest
from sklearn.base import clone

import hsiscale
from tests.samples import FIXED


@pytest.mark.parametrize("bands", [None, "1-5", [5, 1, 2], range(1, 4), np.arange(1, 4), iter([1])])
@pytest.mark.parametrize("kind", [hsiscale.Rank1FNN, hsiscale.Rank1Logistic])
def test_scikit_learn_clones_a_classifier(kind, bands):
    original = kind(bands=clone(bands, safe=False), width=1, seed=np.int64(3))
    copy = clone(original)
    assert type(copy) is kind
    np.testing.assert_equal(copy.get_params(), original.get_params())


def test_the_clone_of_a_loaded_model_is_untrained_and_trains_alike(files, farm, model):
    copy = clone(hsiscale.load_model("model.npz"))
    with pytest.raises(hsiscale.HsiscaleError, match="not trained"):
        copy.predict(farm.cube)
    assert copy.fit(farm.cube, farm.train).describe()["id"] == model.describe()["id"]


def test_new_parameters_reach_training_and_bad_ones_change_nothing(farm):
    model = hsiscale.Rank1FNN(**FIXED).set_params(bands="2-4")
    for mistake in ({"hiden": 3}, {"seed": 1, "window": 4}, {"bands": 5}):
        with pytest.raises(hsiscale.HsiscaleError, match=r"hiden|window|bands"):
            model.set_params(**mistake)
    assert model.get_params()["seed"] == 0
    assert model.fit(farm.cube, farm.train).describe()["bands_used"] == [2, 3, 4]


def test_the_score_is_the_share_of_labels_that_are_right(farm, model, expected):
    labels = farm.truth.copy()
    labels[:10] = 0
    labels[10:20] = 1
    right = (expected == labels)[10:].mean()
    assert model.score(farm.cube, labels) == pytest.approx(right)
    assert model.score(farm.cube.transpose("x", "y", "band"), labels.T) == pytest.approx(right)


@pytest.mark.filterwarnings("ignore::hsiscale.HsiscaleWarning")
@pytest.mark.parametrize("form", ["numpy", "dataset"])
def test_every_method_takes_other_kinds_of_cube(farm, form):
    plain = farm.cube.drop_vars("wavelength")
    cube = farm.pixels.transpose(1, 2, 0)
    if form == "dataset":
        cube = plain.assign_coords(band=[f"b{n}" for n in range(24)]).to_dataset("band")
    model = hsiscale.Rank1FNN(**FIXED).fit(cube, farm.train)
    right = (model.predict(cube).values == farm.truth).mean()
    assert right > 0.9 and model.score(cube, farm.truth) == pytest.approx(right)
    assert model.predict_proba(cube).shape == (4, 60, 72)
    assert model.dissimilarity(cube).shape == (60, 72)


def test_a_model_does_not_replace_what_it_was_trained_from(files):
    cube = hsiscale.open_cube("scene.tif")
    model = hsiscale.Rank1FNN(**FIXED).fit(cube * 2, hsiscale.open_labels("labels.tif", cube))
    for name in ("scene", "labels"):
        os.symlink(f"{name}.tif", f"{name}.npz")
        with pytest.raises(hsiscale.HsiscaleError, match="input"):
            model.save(f"{name}.npz", overwrite=True)


@pytest.mark.parametrize("level", [logging.NOTSET, logging.WARNING])
def test_a_terminal_shows_progress_unless_the_logger_is_quiet(farm, monkeypatch, caplog, level):
    caplog.set_level(level, "hsiscale")
    monkeypatch.setenv("TERM", "xterm")
    screen, terminal = pty.openpty()
    with open(terminal, "w") as stderr:
        monkeypatch.setattr(sys, "stderr", stderr)
        hsiscale.draw_sample(farm.truth, per_class=1)
        print("done", file=stderr, flush=True)
        shown = b""
        while b"done" not in shown:
            shown += os.read(screen, 65536)
    os.close(screen)
    assert (b"Sampling" in shown) == (level == logging.NOTSET)


def test_training_is_silent_without_a_terminal(farm, capfd):
    hsiscale.Rank1FNN(**FIXED).fit(farm.cube, farm.train)
    assert capfd.readouterr() == ("", "")
