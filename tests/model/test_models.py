"""The likelihoods and structures that users write, and those that must be refused."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from cases import (
    assert_same_null,
    assert_same_pvalue,
    build_eight_schools,
    build_normal_model,
    compute_anderson_darling,
    read_table,
    run_test,
    run_test_without_warnings,
    sample_normal_posterior,
)
from scipy import stats

import pymc_gof as pm_gof
from pymc_gof.model.reading import compile_model

Y = np.random.default_rng(5).normal(1, 2, 24)


def simulate_replicates(model, count=2000, **values):
    compiled = compile_model(model)
    draw = np.concatenate([np.ravel(values[free.name]) for free in compiled.free])
    with np.errstate(all="ignore"):
        return compiled.simulate_datasets(np.tile(draw, (count, 1)), np.random.default_rng(0))


def assert_same_test(result, expected):
    assert result.n_failed == 0
    assert result.statistic == pytest.approx(expected.statistic, abs=0.02)
    assert_same_pvalue(result, expected.pvalue, expected.mcse)


def test_only_what_is_free_is_refitted():
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mu", initval=40.0), 2, observed=Y)
    rng = np.random.default_rng(0)
    y = np.vstack([Y, rng.normal(0, 2, (3000, 24))])
    nodes, weights = np.polynomial.hermite_e.hermegauss(12)
    mu = y.mean(1)[:, None, None] + 2 / np.sqrt(24) * nodes[:, None]
    exact = compute_anderson_darling(stats.norm.cdf(y[:, None], mu, 2)) @ weights / weights.sum()
    result = run_test(model)
    assert result.statistic == pytest.approx(exact[0], abs=0.01)
    assert_same_null(result, exact[1:])


@pytest.mark.parametrize(
    "test", [pm_gof.calibrated_pvalue, pm_gof.parametric_bootstrap_pvalue, pm_gof.plugin_pvalue]
)
def test_no_free_variable_gives_the_exact_test(test):
    with pm.Model() as model:
        pm.Normal("y", 0.3, 2, observed=Y)
    result, exact = (
        run_test(model, test=test, statistic="ks"),
        stats.kstest(Y, stats.norm(0.3, 2).cdf),
    )
    assert result.statistic == pytest.approx(exact.statistic)
    assert_same_pvalue(result, exact.pvalue)
    assert "Exact" in repr(result)


@pytest.mark.slow
def test_a_potential_is_kept_in_every_refit():
    """Pinning mu by a Potential doubles the null's mean, as a constant mu does."""

    def build_model(pinned):
        with pm.Model() as model:
            mu = pm.Flat("mu") if pinned else 1.0
            pm.Normal("y", mu, pm.HalfNormal("sigma", 5), observed=Y)
            if pinned:
                pm.Potential("pin", -1e6 * (mu - 1) ** 2)
        return model

    assert_same_null(run_test(build_model(True)), run_test(build_model(False)))


@pytest.mark.parametrize("kind", ["alone", "constant", "container", "variable"])
def test_a_likelihood_written_as_a_potential_is_refused(kind):
    with pm.Model() as model:
        mu, data = pm.Normal("mu"), pm.Data("data", Y) if kind == "container" else Y
        if kind != "alone":
            y = pm.Normal("y", mu, observed=data)
        pm.Potential("term", pm.logcdf(pm.Normal.dist(mu), y if kind == "variable" else data))
    with pytest.raises(pm_gof.Refusal, match=r"CustomDist.*Censored"):
        run_test(model)


def build_logistic_model(**functions):
    with pm.Model() as model:
        mu, s = pm.Normal("mu", 0, 5), pm.HalfNormal("s", 5)
        if functions:
            pm.CustomDist("y", mu, s, **functions, observed=Y)
        else:
            pm.Logistic("y", mu, s, observed=Y)
    return model


CUSTOM = {
    "logp": lambda y, mu, s: -(y - mu) / s - pt.log(s) - 2 * pt.softplus(-(y - mu) / s),
    "logcdf": lambda y, mu, s: -pt.softplus(-(y - mu) / s),
    "random": lambda mu, s, rng=None, size=None: rng.logistic(mu, s, size),
    "dist": lambda mu, s, size: mu + s * pm.Logistic.dist(size=size),
}


