"""Complete by simulation the likelihoods that have no built-in formula.

`get_distributions_with_atoms` detects a distribution's atoms (point masses) from its samples and
its CDF. `add_rank_distributions` gives PIT values to a variable that has no CDF, as ranks among
simulated values.
"""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TypeGuard

import numpy as np
from pymc.distributions.shape_utils import change_dist_size

from pymc_gof.aliases import Array
from pymc_gof.distributions.base import Distribution, ParameterArrays
from pymc_gof.distributions.compositions import SimulatedDistribution
from pymc_gof.distributions.elementary import ElementaryDistribution, InflatedDistribution
from pymc_gof.exceptions import log_fallback, logger
from pymc_gof.model.compiled import CompiledModel
from pymc_gof.model.observed import ObservedData, ObservedVariable
from pymc_gof.model.simulation import simulate_observed
from pymc_gof.model.structure import ModelStructure

# The search simulates about this many values, so that it finds any atom whose mass is not small.
_ATOM_SEARCH_VALUE_COUNT = 1000
# A user's sampler is called once for each dataset, so their number is limited too.
_MAX_ATOM_DATASET_COUNT = 32
# A smaller jump in a CDF is treated as roundoff.
_MIN_ATOM_PROBABILITY = 1e-7
# Very large floats are all integers, so values beyond this magnitude are no evidence of counts.
_MAX_COUNT_VALUE = 2**40
# A value is an atom if it occurs this often among the data and the replicates.
_MIN_ATOM_REPEAT_COUNT = 3
# More repeated values than this mean that the sampler rounds, which the density does not describe.
_MAX_ATOM_COUNT = 4

# Ranks use about this many simulated values for each draw, within this range of dataset counts.
_RANK_VALUE_COUNT, _RANK_DATASET_COUNT_RANGE = 2**17, (64, 250)


def get_distributions_with_atoms(
    structure: ModelStructure, data: Sequence[ObservedData]
) -> list[Distribution | None]:
    """Return the likelihoods' distributions, marked where they are integer-valued or have atoms.

    The dtype does not show that: a ``CustomDist`` is a float unless the user says otherwise. An
    atom that is neither in the data nor sampled near the initial point is left to the audit.

    Parameters
    ----------
    structure : ModelStructure
        The structure of the model.
    data : sequence of ObservedData
        The data of each observed variable.

    Returns
    -------
    list of Distribution or None
        The cached distribution of each observed variable; None for one without a CDF.
    """
    return structure.get_or_build(
        "distributions with atoms", lambda: _detect_atoms(structure, data)
    )


def _detect_atoms(
    structure: ModelStructure, data: Sequence[ObservedData]
) -> list[Distribution | None]:
    distributions = [likelihood.distribution for likelihood in structure.likelihoods]
    if not any(map(_find_unknown_families, distributions)):
        return distributions
    observed = list(
        map(
            ObservedVariable.from_likelihood,
            data,
            structure.likelihoods,
            distributions,
            strict=True,
        )
    )
    draws, datasets = _simulate_probe_datasets(structure, observed)

    def add_atoms(index: int, distribution: Distribution) -> Distribution:
        values = observed[index].select_tested(datasets[index][:, None])
        if _is_count_data(values):
            for family in _find_unknown_families(distribution):
                distribution = distribution.replace_component(
                    family, replace(family, is_integer_valued=True)
                )
            return distribution
        if (
            _is_unknown_family(distribution)
            and not distribution.logcdf
            and (locations := _find_repeated_values(values)).size
        ):
            return InflatedDistribution(distribution, locations)
        return _mark_cdf_jumps(
            distribution,
            values,
            structure.compute_likelihood_parameters(index, draws[:, None], datasets),
        )

    return [
        None if distribution is None else add_atoms(index, distribution)
        for index, distribution in enumerate(distributions)
    ]


def _find_unknown_families(distribution: Distribution | None) -> list[ElementaryDistribution]:
    """Return the components of `distribution` that have no formula and no integer dtype."""
    return (
        []
        if distribution is None
        else list(filter(_is_unknown_family, distribution.iter_distributions()))
    )


def _is_unknown_family(distribution: Distribution) -> TypeGuard[ElementaryDistribution]:
    return (
        isinstance(distribution, ElementaryDistribution)
        and not distribution.formula
        and not distribution.is_discrete
    )


