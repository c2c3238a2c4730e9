"""Identify the data that a posterior was fitted to, which a prediction may have overwritten.

``sample_posterior_predictive(extend_inferencedata=True)`` replaces the ``observed_data`` and the
``constant_data`` of an idata by the model's current data. So both copies have to be verified.
"""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import xarray as xr

from pymc_gof.aliases import Array, ModelLike
from pymc_gof.caveats import Caveat, CaveatKind
from pymc_gof.exceptions import Refusal, log_fallback
from pymc_gof.inference.posterior import agrees_with_reference_fit, pool_chains
from pymc_gof.inference.problem import Problem
from pymc_gof.model.compiled import CompiledModel
from pymc_gof.model.idata import check_stored_data, read_posterior_draws, restore_training_data
from pymc_gof.model.reading import read_model
from pymc_gof.options import Options

# The stored log density is compared with the compiled model's at this many draws.
_STORED_LOGP_DRAW_COUNT = 16
# Up to a constant they agree within this many nats, plus the rounding of single precision.
_STORED_LOGP_ATOL, _STORED_LOGP_RTOL = 1e-3, 1e-6


def read_fitted_model(
    model: ModelLike | None, pymc_model: pm.Model, groups: Mapping[str, xr.Dataset]
) -> tuple[CompiledModel, list[Caveat]]:
    """Compile `model` with the data that the posterior in `groups` was fitted to.

    Parameters
    ----------
    model : ModelLike or None
        The user's ``model`` argument.
    pymc_model : pymc.Model
        The PyMC model that it resolves to.
    groups : mapping of str to xarray.Dataset
        The groups of the user's idata.

    Returns
    -------
    compiled : CompiledModel
        The model with its training data.
    caveats : list of Caveat
        Says which copy of the data was used, if they differ.

    Raises
    ------
    Refusal
        If the posterior matches neither copy.
    """

    def read_with_stored_data() -> tuple[CompiledModel, list[Caveat]]:
        restored, caveats = restore_training_data(pymc_model, groups)
        compiled = read_model(model, restored)
        check_stored_data(compiled, groups)
        return compiled, caveats

    if not {"posterior", "posterior_predictive"} <= groups.keys() or not pymc_model.data_vars:
        return read_with_stored_data()
    restored = None
    with log_fallback("Restoring the data of idata", "the model's are tried", Refusal):
        restored = read_with_stored_data()
    if restored and _is_fitted_to(restored[0], groups):
        return restored
    if restored is None or restored[1]:  # the model holds other data than idata does
        compiled = read_model(model, pymc_model)
        if _is_fitted_to(compiled, groups):
            note = (
                "A prediction overwrote the data in idata. The model's were fitted, and are tested."
            )
            return compiled, [Caveat(CaveatKind.TRAINING_DATA, note)]
    raise Refusal(
        "The posterior of idata was fitted neither to the data in the model nor to those in idata. "
        "A prediction after pm.set_data, with extend_inferencedata=True, overwrites idata's "
        "observed_data and constant_data. Put the training data back with pm.set_data."
    )


def _is_fitted_to(model: CompiledModel, groups: Mapping[str, xr.Dataset]) -> bool:
    """Return whether the posterior in `groups` is that of `model` with its current data."""
    chains = read_posterior_draws(model, groups)
    if (
        chains is None
        or model.model_sampler_variables
        or any(y.has_event_rows for y in model.observed)
    ):
        return True
    if (is_equal := _compare_log_densities(model, chains, groups)) is not None:
        return is_equal
    problem = Problem.from_model(model, Options(rounded_to=0), seed=0, tests=[])
    return agrees_with_reference_fit(problem, chains)


def _compare_log_densities(
    model: CompiledModel, chains: Array, groups: Mapping[str, xr.Dataset]
) -> bool | None:
    """Return whether the sampler recorded the log density of `model`; None if inconclusive."""
    statistics = groups.get("sample_stats", xr.Dataset())
    stored = next((statistics[name] for name in ("lp", "logp") if name in statistics), None)
    if stored is None or stored.shape != chains.shape[:2] or not model.is_continuous:
        return None
    points = model.unconstrain_draws(pool_chains(chains)[None, :_STORED_LOGP_DRAW_COUNT])
    actual = model.evaluate_log_density(points, model.get_data_batch())[0]
    expected = stored.values.ravel()[:_STORED_LOGP_DRAW_COUNT]
    tolerance = _STORED_LOGP_ATOL + _STORED_LOGP_RTOL * np.abs(expected).max()
    # Some samplers record the potential energy, which has the other sign.
    if np.ptp(expected) > tolerance and any(
        np.ptp(actual + sign * expected) < tolerance for sign in (-1, 1)
    ):
        return True
    # The sampler's density differs if `model` dropped a variable or replaced a transform.
    pymc_model, graphs = model.pymc_model, model.structure.graphs
    is_comparable = pymc_model is not None and all(
        rv in graphs.transforms and graphs.transforms[rv] is pymc_model.rvs_to_transforms[rv]
        for rv in pymc_model.free_RVs
    )
    # Within a compound step it is recorded before the other variables have moved.
    is_compound = not {"accept", "accepted", "nstep_in"}.isdisjoint(statistics)
    differs = min(np.ptp(actual - expected), np.ptp(actual + expected)) > 0.1 * np.ptp(expected)
    return False if is_comparable and differs and not is_compound else None
