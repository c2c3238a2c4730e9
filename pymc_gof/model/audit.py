"""Check, before each run, that a model's density, simulator and CDF agree.

The refits use the density, the replicates come from the simulator, and the statistics read the CDF.
If those three disagree, the p-value is wrong and nothing else would show it.

`audit_model` is the entry point. It compares the densities with `DensityCheck`, and tests the
simulator against the CDF with `find_pit_defect`, or against the density with `find_score_defect`
where there is no correct CDF.
"""

from collections.abc import Collection

import numpy as np
from scipy import special, stats

from pymc_gof.aliases import Array
from pymc_gof.distributions.state_space import StateSpaceRV
from pymc_gof.exceptions import Refusal
from pymc_gof.model.compiled import CompiledModel
from pymc_gof.model.density_check import DensityCheck
from pymc_gof.model.point_masses import remove_rank_distributions
from pymc_gof.model.rounding import remove_rounding
from pymc_gof.model.structure import DensityKind
from pymc_gof.model.unobserved_data import check_no_undeclared_data

# The trial steps of `find_axis_scales`, each about twice the previous one.
_SCALE_TRIAL_STEPS = np.geomspace(1e-15, 1e15, 101)
# The second difference of a normal log density is 1 at a step of one SD, and 4 at two. The last
# step before it reaches this value estimates the SD.
_CURVATURE_THRESHOLD = 2

# The probability that one comparison rejects a correct model. It is tiny, since a rejection refuses
# the model.
_AUDIT_ALPHA = 1e-9
# The PIT test simulates about this many values, which at _AUDIT_ALPHA detects a CDF error of 0.05.
_PIT_AUDIT_VALUE_COUNT = 4096
# A user's sampler is called once for each dataset, so their number is limited too.
_MAX_PIT_DATASET_COUNT = 128
# A CDF is rejected if it is NaN at more than this fraction of the values. Fewer NaNs are ignored.
_MAX_NAN_CDF_FRACTION = 0.5
# Larger simulated counts are not audited. Their sampler's mean is capped at a thousand times this.
_MAX_AUDITED_COUNT = 1e9
# A CDF decreases between two values if it drops by more than this, which roundoff cannot explain.
_CDF_DECREASE_ATOL = 1e-3
# A CDF is rejected if it decreases in more than this fraction of the pairs of values.
_MAX_CDF_DECREASE_FRACTION = 1e-3
# PIT values are kept this far from 0 and 1, so that no single one decides the chi-square test.
_PIT_CLIP_MARGIN = 1e-5
# The score test simulates these numbers of datasets in turn. Most correct models pass at the first.
_SCORE_TEST_DATASET_COUNTS = (256, 768, 3072)
# The score test passes once the bound on its smallest p-value is above this.
_SCORE_TEST_PASS_PVALUE = 0.1
# A density is rejected if it is zero at more than this fraction of the datasets that it generated.
_MAX_ZERO_DENSITY_FRACTION = 0.25
# At most about this many values are simulated at once, which bounds the memory.
_MAX_AUDIT_CHUNK_SIZE = 2**20

# The number of draws to audit at: perturbations of a point estimate, or samples of a posterior.
_AUDIT_DRAW_COUNT = 128
# More perturbed draws than this must have a positive density, or else the estimate itself is used.
_MIN_VALID_DRAW_COUNT = 8


