"""Refit a nearly normal posterior, such as one with many observations, with a few points.

A statistic is then nearly quadratic in the parameters. So its mean over any points with the
posterior's mean and covariance is nearly its posterior mean, and d + 1 points can have those
moments.
"""

import math
from dataclasses import dataclass

import numpy as np

from pymc_gof.aliases import Array
from pymc_gof.inference.base import (
    Adaptation,
    Batch,
    Engine,
    Failure,
    Refit,
    normalize_log_weights,
    select_first_failure,
)
from pymc_gof.inference.context import fit_normal_approximation
from pymc_gof.model.compiled import CompiledModel


@dataclass(frozen=True)
class CubatureConfig:
    """Thresholds and cost model of `CubatureEngine`."""

    #: The cost estimate assumes this many Newton steps: one to move, and one to confirm.
    expected_newton_iterations: int = 2
    #: A refit fails if log(posterior / normal approximation) has a larger SD than this over its
    #: points, which then do not represent the posterior.
    max_log_ratio_sd: float = 0.4
    #: With this many observations for each parameter, the points hardly differ in what they
    #: predict.
    concentration_threshold: int = 100


CUBATURE_CONFIG = CubatureConfig()


class CubatureEngine(Engine):
    """Random antithetic points with exactly the moments of a fitted normal distribution.

    If `n_simplices` is 1, they are a randomly rotated simplex and its reflection. Otherwise they
    are two larger point sets with those moments, which extend into the tails. Importance weights
    then show what a simplex misses.

    Attributes
    ----------
    is_weighted : bool
        Whether the points have importance weights.
    n_point_sets : int
        The number of independent point sets.
    """

    name = "cubature"
    n_error_groups = 2
    batch_size = 32

    def __init__(self, model: CompiledModel, adaptation: Adaptation, n_simplices: int) -> None:
        self.model, self.adaptation = model, adaptation
        self.is_weighted = n_simplices > 1
        self.n_point_sets = 2 if self.is_weighted else 1
        points_per_set = math.ceil(n_simplices / self.n_point_sets) * (model.n_dims + 1)
        self.size = 2 * self.n_point_sets * points_per_set
        self.is_concentrated = (
            model.n_observations >= CUBATURE_CONFIG.concentration_threshold * model.n_dims
        )

    @property
    def estimated_cost(self) -> float:
        return (
            CUBATURE_CONFIG.expected_newton_iterations * 2 * self.model.n_dims + self.size
        ) * self.model.n_terms

    def refit_batch(self, batch: Batch) -> Refit:
        start = self.model.unconstrain_draws(batch.start[:, None])[:, 0]
        fit = fit_normal_approximation(self.model, batch.data, start, self.adaptation)
        z = np.array(
            [self._sample_standard_points(np.random.default_rng(seed)) for seed in batch.seeds]
        )
        points = fit.mean[:, None] + z @ fit.covariance_root.mT
        log_ratios = self.model.evaluate_log_density(points, batch.data) + np.vecdot(z, z) / 2
        weights = normalize_log_weights(
            log_ratios if self.is_weighted else np.zeros(log_ratios.shape)
        )
        is_normal = fit.converged & (log_ratios.std(axis=1) < CUBATURE_CONFIG.max_log_ratio_sd)
        failure = select_first_failure((Failure.NOT_NORMAL, ~is_normal))
        return Refit(self.model.constrain_points(points), weights, failure)

    def _sample_standard_points(self, rng: np.random.Generator) -> Array:
        """Draw points, shape (draw, coordinate), with exactly zero mean and identity covariance."""
        count, d = self.size // (2 * self.n_point_sets), self.model.n_dims
        z = rng.standard_normal((self.n_point_sets, count, d))
        left, _, right = np.linalg.svd(z - z.mean(axis=1, keepdims=True), full_matrices=False)
        z = np.sqrt(count) * left @ right
        return np.concatenate([z, -z], axis=1).reshape(self.size, d)
