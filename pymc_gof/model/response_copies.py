"""Find copies of a response in a model's graph, and link them to the replicate or refuse the model.

A *copy* is an affine function of a transform of the response, at the same rows or at others. Lags,
standardized lags, logarithms of lags and lags within panels are all copies. A copy that stayed
fixed would make the replicates come from another model than the data did.

`ResponseMatcher` recognizes copies by their values alone, and `link_response_copies` rewrites the
graph.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors, walk
from scipy import fft, stats

from pymc_gof.aliases import Array
from pymc_gof.backend.rewriting import copy_dims, drop_dims, substitute_variables
from pymc_gof.compat import is_bart, is_rng
from pymc_gof.distributions.base import get_value_inputs
from pymc_gof.exceptions import Refusal
from pymc_gof.model.graphs import ModelGraphs
from pymc_gof.model.observed import ObservedData

#: A function of an array module (NumPy or ``pytensor.tensor``) and a flat array.
type ResponseTransform = Callable[[Any, Any], Any]

# Each family lists transforms that are monotone in its first, so one search serves them all.
_TRANSFORM_FAMILIES: list[list[ResponseTransform]] = [
    [
        lambda xp, y: y,
        lambda xp, y: xp.log(y),
        lambda xp, y: xp.log1p(y),
        lambda xp, y: xp.sqrt(y),
        lambda xp, y: xp.exp(y),
    ],
    [lambda xp, y: xp.abs(y), lambda xp, y: y**2],
    [lambda xp, y: 1.0 * (y > 0)],
    [lambda xp, y: xp.cumsum(y)],
]
#: The minimum length of a copy. A shorter array could match by coincidence.
MIN_COPY_LENGTH = 6
# Shifts are sought among the first this many values, which bounds the largest shift.
_SHIFT_SEARCH_LENGTH = 4096
# A shift is tried if the signs of the two arrays' steps have at least this correlation.
_MIN_SIGN_CORRELATION = 0.3
# A line is tried through each of this many pairs of successive values.
_TRIAL_LINE_COUNT = 12
# A value lies on a line within this fraction of the array's SD, which allows for single precision.
_COPY_RTOL = 1e-5
# Matches count as a copy if their probability under independence is below this.
_MAX_FALSE_MATCH_PROBABILITY = 1e-9
# At most this fraction of the initial values of a panel may follow those of another unit.
_MAX_MISMATCH_RUN_FRACTION = 0.3
# A covariate can equal a response with fewer distinct values than this, as in separated data.
_MIN_DISTINCT_RESPONSE_COUNT = 5
# A matrix is searched column by column if it has at most this many columns.
_MAX_SEARCHED_COLUMN_COUNT = 200
# A moving average or other linear filter is sought among this many lags.
_MAX_FILTER_LAG_COUNT = 32

_RESPONSE_COPY_ADVICE = (
    "Write a series with pm.AR, or with its lags as columns in the likelihood's mean; and write a "
    "likelihood with pm.CustomDist(..., observed=...) or pm.Censored."
)


@dataclass(frozen=True)
class ResponseCopy:
    """A copy of the response in some array.

    ``array.flat[indices]`` equals ``offset + slope * transform(response.ravel())[source_indices]``.
    `shift` is the lag in rows; None if the rows of the two arrays are in unrelated orders.
    """

    indices: Array
    source_indices: Array
    shift: int | None
    transform: ResponseTransform = _TRANSFORM_FAMILIES[0][0]
    offset: float = 0.0
    slope: float = 1.0


class ResponseMatcher:
    """Finds the copies of one response in other arrays.

    Parameters
    ----------
    response : ndarray
        The observed values, of any shape.
    """

    def __init__(self, response: Array) -> None:
        self.shape, self.values = response.shape, response.ravel()

    def find_copies(self, array: Array) -> list[ResponseCopy]:
        """Return the copies of the response in `array`, which may have any shape."""
        if self.values.size < MIN_COPY_LENGTH or not np.diff(self.values, 2).any():
            return []
        values, copies = array.ravel().astype(float), []
        for indices in _split_into_vectors(array.shape, self.values.size):
            for source_indices, families in self._source_vectors:
                if copy := _find_shifted_copy(values[indices], families, source_indices):
                    copies.append(replace(copy, indices=indices[copy.indices]))
                    break
            if copies and indices.size == array.size:
                break
        return copies or self._find_equal_values(array)

    def is_linear_filter(self, array: Array) -> bool:
        """Return whether a column of `array` is a weighted sum of lags of the response."""
        if array.shape[:1] != self.shape or array.ndim > 2 or self._lag_basis is None:
            return False
        columns = array.reshape(len(array), -1)[-len(self._lag_basis) :].astype(float)
        residuals = columns - self._lag_basis @ (self._lag_basis.T @ columns)
        return bool((residuals.std(axis=0) < _COPY_RTOL * columns.std(axis=0)).any())

    @cached_property
    def _lag_basis(self) -> Array | None:
        """An orthonormal basis of a constant and the first lags, over the last rows."""
        lag_count = min(_MAX_FILTER_LAG_COUNT, self.values.size // 4)
        last_values = self.values[-4 * lag_count :]
        if lag_count < 2 or np.unique(last_values).size < _MIN_DISTINCT_RESPONSE_COUNT:
            return None
        # The lags of a step function span the indicators of its steps.
        if np.count_nonzero(np.diff(last_values)) < lag_count:
            return None
        lags = np.lib.stride_tricks.sliding_window_view(last_values, lag_count)
        design = np.column_stack([np.ones(len(lags)), (lags - lags.mean()) / lags.std()])
        basis, singular_values, _ = np.linalg.svd(design, full_matrices=False)
        # The lags of a smooth sequence, such as sorted values, span every smooth covariate.
        return basis if singular_values[-1] > 1e-3 * singular_values[0] else None

    @cached_property
    def _source_vectors(self) -> list[tuple[Array, list[list[tuple[ResponseTransform, Array]]]]]:
        """The flat indices of each vector of the response, with its transformed values."""
        sources = []
        for indices in _split_into_vectors(self.shape, self.values.size):
            families: list[list[tuple[ResponseTransform, Array]]] = []
            searched_signs = set()
            for transforms in _TRANSFORM_FAMILIES:
                family = [(function, function(np, self.values)[indices]) for function in transforms]
                family = [pair for pair in family if np.isfinite(pair[1]).all()]
                if not family:
                    continue
                signs = _get_step_signs(family[0][1])
                if signs.tobytes() in searched_signs:
                    families[0] += family
                elif signs.any():
                    families.append(family)
                    searched_signs.add(signs.tobytes())
            sources.append((indices, families))
        return sources

    def _find_equal_values(self, array: Array) -> list[ResponseCopy]:
        """Match values in any order, if they are too precise to match by coincidence."""
        distinct, first_indices = self._unique_values_and_indices
        if len(distinct) < 0.9 * self.values.size:
            return []
        values = array.ravel()

        def find_matches(offset: float) -> tuple[Array, Array]:
            half_gap = np.diff(distinct).min() / 2
            positions = np.searchsorted(distinct, values + offset * half_gap - 1e-3 * half_gap)
            positions = np.minimum(positions, len(distinct) - 1)
            errors = np.abs(distinct[positions] - values - offset * half_gap)
            return np.flatnonzero(errors <= 1e-3 * half_gap), first_indices[positions]

        indices, source_indices = find_matches(0)
        # A bound of censored values equals the response in its own row.
        if array.shape == self.shape:
            indices = indices[source_indices[indices] != indices]
        match_count = np.unique(source_indices[indices]).size
        if match_count < max(2 * MIN_COPY_LENGTH, len(distinct) / 4):
            return []
        false_match_count = max(len(find_matches(offset)[0]) for offset in (-2, 2))
        is_significant = false_match_count < 0.1 * len(indices)
        return [ResponseCopy(indices, source_indices[indices], None)] if is_significant else []

    @cached_property
    def _unique_values_and_indices(self) -> tuple[Array, Array]:
        return np.unique(self.values, return_index=True)


def _split_into_vectors(shape: tuple[int, ...], response_size: int) -> Iterator[Array]:
    """Yield the flat indices of the full array, and those of each column of a matrix."""
    indices = np.arange(np.prod(shape)).reshape(shape).squeeze()
    if indices.ndim == 1 or indices.size <= 2 * response_size:
        yield indices.ravel()
    if indices.ndim == 2 and min(indices.shape) <= _MAX_SEARCHED_COLUMN_COUNT:
        columns = indices.T if len(indices) >= indices.shape[1] else indices
        yield from columns if columns.shape[1] >= 3 * len(columns) else ()


def _get_step_signs(values: Array) -> Array:
    return np.nan_to_num(np.sign(np.diff(values[:_SHIFT_SEARCH_LENGTH])))


def _find_shifted_copy(
    values: Array, families: list[list[tuple[ResponseTransform, Array]]], source_indices: Array
) -> ResponseCopy | None:
    """Return the copy in the vector `values` of one vector of the response, if there is one."""
    if not MIN_COPY_LENGTH <= len(values) <= 4 * len(source_indices) <= 16 * len(values):
        return None
    signs = _get_step_signs(values)
    for family in families if signs.any() else ():
        for shift in _list_likely_shifts(signs, _get_step_signs(family[0][1])):
            indices = np.arange(max(shift, 0), min(len(values), len(source_indices) + shift))
            for transform, source in family:
                if line := _fit_copy(values[indices], source, indices - shift, shift):
                    offset, slope, is_match = line
                    matched = indices[is_match]
                    return ResponseCopy(
                        matched, source_indices[matched - shift], shift, transform, offset, slope
                    )
    return None


def _list_likely_shifts(signs: Array, source_signs: Array) -> list[int]:
    """Return the shifts at which two sequences of step signs are most correlated."""
    if abs(source_signs.sum()) > 0.9 * np.abs(source_signs).sum():  # monotone: all shifts agree
        return [1, 0, 2] if abs(signs.sum()) > 0.9 * np.abs(signs).sum() else []
    length = fft.next_fast_len(len(signs) + len(source_signs), real=True)
    products = fft.irfft(fft.rfft(signs, length) * fft.rfft(source_signs, length).conj(), length)
    correlations = np.abs(products) / np.sqrt(np.abs(signs).sum() * np.abs(source_signs).sum())
    best = np.argsort(-correlations)[: 2 if len(signs) > 50 else 4]
    best = best[correlations[best] >= _MIN_SIGN_CORRELATION]
    return [int(index if index <= len(signs) else index - length) for index in best]


def _fit_copy(
    values: Array, source: Array, source_indices: Array, shift: int
) -> tuple[float, float, Array] | None:
    """Return the offset, the slope and the mask of matches; None if they may be coincidental."""
    if len(values) < MIN_COPY_LENGTH:
        return None
    matched_source = source[source_indices]
    offset, slope, is_match = _fit_exact_line(values, matched_source)
    # Only elements where the response changes are evidence, since a constant run fits any shift.
    is_change = np.diff(matched_source, prepend=np.nan) != 0
    # Nor is a constant run of `values` evidence, since it lies on any line of negligible slope; or
    # a linear run, which is the cumulative sum of a constant run.
    for order in (1, 2):
        differences = np.diff(values, order, prepend=np.full(order, np.nan))
        is_change &= ~(is_match & (np.abs(differences) <= 4 * _compute_copy_tolerance(values)))
    change_count, match_count = is_change.sum(), is_match[is_change].sum()
    if match_count < max(MIN_COPY_LENGTH, change_count / 2):
        return None
    counts = np.unique(source, return_counts=True)[1]
    if is_match.all() and len(counts) >= _MIN_DISTINCT_RESPONSE_COUNT:
        return offset, slope, is_match
    # Otherwise it must be a lag. In a panel, the first rows of each unit hold initial values.
    if shift == 0 or (shift < 0 and not is_match.all()):
        return None
    # A counter that each event resets equals a lag for two rows, and then differs for a long run.
    is_mismatch = ~is_match
    if (
        shift > 0
        and (is_mismatch[shift:] & is_mismatch[:-shift]).sum()
        > _MAX_MISMATCH_RUN_FRACTION * is_mismatch.sum()
    ):
        return None
    neighbors = (source[np.clip(source_indices + step, 0, len(source) - 1)] for step in (-1, 1))
    neighbor_rates = [_fit_exact_line(values, other)[2][is_change].mean() for other in neighbors]
    null_match_rate = min(max(np.square(counts / len(source)).sum(), *neighbor_rates), 0.6)
    probability = stats.binom.sf(match_count - 3, change_count - 2, null_match_rate)
    is_lag = match_count > (1 + null_match_rate) / 2 * change_count
    return (
        (offset, slope, is_match) if is_lag and probability < _MAX_FALSE_MATCH_PROBABILITY else None
    )


def _compute_copy_tolerance(values: Array) -> float:
    return _COPY_RTOL * float(np.std(values[np.isfinite(values)]))


def _fit_exact_line(values: Array, source: Array) -> tuple[float, float, Array]:
    """Return the offset and slope of the line through the most points, and which lie on it."""
    starts = np.flatnonzero((np.diff(source) != 0) & (np.diff(values) != 0))
    starts = starts[np.isfinite(values[starts] + values[starts + 1])]
    if not starts.size:
        return 0.0, 0.0, np.zeros(len(values), bool)
    starts = starts[np.linspace(0, len(starts) - 1, _TRIAL_LINE_COUNT).astype(int)]
    slopes = (values[starts + 1] - values[starts]) / (source[starts + 1] - source[starts])
    offsets = values[starts] - slopes * source[starts]
    tolerance = _compute_copy_tolerance(values)
    subsample = slice(None, None, len(values) // 256 + 1)
    errors = np.abs(offsets[:, None] + slopes[:, None] * source[subsample] - values[subsample])
    best = (errors <= tolerance).sum(axis=1).argmax()
    is_match = np.abs(offsets[best] + slopes[best] * source - values) <= tolerance
    if is_match.sum() < MIN_COPY_LENGTH:
        return 0.0, 0.0, is_match
    source_mean, mean = source[is_match].mean(), values[is_match].mean()
    centered = source[is_match] - source_mean
    slope = float(centered @ (values[is_match] - mean) / (centered @ centered))
    offset = float(mean - slope * source_mean)
    return offset, slope, np.abs(offset + slope * source - values) <= tolerance


class _FixedInput(NamedTuple):
    """A constant or ``pm.Data`` with its `values`; `is_nested` if it is in an Op's inner graph."""

    leaf: Variable
    values: Array
    is_nested: bool

    @property
    def description(self) -> str:
        return repr(self.leaf.name) if self.leaf.name else f"an array of shape {self.values.shape}"


