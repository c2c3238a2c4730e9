"""Differentiate each residual's location and log scale with respect to a model's parameters.

The derivatives are on the normal scale of the residuals. The same form, `RegressionTerm`, describes
the terms that an alternative model adds.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse, special

from pymc_gof.aliases import Array
from pymc_gof.backend.program import iter_batch_tiles
from pymc_gof.diagnostics.group_effects import (
    ConditionalPrior,
    compute_posterior_stds,
    format_free_variable_labels,
    has_hierarchical_prior,
)
from pymc_gof.diagnostics.model_covariates import GroupMembership, infer_group_membership
from pymc_gof.diagnostics.variables import Response
from pymc_gof.distributions.base import Distribution, flatten_observation_axes
from pymc_gof.distributions.compositions import CensoredDistribution
from pymc_gof.model.compiled import CompiledModel
from pymc_gof.model.graphs import find_parents
from pymc_gof.statistics.builtin import convert_to_normal_scores

#: What a term may change in each residual's distribution; see `compute_score_log_likelihoods`.
type PredictorName = Literal[
    "mean", "location", "log_scale", "skew", "tails", "student", "inflation", "deflation"
]
type Matrix = Array | sparse.sparray

# Finite-difference step, in posterior SDs.
_TANGENT_STEP_SD = 1e-4
# Each distribution is probed near this normal score and near its negative.
_PROBE_NORMAL_SCORE = 0.8
# Two probes that are closer than this on the normal scale cannot show a change of scale.
_MIN_PROBE_SEPARATION = 1e-2
# A variable without groups is held fixed if its columns would have more elements than this.
_MAX_TANGENT_ELEMENTS = 2**23
# It is also held fixed if it has more values than this, which would slow every alternative fit.
_MAX_TANGENT_COLUMN_COUNT = 150
# A vector of at least this many values may hold non-centered offsets, which a scale multiplies.
_MIN_OFFSET_VECTOR_SIZE = 5
# Links under which an intercept may shift a likelihood parameter equally in all rows.
_CANDIDATE_LINK_FUNCTIONS = (
    np.float64,
    np.log,
    special.logit,
    special.ndtri,
    lambda p: np.log(-np.log1p(-p)),
)
# Equal shifts agree to this relative tolerance in over this fraction of rows. The rest may
# saturate.
_UNIFORM_SHIFT_RTOL, _MIN_UNIFORM_ROW_FRACTION = 1e-3, 0.9
# The log density at the posterior mean is compared with that at this many draws.
_CENTER_CANDIDATE_COUNT = 16


@dataclass(frozen=True)
class RegressionTerm:
    """A set of coefficients, and the design columns through which they act.

    Attributes
    ----------
    columns : mapping of PredictorName to Matrix
        For each predictor that the term changes, a matrix of shape (residual, coefficient).
    is_random : bool
        Whether the coefficients share a normal prior, as group effects do.
    prior_std : float, optional
        That prior's standard deviation, once it has been fitted.
    """

    columns: Mapping[PredictorName, Matrix]
    is_random: bool = False
    prior_std: float | None = None

    @classmethod
    def from_constant(cls, predictor: PredictorName, size: int) -> RegressionTerm:
        """Return a term that adds one constant to `predictor` for all `size` residuals."""
        return cls({predictor: np.ones((size, 1))})

    @property
    def column_count(self) -> int:
        return next(iter(self.columns.values())).shape[1]


@dataclass(frozen=True)
class AlternativeModel:
    """Terms that may remove a misfit when they are added to the model.

    Attributes
    ----------
    name : str
        Tells a diagnostic which of its alternatives fitted best.
    terms : sequence of RegressionTerm
        The added terms.
    n_parameters : float
        Number of added parameters. Each incurs the BIC penalty.
    selection_penalty : float
        Log of the number of alternatives that this one was selected from, using the data.
    endpoint_offsets : ndarray, optional
        Added to the endpoints (2, residual) of the score intervals, as by a transform of the data.
    selected_indices : sequence of int
        The rows, groups or lags that it selects.
    """

    name: str
    terms: Sequence[RegressionTerm]
    n_parameters: float
    selection_penalty: float = 0.0
    endpoint_offsets: Array | None = None
    selected_indices: Sequence[int] = ()


NULL_ALTERNATIVE = AlternativeModel("", (), 0)


def compute_selection_penalty(total: int, count: int) -> float:
    """Return the log of the number of ways to select `count` of `total` rows or groups."""
    return math.log(math.comb(total, count))


def build_indicator_matrix(
    codes: Array, count: int, values: Array | float = 1.0
) -> sparse.csr_array:
    """Build a sparse design matrix with one column per code.

    Parameters
    ----------
    codes : ndarray, shape (row,)
        The column of each row, or -1 for none.
    count : int
        Number of columns.
    values : float or ndarray, shape (row,)
        The nonzero element of each row.

    Returns
    -------
    csr_array, shape (row, count)
    """
    rows = np.flatnonzero(codes >= 0)
    elements = np.broadcast_to(values, codes.shape)[rows].astype(float)
    return sparse.csr_array((elements, (rows, codes[rows])), (len(codes), count))


def scale_rows(matrix: Matrix, factors: Array) -> Matrix:
    """Multiply each row of a dense or sparse `matrix` by its element of `factors`, shape (row,)."""
    return (
        sparse.csr_array(matrix * factors[:, None])
        if sparse.issparse(matrix)
        else matrix * factors[:, None]
    )


@dataclass(frozen=True)
class TangentBlock:
    """The derivatives with respect to one free variable, and a normal prior for each coefficient.

    Attributes
    ----------
    location, log_scale : Matrix, shape (residual, coefficient)
        Derivatives of each residual's location and log scale.
    prior_means, prior_precisions : ndarray, shape (coefficient,)
        The normal priors. A precision of zero is a flat prior.
    coefficient_names : sequence of str
        ArviZ's labels; empty for a coefficient that is not an element of the variable.
    has_hierarchical_prior : bool
        Whether other parameters set the prior.
    directions : csr_array, shape (coefficient, coordinate), optional
        How each coefficient changes an unconstrained point.
    is_redundant : bool
        Whether the block corresponds to no parameter of the model.
    """

    location: Matrix
    log_scale: Matrix
    prior_means: Array
    prior_precisions: Array
    coefficient_names: Sequence[str]
    has_hierarchical_prior: bool = False
    directions: sparse.csr_array | None = None
    is_redundant: bool = False


class Tangents(NamedTuple):
    """The derivatives of one response with respect to the free variables.

    Attributes
    ----------
    blocks : sequence of TangentBlock
        The blocks of the variables that an alternative fit may change.
    groupings : sequence of ndarray, shape (residual,)
        Each residual's group, once per set of effects on the mean.
    """

    blocks: Sequence[TangentBlock]
    groupings: Sequence[Array] = ()


def find_posterior_center(model: CompiledModel, draws: Array) -> Array:
    """Return the posterior mean, or a high-density draw if it lies between modes or integers.

    Parameters
    ----------
    model : CompiledModel
        The compiled model.
    draws : ndarray, shape (draw, parameter)
        Posterior draws.

    Returns
    -------
    ndarray, shape (parameter,)
    """
    if not model.free:
        return draws[0]
    if not model.has_density:
        return draws[
            np.square((draws - draws.mean(axis=0)) / draws.std(axis=0)).sum(axis=1).argmin()
        ]
    points = model.unconstrain_draws(draws[None])[0]
    candidates = np.vstack([points.mean(axis=0), points[:_CENTER_CANDIDATE_COUNT]])
    mean_logp, *draw_logps = model.evaluate_log_density(candidates[None], model.get_data_batch())[0]
    if model.is_continuous and mean_logp >= np.median(draw_logps):
        return model.constrain_points(candidates[None, :1])[0, 0]
    return draws[np.argmax(draw_logps)]


@dataclass(frozen=True)
class QuantileProbes:
    """Two values per residual, one on each side of the median of its distribution.

    A parameter that changes both normal scores equally changes the location, and otherwise the
    scale.

    Attributes
    ----------
    response : Response
        The observed variable.
    distribution : Distribution
        Its distribution, without any censoring.
    center : ndarray, shape (parameter,)
        The draw at which the distribution is evaluated.
    values : ndarray, shape (2, residual)
        The lower and the upper probe.
    """

    response: Response
    distribution: Distribution
    center: Array
    values: Array

    @classmethod
    def from_response(cls, response: Response, center: Array) -> QuantileProbes:
        """Find the probes by bisection among the observed values, which are never implausible."""
        distribution, y = response.observed.distribution, response.observed.tested_values
        assert distribution is not None
        distribution = (
            distribution.base if isinstance(distribution, CensoredDistribution) else distribution
        )
        levels, targets = np.unique(y), np.array([[-_PROBE_NORMAL_SCORE], [_PROBE_NORMAL_SCORE]])
        low, high = np.zeros((2, y.size), int), np.full((2, y.size), len(levels) - 1)
        for _ in range(len(levels).bit_length()):
            middle = (low + high) // 2
            is_under = (
                cls(response, distribution, center, levels[middle])._compute_scores(center[None])[
                    :, 0
                ]
                < targets
            )
            low = np.where(is_under, np.minimum(middle + 1, high), low)
            high = np.where(is_under, high, middle)
        first = np.maximum(low[0] - 1, 0)
        probes = cls(
            response,
            distribution,
            center,
            levels[[first, np.clip(low[1], first + 1, len(levels) - 1)]],
        )
        # If all values lie in one tail of a distribution, only the two extremes are far enough
        # apart.
        is_close = np.diff(probes._scores_at_center[:, 0], axis=0) < _PROBE_NORMAL_SCORE / 4
        return replace(probes, values=np.where(is_close, levels[[0, -1], None], probes.values))

    def _compute_scores(self, draws: Array, strict: bool = False) -> Array:
        """Compute the normal scores, shape (probe, draw, residual)."""
        model, shape = self.response.model, self.response.observed.tested_values.shape
        probe_scores = np.empty((2, len(draws), self.response.size))
        for _, draw_slice in iter_batch_tiles(
            1, len(draws), max(self.response.size, model.max_array_size)
        ):
            parameters = model.compute_likelihood_parameters(
                self.response.index, draws[None, draw_slice], model.get_data_batch()
            )
            for scores, values in zip(probe_scores, self.values, strict=True):
                log_tails = self.distribution.logcdf_logsf(
                    values.reshape(1, 1, *shape), parameters, strict
                )
                scores[draw_slice] = flatten_observation_axes(convert_to_normal_scores(log_tails))[
                    0
                ]
        return probe_scores

    def _compute_finite_scores(self, draws: Array) -> Array:
        """Compute the normal scores, using P(Y < value) at the maximum of a discrete support."""
        scores = self._compute_scores(draws)
        if self.distribution.has_atoms and np.isposinf(scores).any():
            scores = np.where(np.isposinf(scores), self._compute_scores(draws, strict=True), scores)
        return np.where(np.isfinite(scores), scores, scores[::-1])

    @cached_property
    def _scores_at_center(self) -> Array:
        return self._compute_finite_scores(self.center[None])

    @property
    def stds(self) -> Array:
        """The change in each value per unit of its normal score, shape (residual,)."""
        return np.diff(self.values, axis=0)[0] / np.diff(self._scores_at_center[:, 0], axis=0)[0]

    def is_uniform_shift(self, direction: Array) -> bool:
        """Return whether `direction` shifts some parameter equally in all rows, under some link."""
        model = self.response.model
        point = model.unconstrain_draws(self.center[None, None])
        draws = model.constrain_points(point + _TANGENT_STEP_SD * np.array([[0], [1]]) * direction)
        for values in model.compute_likelihood_parameters(
            self.response.index, draws, model.get_data_batch()
        ):
            for link in _CANDIDATE_LINK_FUNCTIONS:
                changes = (link(values[0, -1]) - link(values[0, 0])).ravel()
                changes = changes[np.isfinite(changes)]
                median_change = np.median(changes) if 2 * changes.size > values[0, 0].size else 0
                if (
                    median_change
                    and np.mean(np.abs(changes / median_change - 1) < _UNIFORM_SHIFT_RTOL)
                    > _MIN_UNIFORM_ROW_FRACTION
                ):
                    return True
        return False

    def compute_derivatives(
        self, perturbed: Array, start: Array | None = None
    ) -> tuple[Array, Array]:
        """Compute finite-difference derivatives of the location and the log scale.

        Parameters
        ----------
        perturbed : ndarray, shape (draw, parameter)
            Draws that are one step away from `start`.
        start : ndarray, shape (parameter,), optional
            By default, `center`.

        Returns
        -------
        location, log_scale : ndarray, shape (residual, draw)
        """
        base = self._scores_at_center if start is None else self._compute_finite_scores(start[None])
        changes = (base - self._compute_finite_scores(perturbed)) / _TANGENT_STEP_SD
        gap = base[1] - base[0]
        log_scale = np.where(gap > _MIN_PROBE_SEPARATION, (changes[1] - changes[0]) / gap, 0)
        location = changes[0] - base[0] * log_scale
        is_known = np.isfinite(location)
        return np.where(is_known, location, 0).T, np.where(is_known, log_scale, 0).T


def compute_tangents(probes: QuantileProbes, draws: Array) -> Tangents:
    """Differentiate a response's distribution with respect to each free variable.

    Parameters
    ----------
    probes : QuantileProbes
        The probes of the response.
    draws : ndarray, shape (draw, parameter)
        Posterior draws, whose SDs scale the coefficients.

    Returns
    -------
    Tangents
        Discrete variables, and large ones without groups, are omitted.
    """
    model, variable = probes.response.model, probes.response.index
    blocks: list[TangentBlock] = []
    groupings: list[Array] = []
    for index, free in enumerate(model.free):
        if membership := infer_group_membership(model, variable, index, probes.center):
            group_tangents = _compute_group_tangents(probes, membership, draws)
            blocks += group_tangents.blocks
            groupings += group_tangents.groupings
        elif np.prod(free.shape) <= min(
            _MAX_TANGENT_COLUMN_COUNT, _MAX_TANGENT_ELEMENTS / probes.response.size
        ):
            blocks += [] if free.is_discrete else _iter_coefficient_blocks(probes, index, draws)
    return Tangents(blocks, groupings)


def _compute_group_tangents(
    probes: QuantileProbes, membership: GroupMembership, draws: Array
) -> Tangents:
    """Perturb all groups at once, since each residual depends on only one group."""
    model, index = probes.response.model, membership.free_index
    free = model.free[index]
    steps = np.full(
        np.prod(free.shape),
        _TANGENT_STEP_SD * compute_posterior_stds(draws[:, free.draw_slice]).min(),
    )
    elements = np.moveaxis(np.arange(len(steps)).reshape(free.shape), membership.axis, -1)
    effect_sets = elements.reshape(-1, elements.shape[-1])
    perturbed = np.tile(probes.center, (len(effect_sets), 1))
    perturbed[np.arange(len(effect_sets))[:, None], free.draw_slice.start + effect_sets] += steps[
        effect_sets
    ]
    location, log_scale = probes.compute_derivatives(perturbed)
    n_mean_effects = np.sum(np.square(location).sum(axis=0) > np.square(log_scale).sum(axis=0))

    def build_columns(derivatives: Array) -> Matrix:
        codes = np.where(membership.groups < 0, -1, effect_sets[:, membership.groups])
        first, *others = map(
            build_indicator_matrix,
            codes,
            [len(steps)] * len(effect_sets),
            derivatives.T,
            strict=True,
        )
        return sum(others, first)

    blocks, is_hierarchical = [], has_hierarchical_prior(model, index, draws)
    directions = _compute_element_directions(model, index, probes.center, steps)
    if prior := _approximate_normal_prior(model, index, probes.center, steps):
        names = format_free_variable_labels(model, index)
        effect_columns = (build_columns(location), build_columns(log_scale))
        blocks.append(TangentBlock(*effect_columns, *prior, names, is_hierarchical, directions))
    # The effects' common mean may be a hyperparameter, on which no residual depends directly.
    if is_hierarchical:
        zeros = np.zeros(len(effect_sets))
        mean_directions = _compute_group_mean_directions(model, index, probes.center, perturbed)
        names = [""] * len(effect_sets)
        blocks.append(
            TangentBlock(
                location,
                log_scale,
                zeros,
                zeros,
                names,
                False,
                mean_directions,
                mean_directions is None,
            )
        )
    return Tangents(blocks, [membership.groups] * n_mean_effects)


def _build_coordinate_directions(
    model: CompiledModel, coordinates: Array, lengths: Array
) -> sparse.csr_array:
    """Return directions (len(coordinates), n_dims), each along one of `coordinates`."""
    count = len(coordinates)
    return sparse.csr_array((lengths, (np.arange(count), coordinates)), (count, model.n_dims))


def _compute_element_directions(
    model: CompiledModel, index: int, center: Array, steps: Array
) -> sparse.csr_array | None:
    """Return each element's unconstrained direction; None if a transform couples the elements."""
    free, perturbed = model.free[index], center.copy()
    if free.shape != free.unconstrained_shape:
        return None
    perturbed[free.draw_slice] += steps
    before, after = model.unconstrain_draws(np.array([[center, perturbed]]))[0, :, free.point_slice]
    return _build_coordinate_directions(
        model, np.arange(model.n_dims)[free.point_slice], (after - before) / _TANGENT_STEP_SD
    )


