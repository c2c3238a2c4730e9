"""The engine interface: a `Batch` of datasets in, a `Refit` with weighted draws out.

This module also defines the `Failure` codes of a refit, and the array operations that the engines
share. A *draw* holds the values of the free variables; a *point* is a draw on the unconstrained
scale.
"""

import contextlib
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from pymc_gof.aliases import Array
from pymc_gof.exceptions import logger
from pymc_gof.model.compiled import CompiledModel


class Failure(IntEnum):
    """Why a refit is unreliable. Results and checkpoints store the values, so they never change."""

    NONE = 0
    UNRECORDED = 1
    IMPROPER = 2
    POLE = 3
    DEGENERATE_SAMPLE = 4
    NAN_STATISTIC = 5
    NAN_ESTIMATE = 6
    NO_MAXIMUM = 7
    UNEVEN_WEIGHTS = 8
    MISSED_MASS = 9
    STUCK = 10
    RAN_AWAY = 11
    UNSETTLED = 12
    CHAINS_DISAGREE = 13
    NOISY = 14
    NOT_NORMAL = 15
    DIVERGED = 16
    SAMPLER_FUNCTION = 17


_FAILURE_DESCRIPTIONS = {
    Failure.UNRECORDED: "the checkpoint did not record why",
    Failure.IMPROPER: "the posterior is improper: it does not vanish far away (as with separated "
    "data under a flat prior)",
    Failure.POLE: "the posterior is improper and collapses toward a pole of the prior, as the "
    "hand-written MDI prior of a Gamma has at shape 0; pm_gof.mdi_prior has none",
    Failure.DEGENERATE_SAMPLE: "the sample is degenerate",
    Failure.NAN_STATISTIC: "the statistic is NaN, or raised an error",
    Failure.NAN_ESTIMATE: "the estimate function returned NaN",
    Failure.NO_MAXIMUM: "there is no interior maximum, or none that is unique",
    Failure.UNEVEN_WEIGHTS: "a few importance weights outweighed the rest",
    Failure.MISSED_MASS: "importance sampling missed a part of the posterior",
    Failure.STUCK: "a chain could not start, or hardly moved",
    Failure.RAN_AWAY: "a chain ran away, so the posterior may be improper",
    Failure.UNSETTLED: "a chain was still drifting at its end, as it does in a funnel or where "
    "the posterior is improper",
    Failure.CHAINS_DISAGREE: "the chains stayed in modes of different heights",
    Failure.NOISY: "the Monte Carlo error of the statistic exceeded the null distribution's spread",
    Failure.NOT_NORMAL: "the posterior is too far from normal for a few points to stand for it",
    Failure.DIVERGED: "many trajectories diverged, as they do in a funnel or at an edge",
    Failure.SAMPLER_FUNCTION: "the sampler function raised an error or gave no usable posterior",
}
# These are faults of the dataset, the statistic or the only engine, so no other engine is tried.
_UNRECOVERABLE_FAILURES = [
    Failure.IMPROPER,
    Failure.POLE,
    Failure.DEGENERATE_SAMPLE,
    Failure.NAN_STATISTIC,
    Failure.SAMPLER_FUNCTION,
]
# A record stores this many characters of an error's text, which is enough for its cause.
_MAX_ERROR_LENGTH = 240
#: The record field that stores that text, in UTF-8.
ERROR_TEXT_FIELD = ("error_text", f"S{_MAX_ERROR_LENGTH}")

#: Above this dimension, a dense covariance matrix costs more than it gains.
MAX_DENSE_DIMS = 64
# This many draws serve as reference points, which is several from each of four chains.
_REFERENCE_POINT_COUNT = 16
# A sample correlation matrix is used as it is with more than this many draws for each dimension.
_CORRELATION_DRAWS_PER_DIM = 10
# It is then shrunk toward the identity by this fraction, only to keep it positive definite.
_MIN_CORRELATION_SHRINKAGE = 1e-8
# With fewer draws its small eigenvalues are mostly noise, so it is shrunk by this fraction.
_MAX_CORRELATION_SHRINKAGE = 0.5


_COLLECTED_ERROR_TEXTS: ContextVar[list[str]] = ContextVar("collected_texts")


