"""The stored form of a result, which is one ``xarray.Dataset``. docs/format.md describes it.

This module builds and reads that dataset, migrates earlier formats, and records which fit a result
belongs to.
"""

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_gof.aliases import Array
from pymc_gof.caveats import Caveat, CaveatKind
from pymc_gof.exceptions import Refusal
from pymc_gof.inference.base import Failure
from pymc_gof.statistics.pvalues import is_separated_from_level
from pymc_gof.version import __version__

FORMAT_VERSION = 3
VERSION_ATTRS = {"format_version": FORMAT_VERSION, "pymc_gof_version": __version__}
#: The names of the codes in the variable ``refit_failure``.
FAILURE_REASONS = ", ".join(reason.name.lower() for reason in Failure)

#: The ArviZ group of each method.
GROUP_NAME_BY_METHOD = {
    "calibrated": "goodness_of_fit",
    "bootstrap": "parametric_bootstrap",
    "posterior_predictive": "posterior_predictive_pvalue",
    "plugin": "plugin_pvalue",
}

CURVE_LINE_NAMES = ("expected", "observed", "lower", "upper")
#: A verdict is clear once p is this many Monte Carlo standard errors from the level.
VERDICT_MCSE_MULTIPLIER = 2

# The variables along the dim "question" that a check of format 2 may lack, with their fill values.
_OPTIONAL_QUESTION_VARIABLES = {
    **dict.fromkeys(("question_size", "question_size_lower", "question_size_upper"), np.nan),
    **dict.fromkeys(("question_measure", "question_consequence"), ""),
    **dict.fromkeys(("picture_xlabel", "picture_ylabel"), ""),
    "question_z_score": np.nan,
}


class StopReason(StrEnum):
    """Why a run ended. The attribute ``stopped_by`` stores the value, and reports print it."""

    COMPLETED = "all replicates done"
    VERDICT_SETTLED = "verdict settled"
    VERDICT_OPEN = "by the stopping rule, with the verdict open"
    TARGET_MCSE_REACHED = "Monte Carlo error reached its target"
    INTERRUPTED = "interrupted"


class Verdict(StrEnum):
    """The conclusion of a test at a significance level."""

    MISFIT = "misfit"
    NO_MISFIT = "no misfit"
    #: The Monte Carlo error of p, or the failed refits, could reverse the conclusion.
    OPEN = "open"


@dataclass
class StoredVariable:
    """The stored summary of one tested variable. The axis ``line`` follows `CURVE_LINE_NAMES`.

    Attributes
    ----------
    n_observed, n_missing : int
        The numbers of observed and of missing values.
    dims : sequence of str or None
        The variable's dims in the model.
    pit : ndarray, optional
        The posterior mean PIT values, in the shape of the data.
    pit_curves, qq_curves : ndarray, shape (line, rank), optional
        The sorted PIT values with their band, and the same on the scale of the data.
    count_curves : ndarray, shape (line, bin), optional
        The rootogram of a discrete variable.
    count_starts : ndarray, shape (bin,), optional
        The lowest value of each bin.
    """

    n_observed: int
    n_missing: int
    dims: Sequence[str | None] | None
    pit: Array | None = None
    pit_curves: Array | None = None
    qq_curves: Array | None = None
    count_curves: Array | None = None
    count_starts: Array | None = None


def _stack_padded_arrays(arrays: list[Array | None]) -> Array | None:
    """Stack arrays that differ in their last axis, or are None, and pad them with NaN."""
    present = [array for array in arrays if array is not None]
    if not present:
        return None
    width = max(array.shape[-1] for array in present)
    stacked = np.full((len(arrays), *present[0].shape[:-1], width), np.nan)
    for row, array in zip(stacked, arrays, strict=True):
        if array is not None:
            row[..., : array.shape[-1]] = array
    return stacked


def resolve_dims_and_coords(
    name: str,
    shape: tuple[int, ...],
    dims: Sequence[str | None] | None,
    coords: Mapping[str, Any],
    reserved: Any = (),
) -> tuple[list[str], dict[str, Any]]:
    """Return the dims of a model variable as ArviZ would name them, and their coords.

    Parameters
    ----------
    name : str
        The variable's name, from which unnamed dims are named.
    shape : tuple of int
        The variable's shape.
    dims : sequence of str or None
        The variable's dims in the model. They are ignored unless there is one for each axis.
    coords : mapping
        The model's coords.
    reserved : container of str
        Dim names that are taken, and get a trailing underscore.

    Returns
    -------
    names : list of str
        One dim for each axis.
    labels : dict
        The coords of those dims whose length matches, in types that netCDF can store.
    """
    dims = dims if dims and len(dims) == len(shape) else [None] * len(shape)
    names, labels = [], {}
    for axis, (dim, length) in enumerate(zip(dims, shape, strict=True)):
        names.append(f"{dim}_" if dim in reserved else dim or f"{name}_dim_{axis}")
        if dim and dim in coords and len(values := coords[dim]) == length:
            labels[names[-1]] = _convert_labels(values)
    return names, labels


