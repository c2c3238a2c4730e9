"""Ordinary models and machines on which a call must neither crash nor be refused."""

import errno
import os
import subprocess
import sys
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor.tensor as pt
import pytest
from cases import assert_same_null, build_normal_model, run_test
from faults import NOISE, X, build_regression, run_check
from pytensor.conditional.op import ifelse
from scipy import stats

import pymc_gof as pm_gof
from pymc_gof.calibration.runner import ReplicateBlock
from pymc_gof.distributions.base import integrate_tail
from pymc_gof.inference import library_samplers
from pymc_gof.model.reading import read_model
from pymc_gof.seeds import RandomStream
from pymc_gof.statistics.discrepancy import build_pit


def test_a_table_of_binary_visits_with_a_covariate_for_each_site():
    visits = np.random.default_rng(0).random((20, 4)) < 0.4
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.Normal("a") + pm.Normal("b") * X[:20, None], observed=visits)
    assert run_check(model).consequences().widening.between(0.5, 1.5).all()


def test_ifelse_gives_the_test_of_switch():
    def build_model(branch):
        with pm.Model() as model:
            b = pm.Normal("b")
            pm.Normal("y", branch(b > 0, b * X, 2 * b * X), 1, observed=NOISE)
        return model

    result, expected = (run_test(build_model(f), n_replicates=200) for f in (ifelse, pt.switch))
    assert result.statistic == pytest.approx(expected.statistic, rel=0.01)
    assert_same_null(result, expected)


def test_a_tail_by_integration_is_accurate_enough_to_differentiate():
    mean, log_scale, z = np.random.default_rng(0).normal(size=(3, 2000))
    scale = np.exp(log_scale)
    with np.errstate(all="ignore"):
        actual = integrate_tail(
            lambda rows, x: stats.norm.logpdf(x, mean[rows, None], scale[rows, None]),
            mean + scale * z,
            np.sign(z),
        )
    np.testing.assert_allclose(actual, stats.norm.logsf(np.abs(z)), atol=3e-7)


def test_a_custom_density_may_give_single_values_a_probability():
    """As an ordered beta does: 0.2 at zero, 0.3 at one, and a beta between."""

    def compute_logp(y, a):
        inside = np.log(0.5) + pm.logp(pm.Beta.dist(a, 2), y)
        return pt.switch(pt.eq(y, 0), np.log(0.2), pt.switch(pt.eq(y, 1), np.log(0.3), inside))

    def draw_values(a, rng=None, size=None):
        u = rng.random(size)
        return np.where(u < 0.2, 0, np.where(u > 0.7, 1, rng.beta(a, 2, size)))

    y = draw_values(3, np.random.default_rng(0), 20)
    with pm.Model() as model:
        pm.CustomDist("y", pm.HalfNormal("a", 5), logp=compute_logp, random=draw_values, observed=y)
    compiled = read_model(model)
    with np.errstate(all="ignore"):
        actual = build_pit(compiled, 0, np.full((1, 1, 1), 3.0), compiled.get_data_batch()).values[
            0, 0
        ]
    expected = np.select([y == 0, y == 1], [0.1, 0.85], 0.2 + 0.5 * stats.beta.cdf(y, 3, 2))
    np.testing.assert_allclose(actual, expected, atol=1e-6)
    assert run_test(model, estimate="map", n_replicates=20).n_failed == 0


def test_diffuse_labelled_angles_have_a_proper_posterior():
    angles = pmd.as_xtensor(np.random.default_rng(0).vonmises(0, 0.3, 12), dims=("row",))
    with pm.Model(coords={"row": range(12)}) as model:
        direction = pmd.VonMises("mu", 0.0, 0.5)
        pmd.VonMises("y", direction, pmd.HalfNormal("kappa", 3), observed=angles, dims="row")
    assert run_test(model, n_replicates=50).n_failed == 0


@pytest.mark.slow
@pytest.mark.parametrize("group_count", [5, 10, 30])
@pytest.mark.parametrize("unit", [1e9, 1e-9])
def test_a_centered_hierarchy_may_be_in_any_unit(unit, group_count):
    group = np.arange(100) % group_count

    def build_model(unit):
        with pm.Model() as model:
            mean, scale = pm.Normal("mu", 0, 5 * unit), pm.HalfNormal("tau", 2 * unit)
            effects = pm.Normal("effects", mean, scale, shape=group_count)
            y = unit * (3 + X[group] + NOISE)
            pm.Normal("y", effects[group], pm.HalfNormal("sigma", 2 * unit), observed=y)
        return model

    result, expected = (run_test(build_model(u), n_replicates=20) for u in (unit, 1.0))
    assert result.statistic == pytest.approx(expected.statistic, rel=0.1)


