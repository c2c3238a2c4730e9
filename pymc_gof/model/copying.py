"""Copy the user's PyMC model so that it observes other data, as a user's sampler function needs.

`ModelTemplate` makes the copies. The variables of pymc-bart need special handling, since they hold
their trees and a copy of the response from which their sampler starts.
"""

import io
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
from pymc.distributions.censored import CensoredRV
from pymc.distributions.distribution import PartialObservedRV
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_gof.aliases import Array, DatasetBatch
from pymc_gof.backend.cache import BUILD_LOCK
from pymc_gof.backend.interpreter import Interpreter
from pymc_gof.backend.program import evaluate_constant_graphs
from pymc_gof.backend.rewriting import lower_xtensors
from pymc_gof.compat import (
    get_dispatch_registrations,
    is_bart,
    is_custom_dist,
    restore_dispatch_registrations,
)
from pymc_gof.distributions.base import (
    find_source_variables,
    find_value_dependencies,
    get_value_inputs,
)
from pymc_gof.exceptions import Refusal
from pymc_gof.model.compiled import CompiledModel

# The transforms of the data that are usually passed to BART as its response.
_BART_RESPONSE_TRANSFORMS: list[Callable[[Array], Array]] = [np.asarray, np.log, np.log1p, np.sqrt]

# The lower and the upper bound are these inputs of a censored variable.
_CENSORING_BOUND_INDICES = (1, 2)


def pickle_without_trees(value: object) -> bytes:
    """Pickle an object with cloudpickle, omitting the trees that a BART variable has stored.

    The trees are attributes of the Op's class, and unpickling that class would close the user's
    store.

    Parameters
    ----------
    value : object
        The object to pickle.

    Returns
    -------
    bytes
        The pickle.
    """
    file = io.BytesIO()
    _BartPickler(file).dump(value)
    return file.getvalue()


class _BartPickler(cloudpickle.Pickler):
    """A pickler that saves each BART Op as a new class with no trees."""

    def reducer_override(self, value: Any) -> Any:
        if not is_bart(value):
            return super().reducer_override(value)
        op_type = type(value)
        settings = {
            name: setting for name, setting in vars(op_type).items() if not name.startswith("_")
        }
        return _rebuild_bart_op, (op_type.__name__, op_type.__bases__, settings | {"all_trees": []})


def _rebuild_bart_op(name: str, bases: tuple[type, ...], settings: dict[str, Any]) -> Any:
    return type(name, bases, settings)()


def compute_bart_responses(
    model: Any, old_data: Sequence[Array], new_data: Sequence[Array]
) -> dict[str, Array]:
    """Compute the response that each BART variable would have for other data.

    Parameters
    ----------
    model : pymc.Model
        The PyMC model.
    old_data : sequence of ndarray
        The current values of each observed variable.
    new_data : sequence of ndarray
        The values that replace them.

    Returns
    -------
    dict of str to ndarray
        The new response of each BART variable, by name.

    Raises
    ------
    Refusal
        If a response is not one of `_BART_RESPONSE_TRANSFORMS` of the data.
    """
    responses = {}
    for rv in model.free_RVs:
        if is_bart(op := rv.owner.op):
            response = op.Y if isinstance(op.Y, np.ndarray) else evaluate_constant_graphs([op.Y])[0]
            responses[rv.name] = _transform_bart_response(rv.name, response, old_data, new_data)
    return responses


def _transform_bart_response(
    name: str, old_response: Array, old_data: Sequence[Array], new_data: Sequence[Array]
) -> Array:
    """Apply to `new_data` the transform that maps `old_data` to `old_response`."""
    with np.errstate(all="ignore"):
        for old, new in zip(old_data, new_data, strict=True):
            for transform in _BART_RESPONSE_TRANSFORMS if old.size == old_response.size else ():
                if np.allclose(transform(old).ravel(), old_response.ravel()):
                    response = transform(new).reshape(old_response.shape)
                    # A replicate may contain a zero, whose log is not finite, where the data do
                    # not.
                    return np.where(np.isfinite(response), response, old_response.min())
    raise Refusal(
        f"The Y of the BART variable {name!r} is not the observed data, nor their log, log1p or "
        "square root. So it cannot follow the replicates, and would tie their refits to the data. "
        "Give BART one of those."
    )


