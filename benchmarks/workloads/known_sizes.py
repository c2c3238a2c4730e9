"""Faults whose sizes are known, for each aspect that `check_model` asks about.

The true sizes follow from their definitions, with no use of the package. Where a definition speaks
of the model's predictions, they are those of the wrong model that fits the true distribution best.
Each fault lies about four to seven standard errors from no fault at n = 200.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from numpy.random import Generator
from scipy import optimize, signal, special, stats

from workloads.planted import WEAK_PRIORS, Design, Finding
from workloads.reference_fits import (
    build_model_with_draws,
    compute_moments,
    compute_orthogonal_component,
    find_posterior_mode,
)

# The covariates are the same in every sample of a design, so that compiled code is shared.
DESIGN_SEED = 1618
# This seed serves the one true size that is simulated.
TRUTH_SEED = 1414
# This many simulated values give a correlation with a standard error of 0.001.
TRUTH_VALUES = 1_000_000
# The largest error of a probability is sought among these predicted probabilities.
PROBABILITIES = np.linspace(0, 1, 2001)[1:-1]
# No count of these designs, nor any total of a group, has a noticeable probability of reaching
# this.
COUNT_LIMIT = 400
# A count with less than this probability is left out of a sum, since its score may have no digits.
NO_CHANCE = 1e-12
# An integral over the group effects is a mean over this many of their quantiles.
EFFECT_NODES = 4000

# A flat model is checked along this many clinics, which it knows nothing of.
N_CLINICS = 10
# A season lasts a year of monthly values.
PERIOD = 12
# Each group of a hierarchy has this many rows.
GROUP_SIZE = 5

# A missing term has about this root mean square, in standard deviations of the residuals.
TERM_SIZE = 0.4
# Overdispersed values have this multiple of the model's variance.
VARIANCE_RATIO = 1.6
# Each count is replaced by zero with this probability.
ZERO_INFLATION = 0.07
# A spread that grows smoothly is this many times as wide at one end of x as at the other.
SPREAD_GROWTH = 2.7
# A spread that changes in one step, at the median of x, grows by this factor.
SPREAD_STEP = 1.8
# The errors, or the normal scores of the counts, have this correlation with their neighbours.
AUTOCORRELATION = 0.4
# The mistyped value lies this far out, on the normal scale of the true model.
OUTLIER_SCORE = 6.0
# This share of misshapen counts lies next to its mean. The rest vary more, to keep the variance.
PEAKED_SHARE = 0.4
# Skewed errors have this distribution, with a mean of 0, a variance of 1 and a skewness of 1.
SKEWED_ERRORS = stats.pearson3(1)
# Skewed effects have this standardised distribution. Its long tail is the lower, to keep counts
# moderate.
SKEWED_EFFECTS = stats.pearson3(-2)

#: A true size. It is a function of the response if it differs from sample to sample.
Truth = float | Callable[[np.ndarray], float]
#: Draws one response.
type Response = Callable[[Generator], np.ndarray]


@dataclass(frozen=True, eq=False)
class KnownSizes:
    """A data generator, the model that is checked, and the true sizes of some diagnostics.

    Attributes
    ----------
    design
        The model.
    response
        Draws one response.
    truths
        The true size of each question that is scored.
    options
        What the user passes to `check_model` beside the model.
    """

    design: Design
    response: Response
    truths: Mapping[Finding, Truth]
    options: Mapping[str, Any] = field(default_factory=dict)

    def sample(self, rng: Generator) -> tuple[pm.Model, dict[str, Any]]:
        """The model of one data set, and the further options of `check_model`."""
        model, draws = build_model_with_draws(self.design, self.response(rng), rng)
        return model, {**self.options, **draws}

    def truth(self, question: Finding, rng: Generator) -> float:
        """The true size in the data set that `sample` draws from the same stream."""
        truth = self.truths[question]
        return truth(self.response(rng)) if callable(truth) else truth


# The designs.


class _KnownSigma(Design):
    """A normal regression whose model fixes sigma at 1, so the fit cannot absorb dispersion."""

    def model(self, y: np.ndarray, priors: None = None) -> pm.Model:
        weak = WEAK_PRIORS["normal"]
        with pm.Model() as model:
            mean = pm.Normal("intercept", 0, weak.intercept)
            for name, values in self.covariates.items():
                mean = mean + pm.Normal(f"slope_{name}", 0, weak.slope) * pm.Data(name, values)
            pm.Normal("y", mean, 1, observed=y)
        return model


def _build_regression(family: str, n: int) -> Design:
    x, u = np.random.default_rng([DESIGN_SEED, n]).uniform(0, 4, (2, n))
    level, slopes = (8, (1.0, -0.6)) if family == "normal" else (1.2, (0.3, -0.2))
    return Design(family, {"x": x, "u": u}, level, slopes)


def _build_with_fixed_dispersion(family: str, n: int) -> Design:
    """The regression, in a form that has no parameter for its dispersion."""
    design = _build_regression(family, n)
    if family != "normal":
        return design
    return _KnownSigma(family, design.covariates, design.level, design.slopes)


def _build_hierarchy(family: str, n: int) -> Design:
    """Every group has the same values of x, so that their totals have one distribution."""
    group, x = np.divmod(np.arange(n), GROUP_SIZE)
    level, slope, group_sd = (6, 0.9, 2.0) if family == "normal" else (2.3, 0.2, 0.6)
    return Design(family, {"x": x.astype(float)}, level, (slope,), group, group_sd)


def _get_time(n: int) -> dict[str, Any]:
    return {"time": pd.Series(np.arange(1, n + 1), name="month")}


def _get_clinic_index(n: int) -> np.ndarray:
    return np.random.default_rng(DESIGN_SEED).permutation(np.arange(n) % N_CLINICS)


def _get_clinics(n: int) -> dict[str, Any]:
    return {"covariates": {"clinic": pd.Categorical(_get_clinic_index(n))}}


def _compute_true_mean(design: Design) -> np.ndarray:
    return compute_moments(design.family, design.fixed_predictor)[0]


def _draw_true_response(design: Design) -> Response:
    return lambda rng: design.respond(rng, design.predictor(rng))


def _fit_best_mean(design: Design, true_mean: np.ndarray) -> np.ndarray:
    """The means of the wrong model that fits best."""
    return find_posterior_mode(design.family, design.matrix, true_mean).mean


def _compute_normal_scores(family: str, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The PIT on the normal scale. For a count it is the mean over the count's interval."""
    if family == "normal":
        return y - mean
    lower, upper = (stats.norm.isf(stats.poisson.sf(count, mean)) for count in (y - 1, y))
    return (stats.norm.pdf(lower) - stats.norm.pdf(upper)) / stats.poisson.pmf(y, mean)


