"""Find the pairs of residuals that are neighbors in time or in space."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pytensor.graph.traversal import ancestors
from scipy import sparse, spatial

from pymc_gof.aliases import Array
from pymc_gof.compat import is_custom_dist
from pymc_gof.diagnostics.covariates import Covariate, to_numeric_values
from pymc_gof.exceptions import Refusal
from pymc_gof.model.alignment import AlignedColumn, DataLayout
from pymc_gof.model.columns import UserColumn
from pymc_gof.statistics.discrepancy import find_lag_pairs

# The largest lag tested: one year of monthly data.
_MAX_LAG = 12
#: Minimum number of pairs for a correlation to be informative.
MIN_NEIGHBOR_PAIR_COUNT = 7
# A higher lag needs this fraction of the pairs at lag 1, or the ends of short series would
# determine it.
_MIN_LAG_PAIR_FRACTION = 0.6
# Times are regular if half of their steps are within this relative tolerance of the median, as
# months are.
_REGULAR_STEP_RTOL = 0.15
# Irregular times have a gap where a step is over this many times the median one.
_TIME_GAP_RATIO = 5

# Number of neighbors per location: about as many as adjoin an area on a map.
_NEAREST_NEIGHBOR_COUNT = 5
# Columns with these names, in any letter case, are geographic degrees.
_LONGITUDE_NAMES, _LATITUDE_NAMES = ("longitude", "long", "lon", "lng"), ("latitude", "lat")


class Neighborhood(NamedTuple):
    """Neighboring cells. A cell is a time within a series, or a location.

    Attributes
    ----------
    name : str
        Name of the time or location column.
    cells : ndarray, shape (residual,)
        The cell of each residual, or -1.
    pairs : list of ndarray, shape (2, pair)
        For each lag, the pairs of cells at that lag.
    assumption : str
        What was used as time, if neither the user nor the model specified it.
    times : ndarray, shape (cell,), optional
        The time of each cell, in days for dates.
    has_dates : bool
        Whether `times` are dates.
    """

    name: str
    cells: Array
    pairs: list[Array]
    assumption: str = ""
    times: Array | None = None
    has_dates: bool = False


def factorize_rows(keys: Array) -> tuple[Array, Array]:
    """Find the distinct rows of a matrix.

    Parameters
    ----------
    keys : ndarray, shape (row, column)

    Returns
    -------
    distinct : ndarray, shape (cell, column)
        The distinct rows, sorted.
    cells : ndarray, shape (row,)
        The index of each row in `distinct`, or -1 if it contains NaN.
    """
    is_complete, cells = ~np.isnan(keys).any(axis=1), np.full(len(keys), -1)
    order = np.flatnonzero(is_complete)[
        np.lexsort(keys[is_complete].T[::-1])
    ]  # much faster than np.unique
    is_first = np.ones(len(order), bool)
    is_first[1:] = (keys[order[1:]] != keys[order[:-1]]).any(axis=1)
    cells[order] = np.cumsum(is_first) - 1
    return keys[order[is_first]], cells


def build_time_neighborhood(name: str, times: Array, series: Array) -> Neighborhood | None:
    """Find the neighbors at each lag within each series, never across a gap.

    Parameters
    ----------
    name : str
        Name of the time column.
    times, series : ndarray, shape (residual,)
        The time and the series code of each residual.

    Returns
    -------
    Neighborhood or None
        None if there are too few pairs.
    """
    codes = pd.factorize(series)[0]
    distinct, cells = factorize_rows(np.column_stack([np.where(codes < 0, np.nan, codes), times]))
    is_same_series, steps = np.diff(distinct[:, 0]) == 0, np.diff(distinct[:, 1])
    if is_same_series.sum() < MIN_NEIGHBOR_PAIR_COUNT:
        return None
    steps = steps / np.quantile(steps[is_same_series], 0.5, method="lower")
    if np.mean(np.abs(steps[is_same_series] - 1) < _REGULAR_STEP_RTOL) >= 0.5:
        steps = np.clip(np.round(steps), 1, _MAX_LAG + 1)
    else:
        steps = np.where(steps > _TIME_GAP_RATIO, _MAX_LAG + 1, 1)
    time_index = np.cumsum([0, *np.where(is_same_series, steps, _MAX_LAG + 1)])
    lags: list[Array] = []
    for lag in range(1, _MAX_LAG + 1):
        pairs = find_lag_pairs(time_index, lag)
        if pairs.shape[1] < max(
            MIN_NEIGHBOR_PAIR_COUNT, _MIN_LAG_PAIR_FRACTION * lags[0].shape[1] if lags else 0
        ):
            break
        lags.append(pairs)
    return Neighborhood(name, cells, lags, times=distinct[:, 1]) if lags else None


@dataclass(frozen=True)
class Locations:
    """The locations of the residuals, with either coordinates or an adjacency matrix.

    Attributes
    ----------
    name : str
        The option that supplied them: "location" or "adjacency".
    location_indices : ndarray, shape (residual,)
        The location of each residual, or -1.
    coordinates : ndarray, shape (location, dimension), optional
        Coordinates for Euclidean distances.
    adjacency : csr_array, shape (location, location), optional
        Nonzero for neighbors.
    columns : sequence of Covariate
        The user's original coordinates, with any longitude first.
    """

    name: str
    location_indices: Array
    coordinates: Array | None = None
    adjacency: sparse.csr_array | None = None
    columns: Sequence[Covariate] = ()

    @classmethod
    def from_coordinates(cls, columns: Sequence[Covariate]) -> Locations:
        """Build from coordinate `columns`. Two named longitude and latitude lie on a sphere."""
        coordinates, location_indices = factorize_rows(
            np.column_stack([column.values for column in columns])
        )
        names = [column.name.lower() for column in columns]
        axes = [
            k
            for axis_names in (_LONGITUDE_NAMES, _LATITUDE_NAMES)
            for k, n in enumerate(names)
            if n in axis_names
        ]
        if len(axes) == len(names) == 2:
            coordinates = _project_to_unit_sphere(coordinates[:, axes])
            columns = [columns[k] for k in axes]
        return cls("location", location_indices, coordinates, columns=columns)

    def _find_neighbor_pairs(self, locations: Array) -> Array:
        """Return the neighbor pairs (2, pair) among `locations`, as indices into that array."""
        if self.adjacency is not None:
            return np.array(self.adjacency[locations][:, locations].nonzero())
        assert self.coordinates is not None
        if len(locations) < 2 * _NEAREST_NEIGHBOR_COUNT:
            return np.empty((2, 0), int)
        points = self.coordinates[locations]
        nearest = spatial.KDTree(points).query(points, _NEAREST_NEIGHBOR_COUNT + 1)[1][:, 1:]
        return np.array(
            [nearest.ravel(), np.repeat(np.arange(len(points)), _NEAREST_NEIGHBOR_COUNT)]
        )

    def build_neighborhood(self, times: Array | None = None) -> Neighborhood | None:
        """Find the spatial neighbors.

        Parameters
        ----------
        times : ndarray, shape (residual,), optional
            If passed, neighbors must also have the same time.

        Returns
        -------
        Neighborhood or None
            None if there are too few pairs.
        """
        locations = np.where(self.location_indices < 0, np.nan, self.location_indices)
        times = np.zeros(len(locations)) if times is None else times
        distinct, cells = factorize_rows(np.column_stack([times, locations]))
        _, starts, counts = np.unique(distinct[:, 0], return_index=True, return_counts=True)
        pairs = [
            start + self._find_neighbor_pairs(distinct[start : start + count, 1].astype(int))
            for start, count in zip(starts, counts, strict=True)
            if count > 1
        ]
        # Each pair occurs in both orders.
        if sum(block.shape[1] for block in pairs) < 2 * MIN_NEIGHBOR_PAIR_COUNT:
            return None
        return Neighborhood(self.name, cells, [np.hstack(pairs)])


class SpatialStructure(NamedTuple):
    """Locations with their neighbors.

    Attributes
    ----------
    locations : Locations
        The location of each residual.
    neighborhoods : sequence of Neighborhood
        Neighbors pooled over all times, then within each time if there are several.
    """

    locations: Locations
    neighborhoods: Sequence[Neighborhood]

    @classmethod
    def from_locations(cls, locations: Locations, times: Array | None) -> SpatialStructure | None:
        """Build from `locations` and `times` (residual,); None if there are too few pairs."""
        if (pooled := locations.build_neighborhood()) is None:
            return None
        has_times = times is not None and np.nanmin(times) < np.nanmax(times)
        within = locations.build_neighborhood(times) if has_times else None
        return cls(locations, [pooled, within] if within else [pooled])


def _project_to_unit_sphere(degrees: Array) -> Array:
    """Map (longitude, latitude) to 3-D points, whose distances rank as great-circle ones do."""
    if (np.abs(degrees) > [360, 90]).any():
        return degrees  # they were projected or rescaled, and only kept their names
    longitude, latitude = np.radians(degrees.T)
    radius = np.cos(latitude)
    return np.column_stack(
        [radius * np.cos(longitude), radius * np.sin(longitude), np.sin(latitude)]
    )


def read_adjacency(adjacency: Any) -> tuple[sparse.csr_array, UserColumn]:
    """Validate and symmetrize the user's adjacency matrix.

    Parameters
    ----------
    adjacency : array_like, DataFrame or sparse array, shape (location, location)
        Positive for neighbors, and otherwise zero.

    Returns
    -------
    matrix : csr_array
        Symmetric and binary, with a zero diagonal.
    column : UserColumn
        The location numbers, to be aligned with the data.

    Raises
    ------
    Refusal
        If it is not a square nonnegative matrix, or if it connects all pairs.
    """
    index = adjacency.index if isinstance(adjacency, pd.DataFrame) else None
    if index is not None and index.is_unique and set(adjacency.columns) == set(index):
        adjacency = adjacency[index]
    try:
        matrix = sparse.csr_array(
            adjacency if sparse.issparse(adjacency) else np.asarray(adjacency, float)
        )
    except TypeError, ValueError:
        raise Refusal("adjacency must be a dense or a sparse matrix of numbers.") from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise Refusal(
            f"adjacency must be square, with a row and a column for each place, not {matrix.shape}."
        )
    if not (matrix.data >= 0).all():
        raise Refusal(
            "adjacency has negative or missing entries. Give neighbours a positive entry, and all "
            "other pairs a zero."
        )
    n_locations = matrix.shape[0]
    rows, columns = (matrix + matrix.T).nonzero()
    if n_locations > 2 and np.sum(rows != columns) == n_locations * (n_locations - 1):
        raise Refusal(
            "adjacency makes every place a neighbour of every other. Give all but the near pairs "
            "a zero, or pass coordinates as location=."
        )
    edges = (np.ones(np.sum(rows != columns)), (rows[rows != columns], columns[rows != columns]))
    numbers = np.arange(n_locations) if index is None else pd.Series(range(n_locations), index)
    return sparse.csr_array(edges, matrix.shape), UserColumn.from_values("adjacency", numbers)


class Timeline(NamedTuple):
    """The time and the series of each residual.

    Attributes
    ----------
    name : str
        Name of the time column; empty for row order.
    times, series : ndarray, shape (residual,)
        Times and series codes, NaN where missing.
    assumption : str
        What was used as time, if neither the user nor the model specified it.
    has_dates : bool
        Whether `times` are dates.
    """

    name: str
    times: Array
    series: Array
    assumption: str = ""
    has_dates: bool = False


def parse_numeric_column(aligned: AlignedColumn, option: str) -> tuple[Array, bool]:
    """Convert a time or a spatial coordinate to numbers.

    Parameters
    ----------
    aligned : AlignedColumn
        The column.
    option : str
        Name of the option, for the error message.

    Returns
    -------
    values : ndarray
        The numbers, in the shape of the layout.
    is_date : bool
        Whether they are dates.

    Raises
    ------
    Refusal
        If the column holds labels.
    """
    parsed = to_numeric_values(aligned.take_elements(aligned.full_indices), is_time=True)
    if parsed is None:
        raise Refusal(
            f"{option} must hold numbers or dates, and {aligned.column.name!r} has labels such as "
            f"{aligned.column.elements.dropna().iloc[0]!r}. Convert them with pandas first."
        )
    return parsed[0].reshape(aligned.layout.shape), parsed[1]


def build_timeline(
    layout: DataLayout,
    axes: Mapping[int, Covariate],
    time: AlignedColumn | None,
    series: Sequence[AlignedColumn],
) -> Timeline:
    """Assign a time and a series to each residual.

    Time is the user's column; else a coordinate of dates or numbers; else the row order. Missing
    values keep their positions, so each leaves a gap in its series.

    Parameters
    ----------
    layout : DataLayout
        Layout of the observed variable.
    axes : mapping of int to Covariate
        The result of `extract_axis_covariates`.
    time : AlignedColumn, optional
        The user's ``time=``.
    series : sequence of AlignedColumn
        The user's ``series=``.

    Returns
    -------
    Timeline
    """
    user_times, has_dates = (None, False) if time is None else parse_numeric_column(time, "time")
    user_series = _encode_series_labels(
        [column.take_elements(column.full_indices) for column in series], layout.shape
    )
    axis = _select_time_axis(layout, axes, user_times, user_series)
    positions = layout.broadcast_along_axis(axis, np.arange(layout.shape[axis], dtype=float))

    # Each 1-D slice of a table is a series, unless the user's labels override the table's shape.
    all_series = user_series
    if not _is_varying_along_axis(user_series, axis) and (
        series or not _is_single_series(user_times)
    ):
        slice_shape = [1 if k == axis else length for k, length in enumerate(layout.shape)]
        slice_codes = np.arange(np.prod(slice_shape)).reshape(slice_shape)
        all_series = user_series * slice_codes.size + slice_codes

    def select_residuals(full_values: Array) -> Array:
        return full_values.ravel()[layout.select_tested(layout.flat_indices)]

    residual_series = select_residuals(all_series)
    if time is not None and user_times is not None:
        return Timeline(
            time.column.name, select_residuals(user_times), residual_series, "", has_dates
        )
    coordinate = axes.get(axis)
    if coordinate and coordinate.is_date:
        return Timeline(coordinate.name, coordinate.values, residual_series, "", True)
    is_stated = _is_time_series_model(layout)
    if coordinate and not series and _is_time_like(coordinate):
        assumption = "" if is_stated else f"this takes the order of {coordinate.name} for time"
        return Timeline(coordinate.name, coordinate.values, residual_series, assumption)
    if _is_varying_along_axis(user_series, axis):  # the rows of several series may alternate
        flat = pd.Series(all_series.ravel())
        positions = flat.groupby(flat).cumcount().to_numpy(float)
    assumption = "" if is_stated else "this rests on the order of the rows alone"
    return Timeline("", select_residuals(positions), residual_series, assumption)


def _encode_series_labels(columns: Sequence[pd.Series], shape: tuple[int, ...]) -> Array:
    """Return a code for each combination of labels; NaN where a label is missing."""
    if not columns:
        return np.zeros(shape)
    table = pd.DataFrame({k: pd.factorize(column)[0] for k, column in enumerate(columns)})
    codes = table.groupby(list(table)).ngroup().where((table >= 0).all(axis=1))
    return codes.to_numpy(float).reshape(shape)


def _is_varying_along_axis(values: Array, axis: int) -> bool:
    return bool((np.fmax.reduce(values, axis) > np.fmin.reduce(values, axis)).any())


def _is_increasing_along_axis(values: Array, axis: int) -> bool:
    return not (np.diff(values, axis=axis) <= 0).any()


def _is_single_series(times: Array | None) -> bool:
    """Return whether the `times` of a table form one series, and not one per row or column.

    They do if they keep increasing from each slice to the next, as months do over years; or if they
    are distinct and increase along no axis.
    """
    if times is None:
        return False
    is_increasing = any(_is_increasing_along_axis(times.ravel(order), 0) for order in ("C", "F"))
    has_increasing_axis = any(
        _is_increasing_along_axis(times, axis)
        for axis in range(times.ndim)
        if times.shape[axis] > 1
    )
    return is_increasing or (np.unique(times).size == times.size and not has_increasing_axis)


def _select_time_axis(
    layout: DataLayout, axes: Mapping[int, Covariate], times: Array | None, series: Array
) -> int:
    elements, ndim = layout.y.elements, len(layout.shape)
    default_axis = elements.axis % ndim if elements.is_time_axis else 0
    default_axis = next(
        (axis for axis, covariate in axes.items() if covariate.is_date), default_axis
    )

    def rank_axis(axis: int) -> tuple[bool, ...]:
        times_vary = times is not None and _is_varying_along_axis(times, axis)
        times_increase = times is not None and _is_increasing_along_axis(times, axis)
        return (
            layout.shape[axis] > 1,
            times_vary,
            not _is_varying_along_axis(series, axis),
            times_increase,
            axis == default_axis,
        )

    return max(range(ndim), key=rank_axis)


def _is_time_like(coordinate: Covariate) -> bool:
    """Return whether `coordinate` is distinct numbers, monotone or evenly spaced, as years are."""
    values = coordinate.values
    if coordinate.levels or coordinate.n_distinct < max(len(values), 2):
        return False
    steps = np.diff(np.sort(values))
    is_even = np.mean(np.isclose(steps, np.median(steps))) > 0.9
    return bool(
        is_even or _is_increasing_along_axis(values, 0) or _is_increasing_along_axis(-values, 0)
    )


def _is_time_series_model(layout: DataLayout) -> bool:
    """Return whether the likelihood of each value depends on the preceding values."""
    structure, y = layout.model.structure, layout.y
    index = [observed.name for observed in layout.model.observed].index(y.name)
    program = structure.likelihoods[index].parameter_program
    if y.elements.is_time_axis or program is None:
        return y.elements.is_time_axis
    reads_itself = program.inputs[program.n_draw_inputs + index] in set(ancestors(program.outputs))
    return reads_itself and is_custom_dist(type(structure.graphs.observed[index].owner.op))
