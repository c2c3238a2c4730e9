"""What the four p-value functions compute from each refit, and how accurate it must be."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from pymc_gof.aliases import Array, DatasetBatch
from pymc_gof.calibration.checkpoint import is_successful
from pymc_gof.calibration.curves import FitCurves
from pymc_gof.calibration.pilot import (
    MIN_PILOT_REFIT_COUNT,
    EngineAssessment,
    Pilot,
    has_long_chains,
)
from pymc_gof.calibration.refitter import (
    EnginePlan,
    MeasuredStatistics,
    RefitDraws,
    compute_error_and_drift,
    compute_robust_std,
)
from pymc_gof.exceptions import Refusal
from pymc_gof.inference.base import Batch, Engine, resample_indices
from pymc_gof.inference.control_variates import apply_control_variates
from pymc_gof.model.compiled import CompiledModel
from pymc_gof.statistics.builtin import BuiltinStatistic
from pymc_gof.statistics.discrepancy import Discrepancy, GofTest
from pymc_gof.statistics.pvalues import compute_exceedances

#: What is computed from a refit: the posterior mean of the statistic; the statistic at the
#: posterior mean; the posterior predictive p-value; or the statistic paired with that of the data
#: under the same draw.
type RefitSummary = Literal["average", "at_mean", "ppp", "paired"]

# For `calibrate="ppp"`, each refit simulates this many inner replicates for each of its draws.
_INNER_REPLICATES_PER_DRAW = 8
# With this many inner replicates in total, a refit's p-value has an error below 0.016.
_MIN_INNER_REPLICATE_COUNT = 1024
# More inner replicates than this would be slow, and gain little.
_MAX_INNER_REPLICATE_COUNT = 32768
# This many values are simulated at once, which bounds the memory.
_MAX_SIMULATED_VALUE_COUNT = 2**20

# A draw on the boundary of its support is clipped to this value on the unconstrained scale.
_MAX_UNCONSTRAINED_VALUE = 1e100

# A Monte Carlo error of this fraction of the null SD widens that distribution by less than 1%.
_TARGET_MC_ERROR_SD = 0.12
# One point may replace the draws if it adds at most this error. The pilot then estimates the offset
# between the two to within 1.5% of the null SD.
_MAX_CENTER_ERROR_SD = 0.08
# The error of a deterministic rule cannot be averaged out of the observed statistic, so it must be
# a smaller fraction.
_MAX_QUADRATURE_ERROR_SD = 0.015
# A bias of this fraction of the null SD shifts a p-value of 0.05 by about 0.002.
_MAX_BIAS_SD = 0.02
# Maximum Monte Carlo error that is accepted while there is a finer engine.
_MAX_MC_ERROR_SD = 0.9
# That maximum is accepted at any cost if the observed statistic is this many SDs from the null's
# center.
_EXTREME_STATISTIC_SD = 8
# Each pair is the cost of the next engine's refit, in log density terms, and the Monte Carlo error
# that is accepted to avoid that cost. A term takes about 10 ns. Counts, unlike timings, keep the
# result for one seed reproducible.
_MC_ERROR_TOLERANCE_BY_COST = (
    (1e5, 0.16),
    (1e6, 0.2),
    (3e6, 0.3),
    (1.2e7, 0.5),
    (1e8, _MAX_MC_ERROR_SD),
)
# Sampling error changes the pilot's estimate of the Monte Carlo error by up to this factor.
_PILOT_UNCERTAINTY_FACTOR = 1.6
# If that could change the choice, the pilot is extended while the tolerance is in this range. Below
# it a wrong choice costs little, and above it the extension costs too much.
_PILOT_EXTENSION_RANGE = (0.3, 0.5)
# The estimate then has this relative error. The draws are not doubled for a smaller excess.
_EXTENDED_PILOT_RTOL = 0.1
# The statistic of one observation costs as much as this many log density terms.
_STATISTIC_COST = 8
# An atom needs the CDF on both sides, and its PIT must be spread over that interval.
_STATISTIC_COST_WITH_ATOMS = 30
# The null SD is at least this fraction of the pilot's SD, however large the Monte Carlo error is.
_MIN_NULL_STD_FRACTION = 0.4
# An engine's estimate of its error is assumed to be at most ten times too large.
_MIN_ERROR_RATIO = 0.1
#: The fit absorbs a statistic if it leaves less than this fraction of the SD that the statistic has
#: at the true parameters. The finest engines could not resolve less.
ABSORPTION_THRESHOLD = 0.02
# With few categories, the fit matches their proportions and so absorbs nearly all of a built-in
# statistic. The remainder tests how the proportions vary, so a much smaller fraction suffices.
_ATOM_ABSORPTION_THRESHOLD = 5e-4
# That threshold applies only with at least this many observations for each parameter.
_MIN_OBSERVATIONS_PER_PARAMETER = 5


@dataclass(frozen=True)
class DiscrepancyMeasurement:
    """The `Measurement` of the four p-value functions: usually each statistic's posterior mean.

    Attributes
    ----------
    discrepancy : Discrepancy
        The statistics.
    curves : FitCurves
        The curves for the plots.
    summary : RefitSummary
        What is computed from each refit.
    redrawn_names : tuple of str
        The free variables that the inner replicates redraw, if `summary` is "ppp".
    is_conditional : bool
        Whether each record holds its refit's estimates, for the conditional p-value.
    """

    discrepancy: Discrepancy
    curves: FitCurves
    summary: RefitSummary
    redrawn_names: tuple[str, ...] = ()
    is_conditional: bool = False

    def is_random(self, engine: Engine) -> bool:
        """Return whether two refits of one data set by `engine` give different statistics."""
        return engine.n_error_groups > 1 or self.summary == "ppp"

    def evaluate_at_draws(self, draws: Array, data: DatasetBatch) -> Array:
        return self.discrepancy(draws[:, None], data)[:, 0]

    def measure_refits(
        self, engine: Engine, fitted: RefitDraws, batch: Batch, with_curves: bool, with_errors: bool
    ) -> MeasuredStatistics:
        """Compute the errors even without `with_errors`: they are cheap, and trigger retries."""
        refit, draws, weights = fitted
        estimates = self._compute_estimates(draws, weights) if self.is_conditional else None
        if self.summary == "at_mean":
            adjusted_draws = apply_control_variates(draws, refit.control_variates)
            group_draws, group_weights = _compute_draw_group_means(
                adjusted_draws, weights, engine.n_error_groups
            )
            draws, weights = group_weights[:, None] @ group_draws, np.ones((len(batch), 1))

        allow_binning = self.summary == "average" and engine.n_error_groups > 1
        if with_curves:
            values, curves = self.curves.evaluate_with_statistics(
                self.discrepancy, draws, weights, batch.data, allow_binning
            )
        else:
            values = self.discrepancy(draws, batch.data, allow_binning=allow_binning)
            curves = np.zeros((len(draws), self.curves.column_count))
        if self.summary == "ppp":
            values, weights = compute_predictive_pvalues(
                self.discrepancy, self.redrawn_names, values, draws, weights, batch.seeds
            )
        if self.summary != "at_mean":
            values = apply_control_variates(values, refit.control_variates)
        weighted_values = np.where(weights[..., None] > 0, values, 0)
        means = (weighted_values * weights[..., None]).sum(axis=1)

        errors: Array | float = 0.0
        drifts: Array | float = 0.0
        if engine.n_error_groups > 1:
            if self.summary == "at_mean":
                group_values = self.discrepancy(group_draws, batch.data)
            else:
                group_values, group_weights = _compute_draw_group_means(
                    values, weights, engine.n_error_groups
                )
            errors, drifts = compute_error_and_drift(group_values, group_weights, engine)
        realized = self._compute_realized_statistics(batch) if self.summary == "paired" else 0.0
        return MeasuredStatistics(means, curves, errors, drifts, realized, estimates)

    def _compute_estimates(self, draws: Array, weights: Array) -> Array:
        """Return the posterior means on the unconstrained scale, shape (dataset, dimension)."""
        points = np.clip(
            self.discrepancy.model.unconstrain_draws(draws),
            -_MAX_UNCONSTRAINED_VALUE,
            _MAX_UNCONSTRAINED_VALUE,
        )
        return (weights[:, None] @ np.nan_to_num(points))[:, 0]

    def _compute_realized_statistics(self, batch: Batch) -> Array:
        """Return the observed data's statistics under the draw that generated each replicate."""
        draws = batch.start if batch.posterior_draws is None else batch.posterior_draws
        return self.evaluate_at_draws(draws, self.discrepancy.model.get_data_batch(len(batch)))


