"""Validate the options of a test, and the samples that the built-in models take."""

import inspect
import math
import numbers
import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, cast, get_args

import numpy as np

from pymc_gof.aliases import (
    Array,
    CalibrationMode,
    Estimate,
    EstimateName,
    ExecutorLike,
    FilePath,
    Grouping,
    Names,
    RandomSeed,
    RoundingSteps,
    Sampler,
    SamplerSettings,
    Statistics,
    Tail,
)
from pymc_gof.exceptions import Refusal, format_value_list

#: The keys that `sampler_kwargs` may have, for each value of `sampler`.
ALLOWED_SAMPLER_KWARGS = {
    "auto": ("draws",),
    "quadrature": (),
    "importance": ("draws",),
    "nuts": ("draws", "tune", "target_accept"),
    "metropolis": ("draws", "thin", "step_size"),
    "steps": ("draws", "tune"),
}
# A refit stores each of its draws, with its weight and its statistic, in at least this many bytes.
_BYTES_PER_DRAW = 32

# The relative spacing of floats in single precision.
_FLOAT32_RTOL = 2.0**-23
# This allows for a few hundred rounding errors in double precision.
_FLOAT64_RTOL = 1e-13


def check_count(name: str, value: Any) -> None:
    """Check that an option is a positive integer.

    Parameters
    ----------
    name : str
        The option's name, for the error message.
    value : object

    Raises
    ------
    Refusal
        If `value` is not an integer, is a bool, or is below 1.
    """
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise Refusal(f"{name} must be a positive integer, not {value!r}.")


def check_fraction(name: str, value: Any) -> None:
    """Check that an option is a number strictly between 0 and 1.

    Parameters
    ----------
    name : str
        The option's name, for the error message.
    value : object

    Raises
    ------
    Refusal
        If `value` is not such a number.
    """
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise Refusal(f"{name} must be a number between 0 and 1, not {value!r}.")


def to_name_list(names: Names) -> list[str]:
    """Convert one name, or a collection of names, to a list.

    Parameters
    ----------
    names : str or sequence of str

    Returns
    -------
    list of str
    """
    return list(names) if isinstance(names, Collection) and not isinstance(names, str) else [names]


def check_choice(name: str, value: Any, choices: Any, otherwise: str = "") -> None:
    """Check that an option is one of the strings in `choices`.

    Parameters
    ----------
    name : str
        The option's name, for the error message.
    value : object
    choices : collection of str
    otherwise : str
        Text that follows the choices in the message, such as ", or a function".

    Raises
    ------
    Refusal
        If `value` is not in `choices`.
    """
    if not isinstance(value, str) or value not in choices:
        choice_list = ", ".join(map(repr, choices))
        # A PyMC variable prints as its name, which would make the message contradict itself.
        description = "a variable: pass its name" if hasattr(value, "owner") else repr(value)
        raise Refusal(f"{name} must be one of {choice_list}{otherwise}; not {description}.")


def require_name_list(option: str, names: Any) -> list[Any]:
    """Convert one name, or a collection of names, to a nonempty list.

    Parameters
    ----------
    option : str
        The option's name, for the error message.
    names : str or sequence of str

    Returns
    -------
    list

    Raises
    ------
    Refusal
        If `names` is empty.
    """
    names = to_name_list(names)
    if not names:
        raise Refusal(f"{option} is empty: name at least one, or leave it out.")
    return names


def check_memory(request: str, n_bytes: float) -> None:
    """Check that a request fits in this machine's physical memory.

    Parameters
    ----------
    request : str
        The option and its value, for the error message.
    n_bytes : float
        The memory that the request needs.

    Raises
    ------
    Refusal
        If `n_bytes` exceeds the physical memory.
    """
    try:
        physical_bytes = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except AttributeError, ValueError, OSError:  # Windows
        physical_bytes = 2**40
    if n_bytes > physical_bytes:
        raise Refusal(
            f"{request} would need {n_bytes / 2**30:,.0f} GiB of memory, and this machine has "
            f"{physical_bytes / 2**30:,.0f} GiB. Ask for fewer."
        )


