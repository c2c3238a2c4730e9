"""Compute replicates block by block until a run ends, and save them to its checkpoint."""

import contextlib
import math
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pymc_gof.aliases import Array
from pymc_gof.calibration.checkpoint import Checkpoint, RefitResults, concatenate_results
from pymc_gof.calibration.stopping import SequentialRule, StopDecision
from pymc_gof.calibration.workers import WorkerPool
from pymc_gof.inference.base import Engine, describe_error
from pymc_gof.options import Options
from pymc_gof.results.schema import StopReason
from pymc_gof.seeds import RandomStream, create_stream_rng

# Relative tolerance to which a checkpoint's statistics must be reproduced. Freshly compiled and
# cached code differ by about a hundredth of it.
_RESUME_RTOL = 1e-4
# Rounding can change the path of a Markov chain, or rotate the axes of an isotropic proposal. So
# refits may differ by this many Monte Carlo standard errors.
_RESUME_TOLERANCE_SE = 6
# A chain's error estimate is imprecise, so fewer MCMC refits than this cannot show a mismatch.
_MIN_MCMC_REPLICATE_COUNT = 4
# A checkpoint without probe draws is verified by recomputing at least this many replicates.
_MIN_RECOMPUTED_COUNT = 16
# Two engines may differ by this fraction of the null distribution's SD, beyond their stated errors.
_ENGINE_TOLERANCE_SD = 0.1


@dataclass(frozen=True)
class ReplicateBlock:
    """A block of consecutive replicates.

    Each block has its own generator, so any worker may compute any block, in any order, with the
    same result.

    Attributes
    ----------
    seed : int
        The seed of the run.
    stream : RandomStream
        The random stream, which separates the pilot from the replicates.
    index : int
        The index of the block within the run.
    size : int
        The number of replicates that are simulated.
    count : int
        The number of leading replicates that are used.
    """

    seed: int
    stream: RandomStream
    index: int
    size: int
    count: int

    @property
    def replicate_indices(self) -> Array:
        """The indices of the replicates within the run, with shape (size,)."""
        return self.index * self.size + np.arange(self.size)

    def count_among_first(self, count: int) -> int:
        """Return how many of the run's first `count` replicates lie in this block or later."""
        return max(0, count - self.index * self.size)

    def create_rng(self) -> np.random.Generator:
        """Return a new generator, determined by `seed`, `stream` and `index`."""
        return create_stream_rng(self.seed, self.stream, self.index)


class RefitterLike(Protocol):
    """The part of the interface of `Refitter` that a `ReplicateRunner` uses."""

    @property
    def block_size(self) -> int:
        """The number of replicates that are computed at once."""

    @property
    def engines(self) -> Sequence[Engine]:
        """The engines that the records index."""

    def get_block_size(self, index: int) -> int:
        """Return the number of data sets that engine `index` refits at once."""

    def is_from_mcmc(self, records: Array) -> Array:
        """Return a mask, shape (dataset,), of the `records` that come from Markov chains."""