def select_first_failure(*checks: tuple[Failure, Array]) -> Array:
    """Return the first failure that applies to each dataset.

    Parameters
    ----------
    *checks : tuple of (Failure, ndarray)
        A failure and a Boolean mask of shape (dataset,), in order of precedence.

    Returns
    -------
    ndarray, shape (dataset,)
        `Failure` codes; `Failure.NONE` where no mask is true.
    """
    failures, conditions = zip(*checks, strict=True)
    return np.select(list(conditions), list(map(int, failures)), Failure.NONE).astype(np.int8)


def is_unrecoverable(failures: Array) -> Array:
    """Return whether each of the `Failure` codes in `failures` rules out every other engine."""
    return np.isin(failures, _UNRECOVERABLE_FAILURES)


def describe_error(error: Exception) -> str:
    """Return the type and text of `error` on one line, short enough for `ERROR_TEXT_FIELD`."""
    text = " ".join(f"{type(error).__name__}: {error}".split()).removesuffix(":")
    return text if len(text) <= _MAX_ERROR_LENGTH else f"{text[: _MAX_ERROR_LENGTH - 3]}..."


@contextlib.contextmanager
def collect_error_texts() -> Iterator[list[str]]:
    """Yield a list that receives the text of each `report_error` call of this thread."""
    texts: list[str] = []
    with _COLLECTED_ERROR_TEXTS.set(texts):
        yield texts


def report_error(error: Exception) -> None:
    """Log the `error` that failed a refit, and pass its text to `collect_error_texts`."""
    logger.info("A refit failed (%r).", error)
    _COLLECTED_ERROR_TEXTS.get([]).append(describe_error(error))


def find_first_error_text(records: Array) -> str:
    """Return the first nonempty ``error_text`` in the structured array `records`, or ""."""
    return next((text.decode(errors="ignore") for text in records["error_text"] if text), "")


def describe_failures(failures: Array, error_text: str = "") -> str:
    """Describe the failures of some refits, the most frequent first.

    Parameters
    ----------
    failures : ndarray, shape (dataset,)
        `Failure` codes.
    error_text : str
        Quoted as an example of what was raised.

    Returns
    -------
    str
        The reasons, with their counts if there are several.
    """
    codes, counts = np.unique(failures[failures != Failure.NONE], return_counts=True)
    reasons = [
        f"in {counts[i]}, " * (len(codes) > 1) + _FAILURE_DESCRIPTIONS[Failure(codes[i])]
        for i in np.argsort(-counts, kind="stable")
    ]
    return "; ".join(reasons) + (f" ({error_text})" if error_text else "")


def suggest_failure_remedy(failures: Array) -> str:
    """Return advice for the most frequent of the `Failure` codes in `failures`."""
    most_frequent = Failure(int(np.bincount(failures[failures != Failure.NONE]).argmax()))
    if most_frequent is Failure.NAN_STATISTIC:
        return "It must return a number."
    if most_frequent is Failure.NOISY:
        return "More draws in each refit, or another statistic, may help."
    if most_frequent is Failure.SAMPLER_FUNCTION:
        return "It must return an idata with a posterior for any data that the model can draw."
    return "Proper priors, or another parametrisation, may help."


@dataclass(frozen=True)
class Batch:
    """Datasets to refit, with the generating draw and a seed for each.

    An engine takes its randomness from the seeds alone, so a dataset's refit does not depend on its
    batch.

    Attributes
    ----------
    data : sequence of ndarray, shape (dataset, ...)
        The values of each observed variable.
    start : ndarray, shape (dataset, coordinate)
        The draw that generated each dataset.
    seeds : ndarray, shape (dataset,)
        The seed of each refit.
    posterior_draws : ndarray, shape (dataset, coordinate), optional
        The posterior draws before any variable was redrawn from its prior.
    """

    data: Sequence[Array]
    start: Array
    seeds: Array
    posterior_draws: Array | None = None

    def __len__(self) -> int:
        return len(self.seeds)

    def __getitem__(self, rows: Array | slice) -> Batch:
        data = [values[rows] for values in self.data]
        posterior_draws = None if self.posterior_draws is None else self.posterior_draws[rows]
        return Batch(data, self.start[rows], self.seeds[rows], posterior_draws)

    def get_dataset(self, index: int) -> list[Array]:
        """Return the dataset at `index`, as an array for each observed variable."""
        return [values[index] for values in self.data]

    def split_by_size(self, size: int) -> list[Batch]:
        """Split into consecutive batches of at most `size` datasets."""
        return [self[first : first + size] for first in range(0, len(self), size)]


