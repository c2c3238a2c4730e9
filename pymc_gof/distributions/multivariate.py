"""Univariate conditional distributions of multivariate families.

Each component is conditioned on the preceding ones: by the Cholesky factor for normal and t
vectors, with or without missing components, and by stick breaking for vectors with a fixed total.
The classes at the top arrange such distributions along the data's axes, and run the GARCH
recursion.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_gof.aliases import Array, LogCdfLogSf
from pymc_gof.backend.program import evaluate_constant_graphs
from pymc_gof.distributions.base import Distribution, ParameterArrays
from pymc_gof.distributions.logcdf import get_op_type, normal_logcdf_logsf
from pymc_gof.distributions.reader import UnsupportedDistributionError


class ConcatenatedDistribution(Distribution):
    """Two distributions concatenated along an axis.

    Parameters
    ----------
    start, rest : Distribution
        The distributions of the first `count` elements and of the remaining ones.
    count : int
    axis : int
        A negative axis index.
    """

    depends_on_position = True

    def __init__(self, start: Distribution, rest: Distribution, count: int, axis: int) -> None:
        self.components, self.split_index, self.axis = [start, rest], count, axis

    def logcdf_logsf(
        self, y: Array, parameters: ParameterArrays, strict: bool = False
    ) -> LogCdfLogSf:
        segments = np.split(y, [self.split_index], self.axis) if y.shape[self.axis] > 1 else (y, y)
        start, rest = (
            component.logcdf_logsf(segment, parameters, strict)
            for component, segment in zip(self.components, segments, strict=True)
        )
        lower = self._concatenate_segments(start[0], rest[0])
        upper = self._concatenate_segments(start[1], rest[1])
        return lower, upper

    def _concatenate_segments(self, start: Array, rest: Array) -> Array:
        start, rest = np.moveaxis(start, self.axis, -1), np.moveaxis(rest, self.axis, -1)
        batch_shape = np.broadcast_shapes(start.shape[:-1], rest.shape[:-1])
        start = np.broadcast_to(start, (*batch_shape, self.split_index))
        rest = np.broadcast_to(rest, (*batch_shape, rest.shape[-1]))
        return np.moveaxis(np.concatenate([start, rest], axis=-1), -1, self.axis)


class TransposedDistribution(Distribution):
    """A distribution with one axis moved.

    Parameters
    ----------
    base : Distribution
    base_axis, data_axis : int
        The negative index of that axis in `base`, and in the data.
    """

    def __init__(self, base: Distribution, base_axis: int, data_axis: int) -> None:
        self.components, self.base_axis, self.data_axis = [base], base_axis, data_axis

    def logcdf_logsf(
        self, y: Array, parameters: ParameterArrays, strict: bool = False
    ) -> LogCdfLogSf:
        tails = self.components[0].logcdf_logsf(
            np.moveaxis(y, self.data_axis, self.base_axis), parameters, strict
        )
        lower, upper = (np.moveaxis(side, self.base_axis, self.data_axis) for side in tails)
        return lower, upper


@dataclass(frozen=True)
class GarchDistribution(Distribution):
    """A GARCH(1, 1), in which variance[t] = arch_terms[t] + beta * variance[t - 1].

    Attributes
    ----------
    arch_terms_index, beta_index : int
        The parameter indices of arch_terms (..., time) and of beta (..., 1).
    """

    arch_terms_index: int
    beta_index: int
    is_discrete = has_atoms = False

    def logcdf_logsf(
        self, y: Array, parameters: ParameterArrays, strict: bool = False
    ) -> LogCdfLogSf:
        arch_terms, beta = parameters[self.arch_terms_index], parameters[self.beta_index]
        variances = arch_terms + np.zeros_like(beta)
        # Each pass doubles the number of earlier terms that a variance includes.
        lag = 1
        while lag < variances.shape[-1]:
            variances[..., lag:] += beta**lag * variances[..., :-lag]
            lag *= 2
        return normal_logcdf_logsf(y, np.zeros(()), np.sqrt(variances))


def build_exclusive_cumsum(x: Variable) -> Variable:
    """Build the sum of the elements that precede each element of `x` along the last axis."""
    return pt.concatenate([pt.zeros_like(x[..., :1]), pt.cumsum(x[..., :-1], axis=-1)], axis=-1)


def _whiten_residuals(cholesky_factor: Variable, residuals: Variable) -> tuple[Variable, Variable]:
    """Return the standardized prediction errors and their scales, along the last axis.

    With L the Cholesky factor of the covariance, L⁻¹ (y - mean) holds the standardized error of
    predicting each component from the preceding ones, and the diagonal of L holds the scales.
    """
    errors = pt.linalg.solve_triangular(cholesky_factor, residuals, lower=True, b_ndim=1)
    return errors, pt.diagonal(cholesky_factor, axis1=-2, axis2=-1)


def condition_normal_components(
    y: Variable, mean: Variable, cholesky_factor: Variable
) -> tuple[Variable, Variable]:
    """Return each component's conditional mean and standard deviation, along the last axis."""
    errors, scales = _whiten_residuals(cholesky_factor, y - mean)
    return y - scales * errors, scales


