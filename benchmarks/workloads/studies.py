"""Whether the test keeps its size at the default engines and draws, and finds a misfit."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from markdown_tables import format_rejection_rate, print_header, print_row
from scipy import signal, stats

import pymc_gof as pm_gof
from workloads import joint

# A power is measured on at most this many samples.
POWER_SAMPLES = 100


class Study(NamedTuple):
    """A model, the parameters that its samples are drawn at, and a generator of misfits."""

    model: pm.Model
    params: Mapping[str, Any]
    misfit: Any = None
    options: Mapping[str, Any] | None = None


def build_normal_hierarchy() -> Study:
    group = np.repeat(np.arange(30), 5)
    with pm.Model() as model:
        a = pm.Normal("a", pm.Normal("mean", 0, 5), pm.HalfNormal("sd", 2), shape=30)
        pm.Normal("y", a[group], pm.HalfNormal("sigma", 2), observed=np.zeros(group.size))
    return Study(model, {"mean": 0, "sd": 1, "sigma": 1})


def build_poisson_hierarchy() -> Study:
    group = np.repeat(np.arange(15), 6)
    with pm.Model() as model:
        a = pm.Normal("a", pm.Normal("mean", 0, 3), pm.HalfNormal("sd", 1), shape=15)
        pm.Poisson("y", pm.math.exp(a[group]), observed=np.zeros(group.size, int))
    return Study(model, {"mean": 1.5, "sd": 0.6})


def build_logistic() -> Study:
    x = np.random.default_rng(1).normal(size=(2000, 2))
    with pm.Model() as model:
        eta = pm.Normal("a", 0, 3) + pm.math.dot(x, pm.Normal("b", 0, 3, shape=2))
        pm.Bernoulli("y", logit_p=eta, observed=np.zeros(len(x), int))
    return Study(model, {"a": -0.3, "b": [1, -0.5]})


def build_autoregression() -> Study:
    def heavy_tailed(rng: np.random.Generator) -> np.ndarray:
        return signal.lfilter([1], [1, -0.6, 0.2], rng.standard_t(3, 100))

    params = {"rho": [0, 0.6, -0.2], "sigma": 1}
    return Study(joint.build_autoregression(np.zeros(100)), params, heavy_tailed)


def build_marginal_gp() -> Study:
    def with_outliers(rng: np.random.Generator) -> np.ndarray:
        return np.sin(np.linspace(0, 3, 12)) + 0.3 * rng.standard_cauchy(12)

    return Study(
        joint.build_marginal_gp(12), {"length": 2, "height": 2, "sigma": 0.5}, with_outliers
    )


def build_dirichlet_multinomial() -> Study:
    shares = np.array([0.4, 0.3, 0.2, 0.1])

    def two_kinds_of_row(rng: np.random.Generator) -> np.ndarray:
        kinds = np.array([[0.7, 0.15, 0.1, 0.05], [0.1, 0.45, 0.3, 0.15]])
        return rng.multinomial(50, kinds[rng.integers(2, size=20)])

    model = joint.build_count_vectors(np.tile((50 * shares).astype(int), (20, 1)))
    return Study(model, {"shares": shares, "concentration": 8}, two_kinds_of_row)


def build_rounded_gpd() -> Study:
    model = pm_gof.gpd_model(np.arange(1.0, 101))
    return Study(model, {"xi": 0.1, "sigma": 1}, stats.gamma(2, scale=0.5), {"rounded_to": 0.1})


ALL: dict[str, Callable[[], Study]] = {
    study.__name__.removeprefix("build_"): study
    for study in (
        *(build_normal_hierarchy, build_poisson_hierarchy, build_logistic),
        *(build_autoregression, build_marginal_gp, build_dirichlet_multinomial, build_rounded_gpd),
    )
}


def study_size(names: list[str], n_samples: int, cores: int | None) -> None:
    """With 19 replicates, p is at most 0.05 exactly when the data top them all."""
    columns = ["Model", "Samples", "At 5%", "At 20%", "At 50%", "Failed refits", "Power at 5%"]
    print_header("Rejection rates", columns)
    for name in names:
        model, params, misfit, options = ALL[name]()
        options = {"n_replicates": 19, "random_seed": 1, "progressbar": False, **(options or {})}
        study = pm_gof.rejection_study(
            model, params=params, n_samples=n_samples, cores=cores, **options
        )
        p, power = study.pvalues[0].dropna("sample").values, ""
        if misfit is not None:
            misfits = pm_gof.rejection_study(
                model,
                generator=misfit,
                n_samples=min(POWER_SAMPLES, n_samples),
                cores=cores,
                **options,
            )
            power = format_rejection_rate(misfits.pvalues[0].dropna("sample").values, 0.05)
        rates = [format_rejection_rate(p, level) for level in (0.05, 0.2, 0.5)]
        print_row(name, p.size, *rates, int(study.dataset["n_failed"].sum()), power)
