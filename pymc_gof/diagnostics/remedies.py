"""The text of remedies that depend on the model's family, or on the library that built it.

Each ``suggest_*`` function returns a sentence without the final period, and never proposes what the
model already has.
"""

import pandas as pd

from pymc_gof.diagnostics.covariates import Covariate
from pymc_gof.diagnostics.variables import CheckedVariable, Response, ResponseSpecification

_BINOMIAL_FAMILIES = ("Binomial", "Multinomial")
_OVERDISPERSED_FAMILIES = ("NegativeBinomial", "BetaBinomial", "DirichletMultinomial")
_QUANTILE_REGRESSION_REMEDY = (
    "In a quantile regression this is only a working likelihood, so keep it, but do not trust its "
    "intervals; otherwise use another skewed family"
)


def lowercase_first_letter(remedy: str) -> str:
    """Return `remedy` in a form that can continue a sentence."""
    return remedy[0].lower() + remedy[1:]


def quote_column_name(name: str) -> str:
    """Return a column's `name`, in backticks if a Bambi formula needs them."""
    return name if name.isidentifier() else f"`{name}`"


def _format_formula_term(covariate: Covariate) -> str:
    """Return a formula term, with ``C()`` around a factor whose labels look like numbers."""
    has_numbers = (
        covariate.is_factor and not pd.to_numeric(pd.Series(covariate.levels), "coerce").hasnans
    )
    return (
        f"C({quote_column_name(covariate.name)})"
        if has_numbers
        else quote_column_name(covariate.name)
    )


def suggest_mean_term(variable: CheckedVariable, description: str, term: str) -> str:
    """Suggest adding a term to the mean.

    Parameters
    ----------
    variable : CheckedVariable
    description : str
        The term in English.
    term : str
        The term in formula syntax. It is appended for a Bambi model only.

    Returns
    -------
    str
    """
    return (
        f"Add {description}: {term}"
        if variable.model.frontend.has_formula
        else f"Add {description}"
    )


def suggest_interaction(variable: Response, first: Covariate, second: Covariate) -> str:
    """Suggest the interaction of two covariates, with any main effect that the model lacks."""
    operator = ":" if first.is_in_model and second.is_in_model else " * "
    term = _format_formula_term(first) + operator + _format_formula_term(second)
    return suggest_mean_term(variable, f"an interaction of {first.name} and {second.name}", term)


def _format_family_name(
    specification: ResponseSpecification, pymc_name: str, bambi_name: str
) -> str:
    return specification.select_wording(pymc_name, f'family="{bambi_name}"')


def suggest_higher_variance(specification: ResponseSpecification) -> str:
    """Suggest a remedy for overdispersed counts."""
    if specification.has_family(*_OVERDISPERSED_FAMILIES):
        return "Widen the prior of the dispersion, or let it depend on the predictors"
    if specification.has_family(*_BINOMIAL_FAMILIES):
        family = (
            "DirichletMultinomial" if specification.has_family("Multinomial") else "BetaBinomial"
        )
        name = (
            "dirichlet_multinomial" if specification.has_family("Multinomial") else "beta_binomial"
        )
        return f"Use {_format_family_name(specification, family, name)}"
    if not specification.has_family("Poisson"):
        return "Use a family with a free dispersion"
    if specification.has_zero_component:
        return "Use a negative binomial for the counts, and keep the zeros' own probability"
    return f"Use {_format_family_name(specification, 'NegativeBinomial', 'negativebinomial')}"


def suggest_lower_variance(specification: ResponseSpecification) -> str:
    """Suggest a remedy for underdispersed counts."""
    if specification.has_family(*_OVERDISPERSED_FAMILIES):
        return "Widen the prior of the dispersion, so that it can vanish"
    if specification.has_family("Poisson"):
        return "Use a family that allows less variance, such as Binomial"
    return "Use a family that allows less variance, or look for trials that depend on each other"


def suggest_heavier_tails(specification: ResponseSpecification) -> str:
    """Suggest a remedy for errors with heavier tails than the model's."""
    if specification.has_family("AsymmetricLaplace"):
        return _QUANTILE_REGRESSION_REMEDY
    if specification.has_family("Poisson", *_BINOMIAL_FAMILIES):
        return suggest_higher_variance(specification)
    if specification.has_family("StudentT", "MvStudentT", "SkewStudentT"):
        return "Let the degrees of freedom be smaller, or use a mixture with a wide component"
    if specification.has_family("Normal", "MultivariateNormal", "Laplace", "Logistic", "AR"):
        family = _format_family_name(specification, "StudentT", "t")
        return f"Use a family with heavier tails, such as {family}"
    if specification.has_family(*_OVERDISPERSED_FAMILIES):
        return "Add an effect for each row with a heavy-tailed prior, or use a mixture"
    return "Use a family with heavier tails, or a mixture"


