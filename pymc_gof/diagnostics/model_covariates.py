"""Extract covariates from a model, map residuals to its groups, and select the covariates to test.

A model holds covariates in its likelihood, its formula and its coords.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_gof.aliases import Array
from pymc_gof.diagnostics.covariates import (
    PERFECT_CORRELATION_THRESHOLD,
    Covariate,
    LeakageDetector,
)
from pymc_gof.diagnostics.group_effects import get_free_variable_coords
from pymc_gof.exceptions import Refusal
from pymc_gof.model.alignment import AlignedColumn, DataLayout, align_column, find_label_positions
from pymc_gof.model.columns import UserColumn, find_named_column
from pymc_gof.model.compiled import CompiledModel
from pymc_gof.model.covariates import LikelihoodInputs, ModelArray
from pymc_gof.statistics.discrepancy import build_pit
from pymc_gof.statistics.scores import standardize_rows

# Approximate perturbation of an element on its unconstrained scale; smaller near zero.
_MEMBERSHIP_PERTURBATION = 0.05
# Fewer groups than this cannot be distinguished from a vector of coefficients.
_MIN_MEMBERSHIP_GROUP_COUNT = 3

#: A covariate needs this many values. A shorter array is a set of constants.
MIN_COVARIATE_VALUE_COUNT = 8
# An unnamed matrix with more columns than this is treated as a basis, such as a spline's.
_MAX_UNNAMED_COLUMN_COUNT = 12
# The weights of one matrix's columns sum to at most this many covariates.
_MAX_MATRIX_WEIGHT = 4

# Weight of a covariate that the user passed explicitly, relative to the others.
_USER_COVARIATE_WEIGHT = 1.5
# Minimum mean group size. A factor with smaller groups is nearly a row identifier.
_MIN_MEAN_GROUP_SIZE = 1.25
# A column that is a polynomial of another, of up to this degree, is a term of that covariate.
_MAX_POLYNOMIAL_DEGREE = 3


class GroupMembership(NamedTuple):
    """The group of each residual, as an index along one axis of a free variable.

    Attributes
    ----------
    free_index : int
        Index of the variable in `model.free`.
    axis : int
        The axis of the variable that runs over groups.
    groups : ndarray, shape (residual,)
        The group of each residual, or -1 if it has none.
    """

    free_index: int
    axis: int
    groups: Array


def infer_group_membership(
    model: CompiledModel, variable: int, index: int, draw: Array
) -> GroupMembership | None:
    """Infer which index of a free variable each residual depends on.

    For each bit of the indices, the elements with a 0 in that bit are perturbed, and then those
    with a 1. A residual of one group changes with exactly one of the two, which encodes its group.

    Parameters
    ----------
    model : CompiledModel
        The compiled model.
    variable : int
        Index of the response in `model.observed`.
    index : int
        Index of the variable in `model.free`.
    draw : ndarray, shape (parameter,)
        The draw to perturb.

    Returns
    -------
    GroupMembership or None
        None unless each residual depends on at most one index along some axis.
    """
    free, point = model.free[index], model.unconstrain_draws(draw[None, None])
    jitter = np.random.default_rng(0).uniform(0.2, 1, point.shape) * model.continuous_mask
    change = (
        model.constrain_points(
            point + _MEMBERSHIP_PERTURBATION * jitter * np.clip(np.abs(point), 1e-3, 1)
        )[0, 0]
        - draw
    )
    for axis, length in sorted(enumerate(free.shape), key=lambda pair: -pair[1]):
        if length < _MIN_MEMBERSHIP_GROUP_COUNT or free.is_discrete:
            continue
        bits = 2 ** np.arange(int(length - 1).bit_length())[:, None]
        has_bit = np.indices(free.shape)[axis].ravel() & bits > 0
        masks = np.vstack([np.zeros_like(has_bit[0]), has_bit, ~has_bit])
        perturbed = np.tile(draw, (len(masks), 1))
        perturbed[:, free.draw_slice] += masks * change[free.draw_slice]
        pit = build_pit(model, variable, perturbed[None], model.get_data_batch())
        log_tails = np.nan_to_num([*pit.upper_endpoint_logs, *pit.lower_endpoint_logs])[:, 0]
        changes = ~np.isclose(log_tails[:, 1:], log_tails[:, :1], rtol=1e-11, atol=0).all(axis=0)
        changed_by_ones, changed_by_zeros = np.split(changes, 2)
        if changes.any() and not (changed_by_ones & changed_by_zeros).any():
            is_decoded = (changed_by_ones | changed_by_zeros).all(axis=0)
            return GroupMembership(
                index, axis, np.where(is_decoded, (changed_by_ones * bits).sum(axis=0), -1)
            )
    return None


def extract_group_values(groups: Array, values: Array, count: int) -> Array | None:
    """Reduce a column that is constant within groups to one value per group.

    Parameters
    ----------
    groups : ndarray, shape (residual,)
        The group of each residual, or -1.
    values : ndarray, shape (residual,)
        The column.
    count : int
        Number of groups.

    Returns
    -------
    ndarray, shape (count,) or None
        NaN for an empty group. None if `values` vary within a group.
    """
    by_group, is_member = np.full(count, np.nan), groups >= 0
    by_group[groups[is_member]] = values[is_member]
    is_constant = np.array_equal(by_group[groups[is_member]], values[is_member], equal_nan=True)
    return by_group if is_constant else None


def align_by_group(
    layout: DataLayout, column: UserColumn, description: str
) -> AlignedColumn | None:
    """Broadcast a column with one value per group to the rows.

    Parameters
    ----------
    layout : DataLayout
        Layout of the observed variable.
    column : UserColumn
        The user's column.
    description : str
        How an error message names the column.

    Returns
    -------
    AlignedColumn or None
        None if the column matches no grouping.

    Raises
    ------
    Refusal
        If it matches two different groupings.
    """
    n_values = (*layout.shape, layout.y.values.size, layout.y.tested_values.size)
    if len(column.shape) != 1 or column.shape[0] in n_values:
        return None
    alignments = list(_iter_group_alignments(layout, column))
    if any(is_labeled for is_labeled, _ in alignments):
        alignments = [alignment for alignment in alignments if alignment[0]]
    if not alignments:
        return None
    # Slope effects miss the rows where their covariate is zero, which another variable may cover.
    by_residual = np.max([indices for _, indices in alignments], axis=0)
    if any(((other != by_residual) & (other >= 0)).any() for _, other in alignments):
        raise Refusal(
            f"{description} has {column.shape[0]} values, and so have two kinds of group. Pass a "
            "value for each row, or a Series whose index has the groups' labels."
        )
    by_value = np.nan_to_num(layout.y.pad_to_data_shape(by_residual), nan=-1).astype(int).ravel()
    full_indices = np.full(layout.shape, -1)
    full_indices.flat[layout.flat_indices] = by_value
    return AlignedColumn(column, layout, full_indices, by_value)


def _iter_group_alignments(layout: DataLayout, column: UserColumn) -> Iterator[tuple[bool, Array]]:
    """Yield, per matching grouping, whether labels matched and each residual's column index."""
    model, length = layout.model, column.shape[0]
    variable = [y.name for y in model.observed].index(layout.y.name)
    for index, free in enumerate(model.free):
        if length not in free.shape:
            continue
        membership = infer_group_membership(
            model, variable, index, model.sample_near_initial_point(1, np.random.default_rng(0))[0]
        )
        if membership is None or free.shape[membership.axis] != length:
            continue
        labels = get_free_variable_coords(model, index, membership.axis)
        indexes = _find_candidate_group_labels(column)
        matches = [find_label_positions(labels, candidate) for candidate in indexes]
        positions = next((candidate for candidate in matches if (candidate >= 0).all()), None)
        if positions is not None:
            yield True, np.where(membership.groups >= 0, positions[membership.groups], -1)
        elif not any((candidate >= 0).mean() > 0.5 for candidate in matches) or _is_default_index(
            labels
        ):
            yield False, membership.groups


