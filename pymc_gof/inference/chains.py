"""Initial points for Markov chains, and the base classes of the long-chain engines."""

from dataclasses import dataclass

import numpy as np

from pymc_gof.aliases import Array, DatasetBatch
from pymc_gof.inference.base import (
    Adaptation,
    Batch,
    Engine,
    Refit,
    round_up_to_multiple,
)
from pymc_gof.inference.chain_diagnostics import diagnose_chains
from pymc_gof.model.compiled import CompiledModel


@dataclass(frozen=True)
class McmcConfig:
    """Thresholds shared by the long-chain engines."""

    #: A chain that moves in less than this fraction of its transitions is stuck.
    min_move_rate: float = 0.02
    #: Log densities are compared at about this many draws per chain, to keep that cheap.
    compared_draw_count: int = 64


MCMC_CONFIG = McmcConfig()


def select_initial_points(
    model: CompiledModel, adaptation: Adaptation, batch: Batch, n_chains: int
) -> Array:
    """Start the first chain at the generating draw, and the others at reference points.

    Parameters
    ----------
    model : CompiledModel
        The model to refit.
    adaptation : Adaptation
        Supplies the reference points. One with zero density is replaced by the first chain's.
    batch : Batch
        The datasets and their generating draws.
    n_chains : int
        Chains per dataset.

    Returns
    -------
    ndarray, shape (dataset, chain, coordinate)
        Initial points on the unconstrained scale.
    """
    references = adaptation.reference_points
    first_index = (batch.seeds % len(references)).astype(int)
    spacing = np.arange(n_chains) * len(references) // n_chains
    starts = references[(first_index[:, None] + spacing) % len(references)]
    generating_point = model.unconstrain_draws(batch.start[:, None])
    # A coordinate is infinite if rounding has put the draw on the boundary of its support.
    starts[:, :1] = np.where(np.isinf(generating_point), starts[:, :1], generating_point)
    has_density = np.isfinite(model.evaluate_log_density(starts, batch.data))
    return np.where(has_density[..., None], starts, starts[:, :1])


class McmcEngine(Engine):
    """Base class of the engines that run long Markov chains on each dataset.

    One of them applies to any posterior, so they are the final fallback.

    Attributes
    ----------
    n_chains : int
        Chains per dataset.
    chain_length : int
        Draws per chain after the warm-up: `length`, rounded up to a multiple of `n_error_groups`.
    """

    n_error_groups = 16  # enough batch means for a precise Monte Carlo error

    def __init__(
        self, model: CompiledModel, adaptation: Adaptation, n_chains: int, length: int
    ) -> None:
        self.model, self.adaptation = model, adaptation
        self.n_chains = n_chains
        self.chain_length = round_up_to_multiple(length, self.n_error_groups)
        self.size = self.n_chains * self.chain_length

    def run_chains(self, batch: Batch, starts: Array) -> tuple[Array, Array]:
        """Run the chains of every dataset.

        Parameters
        ----------
        batch : Batch
            The datasets and their seeds.
        starts : ndarray, shape (dataset, chain, coordinate)
            Initial points on the unconstrained scale.

        Returns
        -------
        points : ndarray, shape (dataset, chain, draw, coordinate)
            Draws on the unconstrained scale.
        divergences : ndarray, shape (dataset,)
            The number of divergent transitions.
        """
        raise NotImplementedError

    def refit_batch(self, batch: Batch) -> Refit:
        starts = select_initial_points(self.model, self.adaptation, batch, self.n_chains)
        points, divergences = self.run_chains(batch, starts)
        pooled = points.reshape(len(batch), self.size, -1)
        weights = np.full(pooled.shape[:2], 1 / self.size)
        thinned = points[:, :, :: max(1, self.chain_length // MCMC_CONFIG.compared_draw_count)]
        log_density = self.model.evaluate_log_density(
            thinned.reshape(len(batch), -1, points.shape[-1]), batch.data
        )
        # A discrete posterior may have nearly all of its mass on one state.
        is_discrete = all(free.is_discrete for free in self.model.free)
        failure = diagnose_chains(
            points,
            starts,
            log_density.reshape(len(batch), self.n_chains, -1),
            self.adaptation.scale,
            move_rates=(np.diff(points, axis=2) != 0).any(axis=3).mean(axis=2),
            min_move_rate=0.0 if is_discrete else MCMC_CONFIG.min_move_rate,
            use_r_hat=True,
        )
        return Refit(self.model.constrain_points(pooled), weights, failure, divergences / self.size)


class SerialMcmcEngine(McmcEngine):
    """Base class of the engines whose chains another library runs, one at a time."""

    batch_size = 2  # a larger batch would be no faster, and would leave workers idle

    def run_single_chain(
        self, data: DatasetBatch, start: Array, seed: int
    ) -> tuple[Array, int] | None:
        """Run one chain on one dataset.

        Parameters
        ----------
        data : sequence of ndarray
            The values of each observed variable.
        start : ndarray, shape (coordinate,)
            The initial point on the unconstrained scale.
        seed : int
            The chain's seed.

        Returns
        -------
        tuple of (ndarray, int) or None
            The points, shape (draw, coordinate), and the number of divergences; None on failure.
        """
        raise NotImplementedError

    def run_chains(self, batch: Batch, starts: Array) -> tuple[Array, Array]:
        # A chain that cannot start stays where it is, which counts as a failure.
        points = np.repeat(starts[:, :, None], self.chain_length, axis=2)
        divergences = np.zeros(len(batch))
        for i, seed in enumerate(batch.seeds):
            seeds = np.random.SeedSequence(int(seed)).generate_state(self.n_chains)
            for chain in range(self.n_chains):
                if sampled := self.run_single_chain(
                    batch.get_dataset(i), starts[i, chain], int(seeds[chain])
                ):
                    points[i, chain] = sampled[0]
                    divergences[i] += sampled[1]
        return points, divergences
