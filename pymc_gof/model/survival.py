"""Make survival data replicable: impute censoring times, and convert Poisson event rows.

`add_censoring_times` gives a censoring time to each subject whose event was observed, with the
estimator `impute_censoring_times`. `convert_event_rows` rewrites survival times that were written
as Poisson rows as Bernoulli trials.
"""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.distribution import PartialObservedRV
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import Elemwise
from scipy import stats

from pymc_gof.aliases import Array
from pymc_gof.backend.cache import BUILD_LOCK
from pymc_gof.backend.program import evaluate_constant_graphs
from pymc_gof.backend.rewriting import copy_dims, substitute_variables
from pymc_gof.distributions.dims import lower_dims_variable
from pymc_gof.distributions.expressions import has_random_ancestor
from pymc_gof.exceptions import Refusal
from pymc_gof.model.covariates import LikelihoodInputs, trace_likelihood_inputs
from pymc_gof.model.graphs import ModelGraphs, ModelLabels
from pymc_gof.model.observed import ObservedData
from pymc_gof.model.parameters import ParameterSpace, Placeholders
from pymc_gof.model.response_copies import build_data_inputs, get_leaf_values

# The fractional parts of this number's multiples cover (0, 1) evenly, and need no seed.
_INVERSE_GOLDEN_RATIO = (5**0.5 - 1) / 2
# A split needs this log-rank z. Under the null, the best cut of one covariate reaches it about one
# time in twenty, and a needless split costs little.
_MIN_SPLIT_Z = 3.0
# A Kaplan-Meier estimate from fewer subjects than this would be too imprecise.
_MIN_SURVIVAL_LEAF_SIZE = 15

#: A value for each subject, and whether those are the labels of groups.
type CensoringCovariate = tuple[pd.Series, bool]

#: New values for the bounds of a variable, by side: 0 for the lower, and 1 for the upper.
type CensoringBounds = Mapping[int, Array]

# An exposure ends at events if over this fraction of the rows without one span their interval.
_MIN_FULL_FRACTION = 0.7
# The rows with an event must span their interval less often, with a p-value below this.
_MAX_FULL_EXPOSURE_PVALUE = 1e-3
# If over this fraction of the rows at risk have an event, the indicators lose most of the times.
_MAX_EVENT_FRACTION = 0.25


def impute_censoring_times(
    times: Array, is_censored: Array, covariates: Sequence[CensoringCovariate]
) -> Array:
    """Estimate when the subjects whose event was observed would have been censored.

    Follow-up may depend on the covariates. So a survival tree (LeBlanc and Crowley 1993) first
    splits the subjects for as long as a log-rank test finds that their censoring differs.

    Parameters
    ----------
    times : ndarray, shape (subject,)
        The time of each subject's event or censoring.
    is_censored : ndarray, shape (subject,)
        Whether that time is a censoring time.
    covariates : sequence of CensoringCovariate
        The covariates that the tree may split on.

    Returns
    -------
    ndarray, shape (subject,)
        `times` for a censored subject; otherwise a time after the event, which may be infinite.
    """
    columns = [
        (pd.factorize(values)[0] if is_label else values.to_numpy(float), is_label)
        for values, is_label in covariates
    ]
    censoring_times = np.empty(len(times))
    for rows in _iter_survival_tree_leaves(times, is_censored, columns):
        censoring_times[rows] = _sample_kaplan_meier(times[rows], is_censored[rows])
    return censoring_times


def _iter_survival_tree_leaves(
    times: Array, is_censored: Array, columns: Sequence[tuple[Array, bool]]
) -> Iterator[Array]:
    """Yield the rows of each leaf, within which censoring seems independent of the covariates."""
    unsplit = [np.arange(len(times))]
    while unsplit:
        rows = unsplit.pop()
        scores = _compute_log_rank_scores(times[rows], is_censored[rows])
        splits = [
            _find_log_rank_split(scores, values[rows], is_label) for values, is_label in columns
        ]
        z, is_left = max(splits, key=lambda split: split[0], default=(0.0, rows))
        if z > _MIN_SPLIT_Z:
            unsplit += [rows[is_left], rows[~is_left]]
        else:
            yield rows


def _compute_censoring_hazards(times: Array, is_censored: Array) -> tuple[Array, Array]:
    """Return the distinct censoring times, and the fraction of those at risk censored at each."""
    distinct_times, counts = np.unique(times[is_censored], return_counts=True)
    at_risk = counts + times.size - np.searchsorted(np.sort(times), distinct_times, side="right")
    return distinct_times, counts / at_risk


