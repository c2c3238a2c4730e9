"""Select the fastest engine that is accurate enough for a model, its data and its statistics.

The paper leaves open how each posterior is sampled, so the pilot is not part of its algorithm. One
engine after another refits a few replicates, until the test's `AccuracyCriterion` is met. Those
replicates do not enter the p-value.
"""

import functools
from collections import Counter
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import NamedTuple, Protocol

import numpy as np

from pymc_gof.aliases import Array
from pymc_gof.calibration.checkpoint import (
    concatenate_results,
    is_successful,
)
from pymc_gof.calibration.refitter import EnginePlan, Refitter
from pymc_gof.calibration.runner import ReplicateBlock, ReplicateRunner
from pymc_gof.inference.base import (
    Batch,
    Engine,
    is_unrecoverable,
)
from pymc_gof.seeds import RandomStream

# Number of pilot replicates. It gives a standard deviation a relative error of about 1/8.
_PILOT_SIZE = 32
# Number of further replicates where a choice depends on that error, which they halve.
_PILOT_EXTENSION_SIZE = 96
# Engines with long chains refit fewer replicates: they are slow, and estimate their errors.
_LONG_CHAIN_PILOT_SIZE = 16
#: Minimum number of refits from which a standard deviation or an error is estimated.
MIN_PILOT_REFIT_COUNT = 4
# Below this success rate, the retries of an engine without long chains cost more than it saves.
_MIN_SUCCESS_RATE = 0.75
# A short-chain sampler is skipped once it has missed `_MIN_SUCCESS_RATE` at this many lengths.
_MAX_SHORT_CHAIN_ATTEMPTS = 3


class EngineAssessment(NamedTuple):
    """The pilot's result for one engine.

    Attributes
    ----------
    plan : EnginePlan
        How to refit if this engine is selected.
    is_accepted : bool
        Whether the engine is accurate enough, so that no later one is tried.
    """

    plan: EnginePlan
    is_accepted: bool


class AccuracyCriterion(Protocol):
    """The accuracy that a test requires of its refits."""

    def assess_engine(self, pilot: Pilot, index: int) -> EngineAssessment | None:
        """Assess engine `index` by its refits of `pilot`. Return None if it is unusable."""

    def should_try_engine(self, engine: Engine, n_assessed: int) -> bool:
        """Return whether to try `engine`, after `n_assessed` usable engines were not accepted."""


def tune_refitter(
    refitter: Refitter,
    criterion: AccuracyCriterion | None,
    simulate_block: Callable[[ReplicateBlock], Batch],
    runner: ReplicateRunner,
) -> Refitter:
    """Return `refitter` with the plan that a pilot selects, or that the checkpoint stores.

    With different rounding a second pilot could select another engine, and the replicates of a
    resumed run would no longer be treated identically. So a checkpoint stores its plan.

    Parameters
    ----------
    refitter : Refitter
        Holds the candidate engines.
    criterion : AccuracyCriterion or None
        If None, there is no pilot and `refitter` is returned unchanged.
    simulate_block : callable
        Maps a `ReplicateBlock` to a `Batch` of pilot replicates.
    runner : ReplicateRunner
        Supplies the workers, the seed and the checkpoint.

    Returns
    -------
    Refitter
    """
    checkpoint = runner.checkpoint
    if criterion is None:
        return refitter
    if checkpoint and (stored := checkpoint.header.get("plan")):
        return replace(refitter, plan=EnginePlan.from_dict(stored))
    plan = select_engine_plan(Pilot(refitter, simulate_block, runner), criterion)
    if checkpoint:
        checkpoint.record_entries({"plan": asdict(plan)})
    return replace(refitter, plan=plan)


def select_engine_plan(pilot: Pilot, criterion: AccuracyCriterion) -> EnginePlan:
    """Return the plan of the first accepted engine, or else that of the last usable one."""
    plans: list[EnginePlan] = []
    failure_counts = Counter[str]()
    for index, engine in enumerate(pilot.engines):
        if not criterion.should_try_engine(engine, len(plans)):
            break
        if failure_counts[engine.name] >= _MAX_SHORT_CHAIN_ATTEMPTS:
            continue
        if pilot.should_skip_engine(index):
            failure_counts[engine.name] = _MAX_SHORT_CHAIN_ATTEMPTS
            continue
        records = pilot.get_records(index)
        failure_counts[engine.name] += engine.has_short_chains and not pilot.is_reliable(index)
        successful = is_successful(records)
        if successful.sum() < MIN_PILOT_REFIT_COUNT:
            if (successful | is_unrecoverable(records["failure"])).all() or engine.size == 1:
                break
        elif assessment := criterion.assess_engine(pilot, index):
            plans.append(assessment.plan)
            if assessment.is_accepted:
                break
    return plans[-1] if plans else EnginePlan()


