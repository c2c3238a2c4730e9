"""The distribution of data whose latent variable pymc-extras has marginalized.

Given the preceding elements, an element is a mixture over the latent variable's states. The weights
are the states' posterior probabilities, given the preceding elements that share its latent value.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import constant_fold
from pytensor.graph.basic import Apply, Variable

from pymc_gof.aliases import Array, LogCdfLogSf
from pymc_gof.backend.program import evaluate_constant_graphs
from pymc_gof.backend.rewriting import rebuild_node, substitute_variables, vectorize_outputs
from pymc_gof.compat import is_marginalized, is_marginalized_markov_chain, is_marginalized_normal
from pymc_gof.distributions.base import Distribution, ParameterArrays
from pymc_gof.distributions.compositions import MixtureDistribution
from pymc_gof.distributions.expressions import has_random_ancestor
from pymc_gof.distributions.logcdf import get_op_type
from pymc_gof.distributions.multivariate import build_exclusive_cumsum
from pymc_gof.distributions.reader import DistributionReader, UnsupportedDistributionError

#: Maps random variables to their data.
type KnownValues = Mapping[Variable, Variable]
#: For each axis of a variable, the matching latent axis; None if the latent value is shared.
type LatentAxisMap = Sequence[int | None]


class MarginalizedConditional(NamedTuple):
    """The conditional distribution of each element, given the preceding elements.

    Attributes
    ----------
    distribution : Distribution
    log_density : Variable or None
        Each element's conditional log density. None for a hidden Markov chain.
    """

    distribution: Distribution
    log_density: Variable | None


def read_marginalized_conditional(
    variable: Variable, known_values: KnownValues, reader: DistributionReader
) -> MarginalizedConditional:
    """Read the distribution of a variable, given the variables that are drawn before it.

    Parameters
    ----------
    variable : Variable
        A key of `known_values`.
    known_values : KnownValues
        The data of the marginalized node's outputs, in sampling order.
    reader : DistributionReader
        Collects the parameter expressions.

    Returns
    -------
    MarginalizedConditional

    Raises
    ------
    UnsupportedDistributionError
        If the conditional distributions cannot be derived exactly.
    """
    y, node = known_values[variable], variable.owner
    parents = {other: value for other, value in known_values.items() if other.owner is not node}
    outputs = substitute_variables(node.outputs, parents)
    if not is_marginalized(node.op):
        distribution = reader.read_variable(outputs[variable.index], y.ndim)
        log_density = pm.logp(outputs[variable.index], y, warn_rvs=False)
        if has_random_ancestor(log_density):
            raise UnsupportedDistributionError(
                "it depends on an unobserved variable within the marginalised part"
            )
        return MarginalizedConditional(distribution, log_density)

    inner = dict(zip(node.op.fgraph.inputs, outputs[0].owner.inputs, strict=True))
    latent, *others = substitute_variables(
        node.op.fgraph.outputs, inner, _rebuild_marginalized_node
    )
    if is_marginalized_normal(node.op):
        normal = _marginalize_normal_latent(latent, others[0])
        return read_marginalized_conditional(normal, {normal: y}, reader)
    if not hasattr(node.op, "dims_connections"):
        raise UnsupportedDistributionError("its latent variable is marginalised only approximately")

    state = latent.type()
    dependents = zip(node.outputs[1:], substitute_variables(others, {latent: state}), strict=True)
    inner_known, axes = {}, {}
    for (output, dependent), axis_map in zip(dependents, node.op.dims_connections, strict=False):
        if output in known_values:
            inner_known[dependent], axes[dependent] = known_values[output], axis_map
        if output is variable:
            target = dependent
    states = _LatentStates(latent, state, inner_known, axes)
    if is_marginalized_markov_chain(node.op):
        return _read_hidden_markov(states, target, reader)
    return _read_latent_mixture(states, target, reader)


def _rebuild_marginalized_node(node: Apply, inputs: list[Variable]) -> Sequence[Variable]:
    """Rebuild `node` without inlining a nested marginalization, which is read recursively."""
    if is_marginalized(node.op):
        return node.op.make_node(*inputs).outputs
    return rebuild_node(node, inputs)


def _marginalize_normal_latent(latent: Variable, dependent: Variable) -> Variable:
    """Return the marginal of a normal whose mean is affine in an elementwise normal `latent`."""
    (center, latent_sd), (mean, noise_sd) = (rv.owner.inputs[2:] for rv in (latent, dependent))
    center = center + pt.zeros(constant_fold([latent.shape], raise_not_constant=False)[0])
    at_center, one_sd_away = (
        substitute_variables([mean], {latent: value}, rebuild_node)[0]
        for value in (center, center + latent_sd)
    )
    return pm.Normal.dist(
        at_center, pt.sqrt(pt.square(noise_sd) + pt.square(one_sd_away - at_center))
    )


class _LatentStates:
    """Enumerates the states of a discrete latent variable, along a last axis."""

    def __init__(
        self,
        latent: Variable,
        state: Variable,
        known_values: KnownValues,
        axes: Mapping[Variable, LatentAxisMap],
    ) -> None:
        self.latent = latent
        self.state_placeholder = state
        self.known_values = known_values
        self.axis_maps = axes
        sizes = constant_fold(
            [_build_latent_support(latent), latent.shape], raise_not_constant=False
        )
        self.state_values, shape = evaluate_constant_graphs(list(map(pt.as_tensor, sizes)))
        table = np.add.outer(self.state_values, np.zeros(tuple(shape), int))
        self._state_table = pt.constant(table.astype(state.dtype))

    def vectorize_over_states(self, graph: Variable, ndim: int) -> Variable:
        """Evaluate `graph` in every state, with the state axis after the first `ndim` axes."""
        [vectorized] = vectorize_outputs([graph], {self.state_placeholder: self._state_table})
        return pt.moveaxis(pt.atleast_Nd(vectorized, n=graph.ndim + 1), 0, ndim)

    def read_distribution(self, dependent: Variable, reader: DistributionReader) -> Distribution:
        first_index = len(reader.parameters)
        distribution = read_marginalized_conditional(
            dependent, self.known_values, reader
        ).distribution
        reader.rewrite_parameters_from(
            first_index,
            lambda parameters: [self.vectorize_over_states(p, dependent.ndim) for p in parameters],
        )
        return distribution

    def build_log_likelihood(self, dependent: Variable) -> Variable:
        """Build the log density of each element of `dependent`, shaped (..., state)."""
        log_density = read_marginalized_conditional(
            dependent, self.known_values, DistributionReader()
        ).log_density
        if log_density is None:
            raise UnsupportedDistributionError(
                "a marginalised chain depends on another marginalised variable"
            )
        return self.vectorize_over_states(log_density, dependent.ndim)

    def get_preceding_variables(self, dependent: Variable) -> list[Variable]:
        """Return the observed variables that are drawn before `dependent`."""
        order = list(self.known_values)
        return order[: order.index(dependent)]


def _build_latent_support(latent: Variable) -> Variable:
    """Build the vector of the values that a discrete `latent` can take."""
    op, inputs = latent.owner.op, latent.owner.inputs
    if isinstance(op, get_op_type(pm.Bernoulli)):
        return pt.arange(2)
    if isinstance(op, get_op_type(pm.DiscreteUniform)):
        return pt.arange(inputs[2].min(), inputs[3].max() + 1)
    probabilities = inputs[2] if isinstance(op, get_op_type(pm.Categorical)) else inputs[0]
    return pt.arange(probabilities.shape[-1])


def _build_latent_log_prior(latent: Variable, values: Array) -> Variable:
    """Build the log prior probability of each of `values`, along a new last axis."""
    op, parameters = latent.owner.op, latent.owner.inputs[2:]
    if isinstance(op, get_op_type(pm.Categorical)):  # PyMC's logp cannot be vectorized.
        return pt.atleast_Nd(pt.log(parameters[0]), n=latent.ndim + 1)
    padded = map(pt.shape_padright, parameters)
    padded_rv = op.make_node(latent.owner.inputs[0], None, *padded).outputs[-1]
    return pt.atleast_Nd(pm.logp(padded_rv, values, warn_rvs=False), n=latent.ndim + 1)


def _read_latent_mixture(
    states: _LatentStates, target: Variable, reader: DistributionReader
) -> MarginalizedConditional:
    ndim, axes = states.state_placeholder.ndim, states.axis_maps[target]
    log_weights = _build_latent_log_prior(states.latent, states.state_values)
    for earlier in states.get_preceding_variables(target):
        log_weights += _sum_by_latent(
            states.build_log_likelihood(earlier), states.axis_maps[earlier], ndim
        )
    log_likelihood = states.build_log_likelihood(target)
    log_weights = log_weights.dimshuffle([*("x" if a is None else a for a in axes), ndim])
    if None in axes:
        log_weights += _sum_preceding_log_likelihood(log_likelihood, axes)
    log_weights -= _build_logsumexp(log_weights)
    weights_index = reader.add_parameter(pt.exp(log_weights), target.ndim + 1)
    distribution = MixtureDistribution(weights_index, [states.read_distribution(target, reader)])
    return MarginalizedConditional(
        distribution, _build_logsumexp(log_weights + log_likelihood)[..., 0]
    )


def _build_logsumexp(logs: Variable) -> Variable:
    """Build the log-sum-exp along the last axis, keeping that axis."""
    maximum = pt.maximum(logs.max(axis=-1, keepdims=True), -1e300)
    return maximum + pt.log(pt.exp(logs - maximum).sum(axis=-1, keepdims=True))


def _sum_by_latent(log_likelihood: Variable, axes: LatentAxisMap, ndim: int) -> Variable:
    """Sum the elements that share a latent value, in the layout of the latent variable."""
    latent_axes = [axis for axis in axes if axis is not None]
    summed = log_likelihood.sum([position for position, axis in enumerate(axes) if axis is None])
    return summed.dimshuffle(
        [
            *(latent_axes.index(a) if a in latent_axes else "x" for a in range(ndim)),
            len(latent_axes),
        ]
    )


def _sum_preceding_log_likelihood(log_likelihood: Variable, axes: LatentAxisMap) -> Variable:
    """Sum, for each element, the preceding elements that share its latent value."""
    total = pt.zeros(())
    shared_axes = [position for position, axis in enumerate(axes) if axis is None]
    for position in reversed(shared_axes):
        total = total + pt.moveaxis(
            build_exclusive_cumsum(pt.moveaxis(log_likelihood, position, -1)), -1, position
        )
        log_likelihood = log_likelihood.sum(position, keepdims=True)
    return total


def _read_hidden_markov(
    states: _LatentStates, target: Variable, reader: DistributionReader
) -> MarginalizedConditional:
    op, (transitions, _, initial_rv, *_) = states.latent.owner.op, states.latent.owner.inputs
    ndim = states.state_placeholder.ndim
    is_supported = op.n_lags == 1 and not getattr(op, "time_varying_P", False)
    if not is_supported or any(
        tuple(axes) != tuple(range(ndim)) for axes in states.axis_maps.values()
    ):
        raise UnsupportedDistributionError(
            "it is not one value for each step of a first-order, homogeneous hidden chain"
        )
    log_likelihood = {
        dependent: states.build_log_likelihood(dependent) for dependent in states.known_values
    }
    same_step = sum(
        (log_likelihood[earlier] for earlier in states.get_preceding_variables(target)),
        pt.zeros(()),
    )
    parameters = (
        _build_latent_log_prior(initial_rv, states.state_values),
        transitions,
        sum(log_likelihood.values()),
        same_step,
    )
    indices = [reader.add_parameter(parameter, ndim + 1) for parameter in parameters]
    return MarginalizedConditional(
        HiddenMarkovDistribution(states.read_distribution(target, reader), *indices), None
    )


class HiddenMarkovDistribution(Distribution):
    """A mixture whose weights follow a hidden Markov chain, by the forward algorithm.

    Parameters
    ----------
    base : Distribution
        The emission distribution, whose parameters have a last axis of states.
    start, transitions : int
        The parameter indices of the initial log probabilities and of the transition matrix.
    log_likelihood, same_step : int
        The parameter indices of the log likelihood (..., step, state) of all the data of each step,
        and of those among them that precede this variable.
    """

    depends_on_position = True

    def __init__(
        self, base: Distribution, start: int, transitions: int, log_likelihood: int, same_step: int
    ) -> None:
        self.components = [base]
        self.parameter_indices = (start, transitions, log_likelihood, same_step)

    def logcdf_logsf(
        self, y: Array, parameters: ParameterArrays, strict: bool = False
    ) -> LogCdfLogSf:
        log_start, transitions, log_likelihood, same_step = (
            parameters[i] for i in self.parameter_indices
        )
        likelihoods = np.exp(log_likelihood - log_likelihood.max(axis=-1, keepdims=True)) + 1e-300
        predicted = [np.exp(log_start)]
        for step in range(log_likelihood.shape[-2] - 1):
            filtered = predicted[-1] * likelihoods[..., step : step + 1, :]
            predicted.append(filtered / filtered.sum(axis=-1, keepdims=True) @ transitions)
        weights = np.concatenate(np.broadcast_arrays(*predicted), axis=-2)
        weights = weights * np.exp(same_step - same_step.max(axis=-1, keepdims=True))
        weights = weights / weights.sum(axis=-1, keepdims=True)
        mixture = MixtureDistribution(len(parameters), list(self.components))
        return mixture.logcdf_logsf(y, [*parameters, weights], strict)
