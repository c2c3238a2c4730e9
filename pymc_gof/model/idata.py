"""Read the user's ArviZ data, and check that they belong to the model.

`restore_training_data` also puts the fitted data back into a copy of a model in which a prediction
has left other data.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_gof.aliases import Array
from pymc_gof.caveats import Caveat, CaveatKind
from pymc_gof.distributions.base import find_source_variables
from pymc_gof.distributions.gpd import GeneralizedPareto
from pymc_gof.distributions.logcdf import TAIL_FORMULAS, get_op_type
from pymc_gof.exceptions import Refusal
from pymc_gof.model.compiled import CompiledModel
from pymc_gof.model.copying import copy_pymc_model
from pymc_gof.model.frontends import convert_frontend_posterior

RESAMPLE_HINT = "Sample this model on this data again, or pass idata=None."
# Divergences are reported above this fraction of the draws. Fewer seldom bias a posterior mean
# much.
_DIVERGENCE_WARNING_RATE = 0.02


def check_stored_data(model: CompiledModel, groups: Mapping[str, xr.Dataset]) -> None:
    """Check that the ArviZ data were sampled with the model's observed values and covariates.

    Parameters
    ----------
    model : CompiledModel
        The model and its observed data.
    groups : mapping
        The groups of the user's ArviZ data, by name.

    Raises
    ------
    Refusal
        If ``observed_data`` or ``constant_data`` differs from the model.
    """
    stored: Any = groups.get("observed_data", {})
    for y in model.observed if len(stored) else ():
        if y.stored_name not in stored:
            raise Refusal(
                f"idata does not match the model: its observed_data has {list(stored)}, and no "
                f"{y.stored_name!r}. {RESAMPLE_HINT}"
            )
        _check_same_values(
            f"the observed {y.name!r}", y.fill_missing(y.user_values), stored[y.stored_name].values
        )
    constants: Any = groups.get("constant_data", {})
    for name, values in model.container_values.items():
        if name in constants:
            _check_same_values(f"the data container {name!r}", values, constants[name].values)


def has_same_values(model_values: Array, stored_values: Array) -> bool:
    """Return whether two flattened arrays are equal to single precision, which a file may have."""
    model_values, stored_values = np.ravel(model_values), np.ravel(stored_values)
    return model_values.size == stored_values.size and np.allclose(
        model_values, stored_values, 1e-6, 0, equal_nan=True
    )


def _check_same_values(description: str, model_values: Array, stored_values: Array) -> None:
    if np.size(model_values) != stored_values.size:
        difference = (
            f"has {np.size(model_values)} values in the model and {stored_values.size} in idata"
        )
    elif not has_same_values(model_values, stored_values):
        difference = "has different values in the model and in idata"
    else:
        return
    raise Refusal(
        f"idata does not match the model: {description} {difference}. Was pm.set_data called after "
        f"sampling, or is idata from another model? {RESAMPLE_HINT}"
    )


def read_posterior_draws(model: CompiledModel, groups: Mapping[str, xr.Dataset]) -> Array | None:
    """Read the posterior draws of the free variables.

    Parameters
    ----------
    model : CompiledModel
        The model and its observed data.
    groups : mapping
        The groups of the user's ArviZ data, by name.

    Returns
    -------
    ndarray of shape (chain, draw, parameter), or None
        The draws in the graph's parameterization; None if the model has no free variables.

    Raises
    ------
    Refusal
        If the posterior lacks a free variable, or has another shape for it.
    """
    if not model.free:
        return None
    if "posterior" not in groups:
        raise Refusal(f"idata has no posterior group, only {list(groups)}.", RESAMPLE_HINT)
    posterior, arrays = _reorder_by_coords(model, groups["posterior"]), []
    if (converted := convert_frontend_posterior(model, posterior)) is not None:
        posterior = converted
    if missing := [free.name for free in model.free if free.name not in posterior]:
        raise Refusal(
            f"idata.posterior is missing the free variable(s) {missing}: it has {list(posterior)}.",
            "Keep every free variable when sampling, or pass idata=None.",
        )
    for free in model.free:
        draws = posterior[free.name].variable
        if "draw" not in draws.dims or not draws.size:
            raise Refusal(f"idata.posterior has no draws of {free.name!r}.", RESAMPLE_HINT)
        order = ["chain", "draw", *model.dims.get(free.name, ())]
        values = draws.transpose(*(dim for dim in order if dim in draws.dims), ...).values
        values = values if "chain" in draws.dims else values[None]
        if values.shape[2:] != free.shape:
            raise Refusal(
                f"idata does not match the model: {free.name!r} has shape {values.shape[2:]} in "
                f"the posterior and {free.shape} in the model.",
                RESAMPLE_HINT,
            )
        arrays.append(values.reshape(*values.shape[:2], -1))
    flat_draws = np.concatenate(arrays, axis=-1, dtype=float)
    return flat_draws if converted is None else model.from_reported(flat_draws)


def _reorder_by_coords(model: CompiledModel, posterior: xr.Dataset) -> xr.Dataset:
    """Return `posterior` with each dim in the model's order, which ``sortby`` may have changed."""
    for dim, index in posterior.indexes.items():
        if dim in ("chain", "draw") or dim not in posterior.dims or not index.is_unique:
            continue
        labels = model.get_coordinate(dim) if dim in model.coords else pd.RangeIndex(len(index))
        if len(labels) == len(index) and not labels.equals(index):
            positions = index.get_indexer(labels)
            posterior = posterior.isel({dim: positions}) if (positions >= 0).all() else posterior
    return posterior