def suggest_lighter_tails(specification: ResponseSpecification) -> str:
    """Suggest a remedy for errors that are bimodal, or have lighter tails than the model's."""
    if specification.has_family("AsymmetricLaplace"):
        return _QUANTILE_REGRESSION_REMEDY
    fallback = (
        "add a component to the mixture" if specification.has_family("Mixture") else "use a mixture"
    )
    return f"Look for an omitted factor or a bound on the values; or {fallback}"


def suggest_skewed_family(
    specification: ResponseSpecification, side: str, is_positive: bool
) -> str:
    """Suggest a remedy for skewed errors.

    Parameters
    ----------
    specification : ResponseSpecification
    side : {"left", "right"}
        The tail that is longer than the model's.
    is_positive : bool
        Whether all observed values are positive.

    Returns
    -------
    str
    """
    if specification.has_family("AsymmetricLaplace"):
        return _QUANTILE_REGRESSION_REMEDY
    if side == "right" and specification.has_family("Poisson", *_BINOMIAL_FAMILIES):
        return suggest_higher_variance(specification)
    remedy = f"Use a family that is more skewed to the {side}"
    if (
        side == "right"
        and is_positive
        and not specification.is_log_transformed
        and specification.has_family("Normal", "Gamma")
    ):
        family = ("Wald", "wald") if specification.has_family("Gamma") else ("Gamma", "gamma")
        return f"{remedy}, such as {_format_family_name(specification, *family)}"
    if specification.has_family("Normal"):
        return f"{remedy}, such as SkewNormal" + specification.select_wording(
            "", ", which needs a custom family"
        )
    return remedy


def suggest_zero_model(
    specification: ResponseSpecification, has_excess: bool, has_zeros: bool
) -> str:
    """Suggest a remedy for too many or too few zeros.

    Parameters
    ----------
    specification : ResponseSpecification
    has_excess : bool
        Whether the data have more zeros than the model expects.
    has_zeros : bool
        Whether the data have any zero.

    Returns
    -------
    str
    """
    if specification.has_zero_component:
        return "Widen the prior of the chance of a zero, or use a hurdle, which can also lower it"
    family = "negativebinomial" if specification.has_family("NegativeBinomial") else "poisson"
    family = "binomial" if specification.has_family("Binomial") else family
    if has_excess:
        return "Use a zero-inflated or a hurdle family" + specification.select_wording(
            "", f': family="zero_inflated_{family}"'
        )
    if has_zeros:
        is_in_bambi = specification.has_formula and family != "binomial"
        return "Use a hurdle family" + (f': family="hurdle_{family}"' if is_in_bambi else "")
    syntax = specification.select_wording(
        "pm.Truncated and lower=1", "truncated(..., lb=1) as the response"
    )
    return f"If a zero could not have been recorded, truncate the family, with {syntax}"


def suggest_varying_scale(variable: CheckedVariable, column: str | None, description: str) -> str:
    """Suggest a remedy for heteroscedasticity.

    Parameters
    ----------
    variable : Response
    column : str or None
        The covariate that the scale should depend on, for a Bambi formula.
    description : str
        That dependence in English.

    Returns
    -------
    str
    """
    assert isinstance(variable, Response)
    specification = variable.specification
    if specification.has_family("Poisson", *_BINOMIAL_FAMILIES):
        family_remedy = suggest_higher_variance(specification)
        return f"{family_remedy}, and let its dispersion depend on {description}"
    noun = "dispersion" if specification.has_family(*_OVERDISPERSED_FAMILIES) else "scale"
    remedy = f"Let the {noun} depend on {description}"
    parameter = "sigma" if specification.has_family("Normal", "StudentT") else ""
    parameter = (
        "alpha" if specification.has_family("NegativeBinomial", "Gamma", "Weibull") else parameter
    )
    if specification.has_formula and parameter and column:
        return f'{remedy}: add "{parameter} ~ {quote_column_name(column)}" to a bmb.Formula'
    return remedy
