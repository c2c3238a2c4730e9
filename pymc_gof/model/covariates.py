"""Find the arrays that a likelihood reads, as columns with a value for each observation.

`find_likelihood_inputs` is the entry point, and `covariate_tracing` does the graph analysis. An
array without a name is described by what the model does with it.
"""

import inspect
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import walk
from pytensor.sparse import SparseTensorType
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import Reshape
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

from pymc_gof.aliases import Array
from pymc_gof.compat import get_non_index_inputs, is_bart
from pymc_gof.model.compiled import CompiledModel
from pymc_gof.model.covariate_tracing import (
    MAX_TRACED_COLUMN_COUNT,
    ArrayRole,
    CovariateTracer,
    EvaluableGraph,
    IndexMap,
    can_broadcast_to,
    get_traced_inputs,
    is_fixed_array,
)
from pymc_gof.model.graphs import ModelLabels
from pymc_gof.model.observed import ObservedData


def describe_unnamed_array(
    labels: ModelLabels,
    graph: EvaluableGraph,
    values: Array,
    role: ArrayRole | None,
    response: str,
) -> str:
    """Describe an unnamed array for the user.

    Parameters
    ----------
    labels : ModelLabels
        The labels of the model.
    graph : EvaluableGraph
        The graph of the model.
    values : ndarray
        The values of the array.
    role : ArrayRole or None
        How the model uses it, if that is known.
    response : str
        The name of the observed variable.

    Returns
    -------
    str
        A phrase such as "the array multiplied by b", or the name of the dim whose coords it equals.
    """
    if role and role.kind == "index":
        effects = _find_effects_name(labels, graph, role)
        return find_group_dim(labels, graph, role) or (f"{effects}'s group" if effects else "group")
    for dim in labels.coords:
        if values.ndim == 1 and np.array_equal(labels.get_coordinate(dim), values):
            return dim
    if role is None:
        return f"the array of shape {values.shape}"
    if role.kind == "parameter":
        return f"the known {_get_role_parameter_name(role)} of {response}"
    if role.kind == "term":
        operand_name = _find_operand_name(graph, role)
        # An offset is added to the full predictor, even if its first operand is the intercept.
        return f"the offset added to {operand_name}" if operand_name else "the offset"
    verb = "multiplied by" if role.kind == "factor" else "combined with"
    if operand_name := _find_operand_name(graph, role):
        return f"the array {verb} {operand_name}"
    parent_names = ", ".join(
        sorted(
            graph.variable_names[variable] for variable in graph.find_named_parents(role.operands)
        )
    )
    return f"the array {verb} a function of {parent_names or response}"


def find_group_dim(labels: ModelLabels, graph: EvaluableGraph, role: ArrayRole) -> str | None:
    """Return the dim that an index with this `role` selects along, if that dim has coords."""
    length = graph.evaluate_shape(role.operands[0])[role.position]
    dims = labels.dims.get(_find_effects_name(labels, graph, role), ())
    matching_dims = [
        dim for dim in dims if dim in labels.coords and len(labels.coords[str(dim)]) == length
    ]
    if len(matching_dims) > 1 and len(dims) == role.operands[0].ndim:
        return dims[role.position]
    return matching_dims[0] if matching_dims else None


def _find_effects_name(labels: ModelLabels, graph: EvaluableGraph, role: ArrayRole) -> str:
    """Return the name of the indexed effects, such as ``z`` in ``mean + sd * z``."""
    parents = graph.find_named_parents(role.operands)
    parents.sort(
        key=lambda variable: (graph.variable_names[variable] not in labels.dims, -variable.ndim)
    )
    return graph.variable_names[parents[0]] if parents else ""


def _find_operand_name(graph: EvaluableGraph, role: ArrayRole) -> str:
    """Return the name of the only variable, or element, that the array is combined with; or ""."""
    parents = graph.find_named_parents(role.operands)
    if len(parents) != 1:
        return ""
    name, operand = graph.variable_names[parents[0]], role.operands[0]
    while operand is not parents[0]:
        node = operand.owner
        if node is None or not isinstance(
            node.op, (DimShuffle, Reshape, Subtensor, AdvancedSubtensor)
        ):
            return ""
        is_one_element = not operand.ndim and isinstance(node.op, Subtensor)
        operand, *index = node.inputs
        if is_one_element and operand is parents[0] and all(isinstance(k, Constant) for k in index):
            return f"{name}[{', '.join(str(k.data) for k in index)}]"
    return name


def _get_role_parameter_name(role: ArrayRole) -> str:
    """Return the parameter's name, such as "n" for a binomial or "scale" for a normal."""
    distribution: Variable = role.operands[0]
    op = distribution.owner.op
    function = op if isinstance(op, RandomVariable) else getattr(op, "rv_op", op)
    parameters = inspect.signature(function).parameters.values()
    names = [
        parameter.name
        for parameter in parameters
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD
    ]
    is_named = role.position < len(names) and names[role.position] not in ("size", "rng", "name")
    return names[role.position] if is_named else f"parameter {role.position + 1}"


