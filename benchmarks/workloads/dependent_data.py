"""True models whose data enter outside ``observed=``, or were rounded or centered."""

import functools
from typing import Any

import numpy as np
import pymc as pm
from numpy.random import Generator
from scipy import signal, special

type Sample = tuple[pm.Model, dict[str, Any]]


def build_lagged_model(lag: np.ndarray, y: np.ndarray) -> pm.Model:
    with pm.Model() as model:
        mean = pm.Normal("a", 0, 10) + pm.Normal("b", 0, 2) * pm.Data("x", lag)
        pm.Normal("y", mean, pm.HalfNormal("sigma", 3), observed=y)
    return model


def draw_random_walk(rng: Generator) -> Sample:
    y = rng.normal(size=101).cumsum()
    return build_lagged_model(y[:-1], y[1:]), {"time": np.arange(100)}


def draw_standardized_lag_matrix(rng: Generator) -> Sample:
    y = signal.lfilter([1], [1, -1.3, 0.35], rng.normal(size=202))[-102:]
    lags = np.column_stack([y[1:-1], y[:-2]])
    with pm.Model() as model:
        slopes = pm.Normal("b", 0, 20, shape=2)
        mean = pm.Normal("a", 0, 20) + pm.math.dot((lags - lags.mean(0)) / lags.std(0), slopes)
        pm.Normal("y", mean, pm.HalfNormal("sigma", 3), observed=y[2:])
    return model, {"time": np.arange(100)}


def draw_dynamic_panel(rng: Generator) -> Sample:
    """Twelve units with an intercept each, at ten times after their initial values."""
    levels = rng.normal(size=(12, 1))
    y = levels + signal.lfilter([1], [1, -0.7], rng.normal(size=(12, 31)))[:, -11:]
    unit, time = np.divmod(np.arange(120), 10)
    with pm.Model() as model:
        mean = pm.Normal("a", 0, 5, shape=12)[unit] + pm.Normal("b", 0, 2) * y[:, :-1].ravel()
        pm.Normal("y", mean, pm.HalfNormal("sigma", 3), observed=y[:, 1:].ravel())
    return model, {"time": time, "series": unit}


def draw_poisson_autoregression(rng: Generator) -> Sample:
    y = [5]
    for _ in range(100):
        y.append(rng.poisson(np.exp(0.4 + 0.7 * np.log1p(y[-1]))))
    with pm.Model() as model:
        log_mean = pm.Normal("a", 0, 2) + pm.Normal("b", 0, 1) * np.log1p(y[:-1])
        pm.Poisson("y", pm.math.exp(log_mean), observed=y[1:])
    return model, {"time": np.arange(100)}


def draw_rounded(rng: Generator, size: int, step: float) -> Sample:
    y = step * np.round(rng.normal(3, 1, size) / step)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, 10), pm.HalfNormal("sigma", 3), observed=y)
    return model, {}


def draw_centered(rng: Generator) -> Sample:
    y = rng.normal(3, 1, 60)
    with pm.Model() as model:
        pm.Normal("y", 0, pm.HalfNormal("sigma", 3), observed=y - y.mean())
    return model, {}


def draw_piecewise_hazard(rng: Generator) -> Sample:
    """Survival times as Poisson rows over 12 short intervals."""
    x = np.arange(40) % 2
    times = rng.exponential(12 * np.exp(-0.5 * x))
    exposure = np.clip(times[:, None] - np.arange(12), 0, 1)
    deaths = np.floor(times)[:, None] == np.arange(12)
    with pm.Model() as model:
        hazard = pm.math.exp(pm.Normal("a", 0, 5) + pm.Normal("b", 0, 2) * x[:, None])
        pm.Poisson("y", exposure * hazard, observed=deaths.astype(int))
    return model, {}


def draw_person_periods(rng: Generator) -> Sample:
    """Discrete survival times as Bernoulli rows, whose period restarts after each event."""
    hazards = special.expit(-2 + 0.3 * np.arange(100))
    lengths = 1 + (rng.random((60, 100)) < hazards).argmax(axis=1)
    period = np.concatenate([np.arange(length) for length in lengths])
    events = np.isin(np.arange(len(period)), lengths.cumsum() - 1)
    with pm.Model() as model:
        logit_p = pm.Normal("a", 0, 3) + pm.Normal("b", 0, 1) * period
        pm.Bernoulli("y", logit_p=logit_p, observed=events.astype(int))
    return model, {}


def draw_missing_second_lag(rng: Generator, is_copy: bool) -> Sample:
    """An AR(2) series of 150 steps, fitted with one lag: by a lagged copy, or by ``pm.AR``."""
    y = signal.lfilter([1], [1, -0.4, -0.3], rng.normal(size=251))[-151:]
    if is_copy:
        return build_lagged_model(y[:-1], y[1:]), {"time": np.arange(150)}
    with pm.Model() as model:
        rho, start = pm.Normal("rho", 0, [10, 2]), pm.Normal.dist(0, 10)
        pm.AR("y", rho, pm.HalfNormal("sigma", 3), constant=True, init_dist=start, observed=y)
    return model, {"time": np.arange(151)}


TRUE_MODELS = {
    "random_walk": draw_random_walk,
    "lag_matrix": draw_standardized_lag_matrix,
    "dynamic_panel": draw_dynamic_panel,
    "poisson_lag": draw_poisson_autoregression,
    "rounded_200": functools.partial(draw_rounded, size=200, step=0.5),
    "rounded_2000": functools.partial(draw_rounded, size=2000, step=0.1),
    "centered": draw_centered,
    "piecewise_hazard": draw_piecewise_hazard,
    "person_periods": draw_person_periods,
}