def condition_student_components(
    y: Variable, nu: Variable, mean: Variable, cholesky_factor: Variable
) -> tuple[Variable, Variable, Variable]:
    """Return each component's conditional degrees of freedom, location and scale.

    Each preceding component adds a degree of freedom, and is evidence on the common scale.
    """
    errors, scales = _whiten_residuals(cholesky_factor, y - mean)
    degrees = nu[..., None] + build_exclusive_cumsum(pt.ones_like(y))
    scale_factor = pt.sqrt((nu[..., None] + build_exclusive_cumsum(pt.square(errors))) / degrees)
    return degrees, y - scales * errors, scales * scale_factor


def _factorize_mv_normal(y: Variable, mean: Variable, covariance: Variable) -> Variable:
    return pm.Normal.dist(*condition_normal_components(y, mean, pt.linalg.cholesky(covariance)))


def _factorize_mv_student(y: Variable, nu: Variable, mean: Variable, scale: Variable) -> Variable:
    degrees, centers, scales = condition_student_components(y, nu, mean, pt.linalg.cholesky(scale))
    return pm.StudentT.dist(degrees, mu=centers, sigma=scales)


def _factorize_matrix_normal(
    y: Variable, mean: Variable, row_factor: Variable, column_factor: Variable
) -> Variable:
    """Condition in row-major order; the Cholesky factor is the Kronecker product of the factors."""
    within_rows, column_scales = _whiten_residuals(column_factor[..., None, :, :], y - mean)
    errors, row_scales = _whiten_residuals(row_factor[..., None, :, :], within_rows.mT)
    scales = row_scales.mT * column_scales
    return pm.Normal.dist(y - scales * errors.mT, scales)


def _factorize_kronecker_normal(
    y: Variable, mean: Variable, sigma: Variable, *factors: Variable
) -> Variable:
    def build_kronecker_product(a: Variable, b: Variable) -> Variable:
        size = a.shape[0] * b.shape[0]
        return (a[:, None, :, None] * b[None, :, None, :]).reshape((size, size))

    covariance = functools.reduce(build_kronecker_product, factors)
    return _factorize_mv_normal(
        y, mean, covariance + pt.square(sigma) * pt.eye(covariance.shape[0])
    )


_ELLIPTICAL_FACTORIZATIONS: dict[type, Callable[..., Variable]] = {
    get_op_type(pm.MvNormal): _factorize_mv_normal,
    get_op_type(pm.MvStudentT): _factorize_mv_student,
    get_op_type(pm.MatrixNormal): _factorize_matrix_normal,
    get_op_type(pm.KroneckerNormal): _factorize_kronecker_normal,
}


