"""Engines that run another library's sampler: nutpie's NUTS, and PyMC's step methods.

Both libraries need a PyMC model, so the log posterior is wrapped in one. The wrapper's only term is
the posterior's graph, and its data containers are that graph's inputs, so it is compiled once for
all the replicates. If the model already has machine code, nutpie calls that and compiles nothing.
"""

import functools
import threading
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor
from pytensor.graph.basic import Variable

from pymc_gof.aliases import Array, DatasetBatch
from pymc_gof.backend import cache
from pymc_gof.backend.cache import compile_eager_kernel
from pymc_gof.backend.native import NativeFunction, allocate_aligned_zeros, call_machine_code
from pymc_gof.backend.rewriting import rebuild_node, substitute_variables
from pymc_gof.compat import (
    build_default_step_method,
    build_nutpie_model,
    get_nutpie_data_names,
    read_nutpie_trace,
    replace_nutpie_initial_point,
)
from pymc_gof.distributions.logcdf import get_op_type
from pymc_gof.inference.base import Adaptation, report_error
from pymc_gof.inference.chains import SerialMcmcEngine
from pymc_gof.model.compiled import CompiledModel

# The header holds the code's address, the offset of its results, and the end offset of each
# section. At this length, the workspace after it is aligned to a cache line.
_USER_DATA_HEADER_SIZE = 8
# nutpie treats this status as a recoverable error: it rejects the point and continues.
_NOT_FINITE_STATUS = 4

_FLOAT_POINTER = numba.types.CPointer(numba.float64)
_LOGP_CALLBACK_SIGNATURE = numba.int64(
    numba.uint64, _FLOAT_POINTER, _FLOAT_POINTER, _FLOAT_POINTER, _FLOAT_POINTER
)
_DRAW_CALLBACK_SIGNATURE = numba.int64(
    numba.uint64, numba.uint64, _FLOAT_POINTER, _FLOAT_POINTER, _FLOAT_POINTER
)

# A uniform prior out to this value serves as a flat one on the integers.
_DISCRETE_UNIFORM_BOUND = 2**30


def add_log_posterior(model: CompiledModel, variables: Sequence[Variable]) -> None:
    """Add the log posterior of the unconstrained `variables` to the model on the context stack."""
    program = model.structure.get_log_density_program("posterior")
    values = get_container_values(model, [y.values for y in model.observed])
    inputs = program.inputs[len(variables) :]
    containers = [
        _add_container(name, value, variable)
        for (name, value), variable in zip(values.items(), inputs, strict=True)
    ]
    replacements = dict(zip(program.inputs, [*variables, *containers], strict=True))
    pm.Potential("posterior", substitute_variables(program.outputs, replacements, rebuild_node)[0])


def _add_container(name: str, value: Array, like: Variable) -> Variable:
    container = pytensor.shared(np.array(value, like.dtype), name, shape=like.type.shape)
    pm.modelcontext(None).register_data_var(container)
    return container


def get_container_values(model: CompiledModel, data: DatasetBatch) -> dict[str, Array]:
    """Return the values of the wrapper's data containers for one dataset, by name."""
    covariates = model.structure.get_log_density_program("posterior").covariates
    return {f"input{i}": value for i, value in enumerate([*data, *covariates])}


def build_wrapper_cache_key(model: CompiledModel, *settings: Any) -> tuple[Any, ...]:
    """Return a key that is equal for models that can share one compiled wrapper."""
    shapes = tuple(variable.unconstrained_shape for variable in model.free)
    return model.structure.get_log_density_program("posterior").cache_key, shapes, *settings


def build_native_nutpie_model(
    function: NativeFunction, data: DatasetBatch, center: Array, basis: Array
) -> Any:
    """Build a nutpie model of the posterior of z, where a point is ``center + basis @ z``.

    `basis` is a matrix, or the vector of a diagonal. nutpie passes its C callbacks one pointer, to
    `user_data`: an array of floats with a header, the code's memory, `center` and `basis`.
    """
    code = function.get_machine_code()
    with cache.BUILD_LOCK:
        c_functions = _compile_c_functions()
    address, result_offsets = function.get_routine(code, with_gradient=True)
    work, data_slots, [row] = function.allocate_workspace([y[None] for y in data])
    data_slots[:] = row
    sections = [work, function.constants, center, basis.ravel()]
    section_ends = _USER_DATA_HEADER_SIZE + np.cumsum([section.size for section in sections])
    user_data = allocate_aligned_zeros(section_ends[-1])
    user_data[: 2 + len(section_ends)] = address, result_offsets[0], *section_ends
    user_data[_USER_DATA_HEADER_SIZE:] = np.concatenate(sections)
    return build_nutpie_model("z", center.size, *c_functions, user_data, keep_alive=code)


