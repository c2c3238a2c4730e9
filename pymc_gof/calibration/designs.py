"""The designs of the paper's test and of the three comparison tests.

They differ in the draws that generate the replicates, and in how each replicate is refitted. All of
them rank the observed statistics with a `StatisticComparison`.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_gof.aliases import Array, Estimate, PValueMethod
from pymc_gof.calibration.checkpoint import is_successful
from pymc_gof.calibration.curves import FitCurves
from pymc_gof.calibration.measurement import (
    DiscrepancyMeasurement,
    PrecisionCriterion,
    RefitSummary,
)
from pymc_gof.calibration.method import CalibrationDesign, CalibrationRun
from pymc_gof.calibration.refitter import ObservedRefits, Refitter
from pymc_gof.calibration.stopping import BesagCliffordRule, SequentialRule
from pymc_gof.caveats import Caveat, CaveatKind
from pymc_gof.exceptions import Refusal
from pymc_gof.inference.base import Engine, NoRefitEngine, describe_failures
from pymc_gof.inference.posterior import compute_point_estimate, fit_posterior, pool_chains
from pymc_gof.inference.problem import Problem
from pymc_gof.inference.selection import select_engines
from pymc_gof.model.audit import audit_model
from pymc_gof.model.rounding import check_support_at_draws
from pymc_gof.options import Options
from pymc_gof.seeds import RandomStream, create_stream_rng
from pymc_gof.statistics.pvalues import (
    compute_exceedances,
    count_more_extreme,
    select_nearest_replicates,
)

_OPPOSITE_TAILS = {"upper": "lower", "lower": "upper", "two-sided": "two-sided"}

# The data are refitted once for every this many replicates. The remaining error of the observed
# statistic is then small relative to that of ranking it.
_REPLICATES_PER_REPEAT = 16
# Fewer repeats than this could not estimate their own error.
_MIN_OBSERVED_REFIT_COUNT = 8
# More repeats than this would have no visible effect on p.
_MAX_OBSERVED_REFIT_COUNT = 512
# With large data fewer repeats suffice, if their error is this fraction of the null SD.
_NEGLIGIBLE_ERROR_SD = 0.01
# A run with a stopping rule is expected to use one replicate in this many.
_EARLY_STOPPING_SPEEDUP = 8


@dataclass(frozen=True)
class StatisticComparison:
    """The `NullComparison` of the four p-value functions.

    Attributes
    ----------
    statistic : ndarray, shape (test,)
        The observed statistics.
    measurement : DiscrepancyMeasurement
    absorbed_indices : tuple of int
        The tests that are not testable after fitting, and are left out of the ranking.
    estimate : ndarray, shape (dimension,), or None
        The estimate from the data. If set, only replicates with a similar estimate are compared.
    """

    statistic: Array
    measurement: DiscrepancyMeasurement
    absorbed_indices: tuple[int, ...]
    estimate: Array | None

    @classmethod
    def from_observed_refits(
        cls, measurement: DiscrepancyMeasurement, refitter: Refitter, observed: ObservedRefits
    ) -> StatisticComparison:
        """Average the `observed` refits, which leaves little Monte Carlo error."""
        records = observed.records
        estimate = records["estimate"].mean(axis=0) if measurement.is_conditional else None
        return cls(records["value"].mean(axis=0), measurement, refitter.plan.absorbed, estimate)

    @property
    def all_tails(self) -> list[str]:
        """The tail that indicates misfit, for every test."""
        tails = self.measurement.discrepancy.tails
        if self.measurement.summary == "ppp":  # a large statistic makes a small p-value
            return [_OPPOSITE_TAILS[tail] for tail in tails]
        return tails

    @property
    def tested_indices(self) -> Array:
        """The indices of the tests that the fit does not absorb."""
        return np.delete(np.arange(len(self.statistic)), self.absorbed_indices)

    @property
    def tails(self) -> list[str]:
        """The tails of the tests at `tested_indices`."""
        tails = self.all_tails
        return [tails[index] for index in self.tested_indices]

    def is_compared(self, records: Array) -> Array:
        """Return a mask, shape (replicate,), of the replicates that the data are ranked among."""
        compared = is_successful(records)
        if self.estimate is not None and compared.any():
            successful = records[compared]
            statistics = np.vstack(self.get_observed_and_null(successful))
            compared[np.flatnonzero(compared)] = select_nearest_replicates(
                statistics, np.vstack([self.estimate, successful["estimate"]])
            )
        return compared

    def get_observed_and_null(self, records: Array) -> tuple[Array, Array]:
        """Return the observed statistics and the null sample; if paired, zeros and differences."""
        if self.measurement.summary != "paired":
            return self.statistic[self.tested_indices], records["value"][:, self.tested_indices]
        tied = compute_exceedances(records["realised"], records["value"]) == 0.5
        differences = np.where(tied, 0.0, records["value"] - records["realised"])
        return np.zeros(differences.shape[1]), differences

    def count_more_extreme(self, records: Array) -> float:
        compared = records[self.is_compared(records)]
        return count_more_extreme(*self.get_observed_and_null(compared), self.tails)

    def build_stopping_rule(self, options: Options) -> SequentialRule:
        return BesagCliffordRule(options, self.tails)


def get_statistic_comparison(run: CalibrationRun) -> StatisticComparison:
    """Return the comparison of a `run` whose design is from `build_pvalue_design`."""
    assert isinstance(run.comparison, StatisticComparison)
    return run.comparison


@dataclass(frozen=True)
class MethodSpec:
    """The settings that distinguish one test from the others.

    Attributes
    ----------
    method, estimate : str
        The labels that the result stores.
    draws : ndarray, shape (draw, coordinate)
        The parameters that generate the replicates.
    engines : list of Engine
        The candidates for refitting each replicate.
    summary : RefitSummary
        What is computed from each refit.
    caveats : sequence of Caveat
    posterior : ndarray, shape (chain, draw, coordinate), optional
        The fit to the observed data, if the test has one.
    """

    method: str
    estimate: str
    draws: Array
    engines: list[Engine]
    summary: RefitSummary = "average"
    caveats: Sequence[Caveat] = ()
    posterior: Array | None = None


def build_calibrated_spec(problem: Problem, rng: np.random.Generator) -> MethodSpec:
    """Specify the paper's test: simulate each replicate from a posterior draw, and refit it.

    Parameters
    ----------
    problem : Problem
    rng : numpy.random.Generator
        Used to fit the observed data and to set up the engines.

    Returns
    -------
    MethodSpec
    """
    posterior, caveats = fit_posterior(problem, rng)
    draws, estimate = pool_chains(posterior), problem.options.estimate
    if problem.discrepancy.reads_data_only and problem.options.calibrate == "statistic":
        message = (
            "A statistic of the data alone needs no refit, so this is the ordinary posterior "
            "predictive p-value, which is conservative; calibrate='ppp' calibrates it."
        )
        caveats = [*caveats, Caveat(CaveatKind.UNCALIBRATED, message)]
        return MethodSpec(
            "posterior_predictive", "none", draws, [NoRefitEngine()], "average", caveats, posterior
        )

    engines, engine_caveats = select_engines(problem, estimate, draws, rng)
    if estimate == "mle":
        point_fit = compute_point_estimate(problem.model, engines, draws[:1], rng)
        if not point_fit.ok[0]:
            message = (
                f"Maximum likelihood failed on the observed data: "
                f"{describe_failures(point_fit.failure)}. "
                "The posterior mean was used instead, for the replicates too."
            )
            caveats = [*caveats, Caveat(CaveatKind.ESTIMATE_REPLACED, message)]
            estimate = "mean"
            engines, engine_caveats = select_engines(problem, estimate, draws, rng)
    label, summary = _get_estimate_label(estimate), select_refit_summary(estimate)
    if problem.options.calibrate == "ppp":
        label = summary = "ppp"
    method = "conditional" if problem.options.calibrate == "conditional" else "calibrated"
    return MethodSpec(method, label, draws, engines, summary, caveats + engine_caveats, posterior)


def build_bootstrap_spec(problem: Problem, rng: np.random.Generator) -> MethodSpec:
    """Specify the bootstrap: a point estimate replaces each posterior."""
    estimate = problem.options.estimate
    theta, engines, caveats = _fit_point_estimate(problem, rng)
    if problem.discrepancy.reads_data_only:
        return MethodSpec(
            "bootstrap", _get_estimate_label(estimate), theta, [NoRefitEngine()], caveats=caveats
        )
    return MethodSpec(
        "bootstrap",
        _get_estimate_label(estimate),
        theta,
        engines,
        select_refit_summary(estimate),
        caveats,
    )


def build_plugin_spec(problem: Problem, rng: np.random.Generator) -> MethodSpec:
    """Specify the plug-in test: the bootstrap without refits, as if the estimate were known."""
    theta, _, caveats = _fit_point_estimate(problem, rng)
    message = "The estimates are treated as known, so p is too large: this is uncalibrated."
    caveats = [*caveats, Caveat(CaveatKind.UNCALIBRATED, message)]
    return MethodSpec(
        "plugin",
        _get_estimate_label(problem.options.estimate),
        theta,
        [NoRefitEngine()],
        caveats=caveats,
    )


def build_predictive_spec(problem: Problem, rng: np.random.Generator) -> MethodSpec:
    """Specify the posterior predictive test: pair each replicate with the data, without refits."""
    posterior, caveats = fit_posterior(problem, rng)
    message = "Without refits p is pulled toward 0.5: this is uncalibrated."
    caveats = [*caveats, Caveat(CaveatKind.UNCALIBRATED, message)]
    draws = pool_chains(posterior)
    return MethodSpec(
        "posterior_predictive", "draw", draws, [NoRefitEngine()], "paired", caveats, posterior
    )


def build_exact_spec(problem: Problem, rng: np.random.Generator) -> MethodSpec:
    """Specify the test of a model without free variables, to which all four tests reduce.

    Parameters
    ----------
    problem : Problem
    rng : numpy.random.Generator
        Unused, since there is nothing to fit.

    Returns
    -------
    MethodSpec
    """
    no_parameters = np.empty((1, 0))
    check_support_at_draws(problem.model, no_parameters)
    return MethodSpec("exact", "none", no_parameters, [NoRefitEngine()])


_METHOD_SPEC_BUILDERS: dict[PValueMethod, Callable[[Problem, np.random.Generator], MethodSpec]] = {
    "calibrated": build_calibrated_spec,
    "bootstrap": build_bootstrap_spec,
    "posterior_predictive": build_predictive_spec,
    "plugin": build_plugin_spec,
}


def build_pvalue_design(
    method: PValueMethod, problem: Problem, rng: np.random.Generator, plots: bool
) -> CalibrationDesign:
    """Fit the observed data, audit the model at the resulting draws, and return the design.

    Parameters
    ----------
    method : {"calibrated", "bootstrap", "posterior_predictive", "plugin"}
    problem : Problem
    rng : numpy.random.Generator
        Used to fit the observed data and to set up the engines.
    plots : bool
        Whether to compute the curves for the plots.

    Returns
    -------
    CalibrationDesign

    Raises
    ------
    Refusal
        If the data cannot be fitted, or the model fails its audit.
    """
    model, discrepancy, options = problem.model, problem.discrepancy, problem.options
    spec = (_METHOD_SPEC_BUILDERS[method] if model.free else build_exact_spec)(problem, rng)
    needs_cdf = {test.variable_index for test in discrepancy.tests if test.reads_pit}
    audit_rng = create_stream_rng(problem.seed, RandomStream.AUDIT)
    unusable_cdfs = audit_model(model, spec.draws, needs_cdf, audit_rng)

    has_refits = not isinstance(spec.engines[0], NoRefitEngine)
    has_curves = plots and (has_refits or spec.method in ("exact", "plugin"))
    plotted = [i for i in discrepancy.variable_indices if has_curves and i not in unusable_cdfs]
    is_conditional = spec.method == "conditional"
    measurement = DiscrepancyMeasurement(
        discrepancy, FitCurves(model, plotted), spec.summary, problem.redrawn_names, is_conditional
    )

    def select_repeat_count(refitter: Refitter) -> int:
        if not measurement.is_random(refitter.engine):
            return 1
        expected_replicate_count = options.n_replicates / (
            _EARLY_STOPPING_SPEEDUP if options.stop_level else 1
        )
        count, plan = expected_replicate_count / _REPLICATES_PER_REPEAT, refitter.plan
        if plan.accuracy and plan.offset is not None:
            count = min(
                count, np.max(plan.accuracy.noise / plan.spread / _NEGLIGIBLE_ERROR_SD) ** 2
            )
        return int(np.clip(count, _MIN_OBSERVED_REFIT_COUNT, _MAX_OBSERVED_REFIT_COUNT))

    tests = [[test.variable_index, test.name, test.group, test.tail] for test in discrepancy.tests]
    return CalibrationDesign(
        # In random order, any number of replicates is spread over all of the chains.
        draws=create_stream_rng(problem.seed, RandomStream.DRAW_ORDER).permutation(spec.draws),
        redrawn_names=problem.redrawn_names,
        refitter=Refitter(model, measurement, spec.engines),
        criterion=PrecisionCriterion(measurement) if has_refits else None,
        select_repeat_count=select_repeat_count,
        build_comparison=functools.partial(StatisticComparison.from_observed_refits, measurement),
        settings={"method": spec.method, "estimate": spec.estimate, "statistics": tests},
        posterior=spec.posterior,
        caveats=spec.caveats,
    )


def _get_estimate_label(estimate: Estimate) -> str:
    return "callable" if callable(estimate) else estimate


def select_refit_summary(estimate: Estimate) -> RefitSummary:
    """Return the summary of a refit that the option `estimate` requires."""
    return "at_mean" if estimate == "mean" else "average"


def _fit_point_estimate(
    problem: Problem, rng: np.random.Generator
) -> tuple[Array, list[Engine], list[Caveat]]:
    """Return the estimate from the data, shape (1, coordinate), its engines and its caveats."""
    model, estimate = problem.model, problem.options.estimate
    if estimate == "posterior":
        raise Refusal(
            "This test needs a point estimate, such as estimate='mle'. For the whole posterior, "
            "use calibrated_pvalue."
        )
    if estimate == "mean":
        posterior, caveats = fit_posterior(problem, rng)
        draws = pool_chains(posterior)
        engines, engine_caveats = select_engines(problem, estimate, draws, rng)
        return draws.mean(axis=0, keepdims=True), engines, caveats + engine_caveats
    engines, caveats = select_engines(problem, estimate, None, rng)
    adaptation = getattr(engines[0], "adaptation", None)
    start = (
        model.structure.initial_point[None]
        if adaptation is None
        else adaptation.reference_points[:1]
    )
    point_fit = compute_point_estimate(model, engines, model.constrain_points(start[None])[0], rng)
    if not point_fit.ok[0]:
        raise Refusal(
            f"estimate={_get_estimate_label(estimate)!r} failed on the observed "
            f"{model.observed[0].name!r}: "
            f"{describe_failures(point_fit.failure)}. Use estimate='mean', or calibrated_pvalue."
        )
    return point_fit.draws[0], engines, caveats
