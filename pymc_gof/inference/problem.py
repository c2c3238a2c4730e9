"""The validated description of a test: a model, its data, its statistics and the options."""

from dataclasses import dataclass, replace
from functools import cached_property

from pymc_gof.aliases import Array
from pymc_gof.exceptions import Refusal
from pymc_gof.inference.base import MAX_DENSE_DIMS
from pymc_gof.inference.context import ObservedPosterior
from pymc_gof.inference.families import FamilyMatch, match_tuned_family
from pymc_gof.inference.model_sampler import select_model_sampler
from pymc_gof.inference.user_sampler import SamplerOutput, UserSamplerAdapter
from pymc_gof.model.compiled import CompiledModel
from pymc_gof.model.copying import ModelTemplate
from pymc_gof.model.point_masses import add_rank_distributions
from pymc_gof.model.rounding import (
    apply_rounding,
    check_observed_values,
    infer_rounding,
    mark_centered_variables,
)
from pymc_gof.options import Options, check_choice, require_name_list
from pymc_gof.seeds import RandomStream, create_stream_rng, to_integer_seed
from pymc_gof.statistics.discrepancy import Discrepancy, GofTest, build_tests
from pymc_gof.statistics.pvalues import MAX_CONDITIONING_DIMENSION


@dataclass(frozen=True)
class Problem:
    """A model with its data and the user's options, validated before any fit.

    Attributes
    ----------
    model : CompiledModel
        The model with its observed data.
    options : Options
        The user's options.
    seed : int
        The seed of the run.
    discrepancy : Discrepancy
        The statistics of all the tests.
    family_match : FamilyMatch or None
        The tuned family that the model belongs to.
    redrawn_names : tuple of str
        The free variables that each replicate draws anew from their priors.
    user_function : UserSamplerAdapter, optional
        Set if `sampler` is a function and the model has a parameter to fit.
    user_draws : ndarray, shape (chain, draw, coordinate), optional
        The user's posterior draws.
    unconverged : ndarray, shape (draw, coordinate), optional
        The user's draws, if they can only serve as initial points.
    checkpoint_draws : ndarray, shape (chain, draw, coordinate), optional
        The draws of the reference fit, as stored in a checkpoint.
    setup_seed : int, optional
        If set, the fit to the observed data and the pilot use it instead of `seed`.
    """

    model: CompiledModel
    options: Options
    seed: int
    discrepancy: Discrepancy
    family_match: FamilyMatch | None
    redrawn_names: tuple[str, ...]
    user_function: UserSamplerAdapter | None = None
    user_draws: Array | None = None
    unconverged: Array | None = None
    checkpoint_draws: Array | None = None
    setup_seed: int | None = None

    @property
    def fit_seed(self) -> int:
        return self.seed if self.setup_seed is None else self.setup_seed

    def get_observed_posterior(self, draws: Array) -> ObservedPosterior:
        """Return the posterior of `user_draws` if set, or else of `draws` (draw, coordinate)."""
        if self.user_draws is None:
            return ObservedPosterior(self.discrepancy, draws)
        return self._user_posterior

    @cached_property
    def _user_posterior(self) -> ObservedPosterior:
        assert self.user_draws is not None
        return ObservedPosterior(
            self.discrepancy, self.user_draws.reshape(-1, self.user_draws.shape[-1])
        )

    @cached_property
    def user_function_fit(self) -> SamplerOutput:
        """The sampler function's fit to the observed data, computed once."""
        assert self.user_function is not None
        seed = to_integer_seed(create_stream_rng(self.fit_seed, RandomStream.POSTERIOR, index=1))
        return self.user_function.sample_observed_posterior(seed)

    @classmethod
    def from_model(
        cls, model: CompiledModel, options: Options, seed: int, tests: list[GofTest] | None = None
    ) -> Problem:
        """Validate `options` against `model`, and build the problem.

        Parameters
        ----------
        model : CompiledModel
            The model with its observed data.
        options : Options
            The user's options.
        seed : int
            The seed of the run.
        tests : list of GofTest, optional
            By default, the tests that `options` specify.

        Returns
        -------
        Problem
            Without posterior draws.

        Raises
        ------
        Refusal
            If an option or an observed value does not suit the model.
        """
        if model.model_sampler_variables and not callable(options.sampler):
            options = _apply_model_sampler(model, options)
        if not callable(options.sampler):
            model = replace(model, pymc_model=None)  # so that no worker is sent it
        model = apply_rounding(
            mark_centered_variables(model), infer_rounding(model, options.rounded_to)
        )
        tests = build_tests(model, options) if tests is None else tests
        model = add_rank_distributions(
            model, [test.variable_index for test in tests if test.reads_pit]
        )
        discrepancy = Discrepancy(model, tests)
        check_observed_values(model)
        match = match_tuned_family(model)
        user_function = None
        if not callable(options.sampler):
            _check_sampler_supported(model, match, options.sampler)
        elif model.free:
            user_function = UserSamplerAdapter(
                options.sampler, model, ModelTemplate.from_model(model)
            )
        if options.calibrate == "conditional" and model.n_dims > MAX_CONDITIONING_DIMENSION:
            raise Refusal(
                f"calibrate='conditional' is for at most {MAX_CONDITIONING_DIMENSION} parameters, "
                f"and this model has {model.n_dims}. Leave it out."
            )
        redrawn_names = (
            () if options.redraw is None else tuple(require_name_list("redraw", options.redraw))
        )
        for name in redrawn_names:
            check_choice("Each of redraw", name, [free.name for free in model.free])
        if redrawn_names:
            model.structure.get_prior_sampler(redrawn_names)  # refuses now what it cannot draw
        return cls(model, options, seed, discrepancy, match, redrawn_names, user_function)


def _apply_model_sampler(model: CompiledModel, options: Options) -> Options:
    """Set `sampler` to the model's sampler. A density-based engine would fit another model."""
    needs_posterior = options.estimate in ("posterior", "mean")
    if options.sampler != "auto" or options.sampler_kwargs or not needs_posterior:
        raise Refusal(
            f"{model.model_sampler_variables[0]!r} has no density that defines its posterior, so "
            "only its own sampler can refit it. Use calibrated_pvalue or check_model, and leave "
            "out estimate, sampler and sampler_kwargs; or pass a function as sampler."
        )
    return replace(options, sampler=select_model_sampler(model))


def _check_sampler_supported(model: CompiledModel, match: FamilyMatch | None, sampler: str) -> None:
    discrete = [variable.name for variable in model.free if variable.is_discrete]
    if discrete and sampler not in ("auto", "steps"):
        obstacle = f"cannot move the discrete variable {discrete[0]!r}"
    elif sampler == "quadrature" and not (match and match.prior_name):
        obstacle = "is only for an i.i.d. Gamma or generalised Pareto sample under the MDI prior"
    elif sampler == "nuts" and model.free and not model.is_differentiable:
        obstacle = "needs a gradient, which this model's density does not have"
    elif sampler == "importance" and model.n_dims > MAX_DENSE_DIMS:
        obstacle = f"is for small models, and this one has {model.n_dims} parameters"
    else:
        return
    raise Refusal(f"sampler={sampler!r} {obstacle}. Use sampler='auto'.")
