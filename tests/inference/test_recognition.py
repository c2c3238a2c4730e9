"""A tuned family is recognized by what its graph computes."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from cases import run_test

import pymc_gof as pm_gof


def draw_sample(n, seed=0):
    return np.random.default_rng(seed).gamma(5, size=n)


def build_mdi_gamma(extra):
    with pm.Model() as model:
        alpha, beta = pm.HalfFlat("alpha"), pm.HalfFlat("beta")
        pm_gof.mdi_prior(pm.Gamma("y", alpha, beta, observed=draw_sample(20)))
        pm.Potential("extra", extra(alpha, beta))
    return model


@pytest.mark.parametrize(
    ("extra", "engine"),
    [
        (lambda a, b: 0 * a + 3.0, "quadrature"),
        (lambda a, b: -1e-3 * pt.log(b), "importance"),
        (lambda a, b: pt.switch(a < 500, 0, -np.inf), "importance"),
        (lambda a, b: pt.switch((abs(a - 6) < 0.3) & (abs(b - 1.2) < 0.04), -1.0, 0), "importance"),
    ],
)
def test_the_tuned_engine_is_chosen_by_the_prior_itself(extra, engine):
    assert run_test(build_mdi_gamma(extra), n_replicates=10).dataset.attrs["engine"] == engine


def test_the_tuned_engine_knows_a_scale_from_a_rate():
    with pm.Model() as model:
        scale, k = pm.HalfFlat("alpha"), pm.HalfFlat("beta")
        pm_gof.mdi_prior(pm.Gamma("y", k, 1 / scale, observed=draw_sample(20)))
        pm.Potential("jacobian", -2 * pt.log(scale))
    result = run_test(model, n_replicates=100)
    assert result.dataset.attrs["engine"] == "quadrature"
    assert result.statistic == pytest.approx(
        run_test(pm_gof.gamma_model(draw_sample(20)), n_replicates=1).statistic
    )
    assert float(result.idata["posterior"]["beta"].mean()) > 3
