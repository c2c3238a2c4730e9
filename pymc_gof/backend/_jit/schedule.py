"""Fuse the nodes of a tape into few loops, and lay out their vectors in memory.

Within a fused loop, most values never leave the registers.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from llvmlite import binding

from pymc_gof.aliases import Array
from pymc_gof.backend import settings
from pymc_gof.backend._jit.tape import TapeNode

#: These need no computation: they are literals, are in memory already, or are views.
PRELOADED_OPS = ("literal", "constant", "data", "input", "slice")
#: Each of these is one call, on entire vectors in memory.
CALL_OPS = ("join", "product", "cholesky", "solve")
#: These loop over their operands, and their result is complete only when the loop has ended.
REDUCTION_OPS = ("sum", "scatter")
# A cache line holds this many floats. A vector that straddles two is slower.
_FLOATS_PER_CACHE_LINE = 8


def get_host_cpu_features() -> str:
    """Return LLVM's feature string for this CPU, or "" if it is unavailable."""
    try:
        return str(binding.get_host_cpu_features().flatten())
    except RuntimeError:  # LLVM cannot detect them on some systems
        return ""


_REGISTER_LANE_COUNT = 8 if settings.IS_JIT_ENABLED and "+avx512f" in get_host_cpu_features() else 4
#: A loop processes at most this many elements, or *lanes*, per iteration. Two registers per
#: iteration hide the latency of each instruction.
MAX_LANE_COUNT = 2 * _REGISTER_LANE_COUNT


def select_lane_count(length: int) -> int:
    """Return the number of elements that a loop of this `length` processes per iteration."""
    return (
        1
        if length == 1
        else MAX_LANE_COUNT
        if length > 4 * MAX_LANE_COUNT
        else _REGISTER_LANE_COUNT
    )


class LoopSchedule(NamedTuple):
    """The order in which the nodes of a tape are computed.

    Attributes
    ----------
    loops : list of list of TapeNode
        The nodes of each loop or library call, in execution order.
    stored_nodes : set of TapeNode
        The nodes whose values are written to memory.
    """

    loops: list[list[TapeNode]]
    stored_nodes: set[TapeNode]


def get_forward_operands(node: TapeNode) -> Sequence[TapeNode]:
    """Return the operands of a node's value, which exclude a special function's argument."""
    return node.operands[:1] if node.op == "function" else node.operands


def get_loop_length(node: TapeNode) -> int:
    """Return the number of elements that the loop which computes `node` iterates over."""
    return node.operands[0].length if node.op in REDUCTION_OPS else node.length


def find_required_nodes(result: TapeNode) -> list[TapeNode]:
    """Return `result` and the nodes that it depends on, in topological order."""
    required, nodes = {result}, result.tape.nodes
    for node in reversed(nodes):
        if node in required:
            required.update(get_forward_operands(node))
    return [node for node in nodes if node in required]


def schedule_loops(result: TapeNode) -> LoopSchedule:
    """Assign each node a stage, and fuse the nodes of one stage and one length into a loop.

    Parameters
    ----------
    result : TapeNode

    Returns
    -------
    LoopSchedule
    """
    nodes = find_required_nodes(result)
    # First schedule each node as late as possible, which fuses a density with its gradient.
    stage = dict.fromkeys(nodes, 0)
    for node in reversed(nodes):
        for operand, gap in _iter_stage_gaps(node):
            stage[operand] = min(stage[operand], stage[node] - gap)
    # Then hoist each node into its operands' loop, which avoids storing them. Preloaded nodes and
    # scalars are scheduled as early as possible, so that they delay no vector.
    first_stage = min(stage.values())
    for node in nodes:
        earliest = [(stage[operand] + gap, gap) for operand, gap in _iter_stage_gaps(node)]
        if (
            node.op in PRELOADED_OPS
            or get_loop_length(node) == 1
            or any(gap == 0 for _, gap in earliest)
        ):
            stage[node] = max(earliest)[0] if earliest else first_stage

    loops: dict[tuple[int, int], list[TapeNode]] = defaultdict(list)
    stored_nodes = {result}
    for position, node in enumerate(nodes):
        if node.op not in PRELOADED_OPS:
            loops[stage[node], -position if node.op in CALL_OPS else get_loop_length(node)].append(
                node
            )
        stored_nodes.update(
            operand for operand, _ in _iter_stage_gaps(node) if stage[operand] < stage[node]
        )
    return LoopSchedule([loops[key] for key in sorted(loops)], stored_nodes)


