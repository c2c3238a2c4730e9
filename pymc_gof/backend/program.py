"""Evaluate a graph on batches of draws and datasets, with NumPy, the JIT or Numba."""

import copy
import uuid
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numba.core.errors import NumbaError
from pytensor import sparse
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.sparse.math import Dot as SparseDot
from pytensor.sparse.math import StructuredDot
from pytensor.tensor.type import DenseTensorType

from pymc_gof.aliases import Array
from pymc_gof.backend import cache, settings
from pymc_gof.backend._jit.function import NativeFunction, build_verified_native_function
from pymc_gof.backend.cache import Fingerprint
from pymc_gof.backend.interpreter import Interpreter, has_python_loop
from pymc_gof.backend.rewriting import (
    generalize_graph,
    lower_xtensors,
    rebuild_node,
    simplify_graph,
    substitute_variables,
    vectorize_outputs,
)
from pymc_gof.compat import compile_numba_function, is_rng
from pymc_gof.exceptions import logger

# Arrays of this many elements fit in the CPU cache, and make the overhead of a call negligible.
_TILE_SIZE = 2**17


def evaluate_constant_graphs(outputs: Sequence[Variable]) -> list[Any]:
    """Evaluate graphs that read only constants and data containers.

    Parameters
    ----------
    outputs : sequence of Variable

    Returns
    -------
    list of ndarray
    """
    return Interpreter([], lower_xtensors(outputs))()


def eliminate_sparse_ops(
    outputs: Sequence[Variable], inputs: Sequence[Variable], data_values: Mapping[Variable, Any]
) -> list[Variable]:
    """Replace the operations on constant sparse matrices by dense ones.

    Sparse operations have no batched form. A result that depends on no input becomes a constant,
    and a product with a varying tensor becomes a weighted lookup.

    Parameters
    ----------
    outputs, inputs : sequence of Variable
    data_values : mapping
        Values that override those of shared variables and constants.

    Returns
    -------
    list of Variable
        The new outputs.
    """
    variables = list(ancestors(outputs, blockers=inputs))
    if not any(map(_is_sparse, variables)):
        return list(outputs)
    leaves = [v for v in variables if isinstance(v, Constant | SharedVariable) and not is_rng(v)]
    overridden_leaves = [leaf for leaf in leaves if leaf in data_values]
    fixed, from_sparse = set(leaves), set(filter(_is_sparse, leaves))

    def evaluate_variable(variable: Variable) -> Any:
        return Interpreter(overridden_leaves, [variable])(
            *(data_values[leaf] for leaf in overridden_leaves)
        )[0]

    new_variables: dict[Variable, Variable] = {}
    for node in toposort(outputs, blockers=inputs):
        if fixed.issuperset(node.inputs):
            fixed.update(node.outputs)
            if not from_sparse.isdisjoint(node.inputs):
                from_sparse.update(node.outputs)
            continue
        for variable in from_sparse.intersection(node.inputs).difference(new_variables):
            if isinstance(variable.type, DenseTensorType):
                new_variables[variable] = _make_constant_like(evaluate_variable(variable), variable)
        arguments = [new_variables.get(variable, variable) for variable in node.inputs]
        matrices = [v for v in node.inputs if _is_sparse(v)]
        if (
            isinstance(node.op, SparseDot | StructuredDot)
            and len(matrices) == 1
            and matrices[0] in fixed
        ):
            left, right = arguments
            if _is_sparse(left):
                new_outputs = [_build_sparse_product(evaluate_variable(left), right)]
            else:
                new_outputs = [_build_sparse_product(evaluate_variable(right).T, left.T).T]
        else:
            new_outputs = node.clone_with_new_inputs(arguments, strict=False).outputs
        new_variables.update(zip(node.outputs, new_outputs, strict=True))
    return substitute_variables(outputs, new_variables)


def _is_sparse(variable: Variable) -> bool:
    return isinstance(variable.type, sparse.SparseTensorType)


def _make_constant_like(value: Any, template: Variable) -> Variable:
    return template.type.make_constant(np.asarray(value, template.type.dtype))


def _build_sparse_product(matrix: Any, dense: Variable) -> Variable:
    """Build ``matrix @ dense`` from each row's nonzero elements, zero-padded to one length."""
    matrix = matrix.tocsr()
    lengths = np.diff(matrix.indptr)
    is_stored = np.arange(max(lengths.max(), 1)) < lengths[:, None]
    weights, columns = np.zeros(is_stored.shape), np.zeros(is_stored.shape, np.int32)
    weights[is_stored], columns[is_stored] = matrix.data, matrix.indices
    return (pt.shape_padright(weights, dense.ndim - 1) * dense[columns]).sum(axis=1)