def _compute_log_rank_scores(times: Array, is_censored: Array) -> Array:
    """Return each subject's censoring indicator minus its cumulative hazard of censoring."""
    distinct_times, hazards = _compute_censoring_hazards(times, is_censored)
    # An event at a censoring time comes first, so it is not at risk of that one.
    n_passed = np.searchsorted(distinct_times, times) + is_censored
    return is_censored - np.concatenate([[0.0], np.cumsum(hazards)])[n_passed]


def _find_log_rank_split(scores: Array, values: Array, is_label: bool) -> tuple[float, Array]:
    """Return the largest log-rank z among a covariate's cuts, and the mask of its left side."""
    if is_label:  # Groups have no order, so they are sorted by their mean scores.
        values = pd.Series(scores).groupby(values).transform("mean").to_numpy()
    n, order = len(scores), np.argsort(values, kind="stable")
    n_left = np.arange(1, n)
    is_allowed = (np.diff(values[order]) > 0) & (
        np.minimum(n_left, n - n_left) >= _MIN_SURVIVAL_LEAF_SIZE
    )
    if not is_allowed.any() or not scores.std():
        return 0.0, np.zeros(n, bool)
    sums = np.cumsum(scores[order] - scores.mean())[:-1]
    z = is_allowed * np.abs(sums) / np.sqrt(scores.var() * n_left * (n - n_left) / (n - 1))
    if is_label:  # Under the null, sorting k groups adds about k - 2 to the chi-square.
        z = np.sqrt(np.maximum(z**2 - (np.unique(values).size - 2), 0))
    return float(z.max()), values <= values[order[z.argmax()]]


def _sample_kaplan_meier(times: Array, is_censored: Array) -> Array:
    """Sample censoring times by the conditional bootstrap of Davison and Hinkley (1997, §3.5)."""
    distinct_times, hazards = _compute_censoring_hazards(times, is_censored)
    survival = np.concatenate([[1.0], np.cumprod(1 - hazards)])
    uniforms = (np.argsort(np.argsort(times, kind="stable")) + 1) * _INVERSE_GOLDEN_RATIO % 1
    targets = uniforms * survival[np.searchsorted(distinct_times, times, side="right")]
    time_indices = np.searchsorted(-survival[1:], -targets, side="right")
    return np.where(is_censored, times, np.append(distinct_times, np.inf)[time_indices])


def add_censoring_times(
    model: pm.Model, graphs: ModelGraphs, data: Sequence[ObservedData], labels: ModelLabels
) -> tuple[ModelGraphs, list[ObservedData]]:
    """Impute the bounds of each censored variable in which only the censored values have any.

    With ``upper=np.inf`` for events, a replicate is censored far less often than the data were, and
    the p-value is too large. A bound beyond a subject's event leaves the density of the data
    unchanged.

    Parameters
    ----------
    model : pymc.Model
        The PyMC model.
    graphs : ModelGraphs
        The graphs of the model.
    data : sequence of ObservedData
        The data of each observed variable.
    labels : ModelLabels
        The labels of the model.

    Returns
    -------
    graphs : ModelGraphs
        The graphs with the imputed bounds.
    data : list of ObservedData
        The data, with `has_imputed_censoring_times` set.
    """

    @functools.cache
    def get_likelihood_inputs() -> list[LikelihoodInputs]:
        with BUILD_LOCK:
            parameter_space = ParameterSpace.from_placeholders(
                Placeholders.from_graphs(graphs, [y.values.shape for y in data])
            )
        return trace_likelihood_inputs(
            model, labels, data, parameter_space.compute_initial_values()
        )

    def get_covariates(index: int) -> list[CensoringCovariate]:
        arrays = get_likelihood_inputs()[index].arrays
        return [(values, array.is_index) for array in arrays for _, values in array.columns]

    new_graphs, new_data = graphs, []
    for index, y in enumerate(data):
        bounds = {}
        for side, bound in enumerate(_get_censoring_bounds(graphs, index)):
            imputed = _impute_censoring_bound(
                y, bound, 1 if side else -1, functools.partial(get_covariates, index)
            )
            if imputed is not None:
                bounds[side] = imputed
        if bounds:
            new_graphs = _replace_censoring_bounds(new_graphs, index, bounds)
        new_data.append(replace(y, has_imputed_censoring_times=bool(bounds)))
    return new_graphs, new_data


