"""A check is stored, reopened, resumed and shown."""

import concurrent.futures

import numpy as np
import pytest
import xarray as xr
from cases import AWKWARD_NAMES, ROOT, open_netcdf, round_trip_netcdf
from faults import NOISE, N, X, build_regression, run_check

import pymc_gof as pm_gof


@pytest.fixture(scope="module")
def report():
    labels = np.resize(AWKWARD_NAMES, N)
    errors = NOISE + 3 * (labels == "<b>")
    return run_check(
        build_regression(errors), covariates={"$a_<i>": labels, "late": np.arange(N) > 50}
    )


def test_a_stored_check_opens_and_plots_without_its_model(report, tmp_path):
    idata = round_trip_netcdf(report.idata, tmp_path / "check.nc")
    opened = pm_gof.CheckResult.from_idata(idata)
    assert repr(opened) == repr(report) and opened.summary().equals(report.summary())
    axes = pm_gof.plot_check(idata)
    axes[0].figure.canvas.draw()
    assert axes[1].get_title().startswith(r"Cause 1 · mean against \$a_<i>")
    page = (ROOT / "docs/format.md").read_text()
    stored = [*report.dataset.variables, *report.dataset.attrs]
    assert [name for name in stored if f"`{name}`" not in page] == ["residual_y", "observed_pit_y"]


def test_a_saved_check_opens_completely():
    saved = pm_gof.CheckResult.from_idata(open_netcdf(ROOT / "tests/data/format-2/check.nc"))
    released_text = (ROOT / "tests/data/format-2/check.txt").read_text("utf-8")
    assert repr(saved).startswith(released_text.replace("would also", "may also"))
    assert len(pm_gof.plot_check(saved)) > 3


def test_names_stay_text(report):
    assert "$a_&lt;i&gt;" in report._repr_html_() and "<i>" not in report._repr_html_()
    assert "differs by $a_<i>" in report.paragraph() and "van der Merwe" in report.paragraph()


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["matplotlib", "plotly", "bokeh"])
def test_backends(report, backend):
    collection = pm_gof.plot_check(report, backend=backend, max_panels=4)
    assert collection.viz["plot"].size == 4


def test_one_seed_gives_one_result_on_any_workers_and_after_resuming(tmp_path):
    model, path = build_regression(NOISE + 0.2 * X**2), tmp_path / "run.npz"
    expected = run_check(model, n_replicates=140).dataset
    run_check(model, n_replicates=30, checkpoint=path, cores=2)
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        resumed = run_check(model, n_replicates=140, checkpoint=path, cores=None, executor=pool)
    xr.testing.assert_identical(resumed.dataset, expected)
    with pytest.raises(pm_gof.Refusal, match="belongs to another run"):
        run_check(model, covariates={"t": np.arange(N)}, checkpoint=path)
