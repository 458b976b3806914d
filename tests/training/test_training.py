import dask
import numpy as np
import pytest
import scipy.ndimage
import xarray as xr
from tensorly.datasets import load_indian_pines

import hsiscale
from hsiscale.model.file import open_model
from hsiscale.training.learners.committee_member import CommitteeMember
from hsiscale.training.policy import POLICY
from hsiscale.training.validation.calibration import fit_temperature
from tests import samples
from tests.samples import FIXED, as_cube


def accuracy(model, cube, truth):
    return (model.predict(cube).values == truth).mean()


def losses(model):
    model.save("m.npz", overwrite=True)
    return open_model("m.npz").record["loss"][0]


@pytest.mark.parametrize("kind", [hsiscale.Rank1Logistic, hsiscale.Rank1FNN])
def test_the_alternating_solvers_never_raise_the_loss(kind, farm):
    model = kind(preset="paper", iterations=5).fit(farm.cube, farm.train)
    curve = losses(model)
    assert len(curve) > 2 and (np.diff(curve) <= 0).all() and curve[-1] < curve[0]
    assert accuracy(model, farm.cube, farm.truth) > 0.85


def test_both_solvers_reach_the_same_loss_for_logistic_regression(farm):
    options = {"preset": "paper", "decay": 0.01}
    curves = [
        losses(hsiscale.Rank1Logistic(solver=s, **options).fit(farm.cube, farm.train))
        for s in ("lbfgs", "alternating")
    ]
    assert curves[0][-1] == pytest.approx(curves[1][-1], rel=0.01)


def test_the_paper_preset_is_the_papers_network(farm):
    model = hsiscale.Rank1FNN(preset="paper", iterations=1).fit(farm.cube, farm.train)
    found = model.describe()
    assert [found[k] for k in ("window", "units", "activation", "smoothing", "temperature")] == [
        5,
        75,
        "sigmoid",
        0,
        1,
    ]
    model.save("m.npz")
    whitening = open_model("m.npz").whitening
    assert np.array_equal(whitening.basis, np.eye(24))
    np.testing.assert_allclose(whitening.spread, farm.pixels.std((1, 2)), rtol=1e-6)


def test_the_defaults_reach_92_percent_on_indian_pines():
    data = load_indian_pines()
    cube = xr.DataArray(data.tensor, dims=("y", "x", "band"))
    train, test = hsiscale.split_random(data.ticks[0], 50, seed=1)
    assert (
        hsiscale.assess(hsiscale.Rank1FNN().fit(cube, train).predict(cube), test).overall_accuracy
        > 0.92
    )


def test_what_the_user_sets_is_left_alone(farm):
    options = {"window": 7, "hidden": 50, "whitening": "half", "smoothing": 1, "decay": 0.005}
    found = hsiscale.Rank1FNN(**options).fit(farm.cube, farm.train).describe()
    assert (found["window"], found["units"], found["smoothing"]) == (7, 50, 1)
    members = found["chosen"].split("|")
    assert all("whitening half" in member and "decay 0.005" in member for member in members)


def test_the_seed_alone_decides_the_model(farm):
    ids = [
        hsiscale.Rank1FNN(seed=s, **FIXED).fit(farm.cube, farm.train).describe()["id"]
        for s in (1, 1, 2)
    ]
    assert ids[0] == ids[1] != ids[2]


@pytest.mark.filterwarnings("ignore::hsiscale.HsiscaleWarning")
@pytest.mark.parametrize(
    "estimator",
    [
        hsiscale.Rank1FNN(decay=0.002),
        hsiscale.Rank1Logistic(),
        hsiscale.Rank1FNN(preset="paper", iterations=2),
    ],
    ids=repr,
)
@pytest.mark.parametrize("bands", [[0, 9, 20], [4], [0, 0, 0, 5, 5, -1, -1, 7]], ids=str)
def test_tiny_classes_and_degenerate_bands_train_without_nan(farm, estimator, bands):
    pixels = farm.pixels[bands]
    pixels[np.array(bands) == -1] = 7
    labels = np.zeros_like(farm.truth)
    for code, count in ((1, 1), (2, 2), (3, 5)):
        labels.flat[np.flatnonzero(farm.truth == code)[::37][:count]] = code
    chances = estimator.fit(as_cube(pixels), labels).predict_proba(as_cube(pixels)).values
    assert chances.shape[0] == 3 and np.isfinite(chances).all()


def test_one_label_a_class_is_enough_to_train(farm):
    labels = np.zeros_like(farm.truth)
    labels[5, 5], labels[5, 17] = 1, 2
    classes = hsiscale.Rank1FNN(decay=0.002).fit(farm.cube, labels).predict(farm.cube).values
    assert (classes[5, 5], classes[5, 17]) == (1, 2)


@pytest.mark.parametrize(
    "estimator",
    [hsiscale.Rank1FNN(decay=0.002), hsiscale.Rank1Logistic(preset="paper", rank=2, iterations=4)],
    ids=repr,
)
def test_a_further_dimension_gets_a_factor_of_its_own(farm, estimator):
    noise = samples.farm(seed=1, classes=1)
    series = xr.concat(
        [noise.cube, farm.cube, noise.cube[:, ::-1].assign_coords(y=noise.cube.y)], "time"
    )
    estimator.fit(series, farm.train).save("m.npz")
    model = hsiscale.load_model("m.npz")
    assert accuracy(model, series.transpose("y", "band", "time", "x").chunk(25), farm.truth) > 0.85
    assert np.abs(model.explain().mode_factors["time"]).mean((0, 1)).argmax() == 1
    with pytest.raises(hsiscale.HsiscaleError, match="time"):
        model.predict(farm.cube)


