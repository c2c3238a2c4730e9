"""Point masses, categories, censoring, truncation, mixtures, and ranks among simulations."""

import functools
import hashlib
import threading
import uuid
from dataclasses import dataclass

import cachetools
import numpy as np

from pymc_gof.aliases import Array, LogCdfLogSf
from pymc_gof.backend.elementwise import (
    MAX_FUSED_ARGUMENTS,
    TapeNode,
    clip,
    exp,
    fuse_elementwise,
    log,
    maximum,
)
from pymc_gof.backend.program import Program
from pymc_gof.distributions.base import (
    DerivedDistribution,
    Distribution,
    ParameterArrays,
    Shape,
    compute_interval_log_mass,
)

# Rounds of rejection sampling for a truncated distribution. The remaining values are drawn by
# inverting the CDF, which always terminates but evaluates it 64 times.
_MAX_REJECTION_ROUNDS = 32

# The simulations of recent draws, up to 2**23 values in total, since each is ranked against often.
_SIMULATION_CACHE: cachetools.LRUCache[tuple[str, bytes], Array] = cachetools.LRUCache(
    2**23, np.size
)
_SIMULATION_CACHE_LOCK = threading.Lock()


@dataclass(frozen=True)
class PointMassDistribution(Distribution):
    """A distribution with all its probability on one value.

    Attributes
    ----------
    location_index : int
        The index of that value among the parameters.
    is_integer_valued : bool
        Whether the value has an integer dtype.
    """

    location_index: int
    is_integer_valued: bool
    has_atoms = True

    @property
    def is_discrete(self) -> bool:
        return self.is_integer_valued

    def logcdf_logsf(
        self, y: Array, parameters: ParameterArrays, strict: bool = False
    ) -> LogCdfLogSf:
        is_counted = (
            y > parameters[self.location_index] if strict else y >= parameters[self.location_index]
        )
        return np.where(is_counted, 0.0, -np.inf), np.where(is_counted, -np.inf, 0.0)

    def sample_values(
        self, rng: np.random.Generator, parameters: ParameterArrays, shape: Shape
    ) -> Array:
        return np.broadcast_to(parameters[self.location_index], shape)


@dataclass(frozen=True)
class CategoricalDistribution(Distribution):
    """A distribution on the categories 0, 1, ..., in that order.

    Attributes
    ----------
    probabilities_index : int
        The index of the parameter whose last axis holds the categories' probabilities.
    """

    probabilities_index: int
    is_discrete = has_atoms = True

    def logcdf_logsf(
        self, y: Array, parameters: ParameterArrays, strict: bool = False
    ) -> LogCdfLogSf:
        p = parameters[self.probabilities_index]
        categories = np.arange(p.shape[-1])
        is_counted = categories < y[..., None] if strict else categories <= y[..., None]
        return np.log((p * is_counted).sum(axis=-1)), np.log((p * ~is_counted).sum(axis=-1))

    def compute_pit_interval(self, y: Array, parameters: ParameterArrays) -> tuple[Array, Array]:
        p = parameters[self.probabilities_index]
        categories = np.arange(p.shape[-1])
        below = np.einsum("...k,...k", p, 1.0 * (categories < y[..., None]))
        return below, below + np.einsum("...k,...k", p, 1.0 * (categories == y[..., None]))

    def sample_values(
        self, rng: np.random.Generator, parameters: ParameterArrays, shape: Shape
    ) -> Array:
        cumulative = np.cumsum(parameters[self.probabilities_index], axis=-1)
        return (rng.random((*shape, 1)) * cumulative[..., -1:] >= cumulative[..., :-1]).sum(axis=-1)


class _BoundedDistribution(DerivedDistribution):
    """A `base` distribution with bounds at `lower_index` and `upper_index` in the parameters."""

    def __init__(self, base: Distribution, lower_index: int, upper_index: int) -> None:
        super().__init__(base)
        self.lower_index, self.upper_index = lower_index, upper_index


