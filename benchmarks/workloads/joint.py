"""Series, vectors, and rounded, marginalised and weighted data. Each function returns a model."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import signal, stats

from workloads.tables import read_table


def build_autoregression(y: np.ndarray) -> pm.Model:
    with pm.Model() as model:
        rho, sigma = pm.Normal("rho", 0, 1, shape=3), pm.HalfNormal("sigma", 3)
        pm.AR("y", rho, sigma, constant=True, init_dist=pm.Normal.dist(0, 10), observed=y)
    return model


def build_lake_huron() -> pm.Model:
    level = read_table("lake_huron").level.to_numpy()
    return build_autoregression(level - level.mean())


def build_long_series() -> pm.Model:
    noise = np.random.default_rng(1).normal(size=5000)
    return build_autoregression(signal.lfilter([1], [1, -0.6, 0.2], noise))


def build_marginal_gp(n: int = 100) -> pm.Model:
    rng = np.random.default_rng(1)
    x = np.sort(rng.uniform(0, 10, n))
    with pm.Model() as model:
        kernel = pm.gp.cov.Matern52(1, pm.Gamma("length", 2, 1))
        process = pm.gp.Marginal(cov_func=pm.HalfNormal("height", 3) ** 2 * kernel)
        y = rng.normal(2 * np.sin(x) + np.cos(2.3 * x), 0.5)
        process.marginal_likelihood("y", x[:, None], y, sigma=pm.HalfNormal("sigma", 1))
    return model


def build_correlated(y: np.ndarray) -> pm.Model:
    d = y.shape[1]
    with pm.Model() as model:
        root, _, _ = pm.LKJCholeskyCov("root", n=d, eta=2, sd_dist=pm.Exponential.dist(1, size=d))
        pm.MvNormal("y", pm.Normal("mu", 0, 10, shape=d), chol=root, observed=y)
    return model


def build_iris() -> pm.Model:
    return build_correlated(read_table("iris").drop(columns="Species").to_numpy())


def build_many_vectors() -> pm.Model:
    rng = np.random.default_rng(1)
    return build_correlated(rng.multivariate_normal([1, -2], [[1, 0.5], [0.5, 2]], 10_000))


def build_count_vectors(counts: np.ndarray) -> pm.Model:
    with pm.Model() as model:
        a = pm.Dirichlet("shares", np.ones(counts.shape[1])) * pm.LogNormal("concentration", 1, 1)
        pm.DirichletMultinomial("y", counts.sum(axis=1), a, observed=counts)
    return model


def build_dirichlet_multinomial() -> pm.Model:
    rng = np.random.default_rng(1)
    shares = rng.dirichlet(6 * np.array([0.45, 0.3, 0.15, 0.09, 0.01]), 10)
    return build_count_vectors(rng.multinomial(50, shares))


def build_floored_weibull() -> pm.Model:
    def floored(shape: Any, scale: Any, size: Any) -> Any:
        return pt.floor(pm.Weibull.dist(shape, scale, size=size))

    def logp(y: Any, shape: Any, scale: Any) -> Any:  # PyMC cannot derive it
        start, end = (y / scale + 1e-300) ** shape, ((y + 1) / scale) ** shape
        return pt.log1mexp(start - end) - start

    days = np.floor(stats.weibull_min.rvs(1.5, scale=8, size=200, random_state=1))
    with pm.Model() as model:
        parameters = pm.HalfNormal("shape", 3), pm.HalfNormal("scale", 20)
        pm.CustomDist("y", *parameters, dist=floored, logp=logp, observed=days)
    return model


def build_marginalised_mixture() -> pm.Model:
    import pymc_extras  # imported late: the other models do without it

    rng = np.random.default_rng(1)
    y = rng.normal(rng.choice([-2, 3], 300, p=[0.4, 0.6]))
    with pm.Model() as model:
        label = pm.Categorical("label", pm.Dirichlet("shares", np.ones(2)), shape=y.size)
        ordered = pm.distributions.transforms.ordered
        means = pm.Normal("means", [-1, 1], 5, transform=ordered)
        pm.Normal("y", means[label], pm.HalfNormal("sigma", 2), observed=y)
    return pymc_extras.marginalize(model, "label")


def build_housing() -> Any:
    import bambi

    data = read_table("housing")
    data["level"] = data.Sat.map({"Low": 0, "Medium": 1, "High": 2})
    # Bambi 0.21 cannot weight a binary or an ordinal response, so the levels are taken for counts.
    model = bambi.Model("weighted(level, Freq) ~ Infl + Type + Cont", data, family="poisson")
    model.build()
    return model


ALL: dict[str, Callable[[], Any]] = {
    model.__name__.removeprefix("build_"): model
    for model in (
        *(
            build_lake_huron,
            build_long_series,
            build_marginal_gp,
            build_iris,
            build_many_vectors,
            build_dirichlet_multinomial,
        ),
        *(build_floored_weibull, build_marginalised_mixture, build_housing),
    )
}
