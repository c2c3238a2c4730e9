"""Convert what the user passed, from any array or table library, into named columns.

`read_option_columns` reads the argument of an option. `parse_text_column` reads text that holds
numbers or dates, as a saved or converted table often does.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr
from narwhals.exceptions import NarwhalsError

from pymc_gof.exceptions import Refusal
from pymc_gof.model.compiled import CompiledModel
from pymc_gof.options import check_choice

# These options take one value for each observation, whereas the others take several columns.
_SINGLE_COLUMN_OPTIONS = ("time", "series")

# These strings denote a missing value, in upper or lower case.
_MISSING_VALUE_STRINGS = [
    "",
    "-",
    ".",
    "?",
    "na",
    "n/a",
    "#n/a",
    "nan",
    "<na>",
    "nat",
    "none",
    "null",
]
# A number with a decimal comma, grouped digits, a currency or a unit of percent.
_FORMATTED_NUMBER_PATTERN = r"[-+−]?[$€£]?\s?[-+−]?\d[\d,.'\s]*[%$€£]?"
# A date with its year last, or first with slashes or dots; and any time of day.
_LOCAL_DATE_PATTERN = r"(?:\d\d?[./-]\d\d?[./-]\d{4}|\d{4}[./]\d\d?[./]\d\d?)(?:[ T]\d\d?:\d\d.*)?"
# A column of text is taken to hold numbers or dates if over this fraction of its values do.
_MIN_PARSED_FRACTION = 0.8
# Codes with at least this many rows for each distinct value are the levels of a factor.
_MIN_ROWS_PER_LEVEL = 5


@dataclass(frozen=True, eq=False)
class UserColumn:
    """Labels or numbers from the user, not yet aligned with an observed variable.

    Attributes
    ----------
    name : str
        The name of the column.
    elements : pandas.Series
        The values, flattened, with their original dtype.
    shape : tuple of int
        The shape in which the user passed them.
    indexes : tuple
        For each axis, its pandas index or xarray coordinate, or None.
    dims : tuple of str
        The names of the axes, if they have any.
    frame : pandas.DataFrame or None
        The pandas table that the column belongs to.
    """

    name: str
    elements: pd.Series
    shape: tuple[int, ...]
    indexes: tuple[pd.Index | None, ...]
    dims: tuple[str, ...] = ()
    frame: pd.DataFrame | None = None

    @classmethod
    def from_values(cls, name: str, values: Any) -> UserColumn:
        """Build a column from values of any supported type.

        Parameters
        ----------
        name : str
            The name of the column.
        values : array_like
            An array, a list, a ``pm.Data``, or a series or table of any library.

        Returns
        -------
        UserColumn
            The column.

        Raises
        ------
        Refusal
            If `values` is ragged, or is not array-like.
        """
        if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
            values = values.iloc[:, 0]
        if isinstance(values, pd.Series):
            elements = _make_hashable(values.reset_index(drop=True))
            return cls(name, elements, values.shape, (values.index,), frame=values.to_frame())
        if isinstance(values, pd.DataFrame):
            return replace(cls.from_values(name, values.to_numpy()), indexes=tuple(values.axes))
        if isinstance(values, xr.DataArray):
            indexes = tuple(values.indexes.get(dim) for dim in values.dims)
            dims = tuple(map(str, values.dims))
            return replace(cls.from_values(name, values.values), indexes=indexes, dims=dims)
        if (converted := _convert_to_pandas(values)) is not None:
            column = cls.from_values(name, converted)
            return replace(column, indexes=(None,) * len(column.shape), frame=None)
        if isinstance(values, pd.MultiIndex):
            values = values.to_flat_index()
        if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
            return cls(name, pd.Series(values), values.shape, (None,))
        array = _convert_to_ndarray(name, values)
        elements = _make_hashable(pd.Series(array.ravel()).infer_objects())
        return cls(name, elements, array.shape, (None,) * array.ndim)

    def split_matrix(self) -> list[UserColumn]:
        """Split a two-dimensional column into one `UserColumn` for each position of axis 1."""
        n_rows, n_columns = self.shape
        labels = range(n_columns) if self.indexes[1] is None else self.indexes[1]
        return [
            UserColumn(
                f"{self.name}[{label}]",
                self.elements[k::n_columns].reset_index(drop=True).infer_objects(),
                (n_rows,),
                self.indexes[:1],
                self.dims[:1],
            )
            for k, label in enumerate(labels)
        ]


def _make_hashable(elements: pd.Series) -> pd.Series:
    """Return `elements` with a dtype that pandas can group by."""
    if elements.dtype == np.float16:
        return elements.astype(float)
    if elements.dtype == object and not all(isinstance(item, Hashable) for item in elements):
        return elements.map(str, na_action="ignore")
    return elements


def _convert_to_ndarray(name: str, values: Any) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, values.data.astype(object))
    if hasattr(values, "get_value"):  # a pm.Data
        return np.asarray(values.get_value())
    array = np.asarray(values, object if isinstance(values, list | tuple) else None)
    if array.dtype == object and array.size and np.ndim(array.flat[0]):
        raise Refusal(f"{name!r} has rows of unequal lengths. Pass one label for each value.")
    if array.dtype == object and not array.ndim:
        raise Refusal(
            f"{name!r} must be an array, a series or a table, not {type(values).__name__}."
        )
    return array


def _convert_to_pandas(values: Any) -> pd.DataFrame | pd.Series | None:
    """Convert a table or series of another library, such as polars or Arrow; else return None."""
    if isinstance(values, pa.Array):
        values = pa.chunked_array([values])
    elif isinstance(values, pa.RecordBatch):
        values = pa.Table.from_batches([values])
    elif isinstance(values, np.ndarray) and values.dtype.names:
        return pd.DataFrame(values)
    try:
        wrapped = nw.from_native(values, pass_through=True, allow_series=True)
    except NarwhalsError as error:
        raise Refusal(f"The table cannot be read. Give each column its own name. {error}") from None
    if isinstance(wrapped, nw.LazyFrame):
        wrapped = wrapped.collect()
    return wrapped.to_pandas() if isinstance(wrapped, nw.DataFrame | nw.Series) else None


def find_named_column(
    model: CompiledModel, option: str, name: str, user_columns: list[UserColumn]
) -> UserColumn:
    """Find a column by name: among `user_columns`, then in the model's frame, data and coords.

    Parameters
    ----------
    model : CompiledModel
        The model and its observed data.
    option : str
        The option that names the column, for messages.
    name : str
        The name to look up.
    user_columns : list of UserColumn
        The columns that other options hold.

    Returns
    -------
    UserColumn
        The column.

    Raises
    ------
    Refusal
        If the name is unknown or ambiguous.
    """
    if matching := [column for column in user_columns if column.name == name]:
        return _get_unique_column(option, matching)
    frame = model.frontend.frame
    if frame is not None and (
        matching := [c for c in _read_frame_columns(frame) if c.name == name]
    ):
        return _get_unique_column(option, matching)
    dims_used = dict.fromkeys(dim for dims in model.dims.values() for dim in dims if dim)
    known_names = [
        *model.named_data,
        *([*model.coords, *dims_used] if frame is None else frame.columns),
    ]
    known_names += [column.name for column in user_columns]
    check_choice(
        f"A name in {option}", name, dict.fromkeys(known_names), ", or the values themselves"
    )
    if name in model.named_data:
        column = UserColumn.from_values(name, model.named_data[name])
        dims = model.dims.get(name, ())
        has_dims = len(dims) == len(column.shape) and None not in dims
        return replace(column, dims=tuple(map(str, dims))) if has_dims else column
    labels = (
        model.get_coordinate(name) if name in model.coords else range(_get_dim_length(model, name))
    )
    return replace(UserColumn.from_values(name, labels), dims=(name,))


def _get_unique_column(option: str, matching: list[UserColumn]) -> UserColumn:
    if len(matching) > 1:
        raise Refusal(f"{option} names {matching[0].name!r}, as do two columns. Rename one.")
    return matching[0]


def _get_dim_length(model: CompiledModel, dim: str) -> int:
    for y in model.observed:
        if dim in (dims := list(model.dims.get(y.name, ()))):
            return y.shape_with_missing[dims.index(dim)]
    raise Refusal(f"{dim!r} is no dim of an observed variable, and has no coords. Pass the values.")


def _read_frame_columns(frame: pd.DataFrame) -> list[UserColumn]:
    return [
        replace(UserColumn.from_values(str(name), values), frame=frame)
        for name, values in frame.items()
    ]


def join_frames(columns: list[UserColumn]) -> list[UserColumn]:
    """Join the frames that have equal indexes, so that their columns are aligned alike.

    Parameters
    ----------
    columns : list of UserColumn
        Columns of any frames, or of none.

    Returns
    -------
    list of UserColumn
        The columns in order, each with its joined frame.
    """
    frames: list[pd.DataFrame] = []
    for frame in {id(c.frame): c.frame for c in columns if c.frame is not None}.values():
        equal = [other for other in frames if other.index.equals(frame.index)]
        frames = [other for other in frames if not other.index.equals(frame.index)]
        frames.append(pd.concat([*equal, frame], axis=1))
    return [
        column
        if column.frame is None
        else replace(column, frame=next(f for f in frames if f.index.equals(column.frame.index)))
        for column in columns
    ]


def read_option_columns(
    model: CompiledModel, option: str, argument: Any, user_columns: list[UserColumn]
) -> list[UserColumn]:
    """Read the columns that the argument of an option holds or names.

    Parameters
    ----------
    model : CompiledModel
        The model and its observed data.
    option : str
        The name of the option, such as "time".
    argument : object
        None, names, an array, a series, a table, or a mapping of names to values.
    user_columns : list of UserColumn
        The columns that other options hold, to which a name may refer.

    Returns
    -------
    list of UserColumn
        The columns. A matrix of covariates is split into its columns.

    Raises
    ------
    Refusal
        If a name is unknown, or the values cannot be read.
    """
    shapes: list[tuple[int, ...]] = [
        y.shape_with_missing for y in model.observed if len(y.shape_with_missing) == 2
    ]
    is_list = isinstance(argument, list | tuple)
    if argument is None or (is_list and not argument):
        return []
    if is_list and all(isinstance(item, pd.Series) for item in argument):
        return [UserColumn.from_values(str(item.name), item) for item in argument]
    if isinstance(argument, Mapping):
        return [UserColumn.from_values(str(name), values) for name, values in argument.items()]
    is_indexed = isinstance(argument, pd.DataFrame | pd.Series)
    table = argument if is_indexed else _convert_to_pandas(argument)
    # A table of times or series in the shape of the data is one column.
    if isinstance(table, pd.DataFrame) and not (
        option in _SINGLE_COLUMN_OPTIONS and table.shape in shapes
    ):
        columns = _read_frame_columns(table)
        return columns if is_indexed else [replace(c, indexes=(None,), frame=None) for c in columns]
    if names := _parse_column_names(model, argument):
        columns = [find_named_column(model, option, name, user_columns) for name in names]
    else:
        name = getattr(argument, "name", None) if not isinstance(table, pd.DataFrame) else None
        columns = [UserColumn.from_values(option if name in (None, "") else str(name), argument)]
    return [
        item
        for column in columns
        for item in (
            column.split_matrix() if _is_column_matrix(option, column, shapes) else [column]
        )
    ]


def _is_column_matrix(option: str, column: UserColumn, shapes: list[tuple[int, ...]]) -> bool:
    """Return whether `column` is a matrix of several covariates, given the data's `shapes`."""
    if len(column.shape) != 2 or 1 in column.shape or option in _SINGLE_COLUMN_OPTIONS:
        return False
    return option == "location" or sorted(column.shape) not in map(sorted, shapes)


