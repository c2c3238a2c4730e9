"""The diagnostics and the first finding are invariant to row order, units and labels."""

import functools

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pymc as pm
import pytest
from faults import build_bambi_model, get_first_finding, list_diagnostics, run_check
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

pytestmark = pytest.mark.filterwarnings("ignore:The `pymc.dims` module is experimental")
N = 120
RNG = np.random.default_rng(0)
X, Z, NOISE = RNG.normal(size=(3, N))
SITE, DAY = RNG.permutation(N) % 6, RNG.permutation(N)
# Each fault's errors, and the aspect and covariate of the finding that names it.
FAULTS = {
    "omitted": (NOISE + Z, ("mean", "z")),
    "square": (NOISE + X**2, ("mean", "x")),
    "spread": (NOISE * np.exp(0.7 * Z), ("spread", "z")),
    "groups": (NOISE + 2.5 * (SITE % 2), ("mean", "site")),
    "series": (np.convolve(NOISE, np.ones(3), "same")[DAY], ("dependence", "day")),
}


def build_table(fault):
    columns = {"y": X + FAULTS[fault][0], "x": X, "z": Z, "site": SITE, "day": DAY}
    return pd.DataFrame(columns | {"id": np.arange(N)})


def build_plain_model(frame, labeled=False, shape=(N,)):
    """The priors are in the units of the data."""
    x, y = (frame[name].to_numpy().reshape(shape) for name in "xy")
    dims = ("obs",) if labeled and len(shape) == 1 else None
    with pm.Model(coords={"obs": frame.id} if dims else {}) as model:
        slope = pm.Normal("b", 0, 5 * float(y.std() / x.std()))
        centered = pm.Data("x", x) - float(x.mean())
        mu = pm.Normal("a", float(y.mean()), 5 * float(y.std())) + slope * centered
        pm.Normal("y", mu, pm.HalfNormal("sigma", 5 * float(y.std())), observed=y, dims=dims)
    return model


def build_dims_model(frame):
    import pymc.dims as pmd

    with pm.Model(coords={"obs": frame.id}) as model:
        x = pmd.Data("x", frame.x.values, dims=("obs",))
        mu = pmd.Normal("a", 0, 5) + pmd.Normal("b", 0, 5) * x
        y = pmd.as_xtensor(frame.y.values, dims=("obs",))
        pmd.Normal("y", mu, pmd.HalfNormal("sigma", 5), observed=y, dims="obs")
    return model


def run_and_summarize(model, covariates, time):
    report = run_check(model, covariates=covariates, time=time, n_replicates=30)
    return list_diagnostics(report), tuple(get_first_finding(report)[["aspect", "against"]])


@functools.cache
def compute_expected(fault):
    frame = build_table(fault)
    diagnostics, finding = run_and_summarize(
        build_plain_model(frame), frame[["z", "site"]], frame.day
    )
    assert finding == FAULTS[fault][1]
    return diagnostics, finding


ORDERS = st.sampled_from([["id"], ["x"], ["y"], ["site", "y"], ["z"], ["day"]])
UNITS = st.sampled_from([(1, 0), (1e-6, 0), (1e6, 0), (-1, 0), (1, 1e5)])
CODES = st.sampled_from(
    [
        lambda codes: codes,
        lambda codes: codes + 20240000,
        lambda codes: codes.astype("int8"),
        lambda codes: codes.astype(float),
        lambda codes: codes.astype("category"),
        lambda codes: (1001 + codes).astype(str) + "-01",
    ]
)
TIMES = st.sampled_from(
    [
        lambda days: days,
        lambda days: days + 1.7e9,
        lambda days: pd.Timestamp("2024-01-01", tz="CET") + pd.to_timedelta(days, "s"),
        lambda days: (pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D")).astype(str),
    ]
)
TABLES = st.sampled_from(
    [
        lambda frame: frame[["z", "site"]],
        lambda frame: frame[["z", "site"]].reset_index(drop=True),
        lambda frame: frame[["z", "site"]].astype({"z": "float32"}),
        lambda frame: pl.from_pandas(frame[["z", "site"]]),
        lambda frame: pa.Table.from_pandas(frame[["z", "site"]], preserve_index=False),
        lambda frame: {"z": frame.z.tolist(), "site": frame.site.values},
        lambda frame: frame[["y", "x", "z", "site"]],
    ]
)
IDS = st.sampled_from([None, lambda ids: ids + 1, lambda ids: "r" + ids.astype(str)])


def assert_invariance(fault, order, units, codes, times, library, ids):
    frame = build_table(fault).sort_values(order)
    for name, (factor, origin) in zip("xyz", units, strict=True):
        frame[name] = factor * frame[name] + origin
    frame = frame.assign(site=codes(frame.site), day=times(frame.day))
    model = build_plain_model(
        frame.assign(id=ids(frame.id)) if ids else frame, labeled=ids is not None
    )
    if ids is None:  # the old row numbers of a sorted frame are ambiguous, and are refused
        frame = frame.reset_index(drop=True)
    assert run_and_summarize(
        model, library(frame), frame.day.reset_index(drop=True)
    ) == compute_expected(fault)


def build_property_test(examples):
    strategies = st.sampled_from(list(FAULTS)), ORDERS, st.tuples(*[UNITS] * 3), CODES, TIMES
    limits = settings(
        max_examples=examples, derandomize=True, deadline=None, phases=[Phase.generate]
    )
    return limits(given(*strategies, TABLES, IDS)(assert_invariance))


def test_rows_units_ids_dtypes_and_libraries():
    build_property_test(4)()


@pytest.mark.slow
def test_many_more_rows_units_ids_dtypes_and_libraries():
    build_property_test(40)()


@pytest.mark.slow
@settings(max_examples=15, derandomize=True, deadline=None, phases=[Phase.generate])
@given(
    st.sampled_from(list(FAULTS)), ORDERS, st.sampled_from([(N, 1), (1, N), (30, 4), (2, 6, 10)])
)
def test_the_shape_of_the_table(fault, order, shape):
    """A table's rows and columns are tested too, but are meaningless unless it is sorted."""
    frame = build_table(fault).sort_values(order if 1 in shape else "id")
    columns = {name: frame[name].values.reshape(shape) for name in ("z", "site", "day")}
    time = {"day": columns.pop("day")}
    diagnostics, finding = run_and_summarize(build_plain_model(frame, shape=shape), columns, time)
    axes = {"row", "column", "axis 1", "axis 2"}
    others = {diagnostic for diagnostic in diagnostics if axes.isdisjoint(diagnostic[1].split(":"))}
    assert (others, finding) == compute_expected(fault)


@pytest.mark.slow
@pytest.mark.parametrize(
    "front_end", [build_dims_model, functools.partial(build_bambi_model, "y ~ x")]
)
@settings(max_examples=6, derandomize=True, deadline=None, phases=[Phase.generate])
@given(st.sampled_from(list(FAULTS)), ORDERS, CODES)
def test_the_front_end(front_end, fault, order, codes):
    frame = build_table(fault).sort_values(order)
    frame = frame.assign(site=codes(frame.site))
    assert run_and_summarize(front_end(frame), frame[["z", "site"]], frame.day) == compute_expected(
        fault
    )
