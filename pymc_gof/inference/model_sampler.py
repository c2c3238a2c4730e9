"""Refit with the model's sampler where no density defines the posterior: BART and Simulator.

Each sampler here is a function ``sampler(model, seed)``, like one that a user could pass. They
reproduce ``pm.sample`` and ``pm.sample_smc``, which would recompile for every replicate.
"""

import contextlib
import logging
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pymc.pytensorf import find_rng_nodes, reseed_rngs
from pymc.smc.kernels import IMH

from pymc_gof.aliases import Array, SamplerFunction
from pymc_gof.backend.program import evaluate_constant_graphs
from pymc_gof.compat import build_default_step_method, is_bart, is_rng
from pymc_gof.model.compiled import CompiledModel
from pymc_gof.model.copying import reset_bart_step

#: The values of a model's unconstrained variables, by name.
type PointDict = dict[str, Array]
#: Samples the posterior of its model's current data. It receives a model copy with the same data.
type CompiledSampler = Callable[[pm.Model, np.random.Generator], list[PointDict]]

# One short chain refits each dataset. Under 256 draws, the data are then refitted just as a
# replicate is, so that the chain's error cannot change the size of the test.
_MODEL_SAMPLER_TUNE_STEPS, _MODEL_SAMPLER_DRAW_COUNT = 400, 200


def select_model_sampler(model: CompiledModel) -> SamplerFunction:
    """Choose the sampler function for a model whose posterior is not defined by a density.

    Parameters
    ----------
    model : CompiledModel
        A model with `model_sampler_variables`.

    Returns
    -------
    callable
        Sequential Monte Carlo if the likelihood has no density; otherwise PyMC's step methods.
    """
    if not model.has_density:
        return _CachingSampler(_compile_smc_sampler)
    special_variables = [
        rv for rv in model.structure.graphs.free if rv.name in model.model_sampler_variables
    ]
    can_restart = "bartrs" in sys.modules and all(is_bart(rv.owner.op) for rv in special_variables)
    return _CachingSampler(_compile_bart_sampler) if can_restart else _run_pm_sample


@contextlib.contextmanager
def _suppress_pymc_output() -> Iterator[None]:
    """Silence PyMC's log messages, and its warnings about few draws."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logger.setLevel(level)


def _run_pm_sample(model: pm.Model, seed: int) -> Any:
    """Call ``pm.sample``, for a step method that cannot be reset between datasets."""
    settings = {"chains": 1, "cores": 1, "progressbar": False, "compute_convergence_checks": False}
    with _suppress_pymc_output():
        return pm.sample(
            _MODEL_SAMPLER_DRAW_COUNT,
            tune=_MODEL_SAMPLER_TUNE_STEPS,
            model=model,
            random_seed=seed,
            **settings,
        )


class _CachingSampler:
    """A sampler function that compiles for the first model, and then only swaps in new data."""

    #: The label in results.
    engine_name = "its own sampler"

    def __init__(self, compile: Callable[[pm.Model], CompiledSampler]) -> None:
        self._compile_sampler, self._cached = compile, tuple[Any, ...]()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._compile_sampler,)

    def __call__(self, model: pm.Model, seed: int) -> xr.DataTree:
        data = evaluate_constant_graphs([model.rvs_to_values[rv] for rv in model.observed_RVs])
        with _suppress_pymc_output():
            if not self._cached:
                containers = _attach_data_containers(model, data)
                outputs, inputs = model.replace_rvs_by_values(model.free_RVs), model.value_vars
                constrain = model.compile_fn(outputs, inputs=inputs, on_unused_input="ignore")
                self._cached = containers, self._compile_sampler(model), constrain
            containers, run_sampler, constrain = self._cached
            for container, values in zip(containers, data, strict=True):
                container.set_value(np.array(values))
            draws = [constrain(point) for point in run_sampler(model, np.random.default_rng(seed))]
        posterior = {
            rv.name: (["draw", *(f"{rv.name}_{k}" for k in range(rv.ndim))], np.array(values))
            for rv, values in zip(model.free_RVs, zip(*draws, strict=True), strict=True)
        }
        return xr.DataTree.from_dict({"posterior": xr.Dataset(posterior)})


def _attach_data_containers(model: pm.Model, data: list[Array]) -> list[Any]:
    """Make `model` observe new shared containers that hold `data`, and return them."""
    containers = [pytensor.shared(np.array(values), shape=values.shape) for values in data]
    for rv, container in zip(model.observed_RVs, containers, strict=True):
        old_value = model.rvs_to_values[rv]
        model.rvs_to_values[rv] = new_value = old_value.type.filter_variable(container)
        model.values_to_rvs[new_value] = model.values_to_rvs.pop(old_value, rv)
    return containers


def _compile_bart_sampler(model: pm.Model) -> CompiledSampler:
    with model:
        method, start = build_default_step_method(model), model.initial_point()
    tree_steps = [step for step in method.methods if hasattr(step, "pg_bart")]
    states = {step: step.sampling_state for step in method.methods if step not in tree_steps}

    def run_sampler(model_copy: pm.Model, rng: np.random.Generator) -> list[PointDict]:
        point = dict(start)
        for step, state in states.items():
            step.sampling_state = state
            step.setup_chain(rng, _MODEL_SAMPLER_TUNE_STEPS, _MODEL_SAMPLER_DRAW_COUNT)
        for step in tree_steps:
            [name] = [variable.name for variable in step.vars]
            response = model_copy[name].owner.op.Y
            reset_bart_step(step, response, rng)
            point[name] = np.full(point[name].shape, response.mean())
        points = []
        for iteration in range(_MODEL_SAMPLER_TUNE_STEPS + _MODEL_SAMPLER_DRAW_COUNT):
            if iteration == _MODEL_SAMPLER_TUNE_STEPS:
                method.stop_tuning()
            point, _ = method.step(point)
            points.append(point)
        return points[_MODEL_SAMPLER_TUNE_STEPS:]

    return run_sampler


class _ReusableSmcKernel(IMH):
    """PyMC's default kernel, except that reseeding it compiles nothing."""

    def set_rng(self, rng: np.random.Generator) -> None:
        self.rng = rng
        for function in (self.prior_logp_func, self.likelihood_logp_func):
            reseed_rngs(list(filter(is_rng, function.get_shared())), int(rng.integers(2**31)))


def _compile_smc_sampler(model: pm.Model) -> CompiledSampler:
    kernel = _ReusableSmcKernel(draws=_MODEL_SAMPLER_DRAW_COUNT, model=model)
    sample_prior = pm.pytensorf.compile([], kernel._prior_expression)
    generators = find_rng_nodes(kernel._prior_expression)

    def run_sampler(_model_copy: pm.Model, rng: np.random.Generator) -> list[PointDict]:
        reseed_rngs(generators, int(rng.integers(2**31)))
        population = map(
            np.array, zip(*(sample_prior() for _ in range(_MODEL_SAMPLER_DRAW_COUNT)), strict=True)
        )
        kernel.initialize(dict(zip(kernel._prior_var_names, population, strict=True)), rng)
        while kernel.beta < 1:
            kernel.update_beta_and_weights()
            kernel.step()
        ends = np.cumsum([size for _, size in kernel.var_info.values()])[:-1]
        return [
            {
                variable.name: values.reshape(kernel.var_info[variable.name][0]).astype(
                    variable.dtype
                )
                for variable, values in zip(kernel.variables, np.split(particle, ends), strict=True)
            }
            for particle in kernel.tempered_posterior
        ]

    return run_sampler
