"""One-dimensional quadrature for the tuned families.

These functions bracket a density, reduce it to a few Gauss nodes, and interpolate such rules from a
lazily filled table.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_gof.aliases import Array
from pymc_gof.backend.cache import compile_kernel
from pymc_gof.inference.base import normalize_log_weights

#: Gauss's rule is ill-conditioned with more nodes than this, so a plain grid is used instead.
MAX_GAUSS_NODE_COUNT = 8
# Each pass of `refine_bracket` takes this many points, so it can narrow the bounds eightfold.
_BRACKET_POINT_COUNT = 17

# A cell's polynomial goes through these knots of an even lattice, counted from its lower end.
_INTERPOLATION_STENCIL = np.arange(-2, 4)
_INVERSE_VANDERMONDE = np.linalg.inv(np.vander(_INTERPOLATION_STENCIL))
# It is used if its two highest coefficients are below this fraction of the knot spacing.
_SMOOTHNESS_RTOL = 3e-5
# The table is filled by pages of this many cells, and this many pages are cached.
_CELLS_PER_PAGE, _PAGE_CACHE_SIZE = 32, 128


def bracket_density(grid: Array, log_density: Array, depth: float) -> tuple[Array, Array]:
    """Return each row's grid points just outside those within `depth` of its top log density."""
    is_high = log_density > log_density.max(axis=-1, keepdims=True) - depth
    last_index = grid.shape[-1] - 1
    start_index = np.maximum(is_high.argmax(axis=-1) - 1, 0)[..., None]
    end_index = np.minimum(last_index + 1 - is_high[..., ::-1].argmax(axis=-1), last_index)[
        ..., None
    ]
    return np.take_along_axis(grid, start_index, -1), np.take_along_axis(grid, end_index, -1)


def compute_cell_midpoints(lower: Array, upper: Array, count: int) -> Array:
    """Return the midpoints of `count` equal cells between bounds of shape (..., 1)."""
    return lower + (upper - lower) * (np.arange(count) + 0.5) / count


def refine_bracket(
    log_density: Callable[[Array], Array], lower: Array, upper: Array, passes: int, depth: float
) -> tuple[Array, Array]:
    """Narrow each row's bounds to where its log density is within `depth` of its maximum.

    Parameters
    ----------
    log_density : callable
        Maps a grid of shape (row, point) to log densities of the same shape.
    lower, upper : ndarray, shape (row, 1)
        The initial bounds.
    passes : int
        The number of refinements.
    depth : float
        The range of log density to cover.

    Returns
    -------
    lower, upper : ndarray, shape (row, 1)
        The refined bounds.
    """
    for _ in range(passes):
        grid = lower + (upper - lower) * np.linspace(0, 1, _BRACKET_POINT_COUNT)
        lower, upper = bracket_density(grid, log_density(grid), depth)
    return lower, upper


def build_gauss_rule(grid: Array, log_density: Array, count: int) -> tuple[Array, Array]:
    """Build the `count` nodes and weights that match ``2 * count`` moments of a gridded density.

    Stieltjes' recurrence gives the Jacobi matrix, whose eigenvalues are the nodes.
    """
    mass = normalize_log_weights(log_density)
    mean = np.vecdot(mass, grid)[..., None]
    scale = np.sqrt(np.vecdot(mass, np.square(grid - mean)))[..., None] + 1e-300
    x = ((grid - mean) / scale).reshape(-1, grid.shape[-1])
    jacobi = np.zeros((len(x), count, count))
    _fill_jacobi_matrix(x, np.sqrt(mass).reshape(x.shape), jacobi)
    nodes, vectors = np.linalg.eigh(np.nan_to_num(jacobi).reshape(*grid.shape[:-1], count, count))
    return mean + scale * nodes, np.square(vectors[..., 0, :])


@compile_kernel
def _fill_jacobi_matrix(x: Array, root_mass: Array, jacobi: Array) -> None:
    """Fill `jacobi`. Each orthonormal polynomial is stored as its values times `root_mass`."""
    count, previous = jacobi.shape[1], np.empty(x.shape[1])
    for row in range(len(x)):
        current, off_diagonal = root_mass[row], 0.0
        previous[:] = 0.0
        for k in range(count):
            diagonal = squared_norm = 0.0
            for i in range(current.size):
                diagonal += x[row, i] * current[i] * current[i]
            jacobi[row, k, k] = diagonal
            if k + 1 == count:
                break
            for i in range(current.size):
                following = (x[row, i] - diagonal) * current[i] - off_diagonal * previous[i]
                previous[i], current[i] = current[i], following
                squared_norm += following * following
            jacobi[row, k + 1, k] = off_diagonal = np.sqrt(squared_norm) + 1e-300
            for i in range(current.size):
                current[i] /= off_diagonal