def _convert_labels(labels: Sequence[Any]) -> Any:
    """Return `labels` in a type that netCDF can store. Dates with a time zone become UTC."""
    index = pd.Index(list(labels), tupleize_cols=False)
    if isinstance(index, pd.DatetimeIndex):
        return index.tz_convert(None) if index.tz else index
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if index.inferred_type == "date":
        return pd.DatetimeIndex(index)
    is_storable = isinstance(index.dtype, np.dtype) and index.dtype != object
    return index.to_numpy() if is_storable else list(map(str, index))


def build_test_dataset(
    *,
    scalars: Mapping[str, float],
    labels: Mapping[str, Sequence[str]],
    per_test: Mapping[str, Array],
    per_replicate: Mapping[str, Array],
    variables: Mapping[str, StoredVariable],
    coords: Mapping[str, Any],
    attrs: Mapping[str, Any],
) -> xr.Dataset:
    """Assemble the stored result of a test. With a single test there is no ``test`` dimension.

    Parameters
    ----------
    scalars : mapping of str to float
        The variables without a dimension.
    labels : mapping of str to sequence of str
        One label for each test, stored as the coord ``test_<key>``. It must include "variable".
    per_test : mapping of str to ndarray, shape (test,)
    per_replicate : mapping of str to ndarray, shape (replicate,) or (replicate, test)
    variables : mapping of str to StoredVariable
        The tested variables.
    coords : mapping
        The model's coords.
    attrs : mapping
        The attributes, to which the versions are added.

    Returns
    -------
    Dataset
    """
    has_multiple_tests = len(labels["variable"]) > 1
    test_dims: tuple[str, ...] = ("test",) if has_multiple_tests else ()
    test_index = slice(None) if has_multiple_tests else 0
    data: dict[str, Any] = {name: ((), value) for name, value in scalars.items()}
    data |= {name: (test_dims, values[test_index]) for name, values in per_test.items()}
    for name, values in per_replicate.items():
        if values.ndim == 2:
            data[name] = (("replicate", *test_dims), values[:, test_index].copy())
        else:
            data[name] = (("replicate",), values.copy())
    dataset_coords: dict[str, Any] = {
        f"test_{label}": (test_dims, np.array(label_values)[test_index])
        for label, label_values in labels.items()
    }
    dataset_coords |= {"observed": list(variables), "line": list(CURVE_LINE_NAMES)}

    for name in ("n_observed", "n_missing"):
        data[name] = (("observed",), [getattr(variable, name) for variable in variables.values()])
    for name, dims in {
        "pit_curves": ("observed", "line", "rank"),
        "qq_curves": ("observed", "line", "quantile"),
        "count_curves": ("observed", "line", "bin"),
        "count_starts": ("observed", "bin"),
    }.items():
        if (
            curves := _stack_padded_arrays(
                [getattr(variable, name) for variable in variables.values()]
            )
        ) is not None:
            data[name] = (dims, curves)

    reserved = {
        *data,
        *dataset_coords,
        "test",
        "replicate",
        "rank",
        "quantile",
        "bin",
        "chain",
        "draw",
    }
    for name, variable in variables.items():
        if variable.pit is not None:
            pit_dims, pit_coords = resolve_dims_and_coords(
                name, variable.pit.shape, variable.dims, coords, reserved
            )
            data[f"observed_pit_{name}"] = (pit_dims, variable.pit)
            dataset_coords |= pit_coords
    return xr.Dataset(data, dataset_coords, {**attrs, **VERSION_ATTRS})


def serialize_caveats(caveats: Sequence[Caveat]) -> dict[str, str]:
    """Return the attributes ``caveats`` and ``caveat_kinds``, with one line for each caveat."""
    return {
        "caveats": "\n".join(" ".join(caveat.message.splitlines()) for caveat in caveats),
        "caveat_kinds": "\n".join(caveat.kind for caveat in caveats),
    }