def _build_negative_binomial(mean: np.ndarray, variance_ratio: np.ndarray | float) -> Any:
    # At a ratio of exactly 1 the distribution is Poisson, which SciPy's parameters can only
    # approach.
    excess = np.maximum(variance_ratio - 1, 1e-6)
    return stats.nbinom(mean / excess, 1 / (1 + excess))


def _build_with_variance(design: Design, variance_ratio: np.ndarray | float) -> Response:
    """Values with the model's means, and this multiple of its variance."""
    mean = _compute_true_mean(design)
    if design.family == "normal":
        return lambda rng: rng.normal(mean, np.sqrt(variance_ratio))
    return lambda rng: _build_negative_binomial(mean, variance_ratio).rvs(random_state=rng)


# The faults of the mean.


def _build_missing_term(
    design: Design, question: Finding, term: np.ndarray, **options: Any
) -> KnownSizes:
    """The size is the normal scores' systematic part, over the part that would be left."""
    predictor = design.fixed_predictor + TERM_SIZE * compute_orthogonal_component(design, term)
    mean = compute_moments(design.family, predictor)[0]
    best_mean = _fit_best_mean(design, mean)
    systematic, variance = mean - best_mean, np.ones(design.n)
    if design.family == "poisson":
        counts = np.arange(COUNT_LIMIT)[:, None]
        chances = stats.poisson.pmf(counts, mean)
        with np.errstate(all="ignore"):
            scores = _compute_normal_scores(design.family, counts, best_mean)
        scores = np.where(chances > NO_CHANCE, scores, 0)
        systematic = np.sum(chances * scores, axis=0)
        variance = np.sum(chances * np.square(scores - systematic), axis=0)
    size = float(np.sqrt(np.mean(np.square(systematic)) / variance.mean()))
    return KnownSizes(design, lambda rng: design.respond(rng, predictor), {question: size}, options)


