"""Choose the engines that refit a model, and the order in which they are tried.

A sampler function, or the engines of a tuned family, are used alone. Otherwise `CANDIDATE_BUILDERS`
lists the engines from the fastest to the most robust. *Adapted* engines (cubature, HMC and slice
sampling) tune themselves on the draws of the observed posterior, so they are offered only if those
draws visit every mode.

Checkpoints store engines by label and by index in this order.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pymc_gof.aliases import Array, Estimate, SamplerName
from pymc_gof.caveats import Caveat, CaveatKind
from pymc_gof.exceptions import Refusal
from pymc_gof.inference.base import Adaptation, Engine
from pymc_gof.inference.chains import McmcEngine
from pymc_gof.inference.context import EngineContext, ObservedPosterior
from pymc_gof.inference.cubature import CubatureEngine
from pymc_gof.inference.families import FamilyEstimateEngine, QuadratureEngine
from pymc_gof.inference.hamiltonian import HmcEngine
from pymc_gof.inference.importance import ImportanceEngine, round_up_sample_size
from pymc_gof.inference.library_samplers import NUTS_CONFIG, NutsEngine, StepMethodEngine
from pymc_gof.inference.metropolis import METROPOLIS_CONFIG, MetropolisEngine, parse_step_sizes
from pymc_gof.inference.modes import add_unvisited_modes, fit_laplace_adaptation
from pymc_gof.inference.optimization import OptimizerEngine, UserEstimateEngine
from pymc_gof.inference.problem import Problem
from pymc_gof.inference.slice_sampling import SliceEngine
from pymc_gof.inference.user_sampler import UserSamplerEngine
from pymc_gof.inference.wrappers import MarginalEngine, ThinnedEngine
from pymc_gof.model.compiled import CompiledModel
from pymc_gof.model.gradient import is_numba_gradient_required
from pymc_gof.model.structure import DensityKind

#: Returns the engines of one kind, coarsest first, or an empty list if that kind does not apply.
type CandidateBuilder = Callable[[EngineContext], list[Engine]]

# Each Newton step of cubature takes 2d gradients, so above this dimension short chains are as fast.
_CUBATURE_MAX_DIMS = 32
# Cubature sizes, in multiples of d + 1 points. The second rule measures the error of the first.
_CUBATURE_SIMPLEX_COUNTS = (1, 4)

# Above this dimension, importance sampling runs only on request: its weights degenerate
# exponentially with the dimension.
_IMPORTANCE_MAX_DIMS = 24
# Sample sizes with one proposal component. Sobol points are balanced at powers of two.
_IMPORTANCE_SAMPLE_SIZES = (128, 256, 512, 1024, 2048)
# If those fail, the posterior is not smooth and unimodal, so these (size, n_components) follow.
_IMPORTANCE_MIXTURE_SIZES = ((4096, 2), (16384, 4))
# Importance sampling compiles nothing, so it precedes the short chains. Above this dimension its
# weights are seldom even enough for that to save time.
_MAX_DIMS_BEFORE_CHAINS = 12
# Nor does it save time if one sample evaluates more terms of the log density than this.
_MAX_TERMS_BEFORE_CHAINS = 2**17
# Up to this n_observations * n_dims a model is *tiny*: even the largest importance sample is cheap.
_MAX_TINY_MODEL_COST = 256

# Short chains have at least this many draws in total: enough for four groups and a few controls.
_MIN_SHORT_CHAIN_DRAWS = 64
# The HMC size is doubled this many times, which takes it to about that of the longest NUTS.
_HMC_SIZE_DOUBLINGS = 7
# In a tiny model, HMC is faster than importance sampling from this dimension on.
_TINY_MODEL_MIN_HMC_DIMS = 5
# That holds until the HMC size has been doubled this many times.
_TINY_MODEL_HMC_SIZE_DOUBLINGS = 4
# Each slice move evaluates the full log density, so a sweep is too expensive above this dimension.
_SLICE_MAX_DIMS = 256
# For the same reason the slice sampler's size is doubled only this many times.
_SLICE_SIZE_DOUBLINGS = 3

# Draws per refit by NUTS or by PyMC's step methods, unless the user sets ``draws``.
_DEFAULT_DRAW_COUNT = 1600
# Their warm-up, unless the user sets ``tune``. It is short because they start at a posterior draw.
_DEFAULT_TUNE_STEPS = 150

# An unvisited mode is reported above this fraction of the mass, since it could then change p.
_MIN_REPORTED_MODE_MASS = 0.05
# It is reported only with at least this many draws. Fewer could miss such a mode at random.
_MIN_DRAWS_TO_REPORT = 100


def select_engines(
    problem: Problem, estimate: Estimate, draws: Array | None, rng: np.random.Generator
) -> tuple[list[Engine], list[Caveat]]:
    """Return the engines that can compute `estimate`, in the order in which they are tried.

    Parameters
    ----------
    problem : Problem
        The model and the options.
    estimate : str or callable
        What a refit computes: the posterior, or a point estimate.
    draws : ndarray, shape (draw, coordinate), optional
        Draws of the observed posterior. Without them, engines adapt to a Laplace approximation.
    rng : numpy.random.Generator
        Used by the search for modes.

    Returns
    -------
    engines : list of Engine
        From the fastest to the most robust.
    caveats : list of Caveat
        Reports a mode that `draws` do not visit.

    Raises
    ------
    Refusal
        If the model does not support `estimate`.
    """
    engines, caveats = _select_unthinned_engines(problem, estimate, draws, rng)
    # A variable that is ranked among simulated values makes every draw expensive.
    if any(y.is_ranked for y in problem.model.observed):
        engines = [
            ThinnedEngine(problem.model, engine) if engine.size > ThinnedEngine.size else engine
            for engine in engines
        ]
    return engines, caveats


def _select_unthinned_engines(
    problem: Problem, estimate: Estimate, draws: Array | None, rng: np.random.Generator
) -> tuple[list[Engine], list[Caveat]]:
    model, sampler = problem.model, problem.options.sampler
    settings = problem.options.sampler_kwargs or {}
    if callable(sampler):
        assert problem.user_function is not None
        return [UserSamplerEngine(problem.user_function, len(problem.user_function_fit.draws))], []
    if family_engines := _select_family_engines(problem, estimate, sampler, settings):
        return family_engines, []
    _check_estimate_supported(model, estimate)

    if draws is None:
        adaptation = fit_laplace_adaptation(
            model, "likelihood" if estimate == "mle" else "joint", rng
        )
    else:
        adaptation = Adaptation.from_draws(model, draws)
    context = EngineContext(model, estimate, sampler, settings, adaptation)
    if draws is None or not context.needs_posterior:
        return _list_candidate_engines(context), []
    engines, unvisited_mass = _select_posterior_engines(problem, context, draws, rng)
    if unvisited_mass > _MIN_REPORTED_MODE_MASS and len(draws) >= _MIN_DRAWS_TO_REPORT:
        message = (
            f"The posterior has another mode, with about {unvisited_mass:.0%} of the mass, that "
            "its draws never visit. No replicate comes from there. Sample with more chains."
        )
        return engines, [Caveat(CaveatKind.UNVISITED_MODE, message)]
    return engines, []


def _check_estimate_supported(model: CompiledModel, estimate: Estimate) -> None:
    if estimate != "posterior" and not callable(estimate) and not model.is_continuous:
        name = next(variable.name for variable in model.free if variable.is_discrete)
        raise Refusal(
            f"estimate={estimate!r} needs continuous parameters, and {name!r} is discrete. "
            "Use calibrated_pvalue with estimate='posterior', or marginalise it."
        )


def _select_family_engines(
    problem: Problem, estimate: Estimate, sampler: SamplerName, settings: Mapping[str, Any]
) -> list[Engine]:
    """Return the tuned family's engines for `estimate`, or an empty list if none applies."""
    match = problem.family_match
    if estimate == "moments" and match is None:
        raise Refusal(
            "estimate='moments' is defined for an i.i.d. Gamma or generalised Pareto sample whose "
            "free variables are its shape and its rate or scale. Pass a function instead."
        )
    if match is None:
        return []
    if estimate == "moments" or (estimate == "mle" and match.is_unrestricted):
        return [FamilyEstimateEngine(match, estimate)]
    if estimate in ("posterior", "mean") and match.prior_name and sampler in ("auto", "quadrature"):
        resolutions = list(match.family.resolutions)
        if problem.model.n_observations > match.family.coarse_size_threshold:
            resolutions.insert(0, match.family.coarse_resolution)
        rules = [QuadratureEngine(match, resolution) for resolution in resolutions]
        return [rule for rule in rules if rule.size >= settings.get("draws", 1)]
    return []


