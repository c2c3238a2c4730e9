"""Refit data sets and compute their statistics, with a more robust engine if the fast one fails.

The error of a refit's statistic is measured against the SD of the null distribution. The observed
data are refitted in the same way as the replicates.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from pymc_gof.aliases import Array, DatasetBatch
from pymc_gof.calibration.checkpoint import (
    RefitResults,
    build_record_dtype,
    concatenate_results,
    is_successful,
)
from pymc_gof.calibration.runner import ReplicateRunner
from pymc_gof.exceptions import Refusal
from pymc_gof.inference.base import (
    Batch,
    Engine,
    Failure,
    NoRefitEngine,
    Refit,
    collect_error_texts,
    compute_effective_size,
    find_first_error_text,
    is_unrecoverable,
)
from pymc_gof.inference.posterior import build_fit_refusal, build_observed_batch
from pymc_gof.model.compiled import CompiledModel
from pymc_gof.seeds import RandomStream, create_stream_rng

# An error matters less far from the null's center. It is compared with the null SD plus this
# fraction of the distance from the center.
_TAIL_ERROR_SLOPE = 0.25
# A bias counts as exceeding a bound if it does so by this many standard errors.
_BIAS_THRESHOLD_SE = 2.5
# These quantiles of a normal distribution are two standard deviations apart.
_ONE_SD_QUANTILES = (0.16, 0.84)
# The robust SD is at most 1.3 times the SD that those quantiles imply, which allows for skewness.
_MAX_STD_PER_RANGE = 0.65
# A distance from the center beyond this many SDs is not due to Monte Carlo error.
_SHRINKAGE_LIMIT_SD = 2.5

# A block of data sets holds at most this many values, which bounds its memory.
_MAX_VALUES_PER_BLOCK = 2**16
# A refit is retried with the next engine if its error exceeds this fraction of the null SD, which a
# typical refit seldom does.
_RETRY_THRESHOLD_SD = 0.45
# Where the pilot accepted more Monte Carlo error, the error must also be this many times that.
_RETRY_MC_ERROR_FACTOR = 3.5
# Short chains that fail are doubled at most this often, before another sampler is tried.
_MAX_CHAIN_DOUBLINGS = 2
# A draw with less weight than this is ignored.
_MIN_DRAW_WEIGHT = 1e-10

# At most this many repeats go to a worker at once, so that all the workers get some.
_MAX_REPEATS_PER_TASK = 64


@dataclass(frozen=True)
class RefitAccuracy:
    """The error of one refit's statistics, on the scale of each statistic.

    Attributes
    ----------
    noise, bias, bias_error : ndarray, shape (statistic,)
        The Monte Carlo standard error, the bias, and the standard error of that bias.
    """

    noise: Array
    bias: Array
    bias_error: Array

    def is_within(self, max_mc_error: Array | float, max_bias: Array | float) -> Array:
        """Return a mask, shape (statistic,), of the statistics that meet both bounds."""
        return (self.noise <= max_mc_error) & (
            np.abs(self.bias) - _BIAS_THRESHOLD_SE * self.bias_error <= max_bias
        )


@dataclass(frozen=True)
class EnginePlan:
    """The pilot's choice of an engine, and its estimates. A checkpoint stores the field names.

    Attributes
    ----------
    engine : int
        The index of the engine to start with.
    centre, spread : ndarray, shape (statistic,), or float
        The approximate location and SD of each null distribution.
    error_ratio : ndarray, shape (statistic,), or float
        The engine's measured error divided by its estimate, which ignores its control variates.
    absorbed : tuple of int
        The indices of the statistics that have almost no variance after the fit.
    accuracy : RefitAccuracy, optional
        The engine's accuracy, if it was measured against a finer engine.
    noise : ndarray, shape (statistic,), or float
        The Monte Carlo error of a refit as a fraction of `spread`, where it exceeds the pilot's
        target; zero elsewhere.
    offset : ndarray, shape (statistic,), optional
        Each statistic's posterior mean minus its value at the posterior's center. It is set if that
        is nearly constant over replicates, so that one point can replace the draws.
    """

    engine: int = 0
    centre: Array | float = 0.0
    spread: Array | float = np.inf
    error_ratio: Array | float = 1.0
    absorbed: tuple[int, ...] = ()
    accuracy: RefitAccuracy | None = None
    noise: Array | float = 0.0
    offset: Array | None = None

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> EnginePlan:
        """Return the plan from its JSON `fields`, in which arrays are lists."""

        def convert_lists(mapping: Mapping[str, Any]) -> dict[str, Any]:
            return {
                key: np.array(value) if isinstance(value, list) else value
                for key, value in mapping.items()
            }

        accuracy = fields["accuracy"] and RefitAccuracy(**convert_lists(fields["accuracy"]))
        return replace(
            cls(**convert_lists(fields)), absorbed=tuple(fields["absorbed"]), accuracy=accuracy
        )

    def compute_shrinkage(self, values: Array) -> Array:
        """Return the amounts to subtract from statistics to correct for their Monte Carlo error.

        That error widens the null distribution, but not the observed statistic, which is a mean of
        many refits. So the replicates are shrunk toward their center until their SD is correct.

        Parameters
        ----------
        values : ndarray, shape (..., statistic)

        Returns
        -------
        ndarray, shape (..., statistic)
        """
        limit = _SHRINKAGE_LIMIT_SD * self.spread
        deviations = np.clip(np.nan_to_num(values - self.centre), -limit, limit)
        return (1 - 1 / np.hypot(1, self.noise)) * deviations

    def compute_error_scale(self, values: Array) -> Array:
        """Return the scale for the errors of `values` (..., statistic). It grows in the tails."""
        return self.spread + _TAIL_ERROR_SLOPE * np.abs(values - self.centre)

    def pool_errors(self, values: Array, errors: Array, biases: Array) -> RefitAccuracy:
        """Pool the errors and the biases of single refits, discounting those far out in a tail.

        Parameters
        ----------
        values, errors, biases : ndarray, shape (dataset, statistic)

        Returns
        -------
        RefitAccuracy
        """
        discount = np.nan_to_num(self.spread / self.compute_error_scale(values), nan=1.0)
        errors, biases = np.nan_to_num(errors * discount), np.nan_to_num(biases * discount)
        noise = np.sqrt(np.square(errors).mean(axis=0))
        return RefitAccuracy(noise, biases.mean(axis=0), biases.std(axis=0) / np.sqrt(len(values)))


class RefitDraws(NamedTuple):
    """The refits of a batch, prepared for the evaluation of statistics.

    Attributes
    ----------
    refit : Refit
        The engine's output.
    draws : ndarray, shape (dataset, draw, coordinate)
        The draws, of which any negligible or non-finite ones are replaced.
    weights : ndarray, shape (dataset, draw)
        The normalized weights.
    """

    refit: Refit
    draws: Array
    weights: Array

    def collapse_to_center(self, model: CompiledModel) -> RefitDraws:
        """Replace the draws of each data set with their mean on the unconstrained scale."""
        center = self.weights[:, None] @ model.unconstrain_draws(self.draws)
        return RefitDraws(self.refit, model.constrain_points(center), np.ones((len(center), 1)))


class MeasuredStatistics(NamedTuple):
    """The measurements on a batch of refits. `build_record_dtype` defines the quantities.

    Attributes
    ----------
    values : ndarray, shape (dataset, statistic)
    curves : ndarray, shape (dataset, column)
    mc_errors, drifts, realized : ndarray, shape (dataset, statistic), or float
    estimates : ndarray, shape (dataset, dimension), optional
    """

    values: Array
    curves: Array
    mc_errors: Array | float = 0.0
    drifts: Array | float = 0.0
    realized: Array | float = 0.0
    estimates: Array | None = None


class Measurement(Protocol):
    """Computes a test's statistics from each data set and its fit."""

    def evaluate_at_draws(self, draws: Array, data: DatasetBatch) -> Array:
        """Return the statistics of each data set under one draw, without a refit.

        Parameters
        ----------
        draws : ndarray, shape (dataset, coordinate)
        data : DatasetBatch

        Returns
        -------
        ndarray, shape (dataset, statistic)
        """

    def measure_refits(
        self, engine: Engine, fitted: RefitDraws, batch: Batch, with_curves: bool, with_errors: bool
    ) -> MeasuredStatistics:
        """Return the statistics of each data set under its refit.

        Parameters
        ----------
        engine : Engine
            The engine that produced `fitted`.
        fitted : RefitDraws
            The refits of `batch`.
        batch : Batch
        with_curves, with_errors : bool
            If False, the curves or the Monte Carlo errors may be skipped.

        Returns
        -------
        MeasuredStatistics
        """