def check_draws_in_support(model: CompiledModel, draws: Array) -> None:
    """Check that the user's draws lie in the support of the free variables.

    Parameters
    ----------
    model : CompiledModel
        The model and its observed data.
    draws : ndarray, shape (draw, parameter)
        Values of the free variables.

    Raises
    ------
    Refusal
        If a draw is not finite, or lies outside the support.
    """
    points = model.unconstrain_draws(draws[None])[0]
    for free in model.free:
        if (
            np.isnan(points[:, free.point_slice]).any()
            or not np.isfinite(draws[:, free.draw_slice]).all()
        ):
            raise Refusal(
                f"idata does not match the model: some draws of {free.name!r} are not finite, or "
                "lie outside its support (the posterior may be improper).",
                RESAMPLE_HINT,
            )


def build_divergence_caveats(
    model: CompiledModel, divergence_rate: float, source_name: str
) -> list[Caveat]:
    """Build the caveat about a sampler's divergences.

    Parameters
    ----------
    model : CompiledModel
        The model and its observed data.
    divergence_rate : float
        The fraction of the draws that diverged.
    source_name : str
        The subject of the message, such as "idata".

    Returns
    -------
    list of Caveat
        One caveat if the rate exceeds `_DIVERGENCE_WARNING_RATE`; otherwise none.
    """
    if divergence_rate <= _DIVERGENCE_WARNING_RATE:
        return []
    message = (
        f"{source_name} has divergences in {divergence_rate:.0%} of its draws, so the posterior "
        "may be biased."
    )
    components = (
        component
        for y in model.observed
        if y.distribution
        for component in y.distribution.iter_distributions()
    )
    if any(
        getattr(component, "formula", None) is TAIL_FORMULAS[get_op_type(GeneralizedPareto)]
        for component in components
    ):
        message += (
            " A generalised Pareto model diverges at the end of its support, unless its scale is "
            "made by pm_gof.gpd_scale: see 'MDI priors and extremes' in the manual."
        )
    return [Caveat(CaveatKind.DIVERGENCES, message)]


def build_sampler_caveats(model: CompiledModel, groups: Mapping[str, xr.Dataset]) -> list[Caveat]:
    """Build the caveats that the sampler statistics in `groups` imply for the user's draws."""
    return build_divergence_caveats(model, read_divergence_rate(groups), "idata")


def read_divergence_rate(groups: Mapping[str, xr.Dataset]) -> float:
    """Return the fraction of the draws in `groups` that diverged; 0 if that was not recorded."""
    statistics: Any = groups.get("sample_stats", {})
    return float(statistics["diverging"].values.mean()) if "diverging" in statistics else 0.0


