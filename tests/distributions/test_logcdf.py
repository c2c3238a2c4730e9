"""Log CDF and log survival against mpmath and SciPy, and every univariate family of PyMC."""

import mpmath as mp
import numpy as np
import pymc as pm
import pytest
from cases import ROOT, run_test_without_warnings
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pymc_gof as pm_gof
from pymc_gof.distributions.logcdf import TAIL_FORMULAS
from pymc_gof.model.reading import compile_model

mp.mp.dps = 60


def compile_distribution(build, y):
    with pm.Model() as model:
        build("y", observed=y)
    compiled = compile_model(model)
    return compiled, compiled.compute_likelihood_parameters(
        0, np.empty((1, 1, 0)), compiled.get_data_batch()
    )


def compute_tails(build, y, strict=False):
    with np.errstate(all="ignore"):
        compiled, parameters = compile_distribution(build, y)
        log_tails = compiled.observed[0].distribution.logcdf_logsf(
            compiled.get_data_batch()[0][:, None], parameters, strict
        )
    return [side.ravel() for side in log_tails]


def bind_parameters(family, *args, **kwargs):
    return lambda name, **rest: family(name, *args, **kwargs, **rest)


def compute_gamma_tails(a, x):
    lower, upper = (mp.gammainc(a, *ends, regularized=True) for ends in ((0, x), (x, mp.inf)))
    return float(mp.log(lower)), float(mp.log(upper))


@pytest.mark.parametrize("alpha", [0.01, 0.5, 4.0, 19.0, 300.0])
def test_gamma_against_mpmath(alpha):
    y = np.array([1e-100, 1e-8, 0.3, 4, 11, 25, 60, 300, 800, 1e5])
    expected = np.array([compute_gamma_tails(alpha, x) for x in y]).T
    np.testing.assert_allclose(
        compute_tails(bind_parameters(pm.Gamma, alpha, 1.0), y), expected, 1e-7, 1e-12
    )


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.floats(0.01, 40), st.floats(1e-3, 1e3), st.floats(1e-4, 80))
def test_the_gamma_series_on_any_sample(alpha, scale, x):
    y = np.array([[[x * scale, scale, 1e-3 * scale]]])
    with np.errstate(all="ignore"):
        actual = TAIL_FORMULAS[pm.Gamma.rv_type].logcdf_logsf(
            y, np.full((1, 1, 1), alpha), np.full((1, 1, 1), scale)
        )
    np.testing.assert_allclose(
        [side[0, 0, 0] for side in actual], compute_gamma_tails(alpha, x), 1e-9, 1e-12
    )


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(0, 400), st.floats(0.01, 900), st.floats(0.001, 0.999))
def test_the_recursion_for_counts_is_scipys(y, size, p):
    for family, parameters, reference in [
        (pm.Poisson, [size], stats.poisson),
        (pm.NegativeBinomial, [size, p], stats.nbinom),
        (pm.Binomial, [y + 1 + int(size), p], stats.binom),
    ]:
        with np.errstate(all="ignore"):
            actual = TAIL_FORMULAS[family.rv_type].logcdf_logsf(
                *np.array([y, *parameters], float)[:, None]
            )
        expected = reference.cdf(y, *parameters), reference.sf(y, *parameters)
        np.testing.assert_allclose(np.exp(actual).ravel(), expected, 1e-7, 1e-250)


@pytest.mark.parametrize("xi", [-1.0, -0.3, -1e-12, 0.0, 1e-12, 0.5, 3.0])
def test_gpd_against_mpmath(xi):
    y = np.array([1e-200, 1e-9, 0.4, 1.9, *([50, 1e7] if xi > -0.01 else [])])
    hazards = [mp.log1p(mp.mpf(xi) * x / 2) / xi if xi else mp.mpf(x) / 2 for x in y]
    expected = [[float(mp.log(-mp.expm1(-h))) for h in hazards], [float(-h) for h in hazards]]
    build = bind_parameters(pm_gof.GeneralizedPareto, sigma=2.0, xi=xi)
    np.testing.assert_allclose(compute_tails(build, y), expected, 1e-12, 1e-15)
    dist = pm_gof.GeneralizedPareto.dist(sigma=2.0, xi=xi)
    symbolic = [f(dist, y).eval(mode="FAST_COMPILE") for f in (pm.logcdf, pm.logccdf)]
    np.testing.assert_allclose(symbolic, expected, 1e-12, 1e-15)


