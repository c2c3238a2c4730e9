"""Convert state-space variables and frequency weights to variables that can be replicated.

`replace_state_space_variables` and `expand_frequency_weights` each take a model's graphs and data,
and return them with the affected observed variables rewritten.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.truncated import TruncatedRV
from pymc.logprob.utils import ParameterValueError
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.scan.op import Scan
from pytensor.tensor.random.op import RandomVariable

from pymc_gof.aliases import Array
from pymc_gof.backend.cache import BUILD_LOCK
from pymc_gof.backend.rewriting import lower_xtensors, substitute_variables
from pymc_gof.compat import build_op_logp, is_custom_dist
from pymc_gof.distributions.reader import inline_symbolic_rv, is_random_op, rebuild_rv
from pymc_gof.distributions.state_space import (
    StateSpaceSystem,
    StationaryCovarianceOp,
    build_state_space_rv,
)
from pymc_gof.exceptions import Refusal
from pymc_gof.model.graphs import ModelGraphs, ModelLabels
from pymc_gof.model.observed import FrequencyTable, ObservedData, has_integer_type
from pymc_gof.model.parameters import ParameterSpace, Placeholders
from pymc_gof.options import check_memory

# pymc-extras writes this for a missing value.
_STATE_SPACE_FILL_VALUE = -9999.0
# pymc-extras' names for the mean and the covariance of the initial state.
_INITIAL_STATE_NAMES = "initial_state", "initial_state_cov"
# pymc-extras' names for the matrices, each with its number of axes when it is time-invariant.
_SYSTEM_MATRIX_NDIMS = {
    "state_intercept": 1,
    "obs_intercept": 1,
    "transition": 2,
    "design": 2,
    "selection": 2,
    "obs_cov": 2,
    "state_cov": 2,
}
# The two densities are compared at the first two of this many draws at which they are finite.
_STATE_SPACE_PROBE_COUNT = 20
# The densities may differ by a constant, within this tolerance in nats plus this relative one.
_STATE_SPACE_LOGP_ATOL, _STATE_SPACE_LOGP_RTOL = 1e-2, 1e-4
# The initial state is stationary if one step changes its covariance by less than this fraction.
_STATIONARITY_RTOL = 1e-4

# A logp and its unweighted density are compared at this many draws, to see that their ratio does
# not depend on the parameters.
_WEIGHT_PROBE_COUNT = 4
# That ratio counts as an integer within this relative error, which allows for roundoff.
_INTEGER_WEIGHT_RTOL = 1e-7
# A record takes about this many bytes in the course of a run.
_BYTES_PER_RECORD = 2000


def replace_state_space_variables(
    graphs: ModelGraphs, data: Sequence[ObservedData]
) -> tuple[ModelGraphs, list[ObservedData]]:
    """Replace each state-space variable of pymc-extras by one that samples an entire series.

    The original variable reads the data through a Kalman filter, so its draws are only
    one-step-ahead forecasts. The system's matrices are read from its graph, and verified against
    its density.

    Parameters
    ----------
    graphs : ModelGraphs
        The graphs of the model.
    data : sequence of ObservedData
        The data of each observed variable.

    Returns
    -------
    graphs : ModelGraphs
        The graphs with those variables replaced.
    data : list of ObservedData
        The data, with the missing values of those variables removed.

    Raises
    ------
    Refusal
        If a system cannot be read, or its series is too short for its number of states.
    """
    variables, new_data = list(graphs.observed), list(data)
    for index, (rv, y) in enumerate(zip(graphs.observed, data, strict=True)):
        op_type = type(rv.owner.op)
        if (
            not op_type.__module__.startswith("pymc_extras.")
            or op_type.__name__ not in _SYSTEM_READERS
        ):
            continue
        system = _SYSTEM_READERS[op_type.__name__](rv, graphs)
        values = np.where(y.values == _STATE_SPACE_FILL_VALUE, np.nan, y.values)
        # A nonstationary initial state is diffuse, so replicates keep the first observed values.
        is_stationary, n_states = _verify_state_space_system(graphs, data, index, system, values)
        n_fixed = 0 if is_stationary else -(-n_states // values.shape[1])
        if 2 * n_fixed > len(values):
            raise Refusal(
                f"{y.name!r} has {len(values)} times, and the first {n_fixed} only fix its "
                f"{n_states} states. Too few are left to test. Use fewer states."
            )
        if is_stationary:  # SciPy would solve for this covariance one draw at a time.
            system = system._replace(P0=StationaryCovarianceOp()(system.T[0], system.V[0]))
        variables[index] = build_state_space_rv(system, values, n_fixed)
        variables[index].name = rv.name
        if not (present_mask := ~np.isnan(values)).all():
            new_data[index] = replace(
                y,
                values=values[present_mask],
                present_mask=present_mask,
                fill_value=_STATE_SPACE_FILL_VALUE,
            )
    return replace(graphs, observed=variables), new_data


def _read_kalman_filter_system(rv: Variable, graphs: ModelGraphs) -> StateSpaceSystem:
    """Read the system of a Kalman filter, whose constant matrices may be inside its Scan."""
    user_variables = graphs.free + graphs.deterministics
    outer_variables = list(ancestors(rv.owner.inputs, blockers=user_variables))
    scans = [v.owner for v in outer_variables if v.owner and isinstance(v.owner.op, Scan)]
    inner_variables = ancestors([output for scan in scans for output in scan.op.fgraph.outputs])
    constants = [variable for variable in inner_variables if isinstance(variable, Constant)]
    # The nearest variable of each name is used. A user's variable may itself be one of the
    # matrices.
    nearest_first = sorted(
        [*outer_variables, *constants], key=lambda variable: variable in user_variables
    )
    by_name = {variable.name: variable for variable in reversed(nearest_first)}
    if scans and len(buffers := scans[0].op.outer_sitsot(scans[0].inputs)) == 2:
        starts = (buffer.owner.inputs[1][0] for buffer in buffers)
        by_name = dict(zip(_INITIAL_STATE_NAMES, starts, strict=True)) | by_name
    if not by_name.keys() >= {*_INITIAL_STATE_NAMES, *_SYSTEM_MATRIX_NDIMS}:
        raise _make_state_space_refusal(rv)
    c, d, transition, design, selection, obs_cov, state_cov = (
        pt.atleast_Nd(by_name[name], n=ndim + 1) for name, ndim in _SYSTEM_MATRIX_NDIMS.items()
    )
    a0, p0 = (by_name[name] for name in _INITIAL_STATE_NAMES)
    return StateSpaceSystem(
        a0, p0, c, d, transition, design, selection @ state_cov @ selection.mT, obs_cov
    )


def _read_autoregression_system(rv: Variable, graphs: ModelGraphs) -> StateSpaceSystem:
    """Read a vector autoregression in companion form, where the state holds the last values."""
    coefficients, slopes, noise_covariance, covariates = rv.owner.inputs[:4]
    k, s = (int(length) for length in _evaluate_initial_shape(coefficients, graphs))
    transition = pt.concatenate([coefficients, np.eye(s - k, s)])
    design, effects = np.eye(k, s), covariates @ slopes.T
    covariance = design.T @ noise_covariance @ design
    a0, c, d = pt.zeros(s), pt.zeros((1, s)), effects
    if not rv.owner.op.exog_in_observation:
        persistence = coefficients @ np.tile(np.eye(k), (s // k, 1))
        level = pt.linalg.solve(np.eye(k) - persistence, effects[1], b_ndim=1)
        a0, c, d = pt.tile(level, s // k), pt.roll(effects, -1, axis=0) @ design, pt.zeros((1, k))
    initial_covariance = StationaryCovarianceOp()(transition, covariance)
    matrices = transition, pt.as_tensor(design), covariance, pt.zeros((k, k))
    return StateSpaceSystem(a0, initial_covariance, c, d, *(matrix[None] for matrix in matrices))


_SYSTEM_READERS = {
    "KalmanFilterRV": _read_kalman_filter_system,
    "StationaryVARRV": _read_autoregression_system,
}


def _evaluate_initial_shape(variable: Variable, graphs: ModelGraphs) -> tuple[int, ...]:
    """Return the shape of `variable` at the model's initial point."""
    placeholders = Placeholders.from_graphs(graphs, [])
    initial_values = (
        ParameterSpace.from_placeholders(placeholders).compute_initial_values().values()
    )
    return (
        placeholders.build_variable_program([variable], with_data=False)
        .evaluate_unbatched(*initial_values)[0]
        .shape
    )


