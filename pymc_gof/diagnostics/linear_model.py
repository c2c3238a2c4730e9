"""Linearize a fitted model on the normal scale, where its parameters act to first order."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pymc_gof.aliases import Array
from pymc_gof.diagnostics.score_likelihood import ScoreIntervals
from pymc_gof.diagnostics.tangents import (
    Matrix,
    QuantileProbes,
    RegressionTerm,
    TangentBlock,
    compute_tangents,
    scale_rows,
)
from pymc_gof.diagnostics.variables import CheckedVariable, Response
from pymc_gof.statistics.builtin import convert_to_normal_scores
from pymc_gof.statistics.pit import LOG_ZERO
from pymc_gof.statistics.scores import ResidualScores, compute_score_moments

# Every coefficient gets this fraction of its information as a ridge, since columns may be
# collinear.
_PROJECTION_RIDGE_FRACTION = 1e-8
# A trace is estimated from this many random vectors (Hutchinson 1989).
_HUTCHINSON_PROBE_COUNT = 32

# The score of a value with zero probability, and the bound on all finite scores.
_ZERO_PROBABILITY_SCORE, _MAX_ENDPOINT_SCORE = 40.0, 1e4
# Floor on a row's information, which divides its residual and is zero for a certain value.
_MIN_ROW_INFORMATION = 1e-9
# A column is spanned by the model's columns if they leave less than this fraction of its RMS.
_COLLINEARITY_RTOL = 0.1
# A column has a consistent sign if the absolute mean of its signs exceeds this.
_MEAN_SIGN_THRESHOLD = 0.8


class RidgeProjection:
    """A ridge regression, whose hat matrix H maps residuals of unit variance to fitted values.

    Attributes
    ----------
    columns : Matrix, shape (residual, coefficient)
        The design matrix.
    precisions : ndarray, shape (coefficient,)
        The prior precisions.
    """

    def __init__(self, columns: Matrix, precisions: Array) -> None:
        self.columns, self.precisions = columns, precisions
        gram = sparse.csc_array(columns.T @ columns)
        ridge = precisions + _PROJECTION_RIDGE_FRACTION * (1 + gram.diagonal())
        self._lu_factors = splu(gram + sparse.diags_array(ridge).tocsc()) if len(ridge) else None

    def _solve_for_fitted(self, scores: Array) -> Array:
        return self.columns @ (
            scores if self._lu_factors is None else self._lu_factors.solve(scores)
        )

    def project_values(self, values: Array) -> Array:
        """Return H times `values`, which have shape (residual, dataset)."""
        return self._solve_for_fitted(self.columns.T @ values)

    def project_replicate_errors(self, errors: Array, rng: np.random.Generator) -> Array:
        """Compute what a refit removes from replicates whose coefficients are drawn from the prior.

        Parameters
        ----------
        errors : ndarray, shape (residual, dataset)
            The standardized errors of the replicates.
        rng : Generator
            Draws the coefficients.

        Returns
        -------
        ndarray, shape (residual, dataset)
        """
        prior_draws = rng.normal(size=(len(self.precisions), errors.shape[1]))
        return self._solve_for_fitted(
            self.columns.T @ errors - np.sqrt(self.precisions)[:, None] * prior_draws
        )

    def estimate_trace(self, basis: Matrix) -> float:
        """Estimate the degrees of freedom that the fit takes from an orthonormal `basis`."""
        signs = np.random.default_rng(0).choice(
            [-1.0, 1.0], (_HUTCHINSON_PROBE_COUNT, basis.shape[1], 1)
        )
        return float(
            np.mean([np.vdot(v, self.project_values(v)) for v in map(basis.__matmul__, signs)])
        )

    def compute_leverages(self, rows: Array) -> Array:
        """Return the diagonal elements of H at the indices `rows`."""
        design_rows = sparse.csr_array(self.columns[rows]).toarray()
        return (
            design_rows
            * (
                design_rows.T if self._lu_factors is None else self._lu_factors.solve(design_rows.T)
            ).T
        ).sum(axis=1)

    @cached_property
    def effective_parameter_count(self) -> float:
        """The trace of H: the sum of the fractions of the coefficients that the data determine."""
        if self._lu_factors is None:
            return 0.0
        n_coefficients, gram = len(self.precisions), self.columns.T @ self.columns
        if n_coefficients <= _HUTCHINSON_PROBE_COUNT:
            return float(np.trace(self._lu_factors.solve(gram @ np.eye(n_coefficients))))
        signs = np.random.default_rng(0).choice(
            [-1.0, 1.0], (n_coefficients, _HUTCHINSON_PROBE_COUNT)
        )
        return float(np.vdot(signs, self._lu_factors.solve(gram @ signs)) / _HUTCHINSON_PROBE_COUNT)


class _ParameterColumn(NamedTuple):
    """A parameter's effect on each residual, and its direction in unconstrained space."""

    location: Array
    log_scale: Array
    direction: Array | None

    @property
    def is_mean_parameter(self) -> bool:
        return _compute_column_rms(self.location) > _compute_column_rms(self.log_scale)


