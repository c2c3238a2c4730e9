"""Likelihood families with a closed-form MDI prior, and engines for the *tuned* families.

A tuned family has specialized formulas for an i.i.d. sample. A model is matched to one by what its
graph computes. Defining a subclass of `Family` registers it; the package's ``__init__`` imports
`gamma` and `gpd`, which define the tuned families.
"""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pymc as pm

from pymc_gof.aliases import Array
from pymc_gof.distributions.elementary import ElementaryDistribution
from pymc_gof.distributions.logcdf import TAIL_FORMULAS, get_op_type
from pymc_gof.exceptions import Refusal
from pymc_gof.inference.base import (
    Batch,
    Engine,
    Failure,
    Refit,
    describe_failures,
    select_first_failure,
)
from pymc_gof.model.compiled import CompiledModel

#: Each family, under the type of its PyMC op.
FAMILIES: dict[type, Family] = {}

#: A family's two parameters.
type ParameterPair = tuple[Array, Array]

# The prior grows like exp(0.577 / alpha) at zero, which no likelihood offsets. So it is held
# constant below this shape, as the Gamma's is.
_WEIBULL_SHAPE_FLOOR = 0.3

# The probes are a Fibonacci lattice, which covers a square evenly. This is its number of points.
_FAMILY_PROBE_COUNT = 4181
# This is the Fibonacci number before that one, by which the lattice steps along its second axis.
_FIBONACCI_LATTICE_STEP = 2584
# The model's parameters are the family's if they agree to this relative error, as in rounding.
_PARAMETER_MATCH_RTOL = 1e-10
# Two log priors are the same if their difference varies by less than this, which moves no refit.
_LOG_PRIOR_ATOL = 1e-6
# The priors are compared again at the nodes of a rule of this size for the observed data.
_PRIOR_CHECK_RESOLUTION = (24, 12)
# A node with less weight than this lies outside the posterior, where the priors need not agree.
_MIN_NODE_WEIGHT = 1e-12


class Family:
    """A likelihood whose maximal data information (MDI) prior has a closed form.

    The class keyword `distribution` registers a subclass in `FAMILIES`.
    """

    def __init_subclass__(cls, distribution: Any = None) -> None:
        if distribution is not None:
            FAMILIES[get_op_type(distribution)] = cls()

    def compute_log_mdi(self, *parameters: Any) -> Any:
        """Return minus the entropy, up to a constant, from the symbolic `parameters` of the op."""
        raise NotImplementedError


class TunedFamily(Family):
    """A scale family with one shape parameter, and specialized engines for an i.i.d. sample.

    The methods take samples `y` of shape (dataset, observation), minus their known location. They
    work in the family's `ParameterPair`, which has the shape first.

    Attributes
    ----------
    log_priors : mapping of str to callable
        The log priors that `build_quadrature_rule` and `sample_posterior` support, by name.
    resolutions : sequence of (int, int)
        The numbers of nodes along the two dimensions, from the coarsest rule to the finest.
    coarse_resolution : (int, int)
        A still coarser rule, for a nearly normal posterior.
    coarse_size_threshold : int
        That rule is tried on samples larger than this.
    failure : Failure
        The code for a sample on which `build_quadrature_rule` fails.
    """

    log_priors: ClassVar[Mapping[str, Callable[[Array, Array], Array]]]
    resolutions: ClassVar[Sequence[tuple[int, int]]]
    coarse_resolution: ClassVar[tuple[int, int]] = (2, 2)
    coarse_size_threshold: ClassVar[int]
    failure: ClassVar[Failure] = Failure.DEGENERATE_SAMPLE

    def build_probe_points(self, u: Array, v: Array) -> ParameterPair:
        """Map points of the unit square to pairs that span the whole plausible range.

        A model's likelihood and prior are compared with the family's at these pairs.
        """
        raise NotImplementedError

    def to_lattice(self, shape: Array) -> Array:
        """Map `shape` to a scale on which a null distribution changes little over one unit."""
        raise NotImplementedError

    def from_lattice(self, position: Array) -> Array:
        """Invert `to_lattice`."""
        raise NotImplementedError

    def convert_op_parameters(self, *parameters: Array) -> tuple[ParameterPair, Array]:
        """Convert the `parameters` of PyMC's op to the family's pair and the location."""
        raise NotImplementedError

    def build_quadrature_rule(
        self, y: Array, prior: str, resolution: tuple[int, int]
    ) -> tuple[ParameterPair, Array, Array]:
        """Build a quadrature rule for each sample's posterior.

        Parameters
        ----------
        y : ndarray, shape (dataset, observation)
            The samples.
        prior : str
            A key of `log_priors`.
        resolution : (int, int)
            The numbers of nodes along the two dimensions.

        Returns
        -------
        nodes : pair of ndarray, shape (dataset, node)
            The values of the two parameters.
        weights : ndarray, shape (dataset, node)
            They sum to one for each sample.
        ok : ndarray, shape (dataset,)
            Whether each rule is usable.
        """
        raise NotImplementedError

    def sample_posterior(
        self, y: Array, prior: str, rng: np.random.Generator, size: int
    ) -> ParameterPair:
        """Draw `size` independent pairs from the posterior of `y`, shape (1, observation)."""
        raise NotImplementedError

    def mle(self, y: Array) -> ParameterPair:
        """Return the maximum likelihood estimates, shape (dataset,); NaN where none exists."""
        raise NotImplementedError

    def moments(self, y: Array) -> ParameterPair:
        """Return the estimates that match the mean and the variance, shape (dataset,)."""
        raise NotImplementedError


