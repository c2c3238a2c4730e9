"""Convert variables of ``pymc.dims`` to plain PyMC distributions.

Such a variable is often an expression of a distribution: it is transposed into the order of its
dims, censored by clipping, or wrapped in a ``CustomDist`` of labeled tensors.
"""

from collections.abc import Callable, Sequence
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors
from pytensor.scalar.basic import Clip
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.type_other import NoneConst

from pymc_gof.backend.rewriting import (
    copy_dims,
    drop_dims,
    has_dims,
    lower_xtensors,
    rebuild_node,
    substitute_variables,
)
from pymc_gof.compat import (
    build_op_logcdf,
    build_op_logp,
    get_core_op,
    is_custom_dist,
    is_dims_symbolic_rv,
    is_missing_sampler,
)
from pymc_gof.distributions.expressions import has_random_ancestor
from pymc_gof.distributions.reader import is_random_op, rebuild_rv


def get_distribution_op(rv: Variable) -> Any:
    """Return the op of a variable's distribution, ignoring any transpose of its dims.

    Parameters
    ----------
    rv : Variable
        A random variable, with or without dims.

    Returns
    -------
    Op
    """
    if not has_dims(rv):
        return rv.owner.op
    from pytensor.xtensor.shape import Transpose  # imported late: it warns that it is experimental

    while isinstance(rv.owner.op, Transpose):
        rv = rv.owner.inputs[0]
    return get_core_op(rv.owner)


def lower_dims_distributions(variables: Sequence[Variable]) -> list[Variable]:
    """Convert random variables with dims to plain PyMC distributions.

    Parameters
    ----------
    variables : sequence of Variable
        Random variables whose parameters are not random.

    Returns
    -------
    list of Variable
        One tensor variable for each of `variables`.
    """
    if not any(map(has_dims, variables)):
        return lower_xtensors(variables)
    return [
        _rewrite_as_distribution(plain) for plain in lower_xtensors(inline_dims_graphs(variables))
    ]


def inline_dims_graphs(variables: Sequence[Variable]) -> list[Variable]:
    """Replace each distribution that wraps a labeled graph by that graph.

    Parameters
    ----------
    variables : sequence of Variable
        The outputs of the graph to rewrite.

    Returns
    -------
    list of Variable
        The rewritten outputs.
    """
    is_needed = any(v.owner and is_dims_symbolic_rv(type(v.owner.op)) for v in ancestors(variables))
    return substitute_variables(variables, {}, _inline_dims_node) if is_needed else list(variables)


def lower_dims_variable(rv: Variable, model_variables: Sequence[Variable]) -> Variable:
    """Convert one model variable to plain PyMC, keeping its dependence on the other variables.

    Parameters
    ----------
    rv : Variable
        The random variable to convert.
    model_variables : sequence of Variable
        The model's random variables, which are not converted.

    Returns
    -------
    Variable
        A tensor variable with the same name; `rv` itself if it has no dims.
    """
    if not has_dims(rv):
        return rv
    placeholders = {other: drop_dims(other).type() for other in model_variables if other is not rv}
    labeled = {other: copy_dims(new, other) for other, new in placeholders.items()}
    [plain] = lower_dims_distributions(substitute_variables([rv], labeled))
    [lowered] = substitute_variables(
        [plain], {new: drop_dims(other) for other, new in placeholders.items()}
    )
    lowered.name = rv.name
    return lowered


def move_support_axis_last(variable: Variable) -> tuple[Variable, int] | None:
    """Rewrite a transpose of random vectors so that the support axis is last.

    Parameters
    ----------
    variable : Variable

    Returns
    -------
    tuple of (Variable, int) or None
        The vectors with only their batch axes transposed, and the negative index of the support
        axis in `variable`. None if `variable` is not such a transpose.
    """
    if (order := _get_transpose_order(variable)) is None:
        return None
    vectors = variable.owner.inputs[0]
    if not _can_rebuild_rv(vectors) or vectors.owner.op.ndim_supp != 1:
        return None
    support_axis = vectors.ndim - 1
    batch_order = [axis for axis in order if axis != support_axis]
    return _transpose_batch_axes(vectors, batch_order), order.index(support_axis) - vectors.ndim