def _verify_state_space_system(
    graphs: ModelGraphs,
    data: Sequence[ObservedData],
    index: int,
    system: StateSpaceSystem,
    values: Array,
) -> tuple[bool, int]:
    """Refuse a `system` whose density differs from that of the observed variable `index`.

    Return whether its initial state is stationary, and its number of states.
    """
    rv, converted = graphs.observed[index], build_state_space_rv(system, values, 0)
    present_values = values if converted.ndim == 2 else values[~np.isnan(values)]
    outputs = [
        build_op_logp(rv.owner.op, pt.constant(data[index].values), rv.owner.inputs).sum(),
        build_op_logp(converted.owner.op, pt.constant(present_values), converted.owner.inputs),
        system.P0,
        system.T[0] @ system.P0 @ system.T[0].T + system.V[0],
    ]
    with BUILD_LOCK, pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        placeholders = Placeholders.from_graphs(graphs, [y.values.shape for y in data])
        parameter_space = ParameterSpace.from_placeholders(placeholders)
        outputs = substitute_variables(outputs, placeholders.by_variable)
        mode = Mode(linker="py", optimizer=None)
        function = pytensor.function(
            placeholders.draws, lower_xtensors(outputs), mode, on_unused_input="ignore"
        )
        differences = []
        for draw in parameter_space.sample_near_initial_point(
            _STATE_SPACE_PROBE_COUNT, np.random.default_rng(0)
        ):
            try:
                reference_logp, converted_logp, initial_cov, next_cov = function(
                    *parameter_space.split_draws(draw)
                )
            except ParameterValueError, np.linalg.LinAlgError:
                continue
            if not np.isfinite(reference_logp - converted_logp):
                continue
            differences.append(reference_logp - converted_logp)
            if np.ptp(differences) > _STATE_SPACE_LOGP_ATOL + _STATE_SPACE_LOGP_RTOL * abs(
                converted_logp
            ):
                break
            if len(differences) == 2:
                change = np.abs(next_cov - initial_cov).max()
                return bool(change <= _STATIONARITY_RTOL * initial_cov.max()), len(initial_cov)
    raise _make_state_space_refusal(rv)