def find_axis_scales(
    model: CompiledModel, point: Array, density: DensityKind = "posterior"
) -> Array:
    """Estimate each coordinate's conditional SD from the curvature of a log density.

    Parameters
    ----------
    model : CompiledModel
        The model and its observed data.
    point : ndarray, shape (coordinate,)
        Where to measure the curvature. It need not be the mode.
    density : DensityKind, optional
        Which log density.

    Returns
    -------
    ndarray, shape (coordinate,)
        The SDs, to a factor of about 2; 1 where the density is flat.
    """
    dim_count = point.size
    offsets = (_SCALE_TRIAL_STEPS[:, None, None] * np.eye(dim_count)).reshape(-1, dim_count)
    log_densities = model.evaluate_log_density(
        point + np.stack([offsets, -offsets]), model.get_data_batch(2), density
    )
    center_log_density = model.evaluate_log_density(
        point[None, None], model.get_data_batch(), density
    )
    # A second difference gives the curvature even where the point is not the mode.
    curvature = (2 * center_log_density - log_densities.sum(axis=0)).reshape(-1, dim_count)
    exceeds_threshold = ~(curvature < _CURVATURE_THRESHOLD)
    scales = _SCALE_TRIAL_STEPS[np.maximum(exceeds_threshold.argmax(axis=0) - 1, 0)]
    return np.where(exceeds_threshold.any(axis=0), scales, 1.0)


