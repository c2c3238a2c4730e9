"""The engines for models of real size, against closed forms."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from cases import assert_same_null, assert_same_pvalue, build_idata, run_test
from hypothesis import given, settings
from hypothesis import strategies as st
from linear import LinearCase, build_grouped_case, build_large_case
from scipy import special, stats

import pymc_gof as pm_gof
from pymc_gof.calibration import method
from pymc_gof.calibration.refitter import EnginePlan, RefitDraws, Refitter
from pymc_gof.diagnostics import measurement
from pymc_gof.inference.base import Adaptation, Batch, Failure, Refit
from pymc_gof.inference.control_variates import (
    ControlFeatures,
    apply_control_variates,
    compute_control_variates,
    find_control_directions,
)
from pymc_gof.inference.hamiltonian import HmcEngine
from pymc_gof.inference.hamiltonian_kernel import HmcSettings, run_hmc_chains
from pymc_gof.inference.metric import LowRankMetric
from pymc_gof.inference.slice_sampling import SliceEngine
from pymc_gof.model.gradient import evaluate_logp_and_gradient
from pymc_gof.model.reading import read_model


@pytest.fixture
def refits(monkeypatch):
    """Each replicate with its record, before any allowance for noise."""
    recorded, original = [], Refitter.compute_mean_statistics

    def record_mean_statistics(self, batch, n_curves=0):
        outcome = original(self, batch, n_curves)
        if batch.posterior_draws is not None:
            recorded.extend(zip(batch.data[0], outcome.records.copy(), strict=True))
        return outcome

    monkeypatch.setattr(Refitter, "compute_mean_statistics", record_mean_statistics)
    return recorded


@pytest.mark.parametrize(
    ("build", "engine"),
    [
        pytest.param(build_grouped_case, "hamiltonian", marks=pytest.mark.slow),
        (build_large_case, "cubature"),
    ],
)
def test_each_refit_has_the_exact_posterior_mean_of_the_statistic(build, engine, refits):
    case = build()
    result = run_test(case.model, case.idata(), n_replicates=60)
    assert (result.dataset.attrs["engine"], result.n_failed) == (engine, 0)
    draws = np.array([case.statistic(y, 1_500_000 // y.size // 4) for y, _ in refits])
    exact, reported_error = draws.mean(axis=1), stats.sem(draws, axis=1)
    gaps = np.array([record["value"][0] for _, record in refits]) - exact
    assert abs(gaps.mean()) < 3.5 * stats.sem(gaps)
    # The noise that the result states is the noise that there is; 60 refits tell it to a tenth.
    stated = result.dataset["inner_noise"].item() * result.null_distribution.std()
    assert gaps.std() < 1.35 * np.hypot(stated, np.sqrt(np.mean(reported_error**2)))
    observed = case.statistic(case.y, 3_000_000 // case.y.size)
    error = np.hypot(result.dataset["statistic_mcse"], stats.sem(observed))
    assert abs(result.statistic - observed.mean()) < 4 * error


@pytest.fixture
def count_centered(monkeypatch):
    """The number of datasets that were measured at one point. No replicate is kept for a band."""
    counts, original = [], RefitDraws.collapse_to_center
    monkeypatch.setattr(method, "select_curve_count", lambda model: 1)
    monkeypatch.setattr(
        RefitDraws,
        "collapse_to_center",
        lambda *args: counts.append(len(args[0].draws)) or original(*args),
    )
    return lambda: sum(counts)


def build_many_rows_case():
    return LinearCase(np.random.default_rng(0).normal(size=(5000, 3)))


@pytest.mark.slow
def test_with_much_data_one_point_gives_the_exact_posterior_mean(refits, count_centered):
    case = build_many_rows_case()
    result = run_test(case.model, case.idata(), n_replicates=100)
    assert count_centered() > 100  # with the pilot's
    draws = np.array([case.statistic(y, 400) for y, _ in refits])
    gaps = np.array([record["value"][0] for _, record in refits]) - draws.mean(axis=1)
    # Without its constant, the statistic would be too small by about twice the spread.
    sd, reported_error = result.null_distribution.std(), np.sqrt(np.mean(stats.sem(draws.T) ** 2))
    assert abs(gaps.mean()) < 0.015 * sd + 3.5 * stats.sem(gaps)
    assert gaps.std() < 1.25 * np.hypot(0.08 * sd, reported_error)


@pytest.mark.parametrize(
    "options", [{"statistic": "chi_square"}, {"sampler_kwargs": {"draws": 10}}], ids=str
)
def test_all_the_draws_serve_a_nonsmooth_statistic_or_a_user_who_set_them(options, count_centered):
    case = build_many_rows_case()
    run_test(case.model, case.idata(), n_replicates=40, **options)
    assert count_centered() <= 32  # the pilot's


@pytest.mark.slow
@pytest.mark.parametrize("draws", [None, 64])
def test_p_is_that_of_exact_refits(draws):
    case = build_grouped_case()
    options = {"sampler_kwargs": {"draws": draws}} if draws else {}
    result = run_test(case.model, case.idata(), n_replicates=1500, cores=2, **options)
    # The statistic's null distribution does not depend on the parameters.
    null = np.array([case.statistic(y, 800).mean() for y in case.rng.normal(size=(1500, 120))])
    p = np.mean(null > case.statistic(case.y, 50_000).mean())
    assert_same_pvalue(result, p, np.sqrt(p * (1 - p) / null.size))
    assert_same_null(result, null)


@pytest.mark.parametrize(
    "build", [pytest.param(build_grouped_case, marks=pytest.mark.slow), build_large_case]
)
def test_draws_from_another_posterior_are_refused(build):
    case = build()
    with pytest.raises(pm_gof.Refusal, match="idata does not match the model"):
        run_test(case.model, case.idata(shift=1.0), n_replicates=5)


@pytest.mark.slow
@pytest.mark.parametrize("build", [build_grouped_case, build_large_case])
def test_one_seed_gives_one_result_on_any_cores(build):
    case = build()
    idata = case.idata()
    one, three = (run_test(case.model, idata, n_replicates=50, cores=cores) for cores in (1, 3))
    assert np.array_equal(one.null_distribution, three.null_distribution)
    assert one.statistic == three.statistic


def test_slices_find_posteriors_whose_width_changes_a_hundredfold():
    rng, counts = np.random.default_rng(1), np.tile([0, 1, 5], 4)
    with pm.Model() as vague:
        pm.Poisson("y", pm.Gamma("rate", 0.03, 0.01, shape=12), observed=counts)
    model, draws = read_model(vague), rng.gamma(counts + 0.03, 1 / 1.01, (400, 12))
    others = np.roll(counts, 1)
    batch = Batch([np.tile(others, (200, 1))], draws[:200], np.arange(200))
    with np.errstate(all="ignore"):
        refit = SliceEngine(model, Adaptation.from_draws(model, draws), 64).refit_batch(batch)
    assert refit.ok.mean() > 0.99
    means = np.log(refit.draws).mean(axis=1)
    exact = special.digamma(others + 0.03) - np.log(1.01)
    assert (np.abs(means.mean(axis=0) - exact) < 4 * stats.sem(means)).all()


@pytest.mark.slow
def test_where_hamiltonian_chains_fail_slices_give_the_exact_statistic(refits, monkeypatch):
    def refit_as_stuck(self, batch):
        draws = np.repeat(batch.start[:, None], self.size, axis=1)
        weights = np.full(draws.shape[:2], 1 / self.size)
        return Refit(draws, weights, np.full(len(batch), Failure.STUCK))

    monkeypatch.setattr(HmcEngine, "refit_batch", refit_as_stuck)
    case = build_grouped_case()
    result = run_test(case.model, case.idata(), n_replicates=60, sampler_kwargs={"draws": 512})
    assert (result.dataset.attrs["engine"], result.n_failed) == ("slice", 0)
    gaps = [record["value"][0] - case.statistic(y, 3000).mean() for y, record in refits]
    assert abs(np.mean(gaps)) < 3.5 * stats.sem(gaps)


@pytest.mark.parametrize("compile", [False, True])
def test_the_gradient_is_the_closed_form(compile):
    case = build_grouped_case()
    model, points = read_model(case.model), case.rng.normal(size=(1, 5, 31))
    log_density, gradient = evaluate_logp_and_gradient(
        model, points, model.get_data_batch(), compile
    )
    sigma, residuals = np.exp(points[0, :, 30:]), case.y - points[0, :, :30] @ case.x.T
    np.testing.assert_allclose(log_density[0], stats.norm.logpdf(residuals, 0, sigma).sum(axis=1))
    np.testing.assert_allclose(gradient[0, :, :30], residuals / sigma**2 @ case.x)
    np.testing.assert_allclose(gradient[0, :, 30], np.square(residuals / sigma).sum(axis=1) - 120)


@pytest.mark.parametrize("distribution", [stats.norm(), stats.expon(), stats.t(3), stats.uniform()])
def test_controls_have_mean_zero_even_at_an_edge(distribution):
    x = distribution.rvs((1, 200_000, 1), random_state=1)
    actual = compute_control_variates(
        distribution.logpdf(x + np.array([0.4, -0.4])) - distribution.logpdf(x)
    )[0]
    assert (np.abs(actual.mean(axis=0)) <= 4 * stats.sem(actual)).all()


def test_controls_cancel_the_noise_of_a_parabola():
    x = np.random.default_rng(1).normal(size=(500, 64, 1))
    actual = compute_control_variates((x**2 - (x + np.array([0.5, -0.5])) ** 2) / 2)
    means = apply_control_variates(x + x**2, actual).mean(axis=1)
    assert means.std() < np.sqrt(3 / 64) / 5
    assert means.mean() == pytest.approx(1, abs=0.01)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(0, 999), st.integers(1, 12))
def test_the_metric_whitens_a_normal_posterior_from_few_draws(seed, d):
    rng = np.random.default_rng(seed)
    root = np.exp(3 * rng.normal(size=(d, 1))) * (np.eye(d) + np.tril(rng.normal(size=(d, d)), -1))
    points = rng.normal(size=(400, d)) @ root.T
    metric = LowRankMetric.from_draws(points, -np.linalg.solve(root @ root.T, points.T).T)
    deviations = np.linalg.svd(metric.whiten_position(root.T), compute_uv=False)
    assert np.abs(np.log(deviations)).max() < np.log(1.3)


def test_allowing_for_noise_restores_the_tail_of_the_null():
    rng, null = np.random.default_rng(1), stats.norm(3, 0.1)
    noisy = null.rvs((100_000, 1), rng) + rng.normal(0, 0.06, (100_000, 1))
    plan = EnginePlan(centre=3.0, spread=0.1, noise=0.6)
    assert np.mean(noisy > null.isf(0.05)) > 0.075
    assert np.mean(noisy - plan.compute_shrinkage(noisy) > null.isf(0.05)) == pytest.approx(
        0.05, abs=0.002
    )
    assert not replace(plan, noise=0.0).compute_shrinkage(noisy).any()


def run_chains(model, metric, start, length):
    """Four chains that start at the largest step size."""
    read, settings = read_model(model), HmcSettings(metric, np.pi / 2, np.pi / 2, 16, 0.85)
    starts, rngs = np.tile(start, (1, 4, 1)), [np.random.default_rng(0)]
    return run_hmc_chains(read, read.get_data_batch(), starts, rngs, settings, 20, length)


def test_steps_are_exact_for_a_normal_posterior_in_many_dimensions():
    y = np.linspace(-50, 50, 500)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a", shape=500), observed=y)
    metric = LowRankMetric(np.full(500, 0.5**0.5), np.empty((0, 500)), np.empty(0))
    chains = run_chains(model, metric, y / 2, 50)
    assert (chains.n_accepted == 50).all() and (chains.step_size == np.pi / 2).all()
    variances = np.square(chains.points[0] - y / 2).mean(axis=(0, 1))
    assert abs(variances.mean() - 0.5) < 3.5 * stats.sem(variances)


def test_steps_keep_a_skewed_posterior_that_the_metric_does_not_fit():
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 1, 1), observed=[0, 1])
    chains = run_chains(
        model, LowRankMetric(np.array([0.5]), np.empty((0, 1)), np.empty(0)), [0.0], 10_000
    )
    u = stats.gamma(2, scale=1 / 3).cdf(np.exp(chains.points)).reshape(40, -1)
    for level in (0.02, 0.5, 0.98):
        fractions = (u < level).mean(axis=1)
        assert abs(fractions.mean() - level) < 3.5 * stats.sem(fractions)


def test_a_direction_that_explains_almost_nothing_gets_no_control():
    z = np.random.default_rng(0).normal(size=(2000, 6))
    target = np.square(z) @ [3, 0.1, 1, 0.3, 0.3, 0.3]
    actual = find_control_directions(ControlFeatures(z[:, :3], target[:, None]), -z)
    assert np.abs(actual).argmax(axis=1).tolist() == [0, 2]


@pytest.mark.slow
def test_no_draws_are_spent_on_a_statistic_that_no_replicate_comes_near(monkeypatch):
    def measure_size_and_pvalue(y):
        with pm.Model() as model:
            effects = pm.Normal("a", 0, 10, shape=30)[np.repeat(np.arange(30), 4)]
            pm.Normal("y", effects, pm.HalfNormal("sigma"), observed=y)
        sizes, refit = [], HmcEngine.refit_batch
        with monkeypatch.context() as patch:
            patch.setattr(HmcEngine, "refit_batch", lambda *a: sizes.append(a[0].size) or refit(*a))
            pvalue = run_test(model, n_replicates=100).pvalue
        return max(set(sizes), key=sizes.count), pvalue

    noise = np.random.default_rng(0).normal(size=120)
    if_it_fits, _ = measure_size_and_pvalue(noise)
    if_far_out, pvalue = measure_size_and_pvalue(
        np.tile([-0.3, -0.3, -0.3, 1.0], 30) + 0.05 * noise
    )
    assert if_far_out <= 128 < if_it_fits and pvalue == 0.5 / 101


def test_a_tiny_model_of_many_parameters_gets_chains_before_importance_sampling(refits):
    case = LinearCase(np.random.default_rng(0).normal(size=(24, 5)))
    result = run_test(case.model, case.idata(), n_replicates=60)
    engines = result.dataset.attrs["engines"]
    assert result.dataset.attrs["engine"] == "hamiltonian" and "importance" in engines
    gaps = [record["value"][0] - case.statistic(y, 5000).mean() for y, record in refits]
    assert abs(np.mean(gaps)) < 3.5 * stats.sem(gaps)
    assert np.std(gaps) < 0.25 * result.null_distribution.std()


@pytest.mark.slow
def test_slices_are_chosen_where_even_tiny_steps_diverge():
    rng = np.random.default_rng(1)
    counts = rng.poisson(0.15, (6, 30))
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 0.02, 0.02, shape=30), observed=counts)
    rates = rng.gamma(0.02 + counts.sum(axis=0), 1 / 6.02, (4, 500, 30))
    result = run_test(model, build_idata({"rate": rates}), n_replicates=20)
    assert (result.dataset.attrs["engine"], result.n_failed) == ("slice", 0)


def test_with_much_data_a_check_finds_the_same_at_one_point(monkeypatch, count_centered):
    monkeypatch.setattr(method, "select_curve_count", lambda model: 40)
    case = LinearCase(np.random.default_rng(0).normal(size=(4000, 1)))
    options = {"test": pm_gof.check_model, "n_replicates": 40, "stop_level": None}
    idata = case.idata()
    at_one_point = run_test(case.model, idata, **options).summary()
    assert count_centered() > 40
    monkeypatch.setattr(measurement, "_POINT_ESTIMATE_SIZE_FACTOR", np.inf)
    at_all_draws = run_test(case.model, idata, **options).summary()
    pvalues = [
        item.sort_values(["aspect", "against"]).pvalue.values
        for item in (at_one_point, at_all_draws)
    ]
    assert pvalues[0] == pytest.approx(pvalues[1], abs=1.5 / 41)


@pytest.mark.slow
def test_unconverged_draws_are_continued_by_slices_where_nuts_would_diverge():
    rng = np.random.default_rng(1)
    counts = rng.poisson(0.15, (6, 30))
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 0.02, 0.02, shape=30), observed=counts)
    shapes = 0.02 + counts.sum(axis=0)
    rates = rng.gamma(shapes, 1 / 6.02, (4, 500, 30))
    rates[0, :, shapes.argmax()] *= 5
    with pytest.warns(pm_gof.RefitWarning, match="Our own fit took its place"):
        report = run_test(
            model,
            build_idata({"rate": rates}),
            test=pm_gof.check_model,
            n_replicates=20,
            quantities="rate",
        )
    # The Monte Carlo error of a mean is under a tenth of its posterior SD.
    errors = (report.consequences()["mean"] - shapes / 6.02) / (np.sqrt(shapes) / 6.02)
    assert errors.abs().max() < 0.3
