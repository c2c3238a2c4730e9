"""Collect the covariates, neighbors and labels of each variable's residuals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_gof.aliases import AdjacencyMatrix, Array, ColumnsLike, ModelLike
from pymc_gof.caveats import Caveat, CaveatKind
from pymc_gof.diagnostics.covariates import (
    PERFECT_CORRELATION_THRESHOLD,
    Covariate,
    LeakageDetector,
)
from pymc_gof.diagnostics.model_covariates import (
    MIN_COVARIATE_VALUE_COUNT,
    align_by_group,
    build_group_covariate,
    extract_axis_covariates,
    extract_group_values,
    extract_model_covariates,
    find_unused_data,
    select_covariates,
)
from pymc_gof.diagnostics.neighbors import (
    Locations,
    Neighborhood,
    SpatialStructure,
    Timeline,
    build_time_neighborhood,
    build_timeline,
    parse_numeric_column,
    read_adjacency,
)
from pymc_gof.diagnostics.sorted_rows import is_sorted_along_axis, is_sorted_by_response
from pymc_gof.exceptions import Refusal
from pymc_gof.model.alignment import AlignedColumn, DataLayout, align_column, stringify_index
from pymc_gof.model.columns import UserColumn, join_frames, parse_text_column, read_option_columns
from pymc_gof.model.compiled import CompiledModel
from pymc_gof.model.covariates import LikelihoodInputs, find_likelihood_inputs
from pymc_gof.model.reading import resolve_pymc_model


@dataclass(frozen=True)
class CovariateContext:
    """The covariates, neighbors and labels of one variable's residuals.

    Attributes
    ----------
    covariates : sequence of Covariate
        The covariates to test.
    time_neighborhood : Neighborhood, optional
        The neighbors in time.
    spatial_structures : sequence of SpatialStructure
        The neighbors by ``location=`` and by ``adjacency=``.
    row_labels : ndarray, shape (residual,)
        The user's label of each residual.
    caveats : sequence of Caveat
        What was excluded, and how columns were aligned.
    """

    covariates: Sequence[Covariate]
    time_neighborhood: Neighborhood | None
    spatial_structures: Sequence[SpatialStructure]
    row_labels: Array
    caveats: Sequence[Caveat] = ()

    def to_group_level(self, groups: Array, labels: pd.Index) -> CovariateContext:
        """Return the context of some groups, from the columns that are constant within them.

        Parameters
        ----------
        groups : ndarray, shape (residual,)
            The group of each residual, or -1.
        labels : Index
            The label of each group.

        Returns
        -------
        CovariateContext
        """
        covariates, structures = [], []
        for covariate in self.covariates:
            values = extract_group_values(groups, covariate.values, len(labels))
            if values is not None and (by_group := build_group_covariate(covariate, values)):
                covariates.append(by_group)
        for locations, _ in self.spatial_structures:
            indices = extract_group_values(groups, locations.location_indices, len(labels))
            if indices is None:
                continue
            group_locations = replace(locations, location_indices=np.nan_to_num(indices, nan=-1))
            if neighborhood := group_locations.build_neighborhood():
                structures.append(SpatialStructure(group_locations, [neighborhood]))
        return CovariateContext(covariates, None, structures, stringify_index(labels).to_numpy())


class UserColumns(NamedTuple):
    """The user's `columns` that align with one variable, by option, and `notes` on the others."""

    columns: Mapping[str, list[AlignedColumn]]
    notes: list[str]


