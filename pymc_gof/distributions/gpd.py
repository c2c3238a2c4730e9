"""The generalized Pareto distribution (GPD) for PyMC, and a scale that NUTS samples well."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.continuous import HalfFlatRV, PositiveContinuous
from pymc.distributions.dist_math import check_icdf_parameters, check_icdf_value, check_parameters
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.distributions.transforms import Interval
from pymc.logprob.transforms import Transform
from pymc.pytensorf import normalize_rng_param
from pytensor.graph.basic import Variable
from pytensor.tensor.random.utils import normalize_size_param

from pymc_gof.aliases import TensorLike
from pymc_gof.compat import get_default_transform, set_print_name
from pymc_gof.exceptions import Refusal
from pymc_gof.options import to_sample_array

# Within this distance of zero the ratios below use series, which keeps their gradients accurate.
_RATIO_SERIES_THRESHOLD = 1e-3


def _compute_log1p_ratio(t: Variable) -> Variable:
    """Compute log(1 + t) / t."""
    is_small = pt.abs(t) < _RATIO_SERIES_THRESHOLD
    s, large = pt.switch(is_small, t, 0), pt.switch(is_small, 1, t)
    series = 1 - s * (1 / 2 - s * (1 / 3 - s * (1 / 4 - s * (1 / 5 - s / 6))))
    return pt.switch(is_small, series, pt.log1p(large) / large)


def _compute_expm1_ratio(t: Variable) -> Variable:
    """Compute (exp(t) - 1) / t."""
    is_small = pt.abs(t) < _RATIO_SERIES_THRESHOLD
    s, large = pt.switch(is_small, t, 0), pt.switch(is_small, 1, t)
    series = 1 + s * (1 / 2 + s * (1 / 6 + s * (1 / 24 + s / 120)))
    return pt.switch(is_small, series, pt.expm1(large) / large)


def _invert_cumulative_hazard(
    hazard: Variable, mu: Variable, sigma: Variable, xi: Variable
) -> Variable:
    return mu + sigma * hazard * _compute_expm1_ratio(xi * hazard)


def _compute_cumulative_hazard(
    value: Variable, mu: Variable, sigma: Variable, xi: Variable
) -> tuple[Variable, ...]:
    """Return the standardized value, whether it is above the support, and the cumulative hazard."""
    z = (pt.cast(value, "float64") - mu) / sigma
    is_beyond = (z > 0) & ((xi * z <= -1) | pt.isinf(z))
    clipped = pt.switch(is_beyond | (z < 0), 0, z)
    return z, is_beyond, clipped * _compute_log1p_ratio(xi * clipped)


@set_print_name("GeneralizedPareto")
class GeneralizedParetoRV(SymbolicRandomVariable):
    """The op of `GeneralizedPareto`, which samples by inverting the cumulative hazard."""

    name = "generalized_pareto"
    extended_signature = "[rng],[size],(),(),()->[rng],()"

    @classmethod
    def rv_op(
        cls,
        mu: TensorLike,
        sigma: TensorLike,
        xi: TensorLike,
        *,
        size: TensorLike | None = None,
        rng: Variable | None = None,
    ) -> Variable:
        parameters = [pt.as_tensor(parameter) for parameter in (mu, sigma, xi)]
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        if rv_size_is_none(size):
            size = implicit_size_from_params(*parameters, ndims_params=cls.ndims_params)
        # Placeholders keep the op's inputs distinct when one variable is passed for two parameters.
        inner = [parameter.type() for parameter in parameters]
        next_rng, hazard = pt.random.exponential(size=size, rng=rng, return_next_rng=True)
        op = cls(
            inputs=[rng, size, *inner],
            outputs=[next_rng, _invert_cumulative_hazard(hazard, *inner)],
        )
        return op(rng, size, *parameters)


class GeneralizedPareto(Continuous):
    r"""The generalized Pareto distribution.

    Its survival function is :math:`(1 + \xi (x - \mu) / \sigma)^{-1/\xi}`, the exponential one at
    :math:`\xi = 0`. The support starts at :math:`\mu`, and ends at :math:`\mu - \sigma / \xi` if
    :math:`\xi < 0`.

    Parameters
    ----------
    mu : tensor_like of float, default 0
        The threshold.
    sigma : tensor_like of float
        The scale, positive.
    xi : tensor_like of float
        The shape: ``c`` in ``scipy.stats.genpareto``.
    """

    rv_type = GeneralizedParetoRV
    rv_op = GeneralizedParetoRV.rv_op

    @classmethod
    def dist(
        cls,
        mu: TensorLike = 0,
        sigma: TensorLike | None = None,
        xi: TensorLike | None = None,
        **kwargs: object,
    ) -> Variable:
        """Create the distribution without adding it to a model."""
        if sigma is None or xi is None:
            raise Refusal("GeneralizedPareto needs both sigma and xi.")
        parameters = [pt.cast(pt.as_tensor(value), "floatX") for value in (mu, sigma, xi)]
        return super().dist(parameters, **kwargs)

    # PyMC registers the functions below, and calls them without an instance.
    def support_point(
        rv: Variable, size: Variable, mu: Variable, sigma: Variable, xi: Variable
    ) -> Variable:
        median = _invert_cumulative_hazard(np.log(2), mu, sigma, xi)
        return median if rv_size_is_none(size) else pt.full(size, median)

    def logp(value: TensorLike, mu: Variable, sigma: Variable, xi: Variable) -> Variable:
        z, is_beyond, hazard = _compute_cumulative_hazard(value, mu, sigma, xi)
        # At its upper end the density is 0, 1 / sigma or infinite as xi is above, at or below -1.
        at_end = pt.switch(pt.eq(xi, -1), 0.0, pt.switch(xi < -1, np.inf, -np.inf))
        result = pt.switch(
            is_beyond, pt.switch(pt.eq(xi * z, -1), at_end, -np.inf), -(1 + xi) * hazard
        )
        result = pt.switch(z < 0, -np.inf, result - pt.log(sigma))
        return check_parameters(result, sigma > 0, msg="sigma > 0")

    def logcdf(value: TensorLike, mu: Variable, sigma: Variable, xi: Variable) -> Variable:
        z, is_beyond, hazard = _compute_cumulative_hazard(value, mu, sigma, xi)
        inside = pt.log1mexp(-pt.switch(is_beyond | (z <= 0), 1.0, hazard))
        result = pt.switch(z <= 0, -np.inf, pt.switch(is_beyond, 0.0, inside))
        return check_parameters(result, sigma > 0, msg="sigma > 0")

    def logccdf(value: TensorLike, mu: Variable, sigma: Variable, xi: Variable) -> Variable:
        _, is_beyond, hazard = _compute_cumulative_hazard(value, mu, sigma, xi)
        return check_parameters(pt.switch(is_beyond, -np.inf, -hazard), sigma > 0, msg="sigma > 0")

    def icdf(value: TensorLike, mu: Variable, sigma: Variable, xi: Variable) -> Variable:
        value = pt.cast(value, "float64")
        inside = _invert_cumulative_hazard(
            -pt.log1p(-pt.switch(value < 1, value, 0.5)), mu, sigma, xi
        )
        result = check_icdf_value(
            pt.switch(value < 1, inside, _compute_upper_endpoint(mu, sigma, xi)), value
        )
        return check_icdf_parameters(result, sigma > 0, msg="sigma > 0")


def _compute_upper_endpoint(mu: Variable, sigma: Variable, xi: Variable) -> Variable:
    return pt.switch(xi < 0, mu - sigma / pt.switch(xi < 0, xi, -1), np.inf)


def _compute_gpd_bounds(
    _rng: Any, _size: Any, mu: Any, sigma: Any, xi: Any
) -> tuple[Variable, Variable]:
    return mu, _compute_upper_endpoint(mu, sigma, xi)


@get_default_transform.register(GeneralizedParetoRV)
def _build_gpd_transform(op: Any, rv: Variable) -> Interval:
    return Interval(bounds_fn=_compute_gpd_bounds)


class GpdSupportTransform(Transform):
    """The log of the geometric mean of sigma and sigma + xi * max_excess, both positive.

    With a negative shape the support ends at -sigma / xi, so the likelihood is zero unless sigma +
    xi * max_excess > 0. NUTS diverges at that boundary, which this transform removes.

    The transform depends on the observed data. A replicate has a different support, so it is
    refitted under the transform `for_any_data`.

    Parameters
    ----------
    max_excess : float
        The largest observed value minus the threshold.
    """

    name = "support"
    for_any_data = pm.distributions.transforms.log

    def __init__(self, max_excess: float) -> None:
        self.max_excess = max_excess

    def forward(self, value: Variable, *inputs: Variable) -> Variable:
        return (pt.log(value) + pt.log(value + inputs[-1] * self.max_excess)) / 2

    def backward(self, value: Variable, *inputs: Variable) -> Variable:
        # The root of a quadratic, in a form that avoids cancellation for either sign of xi.
        return pt.exp(value - self._compute_half_log_ratio(value, inputs[-1]))

    def log_jac_det(self, value: Variable, *inputs: Variable) -> Variable:
        half_log_ratio = self._compute_half_log_ratio(value, inputs[-1])
        return value + np.log(2) - pt.logaddexp(half_log_ratio, -half_log_ratio)

    def _compute_half_log_ratio(self, value: Variable, xi: Variable) -> Variable:
        """Compute half the log of (sigma + xi * max_excess) / sigma."""
        return pt.arcsinh(xi * self.max_excess / 2 * pt.exp(-value))


class _GpdScaleRV(HalfFlatRV):
    """A flat scale with the shape as an input, which only its transform reads."""

    signature = "()->()"

    @classmethod
    def rng_fn(cls, rng: Any, xi: Any, size: Any) -> Any:
        return super().rng_fn(rng, size)


class _GpdScale(PositiveContinuous):
    rv_op = _GpdScaleRV()

    @classmethod
    def dist(cls, xi: Any, **kwargs: Any) -> Variable:
        return super().dist([xi], **kwargs)

    def support_point(rv: Any, size: Any, xi: Any) -> Variable:
        return pt.ones(())

    def logp(value: Any, xi: Any) -> Variable:
        return pt.switch(value < 0, -np.inf, pt.zeros_like(value))


def gpd_scale(
    name: str, xi: TensorLike, excesses: ArrayLike, prior: Variable | None = None
) -> Variable:
    """Add the scale of a generalized Pareto model, in a form that samples without divergences.

    The sampler is restricted to the scales at which the largest excess is in the support. The
    posterior is the same as with a plain variable.

    Parameters
    ----------
    name : str
        The name of the variable.
    xi : TensorVariable
        The shape, a scalar.
    excesses : array_like
        The observed values minus their threshold.
    prior : TensorVariable, optional
        A distribution such as ``pm.HalfNormal.dist(5)``, which is added as the Potential
        ``"<name>_prior"``. By default the prior is flat.

    Returns
    -------
    TensorVariable
        The scale.

    Raises
    ------
    Refusal
        If `xi` is not a scalar, or no excess is positive.
    """
    shape, max_excess = pt.as_tensor(xi), float(np.nanmax(to_sample_array(excesses)))
    if shape.ndim or not max_excess > 0:
        raise Refusal("gpd_scale needs one shape for all the data, and a positive excess.")
    sigma = _GpdScale(name, shape, default_transform=GpdSupportTransform(max_excess))
    if prior is not None:
        pm.Potential(f"{name}_prior", pm.logp(prior, sigma)).tag.is_prior = True
    return sigma