class ExponentialFamily(Family, distribution=pm.Exponential):
    def compute_log_mdi(self, *parameters: Any) -> Any:
        [scale] = parameters
        return -pm.math.log(scale)


class NormalFamily(Family, distribution=pm.Normal):
    def compute_log_mdi(self, *parameters: Any) -> Any:
        _, sigma = parameters
        return -pm.math.log(sigma)


class LogNormalFamily(Family, distribution=pm.LogNormal):
    """The LogNormal family.

    With both parameters flat its MDI posterior is improper: integrating out mu leaves a factor
    exp(sigma^2 / 2n), which dominates the likelihood beyond sigma = n.
    """

    def compute_log_mdi(self, *parameters: Any) -> Any:
        mu, sigma = parameters
        return -mu - pm.math.log(sigma)


class WeibullFamily(Family, distribution=pm.Weibull):
    def compute_log_mdi(self, *parameters: Any) -> Any:
        alpha, beta = parameters
        alpha = pm.math.maximum(alpha, _WEIBULL_SHAPE_FLOOR)
        return pm.math.log(alpha) + np.euler_gamma / alpha - pm.math.log(beta)


@dataclass(frozen=True)
class FamilyMatch:
    """A model of one i.i.d. sample from a tuned family, with its parameters as free variables.

    Attributes
    ----------
    family : TunedFamily
        The family.
    parameter_order, powers : tuple of int
        Free variable i is parameter ``parameter_order[i]`` to the power ``powers[i]``, so a rate
        may be a scale.
    location : float
        The known location of the sample.
    prior_name : str or None
        The key of the model's prior in ``family.log_priors``, if it is there.
    is_unrestricted : bool
        Whether the variables may take every value at which the family's first prior is positive.
    """

    family: TunedFamily
    parameter_order: tuple[int, ...]
    powers: tuple[int, ...]
    location: float = 0.0
    prior_name: str | None = None
    is_unrestricted: bool = False

    def to_family_samples(self, batch_data: Array) -> Array:
        """Flatten `batch_data` to shape (dataset, observation), and subtract the location."""
        flat = batch_data.reshape(len(batch_data), -1)
        return flat - self.location if self.location else flat

    def to_model_draws(self, pair: ParameterPair) -> Array:
        """Convert the family's `pair` to draws of the model, shape (..., coordinate)."""
        return np.stack(
            [pair[j] ** p for j, p in zip(self.parameter_order, self.powers, strict=True)], -1
        )

    def extract_shape_parameter(self, draws: Array) -> Array:
        """Return the family's shape parameter in `draws`, shape (..., coordinate)."""
        index = self.parameter_order.index(0)
        return draws[..., index] ** self.powers[index]

    def sample_posterior(self, model: CompiledModel, rng: np.random.Generator, size: int) -> Array:
        """Draw from the posterior of the observed data.

        Parameters
        ----------
        model : CompiledModel
            The matched model.
        rng : numpy.random.Generator
            The source of the draws.
        size : int
            The number of draws.

        Returns
        -------
        ndarray, shape (draw, coordinate)
            Independent draws.

        Raises
        ------
        Refusal
            If the sample has no usable posterior.
        """
        assert self.prior_name is not None
        y = self.to_family_samples(model.get_data_batch()[0])
        _, _, ok = self.family.build_quadrature_rule(y, self.prior_name, self.family.resolutions[0])
        if not ok[0]:
            reason = describe_failures(np.array([self.family.failure]))
            raise Refusal(f"{model.observed[0].name!r} cannot be fitted: {reason}.")
        return self.to_model_draws(self.family.sample_posterior(y, self.prior_name, rng, size))


