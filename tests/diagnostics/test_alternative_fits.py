"""An alternative fit gains as much log likelihood as adding its term to the model does."""

import numpy as np
import pymc as pm
import pytest
from scipy import integrate, optimize, special, stats
from wrong_causes import GROUP, N, X, Z

from pymc_gof.diagnostics import alternative_fits
from pymc_gof.diagnostics.linear_model import LinearizedModel
from pymc_gof.diagnostics.score_likelihood import ScoreIntervals, compute_score_log_likelihoods
from pymc_gof.diagnostics.tangents import AlternativeModel, build_indicator_matrix
from pymc_gof.diagnostics.variables import Response
from pymc_gof.model.reading import read_model

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
FAMILIES = {
    "poisson": (lambda eta: stats.poisson(np.exp(eta)), lambda eta: pm.Poisson.dist(np.exp(eta))),
    "binary": (
        lambda eta: stats.bernoulli(special.expit(eta)),
        lambda eta: pm.Bernoulli.dist(logit_p=eta),
    ),
    "normal": (stats.norm, pm.Normal.dist),
}


def build_linearized_model(family, y, center):
    with pm.Model() as model:
        model.register_rv(FAMILIES[family][1](pm.Flat("a") + pm.Flat("b") * X), "y", observed=y)
    compiled = read_model(model)
    draws = center + 0.1 * np.random.default_rng(0).normal(size=(50, 2))
    response = Response.from_model(compiled, 0, draws, [])
    scores = response.compute_scores(
        center[None, None], np.ones((1, 1, 1)), compiled.get_data_batch()
    )
    return LinearizedModel.from_scores(response, scores, center, draws)


def compute_gain(model, term):
    return (
        alternative_fits.fit_alternatives(model, [AlternativeModel("", [term], 0)]).log_evidence
        - alternative_fits.fit_alternatives(model, []).log_evidence
    )


@pytest.mark.parametrize(("family", "slope"), [("poisson", 0.25), ("binary", 0.8), ("normal", 1)])
def test_the_gain_of_a_predictor_is_half_the_deviance_that_it_removes(family, slope):
    make_distribution = FAMILIES[family][0]
    y = make_distribution(1 + X / 2 + slope * Z).rvs(random_state=0)

    def fit_columns(*columns):
        def compute_loss(b):
            fitted_distribution = make_distribution(b @ np.array(columns))
            return -(
                fitted_distribution.logpdf(y)
                if family == "normal"
                else fitted_distribution.logpmf(y)
            ).sum()

        return optimize.minimize(compute_loss, np.zeros(len(columns)))

    small, large = fit_columns(np.ones(N), X), fit_columns(np.ones(N), X, Z)
    model = build_linearized_model(family, y, small.x)
    # It is exact for a normal, and otherwise right to first order.
    expected = pytest.approx(small.fun - large.fun, rel=1e-3 if family == "normal" else 0.05)
    assert compute_gain(model, model.build_mean_term(Z[:, None])) == expected


@pytest.mark.parametrize("max_dense_cost", [0, 10**9])
def test_the_gain_of_random_effects_is_that_of_their_marginal_likelihood(
    max_dense_cost, monkeypatch
):
    monkeypatch.setattr(alternative_fits, "_MAX_DENSE_DESIGN_COST", max_dense_cost)
    rng, design = np.random.default_rng(0), np.column_stack([np.ones(N), X])
    y = X + rng.normal(size=20)[GROUP] + rng.normal(size=N)

    def compute_log_likelihood(std):
        covariance = np.eye(N) + std**2 * (GROUP[:, None] == GROUP)
        weighted = np.linalg.solve(covariance, design)
        b = np.linalg.solve(weighted.T @ design, weighted.T @ y)
        return stats.multivariate_normal(design @ b, covariance).logpdf(y)

    expected = max(map(compute_log_likelihood, np.linspace(0.5, 1.5, 11))) - compute_log_likelihood(
        0
    )
    model = build_linearized_model("normal", y, np.linalg.lstsq(design, y)[0])
    assert compute_gain(
        model, model.build_mean_term(build_indicator_matrix(GROUP, 20), True)
    ) == pytest.approx(expected, abs=0.3)


@pytest.mark.parametrize("name", ["skew", "tails", "student", "inflation", "deflation"])
def test_each_changed_distribution_has_a_total_probability_of_one(name):
    predictors = {"location": 0.3, "log_scale": -0.2, name: 0.4}
    edges = np.array([-np.inf, -0.7, 0.1, 2.0, np.inf])
    counts = ScoreIntervals(edges[:-1], edges[1:], np.arange(4) == 0, np.full(4, -0.7))
    masses = np.exp(compute_score_log_likelihoods(counts, predictors))
    assert masses.sum() == pytest.approx(1)
    if name in ("skew", "tails", "student"):
        z = np.linspace(0.1, 2.0, 201)
        density = np.exp(
            compute_score_log_likelihoods(ScoreIntervals(z, z, z < 0, z), predictors)
        ) / np.sqrt(2 * np.pi)
        assert integrate.simpson(density, x=z) == pytest.approx(masses[2])
