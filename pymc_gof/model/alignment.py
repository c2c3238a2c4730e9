"""Align a user's column with the values of an observed variable.

`align_column` is the entry point. Values without an index are matched by position. Values with an
index are matched by label, if the labels are the model's. If both alignments are possible and they
disagree, a column that the model also holds decides between them; otherwise the call is refused.

The ambiguity arises because pandas numbers the rows of every frame, and those numbers survive
sorting and filtering. So an unnamed integer index may hold the model's ids, or may only look as if
it does.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_gof.aliases import Array
from pymc_gof.exceptions import Refusal
from pymc_gof.model.columns import UserColumn
from pymc_gof.model.compiled import CompiledModel
from pymc_gof.model.observed import ObservedVariable

#: An index that overlaps the model's labels by more than this fraction is no coincidence.
MIN_LABEL_OVERLAP = 0.5
# Two columns are compared at about this many rows, to see whether they are the same.
_COMPARED_ROW_COUNT = 200


@dataclass(frozen=True, eq=False)
class DataLayout:
    """The position of an observed variable's values in the user's array or table.

    Attributes
    ----------
    model : CompiledModel
        The model.
    y : ObservedVariable
        The observed variable.
    shape : tuple of int
        The user's shape, which includes missing values and rows that Bambi dropped.
    dims, indexes : tuple
        The name and the labels of each axis, or None. The rows of a frame have its index.
    flat_indices : ndarray, shape (y.values.size,)
        The flat index in `shape` of each value. Records of one frequency-table row share an index.
    """

    model: CompiledModel
    y: ObservedVariable
    shape: tuple[int, ...]
    dims: tuple[str | None, ...]
    indexes: tuple[pd.Index | None, ...]
    flat_indices: Array

    @classmethod
    def from_variable(cls, model: CompiledModel, y: ObservedVariable) -> DataLayout:
        """Build the layout of an observed variable.

        Parameters
        ----------
        model : CompiledModel
            The model and its observed data.
        y : ObservedVariable
            The observed variable.

        Returns
        -------
        DataLayout
            The layout.
        """
        shape = (
            y.shape_with_missing if y.frequency_table is None else y.frequency_table.values.shape
        )
        dims = tuple(
            model.dims.get(y.name, ()) if y.frequency_table is None else y.frequency_table.dims
        )
        dims = dims if len(dims) == len(shape) else (None,) * len(shape)
        indexes = [
            model.get_coordinate(dim) if dim and dim in model.coords else None for dim in dims
        ]
        frame, row_mask = model.frontend.frame, model.frontend.row_mask
        if frame is not None:
            indexes[0], shape = frame.index.to_flat_index(), (len(frame), *shape[1:])
        flat_indices = np.arange(math.prod(shape)).reshape(shape)
        if row_mask is not None:
            flat_indices = flat_indices[row_mask]
        if y.present_mask is not None:
            flat_indices = flat_indices[y.present_mask]
        flat_indices = (
            flat_indices.ravel()
            if y.frequency_table is None
            else flat_indices[y.frequency_table.row_indices]
        )
        return cls(model, y, shape, dims, tuple(indexes), flat_indices)

    def is_frame_axis(self, axis: int) -> bool:
        """Return whether the labels of `axis` are the index of the front end's frame."""
        return axis == 0 and self.model.frontend.frame is not None

    def broadcast_along_axis(self, axis: int, values: Array) -> Array:
        """Broadcast `values`, which has one element for each position of `axis`, to `shape`."""
        trailing_axis_count = len(self.shape) - axis - 1
        return np.broadcast_to(values.reshape(-1, *(1,) * trailing_axis_count), self.shape)

    def get_axis_positions(self, axis: int) -> Array:
        """Return each observed value's position along `axis`, with shape (y.values.size,)."""
        return np.unravel_index(self.flat_indices, self.shape)[axis]

    def select_tested(self, flat_values: Array) -> Array:
        """Select the tested elements of `flat_values`, which has shape (y.values.size,)."""
        return self.y.select_tested(flat_values.reshape(self.y.values.shape)).ravel()

    def list_axis_arrays(self, axis: int) -> list[pd.Series]:
        """Return every vector of the model that has one element for each position of `axis`."""
        length, frame = self.shape[axis], self.model.frontend.frame
        arrays = [*self.model.named_data.values(), *(y.user_values for y in self.model.observed)]
        arrays += [np.asarray(array) for array in self.model.structure.data_values.values()]
        vectors = [pd.Series(array) for array in arrays if array.shape == (length,)]
        if frame is not None and axis == 0:
            return vectors + [values.reset_index(drop=True) for _, values in frame.items()]
        index = self.indexes[axis]
        return vectors if index is None else [*vectors, pd.Series(index)]


