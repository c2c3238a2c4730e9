"""Estimate and describe the impact of each misfit on the quantities of interest.

A *widening* is the factor by which a posterior interval is too narrow. A *shift* is the change in
a posterior mean, in posterior standard deviations, that the misfit's remedy would cause.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_gof.aliases import Array
from pymc_gof.diagnostics.base import Diagnostic, Evidence
from pymc_gof.diagnostics.distribution_sizes import PitEcdf
from pymc_gof.diagnostics.effect_sizes import INTERVAL_Z
from pymc_gof.diagnostics.group_effects import MIN_EFFECT_COUNT, is_group_effect
from pymc_gof.diagnostics.jackknife import (
    InfluenceBootstrap,
    Jackknife,
    VarianceEstimator,
    estimate_independent_variance,
    select_jackknife_draws,
)
from pymc_gof.diagnostics.linear_model import LinearizedModel
from pymc_gof.diagnostics.registry import build_alternatives
from pymc_gof.diagnostics.shifts import (
    INFLUENTIAL_ROW_COUNT,
    CaseDeletions,
    InfluentialObservations,
    Quantities,
    ShiftEstimator,
)
from pymc_gof.diagnostics.summaries import format_name_list
from pymc_gof.diagnostics.variables import CheckedVariable, Response
from pymc_gof.distributions.elementary import ElementaryDistribution
from pymc_gof.model.compiled import CompiledModel
from pymc_gof.model.graphs import find_parents
from pymc_gof.results.check_text import InfluentialObservation, QuantityEstimates

# Fewer draws than this give no usable covariance.
_MIN_IMPACT_DRAW_COUNT = 50
# A shift is averaged over this many draws.
_SHIFT_DRAW_COUNT = 400
# Each shift costs a refit, so only this many causes get one.
_MAX_EXPANSION_COUNT = 4
# A quantity belongs to the mean if the residuals explain this fraction of its influences' variance.
_MEAN_FRACTION_THRESHOLD = 0.3
# These misfits change the variance of independent rows, so that change is attributed to them first.
_ERROR_VARIANCE_ASPECTS = ("dispersion", "spread", "zeros", "outliers", "ties", "shape")
# If the data's noise explains under this fraction of a posterior variance, a prior or a boundary
# sets it, and the jackknife cannot estimate what a misfit does to it.
_MIN_DATA_VARIANCE_FRACTION = 0.01
# Besides the normal, shifts are verified for these families, each with this link.
_VERIFIED_LINK_BY_FAMILY = {"Poisson": "log", "Bernoulli": "logit", "Binomial": "logit"}
# A response with fewer distinct values than this is too discrete for a normal approximation.
_MIN_DISTINCT_COUNT = 6

# A widening of at least this matters: a 95% interval then has 90% coverage.
_WIDENING_THRESHOLD = 1.2
# A shift of at least this many posterior standard deviations costs about as much coverage.
_SHIFT_THRESHOLD_SD = 0.5
# With no finding, a smaller widening than this is not reported, since it may be sampling error.
_NO_FINDING_WIDENING_THRESHOLD = 1.35
# A sentence gives the figures of at most this many quantities.
_MAX_REPORTED_QUANTITY_COUNT = 3
# The observed coverage is reported for central predictive intervals of this probability.
_NOMINAL_PREDICTIVE_COVERAGE = 0.9


class Misfit(NamedTuple):
    """A cause whose impact is to be assessed.

    Attributes
    ----------
    diagnostic : Diagnostic
    evidence : Evidence
    variance_estimators : sequence of VarianceEstimator
        One for each kind of dependence between rows that the misfit implies.
    is_caused_by_priors : bool
        Whether flat priors would remove the misfit.
    """

    diagnostic: Diagnostic
    evidence: Evidence
    variance_estimators: Sequence[VarianceEstimator]
    is_caused_by_priors: bool


class Impact(NamedTuple):
    """The impact of one cause.

    Attributes
    ----------
    widening : ndarray, shape (quantity,), or None
        None unless a widening is attributed to the cause.
    shifts : ndarray, shape (quantity,)
        NaN where the shift is unknown.
    """

    widening: Array | None
    shifts: Array


class _VarianceDecomposition(NamedTuple):
    """One observed variable's contribution to the posterior variance of each quantity.

    The fractions have shape (quantity,). `variance_ratios` has shape (estimator, quantity), with
    the estimator for independent rows first.
    """

    variance_fractions: Array
    mean_fractions: Array
    variance_ratios: Array
    deletions: CaseDeletions


@dataclass(frozen=True)
class ImpactAssessment:
    """The impact of all misfits on the quantities of interest.

    Attributes
    ----------
    labels : sequence of str
        The quantities' names.
    means, stds : ndarray, shape (quantity,)
        Their posterior moments.
    widening : ndarray, shape (quantity,)
        The total widening, or NaN where it is unknown.
    is_mean_parameter : ndarray of bool, shape (quantity,)
        Whether a quantity describes the mean of the data, as opposed to a scale or a shape.
    impacts : sequence of Impact
        One for each cause, in rank order.
    influential_observations : sequence of InfluentialObservations
        One for each observed variable.
    """

    labels: Sequence[str]
    means: Array
    stds: Array
    widening: Array
    is_mean_parameter: Array
    impacts: Sequence[Impact]
    influential_observations: Sequence[InfluentialObservations] = ()

    @classmethod
    def from_misfits(
        cls,
        quantities: Quantities,
        draws: Array,
        responses: Sequence[Response],
        misfits: Sequence[Misfit],
        get_linear_model: Callable[[CheckedVariable], LinearizedModel],
    ) -> ImpactAssessment:
        """Estimate the widenings by a jackknife, and the shifts by expanding the model.

        Parameters
        ----------
        quantities : Quantities
        draws : ndarray, shape (draw, coordinate)
            Posterior draws, in the order of their chains.
        responses : sequence of Response
            The observed variables that were checked.
        misfits : sequence of Misfit
            The causes, in rank order.
        get_linear_model : callable
            Returns the `LinearizedModel` of a variable.

        Returns
        -------
        ImpactAssessment
        """
        labels = quantities.labels
        values = quantities.compute_values(draws) if labels else np.zeros((2, 0))
        stds = values.std(axis=0, ddof=int(len(values) > 1))
        unknown = cls(
            labels,
            values.mean(axis=0),
            stds,
            np.full(len(labels), np.nan),
            np.ones(len(labels), bool),
            [Impact(None, np.full(len(labels), np.nan))] * len(misfits),
        )
        if len(draws) < _MIN_IMPACT_DRAW_COUNT or not stds.any():
            return unknown
        if _has_shared_latent_vector(quantities.model):
            # A model that was not rejected gives no reason to widen its intervals.
            return unknown if misfits else replace(unknown, widening=np.ones(len(labels)))
        decompositions = {}
        for response in responses:
            estimators = [
                estimator
                for misfit in misfits
                if misfit.diagnostic.variable is response
                for estimator in misfit.variance_estimators
            ]
            linear_model = get_linear_model(response)
            decomposition = _decompose_variance(response, linear_model, draws, values, estimators)
            if decomposition is None:
                return unknown
            decompositions[response] = decomposition

        thinned = draws[:: -(-len(draws) // _SHIFT_DRAW_COUNT)]
        variables = dict.fromkeys([*responses, *(misfit.diagnostic.variable for misfit in misfits)])
        shift_estimators = {
            variable: ShiftEstimator(
                variable, get_linear_model(variable), quantities, thinned, stds
            )
            for variable in variables
        }
        shifts = [
            _compute_misfit_shifts(misfit, shift_estimators[misfit.diagnostic.variable])
            for misfit in misfits[:_MAX_EXPANSION_COUNT]
        ]
        shifts += [impact.shifts for impact in unknown.impacts[_MAX_EXPANSION_COUNT:]]
        widening, widening_by_cause = _compute_widenings(decompositions, misfits)
        fractions = [
            (decomposition.mean_fractions, decomposition.variance_fractions)
            for decomposition in decompositions.values()
        ]
        mean_fractions, variance_fractions = np.sum(fractions, 0)
        return replace(
            unknown,
            widening=np.where(stds > 0, widening, np.nan),
            is_mean_parameter=mean_fractions > _MEAN_FRACTION_THRESHOLD * variance_fractions,
            impacts=list(map(Impact, widening_by_cause, shifts, strict=True)),
            influential_observations=[
                decomposition.deletions.find_influential_observations(shift_estimators[response])
                for response, decomposition in decompositions.items()
            ],
        )


def _decompose_variance(
    response: Response,
    linear_model: LinearizedModel,
    draws: Array,
    values: Array,
    estimators: list[VarianceEstimator],
) -> _VarianceDecomposition | None:
    """Run the jackknife for the quantities' `values` (draw, quantity); None if it cannot be run."""
    selected = select_jackknife_draws(response, len(draws))
    if (jackknife := Jackknife.from_draws(response, linear_model, draws[selected])) is None:
        return None
    bootstrap = InfluenceBootstrap.from_jackknife(jackknife)
    deletions = CaseDeletions.from_row_count(response.size)
    by_quantity = []
    for quantity, influences in enumerate(jackknife.iter_influences(values[selected])):
        fraction, ratios = bootstrap.compute_excess_variance(
            influences, [estimate_independent_variance, *estimators]
        )
        mean_fraction = estimate_independent_variance(influences.loadings[0])
        by_quantity.append((fraction, mean_fraction, ratios))
        deletions = deletions.merge_influences(quantity, influences.observed[0])
    fractions, mean_fractions, ratios = map(np.array, zip(*by_quantity, strict=True))
    return _VarianceDecomposition(fractions, mean_fractions, ratios.T, deletions)


