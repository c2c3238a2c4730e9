"""Convergence diagnostics shared by all the Markov chain engines."""

import numpy as np

from pymc_gof.aliases import Array
from pymc_gof.inference.base import Failure, select_first_failure

# A chain this many observed-posterior SDs from its initial point has run away.
_MAX_DRIFT_SD = 1e4
# Above this R-hat, two runs of draws hardly overlap. Smaller faults show in the statistic's error.
_MAX_R_HAT = 1.3
# Log densities are rounded to this many decimals, so that rounding error cannot break their ties.
_LOG_DENSITY_DECIMALS = 9


def diagnose_chains(
    points: Array,
    starts: Array,
    log_density: Array,
    scale: Array,
    *,
    move_rates: Array,
    min_move_rate: float,
    use_r_hat: bool,
    has_diverged: Array | bool = False,
) -> Array:
    """Check that every chain stayed near its start, moved, and reached the same log density.

    Chains need not agree on the parameters: symmetric modes give the same statistic, and other
    modes show in its Monte Carlo error.

    Parameters
    ----------
    points : ndarray, shape (dataset, chain, draw, coordinate)
        The draws on the unconstrained scale.
    starts : ndarray, shape (dataset, chain, coordinate)
        The initial points.
    log_density : ndarray, shape (dataset, chain, draw)
        The log posterior at the draws, or at a thinned subset.
    scale : ndarray, shape (coordinate,)
        The SD of the observed posterior.
    move_rates : ndarray, shape (dataset, chain)
        The fraction of transitions that changed the state.
    min_move_rate : float
        A chain with a lower rate is stuck.
    use_r_hat : bool
        Whether to test stationarity and agreement by R-hat. Short chains have too few draws for
        that, so the ranges of their log densities only have to overlap.
    has_diverged : ndarray, shape (dataset,)
        Whether too many trajectories diverged, for samplers that check this.

    Returns
    -------
    ndarray of int, shape (dataset,)
        The first `Failure` that applies, or `Failure.NONE`.
    """
    # The extremes of a chain are enough, which avoids a temporary array the size of `points`.
    distances = np.maximum(points.max(axis=2) - starts, starts - points.min(axis=2))
    is_within_drift_limit = (distances < _MAX_DRIFT_SD * scale).all(axis=(1, 2))
    if use_r_hat:
        is_stationary = _is_stationary(points)
        rounded = log_density.round(_LOG_DENSITY_DECIMALS)[..., None]
        chains_agree = compute_quartile_r_hat(rounded)[:, 0] < _MAX_R_HAT
    else:
        is_stationary = np.ones(len(points), bool)
        chains_agree = log_density.min(axis=2).max(axis=1) <= log_density.max(axis=2).min(axis=1)
    return select_first_failure(
        (Failure.RAN_AWAY, ~is_within_drift_limit),
        (Failure.STUCK, move_rates.min(axis=1) < min_move_rate),
        (Failure.DIVERGED, np.asarray(has_diverged)),
        (Failure.UNSETTLED, ~is_stationary),
        (Failure.CHAINS_DISAGREE, ~chains_agree),
    )


def _is_stationary(points: Array) -> Array:
    """Return whether each coordinate's split R-hat, averaged over chains, is below the limit."""
    n_datasets, n_chains, length, d = points.shape
    halves = points.reshape(n_datasets * n_chains, 2, length // 2, d)
    split_r_hat = compute_quartile_r_hat(halves).reshape(n_datasets, n_chains, d)
    return split_r_hat.mean(axis=1).max(axis=1) < _MAX_R_HAT


def compute_quartiles(draws: Array) -> Array:
    """Return the three quartiles of each coordinate.

    Parameters
    ----------
    draws : ndarray, shape (dataset, draw, coordinate)
        Equally weighted draws.

    Returns
    -------
    ndarray, shape (quartile, dataset, coordinate)
        Order statistics, without interpolation.
    """
    ordered = np.sort(np.ascontiguousarray(draws.mT))
    return np.moveaxis(ordered[..., np.arange(1, 4) * ordered.shape[-1] // 4], -1, 0)


def compute_quartile_r_hat(chains: Array) -> Array:
    """Compute a fast R-hat from the index of the quartile that each draw is in.

    It serves for decisions about batches. An R-hat that the user is shown comes from ArviZ.

    Parameters
    ----------
    chains : ndarray, shape (dataset, chain, draw, coordinate)
        The draws.

    Returns
    -------
    ndarray, shape (dataset, coordinate)
        The R-hat of each coordinate.
    """
    n_datasets, n_chains, length, d = chains.shape
    pooled = chains.reshape(n_datasets, n_chains * length, d)
    ranks = (np.ascontiguousarray(pooled.mT) > compute_quartiles(pooled)[..., None]).sum(axis=0)
    ranks = ranks.reshape(n_datasets, d, n_chains, length)
    within = ranks.var(axis=3).mean(axis=2)
    between = ranks.mean(axis=3).var(axis=2, ddof=1)
    return np.sqrt(1 + between / np.maximum(within, 1e-12))
