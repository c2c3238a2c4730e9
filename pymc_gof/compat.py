"""Wrap the private names of PyMC, PyTensor, Numba and nutpie, which a release may change."""

import dataclasses
import pickle
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import pymc as pm
import pytensor
from numba.core.errors import NumbaPerformanceWarning
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.distributions.distribution import _support_point
from pymc.distributions.mixture import _BaseMixtureRV
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logcdf, _logprob
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import Competence, CompoundStep
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.subtensor import (
    AdvancedIncSubtensor,
    AdvancedSubtensor,
    IncSubtensor,
    Subtensor,
)
from pytensor.xtensor.indexing import Index, IndexUpdate

from pymc_gof.aliases import Array

#: A dispatcher of PyMC's, the type of a distribution, and the function registered for that type.
type DispatchRegistration = tuple[Any, type, Callable[..., Any]]

# For each op that takes indices, the number of arrays that come before them among its inputs.
_NON_INDEX_INPUT_COUNTS = {
    **dict.fromkeys((Subtensor, AdvancedSubtensor, Index), 1),
    **dict.fromkeys((IncSubtensor, AdvancedIncSubtensor, IndexUpdate), 2),
}
MixtureRV = _BaseMixtureRV
get_default_transform = _default_transform


def has_external_step_method(rv: Variable) -> bool:
    """Return whether another package has registered an ideal step method for a variable.

    Parameters
    ----------
    rv : Variable
        A free random variable.

    Returns
    -------
    bool
    """
    external_methods = (
        method for method in STEP_METHODS if not method.__module__.startswith("pymc.")
    )
    return any(
        method._competence([rv], [True]) == [Competence.IDEAL] for method in external_methods
    )


def is_bart(op: Any) -> bool:
    """Return whether `op` is the random op of pymc-bart."""
    return any(base.__module__ == "pymc_bart.bart" for base in type(op).__mro__)


def get_core_op(node: Apply) -> Any:
    """Return a node's op, or the core op if the node is a ``Blockwise``.

    Parameters
    ----------
    node : Apply

    Returns
    -------
    Op
    """
    return getattr(node.op, "core_op", node.op)


def is_rng(variable: Variable) -> bool:
    """Return whether `variable` holds a random generator."""
    return isinstance(variable.type, RandomType)


def is_custom_dist(op_type: type) -> bool:
    """Return whether `op_type` was created by ``pm.CustomDist``, and so runs user code."""
    if is_dims_symbolic_rv(op_type):
        # Each call of pymc.dims.CustomDist creates a class that is not an attribute of its module.
        return getattr(sys.modules.get(op_type.__module__), op_type.__name__, None) is not op_type
    return issubclass(op_type, CustomDistRV | CustomSymbolicDistRV)


def is_missing_sampler(op: Any) -> bool:
    """Return whether `op` is a ``CustomDist`` with neither ``random=`` nor ``dist=``."""
    return getattr(getattr(op, "_random_fn", None), "__module__", "") == "pymc.distributions.custom"


def get_family_name(op: Any) -> str:
    """Return the name under which PyMC prints the distribution of `op`."""
    return getattr(op, "_print_name", (type(op).__name__,))[0]


def set_print_name[T](name: str) -> Callable[[T], T]:
    """Return a class decorator that sets the name under which PyMC prints a random op.

    Parameters
    ----------
    name : str

    Returns
    -------
    callable
    """

    def decorate_class(op_type: Any) -> Any:
        op_type._print_name = (name, f"\\operatorname{{{name}}}")
        return op_type

    return decorate_class


def is_marginalized(op: Any) -> bool:
    """Return whether `op` draws variables whose latent variable pymc-extras has marginalized."""
    return _is_from_pymc_extras(op, "MarginalRV")


def is_marginalized_normal(op: Any) -> bool:
    """Return whether `op` marginalizes a normal variable in the mean of another normal."""
    return _is_from_pymc_extras(op, "NormalNormalMarginalRV")


def is_marginalized_markov_chain(op: Any) -> bool:
    """Return whether `op` marginalizes a discrete Markov chain."""
    return _is_from_pymc_extras(op, "MarginalDiscreteMarkovChainRV")