def _select_posterior_engines(
    problem: Problem, context: EngineContext, draws: Array, rng: np.random.Generator
) -> tuple[list[Engine], float]:
    """Return the posterior engines, and the mass of the modes that `draws` do not visit."""
    visited = context.model.unconstrain_draws(draws[None])[0]
    adaptation, unvisited_mass = add_unvisited_modes(
        context.model, context.adaptation, visited, rng
    )
    context = replace(context, adaptation=adaptation)
    # Adapted engines would stay in the visited modes.
    if unvisited_mass:
        return _list_candidate_engines(context), unvisited_mass
    if not needs_adapted_engines(problem):
        initial_engines = _list_tiny_model_hmc_engines(problem, context, draws)
        return initial_engines + _list_candidate_engines(context), 0.0

    observed = problem.get_observed_posterior(draws)
    if observed.marginal is None:
        if observed.can_use_gradient:
            context = replace(context, adaptation=observed.adaptation, observed_posterior=observed)
        return _list_candidate_engines(context), 0.0

    adaptation, unvisited_mass = add_unvisited_modes(
        observed.model, observed.adaptation, observed.points, rng
    )
    marginal_context = replace(
        context, model=observed.model, adaptation=adaptation, observed_posterior=observed
    )
    # The fallback is long chains on the full model, with nothing marginalized.
    marginal_engines: list[Engine] = [
        MarginalEngine(observed.marginal, engine)
        for engine in _list_candidate_engines(marginal_context)
        if not isinstance(engine, McmcEngine)
    ]
    return marginal_engines + _list_candidate_engines(context), unvisited_mass


