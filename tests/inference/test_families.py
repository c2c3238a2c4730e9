"""The generalized Pareto distribution, MDI priors, and the tuned estimators."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from cases import assert_same_null, compute_anderson_darling, run_test, run_test_without_warnings
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import pymc_gof as pm_gof
from pymc_gof.backend.rewriting import build_digamma, build_trigamma
from pymc_gof.inference import quadrature
from pymc_gof.inference.gamma import GammaFamily
from pymc_gof.inference.gpd import GpdFamily
from pymc_gof.model.reading import compile_model

GPD = pm_gof.GeneralizedPareto


def evaluate_graph(graph, inputs=None):
    with np.errstate(all="ignore"):
        return graph.eval(inputs, mode="FAST_COMPILE")


@pytest.mark.parametrize("xi", [-2.0, -1.0, -0.5, -1e-9, 0.0, 1e-4, 0.5, 2.0])
def test_gpd_is_scipys(xi):
    dist, scipy_dist = GPD.dist(mu=1, sigma=2, xi=xi), stats.genpareto(xi, 1, 2)
    y = np.array([-np.inf, 0.5, 1, 1.3, 1.9, 3, 5, 40, np.inf])
    for actual, reference in [
        (pm.logp, scipy_dist.logpdf),
        (pm.logcdf, scipy_dist.logcdf),
        (pm.logccdf, scipy_dist.logsf),
    ]:
        with np.errstate(all="ignore"):
            expected = np.nan_to_num(reference(y), nan=-np.inf, posinf=np.inf, neginf=-np.inf)
        np.testing.assert_allclose(evaluate_graph(actual(dist, y)), expected, 1e-10, 1e-12)
    q = np.array([0, 1e-12, 0.3, 0.999, 1, 1.5])
    np.testing.assert_allclose(evaluate_graph(pm.icdf(dist, q)), scipy_dist.ppf(q), 1e-10)
    draws = pm.draw(GPD.dist(mu=1, sigma=2, xi=xi, size=2000), random_seed=1, mode="FAST_COMPILE")
    assert stats.kstest(draws, scipy_dist.cdf).pvalue > 1e-3


def test_gpd_is_smooth_through_zero():
    xi = pt.dscalar()
    slope = pytensor.grad(pm.logp(GPD.dist(sigma=1, xi=xi), 3.0), xi)
    for at in (-1e-7, 0.0, 1e-7):
        assert evaluate_graph(slope, {xi: at}) == pytest.approx(3.0**2 / 2 - 3.0, abs=1e-5)


@pytest.mark.parametrize("xi", [-0.4, 0.0, 1.5])
def test_gpd_as_a_prior(xi):
    with pm.Model() as model:
        pm.Normal("y", GPD("x", mu=[0, 1], sigma=2, xi=xi), observed=[0.0, 1.0])
    compiled = compile_model(model)
    start = compiled.structure.initial_point[None, None]
    np.testing.assert_allclose(
        compiled.constrain_points(start)[0, 0], stats.genpareto(xi, [0, 1], 2).median()
    )
    with np.errstate(all="ignore"):
        assert np.isfinite(
            compiled.evaluate_log_density(
                start + np.array([[-3.0], [3.0]]), compiled.get_data_batch()
            )
        ).all()


def test_gpd_checks_its_parameters():
    with pytest.raises(pm_gof.Refusal, match="sigma and xi"):
        GPD.dist(sigma=1)
    with pytest.raises(pm.logprob.utils.ParameterValueError):
        evaluate_graph(pm.logp(GPD.dist(sigma=-1, xi=0), 1.0))


def test_the_series_are_digamma_and_trigamma():
    x = np.array([-3.3, -0.5, 1e-6, 0.3, 1.4616, 7, 1e3, 1e9])
    np.testing.assert_allclose(
        evaluate_graph(build_digamma(pt.as_tensor(x))), special.digamma(x), 1e-11, 1e-12
    )
    np.testing.assert_allclose(
        evaluate_graph(build_trigamma(pt.as_tensor(x))), special.polygamma(1, x), 1e-11
    )


# The likelihood of (a, b), and its twin in SciPy.
ENTROPIES = {
    "Gamma": (lambda a, b: (pm.Gamma, a, b), lambda a, b: stats.gamma(a, scale=1 / b)),
    "GPD": (lambda a, b: (GPD, 0, a, b), lambda a, b: stats.genpareto(b, scale=a)),
    "Normal": (lambda a, b: (pm.Normal, a, b), stats.norm),
    "LogNormal": (
        lambda a, b: (pm.LogNormal, a, b),
        lambda a, b: stats.lognorm(b, scale=np.exp(a)),
    ),
    "Exponential": (
        lambda a, b: (pm.Exponential, a * b),
        lambda a, b: stats.expon(scale=1 / (a * b)),
    ),
    "Weibull": (lambda a, b: (pm.Weibull, a, b), lambda a, b: stats.weibull_min(a, scale=b)),
    "Gumbel": (lambda a, b: (pm.Gumbel, 1e3 * a, b), lambda a, b: stats.gumbel_r(a, b)),
    "Cauchy": (lambda a, b: (pm.Cauchy, a, 1e-6 * b), stats.cauchy),
    "Laplace": (lambda a, b: (pm.Laplace, a, b), stats.laplace),
    "Beta": (lambda a, b: (pm.Beta, a, b), stats.beta),
    "InverseGamma": (lambda a, b: (pm.InverseGamma, a, b), lambda a, b: stats.invgamma(a, scale=b)),
    "Poisson": (lambda a, b: (pm.Poisson, a * b), lambda a, b: stats.poisson(a * b)),
}


@pytest.mark.parametrize("name", ENTROPIES)
def test_mdi_prior_is_minus_the_entropy(name):
    likelihood, scipy_dist = ENTROPIES[name]
    with pm.Model() as model:
        family, *parameters = likelihood(pm.Exponential("a", 1), pm.Exponential("b", 1))
        y = [1, 2] if name == "Poisson" else [0.3, 0.6]
        potential = pm_gof.mdi_prior(family("y", *parameters, observed=y))
    assert model.potentials == [potential]
    compiled, at = compile_model(model), np.array([[0.6, 0.7], [1, 1], [2.5, 0.8], [9, 4]])
    with np.errstate(all="ignore"):
        actual = compiled.evaluate_log_density(np.log(at)[None], [], "prior")[0] + at.sum(axis=1)
    assert np.ptp(actual + [scipy_dist(*row).entropy() for row in at]) < 1e-3


@pytest.mark.parametrize("family", [pm.Gamma, pm.Weibull])
def test_the_pole_at_shape_zero_is_removed(family):
    with pm.Model() as model:
        pm_gof.mdi_prior(family("y", pm.HalfFlat("a"), pm.HalfFlat("b"), observed=[1.0, 2.0, 4.0]))
    points = np.log([[[1e-4, 2], [0.1, 2], [0.3, 2], [0.31, 2]]])
    prior = compile_model(model).evaluate_log_density(points, [], "prior")[0]
    assert np.ptp(prior[:3]) < 1e-12 < abs(prior[3] - prior[2])


@pytest.mark.parametrize(
    ("likelihood", "variable_name"),
    [
        (
            lambda y: pm.LogNormal("y", pm.Flat("mu"), pm.HalfFlat("sigma"), observed=y),
            "(mu|sigma)",
        ),
        (
            lambda y: pm.StudentT(
                "y", nu=pm.HalfFlat("nu"), mu=pm.Flat("m"), sigma=pm.HalfFlat("s"), observed=y
            ),
            "nu",
        ),
    ],
)
def test_an_improper_mdi_posterior_is_warned_of(likelihood, variable_name):
    with pm.Model(), pytest.warns(UserWarning, match=f"improper.*'{variable_name}'"):
        pm_gof.mdi_prior(likelihood(np.random.default_rng(0).lognormal(size=20)))


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("family", [pm.Normal, pm.Gumbel, pm.Logistic, pm.Gamma, pm.Weibull, GPD])
@pytest.mark.parametrize("y", [[1.0, 2.0, 3.0], 1e9 * np.random.default_rng(0).random(20)])
def test_a_proper_mdi_posterior_is_not(family, y):
    with pm.Model() as model:
        first = (pm.HalfFlat if family in (pm.Gamma, pm.Weibull) else pm.Flat)("first")
        parameters = (0, pm.HalfFlat("s"), first) if family is GPD else (first, pm.HalfFlat("s"))
        pm_gof.mdi_prior(family("y", *parameters, observed=y))
    assert len(model.potentials) == 1


@pytest.mark.parametrize(
    ("variable", "message"),
    [
        (lambda: pm.Normal("y", pm.Flat("m"), pm.HalfFlat("s"), observed=[1.0]), "improper"),
        (lambda: pm.Normal("y"), "observed variable"),
        (
            lambda: pm.MvNormal("y", pm.Flat("m", shape=2), np.eye(2), observed=np.eye(2)),
            "multivariate",
        ),
        (lambda: pm.HurdleGamma("y", 0.5, pm.HalfFlat("a"), 1, observed=[0, 1.0]), "atoms"),
    ],
)
def test_mdi_prior_refuses(variable, message):
    with pm.Model() as model, pytest.raises(pm_gof.Refusal, match=message):
        pm_gof.mdi_prior(variable())
    assert model.potentials == []


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.floats(0.05, 500), st.integers(3, 200), st.integers(0, 99))
def test_gamma_mle_is_scipys(shape, n, seed):
    y = np.random.default_rng(seed).gamma(shape, size=n)
    alpha, _, scale = stats.gamma.fit(y, floc=0)
    np.testing.assert_allclose(np.ravel(GammaFamily().mle(y[None])), [alpha, 1 / scale], 1e-6)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.floats(-0.3, 2), st.integers(60, 300), st.integers(0, 99))
def test_gpd_mle_is_at_least_as_likely_as_scipys(xi, n, seed):
    y = stats.genpareto(xi).rvs(n, random_state=seed)
    actual, reference = np.ravel(GpdFamily().mle(y[None])), stats.genpareto.fit(y, floc=0)
    assert (
        stats.genpareto.nnlf((actual[0], 0, actual[1]), y)
        <= stats.genpareto.nnlf(reference, y) + 1e-7
    )
    assert actual[0] == pytest.approx(reference[0], abs=2e-3)


@pytest.mark.parametrize(("shape", "n"), [(0.15, 12), (0.5, 5), (3, 24), (40, 300)])
def test_gamma_posterior_against_a_dense_grid(shape, n):
    y = np.random.default_rng(2).gamma(shape, size=n)
    result = run_test(pm_gof.gamma_model(y), n_replicates=1)
    log_half_width = 9 / np.sqrt(n) + 12 / n
    a = (
        stats.gamma.fit(y, floc=0)[0]
        * np.exp(np.linspace(-log_half_width, log_half_width, 160))[:, None]
    )
    b = stats.gamma.ppf((np.arange(60) + 0.5) / 60, n * a + 2) / y.sum()
    floored = np.maximum(a, 0.3)
    log_mass = (
        np.log(a) - stats.gamma.entropy(floored) - n * special.gammaln(a) + a * np.log(y).sum()
    )
    log_mass += special.gammaln(n * a + 2) - (n * a + 2) * np.log(y.sum())
    mass = special.softmax(log_mass.ravel())
    u = np.clip(special.gammainc(a[..., None], b[..., None] * y), 1e-300, 1 - 1e-16)
    # Sixty quantiles leave out 2% of the rate's variance.
    assert result.statistic == pytest.approx(
        mass @ compute_anderson_darling(u).mean(axis=1), abs=0.02
    )
    draws = result.idata["posterior"]["alpha"].values.ravel()
    assert abs(draws.mean() - mass @ a.ravel()) < 4 * stats.sem(draws)


@pytest.mark.parametrize(("xi", "n"), [(-0.9, 20), (-0.3, 12), (0.0, 60), (1.5, 8), (0.3, 400)])
def test_gpd_posterior_against_a_dense_grid(xi, n):
    y = stats.genpareto(xi).rvs(n, random_state=4)
    result = run_test_without_warnings(pm_gof.gpd_model(y), n_replicates=1)
    half_width, cells = 11 / np.sqrt(n) * (1 + max(xi, 0)), (np.arange(110) + 0.5) / 110
    low = max(xi - half_width, -1)
    k = (low + (xi + half_width - low) * cells)[:, None]
    # The excess of sigma over the least that the largest value allows, on a log scale.
    excess = np.exp(
        np.log(1e-4 if n < 100 else 0.1) * (1 - cells) + np.log(60 if n < 100 else 2) * cells
    )
    sigma = np.maximum(-k * y.max(), 0) + excess
    scipy_dist = stats.genpareto(k[..., None], scale=sigma[..., None])
    mass = special.softmax(scipy_dist.logpdf(y).sum(-1) - k - np.log(sigma) + np.log(excess))
    expected = np.sum(
        mass * compute_anderson_darling(np.clip(scipy_dist.cdf(y), 1e-300, 1 - 1e-16))
    )
    assert result.statistic == pytest.approx(expected, abs=0.01)
    for name, values in (("xi", k), ("sigma", sigma)):
        draws = result.idata["posterior"][name].values.ravel()
        assert abs(draws.mean() - np.sum(mass * values)) < 4 * stats.sem(draws)


def test_importance_sampling_near_the_edge_of_the_gpd():
    """With a negative shape the posterior is a thin wedge along the edge of the support."""
    model = pm_gof.gpd_model(stats.genpareto(-0.4).rvs(24, random_state=1))
    general, tuned = (
        run_test(model, sampler="importance", n_replicates=300),
        run_test(model, n_replicates=5000),
    )
    assert abs(general.statistic - tuned.statistic) < 3.5 * general.dataset["statistic_mcse"] < 0.03
    assert_same_null(general, tuned)


@pytest.mark.parametrize("n", [3, 24, 500])
@pytest.mark.parametrize(
    ("family", "prior", "distributions"),
    [
        (GammaFamily(), "mdi", [stats.gamma(0.3), stats.gamma(5)]),
        (GammaFamily(), "paper", [stats.gamma(0.3), stats.gamma(5)]),
        (GpdFamily(), "mdi", [stats.genpareto(-0.9), stats.genpareto(0.5)]),
    ],
)
def test_interpolated_rules_are_those_computed_directly(
    family, prior, distributions, n, monkeypatch
):
    """Also near the prior's floor, its pole and the edge of the support, where they have kinks."""
    y = np.vstack([distribution.rvs((100, n), random_state=n) for distribution in distributions])
    with np.errstate(all="ignore"):
        pair, weights, ok = family.build_quadrature_rule(y, prior, family.resolutions[0])
        monkeypatch.setattr(
            quadrature, "interpolate_from_table", lambda rule, x, _, *rest: rule(x, *rest)
        )
        direct_pair, direct_weights, direct_ok = family.build_quadrature_rule(
            y, prior, family.resolutions[0]
        )
    np.testing.assert_array_equal(ok, direct_ok)
    np.testing.assert_allclose(weights[ok], direct_weights[ok], atol=1e-5)
    np.testing.assert_allclose(np.array(pair)[:, ok], np.array(direct_pair)[:, ok], rtol=1e-5)
