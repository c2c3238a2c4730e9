"""`check_model`, and the conversion of its results to the stored dataset."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy import special

from pymc_gof.aliases import (
    AdjacencyMatrix,
    Array,
    ArvizData,
    ColumnsLike,
    ExecutorLike,
    FilePath,
    ModelLike,
    Names,
    RandomSeed,
    RoundingSteps,
    Sampler,
    SamplerSettings,
    Statistics,
)
from pymc_gof.calibration import procedure
from pymc_gof.calibration.checkpoint import is_successful, restore_from_checkpoint
from pymc_gof.calibration.method import CalibrationDesign
from pymc_gof.calibration.recording import iter_data_caveats, iter_refit_caveats
from pymc_gof.caveats import Caveat, emit_caveat_warnings, sort_caveats_by_severity
from pymc_gof.diagnostics.context import build_covariate_contexts
from pymc_gof.diagnostics.custom import build_user_tests
from pymc_gof.diagnostics.design import SETUP_SEED, build_check_design, refine_design
from pymc_gof.diagnostics.findings import DiagnosticResults, RankedFindings
from pymc_gof.diagnostics.fit_views import build_data_views
from pymc_gof.diagnostics.impact import ImpactAssessment, ImpactSummary
from pymc_gof.diagnostics.moments import MeanBiasDiagnostic
from pymc_gof.diagnostics.result import CheckResult
from pymc_gof.diagnostics.shifts import (
    Quantities,
    QuantityShapes,
    check_quantity_names,
    select_default_quantities,
)
from pymc_gof.diagnostics.variables import Response
from pymc_gof.exceptions import Refusal
from pymc_gof.inference.base import resample_indices
from pymc_gof.inference.posterior import pool_chains
from pymc_gof.inference.problem import Problem
from pymc_gof.model.observed import ObservedVariable
from pymc_gof.model.point_masses import add_rank_distributions
from pymc_gof.options import Options
from pymc_gof.results import schema
from pymc_gof.results.check_schema import (
    CHECK_GROUP_NAME,
    DataView,
    StoredResiduals,
    assign_residuals,
    build_check_dataset,
)
from pymc_gof.results.check_text import assign_consequences
from pymc_gof.seeds import RandomStream, create_stream_rng
from pymc_gof.statistics.discrepancy import select_variable_indices

# Fewer replicates could show no misfit at the 5% level.
_MIN_DIAGNOSTIC_REPLICATES = 10
# Findings are reported at this level, unless the user sets `stop_level`.
_DEFAULT_CHECK_ALPHA = 0.05
# The PIT values of atoms are averaged over this many posterior draws.
_STORED_PIT_DRAW_COUNT = 16


def check_model(
    model: ModelLike | None = None,
    idata: ArvizData | None = None,
    covariates: ColumnsLike | None = None,
    time: ColumnsLike | None = None,
    series: ColumnsLike | None = None,
    location: ColumnsLike | None = None,
    *,
    adjacency: AdjacencyMatrix | None = None,
    questions: Statistics | None = None,
    quantities: Names | None = None,
    var_names: Names | None = None,
    effects: Names | None = None,
    rounded_to: RoundingSteps | None = None,
    n_replicates: int = 2000,
    stop_level: float | None = 0.05,
    sampler: Sampler = "auto",
    sampler_kwargs: SamplerSettings | None = None,
    checkpoint: FilePath | None = None,
    cores: int | None = None,
    executor: ExecutorLike | None = None,
    random_seed: RandomSeed | None = None,
    progressbar: bool = True,
    extend_inferencedata: bool = True,
) -> CheckResult:
    """Test a model for many kinds of misfit, under one calibrated p-value.

    The residuals are tested for their shape, outliers, dispersion and zeros; for their mean and
    spread against each covariate; for interactions, varying slopes and the link; and for
    seasonality and dependence in time and space. Group effects are tested against their prior and
    against group-level covariates. One set of refitted replicates calibrates every test, and all
    of them jointly. The causes of a misfit are ranked by fitting alternative models, and the priors
    are checked against the data. Each misfit gets an effect size, and the report says whether it
    changes the estimates.

    Parameters
    ----------
    model, idata
        As in `calibrated_pvalue`.
    covariates : DataFrame, mapping, or list of str, optional
        Further columns to test against, with a number, category, boolean or date for each
        observation or group. The table may be of pandas, polars or Arrow. Names are those of
        Bambi's columns, or of ``pm.Data``. Those that the likelihood reads are found without this.
    time : array_like or str, optional
        When each value was observed. By default a coordinate of dates or of numbers such as
        years, or else the rows' order.
    series : array_like or str, optional
        The series that each value belongs to. By default each column of the data is one.
    location : array_like, DataFrame or list of str, optional
        The coordinates of each value or group in space, in columns. Two that are named
        longitude and latitude are degrees on the globe.
    adjacency : matrix, optional
        Which values, or which groups, are neighbours: a square matrix, dense or sparse, with a
        positive entry for each such pair.
    questions : dict, optional
        Statistics of your own by name, written as for `calibrated_pvalue`. Each is computed for
        every observed variable, and joins the overall p-value. Large values show misfit.
    quantities : str or list of str, optional
        The free variables or Deterministics whose estimates you care about. The report says what
        a misfit does to them. By default they are the free variables, except group effects.
    var_names : str or list of str, optional
        The observed variables to check; all by default.
    effects : str or list of str, optional
        The free variables to test against their prior, which each replicate draws anew. By default
        those that are found to be group effects; ``[]`` for none.
    n_replicates : int
        The maximum number of replicates to refit.
    stop_level : float, optional
        Stop once the verdict at this level is clear, and report findings at it. With None all the
        replicates are refitted, and the level is 0.05.
    rounded_to, sampler, sampler_kwargs, checkpoint, cores, executor, random_seed, progressbar
        As in `calibrated_pvalue`.
    extend_inferencedata : bool
        Whether to store the result in the ArviZ data, as the group ``model_check``.

    Returns
    -------
    CheckResult

    Raises
    ------
    Refusal
        If the model cannot be tested, or a column cannot be aligned with its data.

    Examples
    --------
    >>> import pymc_gof as pm_gof
    >>> model = pm_gof.gamma_model([0.46, 0.40, 0.36, 0.47, 0.35, 0.59, 0.48, 0.45, 0.21, 0.14])
    >>> report = pm_gof.check_model(model, random_seed=1, progressbar=False)
    >>> sorted(report.summary().aspect)
    ['dependence', 'outliers', 'shape']
    """
    options = Options(
        n_replicates=n_replicates,
        var_names=var_names,
        rounded_to=rounded_to,
        sampler=sampler,
        sampler_kwargs=sampler_kwargs,
        stop_level=stop_level,
        checkpoint=checkpoint,
        cores=cores,
        executor=executor,
        random_seed=random_seed,
        progressbar=progressbar,
    )
    if n_replicates < _MIN_DIAGNOSTIC_REPLICATES:
        raise Refusal(
            f"n_replicates must be at least {_MIN_DIAGNOSTIC_REPLICATES}, not {n_replicates}."
        )
    with np.errstate(all="ignore"), procedure.create_worker_pool(options) as workers:
        user_input = procedure.UserInput.from_arguments(model, idata)
        saved_run, seed = procedure.load_checkpoint_and_seed(options)
        variables = select_variable_indices(user_input.model, var_names)
        problem = Problem.from_model(
            add_rank_distributions(user_input.model, variables), options, seed, tests=[]
        )
        problem = replace(problem, setup_seed=SETUP_SEED)
        columns = {"covariates": covariates, "time": time, "series": series, "location": location}
        contexts = build_covariate_contexts(
            user_input.model.pymc_model, problem.model, variables, columns, adjacency
        )
        tests = build_user_tests(problem.model, variables, questions)
        quantity_shapes = check_quantity_names(problem.model, quantities)
        problem, sampler_caveats = procedure.attach_user_draws(problem, user_input)
        problem = restore_from_checkpoint(problem, saved_run)

        workers.begin_phase(
            "Fitting the data" if problem.user_draws is None else "Checking the fit"
        )
        design = build_check_design(problem, contexts, effects, tests)
        procedure.check_record_memory(n_replicates, len(design.settings["statistics"]))
        run = procedure.run_test(problem, design, workers, saved_run)
        while stop_level and (refined := refine_design(problem, design, run, stop_level)):
            design, run = refined, procedure.run_test(problem, refined, workers)
        results = DiagnosticResults.from_run(run)
        workers.begin_phase("Finding causes and consequences")
        findings = RankedFindings.from_results(
            results, design, options.stop_level or _DEFAULT_CHECK_ALPHA
        )
        row_labels = {
            problem.model.observed[index].name: context.row_labels
            for index, context in contexts.items()
        }
        impact = ImpactSummary.from_assessment(
            _assess_impact(design, results, findings, quantity_shapes), findings.misfits, row_labels
        )

        caveats = [
            *findings.caveats,
            *user_input.caveats,
            *sampler_caveats,
            *design.caveats,
            *_iter_check_caveats(problem, results),
        ]
        caveats += [caveat for context in contexts.values() for caveat in context.caveats]
        caveats += saved_run.caveats if saved_run else []
        caveats = sort_caveats_by_severity(caveats)
        rng = create_stream_rng(seed, RandomStream.PLOT_DATA)
        views = build_data_views(
            results.response_scores, contexts, findings.rows, design.draws, rng
        )
        dataset = _record_check(problem, results, findings, impact, views, caveats)

    emit_caveat_warnings(caveats, stacklevel=2)
    group = CHECK_GROUP_NAME if extend_inferencedata else None
    return CheckResult(*user_input.attach_result(dataset, group, design.posterior))


def _assess_impact(
    design: CalibrationDesign,
    results: DiagnosticResults,
    findings: RankedFindings,
    quantity_shapes: QuantityShapes | None,
) -> ImpactAssessment:
    model = design.refitter.model
    draws = design.draws if design.posterior is None else pool_chains(design.posterior)
    quantities = Quantities(
        model, quantity_shapes or select_default_quantities(model, draws, design.redrawn_names)
    )
    responses = list(results.response_scores)
    return ImpactAssessment.from_misfits(
        quantities, draws, responses, findings.misfits, findings.get_linear_model
    )


def _iter_check_caveats(problem: Problem, results: DiagnosticResults) -> Iterator[Caveat]:
    yield from iter_refit_caveats(results.run, problem.options.n_replicates)
    for variable, scores in results.scores.items():
        if isinstance(variable, Response):
            y = variable.observed
            yield from iter_data_caveats(y, y.pad_to_data_shape(special.ndtr(scores.residuals[0])))


def _compute_randomized_pit(
    variable: Response, results: DiagnosticResults, rng: np.random.Generator
) -> Array:
    """Compute PIT values (row,), randomized within each atom, whose midpoint is not uniform."""
    if not variable.has_atoms:
        return special.ndtr(results.unclipped_scores[variable].residuals[0])
    draws, weights = results.fit
    uniforms, total = rng.random(variable.size), np.zeros(variable.size)
    for draw in draws[resample_indices(weights, _STORED_PIT_DRAW_COUNT)]:
        pit = variable.compute_pit(draw[None, None], variable.model.get_data_batch())
        start, end = (
            np.exp(pit.lower_endpoint_logs[0][0, 0]),
            np.exp(pit.upper_endpoint_logs[0][0, 0]),
        )
        total += start + uniforms * (end - start)
    return total / _STORED_PIT_DRAW_COUNT


def _restore_user_shape(y: ObservedVariable, flat: Array) -> Array:
    """Reshape `flat`, which has a value for each residual, to the shape of the user's data."""
    values = y.pad_to_data_shape(flat)
    if y.frequency_table is not None:  # the records of one row have one residual
        full = np.full(y.frequency_table.values.shape, np.nan)
        full[y.frequency_table.row_indices] = values
        return full
    if y.present_mask is not None:
        full = np.full(y.present_mask.shape, np.nan)
        full[y.present_mask] = values.ravel()
        return full
    return values


