"""Compile a traced graph to machine code, verify it against NumPy, and call it.

The code can be called from Python, and from Numba's loops.
"""

import hashlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numba
import numpy as np
import pytensor.tensor as pt
from llvmlite import binding, ir
from numba.extending import intrinsic, register_jitable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_gof.aliases import Array
from pymc_gof.backend import cache
from pymc_gof.backend._jit.arrays import get_storage_axis_order
from pymc_gof.backend._jit.codegen import (
    LLVM_DOUBLE,
    SCIPY_SYMBOL_PREFIX,
    emit_schedule_step,
    find_scipy_function,
)
from pymc_gof.backend._jit.schedule import (
    PRELOADED_OPS,
    LoopSchedule,
    MemoryLayout,
    allocate_aligned_zeros,
    get_host_cpu_features,
    schedule_loops,
)
from pymc_gof.backend._jit.tape import UntraceableError, build_tape_gradient
from pymc_gof.backend._jit.tracing import GraphTracer
from pymc_gof.backend.cache import compile_kernel
from pymc_gof.backend.interpreter import Interpreter
from pymc_gof.backend.rewriting import vectorize_outputs
from pymc_gof.exceptions import logger

# Each function takes the constants and a workspace, and stores its result in the workspace.
_LLVM_FUNCTION_TYPE = ir.FunctionType(ir.VoidType(), [LLVM_DOUBLE.as_pointer()] * 2)

# A longer tape would take LLVM several seconds.
_MAX_TAPE_NODE_COUNT = 40_000
# Datasets are packed in chunks of about this many elements, which bounds the memory.
_DATA_CHUNK_SIZE = 2**17

# The rtol and atol between machine code and NumPy, whose sums are rounded in different orders.
_NATIVE_OUTPUT_TOLERANCE = 1e-8
# The draw at which they are compared lies in this range, which suits a scale and a probability.
_TEST_POINT_RANGE = 0.1, 0.9

# The gradient is compared at that range times these factors, so that some lie in the support.
_TEST_POINT_SCALES = np.array([1.0, 0.1, -1.0, 3.0])
# A finite difference moves each coordinate by up to this, divided by max(abs(gradient), 1).
_GRADIENT_CHECK_STEP = 1e-4
# It must agree with the gradient within this fraction of the sum of the terms' magnitudes.
_GRADIENT_RTOL = 1e-3


def emit_llvm_ir(schedules: Sequence[LoopSchedule], layout: MemoryLayout) -> str:
    """Emit an LLVM module with one function for each schedule.

    Parameters
    ----------
    schedules : sequence of LoopSchedule
    layout : MemoryLayout
        The locations of the nodes of all the schedules.

    Returns
    -------
    str
        The module's IR.
    """
    module = ir.Module()
    for index, schedule in enumerate(schedules):
        builder = ir.IRBuilder(
            ir.Function(module, _LLVM_FUNCTION_TYPE, f"function{index}").append_basic_block()
        )
        for nodes in schedule.loops:
            emit_schedule_step(builder, nodes, schedule.stored_nodes, layout)
        builder.ret_void()
    return str(module)


class MachineCode:
    """A compiled LLVM module.

    Parameters
    ----------
    assembly : str
        The IR, from `emit_llvm_ir`.
    n_functions : int

    Attributes
    ----------
    addresses : tuple of int
        The address of each function, valid for the lifetime of this object.

    Raises
    ------
    UntraceableError
        If SciPy does not export a C function that the module calls.
    """

    def __init__(self, assembly: str, n_functions: int) -> None:
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        triple, processor = binding.get_process_triple(), binding.get_host_cpu_name()
        machine = binding.Target.from_triple(triple).create_target_machine(
            processor, get_host_cpu_features(), opt=1, jit=True
        )
        module = binding.parse_assembly(assembly, binding.create_context())
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        module.verify()
        for symbol in (function.name for function in module.functions):
            if symbol.startswith(SCIPY_SYMBOL_PREFIX):
                address = find_scipy_function(symbol.removeprefix(SCIPY_SYMBOL_PREFIX))
                binding.add_symbol(symbol, address)
        self._engine = binding.create_mcjit_compiler(module, machine)
        self._engine.finalize_object()
        names = (f"function{index}" for index in range(n_functions))
        self.addresses = tuple(map(self._engine.get_function_address, names))


