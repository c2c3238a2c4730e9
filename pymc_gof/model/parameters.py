"""Symbolic inputs for a model's variables, and the layout of its free variables in flat arrays.

`Placeholders` turns graphs of the model's variables into programs. `ParameterSpace` maps between
the variables, flat draws and flat unconstrained points.
"""

import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.transforms import CircularTransform
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.graph.basic import Variable

from pymc_gof.aliases import Array
from pymc_gof.backend.program import Program
from pymc_gof.backend.rewriting import copy_dims, drop_dims, substitute_variables
from pymc_gof.distributions.dims import get_distribution_op, lower_dims_distributions
from pymc_gof.distributions.logcdf import get_op_type
from pymc_gof.model.graphs import ModelGraphs

# A model is probed up to this far from its initial point, in each unconstrained coordinate.
_INITIAL_POINT_JITTER = 0.5


@dataclass(frozen=True, eq=False)
class Placeholders:
    """A symbolic input for each variable of a model. Every program of the model is built here.

    Attributes
    ----------
    graphs : ModelGraphs
        The graphs of the model.
    draws, points, data : list of Variable
        The inputs for the free variables, their unconstrained versions, and the observed variables.
    by_variable : mapping
        The input for each free and observed variable, with the variable's dims if it has any.
    sample_sizes : collection of int
        The lengths of the data's axes. Programs treat them as unknown, so as to serve other data
        too.
    data_values : mapping
        The values of the constants and data containers when the model was read. Programs are built
        lazily, by which time the user may have changed the containers.
    """

    graphs: ModelGraphs
    draws: list[Variable]
    points: list[Variable]
    data: list[Variable]
    by_variable: Mapping[Variable, Variable]
    sample_sizes: Collection[int]
    data_values: Mapping[Variable, Any]

    @classmethod
    def from_graphs(
        cls,
        graphs: ModelGraphs,
        shapes: Sequence[tuple[int, ...]],
        leaf_values: Mapping[Variable, Any] | None = None,
    ) -> Placeholders:
        """Create the inputs for the variables of a model.

        Parameters
        ----------
        graphs : ModelGraphs
            The graphs of the model.
        shapes : sequence of tuple of int
            The shape of each observed variable's data.
        leaf_values : Mapping[Variable, object], optional
            The values of the constants and data containers, which are copied. They can be omitted
            if the programs run before the containers can change.

        Returns
        -------
        Placeholders
            The inputs.
        """
        draws = [_make_plain_input(rv) for rv in graphs.free]
        points = [_make_plain_input(value) for value in graphs.value_vars.values()]
        data = list(graphs.data_inputs.values()) or [
            _make_plain_input(rv) for rv in graphs.observed
        ]
        pairs = zip(graphs.free + graphs.observed, draws + data, strict=True)
        by_variable = {rv: copy_dims(variable, rv) for rv, variable in pairs}
        sample_sizes = {length for shape in shapes for length in shape}
        data_values = {
            leaf: value.copy() if hasattr(value, "copy") else value
            for leaf, value in (leaf_values or {}).items()
        }
        return cls(graphs, draws, points, data, by_variable, sample_sizes, data_values)

    def build_program(
        self, draws: Sequence[Variable], data: Sequence[Variable], outputs: Sequence[Variable]
    ) -> Program:
        """Build a program of arbitrary inputs.

        Parameters
        ----------
        draws : sequence of Variable
            The inputs that vary by dataset and draw.
        data : sequence of Variable
            The inputs that vary by dataset only.
        outputs : sequence of Variable
            Graphs of those inputs.

        Returns
        -------
        Program
            Computes `outputs`.
        """
        return Program(draws, data, outputs, self.sample_sizes, self.data_values)

    def build_draw_program(self, outputs: Sequence[Variable], with_data: bool = True) -> Program:
        """Build a program of draws and data from graphs of the placeholders.

        Parameters
        ----------
        outputs : sequence of Variable
            Graphs of `draws` and `data`.
        with_data : bool, optional
            Whether the program takes the data.

        Returns
        -------
        Program
            Computes `outputs`.
        """
        return self.build_program(self.draws, self.data if with_data else [], outputs)

    def build_variable_program(
        self, outputs: Sequence[Variable], with_data: bool = True
    ) -> Program:
        """Call `build_draw_program` on `outputs`, which are graphs of the model's variables."""
        return self.build_draw_program(substitute_variables(outputs, self.by_variable), with_data)

    def build_sampler(self, outputs: Sequence[Variable], with_data: bool = True) -> Program:
        """Build a program like `build_draw_program`, for random graphs: it keeps sample sizes."""
        return Program(self.draws, self.data if with_data else [], outputs, (), self.data_values)

    def condition_on_others(self, rvs: Sequence[Variable]) -> list[Variable]:
        """Return the distributions of some variables given all the others.

        Parameters
        ----------
        rvs : sequence of Variable
            Free or observed variables.

        Returns
        -------
        list of Variable
            `rvs` without dims, with placeholders substituted for the other variables.
        """
        replacements = {
            other: placeholder
            for other, placeholder in self.by_variable.items()
            if other not in rvs
        }
        return lower_dims_distributions(substitute_variables(rvs, replacements))

    def get_plain_input(self, rv: Variable) -> Variable:
        """Return the placeholder for `rv`, without dims."""
        return drop_dims(self.by_variable[rv])

    def substitute_value_vars(self, outputs: Sequence[Variable]) -> list[Variable]:
        """Rewrite graphs of the free variables as graphs of PyMC's value variables."""
        return replace_rvs_by_values(
            outputs, rvs_to_values=self.graphs.value_vars, rvs_to_transforms=self.graphs.transforms
        )

    def substitute_point_inputs(
        self, outputs: Sequence[Variable], data_values: Mapping[Variable, Variable]
    ) -> list[Variable]:
        """Rewrite graphs of PyMC's value variables as graphs of `points` and `data`.

        Parameters
        ----------
        outputs : sequence of Variable
            The graphs to rewrite.
        data_values : mapping
            The value variable of each observed variable; empty if `outputs` read no data.

        Returns
        -------
        list of Variable
            The rewritten graphs.
        """
        value_vars = [*self.graphs.value_vars.values(), *data_values.values()]
        inputs = self.points + (self.data if data_values else [])
        pairs = zip(value_vars, inputs, strict=True)
        return substitute_variables(outputs, {old: copy_dims(new, old) for old, new in pairs})

    def build_constrained_graphs(self) -> list[Variable]:
        """Return the free variables as graphs of `points`."""
        return self.substitute_point_inputs(self.substitute_value_vars(self.graphs.free), {})