def _compute_widenings(
    decompositions: Mapping[Response, _VarianceDecomposition], misfits: Sequence[Misfit]
) -> tuple[Array, list[Array | None]]:
    """Compute the total widening and that of each cause, each with shape (quantity,).

    The posterior variance that is due to the priors is unchanged. So a squared widening is 1, plus
    each observed variable's fraction of the posterior variance times its relative excess.
    """
    fractions = np.sum([value.variance_fractions for value in decompositions.values()], axis=0)
    is_unknown = bool(misfits) & (fractions < _MIN_DATA_VARIANCE_FRACTION)
    normalizer = np.where(is_unknown, np.nan, np.maximum(fractions, 1))
    by_cause: list[Array | None] = [None] * len(misfits)
    total_excess = np.zeros(normalizer.shape)
    for response, decomposition in decompositions.items():
        weights = decomposition.variance_fractions / normalizer
        excesses = weights * (decomposition.variance_ratios - 1)
        indices = [k for k, misfit in enumerate(misfits) if misfit.diagnostic.variable is response]
        ends = 1 + np.cumsum([len(misfits[k].variance_estimators) for k in indices], dtype=int)
        attributed = {
            k: excesses[end - len(misfits[k].variance_estimators) : end].max(axis=0)
            for k, end in zip(indices, ends, strict=True)
            if misfits[k].variance_estimators
        }
        variance_indices = [
            k for k in indices if misfits[k].diagnostic.aspect in _ERROR_VARIANCE_ASPECTS
        ]
        for k in (variance_indices or ([] if attributed else indices))[:1]:
            attributed[k] = excesses[0]
        for k, excess in attributed.items():
            by_cause[k] = np.sqrt(1 + excess)
        total_excess += np.max([*attributed.values()], axis=0) if attributed else excesses[0]
    return np.sqrt(1 + total_excess), by_cause


