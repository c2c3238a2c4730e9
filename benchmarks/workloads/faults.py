"""Models with and without a fault, and the classical tests of each kind of model."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from scipy import signal, special, stats

N = 120
_DESIGN = np.random.default_rng(1)
U, V = _DESIGN.normal(size=(2, N))
FACTOR, GROUP = _DESIGN.permutation(np.arange(N) % 12), np.tile(np.arange(30), 4)
X, EFFECTS = np.column_stack([np.ones(N), U, V]), stats.zscore(_DESIGN.normal(size=12))
DUMMIES = np.eye(12)[FACTOR]
#: What the user passes beside the model's own covariates.
COVARIATES = {"factor": pd.Categorical(FACTOR)}
# Each fault of the regression is as strong as its classical test needs to find it this often.
POWER = 0.96


def build_linear_model(kind: str, y: np.ndarray) -> pm.Model:
    with pm.Model() as model:
        b = pm.Normal("b", 0, 5, shape=3)
        eta = b[0] + b[1] * pm.Data("u", U) + b[2] * pm.Data("v", V)
        if kind == "normal":
            pm.Normal("y", eta, pm.HalfNormal("sigma", 5), observed=y)
        elif kind == "logistic":
            pm.Bernoulli("y", logit_p=eta, observed=y)
        else:
            pm.Poisson("y", pm.math.exp(eta), observed=y)
    return model


def build_hierarchy(y: np.ndarray) -> pm.Model:
    with pm.Model() as model:
        a = pm.Normal("a", pm.Normal("mean", 0, 3), pm.HalfNormal("sd", 1), shape=30)
        pm.Poisson("y", pm.math.exp(a[GROUP] + pm.Normal("b") * pm.Data("u", U)), observed=y)
    return model


def build_model(kind: str, y: np.ndarray) -> pm.Model:
    return build_hierarchy(y) if kind == "hierarchy" else build_linear_model(kind, y)


def _compute_residuals(design: np.ndarray, values: np.ndarray) -> np.ndarray:
    return values - values @ (design @ np.linalg.pinv(design))


def _run_f_test(e: np.ndarray, added: np.ndarray) -> np.ndarray:
    wider = np.column_stack([X, added])
    rank, left = np.linalg.matrix_rank(wider), np.square(_compute_residuals(wider, e)).sum(axis=-1)
    gained = (np.square(e).sum(axis=-1) - left) / (rank - 3)
    return stats.f.sf(gained * (N - rank) / left, rank - 3, N - rank)


def _run_breusch_pagan(e: np.ndarray, x: np.ndarray) -> np.ndarray:
    squares = np.square(e) / np.square(e).mean(axis=-1, keepdims=True)
    return stats.chi2.sf(np.square(squares @ stats.zscore(x)) / (2 * N), 1)


def _run_lag_one_test(e: np.ndarray) -> np.ndarray:
    correlation = np.vecdot(e[..., 1:], e[..., :-1]) / np.vecdot(e, e)
    return 2 * stats.norm.sf(np.abs(correlation) * np.sqrt(N))


class Fault(NamedTuple):
    """How it changes standard errors z, its classical test, and the finding that names it."""

    errors: Callable[[float, np.ndarray], np.ndarray]
    test: Callable[[np.ndarray], np.ndarray]
    finding: tuple[str, str]


FAULTS = {
    "skewed errors": Fault(
        lambda s, z: np.expm1(s * z) / s, lambda e: stats.shapiro(e, axis=-1).pvalue, ("shape", "")
    ),
    "a missing square": Fault(
        lambda s, z: z + s * U**2, lambda e: _run_f_test(e, U**2), ("mean", "u")
    ),
    "growing spread": Fault(
        lambda s, z: z * np.exp(s * U), lambda e: _run_breusch_pagan(e, U), ("spread", "u")
    ),
    "AR(1) errors": Fault(
        lambda s, z: signal.lfilter([1], [1, -s], z), _run_lag_one_test, ("dependence", "")
    ),
    "an omitted factor": Fault(
        lambda s, z: z + s * EFFECTS[FACTOR], lambda e: _run_f_test(e, DUMMIES), ("mean", "factor")
    ),
}


@functools.cache
def find_strength(name: str) -> float:
    """By bisection, on 4,000 samples."""
    fault, z = FAULTS[name], np.random.default_rng(2).normal(size=(4000, N))
    weak, strong = 0.05, 0.9
    for _ in range(10):
        s = (weak + strong) / 2
        is_weak = np.mean(fault.test(_compute_residuals(X, fault.errors(s, z))) < 0.05) < POWER
        weak, strong = (s, strong) if is_weak else (weak, s)
    return s


def draw_sample(kind: str, fault: str, rng: np.random.Generator) -> np.ndarray:
    """One data set. With the fault "none" it is from the model."""
    if kind == "normal":
        z = rng.normal(size=N)
        return X @ [1, 1, -0.5] + (
            FAULTS[fault].errors(find_strength(fault), z) if fault in FAULTS else z
        )
    if kind == "logistic":
        square = 0.7 * (U**2 - 1) if fault == "a missing square" else 0
        return rng.binomial(1, special.expit(X @ [0, 1, -0.5] + square))
    eta = X @ [1.2, 0.3, -0.2]
    if kind == "hierarchy":
        effects = 1 - rng.exponential(size=30) if fault == "skewed effects" else rng.normal(size=30)
        eta = 2.5 + 0.3 * U + 0.6 * effects[GROUP]
    if fault == "overdispersion":
        size = 30 if kind == "hierarchy" else 8
        eta = eta + np.log(rng.gamma(size, 1 / size, N))
    return rng.poisson(np.exp(eta)) * (rng.random(N) > (0.08 if fault == "excess zeros" else 0))


def run_classical_test(kind: str, y: np.ndarray) -> float:
    """The smallest p-value of the usual tests, times their number; NaN for the hierarchy."""
    if kind == "hierarchy":
        return np.nan
    if kind == "normal":
        e = _compute_residuals(X, y)
        others = [_run_f_test(e, V**2), _run_breusch_pagan(e, V)]
        pvalues = [*(fault.test(e) for fault in FAULTS.values()), *others]
        return min(pvalues) * len(pvalues)
    mean, variance = _fit_glm(kind, y)
    root = np.sqrt(variance)
    pearson = (y - mean) / root
    pvalues = [_run_lag_one_test(pearson)]
    for added in (U**2, V**2, DUMMIES):  # score tests
        wider = root[:, None] * np.column_stack([X, added])
        score = np.square(pearson - _compute_residuals(wider, pearson)).sum()
        pvalues.append(stats.chi2.sf(score, np.linalg.matrix_rank(wider) - 3))
    if kind == "poisson":
        pvalues.append(stats.chi2.sf(np.square(pearson).sum(), N - 3))
        probability = np.exp(-mean)  # the score test for zero inflation (van den Broek 1995)
        score = np.sum((y == 0) / probability - 1) / np.sqrt(np.sum(1 / probability - 1) - y.sum())
        pvalues.append(stats.norm.sf(score))
    return min(pvalues) * len(pvalues)


def _fit_glm(kind: str, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means and the variances at the maximum of the likelihood, by Newton's method."""
    b = np.array([1.0 if kind == "poisson" else 0.0, 0, 0])
    for _ in range(20):
        mean = np.exp(X @ b) if kind == "poisson" else special.expit(X @ b)
        variance = mean if kind == "poisson" else mean * (1 - mean)
        b += np.linalg.solve(X.T * variance @ X, X.T @ (y - mean))
    return mean, variance