def build_elliptical_conditionals(
    op: object, inputs: Sequence[Variable], y: Variable
) -> Variable | None:
    """Build the conditional distributions of a multivariate normal or t.

    Parameters
    ----------
    op : Op
    inputs : sequence of Variable
        The inputs of the node of `op`.
    y : Variable
        The data.

    Returns
    -------
    Variable or None
        A univariate random variable shaped like `y`, or None if `op` is of another family.
    """
    rule = _ELLIPTICAL_FACTORIZATIONS.get(type(op))
    return rule(y, *inputs[2:]) if rule else None  # inputs[:2] are the RNG and the size.


def _split_stick_breaking_weights(weights: Variable) -> tuple[Variable, Variable]:
    """Return the weight of each category but the last, and the sum of the weights after it."""
    return weights[..., :-1], build_exclusive_cumsum(weights[..., ::-1])[..., :0:-1]


def _build_remaining_total(total: Variable, y: Variable) -> Variable:
    """Build `total` minus the preceding counts, for each category but the last."""
    return total[..., None] - build_exclusive_cumsum(y)[..., :-1]


def _factorize_multinomial(y: Variable, n: Variable, p: Variable) -> Variable:
    weight, remaining = _split_stick_breaking_weights(p)
    return pm.Binomial.dist(
        _build_remaining_total(n, y), pt.switch(weight > 0, weight / (weight + remaining), 0)
    )


def _factorize_dirichlet_multinomial(y: Variable, n: Variable, a: Variable) -> Variable:
    weight, remaining = _split_stick_breaking_weights(a)
    return pm.BetaBinomial.dist(n=_build_remaining_total(n, y), alpha=weight, beta=remaining)


def _factorize_dirichlet(y: Variable, a: Variable) -> Variable:
    # The remainder is the sum of the later fractions: 1 minus the earlier ones would lose digits.
    weight, remaining = _split_stick_breaking_weights(a)
    return pm.Beta.dist(weight, remaining, shape=y[..., :-1].shape) * pt.add(
        *_split_stick_breaking_weights(y)
    )


_SIMPLEX_FACTORIZATIONS: dict[type, Callable[..., Variable]] = {
    get_op_type(pm.Multinomial): _factorize_multinomial,
    get_op_type(pm.DirichletMultinomial): _factorize_dirichlet_multinomial,
    get_op_type(pm.Dirichlet): _factorize_dirichlet,
}


def build_simplex_conditionals(
    op: object, inputs: Sequence[Variable], y: Variable
) -> Variable | None:
    """Build the conditional distributions of a vector with a fixed total.

    The last component is determined by the others, so it has none.

    Parameters
    ----------
    op : Op
    inputs : sequence of Variable
        The inputs of the node of `op`.
    y : Variable, shape (..., category)
        The data.

    Returns
    -------
    Variable or None
        A univariate random expression for ``y[..., :-1]``, or None if `op` is of another family.
    """
    rule = _SIMPLEX_FACTORIZATIONS.get(type(op))
    return rule(y, *inputs[2:]) if rule else None  # inputs[:2] are the RNG and the size.


class PartialObservation(NamedTuple):
    """The conditional distributions of vectors with missing components.

    Attributes
    ----------
    conditionals : Variable
        A univariate distribution for each observed value.
    replicate : Variable
        The variable that samples all the observed values jointly.
    imputed_prior : Variable or None
        A univariate distribution for each imputed value, if those are parameters.
    """

    conditionals: Variable
    replicate: Variable
    imputed_prior: Variable | None = None


