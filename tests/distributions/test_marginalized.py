"""Models after pymc-extras' ``marginalize``, against sums over the latent's states."""

import itertools
import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from cases import assert_same_null, run_test
from scipy import stats

import pymc_gof as pm_gof
from pymc_gof.model.reading import read_model
from pymc_gof.statistics.discrepancy import build_pit

extras = pytest.importorskip("pymc_extras", reason="pymc_extras is optional, and is not installed")
pytestmark = pytest.mark.filterwarnings("ignore:There are multiple dependent variables")


def marginalize_model(model, names):
    return extras.marginalize(model, names)


def compute_pit_at(model, mu):
    """Compute each variable's PIT values at the only parameter, `mu`. The audit must pass too."""
    run_test(model, n_replicates=2, estimate="map")
    compiled, draw = read_model(model), np.full((1, 1, 1), mu)
    if len(model.free_RVs) == 1:
        expected = model.compile_logp(mode="FAST_COMPILE")({"mu": mu})
        assert compiled.evaluate_log_density(
            draw, compiled.get_data_batch()
        ).item() == pytest.approx(expected)
    return {
        y.name: build_pit(compiled, index, draw, compiled.get_data_batch()).values.reshape(
            y.values.shape
        )
        for index, y in enumerate(compiled.observed)
    }


def compute_sequential_pit(y, weights, means):
    """Compute the PIT values of normals, in order. `means` is shaped (state, element)."""
    actual = []
    for value, mean in zip(y, np.transpose(means), strict=True):
        actual.append(weights @ stats.norm.cdf(value, mean) / weights.sum())
        weights = weights * stats.norm.pdf(value, mean)
    return actual


@pytest.mark.slow
def test_a_marginalized_label_gives_the_test_of_a_mixture():
    rng = np.random.default_rng(0)
    y = 4 * (rng.random(40) < 0.3) + rng.normal(size=40)
    with pm.Model() as model:
        label = pm.Categorical("label", pm.Dirichlet("w", [7, 3]), shape=40)
        pm.Normal("y", pt.stack([0, pm.Normal("mu", 4)])[label], observed=y)
    with pm.Model() as reference:
        proportions = pm.Dirichlet("w", [7, 3])
        pm.NormalMixture("y", proportions, pt.stack([0, pm.Normal("mu", 4)]), 1, observed=y)
    result, expected = (
        run_test(m, n_replicates=200) for m in (marginalize_model(model, "label"), reference)
    )
    assert result.statistic == pytest.approx(expected.statistic, rel=0.01)
    assert_same_null(result, expected)


@pytest.mark.slow
def test_elements_and_variables_that_share_a_latent_inform_each_other():
    rng = np.random.default_rng(0)
    a, b = rng.normal(1, 1, 5), rng.normal(1, 1, (2, 5, 3))
    with pm.Model() as model:
        mean = pm.Normal("mu", 2) * pm.Bernoulli("z", 0.3, shape=5)
        first = pm.Normal("a", mean, observed=a)
        pm.Normal("b", (mean + first)[:, None], observed=b)
    actual = compute_pit_at(marginalize_model(model, "z"), 1.5)
    for site in range(5):
        y = np.r_[a[site], b[:, site].ravel() - a[site]]
        expected = compute_sequential_pit(y, np.array([0.7, 0.3]), np.outer([0, 1.5], np.ones(7)))
        assert np.r_[actual["a"][site], actual["b"][:, site].ravel()] == pytest.approx(expected)


@pytest.mark.slow
def test_a_change_point_with_missing_years():
    y = np.r_[np.random.default_rng(0).normal(size=9) + 2 * (np.arange(9) > 4)]
    y[[2, 6]] = np.nan
    with pm.Model() as model, warnings.catch_warnings(action="ignore"):
        after = np.arange(9) > pm.DiscreteUniform("change", 1, 7)
        pm.Normal("y", pm.Normal("mu", 2) * after, observed=y)
    years = np.flatnonzero(~np.isnan(y))
    expected = compute_sequential_pit(
        y[years], np.ones(7), 1.5 * (years > np.arange(1, 8)[:, None])
    )
    [actual] = compute_pit_at(marginalize_model(model, "change"), 1.5).values()
    assert actual == pytest.approx(expected)


@pytest.mark.slow
def test_two_marginalized_latents():
    y = np.random.default_rng(0).normal(1, 1.5, 8)
    with pm.Model() as model:
        local, shared = pm.Bernoulli("local", 0.5, shape=8), pm.Bernoulli("shared", 0.2)
        pm.Normal("y", pm.Normal("mu", 2) * local + shared, observed=y)
    states = np.array(list(itertools.product([0, 1], repeat=9)))
    expected = compute_sequential_pit(
        y, np.where(states[:, 0], 0.2, 0.8), 1.5 * states[:, 1:] + states[:, :1]
    )
    assert compute_pit_at(marginalize_model(model, ["shared", "local"]), 1.5)["y"] == pytest.approx(
        expected
    )


@pytest.mark.slow
def test_a_hidden_markov_chain():
    y, transitions = np.random.default_rng(0).normal(1, 1.5, 7), np.array([[0.9, 0.1], [0.3, 0.7]])
    with pm.Model() as model:
        start = pm.Categorical.dist([0.4, 0.6])
        chain = extras.distributions.DiscreteMarkovChain(
            "s", P=transitions, init_dist=start, shape=(7,)
        )
        pm.Normal("y", pm.Normal("mu", 2) * chain, observed=y)
    paths = np.array(list(itertools.product([0, 1], repeat=7)))
    weights = np.where(paths[:, 0], 0.6, 0.4) * transitions[paths[:, :-1], paths[:, 1:]].prod(
        axis=1
    )
    expected = compute_sequential_pit(y, weights, 1.5 * paths)
    assert compute_pit_at(marginalize_model(model, "s"), 1.5)["y"] == pytest.approx(expected)


@pytest.mark.slow
def test_a_marginalized_normal():
    y = np.random.default_rng(0).normal(3, 4, 8)
    with pm.Model() as model:
        pm.Normal("y", 1 + 2 * pm.Normal("z", pm.Normal("mu"), 1.5, shape=8), 4, observed=y)
    assert compute_pit_at(marginalize_model(model, "z"), 1.5)["y"] == pytest.approx(
        stats.norm.cdf(y, 4, 5)
    )


@pytest.mark.slow
@pytest.mark.parametrize("shape_from_data", [False, True])
def test_the_data_may_be_in_a_container(shape_from_data):
    y = np.random.default_rng(0).normal(1, 1.5, 20)
    with pm.Model() as model:
        data = pm.Data("data", y)
        label = pm.Bernoulli("z", 0.3, shape=data.shape if shape_from_data else 20)
        pm.Normal("y", pm.Normal("mu", 2) * label, observed=data)
    model = marginalize_model(model, "z")
    expected = 0.7 * stats.norm.cdf(y) + 0.3 * stats.norm.cdf(y, 1.5)
    assert compute_pit_at(model, 1.5)["y"] == pytest.approx(expected)
    assert run_test(model, test=pm_gof.check_model, n_replicates=20).dataset["n_failed"] == 0


def test_a_data_container_in_the_mean_is_refused():
    with pm.Model() as model:
        data = pm.Data("data", np.random.default_rng(0).normal(size=20))
        mean = pm.Normal("mu") * pm.Bernoulli("z", 0.3, shape=20) + data.mean()
        pm.Normal("y", mean, observed=data)
    with pytest.raises(pm_gof.Refusal, match="reads a copy of its observed data"):
        run_test(marginalize_model(model, "z"))
