"""The proposal of importance sampling, and limits on the target density.

The proposal is a mixture of Student-t distributions for each replicate. Its points are
quasi-random, and weighted to integrate a normal density's first two moments exactly. Its tails are
heavy, so the target is truncated where they would reach a pole or another period of an angle.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from pymc_gof.aliases import Array
from pymc_gof.inference.base import compute_effective_size, normalize_log_weights
from pymc_gof.inference.newton import Objective
from pymc_gof.model.compiled import CompiledModel

# The degrees of freedom. Tails this heavy cover a skewed posterior, and still have four moments.
_PROPOSAL_DF = 5
# Moments are matched only with this many points for each. Fewer would make the weights uneven.
_POINTS_PER_MOMENT = 6
# Matching multiplies no weight by less than this, so that all stay positive.
_MIN_WEIGHT_CORRECTION = 0.1
# The Sobol sets of one size have about this many points in total, which bounds their build time.
_TOTAL_SOBOL_POINT_COUNT = 2**14
# Their number is kept in this range, so that no one set's error is shared by many replicates.
_SOBOL_SET_COUNT_RANGE = (8, 64)
# SciPy's Sobol points are multiples of 2**-30. Half of that moves them off zero.
_SOBOL_OFFSET = 2.0**-31
# The low bits of a hash choose a set. The bits from this one on choose the reflections.
_FIRST_SIGN_BIT = 8

#: The minimum between a mode and a pole must be this far below the mode in log density, so that no
#: chain crosses it.
MIN_POLE_BARRIER = 5.0
# A point within this unconstrained distance of a cutoff represents the density at the cutoff.
_TRUNCATION_MARGIN = 0.3
# That minimum is sought at these distances, which are closer together near the start.
_BARRIER_SEARCH_DISTANCES = np.linspace(0, 1, 33) ** 1.5 * 20
# A pole is sought at this distance and at twice it, where a log-scale parameter is almost zero.
_POLE_PROBE_DISTANCE = 30
# The log density must grow by this much to the first, and by this factor from there to the second.
# No polynomial growth does that.
_POLE_GROWTH_THRESHOLD = 1e6

# The components of one sample take consecutive streams of points, of which it has this many.
_STREAMS_PER_SAMPLE = 16
# A covariance is estimated from an effective size of at least this many draws for each dimension.
_MIN_ESS_PER_DIM = 4
# Weights that leave fewer are tempered, by each of these powers in turn until they leave enough.
_TEMPERING_POWERS = (0.5, 0.25, 0.1)
# Standardized points are clipped to this, so that one far out leaves the covariance finite.
_PROPOSAL_MAX_Z = 1e3


def compute_student_t_logp(z: Array) -> Array:
    """Return the standard multivariate Student-t log density of `z`, up to a constant."""
    return (
        -(_PROPOSAL_DF + z.shape[-1])
        / 2
        * np.log1p(np.einsum("...i,...i->...", z, z) / _PROPOSAL_DF)
    )


def _compute_log_corrections(z: Array) -> Array:
    """Compute log weights with which `z` integrates a normal's first two moments exactly.

    A posterior is nearly normal in its proposal's coordinates and a statistic nearly quadratic, so
    these control variates remove most of the error. They vanish in the tails.
    """
    size, d = z.shape
    first, second = np.triu_indices(d)
    if size < _POINTS_PER_MOMENT * (2 + d + len(first)):
        return np.zeros(size)
    log_gamma_ratio = special.gammaln(_PROPOSAL_DF / 2) - special.gammaln((_PROPOSAL_DF + d) / 2)
    log_constant = log_gamma_ratio + d / 2 * np.log(_PROPOSAL_DF / 2)
    normal_over_t = np.exp(log_constant - np.vecdot(z, z) / 2 - compute_student_t_logp(z))
    monomials = np.column_stack([np.ones(size), z, z[:, first] * z[:, second]])
    controls = np.column_stack([np.ones(size), normal_over_t[:, None] * monomials])
    exact_means = np.concatenate([[1.0, 1.0], np.zeros(d), first == second])
    coefficients = np.linalg.solve(
        controls.T @ controls / size, exact_means - controls.mean(axis=0)
    )
    return np.log(np.maximum(1 + controls @ coefficients, _MIN_WEIGHT_CORRECTION))


@functools.lru_cache(maxsize=24)
def _build_sobol_sets(d: int, size: int) -> tuple[Array, Array]:
    """Build independently scrambled Sobol sets on the Student-t scale, and their log weights."""
    rng = np.random.default_rng([d, size])
    n_point_sets = int(np.clip(_TOTAL_SOBOL_POINT_COUNT // size, *_SOBOL_SET_COUNT_RANGE))
    u = (
        np.stack([stats.qmc.Sobol(d + 1, rng=rng).random(size) for _ in range(n_point_sets)])
        + _SOBOL_OFFSET
    )
    point_sets = special.ndtri(u[..., :d]) * np.sqrt(
        _PROPOSAL_DF / special.chdtri(_PROPOSAL_DF, u[..., d:])
    )
    return point_sets, np.stack([_compute_log_corrections(z) for z in point_sets])


def sample_student_t_points(seeds: Array, stream: int, d: int, size: int) -> tuple[Array, Array]:
    """Return a randomly reflected Sobol set (dataset, point, coordinate) and its log weights."""
    bits = _hash_seeds(seeds + np.uint64(stream))
    point_sets, log_corrections = _build_sobol_sets(d, size)
    sign_bits = _FIRST_SIGN_BIT + np.arange(d, dtype=np.uint64) % (64 - _FIRST_SIGN_BIT)
    signs = 1.0 - 2.0 * ((bits[:, None] >> sign_bits) & 1)
    set_indices = bits % len(point_sets)
    return point_sets[set_indices] * signs[:, None], log_corrections[set_indices]


def _hash_seeds(seeds: Array) -> Array:
    """Hash each seed with SplitMix64's multipliers. One generator per seed would be slow."""
    bits = seeds * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
    return bits ^ (bits >> np.uint64(32))


