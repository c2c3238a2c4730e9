"""The `Distribution` interface, and the numerical and graph routines that its users share.

A `Distribution` describes one observation given the parameters. Its *tails* are the log CDF and the
log survival function, and an *atom* is a single value with positive probability. After the
interface's numerical fallbacks (quantiles from a CDF, tails from a density) and the interface
itself come `RoundingGrid` and the functions that trace which values a graph depends on.
"""

import copy
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import walk
from pytensor.scalar.basic import Second
from pytensor.tensor.shape import Shape as ShapeOp
from pytensor.tensor.shape import Shape_i
from scipy.special import logsumexp

from pymc_gof.aliases import Array, LogCdfLogSf
from pymc_gof.backend.elementwise import TapeNode, fuse_elementwise, log1mexp
from pymc_gof.backend.program import evaluate_constant_graphs
from pymc_gof.backend.rewriting import lower_xtensors
from pymc_gof.compat import get_non_index_inputs, is_marginalized

#: Maps row indices (row,) and values (row, point) to log densities under each row's parameters.
type RowLogDensity = Callable[[Array, Array], Array]
#: The arrays that the nodes of a `Distribution` index. Each broadcasts against the data: its
#: leading axes are (dataset, draw) for a CDF, and (dataset,) for sampling.
type ParameterArrays = Sequence[Array]
type Shape = tuple[int, ...]

# The coarse grid of `integrate_tail`: log distances from y, relative to |y|, from 1e-18 to 1e18.
_COARSE_LOG_DISTANCES = np.arange(-42.0, 43.0, 3.0)
# The fine grid is a trapezoid rule in u, where t = peak + 2 sinh(u). This is its step in u,
# which gives a normal's log tail to 1e-7.
_TAIL_NODE_SPACING = 0.07
# The nodes span t from 34 below its peak to 81 above it, since a heavy tail decays slowly.
_TAIL_QUADRATURE_NODES = np.arange(-50, 64) * _TAIL_NODE_SPACING
# `sum_tail` returns NaN if it has not converged after this many terms.
_MAX_TAIL_TERM_COUNT = 2**20
# `sum_tail` stops at a term whose log is this far below the total's: exp(-40) is lost in a float.
_NEGLIGIBLE_LOG_RATIO = 40
# `sum_tail` adds terms in blocks. The first is short, since a far tail converges in a few terms.
_INITIAL_TAIL_BLOCK_SIZE = 8
# The block size doubles up to this limit, which bounds the memory.
_MAX_TAIL_BLOCK_SIZE = 256

# The computed location of an atom may be off by this relative error, about 50 rounding errors.
_ATOM_RTOL = 1e-14
# Absolute tolerance on that location, so that the margin is positive for an atom at zero.
_ATOM_ATOL = 1e-290
# float64 represents every integer up to this one.
_MAX_EXACT_INTEGER = 2.0**53

# A point within this fraction of a step from a bound of the support counts as lying on it.
_SUPPORT_BOUND_RTOL = 1e-6
# A value within this fraction of a step from a point of the grid counts as that point.
_GRID_POINT_RTOL = 1e-3


def _to_float_ordinal(x: Array) -> Array:
    """Map float bits to int64 ordinals that sort like the floats. The map is its own inverse."""
    bits = x.view(np.int64)
    return np.where(bits < 0, np.iinfo(np.int64).min - bits, bits)


def bisect_floats(predicate: Callable[[Array], Array], inside: Array, outside: Array) -> Array:
    """Find the last float from `inside` toward `outside` at which `predicate` is true.

    Bisecting the floats' ordinals takes 64 steps at any scale.

    Parameters
    ----------
    predicate : callable
        Maps an array of floats to a boolean array of the same shape.
    inside, outside : ndarray
        Bounds of equal shape, at which `predicate` is true and false respectively.

    Returns
    -------
    ndarray
        One float for each pair of bounds.
    """
    last_true = _to_float_ordinal(np.array(inside, float))
    first_false = _to_float_ordinal(np.array(outside, float))
    for _ in range(64):
        middle = (last_true >> 1) + (first_false >> 1) + (last_true & first_false & 1)
        is_true = predicate(_to_float_ordinal(middle).view(float))
        last_true = np.where(is_true, middle, last_true)
        first_false = np.where(is_true, first_false, middle)
    return _to_float_ordinal(last_true).view(float)


