"""Fit the observed data, and validate the user's posterior draws.

The user's draws are compared with a sequence of *reference fits*, until one agrees with them. The
first are *fast fits*, which start from those draws and cost less than the user's fit did. If there
are no usable draws, a reference fit replaces them.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import arviz as az
import numpy as np
import xarray as xr

from pymc_gof.aliases import Array, SamplerName
from pymc_gof.caveats import Caveat, CaveatKind
from pymc_gof.exceptions import Refusal, log_fallback
from pymc_gof.inference.base import (
    Adaptation,
    Batch,
    Engine,
    Failure,
    Refit,
    collect_error_texts,
    compute_effective_size,
    describe_failures,
    is_unrecoverable,
    resample_indices,
    select_spaced_indices,
    suggest_failure_remedy,
)
from pymc_gof.inference.chain_diagnostics import compute_quartile_r_hat, compute_quartiles
from pymc_gof.inference.context import ObservedPosterior
from pymc_gof.inference.cubature import CubatureEngine
from pymc_gof.inference.hamiltonian_kernel import run_hmc_chains
from pymc_gof.inference.importance import ImportanceEngine
from pymc_gof.inference.modes import add_unvisited_modes, fit_laplace_adaptation
from pymc_gof.inference.problem import Problem
from pymc_gof.inference.selection import (
    build_long_chain_engine,
    can_use_slice_sampling,
    is_low_dimensional,
    list_cheap_sample_sizes,
    needs_adapted_engines,
    should_use_cubature,
)
from pymc_gof.inference.slice_sampling import SliceEngine
from pymc_gof.model.compiled import CompiledModel
from pymc_gof.model.idata import RESAMPLE_HINT, build_divergence_caveats
from pymc_gof.model.latents import Marginalization, marginalize_latents
from pymc_gof.model.rounding import check_support_at_draws
from pymc_gof.seeds import generate_refit_seeds

_DRAWS_REPLACED_MESSAGE = (
    "Our own fit took its place: the replicates and the estimates here come from that."
)
# With fewer draws, a posterior mean has a Monte Carlo error of over 0.05 SD even if they are
# independent, and a shift, which is a covariance over the draws, has several times that.
_MIN_USER_DRAW_COUNT = 400
# The draws are refused if the fraction below a quartile is off by this much, about 0.4 SD.
_MISMATCH_REFUSAL_THRESHOLD = 0.15
# They are replaced if it is off by this much, about 0.2 SD.
_MISMATCH_WARNING_THRESHOLD = 0.075
# This many standard errors of that fraction are tolerated, since there are many coordinates.
_MISMATCH_MARGIN_SE = 4
# The errors come from the means of this many batches of draws, which allows for autocorrelation.
_BATCH_MEANS_COUNT = 16
# The variance of being below a quartile, 1/4 times 3/4, bounds those errors from below.
_MIN_INDICATOR_VARIANCE = 0.19
# Long chains have not converged if their quartile R-hat is above this.
_MAX_USER_R_HAT = 1.05
# R-hat is noisier for short chains, so this number over their length is added to that bound.
_SHORT_CHAIN_R_HAT_MARGIN = 6
# R-hat is not computed for chains with fewer draws than this.
_MIN_R_HAT_CHAIN_LENGTH = 8
# ArviZ's R-hat is slow for thousands of coordinates, so it is computed for this many of the worst.
_R_HAT_COORDINATE_COUNT = 8
# Chains that never move have an infinite R-hat, which is shown as this.
_MAX_DISPLAYED_R_HAT = 99

# Cubature gets about this many points. Their weights are nearly equal, so few are wasted.
_FAST_FIT_CUBATURE_SIZE = 1024
# Importance sampling gets this many, since its weights are less even.
_FAST_FIT_IMPORTANCE_SIZE = 4096
# A weighted sample needs this effective size, which estimates a quartile's fraction to 0.02.
_FAST_FIT_MIN_ESS = 400
# This many chains start at the user's draws. If those are from the posterior then so are the
# chains' draws, however slowly they mix; and if not, the chains move away.
_FAST_FIT_CHAIN_COUNT = 32
# Each has this many trajectories in which to move away.
_FAST_FIT_WARMUP_LENGTH = 16
# Each then stores this many draws, which makes the total about as large as the user's sample.
_FAST_FIT_CHAIN_LENGTH = 80
# Chains that accept less than this fraction of their trajectories could not have moved away.
_FAST_FIT_MIN_ACCEPT_RATE = 0.5

# A reference fit has as many chains as pm.sample gives by default.
_FIT_CHAIN_COUNT = 4
# Each has as many draws as it gives by default, too.
_FIT_DRAWS_PER_CHAIN = 1000
# The (size, components) of an importance sample that covers one mode.
_UNIMODAL_SAMPLE_CONFIG = (4096, 1)
# Those of samples whose components can find other modes. The second is used if the first is poor.
_MULTIMODAL_SAMPLE_CONFIGS = [(8192, 4), (32768, 4)]
# An importance sample is resampled only if its effective size is this fraction of its draws. Below
# that, the resampled draws would be mostly repeats.
_MIN_RESAMPLING_EFFICIENCY = 1 / 20
# Chains are run at most this often, each time with the covariance that the last run found.
_MAX_MCMC_RUN_COUNT = 3
# They warm up for longer than a refit's chains, because they may start far from the posterior.
_FIT_TUNE_STEPS = 500
# The data's values are checked against the likelihood's support at about this many draws.
_SUPPORT_CHECK_DRAW_COUNT = 8
# Each of the four slice chains that continue unconverged draws makes this many sweeps.
_SLICE_SWEEP_COUNT = 600


class PosteriorMismatchError(Refusal):
    """The user's draws are far from the posterior of the model and its data."""