@functools.cache
def _build_fibonacci_lattice() -> tuple[Array, Array]:
    """Build a lattice with one point in each of `_FAMILY_PROBE_COUNT` intervals of either axis."""
    steps = np.arange(_FAMILY_PROBE_COUNT)
    permuted_steps = (steps * _FIBONACCI_LATTICE_STEP) % _FAMILY_PROBE_COUNT
    return (steps + 0.5) / _FAMILY_PROBE_COUNT, (permuted_steps + 0.5) / _FAMILY_PROBE_COUNT


def _match_likelihood(
    model: CompiledModel, family: TunedFamily, probes: ParameterPair
) -> FamilyMatch | None:
    """Try the free variables in either order, with either of them as a reciprocal."""
    for order, powers in itertools.product(((0, 1), (1, 0)), ((1, 1), (1, -1), (-1, 1))):
        match = FamilyMatch(family, order, powers)
        # One probe settles most candidates, and shows whether the parameters vary by observation.
        for expected_pair in ((probes[0][-1:], probes[1][-1:]), probes):
            values = model.compute_likelihood_parameters(
                0, match.to_model_draws(expected_pair)[None], model.get_data_batch()
            )
            if any(value[0, 0].size > 1 for value in values):
                return None
            pair, location = family.convert_op_parameters(*(value.ravel() for value in values))
            is_equal = all(
                np.allclose(a, b, _PARAMETER_MATCH_RTOL, 0)
                for a, b in zip(pair, expected_pair, strict=True)
            )
            if not is_equal or np.ptp(location):
                break
        else:
            return replace(match, location=float(location[0]))
    return None


def _evaluate_model_log_prior(
    model: CompiledModel, match: FamilyMatch, probes: ParameterPair
) -> tuple[Array, Array]:
    """Return the model's log prior as a density of the pair, and which `probes` it supports."""
    points = model.unconstrain_draws(match.to_model_draws(probes)[None])
    is_in_support = np.isfinite(points[0]).all(axis=1)
    log_prior = np.where(is_in_support, model.evaluate_log_density(points, [], "prior")[0], -np.inf)
    for j, power in zip(match.parameter_order, match.powers, strict=True):
        log_prior = log_prior + (power - 1) * np.log(np.abs(probes[j]))
    return log_prior, is_in_support


def has_scale_free_prior(model: CompiledModel, match: FamilyMatch) -> bool:
    """Return whether the prior is a function of the shape times a power of the scale.

    Parameters
    ----------
    model : CompiledModel
        The matched model.
    match : FamilyMatch
        Maps its free variables to the shape and the scale.

    Returns
    -------
    bool
        Whether that holds at every probe point.
    """
    shapes, scales = match.family.build_probe_points(*_build_fibonacci_lattice())
    unit_scale_logp, probe_logp = (
        _evaluate_model_log_prior(model, match, (shapes, probe_scales))[0]
        for probe_scales in (scales**0, scales)
    )
    has_density = np.isfinite(unit_scale_logp)
    if not np.array_equal(has_density, np.isfinite(probe_logp)):
        return False
    log_ratio, log_scale = (probe_logp - unit_scale_logp)[has_density], np.log(scales[has_density])
    return bool(
        np.allclose(
            log_ratio,
            log_scale * (log_ratio @ log_scale) / (log_scale @ log_scale),
            rtol=0,
            atol=_LOG_PRIOR_ATOL,
        )
    )


def _match_prior(model: CompiledModel, match: FamilyMatch, probes: ParameterPair) -> FamilyMatch:
    """Return `match` with the name of the family's prior that equals the model's, if any."""
    model_logp, is_in_support = _evaluate_model_log_prior(model, match, probes)
    for name, log_prior in match.family.log_priors.items():
        family_logp = log_prior(*probes)
        has_density = np.isfinite(family_logp)
        match = replace(
            match, is_unrestricted=match.is_unrestricted or bool(is_in_support[has_density].all())
        )
        if (
            np.array_equal(has_density, np.isfinite(model_logp))
            and np.ptp((model_logp - family_logp)[has_density]) < _LOG_PRIOR_ATOL
        ):
            return replace(match, prior_name=name)
    return match