def _find_candidate_group_labels(column: UserColumn) -> list[pd.Index]:
    """Return possible group labels: a non-default index, and the frame's non-numeric columns."""
    index, frame = column.indexes[0], column.frame
    candidates = [] if index is None or _is_default_index(index) else [index]
    if frame is not None:
        candidates += [
            pd.Index(labels) for _, labels in frame.select_dtypes(exclude="number").items()
        ]
    return candidates


def _is_default_index(index: pd.Index) -> bool:
    return index.name is None and index.equals(pd.RangeIndex(len(index)))


class ModelCovariates(NamedTuple):
    """The covariates that a model holds for one observed variable.

    Attributes
    ----------
    predictors : list of Covariate
        The covariates that enter the likelihood.
    user_names : set of str
        The names that the user chose, as opposed to generated ones.
    notes : list of str
        Notes on the arrays that are not usable as covariates.
    has_priority_over_axes : bool
        Whether a predictor that is equivalent to an axis is reported under the predictor's name.
    """

    predictors: list[Covariate]
    user_names: set[str]
    notes: list[str]
    has_priority_over_axes: bool = False


def extract_model_covariates(layout: DataLayout, inputs: LikelihoodInputs) -> ModelCovariates:
    """Extract the covariates of a formula, or else the arrays that the likelihood reads.

    Parameters
    ----------
    layout : DataLayout
        Layout of the observed variable.
    inputs : LikelihoodInputs
        The inputs of its likelihood.

    Returns
    -------
    ModelCovariates
    """
    if layout.model.frontend.frame is not None:
        predictors = list(_iter_formula_covariates(layout, inputs))
        names = {covariate.name for covariate in predictors}
        return ModelCovariates(predictors, names, [], layout.model.frontend.index_may_be_time)
    predictors, user_names, notes = [], set(), []
    for array in inputs.arrays:
        n_columns, n_rows = len(array.columns), len(np.unique(layout.flat_indices))
        is_basis = not array.is_named and n_columns > _MAX_UNNAMED_COLUMN_COUNT
        if n_columns and not is_basis and (n_columns == 1 or n_columns < n_rows):
            covariates = _extract_array_covariates(layout, array)
            predictors += covariates
            user_names |= {covariate.name for covariate in covariates if array.is_named}
        elif (array.is_named and np.prod(array.shape) >= MIN_COVARIATE_VALUE_COUNT) or (
            len(array.shape) > 1 and n_rows in array.shape
        ):
            description = repr(array.name) if array.is_named else array.name
            notes.append(
                f"No question about {layout.y.name!r} looks along {description}: it is a basis or "
                "a covariance matrix, or has no single value for each observation. Pass any of its "
                "columns in covariates=."
            )
    return ModelCovariates(predictors, user_names, notes)