def _replace_censoring_bounds(
    graphs: ModelGraphs, index: int, bounds: CensoringBounds
) -> ModelGraphs:
    """Return `graphs` with the bounds of the observed variable `index` replaced by `bounds`."""
    rv, (plain_rv, censored) = graphs.observed[index], _get_plain_and_full_rv(graphs, index)
    inputs = list(censored.owner.inputs)
    for side, values in bounds.items():
        bound = inputs[1 + side]
        inputs[1 + side] = bound.type.filter_variable(pt.constant(values.astype(bound.dtype)))
    bounded = censored.owner.clone_with_new_inputs(inputs).outputs[censored.index]
    [variable] = substitute_variables([plain_rv], {censored: bounded})
    variable.name = rv.name

    # Graphs that do not read the variable must stay the same objects, which key PyMC's mappings.
    outputs = graphs.observed + graphs.potentials + graphs.deterministics
    dependents = [graph for graph in outputs if graph is not rv and rv in set(ancestors([graph]))]
    unchanged = {output: output for output in graphs.free + outputs if output not in dependents}
    rebuilt = substitute_variables(dependents, unchanged | {rv: copy_dims(variable, rv)})
    replacements = {rv: variable, **dict(zip(dependents, rebuilt, strict=True))}
    return replace(
        graphs,
        observed=[replacements.get(output, output) for output in graphs.observed],
        potentials=[replacements.get(output, output) for output in graphs.potentials],
        deterministics=[replacements.get(output, output) for output in graphs.deterministics],
    )


def _get_plain_and_full_rv(graphs: ModelGraphs, index: int) -> tuple[Variable, Variable]:
    """Return an observed variable without dims, and the variable that includes missing values."""
    plain_rv = lower_dims_variable(graphs.observed[index], graphs.free + graphs.observed)
    is_partial = isinstance(plain_rv.owner.op, PartialObservedRV)
    return plain_rv, plain_rv.owner.inputs[0] if is_partial else plain_rv


def _get_censoring_bounds(graphs: ModelGraphs, index: int) -> list[Variable]:
    """Return the lower and the upper bound of a censored variable; [] for any other."""
    plain_rv, full_rv = _get_plain_and_full_rv(graphs, index)
    # Missing values that the model reads are parameters, which new bounds would constrain.
    is_imputed = any(rv.owner is plain_rv.owner for rv in graphs.free)
    return (
        full_rv.owner.inputs[1:]
        if isinstance(full_rv.owner.op, CensoredRV) and not is_imputed
        else []
    )


def _impute_censoring_bound(
    y: ObservedData,
    bound: Variable,
    sign: int,
    get_covariates: Callable[[], list[CensoringCovariate]],
) -> Array | None:
    """Return `bound` with a time for each event, or None if it needs none or is not constant.

    `sign` is 1 for an upper bound, and -1 for a lower bound.
    """
    if has_random_ancestor(bound):
        return None
    full_bound = np.array(evaluate_constant_graphs([bound])[0], float)
    if full_bound.shape != y.shape_with_missing:
        return None
    present_mask = np.ones(full_bound.shape, bool) if y.present_mask is None else y.present_mask
    # A lower bound is an upper bound of the negated values.
    bounds, times = sign * full_bound[present_mask], sign * y.values.ravel()
    is_censored = bounds == times
    event_bounds = np.unique(bounds[~is_censored])
    # Some users write a large number for infinity: one bound for all the events, beyond every time.
    if not is_censored.any() or event_bounds.size != 1 or not event_bounds[0] > times.max():
        return None
    estimated = impute_censoring_times(times, is_censored, get_covariates())
    full_bound[present_mask] = sign * np.minimum(estimated, event_bounds[0])
    return full_bound


