"""The paper's random-walk Metropolis sampler, which needs no gradient.

All the chains of a batch advance together.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_gof.aliases import Array
from pymc_gof.exceptions import Refusal
from pymc_gof.inference.base import (
    Adaptation,
    Batch,
)
from pymc_gof.inference.chains import McmcEngine
from pymc_gof.model.compiled import CompiledModel


@dataclass(frozen=True)
class MetropolisConfig:
    """Settings of `MetropolisEngine`."""

    #: The chains share each call of the density, so several cost less than one long chain.
    chain_count: int = 8
    #: Draws per refit, unless the user sets ``draws``.
    draw_count: int = 2048
    #: A random walk needs O(d) steps per independent draw, so ``thin`` defaults to this times d.
    thinning_per_dim: int = 3
    #: The warm-up adapts the proposal after each of this many windows.
    warmup_window_count: int = 6
    #: A window stores this many states per chain, from which the covariance is estimated.
    warmup_window_length: int = 8
    #: A step of this many SDs divided by sqrt(d) is optimal for a normal posterior.
    optimal_proposal_scale: float = 2.4
    #: The best acceptance rate is 0.44 in one dimension and 0.23 in many. This lies between them.
    target_accept: float = 0.3
    #: This is added to both rates, so that a window with no acceptance cannot make the step zero.
    accept_rate_offset: float = 0.02
    #: Whitened points are clipped to this, so that a chain that runs away leaves the covariance
    #: finite.
    max_z: float = 1e3


METROPOLIS_CONFIG = MetropolisConfig()


class MetropolisEngine(McmcEngine):
    """Random-walk Metropolis with normal proposals on the unconstrained scale.

    Attributes
    ----------
    thin : int
        Transitions per stored draw.
    step_sizes : ndarray, shape (coordinate,), optional
        Fixed proposal SDs. If None, the warm-up adapts the proposal to each replicate's covariance
        and to `MetropolisConfig.target_accept`.
    """

    name = "metropolis"
    batch_size = 32

    def __init__(
        self,
        model: CompiledModel,
        adaptation: Adaptation,
        length: int,
        thin: int,
        step_sizes: Array | None = None,
    ) -> None:
        super().__init__(model, adaptation, METROPOLIS_CONFIG.chain_count, length)
        self.thin, self.step_sizes = thin, step_sizes

    def run_chains(self, batch: Batch, starts: Array) -> tuple[Array, Array]:
        n_datasets, _, d = starts.shape
        rngs = [np.random.default_rng(seed) for seed in batch.seeds]
        point, log_density = starts, self.model.evaluate_log_density(starts, batch.data)

        def advance_chains(proposal_root: Array, n_draws: int) -> tuple[Array, Array]:
            """Advance all chains; return the stored states and each dataset's acceptance rate."""
            nonlocal point, log_density
            states, n_accepted = [], np.zeros(n_datasets)
            for _ in range(n_draws):
                shape = self.thin, self.n_chains, d + 2
                normals = np.stack([rng.standard_normal(shape) for rng in rngs], axis=1)
                steps = normals[..., :d] @ proposal_root.mT
                # Half the sum of two squared normals is exponential: minus the log of a uniform.
                log_uniforms = -np.square(normals[..., d:]).sum(axis=-1) / 2
                for step, log_uniform in zip(steps, log_uniforms, strict=True):
                    proposed = self.model.evaluate_log_density(point + step, batch.data)
                    accept = proposed - log_density > log_uniform
                    point = np.where(accept[..., None], point + step, point)
                    log_density = np.where(accept, proposed, log_density)
                    n_accepted += accept.mean(axis=1)
                states.append(point)
            return np.stack(states, axis=2), n_accepted / (n_draws * self.thin)

        is_adaptive = self.step_sizes is None
        root = self.adaptation.dense_root if self.step_sizes is None else np.diag(self.step_sizes)
        root = np.broadcast_to(root, (n_datasets, d, d))
        scale = np.full(
            (n_datasets, 1, 1),
            METROPOLIS_CONFIG.optimal_proposal_scale / np.sqrt(d) if is_adaptive else 1.0,
        )
        for window in range(METROPOLIS_CONFIG.warmup_window_count):
            points, accept_rate = advance_chains(
                scale * root, METROPOLIS_CONFIG.warmup_window_length
            )
            if not is_adaptive:
                continue
            ratio = (accept_rate[:, None, None] + METROPOLIS_CONFIG.accept_rate_offset) / (
                METROPOLIS_CONFIG.target_accept + METROPOLIS_CONFIG.accept_rate_offset
            )
            scale = scale * np.sqrt(ratio)
            # The first window leaves the start, and the last two fit the scale to the covariance.
            if 0 < window < METROPOLIS_CONFIG.warmup_window_count - 2:
                root = _update_covariance_root(root, points)
        return advance_chains(scale * root, self.chain_length)[0], np.zeros(n_datasets)


def _update_covariance_root(root: Array, points: Array) -> Array:
    """Move the covariance halfway to the within-chain covariance of `points`; return its root."""
    n_datasets, _, _, d = points.shape
    deviations = (points - points.mean(axis=2, keepdims=True)).reshape(n_datasets, -1, d)
    z = np.clip(
        np.nan_to_num(deviations @ np.linalg.inv(root).mT),
        -METROPOLIS_CONFIG.max_z,
        METROPOLIS_CONFIG.max_z,
    )
    return root @ np.linalg.cholesky((z.mT @ z / z.shape[1] + np.eye(d)) / 2)


def parse_step_sizes(model: CompiledModel, step_size: Any) -> Array | None:
    """Convert the user's ``step_size`` to one number per coordinate.

    Parameters
    ----------
    model : CompiledModel
        Defines the free variables.
    step_size : float, mapping or None
        One SD for all free variables, or one for each by name.

    Returns
    -------
    ndarray, shape (coordinate,), or None
        None if `step_size` is None.

    Raises
    ------
    Refusal
        If a value is missing, or is not positive and finite.
    """
    if step_size is None:
        return None
    try:
        by_name = (
            step_size if isinstance(step_size, Mapping) else {v.name: step_size for v in model.free}
        )
        arrays = [
            np.broadcast_to(by_name[v.name], v.unconstrained_shape).ravel() for v in model.free
        ]
        steps = np.concatenate(arrays, dtype=float)
        if len(by_name) == len(arrays) and ((steps > 0) & (steps < np.inf)).all():
            return steps
    except KeyError, TypeError, ValueError:
        pass
    raise Refusal(
        "step_size must be a positive number, or a dict with one for each of "
        f"{[v.name for v in model.free]}; not {step_size!r}."
    )
