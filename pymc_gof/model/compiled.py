"""`CompiledModel`: a model as functions of arrays, which the rest of the package works with.

A *draw* holds the user's free variables, flattened and concatenated; a *point* holds their
unconstrained versions. A batch of draws has shape (dataset, draw, parameter), and a batch of points
(dataset, draw, coordinate). `data` is a list of one array for each observed variable, with the
datasets along its first axis.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
from pymc.distributions.simulator import SimulatorRV

from pymc_gof.aliases import Array, DatasetBatch
from pymc_gof.backend.native import NativeFunction
from pymc_gof.backend.program import iter_batch_tiles
from pymc_gof.exceptions import Refusal
from pymc_gof.model.graphs import Frontend, ModelLabels, ValueGetter
from pymc_gof.model.observed import ObservedVariable, has_sampler_defined_prior
from pymc_gof.model.parameters import FreeVariable, concatenate_variables
from pymc_gof.model.simulation import simulate_observed
from pymc_gof.model.structure import DensityKind, ModelStructure

# From this array size per draw, native code for the likelihood parameters repays its compile time.
_MIN_NATIVE_ARRAY_SIZE = 500
# A prior is refused if this many consecutive draws lie outside the range of its transform.
_MAX_PRIOR_REJECTION_COUNT = 100
# A draw is within that range if the transform and its inverse return it to this relative error.
_ROUND_TRIP_RTOL = 1e-6
# The absolute tolerance of the same comparison, for values near zero.
_ROUND_TRIP_ATOL = 1e-9


@dataclass(frozen=True)
class CompiledModel(ModelLabels):
    """A model's cached structure, together with its data and labels.

    Attributes
    ----------
    structure : ModelStructure
        Everything that does not depend on the observed values. Equal models share it.
    observed : tuple of ObservedVariable
        The observed variables, parents before children.
    container_values : mapping
        The value of each ``pm.Data`` that the posterior depends on, by name.
    frontend : Frontend
        How the library that built the model presents it to the user.
    pymc_model : pymc.Model or None
        The PyMC model that was read. A user's sampler function receives copies of it.
    """

    structure: ModelStructure
    observed: tuple[ObservedVariable, ...]
    container_values: Mapping[str, Array]
    frontend: Frontend
    pymc_model: pm.Model | None

    @property
    def free(self) -> list[FreeVariable]:
        return self.structure.parameter_space.free

    @property
    def n_dims(self) -> int:
        """The number of coordinates of a point."""
        return self.structure.initial_point.size

    @property
    def n_observations(self) -> int:
        return sum(variable.values.size for variable in self.observed)

    @property
    def n_terms(self) -> int:
        """The approximate number of terms in the log posterior."""
        return max(self.n_observations, self.structure.n_enumerated_terms) + self.n_dims

    @property
    def max_array_size(self) -> int:
        """The size of the largest array that one draw needs, such as n² for a Gaussian process."""

        def measure_array_size() -> int:
            try:
                density = self.structure.get_log_density_program("posterior")
            except Refusal:  # PIT values need no density; code that does will raise again
                return 0
            if native := self.native_posterior:
                return native.max_array_size
            initial_values = self.split_points(self.structure.initial_point[None, None])
            with np.errstate(all="ignore"):
                return density.measure_size_per_draw(initial_values, self.get_data_batch())

        can_measure = self.free and self.has_density
        return max(
            self.n_terms,
            self.structure.get_or_build("width", measure_array_size) if can_measure else 0,
        )

    @property
    def native_posterior(self) -> NativeFunction | None:
        """The log posterior and its gradient as native code; None if the graph is unsupported."""

        def trace_posterior() -> NativeFunction | None:
            shapes = [variable.unconstrained_shape for variable in self.free]
            data = [y.values for y in self.observed]
            return self.structure.get_log_density_program("posterior").get_native_function(
                shapes, data, with_gradient=True
            )

        return (
            self.structure.get_or_build("native", trace_posterior) if self.is_continuous else None
        )

    @property
    def is_differentiable(self) -> bool:
        """Whether the log posterior has a gradient."""
        return bool(self.native_posterior) or self.structure.is_differentiable

    @property
    def has_density(self) -> bool:
        """Whether the likelihood has a density. A ``pm.Simulator`` has none."""
        return not any(isinstance(y.owner.op, SimulatorRV) for y in self.structure.graphs.observed)

    @property
    def model_sampler_variables(self) -> list[str]:
        """The names of the variables that only the model's sampler, and no engine, can refit."""

        def find_names() -> list[str]:
            graphs = self.structure.graphs
            simulated = [y for y in graphs.observed if isinstance(y.owner.op, SimulatorRV)]
            return [rv.name for rv in [*filter(has_sampler_defined_prior, graphs.free), *simulated]]

        return self.structure.get_or_build("own samplers", find_names)

    @property
    def is_continuous(self) -> bool:
        """Whether no free variable is discrete."""
        return not any(variable.is_discrete for variable in self.free)

    @property
    def continuous_mask(self) -> Array:
        """The mask of a point's continuous coordinates, of shape (coordinate,)."""
        return self.structure.parameter_space.continuous_mask

    @property
    def deterministic_names(self) -> list[str]:
        return [variable.name for variable in self.structure.graphs.deterministics]

    def get_data_batch(self, copies: int = 1) -> list[Array]:
        """Return the observed data as a batch of identical datasets.

        Parameters
        ----------
        copies : int, optional
            The number of datasets.

        Returns
        -------
        list of ndarray, shape (dataset, ...)
            A read-only view for each observed variable.
        """
        return [y.broadcast_to_batch(copies) for y in self.observed]

    def replace_data(self, values: Sequence[Array]) -> CompiledModel:
        """Return a copy of the model with other observed values.

        Parameters
        ----------
        values : sequence of ndarray
            One array for each observed variable, with the shape of its current values.

        Returns
        -------
        CompiledModel
            A model that shares this one's structure.
        """
        pairs = zip(self.observed, values, strict=True)
        return replace(
            self, observed=tuple(replace(y, values=new_values) for y, new_values in pairs)
        )

    def split_draws(self, draws: Array) -> list[Array]:
        """Split flat draws into the free variables.

        Parameters
        ----------
        draws : ndarray, shape (..., parameter)
            Values of the free variables.

        Returns
        -------
        list of ndarray, shape (..., *variable.shape)
            One array for each free variable.
        """
        return self.structure.parameter_space.split_draws(draws)

    def split_points(self, points: Array) -> list[Array]:
        """Split flat points into the unconstrained variables.

        Parameters
        ----------
        points : ndarray, shape (..., coordinate)
            Values of the unconstrained variables.

        Returns
        -------
        list of ndarray, shape (..., *variable.unconstrained_shape)
            One array for each free variable.
        """
        return self.structure.parameter_space.split_points(points)

    def constrain_points(self, points: Array) -> Array:
        """Transform unconstrained points to draws.

        Parameters
        ----------
        points : ndarray, shape (dataset, draw, coordinate)
            Values of the unconstrained variables.

        Returns
        -------
        ndarray, shape (dataset, draw, parameter)
            The draws.
        """
        return self.structure.parameter_space.constrain_points(points)

    def unconstrain_draws(self, draws: Array) -> Array:
        """Transform draws to unconstrained points.

        Parameters
        ----------
        draws : ndarray, shape (dataset, draw, parameter)
            Values of the free variables.

        Returns
        -------
        ndarray, shape (dataset, draw, coordinate)
            The points.
        """
        return concatenate_variables(
            self.structure.unconstrain_program(self.split_draws(draws), []), draws.shape[:2]
        )

    def sample_near_initial_point(self, count: int, rng: np.random.Generator) -> Array:
        """Sample draws around the initial point, at which to probe the model before it is fitted.

        Parameters
        ----------
        count : int
            The number of draws.
        rng : numpy.random.Generator
            Source of random numbers.

        Returns
        -------
        ndarray, shape (count, parameter)
            The draws. Discrete variables keep their initial values.
        """
        return self.structure.parameter_space.sample_near_initial_point(count, rng)

    def evaluate_deterministic(self, name: str, draws: Array, data: DatasetBatch) -> Array:
        """Evaluate a Deterministic at each draw.

        Parameters
        ----------
        name : str
            The name of the Deterministic.
        draws : ndarray, shape (dataset, draw, parameter)
            Values of the free variables.
        data : list of ndarray, shape (dataset, ...)
            The values of each observed variable.

        Returns
        -------
        ndarray, shape (dataset, draw, ...)
            Its values.
        """
        [value] = self.structure.get_deterministic_program(name)(self.split_draws(draws), data)
        return np.broadcast_to(value, (*draws.shape[:2], *value.shape[2:]))

    def to_reported(self, draws: Array) -> Array:
        """Convert draws from the graph's parameterization to the one that the front end reports.

        Parameters
        ----------
        draws : ndarray, shape (dataset, draw, parameter)
            Values of the free variables.

        Returns
        -------
        ndarray, shape (dataset, draw, parameter)
            The converted draws; `draws` itself if the parameterizations are the same.
        """
        reparameterization = self.frontend.reparameterization
        return (
            draws
            if reparameterization is None
            else self._convert_draws(draws, reparameterization.to_reported)
        )

    def from_reported(self, draws: Array) -> Array:
        """Convert draws from the front end's parameterization to the graph's.

        Parameters
        ----------
        draws : ndarray, shape (dataset, draw, parameter)
            Draws as `to_reported` returns them.

        Returns
        -------
        ndarray, shape (dataset, draw, parameter)
            The converted draws; `draws` itself if the parameterizations are the same.
        """
        reparameterization = self.frontend.reparameterization
        return (
            draws
            if reparameterization is None
            else self._convert_draws(draws, reparameterization.from_reported)
        )

    def _convert_draws(
        self, draws: Array, convert: Callable[[ValueGetter], Mapping[str, Array]]
    ) -> Array:
        """Return a copy of `draws` with the variables that `convert` returns replaced."""
        slices = {free.name: free.draw_slice for free in self.free}
        values = dict(zip(slices, self.split_draws(draws), strict=True))

        def get_values(name: str) -> Array:
            if name in values:
                return values[name]
            return self.evaluate_deterministic(name, draws, self.get_data_batch(len(draws)))

        converted = np.array(draws, float)
        for name, new_values in convert(get_values).items():
            converted[..., slices[name]] = new_values.reshape(*draws.shape[:2], -1)
        return converted

    def evaluate_log_density(
        self, points: Array, data: DatasetBatch, kind: DensityKind = "posterior"
    ) -> Array:
        """Evaluate a log density at each point.

        Parameters
        ----------
        points : ndarray, shape (dataset, draw, coordinate)
            Values of the unconstrained variables.
        data : list of ndarray, shape (dataset, ...)
            The values of each observed variable.
        kind : DensityKind, optional
            Which density. Only "posterior", the default, includes the transforms' Jacobian.

        Returns
        -------
        ndarray, shape (dataset, draw)
            The log density; -inf where the density is zero or undefined. A value of +inf becomes
            -inf too, since it means that a normalizing constant underflowed.
        """
        if kind == "posterior" and (native := self.native_posterior):
            result = native.evaluate_flat_draws(points, data)[..., 0]
        else:
            program = self.structure.get_log_density_program(kind)
            result = np.empty(points.shape[:2])
            data, cost = ([], self.n_dims) if kind == "prior" else (data, self.max_array_size)
            for datasets, draws in iter_batch_tiles(len(points), points.shape[1], cost):
                inputs = (
                    self.split_points(points[datasets, draws]),
                    [values[datasets] for values in data],
                )
                [result[datasets, draws]] = program(*inputs)
        return np.where(result < np.inf, result, -np.inf)

    def compute_likelihood_parameters(
        self, index: int, draws: Array, data: DatasetBatch
    ) -> list[Array]:
        """Compute the parameters of one observed variable's distribution.

        Parameters
        ----------
        index : int
            Index of the observed variable.
        draws : ndarray, shape (dataset, draw, parameter)
            Values of the free variables.
        data : list of ndarray, shape (dataset, ...)
            The values of each observed variable.

        Returns
        -------
        list of ndarray, shape (dataset, draw, ...)
            The parameters; an axis along which one is constant may have length 1. For a variable
            whose PIT values are ranks, they are the free variables followed by the data.
        """
        if self.observed[index].is_ranked:
            return [*self.split_draws(draws), *(values[:, None] for values in data)]
        use_native = self.is_continuous and self.max_array_size >= _MIN_NATIVE_ARRAY_SIZE
        return self.structure.compute_likelihood_parameters(index, draws, data, use_native)

    def redraw_variables(
        self, names: tuple[str, ...], draws: Array, rng: np.random.Generator
    ) -> Array:
        """Resample some variables and their descendants from their priors, given the others.

        Parameters
        ----------
        names : tuple of str
            The free variables to resample.
        draws : ndarray, shape (draw, parameter)
            Values of the free variables.
        rng : numpy.random.Generator
            Source of random numbers.

        Returns
        -------
        ndarray, shape (draw, parameter)
            The draws with those variables replaced.

        Raises
        ------
        Refusal
            If a prior cannot be sampled, or has almost no mass in the range of its transform.
        """
        if not names:
            return draws
        redrawn, rows = np.array(draws, float), np.arange(len(draws))
        # A transform may restrict the prior's support, so draws outside its range are rejected.
        for _ in range(_MAX_PRIOR_REJECTION_COUNT):
            redrawn[rows] = self._sample_priors(names, draws[rows], rng)
            outside = self._is_outside_transform_range(redrawn[rows]) & (
                redrawn[rows] != draws[rows]
            )
            rows = rows[outside.any(axis=1)]
            if not rows.size:
                return redrawn
        name = next(free.name for free in self.free if outside[:, free.draw_slice].any())
        raise Refusal(
            f"{name!r} cannot be drawn from its prior: its transform allows almost none of the "
            "values of its distribution.",
            "Keep it fixed, or give it a distribution that has that support itself, such as "
            "HalfNormal or ZeroSumNormal.",
        )

    def _sample_priors(
        self, names: tuple[str, ...], draws: Array, rng: np.random.Generator
    ) -> Array:
        """Resample `names` once in each row of `draws`, ignoring the transforms' ranges."""
        program = self.structure.get_prior_sampler(names)
        rows = (
            program.evaluate_unbatched(*row, rng=rng)
            for row in zip(*self.split_draws(draws), strict=True)
        )
        return np.array([np.concatenate([np.ravel(value) for value in row]) for row in rows], float)

    def _is_outside_transform_range(self, draws: Array) -> Array:
        """Return the mask of the elements of `draws` that no unconstrained point maps to."""
        round_trip = self.constrain_points(self.unconstrain_draws(draws[None]))[0]
        return ~np.isclose(round_trip, draws, rtol=_ROUND_TRIP_RTOL, atol=_ROUND_TRIP_ATOL)

    def simulate_datasets(self, draws: Array, rng: np.random.Generator) -> list[Array]:
        """Simulate one dataset for each draw.

        Parameters
        ----------
        draws : ndarray, shape (dataset, parameter)
            Values of the free variables.
        rng : numpy.random.Generator
            Source of random numbers.

        Returns
        -------
        list of ndarray, shape (dataset, ...)
            The values of each observed variable.
        """
        return simulate_observed(self.structure, self.observed, draws, rng)
