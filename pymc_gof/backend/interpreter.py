"""Evaluate a PyTensor graph on NumPy arrays, without compiling it.

On large batches NumPy's SIMD kernels are as fast as Numba's loops, which take seconds to compile.
The module also has vectorized forms of the operations that PyTensor would repeat for each draw, and
replacements for the samplers that are slow or incorrect.
"""

import functools
import importlib
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from pytensor.scalar import basic as scalar
from pytensor.scalar.math import Log1mexp, Softplus
from pytensor.tensor.basic import Join
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.linalg.decomposition.cholesky import Cholesky
from pytensor.tensor.linalg.solvers.general import Solve
from pytensor.tensor.linalg.solvers.triangular import SolveTriangular
from pytensor.tensor.math import Dot
from pytensor.tensor.random.basic import CategoricalRV
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.subtensor import AdvancedIncSubtensor, AdvancedSubtensor
from scipy import linalg, sparse
from scipy.linalg import blas

from pymc_gof.aliases import Array
from pymc_gof.backend.cache import BUILD_LOCK
from pymc_gof.compat import is_leading_axes_index, is_rng

type BatchedFunction = Callable[..., Any]

# With more unknowns than this, one call to BLAS per system is faster than substitution in NumPy.
_BLAS_SOLVE_THRESHOLD = 32

#: Computes the outputs of one node from the values of its inputs.
type NodeEvaluator = Callable[..., Sequence[Any]]

# NumPy is slow to reduce a last axis of up to this length, and fast to combine its slices.
# The components of a mixture are such an axis.
_MAX_SLICED_AXIS_LENGTH = 4


def _sample_categorical(rng: np.random.Generator, probabilities: Array, size: Any) -> Array:
    """Return the same draws as PyTensor's sampler, without its Python loop."""
    uniforms = rng.uniform(size=probabilities.shape[:-1] if size is None else size)
    return (probabilities.cumsum(axis=-1) < np.asarray(uniforms)[..., None]).sum(axis=-1)


def _sample_car(
    rng: np.random.Generator,
    mean: Array,
    adjacency: Any,
    alpha: Array,
    tau: Array,
    *extra_arguments: Any,
) -> Array:
    """Draw from a CAR distribution. PyMC's sampler has the square of the correct covariance."""
    *_, size = extra_arguments
    adjacency = adjacency.toarray() if sparse.issparse(adjacency) else np.squeeze(adjacency)
    precision = tau.item() * (np.diag(adjacency.sum(axis=0)) - alpha.item() * adjacency)
    shape = np.shape(mean) if size is None else (*size, len(precision))
    normals = rng.standard_normal(shape).reshape(-1, len(precision))
    return mean + linalg.solve_triangular(linalg.cholesky(precision), normals.T).T.reshape(shape)


_RNG_FN_OVERRIDES: dict[type, Callable[..., Array]] = {
    CategoricalRV: _sample_categorical,
    type(pm.CAR.rv_op): _sample_car,
}


def get_op_sampler(op: RandomVariable) -> Callable[..., Any]:
    """Return the function that draws from a random op.

    Parameters
    ----------
    op : RandomVariable

    Returns
    -------
    callable
        ``sample(rng, *parameters, size)``.
    """
    return _RNG_FN_OVERRIDES.get(type(op), op.rng_fn)


def _has_integer_indices(core: Any, indices: list[Any]) -> bool:
    """Return whether the leading axes are indexed by integer arrays of equal ``ndim``."""
    return is_leading_axes_index(core, indices) and all(
        index.ndim == indices[0].ndim and "int" in index.dtype for index in indices
    )


def _build_batched_lookup(n_batch: int) -> BatchedFunction:
    """Return a function that indexes each table along `n_batch` leading axes by its indices."""

    def index_tables(table: Any, *indices: Any) -> Any:
        batch = np.indices(table.shape[:n_batch] + (1,) * (indices[0].ndim - n_batch), sparse=True)
        return table[(*batch[:n_batch], *indices)]

    return index_tables


def _build_batched_assignment(n_batch: int) -> BatchedFunction:
    """Return a function that sets the elements at one index, common to the entire batch."""

    def assign_elements(target: Any, values: Any, index: Any) -> Any:
        batch = np.broadcast_shapes(target.shape[:n_batch], values.shape[:n_batch])
        result = np.broadcast_to(target, batch + target.shape[n_batch:]).copy()
        result[(slice(None),) * n_batch + (index[(0,) * n_batch],)] = values
        return result

    return assign_elements


