"""The engine that calls a user-supplied sampler function, ``sampler=refit``."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from types import FrameType
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from pymc_gof.aliases import Array, DatasetBatch, SamplerFunction
from pymc_gof.backend.cache import BUILD_LOCK
from pymc_gof.exceptions import Refusal, log_fallback
from pymc_gof.inference.base import (
    Batch,
    Engine,
    Failure,
    Refit,
    describe_error,
    report_error,
    round_up_to_multiple,
)
from pymc_gof.model.compiled import CompiledModel
from pymc_gof.model.copying import ModelTemplate
from pymc_gof.model.idata import (
    check_draws_in_support,
    read_divergence_rate,
    read_posterior_draws,
)


class SamplerOutput(NamedTuple):
    """The result of one call of a sampler function.

    Attributes
    ----------
    chains : ndarray, shape (chain, draw, coordinate)
        The posterior draws.
    divergence_rate : float
        The fraction of the draws that diverged.
    """

    chains: Array
    divergence_rate: float

    @property
    def draws(self) -> Array:
        """The pooled draws, shape (draw, coordinate)."""
        return self.chains.reshape(-1, self.chains.shape[-1])


@dataclass(frozen=True)
class UserSamplerAdapter:
    """Adapts a sampler function to map a dataset and a seed to posterior draws.

    Attributes
    ----------
    function : callable
        Called as ``function(pymc_model, seed)``; returns an idata.
    model : CompiledModel
        Defines the variables to read from that idata.
    template : ModelTemplate
        Builds a PyMC model that holds each dataset.
    """

    function: SamplerFunction
    model: CompiledModel
    template: ModelTemplate

    def sample_posterior(self, data: DatasetBatch, seed: int) -> SamplerOutput:
        """Fit one dataset, with an array per observed variable. Retry once with another seed."""
        # Seeds of 31 bits suit every sampling library.
        first_seed, second_seed = np.random.SeedSequence(seed).generate_state(2) >> 1
        with log_fallback("The sampler function", "it is called with another seed", Exception):
            return self._call_sampler(data, int(first_seed))
        return self._call_sampler(data, int(second_seed))

    def sample_observed_posterior(self, seed: int) -> SamplerOutput:
        """Fit the observed data, and raise `Refusal` if the function fails."""
        try:
            return self.sample_posterior([y.values for y in self.model.observed], seed)
        except Exception as error:
            raise Refusal(
                f"The sampler function failed on the observed data ({describe_error(error)}). It "
                "is called as sampler(model, seed), and must return an idata whose posterior has "
                "every free variable."
            ) from error

    def _call_sampler(self, data: DatasetBatch, seed: int) -> SamplerOutput:
        stored = [
            y.fill_missing(values) for y, values in zip(self.model.observed, data, strict=True)
        ]
        # Neither pm.sample nor PyTensor's compiler is thread-safe, so calls are serialized.
        with BUILD_LOCK, _isolate_model_context(), _propagate_interrupts():
            idata = self.function(self.template.copy_with_data(stored), seed)
        groups = _read_sampler_groups(idata)
        try:
            chains = read_posterior_draws(self.model, groups)
            assert chains is not None
            sample = SamplerOutput(chains, read_divergence_rate(groups))
            check_draws_in_support(self.model, sample.draws)
        except Refusal as refusal:
            # The advice of these refusals is about the argument `idata`, and would mislead here.
            raise ValueError(f"the returned {refusal.cause.rstrip('.')}") from None
        return sample


@dataclass(frozen=True)
class UserSamplerConfig:
    """Thresholds of `UserSamplerEngine`."""

    #: With at least this many draws, the Monte Carlo error of a mean is estimated and the data are
    #: refitted many times. With fewer, that error would be large relative to the null
    #: distribution's SD. The data are then refitted once, exactly as a replicate is, which keeps
    #: the size of the test whatever the error.
    min_draws_for_mc_error: int = 256
    #: The error of a mean comes from the means of this many consecutive groups of draws.
    error_group_count: int = 16


USER_SAMPLER_CONFIG = UserSamplerConfig()


class UserSamplerEngine(Engine):
    """Refits each dataset with one call of a sampler function.

    Attributes
    ----------
    adapter : UserSamplerAdapter
        Calls the function.
    size : int
        The number of draws that it returned for the observed data. A refit may have another.
    """

    name = "function"
    batch_size = 1

    def __init__(self, adapter: UserSamplerAdapter, size: int) -> None:
        self.adapter = adapter
        self.name = getattr(adapter.function, "engine_name", self.name)
        self.size = size
        self.n_error_groups = (
            USER_SAMPLER_CONFIG.error_group_count
            if size >= USER_SAMPLER_CONFIG.min_draws_for_mc_error
            else 1
        )

    def refit_batch(self, batch: Batch) -> Refit:
        samples, has_failed = [], np.zeros(len(batch), bool)
        for index, seed in enumerate(batch.seeds):
            try:
                samples.append(self.adapter.sample_posterior(batch.get_dataset(index), int(seed)))
            except Exception as error:
                samples.append(SamplerOutput(batch.start[index, None, None], 0.0))
                has_failed[index] = True
                report_error(error)

        # Pad every sample with zero-weight draws to one length, a multiple of n_error_groups.
        counts = np.array([[len(sample.draws)] for sample in samples])
        draw_indices = np.arange(round_up_to_multiple(counts.max(), self.n_error_groups))
        return Refit(
            draws=np.array([sample.draws[draw_indices % len(sample.draws)] for sample in samples]),
            weights=(draw_indices < counts) / counts,
            failure=np.where(has_failed, Failure.SAMPLER_FUNCTION, Failure.NONE),
            divergence_rate=np.array([sample.divergence_rate for sample in samples]),
        )


def _read_sampler_groups(idata: Any) -> dict[str, xr.Dataset]:
    """Return the posterior and any sample_stats group of a sampler function's result."""
    attributes = {name: getattr(idata, name, None) for name in ("posterior", "sample_stats")}
    groups = {
        name: group.to_dataset() if isinstance(group, xr.DataTree) else group
        for name, group in attributes.items()
        if isinstance(group, xr.DataTree | xr.Dataset)
    }
    if "posterior" not in groups:
        returned = "None" if idata is None else f"a {type(idata).__name__} with no posterior group"
        raise TypeError(f"the function returned {returned}")
    return groups


def _isolate_model_context() -> contextlib.AbstractContextManager[Any]:
    """Hide the caller's ``with model:`` block, which the function could otherwise sample or change.

    PyMC keeps a context for each thread, so a worker has none to hide.
    """
    has_context = pm.Model.get_context(error_if_none=False) is not None
    return pm.Model(model=None) if has_context else contextlib.nullcontext()


@contextlib.contextmanager
def _propagate_interrupts() -> Iterator[None]:
    """Raise a Ctrl-C again if it was swallowed: ``pm.sample`` returns the draws that it has."""
    is_main_thread = threading.current_thread() is threading.main_thread()
    if not is_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    interrupted = threading.Event()

    def handle_interrupt(_number: int, _frame: FrameType | None) -> None:
        interrupted.set()
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, handle_interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if interrupted.is_set():
            raise KeyboardInterrupt