def link_response_copies(
    graphs: ModelGraphs, data: Sequence[ObservedData]
) -> tuple[ModelGraphs, list[ObservedData]]:
    """Replace each copy of a response in a likelihood by an expression of the replicate's data.

    Parameters
    ----------
    graphs : ModelGraphs
        The graphs of the model.
    data : sequence of ObservedData
        The data of each observed variable.

    Returns
    -------
    graphs : ModelGraphs
        The graphs, with `data_inputs` set if there are copies.
    data : list of ObservedData
        The data, with `response_copy_columns` and `lag_count` set.

    Raises
    ------
    Refusal
        If a prior or a Potential reads a copy, or a copy cannot be expressed.
    """
    data = list(data)
    matchers = {
        k: ResponseMatcher(y.values) for k, y in enumerate(data) if y.frequency_table is None
    }
    copies_by_leaf: dict[Variable, dict[int, list[ResponseCopy]]] = {}
    for consumer in [*graphs.observed, *graphs.free, *graphs.potentials]:
        for array in _iter_fixed_inputs(consumer, graphs):
            for index, matcher in matchers.items():
                copies = matcher.find_copies(array.values)
                is_filter = not copies and matcher.is_linear_filter(array.values)
                if not (copies or is_filter) or _is_exogenous(graphs, consumer, index, copies):
                    continue
                if is_filter or array.is_nested or consumer not in graphs.observed:
                    raise _make_response_copy_refusal(graphs, consumer, array, data[index].name)
                copies_by_leaf.setdefault(array.leaf, {})[index] = copies
                position = graphs.observed.index(consumer)
                data[position] = _record_copies(data[position], array, copies, position == index)
    return _replace_copies(graphs, copies_by_leaf) if copies_by_leaf else graphs, data


