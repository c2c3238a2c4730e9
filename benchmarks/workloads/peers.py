"""Two other Bayesian checks, given posterior draws of a model in `faults.py`."""

import functools
from typing import Any

import arviz as az
import numpy as np
from arviz_stats.base import array_stats
from scipy import special, stats

from workloads.faults import FACTOR, GROUP, U, V, X

# The uniform parametrization checks combine so many draws.
DRAWS = 50


def build_likelihood(kind: str, posterior: Any, step: int) -> Any:
    """Return the data's SciPy distribution (draw, observation) at every `step`-th draw."""
    draws = {name: np.concatenate(posterior[name].values)[::step] for name in posterior}
    if kind == "hierarchy":
        return stats.poisson(np.exp(draws["a"][:, GROUP] + draws["b"][:, None] * U))
    eta = draws["b"] @ X.T
    if kind == "normal":
        return stats.norm(eta, draws["sigma"][:, None])
    return stats.bernoulli(special.expit(eta)) if kind == "logistic" else stats.poisson(np.exp(eta))


def run_loo_pit(kind: str, y: np.ndarray, posterior: Any, rng: np.random.Generator) -> float:
    """The p-value that ArviZ's ``plot_loo_pit`` shows by default, from 1,000 draws or more."""
    distribution = build_likelihood(kind, posterior, 4)
    log_likelihood = distribution.logpdf(y) if kind == "normal" else distribution.logpmf(y)
    groups = {
        "log_likelihood": log_likelihood,
        "posterior_predictive": distribution.rvs(random_state=rng),
    }
    data = {name: {"y": values[None]} for name, values in groups.items()}
    data |= {"posterior": {"mean": distribution.mean()[None, :, 0]}, "observed_data": {"y": y}}
    pit = az.loo_pit(az.from_dict(data), pareto_pit=True, random_state=rng)["y"].values
    return float(array_stats.uniformity_test(pit, method="pot_c")[0])


def _compute_anderson_darling(u: np.ndarray) -> np.ndarray:
    u, n = np.sort(np.clip(u, 1e-15, 1 - 1e-15)), u.shape[-1]
    return -n - ((2 * np.arange(1, n + 1) - 1) * np.log(u * (1 - u[..., ::-1]))).mean(axis=-1)


def _compute_hoeffding(u: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return Hoeffding's measure of dependence: the distance from a product distribution."""
    below_u, below_x = (each[..., None, :] <= each[..., None] for each in (u, x))
    joint = (below_u & below_x).mean(axis=-1)
    return np.square(joint - below_u.mean(axis=-1) * below_x.mean(axis=-1)).sum(axis=-1)


@functools.cache
def _simulate_null(is_dependence: bool, n: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    samples = (rng.random((2, 200, n)) for _ in range(100))
    values = [
        _compute_hoeffding(*u) if is_dependence else _compute_anderson_darling(u[0])
        for u in samples
    ]
    return np.sort(np.concatenate(values))


def _compute_pvalues(u: np.ndarray, x: np.ndarray | None = None) -> np.ndarray:
    null = _simulate_null(x is not None, u.shape[-1])
    values = _compute_anderson_darling(u) if x is None else _compute_hoeffding(u, x)
    return (len(null) - np.searchsorted(null, values) + 0.5) / (len(null) + 1)


def run_uniform_parametrization(
    kind: str, y: np.ndarray, posterior: Any, rng: np.random.Generator
) -> float:
    """Our version of Covington and Miller's checks (arXiv 2503.18261), under Bonferroni.

    The u-values of each draw are tested for uniformity, and for dependence on each covariate and on
    the one before. Each test's p-values are combined over the draws by Cauchy's rule.
    """
    step = posterior.sizes["chain"] * posterior.sizes["draw"] // DRAWS
    distribution = build_likelihood(kind, posterior, step)
    u = distribution.cdf(y)
    if kind != "normal":
        u -= rng.random(u.shape) * distribution.pmf(y)
    by_factor = stats.kruskal(*(u[:, k == FACTOR] for k in range(12)), axis=1).pvalue
    tests = [
        _compute_pvalues(u),
        _compute_pvalues(u, U),
        _compute_pvalues(u[:, 1:], u[:, :-1]),
        by_factor,
    ]
    if kind == "hierarchy":
        a, mean, sd = (np.concatenate(posterior[k].values)[::step] for k in ("a", "mean", "sd"))
        tests.append(_compute_pvalues(stats.norm.cdf(a, mean[:, None], sd[:, None])))
    else:
        tests.append(_compute_pvalues(u, V))
    return len(tests) * min(stats.cauchy.sf(stats.cauchy.isf(p).mean()) for p in tests)
