"""The observed variables of a model, and the checks that their data can be replicated.

`ObservedData` holds the values as read from the model, and `ObservedVariable` adds their
distribution. The ``check_*`` functions refuse a model whose data cannot be replicated, or whose
replicates cannot be refitted.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.simulator import SimulatorRV
from pymc.variational.minibatch_rv import MinibatchRandomVariable
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from pymc_gof.aliases import Array
from pymc_gof.backend.program import evaluate_constant_graphs
from pymc_gof.backend.rewriting import iter_value_ancestors
from pymc_gof.compat import (
    build_op_logp,
    get_family_name,
    has_external_step_method,
    is_custom_dist,
    is_rng,
)
from pymc_gof.distributions.base import (
    Distribution,
    RoundingGrid,
    find_source_variables,
    find_value_dependencies,
    get_value_inputs,
)
from pymc_gof.distributions.compositions import SimulatedDistribution
from pymc_gof.distributions.dims import get_distribution_op
from pymc_gof.distributions.joint_reader import ElementSelection
from pymc_gof.distributions.reader import is_random_op
from pymc_gof.exceptions import Refusal
from pymc_gof.model.graphs import ModelGraphs, find_scalar_op_names
from pymc_gof.model.likelihoods import Likelihood

_OBSERVED_LIKELIHOOD_ADVICE = (
    "Write the likelihood with pm.CustomDist(..., observed=...), and censoring with pm.Censored."
)


class FrequencyTable(NamedTuple):
    """Data with frequency weights: each value represents as many records as its weight.

    Attributes
    ----------
    values : ndarray
        The values as the user passed them, one for each row of the table.
    row_indices : ndarray, shape (record,)
        The row of the table that each record comes from.
    dims : sequence of str or None
        The dims of `values`.
    """

    values: Array
    row_indices: Array
    dims: Sequence[str | None] = ()


@dataclass(frozen=True)
class ObservedData:
    """The data of an observed variable.

    Attributes
    ----------
    name, stored_name : str
        The user's name for it, and its name in ArviZ data. They differ if elements are missing.
    values : ndarray
        The elements that are not missing; with frequency weights, one for each record.
    present_mask : ndarray or None
        If some elements are missing, the mask of the others.
    is_integer : bool
        Whether the variable has an integer dtype.
    frequency_table : FrequencyTable or None
        The data as the user passed them, if they have frequency weights.
    has_imputed_censoring_times : bool
        Whether the uncensored values' censoring times were imputed, since the model has none.
    is_log_transformed : bool
        Whether the model takes a logarithm to compute the values.
    source_names : tuple of str
        The names of the ``pm.Data`` that the values are computed from.
    fill_value : float or None
        The code for a missing value, if the user's model holds the full array.
    response_copy_columns : tuple of ndarray
        The flat covariates of the likelihood that copy a response, and change with each replicate.
    lag_count : int
        The number of the variable's lags among those copies.
    has_event_rows : bool
        Whether the user wrote the values as Poisson rows, which are read as Bernoulli trials.
    """

    name: str
    stored_name: str
    values: Array
    present_mask: Array | None
    is_integer: bool
    frequency_table: FrequencyTable | None = None
    has_imputed_censoring_times: bool = False
    is_log_transformed: bool = False
    source_names: tuple[str, ...] = ()
    fill_value: float | None = None
    response_copy_columns: tuple[Array, ...] = ()
    lag_count: int = 0
    has_event_rows: bool = False

    @property
    def user_values(self) -> Array:
        """The values as the user's model and ArviZ data hold them."""
        return self.values if self.frequency_table is None else self.frequency_table.values

    def fill_missing(self, values: Array) -> Array:
        """Insert `fill_value` at the missing elements.

        Parameters
        ----------
        values : ndarray
            An array with the shape of ``self.values``.

        Returns
        -------
        ndarray
            An array of shape `shape_with_missing`; `values` itself if there is no `fill_value`.
        """
        if self.fill_value is None or self.present_mask is None:
            return values
        filled = np.full(self.present_mask.shape, self.fill_value)
        filled[self.present_mask] = values
        return filled

    @property
    def shape_with_missing(self) -> tuple[int, ...]:
        """The shape of the variable as the user wrote it, including missing elements."""
        return self.values.shape if self.present_mask is None else self.present_mask.shape

    @property
    def n_missing(self) -> int:
        return 0 if self.present_mask is None else self.present_mask.size - self.values.size

    def broadcast_to_batch(self, count: int) -> Array:
        """Return the values as a batch of identical datasets.

        Parameters
        ----------
        count : int
            The number of datasets.

        Returns
        -------
        ndarray, shape (count, *values.shape)
            A read-only view.
        """
        return np.broadcast_to(self.values, (count, *self.values.shape))


