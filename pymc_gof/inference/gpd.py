"""The generalized Pareto family above a known threshold, in the shape xi and the scale sigma.

Its MDI prior is exp(-xi) / sigma on xi >= -1, without which the posterior is improper (Northrop and
Attalides 2016). With tau = xi / sigma, T = sum log(1 + tau y) and r = T / xi > max(0, -T), the
posterior is proportional to (tau / T)^(n-1) r^(n-2) exp(-T - r - T / r). So a refit needs only T on
a grid of tau, in which the posterior is smooth on the scale v = asinh log(1 + tau max y).
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike

from pymc_gof.aliases import Array, LogCdfLogSf
from pymc_gof.backend.cache import compile_kernel
from pymc_gof.backend.elementwise import (
    TapeNode,
    clip,
    exp,
    expm1,
    fuse_elementwise,
    log,
    log1p,
    maximum,
    sqrt,
)
from pymc_gof.distributions.gpd import GeneralizedPareto, gpd_scale
from pymc_gof.distributions.logcdf import TailFormula, register_tail_formula
from pymc_gof.exceptions import Refusal
from pymc_gof.inference import quadrature
from pymc_gof.inference.families import ParameterPair, TunedFamily
from pymc_gof.inference.mdi import add_mdi_potential
from pymc_gof.options import (
    check_not_constant,
    infer_data_rtol,
    is_above_threshold,
    to_sample_array,
)

# A block has this many factors. More would save logarithms, but would overflow sooner.
_PRODUCT_BLOCK_SIZE = 16
# For a smaller tau, the log of a product would lose digits that log1p keeps.
_MIN_PRODUCT_TAU = 1e-5
# For a larger 1 + tau, the product of a block could overflow.
_MAX_PRODUCT_FACTOR = 1e19

# The grid covers the log density down to this far below its top, where it is 8e-7 of the top.
_GPD_LOG_DENSITY_RANGE = 14.0
# An exponent is kept below this, since exp overflows a little above 700.
_GPD_MAX_EXPONENT = 600.0
# Beyond these, 1 + tau max y is lost to rounding or overflows.
_V_RANGE = np.arcsinh([-30.0, _GPD_MAX_EXPONENT])
# The bounds on log r lie this many standard deviations from its mode.
_LOG_R_HALF_WIDTH_SD = 5
# The lower one lies a further this / n below, since in a small sample that tail is exponential.
_LOG_R_TAIL_MARGIN = 8
# While v is only being bracketed, r is integrated out with this many Legendre nodes.
_BRACKETING_NODE_COUNT = 8
# On the final grid of v, which gives the weights, it takes this many.
_MARGINAL_NODE_COUNT = 16
# One pass of bracketing serves a sample of up to this size.
_MAX_SINGLE_PASS_SIZE = 30
# A sample that is this many times as large has a posterior a fifth as wide, and takes another pass.
_SIZE_FACTOR_PER_PASS = 25
# A refit's Gauss rule for v is made from a grid of this many cells.
_V_CELL_COUNT = 40
# The coarsest rule is for a nearly normal posterior, and needs only this many.
_V_COARSE_CELL_COUNT = 16
# A refit's Gauss rule for log r is made from this many Legendre nodes.
_R_NODE_COUNT = 20
# Such rules are interpolated between values of asinh(T / n) that lie this over sqrt(n) apart.
_GPD_KNOT_SPACING = 0.15
# Posterior draws of v come from a finer grid, since they are uniform within a cell.
_V_SAMPLING_CELL_COUNT = 256
# Each draw has its own grid of log r, so that grid has fewer cells.
_R_SAMPLING_CELL_COUNT = 64
# The local maxima of the profile likelihood are sought on a grid of this many cells.
_PROFILE_CELL_COUNT = 64
# The highest is refined this many times, by the vertex of a parabola through three points.
_GPD_MLE_ITERATIONS = 4
# Each time, the three points are closer together by this factor.
_GPD_MLE_STEP_DIVISOR = 5
# The lattice of a tabulated study has this many shapes for each unit of asinh(xi + 1).
_GPD_LATTICE_DENSITY = 20


def replace_zeros(x: Array) -> Array:
    """Move zeros just off zero, where ratios such as log(1 + x) / x take their limits."""
    return np.where(np.abs(x) < 1e-100, 1e-100, x)


def compute_log1p_sums(z: Array, v: Array) -> tuple[Array, Array]:
    """Compute tau and T = sum log(1 + tau z) at each v = asinh log(1 + tau).

    Parameters
    ----------
    z : ndarray, shape (dataset, observation)
        Samples scaled to a maximum of one.
    v : ndarray, shape (dataset, node)
        The grid.

    Returns
    -------
    tau, total : ndarray, shape (dataset, node)
        tau and T.
    """
    log_s = np.sinh(v)
    tau, total = replace_zeros(np.expm1(log_s)), np.zeros(v.shape)
    _accumulate_log1p_sums(np.require(z, float, ["C", "W"]), tau, np.exp(log_s), total)
    return tau, total


@compile_kernel
def _accumulate_log1p_sums(z: Array, tau: Array, s: Array, total: Array) -> None:
    """Add T to `total`, with one logarithm per block of factors.

    With s = 1 + tau, each factor is (1 - z) + z s, which has no negative term to cancel.
    """
    n, n_nodes = z.shape[1], s.shape[1]
    products = np.empty(n_nodes)
    for i in range(len(z)):
        row_s = s[i]
        for first in range(0, n, _PRODUCT_BLOCK_SIZE):
            for j in range(n_nodes):
                products[j] = 1.0
            for value in z[i, first : first + _PRODUCT_BLOCK_SIZE]:
                for j in range(n_nodes):
                    products[j] *= 1 - value + value * row_s[j]
            for j in range(n_nodes):
                total[i, j] += math.log(products[j])
        for j in range(n_nodes):
            if abs(tau[i, j]) < _MIN_PRODUCT_TAU or s[i, j] > _MAX_PRODUCT_FACTOR:
                total[i, j] = 0.0
                for value in z[i]:
                    total[i, j] += math.log1p(tau[i, j] * value)


@fuse_elementwise
def _compute_excess_logcdf_logsf(excess: TapeNode, tau: TapeNode, xi: TapeNode) -> list[TapeNode]:
    hazard = log1p(clip(excess * tau, -1, np.inf)) / xi
    return [log(-expm1(-hazard)), -hazard]


def _compute_gpd_logcdf_logsf(y: Array, mu: Array, sigma: Array, xi: Array) -> LogCdfLogSf:
    xi = replace_zeros(xi)
    lower, upper = _compute_excess_logcdf_logsf(y - mu, xi / sigma, xi)
    return lower, upper


def _sample_gpd(rng: np.random.Generator, mu: Array, sigma: Array, xi: Array, size: Any) -> Array:
    xi = replace_zeros(xi)
    return (
        mu
        + sigma * np.expm1(np.minimum(xi * rng.standard_exponential(size), _GPD_MAX_EXPONENT)) / xi
    )


register_tail_formula(
    GeneralizedPareto,
    TailFormula(_compute_gpd_logcdf_logsf, lambda mu, *_: (mu, np.inf), sampler=_sample_gpd),
)


_get_legendre_rule = functools.cache(np.polynomial.legendre.leggauss)


def _trace_log_r_bounds(n: TapeNode, total: TapeNode) -> list[TapeNode]:
    """Trace the bounds of log r given T = `total`. They stop at xi = -1, if that is nearer."""
    peak = (n - 1 + sqrt(clip((n - 1) * (n - 1) + 4 * total, 0, np.inf))) / 2
    sd = 1 / sqrt(maximum(peak + total / peak, n / 2))
    edge = log(clip(-total, 1e-300, np.inf))
    center = maximum(log(peak), edge)
    lower = center - _LOG_R_HALF_WIDTH_SD * sd - _LOG_R_TAIL_MARGIN / n
    return [maximum(lower, edge), center + _LOG_R_HALF_WIDTH_SD * sd]


def _trace_log_r_density(n: TapeNode, total: TapeNode, log_r: TapeNode) -> list[TapeNode]:
    """Trace the log density of log r given T = `total`, up to a constant."""
    r = exp(log_r)
    return [(n - 1) * log_r - r - total / r]


_compute_log_r_bounds, _compute_log_r_density = (
    fuse_elementwise(_trace_log_r_bounds),
    fuse_elementwise(_trace_log_r_density),
)


@functools.cache
def _build_v_log_marginal(count: int) -> Callable[..., Array]:
    """Build the log density of v, with r integrated out by `count` Legendre nodes."""

    @fuse_elementwise
    def compute_log_marginal(
        n: TapeNode, v: TapeNode, tau: TapeNode, total: TapeNode
    ) -> list[TapeNode]:
        (lower, upper), (nodes, weights) = _trace_log_r_bounds(n, total), _get_legendre_rule(count)
        half_width = (upper - lower) / 2
        log_densities = [
            _trace_log_r_density(n, total, lower + half_width * (x + 1))[0] for x in nodes
        ]
        max_log_density = functools.reduce(maximum, log_densities)
        masses = [exp(log_density - max_log_density) for log_density in log_densities]
        mass = functools.reduce(operator.add, map(operator.mul, masses, weights, strict=True))
        log_integral = max_log_density + log(half_width * mass)
        half_exp, half_exp_negated = exp(v) / 2, exp(-v) / 2
        log_jacobian = (
            half_exp - half_exp_negated + log(half_exp + half_exp_negated)
        )  # sinh v + log cosh v
        return [(n - 1) * log(tau / total) - total + log_integral + log_jacobian]

    return compute_log_marginal


def _build_log_r_grid(n: int, total: Array, count: int) -> ParameterPair:
    """Build Legendre nodes of log r given T, within xi >= -1, and their log masses."""
    lower, upper = _compute_log_r_bounds(n, total)
    x, weights = _get_legendre_rule(count)
    half_width = (upper - lower)[..., None] / 2
    log_r = lower[..., None] + half_width * (x + 1)
    [log_density] = _compute_log_r_density(n, total[..., None], log_r)
    return log_r, log_density + np.log(half_width) + np.log(weights)


def _build_log_r_rule(position: Array, n: int, count: int) -> Array:
    """Build a row of log r nodes and their weights for each `position` = asinh(T / n)."""
    grid = _build_log_r_grid(
        n, n * np.sinh(position), quadrature.select_grid_size(count, _R_NODE_COUNT)
    )
    return np.concatenate(quadrature.reduce_grid_to_rule(*grid, count), axis=-1)


def _tabulate_v_marginal(z: Array, n_cells: int) -> ParameterPair:
    """Return a grid of v and its log marginal density, for samples `z` with a maximum of one."""
    n = z.shape[1]

    def compute_log_density(v: Array, count: int = _BRACKETING_NODE_COUNT) -> Array:
        return _build_v_log_marginal(count)(n, v, *compute_log1p_sums(z, v))[0]

    lower, upper = (np.full((len(z), 1), bound) for bound in _V_RANGE)
    passes = (
        1 + int(np.ceil(np.log(n / _MAX_SINGLE_PASS_SIZE + 1e-9) / np.log(_SIZE_FACTOR_PER_PASS)))
        if n > _MAX_SINGLE_PASS_SIZE
        else 1
    )
    grid = quadrature.compute_cell_midpoints(
        *quadrature.refine_bracket(
            compute_log_density, lower, upper, passes, _GPD_LOG_DENSITY_RANGE
        ),
        n_cells,
    )
    return grid, compute_log_density(grid, _MARGINAL_NODE_COUNT)


def _compute_gpd_log_prior(xi: Array, sigma: Array) -> Array:
    return np.where(xi >= -1, -xi - np.log(sigma), -np.inf)


class GpdFamily(TunedFamily, distribution=GeneralizedPareto):
    """The generalized Pareto family, whose parameter pair is (xi, sigma)."""

    log_priors: ClassVar = {"mdi": _compute_gpd_log_prior}
    coarse_size_threshold = 100
    resolutions = ((4, 3), (6, 5), (8, 8), (32, 24), (64, 48))

    def compute_log_mdi(self, *parameters: Any) -> Any:
        _, sigma, xi = parameters
        return pm.math.switch(xi >= -1, -xi - pm.math.log(sigma), -np.inf)

    def build_probe_points(self, u: Array, v: Array) -> ParameterPair:
        # The shapes run from -3 to 500, and the scales from 1e-32 to 1e32.
        return np.sinh(8.7 * u - 1.8), np.exp(np.sinh(10 * v - 5))

    def to_lattice(self, shape: Array) -> Array:
        return _GPD_LATTICE_DENSITY * np.arcsinh(shape + 1)

    def from_lattice(self, position: Array) -> Array:
        return np.sinh(position / _GPD_LATTICE_DENSITY) - 1

    def convert_op_parameters(self, *parameters: Array) -> tuple[ParameterPair, Array]:
        mu, sigma, xi = parameters
        return (xi, sigma), mu

    def build_quadrature_rule(
        self, y: Array, prior: str, resolution: tuple[int, int]
    ) -> tuple[ParameterPair, Array, Array]:
        y_max = y.max(axis=1, keepdims=True)
        z, (n_v, n_r) = y / y_max, resolution
        cells = _V_COARSE_CELL_COUNT if resolution == self.coarse_resolution else _V_CELL_COUNT
        grid, log_densities = _tabulate_v_marginal(z, quadrature.select_grid_size(n_v, cells))
        v, v_weights = quadrature.reduce_grid_to_rule(grid, log_densities, n_v)
        tau, total = compute_log1p_sums(z, v)
        n = y.shape[1]
        rule = quadrature.interpolate_from_table(
            _build_log_r_rule, np.arcsinh(total / n), _GPD_KNOT_SPACING / np.sqrt(n), n, n_r
        )
        log_r, r_weights = rule[..., :n_r], rule[..., n_r:]
        xi = total[..., None] * np.exp(-log_r)
        sigma = xi * (y_max / tau)[..., None]
        weights = (v_weights[..., None] * r_weights).reshape(len(y), -1)
        ok = np.isfinite(log_densities.max(axis=1))
        return (xi.reshape(len(y), -1), sigma.reshape(len(y), -1)), weights, ok

    def sample_posterior(
        self, y: Array, prior: str, rng: np.random.Generator, size: int
    ) -> ParameterPair:
        z, n = y / y.max(), y.size
        [grid], [log_densities] = _tabulate_v_marginal(z, _V_SAMPLING_CELL_COUNT)
        v = quadrature.sample_grid_density(grid, log_densities, rng.random(size))
        # T / tau is smooth and positive, so the data need no pass for each draw.
        knots = np.linspace(v.min(), v.max(), _V_SAMPLING_CELL_COUNT)
        [tau], [total] = compute_log1p_sums(z, knots[None])
        log_ratio = np.interp(v, knots, np.log(total / tau))
        tau = replace_zeros(np.expm1(np.sinh(v)))
        total = tau * np.exp(log_ratio)
        lower, upper = (bound[:, None] for bound in _compute_log_r_bounds(n, total))
        cells = quadrature.compute_cell_midpoints(lower, upper, _R_SAMPLING_CELL_COUNT)
        [cell_log_densities] = _compute_log_r_density(n, total[:, None], cells)
        log_r = quadrature.sample_grid_density(cells, cell_log_densities, rng.random(size))
        xi = total * np.exp(-log_r)
        return xi, xi * y.max() / tau

    def mle(self, y: Array) -> ParameterPair:
        """Return the profile likelihood's highest local maximum. It is unbounded as xi -> -inf."""
        y_max, n = y.max(axis=1, keepdims=True), y.shape[1]
        z, rows = y / y_max, np.arange(len(y))[:, None]

        def compute_profile(v: Array) -> Array:
            tau, total = compute_log1p_sums(z, v)
            return n * np.log(tau / total) - total

        max_v = np.arcsinh(np.minimum(5 - np.log(z.min(axis=1, keepdims=True)), _GPD_MAX_EXPONENT))
        v = quadrature.compute_cell_midpoints(
            np.full_like(y_max, -np.arcsinh(4 + 2 * np.log(n))), max_v, _PROFILE_CELL_COUNT
        )
        log_densities = compute_profile(v)
        interior = log_densities[:, 1:-1]
        peaks = np.where(
            (interior > log_densities[:, :-2]) & (interior >= log_densities[:, 2:]),
            interior,
            -np.inf,
        )
        best, step = v[rows, 1 + peaks.argmax(axis=1)[:, None]], v[:, 1:2] - v[:, :1]
        for _ in range(_GPD_MLE_ITERATIONS):
            left, middle, right = compute_profile(best + step * [-1, 0, 1]).T[..., None]
            vertex_offset = (right - left) / np.maximum(2 * (2 * middle - left - right), 1e-300)
            best, step = best + step * np.clip(vertex_offset, -2, 2), step / _GPD_MLE_STEP_DIVISOR
        tau, total = compute_log1p_sums(z, best)
        xi = np.where(np.isfinite(peaks.max(axis=1)), total[:, 0] / n, np.nan)
        return xi, xi * (y_max / tau)[:, 0]

    def moments(self, y: Array) -> ParameterPair:
        mean = y.mean(axis=1)
        ratio = mean**2 / y.var(axis=1, ddof=1)
        return (1 - ratio) / 2, mean * (1 + ratio) / 2


