"""Tables of spectra, as scikit-learn's tools pass them."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import is_classifier, is_regressor
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import hsiscale
from tests import samples

QUICK = {"whitening": "half", "decay": 0.001}
NAMES = np.array(["", "pine", "Pine", "oak", "ash"])


@pytest.fixture(scope="module")
def table(town):
    return town.pixels[:, :4].reshape(24, -1).T, town.fractions[:, :4].reshape(4, -1).T


@pytest.mark.parametrize(
    ("estimator", "truth"),
    [
        (hsiscale.Rank1FNN, lambda shares: NAMES[1 + shares.argmax(axis=1)]),
        (hsiscale.Rank1Logistic, lambda shares: np.where(shares[:, 0] > 0.5, 1, -1)),
        (hsiscale.Rank1Unmixer, lambda shares: shares),
        (hsiscale.Rank1Unmixer, lambda shares: shares[:, 0]),
        (hsiscale.Rank1Regressor, lambda shares: 30 * shares[:, 1] - 10),
        (hsiscale.Rank1Regressor, lambda shares: shares[:, :2]),
    ],
)
def test_pipelines_and_grouped_folds_work(table, estimator, truth):
    spectra, shares = table
    pipeline = make_pipeline(StandardScaler(), estimator(**QUICK))
    groups = np.arange(len(spectra)) // 72
    scores = cross_val_score(
        pipeline, spectra, truth(shares), groups=groups, cv=GroupKFold(2), error_score="raise"
    )
    assert scores.min() > 0.85
    found = pipeline.fit(spectra, truth(shares)).predict(spectra[:5])
    assert isinstance(found, np.ndarray) and found.shape == truth(shares)[:5].shape


def test_scikit_learn_knows_their_kinds_and_can_search_their_settings(table):
    spectra, shares = table
    assert is_classifier(hsiscale.Rank1FNN()) and is_regressor(hsiscale.Rank1Regressor())
    model = hsiscale.Rank1FNN(whitening="half")
    search = GridSearchCV(model, {"decay": [1e-3, 100]}, scoring="neg_log_loss", cv=2)
    assert search.fit(spectra, shares.argmax(axis=1)).best_params_ == {"decay": 1e-3}


def test_a_rows_result_depends_on_no_other_row_and_outlives_saving(table):
    spectra, shares = table
    names = NAMES[1 + shares.argmax(axis=1)]
    model = hsiscale.Rank1FNN(**QUICK).fit(spectra, names)
    model.save("model.npz")
    loaded = hsiscale.load_model("model.npz")
    assert loaded.classes_.tolist() == sorted(set(names))
    assert np.array_equal(loaded.predict_proba(spectra[::-7]), model.predict_proba(spectra)[::-7])


def test_a_frame_names_its_bands_and_quantities_so_that_its_model_maps_a_cube(table, town):
    spectra = pd.DataFrame(table[0], columns=[f"Wave_{nm:g}" for nm in samples.WAVELENGTHS])
    model = hsiscale.Rank1Regressor(**QUICK).fit(spectra, pd.Series(table[1][:, 1], name="trees"))
    assert np.array_equal(model.predict(spectra.iloc[:, ::-1]), model.predict(spectra))
    mapped = model.predict(town.cube[::-1])
    assert mapped["quantity"] == "trees"
    assert r2_score(town.fractions[1].ravel(), mapped.values.ravel()) > 0.95
    with pytest.raises(hsiscale.HsiscaleError, match="23 columns"):
        model.predict(table[0][:, 1:])


def test_a_model_of_a_cube_takes_each_row_for_a_pixel_amid_its_like(farm, model):
    spectra = farm.pixels[:, 0, ::12].T
    uniform = [samples.as_cube(np.tile(row[:, None, None], (1, 9, 9))) for row in spectra]
    wanted = [int(model.predict(cube, force=True)[4, 4]) for cube in uniform]
    assert model.predict(spectra).tolist() == wanted


@pytest.mark.filterwarnings("ignore::hsiscale.HsiscaleWarning")
def test_a_table_has_the_guards_of_a_file(table):
    spectra, shares = table
    traits = pd.DataFrame(shares[:, :2], columns=["a", "b"], copy=True)
    traits.iloc[:3] = -9999
    model = hsiscale.Rank1Regressor(**QUICK).fit(spectra, traits)
    assert model.score(spectra, traits[["b", "a"]]) > 0.9
    assert np.isnan(model.predict(np.where(np.arange(24) == 5, -9999, spectra[:1]))).all()
    with pytest.raises(hsiscale.HsiscaleError, match="same units"):
        model.predict(spectra * 100.0)
