from functools import partial

import numpy as np
import scipy.special
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression

from hsiscale.kernels.lbfgs import new_search
from hsiscale.kernels.pointwise import Rows
from hsiscale.training.data.features import SmoothedPixels
from hsiscale.training.learners.committee_member import (
    CommitteeMember,
    Task,
    fit_together,
    trial_terms,
)
from hsiscale.training.learners.compaction import with_fewer_units
from hsiscale.training.learners.networks import merge_networks
from hsiscale.training.recipes import Recipe

WIDTHS = (0.0, 1.5, 3.0)


def made_up(rng, count, depth, classes, modes=(), activation="relu"):
    features = rng.normal(size=(count, 3, int(np.prod(modes)) * depth)).astype("f4")
    truth = (
        features[:, 0, :1]
        + rng.normal(size=(count, classes)) * 0.3
        + features[:, 0] @ rng.normal(size=(features.shape[2], classes))
    ).argmax(1)
    rows = Rows(
        features, truth.astype("i2"), np.full(count, 1 / count, "f4"), np.zeros((count, 0), "f4")
    )
    shaping = np.eye(depth) + rng.normal(0, 0.1, (depth, depth))
    return rows, Task(WIDTHS, {"mnf": shaping}, modes, classes, activation)


@given(
    sizes=st.tuples(st.integers(1, 110), st.integers(1, 20), st.integers(2, 18)),
    units=st.integers(1, 40),
    widths=st.sampled_from([(0.0,), (3.0,), (1.5, 3.0), WIDTHS]),
    modes=st.sampled_from([(), (), (2,), (3, 2)]),
)
def test_a_members_gradient_equals_finite_differences_of_its_network(sizes, units, widths, modes):
    rng = np.random.default_rng(sum(sizes))
    rows, task = made_up(rng, *sizes, modes)
    member = CommitteeMember(Recipe("mnf", widths, 0.0), units, task, rng)

    def loss(vector):
        network = member.network(vector)
        inputs = rows.features[:, [WIDTHS.index(width) for width in network.widths]].astype(float)
        sums = np.einsum("nqk,kq->nq", inputs, network.weights.channel_factor[:, 0])
        logits = np.maximum(sums + network.weights.bias, 0) @ network.weights.output
        chances = scipy.special.log_softmax(logits + network.weights.output_bias, 1)
        return -chances[np.arange(len(chances)), rows.classes].mean()

    terms = trial_terms(rows, [member.trial(member.start)])
    value, gradient = member.penalised(member.start, float(terms[-1]), terms[:-1])
    step = 1e-7 * rng.normal(size=len(gradient))
    slope = (loss(member.start + step) - loss(member.start - step)) / 2e-7
    assert len(member.network(member.start).widths) == units
    assert np.isclose(value, loss(member.start), rtol=1e-4, atol=1e-5)
    assert np.isclose(gradient @ step / 1e-7, slope, rtol=2e-3, atol=1e-3)


def test_both_ways_of_fitting_reach_scikit_learns_logistic_regression():
    rng = np.random.default_rng(0)
    rows, task = made_up(rng, 300, 5, 3, activation="identity")
    member = CommitteeMember(Recipe("mnf", (0.0,), 0.01), 3, task, rng)
    inputs = rows.features[:, 0] @ task.shapings["mnf"]
    wanted = LogisticRegression(C=1 / (0.01 * 300), tol=1e-8).fit(inputs, rows.classes)
    search = new_search(member.start, 200)
    fit_together([member], [search], partial(trial_terms, rows))
    for network in (member.fit_alone(rows, 200), member.network(search.point)):
        found = scipy.special.softmax(network.logits(SmoothedPixels(rows.features, WIDTHS)), 1)
        np.testing.assert_allclose(found, wanted.predict_proba(inputs), atol=3e-3)


def test_members_share_their_rounds_and_learn_what_they_would_alone():
    rng = np.random.default_rng(0)
    rows, task = made_up(rng, 200, 6, 3)
    members = [CommitteeMember(Recipe("mnf", (width,), 0.01), 16, task, rng) for width in WIDTHS]
    together, rounds = [new_search(member.start, 20) for member in members], []
    fit_together(members, together, lambda trials: rounds.append(1) or trial_terms(rows, trials))
    assert 20 < len(rounds) < 30
    for member, search in zip(members, together, strict=True):
        alone = new_search(member.start, 20)
        fit_together([member], [alone], partial(trial_terms, rows))
        assert np.array_equal(alone.point, search.point)


def test_a_committee_of_repeated_units_shrinks_and_keeps_its_probabilities():
    rng = np.random.default_rng(0)
    rows, task = made_up(rng, 500, 6, 3)
    one = CommitteeMember(Recipe("mnf", (0.0, 3.0), 0.01), 32, task, rng).fit_alone(rows, 30)
    features = SmoothedPixels(rows.features, WIDTHS)
    small = with_fewer_units(merge_networks([one] * 10, [0.1] * 10), features)
    assert len(small.widths) <= 32
    chances = [scipy.special.softmax(net.logits(features), 1) for net in (one, small)]
    np.testing.assert_allclose(*chances, atol=0.05)
