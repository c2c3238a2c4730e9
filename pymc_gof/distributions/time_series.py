"""Decompose a time series into its initial values and the distribution of each later value.

PyMC's built-in series have explicit rules. A series that a ``CustomDist`` builds with ``scan`` is
read from one step of the loop.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.scan.op import Scan
from pytensor.tensor.subtensor import Subtensor

from pymc_gof.backend.rewriting import iter_value_ancestors, rebuild_node, substitute_variables
from pymc_gof.compat import is_rng
from pymc_gof.distributions.logcdf import get_op_type


class SeriesDecomposition(NamedTuple):
    """The initial distribution and the transition of a series.

    Attributes
    ----------
    initial_rv : Variable
        The distribution of the initial values.
    n_initial : int
        The number of initial values.
    time_axis : int
        The negative index of the time axis in the data.
    is_time_first : bool
        Whether `initial_rv` and `build_transition` have the time axis first, not at `time_axis`.
    build_transition : callable
        Maps the full series, in that layout, to the distribution of the later values.
    """

    initial_rv: Variable
    n_initial: int
    time_axis: int
    is_time_first: bool
    build_transition: Callable[[Variable], Variable]


def _decompose_autoregression(
    op: Any, rho: Variable, sigma: Variable, initial_rv: Variable, *_: Any
) -> SeriesDecomposition:
    order, constant = op.ar_order, int(op.constant_term)

    def build_transition(y: Variable) -> Variable:
        terms = [
            rho[..., constant + lag - 1, None] * y[..., order - lag : -lag]
            for lag in range(1, order + 1)
        ]
        return pm.Normal.dist(sum(terms, rho[..., :1] if constant else 0), sigma[..., None])

    return SeriesDecomposition(initial_rv, order, -1, False, build_transition)


def _decompose_random_walk(
    op: Any, initial_rv: Variable, steps: Variable, *_: Any
) -> SeriesDecomposition:
    return SeriesDecomposition(initial_rv, 1, -op.ndim_supp, True, lambda y: y[:-1] + steps)


def _decompose_diffusion(
    op: Any, initial_rv: Variable, _length: Variable, *others: Variable
) -> SeriesDecomposition:
    def build_transition(y: Variable) -> Variable:
        drift, volatility = op.sde_fn(y[:-1], *others[:-1])  # others[-1] is the RNG.
        return pm.Normal.dist(y[:-1] + op.dt * drift, pt.sqrt(op.dt) * volatility)

    return SeriesDecomposition(initial_rv, 1, -1, True, build_transition)


_SERIES_DECOMPOSITIONS: dict[type, Callable[..., SeriesDecomposition]] = {
    get_op_type(pm.AR): _decompose_autoregression,
    get_op_type(pm.RandomWalk): _decompose_random_walk,
    get_op_type(pm.EulerMaruyama): _decompose_diffusion,
}


def decompose_series(op: object, inputs: Sequence[Variable]) -> SeriesDecomposition | None:
    """Decompose an ``AR``, a ``RandomWalk`` or an ``EulerMaruyama``.

    Parameters
    ----------
    op : Op
    inputs : sequence of Variable
        The inputs of the node of `op`.

    Returns
    -------
    SeriesDecomposition or None
        None for any other op.
    """
    rule = _SERIES_DECOMPOSITIONS.get(type(op))
    return rule(op, *inputs) if rule else None


def build_arch_terms(
    y: Variable, omega: Variable, alpha: Variable, initial_std: Variable
) -> Variable:
    """Build the terms of the GARCH(1, 1) variances that do not depend on the previous variance.

    Parameters
    ----------
    y : Variable, shape (..., time)
    omega, alpha, initial_std : Variable, shape (...)
        The parameters of ``pm.GARCH11``.

    Returns
    -------
    Variable, shape (..., time)
        `initial_std` squared at t = 0, and omega + alpha y[t - 1]² afterward.
    """
    first = pt.square(initial_std)[..., None] + pt.zeros_like(y[..., :1])
    later = omega[..., None] + alpha[..., None] * pt.square(y[..., :-1])
    return pt.concatenate([first, later], axis=-1)


class ScanStep(NamedTuple):
    """One step of a ``scan`` loop.

    Attributes
    ----------
    result : Variable
        The step's random output.
    sequence_inputs : dict of Variable to Variable
        For each input that varies with time, its values at all steps, shaped (time, ...).
    """

    result: Variable
    sequence_inputs: dict[Variable, Variable]


class _ScanState(NamedTuple):
    """A recurrent state of a loop, with its inner inputs at `lags` and one step's `result`."""

    initial_values: Variable
    lags: Sequence[int]
    lagged_inputs: Sequence[Variable]
    result: Variable

    def build_lagged_inputs(self, series: Variable) -> dict[Variable, Variable]:
        """Map each lagged input to its values at all steps, given the state's `series`."""
        history, max_lag = pt.concatenate([self.initial_values, series]), -min(self.lags)
        pairs = zip(self.lagged_inputs, self.lags, strict=True)
        return {lagged: history[max_lag + lag :][: series.shape[0]] for lagged, lag in pairs}


