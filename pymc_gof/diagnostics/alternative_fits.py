"""Fit alternative models together with a model's parameters, by Newton's method."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg, optimize, sparse
from scipy.sparse.linalg import splu

from pymc_gof.aliases import Array
from pymc_gof.diagnostics.linear_model import LinearizedModel
from pymc_gof.diagnostics.score_likelihood import (
    ScoreIntervals,
    compute_score_log_likelihoods,
    compute_truncated_normal_means,
)
from pymc_gof.diagnostics.tangents import (
    AlternativeModel,
    Matrix,
    PredictorName,
    RegressionTerm,
    scale_rows,
)

# A fit stops when a step gains less log likelihood than this, which cannot change a ranking.
_LOG_LIKELIHOOD_ATOL = 0.01
# Iteration limit. A gross misfit takes about fifteen.
_MAX_ALTERNATIVE_ITERATIONS = 40
# Finite-difference step on the normal scale.
_NORMAL_SCORE_STEP = 1e-3
# A coefficient without a prior gets this precision, since its column may be collinear.
_FLAT_PRIOR_PRECISION = 1e-7
# A step's damping increases through these values until the log posterior does not decrease.
_DAMPING_FACTORS = (0.0, *10.0 ** np.arange(-3, 7))
# A design is stored dense while rows * columns**2 is at most this.
_MAX_DENSE_DESIGN_COST = 2_000_000
# Search bounds and tolerance for the log SD of a random term.
_LOG_STD_BOUNDS, _LOG_STD_ATOL = (-3.0, 2.5), 0.15


class FittableModel(Protocol):
    """Score intervals, with the columns and the normal priors of a model's parameters."""

    @property
    def intervals(self) -> ScoreIntervals: ...
    @property
    def model_term(self) -> RegressionTerm: ...
    @property
    def prior_means(self) -> Array: ...
    @property
    def prior_precisions(self) -> Array: ...
    @property
    def size(self) -> int: ...


class AlternativeFit(NamedTuple):
    """A model fitted together with some alternatives.

    Attributes
    ----------
    alternatives : sequence of AlternativeModel
        The alternatives, with the fitted SD of any random term.
    log_evidence : float
        The log likelihood, with the coefficients that have a prior integrated out, minus the
        alternatives' penalties.
    coefficients : ndarray, shape (coefficient,)
        The model's coefficients, then those of the alternatives.
    residuals : ndarray, shape (residual,)
        The residuals after the fit.
    log_scale : float
        The mean change in the log of their scale.
    """

    alternatives: Sequence[AlternativeModel]
    log_evidence: float
    coefficients: Array
    residuals: Array
    log_scale: float


def fit_alternatives(
    model: FittableModel,
    alternatives: Sequence[AlternativeModel],
    start: AlternativeFit | None = None,
) -> AlternativeFit:
    """Fit a model together with some alternatives.

    Parameters
    ----------
    model : FittableModel
        The linearized model.
    alternatives : sequence of AlternativeModel
        The alternatives. Only the last one's prior SD is optimized.
    start : AlternativeFit, optional
        A fit of all the alternatives but the last, used as the starting point.

    Returns
    -------
    AlternativeFit
    """
    coefficients = np.empty(0) if start is None else start.coefficients
    if not alternatives or not any(term.is_random for term in alternatives[-1].terms):
        return _AlternativeDesign.from_alternatives(model, alternatives).fit_coefficients(
            coefficients
        )
    fits: list[AlternativeFit] = []
    design = _AlternativeDesign.from_alternatives(model, alternatives)

    def compute_loss(log_std: float) -> float:
        terms = [replace(term, prior_std=np.exp(log_std)) for term in alternatives[-1].terms]
        design_with_std = replace(
            design, alternatives=[*alternatives[:-1], replace(alternatives[-1], terms=terms)]
        )
        fits.append(
            design_with_std.fit_coefficients(fits[-1].coefficients if fits else coefficients)
        )
        return -max(fits[-1].log_evidence, -1e300)

    options = {"xatol": _LOG_STD_ATOL}
    optimize.minimize_scalar(
        compute_loss, bounds=_LOG_STD_BOUNDS, method="bounded", options=options
    )
    return max(fits, key=lambda fit: fit.log_evidence)


