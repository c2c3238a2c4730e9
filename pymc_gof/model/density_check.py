"""Compare the compiled log density with PyMC's, and with the one that the CDF implies."""

import contextlib
from typing import NamedTuple

import numpy as np
import pytensor
from pymc.logprob.utils import ParameterValueError
from pytensor.compile import SharedVariable
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Variable

from pymc_gof.aliases import Array, DatasetBatch
from pymc_gof.backend.cache import BUILD_LOCK
from pymc_gof.backend.native import has_correct_gradient
from pymc_gof.backend.program import iter_batch_tiles
from pymc_gof.backend.rewriting import lower_xtensors, substitute_variables
from pymc_gof.distributions.base import Distribution, ParameterArrays, compute_interval_log_mass
from pymc_gof.exceptions import Refusal
from pymc_gof.model.compiled import CompiledModel

# This many datasets are simulated, and each is evaluated at as many draws. They are few because
# PyTensor evaluates them one at a time, in Python.
_DENSITY_CHECK_POINT_COUNT = 3
# Very large log densities may also differ by this fraction of their magnitude, through roundoff.
_DENSITY_ROUNDOFF_RTOL = 1e-9
# The step of a finite difference spans this fraction of the smaller tail's probability.
_CDF_STEP_FRACTION = 1e-3
# Where the density jumps within such a step, the step spans this fraction instead.
_FINE_CDF_STEP_FRACTION = 1e-7
# The density is taken to jump if its logs on the two sides of a value differ by more than this.
_DENSITY_JUMP_THRESHOLD = 10 * _CDF_STEP_FRACTION
# The search for the step starts at this fraction of the value.
_INITIAL_RELATIVE_STEP = 1e-6
# The step is rescaled this many times, since the first estimate of the derivative may be poor.
_STEP_RESCALE_COUNT = 3
# One rescaling shrinks the step by at most this factor, so that it does not vanish in roundoff.
_MIN_STEP_RESCALE_FACTOR = 1e-5
# One rescaling grows the step by at most this factor, as when it spanned zero probability.
_MAX_STEP_RESCALE_FACTOR = 1e3


class _DensityTolerance(NamedTuple):
    """Two log densities agree within `atol` nats, plus `rtol` times their range."""

    atol: float
    rtol: float


# Two evaluations of one graph may differ this much, since a constant may be in single precision.
_GRAPH_DENSITY_TOLERANCE = _DensityTolerance(atol=1e-3, rtol=1e-4)
# A density and a CDF may differ this much, since the CDF is differentiated by finite differences.
_CDF_DENSITY_TOLERANCE = _DensityTolerance(atol=0.02, rtol=0.02)


def evaluate_pymc_terms(
    model: CompiledModel, points: Array, data: DatasetBatch
) -> tuple[Array, Array]:
    """Evaluate the log density with PyTensor itself, unbatched and if possible without rewrites.

    Both results are NaN at a point whose parameters are invalid.

    Parameters
    ----------
    model : CompiledModel
        The model and its observed data.
    points : ndarray, shape (dataset, draw, coordinate)
        Values of the unconstrained variables.
    data : list of ndarray, shape (dataset, ...)
        The values of each observed variable.

    Returns
    -------
    log_posterior : ndarray, shape (dataset, draw)
        The total.
    log_likelihoods : ndarray, shape (variable, dataset, draw)
        The term of each observed variable.
    """
    structure, terms = model.structure, model.structure.get_log_density_terms()
    # The user may have changed their data containers since the model was read.
    containers = {
        leaf: leaf.type.make_constant(value)
        for leaf, value in structure.data_values.items()
        if isinstance(leaf, SharedVariable)
    }
    with BUILD_LOCK, pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        total = sum(terms.priors + terms.likelihoods + terms.potentials)
        outputs = lower_xtensors(substitute_variables([total, *terms.likelihoods], containers))
        try:
            values = _evaluate_with_pytensor(model, outputs, None, points, data)
        except ValueError, NotImplementedError:  # A few operations run only once rewritten.
            values = _evaluate_with_pytensor(model, outputs, "fast_compile", points, data)
    return values[..., 0], np.moveaxis(values[..., 1:], -1, 0)


