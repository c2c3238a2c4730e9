"""Point estimates: maximum likelihood, maximum a posteriori, or the user's ``estimate=f``."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from pymc_gof.aliases import Array
from pymc_gof.exceptions import Refusal
from pymc_gof.inference.base import Adaptation, Batch, Engine, Failure, Refit, take_datasets
from pymc_gof.inference.newton import Objective, maximize_objective
from pymc_gof.model.compiled import CompiledModel
from pymc_gof.model.structure import DensityKind
from pymc_gof.options import has_axis_parameter


@dataclass(frozen=True)
class OptimizerConfig:
    """Tolerances and batch limits of `OptimizerEngine`."""

    #: A maximum is found to this many standard errors, which is negligible for any statistic.
    tolerance: float = 1e-3
    #: Nelder-Mead also continues until the log density agrees to this much across its simplex.
    nelder_mead_fatol: float = 1e-5
    #: A Newton search that needs more steps than this is diverging toward a boundary.
    max_iterations: int = 50
    #: Nelder-Mead is too slow and unreliable to be tried in more dimensions than this.
    max_nelder_mead_dims: int = 10
    #: A Hessian takes about d² evaluations. A batch has about this many, which bounds its memory.
    evaluations_per_batch: int = 2**12
    #: Larger batches than this would leave some workers idle.
    newton_max_batch_size: int = 256
    #: Nelder-Mead takes one dataset at a time, so small batches lose nothing.
    nelder_mead_batch_size: int = 8
    #: A maximum is compared with points this many standard errors away, where it is still
    #: quadratic.
    neighbor_distance_se: float = 0.25
    #: The log density must be lower there by this much. On a ridge or a plateau it is not.
    min_log_density_decrease: float = 1e-3
    #: A maximum within this many standard errors of the boundary of the support counts as on it.
    boundary_distance_se: float = 0.01


OPTIMIZER_CONFIG = OptimizerConfig()


class OptimizerEngine(Engine):
    """Maximizes the likelihood or the joint density, within the support of the priors.

    Attributes
    ----------
    density : str
        The objective: "likelihood" or "joint".
    uses_nelder_mead : bool
        Whether to use Nelder-Mead, which is slower than Newton's method but needs no smoothness.
    """

    def __init__(
        self, model: CompiledModel, adaptation: Adaptation, density: DensityKind, nelder_mead: bool
    ) -> None:
        self.model, self.adaptation = model, adaptation
        self.density, self.uses_nelder_mead = density, nelder_mead
        self.name = "nelder-mead" if nelder_mead else "newton"
        newton_batch_size = int(
            np.clip(
                OPTIMIZER_CONFIG.evaluations_per_batch // model.n_dims**2,
                1,
                OPTIMIZER_CONFIG.newton_max_batch_size,
            )
        )
        self.batch_size = (
            OPTIMIZER_CONFIG.nelder_mead_batch_size if nelder_mead else newton_batch_size
        )

    def refit_batch(self, batch: Batch) -> Refit:
        def evaluate_objective(rows: Array, points: Array) -> Array:
            return self.model.evaluate_log_density(
                points, take_datasets(batch.data, rows), self.density
            )

        start = self.model.unconstrain_draws(batch.start[:, None])[:, 0]
        root = self.adaptation.dense_root
        if self.uses_nelder_mead:
            searches = [
                self._run_nelder_mead(evaluate_objective, i, row) for i, row in enumerate(start)
            ]
            point, converged = (np.array(column) for column in zip(*searches, strict=True))
            # A nonsmooth maximum has no curvature, so the neighbors are one posterior SD away.
            offsets = np.broadcast_to(root, (len(batch), *root.shape))
        else:
            maximum = maximize_objective(
                evaluate_objective,
                start,
                root,
                OPTIMIZER_CONFIG.tolerance,
                OPTIMIZER_CONFIG.max_iterations,
            )
            point, converged = maximum.point, maximum.converged
            offsets = OPTIMIZER_CONFIG.neighbor_distance_se * np.where(
                converged[:, None, None], maximum.basis, root
            )
        ok = converged & _is_interior_maximum(evaluate_objective, start, point, offsets)
        return Refit.from_point_estimates(
            self.model.constrain_points(point[:, None])[:, 0], ok, Failure.NO_MAXIMUM
        )

    def _run_nelder_mead(self, objective: Objective, row: int, start: Array) -> tuple[Array, bool]:
        root, d = self.adaptation.dense_root, start.size
        if d > OPTIMIZER_CONFIG.max_nelder_mead_dims:
            return start, False
        result = optimize.minimize(
            lambda z: -objective(np.array([row]), (start + root @ z)[None, None])[0, 0],
            np.zeros(d),
            method="Nelder-Mead",
            options={
                "initial_simplex": np.eye(d + 1, d),
                "xatol": OPTIMIZER_CONFIG.tolerance,
                "fatol": OPTIMIZER_CONFIG.nelder_mead_fatol,
            },
        )
        point = start + root @ result.x
        # A maximum against the boundary of the support is not one that the theory covers.
        neighbors = point + OPTIMIZER_CONFIG.boundary_distance_se * np.concatenate(
            [root.T, -root.T]
        )
        is_inside = np.isfinite(objective(np.array([row]), neighbors[None])).all()
        return point, bool(result.success and is_inside)


def _is_interior_maximum(objective: Objective, start: Array, point: Array, offsets: Array) -> Array:
    """Return whether `objective` is lower around `point`, and beyond it as seen from `start`.

    The columns of `offsets`, shape (dataset, coordinate, coordinate), lead to the neighbors.
    """
    d = point.shape[1]
    neighbor_offsets = np.concatenate([np.zeros((1, d)), np.eye(d), -np.eye(d)]) @ offsets.mT
    path = np.linalg.solve(offsets, (point - start)[..., None])
    forward_offset = (
        offsets @ (path / np.maximum(np.linalg.norm(path, axis=1, keepdims=True), 1e-300))
    ).mT
    values = objective(
        np.arange(len(point)),
        point[:, None] + np.concatenate([neighbor_offsets, forward_offset], 1),
    )
    is_lower = values[:, :1] - values[:, 1:] > OPTIMIZER_CONFIG.min_log_density_decrease
    never_moved = (point == start).all(axis=1)
    return is_lower[:, :-1].all(axis=1) & (is_lower[:, -1] | never_moved)


class UserEstimateEngine(Engine):
    """Computes a point estimate with the user's function.

    Attributes
    ----------
    function : callable
        Maps the data to the values of the free variables, by name.
    """

    name = "callable"

    def __init__(self, model: CompiledModel, function: Callable[..., Mapping[str, Any]]) -> None:
        self.model, self.function = model, function

    def refit_batch(self, batch: Batch) -> Refit:
        names = [y.name for y in self.model.observed]
        data = [values.copy() for values in batch.data]

        def build_argument(arrays: list[Array]) -> Any:
            return arrays[0] if len(arrays) == 1 else dict(zip(names, arrays, strict=True))

        if has_axis_parameter(self.function):
            axes = tuple(range(1 - data[0].ndim, 0))
            estimates = self.function(build_argument(data), axis=axes if len(axes) > 1 else -1)
            draws = self._convert_estimates(estimates, len(batch))
        else:
            rows = (self.function(build_argument(list(row))) for row in zip(*data, strict=True))
            draws = np.concatenate([self._convert_estimates(estimates, 1) for estimates in rows])
        draws = self.model.from_reported(draws[None])[0]
        return Refit.from_point_estimates(
            draws, np.isfinite(draws).all(axis=1), Failure.NAN_ESTIMATE
        )

    def _convert_estimates(self, estimates: Any, count: int) -> Array:
        """Convert the estimates of `count` datasets to an array of shape (dataset, coordinate)."""
        expected = {free.name: free.shape for free in self.model.free}
        try:
            arrays = [np.reshape(estimates[n], (count, *shape)) for n, shape in expected.items()]
            return np.concatenate(
                [array.reshape(count, -1) for array in arrays], axis=1, dtype=float
            )
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise Refusal(
                "The estimate function must return a dict with a value for each free variable, "
                f"of these shapes: {expected}."
            ) from error
