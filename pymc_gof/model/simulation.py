"""Simulate datasets from a model, given its parameters.

`simulate_observed` is the entry point. If a likelihood reads other values of the same replicate,
such as lags, `simulate_recursively` samples the elements in dependency order.
"""

from collections.abc import Sequence

import numpy as np

from pymc_gof.aliases import Array
from pymc_gof.exceptions import Refusal
from pymc_gof.model.observed import ObservedVariable
from pymc_gof.model.structure import ModelStructure

#: The steps of a recursive simulation: the index of an observed variable, and the flat indices of
#: the elements that can be sampled together.
type SimulationSchedule = list[tuple[int, Array]]

# Each step evaluates the full likelihood, so the cost grows as the square of the step count.
_MAX_SCHEDULE_STEP_COUNT = 10_000
# Values not yet drawn are filled with the smallest, the largest and this many random values.
_RANDOM_FILL_COUNT = 4
# Dependence is probed at these distances from the initial point. No link saturates at the first.
_DEPENDENCE_PROBE_DISTANCES = np.array([1e-4, 1.0])

# The maximum number of times that a value at an omitted grid point is resampled.
_MAX_REDRAW_COUNT = 30


def simulate_recursively(
    structure: ModelStructure,
    observed: Sequence[ObservedVariable],
    draws: Array,
    rng: np.random.Generator,
) -> list[Array]:
    """Simulate like `simulate_observed`, sampling each element after those that it depends on."""
    data = [np.array(y.broadcast_to_batch(len(draws))) for y in observed]
    for index, flat_indices in get_simulation_schedule(structure, observed):
        y = observed[index]
        assert y.distribution is not None
        parameters = [
            _select_parameter_elements(parameter[:, 0], y.values.shape, flat_indices)
            for parameter in structure.compute_likelihood_parameters(index, draws[:, None], data)
        ]
        shape = len(draws), len(flat_indices), *(1,) * (y.values.ndim - 1)
        values = np.broadcast_to(
            y.distribution.sample_values(rng, parameters, shape), shape
        ).reshape(len(draws), -1)
        if y.grid:
            values = y.grid.select_elements(y.values.shape, flat_indices).round_within_support(
                values
            )
        data[index].reshape(len(draws), -1)[:, flat_indices] = values
    return data


def get_simulation_schedule(
    structure: ModelStructure, observed: Sequence[ObservedVariable]
) -> SimulationSchedule:
    """Return the order in which the elements of a replicate are sampled.

    Parameters
    ----------
    structure : ModelStructure
        The structure of the model.
    observed : sequence of ObservedVariable
        The observed variables.

    Returns
    -------
    SimulationSchedule
        The cached steps.

    Raises
    ------
    Refusal
        If the dependence is cyclic, a variable is sampled jointly, or there are too many steps.
    """
    return structure.get_or_build(
        "schedule", lambda: _find_simulation_schedule(structure, observed)
    )


def _select_parameter_elements(
    parameter: Array, shape: tuple[int, ...], flat_indices: Array
) -> Array:
    """Return `parameter`, of shape (dataset, *shape, ...), at `flat_indices` of the data."""
    trailing_shape = parameter.shape[1 + len(shape) :]
    expanded = np.broadcast_to(parameter, (len(parameter), *shape, *trailing_shape))
    selected = expanded[np.index_exp[:] + np.unravel_index(flat_indices, shape)]
    return selected.reshape(*selected.shape[:2], *(1,) * (len(shape) - 1), *trailing_shape)


def _find_simulation_schedule(
    structure: ModelStructure, observed: Sequence[ObservedVariable]
) -> SimulationSchedule:
    """Order the elements. One is ready when its parameters do not depend on any pending element."""
    for y, likelihood in zip(observed, structure.likelihoods, strict=True):
        if likelihood.simulator is not None or not y.values.ndim:
            raise _make_recursion_refusal(
                y, "its values are drawn jointly, and not one after another"
            )
    rng, point = np.random.default_rng(0), structure.initial_point
    jitter = rng.standard_normal((len(_DEPENDENCE_PROBE_DISTANCES), point.size))
    jitter *= _DEPENDENCE_PROBE_DISTANCES[:, None] * structure.parameter_space.continuous_mask
    fills = [_make_fill_datasets(y.values, rng) for y in observed]
    draws = np.repeat(
        structure.parameter_space.constrain_points((point + jitter)[None]), len(fills[0]), axis=0
    )
    is_pending = [np.ones(y.values.size, bool) for y in observed]
    # After an event no later value depends on any other, so event rows are probed with none.
    probes = [y.values.ravel() * (not y.has_event_rows) for y in observed]
    schedule: SimulationSchedule = []
    while any(mask.any() for mask in is_pending):
        step_count = len(schedule)
        for index, y in enumerate(observed):
            is_ready = is_pending[index].copy()
            for parameter in structure.compute_likelihood_parameters(index, draws, fills):
                is_equal = (parameter == parameter[:1]) | np.isnan(parameter).all(axis=0)
                axes = 0, 1, *range(2 + y.values.ndim, is_equal.ndim)
                is_ready &= np.broadcast_to(is_equal.all(axis=axes), y.values.shape).ravel()
            if is_ready.any():
                schedule.append((index, np.flatnonzero(is_ready)))
                is_pending[index] &= ~is_ready
                fills[index].reshape(len(draws), -1)[:, is_ready] = probes[index][is_ready]
        pending = next(
            (y for y, mask in zip(observed, is_pending, strict=True) if mask.any()), None
        )
        if pending and len(schedule) == step_count:
            raise _make_recursion_refusal(
                pending, "some of its values depend on themselves or on each other"
            )
        if pending and len(schedule) > _MAX_SCHEDULE_STEP_COUNT:
            raise _make_recursion_refusal(
                pending, f"its series has over {_MAX_SCHEDULE_STEP_COUNT:,} steps"
            )
    return schedule