def _iter_fixed_inputs(consumer: Variable, graphs: ModelGraphs) -> Iterator[_FixedInput]:
    """Yield the fixed arrays that `consumer` reads other than through another random variable."""
    blockers = {*graphs.free, *graphs.observed} - {consumer}

    def get_inputs(variable: Variable) -> list[Variable]:
        node = variable.owner
        return [] if node is None or variable in blockers else _get_value_inputs(node)

    def search_graph(outputs: Sequence[Variable], is_nested: bool) -> Iterator[_FixedInput]:
        for variable in walk(outputs, get_inputs):
            if variable.owner and variable not in blockers:
                if isinstance(op := variable.owner.op, HasInnerGraph):
                    yield from search_graph(op.fgraph.outputs, True)
            elif (
                values := get_leaf_values(variable)
            ) is not None and values.size >= MIN_COPY_LENGTH:
                yield _FixedInput(variable, values, is_nested)

    return search_graph([consumer], False)


def _get_value_inputs(node: Apply) -> list[Variable]:
    if isinstance(node.op, CensoredRV):  # its bounds equal the censored values by definition
        return node.inputs[:1]
    if is_bart(node.op):  # its sampler receives each replicate as its response
        return node.op.dist_params(node)[:1]
    return get_value_inputs(node)


