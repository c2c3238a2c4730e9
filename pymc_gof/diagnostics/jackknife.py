"""Estimate each row's influence, and from it an estimate's sampling variance under misfit.

By the infinitesimal jackknife (Giordano and Broderick 2023), the influence of a row on a quantity
is the posterior covariance of the quantity with the row's log likelihood. That is taken to first
order in the row's likelihood parameters, such as its mean and scale. So the draws only give those
parameters' covariances, and no likelihood is evaluated at each draw.

The variance of the sum of the influences is the estimate's sampling variance, whether or not the
model is correct. It is compared with that in replicates, which are refitted to first order.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import blas

from pymc_gof.aliases import Array
from pymc_gof.backend.program import iter_batch_tiles
from pymc_gof.diagnostics.linear_model import LinearizedModel
from pymc_gof.diagnostics.variables import Response
from pymc_gof.distributions.base import compute_interval_log_mass, flatten_observation_axes
from pymc_gof.exceptions import logger
from pymc_gof.model.compiled import CompiledModel
from pymc_gof.statistics.pit import Pit
from pymc_gof.statistics.scores import compute_score_moments

# Up to this many elements in total, every draw is evaluated, which takes under 0.1 s.
_SIGMA_POINT_SIZE_THRESHOLD = 2**22
# Sigma points replace the draws only if the draws outnumber them by this factor.
_MIN_DRAWS_PER_SIGMA_POINT = 4
# Sigma points must reproduce the parameters at this many draws, to this fraction of their change.
_LINEARITY_DRAW_COUNT, _LINEARITY_RTOL = 6, 0.02

#: A transform under which a parameter is about linear in a model's coefficients, and its inverse.
type _ParameterTransform = tuple[Callable[[Array], Array], Callable[[Array], Array]]
# Each parameter uses the first of these transforms whose domain contains all its values.
_PARAMETER_TRANSFORMS: list[_ParameterTransform] = [
    (special.logit, special.expit),
    (np.log, np.exp),
    (np.asarray, np.asarray),
]

# Finite-difference step, in posterior SDs.
_INFLUENCE_STEP_SD = 1e-3
# A density is approximated by the probability within this many residual SDs of the value.
_DENSITY_HALF_WIDTH_SD = 1e-2
# About this many values in total are simulated, within these bounds on the dataset count.
_JACKKNIFE_VALUE_COUNT, _JACKKNIFE_DATASET_BOUNDS = 8000, (2, 32)
# About this many covariances are held in memory at once.
_MAX_COVARIANCE_ELEMENTS = 2**23
# The draws are thinned to about this many elements, subject to the minimum counts below.
_MAX_JACKKNIFE_ELEMENTS = 2**21
# Minimum number of draws: in total, and per parameter.
_MIN_JACKKNIFE_DRAW_COUNT, _MIN_DRAWS_PER_PARAMETER = 1000, 4

#: Estimates the variance of each dataset's sum, from possibly dependent values (dataset, row).
type VarianceEstimator = Callable[[Array], Array]

# The bootstrap has about this many values in total, within these bounds on the dataset count.
_BOOTSTRAP_VALUE_COUNT, _BOOTSTRAP_DATASET_BOUNDS = 2**15, (24, 100)


class ParameterMoments(NamedTuple):
    """The posterior moments of one likelihood parameter, on a transformed scale.

    Attributes
    ----------
    mean : ndarray, shape (1, 1, ...)
        The posterior mean.
    covariances : ndarray, shape (1, column, ...), optional
        The covariances with some quantities. None for a constant parameter.
    inverse_transform : callable
        Maps the transformed scale back to the parameter.
    """

    mean: Array
    covariances: Array | None = None
    inverse_transform: Callable[[Array], Array] = np.asarray

    def perturb_mean(self, columns: list[int], step: float) -> Array:
        """Return the parameter one `step` along each of `columns`, stacked on the draw axis."""
        if self.covariances is None:
            return self.mean
        return self.inverse_transform(self.mean + step * self.covariances[:, columns])


@dataclass(frozen=True)
class ParameterPosterior:
    """The posterior of a response's likelihood parameters, from their values at some points.

    With much data the parameters are nearly linear over the posterior, so a few sigma points
    suffice.

    Attributes
    ----------
    response : Response
        The observed variable.
    points : ndarray, shape (point, parameter)
        The posterior draws, or sigma points.
    mixture_weights : ndarray, shape (draw, point), optional
        For sigma points, the possibly negative weights that express each draw in them.
    """

    response: Response
    points: Array
    mixture_weights: Array | None = None

    @classmethod
    def from_draws(cls, response: Response, draws: Array) -> ParameterPosterior:
        """Build from `draws` (draw, parameter), with sigma points if accurate and much faster."""
        model, count = response.model, len(draws)
        is_expensive = (
            count * model.max_array_size > _SIGMA_POINT_SIZE_THRESHOLD
            and count > _MIN_DRAWS_PER_SIGMA_POINT * 2 * model.n_dims
        )
        if is_expensive and model.is_continuous:
            points, mixture_weights = _build_sigma_points(model, draws)
            test_indices = np.linspace(0, count - 1, _LINEARITY_DRAW_COUNT).astype(int)
            if _is_linear_in_points(
                response, points, draws[test_indices], mixture_weights[test_indices]
            ):
                return cls(response, points, mixture_weights)
        return cls(response, draws)

    def compute_moments(self, weights: Array) -> list[ParameterMoments]:
        """Compute each likelihood parameter's mean and weighted sums over the draws.

        Parameters
        ----------
        weights : ndarray, shape (draw, column)
            Weights whose columns sum to zero, so that the sums are covariances.

        Returns
        -------
        list of ParameterMoments
        """
        weights = weights if self.mixture_weights is None else self.mixture_weights.T @ weights
        return _compute_parameter_moments(self.response, self.points, weights)


def _build_sigma_points(model: CompiledModel, draws: Array) -> tuple[Array, Array]:
    """Return two points per principal axis, with the draws' moments, and their mixture weights."""
    unconstrained = model.unconstrain_draws(draws[None])[0]
    center, (count, d) = unconstrained.mean(axis=0), unconstrained.shape
    scores, lengths, axes = np.linalg.svd(
        np.nan_to_num(unconstrained - center), full_matrices=False
    )
    radius = np.sqrt(d / count)
    steps = radius * lengths[:, None] * axes
    points = model.constrain_points(center + np.vstack([steps, -steps])[None])[0]
    return points, 1 / (2 * d) + np.hstack([scores, -scores]) / (2 * radius)


