"""Seeded calls of the public functions that reach every engine and every diagnostic."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy import signal, special, stats

import pymc_gof as pm_gof
from workloads import dependent_data

ROW_COUNT = 120
X, Z, NOISE, EAST, NORTH = np.random.default_rng(0).normal(size=(5, ROW_COUNT))
GROUP, ARM, STAGE = np.arange(ROW_COUNT) // 5, np.arange(ROW_COUNT) % 3, np.digitize(Z, [-0.5, 0.5])
POSITIVE = np.random.default_rng(1).gamma(2, 1, 30)
OPTIONS = {"random_seed": 1, "progressbar": False, "cores": 1}


def build_regression(errors: np.ndarray) -> pm.Model:
    with pm.Model() as model:
        mean = pm.Normal("a", 0, 20) + pm.Normal("b", 0, 10) * pm.Data("x", X)
        pm.Normal("y", mean, pm.HalfNormal("sigma", 10), observed=1 + X + errors)
    return model


def build_counts(y: np.ndarray, family: Callable[..., Any] = pm.Poisson) -> pm.Model:
    with pm.Model() as model:
        predictor = pm.Normal("a", 0, 3) + pm.Normal("b", 0, 3) * pm.Data("x", X)
        if family is pm.Bernoulli:
            family("y", logit_p=predictor, observed=y)
        else:
            family("y", mu=pt.exp(predictor), observed=y)
    return model


def build_hierarchy(effects: np.ndarray, errors: np.ndarray = NOISE) -> pm.Model:
    with pm.Model() as model:
        levels = pm.Normal("levels", pm.Normal("a", 0, 5), pm.HalfNormal("tau", 3), shape=24)
        mean = levels[pm.Data("group", GROUP)] + pm.Normal("b", 0, 5) * pm.Data("x", X)
        pm.Normal("y", mean, pm.HalfNormal("sigma", 3), observed=effects + X + errors)
    return model


def build_sample_model(make_likelihood: Callable[[Any, Any], Any]) -> pm.Model:
    with pm.Model() as model:
        make_likelihood(pm.LogNormal("first"), pm.LogNormal("second"))
    return model


def build_weibull() -> pm.Model:
    return build_sample_model(lambda a, b: pm.Weibull("y", a, b, observed=POSITIVE))


def build_censored() -> pm.Model:
    times, upper = np.minimum(POSITIVE, 2.5), np.where(POSITIVE > 2.5, 2.5, np.inf)
    return build_sample_model(
        lambda a, b: pm.Censored("y", pm.Gamma.dist(a, b), lower=None, upper=upper, observed=times)
    )


def build_change_point() -> pm.Model:
    y = np.random.default_rng(2).poisson(np.repeat([5, 1], 15))
    with pm.Model() as model:
        rates, switch = pm.Exponential("rates", 0.3, shape=2), pm.DiscreteUniform("switch", 0, 29)
        pm.Poisson("y", pt.where(np.arange(30) < switch, rates[0], rates[1]), observed=y)
    return model


def build_mixture() -> pm.Model:
    with pm.Model() as model:
        means = pm.Normal("means", [-2, 2], 1, shape=2)
        y = NOISE + 2 * np.sign(X)
        pm.NormalMixture("y", pm.Dirichlet("w", [2, 2]), means, pm.HalfNormal("s"), observed=y)
    return model


def build_bivariate() -> pm.Model:
    with pm.Model() as model:
        rho = pm.Uniform("rho", -0.9, 0.9)
        covariance, y = pt.eye(2) * (1 - rho) + rho, np.column_stack([X, Z])[:40]
        pm.MvNormal("y", pm.Normal("mu", shape=2), covariance, observed=y)
    return model


def build_zero_sum() -> pm.Model:
    y = NOISE.reshape(-1, 4)[:8]
    with pm.Model() as model:
        pm.ZeroSumNormal("y", pm.HalfNormal("s"), observed=y - y.mean(axis=1, keepdims=True))
    return model


def build_known_scale() -> pm.Model:
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mu"), 1, observed=NOISE[:30])
    return model


def sample_normal_mean(model: pm.Model, seed: int) -> xr.DataTree:
    y = model.rvs_to_values[model["y"]].eval()
    draws = np.random.default_rng(seed).normal(y.mean(), len(y) ** -0.5, (2, 250))
    return xr.DataTree.from_dict({"posterior": xr.Dataset({"mu": (("chain", "draw"), draws)})})


def run_test(build: Callable[[], pm.Model], test: Any = None, **options: Any) -> Any:
    return (test or pm_gof.calibrated_pvalue)(build(), **{"n_replicates": 20} | OPTIONS | options)


def run_sparse_counts() -> pm_gof.GofResult:
    rng = np.random.default_rng(1)
    counts = rng.poisson(0.15, (6, 30))
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 0.02, 0.02, shape=30), observed=counts)
    rates = rng.gamma(0.02 + counts.sum(axis=0), 1 / 6.02, (4, 500, 30))
    posterior = xr.Dataset({"rate": (("chain", "draw", "rate_dim_0"), rates)})
    return run_test(lambda: model, idata=xr.DataTree.from_dict({"posterior": posterior}))


def run_check(model: pm.Model, **options: Any) -> pm_gof.CheckResult:
    return pm_gof.check_model(model, **{"n_replicates": 40} | OPTIONS | options)


def draw_counts(mean: np.ndarray) -> np.ndarray:
    return np.random.default_rng(3).poisson(mean)


def label_codes(codes: np.ndarray) -> np.ndarray:
    return np.char.add("level ", codes.astype(str))


build_gamma = functools.partial(pm_gof.gamma_model, POSITIVE)
build_gpd = functools.partial(pm_gof.gpd_model, POSITIVE)
BOOTSTRAP, FEW = pm_gof.parametric_bootstrap_pvalue, {"n_replicates": 3}

CASES: dict[str, Callable[[], Any]] = {
    "gamma": lambda: run_test(build_gamma, statistic=["ad", "ks", "cvm"]),
    "gpd": lambda: run_test(build_gpd, calibrate="conditional", n_replicates=400),
    "importance": lambda: run_test(build_weibull, statistic=lambda y, params: y.max()),
    "ppp": lambda: run_test(build_weibull, calibrate="ppp"),
    "nuts": lambda: run_test(build_weibull, sampler="nuts", **FEW),
    "metropolis": lambda: run_test(build_weibull, sampler="metropolis", **FEW),
    "steps": lambda: run_test(build_known_scale, sampler="steps", **FEW),
    "function": lambda: run_test(build_known_scale, sampler=sample_normal_mean),
    "formula": lambda: run_test(build_gamma, BOOTSTRAP, estimate="moments"),
    "optimizer": lambda: run_test(build_weibull, BOOTSTRAP, estimate="mle"),
    "estimate": lambda: run_test(build_known_scale, BOOTSTRAP, estimate=lambda y: {"mu": y.mean()}),
    "plugin": lambda: run_test(build_weibull, pm_gof.plugin_pvalue),
    "predictive": lambda: run_test(build_weibull, pm_gof.posterior_predictive_pvalue),
    "censored": lambda: run_test(build_censored),
    "latents": lambda: run_test(build_change_point),
    "mixture": lambda: run_test(build_mixture),
    "bivariate": lambda: run_test(build_bivariate),
    "ranks": lambda: run_test(build_zero_sum),
    "slice": run_sparse_counts,
    "study": lambda: pm_gof.rejection_study(
        build_gamma(), generator=stats.lognorm(1), n_samples=10, n_replicates=19, **OPTIONS
    ),
    "scan": lambda: pm_gof.threshold_scan(np.exp(NOISE), [0.5, 1], n_replicates=40, **OPTIONS),
    "no_misfit": lambda: run_check(build_regression(NOISE), questions={"max": lambda y: y.max()}),
    "square": lambda: run_check(build_regression(NOISE + X**2)),
    "spread": lambda: run_check(build_regression(NOISE * np.exp(Z)), covariates={"z": Z}),
    "shape": lambda: run_check(build_regression(np.exp(NOISE))),
    "link": lambda: run_check(build_regression(np.exp(2 + X / 2 + NOISE / 4) - 1 - X)),
    "outliers": lambda: run_check(build_regression(NOISE + 9 * (X[7] == X))),
    "ties": lambda: run_check(build_regression(np.minimum(NOISE, 0.5 - X))),
    "interaction": lambda: run_check(build_regression(NOISE + X * Z), covariates={"z": Z}),
    "factors": lambda: run_check(
        build_regression(NOISE + 4 * (ARM == STAGE) + X * ARM),
        covariates={"arm": label_codes(ARM), "stage": label_codes(STAGE)},
    ),
    "season": lambda: run_check(
        build_regression(NOISE + 2 * np.sin(np.arange(ROW_COUNT))), time=np.arange(ROW_COUNT)
    ),
    "time": lambda: run_check(build_regression(signal.lfilter([1], [1, -0.8], NOISE))),
    "space": lambda: run_check(
        build_regression(NOISE + 2 * np.sin(2 * EAST) * np.cos(2 * NORTH)),
        location={"east": EAST, "north": NORTH},
    ),
    "dispersion": lambda: run_check(build_counts(draw_counts(np.exp(2 + X / 2 + NOISE)))),
    "zeros": lambda: run_check(build_counts(draw_counts(np.exp(2 + X / 2) * (Z > -0.7)))),
    "binary": lambda: run_check(
        build_counts(1 * (special.ndtr(NOISE) < special.expit(X + 3 * Z)), pm.Bernoulli),
        covariates={"z": Z},
    ),
    "slopes": lambda: run_check(build_hierarchy(Z[GROUP], NOISE + 2 * EAST[GROUP] * X)),
    "effects": lambda: run_check(
        build_hierarchy(2 * Z[GROUP] + 9 * (GROUP == 3)), covariates={"z": Z[GROUP]}
    ),
    "lag": lambda: run_check(
        dependent_data.draw_missing_second_lag(np.random.default_rng(4), is_copy=True)[0]
    ),
}