@dataclass(frozen=True)
class Refitter:
    """Maps data sets to their statistics.

    Attributes
    ----------
    model : CompiledModel
    measurement : Measurement
        Computes the statistics from each refit.
    engines : list of Engine
        Ordered from the fastest to the most robust.
    plan : EnginePlan
        Selects the engine to start with.
    """

    model: CompiledModel
    measurement: Measurement
    engines: list[Engine]
    plan: EnginePlan = field(default_factory=EnginePlan)

    @property
    def engine(self) -> Engine:
        """The engine that is tried first."""
        return self.engines[self.plan.engine]

    @property
    def engine_labels(self) -> list[tuple[str, int]]:
        """The name and the size of each engine."""
        return [(engine.name, engine.size) for engine in self.engines]

    @property
    def has_refits(self) -> bool:
        """Whether each replicate is refitted."""
        return not isinstance(self.engines[0], NoRefitEngine)

    @property
    def block_size(self) -> int:
        return self.get_block_size(self.plan.engine)

    def get_block_size(self, index: int) -> int:
        """Return the number of data sets that engine `index` refits at once."""
        max_dataset_count = _MAX_VALUES_PER_BLOCK // self.model.n_observations
        return int(np.clip(max_dataset_count, 1, self.engines[index].batch_size))

    def is_from_mcmc(self, records: Array) -> Array:
        """Return a mask, shape (dataset,), of the `records` that come from Markov chains."""
        return np.array([engine.n_chains > 0 for engine in self.engines])[records["engine"]]

    def compute_mean_statistics(self, batch: Batch, n_curves: int = 0) -> RefitResults:
        """Refit `batch` according to the plan, and retry failed or imprecise refits.

        Parameters
        ----------
        batch : Batch
            Any number of data sets.
        n_curves : int
            The number of leading data sets whose curves are computed.

        Returns
        -------
        RefitResults
            The statistics and curves of a failed refit are NaN.
        """
        size = self.block_size
        return concatenate_results(
            self._refit_block(block, max(0, n_curves - index * size))
            for index, block in enumerate(batch.split_by_size(size))
        )

    def _refit_block(self, batch: Batch, n_curves: int) -> RefitResults:
        """Refit one block, and retry each failed or imprecise refit with the fallback engines."""
        plan = self.plan

        def refit_with_engine(index: int, batch: Batch) -> RefitResults:
            if plan.offset is not None and index == plan.engine and not n_curves:
                result = self.refit_and_measure(index, batch, at_center=True)
                result.records["value"] += plan.offset
                return result
            result = self.refit_and_measure(index, batch, with_curves=n_curves > 0)
            if not self.engines[index].n_chains:
                result.records["error"] *= plan.error_ratio
            return result

        records, curves = refit_with_engine(plan.engine, batch)
        for index in self._list_fallback_engines():
            bound = np.maximum(
                _RETRY_THRESHOLD_SD, _RETRY_MC_ERROR_FACTOR * plan.noise
            ) * plan.compute_error_scale(records["value"])
            is_imprecise = (records["error"] > bound).any(axis=1)
            needs_retry = (is_imprecise | ~is_successful(records)) & ~is_unrecoverable(
                records["failure"]
            )
            if not needs_retry.any():
                break
            rows, size = np.flatnonzero(needs_retry), self.get_block_size(index)
            for first in range(0, rows.size, size):
                retried_rows = rows[first : first + size]
                records[retried_rows], curves[retried_rows] = refit_with_engine(
                    index, batch[retried_rows]
                )
        bound = np.maximum(1, 2 * _RETRY_MC_ERROR_FACTOR * plan.noise) * plan.compute_error_scale(
            records["value"]
        )
        is_too_imprecise = (records["error"] > bound).any(axis=1)
        records["failure"][is_successful(records) & is_too_imprecise] = Failure.NOISY
        failed = ~is_successful(records)
        records["value"][failed], curves[failed] = np.nan, np.nan
        return RefitResults(records, curves[:n_curves])

    def _list_fallback_engines(self) -> list[int]:
        """Return the indices of the engines to try in turn after that of the plan."""
        later = range(self.plan.engine + 1, len(self.engines))
        short_chains = [index for index in later if self.engines[index].has_short_chains]
        # Only the pilot may switch to a second short-chain sampler: only it can detect a bias.
        first_sampler = next(
            (engine for engine in self.engines[self.plan.engine :] if engine.has_short_chains), None
        )
        same_sampler = [
            i for i in short_chains if first_sampler and self.engines[i].name == first_sampler.name
        ]
        return [
            i for i in later if i in same_sampler[:_MAX_CHAIN_DOUBLINGS] or i not in short_chains
        ]

    def refit_and_measure(
        self,
        index: int,
        batch: Batch,
        with_curves: bool = False,
        with_errors: bool = False,
        at_center: bool = False,
    ) -> RefitResults:
        """Refit `batch` with one engine, without retries, and compute the statistics.

        Parameters
        ----------
        index : int
            The index of the engine.
        batch : Batch
        with_curves, with_errors : bool
            As in `Measurement.measure_refits`.
        at_center : bool
            Whether to evaluate the statistics only at the center of the draws.

        Returns
        -------
        RefitResults
        """
        with collect_error_texts() as error_texts:
            engine, fitted = self.engines[index], self.compute_refit_draws(index, batch)
            evaluated = fitted
            if at_center:
                engine, evaluated = NoRefitEngine(), fitted.collapse_to_center(self.model)
            measured = self.measurement.measure_refits(
                engine, evaluated, batch, with_curves, with_errors
            )
        n_estimates = 0 if measured.estimates is None else measured.estimates.shape[1]
        records = np.zeros(len(batch), build_record_dtype(measured.values.shape[1], n_estimates))
        records["value"], records["realised"] = measured.values, measured.realized
        records["error"], records["drift"] = measured.mc_errors, measured.drifts
        if n_estimates:
            records["estimate"] = measured.estimates
        records["ess"] = compute_effective_size(fitted.weights)
        records["divergences"] = fitted.refit.divergence_rate
        is_undefined = fitted.refit.ok & np.isnan(measured.values).any(axis=1)
        records["failure"] = np.where(is_undefined, Failure.NAN_STATISTIC, fitted.refit.failure)
        records["engine"] = index
        if error_texts:
            records["error_text"][~is_successful(records)] = error_texts[0].encode()
        return RefitResults(records, measured.curves)

    def compute_refit_draws(self, index: int, batch: Batch) -> RefitDraws:
        """Refit `batch` with engine `index`, and return the draws without any statistics."""
        refit = self.engines[index].refit_batch(batch)
        # Ignored draws may be extreme, so the draw with the largest weight replaces them.
        is_ignored = ~(refit.weights > _MIN_DRAW_WEIGHT) | ~np.isfinite(refit.draws).all(axis=2)
        if not is_ignored.any():
            return RefitDraws(
                refit, refit.draws, refit.weights / refit.weights.sum(1, keepdims=True)
            )
        weights = np.where(is_ignored, 0.0, refit.weights)
        weights[~weights.any(axis=1), 0] = 1.0
        max_weight_draw = refit.draws[np.arange(len(batch)), weights.argmax(axis=1)]
        substitute = np.where(is_ignored.all(axis=1, keepdims=True), batch.start, max_weight_draw)
        draws = np.where(is_ignored[..., None], substitute[:, None], refit.draws)
        return RefitDraws(refit, draws, weights / weights.sum(axis=1, keepdims=True))