def _make_state_space_refusal(rv: Variable) -> Refusal:
    return Refusal(
        f"The state-space model of {rv.name!r} could not be read, so no series can be drawn from "
        "it. Build it with the default cov_jitter and missing_fill_value, and with "
        "pymc-extras 0.10 to 0.15."
    )


def expand_frequency_weights(
    graphs: ModelGraphs, data: Sequence[ObservedData], labels: ModelLabels
) -> tuple[ModelGraphs, list[ObservedData]]:
    """Expand each row with frequency weight w into w records, which are replicated separately.

    Weights are recognized from the density: a ``CustomDist`` has them if its ``logp`` is, row by
    row, a fixed integer multiple of the log density of its ``dist``. Any other disagreement between
    the two is left for the audit to refuse.

    Parameters
    ----------
    graphs : ModelGraphs
        The graphs of the model.
    data : sequence of ObservedData
        The data of each observed variable.
    labels : ModelLabels
        The labels of the model.

    Returns
    -------
    graphs : ModelGraphs
        The graphs, with one element of each weighted variable for each record.
    data : list of ObservedData
        The data of the records, with the original table in `frequency_table`.

    Raises
    ------
    Refusal
        If the records would not fit in memory.
    """
    variables, records = list(graphs.observed), list(data)
    for index, (rv, y) in enumerate(zip(graphs.observed, data, strict=True)):
        if (family := _find_unweighted_distribution(graphs, rv)) is None:
            continue
        weights = _infer_frequency_weights(graphs, data, index, family)
        if weights is None or (weights == 1).all():
            continue
        total = weights.sum()
        check_memory(f"The {total:,.0f} records of {rv.name!r}", total * _BYTES_PER_RECORD)
        rows = np.repeat(np.arange(weights.size), weights.astype(int))
        variable = _select_distribution_rows(
            family, rows, set(ancestors(rv.owner.inputs)), rows.shape
        )
        variable.name = rv.name
        variables[index] = variable
        records[index] = replace(
            y,
            values=y.values[rows],
            is_integer=has_integer_type(variable),
            frequency_table=FrequencyTable(y.values, rows, labels.dims.get(y.name, ())),
        )
    return replace(graphs, observed=variables), records


