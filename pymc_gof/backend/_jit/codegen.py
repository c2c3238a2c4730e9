"""Emit the LLVM IR of one step of a schedule: a SIMD loop over fused nodes, or a library call."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba.extending import get_cython_function_address
from scipy.special import cython_special

from pymc_gof.backend._jit.schedule import (
    CALL_OPS,
    MemoryLayout,
    get_forward_operands,
    get_loop_length,
    select_lane_count,
)
from pymc_gof.backend._jit.tape import TapeNode, UntraceableError

LLVM_DOUBLE, LLVM_INT64 = ir.DoubleType(), ir.IntType(64)

_ARITHMETIC_OPCODES = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
_COMPARISON_PREDICATES = {"less": "<", "at most": "<=", "equal": "=="}
#: The code calls a function of SciPy's by its name with this prefix.
SCIPY_SYMBOL_PREFIX = "scipy_"
_LINALG_MODULES = {
    "dpotrf": "scipy.linalg.cython_lapack",
    **dict.fromkeys(("dgemv", "dgemm", "dtrsv", "dtrsm"), "scipy.linalg.cython_blas"),
}
_LLVM_INTRINSICS = ("fabs", "floor", "sqrt", "sin", "cos")
# A float has this many bits of mantissa. Those above them hold its exponent, plus the bias.
_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023
# An integer that is added to this appears in the lowest bits of the sum.
_MANTISSA_SHIFT_OFFSET = 2.0**_MANTISSA_BITS


_LLVM_BYTE, _BYTES_PER_FLOAT = ir.IntType(8), 8
_LLVM_BYTE_POINTER = _LLVM_BYTE.as_pointer()


def _get_float_bits(value: float) -> int:
    return int(np.float64(value).view(np.int64))


def find_scipy_function(name: str) -> int:
    """Return the address of a C function that SciPy exports for Cython.

    Parameters
    ----------
    name : str
        A BLAS or LAPACK routine, or a real function of one argument in ``scipy.special``.

    Returns
    -------
    int

    Raises
    ------
    UntraceableError
        If the module's private table ``__pyx_capi__`` is missing, or lacks the function.
    """
    try:
        if name in _LINALG_MODULES:
            return get_cython_function_address(_LINALG_MODULES[name], name)
        # Cython exports a complex and a real version of each function, under mangled names.
        mangled_name = next(
            key
            for key, capsule in cython_special.__pyx_capi__.items()
            if key.endswith(name) and '"double (double, int' in repr(capsule)
        )
        return get_cython_function_address(cython_special.__name__, mangled_name)
    except (AttributeError, ImportError, StopIteration, ValueError) as error:
        raise UntraceableError(f"no C function {name} in SciPy's __pyx_capi__") from error


class VectorEmitter:
    """Emit elementwise SIMD instructions. A boolean stays a mask until it is used as a float."""

    def __init__(self, builder: Any, lane_count: int) -> None:
        self.builder, self.lane_count = builder, lane_count
        self.float_vector_type = ir.VectorType(LLVM_DOUBLE, lane_count)
        self.int_vector_type = ir.VectorType(LLVM_INT64, lane_count)

    def splat_constant(self, value: float, vector_type: Any = None) -> Any:
        """Return a constant vector with `value` in every lane."""
        return ir.Constant(vector_type or self.float_vector_type, [value] * self.lane_count)

    def to_float(self, value: Any) -> Any:
        if value.type == self.float_vector_type:
            return value
        return self.builder.select(value, self.splat_constant(1.0), self.splat_constant(0.0))

    def to_mask(self, value: Any) -> Any:
        if value.type != self.float_vector_type:
            return value
        return self.builder.fcmp_unordered("!=", value, self.splat_constant(0.0))

    def extract_lane(self, vector: Any, k: int) -> Any:
        return self.builder.extract_element(vector, LLVM_INT64(k))

    def build_vector(self, get_lane_value: Callable[[int], Any]) -> Any:
        vector = ir.Constant(self.float_vector_type, ir.Undefined)
        for k in range(self.lane_count):
            vector = self.builder.insert_element(vector, get_lane_value(k), LLVM_INT64(k))
        return vector

    def splat_scalar(self, scalar: Any) -> Any:
        undefined = ir.Constant(ir.VectorType(scalar.type, self.lane_count), ir.Undefined)
        first = self.builder.insert_element(undefined, scalar, LLVM_INT64(0))
        shuffle_mask = self.splat_constant(0, ir.VectorType(ir.IntType(32), self.lane_count))
        return self.builder.shuffle_vector(first, undefined, shuffle_mask)

    def emit_call(self, name: str, return_type: Any, arguments: Sequence[Any]) -> Any:
        module = self.builder.module
        function_type = ir.FunctionType(return_type, [a.type for a in arguments])
        function = module.globals.get(name) or ir.Function(module, function_type, name)
        return self.builder.call(function, arguments)

    def emit_elementwise(self, op: str, operands: Sequence[Any]) -> Any:
        builder = self.builder
        if op in ("function", "repeat"):
            return operands[0]
        if op in ("and", "or"):
            return getattr(builder, f"{op}_")(*map(self.to_mask, operands))
        if op == "select":
            return builder.select(self.to_mask(operands[0]), *map(self.to_float, operands[1:]))
        numbers = list(map(self.to_float, operands))
        if op in _ARITHMETIC_OPCODES:
            return getattr(builder, _ARITHMETIC_OPCODES[op])(*numbers, flags=["contract"])
        if op in _COMPARISON_PREDICATES:
            return builder.fcmp_ordered(_COMPARISON_PREDICATES[op], *numbers)
        if op in _LLVM_INTRINSICS:
            return self.emit_call(
                f"llvm.{op}.v{self.lane_count}f64", self.float_vector_type, numbers
            )
        if op in ("power of two", "mantissa", "exponent"):
            return self._emit_bit_operation(op, numbers[0])
        unused = ir.IntType(32)(0)  # Cython adds an argument of its own
        return self.build_vector(
            lambda k: self.emit_call(
                SCIPY_SYMBOL_PREFIX + op, LLVM_DOUBLE, [self.extract_lane(numbers[0], k), unused]
            )
        )

    def _emit_bit_operation(self, op: str, x: Any) -> Any:
        """Emit 2ˣ for an integer x; or m or k, where a positive x is m 2ᵏ and 1 <= m < 2."""
        builder, shift = self.builder, self.splat_constant(_MANTISSA_BITS, self.int_vector_type)
        offset = self.splat_constant(_MANTISSA_SHIFT_OFFSET + _EXPONENT_BIAS)
        if op == "power of two":
            biased = builder.bitcast(builder.fadd(x, offset), self.int_vector_type)
            return builder.bitcast(builder.shl(biased, shift), self.float_vector_type)
        bits = builder.bitcast(x, self.int_vector_type)
        if op == "mantissa":
            fraction = builder.and_(
                bits, self.splat_constant(2**_MANTISSA_BITS - 1, self.int_vector_type)
            )
            return builder.bitcast(
                builder.or_(
                    fraction, self.splat_constant(_get_float_bits(1), self.int_vector_type)
                ),
                self.float_vector_type,
            )
        shifted = builder.or_(
            builder.lshr(bits, shift),
            self.splat_constant(_get_float_bits(_MANTISSA_SHIFT_OFFSET), self.int_vector_type),
        )
        return builder.fsub(builder.bitcast(shifted, self.float_vector_type), offset)


def emit_schedule_step(
    builder: Any, nodes: Sequence[TapeNode], stored_nodes: set[TapeNode], layout: MemoryLayout
) -> None:
    """Emit one loop or one library call.

    Parameters
    ----------
    builder : llvmlite.ir.IRBuilder
    nodes : sequence of TapeNode
        One element of `LoopSchedule.loops`.
    stored_nodes : set of TapeNode
        The nodes whose values are written to memory.
    layout : MemoryLayout
    """
    if nodes[0].op in CALL_OPS:
        getattr(_CallEmitter(builder, layout, lane_count=1), f"emit_{nodes[0].op}")(nodes[0])
    else:
        _LoopEmitter(builder, layout, nodes, stored_nodes).emit_loop()


class _MemoryEmitter(VectorEmitter):
    def __init__(self, builder: Any, layout: MemoryLayout, lane_count: int) -> None:
        super().__init__(builder, lane_count)
        self.function, self.memory_layout = builder.function, layout

    def _emit_pointer(self, node: TapeNode, index: Any = None, pointer_type: Any = None) -> Any:
        is_constant, offset = self.memory_layout.get_location(node)
        pointer = self.builder.gep(
            self.function.args[0 if is_constant else 1], [LLVM_INT64(offset)]
        )
        pointer = pointer if index is None else self.builder.gep(pointer, [index])
        return pointer if pointer_type is None else self.builder.bitcast(pointer, pointer_type)

    def _emit_memory_intrinsic(self, name: str, target: Any, source: Any, length: int) -> None:
        """Emit a call of ``memcpy`` or ``memset`` for `length` floats."""
        overload_types = (
            [_LLVM_BYTE_POINTER, _LLVM_BYTE_POINTER, LLVM_INT64]
            if name == "memcpy"
            else [_LLVM_BYTE_POINTER, LLVM_INT64]
        )
        function = self.builder.module.declare_intrinsic(f"llvm.{name}", overload_types)
        size, is_volatile = LLVM_INT64(_BYTES_PER_FLOAT * length), ir.IntType(1)(0)
        self.builder.call(function, [target, source, size, is_volatile])


class _CallEmitter(_MemoryEmitter):
    """Emit library calls. Fortran is column-major, so it sees each matrix transposed."""

    def emit_join(self, node: TapeNode) -> None:
        start = 0
        for operand in node.operands:
            if operand.op == "literal":
                self.builder.store(
                    LLVM_DOUBLE(operand.attribute), self._emit_pointer(node, LLVM_INT64(start))
                )
            else:
                target = self._emit_pointer(node, LLVM_INT64(start), _LLVM_BYTE_POINTER)
                self._emit_memory_intrinsic(
                    "memcpy",
                    target,
                    self._emit_pointer(operand, pointer_type=_LLVM_BYTE_POINTER),
                    operand.length,
                )
            start += operand.length

    def emit_product(self, node: TapeNode) -> None:
        (a, b), (inner, transpose_a, transpose_b) = node.operands, node.attribute
        n_rows, n_columns = a.length // inner, b.length // inner
        a_stride, b_stride = n_rows if transpose_a else inner, inner if transpose_b else n_columns
        if n_columns == 1:
            mode, height = ("N", inner) if transpose_a else ("T", n_rows)
            self._emit_fortran_call(
                "dgemv", mode, a_stride, height, 1.0, a, a_stride, b, 1, 0.0, node, 1
            )
            return
        modes = ["T" if transpose else "N" for transpose in (transpose_b, transpose_a)]
        matrices = b, b_stride, a, a_stride, 0.0, node, n_columns
        self._emit_fortran_call("dgemm", *modes, n_columns, n_rows, inner, 1.0, *matrices)

    def emit_cholesky(self, node: TapeNode) -> None:
        """Emit ``dpotrf``. A failure sets the first element to NaN, for `Tape.cholesky`."""
        builder, size = self.builder, math.isqrt(node.length)
        self._emit_copy(node.operands[0], node)
        *_, status = self._emit_fortran_call("dpotrf", "U", size, node, size, 0)
        has_failed = builder.icmp_signed("!=", builder.load(status), LLVM_INT64(0))
        first = self._emit_pointer(node)
        builder.store(builder.select(has_failed, LLVM_DOUBLE(math.nan), builder.load(first)), first)

    def emit_solve(self, node: TapeNode) -> None:
        (lower, b), size = node.operands, math.isqrt(node.operands[0].length)
        n_columns = b.length // size
        self._emit_copy(b, node)
        if n_columns == 1:
            self._emit_fortran_call(
                "dtrsv", "U", "N" if node.attribute else "T", "N", size, lower, size, node, 1
            )
            return
        modes = "R", "U", "T" if node.attribute else "N", "N"
        self._emit_fortran_call("dtrsm", *modes, n_columns, size, 1.0, lower, size, node, n_columns)

    def _emit_copy(self, source: TapeNode, target: TapeNode) -> None:
        destination, start = (
            self._emit_pointer(node, pointer_type=_LLVM_BYTE_POINTER) for node in (target, source)
        )
        self._emit_memory_intrinsic("memcpy", destination, start, source.length)

    def _emit_fortran_call(self, name: str, *arguments: TapeNode | str | float) -> list[Any]:
        """Emit a call of a routine, and return the pointers to its arguments."""

        def emit_reference(argument: TapeNode | str | float) -> Any:
            if isinstance(argument, TapeNode):
                return self._emit_pointer(argument)
            if isinstance(argument, str):
                value = _LLVM_BYTE(ord(argument))
            else:
                value = (
                    LLVM_DOUBLE(argument) if isinstance(argument, float) else LLVM_INT64(argument)
                )
            pointer = self.builder.alloca(value.type)
            self.builder.store(value, pointer)
            return pointer

        pointers = list(map(emit_reference, arguments))
        self.emit_call(SCIPY_SYMBOL_PREFIX + name, ir.VoidType(), pointers)
        return pointers


class _LoopEmitter(_MemoryEmitter):
    def __init__(
        self,
        builder: Any,
        layout: MemoryLayout,
        nodes: Sequence[TapeNode],
        stored_nodes: set[TapeNode],
    ) -> None:
        self.nodes, self.length, self.stored_nodes = nodes, get_loop_length(nodes[0]), stored_nodes
        super().__init__(builder, layout, select_lane_count(self.length))

    def emit_loop(self) -> None:
        builder, nodes, length = self.builder, self.nodes, self.length
        for node in nodes:
            if node.op == "scatter":
                target = self._emit_pointer(node, pointer_type=_LLVM_BYTE_POINTER)
                self._emit_memory_intrinsic("memset", target, _LLVM_BYTE(0), node.length)
        before, body, after = builder.block, *map(self.function.append_basic_block, ("", ""))
        builder.branch(body)
        builder.position_at_end(body)
        index = builder.phi(LLVM_INT64)
        sums = {n: builder.phi(self.float_vector_type) for n in nodes if n.op == "sum"}
        updated = self._emit_body(index, sums)
        next_index = builder.add(index, LLVM_INT64(self.lane_count))
        builder.cbranch(builder.icmp_signed("<", next_index, LLVM_INT64(length)), body, after)
        index.add_incoming(LLVM_INT64(0), before)
        index.add_incoming(next_index, body)
        builder.position_at_end(after)
        for node, accumulator in sums.items():
            accumulator.add_incoming(self.splat_constant(0.0), before)
            accumulator.add_incoming(updated[node], body)
            name = f"llvm.vector.reduce.fadd.v{self.lane_count}f64"
            arguments = [LLVM_DOUBLE(-0.0), updated[node]]
            total = self.emit_call(name, LLVM_DOUBLE, arguments)
            total.fastmath.add("reassoc")
            builder.store(total, self._emit_pointer(node))

    def _emit_body(self, index: Any, sums: dict[TapeNode, Any]) -> dict[TapeNode, Any]:
        """Emit the iteration that starts at element `index`, and return the updated `sums`."""
        builder, nodes, length = self.builder, self.nodes, self.length
        values: dict[TapeNode, Any] = {}
        updated: dict[TapeNode, Any] = {}
        n_remaining = self.splat_scalar(builder.sub(LLVM_INT64(length), index))
        is_inside = builder.icmp_signed(
            "<", ir.Constant(self.int_vector_type, list(range(self.lane_count))), n_remaining
        )

        def get_value(node: TapeNode) -> Any:
            if node not in values:
                values[node] = self._emit_load(node, index)
            return values[node]

        def emit_masked_value(node: TapeNode) -> Any:
            return builder.select(
                is_inside, self.to_float(get_value(node)), self.splat_constant(0.0)
            )

        for node in nodes:
            operands = get_forward_operands(node)
            if node.op == "sum":
                updated[node] = builder.fadd(sums[node], emit_masked_value(operands[0]))
            elif node.op == "scatter":
                pointers = self._emit_element_pointers(node, operands[1], index)
                increments = emit_masked_value(operands[0])
                for k, element_pointer in enumerate(pointers):
                    builder.store(
                        builder.fadd(
                            builder.load(element_pointer), self.extract_lane(increments, k)
                        ),
                        element_pointer,
                    )
            else:
                if node.op == "gather":
                    elements = map(
                        builder.load, self._emit_element_pointers(operands[0], operands[1], index)
                    )
                    values[node] = self.build_vector(list(elements).__getitem__)
                else:
                    values[node] = self.emit_elementwise(node.op, list(map(get_value, operands)))
                if node in self.stored_nodes:
                    pointer = self._emit_pointer(node, index, self.float_vector_type.as_pointer())
                    builder.store(self.to_float(values[node]), pointer, align=_BYTES_PER_FLOAT)
        return updated

    def _emit_element_pointers(self, node: TapeNode, indices: TapeNode, index: Any) -> list[Any]:
        """Emit, for each lane, a pointer to the element of `node` that `indices` selects."""
        builder, first = self.builder, self._emit_pointer(indices, index)
        lane_indices = (
            builder.load(builder.gep(first, [LLVM_INT64(k)])) for k in range(self.lane_count)
        )
        return [
            self._emit_pointer(node, builder.fptosi(lane_index, LLVM_INT64))
            for lane_index in lane_indices
        ]

    def _emit_load(self, node: TapeNode, index: Any) -> Any:
        if node.op == "literal":
            return self.splat_constant(node.attribute)
        if node.length == 1:
            return self.splat_scalar(self.builder.load(self._emit_pointer(node)))
        pointer = self._emit_pointer(node, index, self.float_vector_type.as_pointer())
        return self.builder.load(pointer, align=_BYTES_PER_FLOAT)