def get_leaf_values(variable: Variable) -> Array | None:
    """Return the values of a dense numeric constant or ``pm.Data``; None for any other variable."""
    if is_rng(variable) or not isinstance(variable, Constant | SharedVariable):
        return None
    values = variable.data if isinstance(variable, Constant) else variable.get_value(borrow=True)
    is_numeric = isinstance(values, np.ndarray | np.generic) and values.dtype.kind in "biuf"
    return np.asarray(values) if is_numeric else None


def _is_exogenous(
    graphs: ModelGraphs, consumer: Variable, index: int, copies: list[ResponseCopy]
) -> bool:
    """Return whether the copy is an ordinary covariate of `consumer`, to be conditioned on.

    It is if it is not lagged, and the distribution of its source shares no parameter with
    `consumer`.
    """
    source = graphs.observed[index]
    if consumer is source or consumer in graphs.potentials or any(copy.shift for copy in copies):
        return False
    parameters = set(graphs.free).intersection(ancestors([source]))
    return parameters.isdisjoint(ancestors([consumer]))


def _make_response_copy_refusal(
    graphs: ModelGraphs, consumer: Variable, array: _FixedInput, name: str
) -> Refusal:
    kind = "Potential" if consumer in graphs.potentials else "distribution of"
    return Refusal(
        f"The {kind} {consumer.name!r} reads the data of {name!r}: {array.description} is computed "
        f"from them, and would stay fixed in the replicates. {_RESPONSE_COPY_ADVICE}"
    )