def _extract_array_covariates(layout: DataLayout, array: ModelArray) -> list[Covariate]:
    weight = min(1, _MAX_MATRIX_WEIGHT / len(array.columns))
    residuals = layout.select_tested(np.arange(layout.y.values.size))
    return [
        replace(
            Covariate.from_series(name, values.iloc[residuals], array.is_index),
            weight=weight,
            is_known_parameter=array.is_known_parameter,
        )
        for name, values in array.columns
    ]


def _iter_formula_covariates(layout: DataLayout, inputs: LikelihoodInputs) -> Iterator[Covariate]:
    """Yield the formula's columns, then known parameters such as a binomial's trials.

    Bambi's graph holds the same columns, but without their names.
    """
    frontend = layout.model.frontend
    assert frontend.frame is not None

    def read_covariate(name: str) -> Covariate:
        column = find_named_column(layout.model, "the formula", name, [])
        return Covariate.from_series(
            name, align_column(layout, column, name).tested_values, name in frontend.factors
        )

    yield from map(read_covariate, frontend.columns)
    names = frontend.frame.columns.drop_duplicates(keep=False)
    for array in filter(lambda array: array.is_known_parameter, inputs.arrays):
        for parameter in _extract_array_covariates(layout, array) if array.columns else ():
            columns = (read_covariate(name) for name in names if isinstance(name, str))
            named = next(
                (c for c in columns if np.array_equal(c.values, parameter.values)), parameter
            )
            yield replace(named, is_known_parameter=True)


