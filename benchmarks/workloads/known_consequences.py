"""Faults whose consequences for the coefficients are known, with no use of the package.

Some make an estimate vary more than its posterior says. Others leave out a term, and the estimates
move when it is added. The end of the file has two single cases.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from numpy.random import Generator
from scipy import special, stats

from workloads.known_sizes import SKEWED_ERRORS, Response, simulate_autoregression
from workloads.planted import Design, Finding
from workloads.reference_fits import (
    build_model_with_draws,
    compute_orthogonal_component,
    compute_slope_sd,
    find_posterior_mode,
    get_coefficient_names,
)
from workloads.tables import OURS

# The covariates are the same in every sample of a design, so that compiled code is shared.
DESIGN_SEED = 1732

# A flat design for the widening has this many rows.
WIDENING_ROWS = 600
# A hierarchy has this many groups, and a flat design leaves as many out.
N_GROUPS = 30
# Each group of a hierarchy has this many rows.
GROUP_SIZE = 8
# Where groups are left out, this share of the covariate's variance lies between them.
BETWEEN_SHARE = 0.5
# The effects of the groups that are left out have these deviations, on the scale of the link.
OMITTED_GROUP_SD = {"normal": 1.0, "logistic": 1.2}
# The logarithm of a growing spread rises by this much for one deviation of the covariate.
SPREAD_SLOPE = 0.5
# Dependent errors have this correlation with their neighbours.
AUTOCORRELATION = 0.7
# Overdispersed counts have the variance mean + FRAILTY_VARIANCE * mean**2.
FRAILTY_VARIANCE = 0.5
# The groups' slopes, which a hierarchy takes to be equal, have this deviation.
SLOPE_SD = 0.9
# An integral over a normal group effect is a mean over this many of its quantiles.
EFFECT_NODES = 2000

# A design for the shift has this many rows.
SHIFT_ROWS = 800
# The coefficient of a missing term lies about this many standard errors from zero.
STANDARD_ERRORS = {"mild": 5, "gross": 15}
# The normal scores of a missing covariate have this correlation with those of x.
CONFOUNDING = 0.6

# With this many rows, a fault that hardly matters is found.
LARGE_ROWS = 20_000
# The errors of the large regression have this standardised distribution, with a skewness of 0.2.
SLIGHTLY_SKEWED_ERRORS = stats.pearson3(0.2)

_DESIGN_RNG = np.random.default_rng(DESIGN_SEED)
_FLAT, _SKEWED = stats.uniform(0, 4), stats.gamma(5, scale=0.4)


def _transform_scores(distribution: Any, scores: np.ndarray) -> np.ndarray:
    return distribution.ppf(stats.norm.cdf(scores))


# Faults that widen. The one covariate is standardised, so the intercept is the design's level.


@dataclass(frozen=True, eq=False)
class Widening:
    """A distribution for the data, and the model that is checked.

    Attributes
    ----------
    design
        The model, and the planted coefficients.
    response
        Draws one response.
    options
        What the user passes to `check_model` beside the model.
    true_mean
        The expected response, if it is not the one that the planted coefficients give.
    """

    design: Design
    response: Response
    options: Mapping[str, Any] = field(default_factory=dict)
    true_mean: np.ndarray | None = None

    def sample(self, rng: Generator) -> tuple[pm.Model, dict[str, Any]]:
        """The model of one data set, and the further options of `check_model`."""
        model, draws = build_model_with_draws(self.design, self.response(rng), rng)
        return model, {**self.options, **draws}

    def targets(self) -> dict[str, float]:
        """What each coefficient estimates: its value in the model that fits the truth best."""
        design = self.design
        values = (design.level, *design.slopes)
        if self.true_mean is not None:
            values = find_posterior_mode(design.family, design.matrix, self.true_mean).coefficients
        return dict(zip(get_coefficient_names(design), values, strict=True))


def _build_regression(family: str, x: np.ndarray) -> Design:
    level, slope = {"normal": (5, 1.0), "poisson": (1.5, 0.3), "logistic": (-0.3, 0.8)}[family]
    return Design(family, {"x": stats.zscore(x)}, level, (slope,))


def _build_no_fault(design: Design) -> Widening:
    return Widening(design, lambda rng: design.respond(rng, design.predictor(rng)))


def _build_skewed_errors(design: Design) -> Widening:
    return Widening(
        design, lambda rng: design.predictor(rng) + SKEWED_ERRORS.rvs(design.n, random_state=rng)
    )


def _build_growing_spread(design: Design) -> Widening:
    sd = np.exp(SPREAD_SLOPE * design.covariates["x"])
    return Widening(design, lambda rng: rng.normal(design.predictor(rng), sd))


def _build_dependent_errors_about_a_trend() -> Widening:
    day = pd.Series(np.arange(1, WIDENING_ROWS + 1), name="day")
    design = _build_regression("normal", day.to_numpy())

    def response(rng: Generator) -> np.ndarray:
        return design.fixed_predictor + simulate_autoregression(rng, design.n, AUTOCORRELATION)

    return Widening(design, response, {"time": day})


def _build_overdispersed(design: Design) -> Widening:
    def response(rng: Generator) -> np.ndarray:
        frailty = rng.gamma(1 / FRAILTY_VARIANCE, FRAILTY_VARIANCE, design.n)
        return rng.poisson(frailty * np.exp(design.fixed_predictor))

    return Widening(design, response)


def _build_omitted_groups(family: str) -> Widening:
    """The clinics have new effects in every sample, and they differ in their covariate."""
    clinic = _DESIGN_RNG.permutation(np.arange(WIDENING_ROWS) % N_GROUPS)
    between = stats.zscore(_DESIGN_RNG.normal(size=N_GROUPS))[clinic]
    within = _DESIGN_RNG.normal(size=WIDENING_ROWS)
    x = np.sqrt(BETWEEN_SHARE) * between + np.sqrt(1 - BETWEEN_SHARE) * within
    design, group_sd = _build_regression(family, x), OMITTED_GROUP_SD[family]

    def response(rng: Generator) -> np.ndarray:
        effects = rng.normal(0, group_sd, N_GROUPS)
        return design.respond(rng, design.fixed_predictor + effects[clinic])

    true_mean = None
    if family == "logistic":
        # The mean over the clinics is a flatter curve than that of any one clinic.
        nodes = stats.norm.ppf((np.arange(EFFECT_NODES) + 0.5) / EFFECT_NODES, scale=group_sd)
        true_mean = special.expit(design.fixed_predictor[:, None] + nodes).mean(axis=1)
    return Widening(design, response, {"covariates": {"clinic": pd.Categorical(clinic)}}, true_mean)


def _build_varying_slopes(design: Design) -> Widening:
    def response(rng: Generator) -> np.ndarray:
        departure = design.group_effects(rng, SLOPE_SD) * design.covariates["x"]
        return design.respond(rng, design.predictor(rng) + departure)

    return Widening(design, response)


_X = _SKEWED.rvs(WIDENING_ROWS, random_state=_DESIGN_RNG)
_NORMAL, _POISSON = _build_regression("normal", _X), _build_regression("poisson", _X)
_GROUP = np.repeat(np.arange(N_GROUPS), GROUP_SIZE)
_HIERARCHY = Design("normal", {"x": stats.zscore(_X[: _GROUP.size])}, 5, (1.0,), _GROUP, 1.0)

#: The designs for the widening, by name. Those that end in "none" have no fault.
WIDENINGS = {
    "normal-none": _build_no_fault(_NORMAL),
    "normal-skew": _build_skewed_errors(_NORMAL),
    "normal-spread": _build_growing_spread(_NORMAL),
    "normal-ar1": _build_dependent_errors_about_a_trend(),
    "normal-groups": _build_omitted_groups("normal"),
    "poisson-none": _build_no_fault(_POISSON),
    "poisson-overdispersion": _build_overdispersed(_POISSON),
    "logistic-none": _build_no_fault(_build_regression("logistic", _X)),
    "logistic-groups": _build_omitted_groups("logistic"),
    "hierarchy-none": _build_no_fault(_HIERARCHY),
    "hierarchy-slopes": _build_varying_slopes(_HIERARCHY),
    "hierarchy-spread": _build_growing_spread(_HIERARCHY),
}


# Faults that shift. The covariates are not centred, so the intercept moves too.


@dataclass(frozen=True, eq=False)
class Shift:
    """A regression that lacks one term.

    Attributes
    ----------
    design
        The model.
    term
        The column that a user would add to mend it.
    finding
        The finding that should come first.
    options
        What the user passes to `check_model` beside the model.
    grades
        The strengths at which the term is planted.
    """

    design: Design
    term: np.ndarray
    finding: Finding
    options: Mapping[str, Any] = field(default_factory=dict)
    grades: tuple[str, ...] = tuple(STANDARD_ERRORS)

    def response(self, rng: Generator, grade: str) -> np.ndarray:
        """Only the term's novel part is planted, which keeps the means in a sensible range."""
        design = self.design
        missing = (
            STANDARD_ERRORS[grade]
            / np.sqrt(design.n)
            * compute_orthogonal_component(design, self.term)
        )
        return design.respond(rng, design.fixed_predictor + missing)

    def sample(self, rng: Generator, grade: str) -> tuple[pm.Model, dict[str, Any]]:
        """The model of one data set, and the further options of `check_model`."""
        return self.design.model(self.response(rng, grade)), dict(self.options)

    def real_shifts(self, rng: Generator, grade: str) -> np.ndarray:
        """How far adding the term moves each coefficient, in deviations of the first posterior.

        The data set is the one that `sample` draws from the same stream.
        """
        family, matrix, y = self.design.family, self.design.matrix, self.response(rng, grade)
        first = find_posterior_mode(family, matrix, y)
        mended = find_posterior_mode(family, np.column_stack([matrix, self.term]), y)
        return (mended.coefficients[:-1] - first.coefficients) / first.sds