def _find_unweighted_distribution(graphs: ModelGraphs, rv: Variable) -> Variable | None:
    """Return the plain ``dist`` of a vector ``CustomDist`` that also has a ``logp``, or None."""
    op = rv.owner.op
    if not is_custom_dist(type(op)) or rv.ndim != 1 or getattr(op, "inline_logprob", True):
        return None
    family = inline_symbolic_rv(op, rv.owner.inputs)
    if graphs.has_dependents(rv) or family.owner is None or not is_random_op(family.owner.op):
        return None
    family_op = family.owner.op
    can_be_rebuilt = isinstance(family_op, RandomVariable) or hasattr(family_op, "rv_op")
    return (
        family if can_be_rebuilt and family_op.ndim_supp == 0 and family_op.ndims_params else None
    )


def _infer_frequency_weights(
    graphs: ModelGraphs, data: Sequence[ObservedData], index: int, family: Variable
) -> Array | None:
    """Return each row's log density divided by that of `family`, if that is a fixed count."""
    rv, y = graphs.observed[index], data[index].values
    value = pt.constant(y.astype(rv.dtype))
    with BUILD_LOCK:
        logp_graphs = [
            build_op_logp(item.owner.op, value, item.owner.inputs) for item in (rv, family)
        ]
        placeholders = Placeholders.from_graphs(graphs, [item.values.shape for item in data])
        parameter_space = ParameterSpace.from_placeholders(placeholders)
        log_densities = placeholders.build_variable_program(logp_graphs)
    draws = parameter_space.sample_near_initial_point(_WEIGHT_PROBE_COUNT, np.random.default_rng(0))
    weighted_logp, unweighted_logp = log_densities(
        parameter_space.split_draws(draws[None]), [item.broadcast_to_batch(1) for item in data]
    )
    if weighted_logp.shape[2:] != y.shape:
        return None
    ratios = (weighted_logp / unweighted_logp)[0]
    weights = np.asarray(np.fmax.reduce(ratios, axis=0)).round()
    is_fixed = np.isnan(ratios) | (np.abs(ratios - weights) <= _INTEGER_WEIGHT_RTOL * (1 + weights))
    return weights if is_fixed.all() and (weights >= 0).all() and weights.any() else None


def _select_distribution_rows(
    family: Variable,
    rows: Array,
    model_variables: Collection[Variable],
    size: tuple[int, ...] | None = None,
) -> Variable:
    """Rebuild the distribution `family` with the parameters of `rows`.

    A parameter that is itself a distribution, such as a component of a hurdle, is rebuilt in the
    same way. One that is among `model_variables` is only indexed.
    """
    op, inputs = family.owner.op, family.owner.inputs

    def select_rows(parameter: Variable, core_ndim: int = 0) -> Variable:
        if (
            parameter not in model_variables
            and parameter.owner
            and is_random_op(parameter.owner.op)
        ):
            return _select_distribution_rows(parameter, rows, model_variables)
        has_rows = parameter.ndim - core_ndim == family.ndim > 0
        return parameter[rows] if has_rows and not parameter.type.broadcastable[0] else parameter

    if isinstance(op, TruncatedRV):
        base = _select_distribution_rows(
            op.base_rv_op.make_node(*inputs[:-2]).default_output(), rows, model_variables
        )
        lower, upper = map(select_rows, inputs[-2:])
        return pm.Truncated.dist(base, lower, upper, max_n_steps=op.max_n_steps, size=size)
    parameters = map(select_rows, op.dist_params(family.owner), op.ndims_params, strict=True)
    return rebuild_rv(family, list(parameters), size)