def compute_predictive_pvalues(
    discrepancy: Discrepancy,
    redrawn: tuple[str, ...],
    values: Array,
    draws: Array,
    weights: Array,
    seeds: Array,
) -> tuple[Array, Array]:
    """Compute the posterior predictive p-value at each draw of each refit, for ``calibrate="ppp"``.

    Parameters
    ----------
    discrepancy : Discrepancy
    redrawn : tuple of str
        The free variables that each inner replicate redraws from their priors.
    values : ndarray, shape (dataset, draw, statistic)
        The statistics of each data set.
    draws : ndarray, shape (dataset, draw, coordinate)
    weights : ndarray, shape (dataset, draw)
    seeds : ndarray, shape (dataset,)

    Returns
    -------
    pvalues : ndarray, shape (dataset, draw, statistic)
        The fraction of each draw's inner replicates whose statistic exceeds `values`.
    weights : ndarray, shape (dataset, draw)
        The fraction of the inner replicates that each draw generated.
    """
    draw_count, model = draws.shape[1], discrepancy.model
    replicate_count = int(
        np.clip(
            _INNER_REPLICATES_PER_DRAW * draw_count,
            _MIN_INNER_REPLICATE_COUNT,
            _MAX_INNER_REPLICATE_COUNT,
        )
    )
    step = max(1, _MAX_SIMULATED_VALUE_COUNT // model.n_observations)
    exceedance_counts, replicate_counts = np.zeros(values.shape), np.zeros(weights.shape)
    for i, seed in enumerate(seeds):
        rng = np.random.default_rng(seed)
        draw_indices = resample_indices(weights[i], replicate_count)
        replicate_counts[i] = np.bincount(draw_indices, minlength=draw_count)
        for chunk in np.split(draw_indices, range(step, replicate_count, step)):
            theta = model.redraw_variables(redrawn, draws[i, chunk], rng)
            replicated = discrepancy(theta[:, None], model.simulate_datasets(theta, rng))[:, 0]
            undefined = np.isnan(values[i, chunk] + replicated)
            outcomes = np.where(
                undefined, np.nan, compute_exceedances(values[i, chunk], replicated)
            )
            np.add.at(exceedance_counts[i], chunk, outcomes)
    return exceedance_counts / np.maximum(replicate_counts, 1)[
        ..., None
    ], replicate_counts / replicate_count


def _compute_draw_group_means(
    values: Array, weights: Array, group_count: int
) -> tuple[Array, Array]:
    """Return the weighted mean of `values` (dataset, draw, k) in each group, and its weight."""
    weights = weights.reshape(len(weights), group_count, 1, -1) + 1e-300
    group_weights = weights.sum(axis=3)
    sums = weights @ values.reshape(len(values), group_count, weights.shape[-1], -1)
    return sums[:, :, 0] / group_weights, group_weights[..., 0]


@dataclass(frozen=True)
class PrecisionCriterion:
    """The `AccuracyCriterion` of the four p-value functions. It also finds absorbed statistics.

    The observed statistic is a mean of many refits, and a replicate's comes from one. So a refit's
    Monte Carlo error must be small relative to the null SD. An engine's error is its difference
    from the next, finer engine or, where that would require Markov chains, its own estimate. Where
    a finer engine would be expensive, a larger error is accepted and then corrected for.

    Attributes
    ----------
    measurement : DiscrepancyMeasurement
    """

    measurement: DiscrepancyMeasurement

    def should_try_engine(self, engine: Engine, n_assessed: int) -> bool:
        return True

    def assess_engine(self, pilot: Pilot, index: int) -> EngineAssessment:
        plan = self._estimate_null_distribution(pilot, index, pilot.get_records(index))
        if pilot.engines[index].size == 1:  # a point estimate is exact, or fails
            return EngineAssessment(EnginePlan(absorbed=plan.absorbed), is_accepted=True)
        if pilot.engines[index].is_thinned:
            return EngineAssessment(
                EnginePlan(index, absorbed=plan.absorbed), pilot.is_reliable(index)
            )
        accepted = self._accept_if_accurate(pilot, plan) if pilot.is_reliable(index) else None
        if accepted is None:
            return EngineAssessment(plan, is_accepted=False)
        return EngineAssessment(
            self._build_center_plan(pilot, accepted) or accepted, is_accepted=True
        )

    def _build_center_plan(self, pilot: Pilot, plan: EnginePlan) -> EnginePlan | None:
        """Return `plan` with an `offset` if one point can replace the draws of a refit, else None.

        With large data, a statistic is quadratic in the parameters, with the same curvature in
        every replicate. Its posterior mean is then its value at the center, plus a constant.
        """
        is_posterior_mean = self.measurement.summary == "average" and np.isfinite(plan.spread).all()
        is_concentrated = pilot.engines[plan.engine].is_concentrated
        if (
            not (is_concentrated and is_posterior_mean)
            or plan.accuracy is None
            or _has_fixed_draw_count(pilot)
        ):
            return None
        full_records = pilot.get_records(plan.engine)
        center_records = pilot.get_records(plan.engine, at_center=True)
        differences = (full_records["value"] - center_records["value"])[is_successful(full_records)]
        mc_error = differences.std(axis=0)
        if not (mc_error <= _MAX_CENTER_ERROR_SD * plan.spread).all():
            return None
        accuracy = replace(
            plan.accuracy,
            noise=np.maximum(mc_error, plan.accuracy.noise),
            bias_error=np.hypot(plan.accuracy.bias_error, mc_error / np.sqrt(len(differences))),
        )
        return replace(plan, offset=differences.mean(axis=0), accuracy=accuracy)

    def _compute_min_null_std(self, pilot: Pilot) -> Array:
        """Return the null SD, shape (test,), below which the fit has absorbed each statistic."""
        discrepancy = self.measurement.discrepancy
        unfitted = pilot.unfitted_statistics[~np.isnan(pilot.unfitted_statistics).any(axis=1)]
        unfitted_std = (
            compute_robust_std(unfitted) if len(unfitted) else np.zeros(unfitted.shape[1])
        )
        if self.measurement.summary == "ppp":
            unfitted_std[:] = 12**-0.5  # the SD of a uniform p-value
        thresholds = [
            _get_absorption_threshold(discrepancy.model, test) for test in discrepancy.tests
        ]
        return thresholds * unfitted_std

    def _estimate_null_distribution(self, pilot: Pilot, index: int, records: Array) -> EnginePlan:
        values = records["value"][is_successful(records)]
        absorbed = values.std(axis=0) < self._compute_min_null_std(pilot)
        if absorbed.all():
            raise Refusal(
                describe_absorption(self.measurement.discrepancy, np.flatnonzero(absorbed))
            )
        center, null_std = np.median(values, axis=0), compute_robust_std(values)
        # A statistic without variance has no scale for its errors, and requires no finer engine.
        varies = (null_std > 1e-9 * np.abs(center)) & ~absorbed
        null_std = np.where(varies, null_std, np.inf)
        return EnginePlan(index, center, null_std, absorbed=tuple(np.flatnonzero(absorbed)))

    def _accept_if_accurate(self, pilot: Pilot, plan: EnginePlan) -> EnginePlan | None:
        """Return `plan` with the estimates of its engine's error, or None if that is too large."""
        engine = pilot.engines[plan.engine]
        records = pilot.get_records(plan.engine)
        finer_index = plan.engine + 1
        successful = records[is_successful(records)]
        accuracy = plan.pool_errors(successful["value"], successful["error"], successful["drift"])
        if finer_index < len(pilot.engines) and not (
            engine.n_chains or pilot.engines[finer_index].n_chains
        ):
            both_succeeded = is_successful(records) & is_successful(pilot.get_records(finer_index))
            if both_succeeded.sum() < MIN_PILOT_REFIT_COUNT:
                return None
            differences = (records["value"] - pilot.get_records(finer_index)["value"])[
                both_succeeded
            ]
            measured = plan.pool_errors(records["value"][both_succeeded], differences, differences)
            ratio = np.nan_to_num(measured.noise / accuracy.noise, nan=1.0)
            ratio = np.clip(ratio, _MIN_ERROR_RATIO, 1)
            plan, accuracy = replace(plan, error_ratio=ratio, accuracy=measured), measured
        max_error_sd = (
            _TARGET_MC_ERROR_SD if self.measurement.is_random(engine) else _MAX_QUADRATURE_ERROR_SD
        )
        if accuracy.is_within(max_error_sd * plan.spread, _MAX_BIAS_SD * plan.spread).all():
            return plan
        if engine.estimated_cost is None:
            return plan if _has_fixed_draw_count(pilot) else None
        corrected_plan = _correct_for_mc_error(plan, accuracy.noise, successful["value"])
        if _has_fixed_draw_count(pilot):
            return corrected_plan
        if not accuracy.is_within(np.inf, _MAX_BIAS_SD * plan.spread).all():
            return None
        return self._accept_if_within_tolerance(pilot, corrected_plan)

    def _accept_if_within_tolerance(self, pilot: Pilot, plan: EnginePlan) -> EnginePlan | None:
        """Return the error-corrected `plan`, or None if a finer engine is worth its cost."""
        index, engine = plan.engine, pilot.engines[plan.engine]
        tolerance = self._compute_mc_error_tolerance(pilot.engines, index + 1)
        mc_error = np.asarray(plan.noise)
        is_extreme = np.zeros(mc_error.shape, bool)
        if tolerance < mc_error.max() <= _MAX_MC_ERROR_SD:
            is_extreme = self._is_observed_extreme(pilot, plan)
        max_error = np.where(is_extreme, 0, mc_error).max()
        is_borderline = (
            tolerance / _PILOT_UNCERTAINTY_FACTOR
            < max_error
            < tolerance * _PILOT_UNCERTAINTY_FACTOR
        )
        if (
            is_borderline
            and engine.has_short_chains
            and _PILOT_EXTENSION_RANGE[0] <= tolerance <= _PILOT_EXTENSION_RANGE[1]
        ):
            records = pilot.compute_extended_records(index)
            successful = records[is_successful(records)]
            plan = self._estimate_null_distribution(pilot, index, records)
            accuracy = plan.pool_errors(
                successful["value"], successful["error"], successful["drift"]
            )
            plan = _correct_for_mc_error(plan, accuracy.noise, successful["value"])
            max_error = np.where(is_extreme, 0, plan.noise).max() * (1 - _EXTENDED_PILOT_RTOL)
        return plan if max_error <= tolerance else None

    def _is_observed_extreme(self, pilot: Pilot, plan: EnginePlan) -> Array:
        """Return whether each observed statistic is too extreme for the error to change p.

        Only the side on which a replicate falls affects p, and that is then seldom in doubt.
        """
        distance = np.abs(pilot.compute_observed_statistics(plan.engine) - plan.centre)
        total_std = plan.spread * np.hypot(1, plan.noise)
        return (distance > _EXTREME_STATISTIC_SD * total_std) & (
            not self.measurement.is_conditional
        )

    def _compute_mc_error_tolerance(self, engines: list[Engine], finer_index: int) -> float:
        """Return the Monte Carlo error, in null SDs, to accept rather than use the finer engine."""
        if finer_index == len(engines) or has_long_chains(engines[finer_index]):
            return np.inf
        engine, discrepancy = engines[finer_index], self.measurement.discrepancy
        if (
            engines[finer_index - 1].has_short_chains
            and engine.size <= engines[finer_index - 1].size
        ):
            # Another short-chain sampler would be no more accurate, but importance sampling is.
            return np.inf if engine.n_chains else 0.0
        tested = [discrepancy.model.observed[index] for index in discrepancy.variable_indices]
        statistic_cost = sum(
            y.values.size
            * (
                _STATISTIC_COST_WITH_ATOMS
                if y.distribution and y.distribution.has_atoms
                else _STATISTIC_COST
            )
            for y in tested
        )
        cost = (engine.estimated_cost or 0) + engine.size * statistic_cost
        costs, tolerances = zip(*_MC_ERROR_TOLERANCE_BY_COST, strict=True)
        return float(np.interp(np.log(cost), np.log(costs), tolerances, left=0.0))


def _has_fixed_draw_count(pilot: Pilot) -> bool:
    """Return whether ``sampler_kwargs["draws"]`` has already determined the engine."""
    return "draws" in (pilot.runner.options.sampler_kwargs or {})


def _correct_for_mc_error(plan: EnginePlan, mc_error: Array, values: Array) -> EnginePlan:
    """Return `plan` with `mc_error` separated from the null SD of the pilot's `values`."""
    variance = np.maximum(plan.spread**2 - mc_error**2, (_MIN_NULL_STD_FRACTION * plan.spread) ** 2)
    relative_error = mc_error / np.sqrt(variance)
    center = np.clip(values, plan.centre - 3 * plan.spread, plan.centre + 3 * plan.spread).mean(0)
    return replace(
        plan,
        centre=center,
        spread=np.sqrt(variance),
        noise=relative_error * (relative_error > _TARGET_MC_ERROR_SD),
    )


def _get_absorption_threshold(model: CompiledModel, test: GofTest) -> float:
    y = model.observed[test.variable_index]
    has_enough_observations = y.values.size >= _MIN_OBSERVATIONS_PER_PARAMETER * model.n_dims
    if (
        isinstance(test.statistic, BuiltinStatistic)
        and y.distribution
        and y.distribution.has_atoms
        and has_enough_observations
    ):
        return _ATOM_ABSORPTION_THRESHOLD
    return ABSORPTION_THRESHOLD


def describe_absorption(discrepancy: Discrepancy, indices: Iterable[int]) -> str:
    """Return the message that the fit absorbs the tests of `discrepancy` at `indices`."""
    model, tests = discrepancy.model, [discrepancy.tests[index] for index in indices]
    names = dict.fromkeys(
        f"{test.name!r} of {model.observed[test.variable_index].name!r}" for test in tests
    )
    group_clause = f" in {len(tests)} of the tests by group" if tests[0].group else ""
    return (
        f"The fit absorbs the statistic {' and '.join(names)}{group_clause}: once refitted, "
        "every data set gives almost the same value, so there is next to nothing to test. That "
        "happens where a free parameter measures the same thing, or there are hardly more values "
        "than parameters."
    )
