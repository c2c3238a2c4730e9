"""Represent arrays of any shape on a tape of vectors, and trace linear algebra on them.

Each element of each node has an integer *address*, and an array is represented by the addresses of
its elements. So NumPy's indexing, reshaping and broadcasting rearrange it, at no cost at run time.
Elements with one address are equal, so equal rows of the data are computed once.

Operations on small matrices are unrolled, so that a stack of them shares one loop. Large matrices
go to BLAS and LAPACK, one by one.
"""

import functools
import operator
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from pytensor.graph.basic import Apply

from pymc_gof.aliases import Array
from pymc_gof.backend._jit.special import sqrt
from pymc_gof.backend._jit.tape import Tape, TapeNode, UntraceableError
from pymc_gof.compat import get_core_op

#: An axis of up to this length is unrolled, which lets its loops be fused.
MAX_UNROLL_LENGTH = 24
# A row that is shorter than this is not worth a vector of its own.
_MIN_ROW_LENGTH = 16
# Equal elements are deduplicated if at most this fraction is distinct, since that costs a gather.
_MAX_DISTINCT_FRACTION = 1 / 4
# A tape has at most this many addresses, since tracing takes some tens of bytes for each.
_MAX_ADDRESS_COUNT = 2**25

# A matrix is factored or inverted by unrolled code up to this size. LAPACK is faster beyond it.
_MAX_UNROLLED_MATRIX_SIZE = 8
# A product or a convolution is expanded into a sum only if it has at most this many terms in all,
# or few enough for each result to be unrolled.
_MAX_PRODUCT_TERM_COUNT = 2**16


def get_storage_axis_order(shape: Sequence[int]) -> Array:
    """Return the order in which the axes of `shape` are stored: by increasing length."""
    return np.argsort(shape, kind="stable")