@pytest.mark.slow
@pytest.mark.parametrize("function_names", [("logp", "logcdf"), ("logp", "random"), ("dist",)])
def test_custom_dist(function_names):
    result = run_test(
        build_logistic_model(**{name: CUSTOM[name] for name in function_names}), n_replicates=150
    )
    expected = run_test(build_logistic_model())
    assert_same_test(result, expected)
    assert_same_null(result, expected)


def test_custom_dist_that_cannot_be_drawn_or_is_not_normalized():
    with pytest.raises(pm_gof.Refusal, match=r"'y'.*random="):
        run_test(build_logistic_model(logp=CUSTOM["logp"]))
    doubled = {"logp": lambda *args: CUSTOM["logp"](*args) + 0.7, "random": CUSTOM["random"]}
    with pytest.raises(pm_gof.Refusal, match="Normalise"):
        run_test(build_logistic_model(**doubled))
    with pytest.raises(pm_gof.Refusal, match="does not match its logp"):
        run_test(
            build_logistic_model(
                logp=CUSTOM["logp"], logcdf=lambda y, m, s: CUSTOM["logcdf"](y, m, 2 * s)
            )
        )


def test_hurdle_atoms():
    with pm.Model() as model:
        psi, beta = pm.Beta("psi", 2, 2), pm.Gamma("beta", 2, 1)
        pm.HurdleGamma("y", psi, 2, beta, observed=[0, 0, 0, 0, 0.5, 1.2, 3])
    result = run_test(model, n_replicates=300)
    assert result.n_failed == 0
    assert 0.2 < result.pvalue < 1
    [y] = simulate_replicates(model, psi=0.4, beta=1)
    assert stats.binomtest(int((y == 0).sum()), y.size, 0.6).pvalue > 1e-3


def test_replicates_are_censored_alike():
    with pm.Model() as model:
        base = pm.Exponential.dist(pm.Gamma("rate", 2, 2))
        pm.Censored("y", base, lower=None, upper=2, observed=[0.3, 1.1, 2, 2])
    result = run_test(model, n_replicates=300)
    assert result.n_failed == 0
    assert 0.1 < result.pvalue < 1
    [y] = simulate_replicates(model, rate=0.5)
    assert y.max() == 2
    assert stats.binomtest(int((y == 2).sum()), y.size, np.exp(-1)).pvalue > 1e-3


@pytest.mark.slow
def test_truncated_is_the_truncated_distribution():
    """An Exponential above 1 is one plus an Exponential."""
    y = np.random.default_rng(0).gamma(1.5, size=20)
    with pm.Model() as truncated:
        pm.Truncated("y", pm.Exponential.dist(pm.Gamma("rate", 2, 2)), lower=1, observed=1 + y)
    with pm.Model() as plain:
        pm.Exponential("y", pm.Gamma("rate", 2, 2), observed=y)
    assert_same_test(run_test(truncated, n_replicates=500), run_test(plain))


@pytest.mark.slow
def test_binary_data_have_a_statistic_that_does_not_hang_on_the_seed():
    rng, x = np.random.default_rng(0), np.linspace(-2, 2, 100)
    with pm.Model() as model:
        logit = pm.Normal("a", 0, 3) + pm.Normal("b", 0, 3) * x
        pm.Bernoulli("y", logit_p=logit, observed=rng.random(100) < stats.logistic.cdf(x))
    with pytest.warns(UserWarning, match="binary.*trend"):
        first, second = (run_test(model, random_seed=seed, n_replicates=100) for seed in (1, 2))
    error = np.hypot(first.dataset["statistic_mcse"], second.dataset["statistic_mcse"])
    assert abs(first.statistic - second.statistic) < 4 * error < 0.3 * first.null_distribution.std()
    options = {"sampler": "importance", "sampler_kwargs": {"draws": 256}, "n_replicates": 19}
    study = pm_gof.rejection_study(
        model, params={"a": 0, "b": 1}, n_samples=25, random_seed=1, cores=1, **options
    )
    # Without the refits the p-values would have an SD under 0.1, not that of a uniform.
    assert study.summary()["uniformity_pvalue"].item() > 0.01
    assert study.pvalues.std() == pytest.approx(12**-0.5, abs=3.5 * 0.13 / np.sqrt(25))