class ObservedRefits(NamedTuple):
    """The successful refits of the observed data.

    Attributes
    ----------
    records : ndarray, shape (repeat,)
    curves : ndarray, shape (repeat, column)
    batch : Batch
        The starting points and seeds that reproduce the refits.
    """

    records: Array
    curves: Array
    batch: Batch


def refit_observed_data(
    refitter: Refitter, starts: Array, n_repeats: int, runner: ReplicateRunner
) -> ObservedRefits:
    """Refit the observed data repeatedly, exactly as a replicate is refitted.

    Parameters
    ----------
    refitter : Refitter
    starts : ndarray, shape (draw, coordinate)
        The starting points, which are used cyclically.
    n_repeats : int
        The number of refits.
    runner : ReplicateRunner
        Supplies the workers and the seed.

    Returns
    -------
    ObservedRefits

    Raises
    ------
    Refusal
        If more than half of the refits fail, or give a NaN statistic.
    """
    starts = starts[np.arange(n_repeats) % len(starts)]
    batch = build_observed_batch(
        refitter.model, starts, create_stream_rng(runner.seed, RandomStream.OBSERVED)
    )
    size = min(refitter.block_size, _MAX_REPEATS_PER_TASK)
    runner.workers.begin_phase("Refitting the data", n_repeats)
    blocks = batch.split_by_size(size)
    records, curves = concatenate_results(
        runner.workers.map(lambda block: refitter.compute_mean_statistics(block, size), blocks)
    )

    if np.mean(records["failure"] == Failure.NAN_STATISTIC) > 0.5:
        raise Refusal("The statistic is NaN for the observed data. It must return a number.")
    successful = is_successful(records)
    if successful.mean() < 0.5:
        raise build_fit_refusal(refitter.model, records["failure"], find_first_error_text(records))
    return ObservedRefits(
        records[successful], curves[successful], batch[np.flatnonzero(successful)]
    )


