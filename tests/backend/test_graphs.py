"""Graphs that are hard to batch or to rewrite, compared with PyMC's log density."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from cases import run_test
from pytensor import sparse
from pytensor.compile.ops import wrap_py
from scipy.sparse import csr_matrix

from pymc_gof.backend import rewriting
from pymc_gof.model.reading import compile_model

RNG = np.random.default_rng(0)
Y, X = RNG.normal(size=24), RNG.normal(size=(24, 3))
CHAIN = np.eye(6, k=1) + np.eye(6, k=-1)


def build_car_mean(matrix):
    field = pm.CAR("phi", np.zeros(6), matrix, alpha=0.8, tau=pm.Gamma("tau", 3, 1))
    return field[np.arange(24) % 6]


MEANS = {
    "ones": lambda: pm.Normal("a") * pt.ones(24) + pm.Normal("b"),
    "crossed clip": lambda: pt.clip(X[:, 0], pm.Normal("a"), pm.Normal("b") - 1),
    "dense CAR": lambda: build_car_mean(CHAIN),
    "sparse CAR": lambda: build_car_mean(csr_matrix(CHAIN)),
    "sparse design": lambda: sparse.structured_dot(
        csr_matrix(X * (X > 0)), pm.Normal("b", shape=(3, 1))
    )[:, 0],
    "columns set": lambda: pt.set_subtensor(
        pt.as_tensor(X)[:, [0, 2]], pm.Normal("b", shape=2)
    ).sum(1),
}


def assert_density_matches_pymc(model):
    compiled = compile_model(model)
    points = np.random.default_rng(0).normal(size=(2, 3, compiled.n_dims))
    with np.errstate(all="ignore"):
        actual = compiled.evaluate_log_density(points, compiled.get_data_batch(2)).ravel()
    names, logp = [v.name for v in model.value_vars], model.compile_logp(mode="FAST_COMPILE")
    rows = (compiled.split_points(point) for point in points.reshape(6, -1))
    np.testing.assert_allclose(actual, [logp(dict(zip(names, row, strict=True))) for row in rows])


@pytest.mark.parametrize("mean", MEANS)
def test_density_with_an_unusual_mean_graph(mean):
    with pm.Model() as model:
        pm.Normal("y", MEANS[mean](), 1, observed=Y)
    assert_density_matches_pymc(model)
    options = {"estimate": "mean", "sampler_kwargs": {"draws": 1024}}
    assert 0 < run_test(model, n_replicates=5, **options).pvalue < 1


def test_nonterminating_rewriting_is_stopped(monkeypatch):
    monkeypatch.setattr(rewriting, "_NONTERMINATING_REWRITES", ())
    monkeypatch.setattr(rewriting, "_MAX_CHANGES_PER_NODE", 2)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a") * pt.ones(24) - pm.Normal("b"), 2, observed=Y)
    assert_density_matches_pymc(model)


def test_a_python_op_on_a_constant_is_reevaluated():
    setting = {"offset": 0.0}

    @wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])
    def add_offset(x):
        return np.asarray(x + setting["offset"])

    with pm.Model() as model:
        pm.Normal(
            "y", add_offset(pt.constant(0.0, dtype="float64")), pm.HalfNormal("s"), observed=Y
        )
    before = run_test(model, n_replicates=20)
    setting["offset"] = 5.0
    assert_density_matches_pymc(model)
    assert run_test(model, n_replicates=20).statistic > 10 * before.statistic
