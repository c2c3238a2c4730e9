"""Marginalize a model's discrete latent variables by enumeration, and recover them afterwards.

A *latent* is one element of a discrete free variable. A *cluster* is a set of latents that must be
enumerated jointly, and a *state* is one combination of their values. Clusters are independent given
the continuous parameters.

The clusters are found numerically, so no operation of the graph needs to be understood: latents
that change the same element of the unsummed log density belong to one cluster.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from scipy import sparse

from pymc_gof.aliases import Array, DatasetBatch
from pymc_gof.backend.program import Program, iter_batch_tiles
from pymc_gof.backend.rewriting import rebuild_node, substitute_variables, vectorize_outputs
from pymc_gof.distributions.logcdf import get_op_type
from pymc_gof.model.compiled import CompiledModel
from pymc_gof.model.parameters import (
    FreeVariable,
    ParameterSpace,
    Placeholders,
    build_contiguous_slices,
)
from pymc_gof.model.structure import DensityKind, ModelStructure

# A support is sought this far on either side of a variable's initial value.
_SUPPORT_SEARCH_RADIUS = 2048
# A support is probed at this many random points, to see whether it depends on the parameters.
_LATENT_SUPPORT_PROBE_COUNT = 4
# Enumeration costs the state count of the largest cluster times the element count of the log
# density. Beyond this cost, step methods are faster.
_MAX_ENUMERATION_COST = 2**21
# The search for clusters costs the number of alternative values of all latents times the element
# count. It runs only a few times, so its limit is higher.
_MAX_CLUSTER_SEARCH_COST = 2**30
# One point may hide a dependency, so the clusters must be valid at this many consecutive points.
_CLUSTER_CONFIRMATION_COUNT = 24
# Each point at which the clusters are invalid adds dependencies. The search fails after this many.
_MAX_CLUSTER_REVISION_COUNT = 16
# The random points are normal about the initial point, with an SD sampled from this range, so that
# they lie both near it and far from it.
_JITTER_STD_RANGE = (0.1, 1.5)
# An element has changed if it differs by more than this, which is well above roundoff.
_LOGP_CHANGE_TOLERANCE = 1e-11

# Replaces log(0) where the difference of two such logs must not be NaN.
_LOG_ZERO = -1e300


@dataclass(frozen=True)
class LatentClusters:
    """The clusters of latents, and all of their states.

    Attributes
    ----------
    states : ndarray, shape (state, latent)
        Row s has every cluster in its state s. A cluster with fewer states repeats them.
    n_states : ndarray, shape (cluster,)
        The number of states of each cluster.
    latent_cluster_ids : ndarray, shape (latent,)
        The cluster of each latent.
    element_cluster_ids : ndarray, shape (element,)
        The cluster of each element of the log density.
    term_sizes : list of int
        The number of elements of each term.
    """

    states: Array
    n_states: Array
    latent_cluster_ids: Array
    element_cluster_ids: Array
    term_sizes: list[int]


def get_elementwise_logp_program(model: CompiledModel) -> Program:
    """Return the program that computes each term of the log posterior before summation."""
    structure = model.structure
    terms = structure.get_log_density_terms()
    return structure.get_or_build(
        "entries", lambda: structure.build_terms_program(terms, terms.elementwise_terms)
    )


def find_latent_clusters(model: CompiledModel) -> LatentClusters | None:
    """Partition the latents into conditionally independent clusters.

    Parameters
    ----------
    model : CompiledModel
        The model and its observed data.

    Returns
    -------
    LatentClusters or None
        None if a support is not finite, there are too many states, or the search fails.
    """
    rng = np.random.default_rng(0)
    if (supports := _find_latent_supports(model, rng)) is None:
        return None
    minima, counts = supports
    initial_values = model.split_points(model.structure.initial_point)
    observed_values = [y.values for y in model.observed]
    sizes = [
        np.size(term)
        for term in get_elementwise_logp_program(model).evaluate_unbatched(
            *initial_values, *observed_values
        )
    ]
    if (counts - 1).sum() * sum(sizes) > _MAX_CLUSTER_SEARCH_COST:
        return None

    dependencies = sparse.csr_array((len(minima), sum(sizes)), dtype=bool)
    for _ in range(_MAX_CLUSTER_REVISION_COUNT):
        if (clusters := _build_connected_clusters(dependencies, minima, counts, sizes)) is None:
            return None
        for _ in range(_CLUSTER_CONFIRMATION_COUNT):
            point, data = _sample_point_and_data(model, minima, counts, rng)
            if not _is_clustering_valid(model, clusters, point, data):
                dependencies += _find_latent_dependencies(model, point, data, minima, counts)
                break
        else:
            return clusters
    return None


def _jitter_initial_point(model: CompiledModel, rng: np.random.Generator) -> Array:
    jitter = rng.uniform(*_JITTER_STD_RANGE) * rng.standard_normal(model.n_dims)
    return model.structure.initial_point + jitter * model.continuous_mask


def _find_latent_supports(
    model: CompiledModel, rng: np.random.Generator
) -> tuple[Array, Array] | None:
    """Return each latent's minimum and number of values; None unless all are finite ranges."""
    minima, counts = [], []
    for index, free in enumerate(model.free):
        if not free.is_discrete:
            continue
        count = (
            2
            if free.family is get_op_type(pm.Bernoulli)
            else model.structure.category_counts[index]
        )
        support = (0, count) if count else _probe_latent_support(model, index, rng)
        if support is None:
            return None
        minima.append(np.broadcast_to(support[0], math.prod(free.unconstrained_shape)))
        counts.append(np.broadcast_to(support[1], math.prod(free.unconstrained_shape)))
    return np.concatenate(minima).astype(int), np.concatenate(counts).astype(int)