def _compute_misfit_shifts(misfit: Misfit, estimator: ShiftEstimator) -> Array:
    """Compute shifts (quantity,), with NaN where the remedy may change a quantity's meaning."""
    variable, evidence = misfit.diagnostic.variable, misfit.evidence
    has_remedy = evidence.alternative.name and not misfit.is_caused_by_priors
    if (
        isinstance(variable, Response)
        and _is_verified_regression(variable, estimator.draws)
        and has_remedy
    ):
        alternatives = build_alternatives(misfit.diagnostic)
        if expansion := alternatives.build_expansion(evidence, estimator.linear_model):
            shifts = estimator.compute_shifts(expansion)
            return np.where(estimator.quantities.is_single_parameter, shifts, np.nan)
    return np.full(len(estimator.stds), np.nan)


def _is_verified_regression(response: Response, draws: Array) -> bool:
    """Return whether predicted shifts were compared with real refits for this kind of model."""
    model, y, specification = response.model, response.observed, response.specification
    if (
        len(model.observed) > 1
        or not model.is_continuous
        or not isinstance(y.distribution, ElementaryDistribution)
    ):
        return False
    if specification.is_series or y.lag_count or y.is_centered:
        return False
    if any(is_group_effect(model, index, draws) for index in range(len(model.free))):
        return False
    if specification.families == {"Normal"}:
        scale = model.compute_likelihood_parameters(
            response.index, draws[None, :1], model.get_data_batch()
        )[1]
        return not np.ptp(scale) and np.unique(y.values).size >= _MIN_DISTINCT_COUNT
    return any(
        specification.families == {name} and specification.link == link
        for name, link in _VERIFIED_LINK_BY_FAMILY.items()
    )


