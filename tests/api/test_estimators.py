import logging
import os
import pickle
import sys
import warnings
from unittest import mock

import geopandas
import numpy as np
import pytest
import scipy.ndimage
from sklearn.base import clone

import hsiscale
from hsiscale.training import pipeline
from tests.samples import CRS, FIXED, QUICK, point, run_json, symlink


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
    labels[farm.train > 0] = 0
    right = (expected == labels)[labels > 0].mean()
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
        symlink(f"{name}.tif", f"{name}.npz")
        with pytest.raises(hsiscale.HsiscaleError, match="input"):
            model.save(f"{name}.npz", overwrite=True)


@pytest.mark.parametrize("level", [logging.NOTSET, logging.WARNING])
def test_a_terminal_shows_progress_unless_the_logger_is_quiet(farm, monkeypatch, caplog, level):
    caplog.set_level(level, "hsiscale")
    monkeypatch.setenv("TERM", "xterm")
    pty = pytest.importorskip("pty", reason="Windows has no such terminals", exc_type=ImportError)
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


def test_parameters_are_attributes_that_the_next_fit_follows(farm):
    model = hsiscale.Rank1FNN(**FIXED)
    assert (model.hidden, model.seed, model.window) == (16, 0, None)
    model.bands = "1-6"
    assert model.get_params()["bands"] == "1-6"
    assert model.fit(farm.cube, farm.train).describe()["bands_used"] == [1, 2, 3, 4, 5, 6]
    model.window = 4
    with pytest.raises(hsiscale.HsiscaleError, match="odd"):
        model.fit(farm.cube, farm.train)


def test_a_frame_trains_and_scores_by_the_field_that_is_named(farm):
    rows, cols = np.nonzero(farm.train)
    columns = {"crop": farm.train[rows, cols], "owner": rows % 3}
    frame = geopandas.GeoDataFrame(columns, geometry=list(map(point, rows, cols)), crs=CRS)
    model = hsiscale.Rank1FNN(**FIXED).fit(farm.cube, frame, field="crop")
    assert model.classes_.tolist() == [1, 2, 3, 4]
    with pytest.warns(hsiscale.HsiscaleWarning, match="references trained the map"):
        assert model.score(farm.cube, frame, field="crop") > 0.95


@pytest.mark.parametrize("settings", [FIXED, {"preset": "paper", "hidden": 8, "iterations": 2}])
def test_the_estimate_after_a_fit_trains_nothing_again(farm, settings):
    model = hsiscale.Rank1FNN(**settings).fit(farm.cube, farm.train)
    first = model.estimate().to_dict()
    with mock.patch.object(pipeline, "learn", side_effect=AssertionError):
        assert model.estimate().to_dict() == first


def test_python_estimates_under_a_least_confidence_as_the_command_does(files):
    line = f"classify scene.tif --labels labels.tif -o map.tif --bands 1-2 {QUICK} --min-confidence 0.8"
    model = hsiscale.Rank1FNN(**FIXED, bands="1-2").fit(
        hsiscale.open_cube("scene.tif"), "labels.tif"
    )
    confident = model.estimate(min_confidence=0.8)
    assert confident.to_dict() == run_json(line)["accuracy"]
    assert confident.overall_accuracy > model.estimate().overall_accuracy


def test_a_pickle_holds_the_model_and_not_its_cube(farm, model, expected):
    pickled = pickle.dumps(model)
    assert len(pickled) < farm.pixels.nbytes / 2
    assert np.array_equal(pickle.loads(pickled).predict(farm.cube), expected)
    with pytest.raises(hsiscale.HsiscaleError, match="Call fit first"):
        pickle.loads(pickled).estimate()


RECODINGS = {
    "merged": lambda classes: classes.copy(data=np.array([0, 1, 1, 2, 2], "u1")[classes.values]),
    "swapped": lambda classes: classes.compute().pipe(lambda c: c.copy(data=5 - c.values)),
    "lazily": lambda classes: classes.where(classes != 4, 3),
}


@pytest.mark.parametrize("how", RECODINGS)
def test_a_recoded_map_does_not_keep_its_legend_in_silence(farm, model, how):
    classes = model.predict(farm.cube + len(how))
    with pytest.warns(hsiscale.HsiscaleWarning, match="recoded after its legend.*have no names"):
        hsiscale.write_map(RECODINGS[how](classes), "map.tif")


def test_a_map_that_was_only_cropped_masked_or_filtered_draws_no_warning(farm, model):
    classes = model.predict(farm.cube).compute()
    filtered = classes.copy(data=scipy.ndimage.median_filter(classes.values, 3))
    for array in (classes, classes[:12, :24], classes.where(classes != 2), classes.T, filtered):
        with warnings.catch_warnings(action="error", category=hsiscale.HsiscaleWarning):
            hsiscale.write_map(array, "map.tif", overwrite=True)


def test_python_merges_labels_whose_codes_clash_as_the_command_does(farm):
    rows, cols = np.nonzero(farm.train)
    codes, names = farm.train[rows, cols], np.array(["", "a", "b", "c", "d"])
    frames = [
        geopandas.GeoDataFrame(
            {"code": own, "name": names[codes]}, geometry=list(map(point, rows, cols)), crs=CRS
        )
        for own in (codes, 5 - codes)
    ]
    with pytest.warns(hsiscale.HsiscaleWarning, match="merged by name"):
        model = hsiscale.Rank1FNN(**FIXED).fit([farm.cube] * 2, frames, field="code")
    assert (model.predict(farm.cube) == farm.truth).mean() > 0.9