@dataclass(frozen=True)
class ModelArray:
    """A fixed array that a likelihood reads.

    Attributes
    ----------
    name : str
        The user's name for it, or a description.
    shape : tuple of int
        Its shape.
    columns : sequence of (str, pandas.Series)
        Each column's name, and its value for each observation. Empty unless the array splits into
        at most `MAX_TRACED_COLUMN_COUNT` such columns.
    is_named : bool
        Whether `name` is the user's, and not a description.
    is_index : bool
        Whether it is an index of groups.
    is_known_parameter : bool
        Whether it is a known parameter of the likelihood, such as a binomial's n.
    """

    name: str
    shape: tuple[int, ...]
    columns: Sequence[tuple[str, pd.Series]]
    is_named: bool
    is_index: bool
    is_known_parameter: bool


class LikelihoodInputs(NamedTuple):
    """What one likelihood depends on.

    Attributes
    ----------
    arrays : list of ModelArray
        The fixed arrays.
    observed : list of str
        The names of the other observed variables.
    """

    arrays: list[ModelArray]
    observed: list[str]


def find_likelihood_inputs(model: pm.Model, compiled: CompiledModel) -> list[LikelihoodInputs]:
    """Find the arrays and observed variables that each likelihood depends on.

    Parameters
    ----------
    model : pymc.Model
        The PyMC model.
    compiled : CompiledModel
        The result of reading `model`.

    Returns
    -------
    list of LikelihoodInputs
        The inputs, in the order of ``compiled.observed``.
    """
    free_values = compiled.structure.parameter_space.compute_initial_values()
    return trace_likelihood_inputs(model, compiled, compiled.observed, free_values)


def trace_likelihood_inputs(
    model: pm.Model,
    labels: ModelLabels,
    data: Sequence[ObservedData],
    free_values: Mapping[str, Array],
) -> list[LikelihoodInputs]:
    """Find the inputs like `find_likelihood_inputs`, before the `CompiledModel` exists.

    Parameters
    ----------
    model : pymc.Model
        The PyMC model.
    labels : ModelLabels
        The labels of the model.
    data : sequence of ObservedData
        The data of each observed variable.
    free_values : mapping
        The value of each free variable at the initial point, by name.

    Returns
    -------
    list of LikelihoodInputs
        The inputs, in the order of `data`.
    """
    tracer = CovariateTracer(
        EvaluableGraph.from_model(model, labels.named_data, data, free_values), list(free_values)
    )
    observed = {y.stored_name: y.name for y in data}
    with np.errstate(all="ignore"):
        return [_trace_variable_inputs(labels, tracer, y, observed) for y in data]


def _trace_variable_inputs(
    labels: ModelLabels, tracer: CovariateTracer, y: ObservedData, observed: Mapping[str, str]
) -> LikelihoodInputs:
    """Trace the inputs of `y`. `observed` maps each variable's stored name to the user's name."""
    graph, distribution = tracer.graph, tracer.graph.distributions[y.stored_name]

    def get_inputs(variable: Variable) -> Sequence[Variable]:
        if (name := graph.rv_names.get(variable)) and name not in observed:
            return [graph.distributions[name]]
        if variable.owner is None:
            return []
        if is_bart(variable.owner.op):  # Its next parameter is a copy of the response.
            return [variable.owner.op.dist_params(variable.owner)[0]]
        operands = get_non_index_inputs(variable.owner)
        return [operand for operand in get_traced_inputs(variable.owner) if operand in operands]

    upstream = list(walk([distribution], get_inputs))
    index_maps: dict[Variable, list[IndexMap]] = {}
    for index_map in tracer.trace_variable(distribution):
        if can_broadcast_to(index_map.flat_indices, y.user_values.shape):
            index_maps.setdefault(index_map.leaf, []).append(index_map)
    for leaf in upstream:
        if is_fixed_array(leaf, graph) and leaf not in index_maps:
            shape = graph.evaluate_shape(leaf)
            dims = labels.dims.get(graph.data_names.get(leaf, ""), ())
            dim_columns = _split_columns_by_dims(shape, dims, labels.dims.get(y.name, ()))
            index_maps[leaf] = list(_match_by_shape(leaf, shape, y, dim_columns))
    arrays = [
        _build_model_array(labels, graph, y, leaf, leaf_maps)
        for leaf, leaf_maps in index_maps.items()
        if graph.data_names.get(leaf) not in y.source_names  # a filter reads the series itself
    ]
    for leaf in upstream:
        if isinstance(leaf.type, SparseTensorType) and leaf.owner is None:
            shape = (leaf.data if isinstance(leaf, Constant) else leaf.get_value()).shape
            arrays.append(
                ModelArray(leaf.name or "a sparse matrix", shape, [], False, False, False)
            )
    parents = [observed[name] for v in upstream if (name := graph.rv_names.get(v, "")) in observed]
    order = {name: position for position, name in enumerate(labels.named_data)}
    return LikelihoodInputs(
        sorted(arrays, key=lambda array: order.get(array.name, len(order))), parents
    )