def _is_linear_in_points(
    response: Response, points: Array, draws: Array, mixture_weights: Array
) -> bool:
    """Return whether each parameter at `draws` is the mixture of its values at `points`."""
    errors = np.vstack([-mixture_weights.T, np.eye(len(draws))])
    changes = np.vstack([mixture_weights.T - 1 / len(points), np.zeros((len(draws),) * 2)])
    for moments in _compute_parameter_moments(
        response, np.vstack([points, draws]), np.hstack([errors, changes])
    ):
        if moments.covariances is not None:
            error, change = map(np.linalg.norm, np.split(moments.covariances[0], 2))
            if not error <= _LINEARITY_RTOL * change:
                return False
    return True


def _compute_parameter_moments(
    response: Response, draws: Array, weights: Array
) -> list[ParameterMoments]:
    first = response.model.compute_likelihood_parameters(
        response.index, draws[None, :1], response.model.get_data_batch()
    )
    weights = np.column_stack([np.full(len(draws), 1 / len(draws)), weights])
    transform_indices = [0] * len(first)
    sums = None
    while sums is None:
        sums = _sum_parameter_differences(response, draws, weights, first, transform_indices)
    results = []
    for start, total, transform_index in zip(first, sums, transform_indices, strict=True):
        forward, inverse = _PARAMETER_TRANSFORMS[transform_index]
        moments = ParameterMoments(forward(start) + total[None, :1], total[None, 1:], inverse)
        results.append(moments if total.any() else ParameterMoments(start))
    return results


def _sum_parameter_differences(
    response: Response,
    draws: Array,
    weights: Array,
    first: list[Array],
    transform_indices: list[int],
) -> list[Array] | None:
    """Compute weighted sums of each transformed parameter's differences from its `first` value.

    The sums of a constant are exactly zero. If a value lies outside its transform's domain, its
    element of `transform_indices` is incremented in place, and the result is None.
    """
    model = response.model
    sums = [np.zeros((weights.shape[1], *start.shape[2:])) for start in first]
    for _, draw_slice in iter_batch_tiles(1, len(draws), model.max_array_size):
        parameters = model.compute_likelihood_parameters(
            response.index, draws[None, draw_slice], model.get_data_batch()
        )
        for k, (values, start) in enumerate(zip(parameters, first, strict=True)):
            if np.array_equal(values, start):
                continue
            forward, _ = _PARAMETER_TRANSFORMS[transform_indices[k]]
            changes = forward(values[0]) - forward(start[0])
            if not np.isfinite(changes.sum()):
                changes = np.where(values[0] == start[0], 0, changes)
                if (
                    transform_indices[k] < len(_PARAMETER_TRANSFORMS) - 1
                    and not np.isfinite(changes).all()
                ):
                    transform_indices[k] += 1
                    return None
            _accumulate_products(sums[k], weights[draw_slice], changes)
    return sums


