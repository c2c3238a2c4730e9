"""The models of benchmark.py, each with its CDF in SciPy for checking the refits."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

import pymc_gof as pm_gof

CARS = pd.read_csv(Path(__file__).parent.parent / "examples/data/cars.csv").astype(float)
GAMMA = np.random.default_rng(1).gamma(4, 1 / 8, 24)
SCHOOL_ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


@dataclass
class Case:
    """`observe` adds the variables to a model; `distribution` is the likelihood of draws."""

    y: np.ndarray
    observe: Callable[[Any], Any]
    distribution: Callable[[dict[str, np.ndarray]], Any]
    scipy: Any = None

    def model(self, y: np.ndarray) -> pm.Model:
        with pm.Model() as model:
            self.observe(pm.Data("data", y))
        return model

    def anderson_darling(self, y: np.ndarray, draws: dict[str, np.ndarray]) -> np.ndarray:
        distribution = self.distribution(
            {name: d.reshape(d.shape[0] * d.shape[1], -1) for name, d in draws.items()}
        )
        lower, upper = np.sort(distribution.logcdf(y)), np.sort(distribution.logsf(y))
        return -y.size - (lower + upper) @ (2 * np.arange(y.size) + 1) / y.size


def build_gamma(y: Any) -> None:
    alpha, beta = pm.HalfFlat("alpha"), pm.HalfFlat("beta")
    pm.Potential("mdi", pt.log(beta) - pt.gammaln(alpha) + (alpha - 1) * pt.digamma(alpha) - alpha)
    pm.Gamma("y", alpha=alpha, beta=beta, observed=y)


def build_gpd(y: Any) -> None:
    sigma, xi = pm.HalfFlat("sigma"), pm.Flat("xi")
    pm_gof.mdi_prior(pm_gof.GeneralizedPareto("y", sigma=sigma, xi=xi, observed=y))


def build_weibull(y: Any) -> None:
    pm.Weibull("y", pm.LogNormal("shape", 0, 1), pm.LogNormal("scale", 0, 2), observed=y)


def build_cars(y: Any) -> None:
    mu, sigma = pm.Flat("a") + pm.Flat("b") * CARS.speed.values, pm.HalfFlat("sigma")
    pm.Potential("prior", -pt.log(sigma))
    pm.Normal("y", mu, sigma, observed=y)


def build_schools(y: Any) -> None:
    theta = pm.Normal("mu", 0, 5) + pm.HalfCauchy("tau", 5) * pm.Normal("z", shape=8)
    pm.Normal("y", theta, SCHOOL_ERRORS, observed=y)


CASES = {
    "GPD, n = 24": Case(
        stats.genpareto(0.25).rvs(24, random_state=1),
        build_gpd,
        lambda d: stats.genpareto(d["xi"], scale=d["sigma"]),
        stats.genpareto,
    ),
    "Gamma, n = 24": Case(
        GAMMA, build_gamma, lambda d: stats.gamma(d["alpha"], scale=1 / d["beta"]), stats.gamma
    ),
    "Weibull, n = 24": Case(
        np.random.default_rng(1).weibull(2, 24),
        build_weibull,
        lambda d: stats.weibull_min(d["shape"], scale=d["scale"]),
    ),
    "Cars regression": Case(
        CARS.dist.values,
        build_cars,
        lambda d: stats.norm(d["a"] + d["b"] * CARS.speed.values, d["sigma"]),
    ),
    "Eight schools": Case(
        az.load_arviz_data("centered_eight")["observed_data"]["obs"].values,
        build_schools,
        lambda d: stats.norm(d["mu"] + d["tau"] * d["z"], SCHOOL_ERRORS),
    ),
}
