"""Models of real size whose posterior is known exactly."""

import numpy as np
import pymc as pm
from cases import build_idata, compute_anderson_darling
from scipy import stats


class LinearCase:
    """A normal linear model, flat in its coefficients and log sigma, whose posterior is known."""

    def __init__(self, x, seed=0):
        self.x, self.rng = x, np.random.default_rng(seed)
        self.y = x @ self.rng.normal(size=x.shape[1]) + self.rng.standard_t(12, len(x))
        self.root = np.linalg.cholesky(np.linalg.inv(x.T @ x))
        with pm.Model() as self.model:
            mu = pm.math.dot(x, pm.Flat("b", shape=x.shape[1]))
            pm.Normal("y", mu, pm.math.exp(pm.Flat("log_sigma")), observed=self.y)

    def posterior(self, y, size):
        fitted, squares = np.linalg.lstsq(self.x, y)[:2]
        sigma = np.sqrt(squares / self.rng.chisquare(len(y) - len(fitted), (size, 1)))
        return fitted + sigma * self.rng.normal(size=(size, len(fitted))) @ self.root.T, sigma

    def idata(self, shift=0.0):
        b, sigma = self.posterior(self.y, 2000)
        b = b + shift * b.std(axis=0)
        return build_idata({"b": b.reshape(4, 500, -1), "log_sigma": np.log(sigma).reshape(4, 500)})

    def statistic(self, y, size):
        b, sigma = self.posterior(y, size)
        return compute_anderson_darling(stats.norm.cdf(y, b @ self.x.T, sigma))


def build_grouped_case():
    return LinearCase(np.repeat(np.eye(30), 4, axis=0))


def build_large_case():
    return LinearCase(np.random.default_rng(0).normal(size=(1500, 3)))
