"""Distributions of arithmetic on one random variable, as ``CustomDist(dist=...)`` may return."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.scalar import basic as scalar
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.extra_ops import CumOp

from pymc_gof.aliases import Array, LogCdfLogSf
from pymc_gof.backend.rewriting import iter_value_ancestors
from pymc_gof.compat import is_rng
from pymc_gof.distributions.base import (
    DerivedDistribution,
    Distribution,
    ParameterArrays,
    Shape,
    shift_past_atom,
)
from pymc_gof.distributions.compositions import CensoredDistribution

#: Maps a variable and its data to its distribution; None if the variable is not a distribution.
type DistributionCallback = Callable[[Variable, Variable | None], Distribution | None]
#: Registers a parameter and returns its index among the parameters.
type ParameterCallback = Callable[[Variable], int]

# Each of these operations is floor(x + offset), except at ties, which have no probability.
_ROUNDING_OP_OFFSETS = {
    scalar.Floor: 0.0,
    scalar.RoundHalfToEven: 0.5,
    scalar.RoundHalfAwayFromZero: 0.5,
    scalar.Ceil: 1.0,
}


class AffineDistribution(DerivedDistribution):
    """The distribution of shift + scale * X, where X follows `base`."""

    def __init__(
        self, base: Distribution, shift_index: int, scale_index: int, is_integer_valued: bool
    ) -> None:
        super().__init__(base)
        self.shift_index = shift_index
        self.scale_index = scale_index
        self.is_integer_valued = is_integer_valued

    @property
    def is_discrete(self) -> bool:
        return self.is_integer_valued and self.base.is_discrete

    def logcdf_logsf(
        self, y: Array, parameters: ParameterArrays, strict: bool = False
    ) -> LogCdfLogSf:
        shift, scale = parameters[self.shift_index], parameters[self.scale_index]
        if self.has_atoms:
            y = shift_past_atom(y, np.abs(y) + np.abs(shift), strict)
        lower, upper = self.base.logcdf_logsf((y - shift) / scale, parameters)
        if (scale > 0).all():
            return lower, upper
        return np.where(scale > 0, lower, upper), np.where(scale > 0, upper, lower)


class ExponentiatedDistribution(DerivedDistribution):
    """The distribution of exp(X), where X follows `base`."""

    is_discrete = False

    def logcdf_logsf(
        self, y: Array, parameters: ParameterArrays, strict: bool = False
    ) -> LogCdfLogSf:
        x = np.log(np.maximum(y, 0.0))
        return self.base.logcdf_logsf(
            shift_past_atom(x, 1 + np.abs(x), strict) if self.has_atoms else x, parameters
        )


class RoundedDistribution(DerivedDistribution):
    """The distribution of floor(X + `offset`), where X follows the continuous `base`."""

    is_discrete = has_atoms = True

    def __init__(self, base: Distribution, offset: float) -> None:
        super().__init__(base)
        self.offset = offset

    def logcdf_logsf(
        self, y: Array, parameters: ParameterArrays, strict: bool = False
    ) -> LogCdfLogSf:
        next_integer = np.ceil(y) if strict else np.floor(y) + 1
        return self.base.logcdf_logsf(next_integer - self.offset, parameters)


class GraphSampledDistribution(DerivedDistribution):
    """A distribution with the tails of `base`, sampled by the graph that the user wrote.

    Parameters
    ----------
    base : Distribution
    indices : list of int
        The indices of the graph's inputs among the parameters.
    sampler : callable or None
        Called as ``sampler(rng, values, shape)``. If None, the CDF is inverted.
    """

    def __init__(self, base: Distribution, indices: list[int], sampler: Any) -> None:
        super().__init__(base)
        self.parameter_indices, self.sampler = indices, sampler

    def logcdf_logsf(
        self, y: Array, parameters: ParameterArrays, strict: bool = False
    ) -> LogCdfLogSf:
        return self.base.logcdf_logsf(y, parameters, strict)

    def sample_values(
        self, rng: np.random.Generator, parameters: ParameterArrays, shape: Shape
    ) -> Array:
        if self.sampler is None:
            return super().sample_values(rng, parameters, shape)
        return self.sampler(rng, [parameters[i] for i in self.parameter_indices], shape)


def read_expression_distribution(
    variable: Variable,
    value: Variable | None,
    add_parameter: ParameterCallback,
    read_distribution: DistributionCallback,
) -> Distribution | None:
    """Read the distribution of each element of an expression, given the preceding elements.

    Parameters
    ----------
    variable : Variable
        An expression of one random variable.
    value : Variable or None
        The data of `variable`. If None, elements cannot depend on earlier ones.
    add_parameter : ParameterCallback
        Registers each shift, scale and bound.
    read_distribution : DistributionCallback
        Reads the random variable itself.

    Returns
    -------
    Distribution or None
        None if the expression has an unsupported form.
    """
    if distribution := read_distribution(variable, value):
        return distribution
    node = variable.owner
    random_positions = [
        position for position, operand in enumerate(node.inputs) if has_random_ancestor(operand)
    ]
    if len(random_positions) != 1:
        return None
    [position] = random_positions
    random_input, operation = node.inputs[position], getattr(node.op, "scalar_op", None)
    others = [operand for operand in node.inputs if operand is not random_input]
    if random_input.type.broadcastable != variable.type.broadcastable:
        return None  # One draw is broadcast to several elements.

    def read_base(inverse: Callable[[Variable], Variable] | None) -> Distribution | None:
        """Read the distribution of the random input, whose data are ``inverse(value)``."""
        base_value = None if value is None or inverse is None else inverse(value)
        return read_expression_distribution(
            random_input, base_value, add_parameter, read_distribution
        )

    def build_affine(
        base: Distribution | None, shift: Variable, scale: Variable
    ) -> Distribution | None:
        is_integer_valued = not variable.dtype.startswith("float")
        return base and AffineDistribution(
            base, add_parameter(shift), add_parameter(scale), is_integer_valued
        )

    if isinstance(node.op, CumOp) and node.op.mode == "add" and value is not None:
        # Each element of a random walk is the previous element plus an increment.
        previous = _build_lagged_values(value, node.op.axis or 0)
        return build_affine(read_base(lambda walk: walk - previous), previous, pt.ones(()))
    if not isinstance(node.op, Elemwise):
        return None
    if shift_and_scale := _find_affine_coefficients(operation, position, others):
        shift, scale = shift_and_scale
        return build_affine(read_base(lambda y: (y - shift) / scale), shift, scale)
    if isinstance(operation, scalar.Exp):
        base = read_base(pt.log)
        return base and ExponentiatedDistribution(base)
    if isinstance(operation, scalar.Clip) and position == 0:
        base = read_base(None)
        return base and CensoredDistribution(base, *map(add_parameter, others))
    if type(operation) in _ROUNDING_OP_OFFSETS:
        base = read_base(None)
        return (
            RoundedDistribution(base, _ROUNDING_OP_OFFSETS[type(operation)])
            if base and not base.has_atoms
            else None
        )
    if isinstance(operation, scalar.Cast):
        base = read_base(None)
        return base if base and base.is_discrete and variable.dtype != "bool" else None
    return None


def has_random_ancestor(variable: Variable) -> bool:
    """Return whether the values of `variable`, not only its shape, depend on a random variable."""
    return any(map(is_rng, iter_value_ancestors([variable])))


def _build_lagged_values(value: Variable, axis: int) -> Variable:
    """Shift `value` forward by one element along `axis`, padding with zero."""
    leading = (slice(None),) * (axis % value.ndim)
    first, rest = value[(*leading, slice(1))], value[(*leading, slice(-1))]
    return pt.concatenate([pt.zeros_like(first), rest], axis=axis)


def _find_affine_coefficients(
    operation: Any, position: int, others: list[Variable]
) -> tuple[Variable, Variable] | None:
    """Return (shift, scale) if `operation` is affine in its input at `position`, else None."""
    zero, one = pt.zeros(()), pt.ones(())
    others = [pt.cast(other, "float64") for other in others]
    if isinstance(operation, scalar.Add):
        return sum(others, zero), one
    if isinstance(operation, scalar.Sub):
        return (-others[0], one) if position == 0 else (others[0], -one)
    if isinstance(operation, scalar.Neg):
        return zero, -one
    if isinstance(operation, scalar.Mul):
        return zero, functools.reduce(operator.mul, others, one)
    if isinstance(operation, scalar.TrueDiv) and position == 0:
        return zero, 1 / others[0]
    return None