@dataclass(frozen=True, kw_only=True)
class ObservedVariable(ObservedData):
    """An observed variable: its data and their distribution.

    Attributes
    ----------
    distribution : Distribution or None
        The distribution of the elements that have PIT values, if any do.
    no_pit_reason : str
        Why `distribution` is None, as a phrase for the user.
    elements : ElementSelection
        The elements that have PIT values.
    grid : RoundingGrid or None
        The grid that the values are rounded to, if they are rounded.
    is_centered : bool
        Whether the sample mean was subtracted from the values, as it then is from each replicate.
    """

    distribution: Distribution | None
    no_pit_reason: str
    elements: ElementSelection
    grid: RoundingGrid | None = None
    is_centered: bool = False

    @classmethod
    def from_likelihood(
        cls, data: ObservedData, likelihood: Likelihood, distribution: Distribution | None
    ) -> ObservedVariable:
        """Combine a variable's data with its likelihood.

        Parameters
        ----------
        data : ObservedData
            The variable's data.
        likelihood : Likelihood
            Its likelihood.
        distribution : Distribution or None
            The distribution of `likelihood`, with any atoms that were detected in it.

        Returns
        -------
        ObservedVariable
            The variable, neither rounded nor centered.
        """
        return cls(
            **vars(data),
            distribution=distribution,
            no_pit_reason=likelihood.no_pit_reason,
            elements=likelihood.elements,
        )

    @property
    def is_ranked(self) -> bool:
        """Whether the PIT values are ranks among simulated values, for lack of a CDF."""
        return isinstance(self.distribution, SimulatedDistribution)

    def select_tested(self, values: Array) -> Array:
        """Select the elements that have PIT values.

        The last component of a multinomial or a Dirichlet has none, nor do the initial values that
        a series is conditioned on.

        Parameters
        ----------
        values : ndarray, shape (..., *self.values.shape)
            One dataset or a batch.

        Returns
        -------
        ndarray, shape (..., *tested_values.shape)
            A view of `values`.
        """
        return values[self.elements.indexer] if self.values.ndim else values

    @property
    def tested_values(self) -> Array:
        return self.select_tested(self.values)

    def pad_to_data_shape(self, pit: Array) -> Array:
        """Reshape flat PIT values to the shape of the data.

        Parameters
        ----------
        pit : ndarray, shape (..., tested_values.size)
            One value for each tested element.

        Returns
        -------
        ndarray, shape (..., *values.shape)
            The PIT values, with NaN at the elements that are not tested.
        """
        padded = np.full((*pit.shape[:-1], *self.values.shape), np.nan)
        self.select_tested(padded)[...] = pit.reshape((*pit.shape[:-1], *self.tested_values.shape))
        return padded


def read_observed_data(model: pm.Model, graphs: ModelGraphs) -> list[ObservedData]:
    """Read the data of each observed variable.

    Parameters
    ----------
    model : pymc.Model
        The PyMC model.
    graphs : ModelGraphs
        The graphs of `model`.

    Returns
    -------
    list of ObservedData
        The data, in the order of ``graphs.observed``.

    Raises
    ------
    Refusal
        If a variable has no observed values.
    """
    # PyMC splits a variable with missing values in two, and a Deterministic joins them.
    joined = {
        imputation_variables[0].name: variable
        for variable in model.deterministics
        if (imputation_variables := find_imputation_variables(model, variable))
    }
    data = []
    for rv in graphs.observed:
        values = _read_observed_values(model, rv)
        if values.size == 0:
            raise Refusal(f"{rv.name!r} is empty: it has no observed values to test.")
        name, present_mask = rv.name, None
        if rv.name in joined:
            name, present_mask = joined[rv.name].name, _read_present_mask(joined[rv.name], values)
        is_log_transformed = any(
            op.startswith("Log") for op in find_scalar_op_names(model.rvs_to_values[rv])
        )
        sources = set(find_source_variables(model.rvs_to_values[rv]))
        data.append(
            ObservedData(
                name,
                rv.name,
                values,
                present_mask,
                has_integer_type(rv),
                is_log_transformed=is_log_transformed,
                source_names=tuple(
                    container.name for container in model.data_vars if container in sources
                ),
            )
        )
    return data