def _make_fill_datasets(values: Array, rng: np.random.Generator) -> Array:
    """Return datasets that hold the minimum, the maximum and random samples of `values`."""
    extremes = [np.full(values.shape, extreme) for extreme in (values.min(), values.max())]
    return np.array([*extremes, *rng.choice(values.ravel(), (_RANDOM_FILL_COUNT, *values.shape))])


def _make_recursion_refusal(y: ObservedVariable, cause: str) -> Refusal:
    return Refusal(
        f"The model reads a copy of its observed data as a constant, and {y.name!r} cannot be "
        f"simulated with that copy following each replicate: {cause}. Give each response its own "
        "distribution given the earlier ones, or write a series with pm.AR."
    )


def simulate_observed(
    structure: ModelStructure,
    observed: Sequence[ObservedVariable],
    draws: Array,
    rng: np.random.Generator,
) -> list[Array]:
    """Simulate one dataset for each draw, parents before their children.

    Parameters
    ----------
    structure : ModelStructure
        The structure of the model.
    observed : sequence of ObservedVariable
        The observed variables.
    draws : ndarray, shape (dataset, parameter)
        Values of the free variables.
    rng : numpy.random.Generator
        Source of random numbers.

    Returns
    -------
    list of ndarray, shape (dataset, ...)
        The values of each observed variable, centered and rounded as its data are.
    """
    if structure.graphs.data_inputs:
        return simulate_recursively(structure, observed, draws, rng)
    data = [y.broadcast_to_batch(len(draws)) for y in observed]
    for index, y in enumerate(observed):
        likelihood = structure.likelihoods[index]
        if likelihood.simulator is None:
            parameters = [
                p[:, 0]
                for p in structure.compute_likelihood_parameters(index, draws[:, None], data)
            ]
            data[index] = _sample_independent_values(y, parameters, data[index].shape, rng)
        elif index == likelihood.joint_indices[0]:
            rows = zip(*structure.parameter_space.split_draws(draws), *data, strict=True)
            results = [likelihood.simulator.evaluate_unbatched(*row, rng=rng) for row in rows]
            for column, joint_index in enumerate(likelihood.joint_indices):
                values = np.array([result[column] for result in results])
                data[joint_index] = _center_and_round_values(
                    observed[joint_index], values, data[joint_index].shape
                )
    return data


def _sample_independent_values(
    y: ObservedVariable, parameters: list[Array], shape: tuple[int, ...], rng: np.random.Generator
) -> Array:
    """Sample ``y.distribution``, omitting the first grid point if the data omit it."""
    assert y.distribution is not None
    values = _center_and_round_values(
        y, y.distribution.sample_values(rng, parameters, shape), shape
    )
    if y.grid and y.grid.is_lower_bound_missing(y.values):
        for _ in range(_MAX_REDRAW_COUNT):
            if not (is_at_lower_bound := y.grid.is_at_lower_bound(values)).any():
                break
            redrawn = _center_and_round_values(
                y, y.distribution.sample_values(rng, parameters, shape), shape
            )
            values = np.where(is_at_lower_bound, redrawn, values)
    return values


def _center_and_round_values(y: ObservedVariable, values: Array, shape: tuple[int, ...]) -> Array:
    """Center and round simulated `values`, of shape (dataset, ...), as the data of `y` were."""
    values = np.broadcast_to(values, shape)
    if y.is_centered:
        values = values - values.mean(axis=tuple(range(1, len(shape))), keepdims=True)
    return np.ascontiguousarray(
        y.grid.round_within_support(values) if y.grid else values, dtype=float
    )