@dataclass(frozen=True)
class Options:
    """The validated options of a test.

    Each attribute is the parameter of that name in `calibrated_pvalue` or
    `parametric_bootstrap_pvalue`, which document it.

    Raises
    ------
    Refusal
        If an option is invalid, or contradicts another.
    """

    statistic: Statistics = "ad"
    estimate: Estimate = "posterior"
    n_replicates: int = 2000
    var_names: Names | None = None
    tail: Tail | Mapping[str, Tail] | None = None
    by: Grouping | None = None
    rounded_to: RoundingSteps | None = None
    calibrate: CalibrationMode = "statistic"
    redraw: Names | None = None
    sampler: Sampler = "auto"
    sampler_kwargs: SamplerSettings | None = None
    stop_level: float | None = None
    target_mcse: float | None = None
    checkpoint: FilePath | None = None
    cores: int | None = None
    executor: ExecutorLike | None = None
    random_seed: RandomSeed | None = None
    progressbar: bool = True

    def __post_init__(self) -> None:
        check_count("n_replicates", self.n_replicates)
        if not callable(self.estimate):
            check_choice(
                "estimate", self.estimate, get_args(EstimateName.__value__), ", or a function"
            )
        check_choice("calibrate", self.calibrate, get_args(CalibrationMode.__value__))
        if not callable(self.sampler):
            check_choice("sampler", self.sampler, ALLOWED_SAMPLER_KWARGS, ", or a function")
        if self.calibrate == "ppp" and self.estimate != "posterior":
            raise Refusal("calibrate='ppp' averages over the posterior: leave estimate as it is.")
        if self.calibrate == "conditional" and (self.stop_level or self.target_mcse):
            raise Refusal(
                "calibrate='conditional' chooses among all the replicates, so it cannot "
                "stop early. Leave out stop_level and target_mcse, and lower n_replicates."
            )
        if self.sampler != "auto" and self.estimate not in ("posterior", "mean"):
            sampler = (
                "The sampler function" if callable(self.sampler) else f"sampler={self.sampler!r}"
            )
            raise Refusal(
                f"{sampler} would not be used: estimate={self.estimate!r} draws "
                "no posterior for the replicates. Leave sampler='auto'."
            )
        self._check_sampler_kwargs()
        self._check_rounding_steps()
        if self.sampler_kwargs and self.estimate not in ("posterior", "mean"):
            raise Refusal(
                f"sampler_kwargs would not be used: estimate={self.estimate!r} draws no posterior "
                "for the replicates. Leave it out."
            )
        for name in ("stop_level", "target_mcse"):
            if getattr(self, name) is not None:
                check_fraction(name, getattr(self, name))
        if self.checkpoint is not None and not isinstance(self.checkpoint, str | os.PathLike):
            raise Refusal(f"checkpoint must be a path, not {self.checkpoint!r}.")
        check_workers(self.cores, self.executor)

    def _check_rounding_steps(self) -> None:
        if self.rounded_to is None:
            return
        steps = self.rounded_to
        for step in steps.values() if isinstance(steps, Mapping) else [steps]:
            is_number = isinstance(step, numbers.Real) and not isinstance(step, bool)
            if not is_number or not 0 <= float(step) < math.inf:
                raise Refusal(
                    f"rounded_to must be a positive step, such as 0.1, or 0 for none; not {step!r}."
                )

    def _check_sampler_kwargs(self) -> None:
        if not isinstance(self.sampler_kwargs, Mapping | None):
            raise Refusal(f"sampler_kwargs must be a dict, not {self.sampler_kwargs!r}.")
        if callable(self.sampler):
            if self.sampler_kwargs:
                raise Refusal(
                    "sampler_kwargs would not be used: a sampler function gets only the model and "
                    "a seed. Put the settings in the function."
                )
            return
        allowed_names = ALLOWED_SAMPLER_KWARGS[self.sampler]
        for name, value in (self.sampler_kwargs or {}).items():
            if name not in allowed_names:
                raise Refusal(
                    f"sampler={self.sampler!r} has no setting {name!r}; "
                    f"its settings are {allowed_names}."
                )
            if name == "target_accept":
                check_fraction(name, value)
            elif name != "step_size":
                check_count(name, value)
                check_memory(f"{name}={value:,}", int(cast(int, value)) * _BYTES_PER_DRAW)


