"""Models that other packages build. Each function skips its test if the package is missing."""

import importlib.util
import warnings

import matplotlib
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

CHANNELS = ["tv", "radio", "search", "social"]
SAMPLING = {
    "chains": 2,
    "cores": 1,
    "draws": 400,
    "tune": 400,
    "progressbar": False,
    "random_seed": 1,
}


def import_package(name):
    if importlib.util.find_spec(name.partition(".")[0]) is None:
        pytest.skip(f"{name} is optional, and is not installed")
    with matplotlib.rc_context():  # CausalPy sets a style
        return call_without_warnings(importlib.import_module, name)


def call_without_warnings(function, *arguments, **options):
    """Other packages' own warnings are their affair."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(*arguments, **options)


def simulate_spending(rng, n_weeks, season=0.0):
    """Weekly spend and sales, with the adstock and the saturation of `marketing_mix`."""
    data = pd.DataFrame(rng.gamma(2, 50, (n_weeks, 4)), columns=CHANNELS)
    carry = 0.4 ** np.arange(4) / np.sum(0.4 ** np.arange(4))
    stock = (data / data.max()).apply(lambda spend: np.convolve(spend, carry)[:n_weeks])
    data["week"] = pd.date_range("2021-01-04", periods=n_weeks, freq="W-MON")
    data["price"] = rng.normal(10, 1, n_weeks)
    wave = season * np.sin(2 * np.pi * np.arange(n_weeks) * 7 / 365.25)
    sales = 1000 + np.tanh(1.5 * stock) @ [600, 400, 500, 300] - 30 * data.price
    return data, (sales + 40 * (wave + rng.normal(size=n_weeks))).rename("y")


def build_marketing_mix(**options):
    mmm = import_package("pymc_marketing.mmm")
    return mmm.MMM(
        date_column="week",
        channel_columns=CHANNELS,
        control_columns=["price"],
        target_column="y",
        adstock=mmm.GeometricAdstock(l_max=4),
        saturation=mmm.LogisticSaturation(),
        **options,
    )


def simulate_customers(rng, count):
    """Each buys at a rate of their own, and leaves with a chance of their own after a purchase."""
    spans, rows = rng.uniform(30, 40, count), []
    for span, rate, chance in zip(
        spans, rng.gamma(0.5, 0.25, count), rng.beta(1, 3, count), strict=True
    ):
        times = np.cumsum(rng.exponential(1 / rate, rng.geometric(chance)))
        times = times[times < span]
        rows.append((times.max(initial=0), len(times), span))
    return pd.DataFrame(rows, columns=["recency", "frequency", "T"]).assign(
        customer_id=range(count)
    )


def build_linear_regression():
    return import_package("causalpy").pymc_models.LinearRegression(sample_kwargs=dict(SAMPLING))


def build_sarima(y, order, seasonal_order=None, exog=None, **options):
    statespace = import_package("pymc_extras.statespace")
    names = {} if exog is None else {"exog_state_names": ["x"]}
    system = statespace.BayesianSARIMAX(order, seasonal_order, verbose=False, **names, **options)
    return build_with_priors(system, y, exog)


def build_with_priors(system, y, exog=None):
    with pm.Model(coords=system.coords) as model:
        if exog is not None:
            pm.Data(system.data_names[0], exog)
        for name, info in system.param_info.items():
            shape = info["shape"] or ()
            if name == "P0":
                pm.Deterministic(name, pt.eye(shape[0]) * 1e4)
            elif name == "state_cov":
                pm.Deterministic(name, pt.eye(shape[0]) * pm.HalfNormal("variance", 2))
            elif "sigma" in name:
                pm.HalfNormal(name, 2, shape=shape)
            else:
                pm.Normal(name, 0, 0.5, shape=shape)
        call_without_warnings(system.build_statespace_graph, y)
    return model
