"""The variables that a check computes residuals for, and the specification of each response."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from pytensor.graph.traversal import toposort
from scipy import special

from pymc_gof.aliases import Array, DatasetBatch
from pymc_gof.backend.program import iter_batch_tiles
from pymc_gof.compat import get_family_name
from pymc_gof.distributions.compositions import PointMassDistribution
from pymc_gof.distributions.elementary import ElementaryDistribution
from pymc_gof.distributions.reader import is_random_op
from pymc_gof.inference.base import resample_indices
from pymc_gof.model.compiled import CompiledModel
from pymc_gof.model.graphs import find_scalar_op_names
from pymc_gof.model.observed import ObservedVariable
from pymc_gof.statistics.discrepancy import Discrepancy, GofTest, build_pit
from pymc_gof.statistics.pit import Pit
from pymc_gof.statistics.scores import (
    ResidualScores,
    compute_predicted_scores,
    compute_score_moments,
    compute_unbounded_moments,
)

# The link of each inverse-link scalar op. The first op found in a likelihood decides.
_LINK_BY_INVERSE_OP = {"Sigmoid": "logit", "Erf": "probit", "Erfc": "probit", "Exp": "log"}
# Families whose mean is a probability. In any other family a sigmoid is not an inverse link.
_PROBABILITY_MEAN_FAMILIES = {"Bernoulli", "Binomial", "BetaBinomial", "Beta", "Categorical"}

#: Fitted values only order the observations, so this many draws are enough.
FITTED_DRAW_COUNT = 8
# A long refit contributes one in this many draws, so that more draws also stabilize that order.
_FITTED_THINNING_FACTOR = 16
# Minimum number of values for a test of the distribution's shape.
_MIN_SHAPE_TEST_SIZE = 5


@dataclass(frozen=True)
class ResponseSpecification:
    """How one observed variable is modeled, so that no remedy proposes what the model has.

    Attributes
    ----------
    families : frozenset of str
        PyMC's names of the distributions that the likelihood is built from.
    link : str
        "logit", "probit" or "log"; empty for any other link.
    has_zero_component : bool
        Whether zeros have a separate probability, as in a hurdle family.
    is_log_transformed : bool
        Whether the model shows that the response is a logarithm.
    is_series : bool
        Whether the likelihood is that of a time series.
    has_formula : bool
        Whether the user wrote the model as a Bambi formula.
    """

    families: frozenset[str]
    link: str
    has_zero_component: bool
    is_log_transformed: bool
    is_series: bool
    has_formula: bool

    @classmethod
    def from_model(cls, model: CompiledModel, index: int) -> ResponseSpecification:
        """Read the specification of `model.observed[index]` from the model's graph."""
        y, structure = model.observed[index], model.structure
        assert y.distribution is not None
        likelihood, _ = structure.condition_on_others(structure.graphs.observed[index])
        ops = [getattr(node.op, "base_rv_op", node.op) for node in toposort([likelihood])]
        families = frozenset(get_family_name(op) for op in ops if is_random_op(op))
        operations = find_scalar_op_names(likelihood)
        if families.isdisjoint(_PROBABILITY_MEAN_FAMILIES):
            operations &= {"Exp"}
        return cls(
            families=families,
            link=next(
                (link for name, link in _LINK_BY_INVERSE_OP.items() if name in operations), ""
            ),
            has_zero_component=any(
                isinstance(distribution, PointMassDistribution)
                for distribution in y.distribution.iter_distributions()
            ),
            is_log_transformed=y.is_log_transformed or model.frontend.is_log_transformed,
            is_series=y.elements.is_time_axis,
            has_formula=model.frontend.has_formula,
        )

    def has_family(self, *families: str) -> bool:
        """Return whether the likelihood uses any of `families`."""
        return not self.families.isdisjoint(families)

    def select_wording(self, pymc_text: str, bambi_text: str) -> str:
        """Return `bambi_text` for a model with a formula, and otherwise `pymc_text`."""
        return bambi_text if self.has_formula else pymc_text