def _parse_column_names(model: CompiledModel, argument: Any) -> list[str]:
    """Return `argument` as column names, or [] if it holds values, such as a label for each row."""
    if isinstance(argument, str):
        return [argument]
    if not isinstance(argument, list | tuple | set | pd.Index):
        return []
    if not all(isinstance(item, str) for item in argument):
        return []
    frame = model.frontend.frame
    known_names = {*model.named_data, *model.coords, *(() if frame is None else frame.columns)}
    lengths = {n for y in model.observed for n in (*y.user_values.shape, *y.shape_with_missing)}
    could_be_labels = len(argument) in lengths or len(argument) >= max(lengths, default=1)
    if could_be_labels and not known_names.issuperset(argument):
        return []
    return sorted(argument) if isinstance(argument, set) else list(argument)


def parse_text_column(column: UserColumn, may_be_factor: bool) -> UserColumn:
    """Parse a column of text as numbers or dates.

    Parameters
    ----------
    column : UserColumn
        The column, of any dtype.
    may_be_factor : bool
        Whether a few repeated integers are labels, since text is how users mark a factor.

    Returns
    -------
    UserColumn
        The parsed column; `column` itself if it holds labels or is not text.

    Raises
    ------
    Refusal
        If it is mostly numbers or dates, and some value is neither or is ambiguous.
    """
    elements = column.elements
    kind = pd.api.types.infer_dtype(elements, skipna=True)
    if kind not in ("string", "mixed", "mixed-integer"):
        return column
    texts = elements.astype(str).str.strip()
    texts = texts.mask(elements.isna() | texts.str.lower().isin(_MISSING_VALUE_STRINGS))
    present_texts = texts.dropna()
    if (
        present_texts.empty or present_texts.str.fullmatch(r"0\d+").any()
    ):  # a leading zero marks an id
        return column
    if present_texts.str.fullmatch(_LOCAL_DATE_PATTERN).mean() > _MIN_PARSED_FRACTION:
        return replace(column, elements=_parse_dates(column.name, texts))
    if present_texts.str.fullmatch(r"\d{4}-\d\d-\d\d.*").all():
        return replace(column, elements=texts)
    numbers = pd.to_numeric(texts, errors="coerce")
    is_numeric = numbers[present_texts.index].notna() | present_texts.str.fullmatch(
        _FORMATTED_NUMBER_PATTERN
    )
    if is_numeric.mean() <= _MIN_PARSED_FRACTION:
        return column
    unparsed = present_texts[numbers[present_texts.index].isna()]
    has_codes = (
        unparsed.size or present_texts.str.fullmatch(r"\d+").all()
    )  # such as "1", "2" and "3+"
    if (
        may_be_factor
        and has_codes
        and present_texts.nunique() <= len(present_texts) / _MIN_ROWS_PER_LEVEL
    ):
        return column
    if unparsed.size:
        raise Refusal(
            f"The column {column.name!r} holds numbers as text, and {unparsed.iloc[0]!r} cannot be "
            "read as one without a guess. Convert the column with pd.to_numeric; or, if it holds "
            "labels, with .astype('category')."
        )
    return replace(column, elements=numbers)


