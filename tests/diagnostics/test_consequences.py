"""What a misfit does to the estimates, against classical fits in NumPy."""

import tracemalloc

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import AWKWARD_NAMES, read_table, round_trip_netcdf
from faults import build_bambi_model, run_check
from scipy import signal, special
from wrong_causes import build_counts, build_hierarchy, build_normal

import pymc_gof as pm_gof
from pymc_gof.diagnostics import procedure
from pymc_gof.diagnostics.jackknife import ParameterPosterior
from pymc_gof.diagnostics.variables import Response
from pymc_gof.model.reading import compile_model

N = 400
X, W, NOISE = np.random.default_rng(11).normal(size=(3, N))
Z = 1 + 0.6 * X + 0.8 * W
GROUP = np.arange(N) // 10
LINE = np.column_stack([np.ones(N), X])
LINKS = {"normal": lambda eta: eta, "poisson": np.exp, "logistic": special.expit}
slow = pytest.mark.slow


def fit_glm(kind, design, y):
    """Return the maximum likelihood coefficients, by Fisher scoring."""
    coefficients = np.zeros(design.shape[1])
    for _ in range(60):
        mean = LINKS[kind](design @ coefficients)
        weights = {"normal": 1 + 0 * mean, "poisson": mean, "logistic": mean * (1 - mean)}[kind]
        step = np.linalg.solve(design.T * weights @ design, design.T @ (y - mean))
        coefficients += step / max(1, np.abs(step).max())
    return coefficients


def build_logistic(y, x):
    with pm.Model() as model:
        eta = pm.Normal("intercept", 0, 10) + pm.Normal("b_x", 0, 10) * pm.Data("x", x)
        pm.Bernoulli("y", logit_p=eta, observed=y)
    return model


def compute_sandwich_ratios(design, y, groups):
    """Return leverage-corrected cluster-robust standard errors over the classical ones."""
    inverse = np.linalg.inv(design.T @ design)
    residuals = y - design @ inverse @ design.T @ y
    sums = pd.DataFrame(design @ inverse * residuals[:, None]).groupby(groups).sum()
    variances = np.square(sums).sum() * len(sums) / (len(sums) - 2)
    return np.sqrt(variances / (residuals.var(ddof=2) * inverse.diagonal())).to_numpy()


def get_predicted_changes(report, names=("intercept", "b_x")):
    result = report.consequences().loc[list(names)]
    return (result["shift"] * result["sd"]).to_numpy(), result["sd"].to_numpy()


def assert_shifts_match(report, expected, names=("intercept", "b_x")):
    predicted, stds = get_predicted_changes(report, names)
    assert (np.abs(predicted - expected) < np.maximum(0.05 * np.abs(expected), 0.15 * stds)).all()
    assert np.abs(expected / stds).max() > 1


@pytest.fixture(scope="module")
def heteroscedastic_check():
    y = X + NOISE * (0.2 + X**2)
    model = build_normal(y, x=X)
    with model:
        pm.Deterministic("at_two", model["intercept"] + 2 * model["b_x"])
    return y, run_check(model, quantities=["intercept", "b_x", "at_two"])


def test_a_true_model_has_no_consequences():
    report = run_check(build_normal(X + NOISE, x=X))
    result = report.consequences()
    assert list(result.index) == ["intercept", "b_x", "sigma"]
    assert result.widening.between(0.9, 1.15).all()
    assert (result["shift"] == 0).all() and (result.cause == "").all()
    slope = report.idata["posterior"]["b_x"].values
    assert list(result.loc["b_x"][:2]) == pytest.approx([slope.mean(), slope.std(ddof=1)])


def test_a_growing_sd_widens_as_the_sandwich_does(heteroscedastic_check):
    y, report = heteroscedastic_check
    result, widening = report.consequences(), compute_sandwich_ratios(LINE, y, np.arange(N))
    at_two = compute_sandwich_ratios(np.column_stack([np.ones(N), X - 2]), y, np.arange(N))[0]
    assert list(result.widening) == pytest.approx([*widening, at_two], rel=0.08) and at_two > 1.5
    assert result.cause["b_x"] == "spread against x"
    sentence = f"interval of b_x is {result.widening['b_x']:.1f} times too narrow"
    for text in (repr(report), report.paragraph(), report._repr_html_()):
        assert sentence in " ".join(text.split())
    assert repr(report).splitlines()[1].startswith("  The misfit matters for")