def _list_candidate_engines(context: EngineContext) -> list[Engine]:
    return [engine for list_engines in CANDIDATE_BUILDERS for engine in list_engines(context)]


def needs_adapted_engines(problem: Problem) -> bool:
    """Return whether `problem` has ``sampler="auto"`` and a model that is not tiny."""
    model = problem.model
    is_tiny = (
        is_low_dimensional(model) and model.n_observations * model.n_dims <= _MAX_TINY_MODEL_COST
    )
    return problem.options.sampler == "auto" and not is_tiny


def is_low_dimensional(model: CompiledModel) -> bool:
    """Return whether `model` is continuous and small enough for importance sampling."""
    return model.is_continuous and model.n_dims <= _IMPORTANCE_MAX_DIMS


def _list_point_estimate_engines(context: EngineContext) -> list[Engine]:
    """Return the user's estimator, or else Newton's method and then Nelder-Mead."""
    model, adaptation = context.model, context.adaptation
    if callable(context.estimate):
        return [UserEstimateEngine(model, context.estimate)]
    if context.estimate not in ("mle", "map"):
        return []
    density: DensityKind = "likelihood" if context.estimate == "mle" else "joint"
    return [
        OptimizerEngine(model, adaptation, density, nelder_mead=False),
        OptimizerEngine(model, adaptation, density, nelder_mead=True),
    ]


def should_use_cubature(observed: ObservedPosterior) -> bool:
    """Return whether cubature would be accurate and save time on posteriors like `observed`."""
    if observed.marginal:
        return False  # a few points could not average over the latent variables
    if not observed.can_use_gradient or observed.model.n_dims > _CUBATURE_MAX_DIMS:
        return False
    is_importance_sampling_cheap = len(list_cheap_sample_sizes(observed)) > 1
    if is_importance_sampling_cheap and is_numba_gradient_required(observed.model):
        return False  # compilation would take longer than importance sampling does
    return observed.is_nearly_normal


def _list_cubature_engines(context: EngineContext) -> list[Engine]:
    if context.observed_posterior is None or not should_use_cubature(context.observed_posterior):
        return []
    engines = [
        CubatureEngine(context.model, context.adaptation, n_simplices)
        for n_simplices in _CUBATURE_SIMPLEX_COUNTS
    ]
    return [engine for engine in engines if engine.size >= context.min_draws]