class IndexAlignment(NamedTuple):
    """A column's flat index for each element of a variable, or -1; and a `note` for the user."""

    flat_indices: Array
    note: str = ""


def find_label_positions(labels: pd.Index, index: pd.Index) -> Array:
    """Find the position of each label in an index.

    Parameters
    ----------
    labels : pandas.Index
        The labels to look up.
    index : pandas.Index
        The index to search. If no label matches, both are compared as strings.

    Returns
    -------
    ndarray, shape (len(labels),)
        The positions; -1 for a missing label, and throughout if `index` has duplicates and is not
        equal to `labels`.
    """
    index, labels = index.to_flat_index(), labels.to_flat_index()
    if index.equals(labels):
        return np.arange(len(index))
    if not index.is_unique:
        return np.full(len(labels), -1)
    positions = index.get_indexer(labels)
    if (positions >= 0).any() or not stringify_index(index).is_unique:
        return positions
    # The same ids may be numbers on one side, and text on the other.
    return stringify_index(index).get_indexer(stringify_index(labels))


def stringify_index(index: pd.Index) -> pd.Index:
    """Return `index` with each label converted to a string."""
    return index.map(str) if index.dtype == object else index.astype(str)


def align_index(
    layout: DataLayout, axis: int, column: UserColumn, index: pd.Index | None, description: str
) -> IndexAlignment | None:
    """Align one index of a column with one axis of a variable.

    There are two candidate alignments: by position, and by the labels of the index. If only one is
    possible, or they agree, it is used. Otherwise the labels are used if they are certainly ids,
    and the call is refused if they may be row numbers, unless the user's table rules one alignment
    out.

    Parameters
    ----------
    layout : DataLayout
        The layout of the observed variable.
    axis : int
        The axis of `layout`.
    column : UserColumn
        The column that has the index.
    index : pandas.Index or None
        The index of one of the column's axes, if it has one.
    description : str
        The name of the column in messages.

    Returns
    -------
    IndexAlignment or None
        The column's position for each position of `axis`; None to align by position.

    Raises
    ------
    Refusal
        If the alignment is ambiguous.
    """
    if index is None:
        return None
    labels, is_frame = layout.indexes[axis], layout.is_frame_axis(axis)
    has_explicit_labels = is_frame or not (labels is None or _is_zero_based_range(labels))
    is_named = (
        index.name is not None if has_explicit_labels else index.name == (layout.dims[axis] or "")
    )
    may_be_row_numbers = index.dtype.kind in "iu" and not is_named
    if may_be_row_numbers and not has_explicit_labels:
        # The model only numbers its rows, so the alternative is the order before any shuffle.
        if len(index) != layout.shape[axis] or index.is_monotonic_increasing or not index.is_unique:
            return None
        if index.name is not None and labels is None:
            return None
        # Sorted times say that the rows are in order, which is the default without `time`.
        is_sorted_time = description == "time" and column.elements.is_monotonic_increasing
        default = np.arange(len(index)) if is_sorted_time else None
        return _resolve_alignment(layout, axis, column, np.argsort(index), description, default)
    if labels is None:
        return None

    needed = np.unique(layout.get_axis_positions(axis))
    by_label, by_position = find_label_positions(labels, index), np.arange(len(index))
    match_count, has_same_length = np.sum(by_label[needed] >= 0), len(index) == len(labels)
    is_reordered = has_same_length and not index.is_unique and set(index) == set(labels)
    if match_count <= MIN_LABEL_OVERLAP * min(len(needed), len(index)) and not is_reordered:
        return None
    has_all_labels = match_count == len(needed)

    if not _can_align_by_position(layout, axis, column, len(index)):
        if is_frame or not may_be_row_numbers:
            return IndexAlignment(by_label)
        if not (has_all_labels or match_count == len(index)):
            return None
        target = f"the {layout.dims[axis]!r} coords"
        return IndexAlignment(
            by_label, f"{description} was matched to {target} by the row numbers of its index."
        )
    if has_same_length and (by_label == by_position)[needed].all():
        return None if _is_zero_based_range(index) and not is_named else IndexAlignment(by_label)

    # The two alignments disagree. `presumed` applies unless the user's table rules it out.
    presumed: Array | None = None
    if has_all_labels and (is_frame or not may_be_row_numbers):
        presumed = by_label
    elif may_be_row_numbers and not is_reordered:
        if not has_same_length:
            return None
        if _is_zero_based_range(index) if is_frame else not has_all_labels:
            presumed = by_position
        elif has_all_labels and not _is_zero_based_range(labels.sort_values()):
            presumed = by_label
    if not has_same_length and presumed is not None:
        return IndexAlignment(presumed)
    return _resolve_alignment(layout, axis, column, by_label, description, presumed)