@functools.cache
def _compile_c_functions() -> tuple[Any, Any]:
    return (
        compile_eager_kernel(numba.cfunc, _evaluate_whitened_logp, _LOGP_CALLBACK_SIGNATURE),
        compile_eager_kernel(numba.cfunc, _store_draw, _DRAW_CALLBACK_SIGNATURE),
    )


def _evaluate_whitened_logp(
    n_dims: int, z: Any, gradient: Any, log_density: Any, pointer: Any
) -> int:
    d, user_data = np.int64(n_dims), numba.carray(pointer, int(pointer[5]))
    work, constants = user_data[_USER_DATA_HEADER_SIZE:], user_data[int(user_data[2]) :]
    center, basis = user_data[int(user_data[3]) :], user_data[int(user_data[4]) :]
    is_dense = basis.size > d
    for i in range(d):
        step = 0.0 if is_dense else basis[i] * z[i]
        for j in range(d if is_dense else 0):
            step += basis[i * d + j] * z[j]
        work[i] = center[i] + step
    call_machine_code(np.int64(user_data[0]), constants, work)
    results = work[int(user_data[1]) :]
    log_density[0] = total = results[0]
    for i in range(d):
        gradient[i] = 0.0 if is_dense else basis[i] * results[1 + i]
        total += results[1 + i]
    for i in range(d if is_dense else 0):
        for j in range(d):
            gradient[j] += basis[i * d + j] * results[1 + i]
    return 0 if np.isfinite(total) else _NOT_FINITE_STATUS


def _store_draw(n_dims: int, _n_stored: int, z: Any, stored: Any, _pointer: Any) -> int:
    for i in range(n_dims):
        stored[i] = z[i]
    return 0


@dataclass(frozen=True)
class NutsConfig:
    """Settings of `NutsEngine`."""

    #: The default of PyMC and of nutpie.
    target_accept: float = 0.8
    #: nutpie rejects a start with zero gradient, so a start is jittered by this many SDs.
    jitter_sd: float = 0.01


NUTS_CONFIG = NutsConfig()


class NutsEngine(SerialMcmcEngine):
    """NUTS in coordinates that whiten the observed posterior, so that a short warm-up suffices.

    Attributes
    ----------
    tune : int
        Warm-up iterations per chain.
    target_accept : float
        The acceptance probability that the warm-up aims for.
    """

    name = "nuts"

    def __init__(
        self,
        model: CompiledModel,
        adaptation: Adaptation,
        n_chains: int,
        length: int,
        tune: int,
        target_accept: float = NUTS_CONFIG.target_accept,
    ) -> None:
        super().__init__(model, adaptation, n_chains, length)
        self.tune, self.target_accept = tune, target_accept

    def run_single_chain(
        self, data: DatasetBatch, start: Array, seed: int
    ) -> tuple[Array, int] | None:
        import nutpie  # imported late: it takes most of a second, and most refits never need it

        root, rng = self.adaptation.covariance_root, np.random.default_rng(seed)
        compiled = _build_whitened_model(self.model, data, start, root)
        compiled = replace_nutpie_initial_point(
            compiled, lambda: NUTS_CONFIG.jitter_sd * rng.standard_normal(start.size)
        )
        try:
            # A blocking call would swallow Ctrl-C, and return the draws that it has.
            sampler = nutpie.sample(
                compiled,
                chains=1,
                cores=1,
                seed=seed,
                tune=self.tune,
                draws=self.chain_length,
                target_accept=self.target_accept,
                progress_bar=False,
                return_raw_trace=True,
                blocking=False,
            )
            try:
                z, diverging = read_nutpie_trace(sampler.wait(), "z")
            except KeyboardInterrupt:
                sampler.cancel()
                raise
            if len(diverging) < self.tune + self.chain_length:
                raise RuntimeError(f"nutpie stopped after {len(diverging)} draws")
        except RuntimeError as error:
            report_error(error)
            return None
        z = z.reshape(-1, start.size)[self.tune :]
        points = start + (z @ root.T if root.ndim == 2 else z * root)
        return points, int(diverging[self.tune :].sum())


def _build_whitened_model(
    model: CompiledModel, data: DatasetBatch, center: Array, basis: Array
) -> Any:
    if native := model.native_posterior:
        return build_native_nutpie_model(native, data, center, basis)
    is_dense = basis.ndim == 2
    key = build_wrapper_cache_key(model, "nuts", is_dense)
    compiled, names = cache.get_or_compile_numba(
        key, lambda: _compile_nutpie_model(model, is_dense)
    )
    values = get_container_values(model, data) | {"center": center, "basis": basis}
    return compiled.with_data(**{name: v for name, v in values.items() if name in names})


