"""The report makes no claim that was not measured, and its numbers agree with each other."""

import re

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from cases import read_table
from faults import NOISE, N, X, build_regression, get_first_finding, run_check
from scipy import signal

import pymc_gof as pm_gof
from pymc_gof.results import schema
from pymc_gof.results.check_schema import read_diagnostic_rows

RNG = np.random.default_rng(0)
U, W, E = RNG.normal(size=(3, 300))
GROUP = np.arange(300) // 6


def build_censored_weibull():
    times = np.exp(1 + 0.5 * U + 1.2 * E)
    shape, b = pm.HalfNormal("shape", 3), pm.Normal("b", 0, 3, shape=2)
    base = pm.Weibull.dist(shape, pt.exp(b[0] + b[1] * U))
    pm.Censored("y", base, lower=None, upper=30, observed=np.minimum(times, 30))
    pm.Deterministic("risk", 1 - pt.exp(-((0.2 / pt.exp(b[0])) ** shape)))


def build_growing_spread():
    a, b, sigma = pm.Normal("a", 0, 5), pm.Normal("b", 0, 5), pm.HalfNormal("sigma", 5)
    pm.Normal("y", a + b * U, sigma, observed=U + np.exp(0.6 * U) * E)


def build_binary_under_a_normal():
    mean = pm.Normal("a") + pm.Normal("b") * (U > 0)
    pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=1.0 * (E + (U > 0) > 0.5))


def build_hurdle():
    y = np.exp(1 + 0.5 * U + 0.6 * E) * (W < 0.3 + 0.8 * U)
    mean = pm.Normal("a", 0, 3) + pm.Normal("b") * pm.Data("x", U)
    pm.HurdleLogNormal("y", pm.Beta("psi", 1, 1), mean, pm.HalfNormal("sigma"), observed=y)


def build_small_study_effects():
    se = np.linspace(0.05, 0.5, 40)
    effects = pm.Normal("mu") + pm.HalfNormal("tau") * pm.Normal("z", shape=40)
    pm.Normal("y", effects, pm.Data("se", se), observed=0.3 + 5 * se + 0.1 * U[:40] + se * E[:40])


def build_curve_with_group_effects():
    effects = pm.Normal("effects", pm.Normal("a"), pm.HalfNormal("tau"), shape=50)
    mean = effects[GROUP] + pm.Normal("b") * pm.Data("x", U)
    pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=W[GROUP] + U**2 + E)


def build_missing_harmonic():
    angles = 2 * np.pi * np.arange(300) / 12
    mean = pm.Normal("a") + pm.Normal("b", 0, 5) * np.sin(angles) + pm.Normal("c") * np.cos(angles)
    y = 3 * np.sin(angles) + np.sin(2 * angles) + 0.5 * E
    pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=y)


def build_overdispersed_counts():
    counts = np.random.default_rng(1).negative_binomial(2, 0.2, 300)
    pm.Poisson("y", pt.exp(pm.Normal("a", 0, 3) + pm.Normal("b") * U), observed=counts)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:'y' has only")
@pytest.mark.parametrize(
    "build",
    [
        build_censored_weibull,
        build_growing_spread,
        build_binary_under_a_normal,
        build_hurdle,
        build_small_study_effects,
        build_curve_with_group_effects,
        build_overdispersed_counts,
    ],
)
def test_a_shift_that_no_refit_has_verified_is_not_known(build):
    with pm.Model() as model:
        build()
    report = run_check(model, quantities=[v.name for v in model.deterministics] or None)
    assert get_first_finding(report).finding and report.consequences()["shift"].isna().all()
    assert "not known" in " ".join(repr(report).split()) and "harmless" not in repr(report)


def test_a_prediction_has_no_shift_but_a_transform_of_one_parameter_has():
    model = build_regression(NOISE + 0.6 * X**2)
    with model:
        pm.Deterministic("prediction", model["a"] + 2 * model["b"])
        pm.Deterministic("double", 2 * model["a"])
    report = run_check(model, quantities=["a", "double", "prediction"])
    shifts = report.consequences()["shift"]
    assert np.isnan(shifts["prediction"]) and shifts["double"] == pytest.approx(shifts["a"])
    assert "Its effect on prediction is not known" in report.dataset.attrs["decision"]


def test_the_shift_of_autoregressive_errors_is_that_of_generalized_least_squares():
    y = X + signal.lfilter([1], [1, -0.8], NOISE)
    table = run_check(build_regression(y - 1 - X)).consequences()
    design, whiten = np.column_stack([np.ones(N), X]), lambda v: v[1:] - 0.8 * v[:-1]
    change = np.linalg.lstsq(whiten(design), whiten(y))[0] - np.linalg.lstsq(design, y)[0]
    assert table["shift"]["b"] == pytest.approx(change[1] / table.sd["b"], abs=0.15)
    assert np.isnan(table["shift"]["sigma"])


