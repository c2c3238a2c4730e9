"""The inverse mass matrix of HMC: diagonal plus low rank, so it is fast in any dimension."""

from dataclasses import dataclass

import numpy as np

from pymc_gof.aliases import Array

#: Draws are centered within this many consecutive segments, so that the distance between chains in
#: symmetric modes does not count as variance.
DRAW_SEGMENT_COUNT = 8
# A segment's mean, or a principal axis, is estimated from at least this many draws.
_MIN_DRAWS_PER_ESTIMATE = 8
# In many dimensions only this many of the widest directions, and as many of the narrowest, are
# examined. That bounds the size of the eigenvalue problem.
_MAX_PRINCIPAL_AXIS_COUNT = 96
# The correction has at most this rank, since each of its axes adds to the cost of every step.
_METRIC_MAX_RANK = 96
# A direction is corrected only if its scale is off by this factor. Less hardly slows a chain.
_AXIS_SCALE_THRESHOLD = 1.25
# Approximate principal axes suffice, so subspace iteration stops after this many rounds.
_SUBSPACE_ITERATIONS = 4
# This is added to the variances, which are about one, so that none is zero.
_METRIC_RIDGE = 1e-6


@dataclass(frozen=True)
class LowRankMetric:
    """A square root of a covariance: a diagonal scaling, corrected along a few axes.

    A *whitened* vector is in the coordinates in which that covariance is the identity. The methods
    transform arrays of shape (..., coordinate).

    Attributes
    ----------
    scale : ndarray, shape (coordinate,)
        The diagonal scaling.
    axes : ndarray, shape (axis, coordinate)
        Orthonormal directions.
    axis_scales : ndarray, shape (axis,)
        The additional scale along each of `axes`.
    """

    scale: Array
    axes: Array
    axis_scales: Array

    @classmethod
    def from_draws(cls, points: Array, gradients: Array) -> LowRankMetric:
        """Estimate the metric from posterior draws and their gradients.

        The geometric mean of the draws' covariance and of the inverse of the gradients' is exact
        for a normal posterior, even from few draws (Seyboldt, Carlson and Carpenter, in nutpie).

        Parameters
        ----------
        points, gradients : ndarray, shape (draw, coordinate)
            Unconstrained draws, and the gradient of the log density at each.

        Returns
        -------
        LowRankMetric
            The estimate.
        """
        n_segments = min(DRAW_SEGMENT_COUNT, max(1, len(points) // _MIN_DRAWS_PER_ESTIMATE))
        segments = np.array_split(points, n_segments)
        points = np.concatenate([segment - segment.mean(axis=0) for segment in segments])
        gradients = gradients - gradients.mean(axis=0)
        scale = np.sqrt(points.std(axis=0) / gradients.std(axis=0))
        scale = np.where(np.isfinite(scale) & (scale > 0), scale, 1.0)
        points, gradients = points / scale, gradients * scale

        subspace = np.eye(len(scale))
        if len(scale) > min(2 * _MAX_PRINCIPAL_AXIS_COUNT, len(points) // 2):
            extreme_axes = np.concatenate(
                [_estimate_principal_axes(points), _estimate_principal_axes(gradients)]
            )
            subspace = np.linalg.qr(extreme_axes.T)[0].T
        covariance = _compute_ridge_covariance(points @ subspace.T)
        precision = _compute_ridge_covariance(gradients @ subspace.T)
        root, inverse_root = (
            _compute_matrix_power(precision, 0.5),
            _compute_matrix_power(precision, -0.5),
        )
        geometric_mean = (
            inverse_root @ _compute_matrix_power(root @ covariance @ root, 0.5) @ inverse_root
        )
        variances, axes = np.linalg.eigh(geometric_mean)
        stretch = np.sqrt(np.maximum(variances, _METRIC_RIDGE))
        log_stretch = np.abs(np.log(stretch))
        selected = np.argsort(-log_stretch)[:_METRIC_MAX_RANK]
        selected = selected[log_stretch[selected] > np.log(_AXIS_SCALE_THRESHOLD)]
        return cls(scale, np.ascontiguousarray(axes.T[selected] @ subspace), stretch[selected])

    def _scale_along_axes(self, vectors: Array, power: int) -> Array:
        if not len(self.axes):
            return vectors
        projections = vectors @ self.axes.T * (self.axis_scales**power - 1)
        # For a single axis, NumPy's matrix product is slow.
        stretched = projections @ self.axes if len(self.axes) > 1 else projections * self.axes[0]
        stretched += vectors
        return stretched

    def unwhiten_position(self, whitened: Array) -> Array:
        """Convert a whitened displacement to unconstrained coordinates."""
        return self._scale_along_axes(whitened, 1) * self.scale

    def unwhiten_momentum(self, whitened: Array) -> Array:
        """Convert a whitened momentum, which is standard normal, to unconstrained coordinates."""
        return self._scale_along_axes(whitened, -1) / self.scale

    def whiten_position(self, difference: Array) -> Array:
        """Convert a displacement to whitened coordinates."""
        return self._scale_along_axes(difference / self.scale, -1)

    def whiten_gradient(self, gradient: Array) -> Array:
        """Return the gradient with respect to whitened coordinates."""
        return self._scale_along_axes(gradient * self.scale, 1)


def _estimate_principal_axes(rows: Array) -> Array:
    """Estimate the leading principal axes of `rows`, shape (draw, coordinate)."""
    n_axes = min(_MAX_PRINCIPAL_AXIS_COUNT, max(1, len(rows) // _MIN_DRAWS_PER_ESTIMATE))
    rows = rows.astype(np.float32)  # which halves the time
    axes = rows[:: max(1, len(rows) // _MAX_PRINCIPAL_AXIS_COUNT)][:n_axes]
    for _ in range(_SUBSPACE_ITERATIONS):
        axes = np.linalg.qr(rows.T @ (rows @ axes.T))[0].T
    return axes.astype(float)


def _compute_ridge_covariance(centered: Array) -> Array:
    return centered.T @ centered / len(centered) + _METRIC_RIDGE * np.eye(centered.shape[1])


def _compute_matrix_power(matrix: Array, power: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, _METRIC_RIDGE**2) ** power) @ vectors.T