def _compute_group_mean_directions(
    model: CompiledModel, index: int, center: Array, perturbed: Array
) -> sparse.csr_array | None:
    """Return directions in which hyperparameters follow `perturbed` effects, at constant scores.

    Return None if there are none, as when the effects' mean is fixed at zero.
    """
    graphs, prior = model.structure.graphs, ConditionalPrior.from_variable_if_smooth(model, index)
    parent_indices = [graphs.free.index(rv) for rv in find_parents(graphs.free[index], graphs.free)]
    parent_slices = [
        model.free[k].draw_slice for k in parent_indices if not _is_constrained(model, k)
    ]
    coordinates = np.concatenate(
        [np.zeros(0, int), *(np.arange(len(center))[s] for s in parent_slices)]
    )
    if prior is None or not 0 < len(coordinates) <= _MAX_TANGENT_COLUMN_COUNT:
        return None
    steps = np.abs(perturbed - center).max() * (coordinates[:, None] == np.arange(len(center)))
    changes = prior.compute_scores(np.vstack([center + steps, perturbed])) - prior.compute_scores(
        center[None]
    )
    parent_changes, effect_changes = np.split(np.nan_to_num(changes), [len(steps)])
    weights = np.linalg.lstsq(parent_changes.T, -effect_changes.T, rcond=1e-6)[0].T
    if (
        not np.abs(weights @ parent_changes + effect_changes).max()
        < 0.01 * np.abs(effect_changes).max()
    ):
        return None
    points = model.unconstrain_draws(np.vstack([center, perturbed + weights @ steps])[None])[0]
    return sparse.csr_array((points[1:] - points[0]) / _TANGENT_STEP_SD)