@dataclass(frozen=True, eq=False)
class CheckedVariable:
    """A variable with PIT values: an observed variable, or group effects under their prior.

    Attributes
    ----------
    model : CompiledModel
        The compiled model.
    name : str
        The variable's name in the model.
    size : int
        Number of PIT values, and so of residuals.
    """

    model: CompiledModel
    name: str
    size: int

    @property
    def display_name(self) -> str:
        """The variable's name in the user's front end."""
        return self.model.frontend.display_names.get(self.name, self.name)

    def compute_pit(self, draws: Array, data: DatasetBatch) -> Pit:
        """Compute the variable's PIT under each draw.

        Parameters
        ----------
        draws : ndarray, shape (dataset, draw, parameter)
            Posterior draws for each dataset.
        data : DatasetBatch
            One batch of values per observed variable.

        Returns
        -------
        Pit
            Its arrays broadcast to shape (dataset, draw, residual).
        """
        raise NotImplementedError

    def _compute_zero_probability(self, pit: Pit) -> Array | None:
        return None

    def compute_scores(
        self, draws: Array, weights: Array, data: DatasetBatch, is_bounded: bool = True
    ) -> ResidualScores:
        """Compute posterior means of the normal scores under several weightings of the draws.

        Parameters
        ----------
        draws : ndarray, shape (dataset, draw, parameter)
            Posterior draws for each dataset.
        weights : ndarray, shape (dataset, weighting, draw)
            Weights of the draws. The first weighting is the full posterior.
        data : DatasetBatch
            One batch of values per observed variable.
        is_bounded : bool
            If False, use `compute_unbounded_moments` instead of `compute_score_moments`.

        Returns
        -------
        ResidualScores
            One row per pair of a dataset and a weighting.
        """
        n_datasets, n_weightings, n_draws = weights.shape
        moments: Array = np.zeros((4, n_datasets, n_weightings, self.size))
        zero_probability: Array = np.zeros(moments.shape[1:])
        for dataset_slice, draw_slice in iter_batch_tiles(
            n_datasets, n_draws, max(self.size, self.model.max_array_size)
        ):
            pit = self.compute_pit(
                draws[dataset_slice, draw_slice], [y[dataset_slice] for y in data]
            )
            powers = compute_score_moments(pit) if is_bounded else compute_unbounded_moments(pit)
            for total, values in zip(moments, powers, strict=True):
                total[dataset_slice] += _compute_weighted_sum(
                    weights[dataset_slice, :, draw_slice], values
                )
            if (probabilities := self._compute_zero_probability(pit)) is not None:
                zero_probability[dataset_slice] += _compute_weighted_sum(
                    weights[dataset_slice, :, draw_slice], probabilities
                )
        zero_probability = np.clip(zero_probability.reshape(-1, self.size), 0, 1)
        zeros = np.zeros(zero_probability.shape)
        return ResidualScores(
            moments.reshape(4, -1, self.size), zeros, zeros, zeros, zero_probability
        )


