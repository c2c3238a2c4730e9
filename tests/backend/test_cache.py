"""Reuse of compiled functions, and the models that must not share them."""

import gc
import tracemalloc

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from cases import build_paper_gamma, build_regression, run_test

import pymc_gof as pm_gof
from pymc_gof.backend import cache
from pymc_gof.model.reading import compile_model


def draw_sample(n, seed=0):
    return np.random.default_rng(seed).gamma(5, size=n)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build_model", "options"),
    [
        (build_paper_gamma, {}),
        pytest.param(build_paper_gamma, {"sampler": "nuts"}, marks=pytest.mark.slow),
        pytest.param(build_paper_gamma, {"sampler": "metropolis"}, marks=pytest.mark.slow),
        (pm_gof.gpd_model, {}),
        (lambda y: build_regression(np.sqrt(y[::-1]), y), {}),
        (lambda y: build_regression(np.sqrt(y[::-1]), y), {"estimate": "mle"}),
    ],
)
def test_compiled_once_for_all_replicates_calls_and_datasets(
    build_model, options, compilations, monkeypatch
):
    monkeypatch.setattr(cache, "INTERPRETER_CACHE", cache.BuildCache(256))
    monkeypatch.setattr(cache, "STRUCTURE_CACHE", cache.BuildCache(16))
    model = build_model(draw_sample(20))
    run_test(model, n_replicates=2, **options)
    assert compilations
    compilations.clear()
    for other_model in (
        model,
        build_model(draw_sample(20, seed=1)),
        build_model(draw_sample(31, seed=2)),
    ):
        run_test(other_model, n_replicates=4, **options)
    assert compilations == []


def build_location_model(
    prior_sd=1.0, sigma=1.0, x=1.0, bounds=(-9, 9), penalty=0.0, family=pm.Normal
):
    with pm.Model() as model:
        transform = pm.distributions.transforms.Interval(*bounds)
        mu = pm.Normal("mu", 0, prior_sd, default_transform=transform)
        pm.Potential("penalty", -penalty * mu**2)
        family("y", mu * (x * np.arange(1, 7)), sigma, observed=[0.5, 1.2, 3, 2, 4.1, 7])
    return model


@pytest.mark.parametrize(
    "change",
    [
        {"prior_sd": 1.0001},
        {"sigma": 1.0001},
        {"x": 1.0001},
        {"bounds": (-9, 8)},
        {"penalty": 1e-4},
        {"family": pm.Logistic},
    ],
)
def test_a_model_that_differs_gets_its_own_density(change):
    for model in (build_location_model(), build_location_model(**change), build_location_model()):
        compiled = compile_model(model)
        actual = compiled.evaluate_log_density(np.full((1, 1, 1), 0.2), compiled.get_data_batch())
        expected = model.logp().eval({model.value_vars[0]: 0.2}, mode="FAST_COMPILE")
        assert actual.item() == pytest.approx(expected, rel=1e-9)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_batches_of_indexing_joining_and_linear_algebra_need_no_compiler(compilations):
    with pm.Model() as model:
        x = pm.Normal("x", observed=[0.3, np.nan, -1.0])
        cuts = pm.Normal("cuts", [-1, 1], transform=pm.distributions.transforms.ordered)
        pm.OrderedLogistic("rating", x, cuts, observed=[0, 2, 1])
        pm.ZeroInflatedPoisson("count", 0.7, pm.math.exp(x + cuts[0]), observed=[0, 3, 1])
        rho = pm.Normal("rho")
        pm.MvNormal("pair", cuts, pt.eye(2) * (1 - rho) + rho, observed=np.eye(3, 2))
    compiled = compile_model(model)
    points = np.random.default_rng(0).normal(size=(2, 4, compiled.n_dims))
    with np.errstate(all="ignore"):
        actual = compiled.evaluate_log_density(points, compiled.get_data_batch(2)).ravel()
    assert "function" not in compilations
    names, logp = [v.name for v in model.value_vars], model.compile_logp(mode="FAST_COMPILE")
    rows = (compiled.split_points(point) for point in points.reshape(8, -1))
    expected = [logp(dict(zip(names, row, strict=True))) for row in rows]
    assert 0 < np.isfinite(actual).sum() < 8
    np.testing.assert_allclose(actual, np.nan_to_num(expected, nan=-np.inf, neginf=-np.inf))


def test_new_values_of_containers_are_used():
    def build_model(center):
        with pm.Model() as model:
            mu = pm.Normal("mu", pm.Data("center", center), 0.1)
            pm.Normal("y", mu, 2, observed=draw_sample(10))
        return model

    model = build_model(0.0)
    early = compile_model(model)  # its density is derived only after the change below
    pm.set_data({"center": 5.0}, model=model)
    updated_result = run_test(model, n_replicates=10)
    assert updated_result.statistic == run_test(build_model(5.0), n_replicates=10).statistic
    assert compile_model(build_model(0.0)).structure is early.structure
    assert run_test(build_model(0.0), n_replicates=10).statistic > 5 * updated_result.statistic


def test_a_users_function_is_traced_again_but_not_compiled_again(compilations):
    sigma = [1.0]

    def build_model():
        with pm.Model() as model:
            pm.CustomDist(
                "y",
                pm.Normal("mu", 5, 3),
                logp=lambda y, mu: pm.logp(pm.Normal.dist(mu, sigma[0]), y),
                logcdf=lambda y, mu: pm.logcdf(pm.Normal.dist(mu, sigma[0]), y),
                observed=draw_sample(10),
            )
        return model

    model = build_model()
    first = run_test(model, n_replicates=10)
    compilations.clear()
    assert run_test(build_model(), n_replicates=10).statistic == first.statistic
    assert compilations == []
    sigma[0] = 2.0
    assert run_test(model, n_replicates=10).statistic != first.statistic


@pytest.mark.slow
def test_memory_is_bounded_over_many_different_models(monkeypatch):
    monkeypatch.setattr(cache, "INTERPRETER_CACHE", cache.BuildCache(8))
    monkeypatch.setattr(cache, "STRUCTURE_CACHE", cache.BuildCache(2))
    monkeypatch.setattr("pymc_gof.backend.cache._MAX_CACHED_DESCRIPTIONS", 32)

    def measure_retained_bytes(first, last):
        for k in range(first, last):
            run_test(build_location_model(prior_sd=1.5 + k), n_replicates=2, estimate="map")
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        early, late = measure_retained_bytes(0, 4), measure_retained_bytes(4, 8)
    finally:
        tracemalloc.stop()
    assert len(cache.INTERPRETER_CACHE) == 8
    assert late - early < 5e5