def diagnose_user_chains(model: CompiledModel, chains: Array) -> Caveat | None:
    """Check that the user's chains are long enough and have converged.

    Parameters
    ----------
    model : CompiledModel
        Supplies the variable names.
    chains : ndarray, shape (chain, draw, coordinate)
        The user's draws.

    Returns
    -------
    Caveat or None
        Why the chains cannot represent the posterior; None if they can.
    """
    if (draw_count := chains.shape[0] * chains.shape[1]) < _MIN_USER_DRAW_COUNT:
        message = (
            f"idata has only {draw_count} posterior draw(s), where {_MIN_USER_DRAW_COUNT} are "
            "needed."
        )
    elif not (message := _describe_nonconvergence(model, chains)):
        return None
    return Caveat(CaveatKind.NOT_CONVERGED, f"{message} {_DRAWS_REPLACED_MESSAGE}")


def check_posterior_agreement(
    model: CompiledModel, user_chains: Array, reference_fits: Iterable[tuple[Array, list[Caveat]]]
) -> tuple[Array, list[Caveat]]:
    """Compare `user_chains` with each reference fit, by their quartiles, until one agrees.

    Return `user_chains`, or the last reference fit if they are only near the posterior, with the
    caveats. Raise `PosteriorMismatchError` if they are far from it.
    """
    gaps = []
    for reference_chains, caveats in reference_fits:
        quartiles = compute_quartiles(reference_chains.reshape(1, -1, reference_chains.shape[-1]))[
            :, 0
        ]
        user_fractions, user_variance = _compute_fractions_below(user_chains, quartiles)
        reference_fractions, reference_variance = _compute_fractions_below(
            reference_chains, quartiles
        )
        margin = _MISMATCH_MARGIN_SE * np.sqrt(user_variance + reference_variance)
        gaps.append((np.abs(user_fractions - reference_fractions) - margin).max(axis=0))
        if gaps[-1].max() < _MISMATCH_WARNING_THRESHOLD:
            return user_chains, caveats
    gap = min(gaps, key=np.max)
    worst = gap.argmax()
    user_values, reference_values = user_chains[..., worst], reference_chains[..., worst]
    name = _get_free_variable_name(model, worst)
    finding = (
        f"the posterior of {name!r} has mean {user_values.mean():.4g} and "
        f"standard deviation {user_values.std():.2g} in idata, but {reference_values.mean():.4g} "
        f"and {reference_values.std():.2g} when this model is refitted to its data."
    )
    # Event indicators lose the times within intervals, so even a correct idata may differ.
    if any(y.has_event_rows for y in model.observed):
        return reference_chains, [
            *caveats,
            Caveat(CaveatKind.EVENT_ROWS, f"In that form {finding} {_DRAWS_REPLACED_MESSAGE}"),
        ]
    if gap[worst] > _MISMATCH_REFUSAL_THRESHOLD:
        raise PosteriorMismatchError(f"idata does not match the model: {finding} {RESAMPLE_HINT}")
    message = f"idata may not be from this model: {finding} {_DRAWS_REPLACED_MESSAGE}"
    return reference_chains, [*caveats, Caveat(CaveatKind.IDATA_MISMATCH, message)]