def _build_mean_fault(family: str, n: int) -> KnownSizes:
    design = _build_regression(family, n)
    return _build_missing_term(design, ("mean", "x"), np.square(design.covariates["x"]))


def _build_interaction_fault(family: str, n: int) -> KnownSizes:
    design = _build_regression(family, n)
    return _build_missing_term(design, ("interaction", "x:u"), design.columns.prod(axis=1))


def _build_link_fault(family: str, n: int) -> KnownSizes:
    design = _build_regression(family, n)
    return _build_missing_term(design, ("link", "fitted"), np.square(design.fixed_predictor))


def _build_season_fault(family: str, n: int) -> KnownSizes:
    wave = np.sin(2 * np.pi * np.arange(n) / PERIOD + 1)
    return _build_missing_term(
        _build_regression(family, n), ("season", "month"), wave, **_get_time(n)
    )


def _build_slope_fault(family: str, n: int) -> KnownSizes:
    """Each clinic's line turns about the clinic's own centre, so that no clinic's mean moves."""
    design, clinic = _build_regression(family, n), _get_clinic_index(n)
    x, weights = design.covariates["x"], compute_moments(family, design.fixed_predictor)[1]
    centres = np.bincount(clinic, weights * x) / np.bincount(clinic, weights)
    slopes = stats.norm.ppf((np.arange(N_CLINICS) + 0.5) / N_CLINICS)
    term = slopes[clinic] * (x - centres[clinic])
    return _build_missing_term(design, ("slopes", "x:clinic"), term, **_get_clinics(n))


# The faults of the errors. All but the zeros and the outlier leave the means as they are.


def _build_dispersion_fault(family: str, n: int) -> KnownSizes:
    design = _build_with_fixed_dispersion(family, n)
    truths = {("dispersion", ""): VARIANCE_RATIO}
    return KnownSizes(design, _build_with_variance(design, VARIANCE_RATIO), truths)


def _build_zero_fault(family: str, n: int) -> KnownSizes:
    design = _build_regression(family, n)
    mean = _compute_true_mean(design)
    seen = np.sum(ZERO_INFLATION + (1 - ZERO_INFLATION) * np.exp(-mean))
    expected = np.sum(np.exp(-_fit_best_mean(design, (1 - ZERO_INFLATION) * mean)))

    def response(rng: Generator) -> np.ndarray:
        return rng.poisson(mean) * (rng.random(n) > ZERO_INFLATION)

    return KnownSizes(design, response, {("zeros", ""): float(seen / expected)})


def _build_spread_fault(family: str, n: int) -> KnownSizes:
    """The logarithm of the Pearson residuals' deviation is a line in x."""
    design = _build_regression(family, n)
    x = design.covariates["x"]
    sd = SPREAD_GROWTH ** ((x - x.min()) / np.ptp(x))
    return KnownSizes(design, _build_with_variance(design, sd**2), {("spread", "x"): SPREAD_GROWTH})


def _build_spread_step(family: str, n: int) -> KnownSizes:
    design = _build_regression(family, n)
    x = design.covariates["x"]
    sd = np.where(x > np.median(x), SPREAD_STEP, 1.0)
    return KnownSizes(design, _build_with_variance(design, sd**2), {("spread", "x"): SPREAD_STEP})


def simulate_autoregression(rng: Generator, n: int, correlation: float) -> np.ndarray:
    """A stationary AR(1) series of standard normal values."""
    innovations = rng.normal(size=n)
    innovations[1:] *= np.sqrt(1 - correlation**2)
    return signal.lfilter([1], [1, -correlation], innovations)