def extract_axis_covariates(layout: DataLayout) -> dict[int, Covariate]:
    """Extract a covariate for each axis of a table, and for coords that may be times.

    Parameters
    ----------
    layout : DataLayout
        Layout of the observed variable.

    Returns
    -------
    dict of int to Covariate
        The covariates by axis.
    """
    covariates = {}
    for axis, length in enumerate(layout.shape):
        is_vector = len(layout.shape) == 1
        only_labels = layout.is_frame_axis(axis) and not layout.model.frontend.index_may_be_time
        labels = None if only_labels else layout.indexes[axis]
        labels = pd.RangeIndex(length) if labels is None else labels
        values = pd.Series(labels[layout.select_tested(layout.get_axis_positions(axis))])
        default = "row" if axis == 0 else "column" if len(layout.shape) == 2 else f"axis {axis}"
        name = default if only_labels else layout.dims[axis] or default
        covariate = Covariate.from_series(name, values)
        if covariate.is_date or (
            is_vector and not covariate.levels and not _is_row_numbering(labels)
        ):
            covariates[axis] = covariate
        elif not is_vector:
            covariates[axis] = Covariate.from_series(name, values, is_label=True)
    return covariates


def _is_row_numbering(labels: pd.Index) -> bool:
    """Return whether `labels` are a permutation of 0 to n - 1, or of 1 to n."""
    if labels.dtype.kind not in "iuf":
        return False
    return labels.min() in (0, 1) and bool((np.diff(np.sort(labels)) == 1).all())


def find_unused_data(layout: DataLayout, all_inputs: list[LikelihoodInputs]) -> list[str]:
    """Find the ``pm.Data`` that have a value per observation and that the model does not read.

    Parameters
    ----------
    layout : DataLayout
        Layout of the observed variable.
    all_inputs : list of LikelihoodInputs
        The inputs of every observed variable.

    Returns
    -------
    list of str
        Their names.
    """
    model = layout.model
    used_names = {array.name for inputs in all_inputs for array in inputs.arrays}
    return [
        name
        for name, values in model.named_data.items()
        if name not in used_names | set(model.container_values)
        and not any(name in y.source_names for y in model.observed)
        and values.shape == layout.shape
        and not any(np.array_equal(values, y.user_values) for y in model.observed)
    ]


def select_covariates(
    user_covariates: Sequence[Covariate],
    times: Sequence[Covariate],
    axes: Sequence[Covariate],
    model_covariates: ModelCovariates,
    leakage_detector: LeakageDetector,
) -> tuple[list[Covariate], list[str]]:
    """Select the covariates to test, without duplicates or columns derived from the response.

    Parameters
    ----------
    user_covariates, times : sequence of Covariate
        The user's ``covariates=`` and ``time=``.
    axes : sequence of Covariate
        The covariates from the variable's dims.
    model_covariates : ModelCovariates
        The covariates in the likelihood.
    leakage_detector : LeakageDetector
        Detects columns derived from the response.

    Returns
    -------
    covariates : list of Covariate
        The selected covariates, with unique names.
    reasons : list of str
        For each exclusion worth reporting, the covariate's name and the reason.
    """
    predictors = [
        predictor
        for predictor in model_covariates.predictors
        if not _is_polynomial_term(predictor, model_covariates)
    ]
    model_columns = (
        [*predictors, *axes] if model_covariates.has_priority_over_axes else [*axes, *predictors]
    )
    selected: list[Covariate] = []
    reasons = []
    for candidate in [*user_covariates, *times, *model_columns]:
        is_from_user = candidate not in model_columns
        is_in_model = any(_is_equivalent_covariate(candidate, other) for other in model_columns)
        reason = _find_exclusion_reason(candidate)
        if not reason and not is_in_model and candidate not in times:
            reason = leakage_detector.describe_leakage(candidate)
        is_repeated = (
            _is_duplicate_covariate if candidate in user_covariates else _is_equivalent_covariate
        )
        if duplicate := next((other for other in selected if is_repeated(candidate, other)), None):
            needs_note = candidate in user_covariates and duplicate.name != candidate.name
            reasons += (
                [f"{candidate.name!r} is the same as {duplicate.name!r}"] if needs_note else []
            )
        elif reason:
            # The constant intercept column of a design matrix needs no note.
            is_named = candidate.name in model_covariates.user_names and candidate.n_distinct > 1
            reasons += [f"{candidate.name!r} {reason}"] if is_from_user or is_named else []
        else:
            weight = _USER_COVARIATE_WEIGHT if is_from_user else candidate.weight
            candidate = _match_model_encoding(candidate, model_columns)
            selected.append(replace(candidate, weight=weight, is_in_model=is_in_model))
    return _deduplicate_covariate_names(selected), reasons


