"""Predict how the estimates would shift under a model expansion, or without influential rows.

The model's coefficients are refitted with the expansion, by Newton's method. A quantity that
depends on any other parameter gets NaN.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_gof.aliases import Array, Names
from pymc_gof.backend.program import iter_batch_tiles
from pymc_gof.diagnostics.alternative_fits import (
    AlternativeFit,
    ModelExpansion,
    build_deletion_expansion,
    fit_alternatives,
)
from pymc_gof.diagnostics.group_effects import format_element_labels, is_group_effect
from pymc_gof.diagnostics.linear_model import LinearizedModel, compute_score_intervals
from pymc_gof.diagnostics.score_likelihood import ScoreIntervals
from pymc_gof.diagnostics.tangents import (
    NULL_ALTERNATIVE,
    AlternativeModel,
    RegressionTerm,
    scale_rows,
)
from pymc_gof.diagnostics.variables import CheckedVariable, Response
from pymc_gof.exceptions import Refusal
from pymc_gof.model.compiled import CompiledModel
from pymc_gof.model.graphs import find_parents
from pymc_gof.options import check_choice, require_name_list

#: The shape of each variable, by name.
type QuantityShapes = dict[str, tuple[int, ...]]

# A free variable with more values than this is a latent field, and is left out unless it is named.
_MAX_DEFAULT_QUANTITY_SIZE = 200
# Limit on the total number of quantity values, since each takes a pass over the data.
_MAX_TOTAL_QUANTITY_SIZE = 2000

# Tabulated offsets of the linear predictor, in residual SDs. They are denser near zero.
_PREDICTOR_OFFSETS = 1.5 * np.sinh(np.linspace(-3.6, 3.6, 25))
# Bound on an endpoint's change, reached by a value whose probability becomes zero.
_MAX_ENDPOINT_CHANGE = 1e4

# A quantity depends on other parameters if they change it by over this many posterior SDs.
_SHIFT_ATOL_SD = 1e-6
# A model counts as linear if a refit's error is below this times (1 + its largest coefficient
# change).
_MAX_LINEARIZATION_ERROR = 0.15
# A new column is redundant if the model's columns leave less than this fraction of its norm.
_MIN_INDEPENDENT_FRACTION = 1e-5

#: Number of influential rows that are reported.
INFLUENTIAL_ROW_COUNT = 10
# Twice as many are candidates, since their leverages may change the ranking.
_CANDIDATE_ROW_COUNT = 2 * INFLUENTIAL_ROW_COUNT
# Up to this many rows whose shift exceeds this many posterior SDs are refitted without the row,
# since the first-order estimate is poor for them.
_DELETION_THRESHOLD_SD, _MAX_DELETION_REFIT_COUNT = 0.7, 3


def check_quantity_names(model: CompiledModel, names: Names | None) -> QuantityShapes | None:
    """Validate the user's ``quantities=``, before any time is spent on refits.

    Parameters
    ----------
    model : CompiledModel
        The compiled model.
    names : str or sequence of str, optional
        Names of free variables or Deterministics.

    Returns
    -------
    QuantityShapes or None
        The shape of each named variable. None if `names` is None.

    Raises
    ------
    Refusal
        If a name is unknown, or the variables have too many values.
    """
    if names is None:
        return None
    shapes = {free.name: free.shape for free in model.free}
    start = model.constrain_points(model.structure.initial_point[None, None])
    requested = {}
    for name in require_name_list("quantities", names):
        check_choice("Each of quantities", name, [*shapes, *model.deterministic_names])
        is_free = name in shapes
        requested[name] = (
            shapes[name]
            if is_free
            else model.evaluate_deterministic(name, start, model.get_data_batch()).shape[2:]
        )
    if (
        count := sum(int(np.prod(shape)) for shape in requested.values())
    ) > _MAX_TOTAL_QUANTITY_SIZE:
        raise Refusal(
            f"The quantities have {count} values, and at most {_MAX_TOTAL_QUANTITY_SIZE} can be "
            "followed. Name a Deterministic that sums them up, or that picks some of them."
        )
    return requested


def select_default_quantities(
    model: CompiledModel, draws: Array, effects: Sequence[str]
) -> QuantityShapes:
    """Select the free variables, except group effects, latent vectors and imputed values.

    Parameters
    ----------
    model : CompiledModel
        The compiled model.
    draws : ndarray, shape (draw, parameter)
        Posterior draws.
    effects : sequence of str
        Names of the variables that are tested as group effects.

    Returns
    -------
    QuantityShapes
    """
    graphs = model.structure.graphs
    return {
        free.name: free.shape
        for index, free in enumerate(model.free)
        if np.prod(free.shape) <= (1 if free.is_discrete else _MAX_DEFAULT_QUANTITY_SIZE)
        and not (
            free.name in (*effects, *model.model_sampler_variables)
            or graphs.is_imputed(graphs.free[index])
        )
        and not is_group_effect(model, index, draws)
    }


@dataclass(frozen=True)
class Quantities:
    """The parameters and Deterministics whose estimates are of interest.

    Attributes
    ----------
    model : CompiledModel
        The compiled model.
    shapes : QuantityShapes
        The shape of each variable. Each element is one quantity.
    """

    model: CompiledModel
    shapes: QuantityShapes

    @property
    def labels(self) -> list[str]:
        """ArviZ's label of each quantity, such as ``b[age]``."""
        pairs = self.shapes.items()
        return [
            label
            for name, shape in pairs
            for label in format_element_labels(self.model, name, shape)
        ]

    @property
    def is_single_parameter(self) -> Array:
        """Mask (quantity,) of those that are a free variable, or a transform of one.

        A function of several, such as a prediction, loses its meaning when the model gains a term.
        """
        graphs = self.model.structure.graphs
        shapes = dict(zip(graphs.free, (free.shape for free in self.model.free), strict=True))
        parents = {
            rv.name: find_parents(rv, graphs.free) for rv in graphs.deterministics if rv.owner
        }
        flags = [
            name not in parents or [shapes[rv] for rv in parents[name]] == [shape]
            for name, shape in self.shapes.items()
        ]
        return np.repeat(flags, [int(np.prod(shape)) for shape in self.shapes.values()])

    def compute_values(self, draws: Array) -> Array:
        """Evaluate the quantities, in the parameterization that the user's front end reports.

        Parameters
        ----------
        draws : ndarray, shape (draw, parameter)
            Posterior draws.

        Returns
        -------
        ndarray, shape (draw, quantity)
        """
        model, batches = self.model, []
        slices = {free.name: free.draw_slice for free in model.free}
        for _, draw_slice in iter_batch_tiles(
            1, len(draws), model.n_dims if self._has_only_free_variables else model.max_array_size
        ):
            batch = draws[None, draw_slice]
            reported = model.to_reported(batch)
            arrays = [
                reported[..., slices[name]]
                if name in slices
                else model.evaluate_deterministic(name, batch, model.get_data_batch())
                for name in self.shapes
            ]
            batches.append(
                np.hstack([values.reshape(batch.shape[1], -1) for values in arrays], dtype=float)
            )
        return np.vstack(batches)

    @property
    def _has_only_free_variables(self) -> bool:
        return self.shapes.keys().isdisjoint(self.model.deterministic_names)


