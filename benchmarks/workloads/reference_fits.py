"""Fits in NumPy alone, from which the studies take their true values and their exact draws."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from numpy.random import Generator
from scipy import special, stats

from workloads.planted import WEAK_PRIORS, Design

# From a start at the data, Fisher scoring has settled to rounding error after this many steps.
SCORING_STEPS = 12
# Exact draws are laid out as the chains and draws of PyMC's default run.
DRAWS_SHAPE = (4, 1000)
# A grid over the errors' standard deviation has this many points.
SIGMA_POINTS = 60
# That grid reaches this many standard errors to each side of the classical estimate.
SIGMA_REACH = 6
# A grid over the groups' standard deviation, or over an autocorrelation, has this many points.
STRUCTURE_POINTS = 300
# The groups' standard deviation is sought up to this multiple of that of their means.
GROUP_SD_REACH = 2.5
# Gibbs sampling runs this many chains, and drops this many sweeps at the start of each.
GIBBS_CHAINS, GIBBS_WARM_UP = 40, 30

_PRIORS = WEAK_PRIORS["normal"]


def compute_moments(family: str, predictor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means and the variance functions at this linear predictor."""
    if family == "normal":
        return predictor, np.ones_like(predictor)
    if family == "poisson":
        return np.exp(predictor), np.exp(predictor)
    return special.expit(predictor), special.expit(predictor) * special.expit(-predictor)


def _build_prior_precision(family: str, n_coefficients: int) -> np.ndarray:
    priors = WEAK_PRIORS[family]
    return np.diag(1 / np.square([priors.intercept] + [priors.slope] * (n_coefficients - 1)))


class Mode(NamedTuple):
    """The coefficients at the posterior mode, their Laplace deviations, and the fitted means."""

    coefficients: np.ndarray
    sds: np.ndarray
    mean: np.ndarray


def find_posterior_mode(family: str, matrix: np.ndarray, y: np.ndarray) -> Mode:
    """Fit a regression under the weak priors. The matrix's first column is the intercept's.

    If `y` holds the true expected values, this is the wrong model that fits the truth best.
    """
    prior_precision = _build_prior_precision(family, matrix.shape[1])
    if family == "normal":
        predictor = y
    else:
        predictor = np.log(y + 0.5) if family == "poisson" else special.logit((y + 0.5) / 2)
    for _ in range(SCORING_STEPS):
        mean, variance = compute_moments(family, predictor)
        information = matrix.T @ (variance[:, None] * matrix) + prior_precision
        coefficients = np.linalg.solve(information, matrix.T @ (variance * predictor + y - mean))
        predictor = matrix @ coefficients
    mean, _ = compute_moments(family, predictor)
    sigma = np.std(y - mean, ddof=matrix.shape[1]) if family == "normal" else 1.0
    return Mode(coefficients, sigma * np.sqrt(np.diag(np.linalg.inv(information))), mean)


def compute_orthogonal_component(design: Design, term: np.ndarray) -> np.ndarray:
    """The part of a term that the model's own terms cannot take up, scaled to a size of 1.

    To first order, adding it to the linear predictor moves the Pearson residuals by a root mean
    square of 1. So its coefficient has a standard error of 1 / sqrt(n).
    """
    weights = np.sqrt(compute_moments(design.family, design.fixed_predictor)[1])
    taken_up, *_ = np.linalg.lstsq(weights[:, None] * design.matrix, weights * term)
    rest = term - design.matrix @ taken_up
    return rest / np.sqrt(np.mean(np.square(weights * rest)))


# Normal regressions whose errors have a covariance V, which depends on two parameters.


class _Conditional(NamedTuple):
    """The coefficients' normal posterior given V, and the log likelihood of V."""

    mean: np.ndarray
    covariance: np.ndarray
    log_likelihood: np.ndarray


def _condition_on_covariance(gram: np.ndarray, log_determinant: np.ndarray) -> _Conditional:
    """Integrate the coefficients out, from a stack of [X y]' inv(V) [X y] and of log det V."""
    precision = gram[:, :-1, :-1] + _build_prior_precision("normal", gram.shape[-1] - 1)
    covariance = np.linalg.inv(precision)
    mean = (covariance @ gram[:, :-1, -1:])[..., 0]
    misfit = gram[:, -1, -1] - np.vecdot(mean, gram[:, :-1, -1])
    deviance = log_determinant + np.linalg.slogdet(precision).logabsdet + misfit
    return _Conditional(mean, covariance, -deviance / 2)


