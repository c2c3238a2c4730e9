"""Read a user's model into a `CompiledModel`.

This is the entry point of the subpackage: `compile_model` lists the steps in order.
"""

import numpy as np
import pymc as pm

from pymc_gof.aliases import ModelLike
from pymc_gof.exceptions import Refusal
from pymc_gof.model.compiled import CompiledModel
from pymc_gof.model.conversions import expand_frequency_weights, replace_state_space_variables
from pymc_gof.model.frontends import FrontendAdapter, find_adapter, unwrap_model
from pymc_gof.model.graphs import Frontend, ModelGraphs, read_model_labels
from pymc_gof.model.observed import (
    ObservedVariable,
    check_no_data_reuse,
    check_variables_replicable,
    read_observed_data,
)
from pymc_gof.model.point_masses import get_distributions_with_atoms
from pymc_gof.model.response_copies import link_response_copies
from pymc_gof.model.simulation import get_simulation_schedule
from pymc_gof.model.structure import get_model_structure
from pymc_gof.model.survival import add_censoring_times, convert_event_rows


def read_model(model: ModelLike | None, pymc_model: pm.Model | None = None) -> CompiledModel:
    """Read a model for testing, including the point masses of its likelihoods.

    Parameters
    ----------
    model : ModelLike or None
        A PyMC model, an object that holds one, or None for the model on the context stack.
    pymc_model : pymc.Model, optional
        A copy of the PyMC model with other data, to read in place of the original.

    Returns
    -------
    CompiledModel
        The model as functions of arrays.

    Raises
    ------
    Refusal
        If the data cannot be replicated, or the replicates cannot be refitted.
    """
    with np.errstate(all="ignore"):
        compiled = compile_model(model, pymc_model, find_atoms=True)
        if compiled.structure.graphs.data_inputs:  # refuse a circular model before it is fitted
            get_simulation_schedule(compiled.structure, compiled.observed)
    return compiled


def compile_model(
    model: ModelLike | None, pymc_model: pm.Model | None = None, find_atoms: bool = False
) -> CompiledModel:
    """Convert a model to a `CompiledModel`, whose programs are compiled on first use.

    Parameters
    ----------
    model : ModelLike or None
        See `read_model`. It is not modified.
    pymc_model : pymc.Model, optional
        See `read_model`.
    find_atoms : bool, optional
        Whether to simulate the model to find point masses. The log density does not need them.

    Returns
    -------
    CompiledModel
        The model as functions of arrays.

    Raises
    ------
    Refusal
        If the data cannot be replicated, or the replicates cannot be refitted.
    """
    # Take the graphs, the data and the names from PyMC.
    model = unwrap_model(model)
    pymc_model = resolve_pymc_model(model) if pymc_model is None else pymc_model
    adapter = find_adapter(model)
    graphs = ModelGraphs.from_model(pymc_model)
    check_variables_replicable(graphs)
    data = read_observed_data(pymc_model, graphs)
    graphs, data = replace_state_space_variables(graphs, data)
    labels = read_model_labels(pymc_model)
    labels = adapter.apply_user_labels(model, labels) if adapter else labels

    # Make explicit what a replicate needs and the model leaves implicit.
    graphs, data = add_censoring_times(pymc_model, graphs, data, labels)
    graphs, data = expand_frequency_weights(graphs, data, labels)
    with np.errstate(all="ignore"):
        graphs, data = convert_event_rows(graphs, data)
        graphs, data = link_response_copies(graphs, data)
    check_no_data_reuse(pymc_model, graphs, [y.values for y in data])

    # Derive the distributions and programs, or reuse those of a model with the same fingerprint.
    shapes = [y.values.shape for y in data]
    fingerprint = graphs.compute_fingerprint(shapes)
    structure = get_model_structure(graphs, shapes, fingerprint)
    distributions = [likelihood.distribution for likelihood in structure.likelihoods]
    if find_atoms:
        distributions = get_distributions_with_atoms(structure, data)

    observed_fields = zip(data, structure.likelihoods, distributions, strict=True)
    leaf_values = fingerprint.leaf_values
    # The dims of a frequency table label its rows, and not its records.
    weighted_names = {y.name for y in data if y.frequency_table is not None}
    return CompiledModel(
        structure=structure,
        observed=tuple(ObservedVariable.from_likelihood(*fields) for fields in observed_fields),
        dims={name: dims for name, dims in labels.dims.items() if name not in weighted_names},
        coords=labels.coords,
        named_data=labels.named_data,
        container_values={
            container.name: leaf_values[container]
            for container in pymc_model.data_vars
            if container in leaf_values
        },
        frontend=_read_frontend(adapter, model, graphs),
        pymc_model=pymc_model,
    )


def _read_frontend(adapter: FrontendAdapter | None, model: object, graphs: ModelGraphs) -> Frontend:
    """Return the adapter's description of `model`, or the default for plain PyMC."""
    if adapter is None:
        return Frontend()
    try:
        return adapter.describe_frontend(model, graphs)
    except (AttributeError, ImportError) as error:
        raise Refusal(
            f"This {type(model).__name__} could not be read, since its package lacks a name that "
            f"pymc-gof uses ({error}). Upgrade pymc-gof, or write the model in PyMC."
        ) from error


def resolve_pymc_model(model: ModelLike | None) -> pm.Model:
    """Return the PyMC model that `read_model` reads.

    Parameters
    ----------
    model : ModelLike or None
        See `read_model`.

    Returns
    -------
    pymc.Model
        The model itself, the one that it holds, or the one on the context stack.
    """
    model = unwrap_model(model)
    adapter = find_adapter(model)
    return adapter.get_pymc_model(model) if adapter else get_context_model(model)


def get_context_model(model: pm.Model | None) -> pm.Model:
    """Return `model`, or the model on the context stack if it is None.

    Parameters
    ----------
    model : pymc.Model or None
        The argument that the user passed.

    Returns
    -------
    pymc.Model
        The explicit or implicit model.

    Raises
    ------
    Refusal
        If `model` is None and the context stack is empty.
    """
    if model is None:
        model = pm.Model.get_context(error_if_none=False)
        if model is None:
            raise Refusal("No model: pass one, or call this inside a `with pm.Model():` block.")
    return model