def _is_from_pymc_extras(op: Any, class_name: str) -> bool:
    """Match the base classes of `op` by name, so that pymc-extras need not be imported."""
    bases = (base for base in type(op).__mro__ if base.__module__.startswith("pymc_extras."))
    return any(base.__name__ == class_name for base in bases)


def is_covariance_prior(op_type: type) -> bool:
    """Return whether `op_type` is an LKJ or a Wishart prior, whose classes are private."""
    return "LKJ" in op_type.__name__ or "Wishart" in op_type.__name__


def is_dims_symbolic_rv(op_type: type) -> bool:
    """Return whether `op_type` is a ``pymc.dims`` distribution that holds its sampling graph.

    PyMC 6.3 has none. Its inputs are the parameters, the lengths of extra dims, and a generator.
    """
    return any(base.__name__ == "DimSymbolicRandomVariable" for base in op_type.__mro__)


def is_leading_axes_index(op: Any, indices: Sequence[Variable]) -> bool:
    """Return whether an advanced index consists of arrays alone, with no slices.

    Parameters
    ----------
    op : Op
        An ``AdvancedSubtensor`` or an ``AdvancedIncSubtensor``.
    indices : sequence of Variable
        The node's index inputs.

    Returns
    -------
    bool
    """
    return tuple(op.idx_list) == tuple(range(len(indices)))


def get_non_index_inputs(node: Apply) -> list[Variable]:
    """Return the inputs of a node, without those that only select elements to read or set.

    Parameters
    ----------
    node : Apply

    Returns
    -------
    list of Variable
        All the inputs, unless the node is an indexing operation.
    """
    return list(node.inputs[: _NON_INDEX_INPUT_COUNTS.get(type(node.op))])


def build_op_logp(op: Any, value: Variable, inputs: Sequence[Variable]) -> Variable:
    """Build the log density of a random op, without building a random variable.

    Parameters
    ----------
    op : Op
    value : Variable
        The point of evaluation.
    inputs : sequence of Variable
        All the inputs of the op's node.

    Returns
    -------
    Variable
    """
    return _logprob(op, (value,), *inputs)


def build_op_logcdf(op: Any, value: Variable, inputs: Sequence[Variable]) -> Variable:
    """Build the log CDF of a random op, without building a random variable.

    Parameters
    ----------
    op : Op
    value : Variable
        The point of evaluation.
    inputs : sequence of Variable
        The inputs that the op's ``logcdf`` takes.

    Returns
    -------
    Variable
    """
    return _logcdf(op, value, *inputs)


def compile_with_cache_fallback[T](build: Callable[[], T]) -> T:
    """Run a Numba compilation. If PyTensor's disk cache is unusable, warn and retry without it.

    Parameters
    ----------
    build : callable
        Performs the compilation. It takes no arguments.

    Returns
    -------
    object
        The result of `build`.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Loop fusion failed")  # unfused loops are still correct
        warnings.simplefilter("ignore", NumbaPerformanceWarning)  # the user can do nothing about it
        try:
            return build()
        except (EOFError, OSError, pickle.UnpicklingError) as error:
            warnings.warn(
                f"PyTensor's compile cache is damaged or cannot be written ({error}), so it was "
                f"not used. Delete {pytensor.config.base_compiledir} to rebuild it.",
                stacklevel=2,
            )
        with pytensor.config.change_flags(numba__cache=False):
            return build()


def compile_numba_function(
    inputs: Sequence[Variable], outputs: Sequence[Variable]
) -> Callable[..., Any]:
    """Compile a graph to a Numba function that is stateless, GIL-free and cached on disk.

    Parameters
    ----------
    inputs, outputs : sequence of Variable

    Returns
    -------
    callable
        Maps the values of `inputs` to those of `outputs`. Numba compiles it at its first call.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Numba will use object mode")  # slower, but correct
        function = pytensor.function(inputs, outputs, mode="NUMBA", on_unused_input="ignore")
    jitted = function.vm.jit_fn
    jitted.targetoptions["nogil"] = True
    return jitted


def get_nutpie_data_names(compiled: Any) -> set[str]:
    """Return the names of the shared variables that a nutpie model reads. It accepts no others."""
    return {variable.name for variable in compiled.logp_func.get_shared()}