def _build_dependence_fault(family: str, n: int) -> KnownSizes:
    """A Gaussian copula joins the counts, so each keeps its Poisson distribution."""
    design = _build_regression(family, n)
    mean = _compute_true_mean(design)

    def response(rng: Generator) -> np.ndarray:
        scores = simulate_autoregression(rng, n, AUTOCORRELATION)
        if family == "normal":
            return mean + scores
        return stats.poisson.ppf(stats.norm.cdf(scores), mean).astype(int)

    size = AUTOCORRELATION
    if family == "poisson":
        rng = np.random.default_rng(TRUTH_SEED)
        y = np.array([response(rng) for _ in range(TRUTH_VALUES // n)])
        scores = _compute_normal_scores(family, y, mean)
        size = float(np.mean(scores[:, 1:] * scores[:, :-1]) / np.mean(np.square(scores)))
    return KnownSizes(design, response, {("dependence", "month"): size}, _get_time(n))


def _compute_largest_error(true_probabilities: np.ndarray) -> float:
    return float(np.max(np.abs(true_probabilities - PROBABILITIES)))


def _build_skewed_errors(family: str, n: int) -> KnownSizes:
    design = _build_regression(family, n)
    size = _compute_largest_error(SKEWED_ERRORS.cdf(stats.norm.ppf(PROBABILITIES)))

    def response(rng: Generator) -> np.ndarray:
        return design.fixed_predictor + SKEWED_ERRORS.rvs(n, random_state=rng)

    return KnownSizes(design, response, {("shape", ""): size})


def _build_peaked_counts(family: str, n: int) -> KnownSizes:
    """The counts have the Poisson's mean and variance, but a sharper peak and longer tails."""
    design = _build_regression(family, n)
    mean, counts = _compute_true_mean(design)[:, None], np.arange(-1, COUNT_LIMIT)
    # The peak is the mean, rounded up or down at random so as to be unbiased.
    peak_cdf = np.clip(counts + 1 - mean, 0, 1)
    peak_variance = (mean % 1) * (1 - mean % 1)
    variance_ratio = (1 - PEAKED_SHARE * peak_variance / mean) / (1 - PEAKED_SHARE)
    rest_cdf = _build_negative_binomial(mean, variance_ratio).cdf(counts)
    true_cdf = PEAKED_SHARE * peak_cdf + (1 - PEAKED_SHARE) * rest_cdf
    # The CDF of a randomised PIT joins the points (model's CDF, true CDF) by straight lines.
    corners = zip(stats.poisson.cdf(counts, mean), true_cdf, strict=True)
    pit_cdf = np.mean([np.interp(PROBABILITIES, *each) for each in corners], axis=0)

    def response(rng: Generator) -> np.ndarray:
        return counts[np.argmax(true_cdf > rng.random((n, 1)), axis=1)]

    return KnownSizes(design, response, {("shape", ""): _compute_largest_error(pit_cdf)})


def _build_outlier_fault(family: str, n: int) -> KnownSizes:
    """One central row always has the same wild value, which pulls the best fit towards it."""
    design = _build_regression(family, n)
    mean = _compute_true_mean(design)
    is_wild = np.arange(n) == np.argmin(np.square(stats.zscore(design.columns)).sum(axis=1))
    if family == "normal":
        wild = mean + OUTLIER_SCORE
    else:
        wild = stats.poisson.isf(stats.norm.sf(OUTLIER_SCORE), mean).astype(int)
    expected = np.where(is_wild, wild, mean)
    best_mean = _fit_best_mean(design, expected)
    size = _compute_normal_scores(family, wild[is_wild], best_mean[is_wild]).item()
    if family == "normal":
        error_variances = np.where(is_wild, 0.0, 1.0)
        size /= float(np.sqrt(np.mean(error_variances + np.square(expected - best_mean))))

    def response(rng: Generator) -> np.ndarray:
        return np.where(is_wild, wild, design.respond(rng, design.fixed_predictor))

    return KnownSizes(design, response, {("outliers", ""): size})


def _fit_normal_effects(design: Design) -> tuple[float, float]:
    """Return the mean and SD of the normal that fits the standardized effects best."""
    if design.family == "normal":
        return 0.0, 1.0
    # A group's total count holds all that its rows say about its effect.
    exposure, totals = (
        _compute_true_mean(design)[:GROUP_SIZE].sum(),
        np.arange(COUNT_LIMIT)[:, None],
    )
    levels = (np.arange(EFFECT_NODES) + 0.5) / EFFECT_NODES

    def log_probabilities(effects: np.ndarray) -> np.ndarray:
        log_pmf = stats.poisson.logpmf(totals, exposure * np.exp(design.group_sd * effects))
        return special.logsumexp(log_pmf, axis=1) - np.log(EFFECT_NODES)

    true_pmf = np.exp(log_probabilities(SKEWED_EFFECTS.ppf(levels)))

    def cross_entropy(parameters: np.ndarray) -> float:
        return -true_pmf @ log_probabilities(stats.norm.ppf(levels, *parameters))

    return tuple(optimize.minimize(cross_entropy, [0, 1], bounds=[(-1, 1), (0.5, 2)]).x)


def _build_effects_fault(family: str, n: int) -> KnownSizes:
    design = _build_hierarchy(family, n)
    predicted_quantiles = stats.norm.ppf(PROBABILITIES, *_fit_normal_effects(design))
    size = _compute_largest_error(SKEWED_EFFECTS.cdf(predicted_quantiles))

    def response(rng: Generator) -> np.ndarray:
        effects = design.group_sd * SKEWED_EFFECTS.rvs(n // GROUP_SIZE, random_state=rng)
        return design.respond(rng, design.fixed_predictor + effects[design.group])

    return KnownSizes(design, response, {("effects", ""): size})


# The true models.


def _build_no_fault(family: str, n: int) -> KnownSizes:
    design = _build_regression(family, n)

    def largest_residual(y: np.ndarray) -> float:
        return float(np.max(np.abs(_compute_normal_scores(family, y, _compute_true_mean(design)))))

    of_counts = {("dispersion", ""): 1.0, ("zeros", ""): 1.0} if family == "poisson" else {}
    truths = {
        **of_counts,
        ("spread", "x"): 1.0,
        ("mean", "x"): 0.0,
        ("interaction", "x:u"): 0.0,
        ("slopes", "x:clinic"): 0.0,
        ("link", "fitted"): 0.0,
        ("season", "month"): 0.0,
        ("dependence", "month"): 0.0,
        ("shape", ""): 0.0,
        ("outliers", ""): largest_residual,
    }
    return KnownSizes(design, _draw_true_response(design), truths, _get_time(n) | _get_clinics(n))


def _build_right_dispersion(family: str, n: int) -> KnownSizes:
    design = _build_with_fixed_dispersion(family, n)
    return KnownSizes(design, _draw_true_response(design), {("dispersion", ""): 1.0})


def _build_right_effects(family: str, n: int) -> KnownSizes:
    design = _build_hierarchy(family, n)
    return KnownSizes(design, _draw_true_response(design), {("effects", ""): 0.0})


_OF_BOTH = {
    "none": _build_no_fault,
    "dispersion": _build_dispersion_fault,
    "spread": _build_spread_fault,
    "mean": _build_mean_fault,
    "interaction": _build_interaction_fault,
    "slopes": _build_slope_fault,
    "link": _build_link_fault,
    "season": _build_season_fault,
    "dependence": _build_dependence_fault,
    "outliers": _build_outlier_fault,
    "effects": _build_effects_fault,
    "effects_none": _build_right_effects,
}
_BY_FAMILY = {
    "normal": {
        **_OF_BOTH,
        "shape": _build_skewed_errors,
        "spread_step": _build_spread_step,
        "dispersion_none": _build_right_dispersion,
    },
    "poisson": {**_OF_BOTH, "shape": _build_peaked_counts, "zeros": _build_zero_fault},
}

#: For each design's name, a function that builds it with a given number of rows.
DESIGNS: dict[str, Callable[[int], KnownSizes]] = {
    f"{family}-{label}": functools.partial(build, family)
    for family, builders in _BY_FAMILY.items()
    for label, build in builders.items()
}