def condition_partial_observation(
    variable: Variable, y: Variable, imputed: Variable | None
) -> PartialObservation:
    """Factorize the observed components of normal or t vectors that have missing ones.

    Each vector is permuted. Missing components go last, where they affect no other. If the rest of
    the model reads them, they are parameters and go first, so that the others are conditioned on
    them.

    Parameters
    ----------
    variable : Variable
        The observed output of a ``PartialObservedRV``.
    y : Variable, shape (observation,)
        Its data.
    imputed : Variable, shape (missing,), or None
        The missing values, if they are parameters.

    Returns
    -------
    PartialObservation

    Raises
    ------
    UnsupportedDistributionError
        Unless the family is ``MvNormal``, or ``MvStudentT`` without `imputed`.
    """
    full_rv, mask = variable.owner.inputs
    is_student = isinstance(full_rv.owner.op, get_op_type(pm.MvStudentT)) and imputed is None
    if not (is_student or isinstance(full_rv.owner.op, get_op_type(pm.MvNormal))):
        raise UnsupportedDistributionError("it is multivariate and has missing values")
    *degrees, mean, covariance = full_rv.owner.inputs[2:]
    is_missing = np.asarray(evaluate_constant_graphs([mask])[0])
    by_row = is_missing.reshape(-1, is_missing.shape[-1])
    order = np.argsort(by_row if imputed is None else ~by_row, axis=1, kind="stable")
    # From here on each row is one vector, with its components permuted.
    flat_indices = np.take_along_axis(
        np.arange(is_missing.size).reshape(by_row.shape), order, axis=1
    )
    missing_in_order = is_missing.ravel()[flat_indices]
    index = np.unravel_index(flat_indices, is_missing.shape)
    inverse_order = np.argsort(flat_indices, axis=None).reshape(is_missing.shape)
    observed_index, imputed_index = (
        np.unravel_index(inverse_order[selection], flat_indices.shape)
        for selection in (~is_missing, is_missing)
    )

    vectors = y[np.maximum(np.cumsum(~is_missing) - 1, 0)[flat_indices]]
    if imputed is not None:
        vectors = pt.switch(
            missing_in_order,
            imputed[np.maximum(np.cumsum(is_missing) - 1, 0)[flat_indices]],
            vectors,
        )
    means = _index_with_broadcasting(mean, index)
    factors = _build_permuted_cholesky(covariance, index)
    if is_student:
        nu = _index_with_broadcasting(degrees[0][..., None], tuple(axis[:, 0] for axis in index))
        conditional_parameters = condition_student_components(vectors, nu, means, factors)
        nu, centers, scales = (parameter[observed_index] for parameter in conditional_parameters)
        return PartialObservation(pm.StudentT.dist(nu, mu=centers, sigma=scales), variable)
    centers, scales = condition_normal_components(vectors, means, factors)
    conditionals = pm.Normal.dist(centers[observed_index], scales[observed_index])
    if imputed is None:
        return PartialObservation(conditionals, variable)
    errors = pt.switch(
        missing_in_order, (vectors - centers) / scales, pm.Normal.dist(size=missing_in_order.shape)
    )
    replicate = (means + (factors * errors[:, None, :]).sum(axis=-1))[observed_index]
    return PartialObservation(
        conditionals, replicate, pm.Normal.dist(centers[imputed_index], scales[imputed_index])
    )


def _index_with_broadcasting(parameter: Variable, index: Sequence[Array]) -> Variable:
    """Index `parameter` as if it had been broadcast along all its axes."""
    parameter, index = pt.atleast_Nd(parameter, n=len(index)), np.broadcast_arrays(*index)
    pairs = zip(parameter.type.broadcastable, index, strict=True)
    return parameter[tuple(0 * axis if is_shared else axis.copy() for is_shared, axis in pairs)]


def _build_permuted_cholesky(covariance: Variable, index: Sequence[Array]) -> Variable:
    """Build each permuted vector's Cholesky factor, sharing those that are known to be equal."""
    rows = np.arange(len(index[-1]))
    if all(covariance.type.broadcastable[:-2]):
        _, first_rows, rows = np.unique(index[-1], return_index=True, return_inverse=True, axis=0)
        index = [axis[first_rows] for axis in index]
    element_index = [*(axis[:, :, None] for axis in index), index[-1][:, None, :]]
    return pt.linalg.cholesky(_index_with_broadcasting(covariance, element_index))[rows.ravel()]
