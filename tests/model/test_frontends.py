"""A new front end is one module: the manual's example, put among the package's own."""

import pickle
import runpy
import sys
import types
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from cases import ROOT, run_test

import pymc_gof as pm_gof
from pymc_gof.model import frontends
from pymc_gof.model.graphs import Frontend
from pymc_gof.model.reading import read_model
from pymc_gof.results.schema import get_groups


class Regression:
    def __init__(self):
        x, noise = np.random.default_rng(0).normal(size=(2, 30))
        self.table = pd.DataFrame({"x": x, "site": ["north", "south"] * 15, "y": x + noise})
        self.predictors, self.built = ["x"], None

    def build(self):
        with pm.Model() as self.built:
            mu = pm.Normal("slope") * self.table.x.values
            pm.Normal("y", mu, pm.HalfNormal("sigma"), observed=self.table.y.values)
        return self


@pytest.fixture
def example(monkeypatch):
    monkeypatch.setattr(frontends, "ADAPTERS", dict(frontends.ADAPTERS))
    runpy.run_path(str(ROOT / "docs/extending/front_end.py"))


@pytest.fixture
def library(example, monkeypatch):
    monkeypatch.setitem(sys.modules, "tabular", types.SimpleNamespace(Regression=Regression))


def test_the_example_gives_the_result_of_the_model_inside(library):
    regression = Regression().build()
    wrapped = run_test(regression, by="site", n_replicates=20)
    plain = run_test(regression.built, by=regression.table.site, n_replicates=20)
    np.testing.assert_array_equal(wrapped.null_distribution, plain.null_distribution)
    assert wrapped.pvalue == plain.pvalue


def test_the_example_converts_its_librarys_posterior(library):
    regression = Regression().build()
    idata = run_test(regression, n_replicates=20).idata
    native_posterior = get_groups(idata)["posterior"].rename(sigma="noise")
    marked = xr.DataTree.from_dict(
        {"posterior": native_posterior.assign_attrs(modeling_interface="tabular")}
    )
    converted, plain = (run_test(regression, source, n_replicates=20) for source in (marked, idata))
    np.testing.assert_array_equal(converted.null_distribution, plain.null_distribution)
    with pytest.raises(pm_gof.Refusal, match="missing the free variable"):
        run_test(regression, xr.DataTree.from_dict({"posterior": native_posterior}))


def test_an_adapter_serves_subclasses_and_may_refuse(library):
    with pytest.raises(pm_gof.Refusal, match="not built yet"):
        run_test(type("Special", (Regression,), {})())


def test_no_library_is_imported_to_look_for_its_objects(example):
    with pytest.raises(pm_gof.Refusal, match="not Regression"):
        run_test(Regression())
    assert "tabular" not in sys.modules


class Variance:
    def to_reported(self, get_values):
        return {"sigma": get_values("sigma") ** 2}

    def from_reported(self, get_values):
        return {"sigma": np.sqrt(get_values("sigma"))}


def test_a_reparametrisation_goes_both_ways_and_leaves_its_argument():
    frontend = pickle.loads(pickle.dumps(Frontend(reparameterization=Variance())))
    model = replace(read_model(Regression().build().built), frontend=frontend)
    draws = np.array([[[0.5, 3.0]]])
    reported = model.to_reported(draws)
    assert reported.tolist() == [[[0.5, 9.0]]]
    assert model.from_reported(reported).tolist() == draws.tolist() == [[[0.5, 3.0]]]
