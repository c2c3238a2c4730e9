"""Estimate the size or power of tests on many samples, from the model or another distribution."""

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_gof.aliases import Array, ExecutorLike, ModelLike, PValueMethod, RandomSeed
from pymc_gof.calibration.checkpoint import is_successful
from pymc_gof.calibration.designs import build_pvalue_design
from pymc_gof.calibration.null_tables import compute_tabulated_pvalues
from pymc_gof.calibration.procedure import UserInput, check_record_memory, run_test
from pymc_gof.calibration.public import (
    calibrated_pvalue,
    parametric_bootstrap_pvalue,
    plugin_pvalue,
    posterior_predictive_pvalue,
)
from pymc_gof.calibration.workers import WorkerPool
from pymc_gof.caveats import RefitWarning
from pymc_gof.distributions.base import RoundingGrid
from pymc_gof.exceptions import Refusal
from pymc_gof.inference.problem import Problem
from pymc_gof.model.compiled import CompiledModel
from pymc_gof.model.rounding import resolve_rounding_steps
from pymc_gof.options import (
    Options,
    check_choice,
    check_count,
    check_memory,
    check_workers,
    require_name_list,
)
from pymc_gof.results import schema
from pymc_gof.results.result import GofResult, StudyResult
from pymc_gof.seeds import RandomStream, create_stream_rng, to_integer_seed
from pymc_gof.statistics.discrepancy import build_tests

#: Draws one data set: an array for each observed variable.
type DatasetSampler = Callable[[np.random.Generator], list[Array]]

#: What the user may pass as ``generator=``.
type SampleGenerator = FrozenDistribution | Callable[..., ArrayLike | Mapping[str, ArrayLike]]
type _MethodOrFunction = PValueMethod | Callable[..., GofResult]

_PVALUE_FUNCTIONS: dict[str, Any] = {
    "calibrated": calibrated_pvalue,
    "bootstrap": parametric_bootstrap_pvalue,
    "posterior_predictive": posterior_predictive_pvalue,
    "plugin": plugin_pvalue,
}
# These options belong to the study as a whole, and no single test may set them.
_STUDY_LEVEL_OPTIONS = {"checkpoint", "cores", "executor", "random_seed", "progressbar"}
_TRIAL_DTYPE = np.dtype([("pvalue", float), ("n_replicates", int), ("n_failed", int)])
# A tabulated study keeps about this many bytes for the quantiles of each sample's posterior.
_BYTES_PER_POSTERIOR = 1000
# The samples are split into about this many tasks, so that the workers finish close together.
_TARGET_TASK_COUNT = 200
# A task has at most this many samples, so that the progress bar keeps moving in a long study.
_MAX_SAMPLES_PER_TASK = 20


class FrozenDistribution(Protocol):
    """A distribution with its parameters set, such as ``scipy.stats.gamma(3)``."""

    def rvs(self, *, size: tuple[int, ...], random_state: np.random.Generator) -> ArrayLike: ...