def _iter_stage_gaps(node: TapeNode) -> Iterator[tuple[TapeNode, int]]:
    """Yield each operand with its minimum stage distance: 0 if it can share the loop, else 1."""
    for position, operand in enumerate(get_forward_operands(node)):
        reads_memory = node.op in (*CALL_OPS, "slice", "gather") or (
            node.op == "scatter" and position > 0
        )
        is_in_a_register = operand.op not in (*PRELOADED_OPS, *CALL_OPS, *REDUCTION_OPS)
        can_fuse = is_in_a_register and not reads_memory and operand.length == get_loop_length(node)
        yield operand, int(not can_fuse)


class MemoryLocation(NamedTuple):
    """An `offset` in floats, into the constants or else into the workspace."""

    is_constant: bool
    offset: int


def _pad_vector_length(length: int) -> int:
    """Round `length` up to a multiple of `MAX_LANE_COUNT`, since loops access full registers."""
    return -(-length // MAX_LANE_COUNT) * MAX_LANE_COUNT


def allocate_aligned_zeros(length: int) -> Array:
    """Allocate a vector of zeros that starts on a cache line.

    Parameters
    ----------
    length : int

    Returns
    -------
    ndarray, shape (length,)
    """
    buffer = np.zeros(length + _FLOATS_PER_CACHE_LINE)
    start = -(buffer.ctypes.data // buffer.itemsize) % _FLOATS_PER_CACHE_LINE
    return buffer[start : start + length]


class MemoryLayout:
    """The locations of a tape's vectors: among the constants, or in a call's workspace.

    The workspace holds the draw, then the data nodes, and then the stored nodes.

    Parameters
    ----------
    n_inputs : int
        The total length of the input nodes.
    data, results : sequence of TapeNode
    schedules : sequence of LoopSchedule
        One for each result.

    Attributes
    ----------
    data_slice : slice
        The location of the data nodes in the workspace.
    workspace_size : int
    constants : ndarray
        The values of the constant nodes.
    """

    def __init__(
        self,
        n_inputs: int,
        data: Sequence[TapeNode],
        results: Sequence[TapeNode],
        schedules: Sequence[LoopSchedule],
    ) -> None:
        self._locations: dict[TapeNode, MemoryLocation] = {}
        self._end_offsets = {True: 0, False: _pad_vector_length(n_inputs)}
        for node in data:
            self._allocate_node(node)
        self.data_slice = slice(_pad_vector_length(n_inputs), self._end_offsets[False])
        for result, schedule in zip(results, schedules, strict=True):
            for node in find_required_nodes(result):
                if node.op == "constant" or (
                    node in schedule.stored_nodes and node.op not in PRELOADED_OPS
                ):
                    self._allocate_node(node)
        # A slice may begin anywhere, so its last register may extend beyond the padding.
        self.workspace_size = self._end_offsets[False] + MAX_LANE_COUNT
        self.constants = allocate_aligned_zeros(self._end_offsets[True] + MAX_LANE_COUNT)
        for node, (is_constant, offset) in self._locations.items():
            if is_constant:
                self.constants[offset : offset + node.length] = node.attribute

    def _allocate_node(self, node: TapeNode) -> None:
        if node not in self._locations:
            is_constant = node.op == "constant"
            self._locations[node] = MemoryLocation(is_constant, self._end_offsets[is_constant])
            self._end_offsets[is_constant] += _pad_vector_length(node.length)

    def get_location(self, node: TapeNode) -> MemoryLocation:
        """Return the location of an input, data, constant, slice or stored node."""
        if node.op == "input":
            return MemoryLocation(False, node.attribute)
        if node.op == "slice":
            is_constant, offset = self.get_location(node.operands[0])
            return MemoryLocation(is_constant, offset + node.attribute)
        return self._locations[node]
