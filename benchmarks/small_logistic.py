"""The p-values of a logistic regression on 40 points, by quadrature and with no refit noise.

The statistic of a data set is computed once for a large pool of them. A sample's replicates are
then drawn from the pool, in proportion to their posterior predictive probability.
"""

import argparse

import numpy as np
from markdown_tables import format_rejection_rate, print_header, print_row
from scipy import special

from pymc_gof.statistics.builtin import compute_anderson_darling
from pymc_gof.statistics.pit import Pit
from pymc_gof.statistics.pvalues import select_nearest_replicates

X = np.column_stack([np.ones(40), np.linspace(-2, 2, 40)])
TRUTH, PRIOR_SD, REPLICATES = np.array([-0.3, 1.0]), 3.0, 1999
# The intercepts and slopes of the grid. Its step is under the posterior's standard deviation.
GRID = np.stack(np.meshgrid(np.arange(-4.5, 4, 0.2), np.arange(-2, 8, 0.2)), -1).reshape(-1, 2)
ETA = GRID @ X.T
LOG_PRIOR = -np.square(GRID / PRIOR_SD).sum(axis=1) / 2
# The pool is drawn from the whole range of the samples' posteriors.
POOL_LOG_WEIGHTS = -np.square((GRID - [-0.3, 1.3]) / [0.9, 1.1]).sum(axis=1) / 2
# Nodes with less than this share of the largest posterior weight are left out of a statistic.
NEGLIGIBLE = 1e-4


def compute_log_likelihoods(y: np.ndarray) -> np.ndarray:
    """Shaped (data set, node)."""
    return y @ ETA.T - np.logaddexp(0, ETA).sum(axis=1)


def fit_dataset(y: np.ndarray) -> tuple[float, np.ndarray]:
    """The posterior means of Anderson-Darling and of the parameters."""
    weights = special.softmax(compute_log_likelihoods(y) + LOG_PRIOR)
    kept = weights > NEGLIGIBLE * weights.max()
    weights, log_one = weights[kept] / weights[kept].sum(), special.log_expit(ETA[kept])
    log_zero = log_one - ETA[kept]

    def tails(_: None, strict: bool) -> tuple[np.ndarray, np.ndarray]:
        if strict:
            return np.where(y, log_zero, -np.inf), np.where(y, log_one, 0)
        return np.where(y, 0, log_zero), np.where(y, -np.inf, log_one)

    with np.errstate(all="ignore"):
        return weights @ compute_anderson_darling(Pit(y, tails, atoms=True)), weights @ GRID[kept]


def fit_datasets(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    statistics, estimates = zip(*map(fit_dataset, samples), strict=True)
    return np.array(statistics), np.array(estimates)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=6000)
    parser.add_argument("--pool", type=int, default=40_000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    rng = np.random.default_rng(arguments.seed)
    pool_weights = special.softmax(POOL_LOG_WEIGHTS)
    nodes = rng.choice(len(GRID), arguments.pool, p=pool_weights)
    pool = rng.binomial(1, special.expit(ETA[nodes]))
    pool_statistics, pool_estimates = fit_datasets(pool)
    # Each member's probability at each node, over the probability with which it joined the pool.
    ratios = np.exp(compute_log_likelihoods(pool))
    ratios /= (ratios @ pool_weights)[:, None]

    samples = rng.binomial(1, special.expit(X @ TRUTH), (arguments.samples, 40))
    statistics, estimates = fit_datasets(samples)
    pvalues = np.empty((2, len(samples)))
    for some in np.array_split(np.arange(len(samples)), len(samples) // 200 + 1):
        posteriors = special.softmax(compute_log_likelihoods(samples[some]) + LOG_PRIOR, axis=1)
        for k, chances in zip(some, posteriors @ ratios.T, strict=True):
            drawn = rng.choice(len(pool), REPLICATES, p=chances / chances.sum())
            null = pool_statistics[drawn]
            both = np.append(statistics[k], null)[:, None]
            is_near = select_nearest_replicates(
                both, np.vstack([estimates[k], pool_estimates[drawn]])
            )
            for place, compared in enumerate((null, null[is_near])):
                pvalues[place, k] = (np.sum(compared > statistics[k]) + 0.5) / (len(compared) + 1)
    print_header(f"Shares of {len(samples)} p-values", ["Test", "At most 0.05", "Above 0.9"])
    for name, p in zip(("Default", "Conditional"), pvalues, strict=True):
        print_row(name, format_rejection_rate(p, 0.05), format_rejection_rate(1 - p, 0.1))


if __name__ == "__main__":
    main()