def _describe_nonconvergence(model: CompiledModel, chains: Array) -> str:
    """Screen every coordinate by a fast split R-hat. If any fails, report ArviZ's R-hat."""
    n_chains, length, d = chains.shape
    if length < _MIN_R_HAT_CHAIN_LENGTH:
        return ""
    halves = chains[:, : length // 2 * 2].reshape(2 * n_chains, -1, d)
    screened = compute_quartile_r_hat(halves[None])[0]
    if not screened.max() > _MAX_USER_R_HAT + _SHORT_CHAIN_R_HAT_MARGIN / length:
        return ""
    worst = np.argsort(-screened)[:_R_HAT_COORDINATE_COUNT]
    # ArviZ needs two chains, so a single one is given to it as its halves.
    r_hats = _compute_arviz_r_hat((chains if n_chains > 1 else halves)[..., worst])
    return (
        f"idata has not converged: R-hat is {min(r_hats.max(), _MAX_DISPLAYED_R_HAT):.2f} for "
        f"{_get_free_variable_name(model, worst[r_hats.argmax()])!r}."
    )


def _compute_arviz_r_hat(chains: Array) -> Array:
    """Compute the rank-normalized split R-hat of `chains`, shape (chain, draw, coordinate)."""
    dataset = xr.Dataset({"draws": (("chain", "draw", "coordinate"), chains)})
    with np.errstate(all="ignore"):
        r_hats = az.rhat(dataset)["draws"].values
    # It is undefined for a coordinate that never moves. If all are, the chains are stuck apart.
    return np.nan_to_num(r_hats, nan=np.inf if np.isnan(r_hats).all() else 1.0)


def _get_free_variable_name(model: CompiledModel, coordinate: int | np.integer) -> str:
    return next(free.name for free in model.free if coordinate < free.draw_slice.stop)


def _compute_fractions_below(draws: Array, quartiles: Array) -> tuple[Array, Array]:
    """Return the fraction of `draws` below each quartile, and its variance by batch means."""
    flat = draws.reshape(-1, draws.shape[-1])
    n_batches = min(_BATCH_MEANS_COUNT, len(flat))
    full_batches = np.ascontiguousarray(flat[: len(flat) // n_batches * n_batches].T)
    batches = full_batches.reshape(flat.shape[1], n_batches, -1)
    means = (batches <= quartiles[..., None, None]).mean(axis=3)
    variance = np.maximum(means.var(axis=2) / n_batches, _MIN_INDICATOR_VARIANCE / len(flat))
    return means.mean(axis=2), variance


def iter_fast_fits(observed: ObservedPosterior, rng: np.random.Generator) -> Iterator[Array]:
    """Yield draws, shape (chain, draw, coordinate), from each fast method that succeeds."""
    for chains in _iter_continuous_fits(observed, rng):
        yield add_sampled_latents(observed.marginal, chains, rng) if observed.marginal else chains


def add_sampled_latents(
    marginal: Marginalization, chains: Array, rng: np.random.Generator
) -> Array:
    """Draw the latent variables for `chains` of the marginal posterior of the observed data."""
    uniforms = rng.random((*chains.shape[:2], len(marginal.clusters.n_states)))
    return marginal.recover_latents(
        chains, marginal.full_model.get_data_batch(len(chains)), uniforms
    )


def _iter_continuous_fits(observed: ObservedPosterior, rng: np.random.Generator) -> Iterator[Array]:
    model = observed.model
    engines: list[Engine] = []
    if should_use_cubature(observed):
        n_simplices = _FAST_FIT_CUBATURE_SIZE // (2 * model.n_dims + 2)
        engines.append(CubatureEngine(model, observed.adaptation, n_simplices))
    if list_cheap_sample_sizes(observed):
        engines.append(ImportanceEngine(model, observed.adaptation, _FAST_FIT_IMPORTANCE_SIZE))
    start = model.constrain_points(observed.points[None, :1])[0]
    for engine in engines:
        refit = engine.refit_batch(
            Batch(model.get_data_batch(), start, generate_refit_seeds(rng, 1))
        )
        if compute_effective_size(refit.weights)[0] > _FAST_FIT_MIN_ESS:
            indices = resample_indices(refit.weights[0], _FAST_FIT_IMPORTANCE_SIZE)
            yield refit.draws[:, rng.permutation(indices)]

    if observed.can_use_gradient and (tuning := observed.tuner.get_tuning()):
        start_indices = select_spaced_indices(len(observed.points), _FAST_FIT_CHAIN_COUNT)
        starts = observed.points[None, start_indices]
        chains = run_hmc_chains(
            model,
            model.get_data_batch(),
            starts,
            [rng],
            tuning.settings,
            _FAST_FIT_WARMUP_LENGTH,
            _FAST_FIT_CHAIN_LENGTH,
        )
        if chains.n_accepted.mean() > _FAST_FIT_MIN_ACCEPT_RATE * _FAST_FIT_CHAIN_LENGTH:
            yield model.constrain_points(chains.points[0])


class PosteriorFit(NamedTuple):
    """The posterior of the observed data.

    Attributes
    ----------
    chains : ndarray, shape (chain, draw, coordinate)
        The draws.
    caveats : list of Caveat
        What the user must know about them.
    """

    chains: Array
    caveats: list[Caveat]


def pool_chains(chains: Array) -> Array:
    """Reshape `chains` from (chain, draw, coordinate) to (draw, coordinate)."""
    return chains.reshape(-1, chains.shape[-1])


def fit_posterior(problem: Problem, rng: np.random.Generator) -> PosteriorFit:
    """Return the user's draws if a reference fit agrees with them, and otherwise that fit.

    Parameters
    ----------
    problem : Problem
        The model, and the user's draws if any.
    rng : numpy.random.Generator
        Used by the reference fits.

    Returns
    -------
    PosteriorFit
        The draws that generate the replicates.

    Raises
    ------
    Refusal
        If the model cannot be fitted, or the user's draws are far from its posterior.
    """
    model, user_chains = problem.model, problem.user_draws
    if user_chains is None:
        fit = _continue_by_slices(problem, rng) or next(_iter_reference_fits(problem, None, rng))
    else:
        draws = pool_chains(user_chains)
        check_support_at_draws(model, draws[:: max(1, len(draws) // _SUPPORT_CHECK_DRAW_COUNT)])
        # One short chain of the model's sampler could not validate the user's draws.
        if model.model_sampler_variables:
            return PosteriorFit(user_chains, [])
        fit = PosteriorFit(
            *check_posterior_agreement(
                model, user_chains, _iter_reference_fits(problem, draws, rng)
            )
        )
    # A resumed run fits again, for the caveats and to leave `rng` as the first run left it.
    if problem.checkpoint_draws is None or fit.chains is user_chains:
        return fit
    return fit._replace(chains=problem.checkpoint_draws)


def agrees_with_reference_fit(problem: Problem, chains: Array) -> bool:
    """Return whether `chains`, shape (chain, draw, coordinate), match the problem's posterior."""
    try:
        fit = fit_posterior(
            replace(problem, user_draws=chains), np.random.default_rng(problem.seed)
        )
    except PosteriorMismatchError:
        return False
    return fit.chains is chains


def compute_point_estimate(
    model: CompiledModel, estimators: list[Engine], start: Array, rng: np.random.Generator
) -> Refit:
    """Estimate the parameters from the observed data.

    Parameters
    ----------
    model : CompiledModel
        The model with its observed data.
    estimators : list of Engine
        Tried in order.
    start : ndarray, shape (1, coordinate)
        The initial draw.
    rng : numpy.random.Generator
        Seeds the engines.

    Returns
    -------
    Refit
        The first successful estimate, or else the last failure.
    """
    for engine in estimators:
        estimate = engine.refit_batch(build_observed_batch(model, start, rng))
        if estimate.ok[0]:
            break
    return estimate


def build_observed_batch(model: CompiledModel, starts: Array, rng: np.random.Generator) -> Batch:
    """Build a batch with the observed data once per row of `starts`, seeded from `rng`."""
    return Batch(model.get_data_batch(len(starts)), starts, generate_refit_seeds(rng, len(starts)))


def build_fit_refusal(model: CompiledModel, failures: Array, error_text: str = "") -> Refusal:
    """Build the refusal for observed data whose fits ended with the codes `failures`."""
    names = ", ".join(repr(y.name) for y in model.observed)
    reasons = describe_failures(failures, error_text)
    return Refusal(
        f"The model could not be fitted to the observed {names}: {reasons}. "
        + suggest_failure_remedy(failures)
    )


def _continue_by_slices(problem: Problem, rng: np.random.Generator) -> PosteriorFit | None:
    """Continue unconverged draws by slice sampling, if the fast fits do not mix either.

    NUTS would then fail as the user's fit did. Return None if a fast fit mixes, or if slice
    sampling fails too.
    """
    model, draws = problem.model, problem.unconverged
    if draws is None or not model.is_continuous or not needs_adapted_engines(problem):
        return None
    observed = problem.get_observed_posterior(draws)
    if not can_use_slice_sampling(observed):
        return None
    if any(not diagnose_user_chains(model, chains) for chains in iter_fast_fits(observed, rng)):
        return None
    starts = model.constrain_points(
        observed.points[None, select_spaced_indices(len(observed.points), 2)]
    )[0]
    refit = SliceEngine(model, observed.adaptation, 2 * _SLICE_SWEEP_COUNT).refit_batch(
        build_observed_batch(model, starts, rng)
    )
    # The first half of each chain is its warm-up.
    chains = refit.draws.reshape(-1, _SLICE_SWEEP_COUNT, draws.shape[-1])
    chains = chains[:, _SLICE_SWEEP_COUNT // 2 :]
    has_converged = refit.ok.all() and not diagnose_user_chains(model, chains)
    return PosteriorFit(chains, []) if has_converged else None


def _iter_reference_fits(
    problem: Problem, user_draws: Array | None, rng: np.random.Generator
) -> Iterator[PosteriorFit]:
    """Yield increasingly robust fits of the observed data, starting from `user_draws` if any."""
    if not callable(problem.options.sampler):
        yield from _iter_builtin_fits(problem, problem.options.sampler, user_draws, rng)
        return
    chains, divergence_rate = problem.user_function_fit
    yield PosteriorFit(
        chains,
        build_divergence_caveats(problem.model, divergence_rate, "The sampler function's fit"),
    )
    # The function may be an approximation. So draws that disagree with it are refused only if no
    # built-in fit supports them either.
    with log_fallback("Our own fit of the data", "only the sampler function's is used", Refusal):
        yield from _iter_builtin_fits(problem, "auto", user_draws, rng)


def _iter_builtin_fits(
    problem: Problem, sampler: SamplerName, user_draws: Array | None, rng: np.random.Generator
) -> Iterator[PosteriorFit]:
    """Yield the tuned family's fit, or else the fast fits and then the generic ones."""
    model, match = problem.model, problem.family_match
    if match and match.prior_name:
        draws = match.sample_posterior(model, rng, _FIT_CHAIN_COUNT * _FIT_DRAWS_PER_CHAIN)
        yield PosteriorFit(draws.reshape(_FIT_CHAIN_COUNT, _FIT_DRAWS_PER_CHAIN, -1), [])
        return
    if needs_adapted_engines(problem):
        if user_draws is not None:
            observed = problem.get_observed_posterior(user_draws)
            yield from (PosteriorFit(chains, []) for chains in iter_fast_fits(observed, rng))
        if marginal := marginalize_latents(model):
            with log_fallback(
                "The fit with latents summed out", "step methods are used", ValueError
            ):
                yield from _iter_marginal_fits(marginal, user_draws, rng)
                return
    yield from _iter_generic_fits(model, sampler, user_draws, rng)


def _iter_marginal_fits(
    marginal: Marginalization, user_draws: Array | None, rng: np.random.Generator
) -> Iterator[PosteriorFit]:
    """Yield fits of the continuous parameters, each with its latent variables drawn afterward."""
    user_draws = None if user_draws is None else marginal.drop_latents(user_draws)
    for chains, caveats in _iter_generic_fits(marginal.model, "auto", user_draws, rng):
        yield PosteriorFit(add_sampled_latents(marginal, chains, rng), caveats)


def _iter_generic_fits(
    model: CompiledModel, sampler: SamplerName, user_draws: Array | None, rng: np.random.Generator
) -> Iterator[PosteriorFit]:
    """Yield importance samples if the model is small, and then a fit by long chains."""
    if user_draws is None:
        adaptation = fit_laplace_adaptation(model, "posterior", rng)
        adaptation, _ = add_unvisited_modes(model, adaptation, adaptation.reference_points, rng)
        sample_configs = _MULTIMODAL_SAMPLE_CONFIGS
    else:
        adaptation = Adaptation.from_draws(model, user_draws)
        # The user's chains may have stayed in one of several symmetric modes, so the first
        # comparison is with that mode alone.
        sample_configs = [_UNIMODAL_SAMPLE_CONFIG, *_MULTIMODAL_SAMPLE_CONFIGS]
    start = model.constrain_points(adaptation.reference_points[None, :1])[0]
    if sampler in ("auto", "importance") and is_low_dimensional(model):
        for size, n_components in sample_configs:
            engine = ImportanceEngine(model, adaptation, size, n_components)
            refit = engine.refit_batch(build_observed_batch(model, start, rng))
            has_even_weights = (
                compute_effective_size(refit.weights)[0] > _MIN_RESAMPLING_EFFICIENCY * size
            )
            if has_even_weights and (n_components == 1 or refit.ok[0]):
                indices = rng.permutation(
                    resample_indices(refit.weights[0], _FIT_CHAIN_COUNT * _FIT_DRAWS_PER_CHAIN)
                )
                yield PosteriorFit(
                    refit.draws[0, indices].reshape(_FIT_CHAIN_COUNT, _FIT_DRAWS_PER_CHAIN, -1), []
                )
                if n_components > 1:
                    return
            if is_unrecoverable(refit.failure).all():
                raise build_fit_refusal(model, refit.failure)
    yield _run_long_chains(model, sampler, adaptation, start, user_draws is not None, rng)


def _run_long_chains(
    model: CompiledModel,
    sampler: SamplerName,
    adaptation: Adaptation,
    start: Array,
    is_adapted: bool,
    rng: np.random.Generator,
) -> PosteriorFit:
    """Run long chains, updating the covariance until they pass their diagnostics."""
    # Without the user's draws, a first run only finds the posterior's location and scale.
    for run_index in range(1 if is_adapted else 0, _MAX_MCMC_RUN_COUNT):
        engine = build_long_chain_engine(model, adaptation, sampler, _FIT_TUNE_STEPS)
        with collect_error_texts() as error_texts:
            refit = engine.refit_batch(build_observed_batch(model, start, rng))
        if run_index > 0 and refit.ok[0]:
            caveats = build_divergence_caveats(
                model, float(np.max(refit.divergence_rate)), "Our fit"
            )
            return PosteriorFit(
                refit.draws[0].reshape(_FIT_CHAIN_COUNT, -1, refit.draws.shape[-1]), caveats
            )
        if not np.isfinite(model.unconstrain_draws(refit.draws)).all():
            break
        adaptation, start = Adaptation.from_draws(model, refit.draws[0]), refit.draws[:, -1]
    raise build_fit_refusal(
        model, np.where(refit.ok, Failure.RAN_AWAY, refit.failure), *error_texts[:1]
    )