def list_cheap_sample_sizes(observed: ObservedPosterior) -> list[int]:
    """Return the importance sample sizes that cost less than short chains on `observed.model`."""
    if observed.model.n_dims > _MAX_DIMS_BEFORE_CHAINS:
        return []
    # With latent variables the only alternative may be step methods, which cost far more.
    max_size = np.inf if observed.marginal else _MAX_TERMS_BEFORE_CHAINS / observed.model.n_terms
    return [size for size in _IMPORTANCE_SAMPLE_SIZES if size <= max_size]


def _uses_importance_sampling(context: EngineContext) -> bool:
    """Return whether importance sampling was requested, or is the default for the model."""
    if context.sampler == "auto":
        return is_low_dimensional(context.model)
    return context.sampler == "importance" and context.model.is_continuous


def _list_importance_engines(context: EngineContext) -> list[Engine]:
    """Return only the cheap sizes if short chains follow, and otherwise all sizes."""
    model, adaptation = context.model, context.adaptation
    if context.observed_posterior is not None:
        return [
            ImportanceEngine(model, adaptation, size)
            for size in list_cheap_sample_sizes(context.observed_posterior)
            if size >= context.min_draws
        ]
    if not (context.needs_posterior and _uses_importance_sampling(context)):
        return []
    min_size = round_up_sample_size(context.min_draws)
    sizes = [*((size, 1) for size in _IMPORTANCE_SAMPLE_SIZES), *_IMPORTANCE_MIXTURE_SIZES]
    larger_sizes = [(size, n_components) for size, n_components in sizes if size > min_size]
    return [
        ImportanceEngine(model, adaptation, size, n_components)
        for size, n_components in [(min_size, 1), *larger_sizes]
    ]


def _list_short_chain_sizes(context: EngineContext, n_doublings: int) -> list[int]:
    min_size = int(max(context.min_draws, _MIN_SHORT_CHAIN_DRAWS))
    return [min_size * 2**k for k in range(n_doublings + 1)]


def _list_hmc_engines(
    context: EngineContext, n_doublings: int = _HMC_SIZE_DOUBLINGS
) -> list[Engine]:
    observed = context.observed_posterior
    if observed is None or not observed.can_use_gradient:
        return []
    sizes = _list_short_chain_sizes(context, n_doublings)
    return [HmcEngine(observed.tuner, context.adaptation, size) for size in sizes]


def _list_tiny_model_hmc_engines(
    problem: Problem, context: EngineContext, draws: Array
) -> list[Engine]:
    """Return the shortest HMC engines, if an importance proposal would be expensive to adapt.

    Importance sampling still takes over if they are inaccurate, or where one of them fails.
    """
    has_few_dims = context.model.n_dims < _TINY_MODEL_MIN_HMC_DIMS
    if has_few_dims or context.sampler_kwargs or problem.options.sampler != "auto":
        return []
    context = replace(context, observed_posterior=problem.get_observed_posterior(draws))
    return _list_hmc_engines(context, _TINY_MODEL_HMC_SIZE_DOUBLINGS)


def can_use_slice_sampling(observed: ObservedPosterior) -> bool:
    """Return whether slice sampling applies to `observed.model`."""
    # The chains call the function that is compiled for the gradient.
    return observed.can_use_gradient and observed.model.n_dims <= _SLICE_MAX_DIMS


def _list_slice_engines(context: EngineContext) -> list[Engine]:
    if context.observed_posterior is None or not can_use_slice_sampling(context.observed_posterior):
        return []
    sizes = _list_short_chain_sizes(context, _SLICE_SIZE_DOUBLINGS)
    return [SliceEngine(context.model, context.adaptation, size) for size in sizes]


class _LongChainCandidates(NamedTuple):
    """One MCMC sampler with increasing numbers of draws. The user's settings define `initial`."""

    initial: Engine
    extended: Engine
    longest: Engine | None = None