@dataclass(frozen=True)
class LinearizedModel:
    """One variable's values under a central draw, and their derivatives in the parameters.

    Attributes
    ----------
    intervals : ScoreIntervals
        The normal scores of the values under the central draw.
    residuals, y, fitted, predictor : ndarray, shape (residual,)
        As in `ResidualScores`.
    information : ndarray, shape (residual,)
        Each value's information on the location of its normal score: 1, or less for an atom.
    stds : ndarray, shape (residual,)
        The change in each value per unit of its normal score.
    blocks : sequence of TangentBlock
        The model's parameters, each in units of its posterior SD.
    groupings : sequence of ndarray
        As in `Tangents`.
    probes : QuantileProbes, optional
        The probes that gave `blocks`, for an observed variable.
    """

    intervals: ScoreIntervals
    residuals: Array
    information: Array
    y: Array
    fitted: Array
    predictor: Array
    stds: Array
    blocks: Sequence[TangentBlock]
    groupings: Sequence[Array] = ()
    probes: QuantileProbes | None = None

    @classmethod
    def from_scores(
        cls, variable: CheckedVariable, scores: ResidualScores, center: Array, draws: Array
    ) -> LinearizedModel:
        """Linearize the model for one variable.

        Group effects are treated as a sample with a free mean and scale. Ranks among simulated
        values have no derivatives, so only their mean is free.

        Parameters
        ----------
        variable : CheckedVariable
            The variable.
        scores : ResidualScores
            Its scores, with the data in the first row.
        center : ndarray, shape (parameter,)
            The draw to linearize at.
        draws : ndarray, shape (draw, parameter)
            Posterior draws.

        Returns
        -------
        LinearizedModel
        """
        residuals, ones = scores.residuals[0], np.ones(variable.size)
        if not isinstance(variable, Response):
            location, log_scale = np.outer(ones, [1, 0]), np.outer(ones, [0, 1])
            block = TangentBlock(location, log_scale, np.zeros(2), np.zeros(2), ["", ""])
            intervals = ScoreIntervals(residuals, residuals, ones < 0, -np.inf * ones)
            return cls(intervals, residuals, ones, residuals, ones, ones, ones, [block])
        pit = variable.compute_pit(center[None, None], variable.model.get_data_batch())
        first, second = (moment[0, 0] for moment in compute_score_moments(pit)[:2])
        intervals = compute_score_intervals(variable, center)
        information = np.clip(1 - second + first**2, _MIN_ROW_INFORMATION, 1)
        row_fields = (
            intervals,
            residuals,
            information,
            scores.y[0],
            scores.fitted[0],
            scores.predictor[0],
        )
        if variable.observed.is_ranked:
            intercept_block = TangentBlock(
                ones[:, None], 0 * ones[:, None], np.zeros(1), np.zeros(1), [""]
            )
            return cls(*row_fields, ones, [intercept_block])
        probes = QuantileProbes.from_response(variable, center)
        return cls(*row_fields, probes.stds, *compute_tangents(probes, draws), probes)

    @property
    def size(self) -> int:
        return len(self.y)

    @cached_property
    def model_term(self) -> RegressionTerm:
        """The columns of all the model's parameters."""

        def stack_columns(matrices: list[Matrix]) -> Matrix:
            matrices = [np.empty((self.size, 0)), *matrices]
            if any(map(sparse.issparse, matrices)):
                return sparse.hstack(list(map(sparse.csr_array, matrices)), "csr")
            return np.hstack(matrices)

        location = stack_columns([block.location for block in self.blocks])
        return RegressionTerm(
            {"location": location, "log_scale": stack_columns([b.log_scale for b in self.blocks])}
        )

    @property
    def prior_means(self) -> Array:
        return np.concatenate([[], *(block.prior_means for block in self.blocks)])

    @property
    def prior_precisions(self) -> Array:
        return np.concatenate([[], *(block.prior_precisions for block in self.blocks)])

    @property
    def coefficient_names(self) -> list[str]:
        return [name for block in self.blocks for name in block.coefficient_names]

    @cached_property
    def is_mean_parameter(self) -> Array:
        """Mask (coefficient,) of the columns that change the location more than the scale."""
        location, log_scale = (
            (self.model_term.columns[name] ** 2).sum(axis=0) for name in ("location", "log_scale")
        )
        return location > log_scale

    @cached_property
    def projection(self) -> RidgeProjection:
        """The fit of the mean, for residuals divided by the square root of their information."""
        mean_indices = np.flatnonzero(self.is_mean_parameter)
        columns = scale_rows(
            self.model_term.columns["location"][:, mean_indices], np.sqrt(self.information)
        )
        return RidgeProjection(columns, self.prior_precisions[mean_indices])

    def add_slope(self, x: Array) -> LinearizedModel:
        """Return the model with a slope on `x`, shape (residual,), fitted to its residuals."""
        if self.has_slope_on(x):
            return self
        location, log_scale = (x * column for column in self.intercept_column)
        slope = location @ self.residuals / (self.information @ location**2)
        block = TangentBlock(location[:, None], log_scale[:, None], np.zeros(1), np.zeros(1), [""])
        residuals = self.residuals - slope * self.information * location
        return replace(self, residuals=residuals, blocks=[*self.blocks, block])

    def drop_fixed_priors(self) -> LinearizedModel:
        """Return the model with flat priors on everything but its group effects."""
        blocks = [
            replace(block, prior_precisions=0 * block.prior_precisions)
            if not block.has_hierarchical_prior
            else block
            for block in self.blocks
        ]
        return replace(self, blocks=blocks)

    @cached_property
    def _parameter_columns(self) -> list[_ParameterColumn]:
        """A column for each parameter except group effects, and one for the sum of each block."""
        columns = []
        for block in sorted(self.blocks, key=lambda block: block.has_hierarchical_prior):
            n_coefficients = len(block.coefficient_names)
            unit_vectors = np.eye(
                n_coefficients if isinstance(block.location, np.ndarray) else 0, n_coefficients
            )
            for weights in [*unit_vectors, np.ones(n_coefficients)]:
                direction = None if block.directions is None else block.directions.T @ weights
                columns.append(
                    _ParameterColumn(block.location @ weights, block.log_scale @ weights, direction)
                )
        return columns

    @cached_property
    def _intercept(self) -> tuple[_ParameterColumn, bool]:
        """The parameter that shifts all rows' linear predictor equally, and whether one exists.

        The fallback is the most nearly constant column among those with a consistent sign.
        """
        shifts = [
            column
            for column in self._parameter_columns
            if np.abs(np.sign(column.location).mean()) > _MEAN_SIGN_THRESHOLD
            and column.is_mean_parameter
        ]
        if not shifts:
            return _ParameterColumn(np.ones(self.size), np.zeros(self.size), None), False
        uniform_shifts = (
            column
            for column in shifts
            if self.probes
            and column.direction is not None
            and self.probes.is_uniform_shift(column.direction)
        )
        intercept = next(uniform_shifts, None)
        location, log_scale, direction = intercept or min(
            shifts, key=lambda column: column.location.std() / _compute_column_rms(column.location)
        )
        unit = _compute_column_rms(location) * np.sign(location.mean())
        direction = None if direction is None else direction / unit
        return _ParameterColumn(location / unit, log_scale / unit, direction), intercept is not None

    @property
    def intercept_column(self) -> tuple[Array, Array]:
        """The location and log-scale change per unit of the linear predictor, each (residual,).

        Large counts change the most.
        """
        return self._intercept[0][:2]

    @property
    def intercept_direction(self) -> Array | None:
        """The unconstrained direction that produces `intercept_column`, if there is one."""
        return self._intercept[0].direction

    @property
    def has_intercept(self) -> bool:
        return self._intercept[1]

    @property
    def has_atoms(self) -> bool:
        return not self.intervals.is_point.all()

    @cached_property
    def has_free_scale(self) -> bool:
        return any(
            _compute_column_rms(column.log_scale) > _compute_column_rms(column.location)
            for column in self._parameter_columns
        )

    @cached_property
    def _mean_columns(self) -> list[Array]:
        """The location columns of the parameters that mainly change the mean."""
        return [column.location for column in self._parameter_columns if column.is_mean_parameter]

    @cached_property
    def leverages(self) -> Array:
        """The diagonal of the hat matrix of the parameters other than group effects."""
        if not self._mean_columns:
            return np.zeros(self.size)
        basis, singular_values, _ = np.linalg.svd(
            np.column_stack(self._mean_columns), full_matrices=False
        )
        return np.square(basis[:, singular_values > 1e-3 * singular_values[0]]).sum(axis=1)

    def estimate_linear_predictor(self, fitted: Array) -> Array:
        """Estimate the linear predictor, up to scale, by regressing `fitted` on its terms."""
        unit = self.intercept_column[0]
        terms = np.column_stack([unit, *self._mean_columns])
        return (
            terms @ np.linalg.lstsq(terms, unit * fitted, rcond=1e-6)[0] / np.where(unit, unit, 1)
        )

    def has_slope_on(self, x: Array) -> bool:
        """Return whether the mean's terms and a constant span `x`, shape (residual,)."""
        ones = np.ones(self.size)
        # Without an intercept, the slope on a positive covariate was selected as the intercept.
        for unit in (self.intercept_column[0], ones):
            terms, slope_column = np.column_stack([unit, *self._mean_columns]), unit * x
            remainder = slope_column - terms @ np.linalg.lstsq(terms, slope_column, rcond=1e-6)[0]
            if _compute_column_rms(remainder) < _COLLINEARITY_RTOL * _compute_column_rms(
                slope_column
            ):
                return True
        return False

    def count_group_effects(self, codes: Array) -> int:
        """Count the model's sets of effects on the mean that have the grouping `codes`."""

        def is_same_partition(groups: Array) -> bool:
            pairs = np.array([groups, codes])[:, groups >= 0]
            return len({np.unique(labels, axis=-1).shape[-1] for labels in (pairs, *pairs)}) == 1

        return sum(map(is_same_partition, self.groupings))

    def build_mean_term(self, columns: Matrix, is_random: bool = False) -> RegressionTerm:
        """Build a term of the linear predictor.

        Parameters
        ----------
        columns : Matrix, shape (residual, coefficient)
            The design, in units of the linear predictor.
        is_random : bool
            Whether the coefficients share a normal prior.

        Returns
        -------
        RegressionTerm
        """
        location, log_scale = (scale_rows(columns, factors) for factors in self.intercept_column)
        return RegressionTerm({"location": location, "log_scale": log_scale}, is_random)

    def build_intercept_term(self) -> RegressionTerm:
        return self.build_mean_term(np.ones((self.size, 1)))

    def build_scale_term(self) -> RegressionTerm:
        return RegressionTerm.from_constant("log_scale", self.size)