@pytest.mark.parametrize(
    ("build", "y", "side", "expected"),
    [
        (bind_parameters(pm.StudentT, nu=4), 1e5, 1, -44.953),
        (bind_parameters(pm.Poisson, 3), 40, 1, -71.917),
        (
            bind_parameters(pm.Poisson, 3),
            400,
            1,
            float(mp.log(mp.gammainc(401, 0, 3, regularized=True))),
        ),
        (bind_parameters(pm.Normal, 0, 1), -50.0, 0, stats.norm.logcdf(-50)),
        (bind_parameters(pm.Moyal, 0, 1), -10.0, 0, float(mp.log(mp.erfc(mp.exp(5) / mp.sqrt(2))))),
        (
            bind_parameters(pm.SkewNormal, mu=0, sigma=1, alpha=1),
            -9.0,
            0,
            2 * stats.norm.logcdf(-9),
        ),
        (bind_parameters(pm.Wald, 1, 2), 300.0, 1, stats.invgauss(0.5, scale=2).logsf(300)),
        (
            bind_parameters(pm.LogitNormal, 0, 1),
            1 - 2.0**-20,
            1,
            stats.norm.logsf(np.log(2.0**20 - 1)),
        ),
        (
            bind_parameters(pm.BetaBinomial, n=200, alpha=2, beta=90),
            199,
            1,
            stats.betabinom(200, 2, 90).logpmf(200),
        ),
    ],
)
def test_far_tails(build, y, side, expected):
    assert compute_tails(build, [y])[side].item() == pytest.approx(expected, abs=1e-3)


def build_discrete(support, pmf):
    return stats.rv_discrete(values=(support, np.divide(pmf, np.sum(pmf))))


class CdfDistribution:
    def __init__(self, cdf):
        self.cdf = cdf


def add_zero_mass(psi, base):
    return CdfDistribution(lambda y: (y >= 0) * (1 - psi) + psi * base.cdf(y))


def truncate_zero(base):
    return CdfDistribution(lambda y: np.maximum(base.cdf(y) - base.cdf(0), 0) / base.sf(0))


