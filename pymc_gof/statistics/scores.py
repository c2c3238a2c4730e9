"""Residuals on the normal scale, averaged over a posterior: the input of every diagnostic.

Diagnostics square the residuals only after averaging, so a few draws leave little Monte Carlo
error.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pymc_gof.aliases import Array
from pymc_gof.backend.elementwise import (
    MAX_NORMAL_SCORE,
    TapeNode,
    compute_clipped_normal_score,
    exp,
    fuse_elementwise,
)
from pymc_gof.statistics.builtin import compute_score_variance, convert_to_normal_scores
from pymc_gof.statistics.pit import LOG_ZERO, Pit

# Beyond this score, clipping at MAX_NORMAL_SCORE starts to bias the moments of an atom.
_EXTREME_SCORE_THRESHOLD = 8.0
# An interval of scores narrower than this counts as a point.
_POINT_INTERVAL_ATOL = 1e-3


def _compute_powers[T: (Array, TapeNode)](z: T) -> list[T]:
    square = z * z
    return [z, square, square * z, square * square]


@fuse_elementwise
def _compute_point_moments(lower: TapeNode, upper: TapeNode) -> list[TapeNode]:
    return _compute_powers(compute_clipped_normal_score(lower, upper)[0])


@fuse_elementwise
def _compute_interval_moments(*tails: TapeNode) -> list[TapeNode]:
    """Compute the first four moments of a truncated normal, by integration by parts.

    `tails` are the log CDF and log survival function at the lower, then at the upper endpoint.
    """
    (a, tail_a) = compute_clipped_normal_score(*tails[:2])
    (b, tail_b) = compute_clipped_normal_score(*tails[2:])
    a_is_low, b_is_low = tails[0] < tails[1], tails[2] < tails[3]
    signed_a, signed_b = a_is_low.where(-tail_a, tail_a), b_is_low.where(-tail_b, tail_b)
    mass = signed_a - signed_b + (a_is_low & ~b_is_low)
    at_a, at_b = (exp(z * z * -0.5) * (1 / (np.sqrt(2 * np.pi) * mass)) for z in (a, b))
    moments: list[TapeNode] = []
    for k in range(4):
        earlier_moment = 1.0 if k < 2 else moments[k - 2]
        moments.append(k * earlier_moment + at_a - at_b)
        at_a, at_b = at_a * a, at_b * b
    return list(
        map(
            (b - a > _POINT_INTERVAL_ATOL).where,
            moments,
            _compute_powers((a + b) * 0.5),
            strict=True,
        )
    )


def compute_unbounded_scores(lower: Array, upper: Array) -> Array:
    """Convert log tails to normal scores, which are clipped only at about a million."""
    scores = _compute_point_moments(lower, upper)[0]
    if (is_extreme := np.abs(scores) > _EXTREME_SCORE_THRESHOLD).any():
        tails = np.maximum(lower[is_extreme], -1e12), np.maximum(upper[is_extreme], -1e12)
        scores[is_extreme] = convert_to_normal_scores(tails)
    return scores


def compute_predicted_scores(pit: Pit, values: Array) -> Array:
    """Compute the normal score of one value under each observation's distribution.

    Parameters
    ----------
    pit : Pit
        The PIT of a batch.
    values : ndarray, shape (dataset,)
        One value for each dataset.

    Returns
    -------
    ndarray, shape (dataset, draw, observation)
    """
    scores = pit.fast_paths.normal_scores(values)
    return (
        compute_unbounded_scores(*pit.predicted_logcdf_logsf(values, False))
        if scores is None
        else scores
    )


def compute_score_moments(pit: Pit) -> list[Array]:
    """Compute the first four powers of each normal score; for an atom, their interval means.

    Unlike the powers of the score of an interval's midpoint, these have a normal's moments under
    the model. Scores are clipped to ±10, so that one impossible value cannot dominate.

    Parameters
    ----------
    pit : Pit
        The PIT of a batch.

    Returns
    -------
    list of four ndarray, shape (dataset, draw, observation)
    """
    if pit.has_atoms:
        return list(_compute_interval_moments(*pit.lower_endpoint_logs, *pit.upper_endpoint_logs))
    if (scores := pit.fast_paths.normal_scores(None)) is not None:
        return _compute_powers(np.clip(scores, -MAX_NORMAL_SCORE, MAX_NORMAL_SCORE))
    return list(_compute_point_moments(*pit.upper_endpoint_logs))


def compute_unbounded_moments(pit: Pit) -> list[Array]:
    """Compute the moments of `compute_score_moments` without clipping, for findings and plots.

    Parameters
    ----------
    pit : Pit
        The PIT of a batch.

    Returns
    -------
    list of four ndarray, shape (dataset, draw, observation)
    """
    low = convert_to_normal_scores(pit.lower_endpoint_logs)
    high = convert_to_normal_scores(pit.upper_endpoint_logs)
    inner_endpoint = np.where(low > 0, low, np.minimum(high, 0))
    is_possible = np.minimum(pit.upper_endpoint_logs[0], pit.lower_endpoint_logs[1]) > LOG_ZERO
    # Beyond a score z, the normal density falls by a factor of e over a distance of 1 / z.
    offset = np.minimum(1 / np.maximum(np.abs(inner_endpoint), 1), (high - low) / 2)
    extreme_powers = _compute_powers(inner_endpoint + np.sign(inner_endpoint) * offset)
    is_extreme = (np.abs(inner_endpoint) > _EXTREME_SCORE_THRESHOLD) & is_possible
    return [
        np.where(is_extreme, *pair)
        for pair in zip(extreme_powers, compute_score_moments(pit), strict=True)
    ]


@dataclass(frozen=True)
class ResidualScores:
    """Posterior means for each observation of one variable, in a batch of datasets.

    Attributes
    ----------
    moments : ndarray, shape (4, dataset, observation)
        The first four moments of the normal scores. The first is the *residual*.
    y : ndarray, shape (dataset, observation)
        The observations.
    fitted : ndarray, shape (dataset, observation)
        A score that increases with the location of each observation's fitted distribution.
    predictor : ndarray, shape (dataset, observation)
        Like `fitted`, but independent of a binomial's number of trials, so it follows the link.
    zero_probability : ndarray, shape (dataset, observation)
        The probability of a zero, if a diagnostic tests it.
    user_statistics : ndarray, shape (dataset, statistic)
        The user-defined statistics.
    """

    moments: Array
    y: Array
    fitted: Array
    predictor: Array
    zero_probability: Array
    user_statistics: Array = field(default_factory=lambda: np.empty((0, 0)))
    _cache: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    def get_cached[T](self, key: Hashable, compute: Callable[[], T]) -> T:
        """Return the value cached under `key`, calling `compute` for the first diagnostic only."""
        if key not in self._cache:
            self._cache[key] = compute()
        return self._cache[key]

    @property
    def residuals(self) -> Array:
        return self.moments[0]

    @property
    def z(self) -> Array:
        """The residuals, standardized within each dataset."""
        return self.get_cached("z", lambda: standardize_rows(self.residuals))

    @property
    def size(self) -> int:
        """The number of observations."""
        return self.moments.shape[-1]

    @property
    def variance(self) -> Array:
        """The variance of each dataset's scores, shaped (dataset, 1)."""
        return compute_score_variance(*self.moments[:2])[:, None]

    def select_rows(self, rows: Array | slice) -> ResidualScores:
        """Return the scores of the observations at the indices `rows`."""
        if isinstance(rows, slice) and rows.indices(self.size) == (0, self.size, 1):
            return self
        arrays = self.moments, self.y, self.fitted, self.predictor, self.zero_probability
        moments, y, fitted, predictor, zero_probability = (array[..., rows] for array in arrays)
        return ResidualScores(moments, y, fitted, predictor, zero_probability, self.user_statistics)

    def use_predictor_as_fitted(self) -> ResidualScores:
        """Return scores in which `fitted` is replaced by `predictor`."""
        return self if self.predictor is self.fitted else replace(self, fitted=self.predictor)


