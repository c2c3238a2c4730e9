"""Which free variables can be refitted or redrawn, and which containers hold the data."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from cases import run_test
from pymc.distributions.distribution import Continuous
from pytensor.tensor.random.op import RandomVariable
from scipy import stats

import pymc_gof as pm_gof
from pymc_gof.model.reading import read_model

X, NOISE = np.random.default_rng(1).normal(size=(2, 40))
Y = X + NOISE
EVERY_TEST = [
    *(pm_gof.calibrated_pvalue, pm_gof.check_model),
    *(pm_gof.parametric_bootstrap_pvalue, pm_gof.posterior_predictive_pvalue),
]


def assert_refused_by_all(model, message):
    for test in EVERY_TEST:
        with pytest.raises(pm_gof.Refusal, match=message):
            run_test(model, test=test)


def test_a_variable_whose_density_ignores_its_value_is_refused():
    class ForestRV(RandomVariable):
        name, signature, dtype = "forest", "()->()", "floatX"

    class Forest(Continuous):
        rv_op = ForestRV()

        @classmethod
        def dist(cls, depth, **kwargs):
            return super().dist([depth], **kwargs)

        def logp(value, depth):
            return pt.zeros_like(value) - depth

    with pm.Model() as model:
        pm.Normal("y", Forest("f", 3.0, shape=40), observed=Y)
    assert_refused_by_all(model, "'f' .* ignores its value")


def test_a_free_simulator_is_refused():
    with pm.Model() as model:
        mean = pm.Simulator("mean", lambda rng, mu, size: rng.normal(mu, size=size), 0.0)
        pm.Normal("y", mean, observed=Y)
    assert_refused_by_all(model, "'mean' is a Simulator")


def test_a_custom_prior_may_be_flat_by_design():
    with pm.Model() as model:
        pm.Normal("y", pm.CustomDist("mean", logp=pt.zeros_like), observed=Y)
    compiled = read_model(model)
    log_density = compiled.evaluate_log_density(np.ones((1, 1, 1)), compiled.get_data_batch())
    assert log_density == pytest.approx(stats.norm.logpdf(Y, 1).sum())


def test_a_model_without_a_density_is_refused():
    with pm.Model() as model:
        pm.CustomDist("y", pm.Normal("mu"), random=lambda mu, rng, size: mu, observed=Y)
    with pytest.raises(pm_gof.Refusal, match="cannot derive the model's log density"):
        run_test(model, statistic=lambda y, params: y.max() - params["mu"])


SELECTIONS = {
    "index": (np.arange(5, 35), lambda values, rows: values[rows]),
    "mask": (np.arange(40) % 4 > 0, lambda values, rows: values[rows.astype(bool)]),
    "end": (np.array(30), lambda values, end: values[: end.astype(int)]),
}


@pytest.mark.slow
@pytest.mark.parametrize("test", [pm_gof.calibrated_pvalue, pm_gof.check_model])
@pytest.mark.parametrize("name", SELECTIONS)
def test_what_selects_the_data_may_also_select_the_covariates(name, test):
    rows, select = SELECTIONS[name]
    with pm.Model() as model:
        x, y, train = pm.Data("x", X), pm.Data("all", Y), pm.Data("train", rows)
        pm.Normal("y", pm.Normal("b") * select(x, train), observed=select(y, train))
    with pm.Model() as twin:
        pm.Normal("y", pm.Normal("b") * pm.Data("x", select(X, rows)), observed=select(Y, rows))
    result, expected = (
        run_test(candidate, test=test, n_replicates=40) for candidate in (model, twin)
    )
    assert result.pvalue == expected.pvalue


def test_the_data_may_lend_their_shape():
    with pm.Model() as model:
        y = pm.Data("all", Y)
        pm.Normal("y", pm.Normal("b") * pt.ones_like(y), observed=y)
    compiled = read_model(model)
    log_density = compiled.evaluate_log_density(
        np.ones((1, 1, 1)), compiled.get_data_batch(), "likelihood"
    )
    assert log_density == pytest.approx(stats.norm.logpdf(Y, 1).sum())


def test_selected_data_that_are_their_own_lag_follow_the_replicates():
    with pm.Model() as model:
        y, train = pm.Data("all", Y), pm.Data("train", np.arange(1, 30))
        pm.Normal("y", pm.Normal("b") * y[train - 1], observed=y[train])
    # With b = 5, the noise is negligible after some steps.
    [[replicate]] = read_model(model).simulate_datasets(np.array([[5.0]]), np.random.default_rng(0))
    np.testing.assert_allclose(replicate[11:] / replicate[10:-1], 5, rtol=1e-3)


def test_so_are_codes_that_are_looked_up_in_a_table():
    with pm.Model() as model:
        codes = pm.Data("codes", np.arange(40) % 3)
        pm.Normal("y", pm.Normal("b") * codes, observed=pt.constant([0.5, 1.0, 4.0])[codes])
    assert_refused_by_all(model, "reads 'codes', which also holds the data")


@pytest.mark.parametrize(("redraw", "message"), [("below", "'below'"), ("a", "depends on 'a',")])
def test_a_prior_with_no_sampler_is_not_redrawn(redraw, message):
    with pm.Model() as model:
        a = pm.Normal("a", pm.Normal("mu"), shape=8)
        below = pm.CustomDist("below", a, logp=lambda value, a: -((value - a) ** 2) / 2)
        pm.Normal("y", below, observed=Y.reshape(5, 8))
    with pytest.raises(pm_gof.Refusal, match=f"{message} cannot be drawn.*random="):
        run_test(model, redraw=redraw)


def test_a_distribution_that_is_not_in_the_model_is_refused():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b") + pm.Normal.dist(), observed=Y)
    assert_refused_by_all(model, "cannot derive the model's log density")


def test_a_covariate_with_missing_values_is_named():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b") * np.where(np.arange(40) < 3, np.nan, X), observed=Y)
    assert_refused_by_all(model, r"shape \(40,\) has 3 NaN")
