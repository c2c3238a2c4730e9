"""Refuse data that enter a model other than through ``observed=``, and so cannot be replicated.

`check_no_undeclared_data` is the entry point. It detects constants that equal a statistic of the
data, Poisson event indicators, Potentials that act as likelihoods, and the ones trick. Elementwise
copies of the data are handled in `response_copies`.
"""

import copy
import itertools
from collections.abc import Iterator

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from scipy import stats

from pymc_gof.aliases import Array
from pymc_gof.distributions.base import find_operand_dependencies, find_value_dependencies
from pymc_gof.exceptions import Refusal
from pymc_gof.model.compiled import CompiledModel
from pymc_gof.model.graphs import find_parents
from pymc_gof.model.observed import ObservedVariable
from pymc_gof.model.response_copies import get_leaf_values
from pymc_gof.model.survival import make_event_row_refusal

# A constant equals a statistic of the data within this relative error, as in single precision.
_PLUGIN_STATISTIC_RTOL = 3e-7
# A constant with at most this many significant digits may equal a statistic by coincidence.
_MAX_LITERAL_DIGIT_COUNT = 2
# A prior pins a parameter if the posterior SD is over this fraction of the prior's scale.
_MIN_PINNED_SD_RATIO = 0.7
# Binary counts are taken for event indicators if a replicate is binary with under this probability.
_MIN_BINARY_PROBABILITY = 0.05
# They must also be coarse: over this fraction of a replicate's events share a row with another.
# Below it, a count is nearly an indicator, as in a piecewise hazard with short intervals.
_MAX_REPEATED_FRACTION = 0.15

_CENSORING_ADVICE = (
    "Put every subject in one variable, with a censored value at its bound: "
    "pm.Censored(name, distribution, lower=lower, upper=upper, observed=values). For truncation, "
    "use pm.Truncated."
)
# If a Potential's SD over the posterior is s nats, it shifts each refit by about s posterior SDs
# from the draw that generated it. A smaller SD than this is accepted.
_MIN_POTENTIAL_SD = 1.0
# A Potential that has its own rows of fixed values is accepted only below this SD.
_MIN_ROW_POTENTIAL_SD = 0.1
# An array with fewer elements than this is treated as the hyperparameters of a prior.
_MIN_POTENTIAL_ROW_COUNT = 3
# A Potential is evaluated at these distances from the posterior, in posterior standard deviations.
_POTENTIAL_PROBE_DISTANCES = np.geomspace(10, 10_000, 7)
# Data that are all at one end of their support are accepted if their probability is above this.
_ONES_TRICK_THRESHOLD = 1e-3
# That probability is the maximum over this many draws.
_ONES_TRICK_DRAW_COUNT = 8
# A log probability may have the wrong sign by this much, through roundoff.
_POTENTIAL_SIGN_ATOL = 1e-6
# A Potential has stopped changing, or is zero, within this fraction of its standard deviation.
_POTENTIAL_LIMIT_RTOL = 0.01
# A sum of terms in one variable each has no interaction except roundoff, which stays below this
# fraction of its standard deviation.
_POTENTIAL_INTERACTION_RTOL = 1e-5


def describe_plugin_statistics(model: CompiledModel, draws: Array) -> Iterator[str]:
    """Yield a message for each fixed parameter that equals a statistic of the data."""
    for index, y in enumerate(model.observed):
        if y.distribution is None or y.values.size < 3:
            continue
        for parameter in model.compute_likelihood_parameters(
            index, draws[None, :2], model.get_data_batch()
        ):
            if parameter.dtype.kind != "f" or np.ptp(parameter) != 0:
                continue
            value = float(parameter.flat[0])
            if name := _find_matching_statistic(value, y):
                yield (
                    f"A fixed parameter of {y.name!r}, {value:.6g}, equals the {name} of its "
                    "data. It was estimated from them, or they were standardized, and that "
                    "step would not be repeated on the replicates. Make it a free variable."
                )


def describe_pinned_priors(model: CompiledModel, draws: Array) -> Iterator[str]:
    """Yield a message for each prior that pins a parameter at a statistic of the data."""
    posterior_sds = draws.std(axis=0)
    for free, rv in zip(model.free, model.structure.graphs.free, strict=True):
        if free.shape or not hasattr(rv.owner.op, "dist_params"):
            continue
        constants = map(get_leaf_values, rv.owner.op.dist_params(rv.owner))
        values = [value.item() for value in constants if value is not None and value.size == 1]
        for y, (location, scale) in itertools.product(model.observed, itertools.pairwise(values)):
            standard_error = y.values.std() / np.sqrt(y.values.size)
            is_pinned = (
                0
                < scale
                < min(standard_error, posterior_sds[free.draw_slice][0] / _MIN_PINNED_SD_RATIO)
            )
            if (
                is_pinned
                and not _is_short_literal(location)
                and (name := _find_matching_statistic(location, y))
            ):
                yield (
                    f"The prior of {free.name!r} pins it at {location:.6g}, the {name} of "
                    f"{y.name!r}. That estimate would not be repeated on the replicates. Widen "
                    "the prior."
                )


