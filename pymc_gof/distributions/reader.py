"""Build the `Distribution` of a univariate observed variable from its PyTensor op."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.distribution import PartialObservedRV, SymbolicRandomVariable
from pymc.distributions.truncated import TruncatedRV
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.basic import ARange
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.type_other import NoneConst

from pymc_gof.aliases import Array
from pymc_gof.backend.program import Program
from pymc_gof.backend.rewriting import rebuild_node, substitute_variables
from pymc_gof.compat import (
    MixtureRV,
    build_op_logcdf,
    build_op_logp,
    get_family_name,
    is_custom_dist,
    is_missing_sampler,
    is_rng,
)
from pymc_gof.distributions import expressions
from pymc_gof.distributions.base import Distribution
from pymc_gof.distributions.compositions import (
    CategoricalDistribution,
    CensoredDistribution,
    MixtureDistribution,
    PointMassDistribution,
    TruncatedDistribution,
)
from pymc_gof.distributions.elementary import ElementaryDistribution
from pymc_gof.distributions.logcdf import TAIL_FORMULAS, get_op_type
from pymc_gof.exceptions import Refusal

# The number of leading parameters of each op that must be integers.
_INTEGER_PARAMETER_COUNTS = {"binomial": 1, "beta_binomial": 1, "hypergeometric": 3}
# Cap on a count's mean. NumPy raises for a mean near 2**63, which an explosive series reaches.
_MAX_COUNT_MEAN = 1e12


class UnsupportedDistributionError(Exception):
    """The likelihood has no CDF for one observation. The message says why."""


def is_random_op(op: Any) -> bool:
    """Return whether `op` creates a random variable."""
    return isinstance(op, RandomVariable | SymbolicRandomVariable)


def get_rv_input_layout(op: Any) -> tuple[int | None, list[int]]:
    """Return the positions of the size and of the parameters among a random op's inputs.

    Parameters
    ----------
    op : Op

    Returns
    -------
    size : int or None
        None if the op has no size input.
    parameters : list of int

    Raises
    ------
    UnsupportedDistributionError
        If a symbolic op has no ``extended_signature``.
    """
    if isinstance(op, RandomVariable):
        return 1, list(range(2, 2 + len(op.ndims_params)))
    if getattr(op, "extended_signature", None) is None:
        raise UnsupportedDistributionError(
            f"{get_family_name(op)} does not say which of its inputs are parameters"
        )
    (_, size, parameters), _ = op.get_input_output_type_idxs(op.extended_signature)
    return size, list(parameters)


def rebuild_rv(rv: Variable, parameters: Sequence[Variable], size: Any) -> Variable:
    """Create a random variable of the same family as `rv`.

    Parameters
    ----------
    rv : Variable
    parameters : sequence of Variable
        The new parameters, in the op's order.
    size : tensor_like or None
        The new size.

    Returns
    -------
    Variable
    """
    op = rv.owner.op
    if isinstance(op, RandomVariable):
        return op.make_node(rv.owner.inputs[0], size, *parameters).default_output()
    return op.rv_op(*parameters, size=size)


@dataclass(frozen=True)
class _BatchSampler:
    """Samples all datasets in one call of ``function(rng, *parameters, size)``."""

    function: Callable[..., Array]

    def __call__(self, rng: np.random.Generator, values: Sequence[Array], shape: Any) -> Array:
        return self.function(rng, *values, shape)


@dataclass(frozen=True)
class _GraphSampler:
    """Samples one dataset at a time, by the op's graph or the user's function."""

    program: Program
    parameter_ndims: list[int]

    def __call__(self, rng: np.random.Generator, values: Sequence[Array], shape: Any) -> Array:
        draws = np.empty(shape)
        for i in range(shape[0]):
            arguments = [value[i % len(value)] for value in values]
            arguments = [
                np.reshape(v, v.shape[v.ndim - n :])
                for v, n in zip(arguments, self.parameter_ndims, strict=True)
            ]
            outputs = self.program.evaluate_unbatched(np.array(shape[1:]), *arguments, rng=rng)
            draws[i] = outputs[0].reshape(shape[1:])
        return draws


class DistributionReader:
    """Builds distributions from random variables, and collects their parameter expressions.

    Attributes
    ----------
    parameters : list of Variable
        The float64 expressions that the distributions refer to by index.
    """

    def __init__(self) -> None:
        self.parameters: list[Variable] = []
        # The mask of the observed elements, set when a variable with missing values is read.
        self._observed_mask: Variable | None = None

    def add_parameter(self, parameter: Variable, ndim: int) -> int:
        """Register a parameter expression.

        Parameters
        ----------
        parameter : Variable
        ndim : int
            The number of dimensions to pad it to: the data's, plus any of its own.

        Returns
        -------
        int
            Its index in `parameters`.

        Raises
        ------
        UnsupportedDistributionError
            If `parameter` has more than `ndim` dimensions.
        """
        if parameter.type.ndim > ndim:
            raise UnsupportedDistributionError("its parameters have more dimensions than its data")
        parameter = pt.cast(pt.atleast_Nd(parameter, n=ndim), "float64")
        if (mask := self._observed_mask) is not None:
            if all(parameter.type.broadcastable[: mask.ndim]):
                parameter = parameter.squeeze(tuple(range(1, mask.ndim)))
            else:
                zeros = pt.shape_padright(pt.zeros(mask.shape), ndim - mask.ndim)
                parameter = (parameter + zeros)[pt.nonzero(mask)]
        self.parameters.append(parameter)
        return len(self.parameters) - 1

    def rewrite_parameters_from(
        self, first_index: int, rewrite: Callable[[list[Variable]], list[Variable]]
    ) -> None:
        """Rewrite the most recent parameters in place, for example to add an axis.

        Parameters
        ----------
        first_index : int
            The index of the first parameter to rewrite.
        rewrite : callable
            Maps ``parameters[first_index:]`` to their replacements.
        """
        self.parameters[first_index:] = rewrite(self.parameters[first_index:])

    def read_variable(
        self, variable: Variable, ndim: int, value: Variable | None = None
    ) -> Distribution:
        """Read the distribution of each element of a random variable.

        Parameters
        ----------
        variable : Variable
        ndim : int
            The number of dimensions of the data.
        value : Variable or None
            The variable's data. If passed, an element may depend on the preceding elements.

        Returns
        -------
        Distribution

        Raises
        ------
        UnsupportedDistributionError
            If an element has no CDF that can be derived.
        """
        if variable.owner is None or not is_random_op(variable.owner.op):
            raise UnsupportedDistributionError("it is not a distribution")
        op, inputs = variable.owner.op, variable.owner.inputs
        return self._read_op(op, inputs, variable.type.dtype, ndim, value)

    def _read_op(
        self, op: Any, inputs: Sequence[Variable], dtype: str, ndim: int, value: Variable | None
    ) -> Distribution:
        if getattr(op, "ndim_supp", 0):
            raise UnsupportedDistributionError(
                f"{get_family_name(op)} is multivariate, and we cannot take it apart"
            )
        if isinstance(op, PartialObservedRV):
            self._observed_mask = ~inputs[1]
            return self.read_variable(inputs[0], inputs[1].ndim)
        if isinstance(op, CensoredRV):
            bounds = [self.add_parameter(bound, ndim) for bound in inputs[1:]]
            return CensoredDistribution(self.read_variable(inputs[0], ndim), *bounds)
        if isinstance(op, TruncatedRV | get_op_type(pm.TruncatedNormal)):
            base_op = getattr(op, "base_rv_op", pm.Normal.rv_op)
            # A truncated count has a float dtype, because PyMC samples it by inverting the CDF.
            base_dtype = getattr(base_op, "dtype", dtype)
            base = self._read_op(base_op, inputs[:-2], base_dtype, ndim, None)
            return TruncatedDistribution(
                base, *(self.add_parameter(bound, ndim) for bound in inputs[-2:])
            )
        if isinstance(op, MixtureRV):
            _, weights, *components = inputs
            # A single component has an extra last axis, which indexes the mixture's components.
            component_ndim = ndim + 1 if len(components) == 1 else ndim
            children = [self.read_variable(component, component_ndim) for component in components]
            return MixtureDistribution(self.add_parameter(weights, ndim + 1), children)
        if isinstance(op, get_op_type(pm.DiracDelta)):
            return PointMassDistribution(self.add_parameter(inputs[-1], ndim), "int" in dtype)
        if isinstance(op, get_op_type(pm.Categorical)):
            return CategoricalDistribution(self.add_parameter(inputs[-1], ndim + 1))
        if getattr(op, "inline_logprob", False) and type(op) not in TAIL_FORMULAS:
            inner = inline_symbolic_rv(op, inputs)
            if inner.owner and is_random_op(inner.owner.op):
                return self.read_variable(inner, ndim, value)
            if distribution := self._read_expression(op, inputs, inner, ndim, value):
                return distribution
            # A series of length 1 has a density too, which would be mistaken for an elementwise
            # one.
            inner_nodes = toposort([inner], blockers=inputs)
            if any(
                is_random_op(node.op) and getattr(node.op, "ndim_supp", 0) for node in inner_nodes
            ):
                raise UnsupportedDistributionError("it is made from a vector or a series")
        try:
            return self._read_elementary(op, inputs, dtype, ndim)
        except UnsupportedDistributionError:
            # A user's logp may be that of the distribution that dist= draws. The audit compares
            # them.
            if not is_custom_dist(type(op)) or isinstance(op, RandomVariable):
                raise
            if distribution := self._read_expression(
                op, inputs, inline_symbolic_rv(op, inputs), ndim, value
            ):
                return distribution
            raise

    def _read_expression(
        self,
        op: Any,
        inputs: Sequence[Variable],
        inner: Variable,
        ndim: int,
        value: Variable | None,
    ) -> Distribution | None:
        """Read `inner` as arithmetic on one random variable; None if its form is unsupported."""
        first_index = len(self.parameters)
        try:
            distribution = expressions.read_expression_distribution(
                inner,
                value,
                lambda p: self.add_parameter(p, ndim),
                self._make_distribution_callback(ndim),
            )
            if distribution is not None:
                indices = [self.add_parameter(inputs[i], ndim) for i in get_rv_input_layout(op)[1]]
                sampler = (
                    _build_graph_sampler(op, inputs, ndim) if self._observed_mask is None else None
                )
                return expressions.GraphSampledDistribution(distribution, indices, sampler)
        except UnsupportedDistributionError:
            pass
        del self.parameters[first_index:]
        return None

    def _make_distribution_callback(self, ndim: int) -> expressions.DistributionCallback:
        def read_random_variable(variable: Variable, value: Variable | None) -> Distribution | None:
            return (
                self.read_variable(variable, ndim, value)
                if is_random_op(variable.owner.op)
                else None
            )

        return read_random_variable

    def _read_elementary(
        self, op: Any, inputs: Sequence[Variable], dtype: str, ndim: int
    ) -> Distribution:
        _, positions = get_rv_input_layout(op)
        if any(op.ndims_params or ()):
            raise UnsupportedDistributionError(f"{get_family_name(op)} has a vector as a parameter")
        formula = TAIL_FORMULAS.get(type(op))
        if (logp := _build_scalar_program(op, inputs, build_op_logp, pm.logp)) is None:
            raise UnsupportedDistributionError(
                f"the density of {get_family_name(op)} is not one of a single observation"
            )
        logcdf = None if formula else _build_scalar_program(op, inputs, build_op_logcdf, pm.logcdf)
        is_discrete = not dtype.startswith("float")

        sampler: Any = None
        if formula and formula.sampler:
            sampler = _BatchSampler(formula.sampler)
        elif isinstance(op, RandomVariable) and not is_custom_dist(type(op)):
            sampler = _BatchSampler(_build_typed_rng_fn(op, [inputs[i].dtype for i in positions]))
        elif not is_missing_sampler(op):
            # With missing values, the op's graph does not match the shape of the data.
            sampler = (
                _build_graph_sampler(op, inputs, ndim) if self._observed_mask is None else None
            )
        elif not logcdf:
            raise UnsupportedDistributionError("it has no logcdf")
        indices = [self.add_parameter(inputs[i], ndim) for i in positions]
        return ElementaryDistribution(indices, is_discrete, formula, logp, logcdf, sampler)


def _build_typed_rng_fn(op: RandomVariable, dtypes: list[str]) -> Callable[..., Array]:
    """Wrap ``op.rng_fn`` to cast its parameters: NumPy needs integers for a binomial's n."""
    numpy_dtypes = [np.int64 if "int" in dtype else np.float64 for dtype in dtypes]
    count_indices = range(_INTEGER_PARAMETER_COUNTS.get(op.name, 0))

    def sample_values(rng: np.random.Generator, *arguments: Any) -> Array:
        values = [
            value.astype(dtype) for value, dtype in zip(arguments, numpy_dtypes, strict=False)
        ]
        for index in count_indices:
            if (fractions := values[index][values[index] % 1 > 0]).size:
                raise Refusal(
                    f"A {get_family_name(op)} has {fractions[0]:.6g} where it needs an integer, "
                    "so no replicate can be drawn. Give that parameter a discrete prior, or "
                    "round it."
                )
            values[index] = values[index].astype(np.int64)
        if op.name == "poisson":
            values[0] = np.minimum(values[0], _MAX_COUNT_MEAN)
        elif op.name == "negative_binomial":
            values[1] = np.maximum(values[1], np.minimum(values[0], 1e3) / _MAX_COUNT_MEAN)
        return op.rng_fn(rng, *values, arguments[-1])

    return sample_values