def _compile_nutpie_model(model: CompiledModel, is_dense: bool) -> tuple[Any, set[str]]:
    """Compile the whitened posterior; return it with the names of the data that it reads."""
    import nutpie

    d = model.n_dims
    with pm.Model(model=None, check_bounds=True) as wrapper:
        z = pm.Flat("z", shape=d)
        identity = np.eye(d) if is_dense else np.ones(d)
        basis = pytensor.shared(identity, "basis", shape=identity.shape)
        center = pytensor.shared(np.zeros(d), "center", shape=(d,))
        point = center + ((basis * z).sum(axis=1) if is_dense else basis * z)
        variables = [
            point[free.point_slice].reshape(free.unconstrained_shape)
            if free.unconstrained_shape
            else point[free.point_slice.start]
            for free in model.free
        ]
        add_log_posterior(model, variables)
    # With a C compiler, each of nutpie's small side functions would take seconds to compile.
    with pytensor.config.change_flags(cxx=""):
        compiled = nutpie.compile_pymc_model(wrapper, backend="numba", jitter_rvs=set())
    return compiled, get_nutpie_data_names(compiled)


@dataclass(frozen=True)
class _CompiledStepMethod:
    """A step method and its model. Both hold state, so one chain at a time may use them."""

    wrapper_model: Any
    step_method: Any
    initial_state: Any
    lock: Any


class StepMethodEngine(SerialMcmcEngine):
    """The compound step that ``pm.sample`` would choose, for models with discrete variables.

    Attributes
    ----------
    tune : int
        Warm-up iterations per chain.
    """

    name = "steps"

    def __init__(
        self, model: CompiledModel, adaptation: Adaptation, n_chains: int, length: int, tune: int
    ) -> None:
        super().__init__(model, adaptation, n_chains, length)
        self.tune = tune

    def run_single_chain(
        self, data: DatasetBatch, start: Array, seed: int
    ) -> tuple[Array, int] | None:
        model = self.model
        families = tuple(free.family for free in model.free if free.is_discrete)
        key = build_wrapper_cache_key(model, "steps", model.structure.category_counts, families)
        steps = cache.get_or_compile_numba(key, lambda: _compile_step_method(model))
        start_values = zip(model.free, model.split_points(start), strict=True)
        point = {
            f"v{i}": value.astype(np.int64 if free.is_discrete else float)
            for i, (free, value) in enumerate(start_values)
        }
        names, points, divergences = list(point), np.empty((self.chain_length, start.size)), 0
        with steps.lock:
            for name, value in get_container_values(model, data).items():
                container = steps.wrapper_model[name]
                container.set_value(np.array(value, container.dtype))
            steps.step_method.sampling_state = steps.initial_state
            steps.step_method.setup_chain(np.random.default_rng(seed), self.tune, self.chain_length)
            try:
                for _ in range(self.tune):
                    point, _ = steps.step_method.step(point)
                steps.step_method.stop_tuning()
                for i in range(self.chain_length):
                    point, statistics = steps.step_method.step(point)
                    points[i] = np.concatenate([point[name].ravel() for name in names])
                    divergences += any(
                        step_statistics.get("diverging", False) for step_statistics in statistics
                    )
            except (pm.exceptions.SamplingError, ValueError) as error:
                report_error(error)
                return None
        return points, divergences


def _compile_step_method(model: CompiledModel) -> _CompiledStepMethod:
    with pm.Model(model=None) as wrapper, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # Each prior is constant where the real one is positive, and gets the step that suits it.
        variables = []
        pairs = zip(model.free, model.structure.category_counts, strict=True)
        for i, (free, n_categories) in enumerate(pairs):
            name, shape = f"v{i}", free.unconstrained_shape
            if not free.is_discrete:
                variables.append(pm.Flat(name, shape=shape))
            elif free.family is get_op_type(pm.Bernoulli):
                variables.append(pm.Bernoulli(name, 0.5, shape=shape))
            elif n_categories:
                uniform = np.full(n_categories, 1 / n_categories)
                variables.append(pm.Categorical(name, uniform, shape=shape))
            else:
                bound = _DISCRETE_UNIFORM_BOUND
                variables.append(pm.DiscreteUniform(name, -bound, bound, shape=shape))
        add_log_posterior(model, variables)
        method = build_default_step_method(wrapper)
    return _CompiledStepMethod(wrapper, method, method.sampling_state, threading.Lock())
