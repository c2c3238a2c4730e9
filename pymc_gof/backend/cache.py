"""Cache derived graphs and compiled functions.

`BuildCache` is a bounded, thread-safe cache in memory, and `Fingerprint` computes its keys from
graphs. `compile_kernel` compiles the package's loops with Numba, and caches them on disk.
"""

import hashlib
import pickle
import threading
import uuid
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numba
import numpy as np
from cachetools import LRUCache
from numba.core.caching import FunctionCache
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.traversal import toposort
from pytensor.graph.type import Type
from pytensor.scalar.basic import ScalarOp

from pymc_gof.compat import compile_with_cache_fallback, is_custom_dist, is_rng, set_numba_cache
from pymc_gof.exceptions import log_fallback

# PyTensor's graph building and compilation are not thread-safe, so one lock guards them all.
BUILD_LOCK = threading.RLock()

# An op from these packages is fully determined by its type and its properties.
_LIBRARY_MODULE_PREFIXES = ("pytensor.", "pymc.", "pymc_gof.")
# A unique token for each live object that cannot be inspected.
_IDENTITY_TOKENS: weakref.WeakKeyDictionary[Any, str] = weakref.WeakKeyDictionary()
# _DESCRIPTION_CACHE is cleared above this size, since each entry keeps its op alive.
_MAX_CACHED_DESCRIPTIONS = 2048
# Maps the id of an op or a type to the object, its description, and whether it is opaque.
_DESCRIPTION_CACHE: dict[int, tuple[Any, str, bool]] = {}

# Numba raises RuntimeError if no directory is writable, and the others for a damaged file.
_NUMBA_CACHE_ERRORS = RuntimeError, OSError, EOFError, pickle.UnpicklingError
_CACHE_ATTEMPT_MESSAGE = "Numba's cache on disk"
_CACHE_FALLBACK_MESSAGE = "the function is recompiled"


class BuildCache:
    """A thread-safe LRU cache that builds each missing entry exactly once.

    Parameters
    ----------
    size : int
        The maximum number of entries.
    """

    def __init__(self, size: int) -> None:
        self._entries: LRUCache[Hashable, Any] = LRUCache(size)
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._entries)

    def get_or_build[T](self, key: Hashable, build: Callable[[], T]) -> T:
        """Return the cached entry, building it under `BUILD_LOCK` if it is missing.

        Parameters
        ----------
        key : hashable
        build : callable
            Returns the entry. It takes no arguments.

        Returns
        -------
        object
        """
        with self._lock:
            if key in self._entries:
                return self._entries[key]
        with BUILD_LOCK:
            with self._lock:
                if key in self._entries:
                    return self._entries[key]
            entry = build()
            with self._lock:
                self._entries[key] = entry
            return entry


# A structure holds a copy of its model's covariates, which may be large, so few are cached.
STRUCTURE_CACHE = BuildCache(16)
# An interpreter holds no covariates, and one model needs several, so many are cached.
INTERPRETER_CACHE = BuildCache(256)
# Three Numba functions for each entry of STRUCTURE_CACHE.
NUMBA_FUNCTION_CACHE = BuildCache(48)
# A module of machine code takes well under a megabyte, and holds no covariates.
MACHINE_CODE_CACHE = BuildCache(64)
# Large enough for all the package's fused formulas.
FUSED_FORMULA_CACHE = BuildCache(32)


def get_or_compile_numba[T](key: Hashable, build: Callable[[], T]) -> T:
    """Return a cached Numba function, compiling it if it is missing.

    Parameters
    ----------
    key : hashable
    build : callable
        Compiles the function. It takes no arguments.

    Returns
    -------
    object
        The result of `build`.
    """
    return NUMBA_FUNCTION_CACHE.get_or_build(key, lambda: compile_with_cache_fallback(build))


def _get_identity_token(item: Any) -> str:
    """Return a token for an object that cannot be inspected. Unequal objects never share one."""
    try:
        return _IDENTITY_TOKENS.setdefault(item, uuid.uuid4().hex)
    except TypeError:
        return uuid.uuid4().hex


def _is_user_function(item: Any) -> bool:
    return callable(item) and not str(getattr(item, "__module__", "")).startswith(
        _LIBRARY_MODULE_PREFIXES
    )


def _hash_array(value: Any) -> str:
    array = np.asarray(value)
    return f"{array.dtype.str}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"