def has_integer_type(rv: Variable) -> bool:
    """Return whether the dtype of `rv` is not a floating-point type."""
    return not rv.type.dtype.startswith("float")


def find_imputation_variables(
    model: pm.Model, variable: Variable
) -> tuple[Variable, Variable] | None:
    """Find the two variables into which PyMC split a variable with missing values.

    Parameters
    ----------
    model : pymc.Model
        The PyMC model.
    variable : Variable
        A Deterministic of `model`, which may join the two.

    Returns
    -------
    tuple of Variable or None
        The observed and the imputed variable; None if `variable` was not split.
    """
    halves = [
        model.named_vars.get(f"{variable.name}_{suffix}") for suffix in ("observed", "unobserved")
    ]
    if halves[0] in model.observed_RVs and set(halves) <= set(ancestors([variable])):
        return halves[0], halves[1]
    return None


def _read_observed_values(model: pm.Model, rv: Variable) -> Array:
    """Evaluate the data of `rv` as floats: a constant, a ``pm.Data`` or an expression of them."""
    value = model.rvs_to_values[rv]
    return np.array(
        value.data if isinstance(value, Constant) else evaluate_constant_graphs([value])[0], float
    )


def _read_present_mask(joined: Variable, values: Array) -> Array:
    """Return the mask with which PyMC inserts the observed `values` among the imputed ones."""
    setter = next(v for v in ancestors([joined]) if v.owner and len(v.owner.inputs) > 2).owner
    [present_mask] = evaluate_constant_graphs([setter.inputs[2]])
    if values.ndim <= 1:
        return present_mask
    # Entire vectors are missing, and the mask has one element for each vector.
    vector_shape = values.shape[1:]
    return np.tile(
        present_mask.reshape(present_mask.shape + (1,) * len(vector_shape)), vector_shape
    )


def check_variables_replicable(graphs: ModelGraphs) -> None:
    """Check that the data can be replicated given the parameters, and the model refitted.

    Parameters
    ----------
    graphs : ModelGraphs
        The graphs of the model.

    Raises
    ------
    Refusal
        If floatX is not float64; a likelihood is absent, improper or minibatched; or a free
        variable cannot be refitted, depends on an observed one, or is joint with one.
    """
    if pytensor.config.floatX != "float64":
        raise Refusal(
            f"PyTensor's floatX is {pytensor.config.floatX}, too coarse for the refits. "
            "Build the model with floatX='float64'."
        )
    if not graphs.observed:
        raise Refusal(
            f"The model has no observed variable to replicate. {_OBSERVED_LIKELIHOOD_ADVICE}"
        )
    for rv in graphs.observed:
        op = get_distribution_op(rv)
        if isinstance(op, MinibatchRandomVariable):
            raise Refusal(
                f"{rv.name!r} is a minibatch or has a total_size, so it is not the whole "
                "sample. Test a model that observes all the data."
            )
        if isinstance(op, pm.Flat.rv_type | pm.HalfFlat.rv_type | pm.ICAR.rv_type):
            raise Refusal(
                f"{rv.name!r} has a flat or improper likelihood, from which no replicate can "
                "be drawn. Give it a proper distribution."
            )
    for rv in graphs.free:
        _check_variable_refittable(rv)
        sibling_names = [y.name for y in graphs.observed if y.owner is rv.owner]
        if sibling_names and not isinstance(rv.owner.op, PartialObservedRV):
            raise Refusal(
                f"The free variable {rv.name!r} and the observed {sibling_names[0]!r} have one "
                "joint distribution, as when they share a marginalised variable, so the data "
                "cannot be replicated given the parameters. Test the model before it is "
                "marginalised."
            )
        if parent_names := [
            y.name for y in graphs.observed if y in set(iter_value_ancestors(rv.owner.inputs))
        ]:
            raise Refusal(
                f"The free variable {rv.name!r} depends on the observed {parent_names[0]!r}, so "
                "the data cannot be replicated given the parameters. Pass the values of "
                f"{parent_names[0]!r} as a covariate instead."
            )