def _match_family_at_probes(model: CompiledModel) -> FamilyMatch | None:
    distribution = model.observed[0].distribution
    is_joint = model.structure.likelihoods[0].simulator is not None
    if len(model.observed) > 1 or is_joint or not isinstance(distribution, ElementaryDistribution):
        return None
    if [(free.shape, free.is_discrete) for free in model.free] != [((), False)] * 2:
        return None
    for op_type, family in FAMILIES.items():
        if isinstance(family, TunedFamily) and distribution.formula is TAIL_FORMULAS[op_type]:
            probes = family.build_probe_points(*_build_fibonacci_lattice())
            match = _match_likelihood(model, family, probes)
            return match and _match_prior(model, match, probes)
    return None


def match_tuned_family(model: CompiledModel) -> FamilyMatch | None:
    """Compare the model's likelihood and prior with the tuned families' at thousands of points.

    Parameters
    ----------
    model : CompiledModel
        The model with its observed data.

    Returns
    -------
    FamilyMatch or None
        None if the likelihood is not that of a tuned family.
    """
    match = model.structure.get_or_build("tuned family", lambda: _match_family_at_probes(model))
    if match is None or match.prior_name is None:
        return match
    # A narrow feature of a prior could lie between the probes. It matters where the posterior is.
    y = match.to_family_samples(model.get_data_batch()[0])
    (shapes, scales), weights, _ = match.family.build_quadrature_rule(
        y, match.prior_name, _PRIOR_CHECK_RESOLUTION
    )
    posterior_nodes = shapes[weights > _MIN_NODE_WEIGHT], scales[weights > _MIN_NODE_WEIGHT]
    if (
        posterior_nodes[0].size
        and _match_prior(model, replace(match, prior_name=None), posterior_nodes).prior_name is None
    ):
        return replace(match, prior_name=None)
    return match


@dataclass(frozen=True)
class QuadratureConfig:
    """Batch limits of `QuadratureEngine`."""

    #: A batch of refits has about this many nodes in total, which keeps its arrays small.
    nodes_per_batch: int = 2**15
    #: It has at least this many samples, to amortize the cost of a call when the rule is fine.
    min_batch_size: int = 4
    #: It has at most this many, so that a run still has several blocks to distribute and to stop
    #: between.
    max_batch_size: int = 500


QUADRATURE_CONFIG = QuadratureConfig()


class QuadratureEngine(Engine):
    """Integrates the posterior with a tuned family's quadrature rule.

    Attributes
    ----------
    family_match : FamilyMatch
        The family and its prior.
    resolution : (int, int)
        The numbers of nodes along the two dimensions.
    """

    name = "quadrature"

    def __init__(self, match: FamilyMatch, resolution: tuple[int, int]) -> None:
        self.family_match, self.resolution = match, resolution
        self.size = resolution[0] * resolution[1]
        self.batch_size = int(
            np.clip(
                QUADRATURE_CONFIG.nodes_per_batch // self.size,
                QUADRATURE_CONFIG.min_batch_size,
                QUADRATURE_CONFIG.max_batch_size,
            )
        )

    def refit_batch(self, batch: Batch) -> Refit:
        match = self.family_match
        assert match.prior_name is not None
        y = match.to_family_samples(batch.data[0])
        pair, weights, ok = match.family.build_quadrature_rule(y, match.prior_name, self.resolution)
        return Refit(
            match.to_model_draws(pair), weights, select_first_failure((match.family.failure, ~ok))
        )


class FamilyEstimateEngine(Engine):
    """Computes a tuned family's point estimate.

    Attributes
    ----------
    family_match : FamilyMatch
        The family.
    estimate : str
        "mle" or "moments".
    """

    name = "formula"
    batch_size = 2000

    def __init__(self, match: FamilyMatch, estimate: str) -> None:
        self.family_match, self.estimate = match, estimate

    def refit_batch(self, batch: Batch) -> Refit:
        estimator = getattr(self.family_match.family, self.estimate)
        draws = self.family_match.to_model_draws(
            estimator(self.family_match.to_family_samples(batch.data[0]))
        )
        return Refit.from_point_estimates(draws, np.isfinite(draws).all(axis=1), Failure.NO_MAXIMUM)