def _evaluate_with_pytensor(
    model: CompiledModel,
    outputs: list[Variable],
    optimizer: str | None,
    points: Array,
    data: DatasetBatch,
) -> Array:
    """Evaluate the scalar `outputs` at each point; the result has shape (dataset, draw, output)."""
    terms, mode = model.structure.get_log_density_terms(), Mode(linker="py", optimizer=optimizer)
    inputs = terms.points + terms.data
    function = pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore")
    values = np.full((*points.shape[:2], len(outputs)), np.nan)
    for dataset, draw in np.ndindex(points.shape[:2]):
        arguments = [*model.split_points(points[dataset, draw]), *(y[dataset] for y in data)]
        typed_arguments = [
            np.array(x, variable.type.dtype) for x, variable in zip(arguments, inputs, strict=True)
        ]
        with contextlib.suppress(ParameterValueError, np.linalg.LinAlgError):
            values[dataset, draw] = function(*typed_arguments)
    return values


class DensityCheck:
    """A few simulated datasets, with PyMC's log density of each at a few draws.

    Parameters
    ----------
    model : CompiledModel
        The model to check.
    draws : ndarray, shape (draw, parameter)
        Posterior draws. The first `_DENSITY_CHECK_POINT_COUNT` generate the datasets, and are the
        evaluation points.
    rng : numpy.random.Generator
        Source of random numbers.
    """

    def __init__(self, model: CompiledModel, draws: Array, rng: np.random.Generator) -> None:
        self.model = model
        self.data = model.simulate_datasets(draws[:_DENSITY_CHECK_POINT_COUNT], rng)
        self.draws = np.broadcast_to(
            draws[:_DENSITY_CHECK_POINT_COUNT],
            (_DENSITY_CHECK_POINT_COUNT, _DENSITY_CHECK_POINT_COUNT, draws.shape[1]),
        )
        self.points = model.unconstrain_draws(self.draws) if model.free else self.draws
        self.pymc_log_posterior, self.pymc_log_likelihoods = evaluate_pymc_terms(
            model, self.points, self.data
        )

    def compare_with_pymc(self) -> None:
        """Refuse the model if its batched log posterior differs from PyMC's."""
        if not self.model.free:
            return
        actual = self.model.evaluate_log_density(self.points, self.data)
        is_spurious_zero = np.isfinite(self.pymc_log_posterior) & ~np.isfinite(actual)
        if is_spurious_zero.all() or _has_density_mismatch(
            actual, self.pymc_log_posterior, _GRAPH_DENSITY_TOLERANCE
        ):
            names = ", ".join(repr(y.name) for y in self.model.observed)
            raise Refusal(
                f"pymc-gof computes another log density than PyMC does for the model of {names}, "
                "so it cannot refit it. Some operation in the model is evaluated wrongly on "
                "batches, or does not give the same result twice. Write it with other operations."
            )

    def check_gradient(self) -> None:
        """Refuse the model if its native gradient differs from finite differences at the draws."""
        native = self.model.native_posterior if self.model.free else None
        data = [y.values for y in self.model.observed]
        if native and not has_correct_gradient(native, self.points[0], data):
            raise Refusal(
                "pymc-gof's gradient of this model's log density differs from finite differences, "
                "so it cannot refit it. Write the model with other operations, and report this."
            )

    def compare_with_cdf(self, index: int) -> None:
        """Refuse the observed variable `index` if its density is not the derivative of its CDF.

        A density may omit a term that does not depend on the parameters, since it changes no refit.
        """
        y = self.model.observed[index]
        # PyMC gives one density to all the variables that are drawn together.
        joint_indices = self.model.structure.likelihoods[index].joint_indices or (index,)
        reference = self.pymc_log_likelihoods[list(joint_indices)].sum(axis=0)
        implied = np.sum(
            [self._compute_implied_log_likelihood(joint_index) for joint_index in joint_indices],
            axis=0,
        )
        if not self.model.free:  # With no parameters, only the data vary.
            implied, reference = implied.T, reference.T
        if _has_density_mismatch(implied, reference, _CDF_DENSITY_TOLERANCE):
            raise Refusal(
                f"The distribution of {y.name!r} does not match its logp: the density that would "
                "be refitted is not that of its CDF and its replicates. If it is weighted, give "
                "each record a row of its own instead. In a CustomDist, correct logp or logcdf. "
                "Normalise logp, and let logcdf jump wherever one value has a probability."
            )

    def _compute_implied_log_likelihood(self, index: int) -> Array:
        """Compute the log likelihood that the CDF implies, with shape (dataset, draw)."""
        y = self.model.observed[index]
        shape = _DENSITY_CHECK_POINT_COUNT, _DENSITY_CHECK_POINT_COUNT
        if y.distribution is None:
            return np.full(shape, np.nan)
        implied = np.empty(shape)
        for datasets, draw_slice in iter_batch_tiles(*shape, y.values.size):
            draws = self.draws[datasets, draw_slice]
            data = [values[datasets] for values in self.data]
            parameters = self.model.compute_likelihood_parameters(index, draws, data)
            values = y.select_tested(data[index][:, None])
            values = np.broadcast_to(values, (*draws.shape[:2], *y.tested_values.shape))
            elementwise = compute_log_density_from_cdf(y.distribution, values, parameters)
            implied[datasets, draw_slice] = elementwise.reshape(*draws.shape[:2], -1).sum(axis=2)
        return implied


