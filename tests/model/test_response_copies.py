"""Copies of the response in a model's graph follow the replicates, or the model is refused."""

import functools

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from cases import assert_same_null, run_test
from faults import build_bambi_model, get_first_finding, run_check
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, stats

import pymc_gof as pm_gof
from pymc_gof.model.reading import read_model
from pymc_gof.model.response_copies import ResponseMatcher

RNG = np.random.default_rng(0)
WALK = 50 + RNG.normal(size=61).cumsum()
PANEL = signal.lfilter([1], [1, -0.7], RNG.normal(size=(8, 7)))


def build_lagged(lags, y):
    with pm.Model() as model:
        slopes = pm.Normal("b", 0, 20, shape=np.shape(lags)[np.ndim(y) :])
        terms = (slopes * pm.Data("x", lags)).sum(axis=tuple(range(np.ndim(y), np.ndim(lags))))
        pm.Normal("y", pm.Normal("a", 0, 100) + terms, pm.HalfNormal("s", 3), observed=y)
    return model


def simulate_replicates(model, count=3, **values):
    compiled = read_model(model)
    draw = np.concatenate([np.ravel(values[free.name]) for free in compiled.free])
    with np.errstate(all="ignore"):
        return compiled.simulate_datasets(np.tile(draw, (count, 1)), np.random.default_rng(1))


def test_a_random_walk_is_simulated_from_its_first_value():
    [replicates] = simulate_replicates(build_lagged(WALK[:-1], WALK[1:]), 2000, a=0, b=1, s=1)
    steps = np.diff(replicates, prepend=WALK[0])
    assert stats.kstest(steps.ravel(), "norm").pvalue > 1e-3
    assert replicates[:, -1].var() == pytest.approx(60, rel=4 * np.sqrt(2 / 2000))


@pytest.mark.parametrize(
    ("series", "get_lags"),
    [
        (WALK, lambda y: y[:-1]),
        (np.round(WALK, 1), lambda y: y[:-1]),
        (WALK, lambda y: (y[:-1] - WALK.mean()) / WALK.std()),
        (WALK, lambda y: np.float32(y[:-1] / 7)),
        (WALK, lambda y: np.log(y[:-1])),
        (WALK - 50, lambda y: np.abs(y[:-1])),
    ],
)
def test_each_form_of_a_lag_follows_the_replicate(series, get_lags):
    [replicates] = simulate_replicates(
        build_lagged(get_lags(series), series[1:]), a=9, b=0.8, s=1e-9
    )
    for replicate in replicates:
        expected = 9 + 0.8 * get_lags(np.append(series[0], replicate))
        np.testing.assert_allclose(replicate, expected, rtol=1e-5)


def test_a_lag_matrix_follows_the_replicate():
    model = build_lagged(np.column_stack([WALK[1:-1], WALK[:-2]]), WALK[2:])
    [[replicate, *_]] = simulate_replicates(model, a=1, b=[0.5, 0.3], s=1e-9)
    full_series = np.append(WALK[:2], replicate)
    np.testing.assert_allclose(replicate, 1 + 0.5 * full_series[1:-1] + 0.3 * full_series[:-2])


def test_differences_follow_their_lagged_level():
    [[steps, *_]] = simulate_replicates(build_lagged(WALK[:-1], np.diff(WALK)), a=1, b=-0.1, s=1e-9)
    np.testing.assert_allclose(steps, 1 - 0.1 * np.cumsum([WALK[0], *steps[:-1]]), atol=1e-6)


@pytest.mark.parametrize(
    "arrange",
    [
        lambda table: table,
        np.ravel,
        lambda table: table.T.ravel(),
        lambda table: table.ravel()[::-1],
        lambda table: np.random.default_rng(2).permutation(table.ravel()),
    ],
)
def test_lags_within_panels_start_anew_in_each_unit(arrange):
    model = build_lagged(arrange(PANEL[:, :-1]), arrange(PANEL[:, 1:]))
    [[replicate, *_]] = simulate_replicates(model, a=0, b=0.5, s=1e-9)
    expected = PANEL[:, :1] * 0.5 ** np.arange(1, 7)
    np.testing.assert_allclose(replicate, arrange(expected), atol=1e-6)


def test_a_markov_chain_reads_its_state_as_an_index():
    states = np.cumsum(np.random.default_rng(3).random(201) < 0.3) % 2
    with pm.Model() as model:
        pm.Bernoulli("y", pm.Beta("p", 1, 1, shape=2)[states[:-1]], observed=states[1:])
    [[replicate, *_]] = simulate_replicates(model, p=[1 - 1e-12, 1e-12])
    assert np.array_equal(replicate, (states[0] + np.arange(1, 201)) % 2)


def test_two_series_read_each_others_lags():
    u, v = PANEL.reshape(2, -1)
    with pm.Model() as model:
        b, s = pm.Normal("b"), pm.HalfNormal("s")
        pm.Normal("u", b * v[:-1], s, observed=u[1:])
        pm.Normal("v", b * u[:-1], s, observed=v[1:])
    new_u, new_v = simulate_replicates(model, b=0.9, s=1e-9)
    np.testing.assert_allclose(new_u[0], 0.9 * np.append(v[0], new_v[0, :-1]), atol=1e-6)


