"""Faults planted in regressions and hierarchies, each with the finding that should come first.

The faults are held out: they were designed without regard to how `check_model` ranks causes.
A mild fault is one that its own classical test just finds reliably, and a gross one is plain to
see. The end of the file has true models, for studies of false alarms.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from numpy.random import Generator
from scipy import signal, special, stats

#: The aspect of a row of `report.summary()`, and what it is against.
type Finding = tuple[str, str]

# The covariates are the same in every sample of a design, so that compiled code is shared.
DESIGN_SEED = 2718
# A mild fault is rejected at this level, by its own classical test, with this probability.
LEVEL = 0.05
POWER = 0.96
# This many samples estimate that probability with a standard error of 0.006.
BISECTION_SAMPLES = 1000
# Every step sees the same random numbers, so the power rises smoothly with the strength.
BISECTION_SEED = 3141
# Ten halvings leave a thousandth of the range, which is less than the error of simulation.
BISECTION_STEPS = 10
# From a start at the data, Fisher scoring has settled after this many steps.
SCORING_STEPS = 6
# A gross fault is this many times as strong as a mild one.
GROSS_FACTOR = 3
# A gross typing error is as large as a common code for a missing value.
GROSS_TYPING_ERROR = 999.0
# A gross autocorrelation stops here, so that the series stays clearly stationary.
GROSS_AUTOCORRELATION = 0.9
# A season lasts a year of monthly values.
PERIOD = 12
# The expected counts under a wrong link span this range, whatever the link is.
LINK_MEANS = (2.0, 60.0)
# The covariates of a design have about this correlation with each other.
CORRELATION = 0.3


class Priors(NamedTuple):
    """The scales of the priors, which are normal or half-normal and centred at zero."""

    intercept: float
    slope: float
    group_sd: float
    sigma: float = 5.0


# These are wide enough to cover the true parameters of every design, on the scale of its link.
WEAK_PRIORS = {
    "normal": Priors(intercept=20, slope=10, group_sd=3),
    "poisson": Priors(intercept=3, slope=1.5, group_sd=1),
    "logistic": Priors(intercept=5, slope=2.5, group_sd=1.5),
}
# Data drawn from these are seldom all alike, and have no astronomical counts.
MODERATE_PRIORS = {
    "normal": Priors(intercept=5, slope=2, group_sd=1, sigma=2),
    "poisson": Priors(intercept=1, slope=0.2, group_sd=0.5),
    "logistic": Priors(intercept=1, slope=0.4, group_sd=1),
}


@dataclass(frozen=True, eq=False)
class Design:
    """A regression or a hierarchy with varying intercepts, and its true parameters.

    Attributes
    ----------
    family
        One of "normal", "poisson" and "logistic". Normal errors have a standard deviation of 1.
    covariates
        The model's covariates by name, as the model sees them.
    level
        The linear predictor at the covariates' means.
    slopes
        The change in the linear predictor for one standard deviation of each covariate.
    group
        The index of each row's group, in a hierarchy.
    group_sd
        The standard deviation of the groups' intercepts.
    """

    family: str
    covariates: Mapping[str, np.ndarray]
    level: float
    slopes: tuple[float, ...]
    group: np.ndarray | None = None
    group_sd: float = 0.0

    @property
    def kind(self) -> str:
        return self.family if self.group is None else f"{self.family}-hierarchy"

    @functools.cached_property
    def columns(self) -> np.ndarray:
        return np.column_stack(list(self.covariates.values()))

    @functools.cached_property
    def standardised(self) -> dict[str, np.ndarray]:
        return {name: stats.zscore(values) for name, values in self.covariates.items()}

    @functools.cached_property
    def fixed_predictor(self) -> np.ndarray:
        """The true linear predictor, without the group effects."""
        return self.level + stats.zscore(self.columns) @ self.slopes

    @property
    def n(self) -> int:
        return len(self.columns)

    @functools.cached_property
    def indicators(self) -> np.ndarray:
        """A column for each group, or one column of ones if there are no groups."""
        return np.ones((self.n, 1)) if self.group is None else _build_indicators(self.group)

    @property
    def matrix(self) -> np.ndarray:
        """The design matrix of the classical fit, in which the group effects are fixed."""
        return np.column_stack([self.indicators, self.columns])

    def group_effects(self, rng: Generator, sd: float) -> np.ndarray:
        """New normal effects, one for each group, laid out by row."""
        return self.indicators @ rng.normal(0, sd, self.indicators.shape[1])

    def predictor(self, rng: Generator) -> np.ndarray:
        """The true linear predictor, with new group effects."""
        return self.fixed_predictor + self.group_effects(rng, self.group_sd)

    def respond(self, rng: Generator, predictor: np.ndarray) -> np.ndarray:
        """A response from the family, at this linear predictor."""
        if self.family == "normal":
            return rng.normal(predictor)
        if self.family == "poisson":
            return rng.poisson(np.exp(predictor))
        return rng.binomial(1, special.expit(predictor))

    def model(self, y: np.ndarray, priors: Priors | None = None) -> pm.Model:
        """The model that is checked. It knows nothing of any fault."""
        priors = priors or WEAK_PRIORS[self.family]
        labels = [f"group {number}" for number in range(self.indicators.shape[1])]
        with pm.Model(coords={} if self.group is None else {"group_label": labels}) as model:
            predictor = pm.Normal("intercept", 0, priors.intercept)
            if self.group is not None:
                group_sd = pm.HalfNormal("group_sd", priors.group_sd)
                intercepts = pm.Normal("intercepts", predictor, group_sd, dims="group_label")
                predictor = intercepts[pm.Data("group", self.group)]
            for name, values in self.covariates.items():
                slope = pm.Normal(f"slope_{name}", 0, priors.slope)
                predictor = predictor + slope * pm.Data(name, values)
            if self.family == "normal":
                pm.Normal("y", predictor, pm.HalfNormal("sigma", priors.sigma), observed=y)
            elif self.family == "poisson":
                pm.Poisson("y", pm.math.exp(predictor), observed=y)
            else:
                pm.Bernoulli("y", logit_p=predictor, observed=y)
        return model


def _build_indicators(index: np.ndarray) -> np.ndarray:
    return np.eye(index.max() + 1)[index]


# The designs. Their covariates are uncentred, not normal, and mildly correlated.

_DESIGN_RNG = np.random.default_rng(DESIGN_SEED)
_FLAT, _SKEWED, _HUMPED = stats.uniform(0, 4), stats.gamma(5, scale=0.4), stats.beta(2, 3, 0, 5)


def _draw_covariates(n: int, **distributions: Any) -> dict[str, np.ndarray]:
    """Covariates with these marginal distributions, joined by a Gaussian copula."""
    shared = np.sqrt(CORRELATION) * _DESIGN_RNG.normal(size=n)
    own = np.sqrt(1 - CORRELATION) * _DESIGN_RNG.normal(size=(len(distributions), n))
    quantiles = stats.norm.cdf(shared + own)
    return {
        name: distribution.ppf(q)
        for (name, distribution), q in zip(distributions.items(), quantiles, strict=True)
    }


def _build_groups(n: int, n_groups: int) -> np.ndarray:
    """Groups of unequal sizes, in no order. Half of the rows are dealt evenly, so none is empty."""
    dealt = np.arange(n // 2) % n_groups
    drawn = _DESIGN_RNG.integers(n_groups, size=n - n // 2)
    return _DESIGN_RNG.permutation(np.concatenate([dealt, drawn]))


NORMAL_TWO = Design("normal", _draw_covariates(120, x=_HUMPED, u=_SKEWED), 8, (1.0, -0.6))
NORMAL_THREE = Design(
    "normal", _draw_covariates(160, x=_SKEWED, u=_FLAT, v=_HUMPED), 5, (0.7, 1.2, 0.9)
)
NORMAL_SERIES = Design("normal", _draw_covariates(144, x=_FLAT, u=_HUMPED), 3, (-0.8, 0.5))
POISSON_TWO = Design("poisson", _draw_covariates(130, x=_FLAT, u=_SKEWED), 1.5, (0.35, -0.2))
POISSON_THREE = Design(
    "poisson", _draw_covariates(180, x=_HUMPED, u=_SKEWED, v=_FLAT), 1.2, (0.25, 0.15, 0.2)
)
LOGISTIC_TWO = Design("logistic", _draw_covariates(300, x=_FLAT, u=_HUMPED), -0.3, (0.8, -0.5))
LOGISTIC_THREE = Design(
    "logistic", _draw_covariates(260, x=_SKEWED, u=_FLAT, v=_HUMPED), 0.2, (0.6, -0.7, 0.4)
)
NORMAL_HIERARCHY = Design(
    "normal",
    _draw_covariates(180, x=_HUMPED, u=_SKEWED),
    6,
    (0.9, 0.5),
    _build_groups(180, 18),
    0.8,
)
POISSON_HIERARCHY = Design(
    "poisson",
    _draw_covariates(160, x=_FLAT, u=_HUMPED),
    1.7,
    (0.3, -0.15),
    _build_groups(160, 16),
    0.4,
)
LOGISTIC_HIERARCHY = Design(
    "logistic",
    _draw_covariates(300, x=_FLAT, u=_SKEWED),
    -0.2,
    (0.7, 0.4),
    _build_groups(300, 15),
    0.7,
)

# The models leave these out, and the user passes them to `check_model`.
DAY = pd.Series(np.arange(1, NORMAL_SERIES.n + 1), name="day")
MONTH = pd.Series(np.arange(1, NORMAL_SERIES.n + 1), name="month")
CLINIC = _build_groups(LOGISTIC_THREE.n, 6)
ALTITUDE_OF_GROUP = _SKEWED.rvs(NORMAL_HIERARCHY.indicators.shape[1], random_state=_DESIGN_RNG)

_CLINIC_EFFECTS = stats.zscore(_DESIGN_RNG.normal(size=CLINIC.max() + 1))[CLINIC]
_ALTITUDE_EFFECTS = stats.zscore(ALTITUDE_OF_GROUP)[NORMAL_HIERARCHY.group]
_ANGLE = 2 * np.pi * MONTH.to_numpy() / PERIOD


# The classical tests. Each takes a sample in every row of y, and returns a p-value for each.


def _fit_reference(design: Design, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The linear predictors, means and variance functions at the maximum of the likelihood."""
    matrix = design.matrix
    if design.family == "normal":
        fitted = y @ matrix @ np.linalg.pinv(matrix)
        return fitted, fitted, np.ones_like(fitted)

    def moments(predictor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if design.family == "poisson":
            return np.exp(predictor), np.exp(predictor)
        return special.expit(predictor), special.expit(predictor) * special.expit(-predictor)

    outer_products = matrix[:, :, None] * matrix[:, None, :]
    predictor = np.log(y + 0.5) if design.family == "poisson" else special.logit((y + 0.5) / 2)
    for _ in range(SCORING_STEPS):
        mean, variance = moments(predictor)
        information = np.tensordot(variance, outer_products, axes=1)
        target = (variance * predictor + y - mean) @ matrix
        predictor = np.linalg.solve(information, target[..., None])[..., 0] @ matrix.T
    return predictor, *moments(predictor)


def _compute_residuals(design: Design, y: np.ndarray) -> np.ndarray:
    _, mean, _ = _fit_reference(design, y)
    return y - mean


def _run_added_columns_test(design: Design, y: np.ndarray, added: np.ndarray) -> np.ndarray:
    """The F test of more columns for a normal response, and otherwise Rao's score test."""
    _, mean, variance = _fit_reference(design, y)
    pearson = (y - mean) / np.sqrt(variance)
    original = np.broadcast_to(design.matrix, (*added.shape[:-2], *design.matrix.shape))
    wider = np.sqrt(variance)[..., None] * np.concatenate([original, added], axis=-1)
    score = wider.mT @ pearson[..., None]
    explained = (score.mT @ np.linalg.solve(wider.mT @ wider, score))[:, 0, 0]
    added_df, residual_df = added.shape[-1], design.n - wider.shape[-1]
    if design.family != "normal":
        return stats.chi2.sf(explained, added_df)
    error_variance = (np.square(pearson).sum(axis=-1) - explained) / residual_df
    return stats.f.sf(explained / added_df / error_variance, added_df, residual_df)


def _run_link_test(design: Design, y: np.ndarray) -> np.ndarray:
    """Tukey's and Pregibon's test, which adds the square of the fitted linear predictor."""
    predictor, _, _ = _fit_reference(design, y)
    return _run_added_columns_test(
        design, y, np.square(stats.zscore(predictor, axis=-1))[..., None]
    )


def _run_slopes_test(design: Design, y: np.ndarray) -> np.ndarray:
    """The test of a separate slope on x in each group."""
    return _run_added_columns_test(
        design, y, design.indicators[:, 1:] * design.covariates["x"][:, None]
    )


def _run_shapiro_wilk(design: Design, y: np.ndarray) -> np.ndarray:
    return stats.shapiro(_compute_residuals(design, y), axis=-1).pvalue


def _run_breusch_pagan(design: Design, y: np.ndarray) -> np.ndarray:
    squares = np.square(_compute_residuals(design, y))
    score = squares @ design.standardised["x"] / squares.mean(axis=-1)
    return stats.chi2.sf(np.square(score) / (2 * design.n), 1)


def _run_lag_one_test(design: Design, y: np.ndarray) -> np.ndarray:
    residuals = _compute_residuals(design, y)
    correlation = np.vecdot(residuals[:, 1:], residuals[:, :-1]) / np.vecdot(residuals, residuals)
    return stats.chi2.sf(design.n * np.square(correlation), 1)


def _run_outlier_test(design: Design, y: np.ndarray) -> np.ndarray:
    """Bonferroni's test of the most extreme studentised residual, or Poisson tail probability."""
    _, mean, _ = _fit_reference(design, y)
    if design.family == "poisson":
        tail = np.minimum(stats.poisson.cdf(y, mean), stats.poisson.sf(y - 1, mean))
        return 2 * design.n * tail.min(axis=-1)
    leverage = np.diag(design.matrix @ np.linalg.pinv(design.matrix))
    squares, df = np.square(y - mean), design.n - design.matrix.shape[1] - 1
    explained = (squares / (1 - leverage)).max(axis=-1)
    return design.n * stats.f.sf(explained * df / (squares.sum(axis=-1) - explained), 1, df)


def _run_overdispersion_test(design: Design, y: np.ndarray) -> np.ndarray:
    """The one-sided score test of the Poisson against the negative binomial."""
    _, mean, _ = _fit_reference(design, y)
    score = (np.square(y - mean) - y).sum(axis=-1)
    return stats.norm.sf(score / np.sqrt(2 * np.square(mean).sum(axis=-1)))


def _run_zero_inflation_test(design: Design, y: np.ndarray) -> np.ndarray:
    """The one-sided score test of the Poisson against the zero-inflated Poisson."""
    _, mean, _ = _fit_reference(design, y)
    score = ((y == 0) * np.exp(mean) - 1).sum(axis=-1)
    return stats.norm.sf(score / np.sqrt((np.expm1(mean) - y).sum(axis=-1)))


def _run_altitude_test(design: Design, y: np.ndarray) -> np.ndarray:
    """The test of a correlation between the groups' fitted intercepts and their altitudes."""
    intercepts = (y @ np.linalg.pinv(design.matrix).T)[:, : ALTITUDE_OF_GROUP.size]
    return stats.pearsonr(intercepts, ALTITUDE_OF_GROUP, axis=-1).pvalue


# The faulty responses. Each function draws one sample, and a strength near zero is no fault.


def _draw_skewed_errors(design: Design, rng: Generator, strength: float) -> np.ndarray:
    """The errors are standardised log-normal values, whose logarithms have this deviation."""
    errors = rng.lognormal(-(strength**2) / 2, strength, design.n) - 1
    return design.predictor(rng) + errors / np.sqrt(np.expm1(strength**2))


def _draw_one_mistyped(design: Design, rng: Generator, strength: float) -> np.ndarray:
    """One value, in a random row, is too large by the strength."""
    y = design.respond(rng, design.predictor(rng))
    y[rng.integers(design.n)] += strength if design.family == "normal" else round(strength)
    return y


def _draw_growing_spread(design: Design, rng: Generator, strength: float) -> np.ndarray:
    return rng.normal(design.predictor(rng), np.exp(strength * design.standardised["x"]))


def _draw_autoregressive_errors(design: Design, rng: Generator, strength: float) -> np.ndarray:
    """The errors are a stationary AR(1) series of variance 1, with this autocorrelation."""
    innovations = rng.normal(size=design.n)
    innovations[1:] *= np.sqrt(1 - strength**2)
    return design.predictor(rng) + signal.lfilter([1], [1, -strength], innovations)


def _draw_exponentiated(design: Design, rng: Generator, strength: float) -> np.ndarray:
    """The response is positive, and the model holds for its logarithm."""
    linear = design.respond(rng, design.predictor(rng))
    return design.level * np.exp(strength * (linear - design.level))


def _draw_negative_binomial(design: Design, rng: Generator, strength: float) -> np.ndarray:
    """The variance is mean + strength * mean**2."""
    frailty = rng.gamma(1 / strength, strength, design.n)
    return rng.poisson(frailty * np.exp(design.predictor(rng)))


def _draw_zero_inflated(design: Design, rng: Generator, strength: float) -> np.ndarray:
    """Each count is replaced by zero with this probability."""
    return design.respond(rng, design.predictor(rng)) * (rng.random(design.n) > strength)


def _draw_power_link(design: Design, rng: Generator, strength: float) -> np.ndarray:
    """This power of the expected count is linear in the covariates. Zero is the log link."""
    predictor = design.predictor(rng)
    position = (predictor - predictor.min()) / np.ptp(predictor)
    lowest, highest = np.power(LINK_MEANS, strength)
    return rng.poisson((lowest + position * (highest - lowest)) ** (1 / strength))


def _draw_varying_slopes(design: Design, rng: Generator, strength: float) -> np.ndarray:
    """The groups' slopes on the standardised x have this standard deviation."""
    departure = design.group_effects(rng, strength) * design.standardised["x"]
    return design.respond(rng, design.predictor(rng) + departure)


@dataclass(frozen=True, eq=False)
class Fault:
    """One way in which data depart from the model of a design.

    Attributes
    ----------
    label
        What is wrong, in a word or two.
    design
        The model, and the truth from which the data depart.
    response
        Draws one faulty response at a given strength.
    test
        The fault's own classical test.
    findings
        The first findings that count as right.
    search_limit
        A strength at which the classical test has more power than a mild fault gives it.
    options
        What the user passes to `check_model` beside the model.
    gross
        The gross strength, if it is not a multiple of the mild one.
    """

    label: str
    design: Design
    response: Callable[[Design, Generator, float], np.ndarray]
    test: Callable[[Design, np.ndarray], np.ndarray]
    findings: tuple[Finding, ...]
    search_limit: float = 1.0
    options: Mapping[str, Any] = field(default_factory=dict)
    gross: float | None = None

    @property
    def kind(self) -> str:
        return self.design.kind

    @property
    def name(self) -> str:
        return f"{self.kind}-{self.label}"

    def sample(self, rng: Generator, strength: float) -> tuple[pm.Model, dict[str, Any]]:
        """The model of one faulty data set, and the further options of `check_model`."""
        return self.design.model(self.response(self.design, rng, strength)), dict(self.options)

    def classical_power(self, strength: float, seed: int = BISECTION_SEED) -> float:
        """How often the fault's own classical test rejects."""
        streams = np.random.default_rng(seed).spawn(BISECTION_SAMPLES)
        y = np.array([self.response(self.design, rng, strength) for rng in streams])
        return float(np.mean(self.test(self.design, y) <= LEVEL))

    @functools.cached_property
    def mild(self) -> float:
        """The strength at which the classical test has the power `POWER`, by bisection."""
        weak, strong = 0.0, self.search_limit
        for _ in range(BISECTION_STEPS):
            middle = (weak + strong) / 2
            is_weak = self.classical_power(middle) < POWER
            weak, strong = (middle, strong) if is_weak else (weak, middle)
        if strong == self.search_limit:
            raise ValueError(f"The classical test of {self.name} is too weak at the search limit.")
        return strong

    def strength(self, grade: str) -> float:
        """The strength of the grade "mild" or "gross"."""
        if grade == "mild":
            return self.mild
        return GROSS_FACTOR * self.mild if self.gross is None else self.gross


def _build_omitted_term(
    label: str,
    design: Design,
    term: np.ndarray,
    findings: tuple[Finding, ...],
    tested_columns: np.ndarray | None = None,
    **settings: Any,
) -> Fault:
    """The linear predictor lacks a term, whose coefficient is the strength."""
    columns = term[:, None] if tested_columns is None else tested_columns
    test = functools.partial(_run_added_columns_test, added=columns)
    return Fault(label, design, _build_with_term(term), test, findings, search_limit=2, **settings)


def _build_with_term(term: np.ndarray) -> Callable[[Design, Generator, float], np.ndarray]:
    def response(design: Design, rng: Generator, strength: float) -> np.ndarray:
        return design.respond(rng, design.predictor(rng) + strength * term)

    return response


def _build_missing_square(design: Design, name: str, sign: int) -> Fault:
    square = np.square(design.standardised[name]) - 1
    return _build_omitted_term("square", design, sign * square, (("mean", name),))


def _build_missing_interaction(design: Design, first: str, second: str) -> Fault:
    product = design.standardised[first] * design.standardised[second]
    findings = (("interaction", f"{first}:{second}"), ("interaction", f"{second}:{first}"))
    return _build_omitted_term("interaction", design, product - product.mean(), findings)


def _build_mistyped_value(design: Design) -> Fault:
    settings = {"search_limit": 32, "gross": GROSS_TYPING_ERROR}
    return Fault(
        "mistyped", design, _draw_one_mistyped, _run_outlier_test, (("outliers", ""),), **settings
    )


def _build_missing_slopes(design: Design) -> Fault:
    return Fault("slopes", design, _draw_varying_slopes, _run_slopes_test, (("slopes", "x:group"),))


_FAULTS = (
    Fault("skew", NORMAL_TWO, _draw_skewed_errors, _run_shapiro_wilk, (("shape", ""),)),
    _build_mistyped_value(NORMAL_THREE),
    _build_missing_square(NORMAL_TWO, "x", sign=1),
    Fault("spread", NORMAL_TWO, _draw_growing_spread, _run_breusch_pagan, (("spread", "x"),)),
    Fault(
        "ar1",
        NORMAL_SERIES,
        _draw_autoregressive_errors,
        _run_lag_one_test,
        (("dependence", "day"),),
        options={"time": DAY},
        gross=GROSS_AUTOCORRELATION,
    ),
    _build_missing_interaction(NORMAL_THREE, "x", "v"),
    Fault("log", NORMAL_THREE, _draw_exponentiated, _run_link_test, (("link", "fitted"),), 0.5),
    _build_omitted_term(
        "season",
        NORMAL_SERIES,
        np.sin(_ANGLE + 1),
        (("season", "month"),),
        tested_columns=np.column_stack([np.sin(_ANGLE), np.cos(_ANGLE)]),
        options={"time": MONTH},
    ),
    Fault(
        "overdispersion",
        POISSON_TWO,
        _draw_negative_binomial,
        _run_overdispersion_test,
        (("dispersion", ""),),
    ),
    Fault(
        "zeros", POISSON_TWO, _draw_zero_inflated, _run_zero_inflation_test, (("zeros", ""),), 0.3
    ),
    _build_mistyped_value(POISSON_THREE),
    _build_missing_square(POISSON_THREE, "v", sign=-1),
    _build_missing_interaction(LOGISTIC_TWO, "x", "u"),
    _build_omitted_term(
        "groups",
        LOGISTIC_THREE,
        _CLINIC_EFFECTS,
        (("mean", "clinic"),),
        tested_columns=_build_indicators(CLINIC)[:, 1:],
        options={"covariates": {"clinic": pd.Categorical(CLINIC)}},
    ),
    _build_missing_slopes(NORMAL_HIERARCHY),
    Fault(
        "covariate",
        NORMAL_HIERARCHY,
        _build_with_term(_ALTITUDE_EFFECTS),
        _run_altitude_test,
        (("mean", "altitude"),),
        search_limit=2,
        options={"covariates": {"altitude": ALTITUDE_OF_GROUP[NORMAL_HIERARCHY.group]}},
    ),
    _build_missing_slopes(POISSON_HIERARCHY),
    _build_missing_square(LOGISTIC_HIERARCHY, "x", sign=1),
)
_WRONG_LINK = Fault(
    "link", POISSON_THREE, _draw_power_link, _run_link_test, (("link", "fitted"),), 2
)

#: The held-out faults, by name.
FAULTS = {fault.name: fault for fault in _FAULTS}
#: Faults that serve the table of power, and are no part of the held-out set.
POWER_ONLY = {_WRONG_LINK.name: _WRONG_LINK}


# The true models.

# With this many covariates, a check asks very many questions of few rows.
WIDE_SHAPE = (200, 30)
_WIDE_LAWS = {f"x{j}": (_FLAT, _SKEWED, _HUMPED)[j % 3] for j in range(WIDE_SHAPE[1])}
WIDE_MATRIX = np.column_stack(list(_draw_covariates(WIDE_SHAPE[0], **_WIDE_LAWS).values()))
_WIDE_SLOPES = _DESIGN_RNG.normal(0, 0.3, WIDE_SHAPE[1])


def build_wide_regression(rng: Generator) -> pm.Model:
    """A true normal regression whose covariates are the columns of one matrix."""
    y, priors = rng.normal(WIDE_MATRIX @ _WIDE_SLOPES), WEAK_PRIORS["normal"]
    with pm.Model() as model:
        intercept = pm.Normal("intercept", 0, priors.intercept)
        slopes = pm.Normal("slopes", 0, priors.slope, shape=WIDE_SHAPE[1])
        mean = intercept + pm.Data("X", WIDE_MATRIX) @ slopes
        pm.Normal("y", mean, pm.HalfNormal("sigma", priors.sigma), observed=y)
    return model


def draw_from_prior(design: Design, rng: Generator) -> pm.Model:
    """A model with data from its own prior, so that any note of a conflict with it is false."""
    priors = MODERATE_PRIORS[design.family]
    slopes = rng.normal(0, priors.slope, len(design.covariates))
    predictor = rng.normal(0, priors.intercept) + design.columns @ slopes
    if design.group is not None:
        predictor += design.group_effects(rng, abs(rng.normal(0, priors.group_sd)))
    if design.family == "normal":
        return design.model(rng.normal(predictor, abs(rng.normal(0, priors.sigma))), priors)
    return design.model(design.respond(rng, predictor), priors)


#: For each kind of model, a function that draws a data set from the model's own prior.
FROM_PRIOR = {
    "normal": functools.partial(draw_from_prior, NORMAL_TWO),
    "logistic": functools.partial(draw_from_prior, LOGISTIC_TWO),
    "hierarchy": functools.partial(draw_from_prior, POISSON_HIERARCHY),
}