def _find_support_bound(
    log_density: RowLogDensity, y: Array, probes: Array, is_in_support: Array
) -> Array:
    """Return the support's bound between `y` (row,) and `probes` (row, point), or infinity."""
    bound = np.copysign(np.inf, probes[:, -1] - y)
    rows = np.flatnonzero(~is_in_support[:, -1])
    if rows.size:
        first_outside = probes[rows, np.argmin(is_in_support[rows], axis=1)]
        bound[rows] = bisect_floats(
            lambda x: log_density(rows, x[:, None])[:, 0] > -np.inf, y[rows], first_outside
        )
    return bound


def integrate_tail(log_density: RowLogDensity, y: Array, direction: Array) -> Array:
    """Integrate a density from `y` to the bound of its support.

    In t, the log distance from `y`, the integrand is a single peak, which is located on a coarse
    grid and summed on a fine one. If the support is bounded, t is a logit of the relative distance
    to the bound.

    Parameters
    ----------
    log_density : RowLogDensity
        The log density of each row.
    y : ndarray, shape (row,)
        The start of each integral.
    direction : ndarray, shape (row,)
        -1 for the lower tail, 1 for the upper tail.

    Returns
    -------
    ndarray, shape (row,)
        The log tail probabilities.
    """
    rows, start, sign = np.arange(y.size), y[:, None], direction[:, None]
    log_distances = _COARSE_LOG_DISTANCES + np.log(np.where(start == 0, 1, np.abs(start)))
    probes = start + sign * np.exp(log_distances)
    log_densities = log_density(rows, probes)
    end = _find_support_bound(log_density, y, probes, log_densities > -np.inf)[:, None]
    width = np.abs(end - start)
    peak = np.take_along_axis(
        log_distances, np.argmax(log_densities + log_distances, axis=1)[:, None], axis=1
    )

    t = np.minimum(peak, np.log(width)) + 2 * np.sinh(_TAIL_QUADRATURE_NODES)
    odds = np.exp(t) / width
    x = np.where(odds < 1, start + sign * np.exp(t) / (1 + odds), end - sign * width / (1 + odds))
    log_weights = (
        t - 2 * np.log1p(odds) + np.log(2 * _TAIL_NODE_SPACING * np.cosh(_TAIL_QUADRATURE_NODES))
    )
    terms = log_density(rows, x) + log_weights
    return logsumexp(np.where(np.isfinite(terms), terms, -np.inf), axis=1)


def sum_tail(log_density: RowLogDensity, y: Array, direction: Array) -> Array:
    """Sum the probabilities in one tail of an integer-valued distribution.

    Parameters
    ----------
    log_density : RowLogDensity
        The log probability mass function of each row.
    y : ndarray, shape (row,)
        Integer values.
    direction : ndarray, shape (row,)
        -1 for P(Y <= y), 1 for P(Y > y).

    Returns
    -------
    ndarray, shape (row,)
        The log tail probabilities; NaN where the sum does not converge.
    """
    total = np.full(y.size, -np.inf)
    rows = np.arange(y.size)
    first = y + (direction > 0)
    term_count = 0
    block_size = _INITIAL_TAIL_BLOCK_SIZE
    while rows.size and term_count < _MAX_TAIL_TERM_COUNT:
        offsets = np.arange(term_count, term_count + block_size)
        terms = log_density(rows, first[rows, None] + direction[rows, None] * offsets)
        total[rows] = np.logaddexp(total[rows], logsumexp(terms, axis=1))
        rows = rows[terms[:, -1] > total[rows] - _NEGLIGIBLE_LOG_RATIO]
        term_count, block_size = term_count + block_size, min(2 * block_size, _MAX_TAIL_BLOCK_SIZE)
    total[rows] = np.nan
    return total