@slow
def test_omitted_groups_widen_as_the_clustered_sandwich_does():
    x, effects = np.random.default_rng(1).normal(size=(2, 40))[:, GROUP]
    y = x + effects + NOISE
    report = run_check(build_normal(y, x=x), covariates={"site": [f"s{k}" for k in GROUP]})
    widening = compute_sandwich_ratios(np.column_stack([np.ones(N), x]), y, GROUP)
    assert list(report.consequences().widening[:2]) == pytest.approx(widening, rel=0.1)
    assert widening.min() > 2


@slow
def test_autocorrelation_widens_a_trend_and_not_a_white_covariate():
    y = signal.lfilter([1], [1, -0.6], NOISE)
    result = run_check(build_normal(y, x=X, t=np.linspace(-1, 1, N))).consequences()
    # The factor is the root of (1 + rho) / (1 - rho). At this size it has an error of 8%.
    assert result.widening["b_t"] == pytest.approx(2, rel=0.24)
    assert result.widening["b_x"] < 1.2 and result.cause["b_t"] == "dependence"
    design = np.column_stack([LINE, np.linspace(-1, 1, N)])
    whitened = (values[1:] - 0.6 * values[:-1] for values in (design, y))
    expected = fit_glm("normal", *whitened)[1] - fit_glm("normal", design, y)[1]
    assert result["shift"]["b_x"] == pytest.approx(expected / result.sd["b_x"], abs=0.2)


@pytest.mark.parametrize(
    ("kind", "term"),
    [("poisson", "square"), *(pytest.param(k, "z", marks=slow) for k in LINKS)],
)
def test_the_shift_is_that_of_really_adding_the_term(kind, term):
    x, rng = X + 1, np.random.default_rng(2)
    column = x**2 if term == "square" else Z
    mean = LINKS[kind](
        0.3 + 0.3 * x + {"square": -0.3, "z": 0.5 + (kind == "logistic")}[term] * column
    )
    y = {
        "normal": mean + NOISE,
        "poisson": rng.poisson(np.abs(mean)),
        "logistic": rng.random(N) < mean,
    }
    y, design = 1 * y[kind], np.column_stack([np.ones(N), x, column])
    model = {"normal": build_normal, "poisson": build_counts, "logistic": build_logistic}[kind](
        y, x=x
    )
    report = run_check(model, covariates={"z": Z})
    assert_shifts_match(report, fit_glm(kind, design, y)[:2] - fit_glm(kind, design[:, :2], y))


@slow
def test_the_shift_of_overdispersed_counts_is_not_known():
    y = np.random.default_rng(2).negative_binomial(2, 2 / (2 + np.exp(2 + 0.7 * X)))
    report = run_check(build_counts(y, x=X))
    assert report.summary().aspect[0] == "dispersion"
    assert report.consequences()["shift"].isna().all() and "not known" in report.paragraph()


def test_a_mistyped_count_is_named_by_its_label_and_really_left_out():
    y = np.random.default_rng(3).poisson(np.exp(1 + X / 2))
    y[17] = 200
    report, others = run_check(build_counts(y, x=X)), np.arange(N) != 17
    expected = fit_glm("poisson", LINE[others], y[others]) - fit_glm("poisson", LINE, y)
    assert_shifts_match(report, expected)
    [(label, row)] = report.influence().head(1).iterrows()
    assert label == "p17" and row.variable == "y"
    assert row.change == pytest.approx(expected[["intercept", "b_x"].index(row.quantity)], rel=0.05)


