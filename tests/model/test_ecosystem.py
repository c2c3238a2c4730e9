"""Bambi and pymc-extras, where they are installed."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import assert_same_null, assert_same_pvalue, run_test
from scipy import stats

import pymc_gof as pm_gof
from pymc_gof.calibration.study import build_dataset_sampler
from pymc_gof.model.idata import read_posterior_draws
from pymc_gof.model.reading import read_model
from pymc_gof.results.schema import get_groups


def import_or_skip(module):
    return pytest.importorskip(module, reason=f"{module} is optional, and is not installed")


@pytest.mark.slow
def test_bambi():
    """The covariate is far from zero, so an uncentered intercept would be far from right."""
    bambi, rng = import_or_skip("bambi"), np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(20, 2, 30), "g": np.tile(list("abc"), 10)})
    data["y"] = 3 * data.x + np.tile([-1.0, 0, 1], 10) + rng.normal(size=30)
    model = bambi.Model("y ~ x + (1|g)", data)
    with pytest.raises(pm_gof.Refusal, match="not built"):
        run_test(model)
    idata = model.fit(500, 500, chains=2, cores=1, target_accept=0.95, random_seed=1)

    compiled = read_model(model)
    draws = read_posterior_draws(compiled, get_groups(idata))
    actual = compiled.compute_likelihood_parameters(0, draws, compiled.get_data_batch(2))[0]
    reference = model.predict(idata, kind="response_params", inplace=False)["posterior"]["mu"]
    np.testing.assert_allclose(actual, reference, rtol=1e-8)

    with pytest.raises(pm_gof.Refusal, match="Pass the Bambi model itself"):
        run_test(model.backend.model, idata)


@pytest.mark.slow
def test_bambi_gives_the_test_of_the_same_model_in_pymc():
    bambi, rng = import_or_skip("bambi"), np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(20, 2, 30)})
    data["y"] = rng.poisson(np.exp(0.3 * data.x - 4))
    model = bambi.Model("y ~ x", data, family="poisson")
    idata = model.fit(500, 500, chains=2, cores=1, random_seed=1)
    with pm.Model() as twin:
        log_mu = pm.Normal("a", 0, 2.5) + pm.Normal("b", 0, 1.2) * (data.x - data.x.mean()).values
        pm.Poisson("y", pm.math.exp(log_mu), observed=data.y)
    result, expected = run_test(model, idata, n_replicates=500), run_test(twin, n_replicates=500)
    assert result.statistic == pytest.approx(expected.statistic, abs=0.02)
    assert_same_pvalue(result, expected.pvalue, expected.mcse)
    assert float(idata["goodness_of_fit"]["pvalue"]) == result.pvalue


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "parameters", "twin"),
    [
        ("GenExtreme", {"mu": 1.0, "sigma": 2.0, "xi": 0.2}, stats.genextreme(-0.2, 1, 2)),
        ("Skellam", {"mu1": 3.0, "mu2": 2.0}, stats.skellam(3, 2)),
        ("GeneralizedPoisson", {"mu": 3.0, "lam": 0.0}, stats.poisson(3)),
        ("Maxwell", {"a": 2.0}, stats.maxwell(scale=2)),
    ],
)
def test_pymc_extras(name, parameters, twin):
    family, y = (
        getattr(import_or_skip("pymc_extras.distributions"), name),
        twin.rvs(30, random_state=1),
    )
    with pm.Model() as exact:
        family("y", **parameters, observed=y)
    pit = (twin.cdf(y) + twin.cdf(y - (y.dtype.kind == "i"))) / 2
    np.testing.assert_allclose(
        run_test(exact, n_replicates=1).dataset["observed_pit_y"], pit, atol=1e-6
    )
    first = next(iter(parameters))
    with pm.Model() as model:
        family("y", **parameters | {first: pm.Uniform(first, 0.5, 5)}, observed=y)
    result = run_test(model, n_replicates=99)
    assert result.n_failed == 0
    assert result.pvalue > 0.01


def build_bambi_regression(**options):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(20, 2, 30), "g": np.tile(list("abc"), 10)})
    data["y"] = 3 * data.x + rng.normal(size=30)
    data.loc[[3, 11], "x"] = np.nan if options.get("dropna") else data.x[[3, 11]]
    model = import_or_skip("bambi").Model("y ~ x", data.assign(unused=np.nan), **options)
    model.build()
    return model, data


def test_the_intercept_has_bambis_meaning_throughout():
    model, data = build_bambi_regression()
    slope, intercept = np.polyfit(data.x, data.y, 1)

    def compute_max_residual(y, params):
        return np.max(y - params["Intercept"] - params["x"] * data.x.values)

    def fit_least_squares(y):
        return dict(zip(["x", "Intercept"], np.polyfit(data.x, y, 1), strict=True), sigma=1.0)

    result = run_test(
        model, statistic=compute_max_residual, estimate=fit_least_squares, n_replicates=40
    )
    assert result.statistic == pytest.approx(np.max(data.y - intercept - slope * data.x))
    assert run_test(model, estimate=fit_least_squares, n_replicates=40).statistic < 2
    predicted = model.predict(result.idata, kind="response_params", inplace=False)
    fitted = predicted["posterior"]["mu"].mean(["chain", "draw"])
    np.testing.assert_allclose(fitted, intercept + slope * data.x, atol=0.1)
    assert run_test(model, result.idata, n_replicates=10).caveats == []

    source = build_dataset_sampler(read_model(model), {"Intercept": 0, "x": 3, "sigma": 0.01}, None)
    np.testing.assert_allclose(source(np.random.default_rng(0))[0], 3 * data.x, atol=0.1)


def test_labels_may_include_the_rows_that_bambi_dropped():
    model, data = build_bambi_regression(dropna=True)
    with_all_rows, with_complete_rows = (
        run_test(model, by=rows.g, n_replicates=20) for rows in (data, data.dropna())
    )
    assert with_all_rows.summary().equals(with_complete_rows.summary())


def test_bambi_is_not_refused_for_its_version_number(monkeypatch):
    model, _ = build_bambi_regression()
    expected = run_test(model, n_replicates=20)
    monkeypatch.setattr(import_or_skip("bambi"), "__version__", "3.0.0")
    assert run_test(model, n_replicates=20).pvalue == expected.pvalue


def test_a_bambi_that_stores_another_intercept_is_refused(monkeypatch):
    """This imitates a Bambi whose posterior holds the intercept of the centered predictors."""
    model, data = build_bambi_regression()
    predict = model.predict

    def predict_from_centered_intercept(idata, **options):
        idata, posterior = idata.copy(), idata["posterior"]
        idata["posterior"]["Intercept"] = posterior["Intercept"] - posterior["x"] * data.x.mean()
        return predict(idata, **options)

    monkeypatch.setattr(model, "predict", predict_from_centered_intercept)
    with pytest.raises(pm_gof.Refusal, match=r"'mu' differs by up to.*according to bambi"):
        run_test(model)


def test_a_bambi_that_lacks_an_attribute_is_refused_by_its_name():
    model, _ = build_bambi_regression()
    del model.backend.components["mu"].design_matrix_without_intercept
    with pytest.raises(pm_gof.Refusal, match="design_matrix_without_intercept"):
        run_test(model)


def test_bambis_sparse_design(monkeypatch):
    bambi, rng = import_or_skip("bambi"), np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.normal(size=30), "g": np.tile(list("abc"), 10)})
    densities = []
    for sparse in (False, True):
        monkeypatch.setattr(bambi.config, "SPARSE_DOT", sparse)
        model = bambi.Model("y ~ 1 + (1|g)", data)
        model.build()
        compiled = read_model(model)
        points = np.random.default_rng(0).normal(size=(1, 4, compiled.n_dims))
        densities.append(compiled.evaluate_log_density(points, compiled.get_data_batch()))
    np.testing.assert_allclose(*densities)


@pytest.mark.slow
def test_bambis_frequency_table_gives_the_test_of_its_records():
    bambi, rng = import_or_skip("bambi"), np.random.default_rng(0)
    records = pd.DataFrame({"x": np.repeat([0, 1], 100), "y": rng.poisson(np.repeat([2, 4], 100))})
    records = records.sort_values(["x", "y"])
    table = records.groupby(["x", "y"]).size().reset_index(name="w")
    priors = {name: bambi.Prior("Normal", mu=0, sigma=3) for name in ("Intercept", "x")}
    results = []
    for response, data in (("weighted(y, w)", table), ("y", records)):
        options = {"family": "poisson", "priors": priors, "center_predictors": False}
        model = bambi.Model(f"{response} ~ x", data, **options)
        model.build()
        results.append(run_test(model, by=data.x, n_replicates=400))
        assert run_test(model, results[-1].idata, n_replicates=5).n_failed == 0
    errors = np.hypot(*(result.dataset["statistic_mcse"].values for result in results))
    assert (np.abs(results[0].statistic - results[1].statistic) < 4 * errors).all()
    assert_same_null(*(result.null_distribution[:, 1] for result in results))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:invalid value")  # Bambi scales its priors by the bounds too
def test_bambis_truncated_response_gives_the_test_of_a_truncated_normal():
    bambi, y = import_or_skip("bambi"), stats.truncnorm.rvs(-1, np.inf, 1, size=60, random_state=0)
    priors = {"Intercept": bambi.Prior("Normal", mu=0, sigma=3), "sigma": 1.0}
    model = bambi.Model("truncated(y, lb=0) ~ 1", pd.DataFrame({"y": y}), priors=priors)
    model.build()
    with pm.Model() as twin:
        pm.TruncatedNormal("y", pm.Normal("mu", 0, 3), 1, lower=0, observed=y)
    result, expected = (run_test(candidate, n_replicates=300) for candidate in (model, twin))
    assert result.statistic == pytest.approx(expected.statistic, rel=0.01)
    assert_same_null(result, expected)


@pytest.mark.slow
def test_bambis_multinomial_response_of_two_columns_gives_the_test_of_a_binomial():
    bambi, a = import_or_skip("bambi"), np.random.default_rng(0).binomial(9, 0.4, 30)
    priors, data = {"Intercept": bambi.Prior("Normal", mu=0, sigma=3)}, {"a": a, "b": 9 - a}
    model = bambi.Model("counts(a, b) ~ 1", pd.DataFrame(data), family="multinomial", priors=priors)
    model.build()
    with pm.Model() as twin:
        pm.Binomial("y", 9, logit_p=pm.Normal("logit", 0, 3), observed=a)
    result, expected = (run_test(candidate, n_replicates=300) for candidate in (model, twin))
    assert result.statistic == pytest.approx(expected.statistic, rel=0.01)
    assert_same_null(result, expected)


def test_bambis_weights_are_refused_unless_they_are_counts():
    values = np.unique(np.random.default_rng(0).poisson(3, 500))
    data = pd.DataFrame({"y": values, "w": np.linspace(0.8, 1.2, len(values))})
    model = import_or_skip("bambi").Model("weighted(y, w) ~ 1", data, family="poisson")
    model.build()
    with pytest.raises(pm_gof.Refusal, match=r"weighted.*a row of its own"):
        run_test(model, statistic=lambda y, params: y.max() - params["Intercept"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:There are multiple dependent variables")
def test_variables_that_share_a_marginalized_latent_are_drawn_together():
    rng = np.random.default_rng(0)
    y = 4 * (rng.random(40) < 0.5) + rng.normal(size=(2, 40))
    with pm.Model() as model:
        mean = pm.Normal("mu", 4) * pm.Bernoulli("z", 0.5, shape=40)
        pm.Normal("a", mean, observed=y[0])
        pm.Normal("b", mean, observed=y[1])
    model = import_or_skip("pymc_extras").marginalize(model, ["z"])

    def compute_correlation(y, params):
        return np.corrcoef(y, params["b"])[0, 1]

    result = run_test(
        model, statistic=compute_correlation, var_names="a", estimate="map", n_replicates=100
    )
    assert result.null_distribution.mean() == pytest.approx(0.8, abs=0.05)
    assert result.pvalue > 0.01