def inline_symbolic_rv(op: Any, inputs: Sequence[Variable]) -> Variable:
    """Return the inner graph of a symbolic random variable, applied to `inputs`.

    Parameters
    ----------
    op : SymbolicRandomVariable
    inputs : sequence of Variable
        One variable for each input of `op`.

    Returns
    -------
    Variable
        The op's default output.
    """
    replacements = dict(zip(op.fgraph.inputs, inputs, strict=True))
    output = op.fgraph.outputs[op.default_output]
    return substitute_variables([output], replacements, rebuild_node)[0]


def _build_graph_sampler(op: Any, inputs: Sequence[Variable], ndim: int) -> _GraphSampler:
    size_position, positions = get_rv_input_layout(op)
    size = pt.tensor(dtype="int64", shape=(ndim,))
    values = [pt.tensor(shape=inputs[i].type.shape) for i in positions]
    placeholders = list(inputs)
    for i, value in zip(positions, values, strict=True):
        placeholders[i] = pt.cast(value, inputs[i].dtype)
    if isinstance(op, RandomVariable):
        draws = op.make_node(inputs[0], size, *placeholders[2:]).default_output()
    else:
        if size_position is not None and inputs[size_position].type != NoneConst.type:
            placeholders[size_position] = size[ndim - inputs[size_position].type.shape[0] :]
        draws = inline_symbolic_rv(op, placeholders)
    return _GraphSampler(Program([size, *values], [], [draws]), [value.ndim for value in values])