def _probe_latent_support(
    model: CompiledModel, index: int, rng: np.random.Generator
) -> tuple[Array, Array] | None:
    """Return the minima and sizes of one variable's prior support; None unless it is fixed."""
    structure, free = model.structure, model.free[index]
    upstream = set(ancestors(structure.graphs.free[index].owner.inputs))
    if any(
        v.is_discrete and rv in upstream
        for v, rv in zip(model.free, structure.graphs.free, strict=True)
    ):
        return None
    terms = structure.get_log_density_terms()
    shifts = np.arange(-_SUPPORT_SEARCH_RADIUS, _SUPPORT_SEARCH_RADIUS + 1)
    prior = structure.build_terms_program(terms, [terms.elementwise_terms[index]])
    support_masks = []
    for _ in range(_LATENT_SUPPORT_PROBE_COUNT):
        points = model.split_points(_jitter_initial_point(model, rng)[None, None])
        points[index] = points[index] + shifts.reshape(1, -1, *(1,) * len(free.unconstrained_shape))
        [log_priors] = prior(points, model.get_data_batch())
        if log_priors.shape != points[index].shape:
            return None
        support_masks.append(log_priors.reshape(len(shifts), -1) > -np.inf)
    if (support_masks[0] != support_masks).any() or support_masks[0][[0, -1]].any():
        return None
    first = support_masks[0].argmax(axis=0)
    last = len(shifts) - 1 - support_masks[0][::-1].argmax(axis=0)
    return structure.initial_point[free.point_slice] + shifts[first], last - first + 1


def _sample_point_and_data(
    model: CompiledModel, minima: Array, counts: Array, rng: np.random.Generator
) -> tuple[Array, DatasetBatch]:
    """Sample a random point, and a dataset that is possible at it."""
    point = _jitter_initial_point(model, rng)
    point[~model.continuous_mask] = minima + rng.integers(counts)
    try:
        return point, model.simulate_datasets(model.constrain_points(point[None, None])[0], rng)
    except ValueError:  # The parameters at this point are invalid.
        return point, model.get_data_batch()


def _evaluate_elementwise_logp(
    model: CompiledModel, point: Array, values: Array, data: DatasetBatch
) -> Array:
    """Evaluate the unsummed log density at `point`, with its latents set to each row of `values`.

    `values` has shape (row, latent), and the result (row, element).
    """
    points = np.tile(point, (1, len(values), 1))
    points[0][:, ~model.continuous_mask] = values
    terms = get_elementwise_logp_program(model)(model.split_points(points), data)
    rows = [np.broadcast_to(term[0], (len(values), *term.shape[2:])) for term in terms]
    return np.concatenate([row.reshape(len(values), -1) for row in rows], axis=1)


def _is_logp_changed(first: Array, second: Array) -> Array:
    return ~np.isclose(
        first, second, rtol=_LOGP_CHANGE_TOLERANCE, atol=_LOGP_CHANGE_TOLERANCE, equal_nan=True
    )