def _is_count_data(values: Array) -> bool:
    """Return whether the data (row 0) and replicates are all integers, and the replicates vary."""
    all_integers = (values == np.round(values)).all() and np.abs(values).max() < _MAX_COUNT_VALUE
    return bool(all_integers and len(values) > 1 and np.ptp(values[1:]) > 0)


def _find_repeated_values(values: Array) -> Array:
    """Return the values that occur in a replicate, and several times in all of `values`."""
    distinct, counts = np.unique(values, return_counts=True)
    repeated = np.intersect1d(distinct[counts >= _MIN_ATOM_REPEAT_COUNT], values[1:])
    return repeated if len(repeated) <= _MAX_ATOM_COUNT else repeated[:0]


def _mark_cdf_jumps(
    distribution: Distribution, values: Array, parameters: ParameterArrays
) -> Distribution:
    """Allow each unknown family's CDF to jump, if that gives one of `values` a probability."""

    def compute_point_masses(distribution: Distribution) -> Array:
        logcdf, strict_logcdf = (
            distribution.logcdf_logsf(values, parameters, strict)[0] for strict in (False, True)
        )
        return np.exp(logcdf) - np.exp(strict_logcdf)

    for family in _find_unknown_families(distribution):
        if family.logcdf:
            with_jumps = distribution.replace_component(family, replace(family, has_jumps=True))
            if (
                compute_point_masses(with_jumps) - compute_point_masses(distribution)
                > _MIN_ATOM_PROBABILITY
            ).any():
                distribution = with_jumps
    return distribution


def _simulate_probe_datasets(
    structure: ModelStructure, observed: Sequence[ObservedVariable]
) -> tuple[Array, list[Array]]:
    """Return draws near the initial point and a dataset for each: the data, then replicates."""
    rng = np.random.default_rng(0)
    n_observations = sum(y.values.size for y in observed)
    count = int(np.clip(_ATOM_SEARCH_VALUE_COUNT // n_observations, 2, _MAX_ATOM_DATASET_COUNT))
    draws = structure.parameter_space.sample_near_initial_point(count, rng)
    data = [y.broadcast_to_batch(1) for y in observed]
    with log_fallback("Simulating near the initial point", "only the data show atoms", ValueError):
        pairs = zip(data, simulate_observed(structure, observed, draws[1:], rng), strict=True)
        return draws, [np.concatenate(pair) for pair in pairs]
    return draws[:1], data


def add_rank_distributions(model: CompiledModel, indices: Iterable[int]) -> CompiledModel:
    """Give a `SimulatedDistribution` to observed variables that have no CDF.

    Parameters
    ----------
    model : CompiledModel
        The model and its observed data.
    indices : iterable of int
        The observed variables that need PIT values.

    Returns
    -------
    CompiledModel
        A copy in which each of those variables has a distribution.
    """
    observed = list(model.observed)
    for index in indices:
        if observed[index].distribution is None:
            distribution = model.structure.get_or_build(
                ("ranks", index), functools.partial(_build_rank_distribution, model, index)
            )
            observed[index] = replace(observed[index], distribution=distribution)
    return replace(model, observed=tuple(observed))


def remove_rank_distributions(model: CompiledModel) -> CompiledModel:
    """Return a copy of `model` without the distributions that `add_rank_distributions` added."""
    observed = [replace(y, distribution=None) if y.is_ranked else y for y in model.observed]
    return replace(model, observed=tuple(observed))


def _build_rank_distribution(model: CompiledModel, index: int) -> SimulatedDistribution:
    structure, y = model.structure, model.observed[index]
    count = int(np.clip(_RANK_VALUE_COUNT // y.values.size, *_RANK_DATASET_COUNT_RANGE))
    variable, _ = structure.condition_on_others(structure.graphs.observed[index])
    try:
        batch = change_dist_size(variable, (count,), expand=True)
    except (NotImplementedError, TypeError, ValueError) as error:
        logger.info("%r cannot be drawn in batches (%r), so it is looped over.", y.name, error)
        batch = variable[None]
    return SimulatedDistribution(structure.placeholders.build_sampler([batch]), count, y.is_integer)
