"""Compute the p-values of many samples from one table of replicates.

In a scale family, under a prior that is a power of the scale, a statistic of the PIT has a null
distribution that depends on the shape alone. So replicates are refitted once, on a lattice of
shapes, and each sample draws its null sample from the table at the shapes that it would have used.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_gof.aliases import Array, Estimate
from pymc_gof.calibration.checkpoint import RefitResults, is_successful
from pymc_gof.calibration.curves import FitCurves
from pymc_gof.calibration.designs import select_refit_summary
from pymc_gof.calibration.measurement import DiscrepancyMeasurement, PrecisionCriterion
from pymc_gof.calibration.method import simulate_replicates, tune_refitter
from pymc_gof.calibration.refitter import Refitter
from pymc_gof.calibration.runner import ReplicateBlock, ReplicateRunner
from pymc_gof.calibration.workers import WorkerPool
from pymc_gof.exceptions import Refusal
from pymc_gof.inference.base import Batch, resample_indices
from pymc_gof.inference.families import FamilyMatch, has_scale_free_prior
from pymc_gof.inference.posterior import fit_posterior, pool_chains
from pymc_gof.inference.problem import Problem
from pymc_gof.inference.selection import select_engines
from pymc_gof.model.compiled import CompiledModel
from pymc_gof.options import Options
from pymc_gof.seeds import RandomStream, create_stream_rng, generate_refit_seeds
from pymc_gof.statistics.builtin import BuiltinStatistic
from pymc_gof.statistics.pvalues import compute_combined_pvalue, select_nearest_replicates

# Each sample's posterior is represented by this many draws, which its replicates use cyclically.
_POSTERIOR_QUANTILE_COUNT = 40
# A shape that any sample uses gets at least this many replicates, however rarely it is used.
_MIN_REPLICATES_PER_SHAPE = 100
# A statistic counts as scale invariant if multiplying the data by this arbitrary factor leaves it
# unchanged.
_INVARIANCE_TEST_SCALE = 7.3
# Samples with no MLE get a second table, of at least this fraction of the first one's size.
_MIN_FALLBACK_TABLE_FRACTION = 0.1


def check_tabulation_support(method: str, problem: Problem) -> FamilyMatch:
    """Return the family of `problem`, or raise Refusal if its null may depend on the scale."""
    options, match, discrepancy = problem.options, problem.family_match, problem.discrepancy
    uses_prior = method == "calibrated" or options.estimate in ("map", "mean")
    if match is None or not match.is_unrestricted:
        requirement = "an i.i.d. Gamma or generalised Pareto sample"
    elif uses_prior and not has_scale_free_prior(problem.model, match):
        requirement = "a prior that is a function of the shape times a power of the scale"
    elif method not in ("calibrated", "bootstrap") or options.calibrate == "ppp":
        requirement = "the calibrated test of a statistic, or the bootstrap"
    elif callable(options.estimate) or options.stop_level or options.target_mcse:
        requirement = "a built-in estimate and no stopping rule"
    elif not all(
        isinstance(test.statistic, BuiltinStatistic) or test.reads_data_only
        for test in discrepancy.tests
    ):
        requirement = "built-in statistics, or scale-free ones of the data alone"
    else:
        data = problem.model.get_data_batch()[0] - match.location
        draws = match.to_model_draws((np.ones((1, 1)), np.ones((1, 1))))
        before, after = (
            discrepancy(draws, [match.location + scale * data])[0, 0]
            for scale in (1, _INVARIANCE_TEST_SCALE)
        )
        is_data_only = [test.reads_data_only for test in discrepancy.tests]
        if (
            np.allclose(before[is_data_only], after[is_data_only])
            and not discrepancy.reads_data_only
        ):
            return match
        requirement = "statistics that do not change with the scale, one of them built in"
    raise Refusal(f"tabulate needs {requirement}. Leave it out.")


@dataclass(frozen=True)
class _TableRefitter:
    """The refitter for one estimate, with the computations that a table needs from it."""

    match: FamilyMatch
    measurement: DiscrepancyMeasurement
    refitter: Refitter
    seed: int

    @classmethod
    def from_problem(
        cls, problem: Problem, draws: Array, estimate: Estimate, rng: np.random.Generator
    ) -> _TableRefitter:
        assert problem.family_match is not None
        model, (engines, _) = problem.model, select_engines(problem, estimate, draws, rng)
        is_conditional = problem.options.calibrate == "conditional"
        measurement = DiscrepancyMeasurement(
            problem.discrepancy,
            FitCurves(model, []),
            select_refit_summary(estimate),
            is_conditional=is_conditional,
        )
        with WorkerPool(1, None) as workers:
            refitter = tune_refitter(
                Refitter(model, measurement, engines),
                PrecisionCriterion(measurement),
                lambda block: simulate_replicates(model, draws, (), block),
                ReplicateRunner(workers, problem.options, problem.seed),
            )
        return cls(problem.family_match, measurement, refitter, problem.seed)

    def build_batches(self, samples: Array, rng: np.random.Generator) -> list[Batch]:
        """Split `samples` into batches that start at the quadrature node of largest weight."""
        family, size, batches = self.match.family, self.refitter.block_size, []
        for first in range(0, len(samples), size):
            data = samples[first : first + size]
            prior = next(iter(family.log_priors))
            nodes, weights, _ = family.build_quadrature_rule(
                self.match.to_family_samples(data), prior, family.resolutions[0]
            )
            starts = self.match.to_model_draws(nodes)[np.arange(len(data)), weights.argmax(axis=1)]
            batches.append(Batch([data], starts, generate_refit_seeds(rng, len(data))))
        return batches

    def sample_posteriors(self, batch: Batch) -> tuple[Array]:
        """Return unweighted draws (sample, draw, coordinate), from a finer engine if it is fast."""
        engines, index = self.refitter.engines, self.refitter.plan.engine
        finer = min(index + 1, len(engines) - 1)
        if not engines[finer].n_chains and engines[0].size > 1:
            index = finer
        _, draws, weights = self.refitter.compute_refit_draws(index, batch)
        if self.measurement.summary == "at_mean":
            draws, weights = weights[:, None] @ draws, np.ones((len(batch), 1))
        rows = zip(draws, weights, strict=True)
        return (
            np.array(
                [
                    sample_draws[resample_indices(sample_weights, _POSTERIOR_QUANTILE_COUNT)]
                    for sample_draws, sample_weights in rows
                ]
            ),
        )

    def refit_replicates(self, task: tuple[int, int, int]) -> RefitResults:
        """Refit a block at unit scale. `task` is (lattice position, block index, count)."""
        position, index, count = task
        shape = self.match.family.from_lattice(np.array([float(position)]))
        draws = self.match.to_model_draws((shape, np.ones(1)))
        block = ReplicateBlock(self.seed, RandomStream.REPLICATES, index, count, count)
        return self.refitter.compute_mean_statistics(
            simulate_replicates(self.refitter.model, draws, (), block)
        )


class _EstimateRescaler:
    """Converts the estimates of a table's replicates from unit scale to another scale.

    Only their order matters, so the constrained variables serve as well as the unconstrained ones.
    """

    def __init__(self, model: CompiledModel, match: FamilyMatch, table: Array) -> None:
        self.model, self.scale_index = model, match.parameter_order.index(1)
        self.unit_scale_estimates = model.constrain_points(table["estimate"][None])[0]

    def rescale_estimates(
        self, observed: Array, table_rows: Array, posterior_draws: Array
    ) -> Array:
        """Return the estimate of the `observed` sample, followed by those at `table_rows`."""
        estimates = self.unit_scale_estimates[table_rows]
        estimates[:, self.scale_index] *= posterior_draws[:, self.scale_index]
        return np.vstack(
            [self.model.constrain_points(observed["estimate"][None, None])[0], estimates]
        )


def compute_tabulated_pvalues(
    method: str, model: CompiledModel, options: Options, samples: Array, table_size: int, seed: int
) -> tuple[Array, Array]:
    """Compute the p-value of each sample from a shared table of replicates.

    Parameters
    ----------
    method : {"calibrated", "bootstrap"}
    model : CompiledModel
        An i.i.d. Gamma or generalized Pareto model.
    options : Options
    samples : ndarray, shape (sample, observation)
    table_size : int
        The approximate number of replicates in the table.
    seed : int

    Returns
    -------
    pvalues : ndarray, shape (sample,)
        NaN where the sample could not be fitted.
    failure_counts : ndarray, shape (sample,)
        The number of failed refits among each sample's replicates.

    Raises
    ------
    Refusal
        If the null distribution may depend on more than the shape.
    """
    problem = Problem.from_model(model.replace_data([samples[0]]), options, seed)
    match, discrepancy = check_tabulation_support(method, problem), problem.discrepancy
    rng = create_stream_rng(seed, RandomStream.STUDY)
    fit_rng = create_stream_rng(seed, RandomStream.POSTERIOR)
    draws = pool_chains(fit_posterior(problem, fit_rng).chains)
    table_refitter = _TableRefitter.from_problem(problem, draws, options.estimate, fit_rng)
    posterior_refitter = (
        table_refitter
        if method == "bootstrap"
        else _TableRefitter.from_problem(problem, draws, "posterior", fit_rng)
    )

    def map_in_parallel(
        label: str, function: Callable[[Any], Any], items: list[Any], count: int
    ) -> Array:
        with WorkerPool(options.cores, options.executor, label, options.progressbar) as workers:
            workers.add_progress_total(count)
            return np.concatenate([result[0] for result in workers.map(function, items)])

    batches = table_refitter.build_batches(samples, rng)
    observed = map_in_parallel(
        "Statistics", table_refitter.refitter.compute_mean_statistics, batches, len(samples)
    )
    pvalues, is_fitted = np.full(len(samples), np.nan), is_successful(observed)
    failure_counts = np.zeros(len(samples), int)
    if method == "calibrated" and options.estimate == "mle" and not is_fitted.all():
        mean_options = replace(options, estimate="mean")
        fraction = max(np.mean(~is_fitted), _MIN_FALLBACK_TABLE_FRACTION)
        fallback_results = compute_tabulated_pvalues(
            method, model, mean_options, samples[~is_fitted], int(table_size * fraction), seed
        )
        pvalues[~is_fitted], failure_counts[~is_fitted] = fallback_results
    if not is_fitted.any():
        return pvalues, failure_counts

    posterior_draws = map_in_parallel(
        "Shapes",
        posterior_refitter.sample_posteriors,
        posterior_refitter.build_batches(samples[is_fitted], rng),
        is_fitted.sum(),
    )
    shapes = match.extract_shape_parameter(posterior_draws)
    # Rounding at random is linear interpolation between the lattice's shapes.
    positions = np.floor(match.family.to_lattice(shapes) + rng.random(shapes.shape)).astype(int)
    lattice, rows, use_counts = np.unique(positions, return_inverse=True, return_counts=True)
    counts = np.maximum(table_size * use_counts // use_counts.sum(), _MIN_REPLICATES_PER_SHAPE)
    block_size = table_refitter.refitter.block_size
    blocks = [
        (p, min(block_size, n - k))
        for p, n in zip(lattice, counts, strict=True)
        for k in range(0, n, block_size)
    ]
    tasks = [(position, index, count) for index, (position, count) in enumerate(blocks)]
    table = map_in_parallel("Replicates", table_refitter.refit_replicates, tasks, counts.sum())

    starts = np.cumsum(counts) - counts
    quantile_of_replicate = np.arange(options.n_replicates) % _POSTERIOR_QUANTILE_COUNT
    tested = np.delete(np.arange(len(discrepancy.tests)), table_refitter.refitter.plan.absorbed)
    tails = [discrepancy.tails[index] for index in tested]
    rescaler = (
        _EstimateRescaler(problem.model, match, table)
        if table_refitter.measurement.is_conditional
        else None
    )
    table_succeeded = is_successful(table)
    samples_and_rows = zip(
        np.flatnonzero(is_fitted), rows.reshape(positions.shape), posterior_draws, strict=True
    )
    for sample, shape_indices, sample_draws in samples_and_rows:
        quantile_indices = rng.permutation(_POSTERIOR_QUANTILE_COUNT)[quantile_of_replicate]
        table_rows = starts[shape_indices[quantile_indices]] + (
            rng.random(quantile_indices.size) * counts[shape_indices[quantile_indices]]
        ).astype(int)
        successful = table_succeeded[table_rows]
        null = table["value"][table_rows[successful]]
        if rescaler:
            estimates = rescaler.rescale_estimates(
                observed[sample], table_rows[successful], sample_draws[quantile_indices[successful]]
            )
            null = null[
                select_nearest_replicates(
                    np.vstack([observed["value"][sample], null])[:, tested], estimates
                )
            ]
        pvalues[sample] = compute_combined_pvalue(
            observed["value"][sample, tested], null[:, tested], tails
        )
        failure_counts[sample] = np.sum(~successful)
    return pvalues, failure_counts
