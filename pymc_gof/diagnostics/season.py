"""The diagnostic of seasonality: a periodic mean of the residuals."""

from collections.abc import Iterator
from enum import StrEnum, auto

import numpy as np
from scipy import fft, optimize

from pymc_gof.aliases import Array
from pymc_gof.diagnostics import remedies
from pymc_gof.diagnostics.base import (
    Alternatives,
    Diagnostic,
    DiagnosticContext,
    Evidence,
    Finding,
    Presentation,
    StatisticSpec,
)
from pymc_gof.diagnostics.covariates import Covariate
from pymc_gof.diagnostics.effect_sizes import EffectSize, estimate_missing_term_size
from pymc_gof.diagnostics.groups import MIN_RANDOM_EFFECT_LEVELS
from pymc_gof.diagnostics.linear_model import LinearizedModel
from pymc_gof.diagnostics.neighbors import Neighborhood
from pymc_gof.diagnostics.summaries import compute_binned_means, describe_bin_size
from pymc_gof.diagnostics.tangents import AlternativeModel
from pymc_gof.diagnostics.variables import Response
from pymc_gof.results.check_schema import PlotData
from pymc_gof.statistics.builtin import compute_sidak_score
from pymc_gof.statistics.scores import ResidualScores, build_indexer, standardize_rows, sum_by_code

# A period must repeat this often to be distinguished from a trend; a standard period, twice.
_MIN_CYCLE_COUNT = 3
# Fewer distinct times than this cannot show a cycle.
_MIN_SEASON_TIME_COUNT = 16
# The standard periods of dates, in days.
_DAY, _WEEK, _YEAR = 1.0, 7.0, 365.25
# The standard periods of numeric times, in steps (quarters, days, months and so on), each weighted
# by how common it is.
_STANDARD_PERIOD_WEIGHTS = {4: 1, 7: 3, 12: 4, 24: 1, 52: 1, 365.25: 1}
# The weight of the aspect if the times are known, and if the row order is only assumed to be time.
_SEASON_ALPHA_WEIGHT, _ASSUMED_TIME_ALPHA_WEIGHT = 0.11, 0.05
# Times are rounded to a grid with at most this many points per distinct time.
_MAX_GRID_POINTS_PER_TIME = 8
# The periodogram is oversampled by this factor, so that no peak falls between frequencies.
_PERIODOGRAM_OVERSAMPLING = 3
# Single precision gives an amplitude to five digits, and takes half the time on a long series.
_PERIODOGRAM_DTYPE = np.float32
# An alternative model has up to this many harmonics, for a season that is not sinusoidal.
_MAX_HARMONIC_COUNT = 3
_CALENDAR_PERIOD_NAMES = {_DAY: "a day", _WEEK: "a week", _YEAR: "a year"}


class PeriodSet(StrEnum):
    """The periods that are searched. It names both a statistic and the matching alternatives."""

    ALL = auto()
    STANDARD = auto()


def _has_contiguous_levels(covariate: Covariate) -> bool:
    n_runs = 1 + np.count_nonzero(np.diff(covariate.values))
    return len(covariate.levels) >= MIN_RANDOM_EFFECT_LEVELS and n_runs == covariate.n_distinct


