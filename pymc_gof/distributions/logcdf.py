"""Log CDFs and log survival functions of PyMC's families, accurate far into both tails.

PyMC's log survival function is nearly always ``log(1 - cdf)``, which is -inf below 1e-16. Each
registered formula takes the value and the parameters of PyMC's op, in the op's order, and works
elementwise.

For small Poisson, binomial, negative binomial and beta-binomial counts, the CDF is summed by a
recursion. The first three satisfy Panjer's P(k) = (a + b / k) P(k - 1), which is ten times faster
than the incomplete gamma and beta functions.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
import pymc as pm
from scipy import special, stats

from pymc_gof.aliases import Array, LogCdfLogSf
from pymc_gof.backend.cache import compile_eager_kernel
from pymc_gof.backend.elementwise import gamma_series_logcdf_logsf, standard_normal_logcdf_logsf
from pymc_gof.backend.interpreter import compute_log1mexp

#: P(Y < y) and P(Y <= y). They are NaN where a recursion would be too long, or would underflow.
type PitInterval = tuple[Array, Array]

# The recursion takes one step per count, so larger counts use the special functions.
_MAX_RECURSION_COUNT = 200
# The sums are relative to P(Y = 0), so they could overflow if its log were below this.
_MIN_LOG_ZERO_PROBABILITY = -600
_COUNT_RECIPROCALS = 1 / np.arange(1, _MAX_RECURSION_COUNT + 1)

# SciPy's special functions keep their relative accuracy until they underflow, so their tails
# are accurate down to this log. Below it, the tail is recomputed from the density.
LOG_UNDERFLOW_LIMIT = -600.0
# A difference of two numbers near 1 is accurate down to this log, where nine digits remain.
LOG_CANCELLATION_LIMIT = -15.0
# Below this, 1 - cdf has lost three digits, and the survival function is called instead.
_DIRECT_SF_THRESHOLD = 1e-3
# Below this log, x is so small that 1 - exp(-x), or erf(x), is linear in x to the last digit.
_LOG_LINEAR_THRESHOLD = -40
# The Gamma's power series needs more terms as the shape grows, so larger shapes use SciPy.
_MAX_GAMMA_SERIES_SHAPE = 20.0
# The series gives the CDF, so an upper tail whose log is below this would have lost three digits.
_MIN_GAMMA_SERIES_LOGSF = -7
# Panjer's recursion gives the CDF, so an upper tail below this would have lost five digits.
_MIN_RECURSION_SF = 1e-5

#: The formulas, keyed by the type of the PyMC op.
TAIL_FORMULAS: dict[type, TailFormula] = {}

_REAL_SUPPORT = (-np.inf, np.inf)
_POSITIVE_SUPPORT = (0.0, np.inf)
_UNIT_SUPPORT = (0.0, 1.0)


def _sum_panjer_recursion(
    y: float, a: float, b: float, zero_probability: float, strict_cdf: Any, cdf: Any
) -> None:
    term, total = zero_probability if y <= _MAX_RECURSION_COUNT else np.nan, 0.0
    for k in range(int(y) if y <= _MAX_RECURSION_COUNT else 1):
        total += term
        term *= a + b * _COUNT_RECIPROCALS[k]
    strict_cdf[0], cdf[0] = total, total + term


def _sum_beta_binomial_recursion(
    y: float,
    n: float,
    alpha: float,
    beta: float,
    zero_probability: float,
    strict_cdf: Any,
    cdf: Any,
) -> None:
    term, total = zero_probability, 0.0
    for k in range(int(y) if y <= n else 0):
        total += term
        term *= (n - k) * (k + alpha) / ((k + 1) * (n - k - 1 + beta))
    strict_cdf[0], cdf[0] = total, total + term


@functools.cache
def _compile_count_recursion(function: Callable[..., None]) -> Callable[..., PitInterval]:
    n_inputs = function.__code__.co_argcount - 2
    types = (numba.f8,) * n_inputs + (numba.f8[:],) * 2
    return compile_eager_kernel(
        numba.guvectorize, function, [types], ",".join(["()"] * n_inputs) + "->(),()"
    )


def _exponentiate_or_nan(log_probability: Array) -> Array:
    return np.where(log_probability > _MIN_LOG_ZERO_PROBABILITY, np.exp(log_probability), np.nan)


def compute_poisson_interval(y: Array, mu: Array) -> PitInterval:
    return _compile_count_recursion(_sum_panjer_recursion)(y, 0.0, mu, _exponentiate_or_nan(-mu))


def compute_nbinom_interval(y: Array, n: Array, p: Array) -> PitInterval:
    return _compile_count_recursion(_sum_panjer_recursion)(
        y, 1 - p, (n - 1) * (1 - p), _exponentiate_or_nan(n * np.log(p))
    )


def compute_binomial_interval(y: Array, n: Array, p: Array) -> PitInterval:
    odds = p / (1 - p)
    return _compile_count_recursion(_sum_panjer_recursion)(
        y, -odds, (n + 1) * odds, _exponentiate_or_nan(n * np.log1p(-p))
    )


def compute_beta_binomial_interval(y: Array, n: Array, alpha: Array, beta: Array) -> PitInterval:
    log_zero = special.betaln(alpha, n + beta) - special.betaln(alpha, beta)
    return _compile_count_recursion(_sum_beta_binomial_recursion)(
        y, n, alpha, beta, _exponentiate_or_nan(log_zero)
    )


def compute_bernoulli_interval(y: Array, p: Array) -> PitInterval:
    return y * (1 - p), 1 - (1 - y) * p


@dataclass(frozen=True)
class TailFormula:
    """How to compute the tails of one family.

    Attributes
    ----------
    logcdf_logsf : callable
        Maps (y, *parameters) to log P(Y <= y) and log P(Y > y).
    support : tuple or callable
        The bounds of the support, or a function that computes them from the parameters.
    min_accurate_log_tail : float
        A tail whose log is below this is recomputed from the density.
    sampler : callable, optional
        A faster sampler than the op's graph, called as ``sampler(rng, *parameters, size)``.
    location_and_scale : bool
        Whether the family's only parameters are a location and a scale, in that order.
    interval : callable, optional
        A fast path to P(Y < y) and P(Y <= y) for a count within the support. It may return NaN.
    """

    logcdf_logsf: Callable[..., LogCdfLogSf]
    support: tuple[float, float] | Callable[..., tuple[Any, Any]] = (-np.inf, np.inf)
    min_accurate_log_tail: float = -np.inf
    sampler: Callable[..., Array] | None = None
    location_and_scale: bool = False
    interval: Callable[..., PitInterval] | None = None


def register_tail_formula(distribution: Any, formula: TailFormula) -> None:
    """Add a formula to `TAIL_FORMULAS`.

    Parameters
    ----------
    distribution : type
        A PyMC distribution class, such as ``pm.Gamma``.
    formula : TailFormula
    """
    TAIL_FORMULAS[get_op_type(distribution)] = formula


def get_op_type(distribution: Any) -> type:
    """Return the type of the op that a PyMC distribution class, such as ``pm.Gamma``, creates."""
    return distribution.rv_type


def _register_family(
    distribution: Any, *args: Any, **kwargs: Any
) -> Callable[[Callable[..., LogCdfLogSf]], Any]:
    """Return a decorator that registers a function, with the other fields of its `TailFormula`."""

    def register_function(function: Callable[..., LogCdfLogSf]) -> Callable[..., LogCdfLogSf]:
        register_tail_formula(distribution, TailFormula(function, *args, **kwargs))
        return function

    return register_function


def _evaluate_cdf_and_sf(
    cdf: Callable[..., Array], sf: Callable[..., Array], *arguments: Any
) -> LogCdfLogSf:
    """Compute the tails, calling the expensive `sf` only where ``1 - cdf`` would lose digits."""
    lower = cdf(*arguments)
    upper = 1 - lower
    if (needs_sf := upper < _DIRECT_SF_THRESHOLD).any():
        upper[needs_sf] = sf(*(np.broadcast_to(a, needs_sf.shape)[needs_sf] for a in arguments))
    return np.log(lower), np.log(upper)


def _swap_tails_where(swap: Array, lower: Array, upper: Array) -> LogCdfLogSf:
    return np.where(swap, upper, lower), np.where(swap, lower, upper)


def _convert_hazard(hazard: Array) -> LogCdfLogSf:
    """Convert a cumulative hazard to the log CDF and the log survival function."""
    return np.log(-np.expm1(-hazard)), -hazard


def _convert_log_hazard(log_hazard: Array) -> LogCdfLogSf:
    lower, upper = _convert_hazard(np.exp(log_hazard))
    return np.where(log_hazard < _LOG_LINEAR_THRESHOLD, log_hazard, lower), upper


def _standard_gamma_logcdf_logsf(shape: Array, x: Array) -> LogCdfLogSf:
    return _evaluate_cdf_and_sf(special.gammainc, special.gammaincc, shape, x)


def _incomplete_beta_logcdf_logsf(a: Array, b: Array, x: Array, complement: Array) -> LogCdfLogSf:
    return _evaluate_cdf_and_sf(
        lambda a, b, x, _: special.betainc(a, b, x),
        lambda a, b, _, complement: special.betainc(b, a, complement),
        *(a, b, x, complement),
    )


@_register_family(pm.Normal, location_and_scale=True)
def normal_logcdf_logsf(y: Array, mu: Array, sigma: Array) -> LogCdfLogSf:
    """Compute the tails of a normal distribution.

    Parameters
    ----------
    y, mu, sigma : ndarray
        The values, means and standard deviations, which broadcast together.

    Returns
    -------
    lower, upper : ndarray
        log P(Y <= y) and log P(Y > y).
    """
    is_standard = np.ndim(mu) == np.ndim(sigma) == 0 and (mu, sigma) == (0, 1)
    lower, upper = standard_normal_logcdf_logsf(y if is_standard else (y - mu) / sigma)
    return lower, upper


@_register_family(pm.LogNormal, _POSITIVE_SUPPORT)
def _lognormal_logcdf_logsf(y: Array, mu: Array, sigma: Array) -> LogCdfLogSf:
    return normal_logcdf_logsf(np.log(y), mu, sigma)


@_register_family(pm.HalfNormal, _POSITIVE_SUPPORT)
def _halfnormal_logcdf_logsf(y: Array, loc: Array, sigma: Array) -> LogCdfLogSf:
    z = (y - loc) / sigma
    return np.log(special.erf(z / np.sqrt(2))), np.log(2) + special.log_ndtr(-z)


@_register_family(pm.Moyal)
def _moyal_logcdf_logsf(y: Array, mu: Array, sigma: Array) -> LogCdfLogSf:
    log_root = (mu - y) / (2 * sigma)
    upper, lower = _halfnormal_logcdf_logsf(np.exp(log_root), np.zeros(()), np.ones(()))
    return lower, np.where(
        log_root < _LOG_LINEAR_THRESHOLD, log_root + np.log(2 / np.pi) / 2, upper
    )


@_register_family(pm.Exponential, _POSITIVE_SUPPORT)
def _exponential_logcdf_logsf(y: Array, scale: Array) -> LogCdfLogSf:
    return _convert_hazard(y / scale)


@_register_family(pm.Weibull, _POSITIVE_SUPPORT)
def _weibull_logcdf_logsf(y: Array, alpha: Array, beta: Array) -> LogCdfLogSf:
    return _convert_log_hazard(alpha * (np.log(y) - np.log(beta)))


@_register_family(pm.Gumbel, location_and_scale=True)
def _gumbel_logcdf_logsf(y: Array, mu: Array, beta: Array) -> LogCdfLogSf:
    return _convert_log_hazard((mu - y) / beta)[::-1]


@_register_family(pm.Pareto, lambda alpha, m: (m, np.inf))
def _pareto_logcdf_logsf(y: Array, alpha: Array, m: Array) -> LogCdfLogSf:
    return _convert_hazard(alpha * np.log(y / m))


@_register_family(pm.Kumaraswamy, _UNIT_SUPPORT, LOG_UNDERFLOW_LIMIT)
def _kumaraswamy_logcdf_logsf(y: Array, a: Array, b: Array) -> LogCdfLogSf:
    return _convert_hazard(-b * compute_log1mexp(a * np.log(y)))


@_register_family(pm.Uniform, lambda lower, upper: (lower, upper))
def _uniform_logcdf_logsf(y: Array, lower: Array, upper: Array) -> LogCdfLogSf:
    return np.log((y - lower) / (upper - lower)), np.log((upper - y) / (upper - lower))


@_register_family(pm.Gamma, _POSITIVE_SUPPORT, LOG_UNDERFLOW_LIMIT)
def _gamma_logcdf_logsf(y: Array, alpha: Array, scale: Array) -> LogCdfLogSf:
    x = y / scale
    if np.min(alpha, initial=np.inf) > _MAX_GAMMA_SERIES_SHAPE or not np.ndim(x):
        return _standard_gamma_logcdf_logsf(alpha, x)
    lower, upper = gamma_series_logcdf_logsf(alpha, x, special.gammaln(alpha + 1))
    if (needs_exact := ~(upper > _MIN_GAMMA_SERIES_LOGSF)).any():
        lower[needs_exact], upper[needs_exact] = _standard_gamma_logcdf_logsf(
            *(np.broadcast_to(a, needs_exact.shape)[needs_exact] for a in (alpha, x))
        )
    return lower, upper


@_register_family(pm.InverseGamma, _POSITIVE_SUPPORT, LOG_UNDERFLOW_LIMIT)
def _inverse_gamma_logcdf_logsf(y: Array, alpha: Array, beta: Array) -> LogCdfLogSf:
    return _standard_gamma_logcdf_logsf(alpha, beta / y)[::-1]


@_register_family(pm.Beta, _UNIT_SUPPORT, LOG_UNDERFLOW_LIMIT)
def _beta_logcdf_logsf(y: Array, alpha: Array, beta: Array) -> LogCdfLogSf:
    return _incomplete_beta_logcdf_logsf(alpha, beta, y, 1 - y)


@_register_family(pm.StudentT, _REAL_SUPPORT, LOG_UNDERFLOW_LIMIT)
def _student_logcdf_logsf(y: Array, nu: Array, mu: Array, sigma: Array) -> LogCdfLogSf:
    z = (y - mu) / sigma
    smaller_tail = special.stdtr(nu, -np.abs(z))
    return _swap_tails_where(z > 0, np.log(smaller_tail), np.log1p(-smaller_tail))


@_register_family(pm.HalfStudentT, _POSITIVE_SUPPORT, LOG_UNDERFLOW_LIMIT)
def _halfstudent_logcdf_logsf(y: Array, nu: Array, sigma: Array) -> LogCdfLogSf:
    ratio = np.square(y / sigma) / nu
    return _incomplete_beta_logcdf_logsf(
        np.asarray(0.5), nu / 2, 1 / (1 + 1 / ratio), 1 / (1 + ratio)
    )


@_register_family(pm.SkewStudentT, _REAL_SUPPORT, LOG_UNDERFLOW_LIMIT)
def _skewstudent_logcdf_logsf(y: Array, a: Array, b: Array, mu: Array, sigma: Array) -> LogCdfLogSf:
    logit = 2 * np.arcsinh((y - mu) / (sigma * np.sqrt(a + b)))
    return _incomplete_beta_logcdf_logsf(a, b, special.expit(logit), special.expit(-logit))


@_register_family(pm.Cauchy, location_and_scale=True)
def _cauchy_logcdf_logsf(y: Array, alpha: Array, beta: Array) -> LogCdfLogSf:
    z = (y - alpha) / beta
    return np.log(np.arctan2(1, -z) / np.pi), np.log(np.arctan2(1, z) / np.pi)


@_register_family(pm.HalfCauchy, _POSITIVE_SUPPORT)
def _halfcauchy_logcdf_logsf(y: Array, beta: Array) -> LogCdfLogSf:
    return np.log(np.arctan2(y, beta) * 2 / np.pi), np.log(np.arctan2(beta, y) * 2 / np.pi)


@_register_family(pm.Logistic, location_and_scale=True)
def _logistic_logcdf_logsf(y: Array, mu: Array, s: Array) -> LogCdfLogSf:
    z = (y - mu) / s
    return special.log_expit(z), special.log_expit(-z)


@_register_family(pm.AsymmetricLaplace)
def _asymmetric_laplace_logcdf_logsf(y: Array, b: Array, kappa: Array, mu: Array) -> LogCdfLogSf:
    z = (y - mu) * b
    smaller_tail = np.where(z > 0, -z * kappa, z / kappa + 2 * np.log(kappa)) - np.log1p(kappa**2)
    return _swap_tails_where(z > 0, smaller_tail, compute_log1mexp(smaller_tail))


@_register_family(pm.Laplace, location_and_scale=True)
def _laplace_logcdf_logsf(y: Array, mu: Array, b: Array) -> LogCdfLogSf:
    return _asymmetric_laplace_logcdf_logsf(y, 1 / b, np.ones(()), mu)


@_register_family(pm.SkewNormal, _REAL_SUPPORT, LOG_CANCELLATION_LIMIT)
def _skewnormal_logcdf_logsf(y: Array, mu: Array, sigma: Array, alpha: Array) -> LogCdfLogSf:
    z = (y - mu) / sigma
    skew = 2 * special.owens_t(z, alpha)
    return np.log(special.ndtr(z) - skew), np.log(special.ndtr(-z) + skew)


@_register_family(pm.VonMises, (-np.pi, np.pi), LOG_CANCELLATION_LIMIT)
def _vonmises_logcdf_logsf(y: Array, mu: Array, kappa: Array) -> LogCdfLogSf:
    # SciPy's CDF increases by 1 per period; PyMC's support starts at -pi for every mu.
    lower = stats.vonmises.cdf(y - mu, kappa) - stats.vonmises.cdf(-np.pi - mu, kappa)
    return np.log(lower), np.log1p(-lower)


@_register_family(pm.Rice, _POSITIVE_SUPPORT, LOG_CANCELLATION_LIMIT)
def _rice_logcdf_logsf(y: Array, b: Array, sigma: Array) -> LogCdfLogSf:
    lower = special.chndtr(np.square(y / sigma), 2, np.square(b))
    return np.log(lower), np.log1p(-lower)


@_register_family(pm.Wald, lambda mu, lam, alpha: (alpha, np.inf), LOG_UNDERFLOW_LIMIT)
def _wald_logcdf_logsf(y: Array, mu: Array, lam: Array, alpha: Array) -> LogCdfLogSf:
    # PyMC's log CDF is correct only where lam is 1.
    x = y - alpha
    z, mirrored = (np.sqrt(lam / x) * (x / mu + sign) for sign in (-1, 1))
    log_correction, normal_logsf = 2 * lam / mu + special.log_ndtr(-mirrored), special.log_ndtr(-z)
    return np.logaddexp(special.log_ndtr(z), log_correction), normal_logsf + compute_log1mexp(
        log_correction - normal_logsf
    )


def _refine_count_logcdf_logsf(
    y: Array,
    cdf: Array,
    log_zero: Array,
    compute_exact: Callable[..., LogCdfLogSf],
    *arguments: Array,
) -> LogCdfLogSf:
    """Compute the tails from a recursion's `cdf`, or exactly where that is NaN or too near 1."""
    lower, upper = np.log(cdf), np.log1p(-cdf)
    if (needs_exact := ~(cdf < 1 - _MIN_RECURSION_SF)).any():
        is_zero = needs_exact & (y == 0)
        lower[is_zero] = log_zero = np.broadcast_to(log_zero, is_zero.shape)[is_zero]
        upper[is_zero], needs_exact = compute_log1mexp(log_zero), needs_exact & ~is_zero
        lower[needs_exact], upper[needs_exact] = compute_exact(
            *(np.broadcast_to(a, needs_exact.shape)[needs_exact] for a in arguments)
        )
    return lower, upper