def _find_latent_dependencies(
    model: CompiledModel, point: Array, data: DatasetBatch, minima: Array, counts: Array
) -> sparse.csr_array:
    """Return the mask (latent, element) of the elements that change with each latent."""
    latents = point[~model.continuous_mask]
    [baseline] = _evaluate_elementwise_logp(model, point, latents[None], data)
    changed = np.repeat(np.arange(len(latents)), counts - 1)
    shifts = np.concatenate([np.arange(1, count) for count in counts])
    alternatives = minima[changed] + (latents[changed] - minima[changed] + shifts) % counts[changed]
    latent_indices, elements = [], []
    for _, chunk in iter_batch_tiles(1, len(changed), len(baseline)):
        trials = np.tile(latents, (len(changed[chunk]), 1))
        trials[np.arange(len(trials)), changed[chunk]] = alternatives[chunk]
        rows, columns = np.nonzero(
            _is_logp_changed(_evaluate_elementwise_logp(model, point, trials, data), baseline)
        )
        latent_indices.append(changed[chunk][rows])
        elements.append(columns)
    nonzeros = np.concatenate(latent_indices), np.concatenate(elements)
    return sparse.csr_array(
        (np.ones(len(nonzeros[0]), bool), nonzeros), (len(latents), len(baseline))
    )


def _build_connected_clusters(
    dependencies: sparse.csr_array, minima: Array, counts: Array, sizes: list[int]
) -> LatentClusters | None:
    """Build the clusters that `dependencies` (latent, element) imply; None if too expensive."""
    n_clusters, latent_cluster_ids = sparse.csgraph.connected_components(
        dependencies @ dependencies.T, directed=False
    )
    state_counts = np.exp(np.bincount(latent_cluster_ids, np.log(counts)))
    if state_counts.max() * sum(sizes) > _MAX_ENUMERATION_COST:
        return None
    # A state's index is a mixed-radix number, with one digit for each latent of its cluster.
    state_counts, strides = np.ones(n_clusters, int), np.empty(len(counts), int)
    for latent, cluster in enumerate(latent_cluster_ids):
        strides[latent] = state_counts[cluster]
        state_counts[cluster] *= counts[latent]
    states = minima + np.arange(state_counts.max())[:, None] // strides % counts
    # An element that no latent changes may belong to any cluster, so those are distributed evenly.
    element_cluster_ids = np.arange(sum(sizes)) % n_clusters
    latents, elements = dependencies.nonzero()
    element_cluster_ids[elements] = latent_cluster_ids[latents]
    return LatentClusters(states, state_counts, latent_cluster_ids, element_cluster_ids, sizes)


def _is_clustering_valid(
    model: CompiledModel, clusters: LatentClusters, point: Array, data: DatasetBatch
) -> bool:
    """Return whether each element at `point` depends only on the state of its cluster."""
    latents = point[~model.continuous_mask]
    mismatches = np.zeros((len(clusters.n_states), len(clusters.states)), int)
    np.add.at(mismatches, clusters.latent_cluster_ids, (clusters.states != latents).T)
    state = mismatches.argmin(axis=1)[clusters.element_cluster_ids]
    elements = _evaluate_elementwise_logp(model, point, np.vstack([clusters.states, latents]), data)
    return not _is_logp_changed(elements[state, np.arange(elements.shape[1])], elements[-1]).any()


@dataclass(frozen=True)
class Marginalization:
    """A model with its discrete latent variables summed out.

    Attributes
    ----------
    full_model : CompiledModel
        The original model.
    model : CompiledModel
        The marginal model, which has only the continuous variables.
    clusters : LatentClusters
        The clusters of latents.
    log_joint : Program
        Computes the log density of each (cluster, state), at points of `model`.
    """

    full_model: CompiledModel
    model: CompiledModel
    clusters: LatentClusters
    log_joint: Program

    @property
    def _continuous_draw_mask(self) -> Array:
        """The mask of the continuous parameters in a draw of `full_model`."""
        free = self.full_model.free
        return np.repeat(
            [not v.is_discrete for v in free],
            [v.draw_slice.stop - v.draw_slice.start for v in free],
        )

    def drop_latents(self, draws: Array) -> Array:
        """Convert draws of `full_model`, of shape (..., parameter), to draws of `model`."""
        return draws[..., self._continuous_draw_mask]

    def recover_latents(self, draws: Array, data: DatasetBatch, uniforms: Array) -> Array:
        """Sample the latents given the continuous parameters, by inverting each cluster's CDF.

        Parameters
        ----------
        draws : ndarray, shape (dataset, draw, continuous parameter)
            Draws of `model`.
        data : list of ndarray, shape (dataset, ...)
            The values of each observed variable.
        uniforms : ndarray, shape (dataset, draw, cluster)
            Standard uniform random numbers.

        Returns
        -------
        ndarray, shape (dataset, draw, parameter)
            Draws of `full_model`.
        """
        points, clusters = self.model.unconstrain_draws(draws), self.clusters
        states = np.empty(uniforms.shape, int)
        for datasets, draw_slice in iter_batch_tiles(
            len(draws), draws.shape[1], self.model.n_terms
        ):
            inputs = (
                self.model.split_points(points[datasets, draw_slice]),
                [y[datasets] for y in data],
            )
            [log_joint] = self.log_joint(*inputs, is_heavy=True)
            log_joint = np.nan_to_num(log_joint, nan=_LOG_ZERO, neginf=_LOG_ZERO)
            cumulative = np.exp(log_joint - log_joint.max(axis=-1, keepdims=True)).cumsum(axis=-1)
            is_below = cumulative < uniforms[datasets, draw_slice, :, None] * cumulative[..., -1:]
            states[datasets, draw_slice] = is_below.sum(axis=-1)
        full_draws = np.empty((*draws.shape[:2], len(self._continuous_draw_mask)))
        full_draws[..., self._continuous_draw_mask] = draws
        latents = np.arange(len(clusters.latent_cluster_ids))
        full_draws[..., ~self._continuous_draw_mask] = clusters.states[
            states[..., clusters.latent_cluster_ids], latents
        ]
        return full_draws


