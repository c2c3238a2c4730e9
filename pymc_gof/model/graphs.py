"""Plain records of what is read from a PyMC model.

`ModelGraphs` holds what defines the posterior, `ModelLabels` what the user named, and `Frontend`
how the library that built the model presents its variables and rows to the user.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.type import DenseTensorType

from pymc_gof.aliases import Array
from pymc_gof.backend.cache import Fingerprint
from pymc_gof.backend.program import evaluate_constant_graphs
from pymc_gof.backend.rewriting import drop_dims, has_dims, iter_value_ancestors
from pymc_gof.compat import get_default_transform
from pymc_gof.distributions.expressions import has_random_ancestor

#: Returns the values of a free variable or a Deterministic by name, with shape (dataset, draw,
#: ...).
type ValueGetter = Callable[[str], Array]


@dataclass(frozen=True)
class ModelGraphs:
    """The graphs that define a model's posterior, without its observed values.

    Attributes
    ----------
    free, observed, potentials, deterministics : list of Variable
        The model's variables of each kind.
    value_vars, transforms, initvals : dict
        For each free variable: PyMC's unconstrained value variable, its transform, and its initval.
    constrained_unused : list of Variable
        The free variables that no data depend on but that do not integrate out, since a custom
        transform restricts them to a subset of their prior's support.
    data_inputs : dict
        If the likelihoods read the data, as through a lag: the input that represents each observed
        variable in them, by the variable's index.
    """

    free: list[Variable]
    observed: list[Variable]
    potentials: list[Variable]
    deterministics: list[Variable]
    value_vars: dict[Variable, Variable]
    transforms: dict[Variable, Any]
    initvals: dict[Variable, Any]
    constrained_unused: list[Variable]
    data_inputs: dict[int, Variable] = field(default_factory=dict)

    @classmethod
    def from_model(cls, model: pm.Model) -> ModelGraphs:
        """Extract the graphs of a PyMC model.

        Parameters
        ----------
        model : pymc.Model
            The PyMC model.

        Returns
        -------
        ModelGraphs
            The graphs. Free variables that no data or Potential depend on integrate out, so they
            are dropped, with their Deterministics.
        """
        observed, potentials = list(model.observed_RVs), list(model.potentials)
        used = set(ancestors(observed + potentials))
        constrained_unused = [
            rv
            for rv in model.free_RVs
            if rv not in used
            and _has_custom_transform(model, rv)
            and any(parent in used for parent in find_parents(rv, model.free_RVs))
        ]
        used.update(ancestors(constrained_unused))
        free = [rv for rv in model.free_RVs if rv in used]
        dropped = set(model.free_RVs) - used
        return cls(
            free,
            observed,
            potentials,
            [d for d in model.deterministics if dropped.isdisjoint(ancestors([d]))],
            {rv: model.rvs_to_values[rv] for rv in free},
            {rv: _get_refit_transform(model.rvs_to_transforms.get(rv)) for rv in free},
            {rv: model.rvs_to_initial_values.get(rv) for rv in free},
            constrained_unused,
        )

    def compute_fingerprint(self, shapes: Sequence[tuple[int, ...]]) -> Fingerprint:
        """Hash everything that defines the model, except the observed values.

        Parameters
        ----------
        shapes : sequence of tuple of int
            The shape of each observed variable's data.

        Returns
        -------
        Fingerprint
            The digest, and the values of the constants and data containers that it covers.
        """
        named = self.free + self.observed + self.potentials + self.deterministics
        outputs = list(named)
        fingerprint = Fingerprint().add_values(
            [variable.name for variable in named],
            [len(self.free), len(self.observed), len(self.potentials)],
            list(shapes),
            [getattr(potential.tag, "is_prior", False) for potential in self.potentials],
            list(self.initvals.values()),
        )
        for rv, transform in self.transforms.items():
            fingerprint.add_values(type(transform))
            if getattr(transform, "__dict__", None):
                outputs.append(transform.backward(self.value_vars[rv], *rv.owner.inputs))
        return fingerprint.add_graph(list(self.data_inputs.values()), outputs)

    def is_imputed(self, rv: Variable) -> bool:
        """Return whether the free variable `rv` holds the missing values of an observed one."""
        return any(rv.owner is y.owner for y in self.observed)

    def has_dependents(self, rv: Variable) -> bool:
        """Return whether another observed variable, a Deterministic or a Potential reads `rv`."""
        others = self.observed + self.deterministics + self.potentials
        return rv in set(ancestors([other for other in others if other is not rv]))


def find_parents(variable: Variable, candidates: Sequence[Variable]) -> set[Variable]:
    """Find the candidates that a variable depends on directly, not through another candidate.

    Parameters
    ----------
    variable : Variable
        The child.
    candidates : sequence of Variable
        The possible parents.

    Returns
    -------
    set of Variable
        The parents.
    """
    return set(iter_value_ancestors(variable.owner.inputs, candidates)).intersection(candidates)


def find_scalar_op_names(variable: Variable) -> set[str]:
    """Find the elementwise operations in a graph.

    Parameters
    ----------
    variable : Variable
        The output of the graph.

    Returns
    -------
    set of str
        The class names of the scalar operations, such as "Exp".
    """
    return {type(getattr(node.op, "scalar_op", None)).__name__ for node in toposort([variable])}


def _get_refit_transform(transform: Any) -> Any:
    """Return `transform`, or the substitute that it declares if it reads the observed data."""
    return getattr(transform, "for_any_data", transform)


def _has_custom_transform(model: pm.Model, rv: Variable) -> bool:
    """Return whether the transform of `rv` has another type than its default transform."""
    transform = model.rvs_to_transforms.get(rv)
    if transform is None or has_dims(rv):
        return False
    return type(transform) is not type(get_default_transform(rv.owner.op, rv))


@dataclass(frozen=True)
class ModelLabels:
    """The dims, coords and data containers that the user named.

    Attributes
    ----------
    dims : mapping
        The dims of each variable, by its name.
    coords : mapping
        The labels of each dim that has any.
    named_data : mapping
        The value of each ``pm.Data``, by its name.
    """

    dims: Mapping[str, Sequence[str | None]]
    coords: Mapping[str, Any]
    named_data: Mapping[str, Array]

    def get_coordinate(self, dim: str) -> pd.Index:
        """Return the labels of `dim` as a flat index, in which a MultiIndex's labels are tuples."""
        return pd.Index(list(self.coords[dim]), tupleize_cols=False)