def _accumulate_products(sums: Array, weights: Array, changes: Array) -> None:
    """Add `changes` (draw, ...), weighted by `weights` (draw, column), to `sums` (column, ...).

    With many rows, NumPy would spend most of the time on a temporary array as large as `sums`.
    """
    flat = changes.reshape(len(weights), -1)
    blas.dgemm(1.0, flat.T, weights, 1.0, sums.reshape(len(sums), -1).T, overwrite_c=True)


class Influences(NamedTuple):
    """The rows' influences on one quantity, in its posterior SDs.

    The first axis holds the influences, and a sample of their Monte Carlo error.

    Attributes
    ----------
    observed : ndarray, shape (2, row)
        The influences in the data.
    replicated : ndarray, shape (2, replicate, row)
        The influences in replicates, under the fit to the data, with no refit.
    loadings : ndarray, shape (2, row)
        The slope of a row's influence on its standardized residual.
    """

    observed: Array
    replicated: Array
    loadings: Array


def select_jackknife_draws(response: Response, count: int) -> Array:
    """Return evenly spaced indices among `count` draws, as many as the data size allows."""
    model = response.model
    max_count = max(
        _MAX_JACKKNIFE_ELEMENTS // model.max_array_size,
        _MIN_JACKKNIFE_DRAW_COUNT,
        _MIN_DRAWS_PER_PARAMETER * model.n_dims,
    )
    return np.linspace(0, count - 1, min(max_count, count)).astype(int)


