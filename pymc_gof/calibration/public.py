"""The four public p-value functions, and the pipeline from their arguments to a result.

Their algorithm is in `method.py`.
"""

from collections.abc import Mapping

import numpy as np

from pymc_gof.aliases import (
    ArvizData,
    CalibrationMode,
    Estimate,
    ExecutorLike,
    FilePath,
    Grouping,
    ModelLike,
    Names,
    PValueMethod,
    RandomSeed,
    RoundingSteps,
    Sampler,
    SamplerSettings,
    Statistics,
    Tail,
)
from pymc_gof.calibration.checkpoint import restore_from_checkpoint
from pymc_gof.calibration.designs import build_pvalue_design
from pymc_gof.calibration.procedure import (
    UserInput,
    attach_user_draws,
    check_record_memory,
    create_worker_pool,
    load_checkpoint_and_seed,
    run_test,
)
from pymc_gof.calibration.recording import (
    build_plotted_variables,
    build_pvalue_dataset,
    collect_run_caveats,
)
from pymc_gof.caveats import emit_caveat_warnings, sort_caveats_by_severity
from pymc_gof.inference.problem import Problem
from pymc_gof.options import Options
from pymc_gof.results import schema
from pymc_gof.results.result import GofResult
from pymc_gof.seeds import RandomStream, create_stream_rng


def calibrated_pvalue(
    model: ModelLike | None = None,
    idata: ArvizData | None = None,
    *,
    statistic: Statistics = "ad",
    estimate: Estimate = "posterior",
    n_replicates: int = 2000,
    var_names: Names | None = None,
    tail: Tail | Mapping[str, Tail] | None = None,
    by: Grouping | None = None,
    rounded_to: RoundingSteps | None = None,
    calibrate: CalibrationMode = "statistic",
    redraw: Names | None = None,
    sampler: Sampler = "auto",
    sampler_kwargs: SamplerSettings | None = None,
    stop_level: float | None = None,
    target_mcse: float | None = None,
    checkpoint: FilePath | None = None,
    cores: int | None = None,
    executor: ExecutorLike | None = None,
    random_seed: RandomSeed | None = None,
    progressbar: bool = True,
    extend_inferencedata: bool = True,
) -> GofResult:
    """Test a model's fit with a calibrated posterior predictive p-value.

    The statistic is averaged over the posterior. Each replicate data set is drawn from the
    posterior predictive distribution, the model is *refitted* to it, and the statistic is
    averaged over that replicate's own posterior. With N replicates, of which k are more extreme
    than the data, p = (k + 0.5) / (N + 1). The refit is what makes p close to uniform when the
    model is right (van der Merwe 2014).

    Parameters
    ----------
    model : pymc.Model, bambi.Model, or an object that holds a model, optional
        By default the model on the context stack. It is never changed.
    idata : DataTree, optional
        The model's posterior. By default that which `model` holds. If there is none it is drawn
        here, and returned as ``result.idata``.
    statistic : str, callable, or a list or dict of them
        One of "ad", "ad_upper", "ad_lower", "ks", "cvm", "kuiper", "watson", "chi_square",
        "dispersion", "zeros", "outliers", "autocorrelation" and "trend"; or a function ``f(y)``,
        ``f(y, params)`` or ``f(y, params, pit)`` that returns a number. A function with an
        ``axis`` argument gets many draws at once. Several statistics share one set of refits.
    estimate : str or callable
        "posterior" averages the statistic over the posterior. "mle", "map", "mean" and "moments"
        evaluate it at a point estimate, as does a function from the data to a dict of the free
        variables' values.
    n_replicates : int
        The number of replicates; with a stopping rule, the maximum.
    var_names : str or list of str, optional
        The observed variables to test; all by default. All are always replicated.
    tail : {"upper", "lower", "two-sided"} or dict, optional
        Which values show misfit; a dict sets it by statistic. By default "upper", but
        "two-sided" for "dispersion" and "autocorrelation".
    by : array_like, str or dict, optional
        Test each group separately: a label for each observation; the name of a dim, a ``pm.Data``
        or one of Bambi's columns; or a dict of either by variable.
    rounded_to : float or dict, optional
        The step to which continuous data were rounded; a dict sets it by variable. The replicates
        are then rounded in the same way. By default an evident grid is used; 0 turns that off.
    calibrate : {"statistic", "conditional", "ppp"}
        "conditional" ranks the data among replicates whose own estimates are like the data's,
        which keeps the size in small samples; it is for up to eight parameters. "ppp" calibrates
        the ordinary posterior predictive p-value itself (Hjort, Dahl and Steinbakk 2006).
    redraw : str or list of str, optional
        Free variables, such as group effects, to draw anew from their prior given the others for
        each replicate. By default replicates keep every variable's posterior draw.
    sampler : {"auto", "quadrature", "importance", "nuts", "metropolis", "steps"} or callable
        The engine for the refits. "auto" takes the fastest that is accurate enough, and may
        also choose cubature or short Hamiltonian chains, and sum out discrete latents.
        A function ``refit(model, seed)`` is the only engine. It gets a copy of the PyMC model that
        observes one replicate, and an int, and returns an idata with any number of draws, as
        ``lambda model, seed: pm.sample(model=model, random_seed=seed)`` does. If `idata` is None
        it also fits the data. A call that raises, or returns no usable posterior, is retried once
        and then counts as a failed refit. Calls in one process are serial, whatever `cores` is.
    sampler_kwargs : dict, optional
        ``draws`` for each refit (by default, as many as accuracy needs);
        ``tune`` ("nuts", "steps"); ``target_accept`` ("nuts"); ``thin``
        and ``step_size`` ("metropolis": a number, or a dict by variable, on the unconstrained
        scale). A sampler function takes none.
    stop_level : float, optional
        Stop once the verdict at this level is settled (Besag and Clifford 1991).
    target_mcse : float, optional
        Stop once the Monte Carlo error of p is this small.
    checkpoint : path, optional
        A file for the finished replicates. The same call resumes from it.
    cores : int, optional
        The number of threads; by default one for each core.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Refit on its workers instead.
    random_seed : int or numpy.random.Generator, optional
        One seed gives one answer, whatever the cores, executor or point of resumption.
    progressbar : bool
        Whether to show a progress bar.
    extend_inferencedata : bool
        Whether to store the result in the ArviZ data, as the group ``goodness_of_fit``.

    Returns
    -------
    GofResult

    Raises
    ------
    Refusal
        If the model cannot be tested, or `idata` does not belong to it.

    Warns
    -----
    RefitWarning
        If refits failed or were imprecise, or `idata` has not converged.

    Examples
    --------
    >>> import pymc_gof as pm_gof
    >>> model = pm_gof.gamma_model([0.46, 0.40, 0.36, 0.47, 0.35, 0.59, 0.48, 0.45, 0.21, 0.14])
    >>> result = pm_gof.calibrated_pvalue(model, random_seed=1, progressbar=False)
    >>> result.null_distribution.shape
    (2000,)
    >>> result.pvalue == float(result.idata["goodness_of_fit"]["pvalue"])
    True
    """
    options = Options(
        statistic=statistic,
        estimate=estimate,
        n_replicates=n_replicates,
        var_names=var_names,
        tail=tail,
        by=by,
        rounded_to=rounded_to,
        calibrate=calibrate,
        redraw=redraw,
        sampler=sampler,
        sampler_kwargs=sampler_kwargs,
        stop_level=stop_level,
        target_mcse=target_mcse,
        checkpoint=checkpoint,
        cores=cores,
        executor=executor,
        random_seed=random_seed,
        progressbar=progressbar,
    )
    return compute_gof_result("calibrated", model, idata, options, extend_inferencedata)