def _build_long_chain_candidates(
    model: CompiledModel, adaptation: Adaptation, sampler: SamplerName, settings: Mapping[str, Any]
) -> _LongChainCandidates | None:
    """Build the chains of the requested or default sampler; None if it is not an MCMC sampler."""
    if sampler in ("auto", "importance"):
        if not model.is_continuous:
            sampler = "steps"
        else:
            sampler = "nuts" if model.is_differentiable else "metropolis"
    builders = {
        "nuts": _build_nuts_candidates,
        "metropolis": _build_metropolis_candidates,
        "steps": _build_step_method_candidates,
    }
    return builders[sampler](model, adaptation, settings) if sampler in builders else None


def _build_nuts_candidates(
    model: CompiledModel, adaptation: Adaptation, settings: Mapping[str, Any]
) -> _LongChainCandidates:
    length = math.ceil(settings.get("draws", _DEFAULT_DRAW_COUNT) / 2)
    tune = settings.get("tune", _DEFAULT_TUNE_STEPS)
    accept = settings.get("target_accept", NUTS_CONFIG.target_accept)
    # The longer chains get the datasets that `initial` failed on, so they also take smaller steps.
    return _LongChainCandidates(
        initial=NutsEngine(model, adaptation, 2, length, tune, accept),
        extended=NutsEngine(model, adaptation, 4, length * 3 // 2, 2 * tune, max(accept, 0.9)),
        longest=NutsEngine(model, adaptation, 4, length * 4, 4 * tune, max(accept, 0.95)),
    )


def _build_metropolis_candidates(
    model: CompiledModel, adaptation: Adaptation, settings: Mapping[str, Any]
) -> _LongChainCandidates:
    config = METROPOLIS_CONFIG
    step_sizes = parse_step_sizes(model, settings.get("step_size"))
    length = math.ceil(settings.get("draws", config.draw_count) / config.chain_count)
    thin = settings.get("thin", config.thinning_per_dim * model.n_dims)
    return _LongChainCandidates(
        initial=MetropolisEngine(model, adaptation, length, thin, step_sizes),
        extended=MetropolisEngine(model, adaptation, 2 * length, 2 * thin, step_sizes),
        longest=MetropolisEngine(model, adaptation, 4 * length, 4 * thin, step_sizes),
    )


def _build_step_method_candidates(
    model: CompiledModel, adaptation: Adaptation, settings: Mapping[str, Any]
) -> _LongChainCandidates:
    length = math.ceil(settings.get("draws", _DEFAULT_DRAW_COUNT) / 2)
    # Step methods are not adapted to the observed posterior, so they warm up twice as long.
    tune = 2 * settings.get("tune", _DEFAULT_TUNE_STEPS)
    return _LongChainCandidates(
        initial=StepMethodEngine(model, adaptation, 2, length, tune),
        extended=StepMethodEngine(model, adaptation, 4, 2 * length, 2 * tune),
    )


def _list_long_chain_engines(context: EngineContext) -> list[Engine]:
    if not context.needs_posterior:
        return []
    # If importance sampling comes first, the user's number of draws applies to that.
    settings = {} if _uses_importance_sampling(context) else context.sampler_kwargs
    candidates = _build_long_chain_candidates(
        context.model, context.adaptation, context.sampler, settings
    )
    return [engine for engine in candidates or () if engine is not None]


def build_long_chain_engine(
    model: CompiledModel, adaptation: Adaptation, sampler: SamplerName, tune: int
) -> Engine:
    """Build the long chains that fit the observed data.

    Parameters
    ----------
    model : CompiledModel
        The model to fit.
    adaptation : Adaptation
        The current estimate of the posterior's covariance.
    sampler : str
        The ``sampler`` option.
    tune : int
        The base warm-up length, which the extended candidate multiplies.

    Returns
    -------
    Engine
        The extended candidate of the sampler that suits the model.
    """
    candidates = _build_long_chain_candidates(model, adaptation, sampler, {"tune": tune})
    assert candidates is not None, f"sampler={sampler!r} is not an MCMC sampler"
    return candidates.extended


#: The engines for a model of any family, in the order in which they are tried.
CANDIDATE_BUILDERS: list[CandidateBuilder] = [
    _list_point_estimate_engines,
    _list_cubature_engines,
    _list_importance_engines,
    _list_hmc_engines,
    _list_slice_engines,
    _list_long_chain_engines,
]