def _resolve_alignment(
    layout: DataLayout,
    axis: int,
    column: UserColumn,
    by_label: Array,
    description: str,
    presumed: Array | None = None,
) -> IndexAlignment:
    """Return the only alignment that the user's table allows, else `presumed`, or else refuse.

    A column that equals an array of the model under only one alignment rules out the other.
    """
    candidates = [by_label, np.arange(layout.shape[axis])]
    if column.shape[0] == layout.shape[axis]:
        label_matches, position_matches = (
            _find_known_columns(layout, axis, column, positions) for positions in candidates
        )
        if label_matches == position_matches:
            candidates = candidates if presumed is None else [presumed]
        elif label_matches > position_matches or label_matches < position_matches:
            candidates = [candidates[label_matches < position_matches]]
    elif presumed is not None:
        candidates = [presumed]
    if len(candidates) == 1:
        return IndexAlignment(candidates[0])
    raise Refusal(
        f"{description} could be matched to {layout.y.name!r} by its index or by position, "
        "and the two disagree. If its rows are in the order of the model's data, pass its "
        ".to_numpy() or .reset_index(drop=True). If they were shuffled since, pass its "
        ".sort_index(), or give it a named index that holds each of the model's coords once."
    )


def _is_zero_based_range(labels: pd.Index) -> bool:
    return labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(len(labels)))


def _can_align_by_position(layout: DataLayout, axis: int, column: UserColumn, length: int) -> bool:
    if len(column.shape) > 1:
        return length == layout.shape[axis]
    n_observed_rows = len(np.unique(layout.get_axis_positions(axis)))
    return length in (*layout.shape, math.prod(layout.shape), layout.y.values.size, n_observed_rows)