def _build_batched_join(core: Join, n_batch: int) -> BatchedFunction:
    """Return a function that concatenates arrays whose `n_batch` leading axes broadcast."""

    def join_arrays(*arrays: Any) -> Any:
        batch = np.broadcast_shapes(*(array.shape[:n_batch] for array in arrays))
        expanded = [np.broadcast_to(array, batch + array.shape[n_batch:]) for array in arrays]
        return np.concatenate(expanded, core.axis + n_batch * (core.axis >= 0))

    return join_arrays


def _compute_batched_cholesky(a: Any) -> Any:
    """Compute the Cholesky factors of `a` (..., n, n), with NaN where not positive definite.

    NumPy would raise an error for the entire batch.
    """
    try:
        return np.linalg.cholesky(a)
    except np.linalg.LinAlgError:
        factor = np.zeros(a.shape)
    for j in range(a.shape[-1]):
        column = a[..., j:, j] - np.vecdot(factor[..., j:, :j], factor[..., j, None, :j])
        factor[..., j:, j] = column / np.sqrt(column[..., :1])
    return factor


def _solve_batched_triangular(a: Any, b: Any) -> Any:
    """Solve a x = b for lower triangular `a` (..., n, n) and `b` (..., n)."""
    x = np.zeros(np.broadcast_shapes(a.shape[:-1], b.shape))
    if x.shape[-1] > _BLAS_SOLVE_THRESHOLD:
        a, b = np.broadcast_to(a, (*x.shape, x.shape[-1])), np.broadcast_to(b, x.shape)
        for i in np.ndindex(x.shape[:-1]):
            x[i] = blas.dtrsv(a[i].T, b[i], trans=1)
        return x
    for j in range(x.shape[-1]):
        x[..., j] = (b[..., j] - np.einsum("...i,...i", a[..., j, :j], x[..., :j])) / a[..., j, j]
    return x


def _solve_batched_system(a: Any, b: Any) -> Any:
    """Solve a x = b for `a` (..., n, n) and `b` (..., n), with NaN where `a` is singular.

    NumPy would raise an error for the entire batch, and PyTensor returns NaN in the wrong shape.
    """
    is_singular = np.linalg.slogdet(a).sign == 0
    return np.linalg.solve(np.where(is_singular[..., None, None], np.nan, a), b[..., None])[..., 0]


def find_batched_function(node: Apply) -> BatchedFunction | None:
    """Return a vectorized implementation of a ``Blockwise`` node, or None if there is none."""
    core, n_batch, inputs = node.op.core_op, node.op.batch_ndim(node), node.inputs
    if isinstance(core, Dot):
        return np.matmul
    if isinstance(core, Join):
        return _build_batched_join(core, n_batch)
    if isinstance(core, Cholesky) and core.lower:
        return _compute_batched_cholesky
    if isinstance(core, Solve):
        return _solve_batched_system if core.assume_a == "gen" and core.b_ndim == 1 else None
    if isinstance(core, SolveTriangular):
        is_supported = core.lower and core.b_ndim == 1 and not core.unit_diagonal
        return _solve_batched_triangular if is_supported else None
    if isinstance(core, AdvancedSubtensor) and _has_integer_indices(core, inputs[1:]):
        return _build_batched_lookup(n_batch)
    if isinstance(core, AdvancedIncSubtensor) and core.set_instead_of_inc and len(inputs) == 3:
        target, values, index = inputs
        if not is_leading_axes_index(core, [index]) or not all(index.type.broadcastable[:n_batch]):
            return None
        # A mask merges the axes that it covers into one. An integer array replaces one by its own.
        extra_axes = (index.ndim - n_batch - 1) * (-1 if index.dtype == "bool" else 1)
        return (
            _build_batched_assignment(n_batch) if values.ndim == target.ndim + extra_axes else None
        )
    return None


def compute_log1mexp(x: Any) -> Any:
    """Compute log(1 - exp(x)), accurately for all x <= 0.

    Parameters
    ----------
    x : array_like
        A positive value is treated as 0.

    Returns
    -------
    ndarray
        It has the shape of `x`.
    """
    x = np.minimum(x, 0.0)
    # Each form avoids cancellation on one side of -log 2.
    return np.where(x < -0.693, np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


_NUMPY_SCALAR_OPS: dict[type, Callable[..., Any]] = {
    scalar.Add: lambda *terms: functools.reduce(np.add, terms),
    scalar.Mul: lambda *factors: functools.reduce(np.multiply, factors),
    scalar.Cast: np.asarray,
    scalar.Identity: np.asarray,
    scalar.Second: lambda first, value: np.broadcast_to(value, np.broadcast(first, value).shape),
    # Unlike NumPy's, PyTensor's clip tests the lower bound first, in case the bounds cross.
    scalar.Clip: lambda x, lower, upper: np.where(x < lower, lower, np.minimum(x, upper)),
    scalar.Reciprocal: np.reciprocal,
    Log1mexp: compute_log1mexp,
    Softplus: lambda x: np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x))),
}