def parametric_bootstrap_pvalue(
    model: ModelLike | None = None,
    idata: ArvizData | None = None,
    *,
    statistic: Statistics = "ad",
    estimate: Estimate = "mle",
    n_replicates: int = 2000,
    var_names: Names | None = None,
    tail: Tail | Mapping[str, Tail] | None = None,
    by: Grouping | None = None,
    rounded_to: RoundingSteps | None = None,
    sampler: Sampler = "auto",
    sampler_kwargs: SamplerSettings | None = None,
    stop_level: float | None = None,
    target_mcse: float | None = None,
    checkpoint: FilePath | None = None,
    cores: int | None = None,
    executor: ExecutorLike | None = None,
    random_seed: RandomSeed | None = None,
    progressbar: bool = True,
    extend_inferencedata: bool = True,
) -> GofResult:
    """Test a model's fit by the parametric bootstrap.

    Replicates are drawn at a point estimate, which is computed again for each of them.

    The options are those of `calibrated_pvalue`, except that `estimate` must be a point estimate.
    `idata` only receives the result, as the group ``parametric_bootstrap``.

    Returns
    -------
    GofResult
    """
    options = Options(
        statistic=statistic,
        estimate=estimate,
        n_replicates=n_replicates,
        var_names=var_names,
        tail=tail,
        by=by,
        rounded_to=rounded_to,
        sampler=sampler,
        sampler_kwargs=sampler_kwargs,
        stop_level=stop_level,
        target_mcse=target_mcse,
        checkpoint=checkpoint,
        cores=cores,
        executor=executor,
        random_seed=random_seed,
        progressbar=progressbar,
    )
    return compute_gof_result("bootstrap", model, idata, options, extend_inferencedata)