def build_nutpie_model(
    name: str, n_dims: int, log_density: Any, draw: Any, user_data: Array, keep_alive: Any
) -> Any:
    """Build a nutpie model of one vector from the two C functions that nutpie calls.

    Parameters
    ----------
    name : str
        The vector's name in the trace.
    n_dims : int
        The vector's length.
    log_density, draw : numba.cfunc
        The log density with its gradient, and the map from a point to the stored draw.
    user_data : ndarray
        The buffer whose address nutpie passes to both functions.
    keep_alive : object
        An object that must live as long as the model does, such as its machine code.

    Returns
    -------
    nutpie.compile_pymc.CompiledPyMCModel
    """
    from nutpie.compile_pymc import CompiledPyMCModel

    unused = dict.fromkeys(field.name for field in dataclasses.fields(CompiledPyMCModel))
    fields = {
        "dims": {},
        "compiled_logp_func": log_density,
        "compiled_expand_func": draw,
        "user_data": user_data,
        "n_expanded": n_dims,
        "shape_info": ([name], [slice(n_dims)], [(n_dims,)]),
        "logp_func": keep_alive,
        "_n_dim": n_dims,
        "_shapes": {name: (n_dims,)},
    }
    return CompiledPyMCModel(**unused | fields)


def replace_nutpie_initial_point(compiled: Any, start: Callable[[], Array]) -> Any:
    """Copy a nutpie model, with another source of initial points.

    Parameters
    ----------
    compiled : nutpie.compile_pymc.CompiledPyMCModel
    start : callable
        Returns a point, shape (parameter,). nutpie calls it again until a point is valid.

    Returns
    -------
    nutpie.compile_pymc.CompiledPyMCModel
    """
    return dataclasses.replace(compiled, initial_point_func=lambda _seed: start())


def read_nutpie_trace(raw_trace: Any, name: str) -> tuple[Array, Array]:
    """Read one chain, warm-up included, from nutpie's raw trace. Building ArviZ data is slower.

    Parameters
    ----------
    raw_trace : object
        The raw trace of a single chain.
    name : str
        The vector to read.

    Returns
    -------
    values : ndarray, shape (draw * parameter,)
    is_divergent : ndarray of bool, shape (draw,)
    """
    import pyarrow

    [draws], [statistics] = (
        map(pyarrow.record_batch, batches) for batches in raw_trace.get_arrow_trace()
    )
    return draws[name].flatten().to_numpy(), statistics["diverging"].to_numpy(zero_copy_only=False)


def build_default_step_method(model: Any) -> Any:
    """Build the step method that ``pm.sample`` would choose, compiled by Numba.

    Parameters
    ----------
    model : pm.Model

    Returns
    -------
    CompoundStep
    """
    assigned = pm.sampling.mcmc.assign_step_methods(model, None)
    steps = pm.sampling.mcmc.instantiate_steppers(
        model, *assigned, compile_kwargs={"mode": "NUMBA"}
    )
    return CompoundStep(steps if isinstance(steps, list) else [steps])


def get_dispatch_registrations(op_types: Iterable[type]) -> list[DispatchRegistration]:
    """Return the log density, log CDF and support point registered for each distribution.

    Parameters
    ----------
    op_types : iterable of type
        The classes of random ops.

    Returns
    -------
    list of DispatchRegistration
    """
    return [
        (dispatcher, op_type, dispatcher.registry[op_type])
        for op_type in op_types
        for dispatcher in (_logprob, _logcdf, _support_point)
        if op_type in dispatcher.registry
    ]


def restore_dispatch_registrations(registrations: Iterable[DispatchRegistration]) -> None:
    """Register functions in this process, which unpickling a ``pm.CustomDist`` does not do.

    Parameters
    ----------
    registrations : iterable of DispatchRegistration
        From `get_dispatch_registrations`.
    """
    for dispatcher, op_type, function in registrations:
        if op_type not in dispatcher.registry:
            dispatcher.register(op_type, function)


def set_numba_cache(dispatcher: Any, cache: Any) -> None:
    """Set the disk cache of a function from ``numba.njit``.

    Parameters
    ----------
    dispatcher : numba.core.dispatcher.Dispatcher
    cache : numba.core.caching.FunctionCache
    """
    dispatcher._cache = cache
