"""Labels of groups in every form, and neighbors in a panel."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from cases import run_test
from scipy import signal

import pymc_gof as pm_gof

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

SITES, TIMES = list("abcdef"), pd.date_range("2020", periods=40)
PANEL = signal.lfilter([0.6], [1, -0.8], np.random.default_rng(0).normal(size=(90, 6)), 0)[50:]
REGIONS = xr.DataArray(["north", "south", "south"] * 2, {"site": SITES})


def build_panel_model(missing=False):
    y = PANEL.copy()
    y[7, 2] = np.nan if missing else y[7, 2]
    with pm.Model(coords={"time": TIMES, "site": SITES}) as model:
        pm.Normal("y", 0, 1, observed=y, dims=("time", "site"))
    return model, y


def compute_lag1_correlation(y):
    z = y - np.nanmean(y)
    return np.nansum(z[1:] * z[:-1]) / np.nansum(z**2)


def compute_group_correlations(model, by):
    return run_test(model, statistic="autocorrelation", by=by, n_replicates=5).summary()["observed"]


@pytest.mark.parametrize("missing", [False, True])
def test_neighbors_stay_within_their_series(missing):
    model, y = build_panel_model(missing)
    assert compute_group_correlations(model, None).item() == pytest.approx(
        compute_lag1_correlation(y)
    )
    assert compute_lag1_correlation(y) == pytest.approx(0.8, abs=0.1)
    np.testing.assert_allclose(
        compute_group_correlations(model, "site"),
        [compute_lag1_correlation(series) for series in y.T],
    )
    expected = [
        compute_lag1_correlation(y[:, REGIONS.values == region]) for region in ("north", "south")
    ]
    np.testing.assert_allclose(compute_group_correlations(model, REGIONS.values), expected)


FULL = REGIONS.expand_dims(time=TIMES)
FORMS = {
    "by site alone": REGIONS,
    "transposed": FULL.T,
    "reordered": FULL.sel(site=SITES[::-1]),
    "series": REGIONS.to_series().iloc[::-1],
    "frame": FULL.to_pandas().T.iloc[::-1],
    "flat": FULL.values.ravel(),
}


@pytest.mark.parametrize("missing", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_labels_are_aligned(form, missing):
    model, _ = build_panel_model(missing)
    assert compute_group_correlations(model, FORMS[form]).equals(
        compute_group_correlations(model, FULL.values)
    )


@pytest.mark.parametrize(
    ("by", "message"),
    [
        (FULL.values.T, "label for each"),
        (FULL.rename(site="place"), "has the dims"),
        (REGIONS.assign_coords(site=list("uvwxyz")), "cannot be aligned"),
        (PANEL, "continuous covariate.*qcut"),
        ((1000 * PANEL).astype(int), "continuous covariate"),
    ],
)
def test_invalid_labels_are_refused(by, message):
    with pytest.raises(pm_gof.Refusal, match=message):
        compute_group_correlations(build_panel_model()[0], by)


def test_a_shuffled_frames_column_is_ambiguous():
    frame = pd.DataFrame({"y": PANEL[:, 0], "g": list("pq") * 20}).sample(frac=1, random_state=0)
    with pm.Model(coords={"row": range(40)}) as model:
        pm.Normal("y", 0, 1, observed=frame.y.values, dims="row")
    with pytest.raises(pm_gof.Refusal, match="by its index or by position"):
        compute_group_correlations(model, frame.g)
    by_position = compute_group_correlations(model, frame.g.reset_index(drop=True))
    assert by_position.equals(compute_group_correlations(model, frame.g.values))
