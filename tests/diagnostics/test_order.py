"""Time, series and gaps are respected, and sorted rows are not mistaken for a series."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from faults import (
    NOISE,
    N,
    X,
    Z,
    build_bambi_model,
    build_context,
    build_regression,
    find_covariates,
    format_notes,
    get_first_finding,
    list_diagnostics,
    run_check,
)
from scipy import signal

from pymc_gof.diagnostics.neighbors import build_time_neighborhood

pytestmark = pytest.mark.filterwarnings("ignore:Data in .* contains missing values")
SERIES = signal.lfilter([1], [1, -0.8], NOISE)


def build_sample_model(y, **coords):
    with pm.Model(coords=coords) as model:
        pm.Normal("y", pm.Flat("mu"), pm.HalfNormal("s", 9), observed=y, dims=tuple(coords) or None)
    return model


def get_consecutive_pairs(context):
    """Return the pairs of rows at lag 1."""
    rows = np.argsort(context.time_neighborhood.cells)
    return set(zip(*rows[context.time_neighborhood.pairs[0]].tolist(), strict=True))


def test_neighbors_stay_within_their_series_and_do_not_cross_gaps():
    months = pd.date_range("2020-01-01", periods=12, freq="MS").delete(4)
    times = np.tile((months - months[0]).days, 2).astype(float)
    series, order = np.repeat([0, 1], 11), np.random.default_rng(0).permutation(22)
    near = build_time_neighborhood("t", times[order], series[order])
    rows = order[np.argsort(near.cells)]
    assert set(rows[near.pairs[0][0]]) == set(range(21)) - {3, 10, 14}
    assert (np.diff(rows[near.pairs[0]], axis=0) == 1).all()


def test_shuffled_series_are_put_back_in_time():
    panel = signal.lfilter([1], [1, -0.8], NOISE.reshape(4, 25))
    order = np.random.default_rng(0).permutation(N)
    rows = pd.DataFrame({"day": np.tile(pd.date_range("2021-03-01", periods=25), 4)})
    rows = rows.assign(site=np.repeat(list("abcd"), 25)).iloc[order].reset_index(drop=True)
    row = get_first_finding(
        run_check(
            build_regression(panel.ravel()[order]), time=rows.day.astype(str), series=rows.site
        )
    )
    assert (row.aspect, row.against) == ("dependence", "day")


def test_a_panel_has_time_where_its_dates_are():
    y = signal.lfilter([1], [1, -0.8], NOISE.reshape(4, 25))
    y[1, 7] = np.nan
    with pm.Model(coords={"site": list("abcd"), "day": pd.date_range("2021", periods=25)}) as model:
        pm.Normal("y", pm.Flat("mu"), pm.HalfNormal("s", 3), observed=y, dims=("site", "day"))
    assert build_context(model).time_neighborhood.pairs[0].shape == (2, 4 * 24 - 2)
    assert get_first_finding(run_check(model)).against == "day"


def test_rows_that_are_sorted_by_value_are_not_mistaken_for_a_series():
    with pm.Model() as model:
        pm.Normal("y", observed=np.sort(NOISE))
    report = run_check(model)
    assert ("dependence", "") not in list_diagnostics(report) and "sorted by value" in repr(report)


def test_a_missing_value_leaves_a_gap_in_its_own_series():
    y = NOISE.copy()
    y[10] = np.nan
    rows = np.delete(np.arange(N), 10)
    pairs = {
        (rows[i], rows[j])
        for i, j in get_consecutive_pairs(
            build_context(build_sample_model(y), series=np.arange(N) % 2)
        )
    }
    assert pairs == {(k, k + 2) for k in range(N - 2)} - {(8, 10), (10, 12)}


def test_the_dims_of_a_table_may_be_named_as_time_and_series():
    walks = np.random.default_rng(0).normal(size=(50, 12)).cumsum(axis=1)
    model = build_sample_model(walks, chick=range(50), time=2 * np.arange(12))
    expected = {(k, k + 1) for k in range(600) if k % 12 < 11}
    for options in ({"time": "time"}, {"series": "chick"}, {"time": "time", "series": "chick"}):
        assert get_consecutive_pairs(build_context(model, **options)) == expected


def test_a_series_that_is_folded_into_a_table_keeps_its_order():
    context = build_context(
        build_sample_model(SERIES.reshape(20, 5)), time=np.arange(N).reshape(20, 5)
    )
    assert get_consecutive_pairs(context) == {(k, k + 1) for k in range(N - 1)}


@pytest.mark.parametrize("order", [np.arange(80), np.random.default_rng(0).permutation(80)])
def test_a_coordinate_of_years_is_tested_as_time(order):
    years = 1940 + order
    y = np.random.default_rng(1).gumbel(0.025 * years)
    with pm.Model(coords={"year": years}) as model:
        pm.Gumbel("y", pm.Flat("mu"), pm.HalfNormal("beta", 5), observed=y, dims="year")
    report = run_check(model)
    assert list_diagnostics(report) == list_diagnostics(run_check(model, time="year"))
    assert get_first_finding(report).finding.startswith("The mean of the residuals rises with year")


def test_a_walk_of_counts_is_tested_for_its_steps():
    rates = np.exp(1 + 0.4 * SERIES)
    y = np.random.default_rng(0).poisson(rates).cumsum()
    with pm.Model() as model:
        steps = pm.Poisson.dist(pm.Gamma("rate", 2, 0.5))
        pm.RandomWalk(
            "y", init_dist=pm.Poisson.dist(3), innovation_dist=steps, steps=N - 1, observed=y
        )
    row = run_check(model).summary().set_index("aspect").loc["dependence"]
    assert row.finding.startswith("Successive residuals") and "order of" not in row.finding


def test_a_finding_that_rests_on_the_order_of_the_rows_says_so():
    expected_text = "this rests on the order of the rows alone"
    assert expected_text in run_check(build_regression(SERIES)).paragraph()
    assert expected_text not in run_check(build_regression(SERIES), time=np.arange(N)).paragraph()


RNG = np.random.default_rng(1)
ROWS = pd.DataFrame({"x": X, "arm": RNG.integers(2, size=N), "site": RNG.integers(12, size=N)})
ROWS = ROWS.assign(y=X + ROWS.arm + NOISE, hidden=RNG.integers(5, size=N))
ROWS = ROWS.assign(n=RNG.integers(5, 40, N), small=np.arange(N) // 4)
ROWS = ROWS.assign(k=RNG.binomial(ROWS.n, 0.4), binary=RNG.integers(2, size=N))
ROWS = ROWS.assign(rate=ROWS.k / ROWS.n, size=ROWS.y.abs(), gain=ROWS.y - X)
ROWS = ROWS.assign(
    by_arm=ROWS.y * (2 * ROWS.arm - 1), mean=ROWS.y.groupby(ROWS.site).transform("mean")
)


def build_row_model(rows, response="y", **coords):
    with pm.Model(coords=coords) as model:
        eta = pm.Normal("b") * pm.Data("x", rows.x) + pm.Normal("c") * pm.Data("arm", rows.arm)
        eta += pm.Normal("a", shape=12)[rows.site.values]
        options = {"observed": rows[response].values, "dims": tuple(coords) or None}
        if response == "y":
            pm.Normal("y", eta, **options)
        else:
            pm.Binomial("y", rows.n.values if response == "k" else 1, logit_p=eta, **options)
    return model


@pytest.mark.parametrize("ascending", [True, False])
@pytest.mark.parametrize(
    ("response", "keys"),
    [
        *(("y", [group, "y"]) for group in ("arm", "site", "hidden", "small")),
        *(
            ("y", keys)
            for keys in (["arm", "site", "y"], ["arm", "by_arm"], "size", "gain", "mean")
        ),
        *(("k", keys) for keys in ("rate", ["arm", "rate"], ["hidden", "k"])),
        *(("binary", [group, "binary"]) for group in ("arm", "site")),
    ],
)
def test_rows_that_are_sorted_by_the_response_in_any_way_are_recognized(response, keys, ascending):
    rows = ROWS.sort_values(keys, ascending=ascending, kind="stable")
    model, ids = build_row_model(rows, response, obs=1000 + np.arange(N)), {"id": np.arange(N)}
    context = build_context(model, covariates=ids)
    assert context.time_neighborhood is None and not {"id", "obs"} & {
        covariate.name for covariate in context.covariates
    }
    assert "sorted by value" in format_notes(model)
    assert build_context(model, time=np.arange(N)).time_neighborhood is not None


def test_two_sorted_arms_pass():
    rows = ROWS.sort_values(["arm", "y"])
    with pm.Model() as model:
        mu = pm.Flat("a") + pm.Flat("b") * rows.x.values + pm.Flat("c") * rows.arm.values
        pm.Normal("y", mu, pm.HalfNormal("sigma", 5), observed=rows.y)
    assert run_check(model).pvalue > 0.1


@pytest.mark.parametrize("seed", range(5))
def test_real_series_are_not_mistaken_for_sorted_rows(seed):
    rng = np.random.default_rng(seed)
    floods = signal.lfilter([1], [1, -0.9], rng.exponential(size=N) ** 2)
    for y in (floods, rng.normal(size=N).cumsum(), np.arange(N) + 0.5 * rng.normal(size=N)):
        assert build_context(build_row_model(ROWS.assign(y=y))).time_neighborhood is not None
    for season in ([0, 1, 2, 5], range(7)):
        y = np.resize(season, N) + 0.2 * rng.normal(size=N)
        assert build_context(build_row_model(ROWS.assign(y=y))).time_neighborhood is not None
    states = 1 * (signal.lfilter([1], [1, -0.95], rng.normal(size=N)) > 0)
    assert (
        build_context(build_row_model(ROWS.assign(binary=states), "binary")).time_neighborhood
        is not None
    )
    age = np.arange(N) % 10
    growth = ROWS.assign(
        x=age, site=np.arange(N) // 10, y=rng.gamma(2, size=(10, 10)).cumsum(1).ravel()
    )
    assert build_context(build_row_model(growth)).time_neighborhood is not None


def test_a_table_whose_rows_are_sorted_has_no_columns_to_compare():
    table = NOISE.reshape(25, 4)
    assert set(find_covariates(build_sample_model(np.sort(table)))) == {"row"}
    assert set(find_covariates(build_sample_model(np.sort(table, axis=0)))) == {"column"}
    assert set(find_covariates(build_sample_model(table + 9 * np.arange(4)))) == {"row", "column"}


@pytest.mark.slow
def test_dates_that_bambi_has_made_into_categories_are_times():
    days = pd.date_range("2020", periods=N).astype(str)
    frame = pd.DataFrame({"y": SERIES, "z": Z, "day": days}).sample(frac=1, random_state=0)
    row = get_first_finding(run_check(build_bambi_model("y ~ z", frame), time="day"))
    assert (row.aspect, row.against) == ("dependence", "day")


def test_sorted_groups_are_recognized_when_their_rows_alternate():
    rows = ROWS.sort_values("y")
    rows = rows.iloc[np.argsort(rows.groupby("arm").cumcount().values, kind="stable")]
    assert build_context(build_row_model(rows)).time_neighborhood is None


def test_the_response_among_the_covariates_neither_hides_a_sorting_nor_makes_one():
    for keys in ("y", ["arm", "y"]):
        rows = ROWS.sort_values(keys)
        assert (
            build_context(
                build_row_model(rows), covariates=rows[["x", "y"]].to_dict("list")
            ).time_neighborhood
            is None
        )
    weights = np.random.default_rng(0).gamma(2, size=(10, 10)).cumsum(1).ravel().round()
    growth = ROWS.assign(x=np.arange(N) % 10, site=np.arange(N) // 10, y=weights)
    assert (
        build_context(build_row_model(growth), covariates=growth[["x", "y"]]).time_neighborhood
        is not None
    )