class Distribution:
    """A univariate distribution, as a tree that mirrors the likelihood.

    The nodes hold no values, only indices into the `parameters` list that each method receives.
    """

    #: The child distributions.
    components: Sequence[Distribution] = ()
    #: Whether an element's distribution depends on its position, even with equal parameters.
    depends_on_position = False

    @property
    def is_discrete(self) -> bool:
        """Whether the support contains only integers."""
        return all(component.is_discrete for component in self.components)

    @property
    def has_atoms(self) -> bool:
        """Whether any single value has positive probability."""
        return any(component.has_atoms for component in self.components)

    def iter_distributions(self) -> Iterator[Distribution]:
        """Yield this distribution and all its descendants."""
        yield self
        for component in self.components:
            yield from component.iter_distributions()

    def replace_component(self, old: Distribution, new: Distribution) -> Distribution:
        """Return a copy of the tree with one node replaced.

        Parameters
        ----------
        old, new : Distribution
            The node to replace, matched by identity, and its replacement.

        Returns
        -------
        Distribution
        """
        if self is old:
            return new
        if not self.components:
            return self
        result = copy.copy(self)
        result.components = [component.replace_component(old, new) for component in self.components]
        return result

    def logcdf_logsf(
        self, y: Array, parameters: ParameterArrays, strict: bool = False
    ) -> LogCdfLogSf:
        """Compute the log CDF and the log survival function.

        Parameters
        ----------
        y : ndarray, shape (dataset, 1, ...)
            The values. Any shape that broadcasts against `parameters` is accepted.
        parameters : sequence of ndarray, shape (dataset, draw, ...)
            Any axis may have length 1.
        strict : bool
            Whether to return log P(Y < y) and log P(Y >= y) instead.

        Returns
        -------
        lower, upper : ndarray
            log P(Y <= y) and log P(Y > y), which broadcast to (dataset, draw, ...).
        """
        raise NotImplementedError

    def compute_pit_interval(
        self, y: Array, parameters: ParameterArrays
    ) -> tuple[Array, Array] | None:
        """Return P(Y < y) and P(Y <= y), which are imprecise near 1, or None without a fast path.

        The arguments and shapes are those of `logcdf_logsf`.
        """
        return None

    def compute_normal_scores(self, y: Array, parameters: ParameterArrays) -> Array | None:
        """Return the PIT values on the normal scale, or None without a fast path.

        The arguments and shapes are those of `logcdf_logsf`.
        """
        return None

    def compute_sorted_logcdf_logsf(
        self, y: Array, parameters: ParameterArrays
    ) -> LogCdfLogSf | None:
        """Return the tails sorted by the CDF, if that is faster than sorting them afterward.

        Parameters
        ----------
        y : ndarray, shape (dataset, 1, ...)
        parameters : sequence of ndarray, shape (dataset, draw, ...)
            The parameter arrays that the distribution indexes.

        Returns
        -------
        tuple of two ndarray, shape (dataset, draw, observation), or None
        """
        parameters_vary = any(set(value.shape[2 : y.ndim]) - {1} for value in parameters)
        if parameters_vary or any(node.depends_on_position for node in self.iter_distributions()):
            return None
        # The observations are identically distributed, so one sort per dataset serves every draw.
        lower, upper = self.logcdf_logsf(
            np.sort(flatten_observation_axes(y)).reshape(y.shape), parameters
        )
        return flatten_observation_axes(lower), flatten_observation_axes(upper)

    def sample_values(
        self, rng: np.random.Generator, parameters: ParameterArrays, shape: Shape
    ) -> Array:
        """Draw random values. The default implementation inverts the CDF.

        Parameters
        ----------
        rng : Generator
            Source of randomness.
        parameters : sequence of ndarray, shape (dataset, ...)
            One parameter set for each dataset.
        shape : tuple of int
            The shape of the result, (dataset, ...).

        Returns
        -------
        ndarray
        """
        log_uniform = np.log(rng.random(shape))

        def is_below_target(x: Array) -> Array:
            return self.logcdf_logsf(x, parameters)[0] < log_uniform

        limit = np.full(shape, _MAX_EXACT_INTEGER if self.is_discrete else np.finfo(float).max)
        return np.nextafter(bisect_floats(is_below_target, -limit, limit), np.inf)


