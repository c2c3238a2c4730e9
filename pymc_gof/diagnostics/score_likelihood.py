"""The likelihood of residuals on the normal scale, under an alternative model.

Each value lies between two normal scores, which are equal unless the value is an atom. If the
model is correct those scores are standard normal, whatever its family.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_gof.aliases import Array
from pymc_gof.backend.elementwise import (
    TapeNode,
    expm1,
    fuse_elementwise,
    log,
    trace_normal_logcdf_logsf,
)
from pymc_gof.diagnostics.tangents import (
    PredictorName,
)

# An "inflation" of zero corresponds to this log odds of a structural zero, where a fit starts.
_INITIAL_INFLATION_LOG_ODDS = -2.5
# A "student" of zero corresponds to this many degrees of freedom.
_INITIAL_STUDENT_DF = 6.0


class ScoreIntervals(NamedTuple):
    """The interval of normal scores that contains each value.

    Attributes
    ----------
    lower, upper : ndarray, shape (residual,)
        The endpoints, which are equal unless the value is an atom.
    is_zero : ndarray, shape (residual,)
        Whether the value is zero.
    zero_upper : ndarray, shape (residual,)
        For counts, the upper endpoint that a zero would have.
    path : callable, optional
        Maps the predictor "mean" to the changes (3, residual) of those three endpoints.
    weights : ndarray, shape (residual,), optional
        The weight of each value in the log likelihood.
    """

    lower: Array
    upper: Array
    is_zero: Array
    zero_upper: Array
    path: Callable[[Array], Array] | None = None
    weights: Array | None = None

    @property
    def endpoints(self) -> Array:
        """`lower`, `upper` and `zero_upper`, stacked to shape (3, residual)."""
        return np.array([self.lower, self.upper, self.zero_upper])

    @property
    def is_point(self) -> Array:
        return ~(self.upper - self.lower > 1e-6)


def compute_score_log_likelihoods(
    intervals: ScoreIntervals, predictors: Mapping[PredictorName, Array]
) -> Array:
    """Compute each value's log likelihood under a modified standard normal distribution.

    "skew" and "tails" are those of the sinh-arcsinh distribution (Jones and Pewsey 2009). "student"
    gives the tails of a t, by its approximate normal scores (Wallace 1959). "inflation" mixes in
    structural zeros, and "deflation" divides the odds of a zero.

    Parameters
    ----------
    intervals : ScoreIntervals
        The values.
    predictors : mapping of PredictorName to ndarray, shape (residual,)
        Must contain "location" and "log_scale". An omitted predictor has no effect.

    Returns
    -------
    ndarray, shape (residual,)
        The log likelihoods, up to a constant.
    """
    location, log_scale = predictors["location"], predictors["log_scale"]
    skew, log_tails = predictors.get("skew", 0.0), predictors.get("tails", 0.0)
    is_point = intervals.is_point
    if intervals.path:
        lower, upper, zero_upper = intervals.endpoints + intervals.path(predictors["mean"])
        intervals = intervals._replace(lower=lower, upper=upper, zero_upper=zero_upper)
    is_reshaped = "skew" in predictors or "tails" in predictors

    def transform_scores(endpoints: Array) -> tuple[Array, Array]:
        """Return the transformed normal scores, and the log of their derivative."""
        z, log_slope = (endpoints - location) * np.exp(-log_scale), -log_scale
        if is_reshaped:
            angle = np.exp(-log_tails) * np.arcsinh(z) - skew
            log_slope = log_slope - log_tails + np.log(np.cosh(angle) / np.hypot(1, z))
            z = np.sinh(angle)
        if "student" in predictors:
            df = _INITIAL_STUDENT_DF * np.exp(-predictors["student"])
            ratio = np.maximum(z**2 / df, 1e-12)
            shrinkage = np.sqrt(np.log1p(ratio) / ratio)
            log_slope = log_slope - np.log(shrinkage) - np.log1p(ratio)
            z = np.where(np.isinf(z), z, z * shrinkage)
        return z, log_slope

    upper, log_slope = transform_scores(intervals.upper)
    log_likelihoods = log_slope - upper**2 / 2
    if not is_point.all():
        log_likelihoods = np.where(
            is_point,
            log_likelihoods,
            _compute_normal_log_mass(transform_scores(intervals.lower)[0], upper)[0],
        )
    if "inflation" in predictors:
        log_odds = predictors["inflation"] + _INITIAL_INFLATION_LOG_ODDS
        log_likelihoods = np.where(
            intervals.is_zero, np.logaddexp(log_odds, log_likelihoods), log_likelihoods
        )
        log_likelihoods = log_likelihoods - np.logaddexp(0, log_odds)
    if "deflation" in predictors:
        zero_score, log_weight = transform_scores(intervals.zero_upper)[0], -predictors["deflation"]
        total = np.logaddexp(
            log_weight + special.log_ndtr(zero_score), special.log_ndtr(-zero_score)
        )
        log_likelihoods = log_likelihoods + intervals.is_zero * log_weight - total
    if intervals.weights is not None:
        log_likelihoods = np.where(intervals.weights > 0, intervals.weights * log_likelihoods, 0)
    return log_likelihoods


@fuse_elementwise
def _compute_normal_log_mass(lower: TapeNode, upper: TapeNode) -> list[TapeNode]:
    """Compute the log probability of a standard normal interval, from the more precise tail."""
    is_high = lower > -upper
    far, _ = trace_normal_logcdf_logsf(is_high.where(-upper, lower))
    near, _ = trace_normal_logcdf_logsf(is_high.where(-lower, upper))
    return [near + log(-expm1(far - near))]


def compute_truncated_normal_means(lower: Array, upper: Array) -> Array:
    """Return the mean of a standard normal truncated to [`lower`, `upper`], elementwise."""
    log_mass = _compute_normal_log_mass(lower, upper)[0] + np.log(2 * np.pi) / 2
    means = np.exp(-(lower**2) / 2 - log_mass) - np.exp(-(upper**2) / 2 - log_mass)
    return np.clip(np.where(upper - lower > 1e-4, np.nan_to_num(means), upper), lower, upper)