def _build_sigma_grid(gram: np.ndarray, df: int) -> np.ndarray:
    """Evenly spaced values that cover the posterior of sigma, from [X y]' [X y]."""
    explained = gram[-1, :-1] @ np.linalg.pinv(gram[:-1, :-1]) @ gram[:-1, -1]
    estimate = np.sqrt((gram[-1, -1] - explained) / df)
    reach = np.exp(SIGMA_REACH / np.sqrt(2 * df))
    return np.linspace(estimate / reach, estimate * reach, SIGMA_POINTS)


def compute_slope_sd(design: Design, y: np.ndarray, autoregressive: bool) -> float:
    """The posterior deviation of the first slope, under independent or stationary AR(1) errors.

    The autocorrelation has a uniform prior, and sigma is the deviation of the innovations.
    """
    table = np.column_stack([design.matrix, y])
    correlations = np.linspace(-1, 1, STRUCTURE_POINTS + 2)[1:-1] if autoregressive else [0.0]
    log_masses, means, variances = [], [], []
    for rho in correlations:
        whitened = np.vstack([np.sqrt(1 - rho**2) * table[:1], table[1:] - rho * table[:-1]])
        gram = whitened.T @ whitened
        sigma = _build_sigma_grid(gram, design.n - design.matrix.shape[1])
        log_determinant = 2 * design.n * np.log(sigma) - np.log(1 - rho**2)
        given = _condition_on_covariance(gram / np.square(sigma)[:, None, None], log_determinant)
        log_prior_mass = stats.halfnorm.logpdf(sigma, scale=_PRIORS.sigma) + np.log(np.ptp(sigma))
        log_masses.append(given.log_likelihood + log_prior_mass)
        means.append(given.mean[:, 1])
        variances.append(given.covariance[:, 1, 1])
    masses, means, variances = special.softmax(log_masses), np.array(means), np.array(variances)
    overall_mean = np.sum(masses * means)
    return float(np.sqrt(np.sum(masses * (variances + np.square(means - overall_mean)))))


def fit_hierarchy(design: Design, y: np.ndarray, rng: Generator) -> Any:
    """Independent posterior draws for a normal hierarchy with groups of one size, as ArviZ data.

    The two deviations are drawn from a grid, and all else from its normal distribution given them.
    """
    n_groups, n_draws = design.indicators.shape[1], int(np.prod(DRAWS_SHAPE))
    group_size = design.n // n_groups
    table = np.column_stack([np.ones(design.n), design.columns, y])
    group_means = design.indicators.T @ table / group_size
    centred = table - group_means[design.group]
    within, between = centred.T @ centred, group_means.T @ group_means

    def given(sigma: np.ndarray, group_sd: np.ndarray) -> _Conditional:
        variance_of_means = np.square(group_sd) + np.square(sigma) / group_size
        gram = within / np.square(sigma)[:, None, None] + between / variance_of_means[:, None, None]
        log_determinant = 2 * (design.n - n_groups) * np.log(sigma)
        return _condition_on_covariance(
            gram, log_determinant + n_groups * np.log(variance_of_means)
        )

    sigmas = _build_sigma_grid(within, design.n - n_groups)
    group_sd_step = GROUP_SD_REACH * group_means[:, -1].std() / STRUCTURE_POINTS
    group_sds = group_sd_step * (np.arange(STRUCTURE_POINTS) + 0.5)
    sigma, group_sd = (grid.ravel() for grid in np.meshgrid(sigmas, group_sds))
    log_density = (
        given(sigma, group_sd).log_likelihood
        + stats.halfnorm.logpdf(sigma, scale=_PRIORS.sigma)
        + stats.halfnorm.logpdf(group_sd, scale=_PRIORS.group_sd)
    )
    cells = rng.choice(sigma.size, n_draws, p=special.softmax(log_density))
    sigma = sigma[cells] + (sigmas[1] - sigmas[0]) * rng.uniform(-0.5, 0.5, n_draws)
    group_sd = group_sd[cells] + group_sd_step * rng.uniform(-0.5, 0.5, n_draws)

    mean, covariance, _ = given(sigma, group_sd)
    noise = np.linalg.cholesky(covariance) @ rng.normal(size=(*mean.shape, 1))
    coefficients = mean + noise[..., 0]
    unexplained = group_means[:, -1] - coefficients @ group_means[:, :-1].T
    data_precision = group_size / np.square(sigma)[:, None]
    precision = data_precision + 1 / np.square(group_sd)[:, None]
    departures = rng.normal(unexplained * data_precision / precision, 1 / np.sqrt(precision))

    scalars = dict(zip(get_coefficient_names(design), coefficients.T, strict=True))
    scalars |= {"sigma": sigma, "group_sd": group_sd}
    return _build_arviz_data(scalars, coefficients[:, :1] + departures)


