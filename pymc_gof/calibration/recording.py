"""Convert a finished run to its stored result, with its Monte Carlo errors and its caveats."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from pymc_gof.aliases import Array
from pymc_gof.calibration.checkpoint import is_successful
from pymc_gof.calibration.curves import BAND_LEVEL
from pymc_gof.calibration.designs import get_statistic_comparison
from pymc_gof.calibration.measurement import describe_absorption
from pymc_gof.calibration.method import CalibrationDesign, CalibrationRun
from pymc_gof.calibration.refitter import (
    RefitAccuracy,
    compute_robust_std,
    recompute_observed_draws,
)
from pymc_gof.caveats import Caveat, CaveatKind
from pymc_gof.inference.base import describe_failures, find_first_error_text
from pymc_gof.inference.posterior import build_observed_batch
from pymc_gof.inference.problem import Problem
from pymc_gof.inference.user_sampler import UserSamplerEngine
from pymc_gof.model.observed import ObservedVariable
from pymc_gof.results import schema
from pymc_gof.results.schema import StopReason, StoredVariable
from pymc_gof.statistics import ties
from pymc_gof.statistics.builtin import BUILTIN_STATISTICS
from pymc_gof.statistics.discrepancy import GofTest, align_group_labels
from pymc_gof.statistics.pvalues import compute_binomial_error, compute_monte_carlo_pvalues

# Divergences are reported if more than this fraction of the refits have a divergence rate above it.
_DIVERGENCE_THRESHOLD = 0.05

# A refit's Monte Carlo error is reported above this fraction of the null SD. The pilot's target is
# lower, and the margin allows for the pilot's sampling error.
_MC_ERROR_WARNING_SD = 0.2
# The same holds for a refit's bias.
_BIAS_WARNING_SD = 0.05
# The threshold for a Monte Carlo error that p is corrected for.
_CORRECTED_ERROR_WARNING_SD = 0.75
# Approximate relative error of that correction.
_SHRINKAGE_RELATIVE_ERROR = 0.4
# With fewer replicates than this, the null SD is too imprecise to compare errors with.
_MIN_REPLICATES_FOR_WARNING = 30
# The null density is measured over this many errors of the observed statistic, on either side.
_DENSITY_HALF_WIDTH_SE = 3
_BINARY_INSENSITIVE_STATISTICS = [
    statistic
    for name, statistic in BUILTIN_STATISTICS.items()
    if name not in ("trend", "outliers", "autocorrelation")
]


def build_plotted_variables(
    design: CalibrationDesign, run: CalibrationRun, rng: np.random.Generator
) -> dict[str, StoredVariable]:
    """Return the counts, PIT values and curves of each tested variable.

    Parameters
    ----------
    design : CalibrationDesign
    run : CalibrationRun
    rng : numpy.random.Generator
        Seeds one more fit of the observed data.

    Returns
    -------
    dict of str to StoredVariable
    """
    refitter, model = run.refitter, run.refitter.model
    measurement = get_statistic_comparison(run).measurement
    curves = {}
    if measurement.curves.column_count:
        batch = build_observed_batch(model, design.draws[:1], rng)
        _, draws, weights = recompute_observed_draws(refitter, run.observed, batch)
        if measurement.summary == "at_mean":
            draws, weights = weights[:, None] @ draws, np.ones((1, 1))
        observed = run.observed.curves.mean(axis=0)
        curves = measurement.curves.compute_bands(
            observed, run.replicates.curves, draws[0], weights[0]
        )
    plotted = {}
    for y in (model.observed[index] for index in measurement.discrepancy.variable_indices):
        dims = model.dims.get(y.stored_name)
        plotted[y.name] = StoredVariable(y.values.size, y.n_missing, dims, **curves.get(y.name, {}))
    return plotted


def build_pvalue_dataset(
    problem: Problem,
    design: CalibrationDesign,
    run: CalibrationRun,
    plotted: Mapping[str, StoredVariable],
    caveats: Sequence[Caveat],
) -> xr.Dataset:
    """Return the stored result of a test, which docs/format.md describes.

    Parameters
    ----------
    problem : Problem
    design : CalibrationDesign
    run : CalibrationRun
    plotted : mapping of str to StoredVariable
        From `build_plotted_variables`.
    caveats : sequence of Caveat

    Returns
    -------
    Dataset
    """
    model, tests, refitter = problem.model, problem.discrepancy.tests, run.refitter
    comparison = get_statistic_comparison(run)
    measurement = comparison.measurement
    records, errors = run.replicates.records, compute_pvalue_errors(run)
    lower, upper = run.pvalue_bounds
    mc_error, bias = compute_relative_refit_error(run)
    statistic, optional = comparison.statistic, {}
    if measurement.is_conditional:
        optional["compared"] = comparison.is_compared(records).astype(np.int8)
    if measurement.summary == "paired":
        statistic = np.nanmean(records["realised"], axis=0)
        optional["realised_statistic"] = records["realised"]
    dataset = schema.build_test_dataset(
        scalars={
            "pvalue": run.pvalue,
            "mcse": errors.overall_mcse,
            "pvalue_lower": lower,
            "pvalue_upper": upper,
            "n_replicates": len(records),
            "n_failed": int(np.sum(~is_successful(records))),
        },
        labels={
            "variable": [model.observed[test.variable_index].name for test in tests],
            "statistic": [test.name for test in tests],
            "title": [test.title for test in tests],
            "group": [test.group for test in tests],
            "tail": comparison.all_tails,
        },
        per_test={
            "statistic": statistic,
            "statistic_mcse": errors.statistic_mcse,
            "test_pvalue": errors.pvalues,
            "test_mcse": errors.pvalue_mcse,
            "inner_noise": mc_error,
            "inner_bias": bias,
        },
        per_replicate={
            "null_distribution": records["value"],
            **optional,
            "refit_mcse": records["error"].astype(np.float32),
            "refit_ess": records["ess"],
            "refit_divergences": records["divergences"],
            "refit_level": records["engine"],
            "refit_failed": (~is_successful(records)).astype(np.int8),
            "refit_failure": records["failure"],
        },
        variables=plotted,
        coords=model.coords,
        attrs={
            "method": design.settings["method"],
            "estimate": design.settings["estimate"],
            "engine": refitter.engine.name,
            "engines": ", ".join(f"{name}({size})" for name, size in run.engine_labels),
            "seed": problem.seed,
            "redrawn": ", ".join(problem.redrawn_names),
            "stopped_by": run.stop_decision.reason,
            "band_level": BAND_LEVEL,
            "failure_reasons": schema.FAILURE_REASONS,
            **schema.serialize_caveats(caveats),
        },
    )
    return schema.correct_stop_reason(dataset, problem.options.stop_level)


@dataclass(frozen=True)
class PvalueErrors:
    """The p-value of each test, and the Monte Carlo standard errors of a run.

    Attributes
    ----------
    pvalues, pvalue_mcse : ndarray, shape (test,)
        NaN for a test that the fit absorbs.
    statistic_mcse : ndarray, shape (test,)
        The error of each observed statistic.
    overall_mcse : float
        The error of the combined p-value.
    """

    pvalues: Array
    pvalue_mcse: Array
    statistic_mcse: Array
    overall_mcse: float


def compute_pvalue_errors(run: CalibrationRun) -> PvalueErrors:
    """Combine the errors from the finite number of replicates and from the observed statistic."""
    comparison, records, p = get_statistic_comparison(run), run.replicates.records, run.pvalue
    observed, null = comparison.get_observed_and_null(records[comparison.is_compared(records)])
    tails, tested = comparison.tails, comparison.tested_indices
    repeats = run.observed.records["value"]
    statistic_mcse = np.nan_to_num(repeats.std(axis=0) / np.sqrt(max(len(repeats) - 1, 1)))

    test_pvalues = (
        compute_monte_carlo_pvalues(observed, null, tails) if len(tails) > 1 else np.array([p])
    )
    # An error in the observed statistic shifts a p-value by that error times the null density.
    shrinkage = run.refitter.plan.compute_shrinkage(comparison.statistic)
    perturbation = (
        _DENSITY_HALF_WIDTH_SE
        * np.hypot(statistic_mcse, _SHRINKAGE_RELATIVE_ERROR * shrinkage)[tested]
    )
    below, above = (
        compute_monte_carlo_pvalues(observed + sign * perturbation, null, tails) for sign in (-1, 1)
    )
    ranking_error = compute_binomial_error(test_pvalues, len(null), np.equal(tails, "two-sided"))
    errors = np.hypot(ranking_error, np.abs(below - above) / (2 * _DENSITY_HALF_WIDTH_SE))
    overall = errors[0]
    if len(tails) > 1:
        # The combined p-value moves with the smallest one, about in proportion on the logit scale.
        smallest = test_pvalues.min()
        propagated_error = (
            errors[test_pvalues.argmin()] * p * (1 - p) / (smallest * (1 - smallest) + 1e-12)
        )
        overall = max(compute_binomial_error(p, len(null)), propagated_error)

    pvalues, pvalue_mcse = np.full((2, len(statistic_mcse)), np.nan)
    pvalues[tested], pvalue_mcse[tested] = test_pvalues, errors
    return PvalueErrors(pvalues, pvalue_mcse, statistic_mcse, min(float(overall), 0.5))


def compute_relative_refit_error(run: CalibrationRun) -> tuple[Array, Array]:
    """Return the Monte Carlo error and the bias of one refit, shape (test,), in null SDs."""
    accuracy, null_std = _compute_refit_accuracy(run)
    return accuracy.noise / null_std, accuracy.bias / null_std


def _compute_refit_accuracy(run: CalibrationRun) -> tuple[RefitAccuracy, Array]:
    """Return the accuracy of one refit, and the null SD of each test."""
    plan, records = run.refitter.plan, run.replicates.records
    successful = records[is_successful(records)]
    accuracy = plan.accuracy or plan.pool_errors(
        successful["value"], successful["error"], successful["drift"]
    )
    null_std = compute_robust_std(successful["value"])
    return accuracy, np.where(null_std > 0, null_std, np.inf)


def collect_run_caveats(
    problem: Problem, run: CalibrationRun, plotted: Mapping[str, StoredVariable]
) -> list[Caveat]:
    """Return the caveats on the refits and on the data.

    Parameters
    ----------
    problem : Problem
    run : CalibrationRun
    plotted : mapping of str to StoredVariable
        From `build_plotted_variables`.

    Returns
    -------
    list of Caveat
    """
    caveats = [
        *_iter_accuracy_caveats(problem, run),
        *iter_refit_caveats(run, problem.options.n_replicates),
    ]
    for index in problem.discrepancy.variable_indices:
        y = problem.model.observed[index]
        tests = [test for test in problem.discrepancy.tests if test.variable_index == index]
        caveats += [
            *iter_data_caveats(y, plotted[y.name].pit),
            *_iter_binary_data_caveats(y, tests),
        ]
        if (aligned := align_group_labels(problem.model, y, problem.options.by)) and aligned.note:
            caveats.append(Caveat(CaveatKind.ALIGNMENT, aligned.note))
    return caveats


def _iter_accuracy_caveats(problem: Problem, run: CalibrationRun) -> Iterator[Caveat]:
    plan, discrepancy = run.refitter.plan, problem.discrepancy
    if plan.absorbed:
        message = (
            f"{describe_absorption(discrepancy, plan.absorbed)} "
            "The other tests are combined without it."
        )
        yield Caveat(CaveatKind.ABSORBED_STATISTIC, message)
    accuracy, null_std = _compute_refit_accuracy(run)
    tolerance = np.where(plan.noise > 0, _CORRECTED_ERROR_WARNING_SD, _MC_ERROR_WARNING_SD)
    more_draws_advice = f"pass more sampler_kwargs={{'draws': ...}} than {run.refitter.engine.size}"
    remedy = "Use sampler='nuts' with more sampler_kwargs={'draws': ...}"
    if isinstance(run.refitter.engine, UserSamplerEngine):
        more_draws_advice = "let the sampler function return more draws"
        remedy = more_draws_advice.capitalize()
    if np.max(plan.noise) > _MC_ERROR_WARNING_SD:
        yield Caveat(
            CaveatKind.NOISE_ALLOWED_FOR,
            f"To save time, the refits have a noise of {np.max(accuracy.noise / null_std):.0%} of "
            "the null distribution's spread; p and its error allow for that. For less, "
            f"{more_draws_advice}.",
        )
    is_imprecise = ~accuracy.is_within(
        tolerance * null_std, _BIAS_WARNING_SD * null_std
    ) & np.isfinite(plan.spread)
    if (
        is_imprecise.any()
        and is_successful(run.replicates.records).sum() >= _MIN_REPLICATES_FOR_WARNING
    ):
        mc_error, bias = accuracy.noise / null_std, accuracy.bias / null_std
        worst_index = np.where(is_imprecise, mc_error, -1).argmax()
        yield Caveat(
            CaveatKind.IMPRECISE_REFITS,
            f"The refits are imprecise for the statistic {discrepancy.tests[worst_index].name!r}: "
            f"their noise is {mc_error[worst_index]:.0%} and their bias {bias[worst_index]:.0%} of "
            f"the null distribution's spread, which distorts p. {remedy}.",
        )


def iter_refit_caveats(run: CalibrationRun, requested_count: int) -> Iterator[Caveat]:
    """Yield the caveats on failed refits, divergences and an interruption.

    Parameters
    ----------
    run : CalibrationRun
    requested_count : int
        The option ``n_replicates``.

    Yields
    ------
    Caveat
    """
    records = run.replicates.records
    n_failed = np.sum(~is_successful(records))
    if n_failed:
        lower, upper = run.pvalue_bounds
        reasons = describe_failures(records["failure"], find_first_error_text(records))
        yield Caveat(
            CaveatKind.FAILED_REFITS,
            f"{n_failed} of {len(records)} refits failed: {reasons}. p is from "
            f"the others; with them it could lie between {lower:.3g} and {upper:.3g}.",
        )
    divergent_fraction = np.mean(records["divergences"] > _DIVERGENCE_THRESHOLD)
    if divergent_fraction > _DIVERGENCE_THRESHOLD:
        yield Caveat(
            CaveatKind.DIVERGENCES,
            f"In {divergent_fraction:.0%} of the refits, more than {_DIVERGENCE_THRESHOLD:.0%} of "
            "the draws were divergences, so they may be biased. For a hierarchy, try the "
            "non-centred form.",
        )
    if run.stop_decision.reason is StopReason.INTERRUPTED:
        yield Caveat(
            CaveatKind.INTERRUPTED,
            f"The run was interrupted: this partial result has {len(records)} of the "
            f"{requested_count} replicates. {run.stop_decision.error_text}".rstrip(),
        )


def iter_data_caveats(y: ObservedVariable, pit: Array | None) -> Iterator[Caveat]:
    """Yield the caveats on how a variable was interpreted, and on ties in its values.

    Parameters
    ----------
    y : ObservedVariable
    pit : ndarray or None
        Its PIT values, if they were computed.

    Yields
    ------
    Caveat
    """
    if y.n_missing:
        yield Caveat(
            CaveatKind.MISSING_VALUES,
            f"{y.name!r} has {y.n_missing} missing value(s); its {y.values.size} observed ones "
            "were tested.",
        )
    if y.has_imputed_censoring_times:
        yield Caveat(
            CaveatKind.CENSORING_ESTIMATED,
            f"The uncensored values of {y.name!r} have no censoring bounds. For the replicates "
            "they were given some from Kaplan-Meier estimates among subjects with similar "
            "covariates, which assumes that censoring is unrelated to the outcome given those.",
        )
    if y.grid:
        yield Caveat(
            CaveatKind.ROUNDED,
            f"The replicates of {y.name!r} were rounded to {y.grid.step:.4g}, as its values are."
            + " Like them, they leave out the start of the support."
            * y.grid.is_lower_bound_missing(y.values),
        )
    if y.has_event_rows:
        yield Caveat(
            CaveatKind.EVENT_ROWS,
            f"{y.name!r} holds survival times as Poisson rows. It was tested as an event or none "
            "in each whole interval, with probability 1 - exp(-hazard * width). A subject "
            "with an event was given an end of follow-up, estimated by Kaplan-Meier.",
        )
    if y.is_centered:
        yield Caveat(
            CaveatKind.CENTERED,
            f"{y.name!r} has a mean of zero, so each replicate was centered too.",
        )
    if (y.response_copy_columns and not y.has_event_rows) or y.lag_count:
        yield Caveat(
            CaveatKind.RESPONSE_COPIES,
            f"The likelihood of {y.name!r} reads a lag or another copy of observed data. In each "
            "replicate it was computed from the simulated values.",
        )
    if y.is_ranked:
        yield Caveat(
            CaveatKind.RANKS,
            f"{y.name!r} has no CDF ({y.no_pit_reason}). So each value was ranked among "
            "simulated ones. That cannot tell how far out a value lies that is beyond them all.",
        )
    if y.distribution is not None and not y.distribution.has_atoms:
        yield from ties.iter_tie_caveats(y, pit)


def _iter_binary_data_caveats(y: ObservedVariable, tests: list[GofTest]) -> Iterator[Caveat]:
    is_binary = (
        y.distribution
        and y.distribution.is_discrete
        and y.values.size > 1
        and np.isin(y.values, (0, 1)).all()
    )
    all_insensitive = all(
        test.statistic in _BINARY_INSENSITIVE_STATISTICS and test.member_indices is None
        for test in tests
    )
    if is_binary and all_insensitive:
        yield Caveat(
            CaveatKind.BINARY_DATA,
            f"{y.name!r} is binary, so this statistic sees only misfit that varies with the fitted "
            "probabilities, and none if they are all equal. Use by= for a missing predictor, "
            "statistic='autocorrelation' for dependence, or 'trend' for a wrong link.",
        )