@dataclass(frozen=True)
class Refit:
    """Weighted posterior draws, or a point estimate, for each dataset of a batch.

    Attributes
    ----------
    draws : ndarray, shape (dataset, draw, coordinate)
        The values of the free variables.
    weights : ndarray, shape (dataset, draw)
        They sum to one for each dataset.
    failure : ndarray, shape (dataset,)
        `Failure` codes, which are `Failure.NONE` where the draws are reliable.
    divergence_rate : ndarray, shape (dataset,), or float
        The fraction of transitions that diverged.
    control_variates : ndarray, shape (dataset, draw, control), optional
        Quantities with a posterior mean of zero, which reduce the Monte Carlo error.
    """

    draws: Array
    weights: Array
    failure: Array
    divergence_rate: Array | float = 0.0
    control_variates: Array | None = None

    @property
    def ok(self) -> Array:
        return self.failure == Failure.NONE

    @classmethod
    def from_point_estimates(cls, draws: Array, ok: Array, failure: Failure) -> Refit:
        """Build a refit with one draw per dataset.

        Parameters
        ----------
        draws : ndarray, shape (dataset, coordinate)
            The estimates.
        ok : ndarray, shape (dataset,)
            Whether each estimate is valid.
        failure : Failure
            The code for the invalid estimates.

        Returns
        -------
        Refit
            The estimates, each with weight one.
        """
        return cls(draws[:, None], np.ones((len(draws), 1)), select_first_failure((failure, ~ok)))


class Engine:
    """Base class of the algorithms that refit a model to a batch of datasets.

    A subclass sets `name`, overrides the defaults that do not suit it, and implements
    `refit_batch`. `selection.CANDIDATE_BUILDERS` decides when it is tried.

    Attributes
    ----------
    name : str
        The engine's label in results.
    size : int
        Draws per dataset.
    n_error_groups : int
        The draws form this many consecutive, nearly independent groups of equal length, whose means
        give the Monte Carlo error. 1 if the engine is deterministic.
    batch_size : int
        The number of datasets per call at which it runs at full speed.
    n_chains : int
        The number of Markov chains, if any. Their draws are concatenated.
    has_short_chains : bool
        Whether the chains are too short to be trusted on a model where they often fail.
    is_thinned : bool
        Whether it returns so few draws that no finer engine would be more precise.
    is_concentrated : bool
        Whether its draws are so close together that their predictions hardly differ.
    """

    name: str
    size: int = 1
    n_error_groups: int = 1
    batch_size: int = 256
    n_chains: int = 0
    has_short_chains: bool = False
    is_thinned: bool = False
    is_concentrated: bool = False

    @property
    def estimated_cost(self) -> float | None:
        """The approximate number of log density terms per refit, or None if it is unknown."""
        return None

    def is_unsuitable(self, divergence_rate: float) -> bool:
        """Return whether the pilot's `divergence_rate` calls for another kind of short chain."""
        return False

    def refit_batch(self, batch: Batch) -> Refit:
        """Fit each dataset.

        Parameters
        ----------
        batch : Batch
            The datasets, their generating draws and their seeds.

        Returns
        -------
        Refit
            `size` weighted draws per dataset, and a `Failure` for each unreliable fit.
        """
        raise NotImplementedError


class NoRefitEngine(Engine):
    """Returns the draw that generated each dataset, without refitting."""

    name = "none"

    def refit_batch(self, batch: Batch) -> Refit:
        return Refit.from_point_estimates(batch.start, np.ones(len(batch), bool), Failure.NONE)