def _find_known_columns(
    layout: DataLayout, axis: int, column: UserColumn, positions: Array
) -> set[int]:
    """Return the indices of the frame's columns that equal a model's array at `positions`."""
    if column.frame is None:
        return set()
    rows = np.flatnonzero(positions >= 0)
    rows = rows[:: max(1, len(rows) // _COMPARED_ROW_COUNT)]
    model_columns = [
        _format_for_comparison(array.iloc[rows]) for array in layout.list_axis_arrays(axis)
    ]
    user_columns = (
        _format_for_comparison(values.iloc[positions[rows]]) for _, values in column.frame.items()
    )
    return {
        k
        for k, values in enumerate(user_columns)
        if values in model_columns and len(set(values)) > 1
    }


def _format_for_comparison(values: pd.Series) -> list[str]:
    """Format `values` as strings, so that 1 equals 1.0 and a missing value equals itself."""
    return [f"{value:.9g}" if isinstance(value, int | float) else str(value) for value in values]


@dataclass(frozen=True, eq=False)
class AlignedColumn:
    """A column that is aligned with an observed variable. An index of -1 marks a missing element.

    Attributes
    ----------
    column : UserColumn
        The user's column.
    layout : DataLayout
        The layout of the observed variable.
    full_indices : ndarray, shape layout.shape
        The flat index in the column for each element of the user's array.
    value_indices : ndarray, shape (y.values.size,)
        The flat index in the column for each observed value.
    note : str
        A message about the alignment that the user should see, if any.
    """

    column: UserColumn
    layout: DataLayout
    full_indices: Array
    value_indices: Array
    note: str = ""

    def take_elements(self, flat_indices: Array) -> pd.Series:
        """Return the column's elements at `flat_indices`, with a missing value at -1."""
        return pd.Series(self.column.elements.array.take(flat_indices.ravel(), allow_fill=True))

    @property
    def values(self) -> pd.Series:
        """The column's element for each observed value."""
        return self.take_elements(self.value_indices)

    @property
    def tested_values(self) -> pd.Series:
        """The column's element for each tested value."""
        return self.take_elements(self.layout.select_tested(self.value_indices))


def align_column(layout: DataLayout, column: UserColumn, description: str) -> AlignedColumn:
    """Align a column with an observed variable: by dims, else by indexes, else by position.

    Parameters
    ----------
    layout : DataLayout
        The layout of the observed variable.
    column : UserColumn
        The user's column.
    description : str
        The name of the column in messages, such as "The covariate 'z'".

    Returns
    -------
    AlignedColumn
        The column with its indices.

    Raises
    ------
    Refusal
        If no alignment fits, several do, or the rows are evidently in another order.
    """
    y, size = layout.y, math.prod(column.shape)
    alignment = _align_by_dims(layout, column, description) or _align_by_indexes(
        layout, column, description
    )
    if (
        alignment is None
        and _is_vector_column(column)
        and size == y.values.size != math.prod(layout.shape)
    ):
        # The column has an element for each observed value, and none for the missing ones.
        full_indices = np.full(layout.shape, -1)
        full_indices.flat[layout.flat_indices] = np.arange(size)
        return AlignedColumn(column, layout, full_indices, np.arange(size))
    flat_indices, note = alignment or IndexAlignment(
        _align_by_position(layout, column, description)
    )
    aligned = AlignedColumn(
        column, layout, flat_indices, flat_indices.ravel()[layout.flat_indices], note
    )
    _check_row_order(aligned, description)
    return aligned


def _check_row_order(aligned: AlignedColumn, description: str) -> None:
    """Refuse a column that holds the model's array of the same name in another order."""
    layout, name, user_values = aligned.layout, aligned.column.name, aligned.values
    model_values = layout.y.values if name == layout.y.name else layout.model.named_data.get(name)
    if (
        model_values is None
        or model_values.shape != layout.y.values.shape
        or user_values.dtype.kind not in "iuf"
    ):
        return
    expected, actual = model_values.ravel(), user_values.to_numpy(float, na_value=np.nan)
    if np.allclose(np.sort(expected), np.sort(actual), atol=0) and not np.allclose(
        expected, actual, atol=0
    ):
        raise Refusal(
            f"{description} has the values of the model's own {name!r} in another order, so its "
            "rows are not lined up with the model's. Pass the table in the order in which it was "
            "fitted."
        )


def _is_vector_column(column: UserColumn) -> bool:
    return sum(length > 1 for length in column.shape) <= 1


def _align_by_position(layout: DataLayout, column: UserColumn, description: str) -> Array:
    """Return the column's flat index for each element of ``layout.shape``, by position.

    Only axes of length 1 may be added or dropped, since other reshaping would scramble the values.
    """
    shape, row_mask = layout.shape, layout.model.frontend.row_mask
    flat_indices = np.arange(math.prod(column.shape)).reshape(column.shape)
    if row_mask is not None and flat_indices.shape[:1] == (row_mask.sum(),):
        padded = np.full((len(row_mask), *flat_indices.shape[1:]), -1)
        padded[row_mask] = flat_indices
        flat_indices = padded
    if flat_indices.squeeze().shape in ((math.prod(shape),), tuple(n for n in shape if n > 1)):
        return flat_indices.reshape(shape)
    axes = [axis for axis, length in enumerate(shape) if flat_indices.shape == (length,)]
    if len(axes) > 1 and not layout.is_frame_axis(axes[0]):
        raise Refusal(
            f"{description} has {flat_indices.size} values, and could go along either axis of "
            f"{layout.y.name!r}, of shape {shape}. Pass values[:, None] for the rows, or "
            "values[None] for the columns."
        )
    if axes:
        return layout.broadcast_along_axis(axes[0], flat_indices)
    try:
        return np.broadcast_to(flat_indices, shape)
    except ValueError:
        raise Refusal(
            f"{description} must have a label for each value of {layout.y.name!r}: "
            f"shape {shape}, not {column.shape}. Pass the rows that the model was fitted to."
        ) from None


def _align_by_dims(
    layout: DataLayout, column: UserColumn, description: str
) -> IndexAlignment | None:
    """Align a column whose dims are among the variable's; return None for any other."""
    if not column.dims or not set(column.dims) <= set(layout.dims):
        is_named = any(dim != f"dim_{axis}" for axis, dim in enumerate(column.dims))
        if len(column.dims) > 1 and is_named and any(layout.dims):
            raise Refusal(
                f"{description} has the dims {column.dims}, but {layout.y.name!r} has "
                f"{layout.dims}. Rename them."
            )
        return None
    axes = [layout.dims.index(dim) for dim in column.dims]
    positions = [
        _find_dim_positions(layout, column, column_axis, description)
        for column_axis in range(len(axes))
    ]
    return IndexAlignment(_ravel_column_positions(layout, column, axes, positions))


def _find_dim_positions(
    layout: DataLayout, column: UserColumn, column_axis: int, description: str
) -> Array:
    """Return the position in `column_axis` for each position of the layout's axis of that name."""
    dim, index, model = column.dims[column_axis], column.indexes[column_axis], layout.model
    if index is not None and dim in model.coords:
        positions = find_label_positions(model.get_coordinate(dim), index)
    else:
        positions = np.arange(column.shape[column_axis])
    # Bambi's dim includes only the rows that it did not drop.
    is_used = np.ones(layout.shape[layout.dims.index(dim)], bool)
    if model.frontend.row_mask is not None and dim == layout.dims[0]:
        is_used = model.frontend.row_mask
    if len(positions) != is_used.sum() or (positions < 0).any():
        raise Refusal(
            f"{description} does not have each of the model's {dim!r} coords once, so it cannot be "
            f"aligned with {layout.y.name!r}. Correct them, or pass a plain array."
        )
    return np.where(is_used, positions[np.cumsum(is_used) - 1], -1)


def _ravel_column_positions(
    layout: DataLayout, column: UserColumn, axes: Sequence[int], positions: list[Array]
) -> Array:
    """Combine the `positions` in each column axis, which run along `axes`, into flat indices."""
    broadcast_positions = [
        layout.broadcast_along_axis(axis, axis_positions)
        for axis, axis_positions in zip(axes, positions, strict=True)
    ]
    flat_indices = np.ravel_multi_index(broadcast_positions, column.shape, mode="clip")
    return np.where(np.min(broadcast_positions, axis=0) < 0, -1, flat_indices)


def _align_by_indexes(
    layout: DataLayout, column: UserColumn, description: str
) -> IndexAlignment | None:
    """Align a column whose indexes hold the labels of some axes; return None for any other."""
    is_long = len(column.shape) == 1 and isinstance(column.indexes[0], pd.MultiIndex)
    if is_long and (alignment := _align_by_multiindex(layout, column.indexes[0])):
        return alignment
    # The column's axes may be permuted. The permutation that matches the most indexes is used.
    candidates: dict[tuple[int, int], list[IndexAlignment]] = {}
    for axes in itertools.permutations(range(len(layout.shape)), len(column.shape)):
        pairs = list(zip(axes, column.indexes, strict=True))
        axis_alignments = [
            align_index(layout, axis, column, index, description) for axis, index in pairs
        ]
        positions = [
            axis_alignment.flat_indices if axis_alignment else np.arange(length)
            for axis_alignment, length in zip(axis_alignments, column.shape, strict=True)
        ]
        if any(axis_alignments) and [len(indices) for indices in positions] == [
            layout.shape[a] for a in axes
        ]:
            named_count = sum(i is not None and i.name == (layout.dims[a] or "") for a, i in pairs)
            note = " ".join(
                axis_alignment.note
                for axis_alignment in axis_alignments
                if axis_alignment and axis_alignment.note
            )
            alignment = IndexAlignment(
                _ravel_column_positions(layout, column, axes, positions), note
            )
            candidates.setdefault((named_count, sum(map(bool, axis_alignments))), []).append(
                alignment
            )
    best = candidates[max(candidates)] if candidates else []
    if len(best) > 1 and len(column.shape) == 1:
        raise Refusal(
            f"{description} has the labels of more than one axis of {layout.y.name!r}. Name its "
            "index after the dim that is meant."
        )
    return best[0] if best else None


def _align_by_multiindex(layout: DataLayout, index: pd.MultiIndex) -> IndexAlignment | None:
    """Align a long-format table whose index levels hold the coords of the axes."""
    if index.nlevels != len(layout.shape) or not index.is_unique:
        return None
    if any(labels is None for labels in layout.indexes):
        return None
    expected_index = pd.MultiIndex.from_product(layout.indexes)
    orders = list(itertools.permutations(range(index.nlevels)))
    if set(index.names) == set(layout.dims):
        orders = [tuple(index.names.index(dim) for dim in layout.dims)]
    for order in orders:
        flat_indices = index.reorder_levels(order).get_indexer(expected_index)
        if np.mean(flat_indices[layout.flat_indices] >= 0) > MIN_LABEL_OVERLAP:
            return IndexAlignment(flat_indices.reshape(layout.shape))
    return None
