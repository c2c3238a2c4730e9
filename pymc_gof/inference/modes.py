"""Locate the modes of the observed posterior.

A Laplace approximation finds the posterior when there are no draws. A multistart search finds modes
that a sampler did not visit.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from pymc_gof.aliases import Array
from pymc_gof.exceptions import Refusal
from pymc_gof.inference.base import MAX_DENSE_DIMS, Adaptation
from pymc_gof.inference.newton import maximize_objective
from pymc_gof.model.audit import find_axis_scales
from pymc_gof.model.compiled import CompiledModel
from pymc_gof.model.rounding import check_support_at_draws
from pymc_gof.model.structure import DensityKind

# Starts are sought by jitter of these sizes about the initial point, the smallest first.
_START_JITTER_SCALES = np.geomspace(0.1, 30, 64)
# This many starts of positive density are used, in case some lead to a lower mode.
_LAPLACE_START_COUNT = 4
# A mode is found to this many standard errors, which is ample for a first guess.
_LAPLACE_TOLERANCE = 0.01
# The initial point may be far from the mode, so a search gets this many Newton steps.
_LAPLACE_MAX_ITERATIONS = 100
# If no search converges, only this many steps are taken, to stop short of the boundary.
_BOUNDARY_MODE_ITERATIONS = 6
# A coordinate is rescaled if its scale is over this many powers of ten from one.
_RESCALING_LOG10_THRESHOLD = 3

# Searches start this many posterior standard deviations away: from just outside the known mode on.
_MODE_SEARCH_DISTANCES = np.geomspace(5, 400, 12)
# At each distance, the search starts from the highest of this many random points.
_POINTS_PER_DISTANCE = 16
# Searches also start from one in this many reference points, to find the modes that are known.
_REFERENCE_POINT_STRIDE = 4
# The search is cheap relative to the refits while n_observations * n_dims**2 is below this.
_MODE_SEARCH_MAX_COST = 50_000
# A mode is found to this many standard errors, so that its log density is good to about 2e-4.
_MODE_SEARCH_TOLERANCE = 0.02
# A search is abandoned after this many Newton steps, to bound the cost.
_MODE_SEARCH_MAX_ITERATIONS = 20
# Modes whose log densities are this close count as one. It is ten times their error.
_MODE_LOG_DENSITY_ATOL = 2e-3
# A mode with less than this fraction of the mass could not move a p-value, and is ignored.
_MIN_MODE_MASS = 0.005
# A mode's draws lie about sqrt(d) SDs from it. It is visited if one is within this many more.
_MODE_VISIT_MARGIN_SD = 2


def fit_laplace_adaptation(
    model: CompiledModel, density: DensityKind, rng: np.random.Generator
) -> Adaptation:
    """Fit a Laplace approximation at a mode, or else return a point of positive density.

    Parameters
    ----------
    model : CompiledModel
        The model with its observed data.
    density : str
        Which log density to maximize, a `DensityKind`.
    rng : numpy.random.Generator
        Jitters the initial points.

    Returns
    -------
    Adaptation
        With a single reference point.

    Raises
    ------
    Refusal
        If the density is zero at every initial point.
    """
    d = model.n_dims
    jitter = rng.standard_normal((len(_START_JITTER_SCALES), d)) * _START_JITTER_SCALES[:, None]
    jitter *= model.continuous_mask
    points = model.structure.initial_point + np.vstack([np.zeros(d), jitter])
    has_density = np.isfinite(
        model.evaluate_log_density(points[None], model.get_data_batch(), density)[0]
    )
    if not has_density.any():
        check_support_at_draws(model, model.constrain_points(points[None])[0])
        _check_no_nan_covariates(model)
        raise Refusal(
            f"The data of {model.observed[0].name!r} have zero density at the model's initial "
            "point and all around it. Check them against the likelihood's support, set "
            "initval=, or pass an idata."
        )
    starts = points[has_density][:_LAPLACE_START_COUNT]
    if not model.is_continuous or d > MAX_DENSE_DIMS:
        return Adaptation(np.ones(d), starts[:1])

    def evaluate_objective(rows: Array, points: Array) -> Array:
        return model.evaluate_log_density(points, model.get_data_batch(len(rows)), density)

    fallbacks = []
    for basis in _iter_search_bases(model, starts[0], density):
        modes = maximize_objective(
            evaluate_objective, starts, basis, _LAPLACE_TOLERANCE, _LAPLACE_MAX_ITERATIONS
        )
        if modes.converged.any():
            best = np.where(modes.converged, modes.value, -np.inf).argmax()
            return Adaptation(modes.basis[best], modes.point[best, None])
        # The mode is on a boundary, or in a funnel: go most of the way, on the scale of the start.
        partial_search = maximize_objective(
            evaluate_objective, starts[:1], basis, _LAPLACE_TOLERANCE, _BOUNDARY_MODE_ITERATIONS
        )
        fallbacks.append((partial_search.value[0], Adaptation(basis, partial_search.point)))
    return max(fallbacks, key=lambda fallback: fallback[0])[1]


def _iter_search_bases(model: CompiledModel, start: Array, density: DensityKind) -> Iterator[Array]:
    """Yield the identity; then, if some coordinates have extreme units, a basis in those units."""
    yield np.eye(start.size)
    scales = find_axis_scales(model, start, density)
    if (is_extreme := np.abs(np.log10(scales)) > _RESCALING_LOG10_THRESHOLD).any():
        yield np.diag(np.where(is_extreme, scales, 1))


def _check_no_nan_covariates(model: CompiledModel) -> None:
    """Refuse a NaN among the model's fixed arrays, as the likely cause of a density of zero."""
    for leaf, values in model.structure.data_values.items():
        if isinstance(values, np.ndarray) and values.ndim and np.isnan(values).any():
            array = repr(leaf.name) if leaf.name else f"A covariate of shape {values.shape}"
            raise Refusal(
                f"{array} has {np.isnan(values).sum()} NaN among its values, and the model's "
                "density is undefined. Leave out those rows, or impute the values."
            )