class DerivedDistribution(Distribution):
    """A distribution with a single component, `base`."""

    def __init__(self, base: Distribution) -> None:
        self.components = [base]

    @property
    def base(self) -> Distribution:
        return self.components[0]


def flatten_observation_axes(values: Array) -> Array:
    """Reshape `values` from (dataset, draw, ...) to (dataset, draw, observation)."""
    return values.reshape(*values.shape[:2], -1)


def shift_past_atom(y: Array, magnitude: Array, strict: bool) -> Array:
    """Shift `y` by a rounding margin, so that an atom at `y` is on a known side of it.

    Parameters
    ----------
    y : ndarray
    magnitude : ndarray
        The scale of the rounding error; broadcasts against `y`.
    strict : bool
        Whether to shift down, which excludes the atom from the CDF, instead of up.

    Returns
    -------
    ndarray
    """
    margin = np.where(np.isfinite(y), _ATOM_RTOL * magnitude + _ATOM_ATOL, 0.0)
    return y - margin if strict else y + margin


def compute_interval_log_mass(left: LogCdfLogSf, right: LogCdfLogSf) -> Array:
    """Compute the log probability of an interval, subtracting in the more precise tail.

    Parameters
    ----------
    left, right : LogCdfLogSf
        The tails at the interval's endpoints.

    Returns
    -------
    ndarray
        The log probability, with the broadcast shape of the arguments.
    """
    return _compute_fused_log_mass(*left, *right)[0]


@fuse_elementwise
def _compute_fused_log_mass(
    left_logcdf: TapeNode, left_logsf: TapeNode, right_logcdf: TapeNode, right_logsf: TapeNode
) -> list[TapeNode]:
    in_lower_tail = right_logcdf < left_logsf
    large = in_lower_tail.where(right_logcdf, left_logsf)
    small = in_lower_tail.where(left_logcdf, right_logsf)
    return [(small < large).where(large + log1mexp(small - large), small + large - np.inf)]


@dataclass(frozen=True)
class RoundingGrid:
    """The grid to which a continuous variable was rounded when it was recorded.

    The methods that take `values` work elementwise.

    Attributes
    ----------
    step : float
        The distance between grid points.
    origin : float
        Any one grid point.
    support_lower, support_upper : ndarray or float
        The bounds of the unrounded distribution's support, which broadcast against the data.
    """

    step: float
    origin: float = 0.0
    support_lower: Array | float = -np.inf
    support_upper: Array | float = np.inf

    def round_to_grid(self, values: Array) -> Array:
        """Return the grid points nearest to `values`."""
        return self.origin + self.step * np.round((values - self.origin) / self.step)

    def round_within_support(self, values: Array) -> Array:
        """Return the grid points nearest to `values`, kept inside the support.

        No density can be fitted to a point on or beyond a bound of the support, such as a zero of a
        Gamma. Such a point is replaced by the midpoint of its bin's overlap with the support.
        """
        points, half_step = self.round_to_grid(values), self.step / 2
        low = np.maximum(points - half_step, self.support_lower)
        high = np.minimum(points + half_step, self.support_upper)
        margin = _SUPPORT_BOUND_RTOL * self.step
        is_on_edge = (points < self.support_lower + margin) | (points > self.support_upper - margin)
        return np.where(is_on_edge & (low < high), (low + high) / 2, points)

    def select_elements(self, shape: tuple[int, ...], flat_indices: Array) -> RoundingGrid:
        """Return the grid of the elements at `flat_indices` of data with this `shape`."""
        start, end = (
            np.broadcast_to(bound, shape).ravel()[flat_indices]
            for bound in (self.support_lower, self.support_upper)
        )
        return replace(self, support_lower=start, support_upper=end)

    def is_at_lower_bound(self, values: Array) -> Array:
        """Return a mask of the rounded `values` that represent `support_lower`."""
        return values - self.support_lower < self.step / 2

    def is_lower_bound_missing(self, values: Array) -> bool:
        """Return whether no value is at `support_lower`, though several are one step above it."""
        steps = (values - self.support_lower) / self.step
        return bool(
            np.sum(np.abs(steps - 1) < _GRID_POINT_RTOL) > 1
            and not self.is_at_lower_bound(values).any()
        )

    def compute_bin_edge(self, values: Array, lower: bool) -> Array:
        """Return the `lower` or the upper edge of the interval that rounds to each of `values`."""
        return self.round_to_grid(values) + (-self.step if lower else self.step) / 2


