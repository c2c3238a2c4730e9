"""Map a function over items in order: serially, on threads, or on the user's executor."""

import contextlib
import functools
import itertools
import math
import os
import time
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, cast

import cloudpickle
import numpy as np
from threadpoolctl import ThreadpoolController

from pymc_gof.aliases import ExecutorLike
from pymc_gof.backend.cache import BuildCache
from pymc_gof.calibration.progress import ProgressBar
from pymc_gof.exceptions import Refusal
from pymc_gof.model.copying import pickle_without_trees

# A task costs Dask about 10 ms, so an executor gets short calls in bundles of this duration.
_TARGET_TASK_SECONDS = 1.0
# Maximum number of calls in a bundle, so that a run can still stop promptly.
_MAX_CALLS_PER_TASK = 64
# A worker caches the last few functions that it received, unpickled and compiled.
_WORKER_FUNCTION_CACHE = BuildCache(4)
# Finding the loaded BLAS libraries takes milliseconds, so it is done once.
_get_threadpool_controller = functools.cache(ThreadpoolController)


class WorkerPool(contextlib.AbstractContextManager["WorkerPool"]):
    """Context manager that calls a function in parallel and reports the progress.

    NumPy, SciPy and nutpie release the GIL, so threads use all cores without a second process,
    and scripts need no ``__main__`` guard.

    Parameters
    ----------
    cores : int or None
        Number of threads; None for one per core.
    executor : concurrent.futures.Executor, distributed.Client or None
        Replaces the threads. Its workers receive the function pickled. It is never shut down.
    label, show, advice
        As in `ProgressBar`.
    """

    def __init__(
        self,
        cores: int | None,
        executor: ExecutorLike | None,
        label: str = "",
        show: bool = False,
        advice: str = "",
    ) -> None:
        self._executor = cast(Any, executor)
        self._is_dask = hasattr(executor, "get_executor")
        self._exit_stack = contextlib.ExitStack()
        self._thread_pool: ThreadPoolExecutor | None = None
        core_count = cores or os.process_cpu_count() or 1
        if self._is_dask:
            self._max_pending_tasks = 3 * max(sum(self._executor.nthreads().values()), core_count)
        elif executor is not None:
            self._max_pending_tasks = 3 * max(getattr(executor, "_max_workers", 0), core_count)
        elif core_count > 1:
            self._max_pending_tasks = 2 * core_count
            self._thread_pool = ThreadPoolExecutor(core_count)
            self._exit_stack.callback(self._thread_pool.shutdown, cancel_futures=True)
        # Single-threaded BLAS rounds identically for any `cores`, and does not oversubscribe them.
        self._exit_stack.enter_context(_get_threadpool_controller().limit(limits=1))
        self._progress_bar = ProgressBar(label, show, advice)

    def __exit__(self, exception_type: Any, *_: Any) -> None:
        self._progress_bar.close(finished=exception_type is None)
        self._exit_stack.close()

    def add_progress_total(self, count: int) -> None:
        """Add `count` units of work, which may be negative, to the progress bar's total."""
        self._progress_bar.update_counts(added=count)

    def set_advice(self, advice: str) -> None:
        """Set the `advice` that is logged if the run is long, unless one is set already."""
        self._progress_bar.set_advice(advice)

    def begin_phase(self, phase: str, count: int = 0) -> None:
        """Label the progress bar with `phase`, and add `count` units of work to its total."""
        self._progress_bar.begin_phase(phase)
        self._progress_bar.update_counts(added=count)

    def map[Item, Result: tuple[Any, ...]](
        self, function: Callable[[Item], Result], items: Iterable[Item]
    ) -> Generator[Result]:
        """Yield ``function(item)`` for each item, in order.

        Closing the generator, or an exception such as KeyboardInterrupt while it waits, cancels
        the tasks that have not started.

        Parameters
        ----------
        function : callable
            Returns a tuple. The length of its first element is the number of units of work done.
        items : iterable
            The arguments, which are consumed lazily.

        Yields
        ------
        tuple
            The result for one item.

        Raises
        ------
        Refusal
            If there is an executor, and `function` cannot be pickled.
        """
        map_items = self._map_locally if self._executor is None else self._map_on_executor
        with contextlib.closing(map_items(function, iter(items))) as results:
            for result in results:
                self._progress_bar.update_counts(completed=len(result[0]))
                yield result

    @property
    def _buffer_size(self) -> int:
        """The `buffersize` of `Executor.map`, which excludes the task that is being awaited."""
        return self._max_pending_tasks - 1

    def _map_locally(self, function: Callable[[Any], Any], items: Iterator[Any]) -> Generator[Any]:
        """Yield the results from the thread pool, or from this thread for one core or one item."""
        call_function = functools.partial(_call_without_float_warnings, function)
        first_items = list(itertools.islice(items, 2))
        items = itertools.chain(first_items, items)
        if self._thread_pool is None or len(first_items) < 2:
            yield from (call_function(item) for item in items)
        else:
            yield from self._thread_pool.map(call_function, items, buffersize=self._buffer_size)

    def _map_on_executor(
        self, function: Callable[[Any], Any], items: Iterator[Any]
    ) -> Generator[Any]:
        """Yield the results from the user's executor, in bundles sized by the duration of a call.

        The `chunksize` of `Executor.map` is no substitute: it is fixed, and Dask ignores it.
        """
        payload: Any = _pickle_task_function(function)
        executor = _ExecutorAdapter(self._executor)
        if self._is_dask:
            # As a task's result, the function goes to each worker once and outlives any of them.
            payload = self._executor.submit(bytes, payload, pure=False)
            executor = _ExecutorAdapter(self._executor.get_executor(pure=False))
        bundle_size = 1

        def iter_bundles() -> Iterator[list[Any]]:
            queued: list[Any] = []
            while True:
                lookahead = bundle_size * self._max_pending_tasks
                queued += itertools.islice(items, max(0, lookahead - len(queued)))
                if not queued:
                    return
                # Bundles shrink toward the end, so that the workers finish together.
                size = min(bundle_size, math.ceil(len(queued) / self._max_pending_tasks))
                yield queued[:size]
                del queued[:size]

        # Dask resolves `payload` only as an argument of the task, and not inside a partial.
        tokens, payloads = itertools.repeat(uuid.uuid4().hex), itertools.repeat(payload)
        outputs = executor.map(
            _run_remote_task, tokens, payloads, iter_bundles(), buffersize=self._buffer_size
        )
        with contextlib.closing(cast(Generator[tuple[list[Any], float]], outputs)) as outputs:
            for results, seconds_per_call in outputs:
                call_count = _TARGET_TASK_SECONDS / max(seconds_per_call, 1e-6)
                bundle_size = int(np.clip(call_count, 1, _MAX_CALLS_PER_TASK))
                yield from results


