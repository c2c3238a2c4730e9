"""The distribution of a single family, such as the Gamma or a user's ``CustomDist``.

Tails come from a formula or from PyMC's log CDF. Where those are missing or inaccurate, they are
integrated from the density.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import logsumexp

from pymc_gof.aliases import Array, LogCdfLogSf
from pymc_gof.backend.interpreter import compute_log1mexp
from pymc_gof.backend.program import Program
from pymc_gof.distributions.base import (
    DerivedDistribution,
    Distribution,
    ParameterArrays,
    RowLogDensity,
    Shape,
    flatten_observation_axes,
    integrate_tail,
    shift_past_atom,
    sum_tail,
)
from pymc_gof.distributions.logcdf import LOG_CANCELLATION_LIMIT, TailFormula, normal_logcdf_logsf

# Tails are recomputed in chunks of this size, since each evaluates the density at dozens of points.
_TAIL_CHUNK_SIZE = 1024
# One cumulative sum over the range of the counts is used if it has fewer terms than this per
# CDF value. Otherwise each value is summed separately.
_MAX_TERMS_PER_VALUE = 30
# The sign of a density's slope is found by comparing it at this relative distance on either side.
_DENSITY_RELATIVE_STEP = 1e-6
# If a tail's log is above this, its complement is imprecise, so the other tail is integrated.
_LOG_NEAR_ONE_THRESHOLD = -1e-3


def evaluate_scalar_program(program: Program, y: Array, values: ParameterArrays) -> Array:
    """Evaluate `program` at `y` (row, point), with each parameter in `values` shaped (row,)."""
    return np.broadcast_to(program([y], values)[0], y.shape)


@dataclass(frozen=True)
class ElementaryDistribution(Distribution):
    """One family, whose tails come from a formula, from PyMC's log CDF, or from the density.

    The methods that take `values` expect only this family's parameters, in the op's order.

    Attributes
    ----------
    parameter_indices : list of int
        The indices of the family's parameters among those of the whole tree.
    is_integer_valued : bool
        Whether the support contains only integers.
    formula : TailFormula or None
        The family's entry in `TAIL_FORMULAS`.
    logp : Program
        The log density, as a scalar function of a value and the parameters.
    logcdf : Program or None
        The log CDF, likewise. None if PyMC has none, or if there is a `formula`.
    sampler : callable or None
        Called as ``sampler(rng, values, shape)``. If None, the CDF is inverted.
    has_jumps : bool
        Whether the distribution has atoms although it is not integer-valued.
    """

    parameter_indices: list[int]
    is_integer_valued: bool
    formula: TailFormula | None
    logp: Program
    logcdf: Program | None
    sampler: Any
    has_jumps: bool = False

    @property
    def is_discrete(self) -> bool:
        return self.is_integer_valued

    @property
    def has_atoms(self) -> bool:
        return self.is_integer_valued or self.has_jumps

    def get_support(self, values: ParameterArrays) -> tuple[Any, Any]:
        """Return the support's bounds at the parameters `values`; infinite without a `formula`."""
        support = self.formula.support if self.formula else (-np.inf, np.inf)
        return support(*values) if callable(support) else support

    def logcdf_logsf(
        self, y: Array, parameters: ParameterArrays, strict: bool = False
    ) -> LogCdfLogSf:
        values = [parameters[i] for i in self.parameter_indices]
        if self.is_discrete:
            y = np.ceil(y) - 1 if strict else np.floor(y)
        elif self.has_jumps:
            y = shift_past_atom(y, np.abs(y), strict)
        start, end = self.get_support(values)
        is_below = (y < start if self.is_discrete else y <= start) | np.isneginf(y)
        is_above = y >= end
        is_outside = is_below | is_above
        any_outside = is_outside.any()
        if any_outside:
            interior = np.clip(0.0 if self.is_discrete else 0.5, start, end)
            y = np.where(is_outside, interior, y)
        lower, upper = self._approximate_logcdf_logsf(y, values)
        if np.shape(lower) != y.shape:  # a formula need not read y, as a Bernoulli's does not
            lower, upper, _ = np.broadcast_arrays(lower, upper, y)

        accuracy_limit = (
            self.formula.min_accurate_log_tail if self.formula else LOG_CANCELLATION_LIMIT
        )
        if accuracy_limit > -np.inf and self.is_discrete == self.has_atoms:
            inaccurate = ~(np.minimum(lower, upper) > accuracy_limit)
            if any_outside:
                inaccurate = inaccurate & ~is_outside
            if self.formula and self.is_discrete:
                # At the start of the support the CDF is a single term, so no digits have cancelled.
                inaccurate = inaccurate & ((y > start) | np.isnan(lower + upper))
            if inaccurate.any():
                lower, upper = self._recompute_inaccurate_tails(y, values, lower, upper, inaccurate)
        if any_outside:
            lower = np.where(is_below, -np.inf, np.where(is_above, 0.0, lower))
            upper = np.where(is_below, 0.0, np.where(is_above, -np.inf, upper))
        return lower, upper

    def compute_pit_interval(
        self, y: Array, parameters: ParameterArrays
    ) -> tuple[Array, Array] | None:
        if not (self.formula and self.formula.interval):
            return None
        values = [parameters[i] for i in self.parameter_indices]
        start, end = self.get_support(values)
        if not ((y >= start) & (y <= end) & (y == np.floor(y))).all():
            return None
        strict_cdf, cdf = self.formula.interval(y, *values)
        if (is_unknown := np.isnan(cdf)).any():
            y, *values = (np.broadcast_to(array, cdf.shape)[is_unknown] for array in (y, *values))
            reindexed = replace(self, parameter_indices=list(range(len(values))))
            for side, strict in ((strict_cdf, True), (cdf, False)):
                side[is_unknown] = np.exp(reindexed.logcdf_logsf(y, values, strict)[0])
        return strict_cdf, cdf

    def compute_normal_scores(self, y: Array, parameters: ParameterArrays) -> Array | None:
        if not (self.formula and self.formula.logcdf_logsf is normal_logcdf_logsf):
            return None
        mean, std = (parameters[i] for i in self.parameter_indices)
        return (y - mean) * (1 / std)

    def compute_sorted_logcdf_logsf(
        self, y: Array, parameters: ParameterArrays
    ) -> LogCdfLogSf | None:
        sorted_tails = super().compute_sorted_logcdf_logsf(y, parameters)
        if sorted_tails or not (self.formula and self.formula.location_and_scale):
            return sorted_tails
        # Sorting the residuals avoids sorting both tails, and SciPy is faster on sorted values.
        location, scale = (parameters[i] for i in self.parameter_indices)
        residuals = flatten_observation_axes((y - location) * (1 / scale))
        residuals.sort()
        return self.formula.logcdf_logsf(residuals, np.zeros(()), np.ones(()))

    def _approximate_logcdf_logsf(self, y: Array, values: ParameterArrays) -> LogCdfLogSf:
        """Compute the tails by the fastest method, which may be imprecise far out; NaN if none."""
        if self.formula:
            return self.formula.logcdf_logsf(y, *values)
        shape = np.broadcast_shapes(y.shape, *(value.shape for value in values))
        lower = np.full(shape, np.nan)
        if self.logcdf:
            y, *flat = (np.broadcast_to(value, shape).ravel() for value in (y, *values))
            lower = evaluate_scalar_program(self.logcdf, y[:, None], flat).reshape(shape)
        elif self.is_discrete:
            parameter_shape = np.broadcast_shapes(*(value.shape for value in values))
            if math.prod(parameter_shape) * np.ptp(y) < _MAX_TERMS_PER_VALUE * lower.size:
                lower = self._accumulate_logcdf(y, parameter_shape, values)
        return lower, compute_log1mexp(lower)

    def _accumulate_logcdf(self, y: Array, shape: Shape, values: ParameterArrays) -> Array:
        """Compute the log CDF by one cumulative sum over the range of `y` per parameter set."""
        log_density = self.build_log_density(
            [np.broadcast_to(value, shape).ravel() for value in values]
        )
        rows, grid = np.arange(math.prod(shape)), np.arange(y.min(), y.max() + 1)
        log_mass_below = sum_tail(
            log_density, np.full(rows.size, grid[0] - 1), np.full(rows.size, -1.0)
        )
        masses = np.exp(log_density(rows, np.broadcast_to(grid, (rows.size, grid.size))))
        cdf = np.exp(log_mass_below)[:, None] + np.cumsum(masses, axis=1)
        return np.log(cdf[rows.reshape(shape), (y - grid[0]).astype(int)])

    def _recompute_inaccurate_tails(
        self, y: Array, values: ParameterArrays, lower: Array, upper: Array, inaccurate: Array
    ) -> LogCdfLogSf:
        """Return the tails, with those in the mask `inaccurate` integrated from the density."""
        shape = np.broadcast_shapes(*map(np.shape, (y, lower, upper, *values)))
        y, lower, upper, *values = (np.broadcast_to(a, shape) for a in (y, lower, upper, *values))
        lower, upper = lower.copy(), upper.copy()
        positions = np.nonzero(np.broadcast_to(inaccurate, y.shape))
        for first in range(0, positions[0].size, _TAIL_CHUNK_SIZE):
            chunk = tuple(axis[first : first + _TAIL_CHUNK_SIZE] for axis in positions)
            approximate = lower[chunk], upper[chunk]
            integrated = self._integrate_logcdf_logsf(
                y[chunk], [value[chunk] for value in values], *approximate
            )
            lower[chunk], upper[chunk] = np.where(np.isnan(integrated), approximate, integrated)
        return lower, upper

    def build_log_density(self, values: ParameterArrays) -> RowLogDensity:
        """Return the log density at the parameters `values`, each (row,). NaN becomes -inf."""

        def compute_log_density(rows: Array, x: Array) -> Array:
            log_densities = evaluate_scalar_program(self.logp, x, [value[rows] for value in values])
            return np.where(np.isnan(log_densities), -np.inf, log_densities)

        return compute_log_density

    def integrate_log_tail(self, y: Array, values: ParameterArrays, direction: Array) -> Array:
        """Compute one log tail probability per row from the density.

        Parameters
        ----------
        y : ndarray, shape (row,)
        values : sequence of ndarray, shape (row,)
            The family's parameters.
        direction : ndarray, shape (row,)
            -1 for P(Y <= y), 1 for P(Y > y).

        Returns
        -------
        ndarray, shape (row,)
        """
        return (sum_tail if self.is_discrete else integrate_tail)(
            self.build_log_density(values), y, direction
        )

    def _integrate_logcdf_logsf(
        self, y: Array, values: ParameterArrays, lower: Array, upper: Array
    ) -> LogCdfLogSf:
        """Integrate the smaller tail at `y` (row,); NaN where the density is zero on both sides."""
        step = 1.0 if self.is_discrete else _DENSITY_RELATIVE_STEP * np.abs(y) + 1e-300
        neighbors = np.stack([y if self.is_discrete else y - step, y + step], axis=1)
        left, right = self.build_log_density(values)(np.arange(y.size), neighbors).T
        # The approximate tails show which is smaller. If they are NaN, integrate in the direction
        # of
        # decreasing density, or sum toward smaller counts, which is guaranteed to terminate.
        is_decreasing = (right < left) & (not self.is_discrete)
        direction = np.where(
            np.where(np.isnan(lower + upper), is_decreasing, upper < lower), 1.0, -1.0
        )
        tail = self.integrate_log_tail(y, values, direction)
        if (is_near_one := ~(tail < _LOG_NEAR_ONE_THRESHOLD)).any():
            direction[is_near_one] *= -1
            subset = [value[is_near_one] for value in values]
            tail[is_near_one] = self.integrate_log_tail(
                y[is_near_one], subset, direction[is_near_one]
            )
        if not self.is_discrete:
            tail[np.isneginf(left) & np.isneginf(right)] = np.nan
        complement = compute_log1mexp(tail)
        return np.where(direction < 0, tail, complement), np.where(direction < 0, complement, tail)

    def sample_values(
        self, rng: np.random.Generator, parameters: ParameterArrays, shape: Shape
    ) -> Array:
        if self.sampler is None:
            return super().sample_values(rng, parameters, shape)
        values = [parameters[i] for i in self.parameter_indices]
        draws = self.sampler(rng, values, shape)
        if self.has_atoms:
            return draws
        # A draw that rounds onto the edge of the support would have zero density.
        start, end = self.get_support(values)
        start = np.where(start == 0, 1e-300, np.nextafter(start, np.inf))
        return np.clip(draws, start, np.nextafter(end, -np.inf))