def convert_event_rows(
    graphs: ModelGraphs, data: Sequence[ObservedData]
) -> tuple[ModelGraphs, list[ObservedData]]:
    """Replace each Poisson variable of event indicators by the Bernoulli variable that it implies.

    In the Poisson form a subject has a row for each interval, whose mean is the hazard times the
    time at risk, the *exposure*. An event ends its row's exposure, so the exposure is data, and
    cannot stay fixed in a replicate. The same model implies that a subject who starts an interval
    has the event in it with probability ``1 - exp(-hazard * width)``, and is at risk in no later
    one. That can be replicated.

    Parameters
    ----------
    graphs : ModelGraphs
        The graphs of the model.
    data : sequence of ObservedData
        The data of each observed variable.

    Returns
    -------
    graphs : ModelGraphs
        The graphs with those variables replaced.
    data : list of ObservedData
        The data, with `has_event_rows` set.

    Raises
    ------
    Refusal
        If an exposure ends at events, but is not a matrix of subjects by short intervals.
    """
    variables, data = list(graphs.observed), list(data)
    for index, (rv, y) in enumerate(zip(graphs.observed, data, strict=True)):
        if not isinstance(rv.owner.op, pm.Poisson.rv_type) or y.values.max(initial=0) != 1:
            continue
        [mean] = rv.owner.op.dist_params(rv.owner)
        for leaf, is_log in _iter_factors(mean, is_log=False):
            values = get_leaf_values(leaf)
            if values is None or values.shape != y.values.shape:
                continue
            if not _ends_at_events(np.exp(values) if is_log else values, y.values == 1):
                continue
            if (
                is_log
                or graphs.has_dependents(rv)
                or (planned := _plan_exposure(values, y.values)) is None
            ):
                raise make_event_row_refusal(y.name)
            graphs = replace(graphs, data_inputs=build_data_inputs(graphs))
            events = graphs.data_inputs[index]
            exposure = (planned * pt.eq(pt.cumsum(events, axis=1), events)).astype(values.dtype)
            [new_mean] = substitute_variables(
                [mean], {free: free for free in graphs.free} | {leaf: exposure}
            )
            variables[index] = pm.Bernoulli.dist(-pt.expm1(-new_mean), shape=values.shape)
            variables[index].name = rv.name
            data[index] = replace(
                y, has_event_rows=True, response_copy_columns=(values.ravel(), planned.ravel())
            )
            break
    return replace(graphs, observed=variables), data


def _iter_factors(variable: Variable, is_log: bool) -> Iterator[tuple[Variable, bool]]:
    """Yield the leaves that a mean is proportional to, and whether each holds a logarithm."""
    node = variable.owner
    if node is None:
        yield variable, is_log
        return
    scalar_op = node.op.scalar_op if isinstance(node.op, Elemwise) else None
    changes_scale = isinstance(scalar_op, ps.Log if is_log else ps.Exp)
    is_product = isinstance(scalar_op, ps.Add if is_log else ps.Mul)
    is_view = isinstance(scalar_op, ps.Cast | ps.Identity) or node.op.view_map == {0: [0]}
    if changes_scale or is_product or is_view:
        for operand in node.inputs:
            yield from _iter_factors(operand, is_log != changes_scale)


def _ends_at_events(exposure: Array, is_event: Array) -> bool:
    """Return whether `exposure` spans its interval in most non-event rows and few event rows."""
    survivals, events = exposure[(exposure > 0) & ~is_event], exposure[is_event]
    distinct, counts = np.unique(survivals, return_counts=True)
    # A width is shared by many rows, where the time to an event or to censoring is not.
    widths = distinct[counts > max(2, counts.max(initial=0) / 10)]
    if not widths.size or (full_rate := np.isin(survivals, widths).mean()) < _MIN_FULL_FRACTION:
        return False
    full_count = np.isin(events, widths).sum()
    probability = stats.binom.cdf(full_count, events.size, min(full_rate, 0.99))
    return bool(probability < _MAX_FULL_EXPOSURE_PVALUE and events.mean() < survivals.mean())


def _plan_exposure(exposure: Array, events: Array) -> Array | None:
    """Return the exposure (subject, interval) that each subject would have had with no event.

    Return None unless each subject is at risk from the first interval to its event or censoring.
    """
    if exposure.ndim != 2 or events.sum() > _MAX_EVENT_FRACTION * np.count_nonzero(exposure):
        return None
    widths, times = exposure.max(axis=0), exposure.sum(axis=1)
    starts = np.cumsum(widths) - widths
    is_last = (exposure > 0) & (np.column_stack([exposure[:, 1:], np.zeros(len(times))]) == 0)
    if (
        not np.allclose(exposure, np.clip(times[:, None] - starts, 0, widths))
        or events[~is_last].any()
    ):
        return None
    ends = impute_censoring_times(times, ~events.any(axis=1), [])
    return np.where(events == 1, widths, np.clip(ends[:, None] - starts, 0, widths))


def make_event_row_refusal(name: str) -> Refusal:
    """Return the refusal of the Poisson variable `name`, whose exposure ends at its events."""
    return Refusal(
        f"{name!r} is 0 or 1 and its Poisson mean is proportional to an exposure, as when survival "
        "times are written as Poisson rows. The exposure then ends at the event, so it is data "
        "that replicates cannot redraw. Observe the times: pm.Censored(name, "
        "pm.Exponential.dist(hazard), lower=None, upper=censoring_time, observed=times)."
    )