# Name: its parameters, the one that is set free, and the same distribution in SciPy.
UNIVARIATE = {
    "AsymmetricLaplace": (
        {"kappa": 2.0, "mu": 1.0, "b": 3.0},
        "b",
        stats.laplace_asymmetric(2, 1, 1 / 3),
    ),
    "Bernoulli": ({"p": 0.3}, "p", stats.bernoulli(0.3)),
    "Beta": ({"alpha": 2.0, "beta": 3.0}, "beta", stats.beta(2, 3)),
    "BetaBinomial": ({"n": 9, "alpha": 0.7, "beta": 0.8}, "beta", stats.betabinom(9, 0.7, 0.8)),
    "Binomial": ({"n": 9, "p": 0.3}, "p", stats.binom(9, 0.3)),
    "Categorical": ({"p": [0.2, 0.5, 0.3]}, None, build_discrete([0, 1, 2], [0.2, 0.5, 0.3])),
    "Cauchy": ({"alpha": 1.0, "beta": 2.0}, "beta", stats.cauchy(1, 2)),
    "ChiSquared": ({"nu": 3.0}, "nu", stats.chi2(3)),
    "DiracDelta": ({"c": 2}, None, build_discrete([2], [1.0])),
    "DiscreteUniform": ({"lower": 2, "upper": 7}, None, stats.randint(2, 8)),
    "DiscreteWeibull": (
        {"q": 0.8, "beta": 1.5},
        "beta",
        CdfDistribution(lambda y: 1 - 0.8 ** ((y + 1) ** 1.5)),
    ),
    "ExGaussian": ({"mu": 1.0, "sigma": 2.0, "nu": 3.0}, "sigma", stats.exponnorm(1.5, 1, 2)),
    "Exponential": ({"lam": 2.0}, "lam", stats.expon(scale=0.5)),
    "Gamma": ({"alpha": 2.0, "beta": 4.0}, "beta", stats.gamma(2, scale=0.25)),
    "Geometric": ({"p": 0.3}, "p", stats.geom(0.3)),
    "Gumbel": ({"mu": 1.0, "beta": 2.0}, "beta", stats.gumbel_r(1, 2)),
    "HalfCauchy": ({"beta": 2.0}, "beta", stats.halfcauchy(scale=2)),
    "HalfNormal": ({"sigma": 2.0}, "sigma", stats.halfnorm(scale=2)),
    "HalfStudentT": (
        {"nu": 4.0, "sigma": 2.0},
        "sigma",
        CdfDistribution(lambda y: 2 * stats.t(4).cdf(y / 2) - 1),
    ),
    "HurdleGamma": (
        {"psi": 0.7, "alpha": 2.0, "beta": 1.0},
        "beta",
        add_zero_mass(0.7, stats.gamma(2)),
    ),
    "HurdleLogNormal": (
        {"psi": 0.7, "mu": 0.0, "sigma": 2.0},
        "sigma",
        add_zero_mass(0.7, stats.lognorm(2)),
    ),
    "HurdleNegativeBinomial": (
        {"psi": 0.7, "mu": 3.0, "alpha": 2.0},
        "psi",
        add_zero_mass(0.7, truncate_zero(stats.nbinom(2, 0.4))),
    ),
    "HurdlePoisson": (
        {"psi": 0.7, "mu": 2.0},
        "mu",
        add_zero_mass(0.7, truncate_zero(stats.poisson(2))),
    ),
    "HyperGeometric": ({"N": 20, "k": 7, "n": 9}, None, stats.hypergeom(20, 7, 9)),
    "InverseGamma": ({"alpha": 3.0, "beta": 2.0}, "beta", stats.invgamma(3, scale=2)),
    "Kumaraswamy": ({"a": 2.0, "b": 3.0}, "b", CdfDistribution(lambda y: 1 - (1 - y**2) ** 3)),
    "Laplace": ({"mu": 1.0, "b": 2.0}, "b", stats.laplace(1, 2)),
    "LogNormal": ({"mu": 1.0, "sigma": 0.5}, "sigma", stats.lognorm(0.5, scale=np.e)),
    "Logistic": ({"mu": 1.0, "s": 2.0}, "s", stats.logistic(1, 2)),
    "LogitNormal": ({"mu": 1.0, "sigma": 0.5}, "sigma", stats.johnsonsb(-2, 2)),
    "Moyal": ({"mu": 1.0, "sigma": 2.0}, "sigma", stats.moyal(1, 2)),
    "NegativeBinomial": ({"mu": 3.0, "alpha": 2.0}, "mu", stats.nbinom(2, 0.4)),
    "Normal": ({"mu": 1.0, "sigma": 2.0}, "sigma", stats.norm(1, 2)),
    "NormalMixture": (
        {"w": [0.3, 0.7], "mu": [-2.0, 2.0], "sigma": 1.0},
        "sigma",
        CdfDistribution(lambda y: 0.3 * stats.norm.cdf(y + 2) + 0.7 * stats.norm.cdf(y - 2)),
    ),
    "OrderedLogistic": (
        {"eta": 0.2, "cutpoints": [-1.0, 0.5]},
        "eta",
        build_discrete([0, 1, 2], np.diff(stats.logistic.cdf([-np.inf, -1.2, 0.3, np.inf]))),
    ),
    "OrderedProbit": (
        {"eta": 0.2, "cutpoints": [-1.0, 0.5]},
        "eta",
        build_discrete([0, 1, 2], np.diff(stats.norm.cdf([-np.inf, -1.2, 0.3, np.inf]))),
    ),
    "Pareto": ({"alpha": 3.0, "m": 2.0}, "alpha", stats.pareto(3, scale=2)),
    "Poisson": ({"mu": 3.0}, "mu", stats.poisson(3)),
    "Rice": ({"nu": 3.0, "sigma": 2.0}, "sigma", stats.rice(1.5, scale=2)),
    "SkewNormal": ({"mu": 1.0, "sigma": 2.0, "alpha": 3.0}, "alpha", stats.skewnorm(3, 1, 2)),
    "SkewStudentT": (
        {"a": 2.0, "b": 3.0, "mu": 1.0, "sigma": 2.0},
        "sigma",
        stats.jf_skew_t(2, 3, 1, 2),
    ),
    "StudentT": ({"nu": 4.0, "mu": 1.0, "sigma": 2.0}, "nu", stats.t(4, 1, 2)),
    "Triangular": ({"lower": 0.0, "c": 1.0, "upper": 4.0}, "c", stats.triang(0.25, 0, 4)),
    "TruncatedNormal": (
        {"mu": 1.0, "sigma": 2.0, "lower": 0.0, "upper": 5.0},
        "mu",
        stats.truncnorm(-0.5, 2, 1, 2),
    ),
    "Uniform": ({"lower": 1.0, "upper": 3.0}, None, stats.uniform(1, 2)),
    "VonMises": (
        {"mu": 2.5, "kappa": 2.0},
        "kappa",
        CdfDistribution(
            np.vectorize(
                lambda y: (
                    mp.quad(lambda x: mp.exp(2 * mp.cos(x - 2.5)), [-mp.pi, y])
                    / (2 * mp.pi * mp.besseli(0, 2))
                ),
                otypes=[float],
            )
        ),
    ),
    "Wald": ({"mu": 1.0, "lam": 2.0}, "lam", stats.invgauss(0.5, scale=2)),
    "Weibull": ({"alpha": 2.0, "beta": 3.0}, "alpha", stats.weibull_min(2, scale=3)),
    "ZeroInflatedBinomial": (
        {"psi": 0.7, "n": 9, "p": 0.3},
        "p",
        add_zero_mass(0.7, stats.binom(9, 0.3)),
    ),
    "ZeroInflatedNegativeBinomial": (
        {"psi": 0.7, "mu": 3.0, "alpha": 2.0},
        "mu",
        add_zero_mass(0.7, stats.nbinom(2, 0.4)),
    ),
    "ZeroInflatedPoisson": ({"psi": 0.7, "mu": 3.0}, "psi", add_zero_mass(0.7, stats.poisson(3))),
}
# PolyaGamma needs a package of its own, and is not tried.
REFUSED = {"Flat", "HalfFlat", "Interpolated", "PolyaGamma"}