def build_group_covariate(covariate: Covariate, values: Array) -> Covariate | None:
    """Return `covariate` with `values` of shape (group,), or None if those cannot be tested."""
    if covariate.is_factor and np.isnan(values).any():
        return None
    group_covariate = replace(covariate, values=values)
    return None if _find_exclusion_reason(group_covariate) else group_covariate


def _find_exclusion_reason(covariate: Covariate) -> str:
    n_known = np.sum(~np.isnan(covariate.values))
    if covariate.n_distinct < 2 or n_known < MIN_COVARIATE_VALUE_COUNT:
        return "is constant, or has too few values"
    if covariate.is_factor and n_known < _MIN_MEAN_GROUP_SIZE * covariate.n_distinct:
        return "has nearly as many groups as values"
    return ""


def _is_equivalent_covariate(first: Covariate, second: Covariate) -> bool:
    """Return whether two covariates have the same groups or the same ranks, as x and log x do."""
    if first.levels or second.levels:
        # A group-level measurement, such as a height, carries more information than a group code.
        are_codes = all(c.levels or c.is_integer or c.n_distinct == 2 for c in (first, second))
        return are_codes and first.has_same_groups(second)
    return first.compute_rank_correlation(second.values) > PERFECT_CORRELATION_THRESHOLD


def _is_duplicate_covariate(first: Covariate, second: Covariate) -> bool:
    """Return whether two covariates give identical diagnostics, as one column in two units does."""
    if first.is_factor or second.is_factor:
        return first.is_factor == second.is_factor and first.has_same_groups(second)
    is_known = ~np.isnan(first.values)
    if (is_known == np.isnan(second.values)).any() or first.n_distinct < 2:
        return False
    return bool(
        abs(np.corrcoef(first.values[is_known], second.values[is_known])[0, 1])
        > PERFECT_CORRELATION_THRESHOLD
    )


def _is_polynomial_term(covariate: Covariate, model_covariates: ModelCovariates) -> bool:
    """Return whether `covariate` is a non-monotone polynomial of another predictor."""
    if covariate.levels or np.isnan(covariate.values).any() or covariate.n_distinct < 2:
        return False
    values = standardize_rows(covariate.values - np.median(covariate.values))
    for other in model_covariates.predictors:
        # Any column is a polynomial of one that has only a few values.
        if (
            other.levels
            or other.n_distinct <= 2 * _MAX_POLYNOMIAL_DEGREE
            or np.isnan(other.values).any()
        ):
            continue
        x = standardize_rows(other.values - np.median(other.values))
        powers = np.vander(x, _MAX_POLYNOMIAL_DEGREE + 1)
        residuals = values - powers @ np.linalg.lstsq(powers, values)[0]
        if residuals.std() < 1e-6 and not _is_equivalent_covariate(covariate, other):
            return True
    return False


def _match_model_encoding(covariate: Covariate, model_columns: Sequence[Covariate]) -> Covariate:
    """Convert an integer `covariate` to labels if the model has an effect for each value."""
    if covariate.levels or covariate.is_date or not covariate.is_integer:
        return covariate
    # Any distinct numbers have the same groups as a factor that only identifies the rows.
    factors = [
        other for other in model_columns if other.is_factor and not _find_exclusion_reason(other)
    ]
    is_index = any(map(covariate.has_same_groups, factors))
    return covariate.to_categorical() if is_index else covariate


def _deduplicate_covariate_names(covariates: list[Covariate]) -> list[Covariate]:
    taken, renamed = {"fitted"}, []
    for covariate in covariates:
        names = (f"{covariate.name} ({k})" for k in range(2, len(covariates) + 3))
        name = next(name for name in (covariate.name, *names) if name not in taken)
        taken.add(name)
        renamed.append(replace(covariate, name=name))
    return renamed