class CensoredDistribution(_BoundedDistribution):
    """A distribution whose values beyond the bounds are recorded at the bounds.

    Parameters
    ----------
    base : Distribution
        The uncensored distribution.
    lower_index, upper_index : int
        The indices of the bounds among the parameters.
    """

    has_atoms = True

    def logcdf_logsf(
        self, y: Array, parameters: ParameterArrays, strict: bool = False
    ) -> LogCdfLogSf:
        start, end = parameters[self.lower_index], parameters[self.upper_index]
        is_below, is_above = (y <= start, y > end) if strict else (y < start, y >= end)
        lower, upper = self.base.logcdf_logsf(y, parameters, strict)
        return (
            np.where(is_below, -np.inf, np.where(is_above, 0.0, lower)),
            np.where(is_below, 0.0, np.where(is_above, -np.inf, upper)),
        )

    def sample_values(
        self, rng: np.random.Generator, parameters: ParameterArrays, shape: Shape
    ) -> Array:
        draws = self.base.sample_values(rng, parameters, shape)
        return np.clip(draws, parameters[self.lower_index], parameters[self.upper_index])


class TruncatedDistribution(_BoundedDistribution):
    """A distribution conditioned on lying between two bounds, inclusive.

    Parameters
    ----------
    base : Distribution
        The untruncated distribution.
    lower_index, upper_index : int
        The indices of the bounds among the parameters.
    """

    def logcdf_logsf(
        self, y: Array, parameters: ParameterArrays, strict: bool = False
    ) -> LogCdfLogSf:
        at_lower = self.base.logcdf_logsf(parameters[self.lower_index], parameters, strict=True)
        at_upper = self.base.logcdf_logsf(parameters[self.upper_index], parameters)
        at_y = self.base.logcdf_logsf(y, parameters, strict)
        log_mass = compute_interval_log_mass(at_lower, at_upper)
        return (
            np.minimum(compute_interval_log_mass(at_lower, at_y) - log_mass, 0.0),
            np.minimum(compute_interval_log_mass(at_y, at_upper) - log_mass, 0.0),
        )

    def sample_values(
        self, rng: np.random.Generator, parameters: ParameterArrays, shape: Shape
    ) -> Array:
        draws = np.full(shape, np.nan)
        for _ in range(_MAX_REJECTION_ROUNDS):
            proposal = self.base.sample_values(rng, parameters, shape)
            is_accepted = (proposal >= parameters[self.lower_index]) & (
                proposal <= parameters[self.upper_index]
            )
            draws = np.where(np.isnan(draws) & is_accepted, proposal, draws)
            if not np.isnan(draws).any():
                return draws
        return np.where(np.isnan(draws), super().sample_values(rng, parameters, shape), draws)


def _add_log_probabilities(terms: list[Array]) -> Array:
    """Return the log-sum-exp of the log probabilities `terms`, clipped at 0 against rounding."""
    [total] = _compute_fused_logsumexp(*terms[:MAX_FUSED_ARGUMENTS])
    return (
        _add_log_probabilities([total, *terms[MAX_FUSED_ARGUMENTS:]])
        if len(terms) > MAX_FUSED_ARGUMENTS
        else total
    )


@fuse_elementwise
def _compute_fused_logsumexp(*terms: TapeNode) -> list[TapeNode]:
    largest = clip(functools.reduce(maximum, terms), -1e300, np.inf)
    first, *others = (exp(term - largest) for term in terms)
    return [clip(largest + log(sum(others, first)), -np.inf, 0)]


class MixtureDistribution(Distribution):
    """A finite mixture.

    Parameters
    ----------
    weights_index : int
        The index of the parameter whose last axis holds the weights.
    components : list of Distribution
        The components, or one distribution whose parameters have a last axis of components.
    """

    def __init__(self, weights_index: int, components: list[Distribution]) -> None:
        self.weights_index, self.components = weights_index, components

    def logcdf_logsf(
        self, y: Array, parameters: ParameterArrays, strict: bool = False
    ) -> LogCdfLogSf:
        log_weights = np.log(parameters[self.weights_index])
        if len(self.components) == 1:
            stacked = self.components[0].logcdf_logsf(y[..., None], parameters, strict)
            sides = (np.broadcast_arrays(side, log_weights)[0] for side in stacked)
            component_tails = list(zip(*(np.moveaxis(side, -1, 0) for side in sides), strict=True))
        else:
            component_tails = [
                component.logcdf_logsf(y, parameters, strict) for component in self.components
            ]
        lower, upper = (
            [tails[side] + log_weights[..., k] for k, tails in enumerate(component_tails)]
            for side in (0, 1)
        )
        return _add_log_probabilities(lower), _add_log_probabilities(upper)

    def sample_values(
        self, rng: np.random.Generator, parameters: ParameterArrays, shape: Shape
    ) -> Array:
        if len(self.components) == 1:
            component_count = parameters[self.weights_index].shape[-1]
            draws = self.components[0].sample_values(rng, parameters, (*shape, component_count))
        else:
            draws = np.stack(
                [component.sample_values(rng, parameters, shape) for component in self.components],
                -1,
            )
        labels = CategoricalDistribution(self.weights_index).sample_values(rng, parameters, shape)
        return np.take_along_axis(draws, labels[..., None], axis=-1)[..., 0]


