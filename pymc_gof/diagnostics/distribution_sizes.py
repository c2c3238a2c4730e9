"""Effect sizes for a distribution's shape and for heteroscedasticity.

These are the ratio of the largest residual SD to the smallest, and the Kolmogorov distance of the
PIT values from uniformity, which is deconvolved for group effects.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize, special, stats

from pymc_gof.aliases import Array
from pymc_gof.backend.program import iter_batch_tiles
from pymc_gof.diagnostics.covariates import compute_midranks
from pymc_gof.diagnostics.effect_sizes import (
    INTERVAL_TAIL_PROBABILITY,
    INTERVAL_Z,
    NULL_SIZE_PVALUE_THRESHOLD,
    EffectSize,
    estimate_noncentrality,
)
from pymc_gof.diagnostics.variables import CheckedVariable
from pymc_gof.inference.base import resample_indices
from pymc_gof.statistics.scores import ResidualScores

STD_RATIO_MEASURE = "ratio of the widest spread to the narrowest"
# A covariate is cut into at most this many bins, of at least this many values.
_MAX_VARIANCE_BIN_COUNT, _MIN_VARIANCE_BIN_SIZE = 40, 8
# Grid of log SD ratios, denser near zero. The last is a ratio of 400.
_LOG_STD_RATIO_GRID = 0.3 * np.sinh(np.linspace(-3.7, 3.7, 99))
# A step function leaves at least this fraction of the values on each side.
_MIN_SEGMENT_FRACTION = 0.08
# Candidate vertices of a U-shaped SD, as fractions of the covariate's range.
_VERTEX_POSITIONS = np.array([0.35, 0.43, 0.5, 0.57, 0.65])
# Deviance penalty for a curve whose step or vertex position was selected from the data.
_BREAKPOINT_PENALTY = 4.0
# A curve within this deviance of the best is plausible, and its interval joins the union.
_MAX_DEVIANCE_DIFFERENCE = 3.0
# Half-width of each curve's interval in standard errors, inflated slightly for selection.
_PROFILE_INTERVAL_Z = 1.05 * INTERVAL_Z

PROBABILITY_ERROR_MEASURE = "largest error of a predicted probability"
# The probabilities at which the ECDF of the PIT values is evaluated.
_PROBABILITY_GRID = np.linspace(0.0125, 0.9875, 79)
# The PIT values are taken at this many posterior draws.
_ECDF_DRAW_COUNT = 16
# The sampling covariance of the ECDF is estimated from at most this many rows.
_MAX_ECDF_ROW_COUNT = 600
# Number of simulations of the Kolmogorov distance, and of true distances to simulate under.
_KS_SIMULATION_COUNT, _KS_GRID_SIZE = 300, 6
# Gaussian bandwidth, in grid points, with which the ECDF errors estimate their true curve.
_ECDF_SMOOTHING_SIGMA = 3
# That curve raised to this power is as flat as a true curve is likely to be.
_FLATTENING_EXPONENT = 0.3

# The effects' distribution is a transformed standard normal, integrated over these nodes.
_DECONVOLUTION_NODES = np.linspace(-5, 5, 161)
# Floor on an effect's posterior variance, so that `_DECONVOLUTION_NODES` can resolve it.
_MIN_EFFECT_VARIANCE = 0.005
# The four sinh-arcsinh parameters have a normal prior of this variance, and bounds of ±3.
_SINH_ARCSINH_PRIOR_VARIANCE = 4
# At most this many effects are used.
_MAX_DECONVOLVED_EFFECT_COUNT = 600


class _BinSumsOfSquares(NamedTuple):
    """The sum of squares about each bin's mean, and its degrees of freedom."""

    sums: Array
    df: Array

    @classmethod
    def from_residuals(cls, codes: Array, residuals: Array, squares: Array) -> _BinSumsOfSquares:
        counts = np.bincount(codes)
        mean_correction = np.bincount(codes, residuals) ** 2 / np.maximum(counts, 1)
        return cls(
            np.maximum(np.bincount(codes, squares) - mean_correction, 0), np.maximum(counts - 1, 0)
        )


def _compute_kurtosis_inflation(squares: Array) -> float:
    """Compute the variance of a sample variance relative to normal data, from squared z-scores."""
    return max(1.0, squares.var() / squares.mean() ** 2 / 2) if squares.size else 1.0