def test_the_influence_is_that_of_leaving_each_row_out(heteroscedastic_check):
    y, report = heteroscedastic_check
    result, weights = report.influence(), {"intercept": [1, 0], "b_x": [0, 1], "at_two": [1, 2]}
    full_fit = fit_glm("normal", LINE, y)
    without = np.array([np.polyfit(np.delete(X, k), np.delete(y, k), 1)[::-1] for k in range(N)])
    expected = [(without[k] - full_fit) @ weights[name] for k, name in result.quantity.items()]
    assert list(result.change) == pytest.approx(expected, rel=0.12)
    assert len(result) == 10 and result.index[0] == np.abs(without - full_fit)[:, 1].argmax()


@slow
def test_a_skew_is_not_called_harmless():
    y = X + np.random.default_rng(4).gamma(16, 0.25, N * 5).reshape(5, N)
    report = run_check(build_normal(y.ravel(), x=np.tile(X, 5)))
    assert report.summary().aspect[0] == "shape" and report.consequences().cause["b_x"] == ""
    assert "harmless" not in report.paragraph()
    assert "The 90% predictive intervals hold 9" in report.paragraph()


@slow
def test_a_remedy_that_changes_the_parameters_meaning_has_no_shift():
    cars = read_table("cars.csv")
    report = run_check(build_normal(cars.dist, 50, speed=cars.speed), n_replicates=200)
    assert report.summary().aspect[0] == "link" and report.consequences()["shift"].isna().all()
    assert "not known" in report.paragraph() and "harmless" not in report.paragraph()


@slow
def test_the_air_passengers_trend_is_too_narrow():
    y = np.log(read_table("air_passengers.csv").iloc[:, -1].to_numpy(float))
    result = run_check(
        build_normal(y, year=np.arange(144) / 12), time=np.arange(144)
    ).consequences()
    residuals = signal.detrend(y)
    rho = residuals[1:] @ residuals[:-1] / (residuals @ residuals)
    assert result.widening["b_year"] == pytest.approx(np.sqrt((1 + rho) / (1 - rho)), rel=0.15)


@slow
def test_a_hierarchy_is_not_mistaken_for_too_wide_and_its_slopes_widen():
    a, b = np.random.default_rng(5).normal(size=(2, 40))[:, GROUP]
    true = run_check(build_hierarchy(a + X + NOISE, GROUP, x=X), n_replicates=20).consequences()
    assert list(true.index) == ["mean", "sd", "b_x", "sigma"]
    assert true.widening.between(0.9, 1.15).all()
    y = a + (1 + 0.7 * b) * X + NOISE
    result = run_check(build_hierarchy(y, GROUP, x=X), n_replicates=40).consequences()
    x, y = (
        values - pd.Series(values).groupby(GROUP).transform("mean").to_numpy() for values in (X, y)
    )
    within = compute_sandwich_ratios(np.column_stack([np.ones(N), x]), y, GROUP)[1] * np.sqrt(0.9)
    assert result.widening["b_x"] == pytest.approx(within, rel=0.15) and within > 1.5
    assert result.widening["mean"] < 1.2


@slow
def test_the_shifts_of_a_hierarchy_are_not_known():
    y = np.random.default_rng(6).normal(size=40)[GROUP] + X + Z + NOISE
    report = run_check(build_hierarchy(y, GROUP, x=X), covariates={"z": Z}, n_replicates=40)
    assert report.summary().against[0] == "z" and report.consequences()["shift"].isna().all()


@slow
def test_bambis_intercept_is_the_one_that_it_reports():
    data = pd.DataFrame({"x": X + 5, "z": Z, "y": X + Z + NOISE}, index=np.arange(N) + 1000)
    report = run_check(build_bambi_model("y ~ x", data), covariates=["z"])
    design = np.column_stack([np.ones(N), data.x, Z])
    before = fit_glm("normal", design[:, :2], data.y)
    assert report.consequences()["mean"]["Intercept"] == pytest.approx(before[0], abs=0.05)
    assert_shifts_match(report, fit_glm("normal", design, data.y)[:2] - before, ["Intercept", "x"])
    assert report.influence().index.isin(data.index).all()


