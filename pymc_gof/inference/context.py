"""What engine selection knows: the user's request, and the observed posterior.

The normal approximation here both tests whether cubature applies and places its points.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pymc_gof.aliases import Array, DatasetBatch, Estimate, SamplerName
from pymc_gof.inference.base import (
    Adaptation,
    compute_support_mask,
    select_spaced_indices,
    take_datasets,
)
from pymc_gof.inference.control_variates import ControlFeatures, compute_control_features
from pymc_gof.inference.hamiltonian_kernel import HmcTuner
from pymc_gof.model.compiled import CompiledModel
from pymc_gof.model.gradient import evaluate_logp_and_gradient
from pymc_gof.model.latents import marginalize_latents
from pymc_gof.statistics.discrepancy import Discrepancy

# A fit that takes more Newton steps than this is of a posterior that is far from normal.
_NORMAL_FIT_MAX_ITERATIONS = 8
# A fit has converged when a step changes it by less than this many standard deviations. That last
# step is still made, and leaves an error of about its square.
_NORMAL_FIT_TOLERANCE = 0.1
# One step changes a variance by at most this factor, which also keeps every variance positive.
_MAX_VARIANCE_RESCALING = 4.0
# One step moves the mean by at most this many SDs, to prevent overshooting.
_MAX_MEAN_STEP_SD = 10.0
# The observed posterior counts as normal if the SD of the log of its ratio to the normal density
# is below this. It is stricter than `CubatureConfig.max_log_ratio_sd`, so that few refits fail.
_OBSERVED_MAX_LOG_RATIO_SD = 0.25
# That SD is estimated from this many draws per dimension, to cover all directions.
_NORMALITY_DRAWS_PER_DIM = 4
# It is estimated from at least this many draws, which gives a relative error of about 0.1.
_NORMALITY_MIN_DRAW_COUNT = 64

# A covariance needs about this many draws for each dimension before it can tune an engine.
_TUNING_DRAWS_PER_DIM = 10
# This many draws are enough in any dimension, since the metric also learns from their gradients.
_SUFFICIENT_TUNING_DRAW_COUNT = 100


class NormalApproximation(NamedTuple):
    """A normal approximation to the posterior of each dataset, on the unconstrained scale.

    Attributes
    ----------
    mean : ndarray, shape (dataset, coordinate)
        The means.
    covariance_root : ndarray, shape (dataset, coordinate, coordinate)
        A square root of each covariance.
    converged : ndarray, shape (dataset,)
        Whether the fit converged.
    """

    mean: Array
    covariance_root: Array
    converged: Array


def is_nearly_normal(model: CompiledModel, adaptation: Adaptation, points: Array) -> bool:
    """Return whether the observed posterior, with draws `points`, is nearly normal."""
    fit = fit_normal_approximation(
        model, model.get_data_batch(), points.mean(axis=0)[None], adaptation
    )
    if not fit.converged[0]:
        return False
    n_draws = max(_NORMALITY_MIN_DRAW_COUNT, _NORMALITY_DRAWS_PER_DIM * model.n_dims)
    points = points[select_spaced_indices(len(points), min(n_draws, len(points)))]
    z = np.linalg.solve(fit.covariance_root[0], (points - fit.mean).T).T
    log_ratios = (
        model.evaluate_log_density(points[None], model.get_data_batch())[0] + np.vecdot(z, z) / 2
    )
    return bool(log_ratios.std() < _OBSERVED_MAX_LOG_RATIO_SD)


def fit_normal_approximation(
    model: CompiledModel, data: DatasetBatch, start: Array, adaptation: Adaptation
) -> NormalApproximation:
    """Fit the Gaussian variational approximation to the posterior of each dataset.

    Under that distribution the whitened gradient has mean zero, and its Jacobian averages minus the
    identity. Newton's method solves for both. Unlike the mode, the mean allows for skew.

    Parameters
    ----------
    model : CompiledModel
        A differentiable model.
    data : sequence of ndarray, shape (dataset, ...)
        The values of each observed variable.
    start : ndarray, shape (dataset, coordinate)
        The initial means, on the unconstrained scale.
    adaptation : Adaptation
        Supplies the initial covariance.

    Returns
    -------
    NormalApproximation
        One fit per dataset.
    """
    n_datasets, d = start.shape
    mean, root = start.copy(), np.tile(adaptation.dense_root, (n_datasets, 1, 1))
    # These 2d sigma points have the mean and the covariance of a standard normal distribution.
    z = np.sqrt(d) * np.concatenate([np.eye(d), -np.eye(d)])
    active, converged = np.arange(n_datasets), np.zeros(n_datasets, bool)
    for _ in range(_NORMAL_FIT_MAX_ITERATIONS):
        points = mean[active, None] + z @ root[active].mT
        gradient = (
            evaluate_logp_and_gradient(model, points, take_datasets(data, active))[1] @ root[active]
        )
        finite = np.isfinite(gradient).all(axis=(1, 2))
        active, gradient = active[finite], gradient[finite]
        precision = -z.T @ gradient / len(z)
        eigenvalues, axes = np.linalg.eigh((precision + precision.mT) / 2)
        eigenvalues = np.clip(eigenvalues, 1 / _MAX_VARIANCE_RESCALING, _MAX_VARIANCE_RESCALING)
        root[active] = root[active] @ (axes / np.sqrt(eigenvalues)[:, None])
        step = (gradient.mean(axis=1)[:, None] @ axes)[:, 0] / np.sqrt(eigenvalues)
        step = np.clip(step, -_MAX_MEAN_STEP_SD, _MAX_MEAN_STEP_SD)
        mean[active] += (root[active] @ step[..., None])[..., 0]
        change = np.maximum(np.abs(step), np.abs(np.log(eigenvalues)) / 2).max(axis=1, initial=0)
        converged[active] = change < _NORMAL_FIT_TOLERANCE
        active = active[~converged[active]]
        if not active.size:
            break
    return NormalApproximation(mean, root, converged)


class ObservedPosterior:
    """The posterior of the observed data, with any discrete latent variables summed out.

    Expensive quantities are computed once, and serve both to check the user's draws and to refit.

    Attributes
    ----------
    marginal : Marginalization or None
        The model with its discrete latent variables summed out, if it has any that can be.
    model : CompiledModel
        The model that the engines refit: the marginal one, if there is one.
    points : ndarray, shape (draw, coordinate)
        Its posterior draws on the unconstrained scale.
    adaptation : Adaptation
        Their covariance and reference points.
    tuner : HmcTuner
        Computes the HMC settings on first use.
    """

    def __init__(self, discrepancy: Discrepancy, draws: Array) -> None:
        draws = draws[compute_support_mask(discrepancy.model.unconstrain_draws(draws[None])[0])]
        self._discrepancy, self._draws = discrepancy, draws
        self.marginal = marginalize_latents(discrepancy.model)
        self.model = self.marginal.model if self.marginal else discrepancy.model
        marginal_draws = self.marginal.drop_latents(draws) if self.marginal else draws
        self.points = self.model.unconstrain_draws(marginal_draws[None])[0]
        self.adaptation = Adaptation.from_draws(self.model, marginal_draws)
        self.tuner = HmcTuner(self.model, self.points, self._compute_features)

    def _compute_features(self, rows: Array) -> ControlFeatures:
        return compute_control_features(self._discrepancy, self._draws[rows])

    @property
    def can_use_gradient(self) -> bool:
        """Whether there is a gradient, and enough draws to tune an engine that uses it."""
        min_draws = min(_TUNING_DRAWS_PER_DIM * self.model.n_dims, _SUFFICIENT_TUNING_DRAW_COUNT)
        has_enough_draws = len(self.points) >= min_draws
        return has_enough_draws and self.model.is_continuous and self.model.is_differentiable

    @cached_property
    def is_nearly_normal(self) -> bool:
        """Whether the posterior is nearly normal. Computing this needs the gradient."""
        return is_nearly_normal(self.model, self.adaptation, self.points)


@dataclass(frozen=True)
class EngineContext:
    """The input of a candidate builder in `selection`.

    Attributes
    ----------
    model : CompiledModel
        The model to refit.
    estimate : str or callable
        What a refit computes: the posterior, or a point estimate.
    sampler : str
        The engine that the user requested, or "auto".
    sampler_kwargs : mapping
        The user's settings for it.
    adaptation : Adaptation
        The covariance and reference points of the observed posterior.
    observed_posterior : ObservedPosterior, optional
        Set only where *adapted* engines may be used: those that tune themselves on its draws, and
        stay in the modes that the draws visit.
    """

    model: CompiledModel
    estimate: Estimate
    sampler: SamplerName
    sampler_kwargs: Mapping[str, Any]
    adaptation: Adaptation
    observed_posterior: ObservedPosterior | None = None

    @property
    def needs_posterior(self) -> bool:
        """Whether a refit must give posterior draws, and not a point estimate."""
        return self.estimate in ("posterior", "mean")

    @property
    def min_draws(self) -> int:
        """The minimum number of draws per refit that the user requested."""
        return self.sampler_kwargs.get("draws", 1)
