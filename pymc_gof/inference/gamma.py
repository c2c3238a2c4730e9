"""The Gamma family, in the shape alpha and the rate beta.

Its MDI prior is beta exp(g(alpha)), with g = (alpha - 1) psi(alpha) - ln Gamma(alpha) - alpha.
The posterior has two stages: the marginal of alpha, then beta ~ Gamma(n alpha + 2, sum y).
"""

import functools
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike
from scipy import special

from pymc_gof.aliases import Array
from pymc_gof.backend.elementwise import (
    TapeNode,
    digamma,
    exp,
    fuse_elementwise,
    gammaln,
    log,
    log1p,
    maximum,
)
from pymc_gof.backend.rewriting import build_gammaln, build_positive_digamma
from pymc_gof.exceptions import Refusal, format_value_list
from pymc_gof.inference import quadrature
from pymc_gof.inference.base import Failure, normalize_log_weights
from pymc_gof.inference.families import ParameterPair, TunedFamily
from pymc_gof.inference.mdi import add_mdi_potential
from pymc_gof.inference.proposals import MIN_POLE_BARRIER
from pymc_gof.options import check_not_constant, to_sample_array

# g grows like 1 / alpha at zero, which makes the paper's posterior improper. The "mdi" prior holds
# g constant below its floor.
_GAMMA_SHAPE_FLOORS = {"mdi": 0.3, "paper": 0.0}
# The grid covers the log density down to this far below its top, where it is 3e-7 of the top.
_GAMMA_LOG_DENSITY_RANGE = 15.0
# From this shape on, the terms of g nearly cancel, and its asymptotic form is used.
_ASYMPTOTIC_SHAPE_THRESHOLD = 1e5
# From this argument on, the error of Stirling's formula is 1 / (12 x) to within 3e-12.
_STIRLING_ERROR_THRESHOLD = 1e3
# The first bounds on log alpha lie this many asymptotic standard deviations from its estimate.
_LOG_ALPHA_HALF_WIDTH_SD = 6
# The lower one lies a further this / n below, since in a small sample that tail is exponential.
_LOG_ALPHA_TAIL_MARGIN = 20
# The prior's pole, 1 / alpha, meets the likelihood's n log alpha near alpha = 1 / n. The minimum
# between the pole and the mode is sought at these multiples of 1 / n.
_BARRIER_SEARCH_MULTIPLES = np.geomspace(0.6, 3, 8)
# An even grid for a normal reaches this many standard deviations, and leaves out a mass of 7e-6.
_NORMAL_GRID_HALF_WIDTH = 4.5
# A refit's Gauss rule for log alpha is made from a grid of this many cells.
_ALPHA_REFIT_CELL_COUNT = 32
# The rules are interpolated between samples whose log alpha differ by about this over sqrt(n).
_GAMMA_KNOT_SPACING = 0.5
# Posterior draws come from a finer grid, since they are uniform within a cell.
_ALPHA_SAMPLING_CELL_COUNT = 512
# Each step toward the MLE divides out the error of Minka's approximation at the last estimate.
# That error is at most 1.5%, so few steps are needed.
_GAMMA_MLE_ITERATIONS = 6
# Above this shape the approximation is as good as exact, and the steps would add only rounding.
_MINKA_EXACT_THRESHOLD = 1e4
# The lattice of a tabulated study has this many shapes for each unit of log alpha.
_GAMMA_LATTICE_DENSITY = 5


def _trace_mdi_shape_term(alpha: TapeNode) -> TapeNode:
    """Trace g(alpha), the term of the log MDI prior that depends on the shape."""
    exact = (alpha - 1) * digamma(alpha) - gammaln(alpha) - alpha
    asymptotic = 1 / (3 * alpha) - (1 + log(2 * np.pi * alpha)) / 2
    return (alpha < _ASYMPTOTIC_SHAPE_THRESHOLD).where(exact, asymptotic)


@fuse_elementwise
def _compute_mdi_shape_term(alpha: TapeNode) -> list[TapeNode]:
    return [_trace_mdi_shape_term(alpha)]


def _compute_gamma_log_prior(floor: float, alpha: Array, beta: Array) -> Array:
    return np.log(beta) + _compute_mdi_shape_term(np.maximum(alpha, floor))[0]


def _trace_stirling_remainder(x: TapeNode) -> TapeNode:
    """Trace ln Gamma(x) minus Stirling's formula for it."""
    exact = gammaln(x) - (x - 0.5) * log(x) + x - np.log(2 * np.pi) / 2
    return (x < _STIRLING_ERROR_THRESHOLD).where(exact, 1 / (12 * x))


