"""Agreement with dense quadrature, and of the engines with each other."""

import numpy as np
import pytest
from cases import (
    REFERENCE,
    assert_same_null,
    assert_same_pvalue,
    build_paper_gamma,
    build_paper_gpd,
    build_regression,
    read_reference_data,
    run_test,
    run_test_without_warnings,
)

import pymc_gof as pm_gof


def build_model(name, manual):
    data, family = read_reference_data(name), REFERENCE[name]["family"]
    if family == "regression":
        return build_regression(*data.T, mdi=not manual)
    if family == "gamma":
        return (build_paper_gamma if manual else pm_gof.gamma_model)(data)
    return (build_paper_gpd if manual else pm_gof.gpd_model)(data)


def assert_agrees(result, name, tolerance=0.01):
    assert result.statistic == pytest.approx(REFERENCE[name]["statistic"], abs=0.02)
    assert_same_pvalue(result, REFERENCE[name]["pvalue"], slack=tolerance)
    assert result.n_failed == 0


@pytest.mark.parametrize("manual", [True, False])
@pytest.mark.parametrize("name", REFERENCE)
def test_reference_case(name, manual):
    tuned = REFERENCE[name]["family"] != "regression"
    result = run_test(build_model(name, manual), n_replicates=20_000 if tuned else 5000)
    assert result.dataset.attrs["engine"] == ("quadrature" if tuned else "importance")
    assert_agrees(result, name)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gamma-true-12", "gamma-on-weibull-24", "gpd-true-24"])
def test_importance_agrees_with_quadrature(name):
    model = build_model(name, manual=True)
    result = run_test(model, sampler="importance")
    assert result.dataset.attrs["engine"] == "importance"
    assert_agrees(result, name)
    assert_same_null(result, run_test(model, n_replicates=10_000))
    assert result.dataset["inner_noise"] < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["nuts", "metropolis"])
def test_chains_agree_with_quadrature(sampler):
    """The hand-written prior has a digamma, whose gradient must not need object mode."""
    model = build_model("gamma-on-weibull-24", manual=True)
    result = run_test(model, sampler=sampler, n_replicates=200)
    assert result.dataset.attrs["engine"] == sampler
    assert_agrees(result, "gamma-on-weibull-24")
    assert_same_null(result, run_test(model, n_replicates=10_000))


@pytest.mark.slow
def test_metropolis_with_the_papers_steps():
    steps = {"step_size": {"k": 0.05, "s": 0.1}}
    model = build_model("gpd-true-24", manual=True)
    result = run_test_without_warnings(
        model, sampler="metropolis", sampler_kwargs=steps, n_replicates=64
    )
    assert_agrees(result, "gpd-true-24")
    assert_same_null(result, run_test(model))


def test_tiny_fixed_steps_are_reported_as_failures():
    model = build_model("gamma-true-12", manual=False)
    settings = {"step_size": 1e-7, "draws": 128, "thin": 1}
    with pytest.raises(pm_gof.Refusal, match="could not be fitted"):
        run_test(model, sampler="metropolis", sampler_kwargs=settings, n_replicates=20)


def test_the_pvalue_is_the_papers_formula():
    result = run_test(build_model("gamma-true-12", manual=False), n_replicates=300)
    assert result.pvalue == (np.sum(result.null_distribution > result.statistic) + 0.5) / 301