def _record_copies(
    y: ObservedData, array: _FixedInput, copies: list[ResponseCopy], is_self_copy: bool
) -> ObservedData:
    """Return `y` with the columns of `array` that are copies, and its updated `lag_count`."""
    columns = (
        array.values.reshape(y.values.size, -1) if array.values.size % y.values.size == 0 else None
    )
    copy_columns = list(y.response_copy_columns)
    if columns is not None:
        indices = np.concatenate([copy.indices for copy in copies]) % columns.shape[1]
        copy_columns += list(columns.T[np.unique(indices)].astype(float))
    return replace(
        y,
        response_copy_columns=tuple(copy_columns),
        lag_count=y.lag_count + is_self_copy * len(copies),
    )


def build_data_inputs(graphs: ModelGraphs) -> dict[int, Variable]:
    """Return the input for each observed variable's data inside the likelihoods, by its index."""
    return graphs.data_inputs or {
        index: pt.tensor(dtype=rv.type.dtype, shape=rv.type.shape)
        for index, rv in enumerate(graphs.observed)
    }


def _replace_copies(
    graphs: ModelGraphs, copies_by_leaf: dict[Variable, dict[int, list[ResponseCopy]]]
) -> ModelGraphs:
    """Return `graphs` with the copies in each leaf computed from the data inputs."""
    data_inputs = build_data_inputs(graphs)
    replacements = {}
    for leaf, copies_by_index in copies_by_leaf.items():
        values = get_leaf_values(leaf)
        assert values is not None
        linked = pt.constant(values.ravel().astype(float))
        for index, copies in copies_by_index.items():
            response = data_inputs[index].astype("float64").ravel()
            for copy in copies:
                source_indices = np.full(values.size, -1)
                source_indices[copy.indices] = copy.source_indices
                source = copy.transform(pt, response)[np.maximum(source_indices, 0)]
                linked = pt.where(source_indices >= 0, copy.offset + copy.slope * source, linked)
        linked = linked if values.dtype.kind == "f" else pt.round(linked)
        linked = linked.reshape(values.shape).astype(values.dtype)
        replacements[leaf] = copy_dims(drop_dims(leaf).type.filter_variable(linked), leaf)

    # The free variables must stay the same objects, since PyMC's mappings are keyed by them.
    outputs = graphs.observed + graphs.potentials + graphs.deterministics
    unchanged = {rv: rv for rv in graphs.free}
    rebuilt = dict(
        zip(outputs, substitute_variables(outputs, unchanged | replacements), strict=True)
    )
    for old, new in rebuilt.items():
        new.name = old.name
    return replace(
        graphs,
        observed=[rebuilt[rv] for rv in graphs.observed],
        potentials=[rebuilt[potential] for potential in graphs.potentials],
        deterministics=[rebuilt[variable] for variable in graphs.deterministics],
        data_inputs=data_inputs,
    )