def restore_training_data(
    model: pm.Model, groups: Mapping[str, xr.Dataset]
) -> tuple[pm.Model, list[Caveat]]:
    """Restore the data that were fitted, where a prediction has replaced them.

    Parameters
    ----------
    model : pymc.Model
        The PyMC model. It is not modified.
    groups : mapping
        The groups of the user's ArviZ data, by name.

    Returns
    -------
    model : pymc.Model
        `model` itself if it holds the fitted data; otherwise a copy that does.
    caveats : list of Caveat
        A note for the user if a copy was made.

    Raises
    ------
    Refusal
        If the fitted data cannot all be recovered, or do not fit into the model.
    """
    containers = {
        container.name: container
        for container in model.data_vars
        if isinstance(container, SharedVariable)
        and isinstance(container.get_value(borrow=True), np.ndarray)
    }
    stored = _read_stored_containers(model, containers, groups)
    changed = [
        container_name
        for container_name, array in stored.items()
        if not has_same_values(containers[container_name].get_value(), array)
    ]
    observed = model.observed_RVs
    values = [model.rvs_to_values[rv] for rv in observed]
    dependencies = set(ancestors([*observed, *values, *model.potentials]))
    if dependencies.isdisjoint(containers[name] for name in changed):
        return model, []

    problem = f"The pm.Data {', '.join(map(repr, changed))} held other values than idata's"
    missing_names = [
        name
        for name, container in containers.items()
        if container in dependencies and name not in stored
    ]
    if missing_names:
        raise Refusal(
            f"idata does not match the model. {problem}, and those of the fit cannot all be "
            f"recovered, since idata lacks {missing_names[0]!r}. Put them back with pm.set_data. "
            f"Or: {RESAMPLE_HINT}"
        )
    try:
        copy = copy_pymc_model(model)
        _set_model_data(copy, stored, groups)
    except (TypeError, ValueError, pm.exceptions.ShapeError) as error:
        raise Refusal(
            f"idata does not match the model. {problem}, which do not fit into it ({error}). "
            + RESAMPLE_HINT
        ) from error
    note = (
        f"{problem}, as after a prediction. The test is of the data that were fitted, which were "
        "taken from idata. Your model is unchanged."
    )
    return copy, [Caveat(CaveatKind.TRAINING_DATA, note)]


def _read_stored_containers(
    model: pm.Model, containers: Mapping[str, Variable], groups: Mapping[str, xr.Dataset]
) -> dict[str, Array]:
    """Return the value that each container had in the fit, where `groups` records it."""
    constants: Any = groups.get("constant_data", {})
    data: Any = groups.get("observed_data", {})
    stored = {name: constants[name] for name in containers if name in constants}
    # A container that is only observed is stored under the name of its variable.
    for rv in model.observed_RVs:
        value = model.rvs_to_values[rv]
        sources = [
            container
            for container in containers.values()
            if container in set(find_source_variables(value))
        ]
        if len(sources) == 1 and rv.name in data and _is_container_view(value, sources[0]):
            stored.setdefault(sources[0].name, data[rv.name])
    return {
        name: _transpose_to_dims(
            model.named_vars_to_dims.get(name, ()), array, containers[name].ndim
        )
        for name, array in stored.items()
    }


def _is_container_view(value: Variable, container: Variable) -> bool:
    """Return whether `value` is `container`, apart from its dtype or the names of its axes."""
    while value is not container and value.owner:
        op = value.owner.op
        op_name = type(getattr(op, "scalar_op", op)).__name__
        if op_name not in ("Cast", "SpecifyShape", "XTensorFromTensor", "TensorFromXTensor"):
            return False
        value = value.owner.inputs[0]
    return value is container


def _transpose_to_dims(dims: Any, array: xr.DataArray, ndim: int) -> Array:
    """Return `array` in the order of `dims`. ArviZ 0.x stores a scalar as a vector of length 1."""
    values = array.transpose(*(dim for dim in dims if dim in array.dims), ...).values
    return values.reshape(()) if values.size == 1 and not ndim else values


def _set_model_data(
    model: pm.Model, stored: Mapping[str, Array], groups: Mapping[str, xr.Dataset]
) -> None:
    """Set the dims of `model` to those in `groups`, and its containers to `stored`, in place."""
    for dim, length in model.dim_lengths.items():
        names = ("constant_data", "observed_data")
        group = next((groups[n] for n in names if n in groups and dim in groups[n].dims), None)
        if group is not None and isinstance(length, SharedVariable):
            has_labels = model.coords.get(dim) is not None
            model.set_dim(dim, group.sizes[dim], group[dim].to_index() if has_labels else None)
    for name, values in stored.items():
        container = model[name]
        container.set_value(np.array(values, container.dtype))
