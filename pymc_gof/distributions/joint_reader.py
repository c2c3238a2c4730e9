"""Factorize a multivariate variable or a time series into univariate conditional distributions."""

from collections.abc import Collection, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import Join
from pytensor.tensor.elemwise import DimShuffle

from pymc_gof.backend.rewriting import iter_value_ancestors, substitute_variables, vectorize_outputs
from pymc_gof.compat import is_custom_dist, is_marginalized, is_rng
from pymc_gof.distributions import expressions
from pymc_gof.distributions.base import Distribution
from pymc_gof.distributions.dims import move_support_axis_last
from pymc_gof.distributions.logcdf import get_op_type
from pymc_gof.distributions.marginalized import KnownValues, read_marginalized_conditional
from pymc_gof.distributions.multivariate import (
    ConcatenatedDistribution,
    GarchDistribution,
    TransposedDistribution,
    build_elliptical_conditionals,
    build_simplex_conditionals,
    condition_partial_observation,
)
from pymc_gof.distributions.reader import (
    DistributionReader,
    UnsupportedDistributionError,
    inline_symbolic_rv,
    is_random_op,
)
from pymc_gof.distributions.state_space import (
    StateSpaceRV,
    build_kalman_predictions,
    count_fixed_elements,
)
from pymc_gof.distributions.time_series import (
    ScanStep,
    SeriesDecomposition,
    build_arch_terms,
    decompose_series,
    extract_scan_step,
)


class ElementSelection(NamedTuple):
    """The elements of a variable that have PIT values.

    Attributes
    ----------
    axis : int
        A negative axis index.
    axis_slice : slice
        The selected elements along `axis`.
    is_time_axis : bool
        Whether `axis` is the time axis of a series.
    """

    axis: int = -1
    axis_slice: slice = slice(None)
    is_time_axis: bool = False

    @property
    def indexer(self) -> tuple[Any, ...]:
        """The index that selects the elements, with or without leading batch axes."""
        return ..., self.axis_slice, *[slice(None)] * (-1 - self.axis)


class ConditionalChain(NamedTuple):
    """The distribution of each element of a variable, given the preceding elements.

    Attributes
    ----------
    distribution : Distribution
        The conditional distributions of `elements`.
    elements : ElementSelection
        The elements that have PIT values.
    replicate : Variable
        The variable that samples a replicate of all the elements.
    log_densities : mapping of int to Variable
        Each element's conditional log density, keyed by output index, for a node to whose outputs
        PyMC gives a single joint density.
    """

    distribution: Distribution
    elements: ElementSelection
    replicate: Variable
    log_densities: Mapping[int, Variable] = MappingProxyType({})


def read_conditional_chain(
    variable: Variable, known_values: KnownValues, reader: DistributionReader
) -> ConditionalChain:
    """Read the conditional distributions of a multivariate variable or a series.

    Parameters
    ----------
    variable : Variable
        The observed random variable.
    known_values : KnownValues
        The data of `variable` and of any variables that are drawn jointly with it.
    reader : DistributionReader
        Collects the parameter expressions.

    Returns
    -------
    ConditionalChain

    Raises
    ------
    UnsupportedDistributionError
        If no factorization is known.
    """
    y, graph = known_values[variable], _unwrap_custom_dist(variable)
    op, inputs = graph.owner.op, graph.owner.inputs
    if transposed := move_support_axis_last(graph):
        vectors, axis = transposed
        distribution, elements, *_ = read_conditional_chain(
            vectors, {vectors: pt.moveaxis(y, axis, -1)}, reader
        )
        return ConditionalChain(
            TransposedDistribution(distribution, -1, axis), elements._replace(axis=axis), variable
        )
    if is_marginalized(op):
        distribution, log_density = read_marginalized_conditional(variable, known_values, reader)
        if log_density is None:
            return ConditionalChain(distribution, ElementSelection(is_time_axis=True), variable)
        return ConditionalChain(
            distribution, ElementSelection(), variable, {variable.index: log_density}
        )
    if isinstance(op, PartialObservedRV):
        imputed = known_values.get(graph.owner.outputs[1])
        conditionals, replicate, prior = condition_partial_observation(variable, y, imputed)
        log_densities = {0: pm.logp(conditionals, y)}
        if prior is not None:
            log_densities[1] = pm.logp(prior, imputed)
        return ConditionalChain(
            reader.read_variable(conditionals, 1), ElementSelection(), replicate, log_densities
        )
    if isinstance(op, StateSpaceRV):
        elements = ElementSelection(
            -y.ndim, slice(count_fixed_elements(inputs[2:]), None), is_time_axis=True
        )
        conditionals = pm.Normal.dist(
            *(p[elements.indexer] for p in build_kalman_predictions(inputs[2:], y))
        )
        return ConditionalChain(reader.read_variable(conditionals, y.ndim), elements, variable)
    if decomposition := decompose_series(op, inputs):
        return _read_series_chain(graph, decomposition, y, reader)
    if (conditionals := build_simplex_conditionals(op, inputs, y)) is not None:
        return ConditionalChain(
            _read_conditional_distribution(conditionals, y[..., :-1], reader),
            ElementSelection(axis_slice=slice(-1)),
            variable,
        )
    if isinstance(op, get_op_type(pm.GARCH11)):
        omega, alpha, beta, initial_std = inputs[:4]
        arch_terms = build_arch_terms(y, omega, alpha, initial_std)
        distribution = GarchDistribution(
            reader.add_parameter(arch_terms, y.ndim), reader.add_parameter(beta[..., None], y.ndim)
        )
        return ConditionalChain(distribution, ElementSelection(is_time_axis=True), variable)
    decompositions = (decompose_series(node.op, node.inputs) for node in toposort([graph]))
    # The expression may contain a series, as a regression with autoregressive errors does.
    is_time = any(series and series.time_axis == -1 for series in decompositions)
    return ConditionalChain(
        _read_conditional_distribution(graph, y, reader),
        ElementSelection(is_time_axis=is_time),
        variable,
    )