@dataclass(frozen=True)
class _ContinuousPartDistribution(ElementaryDistribution):
    """The distribution conditioned on the value being none of `locations`."""

    locations: tuple[float, ...] = ()

    def compute_log_masses(self, values: ParameterArrays) -> Array:
        """Return the log probabilities of the locations, with shape (*parameters, location)."""
        shape = np.broadcast_shapes(*(value.shape for value in values))
        flat = [np.broadcast_to(value, shape).ravel() for value in values]
        points = np.tile(self.locations, (int(np.prod(shape)), 1))
        return evaluate_scalar_program(self.logp, points, flat).reshape(*shape, -1)

    def build_log_density(self, values: ParameterArrays) -> RowLogDensity:
        unnormalized = super().build_log_density(values)
        log_total = np.ravel(compute_log1mexp(logsumexp(self.compute_log_masses(values), axis=-1)))

        def compute_log_density(rows: Array, x: Array) -> Array:
            log_densities = unnormalized(rows, x) - log_total[rows, None]
            return np.where(np.isin(x, self.locations), -np.inf, log_densities)

        return compute_log_density


class InflatedDistribution(DerivedDistribution):
    """A ``CustomDist`` without a CDF whose log density is a log probability at some values.

    Parameters
    ----------
    distribution : ElementaryDistribution
        The distribution as it was read, with the user's density and sampler.
    locations : ndarray, shape (atom,)
        The values that have positive probability.
    """

    def __init__(self, distribution: ElementaryDistribution, locations: Array) -> None:
        super().__init__(
            _ContinuousPartDistribution(**vars(distribution), locations=tuple(locations))
        )
        self._full_distribution = distribution

    @property
    def has_atoms(self) -> bool:
        return True

    def logcdf_logsf(
        self, y: Array, parameters: ParameterArrays, strict: bool = False
    ) -> LogCdfLogSf:
        continuous = self.base
        assert isinstance(continuous, _ContinuousPartDistribution)
        log_masses = continuous.compute_log_masses(
            [parameters[index] for index in continuous.parameter_indices]
        )
        log_weight = compute_log1mexp(logsumexp(log_masses, axis=-1))
        lower, upper = continuous.logcdf_logsf(y, parameters)
        # Outside the support the integral is undefined, and all the mass lies to one side.
        is_outside, is_above = np.isnan(lower), y > max(continuous.locations)
        lower = np.where(is_outside, np.where(is_above, 0, -np.inf), lower)
        upper = np.where(is_outside, np.where(is_above, -np.inf, 0), upper)
        is_below = (np.less if strict else np.less_equal)(continuous.locations, y[..., None])
        below = logsumexp(np.where(is_below, log_masses, -np.inf), axis=-1)
        above = logsumexp(np.where(is_below, -np.inf, log_masses), axis=-1)
        return np.logaddexp(lower + log_weight, below), np.logaddexp(upper + log_weight, above)

    def sample_values(
        self, rng: np.random.Generator, parameters: ParameterArrays, shape: Shape
    ) -> Array:
        return self._full_distribution.sample_values(rng, parameters, shape)