def add_unvisited_modes(
    model: CompiledModel, adaptation: Adaptation, visited: Array, rng: np.random.Generator
) -> tuple[Adaptation, float]:
    """Search for modes that no point of `visited` is near, and add them as reference points.

    Parameters
    ----------
    model : CompiledModel
        The model with its observed data.
    adaptation : Adaptation
        Sets the origin and the scale of the search.
    visited : ndarray, shape (draw, coordinate)
        Posterior draws on the unconstrained scale.
    rng : numpy.random.Generator
        Draws the search directions.

    Returns
    -------
    adaptation : Adaptation
        With the unvisited modes among its reference points.
    mass : float
        Their total posterior probability, by Laplace's approximation.
    """
    modes, masses = _find_unvisited_modes(model, adaptation, visited, rng)
    reference_points = np.concatenate([adaptation.reference_points, modes])
    return replace(adaptation, reference_points=reference_points), float(masses.sum())


def _find_unvisited_modes(
    model: CompiledModel, adaptation: Adaptation, visited: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return the unvisited modes, shape (mode, coordinate), and their posterior masses.

    A mode with the same density as a visited one is assumed to be symmetric to it, and so to have
    the same statistic.
    """
    d = model.n_dims
    no_modes = np.empty((0, d)), np.empty(0)
    if not model.is_continuous:
        return no_modes
    n_terms = max(model.n_observations, model.structure.n_enumerated_terms)
    if n_terms * d * d > _MODE_SEARCH_MAX_COST:
        return no_modes

    def evaluate_objective(rows: Array, points: Array) -> Array:
        return model.evaluate_log_density(points, model.get_data_batch(len(rows)))

    root, known_points = (
        adaptation.dense_root,
        adaptation.reference_points[::_REFERENCE_POINT_STRIDE],
    )
    directions = (
        rng.standard_normal((len(_MODE_SEARCH_DISTANCES), _POINTS_PER_DISTANCE, d)) @ root.T
    )
    directions /= np.linalg.norm(np.linalg.solve(root, directions.mT), axis=1)[..., None]
    candidates = known_points[0] + directions * _MODE_SEARCH_DISTANCES[:, None, None]
    rows = np.arange(len(_MODE_SEARCH_DISTANCES))
    starts = np.concatenate(
        [known_points, candidates[rows, evaluate_objective(rows, candidates).argmax(axis=1)]]
    )
    searches = maximize_objective(
        evaluate_objective, starts, root, _MODE_SEARCH_TOLERANCE, _MODE_SEARCH_MAX_ITERATIONS
    )
    modes = searches.point[searches.converged]
    log_density = searches.value[searches.converged]
    roots = searches.basis[searches.converged]

    distances = np.linalg.norm(np.linalg.solve(roots, (visited - modes[:, None]).mT), axis=1)
    is_visited = distances.min(axis=1) < np.sqrt(d) + _MODE_VISIT_MARGIN_SD
    if not is_visited.any():
        return no_modes
    distinct: list[int] = []
    for i in np.argsort(~is_visited, kind="stable"):
        if all(abs(log_density[i] - log_density[j]) > _MODE_LOG_DENSITY_ATOL for j in distinct):
            distinct.append(i)
    # By Laplace's approximation, a mode's mass is its density times the determinant of its root.
    masses = special.softmax(log_density[distinct] + np.linalg.slogdet(roots[distinct])[1])
    is_new = ~is_visited[distinct] & (masses > _MIN_MODE_MASS)
    return modes[distinct][is_new], masses[is_new]