def _iter_coefficient_blocks(
    probes: QuantileProbes, index: int, draws: Array
) -> Iterator[TangentBlock]:
    """Yield the block of a variable without groups, unless it must be held fixed."""
    model, center = probes.response.model, probes.center
    free, points = model.free[index], model.unconstrain_draws(np.vstack([center, draws])[None])[0]
    coordinates = np.arange(model.n_dims)[free.point_slice]
    steps = _TANGENT_STEP_SD * compute_posterior_stds(points[1:, coordinates])
    perturbed = np.tile(points[0], (len(steps), 1))
    perturbed[np.arange(len(steps)), coordinates] += steps
    changes = np.zeros((len(steps), len(center)))
    changes[:, free.draw_slice] = (model.constrain_points(perturbed[None])[0] - center)[
        :, free.draw_slice
    ]

    prior: tuple[Array, Array] | None = np.zeros(len(steps)), np.zeros(len(steps))
    names = [""] * len(steps)
    if not _is_constrained(model, index):
        prior = _approximate_normal_prior(model, index, center, steps)
        names = format_free_variable_labels(model, index)
    else:
        # A scale that only multiplies offsets would cancel their prior, so it is held fixed.
        without_offsets = center.copy()
        for k, other in enumerate(model.free):
            if np.prod(other.shape) >= _MIN_OFFSET_VECTOR_SIZE and not _is_constrained(model, k):
                without_offsets[other.draw_slice] = 0
        if (without_offsets != center).any() and np.abs(
            probes.compute_derivatives(without_offsets + changes, without_offsets)
        ).max() < 1e-7:
            return
    if prior is None:
        return
    location, log_scale = probes.compute_derivatives(center + changes)
    # A scale gets a flat prior, but a bounded mean parameter may be determined mostly by its prior.
    is_elementwise = free.shape == free.unconstrained_shape
    if (
        _is_constrained(model, index)
        and is_elementwise
        and _compute_sum_of_squares(location) > _compute_sum_of_squares(log_scale)
    ):
        prior = (
            _approximate_normal_prior(model, index, center, changes[:, free.draw_slice].diagonal())
            or prior
        )
    directions = _build_coordinate_directions(model, coordinates, steps / _TANGENT_STEP_SD)
    yield TangentBlock(location, log_scale, *prior, names, directions=directions)


