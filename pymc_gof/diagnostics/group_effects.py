"""Find a model's group effects, and compute PIT values of free variables under their priors."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.scalar.basic import Mul
from pytensor.tensor.math import Dot

from pymc_gof.aliases import Array, DatasetBatch, LogCdfLogSf, Names
from pymc_gof.backend.program import Program
from pymc_gof.compat import is_covariance_prior, is_rng
from pymc_gof.diagnostics.variables import CheckedVariable
from pymc_gof.distributions.base import (
    Distribution,
    find_operand_dependencies,
    flatten_observation_axes,
)
from pymc_gof.distributions.dims import get_distribution_op
from pymc_gof.distributions.joint_reader import ElementSelection, read_conditional_chain
from pymc_gof.distributions.reader import DistributionReader, UnsupportedDistributionError
from pymc_gof.distributions.state_space import StateSpaceRV
from pymc_gof.exceptions import Refusal
from pymc_gof.model.compiled import CompiledModel
from pymc_gof.model.graphs import find_parents
from pymc_gof.options import check_choice, to_name_list
from pymc_gof.statistics.builtin import convert_to_normal_scores
from pymc_gof.statistics.pit import Pit

#: Minimum number of effects for a test of their distribution's shape.
MIN_EFFECT_COUNT = 5


@dataclass(frozen=True, eq=False)
class ConditionalPrior:
    """The prior of a free variable, conditional on all other variables.

    Attributes
    ----------
    model : CompiledModel
        The compiled model.
    index : int
        Index of the variable in `model.free`.
    distribution : Distribution
        Distribution of the selected elements.
    parameters : Program
        Computes the parameters of `distribution` from draws and data.
    elements : ElementSelection
        The elements of the variable that have PIT values.
    """

    model: CompiledModel
    index: int
    distribution: Distribution
    parameters: Program
    elements: ElementSelection

    @classmethod
    def from_variable(cls, model: CompiledModel, index: int) -> ConditionalPrior:
        """Read the prior of `model.free[index]`.

        Raises
        ------
        UnsupportedDistributionError
            If the prior has no PIT values.
        """
        structure = model.structure

        def read_prior() -> tuple[Distribution, Program, ElementSelection]:
            variable, value = structure.condition_on_others(structure.graphs.free[index])
            reader = DistributionReader()
            if isinstance(variable.owner.op, pm.ZeroSumNormal.rv_type):
                # A ZeroSumNormal is a centered normal sample, and centering preserves the shape.
                sigma = variable.owner.op.dist_params(variable.owner)[0]
                variable = pm.Normal.dist(0, sigma)
            chain = read_conditional_chain(variable, {variable: value}, reader)
            return (
                chain.distribution,
                structure.build_draw_program(reader.parameters),
                chain.elements,
            )

        try:
            return cls(model, index, *structure.get_or_build(("prior", index), read_prior))
        except (IndexError, NotImplementedError, TypeError, ValueError) as error:
            raise UnsupportedDistributionError(str(error)) from None

    @classmethod
    def from_variable_if_smooth(cls, model: CompiledModel, index: int) -> ConditionalPrior | None:
        """Return the prior if it is proper and every element has a continuous CDF, else None."""
        free = model.free[index]
        if free.has_flat_prior or free.is_discrete:
            return None
        try:
            prior = cls.from_variable(model, index)
        except UnsupportedDistributionError:
            return None
        covers_all_elements = prior.size == np.prod(free.shape) and not prior.elements.is_time_axis
        return prior if covers_all_elements and not prior.distribution.has_atoms else None

    @property
    def size(self) -> int:
        shape = self.model.free[self.index].shape
        return np.empty(shape)[self.elements.indexer].size if shape else 1

    def compute_pit(self, draws: Array, data: DatasetBatch) -> Pit:
        """Compute the PIT of the elements of `draws`, shape (dataset, draw, parameter)."""
        draws_by_variable = self.model.split_draws(draws)
        values = draws_by_variable[self.index][self.elements.indexer]
        parameters = self.parameters(draws_by_variable, data)

        def compute_logcdf_logsf(_: Array | None, strict: bool) -> LogCdfLogSf:
            lower, upper = self.distribution.logcdf_logsf(values, parameters, strict)
            return flatten_observation_axes(lower), flatten_observation_axes(upper)

        return Pit(flatten_observation_axes(values), compute_logcdf_logsf, atoms=False)

    def compute_scores(self, draws: Array) -> Array:
        """Compute the normal scores of the variable's elements under the prior.

        Parameters
        ----------
        draws : ndarray, shape (draw, parameter)
            Posterior draws.

        Returns
        -------
        ndarray, shape (draw, element)
        """
        return convert_to_normal_scores(
            self.compute_pit(draws[None], self.model.get_data_batch()).upper_endpoint_logs
        )[0]


def format_free_variable_labels(model: CompiledModel, index: int) -> list[str]:
    """Return ArviZ's label of each element of `model.free[index]`, under its display name."""
    free = model.free[index]
    display_name = model.frontend.display_names.get(free.name, free.name)
    return [
        display_name + label.removeprefix(free.name)
        for label in format_element_labels(model, free.name, free.shape)
    ]


