"""Engines that wrap another engine, to add discrete latent variables or to thin its draws."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_gof.aliases import Array
from pymc_gof.inference.base import Batch, Engine, Refit, resample_indices
from pymc_gof.model.compiled import CompiledModel
from pymc_gof.model.latents import Marginalization


@dataclass(frozen=True)
class MarginalConfig:
    """Cost model and batch limit of `MarginalEngine`."""

    #: An engine with no `estimated_cost` evaluates the density about this many times per draw.
    evaluations_per_draw: int = 2
    #: Every draw gains a value for each latent variable, so a batch has at most this many datasets.
    max_batch_size: int = 16


MARGINAL_CONFIG = MarginalConfig()


class MarginalEngine(Engine):
    """Refits the marginal model, and then draws the discrete latent variables exactly.

    Attributes
    ----------
    marginal : Marginalization
        The model with its latent variables summed out.
    inner : Engine
        Draws the continuous parameters.
    """

    def __init__(self, marginal: Marginalization, inner: Engine) -> None:
        self.marginal, self.inner = marginal, inner
        self.name = f"marginal {inner.name}"
        self.size, self.n_error_groups = inner.size, inner.n_error_groups
        self.n_chains, self.has_short_chains = inner.n_chains, inner.has_short_chains
        self.batch_size = min(inner.batch_size, MARGINAL_CONFIG.max_batch_size)

    @property
    def estimated_cost(self) -> float:
        pass_cost = self.size * self.marginal.model.n_terms
        return (
            self.inner.estimated_cost or MARGINAL_CONFIG.evaluations_per_draw * pass_cost
        ) + pass_cost

    def is_unsuitable(self, divergence_rate: float) -> bool:
        return self.inner.is_unsuitable(divergence_rate)

    def refit_batch(self, batch: Batch) -> Refit:
        marginal = self.marginal
        refit = self.inner.refit_batch(replace(batch, start=marginal.drop_latents(batch.start)))
        uniforms = np.array([self._sample_stratified_uniforms(seed) for seed in batch.seeds])
        return replace(refit, draws=marginal.recover_latents(refit.draws, batch.data, uniforms))

    def _sample_stratified_uniforms(self, seed: int) -> Array:
        """Draw uniforms, shape (draw, cluster), stratified within each cluster and error group."""
        rng, length = np.random.default_rng([seed, 1]), self.size // self.n_error_groups
        shape = self.n_error_groups, length, len(self.marginal.clusters.n_states)
        strata = rng.permuted(np.broadcast_to(np.arange(length)[:, None], shape), axis=1)
        return ((strata + rng.random(shape)) / length).reshape(self.size, -1)


@dataclass(frozen=True)
class ThinningConfig:
    """Settings of `ThinnedEngine`."""

    #: The number of draws that remain after thinning.
    draw_count: int = 4
    #: The mean is not between two modes if over this fraction of the draws lie within 0.5 SD of
    #: it.
    min_central_fraction: float = 0.15


THINNING_CONFIG = ThinningConfig()


class ThinnedEngine(Engine):
    """Keeps a few draws of another engine, for models where each draw costs many simulations.

    The observed data are refitted once, exactly as a replicate is, so the Monte Carlo error only
    costs power.

    Attributes
    ----------
    inner : Engine
        The engine whose draws are resampled.
    """

    size = THINNING_CONFIG.draw_count
    is_thinned = True

    def __init__(self, model: CompiledModel, inner: Engine) -> None:
        self.model, self.inner, self.name = model, inner, inner.name
        self.n_chains, self.has_short_chains = inner.n_chains, inner.has_short_chains
        self.batch_size = min(inner.batch_size, 2 * THINNING_CONFIG.draw_count)

    def refit_batch(self, batch: Batch) -> Refit:
        refit = self.inner.refit_batch(batch)
        pairs = zip(refit.draws, np.nan_to_num(refit.weights), strict=True)
        thinned = np.array(
            [
                draws[resample_indices(weights, THINNING_CONFIG.draw_count)]
                for draws, weights in pairs
            ]
        )
        if self.model.is_continuous:
            thinned = self._recenter_draws(thinned, refit, batch)
        return replace(
            refit,
            draws=thinned,
            weights=np.full(thinned.shape[:2], 1 / THINNING_CONFIG.draw_count),
            control_variates=None,
        )

    def _recenter_draws(self, thinned: Array, refit: Refit, batch: Batch) -> Array:
        """Shift `thinned` to the posterior mean, unless that mean lies between two modes."""
        model = self.model
        weights, all_points = (
            refit.weights[:, None],
            np.nan_to_num(model.unconstrain_draws(refit.draws)),
        )
        means, points = weights @ all_points, model.unconstrain_draws(thinned)
        centered = points - points.mean(axis=1, keepdims=True) + means
        if model.has_density:
            before, after = (
                model.evaluate_log_density(p, batch.data).mean(axis=1) for p in (points, centered)
            )
            is_central = after > before - np.sqrt(model.n_dims)
        else:
            squares = np.square(all_points - means)
            is_near = squares < weights @ squares / 4
            is_central = (weights @ is_near).min(axis=(1, 2)) > THINNING_CONFIG.min_central_fraction
        return np.where(is_central[:, None, None], model.constrain_points(centered), thinned)
