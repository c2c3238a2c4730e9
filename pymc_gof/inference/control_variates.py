"""Control variates, which remove most of the Monte Carlo error of a posterior mean.

Within one posterior, a statistic varies mostly along two or three directions, such as a shift or a
rescaling of all the residuals, and about quadratically along each. The change of the log density
along those directions gives quantities with the same shape and a mean of exactly zero. The
variation that they explain in the statistic's draws is subtracted.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_gof.aliases import Array
from pymc_gof.statistics.builtin import BuiltinStatistic
from pymc_gof.statistics.discrepancy import Discrepancy
from pymc_gof.statistics.pit import Pit

# This many order statistics describe a variable's PIT values, so the cost does not grow with n.
_ORDER_STATISTIC_COUNT = 64
# A principal component with less than this fraction of the first one's variance is not worth the
# two evaluations of the density that it would cost at every draw.
_MIN_COMPONENT_VARIANCE_RATIO = 0.1
# One variable gives at most this many directions: about a shift, a stretch and a skew.
_MAX_DIRECTIONS_PER_VARIABLE = 3
# All the variables together give at most this many, which bounds the cost of a draw.
_MAX_CONTROL_DIRECTIONS = 8
# A direction adds about this fraction to a draw's cost, so it must reduce some variance as much.
_MIN_VARIANCE_REDUCTION = 0.1
# An offset is this many posterior standard deviations long: short enough for the controls to be
# about linear and quadratic.
_CONTROL_OFFSET_SD = 0.5
# The regressions' ridge penalty, as a fraction of each predictor's variance, for collinear
# predictors.
_CONTROL_RIDGE_PENALTY = 1e-3
# Each control needs this many draws. With fewer, the regression would fit the noise.
_DRAWS_PER_CONTROL = 8
# Log density ratios are clipped to this, which changes no probability and keeps products finite.
_MAX_CONTROL_LOG_RATIO = 1e3


class ControlFeatures(NamedTuple):
    """Features that describe how the statistics vary over the observed posterior.

    Attributes
    ----------
    components : ndarray, shape (draw, component)
        A few principal components.
    targets : ndarray, shape (draw, target)
        Quantities that vary as a replicate's statistics would.
    """

    components: Array
    targets: Array


def compute_control_features(discrepancy: Discrepancy, draws: Array) -> ControlFeatures:
    """Compute the features from which control directions are found.

    For built-in statistics, the components are the principal components of the sorted PIT values
    with Anderson-Darling weights, and the target is their sum of squares. Any other statistic is
    its own feature.

    Parameters
    ----------
    discrepancy : Discrepancy
        The statistics of all the tests.
    draws : ndarray, shape (draw, coordinate)
        Draws of the observed posterior.

    Returns
    -------
    ControlFeatures
        One row per draw.
    """
    model, tests = discrepancy.model, discrepancy.tests
    variables = {
        test.variable_index for test in tests if isinstance(test.statistic, BuiltinStatistic)
    }
    curves: dict[int, list[Array]] = {index: [] for index in sorted(variables)}

    def record_curves(_datasets: slice, _draws: slice, get_pit: Callable[[int], Pit]) -> None:
        for index, rows in curves.items():
            rows.append(_weight_order_statistics(get_pit(index)))

    values = discrepancy(draws[None], model.get_data_batch(), record_curves, allow_binning=True)[0]
    centered = [_center_finite_columns(np.concatenate(rows)) for rows in curves.values()]
    components = list(map(_compute_principal_scores, centered))
    custom = values[:, [not isinstance(test.statistic, BuiltinStatistic) for test in tests]]
    if custom.size:
        components.append(
            _compute_principal_scores(_center_finite_columns(custom / custom.std(axis=0)))
        )
    # The first component of every variable comes before the second of any.
    columns = [
        scores[:, k]
        for k in range(_MAX_DIRECTIONS_PER_VARIABLE)
        for scores in components
        if k < scores.shape[1]
    ]
    return ControlFeatures(
        np.reshape(columns[:_MAX_CONTROL_DIRECTIONS], (-1, len(draws))).T,
        _center_finite_columns(
            np.column_stack([*(np.vecdot(rows, rows) for rows in centered), custom])
        ),
    )


def _weight_order_statistics(pit: Pit) -> Array:
    n = pit.y.shape[-1]
    ranks = np.unique(
        ((np.arange(_ORDER_STATISTIC_COUNT) + 0.5) * n / _ORDER_STATISTIC_COUNT).astype(int)
    )
    positions = (ranks + 0.5) / n
    return pit.compute_order_statistics(ranks)[0] / np.sqrt(positions * (1 - positions))


def _center_finite_columns(rows: Array) -> Array:
    return np.nan_to_num(rows - rows.mean(axis=0), posinf=0.0, neginf=0.0)


def _compute_principal_scores(centered: Array) -> Array:
    scores, singular_values, _ = np.linalg.svd(centered, full_matrices=False)
    is_large = np.square(singular_values) > _MIN_COMPONENT_VARIANCE_RATIO * singular_values[0] ** 2
    return scores[:, is_large][:, :_MAX_DIRECTIONS_PER_VARIABLE]


def find_control_directions(features: ControlFeatures, gradients: Array) -> Array:
    """Find, for each useful component, the direction along which the gradient predicts it best.

    The directions are the coefficients of a ridge regression, solved in its primal or dual form.

    Parameters
    ----------
    features : ControlFeatures
        The components and targets at some draws.
    gradients : ndarray, shape (draw, coordinate)
        Whitened gradients of the log density at the same draws.

    Returns
    -------
    ndarray, shape (direction, coordinate)
        Whitened offsets.
    """
    n_draws, d = gradients.shape
    gradients = gradients - gradients.mean(axis=0)
    gram = gradients.T @ gradients if d <= n_draws else gradients @ gradients.T
    gram[np.diag_indices_from(gram)] *= 1 + _CONTROL_RIDGE_PENALTY
    gram[np.diag_indices_from(gram)] += 1e-12
    if d <= n_draws:
        coefficients = np.linalg.solve(gram, gradients.T @ features.components)
    else:
        coefficients = gradients.T @ np.linalg.solve(gram, features.components)
    scores = gradients @ coefficients
    lengths = np.maximum(scores.std(axis=0), 1e-300)
    directions = (_CONTROL_OFFSET_SD * coefficients / lengths).T
    return directions[_select_predictive_columns(scores / lengths, features.targets)]


def _select_predictive_columns(scores: Array, targets: Array) -> list[int]:
    """Select the columns of `scores` whose quadratics reduce some target's residual variance."""
    selected, unexplained = [], targets
    for column, score in enumerate(scores.T):
        parabola = _center_finite_columns(np.column_stack([score, np.square(score)]))
        residuals = apply_control_variates(unexplained[None], parabola[None])[0]
        if (residuals.var(axis=0) < (1 - _MIN_VARIANCE_REDUCTION) * unexplained.var(axis=0)).any():
            selected.append(column)
            unexplained = residuals
    return selected