def compute_score_intervals(variable: Response, draw: Array) -> ScoreIntervals:
    """Compute the interval of normal scores of each observed value.

    Parameters
    ----------
    variable : Response
        The observed variable.
    draw : ndarray, shape (parameter,)
        The parameter values.

    Returns
    -------
    ScoreIntervals
    """
    pit = variable.compute_pit(draw[None, None], variable.model.get_data_batch())
    lower, upper = (
        _compute_endpoint_scores(log_tails)[0, 0]
        for log_tails in (pit.lower_endpoint_logs, pit.upper_endpoint_logs)
    )
    is_impossible = np.isinf(lower) & (lower == upper)
    lower, upper = np.where(is_impossible, np.sign(lower) * _ZERO_PROBABILITY_SCORE, [lower, upper])
    zero_upper = np.full(variable.size, -1.0)
    if variable.has_atoms:
        zero_upper = _compute_endpoint_scores(pit.logcdf_logsf(np.zeros(()), False))[0, 0]
    return ScoreIntervals(lower, upper, pit.y[0, 0] == 0, zero_upper)


def _compute_column_rms(column: Array) -> float:
    return float(np.sqrt(np.square(column).mean()))


def _compute_endpoint_scores(log_tails: tuple[Array, Array]) -> Array:
    """Convert (log CDF, log SF) to normal scores, infinite where a tail has zero probability."""
    scores = np.clip(
        np.nan_to_num(convert_to_normal_scores(log_tails)),
        -_MAX_ENDPOINT_SCORE,
        _MAX_ENDPOINT_SCORE,
    )
    return np.where(np.minimum(*log_tails) <= LOG_ZERO, np.copysign(np.inf, scores), scores)