def posterior_predictive_pvalue(
    model: ModelLike | None = None,
    idata: ArvizData | None = None,
    *,
    statistic: Statistics = "ad",
    n_replicates: int = 2000,
    var_names: Names | None = None,
    tail: Tail | Mapping[str, Tail] | None = None,
    by: Grouping | None = None,
    rounded_to: RoundingSteps | None = None,
    redraw: Names | None = None,
    stop_level: float | None = None,
    target_mcse: float | None = None,
    checkpoint: FilePath | None = None,
    cores: int | None = None,
    executor: ExecutorLike | None = None,
    random_seed: RandomSeed | None = None,
    progressbar: bool = True,
    extend_inferencedata: bool = True,
) -> GofResult:
    """Compute the ordinary posterior predictive p-value, which is **uncalibrated**.

    Each replicate is compared with the data under the posterior draw that generated it. Nothing
    is refitted, so p is pulled toward 0.5 and passes bad models.

    The options are those of `calibrated_pvalue`. The group is ``posterior_predictive_pvalue``.

    Returns
    -------
    GofResult
    """
    options = Options(
        statistic=statistic,
        n_replicates=n_replicates,
        var_names=var_names,
        tail=tail,
        by=by,
        rounded_to=rounded_to,
        redraw=redraw,
        stop_level=stop_level,
        target_mcse=target_mcse,
        checkpoint=checkpoint,
        cores=cores,
        executor=executor,
        random_seed=random_seed,
        progressbar=progressbar,
    )
    return compute_gof_result("posterior_predictive", model, idata, options, extend_inferencedata)


def plugin_pvalue(
    model: ModelLike | None = None,
    idata: ArvizData | None = None,
    *,
    statistic: Statistics = "ad",
    estimate: Estimate = "mle",
    n_replicates: int = 2000,
    var_names: Names | None = None,
    tail: Tail | Mapping[str, Tail] | None = None,
    by: Grouping | None = None,
    rounded_to: RoundingSteps | None = None,
    stop_level: float | None = None,
    target_mcse: float | None = None,
    checkpoint: FilePath | None = None,
    cores: int | None = None,
    executor: ExecutorLike | None = None,
    random_seed: RandomSeed | None = None,
    progressbar: bool = True,
    extend_inferencedata: bool = True,
) -> GofResult:
    """Compute the plug-in p-value, which is **uncalibrated**.

    The estimates are treated as known, and the statistic is compared with its distribution under
    that fully specified model. The fit has already made the statistic small, so p is too large.

    The options are those of `calibrated_pvalue`, except that `estimate` must be a point estimate.
    `idata` only receives the result, as the group ``plugin_pvalue``.

    Returns
    -------
    GofResult
    """
    options = Options(
        statistic=statistic,
        estimate=estimate,
        n_replicates=n_replicates,
        var_names=var_names,
        tail=tail,
        by=by,
        rounded_to=rounded_to,
        stop_level=stop_level,
        target_mcse=target_mcse,
        checkpoint=checkpoint,
        cores=cores,
        executor=executor,
        random_seed=random_seed,
        progressbar=progressbar,
    )
    return compute_gof_result("plugin", model, idata, options, extend_inferencedata)


def compute_gof_result(
    method: PValueMethod,
    model: ModelLike | None,
    idata: ArvizData | None,
    options: Options,
    extend: bool,
) -> GofResult:
    """Run one test, from the user's model and ArviZ data to the stored result.

    `idata` is not modified until the test has succeeded.

    Parameters
    ----------
    method : {"calibrated", "bootstrap", "posterior_predictive", "plugin"}
    model, idata
        As in `calibrated_pvalue`.
    options : Options
    extend : bool
        Whether to store the result as a group of the ArviZ data.

    Returns
    -------
    GofResult
    """
    # Overflow in the tails is expected, and checked for.
    with np.errstate(all="ignore"), create_worker_pool(options) as workers:
        user_input = UserInput.from_arguments(model, idata)
        checkpoint, seed = load_checkpoint_and_seed(options)
        problem = Problem.from_model(user_input.model, options, seed)
        check_record_memory(options.n_replicates, len(problem.discrepancy.tests))
        needs_draws = method in ("calibrated", "posterior_predictive")
        problem, sampler_caveats = (
            attach_user_draws(problem, user_input) if needs_draws else (problem, [])
        )
        problem = restore_from_checkpoint(problem, checkpoint)
        rng = create_stream_rng(seed, RandomStream.POSTERIOR)
        workers.begin_phase(
            "Fitting the data" if problem.user_draws is None else "Checking the fit"
        )
        design = build_pvalue_design(method, problem, rng, plots=True)
        run = run_test(problem, design, workers, checkpoint)
        plotted = build_plotted_variables(design, run, rng)
        run_caveats = [*design.caveats, *collect_run_caveats(problem, run, plotted)]
        run_caveats += checkpoint.caveats if checkpoint else []
        caveats = sort_caveats_by_severity([*user_input.caveats, *sampler_caveats, *run_caveats])
        dataset = build_pvalue_dataset(problem, design, run, plotted, caveats)

    emit_caveat_warnings(caveats, stacklevel=3)
    group = schema.GROUP_NAME_BY_METHOD[method] if extend else None
    return GofResult(*user_input.attach_result(dataset, group, design.posterior))