@fuse_elementwise
def _compute_alpha_log_marginal(
    log_alpha: TapeNode, n: TapeNode, log_mean_ratio: TapeNode, floor: TapeNode
) -> list[TapeNode]:
    """Compute the log posterior density of log alpha, up to a constant."""
    alpha = exp(log_alpha)
    log_gamma_terms = (
        _trace_stirling_remainder(n * alpha)
        - n * _trace_stirling_remainder(alpha)
        + log1p(n * alpha)
    )
    log_prior = _trace_mdi_shape_term(maximum(alpha, floor))
    return [log_gamma_terms + (n + 3) * 0.5 * log_alpha - n * alpha * log_mean_ratio + log_prior]


def _compute_log_mean_ratio(y: Array) -> Array:
    """Compute log(mean(y)) - mean(log(y)) of each sample, which is sufficient for alpha."""
    return -np.log(y / y.mean(axis=1, keepdims=True)).mean(axis=1)


def _approximate_shape_mle(log_mean_ratio: Array) -> Array:
    """Return Minka's approximation to the MLE of alpha, which is accurate to 1.5%."""
    return (3 - log_mean_ratio + np.sqrt(np.square(log_mean_ratio - 3) + 24 * log_mean_ratio)) / (
        12 * log_mean_ratio
    )


def _tabulate_alpha_marginal(
    n: int, log_mean_ratio: Array, prior: str, n_cells: int
) -> tuple[Array, Array, Array]:
    """Return a grid of log alpha, its log marginal density, and whether each row is usable."""
    log_mean_ratio = log_mean_ratio[:, None]

    def compute_log_density(log_alpha: Array) -> Array:
        return _compute_alpha_log_marginal(
            log_alpha, n, log_mean_ratio, _GAMMA_SHAPE_FLOORS[prior]
        )[0]

    center, sd = np.log(_approximate_shape_mle(log_mean_ratio)), np.sqrt(2 / n)
    lower, upper = (
        center - _LOG_ALPHA_HALF_WIDTH_SD * sd - _LOG_ALPHA_TAIL_MARGIN / n,
        center + _LOG_ALPHA_HALF_WIDTH_SD * sd,
    )
    barrier_log_density = np.full(len(center), -np.inf)
    if prior == "paper":
        near_pole = np.log(_BARRIER_SEARCH_MULTIPLES / n)
        log_densities = compute_log_density(near_pole[None])
        log_densities[near_pole > center] = np.inf
        barrier_log_density, lower = (
            log_densities.min(axis=1),
            np.maximum(lower, near_pole[log_densities.argmin(axis=1), None]),
        )
    grid = quadrature.compute_cell_midpoints(
        *quadrature.refine_bracket(compute_log_density, lower, upper, 1, _GAMMA_LOG_DENSITY_RANGE),
        n_cells,
    )
    log_densities = compute_log_density(grid)
    return grid, log_densities, log_densities.max(axis=1) > barrier_log_density + MIN_POLE_BARRIER


def _build_log_alpha_rule(position: Array, n: int, prior: str, count: int) -> Array:
    """Build a row of log alpha nodes, weights and a usable flag for each `position`.

    `position` is the log of `_compute_log_mean_ratio`.
    """
    n_cells = quadrature.select_grid_size(count, _ALPHA_REFIT_CELL_COUNT)
    grid, log_densities, ok = _tabulate_alpha_marginal(n, np.exp(position), prior, n_cells)
    return np.column_stack([*quadrature.reduce_grid_to_rule(grid, log_densities, count), ok])


@functools.cache
def _build_normal_rule(count: int) -> tuple[Array, Array]:
    """Build nodes and log weights for the integral of a nearly standard normal density."""
    if count > quadrature.MAX_GAUSS_NODE_COUNT:
        nodes = np.linspace(-_NORMAL_GRID_HALF_WIDTH, _NORMAL_GRID_HALF_WIDTH, count)
        return nodes, np.zeros(count)
    z, weights = np.polynomial.hermite_e.hermegauss(count)
    return z, np.log(weights) + z**2 / 2