def recompute_observed_draws(
    refitter: Refitter, observed: ObservedRefits, first: Batch | None = None
) -> RefitDraws:
    """Return the draws of one fit to the data, for residuals and plots. Records hold no draws.

    Parameters
    ----------
    refitter : Refitter
    observed : ObservedRefits
        These refits are repeated in turn until one succeeds.
    first : Batch, optional
        One data set to try before them.

    Returns
    -------
    RefitDraws
        The draws of a single data set.

    Raises
    ------
    Refusal
        If every attempt fails.
    """
    engines = observed.records["engine"]
    attempts = [] if first is None else [(engines[0], first)]
    attempts += [(engine, observed.batch[i : i + 1]) for i, engine in enumerate(engines)]
    with collect_error_texts() as error_texts:
        for engine, batch in attempts:
            fitted = refitter.compute_refit_draws(int(engine), batch)
            if fitted.refit.ok[0]:
                return fitted
    raise build_fit_refusal(refitter.model, fitted.refit.failure, *error_texts[:1])


def compute_error_and_drift(
    means: Array, weights: Array, engine: Engine
) -> tuple[Array, Array | float]:
    """Return the batch-means standard error of a weighted mean, and its drift.

    Parameters
    ----------
    means : ndarray, shape (dataset, group, statistic)
        The mean within each group of draws.
    weights : ndarray, shape (dataset, group)
        The normalized weight of each group.
    engine : Engine
        Supplies the numbers of groups and of chains.

    Returns
    -------
    error : ndarray, shape (dataset, statistic)
    drift : ndarray, shape (dataset, statistic), or float
        The mean minus that of the chains' second halves; 0.0 for an engine without chains.
    """
    deviations = weights[..., None] * (means - (weights[:, None] @ means))
    error = np.sqrt(
        np.square(deviations).sum(axis=1) * engine.n_error_groups / (engine.n_error_groups - 1)
    )
    if not engine.n_chains:
        return error, 0.0
    halves = deviations.reshape(len(means), engine.n_chains, 2, -1, means.shape[-1])
    return error, 2 * halves[:, :, 0].sum(axis=(1, 2))


def compute_robust_std(values: Array) -> Array:
    """Return a standard deviation of each column that is robust to a few outliers.

    Parameters
    ----------
    values : ndarray, shape (dataset, statistic)

    Returns
    -------
    ndarray, shape (statistic,)
    """
    low, high = np.quantile(values, _ONE_SD_QUANTILES, axis=0)
    std = np.nan_to_num(values.std(axis=0), nan=np.inf)
    return np.where(high > low, np.minimum(std, _MAX_STD_PER_RANGE * (high - low)), std)