def reset_bart_step(step: Any, response: Array, rng: np.random.Generator) -> None:
    """Reinitialize the trees of a PGBART step as its constructor would, without recompiling.

    Parameters
    ----------
    step : PGBART
        The step method, which is modified in place.
    response : ndarray, shape (observation,)
        The response to start from.
    rng : numpy.random.Generator
        Source of random numbers.
    """
    bartrs, settings = sys.modules[type(step).__module__], dict(step._settings_params)
    if not np.array_equal(np.unique(response), [0, 1]):
        settings["sigma"] = float(response.std() / np.sqrt(step.m))
    step.pg_bart = bartrs.PySampler.init(
        x=np.asfortranarray(step.X),
        y=response,
        model=step.compiled_pymc_model.get_function_pointer(),
        settings=bartrs.PyBartSettings(**settings, seed=int(rng.integers(2**31))),
    )
    step.tune = True


@dataclass(frozen=True)
class ModelTemplate:
    """A pickled PyMC model, from which any number of independent copies can be made.

    It is pickled because PyMC's ``clone_model`` refuses a model that has initial values.

    Attributes
    ----------
    pickled_model : bytes
        The user's model, with any censoring bounds that were imputed for the replicates.
    observed_names : tuple of str
        PyMC's names of the observed variables, in the order of a dataset's arrays.
    data : tuple of ndarray
        The values of those variables in the pickled model.
    """

    pickled_model: bytes
    observed_names: tuple[str, ...]
    data: tuple[Array, ...]

    @classmethod
    def from_model(cls, model: CompiledModel) -> ModelTemplate:
        """Pickle the PyMC model that was read into `model`.

        Parameters
        ----------
        model : CompiledModel
            The model and its observed data.

        Returns
        -------
        ModelTemplate
            The template.

        Raises
        ------
        Refusal
            If the model cannot be copied, or a copy could not observe the replicates.
        """
        if not isinstance(pymc_model := model.pymc_model, pm.Model):
            raise _build_sampler_refusal(
                "the model is frozen", "Pass the model as it was before it was frozen"
            )
        if model.structure.graphs.data_inputs:
            raise _build_sampler_refusal(
                "the model reads a copy of its observed data, such as a lag, which must follow "
                "each replicate",
                "Write the series with pm.AR",
            )
        for y in model.observed:
            if y.frequency_table is not None:
                raise _build_sampler_refusal(
                    f"{y.name!r} has frequency weights, and its replicates have other rows",
                    "Repeat each row as often as its weight says",
                )
        with BUILD_LOCK:
            try:
                pickled_model = _pickle_model(pymc_model)
            except Exception as error:
                problem = f"the model cannot be copied ({error})"
                raise _build_sampler_refusal(
                    problem, "Make its Ops and functions picklable"
                ) from error
            if any(y.has_imputed_censoring_times for y in model.observed):
                pickled_model = _set_imputed_censoring_times(pickled_model, model)
        data = tuple(
            evaluate_constant_graphs(
                [pymc_model.rvs_to_values[pymc_model[y.stored_name]] for y in model.observed]
            )
        )
        compute_bart_responses(pymc_model, data, data)  # refuse early if one cannot be replaced
        return cls(pickled_model, tuple(y.stored_name for y in model.observed), data)

    def copy_with_data(self, data: DatasetBatch) -> Any:
        """Create a copy of the model that observes other data.

        Parameters
        ----------
        data : sequence of ndarray
            One dataset: the values of each observed variable, with no batch axis.

        Returns
        -------
        pymc.Model
            A new model.
        """
        copy = _unpickle_model(self.pickled_model)
        for name, response in compute_bart_responses(copy, self.data, data).items():
            copy[name].owner.op.Y = response
        for name, values in zip(self.observed_names, data, strict=True):
            rv = copy[name]
            old = copy.rvs_to_values[rv]
            containers = _find_observed_only_containers(copy, rv)
            if len(containers) == 1 and _can_store_values(containers[0], old, values):
                containers[0].set_value(values.astype(containers[0].dtype))
                continue
            # The data are a constant, or an expression such as the logarithm of a container.
            new = old.type.make_constant(values.astype(old.dtype), name=old.name)
            copy.rvs_to_values[rv] = rv.tag.observations = new
            copy.values_to_rvs.pop(old, None)
            copy.values_to_rvs[new] = rv
            # A function that read such a container would fit other data, and not notice.
            for container in containers:
                copy.data_vars.remove(container)
                del copy.named_vars[container.name]
                copy.named_vars_to_dims.pop(container.name, None)
        return copy


