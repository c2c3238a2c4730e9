"""The steps before and after the Monte Carlo loop that every test shares.

They read and verify the user's model and ArviZ data, set up the workers, seed and checkpoint, and
attach the result to the ArviZ data.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_gof.aliases import Array, ArvizData, ModelLike
from pymc_gof.calibration.checkpoint import (
    Checkpoint,
    OutdatedCheckpointError,
    build_record_dtype,
    verify_checkpoint,
)
from pymc_gof.calibration.method import CalibrationDesign, CalibrationRun, run_monte_carlo_test
from pymc_gof.calibration.runner import ReplicateRunner
from pymc_gof.calibration.workers import WorkerPool
from pymc_gof.caveats import Caveat
from pymc_gof.exceptions import Refusal, logger
from pymc_gof.inference.posterior import diagnose_user_chains, pool_chains
from pymc_gof.inference.problem import Problem
from pymc_gof.inference.training_data import read_fitted_model
from pymc_gof.model.compiled import CompiledModel
from pymc_gof.model.frontends import find_adapter, unwrap_idata, unwrap_model
from pymc_gof.model.idata import (
    build_sampler_caveats,
    check_draws_in_support,
    check_stored_data,
    read_posterior_draws,
)
from pymc_gof.model.reading import read_model, resolve_pymc_model
from pymc_gof.options import Options, check_memory
from pymc_gof.results import schema
from pymc_gof.results.schema import assign_fit_provenance, get_groups
from pymc_gof.seeds import to_integer_seed

# The predictions are compared at this many draws.
_VERIFICATION_DRAW_COUNT = 3
# They must agree to this fraction of their largest value, which allows for single precision.
_PREDICTION_RTOL = 1e-4

_STOP_LEVEL_ADVICE = (
    "With stop_level=0.05 it would stop as soon as the verdict is clear, for a model that fits "
    "after about a tenth of the replicates. Ctrl-C keeps those that are finished."
)
_EARLY_STOPPING_ADVICE = (
    "That is for all its replicates, and it stops as soon as the verdict is clear. Ctrl-C keeps "
    "those that are finished."
)


class UserInput(NamedTuple):
    """The user's model with the data that it was fitted to, and the ArviZ data of that fit.

    Attributes
    ----------
    model : CompiledModel
    idata : DataTree or None
    caveats : list of Caveat
        The caveats from reading the model.
    source_model : ModelLike or None
        The object that the user passed as the model.
    """

    model: CompiledModel
    idata: ArvizData | None
    caveats: list[Caveat]
    source_model: ModelLike | None

    @classmethod
    def from_arguments(cls, model: ModelLike | None, idata: ArvizData | None) -> UserInput:
        """Read and verify the arguments of a public function.

        Parameters
        ----------
        model : ModelLike or None
            If None, the model on the context stack.
        idata : DataTree or None
            If None, any ArviZ data that `model` holds.

        Returns
        -------
        UserInput

        Raises
        ------
        Refusal
            If the model cannot be read, or `idata` does not belong to it.
        """
        pymc_model, adapter = resolve_pymc_model(model), find_adapter(unwrap_model(model))
        idata = unwrap_idata(model) if idata is None else idata
        if idata is None:
            compiled, caveats = read_model(model, pymc_model), list[Caveat]()
        elif adapter is None or adapter.may_hold_other_data:
            compiled, caveats = read_fitted_model(model, pymc_model, get_groups(idata))
        else:
            compiled, caveats = read_model(model, pymc_model), []
            check_stored_data(compiled, get_groups(idata))
        verify_predictions(model, compiled)
        return cls(compiled, idata, caveats, model)

    def attach_result(
        self, dataset: xr.Dataset, group: str | None, posterior: Array | None
    ) -> tuple[xr.Dataset, ArvizData]:
        """Record the fit's provenance in a result, and store the result in the ArviZ data.

        Parameters
        ----------
        dataset : Dataset
            The result.
        group : str or None
            The name of the group to write. If None, no group is written.
        posterior : ndarray, shape (chain, draw, coordinate), or None
            The draws for new ArviZ data, if the user passed none.

        Returns
        -------
        dataset : Dataset
        idata : DataTree
            The user's object, modified in place, or a new one.
        """
        if self.idata is None:
            idata = build_idata(self.model, posterior)
        else:
            idata = self.idata
            dataset = assign_fit_provenance(dataset, get_groups(self.idata))
        if group:
            idata[group] = xr.DataTree(dataset)
        return dataset, idata


def create_worker_pool(options: Options) -> WorkerPool:
    """Return the pool for the cores or executor of `options`, with its progress bar started."""
    advice = "" if options.stop_level or options.target_mcse else _STOP_LEVEL_ADVICE
    label = "Reading the model"
    return WorkerPool(options.cores, options.executor, label, options.progressbar, advice)


def load_checkpoint_and_seed(options: Options) -> tuple[Checkpoint | None, int]:
    """Load the checkpoint of `options`, and resolve the seed.

    Parameters
    ----------
    options : Options

    Returns
    -------
    checkpoint : Checkpoint or None
    seed : int
        If ``options.random_seed`` is None, the checkpoint's seed if it has one.
    """
    checkpoint = None if options.checkpoint is None else Checkpoint(options.checkpoint)
    seed = to_integer_seed(options.random_seed)
    if checkpoint and options.random_seed is None:
        seed = checkpoint.header.get("seed", seed)
    return checkpoint, seed


def check_record_memory(n_replicates: int, n_tests: int) -> None:
    """Raise Refusal if the records of `n_replicates` with `n_tests` would not fit in memory.

    About three copies exist while the records are concatenated and stored.
    """
    n_bytes = 3 * int(n_replicates) * build_record_dtype(n_tests).itemsize
    check_memory(f"n_replicates={n_replicates:,}", n_bytes)


def attach_user_draws(problem: Problem, user_input: UserInput) -> tuple[Problem, list[Caveat]]:
    """Add the posterior draws from the user's ArviZ data, if there are any, to `problem`.

    Parameters
    ----------
    problem : Problem
    user_input : UserInput

    Returns
    -------
    problem : Problem
        With the draws as ``user_draws``, or as ``unconverged`` if they fail their diagnostics.
    caveats : list of Caveat
        The caveats on those draws.

    Raises
    ------
    Refusal
        If the draws do not belong to the model.
    """
    if user_input.idata is None:
        return problem, []
    model, groups = problem.model, get_groups(user_input.idata)
    if (chains := read_posterior_draws(model, groups)) is None:
        return problem, []
    check_draws_in_support(model, pool_chains(chains))
    verify_stored_deterministics(user_input.source_model, model, groups["posterior"], chains)
    if defect := diagnose_user_chains(model, chains):
        return replace(problem, unconverged=pool_chains(chains)), [defect]
    return replace(problem, user_draws=chains), build_sampler_caveats(model, groups)


def run_test(
    problem: Problem,
    design: CalibrationDesign,
    workers: WorkerPool,
    checkpoint: Checkpoint | None = None,
) -> CalibrationRun:
    """Run the Monte Carlo test, resuming from the checkpoint if there is one.

    Parameters
    ----------
    problem : Problem
    design : CalibrationDesign
    workers : WorkerPool
    checkpoint : Checkpoint, optional
        If another release wrote it with other statistics, the run restarts.

    Returns
    -------
    CalibrationRun

    Raises
    ------
    Refusal
        If the checkpoint belongs to another run, or the refits fail.
    """
    if problem.options.executor is not None:
        problem.model.structure.build_all_programs()
    if problem.user_function or any(y.is_ranked for y in problem.model.observed):
        workers.set_advice(_EARLY_STOPPING_ADVICE)
    workers.add_progress_total(problem.options.n_replicates)
    runner = ReplicateRunner(workers, problem.options, problem.seed, checkpoint)
    if checkpoint:
        try:
            _prepare_checkpoint(checkpoint, problem, design)
            return run_monte_carlo_test(design, runner)
        except OutdatedCheckpointError:
            checkpoint.restart_run()
            _prepare_checkpoint(checkpoint, problem, design)
    return run_monte_carlo_test(design, runner)


def _prepare_checkpoint(
    checkpoint: Checkpoint, problem: Problem, design: CalibrationDesign
) -> None:
    settings = {**design.settings, "redrawn variables": design.redrawn_names}
    compute_statistics = design.refitter.measurement.evaluate_at_draws
    verify_checkpoint(checkpoint, problem, settings, design.draws, compute_statistics)
    checkpoint.record_engines(design.refitter.engine_labels)
    if design.posterior is not None and design.posterior is not problem.user_draws:
        checkpoint.arrays["posterior"] = design.posterior  # a later fit would give other draws


def build_idata(model: CompiledModel, posterior: Array | None) -> ArvizData:
    """Build ArviZ data for a user who passed none.

    Parameters
    ----------
    model : CompiledModel
    posterior : ndarray, shape (chain, draw, coordinate), or None

    Returns
    -------
    DataTree
        The group ``observed_data``, and ``posterior`` if there are draws.
    """
    groups = {}
    if posterior is not None:
        variable_draws = zip(
            model.free, model.split_draws(model.to_reported(posterior)), strict=True
        )
        draws = {
            free.name: values.astype(int if free.is_discrete else float)
            for free, values in variable_draws
        }
        for name in model.frontend.deterministics:
            draws[name] = model.evaluate_deterministic(
                name, posterior, model.get_data_batch(len(posterior))
            ).copy()
        groups["posterior"] = _build_labeled_dataset(model, draws, ["chain", "draw"]).transpose(
            "chain", "draw", *model.frontend.dim_order, ..., missing_dims="ignore"
        )
        groups["posterior"].attrs.update(model.frontend.attrs)
    observed = {
        y.stored_name: y.fill_missing(y.user_values).astype(int if y.is_integer else float)
        for y in model.observed
    }
    return xr.DataTree.from_dict(
        groups | {"observed_data": _build_labeled_dataset(model, observed, [])}
    )


def _build_labeled_dataset(
    model: CompiledModel, arrays: Mapping[str, Array], leading_dims: list[str]
) -> xr.Dataset:
    data: dict[str, Any] = {}
    coords: dict[str, Any] = {}
    for name, values in arrays.items():
        shape = values.shape[len(leading_dims) :]
        dims, labels = schema.resolve_dims_and_coords(
            name, shape, model.dims.get(name), model.coords
        )
        data[name] = leading_dims + dims, values
        coords |= {
            dim: np.arange(length)
            for dim, length in zip(leading_dims + dims, values.shape, strict=True)
        }
        coords |= labels
    return xr.Dataset(data, coords)


def verify_predictions(model: ModelLike | None, compiled: CompiledModel) -> None:
    """Verify `compiled` against the predictions of the front end that built the model.

    The front end predicts from a posterior that `build_idata` writes. That posterior is then read
    back, so that both directions of its conversion are verified.

    Parameters
    ----------
    model : ModelLike or None
        The object that the user passed. Nothing is verified unless it can predict.
    compiled : CompiledModel
        The model as it was read.

    Raises
    ------
    Refusal
        If the predictions differ.
    """
    model = unwrap_model(model)
    adapter = find_adapter(model)
    if adapter is None or not adapter.can_predict or not compiled.free:
        return
    draws = compiled.sample_near_initial_point(
        _VERIFICATION_DRAW_COUNT, np.random.default_rng(0)
    ).reshape(1, _VERIFICATION_DRAW_COUNT, -1)
    idata = build_idata(compiled, draws)
    try:
        predictions = adapter.predict_deterministics(model, idata)
    except Exception as error:
        logger.warning(
            "%s could not predict from its own model (%r), so its reading was not verified.",
            _get_package_name(model),
            error,
        )
        return
    _compare_deterministics(model, compiled, draws, predictions)
    if (restored := read_posterior_draws(compiled, get_groups(idata))) is not None:
        _compare_deterministics(model, compiled, restored, predictions)


def verify_stored_deterministics(
    model: ModelLike | None, compiled: CompiledModel, posterior: xr.Dataset, draws: Array
) -> None:
    """Raise Refusal if the `posterior` of a package's object has other values than `compiled`.

    Only the Deterministics that enter the likelihood directly are compared. `draws` are those of
    `posterior`, with shape (chain, draw, coordinate).
    """
    adapter = find_adapter(unwrap_model(model))
    if adapter.can_predict if adapter else model is None or isinstance(model, pm.Model):
        return
    graphs = compiled.structure.graphs
    stored = [variable for variable in graphs.deterministics if variable.name in posterior]
    inputs = [variable for rv in graphs.observed for variable in rv.owner.inputs]
    direct = set(ancestors(inputs, blockers=[*stored, *graphs.free]))
    first_draws = posterior.isel(
        chain=[0], draw=slice(_VERIFICATION_DRAW_COUNT), missing_dims="ignore"
    )
    predictions = {rv.name: first_draws[rv.name] for rv in stored if rv in direct}
    _compare_deterministics(model, compiled, draws[:1, :_VERIFICATION_DRAW_COUNT], predictions)


def _compare_deterministics(
    model: object, compiled: CompiledModel, draws: Array, predictions: Mapping[str, xr.DataArray]
) -> None:
    observed = compiled.structure.graphs.observed
    is_circular = any(isinstance(rv.owner.op, type(pm.VonMises.rv_op)) for rv in observed)
    for name, prediction in predictions.items():
        actual = compiled.evaluate_deterministic(name, draws, compiled.get_data_batch())
        order = [
            dim for dim in ("chain", "draw", *compiled.dims.get(name, ())) if dim in prediction.dims
        ]
        expected = prediction.transpose(*order, ...).values
        if difference := _describe_difference(actual, expected, is_circular):
            raise Refusal(
                f"This {type(model).__name__} could not be read reliably: {name!r} {difference} "
                f"according to {_get_package_name(model)}. If the model's data were changed after "
                "the fit, fit it again. Otherwise write the model in PyMC."
            )


def _describe_difference(actual: Array, expected: Array, is_circular: bool) -> str:
    """Return how the graph's values `actual` differ from `expected`; empty if they agree."""
    try:
        errors = actual - expected
    except ValueError:
        return f"has shape {actual.shape} in its graph and {expected.shape}"
    errors = np.abs(np.angle(np.exp(1j * errors)) if is_circular else errors)
    scale = np.abs(expected[np.isfinite(expected)]).max(initial=0)
    if not (errors > _PREDICTION_RTOL * scale).any():
        return ""
    return f"differs by up to {np.nanmax(errors):.3g} between its graph and its value"


def _get_package_name(model: object) -> str:
    return type(model).__module__.partition(".")[0]
