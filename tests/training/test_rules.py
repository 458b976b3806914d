"""Each rule of training, on a scene that goes wrong without it."""

import numpy as np
import pytest

import hsiscale
from hsiscale.bands import Band
from hsiscale.kernels.pointwise import Rows
from hsiscale.labels.table import Pixels
from hsiscale.model.file import open_model
from hsiscale.model.trained import Whitening
from hsiscale.training.data.copies import Copier, Light, draw_donors
from hsiscale.training.policy import POLICY
from tests import samples
from tests.samples import FIXED, as_cube


def test_fields_get_wide_units_and_scattered_classes_get_narrow_ones():
    fields, scattered = samples.farm(noise=600), samples.farm(field=1, noise=100)
    shuffle = np.random.default_rng(0).permutation(60 * 72).reshape(60, 72)
    pixels, train = (
        a.reshape(*a.shape[:-2], -1)[..., shuffle] for a in (scattered.pixels, scattered.train)
    )
    wide = hsiscale.Rank1FNN().fit(fields.cube, fields.train)
    narrow = hsiscale.Rank1FNN().fit(as_cube(pixels), train)
    assert wide.explain().spatial.max() < 0.3 and narrow.explain().spatial.max() > 0.7
    truth = scattered.truth.ravel()[shuffle]
    alone = hsiscale.Rank1FNN(window=1, smoothing=0).fit(as_cube(pixels), train)
    right = [(model.predict(as_cube(pixels)).values == truth).mean() for model in (narrow, alone)]
    assert right[0] > right[1] - 0.01


def test_class_weights_keep_a_rare_class_on_the_map():
    farm = samples.farm(noise=900)
    labels = np.where(farm.truth == 4, 0, farm.truth)
    labels.flat[np.flatnonzero(farm.truth == 4)[::90]] = 4
    recalls = []
    for scheme in ("none", "auto", "balanced"):
        model = hsiscale.Rank1FNN(**FIXED | {"decay": 0.02, "class_weight": scheme}).fit(
            farm.cube, labels
        )
        recalls.append((model.predict(farm.cube).values[farm.truth == 4] == 4).mean())
    assert recalls[0] < 0.6 < min(recalls[1:])


@pytest.mark.parametrize("seed", range(3))
def test_lone_pixels_of_a_distinct_class_stay_on_the_map(seed):
    rng = np.random.default_rng(seed)
    truth = 1 + (np.indices((120, 120))[1] >= 60).astype("u1")
    lone = rng.choice(truth.size, 50, replace=False)
    truth.flat[lone] = 3
    spectra = np.array(
        [[0] * 4, [500, 700, 3500, 1900], [1400, 1600, 2300, 2600], [250, 400, 2500, 900]]
    )
    cube = as_cube(spectra[truth].transpose(2, 0, 1) + rng.normal(0, 80, (4, 120, 120)))
    labels = truth * (np.indices(truth.shape) % 40 < 16).all(axis=0)
    labels.flat[lone[:5]] = 3
    classes = hsiscale.Rank1FNN().fit(cube, labels).predict(cube).values
    assert (classes[truth == 3] == 3).mean() > 0.85 and (classes == truth).mean() > 0.995


def test_a_few_points_correct_what_large_polygons_teach():
    """The polygons hold pale crops alone. The dark ones overlap with the forest's polygons."""
    rng = np.random.default_rng(0)
    is_dark_crop = np.indices((120, 120))[0] >= 80
    is_forest = np.indices((120, 120))[0] < 40
    brightness = np.select([is_dark_crop, is_forest], [1200, 1000], 2000)
    cube = as_cube(brightness + rng.normal(0, 100, (1, 120, 120)).repeat(2, axis=0))
    labels = np.zeros((120, 120), "u1")
    labels[5:35, 10:40], labels[45:75, 10:40], labels[90::10, 5::20] = 2, 1, 1
    model = hsiscale.Rank1FNN(window=1, smoothing=0, class_weight="none").fit(cube, labels)
    assert (model.predict(cube).values[is_dark_crop] == 1).mean() > 0.6  # By pixels, 0.07.


def test_a_new_label_leaves_the_others_made_up_copies_as_they_were():
    features = np.random.default_rng(0).normal(size=(50, 2, 3)).astype("f4")
    rows = Rows(features, np.arange(50) % 2, np.full(50, 0.02, "f4"), np.zeros((50, 0), "f4"))
    pixels = Pixels(*np.divmod(np.arange(50), 10))
    copier = Copier(draw_donors(rows, (0.0, 3.0)), share=1)
    after, before = (
        copier.with_copies(rows.take(kept), np.ones(50, bool)[kept], pixels[kept], 0).features[-49:]
        for kept in (slice(None), slice(1, None))
    )
    assert np.array_equal(after, before) and not np.allclose(after, features[1:])


def test_a_road_survives_labels_that_never_come_near_a_boundary():
    """Two fields, parted by a road one pixel wide. The road's own labels lie in a car park."""
    rng = np.random.default_rng(0)
    truth = np.ones((90, 90), "u1")
    truth[:, 45:], truth[:, 45], truth[70:, :45] = 2, 3, 3
    pixels = rng.uniform(1000, 2000, (4, 10))[truth].transpose(2, 0, 1) + rng.normal(
        0, 120, (10, 90, 90)
    )
    labels = np.zeros_like(truth)
    for row, col in [
        (10, 10),
        (30, 25),
        (50, 12),
        (10, 60),
        (35, 75),
        (60, 65),
        (78, 8),
        (80, 20),
        (79, 32),
    ]:
        labels[row : row + 3, col : col + 3] = truth[row, col]
    classes = hsiscale.Rank1FNN().fit(as_cube(pixels), labels).predict(as_cube(pixels)).values
    assert (classes[:65, 45] == 3).mean() > 0.8 and (classes == truth).mean() > 0.98