def _compute_sum_of_squares(columns: Array) -> float:
    return float(np.square(columns).sum())


def _is_constrained(model: CompiledModel, index: int) -> bool:
    graphs = model.structure.graphs
    return graphs.transforms[graphs.free[index]] is not None


def _approximate_normal_prior(
    model: CompiledModel, index: int, center: Array, steps: Array
) -> tuple[Array, Array] | None:
    """Return a prior's means and precisions near `center`; None if it couples the elements."""
    prior = ConditionalPrior.from_variable_if_smooth(model, index)
    draw_slice = model.free[index].draw_slice
    if prior is None:
        is_flat = model.free[index].has_flat_prior or len(steps) < _MIN_OFFSET_VECTOR_SIZE
        return (np.zeros(len(steps)), np.zeros(len(steps))) if is_flat else None
    perturbed = np.tile(center, (3, 1))
    is_odd = np.arange(len(steps)) % 2 == 1
    perturbed[1:, draw_slice] += steps * [is_odd, ~is_odd]
    scores, *after = prior.compute_scores(perturbed)
    by_odd, by_even = (after - scores) / _TANGENT_STEP_SD
    slopes, cross_slopes = np.where(is_odd, by_odd, by_even), np.where(is_odd, by_even, by_odd)
    if np.abs(cross_slopes).max() > 1e-3 * np.abs(slopes).max():
        return None if len(steps) >= _MIN_OFFSET_VECTOR_SIZE else (0 * steps, 0 * steps)
    is_known = np.isfinite(scores / slopes)
    return np.where(is_known, -scores / slopes, 0), np.where(is_known, slopes**2, 0)
