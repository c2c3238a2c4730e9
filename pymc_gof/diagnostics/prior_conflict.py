"""Test each prior for conflict with the data.

Nott, Wang, Evans and Englert (2020, arXiv 1611.00113) rank the divergence from prior to posterior
among those of data drawn from the prior. On the scale where a prior is standard normal,
approximate the posterior by a normal with mean m and variance v. The divergence then increases
with m², and over such data m has variance 1 - v, so no refit is needed. Each parameter is tested
separately, which identifies the prior.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from pytensor.graph.traversal import ancestors
from scipy import special

from pymc_gof.aliases import Array
from pymc_gof.diagnostics.alternative_fits import fit_alternatives
from pymc_gof.diagnostics.group_effects import (
    MIN_EFFECT_COUNT,
    ConditionalPrior,
    compute_posterior_stds,
    format_free_variable_labels,
    has_hierarchical_prior,
)
from pymc_gof.diagnostics.linear_model import LinearizedModel
from pymc_gof.diagnostics.summaries import format_name_list
from pymc_gof.distributions.base import compute_interval_log_mass
from pymc_gof.model.compiled import CompiledModel
from pymc_gof.model.graphs import find_parents

#: The level of a reported conflict. Its p is approximate, and this keeps false positives under 5%.
PRIOR_CONFLICT_ALPHA = 0.025
# The lower bound on the variance of m. Where the data say little about a parameter, 1 - v is
# mostly Monte Carlo error, and a posterior that is not normal can make it negative.
_MIN_PRIOR_SCORE_VARIANCE = 0.25
# The step at which a prior's density is compared, in posterior SDs.
_PRIOR_DENSITY_STEP_SD = 0.05
# A prior constrains a coefficient whose estimate without it is this many prior SDs from its mean.
_PRIOR_CONSTRAINT_THRESHOLD_SD = 3.0
# Such a prior has inflated the scale if the log scale falls by this much without it.
_LOG_SCALE_INFLATION_THRESHOLD = 0.2


class ParameterConflict(NamedTuple):
    """The test of one scalar parameter against its prior.

    Attributes
    ----------
    name : str
        The parameter's label.
    mean : float
        Its posterior mean.
    score : float
        The posterior mean of its normal score under the prior.
    pvalue : float
        The two-sided p-value; 1 if the prior does not constrain the parameter.
    """

    name: str
    mean: float
    score: float
    pvalue: float


@dataclass(frozen=True)
class PriorConflict:
    """The test of all the priors of a model.

    Attributes
    ----------
    pvalue : float
        The smallest Bonferroni-adjusted p-value; NaN if no prior can be tested.
    parameters : sequence of ParameterConflict
        The parameters whose priors should change, the most extreme first.
    """

    pvalue: float
    parameters: Sequence[ParameterConflict]

    @classmethod
    def from_draws(cls, model: CompiledModel, draws: Array) -> PriorConflict:
        """Test every proper prior that the user fixed.

        Parameters
        ----------
        model : CompiledModel
            The model and its data.
        draws : ndarray, shape (draw, parameter)
            Posterior draws.

        Returns
        -------
        PriorConflict
            With the parameters whose adjusted p-value is at most `PRIOR_CONFLICT_ALPHA`.
        """
        conflicts = sorted(
            _iter_parameter_conflicts(model, draws),
            key=lambda conflict: (conflict.pvalue, -abs(conflict.score)),
        )
        adjusted = [
            conflict._replace(pvalue=min(1, len(conflicts) * conflict.pvalue))
            for conflict in conflicts
        ]
        pvalue = adjusted[0].pvalue if adjusted else np.nan
        return cls(
            pvalue, [conflict for conflict in adjusted if conflict.pvalue <= PRIOR_CONFLICT_ALPHA]
        )

    def trace_root_cause(
        self, model: CompiledModel, draws: Array, linear: LinearizedModel
    ) -> PriorConflict:
        """Attribute the conflict to the priors of coefficients, if those inflated the scale.

        A prior that constrains a location inflates the scale, whose prior is then not the cause.

        Parameters
        ----------
        model : CompiledModel
            The model and its data.
        draws : ndarray, shape (draw, parameter)
            Posterior draws.
        linear : LinearizedModel
            The linearized model of one response, which is refitted without its fixed priors.

        Returns
        -------
        PriorConflict
            A copy whose `parameters` are the constrained coefficients; `self` if there are none,
            or if the scale was not inflated.
        """
        flat_prior_fit = fit_alternatives(linear.drop_fixed_priors(), [])
        scores = (flat_prior_fit.coefficients - linear.prior_means) * np.sqrt(
            linear.prior_precisions
        )
        scores_by_name = dict(zip(linear.coefficient_names, scores, strict=True))
        constrained = [
            conflict
            for conflict in _iter_parameter_conflicts(model, draws)
            if abs(scores_by_name.get(conflict.name, 0)) > _PRIOR_CONSTRAINT_THRESHOLD_SD
        ]
        if not constrained or flat_prior_fit.log_scale > -_LOG_SCALE_INFLATION_THRESHOLD:
            return self
        return replace(
            self,
            parameters=sorted(
                constrained, key=lambda conflict: -abs(scores_by_name[conflict.name])
            ),
        )

    @property
    def prior_description(self) -> str:
        """The conflicting priors in words, such as "the priors of a and b"."""
        plural_suffix = "s" * (len(self.parameters) > 1)
        names = format_name_list(parameter.name for parameter in self.parameters)
        return f"the prior{plural_suffix} of {names}"

    @property
    def message(self) -> str:
        """The text of the caveat. It requires at least one element in `parameters`."""
        first = self.parameters[0]
        pvalue_text = f"= {self.pvalue:.2g}" if self.pvalue >= 1e-4 else "< 0.0001"
        return (
            f"The data are in conflict with {self.prior_description} "
            f"(p {pvalue_text}, apart from the overall p). "
            f"They pull {first.name} {'up' if first.score > 0 else 'down'} to {first.mean:.3g}, "
            f"which is {abs(first.score):.1f} deviations out in its prior. Check the units, and "
            "widen or move the prior before you mend anything else."
        )


def _iter_parameter_conflicts(model: CompiledModel, draws: Array) -> Iterator[ParameterConflict]:
    """Test each proper prior, except of group effects, imputed data and inputs of a Potential."""
    graphs = model.structure.graphs
    in_potentials = set(ancestors(graphs.potentials))
    for index, (free, rv) in enumerate(zip(model.free, graphs.free, strict=True)):
        are_effects = np.prod(free.shape) >= MIN_EFFECT_COUNT and has_hierarchical_prior(
            model, index, draws
        )
        if rv in in_potentials or graphs.is_imputed(rv) or are_effects:
            continue
        if (prior := ConditionalPrior.from_variable_if_smooth(model, index)) is None:
            continue
        scores, means = prior.compute_scores(draws), draws[:, free.draw_slice].mean(axis=0)
        z = scores.mean(axis=0) / np.sqrt(
            np.maximum(1 - scores.var(axis=0), _MIN_PRIOR_SCORE_VARIANCE)
        )
        pvalues = np.where(
            _is_constrained_by_prior(prior, draws, z), 2 * special.ndtr(-np.abs(z)), 1.0
        )
        yield from map(
            ParameterConflict,
            format_free_variable_labels(model, index),
            means,
            scores.mean(axis=0),
            pvalues,
            strict=True,
        )


def _is_constrained_by_prior(prior: ConditionalPrior, draws: Array, z: Array) -> Array:
    """Return whether the prior's density falls, or ends, in the direction of `z` (element,).

    A small scale under a wide half-normal is in the tail of its prior, but not constrained by it.
    """
    draw_slice = prior.model.free[prior.index].draw_slice
    stds = compute_posterior_stds(draws[:, draw_slice])
    points = np.tile(draws.mean(axis=0), (3, 1))
    points[:, draw_slice] += np.outer([-1, 0, 1], _PRIOR_DENSITY_STEP_SD * stds)
    pit = prior.compute_pit(points[None], prior.model.get_data_batch())
    logcdf, logsf = (logs[0] for logs in pit.upper_endpoint_logs)
    log_mass_below, log_mass_above = compute_interval_log_mass(
        (logcdf[:-1], logsf[:-1]), (logcdf[1:], logsf[1:])
    )
    is_uniform = np.abs(log_mass_above - log_mass_below) < 1e-7
    # A uniform prior truncates the posterior if its bound is within two posterior SDs of the mean.
    outer_point = draws.mean(axis=0, keepdims=True)
    outer_point[:, draw_slice] += 2 * np.sign(z) * stds
    is_truncated = np.abs(prior.compute_scores(outer_point)[0]) > 1e3
    if (is_uniform & is_truncated & (z < 0)).any() and _is_group_scale(
        prior.model, prior.index, draws
    ):
        outer_point[:, draw_slice] = np.finfo(float).tiny
        pit_near_zero = prior.compute_pit(outer_point[None], prior.model.get_data_batch())
        starts_at_zero = np.isfinite(pit_near_zero.upper_endpoint_logs[0][0, 0])
        is_truncated &= ~(
            starts_at_zero & (z < 0)
        )  # no wider prior could let a scale go below zero
    return np.isfinite(z) & np.where(
        is_uniform, is_truncated, np.sign(z) * (log_mass_above - log_mass_below) < 0
    )


def _is_group_scale(model: CompiledModel, index: int, draws: Array) -> bool:
    """Return whether variable `index` is a hyperparameter, or only scales a vector of offsets."""
    graphs, free = model.structure.graphs, model.free[index]
    if any(graphs.free[index] in find_parents(rv, graphs.free) for rv in graphs.free):
        return True
    for offsets in (other for other in model.free if other.shape and other is not free):
        draw_pair = np.tile(draws[0], (1, 2, 1))
        draw_pair[0, 1, free.draw_slice] *= -1
        draw_pair[0, 1, offsets.draw_slice] *= -1
        parameters = [
            parameter
            for k, y in enumerate(model.observed)
            if y.distribution and not y.is_ranked
            for parameter in model.compute_likelihood_parameters(
                k, draw_pair, model.get_data_batch()
            )
        ]
        if parameters and all(np.allclose(p[0, 0], p[0, -1]) for p in parameters):
            return True
    return False