class IntervalPath(NamedTuple):
    """How each value's interval of normal scores changes with its linear predictor.

    Attributes
    ----------
    compute_changes : callable
        Maps predictor offsets (residual,) to changes (3, residual) of `ScoreIntervals.endpoints`.
    slopes : tuple of ndarray, shape (residual,)
        Derivatives of the location and of the log scale at zero offset.
    is_exact : bool
        Whether the path is valid beyond first order.
    """

    compute_changes: Callable[[Array], Array]
    slopes: tuple[Array, Array]
    is_exact: bool


def build_interval_path(variable: CheckedVariable, model: LinearizedModel) -> IntervalPath:
    """Tabulate the path by varying the model's intercept, so that no family or link is needed."""
    assert isinstance(variable, Response) and model.probes is not None
    specification, direction = variable.specification, model.intercept_direction
    is_linear = specification.families == {"Normal"} and not specification.link
    if is_linear or direction is None:
        slopes = model.intercept_column
        if is_linear and np.isfinite(inverses := 1 / model.stds).all():
            slopes = inverses / np.sqrt(np.square(inverses).mean()), 0 * inverses
        endpoints = np.nan_to_num(model.intervals.endpoints, posinf=0, neginf=0)
        return IntervalPath(
            lambda offsets: -offsets * (slopes[0] + slopes[1] * endpoints), slopes, is_linear
        )

    point = variable.model.unconstrain_draws(model.probes.center[None, None])[0]
    draws = variable.model.constrain_points(
        (point + _PREDICTOR_OFFSETS[:, None] * direction)[None]
    )[0]
    table = np.array([compute_score_intervals(variable, draw).endpoints for draw in draws])
    at_center = table[len(_PREDICTOR_OFFSETS) // 2]
    table = np.where(
        np.isfinite(at_center),
        np.clip(table - at_center, -_MAX_ENDPOINT_CHANGE, _MAX_ENDPOINT_CHANGE),
        0,
    )
    return IntervalPath(
        _build_hermite_interpolant(table), model.intercept_column, model.has_intercept
    )


def _build_hermite_interpolant(table: Array) -> Callable[[Array], Array]:
    """Return a cubic Hermite interpolant of `table` (offset, endpoint, row).

    It takes a separate offset for each row, and extrapolates linearly.
    """
    slopes, rows = np.gradient(table, _PREDICTOR_OFFSETS, axis=0), np.arange(table.shape[-1])

    def interpolate_changes(offsets: Array) -> Array:
        clipped = np.clip(offsets, _PREDICTOR_OFFSETS[0], _PREDICTOR_OFFSETS[-1])
        k = np.clip(
            np.searchsorted(_PREDICTOR_OFFSETS, clipped) - 1, 0, len(_PREDICTOR_OFFSETS) - 2
        )
        width = _PREDICTOR_OFFSETS[k + 1] - _PREDICTOR_OFFSETS[k]
        t = (clipped - _PREDICTOR_OFFSETS[k]) / width
        left, right = table[k, :, rows].T, table[k + 1, :, rows].T
        first, last = slopes[k, :, rows].T * width, slopes[k + 1, :, rows].T * width
        curvature = (1 - t) * (first - right + left) + t * (right - left - last)
        extrapolation = (offsets - clipped) / width * np.where(t > 0.5, last, first)
        return left + t * (right - left) + t * (1 - t) * curvature + extrapolation

    return interpolate_changes


class _BaselineModel(NamedTuple):
    """A `FittableModel` whose coefficients act through its linear predictor."""

    intervals: ScoreIntervals
    model_term: RegressionTerm
    prior_means: Array
    prior_precisions: Array

    @property
    def size(self) -> int:
        return len(self.intervals.lower)


@dataclass(frozen=True)
class ShiftEstimator:
    """Refits a linearized model with an expansion, and shifts posterior draws by the result.

    Attributes
    ----------
    variable : CheckedVariable
        The observed variable.
    linear_model : LinearizedModel
        Its linearized model.
    quantities : Quantities
        The quantities whose shifts are estimated.
    draws : ndarray, shape (draw, parameter)
        Posterior draws.
    stds : ndarray, shape (quantity,)
        The posterior SD of each quantity.
    """

    variable: CheckedVariable
    linear_model: LinearizedModel
    quantities: Quantities
    draws: Array
    stds: Array

    @cached_property
    def _interval_path(self) -> IntervalPath:
        return build_interval_path(self.variable, self.linear_model)

    @cached_property
    def _reduced_model(self) -> LinearizedModel:
        """The model without redundant blocks, which would absorb the intercept's shift."""
        blocks = [block for block in self.linear_model.blocks if not block.is_redundant]
        return replace(self.linear_model, blocks=blocks)

    @cached_property
    def _model_term(self) -> RegressionTerm:
        """The model's term, with the mean's coefficients acting along the interval path."""
        model, (unit, log_scale_slope) = self._reduced_model, self._interval_path.slopes
        location, log_scale = (model.model_term.columns[name] for name in ("location", "log_scale"))
        mean_location = location * model.is_mean_parameter
        mean = scale_rows(mean_location, np.nan_to_num(1 / unit, posinf=0, neginf=0))
        log_scale = log_scale - scale_rows(mean, log_scale_slope)
        return RegressionTerm(
            {"mean": mean, "location": location - mean_location, "log_scale": log_scale}
        )

    def _fit_expansion(self, expansion: ModelExpansion) -> AlternativeFit:
        model, model_term, alternatives = self._reduced_model, self._model_term, [NULL_ALTERNATIVE]
        if expansion.columns is not None:
            alternatives.append(
                AlternativeModel("", [RegressionTerm({"mean": expansion.columns})], 0)
            )
        if predict_from_lags := expansion.predict_from_lags:
            mean = model_term.columns["mean"]
            model_term = RegressionTerm(
                {**model_term.columns, "mean": mean - predict_from_lags(mean)}
            )
            alternatives.append(
                AlternativeModel("", [], 0, endpoint_offsets=-predict_from_lags(model.residuals))
            )
        intervals = model.intervals._replace(
            path=self._interval_path.compute_changes, weights=expansion.weights
        )
        return fit_alternatives(
            _BaselineModel(intervals, model_term, model.prior_means, model.prior_precisions),
            alternatives,
        )

    @cached_property
    def _baseline_fit(self) -> AlternativeFit:
        return self._fit_expansion(ModelExpansion())

    @cached_property
    def _directions(self) -> sparse.csr_array:
        """Unconstrained directions (coefficient, coordinate); zero for group effects."""
        n_dims = self.variable.model.n_dims
        rows = [
            sparse.csr_array((len(block.coefficient_names), n_dims))
            if block.directions is None or block.has_hierarchical_prior
            else block.directions
            for block in self._reduced_model.blocks
        ]
        return sparse.vstack([sparse.csr_array((0, n_dims)), *rows], "csr")

    @cached_property
    def _is_refitted(self) -> Array:
        """Mask of the unconstrained coordinates that some refitted coefficient represents."""
        sizes = sum((columns**2).sum(axis=0) for columns in self._model_term.columns.values())
        return abs(self._directions).T @ sizes > 0

    @cached_property
    def _unconstrained_draws(self) -> Array:
        return self.variable.model.unconstrain_draws(self.draws[None])[0]

    def _compute_shifted_means(self, offset: Array) -> Array:
        shifted = self.variable.model.constrain_points((self._unconstrained_draws + offset)[None])[
            0
        ]
        return self.quantities.compute_values(shifted).mean(axis=0) / self.stds

    @cached_property
    def _baseline_means(self) -> Array:
        return self._compute_shifted_means(np.zeros(()))

    def compute_shifts(self, expansion: ModelExpansion) -> Array:
        """Estimate the shift of each quantity under an expansion.

        Parameters
        ----------
        expansion : ModelExpansion
            The change to the model.

        Returns
        -------
        ndarray, shape (quantity,)
            The shifts in posterior SDs; NaN where the refit cannot give one.
        """
        model, fit = self._reduced_model, self._fit_expansion(expansion)
        changes = (
            fit.coefficients[: self._model_term.column_count] - self._baseline_fit.coefficients
        )
        is_exact = self._interval_path.is_exact and np.isfinite(fit.log_evidence)
        if not (is_exact and self._is_identified(expansion) and self._is_linear(changes)):
            return np.full(len(self._baseline_means), np.nan)
        is_refitted = self._is_refitted
        if expansion.predict_from_lags:  # the scale of autoregressive errors has another meaning
            changes = changes * model.is_mean_parameter
            is_refitted = abs(self._directions).T @ model.is_mean_parameter > 0
        shifts = self._compute_shifted_means(self._directions.T @ changes) - self._baseline_means
        probe = (
            ~is_refitted
            * self._unconstrained_draws.std(axis=0)
            * np.linspace(0.5, 1, len(is_refitted))
        )
        return np.where(
            np.abs(self._compute_shifted_means(probe) - self._baseline_means) > _SHIFT_ATOL_SD,
            np.nan,
            shifts,
        )

    def _is_identified(self, expansion: ModelExpansion) -> bool:
        """Return whether the new columns are linearly independent of the model's."""
        if expansion.columns is None:
            return True
        mean_columns = sparse.csr_array(self._model_term.columns["mean"]).toarray()
        remainder = (
            expansion.columns - mean_columns @ np.linalg.lstsq(mean_columns, expansion.columns)[0]
        )
        lengths = np.linalg.norm(expansion.columns, axis=0)
        return bool(np.linalg.svdvals(remainder / lengths).min() > _MIN_INDEPENDENT_FRACTION)

    def _is_linear(self, changes: Array) -> bool:
        """Return whether the mean's coefficient `changes` alter the scores as the refit assumed."""
        assert isinstance(self.variable, Response) and self.linear_model.probes is not None
        model, before = self.variable.model, self.linear_model.intervals.endpoints[:2]
        changes = (
            changes
            * self._reduced_model.is_mean_parameter
            * (abs(self._directions).sum(axis=1) > 0)
        )
        point = (
            model.unconstrain_draws(self.linear_model.probes.center[None, None])
            + self._directions.T @ changes
        )
        actual = (
            compute_score_intervals(self.variable, model.constrain_points(point)[0, 0]).endpoints[
                :2
            ]
            - before
        )
        predicted = self._interval_path.compute_changes(self._model_term.columns["mean"] @ changes)[
            :2
        ]
        # Errors in residual SDs, summed in quadrature, are in posterior SDs.
        error = np.sqrt(
            np.nansum(self.linear_model.information * np.square(actual - predicted)) / 2
        )
        return bool(error < _MAX_LINEARIZATION_ERROR * (1 + np.abs(changes).max(initial=0)))


class InfluentialObservations(NamedTuple):
    """The rows whose deletion would shift the estimates the most.

    Attributes
    ----------
    variable : CheckedVariable
        The observed variable.
    rows : ndarray, shape (candidate,)
        Indices of the residuals.
    quantity_indices : ndarray, shape (candidate,)
        The quantity that each row influences most.
    shifts : ndarray, shape (candidate,)
        That quantity's shift without the row, in posterior SDs.
    """

    variable: CheckedVariable
    rows: Array
    quantity_indices: Array
    shifts: Array


class CaseDeletions(NamedTuple):
    """The running maximum, over quantities, of each row's influence.

    Attributes
    ----------
    influences : ndarray, shape (row,)
        The influence of largest magnitude so far.
    quantity_indices : ndarray, shape (row,)
        The quantity that it is on.
    """

    influences: Array
    quantity_indices: Array

    @classmethod
    def from_row_count(cls, size: int) -> CaseDeletions:
        return cls(np.zeros(size), np.zeros(size, int))

    def merge_influences(self, quantity: int, influences: Array) -> CaseDeletions:
        """Return the maximum updated with `influences` (row,) on the quantity at this index."""
        is_larger = np.abs(influences) > np.abs(self.influences)
        return CaseDeletions(
            np.where(is_larger, influences, self.influences),
            np.where(is_larger, quantity, self.quantity_indices),
        )

    def find_influential_observations(self, estimator: ShiftEstimator) -> InfluentialObservations:
        """Find the most influential rows.

        A row's influence is divided by 1 minus its leverage, as in Cook's distance.

        Parameters
        ----------
        estimator : ShiftEstimator
            Refits the model without each of the few most influential rows.

        Returns
        -------
        InfluentialObservations
        """
        model = estimator.linear_model
        approximate_shifts = np.abs(self.influences) / np.maximum(
            1 - model.leverages, 1 / model.size
        )
        rows = np.argsort(-approximate_shifts, kind="stable")[:_CANDIDATE_ROW_COUNT]
        leverages = model.projection.compute_leverages(rows)
        shifts = -self.influences[rows] / np.maximum(1 - leverages, 1 / model.size)
        quantities = self.quantity_indices[rows]
        for k in np.argsort(-np.abs(shifts), kind="stable")[:_MAX_DELETION_REFIT_COUNT]:
            if abs(shifts[k]) > _DELETION_THRESHOLD_SD:
                exact = estimator.compute_shifts(build_deletion_expansion(model, [rows[k]]))
                if np.isfinite(exact[quantities[k]]):
                    quantities[k] = np.nanargmax(np.abs(exact))
                    shifts[k] = exact[quantities[k]]
        return InfluentialObservations(estimator.variable, rows, quantities, shifts)