@dataclass(frozen=True, eq=False)
class Response(CheckedVariable):
    """An observed variable, with the properties of its distribution.

    Attributes
    ----------
    index : int
        Index of the variable in `model.observed`.
    has_atoms : bool
        Whether some values have positive probability.
    is_binary : bool
        Whether the support is {0, 1}.
    has_zeros : bool
        Whether it is nonnegative and not binary, with an atom at zero.
    user_tests : sequence of GofTest
        The user's statistics of this variable.
    specification : ResponseSpecification
        Its families and link.
    """

    index: int
    has_atoms: bool
    is_binary: bool
    has_zeros: bool
    user_tests: Sequence[GofTest]
    specification: ResponseSpecification

    @classmethod
    def from_model(
        cls, model: CompiledModel, index: int, draws: Array, statistics: Sequence[GofTest]
    ) -> Response:
        """Classify the variable's distribution from its CDF at a few posterior draws.

        Parameters
        ----------
        model : CompiledModel
            The compiled model.
        index : int
            Index of the variable in `model.observed`.
        draws : ndarray, shape (draw, parameter)
            Posterior draws.
        statistics : sequence of GofTest
            The user's statistics of this variable.

        Returns
        -------
        Response
        """
        y = model.observed[index]
        pit = build_pit(model, index, draws[None, :4], model.get_data_batch())
        assert y.distribution is not None
        is_binary = has_zeros = False
        if y.distribution.has_atoms:
            is_never_negative = bool(np.isneginf(pit.logcdf_logsf(np.zeros(()), True)[0]).all())
            is_never_over_one = bool(np.isneginf(pit.logcdf_logsf(np.ones(()), False)[1]).all())
            is_binary = y.distribution.is_discrete and is_never_negative and is_never_over_one
            has_zeros = (
                not is_binary and is_never_negative and bool(_compute_cdf_at_zero(pit).any())
            )
            # A rank-based PIT gives every value a positive probability.
            has_zeros &= y.distribution.is_discrete or not y.is_ranked
        support_flags = pit.has_atoms, is_binary, has_zeros
        return cls(
            model,
            y.name,
            y.tested_values.size,
            index,
            *support_flags,
            statistics,
            ResponseSpecification.from_model(model, index),
        )

    @property
    def observed(self) -> ObservedVariable:
        return self.model.observed[self.index]

    @property
    def is_discrete(self) -> bool:
        return self.observed.distribution is not None and self.observed.distribution.is_discrete

    @property
    def is_shape_testable(self) -> bool:
        """Whether the distribution can be wrong given its mean, with enough values to show it."""
        return not self.is_binary and self.size >= _MIN_SHAPE_TEST_SIZE

    def compute_pit(self, draws: Array, data: DatasetBatch) -> Pit:
        return build_pit(self.model, self.index, draws, data)

    def _compute_zero_probability(self, pit: Pit) -> Array | None:
        return _compute_cdf_at_zero(pit) if self.has_zeros else None

    def compute_scores(
        self, draws: Array, weights: Array, data: DatasetBatch, is_bounded: bool = True
    ) -> ResidualScores:
        y = self.observed.select_tested(data[self.index]).reshape(len(draws), -1)
        _, n_weightings, draw_count = weights.shape
        count = max(min(draw_count, FITTED_DRAW_COUNT), draw_count // _FITTED_THINNING_FACTOR)
        thinned_draws = np.array(
            [
                dataset_draws[resample_indices(w[0], count)]
                for dataset_draws, w in zip(draws, weights, strict=True)
            ]
        )

        def repeat_per_weighting(values: Array) -> Array:
            return values if n_weightings == 1 else np.repeat(values, n_weightings, axis=0)

        fitted = repeat_per_weighting(self._compute_fitted(y, thinned_draws, data))
        return replace(
            super().compute_scores(draws, weights, data, is_bounded),
            y=repeat_per_weighting(y),
            fitted=fitted,
            predictor=repeat_per_weighting(self._compute_log_odds(thinned_draws, data))
            if self._has_trials
            else fitted,
            user_statistics=self._compute_user_statistics(draws, weights, data),
        )

    def _compute_fitted(self, y: Array, thinned_draws: Array, data: DatasetBatch) -> Array:
        """Compute fitted values (dataset, residual): normal scores of P(Y > sample mean)."""
        count = thinned_draws.shape[1]
        threshold = np.zeros(len(y)) if self.is_binary else y.mean(axis=1)
        fitted = np.zeros(y.shape)
        for dataset_slice, draw_slice in iter_batch_tiles(
            len(y), count, max(self.size, self.model.max_array_size)
        ):
            pit = self.compute_pit(
                thinned_draws[dataset_slice, draw_slice], [values[dataset_slice] for values in data]
            )
            fitted[dataset_slice] -= compute_predicted_scores(pit, threshold[dataset_slice]).sum(
                axis=1
            )
        return fitted / count

    @property
    def _has_trials(self) -> bool:
        is_elementary = isinstance(self.observed.distribution, ElementaryDistribution)
        return is_elementary and self.specification.families == {"Binomial"}

    def _compute_log_odds(self, thinned_draws: Array, data: DatasetBatch) -> Array:
        """Compute the logit (dataset, residual) of a binomial's `p`, its last parameter."""
        probabilities = self.model.compute_likelihood_parameters(self.index, thinned_draws, data)[
            -1
        ].mean(axis=1)
        probabilities = np.broadcast_to(
            probabilities, (len(thinned_draws), *self.observed.values.shape)
        )
        return special.logit(np.clip(probabilities, 1e-12, 1 - 1e-12)).reshape(
            len(thinned_draws), -1
        )

    def _compute_user_statistics(self, draws: Array, weights: Array, data: DatasetBatch) -> Array:
        if not self.user_tests:
            return np.empty((weights.shape[0] * weights.shape[1], 0))
        values = Discrepancy(self.model, list(self.user_tests))(draws, data)
        means = (weights @ values).reshape(-1, len(self.user_tests))
        return np.where(np.isfinite(means), means, np.nan)


def _compute_weighted_sum(weights: Array, values: Array) -> Array:
    """Return `weights @ values`, avoiding NumPy's slow matrix product for a single draw."""
    return weights * values if weights.shape[-1] == 1 else weights @ values


def _compute_cdf_at_zero(pit: Pit) -> Array:
    """Compute P(Y <= 0), which is the probability of a zero for a nonnegative variable."""
    return np.exp(pit.logcdf_logsf(np.zeros(()), False)[0])