def test_a_custom_statistic_sees_complete_vectors():
    cov = np.array([[1, 0.8], [0.8, 1]])
    y = np.random.default_rng(0).multivariate_normal([0, 0], cov, 15)
    with pm.Model() as model:
        pm.MvNormal("y", pm.Flat("mu", shape=2), cov, observed=y)

    def compute_mahalanobis(y, params, axis):
        residuals = y - params["mu"]
        return (residuals @ np.linalg.inv(cov) * residuals).sum(axis)

    # Averaged over the posterior, it is 2 plus a chi-square with 28 degrees of freedom.
    result = run_test(model, statistic=compute_mahalanobis, n_replicates=400)
    exact = compute_mahalanobis(y, {"mu": y.mean(0)}, None)
    assert result.statistic == pytest.approx(exact + 2, abs=0.2)
    assert stats.kstest(result.null_distribution - 2, stats.chi2(28).cdf).pvalue > 1e-3


@pytest.mark.slow
def test_a_custom_statistic_sees_a_complete_series():
    noise = np.random.default_rng(0).normal(size=82)
    with pm.Model() as model:
        rho, sigma = pm.Normal("rho", 0, 0.5, shape=1), pm.HalfNormal("sigma")
        series = noise[2:] + 0.9 * noise[:-2]
        pm.AR("y", rho, sigma, init_dist=pm.Normal.dist(), observed=series)

    def compute_lag_two(y, params, axis):
        residuals = y[:, 1:] - params["rho"] * y[:, :-1]
        return (residuals[:, 2:] * residuals[:, :-2]).mean(axis) / residuals.var(axis)

    result = run_test(model, statistic=compute_lag_two, n_replicates=200)
    assert result.pvalue < 0.01
    assert result.null_distribution.std() == pytest.approx(77**-0.5, rel=0.2)


@pytest.mark.slow
def test_a_free_angle_is_refitted_by_importance_sampling():
    """Watson's statistic and this model are both the same at any turn of the circle."""

    def build_model(y):
        with pm.Model() as model:
            pm.VonMises("y", pm.VonMises("mu", 0, 1e-6), pm.HalfNormal("kappa", 5), observed=y)
        return model

    y = np.random.default_rng(0).vonmises(0, 2, 30)
    across, centered = (
        run_test(build_model(angles), statistic="watson", n_replicates=200)
        for angles in (np.angle(-np.exp(1j * y)), y)
    )
    assert across.dataset.attrs["engine"] == "importance"
    assert across.statistic == pytest.approx(centered.statistic, abs=0.003)
    assert_same_null(across, centered)


def test_ties_that_are_not_simulated_are_warned_of():
    with pytest.warns(UserWarning, match="ties.*inflate"):
        run_test(
            pm_gof.gamma_model(read_table("groundbeef.csv").serving), n_replicates=60, rounded_to=0
        )


def build_count_model(name, family):
    data = read_table(f"{name}.csv")
    design = np.ones((len(data), 1))
    if name == "warpbreaks":
        design = np.c_[design, data.wool == "B", data.tension == "M", data.tension == "H"]
    with pm.Model() as model:
        mu = pm.math.exp(design @ pm.Normal("beta", 0, 5, shape=design.shape[1]))
        extra = {} if family is pm.Poisson else {"alpha": pm.LogNormal("alpha", 1, 2)}
        family("y", mu=mu, **extra, observed=data.iloc[:, 0])
    return model


@pytest.mark.slow
@pytest.mark.parametrize("name", ["toxocara", "warpbreaks"])
def test_poisson_is_rejected_and_the_negative_binomial_is_not(name):
    assert run_test(build_count_model(name, pm.Poisson), n_replicates=200).pvalue < 0.01
    assert run_test(build_count_model(name, pm.NegativeBinomial), n_replicates=200).pvalue > 0.1


