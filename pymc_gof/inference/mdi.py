"""Zellner's maximal data information (MDI) prior.

The log prior is minus the entropy of the likelihood, in closed form or as a differentiable
numerical integral. A search along each flat variable warns if the posterior is improper.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV, support_point
from pymc.distributions.shape_utils import change_dist_size
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_gof.aliases import Array
from pymc_gof.backend.program import Program
from pymc_gof.backend.rewriting import has_dims
from pymc_gof.compat import get_default_transform, get_family_name
from pymc_gof.distributions.reader import (
    DistributionReader,
    UnsupportedDistributionError,
    get_rv_input_layout,
    is_random_op,
)
from pymc_gof.exceptions import Refusal
from pymc_gof.inference.families import FAMILIES
from pymc_gof.inference.newton import maximize_objective
from pymc_gof.model.compiled import CompiledModel
from pymc_gof.model.observed import find_imputation_variables
from pymc_gof.model.reading import compile_model, get_context_model

# The integral is a trapezoid rule with this step in asinh of the standardized value.
_ENTROPY_NODE_SPACING = 0.05
# Its nodes reach sinh(15), over a million widths, from the center, which heavy tails need.
_ENTROPY_NODES = np.arange(-300, 301) * _ENTROPY_NODE_SPACING
# The sum for counts takes these multiples of its stride on either side of the center.
_ENTROPY_SUM_OFFSETS = np.arange(-1000, 1001)
# The stride gives the distribution's width about this many terms, so the sum reaches ten widths
# each way.
_TERMS_PER_WIDTH = 100
# It leaves about this many terms between zero and the center, where a skewed distribution changes
# quickly.
_TERMS_BELOW_CENTER = 30
# The nodes must hold the whole probability to within this error, or the entropy is not trusted.
_ENTROPY_MASS_ATOL = 2e-3
# A node whose log mass is below this adds nothing to a sum of floats, and is left out.
_MIN_NODE_LOG_MASS = -60
# Unconstrained values are kept within this bound, so that their exponentials can be squared.
_ENTROPY_UNCONSTRAINED_BOUND = 300

# The profile of a flat variable is taken at distances from the mode that have about these logs.
_PROFILE_LOG_DISTANCES = np.array([1.0, 2.0, 4.0, 8.0, 12.0, 16.0, 20.0])
# Each point of a profile is a maximization, so a model with more coordinates is not searched.
_MAX_PROFILE_DIMS = 12
# The mode only gives the profiles their origin and their unit, so this tolerance is enough.
_MDI_MODE_TOLERANCE = 0.01
# A search for the mode that takes more iterations than this may have no mode to find.
_MDI_MODE_MAX_ITERATIONS = 100
# A profile only has to show whether the density falls, so its tolerance is coarser.
_PROFILE_TOLERANCE = 0.1
# Each of its points starts from the last one, and so needs fewer iterations.
_PROFILE_MAX_ITERATIONS = 25
# A point lies on the boundary of the support if a step of this size leads to a density of zero.
_BOUNDARY_PROBE_STEP = 0.05
# A profile that falls by less than this many nats between two points counts as flat.
_FLAT_PROFILE_ATOL = 0.01
# A search that did not converge has diverged if it ends beyond this value.
_UNBOUNDED_THRESHOLD = 1e12
# The same threshold for a variable on the log scale.
_UNBOUNDED_LOG_THRESHOLD = 12


def _get_likelihood_rv(model: pm.Model, y: Variable) -> Variable:
    """Return the plain random variable that `y` observes, even if some elements are missing."""
    if isinstance(y, Variable) and (imputation_variables := find_imputation_variables(model, y)):
        y = imputation_variables[0]
    if not any(y is rv for rv in model.observed_RVs):
        raise Refusal(
            f"mdi_prior needs an observed variable of the current model, and {y!r} is not one. "
            "Pass the variable that has observed=."
        )
    op = y.owner.op
    if has_dims(y):
        from pytensor.xtensor import broadcast

        parameters = y.owner.inputs[1 + len(op.extra_dims) :]
        return op.core_op(*(parameter.values for parameter in broadcast(*parameters)))
    return y.owner.inputs[0] if isinstance(op, PartialObservedRV) else y


def get_likelihood_op(model: pm.Model, y: Variable) -> Any:
    """Return the op of the distribution that `y` observes."""
    return _get_likelihood_rv(model, y).owner.op


def add_mdi_potential(
    model: pm.Model, y: Variable, closed_form: Callable[..., Variable] | None
) -> Variable:
    """Add the log MDI prior, averaged over the observations, to `model`.

    Parameters
    ----------
    model : pymc.Model
        The model to modify.
    y : TensorVariable
        One of its observed variables.
    closed_form : callable or None
        Maps the op's parameters to the log prior. If None, the entropy is integrated numerically.

    Returns
    -------
    TensorVariable
        The Potential that was added.

    Raises
    ------
    Refusal
        If `y` is not observed, or its entropy cannot be computed.
    """
    rv = _get_likelihood_rv(model, y)
    if closed_form:
        parameters = [rv.owner.inputs[i] for i in get_rv_input_layout(rv.owner.op)[1]]
        log_prior = closed_form(*(pt.cast(parameter, "float64") for parameter in parameters))
    else:
        log_prior = _build_negative_entropy(model, y.name, rv)
    potential = pm.Potential(f"{y.name}_mdi", pt.mean(log_prior), model=model)
    potential.tag.is_prior = True  # The audit then need not guess whether it stands for data.
    return potential


def _build_negative_entropy(model: pm.Model, name: str, rv: Variable) -> Variable:
    def build_refusal(cause: Any) -> Refusal:
        return Refusal(f"{name!r} has no MDI prior: {cause}. Give its parameters proper priors.")

    try:
        distribution = DistributionReader().read_variable(rv, rv.ndim)
    except UnsupportedDistributionError as error:
        raise build_refusal(error) from None
    if distribution.has_atoms and not distribution.is_discrete:
        raise build_refusal("it mixes atoms with a density, as censored and hurdle variables do")
    # Parameters that are the same for all observations need only one integral.
    node = rv.owner
    if not any(
        variable.owner and is_random_op(variable.owner.op) and variable not in model.basic_RVs
        for variable in node.inputs
    ):
        try:
            has_shared_parameters = all(
                all(node.inputs[i].type.broadcastable) for i in get_rv_input_layout(node.op)[1]
            )
        except UnsupportedDistributionError:
            has_shared_parameters = False
        rv = change_dist_size(rv, (1,) * rv.ndim) if has_shared_parameters else rv

    negative_entropy, mass = (
        _sum_negative_entropy if distribution.is_discrete else _integrate_negative_entropy
    )(rv)
    if not np.allclose(_evaluate_at_initial_point(model, mass), 1, atol=_ENTROPY_MASS_ATOL):
        raise build_refusal(
            f"the density of {get_family_name(node.op)} could not be integrated numerically"
        )
    return negative_entropy


def _evaluate_at_initial_point(model: pm.Model, variable: Variable) -> Any:
    [variable] = model.replace_rvs_by_values([variable])
    inputs = [value for value in model.value_vars if value in set(ancestors([variable]))]
    point = model.initial_point(random_seed=0)
    return Program(inputs, [], [variable]).evaluate_unbatched(
        *(point[value.name] for value in inputs)
    )[0]


def _build_expected_logp(
    rv: Variable, x: Variable, log_weights: Variable, safe_value: Variable
) -> tuple[Variable, Variable]:
    """Build the mean log density over the nodes `x`, and their total mass."""
    # Nodes with no mass are moved to `safe_value`, since their gradients could be NaN.
    has_mass = disconnected_grad(pm.logp(rv, x, warn_rvs=False) + log_weights) > _MIN_NODE_LOG_MASS
    # A node may round onto a pole of the density only after that switch, so it is checked again.
    has_mass &= (
        disconnected_grad(pm.logp(rv, pt.switch(has_mass, x, safe_value), warn_rvs=False)) < np.inf
    )
    log_density = pm.logp(rv, pt.switch(has_mass, x, safe_value), warn_rvs=False)
    mass = pt.switch(has_mass, pt.exp(log_density + pt.switch(has_mass, log_weights, 0)), 0)
    return (mass * log_density).sum(axis=0) / mass.sum(axis=0), mass.sum(axis=0)


def _integrate_negative_entropy(rv: Variable) -> tuple[Variable, Variable]:
    """Build a trapezoid rule in asinh of the unconstrained value, scaled by the central density."""
    inputs = rv.owner.inputs
    transform = get_default_transform(rv.owner.op, rv)
    if isinstance(transform, pm.distributions.transforms.CircularTransform):
        transform = pm.distributions.transforms.Interval(-np.pi, np.pi)

    def constrain_value(u: Variable) -> tuple[Variable, Any]:
        if transform is None:
            return u, 0.0
        return transform.backward(u, *inputs), transform.log_jac_det(u, *inputs)

    center = pt.cast(support_point(rv), "float64")
    unconstrained_center = disconnected_grad(
        transform.forward(center, *inputs) if transform else center
    )
    log_width = disconnected_grad(
        -pm.logp(rv, center, warn_rvs=False) - constrain_value(unconstrained_center)[1] - 1
    )
    nodes = _ENTROPY_NODES.reshape(-1, *(1,) * rv.ndim)
    u = unconstrained_center + pt.exp(log_width) * np.sinh(nodes)
    x, log_jacobian = constrain_value(
        pt.clip(u, -_ENTROPY_UNCONSTRAINED_BOUND, _ENTROPY_UNCONSTRAINED_BOUND) if transform else u
    )
    log_weights = log_width + np.log(_ENTROPY_NODE_SPACING * np.cosh(nodes)) + log_jacobian
    return _build_expected_logp(rv, x, log_weights, center)


def _sum_negative_entropy(rv: Variable) -> tuple[Variable, Variable]:
    """Build a sum over the integers near the center, with a stride for a wide distribution."""
    center = disconnected_grad(pt.cast(support_point(rv), "float64"))
    width = pt.exp(-disconnected_grad(pm.logp(rv, center.astype(rv.dtype), warn_rvs=False)))
    stride = pt.clip(
        pt.floor(width / _TERMS_PER_WIDTH), 1, 1 + pt.floor(pt.abs(center) / _TERMS_BELOW_CENTER)
    )
    x = center + stride * _ENTROPY_SUM_OFFSETS.reshape(-1, *(1,) * rv.ndim)
    return _build_expected_logp(rv, x.astype(rv.dtype), pt.log(stride), center.astype(rv.dtype))


def mdi_prior(y: Variable) -> Variable:
    """Add the maximal data information (MDI) prior for the likelihood of `y` to the model.

    The log prior is minus the entropy of one observation, averaged over the observations. It is
    a density in the variables that you declared flat, so it depends on the parametrization.

    Parameters
    ----------
    y : TensorVariable
        An observed, univariate variable of the model on the context stack.

    Returns
    -------
    TensorVariable
        The Potential that was added, named ``"<y>_mdi"``.

    Raises
    ------
    Refusal
        If the likelihood has no entropy that can be computed, or there are fewer observations
        than flat parameters.

    Warns
    -----
    UserWarning
        If the posterior is found to be improper.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_gof as pm_gof
    >>> with pm.Model():
    ...     y = pm.Gamma("y", pm.HalfFlat("alpha"), pm.HalfFlat("beta"), observed=[1.2, 0.7, 2.9])
    ...     pm_gof.mdi_prior(y)
    y_mdi
    """
    model = get_context_model(None)
    family = FAMILIES.get(type(get_likelihood_op(model, y)))
    with np.errstate(all="ignore"):
        compiled = compile_model(model)
        n_flat = sum(
            np.prod(free.shape, dtype=int) for free in compiled.free if free.has_flat_prior
        )
        if compiled.n_observations < n_flat:
            raise Refusal(
                f"The posterior would be improper: {y.name!r} has {compiled.n_observations} "
                f"observed value(s) for {n_flat} flat parameters. Give them proper priors."
            )
        potential = add_mdi_potential(model, y, family.compute_log_mdi if family else None)
        improper_direction = _find_improper_direction(compile_model(model)) if n_flat else None
    if improper_direction:
        warnings.warn(
            f"With the MDI prior for {y.name!r} the posterior is improper: it does not vanish as "
            f"{improper_direction}. A sampler may stay near a local mode or run away. Give that "
            "variable a proper prior.",
            stacklevel=2,
        )
    return potential


def _find_improper_direction(model: CompiledModel) -> str | None:
    """Describe a direction in which the profile posterior of a flat scalar does not decay."""
    if not model.is_continuous or model.n_dims > _MAX_PROFILE_DIMS:
        return None

    def evaluate_objective(rows: Array, points: Array) -> Array:
        return model.evaluate_log_density(points, model.get_data_batch(len(rows)))

    start = model.structure.initial_point[None]
    peak = maximize_objective(
        evaluate_objective,
        start,
        np.eye(model.n_dims),
        tolerance=_MDI_MODE_TOLERANCE,
        iterations=_MDI_MODE_MAX_ITERATIONS,
    )
    if not np.isfinite(peak.value[0]):
        return None
    origin = peak.point[0] if peak.converged[0] else start[0]
    # A search that did not converge diverged, unless it met a mode on the boundary of the support.
    neighbors = peak.point + _BOUNDARY_PROBE_STEP * np.concatenate(
        [np.eye(model.n_dims), -np.eye(model.n_dims)]
    )
    [neighbor_values] = evaluate_objective(start, neighbors[None])
    is_unbounded = np.isfinite(neighbor_values).all()
    for free in model.free:
        if not free.has_flat_prior or free.shape:
            continue
        axis = free.point_slice.start
        on_log_scale = (
            model.constrain_points(origin[None, None])[0, 0, free.draw_slice.start] != origin[axis]
        )
        unit = np.linalg.norm(peak.basis[0, axis]) if peak.converged[0] else 1.0
        for sign in (1, -1):
            if peak.converged[0]:
                steps = sign * (
                    _PROFILE_LOG_DISTANCES
                    if on_log_scale
                    else unit * np.expm1(_PROFILE_LOG_DISTANCES)
                )
                # With the Jacobian added, this is a density of the log of the distance.
                profile = _profile_log_density(model, origin, axis, steps) + (
                    0 if on_log_scale else _PROFILE_LOG_DISTANCES
                )
                # Rounding can spoil the last steps, so any late rise back to the top counts.
                is_rising = (np.diff(profile) > -_FLAT_PROFILE_ATOL) & (
                    profile[1:] > profile[:2].max() - 1
                )
                is_improper = is_rising[2:].any()
            else:
                is_far = sign * peak.point[0, axis] > (
                    _UNBOUNDED_LOG_THRESHOLD if on_log_scale else _UNBOUNDED_THRESHOLD
                )
                # A search may also overshoot, and run out of steps on its way back.
                inward_value = neighbor_values[axis + (sign > 0) * model.n_dims]
                is_improper = (
                    is_unbounded and is_far and inward_value < peak.value[0] + _FLAT_PROFILE_ATOL
                )
            if is_improper:
                return f"{free.name!r} {'grows' if sign > 0 else 'falls'}"
    return None


def _profile_log_density(model: CompiledModel, origin: Array, axis: int, steps: Array) -> Array:
    """Return the maximum log density with coordinate `axis` shifted by each of `steps`."""
    other_coordinates, basis, profile = np.delete(origin, axis)[None], np.eye(origin.size - 1), []
    for step in steps:

        def evaluate_objective(
            _: Array, points: Array, fixed: float = origin[axis] + step
        ) -> Array:
            return model.evaluate_log_density(
                np.insert(points, axis, fixed, axis=-1), model.get_data_batch()
            )

        if other_coordinates.size:
            other_coordinates = maximize_objective(
                evaluate_objective,
                other_coordinates,
                basis,
                tolerance=_PROFILE_TOLERANCE,
                iterations=_PROFILE_MAX_ITERATIONS,
            ).point
        profile.append(evaluate_objective(steps, other_coordinates[None])[0, 0])
    return np.array(profile)
