"""The Monte Carlo test of van der Merwe (2014): observe, replicate, refit, compare.

`run_monte_carlo_test` is the paper's algorithm, and a `CalibrationDesign` is what one test supplies
to it. The choice of a sampler for the refits is in `pilot.py`.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

from pymc_gof.aliases import Array
from pymc_gof.calibration.checkpoint import (
    RefitResults,
    compute_pvalue_bounds,
    is_successful,
)
from pymc_gof.calibration.curves import select_curve_count
from pymc_gof.calibration.pilot import (
    AccuracyCriterion,
    tune_refitter,
)
from pymc_gof.calibration.refitter import ObservedRefits, Refitter, refit_observed_data
from pymc_gof.calibration.runner import ReplicateBlock, ReplicateRunner
from pymc_gof.calibration.stopping import SequentialRule, StopDecision
from pymc_gof.caveats import Caveat
from pymc_gof.exceptions import Refusal
from pymc_gof.inference.base import (
    Batch,
    describe_failures,
    find_first_error_text,
    suggest_failure_remedy,
)
from pymc_gof.model.compiled import CompiledModel
from pymc_gof.options import Options
from pymc_gof.seeds import generate_refit_seeds


class NullComparison(Protocol):
    """Ranks the observed statistics among those of the replicates.

    `records` has shape (replicate,) and the dtype of `build_record_dtype`.
    """

    def get_observed_and_null(self, records: Array) -> tuple[Array, Array]:
        """Return the observed (statistic,) and the null (replicate, statistic) values."""

    def is_compared(self, records: Array) -> Array:
        """Return a mask, shape (replicate,), of the replicates that the data are ranked among."""

    def count_more_extreme(self, records: Array) -> float:
        """Count the compared replicates that are more extreme than the data. A tie counts 0.5."""

    def build_stopping_rule(self, options: Options) -> SequentialRule:
        """Return the rule that may end the run early, as set by `options`."""


@dataclass(frozen=True)
class CalibrationDesign:
    """The specification of one test, as `run_monte_carlo_test` takes it.

    Attributes
    ----------
    draws : ndarray, shape (draw, coordinate)
        The parameters that generate the replicates, in random order.
    redrawn_names : tuple of str
        The free variables that each replicate redraws from their priors.
    refitter : Refitter
        Maps data sets to their statistics.
    criterion : AccuracyCriterion or None
        Decides which engine is accurate enough. If None, there is no pilot.
    select_repeat_count : callable
        Maps the tuned refitter to the number of refits of the observed data.
    build_comparison : callable
        Maps the tuned refitter and the `ObservedRefits` to a `NullComparison`.
    settings : dict
        The entries that a checkpoint must match.
    posterior : ndarray, shape (chain, draw, coordinate), or None
        The fit to the observed data, if the test has one.
    caveats : sequence of Caveat
        The caveats on that fit and on the model.
    pilot_seed_and_draws : (int, ndarray), optional
        The seed and the draws that generate the pilot; by default those of the run.
    """

    draws: Array
    redrawn_names: tuple[str, ...]
    refitter: Refitter
    criterion: AccuracyCriterion | None
    select_repeat_count: Callable[[Refitter], int]
    build_comparison: Callable[[Refitter, ObservedRefits], NullComparison]
    settings: Mapping[str, Any]
    posterior: Array | None
    caveats: Sequence[Caveat]
    pilot_seed_and_draws: tuple[int, Array] | None = None


@dataclass(frozen=True)
class CalibrationRun:
    """The outcome of `run_monte_carlo_test`.

    Attributes
    ----------
    refitter : Refitter
        The refitter, with the pilot's plan.
    observed : ObservedRefits
        The successful refits of the observed data.
    replicates : RefitResults
        The refits of the replicates, including failed ones.
    comparison : NullComparison
        How the data were ranked.
    stop_decision : StopDecision
        When and why the run ended.
    pvalue : float
        The p-value from the successful refits.
    engine_labels : list of (str, int)
        The name and size of each engine, which the field ``engine`` of a record indexes.
    """

    refitter: Refitter
    observed: ObservedRefits
    replicates: RefitResults
    comparison: NullComparison
    stop_decision: StopDecision
    pvalue: float
    engine_labels: list[tuple[str, int]]

    @property
    def pvalue_bounds(self) -> tuple[float, float]:
        """The bounds on p, given that each failed refit may or may not have been compared."""
        records = self.replicates.records
        counted = self.comparison.is_compared(records) | ~is_successful(records)
        return compute_pvalue_bounds(records[counted], self.pvalue)


def run_monte_carlo_test(design: CalibrationDesign, runner: ReplicateRunner) -> CalibrationRun:
    """Compute a p-value for the data x and the statistic S(x, θ).

    The steps are numbered as in the paper's algorithm. Step 1, the prior, is part of the user's
    model. The comparison tests and `check_model` differ only in their `design`: in the θ that
    generate the replicates, in what is measured on each fit, and in how the statistics are
    compared.

    Parameters
    ----------
    design : CalibrationDesign
        The test.
    runner : ReplicateRunner
        The workers, options, seed and checkpoint.

    Returns
    -------
    CalibrationRun

    Raises
    ------
    Refusal
        If the observed data cannot be refitted, or if the refit of every replicate fails.
    """
    # `replicate_and_refit` is pickled for the workers, so it must not capture `design`.
    model, redrawn = design.refitter.model, design.redrawn_names

    # Not in the paper, which leaves the sampler open: a pilot selects a fast, accurate engine.
    refitter = _run_pilot(design, runner)

    # Step 2. Draw θ* from the posterior, p(θ | x).
    thetas = design.draws

    # Step 3. Observe: s is the mean of S(x, θ) over the posterior p(θ | x).
    observed = refit_observed_data(refitter, thetas, design.select_repeat_count(refitter), runner)
    comparison = design.build_comparison(refitter, observed)

    def replicate_and_refit(block: ReplicateBlock) -> RefitResults:
        # Step 4. Replicate: for each θ*, draw a data set X* from f(X | θ*).
        replicates = simulate_replicates(model, thetas, redrawn, block)

        # Step 5. Refit: draw θ** from each replicate's own posterior, p(θ | X*). Then S* is the
        # mean of S(X*, θ**) over those draws.
        curve_count = block.count_among_first(select_curve_count(model))  # for the plots
        refitted = refitter.compute_mean_statistics(replicates, curve_count)
        # With few draws, their Monte Carlo error would widen the distribution of S*.
        refitted.records["value"] -= refitter.plan.compute_shrinkage(refitted.records["value"])
        return refitted

    rule = comparison.build_stopping_rule(runner.options)
    refits, stop = runner.collect_replicates(
        replicate_and_refit, refitter, comparison.get_observed_and_null, rule
    )
    _check_any_refit_succeeded(refits.records)

    # Step 6. Compare: k of the N values of S* exceed s. A tie counts one half.
    k = comparison.count_more_extreme(refits.records)
    n = comparison.is_compared(refits.records).sum()
    pvalue = float((k + 0.5) / (n + 1))

    if stop.pvalue is not None:  # A stopping rule may define a sequential p-value.
        pvalue = stop.pvalue
    labels = runner.checkpoint.header["engines"] if runner.checkpoint else refitter.engine_labels
    return CalibrationRun(refitter, observed, refits, comparison, stop, pvalue, labels)


def simulate_replicates(
    model: CompiledModel, thetas: Array, redrawn: tuple[str, ...], block: ReplicateBlock
) -> Batch:
    """Simulate one data set for each replicate of `block`.

    Parameters
    ----------
    model : CompiledModel
        The model to simulate from.
    thetas : ndarray, shape (draw, coordinate)
        Replicate i uses draw i, modulo the number of draws.
    redrawn : tuple of str
        The free variables to redraw from their priors.
    block : ReplicateBlock
        The indices of the replicates, and their generator.

    Returns
    -------
    Batch
        ``block.count`` data sets, with their generating parameters and the seeds for their refits.
    """
    rng = block.create_rng()
    posterior_draws = thetas[block.replicate_indices % len(thetas)]
    theta = model.redraw_variables(redrawn, posterior_draws, rng)  # unchanged, without redraw=
    seeds = generate_refit_seeds(rng, len(theta))
    return Batch(model.simulate_datasets(theta, rng), theta, seeds, posterior_draws)[: block.count]


def _run_pilot(design: CalibrationDesign, runner: ReplicateRunner) -> Refitter:
    """Return the refitter of `design`, with the engine plan that its pilot selects."""
    seed, thetas = design.pilot_seed_and_draws or (runner.seed, design.draws)
    simulate_block = functools.partial(
        simulate_replicates, design.refitter.model, thetas, design.redrawn_names
    )
    return tune_refitter(
        design.refitter, design.criterion, simulate_block, replace(runner, seed=seed)
    )


def _check_any_refit_succeeded(records: Array) -> None:
    if not is_successful(records).any():
        failures = records["failure"]
        reasons = describe_failures(failures, find_first_error_text(records))
        raise Refusal(
            f"All {len(records)} refits failed: {reasons}. {suggest_failure_remedy(failures)}"
        )
