"""The calibration design of `check_model`: the paper's test, on all diagnostics' statistics."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pymc_gof.aliases import Array, Names
from pymc_gof.calibration.checkpoint import is_successful
from pymc_gof.calibration.designs import MethodSpec, build_calibrated_spec, build_exact_spec
from pymc_gof.calibration.method import CalibrationDesign, CalibrationRun
from pymc_gof.calibration.pilot import has_long_chains
from pymc_gof.calibration.refitter import ObservedRefits, Refitter
from pymc_gof.caveats import Caveat, CaveatKind
from pymc_gof.diagnostics.base import DiagnosticContext
from pymc_gof.diagnostics.context import CovariateContext
from pymc_gof.diagnostics.custom import validate_user_tests
from pymc_gof.diagnostics.group_effects import (
    GroupEffects,
    format_free_variable_labels,
    get_free_variable_coords,
    select_group_effects,
)
from pymc_gof.diagnostics.measurement import (
    DiagnosticComparison,
    DiagnosticMeasurement,
    SignalToNoiseCriterion,
)
from pymc_gof.diagnostics.model_covariates import infer_group_membership
from pymc_gof.diagnostics.registry import build_diagnostics
from pymc_gof.diagnostics.variables import FITTED_DRAW_COUNT, Response
from pymc_gof.exceptions import Refusal, logger
from pymc_gof.inference.base import Engine
from pymc_gof.inference.problem import Problem
from pymc_gof.model.alignment import stringify_index
from pymc_gof.model.audit import audit_model
from pymc_gof.model.compiled import CompiledModel
from pymc_gof.results.schema import VERDICT_MCSE_MULTIPLIER
from pymc_gof.seeds import RandomStream, create_stream_rng
from pymc_gof.statistics.discrepancy import GofTest
from pymc_gof.statistics.pvalues import is_separated_from_level

#: The fit to the data and the pilot decide which diagnostics are run. They always use this seed,
#: so that a borderline diagnostic does not appear and disappear with the user's seed.
SETUP_SEED = 2014
# Refits of the observed data. The first successful one is tested; the others estimate its error.
_OBSERVED_REFIT_COUNT = 8
# A refined run has at least this many times the draws per refit, which halves their noise.
_REFINEMENT_FACTOR = 4
# Simulated fitted values are treated as constant if their standard deviation is under this.
_RANKED_FITTED_STD_THRESHOLD = 0.15


def build_check_design(
    problem: Problem,
    contexts: Mapping[int, CovariateContext],
    effects: Names | None,
    tests: list[GofTest],
) -> CalibrationDesign:
    """Fit the observed data, select the diagnostics, and return the design that calibrates them.

    Parameters
    ----------
    problem : Problem
        The model, its data and the options.
    contexts : mapping of int to CovariateContext
        The covariates of each observed variable to check, by the variable's index.
    effects : str or list of str, optional
        As in `check_model`.
    tests : list of GofTest
        The user's statistics.

    Returns
    -------
    CalibrationDesign

    Raises
    ------
    Refusal
        If the model cannot be fitted, fails its audit, or a statistic in `tests` fails.
    """
    model, seed = problem.model, problem.fit_seed
    spec = _build_method_spec(problem)
    draws = create_stream_rng(seed, RandomStream.DRAW_ORDER).permutation(spec.draws)
    audit_model(model, draws, contexts, create_stream_rng(seed, RandomStream.AUDIT))

    tests = validate_user_tests(model, tests, draws)
    response_contexts = [
        _build_diagnostic_context(model, index, context, draws, tests)
        for index, context in contexts.items()
    ]
    selected_effects, skip_notes = select_group_effects(model, effects, draws)
    effect_contexts = {
        variable: _build_group_context(variable, contexts, draws) for variable in selected_effects
    }
    measurement = DiagnosticMeasurement(build_diagnostics(response_contexts, effect_contexts))

    def build_comparison(refitter: Refitter, observed: ObservedRefits) -> DiagnosticComparison:
        repeats = observed.records["value"]
        can_refine = bool(_get_finer_engines(problem, refitter))
        absorbed = refitter.plan.absorbed
        return DiagnosticComparison(
            measurement.statistic_specs, absorbed, repeats[0], repeats, can_refine
        )

    diagnostic_keys = [
        [diagnostic.variable.name, diagnostic.aspect, diagnostic.against]
        for diagnostic in measurement.diagnostics
    ]
    effect_caveats = [Caveat(CaveatKind.NOT_ASKED, note) for note in skip_notes]
    return CalibrationDesign(
        draws=create_stream_rng(problem.seed, RandomStream.DRAW_ORDER).permutation(spec.draws),
        redrawn_names=tuple(variable.name for variable in selected_effects),
        refitter=Refitter(model, measurement, spec.engines),
        criterion=SignalToNoiseCriterion(measurement),
        select_repeat_count=lambda refitter: _OBSERVED_REFIT_COUNT,
        build_comparison=build_comparison,
        settings={"method": "check_model", "statistics": diagnostic_keys},
        posterior=spec.posterior,
        caveats=[*spec.caveats, *effect_caveats],
        pilot_seed_and_draws=(seed, draws),
    )


def refine_design(
    problem: Problem, design: CalibrationDesign, run: CalibrationRun, level: float
) -> CalibrationDesign | None:
    """Return `design` with more draws per refit, if the observed refit's error leaves p undecided.

    Parameters
    ----------
    problem : Problem
    design : CalibrationDesign
    run : CalibrationRun
        The finished run of `design`.
    level : float
        The significance level of the verdict.

    Returns
    -------
    CalibrationDesign or None
        None if refinement is impossible or would not help.
    """
    comparison, records = run.comparison, run.replicates.records
    assert isinstance(comparison, DiagnosticComparison)
    if not comparison.can_refine or run.stop_decision.reason == "interrupted":
        return None
    null = records["value"][is_successful(records)]
    replicate_error, refit_error = (
        comparison.compute_replicate_error(null),
        comparison.compute_refit_error(null),
    )
    is_decided, would_be_decided = (
        is_separated_from_level(run.pvalue, error, level, VERDICT_MCSE_MULTIPLIER)
        for error in (np.hypot(replicate_error, refit_error), replicate_error)
    )
    if is_decided or not (would_be_decided or refit_error > 2 * replicate_error):
        return None
    engines = _get_finer_engines(problem, run.refitter)
    return replace(design, refitter=replace(design.refitter, engines=engines))


def _get_finer_engines(problem: Problem, refitter: Refitter) -> list[Engine]:
    """Return the engines from the first with enough extra draws; none if the user set `draws`."""
    remaining = refitter.engines[refitter.plan.engine + 1 :]
    if "draws" not in (problem.options.sampler_kwargs or {}):
        for index, engine in enumerate(remaining):
            if engine.size >= _REFINEMENT_FACTOR * refitter.engine.size and not has_long_chains(
                engine
            ):
                return remaining[index:]
    return []


def _build_method_spec(problem: Problem) -> MethodSpec:
    build_spec = build_calibrated_spec if problem.model.free else build_exact_spec
    try:
        return build_spec(problem, create_stream_rng(problem.fit_seed, RandomStream.POSTERIOR))
    except Refusal as refusal:
        if problem.user_draws is not None or problem.user_function:
            raise
        logger.info("Our own fit failed (%r), so it is tried with another seed.", refusal)
    # The failure may be due to the random draws, and SETUP_SEED would repeat it on every call.
    return build_spec(problem, create_stream_rng(problem.seed, RandomStream.POSTERIOR))


def _build_diagnostic_context(
    model: CompiledModel, index: int, context: CovariateContext, draws: Array, tests: list[GofTest]
) -> DiagnosticContext:
    response = Response.from_model(
        model, index, draws, [test for test in tests if test.variable_index == index]
    )
    draw_subset = draws[None, :FITTED_DRAW_COUNT]
    equal_weights = np.full((1, 1, draw_subset.shape[1]), 1 / draw_subset.shape[1])
    scores = response.compute_scores(draw_subset, equal_weights, model.get_data_batch())
    is_constant = response.observed.is_ranked and scores.fitted.std() < _RANKED_FITTED_STD_THRESHOLD
    fitted, predictor = np.where(is_constant, 0.0, [scores.fitted[0], scores.predictor[0]])
    return DiagnosticContext(response, context, fitted, predictor)


def _build_group_context(
    effects: GroupEffects, contexts: Mapping[int, CovariateContext], draws: Array
) -> CovariateContext:
    """Return group-level covariates, from the first observed variable indexed by these groups."""
    model, index = effects.model, effects.prior.index
    shape = model.free[index].shape
    if shape != (effects.size,):
        names = np.array(format_free_variable_labels(model, index)).reshape(shape)
        return CovariateContext([], None, [], names[effects.prior.elements.indexer].ravel())
    labels = get_free_variable_coords(model, index, 0)
    for variable, context in contexts.items():
        if membership := infer_group_membership(model, variable, index, draws[0]):
            return context.to_group_level(membership.groups, labels)
    return CovariateContext([], None, [], stringify_index(labels).to_numpy())
