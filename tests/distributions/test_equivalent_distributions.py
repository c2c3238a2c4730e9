"""Distributions that a variable's type does not reveal, against equivalent built-in ones."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from cases import assert_same_null, run_test


def assert_same_test(build, build_reference, misfit=False):
    results = []
    for build_variable in (build, build_reference):
        with pm.Model() as model:
            build_variable()
        results.append(run_test(model, n_replicates=200))
    result, expected = results
    assert result.n_failed == 0
    assert result.statistic == pytest.approx(expected.statistic, rel=0.01, abs=0.02)
    assert_same_null(result, expected)
    assert (result.pvalue < 0.01) == misfit


@pytest.mark.slow
def test_a_truncated_geometric_is_discrete():
    y = np.random.default_rng(0).poisson(8, 80)
    assert_same_test(
        lambda: pm.Truncated("y", pm.Geometric.dist(pm.Beta("p", 1, 1)), upper=30, observed=y),
        lambda: pm.Truncated(
            "y", pm.NegativeBinomial.dist(n=1, p=pm.Beta("p", 1, 1)), upper=29, observed=y - 1
        ),
        misfit=True,
    )


def test_counts_from_a_custom_dist_of_floats_are_discrete():
    y = np.random.default_rng(0).poisson(2, 40)
    functions = {
        "logp": lambda y, mu: pm.logp(pm.Poisson.dist(mu), y),
        "logcdf": lambda y, mu: pm.logcdf(pm.Poisson.dist(mu), y),
        "random": lambda mu, rng=None, size=None: rng.poisson(mu, size),
    }
    assert_same_test(
        lambda: pm.CustomDist("y", pm.Gamma("mu", 2, 1), **functions, observed=y),
        lambda: pm.Poisson("y", pm.Gamma("mu", 2, 1), observed=y),
    )


@pytest.mark.parametrize("n_zeros", [30, 60])
@pytest.mark.slow
def test_the_atom_of_a_hand_written_hurdle_is_found(n_zeros):
    y = np.r_[np.zeros(n_zeros), np.random.default_rng(0).gamma(2, size=120 - n_zeros)]
    functions = {
        "logp": lambda y, psi, rate: pt.switch(
            pt.eq(y, 0), pt.log1p(-psi), pt.log(psi * rate) - rate * y
        ),
        "logcdf": lambda y, psi, rate: pt.switch(
            y < 0, -np.inf, pt.log1p(-psi * pt.exp(-rate * y))
        ),
        "random": lambda psi, rate, rng=None, size=None: (
            (rng.random(size) < psi) * rng.exponential(1 / rate, size)
        ),
    }

    def build_priors():
        return pm.Beta("psi", 2, 2), pm.Gamma("rate", 2, 2)

    def build_reference():
        psi, rate = build_priors()
        pm.HurdleGamma("y", psi, 1, rate, observed=y)

    assert_same_test(
        lambda: pm.CustomDist("y", *build_priors(), **functions, observed=y),
        build_reference,
        misfit=True,
    )


@pytest.mark.parametrize(("shape", "axis"), [((60,), None), ((20, 3), 0), ((3, 20), -1)])
def test_a_cumulative_sum_is_tested_by_its_steps(shape, axis):
    steps = np.random.default_rng(0).standard_cauchy(shape)

    def build_walk(sigma, size):
        return 5 + pm.Normal.dist(0, sigma, size=shape).cumsum(axis)

    assert_same_test(
        lambda: pm.CustomDist(
            "y", pm.HalfCauchy("s", 5), dist=build_walk, observed=5 + steps.cumsum(axis)
        ),
        lambda: pm.Normal("y", 0, pm.HalfCauchy("s", 5), observed=steps),
        misfit=True,
    )


def test_a_shifted_hurdle():
    y = np.r_[np.zeros(10), np.random.default_rng(0).gamma(2, size=20)]

    def build_shifted_hurdle(psi, size):
        return 1 + pm.HurdleGamma.dist(psi, 2, 1, size=size)

    assert_same_test(
        lambda: pm.CustomDist("y", pm.Beta("psi", 2, 2), dist=build_shifted_hurdle, observed=1 + y),
        lambda: pm.HurdleGamma("y", pm.Beta("psi", 2, 2), 2, 1, observed=y),
    )


def test_a_reflected_censored_distribution():
    y = np.minimum(np.random.default_rng(0).normal(size=30), 0.5)

    def build_reflected(mu, size):
        return 3 - pm.Censored.dist(pm.Normal.dist(mu), lower=None, upper=0.5, size=size)

    assert_same_test(
        lambda: pm.CustomDist("y", pm.Normal("mu"), dist=build_reflected, observed=3 - y),
        lambda: pm.Censored("y", pm.Normal.dist(pm.Normal("mu")), None, 0.5, observed=y),
    )