def test_the_consequences_are_stored_and_plotted(heteroscedastic_check, tmp_path):
    _, report = heteroscedastic_check
    idata = round_trip_netcdf(report.idata, tmp_path / "check.nc")
    opened, result = pm_gof.CheckResult.from_idata(idata), report.consequences()
    assert opened.consequences().equals(result) and opened.influence().equals(report.influence())
    fitted, widened = pm_gof.plot_consequences(idata, var_names="b_x").lines[1:]
    assert fitted.get_xdata() == pytest.approx([-1.96, 1.96], abs=1e-3)
    assert widened.get_xdata() == pytest.approx(fitted.get_xdata() * result.widening["b_x"])
    omitted = run_check(build_normal(X + Z + NOISE, x=X), covariates={"z": Z})
    fitted, *_, shifted = pm_gof.plot_consequences(omitted, var_names="b_x").lines[1:]
    shift = omitted.consequences()["shift"]["b_x"]
    assert shifted.get_xdata() == pytest.approx(fitted.get_xdata() + shift)
    assert pm_gof.compare_checks({"a": report}).largest_widening["a"] == result.widening.max()


@slow
def test_the_quantities_labels_stay_text():
    with pm.Model(coords={"arm": AWKWARD_NAMES}) as model:
        means = pm.Normal("m", 0, 5, dims="arm")[np.arange(N) % len(AWKWARD_NAMES)]
        pm.Normal("y", means, 1, observed=3 * NOISE)
    report = run_check(model, n_replicates=20)
    assert list(report.consequences().index) == [f"m[{name}]" for name in AWKWARD_NAMES]
    assert list(report.consequences().widening) == pytest.approx([3] * len(AWKWARD_NAMES), rel=0.35)
    assert "m[<b>]" not in report._repr_html_()
    pm_gof.plot_consequences(report).figure.canvas.draw()


@pytest.mark.parametrize(
    ("quantities", "message"),
    [("slope", "must be one of 'intercept'"), ([], "is empty"), ("mu", "at most 2000")],
)
def test_quantities_that_cannot_be_tracked_are_refused(quantities, message):
    model = build_normal(X + NOISE, x=X)
    with model:
        pm.Deterministic("mu", model["b_x"] * np.ones(3000))
    with pytest.raises(pm_gof.Refusal, match=message):
        run_check(model, quantities=quantities)


@slow
def test_the_memory_does_not_grow_as_draws_times_rows(monkeypatch):
    assessed, peaks = procedure._assess_impact, []

    def trace_memory(*arguments):
        tracemalloc.start()
        result = assessed(*arguments)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        return result

    monkeypatch.setattr(procedure, "_assess_impact", trace_memory)
    x, noise = np.random.default_rng(7).normal(size=(2, 20_000))
    run_check(build_normal(x + noise, x=x), n_replicates=10)
    assert peaks[0] < 8 * len(x) * 250  # the posterior has 4,000 draws


@pytest.mark.parametrize(
    ("transform_slope", "is_linear"), [(lambda b: b, True), (pm.math.sqr, False)]
)
def test_sigma_points_replace_the_draws_only_where_the_rows_are_linear(transform_slope, is_linear):
    rng = np.random.default_rng(0)
    x = rng.normal(size=5000)
    with pm.Model() as model:
        mean = pm.Normal("a") + transform_slope(pm.Normal("b")) * x
        pm.Normal("y", mean, 1, observed=rng.normal(size=x.size))
    draws = rng.multivariate_normal([0, 0.1], [[0.01, 0.005], [0.005, 0.01]], 1000)
    weights = (draws - draws.mean(axis=0)) / len(draws)
    with np.errstate(all="ignore"):
        result = ParameterPosterior.from_draws(
            Response.from_model(compile_model(model), 0, draws, []), draws
        )
        mean_moments = result.compute_moments(weights)[0]

    means = draws[:, :1] + draws[:, 1:] ** (1 if is_linear else 2) * x
    assert len(result.points) == (4 if is_linear else 1000)
    np.testing.assert_allclose(mean_moments.mean[0, 0], means.mean(axis=0), atol=1e-12)
    np.testing.assert_allclose(mean_moments.covariances[0], weights.T @ means, atol=1e-12)