@dataclass(frozen=True)
class Adaptation:
    """The scale and location of the observed posterior, to which the engines adapt.

    Attributes
    ----------
    covariance_root : ndarray, shape (coordinate, coordinate) or (coordinate,)
        A square root of the covariance of the unconstrained posterior; or its SDs, above
        `MAX_DENSE_DIMS` dimensions.
    reference_points : ndarray, shape (point, coordinate)
        A few points where that posterior has mass: draws from all of its chains, and any other
        modes. Chains start there, and importance sampling checks that it covers them.
    """

    covariance_root: Array
    reference_points: Array

    @classmethod
    def from_draws(cls, model: CompiledModel, draws: Array) -> Adaptation:
        """Estimate the adaptation from `draws` of `model`, shape (draw, coordinate)."""
        points = model.unconstrain_draws(draws[None])[0]
        points = points[compute_support_mask(points)]
        n_draws, d = points.shape
        reference_points = points[select_spaced_indices(n_draws, _REFERENCE_POINT_COUNT)]
        scale = points.std(axis=0)
        scale = np.where(np.isfinite(scale) & (scale > 0), scale, 1.0)
        if d > MAX_DENSE_DIMS:
            return cls(scale, reference_points)
        z = np.nan_to_num((points - points.mean(axis=0)) / scale)
        shrinkage = (
            _MIN_CORRELATION_SHRINKAGE
            if n_draws > _CORRELATION_DRAWS_PER_DIM * d
            else _MAX_CORRELATION_SHRINKAGE
        )
        correlation = (1 - shrinkage) * z.T @ z / n_draws + shrinkage * np.eye(d)
        return cls(scale[:, None] * np.linalg.cholesky(correlation), reference_points)

    @property
    def scale(self) -> Array:
        """The standard deviation of each coordinate."""
        root = self.covariance_root
        return np.linalg.norm(root, axis=1) if root.ndim == 2 else root

    @property
    def dense_root(self) -> Array:
        """The root of the covariance as a matrix, even if it is diagonal."""
        root = self.covariance_root
        return root if root.ndim == 2 else np.diag(root)


def compute_support_mask(points: Array) -> Array:
    """Select the points that rounding has not put on the boundary of the support.

    Parameters
    ----------
    points : ndarray, shape (draw, coordinate)
        Draws on the unconstrained scale.

    Returns
    -------
    ndarray, shape (draw,)
        True for the finite points; all true if there is none.
    """
    inside = np.isfinite(points).all(axis=1)
    return inside | ~inside.any()


def select_spaced_indices(length: int, count: int) -> Array:
    """Return `count` evenly spaced indices from 0 to ``length - 1``, inclusive."""
    return np.linspace(0, length - 1, count).astype(int)


def round_up_to_multiple(count: int, multiple: int) -> int:
    """Return the smallest multiple of `multiple` that is at least `count`."""
    return -(-count // multiple) * multiple


def take_datasets(data: Sequence[Array], rows: Array) -> list[Array]:
    """Index each array of `data`, shape (dataset, ...), by `rows`."""
    return [values[rows] for values in data]


def normalize_log_weights(log_weights: Array) -> Array:
    """Convert log weights to weights that sum to one.

    Parameters
    ----------
    log_weights : ndarray, shape (..., draw)
        Unnormalized log weights.

    Returns
    -------
    ndarray, shape (..., draw)
        The weights; zeros where all log weights are -inf.
    """
    weights = np.exp(log_weights - np.maximum(log_weights.max(axis=-1, keepdims=True), -1e300))
    return weights / np.maximum(weights.sum(axis=-1, keepdims=True), 1e-300)


def compute_effective_size(weights: Array) -> Array:
    """Compute Kish's effective sample size.

    Parameters
    ----------
    weights : ndarray, shape (..., draw)
        Normalized weights.

    Returns
    -------
    ndarray, shape (...)
        The equivalent number of equally weighted draws; zero if all weights are zero.
    """
    return weights.any(axis=-1) / np.maximum(np.vecdot(weights, weights), 1e-300)


def resample_indices(weights: Array, count: int) -> Array:
    """Resample systematically, with a fixed offset.

    Parameters
    ----------
    weights : ndarray, shape (draw,)
        Normalized weights.
    count : int
        The number of indices.

    Returns
    -------
    ndarray, shape (count,)
        Indices of draws, in ascending order.
    """
    cumulative_weights = np.cumsum(weights)
    return np.minimum(
        np.searchsorted(cumulative_weights, (np.arange(count) + 0.5) / count),
        len(cumulative_weights) - 1,
    )