def rejection_study(
    model: ModelLike | None = None,
    *,
    params: Mapping[str, ArrayLike] | None = None,
    generator: SampleGenerator | None = None,
    test: _MethodOrFunction
    | Sequence[_MethodOrFunction]
    | Mapping[str, _MethodOrFunction | Mapping[str, object]] = "calibrated",
    n_samples: int = 1000,
    tabulate: int | None = None,
    cores: int | None = None,
    executor: ExecutorLike | None = None,
    random_seed: RandomSeed | None = None,
    progressbar: bool = True,
    **options: object,
) -> StudyResult:
    """Measure how often tests reject, on samples from the model or from another distribution.

    Each sample replaces the model's observed data, and is tested as real data would be.
    The model is read and compiled once.

    Parameters
    ----------
    model : pymc.Model or bambi.Model, optional
        Its observed values serve only to give the samples their shape.
    params : dict, optional
        Values of free variables, to draw the samples from the model and so measure the size.
        Variables that are left out, such as group effects, are drawn from their priors each time.
    generator : frozen SciPy distribution or callable, optional
        Instead of `params`, to measure the power. A function is called as ``generator(rng)``, or
        with ``size=`` if it has that argument, and returns an array or a dict of them by name.
    test : str, callable, list or dict
        "calibrated", "bootstrap", "posterior_predictive" or "plugin"; the function of one of
        those tests; a list of them; or a dict from labels to them or to dicts of options, such as
        ``{"ML": {"test": "calibrated", "estimate": "mle"}}``.
    n_samples : int
        The number of simulated samples.
    tabulate : int, optional
        For an i.i.d. Gamma or generalized Pareto sample, refit only this many replicates in all,
        on a lattice of shapes, and let the samples share them. 200,000 adds an error of about
        0.0005 to a rate of 0.05.
    cores, executor, random_seed, progressbar
        As in `calibrated_pvalue`.
    **options
        Options for every test, such as ``statistic`` or ``n_replicates``. With ``rounded_to`` the
        samples are rounded too.

    Returns
    -------
    StudyResult
    """
    check_count("n_samples", n_samples)
    check_workers(cores, executor)
    if tabulate is not None:
        check_count("tabulate", tabulate)
    tests, seed = _parse_study_tests(test, options), to_integer_seed(random_seed)
    compiled = UserInput.from_arguments(model, None).model
    bytes_per_sample = len(tests) * _TRIAL_DTYPE.itemsize
    if tabulate:  # Each sample is then held in memory too.
        bytes_per_sample += 8 * compiled.n_observations + _BYTES_PER_POSTERIOR
    check_memory(f"n_samples={n_samples:,}", 3 * int(n_samples) * bytes_per_sample)
    for _, test_options in tests.values():
        if resolve_rounding_steps(compiled, test_options.rounded_to) and tabulate:
            raise Refusal("tabulate shares replicates of any scale, so it cannot round them.")
        check_record_memory(
            max(test_options.n_replicates, tabulate or 0), len(build_tests(compiled, test_options))
        )

    with np.errstate(all="ignore"):
        study = _Study(
            compiled, build_dataset_sampler(compiled, params, generator), list(tests.values()), seed
        )
        # A generator of the wrong shape is refused here, and not on a worker.
        study.simulate_sample(0)
        if executor is not None:
            compiled.structure.build_all_programs()
        if tabulate:
            worker_options = {"cores": cores, "executor": executor, "progressbar": progressbar}
            trials = _run_tabulated_study(study, n_samples, tabulate, worker_options)
        else:
            trials = _run_direct_study(study, n_samples, cores, executor, progressbar)
    records = trials.records
    _report_trial_failures(list(tests), records, trials.refusals)
    data = {name: (("test", "sample"), records[name].T.copy()) for name in _TRIAL_DTYPE.names or ()}
    attrs = {"seed": seed, "tabulate": tabulate or 0, **schema.VERSION_ATTRS}
    return StudyResult(xr.Dataset(data, {"test": list(tests)}, attrs))


@dataclass(frozen=True)
class _Study:
    """Everything that a worker needs to draw any sample and to test it."""

    model: CompiledModel
    draw_sample: DatasetSampler
    tests: list[tuple[PValueMethod, Options]]
    seed: int

    def simulate_sample(self, index: int) -> tuple[list[Array], int]:
        """Return sample `index`, and the seed for its tests."""
        rng = create_stream_rng(self.seed, RandomStream.STUDY, index)
        return self.draw_sample(rng), to_integer_seed(rng)

    def run_trials(self, indices: range) -> _TrialResults:
        """Run every test on the samples at `indices`."""
        records = np.zeros((len(indices), len(self.tests)), _TRIAL_DTYPE)
        refusals = []
        for row, index in zip(records, indices, strict=True):
            data, seed = self.simulate_sample(index)
            for column, (method, options) in enumerate(self.tests):
                recorded = list(data)
                for variable, step in resolve_rounding_steps(
                    self.model, options.rounded_to
                ).items():
                    recorded[variable] = RoundingGrid(step).round_to_grid(data[variable])
                model = self.model.replace_data(recorded)
                try:
                    problem = Problem.from_model(model, options, seed)
                    design = build_pvalue_design(
                        method,
                        problem,
                        create_stream_rng(seed, RandomStream.POSTERIOR),
                        plots=False,
                    )
                    with WorkerPool(1, None) as workers:
                        run = run_test(problem, design, workers)
                except Refusal as refusal:
                    row[column] = np.nan, 0, 0
                    refusals.append(str(refusal))
                    continue
                successful = is_successful(run.replicates.records)
                row[column] = run.pvalue, successful.size, np.sum(~successful)
        return _TrialResults(records, refusals)


