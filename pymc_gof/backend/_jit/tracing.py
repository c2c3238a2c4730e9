"""Trace a PyTensor graph at concrete shapes, and put the draw-dependent operations on a tape.

Ops are matched by the names of their classes, whose modules differ between PyTensor's versions.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.traversal import toposort
from pytensor.tensor.shape import Shape, Shape_i

from pymc_gof.aliases import Array
from pymc_gof.backend._jit.arrays import (
    AddressSpace,
    trace_cholesky,
    trace_convolution,
    trace_dot,
    trace_solve_triangular,
)
from pymc_gof.backend._jit.special import (
    clip,
    cos,
    erf,
    erfc,
    erfcx,
    exp,
    expm1,
    floor,
    gammaln,
    is_nan,
    log,
    log1mexp,
    log1p,
    maximum,
    minimum,
    power,
    sigmoid,
    sign,
    sin,
    softplus,
    sqrt,
    tanh,
)
from pymc_gof.backend._jit.tape import TapeNode, UntraceableError
from pymc_gof.backend.interpreter import build_node_evaluator
from pymc_gof.compat import get_core_op, is_rng

_TAPE_SCALAR_OPS: dict[str, Callable[..., TapeNode]] = {
    "Add": lambda first, *others: sum(others, first),
    "Mul": lambda first, *others: math.prod(others, start=first),
    "Sub": operator.sub,
    "TrueDiv": operator.truediv,
    "Neg": operator.neg,
    "Abs": abs,
    "Sqr": lambda x: x * x,
    "Reciprocal": lambda x: 1 / x,
    "Pow": power,
    "Sqrt": sqrt,
    "Exp": exp,
    "Expm1": expm1,
    "Log": log,
    "Log1p": log1p,
    "Log1mexp": log1mexp,
    "Sigmoid": sigmoid,
    "Softplus": softplus,
    "Tanh": tanh,
    "Sin": sin,
    "Cos": cos,
    "Tan": lambda x: sin(x) / cos(x),
    "Erf": erf,
    "Erfc": erfc,
    "Erfcx": erfcx,
    "GammaLn": gammaln,
    "Floor": floor,
    "Ceil": lambda x: -floor(-x),
    "Sign": sign,
    "Maximum": maximum,
    "ScalarMaximum": maximum,
    "Minimum": minimum,
    "ScalarMinimum": minimum,
    "Clip": clip,
    "Switch": TapeNode.where,
    "Second": lambda first, value: value,
    "Identity": lambda x: x,
    "Cast": lambda x: x,
    "LT": operator.lt,
    "GT": operator.gt,
    "LE": operator.le,
    "GE": operator.ge,
    "EQ": TapeNode.equals,
    "NEQ": lambda a, b: ~a.equals(b),
    "IsNan": is_nan,
    "IsInf": lambda x: abs(x).equals(np.inf),
}
# On integers these are bitwise, so they are traced only for booleans.
_TAPE_LOGICAL_OPS: dict[str, Callable[..., TapeNode]] = {
    "AND": lambda *terms: functools.reduce(operator.and_, terms),
    "OR": lambda *terms: functools.reduce(operator.or_, terms),
    "Invert": operator.invert,
}
#: These rules also apply to a ``Blockwise`` of their op.
BLOCKWISE_RULE_NAMES = ("Dot", "Cholesky", "SolveTriangular", "Convolve1d")

# These only rearrange the elements of their first input.
_REARRANGING_OPS = {
    "DimShuffle",
    "Reshape",
    "Alloc",
    "Split",
    "ExtractDiag",
    "SpecifyShape",
    "Repeat",
}
_LOOKUP_OPS = {"AdvancedSubtensor"}
_ASSIGNMENT_OPS = {"IncSubtensor", "AdvancedIncSubtensor"}


def _get_tape_scalar_function(node: Apply) -> Callable[..., TapeNode]:
    op = getattr(node.op, "scalar_op", node.op)
    name, dtype = type(op).__name__, node.outputs[0].dtype
    if name == "Composite" and len(node.outputs) == 1:
        return functools.partial(_trace_composite, op.fgraph)
    function = (_TAPE_SCALAR_OPS | _TAPE_LOGICAL_OPS if dtype == "bool" else _TAPE_SCALAR_OPS).get(
        name
    )
    if function is None or dtype.startswith("complex"):
        raise UntraceableError(name)
    if dtype == "bool" and name in ("Cast", "Add"):
        return lambda *operands: ~function(*operands).equals(0)
    if "int" in dtype and name == "Cast":
        return lambda x: sign(x) * floor(abs(x))
    return function


def _trace_composite(graph: FunctionGraph, *operands: TapeNode) -> TapeNode:
    """Trace the scalar operations that PyTensor has fused into a ``Composite``."""
    nodes = dict(zip(graph.inputs, operands, strict=True))

    def get_node(variable: Variable) -> TapeNode:
        return nodes[variable] if variable in nodes else operands[0].tape.to_node(variable.data)

    for step in graph.toposort():
        nodes[step.outputs[0]] = _get_tape_scalar_function(step)(*map(get_node, step.inputs))
    return get_node(graph.outputs[0])


def _trace_elementwise(space: AddressSpace, node: Apply, *operands: Array) -> Array:
    return space.apply_elementwise(_get_tape_scalar_function(node), *operands)


def _merge_axes_into_last(array: Array, axis: Any) -> Array:
    """Merge the axes in `axis`, or all axes if it is None, into one last axis."""
    axes = np.arange(array.ndim) if axis is None else np.array(axis, int, ndmin=1)
    moved = np.moveaxis(array, axes, range(-len(axes), 0))
    n_leading = array.ndim - len(axes)
    return moved.reshape(*moved.shape[:n_leading], math.prod(moved.shape[n_leading:]))


def _trace_reduction(space: AddressSpace, node: Apply, array: Array) -> Array:
    array, name = _merge_axes_into_last(array, node.op.axis), type(node.op.scalar_op).__name__
    if name == "Add":
        return space.sum_last_axis(array)
    if name in ("AND", "OR") and node.outputs[0].dtype == "bool":
        n_false = space.sum_last_axis(space.apply_elementwise(operator.invert, array))
        length = array.shape[-1]
        return space.apply_elementwise(
            lambda n: n.equals(0) if name == "AND" else n < length, n_false
        )
    if not array.size:
        raise UntraceableError("the reduction of an empty array")
    return space.reduce_last_axis(_get_tape_scalar_function(node), array)


def _trace_cumulative_op(space: AddressSpace, node: Apply, array: Array) -> Array:
    function = {"add": operator.add, "mul": operator.mul}[node.op.mode]
    if node.op.axis is None:
        return space.accumulate_last_axis(function, array.ravel())
    totals = space.accumulate_last_axis(function, np.moveaxis(array, node.op.axis, -1))
    return np.moveaxis(totals, -1, node.op.axis)


def _trace_softmax(space: AddressSpace, node: Apply, array: Array) -> Array:
    axes = tuple(range(array.ndim)) if node.op.axis is None else node.op.axis
    largest = space.reduce_last_axis(maximum, _merge_axes_into_last(array, axes))
    shifted = space.apply_elementwise(operator.sub, array, np.expand_dims(largest, axes))
    weights = space.apply_elementwise(exp, shifted)
    total = np.expand_dims(space.sum_last_axis(_merge_axes_into_last(weights, axes)), axes)
    if type(node.op).__name__ == "Softmax":
        return space.apply_elementwise(operator.truediv, weights, total)
    return space.apply_elementwise(operator.sub, shifted, space.apply_elementwise(log, total))


#: Each takes the `AddressSpace`, the node and its operands. Subclasses of an op match too.
TRACING_RULES: dict[str, Callable[..., Array]] = {
    "Elemwise": _trace_elementwise,
    "CAReduce": _trace_reduction,
    "CumOp": _trace_cumulative_op,
    "Softmax": _trace_softmax,
    "LogSoftmax": _trace_softmax,
    "MakeVector": lambda space, node, *elements: np.array(elements),
    "Dot": trace_dot,
    "Cholesky": trace_cholesky,
    "SolveTriangular": trace_solve_triangular,
    "Convolve1d": trace_convolution,
}


# The output shapes of these ops depend only on their input shapes, and not on the data's values.
_FIXED_SHAPE_OPS = {*TRACING_RULES, "DimShuffle", "ScalarFromTensor", "TensorFromScalar"}


class TapeDataInput(NamedTuple):
    """A variable that depends on the data but not on the draw, and the node that stores it."""

    variable: Variable
    shape: tuple[int, ...]
    node: TapeNode


class GraphTracer:
    """A traced graph, whose variables are *known*, *data-dependent* or *varying* with the draw.

    Parameters
    ----------
    draw_shapes : dict
        The shape of each per-draw input.
    example_data : dict
        The value of each per-dataset input in one dataset.
    covariates : dict
        The value of each remaining input.
    outputs : sequence of Variable

    Attributes
    ----------
    address_space : AddressSpace
    draw_inputs : list of TapeNode
        The per-draw inputs, which are contiguous in memory.
    known_values : dict
        The values of the variables that are equal for all draws and datasets.
    varying_addresses : dict
        The addresses of the variables that depend on the draw.
    data_inputs : dict of Variable to TapeDataInput
        The data-dependent variables that the tape reads.

    Raises
    ------
    UntraceableError
        If a tape cannot represent the graph.
    """

    def __init__(
        self,
        draw_shapes: dict[Variable, tuple[int, ...]],
        example_data: dict[Variable, Array],
        covariates: dict[Variable, Any],
        outputs: Sequence[Variable],
    ) -> None:
        self.address_space = AddressSpace()
        self.known_values = dict(covariates)
        self._data_dependent_values = dict(example_data)
        self.draw_inputs: list[TapeNode] = []
        self.varying_addresses: dict[Variable, Array] = {}
        self.data_inputs: dict[Variable, TapeDataInput] = {}
        for variable, shape in draw_shapes.items():
            start = sum(draw_input.length for draw_input in self.draw_inputs)
            size = int(np.prod(shape))
            self.draw_inputs.append(
                self.address_space.tape.add_node("input", size, attribute=start)
            )
            self.varying_addresses[variable] = self.address_space.get_addresses(
                self.draw_inputs[-1]
            ).reshape(shape)
        for node in toposort(outputs, blockers=[*draw_shapes, *example_data, *covariates]):
            self._visit_node(node)

    def get_addresses(self, variable: Variable) -> Array:
        """Return a variable's addresses, adding a constant or a data node to the tape if needed."""
        if variable in self.varying_addresses:
            return self.varying_addresses[variable]
        example = np.asarray(self._get_example_value(variable))
        if variable not in self._data_dependent_values or not example.size:
            return self.address_space.add_constant(example)
        return self.address_space.get_stored_array(
            self._get_data_node(variable, example.shape), example.shape
        )

    def _get_data_node(self, variable: Variable, shape: tuple[int, ...]) -> TapeNode:
        if variable not in self.data_inputs:
            node = self.address_space.tape.add_node(
                "data", int(np.prod(shape)), attribute=len(self.data_inputs)
            )
            self.data_inputs[variable] = TapeDataInput(variable, shape, node)
        return self.data_inputs[variable].node

    def _get_example_value(self, variable: Variable) -> Any:
        """Return an array of the variable's shape: its values, or its addresses if it varies."""
        for values in (self.known_values, self._data_dependent_values, self.varying_addresses):
            if variable in values:
                return values[variable]
        if not isinstance(variable, Constant):
            raise UntraceableError(f"the input {variable}")
        return variable.data

    def _visit_node(self, node: Apply) -> None:
        if any(map(is_rng, node.inputs)):
            raise UntraceableError("a random draw")
        value_inputs = [] if isinstance(node.op, Shape | Shape_i) else node.inputs
        if any(variable in self.varying_addresses for variable in value_inputs):
            addresses = map(np.asarray, self._trace_node(node))
            self.varying_addresses.update(zip(node.outputs, addresses, strict=True))
            return
        depends_on_data = any(variable in self._data_dependent_values for variable in value_inputs)
        if depends_on_data and not self._has_fixed_shape(node):
            raise UntraceableError("a shape that the data may change")
        values = build_node_evaluator(node)(*map(self._get_example_value, node.inputs))
        (self._data_dependent_values if depends_on_data else self.known_values).update(
            zip(node.outputs, values, strict=True)
        )

    def _has_fixed_shape(self, node: Apply) -> bool:
        """Return whether the output shapes are equal for all datasets, unlike that of a mask."""
        names = _get_op_class_names(node)
        if names & _FIXED_SHAPE_OPS:
            return True
        if (rearranged := _get_rearranged_input_indices(node)) is None:
            return False
        control_inputs = [
            v
            for k, v in enumerate(node.inputs)
            if k not in rearranged and v in self._data_dependent_values
        ]
        is_index_array = [getattr(v, "ndim", 0) > 0 and v.dtype != "bool" for v in control_inputs]
        return not control_inputs or (
            all(is_index_array) and bool(names & (_LOOKUP_OPS | _ASSIGNMENT_OPS))
        )

    def _trace_node(self, node: Apply) -> Sequence[Array]:
        names, is_blockwise = _get_op_class_names(node), get_core_op(node) is not node.op
        for name in names & {*(BLOCKWISE_RULE_NAMES if is_blockwise else TRACING_RULES)}:
            return [
                TRACING_RULES[name](self.address_space, node, *map(self.get_addresses, node.inputs))
            ]
        rearranged = _get_rearranged_input_indices(node)
        control_inputs = [v for k, v in enumerate(node.inputs) if k not in (rearranged or ())]
        if rearranged is None or any(
            variable in self.varying_addresses for variable in control_inputs
        ):
            raise UntraceableError(str(node.op))
        arrays = {k: self.get_addresses(node.inputs[k]) for k in rearranged}
        if any(variable in self._data_dependent_values for variable in control_inputs):
            return [self._trace_data_lookup(node, arrays[0])]
        if names & _ASSIGNMENT_OPS and not get_core_op(node).set_instead_of_inc:
            return [self._trace_increment(node, arrays[0], arrays[1])]
        return self._trace_rearrangement(node, arrays)

    def _trace_rearrangement(self, node: Apply, arrays: dict[int, Array]) -> list[Array]:
        """Evaluate the node with the inputs at some indices replaced by integer `arrays`."""
        inputs, values = list(node.inputs), list(map(self._get_example_value, node.inputs))
        for k, array in arrays.items():
            inputs[k] = pt.tensor(dtype="float64", shape=inputs[k].type.shape)
            values[k] = np.array(array, float)
        return [
            np.asarray(output, int)
            for output in build_node_evaluator(node.op.make_node(*inputs))(*values)
        ]

    def _trace_increment(self, node: Apply, target: Array, increments: Array) -> Array:
        zeros = np.zeros(target.shape)
        [counts] = self._trace_rearrangement(node, {0: zeros, 1: np.ones(increments.shape)})
        if counts.max(initial=0) > 1:
            raise UntraceableError("several increments of one element")
        [scattered] = self._trace_rearrangement(node, {0: zeros, 1: increments})
        result, is_changed = target.copy(), counts > 0
        result[is_changed] = self.address_space.apply_elementwise(
            operator.add, target[is_changed], scattered[is_changed]
        )
        return result

    def _trace_data_lookup(self, node: Apply, table: Array) -> Array:
        """Trace a lookup whose indices are data, such as an observed category's probability."""
        if not _get_op_class_names(node) & _LOOKUP_OPS or not self._has_fixed_shape(node):
            raise UntraceableError("an index that the data change")
        elements, indices = self.address_space.build_lookup_table(table)
        [example] = self._trace_rearrangement(node, {0: indices})
        index_table = pt.tensor(dtype="float64", shape=node.inputs[0].type.shape)
        self.known_values[index_table] = indices.astype(float)
        index = self._get_data_node(node.op(index_table, *node.inputs[1:]), example.shape)
        return self.address_space.get_stored_array(
            self.address_space.tape.gather_elements(elements, index), example.shape
        )


def _get_op_class_names(node: Apply) -> set[str]:
    return {base.__name__ for base in type(get_core_op(node)).__mro__}


def _get_rearranged_input_indices(node: Apply) -> Sequence[int] | None:
    """Return the indices of the inputs that a node only rearranges, or None if it computes."""
    names = _get_op_class_names(node)
    if "Join" in names:
        return range(len(node.inputs))
    if names & _ASSIGNMENT_OPS:
        return range(2)
    return range(1) if names & {*_REARRANGING_OPS, *_LOOKUP_OPS, "Subtensor"} else None