def reduce_grid_to_rule(grid: Array, log_density: Array, count: int) -> tuple[Array, Array]:
    """Reduce a gridded density to a quadrature rule.

    Parameters
    ----------
    grid, log_density : ndarray, shape (..., point)
        The grid, and the unnormalized log mass at each point.
    count : int
        The number of nodes.

    Returns
    -------
    nodes, weights : ndarray, shape (..., count)
        The grid itself if it has `count` points, and otherwise Gauss's rule.
    """
    if count == grid.shape[-1]:
        return grid, normalize_log_weights(log_density)
    return build_gauss_rule(grid, log_density, count)


def select_grid_size(count: int, cells: int) -> int:
    """Return the grid size for a rule of `count` nodes: `cells`, if Gauss's rule is stable."""
    return cells if count <= MAX_GAUSS_NODE_COUNT else count


def sample_grid_density(grid: Array, log_density: Array, u: Array) -> Array:
    """Compute quantiles of a piecewise constant density.

    Parameters
    ----------
    grid, log_density : ndarray, shape (cell,) or (draw, cell)
        The midpoints of equal cells and the log density there, for all draws or for each.
    u : ndarray, shape (draw,)
        Probabilities.

    Returns
    -------
    ndarray, shape (draw,)
        The quantiles.
    """
    mass = normalize_log_weights(log_density)
    mass_below = np.cumsum(mass, axis=-1) - mass
    if grid.ndim == 1:
        cell: Any = np.searchsorted(mass_below, u, side="right") - 1
    else:
        cell = np.arange(len(u)), (mass_below <= u[:, None]).sum(axis=1) - 1
    cell_fraction = np.clip((u - mass_below[cell]) / mass[cell], 0, 1)
    return grid[cell] + (cell_fraction - 0.5) * (grid[..., 1] - grid[..., 0])


def interpolate_from_table(
    function: Callable[..., Array], x: Array, spacing: float, *settings: Any
) -> Array:
    """Evaluate an expensive function of one number by interpolation in a cached table.

    Where the function is not smooth enough for that, it is evaluated at `x` itself.

    Parameters
    ----------
    function : callable
        Called as ``function(x, *settings)``; adds a last axis of columns to `x`.
    x : ndarray, shape (...)
        The arguments.
    spacing : float
        The distance between knots.
    *settings
        Further hashable arguments of `function`.

    Returns
    -------
    ndarray, shape (..., column)
        The values.
    """
    is_finite = np.isfinite(x)
    cells, t = np.divmod(np.where(is_finite, x, 0) / spacing, 1)
    pages, cell_offsets = np.divmod(cells.astype(int), _CELLS_PER_PAGE)
    page_numbers, page_indices = np.unique(pages, return_inverse=True)
    table = np.hstack(
        [
            _build_table_page(function, spacing, settings, page_number)
            for page_number in page_numbers
        ]
    )
    terms = table.take(page_indices * _CELLS_PER_PAGE + cell_offsets, axis=1)
    values = functools.reduce(lambda total, term: total * t[..., None] + term, terms)
    if (is_unknown := np.isnan(values[..., 0]) | ~is_finite).any():
        values[is_unknown] = function(x[is_unknown], *settings)
    return values


@functools.lru_cache(_PAGE_CACHE_SIZE)
def _build_table_page(
    function: Callable[..., Array], spacing: float, settings: tuple[Any, ...], page_number: int
) -> Array:
    """Return the coefficients (descending power, cell, column), with NaN in nonsmooth cells."""
    knots = page_number * _CELLS_PER_PAGE + np.arange(
        _INTERPOLATION_STENCIL[0], _CELLS_PER_PAGE + _INTERPOLATION_STENCIL[-1]
    )
    stencil_indices = (
        np.arange(_CELLS_PER_PAGE)[:, None] + _INTERPOLATION_STENCIL - _INTERPOLATION_STENCIL[0]
    )
    coefficients = (
        _INVERSE_VANDERMONDE @ function(knots * spacing, *settings)[stencil_indices]
    ).swapaxes(0, 1)
    is_smooth = np.abs(coefficients[:2]).max(axis=(0, 2)) < _SMOOTHNESS_RTOL * spacing
    return np.where(is_smooth[:, None], coefficients, np.nan)