class _ExecutorAdapter(Executor):
    """Provides the standard `Executor.map` for any object that has a `submit` method.

    An executor's override may not support `buffersize`: Dask's rejects it. `map` references the
    adapter weakly and stops submitting once it is collected, so the caller must hold a reference.
    """

    def __init__(self, executor: Any) -> None:
        self._executor = executor

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return cast(Future[Any], self._executor.submit(function, *args, **kwargs))


def _call_without_float_warnings(function: Callable[[Any], Any], item: Any) -> Any:
    with np.errstate(all="ignore"):  # Overflow in the tails is expected, and checked for.
        return function(item)


def _run_remote_task(token: str, payload: bytes, items: list[Any]) -> tuple[list[Any], float]:
    """Return the results of the pickled function for `items`, and the mean seconds per call."""
    function = _WORKER_FUNCTION_CACHE.get_or_build(token, lambda: cloudpickle.loads(payload))
    with _get_threadpool_controller().limit(limits=1):
        start_time = time.perf_counter()
        results = [_call_without_float_warnings(function, item) for item in items]
        return results, (time.perf_counter() - start_time) / len(items)


def _pickle_task_function(function: Callable[[Any], Any]) -> bytes:
    try:
        return pickle_without_trees(function)
    except Exception as error:
        raise Refusal(
            f"The model or a statistic cannot be sent to the executor's workers ({error}). "
            "Use cores= instead, which needs no pickling."
        ) from error