def _split_columns_by_dims(
    shape: tuple[int, ...], dims: Sequence[str | None], data_dims: Sequence[str | None]
) -> list[Array]:
    """Return the flat indices of each column of an array that has all `data_dims` and others."""
    if (
        len(data_dims) < 2
        or None in data_dims
        or len(dims) != len(shape)
        or not {*data_dims} < {*dims}
    ):
        return []
    axes = [list(dims).index(dim) for dim in data_dims]
    flat_indices = np.moveaxis(np.arange(np.prod(shape)).reshape(shape), axes, range(-len(axes), 0))
    return list(flat_indices.reshape(-1, *flat_indices.shape[-len(axes) :]))


def _match_by_shape(
    leaf: Variable, shape: tuple[int, ...], y: ObservedData, dim_columns: list[Array]
) -> Iterator[IndexMap]:
    """Align by its shape an array that could not be traced, if the alignment is unique.

    That finds the inputs of a Gaussian process, but not a covariance matrix.
    """
    data_shape = (
        y.shape_with_missing if y.frequency_table is None else y.frequency_table.values.shape
    )
    flat_indices = np.arange(np.prod(shape)).reshape(shape)
    if dim_columns and dim_columns[0].shape == data_shape:
        columns = dim_columns
    elif shape == data_shape and len(set(shape)) == len(shape):
        columns = [flat_indices]
    elif len(shape) <= 2 and data_shape.count(shape[0]) == 1 and shape[0] not in shape[1:]:
        trailing_axis_count = len(data_shape) - 1 - data_shape.index(shape[0])
        columns = list(
            flat_indices.reshape(shape[0], -1).T.reshape(-1, shape[0], *(1,) * trailing_axis_count)
        )
    else:
        return
    for column in columns if len(columns) <= MAX_TRACED_COLUMN_COUNT else ():
        column = np.broadcast_to(column, data_shape)
        yield IndexMap(
            leaf,
            column if y.present_mask is None else column[y.present_mask].reshape(y.values.shape),
        )


def _build_model_array(
    labels: ModelLabels,
    graph: EvaluableGraph,
    y: ObservedData,
    leaf: Variable,
    index_maps: list[IndexMap],
) -> ModelArray:
    """Build the `ModelArray` of `leaf`, with a column for each of its `index_maps` onto `y`."""
    values, role = graph.evaluate_variable(leaf), index_maps[0].role if index_maps else None
    user_name = graph.data_names.get(leaf)
    name = user_name or describe_unnamed_array(labels, graph, values, role, y.name)
    is_index = role is not None and role.kind == "index" and bool((values == values.round()).all())
    flat_values = pd.Series(values.ravel())
    if role and is_index and (dim := find_group_dim(labels, graph, role)):
        group_labels = labels.get_coordinate(dim)
        if np.abs(values).max() < len(group_labels):
            flat_values = pd.Series(group_labels[values.ravel().astype(int)])

    # If a column is read in several ways, as at several lags, the one with the fewest gaps is used.
    by_column: dict[tuple[tuple[int, int], ...], Array] = {}
    for index_map in sorted(index_maps, key=lambda index_map: np.mean(index_map.flat_indices < 0)):
        flat_indices = np.broadcast_to(index_map.flat_indices, y.user_values.shape).ravel()
        flat_indices = (
            flat_indices
            if y.frequency_table is None
            else flat_indices[y.frequency_table.row_indices]
        )
        by_column.setdefault(_find_fixed_axes(index_map.flat_indices, values.shape), flat_indices)
    columns = [
        (_format_column_name(labels, name, user_name is not None, fixed_axes, values.shape), column)
        for fixed_axes, flat_indices in by_column.items()
        for column in [pd.Series(flat_values.array.take(flat_indices, allow_fill=True))]
    ]
    is_known_parameter = role is not None and role.kind == "parameter"
    return ModelArray(
        name, values.shape, columns, user_name is not None, is_index, is_known_parameter
    )


def _find_fixed_axes(flat_indices: Array, shape: tuple[int, ...]) -> tuple[tuple[int, int], ...]:
    """Return (axis, position) for each axis of `shape` along which `flat_indices` is constant."""
    positions = np.unravel_index(flat_indices[flat_indices >= 0], shape)
    return tuple(
        (axis, int(axis_positions[0]))
        for axis, axis_positions in enumerate(positions)
        if len(shape) > 1 and not np.ptp(axis_positions)
    )


def _format_column_name(
    labels: ModelLabels,
    name: str,
    is_named: bool,
    fixed_axes: tuple[tuple[int, int], ...],
    shape: tuple[int, ...],
) -> str:
    """Name the column of the array `name` at `fixed_axes`, by its coords if it has any."""
    dims = labels.dims.get(name, ()) if is_named else ()
    if (
        fixed_axes
        and len(dims) == len(shape)
        and all(dims[axis] in labels.coords for axis, _ in fixed_axes)
    ):
        return ", ".join(str(labels.get_coordinate(str(dims[axis]))[k]) for axis, k in fixed_axes)
    position = ", ".join(str(k) for axis, k in fixed_axes if shape[axis] > 1)
    if not position:
        return name
    return f"{name}[{position}]" if is_named else f"column {position} of {name}"