class _TrialResults(NamedTuple):
    """The records, shape (sample, test), and the message of each refusal."""

    records: Array
    refusals: list[str]


def _parse_study_tests(
    test: Any, shared_options: Mapping[str, Any]
) -> dict[str, tuple[PValueMethod, Options]]:
    """Return each test's method and options by label, from any form of ``test=``."""
    names = {function: name for name, function in _PVALUE_FUNCTIONS.items()}
    if not isinstance(test, Mapping):
        test = {
            names.get(method_or_function, method_or_function): method_or_function
            for method_or_function in require_name_list("test", test)
        }
    tests: dict[str, tuple[Any, Options]] = {}
    for label, spec in test.items():
        settings = {**shared_options, **(spec if isinstance(spec, Mapping) else {"test": spec})}
        method = settings.pop("test", "calibrated")
        method = names.get(method, method)
        check_choice("test", method, _PVALUE_FUNCTIONS)
        defaults = {
            name: parameter.default
            for name, parameter in inspect.signature(_PVALUE_FUNCTIONS[method]).parameters.items()
            if name in Options.__dataclass_fields__ and name not in _STUDY_LEVEL_OPTIONS
        }
        for name in settings:
            check_choice(f"Each option of the test {method!r}", name, defaults)
        tests[str(label)] = method, Options(**defaults | settings, cores=1, progressbar=False)
    require_name_list("test", list(tests))
    return tests