def _build_shifts() -> dict[str, Shift]:
    x_scores, u_scores, own_scores, w = _DESIGN_RNG.normal(size=(4, SHIFT_ROWS))
    z_scores = CONFOUNDING * x_scores + np.sqrt(1 - CONFOUNDING**2) * own_scores
    x = _transform_scores(_SKEWED, x_scores)
    u, z = _transform_scores(_FLAT, u_scores), _transform_scores(_FLAT, z_scores)
    designs = {
        "normal": Design("normal", {"x": x, "u": u}, 5, (1.0, -0.6)),
        "poisson": Design("poisson", {"x": x, "u": u}, 1.5, (0.3, -0.2)),
        "logistic": Design("logistic", {"x": x, "u": u}, -0.3, (0.8, -0.5)),
    }
    shifts = {}
    for family, design in designs.items():
        shifts[f"{family}-covariate"] = Shift(design, z, ("mean", "z"), {"covariates": {"z": z}})
        shifts[f"{family}-square"] = Shift(design, x**2, ("mean", "x"))
        shifts[f"{family}-interaction"] = Shift(design, x * u, ("interaction", "x:u"))
    # This term moves the others only because odds ratios do not collapse.
    shifts["logistic-unrelated"] = Shift(
        designs["logistic"], w, ("mean", "w"), {"covariates": {"w": w}}, grades=("gross",)
    )
    return shifts