def _is_short_literal(value: float) -> bool:
    return value == float(f"{value:.{_MAX_LITERAL_DIGIT_COUNT}g}")


def _find_matching_statistic(value: float, y: ObservedVariable) -> str | None:
    """Return the name of the statistic of `y` that equals `value`, if there is one."""
    if y.distribution is None or y.values.size < 3:
        return None
    statistics = _iter_candidate_statistics(
        y.values, _is_short_literal(value), y.distribution.has_atoms
    )
    matches = (
        name
        for name, statistic in statistics
        if np.isclose(value, statistic, rtol=_PLUGIN_STATISTIC_RTOL, atol=0)
    )
    return next(matches, None)


def _iter_candidate_statistics(
    values: Array, is_short_literal: bool, has_atoms: bool
) -> Iterator[tuple[str, float]]:
    """Yield the name and value of each statistic that a constant would not equal by coincidence."""
    if is_short_literal and has_atoms:
        return
    samples = {"": values} | ({" logarithms'": np.log(values)} if (values > 0).all() else {})
    for label, sample in samples.items():
        for ddof in (0, 1):
            if not is_short_literal or np.unique(sample).size > 5:
                yield f"{label} standard deviation".strip(), sample.std(ddof=ddof)
            if not is_short_literal:
                yield f"{label} moment estimate".strip(), sample.mean() ** 2 / sample.var(ddof=ddof)
        if not is_short_literal:
            yield f"{label} mean".strip(), sample.mean()
            yield f"{label} median".strip(), np.median(sample)


def describe_event_indicators(model: CompiledModel, draws: Array) -> Iterator[str]:
    """Yield a message for each Poisson variable that holds event indicators over exposure times."""
    for index, y in enumerate(model.observed):
        op = model.structure.graphs.observed[index].owner.op
        if not isinstance(op, pm.Poisson.rv_type) or y.values.max() != 1:
            continue
        [means] = model.compute_likelihood_parameters(
            index, draws[None, :16], model.get_data_batch()
        )
        means = np.broadcast_to(means[0].mean(axis=0), y.values.shape)
        is_coarse = 1 + np.expm1(-means).sum() / means.sum() > _MAX_REPEATED_FRACTION
        is_unlikely = stats.poisson.logcdf(1, means).sum() < np.log(_MIN_BINARY_PROBABILITY)
        if is_coarse and is_unlikely and _has_exposure(model, index, draws[0]):
            yield str(make_event_row_refusal(y.name))


def _has_exposure(model: CompiledModel, index: int, draw: Array) -> bool:
    """Return whether doubling some covariate, or adding log 2 to it, doubles each value's mean."""
    program = model.structure.likelihoods[index].parameter_program
    assert program is not None
    arguments = *model.split_draws(draw), *(y.values for y in model.observed)
    [means] = program.evaluate_unbatched(*arguments)
    for position, array in enumerate(program.covariates):
        if np.size(array) != model.observed[index].values.size or not np.ptp(array * 1.0):
            continue
        for changed in [2 * array, *([array + np.log(2)] if array.dtype.kind == "f" else [])]:
            probe = copy.copy(program)
            probe.covariates = list(program.covariates)
            probe.covariates[position] = changed.astype(array.dtype)
            if np.allclose(probe.evaluate_unbatched(*arguments)[0], 2 * means, rtol=1e-5, atol=0):
                return True
    return False


def check_no_undeclared_data(model: CompiledModel, draws: Array) -> None:
    """Check that no constant, Potential or variable of the model represents further data.

    Parameters
    ----------
    model : CompiledModel
        The model and its observed data.
    draws : ndarray, shape (draw, parameter)
        Posterior draws, at which the model is probed.

    Raises
    ------
    Refusal
        If one does, since replicates could not redraw those data.
    """
    for message in _describe_undeclared_data(model, draws):
        raise Refusal(message)