def build_covariate_contexts(
    model: ModelLike | None,
    compiled: CompiledModel,
    variables: Sequence[int],
    options: Mapping[str, ColumnsLike | None],
    adjacency: AdjacencyMatrix | None = None,
) -> dict[int, CovariateContext]:
    """Build the context of each observed variable.

    Parameters
    ----------
    model : ModelLike, optional
        The user's model.
    compiled : CompiledModel
        Its compiled form.
    variables : sequence of int
        Indices into `compiled.observed`.
    options : mapping
        The user's "covariates", "time", "series" and "location" arguments.
    adjacency : AdjacencyMatrix, optional
        The user's adjacency matrix.

    Returns
    -------
    dict of int to CovariateContext
        The contexts by variable index.

    Raises
    ------
    Refusal
        If an argument is invalid, or a column aligns with no variable.
    """
    covariate_columns = read_option_columns(compiled, "covariates", options["covariates"], [])
    columns = {
        option: covariate_columns
        if option == "covariates"
        else read_option_columns(compiled, option, argument, covariate_columns)
        for option, argument in options.items()
    }
    joined = iter(
        join_frames([column for option_columns in columns.values() for column in option_columns])
    )
    columns = {
        option: [next(joined) for _ in option_columns] for option, option_columns in columns.items()
    }
    for option in ("covariates", "time", "location"):
        columns[option] = [parse_text_column(c, option == "covariates") for c in columns[option]]
    if len(columns["time"]) > 1:
        raise Refusal("time must be one column. Join its parts first, as pd.to_datetime does.")
    matrix, columns["adjacency"] = None, []
    if adjacency is not None:
        matrix, numbers = read_adjacency(adjacency)
        columns["adjacency"] = [numbers]
    layouts = [DataLayout.from_variable(compiled, compiled.observed[index]) for index in variables]
    all_inputs = find_likelihood_inputs(resolve_pymc_model(model), compiled)
    return {
        index: _build_covariate_context(layout, user_columns, all_inputs[index], all_inputs, matrix)
        for index, layout, user_columns in zip(
            variables, layouts, _align_user_columns(layouts, columns), strict=True
        )
    }


def _align_user_columns(
    layouts: Sequence[DataLayout], columns: Mapping[str, list[UserColumn]]
) -> list[UserColumns]:
    """Align each column with each layout. Raise a Refusal if a column aligns with none."""
    results = [UserColumns({option: [] for option in columns}, []) for _ in layouts]
    for option, option_columns in columns.items():
        for column in option_columns:
            description = f"The covariate {column.name!r}" if option == "covariates" else option
            refusals = []
            for layout, user_columns in zip(layouts, results, strict=True):
                try:
                    aligned = align_by_group(layout, column, description) or align_column(
                        layout, column, description
                    )
                    user_columns.columns[option].append(aligned)
                except Refusal as refusal:
                    refusals.append(refusal)
                    user_columns.notes.append(f"{refusal} It was not used for {layout.y.name!r}.")
            if len(refusals) == len(layouts):
                raise refusals[0]
    return results