def find_poles(model: CompiledModel, point: Array) -> Array:
    """Find the axis directions in which the log density grows exponentially.

    Parameters
    ----------
    model : CompiledModel
        The model with its observed data.
    point : ndarray, shape (coordinate,)
        The origin of the search, on the unconstrained scale.

    Returns
    -------
    ndarray, shape (pole, coordinate)
        Signed unit vectors.
    """
    axes = np.concatenate([np.eye(point.size), -np.eye(point.size)])
    offsets = _POLE_PROBE_DISTANCE * axes
    points = np.concatenate([point[None], point + offsets, point + 2 * offsets])
    log_density = model.evaluate_log_density(points[None], model.get_data_batch())[0]
    near, far = np.split(log_density[1:] - log_density[0], 2)
    return axes[(near > _POLE_GROWTH_THRESHOLD) & (far > _POLE_GROWTH_THRESHOLD * near)]


def restrict_to_one_period(model: CompiledModel, objective: Objective, start: Array) -> Objective:
    """Restrict each angle to within pi of `start`, which makes a periodic density proper.

    Parameters
    ----------
    model : CompiledModel
        Identifies the circular variables.
    objective : Objective
        The log density of each dataset.
    start : ndarray, shape (dataset, coordinate)
        The center of the period.

    Returns
    -------
    Objective
        `objective`, with -inf outside that period.
    """
    angle_slices = [free.point_slice for free in model.free if free.is_circular]
    if not angle_slices:
        return objective
    angles = np.r_[*angle_slices]

    def evaluate_restricted(rows: Array, points: Array) -> Array:
        is_outside = (np.abs(points - start[rows, None])[..., angles] > np.pi).any(axis=2)
        return np.where(is_outside, -np.inf, objective(rows, points))

    return evaluate_restricted