def _make_plain_input(variable: Variable) -> Variable:
    return pt.tensor(dtype=variable.type.dtype, shape=variable.type.shape)


@dataclass(frozen=True)
class FreeVariable:
    """A free variable and its position in flat draws and points.

    Attributes
    ----------
    name : str
        Its name in the model.
    family : type
        The type of its distribution's Op.
    is_discrete : bool
        Whether it has an integer dtype.
    shape, unconstrained_shape : tuple of int
        Its shape, and that of its unconstrained version.
    draw_slice, point_slice : slice
        Its elements in a draw and in a point.
    is_circular : bool
        Whether its unconstrained version is an angle, in which the density is periodic.
    """

    name: str
    family: type
    is_discrete: bool
    shape: tuple[int, ...]
    draw_slice: slice
    unconstrained_shape: tuple[int, ...]
    point_slice: slice
    is_circular: bool

    @property
    def has_flat_prior(self) -> bool:
        """Whether the prior is ``pm.Flat`` or ``pm.HalfFlat``."""
        return issubclass(self.family, (get_op_type(pm.Flat), get_op_type(pm.HalfFlat)))


@dataclass(frozen=True, eq=False)
class ParameterSpace:
    """The layout of draws and points, and the map from points to draws.

    Attributes
    ----------
    free : list of FreeVariable
        The free variables, in the order in which they are concatenated.
    initial_point : ndarray, shape (coordinate,)
        PyMC's initial point.
    constrain_program : Program or None
        Maps the unconstrained variables to the free variables; None if there are none.
    """

    free: list[FreeVariable]
    initial_point: Array
    constrain_program: Program | None

    @classmethod
    def from_placeholders(cls, placeholders: Placeholders) -> ParameterSpace:
        """Build the layout, with the shapes that the variables have at PyMC's initial point."""
        graphs = placeholders.graphs
        if not graphs.free:
            return cls([], np.empty(0), None)
        initial_graphs = make_initial_point_expression(
            free_rvs=graphs.free,
            rvs_to_transforms=graphs.transforms,
            initval_strategies=graphs.initvals,
            return_transformed=True,
        )
        with np.errstate(all="ignore"):
            # The graph may contain a Scan, as for an LKJ prior. It runs once, so is not compiled.
            with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
                points = placeholders.build_program([], [], initial_graphs).evaluate_unbatched(
                    rng=np.random.default_rng(0)
                )
            constrain_program = placeholders.build_program(
                placeholders.points, [], placeholders.build_constrained_graphs()
            )
            draws = constrain_program.evaluate_unbatched(*points)
        draw_slices, point_slices = (
            build_contiguous_slices(map(np.size, arrays)) for arrays in (draws, points)
        )
        free = [
            FreeVariable(
                name=rv.name,
                family=type(get_distribution_op(rv)),
                is_discrete=not rv.type.dtype.startswith("float"),
                shape=np.shape(draws[index]),
                draw_slice=draw_slices[index],
                unconstrained_shape=np.shape(points[index]),
                point_slice=point_slices[index],
                is_circular=getattr(graphs.transforms[rv], "name", "") == CircularTransform.name,
            )
            for index, rv in enumerate(graphs.free)
        ]
        initial_point = np.concatenate([np.ravel(point) for point in points]).astype(float)
        return cls(free, initial_point, constrain_program)

    @property
    def continuous_mask(self) -> Array:
        """The mask of a point's continuous coordinates, of shape (coordinate,)."""
        mask = np.ones(self.initial_point.size, bool)
        for variable in self.free:
            mask[variable.point_slice] = not variable.is_discrete
        return mask

    def split_draws(self, draws: Array) -> list[Array]:
        """Split `draws`, of shape (..., parameter), into one array for each free variable."""
        return [draws[..., v.draw_slice].reshape((*draws.shape[:-1], *v.shape)) for v in self.free]

    def split_points(self, points: Array) -> list[Array]:
        """Split `points`, of shape (..., coordinate), into one array for each free variable."""
        batch = points.shape[:-1]
        return [
            points[..., v.point_slice].reshape((*batch, *v.unconstrained_shape)) for v in self.free
        ]

    def constrain_points(self, points: Array) -> Array:
        """Map `points` (dataset, draw, coordinate) to draws (dataset, draw, parameter)."""
        if self.constrain_program is None:
            return points
        return concatenate_variables(
            self.constrain_program(self.split_points(points), []), points.shape[:2]
        )

    def compute_initial_values(self) -> dict[str, Array]:
        """Return the value of each free variable at the initial point, by name."""
        draw = self.constrain_points(self.initial_point[None, None])[0, 0]
        return dict(zip([free.name for free in self.free], self.split_draws(draw), strict=True))

    def sample_near_initial_point(self, count: int, rng: np.random.Generator) -> Array:
        """Sample draws around the initial point, with shape (count, parameter)."""
        jitter = rng.uniform(
            -_INITIAL_POINT_JITTER, _INITIAL_POINT_JITTER, (1, count, self.initial_point.size)
        )
        return self.constrain_points(self.initial_point + jitter * self.continuous_mask)[0]


def build_contiguous_slices(sizes: Iterable[int]) -> list[slice]:
    """Return the slices that arrays occupy when they are concatenated.

    Parameters
    ----------
    sizes : iterable of int
        The size of each array.

    Returns
    -------
    list of slice
        Consecutive slices, starting at 0.
    """
    edges = itertools.accumulate(sizes, initial=0)
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]


def concatenate_variables(arrays: Sequence[Array], batch_shape: tuple[int, ...]) -> Array:
    """Flatten the values of several variables and concatenate them.

    Parameters
    ----------
    arrays : sequence of ndarray, shape (dataset, draw, ...)
        The values of each variable. The first two axes may have length 1.
    batch_shape : tuple of int
        The numbers of datasets and draws.

    Returns
    -------
    ndarray, shape (dataset, draw, element)
        The values as floats.
    """
    broadcast = [np.broadcast_to(array, (*batch_shape, *array.shape[2:])) for array in arrays]
    return np.concatenate(
        [array.reshape(*batch_shape, -1) for array in broadcast], axis=-1, dtype=float
    )