class AddressSpace:
    """Operations on arrays of addresses, which add their computation to a tape.

    Unless a method says otherwise, every array that it takes or returns holds addresses.

    Attributes
    ----------
    tape : Tape
    """

    def __init__(self) -> None:
        self.tape = Tape()
        self._nodes: list[TapeNode] = []
        self._start_addresses = [0]
        self._start_address_by_node: dict[TapeNode, int] = {}

    def get_addresses(self, node: TapeNode) -> Array:
        """Return the addresses of a node's elements, shape (node.length,)."""
        if node not in self._start_address_by_node:
            self._start_address_by_node[node] = self._start_addresses[-1]
            self._nodes.append(node)
            self._start_addresses.append(self._start_addresses[-1] + node.length)
            _check_address_count(self._start_addresses[-1])
        return self._start_address_by_node[node] + np.arange(node.length)

    def get_stored_array(self, node: TapeNode, shape: Sequence[int]) -> Array:
        """Return the array of this `shape` that a node stores with the longest axis last."""
        order = get_storage_axis_order(shape)
        addresses = np.broadcast_to(self.get_addresses(node), int(np.prod(shape)))
        return addresses.reshape([shape[axis] for axis in order]).transpose(np.argsort(order))

    def add_constant(self, values: Array | float) -> Array:
        """Add the distinct numbers in `values` to the tape, and return their array of addresses."""
        if not np.size(values):
            return np.zeros(np.shape(values), int)
        _check_address_count(np.size(values))
        codes, distinct = pd.factorize(np.ravel(values).astype(float), use_na_sentinel=False)
        return self.get_addresses(self.tape.add_constant(distinct))[codes].reshape(np.shape(values))

    def locate_elements(self, addresses: Array) -> tuple[TapeNode, Array]:
        """Return a node that holds all these elements, and the index of each in that node."""
        starts = np.array(self._start_addresses)
        node_indices = np.searchsorted(starts, addresses, side="right") - 1
        used = np.flatnonzero(np.bincount(np.ravel(node_indices)))
        lengths = np.diff(starts)[used]
        shifts = np.zeros(len(starts), int)
        shifts[used] = np.cumsum(lengths) - lengths - starts[used]
        return self.tape.concatenate([self._nodes[k] for k in used]), addresses + shifts[
            node_indices
        ]

    def gather_vector(self, addresses: Array) -> TapeNode:
        """Return the node of a vector of `addresses`, or a scalar node if they are all equal."""
        is_scalar = (addresses == addresses[0]).all()
        return self.tape.take(*self.locate_elements(addresses[:1] if is_scalar else addresses))

    def apply_elementwise(self, function: Callable[..., TapeNode], *arrays: Array) -> Array:
        """Apply an elementwise `function` of nodes to `arrays` that broadcast."""
        arrays = tuple(np.broadcast_arrays(*arrays))
        shape, size = arrays[0].shape, arrays[0].size
        if not size:
            return np.zeros(shape, int)
        _check_address_count(size)
        order, longest = get_storage_axis_order(shape), max(shape, default=1)
        is_by_rows = longest >= _MIN_ROW_LENGTH and size <= MAX_UNROLL_LENGTH * longest
        tables = [a.transpose(order).reshape(-1, longest if is_by_rows else size) for a in arrays]
        rows = [self._apply_to_row(function, row) for row in zip(*tables, strict=True)]
        return np.reshape(rows, [shape[axis] for axis in order]).transpose(np.argsort(order))

    def _apply_to_row(self, function: Callable[..., TapeNode], operands: Sequence[Array]) -> Array:
        distinct_indices, inverse = _deduplicate_elements(operands)
        node = function(*(self.gather_vector(operand[distinct_indices]) for operand in operands))
        return np.broadcast_to(self.get_addresses(node), len(distinct_indices))[inverse]

    def reduce_last_axis(
        self, function: Callable[[TapeNode, TapeNode], TapeNode], array: Array
    ) -> Array:
        """Reduce the last axis, which must not be empty, with an associative `function`."""
        while array.shape[-1] > MAX_UNROLL_LENGTH:
            half = array.shape[-1] // 2
            combined = self.apply_elementwise(
                function, array[..., :half], array[..., half : 2 * half]
            )
            array = np.concatenate([combined, array[..., 2 * half :]], axis=-1)
        return self.apply_elementwise(
            lambda *row: functools.reduce(function, row), *np.moveaxis(array, -1, 0)
        )

    def accumulate_last_axis(
        self, function: Callable[[TapeNode, TapeNode], TapeNode], array: Array
    ) -> Array:
        """Accumulate `function` along the last axis, doubling the stride in each pass."""
        stride = 1
        while stride < array.shape[-1]:
            combined = self.apply_elementwise(function, array[..., :-stride], array[..., stride:])
            array, stride = np.concatenate([array[..., :stride], combined], axis=-1), 2 * stride
        return array

    def sum_last_axis(self, array: Array) -> Array:
        """Sum over the last axis."""
        shape, length = array.shape[:-1], array.shape[-1]
        if not array.size:
            return self.add_constant(np.zeros(shape))
        rows = array.reshape(-1, length)
        if length <= min(len(rows), MAX_UNROLL_LENGTH):
            return self.reduce_last_axis(operator.add, array)
        if len(rows) <= MAX_UNROLL_LENGTH:
            return np.reshape([self.get_addresses(self._sum_elements(row)) for row in rows], shape)
        index = self.tape.add_constant(np.tile(np.arange(len(rows)), length))
        totals = self.tape.scatter_add(self.gather_vector(rows.T.ravel()), index, len(rows))
        return self.get_addresses(totals).reshape(shape)

    def _sum_elements(self, addresses: Array) -> TapeNode:
        """Sum each node in the loop that computes it, weighting elements by multiplicity."""
        distinct, counts = np.unique(addresses, return_counts=True)
        edges = np.unique(np.searchsorted(distinct, self._start_addresses))[1:-1]
        total = self.tape.to_node(0)
        for node_addresses, weights in zip(
            np.split(distinct, edges), np.split(counts, edges), strict=True
        ):
            terms = self.gather_vector(node_addresses) * self.gather_vector(
                self.add_constant(weights)
            )
            total += self.tape.sum(self.tape.broadcast_to(terms, len(node_addresses)))
        return total

    def build_lookup_table(self, table: Array) -> tuple[TapeNode, Array]:
        """Return a node of the distinct elements of `table`, and `table` as indices into it."""
        distinct, indices = np.unique(table, return_inverse=True)
        return self.gather_vector(distinct), indices.reshape(table.shape)