def _inline_dims_node(node: Apply, inputs: list[Variable]) -> Sequence[Variable]:
    op = node.op
    if not is_dims_symbolic_rv(type(op)):
        return rebuild_node(node, inputs)
    inner = dict(zip(op.fgraph.inputs, inputs, strict=True))
    outputs = substitute_variables(op.fgraph.outputs, inner, _inline_dims_node)
    placeholder = outputs[0].owner.inputs[0]
    if is_custom_dist(type(op)) and placeholder.owner and is_missing_sampler(placeholder.owner.op):
        return [_build_density_custom_dist(op, inputs, outputs[0], placeholder), outputs[1]]
    return outputs


def _build_density_custom_dist(
    op: Any, inputs: list[Variable], variable: Variable, placeholder: Variable
) -> Variable:
    """Build a plain ``CustomDist`` with the ``logp`` and the ``logcdf`` of a labeled one."""
    from pytensor.xtensor import as_xtensor

    dims, other_inputs = variable.type.dims, inputs[op.n_params :]

    def wrap_for_tensors(function: Callable[..., Variable]) -> Callable[..., Variable]:
        def call_with_dims(*arguments: Variable) -> Variable:
            value, *labeled = (as_xtensor(x, dims=dims[len(dims) - x.ndim :]) for x in arguments)
            return function(op, value, [*labeled, *other_inputs]).transpose(*value.type.dims).values

        return call_with_dims

    # Without a sampler, the variable has every dim of every parameter.
    parameters = [
        parameter.values.dimshuffle(
            [parameter.dims.index(d) if d in parameter.dims else "x" for d in dims]
        )
        for parameter in inputs[: op.n_params]
    ]
    functions = {
        "logp": wrap_for_tensors(build_op_logp),
        "logcdf": wrap_for_tensors(build_op_logcdf),
    }
    size = placeholder.owner.inputs[1]
    plain = pm.CustomDist.dist(*parameters, **functions, size=size, dtype=variable.type.dtype)
    return copy_dims(plain, variable)


def _rewrite_as_distribution(variable: Variable) -> Variable:
    """Return the single distribution that equals `variable`, or `variable` if none is known."""
    node = variable.owner
    if (order := _get_transpose_order(variable)) is not None:
        inner = _rewrite_as_distribution(node.inputs[0])
        if inner.owner and isinstance(inner.owner.op, Elemwise):
            operands = [
                _rewrite_as_distribution(operand.transpose(order)) for operand in inner.owner.inputs
            ]
            return inner.owner.op(*operands)
        if not _can_rebuild_rv(inner):
            return variable
        n_batch = inner.ndim - inner.owner.op.ndim_supp
        if order[n_batch:] != list(range(n_batch, inner.ndim)):
            return variable
        return _transpose_batch_axes(inner, order[:n_batch])
    if node and isinstance(getattr(node.op, "scalar_op", None), Clip):
        base = _rewrite_as_distribution(node.inputs[0])
        if base.owner and is_random_op(base.owner.op):
            # PyMC represents a missing bound by the variable itself, which clips nothing.
            bounds = [None if has_random_ancestor(bound) else bound for bound in node.inputs[1:]]
            return CensoredRV.rv_op(base, *bounds)
    return variable


def _get_transpose_order(variable: Variable) -> list[int] | None:
    op = variable.owner and variable.owner.op
    return list(op.new_order) if isinstance(op, DimShuffle) and op.is_transpose else None


def _can_rebuild_rv(variable: Variable) -> bool:
    op = variable.owner and variable.owner.op
    has_signature = hasattr(op, "rv_op") and getattr(op, "extended_signature", None) is not None
    return isinstance(op, RandomVariable) or has_signature


def _transpose_batch_axes(rv: Variable, order: list[int]) -> Variable:
    """Rebuild `rv` with the batch axes of its parameters and its size permuted by `order`."""
    op, node, n_batch = rv.owner.op, rv.owner, len(order)
    if isinstance(op, CensoredRV):
        base, *bounds = node.inputs
        bounds = [pt.atleast_Nd(bound, n=n_batch).transpose(order) for bound in bounds]
        return CensoredRV.rv_op(_rewrite_as_distribution(base.transpose(order)), *bounds)
    parameters = []
    for parameter, core_ndim in zip(op.dist_params(node), op.ndims_params, strict=True):
        ndim = n_batch + core_ndim
        parameters.append(pt.atleast_Nd(parameter, n=ndim).transpose(*order, *range(n_batch, ndim)))
    size = op.size_param(node)
    has_size = size is not None and size.type != NoneConst.type
    size = [size[axis] for axis in order] if has_size else None
    return rebuild_rv(rv, parameters, size)