def gpd_model(data: ArrayLike, threshold: float = 0) -> pm.Model:
    """Build a model of independent generalized Pareto exceedances under the MDI prior.

    Parameters
    ----------
    data : array_like
        One sample. NaN and masked elements are missing.
    threshold : float
        Only values above it, by more than the rounding of floats, are kept.

    Returns
    -------
    pymc.Model
        With the shape ``xi``, the scale ``sigma`` and the observed variable ``y``, which holds
        the exceedances on the scale of `data`. The scale is a `gpd_scale`, so build another model
        for other data.
    """
    values, threshold = to_sample_array(data), float(threshold)
    if not np.isfinite(threshold):
        raise Refusal(f"threshold must be finite, not {threshold}.")
    above = is_above_threshold(values, threshold, infer_data_rtol(data))
    if not above.any():
        raise Refusal(
            f"No value of data is above the threshold {threshold:g}: the largest is "
            f"{np.nanmax(values):g}. Lower the threshold."
        )
    values = values[above | np.isnan(values)]
    check_not_constant(values, f"The values above the threshold {threshold:g}")
    with pm.Model(model=None) as model:
        xi = pm.Flat("xi", default_transform=pm.distributions.transforms.Interval(-1.0, None))
        sigma = gpd_scale("sigma", xi, values - threshold)
        y = GeneralizedPareto("y", mu=threshold, sigma=sigma, xi=xi, observed=values)
        add_mdi_potential(model, y, GpdFamily().compute_log_mdi)
    return model