class TruncatedObjective:
    """A log density that is -inf beyond its minimum between each start and each pole.

    A prior may have a pole, as the paper's Gamma prior does at shape 0. The posterior is then
    improper, but is usable if a deep minimum separates its mode from the pole: no Markov chain
    would cross it. Proposals would, so the density is cut off there.

    Attributes
    ----------
    objective : Objective
        The log density before truncation.
    poles : ndarray, shape (pole, coordinate)
        The directions from `find_poles`.
    cutoffs : ndarray, shape (dataset, pole)
        The position of each cutoff along its direction.
    """

    def __init__(self, objective: Objective, start: Array, poles: Array) -> None:
        self.objective, self.poles = objective, poles
        self.cutoffs = start @ poles.T
        for k, pole in enumerate(poles):
            path = start[:, None] + _BARRIER_SEARCH_DISTANCES[:, None] * pole
            log_density = objective(np.arange(len(start)), path)
            self.cutoffs[:, k] += _BARRIER_SEARCH_DISTANCES[log_density.argmin(axis=1)]

    def _is_beyond_cutoff(self, rows: Array, points: Array, margin: float = 0.0) -> Array:
        return (points @ self.poles.T > self.cutoffs[rows, None] - margin).any(axis=2)

    def __call__(self, rows: Array, points: Array) -> Array:
        log_density = self.objective(rows, points)
        if not self.poles.size:
            return log_density
        return np.where(self._is_beyond_cutoff(rows, points), -np.inf, log_density)

    def has_mass_at_cutoff(self, points: Array, log_density: Array) -> Array:
        """Return whether the minimum that separates each posterior from a pole is too shallow.

        Parameters
        ----------
        points : ndarray, shape (dataset, draw, coordinate)
            The importance sample.
        log_density : ndarray, shape (dataset, draw)
            The log density at `points`.

        Returns
        -------
        ndarray, shape (dataset,)
            Whether a point near a cutoff is within `MIN_POLE_BARRIER` of the highest.
        """
        if not self.poles.size:
            return np.zeros(len(points), bool)
        is_high = log_density >= log_density.max(axis=1, keepdims=True) - MIN_POLE_BARRIER
        is_near_cutoff = self._is_beyond_cutoff(np.arange(len(points)), points, _TRUNCATION_MARGIN)
        return (is_high & is_near_cutoff).any(axis=1)


class ProposalSample(NamedTuple):
    """Points drawn from a `MixtureProposal`.

    Attributes
    ----------
    points : ndarray, shape (dataset, point, coordinate)
        On the unconstrained scale.
    log_proposal : ndarray, shape (dataset, point)
        The log denominator of the importance weights, with the moment corrections.
    z : ndarray, shape (dataset, component, point, coordinate)
        The points in each component's standardized coordinates.
    log_responsibilities : ndarray, shape (dataset, component, point)
        The log of each component's fraction of the mixture density.
    """

    points: Array
    log_proposal: Array
    z: Array
    log_responsibilities: Array