def marginalize_latents(model: CompiledModel) -> Marginalization | None:
    """Sum the discrete latent variables out of a model.

    Parameters
    ----------
    model : CompiledModel
        The model and its observed data.

    Returns
    -------
    Marginalization or None
        None unless the model has both continuous variables and latents that can be enumerated.
    """
    if model.is_continuous or not model.continuous_mask.any():
        return None
    cached = model.structure.get_or_build("marginal", lambda: _build_marginalization(model))
    if cached is None:
        return None
    return Marginalization(
        model, replace(model, structure=cached.structure), cached.clusters, cached.log_joint
    )


class _MarginalStructure(ModelStructure):
    """The structure of the continuous variables. It has no likelihoods, so it cannot simulate."""

    def __init__(
        self,
        placeholders: Placeholders,
        parameter_space: ParameterSpace,
        unconstrain_program: Program,
        log_posterior: Program,
        n_enumerated_terms: int,
    ) -> None:
        super().__init__(placeholders, [], parameter_space)
        self._unconstrain_program = unconstrain_program
        self._log_posterior_program = log_posterior
        self.n_enumerated_terms = n_enumerated_terms

    @property
    def unconstrain_program(self) -> Program:
        return self._unconstrain_program

    def get_log_density_program(self, kind: DensityKind) -> Program:
        if kind != "posterior":
            raise NotImplementedError(f"A marginal model has no density of the kind {kind!r}.")
        return self._log_posterior_program


class _CachedMarginalization(NamedTuple):
    """The fields of a `Marginalization` that depend only on the structure, which caches them."""

    structure: ModelStructure
    clusters: LatentClusters
    log_joint: Program


def _build_marginalization(model: CompiledModel) -> _CachedMarginalization | None:
    constrain_program = model.structure.parameter_space.constrain_program
    unconstrain_program = model.structure.unconstrain_program
    assert constrain_program is not None
    if _has_latent_dependent_bounds(model, constrain_program) or _has_latent_dependent_bounds(
        model, unconstrain_program
    ):
        return None
    if (clusters := find_latent_clusters(model)) is None:
        return None

    elementwise_logp = get_elementwise_logp_program(model)
    latent_free_logp, log_joint = _build_log_joint(elementwise_logp, model, clusters)
    max_log_joint = pt.maximum(log_joint.max(axis=1), _LOG_ZERO)
    log_marginals = max_log_joint + pt.log(pt.exp(log_joint - max_log_joint[:, None]).sum(axis=1))

    def restrict_to_continuous(transform: Program) -> Program:
        return _build_latent_free_program(
            model, transform, _select_continuous_items(model, transform.outputs)
        )

    structure = _MarginalStructure(
        # The programs below hold their covariates as constants, and need no data values.
        placeholders=replace(model.structure.placeholders, data_values={}),
        parameter_space=ParameterSpace(
            _reassign_slices(_select_continuous_items(model, model.free)),
            model.structure.initial_point[model.continuous_mask],
            restrict_to_continuous(constrain_program),
        ),
        unconstrain_program=restrict_to_continuous(unconstrain_program),
        log_posterior=_build_latent_free_program(
            model, elementwise_logp, [latent_free_logp + log_marginals.sum()]
        ),
        n_enumerated_terms=len(clusters.states) * sum(clusters.term_sizes),
    )
    return _CachedMarginalization(
        structure, clusters, _build_latent_free_program(model, elementwise_logp, [log_joint])
    )