class SimulatedDistribution(Distribution):
    """The distribution of a variable without a CDF, from each value's rank among simulated values.

    The k-th of m + 1 values has a PIT between (k - 1) / (m + 1) and k / (m + 1), and ties share
    their ranks. Under the model that PIT is exact, though coarse. The components of a vector are
    ranked separately, so their PIT values may be dependent, as the replicates' are.

    Parameters
    ----------
    simulator : Program
        Draws a batch of datasets. Its inputs are the distribution's parameters.
    count : int
        The number m of datasets for each parameter set. Their seed is a hash of the parameters, so
        the tails are deterministic.
    is_discrete : bool
        Whether the variable is integer-valued.
    """

    depends_on_position = True

    def __init__(self, simulator: Program, count: int, is_discrete: bool) -> None:
        self.simulator = simulator
        self.simulation_count = count
        self.is_integer_valued = is_discrete
        self._cache_token = uuid.uuid4().hex

    @property
    def is_discrete(self) -> bool:
        return self.is_integer_valued

    @property
    def has_atoms(self) -> bool:
        return True

    def _simulate_datasets(
        self, inputs: ParameterArrays, count: int, rng: np.random.Generator
    ) -> Array:
        batches = [self.simulator.evaluate_unbatched(*inputs, rng=rng)[0]]
        while len(batches) * len(batches[0]) < count:
            batches.append(self.simulator.evaluate_unbatched(*inputs, rng=rng)[0])
        return np.concatenate(batches)[:count]

    def _get_cached_simulations(self, inputs: ParameterArrays) -> Array:
        digest = hashlib.sha256(b"".join(np.asarray(x, float).tobytes() for x in inputs)).digest()
        with _SIMULATION_CACHE_LOCK:
            simulations = _SIMULATION_CACHE.get((self._cache_token, digest))
        if simulations is None:
            simulations = self._simulate_datasets(
                inputs, self.simulation_count, np.random.default_rng(list(digest[:16]))
            )
            with _SIMULATION_CACHE_LOCK:
                if simulations.size <= _SIMULATION_CACHE.maxsize:
                    _SIMULATION_CACHE[self._cache_token, digest] = simulations
        return simulations

    def logcdf_logsf(
        self, y: Array, parameters: ParameterArrays, strict: bool = False
    ) -> LogCdfLogSf:
        """Rank `y` (dataset, draw, *observation) under `parameters` with the same leading axes."""
        batch_shape = np.broadcast_shapes(y.shape[:2], *(array.shape[:2] for array in parameters))
        y, *parameters = (np.broadcast_to(a, batch_shape + a.shape[2:]) for a in (y, *parameters))
        ranks = []
        for index in np.ndindex(batch_shape):
            simulated = self._get_cached_simulations([array[index] for array in parameters])
            ranks.append(
                (simulated < y[index]).sum(axis=0)
                if strict
                else 1 + (simulated <= y[index]).sum(axis=0)
            )
        cdf = np.reshape(ranks, batch_shape + ranks[0].shape) / (self.simulation_count + 1)
        return np.log(cdf), np.log1p(-cdf)

    def sample_values(
        self, rng: np.random.Generator, parameters: ParameterArrays, shape: Shape
    ) -> Array:
        """Draw ``shape[0]`` datasets at the first row of `parameters`, which have one row here."""
        return self._simulate_datasets([array[0] for array in parameters], shape[0], rng)
