"""Trace each fixed array through a model's graph, to find the elements that each observation reads.

Shapes alone cannot tell: in a 10 x 10 table, ten doses may belong to the rows or to the columns. So
`CovariateTracer` propagates each array's flat indices through the operations of an
`EvaluableGraph`.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.truncated import TruncatedRV
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import basic as scalar
from pytensor.tensor import subtensor
from pytensor.tensor.basic import Alloc, Join
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import Repeat
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.special import LogSoftmax, Softmax
from pytensor.tensor.type import DenseTensorType

from pymc_gof.aliases import Array
from pymc_gof.backend.interpreter import Interpreter
from pymc_gof.backend.rewriting import copy_dims, iter_value_ancestors, substitute_variables
from pymc_gof.compat import get_core_op, is_custom_dist
from pymc_gof.distributions.base import get_value_inputs
from pymc_gof.distributions.dims import lower_dims_distributions
from pymc_gof.distributions.expressions import has_random_ancestor
from pymc_gof.distributions.reader import is_random_op
from pymc_gof.model.observed import ObservedData

#: A sum over more columns than this is treated as a basis, such as a spline's, and is not traced.
MAX_TRACED_COLUMN_COUNT = 50

_POSITION_PRESERVING_OPS = Elemwise | Softmax | LogSoftmax
_PASS_THROUGH_OPS = ViewOp | SpecifyShape | CheckAndRaise | Alloc
_REINDEXING_OPS = (Reshape, Repeat, subtensor.Subtensor, subtensor.AdvancedSubtensor)


@dataclass(frozen=True)
class EvaluableGraph:
    """A copy of a model's graph in plain tensors, in which any variable can be evaluated.

    Each random variable and each ``pm.Data`` is replaced by an input with a known value.

    Attributes
    ----------
    input_values : mapping
        The value of each input. The free variables are at the model's initial point.
    data_names, rv_names, deterministic_names : mapping
        The names of the inputs for a ``pm.Data``, of those for a random variable, and of the
        Deterministics.
    distributions : mapping
        The distribution of each random variable, by its name, as a graph of the inputs.
    """

    input_values: Mapping[Variable, Array]
    data_names: Mapping[Variable, str]
    rv_names: Mapping[Variable, str]
    deterministic_names: Mapping[Variable, str]
    distributions: Mapping[str, Variable]

    @classmethod
    def from_model(
        cls,
        model: pm.Model,
        named_data: Mapping[str, Array],
        data: Sequence[ObservedData],
        free_values: Mapping[str, Array],
    ) -> EvaluableGraph:
        """Copy the graph of a PyMC model.

        Parameters
        ----------
        model : pymc.Model
            The PyMC model.
        named_data : mapping
            The value of each ``pm.Data``, by name.
        data : sequence of ObservedData
            The data of each observed variable.
        free_values : mapping
            The value of each free variable, by name.

        Returns
        -------
        EvaluableGraph
            The copy.
        """
        rv_values = {**free_values, **{y.stored_name: y.user_values for y in data}}
        values = {**named_data, **rv_values}
        inputs = {
            name: pt.tensor(dtype=model[name].type.dtype, shape=model[name].type.shape)
            for name in values
        }
        placeholders = {model[name]: copy_dims(new, model[name]) for name, new in inputs.items()}

        rvs = [model[name] for name in rv_values]
        upstream = set(ancestors(rvs))
        deterministics = [variable for variable in model.deterministics if variable in upstream]
        # Each variable is replaced wherever it is read, and a clone of it keeps its distribution.
        rv_clones = [rv.owner.clone().outputs[rv.index] for rv in rvs]
        graphs = lower_dims_distributions(
            substitute_variables([*rv_clones, *deterministics], placeholders)
        )
        graphs = substitute_variables(graphs, {}, _inline_inner_graph)
        return cls(
            {inputs[name]: np.asarray(values[name], inputs[name].dtype) for name in values},
            {inputs[name]: name for name in named_data},
            {inputs[name]: name for name in rv_values},
            {new: old.name for new, old in zip(graphs[len(rvs) :], deterministics, strict=True)},
            dict(zip(rv_values, graphs, strict=False)),
        )

    @cached_property
    def variable_names(self) -> dict[Variable, str]:
        """The name of each random variable and Deterministic."""
        return {**self.deterministic_names, **self.rv_names}

    def evaluate_variable(
        self, variable: Variable, overrides: Mapping[Variable, Array] | None = None
    ) -> Array:
        """Evaluate a variable of the graph.

        Parameters
        ----------
        variable : Variable
            Any variable of the graph.
        overrides : Mapping[Variable, ndarray], optional
            Values to use for other variables.

        Returns
        -------
        ndarray
            Its value.
        """
        values = {**self.input_values, **(overrides or {})}
        interpreter = Interpreter(list(values), [variable])
        return np.asarray(interpreter(*values.values(), rng=np.random.default_rng(0))[0])

    def evaluate_shape(self, variable: Variable) -> tuple[int, ...]:
        """Return the shape of `variable`, which is evaluated if its static shape is incomplete."""
        static_shape = variable.type.shape
        return self.evaluate_variable(variable).shape if None in static_shape else static_shape

    def find_named_parents(self, variables: Sequence[Variable]) -> list[Variable]:
        """Return the nearest random variables and Deterministics that `variables` depend on."""
        return [
            variable
            for variable in iter_value_ancestors(variables, self.variable_names)
            if variable in self.variable_names
        ]


def _inline_inner_graph(node: Apply, inputs: list[Variable]) -> Sequence[Variable]:
    """Replace `node` by its inner graph, unless it is one of PyMC's distributions."""
    op = node.op
    if isinstance(op, OpFromGraph) and (is_custom_dist(type(op)) or not is_random_op(op)):
        inner = dict(zip(op.fgraph.inputs, inputs, strict=True))
        return substitute_variables(op.fgraph.outputs, inner, _inline_inner_graph)
    return op.make_node(*inputs).outputs


