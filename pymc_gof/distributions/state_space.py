"""A linear Gaussian state-space model as one random variable, tested by its innovations.

The state evolves as a[t + 1] = c + T a[t] + N(0, V), from a[0] ~ N(a0, P0). The observations are
y[t] = d + Z a[t] + N(0, H). The Kalman filter gives the normal distribution of each value given the
preceding ones. The same pass samples a series, one value at a time.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.tensor.random.op import RandomVariable

from pymc_gof.aliases import Array
from pymc_gof.backend.cache import compile_eager_kernel, compile_kernel
from pymc_gof.compat import set_print_name

# pymc-extras adds this to each variance to stabilize its filter, so it is part of the model.
_KALMAN_JITTER = 1e-8
# This many doublings sum enough terms for a root of up to 0.9997.
_LYAPUNOV_DOUBLING_COUNT = 16
# The axes of a `StateSpaceSystem`. Each matrix has its own time axis, which may have length 1.
_STATE_SPACE_SIGNATURE = "(s),(s,s),(a,s),(b,k),(c,s,s),(d,k,s),(e,s,s),(f,k,k)"


class StateSpaceSystem(NamedTuple):
    """The matrices of a state-space model. A time axis of length 1 means a constant matrix.

    Attributes
    ----------
    a0, P0 : Variable, shapes (state,) and (state, state)
        The mean and the covariance of the initial state.
    c, d : Variable, shapes (time, state) and (time, series)
        The intercepts of the state and of the observations.
    T, Z : Variable, shapes (time, state, state) and (time, series, state)
        The transition matrix and the design matrix.
    V, H : Variable, shapes (time, state, state) and (time, series, series)
        The noise covariances of the state and of the observations.
    """

    a0: Variable
    P0: Variable
    c: Variable
    d: Variable
    T: Variable
    Z: Variable
    V: Variable
    H: Variable


@compile_kernel
def _propagate_gaussian_moments(
    matrix: Array,
    shift: Array,
    noise_covariance: Array,
    mean: Array,
    covariance: Array,
    work: Array,
) -> None:
    """Fill `work` with the moments of shift + matrix @ x + noise, for x ~ N(mean, covariance).

    The columns of `work` are the covariances with x, then the new covariance, and last the new
    mean. The matrices are small and sparse, so plain loops are fastest.
    """
    n, s = matrix.shape
    for i in range(n):
        work[i] = 0.0
        work[i, -1] = shift[i]
        for j in range(s):
            coefficient = matrix[i, j]
            if coefficient != 0:
                work[i, -1] += coefficient * mean[j]
                for m in range(s):
                    work[i, m] += coefficient * covariance[j, m]
    for i in range(n):
        for m in range(n):
            work[m, s + i] = noise_covariance[m, i]
        for j in range(s):
            coefficient = matrix[i, j]
            if coefficient != 0:
                for m in range(n):
                    work[m, s + i] += coefficient * work[m, j]


def _run_kalman_filter(
    a0: Array,
    P0: Array,
    c: Array,
    d: Array,
    T: Array,
    Z: Array,
    V: Array,
    H: Array,
    y: Array,
    errors: Array,
    means: Array,
    stds: Array,
) -> None:
    """Fill `means` and `stds` (time, series) with the one-step predictions of `y`.

    NaN in `y` marks a missing value. Infinity marks a value to sample, with the standard normal
    innovation in `errors`.
    """
    s, k = len(a0), y.shape[1]
    # The joint moments of the state, followed by the observations of one time step.
    mean, joint = np.empty(s + k), np.empty((s + k, s + k))
    mean[:s], joint[:s, :s] = a0, P0
    column, work = np.empty(s + k), np.empty((max(s, k), s + max(s, k) + 1))
    for t in range(len(y)):
        _propagate_gaussian_moments(Z[t % len(Z)], d[t % len(d)], H[t % len(H)], mean, joint, work)
        for j in range(k):
            mean[s + j] = work[j, -1]
            for i in range(s + k):
                joint[s + j, i] = joint[i, s + j] = work[j, i]
        # The state and the other values are conditioned on each value in turn.
        for j in range(k):
            variance = joint[s + j, s + j] + _KALMAN_JITTER
            means[t, j], stds[t, j] = mean[s + j], np.sqrt(variance)
            if np.isnan(y[t, j]):
                continue
            is_drawn = np.isinf(y[t, j])
            innovation = errors[t, j] * stds[t, j] if is_drawn else y[t, j] - means[t, j]
            for i in range(s + k):
                column[i] = joint[s + j, i]
            for i in range(s + k):
                gain = column[i] / variance
                mean[i] += gain * innovation
                for m in range(s + k):
                    joint[i, m] -= gain * column[m]
        for i in range(s):
            joint[i, i] += _KALMAN_JITTER
        _propagate_gaussian_moments(T[t % len(T)], c[t % len(c)], V[t % len(V)], mean, joint, work)
        for i in range(s):
            mean[i] = work[i, -1]
            for m in range(s):
                joint[i, m] = work[i, s + m]


@functools.cache
def _compile_kalman_filter() -> Callable[..., tuple[Array, Array]]:
    types = tuple(numba.float64[(slice(None),) * n] for n in (1, 2, 2, 2, 3, 3, 3, 3, 2, 2, 2, 2))
    signature = f"{_STATE_SPACE_SIGNATURE},(t,k),(t,k)->(t,k),(t,k)"
    return compile_eager_kernel(numba.guvectorize, _run_kalman_filter, [types], signature)


class _BatchedOp(Op):
    """An op that NumPy evaluates on whole batches. Its outputs have the shape of its last input."""

    __props__ = ()
    gufunc_signature: str

    @staticmethod
    def evaluate_batch(*arrays: Array) -> Sequence[Array]:
        raise NotImplementedError

    def make_node(self, *inputs: Any) -> Apply:
        arrays = [pt.as_tensor(value).astype("float64") for value in inputs]
        n_outputs = self.gufunc_signature.partition("->")[2].count("(")
        return Apply(self, arrays, [arrays[-1].type() for _ in range(n_outputs)])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        for cell, value in zip(output_storage, self.evaluate_batch(*inputs), strict=True):
            cell[0] = value

    def infer_shape(self, *arguments: Any) -> list[Any]:
        *_, node, input_shapes = arguments
        return [input_shapes[-1]] * len(node.outputs)


class KalmanPredictionOp(_BatchedOp):
    """Computes the mean and the standard deviation of each value, given the preceding ones."""

    gufunc_signature = f"{_STATE_SPACE_SIGNATURE},(t,k)->(t,k),(t,k)"

    @staticmethod
    def evaluate_batch(*arrays: Array) -> Sequence[Array]:
        return _compile_kalman_filter()(*arrays, arrays[-1])


class StationaryCovarianceOp(_BatchedOp):
    """Computes the sum of Tᵏ V T'ᵏ over k by doubling, from T and V, both (state, state).

    The sum overflows unless T is stationary.
    """

    gufunc_signature = "(s,s),(s,s)->(s,s)"

    @staticmethod
    def evaluate_batch(*arrays: Array) -> Sequence[Array]:
        power, total = arrays
        for _ in range(_LYAPUNOV_DOUBLING_COUNT):
            power, total = power @ power, total + power @ total @ power.mT
        return [total]


@set_print_name("StateSpace")
class StateSpaceRV(RandomVariable):
    """The op of a state-space series.

    Its parameters are the matrices of a `StateSpaceSystem`, a pattern (time, series), and the flat
    positions of the variable's elements in that pattern. The pattern is infinite where a value is
    sampled and NaN where it is missing. Elsewhere it holds the fixed initial values.
    """

    name = "state_space"
    dtype = "float64"

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *arguments: Any) -> Array:
        *system, pattern, positions, _size = arguments
        errors = rng.standard_normal(pattern.shape)
        means, stds = _compile_kalman_filter()(*system, pattern, errors)
        return np.where(np.isinf(pattern), means + stds * errors, pattern).ravel()[positions]


def build_state_space_rv(system: StateSpaceSystem, y: Array, n_fixed: int) -> Variable:
    """Build the random variable of a state-space model.

    Parameters
    ----------
    system : StateSpaceSystem
    y : ndarray, shape (time, series)
        The data, with NaN for missing values.
    n_fixed : int
        The number of initial time steps that are held at their values in `y`.

    Returns
    -------
    Variable
        Shaped like `y`, or the vector of non-missing values if any is missing.
    """
    is_missing = np.isnan(y)
    pattern = np.where(is_missing | (np.arange(len(y)) < n_fixed)[:, None], y, np.inf)
    positions = (
        np.flatnonzero(~is_missing) if is_missing.any() else np.arange(y.size).reshape(y.shape)
    )
    axes = "(t,k)" if positions.ndim == 2 else "(m)"
    op = StateSpaceRV(signature=f"{_STATE_SPACE_SIGNATURE},(t,k),{axes}->{axes}")
    rng = np.random.default_rng(0)
    return op.make_node(pytensor.shared(rng), None, *system, pattern, positions).default_output()


def build_kalman_predictions(
    parameters: Sequence[Variable], y: Variable
) -> tuple[Variable, Variable]:
    """Build the graph of each value's normal distribution, given the preceding values.

    Parameters
    ----------
    parameters : sequence of Variable
        The parameters of a `StateSpaceRV`.
    y : Variable, shape (time, series) or (observation,)
        The variable's data.

    Returns
    -------
    means, stds : Variable
        Shaped like `y`.
    """
    *system, pattern, positions = parameters
    if y.ndim == 2:
        means, stds = KalmanPredictionOp()(*system, y)
        return means, stds
    is_present = ~np.isnan(pattern.data)
    padded = pt.switch(is_present, y[np.cumsum(is_present).reshape(is_present.shape) - 1], np.nan)
    means, stds = KalmanPredictionOp()(*system, padded)
    return means.ravel()[positions], stds.ravel()[positions]


def count_fixed_elements(parameters: Sequence[Variable]) -> int:
    """Count the initial elements along the variable's first axis that are held fixed.

    Parameters
    ----------
    parameters : sequence of Variable
        The parameters of a `StateSpaceRV`.

    Returns
    -------
    int
    """
    *_, pattern, positions = parameters
    is_fixed = np.isfinite(pattern.data)
    return int(is_fixed.sum() if positions.ndim == 1 else is_fixed.any(axis=1).sum())


@_logprob.register(StateSpaceRV)
def _build_state_space_logp(
    op: StateSpaceRV, values: Sequence[Variable], *inputs: Variable, **_: Any
) -> Variable:
    _rng, _size, *parameters = inputs
    return pm.logp(
        pm.Normal.dist(*build_kalman_predictions(parameters, values[0])), values[0]
    ).sum()