def build_control_offsets(directions: Array, n_draws: int) -> Array:
    """Return the offsets from each draw at which the density is evaluated.

    Parameters
    ----------
    directions : ndarray, shape (direction, coordinate)
        In order of precedence.
    n_draws : int
        Draws per refit, which limits the number of directions used.

    Returns
    -------
    ndarray, shape (offset, coordinate)
        The leading directions, and then their negatives.
    """
    directions = directions[: n_draws // (2 * _DRAWS_PER_CONTROL)]
    return np.concatenate([directions, -directions])


def compute_control_variates(log_ratios: Array) -> Array:
    """Compute quantities with a posterior mean of zero from log density ratios.

    Barker's rule accepts a move with probability expit(log ratio), and is reversible. So as much
    probability flows one way as the other, and the expected change of the log density is zero. For
    short moves these two controls are the score, and its square plus its derivative; but unlike
    those they need no smoothness.

    Parameters
    ----------
    log_ratios : ndarray, shape (..., offset)
        The log density at each offset of `build_control_offsets`, minus that at the draw.

    Returns
    -------
    ndarray, shape (..., control)
        Two controls per direction.
    """
    log_ratios = np.clip(
        np.nan_to_num(log_ratios, nan=-np.inf), -_MAX_CONTROL_LOG_RATIO, _MAX_CONTROL_LOG_RATIO
    )
    acceptance = special.expit(log_ratios)
    accept_forward, accept_backward = np.split(acceptance, 2, axis=-1)
    change_forward, change_backward = np.split(log_ratios * acceptance, 2, axis=-1)
    return np.concatenate([accept_forward - accept_backward, change_forward + change_backward], -1)


def apply_control_variates(values: Array, controls: Array | None) -> Array:
    """Subtract the variation that `controls` explain, which preserves the expectation.

    Parameters
    ----------
    values : ndarray, shape (dataset, draw, column)
        The quantities to average.
    controls : ndarray, shape (dataset, draw, control), or None
        Quantities with a mean of zero.

    Returns
    -------
    ndarray, shape (dataset, draw, column)
        The adjusted values.
    """
    if controls is None or not controls.size:
        return values
    centered = controls - controls.mean(axis=1, keepdims=True)
    gram = centered.mT @ centered
    gram += np.eye(gram.shape[-1]) * (_CONTROL_RIDGE_PENALTY * gram + 1e-12)
    coefficients = np.linalg.solve(gram, centered.mT) @ (values - values[:, :1])
    return values - controls @ np.nan_to_num(coefficients, posinf=0.0, neginf=0.0)