class Fingerprint:
    """A digest of graphs and plain values, which is equal for graphs that were built identically.

    Attributes
    ----------
    leaf_values : dict
        The value of every constant and shared variable in the graphs.
    is_opaque : bool
        Whether a graph has user code, whose behavior the digest does not determine.
    """

    def __init__(self) -> None:
        self._hash = hashlib.sha256()
        self.leaf_values: dict[Variable, Any] = {}
        self.is_opaque = False

    @property
    def digest(self) -> str:
        return self._hash.hexdigest()

    def add_values(self, *items: Any) -> Fingerprint:
        """Add values to the digest.

        Parameters
        ----------
        *items : object
            Plain values, arrays, types or ops.

        Returns
        -------
        Fingerprint
            This object.
        """
        self._hash.update(self._describe_value(items).encode())
        return self

    def add_graph(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Fingerprint:
        """Add a graph to the digest.

        Parameters
        ----------
        inputs, outputs : sequence of Variable
            The graph's boundary.

        Returns
        -------
        Fingerprint
            This object.
        """
        return self.add_values(self._describe_graph(inputs, outputs))

    def _describe_graph(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> str:
        names = {variable: f"in{i}" for i, variable in enumerate(inputs)}
        lines = [self._describe_value([variable.type for variable in inputs])]

        def get_name(variable: Variable) -> str:
            if variable not in names:
                names[variable] = self._describe_leaf(variable, len(names))
            return names[variable]

        for i, node in enumerate(toposort(outputs, blockers=inputs)):
            lines.append(f"{self._describe_op(node.op)}({','.join(map(get_name, node.inputs))})")
            for j, output in enumerate(node.outputs):
                names.setdefault(output, f"node{i}.{j}")
        lines.append(",".join(map(get_name, outputs)))
        return hashlib.sha256("\n".join(lines).encode()).hexdigest()

    def _describe_op(self, op: Op | Type) -> str:
        """Describe an op or a type. They are immutable and mostly shared, so this is cached."""
        if (cached := _DESCRIPTION_CACHE.get(id(op))) is None:
            fingerprint = Fingerprint()
            cached = op, fingerprint._describe_value(op), fingerprint.is_opaque
            if len(_DESCRIPTION_CACHE) > _MAX_CACHED_DESCRIPTIONS:
                _DESCRIPTION_CACHE.clear()
            if not fingerprint.is_opaque:
                _DESCRIPTION_CACHE[id(op)] = cached
        self.is_opaque |= cached[2]
        return cached[1]

    def _describe_leaf(self, variable: Variable, position: int) -> str:
        if is_rng(variable):
            return "rng"
        type_description = self._describe_op(variable.type)
        if isinstance(variable, SharedVariable):
            value = variable.get_value(borrow=True)
        elif isinstance(variable, Constant):
            value = variable.data
        else:
            return f"free{position}:{type_description}"
        self.leaf_values[variable] = value
        return f"{type_description}={self._describe_value(value)}"

    def _describe_value(self, item: Any) -> str:
        if item is None or isinstance(item, str | bool | int | float | np.dtype):
            return repr(item)
        if isinstance(item, np.ndarray | np.generic):
            return _hash_array(item)
        if isinstance(item, tuple | list):
            return f"({','.join(map(self._describe_value, item))})"
        if isinstance(item, dict):
            return self._describe_value(sorted(item.items()))
        if isinstance(item, slice):
            return "slice" + self._describe_value((item.start, item.stop, item.step))
        if isinstance(item, Variable):
            return self._describe_graph([], [item])
        if isinstance(item, type):
            if item.__module__.startswith(_LIBRARY_MODULE_PREFIXES) and not is_custom_dist(item):
                return f"{item.__module__}.{item.__qualname__}"
            self.is_opaque = self.is_opaque or item.__module__ != "builtins"
            return _get_identity_token(item)
        if isinstance(item, Op | Type):
            return self._describe_value(type(item)) + self._describe_settings(item)
        if hasattr(item, "tocoo"):
            matrix = item.tocoo()
            return self._describe_value((matrix.shape, matrix.row, matrix.col, matrix.data))
        self.is_opaque = self.is_opaque or _is_user_function(item)
        return _get_identity_token(item)

    def _describe_settings(self, op: Any) -> str:
        if isinstance(op, HasInnerGraph):
            settings = [repr(getattr(op, name, None)) for name in ("info", "is_while")]
            return self._describe_graph(op.fgraph.inputs, op.fgraph.outputs) + str(settings)
        if getattr(op, "__props__", None) is not None:
            settings = [getattr(op, name) for name in op.__props__]
            return self._describe_value([*settings, getattr(op, "o_type", None)])
        if isinstance(op, ScalarOp) and type(op).__module__.startswith(_LIBRARY_MODULE_PREFIXES):
            return self._describe_value([op.name, getattr(op, "o_type", None)])
        self.is_opaque = self.is_opaque or any(map(_is_user_function, vars(op).values()))
        return _get_identity_token(op)


class _FaultTolerantCache(FunctionCache):
    """A cache that treats a damaged file as absent, and replaces it."""

    def load_overload(self, *arguments: Any) -> Any:
        with log_fallback(_CACHE_ATTEMPT_MESSAGE, _CACHE_FALLBACK_MESSAGE, *_NUMBA_CACHE_ERRORS):
            return super().load_overload(*arguments)
        with log_fallback("Resetting Numba's cache", "it stays damaged", *_NUMBA_CACHE_ERRORS):
            self.flush()
        return None

    def save_overload(self, *arguments: Any) -> None:
        with log_fallback(_CACHE_ATTEMPT_MESSAGE, "it is not cached", *_NUMBA_CACHE_ERRORS):
            super().save_overload(*arguments)


def compile_kernel(function: Callable[..., Any], on_disk: bool = True) -> Callable[..., Any]:
    """Wrap a function in ``numba.njit``, releasing the GIL. A division by zero does not raise.

    Parameters
    ----------
    function : callable
    on_disk : bool
        Whether to cache the compiled code on disk, where a directory is writable.

    Returns
    -------
    callable
        It is compiled at its first call.
    """
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    if on_disk:
        with log_fallback(_CACHE_ATTEMPT_MESSAGE, _CACHE_FALLBACK_MESSAGE, *_NUMBA_CACHE_ERRORS):
            set_numba_cache(compiled, _FaultTolerantCache(function))
    return compiled


def compile_eager_kernel(
    decorator: Callable[..., Any], function: Callable[..., Any], *arguments: Any
) -> Any:
    """Compile a function immediately, with a disk cache where one is usable.

    Parameters
    ----------
    decorator : callable
        ``numba.cfunc`` or ``numba.guvectorize``.
    function : callable
    *arguments : object
        The positional arguments of `decorator`, such as the signature.

    Returns
    -------
    object
        The decorated function.
    """
    with log_fallback(_CACHE_ATTEMPT_MESSAGE, _CACHE_FALLBACK_MESSAGE, *_NUMBA_CACHE_ERRORS):
        return decorator(*arguments, cache=True)(function)
    return decorator(*arguments)(function)
