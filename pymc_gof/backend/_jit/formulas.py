"""Fuse elementwise formulas, and define those of the normal and Gamma log CDFs.

SciPy's versions of these functions would take most of a test's time.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from pymc_gof.aliases import Array
from pymc_gof.backend import cache, settings
from pymc_gof.backend._jit.function import MachineCode, call_machine_code, emit_llvm_ir
from pymc_gof.backend._jit.numpy_formula import NumpyFormula
from pymc_gof.backend._jit.schedule import MemoryLayout, allocate_aligned_zeros, schedule_loops
from pymc_gof.backend._jit.special import clip, evaluate_polynomial, exp, log, log1p, minimum, sqrt
from pymc_gof.backend._jit.tape import Tape, TapeNode, UntraceableError
from pymc_gof.backend.cache import compile_kernel
from pymc_gof.exceptions import log_fallback

# The machine code processes this many elements per call, so that they stay in the L1 cache.
_FUSED_CHUNK_SIZE = 256
#: A formula takes at most this many arguments, so that one compiled loop serves every formula.
MAX_FUSED_ARGUMENTS = 4

#: `compute_clipped_normal_score` clips a score to this magnitude.
MAX_NORMAL_SCORE = 10.0
# Polynomials of a higher degree than this would gain no more than they lost by rounding.
_CHEBYSHEV_DEGREE = 26
# With r = sqrt(-log p) for a tail probability p, the normal score over r is smooth in 1 / r.
_SQRT_NEG_LOG_TAIL_BOUNDS = np.sqrt(-special.log_ndtr([0, -MAX_NORMAL_SCORE]))

# The Gamma series is truncated after this many terms.
_GAMMA_SERIES_TERM_COUNT = 56
# It has converged if its last term is under this fraction of its sum.
_GAMMA_SERIES_RTOL = 1e-15


def fuse_elementwise(formula: Callable[..., Sequence[TapeNode]]) -> Callable[..., Array]:
    """Turn a formula on tape nodes into a function that makes one pass over arrays.

    The formula is traced and compiled at its first call. NumPy evaluates the tape instead if the
    JIT is disabled, or if SciPy does not export a C function that the formula calls.

    Parameters
    ----------
    formula : callable
        Maps up to `MAX_FUSED_ARGUMENTS` nodes to a sequence of nodes, elementwise.

    Returns
    -------
    callable
        Maps arrays that broadcast to ``shape`` to an ndarray, shape (result, *shape).
    """

    @functools.wraps(formula)
    def evaluate_formula(*arguments: Array | float) -> Array:
        evaluator = cache.FUSED_FORMULA_CACHE.get_or_build(
            (formula, len(arguments)), lambda: _build_formula_evaluator(formula, len(arguments))
        )
        return evaluator(*arguments)

    return evaluate_formula


def _build_formula_evaluator(
    formula: Callable[..., Sequence[TapeNode]], n_arguments: int
) -> Callable[..., Array]:
    tape = Tape()
    inputs = [
        tape.add_node("input", _FUSED_CHUNK_SIZE, attribute=k * _FUSED_CHUNK_SIZE)
        for k in range(n_arguments)
    ]
    outputs = [tape.broadcast_to(node, _FUSED_CHUNK_SIZE) for node in formula(*inputs)]
    if settings.IS_JIT_ENABLED:
        with log_fallback("Compiling a formula", "NumPy evaluates it", UntraceableError):
            return _CompiledFormula(inputs, outputs)
    return NumpyFormula(inputs, outputs)


class _CompiledFormula:
    """The machine code of a traced formula, with the interface of `NumpyFormula`."""

    def __init__(self, inputs: Sequence[TapeNode], outputs: Sequence[TapeNode]) -> None:
        result = outputs[0].tape.concatenate(outputs)
        schedules = [schedule_loops(result)]
        self._layout = MemoryLayout(len(inputs) * _FUSED_CHUNK_SIZE, [], [result], schedules)
        self._code = MachineCode(emit_llvm_ir(schedules, self._layout), 1)
        self._result_offset = self._layout.get_location(result).offset
        self._n_results = len(outputs)

    def __call__(self, *arguments: Array | float) -> Array:
        shape = np.broadcast(*arguments).shape
        vectors = tuple(_flatten_argument(np.asarray(value, float), shape) for value in arguments)
        vectors += (np.empty(0),) * (MAX_FUSED_ARGUMENTS - len(vectors))
        results = np.empty((self._n_results, math.prod(shape)))
        workspace = allocate_aligned_zeros(self._layout.workspace_size)
        address, constants = self._code.addresses[0], self._layout.constants
        _run_formula_in_chunks(address, constants, workspace, self._result_offset, vectors, results)
        return results.reshape(self._n_results, *shape)


def _flatten_argument(values: Array, shape: tuple[int, ...]) -> Array:
    """Broadcast `values` to `shape` and flatten them. A scalar is repeated for one chunk only."""
    if values.size == 1:
        return np.full(_FUSED_CHUNK_SIZE, values.item())
    if values.shape == shape and values.flags.writeable:
        return values.ravel()
    broadcast = np.empty(shape)
    broadcast[...] = values
    return broadcast.ravel()


@compile_kernel
def _run_formula_in_chunks(
    address: int,
    constants: Array,
    workspace: Array,
    result_offset: int,
    arguments: Any,
    results: Array,
) -> None:
    for start in range(0, results.shape[1], _FUSED_CHUNK_SIZE):
        count = min(_FUSED_CHUNK_SIZE, results.shape[1] - start)
        for k in range(len(arguments)):
            # A scalar argument has only one chunk, which stays in the workspace.
            source, target = arguments[k][start:], workspace[k * _FUSED_CHUNK_SIZE :]
            for i in range(min(count, source.size)):
                target[i] = source[i]
        call_machine_code(address, constants, workspace)
        for k in range(len(results)):
            source, target = workspace[result_offset + k * _FUSED_CHUNK_SIZE :], results[k, start:]
            for i in range(count):
                target[i] = source[i]


def _fit_chebyshev_polynomial(
    function: Callable[[Array], Array], low: float, high: float, degree: int = _CHEBYSHEV_DEGREE
) -> Callable[[TapeNode], TapeNode]:
    """Return the polynomial that interpolates `function` at the Chebyshev points of [low, high]."""
    center, half_width = (low + high) / 2, (high - low) / 2
    points = chebyshev.chebpts1(degree + 1)
    series = chebyshev.chebfit(points, function(center + half_width * points), degree)
    coefficients = list(map(float, chebyshev.cheb2poly(series)))
    return lambda x: evaluate_polynomial(coefficients, (x - center) * (1 / half_width))


# With t = 2 / (2 + x), the log of erfcx(x) / t is smooth in t over all positive x.
_approximate_log_scaled_tail = _fit_chebyshev_polynomial(
    lambda t: np.log(special.erfcx(2 / t - 2) / (2 * t)), 0, 1
)
# log(1 - p) / p, for a tail probability p of up to 1/2.
_approximate_log1m_ratio = _fit_chebyshev_polynomial(lambda p: np.log1p(-p) / p, 0, 0.5, degree=18)
_approximate_score_ratio = _fit_chebyshev_polynomial(
    lambda v: -special.ndtri_exp(-(v**-2)) * v, *1 / _SQRT_NEG_LOG_TAIL_BOUNDS[::-1]
)


def trace_normal_logcdf_logsf(z: TapeNode) -> list[TapeNode]:
    """Trace the standard normal log CDF and log survival function.

    They use polynomials fitted to SciPy's functions, with a relative error of about 1e-13.

    Parameters
    ----------
    z : TapeNode

    Returns
    -------
    list of TapeNode
        log Φ(z) and log Φ(-z).
    """
    t = 2 / (2 + abs(z) * 0.5**0.5)
    exponent = _approximate_log_scaled_tail(t) - z * z * 0.5
    smaller, tail_probability = exponent + log(t), t * exp(exponent)
    larger = tail_probability * _approximate_log1m_ratio(tail_probability)
    return [(z > 0).where(larger, smaller), (z > 0).where(smaller, larger)]


#: Maps an array z to log Φ(z) and log Φ(-z), with shape (2, *z.shape).
standard_normal_logcdf_logsf = fuse_elementwise(trace_normal_logcdf_logsf)


def compute_clipped_normal_score(logcdf: TapeNode, logsf: TapeNode) -> tuple[TapeNode, TapeNode]:
    """Trace the standard normal quantile of a probability, to an error of about 1e-11.

    Parameters
    ----------
    logcdf, logsf : TapeNode
        The logs of the probability and of its complement.

    Returns
    -------
    score : TapeNode
        The quantile, clipped to ±`MAX_NORMAL_SCORE`.
    tail_probability : TapeNode
        Φ(-abs(score)).
    """
    log_tail = clip(minimum(logcdf, logsf), -(_SQRT_NEG_LOG_TAIL_BOUNDS[1] ** 2), 0)
    root = sqrt(-log_tail)
    magnitude = root * _approximate_score_ratio(1 / root)
    return (logcdf < logsf).where(-magnitude, magnitude), exp(log_tail)


@fuse_elementwise
def gamma_series_logcdf_logsf(
    shape: TapeNode, x: TapeNode, log_factorial: TapeNode
) -> list[TapeNode]:
    """Compute the Gamma log CDF and log survival function, several times faster than SciPy.

    The series is the sum of xᵏ / ((a + 1) ... (a + k)) for the shape a. Its terms have a common
    denominator, since a division costs ten multiplications. They are added two at a time, since
    each step depends on the previous one.

    Parameters
    ----------
    shape, x : array_like
        The shape parameter, and the point of evaluation at unit scale.
    log_factorial : array_like
        log Γ(shape + 1).

    Returns
    -------
    ndarray, shape (2, ...)
        The log CDF and the log survival function; NaN where the series has not converged.
    """
    numerator = denominator = power = x.tape.to_node(1)
    square = x * x
    for k in range(1, _GAMMA_SERIES_TERM_COUNT, 2):
        second = shape + (k + 1)
        factors = (shape + k) * second
        numerator = numerator * factors + power * (x * second + square)
        power, denominator = power * square, denominator * factors
    has_converged = (power < _GAMMA_SERIES_RTOL * numerator) & (denominator < np.inf)
    total = has_converged.where(numerator / denominator, np.nan)
    logcdf = shape * log(x) - x - log_factorial + log(total)
    return [logcdf, log1p(-exp(logcdf))]