def test_every_univariate_family_is_listed_here_and_in_the_docs():
    modules = (
        "pymc.distributions.continuous",
        "pymc.distributions.discrete",
        "pymc.distributions.mixture",
    )
    families = {n for n in pm.distributions.__all__ if getattr(pm, n).__module__ in modules}
    assert families - {"Mixture", "Lognormal"} <= {*UNIVARIATE, *REFUSED}
    page = (ROOT / "docs/models.md").read_text()
    assert [name for name in (*UNIVARIATE, *REFUSED) if f"`{name}`" not in page] == []


def test_the_manual_accounts_for_every_distribution_of_pymc():
    page = (ROOT / "docs/models.md").read_text()
    bases = {"Continuous", "Discrete", "Distribution", "SymbolicRandomVariable"}
    other_names = {"Lognormal", "DensityDist"}
    missing = {name for name in pm.distributions.__all__ if f"`{name}`" not in page}
    assert missing <= bases | other_names


@pytest.mark.parametrize("name", UNIVARIATE)
def test_univariate_family(name):
    """The draws and the tails match SciPy's, and the test accepts data from the family."""
    parameters, free, reference = UNIVARIATE[name]
    build = bind_parameters(getattr(pm, name), **parameters)
    with np.errstate(all="ignore"):
        compiled, _ = compile_distribution(build, np.full(40, 2))
        [draws] = compiled.simulate_datasets(np.empty((25, 0)), np.random.default_rng(0))
    y = draws[0].astype(int if compiled.observed[0].is_integer else float)
    lower, upper = compute_tails(build, y)
    expected = reference.cdf(y)
    np.testing.assert_allclose(
        np.exp([lower, upper]),
        [expected, 1 - expected],
        atol=2e-6,
    )
    # The Dvoretzky-Kiefer-Wolfowitz bound for 1,000 draws, at a failure probability of 1e-4.
    assert np.abs((draws.reshape(-1, 1) <= y).mean(axis=0) - expected).max() < 0.071

    with pm.Model() as model:
        if free:
            parameters = parameters | {free: parameters[free] * pm.Uniform("factor", 0.7, 1.3)}
        getattr(pm, name)("y", **parameters, observed=y)
    result = run_test_without_warnings(model, n_replicates=199)
    assert result.n_failed == 0
    assert 0.003 < result.pvalue < 1


@pytest.mark.parametrize("name", ["Flat", "HalfFlat"])
def test_an_improper_family_is_refused(name):
    with pm.Model() as model:
        getattr(pm, name)("y", observed=[1.0, 2.0])
    with pytest.raises(pm_gof.Refusal, match="'y'"):
        run_test_without_warnings(model)