def find_pit_defect(
    model: CompiledModel, index: int, draws: Array, rng: np.random.Generator
) -> str:
    """Test whether simulated PIT values are independent and uniform at the generating draws.

    Parameters
    ----------
    model : CompiledModel
        The model and its observed data.
    index : int
        Index of the observed variable.
    draws : ndarray, shape (draw, parameter)
        The draws that generate the datasets.
    rng : numpy.random.Generator
        Source of random numbers.

    Returns
    -------
    str
        The defect, as a phrase for the user; empty if none is detected.
    """
    y = model.observed[index]
    assert y.distribution is not None
    count = int(np.clip(_PIT_AUDIT_VALUE_COUNT // y.values.size, 2, _MAX_PIT_DATASET_COUNT))
    draws = draws[np.arange(count) % len(draws)]
    data = model.simulate_datasets(draws, rng)
    parameters = model.compute_likelihood_parameters(index, draws[:, None], data)
    # A float represents all the numbers that round to it, which matters near a pole.
    values = y.select_tested(data[index][:, None])
    margin = 0.0 if y.distribution.has_atoms else np.abs(np.spacing(values)) + 1e-300
    cdf_below = np.exp(y.distribution.logcdf_logsf(values - margin, parameters, strict=True)[0])
    cdf_above = np.exp(y.distribution.logcdf_logsf(values + margin, parameters)[0])
    pit = (cdf_below + rng.random(values.shape) * (cdf_above - cdf_below))[:, 0]
    if np.isnan(pit).mean() > _MAX_NAN_CDF_FRACTION:
        return "it is undefined at most of them"
    # The sampler of an explosive count series is capped, and then differs from its CDF.
    is_capped = y.distribution.is_discrete & (values[:, 0] > _MAX_AUDITED_COUNT)
    pit = np.where(np.isnan(pit) | is_capped, rng.random(pit.shape), pit)
    # A density with twice the mass gives uniform values too, but its two tails overlap, so that the
    # CDF decreases where they meet.
    other_values = np.roll(values, 1, axis=0)
    other_cdf = np.exp(y.distribution.logcdf_logsf(other_values, parameters)[0])
    if (
        np.mean((other_values < values) & (other_cdf > cdf_above + _CDF_DECREASE_ATOL))
        > _MAX_CDF_DECREASE_FRACTION
    ):
        return "it falls between some of them"

    z = special.ndtri(np.clip(pit, _PIT_CLIP_MARGIN, 1 - _PIT_CLIP_MARGIN))
    ks_test = stats.ks_1samp(pit.ravel(), stats.uniform.cdf, method="asymp")
    if ks_test.pvalue < _AUDIT_ALPHA or _is_rejected_by_chi_square(z):
        return "their PIT values are not uniform"
    centered = pit - 0.5
    totals = z.reshape(count, -1).sum(axis=1) / np.sqrt(z[0].size)
    for axis in range(1, pit.ndim):
        sequence = np.moveaxis(centered, axis, 0)
        products = sequence[1:] * sequence[:-1]
        # The product of two centered uniforms has a standard deviation of 1 / 12.
        if 12 * abs(products.sum()) > stats.norm.isf(_AUDIT_ALPHA) * np.sqrt(products.size):
            return "neighbouring values depend on each other"
    return (
        "the values of a data set depend on each other"
        if _is_rejected_by_chi_square(totals)
        else ""
    )


def _is_rejected_by_chi_square(z: Array) -> bool:
    """Return whether the sum of squares rejects that `z` are independent standard normals."""
    total = np.square(z).sum()
    return bool(min(stats.chi2.sf(total, z.size), stats.chi2.cdf(total, z.size)) < _AUDIT_ALPHA)


def find_score_defect(model: CompiledModel, draws: Array, rng: np.random.Generator) -> str:
    """Test whether the likelihood is the density of the simulated data.

    Each dataset is simulated at one of two nearby points, chosen at random. If the likelihood is
    the simulator's, the ratio of its two values gives the true odds of that choice. For close
    points this says that the score has mean zero and a variance equal to the curvature; unlike
    those identities, it also holds where the support depends on the parameters.

    Parameters
    ----------
    model : CompiledModel
        The model and its observed data.
    draws : ndarray, shape (draw, parameter)
        The draws from which the pairs of points are sampled.
    rng : numpy.random.Generator
        Source of random numbers.

    Returns
    -------
    str
        The defect, as a phrase for the user; empty if none is detected.
    """
    points = model.unconstrain_draws(draws[None])[0]
    points = points[np.isfinite(points).all(axis=1)]
    if not len(points):
        return ""
    scale = points.std(axis=0) + 1e-300
    sums, variances = np.zeros((2, model.n_dims + 1))
    for count in _SCORE_TEST_DATASET_COUNTS:
        first, second = points[rng.integers(len(points), size=(2, count))]
        # At this distance the log ratio has a standard deviation of about two, in any dimension.
        offset = (second - first) * model.continuous_mask * min(1, np.sqrt(2 / model.n_dims))
        pairs, choices = np.stack([first, first + offset], axis=1), rng.integers(2, size=count)
        log_likelihoods = _simulate_pair_log_likelihoods(model, pairs, choices, rng)
        if (
            np.isneginf(log_likelihoods[np.arange(count), choices]).mean()
            > _MAX_ZERO_DENSITY_FRACTION
        ):
            return "it is zero at many of them"
        probability = special.expit(log_likelihoods[:, 1] - log_likelihoods[:, 0])
        is_defined = ~np.isnan(probability)
        features = np.column_stack([np.clip(offset / scale, -1, 1), 2 * probability - 1])[
            is_defined
        ]
        sums += (choices - probability)[is_defined] @ features
        variances += (probability * (1 - probability))[is_defined] @ np.square(features)
        # No term is larger than one, so Bernstein's inequality bounds the p-value of each sum.
        exponents = np.square(sums) / (2 * variances + 2 * np.abs(sums) / 3 + 1e-300)
        bound = 2 * sums.size * np.exp(-exponents.max())
        if bound > _SCORE_TEST_PASS_PVALUE * sums.size:
            return ""
        if bound < _AUDIT_ALPHA:
            worst_index = exponents.argmax()
            if worst_index == model.n_dims:
                return "its curvature does not match the variance of its score"
            name = next(free.name for free in model.free if worst_index < free.point_slice.stop)
            return f"refits would not centre on the {name!r} that generated the data"
    return ""


def _simulate_pair_log_likelihoods(
    model: CompiledModel, pairs: Array, choices: Array, rng: np.random.Generator
) -> Array:
    """Simulate at the chosen point of each pair, and return the log likelihood at both points.

    `pairs` has shape (dataset, 2, coordinate), `choices` (dataset,), and the result (dataset, 2).
    """
    generating_draws = model.constrain_points(pairs)[np.arange(len(pairs)), choices]
    chunk_size, log_likelihoods = max(1, _MAX_AUDIT_CHUNK_SIZE // model.n_observations), []
    for start in range(0, len(pairs), chunk_size):
        data = model.simulate_datasets(generating_draws[start : start + chunk_size], rng)
        log_likelihoods.append(
            model.evaluate_log_density(pairs[start : start + chunk_size], data, "likelihood")
        )
    return np.concatenate(log_likelihoods)


def audit_model(
    model: CompiledModel, draws: Array, needs_cdf: Collection[int], rng: np.random.Generator
) -> frozenset[int]:
    """Check that the density, the simulator and the CDF describe one distribution.

    Parameters
    ----------
    model : CompiledModel
        The model and its observed data.
    draws : ndarray, shape (draw, parameter)
        The draws that generate the replicates.
    needs_cdf : collection of int
        The indices of the observed variables whose PIT values are tested.
    rng : numpy.random.Generator
        Source of random numbers.

    Returns
    -------
    frozenset of int
        The indices of the variables whose CDF is wrong but is read by no statistic. No plot may
        read it either.

    Raises
    ------
    Refusal
        If the density or a needed CDF disagrees with the simulator, or the model has data that are
        not declared as observed.
    """
    if not model.has_density:  # There is nothing to compare the simulator with.
        return frozenset()
    model = remove_rank_distributions(remove_rounding(model))
    draws = _sample_audit_draws(model, draws, rng)
    # The result depends only on the model's structure, so it is reused for other data.
    wrong_cdfs = model.structure.get_or_build(
        "audit", lambda: _check_model_consistency(model, draws, rng)
    )
    for index in set(needs_cdf).intersection(wrong_cdfs):
        raise Refusal(
            f"The CDF of {model.observed[index].name!r} is not that of the values that it draws: "
            f"{wrong_cdfs[index]}. In a CustomDist, logp, logcdf and random must describe one "
            "distribution of independent values. Normalise logp, and make it -inf outside the "
            "support. For dependent values, pass a custom statistic, statistic=f with f(y, params)."
        )
    check_no_undeclared_data(model, draws)
    return frozenset(wrong_cdfs)


def _check_model_consistency(
    model: CompiledModel, draws: Array, rng: np.random.Generator
) -> dict[int, str]:
    """Refuse a density that is not the simulator's; return each wrong CDF's defect by index."""
    density = DensityCheck(model, draws, rng)
    density.compare_with_pymc()
    density.check_gradient()
    wrong_cdfs, unchecked = {}, []
    for index, y in enumerate(model.observed):
        if y.distribution is not None and (defect := find_pit_defect(model, index, draws, rng)):
            wrong_cdfs[index] = defect
        if y.distribution is None or index in wrong_cdfs:
            unchecked.append(repr(y.name))
        elif not isinstance(model.structure.graphs.observed[index].owner.op, StateSpaceRV):
            # Skipped for a state-space model, whose density is derived from its CDF but also
            # includes the fixed initial values.
            density.compare_with_cdf(index)
    if unchecked and model.free and (defect := find_score_defect(model, draws, rng)):
        raise Refusal(
            f"The density of {', '.join(unchecked)} is not that of the values that it draws: "
            f"{defect}. In a CustomDist, logp must be the normalised density of what random or "
            "dist returns, with no weights."
        )
    return wrong_cdfs


def _sample_audit_draws(model: CompiledModel, draws: Array, rng: np.random.Generator) -> Array:
    """Resample `draws`; or, for a point estimate, perturb it by about one standard error."""
    if not model.free or np.ptp(draws, axis=0).any():
        return draws[rng.integers(len(draws), size=_AUDIT_DRAW_COUNT)]
    point, dim_count = model.unconstrain_draws(draws[None, :1])[0, 0], model.n_dims
    standard_errors = find_axis_scales(model, point)
    jitter = (
        rng.standard_normal((1, _AUDIT_DRAW_COUNT, dim_count))
        * standard_errors
        * model.continuous_mask
    )
    points = point + jitter
    is_valid = np.isfinite(model.evaluate_log_density(points, model.get_data_batch())[0])
    return (
        model.constrain_points(points)[0, is_valid]
        if is_valid.sum() > _MIN_VALID_DRAW_COUNT
        else draws[[0] * _AUDIT_DRAW_COUNT]
    )