def test_a_moving_average_in_a_scan_is_simulated_recursively():
    y = signal.lfilter([1, 0.5], [1], np.random.default_rng(4).normal(size=40))
    with pm.Model() as model:
        theta = pm.Uniform("theta", -1, 1)
        errors = pytensor.scan(
            lambda value, error, theta: value - theta * error,
            sequences=pt.constant(y),
            outputs_info=pt.zeros(()),
            non_sequences=theta,
            return_updates=False,
        )
        pm.Normal("y", theta * pt.concatenate([pt.zeros(1), errors[:-1]]), 1, observed=y)
    [replicates] = simulate_replicates(model, 200, theta=0.8)
    innovations = signal.lfilter([1], [1, 0.8], replicates)
    assert stats.kstest(innovations.ravel(), "norm").pvalue > 1e-3


@pytest.mark.slow
def test_a_lagged_copy_gives_the_test_of_pm_ar():
    with pm.Model() as twin:
        rho, start = pm.Normal("rho", 0, [100, 20]), pm.Normal.dist(0, 100)
        pm.AR("y", rho, pm.HalfNormal("s", 3), constant=True, init_dist=start, observed=WALK)
    models = build_lagged(WALK[:-1], WALK[1:]), twin
    result, expected = (run_test(m, statistic="autocorrelation", n_replicates=1000) for m in models)
    assert result.statistic == pytest.approx(expected.statistic, abs=0.02)
    assert_same_null(result, expected)
    assert [caveat.kind for caveat in result.caveats] == ["response_copies"]


@pytest.mark.slow
def test_a_missing_second_lag_is_found_through_bambis_lag_column():
    y = signal.lfilter([1], [1, -0.3, -0.5], np.random.default_rng(5).normal(size=151))
    report = run_check(build_bambi_model("y ~ lag", pd.DataFrame({"y": y[1:], "lag": y[:-1]})))
    assert get_first_finding(report).aspect == "dependence" and "lag" not in set(
        report.summary().against
    )


def build_instrumental_variable():
    z, t, y = np.random.default_rng(6).normal(size=(3, 50))
    with pm.Model() as model:
        means = pt.stack([pm.Normal("b") * t, pm.Normal("c") * z], axis=1)
        chol, *_ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.HalfNormal.dist())
        pm.MvNormal("y", means, chol=chol, observed=np.column_stack([y, t]))
    return model


def build_lag_in_a_prior():
    with pm.Model() as model:
        latent = pm.Normal("latent", pm.Normal("b") * WALK[:-1])
        pm.Normal("y", latent, 1, observed=WALK[1:])
    return model


@pytest.mark.parametrize(
    ("build_model", "message"),
    [
        (build_instrumental_variable, "copy of its observed data.*drawn jointly"),
        (build_lag_in_a_prior, "'latent' reads the data of 'y'"),
        (lambda: build_lagged(2 * WALK, WALK), "depend on themselves"),
        (
            lambda: build_lagged(np.convolve(WALK, np.ones(3) / 3, "valid")[:-1], WALK[3:]),
            "'x' is computed from them",
        ),
    ],
)
def test_a_copy_that_cannot_follow_is_refused(build_model, message):
    with pytest.raises(pm_gof.Refusal, match=message):
        run_test(build_model(), n_replicates=10)


def test_a_sampler_function_is_refused_since_its_model_would_keep_the_lag():
    with pytest.raises(pm_gof.Refusal, match="such as a lag"):
        run_test(build_lagged(WALK[:-1], WALK[1:]), sampler=lambda model, seed: None)


def test_a_mediator_with_parameters_of_its_own_is_an_ordinary_covariate():
    mediator, y = np.random.default_rng(7).normal(size=(2, 40))
    with pm.Model() as model:
        pm.Normal("m", pm.Normal("a"), 1, observed=mediator)
        pm.Normal("y", pm.Normal("b") * mediator, 1, observed=y)
    assert not read_model(model).structure.graphs.data_inputs


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(8, 300), st.sampled_from([0, 1, 8]), st.booleans())
def test_a_covariate_that_only_predicts_well_is_no_copy(seed, size, digit_count, is_sorted):
    rng = np.random.default_rng(seed)
    x = np.round(rng.choice([1, 5]) * rng.normal(size=size).cumsum(), digit_count)
    y = np.round(x + rng.normal(size=size) * 3, digit_count)
    order = np.argsort(y) if is_sorted else np.arange(size)
    group = (x > np.median(x)) * 1.0
    with np.errstate(all="ignore"):
        for response in (y, 1.0 * (y > np.median(y))):
            matcher = ResponseMatcher(response[order])
            for covariate in (x[order], group[order], np.arange(size)):
                assert not matcher.find_copies(covariate)
                assert not matcher.is_linear_filter(covariate)


def test_a_counter_that_each_event_resets_is_no_lag():
    lengths = np.random.default_rng(0).geometric(0.3, 80)
    period = np.concatenate([np.arange(1.0, length + 1) for length in lengths])
    events = np.isin(np.arange(len(period)), lengths.cumsum() - 1) * 1.0
    with np.errstate(all="ignore"):
        assert not ResponseMatcher(events).find_copies(period)


@pytest.mark.parametrize("family", [pm.Poisson, functools.partial(pm.NegativeBinomial, alpha=5)])
def test_an_explosive_series_of_counts_is_simulated(family):
    y = np.random.default_rng(0).poisson(8, 60)
    with pm.Model() as model:
        family("y", mu=pt.exp(pm.Normal("b") * np.log1p(y[:-1])), observed=y[1:])
    with np.errstate(all="ignore"):
        [[replicate]] = read_model(model).simulate_datasets(
            np.array([[2.0]]), np.random.default_rng(0)
        )
    assert np.isfinite(replicate).all() and replicate.max() > 1e10