def read_caveats(dataset: xr.Dataset) -> list[Caveat]:
    """Return the caveats that `serialize_caveats` stored in the attributes of `dataset`."""
    kinds, messages = (dataset.attrs[name].splitlines() for name in ("caveat_kinds", "caveats"))
    return [
        Caveat(CaveatKind(kind), message) for kind, message in zip(kinds, messages, strict=True)
    ]


def count_compared_replicates(dataset: xr.Dataset) -> int:
    """Return the number of replicates in `dataset` that the data were ranked among."""
    if "compared" in dataset:
        return int(dataset["compared"].sum())
    return int(dataset["n_replicates"]) - int(dataset["n_failed"])


def compute_verdict(dataset: xr.Dataset, level: float) -> Verdict:
    """Compare a stored p-value with a level, allowing for its error and for failed refits.

    Parameters
    ----------
    dataset : Dataset
        A stored test or check.
    level : float
        The significance level.

    Returns
    -------
    Verdict
    """
    lower, upper, error = (
        float(dataset[name]) for name in ("pvalue_lower", "pvalue_upper", "mcse")
    )
    if upper < level and is_separated_from_level(upper, error, level, VERDICT_MCSE_MULTIPLIER):
        return Verdict.MISFIT
    is_clear = lower > level and is_separated_from_level(
        lower, error, level, VERDICT_MCSE_MULTIPLIER
    )
    return Verdict.NO_MISFIT if is_clear else Verdict.OPEN


def correct_stop_reason(dataset: xr.Dataset, level: float | None) -> xr.Dataset:
    """Return `dataset` with its final ``stopped_by``, as a plain `str` that netCDF can store.

    A stopping rule only counts replicates, and ignores failed refits and the Monte Carlo error of a
    refit. So a verdict that it considers settled may be open.

    Parameters
    ----------
    dataset : Dataset
        A test or check, whose ``stopped_by`` is a `StopReason` or its value.
    level : float or None
        The level of the stopping rule, if there is one.

    Returns
    -------
    Dataset
    """
    reason = dataset.attrs["stopped_by"]
    if (
        level
        and reason == StopReason.VERDICT_SETTLED
        and compute_verdict(dataset, level) is Verdict.OPEN
    ):
        reason = StopReason.VERDICT_OPEN
    return dataset.assign_attrs(stopped_by=str(reason))


def select_compared_replicates(test: xr.Dataset) -> xr.Dataset:
    """Return `test` with only the compared replicates if it is conditional, else unchanged."""
    return test.isel(replicate=test["compared"].values > 0) if "compared" in test else test


def split_by_test(dataset: xr.Dataset) -> list[xr.Dataset]:
    """Return one dataset, without the ``test`` dimension, for each test in `dataset`."""
    if "test" not in dataset.dims:
        return [dataset]
    return [dataset.isel(test=i) for i in range(dataset.sizes["test"])]


def migrate_result(dataset: xr.Dataset, required_variable: str) -> xr.Dataset:
    """Return a stored test, check, study or scan in the current format.

    No stored value is lost. What an earlier format did not record is filled with NaN, an empty
    string, or a code that says so.

    Parameters
    ----------
    dataset : Dataset
        The stored result. It is not modified.
    required_variable : str
        A variable that identifies the expected type of result.

    Returns
    -------
    Dataset

    Raises
    ------
    Refusal
        If `dataset` lacks `required_variable` or a format version, or has a later version.
    """
    version = dataset.attrs.get("format_version")
    if version is None or required_variable not in dataset:
        raise Refusal(
            f"The dataset lacks the attribute 'format_version' or the variable "
            f"{required_variable!r}; expected this kind of result, as pymc-gof stores it."
        )
    if version > FORMAT_VERSION:
        raise Refusal(
            f"This result has format version {version}, and pymc-gof {__version__} reads up to "
            f"{FORMAT_VERSION}. Upgrade pymc-gof."
        )
    if version == FORMAT_VERSION:
        return dataset
    for variable, migrate in _MIGRATIONS.items():
        if variable in dataset:
            dataset = migrate(dataset)
    return dataset.assign_attrs(format_version=FORMAT_VERSION)


def _fill_missing_fields(
    dataset: xr.Dataset, variables: Mapping[str, Any], attrs: Mapping[str, Any]
) -> xr.Dataset:
    missing = {name: values for name, values in variables.items() if name not in dataset}
    return dataset.assign(missing).assign_attrs({**attrs, **dataset.attrs})


def _migrate_caveats(dataset: xr.Dataset) -> xr.Dataset:
    kinds = dataset.attrs.get("caveat_kinds", "").splitlines()
    kinds += [CaveatKind.UNSPECIFIED] * (len(dataset.attrs["caveats"].splitlines()) - len(kinds))
    return dataset.assign_attrs(caveat_kinds="\n".join(kinds))