def format_element_labels(model: CompiledModel, name: str, shape: tuple[int, ...]) -> list[str]:
    """Return ArviZ's label of each element of a variable, such as ``b[age]``.

    Parameters
    ----------
    model : CompiledModel
        The compiled model.
    name : str
        Name of a free variable or a Deterministic.
    shape : tuple of int
        Shape of the variable.

    Returns
    -------
    list of str
        The labels in C order.
    """
    axes = [_get_axis_coords(model, name, shape, axis) for axis in range(len(shape))]
    subscripts = (", ".join(map(str, coordinates)) for coordinates in itertools.product(*axes))
    return [f"{name}[{subscript}]" for subscript in subscripts] if shape else [name]


def get_free_variable_coords(model: CompiledModel, index: int, axis: int) -> pd.Index:
    """Return the coords of one `axis` of `model.free[index]`, or a RangeIndex if it has none."""
    return _get_axis_coords(model, model.free[index].name, model.free[index].shape, axis)


def _get_axis_coords(
    model: CompiledModel, name: str, shape: tuple[int, ...], axis: int
) -> pd.Index:
    dims = model.dims.get(name, ())
    dim = dims[axis] if len(dims) == len(shape) else None
    if dim and dim in model.coords and len(model.coords[dim]) == shape[axis]:
        return model.get_coordinate(dim)
    return pd.RangeIndex(shape[axis])


def compute_posterior_stds(draws: Array) -> Array:
    """Compute a scale for each parameter's finite-difference step.

    Parameters
    ----------
    draws : ndarray, shape (draw, parameter)
        Posterior draws.

    Returns
    -------
    ndarray, shape (parameter,)
        The posterior SD. Where that is zero, as for a point estimate, 1% of the magnitude.
    """
    stds = draws.std(axis=0)
    return np.where(stds > 0, stds, 0.01 * np.maximum(np.abs(draws[0]), 0.01))


class _UntestableEffectsError(Exception):
    """A variable cannot be tested against its prior. The message is a clause that names it."""


class _SeriesPriorError(_UntestableEffectsError):
    """The variable's prior is a time series."""


@dataclass(frozen=True, eq=False)
class GroupEffects(CheckedVariable):
    """A free variable whose elements are tested against their prior.

    Attributes
    ----------
    prior : ConditionalPrior
        The prior that gives the PIT values.
    """

    prior: ConditionalPrior

    def compute_pit(self, draws: Array, data: DatasetBatch) -> Pit:
        return self.prior.compute_pit(draws, data)


def select_group_effects(
    model: CompiledModel, names: Names | None, draws: Array
) -> tuple[list[GroupEffects], list[str]]:
    """Select the free variables to test against their priors.

    Parameters
    ----------
    model : CompiledModel
        The compiled model.
    names : str or sequence of str, optional
        The user's ``effects=``. By default, all testable group effects.
    draws : ndarray, shape (draw, parameter)
        Posterior draws.

    Returns
    -------
    effects : list of GroupEffects
    notes : list of str
        One note per variable that looks like a group effect but cannot be tested.

    Raises
    ------
    Refusal
        If a variable in `names` is unknown or cannot be tested.
    """
    indices = {free.name: index for index, free in enumerate(model.free)}
    display_names = model.frontend.display_names
    if names is not None:
        indices |= {
            display_names[name]: index for name, index in indices.items() if name in display_names
        }
        names = to_name_list(names)
        for name in names:
            check_choice("Each of effects", name, indices)
        requested_indices = dict.fromkeys(indices[name] for name in names)
        return [_build_requested_effects(model, index, draws) for index in requested_indices], []
    effects, notes = [], []
    for name, index in indices.items():
        if not is_group_effect(model, index, draws):
            continue
        try:
            effects.append(_build_group_effects(model, index, draws))
        except _SeriesPriorError:
            pass  # a time series has no groups, so it needs no note
        except _UntestableEffectsError as reason:
            note = f"The effects {name!r} were not tested against their prior: {reason}."
            notes.append(note.replace(repr(name), repr(display_names.get(name, name))))
    return effects, notes


def _build_requested_effects(model: CompiledModel, index: int, draws: Array) -> GroupEffects:
    try:
        return _build_group_effects(model, index, draws)
    except _UntestableEffectsError as reason:
        raise Refusal(f"{reason}. Leave it out of effects.") from None


