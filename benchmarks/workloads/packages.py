"""Models that other packages build, on data that are true to them or have a planted fault.

Each package is imported only by its own design, since they cannot all be installed together.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from numpy.random import Generator
from scipy import signal

# The covariates are the same in every sample of a design, so that compiled code is shared.
DESIGN_SEED = 1618
CHANNELS = ["tv", "radio", "search", "social"]
N_WEEKS, N_MONTHS, N_CUSTOMERS, N_ROWS = 150, 120, 300, 150

#: The model or the object that holds it, and the further options of `check_model`.
type Sample = tuple[Any, dict[str, Any]]


class Design(NamedTuple):
    """`aspects` are the right first findings for the fault."""

    sample: Callable[..., Sample]
    aspects: tuple[str, ...]


def build_marketing_mix(rng: Generator, has_a_fault: bool) -> Sample:
    """Four channels and a price. The fault is a yearly season as large as the errors."""
    from pymc_marketing.mmm import MMM, GeometricAdstock, LogisticSaturation

    fixed = np.random.default_rng(DESIGN_SEED)
    data = pd.DataFrame(fixed.gamma(2, 50, (N_WEEKS, len(CHANNELS))), columns=CHANNELS)
    carry = 0.3 ** np.arange(4) / np.sum(0.3 ** np.arange(4))
    stock = (data / data.max()).apply(lambda spend: np.convolve(spend, carry)[:N_WEEKS])
    data["week"] = pd.date_range("2021-01-04", periods=N_WEEKS, freq="W-MON")
    data["price"] = fixed.normal(0, 1, N_WEEKS)
    season = has_a_fault * np.sin(2 * np.pi * np.arange(N_WEEKS) * 7 / 365.25)
    sales = 700 + np.tanh(1.5 * stock) @ [600, 400, 500, 300] - 30 * data.price
    model = MMM(
        date_column="week",
        channel_columns=CHANNELS,
        control_columns=["price"],
        target_column="y",
        adstock=GeometricAdstock(l_max=4),
        saturation=LogisticSaturation(),
    )
    model.build_model(data, (sales + 50 * (season + rng.normal(size=N_WEEKS))).rename("y"))
    return model, {}


def build_interrupted_series(rng: Generator, has_a_fault: bool) -> Sample:
    """A trend and twelve months. The fault is an autocorrelation of 0.5."""
    import causalpy

    months = pd.date_range("2010-01-31", periods=N_MONTHS, freq="ME")
    data = pd.DataFrame({"t": np.arange(N_MONTHS) / 12, "month": months.month}, months)
    errors = signal.lfilter([1], [1, -0.5 * has_a_fault], rng.normal(size=N_MONTHS))
    data["y"] = 0.2 * data.t + np.sin(data.month) + 0.5 * errors
    settings = {"chains": 1, "cores": 1, "draws": 500, "tune": 250, "progressbar": False}
    settings["random_seed"] = int(rng.integers(2**31))
    regression = causalpy.pymc_models.LinearRegression(sample_kwargs=settings)
    series = causalpy.InterruptedTimeSeries(data, months[-20], "y ~ 1 + t + C(month)", regression)
    return series.fit(), {}


def build_sarima(rng: Generator, has_a_fault: bool, lag: int = 1, size: float = 0.6) -> Sample:
    """An MA(1) with a quarterly autoregression. The fault is a further one, at this `lag`."""
    from pymc_extras.statespace import BayesianSARIMAX

    roots = np.convolve([1, 0, 0, 0, -0.4], [1, *[0] * (lag - 1), -size * has_a_fault])
    y = signal.lfilter([1, 0.4], roots, rng.normal(size=2 * N_MONTHS))[-N_MONTHS:]
    system = BayesianSARIMAX(order=(0, 0, 1), seasonal_order=(1, 0, 0, 4), verbose=False)
    with pm.Model(coords=system.coords) as model:
        pm.Uniform("ma_params", -1, 1, shape=1)
        pm.Uniform("seasonal_ar_params", -1, 1, shape=1)
        pm.HalfNormal("sigma_state", 2)
        system.build_statespace_graph(y[:, None])
    return model, {}


def build_customers(rng: Generator, has_a_fault: bool) -> Sample:
    """The BG/NBD process. With the fault, every customer buys at a regular pace."""
    from pymc_marketing.clv import BetaGeoModel

    spans, rows = np.random.default_rng(DESIGN_SEED).uniform(30, 40, N_CUSTOMERS), []
    for span in spans:
        n_purchases = rng.geometric(rng.beta(1, 3))
        gaps = rng.exponential(1 / rng.gamma(0.5, 0.25), n_purchases)
        times = np.cumsum(rng.normal(8, 0.5, n_purchases) if has_a_fault else gaps)
        rows.append((times[times < span].max(initial=0), np.sum(times < span), span))
    data = pd.DataFrame(rows, columns=["recency", "frequency", "T"])
    model = BetaGeoModel()
    model.build_model(data.assign(customer_id=range(N_CUSTOMERS)))
    return model, {}


def build_trees(rng: Generator, has_a_fault: bool) -> Sample:
    """A wave and a step. The fault is exponential errors."""
    import pymc_bart

    x = np.random.default_rng(DESIGN_SEED).random((N_ROWS, 3))
    errors = rng.exponential(size=N_ROWS) if has_a_fault else rng.normal(size=N_ROWS)
    y = np.sin(5 * x[:, 0]) + (x[:, 1] > 0.5) + 0.5 * errors
    with pm.Model() as model:
        pm.Normal("y", pymc_bart.BART("mean", x, y, m=20), pm.HalfNormal("sigma"), observed=y)
    return model, {}


DESIGNS = {
    "mmm": Design(build_marketing_mix, ("season",)),
    "its": Design(build_interrupted_series, ("dependence",)),
    "sarima": Design(build_sarima, ("dependence",)),
    "sarima_lag_2": Design(functools.partial(build_sarima, lag=2, size=-0.6), ("dependence",)),
    "sarima_lag_3": Design(functools.partial(build_sarima, lag=3, size=0.5), ("dependence",)),
    "customers": Design(build_customers, ("shape", "spread", "dispersion", "mean")),
    "bart": Design(build_trees, ("shape", "outliers")),
}