def has_inseparable_density(rv: Variable, used_variables: Collection[Variable]) -> bool:
    """Return whether PyMC has only a joint density for `rv` and for values that are not data.

    Parameters
    ----------
    rv : Variable
        An observed random variable.
    used_variables : collection of Variable
        The model variables, which are data or lead to data.

    Returns
    -------
    bool
    """
    op = rv.owner.op
    return (
        op.ndim_supp > 0
        if isinstance(op, PartialObservedRV)
        else bool(find_unused_sibling_outputs(rv, used_variables))
    )


def find_unused_sibling_outputs(
    rv: Variable, used_variables: Collection[Variable]
) -> list[Variable]:
    """Find the variables that are drawn jointly with `rv` but lead to no data.

    Parameters
    ----------
    rv : Variable
        An observed random variable.
    used_variables : collection of Variable
        The model variables, which are data or lead to data.

    Returns
    -------
    list of Variable
        Other outputs of the node of `rv`.
    """
    if not (isinstance(rv.owner.op, PartialObservedRV) or is_marginalized(rv.owner.op)):
        return []
    # The first output is the observed part, or the marginalized latent variable.
    return [
        other for other in rv.owner.outputs[1:] if other not in used_variables and not is_rng(other)
    ]


def _unwrap_custom_dist(variable: Variable) -> Variable:
    """Return the graph that a ``CustomDist``'s ``dist=`` built, or else `variable` itself."""
    while is_custom_dist(type(op := variable.owner.op)) and hasattr(op, "fgraph"):
        variable = inline_symbolic_rv(op, variable.owner.inputs)
    return variable


def _read_conditional_distribution(
    variable: Variable, y: Variable, reader: DistributionReader
) -> Distribution:
    """Read the distribution of each element of an expression, given the preceding ones in `y`."""
    ndim = y.ndim

    def read_random_variable(variable: Variable, y: Variable | None) -> Distribution | None:
        op = variable.owner.op
        if y is not None:
            if (
                conditionals := build_elliptical_conditionals(op, variable.owner.inputs, y)
            ) is not None:
                return reader.read_variable(conditionals, ndim)
            if step := extract_scan_step(variable, y):
                return _read_scan_distribution(step, y, reader)
            if decomposition := decompose_series(op, variable.owner.inputs):
                return _read_series_distribution(decomposition, y, reader, with_start=True)
            if isinstance(op, Join):
                return _read_join_distribution(variable.owner, y, reader)
        return reader.read_variable(variable, ndim, y) if is_random_op(op) else None

    distribution = expressions.read_expression_distribution(
        variable, y, lambda value: reader.add_parameter(value, ndim), read_random_variable
    )
    if distribution is None:
        raise UnsupportedDistributionError(
            "we cannot tell the distribution of one of its values given those before it"
        )
    return distribution


