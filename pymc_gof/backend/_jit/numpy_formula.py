"""Evaluate the tape of an elementwise formula with NumPy, where it cannot be compiled."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_gof.aliases import Array
from pymc_gof.backend._jit.tape import TapeNode

# Arrays are evaluated in chunks of this many elements, so that intermediates stay in the CPU cache.
_CHUNK_SIZE = 2**13

# A comparison returns booleans, which arithmetic must treat as 0.0 and 1.0.
_NUMPY_OPS: dict[str, Callable[..., Any]] = {
    **{
        name: functools.partial(getattr(np, name), dtype=float)
        for name in ("add", "subtract", "multiply", "divide", "fabs", "floor")
    },
    "less": np.less,
    "at most": np.less_equal,
    "equal": np.equal,
    "and": np.logical_and,
    "or": np.logical_or,
    "select": np.where,
    "repeat": np.asarray,
}


def _get_numpy_operands(node: TapeNode) -> Sequence[TapeNode]:
    """Return the operands that NumPy reads: of a special function, only its argument."""
    return node.operands[1:] if node.op == "function" else node.operands


def _evaluate_node(node: TapeNode, operands: Sequence[Any]) -> Any:
    if node.op == "literal":
        return node.attribute
    if node.op == "function":
        return node.attribute.numpy_function(np.asarray(operands[0], float))
    return _NUMPY_OPS[node.op](*operands)


class NumpyFormula:
    """A traced elementwise formula as a function of arrays that broadcast.

    Parameters
    ----------
    inputs : sequence of TapeNode
        The formula's arguments.
    outputs : sequence of TapeNode
        The formula's results. A call stacks them along a new first axis.
    """

    def __init__(self, inputs: Sequence[TapeNode], outputs: Sequence[TapeNode]) -> None:
        self._inputs, self._outputs = inputs, outputs
        # Each step is a node, its operands, and those of them that no later step reads.
        self._steps: list[tuple[TapeNode, Sequence[TapeNode], set[TapeNode]]] = []
        required = set(outputs)
        for node in reversed(outputs[0].tape.nodes):
            if node in required and node.op != "input":
                operands = _get_numpy_operands(node)
                self._steps.append((node, operands, set(operands) - required))
                required.update(operands)
        self._steps.reverse()

    def __call__(self, *arguments: Array | float) -> Array:
        shape = np.broadcast(*arguments).shape
        vectors = [np.broadcast_to(np.asarray(value, float), shape).ravel() for value in arguments]
        results = np.empty((len(self._outputs), math.prod(shape)))
        # A formula evaluates both branches of a selection, and machine code never warns.
        with np.errstate(all="ignore"):
            for start in range(0, results.shape[1], _CHUNK_SIZE):
                chunk = slice(start, start + _CHUNK_SIZE)
                values = self._evaluate_chunk([vector[chunk] for vector in vectors])
                for row, node in zip(results, self._outputs, strict=True):
                    row[chunk] = values[node]
        return results.reshape(len(results), *shape)

    def _evaluate_chunk(self, arguments: Sequence[Array]) -> dict[TapeNode, Any]:
        values: dict[TapeNode, Any] = dict(zip(self._inputs, arguments, strict=True))
        for node, operands, freed_nodes in self._steps:
            values[node] = _evaluate_node(node, [values[operand] for operand in operands])
            for operand in freed_nodes:
                del values[operand]
        return values