@dataclass(frozen=True, eq=False)
class ArrayRole:
    """How an array is first combined with something random.

    Attributes
    ----------
    kind : str
        "factor" or "term" if it is multiplied by or added to `operands`; "index" if it indexes
        them; "parameter" if it is a parameter of a distribution; otherwise "other".
    operands : sequence of Variable
        The random operands. For a parameter, that is the distribution.
    position : int
        The axis that an index selects along, or the position of a parameter among the parameters.
    """

    kind: Literal["factor", "term", "index", "parameter", "other"]
    operands: Sequence[Variable]
    position: int = 0


@dataclass(frozen=True, eq=False)
class IndexMap:
    """The element of a fixed array that each element of some variable reads.

    Attributes
    ----------
    leaf : Variable
        The fixed array.
    flat_indices : ndarray
        The flat index in `leaf`, or -1 for none. It broadcasts against the variable.
    role : ArrayRole or None
        How `leaf` is combined with something random, if it has been yet.
    """

    leaf: Variable
    flat_indices: Array
    role: ArrayRole | None = None


def is_fixed_array(variable: Variable, graph: EvaluableGraph) -> bool:
    """Return whether `variable` is a dense constant or data container with at least one axis."""
    is_fixed = variable in graph.data_names or isinstance(variable, Constant | SharedVariable)
    return is_fixed and isinstance(variable.type, DenseTensorType) and variable.ndim > 0


def get_traced_inputs(node: Apply) -> Sequence[Variable]:
    """Return the inputs of `node` that may hold covariates, which excludes censoring bounds."""
    is_clip = isinstance(getattr(node.op, "scalar_op", None), scalar.Clip)
    is_censoring = isinstance(node.op, CensoredRV) or (
        is_clip and has_random_ancestor(node.inputs[0])
    )
    return (
        node.inputs[:1]
        if is_censoring or isinstance(node.op, PartialObservedRV)
        else get_value_inputs(node)
    )