class SeasonalityDiagnostic(Diagnostic):
    """The highest peak of the periodogram, among all periods and among the standard ones.

    The details are the amplitudes at the standard periods, followed by that of the highest peak.

    Attributes
    ----------
    rows : ndarray or slice
        The rows that have a time.
    times : ndarray
        Their times since `start_time`, in days if `has_dates`.
    time_step : float
        The median interval between distinct times.
    periods, standard_periods : ndarray
        The periods of each `PeriodSet`.
    n_independent : int
        The effective number of tests among `periods`.
    """

    aspect = "season"
    sort_key = (13,)

    def __init__(self, variable: Response, neighborhood: Neighborhood) -> None:
        super().__init__(variable)
        assert neighborhood.times is not None
        self.against, self.has_dates = neighborhood.name, neighborhood.has_dates
        self.rows = build_indexer(np.flatnonzero(neighborhood.cells >= 0))
        self.start_time = neighborhood.times.min()
        self.times = neighborhood.times[neighborhood.cells[self.rows]] - self.start_time
        distinct, span = np.unique(self.times), self.times.max()
        self.time_step = step = float(np.median(np.diff(distinct)))
        self.alpha_weight = (
            _ASSUMED_TIME_ALPHA_WEIGHT if neighborhood.assumption else _SEASON_ALPHA_WEIGHT
        )

        weights = dict.fromkeys([_DAY, _WEEK, _YEAR], 1)
        if not self.has_dates:
            weights = {
                round(step * count, 6): weight for count, weight in _STANDARD_PERIOD_WEIGHTS.items()
            }
            weights.setdefault(1.0, 1)  # the period of decimal years
        periods = [period for period in weights if 2.5 * step < period <= span / 2 + step]
        self.standard_periods = np.array(periods, float)
        self.period_weights = np.array([weights[period] for period in periods], float)
        angles = 2 * np.pi * self.times / self.standard_periods[:, None]
        self.fourier_basis = np.array([np.cos(angles), np.sin(angles)], _PERIODOGRAM_DTYPE)

        n_steps = min(round(span / step), _MAX_GRID_POINTS_PER_TIME * len(distinct))
        self.grid_indices = np.round(self.times / span * n_steps).astype(int)
        self.fft_length = fft.next_fast_len(_PERIODOGRAM_OVERSAMPLING * (n_steps + 1), real=True)
        frequencies = fft.rfftfreq(self.fft_length, span / n_steps)
        self.frequency_indexer = build_indexer(
            np.flatnonzero(frequencies >= _MIN_CYCLE_COUNT / span)
        )
        self.periods, self.n_independent = 1 / frequencies[self.frequency_indexer], n_steps
        self.statistic_specs = [StatisticSpec(PeriodSet.ALL, 0.3, two_sided=False)]
        if periods:
            self.statistic_specs.append(StatisticSpec(PeriodSet.STANDARD, 0.7, two_sided=False))

    @classmethod
    def build_for_response(cls, context: DiagnosticContext) -> Iterator[Diagnostic]:
        time = context.covariate_context.time_neighborhood
        if not time or time.times is None or np.unique(time.times).size < _MIN_SEASON_TIME_COUNT:
            return
        # Rows that list one subject after another are not one series, whatever repeats in them.
        is_row_order = bool(time.assumption) and np.unique(time.times).size == context.response.size
        covariates = context.covariate_context.covariates
        if not (is_row_order and any(map(_has_contiguous_levels, covariates))):
            yield cls(context.response, time)

    def _compute_amplitudes(self, z: Array) -> tuple[Array, Array]:
        """Compute amplitudes (dataset, period) at `periods` and at `standard_periods`.

        `z` holds standardized residuals, with shape (dataset, row).
        """
        gridded = sum_by_code(self.grid_indices, z, self.n_independent + 1)
        spectrum = np.abs(fft.rfft(gridded.astype(_PERIODOGRAM_DTYPE), self.fft_length))
        standard = np.hypot(*self.fourier_basis @ z.T.astype(_PERIODOGRAM_DTYPE)).T
        return spectrum[:, self.frequency_indexer] * (2 / z.shape[1]), standard * (2 / z.shape[1])

    def compute_statistics(self, scores: ResidualScores) -> tuple[Array, Array]:
        spectrum, standard = self._compute_amplitudes(scores.select_rows(self.rows).z)
        peak, standard = spectrum.max(axis=1).astype(float), standard.astype(float)
        # The squared amplitude of white noise is exponential, with a mean of 4 / n.
        peak_log_p, standard_log_p = (
            -np.square(amplitude) * len(self.times) / 4 for amplitude in (peak, standard)
        )
        values = [compute_sidak_score(peak_log_p, self.n_independent)]
        if self.standard_periods.size:
            weighted = standard_log_p - np.log(self.period_weights / self.period_weights.max())
            count = self.period_weights.sum() / self.period_weights.max()
            values.append(compute_sidak_score(weighted.min(axis=1), count))
        return np.column_stack(values), np.column_stack([standard, peak])

    def find_peak_periods(self, residuals: Array) -> dict[str, float]:
        """Return the period of the highest peak in each `PeriodSet`, for `residuals` (row,)."""
        z = standardize_rows(residuals[self.rows])
        spectrum, standard = self._compute_amplitudes(z[None])

        def compute_loss(frequency: float) -> float:
            angles = 2 * np.pi * frequency * self.times
            design = np.column_stack([np.ones(len(z)), np.sin(angles), np.cos(angles)])
            return np.square(z - design @ np.linalg.lstsq(design, z)[0]).sum()

        # Over many cycles a slightly wrong period drifts out of phase, so the peak is refined.
        peak, half_width = 1 / self.periods[spectrum.argmax()], 0.5 / self.times.max()
        bounds = peak - half_width, min(peak + half_width, 1 / self.periods.min())
        optimum = optimize.minimize_scalar(
            compute_loss, bounds=bounds, method="bounded", options={"xatol": half_width / 200}
        )
        periods: dict[str, float] = {PeriodSet.ALL: 1 / optimum.x}
        if self.standard_periods.size:
            periods[PeriodSet.STANDARD] = self.standard_periods[standard.argmax()]
        return periods