def _check_address_count(n_addresses: int) -> None:
    if n_addresses > _MAX_ADDRESS_COUNT:
        raise UntraceableError("arrays that are too large")


def _deduplicate_elements(operands: Sequence[Array]) -> tuple[Array, Array]:
    """Return the indices of the elements to compute, and each element's index among those."""
    all_indices = np.arange(len(operands[0]))
    codes = np.zeros(len(all_indices), int)
    for addresses in operands:
        codes, distinct = pd.factorize(codes * (addresses.max() + 1) + addresses)
        if len(distinct) > _MAX_DISTINCT_FRACTION * len(codes):
            return all_indices, all_indices
    return np.unique(codes, return_index=True)[1], codes


def _trace_inner_product(space: AddressSpace, a: Array, b: Array) -> Array:
    """Trace the inner product along the last axis."""
    a, b = np.broadcast_arrays(a, b)
    length = a.shape[-1]
    if not 0 < length <= MAX_UNROLL_LENGTH or a.size < length**2:
        if a.size > _MAX_PRODUCT_TERM_COUNT and a.size > MAX_UNROLL_LENGTH * length:
            raise UntraceableError("a large product")
        return space.sum_last_axis(space.apply_elementwise(operator.mul, a, b))

    def sum_products(*factors: TapeNode) -> TapeNode:
        first, *others = map(operator.mul, factors[:length], factors[length:], strict=True)
        return sum(others, first)

    return space.apply_elementwise(sum_products, *np.moveaxis(a, -1, 0), *np.moveaxis(b, -1, 0))


def _apply_per_matrix(
    space: AddressSpace, function: Callable[..., TapeNode], shape: tuple[int, ...], *stacks: Array
) -> Array:
    """Apply `function`, whose result has this `shape`, to each matrix of `stacks` (..., m, n)."""
    batch_shape = np.broadcast_shapes(*(stack.shape[:-2] for stack in stacks))
    if np.prod(batch_shape) > MAX_UNROLL_LENGTH:
        raise UntraceableError("many large matrices")
    result = np.zeros(batch_shape + shape, int)
    for index in np.ndindex(batch_shape):
        matrices = (np.broadcast_to(s, batch_shape + s.shape[-2:])[index].ravel() for s in stacks)
        nodes = (
            space.tape.broadcast_to(space.gather_vector(matrix), matrix.size) for matrix in matrices
        )
        result[index] = space.get_addresses(function(*nodes)).reshape(shape)
    return result


def trace_dot(space: AddressSpace, node: Apply, a: Array, b: Array) -> Array:
    """Trace the product of `a` (..., m, k) and `b` (..., k, n)."""
    if min(a.ndim, b.ndim) < 2:
        raise UntraceableError("a product of vectors")
    (n_rows, inner), n_columns = a.shape[-2:], b.shape[-1]
    n_sums = np.prod(np.broadcast_shapes(a.shape[:-2], b.shape[:-2]))
    is_thin = inner * min(n_rows, n_columns) <= MAX_UNROLL_LENGTH
    is_small = (
        max(n_rows, inner, n_columns) <= _MAX_UNROLLED_MATRIX_SIZE or n_rows == n_columns == 1
    )
    if is_thin or is_small or n_sums > MAX_UNROLL_LENGTH:
        return _trace_inner_product(space, a[..., :, None, :], b.mT[..., None, :, :])
    if n_rows == 1:
        return trace_dot(space, node, b.mT, a.mT).mT

    def multiply_matrices(a: TapeNode, b: TapeNode) -> TapeNode:
        return space.tape.matmul(a, b, inner, (False, False))

    return _apply_per_matrix(space, multiply_matrices, (n_rows, n_columns), a, b)