def check_workers(cores: Any, executor: Any) -> None:
    """Check the options `cores` and `executor`.

    Parameters
    ----------
    cores : int or None
    executor : ExecutorLike or None

    Raises
    ------
    Refusal
        If either is invalid, or both are set.
    """
    if cores is not None:
        check_count("cores", cores)
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise Refusal(
            f"executor must be a concurrent.futures.Executor or a Dask Client, not {executor!r}."
        )
    if cores is not None and executor is not None:
        raise Refusal("Pass cores or executor, not both: the executor's workers do the work.")


def has_axis_parameter(function: Callable[..., Any]) -> bool:
    """Return whether a user's function has a parameter ``axis``, as SciPy's statistics do.

    Parameters
    ----------
    function : callable

    Returns
    -------
    bool
        False if its signature cannot be inspected.
    """
    try:
        return "axis" in inspect.signature(function).parameters
    except TypeError, ValueError:
        return False


def to_sample_array(data: Any) -> Array:
    """Copy a sample to a vector of floats, with NaN for missing values.

    Parameters
    ----------
    data : array_like
        An array, a masked array or a pandas object, with at most one axis longer than 1.

    Returns
    -------
    ndarray, shape (observation,)

    Raises
    ------
    Refusal
        If `data` is not numeric, has several columns, is empty or has an infinite value.
    """
    try:
        if hasattr(data, "iloc"):
            data = data.to_numpy(dtype=object, na_value=np.nan)
        masked = np.ma.asarray(data)
        if masked.dtype.kind not in "fiubO" or (
            masked.dtype.kind == "O" and any(isinstance(v, str) for v in masked.compressed())
        ):
            raise TypeError
        values = np.atleast_1d(np.squeeze(np.ma.filled(masked.astype(float), np.nan)))
    except TypeError, ValueError:
        raise Refusal(
            f"data must be numbers, not text or other objects: {_format_non_numeric(data)}."
        ) from None
    if values.ndim > 1:
        raise Refusal(f"data must be one sample, but has shape {values.shape}. Pass one column.")
    if np.isnan(values).all():
        raise Refusal("data is empty: it has no observed values.")
    if np.isinf(values).any():
        raise Refusal(
            f"data must be finite, but has {format_value_list(values[np.isinf(values)])}."
        )
    return np.array(values)


def _format_non_numeric(data: Any) -> str:
    """Format the first five elements that are not numbers, for an error message."""
    elements = np.asarray(data, dtype=object).ravel()
    non_numbers = [
        element for element in elements if not isinstance(element, int | float | np.number)
    ]
    return ", ".join(map(repr, (non_numbers or list(elements))[:5]))


def infer_data_rtol(data: Any) -> float:
    """Return the relative rounding error that arithmetic may have left in data or a threshold.

    Parameters
    ----------
    data : array_like
        Only its dtypes are read.

    Returns
    -------
    float
        `_FLOAT32_RTOL` if any dtype is float32, and otherwise `_FLOAT64_RTOL`.
    """
    # A data frame has a dtype for each column.
    dtypes = np.ravel(getattr(data, "dtypes", getattr(data, "dtype", float)))
    has_float32 = any(str(dtype).lower() == "float32" for dtype in dtypes)
    return _FLOAT32_RTOL if has_float32 else _FLOAT64_RTOL


def is_above_threshold(values: Array, threshold: float, precision: float) -> Array:
    """Return which values exceed a threshold by more than rounding error.

    For example, 0.8 is not above 0.7 + 0.1.

    Parameters
    ----------
    values : ndarray
    threshold : float
    precision : float
        The relative tolerance, from `infer_data_rtol`.

    Returns
    -------
    ndarray of bool
        It has the shape of `values`.
    """
    if threshold == 0:
        return values > 0
    magnitude = max(abs(threshold), float(np.nanmedian(np.abs(values))))
    return values > threshold + precision * magnitude


def check_not_constant(values: Array, label: str) -> None:
    """Check that a sample has two distinct values, as estimating a shape and a scale requires.

    Parameters
    ----------
    values : ndarray, shape (observation,)
        NaN marks a missing value.
    label : str
        A plural noun phrase for `values`, for the error message.

    Raises
    ------
    Refusal
        If all observed values are equal.
    """
    observed = values[~np.isnan(values)]
    if np.ptp(observed) == 0:
        raise Refusal(
            f"{label} are constant ({observed.size} of {observed[0]:g}), which no continuous "
            "distribution fits. At least two distinct values are needed."
        )