def get_value_inputs(node: Apply) -> list[Variable]:
    """Return the inputs whose values, not only whose shapes, determine the outputs of `node`.

    Parameters
    ----------
    node : Apply

    Returns
    -------
    list of Variable
    """
    op = node.op
    if isinstance(op, ShapeOp | Shape_i):
        return []
    if isinstance(getattr(op, "scalar_op", None), Second):  # as in zeros_like
        return node.inputs[1:]
    if is_marginalized(op):
        # The node wraps a submodel, and some of its inputs only set that submodel's shapes.
        dependencies = find_value_dependencies(op.fgraph.outputs)
        pairs = zip(node.inputs, op.fgraph.inputs, strict=True)
        return [outer for outer, inner in pairs if inner in dependencies]
    return node.inputs


def find_value_dependencies(outputs: Sequence[Variable]) -> set[Variable]:
    """Find the variables whose values, not only whose shapes, determine `outputs`.

    Parameters
    ----------
    outputs : sequence of Variable

    Returns
    -------
    set of Variable
        Includes `outputs`.
    """
    return _find_reachable_variables(outputs, get_value_inputs)


def find_operand_dependencies(
    outputs: Sequence[Variable], blockers: Collection[Variable]
) -> set[Variable]:
    """Find the value dependencies of `outputs`, excluding those that are used only as indices.

    Parameters
    ----------
    outputs : sequence of Variable
    blockers : collection of Variable
        Variables whose ancestors are not visited.

    Returns
    -------
    set of Variable
    """
    return _find_reachable_variables(outputs, _get_operand_inputs, blockers)


def find_source_variables(expression: Variable) -> set[Variable]:
    """Find the variables that supply the values of `expression`: in ``y[train]``, only ``y``.

    Parameters
    ----------
    expression : Variable
        A graph that does not depend on the parameters.

    Returns
    -------
    set of Variable
    """

    def get_source_inputs(node: Apply) -> list[Variable]:
        return get_value_inputs(node) if _is_code_lookup(node) else _get_operand_inputs(node)

    return _find_reachable_variables(lower_xtensors([expression]), get_source_inputs)


def _get_operand_inputs(node: Apply) -> list[Variable]:
    arrays = get_non_index_inputs(node)
    return arrays if len(arrays) < len(node.inputs) else get_value_inputs(node)


def _is_code_lookup(node: Apply) -> bool:
    """Return whether `node` indexes a table that is smaller than its result.

    Such an index does not select a subset of the data: it is the data, as integer codes.
    """
    if len(get_non_index_inputs(node)) == len(node.inputs):
        return False
    table, result = node.inputs[0], node.outputs[0]
    return bool(evaluate_constant_graphs([pt.lt(table.size, result.size)])[0])


def _find_reachable_variables(
    outputs: Sequence[Variable],
    get_inputs: Callable[[Apply], list[Variable]],
    blockers: Collection[Variable] = (),
) -> set[Variable]:
    blocked = set(blockers)
    return set(walk(outputs, lambda v: get_inputs(v.owner) if v.owner and v not in blocked else []))