def check_no_data_reuse(model: pm.Model, graphs: ModelGraphs, data: Sequence[Array]) -> None:
    """Check that the data enter the density only as observed values, which replicates replace.

    Parameters
    ----------
    model : pymc.Model
        The PyMC model.
    graphs : ModelGraphs
        The graphs of `model`.
    data : sequence of ndarray
        The values of each observed variable.

    Raises
    ------
    Refusal
        If a Potential, a distribution or a transform also reads the data.
    """
    for rv, values in zip(graphs.observed, data, strict=True):
        containers = {
            leaf
            for leaf in find_source_variables(model.rvs_to_values[model[rv.name]])
            if isinstance(leaf, SharedVariable)
        }
        for potential in graphs.potentials:
            for variable in find_value_dependencies([potential]):
                if variable is rv or variable in containers or _has_equal_values(variable, values):
                    raise Refusal(
                        f"The Potential {potential.name!r} reads the data of {rv.name!r}, so "
                        "it is part of the likelihood and cannot be drawn. "
                        f"{_OBSERVED_LIKELIHOOD_ADVICE}"
                    )
        for consumer in [*graphs.free, rv]:
            inputs = list(get_value_inputs(consumer.owner))
            if (transform := graphs.transforms.get(consumer)) and vars(transform):
                inputs.append(
                    transform.backward(graphs.value_vars[consumer], *consumer.owner.inputs)
                )
            if reused := containers.intersection(find_value_dependencies(inputs)):
                raise Refusal(
                    f"The distribution of {consumer.name!r} reads {reused.pop().name!r}, which "
                    f"also holds the data of {rv.name!r} and would stay fixed in the "
                    "replicates. Give a covariate its own pm.Data; write a series with pm.AR, "
                    "and the bound of a generalised Pareto scale with pm_gof.gpd_scale."
                )


def _check_variable_refittable(rv: Variable) -> None:
    """Refuse a free variable that has neither a usable log density nor its own step method."""
    op = get_distribution_op(rv)
    if isinstance(op, SimulatorRV):
        raise Refusal(
            f"The free variable {rv.name!r} is a Simulator, which has no density to refit with. "
            "Give it one with pm.CustomDist."
        )
    if has_sampler_defined_prior(rv) and not has_external_step_method(rv):
        raise Refusal(
            f"The free variable {rv.name!r} ({get_family_name(op)}) has a log density that ignores "
            "its value, and no sampler of its own. Write this part of the model with a density, "
            "such as a spline or pm.gp.HSGP; or with pm.Flat, if a flat prior is meant."
        )


def has_sampler_defined_prior(rv: Variable) -> bool:
    """Return whether a free variable's prior is defined only by its step method, as BART's is.

    Parameters
    ----------
    rv : Variable
        A free variable.

    Returns
    -------
    bool
        True if its log density ignores its value, although the prior is not meant to be flat.
    """
    op = get_distribution_op(rv)
    # pm.Flat is improper by design. So is a CustomDist that the user made flat and PyMC samples.
    is_from_pymc = type(op).__module__.startswith(("pymc.", "pytensor.")) or is_custom_dist(
        type(op)
    )
    may_be_flat = isinstance(op, pm.Flat.rv_type) or (
        is_from_pymc and not has_external_step_method(rv)
    )
    return not may_be_flat and _is_logp_independent_of_value(rv)


def _is_logp_independent_of_value(rv: Variable) -> bool:
    if not is_random_op(rv.owner.op) or len(rv.owner.outputs) > 2:
        return False  # It is composed of other variables, or has a joint density with them.
    value = rv.type()
    try:
        log_density = build_op_logp(rv.owner.op, value, rv.owner.inputs)
    except NotImplementedError:
        return False  # PyMC infers its density from the graph that draws it.
    return not isinstance(log_density, Variable) or value not in find_value_dependencies(
        [log_density]
    )


def _has_equal_values(variable: Variable, values: Array) -> bool:
    """Return whether `variable` is a constant or a data container equal to `values`."""
    if is_rng(variable) or not isinstance(variable, Constant | SharedVariable):
        return False
    stored_values = (
        variable.data if isinstance(variable, Constant) else variable.get_value(borrow=True)
    )
    if np.size(stored_values) != values.size or np.ptp(values) == 0:
        return False
    return np.array_equal(np.ravel(stored_values), values.ravel())
