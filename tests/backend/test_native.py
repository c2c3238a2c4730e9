"""Machine code, compared with SciPy, NumPy and finite differences."""

import pickle

import cloudpickle
import mpmath
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from cases import run_test
from hypothesis import given, settings
from hypothesis import strategies as st
from pytensor.tensor.special import xlogy
from scipy import linalg, signal, special, stats

import pymc_gof as pm_gof
from pymc_gof.backend import cache
from pymc_gof.backend._jit.formulas import (
    compute_clipped_normal_score,
    fuse_elementwise,
    standard_normal_logcdf_logsf,
)
from pymc_gof.backend._jit.function import NativeFunction
from pymc_gof.backend._jit.special import (
    erfcx,
    exp,
    expm1,
    gammaln,
    log,
    log1p,
    power,
    sigmoid,
    sign,
    softplus,
    tanh,
)
from pymc_gof.backend._jit.tracing import _TAPE_SCALAR_OPS
from pymc_gof.backend.program import Program
from pymc_gof.model.gradient import evaluate_logp_and_gradient
from pymc_gof.model.reading import read_model

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

MAGNITUDES = np.concatenate([np.geomspace(1e-320, 1e308, 500), np.linspace(0.013, 760, 3001)])
TEST_VALUES = np.concatenate([MAGNITUDES, -MAGNITUDES, [0, np.inf, -np.inf, np.nan]])


@pytest.mark.parametrize(
    ("tape_function", "reference"),
    [
        (exp, np.exp),
        (expm1, np.expm1),
        (log, np.log),
        (log1p, np.log1p),
        (sigmoid, special.expit),
        (softplus, lambda x: np.logaddexp(0, x)),
        (tanh, np.tanh),
        (erfcx, special.erfcx),
        (sign, np.sign),
    ],
)
def test_a_special_function_has_full_precision_everywhere(tape_function, reference):
    [actual] = fuse_elementwise(lambda x: [tape_function(x)])(TEST_VALUES)
    np.testing.assert_allclose(actual, reference(TEST_VALUES), rtol=2e-15, atol=1e-307)


def test_log_gamma_and_powers():
    x = np.concatenate(
        [MAGNITUDES[(MAGNITUDES > 1e-300) & (MAGNITUDES < 1e300)], -0.37 - np.arange(40), [0]]
    )
    [actual] = fuse_elementwise(lambda x: [gammaln(x)])(x)
    np.testing.assert_allclose(actual, special.gammaln(x), rtol=1e-14, atol=3e-14)
    bases, exponents = np.meshgrid([-2.5, -1, 0, 0.3, 1, 7], [-3, -0.5, 0, 1, 2, 2.5, 11])
    [actual] = fuse_elementwise(lambda x, y: [power(x, y)])(bases, exponents)
    np.testing.assert_allclose(actual, bases**exponents, rtol=1e-14)


def test_the_normal_tails_and_their_inverse():
    z = np.concatenate([np.linspace(-37, 37, 297), [-1e4]])
    with mpmath.workdps(400):
        expected = np.array([float(mpmath.log(mpmath.ncdf(value))) for value in z])
    lower, upper = standard_normal_logcdf_logsf(z)
    np.testing.assert_allclose(lower, expected, rtol=5e-13)
    np.testing.assert_allclose(upper[:-1], expected[-2::-1], rtol=5e-13)
    scores, tail_probability = fuse_elementwise(
        lambda *tails: list(compute_clipped_normal_score(*tails))
    )(lower, upper)
    np.testing.assert_allclose(scores, np.clip(z, -10, 10), atol=1e-11)
    np.testing.assert_allclose(
        tail_probability, special.ndtr(-np.minimum(np.abs(z), 10)), rtol=1e-12
    )


def assert_value_and_gradient(graph, reference, shape, data=()):
    """Compare the value with NumPy's and the gradient with finite differences, for two datasets."""
    x, inputs = pt.tensor(shape=shape), [pt.as_tensor(y[0]).type() for y in data]
    program = Program([x], inputs, [graph(x, *inputs)])
    native = program.get_native_function([shape], [y[0] for y in data], with_gradient=True)
    point, direction = np.random.default_rng(1).normal(size=(2, *shape))
    actual = native.evaluate_flat_draws(
        np.tile(point.ravel(), (2, 1, 1)), data, with_gradient=True
    )[:, 0]
    for k, (value, *gradient) in enumerate(actual):
        at_point, forward, backward = (
            reference(point + step * direction, *(y[k] for y in data)) for step in (0, 1e-6, -1e-6)
        )
        assert value == pytest.approx(at_point, rel=1e-11, abs=1e-11)
        slope = (forward - backward) / 2e-6
        assert gradient @ direction.ravel() == pytest.approx(slope, rel=1e-5, abs=1e-5)