def read_model_labels(model: pm.Model) -> ModelLabels:
    """Read the dims, coords and data containers of a model.

    Parameters
    ----------
    model : pymc.Model
        The PyMC model.

    Returns
    -------
    ModelLabels
        The labels, with the containers' current values.
    """
    coords = {name: labels for name, labels in model.coords.items() if labels is not None}
    return ModelLabels(dict(model.named_vars_to_dims), coords, _read_named_data(model))


def _read_named_data(model: pm.Model) -> dict[str, Array]:
    """Evaluate each ``pm.Data``, which freezing or ``pm.do`` may have made an expression."""
    arrays = [
        variable
        for variable in model.data_vars
        if isinstance(drop_dims(variable).type, DenseTensorType)
        and not has_random_ancestor(variable)
    ]
    values = evaluate_constant_graphs(arrays)
    return {
        variable.name: np.asarray(value) for variable, value in zip(arrays, values, strict=True)
    }


class Reparameterization(Protocol):
    """A map between the graph's free variables and those that the front end reports.

    Each method takes a `ValueGetter` and returns new values, of shape (dataset, draw, ...), for the
    variables that change. It is sent to worker processes with the model, so it must be picklable.
    """

    def to_reported(self, get_values: ValueGetter) -> Mapping[str, Array]:
        """Compute the reported variables from those of the graph."""

    def from_reported(self, get_values: ValueGetter) -> Mapping[str, Array]:
        """Compute the graph's variables from the reported ones."""


@dataclass(frozen=True)
class Frontend:
    """How a library presents a model to the user. The defaults describe plain PyMC."""

    #: The attributes by which the library recognizes a posterior that it wrote.
    attrs: tuple[tuple[str, str], ...] = ()
    #: The conversion of the free variables that the library reports differently, if there are any.
    reparameterization: Reparameterization | None = None
    #: The Deterministics that the library expects in a posterior.
    deterministics: tuple[str, ...] = ()
    #: The order of the dims in the library's posteriors, on which its predictions rely.
    dim_order: tuple[str, ...] = ()
    #: The user's table, if the model was built from one.
    frame: pd.DataFrame | None = None
    #: Whether the index of that table may hold its times, as a coordinate may.
    index_may_be_time: bool = False
    #: The mask of the rows of that table that the model uses, if some were dropped.
    row_mask: Array | None = None
    #: The columns of that table that predict the response.
    columns: tuple[str, ...] = ()
    #: The subset of `columns` that the formula treats as grouping factors.
    factors: tuple[str, ...] = ()
    #: The user's name for each free variable that has another name in the graph.
    display_names: Mapping[str, str] = field(default_factory=dict)
    #: Whether the model has a Bambi formula, in whose syntax remedies should be written.
    has_formula: bool = False
    #: Whether that formula takes the logarithm of the response.
    is_log_transformed: bool = False