def _build_scalar_program(
    op: Any, inputs: Sequence[Variable], dispatch: Callable[..., Any], infer: Callable[..., Any]
) -> Program | None:
    """Compile the op's log density or log CDF for scalar arguments; None if it has none."""
    size_position, positions = get_rv_input_layout(op)
    y, values = pt.dscalar(), [pt.dscalar() for _ in positions]

    def build_placeholders(shaped: bool) -> list[Variable]:
        new_inputs = [variable if is_rng(variable) else NoneConst for variable in inputs]
        for i, value in zip(positions, values, strict=True):
            new_inputs[i] = pt.atleast_Nd(value, n=inputs[i].ndim) if shaped else value
            new_inputs[i] = (
                pt.cast(new_inputs[i], "int64")
                if "int" in inputs[i].dtype and shaped
                else new_inputs[i]
            )
        if shaped and size_position is not None and inputs[size_position].type != NoneConst.type:
            new_inputs[size_position] = pt.constant(
                np.ones(inputs[size_position].type.shape, "int64")
            )
        return new_inputs

    def derive_by_dispatch() -> Variable:
        return dispatch(op, y, build_placeholders(shaped=False))

    def derive_by_inference() -> Variable:
        inner = inline_symbolic_rv(op, build_placeholders(shaped=True))
        return infer(inner, pt.atleast_Nd(y, n=inner.ndim), warn_rvs=False)

    can_be_inferred = getattr(op, "inline_logprob", False)
    for derive in (
        (derive_by_dispatch, derive_by_inference) if can_be_inferred else (derive_by_dispatch,)
    ):
        try:
            result = pt.as_tensor(derive())
        except NotImplementedError, TypeError, IndexError, ValueError:
            continue
        if any(isinstance(node.op, ARange) for node in toposort([result])):
            continue  # The graph sums over a range that would differ within a batch.
        leaves = [leaf for leaf in ancestors([result]) if leaf.owner is None]
        if all(result.type.broadcastable) and not any(map(is_rng, leaves)):
            return Program([y], values, [result.squeeze()])
    return None