RNG = np.random.default_rng(0)
WIDE, NARROW = RNG.normal(size=(70, 30)), RNG.integers(2, size=(300, 3)) * 1.0
GROUP = RNG.integers(7, size=200)

# Each formula takes an array module, so that it serves for PyTensor and for NumPy.
FORMULAS = {
    "a wide design": ((30,), lambda m, x: m.tanh(m.dot(WIDE, x)).sum()),
    "its transpose": ((70,), lambda m, x: m.sin(m.dot(x, WIDE)).sum()),
    "equal rows": ((3,), lambda m, x: m.exp(m.dot(NARROW, x)).sum()),
    "groups": ((7,), lambda m, x: ((x[GROUP] - WIDE.ravel()[:200]) ** 2).sum() * x[0]),
    "overlapping slices": ((90,), lambda m, x: (x[1:] * x[:-1]).sum() + x[::-3].prod() * x[5]),
    "sums along both axes": ((40, 33), lambda m, x: m.cos(x.sum(0)).sum() * x.sum(1).max()),
    "a short axis": ((50, 3), lambda m, x: m.log(m.exp(x * x[0]).sum(axis=1)).sum()),
    "cumulative sums": ((45, 2), lambda m, x: m.sin(m.cumsum(x, axis=0)).sum()),
    "joined and reshaped": (
        (6, 4),
        lambda m, x: (m.concatenate([x.T, x.reshape((4, 6))[:1] ** 3]) * WIDE[:5, :6]).sum(),
    ),
    "two unknown matrices": ((5, 5), lambda m, x: m.sin(m.dot(x, x.T)).sum()),
    "two large matrices": ((14, 30), lambda m, x: m.sin(m.dot(m.dot(x, WIDE.T).T, x) / 99).sum()),
    "a branch not taken": ((20,), lambda m, x: m.where(x > 0, m.sqrt(x), x**2).sum()),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_a_graph_has_numpys_value_and_the_correct_gradient(name):
    shape, formula = FORMULAS[name]
    assert_value_and_gradient(lambda x: formula(pt, x), lambda x: formula(np, x), shape)


@pytest.mark.parametrize(
    ("size", "lower", "columns"),
    [(4, True, slice(3)), (4, False, 0), (12, True, 0), (12, False, 0), (12, True, slice(3))],
)
def test_cholesky_and_triangular_solve(size, lower, columns):
    def formula(library, x):
        factor = library.cholesky(x @ x.T + np.eye(size), lower=lower)
        solved = library.solve_triangular(factor, x[:, columns], lower=lower)
        return (solved * WIDE[:size, columns]).sum() + (factor * WIDE[:size, :size]).sum()

    assert_value_and_gradient(
        lambda x: formula(pt.linalg, x), lambda x: formula(linalg, x), (size, size)
    )


@pytest.mark.parametrize("size", [3, 12])
def test_a_covariance_that_is_not_positive_definite_has_no_density(size):
    with pm.Model() as model:
        rho = pm.Flat("rho")
        pm.MvNormal("y", 0, pt.eye(size) * (1 - rho) + rho, observed=WIDE[:5, :size])
    compiled = read_model(model)
    assert compiled.native_posterior
    [actual] = compiled.evaluate_log_density(np.array([[[0.3], [1.2]]]), compiled.get_data_batch())
    expected = stats.multivariate_normal.logpdf(WIDE[:5, :size], cov=0.7 * np.eye(size) + 0.3)
    assert list(actual) == [pytest.approx(expected.sum()), -np.inf]


@pytest.mark.parametrize("mode", ["full", "valid"])
def test_a_convolution(mode):
    assert_value_and_gradient(
        lambda x: pt.sin(pt.signal.convolve1d(WIDE[0], x, mode=mode)).sum(),
        lambda x: np.sin(signal.convolve(WIDE[0], x, mode)).sum(),
        (4,),
    )


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(1, 150), st.integers(2, 5))
def test_each_dataset_looks_up_its_own_categories_at_any_length(n, n_categories):
    data, rows = np.random.default_rng(n).integers(n_categories, size=(2, n)), np.arange(n)
    assert_value_and_gradient(
        lambda x, y: (
            pt.special.log_softmax(x, axis=1)[rows, y] + pt.gammaln(y + x[0, 0] ** 2)
        ).sum(),
        lambda x, y: (special.log_softmax(x, 1)[rows, y] + special.gammaln(y + x[0, 0] ** 2)).sum(),
        (n, n_categories),
        [data],
    )


def test_a_shape_that_the_data_change_is_left_to_numpy():
    x, y = pt.vector(shape=(4,)), pt.vector(shape=(4,))
    assert Program([x], [y], [x[y > 0].sum()]).get_native_function([(4,)], [np.ones(4)]) is None