class Pilot:
    """A small batch of replicates, which each engine refits on demand.

    Parameters
    ----------
    refitter : Refitter
        Holds the candidate engines. Its plan is not used.
    simulate_block : callable
        Maps a `ReplicateBlock` to a `Batch` of replicates.
    runner : ReplicateRunner
        Supplies the workers, the options and the seed.

    Attributes
    ----------
    engines : list of Engine
        The candidates. The `index` of every method refers to this list.
    batch : Batch
        The pilot replicates.
    get_records : callable
        ``get_records(index, at_center=False)`` returns one engine's records of `batch`, with shape
        (replicate,). They are cached.
    """

    def __init__(
        self,
        refitter: Refitter,
        simulate_block: Callable[[ReplicateBlock], Batch],
        runner: ReplicateRunner,
    ) -> None:
        self.refitter, self._simulate_block, self.runner = refitter, simulate_block, runner
        self.engines, self.batch = refitter.engines, self._simulate_batch(0, _PILOT_SIZE)
        self.get_records = functools.cache(functools.partial(self._refit_batch, self.batch))

    def _simulate_batch(self, block_index: int, size: int) -> Batch:
        return self._simulate_block(
            ReplicateBlock(self.runner.seed, RandomStream.PILOT, block_index, size, size)
        )

    def compute_extended_records(self, index: int) -> Array:
        """Return the records of engine `index` for `batch` and for further replicates."""
        extension = self._refit_batch(self._simulate_batch(1, _PILOT_EXTENSION_SIZE), index)
        return np.concatenate([self.get_records(index), extension])

    @functools.cached_property
    def unfitted_statistics(self) -> Array:
        """The statistics at the generating parameters, with shape (replicate, statistic)."""
        evaluate_at_draws = self.refitter.measurement.evaluate_at_draws
        workers = self.runner.workers
        workers.add_progress_total(len(self.batch))
        batches = self.batch.split_by_size(self.refitter.block_size)
        results = workers.map(lambda batch: (evaluate_at_draws(batch.start, batch.data),), batches)
        return np.concatenate([values for [values] in results])

    def compute_observed_statistics(self, index: int) -> Array:
        """Return the statistics, shape (statistic,), of one refit of the data; NaN if it fails."""
        batch = replace(self.batch[:1], data=self.refitter.model.get_data_batch())
        records = self.refitter.refit_and_measure(index, batch).records
        return np.where(is_successful(records)[0], records["value"][0], np.nan)

    def is_reliable(self, index: int) -> bool:
        """Return whether engine `index` succeeds often enough, ignoring unrecoverable failures."""
        records = self.get_records(index)
        recoverable_count = (~is_unrecoverable(records["failure"])).sum()
        succeeds = is_successful(records).sum() >= _MIN_SUCCESS_RATE * recoverable_count
        return bool(succeeds) or has_long_chains(self.engines[index])

    def should_skip_engine(self, index: int) -> bool:
        """Return whether engine `index` is unsuitable, and another short-chain sampler remains."""
        engine, remaining = self.engines[index], self.engines[index:]
        has_alternative = any(
            other.has_short_chains and other.name != engine.name for other in remaining
        )
        return has_alternative and engine.is_unsuitable(
            self.get_records(index)["divergences"].mean()
        )

    def _refit_batch(self, batch: Batch, index: int, at_center: bool = False) -> Array:
        engine, workers = self.engines[index], self.runner.workers
        batch = batch[:_LONG_CHAIN_PILOT_SIZE] if has_long_chains(engine) else batch
        refit_batch = functools.partial(
            self.refitter.refit_and_measure, index, with_errors=True, at_center=at_center
        )
        workers.begin_phase(f"Trying {engine.name}({engine.size})", len(batch))
        batches = batch.split_by_size(self.refitter.get_block_size(index))
        return concatenate_results(workers.map(refit_batch, batches)).records


def has_long_chains(engine: Engine) -> bool:
    """Return whether `engine` runs full-length Markov chains."""
    return bool(engine.n_chains) and not engine.has_short_chains
