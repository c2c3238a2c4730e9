"""The log posterior and its gradient: for batches, and compiled for one point at a time.

Native code is used if the graph can be traced. Otherwise batches are evaluated with NumPy, and
single points with PyTensor's Numba backend.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pytensor
import pytensor.tensor as pt
from numba.core.errors import NumbaError
from numba.extending import register_jitable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.type import DenseTensorType

from pymc_gof.aliases import Array, DatasetBatch
from pymc_gof.backend import cache
from pymc_gof.backend.cache import compile_kernel
from pymc_gof.backend.interpreter import Interpreter
from pymc_gof.backend.native import MachineCode, NativeFunction, run_native_routine
from pymc_gof.backend.program import Program, iter_batch_tiles
from pymc_gof.backend.rewriting import rebuild_node, simplify_graph, substitute_variables
from pymc_gof.compat import compile_numba_function
from pymc_gof.exceptions import logger
from pymc_gof.model.compiled import CompiledModel

#: Takes `log_density` and `with_gradient`, and returns a function for Numba that calls them.
type LoopFactory = Callable[[Callable[..., Any], Callable[..., Any]], Callable[..., Any]]


class BatchArguments(NamedTuple):
    """The arguments of a compiled log posterior for several datasets.

    Attributes
    ----------
    arguments : tuple of object
        The arguments that follow the point.
    data_buffer : ndarray, shape (element,)
        The array from which the log posterior reads its data.
    data_rows : ndarray, shape (dataset, element)
        A dataset is selected by copying its row into `data_buffer`.
    """

    arguments: tuple[Any, ...]
    data_buffer: Array
    data_rows: Array


class CompiledPosterior(Protocol):
    """The log posterior of one point at a time, for the loops of Markov chains.

    Numba code can call ``log_density(point, *arguments)`` and ``with_gradient(point, *arguments)``.
    The second also returns the gradient, in an array that the next call may overwrite.
    """

    def iter_arguments(self, model: CompiledModel, data: DatasetBatch) -> Iterator[tuple[Any, ...]]:
        """Yield the arguments for each dataset in turn.

        Parameters
        ----------
        model : CompiledModel
            The model and its observed data.
        data : list of ndarray, shape (dataset, ...)
            The values of each observed variable.

        Yields
        ------
        tuple
            The arguments that follow the point. They are valid in one thread, until the next yield.
        """

    def iter_batch_arguments(
        self, model: CompiledModel, data: DatasetBatch, max_dataset_count: int
    ) -> Iterator[tuple[slice, BatchArguments]]:
        """Yield the arguments for several datasets at once, to reduce the Python overhead.

        Parameters
        ----------
        model : CompiledModel
            The model and its observed data.
        data : list of ndarray, shape (dataset, ...)
            The values of each observed variable.
        max_dataset_count : int
            The maximum number of datasets in one batch.

        Yields
        ------
        datasets : slice
            The datasets of the batch.
        arguments : BatchArguments
            Their arguments.
        """

    def compile_loop(self, make_loop: LoopFactory) -> Callable[..., Any]:
        """Compile a loop that calls the log posterior.

        Parameters
        ----------
        make_loop : LoopFactory
            Returns the loop when called as ``make_loop(log_density, with_gradient)``.

        Returns
        -------
        callable
            The loop, compiled by Numba.
        """


@register_jitable
def _evaluate_native_log_density(
    point: Array, routines: Any, constants: Array, work: Array, results: Array
) -> float:
    run_native_routine(routines[0], constants, work, point, results)
    return results[0]


@register_jitable
def _evaluate_native_with_gradient(
    point: Array, routines: Any, constants: Array, work: Array, results: Array
) -> tuple[float, Array]:
    run_native_routine(routines[1], constants, work, point, results)
    return results[0], results[1:]


@dataclass(frozen=True)
class _NativePosterior:
    """Native code, which is called by address, so one loop cached on disk serves all models."""

    function: NativeFunction
    machine_code: MachineCode

    def iter_arguments(self, model: CompiledModel, data: DatasetBatch) -> Iterator[tuple[Any, ...]]:
        [(_, (arguments, data_buffer, rows))] = self.iter_batch_arguments(model, data, len(data[0]))
        for row in rows:
            data_buffer[:] = row
            yield arguments

    def iter_batch_arguments(
        self, model: CompiledModel, data: DatasetBatch, max_dataset_count: int
    ) -> Iterator[tuple[slice, BatchArguments]]:
        function, results = self.function, np.empty(1 + model.n_dims)
        routines = (
            function.get_routine(self.machine_code, False),
            function.get_routine(self.machine_code, True),
        )
        work, data_buffer, rows = function.allocate_workspace(data)
        for datasets in (
            slice(first, first + max_dataset_count)
            for first in range(0, len(rows), max_dataset_count)
        ):
            yield (
                datasets,
                BatchArguments(
                    (routines, function.constants, work, results), data_buffer, rows[datasets]
                ),
            )

    def compile_loop(self, make_loop: LoopFactory) -> Callable[..., Any]:
        return cache.get_or_compile_numba(
            make_loop,
            lambda: compile_kernel(
                make_loop(_evaluate_native_log_density, _evaluate_native_with_gradient)
            ),
        )


@dataclass(frozen=True)
class _NumbaPosterior:
    """A `function` compiled by PyTensor, for a graph that cannot be traced.

    Its arguments are the subgraphs that do not depend on the point, such as log factorials.
    """

    cache_key: tuple[Any, ...]
    function: Callable[..., Any]
    invariant_evaluator: Interpreter
    dtypes: Sequence[str]

    def iter_arguments(self, model: CompiledModel, data: DatasetBatch) -> Iterator[tuple[Any, ...]]:
        program = model.structure.get_log_density_program("posterior")
        inputs = program.inputs[program.n_draw_inputs :]
        for dataset in zip(*data, strict=True):
            arrays = [
                np.asarray(y, variable.dtype) for y, variable in zip(dataset, inputs, strict=False)
            ]
            pairs = zip(
                self.invariant_evaluator(*arrays, *program.covariates), self.dtypes, strict=True
            )
            yield tuple(np.array(value, dtype, order="C") for value, dtype in pairs)

    def iter_batch_arguments(
        self, model: CompiledModel, data: DatasetBatch, max_dataset_count: int
    ) -> Iterator[tuple[slice, BatchArguments]]:
        for i, arguments in enumerate(self.iter_arguments(model, data)):
            yield slice(i, i + 1), BatchArguments(arguments, np.empty(0), np.empty((1, 0)))

    def compile_loop(self, make_loop: LoopFactory) -> Callable[..., Any]:
        function = self.function

        def evaluate_log_density(point: Array, *arguments: Any) -> float:
            return function(point, *arguments)[0].item()

        def evaluate_with_gradient(point: Array, *arguments: Any) -> tuple[float, Array]:
            value, gradient = function(point, *arguments)
            return value.item(), gradient

        def build_loop() -> Callable[..., Any]:
            loop = make_loop(
                register_jitable(evaluate_log_density), register_jitable(evaluate_with_gradient)
            )
            return compile_kernel(loop, on_disk=False)

        return cache.get_or_compile_numba((*self.cache_key, make_loop), build_loop)


def evaluate_logp_and_gradient(
    model: CompiledModel, points: Array, data: DatasetBatch, compile: bool = False
) -> tuple[Array, Array]:
    """Evaluate the log posterior and its gradient at each point.

    Both are NaN throughout if the gradient requires compilation and that fails.

    Parameters
    ----------
    model : CompiledModel
        The model and its observed data.
    points : ndarray, shape (dataset, draw, coordinate)
        Values of the unconstrained variables.
    data : list of ndarray, shape (dataset, ...)
        The values of each observed variable.
    compile : bool, optional
        Without native code, whether to use Numba even if NumPy can evaluate the graph.

    Returns
    -------
    log_densities : ndarray, shape (dataset, draw)
        The log posterior.
    gradients : ndarray, shape (dataset, draw, coordinate)
        Its gradient.
    """
    if native := model.native_posterior:
        results = native.evaluate_flat_draws(points, data, with_gradient=True)
        return results[..., 0], results[..., 1:]
    program = _get_gradient_program(model)
    log_densities, all_gradients = np.full(points.shape[:2], np.nan), np.full(points.shape, np.nan)
    if not (compile or program.requires_compilation):
        for datasets, draws in iter_batch_tiles(len(points), points.shape[1], model.max_array_size):
            inputs = (
                model.split_points(points[datasets, draws]),
                [values[datasets] for values in data],
            )
            log_densities[datasets, draws], *gradients = program(*inputs)
            for free, gradient in zip(model.free, gradients, strict=True):
                broadcast = np.broadcast_to(
                    gradient, (*gradient.shape[:2], *free.unconstrained_shape)
                )
                all_gradients[datasets, draws, free.point_slice] = broadcast.reshape(
                    *gradient.shape[:2], -1
                )
    elif compiled := _get_numba_posterior(model):
        for i, arguments in enumerate(compiled.iter_arguments(model, data)):
            for j, point in enumerate(np.ascontiguousarray(points[i])):
                log_densities[i, j], all_gradients[i, j] = compiled.function(point, *arguments)
    return log_densities, all_gradients


def is_numba_gradient_required(model: CompiledModel) -> bool:
    """Return whether the gradient of a batch of `model` requires a slow Numba compilation."""
    return not model.native_posterior and _get_gradient_program(model).requires_compilation


def compile_posterior(model: CompiledModel) -> CompiledPosterior | None:
    """Compile the log posterior for one point at a time.

    Parameters
    ----------
    model : CompiledModel
        The model and its observed data.

    Returns
    -------
    CompiledPosterior or None
        None if the model can be neither traced nor compiled by Numba.
    """
    native = model.native_posterior
    return (
        _NativePosterior(native, native.get_machine_code())
        if native
        else _get_numba_posterior(model)
    )


def _get_numba_posterior(model: CompiledModel) -> _NumbaPosterior | None:
    shapes = tuple(free.unconstrained_shape for free in model.free)
    key = model.structure.get_log_density_program("posterior").cache_key, shapes, "gradient"
    return cache.get_or_compile_numba(key, lambda: _compile_numba_posterior(model, key))


def _get_gradient_program(model: CompiledModel) -> Program:
    """Return the program of the log posterior and its gradient in each unconstrained variable."""

    def derive_gradient() -> Program:
        program = model.structure.get_log_density_program("posterior")
        # The graph is stabilized first, since the gradient of log(sigmoid(x)) as written overflows.
        [log_density] = simplify_graph(program.outputs, specialise=False)
        points = program.inputs[: program.n_draw_inputs]
        gradients = pt.grad(log_density, points, disconnected_inputs="ignore")
        return program.replace_outputs(
            "gradient", substitute_variables([log_density, *gradients], {}, rebuild_node)
        )

    return model.structure.get_or_build("gradient", derive_gradient)


def _compile_numba_posterior(model: CompiledModel, key: tuple[Any, ...]) -> _NumbaPosterior | None:
    program, point = _get_gradient_program(model), pt.tensor(dtype="float64", shape=(model.n_dims,))
    variables = [
        point[v.point_slice].reshape(v.unconstrained_shape)
        if v.unconstrained_shape
        else point[v.point_slice.start]
        for v in model.free
    ]
    replacements = dict(zip(program.inputs, variables, strict=False))
    log_density, *gradients = substitute_variables(program.outputs, replacements, rebuild_node)
    gradient = pt.concatenate([term.ravel() for term in gradients]).astype("float64")
    outputs = simplify_graph([log_density.astype("float64"), gradient], specialise=False)

    invariants = _find_invariant_subgraphs(outputs, point)
    inputs = [term.type() for term in invariants]
    outputs = substitute_variables(outputs, dict(zip(invariants, inputs, strict=True)))
    invariant_evaluator = Interpreter(program.inputs[program.n_draw_inputs :], invariants)
    try:
        # Without a C compiler, constants are folded in Python, and not compiled one by one.
        with pytensor.config.change_flags(cxx=""):
            function = compile_numba_function([point, *inputs], outputs)
            compiled = _NumbaPosterior(
                key, function, invariant_evaluator, [v.dtype for v in inputs]
            )
            # Numba compiles on the first call.
            [arguments] = compiled.iter_arguments(model, model.get_data_batch())
            function(model.structure.initial_point.copy(), *arguments)
    except (NotImplementedError, NumbaError) as error:
        logger.info("Numba failed on a gradient (%r), so other engines are used.", error)
        return None
    return compiled


def _find_invariant_subgraphs(outputs: Sequence[Variable], point: Variable) -> list[Variable]:
    """Return the maximal array-valued subgraphs of `outputs` that do not depend on `point`."""
    varying, invariants = {point}, dict[Variable, None]()
    for node in toposort(outputs):
        is_array = [isinstance(output.type, DenseTensorType) for output in node.outputs]
        if varying.isdisjoint(node.inputs) and all(is_array):
            continue
        varying.update(node.outputs)
        invariants |= dict.fromkeys(v for v in node.inputs if v not in varying)
    invariants |= dict.fromkeys(output for output in outputs if output not in varying)
    return [variable for variable in invariants if not isinstance(variable, Constant)]
