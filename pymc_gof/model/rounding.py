"""Validate observed values against the support, and detect how they were rounded or centered.

Values that the model cannot have produced are refused by name. For rounded or centered data the
model stays continuous, and each replicate is rounded or centered in the same way.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pymc_gof.aliases import Array, RoundingSteps
from pymc_gof.distributions.base import Distribution, RoundingGrid, bisect_floats
from pymc_gof.distributions.compositions import MixtureDistribution
from pymc_gof.distributions.elementary import ElementaryDistribution
from pymc_gof.exceptions import Refusal, format_value_list, log_fallback
from pymc_gof.model.compiled import CompiledModel
from pymc_gof.model.observed import ObservedVariable
from pymc_gof.options import check_choice

# The support's formula is evaluated at this many draws, to see if it depends on the parameters.
_SUPPORT_PROBE_COUNT = 8

# A value is on a grid if it is within this fraction of a step, which allows for single precision.
_OFF_GRID_THRESHOLD = 1e-2
# The support is bisected at this many draws, to see whether it depends on the parameters.
_BOUND_PROBE_COUNT = 4
# A bound is fixed if it differs between those draws by less than this relative error.
_FIXED_BOUND_RTOL = 1e-9
# A gap below this fraction of the largest value is floating-point error, and not a grid step.
_GRID_GAP_RTOL = 1e-9
# Rounding adds about 0.04 n (step / SD)² to Anderson-Darling, whose null SD is 0.19. A grid is
# ignored while that is under this value, which raises a size of 0.05 by under 0.01.
_MIN_ROUNDING_INFLATION = 0.025
# Data with fewer distinct values are categories, which a continuous model should be rejected for.
_MIN_DISTINCT_VALUE_COUNT = 6
# The step is sought among this many fractions of the smallest gap between the values.
_MAX_GAP_DIVISOR = 5
# A mean within this fraction of the SD from zero was subtracted, in single precision or better.
_CENTERED_RTOL = 1e-7


def _raise_if_outside_support(name: str, values: Array, qualifier: str) -> None:
    if values.size:
        raise Refusal(
            f"{name!r} has values outside the support of its distribution, or on its "
            f"edge{qualifier}: {format_value_list(values)}. Correct them, or choose a likelihood "
            "that allows them (for zeros, a hurdle; for a detection limit, pm.Censored)."
        )


def check_observed_values(model: CompiledModel) -> None:
    """Check the observed values for what is impossible under any parameters.

    Parameters
    ----------
    model : CompiledModel
        The model and its observed data.

    Raises
    ------
    Refusal
        If a value is not finite or lies outside a fixed support, or continuous data are constant.
    """
    for index, y in enumerate(model.observed):
        values = y.values
        if (not_finite := values[~np.isfinite(values)]).size:
            raise Refusal(
                f"{y.name!r} has values that are not finite: {format_value_list(not_finite)}. "
                "Remove them, or pass missing values as NaN in a plain array."
            )
        has_independent_elements = model.structure.likelihoods[index].simulator is None
        if (
            has_independent_elements
            and isinstance(y.distribution, ElementaryDistribution)
            and y.distribution.formula
        ):
            lower, upper = _find_fixed_support(model, index, y.distribution)
            is_outside = (values < lower) | (values > upper)
            if not y.distribution.has_atoms:
                is_outside |= (values == lower) | (values == upper)
            _raise_if_outside_support(y.name, values[is_outside], "")
        if (
            y.distribution
            and not y.distribution.has_atoms
            and model.free
            and values.size > 1
            and np.ptp(values) == 0
        ):
            raise Refusal(
                f"{y.name!r} is constant: all {values.size} values are {values.flat[0]:g}, which "
                "no continuous distribution fits. At least two distinct values are needed."
            )


def _find_fixed_support(
    model: CompiledModel, index: int, distribution: ElementaryDistribution
) -> tuple[Array, Array]:
    """Return the lower and upper bounds of the support; NaN where they depend on the parameters."""

    def probe_bounds() -> tuple[Array, Array]:
        shifts = np.random.default_rng(0).random((1, _SUPPORT_PROBE_COUNT, model.n_dims))
        draws = model.constrain_points(model.structure.initial_point + shifts)
        parameters = model.compute_likelihood_parameters(index, draws, model.get_data_batch())
        shape = (1, _SUPPORT_PROBE_COUNT, *model.observed[index].values.shape)
        support = distribution.get_support([parameters[i] for i in distribution.parameter_indices])
        lower, upper = (np.broadcast_to(bound, shape)[0] for bound in support)
        return (
            np.where((lower == lower[0]).all(axis=0), lower[0], np.nan),
            np.where((upper == upper[0]).all(axis=0), upper[0], np.nan),
        )

    assert distribution.formula is not None
    if not callable(distribution.formula.support):
        return np.array(distribution.formula.support[0]), np.array(distribution.formula.support[1])
    if len(model.observed) > 1 or not model.is_continuous:
        # The bounds may depend on other data or on a discrete variable, which the probes hold
        # fixed.
        return np.array(np.nan), np.array(np.nan)
    return model.structure.get_or_build(("support", index), probe_bounds)


def check_support_at_draws(model: CompiledModel, draws: Array) -> None:
    """Check that each observed value is possible under at least one draw.

    Parameters
    ----------
    model : CompiledModel
        The model and its observed data.
    draws : ndarray, shape (draw, parameter)
        Values of the free variables.

    Raises
    ------
    Refusal
        If a value lies outside the support under every draw.
    """
    for index, y in enumerate(model.observed):
        if y.distribution is None:
            continue
        parameters = model.compute_likelihood_parameters(index, draws[None], model.get_data_batch())
        tested = y.tested_values
        values = tested[None, None]
        logcdf, _ = y.distribution.logcdf_logsf(values, parameters)
        _, inclusive_logsf = y.distribution.logcdf_logsf(values, parameters, strict=True)
        is_impossible = (np.isneginf(logcdf) | np.isneginf(inclusive_logsf)).all(axis=(0, 1))
        _raise_if_outside_support(
            y.name, tested[np.broadcast_to(is_impossible, tested.shape)], " as fitted"
        )


def resolve_rounding_steps(
    model: CompiledModel, rounded_to: RoundingSteps | None
) -> dict[int, float]:
    """Resolve the `rounded_to` option to a step for each rounded variable.

    Parameters
    ----------
    model : CompiledModel
        The model and its observed data.
    rounded_to : float, mapping or None
        One step for every continuous variable, or a step for each by name.

    Returns
    -------
    dict of int to float
        The nonzero steps, by the index of the observed variable.

    Raises
    ------
    Refusal
        If a name is unknown, or its variable is not continuous.
    """
    if rounded_to is None or rounded_to == 0:
        return {}
    indices = {y.name: index for index, y in enumerate(model.observed)}
    if not isinstance(rounded_to, Mapping):
        names = [y.name for y in model.observed if _can_be_rounded(y)] or list(indices)
        rounded_to = dict.fromkeys(names, rounded_to)
    for name in rounded_to:
        check_choice("Each key of rounded_to", name, indices)
        if rounded_to[name] and not _can_be_rounded(model.observed[indices[name]]):
            raise Refusal(
                f"rounded_to is for continuous variables, and {name!r} has whole numbers, atoms "
                "or a fixed total. Leave it out, or write the rounding into a CustomDist."
            )
    return {indices[name]: float(step) for name, step in rounded_to.items() if step}


def _can_be_rounded(y: ObservedVariable) -> bool:
    has_fixed_total = y.elements.axis_slice.stop is not None
    return not (y.is_integer or has_fixed_total or (y.distribution and y.distribution.has_atoms))


def infer_rounding(model: CompiledModel, rounded_to: RoundingSteps | None) -> RoundingSteps | None:
    """Complete the `rounded_to` option with the grid steps that are evident in the data.

    Parameters
    ----------
    model : CompiledModel
        The model and its observed data.
    rounded_to : float, mapping or None
        The user's steps, which take precedence. A single number is returned unchanged.

    Returns
    -------
    float or mapping
        The steps by variable name, or the user's single number.
    """
    if rounded_to is not None and not isinstance(rounded_to, Mapping):
        return rounded_to
    steps = {
        y.name: _find_significant_grid_step(y.values) for y in model.observed if _can_be_rounded(y)
    }
    return {name: step for name, step in steps.items() if step} | dict(rounded_to or {})


def _find_significant_grid_step(values: Array) -> float | None:
    """Return the step of the grid of `values`, if their ties would distort a test."""
    _, counts = np.unique(values, return_counts=True)
    if not _MIN_DISTINCT_VALUE_COUNT <= len(counts) < values.size or not (
        step := infer_grid_step(values)
    ):
        return None
    # Where the density is far from normal, the ties estimate the inflation better than the step
    # does.
    pit = (np.cumsum(counts) - counts / 2) / values.size
    tie_inflation = np.sum((counts**3.0 - counts) / (pit * (1 - pit))) / (12 * values.size**2)
    step_inflation = 0.04 * values.size * (step / values.std()) ** 2
    return step if max(tie_inflation, step_inflation) > _MIN_ROUNDING_INFLATION else None


def mark_centered_variables(model: CompiledModel) -> CompiledModel:
    """Mark each unbounded variable whose sample mean is zero, which shows that it was centered.

    Parameters
    ----------
    model : CompiledModel
        The model and its observed data.

    Returns
    -------
    CompiledModel
        A copy with `ObservedVariable.is_centered` set.
    """

    def is_centered(y: ObservedVariable) -> bool:
        if (
            y.distribution is None
            or y.distribution.has_atoms
            or y.elements.is_time_axis
            or y.values.size < _MIN_DISTINCT_VALUE_COUNT
        ):
            return False
        has_zero_mean = abs(y.values.mean()) < _CENTERED_RTOL * y.values.std()
        return bool(has_zero_mean) and all(map(_is_unbounded, y.distribution.iter_distributions()))

    observed = (replace(y, is_centered=is_centered(y)) for y in model.observed)
    return replace(model, observed=tuple(observed))


def _is_unbounded(distribution: Distribution) -> bool:
    if isinstance(distribution, ElementaryDistribution):
        return distribution.formula is not None and distribution.formula.support == (
            -np.inf,
            np.inf,
        )
    return isinstance(distribution, MixtureDistribution)


def apply_rounding(model: CompiledModel, rounded_to: RoundingSteps | None) -> CompiledModel:
    """Attach to each rounded variable the grid that its data lie on.

    Parameters
    ----------
    model : CompiledModel
        The model and its observed data.
    rounded_to : float, mapping or None
        See `resolve_rounding_steps`.

    Returns
    -------
    CompiledModel
        A copy whose replicates are rounded to those grids.

    Raises
    ------
    Refusal
        If the data do not lie on a grid with the stated step.
    """
    observed = list(model.observed)
    for index, step in resolve_rounding_steps(model, rounded_to).items():
        y = observed[index]
        grid = RoundingGrid(step, 0.0, *_search_support_bounds(model, index))
        if _find_off_grid_values(y.values, grid).size:
            grid = replace(grid, origin=float(y.values.flat[0]))
        if (off_grid := _find_off_grid_values(y.values, grid)).size:
            raise Refusal(
                f"{y.name!r} is not rounded to {step:g}: no whole number of such steps leads from "
                f"its first value, {grid.origin:g}, to {format_value_list(off_grid)}. "
                "Correct rounded_to."
            )
        observed[index] = replace(y, values=grid.round_within_support(y.values), grid=grid)
    return replace(model, observed=tuple(observed))


def remove_rounding(model: CompiledModel) -> CompiledModel:
    """Return a copy of `model` whose replicates are neither rounded nor centered."""
    observed = (replace(y, grid=None, is_centered=False) for y in model.observed)
    return replace(model, observed=tuple(observed))


def _find_off_grid_values(values: Array, grid: RoundingGrid) -> Array:
    return values[np.abs(values - grid.round_to_grid(values)) > _OFF_GRID_THRESHOLD * grid.step]


def infer_grid_step(values: Array) -> float | None:
    """Infer the largest step of a grid that contains all the values.

    Parameters
    ----------
    values : ndarray
        The values, of any shape.

    Returns
    -------
    float or None
        The step; None if there is no such grid.
    """
    distinct = np.unique(values)
    gaps = np.diff(distinct)
    gaps = gaps[gaps > _GRID_GAP_RTOL * np.abs(distinct).max()]
    # Each division of the smallest gap must leave enough other gaps to confirm the step.
    for divisor in range(1, min(_MAX_GAP_DIVISOR, (gaps.size + 2) // 3) + 1):
        step = gaps.min() / divisor
        step = gaps.sum() / np.round(gaps / step).sum()  # the full range gives more digits
        for candidate in (float(f"{step:.4g}"), float(step)):
            if not _find_off_grid_values(distinct, RoundingGrid(candidate, distinct[0])).size:
                return candidate
    return None


def _search_support_bounds(model: CompiledModel, index: int) -> tuple[Array | float, Array | float]:
    """Bisect for the bounds of the support; infinite where they depend on the parameters."""
    distribution = model.observed[index].distribution

    def search_bounds() -> tuple[Array | float, Array | float]:
        rng = np.random.default_rng(0)
        draws = model.sample_near_initial_point(_BOUND_PROBE_COUNT, rng)
        with log_fallback("Finding the support", "it is taken to be unbounded", ValueError):
            data = model.simulate_datasets(draws, rng)
            parameters = model.compute_likelihood_parameters(index, draws[:, None], data)
            interior_values = data[index][:, None]
            return bisect_bound(0, interior_values, parameters), bisect_bound(
                1, interior_values, parameters
            )
        return -np.inf, np.inf

    def bisect_bound(side: int, interior_values: Array, parameters: list[Array]) -> Array:
        def is_possible(x: Array) -> Array:
            assert distribution is not None
            return distribution.logcdf_logsf(x, parameters)[side] > -np.inf

        unbounded = np.inf if side else -np.inf
        bounds = bisect_floats(
            is_possible, interior_values, np.full(interior_values.shape, np.nextafter(unbounded, 0))
        )[:, 0]
        is_fixed = np.ptp(bounds, axis=0) <= _FIXED_BOUND_RTOL * (1 + np.abs(bounds[0]))
        return np.where(is_fixed, bounds[0], unbounded)

    if distribution is None or model.structure.likelihoods[index].simulator is not None:
        return -np.inf, np.inf
    return model.structure.get_or_build(("bounds", index), search_bounds)