def _read_scan_distribution(
    step: ScanStep, y: Variable, reader: DistributionReader
) -> Distribution:
    """Read the distribution of one step, and then add the time axis to its parameters."""
    first_index, step_value = len(reader.parameters), step.result.type()
    distribution = _read_conditional_distribution(step.result, step_value, reader)

    def vectorize_over_time(step_parameters: list[Variable]) -> list[Variable]:
        vectorized = vectorize_outputs(step_parameters, {**step.sequence_inputs, step_value: y})
        pairs = zip(step_parameters, vectorized, strict=True)
        return [pt.atleast_Nd(new, n=old.ndim + 1) for old, new in pairs]

    reader.rewrite_parameters_from(first_index, vectorize_over_time)
    return distribution


def _read_join_distribution(
    node: Apply, y: Variable, reader: DistributionReader
) -> Distribution | None:
    """Read a concatenation of two random segments, such as a walk's start and its increments."""
    axis, segments = node.op.axis, node.inputs
    if len(segments) != 2 or (count := segments[0].type.shape[axis]) is None:
        return None
    start, rest = segments
    if not (expressions.has_random_ancestor(start) and expressions.has_random_ancestor(rest)):
        return None
    if count == 1 and isinstance(start.owner.op, DimShuffle) and start.owner.op.is_left_expand_dims:
        start = start.owner.inputs[0]
    axis = axis % y.ndim - y.ndim
    y_start, y_rest = _split_along_axis(y, count, axis)
    return ConcatenatedDistribution(
        _read_conditional_distribution(start, y_start, reader),
        _read_conditional_distribution(rest, y_rest, reader),
        count,
        axis,
    )


def _split_along_axis(y: Variable, count: int, axis: int) -> tuple[Variable, Variable]:
    head, tail = ElementSelection(axis, slice(count)), ElementSelection(axis, slice(count, None))
    return y[head.indexer], y[tail.indexer]


def _read_series_chain(
    variable: Variable, decomposition: SeriesDecomposition, y: Variable, reader: DistributionReader
) -> ConditionalChain:
    """Read the chain of a series.

    Initial values that depend on no parameter say nothing about the fit, so they are held fixed.
    """
    is_start_tested = _has_parameter_inputs(decomposition.initial_rv)
    if not is_start_tested:
        time_axis = _get_time_axis(decomposition, y)
        initial_values, _ = _split_along_axis(
            pt.moveaxis(y, decomposition.time_axis, time_axis), decomposition.n_initial, time_axis
        )
        [variable] = substitute_variables(
            [variable],
            {
                decomposition.initial_rv: _cast_initial_values(
                    decomposition.initial_rv, initial_values
                )
            },
        )
    tested = slice(None if is_start_tested else decomposition.n_initial, None)
    distribution = _read_series_distribution(decomposition, y, reader, is_start_tested)
    return ConditionalChain(
        distribution, ElementSelection(decomposition.time_axis, tested, True), variable
    )


def _get_time_axis(decomposition: SeriesDecomposition, y: Variable) -> int:
    return -y.ndim if decomposition.is_time_first else decomposition.time_axis


def _read_series_distribution(
    decomposition: SeriesDecomposition, y: Variable, reader: DistributionReader, with_start: bool
) -> Distribution:
    time_axis = _get_time_axis(decomposition, y)
    moved = pt.moveaxis(y, decomposition.time_axis, time_axis)
    first, rest = _split_along_axis(moved, decomposition.n_initial, time_axis)
    distribution = _read_conditional_distribution(
        decomposition.build_transition(moved), rest, reader
    )
    if with_start:
        distribution = ConcatenatedDistribution(
            _read_conditional_distribution(decomposition.initial_rv, first, reader),
            distribution,
            decomposition.n_initial,
            time_axis,
        )
    return TransposedDistribution(distribution, time_axis, decomposition.time_axis)


def _cast_initial_values(initial_rv: Variable, values: Variable) -> Variable:
    """Cast `values` to the type of `initial_rv`, which may have no time axis."""
    values = values[0] if values.ndim > initial_rv.ndim else values
    return pt.specify_shape(values, initial_rv.type.shape).astype(initial_rv.dtype)


def _has_parameter_inputs(variable: Variable) -> bool:
    leaves = (
        leaf for leaf in iter_value_ancestors([variable]) if leaf.owner is None and not is_rng(leaf)
    )
    return any(not isinstance(leaf, Constant | SharedVariable) for leaf in leaves)