def trace_cholesky(space: AddressSpace, node: Apply, matrix: Array) -> Array:
    """Trace the Cholesky factor of `matrix` (..., n, n): NaN unless it is positive definite."""
    is_lower, size = get_core_op(node).lower, matrix.shape[-1]
    matrix = matrix if is_lower else matrix.mT
    if size > _MAX_UNROLLED_MATRIX_SIZE:
        factor = _apply_per_matrix(space, space.tape.cholesky, (size, size), matrix)
        return factor if is_lower else factor.mT
    factor = space.add_constant(np.zeros(matrix.shape))
    for j in range(size):
        correction = _trace_inner_product(space, factor[..., j:, :j], factor[..., j, None, :j])
        column = space.apply_elementwise(operator.sub, matrix[..., j:, j], correction)
        pivot = space.apply_elementwise(sqrt, column[..., :1])
        factor[..., j:, j] = space.apply_elementwise(operator.truediv, column, pivot)
    rows, columns = np.tril_indices(size)  # a failure at any pivot has reached the last one
    factor[..., rows, columns] = space.apply_elementwise(
        lambda element, last: last.equals(last).where(element, np.nan),
        factor[..., rows, columns],
        factor[..., -1, -1:],
    )
    return factor if is_lower else factor.mT


def trace_solve_triangular(space: AddressSpace, node: Apply, matrix: Array, b: Array) -> Array:
    """Trace the solution for a triangular `matrix` (..., n, n) and `b` (..., n) or (..., n, k)."""
    op, size = get_core_op(node), matrix.shape[-1]
    if op.unit_diagonal:
        matrix = np.where(np.eye(size, dtype=bool), space.add_constant(1.0), matrix)
    # Each right-hand side lies along the last axis.
    matrix, b = (matrix, b) if op.b_ndim == 1 else (matrix[..., None, :, :], b.mT)
    x = (_trace_blas_solve if size > _MAX_UNROLLED_MATRIX_SIZE else _trace_unrolled_solve)(
        space, matrix, b, op.lower
    )
    return x if op.b_ndim == 1 else x.mT


def _trace_unrolled_solve(space: AddressSpace, matrix: Array, b: Array, is_lower: bool) -> Array:
    if not is_lower:
        return _trace_unrolled_solve(space, matrix[..., ::-1, ::-1], b[..., ::-1], True)[..., ::-1]
    x = np.zeros(np.broadcast_shapes(matrix.shape[:-1], b.shape), int)
    for j in range(matrix.shape[-1]):
        remainder = space.apply_elementwise(
            operator.sub, b[..., j], _trace_inner_product(space, matrix[..., j, :j], x[..., :j])
        )
        x[..., j] = space.apply_elementwise(operator.truediv, remainder, matrix[..., j, j])
    return x


def _trace_blas_solve(space: AddressSpace, matrix: Array, b: Array, is_lower: bool) -> Array:
    """Trace a solve by BLAS, with one call for all the right-hand sides that share a matrix."""

    def solve_system(lower: TapeNode, columns: TapeNode) -> TapeNode:
        return space.tape.solve_triangular(lower, columns, transposed=not is_lower)

    lower = matrix if is_lower else matrix.mT
    shape = np.broadcast_shapes(matrix.shape[:-1], b.shape)
    if lower.size > shape[-1] ** 2:
        return _apply_per_matrix(space, solve_system, (shape[-1], 1), lower, b[..., None])[..., 0]
    columns = b.reshape(-1, shape[-1]).T
    single_matrix = lower.reshape(lower.shape[-2:])
    return _apply_per_matrix(space, solve_system, columns.shape, single_matrix, columns).T.reshape(
        shape
    )


def trace_convolution(
    space: AddressSpace, node: Apply, a: Array, b: Array, is_full: Array
) -> Array:
    """Trace the convolution of `a` and `b` along the last axis, in mode "full" or "valid"."""
    signal, kernel = (a, b) if a.shape[-1] >= b.shape[-1] else (b, a)
    if (mode := space.gather_vector(is_full.ravel()).scalar_value) is None:
        raise UntraceableError("a convolution whose mode varies")
    if mode:
        zeros = space.add_constant(np.zeros((*signal.shape[:-1], kernel.shape[-1] - 1)))
        signal = np.concatenate([zeros, signal, zeros], axis=-1)
    windows = np.lib.stride_tricks.sliding_window_view(signal, kernel.shape[-1], axis=-1)
    return _trace_inner_product(space, windows, kernel[..., None, ::-1])