def test_a_class_keeps_its_pixels_in_shade_that_no_label_shows(monkeypatch):
    """One class is a little darker than the other, and differs less in its shape."""
    rng = np.random.default_rng(0)
    truth = 1 + (np.indices((60, 72))[1] // 12 % 2).astype("u1")
    spectra = np.array(
        [[0] * 6, [1000, 1200, 1400, 1600, 1800, 2000], [960, 1110, 1260, 1410, 1560, 1710]]
    )
    shade = np.where(np.arange(60) < 40, 1, 0.75)[:, None]
    cube = as_cube(spectra[truth].transpose(2, 0, 1) * shade + rng.normal(0, 10, (6, 60, 72)))
    labels = truth * (rng.random(truth.shape) < 0.02) * (shade == 1)
    right = []
    for size in (0, POLICY.shade):
        monkeypatch.setitem(vars(POLICY), "shade", size)
        classes = hsiscale.Rank1FNN().fit(cube, labels).predict(cube).values
        right.append((classes == truth)[40:].mean())
    assert right[0] < 0.6
    assert right[1] > 0.75


def test_shade_multiplies_the_light_and_spares_the_heights():
    rng = np.random.default_rng(0)
    stored = rng.normal(9000, 500, (500, 3)) @ rng.uniform(0.2, 1, (3, 3))
    correlation, spread = np.corrcoef(stored.T), stored.std(axis=0)
    basis = np.linalg.inv(np.linalg.cholesky(correlation)).T
    whitening = Whitening(stored.mean(axis=0, keepdims=True), spread, basis, correlation)
    bands = [Band(500, scale=2e-5, offset=-0.1), Band(800), Band(name="dem")]
    components = ((stored - whitening.mean) @ whitening.projection).astype("f4")
    shaded = Light.of(whitening, bands).shaded(components[:, None], rng.random(500))[:, 0]
    restored = shaded @ np.linalg.inv(whitening.projection) + whitening.mean
    first, second, heights = ((restored - [5000, 0, 0]) / (stored - [5000, 0, 0])).T
    np.testing.assert_allclose(first, second, rtol=1e-3)
    np.testing.assert_allclose(heights, 1, rtol=1e-3)
    assert np.log(second).std() == pytest.approx(0.15, rel=0.15)


def test_the_lean_goes_towards_the_classes_that_fill_the_scene():
    rng = np.random.default_rng(0)
    truth = 1 + (rng.random((60, 72)) < 0.1).astype("u1")
    cube = as_cube(2000 + 100.0 * (truth + rng.normal(0, 0.9, (2, 60, 72))))
    labels, _ = hsiscale.split_random(truth, 60, seed=0)
    shares = [
        (
            hsiscale.Rank1FNN(class_weight=scheme, window=1, smoothing=0)
            .fit(cube, labels)
            .predict(cube)
            .values
            == 2
        ).mean()
        for scheme in ("auto", "none")
    ]
    assert 0.05 < shares[0] < shares[1] - 0.03


def test_north_carolinas_motorway_is_not_taken_for_forest(data):
    """The road is model-labelled: the brightest pixel in red, near a line through five points."""
    folder, forest = data / "nc_landsat", 5
    cube = hsiscale.open_cube(folder / "lsat7_2000_[1-5]0.tif").compute()
    model = hsiscale.Rank1FNN().fit(cube, folder / "landsat96_polygons.shp", field="id")
    classes, red = model.predict(cube).values, cube.values[2]
    on_road = []
    for col in range(122, 258):
        top = int(np.interp(col, [122, 156, 190, 224, 258], [188, 193, 208, 212, 206])) - 2
        on_road.append(classes[top + red[top : top + 5, col].argmax(), col])
    assert np.mean(np.equal(on_road, forest)) < 0.2


def test_a_few_labels_learn_from_their_neighbours(monkeypatch):
    """Three noisy points of each class point the wrong way, and the fields round them do not."""
    rng = np.random.default_rng(0)
    truth = 1 + (np.indices((80, 80))[1] >= 40).astype("u1")
    pixels = rng.normal(2000, 100, (16, 80, 80))
    pixels[0] += 600.0 * truth
    labels = np.zeros_like(truth)
    labels[15::25, 15], labels[15::25, 65] = 1, 2
    right = []
    for count in (0, POLICY.neighbours):
        monkeypatch.setitem(vars(POLICY), "neighbours", count)
        model = hsiscale.Rank1FNN(window=1, smoothing=0, whitening="none")
        model.fit(as_cube(pixels), labels)
        right.append((model.predict(as_cube(pixels)).values == truth).mean())
    assert right[1] > right[0] + 0.03


def test_neighbours_come_from_neither_nodata_nor_beyond_the_edge(farm):
    labels = np.zeros_like(farm.truth)
    labels[0, ::6], labels[::6, -1] = farm.truth[0, ::6], farm.truth[::6, -1]
    holes = (np.indices(labels.shape).sum(axis=0) % 3 == 0) & (labels == 0)
    cube = farm.cube.astype("f4").where(~holes)
    model = hsiscale.Rank1FNN().fit(cube, labels)
    assert (model.predict(cube).values == farm.truth)[~holes].mean() > 0.9


def test_points_in_noisy_fields_get_their_neighbours_average():
    fields = samples.farm(noise=900)
    model = hsiscale.Rank1FNN(width=0).fit(fields.cube, fields.train)
    assert "smoothing radius 6;" in model.describe()["chosen"]


def test_components_that_no_unit_reads_are_dropped(farm):
    hsiscale.Rank1FNN().fit(farm.cube, farm.train).save("m.npz")
    assert open_model("m.npz").whitening.basis.shape[1] < len(farm.pixels)