def _has_shared_latent_vector(model: CompiledModel) -> bool:
    """Return whether observed variables share a parameter vector, such as a latent covariate.

    The jackknife treats each observed variable separately, and would count that vector's
    uncertainty as misfit.
    """
    graphs = model.structure.graphs
    parents = [find_parents(y, graphs.free) for y in graphs.observed]
    return any(
        np.prod(free.shape) >= MIN_EFFECT_COUNT and sum(rv in inputs for inputs in parents) > 1
        for free, rv in zip(model.free, graphs.free, strict=True)
    )


@dataclass(frozen=True)
class ImpactSummary:
    """The impact of the misfits, as it is stored and reported.

    Attributes
    ----------
    text : str
        The summary at the top of the report. It may be empty.
    cause_sentences : sequence of str
        The text that follows each cause.
    estimates : QuantityEstimates
    influential_observations : sequence of InfluentialObservation
    """

    text: str
    cause_sentences: Sequence[str]
    estimates: QuantityEstimates
    influential_observations: Sequence[InfluentialObservation]

    @classmethod
    def from_assessment(
        cls,
        assessment: ImpactAssessment,
        misfits: Sequence[Misfit],
        row_labels: Mapping[str, Array],
    ) -> ImpactSummary:
        """Describe an assessment.

        Parameters
        ----------
        assessment : ImpactAssessment
        misfits : sequence of Misfit
            The causes that it assessed.
        row_labels : mapping of str to ndarray
            The user's label of each row, by the name of the observed variable.

        Returns
        -------
        ImpactSummary
        """
        formatter = _ImpactFormatter(assessment)
        sentences = [
            " ".join([*formatter.describe_impact(impact), *_describe_predictive_coverage(misfit)])
            for misfit, impact in zip(misfits, assessment.impacts, strict=True)
        ]
        return cls(
            formatter.describe_overall_impact(),
            sentences,
            _build_quantity_estimates(assessment),
            _list_influential_observations(assessment, row_labels),
        )


def _flag_affected_quantities(impact: Impact, size: int) -> tuple[Array, Array]:
    """Return masks (quantity,) of the intervals that are too narrow, and of the large shifts."""
    all_false = np.zeros(size, bool)
    return (
        all_false if impact.widening is None else impact.widening >= _WIDENING_THRESHOLD,
        np.abs(impact.shifts) >= _SHIFT_THRESHOLD_SD,
    )