def _build_covariate_context(
    layout: DataLayout,
    user_columns: UserColumns,
    inputs: LikelihoodInputs,
    all_inputs: list[LikelihoodInputs],
    adjacency: sparse.csr_array | None,
) -> CovariateContext:
    name, columns = layout.y.name, user_columns.columns
    user_covariates = [
        Covariate.from_series(aligned.column.name, aligned.tested_values)
        for aligned in columns["covariates"]
    ]
    times = [_to_numeric_covariate(column, "time") for column in columns["time"]]
    model_covariates = extract_model_covariates(layout, inputs)
    leakage_detector = LeakageDetector.from_layout(layout, all_inputs)
    axes = extract_axis_covariates(layout) if layout.y.frequency_table is None else {}
    order = _infer_time_order(
        layout, user_columns, axes, user_covariates, model_covariates.predictors, leakage_detector
    )
    covariates, reasons = select_covariates(
        [covariate for covariate in user_covariates if covariate not in order.row_counters],
        times,
        [covariate for covariate in axes.values() if covariate not in order.row_counters],
        model_covariates,
        leakage_detector,
    )
    covariates = [covariate for covariate in covariates if not _is_response_copy(covariate, layout)]
    reasons += [
        f"{covariate.name!r} only counts the sorted values" for covariate in order.row_counters
    ]

    notes = [*user_columns.notes, *model_covariates.notes, *order.notes]
    notes += [f"The covariate {reason}, so it was not used for {name!r}." for reason in reasons]
    user_names = {
        column.column.name for option_columns in columns.values() for column in option_columns
    }
    if unused := [key for key in find_unused_data(layout, all_inputs) if key not in user_names]:
        notes.append(
            f"The model does not read the pm.Data {', '.join(map(repr, unused))}, so no question "
            "looks there. Name a predictor that was left out in covariates=."
        )
    if (size := layout.y.tested_values.size) < MIN_COVARIATE_VALUE_COUNT:
        notes.append(f"{name!r} has too few values ({size}) for most of the questions.")
    structures = []
    for locations in _build_locations(user_columns, adjacency):
        if structure := SpatialStructure.from_locations(locations, order.times):
            structures.append(structure)
        else:
            notes.append(f"{name!r} has too few distinct locations to compare neighbours.")
    alignment_notes = [
        column.note
        for option_columns in columns.values()
        for column in option_columns
        if column.note
    ]
    caveats = [Caveat(CaveatKind.NOT_ASKED, note) for note in notes]
    caveats += [Caveat(CaveatKind.ALIGNMENT, note) for note in alignment_notes]
    return CovariateContext(
        covariates, order.neighborhood, structures, _build_row_labels(layout), caveats
    )


def _is_response_copy(covariate: Covariate, layout: DataLayout) -> bool:
    """Return whether `covariate` copies a response, and so differs in each replicate."""
    if layout.y.tested_values.size != layout.y.values.size:
        return False
    return any(
        covariate.compute_rank_correlation(x) > PERFECT_CORRELATION_THRESHOLD
        for x in layout.y.response_copy_columns
    )


def _build_locations(
    user_columns: UserColumns, adjacency: sparse.csr_array | None
) -> list[Locations]:
    locations = []
    if coordinates := [
        _to_numeric_covariate(column, "location") for column in user_columns.columns["location"]
    ]:
        locations.append(Locations.from_coordinates(coordinates))
    for numbers in user_columns.columns["adjacency"]:
        location_indices = np.nan_to_num(_to_numeric_covariate(numbers, "adjacency").values, nan=-1)
        locations.append(Locations("adjacency", location_indices, adjacency=adjacency))
    return locations


def _to_numeric_covariate(aligned: AlignedColumn, option: str) -> Covariate:
    full_values, is_date = parse_numeric_column(aligned, option)
    values = full_values.ravel()[aligned.layout.select_tested(aligned.layout.flat_indices)]
    return Covariate(aligned.column.name, values, is_date=is_date)


class _TimeOrder(NamedTuple):
    """The temporal order of a variable's rows.

    Attributes
    ----------
    neighborhood : Neighborhood, optional
        The neighbors in time.
    row_counters : list of Covariate
        Covariates that only number the rows, if the values were sorted.
    notes : list of str
        Why dependence is not tested.
    times : ndarray, shape (residual,), optional
        The time of each residual, if the rows have an order.
    """

    neighborhood: Neighborhood | None
    row_counters: list[Covariate]
    notes: list[str]
    times: Array | None = None


