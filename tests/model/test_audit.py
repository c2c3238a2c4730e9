"""Models whose density, simulator and CDF disagree."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from cases import run_test

import pymc_gof as pm_gof
from pymc_gof.backend import cache, interpreter

Y = np.random.default_rng(0).normal(1, 2, 40)


def normal_logp(y, mu, s):
    return pm.logp(pm.Normal.dist(mu, s), y)


def normal_logcdf(y, mu, s):
    return pm.logcdf(pm.Normal.dist(mu, s), y)


def draw_normal(mu, s, rng=None, size=None):
    return rng.normal(mu, s, size)


def build_custom_model(wrap=None, **changes):
    functions = {"logp": normal_logp, "logcdf": normal_logcdf, "random": draw_normal} | changes
    with pm.Model() as model:
        mu, s = pm.Normal("mu", 0, 5), pm.HalfNormal("s", 5)
        if wrap:
            wrap(pm.CustomDist.dist(mu, s, **functions))
        else:
            pm.CustomDist("y", mu, s, **functions, observed=Y)
    return model


WRAPPERS = {
    "alone": None,
    "mixture": lambda d: pm.Mixture("y", [0.7, 0.3], [d, pm.Normal.dist(0, 3)], observed=Y),
    "censored": lambda d: pm.Censored("y", d, lower=None, upper=3, observed=np.minimum(Y, 3)),
}
FAULTS = {
    "logcdf squares the scale": {"logcdf": lambda y, mu, s, **_: normal_logcdf(y, mu, s**2)},
    "logp is not normalised": {"logp": lambda y, mu, s: -0.5 * ((y - mu) / s) ** 2},
    "logp is weighted": {"logp": lambda y, mu, s: 1.2 * normal_logp(y, mu, s)},
    "random is wider": {"random": lambda mu, s, rng=None, size=None: rng.normal(mu, 1.3 * s, size)},
}


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("fault", FAULTS)
def test_functions_of_different_distributions_are_refused(fault, wrapper):
    with pytest.raises(pm_gof.Refusal, match=r"'y'.*CustomDist"):
        run_test(build_custom_model(WRAPPERS[wrapper], **FAULTS[fault]), n_replicates=10)


@pytest.mark.parametrize("test", [pm_gof.parametric_bootstrap_pvalue, pm_gof.plugin_pvalue])
def test_a_point_estimate_is_audited_too(test):
    assert run_test(build_custom_model(), test=test, n_replicates=10).n_failed == 0
    with pytest.raises(pm_gof.Refusal, match="does not match its logp"):
        run_test(build_custom_model(**FAULTS["logp is weighted"]), test=test, n_replicates=10)


def test_values_that_share_a_draw_are_not_taken_for_independent():
    def random(mu, s, rng=None, size=None):
        return mu + s * (0.6 * rng.normal() + 0.8 * rng.normal(size=size))

    with pytest.raises(pm_gof.Refusal, match=r"'y' is not that of the values that it draws"):
        run_test(build_custom_model(random=random), n_replicates=10)


def compute_maximum(y, params, axis):
    return (y - params["mu"]).max(axis)


def test_a_wrong_cdf_that_no_test_reads_is_only_kept_from_the_plots():
    result = run_test(
        build_custom_model(**FAULTS["logcdf squares the scale"]),
        statistic=compute_maximum,
        n_replicates=60,
    )
    assert result.statistic == pytest.approx(Y.max() - Y.mean(), abs=0.05)
    assert "pit_curves" not in result.dataset


@pytest.mark.parametrize(
    ("weight", "shift", "message"), [(1, 0, None), (3, 0, "curvature"), (1, 0.5, "centre on")]
)
def test_a_joint_density_is_held_against_its_simulator(weight, shift, message):
    with pm.Model() as model:
        pm.CustomDist(
            "y",
            pm.Normal("mu", 0, 5, shape=2),
            logp=lambda y, mu: weight * normal_logp(y, mu, 2).sum(-1),
            random=lambda mu, rng=None, size=None: rng.normal(mu + shift, 2, (*size, 2)),
            signature="(n)->(n)",
            observed=Y.reshape(20, 2),
        )
    if message is None:
        assert run_test(model, statistic=compute_maximum, n_replicates=10).n_failed == 0
    else:
        with pytest.raises(pm_gof.Refusal, match=f"density of 'y'.*{message}"):
            run_test(model, statistic=compute_maximum, n_replicates=10)


def test_an_operation_that_is_evaluated_wrongly_is_caught(monkeypatch):
    monkeypatch.setattr(cache, "INTERPRETER_CACHE", cache.BuildCache(256))
    monkeypatch.setattr(cache, "STRUCTURE_CACHE", cache.BuildCache(16))
    monkeypatch.setitem(interpreter._NUMPY_SCALAR_OPS, type(pt.tanh.scalar_op), np.arctan)
    with pm.Model() as model:
        pm.Normal("y", 2 * pt.tanh(pm.Normal("a")), 2, observed=Y)
    with pytest.raises(pm_gof.Refusal, match="another log density than PyMC"):
        run_test(model, n_replicates=10)
