"""The figure and the page of a check, against the data that they show."""

import base64
import re
import sys
from html.parser import HTMLParser

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from arviz_base.labels import MapLabeller
from cases import ROOT, open_netcdf, round_trip_netcdf
from faults import run_check
from scipy import stats

import pymc_gof as pm_gof
from pymc_gof.plots.layout import compute_grid_row_lengths
from pymc_gof.results.check_schema import read_data_views

N, HOSTILE = 60, r"<script>$\bad{$"
X, NOISE = np.random.default_rng(5).normal(size=(2, N))
Y = 100 + 20 * X + 5 * NOISE + 60 * (np.arange(N) == 7)


@pytest.fixture(scope="module")
def report():
    with pm.Model(coords={"case": [f"<i>{k}" for k in range(N)]}) as model:
        mean = pm.Normal("a", 100, 50) + pm.Normal("b", 0, 50) * pm.Data("dose", X)
        pm.Normal(HOSTILE, mean, pm.HalfNormal("sigma", 30), observed=Y, dims="case")
    return run_check(model, n_replicates=60)


def get_view_plot_data(report, kind):
    [plot_data] = [
        item.plot_data for item in read_data_views(report.dataset) if item.plot_data.kind == kind
    ]
    return plot_data


def test_the_first_panel_has_the_data_and_the_fit_in_their_own_units(report):
    first = pm_gof.plot_check(report)[0]
    assert (first.get_xlabel(), first.get_ylabel()) == ("dose", HOSTILE.replace("$", r"\$"))
    plot_data, line = get_view_plot_data(report, "fit"), stats.linregress(X, Y)
    np.testing.assert_array_equal(np.sort(plot_data.points[1]), np.sort(Y))
    std = np.std(Y - line.intercept - line.slope * X)
    # The median of 400 predictions errs by 0.06 SD, and their 5% quantile by 0.11.
    fitted = line.intercept + line.slope * plot_data.x
    expected = fitted + np.array([[0], [-1.7], [1.7]]) * std
    np.testing.assert_allclose(plot_data.lines, expected, atol=0.5 * std)


def test_a_title_gives_the_finding_and_its_size_and_an_outlier_has_its_label(report):
    cause, row = pm_gof.plot_check(report)[1], report.summary().iloc[0]
    assert cause.get_title().startswith("Cause 1 · outliers\nRow <i>7 is far above")
    assert f"size {row['size']:.2f} sd" in cause.get_title()
    [annotation] = cause.texts
    assert (annotation.get_text().strip("\xa0"), annotation.get_position()) == (
        "<i>7",
        (7, row["size"]),
    )


@pytest.mark.parametrize("count", [2, 5, 7])
def test_no_cell_is_empty_and_one_legend_stands_outside(report, count):
    axes = pm_gof.plot_check(report, max_panels=count)
    figure = axes[0].figure
    figure.canvas.draw()
    assert len(figure.axes) == count and not any(item.get_legend() for item in axes)
    assert sum(len(item.get_subplotspec().colspan) for item in axes) == 6 * len(
        compute_grid_row_lengths(count)
    )
    [legend] = figure.legends
    assert not any(legend.get_window_extent().overlaps(item.get_tightbbox()) for item in axes)
    statuses = {item.get_title().partition(" · ")[0] for item in axes[1:]}
    assert all(re.fullmatch(r"Cause \d|Echo of cause \d|No finding", s) for s in statuses)


def test_arviz_options(report):
    def count_panels(**options):
        return np.size(pm_gof.plot_check(report, max_panels=2, **options))

    assert count_panels(var_names="script", filter_vars="like") == 2
    assert count_panels(var_names="^<s", filter_vars="regex") == 2
    assert (
        count_panels(coords={"aspect": "data"}) == count_panels(coords={"aspect": "outliers"}) == 1
    )
    for options in ({"var_names": "script"}, {"var_names": "~script", "filter_vars": "like"}):
        with pytest.raises(pm_gof.Refusal, match="variable names"):
            count_panels(**options)
    labeller = MapLabeller(var_name_map={"dose": r"$\delta$ (mg)", HOSTILE: "weight"})
    _, user_axes = plt.subplots(1, 2)
    axes = pm_gof.plot_check(
        report, user_axes, coords={"against": ["data", "dose"]}, labeller=labeller
    )
    assert [item.get_xlabel() for item in axes] == [r"$\delta$ (mg)"] * 2
    assert axes[0].get_ylabel() == "weight" and axes[1].get_legend() and not axes[0].get_legend()


