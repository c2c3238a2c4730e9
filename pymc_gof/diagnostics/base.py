"""The three base classes that make up a diagnostic, and the records that they exchange.

- `Diagnostic` computes test statistics. It runs on every replicate, and alone sets the p-values.
- `Alternatives` gives the models that would explain a misfit, and estimates its size.
- `Presentation` gives the text and the plot data of the report.

The last two run on the observed data only. They hold a `Diagnostic`, which does not refer to them.
`registry.py` lists the classes that belong together.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from pymc_gof.aliases import Array
from pymc_gof.diagnostics.alternative_fits import ModelExpansion
from pymc_gof.diagnostics.context import CovariateContext
from pymc_gof.diagnostics.effect_sizes import EffectSize, PearsonResiduals
from pymc_gof.diagnostics.group_effects import GroupEffects
from pymc_gof.diagnostics.jackknife import VarianceEstimator
from pymc_gof.diagnostics.linear_model import LinearizedModel
from pymc_gof.diagnostics.tangents import NULL_ALTERNATIVE, AlternativeModel
from pymc_gof.diagnostics.variables import CheckedVariable, Response
from pymc_gof.results.check_schema import PlotData
from pymc_gof.statistics.scores import ResidualScores


class DiagnosticContext(NamedTuple):
    """The information that decides which diagnostics apply to an observed variable.

    Attributes
    ----------
    response : Response
        The observed variable.
    covariate_context : CovariateContext
        The covariates, times and locations of its rows.
    fitted, predictor : ndarray, shape (row,)
        As in `ResidualScores`, for the fit to the observed data.
    """

    response: Response
    covariate_context: CovariateContext
    fitted: Array
    predictor: Array


class StatisticSpec(NamedTuple):
    """One statistic of a diagnostic. It should be approximately normal under the model.

    Attributes
    ----------
    name : str
        Identifies the statistic within its diagnostic.
    alpha_weight : float
        Its relative weight in the diagnostic's type I error rate.
    two_sided : bool
        If False, only large values indicate misfit.
    min_std : float
        Lower bound on its standard deviation over the replicates.
    """

    name: str
    alpha_weight: float
    two_sided: bool = True
    min_std: float = 1e-9


class Finding(NamedTuple):
    """A misfit and its usual remedy, each as a sentence without the final period."""

    text: str
    remedy: str


class ObservedDataRefit(NamedTuple):
    """The refit of the observed data.

    Attributes
    ----------
    draws : ndarray, shape (draw, coordinate)
    weights : ndarray, shape (draw,)
    """

    draws: Array
    weights: Array


@dataclass(frozen=True)
class Evidence:
    """The result of one diagnostic.

    Attributes
    ----------
    statistic_name : str
        The name of its most extreme statistic.
    is_high : bool
        Whether that statistic exceeds the replicates' median.
    is_rejected : bool
        Whether the diagnostic is significant after the multiplicity adjustment.
    scores : ResidualScores
        The unclipped scores of the observed data.
    fit : ObservedDataRefit
        The posterior that `scores` was averaged over.
    details : ndarray, shape (detail,)
        The details from `Diagnostic.compute_statistics`, for the observed data.
    replicate_details : ndarray, shape (replicate, detail)
        The same for the replicates.
    get_pearson_residuals : callable
        Returns the Pearson residuals of a discrete variable.
    alternative : AlternativeModel
        The best of `Alternatives.iter_alternatives`, or `NULL_ALTERNATIVE` if none was fitted.
    """

    statistic_name: str
    is_high: bool
    is_rejected: bool
    scores: ResidualScores
    fit: ObservedDataRefit
    details: Array
    replicate_details: Array
    get_pearson_residuals: Callable[[], PearsonResiduals]
    alternative: AlternativeModel = NULL_ALTERNATIVE


class Diagnostic:
    """The test statistics of one row of the report, and the conditions under which they apply.

    Attributes
    ----------
    variable : CheckedVariable
        The observed variable or the group effects that it tests.
    aspect, against : str
        The property that it tests, and the covariate along which it does so. Both are stored.
    statistic_specs : sequence of StatisticSpec
        Its statistics.
    alpha_weight : float
        The relative weight of its aspect in the type I error rate. Since each aspect has a fixed
        weight, more covariates take no power from the diagnostics that use none.
    relative_weight : float
        Its weight among the diagnostics of its aspect.
    absorption_threshold : float
        A statistic is dropped if fitting reduces its standard deviation to under this fraction of
        that at the true parameters.
    may_be_constant : bool
        Whether a statistic is retained even if it is equal in all replicates.
    sort_key : tuple of int
        Its position among a variable's diagnostics. Checkpoints store them in that order.
    """

    aspect: str
    against = ""
    statistic_specs: Sequence[StatisticSpec]
    alpha_weight: float
    relative_weight = 1.0
    absorption_threshold = 0.25
    may_be_constant = False
    sort_key: tuple[int, ...] = (100,)

    def __init__(self, variable: CheckedVariable) -> None:
        self.variable = variable

    @classmethod
    def build_for_response(cls, context: DiagnosticContext) -> Iterable[Diagnostic]:
        """Return the diagnostics of this class that apply to an observed variable."""
        return ()

    @classmethod
    def build_for_effects(
        cls, effects: GroupEffects, context: CovariateContext
    ) -> Iterable[Diagnostic]:
        """Return the diagnostics of this class that apply to `effects`, given group covariates."""
        return ()

    def compute_statistics(self, scores: ResidualScores) -> tuple[Array, Array]:
        """Compute the statistics of a batch of data sets.

        Parameters
        ----------
        scores : ResidualScores
            The scores of `variable`.

        Returns
        -------
        statistics : ndarray, shape (dataset, statistic)
            In the order of `statistic_specs`.
        details : ndarray, shape (dataset, detail)
            Descriptive values that are not tested, but are passed on in `Evidence`.
        """
        raise NotImplementedError


class Alternatives:
    """The models that would explain a diagnostic's misfit, and its rank among possible causes.

    The base class has no alternative model. Such a misfit neither explains another finding, nor is
    explained by another's alternative model.

    Attributes
    ----------
    diagnostic : Diagnostic
    is_always_candidate : bool
        Whether it is a candidate cause even with a large p-value, because its alternative models
        detect more than its statistics do.
    is_certain_cause : bool
        Whether the misfit is visible in the raw data, and so ranks before every other cause.
    explained_aspects : tuple of str
        Aspects whose findings are secondary to it, even if its alternative model leaves them.
    """

    is_always_candidate = False
    is_certain_cause = False
    explained_aspects: tuple[str, ...] = ()

    def __init__(self, diagnostic: Diagnostic) -> None:
        self.diagnostic = diagnostic

    def get_ranking_weight(self) -> float:
        """Return the factor on its gain in log evidence when causes are ranked.

        It is under 1 for alternative models that also mimic more informative ones.
        """
        return 1.0

    def iter_alternatives(
        self, model: LinearizedModel, residuals: Array
    ) -> Iterable[AlternativeModel]:
        """Yield the alternative models for attribution to fit.

        Parameters
        ----------
        model : LinearizedModel
            The fitted model of the diagnostic's variable.
        residuals : ndarray, shape (row,)
            The residuals after fitting the alternative models of higher-ranked causes.
        """
        return ()

    def estimate_effect_size(self, evidence: Evidence, model: LinearizedModel) -> EffectSize:
        """Estimate the size of the misfit, with an interval. By default it is unknown."""
        return EffectSize("")

    def build_expansion(self, evidence: Evidence, model: LinearizedModel) -> ModelExpansion | None:
        """Return the remedy as a model expansion, or None if no refits have verified its shift."""
        return None

    def build_variance_estimator(self, evidence: Evidence) -> VarianceEstimator | None:
        """Return an estimator of the variance of a sum, if the misfit makes rows dependent.

        It maps the summands, shape (dataset, row), to variances, shape (dataset,).
        """
        return None


class Presentation:
    """The text and the plot data of a diagnostic's row in the report.

    Attributes
    ----------
    diagnostic : Diagnostic
    """

    def __init__(self, diagnostic: Diagnostic) -> None:
        self.diagnostic = diagnostic

    def get_covariate_label(self, scores: ResidualScores) -> str:
        """Return the report's ``against`` label, which may depend on the observed `scores`."""
        return self.diagnostic.against

    def describe_finding(self, evidence: Evidence) -> Finding:
        """Describe the misfit and its remedy."""
        raise NotImplementedError

    def build_plot_data(self, evidence: Evidence) -> PlotData:
        """Return the data of the diagnostic's panel, whether or not it has a finding."""
        raise NotImplementedError