@dataclass(frozen=True)
class Jackknife:
    """The infinitesimal jackknife of one response, and of some replicates of it.

    Attributes
    ----------
    response : Response
        The observed variable.
    linear_model : LinearizedModel
        Its linearized model.
    parameter_posterior : ParameterPosterior
        The posterior of its likelihood parameters.
    mean_parameters : sequence of ndarray
        Their posterior means.
    values : ndarray, shape (3 + replicate, row)
        The data, the two probes of `linear_model`, and then the replicates.
    """

    response: Response
    linear_model: LinearizedModel
    parameter_posterior: ParameterPosterior
    mean_parameters: Sequence[Array]
    values: Array

    @classmethod
    def from_draws(
        cls, response: Response, linear_model: LinearizedModel, draws: Array
    ) -> Jackknife | None:
        """Simulate replicates at the posterior mean of the likelihood parameters.

        Parameters
        ----------
        response : Response
            The observed variable.
        linear_model : LinearizedModel
            Its linearized model.
        draws : ndarray, shape (draw, parameter)
            Posterior draws.

        Returns
        -------
        Jackknife or None
            None if there is no CDF, if the simulation fails, or if the posterior has no single
            center, as under label switching.
        """
        y, model = response.observed, response.model
        if y.distribution is None or linear_model.probes is None:
            return None
        # The influences are small steps from this mean, so it must come from the same draws.
        posterior = ParameterPosterior.from_draws(response, draws)
        parameters = [
            moments.inverse_transform(moments.mean)
            for moments in posterior.compute_moments(np.zeros((len(draws), 0)))
        ]
        count = int(np.clip(_JACKKNIFE_VALUE_COUNT // response.size, *_JACKKNIFE_DATASET_BOUNDS))
        shape, rng = y.tested_values.shape, np.random.default_rng(0)
        try:
            simulated = y.distribution.sample_values(
                rng, [p[:, 0] for p in parameters], (count, *shape)
            )
        except (TypeError, ValueError) as error:  # the mean of a latent count is not an integer
            logger.info("The jackknife failed (%r), so the widenings are NaN.", error)
            return None
        values = np.vstack(
            [linear_model.y, linear_model.probes.values, simulated.reshape(count, -1)]
        )
        jackknife = cls(response, linear_model, posterior, parameters, values)
        center_parameters = model.compute_likelihood_parameters(
            response.index, linear_model.probes.center[None, None], model.get_data_batch()
        )
        center_log_likelihoods = jackknife._compute_log_likelihoods(center_parameters, values[:1])[
            0, 0
        ]
        loss = np.nan_to_num(
            center_log_likelihoods - jackknife._base_log_likelihoods[0, 0], posinf=0, neginf=0
        ).sum()
        return jackknife if loss < 2 + model.n_dims else None

    def _compute_pit(self, parameters: Sequence[Array], values: Array) -> Pit:
        distribution = self.response.observed.distribution
        shape = self.response.observed.tested_values.shape
        assert distribution is not None

        def compute_logcdf_logsf(points: Array | None, strict: bool) -> tuple[Array, Array]:
            points = (values if points is None else points).reshape(len(values), 1, *shape)
            lower, upper = np.broadcast_arrays(
                *distribution.logcdf_logsf(points, parameters, strict)
            )
            return flatten_observation_axes(lower), flatten_observation_axes(upper)

        return Pit(values[:, None], compute_logcdf_logsf, distribution.has_atoms)

    def _compute_log_likelihoods(self, parameters: Sequence[Array], values: Array) -> Array:
        """Compute log likelihoods (dataset, draw, row), up to terms free of the parameters."""
        pit = self._compute_pit(parameters, values)
        if self.response.is_discrete:
            return compute_interval_log_mass(
                pit.logcdf_logsf(None, True), pit.logcdf_logsf(None, False)
            )
        stds = np.nan_to_num(self.linear_model.stds, nan=values.std(), posinf=values.std())
        # A value may be far closer to zero than the SD of its distribution, as under a Gamma.
        half_width = _DENSITY_HALF_WIDTH_SD * np.minimum(
            stds, np.abs(values) + _DENSITY_HALF_WIDTH_SD**2 * stds
        )
        return compute_interval_log_mass(
            pit.logcdf_logsf(values - half_width, True),
            pit.logcdf_logsf(values + half_width, False),
        )

    @cached_property
    def _base_log_likelihoods(self) -> Array:
        return self._compute_log_likelihoods(self.mean_parameters, self.values)

    @cached_property
    def _standardized_residuals(self) -> Array:
        residuals = compute_score_moments(self._compute_pit(self.mean_parameters, self.values))[0][
            :, 0
        ]
        return np.nan_to_num(residuals) / np.sqrt(self.linear_model.information)

    @property
    def replicate_residuals(self) -> Array:
        """The standardized residuals of the replicates, shape (replicate, row)."""
        return self._standardized_residuals[3:]

    def iter_influences(self, quantities: Array) -> Iterator[Influences]:
        """Yield the rows' influences on each quantity.

        Parameters
        ----------
        quantities : ndarray, shape (draw, quantity)
            The quantities at the draws that were passed to `from_draws`.

        Yields
        ------
        Influences
        """
        centered = quantities - quantities.mean(axis=0)
        weights = np.nan_to_num(centered / centered.std(axis=0)) / len(centered)
        # The difference between the two halves of the draws is pure Monte Carlo error.
        signs = np.where(np.arange(len(weights)) < len(weights) / 2, 1, -1)[:, None]
        batch_size = max(1, _MAX_COVARIANCE_ELEMENTS // (2 * self.response.model.max_array_size))
        for first in range(0, weights.shape[1], batch_size):
            batch_weights = weights[:, first : first + batch_size]
            halves = [
                half - half.mean(axis=0)
                for half in np.split(batch_weights, [(len(batch_weights) + 1) // 2])
            ]
            error_weights = np.vstack(halves) * signs
            parameter_moments = self.parameter_posterior.compute_moments(
                np.hstack([batch_weights, error_weights])
            )
            for k in range(batch_weights.shape[1]):
                perturbed = [
                    moments.perturb_mean([k, k + batch_weights.shape[1]], _INFLUENCE_STEP_SD)
                    for moments in parameter_moments
                ]
                changes = (
                    self._compute_log_likelihoods(perturbed, self.values)
                    - self._base_log_likelihoods
                )
                yield self._split_influences(
                    np.nan_to_num(changes, posinf=0, neginf=0) / _INFLUENCE_STEP_SD
                )

    def _split_influences(self, influences: Array) -> Influences:
        influences = np.broadcast_to(influences, (len(self.values), 2, self.response.size))
        gap = self._standardized_residuals[2] - self._standardized_residuals[1]
        loadings = (influences[2] - influences[1]) / np.where(
            gap > _DENSITY_HALF_WIDTH_SD, gap, np.inf
        )
        return Influences(influences[0], influences[3:].swapaxes(0, 1), loadings)


def estimate_independent_variance(values: Array) -> Array:
    """Estimate the variance of the sum of independent `values` along their last axis."""
    return np.square(values).sum(axis=-1)


class ExcessVariance(NamedTuple):
    """The contribution of one observed variable to a quantity's sampling variance.

    Attributes
    ----------
    variance_fraction : float
        The fraction of the posterior variance that the variable's noise accounts for.
    variance_ratios : ndarray, shape (estimator,)
        That noise's actual variance divided by the model's, for each variance estimator.
    """

    variance_fraction: float
    variance_ratios: Array


@dataclass(frozen=True)
class InfluenceBootstrap:
    """Datasets that take each row from one of a jackknife's replicates, with a random sign.

    Attributes
    ----------
    flat_indices : ndarray, shape (dataset, row)
        Indices into the flattened replicates.
    signs : ndarray, shape (dataset, row)
        The random signs.
    fitted : ndarray, shape (dataset, row)
        What a refit would remove from each standardized residual.
    """

    flat_indices: Array
    signs: Array
    fitted: Array

    @classmethod
    def from_jackknife(cls, jackknife: Jackknife) -> InfluenceBootstrap:
        """Resample the replicates of `jackknife`, with a fixed seed."""
        errors, rng = jackknife.replicate_residuals, np.random.default_rng(0)
        shape = (
            int(np.clip(_BOOTSTRAP_VALUE_COUNT // errors.shape[1], *_BOOTSTRAP_DATASET_BOUNDS)),
            errors.shape[1],
        )
        indices = rng.integers(len(errors), size=shape, dtype=np.int8).astype(np.int32)
        indices = indices * shape[1] + np.arange(shape[1], dtype=np.int32)
        signs = 2 * rng.integers(2, size=shape, dtype=np.int8) - 1
        fitted = jackknife.linear_model.projection.project_replicate_errors(
            (signs * errors.take(indices)).T, rng
        )
        return cls(indices, signs, np.ascontiguousarray(fitted.T))

    def compute_excess_variance(
        self, influences: Influences, estimators: list[VarianceEstimator]
    ) -> ExcessVariance:
        """Compare the variance of the summed influences with the model's, net of Monte Carlo error.

        Parameters
        ----------
        influences : Influences
            The influences on one quantity.
        estimators : list of VarianceEstimator
            The first must be `estimate_independent_variance`.

        Returns
        -------
        ExcessVariance
        """
        total, mc_variance = (
            self._compute_variances(estimators, *component)
            for component in zip(*influences, strict=True)
        )
        variances = total - mc_variance
        ratios = variances / variances[:, 1:].mean(axis=1, keepdims=True)
        fraction = np.subtract(*estimate_independent_variance(influences.replicated).mean(axis=1))
        return ExcessVariance(
            max(fraction, 0), _shrink_variance_ratios(ratios[:, 0], ratios[:, 1:].var(axis=1))
        )

    def _compute_variances(
        self,
        estimators: list[VarianceEstimator],
        observed: Array,
        replicated: Array,
        loadings: Array,
    ) -> Array:
        """Compute the variances (estimator, dataset), with the observed data first."""
        variances = [[estimator(observed[None]) for estimator in estimators]]
        for dataset_slice, _ in iter_batch_tiles(len(self.flat_indices), 1, len(observed)):
            values = self.signs[dataset_slice] * replicated.take(self.flat_indices[dataset_slice])
            values -= loadings * self.fitted[dataset_slice]
            variances.append([estimator(values) for estimator in estimators])
        return np.hstack(variances)


def _shrink_variance_ratios(ratios: Array, variances: Array) -> Array:
    """Shrink `ratios` toward 1 by the James-Stein rule, which barely changes a significant one.

    The first ratio assumes independent rows. The others are supported by a finding, and so are
    shrunk less: a correlation within few groups is estimated too imprecisely to be significant.
    """
    excesses = np.nan_to_num(np.maximum(ratios, 0) - 1, posinf=0)
    shrinkage = variances / excesses**2
    shrinkage[1:] **= 2
    return 1 + excesses * np.nan_to_num(np.clip(1 - shrinkage, 0, 1))
