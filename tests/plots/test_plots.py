"""What the plots draw, from saved results alone, and the bands behind them."""

import sys

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from cases import AWKWARD_NAMES, build_normal_model, read_table, round_trip_netcdf, run_test
from scipy import stats

import pymc_gof as pm_gof
from pymc_gof.calibration.curves import compute_simultaneous_band

GOOD = stats.norm.ppf(np.arange(0.5, 40) / 40)
PLOTS = [pm_gof.plot_null, pm_gof.plot_pit, pm_gof.plot_qq]


@pytest.fixture(scope="module")
def mixed():
    """Counts that do not fit, beside measurements that do."""
    with pm.Model() as model:
        pm.Poisson("$x_1", pm.Gamma("rate", 2, 0.2), observed=read_table("toxocara.csv").number)
        pm.Normal("<b>", pm.Flat("mu"), 1, observed=GOOD)
    return run_test(model, statistic=["ad", "ks"], n_replicates=100)


def find_artists(ax, label):
    return [artist for artist in ax.get_children() if str(artist.get_label()).startswith(label)]


def test_plot_null_shows_the_observed_value_and_p(tmp_path):
    result, (_, user_axes) = (
        run_test(build_normal_model(GOOD + 0.2 * GOOD**2), n_replicates=200),
        plt.subplots(),
    )
    assert (
        pm_gof.plot_null(round_trip_netcdf(result.idata, tmp_path / "saved.nc"), user_axes)
        is user_axes
    )
    assert f"p = {result.pvalue:.3f}"[:-1] in user_axes.get_title()
    assert find_artists(user_axes, f"observed, {result.statistic:.3g}")


@pytest.mark.parametrize("plot", PLOTS[1:])
def test_points_outside_the_band_are_marked(plot):
    good, bad = (
        plot(run_test(build_normal_model(y), n_replicates=200)) for y in (GOOD, np.exp(GOOD))
    )
    assert not find_artists(good, "outside")
    assert len(find_artists(bad, "outside")[0].get_offsets()) > 5


def test_the_q_q_plot_is_on_the_datas_scale():
    [points] = find_artists(
        pm_gof.plot_qq(run_test(build_normal_model(50 + 7 * GOOD), n_replicates=60)), "data"
    )
    np.testing.assert_allclose(points.get_offsets()[:, 1], 50 + 7 * GOOD, atol=0.02 * 7)
    np.testing.assert_allclose(points.get_offsets()[5:-5, 0], 50 + 7 * GOOD[5:-5], atol=0.4)


def test_the_rootogram_counts_the_data(mixed):
    expected, observed, _, _ = mixed.dataset["count_curves"].values[0]
    assert (np.nansum(observed), np.nansum(expected)) == pytest.approx((53, 53), abs=0.1)
    assert find_artists(pm_gof.plot_rootogram(mixed), "outside")


def test_a_band_is_simultaneous():
    walks = np.random.default_rng(0).exponential(size=(21_000, 50)).cumsum(axis=1)
    lower, upper = compute_simultaneous_band(walks[:1000])
    covered = ((lower <= walks[1000:]) & (walks[1000:] <= upper)).all(axis=1).mean()
    assert abs(covered - 0.95) < 3 * np.sqrt(0.05 * 0.95 / 1000)


def test_the_band_allows_for_estimation():
    """At the median it is narrower than even a pointwise band for known parameters."""
    _, _, lower, upper = (
        run_test(build_normal_model(GOOD), n_replicates=500).dataset["pit_curves"].values[0]
    )
    assert upper[20] - lower[20] < np.ptp(stats.beta(21, 20).interval(0.95))


def test_panels_and_their_selection(mixed):
    assert len(pm_gof.plot_null(mixed)) == 4
    assert len(pm_gof.plot_pit(mixed.idata)) == 2
    one = pm_gof.plot_null(mixed, var_names="~$x_1", coords={"statistic": "ks"})
    assert (one.get_title()[:4], one.get_xlabel()) == ("<b>:", "Kolmogorov–Smirnov")
    with pytest.raises(pm_gof.Refusal, match="4 panels and 1 axes"):
        pm_gof.plot_null(mixed, one)
    with pytest.raises(pm_gof.Refusal, match="not in the result"):
        pm_gof.plot_pit(mixed, var_names="z")
    with pytest.raises(pm_gof.Refusal, match="plot_rootogram"):
        pm_gof.plot_qq(mixed, var_names="$x_1")