@_register_family(
    pm.Poisson, _POSITIVE_SUPPORT, LOG_UNDERFLOW_LIMIT, interval=compute_poisson_interval
)
def _poisson_logcdf_logsf(y: Array, mu: Array) -> LogCdfLogSf:
    exact = functools.partial(_evaluate_cdf_and_sf, special.gammaincc, special.gammainc)
    return _refine_count_logcdf_logsf(y, compute_poisson_interval(y, mu)[1], -mu, exact, y + 1, mu)


@_register_family(
    pm.NegativeBinomial,
    _POSITIVE_SUPPORT,
    LOG_UNDERFLOW_LIMIT,
    interval=compute_nbinom_interval,
)
def _nbinom_logcdf_logsf(y: Array, n: Array, p: Array) -> LogCdfLogSf:
    _, cdf = compute_nbinom_interval(y, n, p)
    return _refine_count_logcdf_logsf(
        y, cdf, n * np.log(p), _incomplete_beta_logcdf_logsf, n, y + 1, p, 1 - p
    )


@_register_family(
    pm.Binomial, lambda n, p: (0, n), LOG_UNDERFLOW_LIMIT, interval=compute_binomial_interval
)
def _binomial_logcdf_logsf(y: Array, n: Array, p: Array) -> LogCdfLogSf:
    _, cdf = compute_binomial_interval(y, n, p)
    return _refine_count_logcdf_logsf(
        y, cdf, n * np.log1p(-p), _incomplete_beta_logcdf_logsf, n - y, y + 1, 1 - p, p
    )


