"""The tape: a computation as a list of operations on float vectors, and its reverse-mode gradient.

The *adjoint* of a node is the derivative of the result with respect to that node. An adjoint that
is equal for all of a vector's elements may be stored as a scalar.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pymc_gof.aliases import Array

# Successive additions to one accumulator are serialized, so a scatter uses this many.
_SCATTER_ACCUMULATOR_COUNT = 4


class UntraceableError(Exception):
    """The JIT cannot compile a graph. The message is a noun phrase that names the cause."""


class SpecialFunction(NamedTuple):
    """The attribute of a "function" node, whose operands are its traced value and its argument.

    Attributes
    ----------
    numpy_function : callable
        The equivalent in NumPy or SciPy, which replaces the traced steps if they are not compiled.
    derivative : callable
        ``derivative(argument, value)``, so that the traced steps need not be differentiated.
    """

    numpy_function: Callable[[Array], Array]
    derivative: Callable[[TapeNode, TapeNode], TapeNode]


def _make_binary_operator(op: str, reflected: bool = False) -> Callable[[TapeNode, Any], TapeNode]:
    def apply_operator(self: TapeNode, other: Any) -> TapeNode:
        return self.tape.apply_elementwise(op, *((other, self) if reflected else (self, other)))

    return apply_operator


@dataclass(eq=False)
class TapeNode:
    """A vector on a tape. One of length 1 is a scalar, and broadcasts. A boolean is 0 or 1.

    Arithmetic, comparison and logical operators add elementwise nodes to the tape.

    Attributes
    ----------
    tape : Tape
    op : str
        An elementwise operation, or one that a method of `Tape` describes.
    length : int
    operands : tuple of TapeNode
    attribute : object
        The operation's static argument, such as the values of a constant.
    """

    tape: Tape = field(repr=False)
    op: str
    length: int
    operands: tuple[TapeNode, ...] = field(default=(), repr=False)
    attribute: Any = None

    __array_ufunc__ = None  # NumPy's scalars then defer to the node's reflected operators.

    __add__, __radd__ = _make_binary_operator("add"), _make_binary_operator("add", reflected=True)
    __sub__ = _make_binary_operator("subtract")
    __rsub__ = _make_binary_operator("subtract", reflected=True)
    __mul__ = _make_binary_operator("multiply")
    __rmul__ = _make_binary_operator("multiply", reflected=True)
    __truediv__ = _make_binary_operator("divide")
    __rtruediv__ = _make_binary_operator("divide", reflected=True)
    __lt__, __gt__ = _make_binary_operator("less"), _make_binary_operator("less", reflected=True)
    __le__ = _make_binary_operator("at most")
    __ge__ = _make_binary_operator("at most", reflected=True)
    __and__, __or__ = _make_binary_operator("and"), _make_binary_operator("or")
    equals = _make_binary_operator("equal")

    def __neg__(self) -> TapeNode:
        return self * -1

    def __invert__(self) -> TapeNode:
        return self.equals(0)

    def __abs__(self) -> TapeNode:
        return self.apply_unary("fabs")

    def apply_unary(self, op: str) -> TapeNode:
        """Return the node of the elementwise operation `op` on this node."""
        return self.tape.apply_elementwise(op, self)

    def where(self, if_true: Any, if_false: Any) -> TapeNode:
        """Select elementwise like ``np.where``, with this node as the condition.

        Parameters
        ----------
        if_true, if_false : TapeNode or float

        Returns
        -------
        TapeNode
        """
        return self.tape.apply_elementwise("select", self, if_true, if_false)

    @property
    def scalar_value(self) -> float | None:
        """The node's value if it is a scalar that is known at trace time, and otherwise None."""
        is_known = self.op in ("literal", "constant") and self.length == 1
        return float(np.ravel(self.attribute)[0]) if is_known else None