def test_the_error_of_a_diagnostic_on_a_replicate_is_quoted():
    def compute_first(y):
        if y[0] > 1.5 + X[0] and y[0] != 1 + X[0] + NOISE[0]:
            raise ZeroDivisionError("too large a value")
        return y[0]

    with pytest.warns(pm_gof.RefitWarning, match=r"ZeroDivisionError: too large a value"):
        report = run_check(build_regression(NOISE), questions={"first": compute_first})
    assert 0 < report.n_failed < 40


@pytest.mark.slow
def test_a_short_trace_of_nutpie_is_a_failed_refit(monkeypatch):
    idata, read_trace = (
        run_test(build_normal_model(NOISE), n_replicates=5).idata,
        library_samplers.read_nutpie_trace,
    )
    monkeypatch.setattr(
        library_samplers, "read_nutpie_trace", lambda *a: [x[:9] for x in read_trace(*a)]
    )
    with pytest.raises(pm_gof.Refusal, match="nutpie stopped after 9 draws"):
        run_test(build_normal_model(NOISE), idata, sampler="nuts", n_replicates=5)


def test_a_broken_executor_keeps_the_finished_replicates(tmp_path, monkeypatch):
    model, make_generator = pm_gof.gamma_model(np.exp(NOISE[:12])), ReplicateBlock.create_rng

    def break_at_third_block(block):
        if block.stream == RandomStream.REPLICATES and block.index == 2:
            raise BrokenExecutor("a worker was killed")
        return make_generator(block)

    options = {"checkpoint": tmp_path / "run.npz", "cores": None}
    with monkeypatch.context() as patch, ThreadPoolExecutor(1) as pool:
        patch.setattr(ReplicateBlock, "create_rng", break_at_third_block)
        with pytest.warns(pm_gof.RefitWarning, match="partial result.*a worker was killed"):
            partial = run_test(model, executor=pool, **options)
    with np.load(options["checkpoint"]) as archive:
        assert 0 < len(archive["records"]) == partial.n_replicates < 2000
    assert run_test(model, **options).pvalue == run_test(model).pvalue


def test_a_full_disk_leaves_the_old_report(tmp_path, monkeypatch):
    def raise_disk_full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    report, path = run_check(build_regression(NOISE), n_replicates=10), tmp_path / "report.html"
    path.write_text("old report")
    monkeypatch.setattr(os, "fsync", raise_disk_full)
    with pytest.raises(OSError, match="No space"):
        report.to_html(path)
    assert path.read_text() == "old report" and list(tmp_path.iterdir()) == [path]


SCRIPT = """
import numpy as np, pymc as pm, pymc_gof as pm_gof
with pm.Model() as model:
    pm.Poisson("y", pm.Gamma("rate", 2, 1), observed=np.random.default_rng(0).poisson(3, 30))
print(pm_gof.calibrated_pvalue(model, n_replicates=20, random_seed=1, progressbar=False).pvalue)
"""


def run_script(prelude="", **variables):
    command = [sys.executable, "-c", prelude + SCRIPT]
    return subprocess.run(
        command, env=os.environ | variables, check=True, capture_output=True
    ).stdout


@pytest.mark.slow
def test_numbas_cache_may_be_damaged_or_unwritable(tmp_path):
    expected = run_script(NUMBA_CACHE_DIR=str(tmp_path))
    paths = list(tmp_path.rglob("*.nb[ic]"))
    assert paths
    for index, path in enumerate(paths):
        os.truncate(path, index % 2 * path.stat().st_size // 2)
    assert run_script(NUMBA_CACHE_DIR=str(tmp_path)) == expected
    # With no locator, Numba behaves as it does where no directory is writable.
    prelude = "import pymc, numba.core.caching as c; c.CacheImpl._locator_classes = []"
    assert run_script(prelude) == expected


def test_a_binomials_n_may_be_a_float_only_if_it_is_an_integer():
    def build_model(make_n):
        with pm.Model() as model:
            pm.Binomial("y", make_n(), pm.Beta("p", 1, 1), observed=[16, 18, 22, 25, 27])
        return model

    as_float, as_integer = (
        build_model(lambda n=n: pm.Data("n", np.full(5, n))) for n in (50.0, 50)
    )
    assert (
        run_test(as_float, n_replicates=50).pvalue == run_test(as_integer, n_replicates=50).pvalue
    )
    with pytest.raises(pm_gof.Refusal, match="where it needs an integer"):
        run_test(build_model(lambda: pm.Uniform("n", 27, 100)), n_replicates=50)