def test_counts_get_a_rootogram_and_pit_values_that_are_uniform():
    y = np.random.default_rng(1).poisson(1.5, 400)
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 1, 0.1), observed=y)
    report = run_check(model, n_replicates=19)
    plot_data = get_view_plot_data(report, "rootogram")
    np.testing.assert_array_equal(plot_data.points[1, :4], np.bincount(y)[:4])
    # A count's SD is under 14 here, so the mean of 400 errs by 0.7.
    expected = 400 * stats.poisson(y.mean()).pmf(range(4))
    np.testing.assert_allclose(plot_data.lines[0, :4], expected, atol=3)
    assert stats.kstest(report.dataset["observed_pit_y"], "uniform").pvalue > 0.01
    assert "rootogram" in pm_gof.plot_check(report)[0].get_title()


def test_censored_times_get_a_kaplan_meier_curve():
    times, ends = np.random.default_rng(2).exponential([[1], [2]], (2, 80))
    with pm.Model() as model:
        distribution = pm.Exponential.dist(pm.Gamma("rate", 1, 0.1))
        pm.Censored("y", distribution, None, ends, observed=np.minimum(times, ends))
    report = run_check(model, n_replicates=19)
    plot_data, observed = get_view_plot_data(report, "survival"), np.minimum(times, ends)
    product_limit = np.cumprod(
        [1 - 1 / np.sum(observed >= time) for time in np.sort(times[times < ends])]
    )
    np.testing.assert_allclose(plot_data.points[1, 1:-1], product_limit)
    rate, early = np.sum(times < ends) / observed.sum(), plot_data.x < 1.5
    np.testing.assert_allclose(
        plot_data.lines[0, early], np.exp(-rate * plot_data.x[early]), atol=0.04
    )
    assert "Kaplan" in pm_gof.plot_check(report)[0].get_title()


def test_locations_get_a_map_with_longitude_across():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mean"), 1, observed=X)
    report = run_check(model, n_replicates=19, location=pd.DataFrame({"lat": NOISE, "lon": X}))
    *_, map_axes = pm_gof.plot_check(report, coords={"aspect": "data"})
    assert (map_axes.get_xlabel(), map_axes.get_ylabel()) == ("lon", "lat")
    plot_data = get_view_plot_data(report, "map")
    np.testing.assert_allclose(plot_data.lines[0], plot_data.points[0] - X.mean(), atol=0.1)


def test_groups_that_are_numbers_keep_their_order():
    days = pd.Categorical(np.resize([10, 2, 6, 0, 4, 8], N))
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mean"), 1, observed=NOISE + np.sin(np.array(days)))
    report = run_check(model, n_replicates=19, covariates={"day": days})
    axes = pm_gof.plot_check(report, coords={"aspect": "mean", "against": "day"})
    assert [item.get_text() for item in axes.get_xticklabels()] == ["0", "2", "4", "6", "8", "10"]


def test_arviz_plots_the_stored_pit_values(report, tmp_path):
    idata, name = round_trip_netcdf(report.idata, tmp_path / "saved.nc"), f"observed_pit_{HOSTILE}"
    values = idata["model_check"][name].values
    np.testing.assert_allclose(values, stats.norm.cdf(report.residuals[HOSTILE]))
    options = {"group": "model_check", "var_names": name, "sample_dims": "case"}
    assert az.plot_ecdf_pit(idata, **options, backend="none").viz["ecdf_lines"]


class ParsedPage(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, annotation, attributes):
        self.tags.add(annotation)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_page_stands_alone_and_holds_the_complete_report(report, tmp_path):
    report.to_html(tmp_path / "report.html")
    written = (tmp_path / "report.html").read_text("utf-8")
    page = ParsedPage(written)
    assert not page.tags & {"script", "i", "link"} and "http:" not in written
    [image] = page.addresses
    assert base64.b64decode(image.removeprefix("data:image/png;base64,")).startswith(b"\x89PNG")
    expected = [report.dataset.decision, report.summary().finding[0], report.paragraph(), HOSTILE]
    expected += ["widening", f"random_seed={report.dataset.seed}", f"PyMC {pm.__version__}"]
    assert [item for item in expected if item not in page.text] == []
    assert report._repr_html_() in written and not plt.get_fignums()


def test_a_page_needs_neither_matplotlib_nor_a_check_of_this_release(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    saved = pm_gof.CheckResult.from_idata(open_netcdf(ROOT / "tests/data/format-2/check.nc"))
    text = ParsedPage(saved._repr_html_()).text
    assert "pip install matplotlib" in text and saved.paragraph() in text