class Tape:
    """A topologically ordered list of nodes. An operation that is added twice is stored once."""

    def __init__(self) -> None:
        self._nodes_by_key: dict[Any, TapeNode] = {}

    @property
    def nodes(self) -> list[TapeNode]:
        return list(self._nodes_by_key.values())

    def add_node(
        self, op: str, length: int, *operands: TapeNode, attribute: Any = None
    ) -> TapeNode:
        """Return the node with these fields, adding it unless the tape already has it.

        Parameters
        ----------
        op : str
        length : int
        *operands : TapeNode
        attribute : hashable or ndarray, optional

        Returns
        -------
        TapeNode
        """
        attribute_key = attribute.tobytes() if isinstance(attribute, np.ndarray) else attribute
        key = op, length, operands, attribute_key
        if key not in self._nodes_by_key:
            self._nodes_by_key[key] = TapeNode(self, op, length, operands, attribute)
        return self._nodes_by_key[key]

    def to_node(self, value: TapeNode | float) -> TapeNode:
        """Convert a number to a *literal*, which is embedded in the code. A node is unchanged."""
        return (
            value
            if isinstance(value, TapeNode)
            else self.add_node("literal", 1, attribute=float(value))
        )

    def add_constant(self, values: Array) -> TapeNode:
        """Add a vector that is stored in memory, so that the code is reusable for other values."""
        return self.add_node("constant", values.size, attribute=np.array(values, float).ravel())

    def apply_elementwise(self, op: str, *arguments: TapeNode | float) -> TapeNode:
        """Add an elementwise operation, folding identities and constant conditions."""
        operands = list(map(self.to_node, arguments))
        first, last = operands[0], operands[-1]
        if op in ("multiply", "add"):
            identity = 1 if op == "multiply" else 0
            if identity in (first.scalar_value, last.scalar_value):
                return last if first.scalar_value == identity else first
        if op == "select" and first.scalar_value is not None:
            return operands[1 if first.scalar_value else 2]
        if op == "equal" and None not in (first.scalar_value, last.scalar_value):
            return self.to_node(first.scalar_value == last.scalar_value)
        if op == "divide" and last.length < first.length:
            return first * (1 / last)  # a division takes as long as ten multiplications
        return self.add_node(op, max(operand.length for operand in operands), *operands)

    def broadcast_to(self, node: TapeNode, length: int) -> TapeNode:
        """Repeat a scalar to `length`. A vector of that length is unchanged."""
        return node if node.length == length else self.add_node("repeat", length, node)

    def sum(self, node: TapeNode) -> TapeNode:
        """Return the sum of a node's elements."""
        if node.op == "repeat":
            return node.operands[0] * node.length
        return node if node.length == 1 else self.add_node("sum", 1, node)

    def take_slice(self, node: TapeNode, start: int, length: int) -> TapeNode:
        """Return ``node[start : start + length]``."""
        if length == node.length:
            return node
        if node.op == "constant":
            return self.add_constant(node.attribute[start : start + length])
        return self.add_node("slice", length, node, attribute=int(start))

    def concatenate(self, nodes: Sequence[TapeNode]) -> TapeNode:
        """Return the concatenation of `nodes`."""
        nodes = [node for node in nodes if node.length]
        if len(nodes) == 1:
            return nodes[0]
        if all(node.op == "constant" for node in nodes):
            return self.add_constant(np.concatenate([node.attribute for node in nodes]))
        return self.add_node("join", sum(node.length for node in nodes), *nodes)

    def take(self, node: TapeNode, index: Array) -> TapeNode:
        """Return ``node[index]``, for an `index` that is known at trace time."""
        if node.op == "constant":
            return self.add_constant(node.attribute[index])
        if (np.diff(index) == 1).all():
            return self.take_slice(node, index[0], len(index))
        return self.gather_elements(node, self.add_constant(index))

    def gather_elements(self, node: TapeNode, index: TapeNode) -> TapeNode:
        """Return ``node[index]``, for an `index` that is read at run time."""
        return self.add_node("gather", index.length, node, index)

    def scatter_add(self, node: TapeNode, index: TapeNode, length: int) -> TapeNode:
        """Return ``np.bincount(index, node, length)``."""
        node = self.broadcast_to(node, index.length)
        if length == 1:
            return self.sum(node)
        if index.length < _SCATTER_ACCUMULATOR_COUNT * length:
            return self.add_node("scatter", length, node, index)
        accumulator_offsets = np.arange(index.length) % _SCATTER_ACCUMULATOR_COUNT * length
        is_constant = index.op == "constant"
        index = (
            self.add_constant(index.attribute + accumulator_offsets)
            if is_constant
            else index + self.add_constant(accumulator_offsets)
        )
        totals = self.add_node("scatter", _SCATTER_ACCUMULATOR_COUNT * length, node, index)
        first, *others = (
            self.take_slice(totals, k * length, length) for k in range(_SCATTER_ACCUMULATOR_COUNT)
        )
        return sum(others, first)

    # The operations below are those of BLAS and LAPACK, on row-major matrices.

    def matmul(
        self, a: TapeNode, b: TapeNode, inner: int, transposed: tuple[bool, bool]
    ) -> TapeNode:
        """Return ``a @ b``, with inner dimension `inner`. `transposed` flags each operand."""
        length = (a.length // inner) * (b.length // inner)
        return self.add_node("product", length, a, b, attribute=(inner, *transposed))

    def cholesky(self, matrix: TapeNode) -> TapeNode:
        """Return the lower factor of the lower triangle; all NaN unless it is positive definite."""
        factor = self.add_node("cholesky", matrix.length, matrix)
        # LAPACK's failure is marked only in the first element, and is propagated here to all.
        first = self.take_slice(factor, 0, 1)
        return first.equals(first).where(self.build_tril_mask(matrix).where(factor, 0), np.nan)

    def solve_triangular(self, lower: TapeNode, b: TapeNode, transposed: bool) -> TapeNode:
        """Solve ``lower @ x = b`` for x, or ``lower.T @ x = b`` if `transposed`."""
        return self.add_node("solve", b.length, lower, b, attribute=transposed)

    def build_tril_mask(self, template: TapeNode, diagonal: float = 1) -> TapeNode:
        """Return a square matrix the size of `template`, with 1 below `diagonal` and 0 above."""
        size = math.isqrt(template.length)
        return self.add_constant(np.tri(size, k=-1) + diagonal * np.eye(size))


# For each elementwise operation, its derivative in each operand, from the operands and the result.
_ELEMENTWISE_PARTIALS: dict[str, Callable[..., Sequence[TapeNode | float]]] = {
    "add": lambda a, b, result: (1, 1),
    "subtract": lambda a, b, result: (1, -1),
    "multiply": lambda a, b, result: (b, a),
    "divide": lambda a, b, result: (1 / b, -result * (1 / b)),
    "fabs": lambda a, result: ((a > 0) - (a < 0),),
    "repeat": lambda a, result: (1,),
}


def build_tape_gradient(result: TapeNode, inputs: Sequence[TapeNode]) -> list[TapeNode]:
    """Add the gradient of a scalar to its tape, by reverse-mode differentiation.

    Parameters
    ----------
    result : TapeNode
        A scalar.
    inputs : sequence of TapeNode

    Returns
    -------
    list of TapeNode
        The derivative of `result` with respect to each input, with that input's length.
    """
    tape, nodes = result.tape, result.tape.nodes
    varying = set(inputs)
    for node in nodes:
        if not varying.isdisjoint(node.operands):
            varying.add(node)

    # For each node, the terms of its adjoint: those of the full vector, and those of slices.
    full_terms: dict[TapeNode, list[TapeNode]] = defaultdict(list, {result: [tape.to_node(1)]})
    slice_terms: dict[TapeNode, list[tuple[int, TapeNode]]] = defaultdict(list)
    adjoints: dict[TapeNode, TapeNode] = {}
    for node in reversed(nodes):
        terms = full_terms[node] + list(_merge_slice_adjoints(tape, slice_terms[node], node.length))
        if not terms or node not in varying:
            continue
        adjoints[node] = adjoint = sum(terms[1:], terms[0])
        if node.op == "slice":
            slice_terms[node.operands[0]].append(
                (node.attribute, tape.broadcast_to(adjoint, node.length))
            )
        for operand, term in _iter_adjoint_terms(node, adjoint):
            full_terms[operand].append(term)
    return [tape.broadcast_to(adjoints.get(node, tape.to_node(0)), node.length) for node in inputs]


def _iter_adjoint_terms(node: TapeNode, adjoint: TapeNode) -> Iterator[tuple[TapeNode, TapeNode]]:
    """Yield each operand with the term that `node` adds to its adjoint. A comparison adds none."""
    tape, operands = node.tape, node.operands
    if node.op == "sum":
        yield operands[0], adjoint
    elif node.op == "gather":
        yield operands[0], tape.scatter_add(adjoint, operands[1], operands[0].length)
    elif node.op == "scatter":
        yield (
            operands[0],
            tape.gather_elements(tape.broadcast_to(adjoint, node.length), operands[1]),
        )
    elif node.op == "product":
        yield from _iter_matmul_adjoints(node, tape.broadcast_to(adjoint, node.length))
    elif node.op == "solve":
        yield from _iter_solve_adjoints(node, tape.broadcast_to(adjoint, node.length))
    elif node.op == "cholesky":
        yield operands[0], _build_cholesky_adjoint(node, tape.broadcast_to(adjoint, node.length))
    elif node.op == "join":
        ends = np.cumsum([operand.length for operand in operands])
        for operand, end in zip(operands, ends, strict=True):
            is_uniform = adjoint.length == 1
            yield (
                operand,
                adjoint
                if is_uniform
                else tape.take_slice(adjoint, end - operand.length, operand.length),
            )
    else:
        for operand, term in _iter_elementwise_adjoints(node, adjoint):
            is_broadcast = operand.length < node.length
            yield operand, tape.sum(tape.broadcast_to(term, node.length)) if is_broadcast else term


def _iter_matmul_adjoints(node: TapeNode, adjoint: TapeNode) -> Iterator[tuple[TapeNode, TapeNode]]:
    (a, b) = node.operands
    (inner, transpose_a, transpose_b) = node.attribute
    matmul = node.tape.matmul
    n_rows, n_columns = a.length // inner, b.length // inner
    if transpose_a:
        yield a, matmul(b, adjoint, n_columns, (transpose_b, True))
    else:
        yield a, matmul(adjoint, b, n_columns, (False, not transpose_b))
    if transpose_b:
        yield b, matmul(adjoint, a, n_rows, (True, transpose_a))
    else:
        yield b, matmul(a, adjoint, n_rows, (not transpose_a, False))


def _iter_solve_adjoints(node: TapeNode, adjoint: TapeNode) -> Iterator[tuple[TapeNode, TapeNode]]:
    tape, (lower, b), is_transposed = node.tape, node.operands, node.attribute
    b_adjoint = tape.solve_triangular(lower, adjoint, not is_transposed)
    left, right = (node, b_adjoint) if is_transposed else (b_adjoint, node)
    outer = tape.matmul(left, right, b.length // math.isqrt(lower.length), (False, True))
    yield lower, -outer * tape.build_tril_mask(lower)
    yield b, b_adjoint


def _build_cholesky_adjoint(node: TapeNode, adjoint: TapeNode) -> TapeNode:
    """Return the matrix's adjoint (Murray 2016, arXiv 1602.07527). Only its lower half is read."""
    tape, size = node.tape, math.isqrt(node.length)
    factor, mask = tape.cholesky(node.operands[0]), tape.build_tril_mask(node, diagonal=0.5)
    transpose_index = np.arange(node.length).reshape(size, size).T.ravel()
    middle = mask * tape.matmul(factor, adjoint, size, (True, False))
    left_solved = tape.solve_triangular(
        factor, middle + tape.take(middle, transpose_index), transposed=True
    )
    return mask * tape.solve_triangular(
        factor, tape.take(left_solved, transpose_index), transposed=True
    )


def _iter_elementwise_adjoints(
    node: TapeNode, adjoint: TapeNode
) -> Iterator[tuple[TapeNode, TapeNode]]:
    if node.op == "select":
        condition, if_true, if_false = node.operands
        yield if_true, condition.where(adjoint, 0)
        yield if_false, condition.where(0, adjoint)
    elif node.op == "function":
        argument = node.operands[1]
        yield argument, _multiply_adjoint(adjoint, node.attribute.derivative(argument, node))
    elif node.op in _ELEMENTWISE_PARTIALS:
        partials = _ELEMENTWISE_PARTIALS[node.op](*node.operands, node)
        for operand, partial in zip(node.operands, partials, strict=True):
            yield operand, _multiply_adjoint(adjoint, node.tape.to_node(partial))


def _multiply_adjoint(adjoint: TapeNode, partial: TapeNode) -> TapeNode:
    """Return the product, or 0 where `adjoint` is 0: an unselected branch's partial may be inf."""
    product = adjoint * partial
    is_finite = partial.scalar_value is not None and np.isfinite(partial.scalar_value)
    return product if is_finite else adjoint.equals(0).where(0, product)


def _merge_slice_adjoints(
    tape: Tape, slices: list[tuple[int, TapeNode]], length: int
) -> Iterator[TapeNode]:
    """Yield vectors of `length` that sum to the (start, values) `slices`, packing disjoint ones."""
    pending = sorted(slices, key=lambda pair: pair[0])
    while pending:
        segments, end, overlapping = [], 0, []
        for start, values in pending:
            if start < end:
                overlapping.append((start, values))
                continue
            segments += [tape.add_constant(np.zeros(start - end)), values]
            end = start + values.length
        segments.append(tape.add_constant(np.zeros(length - end)))
        yield tape.concatenate(segments)
        pending = overlapping