@dataclass(frozen=True)
class ReplicateRunner:
    """The workers, options, seed and checkpoint of one calibration run.

    Attributes
    ----------
    workers : WorkerPool
    options : Options
    seed : int
    checkpoint : Checkpoint, optional
    """

    workers: WorkerPool
    options: Options
    seed: int
    checkpoint: Checkpoint | None = None

    def collect_replicates(
        self,
        compute_block: Callable[[ReplicateBlock], RefitResults],
        refitter: RefitterLike,
        get_observed_and_null: Callable[[Array], tuple[Array, Array]],
        rule: SequentialRule,
    ) -> tuple[RefitResults, StopDecision]:
        """Compute replicates until there are ``n_replicates``, or the run is stopped.

        After Ctrl-C or a broken executor the finished replicates are returned, if there are any.

        Parameters
        ----------
        compute_block : callable
            Maps a `ReplicateBlock` to its `RefitResults`. It runs on the workers.
        refitter : RefitterLike
            Determines the block size.
        get_observed_and_null : callable
            Maps the records so far to the arguments of ``rule.find_stop``.
        rule : SequentialRule
            May end the run early.

        Returns
        -------
        replicates : RefitResults
            The replicates in order, including those from the checkpoint.
        stop : StopDecision
            When and why the run ended.
        """
        self.workers.begin_phase("Refitting replicates")
        total, checkpoint = self.options.n_replicates, self.checkpoint
        size = self._get_block_size(refitter)
        completed = self._resume_replicates(compute_block, refitter, size)
        resumed_count = sum(len(result.records) for result in completed)

        def find_stop() -> StopDecision | None:
            if not rule.is_active or not completed:
                return None
            completed[:] = [concatenate_results(completed)]
            return rule.find_stop(*get_observed_and_null(completed[0].records[:total]))

        stop = find_stop()
        first_block, skip_count = divmod(resumed_count, size)
        indices = (
            range(first_block, math.ceil(total / size))
            if resumed_count < total and not stop
            else ()
        )
        blocks = (
            self._build_block(index, size, min(size, total - index * size)) for index in indices
        )
        try:
            with contextlib.closing(self.workers.map(compute_block, blocks)) as results:
                for result in results:
                    completed.append(result.drop_first(skip_count))
                    skip_count = 0
                    if checkpoint and checkpoint.is_write_due:
                        checkpoint.write_replicates(concatenate_results(completed))
                    if stop := find_stop():
                        break
        except (KeyboardInterrupt, BrokenExecutor) as error:
            if not completed:
                raise
            error_text = describe_error(error) if isinstance(error, BrokenExecutor) else ""
            count = sum(len(result.records) for result in completed)
            stop = StopDecision(count, StopReason.INTERRUPTED, error_text=error_text)
        stop = stop or StopDecision(total, StopReason.COMPLETED)
        replicates = concatenate_results(completed)
        if checkpoint:
            checkpoint.write_replicates(replicates)
        return replicates.take_first(stop.replicate_count), stop

    def _build_block(self, index: int, size: int, count: int) -> ReplicateBlock:
        return ReplicateBlock(self.seed, RandomStream.REPLICATES, index, size, count)

    def _get_block_size(self, refitter: RefitterLike) -> int:
        """Return the block size. It determines the data sets, so a checkpoint stores it."""
        size, checkpoint = refitter.block_size, self.checkpoint
        if checkpoint is None:
            return size
        if checkpoint.replicates is not None:
            first_engine = int(checkpoint.replicates.records["engine"].min())
            if first_engine < len(refitter.engines):
                size = refitter.get_block_size(first_engine)
        return checkpoint.header.setdefault("block size", size)

    def _resume_replicates(
        self,
        compute_block: Callable[[ReplicateBlock], RefitResults],
        refitter: RefitterLike,
        size: int,
    ) -> list[RefitResults]:
        """Return the checkpoint's replicates, after reproducing the first of them."""
        checkpoint = self.checkpoint
        if checkpoint is None or checkpoint.replicates is None:
            return []
        stored = checkpoint.replicates
        expected = stored.records[
            : max(size, 0 if checkpoint.has_probes else _MIN_RECOMPUTED_COUNT)
        ]
        self.workers.add_progress_total(len(expected) - len(stored.records))
        blocks = (
            self._build_block(start // size, size, min(size, len(expected) - start))
            for start in range(0, len(expected), size)
        )
        actual, curves = concatenate_results(self.workers.map(compute_block, blocks))
        has_same_layout = (
            actual.dtype == expected.dtype and curves.shape[1:] == stored.curves.shape[1:]
        )
        if has_same_layout and not _has_record_mismatch(
            actual, expected, refitter.is_from_mcmc(actual), checkpoint.has_probes
        ):
            return [stored]
        self.workers.add_progress_total(len(stored.records))
        raise checkpoint.make_statistics_error(
            "model, statistic or estimate: its first replicates come out differently now, as they "
            "also may with other versions of NumPy or SciPy"
        )


def _has_record_mismatch(actual: Array, expected: Array, is_mcmc: Array, has_probes: bool) -> bool:
    """Return whether two record arrays of the same replicates come from different runs."""
    values = expected["value"]
    magnitudes = np.where(np.isfinite(values), np.abs(values), 0)
    rounding_error = _RESUME_RTOL * (magnitudes + np.median(magnitudes, axis=0))
    errors = np.nan_to_num(np.hypot(actual["error"], expected["error"]))
    # An error from only two groups of draws can be far too small, so their median is a floor.
    tolerance = rounding_error + _RESUME_TOLERANCE_SE * np.maximum(
        errors, np.median(errors, axis=0)
    )
    null_std = np.nan_to_num(values, posinf=0, neginf=0).std(axis=0)
    tolerance += _ENGINE_TOLERANCE_SD * np.outer(actual["engine"] != expected["engine"], null_std)
    differs = ~np.isclose(actual["value"], values, 0, tolerance, equal_nan=True)
    if not has_probes:  # Nothing else verifies the statistics.
        return bool(differs.any())
    # Rounding may send a single refit to another engine, whereas another run changes most refits.
    # A refit with many draws and no error estimate, as in a check, is uninformative.
    has_no_error = (actual["ess"] > 1) & ~errors.any(axis=1)
    differs[has_no_error | (is_mcmc & (len(expected) < _MIN_MCMC_REPLICATE_COUNT))] = False
    return bool((differs.mean(axis=0) > 0.5).any())