def test_rank_two_learns_what_rank_one_cannot():
    """The class depends on one band at one date and on another band at the other."""
    rng = np.random.default_rng(0)
    series = xr.DataArray(rng.normal(size=(2, 2, 40, 40)), dims=("time", "band", "y", "x"))
    truth = 1 + (series[0, 0] + series[1, 1] > 0).values
    options = {"window": 1, "hidden": 1, "preset": "paper", "solver": "lbfgs"}
    found = [
        accuracy(hsiscale.Rank1FNN(rank=r, **options).fit(series, truth), series, truth)
        for r in (1, 2)
    ]
    assert found[0] < 0.8 and found[1] > 0.97


def test_very_many_labels_start_from_a_sample_and_all_count(farm, monkeypatch):
    monkeypatch.setitem(vars(POLICY), "many_labels", 1000)
    model = hsiscale.Rank1FNN(**FIXED).fit(farm.cube, farm.truth)
    assert len(losses(model)) == 25 + 8 and accuracy(model, farm.cube, farm.truth) > 0.95


def test_several_cubes_train_one_model(farm):
    halves = [farm.train * (farm.train <= 2), (farm.train * (farm.train > 2))[:50]]
    model = hsiscale.Rank1FNN(**FIXED).fit([farm.cube, farm.cube[:, :50].chunk(20)], halves)
    assert accuracy(model, farm.cube, farm.truth) > 0.9


def test_the_temperature_undoes_overconfidence():
    rng = np.random.default_rng(0)
    true = rng.dirichlet(np.ones(4), 20_000)
    classes = (true.cumsum(1) < rng.random((20_000, 1))).sum(1)
    bold = true**3 / (true**3).sum(1, keepdims=True)
    assert fit_temperature(np.log(bold), classes, np.full(20_000, 1 / 20_000)) == pytest.approx(
        3, rel=0.08
    )


def test_groups_stay_whole_and_a_gap_apart():
    labels = np.zeros((200, 200), "u1")
    for number, (y, x) in enumerate(np.ndindex(6, 6)):
        labels[33 * y : 33 * y + 8, 33 * x : 33 * x + 8] = number % 3 + 1
    train, test = (part.values for part in hsiscale.split_groups(labels, gap=9))
    assert (
        np.array_equal(train + test, labels) and np.bincount(test.ravel())[1:].tolist() == [256] * 3
    )
    train, test = (
        part.values for part in hsiscale.split_groups(samples.farm(150, 150).truth, gap=9)
    )
    assert scipy.ndimage.distance_transform_cdt(test == 0)[train > 0].min() == 9


@pytest.mark.parametrize("seed", range(8))
def test_a_split_by_groups_keeps_every_class_in_training(seed):
    labels = np.zeros((90, 90), "u1")
    for number, (y, x) in enumerate(np.ndindex(4, 4)):
        labels[22 * y : 22 * y + 5, 22 * x : 22 * x + 5] = 1 + number % 2
        labels[22 * y + 6, 22 * x] = 3 + number  # Each lies within the gap of its neighbour.
    train, test = (part.values for part in hsiscale.split_groups(labels, gap=5, seed=seed))
    assert set(train.flat) == set(labels.flat) and test.any()


def test_the_random_split_follows_the_paper():
    labels = np.repeat([0, 1, 2], [60, 30, 10]).reshape(10, 10)
    train, test = (part.values for part in hsiscale.split_random(labels, 20))
    assert np.bincount(train.ravel())[1:].tolist() == [20, 5] and np.array_equal(
        train + test, labels
    )


def test_polygons_train_the_same_model_from_any_chunks_and_threads(farm, monkeypatch):
    monkeypatch.setitem(vars(POLICY), "most_sampled", 100)  # So the jobs read them.
    labels = farm.truth * (np.arange(60) % 12 // 4 == 1)[:, None] * (np.arange(72) % 12 // 4 == 1)
    ids = set()
    for threads, cube in ((1, farm.cube), (2, farm.cube.chunk({"y": 17, "x": 23}))):
        with dask.config.set(num_workers=threads):
            ids.add(
                hsiscale.Rank1FNN(decay=0.002, whitening="mnf").fit(cube, labels).describe()["id"]
            )
    assert len(ids) == 1


def test_giving_up_hopeless_recipes_early_leaves_the_map_as_it_was(farm, monkeypatch):
    fit_alone, trials, maps = CommitteeMember.fit_alone, [], []

    def counted(*arguments):
        trials[-1] += 1
        return fit_alone(*arguments)

    monkeypatch.setattr(CommitteeMember, "fit_alone", counted)
    for vote in (POLICY.hopeless_vote, 0):
        monkeypatch.setitem(vars(POLICY), "hopeless_vote", vote)
        trials.append(0)
        with dask.config.set(num_workers=1):
            maps.append(hsiscale.Rank1FNN().fit(farm.cube, farm.train).predict(farm.cube).values)
    assert trials[0] < trials[1] and np.array_equal(*maps)
