import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

import hsiscale
from tests.samples import FIXED, ROOT, read


def test_every_public_name_exists_and_is_documented():
    manual = (ROOT / "docs" / "python.md").read_text()
    for name in set(hsiscale.__all__) - {"__version__"}:
        assert getattr(hsiscale, name).__doc__ and name in manual


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda cube, labels: hsiscale.Rank1FNN().predict(cube), "not trained"),
        (lambda cube, labels: hsiscale.Rank1FNN().fit("scene.tif", labels), "DataArray"),
        (lambda cube, labels: hsiscale.Rank1FNN().fit(cube, labels.T), "shape"),
        (lambda cube, labels: hsiscale.Rank1FNN().fit(cube, labels * 0), "no labels"),
        (
            lambda cube, labels: hsiscale.Rank1FNN().fit(
                cube.rename(band="a", y="b", x="c"), labels
            ),
            "Rename",
        ),
        (lambda cube, labels: hsiscale.Rank1FNN().fit(cube[:, [0, 1, 5]], labels[:3]), "evenly"),
        (lambda cube, labels: hsiscale.Rank1FNN(bands=[25]).fit(cube, labels), "24 bands"),
        (lambda cube, labels: hsiscale.Rank1FNN().fit(cube[:, :0], labels), "is empty.*sliced"),
        (lambda cube, labels: hsiscale.Rank1FNN(hidden=0), "hidden"),
        (lambda cube, labels: hsiscale.Rank1Logistic(hidden=5), "hidden"),
    ],
)
def test_mistakes_raise_our_error(farm, mistake, words):
    with pytest.raises(hsiscale.HsiscaleError, match=words):
        mistake(farm.cube, farm.train)


def test_a_warning_points_at_the_callers_line(farm):
    cube = farm.cube.copy()
    cube[3] = 7
    with pytest.warns(hsiscale.HsiscaleWarning, match="constant") as caught:
        hsiscale.Rank1FNN(**FIXED).fit(cube, farm.train)
    assert caught[0].filename == __file__


def test_labels_follow_their_coordinates_not_their_layout(files, farm):
    labels, cube = hsiscale.open_labels("labels.tif", farm.cube), farm.cube
    forms = (
        labels,
        labels.compute().T,
        labels[::-1],
        labels.where(labels > 0),
        farm.train,
        "labels.tif",
    )
    assert len({hsiscale.Rank1FNN(**FIXED).fit(cube, form).describe()["id"] for form in forms}) == 1


def test_the_xarray_example_writes_a_good_map(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["example"])
    runpy.run_path(str(ROOT / "examples" / "xarray_classify.py"), run_name="__main__")
    assert "Overall accuracy 9" in capsys.readouterr().out
    assert np.unique(read("pines.tif")).tolist() == list(range(1, 17))


def test_the_papers_experiments_run_on_a_users_files(files, farm, monkeypatch, capsys):
    np.save("truth.npy", farm.truth)
    arguments = "--cube scene.tif --truth truth.npy --runs 1 --sizes 10 --iterations 1 -o out"
    monkeypatch.setattr(sys, "argv", ["example", *arguments.split()])
    monkeypatch.syspath_prepend(ROOT / "examples")
    with pytest.warns(hsiscale.HsiscaleWarning):
        runpy.run_path(str(ROOT / "examples" / "paper_experiments.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert all(
        row in printed for row in ("Rank-1 FNN", "RBF SVM", "Recursive elimination", "Window 11")
    )
    assert {path.name for path in Path("out").iterdir()} == {"convergence.png", "errors.png"}


def test_labels_match_a_turned_cube_and_one_with_plain_coordinates(farm):
    cube = (
        farm.cube[:, :, :60]
        .drop_vars("spatial_ref")
        .assign_coords(y=np.arange(60)[::-1], x=np.arange(60))
    )
    labels = cube[0].copy(data=farm.train[:, :60])
    pairs = (
        (cube, labels),
        (cube, labels.sortby("y")),
        (cube.transpose("x", "y", "band"), labels.values.T),
    )
    assert len({hsiscale.Rank1FNN(**FIXED).fit(*pair).describe()["id"] for pair in pairs}) == 1


def test_arrays_derived_from_a_prediction_keep_their_zeros(farm, model, expected):
    hsiscale.write_map(model.predict(farm.cube) == 2, "two.tif")
    hsiscale.write_map(model.predict_proba(farm.cube).fillna(0).argmax("class"), "index.tif")
    assert np.array_equal(read("two.tif"), expected == 2) and np.array_equal(
        read("index.tif"), expected - 1
    )
    assert (
        hsiscale.open_cube("two.tif").rio.nodata
        == hsiscale.open_cube("index.tif").rio.nodata
        == 255
    )