class CovariateTracer:
    """Computes and caches the index maps of the variables of a graph.

    Parameters
    ----------
    graph : EvaluableGraph
        The graph of the model.
    free : sequence of str
        The names of the free variables, whose priors are traced too.
    """

    def __init__(self, graph: EvaluableGraph, free: Sequence[str]) -> None:
        self.graph, self._free_names = graph, set(free)
        self._index_map_cache: dict[Variable, list[IndexMap]] = {}
        self._random_variables = set(graph.rv_names)

    def trace_variable(self, variable: Variable) -> list[IndexMap]:
        """Trace the fixed arrays that a variable reads.

        Parameters
        ----------
        variable : Variable
            Any variable of the graph.

        Returns
        -------
        list of IndexMap
            One map for each distinct way in which it reads an array.
        """
        for node in toposort([variable], blockers=list(self._index_map_cache)):
            if is_random_op(node.op) or not self._random_variables.isdisjoint(
                get_traced_inputs(node)
            ):
                self._random_variables.update(node.outputs)
            index_maps = _deduplicate_index_maps(self._trace_node(node))
            self._index_map_cache |= dict.fromkeys(node.outputs, index_maps)
        return self._get_index_maps(variable)

    def _get_index_maps(self, variable: Variable) -> list[IndexMap]:
        if variable not in self._index_map_cache:
            self._index_map_cache[variable] = self._trace_leaf(variable)
        return self._index_map_cache[variable]

    def _trace_leaf(self, leaf: Variable) -> list[IndexMap]:
        if is_fixed_array(leaf, self.graph):
            shape = self.graph.evaluate_shape(leaf)
            return _deduplicate_index_maps(
                iter([IndexMap(leaf, np.arange(np.prod(shape)).reshape(shape))])
            )
        if (name := self.graph.rv_names.get(leaf)) not in self._free_names:
            return []
        # A covariate may enter through a prior, but the prior's means and scales are not
        # covariates.
        index_maps = self.trace_variable(self.graph.distributions[str(name)])
        return [
            index_map
            for index_map in index_maps
            if index_map.role and index_map.role.kind != "parameter"
        ]

    def _trace_node(self, node: Apply) -> Iterator[IndexMap]:
        for variable in get_traced_inputs(node):
            position = node.inputs.index(variable)
            for index_map in self._get_index_maps(variable):
                if isinstance(node.op, subtensor.AdvancedSubtensor) and position > 0:
                    yield from self._trace_group_index(node, variable, index_map)
                    continue
                role = index_map.role or self._infer_role(node, variable)
                for flat_indices in self._propagate_indices(node, position, index_map.flat_indices):
                    yield IndexMap(index_map.leaf, flat_indices, role)

    def _infer_role(self, node: Apply, variable: Variable) -> ArrayRole | None:
        """Return the role of the input `variable` in `node`; None if no operand is random."""
        if is_random_op(node.op):
            parameters = [operand for operand, _ in _list_node_parameters(node)]
            position = parameters.index(variable) if variable in parameters else 0
            return ArrayRole("parameter", node.outputs[-1:], position)
        if not (
            operands := [operand for operand in node.inputs if operand in self._random_variables]
        ):
            return None
        operation = getattr(node.op, "scalar_op", get_core_op(node))
        if isinstance(operation, scalar.Mul | Dot):
            return ArrayRole("factor", operands)
        return ArrayRole(
            "term" if isinstance(operation, scalar.Add | scalar.Sub) else "other", operands
        )

    def _propagate_indices(
        self, node: Apply, position: int, flat_indices: Array
    ) -> Sequence[Array]:
        """Map the `flat_indices` of input `position` to the output, once for each term of a sum."""
        op, variable, graph = node.op, node.inputs[position], self.graph
        if isinstance(op, _POSITION_PRESERVING_OPS):
            return [flat_indices]
        if isinstance(op, _PASS_THROUGH_OPS):
            return [_prepend_axes(flat_indices, node.outputs[0].ndim)] if position == 0 else []
        if isinstance(op, DimShuffle):
            return [graph.evaluate_variable(node.outputs[0], {variable: flat_indices})]
        if isinstance(op, CAReduce):
            return _split_summands(
                flat_indices, range(variable.ndim) if op.axis is None else op.axis
            )
        if isinstance(getattr(op, "core_op", op), Dot) and all(x.ndim > 1 for x in node.inputs):
            summed_axis = -1 - position
            return [
                np.expand_dims(term, summed_axis)
                for term in _split_summands(flat_indices, [summed_axis])
            ]
        if isinstance(op, PartialObservedRV):
            present_mask = ~graph.evaluate_variable(node.inputs[1])
            shape = present_mask.shape + flat_indices.shape[present_mask.ndim :]
            return (
                [np.broadcast_to(flat_indices, shape)[present_mask]]
                if can_broadcast_to(flat_indices, shape)
                else []
            )
        if is_random_op(op):
            return _propagate_parameter_indices(node, variable, flat_indices)
        if isinstance(op, Join):
            return self._propagate_through_join(node, variable, flat_indices)
        if isinstance(op, _REINDEXING_OPS) and position == 0:
            if not can_broadcast_to(flat_indices, shape := graph.evaluate_shape(variable)):
                return []
            return [
                graph.evaluate_variable(
                    node.outputs[0], {variable: np.broadcast_to(flat_indices, shape)}
                )
            ]
        return []

    def _propagate_through_join(
        self, node: Apply, variable: Variable, flat_indices: Array
    ) -> list[Array]:
        """Map the `flat_indices` of `variable` to a concatenation, with -1 for the other inputs."""
        axis, operands = node.op.axis, node.inputs
        if not can_broadcast_to(flat_indices, self.graph.evaluate_shape(variable)):
            return []
        blocks = [
            np.broadcast_to(
                flat_indices if operand is variable else -1, self.graph.evaluate_shape(operand)
            )
            for operand in operands
        ]
        return [np.concatenate(blocks, axis)]

    def _trace_group_index(
        self, node: Apply, variable: Variable, index_map: IndexMap
    ) -> Iterator[IndexMap]:
        """Yield the index map of a group index, as in ``effects[group]``."""
        if variable.dtype == "bool":  # It is a mask, such as that of the missing values.
            return
        base, index = node.inputs[0], self.graph.evaluate_variable(variable)
        shape = self.graph.evaluate_shape(base)
        base_indices = self.graph.evaluate_variable(
            node.outputs[0], {base: np.arange(np.prod(shape)).reshape(shape)}
        )
        # NumPy has many rules for where an index's axes go in the result, so each position is
        # tried.
        for axis, selected in enumerate(np.unravel_index(base_indices, shape)):
            for trailing_axis_count in range(base_indices.ndim - index.ndim + 1):
                with_new_axes = (..., *[None] * trailing_axis_count)
                if (
                    can_broadcast_to(index[with_new_axes], base_indices.shape)
                    and (index[with_new_axes] % shape[axis] == selected).all()
                ):
                    flat_indices = _prepend_axes(
                        index_map.flat_indices[with_new_axes], base_indices.ndim
                    )
                    yield replace(
                        index_map, flat_indices=flat_indices, role=ArrayRole("index", [base], axis)
                    )
                    return


