"""Represent covariates as numbers, dates or group codes, and detect leakage of the response."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pymc_gof.aliases import Array
from pymc_gof.distributions.compositions import CensoredDistribution
from pymc_gof.model.alignment import DataLayout
from pymc_gof.model.covariates import LikelihoodInputs

# Microseconds cover any year, whereas pandas' usual nanoseconds span only 1677 to 2262.
_DATETIME_UNIT = "us"
_MICROSECONDS_PER_DAY = 86_400e6
_ISO_DATE_PATTERN = r"\d{4}-\d\d(-\d\d([T ].*)?)?"
# Text such as "1001-01" is more likely a subject ID than a month, unless its year is in this range.
_PLAUSIBLE_YEAR_RANGE = range(1600, 2300)

_NUMERIC_INFERRED_DTYPES = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
_MISSING_LEVEL_LABEL = "(missing)"
# Integers may be group codes if each occurs at least this often on average.
_MIN_ROWS_PER_GROUP_CODE = 3
# A subsample of this many rows gives a rank correlation to 0.01, which suffices below the
# threshold.
_RANK_SUBSAMPLE_SIZE, _WEAK_CORRELATION_THRESHOLD = 10_000, 0.75

#: Two columns whose correlation exceeds this are treated as perfectly correlated.
PERFECT_CORRELATION_THRESHOLD = 1 - 1e-9
# A column that determines the censoring status is a status code if it has at most this many values.
_MAX_STATUS_CODE_COUNT = 5


def parse_epoch_days(values: pd.Series, is_time: bool = False) -> Array | None:
    """Parse `values` as days since 1970, NaN where missing. Return None if they are not dates.

    With `is_time`, the user declared the column a time, so any ISO date text is accepted.
    """
    inferred_dtype = pd.api.types.infer_dtype(values.dropna())
    if inferred_dtype == "period":
        starts = pd.PeriodIndex(values).asfreq(_DATETIME_UNIT, "start")
        return np.where(values.isna(), np.nan, starts.asi8 / _MICROSECONDS_PER_DAY)
    if values.dtype.kind == "M":
        return _to_epoch_days(pd.DatetimeIndex(values))
    is_text = inferred_dtype == "string" and _is_date_text(values.dropna(), is_time)
    if not is_text and inferred_dtype not in ("datetime64", "datetime", "date"):
        return None
    codes, distinct = pd.factorize(values)
    try:
        timestamps = [
            pd.Timestamp(value).as_unit(_DATETIME_UNIT).to_datetime64() for value in distinct
        ]
    except ValueError:  # they only look like dates, as "2024-37" does
        return None
    return np.append(_to_epoch_days(pd.DatetimeIndex(np.array(timestamps))), np.nan)[codes]


def _is_date_text(texts: pd.Series, is_time: bool) -> bool:
    texts = texts.drop_duplicates().astype(str)
    if not texts.str.fullmatch(_ISO_DATE_PATTERN).all():
        return False
    has_days = (texts.str.len() > len("2024-03")).all()
    return bool(is_time or has_days or texts.str[:4].astype(int).isin(_PLAUSIBLE_YEAR_RANGE).all())


def _to_epoch_days(dates: pd.DatetimeIndex) -> Array:
    return np.where(
        dates.isna(), np.nan, dates.as_unit(_DATETIME_UNIT).asi8 / _MICROSECONDS_PER_DAY
    )


def format_date(day: float, span: float) -> str:
    """Format `day` in UTC, at the resolution needed for dates that cover `span` days."""
    timestamp = str(np.datetime64(round(day * _MICROSECONDS_PER_DAY / 1e6), "s"))
    date, _, time = timestamp.partition("T")
    if span > 4:
        return date
    return f"{date[-5:]} {time[:5]}" if span > 0.01 else time


def compute_year_ticks(first: float, last: float) -> list[tuple[float, str]]:
    """Return (day, label) for 3 to 6 year starts between two days; empty for a shorter span."""
    start, end = (np.datetime64(int(day), "D").astype("datetime64[Y]") for day in (first, last))
    years = np.arange(start.astype(int) + 1, end.astype(int) + 1).astype("datetime64[Y]")
    years = years[:: -(-len(years) // 6)] if len(years) >= 3 else years[:0]
    return [(float(year.astype("datetime64[D]").astype(int)), str(year)) for year in years]


def compute_midranks(values: Array) -> Array:
    """Compute SciPy's ``rankdata`` minus 0.5, without its slow stable sort.

    Parameters
    ----------
    values : ndarray, shape (n,)

    Returns
    -------
    ndarray, shape (n,)
        The ranks, averaged over ties.
    """
    _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - counts / 2)[codes]


def _compute_abs_spearman(pairs: Array) -> float:
    ranks = list(map(compute_midranks, pairs))
    varies = pairs.shape[1] > 2 and np.ptp(ranks, axis=1).all()
    return float(abs(np.corrcoef(ranks)[0, 1])) if varies else 0.0


def to_numeric_values(values: pd.Series, is_time: bool = False) -> tuple[Array, bool] | None:
    """Convert a column to floats, with dates and durations in days.

    Parameters
    ----------
    values : Series
        The column.
    is_time : bool
        Whether the user declared it a time, so that date text and ordered categories convert.

    Returns
    -------
    (ndarray, bool) or None
        The values, NaN where missing, and whether they are dates. None for labels.
    """
    if isinstance(values.dtype, pd.CategoricalDtype):
        if not is_time:
            return None
        # Bambi makes categories of all text, and so of dates that are given as text.
        numbers = to_numeric_values(values.astype(object), is_time)
        if numbers or not values.cat.ordered:
            return numbers
        values = values.cat.codes.where(values.notna())
    if (days := parse_epoch_days(values, is_time)) is not None:
        return days, True
    inferred_dtype = pd.api.types.infer_dtype(values.dropna())
    if inferred_dtype.startswith("timedelta"):
        values = pd.to_timedelta(values).dt.total_seconds() / 86_400
    elif inferred_dtype not in _NUMERIC_INFERRED_DTYPES:
        return None
    floats = values.to_numpy(float, na_value=np.nan)
    return np.where(np.isfinite(floats), floats, np.nan), False


def _is_large_integer_id(values: pd.Series, numbers: Array) -> bool:
    """Return whether `values` are repeated integers too large for floats to distinguish."""
    if pd.api.types.infer_dtype(values) != "integer":
        return False
    return np.unique(numbers).size < values.nunique() <= len(values) / _MIN_ROWS_PER_GROUP_CODE


@dataclass(frozen=True, eq=False)
class Covariate:
    """One covariate, with a value for each residual.

    Attributes
    ----------
    name : str
        The name shown in reports.
    values : ndarray, shape (residual,)
        Numbers, NaN where missing; or indices into `levels`.
    levels : sequence of str
        Group labels. Empty for a numeric covariate.
    is_date : bool
        Whether `values` are days since 1970.
    weight : float
        Its weight in the allocation of alpha, relative to the other covariates.
    is_in_model : bool
        Whether the model already contains it.
    is_known_parameter : bool
        Whether it is a known parameter of the likelihood, such as a binomial's number of trials.
        Those are seldom predictors.
    """

    name: str
    values: Array
    levels: Sequence[str] = ()
    is_date: bool = False
    weight: float = 1.0
    is_in_model: bool = False
    is_known_parameter: bool = False

    @classmethod
    def from_series(cls, name: str, values: pd.Series, is_label: bool = False) -> Covariate:
        """Build a covariate from a column. Missing labels form a separate group.

        Parameters
        ----------
        name : str
            The name shown in reports.
        values : Series
            One value per residual.
        is_label : bool
            Whether to treat numbers as group labels.

        Returns
        -------
        Covariate
        """
        numbers = None if is_label else to_numeric_values(values)
        if numbers and not _is_large_integer_id(values, numbers[0]):
            return cls(name, numbers[0], (), numbers[1])
        codes, levels = pd.factorize(values, use_na_sentinel=False)
        names = [_format_level_label(level) for level in levels]
        order = np.argsort(names) if len(names) == 2 else np.arange(len(names))  # False, then True
        return cls(name, order[codes].astype(float), [names[i] for i in order])

    @property
    def predictor_values(self) -> Array:
        """The values as a regressor: missing values imputed by the mean, and dates centered."""
        mean = np.nanmean(self.values)
        return np.nan_to_num(self.values, nan=mean) - self.is_date * mean

    @property
    def dummies(self) -> list[Array]:
        """An indicator for each level but the alphabetically first, as in treatment coding."""
        return [1.0 * (self.values == code) for code in np.argsort(self.levels)[1:]]

    def to_categorical(self) -> Covariate:
        """Return a copy with one group per distinct value."""
        groups = Covariate.from_series(self.name, pd.Series(self.values), is_label=True)
        return replace(self, values=groups.values, levels=groups.levels)

    @cached_property
    def n_distinct(self) -> int:
        return np.unique(self.values[~np.isnan(self.values)]).size

    @property
    def is_missing(self) -> Array:
        missing_code = (
            self.levels.index(_MISSING_LEVEL_LABEL)
            if _MISSING_LEVEL_LABEL in self.levels
            else np.nan
        )
        return np.isnan(self.values) | (self.values == missing_code)

    @property
    def is_factor(self) -> bool:
        """Whether it has over two unordered groups. Two groups are equivalent to a number."""
        return len(self.levels) > 2

    @property
    def is_integer(self) -> bool:
        return not (np.abs(self.values - np.round(self.values)) > 0).any()

    @property
    def may_be_group_codes(self) -> bool:
        n_known = np.sum(~np.isnan(self.values))
        return self.is_integer and bool(2 < self.n_distinct <= n_known / _MIN_ROWS_PER_GROUP_CODE)

    def is_refinement_of(self, other: Covariate) -> bool:
        """Return whether rows that are equal in this covariate are also equal in `other`."""
        pairs = np.column_stack([self.values, other.values])
        return not np.isnan(pairs).any() and len(np.unique(pairs, axis=0)) == self.n_distinct

    def has_same_groups(self, other: Covariate) -> bool:
        """Return whether this covariate and `other` partition the rows identically."""
        return self.n_distinct == other.n_distinct and self.is_refinement_of(other)

    def compute_rank_correlation(self, values: Array) -> float:
        """Compute the absolute Spearman correlation with `values`, shape (residual,).

        It is 1 if either is a strictly monotone function of the other.
        """
        pairs = np.array([self.values, values])[:, ~np.isnan(self.values + values)]
        if pairs.shape[1] > _RANK_SUBSAMPLE_SIZE:
            subsample = np.random.default_rng(0).integers(pairs.shape[1], size=_RANK_SUBSAMPLE_SIZE)
            if (
                0
                < (estimate := _compute_abs_spearman(pairs[:, subsample]))
                < _WEAK_CORRELATION_THRESHOLD
            ):
                return estimate
        return _compute_abs_spearman(pairs)

    def format_value(self, value: float) -> str:
        """Format `value` with enough digits to distinguish it from the other values."""
        if self.levels:
            return self.levels[int(value)]
        span = np.nanmax(self.values) - np.nanmin(self.values)
        if self.is_date:
            return format_date(value, span)
        if self.is_integer:
            return f"{value:.0f}"
        low, high = np.nanquantile(self.values, [0.1, 0.9])
        decimals = 2 - int(np.floor(np.log10(high - low or span or 1)))
        return np.format_float_positional(round(value, max(decimals, 0)) + 0.0, trim="-")

    def compute_ticks(self) -> list[tuple[float, str]]:
        """Return (position, label) axis ticks for dates and groups; empty for plain numbers."""
        if self.is_date and (
            years := compute_year_ticks(np.nanmin(self.values), np.nanmax(self.values))
        ):
            return years
        count = len(self.levels) or 4 * self.is_date
        positions = np.linspace(np.nanmin(self.values), np.nanmax(self.values), count)
        return [(float(position), self.format_value(position)) for position in positions]


def _format_level_label(label: object) -> str:
    if pd.isna(label) is True:
        return _MISSING_LEVEL_LABEL
    is_integer = isinstance(label, float | np.floating) and float(label).is_integer()
    return f"{label:.0f}" if is_integer else str(label)


@dataclass(frozen=True)
class LeakageDetector:
    """Detects columns that are derived from one response. Any model would seem to lack them.

    Attributes
    ----------
    response : Covariate
        The response itself.
    censoring_status : Covariate, optional
        Whether each value is censored, and at which end.
    descendants : sequence of Covariate
        The observed variables whose likelihood depends on the response.
    frequencies : Covariate, optional
        For a frequency table, the count in each residual's row.
    n_rows : int
        Number of the user's rows. A frequency table has more residuals than rows.
    """

    response: Covariate
    censoring_status: Covariate | None
    descendants: Sequence[Covariate]
    frequencies: Covariate | None
    n_rows: int

    @classmethod
    def from_layout(
        cls, layout: DataLayout, all_inputs: Sequence[LikelihoodInputs]
    ) -> LeakageDetector:
        """Collect what the model shows to be derived from a response.

        Parameters
        ----------
        layout : DataLayout
            Layout of the observed variable.
        all_inputs : sequence of LikelihoodInputs
            The inputs of every observed variable, in the model's order.

        Returns
        -------
        LeakageDetector
        """
        y, model = layout.y, layout.model
        descendants = []
        for name in _find_observed_descendants(layout, all_inputs):
            other = DataLayout.from_variable(
                model, next(observed for observed in model.observed if observed.name == name)
            )
            if other.shape == layout.shape:
                full_values = np.full(other.shape, np.nan)
                full_values.flat[other.flat_indices] = other.y.values.ravel()
                descendants.append(
                    Covariate(name, full_values.ravel()[layout.select_tested(layout.flat_indices)])
                )
        rows = layout.select_tested(layout.flat_indices)
        counts = (
            None
            if y.frequency_table is None
            else Covariate("", np.bincount(rows)[rows].astype(float))
        )
        response = Covariate(y.name, y.tested_values.ravel())
        return cls(
            response, _compute_censoring_status(layout), descendants, counts, len(np.unique(rows))
        )

    def describe_leakage(self, covariate: Covariate) -> str:
        """Return a clause on how `covariate` derives from the response; empty if it does not."""
        if self._is_transform_of(covariate, self.response):
            return "is the response itself, in another form"
        if self.frequencies and self._is_transform_of(covariate, self.frequencies):
            return "holds the counts of the response's values"
        is_status_code = covariate.n_distinct <= _MAX_STATUS_CODE_COUNT
        if (
            self.censoring_status
            and is_status_code
            and covariate.is_refinement_of(self.censoring_status)
        ):
            return "says which values are censored, which follows from the response"
        for other in self.descendants:
            if self._is_transform_of(covariate, other):
                return f"is the observed {other.name!r}, which follows from the response"
        return ""

    def _is_transform_of(self, covariate: Covariate, outcome: Covariate) -> bool:
        if (
            not covariate.levels
            and covariate.compute_rank_correlation(outcome.values) > PERFECT_CORRELATION_THRESHOLD
        ):
            return True
        # If most rows have a unique value, any column would have the same groups.
        return outcome.n_distinct < self.n_rows / 2 and covariate.has_same_groups(outcome)


def _compute_censoring_status(layout: DataLayout) -> Covariate | None:
    """Return -1, 0 or 1 for left-, un- or right-censored values; None if all are alike."""
    y, model = layout.y, layout.model
    if not isinstance(y.distribution, CensoredDistribution):
        return None
    start = model.constrain_points(model.structure.initial_point[None, None])
    index = [observed.name for observed in model.observed].index(y.name)
    parameters = model.compute_likelihood_parameters(index, start, model.get_data_batch())
    values = y.tested_values
    status = 1 * (values >= parameters[y.distribution.upper_index]) - 1 * (
        values <= parameters[y.distribution.lower_index]
    )
    return Covariate("", status.ravel().astype(float)) if np.ptp(status) else None


def _find_observed_descendants(
    layout: DataLayout, all_inputs: Sequence[LikelihoodInputs]
) -> list[str]:
    """Return the names of the observed variables that depend on `layout.y`, at any depth."""
    names = [y.name for y in layout.model.observed]
    parents: Mapping[str, set[str]] = {
        name: {*inputs.observed, *_find_observed_predictors(layout, inputs)}
        for name, inputs in zip(names, all_inputs, strict=True)
    }
    visited = [layout.y.name]
    for name in visited:  # breadth-first search: the list grows during iteration
        visited += [child for child in names if name in parents[child] and child not in visited]
    return visited[1:]


def _find_observed_predictors(layout: DataLayout, inputs: LikelihoodInputs) -> list[str]:
    """Return the names of the observed variables that a likelihood reads as plain covariates."""
    columns = [values for array in inputs.arrays for _, values in array.columns]
    return [
        y.name
        for y in layout.model.observed
        for values in columns
        if len(values) == y.values.size and _is_collinear_with(values, y.values.ravel())
    ]


def _is_collinear_with(values: pd.Series, other: np.ndarray) -> bool:
    if values.dtype.kind not in "biuf" or values.nunique() < 2 or not np.ptp(other):
        return False
    return bool(abs(np.corrcoef(values, other)[0, 1]) > PERFECT_CORRELATION_THRESHOLD)