def _find_ufunc(op: Elemwise | CAReduce) -> Callable[..., Any] | None:
    """Return the NumPy or SciPy function for the scalar operation of `op`, or None."""
    if type(op.scalar_op) in _NUMPY_SCALAR_OPS:
        return _NUMPY_SCALAR_OPS[type(op.scalar_op)]
    if (spec := getattr(op.scalar_op, "nfunc_spec", None)) is None:
        return None
    module, _, name = spec[0].rpartition(".")
    return getattr(importlib.import_module(module or "numpy"), name)


def _evaluate_switch(condition: Any, if_true: Any, if_false: Any) -> Any:
    """Compute ``np.where``, without a copy in the usual case that `condition` is uniform."""
    condition = np.asarray(condition)
    n_true = np.count_nonzero(condition)
    if 0 < n_true < condition.size:
        return np.where(condition, if_true, if_false)
    branch = np.asarray(if_true if n_true else if_false)
    shape = np.broadcast(condition, if_true, if_false).shape
    return branch if branch.shape == shape else np.broadcast_to(branch, shape)


def _build_elementwise_evaluator(node: Apply, ufunc: Callable[..., Any]) -> NodeEvaluator:
    # NumPy would take the logarithm of an int8 in half precision.
    dtype = node.outputs[0].dtype
    dtype = "float64" if dtype.startswith("float") else dtype
    if isinstance(node.op.scalar_op, scalar.Switch):
        return lambda *values: [_evaluate_switch(*values).astype(dtype, copy=False)]
    if dtype == "bool" and not isinstance(node.op.scalar_op, scalar.Cast):
        return lambda *values: [ufunc(*values)]
    return lambda *values: [ufunc(*(np.asarray(value, dtype) for value in values))]


def _build_random_evaluator(op: RandomVariable) -> NodeEvaluator:
    sample = get_op_sampler(op)

    def draw_values(rng: np.random.Generator, size: Any, *parameters: Any) -> list[Any]:
        size = None if size is None else tuple(size)
        return [rng, np.asarray(sample(rng, *parameters, size), op.dtype)]

    return draw_values


def _build_compiled_evaluator(node: Apply) -> NodeEvaluator:
    """Compile a node that has an inner graph, such as a ``Scan``, with PyTensor."""
    inputs = [variable.type() for variable in node.inputs]
    with BUILD_LOCK:
        function = pytensor.function(
            inputs, node.op.make_node(*inputs).outputs, on_unused_input="ignore"
        )
    lock = threading.Lock()

    def call_function(*values: Any) -> list[Any]:
        # The function works on copies of its generators, so each call needs new ones.
        arguments = [
            value.spawn(1)[0] if is_rng(variable) else variable.type.filter(value, False, True)
            for variable, value in zip(inputs, values, strict=True)
        ]
        with lock:
            return function(*arguments)

    return call_function


def _build_perform_evaluator(node: Apply) -> NodeEvaluator:
    """Return an evaluator that calls the op's Python implementation."""
    node.op.prepare_node(node, None, None, "py")

    def perform_op(*values: Any) -> list[Any]:
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        node.op.perform(node, list(values), storage)
        return [cell[0] for cell in storage]

    return perform_op


def _build_reduction_evaluator(node: Apply) -> NodeEvaluator:
    """Return an evaluator that reduces the last axis, slice by slice if it is short."""
    perform, ufunc = _build_perform_evaluator(node), _find_ufunc(node.op)

    def reduce_last_axis(x: Any) -> Sequence[Any]:
        if ufunc and x.dtype == np.float64 and 1 < x.shape[-1] <= _MAX_SLICED_AXIS_LENGTH:
            return [functools.reduce(ufunc, np.moveaxis(x, -1, 0))]
        return perform(x)

    return reduce_last_axis


def _get_batched_op_evaluator(op: Any) -> NodeEvaluator | None:
    """Return the ``evaluate_batch`` method that this package's ops define, or None."""
    return getattr(getattr(op, "core_op", op), "evaluate_batch", None)