def _iter_stored_residuals(
    results: DiagnosticResults, seed: int
) -> Iterator[tuple[str, StoredResiduals]]:
    rng = create_stream_rng(seed, RandomStream.PLOT_DATA, 1)
    for variable, scores in results.response_scores.items():
        y, pit = variable.observed, _compute_randomized_pit(variable, results, rng)
        dims = (
            variable.model.dims.get(y.name, ())
            if y.frequency_table is None
            else y.frequency_table.dims
        )
        yield (
            y.name,
            StoredResiduals(
                _restore_user_shape(y, scores.residuals[0]), _restore_user_shape(y, pit), dims
            ),
        )


def _record_check(
    problem: Problem,
    results: DiagnosticResults,
    findings: RankedFindings,
    impact: ImpactSummary,
    views: Sequence[DataView],
    caveats: Sequence[Caveat],
) -> xr.Dataset:
    """Build the stored dataset, which docs/format.md describes."""
    run, level = results.run, findings.level
    records, (lower, upper) = run.replicates.records, run.pvalue_bounds
    absorbed = [
        (diagnostic.variable.display_name, diagnostic.aspect, diagnostic.against)
        for diagnostic in results.measurement.diagnostics
        # Every intercept absorbs the mean residual, so listing it would be uninformative.
        if diagnostic not in results.comparison.columns_by_diagnostic
        and not isinstance(diagnostic, MeanBiasDiagnostic)
    ]
    redrawn = [
        variable.display_name for variable in results.scores if not isinstance(variable, Response)
    ]
    rows = list(findings.rows)
    for index, sentence in enumerate(impact.cause_sentences):
        rows[index] = rows[index]._replace(consequence=sentence)
    dataset = build_check_dataset(
        rows,
        views,
        absorbed=absorbed,
        sizes={variable.name: variable.size for variable in results.response_scores},
        scalars={
            "pvalue": run.pvalue,
            "mcse": results.mcse,
            "pvalue_lower": lower,
            "pvalue_upper": upper,
            "prior_pvalue": findings.prior_conflict.pvalue,
            "n_replicates": len(records),
            "n_failed": int(np.sum(~is_successful(records))),
        },
        attrs={
            "level": level,
            "decision": impact.text,
            "engine": run.refitter.engine.name,
            "seed": problem.seed,
            "redrawn": ", ".join(redrawn),
            "stopped_by": run.stop_decision.reason,
            **schema.serialize_caveats(caveats),
        },
    )
    dataset = assign_consequences(dataset, impact.estimates, impact.influential_observations)
    residuals = dict(_iter_stored_residuals(results, problem.seed))
    dataset = assign_residuals(dataset, residuals, problem.model.coords)
    return schema.correct_stop_reason(dataset, level)
