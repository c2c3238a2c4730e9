"""Call a user-defined statistic on a batch of datasets and draws."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from pymc_gof.aliases import Array, DatasetBatch
from pymc_gof.exceptions import Refusal
from pymc_gof.model.compiled import CompiledModel
from pymc_gof.options import has_axis_parameter


class LazyMapping(Mapping[str, Any]):
    """A mapping whose values are computed when first looked up."""

    def __init__(self, names: list[str], compute: Callable[[str], Any]) -> None:
        self._names, self._compute_value = names, compute
        self._cached_values: dict[str, Any] = {}

    def __getitem__(self, name: str) -> Any:
        if name not in self._cached_values:
            if name not in self._names:
                raise KeyError(f"{name!r} is not one of the model's variables {self._names}")
            self._cached_values[name] = self._compute_value(name)
        return self._cached_values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def build_variable_mapping(model: CompiledModel, draws: Array, data: DatasetBatch) -> LazyMapping:
    """Map the free, deterministic and observed variables' names to their values.

    Parameters
    ----------
    model : CompiledModel
    draws : ndarray, shape (dataset, draw, parameter)
    data : DatasetBatch
        One array (dataset, ...) for each observed variable.

    Returns
    -------
    LazyMapping
        Arrays shaped (dataset, draw, ...).
    """
    free_draws = model.split_draws(model.to_reported(draws))
    free = {
        rv.name: (rv, free_values) for rv, free_values in zip(model.free, free_draws, strict=True)
    }
    observed = {y.name: values for y, values in zip(model.observed, data, strict=True)}

    def compute_variable(name: str) -> Array:
        if name in free:
            variable, free_values = free[name]
            return free_values.astype(int if variable.is_discrete else float)
        if name in observed:
            return np.repeat(observed[name][:, None], draws.shape[1], axis=1)
        return model.evaluate_deterministic(name, draws, data).copy()

    return LazyMapping([*free, *model.deterministic_names, *observed], compute_variable)


def _count_statistic_arguments(function: Callable[..., Any]) -> int:
    try:
        parameters = inspect.signature(function).parameters.values()
    except TypeError, ValueError:
        return 1
    return sum(
        p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
        and (p.name in ("params", "pit") or (p.default is p.empty and p.name != "axis"))
        for p in parameters
    )


class UserStatistic:
    """A user's statistic: ``f(y)``, ``f(y, params)`` or ``f(y, params, pit)``.

    Parameters
    ----------
    name : str
        The name in reports and error messages.
    function : callable
        Called once per draw, or once per batch if it has an ``axis`` parameter.

    Raises
    ------
    Refusal
        If `function` does not take one to three positional arguments.
    """

    def __init__(self, name: str, function: Callable[..., Any]) -> None:
        self.name, self.function = name, function
        self.arity = _count_statistic_arguments(function)
        self.is_vectorized = has_axis_parameter(function)
        if not 1 <= self.arity <= 3:
            raise Refusal(
                f"The statistic {name!r} must take (y), (y, params) or (y, params, pit), but it "
                f"takes {self.arity} positional arguments."
            )

    def __call__(
        self, y: Array, n_draws: int, params: LazyMapping, pit: Callable[[], Array]
    ) -> Array:
        """Evaluate the statistic on a batch.

        Parameters
        ----------
        y : ndarray, shape (dataset, ...)
        n_draws : int
            The number of draws for each dataset.
        params : LazyMapping
            The model's variables, each shaped (dataset, draw, ...).
        pit : callable
            Returns the PIT values, shaped (dataset, draw, ...). Called only if needed.

        Returns
        -------
        ndarray, shape (dataset, draw)
            The draw axis has length 1 for ``f(y)``.

        Raises
        ------
        Refusal
            If the function does not return one number per dataset.
        """
        batch_shape = len(y), n_draws if self.arity > 1 else 1
        rows = np.repeat(y, batch_shape[1], axis=0)  # A copy, which the function may modify.
        pits = [pit().reshape(rows.shape).copy()] if self.arity > 2 else []
        flat = LazyMapping(
            list(params), lambda name: params[name].reshape(-1, *params[name].shape[2:])
        )
        if self.is_vectorized:
            axes = tuple(range(1 - rows.ndim, 0))
            padded = LazyMapping(
                list(flat), lambda name: _insert_broadcast_axes(flat[name], rows.ndim)
            )
            arguments = [rows, padded, *pits][: self.arity]
            values = self.function(*arguments, axis=axes if len(axes) > 1 else -1)
        elif self.arity == 1:
            values = [self.function(row) for row in rows]
        else:
            values = [
                self.function(row, _DrawView(flat, i), *[u[i] for u in pits])
                for i, row in enumerate(rows)
            ]
        try:
            return np.asarray(values, dtype=float).reshape(batch_shape)
        except TypeError, ValueError:
            raise Refusal(
                f"The statistic {self.name!r} must return one number for each data set."
            ) from None


def _insert_broadcast_axes(value: Array, ndim: int) -> Array:
    """Insert axes after the first, so that a parameter broadcasts as it does for one draw."""
    return value.reshape(len(value), *(1,) * (ndim - value.ndim), *value.shape[1:])


class _DrawView(Mapping[str, Any]):
    """One draw of a batch of named values."""

    __slots__ = ("_batch", "_row_index")

    def __init__(self, batch: LazyMapping, row: int) -> None:
        self._batch, self._row_index = batch, row

    def __getitem__(self, name: str) -> Any:
        return self._batch[name][self._row_index]

    def __iter__(self) -> Iterator[str]:
        return iter(self._batch)

    def __len__(self) -> int:
        return len(self._batch)