def _describe_undeclared_data(model: CompiledModel, draws: Array) -> Iterator[str]:
    yield from describe_plugin_statistics(model, draws)
    if not model.free:
        return
    yield from describe_pinned_priors(model, draws)
    yield from describe_event_indicators(model, draws)
    for name in [
        *_find_potentials_with_rows(model, draws),
        *_find_likelihood_potentials(model, draws),
    ]:
        yield (
            f"The Potential {name!r} behaves as the log probability of data, such as censored "
            f"times, which replicates cannot redraw. {_CENSORING_ADVICE} For another likelihood, "
            f"use pm.CustomDist. If it is a prior, set model[{name!r}].tag.is_prior = True."
        )
    for rv in model.structure.graphs.constrained_unused:
        yield (
            f"The free variable {rv.name!r} leads to no data, yet its transform confines it, as is "
            "done to impute censored values. Replicates cannot redraw how many there are. "
            + _CENSORING_ADVICE
        )
    for index, y in enumerate(model.observed):
        if _is_ones_trick(model, index, draws):
            yield (
                f"Every value of {y.name!r} is at one end of its support, which the fitted model "
                "all but rules out. In the ones trick (or zeros trick) the real data are in its "
                f"parameters, where replicates cannot redraw them. {_CENSORING_ADVICE} For another "
                "likelihood, use pm.CustomDist."
            )


def _find_potentials_with_rows(model: CompiledModel, draws: Array) -> Iterator[str]:
    """Yield the Potentials that have more rows of fixed values than they have parameters.

    A prior may read the likelihood's own covariates, an even grid, or the weights of a flat field.
    """
    graphs = model.structure.graphs
    variables = graphs.free + graphs.observed
    for index, potential in enumerate(graphs.potentials):
        if potential.owner is None or _is_marked_as_prior(potential):
            continue
        parents = [model.free[graphs.free.index(rv)] for rv in find_parents(potential, graphs.free)]
        if any(
            free.has_flat_prior and np.prod(free.shape) > 2 * _MIN_POTENTIAL_ROW_COUNT
            for free in parents
        ):
            continue
        min_size = max(_MIN_POTENTIAL_ROW_COUNT, 1 + sum(np.prod(free.shape) for free in parents))
        operands = find_operand_dependencies([potential], variables)
        term_shapes = {v.type.shape for v in operands if v.owner and find_parents(v, graphs.free)}
        arrays = [
            array
            for array in map(get_leaf_values, operands)
            if array is not None and array.size >= min_size
            if array.squeeze().ndim == 1 or array.shape in term_shapes
        ]
        covariates = [
            x
            for x in map(get_leaf_values, find_value_dependencies(graphs.observed))
            if x is not None
        ]
        has_rows = any(
            not _is_even_grid(array) and not any(np.array_equal(array, x) for x in covariates)
            for array in arrays
        )
        if has_rows and _ProbedPotential(model, index, draws).sd > _MIN_ROW_POTENTIAL_SD:
            yield potential.name


def _is_even_grid(array: Array) -> bool:
    steps = np.diff(array.ravel().astype(float))
    return bool(steps[0] and np.allclose(steps, steps[0]))


def _is_marked_as_prior(potential: Variable) -> bool:
    return getattr(potential.tag, "is_prior", False)


def _is_ones_trick(model: CompiledModel, index: int, draws: Array) -> bool:
    """Return whether all the counts are at one end of their support, and that is improbable."""
    y, graphs = model.observed[index], model.structure.graphs
    if (
        y.distribution is None
        or not y.distribution.is_discrete
        or not find_parents(graphs.observed[index], graphs.free)
    ):
        return False
    values = y.tested_values[None, None]
    parameters = model.compute_likelihood_parameters(
        index, draws[None, :_ONES_TRICK_DRAW_COUNT], model.get_data_batch()
    )
    logcdf, logsf = y.distribution.logcdf_logsf(values, parameters)
    strict_logcdf, inclusive_logsf = y.distribution.logcdf_logsf(values, parameters, strict=True)
    for log_tail, log_mass in ((logsf, inclusive_logsf), (strict_logcdf, logcdf)):
        if np.isneginf(log_tail).all():
            log_masses = np.broadcast_to(log_mass, (*log_mass.shape[:2], *values.shape[2:]))
            return bool(
                log_masses.reshape(log_masses.shape[1], -1).sum(axis=1).max()
                < np.log(_ONES_TRICK_THRESHOLD)
            )
    return False