@dataclass(frozen=True)
class _ImpactFormatter:
    assessment: ImpactAssessment

    def _sort_by_severity(self, mask: Array, sizes: Array) -> list[int]:
        """Return the indices in `mask`, mean parameters first: a scale is seldom of interest."""
        order = np.lexsort([-np.abs(sizes), ~self.assessment.is_mean_parameter])
        return [int(k) for k in order if mask[k]]

    def _format_names(self, mask: Array) -> str:
        order = self._sort_by_severity(mask, np.zeros(len(mask)))
        return format_name_list(self.assessment.labels[k] for k in order)

    def _describe_widening(self, widening: Array, mask: Array) -> str:
        labels, (first, *others) = self.assessment.labels, self._sort_by_severity(mask, widening)
        clauses = [f"interval of {labels[first]} is {widening[first]:.1f} times too narrow"]
        clauses += [
            f"that of {labels[k]} {widening[k]:.1f} times"
            for k in others[: _MAX_REPORTED_QUANTITY_COUNT - 1]
        ]
        return format_name_list(clauses) + _format_omitted_count(len(others) + 1, "too narrow")

    def _describe_shifts(self, shifts: Array, mask: Array) -> str:
        labels, means, stds = self.assessment.labels, self.assessment.means, self.assessment.stds
        order = self._sort_by_severity(mask, shifts)
        clauses = [
            f"{labels[k]} from {_format_estimate(means[k], stds[k])} to "
            + _format_estimate(means[k] + shifts[k] * stds[k], stds[k])
            + f" ({shifts[k]:+.1f} sd)"
            for k in order[:_MAX_REPORTED_QUANTITY_COUNT]
        ]
        omitted = _format_omitted_count(len(order), "moved")
        return f"Mending the misfit would move {format_name_list(clauses)}{omitted}."

    def describe_impact(self, impact: Impact) -> list[str]:
        if not self.assessment.labels:
            return []
        is_narrow, is_shifted = _flag_affected_quantities(impact, len(self.assessment.labels))
        sentences = []
        if impact.widening is not None and is_narrow.any():
            # Every widening includes the residual variance, to which all misfits contribute.
            opening = "With the other misfits, the" if len(self.assessment.impacts) > 1 else "The"
            sentences.append(f"{opening} {self._describe_widening(impact.widening, is_narrow)}.")
        elif impact.widening is not None and not (is_nan := np.isnan(impact.widening)).all():
            excess = max(np.ceil(100 * (np.nanmax(impact.widening) - 1)), 1)
            prefix = "The intervals that can be assessed" if is_nan.any() else "The intervals"
            sentences.append(f"{prefix} are wide enough, to within {excess:.0f}%.")
        is_unknown = np.isnan(impact.shifts)
        if is_unknown.all():
            return [*sentences, "How far its remedy would move the estimates is not known."]
        if is_shifted.any():
            sentences.insert(
                0 if not is_narrow.any() else 1, self._describe_shifts(impact.shifts, is_shifted)
            )
        else:
            bound = max(np.ceil(10 * np.nanmax(np.abs(impact.shifts))), 1) / 10
            names = self._format_names(~is_unknown)
            sentences.append(f"Mending the misfit would move {names} by at most {bound:g} sd.")
        if is_unknown.any():
            sentences.append(
                f"How far it would move {self._format_names(is_unknown)} is not known."
            )
        return sentences

    def describe_overall_impact(self) -> str:
        """Return the summary of all impacts, or "" if it would add nothing to the verdict."""
        assessment, size = self.assessment, len(self.assessment.labels)
        if not size:
            return ""
        if assessment.impacts and np.isnan(assessment.widening).all():
            return (
                "What the misfit does to the estimates is not known: that needs a CDF for the "
                "data, posterior draws around a single mode, and no latent vector that several "
                "observed variables share."
            )
        if not assessment.impacts:
            if not (is_narrow := assessment.widening >= _NO_FINDING_WIDENING_THRESHOLD).any():
                return ""
            description = self._describe_widening(assessment.widening, is_narrow)
            return f"Even so, by the rows' own scatter the {description}."
        is_affected = np.any(
            [_flag_affected_quantities(impact, size) for impact in assessment.impacts], axis=(0, 1)
        )
        is_measured = np.isfinite(
            [assessment.widening, *(impact.shifts for impact in assessment.impacts)]
        ).all(0)
        is_harmless, is_unassessed = is_measured & ~is_affected, ~is_measured & ~is_affected
        sentences = (
            [f"The misfit matters for {self._format_names(is_affected)}."]
            if is_affected.any()
            else []
        )
        if is_harmless.any():
            prefix = (
                "It is harmless to" if sentences else "The misfit is harmless to the estimates of"
            )
            sentences.append(f"{prefix} {self._format_names(is_harmless)}.")
        if is_unassessed.any():
            prefix = "Its effect" if sentences else "The effect of the misfit"
            sentences.append(
                f"{prefix} on {self._format_names(is_unassessed)} is not known: "
                "change the model, and compare."
            )
        return " ".join(sentences)


