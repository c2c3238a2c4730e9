"""Build the requested tests, and evaluate their statistics S(data, draw) on batches.

A test is one statistic, built-in or user-defined, of one observed variable or of one of its ``by=``
groups.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, get_args

import numpy as np
import pandas as pd

from pymc_gof.aliases import Array, DatasetBatch, Grouping, LogCdfLogSf, Tail
from pymc_gof.backend.program import iter_batch_tiles
from pymc_gof.distributions.base import Distribution, flatten_observation_axes
from pymc_gof.exceptions import Refusal
from pymc_gof.model.alignment import AlignedColumn, DataLayout, align_column
from pymc_gof.model.columns import UserColumn, find_named_column
from pymc_gof.model.compiled import CompiledModel
from pymc_gof.model.observed import ObservedVariable
from pymc_gof.options import Options, check_choice, require_name_list
from pymc_gof.statistics.builtin import BUILTIN_STATISTICS, BuiltinStatistic
from pymc_gof.statistics.pit import NeighborPairs, Pit, PitFastPaths
from pymc_gof.statistics.user_defined import UserStatistic, build_variable_mapping


def align_group_labels(
    model: CompiledModel, y: ObservedVariable, by: Grouping | None
) -> AlignedColumn | None:
    """Align the labels of ``by=`` with the values of an observed variable.

    Parameters
    ----------
    model : CompiledModel
        The compiled model.
    y : ObservedVariable
    by : Grouping or None
        The user's argument: labels, the name of a dim or a column, or a mapping by variable name.

    Returns
    -------
    AlignedColumn or None
        None if `by` has no labels for `y`.

    Raises
    ------
    Refusal
        If the labels cannot be aligned.
    """
    grouping = by.get(y.name) if isinstance(by, Mapping) else by
    if grouping is None:
        return None
    layout = DataLayout.from_variable(model, y)
    if not isinstance(grouping, str):
        return align_column(layout, UserColumn.from_values("by", grouping), "by")
    if grouping not in layout.dims or layout.is_frame_axis(layout.dims.index(grouping)):
        return align_column(layout, find_named_column(model, "by", grouping, []), "by")
    # Each label of a dim is one group, however many labels there are.
    labels = model.coords.get(grouping, range(layout.shape[layout.dims.index(grouping)]))
    column = UserColumn.from_values("by", [str(label) for label in labels])
    return align_column(layout, replace(column, dims=(grouping,)), "by")


def find_group_indices(
    model: CompiledModel, y: ObservedVariable, by: Grouping | None
) -> Mapping[str, Array | None]:
    """Map each group's name to its observations' flat indices; ``{"": None}`` if ungrouped."""
    if (aligned := align_group_labels(model, y, by)) is None:
        return {"": None}
    labels = aligned.values.to_numpy()
    codes, names = pd.factorize(labels)
    if (codes < 0).any():
        raise Refusal(f"by has missing labels for {y.name!r}. Give those values a group.")
    if _is_continuous_covariate(labels, codes):
        raise Refusal(
            f"by has {len(names)} different values among the {labels.size} of {y.name!r}, so it "
            "is a continuous covariate, and most groups would be a single point. Cut it into a "
            "few bins, as by=pd.qcut(x, 4) does, or use statistic='trend'."
        )
    return {str(name): np.flatnonzero(codes == code) for code, name in enumerate(names)}


def _is_continuous_covariate(labels: Array, codes: Array) -> bool:
    """Return whether most labels are unique dates, or unique and non-consecutive numbers."""
    sizes = np.bincount(codes)
    values = pd.Index(labels).infer_objects()
    if values.dtype.kind not in "fiuMm" or 2 * np.sum(sizes == 1) <= max(labels.size, 2):
        return False
    return values.dtype.kind in "Mm" or bool((np.diff(np.unique(values)) != 1).any())


def find_pit_indices(y: ObservedVariable, member_indices: Array | None) -> Array | None:
    """Convert flat data indices to indices among the PIT values. None means all."""
    if member_indices is None or y.tested_values.size == y.values.size:
        return member_indices
    is_member = np.zeros(y.values.size, bool)
    is_member[member_indices] = True
    return np.flatnonzero(y.select_tested(is_member.reshape(y.values.shape)))


def find_lag_pairs(time_index: Array, lag: int) -> Array:
    """Find the pairs of values that are `lag` steps apart.

    Parameters
    ----------
    time_index : ndarray, shape (value,)
        Increasing integers. A jump of more than `lag` separates two series, or marks a gap.
    lag : int
        The number of steps.

    Returns
    -------
    ndarray, shape (2, pair)
        The indices of the earlier and of the later value of each pair.
    """
    later = np.minimum(np.searchsorted(time_index, time_index + lag), len(time_index) - 1)
    earlier = np.flatnonzero(time_index[later] == time_index + lag)
    return np.array([earlier, later[earlier]])


def find_neighbor_pairs(y: ObservedVariable, member_indices: Array | None) -> NeighborPairs:
    """Find the pairs that are successive in time, as positions in `member_indices`.

    The time axis is that of a series, and otherwise the first. Values are neighbors only within one
    column, and not across a missing value. `member_indices` indexes the PIT values; None means all.
    """
    present = np.ones(y.tested_values.shape or (1,), bool)
    if y.present_mask is not None:
        present = y.select_tested(y.present_mask)
    axis = y.elements.axis % present.ndim if y.elements.is_time_axis else 0
    n_columns = present.size // present.shape[axis]
    if y.present_mask is None and member_indices is None and axis == 0:
        return slice(-n_columns), slice(n_columns, None)
    column_indices = np.arange(n_columns).reshape(present.take([0], axis).shape)
    columns = np.broadcast_to(column_indices, present.shape)[present]
    gaps_before = np.cumsum(~present, axis)[present]
    if member_indices is not None:
        columns, gaps_before = columns[member_indices], gaps_before[member_indices]
    order = np.argsort(columns, kind="stable")
    is_adjacent = (np.diff(columns[order]) == 0) & (np.diff(gaps_before[order]) == 0)
    time_index = np.cumsum(np.append(0, np.where(is_adjacent, 1, 2)))[: len(order)]
    earlier, later = order[find_lag_pairs(time_index, 1)]
    return earlier, later


@dataclass(frozen=True)
class GofTest:
    """One statistic of one observed variable, or of one of its groups.

    Attributes
    ----------
    variable_index : int
        The index in ``model.observed``.
    name : str
        The statistic's name.
    statistic : BuiltinStatistic or UserStatistic
    tail : str
        "upper", "lower" or "two-sided".
    group : str
        The group's label; empty without ``by=``.
    member_indices, pit_indices : ndarray or None
        The group's flat indices among the data, and among the PIT values. None means all.
    neighbor_pairs : NeighborPairs
        The group's pairs of successive observations.
    """

    variable_index: int
    name: str
    statistic: BuiltinStatistic | UserStatistic
    tail: str
    group: str
    member_indices: Array | None
    pit_indices: Array | None
    neighbor_pairs: NeighborPairs

    @property
    def title(self) -> str:
        return self.statistic.title if isinstance(self.statistic, BuiltinStatistic) else self.name

    @property
    def reads_pit(self) -> bool:
        return isinstance(self.statistic, BuiltinStatistic) or self.statistic.arity == 3

    @property
    def reads_data_only(self) -> bool:
        return isinstance(self.statistic, UserStatistic) and self.statistic.arity == 1


def _parse_statistics(statistic: Any) -> dict[str, BuiltinStatistic | UserStatistic]:
    if isinstance(statistic, Mapping):
        named = {str(name): spec for name, spec in statistic.items()}
    else:
        named = {}
        for spec in statistic if isinstance(statistic, list | tuple) else [statistic]:
            name = spec if isinstance(spec, str) else getattr(spec, "__name__", "<lambda>")
            name = "custom" if name == "<lambda>" else name
            named[f"{name}_{len(named) + 1}" if name in named else name] = spec
    if not named:
        raise Refusal("statistic is empty: name at least one.")
    for spec in named.values():
        if not callable(spec):
            check_choice("statistic", spec, BUILTIN_STATISTICS, ", or a function")
    return {
        key: UserStatistic(key, value) if callable(value) else BUILTIN_STATISTICS[value]
        for key, value in named.items()
    }


def select_variable_indices(model: CompiledModel, var_names: Any) -> list[int]:
    """Return the indices in ``model.observed`` of the variables in `var_names`.

    Parameters
    ----------
    model : CompiledModel
        The compiled model.
    var_names : str, sequence of str or None
        None selects all the observed variables.

    Returns
    -------
    list of int

    Raises
    ------
    Refusal
        If a name is not that of an observed variable.
    """
    if var_names is None:
        return list(range(len(model.observed)))
    index_by_name = {
        name: i for i, y in enumerate(model.observed) for name in (y.name, y.stored_name)
    }
    names = require_name_list("var_names", var_names)
    for name in names:
        check_choice("Each of var_names", name, index_by_name, " (the observed variables)")
    return list(dict.fromkeys(index_by_name[name] for name in names))


def _resolve_tail(name: str, statistic: BuiltinStatistic | UserStatistic, tail: Any) -> str:
    requested = tail.get(name) if isinstance(tail, Mapping) else tail
    if requested is None:
        return statistic.tail if isinstance(statistic, BuiltinStatistic) else "upper"
    check_choice("tail", requested, get_args(Tail.__value__))
    return requested


def build_tests(model: CompiledModel, options: Options) -> list[GofTest]:
    """Build one test for each variable, statistic and group.

    Parameters
    ----------
    model : CompiledModel
        The compiled model.
    options : Options
        Supplies ``statistic``, ``var_names``, ``tail`` and ``by``.

    Returns
    -------
    list of GofTest

    Raises
    ------
    Refusal
        If one of those options is invalid for `model`.
    """
    statistics = _parse_statistics(options.statistic)
    variable_indices = select_variable_indices(model, options.var_names)
    for name in options.tail if isinstance(options.tail, Mapping) else ():
        check_choice("Each key of tail", name, statistics)
    for name in options.by if isinstance(options.by, Mapping) else ():
        check_choice("Each key of by", name, [model.observed[i].name for i in variable_indices])
    tests = []
    for index in variable_indices:
        y = model.observed[index]
        groups = []
        for group, member_indices in find_group_indices(model, y, options.by).items():
            pit_indices = find_pit_indices(y, member_indices)
            groups.append((group, member_indices, pit_indices, find_neighbor_pairs(y, pit_indices)))
        for name, statistic in statistics.items():
            tail = _resolve_tail(name, statistic, options.tail)
            tests += [GofTest(index, name, statistic, tail, *group) for group in groups]
    # A group has no PIT values if it is only a vector's last component or a series' fixed start.
    tests = [t for t in tests if not t.reads_pit or t.pit_indices is None or t.pit_indices.size]
    for test in tests:
        y = model.observed[test.variable_index]
        if (
            y.frequency_table is not None
            and test.statistic is BUILTIN_STATISTICS["autocorrelation"]
        ):
            raise Refusal(f"{y.name!r} is a frequency table, whose records have no order.")
    return tests


def build_pit(
    model: CompiledModel, index: int, draws: Array, data: DatasetBatch, allow_binning: bool = False
) -> Pit:
    """Build the PIT of one observed variable under each draw.

    Parameters
    ----------
    model : CompiledModel
        The compiled model.
    index : int
        The variable's index in ``model.observed``.
    draws : ndarray, shape (dataset, draw, parameter)
    data : DatasetBatch
        One array (dataset, ...) for each observed variable.
    allow_binning : bool
        Whether statistics may be approximated from a histogram.

    Returns
    -------
    Pit
        A batch shaped (dataset, draw, observation).
    """
    observed = model.observed[index]
    y = observed.select_tested(data[index][:, None])
    distribution = observed.distribution
    grid = observed.grid
    assert distribution is not None
    parameters = model.compute_likelihood_parameters(index, draws, data)
    shape = (*draws.shape[:2], *y.shape[2:])

    def reshape_value(value: Array | None) -> Array:
        return y if value is None else value.reshape(-1, *(1,) * (y.ndim - 1))

    def compute_tails(distribution: Distribution, value: Array | None, strict: bool) -> LogCdfLogSf:
        value = (
            grid.compute_bin_edge(reshape_value(value), lower=strict)
            if grid
            else reshape_value(value)
        )
        lower, upper = distribution.logcdf_logsf(value, parameters, strict)
        return broadcast_and_flatten(lower), broadcast_and_flatten(upper)

    def compute_sorted_tails() -> LogCdfLogSf | None:
        if (result := distribution.compute_sorted_logcdf_logsf(y, parameters)) is None:
            return None
        lower, upper = (np.broadcast_to(side, (*shape[:2], flat_y.shape[-1])) for side in result)
        return lower, upper

    def broadcast_and_flatten(values: Array) -> Array:
        return flatten_observation_axes(np.broadcast_to(values, shape))

    def compute_interval() -> tuple[Array, Array] | None:
        result = None if grid else distribution.compute_pit_interval(y, parameters)
        return result and (broadcast_and_flatten(result[0]), broadcast_and_flatten(result[1]))

    def compute_scores(value: Array | None) -> Array | None:
        result = (
            None if grid else distribution.compute_normal_scores(reshape_value(value), parameters)
        )
        return None if result is None else broadcast_and_flatten(result)

    flat_y = flatten_observation_axes(y)
    # An imputed censoring time depends on the observation's event, so predictions must not use it.
    uncensored = (
        distribution.components[0] if observed.has_imputed_censoring_times else distribution
    )
    return Pit(
        flat_y,
        functools.partial(compute_tails, distribution),
        distribution.has_atoms or grid is not None,
        find_neighbor_pairs(observed, None),
        PitFastPaths(compute_sorted_tails, compute_interval, compute_scores),
        functools.partial(compute_tails, uncensored),
        allow_binning,
    )


class Discrepancy:
    """The statistics of all the tests, as one function of draws and data.

    Attributes
    ----------
    model : CompiledModel
        The compiled model.
    tests : list of GofTest
    tails : list of str
        Each test's tail.
    reads_data_only : bool
        Whether there are tests, and none depends on the draws.
    variable_indices : list of int
        The indices of the tested variables in ``model.observed``.
    """

    def __init__(self, model: CompiledModel, tests: list[GofTest]) -> None:
        self.model, self.tests = model, tests
        self.tails = [test.tail for test in tests]
        self.reads_data_only = bool(tests) and all(test.reads_data_only for test in tests)
        self.variable_indices = list(dict.fromkeys(test.variable_index for test in tests))

    def __call__(
        self, draws: Array, data: DatasetBatch, callback: Any = None, allow_binning: bool = False
    ) -> Array:
        """Evaluate every test's statistic.

        Parameters
        ----------
        draws : ndarray, shape (dataset, draw, parameter)
        data : DatasetBatch
            One array (dataset, ...) for each observed variable.
        callback : callable, optional
            Called for each tile of the batch as ``callback(dataset_slice, draw_slice, get_pit)``,
            where ``get_pit(variable_index)`` returns the tile's cached `Pit`.
        allow_binning : bool
            Whether to allow a histogram, whose error is negligible in a Monte Carlo mean.

        Returns
        -------
        ndarray, shape (dataset, draw, test)
        """
        values = np.empty((*draws.shape[:2], len(self.tests)))
        for dataset_slice, draw_slice in iter_batch_tiles(
            len(draws), draws.shape[1], self.model.max_array_size
        ):
            tile_draws = draws[dataset_slice, draw_slice]
            tile_data = [y[dataset_slice] for y in data]
            get_pit = functools.cache(
                functools.partial(
                    build_pit,
                    self.model,
                    draws=tile_draws,
                    data=tile_data,
                    allow_binning=allow_binning,
                )
            )
            for column, test in enumerate(self.tests):
                values[dataset_slice, draw_slice, column] = self._evaluate_statistic(
                    test, tile_draws, tile_data, get_pit
                )
            if callback:
                callback(dataset_slice, draw_slice, get_pit)
        return values

    def _evaluate_statistic(
        self, test: GofTest, draws: Array, data: DatasetBatch, get_pit: Any
    ) -> Array:
        if isinstance(test.statistic, BuiltinStatistic):
            pit = get_pit(test.variable_index)
            group_pit = (
                pit
                if test.pit_indices is None
                else pit.select_observations(test.pit_indices, test.neighbor_pairs)
            )
            return test.statistic.function(group_pit)
        observed, y = self.model.observed[test.variable_index], data[test.variable_index]
        member_indices = slice(None) if test.member_indices is None else test.member_indices

        def compute_pit_values() -> Array:
            values = observed.pad_to_data_shape(get_pit(test.variable_index).values)
            return values.reshape(*draws.shape[:2], -1)[..., member_indices]

        if test.member_indices is not None or y.ndim == 1:
            y = y.reshape(len(y), -1)[:, member_indices]
        y = y.astype(int) if observed.is_integer else y
        params = build_variable_mapping(self.model, draws, data)
        return test.statistic(y, draws.shape[1], params, compute_pit_values)