def test_normal_is_rejected_for_newcomb():
    assert (
        run_test_without_warnings(
            build_normal_model(read_table("newcomb.csv").y), n_replicates=500
        ).pvalue
        == 0.5 / 501
    )


@pytest.mark.slow
def test_censored_weibull_regression():
    data = read_table("leukaemia_gehan.csv")
    with pm.Model() as model:
        scale = pm.math.exp(pm.Normal("a", 2, 2) + pm.Normal("b") * (data.treat == "6-MP").values)
        base = pm.Weibull.dist(pm.LogNormal("shape"), scale)
        upper = np.where(data.cens == 0, data.time, np.inf)
        pm.Censored("y", base, lower=None, upper=upper, observed=data.time.astype(float))
    result = run_test_without_warnings(model, n_replicates=200)
    assert result.n_failed == 0
    assert 0.05 < result.pvalue < 1


@pytest.mark.slow
@pytest.mark.parametrize("centered", [False, True])
def test_eight_schools(centered):
    """The exact statistic comes from a grid over tau, given which all else is normal."""
    model, y, sigma = build_eight_schools(centered)
    result = run_test_without_warnings(model, n_replicates=30)
    rng, tau = np.random.default_rng(0), stats.halfcauchy(scale=5).ppf(np.arange(0.5, 4e4) / 4e4)
    precision = 1 / (sigma**2 + tau[:, None] ** 2)
    total, weighted = precision.sum(1) + 1 / 25, precision @ y
    log_mass = np.log(precision).sum(1) - np.log(total) - precision @ y**2 + weighted**2 / total
    mu, shrinkage = (
        rng.normal(weighted / total, total**-0.5)[:, None],
        tau[:, None] ** 2 * precision,
    )
    theta = rng.normal(shrinkage * y + (1 - shrinkage) * mu, np.sqrt(shrinkage) * sigma)
    u = stats.norm.cdf(y, theta, sigma)
    exact = np.average(compute_anderson_darling(u), weights=np.exp(log_mass / 2))
    assert result.statistic == pytest.approx(exact, abs=0.04)
    assert result.n_failed <= 1


def test_redrawn_effects_come_from_their_prior():
    """Four far-apart groups stay far apart in replicates only if their effects are kept."""
    group = np.arange(20) % 4
    with pm.Model() as model:
        effects = pm.Normal("effects", 0, 1, shape=4)
        pm.Normal(
            "y", effects[group], 0.1, observed=np.array([-4, -3, 3, 4.0])[group] + Y[:20] / 20
        )
    fixed, redrawn = (run_test(model, statistic=np.var, redraw=r) for r in (None, "effects"))
    assert fixed.null_distribution.mean() == pytest.approx(fixed.statistic, rel=0.02)
    assert abs(redrawn.null_distribution.mean() - 0.76) < 3.5 * stats.sem(redrawn.null_distribution)
    assert "effects" in repr(redrawn)


def test_one_observed_variable_feeds_another():
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        x = pm.Normal("x", pm.Flat("m"), pm.HalfNormal("s", 5), observed=Y)
        pm.Laplace("y", pm.Flat("b") * x, 0.1, observed=3 * Y + rng.laplace(0, 0.6, 24))
    x, y = simulate_replicates(model, m=0, s=2, b=3)
    assert stats.kstest((y - 3 * x).ravel(), stats.laplace(0, 0.1).cdf).pvalue > 1e-3
    both, one = run_test(model, n_replicates=200), run_test(model, n_replicates=200, var_names="x")
    assert list(both.summary().pvalue < 0.01) == [False, True]
    assert both.pvalue < 0.02
    assert one.statistic == pytest.approx(both.statistic[0], abs=0.02)