def _find_likelihood_potentials(model: CompiledModel, draws: Array) -> list[str]:
    """Return the Potentials that act as a probability of events under the likelihood's parameters.

    Such a term reads those parameters and no others, and shifts the refits. It keeps one sign, as a
    log probability does. And it is unlike a prior's density: it tends to zero where the event
    becomes certain, or its variables interact and it has a plateau far from the posterior.
    """
    graphs = model.structure.graphs
    likelihood_parameters = [
        find_parents(y, graphs.free + graphs.observed) - {*graphs.observed} for y in graphs.observed
    ]
    candidates = {}
    for index, potential in enumerate(graphs.potentials):
        parents = find_parents(potential, graphs.free) if potential.owner else set()
        if (
            parents
            and parents <= set().union(*likelihood_parameters)
            and not _is_marked_as_prior(potential)
        ):
            candidates[index] = parents
    if not _has_all_likelihood_parameters(candidates, likelihood_parameters):
        return []
    probed = {index: _ProbedPotential(model, index, draws) for index in candidates}
    if not any(probe.sd > _MIN_POTENTIAL_SD for probe in probed.values()):
        return []
    candidates = {
        index: parents
        for index, parents in candidates.items()
        if probed[index].is_log_probability()
    }
    if not _has_all_likelihood_parameters(candidates, likelihood_parameters):
        return []
    return [
        graphs.potentials[index].name
        for index in candidates
        if probed[index].sd > _MIN_POTENTIAL_SD
    ]


def _has_all_likelihood_parameters(
    candidates: dict[int, set[object]], likelihood_parameters: list[set[object]]
) -> bool:
    """Return whether `candidates` together read every parameter of some observed variable."""
    parents = set().union(*candidates.values())
    return any(parameters and parameters <= parents for parameters in likelihood_parameters)


class _ProbedPotential:
    """One Potential as a function of unconstrained points, near the posterior and far from it."""

    def __init__(self, model: CompiledModel, index: int, draws: Array) -> None:
        self.model, self.index = model, index
        self.points = model.unconstrain_draws(draws[None])[0]
        self.values = self(self.points)
        self.sd = float(np.std(self.values))

    def __call__(self, points: Array) -> Array:
        """Evaluate the Potential at `points`, of shape (draw, coordinate)."""
        model = self.model
        variables = model.split_draws(model.constrain_points(points[None]))
        values = model.structure.potentials_program(variables, model.get_data_batch())[self.index]
        return np.broadcast_to(values[0], len(points))

    def is_log_probability(self) -> bool:
        """Return whether the Potential behaves as a log probability, or as the negative of one."""
        if not self.sd > 0:
            return False
        paths = self._evaluate_along_variables()
        values = np.concatenate([self.values, *paths])
        if not ((values <= _POTENTIAL_SIGN_ATOL).all() or (values >= -_POTENTIAL_SIGN_ATOL).all()):
            return False
        return self._has_zero_limit() or (
            self._has_interactions() and any(map(self._has_plateau, paths))
        )

    def _evaluate_along_direction(self, direction: Array) -> Array:
        """Return the finite values at increasing distances from the posterior along `direction`."""
        offsets = np.outer(_POTENTIAL_PROBE_DISTANCES, direction * self.model.continuous_mask)
        values = self(self.points[0] + offsets)
        return values[np.isfinite(values)]

    def _evaluate_along_variables(self) -> list[Array]:
        paths = []
        for free in self.model.free:
            direction = np.zeros(self.model.n_dims)
            direction[free.point_slice] = self.points[:, free.point_slice].std(axis=0)
            paths += [
                self._evaluate_along_direction(direction),
                self._evaluate_along_direction(-direction),
            ]
        return paths

    def _has_plateau(self, path: Array) -> bool:
        return path.size > 1 and bool(abs(path[-1] - path[-2]) < _POTENTIAL_LIMIT_RTOL * self.sd)

    def _has_interactions(self) -> bool:
        """Return whether the effect of one variable depends on the others."""
        first, second = self.points[:-1], self.points[1:]
        for free in self.model.free:
            is_variable = np.zeros(self.model.n_dims, bool)
            is_variable[free.point_slice] = True
            swapped = self(np.where(is_variable, second, first)) + self(
                np.where(is_variable, first, second)
            )
            interaction = swapped - self.values[:-1] - self.values[1:]
            if np.median(np.abs(interaction)) > _POTENTIAL_INTERACTION_RTOL * self.sd:
                return True
        return False

    def _has_zero_limit(self) -> bool:
        """Return whether the Potential converges to zero in the direction in which it shrinks."""
        magnitude = np.abs(self.values)
        direction = (magnitude.mean() - magnitude) @ self.points / (len(magnitude) * self.sd)
        path = self._evaluate_along_direction(direction)
        return self._has_plateau(path) and bool(abs(path[-1]) < _POTENTIAL_LIMIT_RTOL * self.sd)
