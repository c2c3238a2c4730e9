"""Data that enter a model outside ``observed=``, and the priors that must not be taken for them."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from cases import build_paper_gamma, build_paper_gpd, run_test, run_test_without_warnings
from scipy import stats

import pymc_gof as pm_gof
from pymc_gof.model.reading import read_model

Y = np.random.default_rng(0).normal(1, 2, 40)


def normal_logp(y, mu, s):
    return pm.logp(pm.Normal.dist(mu, s), y)


def normal_logcdf(y, mu, s):
    return pm.logcdf(pm.Normal.dist(mu, s), y)


RNG = np.random.default_rng(1)
TIMES, X = 10 * RNG.weibull(1.5, 150), RNG.normal(size=150)
SEEN = TIMES < 10


def add_weibull_survivors():
    shape, scale = pm.LogNormal("shape"), pm.LogNormal("scale", 2, 1)
    pm.Weibull("y", shape, scale, observed=TIMES[SEEN])
    pm.Potential("rest", -((np.full((~SEEN).sum(), 10.0) / scale) ** shape))


def add_regression_survivors():
    shape, b = pm.LogNormal("shape"), pm.Normal("b", 0, 3, shape=2)
    pm.Weibull("y", shape, pt.exp(b[0] + b[1] * X[SEEN]), observed=TIMES[SEEN])
    pm.Potential("rest", -((10 / pt.exp(b[0] + b[1] * X[~SEEN])) ** shape))


def add_exponential_survivors():
    rate = pm.Gamma("rate", 1, 1)
    pm.Exponential("y", rate, observed=TIMES[SEEN])
    pm.Potential("rest", -10 * (~SEEN).sum() * rate)


def add_both_sides():
    mu, s = pm.Normal("mu"), pm.HalfNormal("s", 3)
    pm.Normal("y", mu, s, observed=X[np.abs(X) < 1])
    low, high = normal_logcdf(-1.0, mu, s), normal_logcdf(-1.0, -mu, s)
    pm.Potential("rest", (X < -1).sum() * low + (X > 1).sum() * high)


def add_truncation():
    mu, s = pm.Normal("mu"), pm.HalfNormal("s", 3)
    pm.Normal("y", mu, s, observed=X[X < 0.5])
    pm.Potential("rest", -(X < 0.5).sum() * normal_logcdf(0.5, mu, s))


def add_imputed_survivors():
    mu, s = pm.Normal("mu"), pm.HalfNormal("s", 3)
    pm.Normal("y", mu, s, observed=X[:30][X[:30] < 1])
    beyond = pm.distributions.transforms.Interval(1.0, None)
    pm.Normal("rest", mu, s, default_transform=beyond, shape=4, initval=np.full(4, 2.0))


def add_ones_trick():
    mu, s, start = pm.Normal("mu"), pm.HalfNormal("s", 3), np.floor(X[:40])
    probability = pt.exp(normal_logcdf(start + 1, mu, s)) - pt.exp(normal_logcdf(start, mu, s))
    pm.Bernoulli("rest", probability, observed=np.ones(40))


def add_intervals():
    y = 1 + 0.5 * X + 0.7 * np.random.default_rng(2).normal(size=150)
    mu, s, start = pm.Normal("a") + pm.Normal("b") * X, pm.HalfNormal("s"), np.floor(y[y >= 1])
    pm.Normal("y", mu[y < 1], s, observed=y[y < 1])
    upper, lower = (normal_logcdf(start + step, mu[y >= 1], s) for step in (1, 0))
    pm.Potential("rest", pm.math.logdiffexp(upper, lower))


def add_likelihood_beside_another_variable():
    pm.Normal("other", pm.Normal("m", 0, 5), 2, observed=Y)
    pm.Potential("rest", normal_logp(np.exp(X), pm.Normal("mu"), pm.HalfNormal("s", 3)))


def add_poisson_rows():
    pm.Poisson("rest", pm.Gamma("hazard", 1, 1) * np.minimum(TIMES, 10), observed=SEEN * 1)


def add_zeros_trick():
    pm.Poisson("rest", 5 - normal_logp(X[:40], pm.Normal("mu"), 1), observed=np.zeros(40))


@pytest.mark.parametrize(
    "build",
    [
        add_weibull_survivors,
        add_regression_survivors,
        add_exponential_survivors,
        add_both_sides,
        pytest.param(add_truncation, marks=pytest.mark.slow),
        add_imputed_survivors,
        add_ones_trick,
        add_zeros_trick,
        add_intervals,
        add_likelihood_beside_another_variable,
        add_poisson_rows,
    ],
)
def test_data_outside_observed_are_refused(build):
    with pm.Model() as model:
        build()
    with pytest.raises(pm_gof.Refusal, match=r"'rest'.*pm\.Censored\("):
        run_test(model, n_replicates=10)


def build_with_prior(term):
    with pm.Model() as model:
        mu, s = pm.Flat("mu"), pm.HalfNormal("s", 5)
        pm.Normal("y", mu, s, observed=Y)
        pm.Potential("prior", term(mu, s))
    return model


def build_hierarchy_as_a_potential():
    with pm.Model() as model:
        mu, effects = pm.Normal("mu"), pm.Flat("effects", shape=8)
        pm.Normal("y", effects[np.arange(40) % 8], 2, observed=Y)
        pm.Potential("prior", -((effects - mu) ** 2).sum())
    return model


def build_neighbors_as_a_potential():
    first, second = np.arange(19), np.arange(1, 20)
    with pm.Model() as model:
        field = pm.Flat("field", shape=20)
        pm.Potential("icar", -0.5 * ((field[first] - field[second]) ** 2).sum())
        pm.Potential("sum_to_zero", normal_logp(field.sum(), 0, 0.02))
        pm.Normal("y", pm.Normal("a", 0, 5) + field[np.arange(40) % 20], 2, observed=Y)
    return model


def build_term_marked_as_prior():
    with pm.Model() as model:
        add_exponential_survivors()
    model["rest"].tag.is_prior = True
    return model


def build_few_successes():
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.Normal("a", 0, 3) + 0.3 * Y, observed=np.ones(40))
    return model


@pytest.mark.parametrize(
    "build",
    [
        lambda: build_with_prior(lambda mu, s: -pt.log(s)),
        lambda: build_with_prior(lambda mu, s: -50 * (mu + 2) ** 2),
        lambda: build_with_prior(lambda mu, s: -50 * (mu + 2) ** 2 - 20 * s),
        lambda: build_with_prior(lambda mu, s: -20 * s),
        lambda: build_with_prior(lambda mu, s: normal_logp(mu, -3, s / 5) - 3 * pt.log(s)),
        lambda: build_with_prior(lambda mu, s: pt.switch(mu < s, 0, -np.inf)),
        lambda: build_paper_gamma(TIMES[:8]),
        lambda: build_paper_gpd(TIMES[:8]),
        build_hierarchy_as_a_potential,
        build_neighbors_as_a_potential,
        build_term_marked_as_prior,
        build_few_successes,
    ],
)
def test_a_prior_is_not_taken_for_data(build):
    assert run_test_without_warnings(build(), n_replicates=10).n_replicates == 10


@pytest.mark.parametrize("is_standardized", [False, True])
def test_a_statistic_of_the_data_as_a_fixed_parameter_is_refused(is_standardized):
    y = (TIMES - TIMES.mean()) / TIMES.std() if is_standardized else TIMES
    with pm.Model() as model:
        mu, sigma = (0, 1) if is_standardized else (pm.Normal("mu", 0, 10), y.std())
        pm.Normal("y", mu, sigma, observed=y)
    with pytest.raises(pm_gof.Refusal, match="equals the standard deviation of its data"):
        run_test(model, n_replicates=10)


def test_the_censored_form_passes_where_the_potential_does_not():
    with pm.Model() as model:
        base = pm.Weibull.dist(pm.LogNormal("shape"), pm.LogNormal("scale", 2, 1))
        pm.Censored("y", base, lower=None, upper=10, observed=np.minimum(TIMES, 10))
    result = run_test(model, n_replicates=100)
    assert result.caveats == []
    assert result.pvalue > 0.05
    assert stats.trim_mean(result.null_distribution, 0.1) < 2


@pytest.mark.parametrize("scale", [0.01, 10])
def test_only_a_tight_prior_at_the_mean_of_the_data_is_refused(scale):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", Y.mean(), scale), pm.HalfNormal("s", 5), observed=Y)
    if scale < 1:
        with pytest.raises(pm_gof.Refusal, match=r"prior of 'mu' pins it at .* the mean of 'y'"):
            run_test(model, n_replicates=10)
    else:
        assert run_test(model, n_replicates=10).caveats == []


@np.errstate(divide="ignore")
def test_poisson_rows_over_short_intervals_are_read_as_bernoulli_trials():
    exposure = np.clip(TIMES[:, None] - np.arange(12), 0, 1)
    events = (np.floor(TIMES)[:, None] == np.arange(12)) * 1
    with pm.Model() as model:
        pm.Poisson("y", pm.Data("t", exposure) * pt.exp(pm.Normal("a")), observed=events)
    compiled, probability = read_model(model), -np.expm1(-np.exp(-2))
    [[actual]] = compiled.evaluate_log_density(
        np.array([[[-2.0]]]), compiled.get_data_batch(), "likelihood"
    )
    assert actual == pytest.approx(stats.bernoulli.logpmf(events[exposure > 0], probability).sum())
    [replicates] = compiled.simulate_datasets(np.full((100, 1), -2.0), np.random.default_rng(0))
    assert replicates.sum(axis=2).max() == 1
    expected = stats.geom.pmf(np.arange(1, 13), probability)
    np.testing.assert_allclose(
        replicates.mean(axis=(0, 1)), expected, atol=4 * np.sqrt(0.13 / 15e3)
    )
    assert "event_rows" in [
        caveat.kind for caveat in run_test_without_warnings(model, n_replicates=10).caveats
    ]

    with pm.Model() as as_vector:
        offset = np.log(exposure[exposure > 0])
        pm.Poisson("y", pt.exp(pm.Normal("a") + offset), observed=events[exposure > 0])
    with pytest.raises(pm_gof.Refusal, match="exposure then ends at the event"):
        read_model(as_vector)


def test_rare_counts_with_an_ordinary_exposure_stay_poisson():
    rng = np.random.default_rng(0)
    exposure = np.where(rng.random(500) < 0.8, 1, rng.random(500))
    with pm.Model() as model:
        y = np.minimum(rng.poisson(0.05 * exposure), 1)
        pm.Poisson("y", exposure * pm.Exponential("rate"), observed=y)
    assert not read_model(model).observed[0].has_event_rows