@dataclass(frozen=True)
class _AlternativeDesign:
    """The design matrix (residual, coefficient) of each predictor, over all coefficients."""

    model: FittableModel
    alternatives: Sequence[AlternativeModel]
    columns: Mapping[PredictorName, Matrix]

    @classmethod
    def from_alternatives(
        cls, model: FittableModel, alternatives: Sequence[AlternativeModel]
    ) -> _AlternativeDesign:
        terms = [
            model.model_term,
            *(term for alternative in alternatives for term in alternative.terms),
        ]
        column_count = sum(term.column_count for term in terms)
        is_dense = model.size * column_count**2 <= _MAX_DENSE_DESIGN_COST or not any(
            sparse.issparse(matrix) for term in terms for matrix in term.columns.values()
        )

        def build_block(term: RegressionTerm, predictor: PredictorName) -> Matrix:
            matrix = term.columns.get(predictor)
            if not is_dense:
                return sparse.csr_array(
                    (model.size, term.column_count) if matrix is None else matrix
                )
            if matrix is None:
                return np.zeros((model.size, term.column_count))
            return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()

        stack_columns = np.hstack if is_dense else lambda blocks: sparse.hstack(blocks, "csr")
        predictors = dict.fromkeys(name for term in terms for name in term.columns)
        columns = {
            name: stack_columns([build_block(term, name) for term in terms]) for name in predictors
        }
        return cls(model, alternatives, columns)

    def _build_priors(self) -> tuple[Array, Array]:
        """Return the prior mean and precision of each coefficient."""
        terms = [term for alternative in self.alternatives for term in alternative.terms]
        added = [
            np.full(t.column_count, t.prior_std**-2 if t.is_random and t.prior_std else 0)
            for t in terms
        ]
        precisions = np.concatenate([self.model.prior_precisions, *added])
        means = np.zeros(len(precisions))
        means[: self.model.model_term.column_count] = self.model.prior_means
        return means, precisions

    def fit_coefficients(self, start: Array) -> AlternativeFit:
        """Maximize the log posterior by damped Newton steps, from `start` padded with zeros."""
        means, precisions = self._build_priors()
        ridge, intervals = precisions + _FLAT_PRIOR_PRECISION, self.model.intervals
        for offsets in (
            alternative.endpoint_offsets
            for alternative in self.alternatives
            if alternative.endpoint_offsets is not None
        ):
            lower, upper = np.array(intervals[:2]) + offsets
            intervals = intervals._replace(lower=lower, upper=upper)

        def compute_predictors(coefficients: Array) -> dict[PredictorName, Array]:
            return {name: matrix @ coefficients for name, matrix in self.columns.items()}

        def compute_log_posterior(coefficients: Array) -> float:
            total = compute_score_log_likelihoods(intervals, compute_predictors(coefficients)).sum()
            total -= ridge @ np.square(coefficients - means) / 2
            return float(total) if np.isfinite(total) else -np.inf

        coefficients = np.pad(start, (0, len(means) - len(start)))
        best = compute_log_posterior(coefficients)
        for _ in range(_MAX_ALTERNATIVE_ITERATIONS):
            gradient, curvature = self._compute_derivatives(
                intervals, compute_predictors(coefficients)
            )
            gradient, previous_best = gradient - ridge * (coefficients - means), best
            diagonal = np.abs(curvature.diagonal())
            for damping in _DAMPING_FACTORS:
                solution = _solve_with_ridge(
                    curvature, ridge + damping * (diagonal + 1e-3), gradient
                )
                if (
                    solution
                    and (value := compute_log_posterior(coefficients + solution[0])) >= best - 1e-9
                ):
                    coefficients, best = coefficients + solution[0], value
                    break
            if not best - previous_best > _LOG_LIKELIHOOD_ATOL:
                break

        log_evidence = (
            best - self._compute_penalty() - _compute_log_occam_factor(curvature, precisions)
        )
        fitted_predictors = compute_predictors(coefficients)
        endpoints = (np.array(intervals[:2]) - fitted_predictors["location"]) * np.exp(
            -fitted_predictors["log_scale"]
        )
        residuals = compute_truncated_normal_means(*endpoints)
        log_scale = float(fitted_predictors["log_scale"].mean())
        return AlternativeFit(self.alternatives, log_evidence, coefficients, residuals, log_scale)

    def _compute_penalty(self) -> float:
        bic_penalty = np.log(self.model.size) / 2
        return sum(
            alternative.n_parameters * bic_penalty + alternative.selection_penalty
            for alternative in self.alternatives
        )

    def _compute_derivatives(
        self, intervals: ScoreIntervals, predictors: Mapping[PredictorName, Array]
    ) -> tuple[Array, Matrix]:
        """Compute the gradient of the log likelihood in the coefficients, and minus its Hessian."""

        def evaluate_with_steps(**steps: float) -> Array:
            return compute_score_log_likelihoods(
                intervals, {n: v + steps.get(n, 0) for n, v in predictors.items()}
            )

        base = evaluate_with_steps()
        up, down = (
            {n: evaluate_with_steps(**{n: step}) for n in predictors}
            for step in (_NORMAL_SCORE_STEP, -_NORMAL_SCORE_STEP)
        )
        slopes = {
            name: _replace_nonfinite_with_zero(up[name] - down[name]) / (2 * _NORMAL_SCORE_STEP)
            for name in predictors
        }
        gradient = sum(matrix.T @ slopes[name] for name, matrix in self.columns.items())
        blocks = []
        for first, second in itertools.combinations_with_replacement(predictors, 2):
            if first == second:  # halved, since the transpose is added below
                change = (up[first] + down[first] - 2 * base) / 2
            else:
                change = (
                    evaluate_with_steps(**{first: _NORMAL_SCORE_STEP, second: _NORMAL_SCORE_STEP})
                    - up[first]
                    - up[second]
                    + base
                )
            weighted = scale_rows(
                self.columns[second], -_replace_nonfinite_with_zero(change) / _NORMAL_SCORE_STEP**2
            )
            blocks.append(self.columns[first].T @ weighted)
        half = sum(blocks[1:], blocks[0])
        return np.asarray(gradient), half + half.T


