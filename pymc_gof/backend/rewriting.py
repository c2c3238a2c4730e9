"""Rewrite PyTensor graphs so that they can be batched, compiled and reused across datasets."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import optdb
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.features import Feature
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort, walk
from pytensor.raise_op import Assert
from pytensor.scalar.basic import ScalarType
from pytensor.scalar.math import PolyGamma, Psi, TriGamma
from pytensor.scan.op import Scan
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import CAReduce
from pytensor.tensor.random.op import RNGConsumerOp
from pytensor.tensor.shape import Shape, Shape_i, SpecifyShape
from pytensor.tensor.special import XLog1PY, XLogY
from pytensor.tensor.type import DenseTensorType

from pymc_gof.compat import is_rng
from pymc_gof.exceptions import log_fallback

build_gammaln = pt.gammaln

# The recurrence increases the argument by this, after which the series is accurate to 1e-13.
_POLYGAMMA_SHIFT = 8
#: The Bernoulli numbers B2, B4, ..., B12 give the coefficients of both asymptotic series.
BERNOULLI_NUMBERS = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730)

# Groups of PyTensor's rewrites. The general ones leave a graph differentiable.
_GENERAL_REWRITES = ("merge", "useless", "canonicalize", "stabilize")
_ALL_REWRITES = (*_GENERAL_REWRITES, "specialize", "blockwise")
# The fallback if the other groups do not terminate.
_MINIMAL_REWRITES = ("merge", "stabilize")
# These introduce ops that are specific to a C or a Numba backend.
_BACKEND_REWRITES = ("cxx_only", "inplace", "fusion", "BlasOpt")
# Other rewrites are known to undo these, so that rewriting would not terminate.
_NONTERMINATING_REWRITES = ("local_zero_div", "local_elemwise_alloc")
# Terminating rewriting makes a few changes per node, so this many indicate a cycle.
_MAX_CHANGES_PER_NODE = 24
# The limit on changes counts this many extra nodes, so that a very small graph does not hit it.
_EXTRA_NODE_ALLOWANCE = 10
# An integer vector of up to this length may be a shape, whose ones decide what broadcasts.
_MAX_SHAPE_VECTOR_LENGTH = 4


def _build_power_series(coefficients: list[float], x: Variable) -> Variable:
    """Build the sum of coefficients[k] x^(k + 1), by Horner's rule."""
    total = coefficients[-1] * x
    for coefficient in coefficients[-2::-1]:
        total = (total + coefficient) * x
    return total


def build_positive_digamma(x: Variable) -> Variable:
    """Build the digamma function for x > 0, as arithmetic that every backend can differentiate.

    PyTensor's own trigamma, the gradient of its digamma, forces Numba into object mode.

    Parameters
    ----------
    x : Variable

    Returns
    -------
    Variable
    """
    x = pt.cast(x, "float64")
    z = x + _POLYGAMMA_SHIFT
    tail = _build_power_series(
        [b / (2 * k) for k, b in enumerate(BERNOULLI_NUMBERS, 1)], 1 / (z * z)
    )
    return pt.log(z) - 0.5 / z - tail - pt.add(*(1 / (x + k) for k in range(_POLYGAMMA_SHIFT)))


def build_digamma(x: Variable) -> Variable:
    """Build the digamma function for any real x, by reflection.

    Parameters
    ----------
    x : Variable

    Returns
    -------
    Variable
    """
    is_negative = x < 0
    reflection = np.pi / pt.tan(np.pi * pt.switch(is_negative, x, 0.5))
    return build_positive_digamma(pt.switch(is_negative, 1 - x, x)) - pt.switch(
        is_negative, reflection, 0
    )


def build_trigamma(x: Variable) -> Variable:
    """Build the trigamma function for any real x, by reflection.

    Parameters
    ----------
    x : Variable

    Returns
    -------
    Variable
    """
    is_negative = x < 0
    u = pt.cast(pt.switch(is_negative, 1 - x, x), "float64")
    z = u + _POLYGAMMA_SHIFT
    value = (1 + 0.5 / z + _build_power_series(list(BERNOULLI_NUMBERS), 1 / (z * z))) / z
    value += pt.add(*(1 / pt.sqr(u + k) for k in range(_POLYGAMMA_SHIFT)))
    reflection = pt.sqr(np.pi / pt.sin(np.pi * pt.switch(is_negative, x, 0.5)))
    return pt.switch(is_negative, reflection - value, value)