#: The designs for the shift, by name.
SHIFTS = _build_shifts()


# The single cases.


def build_slight_skew(rng: Generator) -> tuple[pm.Model, dict[str, Any]]:
    """A large regression whose misfit is certain to be found, and changes no estimate."""
    design = _build_regression("normal", _FLAT.rvs(LARGE_ROWS, random_state=DESIGN_SEED))
    errors = SLIGHTLY_SKEWED_ERRORS.rvs(LARGE_ROWS, random_state=rng)
    return design.model(design.fixed_predictor + errors), {}


def _read_air_passengers() -> tuple[Design, np.ndarray, pd.Series]:
    table = pd.read_csv(OURS / "air_passengers.csv")
    dates = pd.to_datetime(table[["year", "month"]].assign(day=1)).rename("date")
    years = np.arange(len(table)) / table.month.nunique()
    # Real data have no planted coefficients.
    design = Design("normal", {"years": years}, np.nan, (np.nan,))
    return design, np.log(table.passengers.to_numpy()), dates


def build_air_passengers(rng: Generator) -> tuple[pm.Model, dict[str, Any]]:
    """A line through the logarithm of the monthly passengers, with independent errors."""
    design, y, dates = _read_air_passengers()
    return design.model(y), {"time": dates}


def compute_air_passengers_widening() -> float:
    """The trend's posterior deviation under AR(1) errors, over that under independent ones."""
    design, y, _ = _read_air_passengers()
    return compute_slope_sd(design, y, autoregressive=True) / compute_slope_sd(
        design, y, autoregressive=False
    )


#: The single cases, by name.
CASES = {"skew": build_slight_skew, "passengers": build_air_passengers}