@_register_family(
    pm.BetaBinomial,
    lambda n, *_: (0, n),
    LOG_CANCELLATION_LIMIT,
    interval=compute_beta_binomial_interval,
)
def _beta_binomial_logcdf_logsf(y: Array, n: Array, alpha: Array, beta: Array) -> LogCdfLogSf:
    _, cdf = compute_beta_binomial_interval(y, n, alpha, beta)
    return np.log(cdf), np.log1p(-cdf)


@_register_family(pm.Bernoulli, _UNIT_SUPPORT, interval=compute_bernoulli_interval)
def _bernoulli_logcdf_logsf(y: Array, p: Array) -> LogCdfLogSf:
    return np.log1p(-p), np.log(p)


@_register_family(pm.Geometric, (1.0, np.inf))
def _geometric_logcdf_logsf(y: Array, p: Array) -> LogCdfLogSf:
    return _convert_hazard(-y * np.log1p(-p))


@_register_family(pm.DiscreteWeibull, _POSITIVE_SUPPORT)
def _discrete_weibull_logcdf_logsf(y: Array, q: Array, beta: Array) -> LogCdfLogSf:
    return _convert_hazard(-np.log(q) * (y + 1) ** beta)


@_register_family(pm.DiscreteUniform, lambda lower, upper: (lower, upper))
def _discrete_uniform_logcdf_logsf(y: Array, lower: Array, upper: Array) -> LogCdfLogSf:
    return _uniform_logcdf_logsf(y + 1, lower, upper + 1)