def has_dims(variable: Variable) -> bool:
    """Return whether `variable` is a labeled tensor of ``pymc.dims``."""
    return hasattr(variable.type, "dims")


def drop_dims(variable: Variable) -> Variable:
    """Return `variable` as a plain tensor, without the labels of ``pymc.dims``."""
    return variable.values if has_dims(variable) else variable


def copy_dims(variable: Variable, template: Variable) -> Variable:
    """Give a plain tensor the dims of another variable, if that has any.

    Parameters
    ----------
    variable : Variable
        The plain tensor.
    template : Variable
        The source of the dims.

    Returns
    -------
    Variable
    """
    if not has_dims(template):
        return variable
    from pytensor.xtensor import as_xtensor  # imported late: it warns that it is experimental

    return as_xtensor(variable, dims=template.type.dims)


def lower_xtensors(outputs: Sequence[Variable]) -> list[Variable]:
    """Rewrite labeled operations as plain tensor operations, without modifying the original graph.

    Parameters
    ----------
    outputs : sequence of Variable

    Returns
    -------
    list of Variable
    """
    outputs = [drop_dims(output) for output in outputs]
    if not any(map(has_dims, ancestors(outputs))):
        return outputs
    return rewrite_graph(substitute_variables(outputs, {}), include=("lower_xtensor",), clone=False)


def substitute_variables(
    outputs: Sequence[Variable],
    replacements: Mapping[Variable, Variable],
    rebuild: Callable[[Apply, list[Variable]], Sequence[Variable]] | None = None,
) -> list[Variable]:
    """Copy a graph with some variables replaced.

    Parameters
    ----------
    outputs : sequence of Variable
    replacements : mapping of Variable to Variable
    rebuild : callable, optional
        ``rebuild(node, new_inputs)`` returns a node's new outputs. By default the node is cloned.

    Returns
    -------
    list of Variable
        The copies of `outputs`.
    """
    new_variables = dict(replacements)
    for node in toposort(outputs, blockers=replacements):
        inputs = [new_variables.get(variable, variable) for variable in node.inputs]
        new_outputs = (
            rebuild(node, inputs) if rebuild else node.clone_with_new_inputs(inputs).outputs
        )
        for old, variable in zip(node.outputs, new_outputs, strict=True):
            new_variables.setdefault(old, variable)
    return [new_variables.get(output, output) for output in outputs]


def iter_value_ancestors(
    outputs: Sequence[Variable], blockers: Collection[Variable] = ()
) -> Iterator[Variable]:
    """Iterate over the variables whose values, not only whose shapes, affect the outputs.

    Parameters
    ----------
    outputs : sequence of Variable
    blockers : collection of Variable
        The traversal includes these, but not their ancestors.

    Returns
    -------
    iterator of Variable
    """
    blockers = set(blockers)

    def get_inputs(variable: Variable) -> list[Variable]:
        node = variable.owner
        if node is None or variable in blockers or isinstance(node.op, Shape | Shape_i):
            return []
        return node.inputs

    return walk(outputs, get_inputs)