def _parse_dates(name: str, texts: pd.Series) -> pd.Series:
    """Parse dates whose order of day and month follows from the values themselves."""
    present_texts = texts.dropna()
    fields = present_texts.str.extract(r"^(\d+)[./-](\d+)[./-](\d+)(.*)")
    orders = [(0, 1, 2)] if (fields[0].str.len() == 4).all() else [(2, 1, 0), (2, 0, 1)]
    candidates = []
    for year, month, day in orders:
        iso_texts = fields[year] + "-" + fields[month].str.zfill(2) + "-" + fields[day].str.zfill(2)
        candidates.append(pd.to_datetime(iso_texts + fields[3], format="mixed", errors="coerce"))
    complete = [dates for dates in candidates if dates.notna().all()]
    if complete and complete[0].equals(complete[-1]):
        return complete[0].reindex(texts.index)
    if complete:
        example = present_texts[complete[0] != complete[1]].iloc[0]
        problem = "may have its day or its month first"
    else:
        closest = max(candidates, key=lambda dates: dates.notna().sum())
        example = present_texts[closest.isna()].iloc[0]
        problem = "is no date in the order of the others"
    raise Refusal(
        f"The column {name!r} holds dates as text, and {example!r} {problem}. Convert the column "
        "with pd.to_datetime and its format= argument."
    )