def _build_harmonic_basis(times: Array, period: float, count: int) -> Array:
    """Return the sines and then the cosines of `count` harmonics, with shape (time, 2 * count)."""
    angles = 2 * np.pi * np.outer(times, np.arange(1, count + 1)) / period
    return np.hstack([np.sin(angles), np.cos(angles)])


def _get_harmonic_count(evidence: Evidence) -> int:
    return max(evidence.alternative.selected_indices, default=1)


class SeasonalityAlternatives(Alternatives):
    """Harmonics at the peak period of each `PeriodSet`. `selected_indices` holds their number."""

    diagnostic: SeasonalityDiagnostic

    def _count_periods(self, period_set: str) -> int:
        if period_set == PeriodSet.STANDARD:
            return self.diagnostic.standard_periods.size
        return self.diagnostic.n_independent

    def _build_columns(self, period: float, count: int) -> Array:
        """Return the harmonics with shape (row, 2 * count), and zeros where the time is missing."""
        diagnostic = self.diagnostic
        columns = np.zeros((diagnostic.variable.size, 2 * count))
        columns[diagnostic.rows] = _build_harmonic_basis(diagnostic.times, period, count)
        return columns

    def iter_alternatives(
        self, model: LinearizedModel, residuals: Array
    ) -> Iterator[AlternativeModel]:
        for period_set, period in self.diagnostic.find_peak_periods(residuals).items():
            n_resolvable = max(1, int(period / self.diagnostic.periods.min() + 0.01))
            penalty = np.log(self._count_periods(period_set))
            for count in range(1, min(_MAX_HARMONIC_COUNT, n_resolvable) + 1):
                terms = [model.build_mean_term(self._build_columns(period, count))]
                yield AlternativeModel(
                    period_set, terms, 2 * count, penalty, selected_indices=[count]
                )

    def estimate_effect_size(self, evidence: Evidence, model: LinearizedModel) -> EffectSize:
        """Estimate the size at the finding's period, or else at the strongest standard period."""
        period_set = evidence.alternative.name or self.diagnostic.statistic_specs[-1].name
        period = self.diagnostic.find_peak_periods(evidence.scores.residuals[0])[period_set]
        columns = self._build_columns(period, _get_harmonic_count(evidence))
        return estimate_missing_term_size(model, columns, n_choices=self._count_periods(period_set))


