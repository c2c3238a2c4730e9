"""Curves for the plots, and their simultaneous bands: sorted PIT values, and rootograms.

A replicate's curve is computed under its own refit, so the bands allow for estimation.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import special

from pymc_gof.aliases import Array, DatasetBatch
from pymc_gof.distributions.base import flatten_observation_axes
from pymc_gof.inference.base import resample_indices
from pymc_gof.model.compiled import CompiledModel
from pymc_gof.statistics.discrepancy import Discrepancy, build_pit
from pymc_gof.statistics.pit import Pit

#: The simultaneous coverage of a band: the fraction of curves that lie entirely within it.
BAND_LEVEL = 0.95
# Curves are expensive, so the replicates that have them hold this many observations in total.
_CURVE_OBSERVATION_BUDGET = 2**20
# With fewer curves than this, fewer than ten would lie outside the band.
_MIN_CURVE_COUNT = 200
# With this many curves, the band's coverage has an error below 0.01.
_MAX_CURVE_COUNT = 1000

# No band is drawn from the curves of fewer replicates than this.
_MIN_CURVES_PER_BAND = 50
# Maximum number of ranks in a curve, which is as many as a plot can resolve.
_MAX_CURVE_POINT_COUNT = 100
# A rootogram has at most this many bins.
_MAX_ROOTOGRAM_BIN_COUNT = 24
# Expected counts vary little with the parameters, so a mean over this many draws suffices.
_ROOTOGRAM_DRAW_COUNT = 6
# With this many observations, the expected counts are those at the posterior mean.
_ROOTOGRAM_PLUGIN_MIN_SIZE = 500
# The same for the fitted CDF of a Q-Q plot, which extends further into the tails.
_QQ_PLUGIN_MIN_SIZE = 5000
# Both approximations also require this many observations for each parameter.
_PLUGIN_MIN_SIZE_PER_PARAMETER = 50


def select_curve_count(model: CompiledModel) -> int:
    """Return the number of leading replicates of `model` whose curves are computed."""
    return int(
        np.clip(
            _CURVE_OBSERVATION_BUDGET // model.n_observations, _MIN_CURVE_COUNT, _MAX_CURVE_COUNT
        )
    )


def compute_simultaneous_band(
    curves: Array, min_scale: float = 1e-9, level: float = BAND_LEVEL
) -> tuple[Array, Array]:
    """Scale the pointwise band about the median until it contains `level` of the curves entirely.

    Parameters
    ----------
    curves : ndarray, shape (curve, point)
    min_scale : float
        The minimum half-width of the pointwise band.
    level : float
        The simultaneous coverage.

    Returns
    -------
    lower, upper : ndarray, shape (point,)
    """
    low, median, high = np.quantile(np.sort(curves.T.copy()), [0.05, 0.5, 0.95], axis=1)
    lower_scale = np.maximum(median - low, min_scale)
    upper_scale = np.maximum(high - median, min_scale)
    max_deviations = np.maximum(
        (median - curves) / lower_scale, (curves - median) / upper_scale
    ).max(axis=1)
    factor = np.quantile(max_deviations, level, method="weibull")
    return median - factor * lower_scale, median + factor * upper_scale


def compute_bin_starts(values: Array) -> Array:
    """Return the lowest value of each rootogram bin. The first and last bins are open-ended.

    Parameters
    ----------
    values : ndarray
        Integer-valued observations, of any shape.

    Returns
    -------
    ndarray, shape (bin,)
    """
    low, high = values.min(), values.max()
    low = 0 if 0 <= low <= (high - low) else low
    return np.arange(low, high + 1, np.ceil((high - low + 1) / _MAX_ROOTOGRAM_BIN_COUNT))


def compute_bin_counts(y: Array, starts: Array) -> Array:
    """Count the observations in each bin.

    Parameters
    ----------
    y : ndarray, shape (dataset, observation)
    starts : ndarray, shape (bin,)
        From `compute_bin_starts`.

    Returns
    -------
    ndarray, shape (dataset, bin)
    """
    below = (y[..., None] < starts[1:]).sum(axis=1)
    return np.diff(below, axis=1, prepend=0, append=y.shape[1])


class FitCurves:
    """Computes each variable's mean sorted PIT values, and for counts its rootogram residuals.

    The curves of one data set are concatenated into one row.

    Parameters
    ----------
    model : CompiledModel
    variables : list of int
        The indices of the observed variables. Those without a distribution are skipped.

    Attributes
    ----------
    column_count : int
        The length of a row.
    pit_columns, rootogram_columns : dict of int to (slice, ndarray)
        For each variable, its columns and their ranks or bin starts.
    """

    def __init__(self, model: CompiledModel, variables: list[int]) -> None:
        self.model, self.column_count = model, 0
        self.pit_columns: dict[int, tuple[slice, Array]] = {}
        self.rootogram_columns: dict[int, tuple[slice, Array]] = {}
        for index in variables:
            y = model.observed[index]
            if y.distribution is not None:
                self.pit_columns[index] = self._reserve_columns(
                    _select_curve_ranks(y.tested_values.size)
                )
                if y.distribution.is_discrete:
                    self.rootogram_columns[index] = self._reserve_columns(
                        compute_bin_starts(y.tested_values)
                    )

    def _reserve_columns(self, positions: Array) -> tuple[slice, Array]:
        self.column_count += len(positions)
        return slice(self.column_count - len(positions), self.column_count), positions

    def evaluate_with_statistics(
        self,
        discrepancy: Discrepancy,
        draws: Array,
        weights: Array,
        data: DatasetBatch,
        allow_binning: bool,
    ) -> tuple[Array, Array]:
        """Return the statistics at each draw, and the curves, which reuse their PIT values.

        Parameters
        ----------
        discrepancy : Discrepancy
            The statistics.
        draws : ndarray, shape (dataset, draw, coordinate)
        weights : ndarray, shape (dataset, draw)
        data : DatasetBatch
        allow_binning : bool
            Passed to `discrepancy`.

        Returns
        -------
        values : ndarray, shape (dataset, draw, statistic)
        curves : ndarray, shape (dataset, column)
        """
        rows = np.zeros((len(draws), self.column_count))

        def accumulate_pit(
            dataset_slice: slice, draw_slice: slice, get_pit: Callable[[int], Pit]
        ) -> None:
            for index, (columns, ranks) in self.pit_columns.items():
                u = get_pit(index).compute_order_statistics(ranks)
                rows[dataset_slice, columns] += (weights[dataset_slice, None, draw_slice] @ u)[:, 0]

        values = discrepancy(draws, data, accumulate_pit, allow_binning)
        for row, columns, residuals in self._iter_rootogram_residuals(draws, weights, data):
            rows[row, columns] = residuals
        return values, rows

    def _iter_rootogram_residuals(
        self, draws: Array, weights: Array, data: DatasetBatch
    ) -> Iterator[tuple[int, slice, Array]]:
        """Yield the row, the columns and sqrt(observed) - sqrt(expected) of each rootogram."""
        model = self.model
        draws, weights = _select_cdf_draws(model, draws, weights, _ROOTOGRAM_PLUGIN_MIN_SIZE)
        for index, (columns, starts) in self.rootogram_columns.items():
            for i in range(len(draws)):
                thinned = draws[
                    i, resample_indices(weights[i], min(draws.shape[1], _ROOTOGRAM_DRAW_COUNT))
                ]
                dataset = [values[i : i + 1] for values in data]
                cdf = self._compute_marginal_cdf(
                    index, thinned, np.full(len(thinned), 1 / len(thinned)), dataset, starts[1:] - 1
                )
                y = model.observed[index].select_tested(dataset[index]).reshape(1, -1)
                expected = y.size * np.maximum(np.diff(cdf, prepend=0, append=1), 0)
                yield i, columns, np.sqrt(compute_bin_counts(y, starts)[0]) - np.sqrt(expected)

    def _compute_marginal_cdf(
        self, index: int, draws: Array, weights: Array, data: DatasetBatch, points: Array
    ) -> Array:
        """Return the fitted CDF of a random observation at `points`, with shape (point,)."""
        y = self.model.observed[index]
        assert y.distribution is not None
        parameters = self.model.compute_likelihood_parameters(index, draws[None], data)
        cdf = np.zeros(len(points))
        step = max(1, 2**18 // max((value.size for value in parameters), default=1))
        for first in range(0, len(points), step):
            chunk = points[first : first + step].reshape(-1, 1, *(1,) * y.values.ndim)
            interval = y.distribution.compute_pit_interval(chunk, parameters)
            chunk_cdf = (
                interval[1]
                if interval
                else np.exp(y.distribution.logcdf_logsf(chunk, parameters)[0])
            )
            chunk_cdf = flatten_observation_axes(chunk_cdf).mean(axis=2)
            cdf[first : first + step] = (chunk_cdf * weights).sum(axis=1)
        return cdf

    def compute_bands(
        self, observed: Array, curves: Array, draws: Array, weights: Array
    ) -> dict[str, Any]:
        """Return the PIT values, curves and bands for the plots.

        Parameters
        ----------
        observed : ndarray, shape (column,)
            The curves of the observed data.
        curves : ndarray, shape (replicate, column)
            The curves of the replicates. Rows that are not finite are ignored.
        draws : ndarray, shape (draw, coordinate)
            The fit to the observed data.
        weights : ndarray, shape (draw,)

        Returns
        -------
        dict
            For each variable's name, the array fields of its `StoredVariable`.
        """
        plot_data: dict[str, Any] = {}
        curves = curves[np.isfinite(curves).all(axis=1)]
        for index, (columns, ranks) in self.pit_columns.items():
            y = self.model.observed[index]
            thinned, thinned_weights = _thin_weighted_draws(
                draws, weights, int(np.clip(2**15 // y.values.size, 8, 64))
            )
            pit = (
                thinned_weights
                @ build_pit(self.model, index, thinned[None], self.model.get_data_batch()).values[0]
            )
            plot_data[y.name] = fields = {"pit": y.pad_to_data_shape(pit)}
            if len(curves) < _MIN_CURVES_PER_BAND:
                continue
            lower, upper = special.ndtr(
                compute_simultaneous_band(_compute_clipped_probit(curves[:, columns]))
            )
            lines = (ranks + 0.5) / pit.size, observed[columns], lower, upper
            fields["pit_curves"] = np.array(lines)
            if index in self.rootogram_columns:
                fields["count_curves"], fields["count_starts"] = self._compute_rootogram(
                    index, observed, curves
                )
            else:
                grid = _build_cdf_grid(y.tested_values.ravel(), ranks)
                [thinned], [thinned_weights] = _select_cdf_draws(
                    self.model, thinned[None], thinned_weights[None], _QQ_PLUGIN_MIN_SIZE
                )
                cdf = self._compute_marginal_cdf(
                    index, thinned, thinned_weights, self.model.get_data_batch(), grid
                )
                is_interior = (cdf > 0) & (cdf < 1)
                cdf_table = (
                    (_compute_clipped_probit(cdf[is_interior]), grid[is_interior])
                    if is_interior.any()
                    else ([0], [np.nan])
                )
                fields["qq_curves"] = np.interp(
                    _compute_clipped_probit(fields["pit_curves"]), *cdf_table
                )
        return plot_data

    def _compute_rootogram(self, index: int, observed: Array, curves: Array) -> tuple[Array, Array]:
        columns, starts = self.rootogram_columns[index]
        counts = compute_bin_counts(
            self.model.observed[index].tested_values.reshape(1, -1), starts
        )[0]
        sqrt_expected = np.sqrt(counts) - observed[columns]
        # A nearly empty bin has almost no variance, yet one value in it is not extreme.
        lower, upper = compute_simultaneous_band(curves[:, columns], min_scale=0.5)
        return np.square(
            np.maximum(
                [sqrt_expected, np.sqrt(counts), sqrt_expected + lower, sqrt_expected + upper], 0
            )
        ), starts


def _select_curve_ranks(value_count: int) -> Array:
    """Return all ranks, or a subset that is denser in the tails."""
    if value_count <= _MAX_CURVE_POINT_COUNT:
        return np.arange(value_count)
    return np.unique(
        np.round((value_count - 1) * np.sin(np.linspace(0, np.pi / 2, _MAX_CURVE_POINT_COUNT)) ** 2)
    ).astype(int)


def _compute_clipped_probit(u: Array) -> Array:
    return special.ndtri(np.clip(u, 1e-300, 1 - 1e-16))


def _select_cdf_draws(
    model: CompiledModel, draws: Array, weights: Array, plugin_min_size: int
) -> tuple[Array, Array]:
    """Return `draws` and `weights`, or only the posterior means if the data set is large."""
    if model.is_continuous and model.n_observations >= max(
        plugin_min_size, _PLUGIN_MIN_SIZE_PER_PARAMETER * model.n_dims
    ):
        return weights[:, None] @ draws, np.ones((len(draws), 1))
    return draws, weights


def _thin_weighted_draws(draws: Array, weights: Array, count: int) -> tuple[Array, Array]:
    if len(draws) <= count:
        return draws[weights > 0], weights[weights > 0]
    return draws[resample_indices(weights, count)], np.full(count, 1 / count)


def _build_cdf_grid(values: Array, ranks: Array) -> Array:
    """Return the points at which to tabulate the fitted CDF, within and far beyond `values`."""
    ordered, steps = np.sort(values), 2.0 ** np.arange(-4, 4)
    low, high, span = ordered[0], ordered[-1], np.ptp(ordered) or 1.0
    toward_zero = np.abs(low) / (1 + 16 * steps**2)
    segments = ordered[ranks], np.linspace(low, high, 24), low - span * steps, high + span * steps
    return np.unique(np.concatenate([*segments, toward_zero, low - span * steps / 2**8]))