@pytest.mark.parametrize("name", [*AWKWARD_NAMES, r"$\nonsense{$"])
def test_names_are_drawn_as_text(name):
    result = run_test(build_normal_model(GOOD, name), n_replicates=50)
    for plot in PLOTS:
        ax = plot(result)
        ax.figure.canvas.draw()
        assert ax.get_title().replace(r"\$", "$").startswith(name)


def test_studies_and_scans():
    options = {"n_replicates": 19, "random_seed": 1, "progressbar": False}
    tests = ["bootstrap", "plugin"]
    study = pm_gof.rejection_study(
        build_normal_model(GOOD), generator=stats.t(2), test=tests, n_samples=10, **options
    )
    assert [ax.get_title() for ax in pm_gof.plot_pvalues(study)] == [
        f"{t} (10 samples)" for t in tests
    ]
    [line] = find_artists(pm_gof.plot_size(study), "bootstrap")
    assert line.get_ydata()[-1] == study.summary(0.2)["rejection_rate"]["bootstrap"]
    scan = pm_gof.threshold_scan(read_table("danish.csv").loss, [5, 10, 20, 200], **options)
    left, right = pm_gof.plot_threshold_scan(scan)
    assert "1 more with too few" in left.get_xlabel()
    np.testing.assert_array_equal(
        find_artists(right, "median")[0].get_ydata(), scan.summary().xi_median[:3]
    )


@pytest.mark.parametrize("backend", ["matplotlib", "plotly", "bokeh"])
def test_arviz_backends(backend, mixed):
    for plot in [*PLOTS, pm_gof.plot_rootogram]:
        collection = plot(mixed, backend=backend)
        assert isinstance(collection, az.PlotCollection)
        assert collection.backend == backend
    if backend == "plotly":
        assert "&lt;b&gt;" in str(pm_gof.plot_pit(mixed, backend=backend).viz["figure"].item())


def test_the_group_does_not_disturb_arviz(mixed):
    idata = mixed.idata
    assert list(az.summary(idata).index) == ["rate", "mu"]
    assert az.extract(idata).sizes["sample"] == 4000
    assert az.plot_trace(idata) is not None
    assert "goodness_of_fit" in idata._repr_html_()
    for copy in (idata.copy(), idata.isel(draw=slice(5)), idata.sel(chain=[0])):
        assert pm_gof.GofResult.from_idata(copy).pvalue == mixed.pvalue


def test_what_is_stored_does_not_grow_with_both_sizes():
    result = run_test(
        pm_gof.gamma_model(np.random.default_rng(0).gamma(3, size=2000)), n_replicates=500
    )
    assert result.dataset.nbytes < 8 * 2000 + 25 * 500 + 10_000


def test_a_missing_matplotlib_gives_a_hint(mixed, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        pm_gof.plot_null(mixed)


def test_the_qq_plot_of_a_heavy_tail_gets_a_scale_that_spreads_its_points():
    result = run_test(pm_gof.gpd_model(read_table("danish.csv").loss, 10), n_replicates=100)
    heights = {}
    for scale in ("auto", "linear", "asinh"):
        ax = pm_gof.plot_qq(result, scale=scale)
        ax.figure.canvas.draw()
        points = (ax.transData + ax.transAxes.inverted()).transform(
            ax.collections[1].get_offsets().data
        )
        heights[scale] = np.ptp(np.quantile(points[:, 1], [0.1, 0.9]))
        assert ax.get_yscale() == {"auto": "log"}.get(scale, scale)
    assert heights["linear"] < 0.08 < 0.2 < heights["auto"]
    assert pm_gof.plot_qq(result, backend="plotly") is not None
    with pytest.raises(pm_gof.Refusal, match="scale must be"):
        pm_gof.plot_qq(result, scale="probit")