def rebuild_node(node: Apply, inputs: list[Variable]) -> Sequence[Variable]:
    """Rebuild a node on inputs of any static shape, in a form that can be batched and compiled.

    A failed parameter check becomes -inf, assertions are removed, and inner graphs are inlined.

    Parameters
    ----------
    node : Apply
    inputs : list of Variable
        The new inputs.

    Returns
    -------
    sequence of Variable
        The new outputs.
    """
    op, scalar_op = node.op, getattr(node.op, "scalar_op", None)
    if isinstance(op, CheckParameterValue):
        valid = pt.all(pt.stack([pt.as_tensor(check).astype(bool) for check in inputs[1:]]))
        return [pt.switch(valid, inputs[0], -np.inf)]
    if isinstance(op, Assert):
        # Some of PyMC's assertions about shapes are false, and it relies on their removal.
        return inputs[:1]
    if isinstance(op, SpecifyShape | ViewOp | Alloc):
        if inputs[0].type.broadcastable == node.outputs[0].type.broadcastable:
            return inputs[:1]
    elif isinstance(op, XLogY | XLog1PY):
        # Their own graphs mask x = 0, and with it the gradient in x.
        x, y = inputs
        logarithm = pt.log(y) if isinstance(op, XLogY) else pt.log1p(y)
        return [pt.switch(pt.eq(x, 0) & ~pt.isfinite(logarithm), 0, x * logarithm)]
    elif isinstance(op, OpFromGraph) and not isinstance(op, RNGConsumerOp):
        inner = dict(zip(op.fgraph.inputs, inputs, strict=True))
        return substitute_variables(op.fgraph.outputs, inner, rebuild_node)
    elif type(op).__name__ == "IfElse":  # a batch takes both branches, so it cannot be lazy
        condition, *branches = inputs
        pairs = zip(branches[: op.n_outs], branches[op.n_outs :], strict=True)
        return [pt.switch(condition, if_true, if_false) for if_true, if_false in pairs]
    elif isinstance(op, Scan):
        op = op.clone()  # Running a loop may rewrite its graph, which the user's model shares.
    elif isinstance(op, CAReduce) and inputs[0].ndim == 0:
        # Reducing a scalar is the identity, and an explicit axis could not be vectorized.
        return [inputs[0].astype(node.outputs[0].dtype)]
    elif isinstance(scalar_op, Psi):
        return [build_digamma(inputs[0])]
    elif isinstance(scalar_op, TriGamma):
        return [build_trigamma(inputs[0])]
    elif isinstance(scalar_op, PolyGamma) and (order := _get_scalar_constant(inputs[0])) in (0, 1):
        return [(build_trigamma if order else build_digamma)(inputs[1])]
    return op.make_node(*inputs).outputs


def _get_scalar_constant(variable: Variable) -> Any:
    value = pt.get_underlying_scalar_constant_value(variable, raise_not_constant=False)
    return None if isinstance(value, Variable) else value


def _is_data_constant(constant: Constant, sample_sizes: Collection[int]) -> bool:
    """Return whether a constant is a covariate or a sample size, not a term of the formula."""
    if not isinstance(constant.type, DenseTensorType):
        return False
    value = constant.data
    if value.dtype == np.int64 and value.size and set(value.flat) <= set(sample_sizes):
        return True
    return value.size > (_MAX_SHAPE_VECTOR_LENGTH if value.dtype.kind == "i" else 1)


def generalize_graph(
    inputs: Sequence[Variable],
    outputs: Sequence[Variable],
    sample_sizes: Collection[int],
    data_values: Mapping[Variable, Any],
) -> tuple[list[Variable], list[Variable], list[Any]]:
    """Turn a graph's covariates into inputs and remove its sample sizes, so that it can be reused.

    Parameters
    ----------
    inputs, outputs : sequence of Variable
    sample_sizes : collection of int
        The axis lengths to remove from the static shapes.
    data_values : mapping
        Values that override those of shared variables and constants.

    Returns
    -------
    inputs : list of Variable
        One for each of the original inputs, then one for each covariate.
    outputs : list of Variable
    covariates : list of ndarray
        The covariates' values.
    """
    sample_sizes = set(sample_sizes) - {0, 1}

    def make_unsized_input(variable: Variable) -> Variable:
        shape = getattr(variable.type, "shape", ())
        shape = [None if length in sample_sizes else length for length in shape]
        return pt.tensor(dtype=variable.type.dtype, shape=shape)

    replacements = {variable: make_unsized_input(variable) for variable in inputs}
    new_inputs, values = list(replacements.values()), []
    for leaf in ancestors(outputs, blockers=inputs):
        if isinstance(leaf, SharedVariable) and not is_rng(leaf):
            value = data_values[leaf] if leaf in data_values else leaf.get_value()
            if not isinstance(leaf.type, DenseTensorType | ScalarType):
                replacements[leaf] = leaf.type.make_constant(value)
                continue
        elif isinstance(leaf, Constant) and _is_data_constant(leaf, sample_sizes):
            value = data_values.get(leaf, leaf.data)
        else:
            continue
        new_inputs.append(make_unsized_input(leaf))
        is_scalar = isinstance(leaf.type, ScalarType)
        replacements[leaf] = pt.scalar_from_tensor(new_inputs[-1]) if is_scalar else new_inputs[-1]
        values.append(np.array(value, order="C"))
    return new_inputs, substitute_variables(outputs, replacements, rebuild_node), values