@dataclass(frozen=True)
class MixtureProposal:
    """An equally weighted mixture of multivariate Student-t distributions for each dataset.

    Attributes
    ----------
    centers : ndarray, shape (dataset, component, coordinate)
        The locations.
    scale_roots : ndarray, shape (dataset, component, coordinate, coordinate)
        A square root of each scale matrix.
    """

    centers: Array
    scale_roots: Array

    @property
    def n_components(self) -> int:
        return self.centers.shape[1]

    def append_components(self, other: MixtureProposal) -> MixtureProposal:
        """Return the mixture of these components and those of `other`."""
        return MixtureProposal(
            np.concatenate([self.centers, other.centers], axis=1),
            np.concatenate([self.scale_roots, other.scale_roots], axis=1),
        )

    def sample_points(self, seeds: Array, stream: int, size: int) -> ProposalSample:
        """Draw points with the components interleaved, so that each error group covers all.

        Parameters
        ----------
        seeds : ndarray, shape (dataset,)
            The seed of each dataset.
        stream : int
            Different streams give independent points for the same seeds.
        size : int
            Points per dataset, a multiple of `n_components`.

        Returns
        -------
        ProposalSample
            The points and their proposal densities.
        """
        _, n_components, d = self.centers.shape
        points, corrections = np.empty((len(seeds), size, d)), np.empty((len(seeds), size))
        for k in range(n_components):
            component_stream = _STREAMS_PER_SAMPLE * stream + k
            z, corrections[:, k::n_components] = sample_student_t_points(
                seeds, component_stream, d, size // n_components
            )
            np.matmul(z, self.scale_roots[:, k].mT, out=points[:, k::n_components])
            points[:, k::n_components] += self.centers[:, None, k]
        z = z[:, None] if n_components == 1 else self._standardize_points(points)
        component_logps = self._compute_component_logps(z)
        mixture_logp = np.logaddexp.reduce(component_logps, axis=1)
        return ProposalSample(
            points, mixture_logp - corrections, z, component_logps - mixture_logp[:, None]
        )

    def compute_log_density(self, points: Array) -> Array:
        """Return the unnormalized log density of `points`, shape (dataset, point, coordinate)."""
        component_logps = self._compute_component_logps(self._standardize_points(points))
        return np.logaddexp.reduce(component_logps, axis=1)

    def compute_center_log_density(self) -> Array:
        """Return the log density at the first component's center, shape (dataset, 1)."""
        return self.compute_log_density(self.centers[:, :1])

    def match_moments(self, sample: ProposalSample, log_weights: Array) -> MixtureProposal:
        """Take one EM step, which moves each component to the weighted moments of its points.

        Parameters
        ----------
        sample : ProposalSample
            Points from this proposal.
        log_weights : ndarray, shape (dataset, point)
            Their log importance weights.

        Returns
        -------
        MixtureProposal
            The updated proposal.
        """
        d = sample.points.shape[-1]
        log_weights = log_weights[:, None] + sample.log_responsibilities
        weights = normalize_log_weights(log_weights)
        for power in _TEMPERING_POWERS:
            has_low_ess = compute_effective_size(weights) < _MIN_ESS_PER_DIM * d
            if not has_low_ess.any():
                break
            weights[has_low_ess] = normalize_log_weights(power * log_weights[has_low_ess])
        is_bounded = sample.z.min() > -_PROPOSAL_MAX_Z and sample.z.max() < _PROPOSAL_MAX_Z
        z = (
            sample.z
            if is_bounded
            else np.fmin(np.fmax(sample.z, -_PROPOSAL_MAX_Z), _PROPOSAL_MAX_Z)
        )
        mean = weights[:, :, None] @ z
        covariance = (z * weights[..., None]).mT @ z - mean.mT @ mean
        # The present moments count as d + 1 draws, which keeps the covariance positive definite.
        size = compute_effective_size(weights)[..., None, None]
        sample_weight = size / (size + d + 1)
        root = np.linalg.cholesky(sample_weight * covariance + (1 - sample_weight) * np.eye(d))
        centers = self.centers + (sample_weight * mean @ self.scale_roots.mT)[:, :, 0]
        return MixtureProposal(centers, self.scale_roots @ root)

    def _standardize_points(self, points: Array) -> Array:
        """Standardize `points` by each component: shape (dataset, component, point, coordinate)."""
        return (points[:, None] - self.centers[:, :, None]) @ np.linalg.inv(self.scale_roots).mT

    def _compute_component_logps(self, z: Array) -> Array:
        """Return each component's log density at its standardized points, up to one constant."""
        return compute_student_t_logp(z) - np.linalg.slogdet(self.scale_roots)[1][..., None]
