"""`ModelStructure`: the programs derived from a model's graphs, each built on first use.

The structure does not depend on the observed values, so all models with the same fingerprint share
it. The functions that derive its log density and its prior samplers precede the class.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pymc.logprob.basic import transformed_conditional_logp
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_gof.aliases import Array, DatasetBatch
from pymc_gof.backend import cache
from pymc_gof.backend.cache import Fingerprint
from pymc_gof.backend.program import Program
from pymc_gof.backend.rewriting import drop_dims, substitute_variables
from pymc_gof.distributions.dims import inline_dims_graphs
from pymc_gof.distributions.joint_reader import (
    find_unused_sibling_outputs,
)
from pymc_gof.distributions.logcdf import get_op_type
from pymc_gof.exceptions import Refusal, logger
from pymc_gof.model.graphs import ModelGraphs
from pymc_gof.model.likelihoods import Likelihood, read_likelihood
from pymc_gof.model.parameters import FreeVariable, ParameterSpace, Placeholders

# "posterior" is a density of the unconstrained variables; the others omit the transforms' Jacobian.
type DensityKind = Literal["posterior", "joint", "likelihood", "prior"]


@dataclass(frozen=True)
class LogDensityTerms:
    """The terms of a log density, as graphs.

    Attributes
    ----------
    points, data : list of Variable
        The inputs: the unconstrained variables and the observed values.
    priors, likelihoods, potentials : list of Variable
        One scalar for each free variable, observed variable and Potential.
    elementwise_terms : list of Variable
        The same terms, in the same order, before summation.
    """

    points: list[Variable]
    data: list[Variable]
    priors: list[Variable]
    likelihoods: list[Variable]
    potentials: list[Variable]
    elementwise_terms: list[Variable]


def derive_log_density_terms(
    placeholders: Placeholders, likelihoods: Sequence[Likelihood], jacobian: bool, with_data: bool
) -> LogDensityTerms:
    """Derive the terms of the log density with PyMC, as graphs of the placeholders.

    Parameters
    ----------
    placeholders : Placeholders
        The symbolic inputs for the model's variables.
    likelihoods : sequence of Likelihood
        The likelihood of each observed variable.
    jacobian : bool
        Whether the priors include the log Jacobian of their transforms.
    with_data : bool
        Whether to include the likelihood terms, beside those of the priors and Potentials.

    Returns
    -------
    LogDensityTerms
        The terms.

    Raises
    ------
    Refusal
        If PyMC cannot derive the log density.
    """
    graphs = placeholders.graphs
    data = {rv: rv.type() for rv in graphs.observed} if with_data else {}
    # PyMC requires a value for the missing elements too. Their term is discarded.
    missing_inputs = {
        other: other.type()
        for rv in data
        for other in find_unused_sibling_outputs(rv, placeholders.by_variable)
    }
    values = {**graphs.value_vars, **data, **missing_inputs}
    n_free, n_random = len(graphs.free), len(graphs.free) + len(data)
    terms = _derive_pymc_logps(values, graphs.transforms, jacobian)[:n_random] if values else []
    terms += placeholders.substitute_value_vars(graphs.potentials) if graphs.potentials else []
    # Every missing element gets the first observed value, which lies within the support.
    missing_values = {
        missing_input: pt.full((rv.owner.inputs[1].sum(),), data[rv.owner.outputs[0]][0])
        for rv, missing_input in missing_inputs.items()
        if isinstance(rv.owner.op, PartialObservedRV)
    }
    elementwise_terms = placeholders.substitute_point_inputs(
        substitute_variables(list(map(drop_dims, terms)), missing_values), data
    )
    for rv, term in _iter_logp_overrides(placeholders, likelihoods) if with_data else ():
        elementwise_terms[list(values).index(rv)] = term
    sums = [elementwise_term.sum() for elementwise_term in elementwise_terms]
    return LogDensityTerms(
        points=placeholders.points,
        data=placeholders.data if data else [],
        priors=sums[:n_free],
        likelihoods=sums[n_free:n_random],
        potentials=sums[n_random:],
        elementwise_terms=elementwise_terms,
    )


def _iter_logp_overrides(
    placeholders: Placeholders, likelihoods: Sequence[Likelihood]
) -> Iterator[tuple[Variable, Variable]]:
    """Yield each variable in `logp_overrides`, with its term as a graph of points."""
    for likelihood in likelihoods:
        # PyMC's joint term for several variables can be replaced only if all have an override.
        if not all(likelihoods[index].logp_overrides for index in likelihood.joint_indices):
            continue
        for rv, term in likelihood.logp_overrides.items():
            draws = dict(
                zip(placeholders.draws, placeholders.build_constrained_graphs(), strict=True)
            )
            yield rv, substitute_variables([term], draws)[0]


def _derive_pymc_logps(
    values: Mapping[Variable, Variable], transforms: Mapping[Variable, Any], jacobian: bool
) -> list[Variable]:
    try:
        return transformed_conditional_logp(
            rvs=list(values), rvs_to_values=values, rvs_to_transforms=transforms, jacobian=jacobian
        )
    except (RuntimeError, ValueError) as error:  # NotImplementedError is a RuntimeError
        raise Refusal(
            f"PyMC cannot derive the model's log density, which the refits need ({error}). "
            "Fix the model so that model.logp() works: a CustomDist may need a logp=."
        ) from error


def build_prior_sampler(
    placeholders: Placeholders, parameter_space: ParameterSpace, names: tuple[str, ...]
) -> Program:
    """Build a program that resamples some variables and their descendants from their priors.

    Parameters
    ----------
    placeholders : Placeholders
        The symbolic inputs for the model's variables.
    parameter_space : ParameterSpace
        The layout of the free variables.
    names : tuple of str
        The free variables to resample.

    Returns
    -------
    Program
        Maps the values of all free variables to new values, for one draw at a time.

    Raises
    ------
    Refusal
        If a prior to resample is flat, is modified by a Potential, or has no sampler.
    """
    graphs = placeholders.graphs
    requested = {rv for rv in graphs.free if rv.name in names}
    resampled = [rv for rv in graphs.free if not requested.isdisjoint(ancestors([rv]))]
    for rv, free in zip(graphs.free, parameter_space.free, strict=True):
        if rv in resampled and (free.has_flat_prior or rv in set(ancestors(graphs.potentials))):
            raise Refusal(
                f"{rv.name!r} cannot be drawn from its prior, which is flat or changed by a "
                "Potential.",
                "Keep it fixed.",
            )
        if rv in resampled and not _can_sample_prior(placeholders, parameter_space, rv):
            dependence_clause = (
                "" if rv in requested else f", which depends on {', '.join(map(repr, names))},"
            )
            raise Refusal(
                f"{rv.name!r}{dependence_clause} cannot be drawn from its prior, which has a "
                "density but no way to draw.",
                "Give a CustomDist a random= or a dist= function, or keep it fixed.",
            )
    fixed = {rv: value for rv, value in placeholders.by_variable.items() if rv not in resampled}
    return placeholders.build_sampler(
        inline_dims_graphs(substitute_variables(graphs.free, fixed)), with_data=False
    )


def count_categories(
    placeholders: Placeholders, parameter_space: ParameterSpace
) -> tuple[int, ...]:
    """Return the number of categories of each free variable; 0 unless it is categorical."""

    def count_variable_categories(rv: Variable, free: FreeVariable) -> int:
        if free.family is not get_op_type(pm.Categorical):
            return 0
        probabilities = placeholders.condition_on_others([rv])[0].owner.inputs[-1]
        return _evaluate_at_initial_draw(placeholders, parameter_space, probabilities).shape[-1]

    return tuple(
        map(count_variable_categories, placeholders.graphs.free, parameter_space.free, strict=True)
    )


def _can_sample_prior(
    placeholders: Placeholders, parameter_space: ParameterSpace, rv: Variable
) -> bool:
    try:
        _evaluate_at_initial_draw(
            placeholders, parameter_space, placeholders.condition_on_others([rv])[0]
        )
    except NotImplementedError:
        return False
    except ValueError:
        pass  # The sampler exists, and only rejects these parameter values.
    return True


def _evaluate_at_initial_draw(
    placeholders: Placeholders, parameter_space: ParameterSpace, output: Variable
) -> Array:
    """Evaluate `output`, a graph of ``placeholders.draws``, at the initial point."""
    assert parameter_space.constrain_program is not None
    program = placeholders.build_sampler([output], with_data=False)
    with np.errstate(all="ignore"):
        draws = parameter_space.constrain_program.evaluate_unbatched(
            *parameter_space.split_points(parameter_space.initial_point)
        )
        return program.evaluate_unbatched(*draws, rng=np.random.default_rng(0))[0]


class ModelStructure:
    """Everything about a model that does not depend on its observed values.

    Attributes
    ----------
    placeholders : Placeholders
        The symbolic inputs for the model's variables.
    likelihoods : sequence of Likelihood
        The likelihood of each observed variable.
    parameter_space : ParameterSpace
        The layout of draws and points.
    """

    #: The number of terms that the log density enumerates to marginalize latent variables.
    n_enumerated_terms = 0

    def __init__(
        self,
        placeholders: Placeholders,
        likelihoods: Sequence[Likelihood],
        parameter_space: ParameterSpace,
    ) -> None:
        self.placeholders, self.likelihoods, self.parameter_space = (
            placeholders,
            likelihoods,
            parameter_space,
        )
        self._cache: dict[Any, Any] = {}

    @property
    def graphs(self) -> ModelGraphs:
        return self.placeholders.graphs

    @property
    def data_values(self) -> Mapping[Variable, Any]:
        """The values of the constants and data containers when the model was read."""
        return self.placeholders.data_values

    @property
    def initial_point(self) -> Array:
        return self.parameter_space.initial_point

    def get_or_build[T](self, key: Any, build: Callable[[], T]) -> T:
        """Return a cached value that depends only on the structure, building it on first use.

        Parameters
        ----------
        key : hashable
            The cache key.
        build : callable
            Computes the value. It is called at most once, under the build lock.

        Returns
        -------
        object
            The value.
        """
        if key not in self._cache:
            with cache.BUILD_LOCK:
                if key not in self._cache:
                    self._cache[key] = build()
        return self._cache[key]

    def build_draw_program(self, outputs: Sequence[Variable]) -> Program:
        """Build a program of draws and data.

        Parameters
        ----------
        outputs : sequence of Variable
            Graphs of the placeholders.

        Returns
        -------
        Program
            Computes `outputs`.
        """
        return self.placeholders.build_draw_program(outputs)

    def condition_on_others(self, rv: Variable) -> tuple[Variable, Variable]:
        """Return a variable's distribution given all the other variables.

        Parameters
        ----------
        rv : Variable
            A free or observed variable.

        Returns
        -------
        conditional : Variable
            `rv`, with placeholders substituted for the other variables.
        value : Variable
            The placeholder for the value of `rv`.
        """
        return self.placeholders.condition_on_others([rv])[0], self.placeholders.get_plain_input(rv)

    def compute_likelihood_parameters(
        self, index: int, draws: Array, data: DatasetBatch, is_heavy: bool = False
    ) -> list[Array]:
        """Compute the parameters of one observed variable's distribution.

        Parameters
        ----------
        index : int
            Index of the observed variable.
        draws : ndarray, shape (dataset, draw, parameter)
            Values of the free variables.
        data : list of ndarray, shape (dataset, ...)
            The values of each observed variable.
        is_heavy : bool, optional
            Whether the program is expensive enough to compile to native code.

        Returns
        -------
        list of ndarray, shape (dataset, draw, ...)
            The parameters; an axis along which one is constant may have length 1.
        """
        program = self.likelihoods[index].parameter_program
        assert program is not None
        return program(self.parameter_space.split_draws(draws), data, is_heavy)

    @property
    def unconstrain_program(self) -> Program:
        """The program that maps the free variables to their unconstrained versions."""

        def build_program() -> Program:
            outputs = [
                transform.forward(rv, *rv.owner.inputs) if transform else rv
                for rv, transform in self.graphs.transforms.items()
            ]
            return self.placeholders.build_variable_program(outputs, with_data=False)

        return self.get_or_build("unconstraining", build_program)

    def get_prior_sampler(self, names: tuple[str, ...]) -> Program:
        """Return the cached result of `build_prior_sampler` for the variables in `names`."""
        key = "redraw", names
        return self.get_or_build(
            key, lambda: build_prior_sampler(self.placeholders, self.parameter_space, names)
        )

    @property
    def category_counts(self) -> tuple[int, ...]:
        """The number of categories of each free variable; 0 unless it is categorical."""
        return self.get_or_build(
            "categories", lambda: count_categories(self.placeholders, self.parameter_space)
        )

    def get_deterministic_program(self, name: str) -> Program:
        """Return the program that computes the Deterministic `name` from draws and data."""
        outputs = [variable for variable in self.graphs.deterministics if variable.name == name]
        return self.get_or_build(
            ("deterministic", name), lambda: self.placeholders.build_variable_program(outputs)
        )

    @property
    def potentials_program(self) -> Program:
        """The program that computes the sum of each Potential from draws and data."""

        def build_program() -> Program:
            sums = [drop_dims(potential).sum() for potential in self.graphs.potentials]
            return self.placeholders.build_variable_program(sums)

        return self.get_or_build("potentials", build_program)

    def get_log_density_terms(
        self, jacobian: bool = True, with_data: bool = True
    ) -> LogDensityTerms:
        """Return the terms of PyMC's log density, before any graph rewrite.

        Parameters
        ----------
        jacobian : bool, optional
            Whether the priors include the log Jacobian of their transforms.
        with_data : bool, optional
            Whether to include the likelihood terms.

        Returns
        -------
        LogDensityTerms
            The cached terms.
        """
        return self.get_or_build(
            ("terms", jacobian, with_data),
            lambda: derive_log_density_terms(
                self.placeholders, self.likelihoods, jacobian, with_data
            ),
        )

    def build_terms_program(self, terms: LogDensityTerms, outputs: Sequence[Variable]) -> Program:
        """Build a program of points and data.

        Parameters
        ----------
        terms : LogDensityTerms
            The terms whose inputs the program takes.
        outputs : sequence of Variable
            Graphs built from `terms`.

        Returns
        -------
        Program
            Computes `outputs`.
        """
        return self.placeholders.build_program(terms.points, terms.data, outputs)

    def get_log_density_program(self, kind: DensityKind) -> Program:
        """Return the program that computes a log density.

        Parameters
        ----------
        kind : DensityKind
            Which density.

        Returns
        -------
        Program
            Takes the unconstrained variables and, unless `kind` is "prior", the data.

        Raises
        ------
        Refusal
            If PyMC cannot derive the log density.
        """

        def build_program() -> Program:
            terms = self.get_log_density_terms(
                jacobian=kind == "posterior", with_data=kind != "prior"
            )
            summands = terms.likelihoods
            if kind != "likelihood":
                summands = terms.priors + terms.likelihoods + terms.potentials
            return self.build_terms_program(
                terms, [sum(summands, pt.constant(0.0, dtype="float64"))]
            )

        return self.get_or_build(kind, build_program)

    @property
    def is_differentiable(self) -> bool:
        """Whether the log posterior has a gradient."""

        def try_gradient() -> bool:
            program = self.get_log_density_program("posterior")
            wrt = program.inputs[: program.n_draw_inputs]
            try:
                pt.grad(program.outputs[0], wrt, disconnected_inputs="ignore")
            except (NotImplementedError, NullTypeGradError) as error:
                logger.info("The model has no gradient (%r), so other engines are used.", error)
                return False
            return True

        return self.get_or_build("differentiable", try_gradient)

    def build_all_programs(self) -> None:
        """Derive every density now: a ``CustomDist`` cannot be traced in another process."""
        if self.parameter_space.free:
            for kind in get_args(DensityKind.__value__):
                self.get_log_density_program(kind)
            _ = self.unconstrain_program, self.category_counts


def get_model_structure(
    graphs: ModelGraphs, shapes: Sequence[tuple[int, ...]], fingerprint: Fingerprint
) -> ModelStructure:
    """Return the structure of a model, from the cache if its fingerprint is there.

    Parameters
    ----------
    graphs : ModelGraphs
        The graphs of the model.
    shapes : sequence of tuple of int
        The shape of each observed variable's data.
    fingerprint : Fingerprint
        The fingerprint of `graphs` and `shapes`.

    Returns
    -------
    ModelStructure
        The structure.
    """

    def derive_structure() -> ModelStructure:
        placeholders = Placeholders.from_graphs(graphs, shapes, fingerprint.leaf_values)
        likelihoods = [read_likelihood(placeholders, rv) for rv in graphs.observed]
        return ModelStructure(
            placeholders, likelihoods, ParameterSpace.from_placeholders(placeholders)
        )

    # A user's function may read any state, so it is traced again; its compiled code is still
    # cached.
    with cache.BUILD_LOCK:
        return (
            derive_structure()
            if fingerprint.is_opaque
            else cache.STRUCTURE_CACHE.get_or_build(fingerprint.digest, derive_structure)
        )
