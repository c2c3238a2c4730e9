"""Measure the diagnostics on refits, and combine their statistics into one p-value.

The data are refitted once, exactly as a replicate is. So neither a refit's noise nor its bias can
change the size of the test, and far fewer draws are needed than for `calibrated_pvalue`.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_gof.aliases import Array, DatasetBatch
from pymc_gof.calibration.checkpoint import is_successful
from pymc_gof.calibration.pilot import EngineAssessment, Pilot, has_long_chains
from pymc_gof.calibration.refitter import (
    EnginePlan,
    MeasuredStatistics,
    RefitDraws,
    compute_error_and_drift,
)
from pymc_gof.calibration.stopping import CheckStoppingRule, SequentialRule
from pymc_gof.diagnostics.base import Diagnostic, StatisticSpec
from pymc_gof.diagnostics.variables import CheckedVariable, Response
from pymc_gof.exceptions import Refusal
from pymc_gof.inference.base import Batch, Engine
from pymc_gof.options import Options
from pymc_gof.statistics.pvalues import (
    NullScale,
    compute_binomial_error,
    compute_monte_carlo_pvalues,
    compute_normal_log_pvalues,
    has_smaller_pvalue,
)
from pymc_gof.statistics.scores import ResidualScores

# Measuring at the posterior center changes a statistic by about d / sqrt(2 n) of its SD, for d
# parameters. With this many observations per d², that is 1/50.
_POINT_ESTIMATE_SIZE_FACTOR = 1000

# Maximum Monte Carlo error, as a fraction of a statistic's SD over the replicates. It leaves the
# statistic three quarters of its signal.
_MAX_CHECK_MC_ERROR_RATIO = 0.65
# Maximum drift of a chain, as a fraction of that SD.
_MAX_CHECK_DRIFT_RATIO = 0.1
# A drift counts only beyond this many standard errors, since a check has dozens of statistics.
_CHECK_DRIFT_Z_THRESHOLD = 3.5
# More draws only add power, so at most this many finer engines are tried.
_MAX_CHECK_REFINEMENT_COUNT = 2
# A statistic whose SD is below this is constant up to rounding error.
_CONSTANT_STATISTIC_ATOL = 1e-9

# Number of random half splits of the replicates, which gives the error of p to within 20%.
_HALF_SPLIT_COUNT = 12


@dataclass(frozen=True)
class DiagnosticMeasurement:
    """Computes the statistics of all diagnostics from refits. The curves hold their details.

    Attributes
    ----------
    diagnostics : sequence of Diagnostic
        The diagnostics, in the order of their statistics' columns.
    """

    diagnostics: Sequence[Diagnostic]

    @property
    def statistic_specs(self) -> list[tuple[Diagnostic, StatisticSpec]]:
        """The diagnostic and the specification of each column of statistics."""
        return [
            (diagnostic, spec)
            for diagnostic in self.diagnostics
            for spec in diagnostic.statistic_specs
        ]

    def compute_scores(
        self, draws: Array, weights: Array, data: DatasetBatch, is_bounded: bool = True
    ) -> dict[CheckedVariable, ResidualScores]:
        """Return `CheckedVariable.compute_scores` of these arguments, for each tested variable."""
        variables = dict.fromkeys(diagnostic.variable for diagnostic in self.diagnostics)
        return {
            variable: variable.compute_scores(draws, weights, data, is_bounded)
            for variable in variables
        }

    def _compute_statistics(
        self, draws: Array, weights: Array, data: DatasetBatch
    ) -> tuple[Array, Array]:
        """Compute the statistics and the details, each of shape (dataset, weighting, ...)."""
        scores = self.compute_scores(draws, weights, data)
        results = [
            diagnostic.compute_statistics(scores[diagnostic.variable])
            for diagnostic in self.diagnostics
        ]
        values, details = (
            np.concatenate(arrays, axis=1).reshape(*weights.shape[:2], -1)
            for arrays in zip(*results, strict=True)
        )
        return values, details

    def evaluate_at_draws(self, draws: Array, data: DatasetBatch) -> Array:
        """Compute the statistics (dataset, statistic) at one draw per dataset, with no refit."""
        return self._compute_statistics(draws[:, None], np.ones((len(draws), 1, 1)), data)[0][:, 0]

    def measure_refits(
        self, engine: Engine, fitted: RefitDraws, batch: Batch, with_curves: bool, with_errors: bool
    ) -> MeasuredStatistics:
        """Compute the statistics of a batch of refits.

        Parameters
        ----------
        engine : Engine
            The engine that made the refits.
        fitted : RefitDraws
            Its draws and weights.
        batch : Batch
            The refitted datasets.
        with_curves : bool
            Ignored: the details are always computed.
        with_errors : bool
            Whether to estimate Monte Carlo errors, by a jackknife over the engine's groups of
            draws.

        Returns
        -------
        MeasuredStatistics
        """
        model = self.diagnostics[0].variable.model
        if (
            engine.is_concentrated
            and model.n_observations >= _POINT_ESTIMATE_SIZE_FACTOR * model.n_dims**2
        ):
            fitted = fitted.collapse_to_center(model)
        weightings, n_groups = fitted.weights[:, None], engine.n_error_groups
        if not with_errors or n_groups == 1 or engine.is_concentrated:
            values, details = self._compute_statistics(fitted.draws, weightings, batch.data)
            return MeasuredStatistics(values[:, 0], details[:, 0])
        is_in_group = np.repeat(np.eye(n_groups), weightings.shape[2] // n_groups, axis=1)
        leave_one_out = weightings * (1 - is_in_group) + 1e-300
        leave_one_out /= leave_one_out.sum(axis=2, keepdims=True)
        weightings = np.concatenate([weightings, leave_one_out], axis=1)
        values, details = self._compute_statistics(fitted.draws, weightings, batch.data)
        # Up to a constant, these are the jackknife's pseudo-values.
        pseudo_values = (1 - n_groups) * values[:, 1:]
        group_weights = np.full((len(batch), n_groups), 1 / n_groups)
        return MeasuredStatistics(
            values[:, 0],
            details[:, 0],
            *compute_error_and_drift(pseudo_values, group_weights, engine),
        )


@dataclass(frozen=True)
class SignalToNoiseCriterion:
    """The `AccuracyCriterion` of a check: Monte Carlo error relative to each statistic's SD.

    Attributes
    ----------
    measurement : DiagnosticMeasurement
        The statistics to assess.
    """

    measurement: DiagnosticMeasurement

    def should_try_engine(self, engine: Engine, n_assessed: int) -> bool:
        return not n_assessed or (
            n_assessed <= _MAX_CHECK_REFINEMENT_COUNT and not has_long_chains(engine)
        )

    def assess_engine(self, pilot: Pilot, index: int) -> EngineAssessment | None:
        """Assess the pilot's engine at `index`, and find the statistics that the fit absorbs.

        Returns
        -------
        EngineAssessment or None
            None if the engine is unreliable.

        Raises
        ------
        Refusal
            If the fit absorbs every statistic.
        """
        if not pilot.is_reliable(index):
            return None
        records = pilot.get_records(index)
        successful = records[is_successful(records)]
        mc_error = np.sqrt(np.square(successful["error"]).mean(axis=0))
        std = successful["value"].std(axis=0)
        signal = np.sqrt(np.maximum(std**2 - mc_error**2, 0))
        is_noisy = mc_error > _MAX_CHECK_MC_ERROR_RATIO * std
        drift_error = successful["drift"].std(axis=0) / np.sqrt(len(successful))
        has_drift = (
            np.abs(successful["drift"].mean(axis=0)) - _CHECK_DRIFT_Z_THRESHOLD * drift_error
            > _MAX_CHECK_DRIFT_RATIO * std
        )

        diagnostics = [diagnostic for diagnostic, _ in self.measurement.statistic_specs]
        unfitted_std = np.nanstd(pilot.unfitted_statistics, axis=0)
        min_signal = [diagnostic.absorption_threshold for diagnostic in diagnostics] * unfitted_std
        min_signal += [
            0 if diagnostic.may_be_constant else _CONSTANT_STATISTIC_ATOL
            for diagnostic in diagnostics
        ]
        # A nearly absorbed statistic is not worth more draws.
        absorbed = signal < min_signal * np.where(is_noisy, 2, 1)
        if absorbed.all():
            raise Refusal(
                "The fit absorbs every question: there are hardly more values than parameters. "
                "Check a model with fewer parameters, or use calibrated_pvalue with redraw=."
            )
        plan = EnginePlan(index, absorbed=tuple(np.flatnonzero(absorbed)))
        return EngineAssessment(plan, bool((absorbed | ~(is_noisy | has_drift)).all()))


@dataclass(frozen=True)
class DiagnosticPValues:
    """The overall p-value, and the results of each diagnostic that was tested.

    Attributes
    ----------
    pvalue : float
        The overall p-value.
    pvalues, adjusted_pvalues : ndarray, shape (diagnostic,)
        Each diagnostic's p-value, before and after adjustment for all the others.
    most_extreme_columns : ndarray, shape (diagnostic,)
        The column of its most extreme statistic, among all statistics.
    log_evidence : ndarray, shape (diagnostic,)
        Minus the log of its weighted p-value. It ranks diagnostics that exceed every replicate.
    null_scale : NullScale
        The null location and scale of each statistic.
    """

    pvalue: float
    pvalues: Array
    adjusted_pvalues: Array
    most_extreme_columns: Array
    log_evidence: Array
    null_scale: NullScale


@dataclass(frozen=True)
class DiagnosticComparison:
    """Ranks the observed statistics among replicates, with each diagnostic's weight in alpha.

    Attributes
    ----------
    statistic_specs : sequence of (Diagnostic, StatisticSpec)
        The meaning of each column.
    absorbed : tuple of int
        The columns that the fit absorbs, which are excluded.
    observed : ndarray, shape (statistic,)
        The statistics of the data.
    repeated_statistics : ndarray, shape (refit, statistic)
        The statistics of several refits of the data.
    can_refine : bool
        Whether a later step can refine `observed` with more draws. If so, the stopping rule ignores
        its Monte Carlo error.
    """

    statistic_specs: Sequence[tuple[Diagnostic, StatisticSpec]]
    absorbed: tuple[int, ...]
    observed: Array
    repeated_statistics: Array
    can_refine: bool = False

    @cached_property
    def columns_by_diagnostic(self) -> dict[Diagnostic, list[int]]:
        """The diagnostics that are tested, and the columns of their statistics."""
        columns: dict[Diagnostic, list[int]] = {}
        for column, (diagnostic, _) in enumerate(self.statistic_specs):
            if column not in self.absorbed:
                columns.setdefault(diagnostic, []).append(column)
        return columns

    @cached_property
    def _log_alpha_weights(self) -> Array:
        """Each diagnostic's log weight. Responses and effects each get an aspect's full weight."""

        def get_pool_key(diagnostic: Diagnostic) -> tuple[str, bool]:
            return diagnostic.aspect, isinstance(diagnostic.variable, Response)

        totals: dict[tuple[str, bool], float] = defaultdict(float)
        for diagnostic in self.columns_by_diagnostic:
            totals[get_pool_key(diagnostic)] += diagnostic.relative_weight
        return np.log(
            [
                diagnostic.alpha_weight
                * diagnostic.relative_weight
                / totals[get_pool_key(diagnostic)]
                for diagnostic in self.columns_by_diagnostic
            ]
        )

    def compute_pvalues(self, null: Array) -> DiagnosticPValues:
        """Compute the overall p-value, and that of each diagnostic.

        Parameters
        ----------
        null : ndarray, shape (replicate, statistic)
            The statistics of the replicates.

        Returns
        -------
        DiagnosticPValues
        """
        pool, specs = np.vstack([self.observed, null]), [spec for _, spec in self.statistic_specs]
        scale = NullScale.from_pool(pool, [spec.min_std for spec in specs])
        is_two_sided = np.array([spec.two_sided for spec in specs])
        log_pvalues = compute_normal_log_pvalues(scale.compute_z_scores(pool), is_two_sided)

        by_diagnostic, strongest = [], []
        for columns in self.columns_by_diagnostic.values():
            alpha_weights = np.array([specs[column].alpha_weight for column in columns])
            by_statistic = log_pvalues[:, columns] - np.log(alpha_weights / alpha_weights.sum())
            by_diagnostic.append(by_statistic.min(axis=1))
            strongest.append(columns[by_statistic[0].argmin()])
        unweighted = np.column_stack(by_diagnostic)
        weighted = unweighted - self._log_alpha_weights

        pvalues = compute_monte_carlo_pvalues(
            unweighted[0], unweighted[1:], ["lower"] * unweighted.shape[1]
        )
        n_more_extreme = has_smaller_pvalue(weighted).sum(axis=0)
        adjusted = np.maximum((n_more_extreme + 0.5) / len(pool), pvalues)
        overall = float(adjusted.min())
        return DiagnosticPValues(
            overall, pvalues, adjusted, np.array(strongest), -weighted[0], scale
        )

    def compute_replicate_error(self, null: Array) -> float:
        """Return the standard error of the overall p-value due to the finite sample `null`.

        It often exceeds the binomial error, since the replicates also give each statistic its
        scale.
        """
        rng, differences = np.random.default_rng(0), []
        for _ in range(_HALF_SPLIT_COUNT if len(null) > 1 else 0):
            first, second = np.array_split(rng.permutation(null), 2)
            differences.append(
                self.compute_pvalues(first).pvalue - self.compute_pvalues(second).pvalue
            )
        split_error = np.linalg.norm(differences) / np.sqrt(_HALF_SPLIT_COUNT) / 2
        return float(
            max(
                split_error,
                compute_binomial_error(self.compute_pvalues(null).pvalue, len(null)),
            )
        )

    def compute_refit_error(self, null: Array) -> float:
        """Return the standard error of the overall p-value due to the refit of the data."""
        pvalues = [
            replace(self, observed=values).compute_pvalues(null).pvalue
            for values in self.repeated_statistics
        ]
        return float(np.std(pvalues))

    def compute_total_error(self, null: Array) -> float:
        """Return the total Monte Carlo error of the overall p-value."""
        return float(np.hypot(self.compute_replicate_error(null), self.compute_refit_error(null)))

    def get_observed_and_null(self, records: Array) -> tuple[Array, Array]:
        return self.observed, records["value"]

    def is_compared(self, records: Array) -> Array:
        return is_successful(records)

    def count_more_extreme(self, records: Array) -> float:
        null = records["value"][is_successful(records)]
        return round(2 * self.compute_pvalues(null).pvalue * (len(null) + 1) - 1) / 2

    def build_stopping_rule(self, options: Options) -> SequentialRule:
        error = self.compute_replicate_error if self.can_refine else self.compute_total_error
        return CheckStoppingRule(options, lambda null: self.compute_pvalues(null).pvalue, error)