def estimate_covariate_std_ratio(x: Array, residuals: Array, squares: Array) -> EffectSize:
    """Estimate the ratio of the largest to the smallest residual SD along a covariate.

    The SD may be monotone, a step function or U-shaped, and each curve has a profile likelihood.
    The estimate is that of the best curve, and the interval is the union over all plausible curves.

    Parameters
    ----------
    x : ndarray, shape (residual,)
        The covariate.
    residuals, squares : ndarray, shape (residual,)
        Posterior means of the normal scores and of their squares.

    Returns
    -------
    EffectSize
    """
    n_bins = int(np.clip(len(x) // _MIN_VARIANCE_BIN_SIZE, 2, _MAX_VARIANCE_BIN_COUNT))
    has_few_values = np.unique(x).size <= n_bins
    keys = x if has_few_values else compute_midranks(x) * n_bins // len(x)
    codes = np.unique(keys, return_inverse=True)[1]
    bins = _BinSumsOfSquares.from_residuals(codes, residuals, squares)
    centers = np.bincount(codes, x) / np.bincount(codes)
    if np.count_nonzero(bins.sums) < 2:
        return EffectSize(STD_RATIO_MEASURE)
    margin = 0 if has_few_values else np.median(np.diff(centers)) / 2
    positions = (centers - centers[0] + margin) / (np.ptp(centers) + 2 * margin)
    log_stds, penalties = _build_log_std_curves(positions, bins.df)

    deviances = 2 * log_stds @ bins.df
    deviances += bins.df.sum() * np.log(np.exp(-2 * log_stds) @ bins.sums)
    best = np.unravel_index((deviances + penalties[:, None]).argmin(), deviances.shape)
    deviances /= _compute_kurtosis_inflation(squares * np.exp(-2 * log_stds[best])[codes])
    null_deviance = deviances[0, len(_LOG_STD_RATIO_GRID) // 2]

    penalized_deviances = deviances.min(axis=1) + penalties
    plausible = [
        k
        for k in np.argsort(penalized_deviances)
        if penalized_deviances[k] <= penalized_deviances.min() + _MAX_DEVIANCE_DIFFERENCE
    ]
    values, lowers, uppers = np.transpose(
        [_compute_profile_interval(deviances[k]) for k in plausible]
    )
    pvalue = special.chdtrc(1, max(null_deviance - penalized_deviances.min(), 0))
    log_ratios = (
        values[0] * (pvalue < NULL_SIZE_PVALUE_THRESHOLD),
        lowers.min() * (pvalue < INTERVAL_TAIL_PROBABILITY),
        uppers.max(),
    )
    return EffectSize(STD_RATIO_MEASURE, *np.exp(log_ratios))


def _build_log_std_curves(positions: Array, df: Array) -> tuple[Array, Array]:
    """Return log SDs (curve, ratio, bin) and each curve's penalty, for `positions` in [0, 1]."""
    smooth: Array = positions[None]
    steps: Array = smooth[:0]
    if len(positions) > 2:
        v_shapes = (
            np.abs(positions - _VERTEX_POSITIONS[:, None])
            / np.maximum(_VERTEX_POSITIONS, 1 - _VERTEX_POSITIONS)[:, None]
        )
        smooth = np.vstack([positions, v_shapes, v_shapes**2])
        fractions = np.cumsum(df)[:-1] / df.sum()
        cuts = np.flatnonzero(
            (fractions >= _MIN_SEGMENT_FRACTION) & (fractions <= 1 - _MIN_SEGMENT_FRACTION)
        )
        steps = 1.0 * (np.arange(len(positions)) > cuts[:, None])
    # A smooth curve may describe either the log SD or the SD itself.
    log_curves = np.vstack([smooth, steps])[:, None] * _LOG_STD_RATIO_GRID[:, None]
    std_curves = np.log1p(smooth[:, None] * np.expm1(_LOG_STD_RATIO_GRID)[:, None])
    penalties = np.full(len(log_curves) + len(smooth), _BREAKPOINT_PENALTY)
    penalties[[0, len(log_curves)]] = 0, 1  # the two linear curves
    return np.vstack([log_curves, std_curves]), penalties


def _compute_profile_interval(deviances: Array) -> tuple[float, float, float]:
    """Return the best-fitting absolute log ratio and its interval, from `deviances` (ratio,)."""
    k = int(np.clip(deviances.argmin(), 1, len(deviances) - 2))
    a, b, c = np.polyfit(_LOG_STD_RATIO_GRID[k - 1 : k + 2], deviances[k - 1 : k + 2], 2)
    best = float(np.clip(-b / (2 * a), *_LOG_STD_RATIO_GRID[[k - 1, k + 1]]))
    min_deviance = min(deviances.min(), np.polyval([a, b, c], best))
    signed_roots = np.sign(_LOG_STD_RATIO_GRID - best) * np.sqrt(deviances - min_deviance)
    low, high = np.interp(
        [-_PROFILE_INTERVAL_Z, _PROFILE_INTERVAL_Z],
        np.maximum.accumulate(signed_roots),
        _LOG_STD_RATIO_GRID,
        -np.inf,
        np.inf,
    )
    return abs(best), max(low, -high, 0), max(-low, high)


def estimate_group_std_ratio(codes: Array, residuals: Array, squares: Array) -> EffectSize:
    """Estimate the ratio of the largest to the smallest residual SD among groups.

    Sampling error disperses the groups' log SDs, so they are shrunk to their true variance. These
    are constrained Bayes estimates (Louis 1984), and the effect size is their range.

    Parameters
    ----------
    codes : ndarray, shape (residual,)
        The group of each residual.
    residuals, squares : ndarray, shape (residual,)
        Posterior means of the normal scores and of their squares.

    Returns
    -------
    EffectSize
    """
    bins = _BinSumsOfSquares.from_residuals(codes, residuals, squares)
    usable_groups = np.flatnonzero((bins.df > 0) & (bins.sums > 0))
    if len(usable_groups) < 2:
        return EffectSize(STD_RATIO_MEASURE)
    half_df, variances = bins.df[usable_groups] / 2, bins.sums / np.maximum(bins.df, 1)
    # The log of a gamma variable has these moments.
    log_stds = (np.log(variances[usable_groups]) - special.digamma(half_df) + np.log(half_df)) / 2
    inflation = _compute_kurtosis_inflation(
        (squares / variances[codes])[np.isin(codes, usable_groups) & (bins.df[codes] > 3)]
    )
    weights = 4 / special.polygamma(1, half_df) / inflation
    log_stds -= np.average(log_stds, weights=weights)
    df, statistic = len(usable_groups) - 1, weights @ log_stds**2
    noncentralities = estimate_noncentrality(statistic / df, df, bins.df.sum())

    def compute_range(noncentrality: float) -> float:
        shrinkage = (
            1 / (1 + df / (weights / weights.mean() * noncentrality))
            if noncentrality
            else 0 * weights
        )
        shrunk = log_stds * np.sqrt(shrinkage)
        return (
            float(np.ptp(shrunk) * np.sqrt(noncentrality / (weights @ shrunk**2)))
            if noncentrality
            else 0.0
        )

    value, lower, upper = map(compute_range, noncentralities)
    # Among many groups, the two extremes are less certain than the variance of all groups.
    extremes = (log_stds * np.sqrt(weights)).argsort()[[0, -1]]
    half_width = INTERVAL_Z * np.sqrt(np.sum(1 / weights[extremes])) * value / np.ptp(log_stds)
    # If the groups have only two distinct SDs, the range is the gap between those.
    lower = min(lower, value - half_width, _compute_gap_lower_bound(log_stds, weights))
    return EffectSize(
        STD_RATIO_MEASURE, *np.exp([value, max(lower, 0), max(upper, value + half_width)])
    )


def _compute_gap_lower_bound(log_stds: Array, weights: Array) -> float:
    """Return a lower bound on the gap between the two clusters of the centered `log_stds`."""
    order = np.argsort(log_stds)
    sums, below = np.cumsum((weights * log_stds)[order])[:-1], np.cumsum(weights[order])[:-1]
    variances = 1 / below + 1 / (weights.sum() - below)
    k = np.argmax(sums**2 * variances)
    return float(-sums[k] * variances[k] - INTERVAL_Z * np.sqrt(variances[k]))


class PitEcdf(NamedTuple):
    """The posterior mean ECDF of the PIT values, at `_PROBABILITY_GRID`.

    An atom is distributed uniformly over its interval.

    Attributes
    ----------
    pooled : ndarray, shape (grid,)
        The ECDF of all rows.
    per_row : ndarray, shape (row, grid)
        The same for each row of a random subsample.
    row_indices : ndarray, shape (row,)
        The indices of that subsample.
    """

    pooled: Array
    per_row: Array
    row_indices: Array

    @classmethod
    def from_draws(cls, variable: CheckedVariable, draws: Array, weights: Array) -> PitEcdf:
        """Compute the ECDF of a variable from a resample of the posterior draws.

        Parameters
        ----------
        variable : CheckedVariable
            The variable.
        draws : ndarray, shape (draw, parameter)
            Posterior draws.
        weights : ndarray, shape (draw,)
            Weights of the draws.

        Returns
        -------
        PitEcdf
        """
        rows = np.random.default_rng(0).permutation(variable.size)[:_MAX_ECDF_ROW_COUNT]
        draws, model = draws[resample_indices(weights, _ECDF_DRAW_COUNT)], variable.model
        pooled = np.zeros(len(_PROBABILITY_GRID))
        per_row = np.zeros((len(rows), len(_PROBABILITY_GRID)))
        for _, draw_slice in iter_batch_tiles(
            1, _ECDF_DRAW_COUNT, max(variable.size, model.max_array_size)
        ):
            pit = variable.compute_pit(draws[None, draw_slice], model.get_data_batch())
            for sorted_values in pit.sorted_values[0]:
                pooled += np.searchsorted(sorted_values, _PROBABILITY_GRID) / variable.size
            start, end = (
                np.exp(log_tails[0][0][:, rows, None])
                for log_tails in (pit.lower_endpoint_logs, pit.upper_endpoint_logs)
            )
            per_row += np.clip(
                (_PROBABILITY_GRID - start) / np.maximum(end - start, 1e-12), 0, 1
            ).sum(axis=0)
        return cls(pooled / _ECDF_DRAW_COUNT, per_row / _ECDF_DRAW_COUNT, rows)

    def compute_coverage(self, probability: float) -> float:
        """Return the fraction of values in their central predictive interval of `probability`."""
        return float(
            np.diff(
                np.interp(
                    [0.5 - probability / 2, 0.5 + probability / 2], _PROBABILITY_GRID, self.pooled
                )
            )[0]
        )


def estimate_kolmogorov_distance(
    ecdf: PitEcdf, scores: ResidualScores, has_free_scale: bool
) -> EffectSize:
    """Estimate the Kolmogorov distance from uniformity, corrected for sampling noise.

    Noise is added to multiples of the smoothed error curve. The estimate is the multiple under
    which the observed distance is the median. Noise adds most to a flat curve and least to a peaked
    one, so those give the endpoints of the interval.

    Parameters
    ----------
    ecdf : PitEcdf
        The ECDF of the PIT values.
    scores : ResidualScores
        The scores of the data.
    has_free_scale : bool
        Whether the model fits a scale parameter.

    Returns
    -------
    EffectSize
    """
    errors, rng = ecdf.pooled - _PROBABILITY_GRID, np.random.default_rng(0)
    z, (first, second) = (
        special.ndtri(_PROBABILITY_GRID),
        scores.moments[:2, 0, ecdf.row_indices, None],
    )
    mean, variance = scores.residuals.mean(), max(scores.variance.item(), 1)
    first, second = first / np.sqrt(variance), (second - 2 * mean * first) / variance
    # A row also changes the fitted location and scale, and through them all other PIT values.
    influences = ecdf.per_row + stats.norm.pdf(z) * (first + has_free_scale * z * second / 2)
    variances, directions = np.linalg.eigh(np.cov(influences.T) / scores.size)
    normals = rng.normal(size=(_KS_SIMULATION_COUNT, len(z)))
    noise = normals * np.sqrt(np.maximum(variances, 0)) @ directions.T

    curve = ndimage.gaussian_filter1d(errors, _ECDF_SMOOTHING_SIGMA, mode="constant")
    curve /= np.abs(curve).max()
    distance, null_distances = np.abs(errors).max(), np.abs(noise).max(axis=1)
    sizes = np.linspace(max(distance - null_distances.max(), 0), distance, _KS_GRID_SIZE)

    def invert_distance(curve: Array, probability: float) -> float:
        distances = np.abs(sizes[:, None, None] * curve + noise).max(axis=2)
        quantiles = np.maximum.accumulate(np.quantile(distances, probability, axis=1))
        return float(np.interp(distance, quantiles, sizes))

    value = (
        invert_distance(curve, 0.5)
        if np.mean(null_distances >= distance) < NULL_SIZE_PVALUE_THRESHOLD
        else 0.0
    )
    lower = invert_distance(
        np.sign(curve) * np.abs(curve) ** _FLATTENING_EXPONENT, 1 - INTERVAL_TAIL_PROBABILITY
    )
    return EffectSize(
        PROBABILITY_ERROR_MEASURE,
        value,
        min(lower, value),
        min(distance + INTERVAL_Z * noise.std(axis=0).max(), 1),
    )


def deconvolve_effect_size(attenuated: EffectSize, scores: ResidualScores) -> EffectSize:
    """Correct the Kolmogorov distance of group effects for the noise within their groups.

    That noise shrinks the effects' distribution toward the prior. So a sinh-arcsinh distribution
    (Jones and Pewsey 2009) is fitted to the latent effects, and the distance that it would lose to
    the noise is added back.

    Parameters
    ----------
    attenuated : EffectSize
        The distance in the effects' posterior draws.
    scores : ResidualScores
        The effects' scores under their prior.

    Returns
    -------
    EffectSize
    """
    subsample = np.random.default_rng(0).permutation(scores.size)[:_MAX_DECONVOLVED_EFFECT_COUNT]
    means, squares = scores.moments[:2, 0, subsample]
    # Some of an effect's variance is that of the prior's own location and scale.
    hyperparameter_variances = (1 + means**2 / 2) / scores.size
    variances = np.clip(squares - means**2 - hyperparameter_variances, _MIN_EFFECT_VARIANCE, 1)
    reliability = max(1 - variances.mean(), _MIN_EFFECT_VARIANCE)
    value = attenuated.value
    if value > 0:
        # That component attenuates the posterior draws as much as the within-group noise does.
        net_reliability = max(reliability - hyperparameter_variances.mean(), _MIN_EFFECT_VARIANCE)
        value += _compute_attenuation(
            _fit_sinh_arcsinh_quantiles(means, variances), net_reliability
        )
    # Noise shrinks a skewness by the cube of the reliability, so the margin is divided by that.
    upper = min(value + (attenuated.upper - attenuated.value) / reliability**3, 1)
    return EffectSize(attenuated.measure, value, attenuated.lower, upper)


def _compute_attenuation(effects: Array, reliability: float) -> float:
    """Compute the Kolmogorov distance that `effects` (node,) lose in their posterior draws.

    A posterior draw is the effect times `reliability`, plus noise that restores unit variance.
    """
    weights = special.softmax(-(_DECONVOLUTION_NODES**2) / 2)
    scores = (_DECONVOLUTION_NODES[:, None] - reliability * effects) / np.sqrt(1 - reliability**2)
    latent_cdf, posterior_cdf = special.ndtr(effects), special.ndtr(scores) @ weights
    sizes = np.abs(np.array([latent_cdf, posterior_cdf]) - special.ndtr(_DECONVOLUTION_NODES)).max(
        axis=1
    )
    return max(float(sizes[0] - sizes[1]), 0.0)


def _fit_sinh_arcsinh_quantiles(means: Array, variances: Array) -> Array:
    """Fit the effects' distribution to posterior moments, and return its quantiles (node,)."""

    def compute_quantiles(parameters: Array) -> Array:
        location, log_scale, skew, log_tails = parameters
        shape = np.sinh(np.exp(log_tails) * np.arcsinh(_DECONVOLUTION_NODES) + skew)
        return location + np.exp(log_scale) * (shape - np.sinh(skew)) / np.cosh(skew)

    def compute_loss(parameters: Array) -> float:
        """Compute minus the log posterior. An effect's likelihood is posterior over prior."""
        effects = compute_quantiles(parameters)
        log_ratios = effects**2 - (effects - means[:, None]) ** 2 / variances[:, None]
        log_likelihoods = special.logsumexp((log_ratios - _DECONVOLUTION_NODES**2) / 2, axis=1)
        return float(
            parameters @ parameters / (2 * _SINH_ARCSINH_PRIOR_VARIANCE) - log_likelihoods.sum()
        )

    fitted = optimize.minimize(compute_loss, np.zeros(4), bounds=[(-3, 3)] * 4, tol=1e-6)
    return compute_quantiles(fitted.x)