def _run_direct_study(
    study: _Study,
    sample_count: int,
    cores: int | None,
    executor: ExecutorLike | None,
    progressbar: bool,
) -> _TrialResults:
    step = int(np.clip(sample_count // _TARGET_TASK_COUNT, 1, _MAX_SAMPLES_PER_TASK))
    with WorkerPool(cores, executor, "Testing samples", progressbar) as workers:
        workers.add_progress_total(sample_count)
        ranges = (
            range(first, min(first + step, sample_count)) for first in range(0, sample_count, step)
        )
        results = list(workers.map(study.run_trials, ranges))
    return _TrialResults(
        np.concatenate([result.records for result in results]),
        [refusal for result in results for refusal in result.refusals],
    )


def _run_tabulated_study(
    study: _Study, sample_count: int, table_size: int, worker_options: Mapping[str, Any]
) -> _TrialResults:
    samples = np.array([study.simulate_sample(index)[0][0] for index in range(sample_count)])
    records = np.zeros((sample_count, len(study.tests)), _TRIAL_DTYPE)
    for column, (method, options) in enumerate(study.tests):
        options = replace(options, **worker_options)
        pvalues, failure_counts = compute_tabulated_pvalues(
            method, study.model, options, samples, table_size, study.seed
        )
        records["pvalue"][:, column], records["n_failed"][:, column] = pvalues, failure_counts
        records["n_replicates"][:, column] = np.where(np.isnan(pvalues), 0, options.n_replicates)
    return _TrialResults(records, ["The estimate could not be computed for the sample."])


def _report_trial_failures(labels: Sequence[str], records: Array, refusals: list[str]) -> None:
    """Warn of refused samples and failed refits, and refuse a test that gave no p-value."""
    for label, test_records in zip(labels, records.T, strict=True):
        refused_count = np.isnan(test_records["pvalue"]).sum()
        failed_count = test_records["n_failed"].sum()
        if refused_count == test_records.size:
            raise Refusal(f"The test {label!r} refused every sample. {refusals[0]}")
        if refused_count or failed_count:
            warnings.warn(
                f"The test {label!r} refused {refused_count} of {test_records.size} samples, and "
                f"{failed_count} of its {test_records['n_replicates'].sum()} refits failed; its "
                "rates leave these out."
                + (f" For example: {refusals[0]}" if refused_count else ""),
                RefitWarning,
                stacklevel=3,
            )


def build_dataset_sampler(
    model: CompiledModel, params: Mapping[str, ArrayLike] | None, generator: SampleGenerator | None
) -> DatasetSampler:
    """Return the function that draws each sample of a study.

    Parameters
    ----------
    model : CompiledModel
    params, generator
        As in `rejection_study`. At most one may be set.

    Returns
    -------
    DatasetSampler

    Raises
    ------
    Refusal
        If both are set, if neither is set and the model has free variables, or if one is invalid.
    """
    if params is not None and generator is not None:
        raise Refusal("Pass params (to draw from the model) or generator, not both.")
    if generator is not None:
        return _build_generator_sampler(model, generator)
    if params is None and model.free:
        raise Refusal(
            "Say where the samples come from: params={...} to draw them from the model, or "
            "generator= for another distribution."
        )
    return _build_model_sampler(model, params or {})


def _build_model_sampler(model: CompiledModel, params: Mapping[str, ArrayLike]) -> DatasetSampler:
    draw = model.constrain_points(model.structure.initial_point[None, None])[0].copy()
    variables = {free.name: free for free in model.free}
    for name, value in params.items():
        check_choice("Each key of params", name, variables)
        try:
            draw[0, variables[name].draw_slice] = np.broadcast_to(
                value, variables[name].shape
            ).ravel()
        except TypeError, ValueError:
            raise Refusal(f"params[{name!r}] must have shape {variables[name].shape}.") from None
    unset = tuple(name for name in variables if name not in params)
    trial = model.redraw_variables(unset, draw, np.random.default_rng(0))
    for name in params:
        draw_slice = variables[name].draw_slice
        if not np.array_equal(trial[0, draw_slice], draw[0, draw_slice]):
            raise Refusal(f"params sets {name!r} but not the variables above it: set {unset} too.")
    if params and np.isnan(model.unconstrain_draws(trial[None])).any():
        raise Refusal(f"params={dict(params)} is outside the support of the model's variables.")

    is_set = np.zeros(draw.shape, bool)
    for name in params:
        is_set[0, variables[name].draw_slice] = True

    def draw_sample(rng: np.random.Generator) -> list[Array]:
        theta = model.redraw_variables(unset, draw, rng)
        # A value that the user set has the front end's meaning, and is converted. One that was
        # drawn from its prior already has the graph's.
        theta = np.where(is_set, model.from_reported(theta[None])[0], theta)
        return [values[0] for values in model.simulate_datasets(theta, rng)]

    return draw_sample


def _build_generator_sampler(model: CompiledModel, generator: SampleGenerator) -> DatasetSampler:
    shapes = {y.name: y.values.shape for y in model.observed}
    shape = next(iter(shapes.values()))
    if hasattr(generator, "rvs"):

        def call_generator(rng: np.random.Generator) -> Any:
            return generator.rvs(size=shape, random_state=rng)

    elif callable(generator):
        takes_size = "size" in inspect.signature(generator).parameters

        def call_generator(rng: np.random.Generator) -> Any:
            return generator(rng, size=shape) if takes_size else generator(rng)

    else:
        raise Refusal(
            "generator must be a frozen SciPy distribution or a function of rng, "
            f"not {generator!r}."
        )

    def draw_sample(rng: np.random.Generator) -> list[Array]:
        sample = call_generator(rng)
        sample = sample if isinstance(sample, Mapping) else {next(iter(shapes)): sample}
        if (actual_shapes := {name: np.shape(values) for name, values in sample.items()}) != shapes:
            raise Refusal(
                f"generator must return data of the shapes {shapes} (a dict, for several "
                f"variables), not {actual_shapes}."
            )
        return [np.asarray(sample[name], dtype=float) for name in shapes]

    return draw_sample
