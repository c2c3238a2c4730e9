"""Evaluation without the JIT: when it is disabled, and when SciPy's C functions are missing."""

import os
import subprocess
import sys

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats
from scipy.special import cython_special

from pymc_gof.backend import cache, elementwise, settings
from pymc_gof.backend._jit import codegen, function, schedule
from pymc_gof.backend._jit import special as tape_special
from pymc_gof.backend.elementwise import fuse_elementwise
from pymc_gof.model.gradient import evaluate_logp_and_gradient
from pymc_gof.model.reading import read_model

# There are more values than one chunk of either evaluator holds.
VALUES = np.concatenate([np.linspace(-30.01, 30, 9001), [0, 1e-200, np.inf, -np.inf, np.nan]])
POSITIVE_VALUES = np.linspace(0.01, 60, 50)
OBSERVED = np.array([0.3, 1.2, -0.4, 2.0])
UNARY_FUNCTION_NAMES = [
    *("cos", "digamma", "erf", "erfc", "erfcx", "exp", "expm1", "floor", "log", "log1mexp"),
    *("log1p", "sigmoid", "sign", "sin", "softplus", "sqrt", "tanh"),
]


@pytest.fixture(autouse=True)
def enable_jit(monkeypatch):
    monkeypatch.setattr(settings, "IS_JIT_ENABLED", True)
    clear_caches(monkeypatch)


def clear_caches(monkeypatch):
    for name in ("FUSED_FORMULA_CACHE", "MACHINE_CODE_CACHE", "STRUCTURE_CACHE"):
        monkeypatch.setattr(cache, name, cache.BuildCache(8))


def disable_jit(monkeypatch):
    """Disable the JIT, and make any use of LLVM's bindings raise AttributeError."""
    monkeypatch.setattr(settings, "IS_JIT_ENABLED", False)
    monkeypatch.setattr(function, "binding", None)
    monkeypatch.setattr(schedule, "binding", None)
    clear_caches(monkeypatch)


def assert_numpy_matches_jit(monkeypatch, evaluate, *arguments, atol=1e-300):
    expected = evaluate(*arguments)
    disable_jit(monkeypatch)
    np.testing.assert_allclose(evaluate(*arguments), expected, rtol=1e-10, atol=atol, strict=True)


def read_erf_model():
    with pm.Model() as model:
        pm.Normal("y", pm.math.erf(pm.Flat("x")), 1, observed=OBSERVED)
    return read_model(model)


def assert_erf_model_is_correct(model):
    x = 0.4
    logp, gradient = evaluate_logp_and_gradient(model, np.array([[[x]]]), model.get_data_batch())
    residuals = OBSERVED - special.erf(x)
    assert logp.item() == pytest.approx(stats.norm.logpdf(residuals).sum())
    assert gradient.item() == pytest.approx(residuals.sum() * 2 / np.sqrt(np.pi) * np.exp(-x * x))


@pytest.mark.parametrize("name", UNARY_FUNCTION_NAMES)
def test_numpy_matches_jit_on_special_function(name, monkeypatch):
    evaluate = fuse_elementwise(lambda x: [getattr(tape_special, name)(x)])
    assert_numpy_matches_jit(monkeypatch, evaluate, VALUES)


def test_numpy_matches_jit_on_normal_scores(monkeypatch):
    @fuse_elementwise
    def evaluate_scores(z):
        logcdf_logsf = elementwise.trace_normal_logcdf_logsf(z)
        return [*logcdf_logsf, *elementwise.compute_clipped_normal_score(*logcdf_logsf)]

    assert_numpy_matches_jit(monkeypatch, evaluate_scores, VALUES, atol=1e-11)


def test_numpy_matches_jit_on_gamma_series(monkeypatch):
    @fuse_elementwise
    def evaluate_logcdf(shape, x):
        formula = elementwise.gamma_series_logcdf_logsf.__wrapped__
        return formula(shape, x, elementwise.gammaln(shape + 1))[:1]

    shapes = POSITIVE_VALUES[:, None]
    assert_numpy_matches_jit(monkeypatch, evaluate_logcdf, shapes, POSITIVE_VALUES, atol=1e-12)


@pytest.mark.parametrize("shapes", [((), ()), ((3, 1), (4,)), ((0, 2), ())])
def test_numpy_matches_jit_on_booleans_literals_and_broadcasting(shapes, monkeypatch):
    @fuse_elementwise
    def evaluate_formula(x, y):
        return [(x > 0) + (y > 0), (x > 0) - (y <= 0), ~(x < y) | y, x, x.tape.to_node(2)]

    rng = np.random.default_rng(0)
    arguments = [rng.integers(-2, 3, shape) for shape in shapes]
    assert_numpy_matches_jit(monkeypatch, evaluate_formula, *arguments)


def test_log_density_and_gradient_without_jit(monkeypatch):
    assert read_erf_model().native_posterior is not None
    disable_jit(monkeypatch)
    model = read_erf_model()
    assert model.native_posterior is None
    assert_erf_model_is_correct(model)


@pytest.mark.slow
@pytest.mark.parametrize(("value", "expected"), [("0", "False"), ("1", "True"), ("", "True")])
def test_environment_variable_controls_jit(value, expected):
    script = "from pymc_gof.backend import settings; print(settings.IS_JIT_ENABLED)"
    environment = os.environ | {"PYMC_GOF_JIT": value}
    output = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert output.strip() == expected


@pytest.mark.parametrize("has_table", [False, True])
def test_missing_scipy_function_falls_back_to_numpy(has_table, monkeypatch, caplog):
    if has_table:
        table = {k: v for k, v in cython_special.__pyx_capi__.items() if not k.endswith("erf")}
        monkeypatch.setattr(cython_special, "__pyx_capi__", table)
    else:
        monkeypatch.delattr(cython_special, "__pyx_capi__")
    with caplog.at_level("INFO", "pymc_gof"):
        [actual] = fuse_elementwise(lambda x: [tape_special.erf(x)])(VALUES)
        model = read_erf_model()
        assert model.native_posterior is None
    assert caplog.text.count("no C function erf") >= 2
    np.testing.assert_array_equal(actual, special.erf(VALUES))
    assert_erf_model_is_correct(model)


def test_scipy_table_is_not_read_unless_required(monkeypatch):
    class UnreadableModule:
        def __getattr__(self, name):
            pytest.fail(f"cython_special.{name} was read")

    monkeypatch.setattr(codegen, "cython_special", UnreadableModule())
    [actual] = fuse_elementwise(lambda x: [elementwise.exp(x)])(1.0)
    assert actual == pytest.approx(np.e)
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mu"), 1, observed=OBSERVED)
    assert read_model(model).native_posterior is not None
