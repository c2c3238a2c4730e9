"""Maximize many functions at once by Newton's method, with finite differences.

Each function has a basis that is rescaled at every step to make its Hessian minus the identity.
Differences in that basis are accurate at any scale, and at the maximum the basis is a square root
of the Laplace covariance.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_gof.aliases import Array

#: Maps function indices (row,) and points (row, point, coordinate) to values (row, point).
type Objective = Callable[[Array, Array], Array]

# The step of the finite differences, in standard errors. It balances rounding against truncation.
_FINITE_DIFFERENCE_STEP = 2e-3
# A value of the function is taken to have this relative rounding error: two machine epsilons.
_OBJECTIVE_ROUNDING_RTOL = 4e-16
# Differences are accurate only if the basis fits the function, so a search has converged only
# if every curvature in that basis lies in this range.
_WELL_SCALED_CURVATURE_RANGE = (0.02, 50)
# A flatter direction is given this curvature, which bounds how fast the basis can grow.
_MIN_CURVATURE = 1e-3
# Where the differences are not finite this curvature is assumed, which shrinks the basis tenfold.
_FALLBACK_CURVATURE = 1e2
# A number beyond this, or below its reciprocal, is about to overflow when it is squared twice.
_OVERFLOW_THRESHOLD = 1e100
# The line search tries these multiples of Newton's step all at once, and takes the best.
_LINE_SEARCH_STEPS = np.array([1.0, 4.0, 0.4, 0.1, 0.01, 1e-4])


@dataclass(frozen=True)
class NewtonResult:
    """The final state of each search.

    Attributes
    ----------
    point : ndarray, shape (row, coordinate)
        Where the search ended.
    value : ndarray, shape (row,)
        The objective there.
    basis : ndarray, shape (row, coordinate, coordinate)
        If the search converged, a square root of the inverse of the negated Hessian.
    converged : ndarray, shape (row,)
        Whether `point` is a strict local maximum.
    """

    point: Array
    value: Array
    basis: Array
    converged: Array


@functools.cache
def _build_difference_stencil(d: int) -> Array:
    """Build the central-difference offsets along each axis and each pair of axes."""
    axes = np.eye(d)
    first, second = np.triu_indices(d, 1)
    forward = np.concatenate([axes, axes[first] + axes[second]])
    return _FINITE_DIFFERENCE_STEP * np.concatenate([forward, -forward])


def _estimate_gradient_and_curvature(
    stencil_values: Array, center_values: Array, d: int
) -> tuple[Array, Array]:
    """Return the gradient and the lower triangle of the negated Hessian."""
    forward, backward = np.split(stencil_values - center_values[:, None], 2, axis=1)
    second_differences = -(forward + backward) / _FINITE_DIFFERENCE_STEP**2
    along_axes, along_pairs = second_differences[:, :d], second_differences[:, d:]
    first, second = np.triu_indices(d, 1)
    curvature = np.zeros((len(center_values), d, d))
    curvature[:, second, first] = (along_pairs - along_axes[:, first] - along_axes[:, second]) / 2
    curvature[:, np.arange(d), np.arange(d)] = along_axes
    return (forward - backward)[:, :d] / (2 * _FINITE_DIFFERENCE_STEP), curvature


def maximize_objective(
    objective: Objective, start: Array, basis: Array, tolerance: float, iterations: int
) -> NewtonResult:
    """Maximize one function from each row of `start`.

    Parameters
    ----------
    objective : Objective
        Evaluates the functions.
    start : ndarray, shape (row, coordinate)
        The initial points.
    basis : ndarray, shape (coordinate, coordinate) or (row, coordinate, coordinate)
        An initial guess of a square root of the Laplace covariance.
    tolerance : float
        The Newton step, in standard errors, below which a search has converged.
    iterations : int
        The maximum number of steps.

    Returns
    -------
    NewtonResult
        The final state of each search.
    """
    n_rows, d = start.shape
    points = start.copy()
    values = objective(np.arange(n_rows), start[:, None])[:, 0].copy()
    bases = np.broadcast_to(basis, (n_rows, d, d)).copy()
    converged = np.zeros(n_rows, bool)
    active = np.flatnonzero(np.isfinite(values))
    for _ in range(iterations):
        if not active.size:
            break
        point, value, basis = points[active], values[active], bases[active]
        stencil_values = objective(active, point[:, None] + _build_difference_stencil(d) @ basis.mT)
        gradient, curvature = _estimate_gradient_and_curvature(stencil_values, value, d)
        # Near the boundary of the support, or near overflow, only a smaller stencil gives a
        # direction.
        not_finite = ~(np.abs(curvature) < _OVERFLOW_THRESHOLD).all(axis=(1, 2))
        gradient[not_finite] = 0.0
        curvature[not_finite] = _FALLBACK_CURVATURE * np.eye(d)
        eigenvalues, axes = np.linalg.eigh(curvature)
        rounding_error = (
            _OBJECTIVE_ROUNDING_RTOL * np.abs(value[:, None]) / _FINITE_DIFFERENCE_STEP**2
        )
        floor = np.maximum(rounding_error, _MIN_CURVATURE)
        rescaling = np.maximum(np.abs(eigenvalues), floor) ** -0.5
        # In the new basis the curvature is one, so Newton's step is the gradient itself.
        step = (gradient[:, None] @ axes)[:, 0] * rescaling
        bases[active] = basis = (basis @ axes) * rescaling[:, None]

        trials = point[:, None] + _LINE_SEARCH_STEPS[:, None] * (basis @ step[..., None]).mT
        trial_values = objective(active, trials)
        trial_values = np.where(trial_values < np.inf, trial_values, -np.inf)
        best = np.arange(active.size), trial_values.argmax(axis=1)
        improved = trial_values[best] > value
        points[active[improved]] = trials[best][improved]
        values[active[improved]] = trial_values[best][improved]

        min_curvature, max_curvature = _WELL_SCALED_CURVATURE_RANGE
        well_scaled = (
            ~not_finite & (eigenvalues[:, 0] > min_curvature) & (eigenvalues[:, -1] < max_curvature)
        )
        converged[active] = well_scaled & (np.linalg.norm(step, axis=1) < tolerance)
        basis_size = np.abs(basis).max(axis=(1, 2))
        active = active[
            ~converged[active]
            & (basis_size > 1 / _OVERFLOW_THRESHOLD)
            & (basis_size < _OVERFLOW_THRESHOLD)
        ]
    return NewtonResult(points, values, bases, converged)