class SeasonalityPresentation(Presentation):
    diagnostic: SeasonalityDiagnostic

    def _select_reported_period(self, evidence: Evidence) -> tuple[float, int]:
        """Return the period to report, and the index of its amplitude among the details."""
        periods = self.diagnostic.find_peak_periods(evidence.scores.residuals[0])
        if (evidence.alternative.name or evidence.statistic_name) == PeriodSet.ALL:
            return periods[PeriodSet.ALL], -1
        return periods[PeriodSet.STANDARD], int(evidence.details[:-1].argmax())

    def _format_period(self, period: float) -> str:
        diagnostic = self.diagnostic
        if diagnostic.has_dates:
            name = _CALENDAR_PERIOD_NAMES.get(period, f"{period:.3g} days")
            return f"{name} (about {period / diagnostic.time_step:.0f} steps)"
        return f"{period:.3g}" + (f" in {diagnostic.against}" if diagnostic.against else " rows")

    def _fit_harmonics(self, evidence: Evidence, period: float) -> tuple[Array, Array]:
        """Return phases over one period, and the fitted harmonics there in residual SDs."""
        diagnostic, count = self.diagnostic, _get_harmonic_count(evidence)
        z = standardize_rows(evidence.scores.residuals[0, diagnostic.rows])
        harmonics = _build_harmonic_basis(diagnostic.times, period, count)
        coefficients = np.linalg.lstsq(np.column_stack([harmonics, np.ones(len(z))]), z)[0]
        phases = np.linspace(0, period, 1 + 40 * count)
        times = phases if diagnostic.has_dates else phases - diagnostic.start_time
        return phases, _build_harmonic_basis(times, period, count) @ coefficients[:-1]

    def describe_finding(self, evidence: Evidence) -> Finding:
        diagnostic, count = self.diagnostic, _get_harmonic_count(evidence)
        period, _ = self._select_reported_period(evidence)
        description = f"a seasonal term with a period of {self._format_period(period)}"
        description += f", in {count} harmonics" if count > 1 else ", as a sine and a cosine"
        remedy = f"Add {description}"
        if diagnostic.against and not diagnostic.has_dates:
            angle = f"{2 * np.pi / period:.6g} * {remedies.quote_column_name(diagnostic.against)}"
            term = f"np.sin({angle}) + np.cos({angle})" + " + ..." * (count > 1)
            remedy = remedies.suggest_mean_term(diagnostic.variable, description, term)
        amplitude = np.ptp(self._fit_harmonics(evidence, period)[1]) / 2
        return Finding(
            f"The mean of the residuals repeats with a period of {self._format_period(period)}, "
            f"and swings by {amplitude:.2g} residual deviations each way",
            remedy,
        )

    def build_plot_data(self, evidence: Evidence) -> PlotData:
        """Return the residuals by phase, with the fitted harmonics."""
        diagnostic = self.diagnostic
        period, column = self._select_reported_period(evidence)
        residuals = evidence.scores.residuals[0, diagnostic.rows]
        times = diagnostic.times
        phases = (times if diagnostic.has_dates else times + diagnostic.start_time) % period
        x, curve = self._fit_harmonics(evidence, period)
        # The replicates' sinusoids have any phase, so the band is as wide as their amplitudes.
        amplitude = np.quantile(evidence.replicate_details[:, column], 0.95)
        half_width = np.full_like(x, amplitude * residuals.std())
        half_width *= np.sqrt(_get_harmonic_count(evidence))  # each harmonic adds its variance
        points, bin_size = compute_binned_means(phases, residuals)
        labels = f"place in a cycle of {self._format_period(period)}", "residual (sd)"
        lines = np.array([curve * residuals.std(), -half_width, half_width])
        return PlotData("curve", x, lines, points, describe_bin_size(bin_size), axis_labels=labels)
