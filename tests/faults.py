"""A regression that the tests of `check_model` share."""

import numpy as np
import pymc as pm
import pytest
from cases import run_test

import pymc_gof as pm_gof
from pymc_gof.diagnostics.context import build_covariate_contexts
from pymc_gof.model.reading import read_model

N = 100
X, Z, NOISE = np.random.default_rng(4).normal(size=(3, N))


def build_regression(errors, **coords):
    with pm.Model(coords=coords) as model:
        mu = pm.Flat("a") + pm.Flat("b") * pm.Data("x", X)
        dims = list(coords) or None
        pm.Normal("y", mu, pm.HalfNormal("sigma", 10), observed=1 + X + errors, dims=dims)
    return model


def run_check(model, idata=None, **options):
    return run_test(model, idata, test=pm_gof.check_model, **{"n_replicates": 60} | options)


def list_diagnostics(report):
    return {(row.aspect, row.against) for row in report.summary().itertuples()}


def get_first_finding(report):
    row = report.summary().iloc[0]
    assert report.pvalue <= 0.05 and row.finding and not row.echo_of
    return row


def build_context(model, index=0, adjacency=None, variables=None, **options):
    """What a check would know of a variable's rows, without any fit."""
    options = dict.fromkeys(["covariates", "time", "series", "location"]) | options
    compiled = read_model(model)
    with np.errstate(all="ignore"):
        return build_covariate_contexts(
            model, compiled, variables or range(len(compiled.observed)), options, adjacency
        )[index]


def find_covariates(model, index=0, **options):
    return {each.name: each for each in build_context(model, index, **options).covariates}


def format_notes(model, index=0, **options):
    return " ".join(caveat.message for caveat in build_context(model, index, **options).caveats)


def build_bambi_model(formula, data, **options):
    bambi = pytest.importorskip("bambi", reason="bambi is optional, and is not installed")
    model = bambi.Model(formula, data, **options)
    model.build()
    return model