def _migrate_test(dataset: xr.Dataset) -> xr.Dataset:
    failures = (dataset["refit_failed"] * Failure.UNRECORDED).astype(np.int8)
    attrs = {"failure_reasons": FAILURE_REASONS}
    return _fill_missing_fields(_migrate_caveats(dataset), {"refit_failure": failures}, attrs)


def _migrate_check(dataset: xr.Dataset) -> xr.Dataset:
    variables: dict[str, Any] = {"prior_pvalue": np.nan}
    for name, fill_value in _OPTIONAL_QUESTION_VARIABLES.items():
        variables[name] = "question", np.full(dataset.sizes["question"], fill_value)
    for name, count in zip(dataset["observed"].values, dataset["n_observed"].values, strict=True):
        dims = [f"{name}_dim_0"]
        variables[f"residual_{name}"] = dims, np.full(count, np.nan), {"own_dims": json.dumps(dims)}
    dataset = _fill_missing_fields(
        _migrate_caveats(dataset), variables, {"decision": "", "versions": ""}
    )
    return correct_stop_reason(dataset, dataset.attrs["level"])


def _migrate_scan(dataset: xr.Dataset) -> xr.Dataset:
    return _fill_missing_fields(dataset, {}, {"extremes": "high"})


# Each type of result is recognized by a variable that only it has. Studies need no migration.
_MIGRATIONS: dict[str, Callable[[xr.Dataset], xr.Dataset]] = {
    "null_distribution": _migrate_test,
    "question_aspect": _migrate_check,
    "forward_stop": _migrate_scan,
}


def get_groups(idata: Any) -> dict[str, xr.Dataset]:
    """Return the groups of ArviZ data.

    Parameters
    ----------
    idata : DataTree

    Returns
    -------
    dict of str to Dataset

    Raises
    ------
    Refusal
        If `idata` is not a DataTree.
    """
    if not isinstance(idata, xr.DataTree):
        raise Refusal(
            "idata must be ArviZ data with a posterior group, as pm.sample returns, not "
            f"{type(idata).__name__}."
        )
    return {name: group.to_dataset() for name, group in idata.children.items()}


def assign_fit_provenance(dataset: xr.Dataset, groups: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """Return a result with attributes that identify the posterior that it was computed from.

    A library may keep the result's group when it fits again. `check_fit_provenance` detects that.

    Parameters
    ----------
    dataset : Dataset
        The result.
    groups : mapping of str to Dataset
        The groups of the ArviZ data.

    Returns
    -------
    Dataset
        Unchanged if there is no posterior with a floating-point variable.
    """
    posterior = groups.get("posterior", xr.Dataset())
    float_names = [name for name, values in posterior.items() if values.dtype.kind == "f"]
    if not float_names:
        return dataset
    name = str(min(float_names, key=lambda candidate: posterior[candidate].size))
    return dataset.assign_attrs(
        fit_created_at=str(posterior.attrs.get("created_at", "")),
        fit_variable=name,
        fit_digest=_compute_posterior_digest(posterior[name]),
    )


def check_fit_provenance(groups: Mapping[str, xr.Dataset], group: str) -> None:
    """Check that a stored result belongs to the posterior that is stored beside it.

    A posterior that was thinned or extended keeps its creation time, and counts as the same fit.

    Parameters
    ----------
    groups : mapping of str to Dataset
        The groups of the ArviZ data.
    group : str
        The name of the result's group.

    Raises
    ------
    Refusal
        If the posterior has been replaced since the result was computed.
    """
    attrs, posterior = groups[group].attrs, groups.get("posterior")
    if posterior is None or "fit_digest" not in attrs:
        return
    name, created_at = attrs["fit_variable"], attrs["fit_created_at"]
    if created_at and created_at == str(posterior.attrs.get("created_at")):
        return
    if name not in posterior or _compute_posterior_digest(posterior[name]) != attrs["fit_digest"]:
        raise Refusal(
            f"The group {group!r} of idata belongs to an earlier fit: the posterior has been "
            "replaced since. Run the test again. To see the old result, pass "
            f"idata[{group!r}] as a Dataset."
        )


def _compute_posterior_digest(draws: xr.DataArray) -> str:
    """Return a digest that is the same in single precision and for any order of the dims."""
    return hashlib.sha256(np.sort(draws.values.astype("<f4"), axis=None).tobytes()).hexdigest()[:16]