def _has_density_mismatch(actual: Array, reference: Array, tolerance: _DensityTolerance) -> bool:
    """Return whether two log densities differ by more than a constant in a row's finite values."""
    atol, rtol = tolerance
    for actual_row, reference_row in zip(actual, reference, strict=True):
        is_finite = np.isfinite(actual_row) & np.isfinite(reference_row)
        if is_finite.any():
            actual_row, reference_row = actual_row[is_finite], reference_row[is_finite]
            roundoff = _DENSITY_ROUNDOFF_RTOL * np.abs(reference_row).max()
            if np.ptp(actual_row - reference_row) > atol + rtol * np.ptp(reference_row) + roundoff:
                return True
    return False


def compute_log_density_from_cdf(
    distribution: Distribution, y: Array, parameters: ParameterArrays
) -> Array:
    """Compute the log of the CDF's jump at each atom, and of its derivative elsewhere.

    Parameters
    ----------
    distribution : Distribution
        The distribution whose CDF is differentiated.
    y : ndarray
        The values, with the full broadcast shape.
    parameters : sequence of ndarray
        The parameters of `distribution`, which broadcast against `y`.

    Returns
    -------
    ndarray
        The log density, with the shape of `y`; NaN where the left and right derivatives differ.
    """
    logcdf_logsf = distribution.logcdf_logsf(y, parameters)
    log_jump = compute_interval_log_mass(
        distribution.logcdf_logsf(y, parameters, strict=True), logcdf_logsf
    )
    if distribution.is_discrete:
        return log_jump
    log_smaller_tail = np.minimum(*logcdf_logsf)

    def compute_log_derivatives(step: Array) -> tuple[Array, Array]:
        left, right = y - step, y + step
        below = compute_interval_log_mass(
            distribution.logcdf_logsf(left, parameters), logcdf_logsf
        ) - np.log(y - left)
        above = compute_interval_log_mass(
            logcdf_logsf, distribution.logcdf_logsf(right, parameters)
        ) - np.log(right - y)
        return below, above

    # Rescale the step until it spans about _CDF_STEP_FRACTION of the smaller tail.
    step = _INITIAL_RELATIVE_STEP * np.abs(y) + 1e-300
    for _ in range(_STEP_RESCALE_COUNT):
        target_step = _CDF_STEP_FRACTION * np.exp(
            log_smaller_tail - np.minimum(*compute_log_derivatives(step))
        )
        step = np.clip(
            np.nan_to_num(target_step, nan=np.inf),
            step * _MIN_STEP_RESCALE_FACTOR,
            step * _MAX_STEP_RESCALE_FACTOR,
        )
    below, above = compute_log_derivatives(step)
    is_discontinuous = ~(np.abs(below - above) < _DENSITY_JUMP_THRESHOLD)
    is_atom = (
        log_jump > log_smaller_tail + np.log(_FINE_CDF_STEP_FRACTION)
        if distribution.has_atoms
        else np.zeros(y.shape, bool)
    )
    if (is_discontinuous & ~is_atom).any():
        below, above = compute_log_derivatives(
            np.where(is_discontinuous, step * _FINE_CDF_STEP_FRACTION / _CDF_STEP_FRACTION, step)
        )
    log_derivative = np.where(
        np.abs(below - above) < _DENSITY_JUMP_THRESHOLD, (below + above) / 2, np.nan
    )
    return np.where(is_atom, log_jump, log_derivative)