def build_node_evaluator(node: Apply) -> NodeEvaluator:
    """Build the fastest available NumPy implementation of one node.

    Parameters
    ----------
    node : Apply

    Returns
    -------
    NodeEvaluator
        Maps the values of the node's inputs to a sequence of those of its outputs.
    """
    op = node.op
    if isinstance(op, Elemwise) and (ufunc := _find_ufunc(op)):
        return _build_elementwise_evaluator(node, ufunc)
    if isinstance(op, DimShuffle):
        retained_axes = [axis for axis in op.new_order if axis != "x"]
        order = retained_axes + [axis for axis in range(op.input_ndim) if axis not in retained_axes]
        return lambda x: [
            np.transpose(x, order).reshape(
                [1 if axis == "x" else np.shape(x)[axis] for axis in op.new_order]
            )
        ]
    if batch_evaluator := _get_batched_op_evaluator(op):
        return batch_evaluator
    if isinstance(op, Blockwise) and (batched_function := find_batched_function(node)):
        return lambda *values: [batched_function(*values)]
    if isinstance(op, CAReduce) and op.axis == (node.inputs[0].ndim - 1,):
        return _build_reduction_evaluator(node)
    if isinstance(op, RandomVariable):
        return _build_random_evaluator(op)
    if isinstance(op, OpFromGraph):
        return Interpreter(op.fgraph.inputs, op.fgraph.outputs)
    if isinstance(op, HasInnerGraph):
        return _build_compiled_evaluator(node)
    if all(map(is_rng, node.inputs + node.outputs)):
        return lambda *generators: generators
    return _build_perform_evaluator(node)


def has_python_loop(outputs: Sequence[Variable]) -> bool:
    """Return whether NumPy would evaluate some node of a batched graph one draw at a time.

    Parameters
    ----------
    outputs : sequence of Variable
        Graphs with leading (dataset, draw) axes.

    Returns
    -------
    bool
        Always False if the graph has one of this package's ops, which Numba cannot compile.
    """
    nodes = list(toposort(outputs))
    if any(_get_batched_op_evaluator(node.op) for node in nodes):
        return False
    for node in nodes:
        if isinstance(node.op, Elemwise) and _find_ufunc(node.op) is None:
            return True
        if isinstance(node.op, Blockwise) and find_batched_function(node) is None:
            per_draw = not all(node.outputs[0].type.broadcastable[1 : node.op.batch_ndim(node)])
            if per_draw:
                return True
    return False


class Interpreter:
    """A graph as a function of NumPy arrays.

    PyTensor's Python linker stores values in shared storage and copies a generator for every draw.
    This class holds no state between calls, so threads can share it.

    Parameters
    ----------
    inputs, outputs : sequence of Variable
        Any shared variable that is not an input is read once, at construction.
    """

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        slots = {variable: i for i, variable in enumerate(inputs)}
        self._n_inputs = len(inputs)
        self._initial_values: list[Any] = [None] * len(inputs)
        self._rng_slots: list[int] = []

        def get_slot(variable: Variable) -> int:
            if variable not in slots:
                slots[variable] = len(self._initial_values)
                self._initial_values.append(None)
                if isinstance(variable, Constant):
                    self._initial_values[-1] = variable.data
                elif variable.owner is None and is_rng(variable):
                    self._rng_slots.append(slots[variable])
                elif isinstance(variable, SharedVariable):
                    self._initial_values[-1] = variable.get_value()
            return slots[variable]

        steps = [
            (
                build_node_evaluator(node),
                list(map(get_slot, node.inputs)),
                list(map(get_slot, node.outputs)),
            )
            for node in toposort(outputs, blockers=inputs)
        ]
        self._output_slots = list(map(get_slot, outputs))
        # Each array is freed after its last use, so that the next reuses memory in the CPU cache.
        last_use = {i: k for k, (_, input_slots, _) in enumerate(steps) for i in input_slots}
        self._steps = [
            (*step, {i for i in step[1] if last_use[i] == k and i not in self._output_slots})
            for k, step in enumerate(steps)
        ]

    def __call__(self, *inputs: Any, rng: np.random.Generator | None = None) -> list[Any]:
        """Evaluate the graph.

        Parameters
        ----------
        *inputs : array_like
            The value of each input.
        rng : numpy.random.Generator, optional
            Replaces every generator in the graph.

        Returns
        -------
        list of ndarray
            The value of each output.
        """
        values = [*inputs, *self._initial_values[self._n_inputs :]]
        for i in self._rng_slots:
            values[i] = rng
        for step, input_slots, output_slots, freed_slots in self._steps:
            for i, value in zip(output_slots, step(*[values[i] for i in input_slots]), strict=True):
                values[i] = value
            for i in freed_slots:
                values[i] = None
        return [values[i] for i in self._output_slots]

    def measure_array_sizes(self, *inputs: Any) -> list[int]:
        """Evaluate the graph, and return the size of every intermediate array.

        Parameters
        ----------
        *inputs : array_like
            The value of each input.

        Returns
        -------
        list of int
        """
        values, sizes = [*inputs, *self._initial_values[self._n_inputs :]], []
        for step, input_slots, output_slots, freed_slots in self._steps:
            for i, value in zip(output_slots, step(*[values[i] for i in input_slots]), strict=True):
                values[i] = value
                sizes.append(getattr(value, "size", 1))
            for i in freed_slots:
                values[i] = None
        return sizes
