"""Ranks among simulated values, for variables that have no CDF."""

import numpy as np
import pymc as pm
import pytest
from cases import run_test
from faults import NOISE, X, get_first_finding, run_check
from scipy import stats

from pymc_gof.model.point_masses import add_rank_distributions
from pymc_gof.model.reading import read_model
from pymc_gof.statistics.discrepancy import build_pit

slow = pytest.mark.slow
SKEWED = stats.expon.ppf(stats.norm.cdf(NOISE))


def build_pair_model(y, has_cdf):
    with pm.Model() as model:
        mean = pm.Normal("mean", 0, 3, shape=2)
        if has_cdf:
            pm.Normal("y", mean, observed=y)
        else:
            pm.CustomDist(
                "y",
                mean,
                random=lambda mean, rng, size: rng.normal(mean, 1, (*size, 2)),
                logp=lambda value, mean: pm.logp(pm.Normal.dist(mean), value).sum(axis=-1),
                signature="(k)->(k)",
                observed=y,
            )
    return model


def test_the_ranks_agree_with_the_exact_residuals():
    y = np.column_stack([X, 2 + NOISE])
    exact, ranked = (
        run_check(build_pair_model(y, has_cdf), n_replicates=10) for has_cdf in (True, False)
    )
    z, errors = exact.residuals["y"].values, (ranked.residuals - exact.residuals)["y"].values
    # A quantile of 4 × 250 simulated values has this error on the normal scale.
    expected = np.sqrt(stats.norm.cdf(z) * stats.norm.sf(z) / 1000) / stats.norm.pdf(z)
    assert np.sqrt(np.square(errors / expected).mean()) == pytest.approx(1, abs=0.25)
    assert [caveat.kind for caveat in ranked.caveats] == ["ranks"]


@slow
def test_a_sum_to_zero_has_its_skew_detected_by_both_tests():
    with pm.Model() as model:
        pm.ZeroSumNormal("y", pm.HalfNormal("s", 3), observed=SKEWED - SKEWED.mean(), shape=len(X))
    report = run_check(model, n_replicates=40)
    assert get_first_finding(report).aspect == "shape" and "fitted" not in set(
        report.summary().against
    )
    assert report.consequences().widening.isna().all() and "is not known" in report.paragraph()
    assert run_test(model, n_replicates=40).pvalue < 0.05


def test_a_conditional_autoregression_is_drawn_with_the_covariance_of_its_density():
    adjacency = np.eye(5, k=1, dtype=int) + np.eye(5, k=-1, dtype=int)
    with pm.Model() as model:
        pm.CAR("y", np.ones(5), adjacency, 0.8, pm.Gamma("tau", 2, 1), observed=X[:5])
    [draws] = read_model(model).simulate_datasets(np.full((2000, 1), 3.0), np.random.default_rng(1))
    root = np.linalg.cholesky(3 * (np.diag(adjacency.sum(axis=0)) - 0.8 * adjacency))
    assert np.cov(((draws - 1) @ root).T) == pytest.approx(np.eye(5), abs=4 * np.sqrt(2 / 2000))


def test_each_component_of_a_mixture_of_vectors_is_ranked_in_its_marginal_distribution():
    y = np.column_stack([X, NOISE]) + 3 * (X > 0.5)[:, None]
    with pm.Model() as model:
        components = [
            pm.MvNormal.dist(k * pm.Normal(f"m{k}") * np.ones(2), np.eye(2)) for k in (1, 2)
        ]
        pm.Mixture("y", [0.7, 0.3], components, observed=y)
    compiled = add_rank_distributions(read_model(model), [0])
    with np.errstate(all="ignore"):
        actual = build_pit(compiled, 0, np.array([[[0, 1.5]]]), compiled.get_data_batch()).values[
            0, 0
        ]
    exact = (0.7 * stats.norm.cdf(y) + 0.3 * stats.norm.cdf(y - 3)).ravel()
    assert (np.abs(actual - exact) < 4 * np.sqrt(exact * (1 - exact) / 250) + 2 / 250).all()


@slow
def test_a_simulator_is_refitted_by_sequential_monte_carlo():
    y = np.sign(NOISE[:40]) + X[:40] / 10  # bimodal
    with pm.Model() as model:
        mean = pm.Normal("mean")
        pm.Simulator(
            "y",
            lambda rng, mean, size: rng.normal(mean, 1, size),
            mean,
            sum_stat="mean",
            epsilon=0.05,
            observed=y,
        )
    result = run_test(model, n_replicates=19)
    assert result.pvalue < 0.05 and result.n_failed == 0
    assert result.idata["posterior"]["mean"].mean() == pytest.approx(y.mean(), abs=0.1)