class GammaFamily(TunedFamily, distribution=pm.Gamma):
    """The Gamma family, whose parameter pair is (alpha, beta)."""

    log_priors: ClassVar = {
        name: functools.partial(_compute_gamma_log_prior, floor)
        for name, floor in _GAMMA_SHAPE_FLOORS.items()
    }
    resolutions = ((3, 3), (5, 5), (8, 8), (24, 24), (64, 64))
    coarse_size_threshold = 20
    failure = Failure.POLE

    def compute_log_mdi(self, *parameters: Any) -> Any:
        alpha, scale = parameters
        alpha = pm.math.maximum(alpha, _GAMMA_SHAPE_FLOORS["mdi"])
        return (
            (alpha - 1) * build_positive_digamma(alpha)
            - build_gammaln(alpha)
            - alpha
            - pm.math.log(scale)
        )

    def build_probe_points(self, u: Array, v: Array) -> ParameterPair:
        # The shapes run from 1e-3 to 1e6, and the rates from 1e-32 to 1e32.
        return 10 ** (9 * u - 3), np.exp(np.sinh(10 * v - 5))

    def to_lattice(self, shape: Array) -> Array:
        return _GAMMA_LATTICE_DENSITY * np.log(shape)

    def from_lattice(self, position: Array) -> Array:
        return np.exp(position / _GAMMA_LATTICE_DENSITY)

    def convert_op_parameters(self, *parameters: Array) -> tuple[ParameterPair, Array]:
        alpha, scale = parameters
        return (alpha, 1 / scale), np.zeros(1)

    def build_quadrature_rule(
        self, y: Array, prior: str, resolution: tuple[int, int]
    ) -> tuple[ParameterPair, Array, Array]:
        n, count, position = y.shape[1], resolution[0], np.log(_compute_log_mean_ratio(y))
        rule = quadrature.interpolate_from_table(
            _build_log_alpha_rule, position, _GAMMA_KNOT_SPACING / np.sqrt(n), n, prior, count
        )
        log_alpha, alpha_weights, ok = rule[:, :count], rule[:, count:-1], rule[:, -1] > 0.5
        alpha = np.exp(log_alpha)[..., None]
        # The cube root of a Gamma(k) variable is nearly normal; the weights correct for the rest.
        k = n * alpha + 2
        z, log_weights = _build_normal_rule(resolution[1])
        log_ratio = 3 * np.log1p(np.maximum(z / (3 * np.sqrt(k)) - 1 / (9 * k), -0.999))
        beta_weights = normalize_log_weights(
            log_weights + k * (log_ratio - np.expm1(log_ratio)) - log_ratio / 3
        )
        beta = k * np.exp(log_ratio) / y.sum(axis=1)[:, None, None]
        alpha = np.broadcast_to(alpha, beta.shape)
        weights = alpha_weights[..., None] * beta_weights
        return (
            (alpha.reshape(len(y), -1), beta.reshape(len(y), -1)),
            weights.reshape(len(y), -1),
            ok,
        )

    def sample_posterior(
        self, y: Array, prior: str, rng: np.random.Generator, size: int
    ) -> ParameterPair:
        [grid], [log_densities], _ = _tabulate_alpha_marginal(
            y.size, _compute_log_mean_ratio(y), prior, _ALPHA_SAMPLING_CELL_COUNT
        )
        alpha = np.exp(quadrature.sample_grid_density(grid, log_densities, rng.random(size)))
        return alpha, rng.gamma(y.size * alpha + 2) / y.sum()

    def mle(self, y: Array) -> ParameterPair:
        log_mean_ratio = _compute_log_mean_ratio(y)
        initial_alpha = alpha = _approximate_shape_mle(log_mean_ratio)
        for _ in range(_GAMMA_MLE_ITERATIONS):
            alpha = (
                alpha
                * initial_alpha
                / _approximate_shape_mle(np.log(alpha) - special.digamma(alpha))
            )
        alpha = np.where(initial_alpha > _MINKA_EXACT_THRESHOLD, initial_alpha, alpha)
        return alpha, alpha / y.mean(axis=1)

    def moments(self, y: Array) -> ParameterPair:
        mean, variance = y.mean(axis=1), y.var(axis=1, ddof=1)
        return mean**2 / variance, mean / variance


def gamma_model(data: ArrayLike) -> pm.Model:
    """Build a model of independent Gamma observations under the MDI prior.

    Parameters
    ----------
    data : array_like
        One sample of positive numbers. NaN and masked elements are missing.

    Returns
    -------
    pymc.Model
        With the shape ``alpha``, the rate ``beta`` and the observed variable ``y``.
    """
    values = to_sample_array(data)
    if (values <= 0).any():
        raise Refusal(
            f"Gamma data must be positive, but data has {format_value_list(values[values <= 0])}. "
            "For zeros, use pm.HurdleGamma."
        )
    check_not_constant(values, "The data")
    with pm.Model(model=None) as model:
        y = pm.Gamma("y", alpha=pm.HalfFlat("alpha"), beta=pm.HalfFlat("beta"), observed=values)
        add_mdi_potential(model, y, GammaFamily().compute_log_mdi)
    return model