def _format_omitted_count(count: int, state: str) -> str:
    more = count - _MAX_REPORTED_QUANTITY_COUNT
    return f"; {more} more {'is' if more == 1 else 'are'} {state} too" if more > 0 else ""


def _format_estimate(value: float, std: float) -> str:
    """Format `value` with as many decimals as its posterior `std` justifies."""
    decimals = int(1 - np.floor(np.log10(2 * std)))
    return f"{value:z.{decimals}f}" if 0 <= decimals <= 6 else f"{value:.3g}"


def _describe_predictive_coverage(misfit: Misfit) -> list[str]:
    """Describe predictive coverage, which a wrong distribution harms even if estimates hold."""
    variable, aspect = misfit.diagnostic.variable, misfit.diagnostic.aspect
    if not isinstance(variable, Response) or aspect not in ("shape", "dispersion", "zeros"):
        return []
    coverage = PitEcdf.from_draws(variable, *misfit.evidence.fit).compute_coverage(
        _NOMINAL_PREDICTIVE_COVERAGE
    )
    sentences = [
        f"The {_NOMINAL_PREDICTIVE_COVERAGE:.0%} predictive intervals "
        f"hold {coverage:.0%} of the values."
    ]
    if aspect == "shape":
        sentences.append("A predicted quantile or tail probability inherits the wrong shape.")
    return sentences


def _build_quantity_estimates(assessment: ImpactAssessment) -> QuantityEstimates:
    """Return the stored estimates. A quantity's cause is the one that moves an endpoint most."""
    size, impacts = len(assessment.labels), assessment.impacts
    shift = impacts[0].shifts if impacts else np.zeros(size)
    changes = np.zeros((1 + len(impacts), size))  # row 0 stands for no cause
    for k, impact in enumerate(impacts, 1):
        is_narrow, is_shifted = _flag_affected_quantities(impact, size)
        if impact.widening is not None:
            changes[k] = np.where(is_narrow, INTERVAL_Z * (impact.widening - 1), 0)
        if k == 1:
            changes[k] = np.maximum(changes[k], np.where(is_shifted, np.abs(shift), 0))
    return QuantityEstimates(
        list(assessment.labels),
        assessment.means,
        assessment.stds,
        assessment.widening,
        shift,
        changes.argmax(axis=0) - 1,
    )


def _list_influential_observations(
    assessment: ImpactAssessment, row_labels: Mapping[str, Array]
) -> list[InfluentialObservation]:
    observations = [
        InfluentialObservation(
            variable.display_name, str(row_labels[variable.name][row]), int(quantity), float(shift)
        )
        for variable, *columns in assessment.influential_observations
        for row, quantity, shift in zip(*columns, strict=True)
    ]
    # The records of a frequency table share their row, which is listed once.
    distinct = {
        observation[:2]: observation
        for observation in sorted(observations, key=lambda observation: abs(observation.shift))
    }
    return sorted(distinct.values(), key=lambda observation: -abs(observation.shift))[
        :INFLUENTIAL_ROW_COUNT
    ]