@intrinsic
def call_machine_code(_context: Any, address: Any, constants: Any, workspace: Any) -> Any:
    """Call a compiled function. Only a function that Numba compiles can use this.

    Parameters
    ----------
    address : int
        One of `MachineCode.addresses`.
    constants, workspace : ndarray
        The vectors that `MemoryLayout` describes.
    """

    def emit_call(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pairs = zip(signature.args[1:], arguments[1:], strict=True)
        pointers = [
            context.make_array(array_type)(context, builder, array).data
            for array_type, array in pairs
        ]
        function_type = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(builder.inttoptr(arguments[0], function_type.as_pointer()), pointers)

    return numba.void(address, constants, workspace), emit_call


class NativeRoutine(NamedTuple):
    """The `address` of a compiled function, and the `result_offsets` in its workspace."""

    address: int
    result_offsets: Array


@register_jitable
def run_native_routine(
    routine: Any, constants: Array, workspace: Array, draw: Array, results: Array
) -> None:
    """Evaluate a routine at one draw. Only a function that Numba compiles can use this.

    Parameters
    ----------
    routine : NativeRoutine
    constants : ndarray
        `NativeFunction.constants`.
    workspace : ndarray
        From `NativeFunction.allocate_workspace`, with a dataset in its data buffer.
    draw : ndarray, shape (parameter,)
    results : ndarray, shape (result,)
        The output buffer.
    """
    address, result_offsets = routine
    for i in range(draw.size):
        workspace[i] = draw[i]
    call_machine_code(address, constants, workspace)
    for i in range(result_offsets.size):
        results[i] = workspace[np.uint64(result_offsets[i])]


@compile_kernel
def _run_routine_on_batch(
    routine: Any,
    constants: Array,
    workspace: Array,
    data_buffer: Array,
    data: Array,
    draws: Any,
    results: Any,
) -> None:
    for i in range(len(draws)):
        for k in range(data_buffer.size):
            data_buffer[k] = data[i, k]
        for j in range(draws.shape[1]):
            run_native_routine(routine, constants, workspace, draws[i, j], results[i, j])


class NativeFunction:
    """The draw-dependent outputs of a traced graph, and optionally a gradient, as machine code.

    It holds IR and no machine code, so it can be pickled and sent to another process.

    Parameters
    ----------
    trace : GraphTracer
    data : sequence of Variable
        The per-dataset inputs.
    outputs : sequence of Variable
    with_gradient : bool
        Whether to compile the gradient too. The output must then be a scalar.

    Attributes
    ----------
    output_shapes : dict
        The shape of each draw-dependent output, by its index in `outputs`.
    max_array_size : int
        The size of the largest draw-dependent array.
    constants : ndarray
        The constant vectors that the code reads.
    """

    def __init__(
        self,
        trace: GraphTracer,
        data: Sequence[Variable],
        outputs: Sequence[Variable],
        with_gradient: bool,
    ) -> None:
        varying = {
            k: trace.varying_addresses[v]
            for k, v in enumerate(outputs)
            if v in trace.varying_addresses
        }
        if not sum(addresses.size for addresses in varying.values()):
            raise UntraceableError("a graph that no draw changes")
        self.output_shapes = {k: addresses.shape for k, addresses in varying.items()}
        self.max_array_size = max(addresses.size for addresses in trace.varying_addresses.values())
        address_space, tape = trace.address_space, trace.address_space.tape
        result, indices = address_space.locate_elements(
            np.concatenate([a.ravel() for a in varying.values()])
        )
        results = [(result, indices)]
        if with_gradient:
            value = tape.take(result, indices)
            value_and_gradient = tape.concatenate(
                [value, *build_tape_gradient(value, trace.draw_inputs)]
            )
            results.append((value_and_gradient, np.arange(value_and_gradient.length)))
        # A result must be in the workspace, so a preloaded node is copied there.
        nodes = [
            tape.add_node("repeat", r.length, r) if r.op in PRELOADED_OPS else r for r, _ in results
        ]
        schedules = list(map(schedule_loops, nodes))
        if (
            sum(len(loop) for schedule in schedules for loop in schedule.loops)
            > _MAX_TAPE_NODE_COUNT
        ):
            raise UntraceableError("too long a tape")

        data_inputs = list(trace.data_inputs.values())
        n_inputs = sum(node.length for node in trace.draw_inputs)
        layout = MemoryLayout(
            n_inputs, [data_input.node for data_input in data_inputs], nodes, schedules
        )
        self.constants, self._workspace_size = layout.constants, layout.workspace_size
        self._data_slice = layout.data_slice
        self._result_offsets = [
            layout.get_location(n).offset + p for n, (_, p) in zip(nodes, results, strict=True)
        ]
        self._llvm_ir = emit_llvm_ir(schedules, layout)
        self._cache_key = hashlib.sha256(self._llvm_ir.encode()).hexdigest()
        self._data_layout = [
            (
                data_input.shape,
                layout.get_location(data_input.node).offset - layout.data_slice.start,
            )
            for data_input in data_inputs
        ]
        fixed_outputs = [v for k, v in enumerate(outputs) if k not in varying]
        self._data_input_evaluator = _DataGraphEvaluator(
            trace, data, [data_input.variable for data_input in data_inputs]
        )
        self._fixed_output_evaluator = _DataGraphEvaluator(trace, data, fixed_outputs)
        self._n_outputs = len(outputs)

    def get_machine_code(self) -> MachineCode:
        """Return the cached or newly compiled code. Hold a reference to it while it is in use."""
        return cache.MACHINE_CODE_CACHE.get_or_build(
            self._cache_key, lambda: MachineCode(self._llvm_ir, len(self._result_offsets))
        )

    def get_routine(self, code: MachineCode, with_gradient: bool) -> NativeRoutine:
        """Return the entry point of the outputs, or of the value followed by its gradient.

        Parameters
        ----------
        code : MachineCode
            From `get_machine_code`.
        with_gradient : bool

        Returns
        -------
        NativeRoutine
        """
        return NativeRoutine(code.addresses[with_gradient], self._result_offsets[with_gradient])

    def _pack_data_rows(self, data: Sequence[Array], n_datasets: int) -> Array:
        """Return the contents of the data buffer for each dataset, shape (dataset, element)."""
        rows = np.zeros((n_datasets, self._data_slice.stop - self._data_slice.start))
        for values, (shape, start) in zip(
            self._data_input_evaluator(data), self._data_layout, strict=True
        ):
            values = np.broadcast_to(values, (n_datasets, *shape))
            values = values.transpose(0, *(1 + get_storage_axis_order(shape))).reshape(
                n_datasets, -1
            )
            rows[:, start : start + values.shape[1]] = values
        return rows

    def allocate_workspace(self, data: Sequence[Array]) -> tuple[Array, Array, Array]:
        """Allocate a workspace for one thread, and pack the datasets for it.

        Parameters
        ----------
        data : sequence of ndarray, shape (dataset, ...)

        Returns
        -------
        workspace : ndarray
        data_buffer : ndarray, shape (element,)
            The view of `workspace` that holds the current dataset.
        data_rows : ndarray, shape (dataset, element)
            Copying a row into `data_buffer` selects that dataset.
        """
        workspace = allocate_aligned_zeros(self._workspace_size)
        return workspace, workspace[self._data_slice], self._pack_data_rows(data, len(data[0]))

    def evaluate_flat_draws(
        self, draws: Array, data: Sequence[Array], with_gradient: bool = False
    ) -> Array:
        """Evaluate the draw-dependent outputs, flattened and concatenated.

        Parameters
        ----------
        draws : ndarray, shape (dataset, draw, parameter)
        data : sequence of ndarray, shape (dataset, ...)
            The dataset axes of `draws` and `data` broadcast.
        with_gradient : bool
            If true, the results are the value followed by its gradient.

        Returns
        -------
        ndarray, shape (dataset, draw, result)
        """
        [n_datasets] = np.broadcast_shapes((len(draws),), *(y.shape[:1] for y in data))
        draws = np.require(
            np.broadcast_to(draws, (n_datasets, *draws.shape[1:])), float, ["C", "W"]
        )
        code, workspace = self.get_machine_code(), allocate_aligned_zeros(self._workspace_size)
        routine, data_buffer = self.get_routine(code, with_gradient), workspace[self._data_slice]
        results = np.empty((*draws.shape[:2], len(routine.result_offsets)))
        data = [np.broadcast_to(y, (n_datasets, *y.shape[1:])) for y in data]
        chunk_size = max(1, _DATA_CHUNK_SIZE // max(data_buffer.size, 1))
        for chunk in (
            slice(start, start + chunk_size) for start in range(0, n_datasets, chunk_size)
        ):
            rows = self._pack_data_rows([y[chunk] for y in data], len(draws[chunk]))
            _run_routine_on_batch(
                routine, self.constants, workspace, data_buffer, rows, draws[chunk], results[chunk]
            )
        return results

    def __call__(self, draws: Array, data: Sequence[Array]) -> list[Array]:
        """Evaluate all the outputs.

        Parameters
        ----------
        draws : ndarray, shape (dataset, draw, parameter)
        data : sequence of ndarray, shape (dataset, ...)

        Returns
        -------
        list of ndarray
            Each broadcasts against (dataset, draw, ...).
        """
        rows = self.evaluate_flat_draws(draws, data)
        fixed_outputs = iter(self._fixed_output_evaluator(data))
        outputs, start = [], 0
        for k in range(self._n_outputs):
            if k not in self.output_shapes:
                outputs.append(next(fixed_outputs)[:, None])
                continue
            stop = start + int(np.prod(self.output_shapes[k]))
            outputs.append(rows[..., start:stop].reshape(*rows.shape[:2], *self.output_shapes[k]))
            start = stop
        return outputs


class _DataGraphEvaluator:
    """Evaluate draw-independent variables in NumPy, each with a leading dataset axis."""

    def __init__(
        self, trace: GraphTracer, data: Sequence[Variable], outputs: list[Variable]
    ) -> None:
        known_variables = [
            v for v in ancestors(outputs, blockers=trace.known_values) if v in trace.known_values
        ]
        batched = {y: pt.tensor(dtype=y.dtype, shape=(None, *y.type.shape)) for y in data}
        inputs = batched | {variable: variable.type() for variable in known_variables}
        self._graph = list(inputs.values()), vectorize_outputs(outputs, inputs) if outputs else []
        self._known_values = [trace.known_values[variable] for variable in known_variables]
        self._data_dtypes, self._output_ndims = [y.dtype for y in data], [v.ndim for v in outputs]
        self._interpreter: Interpreter | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_interpreter": None}

    def __call__(self, data: Sequence[Array]) -> list[Array]:
        if self._interpreter is None:
            with cache.BUILD_LOCK:
                self._interpreter = Interpreter(*self._graph)
        cast_data = (np.asarray(y, dtype) for y, dtype in zip(data, self._data_dtypes, strict=True))
        values = self._interpreter(*cast_data, *self._known_values)
        pairs = zip(values, self._output_ndims, strict=True)
        return [np.asarray(v)[None] if np.ndim(v) == ndim else v for v, ndim in pairs]


def build_verified_native_function(
    inputs: Sequence[Variable],
    outputs: Sequence[Variable],
    shapes: Sequence[tuple[int, ...]],
    data: Sequence[Array],
    covariates: Sequence[Any],
    with_gradient: bool,
) -> NativeFunction | None:
    """Trace and compile a graph, and verify the result at a test point.

    Parameters
    ----------
    inputs : sequence of Variable
        The per-draw inputs, the per-dataset inputs and the covariates, in that order.
    outputs : sequence of Variable
    shapes : sequence of tuple of int
        The shape of each per-draw input.
    data : sequence of ndarray
        One example dataset, without batch axes.
    covariates : sequence of ndarray
    with_gradient : bool
        Whether to compile the gradient too, and verify it by finite differences.

    Returns
    -------
    NativeFunction or None
        None if compilation or verification fails. The reason is logged at the level INFO.
    """
    draw_inputs, other_inputs = inputs[: len(shapes)], inputs[len(shapes) :]
    data_inputs, covariate_inputs = other_inputs[: len(data)], other_inputs[len(data) :]
    try:
        trace = GraphTracer(
            dict(zip(draw_inputs, shapes, strict=True)),
            dict(zip(data_inputs, data, strict=True)),
            dict(zip(covariate_inputs, covariates, strict=True)),
            outputs,
        )
        function = NativeFunction(trace, data_inputs, outputs, with_gradient)
        rng, pairs = np.random.default_rng(0), zip(shapes, draw_inputs, strict=True)
        draw = [np.asarray(rng.uniform(*_TEST_POINT_RANGE, shape), v.dtype) for shape, v in pairs]
        flat_draw = np.concatenate([value.ravel() for value in draw])
        actual = function(flat_draw[None, None], [y[None] for y in data])
        expected = Interpreter(inputs, outputs)(*draw, *data, *covariates)
        if not all(map(_is_output_close, actual, expected, strict=True)):
            raise UntraceableError("a result that differs from NumPy's")
        if with_gradient:
            points = (
                rng.uniform(*_TEST_POINT_RANGE, (len(_TEST_POINT_SCALES), flat_draw.size))
                * _TEST_POINT_SCALES[:, None]
            )
            if not has_correct_gradient(function, points, data):
                raise UntraceableError("a gradient that differs from finite differences")
    # An invalid graph raises its error again when NumPy evaluates it.
    except (UntraceableError, LookupError, NotImplementedError, TypeError, ValueError) as error:
        logger.info("A graph is left to NumPy and Numba, because of %r.", error)
        return None
    return function


def _is_output_close(actual: Array, expected: Array) -> bool:
    """Compare two outputs. Any two non-finite values match, as where a density is undefined."""
    is_close = np.isclose(
        actual, expected, rtol=_NATIVE_OUTPUT_TOLERANCE, atol=_NATIVE_OUTPUT_TOLERANCE
    )
    return bool((is_close | ~(np.isfinite(actual) | np.isfinite(expected))).all())


def has_correct_gradient(function: NativeFunction, points: Array, data: Sequence[Array]) -> bool:
    """Return whether the gradient agrees with a central difference at half the points or more.

    Points outside the support are skipped. A point may lie on a kink, so not all must agree.

    Parameters
    ----------
    function : NativeFunction
        Compiled with its gradient.
    points : ndarray, shape (point, parameter)
    data : sequence of ndarray
        One dataset, without batch axes.

    Returns
    -------
    bool
    """
    batch = [values[None] for values in data]
    results = function.evaluate_flat_draws(points[None], batch, with_gradient=True)[0]
    values, gradients = results[:, 0], results[:, 1:]
    # Each coordinate contributes about equally to the difference, so that none masks an error.
    signs = np.random.default_rng(0).uniform(-1, 1, points.shape)
    steps = _GRADIENT_CHECK_STEP * signs / np.maximum(np.abs(np.nan_to_num(gradients)), 1)
    after, before = function.evaluate_flat_draws(np.stack([points + steps, points - steps]), batch)[
        ..., 0
    ]
    terms = gradients * steps
    rounding = 1e-12 * (np.abs(values) + np.abs(gradients * points).sum(axis=1))
    tolerance = _GRADIENT_RTOL * np.abs(terms).sum(axis=1) + rounding + 1e-12
    agrees = np.abs(terms.sum(axis=1) - (after - before) / 2) <= tolerance
    is_inside = np.isfinite(values + after + before)
    return bool(2 * np.sum(agrees & is_inside) >= is_inside.sum())
