"""Read the distribution of each observed variable from its graph, or else a way to sample it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_gof.backend.program import Program
from pymc_gof.compat import is_marginalized, is_missing_sampler
from pymc_gof.distributions.base import Distribution
from pymc_gof.distributions.joint_reader import (
    ElementSelection,
    has_inseparable_density,
    read_conditional_chain,
)
from pymc_gof.distributions.reader import DistributionReader, UnsupportedDistributionError
from pymc_gof.exceptions import Refusal, logger
from pymc_gof.model.parameters import Placeholders


@dataclass(frozen=True)
class Likelihood:
    """The distribution of one observed variable given a draw.

    Attributes
    ----------
    distribution : Distribution or None
        The distribution of `elements`, if it has a CDF.
    parameter_program : Program or None
        Computes the parameters of `distribution` from draws and data.
    elements : ElementSelection
        The elements that have PIT values.
    no_pit_reason : str
        Why `distribution` is None, as a phrase for the user.
    simulator : Program or None
        Samples the variables in `joint_indices`. None if the elements are independent, in which
        case `distribution` samples them.
    joint_indices : tuple of int
        The indices of the observed variables that are sampled jointly, including this one.
    logp_overrides : mapping
        Graphs of draws and data that replace PyMC's log densities of marginalized and incomplete
        variables, which need values for the missing elements and do not run on batches.
    """

    distribution: Distribution | None = None
    parameter_program: Program | None = None
    elements: ElementSelection = field(default_factory=ElementSelection)
    no_pit_reason: str = ""
    simulator: Program | None = None
    joint_indices: tuple[int, ...] = ()
    logp_overrides: Mapping[Variable, Variable] = field(default_factory=dict)


def read_likelihood(placeholders: Placeholders, rv: Variable) -> Likelihood:
    """Read the distribution of an observed variable.

    A distribution of independent elements is tried first, then a chain of conditional
    distributions. If neither applies, the result has only a simulator.

    Parameters
    ----------
    placeholders : Placeholders
        The symbolic inputs for the model's variables.
    rv : Variable
        The observed variable.

    Returns
    -------
    Likelihood
        Its likelihood.

    Raises
    ------
    Refusal
        If `rv` cannot be sampled, or cannot be separated from unobserved values.
    """
    observed = placeholders.graphs.observed
    # Outputs of one node, such as those that share a marginalized latent, are dependent.
    joint_rvs = [other for other in observed if other.owner is rv.owner]
    variables = placeholders.condition_on_others(joint_rvs)
    variable, y = variables[joint_rvs.index(rv)], placeholders.data[observed.index(rv)]
    try:
        reader = DistributionReader()
        distribution = reader.read_variable(variable, variable.ndim, y)
        return Likelihood(distribution, placeholders.build_draw_program(reader.parameters))
    except UnsupportedDistributionError as unsupported:
        no_pit_reason = str(unsupported)

    known_values = {variable: y} | {
        variable.owner.outputs[other.index]: placeholders.get_plain_input(other)
        for other in rv.owner.outputs
        if other in placeholders.by_variable and other is not rv
    }
    chain, parameter_program = None, None
    try:
        reader = DistributionReader()
        # One assignment, so that `chain` stays None if the program cannot be built.
        chain, parameter_program = (
            read_conditional_chain(variable, known_values, reader),
            placeholders.build_draw_program(reader.parameters),
        )
    except UnsupportedDistributionError as unsupported:
        no_pit_reason = str(unsupported) if is_marginalized(rv.owner.op) else no_pit_reason
    except (IndexError, NotImplementedError, TypeError, ValueError) as error:
        logger.info("The CDF of %r could not be read (%r), so ranks are used.", rv.name, error)

    logp_overrides = {}
    if chain is not None:
        no_pit_reason, variables[joint_rvs.index(rv)] = "", chain.replicate
        logp_overrides = {rv.owner.outputs[i]: term for i, term in chain.log_densities.items()}
    if has_inseparable_density(rv, placeholders.by_variable) and not logp_overrides:
        raise Refusal(
            f"{rv.name!r} has one joint distribution with values that are missing or "
            "unobserved, and cannot be replicated apart from them. Leave out the "
            "incomplete rows, or test the model before it is marginalised."
        )
    _check_sampler_exists(rv.name, variables, no_pit_reason)
    return Likelihood(
        distribution=None if chain is None else chain.distribution,
        parameter_program=parameter_program,
        elements=ElementSelection() if chain is None else chain.elements,
        no_pit_reason=no_pit_reason,
        simulator=placeholders.build_sampler(variables),
        joint_indices=tuple(map(observed.index, joint_rvs)),
        logp_overrides=logp_overrides,
    )


def _check_sampler_exists(name: str, variables: list[Variable], no_pit_reason: str) -> None:
    if any(v.owner and is_missing_sampler(v.owner.op) for v in ancestors(variables)):
        raise Refusal(
            f"{name!r} cannot be replicated: {no_pit_reason or 'it has parts'}, "
            "and no way to draw. "
            "Give its CustomDist a random= or a dist= function."
        )