def _list_node_parameters(node: Apply) -> list[tuple[Variable, int]]:
    """Return the parameters of a distribution, each with its number of core axes."""
    if isinstance(node.op, TruncatedRV):  # It has no signature, but its parameters are scalars.
        return [(parameter, 0) for parameter in node.inputs[2:]]
    if getattr(node.op, "ndims_params", None) is None:
        return []
    return list(zip(node.op.dist_params(node), node.op.ndims_params, strict=False))


def _propagate_parameter_indices(
    node: Apply, variable: Variable, flat_indices: Array
) -> Sequence[Array]:
    """Map the `flat_indices` of the parameter `variable` to the distribution's output."""
    n_core = next(
        (ndim for parameter, ndim in _list_node_parameters(node) if parameter is variable), None
    )
    n_support = node.op.ndim_supp
    if n_core is None or n_core > max(n_support, 1):  # It is a covariance matrix, say.
        return []
    if n_core > n_support:  # Its last axis runs over categories or mixture components.
        terms = _split_summands(flat_indices, [-1])
    else:
        terms = [flat_indices.reshape(flat_indices.shape + (1,) * (n_support - n_core))]
    ndim = max(output.ndim for output in node.outputs if hasattr(output.type, "ndim"))
    return [_prepend_axes(term, ndim) for term in terms if term.ndim <= ndim]


def _split_summands(flat_indices: Array, axes: Sequence[int]) -> list[Array]:
    """Return the slices that a sum over `axes` adds; none if there are too many."""
    leading = np.moveaxis(flat_indices, tuple(axes), range(len(axes)))
    counts = leading.shape[: len(axes)]
    return (
        [leading[k] for k in np.ndindex(counts)]
        if np.prod(counts) <= MAX_TRACED_COLUMN_COUNT
        else []
    )


def _prepend_axes(flat_indices: Array, ndim: int) -> Array:
    return flat_indices.reshape((1,) * (ndim - flat_indices.ndim) + flat_indices.shape)


def can_broadcast_to(flat_indices: Array, shape: tuple[int, ...]) -> bool:
    """Return whether `flat_indices` broadcasts to `shape`."""
    lengths = zip(reversed(flat_indices.shape), reversed(shape), strict=False)
    return flat_indices.ndim <= len(shape) and all(
        length in (1, target_length) for length, target_length in lengths
    )


def _deduplicate_index_maps(index_maps: Iterator[IndexMap]) -> list[IndexMap]:
    """Drop duplicate index maps, and those that read the same element throughout."""
    maps_by_leaf: dict[Variable, list[IndexMap]] = {}
    for index_map in index_maps:
        others, flat_indices = maps_by_leaf.setdefault(index_map.leaf, []), index_map.flat_indices
        varies = (
            flat_indices.size > 1
            and ((flat_indices >= 0) & (flat_indices != flat_indices.max())).any()
        )
        if varies and not any(
            _is_same_index_array(flat_indices, other.flat_indices) for other in others
        ):
            others.append(index_map)
    return [index_map for leaf_maps in maps_by_leaf.values() for index_map in leaf_maps]


def _is_same_index_array(first: Array, second: Array) -> bool:
    return first is second or (first.flat[0] == second.flat[0] and np.array_equal(first, second))
