"""The user's statistics from ``questions=``: their diagnostic, and their validation."""

import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_gof.aliases import Array, Statistics
from pymc_gof.calibration.measurement import ABSORPTION_THRESHOLD
from pymc_gof.diagnostics.base import (
    Alternatives,
    Diagnostic,
    DiagnosticContext,
    Evidence,
    Finding,
    Presentation,
    StatisticSpec,
)
from pymc_gof.diagnostics.effect_sizes import INTERVAL_TAIL_PROBABILITY, EffectSize
from pymc_gof.diagnostics.linear_model import LinearizedModel
from pymc_gof.diagnostics.summaries import build_statistic_histogram
from pymc_gof.diagnostics.variables import Response
from pymc_gof.exceptions import Refusal
from pymc_gof.inference.base import report_error
from pymc_gof.model.compiled import CompiledModel
from pymc_gof.options import Options
from pymc_gof.results.check_schema import PlotData
from pymc_gof.statistics.discrepancy import Discrepancy, GofTest, build_tests
from pymc_gof.statistics.scores import ResidualScores
from pymc_gof.statistics.user_defined import UserStatistic


class CustomDiagnostic(Diagnostic):
    """The posterior mean of one user statistic, as `calibrated_pvalue` computes it."""

    aspect = "custom"
    # The user has a reason to suspect these, so together they weigh as much as the mean does.
    alpha_weight = 0.35
    absorption_threshold = ABSORPTION_THRESHOLD
    # The statistic may count an event that occurs in no replicate.
    may_be_constant = True

    def __init__(self, response: Response, statistic_index: int) -> None:
        super().__init__(response)
        test = response.user_tests[statistic_index]
        self.statistic_index, self.against = statistic_index, test.name
        self.statistic_specs = (
            StatisticSpec("value", 1, test.tail == "two-sided", np.finfo(float).tiny),
        )

    @classmethod
    def build_for_response(cls, context: DiagnosticContext) -> Iterator[Diagnostic]:
        return (cls(context.response, index) for index in range(len(context.response.user_tests)))

    def compute_statistics(self, scores: ResidualScores) -> tuple[Array, Array]:
        values = scores.user_statistics[:, [self.statistic_index]]
        return values, values


class CustomAlternatives(Alternatives):
    """A user statistic has an effect size, but no alternative model."""

    def estimate_effect_size(self, evidence: Evidence, model: LinearizedModel) -> EffectSize:
        low, median, high = np.quantile(
            evidence.replicate_details,
            [INTERVAL_TAIL_PROBABILITY, 0.5, 1 - INTERVAL_TAIL_PROBABILITY],
        )
        excesses = evidence.details[0] - np.array([median, high, low])
        return EffectSize("statistic, less the replicates' median", *excesses)


class CustomPresentation(Presentation):
    def describe_finding(self, evidence: Evidence) -> Finding:
        name = self.diagnostic.against
        low, high = np.quantile(evidence.replicate_details, [0.025, 0.975])
        return Finding(
            f"The statistic {name} is {evidence.details[0]:.3g}, where 95% of the "
            f"replicates give {low:.3g} to {high:.3g}",
            f"Change the model so that it can reproduce {name}",
        )

    def build_plot_data(self, evidence: Evidence) -> PlotData:
        diagnostic = self.diagnostic
        return build_statistic_histogram(
            evidence, diagnostic.statistic_specs[0], diagnostic.against
        )


def build_user_tests(
    model: CompiledModel, variables: list[int], questions: Statistics | None
) -> list[GofTest]:
    """Return a test for each user statistic and each observed variable.

    Parameters
    ----------
    model : CompiledModel
    variables : list of int
        The indices of the observed variables to check.
    questions : dict, optional
        As in `check_model`.

    Returns
    -------
    list of GofTest

    Raises
    ------
    Refusal
        If `questions` is not a valid specification of statistics.
    """
    if questions is None or (isinstance(questions, Mapping | list | tuple) and not questions):
        return []
    names = [model.observed[index].name for index in variables]
    try:
        return build_tests(model, Options(statistic=questions, var_names=names))
    except Refusal as refusal:
        raise Refusal(
            f"questions= takes statistics, as calibrated_pvalue does. {refusal}"
        ) from None


def validate_user_tests(model: CompiledModel, tests: list[GofTest], draws: Array) -> list[GofTest]:
    """Evaluate the user's statistics on the observed data, and guard them against later errors.

    Parameters
    ----------
    model : CompiledModel
    tests : list of GofTest
    draws : ndarray, shape (draw, coordinate)
        Posterior draws, of which the first two are used.

    Returns
    -------
    list of GofTest
        Their functions return NaN instead of raising, which fails a refit and not the run.

    Raises
    ------
    Refusal
        If a statistic raises, or is not finite, on the observed data.
    """
    for test in tests:
        variable_name = model.observed[test.variable_index].name
        prefix = f"The question {test.name!r}, on the observed {variable_name!r},"
        try:
            values = Discrepancy(model, [test])(draws[None, :2], model.get_data_batch())
        except Refusal:
            raise
        except Exception as error:
            raise Refusal(
                f"{prefix} raised {type(error).__name__}: {error}. Correct it, or leave it out."
            ) from error
        if not np.isfinite(values).all():
            raise Refusal(f"{prefix} gave {values.flat[0]}. It must return a finite number.")
    return [
        replace(
            test,
            statistic=UserStatistic(test.name, _convert_errors_to_nan(test.statistic.function)),
        )
        if isinstance(test.statistic, UserStatistic)
        else test
        for test in tests
    ]


def _convert_errors_to_nan(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def call_guarded(y: Array, *arguments: Any, **options: Any) -> Any:
        try:
            return function(y, *arguments, **options)
        except Exception as error:
            report_error(error)
            # With axis=, one call covers many data sets, and the failing one is unknown.
            return np.full(len(y), np.nan) if options else np.nan

    return call_guarded