def extract_scan_step(variable: Variable, y: Variable) -> ScanStep | None:
    """Extract the step that generates each element of `variable` from the preceding data.

    Parameters
    ----------
    variable : Variable
    y : Variable, shape (time, ...)
        The data of `variable`.

    Returns
    -------
    ScanStep or None
        None unless `variable` is the output of a loop whose other states are determined by that
        output, as the errors of a moving average are.
    """
    if isinstance(variable.owner.op, Subtensor):  # Scan slices off the initial states.
        variable = variable.owner.inputs[0]
    if variable.owner is None or not isinstance(op := variable.owner.op, Scan):
        return None
    if op.info.n_mit_mot or op.info.as_while:
        return None
    inner, outer, result = op.inner_inputs, variable.owner.inputs, op.inner_outputs[variable.index]
    fixed = dict(zip(op.inner_non_seqs(inner), op.outer_non_seqs(outer), strict=True))
    sequences = zip(op.inner_seqs(inner), op.outer_seqs(outer), strict=True)
    varying = {step_input: sequence[: y.shape[0]] for step_input, sequence in sequences}
    hidden = _extract_scan_states(op, outer)
    if variable.index < len(hidden):
        varying |= hidden.pop(variable.index).build_lagged_inputs(y)
    if hidden:
        varying |= _filter_hidden_states(hidden, {result: y, **varying}, fixed)

    unknown = set(inner).difference(fixed, varying).intersection(iter_value_ancestors([result]))
    if any(map(is_rng, iter_value_ancestors([*fixed.values(), *varying.values()]))):
        return None  # The loop has a random input that the data do not determine.
    if not all(map(is_rng, unknown)):
        return None
    # The inner graph of a Scan may be frozen, so the step is rebuilt.
    fresh = {old: old.type() for old in [*varying, *unknown]}
    [result] = substitute_variables([result], fresh | fixed, rebuild_node)
    return ScanStep(result, {fresh[old]: values for old, values in varying.items()})


def _extract_scan_states(op: Scan, outer: Sequence[Variable]) -> list[_ScanState]:
    inputs = iter([*op.inner_mitsot(op.inner_inputs), *op.inner_sitsot(op.inner_inputs)])
    buffers = [*op.outer_mitsot(outer), *op.outer_sitsot(outer)]
    all_lags = [*op.info.mit_sot_in_slices, *op.info.sit_sot_in_slices]
    return [
        _ScanState(buffer[: -min(lags)], lags, [next(inputs) for _ in lags], result)
        for buffer, lags, result in zip(buffers, all_lags, op.inner_outputs, strict=False)
    ]


def _filter_hidden_states(
    hidden: list[_ScanState], sequences: dict[Variable, Variable], fixed: dict[Variable, Variable]
) -> dict[Variable, Variable]:
    """Compute the hidden states' lagged inputs at all steps, by a loop that is fed the data."""
    inputs = [*sequences, *(lagged for state in hidden for lagged in state.lagged_inputs)]
    results = [state.result for state in hidden]
    if any(map(is_rng, iter_value_ancestors(results, inputs))):
        return {}

    def build_step(*values: Variable) -> list[Variable]:
        return substitute_variables(
            results, dict(zip(inputs, values, strict=True)) | fixed, rebuild_node
        )

    outputs_info = [
        {
            "initial": state.initial_values if min(state.lags) < -1 else state.initial_values[0],
            "taps": list(state.lags),
        }
        for state in hidden
    ]
    outputs = pytensor.scan(
        build_step, list(sequences.values()), outputs_info, return_updates=False
    )
    pairs = zip(hidden, outputs if len(hidden) > 1 else [outputs], strict=True)
    return {
        lagged: values
        for state, series in pairs
        for lagged, values in state.build_lagged_inputs(series).items()
    }