def copy_pymc_model(model: pm.Model) -> pm.Model:
    """Return a copy of `model` whose data can be changed without changing the original's."""
    with BUILD_LOCK:
        return _unpickle_model(_pickle_model(model))


def _pickle_model(model: Any) -> bytes:
    """Pickle `model` with the functions of its ``pm.CustomDist``, which PyMC stores elsewhere."""
    graph = ancestors([*model.basic_RVs, *model.potentials])
    op_types = {type(variable.owner.op) for variable in graph if variable.owner}
    return pickle_without_trees(
        (model, get_dispatch_registrations(filter(is_custom_dist, op_types)))
    )


def _unpickle_model(pickled_model: bytes) -> Any:
    model, registrations = cloudpickle.loads(pickled_model)
    restore_dispatch_registrations(registrations)
    return model


def _build_sampler_refusal(problem: str, advice: str) -> Refusal:
    return Refusal(f"sampler= cannot be a function here: {problem}. {advice}, or leave it out.")


def _find_observed_only_containers(model: Any, rv: Variable) -> list[Variable]:
    """Return the ``pm.Data`` behind the data of `rv` that nothing else in the density reads."""
    inputs = [
        variable for consumer in model.basic_RVs for variable in get_value_inputs(consumer.owner)
    ]
    other_data = [model.rvs_to_values[y] for y in model.observed_RVs if y is not rv]
    read_elsewhere = set(find_value_dependencies([*inputs, *model.potentials, *other_data]))
    sources = set(find_source_variables(model.rvs_to_values[rv]))
    return [
        variable
        for variable in model.data_vars
        if variable in sources and variable not in read_elsewhere
    ]


def _can_store_values(container: Variable, data: Variable, values: Array) -> bool:
    """Return whether `data` would equal `values` if `container` were set to them."""
    if not isinstance(container, SharedVariable):
        return False
    if not np.can_cast(data.dtype, container.dtype, "same_kind"):
        return False
    if container.get_value(borrow=True).shape != values.shape:
        return False
    contents = container.type.make_constant(values.astype(container.dtype))
    with np.errstate(all="ignore"):
        [result] = Interpreter([], lower_xtensors([clone_replace(data, {container: contents})]))()
    return np.array_equal(result, values)


def _set_imputed_censoring_times(pickled_model: bytes, model: CompiledModel) -> bytes:
    """Return `pickled_model` with the censoring bounds that `model` uses for its replicates."""
    copy = _unpickle_model(pickled_model)
    for y, bounded in zip(model.observed, model.structure.graphs.observed, strict=True):
        if not y.has_imputed_censoring_times:
            continue
        node = _find_censoring_node(copy[y.stored_name])
        bounded_node = _find_censoring_node(bounded)
        if node is None or bounded_node is None:
            raise _build_sampler_refusal(
                f"the censoring bounds of {y.name!r} were estimated, and cannot be put into a "
                "variable of pymc.dims",
                "Give each observation its own bound",
            )
        for index in _CENSORING_BOUND_INDICES:
            if isinstance(bound := bounded_node.inputs[index], Constant):
                node.inputs[index] = bound
    return _pickle_model(copy)


def _find_censoring_node(rv: Variable) -> Apply | None:
    """Return the node that censors `rv`, or the full variable if `rv` has missing values."""
    full_rv = rv.owner.inputs[0] if isinstance(rv.owner.op, PartialObservedRV) else rv
    return full_rv.owner if isinstance(full_rv.owner.op, CensoredRV) else None