def fit_count_hierarchy(design: Design, y: np.ndarray, rng: Generator) -> Any:
    """Draws for a Poisson hierarchy whose groups all have the same values of one covariate.

    A group's total then tells only of its log rate, and the shares within it only of the slope.
    Many Gibbs chains run side by side, with Metropolis steps from independent proposals.
    """
    priors, n_groups = WEAK_PRIORS["poisson"], design.indicators.shape[1]
    totals, x = np.bincount(design.group, y), design.columns[design.group == 0, 0]
    fit = find_posterior_mode("poisson", np.column_stack([np.ones(design.n), design.columns]), y)

    def step(old: np.ndarray, log_density: Any, centre: Any, width: Any) -> np.ndarray:
        """The proposal is logistic, so that its tails are no lighter than the target's."""
        new = rng.logistic(centre, 0.6 * width, old.shape)
        distances = np.abs([new - centre, old - centre]) / (0.6 * width)
        proposed = -distances - 2 * np.log1p(np.exp(-distances))
        log_ratio = log_density(new) - log_density(old) - proposed[0] + proposed[1]
        return np.where(rng.exponential(size=old.shape) > -log_ratio, new, old)

    def offset(slope: np.ndarray) -> np.ndarray:
        return np.log(np.exp(slope * x).sum(axis=1, keepdims=True))

    def of_slope(b: np.ndarray) -> np.ndarray:
        of_priors = (b / priors.slope) ** 2 + ((mean - offset(b)) / priors.intercept) ** 2
        return b * (y @ design.columns[:, 0]) - y.sum() * offset(b) - of_priors / 2

    def of_rates(log_rates: np.ndarray) -> np.ndarray:
        return totals * log_rates - np.exp(log_rates) - ((log_rates - mean) / sd) ** 2 / 2

    def of_sd(log_sd: np.ndarray) -> np.ndarray:
        variance = np.exp(2 * log_sd)
        return (1 - n_groups) * log_sd - (squares / variance + variance / priors.group_sd**2) / 2

    rough = np.log(totals + 0.5)
    log_rates, kept = np.tile(rough, (GIBBS_CHAINS, 1)), []
    slope, mean, sd = np.full((GIBBS_CHAINS, 1), fit.coefficients[1]), rough.mean(), rough.std()
    for _ in range(GIBBS_WARM_UP + np.prod(DRAWS_SHAPE) // GIBBS_CHAINS):
        precision = totals + 0.5 + sd**-2
        centre = (rough * (totals + 0.5) + mean / sd**2) / precision
        log_rates = step(log_rates, of_rates, centre, precision**-0.5)
        precision = n_groups / sd**2 + priors.intercept**-2
        weighted = (
            log_rates.sum(axis=1, keepdims=True) / sd**2 + offset(slope) / priors.intercept**2
        )
        mean = rng.normal(weighted / precision, precision**-0.5)
        squares = np.square(log_rates - mean).sum(axis=1, keepdims=True)
        centre, log_sd = np.log(squares / n_groups) / 2, np.broadcast_to(np.log(sd), mean.shape)
        sd = np.exp(step(log_sd, of_sd, centre, (2 * n_groups) ** -0.5))
        slope = step(slope, of_slope, fit.coefficients[1], fit.sds[1])
        kept.append(np.hstack([mean - offset(slope), slope, sd, log_rates - offset(slope)]))
    draws = np.concatenate(np.swapaxes(kept[GIBBS_WARM_UP:], 0, 1))
    names = [*get_coefficient_names(design), "group_sd"]
    return _build_arviz_data(dict(zip(names, draws.T, strict=False)), draws[:, len(names) :])


def get_coefficient_names(design: Design) -> list[str]:
    """The names that the design's model gives to its intercept and its slopes."""
    return ["intercept", *(f"slope_{name}" for name in design.covariates)]


def _build_arviz_data(scalars: dict[str, np.ndarray], intercepts: np.ndarray) -> Any:
    dims = ("chain", "draw")
    variables = {name: (dims, draws.reshape(DRAWS_SHAPE)) for name, draws in scalars.items()}
    variables["intercepts"] = ((*dims, "group_label"), intercepts.reshape(*DRAWS_SHAPE, -1))
    coords = {dim: np.arange(length) for dim, length in zip(dims, DRAWS_SHAPE, strict=True)}
    labels = [f"group {number}" for number in range(intercepts.shape[1])]
    posterior = xr.Dataset(variables, {**coords, "group_label": labels})
    return xr.DataTree.from_dict({"posterior": posterior})


def build_model_with_draws(
    design: Design, y: np.ndarray, rng: Generator
) -> tuple[pm.Model, dict[str, Any]]:
    """The model, and an `idata` option for a hierarchy, whose own fit would take longer."""
    if design.group is None:
        return design.model(y), {}
    posterior = fit_hierarchy if design.family == "normal" else fit_count_hierarchy
    return design.model(y), {"idata": posterior(design, y, rng)}