def build_count_model(y):
    with pm.Model() as model:
        effects = pm.Normal("a", 0, pm.HalfNormal("sd"), shape=7)
        pm.NegativeBinomial("y", pm.math.exp(effects[GROUP]), pm.Gamma("alpha", 4, 1), observed=y)
    return model


def test_code_that_disagrees_with_numpy_is_not_used(monkeypatch):
    y = RNG.poisson(2, 200)
    points = np.random.default_rng(2).normal(size=(1, 3, 9))
    correct = read_model(build_count_model(y))
    monkeypatch.setattr(cache, "STRUCTURE_CACHE", cache.BuildCache(1))
    monkeypatch.setitem(_TAPE_SCALAR_OPS, "GammaLn", lambda x: gammaln(x) * 1.00001)
    incorrect = read_model(build_count_model(y))
    assert incorrect.native_posterior is None
    monkeypatch.undo()
    assert correct.native_posterior is not None
    results = (
        evaluate_logp_and_gradient(model, points, model.get_data_batch())
        for model in (correct, incorrect)
    )
    for actual, expected in zip(*results, strict=True):
        np.testing.assert_allclose(actual, expected, rtol=1e-9)


def test_a_gradient_that_disagrees_with_differences_is_not_used(monkeypatch, caplog):
    evaluate = NativeFunction.evaluate_flat_draws

    def evaluate_with_scaled_gradient(self, draws, data, with_gradient=False):
        results = evaluate(self, draws, data, with_gradient)
        if with_gradient:
            results[..., 1:] *= 1.1
        return results

    monkeypatch.setattr(cache, "STRUCTURE_CACHE", cache.BuildCache(1))
    monkeypatch.setattr(NativeFunction, "evaluate_flat_draws", evaluate_with_scaled_gradient)
    with caplog.at_level("INFO", "pymc_gof"):
        assert read_model(build_count_model(RNG.poisson(2, 200))).native_posterior is None
    assert "differs from finite differences" in caplog.text


@pytest.mark.parametrize("formula", [lambda y, x: y ** pt.exp(x), lambda y, x: xlogy(y, y * x**2)])
def test_the_gradients_of_pow_and_xlogy_are_correct_at_zero(formula):
    def compute_value(x, y):
        return formula(y, x).sum().eval(mode="FAST_COMPILE")

    data = np.array([[0.0, 1, 2], [3, 0, 0]])
    assert_value_and_gradient(lambda x, y: formula(y, x).sum(), compute_value, (3,), [data])


@pytest.mark.parametrize("size", [3, 12])
def test_a_failed_cholesky_factor_is_nan_throughout(size):
    x = pt.scalar()
    factor = pt.linalg.cholesky(pt.eye(size) * (1 - x) + x)
    native = Program([x], [], [factor[-1, -1] + factor[1, 0]]).get_native_function([()], [])
    [[[valid], [failed]]] = native.evaluate_flat_draws(np.array([[[0.0], [1.2]]]), [])
    assert valid == 1 and np.isnan(failed)


def test_an_unpickled_function_is_recompiled(monkeypatch):
    y = RNG.normal(size=30)
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mu"), 2, observed=y)
    pickled = cloudpickle.dumps(read_model(model).native_posterior)
    monkeypatch.setattr(cache, "MACHINE_CODE_CACHE", cache.BuildCache(1))
    actual = pickle.loads(pickled).evaluate_flat_draws(np.ones((1, 1, 1)), [y[None]])
    assert actual.item() == pytest.approx(stats.norm.logpdf(y, 1, 2).sum())


@pytest.mark.slow
def test_a_hierarchy_needs_no_compiler_and_later_calls_derive_nothing(compilations, monkeypatch):
    rng, traced, trace = np.random.default_rng(3), [], Program._build_native_function
    monkeypatch.setattr(
        Program, "_build_native_function", lambda *args: traced.append(args) or trace(*args)
    )
    monkeypatch.setattr(cache, "STRUCTURE_CACHE", cache.BuildCache(1))
    means = np.exp(rng.normal(size=7))[GROUP]
    first, second = (
        build_count_model(y) for y in rng.negative_binomial(4, 4 / (4 + means), (2, 200))
    )
    run_test(first, n_replicates=8, sampler="nuts")
    run_test(first, n_replicates=8)
    assert traced and set(compilations) <= {"_build_batched_graph"}
    traced.clear()
    compilations.clear()
    run_test(second, n_replicates=8, statistic="outliers")
    assert traced == compilations == []
    run_test(second, test=pm_gof.check_model, n_replicates=10)
    assert traced == [] and set(compilations) <= {"_build_batched_graph"}