def build_indexer(indices: Array) -> Array | slice:
    """Return a slice if `indices` are consecutive, which avoids a copy; otherwise `indices`."""
    is_consecutive = len(indices) > 0 and (np.diff(indices) == 1).all()
    return slice(int(indices[0]), int(indices[-1]) + 1) if is_consecutive else indices


def standardize_rows(values: Array) -> Array:
    """Center each row and divide it by its standard deviation.

    Parameters
    ----------
    values : ndarray, shape (..., observation)

    Returns
    -------
    ndarray, shape (..., observation)
        A row that is constant up to rounding becomes zeros.
    """
    centered = values - values.mean(axis=-1, keepdims=True)
    std = np.sqrt(np.vecdot(centered, centered)[..., None] / values.shape[-1])
    max_magnitude = max(float(values.max()), -float(values.min()))
    centered *= np.where(std > 1e-9 * max_magnitude, 1 / np.maximum(std, 1e-300), 0)
    return centered


def sum_by_code(codes: Array, values: Array, count: int) -> Array:
    """Sum each row's elements by group.

    Parameters
    ----------
    codes : ndarray of int, shape (observation,) or (row, observation)
        The group of each element, in ``range(count)``.
    values : ndarray, shape (row, observation)
    count : int
        The number of groups.

    Returns
    -------
    ndarray, shape (row, count)
    """
    bin_indices = codes if len(values) == 1 else codes + count * np.arange(len(values))[:, None]
    return np.bincount(bin_indices.ravel(), values.ravel(), count * len(values)).reshape(-1, count)
