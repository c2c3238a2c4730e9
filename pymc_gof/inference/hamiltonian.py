"""Refit by two short Hamiltonian Monte Carlo (HMC) chains, tuned on the observed posterior."""

from dataclasses import dataclass

import numpy as np

from pymc_gof.inference.base import (
    Adaptation,
    Batch,
    Engine,
    Failure,
    Refit,
    round_up_to_multiple,
)
from pymc_gof.inference.chain_diagnostics import diagnose_chains
from pymc_gof.inference.chains import (
    select_initial_points,
)
from pymc_gof.inference.control_variates import build_control_offsets, compute_control_variates
from pymc_gof.inference.hamiltonian_kernel import HmcTuner, run_hmc_chains


@dataclass(frozen=True)
class HmcConfig:
    """Thresholds, cost model and batch limits of `HmcEngine`."""

    #: The warm-up is this fraction of the chain length, so that bias falls with Monte Carlo error.
    warmup_fraction: float = 0.15
    #: The warm-up has at least this many trajectories. At the highest autocorrelation that the
    #: tuning accepts, 0.7, they leave under a hundredth of the start.
    min_warmup_length: int = 14
    #: A chain that accepts fewer than this fraction of its trajectories is stuck.
    min_accept_rate: float = 0.25
    #: A refit fails if more than this fraction of a chain's trajectories diverge.
    max_divergence_rate: float = 0.2
    #: A trajectory of more steps than this shows that the metric does not fit the posterior.
    long_trajectory_threshold: int = 64
    #: Steps that small should diverge in at most this fraction of the trajectories.
    small_step_max_divergence_rate: float = 0.002
    #: A leapfrog step costs as much as this many terms of a density, plus the model's terms.
    terms_per_step: int = 100
    #: Drawing a momentum, and keeping a draw, cost as much as this many steps.
    steps_per_draw: int = 2
    #: Multiplying by this many elements of the metric costs as much as one more term.
    metric_elements_per_term: int = 30
    #: A batch holds about this many draws, so that their statistics are computed in few calls.
    draws_per_batch: int = 2**11
    #: It holds at most this many coordinates of draws, which bounds its memory.
    coordinates_per_batch: int = 2**21
    #: It holds at most this many datasets, so that all the workers get some.
    max_batch_size: int = 16


HMC_CONFIG = HmcConfig()


class HmcEngine(Engine):
    """HMC with the metric, step size and path length of the observed posterior.

    One chain starts at the draw that generated the replicate, and one at another draw of the
    observed posterior. The warm-up decorrelates them from those starts, and adapts only the step
    size.

    Attributes
    ----------
    tuner : HmcTuner
        Supplies the settings, and is shared by the engines of all sizes.
    chain_length, warmup_length : int
        Trajectories per chain after and during the warm-up.
    """

    name = "hamiltonian"
    n_error_groups = 4
    n_chains = 2
    has_short_chains = True

    def __init__(self, tuner: HmcTuner, adaptation: Adaptation, size: int) -> None:
        self.model, self.tuner, self.adaptation = tuner.model, tuner, adaptation
        self.size = round_up_to_multiple(size, self.n_error_groups)
        self.chain_length = self.size // self.n_chains
        self.warmup_length = max(
            HMC_CONFIG.min_warmup_length, int(HMC_CONFIG.warmup_fraction * self.chain_length)
        )
        draws_per_batch = min(
            HMC_CONFIG.draws_per_batch, HMC_CONFIG.coordinates_per_batch // self.model.n_dims
        )
        self.batch_size = int(np.clip(draws_per_batch // self.size, 1, HMC_CONFIG.max_batch_size))

    @property
    def estimated_cost(self) -> float:
        if (tuning := self.tuner.get_tuning()) is None:
            return np.inf
        step_evaluations = (self.size + self.n_chains * self.warmup_length) * (
            tuning.n_steps + HMC_CONFIG.steps_per_draw
        )
        control_evaluations = self.size * len(
            build_control_offsets(tuning.control_directions, self.size)
        )
        overhead = (
            HMC_CONFIG.terms_per_step
            + tuning.settings.metric.axes.size / HMC_CONFIG.metric_elements_per_term
        )
        return (step_evaluations + control_evaluations) * (self.model.n_terms + overhead)

    def is_unsuitable(self, divergence_rate: float) -> bool:
        """Return whether even long trajectories of small steps diverge.

        The curvature then varies too much for one metric, and NUTS would be very slow on each
        replicate that these chains fail on.
        """
        tuning = self.tuner.get_tuning()
        return bool(
            tuning
            and tuning.n_steps > HMC_CONFIG.long_trajectory_threshold
            and divergence_rate > HMC_CONFIG.small_step_max_divergence_rate
        )

    def refit_batch(self, batch: Batch) -> Refit:
        n_datasets = len(batch)
        starts = select_initial_points(self.model, self.adaptation, batch, self.n_chains)
        weights = np.full((n_datasets, self.size), 1 / self.size)
        if (tuning := self.tuner.get_tuning()) is None:
            draws = np.repeat(batch.start[:, None], self.size, axis=1)
            return Refit(draws, weights, np.full(n_datasets, Failure.STUCK, np.int8))
        offsets = build_control_offsets(tuning.control_directions, self.size)
        rngs = list(map(np.random.default_rng, batch.seeds))
        chains = run_hmc_chains(
            self.model,
            batch.data,
            starts,
            rngs,
            tuning.settings,
            self.warmup_length,
            self.chain_length,
            offsets,
        )
        max_divergences = HMC_CONFIG.max_divergence_rate * self.chain_length
        failure = diagnose_chains(
            chains.points,
            starts,
            chains.log_density,
            self.adaptation.scale,
            move_rates=chains.n_accepted / self.chain_length,
            min_move_rate=HMC_CONFIG.min_accept_rate,
            use_r_hat=False,
            has_diverged=chains.n_divergent.max(axis=1) > max_divergences,
        )
        return Refit(
            self.model.constrain_points(chains.points.reshape(n_datasets, self.size, -1)),
            weights,
            failure,
            np.sum(chains.n_divergent, axis=1) / self.size,
            compute_control_variates(
                chains.log_ratios.reshape(n_datasets, self.size, len(offsets))
            ),
        )
