"""Short slice-sampling chains that update one coordinate at a time (Neal 2003).

Under a very vague prior, the posterior of a rate changes its width a hundredfold with a single
count, so no one metric suits all the replicates. Slice sampling adapts to the width at each move.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_gof.aliases import Array
from pymc_gof.inference.base import (
    Adaptation,
    Batch,
    Engine,
    Refit,
    round_up_to_multiple,
)
from pymc_gof.inference.chain_diagnostics import diagnose_chains
from pymc_gof.inference.chains import select_initial_points
from pymc_gof.model.compiled import CompiledModel
from pymc_gof.model.gradient import compile_posterior


@dataclass(frozen=True)
class SliceConfig:
    """Settings and thresholds of `SliceEngine`."""

    #: The warm-up has this many sweeps. It can be short, because a chain starts at a posterior
    #: draw.
    warmup_length: int = 20
    #: The initial width of a move's interval, in SDs of the observed posterior. Too wide an
    #: interval costs only a few more proposals; too narrow a one makes the chain mix slowly.
    initial_width_sd: int = 1000
    #: The warm-up adapts each width until a move takes about this many proposals. An interval that
    #: needs a few is wider than the slice, which matters because it is never stepped out.
    target_proposal_count: int = 4
    #: The log of the width changes by this much for each proposal by which a move misses that
    #: target.
    learning_rate: float = 0.15
    #: A coordinate stays where it is after this many proposals, since the uniforms are drawn
    #: beforehand.
    max_proposal_count: int = 32
    #: A slice sampler always moves, so a chain with a lower move rate than this is stuck.
    min_move_rate: float = 0.9


SLICE_CONFIG = SliceConfig()


class SliceEngine(Engine):
    """Two slice-sampling chains per dataset, started at posterior draws.

    One draw is one sweep over the coordinates. `size` counts the draws of both chains.
    """

    name = "slice"
    n_error_groups = 4
    batch_size = 1
    n_chains = 2
    has_short_chains = True

    def __init__(self, model: CompiledModel, adaptation: Adaptation, size: int) -> None:
        self.model, self.adaptation = model, adaptation
        self.size = round_up_to_multiple(size, self.n_error_groups)
        self.chain_length = self.size // self.n_chains

    @property
    def estimated_cost(self) -> float:
        sweeps = self.size + self.n_chains * SLICE_CONFIG.warmup_length
        return sweeps * self.model.n_dims * SLICE_CONFIG.target_proposal_count * self.model.n_terms

    def refit_batch(self, batch: Batch) -> Refit:
        starts = select_initial_points(self.model, self.adaptation, batch, self.n_chains)
        points = self._run_chains(batch, starts)
        pooled = points.reshape(len(batch), self.size, -1)
        log_density = self.model.evaluate_log_density(pooled, batch.data).reshape(points.shape[:3])
        failure = diagnose_chains(
            points,
            starts,
            log_density,
            self.adaptation.scale,
            move_rates=(np.diff(points, axis=2) != 0).mean(axis=(2, 3)),
            min_move_rate=SLICE_CONFIG.min_move_rate,
            use_r_hat=False,
        )
        weights = np.full(pooled.shape[:2], 1 / self.size)
        return Refit(self.model.constrain_points(pooled), weights, failure)

    def _run_chains(self, batch: Batch, starts: Array) -> Array:
        """Return unconstrained draws, shape (dataset, chain, draw, coordinate)."""
        # Chains that cannot be compiled stay where they are, which counts as a failure.
        points = np.repeat(starts[:, :, None], self.chain_length, axis=2)
        posterior = compile_posterior(self.model)
        if posterior is None:
            return points
        loop = posterior.compile_loop(_build_slice_loop)
        for i, arguments in enumerate(posterior.iter_arguments(self.model, batch.data)):
            rng = np.random.default_rng(batch.seeds[i])
            for start, draws in zip(starts[i], points[i], strict=True):
                # A move takes one uniform for its level, one for its interval, and one a proposal.
                uniforms = rng.random(
                    (
                        SLICE_CONFIG.warmup_length + self.chain_length,
                        start.size,
                        2 + SLICE_CONFIG.max_proposal_count,
                    )
                )
                widths = SLICE_CONFIG.initial_width_sd * self.adaptation.scale
                loop(arguments, np.array(start, float), widths, uniforms, draws)
        return points


def _build_slice_loop(
    evaluate_logp: Callable[..., Any], _: Callable[..., Any]
) -> Callable[..., None]:
    # Numba cannot read a dataclass, but compiles these closure variables as constants.
    warmup_length, learning_rate = SLICE_CONFIG.warmup_length, SLICE_CONFIG.learning_rate
    max_proposal_count = SLICE_CONFIG.max_proposal_count
    target_proposal_count = SLICE_CONFIG.target_proposal_count

    def run_chain(
        arguments: Any, point: Array, widths: Array, uniforms: Array, draws: Array
    ) -> None:
        """Fill `draws` with one chain. `point` and `widths` are its state, and are overwritten."""
        log_density = evaluate_logp(point, *arguments)
        for sweep in range(len(uniforms)):
            for i in range(point.size):
                current = point[i]
                slice_level = log_density + math.log1p(-uniforms[sweep, i, 0])
                low = current - widths[i] * uniforms[sweep, i, 1]
                high = low + widths[i]
                # Shrink the interval toward the current value until a proposal lies in the slice.
                for n_proposals in range(1, max_proposal_count + 1):
                    point[i] = low + (high - low) * uniforms[sweep, i, 1 + n_proposals]
                    proposed = evaluate_logp(point, *arguments)
                    if slice_level < proposed < math.inf:
                        log_density = proposed
                        break
                    if point[i] < current:
                        low = point[i]
                    else:
                        high = point[i]
                    point[i] = current

                if sweep < warmup_length:
                    widths[i] *= math.exp(learning_rate * (target_proposal_count - n_proposals))
                else:
                    draws[sweep - warmup_length, i] = point[i]

    return run_chain