def is_group_effect(model: CompiledModel, index: int, draws: Array) -> bool:
    """Return whether a free variable is a continuous vector with a hierarchical prior.

    Imputed values, covariance matrices and Gaussian processes are excluded.

    Parameters
    ----------
    model : CompiledModel
        The compiled model.
    index : int
        Index of the variable in `model.free`.
    draws : ndarray, shape (draw, parameter)
        Posterior draws.

    Returns
    -------
    bool
    """
    free, rv = model.free[index], model.structure.graphs.free[index]
    if free.is_discrete or np.prod(free.shape) == 1 or model.structure.graphs.is_imputed(rv):
        return False
    if is_covariance_prior(free.family) or _is_gaussian_process(rv, model):
        return False
    return has_hierarchical_prior(model, index, draws)


def _is_gaussian_process(rv: Variable, model: CompiledModel) -> bool:
    """Return whether `rv` is a normal or t vector whose covariance depends on covariates."""
    if not isinstance(get_distribution_op(rv), pm.MvNormal.rv_type | pm.MvStudentT.rv_type):
        return False
    arrays = _find_covariate_arrays([rv.owner.inputs[-1]], model.structure.graphs.free)
    # A square matrix is a known covariance, such as that of relatives, which a parameter scales.
    return any(array.shape != (len(array),) * 2 for array in arrays)


def has_hierarchical_prior(model: CompiledModel, index: int, draws: Array) -> bool:
    """Return whether other parameters set a variable's prior, or scale it (non-centered form).

    Parameters
    ----------
    model : CompiledModel
        The compiled model.
    index : int
        Index of the variable in `model.free`.
    draws : ndarray, shape (draw, parameter)
        Posterior draws.

    Returns
    -------
    bool
    """
    graphs = model.structure.graphs
    rv = graphs.free[index]
    if find_parents(rv, graphs.free):
        return True
    if not (draws[:, model.free[index].draw_slice] < 0).any():
        return False  # rates or proportions, which are not offsets from a mean
    if any(isinstance(y.owner.op, StateSpaceRV) for y in graphs.observed):
        return False  # state-space coefficients, which variances also multiply
    descendants, other_descendants = {rv}, set(graphs.free + graphs.observed) - {rv}
    for node in toposort(graphs.observed):
        if factors := other_descendants.intersection(node.inputs):
            reads_rv = not descendants.isdisjoint(node.inputs)
            if reads_rv and _is_product_op(node.op) and _is_scale_factor(factors, graphs.free):
                return True
            other_descendants.update(node.outputs)
        elif not descendants.isdisjoint(node.inputs):
            descendants.update(node.outputs)
    return False


def _is_product_op(op: object) -> bool:
    core = getattr(op, "core_op", getattr(op, "scalar_op", op))
    return isinstance(core, Mul | Dot)


def _is_scale_factor(factors: set[Variable], free: Sequence[Variable]) -> bool:
    """Return whether `factors` read no covariate, as a mean term or a GP's Cholesky factor does."""
    return not _find_covariate_arrays(list(factors), free)


def _find_covariate_arrays(outputs: Sequence[Variable], free: Sequence[Variable]) -> list[Array]:
    """Return the covariates, of any dtype, that `outputs` depend on. Indices are excluded."""
    arrays = [
        np.asarray(leaf.data if isinstance(leaf, Constant) else leaf.get_value())
        for leaf in find_operand_dependencies(outputs, free)
        if isinstance(leaf, Constant | SharedVariable) and not is_rng(leaf)
    ]
    return [
        array
        for array in arrays
        if array.size >= MIN_EFFECT_COUNT and (array != array.flat[0]).any()
    ]


def _build_group_effects(model: CompiledModel, index: int, draws: Array) -> GroupEffects:
    """Build the effects of `model.free[index]`, or raise `_UntestableEffectsError`."""
    free = model.free[index]
    if free.is_discrete or np.prod(free.shape) < MIN_EFFECT_COUNT:
        raise _UntestableEffectsError(
            f"{free.name!r} is not a continuous variable with {MIN_EFFECT_COUNT} or more values"
        )
    try:
        prior = ConditionalPrior.from_variable(model, index)
    except UnsupportedDistributionError as error:
        raise _UntestableEffectsError(
            f"{free.name!r} has a prior with no PIT values ({error})"
        ) from None
    if prior.elements.is_time_axis:
        raise _SeriesPriorError(f"{free.name!r} is a series, and so is no group effect")
    if prior.distribution.has_atoms:
        raise _UntestableEffectsError(f"{free.name!r} has a prior with atoms")
    try:
        model.redraw_variables((free.name,), draws[:2], np.random.default_rng(0))
    except Refusal as refusal:
        # Its advice applies only to redraw=.
        raise _UntestableEffectsError(refusal.cause.rstrip(".")) from None
    return GroupEffects(model, free.name, prior.size, prior)