class _RewriteLimitExceeded(BaseException):
    """Not an `Exception`, because PyTensor suppresses those within a rewrite and continues."""


class _RewriteLimit(Feature):
    """Stop the rewriting of a graph after `max_changes` changes."""

    def __init__(self, max_changes: int) -> None:
        self.remaining_changes = max_changes

    def on_change_input(self, *_: Any, **__: Any) -> None:
        self.remaining_changes -= 1
        if self.remaining_changes < 0:
            raise _RewriteLimitExceeded

    # A rewrite that fails halfway changes no input, yet PyTensor tries it again for its new nodes.
    on_import = on_change_input


def simplify_graph(outputs: Sequence[Variable], specialise: bool = True) -> list[Variable]:
    """Apply PyTensor's algebraic and stabilizing rewrites, but none that is specific to a compiler.

    Some rewrites undo each other indefinitely. Then `_MINIMAL_REWRITES` are tried, and finally
    none.

    Parameters
    ----------
    outputs : sequence of Variable
    specialise : bool
        Must be False if the graph is still to be differentiated, since some specialized ops have no
        gradient.

    Returns
    -------
    list of Variable
        The outputs of a rewritten copy.
    """
    for groups in (_ALL_REWRITES if specialise else _GENERAL_REWRITES, _MINIMAL_REWRITES):
        graph = FunctionGraph(outputs=substitute_variables(outputs, {}), clone=False)
        graph.attach_feature(
            _RewriteLimit(_MAX_CHANGES_PER_NODE * (len(graph.apply_nodes) + _EXTRA_NODE_ALLOWANCE))
        )
        query = RewriteDatabaseQuery(
            include=groups, exclude=_BACKEND_REWRITES + _NONTERMINATING_REWRITES
        )
        # Constants are folded in Python: the default mode would compile C for each. A rewrite
        # that fails, as some do without shape inference, changes nothing.
        flags = pytensor.config.change_flags(cxx="", mode="FAST_COMPILE", on_opt_error="ignore")
        with (
            flags,
            log_fallback("Rewriting a graph", "fewer rewrites are used", _RewriteLimitExceeded),
        ):
            optdb.query(query).rewrite(graph)
            return graph.outputs
    return list(outputs)


def vectorize_outputs(
    outputs: Sequence[Variable], batched: Mapping[Variable, Variable]
) -> list[Variable]:
    """Vectorize a graph over leading axes. An operation that has no batched form is looped over.

    Parameters
    ----------
    outputs : sequence of Variable
    batched : mapping of Variable to Variable
        The replacement, with leading batch axes, of each batched input.

    Returns
    -------
    list of Variable
    """
    try:
        return vectorize_graph(outputs, batched)
    except NotImplementedError:
        new_variables = dict(batched)
    for node in toposort(outputs):
        if not all(map(_is_dense_tensor, node.outputs)):
            continue  # An output such as a slice is rebuilt with the node that reads it.
        arrays = _find_tensor_inputs(node)
        if not any(array in new_variables for array in arrays):
            continue
        batched_arrays = {array: new_variables.get(array, array) for array in arrays}
        try:
            new_outputs = vectorize_graph(node.outputs, batched_arrays)
        except NotImplementedError:
            new_outputs = vectorize_graph(_wrap_in_op_from_graph(node, arrays), batched_arrays)
        new_variables.update(zip(node.outputs, new_outputs, strict=True))
    return [new_variables.get(output, output) for output in outputs]


def _is_dense_tensor(variable: Variable) -> bool:
    return isinstance(variable.type, DenseTensorType)


def _find_tensor_inputs(node: Apply) -> list[Variable]:
    """Return the tensors that a node reads, directly or through inputs that are not tensors."""

    def get_parents(variable: Variable) -> list[Variable]:
        return [] if _is_dense_tensor(variable) or variable.owner is None else variable.owner.inputs

    return list(filter(_is_dense_tensor, walk(node.inputs, get_parents)))


def _wrap_in_op_from_graph(node: Apply, arrays: list[Variable]) -> list[Variable]:
    """Wrap a node in an op whose inputs are all tensors, which PyTensor can repeat per draw."""
    inner = {array: array.type() for array in arrays}
    operation = OpFromGraph(
        list(inner.values()), substitute_variables(node.outputs, inner), inline=False
    )
    return operation(*arrays, return_list=True)