@pytest.mark.slow
def test_a_true_model_with_a_latent_covariate_is_not_too_narrow():
    latent, w, e = np.random.default_rng(1).normal(size=(3, 80))
    with pm.Model() as model:
        x = pm.Normal("x", pm.Normal("mean"), pm.HalfNormal("scale", 2), shape=80)
        pm.Normal("measured", x, 0.4, observed=latent + 0.4 * w)
        mean = pm.Normal("a", 0, 5) + pm.Normal("b", 0, 5) * x
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=1 + latent + 0.6 * e)
    report = run_check(model)
    assert report.consequences().widening["b"] == 1 and "too narrow" not in repr(report)


@pytest.mark.parametrize("is_centered", [True, False])
def test_a_small_scale_is_in_no_conflict_with_a_wide_uniform_prior(is_centered):
    group = np.arange(300) % 6
    with pm.Model() as model:
        tau = pm.Uniform("tau", 0, 100)
        effects = pm.Normal("z", 0, tau, shape=6) if is_centered else tau * pm.Normal("z", shape=6)
        pm.Normal("y", effects[group], 1, observed=0.1 * W[group] + E)
    report = run_check(model, n_replicates=10, effects=[])
    assert "prior_conflict" not in [caveat.kind for caveat in report.caveats]


def test_a_slope_against_the_zero_of_its_uniform_prior_is_in_conflict():
    with pm.Model() as model:
        pm.Normal("y", pm.Uniform("b", 0, 100) * U, pm.HalfNormal("sigma"), observed=E - 0.5 * U)
    assert "prior_conflict" in [caveat.kind for caveat in run_check(model, n_replicates=10).caveats]


def test_a_season_in_the_second_harmonic_has_its_amplitude_in_its_text_and_in_its_panel():
    with pm.Model() as model:
        build_missing_harmonic()
    report = run_check(model, time=np.arange(300))
    [row] = [row for row in read_diagnostic_rows(report.dataset) if row.aspect == "season"]
    amplitude = float(re.search(r"swings by ([\d.]+)", row.finding)[1])
    assert amplitude == pytest.approx(1 / np.sqrt(0.5 + 0.25), abs=0.15)
    assert np.ptp(row.plot_data.lines[0]) / 2 == pytest.approx(amplitude, abs=0.1)


@pytest.mark.slow
def test_no_finding_has_the_size_of_no_misfit():
    chicks = read_table("validation/chick_weight.csv").rename(columns=str.lower)
    chick = chicks.chick.factorize()[0]
    with pm.Model() as model:
        slopes = pm.Normal("b", 8, 5) + pm.HalfNormal("tau", 5) * pm.Normal("z", shape=50)
        mean = pm.Normal("a", 30, 20) + slopes[chick] * pm.Data("t", 1.0 * chicks.time)
        pm.Normal("y", mean, pm.HalfNormal("sigma", 30), observed=chicks.weight)
    findings = run_check(model).summary().query("finding != ''")
    assert len(findings) > 3 and not findings["size"].round(2).isin([0, 1]).any()


@pytest.mark.slow
def test_a_check_stops_early_only_if_it_is_decided():
    for seed in range(6):
        rng = np.random.default_rng(seed)
        se = rng.uniform(0.05, 0.5, 40)
        y = 0.3 + 0.1 * rng.normal(size=40) + se * rng.normal(size=40)
        with pm.Model() as model:
            effects = pm.Normal("mu") + pm.HalfNormal("tau", 0.5) * pm.Normal("z", shape=40)
            pm.Normal("y", effects, pm.Data("se", se), observed=y)
        report = run_check(model, n_replicates=2000)
        assert schema.compute_verdict(report.dataset, 0.05) == "no misfit"


def test_two_counts_that_disagree_are_one_finding():
    with pm.Model() as model:
        rate = pm.Beta("rate", 1, 1)
        pm.Binomial("first", 10, rate, observed=0)
        pm.Binomial("second", 10, rate, observed=10)
    assert (
        len(
            pm_gof.check_model(model, random_seed=1, progressbar=False)
            .summary()
            .query("finding != '' and echo_of == ''")
        )
        == 1
    )


def test_an_interval_that_a_boundary_sets_is_not_called_wide_enough():
    y = np.random.default_rng(0).negative_binomial(1, 0.001, 100)
    with pm.Model() as model:
        pm.Poisson("y", pm.Uniform("rate", 0, 100), observed=y)
    report = run_check(model, n_replicates=20)
    assert report.consequences().widening.isna().all() and "wide enough" not in report.paragraph()