def _infer_time_order(
    layout: DataLayout,
    user_columns: UserColumns,
    axes: Mapping[int, Covariate],
    user_covariates: list[Covariate],
    predictors: list[Covariate],
    leakage_detector: LeakageDetector,
) -> _TimeOrder:
    """Find the neighbors in time, unless the rows have no order or were sorted by value."""
    y, time, series = layout.y, user_columns.columns["time"], user_columns.columns["series"]
    if y.frequency_table is not None or not layout.shape:
        if time or series:
            raise Refusal(
                f"{y.name!r} is a frequency table or one value, so it has no order. Leave out "
                "time and series."
            )
        note = f"{y.name!r} is a frequency table, which has no order to test for dependence."
        return _TimeOrder(None, [], [note] if layout.shape else [])
    if y.tested_values.size < MIN_COVARIATE_VALUE_COUNT:  # the caller adds a note for this case
        return _TimeOrder(None, [], [])
    timeline = build_timeline(layout, axes, time[0] if time else None, series)
    sorted_axes = _find_sorted_axes(layout, axes) if timeline.assumption else []
    if timeline.assumption:
        row_counters = [
            covariate
            for covariate in [*user_covariates, *axes.values()]
            if _is_row_counter(covariate, timeline)
        ]
        others = [
            covariate
            for covariate in [*user_covariates, *predictors]
            if covariate not in row_counters and not leakage_detector.describe_leakage(covariate)
        ]
        ordering_covariates = [covariate.values for covariate in others if not covariate.levels]
        if _is_timeline_sorted_by_response(
            timeline, leakage_detector, [*others, *axes.values()], ordering_covariates
        ):
            note = (
                f"The rows of {y.name!r} are sorted by value, at least within groups, so "
                "dependence was not tested. If they are in the order of time, say so with time=."
            )
            return _TimeOrder(None, list(dict.fromkeys(sorted_axes + row_counters)), [note])
    if neighborhood := build_time_neighborhood(timeline.name, timeline.times, timeline.series):
        neighborhood = neighborhood._replace(
            assumption=timeline.assumption, has_dates=timeline.has_dates
        )
        return _TimeOrder(neighborhood, sorted_axes, [], timeline.times)
    note = f"{y.name!r} has too few neighbours in time to test for dependence."
    return _TimeOrder(None, sorted_axes, [note], timeline.times)


def _is_timeline_sorted_by_response(
    timeline: Timeline,
    leakage_detector: LeakageDetector,
    covariates: list[Covariate],
    ordering_covariates: list[Array],
) -> bool:
    rows = np.argsort(timeline.times, kind="stable")
    covariates = [*covariates, *filter(None, [leakage_detector.censoring_status])]
    return is_sorted_by_response(
        leakage_detector.response.values[rows],
        timeline.series[rows],
        [replace(covariate, values=covariate.values[rows]) for covariate in covariates],
        [values[rows] for values in ordering_covariates],
    )


def _is_row_counter(covariate: Covariate, timeline: Timeline) -> bool:
    """Return whether `covariate` is linear in the row order, as an ID is."""
    if covariate.levels or covariate.is_date:
        return False
    return bool(np.abs(np.corrcoef(covariate.values, timeline.times)[0, 1]) > 1 - 1e-9)


def _find_sorted_axes(layout: DataLayout, axes: Mapping[int, Covariate]) -> list[Covariate]:
    if len(layout.shape) == 1:
        return []
    table = np.full(layout.shape, np.nan)
    table.flat[layout.flat_indices] = layout.y.values.ravel()
    return [
        covariate
        for axis, covariate in axes.items()
        if covariate.levels and layout.shape[axis] > 1 and is_sorted_along_axis(table, axis)
    ]


def _build_row_labels(layout: DataLayout) -> Array:
    """Return the user's label of each residual, or else its position, shape (residual,)."""
    axis_labels = []
    for axis, index in enumerate(layout.indexes):
        labels = stringify_index(pd.RangeIndex(layout.shape[axis]) if index is None else index)
        axis_labels.append(labels.to_numpy()[layout.select_tested(layout.get_axis_positions(axis))])
    # An axis of length 1 distinguishes no rows.
    axis_labels = [
        labels for labels, n in zip(axis_labels, layout.shape, strict=True) if n > 1
    ] or axis_labels[:1]
    if len(axis_labels) <= 1:
        return axis_labels[0] if axis_labels else np.zeros(1, int)
    return np.array([f"({', '.join(labels)})" for labels in zip(*axis_labels, strict=True)])