def test_any_shape_with_dims_and_coords_and_a_statistic_by_group():
    y = Y.reshape(8, 3) * [1, 1, 0.05]
    coords = {"day": range(8), "site": ["<b>", "débit", "$x_1"]}
    with pm.Model(coords=coords) as model:
        sigma = pm.math.exp(pm.Flat("log_sigma"))
        pm.Normal("y", pm.Flat("mu"), sigma, observed=y, dims=("day", "site"))
    result = run_test(model, n_replicates=500)
    assert_same_test(result, run_test(build_normal_model(y.ravel()), n_replicates=500))
    pit = result.dataset["observed_pit_y"]
    assert pit.dims == ("day", "site")
    assert list(pit["site"]) == coords["site"]
    assert np.array_equal(pit.values.argsort(axis=None), y.argsort(axis=None))

    by_dim = run_test(model, n_replicates=200, by="site", statistic="dispersion").summary()
    labels = np.tile(coords["site"], (8, 1))
    assert by_dim.equals(
        run_test(model, n_replicates=200, by=labels, statistic="dispersion").summary()
    )
    mu, sigma = sample_normal_posterior(y.ravel(), np.random.default_rng(0), 100_000)
    expected = np.square((y - mu[:, None, None]) / sigma[:, None, None]).mean(axis=(0, 1))
    np.testing.assert_allclose(by_dim["observed"], expected, atol=0.02)
    assert by_dim["pvalue"].idxmin() == ("y", "dispersion", "$x_1")


def build_nested():
    with pm.Model() as model:
        mu = pm.Flat("mu")
        with pm.Model("sub"):
            pm.Normal("y", mu, pm.math.exp(pm.Flat("log_sigma")), observed=Y)
    return model


def build_labeled():
    import pymc.dims as pmd

    with pm.Model(coords={"row": range(24)}) as model:
        sigma = pmd.math.exp(pmd.Flat("log_sigma"))
        pmd.Normal("y", pmd.Flat("mu"), sigma, observed=pmd.Data("data", Y, dims="row"), dims="row")
    return model


def build_frozen():
    from pymc.model.transform import optimization

    return optimization.freeze_model(build_normal_model(Y))


def build_observed_later():
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mu"), pm.math.exp(pm.Flat("log_sigma")), shape=24)
    return pm.observe(model, {"y": Y})


@pytest.mark.parametrize("build", [build_nested, build_labeled, build_frozen, build_observed_later])
def test_other_ways_to_write_a_model(build):
    assert_same_test(
        run_test(build(), n_replicates=300), run_test(build_normal_model(Y), n_replicates=300)
    )


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_missing_responses_in_a_regression():
    def build_model(x, y):
        with pm.Model() as model:
            pm.Normal("y", pm.Flat("b") * x, pm.HalfNormal("s", 5), observed=y)
        return model

    x, gone = np.arange(24.0), np.arange(24) % 5 == 1
    result = run_test(build_model(x, np.where(gone, np.nan, x + Y)), n_replicates=300, by=x > 11)
    expected = run_test(build_model(x[~gone], (x + Y)[~gone]), n_replicates=300, by=x[~gone] > 11)
    assert_same_test(result, expected)


@pytest.mark.slow
def test_discrete_latent_variables_agree_with_the_marginal_model():
    """Both average one function of mu over its posterior."""
    y = np.array([-0.5, 0.2, 0.4, 2.1, 2.6, 3.5])

    def build_model(latent):
        with pm.Model() as model:
            mu = pm.Normal("mu", 3, 1)
            if latent:
                pm.Normal("y", mu * pm.Bernoulli("z", 0.5, shape=6), 1, observed=y)
            else:
                pm.NormalMixture("y", [0.5, 0.5], pt.stack([0, mu]), 1, observed=y)
        return model

    def compute_gap(y, params, axis):
        return y.max(axis) - params["mu"][:, 0]

    options = {"statistic": compute_gap, "n_replicates": 4}
    result = run_test(build_model(True), sampler="steps", sampler_kwargs={"draws": 500}, **options)
    assert result.dataset.attrs["engine"] == "steps"
    assert result.n_failed == 0
    expected = run_test(build_model(False), **options)
    assert abs(result.statistic - expected.statistic) < 4 * result.dataset["statistic_mcse"] < 0.1
    with pytest.raises(pm_gof.Refusal, match="discrete variable 'z'"):
        run_test(build_model(True), sampler="nuts")
