"""A new engine: the posterior of a single parameter, on a grid.

To add it to the package, put the engine in ``pymc_gof/inference/``. Put `list_grid_engines` in
``selection.py`` there, and list it in ``CANDIDATE_BUILDERS`` before the slower engines.
"""

from dataclasses import dataclass

import numpy as np

from pymc_gof.inference.base import (
    Batch,
    Engine,
    Failure,
    Refit,
    normalize_log_weights,
    select_first_failure,
)
from pymc_gof.inference.context import EngineContext


@dataclass(frozen=True)
class GridConfig:
    """Thresholds of `GridEngine`."""

    #: The grid reaches this many of the observed posterior's standard deviations to either side.
    half_width: int = 10
    #: A grid with more weight than this at one of its ends has cut off a part of the posterior.
    max_end_weight: float = 1e-6


GRID_CONFIG = GridConfig()


class GridEngine(Engine):
    """Evenly spaced points around the generating draw, weighted by the posterior density."""

    name = "grid"

    def __init__(self, context: EngineContext, size: int) -> None:
        self.model = context.model
        self.size = size
        self.offsets = (
            np.linspace(-GRID_CONFIG.half_width, GRID_CONFIG.half_width, size)
            * context.adaptation.scale
        )

    def refit_batch(self, batch: Batch) -> Refit:
        # Points are on the unconstrained scale, and shaped (dataset, draw, coordinate).
        points = self.model.unconstrain_draws(batch.start[:, None]) + self.offsets[:, None]
        weights = normalize_log_weights(self.model.evaluate_log_density(points, batch.data))
        # A dataset that fails here is passed to the next engine.
        is_cut_off = weights[:, [0, -1]].max(axis=1) > GRID_CONFIG.max_end_weight
        failure = select_first_failure((Failure.MISSED_MASS, is_cut_off))
        return Refit(self.model.constrain_points(points), weights, failure)


def list_grid_engines(context: EngineContext) -> list[Engine]:
    """Return the grids that apply to `context`, from the coarsest to the finest."""
    has_one_parameter = context.model.is_continuous and context.model.n_dims == 1
    if not (has_one_parameter and context.needs_posterior and context.sampler == "auto"):
        return []
    # The pilot measures the error of the coarse grid against the fine one.
    return [GridEngine(context, size) for size in (41, 161) if size >= context.min_draws]
