"""The compiled Hamiltonian Monte Carlo (HMC) loop, and its tuning on the observed posterior.

Random numbers are drawn beforehand, so the loop holds no state and threads share it. It is written
in scalar loops, which Numba compiles several times faster than array expressions.

A leapfrog step of size h moves the position by sin(h) times the velocity, and twice moves the
momentum by tan(h / 2) times the gradient. For small steps these are the usual h and h / 2. But they
integrate a normal posterior with the metric's covariance exactly, at any step size (Chao, Solomon,
Michels and Sha 2015). So a posterior near that one takes few steps, in any dimension.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numba
import numpy as np

from pymc_gof.aliases import Array, DatasetBatch
from pymc_gof.backend.cache import BUILD_LOCK
from pymc_gof.inference.base import select_spaced_indices
from pymc_gof.inference.control_variates import ControlFeatures, find_control_directions
from pymc_gof.inference.metric import DRAW_SEGMENT_COUNT, LowRankMetric
from pymc_gof.model.compiled import CompiledModel
from pymc_gof.model.gradient import compile_posterior, evaluate_logp_and_gradient

# A trajectory whose energy grows by this much has diverged. PyMC's NUTS has the same bound.
_MAX_ENERGY_ERROR = 1000.0
# A step of this size takes a normal posterior to an independent draw, so none need be larger.
_MAX_STEP_SIZE = math.pi / 2
# During the warm-up, the log of the step size changes by this much for each unit by which the
# acceptance probability misses its target.
_STEP_SIZE_LEARNING_RATE = 0.6
# That rate falls as 1 / sqrt(1 + t / this) with the iteration t, so that the step size settles.
_LEARNING_RATE_DECAY = 8
# Each trajectory's step size is its setting times a factor in this range, which avoids resonance.
_STEP_SIZE_JITTER = (0.7, 1.2)
# Its path length is jittered in the same way, so that it cannot always return to its start.
_PATH_LENGTH_JITTER = (0.75, 1.35)
# One trajectory in this many takes small steps, to enter and leave regions of high curvature.
_SMALL_STEP_PERIOD = 8
# Those steps are this fraction of the usual size.
_SMALL_STEP_FACTOR = 0.3
# This is added to the number of steps before it is rounded down, so it is more often rounded up.
_STEP_COUNT_ROUNDING_OFFSET = 0.7
# A metric that stretches or shrinks no direction by more than this is applied in single precision.
_MAX_FLOAT32_AXIS_SCALE = 20
# Datasets are processed in chunks whose momenta have this many elements, to stay in cache.
_MOMENTUM_CHUNK_SIZE = 2**16

# The metric is estimated from this many draws for each dimension, if there are that many.
_METRIC_DRAWS_PER_DIM = 8
# That number is kept in this range. Each draw costs a gradient, and pm.sample gives 4000.
_METRIC_DRAW_COUNT_RANGE = (1024, 4000)
# If the gradient is finite at less than this fraction of the draws, chains could not follow it.
_MIN_FINITE_GRADIENT_FRACTION = 0.9
# A quarter of a period takes a normal posterior to an independent draw. It is tried first.
_PATH_LENGTHS = np.pi / 2 * np.array([1, 2, 4, 8])
# A longer path is tried while the slow coordinates have a lag-one autocorrelation above this, of
# which the shortest warm-up leaves under a hundredth.
_MAX_AUTOCORRELATION = 0.7
# The slow coordinates are those at this quantile. The very slowest would be picked out by noise.
_AUTOCORRELATION_QUANTILE = 0.95
# Each path length is tried on this many chains, so that one odd start cannot set the step size.
_TRIAL_CHAIN_COUNT = 4
# A trial chain adapts its step size, from an initial guess, for this many trajectories.
_TRIAL_WARMUP_LENGTH = 40
# Its autocorrelation is then measured over this many.
_TRIAL_CHAIN_LENGTH = 32
# This is a little above the usual 0.8, since the step size must also suit other datasets.
_HMC_TARGET_ACCEPT = 0.85
# A replicate may need smaller steps than the data. It may take up to this many times as many.
_MAX_STEP_COUNT_FACTOR = 3
# No trajectory has more steps than this, which bounds the cost of a refit.
_MAX_LEAPFROG_STEPS = 256


class HmcSettings(NamedTuple):
    """The parameters of an HMC transition.

    Attributes
    ----------
    metric : LowRankMetric
        The inverse mass matrix.
    step_size : float
        The initial step size, which the warm-up adapts.
    path_length : float
        The typical length of a trajectory.
    max_steps : int
        The limit on leapfrog steps, which shortens a trajectory if it is reached.
    target_accept : float
        The acceptance probability that the warm-up aims for.
    """

    metric: LowRankMetric
    step_size: float
    path_length: float
    max_steps: int
    target_accept: float


class HmcTrace(NamedTuple):
    """The output of HMC chains after their warm-up.

    Attributes
    ----------
    points : ndarray, shape (dataset, chain, draw, coordinate)
        Draws on the unconstrained scale.
    log_density : ndarray, shape (dataset, chain, draw)
        The log posterior at each draw.
    log_ratios : ndarray, shape (dataset, chain, draw, offset)
        The log posterior at the draw plus the offset, minus that at the draw.
    n_accepted, n_divergent : ndarray, shape (dataset, chain)
        Counts of trajectories.
    step_size : ndarray, shape (dataset, chain)
        The step size at the end of the warm-up.
    """

    points: Array
    log_density: Array
    log_ratios: Array
    n_accepted: Array
    n_divergent: Array
    step_size: Array


def run_hmc_chains(
    model: CompiledModel,
    data: DatasetBatch,
    starts: Array,
    rngs: Sequence[np.random.Generator],
    settings: HmcSettings,
    warmup_length: int,
    length: int,
    offsets: Array | None = None,
) -> HmcTrace:
    """Run one HMC chain from each initial point.

    Parameters
    ----------
    model : CompiledModel
        Its gradient must be compilable.
    data : sequence of ndarray, shape (dataset, ...)
        The values of each observed variable.
    starts : ndarray, shape (dataset, chain, coordinate)
        Initial points on the unconstrained scale.
    rngs : sequence of numpy.random.Generator
        One per dataset.
    settings : HmcSettings
        The parameters of a transition.
    warmup_length, length : int
        Trajectories per chain during and after the warm-up.
    offsets : ndarray, shape (offset, coordinate), optional
        The density is also evaluated at each draw plus each offset, for control variates.

    Returns
    -------
    HmcTrace
        The draws and their diagnostics.
    """
    posterior = compile_posterior(model)  # it owns the code that the arguments point to
    assert posterior is not None
    n_datasets, n_chains, d = starts.shape
    offsets = np.empty((0, d)) if offsets is None else np.array(offsets, float, order="C")
    shapes = [(length, d), (length,), (length, len(offsets)), (), (), ()]
    chains = HmcTrace._make(np.zeros((n_datasets, n_chains, *shape)) for shape in shapes)
    loop, metric = posterior.compile_loop(_build_hmc_loop), _pack_metric(settings.metric)
    tuning = float(settings.step_size), float(settings.target_accept), int(settings.max_steps)
    starts, scratch = np.array(starts, float, order="C"), np.empty((5, d))
    chunk_size = max(1, _MOMENTUM_CHUNK_SIZE // (n_chains * (warmup_length + length) * d))
    for chunk, batch_arguments in posterior.iter_batch_arguments(model, data, chunk_size):
        state = _flatten_chain_axes(starts[chunk]), scratch, offsets
        randomness = _sample_trajectory_inputs(
            settings, (n_chains, warmup_length + length), rngs[chunk]
        )
        outputs = tuple(_flatten_chain_axes(field[chunk]) for field in chains)
        loop(
            batch_arguments,
            state,
            metric,
            tuning,
            tuple(map(_flatten_chain_axes, randomness)),
            outputs,
        )
    return chains


def _flatten_chain_axes(values: Array) -> Array:
    """Return a view that merges the leading axes (dataset, chain)."""
    return values.reshape(math.prod(values.shape[:2]), *values.shape[2:])


def _sample_trajectory_inputs(
    settings: HmcSettings, shape: tuple[int, int], rngs: Sequence[np.random.Generator]
) -> tuple[Array, ...]:
    """Draw all random inputs of the trajectories, with axes (dataset, chain, iteration, ...)."""
    whitened = np.empty((len(rngs), math.prod(shape), settings.metric.scale.size))
    step_factors, path_lengths, accept_thresholds = np.empty((3, len(rngs), *shape))
    for i, rng in enumerate(rngs):
        rng.standard_normal(out=whitened[i])
        step_factors[i] = rng.uniform(*_STEP_SIZE_JITTER, shape)
        first_small = rng.integers(_SMALL_STEP_PERIOD)
        step_factors[i, :, first_small::_SMALL_STEP_PERIOD] *= _SMALL_STEP_FACTOR
        path_lengths[i] = rng.uniform(*_PATH_LENGTH_JITTER, shape)
        # Metropolis accepts if the energy error is below minus the log of a uniform.
        rng.standard_exponential(out=accept_thresholds[i])
    momenta = settings.metric.unwhiten_momentum(whitened).reshape(*step_factors.shape, -1)
    kinetic_energies = np.vecdot(whitened, whitened).reshape(step_factors.shape) / 2
    path_lengths *= settings.path_length
    return momenta, kinetic_energies, step_factors, path_lengths, accept_thresholds


def _pack_metric(metric: LowRankMetric) -> tuple[Array, ...]:
    """Return the metric as the tuple that `_set_velocity` takes, with scratch space.

    Single precision halves the time of its many products. It is too inaccurate for a direction so
    narrow that the correction must cancel nearly all of the momentum along it.
    """
    is_well_conditioned = (
        np.abs(np.log(metric.axis_scales)) < np.log(_MAX_FLOAT32_AXIS_SCALE)
    ).all()
    dtype = np.float32 if is_well_conditioned else np.float64
    excess_variance = np.square(metric.axis_scales) - 1
    scratch = np.empty((2, metric.scale.size), dtype)
    return metric.scale, metric.axes.astype(dtype), excess_variance.astype(dtype), scratch


@numba.njit(nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")
def _set_velocity(velocity: Array, momentum: Array, metric: Any) -> float:
    """Fill `velocity` with the covariance times the momentum, and return the kinetic energy."""
    scale, axes, excess_variance, scratch = metric
    scaled, stretched = scratch[0], scratch[1]
    for i in range(scale.size):
        stretched[i] = scaled[i] = scale[i] * momentum[i]
    for k in range(excess_variance.size):
        projection = excess_variance[k] - excess_variance[k]  # a zero of the same precision
        for i in range(scale.size):
            projection += axes[k, i] * scaled[i]
        projection *= excess_variance[k]
        for i in range(scale.size):
            stretched[i] += projection * axes[k, i]
    energy = 0.0
    for i in range(scale.size):
        velocity[i] = scale[i] * stretched[i]
        energy += velocity[i] * momentum[i]
    return energy / 2


def _build_hmc_loop(
    evaluate_logp: Callable[..., Any], evaluate_with_gradient: Callable[..., Any]
) -> Callable[..., Any]:
    def run_chains(
        batch_arguments: Any, state: Any, metric: Any, tuning: Any, randomness: Any, outputs: Any
    ) -> None:
        """Fill the `outputs` with the chains of some datasets. The starts are overwritten."""
        arguments, workspace, rows = batch_arguments
        starts, scratch, offsets = state
        gradient, proposal, momentum = scratch[0], scratch[1], scratch[2]
        velocity, proposal_gradient = scratch[3], scratch[4]
        first_step_size, target_accept, max_steps = tuning
        momenta, kinetic_energies, step_factors, path_lengths, accept_thresholds = randomness
        points, log_densities, log_ratios, n_accepted, n_divergent, step_sizes = outputs
        n_chains, n_iterations, d = momenta.shape
        warmup_length = n_iterations - points.shape[1]

        for chain in range(n_chains):
            row = rows[chain * len(rows) // n_chains]
            for i in range(workspace.size):
                workspace[i] = row[i]
            point, step_size = starts[chain], first_step_size
            log_density, new_gradient = evaluate_with_gradient(point, *arguments)
            for i in range(d):
                gradient[i] = new_gradient[i]
            for t in range(n_iterations):
                # Follow one trajectory by leapfrog steps.
                step = step_size * step_factors[chain, t]
                n_steps = (
                    int(min(path_lengths[chain, t] / step + _STEP_COUNT_ROUNDING_OFFSET, max_steps))
                    or 1
                )
                step = min(step, path_lengths[chain, t] / n_steps)
                kick, drift = math.tan(step / 2), math.sin(step)
                for i in range(d):
                    proposal[i] = point[i]
                    proposal_gradient[i] = gradient[i]
                    momentum[i] = momenta[chain, t, i]
                initial_energy = kinetic_energies[chain, t] - log_density
                proposal_log_density = log_density
                for _ in range(n_steps):
                    for i in range(d):
                        momentum[i] += kick * proposal_gradient[i]
                    _set_velocity(velocity, momentum, metric)
                    for i in range(d):
                        proposal[i] += drift * velocity[i]
                    proposal_log_density, new_gradient = evaluate_with_gradient(
                        proposal, *arguments
                    )
                    for i in range(d):
                        proposal_gradient[i] = new_gradient[i]
                        momentum[i] += kick * new_gradient[i]
                    if not math.isfinite(proposal_log_density):
                        break

                # Accept or reject its end.
                final_energy = _set_velocity(velocity, momentum, metric) - proposal_log_density
                energy_error = final_energy - initial_energy
                if not (energy_error < _MAX_ENERGY_ERROR and math.isfinite(proposal_log_density)):
                    energy_error = _MAX_ENERGY_ERROR
                accepted = energy_error < accept_thresholds[chain, t]
                if accepted:
                    log_density = proposal_log_density
                    for i in range(d):
                        point[i], gradient[i] = proposal[i], proposal_gradient[i]

                # Adapt the step size during the warm-up, and record the draw after it.
                if t < warmup_length:
                    accept_probability = math.exp(-energy_error) if energy_error > 0 else 1.0
                    change = _STEP_SIZE_LEARNING_RATE * (accept_probability - target_accept)
                    step_size *= math.exp(change / math.sqrt(1 + t / _LEARNING_RATE_DECAY))
                    step_size = min(step_size, _MAX_STEP_SIZE)
                    continue
                draw = t - warmup_length
                n_accepted[chain] += accepted
                n_divergent[chain] += energy_error == _MAX_ENERGY_ERROR
                log_densities[chain, draw] = log_density
                for i in range(d):
                    points[chain, draw, i] = point[i]
                for k in range(len(offsets)):
                    if not accepted and draw > 0:  # the point is the same, so its ratios are too
                        log_ratios[chain, draw, k] = log_ratios[chain, draw - 1, k]
                        continue
                    for i in range(d):
                        proposal[i] = point[i] + offsets[k, i]
                    log_ratios[chain, draw, k] = evaluate_logp(proposal, *arguments) - log_density
            step_sizes[chain] = step_size

    return run_chains


class HmcTuning(NamedTuple):
    """The result of tuning HMC on the observed posterior.

    Attributes
    ----------
    settings : HmcSettings
        The parameters of a transition.
    control_directions : ndarray, shape (direction, coordinate)
        The directions along which the statistics vary most.
    """

    settings: HmcSettings
    control_directions: Array

    @property
    def n_steps(self) -> float:
        """The usual number of leapfrog steps in a trajectory."""
        return float(
            np.clip(self.settings.path_length / self.settings.step_size, 1, _MAX_LEAPFROG_STEPS)
        )


class HmcTuner:
    """Lazily tunes HMC, since tuning needs a compilation that another engine may make unnecessary.

    The tuning depends only on the attributes, so every worker computes the same one.

    Attributes
    ----------
    model : CompiledModel
        The model to refit.
    points : ndarray, shape (draw, coordinate)
        Draws of the observed posterior, on the unconstrained scale.
    compute_features : callable
        Maps row indices of `points` to the `ControlFeatures` at those draws.
    """

    def __init__(
        self,
        model: CompiledModel,
        points: Array,
        compute_features: Callable[[Array], ControlFeatures],
    ) -> None:
        self.model, self.points, self.compute_features = model, points, compute_features
        self._is_tuned = False
        self._tuning: HmcTuning | None = None

    def get_tuning(self) -> HmcTuning | None:
        """Return the tuning, or None if the gradient cannot be compiled or is often not finite."""
        if not self._is_tuned:
            with BUILD_LOCK:
                if not self._is_tuned:
                    self._tuning = self._compute_tuning()
                    self._is_tuned = True
        return self._tuning

    def _compute_tuning(self) -> HmcTuning | None:
        model = self.model
        if compile_posterior(model) is None:
            return None
        draw_count = int(np.clip(_METRIC_DRAWS_PER_DIM * model.n_dims, *_METRIC_DRAW_COUNT_RANGE))
        rows = select_spaced_indices(len(self.points), min(draw_count, len(self.points)))
        gradient = evaluate_logp_and_gradient(
            model, self.points[None, rows], model.get_data_batch(), compile=True
        )[1][0]
        finite = np.isfinite(gradient).all(axis=1)
        if finite.mean() < _MIN_FINITE_GRADIENT_FRACTION:
            return None
        rows, gradient = rows[finite], gradient[finite]
        metric = LowRankMetric.from_draws(self.points[rows], gradient)
        directions = find_control_directions(
            self.compute_features(rows), metric.whiten_gradient(gradient)
        )
        settings = _tune_hmc_settings(model, metric, self.points[rows])
        return HmcTuning(settings, metric.unwhiten_position(directions))


def _tune_hmc_settings(model: CompiledModel, metric: LowRankMetric, points: Array) -> HmcSettings:
    """Find the shortest path that mixes well on the observed data, and its step size."""
    starts = points[None, select_spaced_indices(len(points), _TRIAL_CHAIN_COUNT)]
    rngs = [np.random.default_rng(0)]
    # For a normal posterior, this power of the dimension keeps the acceptance rate constant.
    step_size = model.n_dims**-0.25
    for path_length in _PATH_LENGTHS:
        settings = HmcSettings(
            metric, step_size, path_length, _MAX_LEAPFROG_STEPS, _HMC_TARGET_ACCEPT
        )
        chains = run_hmc_chains(
            model,
            model.get_data_batch(),
            starts,
            rngs,
            settings,
            _TRIAL_WARMUP_LENGTH,
            _TRIAL_CHAIN_LENGTH,
        )
        step_size = float(np.median(chains.step_size))
        mean_squared_jump = np.square(np.diff(chains.points[0], axis=1)).mean(axis=(0, 1))
        autocorrelation = 1 - mean_squared_jump / (
            2 * _estimate_within_mode_variance(points) + 1e-300
        )
        mixes_well = np.quantile(autocorrelation, _AUTOCORRELATION_QUANTILE) < _MAX_AUTOCORRELATION
        if mixes_well or 2 * path_length > step_size * _MAX_LEAPFROG_STEPS:
            break
    max_steps = int(min(_MAX_STEP_COUNT_FACTOR * path_length / step_size + 1, _MAX_LEAPFROG_STEPS))
    return HmcSettings(metric, step_size, path_length, max_steps, _HMC_TARGET_ACCEPT)


def _estimate_within_mode_variance(points: Array) -> Array:
    segments = np.array_split(points, min(DRAW_SEGMENT_COUNT, len(points)))
    return np.median([segment.var(axis=0) for segment in segments], axis=0)
