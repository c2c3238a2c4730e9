"""Adaptive importance sampling on quasi-random points, for small continuous models.

Each replicate gets a Student-t proposal from a Laplace approximation, moved to the weighted moments
of a first sample. More robust settings add components where the weights are largest, which finds
other modes and follows curved ridges. The draws that are returned are an independent sample.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from pymc_gof.aliases import Array
from pymc_gof.inference.base import (
    Adaptation,
    Batch,
    Engine,
    Failure,
    Refit,
    compute_effective_size,
    normalize_log_weights,
    select_first_failure,
    take_datasets,
)
from pymc_gof.inference.newton import Objective, maximize_objective
from pymc_gof.inference.proposals import (
    MixtureProposal,
    TruncatedObjective,
    find_poles,
    restrict_to_one_period,
)
from pymc_gof.model.compiled import CompiledModel

# Each use of random points has its own stream, so that the final sample is independent of the rest.
_FINAL_STREAM = 0
_CANDIDATE_STREAM = 6
_SEARCH_STREAM = 7
# Adaptation round r uses the stream with index this * n_components + r.
_ADAPTATION_STREAM_STRIDE = 8


@dataclass(frozen=True)
class ImportanceConfig:
    """Settings and thresholds of `ImportanceEngine`."""

    #: The smallest sample. Sizes are powers of two, at which Sobol points are balanced.
    min_sample_size: int = 128
    #: A batch holds about this many draws, which spreads the cost of each NumPy call.
    draws_per_batch: int = 2**15
    #: Its number of datasets is kept in this range, so that all the workers get some.
    batch_size_range: tuple[int, int] = (2, 125)
    #: Below this effective sample size (ESS), a sample cannot estimate its Monte Carlo error.
    min_ess: int = 40
    #: If its effective size is under this fraction of its draws, the proposal does not fit.
    min_efficiency: float = 1 / 64
    #: A single weight above this suggests that the weights have a heavy tail.
    max_weight: float = 0.1
    #: The Laplace approximation is only an initial guess, so its mode is found to this many
    #: standard errors.
    mode_tolerance: float = 0.5
    #: For the same reason it gets only this many Newton steps.
    mode_max_iterations: int = 8
    #: Adapting stops at this efficiency, the effective size over the draws. Little more can be
    #: gained.
    target_efficiency: float = 0.5
    #: It also stops when a round multiplies the efficiency by less than this: the shape is at its
    #: best.
    min_efficiency_gain: float = 1.3
    #: Below this efficiency it continues regardless, since the estimate of the efficiency is then
    #: noisy.
    low_efficiency_threshold: float = 0.15
    #: A round takes this many draws for each dimension and component, to estimate a covariance.
    adaptation_draws_per_dim: int = 48
    #: There are at most this many rounds. A refit that needs more goes to the next engine.
    max_adaptation_rounds: int = 6
    #: A point is plausible if its log density is within this, plus the dimension, of the highest.
    #: A normal posterior has almost no mass below that.
    plausible_log_margin: int = 8
    #: The search for missed mass widens the proposal by these factors, to look both near and far.
    inflation_factors: tuple[float, ...] = (2.0, 4.0, 8.0, 24.0)
    #: It takes this many points for each component, which is few relative to the sample itself.
    search_points_per_component: int = 32
    #: A new component is placed at the best of this many widened points, which find other modes.
    inflated_candidate_count: int = 128
    #: This many points of the proposal itself are also candidates. They find skew and curved
    #: ridges.
    local_candidate_count: int = 256
    #: A mode is already covered if the proposal's log density there is within this of its
    #: center's.
    covered_log_margin: int = 3
    #: A posterior is tested for being improper this many standard deviations away, beyond any
    #: tail.
    propriety_distance_sd: float = 1e7
    #: It is improper if its log density has fallen there by less than this.
    propriety_min_log_decay: int = 5


IMPORTANCE_CONFIG = ImportanceConfig()


class ImportanceEngine(Engine):
    """Adaptive importance sampling from a Student-t mixture.

    Attributes
    ----------
    size : int
        Draws per dataset, a power of two.
    n_components : int
        Components of the proposal, a power of two.
    """

    name = "importance"
    n_error_groups = 4

    def __init__(
        self, model: CompiledModel, adaptation: Adaptation, size: int, n_components: int = 1
    ) -> None:
        self.model, self.adaptation = model, adaptation
        self.size, self.n_components = size, n_components
        self.batch_size = int(
            np.clip(IMPORTANCE_CONFIG.draws_per_batch // size, *IMPORTANCE_CONFIG.batch_size_range)
        )

    @cached_property
    def _poles(self) -> Array:
        return find_poles(self.model, self.adaptation.reference_points[0])

    def refit_batch(self, batch: Batch) -> Refit:
        def evaluate_log_posterior(rows: Array, points: Array) -> Array:
            return self.model.evaluate_log_density(points, take_datasets(batch.data, rows))

        start = self.model.unconstrain_draws(batch.start[:, None])[:, 0]
        target = TruncatedObjective(
            restrict_to_one_period(self.model, evaluate_log_posterior, start), start, self._poles
        )
        proposal = _build_laplace_proposal(target, start, self.adaptation.dense_root)
        proposal = self._adapt_proposal(target, proposal, batch.seeds)
        while proposal.n_components < self.n_components:
            proposal = self._double_component_count(target, proposal, start, batch.seeds)
            proposal = self._adapt_proposal(target, proposal, batch.seeds)

        points, log_proposal, *_ = proposal.sample_points(batch.seeds, _FINAL_STREAM, self.size)
        log_density = target(np.arange(len(batch)), points)
        log_weights = log_density - log_proposal
        weights = normalize_log_weights(log_weights)
        min_size = max(IMPORTANCE_CONFIG.min_ess, IMPORTANCE_CONFIG.min_efficiency * self.size)
        has_even_weights = (compute_effective_size(weights) > min_size) & (
            weights.max(axis=1) < IMPORTANCE_CONFIG.max_weight
        )
        misses_mass = self._has_missed_mass(target, proposal, start, batch.seeds, log_weights)
        improper = np.zeros(len(batch), bool)
        if (failed_rows := np.flatnonzero(~has_even_weights | misses_mass)).size:
            max_weight_point = points[failed_rows, weights[failed_rows].argmax(axis=1)]
            improper[failed_rows] = self._is_improper(
                target, failed_rows, start[failed_rows], max_weight_point
            )
        failure = select_first_failure(
            (Failure.POLE, target.has_mass_at_cutoff(points, log_density)),
            (Failure.IMPROPER, improper),
            (Failure.UNEVEN_WEIGHTS, ~has_even_weights),
            (Failure.MISSED_MASS, misses_mass),
        )
        return Refit(self.model.constrain_points(points), weights, failure)

    def _is_improper(self, target: Objective, rows: Array, start: Array, toward: Array) -> Array:
        """Return whether the density fails to decay far along an axis, or far beyond `toward`."""
        scale = self.adaptation.scale
        axes = np.concatenate([np.diag(scale), -np.diag(scale)])
        outward_ray = (toward - start) / np.abs((toward - start) / scale).max(axis=1, keepdims=True)
        rays = np.concatenate(
            [outward_ray[:, None], np.broadcast_to(axes, (len(rows), *axes.shape))], 1
        )
        far_points = start[:, None] + IMPORTANCE_CONFIG.propriety_distance_sd * rays
        far_log_density = target(rows, far_points).max(axis=1)
        return (
            far_log_density
            > target(rows, start[:, None])[:, 0] - IMPORTANCE_CONFIG.propriety_min_log_decay
        )

    def _adapt_proposal(
        self, target: Objective, proposal: MixtureProposal, seeds: Array
    ) -> MixtureProposal:
        """Match moments until the sampling efficiency reaches its target or stops improving."""
        n_components, d = proposal.centers.shape[1:]
        size = min(
            self.size,
            n_components * round_up_sample_size(IMPORTANCE_CONFIG.adaptation_draws_per_dim * d),
        )
        centers, scale_roots = proposal.centers.copy(), proposal.scale_roots.copy()
        active, previous_efficiency = np.arange(len(seeds)), np.zeros(len(seeds))
        for round_number in range(1, IMPORTANCE_CONFIG.max_adaptation_rounds + 1):
            current = MixtureProposal(centers[active], scale_roots[active])
            stream = _ADAPTATION_STREAM_STRIDE * n_components + round_number
            sample = current.sample_points(seeds[active], stream, size)
            log_weights = target(active, sample.points) - sample.log_proposal
            matched = current.match_moments(sample, log_weights)
            centers[active], scale_roots[active] = matched.centers, matched.scale_roots
            efficiency = compute_effective_size(normalize_log_weights(log_weights)) / size
            improving = efficiency > IMPORTANCE_CONFIG.min_efficiency_gain * previous_efficiency
            should_continue = (efficiency < IMPORTANCE_CONFIG.target_efficiency) & (
                improving | (efficiency < IMPORTANCE_CONFIG.low_efficiency_threshold)
            )
            active, previous_efficiency = active[should_continue], efficiency[should_continue]
            if not active.size:
                break
        return MixtureProposal(centers, scale_roots)

    def _build_search_points(
        self, proposal: MixtureProposal, start: Array, seeds: Array, size: int
    ) -> Array:
        """Return points at which to seek missed mass, shape (dataset, point, coordinate)."""
        center = proposal.centers[:, :1]
        local_points = proposal.sample_points(seeds, _SEARCH_STREAM, size).points
        factors = IMPORTANCE_CONFIG.inflation_factors
        inflated_points = (
            center + (local_points - center) * np.repeat(factors, size // len(factors))[:, None]
        )
        references = self.adaptation.reference_points
        references = np.broadcast_to(references, (len(start), *references.shape))
        return np.concatenate([start[:, None], references, inflated_points], axis=1)

    def _has_missed_mass(
        self,
        target: Objective,
        proposal: MixtureProposal,
        start: Array,
        seeds: Array,
        log_weights: Array,
    ) -> Array:
        """Return whether some plausible point is proposed too seldom for any draw to be near it."""
        size = IMPORTANCE_CONFIG.search_points_per_component * self.n_components
        points = self._build_search_points(proposal, start, seeds, size)
        log_density = target(np.arange(len(start)), points)
        log_total_weight = special.logsumexp(log_weights, axis=1, keepdims=True)
        # A single draw at such a point would weigh over 1/e of the whole sample.
        is_unreached = log_density - proposal.compute_log_density(points) > log_total_weight - 1
        # The mean weight times the proposal's density estimates the posterior's, at the center.
        center_log_density = (
            log_total_weight - np.log(self.size) + proposal.compute_center_log_density()
        )
        is_plausible = (
            log_density
            > center_log_density - IMPORTANCE_CONFIG.plausible_log_margin - start.shape[1]
        )
        return (is_unreached & is_plausible).any(axis=1)

    def _double_component_count(
        self, target: Objective, proposal: MixtureProposal, start: Array, seeds: Array
    ) -> MixtureProposal:
        """Place each new component at the plausible point whose importance weight is largest."""
        rows = np.arange(len(start))
        inflated_points = self._build_search_points(
            proposal, start, seeds, IMPORTANCE_CONFIG.inflated_candidate_count
        )
        local_points = proposal.sample_points(
            seeds, _CANDIDATE_STREAM, IMPORTANCE_CONFIG.local_candidate_count
        ).points
        points = np.concatenate([inflated_points, local_points], axis=1)
        log_density = target(rows, points)
        min_log_density = (
            log_density.max(axis=1, keepdims=True)
            - IMPORTANCE_CONFIG.plausible_log_margin
            - start.shape[1]
        )
        log_density = np.where(log_density < min_log_density, -np.inf, log_density)
        for _ in range(proposal.n_components):
            log_weights = np.nan_to_num(
                log_density - proposal.compute_log_density(points), nan=-np.inf
            )
            max_weight_point = points[rows, log_weights.argmax(axis=1)]
            laplace = _build_laplace_proposal(target, max_weight_point, proposal.scale_roots[:, 0])
            # If the search only leads back to a known mode, the mass is missed on that mode's side.
            log_ratio = (
                proposal.compute_log_density(laplace.centers)
                - proposal.compute_center_log_density()
            )
            is_covered = log_ratio[..., None] > -IMPORTANCE_CONFIG.covered_log_margin
            centers = np.where(is_covered, max_weight_point[:, None], laplace.centers)
            proposal = proposal.append_components(MixtureProposal(centers, laplace.scale_roots))
        return proposal


def round_up_sample_size(min_draws: int) -> int:
    """Return the smallest valid sample size, a power of two, with at least `min_draws` draws."""
    return max(IMPORTANCE_CONFIG.min_sample_size, 2 ** math.ceil(math.log2(min_draws)))


def _build_laplace_proposal(target: Objective, start: Array, scale_root: Array) -> MixtureProposal:
    """Build one component from the Laplace approximation, or else from `start` and `scale_root`."""
    mode = maximize_objective(
        target,
        start,
        scale_root,
        IMPORTANCE_CONFIG.mode_tolerance,
        IMPORTANCE_CONFIG.mode_max_iterations,
    )
    centers = np.where(mode.converged[:, None], mode.point, start)
    scale_roots = np.where(mode.converged[:, None, None], mode.basis, scale_root)
    return MixtureProposal(centers[:, None], scale_roots[:, None])
