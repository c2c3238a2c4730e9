"""Compute the descriptive plots of the data beside their posterior predictive distribution.

These are the fit along a covariate, time or the prediction; a Kaplan-Meier curve; a rootogram;
and a map of the residuals. They involve no test and no refit.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from pymc_gof.aliases import Array
from pymc_gof.calibration.curves import compute_bin_counts, compute_bin_starts
from pymc_gof.diagnostics.context import CovariateContext
from pymc_gof.diagnostics.covariates import Covariate
from pymc_gof.diagnostics.neighbors import Locations, factorize_rows
from pymc_gof.diagnostics.summaries import MAX_PANEL_POINT_COUNT
from pymc_gof.diagnostics.variables import Response
from pymc_gof.distributions.compositions import CensoredDistribution
from pymc_gof.distributions.elementary import ElementaryDistribution
from pymc_gof.results.check_schema import DataView, DiagnosticRow, PlotData
from pymc_gof.statistics.scores import ResidualScores

# The quantiles that bound a predictive interval.
_PREDICTIVE_INTERVAL_QUANTILES = (0.05, 0.95)
# The approximate total number of values in the simulated datasets.
_PREDICTIVE_VALUE_BUDGET = 2**20
# Fewer datasets than this could not resolve the quantiles of the interval.
_MIN_PREDICTIVE_DATASETS = 20
# The maximum number of datasets for an elementary distribution, and for others, which may be slow.
_MAX_PREDICTIVE_DATASETS, _MAX_SLOW_PREDICTIVE_DATASETS = 400, 100

# A rootogram's bins span these quantiles of the data. Values beyond them count in the end bins.
_ROOTOGRAM_QUANTILE_RANGE = (0.01, 0.99)
# The observed survival curve is stored at no more than this many event times.
_MAX_EVENT_TIME_COUNT = 200
# The model's survival curve is smooth, so this many times suffice.
_SURVIVAL_GRID_SIZE = 60

# A numeric covariate with more distinct values is cut into this many bins. Time allows more.
_MAX_FIT_BIN_COUNT = 25
# A factor serves as an axis only if it has at most this many levels.
_MAX_AXIS_LEVEL_COUNT = 12
# A bin of binary data needs about this many values for an informative proportion.
_BINARY_BIN_SIZE = 20
# Fitted values count as constant if their SD is below this, in residual SDs.
_MIN_FITTED_STD = 0.15
# A covariate represents the fit if it explains this fraction of the fitted values' variance.
_MIN_EXPLAINED_FRACTION = 0.8
# The prediction serves as an axis only if, over the bins, the simulated values have at least this
# rank correlation with the fitted ones.
_MIN_PREDICTION_CORRELATION = 0.8
# A group's points are jittered over this fraction of the distance between groups.
_GROUP_JITTER_WIDTH = 0.5

# With more locations than this number squared, a map aggregates them in a grid of this side.
_MAP_GRID_SIZE = 20


class _PredictiveSamples(NamedTuple):
    """The values of one response that have residuals, and their posterior predictive replicates.

    Attributes
    ----------
    response : Response
        The observed variable.
    observed : ndarray, shape (observation,)
        Its tested values.
    simulated : ndarray, shape (dataset, observation)
        The replicates of `observed`.
    draws : ndarray, shape (dataset, parameter)
        The posterior draw at which each dataset was simulated.
    """

    response: Response
    observed: Array
    simulated: Array
    draws: Array

    @classmethod
    def from_draws(
        cls, response: Response, draws: Array, rng: np.random.Generator
    ) -> _PredictiveSamples:
        """Simulate datasets at `draws` (draw, parameter), which are recycled if too few."""
        model, y = response.model, response.observed
        is_fast = isinstance(y.distribution, ElementaryDistribution)
        max_count = _MAX_PREDICTIVE_DATASETS if is_fast else _MAX_SLOW_PREDICTIVE_DATASETS
        budget_count = _PREDICTIVE_VALUE_BUDGET // model.n_observations
        dataset_count = int(np.clip(budget_count, _MIN_PREDICTIVE_DATASETS, max_count))
        draws = draws[np.arange(dataset_count) % len(draws)]
        batch_size = max(_PREDICTIVE_VALUE_BUDGET // model.max_array_size, 1)
        batches = [
            y.select_tested(
                model.simulate_datasets(draws[start : start + batch_size], rng)[response.index]
            )
            for start in range(0, dataset_count, batch_size)
        ]
        simulated = np.concatenate(batches).reshape(dataset_count, -1)
        return cls(response, y.tested_values.ravel(), simulated, draws)


def build_data_views(
    scores: Mapping[Response, ResidualScores],
    contexts: Mapping[int, CovariateContext],
    rows: Sequence[DiagnosticRow],
    draws: Array,
    rng: np.random.Generator,
) -> list[DataView]:
    """Compute the descriptive plots of every checked variable.

    Parameters
    ----------
    scores : mapping of Response to ResidualScores
        The residuals and fitted values of the observed data.
    contexts : mapping of int to CovariateContext
        The covariates of each response, by its index.
    rows : sequence of DiagnosticRow
        The diagnostics, in the order of the report.
    draws : ndarray, shape (draw, parameter)
        Posterior draws.
    rng : numpy.random.Generator
        The generator for the posterior predictive datasets.

    Returns
    -------
    list of DataView
        The views of the first row's variable come first.
    """
    views = []
    for response in sorted(
        scores, key=lambda candidate: candidate.display_name != rows[0].variable
    ):
        findings = (row for row in rows if row.finding and row.variable == response.display_name)
        predictions = _PredictiveSamples.from_draws(response, draws, rng)
        plots = _iter_view_plot_data(
            predictions, scores[response], contexts[response.index], next(findings, None)
        )
        views += [DataView(response.display_name, plot_data) for plot_data in plots]
    return views


def _iter_view_plot_data(
    predictions: _PredictiveSamples,
    scores: ResidualScores,
    context: CovariateContext,
    first_finding: DiagnosticRow | None,
) -> Iterator[PlotData]:
    """Yield the plots that suit one response, the main one first."""
    response = predictions.response
    # A censored time is only a lower bound, so it would mislead as a point.
    main_plot = _build_survival_plot_data(predictions) or _build_fit_plot_data(
        predictions, scores, context, first_finding
    )
    if main_plot:
        yield main_plot
    if not main_plot or (response.is_discrete and not response.is_binary):
        yield _build_rootogram_plot_data(predictions)
    for locations, _ in context.spatial_structures:
        if len(locations.columns) > 1:
            yield _build_map_plot_data(locations, scores.residuals[0])


def _compute_mean_and_interval(values: Array) -> Array:
    """Return the mean and interval limits (3, position) of `values` (dataset, position)."""
    return np.array(
        [values.mean(axis=0), *np.quantile(values, _PREDICTIVE_INTERVAL_QUANTILES, axis=0)]
    )


def _build_rootogram_plot_data(predictions: _PredictiveSamples) -> PlotData:
    """Bin the observed and the simulated values, to compare their frequencies."""
    response, observed, simulated, _ = predictions
    low, high = np.quantile(observed, _ROOTOGRAM_QUANTILE_RANGE, method="nearest")
    bulk = np.clip(observed, low, high)
    if response.is_discrete:
        starts = compute_bin_starts(bulk)
        width = starts[1] - starts[0] if len(starts) > 1 else 1
        centers = starts + (width - 1) / 2
        note = f"in bins of {width:g} with open ends" if width > 1 else "with open ends"
    else:
        edges = np.histogram_bin_edges(bulk, "sturges")
        starts, centers, note = edges[:-1], (edges[:-1] + edges[1:]) / 2, "in bins with open ends"
    lines = _compute_mean_and_interval(
        np.concatenate([compute_bin_counts(values[None], starts) for values in simulated])
    )
    points = np.array([centers, compute_bin_counts(observed[None], starts)[0]])
    labels = response.display_name, "frequency (square-root scale)"
    # With few bins, automatic ticks would fall between the integers.
    ticks = (
        [(float(x), f"{x:g}") for x in centers] if response.is_discrete and len(starts) < 8 else []
    )
    return PlotData("rootogram", centers, lines, points, note, ticks, labels)


def _build_survival_plot_data(predictions: _PredictiveSamples) -> PlotData | None:
    """Compute Kaplan-Meier curves, or return None unless the values are partly censored times."""
    response, observed, simulated, draws = predictions
    distribution = response.observed.distribution
    if not isinstance(distribution, CensoredDistribution) or observed.min() < 0:
        return None

    def compute_censoring_times(draw: Array) -> Array:
        model, y = response.model, response.observed
        bound = model.compute_likelihood_parameters(
            response.index, draw[None, None], model.get_data_batch()
        )[distribution.upper_index]
        return y.select_tested(np.broadcast_to(bound[0, 0], y.values.shape)).ravel()

    is_censored = observed >= compute_censoring_times(draws[0])
    if not is_censored.any() or is_censored.all():
        return None
    events = np.unique(observed[~is_censored])
    events = events[np.unique(np.linspace(0, len(events) - 1, _MAX_EVENT_TIME_COUNT).astype(int))]
    times = np.concatenate([[0], events, [observed.max()]])
    grid = np.linspace(0, observed.max(), _SURVIVAL_GRID_SIZE)
    curves = [
        _evaluate_kaplan_meier(values, values >= compute_censoring_times(draw), grid)
        for values, draw in zip(simulated, draws, strict=True)
    ]
    points = np.array([times, _evaluate_kaplan_meier(observed, is_censored, times)])
    note = f"{is_censored.sum()} censored"
    labels = response.display_name, "share with no event yet"
    return PlotData(
        "survival", grid, _compute_mean_and_interval(np.array(curves)), points, note, (), labels
    )


def _evaluate_kaplan_meier(values: Array, is_censored: Array, times: Array) -> Array:
    """Evaluate at `times` the survival function estimated from right-censored `values`."""
    sample = stats.CensoredData.right_censored(np.nan_to_num(values), is_censored)
    return stats.ecdf(sample).sf.evaluate(times)


def _build_fit_plot_data(
    predictions: _PredictiveSamples,
    scores: ResidualScores,
    context: CovariateContext,
    first_finding: DiagnosticRow | None,
) -> PlotData | None:
    """Compute the data and their predictive intervals along the most informative axis.

    The order of preference is time for a series, the covariate of `first_finding`, a covariate
    that explains most of the fit, and the prediction itself. Return None if none is suitable, as
    when the fitted values are constant.
    """
    response, fitted = predictions.response, scores.fitted[0]
    covariates = list(filter(_is_plottable_covariate, context.covariates))
    finding_names = (
        {first_finding.against, first_finding.against.partition(":")[0]} if first_finding else set()
    )
    is_temporal = first_finding is not None and first_finding.aspect in ("dependence", "season")
    time = _build_time_covariate(context)
    if time and (response.specification.is_series or (is_temporal and time.name in finding_names)):
        return _build_covariate_plot_data(
            replace(time, name=time.name or "position of the row"),
            predictions,
            MAX_PANEL_POINT_COUNT,
        )
    for covariate in covariates:
        if covariate.name in finding_names:
            return _build_covariate_plot_data(covariate, predictions)
    if fitted.std() < _MIN_FITTED_STD:
        return None
    best = max(
        covariates,
        key=lambda candidate: _compute_explained_fraction(candidate, fitted),
        default=None,
    )
    if best and _compute_explained_fraction(best, fitted) >= _MIN_EXPLAINED_FRACTION:
        return _build_covariate_plot_data(best, predictions)
    binned = _build_covariate_plot_data(Covariate("", fitted), predictions)
    # In a joint distribution a fitted value depends on the other data; the simulations do not.
    if stats.spearmanr(binned.x, binned.lines[0]).statistic < _MIN_PREDICTION_CORRELATION:
        return _build_covariate_plot_data(best, predictions) if best else None
    predicted = np.maximum.accumulate(binned.lines[0])
    x, y = binned.points
    return replace(
        binned,
        x=predicted,
        points=np.array([np.interp(x, binned.x, predicted), y]),
        axis_labels=("prediction", binned.axis_labels[1]),
    )


def _is_plottable_covariate(covariate: Covariate) -> bool:
    """Return False for many groups: their codes have no order, and their labels would not fit."""
    if covariate.levels:
        return len(covariate.levels) <= _MAX_AXIS_LEVEL_COUNT
    return (
        covariate.is_in_model
        or not covariate.may_be_group_codes
        or covariate.n_distinct <= _MAX_FIT_BIN_COUNT
    )


def _build_time_covariate(context: CovariateContext) -> Covariate | None:
    if (time := context.time_neighborhood) is None or time.times is None:
        return None
    values = np.where(time.cells < 0, np.nan, time.times[time.cells])
    return Covariate(time.name, values, is_date=time.has_dates)


def _assign_fit_bins(x: Array, max_bin_count: int, equal_width: bool = False) -> Array:
    """Return the bin index of each of `x` (observation,).

    Each distinct value has a bin if there are at most `max_bin_count`. Otherwise the bins have
    equal counts, or equal widths.
    """
    distinct, bins = np.unique(x, return_inverse=True)
    if len(distinct) <= max_bin_count:
        return bins
    fractions = np.arange(1, max_bin_count) / max_bin_count
    cuts = x.min() + fractions * np.ptp(x) if equal_width else np.quantile(x, fractions)
    return np.unique(np.searchsorted(cuts, x), return_inverse=True)[1]


def _compute_explained_fraction(covariate: Covariate, fitted: Array) -> float:
    """Return the adjusted R² of `fitted` (observation,) on the bins of `covariate`."""
    bins = _assign_fit_bins(
        covariate.predictor_values, min(_MAX_FIT_BIN_COUNT, max(len(fitted) // 3, 2))
    )
    counts = np.bincount(bins)
    residuals = fitted - (np.bincount(bins, fitted) / counts)[bins]
    return float(1 - residuals @ residuals / max(len(fitted) - len(counts), 1) / fitted.var(ddof=1))


def _build_covariate_plot_data(
    covariate: Covariate, predictions: _PredictiveSamples, max_bin_count: int = _MAX_FIT_BIN_COUNT
) -> PlotData:
    """Compute the predictive center and interval in each bin of `covariate`, beside the data."""
    response, rows = predictions.response, np.flatnonzero(~np.isnan(covariate.values))
    x, y, name = covariate.values[rows], predictions.observed[rows], response.display_name
    if response.is_binary and not covariate.levels:
        max_bin_count = int(np.clip(len(rows) // _BINARY_BIN_SIZE, 3, _MAX_FIT_BIN_COUNT))
    # In a wide bin, the trend of the fit would be mistaken for a wider interval.
    bins = _assign_fit_bins(x, max_bin_count, equal_width=not response.is_binary)
    rows_by_bin = [rows[bins == k] for k in range(bins.max() + 1)]
    centers = np.array([covariate.values[group].mean() for group in rows_by_bin])
    simulated = [predictions.simulated[:, group] for group in rows_by_bin]
    if response.is_binary:  # raw zeros and ones are uninformative, so plot each bin's proportion
        lines = _compute_mean_and_interval(np.array([group.mean(axis=1) for group in simulated]).T)
        points = np.array([centers, np.bincount(bins, y) / np.bincount(bins)])
        note, name = "in bins", f"share of ones in {name}"
    else:
        # The median is robust to heavy tails, but for counts it would be a step function.
        compute_center = np.mean if response.is_discrete else np.median
        lines = np.array(
            [
                [compute_center(group), *np.quantile(group, _PREDICTIVE_INTERVAL_QUANTILES)]
                for group in simulated
            ]
        ).T
        rng = np.random.default_rng(0)
        subsample = rng.permutation(len(rows))[:MAX_PANEL_POINT_COUNT]
        jitter = bool(covariate.levels) * _GROUP_JITTER_WIDTH * (rng.random(len(subsample)) - 0.5)
        points = np.array([x[subsample] + jitter, y[subsample]])
        note = f"{len(subsample)} of its {len(rows):,} values" if len(subsample) < len(rows) else ""
    kind = "fit by group" if covariate.levels else "fit"
    return PlotData(
        kind, centers, lines, points, note, covariate.compute_ticks(), (covariate.name, name)
    )


def _build_map_plot_data(locations: Locations, residuals: Array) -> PlotData:
    """Sum `residuals` (observation,) by location, in standard errors. The band is unused."""
    horizontal, vertical = locations.columns[:2]
    is_known = locations.location_indices >= 0
    coordinates = np.column_stack([horizontal.values, vertical.values])[is_known]
    _, cells = factorize_rows(coordinates)
    note = "larger marks lie farther out"
    if cells.max() >= _MAP_GRID_SIZE**2:
        fractions = (coordinates - coordinates.min(axis=0)) / np.ptp(coordinates, axis=0)
        _, cells = factorize_rows(
            np.floor(_MAP_GRID_SIZE * np.minimum(np.nan_to_num(fractions), 1 - 1e-9))
        )
        note = "in the cells of a grid"
    counts = np.bincount(cells)
    scores = np.bincount(cells, residuals[is_known]) / np.sqrt(counts)
    centers = np.array([np.bincount(cells, axis) / counts for axis in coordinates.T])
    lines = np.array([scores] * 3)
    return PlotData(
        "map", np.arange(len(counts)), lines, centers, note, (), (horizontal.name, vertical.name)
    )