def _replace_nonfinite_with_zero(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)


def _solve_with_ridge(matrix: Matrix, ridge: Array, vector: Array) -> tuple[Array, float] | None:
    """Return the ridge solution and the log determinant; None unless positive definite."""
    try:
        if not sparse.issparse(matrix):
            factor = linalg.cho_factor(matrix + np.diag(ridge))
            return linalg.cho_solve(factor, vector), 2 * np.log(factor[0].diagonal()).sum()
        regularized = sparse.csc_array(matrix + sparse.diags_array(ridge))
        factors = splu(regularized, "COLAMD", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except linalg.LinAlgError, RuntimeError, ValueError:
        return None
    pivots = factors.U.diagonal()
    return (factors.solve(vector), np.log(pivots).sum()) if (pivots > 0).all() else None


def _compute_log_occam_factor(curvature: Matrix, precisions: Array) -> float:
    """Compute the penalty for integrating out coefficients with a prior, by Laplace's method."""
    prior_indices = np.flatnonzero(precisions)
    if not prior_indices.size:
        return 0.0
    block = (sparse.csr_array(curvature) if sparse.issparse(curvature) else curvature)[
        prior_indices
    ][:, prior_indices]
    if solution := _solve_with_ridge(
        block, precisions[prior_indices], np.zeros(prior_indices.size)
    ):
        return float(solution[1] - np.log(precisions[prior_indices]).sum()) / 2
    return float(np.log1p(np.abs(block.diagonal()) / precisions[prior_indices]).sum()) / 2


@dataclass(frozen=True)
class ModelExpansion:
    """A remedy as the user would apply it, from which the new estimates are predicted.

    An `AlternativeModel` only has to fit as well as the remedy. An expansion must also give the
    parameters the remedy's interpretation: adding x² shifts the intercept, whereas a centered
    square does not. The default changes nothing.

    Attributes
    ----------
    columns : Matrix, shape (residual, coefficient), optional
        A term that is added to the linear predictor.
    weights : ndarray, shape (residual,), optional
        The weight of each row.
    predict_from_lags : callable, optional
        Maps columns to the autoregressive prediction of each row from its neighbors.
    """

    columns: Matrix | None = None
    weights: Array | None = None
    predict_from_lags: Callable[[Matrix], Matrix] | None = None


def build_term_expansion(
    model: LinearizedModel, linear_terms: Sequence[Array], nonlinear_terms: Sequence[Array] = ()
) -> ModelExpansion | None:
    """Build an expansion that adds terms to the linear predictor.

    Parameters
    ----------
    model : LinearizedModel
        The linearized model.
    linear_terms : sequence of ndarray, shape (residual,)
        Columns that are added unless the model already has a slope on them.
    nonlinear_terms : sequence of ndarray, shape (residual,)
        Columns that are always added.

    Returns
    -------
    ModelExpansion or None
        None if there is nothing to add.
    """
    columns = [*(x for x in linear_terms if not model.has_slope_on(x - x.mean())), *nonlinear_terms]
    return ModelExpansion(np.column_stack([x / x.std() for x in columns])) if columns else None


def build_deletion_expansion(model: LinearizedModel, rows: list[int]) -> ModelExpansion:
    """Build an expansion that gives zero weight to the residuals at the indices `rows`."""
    return ModelExpansion(weights=1.0 - np.isin(np.arange(model.size), rows))


def fit_alternative_coefficients(model: LinearizedModel, alternative: AlternativeModel) -> Array:
    """Fit `alternative` together with `model`, and return only the alternative's coefficients."""
    return fit_alternatives(model, [alternative]).coefficients[model.model_term.column_count :]
