"""Bambi's families that are built from others, or that have several columns."""

import numpy as np
import pandas as pd
import pytest
from cases import run_test
from scipy import stats

import pymc_gof as pm_gof
from pymc_gof.calibration.procedure import verify_predictions
from pymc_gof.model.reading import read_model
from pymc_gof.statistics.discrepancy import build_pit

bambi = pytest.importorskip("bambi", reason="bambi is optional, and is not installed")
pytestmark = pytest.mark.slow


def build_model(formula, data, **options):
    model = bambi.Model(formula, data, center_predictors=False, **options)
    model.build()
    return model


def compute_zero_inflated_cdf(y, mean):
    return 0.4 * (y >= 0) + 0.6 * stats.poisson.cdf(y, mean)


def compute_hurdle_cdf(y, mean):
    return np.where(y < 0, 0, 1 - 0.6 * stats.poisson.sf(y, mean) / stats.poisson.sf(0, mean))


@pytest.mark.parametrize(
    ("family", "cdf"),
    [("zero_inflated_poisson", compute_zero_inflated_cdf), ("hurdle_poisson", compute_hurdle_cdf)],
)
def test_weights_of_a_family_with_extra_zeros(family, cdf):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=30), "w": rng.integers(1, 4, 30)})
    table["c"] = rng.poisson(np.exp(1 + table.x / 2)) * (rng.random(30) < 0.6)
    model = build_model("weighted(c, w) ~ x", table, family=family)
    records = table.loc[table.index.repeat(table.w)]

    compiled = read_model(model)
    draw = [{"Intercept": 1.0, "x": 0.5, "psi": 0.6}[free.name] for free in compiled.free]
    with np.errstate(divide="ignore"):
        pit = build_pit(compiled, 0, np.array([[draw]]), compiled.get_data_batch()).values[0, 0]
    y, mean = records.c.values, np.exp(1 + records.x.values / 2)
    assert pit == pytest.approx((cdf(y, mean) + cdf(y - 1, mean)) / 2)
    for test in (pm_gof.calibrated_pvalue, pm_gof.check_model):
        assert run_test(model, test=test, n_replicates=10).dataset["n_failed"] == 0


@pytest.mark.parametrize("test", [pm_gof.calibrated_pvalue, pm_gof.check_model])
def test_a_multinomial_without_its_incomplete_rows(test):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.multinomial(9, [0.3, 0.3, 0.4], 30), columns=["a", "b", "d"])
    data["x"] = np.where(np.arange(30) == 3, np.nan, rng.normal(size=30))
    models = (
        build_model("counts(a, b, d) ~ x", rows, family="multinomial", dropna=rows is data)
        for rows in (data, data.dropna())
    )
    result, expected = (run_test(model, test=test, n_replicates=20) for model in models)
    if test is pm_gof.calibrated_pvalue:
        assert result.pvalue == expected.pvalue
        return
    # A row that Bambi dropped leaves a gap in the order, which only two diagnostics use.
    actual_table, expected_table = (
        report.summary().set_index(["aspect", "against"]).drop(["dependence", "season"], level=0)
        for report in (result, expected)
    )
    assert actual_table.pvalue.to_dict() == expected_table.pvalue.to_dict()


@pytest.mark.parametrize(
    ("formulas", "family"),
    [
        (["real ~ x * g + (x | h)"], "gaussian"),
        (["real ~ bs(x, df=5) + offset(positive)", "sigma ~ x + (1 | h)"], "t"),
        (["real ~ 0 + g + (1 | h) + (0 + g | h)"], "laplace"),
        (["real ~ x", "kappa ~ x"], "vonmises"),
        (["binary ~ scale(x) + (1 | h)"], "bernoulli"),
        (["p(count, 30) ~ x"], "beta_binomial"),
        (["count ~ x + g", "psi ~ x"], "zero_inflated_negativebinomial"),
        (["positive ~ x"], "hurdle_lognormal"),
        (["censored(positive, status) ~ x"], "weibull"),
        (["grade ~ x + g + (1 | h)"], "categorical"),
        (["grade ~ x + (1 | h)"], "cumulative"),
        (["grade ~ x"], "sratio"),
        (["counts(count, binary) ~ x"], "multinomial"),
        (["counts(count, binary) ~ x"], "dirichlet_multinomial"),
    ],
)
@pytest.mark.filterwarnings("ignore:The intercept is omitted")
def test_our_reading_agrees_with_bambis_predictions(formulas, family, caplog):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "x": rng.normal(3, 1, 48),
            "g": np.tile(list("ab"), 24),
            "h": np.repeat(list("pqrs"), 12),
            "real": rng.uniform(-3, 3, 48),
            "positive": rng.gamma(2, size=48),
            "count": rng.poisson(4, 48),
            "binary": rng.integers(2, size=48),
            "status": rng.choice(["none", "right"], 48),
            "grade": pd.Categorical(rng.choice(list("lmn"), 48), ordered=True),
        }
    )
    model = bambi.Model(bambi.Formula(*formulas), data, family=family)
    model.build()
    with np.errstate(all="ignore"):
        verify_predictions(model, read_model(model))
    assert "not verified" not in caplog.text
