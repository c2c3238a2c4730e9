"""Data, models and comparisons that the tests share."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

import pymc_gof as pm_gof

ROOT = Path(__file__).parent.parent
REFERENCE = json.loads((ROOT / "tests/data/reference-cases.json").read_text())
AWKWARD_NAMES = ["a|b", "sub::y", "$x_1", "<b>", "débit"]


def read_table(name):
    """Read a shipped CSV, or a published one that is not part of the repository."""
    if name.startswith("validation/"):
        path = ROOT.parent / "shared" / name
        if not path.exists():
            pytest.skip(f"needs the published {name}, which is not in the repository")
        return pd.read_csv(path)
    return pd.read_csv(ROOT / "examples" / "data" / Path(name).name)


def read_reference_data(name):
    data = REFERENCE[name]["data"]
    return read_table(data).to_numpy(float).squeeze() if isinstance(data, str) else np.array(data)


def run_test(model, idata=None, test=pm_gof.calibrated_pvalue, **options):
    return test(model, idata, **{"random_seed": 1, "progressbar": False, "cores": 1} | options)


def run_test_without_warnings(model, idata=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return run_test(model, idata, **options)


def build_paper_gamma(data):
    with pm.Model() as model:
        alpha, beta = pm.HalfFlat("shape"), pm.HalfFlat("rate")
        pm.Gamma("y", alpha=alpha, beta=beta, observed=data)
        entropy = alpha - pt.log(beta) + pt.gammaln(alpha) + (1 - alpha) * pt.digamma(alpha)
        pm.Potential("prior", -entropy)
    return model


def build_paper_gpd(data):
    with pm.Model() as model:
        sigma, xi = pm.HalfFlat("s"), pm.Flat("k")
        pm_gof.GeneralizedPareto("y", sigma=sigma, xi=xi, observed=data)
        pm.Potential("prior", pt.switch(xi >= -1, -xi - pt.log(sigma), -np.inf))
    return model


def build_regression(x, y, mdi=False):
    with pm.Model() as model:
        mu, sigma = pm.Flat("a") + pm.Flat("b") * x, pm.HalfFlat("sigma")
        observed = pm.Normal("y", mu, sigma, observed=y)
        pm_gof.mdi_prior(observed) if mdi else pm.Potential("prior", -pt.log(sigma))
    return model


def build_normal_model(y, name="y"):
    """Flat in mu and log sigma."""
    with pm.Model() as model:
        mu, sigma = pm.Flat("mu"), pm.Deterministic("sigma", pt.exp(pm.Flat("log_sigma")))
        pm.Normal(name, mu, sigma, observed=y)
    return model


def sample_normal_posterior(y, rng, size):
    """Exact draws of (mu, sigma) for `normal`, for samples along the last axis."""
    n, shape = y.shape[-1], (*y.shape[:-1], size)
    sigma = y.std(-1, ddof=1)[..., None] * np.sqrt((n - 1) / rng.chisquare(n - 1, shape))
    return rng.normal(y.mean(-1)[..., None], sigma / np.sqrt(n)), sigma


def build_idata(posterior, **groups):
    """ArviZ data from arrays; those of the posterior are shaped (chain, draw, ...)."""

    def dataset(arrays, leading):
        return xr.Dataset(
            {
                name: ([*leading, *(f"{name}_{i}" for i in range(np.ndim(a) - len(leading)))], a)
                for name, a in arrays.items()
            }
        )

    groups = {
        name: dataset(arrays, ["chain", "draw"] * (name == "sample_stats"))
        for name, arrays in groups.items()
    }
    return xr.DataTree.from_dict({"posterior": dataset(posterior, ["chain", "draw"]), **groups})


def round_trip_netcdf(idata, path):
    idata.to_netcdf(str(path))
    return open_netcdf(path)


def open_netcdf(path):
    import arviz as az

    return az.from_netcdf(str(path))


def compute_anderson_darling(u):
    u, n = np.sort(u), u.shape[-1]
    return -n - ((2 * np.arange(1, n + 1) - 1) * np.log(u * (1 - u[..., ::-1]))).mean(-1)


def assert_same_pvalue(result, expected, expected_error=0.0, slack=0.0):
    tolerance = slack + 3 * np.hypot(result.mcse, expected_error)
    assert abs(result.pvalue - expected) <= tolerance, (result.pvalue, expected, tolerance)


def assert_same_null(first, second):
    first, second = (np.asarray(getattr(x, "null_distribution", x)) for x in (first, second))
    assert stats.ks_2samp(first, second, method="asymp").pvalue > 1e-3
    error = np.hypot(stats.sem(first), stats.sem(second))
    assert abs(first.mean() - second.mean()) < 3.5 * error


def build_eight_schools(centred):
    """Rubin's (1981) data, as ArviZ ships them."""
    import arviz as az

    y = az.load_arviz_data("centered_eight")["observed_data"]["obs"].values
    sigma = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        theta = (
            pm.Normal("theta", mu, tau, shape=8) if centred else mu + tau * pm.Normal("z", shape=8)
        )
        pm.Normal("y", theta, sigma, observed=y)
    return model, y, sigma