def iter_batch_tiles(n_datasets: int, n_draws: int, cost: int) -> Iterator[tuple[slice, slice]]:
    """Partition a (dataset, draw) batch into tiles of about `_TILE_SIZE` array elements.

    Parameters
    ----------
    n_datasets, n_draws : int
        The shape of the batch.
    cost : int
        The number of array elements that one draw takes.

    Yields
    ------
    datasets, draws : slice
    """
    draws_per_tile = int(np.clip(_TILE_SIZE // max(cost, 1), 1, n_draws))
    datasets_per_tile = max(1, _TILE_SIZE // max(cost * draws_per_tile, 1))
    for i in range(0, n_datasets, datasets_per_tile):
        for j in range(0, n_draws, draws_per_tile):
            yield slice(i, i + datasets_per_tile), slice(j, j + draws_per_tile)


class Program:
    """A graph's outputs as a function of per-draw inputs and per-dataset inputs.

    Covariates become inputs too. Programs with equal `cache_key` share their derived functions, and
    each runs them on its own covariates.

    Parameters
    ----------
    draws, data : sequence of Variable
        The inputs that vary by draw, and those that vary only by dataset.
    outputs : sequence of Variable
    sample_sizes : collection of int
        The axis lengths on which `cache_key` must not depend.
    data_values : mapping, optional
        Values that override those of shared variables and constants.

    Attributes
    ----------
    inputs : list of Variable
        The per-draw inputs, the per-dataset inputs and the covariates, in that order.
    outputs : list of Variable
    covariates : list of ndarray
        The values of the last inputs.
    n_draw_inputs : int
    cache_key : str
        A digest of the graph without the covariates' values.
    """

    def __init__(
        self,
        draws: Sequence[Variable],
        data: Sequence[Variable],
        outputs: Sequence[Variable],
        sample_sizes: Collection[int] = (),
        data_values: Mapping[Variable, Any] | None = None,
    ) -> None:
        outputs = eliminate_sparse_ops(lower_xtensors(outputs), [*draws, *data], data_values or {})
        self.inputs, self.outputs, self.covariates = generalize_graph(
            [*draws, *data], outputs, sample_sizes, data_values or {}
        )
        self.n_draw_inputs = len(draws)
        self._input_dtypes = [variable.type.dtype for variable in [*draws, *data]]
        self._output_ndims = [output.type.ndim for output in self.outputs]
        fingerprint = (
            Fingerprint().add_values(len(draws), len(data)).add_graph(self.inputs, self.outputs)
        )
        # A user's Op may read anything, so nothing derived from it may serve another program.
        self.cache_key = uuid.uuid4().hex if fingerprint.is_opaque else fingerprint.digest
        self._native_functions: dict[Any, NativeFunction | None] = {}

    def replace_outputs(self, label: str, outputs: Sequence[Variable]) -> Program:
        """Return a program with the same inputs and other outputs.

        Parameters
        ----------
        label : str
            Appended to `cache_key`, so it must identify the new outputs.
        outputs : sequence of Variable
            Graphs of `inputs`.

        Returns
        -------
        Program
        """
        derived = copy.copy(self)
        derived.outputs, derived.cache_key = list(outputs), f"{self.cache_key} {label}"
        derived._output_ndims = [output.type.ndim for output in outputs]
        derived._native_functions = {}
        return derived

    @property
    def requires_compilation(self) -> bool:
        """Whether NumPy would need a Python loop over the draws of a batch."""
        return (
            cache.INTERPRETER_CACHE.get_or_build((self.cache_key, "batch"), self._build_interpreter)
            is None
        )

    def evaluate_unbatched(
        self, *values: Any, rng: np.random.Generator | None = None
    ) -> list[Array]:
        """Evaluate the outputs for one draw and one dataset.

        Parameters
        ----------
        *values : array_like
            The per-draw inputs, then the per-dataset inputs, without batch axes.
        rng : numpy.random.Generator, optional
            The generator for the graph's random variables.

        Returns
        -------
        list of ndarray
        """
        interpreter = cache.INTERPRETER_CACHE.get_or_build(
            (self.cache_key, "once"), lambda: Interpreter(self.inputs, self.outputs)
        )
        return interpreter(*self._cast_inputs(values), *self.covariates, rng=rng)

    def _cast_inputs(self, values: Sequence[Any]) -> list[Array]:
        return [np.asarray(v, dtype) for v, dtype in zip(values, self._input_dtypes, strict=True)]

    def __call__(
        self, draws: Sequence[Array], data: Sequence[Array], is_heavy: bool = False
    ) -> list[Array]:
        """Evaluate the outputs on a batch.

        NumPy evaluates them, unless `is_heavy` or `requires_compilation` is true and the JIT can
        compile the graph. Numba is used if neither can.

        Parameters
        ----------
        draws : sequence of ndarray, shape (dataset, draw, ...)
        data : sequence of ndarray, shape (dataset, ...)
        is_heavy : bool
            Whether the workload is large enough to justify compiling.

        Returns
        -------
        list of ndarray
            Each broadcasts against (dataset, draw, ...).
        """
        values = self._cast_inputs([*draws, *(value[:, None] for value in data)])
        if draws and (is_heavy or self.requires_compilation):
            shapes = [array.shape[2:] for array in draws]
            if native := self.get_native_function(shapes, [array[0] for array in data]):
                batch_shape = np.broadcast_shapes(*(array.shape[:2] for array in draws))
                flat = (array.reshape(*array.shape[:2], -1) for array in values[: len(draws)])
                rows = [np.broadcast_to(array, (*batch_shape, array.shape[2])) for array in flat]
                return native(np.concatenate(rows, axis=2), data)
        function: Any = cache.INTERPRETER_CACHE.get_or_build(
            (self.cache_key, "batch"), self._build_interpreter
        )
        if function is None:
            # Every call gets the same memory layout, or Numba would compile a variant for each.
            values = [np.require(value, requirements=["C", "W"]) for value in values]
            function = cache.get_or_compile_numba(
                (self.cache_key, "batch"), lambda: self._compile_with_numba(values)
            )
        results = function(*values, *self.covariates)
        return [
            np.reshape(result, (1,) * (2 + ndim - np.ndim(result)) + np.shape(result))
            for result, ndim in zip(results, self._output_ndims, strict=True)
        ]

    def get_native_function(
        self, shapes: Sequence[tuple[int, ...]], data: Sequence[Array], with_gradient: bool = False
    ) -> NativeFunction | None:
        """Return the program as machine code, compiling it at the first call for these shapes.

        Parameters
        ----------
        shapes : sequence of tuple of int
            The shape of each per-draw input, without batch axes.
        data : sequence of ndarray
            One example dataset, without batch axes.
        with_gradient : bool
            Whether to compile the gradient too. The output must then be a scalar.

        Returns
        -------
        NativeFunction or None
            None if the JIT is disabled, or cannot compile the graph.
        """
        if not settings.IS_JIT_ENABLED:
            return None
        key = *shapes, *map(np.shape, data), with_gradient
        if key not in self._native_functions:
            with cache.BUILD_LOCK, np.errstate(all="ignore"):
                if key not in self._native_functions:
                    self._native_functions[key] = self._build_native_function(
                        shapes, data, with_gradient
                    )
        return self._native_functions[key]

    def _build_native_function(
        self, shapes: Sequence[tuple[int, ...]], data: Sequence[Array], with_gradient: bool
    ) -> NativeFunction | None:
        def build_stabilized_graph() -> tuple[list[Variable], list[Variable]]:
            return self.inputs, substitute_variables(simplify_graph(self.outputs), {}, rebuild_node)

        inputs, outputs = cache.INTERPRETER_CACHE.get_or_build(
            (self.cache_key, "stabilized"), build_stabilized_graph
        )
        data_inputs = inputs[len(shapes) : len(self._input_dtypes)]
        data = [
            np.asarray(y, variable.dtype) for y, variable in zip(data, data_inputs, strict=True)
        ]
        return build_verified_native_function(
            inputs, outputs, shapes, data, self.covariates, with_gradient
        )

    def measure_size_per_draw(self, draws: Sequence[Array], data: Sequence[Array]) -> int:
        """Measure the most elements that one more draw adds to any intermediate array.

        Parameters
        ----------
        draws : sequence of ndarray, shape (1, 1, ...)
        data : sequence of ndarray, shape (1, ...)

        Returns
        -------
        int
            0 if `requires_compilation` is true.
        """
        interpreter: Any = cache.INTERPRETER_CACHE.get_or_build(
            (self.cache_key, "batch"), self._build_interpreter
        )
        if interpreter is None:
            return 0

        def measure_sizes(n_draws: int) -> list[int]:
            repeated = [np.repeat(value, n_draws, axis=1) for value in draws]
            values = self._cast_inputs([*repeated, *(value[:, None] for value in data)])
            return interpreter.measure_array_sizes(*values, *self.covariates)

        one_draw_sizes, two_draw_sizes = measure_sizes(1), measure_sizes(2)
        return int(np.max(np.subtract(two_draw_sizes, one_draw_sizes), initial=0))

    def _build_batched_graph(self) -> tuple[list[Variable], list[Variable]]:
        """Return the inputs and the outputs, with leading (dataset, draw) axes."""
        inputs = list(self.inputs)
        for i, variable in enumerate(inputs[: len(self._input_dtypes)]):
            batch = (None, None if i < self.n_draw_inputs else 1)
            inputs[i] = pt.tensor(dtype=variable.dtype, shape=(*batch, *variable.type.shape))
        replacements = dict(zip(self.inputs, inputs, strict=True))
        return inputs, vectorize_outputs(self.outputs, replacements)

    def _build_interpreter(self) -> Interpreter | None:
        inputs, outputs = self._build_batched_graph()
        outputs = simplify_graph(outputs)
        return None if has_python_loop(outputs) else Interpreter(inputs, outputs)

    def _compile_with_numba(self, values: Sequence[Array]) -> Callable[..., Any]:
        inputs, outputs = self._build_batched_graph()
        try:
            function = compile_numba_function(inputs, outputs)
            # Numba compiles on the first call: do it under the lock.
            function(*values, *self.covariates)
        except (NotImplementedError, NumbaError) as error:
            logger.info("Numba failed (%r), so a graph is looped over in Python.", error)
            return Interpreter(inputs, outputs)
        return function