def _has_latent_dependent_bounds(model: CompiledModel, transform: Program) -> bool:
    """Return whether the bounds of a continuous variable depend on a latent."""
    latents = {v for v, free in zip(transform.inputs, model.free, strict=False) if free.is_discrete}
    return not latents.isdisjoint(ancestors(_select_continuous_items(model, transform.outputs)))


def _select_continuous_items[T](model: CompiledModel, items: Sequence[T]) -> list[T]:
    """Select the items of the continuous variables. `items` is parallel to ``model.free``."""
    return [item for item, free in zip(items, model.free, strict=True) if not free.is_discrete]


def _build_latent_free_program(
    model: CompiledModel, program: Program, outputs: Sequence[Variable]
) -> Program:
    """Build a program that computes `outputs`, which must not depend on the latents.

    Its inputs are those of `program`, without the latents. The covariates become constants.
    """
    input_count = len(program.inputs) - len(program.covariates)
    covariates = zip(program.inputs[input_count:], program.covariates, strict=True)
    constants = {variable: pt.constant(value) for variable, value in covariates}
    draws = _select_continuous_items(model, program.inputs[: program.n_draw_inputs])
    data = program.inputs[program.n_draw_inputs : input_count]
    outputs = substitute_variables(outputs, constants, rebuild_node)
    return Program(draws, data, outputs, model.structure.placeholders.sample_sizes)


def _reassign_slices(variables: Sequence[FreeVariable]) -> list[FreeVariable]:
    """Return `variables` with contiguous slices that start at 0."""
    draw_slices = build_contiguous_slices(math.prod(free.shape) for free in variables)
    point_slices = build_contiguous_slices(
        math.prod(free.unconstrained_shape) for free in variables
    )
    return [
        replace(free, draw_slice=draw_slice, point_slice=point_slice)
        for free, draw_slice, point_slice in zip(variables, draw_slices, point_slices, strict=True)
    ]


def _build_log_joint(
    elementwise_logp: Program, model: CompiledModel, clusters: LatentClusters
) -> tuple[Variable, Variable]:
    """Return the sum of the terms that read no latent, and that of the rest by (cluster, state)."""
    latent_values = _enumerate_latent_values(elementwise_logp, model, clusters)
    n_states, n_clusters = len(clusters.states), len(clusters.n_states)
    latent_free_logp = pt.constant(0.0, dtype="float64")
    log_joint = pt.constant(
        np.where(np.arange(n_states) < clusters.n_states[:, None], 0.0, -np.inf)
    )
    cluster_ids_by_term = np.split(
        clusters.element_cluster_ids, np.cumsum(clusters.term_sizes)[:-1]
    )
    for term, cluster_ids in zip(elementwise_logp.outputs, cluster_ids_by_term, strict=True):
        if set(latent_values).isdisjoint(ancestors([term])):
            latent_free_logp += term.sum()
            continue
        [by_state] = vectorize_outputs([term], latent_values)
        log_joint += _sum_by_cluster(
            by_state.flatten(2).T if term.ndim else by_state[None], cluster_ids, n_clusters
        )
    return latent_free_logp, log_joint


def _enumerate_latent_values(
    elementwise_logp: Program, model: CompiledModel, clusters: LatentClusters
) -> Mapping[Variable, Variable]:
    """Map the input of each discrete variable to its values in all the states."""
    points = np.zeros((len(clusters.states), model.n_dims))
    points[:, ~model.continuous_mask] = clusters.states
    triples = zip(elementwise_logp.inputs, model.free, model.split_points(points), strict=False)
    return {
        v: pt.constant(values.astype(v.dtype)) for v, free, values in triples if free.is_discrete
    }


def _sum_by_cluster(rows: Variable, cluster_ids: Array, n_clusters: int) -> Variable:
    """Sum `rows` (element, state) within each cluster, to shape (cluster, state)."""
    if n_clusters == 1:
        return rows.sum(axis=0, keepdims=True)
    if np.array_equal(cluster_ids, np.arange(n_clusters)):
        return rows
    lengths = np.bincount(cluster_ids, minlength=n_clusters)
    is_member = np.arange(lengths.max()) < lengths[:, None]
    members = np.zeros(is_member.shape, np.int32)
    members[is_member] = np.argsort(cluster_ids, kind="stable")
    return pt.switch(is_member[..., None], rows[members], 0.0).sum(axis=1)
